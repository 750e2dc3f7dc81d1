"""Proximal Newton steps for columns that lie in groups, such as the curves of ``s(x, by=g)``.

No row lies in two groups, so the Hessian is block-diagonal with a border for the shared columns.
Each group may have a polyhedral cone of its own, and the shared coefficients any convex penalty.
A finite v adds slack variables, as in `dense_qp`. A step takes time linear in the groups.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from distreg.arrays import Floats
from distreg.constraints.product import cone_rows
from distreg.likelihood.loss import Loss
from distreg.linalg.descent import Precision, Step, descend
from distreg.linalg.factorisation import Factorisation, diagonal_matrix
from distreg.linalg.square_root import positive
from distreg.linalg.stacked_cones import StackedCones
from distreg.linalg.stacks import Bordered, Groups, diagonals, padded, times, transposed
from distreg.linalg.status import Status
from distreg.solvers.problem import Iterate, Problem, Settings, Solution, Start
from distreg.solvers.steps.dense_qp import Subproblem
from distreg.solvers.steps.two_level import Minimum, TwoLevelModel
from distreg.solvers.verdict import meets

_MAX_ITERATIONS = 200
# This share of its own curvature holds still a direction in which a group's loss is flat.
_FLAT_CURVATURE = 1e-10


@dataclass(frozen=True, eq=False)
class GroupedProblem:
    """A problem's variables by group: its coefficients, and then the slacks.

    Attributes
    ----------
    rows
        For the position of each penalty on the groups, its conditions ``rows @ variables <= 0``.
    slack_weights
        The v of each slack.
    """

    groups: Groups
    rows: dict[int, sparse.csr_array]
    slack_weights: Floats

    @classmethod
    def of(cls, problem: Problem, groups: Groups) -> "GroupedProblem | None":
        """Sort the penalties; None if one joins groups, or binds a group but is no cone."""
        penalties, labels = problem.penalties, groups.labels
        inside = [at for at, each in enumerate(penalties) if labels[each.columns].max() >= 0]
        soft = [penalties[at] for at in inside if not penalties[at].hard]
        groups = Groups(np.concatenate([labels, *(labels[p.columns] for p in soft)]), groups.count)
        identity, rows, first = diagonal_matrix(np.ones(len(groups.labels))), {}, len(labels)
        for at in inside:
            columns, own = penalties[at].columns, cone_rows(penalties[at].region.polyhedron)
            if own is None or labels[columns].min() < 0:
                return None
            nearest = identity[columns]
            if not penalties[at].hard:
                nearest = nearest - identity[first : (first := first + len(columns))]
            rows[at] = sparse.csr_array(own @ nearest)
            if groups.of_rows(rows[at]) is None:
                return None
        weights = [np.full(len(each.columns), each.v) for each in soft]
        return cls(groups, rows, np.concatenate([np.empty(0), *weights]))


@dataclass(frozen=True, eq=False)
class _Model(TwoLevelModel):
    """The quadratic about a stack of `levels` and the shared `slopes`, within some `cones`."""

    levels: Floats
    slopes: Floats
    level_gradient: Floats
    slope_gradient: Floats
    hessian: Bordered
    cones: StackedCones

    def respond(self, slopes: Floats) -> Minimum:
        (blocks, cross, corner), turned = self.hessian, slopes - self.slopes
        gradient = self.level_gradient + cross @ turned
        levels = self.cones.minimize(blocks, gradient, self.levels)
        moved = levels - self.levels
        value = np.sum(moved * (gradient + times(blocks, moved) / 2))
        value += turned @ (self.slope_gradient + corner @ turned / 2)
        return Minimum(slopes, levels, self.cones.basis.copy(), float(value))

    def reduced_gradient(self, step: Minimum) -> Floats:
        through_levels = np.tensordot(step.levels - self.levels, self.hessian.cross, 2)
        turned = step.slopes - self.slopes
        return self.slope_gradient + self.hessian.corner @ turned + through_levels

    def factorisation(self, face: Floats) -> Factorisation:
        blocks, cross, corner = self.hessian
        along = Bordered(transposed(face) @ blocks @ face, transposed(face) @ cross, corner)
        return along.factorisation()


# A trial step may overflow; it is then shortened.
@np.errstate(over="ignore", invalid="ignore")
def solve(
    problem: Problem, grouped: GroupedProblem, settings: Settings, start: Start | None
) -> Solution:
    """Minimise the objective, holding one small matrix for each group."""
    steps = _Steps(problem, grouped, settings.tol)
    first = steps.first_iterate(start)
    if not np.isfinite(first.objective):
        return Solution.invalid(problem)
    found = descend(steps.propose, first, settings.limit(_MAX_ITERATIONS))
    others, params, shared = steps.others, found.end.params, grouped.groups.shared
    return Solution(
        params,
        steps.multipliers(),
        found.history,
        len(found.history) - 1,
        found.status if others.settled else Status.UNMET,
        found.decrement if others.settled else np.inf,
        min(found.history),
        rounding=np.bincount(shared, others.rounding(params[shared]), len(params)),
        scales=steps.scales,
        evaluated=found.end,
        definite=steps.definite,
    )


class _Steps:
    """Proposes the steps of one solve. `scales` and `definite` describe the last Hessian."""

    def __init__(self, problem: Problem, grouped: GroupedProblem, tol: float) -> None:
        self.problem, self.grouped, self.groups, self.tol = problem, grouped, grouped.groups, tol
        others = (each for at, each in enumerate(problem.penalties) if at not in grouped.rows)
        shared = self.groups.shared
        self.others = Subproblem([each.among(shared) for each in others], len(shared))
        none = sparse.csr_array((0, len(self.groups.labels)))
        rows = sparse.csr_array(sparse.vstack([none, *grouped.rows.values()]))
        stack, self.row_groups = self.groups.stack_rows(rows)
        self.cones = StackedCones(stack)

    def _hessian(self, loss: Loss, params: Floats) -> Bordered:
        design, weights = loss.curvature(params)
        gram = design.sparse_gram(weights).copy()
        diagonal = np.r_[2 * loss.ridge, self.grouped.slack_weights]
        gram.resize((len(diagonal), len(diagonal)))
        gram = sparse.csr_array(gram + diagonal_matrix(diagonal))
        hessian, squares = self.groups.split(gram), gram.diagonal()[: loss.n_params]
        factored, blocks = hessian.factorisation(), padded(hessian.blocks)
        firm = factored.blocks.null.shape[1] == 0
        self.scales = np.sqrt(positive(squares))
        self.definite = bool(squares.all()) and firm and factored.schur.full_rank
        if not firm:
            diagonals(blocks)[:] *= 1 + _FLAT_CURVATURE
        return hessian._replace(blocks=blocks)

    @cached_property
    def _constant_hessian(self) -> Bordered:
        return self._hessian(self.problem.loss, self.problem.constant)

    def _model(self, loss: Loss, params: Floats, gradient: Floats) -> _Model:
        quadratic = self.problem.loss.likelihood.quadratic
        hessian = self._constant_hessian if quadratic else self._hessian(loss, params)
        groups, no_slack = self.groups, np.zeros(len(self.grouped.slack_weights))
        levels, level_gradient = (groups.gather(np.r_[x, no_slack]) for x in (params, gradient))
        shared = groups.shared
        return _Model(levels, params[shared], level_gradient, gradient[shared], hessian, self.cones)

    def _params(self, minimum: Minimum) -> Floats:
        return self.groups.scatter(minimum.levels, minimum.slopes)[: self.problem.loss.n_params]

    def first_iterate(self, start: Start | None) -> Iterate:
        """Keep a start that meets the constraints, or else take one step of IRLS."""
        problem, origin = self.problem, self.problem.constant
        hard = problem.only(problem.hard).penalties
        first = problem.at(start.params) if start and meets(hard, start.params, 0.0) else None
        if first and np.isfinite(first.objective):
            return first
        loss = problem.loss.for_start()
        model = self._model(loss, origin, gradient := loss.evaluate(origin)[1])
        size = float(np.sum((gradient / self.scales) ** 2))
        end = model.minimize(self.others, Precision(1e-16 * size, 1e-14 * size), feasible=False)
        return problem.at(self._params(end))

    def propose(self, current: Iterate, _: float) -> Step[Iterate]:
        problem, params, gradient = self.problem, current.params, current.gradient
        model = self._model(problem.loss, params, gradient)
        enough, noise = problem.loss.precision(
            current.objective, gradient, params, self.scales, self.tol
        )
        if not self.cones.active.any():
            self.cones.start_at(model.levels, np.sqrt(diagonals(model.hessian.blocks)))
        end = model.minimize(self.others, Precision(enough / 100, noise))
        target, turned = self._params(end), end.slopes - model.slopes
        step, (blocks, cross, corner) = target - params, model.hessian
        moved = self.groups.gather(np.r_[step, 0 * self.grouped.slack_weights])
        bend = np.sum(moved * (times(blocks, moved) + 2 * cross @ turned))
        bend += turned @ corner @ turned
        fall = current.objective - current.loss - problem.penalty_value(target)
        return Step(
            lambda length: problem.at(target if length == 1 else params + length * step),
            fall - float(gradient @ step),
            max(float(bend), 0.0),
            Precision(enough, noise + self.others.inexactness(model.slopes)),
            doubling_above=np.inf if problem.hard else 1e3 * problem.loss.response_size,
        )

    def multipliers(self) -> list[Floats]:
        """Give each penalty's multiplier at the last minimum."""
        found, by_row = self.others.multipliers(), self.row_groups.scatter(self.cones.multipliers)
        for at, rows in self.grouped.rows.items():
            own, by_row = np.split(by_row, [rows.shape[0]])
            found.insert(at, (own @ rows)[self.problem.penalties[at].columns])
        return found
