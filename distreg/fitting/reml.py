"""Choose the weights of penalised terms by REML, with the constraints in force.

Each round fits at some weights, and minimises the criterion near that fit (Gu 1992) by Newton's
method in their logarithms (Wood 2011). New weights may change the active constraints, and those the
weights. So a weight's longest step is halved whenever it turns back, which ends any such cycle.
"""

from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from distreg.arrays import Floats, Indices, Mask
from distreg.design.layout import Curve
from distreg.design.matrices.blocks import BlockDesign
from distreg.design.matrices.remembering import RememberingDesign
from distreg.design.sample import Sample
from distreg.fitting.geometry import Geometry, place
from distreg.fitting.reml_criterion import Criterion, Trial
from distreg.fitting.reml_posterior import average
from distreg.linalg.descent import Precision, Step, descend
from distreg.linalg.stacks import Groups, times, transposed
from distreg.parallel import one_blas_thread
from distreg.penalties.quadratic import QuadraticPenalty
from distreg.solvers import plan
from distreg.solvers.dispatch import solve
from distreg.solvers.problem import ConflictError, Problem, Settings, Start

_MOST_ROUNDS, _MOST_STEPS = 100, 200
# The weights have settled once a step gains less log-likelihood than the first, in all or the
# second for each weight, or moves no log weight by more than the third.
_LEAST_GAIN, _LEAST_GAIN_EACH, _LEAST_STEP = 1e-4, 2e-5, 0.01
# The fits between rounds stop this many standard errors from their optima.
_ROUGH = 1e-3
# At its greatest weight, a penalised coefficient keeps this share of a degree of freedom.
_LEAST_SHARE, _LEAST_WEIGHT = 1e-5, 1e-8
# A scan tries so many values of each weight, and takes one that gains this much.
_GRID, _LEAST_JUMP = 60, 0.1
# Newton's method stops at this fall, and moves no farther than the next along any axis.
_PRECISION, _LONGEST_STEP = Precision(1e-7, 1e-8), 3.0


@dataclass(frozen=True, eq=False)
class Smoothing:
    """The penalty ``weights @ roughness @ params**2`` on the deviance, for all curves in turn.

    `evidence` is the criterion of the weights that were not given, at its minimum, and `search` has
    their positions and bounds. It is that of the fit without the curves' shapes, if one was made.
    `inflation` is the factor by which dependent rows raise the variance of the curves, and
    `shortfall` that by which the sandwich estimate understates it.
    """

    roughness: sparse.csr_array
    weights: Floats
    settled: bool = True
    evidence: Trial | None = None
    search: "_Search | None" = None
    inflation: float = 1.0
    shortfall: float = 1.0

    @classmethod
    def of(cls, curves: list[Curve], size: int) -> "Smoothing":
        """Gather the penalties of some curves. A weight that is yet to be chosen is NaN."""
        columns = [curve.columns for curve in curves for _ in curve.weights]
        values = np.concatenate([curve.roughness.ravel() for curve in curves])
        starts = np.cumsum([0, *map(len, columns)])
        roughness = sparse.csr_array(
            (values, np.concatenate(columns), starts), (len(columns), size)
        )
        roughness.eliminate_zeros()
        weights = np.concatenate([curve.weights for curve in curves])
        return cls(roughness, np.where(np.diff(roughness.indptr), weights, np.nan_to_num(weights)))

    @cached_property
    def penalty(self) -> Floats:
        """The diagonal of S."""
        return self.weights @ self.roughness

    @cached_property
    def averaged(self) -> "Averaged":
        """The penalty and the fit, averaged over the posterior of the chosen weights."""
        size = self.roughness.shape[1]
        if self.evidence is None or self.search is None or np.isinf(self.evidence.objective):
            return Averaged(Smoothing(self.roughness, self.weights), np.zeros(size), None)
        logs, doubts = average(self.evidence, self.search.lower, self.search.upper)
        typical = Smoothing(self.roughness, self.search.at(logs).weights)
        if not doubts:
            return Averaged(typical, np.zeros(size), None)
        positions, means, roots = zip(*doubts, strict=True)
        columns = self.roughness[self.search.free[list(positions)]].sorted_indices().indices
        spread = place(sparse.block_diag([*map(sparse.coo_array, roots)]).T, columns, size).T
        return Averaged(typical, np.bincount(columns, np.concatenate(means), size), spread)

    def embedded(self, columns: Indices, size: int) -> "Smoothing":
        """Give the same penalty on some columns of a longer vector."""
        return replace(self, roughness=place(self.roughness, columns, size))

    def added_to(self, problem: Problem) -> Problem:
        """Give a problem with the penalty in its loss, which is the deviance over ``2 n``."""
        loss = problem.loss
        own = QuadraticPenalty(np.arange(loss.n_params), self.penalty / (2 * loss.totals.n_obs))
        return replace(problem, loss=own.added_to(loss))


