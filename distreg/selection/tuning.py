"""The settings that a path or a cross-validation can vary: v, ridge, k, rank and jumps."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from distreg.arrays import Floats
from distreg.errors import DistregError
from distreg.fitting.options import Options, read_ridge, read_v
from distreg.fitting.specification import Specification
from distreg.inference.fit import Fit, estimate
from distreg.solvers.problem import Start

# All that is needed for one fit.
Variant = tuple[Specification, Options]

_OWNERS = {"k": "Sparse, GroupSparse or Fused", "rank": "Rank", "jumps": "Isotonic"}
_GRID_SIZE = 30
# How far the default grid reaches on either side of the v that halves a distance.
_GRID_REACH = 1e3


def values_of(name: str, given: Any) -> list[Any]:
    """Accept one value of a setting, or several."""
    values = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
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
    if name == "ridge":
        return specification, replace(options, ridge=read_ridge(value))
    if name == "v":
        if not constraints:
            raise DistregError("The model has no constraint, so v has no effect. Add one.")
        return specification, replace(options, v=read_v(value, len(constraints)))
    owners = [
        position
        for position, constraint in enumerate(constraints)
        if any(field.name == name for field in fields(constraint))
    ]
    if len(owners) > 1:
        # Of several orders, only one may have been given a number of jumps.
        owners = [at for at in owners if getattr(constraints[at], name) is not None] or owners
    if len(owners) != 1:
        raise DistregError(
            f"Varying {name} needs exactly one {_OWNERS[name]} constraint, and the model has "
            f"{len(owners)}."
        )
    constraints[owners[0]] = replace(constraints[owners[0]], **{name: value})
    return replace(specification, constraints=tuple(constraints)), options


def default_weights(fit: Fit) -> Floats:
    """Give a rising grid of v from nearly free to infinity.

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
    return np.array([*(float(f"{v:.2g}") for v in grid), np.inf])


def _automatic(options: Options) -> Options:
    return replace(options, settings=replace(options.settings, method="auto"))
