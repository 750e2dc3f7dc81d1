"""Where a curve is lowest or highest, with an interval that inverts a test.

A value is the lowest point just if no other is lower, which is a set of linear inequalities in the
coefficients. Each value is tested by the squared distance of the estimate from that set, against
the chi-square distribution with a degree of freedom for each inequality that binds (Cox and Shi
2023). Where the curve clearly bends, only "the slope is zero" binds, and for a parabola that gives
the interval of Fieller (1954). The interval runs from the first value that is kept to the last.

For a smooth that test is far too cautious, since its covariance is that of a posterior. There the
interval is where the fitted curve lies below some height: the least that takes in the lowest points
of all but alpha / 2 of the curves drawn from that posterior. Smoothing moves the point away from
the steeper side, so the misses all fall beyond one limit, which may have only half of alpha. That
side is also lengthened towards the length of the other.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special
from scipy.optimize import nnls

from distreg.arrays import Floats, Mask, to_dense
from distreg.errors import DistregError, list_names, suggest, warn
from distreg.inference.curves import (
    SIGNS,
    ZOOM,
    Curve,
    crossing,
    find_variable,
    groups_of,
    is_ordered,
    is_smoothed,
    read_values,
    require_line,
    undetermined_rows,
    wald_errors,
)
from distreg.inference.fitted import Fitted
from distreg.inference.intervals import critical_value, known_covariance, reference_df
from distreg.inference.normal_model import NormalModel

LIMITS = ["estimate", "lower", "upper"]
# More levels than this are compared only with the lowest, by Bonferroni's inequality.
_MOST_LEVELS = 200
# A slope is taken over this share of a step of the grid.
_NEIGHBOUR = 1e-4
# The steeper side of a smooth's interval reaches at most this many times as high as the other.
_STEEP_SIDE = 2.0
_N_DRAWS, _MOST_DRAWS = 4000, 40_000


def turning_point(fit: Fitted, name: Any, kind: Any, at: Any, alpha: float) -> pd.Series:
    """Give the first value at which a variable's curve is least or greatest, and its limits."""
    if not isinstance(kind, str) or kind not in SIGNS:
        raise DistregError(f"There is no kind={kind!r}. {suggest(kind, SIGNS)}")
    critical_value(alpha)
    curve, sign = _one_curve(fit, name, at), SIGNS[kind]
    known_covariance(fit)
    if (model := fit.specification.likelihood.mean_model) and not model.increasing:
        warn(
            f"Under the {fit.specification.likelihood.link_name} link the mean falls as the curve "
            f"rises, so this is its {'highest' if sign > 0 else 'lowest'} point."
        )
    best, grid = curve.lowest(sign * fit.params), curve.grid
    rows = curve.rows(grid)
    # The middle height belongs to no value that runs off to infinity, unless most do.
    middle = rows[[np.argsort(rows @ fit.params)[len(grid) // 2]]]
    changes = sparse.csr_array(rows - middle[np.zeros(len(grid), dtype=np.intp)])
    errors = wald_errors(fit, changes)
    status = undetermined_rows(fit, changes, errors)
    unknown = (status != "") | np.isnan(errors)
    if curve.variable.levels is not None and len(grid) > _MOST_LEVELS:
        lower, upper = grid[_near_lowest(curve, sign, grid.get_loc(best), alpha)][[0, -1]]
    else:
        is_smooth = curve.variable.levels is None and is_smoothed(fit, curve.variable)
        method = _Posterior if is_smooth else _Tests
        lower, upper = method(curve, *_normal_estimate(curve, sign), unknown, alpha).limits(best)
    found = [curve.value_of(each) for each in (best, lower, upper)]
    if (status == "not identified").any():
        warn(f"Some effects of {curve.variable.name!r} are not identified, so nor is its {kind}.")
        found[0] = np.nan
    return pd.Series(found, LIMITS, name=curve.variable.name)


def _one_curve(fit: Fitted, name: Any, at: Any) -> Curve:
    """Give a variable's curve in the one group that `at` names."""
    variable = find_variable(fit, name)
    require_line(fit, variable, "A turning point")
    if variable.levels is not None and not is_ordered(fit, variable):
        raise DistregError(
            f"The levels of {variable.name!r} have no order, so they have no turning point. Use "
            "an ordered Categorical, or effects(reference='min') to compare with the lowest."
        )
    others, at = groups_of(fit, variable), {} if at is None else at
    names = [each.name for each in others]
    if not isinstance(at, Mapping) or not set(at) <= set(names):
        choice = f"Choose from {list_names(names)}." if names else "It has none; leave at= out."
        raise DistregError(
            f"at= must be a dict of the variables that {variable.name!r} interacts with. {choice}"
        )
    grids = {each: read_values(each, at.get(each.name), 3) for each in others}
    if any(len(grid) > 1 for grid in grids.values()):
        example = {each.name: grid[:1].tolist()[0] for each, grid in grids.items()}
        raise DistregError(
            f"{variable.name!r} has a curve for each value of {list_names(names)}. Choose one, as "
            f"in at={example!r}."
        )
    return Curve(fit, variable, {each: grid[0] for each, grid in grids.items()})


def _normal_estimate(curve: Curve, sign: int) -> tuple[Floats, Any]:
    """Give an estimate that is nearly normal, times `sign`, and a root of its covariance.

    That is the one without the inequalities. The covariance of a smooth already lets its shape go.
    """
    fit, covariance = curve.fit, known_covariance(curve.fit)
    if fit.has_inequality and not is_smoothed(fit, curve.variable):
        model = fit.normal if isinstance(fit.normal, NormalModel) else fit.relaxed
        if model is not None:
            return sign * model.estimate, model.root
        _warn_of_active_constraints(curve)
    return sign * fit.params, covariance.basis @ covariance.root


def _warn_of_active_constraints(curve: Curve) -> None:
    fit, own = curve.fit, curve.rows(curve.grid).indices
    pairs = zip(fit.constrained, fit.status.active, strict=False)
    if any(active and np.isin(columns, own).any() for columns, active in pairs):
        warn(
            "The interval takes it as known which constraints are active, so it may be too short. "
            f"A smooth, as in s({curve.variable.name}), has one that does not."
        )


def _near_lowest(curve: Curve, sign: int, best: int, alpha: float) -> Mask:
    """Mark the levels that are not clearly above the lowest."""
    fit, rows = curve.fit, curve.rows(curve.grid)
    _warn_of_active_constraints(curve)
    rows = sparse.csr_array(rows - rows[np.full(rows.shape[0], best)])
    quantile = critical_value(2 * alpha / (rows.shape[0] - 1), reference_df(fit))
    rounding = 1e-11 * (abs(rows) @ np.abs(fit.params))
    return ~(sign * (rows @ fit.params) > quantile * wald_errors(fit, rows) + rounding)


@dataclass(frozen=True, eq=False)
class _NormalCurve:
    """A curve whose coefficients have an `estimate` with the covariance ``root @ root.T``.

    The `unknown` points of its grid are neither rejected nor compared with.
    """

    curve: Curve
    estimate: Floats
    root: Any
    unknown: Mask
    alpha: float

    @cached_property
    def _loadings(self) -> tuple[Any, Floats]:
        """The columns of the curve, and for each its estimate and then a short root."""
        columns = np.unique(self.curve.rows(self.curve.grid).indices)
        root = np.nan_to_num(to_dense(self.root[columns]))
        root = np.asarray(np.linalg.qr(root.T, mode="r")).T if root.size else root
        return columns, np.column_stack([self.estimate[columns], root])

    def _heights(self, values: pd.Index) -> Floats:
        """Give a row for each value: the curve's height there, and then a root of its errors."""
        columns, loadings = self._loadings
        return self.curve.rows(values)[:, columns] @ loadings

    @cached_property
    def _on_grid(self) -> Floats:
        return self._heights(self.curve.grid)


class _Posterior(_NormalCurve):
    """The interval of a smooth, from seeded draws."""

    def limits(self, best: float) -> tuple[float, float]:
        """Give the first and the last place that may be lowest."""
        grid = self.curve.grid.to_numpy()
        known = np.union1d(grid[~self.unknown], best)
        lowest = self._lowest_points(known)
        first, last = np.searchsorted(known, [lowest.min(), lowest.max()])
        if last - first < len(grid) / 4 and not self.unknown.any():
            finer = np.linspace(known[max(first - 1, 0)], known[min(last + 1, len(known) - 1)], 101)
            lowest = self._lowest_points(np.union1d(finer, best))
        places, which = np.unique(lowest, return_inverse=True)
        rises = self._heights(pd.Index(np.r_[best, places]))[:, 0]
        floor, rounding = rises[0], 1e-11 * np.abs(self._on_grid[:, 0]).max()
        rise = max(np.quantile(rises[1:][which] - floor, 1 - self.alpha / 2), 0.0)
        places = np.union1d(grid, best)
        near = [self._crossing(own, floor + rise + rounding, -1) for own in (places, places[::-1])]
        outward = np.r_[near[0], grid[grid < near[0]][::-1]], np.r_[near[1], grid[grid > near[1]]]
        far = [self._crossing(own, floor + _STEEP_SIDE * rise + rounding, 1) for own in outward]
        reach = max(best - near[0], near[1] - best)
        kept = np.r_[near, max(far[0], best - reach), min(far[1], best + reach), grid[self.unknown]]
        return float(kept.min()), float(kept.max())

    def _lowest_points(self, places: Floats) -> Floats:
        """Draw curves, and give the place at which each is lowest."""
        heights = self._heights(pd.Index(places))
        # Principal components make the draws the same under any root of the covariance.
        left, values, _ = np.linalg.svd(heights[:, 1:] - heights[:, 1:].mean(axis=0), False)
        root = left * values * np.copysign(1, np.exp(np.linspace(0, 1, len(left))) @ left)
        rng, df = np.random.default_rng(0), reference_df(self.curve.fit)
        count = int(np.clip(100 / self.alpha, _N_DRAWS, _MOST_DRAWS)) // 2
        scales = 1.0 if np.isinf(df) else np.sqrt(df / rng.chisquare(df, (count, 1)))
        noise = rng.normal(size=(len(values), count)).T * scales @ root.T
        return places[np.r_[(heights[:, 0] + noise).argmin(1), (heights[:, 0] - noise).argmin(1)]]

    def _crossing(self, places: Floats, height: float, direction: int) -> float:
        """Follow the fitted curve until it is above a height, or with -1 below, or places end."""

        def gap(at: pd.Index) -> Floats:
            return direction * (height - self._heights(at)[:, 0])

        crossed = gap(pd.Index(places)) <= 0
        if not (at := int(crossed.argmax())):
            return float(places[0 if crossed[0] else -1])
        return crossing(gap, places[at - 1 : at + 1], 2)


class _Tests(_NormalCurve):
    """The interval of any other curve, from tests that a value is its lowest point."""

    def _rejects(self, own: Floats, others: Floats, *, continuous: bool) -> bool:
        """Test that one row of heights is below all of some others, which are in order."""
        gaps, sizes = others - own, np.abs(self._on_grid).max(axis=0)
        errors = np.linalg.norm(gaps[:, 1:], axis=1)
        fixed = errors <= 1e-13 * np.linalg.norm(sizes[1:])
        if np.any(gaps[fixed, 0] < -1e-11 * sizes[0]):
            return True
        gaps = gaps[~fixed] / errors[~fixed, None]
        if not (gaps[:, 0] < 0).any():
            return False
        if gaps[:, 0].min() < -1e4:
            return True
        # The least distance to a polyhedron, by the method of Lawson and Hanson (1974).
        gaps[:, 0] = -gaps[:, 0].clip(min=-1e6)
        weights, residual = nnls(gaps.T, np.eye(gaps.shape[1])[0], maxiter=100_000)
        binding = np.flatnonzero(weights)
        # Where a curve touches a level between two points of the grid, both stand for one.
        count = 1 + np.count_nonzero(np.diff(binding) > 1) if continuous else len(binding)
        df = reference_df(self.curve.fit)
        if np.isinf(df):
            return bool(residual**2 * (1 + special.chdtri(count, self.alpha)) < 1)
        return bool(residual**2 * (1 + count * special.fdtri(count, df, 1 - self.alpha)) < 1)

    def limits(self, best: Any) -> tuple[Any, Any]:
        """Give the first and the last value that is kept. The fit's own `best` always is."""
        grid = self.curve.grid
        if self.curve.variable.levels is not None:
            known = self._on_grid[~self.unknown]
            kept = [
                unknown or value == best or not self._rejects(own, known, continuous=False)
                for value, own, unknown in zip(grid, self._on_grid, self.unknown, strict=True)
            ]
            return tuple(grid[kept][[0, -1]])
        places = grid.to_numpy()
        inner = np.r_[best, self.curve.lowest(self.estimate), places[self.unknown]]
        return self._limit(places, inner.min(), 1), self._limit(places, inner.max(), -1)

    def _limit(self, places: Floats, inner: float, direction: int) -> float:
        """Go in from one end to the first value that is kept, as `inner` is, and refine it."""
        places = np.r_[places[direction * places < direction * inner][::direction], inner]
        for _ in range(3):
            if (first := self._first_kept(places)) == 0:
                return float(places[0])
            places = np.linspace(places[first - 1], places[first], ZOOM)
        return float(places[-1])

    def _first_kept(self, places: Floats) -> int:
        """Give the position of the first place that is not rejected, or else of the last."""
        grid = self.curve.grid.to_numpy()
        steps = _NEIGHBOUR * np.diff(grid)[np.searchsorted(grid[1:-1], places)]
        beside = (places[:, None] + steps[:, None] * [0, -1, 1]).clip(grid[0], grid[-1])
        heights = self._heights(pd.Index(beside.ravel())).reshape(len(places), 3, -1)
        grid, known = grid[~self.unknown], self._on_grid[~self.unknown]
        for at, own in enumerate(heights[:-1]):
            before, after = known[grid < beside[at, 1]], known[grid > beside[at, 2]]
            if not self._rejects(own[0], np.vstack([before, own[1:], after]), continuous=True):
                return at
        return len(places) - 1
