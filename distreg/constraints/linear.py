"""Linear equalities and inequalities."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from distreg.arrays import Floats, to_dense
from distreg.constraints.base import (
    Constraint,
    check_interval,
    describe,
    labelled,
    number,
    numbers,
    one_each,
)
from distreg.constraints.selection import Selection
from distreg.constraints.sets import Polyhedron, Set
from distreg.errors import DistregError, InfeasibleError
from distreg.linalg.quadratic import (
    EmptyPolyhedronError,
    FaceMinimum,
    Quadratic,
    QuadraticProgram,
)
from distreg.linalg.symmetric import Symmetric

_FEW_COLUMNS = 50


class PolyhedralSet(Set):
    """Any polyhedron, projected onto by a quadratic program."""

    def __init__(self, polyhedron: Polyhedron) -> None:
        self._polyhedron = polyhedron

    @property
    def polyhedron(self) -> Polyhedron:
        return self._polyhedron

    @cached_property
    def _span(self) -> Floats | None:
        """A basis of the rows where they are few, since a projection moves only along them."""
        n_rows, n_columns = self.polyhedron.rows.shape
        if n_columns <= max(_FEW_COLUMNS, 2 * n_rows):
            return None
        return np.linalg.qr(to_dense(self.polyhedron.rows).T)[0]

    @cached_property
    def _program(self) -> tuple[QuadraticProgram, Floats]:
        rows, limits, equality = self.polyhedron.one_sided()
        rows = rows if self._span is None else rows @ self._span
        return QuadraticProgram(rows, limits, equality), np.eye(rows.shape[1])

    def _nearest(self, point: Floats) -> FaceMinimum:
        program, identity = self._program
        origin = point if self._span is None else point @ self._span
        try:
            return program.minimize(Quadratic(identity, np.zeros(len(origin)), origin))
        except EmptyPolyhedronError:
            raise InfeasibleError("Its parts contradict each other. Correct or drop one.") from None

    def project(self, point: Floats) -> Floats:
        nearest = self._nearest(point).point
        if self._span is None:
            return nearest
        return point + self._span @ (nearest - point @ self._span)

    def jacobian(self, point: Floats) -> Symmetric:
        normals = np.linalg.qr(self._program[0].rows[self._nearest(point).active].T)[0]
        normals = normals if self._span is None else self._span @ normals
        return Symmetric(np.ones(len(point)), normals, -np.ones(normals.shape[1]))


class SlabSet(PolyhedralSet):
    """A polyhedron of one non-zero row, which has a projection in closed form."""

    def _excess(self, point: Floats) -> float:
        value = self.polyhedron.rows[0] @ point
        return value - min(max(value, self.polyhedron.lower[0]), self.polyhedron.upper[0])

    def project(self, point: Floats) -> Floats:
        row, lower, upper = self.polyhedron.rows[0], self.polyhedron.lower, self.polyhedron.upper
        if len(row) == 1:
            return np.clip(point, *np.sort(np.r_[lower, upper] / row)) + 0.0
        return point - self._excess(point) / (row @ row) * row

    def jacobian(self, point: Floats) -> Symmetric:
        rows = self.polyhedron.rows
        if self._excess(point) == 0 and self.polyhedron.lower[0] < self.polyhedron.upper[0]:
            return Symmetric.from_diagonal(np.ones(len(point)))
        return Symmetric(np.ones(len(point)), rows.T / np.linalg.norm(rows), -np.ones(1))


def linear_set(rows: Floats, lower: Floats, upper: Floats) -> Set:
    """Give the set ``lower <= rows @ x <= upper``, or raise an InfeasibleError if it is empty."""
    check_interval(lower, upper)
    if len(rows) == 1 and rows.any():
        return SlabSet(Polyhedron(rows, lower, upper))
    region = PolyhedralSet(Polyhedron(rows, lower, upper))
    if np.any(lower > 0) or np.any(upper < 0):
        region.project(np.zeros(rows.shape[1]))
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