class Averaged(NamedTuple):
    """The `typical` penalty S, at which errors are measured, and the fits at other weights.

    They lie off its fit by ``inv(H + S)`` times a force, which has a `mean`, and a covariance whose
    root is `spread`; None if no weight is in doubt.
    """

    typical: Smoothing
    mean: Floats
    spread: sparse.csr_array | None


def choose_weights(
    problem: Problem,
    curves: list[Curve],
    scale: str | float | None,
    settings: Settings,
    start: Start | None,
) -> tuple[Smoothing, Start | None]:
    """Give the penalty of some curves, and coefficients near its fit. `problem` lacks it."""
    given, start = Smoothing.of(curves, problem.loss.n_params), start and Start(start.params)
    if not np.isnan(given.weights).any():
        return given, start
    if absorbing := plan.absorbing(problem, Settings()):
        kept = absorbing.kept
        curves = [replace(each, columns=np.searchsorted(kept, each.columns)) for each in curves]
        start = start and absorbing.enter(start)
        found, near = choose_weights(absorbing.problem, curves, scale, settings, start)
        near = near and Start(absorbing.params(near.params))
        return found.embedded(kept, problem.loss.n_params), near
    penalised = np.zeros(problem.loss.n_params, dtype=bool)
    penalised[np.concatenate([curve.columns for curve in curves])] = True
    others = [at for at, each in enumerate(problem.penalties) if not penalised[each.columns].any()]
    rows = problem.loss.rows
    plain = isinstance(rows, Sample) and not rows.absorbed and rows.counted
    if plain and isinstance(plain.design, BlockDesign):
        # A round starts where the last one ended, and least squares has one Gram matrix for all.
        rows = replace(plain, design=RememberingDesign(plain.design))
        problem = replace(problem, loss=replace(problem.loss, rows=rows))
    search = _Search(problem, given, penalised, scale, Settings(tol=_ROUGH, seed=settings.seed))
    with one_blas_thread() if search.n_dense <= plan.MOST_FOR_ONE_THREAD else nullcontext():
        return search.settle(problem, problem.only(others), start)


