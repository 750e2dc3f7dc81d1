"""Bounds on single coefficients."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from distreg.arrays import Floats, Mask
from distreg.constraints.base import Constraint, check_interval, labelled, one_each
from distreg.constraints.polyhedron import Polyhedron
from distreg.constraints.selection import Selection
from distreg.constraints.sets import Set, WeightedSet
from distreg.linalg.active_set import BoundForm
from distreg.linalg.symmetric import Symmetric


@dataclass(frozen=True, eq=False)
class BoxSet(WeightedSet):
    """The points between two vectors."""

    lower: Floats
    upper: Floats
    separable = True

    def project(self, point: Floats) -> Floats:
        return np.clip(point, self.lower, self.upper)

    def weighted_hessian(self, point: Floats, weights: Floats) -> Symmetric:
        inside = (self.lower <= point) & (point <= self.upper) & (self.lower < self.upper)
        return Symmetric.from_diagonal(weights * ~inside)

    def restricted(self, free: Mask, *, hard: bool) -> Set:
        return BoxSet(self.lower[free], self.upper[free])

    @property
    def bound_form(self) -> BoundForm:
        size = len(self.lower)
        return BoundForm(self.lower, self.upper, np.zeros(size, dtype=bool), np.zeros(size))

    @cached_property
    def polyhedron(self) -> Polyhedron:
        size = len(self.lower)
        # Sparse only where that pays for SciPy's overhead.
        rows = np.eye(size) if size <= 100 else sparse.eye_array(size, format="csr")
        return Polyhedron(rows, self.lower, self.upper)


def _filled(bounds: Any, unlimited: float) -> Any:
    """Put an infinite bound in the place of each None."""
    if isinstance(bounds, dict):
        return {name: _filled(bound, unlimited) for name, bound in bounds.items()}
    if isinstance(bounds, list | tuple):
        return [_filled(bound, unlimited) for bound in bounds]
    return unlimited if bounds is None else bounds


@dataclass(frozen=True, eq=False, repr=False)
class Box(Constraint):
    """Each coefficient lies between a lower and an upper bound.

    Parameters
    ----------
    lower, upper : float, array_like or dict, optional
        One bound for all coefficients, one each, or a dict of some by name. Infinite or None
        means no bound.
    on : str, int or list, optional
        The coefficients; by default all but the intercept.
    divergence : str, Mahalanobis or Bregman, default "euclidean"
        How the distance to the set is measured.
    """

    lower: Any = -np.inf
    upper: Any = np.inf
    on: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store(
            lower=labelled(_filled(self.lower, -np.inf), "lower", infinite=True),
            upper=labelled(_filled(self.upper, np.inf), "upper", infinite=True),
        )
        if self.lower.ndim == 0 or self.upper.ndim == 0:
            check_interval(np.ravel(self.lower), np.ravel(self.upper))

    def _build(self, selection: Selection) -> Set:
        lower = one_each(self.lower, selection, "lower", -np.inf)
        upper = one_each(self.upper, selection, "upper", np.inf)
        check_interval(lower, upper)
        return BoxSet(lower, upper)


@dataclass(frozen=True, eq=False, repr=False)
class NonNegative(Constraint):
    """Each coefficient is zero or more.

    Parameters
    ----------
    on : str, int or list, optional
        The coefficients; by default all but the intercept.
    divergence : str, Mahalanobis or Bregman, default "euclidean"
        How the distance to the set is measured.
    """

    on: Any = None

    def _build(self, selection: Selection) -> Set:
        return BoxSet(np.zeros(len(selection)), np.full(len(selection), np.inf))


@dataclass(frozen=True, eq=False, repr=False)
class NonPositive(Constraint):
    """Each coefficient is zero or less.

    Parameters
    ----------
    on : str, int or list, optional
        The coefficients; by default all but the intercept.
    divergence : str, Mahalanobis or Bregman, default "euclidean"
        How the distance to the set is measured.
    """

    on: Any = None

    def _build(self, selection: Selection) -> Set:
        return BoxSet(np.full(len(selection), -np.inf), np.zeros(len(selection)))
