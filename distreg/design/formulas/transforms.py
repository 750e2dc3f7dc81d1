"""The formula functions that are stateful, being fitted to the data: centres, knots and the like.

Each takes the user's arguments and gives an object that can `fit` plain numbers to a column,
in however many parts that lies, and `apply` them to any values.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, TypeAlias

import numpy as np
from formulaic.transforms import TRANSFORMS
from scipy.interpolate import BSpline

from distreg.arrays import Floats
from distreg.design.formulas import smooths
from distreg.design.formulas.distributed_column import DistributedColumn
from distreg.design.formulas.limits import require_few_functions, require_low_degree
from distreg.errors import DistregError

State: TypeAlias = dict[str, Any]

_EXTRAPOLATIONS = (None, "raise", "clip", "na", "zero", "extend")


@dataclass(frozen=True, eq=False)
class Basis(np.lib.mixins.NDArrayOperatorsMixin):
    """Several named columns.

    Attributes
    ----------
    spans_intercept
        The columns add up to a constant, so the first goes if the model has one already.
    control_points
        For B-splines, the Greville abscissa of every basis function, even a dropped first one.
    bounds, outside
        The range on which the columns are defined, and the rows that were moved into it.
    """

    values: Floats
    fields: tuple[str, ...]
    spans_intercept: bool = False
    control_points: Floats | None = None
    bounds: tuple[float, float] | None = None
    outside: Any = None
    strict: bool = False

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return self.values

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        plain = (item.values if isinstance(item, Basis) else item for item in inputs)
        return getattr(ufunc, method)(*plain, **options)

    def __getitem__(self, key: Any) -> Floats:
        return self.values[key if isinstance(key, tuple) else (..., self.fields.index(str(key)))]


class Transform(Protocol):
    """A formula function with all arguments bound but the first."""

    def fit(self, column: DistributedColumn) -> State:
        """Give what must be remembered of the fitted values."""

    def apply(self, values: Floats, state: State) -> Any:
        """Transform any values. A NaN gives a row of NaN."""


@dataclass
class Scale:
    """``scale(x)``: subtract the mean and divide by the standard deviation."""

    center: Any = True
    scale: Any = True
    ddof: float = 1

    def fit(self, column: DistributedColumn) -> State:
        count = column.count()
        center = column.sum(_total) / count if self.center is True else self.center
        center = np.asarray(center, dtype=float)
        scale = np.asarray(1.0 if self.scale is False else self.scale, dtype=float)
        if self.scale is True:
            scale = np.sqrt(column.sum(_squares, center) / max(count - self.ddof, 1))
        if np.any(np.abs(scale) <= 4 * np.spacing(np.abs(center)) * (self.scale is True)):
            raise ValueError("it is constant, so it has no scale. Remove the term")
        return {"center": center, "scale": np.asarray(scale)}

    def apply(self, values: Floats, state: State) -> Floats:
        return (values - state["center"]) / state["scale"]


def _total(values: Floats, counts: Floats) -> Floats:
    return np.sum(values.T * counts, axis=-1).T


def _squares(values: Floats, counts: Floats, center: Floats) -> Floats:
    return _total((values - center) ** 2, counts)


def _standardize(center: Any = True, rescale: Any = True, ddof: float = 0) -> Scale:
    return Scale(center, rescale, ddof)


@dataclass
class Poly:
    """``poly(x, degree)``: orthonormal polynomials, by the three-term recurrence."""

    degree: int = 1
    raw: bool = False

    def fit(self, column: DistributedColumn) -> State:
        require_low_degree(self.degree)
        if self.raw:
            return {}
        if len(column.distinct(self.degree + 1)) <= self.degree:
            raise ValueError(f"degree {self.degree} needs {self.degree + 1} distinct values")
        means: list[float] = []
        norms: list[float] = []
        for _ in range(self.degree + 1):
            norm, moment = column.sum(_last_moments, tuple(means), tuple(norms))
            means.append(float(moment / norm))
            norms.append(float(norm))
        return {"means": means[:-1], "norms": norms}

    def apply(self, values: Floats, state: State) -> Basis:
        powers = range(1, self.degree + 1)
        if self.raw:
            columns = np.column_stack([values**power for power in powers])
            return Basis(columns, tuple(str(power - 1) for power in powers))
        monic = _monic(values, state["means"], state["norms"])
        columns = np.column_stack(monic[1:]) / np.sqrt(state["norms"][1:])
        return Basis(columns, tuple(map(str, powers)))


def _monic(values: Floats, means: Sequence[float], norms: Sequence[float]) -> list[Floats]:
    columns = [np.ones_like(values)]
    for k, mean in enumerate(means):
        before = norms[k] / norms[k - 1] * columns[k - 1] if k else 0.0
        columns.append((values - mean) * columns[k] - before)
    return columns


def _last_moments(
    values: Floats, counts: Floats, means: Sequence[float], norms: Sequence[float]
) -> Floats:
    squares = counts * _monic(values, means, norms)[-1] ** 2
    return np.array([squares.sum(), squares @ values])


@dataclass
class BasisSpline:
    """``bs(x, df)``: B-splines with knots at quantiles."""

    df: int | None = None
    knots: Any = None
    degree: int = 3
    include_intercept: bool = False
    lower_bound: float | None = None
    upper_bound: float | None = None
    extrapolation: str | None = None

    def fit(self, column: DistributedColumn) -> State:
        if self.df is not None and self.knots is not None:
            raise ValueError("give df or knots, not both")
        require_low_degree(self.degree)
        _require_few(self.df, self.knots)
        if self.extrapolation not in _EXTRAPOLATIONS:
            raise ValueError(f"extrapolation must be one of {_EXTRAPOLATIONS[1:]}")
        lower, upper = _bounds(column, self.lower_bound, self.upper_bound)
        inner = np.sort(np.asarray([] if self.knots is None else self.knots, dtype=float))
        if self.df is not None:
            least = self.degree + self.include_intercept
            if self.df < least:
                raise ValueError(f"df must be at least {least}, or the degree lower")
            shares = np.linspace(0, 1, self.df - least + 2)[1:-1]
            inner = column.spread(shares, lower, upper)
        if np.any((inner < lower) | (inner > upper)):
            raise ValueError(f"the knots must lie between {lower:g} and {upper:g}")
        return {"knots": np.pad(np.r_[lower, inner, upper], self.degree, mode="edge")}

    def apply(self, values: Floats, state: State) -> Basis:
        # SciPy rejects the read-only or unaligned arrays that arrive from a file or a network.
        knots, degree = np.array(state["knots"]), self.degree
        lower, upper, size = knots[0], knots[-1], len(knots) - degree - 1
        outside = (values < lower) | (values > upper)
        at = values if self.extrapolation == "extend" else np.clip(values, lower, upper)
        # Ties can put inner knots on the upper bound; the functions beyond them are zero.
        live = int(np.searchsorted(knots, upper))
        curves = BSpline(knots[: live + degree + 1], np.eye(live, size), degree)
        columns = curves(np.where(np.isfinite(values), at, np.nan))
        if self.extrapolation in ("na", "zero"):
            columns[outside] = np.nan if self.extrapolation == "na" else 0.0
        windows = np.lib.stride_tricks.sliding_window_view(
            knots[1:-1] if degree else knots, degree or 2
        )
        first = 0 if self.include_intercept else 1
        return Basis(
            columns[:, first:],
            tuple(map(str, range(first, size))),
            self.include_intercept,
            windows.mean(axis=1),
            (float(lower), float(upper)),
            outside if self.extrapolation in (None, "raise") else None,
            strict=self.extrapolation == "raise",
        )


@dataclass
class CubicSpline:
    """``cr(x, df)`` and ``cc(x, df)``: formulaic's natural and cyclic cubic splines."""

    function: str
    df: int | None = None
    knots: Any = None
    lower_bound: float | None = None
    upper_bound: float | None = None
    constraints: Any = None
    extrapolation: str = "extend"

    def fit(self, column: DistributedColumn) -> State:
        if (self.df is None) == (self.knots is None):
            raise ValueError("give either df or knots")
        _require_few(self.df, self.knots)
        lower, upper = _bounds(column, self.lower_bound, self.upper_bound)
        centered = isinstance(self.constraints, str) and self.constraints == "center"
        constraints = None if centered or self.constraints is None else self.constraints
        inner = self.knots
        if self.df is not None:
            lost = centered if constraints is None else len(np.atleast_2d(constraints))
            count = self.df - 2 + lost + (self.function == "cc")
            if count < 0:
                raise ValueError(f"df must be at least {self.df - count}")
            values = np.unique(column.values("Placing its knots by df", "Give knots=[...]."))
            values = values[(values >= lower) & (values <= upper)]
            inner = np.quantile(values, np.linspace(0, 1, count + 2)[1:-1])
        state = {"knots": np.asarray(inner, dtype=float), "lower": lower, "upper": upper}
        if centered:
            constraints = column.sum(self._totals, state) / column.count()
        return state | {"constraints": None if constraints is None else np.atleast_2d(constraints)}

    def apply(self, values: Floats, state: State) -> Basis:
        finite = np.isfinite(values)
        columns = TRANSFORMS[self.function](
            np.where(finite, values, state["lower"]),
            knots=state["knots"],
            lower_bound=state["lower"],
            upper_bound=state["upper"],
            constraints=state.get("constraints"),
            extrapolation=self.extrapolation,
        )
        matrix = np.column_stack(list(columns.values()))
        matrix[~finite] = np.nan
        return Basis(matrix, tuple(map(str, columns)))

    def _totals(self, values: Floats, counts: Floats, state: State) -> Floats:
        return _total(self.apply(values, state).values, counts)


