"""Bases that follow the data: uneven doses, part of a cycle, empty levels, groups and dates."""

from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from splines import curves_of, grid, sample

import distreg as d

DOSES = [0, 1, 3, 10, 30, 100]
DATA = sample(300).assign(h=np.tile(["u", "v"], 150))


def trial(values, curve=lambda x: 3 * x / (x + 2), repeats=20):
    """Give rows whose mean at each value lies on the curve."""
    x = np.repeat(np.array(values, dtype=float), repeats)
    noise = np.random.default_rng(0).normal(0, 0.2, (len(values), repeats))
    noise -= noise.mean(axis=1, keepdims=True)
    return pd.DataFrame({"x": x, "mean": curve(x), "y": curve(x) + noise.ravel()})


@pytest.mark.parametrize(
    "doses", [DOSES, [0, 1, 100], [0, 0.01, 0.1, 1, 10, 1e3, 1e4], np.geomspace(0.01, 1e3, 25)]
)
@pytest.mark.parametrize("shapes", [[], [d.Isotonic("x")], [d.Isotonic("x"), d.Concave("x")]])
def test_a_smooth_follows_the_means_of_uneven_doses(doses, shapes):
    data = trial(doses)
    results = d.glm("y ~ s(x)", data, constraints=shapes).fit()
    assert_allclose(results.fittedvalues, data["mean"], atol=0.05)
    assert not results.smooths.pvalue_shape.iloc[0] < 0.5
    if len(shapes) == 2:
        curve = curves_of(results, grid(data))
        assert np.diff(curve).min() > -1e-10
        assert np.diff(curve, 2).max() < 1e-10


def test_uneven_knots_leave_a_line_free_and_a_dip_is_found():
    data = trial(DOSES)
    stiff = d.glm("y ~ s(x, weight=1e16)", data).fit()
    assert_allclose(stiff.fittedvalues, d.glm("y ~ x", data).fit().fittedvalues, atol=1e-6)
    assert_allclose(d.glm("y ~ s(x, weight=0)", data).fit().fittedvalues, data["mean"], atol=1e-9)
    dipped = data.assign(y=data.y - 1.4 * (data.x == 10))
    results = d.glm("y ~ s(x)", dipped, constraints=d.Isotonic("x")).fit()
    assert results.smooths.pvalue_shape.iloc[0] < 1e-4


def test_uneven_knots_survive_units_partitions_and_saving(tmp_path):
    data, between = trial(DOSES), pd.DataFrame({"x": [0.5, 20, 150]})
    results = d.glm("y ~ s(x)", data).fit()
    results.save(tmp_path / "model.distreg")
    parts = d.glm("y ~ s(x)", dd.from_pandas(data, 3)).fit()
    for other in (d.load(tmp_path / "model.distreg"), parts, d.glm("y ~ s(7 - x / 3)", data).fit()):
        assert_allclose(other.predict(between), results.predict(between), rtol=1e-4)


@pytest.mark.parametrize(
    "hours", [range(9, 14), [22, 23, 0, 1, 2], range(6, 23), np.linspace(21, 27, 90) % 24]
)
def test_part_of_a_cycle_is_fitted_and_the_curve_still_repeats(hours):
    data = trial(hours, lambda x: np.sin(x * np.pi / 1.5))
    results = d.glm("y ~ s(x, cyclic=24)", data).fit()
    assert_allclose(results.fittedvalues, data["mean"], atol=0.08)
    day = np.linspace(0, 24, 24_001)
    curve = results.predict({"x": day})
    assert_allclose(results.predict({"x": day - 48}), curve, atol=1e-9)
    assert np.abs(np.diff(curve, 2)).max() < 1e-4


@pytest.mark.parametrize(("step", "period"), [(1, 7), (1 / 12, 1)])
def test_a_running_time_is_its_place_in_the_cycle(step, period):
    ticks = np.arange(730)
    y = np.random.default_rng(0).normal(np.sin(2 * np.pi * ticks * step / period), 0.3)
    times = 2000 + ticks * step, ticks % round(period / step) * step
    running, wrapped = (d.glm(f"y ~ s(t, cyclic={period})", {"t": t, "y": y}).fit() for t in times)
    assert_allclose(running.fittedvalues, wrapped.fittedvalues, atol=1e-6)


@pytest.mark.parametrize("shape", [d.Convex, d.Concave])
@pytest.mark.parametrize("terms", ["g", "C(text, levels=list('zabcde'))", "g * h"])
def test_a_declared_level_without_rows_keeps_its_place(shape, terms):
    grade = pd.Categorical(list("aabbddee") * 2, list("zabcde"), ordered=True)
    data = pd.DataFrame({"g": grade, "text": list(grade), "h": np.repeat(["u", "v"], 8)})
    data["y"] = grade.codes + np.tile([0.01, -0.01], 8)
    results = d.glm(f"y ~ {terms}", data, constraints=shape("text" if "C" in terms else "g")).fit()
    assert_allclose(results.fittedvalues, grade.codes, atol=1e-8)
    placed = shape("text" if "C" in terms else "g", positions=np.arange(6) ** 2)
    results = d.glm(f"I(y**2) ~ {terms}", data, constraints=placed).fit()
    assert_allclose(results.fittedvalues, grade.codes**2, atol=1e-3)


