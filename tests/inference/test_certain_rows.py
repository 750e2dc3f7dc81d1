"""Rows that cannot vary change no dispersion, degrees of freedom or error of the rest."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.genmod import families

import distreg
from distreg import Binomial, IdentificationWarning, Multinomial, Poisson, glm, links

pytestmark = pytest.mark.filterwarnings("ignore::distreg.IdentificationWarning")


def firms(n_firms=12, size=10):
    """Counts whose later half of the firms have only zeros, and the rows of the others."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"firm": np.arange(n_firms).repeat(size)})
    data["x"], data["w"] = rng.normal(size=len(data)), rng.integers(1, 4, len(data))
    live = data.firm < n_firms // 2
    data["y"] = rng.negative_binomial(3, 3 / (3 + np.exp(2.5 + 0.3 * data.x))) * live
    data["amount"] = rng.gamma(rng.poisson(4 * np.exp(0.2 * data.x)) * 2.0 + 1e-300) * live
    data["s"] = np.where(live, data.y.clip(1, 39), 40 * (data.firm % 2))
    data["f"] = 40 - data.s
    return data, data[live]


def assert_alike(full, rest, rtol=1e-5):
    assert full.df_resid == pytest.approx(rest.df_resid, rel=rtol)
    assert full.scale == pytest.approx(rest.scale, rel=rtol)
    assert_allclose(full.conf_int().loc["x"], rest.conf_int().loc["x"], rtol=rtol)


def test_the_dispersion_is_that_of_statsmodels_on_the_other_rows():
    data, rest = firms()
    ours = glm("y ~ x + C(firm)", data, Poisson()).fit(scale="X2")
    theirs = smf.glm("y ~ x + C(firm)", rest, family=families.Poisson()).fit(scale="X2")
    assert ours.df_resid == theirs.df_resid
    assert ours.bse["x"] == pytest.approx(theirs.bse["x"], rel=1e-5)


@pytest.mark.parametrize("n_firms", [12, 420])
@pytest.mark.parametrize(
    ("response", "family", "options"),
    [
        ("y", Poisson(), {"scale": "X2"}),
        ("y", Poisson(), {"scale": "dev"}),
        ("y", Poisson(), {"cov_type": "HC1"}),
        ("y", Poisson(), {"cov_type": "HAC", "cov_kwds": {"maxlags": 2, "use_correction": True}}),
        ("y", Poisson(), {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}),
        ("y", distreg.NegativeBinomial(alpha="estimate"), {}),
        ("amount", distreg.Tweedie(var_power=1.6), {}),
        ("s + f", Binomial(), {"scale": "X2"}),
    ],
)
def test_levels_at_an_end_are_as_if_left_out(n_firms, response, family, options):
    models = (glm(f"{response} ~ x + C(firm)", each, family) for each in firms(n_firms, 5))
    assert_alike(*(each.fit(use_t=True, **options) for each in models))


def test_an_estimated_power_and_frequency_weights():
    family = distreg.Tweedie(var_power="estimate")
    fits = [glm("amount ~ x + C(firm)", each, family, freq_weights="w").fit() for each in firms()]
    assert_alike(*fits, rtol=1e-3)


def test_zeros_on_the_boundary_of_the_identity_link():
    family = Poisson(links.Identity())
    full, rest = (glm("y ~ C(firm)", each, family).fit(scale="X2") for each in firms())
    assert (full.df_resid, full.scale) == pytest.approx((rest.df_resid, rest.scale))


def test_zeros_still_count_where_the_variance_is_constant():
    data = firms()[0]
    assert glm("y ~ x + C(firm)", data, distreg.Gaussian(links.Log())).fit().df_resid == 120 - 13


def test_a_smooth_and_the_tests_of_constraints():
    frames = [each.assign(y=each.y * (1 + (each.x.abs() < 0.7))) for each in firms(size=30)]
    formula = "y ~ s(x, df=6) + C(firm)"
    frames[0] = frames[0].assign(x=np.resize(frames[1].x, len(frames[0])))
    full, rest = (glm(formula, each, Poisson()).fit(scale="X2") for each in frames)
    assert full.smooths.edf.item() == pytest.approx(rest.smooths.edf.item(), rel=0.01)
    assert full.scale == pytest.approx(rest.scale, rel=0.002)
    models = (glm("y ~ x + C(firm)", each, Poisson(), "x <= 0.2") for each in firms())
    with pytest.warns(distreg.DistregWarning, match="rough"):
        full, rest = (each.fit(scale="X2").test_constraints() for each in models)
    assert_allclose(full, rest, rtol=1e-4)


def test_a_class_that_a_level_never_has_is_no_perfect_fit():
    y = np.r_[np.repeat([1, 2, 3], [5, 16, 15]), np.repeat([2, 3, 4], [6, 13, 17]), [2] * 4]
    data = pd.DataFrame({"g": np.repeat(list("abc"), [36, 36, 4]), "y": y})
    with pytest.warns(IdentificationWarning, match="which gives some class no probability in 72"):
        assert glm("y ~ g", data[:72], Multinomial()).fit().converged
    with pytest.warns(IdentificationWarning, match=r"fits 4 row\(s\) perfectly and gives some"):
        glm("y ~ g", data, Multinomial()).fit()


def test_a_loss_without_curvature_has_no_robust_error():
    # Under the identity link a zero count's loss is straight, and only such rows see z.
    data = {"z": [0, 0, 0, 0, 1, -1], "y": [3, 5, 2, 6, 0, 0]}
    results = glm("y ~ z", data, Poisson(links.Identity())).fit(cov_type="HC0")
    assert np.isnan(results.bse["z"]) and results.bse["Intercept"] < 10
    assert "no curvature" in " ".join(str(results.summary()).split())
