"""isotonic_trend(by=), and its report."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from test_trend_report import Page

import distreg
from distreg import DistregWarning, isotonic_trend

NAMES = ["</script><b>$x$</b>", "flat", "up"]
OPTIONS = {"family": distreg.Poisson(), "increasing": "auto", "label": "cases", "per": 1000}


def counts():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"place": np.repeat(NAMES, 60), "t": np.tile(np.arange(60), 3)})
    data["people"], data["x"] = rng.uniform(900, 1100, 180), rng.normal(size=180)
    data["y"] = rng.poisson(data.people / 50 * np.exp(np.repeat([-1, 0, 1], 60) * data.t / 60))
    return data.sample(frac=1, random_state=0)


def test_each_group_is_fitted_as_if_alone():
    data = counts()
    groups = isotonic_trend(
        data, "y", "t", covariates="x", exposure=data.people, by="place", **OPTIONS
    )
    assert list(groups) == groups.table.index.tolist() == NAMES
    for name, rows in data.groupby("place"):
        alone = isotonic_trend(rows, "y", "t", covariates="x", exposure="people", **OPTIONS)
        assert groups[name].headline == alone.headline
        assert groups[name].fittedvalues.index.equals(rows.index)
        row = groups.table.loc[name]
        assert_allclose([row.ratio, row.ratio_lower, row.ratio_upper], alone.change().loc["ratio"])
        assert row.pvalue == alone.trend_test().pvalue
    table = groups.table.sort_values("pvalue")
    assert_allclose(table.pvalue_adjusted, np.maximum.accumulate(table.pvalue * [3, 2, 1]))


def test_a_group_that_fails_does_not_stop_the_others(tmp_path):
    data = pd.concat([counts(), counts()[:1].assign(place="new"), counts()[:2].assign(place=None)])
    with pytest.warns(DistregWarning) as told:
        groups = isotonic_trend(data, "y", "t", exposure="people", by="place", **OPTIONS)
    assert ["no value of" in str(told[0].message), "'new'" in str(told[1].message)] == [True, True]
    assert "at least two times" in groups.failed["new"] == groups.table.note["new"]
    assert len(groups) == 3 == groups.table.pvalue.count()
    with pytest.raises(KeyError, match="at least two times"):
        groups["new"]
    groups.report(tmp_path / "groups.html")
    page = Page(tmp_path / "groups.html")
    assert "rose in 1 and fell in 1 of 3 groups" in page.text
    assert "new was not fitted" in page.text
    assert NAMES[0] in page.text
    assert "b" not in page.tags
    assert all(link.startswith("#") for link in page.links)
    groups.save(tmp_path / "groups.distreg")
    for copy in (distreg.load(tmp_path / "groups.distreg"), pickle.loads(pickle.dumps(groups))):
        assert_frame_equal(copy.table, groups.table)
        copy.report(tmp_path / "groups.html")
    assert len(groups.plot().axes) == 3
    plt.close("all")


def test_several_columns_any_frame_and_dates_that_one_group_leaves_unclear():
    data = pl.from_pandas(counts()).with_columns(half=pl.col("t") // 30)
    groups = isotonic_trend(data, "y", "t", increasing="auto", smooth=True, by=["place", "half"])
    assert groups.table.index.names == ["place", "half"]
    assert groups["up", 1].trend.index[0] == 30
    dates = {"g": [1] * 3 + [2] * 3, "t": [f"{day:02}/02/2020" for day in (1, 2, 3, 1, 2, 13)]}
    first = isotonic_trend(dates | {"y": [1, 3, 2] * 2}, "y", "t", by="g")[1]
    assert first.trend.index[-1] == pd.Timestamp("2020-02-03")


def test_the_groups_warnings_come_as_one():
    with pytest.warns(DistregWarning, match="1 group.*increasing=False") as told:
        groups = isotonic_trend(counts(), "y", "t", distreg.Poisson(), by="place")
    assert len(told) == 1
    assert groups.table.note.str.contains("increasing=False").tolist() == [True, False, False]
    with pytest.raises(distreg.DistregError, match=r"No group.*'nothing'"):
        isotonic_trend(counts(), "y", "t", covariates="nothing", by="place")
