"""What is said of a trend beside covariates that drift does not depend on how they are coded."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import distreg

pytestmark = pytest.mark.filterwarnings("ignore::distreg.DistregWarning")


@pytest.mark.parametrize("seed", range(4))
def test_the_reference_level_changes_neither_the_band_nor_a_contrast(seed):
    rng, t = np.random.default_rng(seed), np.arange(60)
    codes = np.digitize(t / 30 + rng.normal(0, 0.8, 60), [0.6, 1.4])
    data = pd.DataFrame({"t": t, "a": rng.normal(size=60), "y": rng.normal(5 + t / 30, 0.5)})
    first, second = (
        distreg.isotonic_trend(data.assign(g=np.take(names, codes)), "y", "t", covariates="a + g")
        for names in (["p", "q", "r"], ["r", "q", "p"])
    )
    assert_allclose(first.band(), second.band(), rtol=1e-6)
    assert first.headline == second.headline
    assert_allclose(first.bse[["a", "g[T.r]"]], second.bse[["a", "g[T.r]"]], rtol=1e-6)


def test_many_covariates_that_drift_together_are_all_named():
    rng, t = np.random.default_rng(0), np.arange(300)
    data = pd.DataFrame(rng.normal(t[:, None] / 50, 1, (300, 6)), columns=list("abcdef"))
    data = data.assign(t=t, y=rng.normal(size=300))
    with pytest.warns(distreg.DistregWarning, match="'a', 'b', 'c', 'd', 'e', 'f'"):
        distreg.isotonic_trend(data, "y", "t", covariates="a + b + c + d + e + f")
