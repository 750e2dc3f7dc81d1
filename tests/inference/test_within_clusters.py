"""Coefficients that rest on one cluster, and the groups of a panel."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import distreg
from distreg import DistregError, glm

FIRMS = sm.datasets.grunfeld.load_pandas().data.astype({"year": int})
FIRMS["policy"] = 1.0 * ((FIRMS.firm == "IBM") & (FIRMS.year > 1944))
FIRMS["shared"] = 1.0 * (FIRMS.firm.isin(["IBM", "Goodyear"]) & (FIRMS.year > 1944))
FIRMS["tier"] = np.arange(len(FIRMS)) % 3


def text(results):
    return " ".join(str(results.summary()).split())


def clustered(model, groups="firm"):
    return model.fit(cov_type="cluster", cov_kwds={"groups": groups})


@pytest.mark.parametrize("groups", ["firm", ["year", "firm"]])
@pytest.mark.parametrize(
    ("right", "term"),
    [
        ("value + policy | firm + year", "policy"),
        ("value + firm:year | firm", "firm:year"),
        ("value + firm", "firm"),
        ("value + s(year, by=firm, df=4, weight=1) | firm", "s(year, by=firm, df=4, weight=1)"),
    ],
)
def test_the_term_is_named(right, term, groups):
    model = glm(f"invest ~ {right}", FIRMS)
    assert f"Coefficients of {term!r} rest on one cluster each" in text(clustered(model, groups))


def test_nothing_is_said_of_what_several_clusters_share():
    assert "one cluster" not in text(clustered(glm("invest ~ value + shared | firm", FIRMS)))
    assert "one cluster" not in text(clustered(glm("invest ~ value + firm", FIRMS), "year"))
    assert "one cluster" not in text(clustered(glm("invest ~ 1 | firm", FIRMS)))
    assert "one cluster" not in text(clustered(glm("invest ~ policy", FIRMS, None, "policy = 0")))


def test_the_slopes_of_a_large_factor_are_named_too(tmp_path):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(1250, 3)), columns=["y", "x", "z"])
    found = clustered(glm("y ~ z + C(firm) + C(firm):x", data.assign(firm=data.index // 5)))
    found.save(tmp_path / "model")
    assert "of 'C(firm)', 'C(firm):x' rest on one" in text(distreg.load(tmp_path / "model"))


def test_a_term_is_named_once_for_all_classes():
    found = clustered(glm("tier ~ value + policy", FIRMS, distreg.Multinomial()))
    assert "Coefficients of 'policy' rest on one" in text(found)


@pytest.mark.parametrize("term", ["firm:year", "s(year, by=firm, df=5, weight=1)"])
def test_an_absorbed_factor_chooses_among_curves(term):
    absorbed, dummies = (glm(f"invest ~ {term} {sign} firm", FIRMS).fit() for sign in "|+")
    at = {"year": [1940, 1950], "firm": ["IBM"]}
    pd.testing.assert_frame_equal(absorbed.effects("year", at=at), dummies.effects("year", at=at))


def test_habits_from_fixest_get_a_remedy():
    model = glm("invest ~ value | firm + year", FIRMS)
    with pytest.raises(DistregError, match="'firm', an absorbed factor"):
        model.fit().effects("value", at={"firm": "IBM"})
    with pytest.raises(DistregError, match=r"as in \['firm', 'year'\]"):
        clustered(model, "firm + year")
    with pytest.raises(DistregError, match="no instrumental variables"):
        glm("invest ~ 1 | firm | value ~ capital", FIRMS)
    with pytest.raises(DistregError, match="such as year = '1935'"):
        model.fit().predict(FIRMS.astype({"year": str}))
