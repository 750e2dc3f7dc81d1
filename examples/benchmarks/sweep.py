"""Time a fit with its standard errors on both sides of each size switch, and at ten times a size.

    python examples/benchmarks/sweep.py [words that a line's name must contain]

A step is the slower side's time over the faster's, and should be at most 3.
"""

import sys
import time
import warnings
from functools import partial

import numpy as np
import structured
import wide

import distreg
from distreg.constraints.level_cone import FEW_EFFECTS
from distreg.solvers import plan

LARGEST_STEP = 3
SETS = {
    "free": (None, np.inf),
    "signs": (distreg.NonNegative(), np.inf),
    "soft box": (distreg.Box(-0.01, 0.01), 1.0),
    "lasso": (distreg.Ball(0.5, norm=1), np.inf),
    "ball": (distreg.Ball(0.2), np.inf),
    "best 5": (distreg.Sparse(5), np.inf),
}


def arrays(name, n_rows, n_columns):
    (y, design), (constraint, v) = wide.counts(n_rows, n_columns), SETS[name]
    return lambda: distreg.GLM(y, design, distreg.Poisson(), constraint).fit(v)


def by_columns(name, n_rows):
    return partial(arrays, name, n_rows)


def by_rows(name, n_columns):
    return lambda n_rows: arrays(name, n_rows, n_columns)


def least_squares_subsets(n_columns):
    y, columns = wide.sparse_signal(500, n_columns)
    return lambda: distreg.GLM(y, columns, None, distreg.Sparse(5)).fit()


def shape(constraint, size):
    data = structured.bowl(size + 1)
    return lambda: distreg.glm("y ~ steps(x)", data, None, constraint).fit()


def order(size):
    data, edges = structured.grid(int(np.ceil(np.sqrt(size + 1))))
    data, edges = data[: size + 1], edges[edges.max(axis=1) <= size]
    return lambda: distreg.glm("y ~ C(cell)", data, None, distreg.Order(edges, on="cell")).fit()


def firms(size, rows_a_firm=50, n_years=10, **options):
    data = structured.panel(rows_a_firm * size, size + 1, n_years)
    model = partial(distreg.glm, "y ~ x + z + C(firm) + C(year)", data, distreg.Poisson(), "x >= 0")
    return lambda: model().fit(**options)


def beside_firms(n_others):
    return firms(5000, 20, n_others - 2)


def root(cells):
    return int(np.sqrt(cells))


clustered = partial(firms, cov_type="cluster", cov_kwds={"groups": "firm"})
convex, rising = (partial(shape, each("x")) for each in (distreg.Convex, distreg.Isotonic))
CONVEX = ("free", "signs", "soft box", "lasso", "ball")
# name: (a function of the size that gives the job, the last sizes before each switch)
SWITCHES = {
    **{
        f"columns, {name}, 2,000 rows": (
            by_columns(name, 2000),
            (plan.CHEAP_DENSE, plan.ALWAYS_DENSE, plan.DENSE_LIMIT),
        )
        for name in CONVEX
    },
    **{
        f"columns, {name}, 80 rows": (
            by_columns(name, 80),
            (plan.CHEAP_DENSE, plan.ALWAYS_DENSE, plan.DENSE_FALLBACK, plan.MAX_DIRECTIONS + 1),
        )
        for name in CONVEX[3:]
    },
    **{
        f"columns, {name}, 5,000 rows": (by_columns(name, 5000), (root(cells * 5000),))
        for name, cells in (
            ("soft box", plan.SLACK_CELLS),
            ("ball", plan.CURVED_CELLS),
        )
    },
    "columns, lasso, 500 rows": (by_columns("lasso", 500), (plan.CHEAP_NORM,)),
    "columns, signs, 3,000 rows": (by_columns("signs", 3000), (root(plan.BOUND_CELLS * 3000) + 1,)),
    "columns, free, 10,000 rows": (
        by_columns("free", 10_000),
        (plan.DENSE_LIMIT, plan.DENSE_FALLBACK),
    ),
    "columns, best 5, Poisson": (by_columns("best 5", 500), plan.PROOF_COLUMNS),
    "columns, best 5, Gaussian": (least_squares_subsets, plan.PROOF_COLUMNS),
    **{f"rows, {name}, 400 columns": (by_rows(name, 400), (399,)) for name in CONVEX[3:]},
    "rows, signs, 50 columns": (
        by_rows("signs", 50),
        (plan.COSTLY_CELLS // 50 - 1, 2**14, plan.PILOT_ROWS - 1),
    ),
    "levels, convex": (convex, (FEW_EFFECTS - 2, plan.LONG_FACTOR - 1, 199, plan.DENSE_LIMIT - 1)),
    "levels, isotonic": (rising, (plan.LONG_FACTOR - 1, plan.DENSE_LIMIT - 1, plan.MAX_DIRECTIONS)),
    "levels, order": (order, (FEW_EFFECTS - 1, plan.ALWAYS_DENSE - 1, plan.DENSE_LIMIT - 1)),
    "levels, firms": (firms, (plan.LARGE_FACTOR, plan.DENSE_LIMIT - 12, plan.MAX_DIRECTIONS - 12)),
    "levels, clustered firms": (clustered, (plan.LARGE_FACTOR, plan.MAX_DIRECTIONS - 12)),
    "levels beside 5,000 firms": (
        beside_firms,
        (17, plan.LARGE_FACTOR + 3, plan.MOST_BESIDE, plan.MOST_COVARIATES),
    ),
}
# name: (the same function, the smaller size, the factor by which the work itself grows)
GROWTH = {
    "rows, signs, 50 columns": (by_rows("signs", 50), 100_000, 10),
    "columns, signs, 20,000 rows": (by_columns("signs", 20_000), 100, 100),
    "columns, lasso, 500 rows": (by_columns("lasso", 500), 2000, 10),
    "columns, best 5, 500 rows": (by_columns("best 5", 500), 2000, 10),
    "levels, convex": (convex, 10_000, 10),
    "levels, isotonic": (rising, 100_000, 10),
    "levels, order": (order, 3000, 10**1.5),
    "levels, clustered firms": (clustered, 4000, 10),
}


def seconds(job):
    """Give the least of up to five runs, which stop after a second."""
    times = []
    while len(times) < 5 and sum(times) < 1:
        start = time.perf_counter()
        results = job()
        assert len(results.bse) == len(results.params)
        times.append(time.perf_counter() - start)
    return min(times)


def main(words):
    warnings.simplefilter("ignore", distreg.IdentificationWarning)
    largest = 1.0
    print("| Sweep | Size | Time (s) | At one more (s) | Step |\n|---|--:|--:|--:|--:|")
    for name, (job, sizes) in SWITCHES.items():
        for size in sizes if all(word in name for word in words) else ():
            times = [seconds(job(each)) for each in (size, size + 1)]
            largest = max(largest, step := max(times) / min(times))
            flag = " !" * (step > LARGEST_STEP)
            print(
                f"| {name} | {size:,} | {times[0]:.3g} | {times[1]:.3g} | {step:.1f}{flag} |",
                flush=True,
            )
    print(f"\nThe largest step is {largest:.1f}.\n")
    print(
        "| Sweep | Size | Time (s) | At ten times (s) | Ratio | Work |\n|---|--:|--:|--:|--:|--:|"
    )
    for name, (job, size, work) in GROWTH.items():
        if all(word in name for word in words):
            small, large = (seconds(job(each)) for each in (size, 10 * size))
            cells = f"{size:,} | {small:.3g} | {large:.3g} | {large / small:.1f} | {work:.0f}"
            print(f"| {name} | {cells} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
