"""The report, the plots and the examples."""

import base64
import runpy
import sys
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import distreg
from distreg import isotonic_trend

EXAMPLES = Path(__file__).parents[2] / "examples"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_text_from_the_data_stays_text(tmp_path):
    hostile = '<script>"$x^$" & 病例</script>'
    rng = np.random.default_rng(0)
    data = {hostile: np.arange(40) / 9 + rng.normal(size=40), "<i>t</i>": np.arange(40)}
    data["g"] = np.tile(["<b>a</b>", "<iframe src=x>"], 20)
    trend = isotonic_trend(data, hostile, "<i>t</i>", covariates="g")
    trend.report(tmp_path / "trend.html", title="</title><u>mine</u>")
    page = Page(tmp_path / "trend.html")
    assert not page.tags & {"script", "i", "b", "iframe", "u", "link"}
    for text in (hostile, "g[T.<iframe src=x>]", "</title><u>mine</u>", "at their averages"):
        assert text in page.text
    assert len(page.links) == 2
    for link in page.links:
        image = base64.b64decode(link.removeprefix("data:image/svg+xml;base64,"), validate=True)
        assert not any("script" in each.tag for each in ElementTree.fromstring(image).iter())
    assert plt.get_fignums() == []


def test_a_long_series_of_many_plateaus_gives_a_small_report(tmp_path):
    y = pd.Series(np.arange(60_000) + np.random.default_rng(1).normal(size=60_000))
    trend = isotonic_trend(y)
    trend.report(tmp_path / "trend.html")
    assert len(trend.plateaus) > 30_000
    assert (tmp_path / "trend.html").stat().st_size < 1e6
    assert len(str(trend.summary()).splitlines()) < 60
    assert np.isfinite(trend.bse).all()


@pytest.mark.parametrize(
    ("values", "family", "phrase"),
    [
        ([1.0, 2.0], None, "no residuals"),
        ([0] * 9, distreg.Poisson(), "exactly 0 at all 9 times"),
        ([4.0] * 9, None, "flat at 4"),
        ([0, 0, 1, 1], distreg.Binomial(), "exactly 1 at the last 2 times"),
    ],
)
def test_a_degenerate_series_has_a_report(values, family, phrase, tmp_path):
    isotonic_trend(pd.Series(values), family=family).report(tmp_path / "trend.html")
    assert phrase in Page(tmp_path / "trend.html").text


def test_the_report_points_at_a_missing_season(tmp_path):
    t = np.arange(240)
    y = t / 100 + 3 * (t % 12 == 0) + np.random.default_rng(2).normal(size=240) / 2
    isotonic_trend(pd.Series(y), season=False).report(tmp_path / "trend.html")
    assert "A season or another covariate may be missing" in Page(tmp_path / "trend.html").text


def test_the_plot_shows_rates_adjusted_to_the_average_covariate():
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"t": range(50), "x": rng.normal(size=50), "n": rng.uniform(9, 99, 50)})
    data["y"] = rng.poisson(data.n * np.exp(data.t / 50 + 0.3 * data.x))
    trend = isotonic_trend(data, "y", "t", distreg.Poisson(), covariates="x", exposure="n")
    figure, ax = plt.subplots()
    assert trend.plot(ax=ax) is figure
    dots, steps = ax.lines
    effect = np.exp(trend.params["x"] * (data.x - data.x.mean()))
    assert_allclose(dots.get_ydata(), data.y / data.n / effect)
    assert_allclose(steps.get_ydata()[:-1], trend.plateaus.level)


@pytest.mark.parametrize("term", ["bs(x, df=5)", "C(x, contr.sum)", "steps(x)", "x"])
def test_the_plot_of_a_term_is_its_effect(term):
    rng = np.random.default_rng(4)
    x = rng.integers(0, 12, 200) ** 2
    data = {"x": x, "y": np.sqrt(x) / 3 + rng.normal(size=200)}
    results = distreg.glm(f"y ~ {term}", data, constraints=distreg.Isotonic()).fit()
    places, effects = results.plot("x").axes[0].lines[-1].get_data()
    if term.startswith("C"):
        places = places.astype(int)
    assert (places[0], places[-1]) == (0, 121)
    base = results.params["Intercept"]
    if term in ("bs(x, df=5)", "x"):
        base = results.predict({"x": [np.median(x)]}).item()
    assert_allclose(effects + base, results.predict({"x": places}))


def test_an_interaction_has_no_effect_to_draw():
    data = {"x": [1, 2, 3, 5], "z": [1, 0, 2, 2], "y": [1, 3, 2, 4]}
    with pytest.raises(distreg.DistregError, match="not a term of one variable"):
        distreg.glm("y ~ x:z", data).fit().plot("x:z")


@pytest.mark.parametrize(
    ("name", "phrase"), [("nile", "in one step, at 1899"), ("co2", "level of co2 rose from")]
)
def test_the_examples_write_their_reports(name, phrase, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, str(tmp_path / "report.html")])
    runpy.run_path(str(EXAMPLES / f"{name}.py"))
    text = Page(tmp_path / "report.html").text
    assert phrase in text
    assert all(each in text for each in ("Changepoints", "Residual diagnostics", "Method"))
