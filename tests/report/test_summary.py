"""The summary in each format, the tidy table, and inference from a saved file."""

import csv
import io
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_col

import distreg as d

NAMES = ["<script>x</script>", "50% & $a_b$ {#} \\ ~^", "=1+1", "[t]", "東京"]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(100, 2)), columns=["x", "z"])
    return frame.assign(y=rng.poisson(np.exp(1 + 0.4 * frame.x - 0.1 * frame.z)))


@pytest.fixture(scope="module")
def bound(data):
    return d.glm("y ~ x + z", data, d.Poisson(), "z >= 0").fit()


@pytest.fixture(scope="module")
def odd():
    rng = np.random.default_rng(0)
    design = pd.DataFrame(rng.normal(size=(30, 5)), columns=NAMES)
    return d.GLM(pd.Series(rng.normal(size=30), name="<b>y"), design).fit().summary(title="<i>&")


def words(summary, label):
    return next(line for line in str(summary).splitlines() if line.startswith(label)).split()


def test_the_rows_show_the_numbers(bound):
    summary, tidy = bound.summary(0.1, conf_method="wald"), bound.summary_frame(0.1)
    assert isinstance(summary, Summary)
    assert_allclose(np.float64(words(summary, "x ")[1:]), tidy.iloc[1, :6].tolist(), atol=5e-4)
    assert words(summary, "z ") == ["z", "0.0000", "held", "at", "bound"]
    assert "[0.05" in str(summary)


def test_better_intervals_are_offered_when_a_constraint_binds(bound, data):
    assert "conf_method='clr'" in str(bound.summary(conf_method="wald"))
    slack = d.glm("y ~ x + z", data, d.Poisson(), "x >= 0").fit()
    assert "conf_method" not in str(slack.summary())
    upper = bound.conf_int(method="profile").loc["z", 1]
    shown = words(bound.summary(conf_method="profile"), "z ")[2:4]
    assert_allclose(np.float64(shown), [0, upper], atol=5e-5)
    assert bound.summary_frame(conf_method="profile").loc["z", "ci_upper"] == upper


def test_rate_ratios(data):
    tidy = d.glm("y ~ x + z", data, d.Poisson()).fit().summary_frame(0.1, exponentiate=True)
    theirs = smf.glm("y ~ x + z", data, family=d.Poisson()).fit(tol=1e-13)
    assert_allclose(tidy.iloc[:, :6], theirs.summary2(alpha=0.1).tables[1], rtol=1e-6)
    expected = np.exp(np.column_stack([theirs.params, theirs.conf_int(0.1)]))
    assert_allclose(tidy[["ratio", "ratio_lower", "ratio_upper"]], expected, rtol=1e-6)
    with pytest.raises(d.DistregError, match="Identity link"):
        d.glm("y ~ x", data).fit().summary_frame(exponentiate=True)


def test_the_status_column(data):
    def status(constraint, v=np.inf):
        return d.glm("y ~ x + z", data, d.Poisson(), constraint).fit(v).summary_frame()["status"]

    assert status("z >= 0").tolist() == ["free", "free", "held at bound"]
    assert status("z >= 0", 1)["z"] == "penalised"
    assert status(d.Sparse(1))["z"] == "held at zero"


def test_beside_statsmodels_in_summary_col(bound, data):
    theirs = smf.glm("y ~ x", data, family=d.Poisson()).fit()
    table = summary_col([bound, theirs], stars=True).tables[0].to_numpy()
    assert table[:4, 0].tolist() == table[:4, 1].tolist()
    assert table[4:6].tolist() == [["0.0000", ""], ["(nan)", ""]]


def test_names_stay_text_in_html(odd):
    page = ElementTree.fromstring(odd.as_html())
    assert {node.tag for node in page.iter()} == {"div", "table", "caption", "tr", "th", "td"}
    assert {*NAMES, "<b>y", "<i>&"} <= {node.text for node in page.iter()}


def test_names_stay_text_in_latex(odd):
    rows = odd.tables[1].as_latex_tabular().split("\\midrule\n")[1].splitlines()[:5]
    for row in rows:
        bare = re.sub(r"\\[a-z]+\{\}|\\[&%$#_{}\\]|\{\[\}", "", row)
        assert bare.count("&") == 6
        assert not set(bare) & set("%$#_{}\\~^<>[")


def test_names_stay_text_in_csv(odd):
    first = [row[0] for row in csv.reader(io.StringIO(odd.tables[1].as_csv()))]
    assert first[1:] == [*NAMES[:2], "'=1+1", *NAMES[3:]]


def test_wide_characters_keep_the_columns_straight(odd):
    lines = odd.tables[1].as_text().splitlines()
    assert {len(line.replace("東京", "wide")) for line in lines} == {len(lines[0])}


def test_a_long_table_counts_what_it_omits():
    design = np.random.default_rng(0).random((200, 150))
    text = str(d.GLM(-design.sum(axis=1), design, constraints=d.NonNegative()).fit().summary())
    assert "150 that are zero" in text
    assert "x1" not in text


def test_a_saved_fit_gives_the_same_inference(data, tmp_path):
    data = data.assign(twice=2 * data.x, firm=data.index // 5)
    with pytest.warns(d.IdentificationWarning):
        results = d.glm("y ~ x + twice + z + firm", data, d.Poisson(), "z >= 0").fit(
            cov_type="cluster", cov_kwds={"groups": "firm"}
        )
    results.save(tmp_path / "fit")
    loaded = d.load(tmp_path / "fit")
    assert str(loaded.summary()) == str(results.summary())
    for ask in (
        lambda each: each.summary_frame(),
        lambda each: each.get_prediction(data.head(3)).summary_frame(),
        lambda each: each.t_test("x + 2*twice, x, z", use_t=True).summary_frame(),
    ):
        pd.testing.assert_frame_equal(ask(loaded), ask(results))
    assert loaded.wald_test("firm").pvalue == pytest.approx(results.pvalues["firm"])


def test_a_saved_fit_cannot_refit(bound, tmp_path):
    bound.save(tmp_path / "fit")
    loaded = d.load(tmp_path / "fit")
    for ask in (loaded.test_constraints, loaded.bootstrap, lambda: loaded.conf_int(0.1, "profile")):
        with pytest.raises(d.DistregError, match="no training rows"):
            ask()
