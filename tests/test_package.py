"""The package as a whole: its layers, and what it imports."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import distreg

PACKAGE = Path(distreg.__file__).parent
# Each may import only from those after it.
LAYERS = """
    __init__ loading sklearn trend_model joinpoint_model trend_grouping families model results io
    selection report trend inference fitting solvers penalties constraints likelihood linalg design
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


# Outside likelihood/, only these may make a family, and none may ask which one it has.
FRONT_DOORS = {"__init__.py", "families.py", "joinpoint_model.py", "links.py", "sklearn.py"}
FAMILIES = {"Gaussian", "Poisson", "Binomial", "Gamma", "InverseGaussian", "NegativeBinomial"}
FAMILIES |= {"Tweedie", "Quasi", "Multinomial"}
PRIVATE_TO_LIKELIHOODS = re.compile(r"distreg\.likelihood\.((unit|glm|passes)\.|links.\w*Link$)")


def breaches(source):
    """List where some code reads a row's loss, or asks for a family's name or class."""

    def says(node, pattern):
        return re.search(pattern, ast.unparse(node))

    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute):
            found = says(node, r"(likelihood|model|factor|loss)\.unit$")
        elif isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
            texts = {each.value for each in ast.walk(node) if isinstance(each, ast.Constant)}
            pattern = r"(likelihood|family)(\.name|\.__class__|\))(\.__name__)?$"
            asked = [each for each in sides if says(each, r"^(type\(|[\w.]+$)")]
            found = texts & FAMILIES or any(says(each, pattern) for each in asked)
        elif isinstance(node, ast.Call) and says(node.func, "^(isinstance|issubclass)$"):
            found = says(node.args[1], rf"\b({'|'.join(FAMILIES)})\b|Likelihood|Family|\wLoss")
        else:
            found = False
        if found:
            yield ast.unparse(node)


@pytest.mark.parametrize(
    "source",
    [
        "loss.likelihood.unit.evaluate(y, eta)",
        "likelihood.name == other",
        "name in ('Poisson', 'Gamma')",
        "type(self.family) is kind",
        "isinstance(given, families.Binomial | None)",
        "isinstance(given, GLMLikelihood)",
    ],
)
def test_a_breach_is_recognised(source):
    assert len(list(breaches(source))) == 1


def test_only_likelihoods_know_a_family():
    for path in PACKAGE.rglob("*.py"):
        if path.parent.name != "likelihood":
            assert list(breaches(path.read_text("utf-8"))) == [], path
            for name in imports(path):
                assert not PRIVATE_TO_LIKELIHOODS.match(name), (path, name)
                makes = name.split(".")[-1] in FAMILIES or "likelihood.multinomial" in name
                assert not makes or path.name in FRONT_DOORS, (path, name)
