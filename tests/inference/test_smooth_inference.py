"""The bands, tests, summaries and plots of smooth terms."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from splines import even_basis, sample

import distreg as d

DATA = sample()
STUDY = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "smooth_simulation.py"))


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_errors_and_degrees_of_freedom_at_a_given_weight(cov_type):
    results = d.glm("y ~ s(x, df=8, weight=3) + z", DATA).fit(cov_type=cov_type)
    design = np.column_stack([even_basis(DATA.x, 8), DATA.z])
    bends = np.diff(np.eye(8, 9), 2, axis=0)
    penalty, gram = 3 * bends.T @ bends, design.T @ design
    inverse, scores = np.linalg.inv(gram + penalty), design * results.resid.to_numpy()[:, None]
    meat = results.scale * gram if cov_type == "nonrobust" else scores.T @ scores
    covariance = inverse @ (meat + results.scale * penalty) @ inverse
    errors = np.sqrt(np.sum(design @ covariance * design, axis=1))
    assert_allclose(results.get_prediction().se_mean, errors)
    assert_allclose(results.bse["z"], np.sqrt(covariance[-1, -1]))
    assert_allclose(results.df_model + 1, np.trace(inverse @ gram))
    assert_allclose(results.smooths.edf, results.df_model - 1)


def test_a_flat_curve_keeps_its_band():
    data = DATA.assign(y=np.random.default_rng(0).normal(-DATA.x / 2, 0.5))
    results = d.glm("y ~ s(x)", data, constraints=d.Isotonic("x")).fit()
    assert results.smooths.edf.iloc[0] == 0
    assert results.smooths.pvalue.iloc[0] > 0.5
    for method in ("clr", "wald"):
        table = results.effects("x", conf_method=method)[1:]
        assert (table.estimate == 0).all()
        assert (table.status == "held").all()
        assert (table.upper > 1e-5).all()
    band, line = results.effects("x"), d.glm("y ~ x", data).fit().effects("x")
    assert band.attrs["method"] == "wald"
    assert (band.lower == 0).all()
    assert (band.upper >= line.upper - line.estimate).all()
    plain = d.glm("y ~ x", data).fit().get_prediction().se_mean
    assert np.all(results.get_prediction().se_mean > 0.99 * plain)


def test_the_test_of_a_curve_is_the_same_at_any_weight():
    fits = (d.glm(f"y ~ s(z, weight={w}) + x", DATA).fit(scale=0.3) for w in (0.1, 1e3, None))
    first, *others = (each.smooths.pvalue.iloc[0] for each in fits)
    assert 0.01 < first < 0.99
    assert_allclose(others, first, atol=1e-4)


def test_the_test_of_a_line_is_the_t_test():
    data = DATA.assign(t=DATA.t % 2)
    expected = d.glm("y ~ t + x", data).fit(use_t=True)
    smooth = d.glm("y ~ s(t) + x", data).fit().smooths.pvalue.iloc[0]
    shape = d.Isotonic("t", increasing=expected.params["t"] > 0)
    one_sided = d.glm("y ~ s(t) + x", data, constraints=shape).fit().smooths.pvalue.iloc[0]
    assert_allclose([smooth, 2 * one_sided], expected.pvalues["t"], atol=0.01)


@pytest.mark.parametrize("shape", STUDY["SHAPES"])
def test_a_curve_with_no_effect_is_seldom_found(shape):
    assert STUDY["rejections"]("Gaussian", shape, 60) <= 12


def test_noise_that_clusters_share_is_not_taken_for_a_curve():
    rejections, coverage = STUDY["clustered"](20, 40)
    assert rejections <= 10
    assert coverage > 90


def test_a_fast_wave_is_found():
    x = np.arange(600.0)
    y = np.random.default_rng(0).normal(np.cos(2 * np.pi * 20 * x / 600))
    assert d.glm("y ~ s(x, df=80)", {"x": x, "y": y}).fit().smooths.pvalue.iloc[0] < 1e-20


def test_seeded_problems_settle():
    assert {STUDY["settles"](seed) for seed in range(40)} == {"converged"}


def test_the_summary_has_a_row_for_each_curve():
    results = d.glm("y ~ g + s(x, by=g) + te(z, t)", DATA, constraints=d.Isotonic("x")).fit()
    names = ["s(x):g[a]", "s(x):g[b]", "s(x):g[c]", "te(z, t)"]
    assert results.smooths.index.tolist() == names
    assert results.smooths.columns.tolist() == [
        "edf",
        "weight",
        "pvalue",
        "pvalue_linear",
        "pvalue_shape",
    ]
    assert_allclose(results.smooths.edf.sum(), results.df_model - 2)
    text = str(results.summary())
    assert all(name in text for name in [*names, "g[T.b]", "REML"])
    assert "s(x)[1]" not in text
    by_term = results.wald_test_terms().table.pvalue
    assert by_term["te(z, t)"] == results.smooths.pvalue["te(z, t)"]
    assert d.glm("y ~ x", DATA).fit().smooths.empty


def test_effects_are_differences_of_predictions():
    results = d.glm("y ~ te(x, z) + g", DATA).fit()
    table = results.effects("te(x, z)", reference={"x": 2.0, "z": 0.0})
    points = {"x": table.value, "z": table.z, "g": ["a"] * len(table)}
    origin = results.predict({"x": [2.0], "z": [0.0], "g": ["a"]})[0]
    assert_allclose(table.estimate, results.predict(points) - origin)
    grouped = d.glm("y ~ g + s(x, by=g)", DATA).fit()
    table = grouped.effects("s(x, by=g)", at=[2.5], reference=1.5)
    at = [grouped.predict({"x": [x] * 3, "g": list("abc")}) for x in (2.5, 1.5)]
    assert_allclose(table.estimate, at[0] - at[1])


def test_plots():
    results = d.glm("y ~ g + s(x, by=g) + te(z, t)", DATA).fit()
    curves, surface, _ = results.plot().axes
    assert [text.get_text() for text in curves.get_legend().texts] == ["g = a", "g = b", "g = c"]
    rug = curves.collections[-1].get_segments()
    assert_allclose([segment[0, 0] for segment in rug], np.sort(DATA.x))
    assert (surface.get_xlabel(), surface.get_ylabel()) == ("z", "t")
    with pytest.raises(d.DistregError, match="each value of 'g'"):
        (grouped := d.glm("y ~ g + te(x, z, by=g)", DATA).fit()).plot("te(x, z, by=g)")
    assert grouped.plot("te(x, z, by=g)", at={"g": "a"}).axes[0].get_ylabel() == "z"
    assert len(grouped.plot().axes) == 6
    plt.close("all")


def test_profile_intervals_say_that_smoothing_would_bias_them():
    results = d.glm("y ~ s(x)", DATA, constraints=d.Isotonic("x")).fit()
    with pytest.raises(d.DistregError, match="Smoothing biases"):
        results.conf_int(method="profile")
