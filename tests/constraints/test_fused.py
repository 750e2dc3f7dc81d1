"""Fused against enumeration, a plain dynamic programme, and the Nile."""

from itertools import combinations, pairwise

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from problems import CONVEX_FAMILIES, draw_response
from scipy import special

import distreg
from distreg import Fused, links
from distreg.constraints.changepoints import Changepoints
from distreg.constraints.segments import squared


def words(results):
    return " ".join(str(results.summary()).split())


def n_changes(results, term):
    return np.count_nonzero(np.diff(np.r_[0, results.params.filter(like=term)]))


def tariff(family, seed, n_levels=9, n_rows=400):
    rng = np.random.default_rng(seed)
    level = np.r_[np.arange(n_levels), rng.integers(n_levels, size=n_rows - n_levels)]
    x, z = rng.normal(size=(2, n_rows)) + level / 4
    eta = rng.normal(scale=0.4, size=n_levels)[level] + 0.3 * x - 0.4 * z
    return pd.DataFrame({"y": draw_response(family, eta, rng), "band": level, "x": x, "z": z})


def by_enumeration(data, family, k, **options):
    return min(
        sm.GLM(
            data.y,
            np.column_stack([*(data.band >= cut for cut in (0, *cuts)), data.x, data.z]),
            family,
            **options,
        )
        .fit(tol=1e-12)
        .deviance
        for cuts in combinations(range(1, data.band.max() + 1), k)
    )


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", ["gaussian", "poisson", "logistic", "gamma"])
def test_a_factor_beside_covariates_equals_enumeration(name, seed):
    data, family = tariff(name, seed), CONVEX_FAMILIES[name][0]
    model = distreg.glm("y ~ C(band) + x + z", data, family, Fused(1, on="band"))
    for k, results in enumerate(model.fit().path(k=range(4))):
        assert results.converged
        assert n_changes(results, "band") <= k
        assert results.deviance == pytest.approx(by_enumeration(data, family, k), rel=1e-9)
        assert k == 0 or "optimum is global" in words(results)


@pytest.mark.parametrize(
    "term", ["C(band, contr.sum)", "C(band, contr.treatment(4))", "0 + C(band)", "steps(band)"]
)
def test_the_coding_does_not_matter(term):
    data = tariff("poisson", 3).assign(years=np.linspace(0.5, 2, 400))
    model = distreg.glm(
        f"y ~ {term} + x + z", data, distreg.Poisson(), Fused(2, "band"), exposure="years"
    )
    expected = by_enumeration(data, distreg.Poisson(), 2, exposure=data.years)
    assert model.fit().deviance == pytest.approx(expected, rel=1e-9)


def test_the_nile_changes_in_1899():
    nile = sm.datasets.nile.load_pandas().data
    results = distreg.glm("volume ~ steps(year)", nile, constraints=Fused(1, on="year")).fit()
    assert nile.year[results.fittedvalues.diff().abs() > 0].tolist() == [1899]
    assert_allclose(results.fittedvalues, nile.groupby(nile.year < 1899).volume.transform("mean"))
    assert "optimum is global" in words(results)


def plain_programme(costs, most):
    """Give the least cost with up to `most` cuts, from that of every segment [s, t)."""
    best = costs[0]
    for _ in range(most):
        best = np.minimum(best, np.min(best[:, None] + costs, axis=0))
    return best[-1]


def segment_costs(y, weights, log_likelihood):
    totals, sums = np.r_[0, np.cumsum(weights)], np.r_[0, np.cumsum(weights * y)]
    size = totals - totals[:, None]
    with np.errstate(all="ignore"):
        costs = -size * log_likelihood(np.clip((sums - sums[:, None]) / size, y.min(), y.max()))
    return np.where(size > 0, costs, np.inf)


SIGNALS = {
    "noise": lambda t, rng: 0 * t,
    "steps": lambda t, rng: rng.normal(size=7)[(6.99 * t).astype(int)],
    "ramp": lambda t, rng: 3 * t - 1,
    "wave": lambda t, rng: 2 * np.sin(14 * t),
    "walk": lambda t, rng: np.cumsum(rng.normal(size=len(t))) / 15,
    "rare": lambda t, rng: t - 4,
}
# The family, and a row's log-likelihood as a function of the mean of its segment.
PROFILES = {
    "gaussian": (distreg.Gaussian(), lambda m: m**2 / 2),
    "poisson": (distreg.Poisson(), lambda m: special.xlogy(m, m) - m),
    "logistic": (distreg.Binomial(), lambda m: special.xlogy(m, m) + special.xlogy(1 - m, 1 - m)),
    "gamma": (distreg.Gamma(), lambda m: -np.log(m)),
}


@pytest.mark.filterwarnings("ignore::distreg.IdentificationWarning")
@pytest.mark.parametrize("signal", SIGNALS)
@pytest.mark.parametrize("name", PROFILES)
def test_a_long_series_equals_the_plain_programme(name, signal):
    rng, t = np.random.default_rng(len(signal)), np.arange(600)
    (family, profile), weights = PROFILES[name], rng.uniform(0.5, 2, 600)
    y = draw_response(name, SIGNALS[signal](t / 599, rng), rng)
    data = {"y": y, "t": t}
    costs = segment_costs(y, weights, profile)
    for k in (1, 2, 5):
        model = distreg.glm("y ~ steps(t)", data, family, Fused(k, "t"), var_weights=weights)
        results = model.fit()
        expected = 2 * (plain_programme(costs, k) + weights @ profile(y))
        assert results.deviance == pytest.approx(expected, rel=1e-8)
        assert n_changes(results, "steps") <= k


