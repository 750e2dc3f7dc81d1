"""What to write here for the spellings of R, mgcv and pyGAM."""

import ast
import inspect
from collections.abc import Container

from distreg.design.formulas.parser import FormulaFactor
from distreg.design.formulas.smooths import N_MARGINS
from distreg.design.formulas.syntax import column_name, tree_of
from distreg.design.formulas.transforms import STATEFUL
from distreg.errors import DistregError

_SURFACE = "Write te(x, z) alone for a surface. It includes the effects of x and of z."
_SPLINE = "Write cr(x, df=4, constraints='center') for a natural cubic spline."
# By the name that a formula could not find.
FOR_NAMES = {
    "offset": "Pass offset= or exposure= beside the formula.",
    "factor": "Write C(...) for a factor.",
    "ordered": "Write C(g, levels=[...]) for a factor in that order.",
    "relevel": "Write C(g, Treatment('b')) for another reference.",
    "cbind": "Write 'successes + failures ~ ...'.",
    "c": "Write a list as [5, 8].",
    "TRUE": "Write True.",
    "FALSE": "Write False.",
    "ti": _SURFACE,
    "t2": _SURFACE,
    "ns": _SPLINE,
    "rcs": _SPLINE,
    **dict.fromkeys(("lo", "pb", "pspline"), "Write s(x) for a smooth curve."),
}

_CYCLIC = "Write cyclic= and the period in its place, as in s(month, cyclic=12)."
_SHAPES = {
    "mpi": "Isotonic({!r})",
    "mpd": "Isotonic({!r}, increasing=False)",
    "cx": "Convex({!r})",
    "cv": "Concave({!r})",
    "micx": "[Isotonic({0!r}), Convex({0!r})]",
    "micv": "[Isotonic({0!r}), Concave({0!r})]",
    "mdcx": "[Isotonic({0!r}, increasing=False), Convex({0!r})]",
    "mdcv": "[Isotonic({0!r}, increasing=False), Concave({0!r})]",
}
_FOR_BASES = {
    "cc": _CYCLIC,
    "cp": _CYCLIC,
    "re": "There are no random effects. For a fixed effect of each level, write C(g).",
    **dict.fromkeys(("fs", "sz"), "For a curve at each level, write g + s(x, by=g)."),
}
_WEIGHT = "Write weight= for a fixed smoothness, or leave it out to let the data choose."
_FOR_SMOOTHS = {
    "n_splines": "Write df= in its place.",
    "fx": "For a curve with no penalty, write weight=0.",
    "sp": _WEIGHT,
    "lam": _WEIGHT,
    "knots": "The data place the knots. For your own, write bs(x, knots=[...]).",
    "constraints": "Pass a shape beside the formula, as in constraints=Isotonic('x').",
    "cyclic": "A surface cannot be cyclic. Write s(x, cyclic=12) + s(z).",
    **dict.fromkeys(
        ("m", "np", "degree", "spline_order", "basis"),
        "Leave it out: a smooth is a cubic P-spline, with a penalty on second differences.",
    ),
}


def refuse_habits(factor: FormulaFactor, columns: Container[str], own: Container[str]) -> None:
    """Refuse arguments that a transform lacks. `own` names the functions that are the user's."""
    for node in ast.walk(tree_of(factor.text)) if factor.is_code else ():
        if isinstance(node, ast.Call) and node.args:
            name = getattr(node.func, "id", "")
            if name in STATEFUL and name not in own and (advice := _advice(name, node, columns)):
                raise DistregError(f"{factor.text} cannot be evaluated: {advice}")


def _advice(name: str, call: ast.Call, columns: Container[str]) -> str | None:
    options = {each.arg: each.value for each in call.keywords if each.arg}
    if name in N_MARGINS:
        variables = [ast.unparse(each) for each in call.args if _is_variable(each, columns)]
        basis = options.pop("bs", ast.Constant("ps"))
        bases = [each.value for each in ast.walk(basis) if isinstance(each, ast.Constant)]
        if other := next((each for each in bases if each != "ps"), None):
            return f"there is no bs={other!r}. {_for_basis(other, ast.unparse(call.args[0]))}"
        if len(variables) > N_MARGINS[name]:
            terms = [f"te({variables[0]}, {variables[1]})", *(f"s({v})" for v in variables[2:])]
            count = "two variables" if name == "te" else "one variable"
            return f"{name} takes {count}. Write {' + '.join(terms)}."
    taken = inspect.signature(STATEFUL[name]).parameters if options else {}
    if (unknown := next((key for key in options if key not in taken), None)) is None:
        return None
    advice = _FOR_SMOOTHS.get(unknown) if name in N_MARGINS else None
    if unknown == "k" and "df" in taken:
        advice = "Write df= in its place."
    return f"{name} takes no {unknown}=. {advice or 'It takes ' + ', '.join(taken) + '.'}"


def _for_basis(basis: object, variable: str) -> str:
    if shape := _SHAPES.get(str(basis)):
        return f"Leave it out, and pass constraints={shape.format(variable)} beside the formula."
    usual = "Leave it out: every smooth is a P-spline, whose curve is much the same."
    return _FOR_BASES.get(str(basis), usual)


def _is_variable(node: ast.AST, columns: Container[str]) -> bool:
    return any(column_name(each, columns) is not None for each in ast.walk(node))
