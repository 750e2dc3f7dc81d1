"""Newton's method for an ordered factor of many levels, which never forms their square block."""

from dataclasses import dataclass, replace

import numpy as np

from distreg.arrays import EPS, Floats, Mask
from distreg.constraints.chain import ChainSet
from distreg.likelihood.links import TINY, LogLink, PowerLink
from distreg.likelihood.start import starting_predictor
from distreg.likelihood.unit import UnitLoss
from distreg.solvers.long_factor import FactorDesign, gram
from distreg.solvers.long_model import LongModel, close_rounding_gaps
from distreg.solvers.nearest import nearest_point
from distreg.solvers.problem import (
    STALLED,
    Problem,
    Settings,
    Solution,
    Start,
    out_of_iterations,
    rounding_error,
)
from distreg.solvers.subproblem import Subproblem

_MAX_ITERATIONS = 500
# A level whose optimum is infinite stops this near its end, unless that is farther than _FARTHEST.
_NEARLY = 1e-15
_FARTHEST = 1e7
# Responses on a boundary that the link can reach are moved inward by these shares, in turn.
_NUDGES = 10.0 ** -np.arange(1, 11)


@dataclass(frozen=True, eq=False)
class _Iterate:
    levels: Floats
    slopes: Floats
    eta: Floats
    score: Floats
    loss: float
    objective: float


def _on_boundary(factor: FactorDesign) -> Mask:
    """Mark the rows whose mean may lie at an end of its range."""
    unit = factor.unit
    return np.isin(factor.sample.response, np.array(unit.means)[np.isfinite(unit.ends)])


def needs_barrier(factor: FactorDesign) -> bool:
    """Tell whether means may come to lie on a boundary, which this solver then only nears."""
    return factor.unit.bounded and not factor.bare and bool(_on_boundary(factor).any())


# A trial step may overflow; it is then shortened.
@np.errstate(over="ignore", invalid="ignore")
def solve(
    problem: Problem, position: int, factor: FactorDesign, settings: Settings, start: Start | None
) -> Solution | None:
    """Minimise with the penalty at `position` on `factor`; None if no valid start is found."""
    descent = _Descent(problem, position, factor, settings)
    current = descent.first_iterate(start)
    if not np.isfinite(current.objective):
        return None
    history, trouble = [current.objective], None
    if needs_barrier(factor):
        response, touching = factor.sample.response, _on_boundary(factor)
        middle = factor.unit.mean(descent.flat)
        for nudge in _NUDGES:
            descent.response = response + nudge * touching * (middle - response)
            current, trouble = descent.run(descent.at(current.levels, current.slopes), history)
    elif not descent.solved:
        current, trouble = descent.run(current, history)
    return descent.finish(current, history, trouble)


def _far_level(unit: UnitLoss, end: int, means: Floats) -> float:
    """Give a level that stands for one end of the range of means, beyond some other means."""
    if np.isfinite(unit.ends[end]):
        return float(unit.ends[end])
    gap = _NEARLY * (means.min(initial=1.0) if unit.means[1] > 1 else 1.0)
    with np.errstate(all="ignore"):
        level = unit.link.predictor(np.array([unit.means[end] + (-gap if end else gap)]))[0]
        level = np.clip(level, -_FARTHEST, _FARTHEST)
        # A Tweedie loss falls far more slowly than the mean.
        while 1 < abs(level) < 300 and isinstance(unit.link, LogLink):
            loss = unit.evaluate(np.array([unit.means[end]]), np.array([level]))[0][0]
            if level > 0 or loss <= 10 * gap:
                break
            level *= 2
    return float(level)