@pytest.mark.parametrize("noise", [0.0, 1e-3, 0.1])
@pytest.mark.parametrize("signal", ["ramp", "wave", "walk", "steps"])
def test_smooth_values_equal_the_plain_programme(signal, noise):
    rng = np.random.default_rng(0)
    y = SIGNALS[signal](np.linspace(0, 1, 700), rng) + noise * rng.normal(size=700)
    costs = segment_costs(y, np.ones(700), lambda m: m**2)
    for k in (2, 3, 8):
        found = np.sum((y - Fused(k).project(y)) ** 2)
        assert found == pytest.approx(plain_programme(costs, k) + y @ y, rel=1e-8, abs=1e-9)


@pytest.mark.parametrize("signal", SIGNALS)
def test_the_work_is_near_linear_in_the_length(signal):
    def evaluations(size):
        count, rng = 0, np.random.default_rng(0)

        def counted(values, means):
            nonlocal count
            count += max(len(values), len(means))
            return squared(values, means)

        y = SIGNALS[signal](np.linspace(0, 1, size), rng)
        Changepoints(
            y + (np.ptp(y) == 0) * rng.normal(size=size) + 1e-9 * rng.normal(size=size),
            np.ones(size),
            counted,
        ).cuts(3)
        return count

    assert evaluations(32_000) < 20 * evaluations(4000)


def test_an_exposure_keeps_it_exact():
    rng, t = np.random.default_rng(1), np.arange(300)
    people = rng.uniform(1, 30, 300)
    y = rng.poisson(people * np.exp(np.sin(t / 40) / 3))
    model = distreg.glm(
        "y ~ steps(t)", {"y": y, "t": t}, distreg.Poisson(), Fused(4, "t"), exposure=people
    )
    results, profile = model.fit(), PROFILES["poisson"][1]
    best = plain_programme(segment_costs(y / people, people, profile), 4)
    assert results.deviance == pytest.approx(2 * (best + people @ profile(y / people)))
    assert "optimum is global" in words(results)


@pytest.mark.parametrize("reference", [0, 3, 7])
def test_a_finite_weight_measures_from_the_reference_at_zero(reference):
    data = tariff("gaussian", 5, n_levels=8, n_rows=80)
    formula, v = f"y ~ C(band, contr.treatment({reference})) + x", 0.2
    design = np.column_stack([np.delete(np.eye(8)[data.band], reference, 1), np.ones(80), data.x])
    values = []
    for cuts in combinations(range(1, 8), 2):
        blocks = [range(*ends) for ends in pairwise((0, *cuts, 8))]
        free = np.array([np.isin(range(8), b) for b in blocks if reference not in b], float).T
        free = np.delete(free, reference, 0)
        away = np.pad(np.eye(7) - free @ np.linalg.pinv(free), ((0, 0), (0, 2)))
        rows, target = (
            np.vstack([design / 80**0.5, v**0.5 * away]),
            np.r_[data.y / 80**0.5, [0] * 7],
        )
        values.append(np.linalg.lstsq(rows, target, rcond=None)[1][0] / 2)
    results = distreg.glm(formula, data, constraints=Fused(2, "band")).fit(v)
    assert results.objective == pytest.approx(min(values), rel=1e-9)


def test_cross_validation_finds_the_changes_and_the_fit_saves(tmp_path):
    rng, t = np.random.default_rng(2), np.arange(200)
    data = pd.DataFrame({"t": t, "y": rng.poisson(np.array([5, 20, 2])[t // 70])})
    model = distreg.glm("y ~ steps(t)", data, distreg.Poisson(links.Log()), Fused(1, "t"))
    scores = model.cross_validate(k=range(4))
    assert scores.one_se_params == {"k": 2}
    results = model.fit().path(k=[2])[0]
    assert t[results.fittedvalues.diff().abs() > 0].tolist() == [70, 140]
    results.save(tmp_path / "fit.distreg")
    assert distreg.load(tmp_path / "fit.distreg").predict(data).equals(results.predict(data))


def test_a_limit_that_cannot_bind_is_no_limit():
    data = tariff("gaussian", 0)
    free = distreg.glm("y ~ C(band) + x", data).fit()
    for k in (8, 50):
        results = distreg.glm("y ~ C(band) + x", data, constraints=Fused(k, "band")).fit()
        assert_allclose([results.params, results.bse], [free.params, free.bse], atol=1e-9)


@pytest.mark.parametrize(
    ("formula", "make", "message"),
    [
        ("C(band)", lambda: Fused(-1), "whole number"),
        ("C(band)", lambda: Fused(1.5), "whole number"),
        ("bs(x, df=5)", lambda: Fused(1, "x"), "no jumps"),
        ("x", lambda: Fused(1, "x"), "nothing to order"),
        ("C(band.astype(str))", lambda: Fused(1), "no declared order"),
    ],
)
def test_a_mistake_is_explained(formula, make, message):
    with pytest.raises(distreg.DistregError, match=message):
        distreg.glm(f"y ~ {formula}", tariff("gaussian", 0), constraints=make())
