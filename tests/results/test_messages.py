"""Messages name the true cause, and their remedies work when they are followed."""

import re
import unicodedata

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import distreg as d
from distreg.errors import import_extra


def message_of(action):
    with pytest.raises((d.DistregError, d.DistregWarning)) as caught:
        action()
    return str(caught.value)


@pytest.mark.parametrize(
    "bands",
    [
        ["<25", "25-29", "30-35", ">35"],
        ["0", "1", "2", "3+"],
        ["<65", "65+"],
        ["<1", "1", "2", "3 to 5", ">5"],
        ["0", "1-4", "5-9", "10-14"],
        ["\u226418", ">18"],
    ],
)
def test_bands_are_a_factor(bands):
    assert len(d.glm("y ~ age", {"age": bands, "y": range(len(bands))}).exog_names) == len(bands)


@pytest.mark.parametrize(
    "values", [["<0.5", "1.2", "3.4"], [*map(str, range(30)), "30+"], ["<5", "7", "12"]]
)
def test_censored_numbers_are_not_bands(values):
    with pytest.raises(d.DistregError, match="looks like numbers"):
        d.glm("y ~ x", {"x": values, "y": range(len(values))})


@pytest.mark.parametrize(
    ("text", "readings"),
    [
        (["1,034", "987", "12,500"], [[1034, 987, 12500], [1.034, 987, 12.5]]),
        (["1,034.5", "7", "2,000,000"], [[1034.5, 7, 2e6]]),
        (["1.034,5", "7,25", "3"], [[1034.5, 7.25, 3]]),
        (["0,125", "2,500", "3"], [[0.125, 2.5, 3]]),
        (["$1,200.50", "$30", "$4"], [[1200.5, 30, 4]]),
        (["1\u202f034", "2\xa0500", "3 000"], [[1034, 2500, 3000]]),
        (["12%", "7.5 %", "3%"], [[12, 7.5, 3]]),
        (["1'034", "5", "6"], [[1034, 5, 6]]),
        ([1.5, "n/a", 3], [[1.5, np.nan, 3]]),
        (["4", "5", "6"], [[4, 5, 6]]),
    ],
)
@pytest.mark.parametrize(
    "use",
    [
        lambda data: d.glm("other ~ v", data),
        lambda data: d.glm("other ~ np.log(v)", data),
        lambda data: d.glm("v ~ 1", data),
        lambda data: d.glm("other ~ 1", data, d.Poisson(), exposure="v"),
        lambda data: d.GLM(data.other, data[["v"]]),
    ],
)
def test_the_code_offered_for_numbers_as_text_converts_them(text, readings, use):
    data = pd.DataFrame({"v": text, "other": [1, 2, 4]})
    offered = re.findall(
        r"pd\.to_numeric\(.*?\)(?= if |, which|\.(?: |$))", message_of(lambda: use(data))
    )
    assert len(offered) == len(readings)
    for code, expected in zip(offered, readings, strict=True):
        converted = eval(code, {"pd": pd, "data": data})
        assert_allclose(converted.to_numpy(float), expected)
        use(data.assign(v=converted))


@pytest.mark.parametrize("odd", ["(8.5)", "8.5-", "<5", "about 9"])
def test_a_number_that_cannot_be_converted_is_not_advised_away(odd):
    assert "coerce" not in message_of(
        lambda: d.glm("y ~ x", {"x": [odd, "1.5", "2"], "y": [1, 2, 3]})
    )


def test_a_response_is_not_advised_to_be_a_factor():
    assert "C(" not in message_of(lambda: d.glm("y ~ 1", {"y": ["1,034", "5"]}))


@pytest.mark.parametrize("at", [0, 3])
def test_a_row_of_totals_is_named_with_its_column(at):
    dates = ["2020-01-01", "2020-02-01", "2020-03-01"]
    data = pd.DataFrame({"date": [*dates[:at], "Total", *dates[at:]], "y": [1, 2, 3, 6]})
    trend = d.isotonic_trend(data[data.date != "Total"], "y", "date")
    for action in (lambda: d.isotonic_trend(data, "y", "date"), lambda: trend.predict(data)):
        assert "drop the rows where 'date' is 'Total'" in message_of(action)
        assert "steps(" not in message_of(action)


