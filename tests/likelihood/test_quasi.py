import numpy as np
import pytest
import statsmodels.api as sm
from family_table import simulate
from numpy.testing import assert_allclose
from scipy import integrate

import distreg
from distreg import links

TWINS = {
    "constant": (distreg.Gaussian(), "constant", lambda mean: 1.0),
    "mu": (distreg.Poisson(), "mu", lambda mean: mean),
    "mu, identity": (distreg.Poisson(links.Identity()), sm.families.varfuncs.mu, lambda mean: mean),
    "mu^2": (distreg.Gamma(), "mu**2", np.square),
    "power": (distreg.Tweedie(var_power=1.5), 1.5, lambda mean: mean**1.5),
    "binary": (distreg.Binomial(links.Probit()), "mu * (1 - mu)", lambda mean: mean * (1 - mean)),
}


@pytest.mark.parametrize("name", TWINS)
def test_a_named_or_own_variance_equals_its_family_with_an_estimated_scale(name):
    family, *variances = TWINS[name]
    y, design, _ = simulate(family, np.random.default_rng(0))
    expected = distreg.GLM(y, design, family, "x2 >= 0").fit(scale="X2")
    for variance in variances:
        results = distreg.GLM(y, design, distreg.Quasi(variance, family.link), "x2 >= 0").fit()
        for number in ("params", "bse", "deviance", "null_deviance", "scale", "resid_deviance"):
            assert_allclose(
                getattr(results, number), getattr(expected, number), rtol=1e-7, atol=1e-10
            )
        assert np.isnan([results.llf, results.aic, results.bic]).all()
        assert "Quasi" in str(results.summary())


def test_a_variance_of_no_family_solves_the_estimating_equations():
    def variance(mean):
        return 1 + mean + np.sin(mean) ** 2

    y, design, _ = simulate(distreg.Poisson(), np.random.default_rng(1), 60)
    results = distreg.GLM(y, design, distreg.Quasi(variance, links.Log())).fit()
    mean = results.fittedvalues.to_numpy()
    assert_allclose(design.T @ ((y - mean) * mean / variance(mean)), 0, atol=1e-8)
    integrals = [
        integrate.quad(lambda t, y=one: (t - y) / variance(t), one, fitted)[0]
        for one, fitted in zip(y, mean, strict=True)
    ]
    assert_allclose(results.bregman_divergences, integrals, rtol=1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("mu^4",), "Did you mean"),
        ((None,), "variance must be"),
        (("mu", "log"), "link must be"),
        ((lambda mean: mean**2,), "deviance is not finite at 'y' = 0"),
        ((lambda mean: -mean,), "deviance is not finite"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(distreg.DistregError, match=message):
        distreg.GLM([0, 1, 2], np.ones(3), distreg.Quasi(*arguments))
