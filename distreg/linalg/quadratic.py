"""Exact minimisation of a strictly convex quadratic over a polyhedron.

SciPy's NNLS guesses the active rows. Its tolerances are absolute, so with badly scaled variables
the guess can be wrong; the dual steps of Goldfarb and Idnani (1983) then repair it, on faces
solved by elimination.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from distreg.arrays import EPS, Floats, Indices, Mask
from distreg.linalg.elimination import CANCELLATION, Elimination, eliminate
from distreg.linalg.square_root import (
    cholesky_root,
    positive,
    solve_normal,
    solve_triangle,
    triangle,
)

ROUNDING = 1e-14
# Pivots are chosen again once the variables' stiffnesses have changed by this ratio.
STALE = 100
_SWAPS, _FEW_WRONG = 2, 4


class EmptyPolyhedronError(Exception):
    """The rows listed in `rows` contradict each other."""

    def __init__(self, rows: Indices) -> None:
        super().__init__(rows)
        self.rows = rows


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The function ``gradient @ d + |root @ d|^2 / 2`` of the step ``d = x - origin``."""

    root: Floats
    gradient: Floats
    origin: Floats

    def value(self, point: Floats) -> float:
        """Evaluate the function."""
        step = point - self.origin
        return float(self.gradient @ step + np.sum((self.root @ step) ** 2) / 2)

    def slope(self, point: Floats) -> Floats:
        """Give the gradient at a point."""
        return self.gradient + (self.root @ (point - self.origin)) @ self.root


@dataclass(frozen=True, eq=False)
class FaceMinimum:
    """The minimum with the rows `active` held as equalities.

    `wrong_sign` marks those that are inequalities and would rather let go.
    """

    point: Floats
    active: Indices
    multipliers: Floats
    wrong_sign: Mask
    elimination: Elimination


def _upper(rows: Floats) -> Floats:
    """Triangularise by Cholesky where that is safe, since it is three times as fast as QR."""
    root = cholesky_root(rows.T @ rows) if rows.shape[1] > 20 else None
    if root is not None:
        return root.rows
    upper = triangle(rows)
    # Beside far stiffer rows, a pivot can cancel to zero exactly. It is known only to rounding.
    lost = np.flatnonzero(upper.diagonal() == 0)
    upper[lost, lost] = EPS * positive(np.linalg.norm(rows[:, lost], axis=0))
    return upper


