"""A bound on the length of the coefficient vector."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distreg.arrays import EPS, Floats, Mask
from distreg.constraints.base import Constraint, labelled, number, one_each
from distreg.constraints.box import BoxSet
from distreg.constraints.polyhedron import Face
from distreg.constraints.selection import Selection
from distreg.constraints.sets import Set, WeightedSet
from distreg.constraints.simplex import SimplexSet
from distreg.errors import DistregError, InfeasibleError
from distreg.linalg.active_set import BoundForm
from distreg.linalg.symmetric import Symmetric

_MAX_SECULAR_STEPS = 200


@dataclass(frozen=True, eq=False)
class _BallSet(WeightedSet):
    center: Floats
    radius: float

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        return self.center - self.radius, self.center + self.radius

    def restricted(self, free: Mask, *, hard: bool) -> Set | None:
        return None if self.center[~free].any() else replace(self, center=self.center[free])


class EuclideanBall(_BallSet):
    """The points within `radius` of `center`."""

    def project(self, point: Floats) -> Floats:
        offset = point - self.center
        length = np.linalg.norm(offset)
        return (
            point.copy() if length <= self.radius else self.center + offset * self.radius / length
        )

    def _multiplier(self, offset: Floats, weights: Floats) -> float:
        """Find the m at which ``weights * offset / (weights + m)`` has the radius as its length.

        This is the secular equation of Moré and Sorensen (1983), whose iterates rise to its root.
        """
        multiplier = 0.0
        for _ in range(_MAX_SECULAR_STEPS):
            squares = (weights * offset / (weights + multiplier)) ** 2
            excess = np.sqrt(squares.sum()) / self.radius - 1
            if excess <= 2 * EPS:
                break
            multiplier += excess * squares.sum() / (squares @ (1 / (weights + multiplier)))
        return multiplier

    def project_weighted(self, point: Floats, weights: Floats) -> Floats:
        offset = point - self.center
        multiplier = self._multiplier(offset, weights)
        if multiplier == 0:
            return point.copy()
        return self.center + weights * offset / (weights + multiplier)

    def weighted_hessian(self, point: Floats, weights: Floats) -> Symmetric:
        offset = point - self.center
        multiplier = self._multiplier(offset, weights)
        if multiplier == 0:
            return Symmetric.from_diagonal(np.zeros(len(point)))
        shrink = weights / (weights + multiplier)
        normal = shrink**2 * offset
        across = np.array([1 / (normal @ (shrink * offset / weights))])
        return Symmetric(multiplier * shrink, normal[:, None], across)

    def face(self, point: Floats, multiplier: Floats) -> Face:
        if not multiplier.any():
            return Face.from_normals(np.empty((0, len(point))))
        bending = np.full(len(point), np.linalg.norm(multiplier) / self.radius)
        return Face.from_normals((point - self.center)[None], Symmetric.from_diagonal(bending))


class L1Ball(_BallSet):
    """The points whose absolute differences from `center` add up to at most `radius`.

    In each orthant its surface is a simplex.
    """

    @property
    def bound_form(self) -> BoundForm:
        far = np.full(len(self.center), np.inf)
        return BoundForm(-far, far, far > 0, self.center, self.radius)

    @property
    def _surface(self) -> SimplexSet:
        return SimplexSet(len(self.center), self.radius)

    def project(self, point: Floats) -> Floats:
        offset = point - self.center
        if np.abs(offset).sum() <= self.radius:
            return point.copy()
        return self.center + np.sign(offset) * self._surface.project(np.abs(offset))

    def project_weighted(self, point: Floats, weights: Floats) -> Floats:
        offset = point - self.center
        if np.abs(offset).sum() <= self.radius:
            return point.copy()
        sizes = self._surface.project_weighted(np.abs(offset), weights)
        return self.center + np.sign(offset) * sizes

    def weighted_hessian(self, point: Floats, weights: Floats) -> Symmetric:
        offset = point - self.center
        if np.abs(offset).sum() <= self.radius:
            return Symmetric.from_diagonal(np.zeros(len(point)))
        unsigned = self._surface.weighted_hessian(np.abs(offset), weights)
        return replace(unsigned, vectors=unsigned.vectors * np.sign(offset)[:, None])

    def face(self, point: Floats, multiplier: Floats) -> Face:
        if not multiplier.any():
            return Face.from_normals(np.empty((0, len(point))))
        offset = point - self.center
        sizes = np.abs(offset) * self.radius / (np.abs(offset).sum() or 1.0)
        normals = self._surface.polyhedron.face(sizes).normals
        return Face.from_normals(normals * np.where(offset < 0, -1.0, 1.0))


@dataclass(frozen=True, eq=False, repr=False)
class Ball(Constraint):
    """The coefficients lie within a distance of a centre: the bound form of ridge or lasso.

    Parameters
    ----------
    radius : float
        The largest distance.
    on : str, int or list, optional
        The coefficients; by default all but the intercept.
    center : float or array_like, default 0
        One value for all coefficients, or one each.
    norm : {2, 1}, default 2
        Euclidean length, or the sum of absolute values.
    divergence : str, default "euclidean"
        Only the Euclidean distance applies.
    """

    radius: float
    on: Any = None
    center: Any = 0.0
    norm: int = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store(radius=number(self.radius, "radius"), center=labelled(self.center, "center"))
        if self.radius < 0:
            raise InfeasibleError(f"A Ball needs a radius of 0 or more, not {self.radius:g}.")
        if self.norm not in (1, 2):
            raise DistregError(
                f"Ball takes norm=2 or norm=1, not {self.norm!r}. For the maximum norm use Box."
            )

    def _build(self, selection: Selection) -> Set:
        center = one_each(self.center, selection, "center")
        if self.radius == 0 or len(selection) == 1:
            return BoxSet(center - self.radius, center + self.radius)
        return (EuclideanBall if self.norm == 2 else L1Ball)(center, self.radius)
