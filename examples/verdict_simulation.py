"""Fit seeded hard problems by each route in turn, and count the verdicts that cvxpy refutes.

    pip install ".[test]"
    python examples/verdict_simulation.py [number of problems] [first seed]

The problems and the judging are those of tests/verdicts.py.
"""

import sys
from pathlib import Path

import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm


def outcomes(seed):
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    import verdicts

    try:
        judged = verdicts.judge(verdicts.draw(seed), verdicts.routes_for(seed))
    except Exception as error:
        judged = {"any": f"false: {error!r}"}
    for route, outcome in judged.items():
        if outcome.startswith("false"):
            print(f"Seed {seed}, {route}: {outcome}", file=sys.stderr, flush=True)
    return [(seed, *each) for each in judged.items()]


def main(n_problems=5000, first=0):
    jobs = (delayed(outcomes)(seed) for seed in range(first, first + n_problems))
    found = Parallel(n_jobs=-1, return_as="generator")(jobs)
    rows = [row for each in tqdm(found, total=n_problems, disable=None) for row in each]
    table = pd.DataFrame(rows, columns=["seed", "route", "outcome"])
    print(pd.crosstab(table.outcome, table.route).to_string())
    false = table[table.outcome.str.startswith("false")]
    print(f"\n{len(false)} false verdicts in {len(table):,} fits of {n_problems:,} problems")
    if len(false):
        sys.exit(1)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
