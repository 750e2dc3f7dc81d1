"""A polyhedron from which distance is measured by a Bregman divergence."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from distreg.arrays import EPS, Floats, to_dense
from distreg.constraints.polyhedron import Polyhedron
from distreg.constraints.sets import Set
from distreg.errors import DistregError, InfeasibleError
from distreg.likelihood.generators import Generator
from distreg.linalg.descent import Precision, Step, descend
from distreg.linalg.elimination import eliminate
from distreg.linalg.quadratic import EmptyPolyhedronError, Quadratic, QuadraticProgram
from distreg.linalg.square_root import solve_triangle
from distreg.linalg.symmetric import Symmetric

# A step may use up this much of the distance to the edge of the domain.
_APPROACH = 0.99
_MAX_STEPS = 500


class _Trial(NamedTuple):
    """A point of the set, with its divergence and the gradient of that."""

    point: Floats
    objective: float
    gradient: Floats


class BregmanSet(Set):
    """The penalty ``D(P(b), b)``, where P(b) minimises ``D(z, b)`` over the z in the set."""

    euclidean = False

    def __init__(self, plain: Set, generator: Generator) -> None:
        if plain.polyhedron is None or not plain.convex:
            raise DistregError(
                "This set has a projection only under the Euclidean distance. Leave out "
                "divergence=, or use a set made of linear bounds."
            )
        self._plain, self.generator, self.domain = plain, generator, generator._domain
        self._rows = plain.polyhedron.one_sided()
        self._program = QuadraticProgram(*self._rows)
        self._last: tuple[Floats, Floats] | None = None
        _ = self._anchor

    @property
    def plain(self) -> Set:
        return self._plain

    @property
    def polyhedron(self) -> Polyhedron | None:
        return self.plain.polyhedron

    def _in_domain(self, point: Floats) -> bool:
        """Tell whether a point lies in the generator's domain."""
        return bool(np.all((self.domain[0] < point) & (point < self.domain[1])))

    def longest_step(self, point: Floats, step: Floats) -> float:
        moving = step != 0
        room = np.where(step < 0, *self.domain)[moving] - point[moving]
        return _APPROACH * float(np.min(room / step[moving], initial=np.inf))

    @cached_property
    def _anchor(self) -> Floats:
        """A point of the set that lies strictly inside the domain."""
        size, (low, high) = self._rows[0].shape[1], self.domain
        identity, origin = np.eye(size), np.zeros(size)
        for margin in min(high - low, 1.0) * np.logspace(-1, -13, 7):
            program = QuadraticProgram(*self._rows)
            for sign, edge in ((-1, low), (1, high)):
                if np.isfinite(edge):
                    program.add_rows(sign * identity, np.full(size, sign * edge - margin))
            try:
                return program.minimize(Quadratic(identity, origin, origin)).point
            except EmptyPolyhedronError:
                continue
        raise InfeasibleError(
            f"The divergence needs every coefficient strictly between {low:g} and {high:g}, and "
            "the set has no such point. Use the Euclidean distance, or change the set."
        )

    def metric_root(self, point: Floats) -> Floats:
        hessian = self.generator._hessian(point)
        root, failed = lapack.dpotrf(hessian)
        if failed or not np.isfinite(hessian).all():
            raise DistregError(
                "The Bregman generator is not strictly convex, or overflows, at a point that was "
                "reached. Add a small quadratic to it, or narrow its domain."
            )
        return root

    def project(self, point: Floats) -> Floats:
        if not self._in_domain(point):
            raise DistregError(
                f"The divergence needs values strictly between {self.domain[0]:g} and "
                f"{self.domain[1]:g}."
            )
        if self._last is None or not np.array_equal(self._last[0], point):
            self._last = point.copy(), self._descend(point)
        return self._last[1].copy()

    @np.errstate(over="ignore", invalid="ignore")
    def _descend(self, point: Floats) -> Floats:
        """Minimise the divergence over the set by Newton's method."""
        z = self._program.minimize(Quadratic(self.metric_root(point), 0 * point, point)).point
        if not self._in_domain(z):
            z = self._anchor + min(1.0, self.longest_step(self._anchor, z - self._anchor)) * (
                z - self._anchor
            )

        def at(z: Floats) -> _Trial:
            return _Trial(z, *self.generator._divergence(z, point))

        def propose(current: _Trial, _: float) -> Step[_Trial]:
            z, value, gradient = current
            root = self.metric_root(z)
            target = self._program.minimize(Quadratic(root, gradient, z)).point
            step = target - z
            room = np.minimum(np.minimum(z - self.domain[0], self.domain[1] - z), 1 + np.abs(z))
            # Each coordinate must settle, however little it adds to the divergence.
            if np.all(np.abs(step) <= 1e-9 * room):
                return Step(lambda _: current._replace(point=target), 0, 0, Precision(0.0, 0.0))
            noise = 16 * EPS * (value + np.abs(gradient) @ np.abs(z))
            return Step(
                lambda length: at(z + length * step),
                float(np.sum((root @ step) ** 2)),
                np.inf,
                Precision(0.0, noise),
                self.longest_step(z, step),
            )

        return descend(propose, at(z), _MAX_STEPS).end.point

    def jacobian(self, point: Floats) -> Symmetric:
        raise TypeError("A Bregman projection has no symmetric derivative; use `penalty_hessian`.")

    @np.errstate(over="ignore", invalid="ignore")
    def penalty(self, point: Floats) -> tuple[float, Floats]:
        try:
            z = self.project(point)
        except DistregError:
            # A trial step left the domain or overflowed, and is to be shortened.
            return np.inf, np.zeros(len(point))
        value = max(self.generator._divergence(z, point)[0], 0.0)
        return value, self.generator._hessian(point) @ (point - z)

    def penalty_hessian(self, point: Floats, weight: float) -> Symmetric:
        z, hessian = self.project(point), self.generator._hessian(point)
        excess = point - z
        if not excess.any():
            return Symmetric.from_diagonal(np.zeros(len(point)))
        root = self.metric_root(z)
        coupling = solve_triangle(root, hessian, transposed=True)
        normals = to_dense(self.plain.face(z, excess).normals)
        independent = normals[eliminate(normals, np.zeros(len(normals)), np.ones(len(z))).kept]
        across = np.linalg.qr(solve_triangle(root, independent.T, transposed=True))[0]
        main = Symmetric(np.zeros(len(z)), coupling.T @ across, np.full(across.shape[1], weight))
        room = min(self.longest_step(point, excess), self.longest_step(point, -excess))
        reach = 1e-5 * min(room, (1 + np.abs(point).max()) / np.abs(excess).max())
        # The rest is of second order in the excess, and then smaller than its own rounding.
        if reach > 1:
            return main
        ahead, behind = (self.generator._hessian(point + sign * reach * excess) for sign in (1, -1))
        rest = hessian + (ahead - behind) / (2 * reach) - coupling.T @ coupling
        return main + Symmetric.from_dense(weight * rest)

    def joint_model(self, point: Floats) -> Quadratic:
        """Model the divergence in the coefficients b and the slack ``b - z`` together.

        The curvature is that of Gauss and Newton: never indefinite, exact for the quadratic and
        entropy generators, and otherwise exact in the limit of a small slack.
        """
        z, hessian = self.project(point), self.generator._hessian(point)
        root, in_z = self.metric_root(z), self.generator._divergence(z, point)[1]
        rows = np.hstack([root - solve_triangle(root, hessian, transposed=True), -root])
        gradient = np.concatenate([in_z + hessian @ (point - z), -in_z])
        return Quadratic(rows, gradient, np.concatenate([point, point - z]))
