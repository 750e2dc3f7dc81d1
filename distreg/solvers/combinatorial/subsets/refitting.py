"""The exact objective of a support, and its quadratic model: at v = inf and at a finite v."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from distreg.arrays import Floats, Indices, Mask, to_dense
from distreg.constraints.disjoint import bounds
from distreg.design.matrices.base import DenseDesign, Design
from distreg.errors import DistregError
from distreg.likelihood.loss import Loss
from distreg.linalg.descent import Precision, Step, descend
from distreg.linalg.status import Status
from distreg.linalg.subset_model import Bounds, LocalModel
from distreg.penalties.base import Penalty
from distreg.solvers import plan
from distreg.solvers.combinatorial.subsets.budget import Budget, Support, sparsity_of
from distreg.solvers.combinatorial.subsets.restriction import Restriction
from distreg.solvers.problem import (
    ConflictError,
    Iterate,
    Problem,
    Settings,
    Solution,
    Solver,
    Start,
)

# Supports are compared at this distance from their optima, in standard errors.
ROUGH = 1e-5
_MOST_EQUALITIES = 100


@dataclass(frozen=True, eq=False)
class Candidate:
    """The best fit on one support.

    `multipliers` gives those of the penalties that are not searched. `solution` is the checked fit
    of the convex problem that the support leaves, if the full solver was used.
    """

    support: Support
    params: Floats
    value: float
    multipliers: Callable[[], list[Floats]] = list
    solution: Solution | None = None


class Refitter(ABC):
    """Fits and models the supports of some sparsity constraints.

    `rest` is the problem without them, and `inner` solves it once a support is fixed.
    `all_refuted` stays True while every support that had no fit was proved to have none.
    """

    def __init__(
        self, rest: Problem, searched: Sequence[Penalty], inner: Solver, settings: Settings
    ) -> None:
        self.rest, self.searched, self.inner, self.settings = rest, searched, inner, settings
        self.loss, size, self.all_refuted = rest.loss, rest.loss.n_params, True
        lower, upper = bounds([each for each in rest.penalties if each.hard], size)
        self.budget = Budget.of(searched, ((lower > 0) | (upper < 0)) & searched[0].hard)

    @abstractmethod
    def refit(self, support: Support, guess: Floats | None, ceiling: float) -> Candidate | None:
        """Fit a support. None means that it is infeasible, or cannot get below `ceiling`."""

    @abstractmethod
    def relax(self, support: Support, guess: Floats) -> tuple[Candidate | None, bool]:
        """Fit a support of any size, and tell whether that is its minimum, or it has no fit."""

    def interpolates(self, n_columns: int) -> bool:
        """Tell whether so many searched columns could fit every row, and so bound nothing."""
        loose = self.searched[0].hard and not (self.loss.ridge.any() or self.rest.penalties)
        return bool(loose and n_columns + np.sum(self.budget.units < 0) >= self.loss.n_predictions)

    @abstractmethod
    def model(self, candidate: Candidate, columns: Indices) -> LocalModel:
        """Model the objective near a fit, in some columns that include its support."""

    @abstractmethod
    def polish(self, candidate: Candidate) -> Candidate:
        """Give the fit of a support to the full precision asked for."""

    @property
    def exact(self) -> bool:
        """Whether the model is the objective itself."""
        everything = self.profiled.sum() == np.sum(self.budget.units < 0)
        quadratic = self.loss.likelihood.quadratic
        return bool(quadratic and everything and not self.rest.penalties)

    @cached_property
    def profiled(self) -> Mask:
        """Marks the kept columns that the model refits. It holds the other kept ones still."""
        kept = self.budget.units < 0
        for penalty in self.rest.penalties:
            kept[penalty.columns] &= penalty.region.convex
        return kept if kept.sum() <= plan.MOST_PROFILED else kept & (self.rest.constant != 0)

    @cached_property
    def scales(self) -> Floats:
        """The length of each column."""
        design, weights = self.loss.curvature(self.rest.constant, "prior")
        return np.sqrt(design.gram_diagonal(weights))

    @cached_property
    def _dominant(self) -> list[Penalty]:
        """The other penalties whose weight exceeds the curvature of the loss."""
        return [
            each
            for each in self.rest.penalties
            if each.hard or each.v > np.median(self.scales[each.columns]) ** 2
        ]

    @cached_property
    def _bounds(self) -> Bounds | None:
        lower, upper = bounds(
            [p for p in self._dominant if p.region.polyhedron], self.loss.n_params
        )
        if np.all(np.isinf(lower) & np.isinf(upper)):
            return None
        return Bounds(np.minimum(lower, 0), np.maximum(upper, 0), np.zeros(len(lower)))

    @cached_property
    def _equalities(self) -> Floats:
        """The equalities among the constraints, as rows that far outweigh the loss."""
        found = [np.empty((0, self.loss.n_params))]
        for penalty in self._dominant:
            if (polyhedron := penalty.region.polyhedron) is not None:
                equal = np.flatnonzero(polyhedron.lower == polyhedron.upper)[:_MOST_EQUALITIES]
                for row in to_dense(polyhedron.rows[equal]):
                    if np.count_nonzero(row) > 1:
                        lengths = self.scales[penalty.columns][row != 0] / np.abs(row[row != 0])
                        found.append(np.zeros((1, self.loss.n_params)))
                        found[-1][0, penalty.columns] = 100 * np.median(lengths) * row
        return np.vstack(found)


class HardRefitter(Refitter):
    """At v = inf, a support is fitted on its own columns."""

    _near: tuple[Indices, Loss] | None = None

    def _loss_of(self, columns: Indices) -> Loss:
        if len(columns) == self.loss.n_params:
            return self.loss
        # Columns are much cheaper to take from the last pool than from a wide design.
        if self._near is not None:
            near, loss = self._near
            places = np.minimum(np.searchsorted(near, columns), len(near) - 1)
            if np.array_equal(near[places], columns):
                return loss if len(near) == len(columns) else loss.take_columns(places)
        return self.loss.take_columns(columns)

    def refit(self, support: Support, guess: Floats | None, ceiling: float) -> Candidate | None:
        columns = np.flatnonzero(self.budget.columns(support))
        unconstrained = not self.rest.penalties and not self.loss.likelihood.bounded
        if unconstrained and 0 < len(columns) <= plan.MOST_PROFILED:
            starts = [each[columns] for each in (guess, self.rest.constant) if each is not None]
            if end := _rough_fit(Problem(self._loss_of(columns), (), starts[-1]), starts, ceiling):
                params = np.zeros(self.loss.n_params)
                params[columns] = end.params
                return Candidate(support, params, end.loss) if end.loss < ceiling else None
        try:
            candidate = self._solve(support, guess, replace(self.settings, tol=ROUGH, maxiter=None))
            # A unit that another constraint holds at zero needs no place.
            used = self.budget.by_unit(candidate.params != 0)
            needed = Support(unit for unit in support if used[unit])
            if needed != support and candidate.value < ceiling:
                return self.refit(needed, candidate.params, np.inf) or candidate
        except (ConflictError, DistregError) as error:
            self.all_refuted &= getattr(error, "proved", False)
            return None
        unmet = candidate.solution and candidate.solution.status in (Status.UNMET, Status.INVALID)
        if unmet or not np.isfinite(candidate.value):
            self.all_refuted = False
            return None
        return candidate

    def relax(self, support: Support, guess: Floats) -> tuple[Candidate | None, bool]:
        self.all_refuted = True
        if (found := self.refit(support, guess, np.inf)) is None:
            return None, self.all_refuted
        return found, found.solution is None or found.solution.converged

    def polish(self, candidate: Candidate) -> Candidate:
        return self._solve(candidate.support, candidate.params, self.settings)

    def _solve(self, support: Support, guess: Floats | None, settings: Settings) -> Candidate:
        free, penalties = self.budget.columns(support), self.rest.penalties
        restriction, params = Restriction.of(penalties, free), np.zeros(len(free))
        columns = restriction.columns
        if len(columns) == 0:
            solution = Solution(params[columns], [], [], 0, residual=0.0)
            value = self.loss.evaluate(params)[0]
        else:
            loss = self._loss_of(columns)
            problem = Problem(loss, restriction.penalties, self.rest.constant[columns])
            start = None if guess is None else Start((guess * free)[columns])
            solution = self.inner(problem, settings, start)
            params[columns] = np.where(free[columns], solution.params, 0.0)
            value = loss.evaluate(params[columns])[0]
        return Candidate(
            support,
            params,
            value + self.rest.penalty_value(params),
            lambda: restriction.multipliers(penalties, params, solution.multipliers),
            solution,
        )

    def model(self, candidate: Candidate, columns: Indices) -> LocalModel:
        params, multipliers = candidate.params, np.zeros((2, self.loss.n_params))
        for penalty, multiplier in zip(self.rest.penalties, candidate.multipliers(), strict=True):
            multipliers[int(penalty.region.separable), penalty.columns] += multiplier
        bounds = self._bounds and replace(self._bounds, release_cost=multipliers[1] * params)

        needed = params != 0
        needed[columns] = True
        involved = np.flatnonzero(needed)
        loss = self._loss_of(involved)
        if len(involved) < len(needed):
            self._near = involved, loss
        model = LocalModel(
            involved,
            *_curvature(loss, params[involved]),
            2 * loss.ridge,
            self._equalities[:, involved],
            loss.evaluate(params[involved])[1] + multipliers.sum(axis=0)[involved],
            params[involved],
            bounds and bounds.take(involved),
        )
        same = len(involved) == len(columns)
        return model if same else model.take(np.searchsorted(involved, columns))


class SoftRefitter(Refitter):
    """At a finite v, the columns outside a support stay in the fit under a ridge of v / 2."""

    _whitened: tuple[Candidate, Design, Floats] | None = None

    def refit(self, support: Support, guess: Floats | None, ceiling: float) -> Candidate | None:
        return self._settle(support, guess, replace(self.settings, tol=ROUGH, maxiter=None))

    def polish(self, candidate: Candidate) -> Candidate:
        return self._settle(candidate.support, candidate.params, self.settings)

    def relax(self, support: Support, guess: Floats) -> tuple[Candidate | None, bool]:
        found = self._under_ridge(support, guess, replace(self.settings, tol=ROUGH, maxiter=None))
        value = found.history[-1]
        return Candidate(
            support, found.params, value, found.multipliers.copy, found
        ), found.converged

    def _under_ridge(self, support: Support, guess: Floats | None, settings: Settings) -> Solution:
        ridge = self.loss.ridge + self.searched[0].v / 2 * ~self.budget.columns(support)
        problem = replace(self.rest, loss=replace(self.loss, ridge=ridge))
        return self.inner(problem, settings, None if guess is None else Start(guess))

    def _settle(self, support: Support, guess: Floats | None, settings: Settings) -> Candidate:
        """Fit a support, and then that of the largest coefficients, until the two agree."""
        (penalty,), seen = self.searched, set()
        while True:
            seen.add(support)
            solution = self._under_ridge(support, guess, settings)
            guess = solution.params
            largest = penalty.columns[sparsity_of(penalty).kept(guess[penalty.columns])]
            largest = largest[guess[largest] != 0]
            if (following := Support(self.budget.units[largest].tolist())) in seen:
                value = replace(self.rest, penalties=(*self.rest.penalties, penalty)).objective(
                    guess
                )
                return Candidate(support, guess, value, solution.multipliers.copy, solution)
            support = following

    def model(self, candidate: Candidate, columns: Indices) -> LocalModel:
        # The model is of the nearest sparse point, with the coefficients themselves fitted out.
        v, ridge, searched = self.searched[0].v, 2 * self.loss.ridge, self.budget.units >= 0
        quadratic = self.loss.likelihood.quadratic
        if self._whitened is None or not (quadratic or self._whitened[0] is candidate):
            self._whitened = candidate, *self._whiten(candidate.params, searched, v)
        point = candidate.params * self.budget.columns(candidate.support)
        model = LocalModel(
            np.arange(len(point)),
            *self._whitened[1:],
            np.where(searched, ridge * v / (ridge + v), ridge),
            self._equalities[:0],
            v * (point - candidate.params),
            point,
            self._bounds,
        )
        return model if len(columns) == len(point) else model.take(columns)

    def _whiten(self, params: Floats, searched: Mask, v: float) -> tuple[Design, Floats]:
        """Give the design and weights of what the ridge regression on every column leaves."""
        design, weights = _curvature(self.loss, params, compress=plan.is_dense(self.rest))
        (n_rows, n_columns), diagonal = design.shape, 2 * self.loss.ridge + v
        if n_rows > plan.WHITENED_ROWS or n_rows * n_columns > plan.WHITENED_CELLS:
            return design, weights * v / (v + np.median(design.gram_diagonal(weights)))
        rows = design.toarray() * np.sqrt(weights)[:, None]
        loose = rows * (searched / np.sqrt(diagonal))
        spread = loose @ loose.T
        spread[np.diag_indices(n_rows)] += 1 + 1e-13 * spread.diagonal()
        rows *= np.where(searched, v / diagonal, 1.0)
        rows = linalg.solve_triangular(np.linalg.cholesky(spread), rows, lower=True)
        return DenseDesign(rows), np.ones(n_rows)

    @property
    def exact(self) -> bool:
        return super().exact and (
            plan.is_dense(self.rest) or self.loss.totals.n_rows <= plan.WHITENED_ROWS
        )


def _curvature(loss: Loss, params: Floats, *, compress: bool = False) -> tuple[Design, Floats]:
    """Give a design and weights whose Gram matrix is the Hessian without the ridge."""
    n_rows, n_columns = loss.totals.n_rows, loss.n_params
    large = n_rows * n_columns > plan.COMPRESSED_CELLS and n_columns <= 2 * plan.MOST_PROFILED
    if (compress and n_rows > n_columns) or (large and n_rows > 2 * n_columns):
        rows = replace(loss, ridge=np.zeros(n_columns)).root(params).rows
        return DenseDesign(rows), np.ones(len(rows))
    return loss.curvature(params)


def _rough_fit(problem: Problem, starts: list[Floats], ceiling: float) -> Iterate | None:
    """Minimise a small, free loss with little overhead, unless it must stay above `ceiling`.

    None means that the problem needs the full solver.
    """
    loss = problem.loss

    def propose(current: Iterate, _: float) -> Step[Iterate]:
        root = loss.root(current.params)
        # This raises for collinear columns, whose root is not square.
        whitened = np.linalg.solve((root.rows / root.scales).T, current.gradient / root.scales)
        decrement = float(whitened @ whitened)

        def at(length: float) -> Iterate:
            step = np.linalg.solve(root.rows / root.scales, whitened) / root.scales
            return problem.at(current.params - length * step)

        return Step(at, decrement, decrement, Precision(loss.negligible(current.loss, ROUGH), 0.0))

    first = min(map(problem.at, starts), key=lambda each: each.objective)
    with suppress(np.linalg.LinAlgError):
        if np.isfinite(first.objective):
            found = descend(propose, first, 100, ceiling=ceiling)
            hopeless = found.end.objective - 2 * found.decrement > ceiling
            return found.end if found.status is Status.CONVERGED or hopeless else None
    return None
