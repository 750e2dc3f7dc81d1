"""The options of one fit, checked once."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from distreg.arrays import Floats
from distreg.constraints.base import labelled, number, numbers, one_each, whole_number
from distreg.constraints.selection import Selection
from distreg.constraints.tunable import Tunable
from distreg.design.layout import Layout
from distreg.errors import DistregError, suggest
from distreg.solvers.plan import METHODS
from distreg.solvers.problem import Settings


@dataclass(frozen=True, eq=False)
class Options:
    """The arguments of `fit_distance_penalized`, but for the start.

    Attributes
    ----------
    v
        One weight for all constraints, as a 0-D array, or one each.
    scale
        "X2", "dev", a number, or None for the family's default.
    conf_method
        The method of every interval and p-value, or None for each call's own default.
    """

    v: Floats = field(default_factory=lambda: np.array(np.inf))
    ridge: float = 0.0
    settings: Settings = field(default_factory=Settings)
    scale: str | float | None = None
    cov_type: str = "nonrobust"
    cov_kwds: dict[str, Any] = field(default_factory=dict)
    conf_method: str | None = None
    use_t: bool = False


def read_conf_method(method: Any) -> str:
    """Check the name of a method for intervals."""
    if not isinstance(method, str) or method not in ("clr", "wald", "profile"):
        raise DistregError(f"Intervals are by 'clr', 'wald' or 'profile', not by {method!r}.")
    return method


def read_v(v: Any, n_constraints: int) -> Floats:
    """Check the penalty weights."""
    if isinstance(v, pd.Series) and v.index.inferred_type == "string":
        raise DistregError(
            "v is matched to the constraints by position, not by label. Pass a list."
        )
    weights = numbers(v, "v", infinite=True)
    if weights.ndim and weights.shape != (n_constraints,):
        raise DistregError(
            f"v has {weights.size} value(s) for {n_constraints} constraint(s). Give one number, "
            "or one for each constraint; for several fits use results.path(v=...)."
        )
    if np.any(weights < 0):
        raise DistregError(f"v must be 0 or more, not {v!r}. Use inf to impose a constraint fully.")
    return weights


def read_ridge(ridge: Any) -> float:
    """Check the ridge weight."""
    weight = number(ridge, "ridge")
    if weight < 0:
        raise DistregError(f"ridge must be 0 or more, not {weight:g}.")
    return weight


def _read_varied_v(v: Any, n_constraints: int) -> Floats:
    if not n_constraints:
        raise DistregError("The model has no constraint, so v has no effect. Add one.")
    return read_v(v, n_constraints)


# The options that a path may vary, in the order in which they decide which model is simpler. Each
# has a function that checks a value, given the number of constraints.
TUNABLE_OPTIONS: dict[Tunable, Callable[[Any, int], Any]] = {
    Tunable("ridge", "higher", "always", logarithmic=True): lambda ridge, _: read_ridge(ridge),
    Tunable("v", "higher", "always", logarithmic=True): _read_varied_v,
}


def read_settings(method: Any, tol: Any, maxiter: Any, seed: Any, certify: Any = None) -> Settings:
    """Check how to solve; None stands for the default."""
    if method not in METHODS:
        raise DistregError(f"There is no method {method!r}. {suggest(method, METHODS)}")
    tol = Settings.tol if tol is None else number(tol, "tol")
    if tol <= 0:
        raise DistregError(f"tol must be above 0, not {tol:g}.")
    maxiter = None if maxiter is None else whole_number(maxiter, "maxiter", 1)
    seed = 0 if seed is None else whole_number(seed, "seed")
    return Settings(method, tol, maxiter, seed, _read_certify(certify, method))


def _read_certify(certify: Any, method: str) -> float | None:
    if certify is None:
        return None
    if isinstance(certify, bool | np.bool_):
        nodes = np.inf if certify else 0
    elif isinstance(certify, int | float | np.integer) and certify >= 0 and certify % 1 == 0:
        nodes = int(certify)
    else:
        raise DistregError(
            f"certify must be True, False or a whole number of nodes, not {certify!r}."
        )
    if nodes and method != "auto":
        raise DistregError(f"method={method!r} finds local optima only. For a proof, leave it out.")
    return nodes


def read_scale(scale: Any) -> str | float | None:
    """Check how the dispersion is to be found."""
    if scale is None:
        return None
    named = {"x2": "X2", "dev": "dev"}
    if isinstance(scale, str) and scale.lower() in named:
        return named[scale.lower()]
    if isinstance(scale, str) or number(scale, "scale") <= 0:
        raise DistregError(f"scale must be 'X2', 'dev' or a positive number, not {scale!r}.")
    return float(scale)


def read_start(start_params: Any, layout: Layout) -> Floats | None:
    """Check starting coefficients, which may be labelled."""
    if start_params is None:
        return None
    if isinstance(start_params, pd.DataFrame):
        start_params = start_params.to_numpy().T
    everything = Selection(layout, np.arange(len(layout.names)))
    values = labelled(start_params, "start_params")
    if not isinstance(values, pd.Series) and values.size != len(everything):
        raise DistregError(
            f"start_params has {values.size} value(s), but the model has {len(everything)} "
            "coefficient(s), the intercept included. Give one each."
        )
    return one_each(values, everything, "start_params").copy()
