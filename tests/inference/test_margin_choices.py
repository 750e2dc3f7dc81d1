"""get_margeff at chosen values, and by whole steps."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from distreg import Binomial, DistregError, glm

rng = np.random.default_rng(0)
DATA = pd.DataFrame({"x": rng.normal(size=300), "kids": rng.poisson(2, 300)})
DATA["b"], DATA["g"] = rng.integers(2, size=300), rng.choice(list("uvw"), 300)
DATA["y"] = 1 * (rng.logistic(size=300) < DATA.x + DATA.kids - DATA.b - 1)


@pytest.mark.parametrize("at", ["overall", "mean"])
@pytest.mark.parametrize("atexog", [None, {1: 0.5}, {2: 3, 3: 1}])
@pytest.mark.parametrize(("dummy", "count"), [(False, False), (False, True), (True, True)])
def test_the_effects_are_those_of_statsmodels(at, atexog, dummy, count):
    arguments = at, "dydx", atexog, dummy, count
    theirs = smf.logit("y ~ x + kids + b", DATA).fit(disp=0).get_margeff(*arguments)
    ours = glm("y ~ x + kids + b", DATA, Binomial()).fit().get_margeff(*arguments)
    assert_allclose(ours.margeff, theirs.margeff, rtol=1e-6)
    assert_allclose(ours.margeff_se, theirs.margeff_se, rtol=1e-5)


def test_names_positions_and_a_row_say_the_same():
    results = glm("y ~ x + kids", DATA, Binomial()).fit()
    spellings = {"x": 0.5, "kids": 3}, {1: 0.5, 2: 3}, np.array([1, 0.5, 3])
    share = results.predict({"x": [0.5], "kids": [3]}).iloc[0]
    for atexog in spellings:
        found = results.get_margeff(atexog=atexog).margeff
        assert_allclose(found, results.params[1:] * share * (1 - share))


def test_variables_of_several_terms_are_held_and_stepped():
    results = glm("y ~ x * g + kids + I(kids**2)", DATA, Binomial()).fit()
    found = results.get_margeff(atexog={"g": "v", "x": 0.5}, count=True).summary_frame().iloc[:, 0]

    def mean(**changes):
        return results.predict(DATA.assign(**{"g": "v", "x": 0.5} | changes)).mean()

    assert_allclose(found["kids"], (mean(kids=DATA.kids + 1) - mean(kids=DATA.kids - 1)) / 2)
    assert_allclose(found["x"], (mean(x=0.5001) - mean(x=0.4999)) / 0.0002, rtol=1e-5)
    assert_allclose(found["g[T.w]"], mean(g="w") - mean(g="u"))


@pytest.mark.parametrize("terms", ["x + kids", "x * g"])
@pytest.mark.parametrize(
    "atexog", [{"age": 1}, {0: 2}, {9: 1}, {"x": "a"}, {"x": [1, 2]}, {"x": np.inf}, 3, np.eye(2)]
)
def test_bad_values_are_refused(terms, atexog):
    with pytest.raises(DistregError, match="atexog"):
        glm(f"y ~ {terms}", DATA, Binomial()).fit().get_margeff(atexog=atexog)
