"""Effects in the user's terms: tables, plots and marginal effects."""

import pickle

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import distreg as d


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.uniform(1, 9, 600), "z": rng.normal(size=600)})
    frame = frame.assign(band=rng.integers(5, size=600), g=rng.choice(["a", "b", "c"], 600))
    frame = frame.assign(flag=rng.integers(2, size=600), years=rng.uniform(0.5, 2, 600))
    eta = 0.1 * frame.x + 0.2 * frame.z + np.array([0, -0.2, 0.5, 0.3, 0.8])[frame.band]
    return frame.assign(y=rng.poisson(frame.years * np.exp(eta)), b=(rng.logistic(eta - 1) > 0) * 1)


@pytest.fixture(autouse=True)
def no_open_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "right",
    [
        "bs(x, df=5)",
        "x + I(x**2)",
        "np.log(x) + z",
        "poly(x, 2) * g",
        "x * z",
        "x:flag",
        "I(x * z)",
        "x + C(x > 4)",
    ],
)
def test_an_effect_is_a_difference_of_predictions(data, right):
    results = d.glm(f"y ~ {right}", data, d.Poisson()).fit()
    table = results.effects("x", at=[2, 5, 8], reference=3, exponentiate=True)
    new = table.assign(x=table.value).reindex(columns=["x", "z", "g", "flag"]).fillna({"z": 0})
    assert_allclose(table.estimate, results.predict(new) / results.predict(new.assign(x=3)))
    assert ((table.lower <= table.estimate) & (table.estimate <= table.upper)).all()


@pytest.mark.parametrize(
    "coding", ["C(band)", "C(band, Sum)", "C(band, Treatment(4))", "0 + C(band)", "steps(band)"]
)
def test_relativities_under_any_coding_and_base(data, coding):
    results = d.glm(f"y ~ {coding} + z", data, d.Poisson(), exposure="years", offset="z").fit()
    table = results.effects("band", reference=2, alpha=0.1).set_index("value")
    theirs = smf.glm(
        "y ~ C(band, Treatment(2)) + z", data, family=d.Poisson(), exposure=data.years
    ).fit(tol=1e-13)
    expected = np.c_[theirs.params, theirs.conf_int(0.1)][1:5]
    assert_allclose(table.drop(2)[["estimate", "lower", "upper"]], expected, rtol=1e-6)
    assert table.loc[2, ["estimate", "lower", "upper", "status"]].tolist() == [0, 0, 0, "reference"]
    assert_allclose(table.exposure, data.groupby("band").years.sum())


def test_ties_and_bounds_are_named(data):
    constraints = [d.Isotonic("band"), "z <= 0"]
    results = d.glm("y ~ C(band) + z + flag", data, d.Poisson(), constraints).fit()
    table = results.effects()
    assert table.attrs["method"] == "clr"
    levels, slope, flag = (table[table.variable == name] for name in ("band", "z", "flag"))
    assert levels.status.tolist() == ["reference", "tied to 0", "", "tied to 2", ""]
    assert levels.exposure.tolist() == data.groupby("band").size().tolist()
    assert set(slope.status) == {"reference", "held"}
    assert flag.value.tolist() == [0, 1]
    assert_allclose(levels[["lower", "upper"]][1:], results.conf_int(method="clr", on="band"))
    assert results.effects("band", conf_method="wald").lower.isna().tolist() == [
        False,
        True,
        *[False] * 3,
    ]


def test_computed_factors_and_dates(data):
    frame = data.assign(date=pd.date_range("2020", periods=600))
    results = d.glm("y ~ C(x // 3) + C(date.dt.quarter) + C(date.dt.year)", frame).fit()
    assert results.effects("x").value.tolist() == [0, 1, 2]
    assert_allclose(results.effects("C(date.dt.quarter)").estimate[1:], results.params[3:6])
    assert results.effects().variable.nunique() == 3


@pytest.mark.parametrize("size", [2000, 2100])
def test_effects_of_a_long_series_are_its_contrasts(size):
    rng = np.random.default_rng(0)
    series = pd.Series(rng.normal(np.linspace(0, 3, size)))
    trend = d.isotonic_trend(series)
    table, row = trend.effects("time", reference=size // 2), np.zeros(size)
    row[[size // 2, size - 1]] = -1, 1
    assert "autocorrelation" in table.attrs["fallback"]
    assert_allclose(table[["lower", "upper"]].iloc[-1], trend.t_test(row).conf_int()[0].clip(0))


def test_effects_survive_saving_pickling_and_dask(data, tmp_path):
    def fit(rows):
        return d.glm(
            "y ~ C(band) + x * flag", rows, d.Poisson(), d.Isotonic("band"), exposure="years"
        ).fit()

    results = fit(data)
    results.save(tmp_path / "m")
    for other in (
        d.load(tmp_path / "m"),
        pickle.loads(pickle.dumps(results)),
        fit(dd.from_pandas(data, npartitions=2)),
    ):
        pd.testing.assert_frame_equal(other.effects(), results.effects(), atol=1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"variable": "bnad"}, "Did you mean 'band'"),
        ({"variable": "band", "reference": 9}, "level '9'"),
        ({"variable": "x", "at": [-1]}, "not defined"),
        ({"variable": "x", "at": []}, "at least one"),
        ({"reference": 1}, "dict by variable"),
        ({"exponentiate": True}, "Identity link"),
        ({"conf_method": "profile"}, "only for single coefficients"),
    ],
)
def test_bad_requests(data, arguments, message):
    with pytest.raises(d.DistregError, match=message):
        d.glm("y ~ C(band) + np.log(x)", data).fit().effects(**arguments)


