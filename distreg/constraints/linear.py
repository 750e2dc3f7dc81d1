"""Linear equalities and inequalities."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from distreg.arrays import Floats, Indices, Matrix, to_dense
from distreg.constraints.base import (
    Constraint,
    check_interval,
    describe,
    labelled,
    number,
    numbers,
    one_each,
)
from distreg.constraints.polyhedron import Polyhedron
from distreg.constraints.selection import Selection
from distreg.constraints.sets import Set, WeightedSet
from distreg.errors import DistregError, InfeasibleError
from distreg.linalg.active_set import BoundForm
from distreg.linalg.quadratic import (
    EmptyPolyhedronError,
    Quadratic,
    QuadraticProgram,
)
from distreg.linalg.symmetric import Symmetric

_FEW_COLUMNS = 50
# Sparse rows stay so on more columns than this, if most of their entries are zeros.
_MANY_COLUMNS = 150


class PolyhedralSet(WeightedSet):
    """Any polyhedron, projected onto by a quadratic program."""

    def __init__(self, polyhedron: Polyhedron) -> None:
        self._polyhedron = polyhedron

    @property
    def polyhedron(self) -> Polyhedron:
        return self._polyhedron

    @cached_property
    def _program(self) -> QuadraticProgram:
        return QuadraticProgram(*self.polyhedron.one_sided())

    def _nearest(self, point: Floats, weights: Floats) -> tuple[Floats, Indices]:
        """Give the weighted projection, and which rows of the program hold there."""
        program, units = self._program, np.sqrt(weights)
        try:
            if len(point) <= max(_FEW_COLUMNS, 2 * self.polyhedron.rows.shape[0]):
                found = program.minimize(Quadratic(np.diag(units), 0 * point, point))
                return found.point, found.active
            # A projection moves only along the rows, so with few rows it is found in their span.
            span = np.linalg.qr((to_dense(self.polyhedron.rows) / units).T)[0]
            small = QuadraticProgram(program.rows / units @ span, program.limits, program.equality)
            origin = (point * units) @ span
            found = small.minimize(Quadratic(np.eye(len(origin)), 0 * origin, origin))
        except EmptyPolyhedronError:
            raise InfeasibleError("Its parts contradict each other. Correct or drop one.") from None
        return point + span @ (found.point - origin) / units, found.active

    def project_weighted(self, point: Floats, weights: Floats) -> Floats:
        return self._nearest(point, weights)[0]

    def _normals(self, point: Floats, weights: Floats) -> Floats:
        return self._program.rows[self._nearest(point, weights)[1]]

    def weighted_hessian(self, point: Floats, weights: Floats) -> Symmetric:
        # N' inv(N inv(W) N') N, for the rows N that hold at the projection.
        units = np.sqrt(weights)
        basis = np.linalg.qr((self._normals(point, weights) / units).T)[0]
        return Symmetric(np.zeros(len(point)), basis * units[:, None], np.ones(basis.shape[1]))

    def contains(self, point: Floats, error: Floats | float) -> bool:
        return self.polyhedron.contains(point, error)


class SlabSet(PolyhedralSet):
    """A polyhedron of one non-zero row, which has a projection in closed form."""

    @property
    def separable(self) -> bool:  # type: ignore[override]
        """Whether the row is a bound on one coefficient."""
        return self.polyhedron.rows.shape[1] == 1

    @property
    def bound_form(self) -> BoundForm | None:
        if not self.separable:
            return None
        return BoundForm(*self.polyhedron.bounds(), np.zeros(1, dtype=bool), np.zeros(1))

    def _excess(self, point: Floats) -> float:
        value = self.polyhedron.rows[0] @ point
        return value - min(max(value, self.polyhedron.lower[0]), self.polyhedron.upper[0])

    def project_weighted(self, point: Floats, weights: Floats) -> Floats:
        row, lower, upper = self.polyhedron.rows[0], self.polyhedron.lower, self.polyhedron.upper
        if len(row) == 1:
            return np.clip(point, *np.sort(np.r_[lower, upper] / row)) + 0.0
        return point - self._excess(point) / (row @ (row / weights)) * (row / weights)

    def _normals(self, point: Floats, weights: Floats) -> Floats:
        rows, lower, upper = self.polyhedron.rows, self.polyhedron.lower, self.polyhedron.upper
        return rows[:0] if self._excess(point) == 0 and lower[0] < upper[0] else rows


def linear_set(rows: Matrix, lower: Floats, upper: Floats) -> Set:
    """Give the set ``lower <= rows @ x <= upper``, or raise an InfeasibleError if it is empty."""
    check_interval(lower, upper)
    n_rows, size = rows.shape
    large = sparse.issparse(rows) and n_rows > 1 and size > _MANY_COLUMNS
    if not (large and 3 * rows.nnz < n_rows * size):
        rows = to_dense(rows)
    polyhedron = Polyhedron(rows, lower, upper)
    if n_rows == 1 and rows.any():
        return SlabSet(polyhedron)
    region = PolyhedralSet(polyhedron)
    if np.any(lower > 0) or np.any(upper < 0):
        region.project(np.zeros(size))
    return region


def _slab(a: Any, lower: float, upper: float, selection: Selection) -> Set:
    row = one_each(a, selection, "a")
    if not row.any():
        raise DistregError("a is all zeros, so it involves no coefficient. Correct it.")
    return linear_set(row[None], np.array([lower]), np.array([upper]))


@dataclass(frozen=True, eq=False, repr=False)
class _OneRow(Constraint):
    a: Any
    b: float
    on: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store(a=labelled(self.a, "a"), b=number(self.b, "b"))


class Hyperplane(_OneRow):
    """A weighted sum of coefficients equals a number: ``a @ x == b``.

    Parameters
    ----------
    a : array_like
        One weight for each coefficient.
    b : float
        The value of the sum.
    on : str, int or list, optional
        The coefficients; by default all but the intercept.
    divergence : str, Mahalanobis or Bregman, default "euclidean"
        How the distance to the set is measured.
    """

    def _build(self, selection: Selection) -> Set:
        return _slab(self.a, self.b, self.b, selection)


class HalfSpace(_OneRow):
    """A weighted sum of coefficients is at most a number: ``a @ x <= b``.

    Parameters
    ----------
    a : array_like
        One weight for each coefficient.
    b : float
        The largest value of the sum.
    on : str, int or list, optional
        The coefficients; by default all but the intercept.
    divergence : str, Mahalanobis or Bregman, default "euclidean"
        How the distance to the set is measured.
    """

    def _build(self, selection: Selection) -> Set:
        return _slab(self.a, -np.inf, self.b, selection)


@dataclass(frozen=True, eq=False, repr=False)
class Linear(Constraint):
    """Several weighted sums lie between bounds: ``lower <= A @ x <= upper``.

    Parameters
    ----------
    A : array_like or pandas.DataFrame
        One row for each sum and one column for each coefficient. A DataFrame's column names
        choose the coefficients.
    lower, upper : float or array_like, optional
        One bound for all rows, or one each. Infinite or None means no bound; equal bounds make
        an equality.
    on : str, int or list, optional
        The coefficients; by default all but the intercept.
    divergence : str, Mahalanobis or Bregman, default "euclidean"
        How the distance to the set is measured.
    """

    A: Any
    lower: Any = -np.inf
    upper: Any = np.inf
    on: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.A, pd.DataFrame) and self.A.columns.inferred_type == "string":
            if self.on is not None and self.on != list(self.A.columns):
                raise DistregError("The columns of A already name the coefficients. Leave out on=.")
            self._store(on=list(self.A.columns))
        rows = np.atleast_2d(numbers(self.A, "A"))
        if rows.ndim != 2 or rows.size == 0:
            raise DistregError(f"A must be a matrix with at least one row, not shape {rows.shape}.")
        self._store(A=rows)
        for name, unbounded in (("lower", -np.inf), ("upper", np.inf)):
            given = getattr(self, name)
            bounds = numbers(unbounded if given is None else given, name, infinite=True)
            if bounds.ndim and bounds.shape != (len(rows),):
                raise DistregError(
                    f"{name} has shape {bounds.shape}, but A has {len(rows)} row(s). "
                    "Give one bound, or one for each row."
                )
            self._store(**{name: bounds})

    def _build(self, selection: Selection) -> Set:
        if self.A.shape[1] != len(selection):
            raise DistregError(
                f"A has {self.A.shape[1]} column(s) for {describe(selection)}. Give one column "
                "each, or choose the coefficients with on=."
            )
        lower, upper = (np.broadcast_to(bound, len(self.A)) for bound in (self.lower, self.upper))
        return linear_set(self.A, lower, upper)
