"""What solvers and inference need from a set of vectors. Sets know no names."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Protocol, Self, TypeAlias

import numpy as np
from scipy import sparse

from distreg.arrays import Floats, Indices, Mask
from distreg.constraints.polyhedron import SLACK, Face, Polyhedron
from distreg.linalg.active_set import BoundForm
from distreg.linalg.quadratic import Quadratic
from distreg.linalg.symmetric import Symmetric

# For each place where a shape may change, the first and the last gap at which it may lie.
Windows: TypeAlias = tuple[tuple[int, int], ...]
# The Bregman divergence of each of some values from the mean that stands beside it.
Divergence: TypeAlias = Callable[[Floats, Floats], Floats]


class Pieces(Protocol):
    """A shape of some effects that is convex once the places of its jumps or peak are known."""

    # The map from the coefficients to the effects.
    effects: sparse.csr_array

    @property
    @abstractmethod
    def windows(self) -> Windows:
        """The windows that rule nothing out."""

    @abstractmethod
    def cover(self, windows: Windows) -> "Set":
        """Give a convex set around every piece whose places lie in the windows."""

    @abstractmethod
    def split(self, windows: Windows, point: Floats) -> list[Windows]:
        """Halve the windows to rule out a point of their cover; no halves if it is in the set."""

    @abstractmethod
    def guess(self, point: Floats) -> Windows:
        """Give windows of one gap each, whose piece lies near a point."""


class Segmented(Pieces, Protocol):
    """Pieces that are constant between a few jumps, which dynamic programming can place."""

    @abstractmethod
    def place(
        self, values: Floats, weights: Floats, divergence: Divergence, *, increasing: bool
    ) -> Windows:
        """Give the piece with the least weighted divergence from a value for each effect.

        `increasing` says whether the values rise with the effects.
        """


class Levels(Protocol):
    """A convex cone of effects, each one coefficient or else zero, that a common shift keeps."""

    # The map from the coefficients to the effects.
    effects: sparse.csr_array

    @property
    def reference(self) -> int | None:
        """The effect that is always zero, if there is one."""

    @property
    def chain(self) -> "Chain | None":
        """The shape as a `Chain`, if its blocks are runs of levels."""

    @property
    def ordinal(self) -> bool:
        """Whether it is an order, which any rising function of the effects keeps too."""

    @abstractmethod
    def pool(self, values: Floats, weights: Floats, *, pinned: bool) -> tuple[Floats, Indices]:
        """Fit the effects by weighted least squares; give them, and numbers that name their face.

        If `pinned`, the reference level stays at zero.
        """

    @abstractmethod
    def span(self, face: Indices, *, pinned: bool) -> sparse.csr_array:
        """Give the moves of the effects along a face, as columns."""

    @abstractmethod
    def holds(self, levels: Floats) -> bool:
        """Tell whether some effects have the shape exactly."""

    @abstractmethod
    def reversed(self) -> "Levels":
        """Give the shape of the negated effects."""

    def filled(self, weights: Floats) -> Self:
        """Tie each effect of zero weight to a neighbour, where the shape has a rule for that."""
        return self

    @abstractmethod
    def tidied(self, levels: Floats, base: float, floor: float) -> Floats:
        """Take `base` from some effects, and remove the steps or kinks that are only rounding.

        `floor` is the size of an effect below which rounding does not shrink.
        """


class Chain(Levels, Protocol):
    """``sign * diff(effects @ x) >= 0``. The starts of the tied blocks name a face."""

    # The direction of all gaps, or of each; zero leaves a gap free.
    sign: Floats | float


class Sparsity(Protocol):
    """At most `k` of the groups, numbered from 0 for each coordinate, are not zero."""

    @property
    def k(self) -> int:
        """The most groups."""

    @property
    def groups(self) -> Indices:
        """Each coordinate's group."""

    @property
    def n_groups(self) -> int:
        """The number of groups."""

    def kept(self, point: Floats) -> Mask:
        """Mark the coordinates of the k longest groups."""


class LowRank(Protocol):
    """The coordinates, row by row, are a matrix of at most some rank."""

    @property
    def rank(self) -> int:
        """The highest rank."""

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns."""


class Joined(NamedTuple):
    """Two sets as one. `share` gives the second's part of the multiplier, from a point and that."""

    region: "Set"
    share: Callable[[Floats, Floats], Floats]


