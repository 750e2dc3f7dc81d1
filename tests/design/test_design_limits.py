"""Formulas past a limit, in another library's spelling, or beside the user's own functions."""

import pickle

import numpy as np
import pandas as pd
import pytest
from formulaic import Formula
from numpy.testing import assert_allclose
from splines import sample

import distreg as d

DATA = sample(120)
NAMES = [f"x{k}" for k in range(150)]
WIDE = pd.DataFrame(np.random.default_rng(0).random((40, 150)), columns=NAMES).assign(y=1.0)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("*".join(NAMES[:24]), "10,000 terms"),
        (".**2", "10,000 terms"),
        (".:.", "10,000 terms"),
        (f"({'+'.join(NAMES[:40])})^40", "10,000 terms"),
        (f"x0 | {'*'.join(NAMES[:24])}", "10,000 terms"),
        ("x0" + " " * 200_000, "200,000"),
        (f"I({'+'.join(NAMES * 20)})", "nested steps"),
        (":".join(f"C({name} > 0.5)" for name in NAMES[:30]), "too many factors"),
        (":".join(f"C({name} > 0.5)" for name in NAMES[:9]), "too many factors"),
        ("bs(x0, df=10**9)", "2,000 basis"),
        ("bs(x0, knots=np.linspace(0.3, 0.6, 3000))", "2,000 basis"),
        ("cr(x0, df=10**9)", "2,000 basis"),
        ("cc(x0, df=2001)", "2,000 basis"),
        ("s(x0, df=10**400)", "2,000 basis"),
        ("te(x0, x1, k=45)", "2,000 basis"),
        ("seasons(x0, 10**9)", "2,000 basis"),
        ("seasons(x0, 12, waves=10**9)", "2,000 basis"),
        ("bs(x0, degree=10**9)", "up to 50"),
        ("poly(x0, 10**9, raw=True)", "up to 50"),
        ("s(x0, weight=1e308)", r"at most 1e\+100"),
    ],
    ids=lambda text: text[:24],
)
def test_a_formula_past_a_limit_is_refused(terms, message):
    with pytest.raises(d.DistregError, match=message):
        d.glm(f"y ~ {terms}", WIDE)


@pytest.mark.parametrize("depth", [200, 330, 400, 480, 900])
def test_deep_code_works_or_is_refused(depth):
    try:
        model = d.glm(f"y ~ I({'+'.join(['x0'] * depth)})", WIDE)
    except d.DistregError as error:
        assert "nested steps" in str(error)
    else:
        assert_allclose(model.exog[:, 1], depth * WIDE.x0)


def test_what_lies_within_the_limits_is_fitted():
    stiff = d.glm("y ~ s(x, weight=1e100)", DATA).fit()
    assert_allclose(stiff.fittedvalues, d.glm("y ~ x", DATA).fit().fittedvalues)
    assert len(d.glm("y ~ .", WIDE).exog_names) == 151
    assert len(d.glm("y ~ (x0 + x1 + x2)**1000000000", WIDE).exog_names) == 8


@pytest.mark.parametrize("terms", ["(x2 + x0 + x1:x3 + x4)**3", "(x0 + x1 + x2)^5 - x1", "x0**1"])
def test_powers_give_the_terms_of_formulaic(terms):
    assert d.glm(f"y ~ {terms}", WIDE).exog_names[1:] == [*map(str, Formula(terms))][1:]


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("s(x, k=5)", "s(x, df=5)"),
        ("g + s(x, by=g, bs='ps', k=8)", "g + s(x, 8, g)"),
        ("te(x, z, k=[4, 5], bs='ps')", "te(x, z, df=(4, 5))"),
    ],
)
def test_mgcvs_size_and_basis_are_understood(theirs, ours):
    assert_allclose(d.glm(f"y ~ {theirs}", DATA).exog, d.glm(f"y ~ {ours}", DATA).exog)


@pytest.mark.parametrize(
    ("terms", "advice"),
    [
        ("s(x, bs='cr')", "Leave it out"),
        ("te(x, z, bs=['ps', 'tp'])", "no bs='tp'"),
        ("s(t, bs='cc', k=5)", "cyclic=12"),
        ("s(g, bs='re')", "C(g)"),
        ("s(x, g, bs='fs')", "g + s(x, by=g)"),
        ("s(x, bs='mpd')", "constraints=Isotonic('x', increasing=False)"),
        ("s(x, k=5, df=6)", "only one"),
        ("s(x, fx=True)", "weight=0"),
        ("s(x, fx=TRUE)", "Write True"),
        ("s(x, n_splines=9)", "df="),
        ("te(x, z, k=c(4, 5))", "[5, 8]"),
        ("s(x) + ti(x, z)", "te(x, z) alone"),
        ("te(x, z, t)", "Write te(x, z) + s(t)."),
        ("te(x, z, np.sqrt(t), k=4)", "Write te(x, z) + s(np.sqrt(t))."),
        ("s(z, x, k=30)", "Write te(z, x)."),
        ("bs(x, k=5)", "Write df="),
        ("poly(x, order=2)", "It takes degree, raw."),
    ],
)
def test_other_habits_are_told_what_to_write(terms, advice):
    with pytest.raises(d.DistregError) as caught:
        d.glm(f"y ~ {terms}", DATA)
    assert advice in str(caught.value)


def series():
    rng, dates = np.random.default_rng(0), pd.date_range("2012-01", periods=60, freq="MS")
    data = pd.DataFrame({"the date": dates, "x": rng.normal(size=60)})
    return data.assign(y=np.linspace(0, 3, 60) + data.x**2 + rng.normal(0, 0.3, 60))


@pytest.mark.parametrize("name", ["s", "steps", "seasons", "clock"])
@pytest.mark.parametrize("covariate", ["I(x**2)", "{}(x)", "I(x**{})"])
def test_a_trend_keeps_its_own_functions(name, covariate, tmp_path):
    def own(values):
        return values**2

    def fit(covariate, context):
        options = {"season": "year", "covariates": [covariate], "context": context}
        return d.isotonic_trend(data, "y", "the date", smooth=True, **options)

    data, context = series(), {name: 2 if "**{}" in covariate else own}
    found, expected = fit(covariate.format(name), context), fit("I(x**2)", {})
    found.save(tmp_path / "trend.distreg")
    loaded = [d.load(tmp_path / "trend.distreg", context=context)]
    if covariate != "{}(x)":
        loaded += [d.load(tmp_path / "trend.distreg"), pickle.loads(pickle.dumps(found))]
    for each in (found, *loaded):
        assert_allclose(each.predict(data), expected.predict(data))


@pytest.mark.parametrize("terms", ["s(x, by=t, df=5)", "x | t"])
def test_groups_are_levels_whatever_the_user_calls_c(terms):
    found = d.glm(f"y ~ C(z) + {terms}", DATA, context={"C": np.square}).fit()
    expected = d.glm(f"y ~ I(z**2) + {terms}", DATA).fit()
    assert_allclose(found.predict(DATA), expected.fittedvalues)
