"""Choose the weights of roughness penalties by REML, with the constraints in force.

Let the columns of Z span the directions that the active constraints leave free, H be the
information, S the penalty and D the deviance. The weights minimise (Wood 2011)

    (D + b'Sb) / dispersion + log det Z'(H + S)Z - log pdet Z'SZ.

Each round holds Z and H fixed, minimises that on a quadratic model of D, and refits (Gu 1992). New
weights may change the active constraints, and those the weights. So a weight's longest step is
halved whenever it turns back, which ends any such cycle.
"""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property
from threading import current_thread, main_thread
from typing import Any

import numpy as np
from scipy.optimize import brentq, minimize
from threadpoolctl import ThreadpoolController

from distreg.arrays import Floats, Mask, to_dense
from distreg.design.layout import Curve
from distreg.errors import DistregError
from distreg.fitting.geometry import MAX_DIRECTIONS, Geometry, hessian_rows
from distreg.linalg.square_root import cholesky_root, positive, solve_triangle, triangle
from distreg.solvers.dispatch import solve
from distreg.solvers.problem import ConflictError, Problem, Settings, Solution, Start

_MOST_ROUNDS = 100
# The weights have settled once a step gains less log-likelihood than this, or moves no log weight
# by more than the next.
_LEAST_GAIN, _LEAST_STEP = 1e-3, 0.01
# The fits between rounds stop this many standard errors from their optima.
_ROUGH = 1e-3
# At its greatest weight, a penalised coefficient keeps this share of a degree of freedom.
_LEAST_SHARE, _LEAST_WEIGHT = 1e-5, 1e-8
# The fall in log-likelihood at a one-sided 95% limit.
_HALF_QUANTILE = 1.645**2 / 2
# A scan tries so many values of each weight, and takes one that gains this much.
_GRID, _LEAST_JUMP = 60, 0.1
# Beyond this many, Cholesky's speed is worth trying before the safer QR.
_MANY_COLUMNS = 100
# Up to this many coefficients, a fit without the constraints on the smooths gives the start.
_MOST_FOR_FREE_START = 1000
# NumPy and SciPy each keep BLAS threads, which spin between small products and starve the passes
# over the rows. Up to this many coefficients, the search runs on one.
_MOST_FOR_ONE_THREAD = 300
_thread_pools = cache(ThreadpoolController)


@dataclass(frozen=True, eq=False)
class Smoothing:
    """The penalty ``weights @ roughness @ params**2`` on the deviance, for all curves in turn.

    `evidence` is the criterion of the weights that were chosen, and the place of its minimum.
    `inflation` is the factor by which dependent rows raise the variance of the curves, and
    `shortfall` that by which the sandwich estimate understates it.
    """

    roughness: Floats
    weights: Floats
    settled: bool = True
    evidence: "tuple[_Criterion, Floats] | None" = None
    inflation: float = 1.0
    shortfall: float = 1.0

    @classmethod
    def of(cls, curves: list[Curve], size: int) -> "Smoothing":
        """Gather the penalties of some curves. A weight that is yet to be chosen is NaN."""
        rows = [(curve.columns, row) for curve in curves for row in curve.roughness]
        roughness = np.zeros((len(rows), size))
        for at, (columns, row) in enumerate(rows):
            roughness[at, columns] = row
        weights = np.concatenate([curve.weights for curve in curves])
        return cls(roughness, np.where(roughness.any(axis=1), weights, np.nan_to_num(weights)))

    @property
    def penalty(self) -> Floats:
        """The diagonal of S."""
        return self.weights @ self.roughness

    @cached_property
    def least(self) -> "Smoothing":
        """The penalty with each chosen weight at its lower 95% limit."""
        if self.evidence is None:
            return self
        criterion, logs = self.evidence
        lower = criterion.search.at(criterion.lower_limits(logs)).weights
        return Smoothing(self.roughness, np.minimum(lower, self.weights))

    def added_to(self, problem: Problem) -> Problem:
        """Give a problem with the penalty in its loss, which is the deviance over ``2 n``."""
        loss = problem.loss
        ridge = loss.ridge + self.penalty / (2 * loss.totals.n_obs)
        return replace(problem, loss=replace(loss, ridge=ridge))


