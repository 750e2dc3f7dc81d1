"""Each loss against finite differences and statsmodels, and in the tails where that clips."""

import numpy as np
import pytest
from family_table import FAMILIES, simulate
from numpy.testing import assert_allclose

import distreg
from distreg import links
from distreg.likelihood.choice import likelihood_for


@pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)
def test_derivatives_and_deviance(family):
    y, _, offset = simulate(family, np.random.default_rng(0), 30)
    unit, eta = likelihood_for(family).unit, family.link(y.mean()) + offset
    mean, step = family.link.inverse(eta), 1e-6
    divergence, score = unit.evaluate(y, eta)
    above, below = unit.evaluate(y, eta + step), unit.evaluate(y, eta - step)
    assert_allclose(2 * divergence, family.resid_dev(y, mean) ** 2, rtol=1e-8, atol=1e-10)
    assert_allclose(score, (above[0] - below[0]) / step / 2, rtol=1e-6, atol=1e-7)
    assert_allclose(unit.curvature(y, eta), (above[1] - below[1]) / step / 2, rtol=1e-6, atol=1e-7)
    assert_allclose(unit.information(eta), family.weights(mean), rtol=1e-8)


def evaluate(family, y, eta):
    values = likelihood_for(family).unit.evaluate(np.array([y]), np.array([eta]))
    return [float(value[0]) for value in values]


def test_tails_are_not_clipped():
    assert evaluate(distreg.Poisson(), 1.0, -50.0) == pytest.approx([49, -1])
    assert evaluate(distreg.Binomial(), 0.0, 800.0) == pytest.approx([800, 1])
    assert evaluate(distreg.Binomial(), 1.0, 50.0) == pytest.approx(
        [np.exp(-50), -np.exp(-50)], abs=0
    )
    assert evaluate(distreg.Binomial(links.CLogLog()), 1.0, -800.0) == pytest.approx([800, -1])
    assert evaluate(distreg.Binomial(links.LogLog()), 0.0, 800.0) == pytest.approx([800, 1])
    assert evaluate(distreg.Binomial(links.Probit()), 1.0, -100.0)[1] == pytest.approx(
        -100.01, abs=1e-4
    )


def test_huge_counts_keep_a_small_divergence():
    count = 1e14
    assert evaluate(distreg.Poisson(), count, np.log(count + 1e7))[0] == pytest.approx(
        0.5, rel=1e-6
    )
