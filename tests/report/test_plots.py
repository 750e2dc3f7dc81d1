"""A plot draws the fit where there are data, and says what it leaves out."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib import dates
from matplotlib.collections import PathCollection
from numpy.testing import assert_allclose

import distreg as d

DOSES = pd.DataFrame({"dose": [0, 10, 30, 100, 300], "a": [0, 0, 3, 14, 41]}).eval("b = 50 - a")
SEPARATED = pytest.mark.filterwarnings("ignore:Separation", "ignore:.*did not converge")


def sample(size=300):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.lognormal(0, 0.6, size), "years": rng.uniform(1, 3, size)})
    data["z"], data["g"] = data.x + rng.normal(0, 0.2, size), np.where(data.x > 1.2, "b", "a")
    data["h"] = rng.choice(["p", "q"], size, p=[0.3, 0.7])
    data["day"] = pd.date_range("2020", periods=size, freq="3D")
    data["n"] = rng.poisson(data.years * data.x)
    return data.assign(y=np.log(data.x) + rng.normal(0, 0.3, size))


DATA = sample()


@pytest.fixture(autouse=True)
def _close():
    yield
    plt.close("all")


def words(figure):
    figure.canvas.draw()
    texts = figure.findobj(plt.Text)
    return " ".join(" ".join(each.get_text() for each in texts).split())


def points(ax):
    found = (each for each in ax.collections if isinstance(each, PathCollection))
    return np.vstack([np.empty((0, 2)), *(each.get_offsets() for each in found)])


def both(results, tmp_path):
    results.save(tmp_path / "model")
    return results, d.load(tmp_path / "model")


def test_a_curve_is_drawn_against_the_median_and_says_so(tmp_path):
    for results in both(d.glm("y ~ s(x)", DATA).fit(), tmp_path):
        ax = results.plot("x").axes[0]
        places, heights = ax.lines[-1].get_data()
        assert_allclose(heights, results.effects("x", at=places, reference="median").estimate)
        assert_allclose(points(ax), [[DATA.x.median(), 0]])
        assert f"{DATA.x.median():.6g} (the median)" in ax.get_title()
        assert results.plot("x", reference="max").axes[0].lines[-1].get_ydata().max() == 0
    ax = plt.subplots()[1]
    ax.set_title("Mine")
    assert "(the median)" in words(results.plot("x", ax=ax))


def test_a_median_in_a_gap_is_not_the_default():
    data = DATA.assign(x=DATA.years + 20 * (DATA.index % 2))
    ((place, _),) = points(d.glm("y ~ x", data).fit().plot("x").axes[0])
    assert np.sum(np.abs(data.x - place) < 0.5) > 30


def test_an_older_file_has_no_median_and_is_still_drawn():
    results = d.load(Path(__file__).parents[1] / "fixtures" / "format1b-by.distreg")
    name = next(v for v, table in results.effects().groupby("variable") if len(table) >= 50)
    with pytest.raises(d.DistregError, match=r"older file. Give the reference as a value"):
        results.effects(name, reference="median")
    text = words(results.plot(name))
    assert "middle of the range" in text and "own ranges are not known" in text


@pytest.mark.parametrize("scale", ["link", "response"])
def test_each_group_is_drawn_over_its_own_data(scale, tmp_path):
    for results in both(d.glm("y ~ g * np.log(x)", DATA).fit(), tmp_path):
        lines = results.plot("x", scale=scale).axes[0].lines[-2:]
        ends = [line.get_xdata()[[0, -1]] for line in lines]
        assert_allclose(ends, DATA.groupby("g").x.agg(["min", "max"]))
    assert_allclose(points(results.plot("x").axes[0])[:, 0], DATA.groupby("g").x.median())


def test_the_mean_is_drawn_over_the_observed_points(tmp_path):
    fitted = d.glm("n ~ s(x) + z + h", DATA, d.Poisson(), exposure="years").fit()
    for results in both(fitted, tmp_path):
        for at, z in ((None, DATA.z.median()), ({"z": 2}, 2)):
            ax = results.plot("x", scale="response", at=at).axes[0]
            places, heights = ax.lines[-1].get_data()
            band = results.get_prediction(pd.DataFrame({"x": places, "z": z, "h": "q", "years": 1}))
            assert_allclose(heights, band.predicted)
            drawn = ax.collections[-1].get_paths()[0].vertices[:, 1]
            assert_allclose(drawn.min(), band.conf_int().min())
    assert "not drawn" in words(ax.figure) and "h = q" in words(ax.figure)
    observed = points(fitted.plot("x", scale="response").axes[0])
    assert_allclose(observed, np.column_stack([DATA.x, DATA.n / DATA.years]))


@pytest.mark.parametrize("size", [10_000, 10_001])
def test_very_many_points_are_averaged(size):
    data = pd.DataFrame({"x": np.arange(size) % 5, "y": np.cos(np.arange(size))})
    found = points(d.glm("y ~ C(x)", data).fit().plot("x", scale="response").axes[0])
    expected = data if size == 10_000 else data.groupby("x", as_index=False).mean()
    assert_allclose(found, expected)


@pytest.mark.parametrize(
    "options", [{"scale": "mean"}, {"scale": "response", "reference": 1}, {"at": {"w": 1}}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(d.DistregError, match=r"scale|'w'"):
        d.glm("y ~ x", DATA).fit().plot("x", **options)


def test_a_surface_is_masked_and_coloured_by_the_rest(tmp_path):
    data = DATA.assign(y=DATA.y + 10 * (DATA.x - DATA.z))
    for results in both(d.glm("y ~ te(x, z, df=4)", data).fit(), tmp_path):
        ax = results.plot().axes[0]
        filled = ax.collections[0]
        corners = np.vstack([path.vertices for path in filled.get_paths()])
        spans = np.ptp(data[["x", "z"]].to_numpy(), axis=0)
        gaps = (corners[:, None] - data[["x", "z"]].to_numpy()) / spans
        assert np.linalg.norm(gaps, axis=2).min(axis=1).max() < 0.13
        assert np.ptp(filled.levels) < np.ptp(results.effects("te(x, z, df=4)").estimate) / 2
        assert "far from any data" in words(ax.figure)


@pytest.mark.parametrize("scale", ["link", "response"])
@pytest.mark.parametrize(
    "term", ["s(day)", "bs(day, df=4)", "steps(day)", "clock(day)", "h * s(clock(day))"]
)
def test_terms_in_dates_are_drawn_against_dates(term, scale):
    data = pd.concat([DATA[:40], DATA[:40].assign(h="p", y=1), DATA[:40].assign(h="q", y=0)])
    term = "h + s(clock(day), by=h)" if "*" in term else term
    ax = d.glm(f"y ~ {term}", data).fit().plot("day", scale=scale).axes[0]
    assert_allclose(ax.lines[-1].get_xdata()[[0, -1]], dates.date2num(DATA.day[[0, 39]]))
    assert "Feb" in words(ax.figure) and ax.get_xlabel() == "day"


@pytest.mark.parametrize("count", [67, 100, 101])
def test_coefficients_are_all_drawn_or_counted(count):
    X = np.random.default_rng(0).normal(size=(300, count))
    figure = d.GLM(DATA.y, X).fit().plot()
    assert len(figure.axes[0].get_yticks()) == min(count, 100)
    assert ("100 of 101" in words(figure)) == (count > 100)


def test_terms_that_are_not_drawn_are_named():
    results = d.glm("y ~ s(x) + z + h", DATA).fit()
    assert "Not drawn: z, h." in words(results.plot())
    assert "Not drawn: s(x)." in words(results.plot(ax=plt.subplots()[1]))


@SEPARATED
def test_what_diverges_is_never_drawn():
    results = d.glm("a + b ~ C(dose)", DOSES, d.Binomial(), d.Isotonic("dose")).fit()
    assert "diverges" in results.effects("dose", exponentiate=True).status.iloc[-1]
    for figure in (results.plot(), results.plot("dose", reference=0), results.path([0, 1]).plot()):
        values = [np.ravel(line.get_ydata()) for line in figure.axes[0].lines]
        assert np.nanmax(np.abs(np.concatenate(values))) < 5
        assert "not determined" in words(figure) or "diverges" in words(figure)
    assert np.nanmax(np.abs(results.plot().axes[0].get_xlim())) < 5
    odds = DOSES.a[2:] / DOSES.b[2:]
    heights = results.plot("dose", exponentiate=True).axes[0].lines[-1].get_ydata()
    assert_allclose(heights, [np.nan, np.nan, *odds / odds[2]], rtol=1e-6)


def test_a_matrix_hides_what_is_not_identified():
    cells = np.random.default_rng(0).normal(size=(300, 2, 2))
    cells[:, 0, 0] = cells[:, 0, 1]
    with pytest.warns(d.DistregWarning):
        figure = d.glm("y ~ m + x", {"y": DATA.y, "x": DATA.x, "m": cells}).fit().plot()
    assert figure.axes[0].images[0].get_array().mask.tolist() == [[True, True], [False, False]]
    assert "1 other coefficient" in words(figure)


def test_one_huge_limit_does_not_flatten_the_rest():
    data = DATA.assign(level=DATA.index % 6, w=np.where(DATA.index % 6 == 5, 1e-7, 1))
    data["y"] = data.level.clip(upper=4) + np.cos(data.index // 6)
    results = d.glm("y ~ C(level)", data, var_weights="w").fit()
    assert results.conf_int().to_numpy().max() > 100
    for figure, axis in ((results.plot(), "x"), (results.plot("level"), "y")):
        low, high = getattr(figure.axes[0], f"get_{axis}lim")()
        assert -10 < low < 0 and 4 < high < 15
        assert "beyond the axis" in words(figure)


def test_a_path_counts_the_lines_that_it_leaves_out():
    X = np.random.default_rng(0).normal(size=(300, 210))
    model = d.GLM(DATA.y, X, constraints=d.Ball(0.1))
    assert "10 that move least are not drawn" in words(model.fit().path([0, 1]).plot())


def test_a_column_of_an_array_is_drawn_from_zero_to_one():
    results = d.GLM(DATA.y, DATA[["x", "z"]]).fit()
    assert_allclose(results.plot("x").axes[0].lines[-1].get_ydata(), [0, results.params["x"]])


@pytest.mark.parametrize("term", ["te(w.fillna(0), z, df=3)", "np.clip(v, 0, 2)", "s(x * one)"])
def test_odd_columns_do_not_stop_saving(term, tmp_path):
    data = DATA.assign(w=DATA.x.where(DATA.x < 2), v=DATA.x.where(DATA.x < 2, np.inf), one=2)
    fitted, loaded = both(d.glm(f"y ~ {term}", data).fit(), tmp_path)
    assert_allclose(loaded.predict(data), fitted.fittedvalues)


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_a_note_lies_within_the_users_own_figure(layout):
    figure, ax = plt.subplots(layout=layout)
    d.glm("y ~ s(x) + z", DATA).fit().plot(ax=ax).canvas.draw()
    (note,) = ax.texts
    assert note.get_window_extent().y0 >= 0 and figure.bbox.contains(*note.get_window_extent().max)


@pytest.mark.parametrize("scale", [0.01, 1, 3, 6, 10])
def test_a_surface_of_ratios_has_a_log_scale_and_a_contour_at_one(scale):
    data = DATA.assign(n=np.exp(scale * (DATA.years - 2 + DATA.y / 50)))
    results = d.glm("n ~ te(x, years)", data, d.Gamma(d.links.Log())).fit()
    ax, bar = results.plot("te(x, years)", exponentiate=True).axes
    filled, labels = ax.collections[0], [float(each.get_text()) for each in bar.get_yticklabels()]
    assert 1 in labels
    assert 5 <= len(labels) <= 16
    assert_allclose(np.exp(filled.levels), labels)
    effects = results.plot("te(x, years)").axes[0].collections[0]
    assert filled.levels[0] <= effects.zmin < filled.levels[1]
    assert filled.levels[-2] < effects.zmax <= filled.levels[-1]


def test_a_far_point_does_not_flatten_the_mean():
    data = DATA.copy()
    assert "Triangles" not in words(d.glm("y ~ x", data).fit().plot("x", scale="response"))
    data.loc[0, ["n", "years"]] = 1, 0.002
    figure = d.glm("n ~ x", data, d.Poisson(), exposure="years").fit().plot("x", scale="response")
    assert "1 point(s) above the axis, up to 500." in words(figure)
    assert (data.n / data.years)[1:].max() < figure.axes[0].get_ylim()[1] < 50
    assert len(points(figure.axes[0])) == len(data) - 1


def test_the_axis_of_grouped_counts_names_the_successes():
    results = d.glm("a + b ~ dose", DOSES, d.Binomial()).fit()
    assert results.plot("dose", exponentiate=True).axes[0].get_ylabel() == "odds ratio for a"
    assert results.plot("dose").axes[0].get_ylabel() == "effect on a, logit scale"
    assert d.glm("I(a + dose) ~ b", DOSES).fit().plot("b").axes[0].get_ylabel().endswith("dose)")


@pytest.mark.parametrize("scale", ["link", "response"])
def test_a_plot_says_why_its_intervals_are_walds(scale):
    data = sample(600).assign(k=np.arange(600) % 300)
    results = d.glm("y ~ x + C(k)", data, constraints=d.Isotonic("k")).fit()
    assert results.effects("x").attrs["fallback"] in words(results.plot("x", scale=scale))


def test_curves_at_several_values_of_a_number_share_grey_points():
    results = d.glm("y ~ x + z", DATA).fit()
    ax = results.plot("x", scale="response", at={"z": [1, 2]}).axes[0]
    (cloud,) = (each for each in ax.collections if isinstance(each, PathCollection))
    assert len(cloud.get_offsets()) == len(DATA)
    assert_allclose(cloud.get_facecolor()[0, :3], 0.3)


def test_the_mean_is_drawn_at_the_level_with_the_most_exposure():
    cells = pd.DataFrame({"g": list("ababa"), "x": range(5), "n": [1, 40, 2, 50, 4]})
    results = d.glm("n ~ g + x", cells, d.Poisson(), exposure=np.array([9, 500, 8, 400, 7])).fit()
    assert "The mean is at g = b;" in words(results.plot("x", scale="response"))


def test_thin_values_of_a_binary_response_are_averaged_in_bins():
    rows = pd.DataFrame({"x": np.arange(160) // 2, "y": np.arange(160) % 3 // 2})
    ax = d.glm("y ~ x", rows, d.Binomial()).fit().plot("x", scale="response").axes[0]
    assert_allclose(points(ax)[160:], rows.groupby(rows.index // 20).mean())


def test_marks_follow_the_groups_in_a_legend_and_intervals_have_caps():
    results = d.glm("y ~ g * h", DATA).fit()
    ax = results.plot("g").axes[0]
    assert [each.get_text() for each in ax.get_legend().texts] == ["h = p", "h = q", "reference"]
    caps = np.concatenate([each.get_ydata() for each in ax.lines if each.get_marker() == "_"])
    assert_allclose(np.sort(caps), np.sort(results.effects("g")[["lower", "upper"]], axis=None))


def test_a_wide_legend_hides_no_interval():
    rows = pd.DataFrame({"k": range(4), "a": [41, 16, 2, 0], "b": [118, 8, 3, 1]})
    figure = d.glm("a + b ~ C(k)", rows, d.Binomial(), d.Isotonic("k")).fit().plot("k")
    assert "tied to another level" in words(figure)
    ax = figure.axes[0]
    (caps,) = (each for each in ax.lines if each.get_marker() == "_")
    box = ax.get_legend().get_window_extent()
    assert not box.count_contains(ax.transData.transform(caps.get_xydata()))


@pytest.mark.parametrize("name", ["C(dose)", "dose"])
@pytest.mark.parametrize("terms", ["C(dose) * h", "C(dose) * C(k)", "C(dose) * x"])
def test_a_factor_of_numbers_in_an_interaction(terms, name):
    data = sample().assign(dose=np.arange(300) % 4 * 2.5, k=np.arange(300) % 3)
    figure = d.glm(f"z ~ {terms}", data).fit().plot(name)
    assert figure.axes[0].has_data()
    plt.close(figure)