@pytest.mark.parametrize(
    "terms",
    [
        "s(x) * g",
        "g + s(x) + s(x, by=g)",
        "s(x) * C(g, Sum)",
        "te(x, z, df=4) * g",
        "s(x, df=8) * g * h",
        "s(x, df=8) * (g + h)",
        "g + h + s(x, by=h) + s(x, by=g)",
        "z * s(x, df=6) * g - z - z:g",
    ],
)
def test_curves_of_groups_do_not_depend_on_their_names(terms):
    renamed = DATA.replace({"g": {"a": "z"}, "h": {"u": "w"}})
    first, second = (d.glm(f"y ~ {terms}", each).fit() for each in (DATA, renamed))
    assert_allclose(first.fittedvalues, second.fittedvalues, atol=1e-4)
    assert_allclose(first.df_model, second.df_model, rtol=1e-3)
    errors = first.get_prediction(DATA).se_mean, second.get_prediction(renamed).se_mean
    assert_allclose(*errors, rtol=1e-2)


def test_a_smooth_times_a_factor_is_a_curve_for_each_level():
    times, by = (d.glm(f, DATA).fit() for f in ("y ~ s(x) * g", "y ~ g + s(x, by=g)"))
    pd.testing.assert_frame_equal(times.smooths, by.smooths)
    pd.testing.assert_frame_equal(times.effects("s(x)"), by.effects("x"))


@pytest.mark.parametrize("n_rows", [300, 6000])
def test_crossed_groups_span_what_unpenalised_splines_do(n_rows, tmp_path):
    data = sample(n_rows).assign(h=np.tile(["u", "v"], n_rows // 2))
    for weight, plain in ((0, "bs(x, df=3)"), (1e20, "x")):
        results = d.glm(f"y ~ s(x, df=4, weight={weight}) * (g + h)", data).fit()
        expected = d.glm(f"y ~ {plain} * (g + h)", data).fit().fittedvalues
        results.save(tmp_path / "model.distreg")
        assert_allclose(d.load(tmp_path / "model.distreg").predict(data), expected, atol=1e-7)
    shaped = d.glm("y ~ s(x, df=6) * (g + h)", data, constraints=d.Isotonic("x")).fit()
    assert np.diff(curves_of(shaped, grid(data, g=list("abc"), h=list("uv")))).min() > -1e-9


def test_an_earlier_file_keeps_its_knots_and_its_differences():
    folder = Path(__file__).parents[1] / "fixtures"
    rows = pd.read_csv(folder / "format1b-bases.csv")
    assert_allclose(d.load(folder / "format1b-bases.distreg").predict(rows), rows.predicted)


@pytest.mark.parametrize(
    ("terms", "on"),
    [
        ("s(t)", "t"),
        ("bs(-clock(t), df=5)", "t"),
        ("s(-t.dt.year)", "t"),
        ("s(t.dt.year)", "t.dt.year"),
        ("s(t.dt.year)", None),
    ],
)
def test_a_curve_of_dates_takes_a_shape(terms, on):
    t = pd.date_range("2001-01", periods=200, freq="MS")
    y = np.random.default_rng(0).normal(np.sin(np.linspace(-1.5, 3, 200)), 0.2)
    results = d.glm(f"y ~ {terms}", {"t": t, "y": y}, constraints=d.Isotonic(on)).fit()
    assert np.diff(results.fittedvalues).min() > -1e-9
    assert np.ptp(results.fittedvalues) > 1


def test_a_shape_holds_for_the_smooth_or_at_the_date_that_is_named():
    data = DATA.assign(t=pd.date_range("2020-01-01", periods=300))
    data["y"] += np.cos(data.t.dt.day / 5) - data.index / 100
    results = d.glm("y ~ s(t) + s(t.dt.day)", data, constraints=d.Isotonic("s(t.dt.day)")).fit()
    assert np.diff(results.effects("t.dt.day").estimate).min() > -1e-9
    assert results.effects("t").estimate.iloc[-1] < -2
    shape = d.Isotonic("x", where={"t": "2020-03-01"})
    surface = d.glm("y ~ te(t, x)", data, constraints=shape).fit()
    assert np.diff(curves_of(surface, grid(data, t=[pd.Timestamp("2020-03-01")]))).min() > -1e-9


@pytest.mark.parametrize(
    ("terms", "on"), [("s(x, df=8)", "x"), ("C(t)", "t"), ("x + I(x**2)", "x"), ("x * g", "x")]
)
def test_a_shape_on_a_bare_name_holds_in_every_class(terms, on):
    data = DATA.assign(kind=pd.qcut(DATA.y, 3, labels=False))
    bare, each = (
        d.glm(f"kind ~ {terms}", data, d.Multinomial(), [d.Isotonic(n, False) for n in names]).fit()
        for names in ([on], [f"1:{on}", f"2:{on}"])
    )
    assert_allclose(bare.fittedvalues, each.fittedvalues, atol=1e-4)
    assert bare.deviance > d.glm(f"kind ~ {terms}", data, d.Multinomial()).fit().deviance + 0.01


def test_an_order_on_one_slope_of_several_classes_is_warned_of():
    with pytest.warns(d.DistregWarning, match=r"on=\['b:x', 'c:x'\]"):
        d.glm("g ~ x", DATA, d.Multinomial(), d.Isotonic("x"))
