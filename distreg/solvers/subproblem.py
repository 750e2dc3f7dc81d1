"""Minimise a quadratic model of the loss together with the exact penalties.

Polyhedra enter a quadratic program as rows. One of finite v gets slack variables, the step from
its nearest point, so the work is the same at every v. Other sets go through the method of
multipliers, with semismooth Newton steps inside it.
"""

from collections.abc import Sequence

import numpy as np

from distreg.arrays import EPS, Floats, Indices
from distreg.constraints.bregman import BregmanSet
from distreg.linalg.elimination import Elimination
from distreg.linalg.quadratic import EmptyPolyhedronError, FaceMinimum, Quadratic, QuadraticProgram
from distreg.linalg.square_root import SquareRoot, solve_triangle, triangle
from distreg.solvers.multipliers import Relaxation, evaluate_all, update_all
from distreg.solvers.problem import ConflictError, Penalty

# Holds still the directions in which the loss is flat, yet lets constraints move them freely.
_FLAT_STIFFNESS = 1e-5
_MAX_ROUNDS = 60
_MAX_NEWTON_STEPS = 40
_MEANS = -1


class Subproblem:
    """The penalties in a form to be minimised again and again with changing quadratics.

    `bounded` says that conditions for valid means may be added.

    Attributes
    ----------
    settled
        False if the last call could not reconcile the sets that are not polyhedra.
    """

    def __init__(
        self, penalties: Sequence[Penalty], n_params: int, *, bounded: bool = False
    ) -> None:
        self.penalties, self.n_params = penalties, n_params
        # With nothing to move them, flat directions are held firmly, or rounding would drift.
        self._flat_stiffness = _FLAT_STIFFNESS if penalties or bounded else 1.0
        self.settled = True
        self._relaxations: dict[int, Relaxation] = {}
        self._slacks: dict[int, slice] = {}
        self._divergences: dict[int, tuple[Indices, Quadratic]] = {}
        self._lifted: tuple[SquareRoot, Floats] | None = None
        self._minimum: FaceMinimum | None = None

        size, slack_weights = n_params, [np.empty(0)]
        for position, penalty in enumerate(penalties):
            if penalty.region.polyhedron is not None and not penalty.hard:
                self._slacks[position] = slice(size, size := size + len(penalty.columns))
                euclidean = not isinstance(penalty.region, BregmanSet)
                slack_weights.append(np.full(len(penalty.columns), penalty.v * euclidean))
        self._slack_weights = np.concatenate(slack_weights)

        blocks = [(np.empty((0, size)), np.empty(0), np.empty(0, dtype=bool), np.empty(0, int))]
        for position, penalty in enumerate(penalties):
            if penalty.region.polyhedron is not None:
                own_rows, limits, equality = penalty.region.polyhedron.one_sided()
                rows = np.zeros((len(limits), size))
                rows[:, penalty.columns] = own_rows
                if not penalty.hard:
                    rows[:, self._slacks[position]] = -own_rows
                blocks.append((rows, limits, equality, np.full(len(limits), position)))
        rows, limits, equality, self._owners = map(np.concatenate, zip(*blocks, strict=True))
        self._program = QuadraticProgram(rows, limits, equality)

    def add_mean_rows(self, rows: Floats, limits: Floats) -> None:
        """Require ``rows @ params <= limits`` too, so that means stay valid."""
        self._program.add_rows(np.pad(rows, ((0, 0), (0, len(self._slack_weights)))), limits)
        self._owners = np.r_[self._owners, np.full(len(limits), _MEANS)]

    def minimize(
        self, root: SquareRoot, gradient: Floats, params: Floats, accuracy: float
    ) -> Floats:
        """Give the coefficients that minimise the model about `params`, to within `accuracy`."""
        no_slack = np.zeros(len(self._slack_weights))
        model = Quadratic(
            self._lift(root),
            np.concatenate([gradient, no_slack]),
            np.concatenate([params, no_slack]),
        )
        model = self._add_divergences(model, params)
        for position, penalty in enumerate(self.penalties):
            if penalty.region.polyhedron is None and position not in self._relaxations:
                weight = 10 * self._weakest_curvature(root, penalty.columns)
                self._relaxations[position] = Relaxation(
                    penalty, weight, slow=0.03, precision=1e-12
                )
        if self._relaxations:
            return self._reconcile(model, root.scales, accuracy)[: self.n_params]
        return self._solve(model).point[: self.n_params]

    def _weakest_curvature(self, root: SquareRoot, columns: Indices) -> float:
        """Give the least curvature of one coefficient when the others are free to follow it."""
        own = self._lift(root)[: self.n_params, : self.n_params] / root.scales
        inverse = solve_triangle(triangle(own), np.eye(self.n_params))
        compliance = np.minimum(np.sum(inverse**2, axis=1), np.inf if root.full_rank else 1e4)
        return float(np.min(root.scales[columns] ** 2 / compliance[columns]))

    def _add_divergences(self, model: Quadratic, params: Floats) -> Quadratic:
        """Add a quadratic model of each Bregman penalty, in its coefficients and its slack."""
        for position, penalty in enumerate(self.penalties):
            if isinstance(penalty.region, BregmanSet):
                own = penalty.region.joint_model(params[penalty.columns])
                places = np.r_[penalty.columns, self._slacks[position]]
                self._divergences[position] = places, own
                rows = np.zeros((len(own.root), len(model.origin)))
                rows[:, places] = np.sqrt(penalty.v) * own.root
                model.gradient[places] += penalty.v * own.gradient
                model.origin[places] = own.origin
                model = Quadratic(np.vstack([model.root, rows]), model.gradient, model.origin)
        return model

    def penalty_fall(self, params: Floats, target: Floats) -> tuple[float, float]:
        """Give the penalties' fall in the last model, and the squared step where it is inexact."""
        assert self._minimum is not None
        fall = inexact = 0.0
        for position, penalty in enumerate(self.penalties):
            if position in self._divergences:
                places, own = self._divergences[position]
                point = self._minimum.point[places]
                fall -= penalty.v * own.value(point)
                inexact += penalty.v * float(np.sum((own.root @ (point - own.origin)) ** 2))
            else:
                fall += penalty.value(params) - penalty.value(target)
        return fall, inexact

    def forces(self) -> list[Floats]:
        """Give each penalty's force at the last minimum."""
        assert self._minimum is not None
        active, forces = self._minimum.active, []
        for position, penalty in enumerate(self.penalties):
            if position in self._relaxations:
                forces.append(self._relaxations[position].force)
            else:
                own = self._owners[active] == position
                force = self._minimum.multipliers[own] @ self._program.rows[active[own]]
                forces.append(force[penalty.columns])
        return forces

    def _lift(self, root: SquareRoot) -> Floats:
        if self._lifted is None or self._lifted[0] is not root:
            rows = root.rows
            if not root.full_rank:
                flat = np.linalg.svd(rows / root.scales)[2][len(rows) :] * root.scales
                rows = np.vstack([rows, self._flat_stiffness * flat])
            if self._slacks:
                own = rows
                rows = np.diag(np.sqrt(np.concatenate([np.zeros(len(own)), self._slack_weights])))
                rows[: len(own), : len(own)] = own
            self._lifted = root, rows
        return self._lifted[1]

    def _solve(self, quadratic: Quadratic) -> FaceMinimum:
        try:
            self._minimum = self._program.minimize(quadratic)
        except EmptyPolyhedronError as error:
            owners = set(self._owners[error.rows].tolist())
            raise ConflictError(owners - {_MEANS}, with_means=_MEANS in owners) from None
        return self._minimum

    def _reconcile(self, model: Quadratic, scales: Floats, accuracy: float) -> Floats:
        relaxations = list(self._relaxations.values())
        for relaxation in relaxations:
            relaxation.restart()
        # The first time, begin where the data point: that decides the piece of a non-convex set.
        point = model.origin if self._minimum else self._solve(model).point
        point = self._newton_step(model, point)[0]
        for _ in range(_MAX_ROUNDS):
            point = self._minimize_relaxed(model, point, accuracy)
            self.settled = update_all(relaxations, point, scales, accuracy)
            if self.settled or max(each.weight for each in relaxations) > 1e20 * scales.max() ** 2:
                break
        assert self._minimum is not None
        return self._land(point, self._minimum.elimination) if self.settled else point

    def _land(self, point: Floats, face: Elimination) -> Floats:
        """Close the last gap, which is rounding, so that zeros and ties are exact."""
        point = point.copy()
        inexact = [each for each in self._relaxations.values() if each.weight < each.penalty.v]
        # Sets with exact zeros go last; a ball that is only a rounding away stays so.
        for each in sorted(inexact, key=lambda each: np.count_nonzero(each.nearest == 0)):
            if each.force.any():
                point[each.penalty.columns] = each.nearest + each.force / each.penalty.v
        landed = face.complete(point[face.free])
        is_bound = np.isin(np.arange(len(point)), face.pivots[~face.slopes.any(axis=1)])
        return np.where((point == 0) & ~is_bound, point, landed)

    def _newton_step(self, model: Quadratic, point: Floats) -> tuple[Floats, Quadratic]:
        relaxations = list(self._relaxations.values())
        blocks = [model.root]
        for relaxation in relaxations:
            own = relaxation.hessian(point).root()
            blocks.append(np.zeros((len(own), len(point))))
            blocks[-1][:, relaxation.penalty.columns] = own
        gradient = model.slope(point) + evaluate_all(relaxations, point)[1]
        local = Quadratic(np.vstack(blocks), gradient, point)
        return self._solve(local).point, local

    def _minimize_relaxed(self, model: Quadratic, point: Floats, accuracy: float) -> Floats:
        relaxations = list(self._relaxations.values())
        for _ in range(_MAX_NEWTON_STEPS):
            target, local = self._newton_step(model, point)
            step = target - point
            value, forces = evaluate_all(relaxations, point)
            slope = model.slope(point)
            noise = 16 * EPS * (value + np.linalg.norm(forces) * np.linalg.norm(point))
            noise += 16 * EPS * (np.abs(slope) @ np.abs(point))
            decrement = float(np.sum((local.root @ step) ** 2))
            if decrement <= max(accuracy, noise * 1e-3):
                return target
            rise, bend = slope @ step, np.sum((model.root @ step) ** 2)
            for halvings in range(60):
                length = 0.5**halvings
                trial = target if halvings == 0 else point + length * step
                change = length * rise + length**2 * bend / 2
                change += evaluate_all(relaxations, trial)[0] - value
                if change <= noise - 1e-4 * length * decrement:
                    break
            point = trial
        return point
