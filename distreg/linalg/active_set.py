"""Minimise a quadratic under bounds and a limit on the L1 norm, where few variables leave a bound.

Only the free variables have a Hessian. Those whose gradient most wants them freed join in batches,
and any that then meets a bound leaves again (Lawson and Hanson 1974, chapter 23; for the L1 norm,
Osborne, Presnell and Turlach 2000). Under the norm, its centre is one more bound.
"""

from dataclasses import dataclass

import numpy as np

from distreg.arrays import EPS, Floats, Indices, Mask
from distreg.design.matrices.base import Design
from distreg.linalg.square_root import positive, solve_normal

# This share of the diagonal makes dependent columns solvable. It holds back a step, not the answer.
_DAMPING = 1e-12
_LEAST_BATCH, _MOST_ROUNDS = 25, 500


class CrowdedError(Exception):
    """Too many variables have left their bounds for this method to pay."""


@dataclass(frozen=True, eq=False)
class BoundForm:
    """The points within bounds whose `counted` coordinates are near `centre` in the L1 norm.

    Their distance is at most `radius`, or just that if `on_surface`.
    """

    lower: Floats
    upper: Floats
    counted: Mask
    centre: Floats
    radius: float = np.inf
    on_surface: bool = False

    def free(self, point: Floats) -> Mask:
        """Mark the coordinates that lie at no bound."""
        inside = (self.lower < point) & (point < self.upper)
        return inside & ~(self.counted & (point == self.centre))


@dataclass(frozen=True, eq=False)
class _Orthant:
    """The quadratic in a step of some variables, whose `signs` keep the L1 norm linear.

    The step must lie between `lower` and `upper`, and may add `room` to the norm.
    """

    hessian: Floats
    gradient: Floats
    lower: Floats
    upper: Floats
    signs: Floats
    room: float
    on_surface: bool

    def minimum(self) -> tuple[Floats, float]:
        """Give a lower point that is the minimum of its face, and the norm's multiplier."""
        everything, still = np.ones(len(self.signs), dtype=bool), np.zeros(len(self.signs))
        # Holding every variable that crosses a bound at once usually gains, and is much faster.
        step, free = still, everything
        while free.any():
            step, multiplier = self._on_face(step, free)
            if not (crossed := free & ((step <= self.lower) | (step >= self.upper))).any():
                spent = self.signs[free].any() or not self.signs.any()
                if spent and (free.all() or step @ (self.gradient + self.hessian @ step / 2) < 0):
                    return step, multiplier
                break
            step, free = np.clip(step, self.lower, self.upper), free & ~crossed
        step, free = still, everything
        while True:
            target, multiplier = self._on_face(step, free)
            ends = np.clip(target, self.lower, self.upper)
            if not (crossed := free & (ends != target)).any():
                return target, multiplier
            lengths = np.where(crossed, (ends - step) / np.where(crossed, target - step, 1.0), 2.0)
            stopped = lengths <= lengths.min()
            step = np.clip(step + lengths.min() * (target - step), self.lower, self.upper)
            step[stopped], free = ends[stopped], free & ~stopped

    def _on_face(self, step: Floats, free: Mask) -> tuple[Floats, float]:
        """Minimise over the `free` variables without their bounds; give the norm's multiplier."""
        step, signs = np.where(free, 0.0, step), self.signs[free]
        upper = np.linalg.cholesky(self.hessian[free][:, free]).T
        own = -solve_normal(upper, (self.gradient + self.hessian @ step)[free])
        excess, multiplier = signs @ own + self.signs @ step - self.room, 0.0
        if signs.any() and (excess > 0 or self.on_surface):
            response = solve_normal(upper, signs)
            multiplier = float(excess / (signs @ response))
            own -= multiplier * response
            # Dependent columns make both parts large, and rounding then moves the norm.
            own -= (signs @ own + self.signs @ step - self.room) / (signs @ response) * response
        step[free] = own
        return step, multiplier


