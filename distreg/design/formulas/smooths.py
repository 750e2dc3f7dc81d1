"""``s()`` and ``te()``: B-splines on even knots, with a penalty on second differences.

These are the P-splines of Eilers and Marx (1996). The coefficients are not the control points
themselves, but their components along the eigenvectors of the penalty, without the constant one.
That rotation keeps distances, and makes the penalty a ridge with a weight for each coefficient. It
serves a surface too, whose two penalties share their eigenvectors.
"""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.interpolate import BSpline

from distreg.arrays import Floats
from distreg.design.formulas.distributed_column import DistributedColumn
from distreg.design.matrices.blocks import Block, Indicators, SparseDesign, cross_sparse
from distreg.errors import warn

# Values are kept as codes if at most this many are distinct, and each has several rows.
_FEW_VALUES, _ROWS_A_VALUE = 512, 8
_MOST_FUNCTIONS, _CROWDED = 2000, 0.975


@dataclass(frozen=True)
class Margin:
    """The `size` B-splines of one variable. A cyclic margin joins `upper` to `lower`."""

    lower: float
    upper: float
    size: int
    cyclic: bool = False

    @property
    def degree(self) -> int:
        """Three, unless there are too few functions for that."""
        return min(3, self.size - 1)

    @property
    def _n_intervals(self) -> int:
        return self.size if self.cyclic else self.size - self.degree

    @property
    def _unit_knots(self) -> Floats:
        return np.arange(-self.degree, self._n_intervals + self.degree + 1.0)

    @property
    def knots(self) -> Floats:
        """The knots, which go on evenly beyond the range."""
        return self.lower + self._unit_knots * (self.upper - self.lower) / self._n_intervals

    def basis(self, values: Floats, *, extend: bool) -> sparse.csr_array:
        """Evaluate the functions. Outside the range they `extend` in a line, or else stay level."""
        knots, degree, end = self._unit_knots, self.degree, self._n_intervals
        places = (values - self.lower) / (self.upper - self.lower) * end
        inside = places % end if self.cyclic else np.clip(places, 0, end)
        if len(values) == 0:
            return sparse.csr_array((0, self.size))
        rows = BSpline.design_matrix(inside, knots, degree, extrapolate=True)
        if self.cyclic:
            entries = (rows.data, rows.indices % self.size, rows.indptr)
            return sparse.csr_array(entries, shape=(len(values), self.size))
        if extend and (beyond := places - inside).any():
            slopes = BSpline(knots, np.eye(self.size), degree)([0, end], nu=1)
            sides = sparse.csr_array(np.column_stack([beyond.clip(max=0), beyond.clip(min=0)]))
            rows = rows + sides @ sparse.csr_array(slopes)
        return sparse.csr_array(rows)

    def components(self) -> tuple[Floats, Floats]:
        """Give the penalty's eigenvectors and eigenvalues, the constant one first."""
        identity, places = np.eye(self.size), np.linspace(-1, 1, self.size)
        wrapped = np.vstack([identity, identity[:2]]) if self.cyclic else identity
        free = np.vander(places, 1 if self.cyclic else 2, increasing=True)
        n_rough = self.size - free.shape[1]
        _, values, vectors = np.linalg.svd(np.diff(wrapped, 2, axis=0))
        rough = vectors[:n_rough][::-1].T
        return (
            np.hstack([free / np.linalg.norm(free, axis=0), rough * np.copysign(1, rough[-1])]),
            np.r_[np.zeros(free.shape[1]), values[:n_rough][::-1] ** 2],
        )


@dataclass(frozen=True, eq=False)
class Smooth:
    """A curve or a surface, as fitted to the data. The first margin's functions run fastest.

    Attributes
    ----------
    controls
        Maps the coefficients to the control points of a function whose mean over the data is zero.
    roughness
        A row for each margin: its sum of squared second differences is ``row @ coefficients**2``.
    weights
        For each margin the penalty's weight, or NaN if the data are to choose it.
    """

    margins: tuple[Margin, ...]
    controls: Floats
    roughness: Floats
    weights: tuple[float, ...]

    def basis(self, values: Floats) -> sparse.csr_array:
        """Evaluate the B-splines, or their products, given a column of values for each margin."""
        return _products(self.margins, values)

    def block(self, values: Floats) -> tuple[Block, Floats]:
        """Give the leanest block for some rows, and the map from its columns to coefficients."""
        if len(self.margins) == 1:
            codes, distinct = pd.factorize(values[:, 0])
            if len(distinct) <= min(_FEW_VALUES, len(codes) / _ROWS_A_VALUE):
                coding = self.basis(distinct[:, None]) @ self.controls
                return Indicators(codes, len(distinct)), coding
        return SparseDesign(self.basis(values)), self.controls


def _products(margins: tuple[Margin, ...], values: Floats) -> sparse.csr_array:
    # Extended along one variable, a surface could lose its order along the other.
    pairs = zip(margins, values.T, strict=True)
    return reduce(cross_sparse, (m.basis(own, extend=len(margins) == 1) for m, own in pairs))


