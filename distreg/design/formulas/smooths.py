"""``s()`` and ``te()``: B-splines with a penalty on second differences.

These are the P-splines of Eilers and Marx (1996). The coefficients are not the control points
themselves, but their components along the eigenvectors of the penalty, without the constant one.
That rotation keeps distances, and makes the penalty a ridge with a weight for each coefficient. It
serves a surface too, whose two penalties share their eigenvectors.
"""

from dataclasses import dataclass
from functools import reduce
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from distreg.arrays import Floats
from distreg.design.formulas.distributed_column import DistributedColumn
from distreg.design.formulas.knots import Margin, fit_margin
from distreg.design.formulas.limits import GREATEST_WEIGHT, require_few_functions
from distreg.design.matrices.blocks import Block, Indicators, SparseDesign, cross_sparse

# Values are kept as codes if at most this many are distinct, and each has several rows.
_FEW_VALUES, _ROWS_A_VALUE = 512, 8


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
            fit_margin(column.select(axis), size, self.period, penalised=weight != 0)
            for axis, (size, weight) in enumerate(zip(self.sizes, self.weights, strict=True))
        )
        vectors, values = zip(*(margin.components() for margin in margins[::-1]), strict=True)
        rotation = reduce(np.kron, vectors)[:, 1:]
        totals = column.sum(_totals, margins)
        roughness = [grid.ravel()[1:] for grid in np.meshgrid(*values, indexing="ij")[::-1]]
        controls = rotation - totals @ rotation / totals.sum()
        return {"smooth": Smooth(margins, controls, np.array(roughness), self.weights)}

    def apply(self, values: Floats, state: dict[str, Any]) -> SmoothInput:
        return SmoothInput(values, state["smooth"])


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
    require_few_functions(prod(map(int, sizes)))
    if not all(w is None or (_is_number(w) and 0 <= w <= GREATEST_WEIGHT) for w in weights):
        raise ValueError(
            f"weight must be a number, 0 or more and at most {GREATEST_WEIGHT:g}, not {weight!r}. "
            "Leave it out to let the data choose"
        )
    return tuple(map(int, sizes)), tuple(np.nan if w is None else float(w) for w in weights)


def _refuse_by(by: Any) -> None:
    if by is not None:
        raise ValueError("by= must name a factor of the data")


def _size(df: Any, k: Any, bs: Any, default: int) -> Any:
    """Read ``df``, or mgcv's ``k`` and ``bs``."""
    if any(each != "ps" for each in np.ravel(bs)):
        raise ValueError(f"there is no bs={bs!r}. Leave it out: every smooth is a P-spline")
    if df is not None and k is not None:
        raise ValueError("k is another name for df. Give only one")
    given = k if df is None else df
    return default if given is None else given


def s(
    df: Any = None,
    by: Any = None,
    cyclic: Any = False,
    weight: Any = None,
    *,
    k: Any = None,
    bs: Any = "ps",
) -> SmoothTransform:
    """Read the arguments of ``s(x, ...)``. The parser has turned ``by=`` into an interaction."""
    _refuse_by(by)
    if isinstance(df, pd.Series | np.ndarray) and df.size > 1:
        raise ValueError("s takes one variable. For a surface, write te(x, z)")
    if not (isinstance(cyclic, bool | np.bool_) or (_is_number(cyclic) and 0 < cyclic < np.inf)):
        raise ValueError(f"cyclic must be True, False or the length of a period, not {cyclic!r}")
    period = float(cyclic) if _is_number(cyclic) else bool(cyclic)
    return SmoothTransform(*_checked(_size(df, k, bs, 20), weight, 1), period)


def te(
    df: Any = None, weight: Any = None, by: Any = None, *, k: Any = None, bs: Any = "ps"
) -> SmoothTransform:
    """Read the arguments of ``te(x, z, ...)``."""
    _refuse_by(by)
    if isinstance(df, pd.Series | np.ndarray) and df.size > 2:
        raise ValueError("te takes two variables. Give the third a term of its own")
    return SmoothTransform(*_checked(_size(df, k, bs, 6), weight, 2))


# The number of variables that each function smooths.
N_MARGINS = {"s": 1, "te": 2}
