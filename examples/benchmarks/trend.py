"""Long monotone series: against cvxpy, and against a series of a tenth the length."""

import tempfile
from functools import partial
from itertools import combinations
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


def many_groups(with_headlines):
    rng, n_groups = np.random.default_rng(0), 1000
    months = np.tile(pd.date_range("2010", periods=120, freq="MS"), n_groups)
    data = pd.DataFrame({"group": np.repeat(np.arange(n_groups), 120), "month": months})
    slopes = rng.random(n_groups) * (np.arange(n_groups) % 2)
    data["y"] = rng.poisson(20 * np.exp(np.outer(slopes, np.linspace(0, 1, 120)).ravel()))
    parts, options = (
        [rows for _, rows in data.groupby("group")],
        {"increasing": True, "family": distreg.Poisson()},
    )

    def together():
        with tempfile.TemporaryDirectory() as folder:
            page = Path(folder) / "groups.html"
            distreg.isotonic_trend(data, "y", "month", by="group", **options).report(page)
            assert page.stat().st_size < 10e6

    def singly():
        trends = [distreg.isotonic_trend(rows, "y", "month", **options) for rows in parts]
        return [trend.headline for trend in trends] if with_headlines else trends

    peer = Side("1,000 single fits" + " and their headlines" * with_headlines, singly)
    title = "1,000 trends of 120 months, with their report"
    return Match(title, Side("distreg", together), peer, target=1 / 1.5, repeats=1)


def joinpoints():
    """Race a peer that only tries all 501,942 sets of five joins, by least squares on the logs."""
    years = np.arange(50)
    logs = np.interp(years, [0, 20, 38, 49], [5.3, 5.9, 5.4, 5.6])
    data = {"year": 1970 + years, "cases": np.random.default_rng(0).poisson(np.exp(logs))}

    def enumerate_joins():
        root = np.sqrt(data["cases"])
        columns = np.vstack([years**0, np.maximum(years - years[:, None], 0)]) * root
        gram, target = columns @ columns.T, columns @ (root * np.log(data["cases"]))
        joins = np.array(list(combinations(range(3, 41), 5))) + 2 * np.arange(5)
        gains = []
        for part in np.array_split(np.insert(joins, [0, 0], [0, 1], axis=1), 100):
            slopes = np.linalg.solve(gram[part[:, :, None], part[:, None]], target[part, None])
            gains.append(np.sum(slopes[:, :, 0] * target[part], axis=1))
        return joins[np.argmax(np.concatenate(gains))] - 1

    return Match(
        "Up to five joins in 50 years of counts, with intervals",
        Side("distreg", lambda: distreg.joinpoint_trend(data, "cases", "year").segments),
        Side("enumeration of five joins, least squares", enumerate_joins),
        target=1,
    )


WORKLOADS = {
    "groups": partial(many_groups, False),
    "groups-headlines": partial(many_groups, True),
    "joinpoints": joinpoints,
    "trend": against_cvxpy,
    "trend-scaling": ten_times_as_long,
}
