"""For many coefficients: semismooth Newton steps on the augmented Lagrangian, by products with X.

A step minimises the quadratic model whose Hessian is ``X'WX`` plus the generalised Hessian of the
terms (Li, Sun and Toh 2018), by the Woodbury formula or conjugate gradients.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distreg.arrays import EPS, Floats
from distreg.likelihood.boundary import Barrier, longest_step
from distreg.linalg.damped import Direction, Model, NewtonSystem
from distreg.linalg.descent import Precision, Step, descend
from distreg.linalg.square_root import positive
from distreg.linalg.status import Status
from distreg.linalg.symmetric import Symmetric
from distreg.solvers import augmented_lagrangian
from distreg.solvers.augmented_lagrangian import Term, evaluate_all, land
from distreg.solvers.problem import Problem, Settings, Solution, Start

_MAX_ITERATIONS = 1000


class Chart:
    """Coefficients, and the coordinates in which steps are taken from them.

    Here those are the coefficients themselves. A subclass follows a curved set; `penalty` is then
    what the distance from that set adds, and `penalty_diagonal` each coefficient's v.
    """

    def __init__(self, params: Floats) -> None:
        self.params, self.penalty, self.penalty_diagonal = params, 0.0, np.zeros(len(params))

    def direction(self, model: Model, diagonal: Floats) -> Direction:
        """Give a Newton step in the chart's coordinates."""
        return NewtonSystem(model, diagonal).solve()

    def change(self, step: Floats) -> Floats:
        """Give what a step does to the coefficients, to first order."""
        return step

    def moved(self, step: Floats) -> "Chart":
        """Give the chart at the end of a step."""
        return Chart(self.params + step)


@dataclass(frozen=True, eq=False)
class _Point:
    """The augmented Lagrangian and its gradient; `smooth` is the value without the terms.

    `sizes` are those of the gradient's two parts, which cancel at a minimum.
    """

    chart: Chart
    objective: float
    gradient: Floats
    smooth: float
    sizes: Floats


class Rounds:
    """One solve of a problem whose penalties are all among the `terms`, from a chart."""

    def __init__(
        self,
        problem: Problem,
        terms: Sequence[Term],
        chart: Chart,
        scales: Floats,
        settings: Settings,
    ) -> None:
        self.problem, self.terms, self.chart, self.settings = problem, terms, chart, settings
        self.scales, self.barrier = scales, Barrier(problem.loss)
        self.loss, self.tol, self.damping = problem.loss, settings.tol, 1e-2
        self.history = [problem.objective(chart.params) + chart.penalty]
        self.decrement, self.precision, self.diagonal = np.inf, Precision(0.0, 0.0), scales**2

    def _at(self, chart: Chart) -> _Point:
        loss, slope = self.loss.evaluate(chart.params)
        value, gradient = evaluate_all(self.terms, chart.params)
        smooth, sizes = loss + chart.penalty, np.abs(slope) + np.abs(gradient)
        return _Point(chart, smooth + value, slope + gradient, smooth, sizes)

    def _propose(self, current: _Point, length: float) -> Step[_Point]:
        loss, chart, params = self.loss, current.chart, current.chart.params
        self.damping = np.clip(
            self.damping * (0.25 if length >= 1 else 4 if length else 1e3), 1e-16, 1
        )
        design, weights = loss.curvature(params)
        if not loss.likelihood.quadratic:
            self.diagonal = positive(design.gram_diagonal(weights) + 2 * loss.ridge)
        extra = Symmetric.from_diagonal(2 * loss.ridge)
        for term in self.terms:
            extra += term.hessian(params).embed(term.penalty.columns, loss.n_params)
        model = Model(current.objective, current.gradient, design, weights, extra, self.damping)
        # A barrier's curvature at the boundary must not damp the directions along it.
        usual = np.clip(self.diagonal / self.scales**2, 1e-20, 100) * self.scales**2
        found, value = chart.direction(model, usual), current.objective
        scales = np.sqrt(usual + chart.penalty_diagonal)
        noise = loss.precision(value, current.sizes, params, scales, self.tol).noise
        noise += float((self.diagonal + np.abs(extra.main_diagonal())) @ (16 * EPS * params) ** 2)
        enough = loss.precision(value, 0 * params, params, np.sqrt(self.diagonal), self.tol).enough
        self.precision = Precision(enough, noise)
        if found.gain <= max(enough, noise):
            self.damping /= 100
        return Step(
            lambda length: self._at(chart.moved(length * found.step)),
            found.gain,
            # The objective cannot fall below zero.
            min(found.decrement, max(found.gain, 2 * value)),
            self.precision,
            longest_step(loss, params, chart.change(found.step)),
            exact=found.exact,
            doubling_above=1e3 * loss.response_size,
        )

    def _minimize(self) -> tuple[Floats, Floats, float, Status]:
        self.loss, is_last = self.barrier.loss, self.barrier.last
        self.tol = self.barrier.tolerance(self.settings.tol)
        found = descend(
            self._propose,
            self._at(self.chart),
            self.settings.limit(_MAX_ITERATIONS) + 1 - len(self.history),
            record=lambda at: at.smooth + self.problem.penalty_value(at.chart.params),
        )
        self.chart, self.decrement = found.end.chart, found.decrement
        self.history += found.history[1:]
        self.barrier.lower(found.end.smooth)
        status = found.status
        if status is Status.STALLED and found.decrement <= self.precision.noise:
            status = Status.CONVERGED
        if len(self.history) > self.settings.limit(_MAX_ITERATIONS):
            status = Status.ITERATION_LIMIT
        elif not is_last:
            status = Status.INEXACT
            augmented_lagrangian.restart(self.terms)
        # The gaps must be small beside a barrier's curvature too, or closing them would cross it.
        scales = np.maximum(self.scales, np.sqrt(self.diagonal) * is_last)
        return self.chart.params, scales, self.precision.enough, status

    def run(self) -> Solution:
        """Descend and update the multipliers until they settle."""
        status = augmented_lagrangian.solve(self.terms, self._minimize)
        params = land(self.terms, self.chart.params)
        if self.barrier.needed and not np.isfinite(self.loss.evaluate(params)[0]):
            params = self.chart.params
        gaps = 0.0 if status is Status.CONVERGED else sum(term.gaps[1] ** 2 for term in self.terms)
        return Solution(
            params,
            [term.multiplier for term in self.terms],
            self.history,
            len(self.history) - 1,
            status,
            self.decrement + gaps if self.tol == self.settings.tol else np.inf,
            rounding=augmented_lagrangian.rounding(self.terms, params),
            barrier=self.loss if self.barrier.needed else None,
        )


@np.errstate(over="ignore")
def solve(problem: Problem, settings: Settings, start: Start) -> Solution:
    """Minimise from strictly valid means; to a local optimum if a set is not convex."""
    if not np.isfinite(Barrier(problem.loss).loss.evaluate(start.params)[0]):
        return Solution.invalid(problem)
    scales = problem.loss.scales(start.params, "expected")
    terms = [Term(each, 10 * scales[each.columns] ** 2, np.min) for each in problem.penalties]
    return Rounds(problem, terms, Chart(start.params), scales, settings).run()
