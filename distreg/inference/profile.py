"""Likelihood-ratio intervals: how far a coefficient can go before the deviance rises too much.

The coefficient is not fixed at a trial value, which the constraints might not allow, but drawn
towards it by a heavy quadratic penalty. Every such fit is feasible and lies on the profile, and the
penalty's gradient is the profile's slope there. A bound shows as a slope without limit.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from distreg.arrays import Floats
from distreg.constraints.box import BoxSet
from distreg.penalties.distance import Distance
from distreg.solvers.dispatch import solve
from distreg.solvers.problem import ConflictError, Problem, Settings, Solution, Start

# The penalty has this many times the curvature of a quadratic profile that ends at the trial value.
_WEIGHT_RATIO = 1e6
_TOLERANCE = 1e-5
# Trials aim just past the limit, since a last step back cannot leave the feasible set.
_OVERSHOOT = 1 + 3 * _TOLERANCE
# A fit that falls short by this share of the way has met a bound, or a profile as steep as one.
_BLOCKED = 1e-3
# A limit this many first guesses away is infinite.
_FURTHEST = 1e5
_MAX_TRIALS = 60
# The loss is off by only the square of this many standard errors.
_SETTINGS = Settings(tol=1e-4)


@dataclass(frozen=True, eq=False)
class Profile:
    """The points of the constraint sets whose loss is within `allowance` of the optimum."""

    problem: Problem
    optimum: Solution
    allowance: float

    @cached_property
    def _floor(self) -> float:
        return self.problem.loss.evaluate(self.optimum.params)[0]

    def limits(self, column: int, guess: float) -> Floats:
        """Give a coefficient's least and greatest value, about `guess` away; NaN on failure."""
        return np.array([self._limit(column, side, guess) for side in (-1.0, 1.0)])

    def _fit_near(
        self, column: int, target: float, weight: float, last: Solution
    ) -> Solution | None:
        point = np.array([target])
        penalty = Distance(np.array([column]), BoxSet(point, point), weight)
        problem = replace(self.problem, penalties=(*self.problem.penalties, penalty))
        try:
            found = solve(problem, _SETTINGS, Start(last.params, last.root))
        except ConflictError:
            # The sets are those of the fit, so only rounding or a search can have failed.
            return None
        return found if found.converged else None

    def _limit(self, column: int, side: float, guess: float, retries: int = 2) -> float:
        estimate, allowance, last = self.optimum.params[column], self.allowance, self.optimum
        inside, reach, outside = 0.0, guess * _OVERSHOOT, np.inf
        for _ in range(_MAX_TRIALS):
            weight = _WEIGHT_RATIO * 2 * allowance / reach**2
            trial = self._fit_near(column, estimate + side * reach, weight, last)
            if trial is None:
                outside, reach = reach, (inside + reach) / 2
                continue
            value = trial.params[column]
            rise = self.problem.loss.evaluate(trial.params)[0] - self._floor
            moved = side * (value - estimate)
            slope, blocked = weight * (reach - moved), reach - moved > _BLOCKED * reach
            if rise < allowance:
                # A convex profile lies above its tangent, which bounds the way that is left.
                stuck = blocked or abs(value - last.params[column]) <= 1e-9 * reach
                if stuck and allowance - rise <= _TOLERANCE * reach * slope:
                    # No bound, but a steep profile: a constraint ties it to a far larger column.
                    if retries and rise > slope * moved / 10 > 1e-14 * allowance:
                        nearer = moved + (allowance - rise) / slope
                        return self._limit(column, side, nearer, retries - 1)
                    return value
                inside, last = reach, trial
            elif rise - allowance <= 10 * _TOLERANCE * allowance and slope > 0:
                return value - side * (rise - allowance) / slope
            else:
                outside = reach
            if inside > _FURTHEST * guess:
                return side * np.inf

            if blocked:
                reach = 4 * reach if rise < allowance else moved * np.sqrt(allowance / rise)
            elif rise > 1e-6 * allowance and slope * moved > 0:
                # Near an interior optimum the profile is a square, and off a bound a line.
                power = max(slope * moved / rise, 0.5)
                reach *= min((_OVERSHOOT * allowance / rise) ** (1 / power), 4)
            else:
                reach *= 4
            if not inside < reach < outside:
                reach = (inside + outside) / 2
        return np.nan