class _Descent:
    """One solve.

    Attributes
    ----------
    frozen
        Marks the levels whose optimum is infinite, which stay at a stand-in.
    solved
        Whether the first iterate is known to be the optimum.
    """

    def __init__(
        self, problem: Problem, position: int, factor: FactorDesign, settings: Settings
    ) -> None:
        self.problem, self.position, self.factor = problem, position, factor
        self.settings, self.penalty = settings, problem.penalties[position]
        assert isinstance(self.penalty.region, ChainSet)
        self.order = factor.filled(self.penalty.region)
        others = [
            replace(each, columns=np.searchsorted(factor.others, each.columns))
            for each in problem.penalties
            if each is not self.penalty
        ]
        self.others = Subproblem(others, len(factor.others))
        loss, middle = problem.loss, problem.loss.totals.mean_response
        self.response, self.weights = (
            factor.sample.response,
            factor.sample.weights / loss.totals.n_obs,
        )
        self.level_ridge = factor.effects @ loss.ridge[factor.columns]
        self.slope_ridge = loss.ridge[factor.others]
        self.flat = starting_predictor(factor.unit, np.array([middle]), middle)
        self.frozen, self.solved = np.zeros(factor.n_levels, dtype=bool), False

    def _penalties(self, levels: Floats, slopes: Floats) -> float:
        own = 0.0
        if not self.penalty.hard:
            own = self.penalty.v * self.order.penalty(self.order.coefficients(levels))[0]
        return own + sum(each.value(slopes) for each in self.others.penalties)

    def at(self, levels: Floats, slopes: Floats) -> _Iterate:
        """Evaluate the objective, which is infinite where a mean is not valid."""
        unit, eta = self.factor.unit, self.factor.predictor(levels, slopes)
        with np.errstate(all="ignore"):
            divergence, score = unit.evaluate(self.response, eta)
            loss = max(float(self.weights @ divergence), 0.0)
            score = score * self.weights
            valid = np.isfinite(loss + score.sum())
        if unit.bounded and not self.solved:
            valid = valid and unit.domain[0] < eta.min() and eta.max() < unit.domain[1]
        if not valid:
            return _Iterate(levels, slopes, eta, score, np.inf, np.inf)
        loss += float(self.level_ridge @ levels**2 + self.slope_ridge @ slopes**2)
        return _Iterate(levels, slopes, eta, score, loss, loss + self._penalties(levels, slopes))

    def first_iterate(self, start: Start | None) -> _Iterate:
        """Choose the better of a given start and one from the data, both meeting the sets."""
        problem, factor = self.problem, self.factor
        origins = [problem.constant] if start is None else [start.params, problem.constant]
        candidates = []
        for origin in origins:
            params = nearest_point(problem.penalties, origin)
            if not self.penalty.hard:
                params[factor.columns] = origin[factor.columns]
            levels, slopes = factor.split(params)
            # Slopes from a separated fit leave no curvature to step by.
            separated = np.ptp(factor.covariates @ slopes) > 30 and np.isinf(factor.unit.ends).all()
            if separated and origin is not problem.constant and not factor.unit.constant_curvature:
                continue
            if factor.free:
                found = self._from_data(slopes)
                if np.isfinite(found.objective):
                    return found
            candidates.append(self.at(levels, slopes))
        return min(candidates, key=lambda each: each.objective)

    def _from_data(self, slopes: Floats) -> _Iterate:
        """Pool the levels' responses, which with nothing else in the model is the optimum."""
        factor, unit, order = self.factor, self.factor.unit, self.order
        shift = factor.predictor(np.zeros(factor.n_levels), slopes)
        flat = self.flat - np.average(shift, weights=self.weights)
        if unit.bounded:
            low, high = unit.domain
            flat = self.flat - (shift.min() if np.isfinite(low) and np.isinf(high) else shift.max())
        flat = np.repeat(flat, factor.n_levels)
        self.solved = factor.bare and (unit.constant_curvature or unit.means[0] == 0)
        if unit.bounded and not factor.bare:
            return self.at(flat, slopes)

        response, weights = factor.working_data(flat, slopes)
        means = factor.on_means(order).pool(response, weights, pinned=False)[0]
        means, ends = np.clip(means, *unit.means), factor.at_ends(order)
        if factor.bare:
            ends = [means == end for end in unit.means]
        else:
            means += 1e-3 * (unit.mean(flat) - means)
        with np.errstate(all="ignore"):
            pooled = unit.link.predictor(means)
        choices = [pooled] if self.solved else [pooled, flat]
        for end, marks in enumerate(ends):
            if marks.any():
                far = _far_level(unit, end, means[~(ends[0] | ends[1])])
                choices = [np.where(marks, far, levels) for levels in choices]
        self.frozen = ends[0] | ends[1]
        # The inverse link reverses the order only among means of one sign.
        finite = (each for each in choices if np.isfinite(each).all())
        ordered = [each for each in finite if np.all(order.sign * np.diff(each) >= 0)]
        found = (self.at(levels, slopes) for levels in ordered or [flat])
        self.solved = self.solved and bool(ordered)
        return min(found, key=lambda each: each.objective)

    def _model(self, current: _Iterate) -> LongModel:
        factor, unit = self.factor, self.factor.unit
        curvature = unit.curvature(self.response, current.eta)
        if curvature.min() < 0:
            # The expected curvature alone can be half the true one, and steps then never settle.
            curvature = np.maximum(curvature, 0.05 * unit.information(current.eta))
        curvature = curvature * self.weights
        gradient = factor.total(current.score) + 2 * self.level_ridge * current.levels
        # Slopes that grow without bound can undo what the stand-in levels achieve.
        if np.abs(gradient[self.frozen]).sum() > 1e3 * _NEARLY * (
            np.abs(current.score).sum() + 1e-3
        ):
            self.frozen = np.zeros_like(self.frozen)
        return LongModel(
            factor,
            self.order,
            self.penalty.v,
            current.levels,
            current.slopes,
            np.where(self.frozen, 0.0, gradient),
            current.score @ factor.covariates + 2 * self.slope_ridge * current.slopes,
            np.maximum(factor.total(curvature) + 2 * self.level_ridge, TINY),
            curvature,
            gram(factor.covariates, curvature) + np.diag(2 * self.slope_ridge),
        )

    def run(self, current: _Iterate, history: list[float]) -> tuple[_Iterate, str | None]:
        """Take Newton steps to the optimum, and say what trouble stopped them, if any."""
        limit, last_decrement = self.settings.limit(_MAX_ITERATIONS), np.inf
        while len(history) <= limit:
            model = self._model(current)
            enough = self.problem.loss.negligible(current.loss, self.settings.tol)
            noise = rounding_error(
                current.objective,
                np.r_[model.level_gradient, model.slope_gradient],
                np.r_[current.levels, current.slopes],
                np.sqrt(np.r_[model.diagonal, model.corner.diagonal()]),
            )
            step = model.minimize(self.others, enough / 100, noise)
            if self.frozen.any():
                kept = np.where(self.frozen, current.levels, step.levels)
                if np.all(self.order.sign * np.diff(kept) >= 0):
                    step = replace(step, levels=kept)
            decrement = model.bend(step)
            gain = current.objective - current.loss - self._penalties(step.levels, step.slopes)
            gain -= model.rise(step)
            trial = self.at(step.levels, step.slopes)

            at_rounding = 0.9 * last_decrement <= decrement <= noise
            if (decrement <= enough or at_rounding) and gain <= enough + 4 * noise:
                current = trial if np.isfinite(trial.objective) else current
                history.append(current.objective)
                return current, None
            length = 1.0
            while not trial.objective <= current.objective - 1e-4 * length * gain + noise:
                length /= 2
                if not length * gain > noise * EPS**0.5:
                    settled = max(gain, decrement) <= 1e-10 * current.objective
                    return current, None if settled else STALLED
                trial = self.at(
                    current.levels + length * (step.levels - current.levels),
                    current.slopes + length * (step.slopes - current.slopes),
                )
            current, last_decrement = trial, decrement
            history.append(current.objective)
        return current, out_of_iterations(limit)

    def finish(self, current: _Iterate, history: list[float], trouble: str | None) -> Solution:
        """Turn the last iterate into coefficients and forces."""
        factor, levels = self.factor, current.levels
        if factor.free:
            floor = 0.0 if isinstance(factor.unit.link, PowerLink) else 1.0
            levels = close_rounding_gaps(levels, self.order, floor)
        params = factor.join(levels, current.slopes)
        forces = self.others.forces() if self.others.penalties else []
        if self.penalty.hard:
            gradient = factor.total(current.score) + 2 * self.level_ridge * levels
            forces.insert(self.position, -self.order.coefficients(gradient))
        else:
            forces.insert(self.position, self.penalty.v * self.penalty.excess(params))
        if self.response is not factor.sample.response:
            history[-1] = self.problem.objective(params)
        if self.solved:
            history.append(history[0])
        if not self.others.settled:
            trouble = trouble or STALLED
        return Solution(params, forces, history, len(history) - 1, trouble)