def test_plots_draw_the_table_and_keep_a_title(data):
    results = d.glm("y ~ C(band) + x * g", data, d.Poisson(), d.Isotonic("band")).fit()
    ax = plt.subplots()[1]
    ax.set_title("Mine")
    results.plot("band", ax=ax, reference=2, exponentiate=True)
    table = results.effects("band", reference=2, exponentiate=True)
    assert_allclose(ax.lines[-1].get_ydata(), table.estimate)
    assert_allclose(
        [each[:, 1] for each in ax.collections[0].get_segments()], table[["lower", "upper"]]
    )
    assert ax.get_title() == "Mine"
    assert any("tied" in text.get_text() for text in ax.get_legend().get_texts())
    curves = results.plot("x").axes[0]
    assert [text.get_text() for text in curves.get_legend().get_texts()] == [
        "g = a",
        "g = b",
        "g = c",
    ]
    assert "conditional likelihood ratio" in curves.get_title()
    results.plot(exponentiate=True).canvas.draw()


@pytest.mark.parametrize("at", ["overall", "mean", "median", "zero"])
@pytest.mark.parametrize("method", ["dydx", "eyex", "dyex", "eydx"])
@pytest.mark.parametrize("kind", ["logit", "probit", "poisson"])
def test_marginal_effects_are_statsmodels(data, kind, at, method):
    formula = f"{'y' if kind == 'poisson' else 'b'} ~ x + z + flag"
    family = {"logit": d.Binomial(), "probit": d.Binomial(d.links.Probit()), "poisson": d.Poisson()}
    fitted = smf.glm(formula, data, family=family[kind]).fit(tol=1e-13)
    dummy = method.endswith("dx") and at in ("overall", "mean")
    theirs = fitted.get_margeff(at, method, dummy=dummy)
    ours = d.glm(formula, data, family[kind]).fit().get_margeff(at, method, dummy=dummy)
    assert_allclose(ours.margeff, theirs.margeff, rtol=1e-6, atol=1e-12)
    assert_allclose(np.nan_to_num(ours.margeff_se), theirs.margeff_se, rtol=1e-6, atol=1e-12)


def test_marginal_effects_by_variable_are_differences_of_predictions(data):
    model = d.glm(
        "y ~ bs(x, df=5, extrapolation='extend') * flag + g + z:x",
        data,
        d.Poisson(),
        exposure="years",
    )
    results = model.fit()
    found = results.get_margeff().summary_frame()
    assert list(found.index) == ["x", "flag", "g[T.b]", "g[T.c]", "z"]

    def by_differences(params):
        def mean(**values):
            return model.predict(params, model.data.design_info(data.assign(**values))[1]).mean()

        slopes = [(mean(**{v: data[v] + 1e-5}) - mean(**{v: data[v] - 1e-5})) / 2e-5 for v in "xz"]
        levels = [mean(g=level) - mean(g="a") for level in "bc"]
        return np.array([slopes[0], mean(flag=1) - mean(flag=0), *levels, slopes[1]])

    assert_allclose(found["dy/dx"], by_differences(results.params), rtol=1e-6)
    jacobian = (
        np.array(
            [
                by_differences(results.params + e) - by_differences(results.params - e)
                for e in 1e-4 * np.eye(len(results.params))
            ]
        ).T
        / 2e-4
    )
    assert_allclose(
        found["Std. Err."],
        np.sqrt(np.diag(jacobian @ results.cov_params() @ jacobian.T)),
        rtol=1e-4,
    )
    assert "g[T.b]" in str(results.get_margeff("mean", "eydx").summary())


@pytest.mark.parametrize(
    "jump", ["I(band > 2)", "C(band == 3)", "np.floor(band / 2)", "I(band >= 0 * z + 1)"]
)
def test_a_derivative_leaves_out_jumps(data, jump):
    results = d.glm(f"y ~ band + {jump} + g", data, d.Poisson()).fit()
    found = results.get_margeff().summary_frame()["dy/dx"]
    assert found["band"] == pytest.approx(results.params["band"] * data.y.mean(), rel=1e-7)
    assert any(name.startswith(jump) for name in found.index) != jump.startswith("np")


