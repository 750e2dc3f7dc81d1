"""Long monotone series: against cvxpy, and against a series of a tenth the length."""

import tempfile
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
from harness import Match, Side
from scipy import special

import distreg


def hourly_counts(n_times):
    """Give rising counts with 13 covariate columns: eleven for the month, and two numbers."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"time": pd.date_range("1900-01-01", periods=n_times, freq="h")})
    data["month"] = data.time.dt.month
    data["x"], data["z"] = rng.normal(size=(2, n_times))
    eta = np.linspace(0.5, 2, n_times) + 0.3 * np.cos(data.month * np.pi / 6) + 0.2 * data.x
    return data.assign(y=rng.poisson(np.exp(eta)))


def fit(data):
    return distreg.isotonic_trend(
        data, "y", "time", family=distreg.Poisson(), covariates="C(month) + x + z"
    )


def against_cvxpy():
    data = hourly_counts(50_000)
    y = data.y.to_numpy(float)

    def by_cvxpy():
        columns = np.column_stack([pd.get_dummies(data.month, drop_first=True), data.x, data.z])
        levels, slopes = cp.Variable(len(y)), cp.Variable(columns.shape[1])
        eta = levels + columns @ slopes
        loss = (cp.sum(cp.exp(eta)) - y @ eta) / len(y)
        problem = cp.Problem(cp.Minimize(loss), [cp.diff(levels) >= 0])
        problem.solve(cp.CLARABEL)
        # The solver meets the order only to its tolerance, and is scored on a point that meets it.
        return np.exp(np.maximum.accumulate(levels.value) + columns @ slopes.value)

    def objective(means):
        return float(np.mean(special.kl_div(y, means)))

    return Match(
        "Poisson trend, 50,000 times, 13 covariates",
        Side("distreg", lambda: fit(data), lambda trend: objective(trend.fittedvalues)),
        Side("cvxpy", by_cvxpy, objective),
        target=50,
        repeats=3,
    )


def summarise_and_report(data):
    trend = fit(data)
    str(trend.summary())
    with tempfile.TemporaryDirectory() as folder:
        trend.report(Path(folder) / "trend.html")


def ten_times_as_long():
    long, short = hourly_counts(1_000_000), hourly_counts(100_000)
    return Match(
        "Poisson trend, 1,000,000 times, with summary and report",
        Side("distreg", lambda: summarise_and_report(long)),
        Side("distreg, 100,000 times", lambda: summarise_and_report(short)),
        target=1 / 15,
        repeats=3,
    )


WORKLOADS = {"trend": against_cvxpy, "trend-scaling": ten_times_as_long}
