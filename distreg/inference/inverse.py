"""The value of a variable at which the mean reaches a target, such as an ED50.

The interval holds the values at which the band of the mean takes in the target. For a straight
line that is the interval of Fieller (1954).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from distreg.arrays import Floats
from distreg.constraints.base import numbers
from distreg.design.encoders.formula import FormulaEncoder
from distreg.design.encoders.variables import Variable, factors_of_variable
from distreg.design.formulas.calendar import clock
from distreg.design.tables.outcomes import read_extra, total_offset
from distreg.design.tables.table import Table, missing_rows
from distreg.errors import DistregError, list_names, warn
from distreg.inference.curves import (
    all_variables,
    crossing,
    find_variable,
    main_effect,
    read_values,
    require_line,
    search_grid,
)
from distreg.inference.fitted import Fitted
from distreg.inference.intervals import Method, critical_value, known_covariance, named
from distreg.inference.means import MeanCurve
from distreg.inference.turning import LIMITS
from distreg.likelihood.mean import MeanModel

_GRID, _SLOW_GRID, _N_ZOOMS = 201, 41, 2


def inverse_predict(
    fit: Fitted,
    name: Any,
    mean: Any,
    data: Any,
    shifts: dict[str, Any],
    alpha: float,
    method: Method,
) -> pd.DataFrame:
    """Tabulate where each mean is reached. `shifts` has the offset and the exposure, or None."""
    variable = find_variable(fit, name)
    require_line(fit, variable, "inverse_predict")
    if variable.levels is not None and not variable.has_numeric_levels:
        raise DistregError(
            f"The levels of {variable.name!r} are not numbers, so nothing lies between them. Use "
            "get_prediction() at each level."
        )
    model = fit.specification.likelihood.require_mean_model("inverse_predict")
    fit.specification.dataset.encoder.refuse_absorbed("The error of a predicted mean")
    known_covariance(fit)
    critical_value(alpha)
    means, (row, setting) = _read_means(mean, model), _read_row(fit, variable, data)
    curve = MeanCurve(fit, variable, _read_offset(fit, variable, row, shifts), setting, row)
    search = _Search(curve, model, alpha, method)
    found = np.array([search.solve(each) for each in means])
    if np.isnan(found[:, 0]).any():
        warn("The fit does not determine the curve where it reaches that mean. See the summary.")
    columns = {key: variable.values_at(own) for key, own in zip(LIMITS, found.T, strict=True)}
    return named(pd.DataFrame(columns).set_axis(pd.Index(means, name="mean")), curve.method(method))


def _read_means(given: Any, model: MeanModel) -> Floats:
    means, (low, high) = np.atleast_1d(numbers(given, "mean")), model.means
    if means.ndim != 1 or not means.size or not np.all((means > low) & (means < high)):
        raise DistregError(
            f"mean must be a number or a list of them, above {low:g} and below {high:g}, not "
            f"{given!r}."
        )
    return means


def _read_row(fit: Fitted, variable: Variable, data: Any) -> tuple[Table, dict[Variable, Any]]:
    """Give the one row of the other variables, and the computed ones that it sets by name."""
    encoder = fit.specification.dataset.encoder
    assert isinstance(encoder, FormulaEncoder)
    row = Table({} if data is None else data.to_dict() if isinstance(data, pd.Series) else data)
    if len(row) != 1:
        raise DistregError(f"data must be one row of the other variables, not {len(row):,}.")
    own = factors_of_variable(encoder, variable)
    computed = {
        each.factor: each
        for each in all_variables(fit).values()
        if each.factor and each.factor not in own and each.name not in encoder.scope.columns
    }
    setting = {v: read_values(v, row[v.name], 0)[0] for v in computed.values() if v.name in row}
    unknown = None if variable.name in row else variable.name
    needed = dict.fromkeys(
        # The column that is solved for is not asked for, but what is computed from it.
        computed[factor].name if factor in computed and name == unknown else name
        for factor in encoder.coders
        if computed.get(factor) not in setting
        for name in encoder.scope.compile(factor).columns
        if factor not in own or (variable.factor is None and name != variable.name)
    )
    if lacking := [name for name in needed if name not in row or missing_rows(row[name]).any()]:
        raise DistregError(
            f"The mean depends on {list_names(lacking)} too. Give one value of each, as in "
            f"data={{{lacking[0]!r}: ...}}."
        )
    return row, setting


def _read_offset(fit: Fitted, variable: Variable, row: Table, shifts: dict[str, Any]) -> float:
    """Add the offset and the log of the exposure, which by default is one."""
    fitted, sources = fit.specification.dataset.encoder.shifts, {}
    for role, given in shifts.items():
        column = fitted.get(role)
        if given is not None:
            sources[role] = given
        elif column == variable.name:
            raise DistregError(f"{column!r} is also the {role}. Pass {role}= to hold that fixed.")
        elif column is not None and column in row:
            sources[role] = column
        elif role == "offset" and role in fitted:
            raise DistregError("The model was fitted with an offset, so pass offset= here too.")
    extras = {role: read_extra(row, role, source) for role, source in sources.items()}
    total = total_offset(extras, sources, np.ones(1, dtype=bool), row.index)
    if total is not None and np.isnan(total[0]):
        raise DistregError("The offset or the exposure is missing. Give a number.")
    return 0.0 if total is None else float(total[0])


@dataclass(frozen=True, eq=False)
class _Search:
    """Finds where a curve and its band cross a target, as numbers, with times in days."""

    curve: MeanCurve
    model: MeanModel
    alpha: float
    method: Method

    @cached_property
    def _grid(self) -> pd.Index:
        variable = self.curve.variable
        count = _SLOW_GRID if self.curve.method(self.method).name == "clr" else _GRID
        return pd.Index(search_grid(variable, None, count)) if variable.span else variable.levels

    @cached_property
    def _band(self) -> tuple[Floats, Floats, Any]:
        return self.curve.band(self._grid, self.alpha, self.method)

    def solve(self, mean: float) -> tuple[float, float, float]:
        """Give the estimate and its limits."""
        (heights, limits, status), places = self._band, clock(self._grid)
        target = float(self.model.link.predictor(np.array([mean]))[0])
        sign = self._direction(heights, target, mean)
        # Each is positive where the curve, or its whole band, is past or short of the target.
        edges = sign * (limits[:, ::sign] - target)
        past, short = edges[:, 0] > 0, edges[:, 1] < 0
        reached = sign * (heights - target) >= 0
        first = int(reached.argmax()) if reached.any() else len(places)
        if first == len(places) or (first == 0 and heights[0] != target):
            estimate = np.inf if first else -np.inf
        else:
            estimate = self._estimate(first, target, mean) if first else places[0]
        around = status[max(first - 1, 0) : first + 1]
        between_levels = self.curve.variable.span is None and not (around == "not identified").any()
        if (around != "").any() and not between_levels:
            estimate = np.nan
        if short[:first].any() and past[first:].any():
            # The direction is plain, so a band that flares far away does not count.
            last_short, first_past = (
                np.flatnonzero(short[:first])[-1],
                first + int(past[first:].argmax()),
            )
        else:
            # A point that diverges has no band, and goes with those nearer the crossing.
            rejected = np.flatnonzero(short | past)
            kept = np.flatnonzero(~(short | past) & (status != "diverges"))
            last_short = rejected[rejected < kept.min(initial=first)].max(initial=-1)
            first_past = rejected[rejected > kept.max(initial=first - 1)].min(initial=len(places))
        lower, upper = self._limit(last_short, 1, target), self._limit(first_past, -1, target)
        return estimate, np.fmin(lower, estimate), np.fmax(upper, estimate)

    def _direction(self, heights: Floats, target: float, mean: float) -> int:
        """Give 1 if the curve rises through the target and -1 if it falls, or raise an error."""
        rises, rounding = np.diff(heights), 1e-9 * np.abs(heights).max()
        sides = np.sign(heights - target)
        n_crossings = np.count_nonzero(np.diff(sides[np.abs(heights - target) > rounding]))
        turns = (rises > rounding).any() and (rises < -rounding).any()
        if turns and n_crossings != 1:
            name = self.curve.variable.name
            raise DistregError(
                f"The curve in {name!r} is not monotone, and crosses a mean of {mean:g} "
                f"{n_crossings} times. Fit it with Isotonic({name!r}), or see turning_point()."
            )
        return 1 if heights[-1] >= heights[0] - rounding else -1

    @cached_property
    def _is_steps(self) -> bool:
        term = main_effect(self.curve.fit, self.curve.variable)
        return term is not None and term.kind == "steps"

    def _estimate(self, first: int, target: float, mean: float) -> float:
        """Find the crossing between a point of the grid and the one before."""
        ends, heights = (
            clock(self._grid)[first - 1 : first + 1],
            self._band[0][first - 1 : first + 1],
        )
        if self.curve.variable.span:
            sign = np.sign(heights[1] - heights[0])
            return crossing(lambda at: sign * (target - self.curve.heights(at)), ends, 2 * _N_ZOOMS)
        if self._is_steps:
            return float(ends[1])
        low, high = self.model.mean(heights)
        return float(ends[0] + (mean - low) / (high - low) * (ends[1] - ends[0]))

    def _limit(self, rejected: int, inward: int, target: float) -> float:
        """Give the limit that lies next to a rejected point of the grid, on its `inward` side."""
        places, inner = clock(self._grid), rejected + inward
        if not 0 <= rejected < len(places):
            return -inward * np.inf
        if not 0 <= inner < len(places):
            return float(places[rejected])
        if self.curve.variable.span is None:
            return float(places[inner if self._is_steps and inward > 0 else rejected])
        side = int(self._band[1][rejected, 1] < target)

        def excess(at: pd.Index) -> Floats:
            limits = self.curve.band(at, self.alpha, self.method)[1]
            return (target - limits[:, 1]) if side else (limits[:, 0] - target)

        return crossing(excess, places[[rejected, inner]], _N_ZOOMS)
