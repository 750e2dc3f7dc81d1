"""Intervals and p-values by the conditional likelihood ratio (Ketz 2018).

Let ``b ~ N(beta, S)`` be an estimate without the inequalities. In coordinates that make S the
identity and b the origin, a function ``a'beta`` is the position along a unit vector e. The part of
b across e is independent of the part along it, and is held fixed. If b were moved by u along e, the
constrained estimate of the function would be ``f(u) = e'P(u e)``, for the projection P onto the
constraints. The likelihood ratio for the value t is then convex in u, with slope ``2 (f(u) - t)``.

So it is as large at r as at the observed 0 just if t is m(r), the mean of f between 0 and r. The
p-value of t is the mass of N(t, 1) outside those two points. f is piecewise linear, and is traced
exactly by following the active rows of P as u changes.

Holding the other estimates fixed stops a function borrowing from them. So, in the manner of the
hybrid intervals of Andrews, Kitagawa and McCloskey (2024), a value is also rejected where the
likelihood ratio itself rejects it at a fifth of the level. The signed root of that ratio is taken
as normal about the mean that it has when the constraints near the estimate are tight.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import special
from scipy.optimize import brentq

from distreg.arrays import Floats, Indices
from distreg.inference.normal_model import NormalModel
from distreg.inference.signed_root import mean_roots
from distreg.linalg.quadratic import EmptyPolyhedronError, Quadratic, QuadraticProgram
from distreg.linalg.square_root import unit_rows
from distreg.parallel import parallel_map

# Rates, slopes and distances below this, in standard errors, are rounding.
_ZERO = 1e-9
# Beyond this many standard errors no mass matters, and a path is not followed. Roots are sought
# up to the next.
_FAR, _FARTHEST = 40.0, 1e13
# Where the data contradict the constraints, conditioning alone can leave one point. So an interval
# also takes in the values whose likelihood ratio is below this, the median of chi-square.
_LEAST_RATIO = 0.455
# The share of the level at which the likelihood ratio is tested without conditioning.
_SHARE = 0.2
# Constraints within this many standard errors count as tight. Some are not, as at a step, and those
# that are then push one way unopposed. So the root's mean is taken as at least the next, each way.
_NEAR, _LEAST_MEAN = 2.5, 0.6


@dataclass(frozen=True, eq=False)
class _Ray:
    """f for u >= 0: its `values` at some `knots`, and its slope beyond the last.

    `shift` simulates the mean of the signed root, counted as positive where f falls short.
    """

    knots: Floats
    values: Floats
    slope: float
    shift: Callable[[], float]

    @cached_property
    def _areas(self) -> Floats:
        rises = self.values - self.values[0]
        return np.r_[0.0, np.cumsum(np.diff(self.knots) * (rises[1:] + rises[:-1]) / 2)]

    @property
    def end(self) -> float:
        """The greatest value that the constraints allow."""
        return np.inf if self.slope else float(self.values[-1])

    def at(self, u: float) -> float:
        return float(
            np.interp(u, self.knots, self.values) + self.slope * max(u - self.knots[-1], 0)
        )

    def mean(self, r: float) -> float:
        """Give m(r)."""
        last, first = int(np.searchsorted(self.knots, r, side="right")) - 1, self.values[0]
        rest = (r - self.knots[last]) * ((self.values[last] + self.at(r)) / 2 - first)
        return float(first + (self._areas[last] + rest) / r) if r else float(first)

    def _reach(self, rising: Callable[[float], float]) -> float | None:
        """Give the root of a function that is negative at 0, if it has one."""
        low, high = 0.0, 4.0
        while rising(high) < 0:
            if (low := high) > _FARTHEST:
                return None
            high *= 8
        return brentq(rising, low, high, xtol=1e-13, rtol=1e-14)

    def ratio(self, u: float) -> float:
        """Give the likelihood ratio of the value f(u)."""
        return max(2 * u * (self.at(u) - self.mean(u)), 0.0)

    def _place(self, value: float) -> float:
        """Give a u at which f has some value."""
        beyond = max(value - self.values[-1], 0.0) / (self.slope or np.inf)
        return float(min(np.interp(value, self.values, self.knots) + beyond, _FARTHEST))

    def _unconditional(self, u: float, cdf: Callable[[float], float], above: float) -> float:
        """Give the level at which the ratio alone rejects f(u), if that is not `above` a level."""
        root = np.sqrt(self.ratio(u))
        if (least := 2 * cdf(_LEAST_MEAN - root) / _SHARE) > above:
            return least
        shift = np.inf if np.isnan(self.shift()) else max(self.shift(), _LEAST_MEAN)
        return 2 * cdf(shift - root) / _SHARE

    def pvalue(self, value: float, cdf: Callable[[float], float]) -> float:
        """Test a value that is not below the constrained estimate."""
        if value <= self.values[0] + _ZERO:
            return 1.0
        if value > self.end + _ZERO:
            return 0.0
        root = None if value > self.end - _ZERO else self._reach(lambda r: self.mean(r) - value)
        found, u = cdf(-value) + (0.0 if root is None else cdf(value - root)), self._place(value)
        if (ratio := self.ratio(u)) < _LEAST_RATIO:
            found = max(found, 2 * special.ndtr(-np.sqrt(8 * ratio)))
        return float(min(found, self._unconditional(u, cdf, found)))

    def limit(self, alpha: float, cdf: Callable[[float], float]) -> float:
        """Give the greatest value whose p-value is at least `alpha`."""
        root = self._reach(lambda r: alpha - cdf(-(m := self.mean(r))) - cdf(m - r))
        least = min(_LEAST_RATIO, special.ndtri(alpha / 2) ** 2 / 8)
        near = None if root is None else self._reach(lambda u: self.ratio(u) - least)
        limit = self.end if root is None or near is None else max(self.mean(root), self.at(near))
        if self._unconditional(u := self._place(limit), cdf, alpha) >= alpha:
            return limit
        return self.at(brentq(lambda u: alpha - self._unconditional(u, cdf, np.inf), 0, u))


@dataclass(frozen=True, eq=False)
class Conditional:
    """What the test of one function needs. `centre` and `error` are those of its free estimate.

    `marks` are values on which a limit may lie exactly: the fitted one, and any bounds.
    """

    centre: float
    error: float
    rays: tuple[_Ray, _Ray] | None
    marks: Floats
    cdf: Callable[[float], float]

    def limits(self, alpha: float) -> tuple[float, float]:
        """Give the values that are not rejected at the level `alpha`, and the fitted one."""
        fitted = float(self.marks[0])
        if self.rays is None:
            return fitted, fitted
        below, above = (ray.limit(alpha, self.cdf) for ray in self.rays)
        lower, upper = (self._exact(self.centre + self.error * each) for each in (-below, above))
        return min(lower, fitted), max(upper, fitted)

    def _exact(self, value: float) -> float:
        gaps = np.abs(self.marks - value)
        close = gaps.min() <= _ZERO * (self.error + abs(self.centre - value))
        return float(self.marks[gaps.argmin()]) if close else value

    def pvalue(self, value: float) -> float:
        """Test that the function has some value; NaN if the equalities fix it."""
        if self.rays is None:
            return np.nan
        t, fitted = (np.array([value, self.marks[0]]) - self.centre) / self.error
        below, above = self.rays
        # Every interval takes in the fitted value, which under a sandwich is not the projection.
        if min(fitted, above.values[0]) - _ZERO <= t <= max(fitted, above.values[0]) + _ZERO:
            return 1.0
        found = above.pvalue(t, self.cdf) if t > above.values[0] else below.pvalue(-t, self.cdf)
        return min(found, 1.0)


@dataclass(frozen=True, eq=False)
class _MeanRoots:
    """The mean signed roots of some functions, simulated together when the first is needed."""

    normals: Floats
    directions: Floats

    @cached_property
    def _all(self) -> Floats:
        return mean_roots(self.normals, self.directions)

    def of(self, at: int, sign: int) -> float:
        return float(sign * self._all[at])


class ConditionalTests:
    """The tests of linear functions in one model, whose variance has `df` degrees of freedom."""

    def __init__(self, model: NormalModel, df: float = np.inf) -> None:
        self.model, self.df = model, df
        self.cdf = special.ndtr if np.isinf(df) else partial(special.stdtr, df)
        normals = model.rows @ model.root
        lengths = np.linalg.norm(normals, axis=1)
        self._normals = normals / lengths[:, None]
        self._slack = (model.limits - model.rows @ model.estimate) / lengths
        self._row_squares = np.sum(model.rows**2, axis=1)
        self._gram = self._normals @ self._normals.T
        self._program = QuadraticProgram(self._normals, self._slack, np.zeros(len(lengths), bool))
        self._nearest, self._active = self._project(np.zeros(model.root.shape[1]))

    def _project(self, point: Floats) -> tuple[Floats, Indices]:
        if np.all(self._normals @ point <= self._slack):
            return point, np.empty(0, dtype=np.intp)
        distance, room = Quadratic(np.eye(len(point)), 0 * point, point), _ZERO
        while True:
            try:
                found = self._program.minimize(distance)
                return found.point, found.active
            except EmptyPolyhedronError:
                # The fit is feasible, so rounding has closed a thin polyhedron. Widen it.
                limits, room = self._slack + room, 10 * room
                self._program = QuadraticProgram(self._normals, limits, self._program.equality)

    def violation(self) -> float:
        """Give the p-value of the inequalities themselves, by the test of Cox and Shi (2023)."""
        if not (rank := len(self._active)):
            return 1.0
        distance = float(self._nearest @ self._nearest)
        if np.isinf(self.df):
            return float(special.chdtrc(rank, distance))
        return float(special.fdtrc(rank, self.df, distance / rank))

    def profiles(self, rows: Floats, params: Floats) -> list[Conditional]:
        """Prepare the tests of ``rows @ params``, where `params` are those of the fit."""
        directions = unit_rows(rows @ self.model.root)
        near = np.flatnonzero(self._slack - self._normals @ self._nearest < _NEAR)
        # Each row has its own draws, so their order must not follow the names of levels.
        near = near[np.argsort(self._slack[near].round(5), kind="stable")]
        shifts = _MeanRoots(self._normals[near], directions)

        def profile(at: int) -> Conditional:
            return self._profile(rows[at], rows[at] @ params, partial(shifts.of, at))

        return parallel_map(profile, range(len(rows)), 1, "clr")

    def _profile(self, row: Floats, fitted: float, shift: Callable[[int], float]) -> Conditional:
        model = self.model
        if not model.determines(row):
            return Conditional(np.nan, np.nan, None, np.array([np.nan]), self.cdf)
        direction, size = row @ model.root, np.abs(row) @ np.linalg.norm(model.root, axis=1)
        centre, error = float(row @ model.estimate), float(np.linalg.norm(direction))
        if not error > 1e-13 * size:
            return Conditional(centre, 0.0, None, np.array([fitted]), self.cdf)
        parallel = (model.rows @ row) ** 2 > (1 - 1e-14) * self._row_squares * (row @ row)
        bounds = model.limits[parallel] / (model.rows[parallel] @ row / (row @ row))
        below, above = (
            _Ray(*self._trace(sign * direction / error), partial(shift, -sign)) for sign in (-1, 1)
        )
        marks = np.r_[fitted, 0.0, bounds] + 0.0
        return Conditional(centre, error, (below, above), marks, self.cdf)

    def _trace(self, direction: Floats) -> tuple[Floats, Floats, float]:
        """Follow ``direction @ P(u * direction)`` from u = 0 on."""
        gram, slack, cosines = self._gram, self._slack, self._normals @ direction
        active = np.zeros(len(slack), dtype=bool)
        active[self._active] = True
        knots, values, u, n_stuck = [0.0], [float(direction @ self._nearest)], 0.0, 0
        stride = 1e-3
        while True:
            # The active rows' multipliers, and the others' slack, are linear in u.
            held = np.flatnonzero(active)
            columns, sides = gram[:, held], np.column_stack([cosines * u - slack, cosines])
            try:
                multipliers = np.linalg.solve(columns[held], sides[held])
            except np.linalg.LinAlgError:
                multipliers, n_stuck = np.zeros((len(held), 2)), 2 * len(slack) + 1
            margins = columns @ multipliers - sides
            margins[held] = multipliers
            slope = 1 - float(cosines[held] @ multipliers[:, 1])
            size = 1 + np.abs(multipliers[:, 1]).max(initial=0.0)
            slope = slope if slope > 1e-13 * size else 0.0
            closing = np.flatnonzero(margins[:, 1] < -1e-11 * size)
            if n_stuck > 2 * len(slack) and u <= 1e9:
                # Redundant rows have led round in a circle, so step past them and project afresh.
                u, n_stuck, stride = u + stride * (1 + u), 0, min(1.2 * stride, 1.0)
                point, held = self._project(u * direction)
                active = np.isin(np.arange(len(slack)), held)
                value = float(direction @ point)
            elif len(closing) == 0 or values[-1] > _FAR or u > 1e9:
                return np.array(knots), np.array(values), slope
            else:
                lengths = np.maximum(margins[closing, 0], 0.0) / -margins[closing, 1]
                length = float(lengths.min())
                active[closing[lengths.argmin()]] ^= True
                n_stuck = 0 if length > _ZERO else n_stuck + 1
                u, value = u + length, values[-1] + slope * length
            if u > knots[-1]:
                knots.append(u)
                values.append(max(value, values[-1]))