class QuadraticProgram:
    """The polyhedron ``rows @ x <= limits``, and the face on which the last minimum lay.

    An equality is two opposite rows, both marked in `equality`.
    """

    def __init__(self, rows: Floats, limits: Floats, equality: Mask) -> None:
        self.rows, self.limits, self.equality = rows, limits, equality
        self.active: Indices = np.flatnonzero(equality)
        self._last: tuple[Floats, Floats, Elimination, Indices, Floats] | None = None

    def add_rows(self, rows: Floats, limits: Floats) -> None:
        """Cut the polyhedron by more inequalities."""
        self.rows = np.vstack([self.rows, rows])
        self.limits = np.r_[self.limits, limits]
        self.equality = np.r_[self.equality, np.zeros(len(limits), dtype=bool)]

    # Without curvature the minimum may overflow. Callers then reject it by its objective.
    @np.errstate(over="ignore", invalid="ignore")
    def minimize(self, quadratic: Quadratic) -> FaceMinimum:
        """Find the minimum, trying the face of the last one first."""
        best = self._on_face(quadratic, self._first_try(quadratic.origin))
        for _ in range(_SWAPS):
            violated = np.flatnonzero(self._violations(best))
            if not (len(violated) or best.wrong_sign.any()):
                self.active = best.active
                return best
            if len(violated) + np.count_nonzero(best.wrong_sign) > _FEW_WRONG:
                best = self._on_face(quadratic, self._guess(quadratic))
                break
            # Near the right face, swapping every wrong row at once usually finds it.
            best = self._on_face(quadratic, np.r_[best.active[~best.wrong_sign], violated])
        while best.wrong_sign.any():
            best = self._on_face(quadratic, best.active[~best.wrong_sign])

        implied: list[int] = []
        visited: set[frozenset[int]] = set()
        may_release = True
        while True:
            violations = self._violations(best)
            violations[implied] = 0.0
            if not violations.any():
                self.active = best.active
                return best
            # Only rounding can lead back to a face. From then on, rows are only added.
            face = frozenset(best.active.tolist())
            may_release = may_release and (face not in visited or bool(implied))
            visited.add(face)
            row = int(violations.argmax())
            extended = self._activate(quadratic, best, row, may_release)
            if extended is None:
                implied.append(row)
            else:
                best, implied = extended, []

    def _first_try(self, origin: Floats) -> Indices:
        """Give the last face, or else the rows that the origin violates, if they are not many."""
        if self._last is None and self.equality[self.active].all():
            violated = np.flatnonzero((self.rows @ origin > self.limits) | self.equality)
            if len(violated) <= len(origin):
                return violated
        return self.active

    def _violations(self, minimum: FaceMinimum) -> Floats:
        size = np.abs(self.rows) @ np.abs(minimum.point) + np.abs(self.limits)
        excess = self.rows @ minimum.point - self.limits
        excess[minimum.active] = 0.0
        # Rounding grows with the terms of a sum, and each row taken for violated costs a new face.
        rounding = np.clip(2 * EPS * np.count_nonzero(self.rows, axis=1), ROUNDING, 20 * ROUNDING)
        return np.where(excess > rounding * size, excess / positive(size), 0.0)

    def _factor(self, root: Floats, active: Indices) -> tuple[Elimination, Indices, Floats]:
        # In a fixed order, a face gives the same last digits by whatever route it was reached.
        active = np.sort(active)
        stiffness = np.sqrt(np.einsum("ij,ij->j", root, root))
        if self._last is not None and np.array_equal(self._last[3], active):
            last_root, last_stiffness, face, _, upper = self._last
            if last_root is root:
                return face, active, upper
            # The pivots stay good while the stiffness has changed little.
            change = stiffness / last_stiffness
            if change.max() < STALE * change.min():
                self._last = (root, last_stiffness, face, active, _upper(face.restrict(root)))
                return self._last[2:]
        face = eliminate(self.rows[active], self.limits[active], stiffness)
        self._last = (root, stiffness, face, active[face.kept], _upper(face.restrict(root)))
        return self._last[2:]

    def _on_face(self, quadratic: Quadratic, active: Indices) -> FaceMinimum:
        face, active, upper = self._factor(quadratic.root, active)
        point = face.complete(quadratic.origin[face.free])
        # The second round is iterative refinement.
        for _ in range(2):
            step = solve_normal(upper, face.restrict(quadratic.slope(point)))
            point = face.complete(point[face.free] - step)
        if len(active) == 0:
            return FaceMinimum(point, active, np.empty(0), np.empty(0, dtype=bool), face)
        multipliers = -quadratic.slope(point)[face.pivots] @ face.inverse
        root = np.abs(quadratic.root)
        size = np.abs(quadratic.gradient) + (root @ np.abs(point - quadratic.origin)) @ root
        noise = ROUNDING * size[face.pivots] @ np.abs(face.inverse)
        wrong_sign = (multipliers < -noise) & ~self.equality[active]
        return FaceMinimum(point, active, multipliers, wrong_sign, face)

    def _guess(self, quadratic: Quadratic) -> Indices:
        # Lawson and Hanson's least-distance problem, in coordinates that make the Hessian I.
        upper = _upper(quadratic.root)
        unconstrained = quadratic.origin - solve_normal(upper, quadratic.gradient)
        normals = solve_triangle(upper, self.rows.T, transposed=True)
        lengths = positive(np.linalg.norm(normals, axis=0))
        excess = (self.rows @ unconstrained - self.limits) / lengths
        equalities = np.flatnonzero(self.equality)
        if not excess.max() > 0:
            return equalities
        system = np.vstack([-normals / lengths, np.maximum(excess / excess.max(), -1e8)])
        target = np.r_[np.zeros(len(normals)), 1.0]
        try:
            weights = nnls(system, target, maxiter=10 * len(excess))[0]
        except RuntimeError:
            return equalities
        return np.r_[equalities, np.flatnonzero((weights > 0) & ~self.equality)]

    def _activate(
        self, quadratic: Quadratic, current: FaceMinimum, row: int, may_release: bool
    ) -> FaceMinimum | None:
        """Make a violated row active, or give None if the active rows already imply it."""
        multipliers = np.zeros(len(self.limits))
        multipliers[current.active] = np.maximum(current.multipliers, 0.0)
        active, face = current.active, current.elimination
        while True:
            trial = None
            if not face.spans(self.rows[row]):
                trial = self._on_face(quadratic, np.append(active, row))
            if trial is not None and len(trial.active) > len(active):
                active, blocking = trial.active, trial.wrong_sign & (trial.active != row)
                if not (may_release and blocking.any()):
                    return trial
                decline = multipliers[active] - trial.multipliers
            else:
                decline = self._combination(face, active, row)
                limits = np.r_[decline * self.limits[active], -self.limits[row]]
                if limits.sum() <= CANCELLATION * np.abs(limits).sum():
                    return None
                blocking = (decline > 0) & ~self.equality[active]
                if not blocking.any():
                    raise EmptyPolyhedronError(np.append(active[decline != 0], row))
            ratios = multipliers[active[blocking]] / decline[blocking]
            multipliers[active] = np.maximum(multipliers[active] - ratios.min() * decline, 0.0)
            released = active[blocking][ratios.argmin()]
            face, active, _ = self._factor(
                quadratic.root, active[(active != released) & (active != row)]
            )

    def _combination(self, face: Elimination, active: Indices, row: int) -> Floats:
        """Write a row as a combination of the active ones."""
        weights = self.rows[row, face.pivots] @ face.inverse
        # A weight matters only if its row is a noticeable part of the sum in some column.
        terms = np.abs(weights[:, None] * self.rows[active])
        sizes = terms.max(axis=1, initial=0.0)
        wanted = self.rows[row] != 0
        share = terms[:, wanted] / np.abs(self.rows[row, wanted])
        matters = (sizes > ROUNDING * sizes.max(initial=0.0)) | (share > CANCELLATION).any(axis=1)
        return np.where(matters, weights, 0.0)
