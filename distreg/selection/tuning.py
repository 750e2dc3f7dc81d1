"""Vary the settings that constraints and options declare as `Tunable`."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from distreg.constraints.base import Constraint
from distreg.constraints.tunable import Tunable
from distreg.errors import DistregError
from distreg.fitting.options import TUNABLE_OPTIONS, Options
from distreg.fitting.specification import Specification
from distreg.inference.fit import Fit, estimate
from distreg.solvers.problem import Start

# All that is needed for one fit.
Variant = tuple[Specification, Options]

_OPTIONS = {each.name: each for each in TUNABLE_OPTIONS}
_GRID_SIZE, _MOST_VALUES = 30, 10_000
# How far the default grid reaches on either side of the v that halves a distance.
_GRID_REACH = 1e3


def _declared(kind: Constraint | type[Constraint], name: str) -> Tunable | None:
    return next((each for each in kind._tunables if each.name == name), None)


def _kinds_with(name: str) -> list[str]:
    """Name the classes of constraint that declare a setting."""
    kinds = Constraint.__subclasses__()
    for kind in kinds:
        kinds += kind.__subclasses__()
    return [kind.__name__ for kind in kinds if "_tunables" in vars(kind) and _declared(kind, name)]


def given_settings(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Pick the settings that were given from all the arguments of a call."""
    return {
        name: values
        for name, values in arguments.items()
        if values is not None and (name in _OPTIONS or _kinds_with(name))
    }


def precedence(name: str) -> int:
    """Rank a setting by when it decides which model is simpler: those of constraints first."""
    return list(_OPTIONS).index(name) if name in _OPTIONS else -1


def _owner(constraints: Sequence[Constraint], name: str) -> int:
    """Give the position of the one constraint that has a setting."""
    owners = [at for at, each in enumerate(constraints) if _declared(each, name)]
    if len(owners) > 1:
        # Of several that could have it, only one may have been given a value.
        owners = [at for at in owners if getattr(constraints[at], name) is not None] or owners
    if len(owners) != 1:
        *others, last = _kinds_with(name)
        kinds = f"{', '.join(others)} or {last}" if others else last
        raise DistregError(
            f"Varying {name} needs exactly one {kinds} constraint, and the model has {len(owners)}."
        )
    return owners[0]


def tunable(specification: Specification, name: str) -> Tunable:
    """Give a setting as its owner in a model declares it."""
    constraints = specification.constraints
    found = _OPTIONS.get(name) or _declared(constraints[_owner(constraints, name)], name)
    assert found is not None
    return found


def values_of(name: str, given: Any) -> list[Any]:
    """Accept one value of a setting, or several."""
    several = np.iterable(given) and not isinstance(given, str)
    values = list(islice(given, _MOST_VALUES + 1)) if several else [given]
    if len(values) > _MOST_VALUES:
        raise DistregError(f"{name} has over {_MOST_VALUES:,} values, the limit. Give fewer.")
    values = [each.item() if isinstance(each, np.generic) else each for each in values]
    if not values:
        raise DistregError(f"{name} is empty. Give at least one value.")
    return values


def labels_of(name: str, values: Sequence[Any]) -> pd.Index:
    """Give the values of a setting as an index; a weight for each constraint becomes a tuple."""
    labels = [tuple(map(float, value)) if np.ndim(value) else value for value in values]
    return pd.Index(labels, object if None in labels else None, name=name, tupleize_cols=False)


def follow(variants: Iterable[Variant], last: Fit | None = None) -> Iterator[Fit]:
    """Fit variants of a model to the same rows, starting each from the one before."""
    for specification, options in variants:
        start = None
        if last is not None:
            start = last.start if options.ridge == last.options.ridge else Start(last.params)
        yield (last := estimate(specification, options, start))


def vary(specification: Specification, options: Options, name: str, value: Any) -> Variant:
    """Give the model and options with one setting changed."""
    constraints = list(specification.constraints)
    if name in _OPTIONS:
        checked = TUNABLE_OPTIONS[_OPTIONS[name]](value, len(constraints))
        return specification, replace(options, **{name: checked})
    at = _owner(constraints, name)
    constraints[at] = replace(constraints[at], **{name: value})
    return replace(specification, constraints=tuple(constraints)), options


def default_grid(fit: Fit) -> dict[str, Any]:
    """Give what is varied if nothing is named: v, from nearly free to infinity.

    A distance is about halved where v equals the curvature of the loss across the set. That is
    the multiplier needed to hold the constraint, over the distance when it is let go.
    """
    free, bound = (
        fit
        if np.all(fit.options.v == v)
        else estimate(*vary(fit.specification, _automatic(fit.options), "v", v), fit.start)
        for v in (0.0, np.inf)
    )
    curvatures = []
    for penalty, multiplier in zip(bound.penalties, bound.solution.multipliers, strict=False):
        excess = penalty.excess(free.params)
        if excess.any() and multiplier.any():
            curvatures.append(np.linalg.norm(multiplier) / np.linalg.norm(excess))
            curvatures.extend(bound.geometry.scales[penalty.columns[excess != 0]] ** 2)
    if not curvatures:
        curvatures.append(np.median(bound.geometry.scales) ** 2)
    ends = np.log10([min(curvatures) / _GRID_REACH, max(curvatures) * _GRID_REACH])
    grid = np.logspace(np.floor(ends[0]), np.ceil(ends[1]), _GRID_SIZE - 1)
    return {"v": [*(float(f"{v:.2g}") for v in grid), np.inf]}


def _automatic(options: Options) -> Options:
    return replace(options, settings=replace(options.settings, method="auto"))
