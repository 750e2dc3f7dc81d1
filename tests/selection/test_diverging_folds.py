"""A held-out row that a diverging coefficient rules out has no deviance to count."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import distreg


@pytest.mark.parametrize("family", [distreg.Poisson(), distreg.Binomial()])
@pytest.mark.parametrize("level", ["a", "c"])
def test_an_event_in_a_level_of_training_zeros_is_left_out(family, level):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.tile(list("abc"), 40), "x": rng.normal(size=120)})
    empty, training = data.g == level, data.index < 60
    data["y"] = rng.integers(2, size=120) * ~(empty & training)
    folds = [(np.arange(60), np.arange(60, 120))]
    n_events = data.y[empty].sum()
    with pytest.warns(distreg.DistregWarning, match=f"^{n_events} held-out row"):
        found = distreg.glm("y ~ g + x", data, family).cross_validate(ridge=[0], cv=folds)

    others, held = smf.glm("y ~ g + x", data[training & ~empty], family=family).fit(), data[60:]
    held = held[held.g != level]
    expected = family.deviance(held.y, others.predict(held)) / (60 - n_events)
    assert found.table.deviance.iloc[0] == pytest.approx(expected, rel=1e-6)