@dataclass(frozen=True, eq=False)
class SmoothInput:
    """The value of a smooth in a formula: its variables, which only the design expands."""

    values: Floats
    smooth: Smooth

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return self.values


@dataclass(frozen=True)
class SmoothTransform:
    """A call of ``s`` or ``te``, with a size and a weight for each margin.

    `period` is False, True for the range of the data, or a length.
    """

    sizes: tuple[int, ...]
    weights: tuple[float, ...]
    period: float = False

    def fit(self, column: DistributedColumn) -> dict[str, Any]:
        margins = tuple(
            self._margin(column.select(axis), size) for axis, size in enumerate(self.sizes)
        )
        vectors, values = zip(*(margin.components() for margin in margins[::-1]), strict=True)
        rotation = reduce(np.kron, vectors)[:, 1:]
        totals = column.sum(_totals, margins)
        roughness = [grid.ravel()[1:] for grid in np.meshgrid(*values, indexing="ij")[::-1]]
        controls = rotation - totals @ rotation / totals.sum()
        return {"smooth": Smooth(margins, controls, np.array(roughness), self.weights)}

    def apply(self, values: Floats, state: dict[str, Any]) -> SmoothInput:
        return SmoothInput(values, state["smooth"])

    def _margin(self, column: DistributedColumn, size: int) -> Margin:
        lower, upper = column.range()
        if upper - lower <= 4 * np.spacing(abs(upper)):
            raise ValueError(f"a variable in it is constant at {lower:g}. Remove the term")
        # The two ends of a cycle are one value.
        size = min(size, column.n_distinct(size + 1) - (self.period is True))
        if not isinstance(self.period, bool):
            upper = lower + self.period
        if self.period and size < 3:
            raise ValueError("a cyclic curve needs df and distinct values of 3 or more. Use C()")
        counts = np.cumsum(np.r_[0, column.sum(_histogram, lower, upper)])
        if size >= 10 and np.max(counts[4:] - counts[:-4]) > _CROWDED * counts[-1]:
            warn(
                f"A smoothed variable runs from {lower:g} to {upper:g}, but nearly all rows lie in "
                "an eighth of that range. The knots are even, so the curve can hardly bend there. "
                "Check for outliers, or smooth a transform, as in s(np.log(x))."
            )
        return Margin(lower, upper, size, bool(self.period))


def _histogram(values: Floats, counts: Floats, lower: float, upper: float) -> Floats:
    return np.bincount(
        np.minimum((values - lower) / (upper - lower) * 32, 31).astype(int), counts, 32
    )


def _totals(values: Floats, counts: Floats, margins: tuple[Margin, ...]) -> Floats:
    return counts @ _products(margins, values)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)


def _each(given: Any, count: int, name: str) -> list[Any]:
    values = list(given) if np.iterable(given) and not isinstance(given, str) else [given] * count
    if len(values) != count:
        several = ", or one for each variable" if count > 1 else ""
        raise ValueError(f"{name} takes one value{several}")
    return values


def _checked(df: Any, weight: Any, count: int) -> tuple[tuple[int, ...], tuple[float, ...]]:
    sizes, weights = _each(df, count, "df"), _each(weight, count, "weight")
    if not all(_is_number(each) and each >= 2 and each % 1 == 0 for each in sizes):
        raise ValueError(f"df must be a whole number, 2 or more, not {df!r}")
    if np.prod(sizes, dtype=float) > _MOST_FUNCTIONS:
        raise ValueError(f"it may have at most {_MOST_FUNCTIONS:,} basis functions. Lower df")
    if not all(each is None or (_is_number(each) and 0 <= each < np.inf) for each in weights):
        raise ValueError(
            f"weight must be a finite number, 0 or more, not {weight!r}. Leave it out to let the "
            "data choose"
        )
    return tuple(map(int, sizes)), tuple(np.nan if w is None else float(w) for w in weights)


def _refuse_by(by: Any) -> None:
    if by is not None:
        raise ValueError("by= must name a factor of the data")


def s(df: Any = 20, by: Any = None, cyclic: Any = False, weight: Any = None) -> SmoothTransform:
    """Read the arguments of ``s(x, ...)``. The parser has turned ``by=`` into an interaction."""
    _refuse_by(by)
    if isinstance(df, pd.Series | np.ndarray) and df.size > 1:
        raise ValueError("s takes one variable. For a surface, write te(x, z)")
    if not (isinstance(cyclic, bool | np.bool_) or (_is_number(cyclic) and 0 < cyclic < np.inf)):
        raise ValueError(f"cyclic must be True, False or the length of a period, not {cyclic!r}")
    period = float(cyclic) if _is_number(cyclic) else bool(cyclic)
    return SmoothTransform(*_checked(df, weight, 1), period)


def te(df: Any = (6, 6), weight: Any = None, by: Any = None) -> SmoothTransform:
    """Read the arguments of ``te(x, z, ...)``."""
    _refuse_by(by)
    if isinstance(df, pd.Series | np.ndarray) and df.size > 2:
        raise ValueError("te takes two variables. Give the third a term of its own")
    return SmoothTransform(*_checked(df, weight, 2))


# The number of variables that each function smooths.
N_MARGINS = {"s": 1, "te": 2}
