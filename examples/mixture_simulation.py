"""Fit seeded random mixtures of features, and count the faults and the refusals.

    python examples/mixture_simulation.py [number of draws] [first seed]

The draws and the judging are those of tests/mixtures.py. To study one, give 1 and its seed.
"""

import sys
from collections import Counter
from pathlib import Path

import matplotlib
from tqdm import tqdm

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import mixtures


def main(n_draws=2000, first=0):
    matplotlib.use("Agg")
    outcomes, n_faulty = Counter(), 0
    for seed in tqdm(range(first, first + n_draws), disable=None):
        verdict = mixtures.judge(seed)
        outcomes.update((step, outcome[:100]) for step, outcome in verdict.outcomes.items())
        if verdict.faults:
            n_faulty += 1
            print(f"Seed {seed}: {verdict.drawn}", *verdict.faults, sep="\n    ", flush=True)
    for (step, outcome), count in sorted(outcomes.items()):
        print(f"{count:6} {step}: {outcome}")
    print(f"\n{n_faulty} of {n_draws:,} draws have a fault")
    if n_faulty:
        sys.exit(1)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
