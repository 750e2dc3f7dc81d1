"""A user's own link or variance function is fitted as it behaves, whatever it inherits from."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.genmod.families import links, varfuncs

import distreg

RNG = np.random.default_rng(0)
X = np.c_[np.ones(300), RNG.uniform(1, 5, 300)]
COUNTS, FLAGS = RNG.poisson(1 + X[:, 1]), RNG.random(300) < 0.3 + 0.1 * X[:, 1]


def scaled(parent, *arguments):
    """Give a link whose predictor is twice its parent's, with no derivative of its own."""
    inner = parent(*arguments)

    class Doubled(parent):
        def __call__(self, mean):
            return 2 * inner(mean)

        def inverse(self, eta):
            return inner.inverse(eta / 2)

    return Doubled(*arguments), inner


@pytest.mark.parametrize(
    ("family", "y", "parent"),
    [
        (distreg.Binomial, FLAGS, (links.Logit,)),
        (distreg.Binomial, FLAGS, (links.Probit,)),
        (distreg.Binomial, FLAGS, (links.CLogLog,)),
        (distreg.Poisson, COUNTS, (links.Log,)),
        (distreg.Poisson, COUNTS, (links.Power, 0.5)),
        (distreg.Gaussian, COUNTS, (links.Identity,)),
    ],
)
def test_a_subclass_that_inherits_wrong_derivatives(family, y, parent):
    own, plain = (
        distreg.GLM(y, X, family(link, check_link=False)).fit() for link in scaled(*parent)
    )
    assert own.converged
    assert_allclose(own.params, 2 * plain.params, rtol=1e-6)
    assert_allclose(own.bse, 2 * plain.bse, rtol=1e-6)
    assert_allclose(
        own.get_prediction(X[:3]).conf_int(), plain.get_prediction(X[:3]).conf_int(), rtol=1e-6
    )


class Softplus(links.Link):
    def __call__(self, mean):
        return mean + np.log(-np.expm1(-mean))

    def inverse(self, eta):
        return np.logaddexp(0, eta)

    def deriv(self, mean):
        return -1 / np.expm1(-mean)


def with_law(law):
    link = links.Probit()
    link.dbn = law
    return link


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize(
    ("family", "y", "link"),
    [
        (sm.families.Poisson, COUNTS, Softplus()),
        (sm.families.Binomial, FLAGS, links.CDFLink(stats.expon)),
        (sm.families.Binomial, FLAGS, links.CDFLink(stats.t(4))),
        (sm.families.Binomial, FLAGS, with_law(stats.logistic)),
    ],
)
def test_a_link_of_ones_own_agrees_with_statsmodels(family, y, link):
    theirs = sm.GLM(1.0 * y, X, family(link, check_link=False)).fit(tol=1e-13)
    ours = distreg.GLM(y, X, family(link, check_link=False)).fit()
    assert_allclose(ours.params, theirs.params, rtol=1e-5)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-5)
    assert_allclose(ours.predict(X), theirs.fittedvalues, rtol=1e-5)


class HalfDefined(links.Logit):
    def __call__(self, mean):
        return special.ndtri(mean)


class ByRow(links.Logit):
    def inverse(self, eta):
        return special.expit(eta) ** X[:, 1]


@pytest.mark.parametrize(("link", "cause"), [(HalfDefined, "does not undo"), (ByRow, "by row")])
def test_a_link_that_is_no_function_of_the_mean_is_refused(link, cause):
    with pytest.raises(distreg.DistregError, match=cause):
        distreg.GLM(FLAGS, X, distreg.Binomial(link()))


class Quadratic(varfuncs.Power):
    def __call__(self, mean):
        return mean + mean**2 / 2


@pytest.mark.parametrize("variance", [Quadratic(), varfuncs.NegativeBinomial(0.5)])
@pytest.mark.parametrize("kind", [sm.families.Poisson, sm.families.Gaussian])
def test_a_family_with_another_variance_has_its_errors_and_no_likelihood(kind, variance, tmp_path):
    family = kind(links.Log())
    family.variance = variance
    theirs, ours = sm.GLM(COUNTS, X, family).fit(tol=1e-13), distreg.GLM(COUNTS, X, family).fit()
    assert_allclose(ours.params, theirs.params, rtol=1e-6)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-6)
    assert np.isnan(ours.llf)
    ours.save(tmp_path / "model")
    assert_allclose(distreg.load(tmp_path / "model").bse, ours.bse)
