"""Damped Newton's method: the one driver, line search and stopping rule.

A route proposes a step d that minimises a quadratic model with Hessian H. The driver takes the
first of the lengths t = 1, 1/2, 1/4, ... that meets Armijo's condition

    f(x + t d) <= f(x) - 1e-4 * t * gain,

where `gain` is the fall to first order, and stops when the squared Newton decrement d'Hd is
negligible (Boyd and Vandenberghe 2004, section 9.5; with sets in the model, Lee, Sun and Saunders
2014). Near the optimum f cannot resolve the fall, so both tests allow for its rounding.
"""

from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from distreg.linalg.status import Status

ARMIJO = 1e-4
_MAX_TRIALS = 60
# This many steps in a row that achieve nothing are a stall. Fewer may be finding a kink.
_MAX_IDLE = 8


class Point(Protocol):
    """Whatever a route iterates on."""

    @property
    def objective(self) -> float:
        """The value to be minimised; infinite outside its domain."""


P = TypeVar("P", bound=Point)


class Precision(NamedTuple):
    """A decrement below `enough` does not matter, and a fall below `noise` cannot be seen."""

    enough: float
    noise: float


@dataclass(frozen=True, eq=False)
class Step(Generic[P]):
    """A proposal. ``at(t)`` evaluates the point at length t, which may lie along a curve.

    Attributes
    ----------
    longest
        The length to try first, if less than one.
    contraction
        The share of the decrement that the full step is known to leave, at most.
    exact
        False if the model is stale, damped or roughly solved, so that the route could do better.
    doubling_above
        Above this objective a step that goes well is doubled, since on an exponential loss Newton
        lowers the linear predictor by only one at a time.
    """

    at: Callable[[float], P]
    gain: float
    decrement: float
    precision: Precision
    longest: float = 1.0
    contraction: float = 1.0
    exact: bool = True
    doubling_above: float = np.inf


@dataclass(frozen=True, eq=False)
class Descent(Generic[P]):
    """The last point, the history, and the squared decrement that remains beyond rounding."""

    end: P
    history: list[float]
    status: Status
    decrement: float


def descend(
    propose: Callable[[P, float], Step[P]],
    current: P,
    limit: int,
    *,
    record: Callable[[P], float] = attrgetter("objective"),
    ceiling: float | None = None,
) -> Descent[P]:
    """Take at most `limit` steps from a point of finite objective.

    `propose` is also told the length of the step before, which is 0 if its line search failed.
    With a `ceiling`, only the value is wanted, and only if it can get below that.
    """
    history, length, last, n_idle = [record(current)], 1.0, np.inf, 0
    while True:
        step = propose(current, length)
        (enough, noise), spent = step.precision, len(history) > limit
        left = max(step.decrement, step.gain - 4 * noise)
        # A decrement that has stopped shrinking, where f cannot show it, is rounding.
        idle = 0.9 * last <= step.decrement and left <= noise
        left = 0.0 if idle and step.exact else left * (1.0 if spent else step.contraction)
        if left <= enough:
            if not spent and ceiling is None:
                # The last step lands on the active face, so zeros, ties and bounds are exact.
                final = step.at(min(1.0, step.longest))
                if final.objective <= current.objective + noise:
                    current = final
                elif step.contraction < 1:
                    left = step.decrement
                history.append(record(current))
            return Descent(current, history, Status.CONVERGED, left)
        # The model expects a fall of half the gain, so this leaves ample room for its error.
        hopeless = ceiling is not None and current.objective - 2 * step.gain > ceiling
        if spent or (hopeless and len(history) > 1):
            return Descent(current, history, Status.ITERATION_LIMIT, left)
        following, length = _line_search(current, step)
        crawling = not step.exact and 0.99 * last <= step.decrement <= last
        unseen = length == 0 or length * left <= noise < left
        n_idle = n_idle + 1 if idle or crawling or unseen else 0
        if (length == 0 and step.exact) or n_idle > _MAX_IDLE:
            return Descent(current, history, Status.STALLED, left)
        if length:
            current, last = following, step.decrement
            history.append(record(current))


def _line_search(current: P, step: Step[P]) -> tuple[P, float]:
    """Give the next point and the length that reached it; 0 if no length is acceptable."""
    value, noise, length = current.objective, step.precision.noise, min(1.0, step.longest)
    for _ in range(_MAX_TRIALS):
        trial = step.at(length)
        if trial.objective <= value - ARMIJO * length * max(step.gain, 0.0) + noise:
            break
        length /= 2 if trial.objective - value < 1e3 * abs(value) else 8
    else:
        return current, 0.0
    if length == 1 and step.gain >= 0.9 * value and value - trial.objective >= 0.6 * step.gain:
        while trial.objective > step.doubling_above:
            if not (further := step.at(2 * length)).objective < trial.objective:
                break
            trial, length = further, 2 * length
    return trial, length
