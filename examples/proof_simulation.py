"""Check the optimality gaps of seeded subset problems against a fit of every subset.

    pip install ".[test]"
    python examples/proof_simulation.py [number of problems] [first seed]

The problems and the judging are those of tests/proofs.py.
"""

import sys
from pathlib import Path

from joblib import Parallel, delayed
from tqdm import tqdm


def faults(seed):
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    import proofs

    return [f"Seed {seed}: {each}" for each in proofs.faults(seed)]


def main(n_problems=300, first=0):
    jobs = (delayed(faults)(seed) for seed in range(first, first + n_problems))
    answers = Parallel(n_jobs=-1, return_as="generator")(jobs)
    found = [line for each in tqdm(answers, total=n_problems, disable=None) for line in each]
    print(*found, f"{len(found)} disagreements in {n_problems:,} problems", sep="\n")
    if found:
        sys.exit(1)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
