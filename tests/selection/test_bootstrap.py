"""The bootstrap against the covariances that it should reproduce."""

import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import distreg as d
from distreg import links
from distreg.selection.resampling import simulator


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, firm = rng.normal(size=400), np.arange(400) // 8
    return pd.DataFrame(
        {
            "x": x,
            "firm": firm,
            "y": x + rng.normal(size=400) * (0.2 + x**2),
            "shared": x + rng.normal(size=400) + 2 * rng.normal(size=50)[firm],
            "count": rng.poisson(np.exp(0.5 + 0.3 * x)),
            "repeats": rng.integers(0, 4, 400),
        }
    )


# With 300 refits a standard error is off by about 4%.
@pytest.mark.parametrize(
    ("response", "weights", "options"),
    [
        ("y", None, {"cov_type": "HC0"}),
        ("y", "repeats", {"cov_type": "HC0"}),
        ("shared", None, {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}),
        ("shared", None, {"cov_type": "HAC", "cov_kwds": {"maxlags": 9}}),
    ],
)
def test_resampling_reproduces_the_sandwich(data, response, weights, options):
    model = d.glm(f"{response} ~ x", data, freq_weights=weights)
    results = model.fit(**options)
    assert np.abs(results.bse / model.fit().bse - 1).max() > 0.5
    assert_allclose(results.bootstrap(300).bse, results.bse, rtol=0.13)


def test_parametric_draws_reproduce_the_model(data):
    results = d.glm("count ~ x", data, d.Poisson(), freq_weights="repeats").fit()
    draws = results.bootstrap(300, kind="parametric")
    assert_allclose(draws.bse, results.bse, rtol=0.13)
    assert_allclose(draws.conf_int(0.1), results.conf_int(0.1), atol=0.4 * results.bse.max())


@pytest.mark.parametrize(
    ("family", "scale"),
    [
        (d.Gaussian(), 2.0),
        (d.Poisson(), 1.0),
        (d.Binomial(), 1.0),
        (d.Gamma(links.Log()), 0.5),
        (d.InverseGaussian(links.Log()), 0.5),
        (d.NegativeBinomial(alpha=2.0), 1.0),
        (d.Tweedie(var_power=1.4), 1.5),
    ],
)
def test_drawn_responses_have_the_familys_moments(family, scale):
    size = 100_000
    model = d.GLM(np.full(size, 0.4), np.ones((size, 1)), family, var_weights=np.full(size, 3))
    specification, params = model._specification, family.link(np.array([0.4]))
    draw = simulator(specification.dataset.rows, specification.likelihood, params, scale)
    y = draw(np.random.default_rng(0)).response
    assert_allclose([y.mean(), y.var()], [0.4, scale * family.variance(0.4) / 3], rtol=0.03)


def test_multinomial(data):
    results = d.glm("repeats ~ x", data, d.Multinomial()).fit()
    draws = results.bootstrap(100, kind="parametric")
    assert_allclose(draws.bse, np.ravel(results.bse, order="F"), rtol=0.25)
    assert_allclose(draws.params.mean(), np.ravel(results.params, order="F"), atol=0.06)


def test_the_seed_decides_and_the_workers_do_not(data):
    results = d.glm("y ~ x", data, constraints="x <= 5").fit()
    first = results.bootstrap(4, seed=1).params
    with joblib.parallel_config(backend="threading"):
        pd.testing.assert_frame_equal(results.bootstrap(4, seed=1, n_jobs=2).params, first)
    assert not results.bootstrap(4, seed=2).params.equals(first)


def test_selection_frequencies(data):
    design = np.random.default_rng(1).normal(size=(400, 4))
    design = np.column_stack([np.ones(400), data.x, design])
    shares = d.GLM(data.shared, design, constraints=d.Sparse(2)).fit().bootstrap(40)
    shares = shares.selection_frequency
    assert shares["x1"] == 1
    assert shares.sum() == pytest.approx(2)
    assert np.count_nonzero(shares) > 2


def test_at_a_bound(data):
    data = data.assign(y=data.y - d.glm("y ~ x", data).fit().params["x"] * data.x * 1.001)
    draws = d.glm("y ~ x", data, constraints="x >= 0").fit().bootstrap(200)
    assert draws.params["x"].min() == 0
    assert draws.selection_frequency["x"] == pytest.approx(0.5, abs=0.12)
    with pytest.warns(d.DistregWarning, match="profile"):
        assert draws.conf_int().isna().all(axis=1).tolist() == [False, True]


def test_a_rare_level_is_missing_or_diverges():
    data = pd.DataFrame({"y": [*[2, 3, 4] * 8, 0, 2], "g": [*"a" * 24, *"bb"]})
    draws = d.glm("y ~ g", data, d.Poisson()).fit().bootstrap(60)
    rare = draws.params["g[T.b]"]
    assert rare.isna().any()
    assert draws.bse["g[T.b]"] == np.inf
    assert draws.conf_int().iloc[1, 0] == -np.inf
    assert np.isfinite(draws.conf_int().iloc[0]).all()
    assert "60 refits" in repr(draws)


def test_refits_that_fail_are_counted(data):
    model = d.glm("count ~ x", data, d.Poisson())
    results = model.fit(maxiter=1, start_params=model.fit().params)
    with pytest.raises(d.DistregError, match="5 of 5 refits failed"):
        results.bootstrap(5)


def test_refusals(data):
    def refused(message, results, *args, **options):
        with pytest.raises(d.DistregError, match=message):
            results.bootstrap(*args, **options).conf_int()

    counts = d.glm("count ~ x", data, d.Poisson())
    refused("whole number", counts.fit(), 0)
    refused("at least 39", counts.fit(), 5)
    refused("'rows' or 'parametric'", counts.fit(), kind="wild")
    refused("dispersion of", counts.fit(scale="X2"), kind="parametric")
    refused("trusts", counts.fit(cov_type="HC0"), kind="parametric")
    refused("Quasi", d.glm("count ~ x", data, d.Quasi("mu")).fit(), kind="parametric")
    refused("whole numbers", d.glm("y ~ x", data, freq_weights=data.repeats / 2).fit())
    refused("one way", counts.fit(cov_type="cluster", cov_kwds={"groups": ["firm", "repeats"]}))
    refused("Dask", d.glm("y ~ x", dd.from_pandas(data, npartitions=2)).fit())
