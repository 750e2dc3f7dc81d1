"""Fit data that are larger than all the workers' memory, and compare with a fit in memory.

    pip install ".[dask]"
    python examples/benchmarks/dask_scale.py [millions of rows]

The default writes 1.7 GB of Parquet to a temporary folder; the comparison then needs 5 GB here.
"""

import sys
import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

import distreg

WORKERS, WORKER_BYTES = 2, 700_000_000
PARTITION_ROWS = 100_000
COLUMNS = [f"x{k}" for k in range(20)]


def write_partition(folder, number, n_rows):
    rng = np.random.default_rng(number)
    data = pd.DataFrame(rng.normal(size=(n_rows, len(COLUMNS))), columns=COLUMNS)
    data["dose"] = rng.integers(0, 12, n_rows)
    data["y"] = rng.poisson(np.exp(0.2 * data["x0"] - 0.1 * data["x1"] + 0.1 * (data["dose"] // 3)))
    data.to_parquet(Path(folder, f"part.{number}.parquet"))
    return data.memory_usage().sum()


def timed_fit(data):
    start = time.perf_counter()
    constraints = [distreg.NonNegative(on=COLUMNS), distreg.Isotonic(on="dose")]
    formula = f"y ~ C(dose) + {' + '.join(COLUMNS)}"
    results = distreg.glm(formula, data, distreg.Poisson(), constraints).fit()
    return results.params, results.bse, time.perf_counter() - start


def main(millions=10.0):
    count = max(round(millions * 1e6 / PARTITION_ROWS), WORKERS)
    n_rows = round(millions * 1e6 / count)
    with tempfile.TemporaryDirectory() as folder:
        size = sum(write_partition(folder, number, n_rows) for number in range(count))
        print(f"{count * n_rows:,} rows, {size / 1e9:.2f} GB in memory")
        cluster = LocalCluster(
            n_workers=WORKERS,
            threads_per_worker=1,
            memory_limit=WORKER_BYTES,
            host="127.0.0.1",
            dashboard_address=None,
        )
        with cluster, Client(cluster) as client:
            workers = set(client.nthreads())
            params, bse, seconds = timed_fit(dd.read_parquet(folder))
            lost = len(workers - set(client.nthreads()))
        limit = WORKERS * WORKER_BYTES / 1e9
        print(f"{WORKERS} workers with {limit:.2f} GB in all: {seconds:.0f} s, {lost} restarted")
        exact_params, exact_bse, seconds = timed_fit(pd.read_parquet(folder))
    print(f"in memory: {seconds:.1f} s")
    print(f"largest difference in a coefficient: {(params - exact_params).abs().max():.1e}")
    print(f"largest relative difference in an error: {(bse / exact_bse - 1).abs().max():.1e}")


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
