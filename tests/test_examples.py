"""Every script in examples/ runs to its end, at a small size."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"
# script: (arguments, some words that it prints or a file that it writes)
SCRIPTS = {
    "band_simulation.py": ("--samples 1 --rows 100", "saturating"),
    "benchmarks/dask_scale.py": ("0.02", "largest relative difference"),
    "benchmarks/many_smooths.py": ("50 groups free", "a tenth of the groups"),
    "benchmarks/run.py": ("small", "one binding inequality"),
    "benchmarks/smooths.py": ("--samples 1 --rows 300", "geometric mean"),
    "benchmarks/sweep.py": ("convex", "largest step"),
    "best_subsets.py": ("--small 1 --wide 0", "Poisson, up to 15 columns: lower 0, equal 1"),
    "co2.py": ("", "co2.html"),
    "curve_simulation.py": ("--samples 1 --rows 200", "effective doses"),
    "doc_figures.py": (". 6", "trend-nile.png"),
    "inference_simulation.py": ("--intervals 2 --tests 2", "beside many bounds"),
    "interval_simulation.py": ("--samples 1 --splits 1", "Coverage of the chosen slopes"),
    "joinpoint_simulation.py": ("1", "late and weak"),
    "mixture_simulation.py": ("2", "0 of 2 draws have a fault"),
    "nile.py": ("", "nile.html"),
    "paper/cross.py": ("signal.csv --rows 100", "cross.png"),
    "paper/eeg.py": ("eeg.npz", "eeg.png"),
    "paper/sparse_regression.py": (
        "--rows 300 --columns 12 --trials 1 --concave",
        "sparse_regression.png",
    ),
    "paper/temperature.py": ("temperature.csv", "temperature.png"),
    "proof_simulation.py": ("1", "0 disagreements"),
    "quickstart.py": ("", "Constrained GLM Results"),
    "shape_test_simulation.py": ("--beside 1 --alone 1 --power 1", "narrow dip"),
    "smooth_simulation.py": ("--tests 1 --problems 3", "converged"),
    "standardised_simulation.py": ("2", "overdispersed, ageing"),
    "trend_simulation.py": ("4", "quantiles over the normal ones"),
    "verdict_simulation.py": ("2", "0 false verdicts"),
}
# The scripts above import these.
MODULES = {"common.py", "dense.py", "harness.py", "searches.py", "structured.py", "summaries.py"}
MODULES |= {"factors.py", "trend.py", "wide.py"}


def test_every_script_is_listed():
    paths = (path for path in EXAMPLES.rglob("*.py") if path.name not in MODULES)
    assert {path.relative_to(EXAMPLES).as_posix() for path in paths} == set(SCRIPTS)


@pytest.mark.parametrize("script", SCRIPTS)
def test_script_runs(script, tmp_path):
    rng = np.random.default_rng(0)
    np.savetxt(tmp_path / "signal.csv", np.pad(np.ones((2, 2)), 3), delimiter=",")
    np.savez(tmp_path / "eeg.npz", X=rng.normal(size=(30, 3, 4)), y=np.arange(30) % 2)
    years = pd.DataFrame({"year": np.arange(20), "annual": rng.normal(np.arange(20) / 9)})
    years.to_csv(tmp_path / "temperature.csv")
    arguments, sign = SCRIPTS[script]
    finished = subprocess.run(
        [sys.executable, EXAMPLES / script, *arguments.split()],
        cwd=tmp_path,
        # At these sizes, compiling a peer and starting workers take longer than the work.
        env=os.environ | {"NUMBA_DISABLE_JIT": "1", "JOBLIB_MULTIPROCESSING": "0"},
        capture_output=True,
        text=True,
    )
    # These peers have no release for some versions of Python and of the other libraries.
    lacking = r"No (module named '|package metadata was found for )(abess|glum|skglm)\b"
    if finished.returncode and (peer := re.search(lacking, finished.stderr)):
        assert not os.environ.get("CI"), finished.stderr
        pytest.skip(f"{peer[2]} is not installed")
    assert finished.returncode == 0, finished.stderr
    assert sign in finished.stdout or (tmp_path / sign).is_file()
