"""Minimise a quadratic model of the loss together with the exact penalties, on dense matrices.

Polyhedra enter a quadratic program as rows. One of finite v, ``v / 2 * dist(b, {A z <= c})**2``,
becomes ``v / 2 * |s|**2`` under ``A (b - s) <= c``, so the work is the same at every v. Other sets
go through the augmented Lagrangian, with semismooth Newton steps (Qi and Sun 1993) inside it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from distreg.arrays import EPS, Floats, Indices
from distreg.linalg.descent import Precision, Step, descend
from distreg.linalg.quadratic import EmptyPolyhedronError, FaceMinimum, Quadratic, QuadraticProgram
from distreg.linalg.square_root import SquareRoot, solve_triangle, triangle
from distreg.linalg.status import Status
from distreg.penalties.base import Penalty
from distreg.solvers import augmented_lagrangian
from distreg.solvers.augmented_lagrangian import Term, evaluate_all, land
from distreg.solvers.problem import ConflictError

# Holds still the directions in which the loss is flat, yet lets constraints move them freely.
_FLAT_DAMPING, _LEAST_FLAT_DAMPING = 1e-5, 1e-8
_MAX_ROUNDS = 80
_MAX_NEWTON_STEPS = 40
_MEANS = -1


@dataclass(frozen=True, eq=False)
class _Point:
    """The model plus the augmented Lagrangian's terms; `value` and `gradient` are the terms'."""

    variables: Floats
    objective: float
    value: float
    gradient: Floats


class Subproblem:
    """The penalties in a form to be minimised again and again with changing quadratics.

    Where conditions for valid means may be added, the loss may be straight. Flat directions are
    then held in proportion to `usual`, the roots of the curvatures at a usual mean.

    Attributes
    ----------
    settled
        False if the last call could not reconcile the sets that are not polyhedra.
    damped
        Whether the damping of the flat directions held its step back.
    """

    def __init__(
        self, penalties: Sequence[Penalty], n_params: int, usual: Floats | None = None
    ) -> None:
        self.penalties, self.n_params = penalties, n_params
        # With nothing to move them, flat directions are held firmly, or rounding would drift.
        self._flat_damping = _FLAT_DAMPING if penalties or usual is not None else 1.0
        self.usual, self._least_damping, self._eased = usual, _LEAST_FLAT_DAMPING, False
        self.settled, self.damped = True, False
        self._terms: dict[int, Term] = {}
        self._slacks: dict[int, slice] = {}
        self._divergences: dict[int, tuple[Indices, Quadratic]] = {}
        self._lifted: tuple[SquareRoot, Floats] | None = None
        self._minimum: FaceMinimum | None = None
        self._largest_scales = np.zeros(n_params)

        size, slack_weights = n_params, [np.empty(0)]
        for position, penalty in enumerate(penalties):
            if penalty.region.polyhedron is not None and not penalty.hard:
                self._slacks[position] = slice(size, size := size + len(penalty.columns))
                weight = penalty.v * penalty.region.euclidean
                slack_weights.append(np.full(len(penalty.columns), weight))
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

    @property
    def active(self) -> Indices:
        """The rows of the penalties that hold as equalities at the last minimum."""
        return self._program.active[self._owners[self._program.active] != _MEANS]

    def start_on(self, active: Indices) -> None:
        """Try first the face of an earlier minimum under the same penalties."""
        self._program.active = active

    def add_mean_rows(self, rows: Floats, limits: Floats) -> None:
        """Require ``rows @ params <= limits`` too, so that means stay valid."""
        self._program.add_rows(np.pad(rows, ((0, 0), (0, len(self._slack_weights)))), limits)
        self._owners = np.r_[self._owners, np.full(len(limits), _MEANS)]

    def minimize(
        self, root: SquareRoot, gradient: Floats, params: Floats, accuracy: float
    ) -> Floats:
        """Give the coefficients that minimise the model about `params`, to within `accuracy`."""
        while True:
            target = self._minimize(root, gradient, params, accuracy)
            images = (self._lift(root)[: self.n_params, : self.n_params] @ (target - params)) ** 2
            flat = images[len(root.rows) :].sum()
            self.damped = bool(flat > max(images.sum() / 10, 100 * accuracy))
            # At the least damping, rounding may keep the augmented Lagrangian from settling.
            if self._eased and not self.settled:
                self._least_damping = self._flat_damping = 40 * self._flat_damping
                self._terms, self._lifted, self._eased = {}, None, False
            elif self.damped and self._least_damping < self._flat_damping < 1:
                self._flat_damping, self._lifted = self._flat_damping / 40, None
                self._eased = self.settled and self._flat_damping < _LEAST_FLAT_DAMPING
            else:
                return target

    def _minimize(
        self, root: SquareRoot, gradient: Floats, params: Floats, accuracy: float
    ) -> Floats:
        no_slack = np.zeros(len(self._slack_weights))
        model = Quadratic(
            self._lift(root),
            np.concatenate([gradient, no_slack]),
            np.concatenate([params, no_slack]),
        )
        model = self._add_divergences(model, params)
        for position, penalty in enumerate(self.penalties):
            if penalty.region.polyhedron is None and position not in self._terms:
                weights = 10 * self._marginal_curvatures(root)[penalty.columns]
                self._terms[position] = Term(penalty, weights, np.min, slow=0.03)
        if self._terms:
            return self._reconcile(model, root.scales, accuracy)[: self.n_params]
        return self._solve(model).point[: self.n_params]

    def _marginal_curvatures(self, root: SquareRoot) -> Floats:
        """Give each coefficient's curvature when the others follow it: ``1 / diag(inv(H))``."""
        own = self._lift(root)[: self.n_params, : self.n_params] / root.scales
        inverse = solve_triangle(triangle(own), np.eye(self.n_params))
        inflation = np.minimum(np.sum(inverse**2, axis=1), np.inf if root.full_rank else 1e4)
        return root.scales**2 / inflation

    def _add_divergences(self, model: Quadratic, params: Floats) -> Quadratic:
        """Add a quadratic model of each Bregman penalty, in its coefficients and its slack."""
        for position, penalty in enumerate(self.penalties):
            if (own := penalty.region.joint_model(params[penalty.columns])) is not None:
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

    def _normal(self, owner: int) -> Floats:
        """Combine one owner's active rows by their multipliers."""
        if self._minimum is None:
            return np.zeros(self.n_params)
        own = self._owners[self._minimum.active] == owner
        rows = self._program.rows[self._minimum.active[own], : self.n_params]
        return self._minimum.multipliers[own] @ rows

    def boundary(self) -> Floats:
        """Give the multipliers of the conditions for valid means, as a normal vector."""
        return self._normal(_MEANS)

    def multipliers(self) -> list[Floats]:
        """Give each penalty's multiplier at the last minimum."""
        found = [self._normal(at)[each.columns] for at, each in enumerate(self.penalties)]
        for position, term in self._terms.items():
            found[position] = term.multiplier
        for position, (places, own) in self._divergences.items():
            assert self._minimum is not None
            slope = own.slope(self._minimum.point[places])[: len(found[position])]
            found[position] = found[position] + self.penalties[position].v * slope
        return found

    def rounding(self, params: Floats) -> Floats:
        """Give the rounding error of the multipliers."""
        return augmented_lagrangian.rounding(list(self._terms.values()), params)

    def inexactness(self, params: Floats) -> float:
        """Give how far the gaps that the augmented Lagrangian leaves can move the objective."""
        own = (
            abs(each.multiplier) @ abs(params[each.penalty.columns])
            for each in self._terms.values()
        )
        return 1e-12 * float(sum(own))

    def _lift(self, root: SquareRoot) -> Floats:
        """Give square rows for the model: the root, damping where it is flat, and the slacks."""
        if self._lifted is None or self._lifted[0] is not root:
            rows = root.rows
            # Separation takes a column's curvature to zero, and must not take this with it.
            self._largest_scales = np.maximum(self._largest_scales, root.scales)
            scales = np.minimum(self._largest_scales, 1e6 * root.scales)
            scales = scales if self.usual is None else np.maximum(scales, self.usual)
            if not root.full_rank:
                flat = np.linalg.svd(rows / root.scales)[2][len(rows) :] / root.scales
                flat = np.linalg.qr((flat * scales).T)[0].T * scales
                rows = np.vstack([rows, self._flat_damping * flat])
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
        terms = list(self._terms.values())
        # The first time, begin where the data point: that decides the piece of a non-convex set.
        point = model.origin if self._minimum else self._solve(model).point
        point = self._solve(self._local_model(model, self._at(model, point))).point

        def minimize() -> tuple[Floats, Floats, float, Status]:
            nonlocal point
            propose = partial(self._propose, model, accuracy)
            point = descend(propose, self._at(model, point), _MAX_NEWTON_STEPS).end.variables
            return point, scales, accuracy, Status.CONVERGED

        status = augmented_lagrangian.solve(terms, minimize, _MAX_ROUNDS)
        self.settled = status is Status.CONVERGED
        if not self.settled:
            return point
        assert self._minimum is not None
        point, face = land(terms, point), self._minimum.elimination
        is_bound = np.isin(np.arange(len(point)), face.pivots[~face.slopes.any(axis=1)])
        return np.where((point == 0) & ~is_bound, point, face.complete(point[face.free]))

    def _at(self, model: Quadratic, variables: Floats) -> _Point:
        value, gradient = evaluate_all(list(self._terms.values()), variables)
        return _Point(variables, model.value(variables) + value, value, gradient)

    def _local_model(self, model: Quadratic, current: _Point) -> Quadratic:
        point, blocks = current.variables, [model.root]
        for term in self._terms.values():
            own = term.hessian(point).root()
            blocks.append(np.zeros((len(own), len(point))))
            blocks[-1][:, term.penalty.columns] = own
        return Quadratic(np.vstack(blocks), model.slope(point) + current.gradient, point)

    def _propose(
        self, model: Quadratic, accuracy: float, current: _Point, _: float
    ) -> Step[_Point]:
        point, local = current.variables, self._local_model(model, current)
        target = self._solve(local).point
        step, moved = target - point, np.abs(point - model.origin)
        sizes = np.abs(current.gradient) + np.abs(local.gradient - current.gradient)
        # The sums of absolute terms in the terms' value, and in both parts of the model's.
        square = np.abs(model.root @ (point - model.origin)) @ (np.abs(model.root) @ moved)
        linear = sizes @ np.abs(point) + np.abs(model.gradient) @ moved
        noise = 16 * EPS * (current.value + linear + square)
        decrement = float(np.sum((local.root @ step) ** 2))
        return Step(
            lambda length: self._at(model, target if length == 1 else point + length * step),
            decrement,
            decrement,
            Precision(max(accuracy, 1e-3 * noise), noise),
        )
