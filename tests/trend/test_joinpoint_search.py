"""The joins and their number, against published fits and enumeration."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special

import distreg
from distreg.linalg.broken_lines import BrokenLines, Line
from distreg.trend.joinpoints import choice

PUBLISHED = {
    "Both": ([1985, 1995, 1998], [0.81, -1.82, 1.60, -2.50]),
    "Female": ([1985, 1995, 1998], [0.31, -1.86, 1.94, -2.21]),
    "Male": ([1986, 1995, 1998], [1.11, -2.15, 1.44, -2.91]),
}


def design(x, joins, others):
    return np.column_stack([x**0, x, *(np.maximum(x - x[at], 0) for at in joins), *others])


def fit(columns, y, weights, counts):
    """Give the deviance and the linear predictor, by plain IRLS."""
    eta = np.log(y + 0.5 / weights) if counts else y
    for _ in range(12 if counts else 1):
        root = np.sqrt(weights * np.exp(eta) if counts else weights)
        target = eta + y * np.exp(-eta) - 1 if counts else y
        eta = columns @ np.linalg.lstsq(columns * root[:, None], target * root, rcond=None)[0]
    return weights @ (2 * special.kl_div(y, np.exp(eta)) if counts else (y - eta) ** 2), eta


def enumerated(x, y, weights, counts, k, gap, others=()):
    end = max(gap - 1, 1)
    sets = [s for s in combinations(range(end, len(x) - end), k) if all(np.diff(s) >= gap)]
    deviances = [fit(design(x, joins, others), y, weights, counts)[0] for joins in sets]
    return list(sets[np.argmin(deviances)]), min(deviances)


@pytest.mark.parametrize("sex", PUBLISHED)
def test_published_fits(data_dir, sex):
    data = pd.read_csv(data_dir / "joinpoint_sample.csv").query("sex == @sex")
    trend = distreg.joinpoint_trend(data, "rate", "year", se="se", joinpoints=3)
    assert trend.joinpoints.time.tolist() == PUBLISHED[sex][0]
    assert trend.segments.apc.round(2).tolist() == PUBLISHED[sex][1]
    assert trend.proved


@pytest.mark.parametrize("kind", ["errors", "rates", "counts", "small counts"])
@pytest.mark.parametrize(("k", "gap"), [(1, 1), (2, 2), (3, 3), (2, 5)])
def test_fits_equal_enumeration(kind, k, gap):
    rng = np.random.default_rng([k, gap, len(kind)])
    x = np.sort(rng.choice(30, 18, replace=False)).astype(float)
    people = rng.uniform(1, 3, 18) * (4 if kind == "small counts" else 200)
    cases = rng.poisson(people * np.exp(np.cumsum(rng.normal(0, 0.1, 18))))
    data = pd.DataFrame({"t": x, "cases": cases, "rate": cases / people, "people": people})
    data = data.assign(se=np.sqrt(cases) / people).sample(frac=1, random_state=0)
    options = {"joinpoints": k, "min_gap": gap}
    if counts := "counts" in kind:
        trend = distreg.joinpoint_trend(data, "cases", "t", exposure="people", **options)
        y, weights = cases / people, people
    else:
        se = "se" if kind == "errors" else None
        trend = distreg.joinpoint_trend(data, "rate", "t", se=se, **options)
        y, weights = np.log(cases / people), cases if se else np.ones(18)
    joins = enumerated(x, y, weights, counts, k, gap)[0]
    eta = fit(design(x, joins, ()), y, weights, counts)[1]
    assert trend.proved
    assert trend.joinpoints.time.tolist() == x[joins].tolist()
    np.testing.assert_allclose(trend.trend, np.exp(eta), rtol=1e-5)


@pytest.mark.parametrize("counts", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_the_bound_alone_finds_the_optimum_from_a_poor_start(seed, counts):
    rng, x, k, gap = np.random.default_rng(seed), np.arange(16.0), 2 + seed % 2, 1 + seed % 3
    others = np.array([np.cos(x * np.pi / 2), np.sin(x * np.pi / 2)])[: 2 * (seed > 2)]
    weights = rng.uniform(0.5, 2, 16)
    y = (1 + rng.poisson(8 * np.exp(rng.normal(0, 0.7, 16)))) / weights
    lines = BrokenLines(x, y if counts else np.log(y), weights, others, counts, gap)
    start = lines.best_of(2 + gap * np.arange(k)[None], Line(np.zeros(k), np.inf, np.log(y)))
    found, proved = lines.search(start, np.inf, np.inf)
    joins, deviance = enumerated(x, lines.y, weights, counts, k, gap, others)
    assert proved
    assert (found.joins.tolist(), found.deviance) == (joins, pytest.approx(deviance, rel=1e-8))


def test_the_number_is_that_of_the_weighted_bic():
    x, chosen = np.arange(17.0), set()
    for seed in range(12):
        rng = np.random.default_rng(seed)
        weights, scores = rng.uniform(500, 1500, 17), {}
        y = 0.012 * (seed % 4) * abs(abs(x - 8) - 4) + rng.normal(0, weights**-0.5)
        for k in range(4):
            joins, squares = enumerated(x, y, weights, False, k, 3)
            edges, shares = [-1, *joins, 16], [0]
            for before, join, after in zip(edges, edges[1:], edges[2:], strict=False):
                own = slice(before + 1, after + 1)
                full, line = (
                    sm.WLS(y[own], design(x, bends, ())[own], weights[own]).fit().ssr
                    for bends in ([join], [])
                )
                shares.append(1 - full / line)
            score = np.log(squares / 17) + ((2 + max(shares)) * k + 2) * np.log(17) / 17
            scores[tuple(joins)] = score
        data = {"t": x, "y": np.exp(y), "se": np.exp(y) / np.sqrt(weights)}
        trend = distreg.joinpoint_trend(data, "y", "t", se="se", autocorrelation=0)
        assert tuple(trend.joinpoints.time) == min(scores, key=scores.get)
        chosen.add(len(trend.joinpoints))
    assert len(chosen) >= 3


def test_a_search_that_ends_early_says_so(monkeypatch):
    data = {"t": range(60), "y": np.random.default_rng(0).poisson(50, 60)}
    monkeypatch.setattr(choice, "_CELLS", 1e4)
    monkeypatch.setattr(choice, "_RIVAL_CELLS", 1e4)
    with pytest.warns(distreg.DistregWarning, match="not proved the best"):
        assert not distreg.joinpoint_trend(data, "y", "t", joinpoints=4).proved
    trend = distreg.joinpoint_trend(data, "y", "t")
    assert not trend.proved
    assert "reached its limit for" in trend.summary().as_html()


def test_hundreds_of_months_with_seasons():
    months, t = pd.period_range("1990-01", periods=360, freq="M"), np.arange(360)
    logs = np.interp(t, [0, 120, 359], [5, 6, 5]) + 0.3 * np.cos(t * np.pi / 6)
    data = {"month": months, "y": np.random.default_rng(0).poisson(np.exp(logs))}
    trend = distreg.joinpoint_trend(data, "y", "month", season="auto", max_joinpoints=2)
    assert "seasonally adjusted" in trend.headline
    assert trend.joinpoints.earliest[0] <= months[120] <= trend.joinpoints.latest[0]
    np.testing.assert_allclose(trend.segments.apc, 100 * np.expm1([0.1, -12 / 239]), atol=0.4)
    assert trend.trend.sum() == pytest.approx(data["y"].sum(), rel=0.005)
    with pytest.warns(distreg.DistregWarning, match="season='year'"):
        distreg.joinpoint_trend(data, "y", "month", joinpoints=1)


def test_overdispersed_and_autocorrelated_noise_is_not_taken_for_joins():
    t, found = np.arange(60), []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        counts = rng.poisson(5000 * np.exp(-0.1 * t + rng.normal(0, 0.3, 60)))
        trend = distreg.joinpoint_trend({"t": t, "y": counts}, "y", "t", max_joinpoints=2)
        assert "less weight" in trend.summary().as_html()
        found.append(len(trend.joinpoints))
    assert sum(found) <= 1
    rng, t = np.random.default_rng(0), np.arange(200)
    noise = rng.multivariate_normal(0 * t, 0.75 ** abs(t - t[:, None]), method="cholesky")
    data = {"t": t, "y": np.exp(0.1 * noise)}
    allowed, ignored = (
        distreg.joinpoint_trend(data, "y", "t", max_joinpoints=2, autocorrelation=given)
        for given in (None, 0)
    )
    assert len(allowed.joinpoints) == 0 < len(ignored.joinpoints)