@dataclass(frozen=True, eq=False)
class ActiveSet:
    """The quadratic with Hessian ``X'WX + diag(penalty_diagonal)``.

    `scales` are the roots of that Hessian's diagonal.
    """

    form: BoundForm
    design: Design
    weights: Floats
    penalty_diagonal: Floats
    scales: Floats
    most_free: int

    def hessian(self, columns: Indices) -> tuple[Design, Floats]:
        """Give the design and the Hessian of some variables."""
        part = self.design.take_columns(columns)
        return part, part.gram(self.weights) + np.diag(self.penalty_diagonal[columns])

    def minimize(self, point: Floats, gradient: Floats, enough: float) -> tuple[Floats, float]:
        """Give the minimum and the norm's multiplier, from a feasible point and its gradient.

        A variable stays at its bound if freeing it alone would gain less than `enough`.
        """
        form, point, multiplier = self.form, point.copy(), 0.0
        directions = np.zeros(len(point))
        for count in range(_MOST_ROUNDS):
            own = np.flatnonzero(form.free(point) | (directions != 0))
            if len(own) > self.most_free:
                raise CrowdedError
            if len(own):
                part, hessian = self.hessian(own)
                moved, multiplier = self._settle(point, gradient, own, directions[own], hessian)
                step, point[own] = moved - point[own], moved
                if count and not step.any():
                    break
                gradient = gradient + self.design.rmatvec(self.weights * part.matvec(step))
                gradient[own] += self.penalty_diagonal[own] * step
            if not (directions := self._entering(point, gradient, multiplier, enough)).any():
                break
        return point, multiplier

    def _settle(
        self, point: Floats, gradient: Floats, own: Indices, directions: Floats, hessian: Floats
    ) -> tuple[Floats, float]:
        form, here, centre = self.form, point[own], self.form.centre[own]
        signs = form.counted[own] * np.where(here == centre, directions, np.sign(here - centre))
        lower = np.where(signs > 0, np.maximum(form.lower[own], centre), form.lower[own])
        upper = np.where(signs < 0, np.minimum(form.upper[own], centre), form.upper[own])
        room = form.radius - np.abs(point - form.centre) @ form.counted
        hessian = hessian + np.diag(_DAMPING * self.scales[own] ** 2)
        limits = lower - here, upper - here
        orthant = _Orthant(hessian, gradient[own], *limits, signs, room, form.on_surface)
        step, multiplier = orthant.minimum()
        at_bounds = [step <= limits[0], step >= limits[1]]
        return np.select(at_bounds, [lower, upper], np.clip(here + step, lower, upper)), multiplier

    def descent_rates(self, point: Floats, gradient: Floats, multiplier: float) -> Floats:
        """Give the rates at which the objective falls as each held variable moves up, and down."""
        form, held = self.form, ~self.form.free(point)
        outward = np.array([point >= form.centre, point <= form.centre])
        rates = np.array([-gradient, gradient]) - multiplier * form.counted * np.where(
            outward, 1, -1
        )
        return np.where(held & np.array([point < form.upper, point > form.lower]), rates, -np.inf)

    def _entering(
        self, point: Floats, gradient: Floats, multiplier: float, enough: float
    ) -> Floats:
        """Give the direction of each variable that is freed next, and zero for the others."""
        rates = self.descent_rates(point, gradient, multiplier)
        gains = (rates.max(axis=0) - 16 * EPS * abs(multiplier)) / positive(self.scales)
        wanted, n_free = np.flatnonzero(gains > np.sqrt(enough)), self.form.free(point).sum()
        # More free variables than rows could only leave again, one at a time.
        spare = len(point) if self.penalty_diagonal.any() else len(self.weights) - n_free
        batch = max(min(max(_LEAST_BATCH, n_free // 2), spare), 1)
        chosen, directions = wanted[np.argsort(-gains[wanted])[:batch]], np.zeros(len(point))
        directions[chosen] = np.where(rates[0, chosen] >= rates[1, chosen], 1.0, -1.0)
        return directions
