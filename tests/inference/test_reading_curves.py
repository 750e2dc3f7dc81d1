"""References by keyword, turning points and effective doses."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import distreg as d

# Collett's tobacco budworms, as in Venables and Ripley (2002), section 7.2.
BUDWORM = pd.DataFrame(
    {
        "ldose": np.tile(np.arange(6.0), 2),
        "sex": np.repeat(["M", "F"], 6),
        "dead": [1, 4, 9, 13, 18, 20, 0, 2, 6, 10, 12, 16],
    }
).eval("alive = 20 - dead\ndose = 2 ** ldose")
DOSES = pd.DataFrame({"dose": [0, 10, 30, 100, 300], "a": [0, 0, 3, 14, 41]}).eval("b = 50 - a")


def sample(size=400):
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"x": rng.uniform(1, 10, size), "z": rng.normal(size=size)})
    data["g"], data["years"] = rng.choice(["a", "b"], size), rng.uniform(1, 3, size)
    data["level"], data["id"] = data.x.round().astype(int), np.arange(size) % 40
    data["day"] = pd.Timestamp("2020") + pd.to_timedelta((100 * data.x).round(), "D")
    data["u"] = 0.1 * (data.x - 4) ** 2 + 0.3 * data.z + rng.normal(size=size)
    data["n"] = rng.poisson(data.years * np.exp(0.2 * data.x))
    return data.assign(noise=rng.normal(size=size))


DATA = sample()


def fieller(top, bottom, fitted, shift=0.0, quantile=1.959963984540054):
    """Find where ``(top + r * bottom) @ params - shift`` is zero, and just significant."""
    rows, covariance = np.array([bottom, top], float), np.asarray(fitted.cov_params())
    values = rows @ np.asarray(fitted.params) - [0, shift]
    form = np.outer(values, values) - quantile**2 * rows @ covariance @ rows.T
    limits = np.sort(np.roots([form[0, 0], 2 * form[0, 1], form[1, 1]]))
    return np.r_[-values[1] / values[0], limits]


def reloaded(results, tmp_path):
    results.save(tmp_path / "model")
    return d.load(tmp_path / "model")


@pytest.mark.parametrize("options", [{}, {"cov_type": "HC0"}, {"use_t": True}])
@pytest.mark.parametrize("terms", ["x + I(x**2)", "poly(x, 2)", "bs(x, df=2, degree=2)"])
def test_the_vertex_of_a_parabola_has_fiellers_interval(terms, options):
    theirs = smf.glm("u ~ x + I(x**2) + z", DATA).fit(**options)
    quantile = stats.t(396 if options.get("use_t") else 1e12).isf(0.05)
    expected = fieller([0, 1, 0, 0], [0, 0, 2, 0], theirs, quantile=quantile)
    found = d.glm(f"u ~ {terms} + z", DATA).fit(**options).turning_point("x", alpha=0.1)
    assert found.index.tolist() == ["estimate", "lower", "upper"]
    assert_allclose(found, expected, atol=1e-4)
    mirrored = d.glm(f"I(-u) ~ {terms} + z", DATA).fit(**options)
    assert_allclose(mirrored.turning_point("x", "max", alpha=0.1), expected, atol=1e-4)


@pytest.mark.parametrize("term", ["x", "np.log(x)", "s(x)", "bs(x, df=5)", "C(level)"])
def test_a_rising_curve_is_lowest_at_its_start(term):
    name = "level" if "level" in term else "x"
    results = d.glm(f"n ~ {term}", DATA, d.Poisson(), d.Isotonic(name), exposure="years").fit()
    low, high = results.turning_point(name), results.turning_point(name, "max")
    assert low["estimate"] == low["lower"] == DATA[name].min()
    assert low["upper"] <= 4
    assert high["upper"] == DATA[name].max()
    assert 8 <= high["lower"] <= high["estimate"]


@pytest.mark.parametrize("term", ["x", "poly(x, 2)", "s(x)"])
def test_a_flat_curve_may_turn_anywhere(term):
    found = d.glm(f"noise ~ {term}", DATA).fit().turning_point("x")
    assert found[["lower", "upper"]].tolist() == [DATA.x.min(), DATA.x.max()]


def test_a_smooth_that_is_known_closely_has_a_short_interval():
    data = DATA.assign(y=(DATA.x - 4) ** 2 + 1e-3 * DATA.noise)
    found = d.glm("y ~ s(x)", data).fit().turning_point("x")
    assert 3.99 < found["lower"] < 4 < found["upper"] < 4.01


def test_a_flat_stretch_lies_within_the_interval():
    data = DATA.assign(y=np.maximum(DATA.x - 5, 0) + 0.3 * DATA.noise)
    found = d.glm("y ~ s(x)", data, constraints=d.Isotonic("x")).fit().turning_point("x")
    assert found["estimate"] == found["lower"] == data.x.min()
    assert 4 < found["upper"] < 5.5


@pytest.mark.parametrize("shape", [None, d.Concave, d.Unimodal])
@pytest.mark.parametrize("term", ["s(x)", "bs(x, df=5)", "C(level)", "steps(level)"])
def test_every_curve_finds_its_peak_and_so_does_its_file(term, shape, tmp_path):
    name = "level" if "level" in term else "x"
    model = d.glm(f"I(-u) ~ {term} + z", DATA, constraints=shape and shape(name))
    results = model.fit(cov_type="cluster", cov_kwds={"groups": "id"})
    found = results.turning_point(name, "max")
    assert 1 <= found["lower"] <= 4 <= found["upper"] <= 6.5
    grid = DATA[name].unique() if name == "level" else np.linspace(1.1, 9.9, 4001)
    best = grid[results.predict({name: grid, "z": 0 * grid}).argmax()]
    heights = results.predict({name: [best, found["estimate"]], "z": [0, 0]})
    assert heights[0] - 1e-9 <= heights[1] < heights[0] + 1e-5
    assert_allclose(reloaded(results, tmp_path).turning_point(name, "max"), found, atol=1e-5)


def test_many_levels_are_compared_with_the_lowest():
    for size in (200, 201):
        t = np.arange(size).repeat(2)
        y = np.abs(t - 60) / 10 + np.random.default_rng(0).normal(0, 0.3, 2 * size)
        found = d.glm("y ~ steps(t)", {"y": y, "t": t}).fit().turning_point("t")
        assert 40 < found["lower"] <= 60 <= found["upper"] < 80


def test_each_group_has_its_own_turning_point_within_its_own_data():
    data = DATA[(DATA.g == "a") | (DATA.x > 6)]
    results = d.glm("u ~ g * (x + I(x**2))", data).fit(cov_type="HC0")
    alone = d.glm("u ~ x + I(x**2)", data[data.g == "a"]).fit(cov_type="HC0")
    assert_allclose(results.turning_point("x", at={"g": "a"}), alone.turning_point("x"), atol=1e-4)
    assert results.turning_point("x", at={"g": "b"})["lower"] == data.x[data.g == "b"].min()
    table = results.effects("x", reference="min")
    assert table[table.status == "reference"].g.tolist() == ["a", "b"]
    with pytest.raises(d.DistregError, match=r"at=\{'g': 'a'\}"):
        results.turning_point("x")


def test_a_falling_link_is_pointed_out():
    results = d.glm("I(u + 9) ~ poly(x, 2)", DATA, d.Gamma(d.links.InversePower())).fit()
    with pytest.warns(d.DistregWarning, match="its lowest point"):
        assert 3 < results.turning_point("x", "max")["estimate"] < 5


def test_effective_doses_are_those_of_dose_p_with_fiellers_limits(tmp_path):
    formula, means = "dead + alive ~ 0 + sex + ldose", [0.25, 0.5, 0.75]
    results = d.glm(formula, BUDWORM, d.Binomial()).fit()
    found = results.inverse_predict("ldose", means, {"sex": "F"})
    assert found.index.tolist() == means
    assert_allclose(found["estimate"], [2.231265, 3.263587, 4.295910], atol=1e-6)
    theirs = smf.glm(formula, BUDWORM, family=sm.families.Binomial()).fit(tol=1e-13)
    for mean in means:
        expected = fieller([1, 0, 0], [0, 0, 1], theirs, np.log(mean / (1 - mean)))
        assert_allclose(found.loc[mean], expected, atol=1e-6)
    logged = d.glm("dead + alive ~ sex + np.log2(dose)", BUDWORM, d.Binomial()).fit()
    for each in (logged, reloaded(logged, tmp_path)):
        assert_allclose(each.inverse_predict("dose", means, BUDWORM.iloc[[7]]), 2**found, 1e-6)


def test_beyond_the_range_is_infinite():
    results = d.glm("dead + alive ~ sex * ldose", BUDWORM, d.Binomial()).fit()
    found = results.inverse_predict("ldose", [0.001, 0.8, 0.999], {"sex": "F"}).to_numpy()
    assert found[0].tolist() == [-np.inf, -np.inf, 0]
    assert found[1, 1] < found[1, 0] < 5 < found[1, 2] == np.inf
    assert found[2].tolist() == [np.inf, 5, np.inf]
    flat = d.glm("noise ~ x", DATA).fit().inverse_predict("x", DATA.noise.mean())
    assert flat[["lower", "upper"]].to_numpy().tolist() == [[-np.inf, np.inf]]


@pytest.mark.parametrize("term", ["s(x)", "bs(x, df=4)", "I(1 / x)"])
@pytest.mark.parametrize("link", [d.links.Log(), d.links.Sqrt()])
def test_the_limits_are_where_the_band_crosses_the_mean(term, link):
    shape = d.Isotonic("x") if "s(" in term else None
    results = d.glm(f"n ~ {term} + z", DATA, d.Poisson(link), shape, offset=0.1 * DATA.years).fit()
    found = results.inverse_predict("x", 6, {"z": 1}, offset=0.2).iloc[0]
    method = "clr" if "bs" in term else None
    rows = {"x": found.to_numpy(), "z": [1] * 3}
    band = results.get_prediction(rows, offset=[0.2] * 3, conf_method=method).summary_frame()
    assert_allclose(np.diag(band[["mean", "mean_ci_upper", "mean_ci_lower"]]), 6, 1e-3)


def test_an_exposure_is_one_unless_it_is_given():
    results = d.glm("n ~ x", DATA, d.Poisson(), exposure="years").fit()
    rate = results.inverse_predict("x", 3)
    assert_allclose(rate["estimate"], (np.log(3) - results.params.iloc[0]) / results.params["x"])
    assert_allclose(results.inverse_predict("x", 6, {"years": 2}), rate)
    assert_allclose(results.inverse_predict("x", 6, exposure=2), rate)


@pytest.mark.filterwarnings("ignore:Separation")
def test_levels_are_interpolated_and_steps_are_not():
    results = d.glm("a + b ~ C(dose)", DOSES, d.Binomial(), d.Isotonic("dose")).fit()
    assert_allclose(results.inverse_predict("dose", 0.5).iloc[0], [100 + 200 * 11 / 27, 100, 300])
    assert results.inverse_predict("dose", 0.03)["estimate"].item() == pytest.approx(20)
    steps = d.glm("a + b ~ steps(dose)", DOSES, d.Binomial(), d.Isotonic("dose")).fit()
    assert steps.inverse_predict("dose", 0.5).iloc[0].tolist() == [300, 300, 300]


@pytest.mark.filterwarnings("ignore:Separation", "ignore:The fit did not converge")
def test_a_separated_curve_has_no_effective_dose():
    results = d.glm("I(x > 5) ~ x", DATA, d.Binomial()).fit()
    with pytest.warns(d.DistregWarning, match="does not determine"):
        found = results.inverse_predict("x", 0.5).iloc[0]
    assert_allclose(found, [np.nan, -np.inf, np.inf])


@pytest.mark.parametrize("term", ["s({})", "bs({}, df=4)", "poly({}, 2)", "s(clock({}))"])
@pytest.mark.parametrize("zone", [None, "Europe/London"])
def test_dates_are_days(term, zone, tmp_path):
    def days(dates):
        return (pd.DatetimeIndex(dates) - pd.Timestamp("1970")) / pd.Timedelta(days=1)

    data = DATA.assign(t=days(DATA.day), day=DATA.day.dt.tz_localize(zone))
    dated, plain = (d.glm(f"u ~ {term.format(name)}", data).fit() for name in ("day", "t"))
    dated = reloaded(dated, tmp_path)
    assert_allclose(days(dated.turning_point("day")), plain.turning_point("t"), atol=1e-2)
    found, expected = dated.inverse_predict("day", 2), plain.inverse_predict("t", 2)
    assert_allclose(days(found.iloc[0]), expected.iloc[0], atol=1e-2)
    table = dated.effects("day", reference="median")
    expected = plain.effects("t", at=days(table.value), reference=data.t.median())
    assert_allclose(table[["estimate", "upper"]], expected[["estimate", "upper"]], atol=1e-6)
    assert dated.effects("day", at=["2021-01-01"], reference="2021-01-01").status[0] == "reference"


def test_the_calendar_has_variables_of_its_own_beside_a_curve_in_time():
    formula = "u ~ s(day) + C(day.dt.day_of_week) + s(day.dt.day_of_year, df=5, cyclic=366)"
    data = DATA.assign(t=(DATA.day - DATA.day.min()).dt.days, w=DATA.day.dt.day_of_week)
    data["season"] = data.day.dt.day_of_year
    dated = d.glm(formula, data).fit()
    plain = d.glm("u ~ s(t) + C(w) + s(season, df=5, cyclic=366)", data).fit()
    for ours, theirs in ("day", "t"), ("C(day.dt.day_of_week)", "w"):
        assert_allclose(
            *(t.estimate.iloc[-1] for t in (dated.effects(ours), plain.effects(theirs)))
        )
    options = {"at": [50, 200], "reference": "median"}
    ours, theirs = (
        dated.effects("day.dt.day_of_year", **options),
        plain.effects("season", **options),
    )
    assert_allclose(ours.upper, theirs.upper, atol=1e-8)
    assert_allclose(
        np.sort(dated.get_margeff().margeff), np.sort(plain.get_margeff().margeff), 0.01
    )


@pytest.mark.parametrize("formula", ["n ~ s(day)", "n ~ g + s(day, by=g)", "n ~ te(day, z)"])
def test_a_curve_in_dates_takes_a_shape(formula):
    results = d.glm(formula, DATA, d.Poisson(), d.Isotonic("day", increasing=False)).fit()
    assert results.effects("day").estimate.max() < 1e-8


def test_the_lowest_and_the_highest_point_as_references():
    results = d.glm("u ~ s(x) + z", DATA).fit()
    for word, sign in (("min", 1), ("max", -1)):
        table, point = results.effects("x", reference=word), results.turning_point("x", word)
        assert len(table) == 50 and (sign * table.estimate).min() == 0
        assert table.value[table.status == "reference"].tolist() == [point["estimate"]]
        by_name = results.effects(at={"x": [2, 9]}, reference={"x": word, "z": "median"})
        assert_allclose(
            by_name.upper[:2], results.effects("x", at=[2, 9], reference=point.iloc[0]).upper
        )


def test_the_median_counts_the_fitted_rows_and_is_kept(tmp_path):
    data = DATA.assign(u=DATA.u.where(DATA.x < 8), w=DATA.level % 3)
    results = d.glm("u ~ x + C(level)", data, freq_weights="w").fit()
    rows = data.dropna().pipe(lambda kept: kept.loc[kept.index.repeat(kept.w)])
    for each in (pickle.loads(pickle.dumps(results)), results, reloaded(results, tmp_path)):
        for name in ("x", "level"):
            table = each.effects(name, reference="median")
            assert table.value[table.status == "reference"].tolist() == [rows[name].median()]


def test_a_level_called_min_is_that_level():
    data = DATA.assign(g=np.where(DATA.x > 8, "min", np.where(DATA.x > 6, "other", "low")))
    results = d.glm("u ~ g", data).fit()
    assert results.effects("g", reference="min").attrs["reference"] == "min"
    assert results.effects("g", reference="min").estimate.max() == 0
    assert results.effects("g", reference="max").estimate.max() == 0


def test_the_reference_is_the_reference_among_any_values():
    results = d.glm("u ~ s(x) + z", DATA).fit()
    for count in range(1, 12):
        table = results.effects("x", at=[*np.linspace(2, 9, count), 4.4], reference=4.4)
        assert table.status.tolist() == [""] * count + ["reference"]
        assert table.iloc[-1][["estimate", "lower", "upper"]].tolist() == [0, 0, 0]


@pytest.mark.parametrize(
    ("formula", "call", "words"),
    [
        ("u ~ x", lambda r: r.turning_point("x", "low"), "no kind"),
        ("u ~ x", lambda r: r.turning_point("x", alpha=5), "alpha"),
        ("u ~ x + g", lambda r: r.turning_point("x", at={"g": "a"}), "It has none"),
        ("u ~ g", lambda r: r.turning_point("g"), "no order"),
        ("u ~ g", lambda r: r.effects("g", reference="median"), "no order"),
        ("u ~ te(x, z)", lambda r: r.effects("te(x, z)", reference="min"), "not of a surface"),
        ("u ~ g", lambda r: r.inverse_predict("g", 1), "not numbers"),
        ("u ~ x + z", lambda r: r.inverse_predict("x", 1), "depends on 'z'"),
        ("u ~ x + z", lambda r: r.inverse_predict("x", 1, {"z": np.nan}), "depends on 'z'"),
        ("u ~ x + z", lambda r: r.inverse_predict("x", 1, DATA), "one row"),
        ("u ~ x", lambda r: r.inverse_predict("x", np.nan), "mean"),
        ("u ~ s(x)", lambda r: r.inverse_predict("x", 0.4), "2 times.*Isotonic"),
        ("u ~ x | id", lambda r: r.inverse_predict("x", 1), "absorbed"),
    ],
)
def test_what_cannot_be_read_says_why(formula, call, words):
    with pytest.raises(d.DistregError, match=words):
        call(d.glm(formula, DATA).fit())


def test_inverse_prediction_takes_dates_as_text_and_a_season_by_name():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"date": pd.date_range("2000", periods=300, freq="7D")})
    data["x"] = rng.uniform(0, 10, 300)
    data["y"] = data.x + data.index / 30 + np.sin(data.date.dt.day_of_year / 58.1)
    data["y"] += rng.normal(0, 0.2, 300)
    results = d.glm("y ~ x + s(date) + s(date.dt.day_of_year, cyclic=365.25)", data).fit()
    row = {"x": 5.0, "date": pd.Timestamp("2002-06-29")}
    mean = np.asarray(results.predict(row))[0]
    assert_allclose(results.predict(row | {"date": "2002-06-29"}), mean)
    assert_allclose(results.inverse_predict("x", mean, {"date": "2002-06-29"}).estimate, 5)
    found = results.inverse_predict("date", mean, {"x": 5, "date.dt.day_of_year": 180})
    assert abs(found.estimate.iloc[0] - row["date"]) < pd.Timedelta(hours=1)
    with pytest.raises(d.DistregError, match=r"depends on 'date\.dt\.day_of_year' too"):
        results.inverse_predict("date", mean, {"x": 5})
    for text in ("2002", "2002-06-29 20:00+09:00"):
        with pytest.raises(d.DistregError, match="to_datetime"):
            results.predict(row | {"date": text})
    monthly = d.glm("y ~ x + C(date.dt.month)", data).fit()
    with pytest.raises(d.DistregError, match="to_datetime"):
        monthly.inverse_predict("x", 9, {"date": "2002-06-29"})


def test_the_same_instant_in_another_zone_has_the_same_prediction(tmp_path):
    data = pd.DataFrame({"date": pd.date_range("2024", periods=96, freq="h", tz="Asia/Tokyo")})
    data["y"] = np.random.default_rng(0).normal(np.arange(96) / 4)
    results = d.glm("y ~ s(date) + C(date.dt.day)", data).fit()
    results.save(tmp_path / "m")
    elsewhere = data.assign(date=data.date.dt.tz_convert("UTC"))
    for each in (results, d.load(tmp_path / "m")):
        assert_allclose(each.predict(elsewhere), results.fittedvalues)


@pytest.mark.filterwarnings("ignore:Separation")
@pytest.mark.parametrize("rising", [True, False])
def test_levels_that_diverge_far_from_a_dose_do_not_open_its_interval(rising):
    doses = pd.DataFrame({"dose": range(6), "a": [0, 4, 30, 70, 96, 100]}).eval("b = 100 - a")
    formula = "a + b ~ C(dose)" if rising else "b + a ~ C(dose)"
    results = d.glm(formula, doses, d.Binomial(), d.Isotonic("dose", increasing=rising)).fit()
    found = results.inverse_predict("dose", [0.005, 0.995] if rising else [0.995, 0.005])
    # The exact interval of 4 in 100 starts at 0.011.
    assert_allclose(found, [[0.125, -np.inf, 1], [4.875, 4, np.inf]], rtol=1e-6)
