"""How far dependent rows raise the weight of a smooth."""

import numpy as np
import pandas as pd
import pytest

from distreg import glm


def panel():
    """A slight bend, shared by groups whose slopes differ widely."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(100).repeat(30), "x": np.tile(np.linspace(0, 1, 30), 100)})
    slopes = rng.normal(0, 3, 100)[data.g] * (data.x - 0.5)
    return data.assign(y=0.15 * np.sin(2 * np.pi * data.x) + slopes + rng.normal(0, 0.2, 3000))


def test_slopes_that_vary_between_clusters_do_not_straighten_the_curve():
    results = glm("y ~ s(x) | g", panel()).fit(cov_type="cluster", cov_kwds={"groups": "g"})
    assert results.smooths.pvalue_linear.item() < 1e-4
    assert results.smooths.edf.item() > 2.5


@pytest.mark.parametrize(
    "errors", [("cluster", {"groups": "g"}), ("HAC", {"maxlags": 10})], ids=["cluster", "HAC"]
)
def test_a_curve_without_a_penalty_has_about_the_errors_of_its_spline(errors):
    options = {"cov_type": errors[0], "cov_kwds": errors[1]}
    fits = (
        glm(f"y ~ {term}", panel()).fit(**options)
        for term in ("s(x, df=4, weight=0)", "bs(x, df=4)")
    )
    smooth, spline = (each.effects("x", at=[1.0]).eval("upper - lower").item() for each in fits)
    assert smooth == pytest.approx(spline, rel=0.1)
