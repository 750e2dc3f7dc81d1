"""Measures of fit, as statsmodels defines them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from distreg.arrays import Floats
from distreg.design.matrices.base import DenseDesign
from distreg.design.sample import Rows, Sample
from distreg.likelihood.base import Likelihood
from distreg.likelihood.loss import Loss
from distreg.solvers.dispatch import solve
from distreg.solvers.problem import Problem, Settings

T = TypeVar("T")


@dataclass(frozen=True)
class Statistics:
    """The fit statistics that depend on the dispersion or the degrees of freedom."""

    n_effective: float
    df_resid: float
    pearson_chi2: float
    scale: float
    llf: float


def deviance(loss: Loss, params: Floats) -> float:
    """Give twice the weighted sum of divergences."""
    return loss.rows.sum(loss.likelihood.deviance, params)


def statistics(
    loss: Loss,
    params: Floats,
    fit_deviance: float,
    n_effective: float,
    scale: str | float | None,
    n_idle: float = 0.0,
) -> Statistics:
    """Estimate the dispersion, and evaluate the log-likelihood.

    `n_idle` of the residual degrees of freedom lie in rows that cannot vary, and do not count.
    """
    likelihood, n_obs = loss.likelihood, loss.totals.n_obs
    df_resid = n_obs - n_effective - n_idle
    pearson = loss.rows.sum(likelihood.pearson_chi2, params)
    if likelihood.estimates_scale(scale):
        spread = fit_deviance if scale == "dev" else pearson
        scale = spread / df_resid if df_resid > 1e-8 else np.nan
    scale = 1.0 if scale is None else float(scale)
    dispersion = likelihood.loglike_scale(scale, fit_deviance, n_obs)
    if dispersion == 0:
        llf = np.inf
    else:
        llf = (
            loss.rows.sum(likelihood.saturated_loglike, dispersion) - fit_deviance / dispersion / 2
        )
    return Statistics(n_effective, df_resid, pearson, scale, llf)


def null_loglike(
    likelihood: Likelihood, n_obs: float, found: Statistics, fitted: float, null: float
) -> float:
    """Give the log-likelihood at the `null` deviance, under the dispersion of a fit."""
    if likelihood.profiles_scale:
        # `llf` is at the variance `fitted / n_obs`, and statsmodels takes this one at `scale`.
        saturated = found.llf + n_obs / 2 * (1 + np.log(fitted / n_obs / found.scale))
        return float(saturated - null / found.scale / 2)
    return found.llf - (null - fitted) / likelihood.loglike_scale(found.scale, fitted, n_obs) / 2


def _on_ones(sample: Sample, function: Callable[..., T], *args: Any) -> T:
    return function(replace(sample, design=DenseDesign(np.ones((len(sample.response), 1)))), *args)


class _InterceptOnly(Rows):
    """Rows whose design is replaced by a column of ones."""

    n_columns = 1

    def __init__(self, rows: Rows) -> None:
        self.rows = rows

    def map(self, function: Callable[..., T], *args: Any) -> list[T]:
        return self.rows.map(_on_ones, function, *args)

    def collect(self, function: Callable[..., Any], *args: Any) -> Any:
        return self.rows.collect(_on_ones, function, *args)

    def in_memory(self, purpose: str) -> Sample:
        return _on_ones(self.rows.in_memory(purpose), lambda sample: sample)


def null_deviance(loss: Loss) -> float:
    """Give the deviance with an intercept alone, beside any offset."""
    rows = _InterceptOnly(loss.rows)
    likelihood = loss.likelihood.intercept_only()
    start = likelihood.intercepts(rows, loss.totals.mean_response, loss.totals.mean_offset)
    null = Loss(rows, likelihood, np.zeros(len(start)), loss.totals)
    return deviance(null, solve(Problem(null, (), start), Settings()).params)
