"""NegativeBinomial(alpha="estimate") and Tweedie(var_power="estimate")."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats

import distreg as d

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.normal(size=300), "z": RNG.normal(size=300)})
MEANS = np.exp(1 + 0.5 * DATA.x - 0.2 * DATA.z)
DATA["y"] = RNG.poisson(MEANS * RNG.gamma(2, 0.5, 300))
DATA["loss"] = RNG.gamma(RNG.poisson(MEANS**0.5 / 2), MEANS**0.5)
COUNTS = d.NegativeBinomial(alpha="estimate")


def test_quine_matches_glm_nb(data_dir):
    data = pd.read_csv(data_dir / "quine.csv")
    results = d.glm("Days ~ Eth + Sex + Age + Lrn", data, COUNTS).fit()
    assert_allclose([1 / results.family.alpha, results.llf], [1.274893, -546.57551], atol=1e-5)


def test_alpha_under_a_bound_matches_statsmodels():
    model = d.glm("y ~ x + z", DATA, COUNTS, "z >= 0")
    results = model.fit()
    expected = smf.negativebinomial("y ~ x", DATA).fit(
        method="newton", disp=0, start_params=[1, 0.5, 0.5]
    )
    assert_allclose([*results.params[:2], results.family.alpha], expected.params, rtol=1e-6)
    assert_allclose([results.aic, results.bic], [expected.aic, expected.bic])
    assert COUNTS.alpha == model.family.alpha == "estimate"

    def loglike(alpha):
        return stats.nbinom.logpmf(DATA.y, 1 / alpha, 1 / (1 + alpha * results.mu)).sum()

    row = results.summary().tables[-1].data[-1]
    falls = [results.llf - loglike(float(limit)) for limit in row[2:4]]
    assert row[0] == "alpha"
    assert_allclose(falls, stats.chi2.ppf(0.95, 1) / 2, atol=0.01)


def test_no_overdispersion_gives_poisson(tmp_path):
    data = DATA.assign(y=np.random.default_rng(0).binomial(20, MEANS / 40))
    results, poisson = (d.glm("y ~ x", data, family).fit() for family in (COUNTS, d.Poisson()))
    assert results.family.alpha == 0
    assert_allclose([results.llf, *results.bse], [poisson.llf, *poisson.bse])
    assert "no overdispersion" in str(results.summary())
    again = d.glm("y ~ x", data, results.family).fit()
    assert_allclose([again.aic, results.aic - 2], poisson.aic)
    assert results.bootstrap(3, kind="parametric").n_failed == 0
    assert_allclose(*(each.get_influence().cooks_distance[0] for each in (results, poisson)))
    for each in (results, again):
        each.save(tmp_path / "model.distreg")
        assert d.load(tmp_path / "model.distreg").aic == each.aic


def test_the_power_maximises_the_compound_poisson_likelihood():
    results = d.glm("loss ~ x + z", DATA, d.Tweedie(var_power="estimate")).fit()
    y, events = DATA.loss.to_numpy(), np.arange(1, 60)[:, None]

    def minus_loglike(point):
        power, scale, mean = point[0], np.exp(point[1]), np.exp(results.model.exog @ point[2:])
        rate, size = mean ** (2 - power) / (2 - power) / scale, (power - 1) * mean ** (power - 1)
        sums = stats.gamma.pdf(y + (y == 0), events * (2 - power) / (power - 1), scale=scale * size)
        density = np.sum(stats.poisson.pmf(events, rate) * sums, axis=0)
        return -np.sum(np.where(y == 0, -rate, np.log(density)))

    bounds = [(1.2, 1.8)] + [(-3, 3)] * 4
    found = optimize.minimize(minus_loglike, [1.5, 1, 0, 0, 0], bounds=bounds, tol=1e-13)
    assert_allclose([results.family.var_power, *results.params], found.x[[0, 2, 3, 4]], atol=1e-4)
    fixed = d.glm("loss ~ x + z", DATA, results.family).fit()
    assert_allclose(results.aic, fixed.aic + 2)
    lower, upper = map(float, results.summary().tables[-1].data[-1][2:4])
    assert 1.35 < lower < 1.5 < upper < 1.65


@pytest.mark.parametrize("family", [COUNTS, d.Tweedie(var_power="estimate")], ids=repr)
def test_refits_files_and_partitions(family, tmp_path):
    formula = "y ~ x + z" if family is COUNTS else "loss ~ x + z"
    model = d.glm(formula, DATA, family, d.Sparse(1))
    results = model.fit()
    path, both = results.path(k=[0, 1, 2]), d.glm(formula, DATA, family).fit()
    assert_allclose(path.table.aic[[1, 2]], [results.aic, both.aic], rtol=1e-6)
    assert model.cross_validate(k=[0, 2], cv=3).table.iloc[:, 0].idxmin() == 2
    results.save(tmp_path / "model.distreg")
    loaded = d.load(tmp_path / "model.distreg")
    assert (str(loaded.summary()), repr(loaded.family)) == (
        str(results.summary()),
        repr(results.family),
    )
    if family is COUNTS:
        spread = d.glm(formula, dd.from_pandas(DATA, npartitions=2), family).fit()
        assert_allclose(spread.family.alpha, both.family.alpha, rtol=1e-6)


def test_a_trend_estimates_it_too():
    trend = d.isotonic_trend(DATA.assign(t=DATA.x.round(1)), "y", "t", family=COUNTS)
    model = d.glm("y ~ steps(t)", DATA.assign(t=DATA.x.round(1)), COUNTS, d.Isotonic("t"))
    assert_allclose(trend.family.alpha, model.fit().family.alpha)


def test_a_fixed_parameter_is_shown_too():
    text = str(d.glm("y ~ x", DATA, d.NegativeBinomial()).fit().summary())
    assert 'alpha="estimate"' in text
    with pytest.raises(d.DistregError, match="a number or 'estimate'"):
        d.NegativeBinomial(alpha="ml")