class _Search:
    """What stays the same from round to round: the free weights, their bounds and the groups."""

    def __init__(
        self,
        problem: Problem,
        given: Smoothing,
        penalised: Mask,
        scale: str | float | None,
        settings: Settings,
    ) -> None:
        self.penalised = penalised
        self.given, self.scale, self.settings, loss = given, scale, settings, problem.loss
        self.free = np.flatnonzero(np.isnan(given.weights))
        self.fixed = np.nan_to_num(given.weights) @ given.roughness
        self.roughness = rows = given.roughness[self.free]
        self.groups = None if (labels := plan.grouped_columns(loss)) is None else Groups.of(labels)
        self.n_dense = loss.n_params if self.groups is None else len(self.groups.shared)
        information = loss.scales(problem.constant, "prior") ** 2 * loss.usual_row[0]
        usual = loss.totals.n_obs * np.maximum.reduceat(information[rows.indices], rows.indptr[:-1])
        least = np.minimum.reduceat(rows.data, rows.indptr[:-1])
        self.first = np.log(usual)
        self.lower, self.upper = np.log([usual * _LEAST_WEIGHT, usual / least / _LEAST_SHARE])

    def at(self, logs: Floats) -> Smoothing:
        """Give the penalty whose free weights have these logarithms."""
        weights = self.given.weights.copy()
        weights[self.free] = np.exp(logs)
        return replace(self.given, weights=weights)

    def settle(
        self, problem: Problem, unshaped: Problem, start: Start | None
    ) -> tuple[Smoothing, Start | None]:
        """Alternate fits and weights. `unshaped` lacks the constraints on the penalised terms."""
        logs, evidence = self.first, None
        shaped = len(unshaped.penalties) < len(problem.penalties)
        if shaped and self.n_dense <= plan.MOST_FOR_FREE_START:
            # A curve that the constraints hold flat, or drop, says nothing of its weight.
            with suppress(ConflictError):
                criterion, start, _ = self._refit(unshaped, logs, start)
                if criterion.informative:
                    logs = self._minimum(Trial(criterion, logs), scan=True).logs
                evidence, start = Trial(criterion, logs), Start(start.params)
        reach, last = np.full(len(logs), np.inf), np.zeros(len(logs))
        least_gain = max(_LEAST_GAIN, _LEAST_GAIN_EACH * len(logs))
        for turn in range(_MOST_ROUNDS):
            criterion, start, pressed = self._refit(problem, logs, start)
            if settled := not criterion.informative:
                break
            here = Trial(criterion, logs)
            best = self._minimum(here, scan=turn == 0 and evidence is None)
            step = best.logs - logs
            reach = np.where(step * last < 0, np.minimum(reach, np.abs(last)) / 2, reach)
            last = np.clip(step, -reach, reach)
            there = best if np.array_equal(last, step) else Trial(criterion, logs + last)
            logs, gain = there.logs, here.objective - there.objective
            if settled := bool(abs(gain) < least_gain or np.abs(last).max() < _LEAST_STEP):
                settled = bool(np.isfinite(gain))
                break
        # Where no shape binds, the last fit is the one without them, and nearer its optimum.
        if evidence is None or not pressed:
            evidence = Trial(criterion, logs)
        informative = evidence if evidence.criterion.informative else None
        return replace(self.at(logs), settled=settled, evidence=informative, search=self), start

    def _refit(
        self, problem: Problem, logs: Floats, start: Start | None
    ) -> tuple[Criterion, Start, bool]:
        """Fit at some weights, model the criterion there, and tell whether a curve is held."""
        solution = solve(self.at(logs).added_to(problem), self.settings, start)
        geometry = Geometry(problem, solution)
        criterion = Criterion(geometry, self.fixed, self.roughness, logs, self.scale, self.groups)
        active = solution.active if solution.converged and problem.convex else None
        pressed = any(
            np.any(multiplier) and self.penalised[penalty.columns].any()
            for penalty, multiplier in zip(problem.penalties, solution.multipliers, strict=True)
        )
        return criterion, Start(solution.params, active=active), pressed

    def _minimum(self, start: Trial, *, scan: bool) -> Trial:
        """Descend from some log weights. Those that do not matter stay as they are.

        With `scan`, each is tried over its whole range too, since a line can be a local minimum.
        """

        def descended(trial: Trial) -> Trial:
            return descend(self._propose, trial, _MOST_STEPS, ceiling=np.inf).end

        if not np.isfinite(start.objective):
            return start
        found = descended(self._scanned(start) if scan else start)
        jumped = self._scanned(found) if scan else found
        return found if jumped is found else descended(jumped)

    def _propose(self, current: Trial, _: float) -> Step[Trial]:
        """Give Newton's step within the bounds, with the Hessian's eigenvalues made positive."""
        logs, step, gain = current.logs, np.zeros(len(current.logs) + 1), 0.0
        down, up = (np.append(bound - logs, 0.0) for bound in (self.lower, self.upper))
        for at, gradient, hessian in current.derivatives():
            moving = np.where(gradient > 0, -down[at], up[at]) > 1e-9
            gradient = gradient * moving
            values, vectors = np.linalg.eigh(hessian * moving[:, None] * moving[..., None])
            slopes = times(transposed(vectors), gradient)
            lengths = -slopes / np.maximum(np.abs(values), 1e-8)
            # On its way to a line the criterion decays exponentially, and Newton's steps are one.
            lengths[(np.abs(np.abs(lengths) - 1) < 0.05) & (np.abs(slopes) < 0.1)] *= _LONGEST_STEP
            own = times(vectors, lengths.clip(-_LONGEST_STEP, _LONGEST_STEP)).clip(down[at], up[at])
            # Where a bound has cut the step so that it climbs, only its falling parts are kept.
            own[(gradient * own > 0) & (np.sum(gradient * own, axis=1, keepdims=True) >= 0)] = 0.0
            step[at], gain = own, gain - float(np.sum(gradient * own))
        return Step(lambda length: current.at(logs + length * step[:-1]), gain, gain, _PRECISION)

    def _scanned(self, current: Trial) -> Trial:
        """Move each log weight to the best of a grid, or only the one that gains most."""
        grids = np.linspace(self.lower, self.upper, _GRID).T
        rises = np.zeros(grids.shape)
        for at, section in current.sections():
            rises[at] = section.rise(grids[at])
        gains, best = -rises.min(axis=1), grids[np.arange(len(grids)), rises.argmin(axis=1)]
        for moved in (gains > _LEAST_JUMP, gains >= max(gains.max(), _LEAST_JUMP)):
            trial = current.at(np.where(moved, best, current.logs))
            if moved.any() and trial.objective < current.objective:
                return trial
        return current