class Foreign:
    """A user's own ``formulaic.stateful_transform``."""

    def __init__(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> None:
        self._call = lambda values, state: function(values, *args, _state=state, **kwargs)

    def fit(self, column: DistributedColumn) -> State:
        state: State = {}
        self._call(column.values("Your own stateful transform", "Apply it beforehand."), state)
        return state

    def apply(self, values: Floats, state: State) -> Any:
        return self._call(values, dict(state))


def _require_few(df: int | None, knots: Any) -> None:
    if df is None:
        require_few_functions(np.size(knots), "Give fewer knots")
    else:
        require_few_functions(df)


def _bounds(
    column: DistributedColumn, lower: float | None, upper: float | None
) -> tuple[float, float]:
    if lower is None or upper is None:
        least, greatest = column.range()
        lower, upper = least if lower is None else lower, greatest if upper is None else upper
    if not lower < upper:
        raise DistregError(f"a spline needs a range of values, not only {lower:g} to {upper:g}")
    return float(lower), float(upper)


STATEFUL: dict[str, Callable[..., Transform]] = {
    "center": partial(Scale, scale=False),
    "scale": Scale,
    "standardize": _standardize,
    "poly": Poly,
    "bs": BasisSpline,
    "cr": partial(CubicSpline, "cr"),
    "cs": partial(CubicSpline, "cr"),
    "cc": partial(CubicSpline, "cc"),
    "s": smooths.s,
    "te": smooths.te,
}
