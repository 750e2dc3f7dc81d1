"""A free effect for every few binary responses is not fitted in silence."""

import numpy as np
import pandas as pd
import pytest

from distreg import Binomial, IdentificationWarning, Isotonic, Poisson, glm


def matched(size):
    x = np.r_[np.tile(np.eye(size)[0], 60), np.tile(1 - np.eye(size)[0], 30)]
    return pd.DataFrame(
        {"pair": np.arange(90).repeat(size), "case": np.tile(np.eye(size)[0], 90), "x": x}
    )


@pytest.mark.parametrize("formula", ["case ~ x + C(pair)", "case ~ x | pair"])
def test_matched_sets_are_warned_of_and_larger_ones_noted(formula):
    with pytest.warns(IdentificationWarning, match="only 2 observations.*conditional logistic"):
        results = glm(formula, matched(2), Binomial()).fit()
    assert np.exp(results.params["x"]) == pytest.approx((60 / 30) ** 2)
    for size, noted in (10, True), (25, False):
        summary = glm(formula, matched(size), Binomial()).fit().summary()
        assert ("ConditionalLogit" in str(summary)) == noted


@pytest.mark.filterwarnings("ignore:Separation")
def test_counts_many_trials_and_ordered_levels_have_no_such_bias():
    data = matched(2).eval("s = 20 + 10 * case").eval("f = 50 - s")
    models = [
        glm("case ~ x + C(pair)", data, Poisson()),
        glm("s + f ~ x + C(pair)", data, Binomial()),
        glm("case ~ x + C(pair)", data, Binomial(), Isotonic("pair")),
        glm("case ~ C(pair)", data, Binomial()),
    ]
    assert not any("ConditionalLogit" in str(each.fit().summary()) for each in models)