def choose_weights(
    problem: Problem,
    curves: list[Curve],
    scale: str | float | None,
    settings: Settings,
    start: Start | None,
) -> tuple[Smoothing, Start | None]:
    """Give the penalty of some curves, and coefficients near its fit. `problem` lacks it."""
    given = Smoothing.of(curves, problem.loss.n_params)
    if not np.isnan(given.weights).any():
        return given, start and Start(start.params)
    smooth = np.zeros(problem.loss.n_params, dtype=bool)
    smooth[np.concatenate([curve.columns for curve in curves])] = True
    search = _Search(problem, given, smooth, scale, Settings(tol=_ROUGH, seed=settings.seed))
    # The limit is the process's, so threads that set it at once could leave it set.
    small = problem.loss.n_params <= _MOST_FOR_ONE_THREAD and current_thread() is main_thread()
    with _thread_pools().limit(limits=1, user_api="blas") if small else nullcontext():
        return _settle(search, problem, start and Start(start.params))


def _settle(
    search: "_Search", problem: Problem, start: Start | None
) -> tuple[Smoothing, Start | None]:
    logs, smooth, evidence = search.first, search.smooth, None
    others = [at for at, each in enumerate(problem.penalties) if not smooth[each.columns].any()]
    if len(others) < len(problem.penalties) and problem.loss.n_params <= _MOST_FOR_FREE_START:
        # A curve that the constraints hold flat, or drop, says nothing of its weight.
        with suppress(ConflictError):
            criterion, start = search.refit(problem.only(others), logs, start)
            logs = criterion.minimum(logs, scan=True)
            evidence = criterion, logs
    reach, last = np.full(len(logs), np.inf), np.zeros(len(logs))
    for turn in range(_MOST_ROUNDS):
        criterion, start = search.refit(problem, logs, start)
        step = criterion.minimum(logs, scan=turn == 0 and evidence is None) - logs
        reach = np.where(step * last < 0, np.minimum(reach, np.abs(last)) / 2, reach)
        last = np.clip(step, -reach, reach)
        gain = criterion(logs)[0] - criterion(logs + last)[0]
        logs = logs + last
        if settled := bool(abs(gain) < _LEAST_GAIN or np.abs(last).max() < _LEAST_STEP):
            break
    return replace(search.at(logs), settled=settled, evidence=evidence or (criterion, logs)), start


class _Search:
    """What stays the same from round to round. `smooth` marks the curves' coefficients."""

    def __init__(
        self,
        problem: Problem,
        given: Smoothing,
        smooth: Mask,
        scale: str | float | None,
        settings: Settings,
    ) -> None:
        self.given, self.smooth, self.scale, self.settings = given, smooth, scale, settings
        self.free, loss = np.isnan(given.weights), problem.loss
        rows = given.roughness[self.free]
        information = loss.scales(problem.constant, "prior") ** 2 * loss.usual_row[0]
        usual = loss.totals.n_obs * np.where(rows > 0, information, 0.0).max(axis=1)
        least = np.where(rows > 0, rows, np.inf).min(axis=1)
        self.first = np.log(usual)
        self.bounds = np.log([usual * _LEAST_WEIGHT, usual / least / _LEAST_SHARE]).T

    def at(self, logs: Floats) -> Smoothing:
        """Give the penalty whose free weights have these logarithms."""
        weights = self.given.weights.copy()
        weights[self.free] = np.exp(logs)
        return replace(self.given, weights=weights)

    def refit(
        self, problem: Problem, logs: Floats, start: Start | None
    ) -> tuple["_Criterion", Start]:
        """Fit at some weights, and model the criterion there."""
        solution = solve(self.at(logs).added_to(problem), self.settings, start)
        return _Criterion(self, problem, solution, logs), Start(solution.params)


