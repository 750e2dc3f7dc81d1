"""What is given for the rest of a fit, beside coefficients that are aliased or that diverge."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal

import distreg as d

CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "person"}}


@pytest.fixture(scope="module")
def panel():
    rng, (person, year) = np.random.default_rng(0), np.divmod(np.arange(360), 6)
    x, wed = rng.normal(size=360), rng.integers(2, size=360)
    age, school = rng.integers(20, 35, 60)[person] + year, rng.normal(12, 2, 60)[person]
    y = x + wed + np.sqrt(age) + rng.normal(size=60)[person] + rng.normal(size=360)
    member = 1 * (x + 2 * rng.normal(size=60)[person] + rng.logistic(size=360) > 0)
    columns = {"x": x, "wed": wed, "age": age, "school": school, "y": y, "member": member}
    return pd.DataFrame({"person": person, "year": year, "town": person % 7, **columns})


def warned(match, formula, data, *args, **options):
    with pytest.warns(d.IdentificationWarning, match=match):
        return d.glm(formula, data, *args).fit(**options)


@pytest.mark.parametrize("errors", [{}, CLUSTERED])
def test_an_absorbed_predictor_is_as_if_dropped(panel, errors, tmp_path):
    setup = panel, d.Gaussian(), "wed <= 0"
    results = warned("Drop it", "y ~ x + school + wed | person + year", *setup, **errors)
    expected = d.glm("y ~ x + wed | person + year", *setup).fit(**errors).conf_int(method="clr")
    assert results.params["school"] == 0
    results.save(tmp_path / "fit")
    for each in results, d.load(tmp_path / "fit"):
        limits = each.conf_int(method="clr")
        assert_allclose(limits.drop("school"), expected, atol=1e-9)
        assert limits.loc["school"].isna().all()
        assert "contradict the constraints" in " ".join(str(each.summary()).split())


def test_an_inequality_along_a_flat_direction_rules_out_clr(panel):
    results = warned("school", "y ~ x + school | person", panel, d.Gaussian(), "school >= 0")
    with pytest.raises(d.DistregError, match="not identified"):
        results.conf_int(method="clr")


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("shaped", [False, True])
@pytest.mark.parametrize(("name", "words"), [("age", "whole curve"), ("school", "explain all")])
def test_an_absorbed_curve_has_no_effects(panel, name, words, shaped):
    setup = panel, d.Gaussian(), d.Isotonic(name) if shaped else None
    results = warned(words, f"y ~ s({name}) + x | person + year", *setup, **CLUSTERED)
    assert results.smooths["pvalue"].isna().all()
    table = results.effects(name)[1:]
    assert set(table["status"]) == {"not identified"}
    assert table[["lower", "upper"]].isna().all(axis=None)
    ax = results.plot(name).axes[0]
    assert np.isnan(ax.lines[-1].get_ydata()[1:]).all()
    assert ax.get_xlim()[1] >= panel[name].max()
    assert "not identified" in ax.get_title()


def test_fewer_factors_identify_the_curve(panel):
    results = d.glm("y ~ s(age) + x | person", panel, constraints=d.Isotonic("age")).fit()
    assert results.effects("age")["upper"].notna().all()


def test_only_effects_that_grow_without_bound_diverge():
    dead = np.array([0, 0, 3, 14, 41])
    data = {"dose": [0, 10, 30, 100, 300], "a": dead, "b": 50 - dead}
    results = warned("Separation", "a + b ~ C(dose)", data, d.Binomial(), d.Isotonic("dose"))
    assert results.effects("dose")["status"][2:].tolist() == ["diverges"] * 3
    table = results.effects("dose", reference=30)
    assert table["status"].tolist() == ["diverges", "diverges", "reference", "", ""]
    assert_allclose(table["estimate"][3], np.log(14 / 36 * 47 / 3))


@pytest.mark.parametrize("first", [0, 1])
def test_separated_units_add_nothing_to_a_marginal_effect(panel, first):
    data = panel.assign(member=np.where(panel.person == 0, first * panel.year % 2, panel.member))
    formula = "member ~ x + wed + C(person)"
    found = warned("Separation", formula, data, d.Binomial()).get_margeff().summary_frame()
    varying = data[data.groupby("person").member.transform("std") > 0]
    expected = smf.logit(formula, varying).fit(disp=0).get_margeff(dummy=True).summary_frame()
    share, names = len(varying) / len(data), ["x", "wed"]
    assert_allclose(found.loc[names].iloc[:, :2], share * expected.loc[names].iloc[:, :2], 1e-5)
    lost = sorted(set(data.person) - set(varying.person))[-1]
    assert np.isnan(found.loc[f"person[T.{lost}]", "Std. Err."])


def test_groups_name_a_combination(panel):
    def errors(groups, data=panel):
        return d.glm("y ~ x", data).fit(cov_type="cluster", cov_kwds={"groups": groups}).bse

    assert_array_equal(errors("town ^ year"), errors(10 * panel.town + panel.year))
    with pytest.raises(d.DistregError, match="groups is missing"):
        errors("town^year", panel.assign(town=panel.town.where(panel.index > 0)))


def test_an_unseen_level_is_named(panel):
    results = d.glm("y ~ x | town^year", panel).fit()
    with pytest.raises(d.DistregError, match="town = 0, year = 99 in row 0"):
        results.predict(panel.assign(year=99))
