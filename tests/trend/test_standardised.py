"""Trends of directly standardised rates, against direct calculations."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import distreg
from distreg import Binomial, DistregError, DistregWarning, Poisson, isotonic_trend
from distreg.trend.standardising import Standard

STANDARD = {"young": 50, "middle": 30, "old": 20}


@pytest.fixture
def rows():
    """Rates fall by 4% a year at every age, while the population grows older."""
    year, age = np.indices((20, 3)).reshape(2, -1)
    people = np.linspace([6e5, 3e5, 5e4], [5e5, 3e5, 2.5e5], 20).round().ravel()
    means = people * np.array([5e-4, 1e-2, 0.1])[age] * 0.96**year
    columns = {"year": 2000 + year, "age": np.array([*STANDARD])[age], "people": people}
    return pd.DataFrame(columns | {"deaths": np.random.default_rng(0).poisson(means)})


def fit(data, response="deaths", **options):
    usual = {"family": Poisson(), "exposure": "people", "increasing": False, "standardize": "age"}
    return isotonic_trend(data, response, "year", **usual | options)


def direct(data, standard):
    weights = data.age.map(standard) / sum(dict(standard).values())
    return (weights * data.deaths / data.people).groupby(data.year).sum()


@pytest.mark.parametrize("standard", [STANDARD, pd.Series(STANDARD) / 7, None])
def test_rates_equal_a_direct_calculation(rows, standard):
    trend = fit(rows.sample(frac=1, random_state=0), standard=standard, per=1000)
    weights = rows.groupby("age").people.sum() if standard is None else pd.Series(standard)
    expected, totals = direct(rows, weights), rows.groupby("year").sum(numeric_only=True)
    assert_allclose(trend.rates.standardized, expected)
    assert_allclose(trend.trend, expected)
    assert_allclose(trend.rates.crude, totals.deaths / totals.people)
    variances = (rows.age.map(weights / weights.sum()) / rows.people) ** 2 * rows.deaths
    assert_allclose(trend.rates.se**2, variances.groupby(rows.year).sum())
    assert trend.headline.startswith("The age-standardised rate of deaths per 1,000 people fell")
    assert "standardised for age" in trend.plot().axes[0].get_ylabel()


@pytest.mark.parametrize("binomial", [False, True])
def test_the_effective_exposure_gives_the_variance(rows, binomial):
    rates = rows.age.map({"young": 0.01, "middle": 0.2, "old": 0.7}) * 0.98 ** (rows.year - 2000)
    rows = rows.assign(deaths=rates * rows.people, alive=(1 - rates) * rows.people)
    arguments = {"family": Binomial() if binomial else Poisson(), "missing": "drop", "offset": None}
    arguments["exposure"] = None if binomial else "people"
    response = "deaths + alive" if binomial else "deaths"
    standard = Standard.of("age", STANDARD, rows, response, arguments)
    found = standard.apply(rows, response, "year", arguments)
    rate = direct(rows, STANDARD).to_numpy()
    terms = (rows.age.map(STANDARD) / 100) ** 2 * rates * (1 - binomial * rates) / rows.people
    variances = rate * (1 - binomial * rate) / (found.data.deaths / rate)
    assert_allclose(variances, terms.groupby(rows.year).sum(), rtol=0.02)


def test_binomial_counts_and_repeated_rows(rows):
    expected = direct(rows, STANDARD)
    options = {"family": Binomial(), "exposure": None, "standard": STANDARD}
    assert_allclose(fit(rows, "deaths + I(people - deaths)", **options).trend, expected)
    shares = rows.assign(deaths=rows.deaths / rows.people)
    assert_allclose(fit(shares, var_weights="people", **options).trend, expected)
    first = rows.assign(deaths=rows.deaths // 3, people=rows.people / 2)
    split = pd.concat([first, first.assign(deaths=rows.deaths - first.deaths)])
    assert_allclose(fit(split, standard=STANDARD).change(), fit(rows, standard=STANDARD).change())


def test_several_columns(rows):
    both = pd.concat([rows.assign(sex=0), rows.assign(sex=1, deaths=2 * rows.deaths)])
    weights = {(sex, age): (1 + 2 * sex) * w for age, w in STANDARD.items() for sex in (0.0, 1.0)}
    standard = pd.Series(weights).rename_axis(["sex", "age"])
    trend = fit(both, standardize=["age", "sex"], standard=standard)
    assert_allclose(trend.rates.standardized, 1.75 * direct(rows, STANDARD))
    assert "(standardised for age and sex)" in trend.headline


def test_zero_cells_and_times(rows):
    rows["deaths"] = np.where((rows.age == "young") | (rows.year > 2016), 0, rows.deaths // 1000)
    trend = fit(rows, standard=STANDARD)
    assert_allclose(trend.rates.standardized, direct(rows, STANDARD))
    assert trend.trend.iloc[-1] == 0 < trend.band().upper.iloc[-1] < trend.trend.iloc[0]


def test_groups_share_one_standard(rows):
    older = rows.assign(people=rows.people * np.where(rows.age == "old", 3, 1))
    older["deaths"] = rows.deaths * older.people / rows.people
    both = pd.concat([rows.assign(area="a"), older.assign(area="b"), rows[1:].assign(area="c")])
    with pytest.warns(DistregWarning, match="'young' of 'age' has no complete row at 2000"):
        groups = fit(both, by="area")
    expected = direct(rows, both.groupby("age").people.sum())
    assert_allclose([groups[area].rates.standardized for area in "ab"], [expected] * 2)


@pytest.mark.parametrize(
    "options", [{"smooth": True}, {"jumps": 2}, {"season": 4}, {"covariates": "heat"}]
)
def test_beside_other_features(rows, options, tmp_path):
    rows["heat"] = np.cos(2.0 * rows.year)
    rows["deaths"] = np.random.default_rng(0).poisson(rows.deaths / 100)
    trend = fit(rows, standard=STANDARD, **options)
    assert_allclose(trend.rates.standardized, direct(rows, STANDARD))
    # The effects of seasons and covariates average to nothing on the log scale.
    gaps = np.log(trend.predict(rows) / trend.trend[rows.year].to_numpy())
    assert gaps.mean() == pytest.approx(0, abs=1e-8)
    trend.save(tmp_path / "trend")
    loaded = distreg.load(tmp_path / "trend")
    assert loaded.headline == trend.headline and "standardised" in loaded.headline
    assert_allclose(loaded.predict(rows), trend.predict(rows))
    with pytest.raises(DistregError, match="holds no data"):
        _ = loaded.rates


def test_a_weight_of_zero_leaves_a_stratum_out(rows):
    standard = STANDARD | {"young": 0, "unborn": 0}
    assert_allclose(fit(rows[1:], standard=standard).trend, direct(rows, standard))


def test_rows_with_no_stratum_are_counted(rows):
    more = pd.concat([rows, rows[:2].assign(age=None)])
    with pytest.warns(DistregWarning, match="2 row.s. have a missing value"):
        assert_allclose(fit(more).trend, fit(rows).trend)
    with pytest.raises(DistregError, match="missing value"):
        fit(more, missing="raise")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"standard": {"young": 1, "old": 1}}, "no weight for 'middle'"),
        ({"standard": STANDARD | {"unborn": 1}}, "has 'unborn' of 'age', but"),
        ({"standard": STANDARD | {"old": -1}}, "'old' the weight -1"),
        ({"standard": STANDARD | {"old": np.nan}}, "'old' the weight nan"),
        ({"standard": dict.fromkeys(STANDARD, 0)}, "no weight above 0"),
        ({"standard": pd.Series([1, 2], ["old", "old"])}, "twice"),
        ({"standard": [5, 3, 2]}, "dict or a Series"),
        ({"standard": STANDARD, "standardize": ["age", "people"]}, "one label for each"),
        ({"standard": STANDARD, "standardize": None}, "needs standardize="),
        ({"standardize": True}, "must name the column"),
        ({"standardize": "ages"}, "Did you mean 'age'"),
        ({"standardize": "year"}, "is the time"),
        ({"exposure": None}, "needs counts"),
        ({"exposure": np.arange(60.0)}, "exposure is zero"),
        ({"offset": np.zeros(60)}, "no offset"),
        ({"covariates": "C(age)"}, "'age' differs between the rows"),
    ],
)
def test_bad_input(rows, options, message):
    with pytest.raises(DistregError, match=message):
        fit(rows, **options)
