"""A table that was saved or read amiss is refused, or warned of, with the cause."""

import io

import numpy as np
import pandas as pd
import pytest

from distreg import DistregError, DistregWarning, Poisson, glm, isotonic_trend, joinpoint_trend

TABLE = pd.DataFrame(
    {"year": np.tile(np.arange(2000, 2012), 2), "region": np.repeat(["n", "s"], 12)}
)
TABLE["cases"] = np.random.default_rng(0).poisson(np.tile(np.linspace(850, 1150, 12), 2))
TABLE["people"] = 50_000


def by_region(data, **options):
    return isotonic_trend(data, "cases", "year", Poisson(), by="region", **options)


def reread(data, above="", **options):
    return pd.read_csv(io.StringIO(above + data.to_csv(index=False, **options)))


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_groups_that_look_alike(dtype):
    region = pd.Series(["n"] * 12 + ["s"] * 6 + ["S "] * 6, dtype=dtype)
    with pytest.warns(DistregWarning, match="'s' and 'S '|'S ' and 's'"):
        joinpoint_trend(TABLE.assign(region=region), "cases", "year", by="region")


@pytest.mark.parametrize("column", ["cases", "people", "x"])
def test_stray_text_in_a_later_group(column):
    data = TABLE.assign(x=np.arange(24) % 5 + 0.5).astype({column: str})
    data.loc[20, column] = "<5"
    with pytest.raises(DistregError, match=f"'{column}'.*'<5'"):
        by_region(data, exposure="people", covariates="x")


@pytest.mark.parametrize(
    "term", ["area", "s(year) + area", "bs(area, df=4)", "center(year) + C(area)"]
)
def test_an_empty_column(term):
    with pytest.raises(DistregError, match=r"area.*is empty"):
        glm(f"cases ~ {term}", TABLE.assign(area=np.nan))


@pytest.mark.parametrize("mark", [";", "\t", "|"])
def test_another_separator(mark):
    data = reread(TABLE, sep=mark)
    for call in (by_region, lambda data: glm("np.log(cases) ~ year", data)):
        with pytest.raises(DistregError) as caught:
            call(data)
        assert f"sep={mark!r}" in str(caught.value)


def test_an_empty_column_of_groups():
    with pytest.raises(DistregError, match=r"'region'.*is empty"):
        by_region(TABLE.assign(region=np.nan))


def test_a_title_above_the_header():
    with pytest.raises(DistregError, match="skiprows"):
        by_region(reread(TABLE, "Cases by region,,,\n"))


def test_points_for_thousands():
    pointed = TABLE.cases.where(TABLE.cases < 1000, TABLE.cases / 1000)
    for family, cases in [(None, pointed), (Poisson(), (TABLE.cases + 500) / 1000)]:
        with pytest.warns(DistregWarning, match="'cases'.*thousands='.'"):
            glm("cases ~ year", TABLE.assign(cases=cases), family)
    with pytest.warns(DistregWarning, match="'people'.*thousands"):
        glm("cases ~ year", TABLE.assign(people=pointed), Poisson(), exposure="people")
    measured = np.random.default_rng(0).uniform(1, 999, 2000).round(3)
    assert glm("y ~ 1", {"y": measured}).fit().params.iloc[0] == pytest.approx(measured.mean())