class Set(ABC):
    """A closed set of vectors of one length.

    `project` and `jacobian` are enough for a fit. The rest are abilities, which a solver asks for
    and can do without.

    Attributes
    ----------
    convex
        Whether every local optimum of a convex loss over the set is global.
    exact_jacobian
        False where `jacobian` costs two projections for each coordinate.
    takes_weights
        Whether `project_weighted` allows a different weight for each coordinate.
    separable
        Whether the projection leaves each coordinate alone or sets it to a constant.
    euclidean
        Whether `penalty` measures the Euclidean distance.
    domain
        The open interval in which `penalty` needs every coordinate.
    """

    convex = True
    exact_jacobian = True
    takes_weights = False
    separable = False
    euclidean = True
    domain = (-np.inf, np.inf)

    @abstractmethod
    def project(self, point: Floats) -> Floats:
        """Give a nearest point of the set, as a new array."""

    @abstractmethod
    def jacobian(self, point: Floats) -> Symmetric:
        """Give the derivative of `project`; at a kink, that of either side."""

    def penalty(self, point: Floats) -> tuple[float, Floats]:
        """Give half the squared distance to the set, and its gradient."""
        excess = point - self.project(point)
        return float(excess @ excess) / 2, excess

    def penalty_hessian(self, point: Floats, weight: float) -> Symmetric:
        """Give the generalised second derivative of `penalty`, times a weight."""
        return self.jacobian(point).complement(weight)

    def project_weighted(self, point: Floats, weights: Floats) -> Floats:
        """Give the point z of the set with the least ``sum(weights * (point - z)**2)``."""
        return self.project(point)

    def weighted_hessian(self, point: Floats, weights: Floats) -> Symmetric:
        """Give the generalised second derivative of half that least sum."""
        return self.penalty_hessian(point, float(weights[0]))

    def contains(self, point: Floats, error: Floats | float) -> bool:
        """Tell whether a point lies in the set, given an error of `error` in each coordinate."""
        sizes = np.abs(point) if self.separable else np.abs(point).max()
        return bool(np.all(np.abs(point - self.project(point)) <= SLACK * sizes + error))

    def restricted(self, free: Mask, *, hard: bool) -> "Set | None":
        """Give a set that acts on the `free` coordinates as this one does with the others at zero.

        Unless it is `hard`, squared distances must stay the same too, up to a constant.
        """
        return None

    def joined(self, other: "Set") -> Joined | None:
        """Give the intersection with a set on the same coordinates, if that too offers `levels`."""
        return None

    @property
    def polyhedron(self) -> Polyhedron | None:
        """The set as linear inequalities, if a modest number of them describe it."""
        return None

    @property
    def bounds(self) -> tuple[Floats | float, Floats | float]:
        """A lower and an upper bound on each coordinate, as far as they are plain to see."""
        return (-np.inf, np.inf) if self.polyhedron is None else self.polyhedron.bounds()

    @property
    def bound_form(self) -> BoundForm | None:
        """The set as bounds on each coordinate and on an L1 norm."""
        return None

    @property
    def levels(self) -> Levels | None:
        """The set as a shape of a factor's levels, which has a fast weighted regression."""
        return None

    @property
    def chain(self) -> Chain | None:
        """The set as an order of each effect against the next."""
        return None

    @property
    def pieces(self) -> Pieces | None:
        """The set as a union of polyhedra."""
        return None

    @property
    def segmented(self) -> Segmented | None:
        """The set as sequences with few jumps."""
        return None

    @property
    def sparsity(self) -> Sparsity | None:
        """The set as a limit on the number of groups that are not zero."""
        return None

    @property
    def low_rank(self) -> LowRank | None:
        """The set as a limit on the rank of a matrix."""
        return None

    @property
    def plain(self) -> "Set":
        """The set with the Euclidean distance in place of its divergence."""
        return self

    def longest_step(self, point: Floats, step: Floats) -> float:
        """Give the multiple of a step that stays well inside the domain."""
        return np.inf

    def metric_root(self, point: Floats) -> Floats:
        """Give the Cholesky factor of the Hessian of the divergence's generator."""
        return np.eye(len(point))

    def joint_model(self, point: Floats) -> Quadratic | None:
        """Model a divergence in the point and its slack; None for the Euclidean distance."""
        return None

    def face(self, point: Floats, multiplier: Floats) -> Face:
        """Describe the set around a point of it, which the loss presses outward by `multiplier`."""
        if self.polyhedron is not None:
            return self.polyhedron.face(point)
        # Seen from outside, the projection ignores normal moves and shrinks curved ones.
        strength = float(np.linalg.norm(multiplier))
        weight = strength / (0.01 * float(np.linalg.norm(point)) or 1.0)
        outside = point + multiplier / weight if strength else point
        shrinkage, directions = np.linalg.eigh(self.jacobian(outside).toarray())
        normal, curved = shrinkage < 1e-6, (shrinkage >= 1e-6) & (shrinkage < 1 - 1e-7)
        bending = weight * (1 / shrinkage[curved] - 1)
        curvature = Symmetric(np.zeros(len(point)), directions[:, curved], bending)
        return Face.from_normals(directions[:, normal].T, curvature)


class WeightedSet(Set):
    """A set that defines `project_weighted` and `weighted_hessian` in place of the plain two."""

    takes_weights = True

    def project(self, point: Floats) -> Floats:
        return self.project_weighted(point, np.ones(len(point)))

    def jacobian(self, point: Floats) -> Symmetric:
        return self.weighted_hessian(point, np.ones(len(point))).complement(1.0)


class WholeSpace(Set):
    """Every vector: the region of a penalty that is no distance."""

    separable = True

    def project(self, point: Floats) -> Floats:
        return point.copy()

    def jacobian(self, point: Floats) -> Symmetric:
        return Symmetric.from_diagonal(np.ones(len(point)))
