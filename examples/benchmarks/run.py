"""Run each workload beside its peer, and print a Markdown table.

    pip install ".[factor-benchmark]"
    python examples/benchmarks/run.py [words that a workload's name must contain]

Each module named in MODULES lists its workloads, functions that return a Match, in WORKLOADS.
"""

import importlib
import os
import platform
import sys
from importlib.metadata import version
from importlib.util import find_spec

from harness import HEADER, measure, table_row

MODULES = ("dense", "structured", "factors", "wide", "searches", "summaries", "trend")
PACKAGES = ("numpy", "scipy", "statsmodels", "glum", "abess", "cvxpy", "scikit-learn")


def main(words):
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    packages = (*PACKAGES, "pyfixest") if find_spec("pyfixest") else PACKAGES
    print(", ".join(f"{name} {version(name)}" for name in packages), end="\n\n")
    print(HEADER)
    for module in MODULES:
        for name, workload in importlib.import_module(module).WORKLOADS.items():
            if all(word in f"{module} {name}" for word in words):
                try:
                    print(table_row(measure(workload())), flush=True)
                except ModuleNotFoundError as error:
                    print(f"Skipped {name!r}, which needs {error.name}.", file=sys.stderr)


if __name__ == "__main__":
    main(sys.argv[1:])
