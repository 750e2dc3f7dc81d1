"""A set that the user defines by its projection."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from distreg.arrays import Floats
from distreg.constraints.base import Constraint, flag, numbers
from distreg.constraints.selection import Selection
from distreg.constraints.sets import Set
from distreg.errors import DistregError
from distreg.linalg.symmetric import Symmetric

_RELATIVE_STEP = 1e-6


class OracleSet(Set):
    """A set known only through a function, which is differentiated numerically."""

    exact_jacobian = False

    def __init__(self, function: Callable[[Floats], Any], convex: bool) -> None:
        self.function, self.convex = function, convex

    def project(self, point: Floats) -> Floats:
        projected = numbers(self.function(point.copy()), "The result of the Projection's function")
        if projected.size != point.size:
            raise DistregError(
                f"The Projection's function was given {point.size} coefficient(s) and returned "
                f"{projected.size}. It must return the nearest point, of the same length."
            )
        return projected.flatten()

    def jacobian(self, point: Floats) -> Symmetric:
        sizes = np.maximum(np.abs(point), np.abs(self.project(point)))
        steps = _RELATIVE_STEP * np.where(sizes > 0, sizes, sizes.max() or 1.0)
        slopes = np.empty((len(point), len(point)))
        for index, step in enumerate(steps):
            above, below = point.copy(), point.copy()
            above[index] += step
            below[index] -= step
            change = self.project(above) - self.project(below)
            slopes[index] = change / (above[index] - below[index])
        # The matrix is symmetric, so each pair is taken from the longer, more accurate step.
        slopes = np.where(steps[:, None] >= steps, slopes, slopes.T)
        jacobian = Symmetric.from_dense(slopes)
        diagonal, weights = _settle(jacobian.diagonal), _settle(jacobian.weights)
        if self.convex:
            # Differences across a kink can exceed 1, which would bend the penalty downward.
            diagonal, weights = np.minimum(diagonal, 1), np.minimum(weights, 1)
        return Symmetric(diagonal, jacobian.vectors, weights)


def _settle(eigenvalues: Floats) -> Floats:
    """Remove the noise of differencing from eigenvalues that are 0 or 1."""
    nearest = np.round(np.clip(eigenvalues, 0, 1))
    return np.where(np.abs(eigenvalues - nearest) < 1e-8, nearest, eigenvalues)


@dataclass(frozen=True, eq=False, repr=False)
class Projection(Constraint):
    """The coefficients lie in your own set, given by its Euclidean projection.

    Parameters
    ----------
    function : callable
        Takes a 1-D array of the coefficients and returns the nearest point of the set.
    on : str, int or list, optional
        The coefficients; by default all but the intercept.
    convex : bool, default False
        Whether the set is convex. If not, the summary says that the optimum may be local.
    divergence : str, default "euclidean"
        Only the Euclidean distance applies.
    """

    function: Callable[[Floats], Any]
    on: Any = None
    convex: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store(convex=flag(self.convex, "convex"))
        if not callable(self.function):
            raise DistregError(
                f"Projection needs a function that gives the nearest point, not {self.function!r}."
            )

    def _build(self, selection: Selection) -> Set:
        region = OracleSet(self.function, self.convex)
        once = region.project(np.sin(np.arange(1.0, len(selection) + 1)) * 3)
        moved = np.linalg.norm(region.project(once) - once)
        if moved > 1e-6 * (1 + np.linalg.norm(once)):
            raise DistregError(
                f"The function is not a projection: applied to its own result, it moved it by "
                f"{moved:.3g}. It must return the nearest point of a set."
            )
        return region