def test_numbers_computed_from_text_dates_and_gaps_have_effects(data):
    frame = data.assign(
        date=pd.date_range("2000", periods=600, freq="W"), w=data.x.where(data.z < 1)
    )
    results = d.glm(
        "y ~ I(g == 'a') + date.dt.year + w.fillna(0) + w.isna() + C(band)", frame
    ).fit()
    found = results.get_margeff().summary_frame()["dy/dx"]
    for name in ("I(g == 'a')", "date.dt.year", "w.isna()"):
        assert found[name] == pytest.approx(results.params[name], rel=1e-7)
    assert found["w"] == pytest.approx(results.params["w.fillna(0)"] * frame.w.notna().mean())
    years = results.effects("date.dt.year", at=[2003], reference=2001)
    assert years.estimate[0] == pytest.approx(2 * results.params["date.dt.year"])
    with pytest.raises(d.DistregError, match=r"Choose from.*date\.dt\.year"):
        results.effects("date")


def test_a_bool_stays_a_bool_and_may_be_called_status(data):
    results = d.glm("y ~ I(x * status) + I(x * ~status)", data.assign(status=data.flag > 0)).fit()
    table = results.effects("x", at=[1], reference=0)
    assert_allclose(table.estimate, results.params[:0:-1])
    assert table.status_.tolist() == [0, 1]


@pytest.mark.filterwarnings("ignore:.* is NaN in 1 rows")
@pytest.mark.parametrize("term", ["I(x - x.mean())", "x.shift(1)"])
def test_a_term_that_depends_on_other_rows_has_no_effect_at_a_point(data, term):
    results = d.glm(f"y ~ {term} + g", data).fit()
    for ask in (results.effects, results.get_margeff):
        with pytest.raises(d.DistregError, match="depends on other rows"):
            ask()


def test_frequency_weights_count_in_marginal_effects(data):
    counts = data.band + 1
    weighted = d.glm("b ~ x + z", data, d.Binomial(), freq_weights=counts).fit()
    repeated = d.glm("b ~ x + z", data.loc[data.index.repeat(counts)], d.Binomial()).fit()
    for at in ("overall", "median"):
        pd.testing.assert_frame_equal(
            *(each.get_margeff(at).summary_frame() for each in (weighted, repeated))
        )


def test_exposure_counts_trials_and_weights():
    cells = pd.DataFrame({"g": list("aabbc"), "x": [1, 2, 3, 4, 5], "yes": [1, 2, 3, 20, 40]})
    cells = cells.assign(n=[4, 6, 10, 50, 100]).eval("no = n - yes\nshare = yes / n")
    grouped = d.glm("yes + no ~ g + x", cells, d.Binomial()).fit()
    shares = d.glm("share ~ g + x", cells, d.Binomial(), var_weights="n").fit()
    for results in (grouped, shares):
        assert results.effects("g").exposure.tolist() == [10, 60, 100]
    median = np.median(cells.x.repeat(cells.n))
    assert float(grouped.effects("x", reference="median").attrs["reference"]) == median == 5


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("formula", ["y ~ C(dose) + x + w", "y ~ dose + x + w"])
def test_marginal_effects_keep_the_sign_that_is_imposed(formula, sign):
    rng = np.random.default_rng(5)
    rows = pd.DataFrame(rng.normal(size=(60, 2)), columns=["x", "w"])
    rows["dose"] = np.arange(60) % 3
    rows["y"] = rng.binomial(1, 1 / (1 + np.exp(1 - 0.3 * rows.dose - 0.3 * rows.x - rows.w)))
    rows["y"] = rows.y if sign > 0 else 1 - rows.y
    shapes = [d.Isotonic(each, increasing=sign > 0) for each in ("dose", "x")]
    results = d.glm(formula, rows, d.Binomial(), shapes).fit()
    effects = results.get_margeff()
    inner = (sign * effects.conf_int(1e-4)).min(axis=1)
    assert (sign * effects.margeff[:-1] > 0).all()
    assert (inner[:-1] == 0).all()
    assert (effects.pvalues[:-1] > 1e-4).all()
    # The free slope is not cut, nor are Wald's limits that were asked for.
    assert effects.conf_int(1e-8)[-1].prod() < 0
    assert (results.get_margeff(conf_method="wald").conf_int(1e-8).prod(axis=1) < 0).all()


def test_a_list_chooses_among_all_variables(data):
    results = d.glm("y ~ C(band) + z + flag", data, d.Poisson()).fit()
    every = results.effects(reference={"band": 2}).set_index("variable")
    some = results.effects(["flag", "band"], reference={"band": 2}).set_index("variable")
    pd.testing.assert_frame_equal(some, every.loc[["flag", "band"]])
