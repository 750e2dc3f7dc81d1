"""The package as a whole: its layers, and what it imports."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import distreg

PACKAGE = Path(distreg.__file__).parent
# Each may import only from those after it.
LAYERS = """
    __init__ loading sklearn trend_model families model results io selection report trend
    inference fitting solvers penalties constraints likelihood linalg design
    parallel files links errors arrays
""".split()  # noqa: SIM905


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_one_way():
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for name in imports(path):
            top, *rest = name.split(".")
            assert top != "formulaic" or layer == "design", path
            assert top != "distreg" or LAYERS.index(rest[0]) >= LAYERS.index(layer), (path, name)


def run(script):
    return subprocess.run(
        [sys.executable, "-W", "error", "-c", script], capture_output=True, text=True
    )


def test_a_fit_imports_no_extra_and_warns_of_nothing():
    finished = run(
        "import sys, distreg;"
        "data = {'y': [1, 2, 0, 4], 'x': [0, 0, 1, 1]};"
        "distreg.glm('y ~ C(x)', data, distreg.Poisson()).fit().summary();"
        "print([*{'matplotlib', 'sklearn', 'dask', 'cvxpy'} & {*sys.modules}])"
    )
    assert (finished.stdout, finished.stderr) == ("[]\n", "")


@pytest.mark.parametrize(
    ("module", "use", "extra"),
    [
        ("matplotlib", "distreg.GLM([1, 2, 4], [1, 2, 3]).fit().plot()", "plot"),
        ("sklearn", "import distreg.sklearn", "sklearn"),
    ],
)
def test_a_missing_extra_gives_the_install_command(module, use, extra):
    finished = run(f"import sys; sys.modules[{module!r}] = None; import distreg; {use}")
    assert f'pip install ".[{extra}]"' in finished.stderr
