"""The method of multipliers: reach any v, infinity too, through penalties of moderate weight.

With multiplier m and a weight w <= v for each coefficient, a penalty is replaced by the term

    min over z of  g(z) + sum(w * (b + m * (1 / w - 1 / v) - z)**2) / 2,

where g is the function of `Penalty.prox`: for a distance, zero in the set and infinite outside.
Its gradient at each minimum is the next m, and once m has settled both have the same optimum
(Hestenes 1969; Bertsekas 1982, chapter 3). Weights in proportion to the curvature of the loss make
the method indifferent to the units of the columns.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from distreg.arrays import EPS, Floats
from distreg.linalg.status import Status
from distreg.linalg.symmetric import Symmetric
from distreg.penalties.base import Penalty

_MAX_ROUNDS = 200
# Weights this far above the curvature are the sign of sets that do not meet.
_HEAVIEST = 1e18


@dataclass(eq=False)
class Term:
    """One penalty with its weights and multiplier.

    A penalty that takes only one weight gets the `typical` one. Weights are multiplied by `growth`
    while the ratio of successive gaps is above `slow`, until the gap between the point and the set
    is below `precision` times their size.
    """

    penalty: Penalty
    weights: Floats
    typical: Callable[[Floats], float] = np.median
    slow: float = 0.1
    growth: float = 10.0
    precision: float = 1e-12

    def __post_init__(self) -> None:
        self.weights = np.minimum(self.weights, self.penalty.v)
        if not self.penalty.takes_weights:
            self.weights = np.full(len(self.weights), self.typical(self.weights))
        self.multiplier, self.nearest = np.zeros((2, len(self.weights)))
        self.gaps, self._least_size = np.array([np.inf, np.inf]), 0.0

    @property
    def exact(self) -> bool:
        """Whether the term is the penalty itself."""
        return bool(self.weights.min() == self.penalty.v)

    def shifted(self, params: Floats) -> Floats:
        """Give the point at which the proximal map is taken."""
        shift = self.multiplier * (1 / self.weights - 1 / self.penalty.v)
        return params[self.penalty.columns] + shift

    def evaluate(self, params: Floats) -> tuple[float, Floats]:
        """Give the value, and the gradient in the penalty's own columns."""
        return self.penalty.envelope(self.shifted(params), self.weights)

    def hessian(self, params: Floats) -> Symmetric:
        """Give the generalised second derivative, in the penalty's own columns."""
        return self.penalty.envelope_hessian(self.shifted(params), self.weights)

    def update(self, params: Floats, scales: Floats, enough: float) -> bool:
        """Take the multiplier from a new minimum, and tell whether it has settled.

        `scales` are the roots of the loss's curvatures, and `enough` a negligible change in it.
        """
        penalty, point = self.penalty, self.shifted(params)
        if self.exact:
            self.multiplier, self.gaps = self.evaluate(params)[1], np.zeros(2)
            return True
        self.nearest = penalty.prox(point, self.weights)
        self.multiplier = self.weights * (point - self.nearest)
        gap = np.abs(params[penalty.columns] - self.multiplier / penalty.v - self.nearest)
        # In the set's own units, and in those of the loss.
        sizes = np.array([gap, gap * scales[penalty.columns]])
        last, self.gaps = self.gaps, np.linalg.norm(sizes, axis=1)
        # At the apex of a cone the point itself vanishes, and gives no size to compare with.
        self._least_size = max(self._least_size, min(self.gaps[0], 1.0))
        size = max(np.linalg.norm(params[penalty.columns]), self._least_size) or 1.0
        slow = self.gaps > self.slow * last
        # Only a weighted projection keeps the digits of small coefficients beside large ones.
        rounded = self.gaps[0] <= 4 * EPS * size
        if penalty.takes_weights:
            rounded &= self.gaps[1] <= 64 * EPS * np.linalg.norm(point * scales[penalty.columns])
        stalled = rounded and self.gaps[1] > max(self.slow, 0.5) * last[1]
        wide = self.gaps > (self.precision * size, np.sqrt(enough))
        if stalled or not wide.any():
            return True
        lagging = np.any((sizes >= 1e-3 * sizes.max(axis=1)[:, None])[slow & wide], axis=0)
        if penalty.takes_weights:
            # A shift far larger than the point would round the point away.
            grown = self.weights * np.where(lagging, self.growth, 1.0)
            self.weights = np.minimum(np.maximum(grown, np.abs(self.multiplier) / size), penalty.v)
        elif lagging.any():
            self.weights = np.minimum(self.growth * self.weights, penalty.v)
        return False


def evaluate_all(terms: Sequence[Term], params: Floats) -> tuple[float, Floats]:
    """Add up the values and the gradients of several terms."""
    total, gradient = 0.0, np.zeros(len(params))
    for term in terms:
        value, own = term.evaluate(params)
        total += value
        gradient[term.penalty.columns] += own
    return total, gradient


def rounding(terms: Sequence[Term], params: Floats) -> Floats:
    """Give the error in the sum of the multipliers: the weights times that of the points."""
    total = np.zeros(len(params))
    for term in terms:
        total[term.penalty.columns] += 8 * EPS * term.weights * np.abs(term.shifted(params))
    return total


def restart(terms: Sequence[Term]) -> None:
    """Forget the last gaps, because the function that is minimised has changed."""
    for term in terms:
        term.gaps = np.array([np.inf, np.inf])


def solve(
    terms: Sequence[Term],
    minimize: Callable[[], tuple[Floats, Floats, float, Status]],
    max_rounds: int = _MAX_ROUNDS,
) -> Status:
    """Minimise and update the multipliers in turn, until they settle.

    `minimize` gives its point, the `scales` and `enough` of `Term.update` there, and its status,
    which is INEXACT to ask for another round.
    """
    restart(terms)
    for _ in range(max_rounds):
        params, scales, enough, status = minimize()
        settled = [term.update(params, scales, enough) for term in terms]
        if status is not Status.INEXACT and (all(settled) or status is not Status.CONVERGED):
            return status
        heaviest = max((term.weights.max() for term in terms if not term.exact), default=0.0)
        if heaviest > _HEAVIEST * scales.max() ** 2:
            break
    return Status.UNMET


def land(terms: Sequence[Term], params: Floats) -> Floats:
    """Close the last gaps, so that zeros, ties and bounds are exact."""
    params = params.copy()
    inexact = [term for term in terms if not term.exact]
    # Sets that tie or hold coefficients go last, since the others would undo that.
    inexact.sort(key=lambda term: (term.penalty.region.separable, -len(np.unique(term.nearest))))
    for term in inexact:
        penalty = term.penalty
        nearest = penalty.prox(term.shifted(params), term.weights)
        params[penalty.columns] = nearest + term.multiplier / penalty.v
    for term in inexact:
        if term.penalty.v == np.inf:
            params[term.penalty.columns[term.nearest == 0]] = 0.0
    for term in inexact:
        if term.penalty.hard and term.penalty.region.levels and len(inexact) > 1:
            # What a shape ties to a zero of another penalty is zero too.
            columns, tied = term.penalty.columns, term.nearest
            params[columns[np.isin(tied, tied[params[columns] == 0])]] = 0.0
    return params