def test_the_formats_offered_for_ambiguous_dates_read_them():
    data = pd.DataFrame({"t": ["01/02/2020", "03/04/2020"], "y": [1, 2]})
    forms = re.findall(r"format='(.*?)'", message_of(lambda: d.isotonic_trend(data, "y", "t")))
    assert {pd.to_datetime(data.t, format=form)[0].month for form in forms} == {1, 2}


@pytest.mark.parametrize("role", ["exposure", "offset", "freq_weights", "var_weights"])
@pytest.mark.parametrize("cell", ["unknown", np.inf, -1])
@pytest.mark.parametrize("by_name", [False, True])
def test_a_bad_cell_is_blamed_on_its_column(role, cell, by_name):
    data = pd.DataFrame({"y": [1, 2, 3], "population": [5, cell, 7]})
    source = "population" if by_name else data.population
    if (role, cell) == ("offset", -1):
        assert d.glm("y ~ 1", data, offset=source).fit().nobs == 3
    else:
        assert "'population'" in message_of(
            lambda: d.glm("y ~ 1", data, d.Poisson(), **{role: source})
        )


@pytest.mark.parametrize(
    "twin",
    [
        unicodedata.normalize("NFD", "São Paulo"),
        "São Paulo.",
        "<b>São Paulo</b>",
        "**São Paulo**",
        "São\tPaulo\x00",
        "São\xa0Paulo",
        "São  Paulo",
        "\ufeffSão Paulo",
    ],
)
def test_levels_that_look_alike_are_shown_so_that_they_differ(twin):
    message = message_of(lambda: d.glm("y ~ g", {"g": ["São Paulo", twin, "Rio"], "y": [1, 2, 3]}))
    assert "differ only by Unicode form, spacing, markup or a full stop" in message
    assert ascii(twin) in message


@pytest.mark.parametrize(
    ("extra", "package"), [("plot", "matplotlib"), ("sklearn", "scikit-learn")]
)
def test_a_missing_extra_can_be_installed_without_a_clone(extra, package):
    with pytest.raises(ImportError, match=f"Run: pip install {package} "):
        import_extra("no_such_module", extra)


@pytest.mark.parametrize("family", [d.Gaussian(), d.Poisson()])
def test_frequency_weights_that_are_shares(family):
    data = pd.DataFrame({"x": range(5), "y": [1, 3, 2, 5, 4], "w": [0.1, 0.2, 0.3, 0.2, 0.2]})
    with pytest.warns(d.DistregWarning, match="add up to 1,.*var_weights"):
        shares = d.glm("y ~ x", data, family, freq_weights="w").fit()
    assert "frequency weights add up to 1" in " ".join(str(shares.summary()).split())
    for weights in ({"var_weights": "w"}, {"freq_weights": 10 * data.w}):
        followed = d.glm("y ~ x", data, family, **weights).fit()
        assert_allclose(followed.params, shares.params)
        assert np.isfinite(followed.bse).all()


def test_a_constant_column_that_a_constraint_leaves_out():
    assets = pd.DataFrame(np.random.default_rng(0).normal(size=(9, 2)), columns=["a", "b"])
    assets["cash"] = 0.002
    fund = assets @ np.array([0.3, 0.2, 0.5])
    assert "on=slice(None)" in message_of(lambda: d.GLM(fund, assets, None, d.Simplex()))
    assert_allclose(
        d.GLM(fund, assets, None, d.Simplex(on=slice(None))).fit().params, [0.3, 0.2, 0.5]
    )
    d.GLM(fund, assets, None, d.Simplex(on=["a", "b"]))
    d.GLM(fund, assets.assign(cash=1), None, d.Simplex())


@pytest.mark.parametrize("text", ["0 <= a, b <= 1", "1 >= a, b >= 0", "a >= -9, -1 <= 2*a, b <= 1"])
def test_a_pair_of_bounds_around_two_names(text):
    data = {"a": [0, 1, 0, 1, 2], "b": [0, 0, 1, 1, 2], "y": [0, 0.5, -2, -1.5, -3.1]}
    remedy = re.search(r"as in '(.*?)'", message_of(lambda: d.glm("y ~ a + b", data, None, text)))[
        1
    ]
    assert d.glm("y ~ a + b", data, None, remedy).fit().params["b"] == 0
    for clear in (text.split(","), "a >= 0, b <= 1", "0 <= a, a <= 1", "0 <= a, 0 <= b"):
        d.glm("y ~ a + b", data, None, clear)