class _Criterion:
    """Half the REML criterion near a fit, as a function of the free log weights.

    The free directions are reduced to coordinates w, in which the penalised coefficients are
    ``placed @ w`` and the information, with all else fitted out, is ``root.T @ root``.
    """

    def __init__(self, search: _Search, problem: Problem, solution: Solution, logs: Floats) -> None:
        self.search, loss, params = search, problem.loss, solution.params
        geometry, penalty = Geometry(problem, solution), search.at(logs).penalty
        basis, n_obs, self.rough = geometry.basis, loss.totals.n_obs, penalty > 0
        if basis.shape[1] > MAX_DIRECTIONS:
            raise DistregError(
                f"REML cannot choose weights among more than {MAX_DIRECTIONS:,} free coefficients. "
                "Give each smooth a fixed one, as in s(x, weight=100)."
            )
        touched = np.asarray(abs(basis[np.flatnonzero(self.rough)]).sum(axis=0) > 0)
        self.placed = np.empty((self.rough.sum(), 0))
        if not (touched.any() and np.isfinite(solution.history[-1])):
            return
        rows = np.vstack(
            [geometry.information(basis).rows, hessian_rows(geometry.penalty_hessians, basis)]
        )
        own = to_dense(basis[:, np.flatnonzero(touched)][np.flatnonzero(search.smooth)])
        lengths = np.linalg.norm(own, axis=0)
        left, values, right = np.linalg.svd(own[self.rough[search.smooth]] / lengths)
        rank, turned = int(np.sum(values > 1e-9)), rows[:, touched] / lengths @ right.T
        penalised = turned[:, :rank] / values[:rank]
        rest = np.hstack([turned[:, rank:], rows[:, ~touched]])
        rest = rest / positive(np.linalg.norm(rest, axis=0))
        fitted, _, n_unpenalised, _ = np.linalg.lstsq(rest, penalised, rcond=1e-10)
        self.root = triangle(penalised - rest @ fitted) * np.sqrt(n_obs) if rank else own[:0]
        self.placed = left[:, :rank]
        self.here = params[self.rough] @ self.placed
        # At the fit, the gradient of the rest of the objective balances that of the penalty.
        self.pull = (penalty[self.rough] * (self.placed @ self.here)) @ self.placed
        self.spread, self.df = None, max(n_obs - n_unpenalised, 1.0)
        if loss.likelihood.estimates_scale(search.scale):
            self.spread = loss.rows.sum(loss.likelihood.pearson_chi2, params)
            self.floor = 1e-3 * self.spread + n_obs * (1e-10 * (loss.data_size or 1.0)) ** 2

    def _at(self, logs: Floats) -> tuple[Floats, Floats, Floats | None, Floats, float, float]:
        """Solve the model at some log weights.

        Gives the penalty; the penalised coefficients' rows of the inverse roots of ``H + S`` and,
        unless that is diagonal, of S; those coefficients; the change in ``D + b'Sb`` from D at the
        fit; and the two log determinants together.
        """
        placed, penalty = self.placed, self.search.at(logs).penalty[self.rough]
        rows = placed * np.sqrt(penalty)[:, None]
        inverse, log_dets = _inverse_root(np.vstack([self.root, rows]))
        fit = inverse @ ((self.root @ self.here @ self.root + self.pull) @ inverse)
        move, params = fit - self.here, placed @ fit
        change = np.sum((self.root @ move) ** 2) - 2 * self.pull @ move + penalty @ params**2
        prior, log_pdet = None, np.log(penalty).sum()
        if placed.shape[0] > placed.shape[1]:
            prior, log_pdet = _inverse_root(rows)
            prior = placed @ prior
        return penalty, placed @ inverse, prior, params, change, log_dets - log_pdet

    def _misfit(self, change: Any) -> tuple[Any, Any]:
        """Give the criterion's first part, and the dispersion."""
        if self.spread is None:
            return change / (scale := float(self.search.scale or 1.0)), scale
        # The dispersion is profiled out; below the floor, along the tangent.
        total = np.maximum(self.spread + change, self.floor)
        return self.df * (np.log(total) + (self.spread + change) / total), total / self.df

    def __call__(self, logs: Floats) -> tuple[float, Floats]:
        """Give the value and the gradient."""
        if self.placed.shape[1] == 0:
            return 0.0, np.zeros(len(logs))
        penalty, inverse, prior, params, change, log_dets = self._at(logs)
        value, scale = self._misfit(change)
        slopes = params**2 / scale + np.sum(inverse**2, axis=1)
        slopes -= 1 / penalty if prior is None else np.sum(prior**2, axis=1)
        return float(value + log_dets) / 2, self._roughness @ slopes * np.exp(logs) / 2

    @cached_property
    def _roughness(self) -> Floats:
        return self.search.given.roughness[self.search.free][:, self.rough]

    def _sections(self, logs: Floats) -> list[Callable[[Any], Any]]:
        """Give for each log weight the rise of the criterion as that alone moves to other values.

        That is a change of low rank, so two small eigenproblems give it for all values at once.
        """
        if self.placed.shape[1] == 0:
            return [np.zeros_like] * len(logs)
        penalty, inverse, prior, params, change, _ = self._at(logs)

        def section(roughness: Floats, log: float) -> Callable[[Any], Any]:
            own = np.flatnonzero(roughness)
            roots = np.sqrt(roughness[own] * np.exp(log))
            rows = inverse[own] * roots[:, None]
            shares, turn = np.linalg.eigh(rows @ rows.T)
            squares, prior_shares = (roots * params[own] @ turn) ** 2, roots**2 / penalty[own]
            if prior is not None:
                prior_shares = np.linalg.svd(prior[own] * roots[:, None], compute_uv=False) ** 2

            def rise(value: Any) -> Any:
                ratio = np.exp(value - log)[..., None]
                factors, prior_factors = (
                    np.where(each < 1 - 1e-12, 1 - each, 0.0) + ratio * each.clip(0)
                    for each in (shares, prior_shares)
                )
                moved = change + np.sum((ratio - 1) * squares / factors, axis=-1)
                log_dets = np.log(factors).sum(axis=-1) - np.log(prior_factors).sum(axis=-1)
                return (self._misfit(moved)[0] - self._misfit(change)[0] + log_dets) / 2

            return rise

        return [section(*each) for each in zip(self._roughness, logs, strict=True)]

    def minimum(self, logs: Floats, *, scan: bool) -> Floats:
        """Descend from some log weights. Those that do not matter stay as they are.

        With `scan`, each is tried over its whole range too, since a line can be a local minimum.
        """
        origin, options = self(logs)[0], {"ftol": 1e-11, "gtol": 1e-7, "maxcor": 30}

        def relative(point: Floats) -> tuple[float, Floats]:
            value, gradient = self(point)
            return value - origin, gradient

        def descend(start: Floats) -> Floats:
            return minimize(relative, start, jac=True, bounds=self.search.bounds, options=options).x

        logs = descend(self._scanned(logs) if scan else logs)
        jumped = self._scanned(logs) if scan else logs
        return logs if jumped is logs else descend(jumped)

    def _scanned(self, logs: Floats) -> Floats:
        """Move each log weight to the best of a grid, or only the one that gains most."""
        grids = np.linspace(self.search.bounds[:, 0], self.search.bounds[:, 1], _GRID).T
        rises = np.array(
            [rise(grid) for rise, grid in zip(self._sections(logs), grids, strict=True)]
        )
        gains, best = -rises.min(axis=1), grids[np.arange(len(logs)), rises.argmin(axis=1)]
        for moved in (gains > _LEAST_JUMP, gains >= max(gains.max(), _LEAST_JUMP)):
            if moved.any() and self(trial := np.where(moved, best, logs))[0] < self(logs)[0]:
                return trial
        return logs

    def lower_limits(self, logs: Floats) -> Floats:
        """Give the least value of each log weight that the likelihood ratio does not reject."""
        limits = logs.copy()
        for at, rise in enumerate(self._sections(logs)):
            grid = np.linspace(self.search.bounds[at, 0], logs[at], _GRID)
            rises = rise(grid)
            if first := int(np.argmax(rises <= _HALF_QUANTILE)):
                ends = grid[first - 1 : first + 1]
                limits[at] = brentq(lambda x, f=rise: f(np.array(x)) - _HALF_QUANTILE, *ends)
            elif np.abs(rises).max() > 1e-9:
                limits[at] = grid[0]
        return limits


def _inverse_root(rows: Floats) -> tuple[Floats, float]:
    """Give B with ``B @ B.T == inv(rows.T @ rows)``, and that Gram matrix's log determinant."""
    root = cholesky_root(rows.T @ rows) if rows.shape[1] > _MANY_COLUMNS else None
    upper = triangle(rows) if root is None else root.rows
    return solve_triangle(upper, np.eye(len(upper))), 2 * np.log(np.abs(upper.diagonal())).sum()
