"""Proximal Newton steps for a factor of many levels, which never form their square block.

The iterate is a value for each level and a slope for each covariate, and `factor_qp` minimises each
quadratic model. With nothing beside an ordered factor, the isotonic regression of the levels' mean
responses is already the optimum in every family (Robertson, Wright and Dykstra 1988, section 1.5).
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from distreg.arrays import Floats
from distreg.constraints.chain import ChainSet
from distreg.constraints.level_cone import pooled_means
from distreg.likelihood.boundary import Barrier, longest_change
from distreg.likelihood.factor import FactorDesign
from distreg.likelihood.links import TINY
from distreg.likelihood.mean import NEARLY
from distreg.linalg.descent import Descent, Precision, Step, descend
from distreg.linalg.status import Status
from distreg.penalties.distance import Distance
from distreg.solvers.feasibility import starting_point
from distreg.solvers.problem import Problem, Settings, Solution, Start
from distreg.solvers.start import interior
from distreg.solvers.steps.dense_qp import Subproblem
from distreg.solvers.steps.factor_qp import FactorModel

_MAX_ITERATIONS = 500


@dataclass(frozen=True, eq=False)
class _Iterate:
    levels: Floats
    slopes: Floats
    eta: Floats
    score: Floats
    loss: float
    objective: float


# A trial step may overflow; it is then shortened.
@np.errstate(over="ignore", invalid="ignore")
def solve(
    problem: Problem, factor: FactorDesign, settings: Settings, start: Start | None
) -> Solution:
    """Minimise with a shape as the penalty on `factor`, or with none."""
    if not any(np.array_equal(each.columns, factor.columns) for each in problem.penalties):
        # A chain whose gaps are all free.
        free = Distance(factor.columns, ChainSet(factor.effects, 0.0), np.inf)
        chained = replace(problem, penalties=(*problem.penalties, free))
        solution = solve(chained, factor, settings, start)
        return replace(solution, multipliers=solution.multipliers[:-1])
    steps = _Steps(problem, factor, settings.tol)
    current, limit = steps.first_iterate(start), settings.limit(_MAX_ITERATIONS)
    if not np.isfinite(current.objective):
        return Solution.invalid(problem)
    history, barrier = [current.objective], Barrier(problem.loss, wanted=factor.needs_barrier)
    if steps.solved:
        return steps.finish(Descent(current, 2 * history, Status.CONVERGED, 0.0))
    while True:
        if barrier.needed:
            steps.response = barrier.loss.rows.in_memory("A barrier").response
            steps.tol = barrier.tolerance(settings.tol)
            current = steps.at(current.levels, current.slopes)
        found = descend(steps.propose, current, limit + 1 - len(history))
        current, history = found.end, history + found.history[1:]
        if barrier.last:
            break
        barrier.lower(current.objective)
    solution = steps.finish(replace(found, history=history))
    return (
        replace(solution, barrier=barrier.loss)
        if barrier.needed
        else replace(solution, lowest=min(history))
    )


class _Steps:
    """Proposes the steps of one solve.

    Attributes
    ----------
    frozen
        Marks the levels whose optimum is infinite, which stay at a stand-in.
    solved
        Whether the first iterate is known to be the optimum.
    """

    def __init__(self, problem: Problem, factor: FactorDesign, tol: float) -> None:
        self.problem, self.factor, self.tol = problem, factor, tol
        self.position = problem.position(factor.columns)
        self.penalty = problem.penalties[self.position]
        shape = self.penalty.region.levels
        assert shape is not None
        self.shape = (
            shape.filled(factor.weights) if factor.free and not factor.weights.all() else shape
        )
        others = [
            replace(each, columns=np.searchsorted(factor.others, each.columns))
            for each in problem.penalties
            if each is not self.penalty
        ]
        self.others = Subproblem(others, len(factor.others))
        loss, middle = problem.loss, problem.loss.totals.mean_response
        self.response = factor.sample.response
        self.weights = factor.sample.weights / loss.totals.n_obs
        self.level_ridge = factor.effects @ loss.ridge[factor.columns]
        self.slope_ridge = loss.ridge[factor.others]
        self.flat = factor.mean_model.usual_predictor(middle)
        self.frozen, self.solved = np.zeros(factor.n_levels, dtype=bool), False

    def _penalties(self, levels: Floats, slopes: Floats) -> float:
        own = 0.0
        if not self.penalty.hard:
            own = self.penalty.v * self.penalty.region.penalty(self.shape.effects.T @ levels)[0]
        return own + sum(each.value(slopes) for each in self.others.penalties)

    def at(self, levels: Floats, slopes: Floats) -> _Iterate:
        """Evaluate the objective, which is infinite where a mean is not valid."""
        mean_model, eta = self.factor.mean_model, self.factor.predictor(levels, slopes)
        with np.errstate(all="ignore"):
            divergence, score = self.factor.evaluate(eta, self.response)
            loss = max(float(self.weights @ divergence), 0.0)
            score = score * self.weights
            valid = np.isfinite(loss + score.sum())
        if mean_model.bounded and not self.solved:
            valid = valid and mean_model.domain[0] < eta.min() and eta.max() < mean_model.domain[1]
        if not valid:
            return _Iterate(levels, slopes, eta, score, np.inf, np.inf)
        loss += float(self.level_ridge @ levels**2 + self.slope_ridge @ slopes**2)
        return _Iterate(levels, slopes, eta, score, loss, loss + self._penalties(levels, slopes))

    def first_iterate(self, start: Start | None) -> _Iterate:
        """Choose the better of a given start and one from the data, both meeting the sets."""
        problem, factor = self.problem, self.factor
        if factor.bare and np.isfinite((found := self._from_data(np.empty(0))).objective):
            return found
        origins = [problem.constant] if start is None else [start.params, problem.constant]
        candidates = []
        for origin in origins:
            params = starting_point(problem, origin)
            if not self.penalty.hard:
                params[factor.columns] = origin[factor.columns]
            levels, slopes = factor.split(params)
            # Slopes from a separated fit leave no curvature to step by.
            separated = (
                np.ptp(factor.beside.matvec(slopes)) > 30 and np.isinf(factor.mean_model.ends).all()
            )
            if separated and origin is not problem.constant and not factor.likelihood.quadratic:
                continue
            if factor.free:
                found = self._from_data(slopes)
                if np.isfinite(found.objective) and not slopes.any():
                    return found
                candidates.append(found)
            candidates.append(self.at(levels, slopes))
        if self.others.penalties:
            candidates.append(self._by_least_squares())
        best = min(candidates, key=lambda each: each.objective)
        if factor.mean_model.bounded and not np.isfinite(best.objective):
            return self.at(*factor.split(interior(problem, None, in_sets=True).params))
        return best

    def _by_least_squares(self) -> _Iterate:
        """Take one step of IRLS, which meets the sets in the data's own units."""
        mean_model = self.factor.mean_model
        (levels, slopes) = self.factor.split(self.problem.constant)
        eta = mean_model.starting_predictor(self.response, self.problem.loss.totals.mean_response)
        curvature, change = mean_model.information(eta), self.factor.predictor(levels, slopes) - eta
        score = (self.factor.evaluate(eta, self.response)[1] + curvature * change) * self.weights
        model = self._model(_Iterate(levels, slopes, eta, score, 0.0, 0.0), curvature)
        size = float(np.sum(score**2 / (curvature * self.weights)))
        end = model.minimize(self.others, Precision(1e-16 * size, 1e-14 * size), feasible=False)
        return self.at(end.levels, end.slopes)

    def _from_data(self, slopes: Floats) -> _Iterate:
        """Pool the levels' responses, which with nothing else in the model is the optimum."""
        factor, mean_model, shape = self.factor, self.factor.mean_model, self.shape
        pool = partial(pooled_means, shape, increasing=mean_model.increasing)
        shift = factor.predictor(np.zeros(factor.n_levels), slopes)
        flat = self.flat - np.average(shift, weights=self.weights)
        if mean_model.bounded:
            low, high = mean_model.domain
            flat = self.flat - (shift.min() if np.isfinite(low) and np.isinf(high) else shift.max())
        flat = np.repeat(flat, factor.n_levels)
        pools = shape.ordinal or factor.likelihood.quadratic
        self.solved = (
            factor.bare and pools and (factor.likelihood.quadratic or mean_model.means[0] == 0)
        )
        if not pools or (mean_model.bounded and not factor.bare):
            return self.at(flat, slopes)

        response, weights = factor.working_data(flat, slopes)
        means = pool(response, weights)
        means = np.clip(means, *mean_model.means)
        if factor.bare:
            ends = [means == end for end in mean_model.means]
        else:
            ends = factor.at_ends(pool)
            means += 1e-3 * (mean_model.mean(flat) - means)
        with np.errstate(all="ignore"):
            pooled = mean_model.link.predictor(means)
        choices = [pooled] if self.solved else [pooled, flat]
        for end, marks in enumerate(ends):
            if marks.any():
                far = mean_model.far_predictor(end, means[~(ends[0] | ends[1])])
                choices = [np.where(marks, far, levels) for levels in choices]
        self.frozen = ends[0] | ends[1]
        # The inverse link reverses the order only among means of one sign.
        finite = (each for each in choices if np.isfinite(each).all())
        ordered = [each for each in finite if not shape.ordinal or shape.holds(each)]
        found = (self.at(levels, slopes) for levels in ordered or [flat])
        self.solved = self.solved and bool(ordered)
        return min(found, key=lambda each: each.objective)

    def _model(self, current: _Iterate, curvature: Floats) -> FactorModel:
        factor, mean_model = self.factor, self.factor.mean_model
        if curvature.min() < 0:
            # The expected curvature alone can be half the true one, and steps then never settle.
            curvature = np.maximum(curvature, 0.05 * mean_model.information(current.eta))
        curvature = curvature * self.weights
        gradient = factor.total(current.score) + 2 * self.level_ridge * current.levels
        # Slopes that grow without bound can undo what the stand-in levels achieve.
        if np.abs(gradient[self.frozen]).sum() > 1e3 * NEARLY * (
            np.abs(current.score).sum() + 1e-3
        ):
            self.frozen = np.zeros_like(self.frozen)
        return FactorModel(
            factor,
            self.shape,
            self.penalty.v,
            current.levels,
            current.slopes,
            np.where(self.frozen, 0.0, gradient),
            factor.beside.rmatvec(current.score) + 2 * self.slope_ridge * current.slopes,
            np.maximum(factor.total(curvature) + 2 * self.level_ridge, TINY),
            curvature,
            factor.beside.gram(curvature) + np.diag(2 * self.slope_ridge),
        )

    def propose(self, current: _Iterate, _: float) -> Step[_Iterate]:
        model = self._model(current, self.factor.curvature(current.eta, self.response))
        precision = self.problem.loss.precision(
            current.objective,
            np.r_[model.level_gradient, model.slope_gradient],
            np.r_[current.levels, current.slopes],
            np.sqrt(np.r_[model.diagonal, model.corner.diagonal()]),
            self.tol,
        )
        end = model.minimize(self.others, precision._replace(enough=precision.enough / 100))
        if self.frozen.any():
            kept = np.where(self.frozen, current.levels, end.levels)
            if self.shape.holds(kept):
                end = replace(end, levels=kept)

        def at(length: float) -> _Iterate:
            if length == 1:
                return self.at(end.levels, end.slopes)
            levels = current.levels + length * (end.levels - current.levels)
            return self.at(levels, current.slopes + length * (end.slopes - current.slopes))

        fall = current.objective - current.loss - self._penalties(end.levels, end.slopes)
        noise = precision.noise + self.others.inexactness(current.slopes)
        longest = np.inf
        if (mean_model := self.factor.mean_model).bounded:
            change = self.factor.predictor(end.levels, end.slopes) - current.eta
            longest = longest_change(mean_model, self.response, current.eta, change)
        precision = precision._replace(noise=noise)
        return Step(at, fall - model.rise(end), model.bend(end), precision, longest)

    @cached_property
    def _is_plain(self) -> bool:
        """Whether each level is determined by its rows, but for a chain's two ends."""
        factor, chain = self.factor, self.penalty.region.chain
        one_way = chain is not None and np.ndim(chain.sign) == 0 and chain.sign != 0
        informed = self.solved and not factor.mean_model.bounded and factor.weights.all()
        return bool(informed and (one_way or not self.frozen.any()))

    def _receding(self, levels: Floats) -> Floats:
        """Give the move of the coefficients that takes each frozen end farther out."""
        ends = np.unique(levels[self.frozen])
        moves = [self.factor.join(1.0 * (levels == end), np.empty(0)) for end in ends]
        return np.reshape(moves, (-1, self.problem.loss.n_params)).T

    def finish(self, found: Descent[_Iterate]) -> Solution:
        """Turn the last iterate into coefficients and multipliers."""
        factor, end, levels, base = self.factor, found.end, found.end.levels, 0.0
        if factor.free:
            base = 0.0 if self.shape.reference is None else levels[self.shape.reference]
            floor = 0.0 if factor.mean_model.link.has_units else 1.0
            levels = self.shape.tidied(levels, base, floor)
        # A frozen level is as good as held by a bound, which bears the gradient of its rows.
        held = end.score * factor.by_row(self.frozen)
        gradient = factor.total(end.score - held) + 2 * self.level_ridge * levels
        multipliers = self.others.multipliers()
        multipliers.insert(self.position, -(self.shape.effects.T @ gradient))
        return Solution(
            factor.join(levels, end.slopes, base),
            multipliers,
            found.history,
            len(found.history) - 1,
            found.status if self.others.settled else Status.UNMET,
            found.decrement if self.others.settled else np.inf,
            rounding=np.bincount(
                factor.others, self.others.rounding(end.slopes), self.problem.loss.n_params
            ),
            definite=self._is_plain,
            receding=self._receding(end.levels) if self._is_plain else None,
            boundary=-factor.sample.design.rmatvec(held) if self.frozen.any() else 0.0,
        )