def test_a_box_with_open_sides():
    data = {"a": [0, 1, 0, 1], "b": [0, 0, 1, 1], "y": [0, 2, -3, -1]}
    for box in (d.Box([None, -1], [1, None]), d.Box({"b": -1}, {"a": 1, "b": None})):
        assert d.glm("y ~ a + b", data, None, box).fit().params[1:].tolist() == [1, -1]
    with pytest.raises(d.DistregError, match="labelled 'c'"):
        d.glm("y ~ a + b", data, None, d.Box({"c": 0}))


CURVE = {"x": np.arange(1.0, 21), "y": np.sqrt(np.arange(1.0, 21))}


@pytest.mark.parametrize(
    "term", ["bs(1/x, df=6)", "bs(-x, df=5)", "bs(np.log(x), df=5)", "C(9 - x)", "steps(1/x)"]
)
@pytest.mark.parametrize("on", ["x", None])
def test_an_order_follows_the_variable(term, on):
    rising = d.glm(f"y ~ {term}", CURVE, None, d.Isotonic(on)).fit()
    assert_allclose(rising.fittedvalues, CURVE["y"], atol=0.1)
    falling = d.glm(f"y ~ {term}", CURVE, None, d.Isotonic(on, increasing=False)).fit()
    assert np.ptp(falling.fittedvalues) < 1e-9


@pytest.mark.parametrize(
    ("term", "shape"),
    [
        ("bs(np.log(x), df=5)", d.Concave),
        ("C(1 / x)", d.Convex),
        ("bs((x - 9) ** 2, df=4)", d.Isotonic),
    ],
)
def test_a_shape_that_a_transform_changes(term, shape):
    message = message_of(lambda: d.glm(f"y ~ {term}", CURVE, None, shape("x")))
    assert "not the same shape along x" in message
    assert f"pass on={term!r}" in message
    d.glm(f"y ~ {term}", CURVE, None, shape(term))


@pytest.mark.parametrize(
    ("term", "plain"),
    [
        ("bs(center(x), df=5)", "bs(x, df=5)"),
        ("bs(3 - x / 2, df=5)", "bs(x, df=5)"),
        ("C(x // 4)", "C(b)"),
    ],
)
def test_a_shape_that_a_transform_keeps(term, plain):
    data = CURVE | {"b": CURVE["x"] // 4, "y": np.sin(CURVE["x"] / 3)}
    ours, expected = (d.glm(f"y ~ {each}", data, None, d.Concave()).fit() for each in (term, plain))
    assert_allclose(ours.fittedvalues, expected.fittedvalues, atol=1e-9)


@pytest.mark.parametrize("order", [d.Isotonic("g"), d.Order([(0, 1)], "g"), d.Unimodal("g")])
def test_every_order_notes_a_decreasing_link(order):
    data = {"g": [0, 1, 2] * 2, "y": [3, 2, 1, 4, 2, 2]}
    results = d.glm("y ~ C(g)", data, d.Gamma(), order).fit()
    assert "The link is decreasing" in " ".join(str(results.summary()).split())


def test_a_summary_takes_statsmodels_tables_as_text():
    data = pd.DataFrame({"<b>": [1.0, 2, 4, 3], "y": [1, 3, 2, 5]})
    summary = d.glm("y ~ 1", data).fit().summary()
    summary.add_table_params(sm.OLS(data.y, data[["<b>"]]).fit())
    assert "<b>" in summary.as_text()
    assert "&lt;b&gt;" in summary.as_html()
    assert "<b>" in summary.as_csv()


def test_refits_run_under_a_backend_that_cannot_stream():
    results = d.glm("y ~ x", CURVE).fit()
    with joblib.parallel_config(backend="multiprocessing"):
        other = results.bootstrap(40, n_jobs=1)
    assert other.params.equals(results.bootstrap(40).params)
