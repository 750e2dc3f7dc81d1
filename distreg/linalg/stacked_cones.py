"""Minimise many small, strictly convex quadratics at once, each over its own polyhedral cone.

The method is that of `quadratic`: try the last face, then the one that NNLS guesses, with each face
solved by elimination. Here every step acts on a whole stack. The few programs that fail both tries
go to a `QuadraticProgram` one by one.
"""

from contextlib import suppress

import numpy as np
from scipy.optimize import nnls

from distreg.arrays import Floats, Indices, Mask
from distreg.linalg.elimination import CANCELLATION, eliminate_stack
from distreg.linalg.quadratic import ROUNDING, STALE, Quadratic, QuadraticProgram
from distreg.linalg.square_root import positive
from distreg.linalg.stacks import diagonals, padded, times, transposed


class StackedCones:
    """The cones ``rows[i] @ x <= 0``, and the faces on which the last minima lay.

    Attributes
    ----------
    active
        Marks independent rows that hold as equalities.
    basis
        The directions along each face, with a column of zeros for each active row.
    multipliers
        Those of the rows, at the last minima.
    """

    def __init__(self, rows: Floats) -> None:
        count, n_rows, size = rows.shape
        self.rows, self._sizes = rows, np.abs(rows)
        self.active, self.multipliers = np.zeros((count, n_rows), bool), np.zeros((count, n_rows))
        self.basis = np.tile(np.eye(size), (count, 1, 1))
        # Maps a gradient to the multipliers that balance it.
        self._balance = np.zeros(rows.shape)
        self._stiffness = np.ones((count, size))

    def start_at(self, point: Floats, stiffness: Floats) -> None:
        """Try first the faces on which some points lie."""
        slack = -times(self.rows, point)
        tight = slack <= CANCELLATION * times(self._sizes, np.abs(point))
        self._take_faces(np.arange(len(point)), tight & self.rows.any(axis=2), stiffness)

    def minimize(self, hessian: Floats, gradient: Floats, origin: Floats) -> Floats:
        """Minimise ``gradient @ d + d @ hessian @ d / 2``, for the steps ``d = x - origin``."""
        stiffness = np.sqrt(diagonals(hessian))
        change = stiffness / self._stiffness
        stale = np.flatnonzero((change.max(1) > STALE * change.min(1)) & self.active.any(axis=1))
        self._take_faces(stale, self.active[stale], stiffness[stale])
        points, left = np.empty(origin.shape), np.arange(len(origin))
        for guess in (None, self._guess):
            model = hessian[left], gradient[left], origin[left]
            if guess:
                self._take_faces(left, guess(self.rows[left], *model), stiffness[left])
            points[left], optimal = self._on_faces(left, *model)
            if len(left := left[~optimal]) == 0:
                return points
        for at in left:
            limits = np.zeros(self.rows.shape[1])
            program = QuadraticProgram(self.rows[at], limits, limits > 0)
            root = np.linalg.cholesky(hessian[at]).T
            found = program.minimize(Quadratic(root, gradient[at], origin[at]))
            points[at], self.multipliers[at], self.active[at] = found.point, 0.0, False
            self.multipliers[at, found.active] = found.multipliers
            self.active[at, found.active] = True
        self._take_faces(left, self.active[left], stiffness[left])
        return points

    def _take_faces(self, which: Indices, active: Mask, stiffness: Floats) -> None:
        if len(which) == 0:
            return
        rows = self.rows[which] * active[..., None]
        self.basis[which], pivots = eliminate_stack(rows, stiffness)
        self.active[which], self._stiffness[which] = pivots >= 0, stiffness
        # The active rows in the places of their pivots, and the identity elsewhere.
        placed = 1.0 * (pivots[..., None] == np.arange(rows.shape[2]))
        square = (transposed(placed) @ rows) * placed.any(axis=1)[:, None]
        diagonals(square)[~placed.any(axis=1)] = 1.0
        self._balance[which] = placed @ transposed(np.linalg.inv(square))

    def _on_faces(
        self, which: Indices, hessian: Floats, gradient: Floats, origin: Floats
    ) -> tuple[Floats, Mask]:
        """Give the minimum on each face, and tell whether it is that of the cone."""
        basis, balance = self.basis[which], self._balance[which]
        reduced = padded(transposed(basis) @ hessian @ basis)
        scales, free = np.sqrt(diagonals(reduced)), origin * diagonals(basis)
        reduced = reduced / scales[:, None] / scales[..., None]
        # The second round is iterative refinement.
        for _ in range(2):
            slope = gradient + times(hessian, times(basis, free) - origin)
            along = times(transposed(basis), slope) / scales
            free = free - np.linalg.solve(reduced, along[..., None])[..., 0] / scales
        point = times(basis, free)
        self.multipliers[which] = -times(balance, gradient + times(hessian, point - origin))
        size = np.abs(gradient) + times(np.abs(hessian), np.abs(point - origin))
        wrong_sign = self.multipliers[which] < -ROUNDING * times(np.abs(balance), size)
        outside = times(self.rows[which], point) > ROUNDING * times(self._sizes[which], abs(point))
        return point, ~np.any(wrong_sign | (outside & ~self.active[which]), axis=1)

    @staticmethod
    def _guess(rows: Floats, hessian: Floats, gradient: Floats, origin: Floats) -> Mask:
        """Find the active rows from the dual, which is non-negative least squares."""
        lower = np.linalg.cholesky(hessian)
        solved = np.linalg.solve(lower, np.concatenate([transposed(rows), gradient[..., None]], 2))
        normals, target = solved[..., :-1], times(transposed(lower), origin) - solved[..., -1]
        normals = normals / positive(np.linalg.norm(normals, axis=1, keepdims=True))
        target /= positive(np.linalg.norm(target, axis=1, keepdims=True))
        active = np.zeros(rows.shape[:2], dtype=bool)
        for at in range(len(rows)):
            with suppress(RuntimeError):
                active[at] = nnls(normals[at], target[at], maxiter=10 * rows.shape[1])[0] > 0
        return active
