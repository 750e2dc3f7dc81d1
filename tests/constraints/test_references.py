"""Limits by name, from a model that had another reference level."""

import numpy as np
import pandas as pd
import pytest

from distreg import Ball, Box, DistregWarning, Poisson, glm


@pytest.fixture
def years():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"fuel": rng.choice(["diesel", "gas", "oil"], 300), "y": rng.poisson(2, 300)}
    )
    before = glm("y ~ fuel", data, Poisson()).fit().params.drop("Intercept")
    return before, lambda new: data.assign(fuel=data.fuel.mask(data.index < 30, new))


def test_a_new_level_that_sorts_first_is_named(years):
    before, with_level = years
    limits = Box(before - 0.05, before + 0.05), Box(upper=before.to_dict())
    for each in (*limits, Ball(0.1, center=before, on=list(before.index))):
        with pytest.warns(DistregWarning, match="against 'cng'.*'diesel' was the reference"):
            glm("y ~ fuel", with_level("cng"), Poisson(), each).fit()


def test_the_remedies_and_other_partial_limits_are_quiet(years):
    (before, with_level), levels = years, ["diesel", "cng", "gas", "oil"]
    data = with_level("cng")
    for frame, upper in [
        (data.assign(fuel=pd.Categorical(data.fuel, levels)), before - 1),
        (data, {**(before - 1), "fuel[T.diesel]": np.inf}),
        (data, {"fuel[T.oil]": before["fuel[T.oil]"] - 1}),
        (with_level("wood"), before - 1),
    ]:
        results = glm("y ~ fuel", frame, Poisson(), Box(upper=upper)).fit()
        assert results.params["fuel[T.oil]"] == before["fuel[T.oil]"] - 1
