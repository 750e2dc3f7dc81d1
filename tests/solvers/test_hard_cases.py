"""Optima at infinity, on the edge of the valid means, or not unique."""

import warnings

import cvxpy as cp
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from problems import simulate, solve_quietly
from scipy import special
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import distreg as d
from distreg import links


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=90), "g": np.repeat([1, 2, 3], 30)})
    return frame.assign(y=rng.poisson(np.exp(1 + 0.3 * frame.x)), z=rng.normal(size=90))


def words(results):
    return " ".join(str(results.summary()).split())


@pytest.mark.parametrize(
    "family", [d.Poisson(), d.NegativeBinomial(alpha=0.5), d.Tweedie(var_power=1.5)]
)
@pytest.mark.parametrize(
    ("level", "named"), [(2, "'C(g)[T.2]' grow"), (1, "'Intercept', 'C(g)[T.2]'")]
)
def test_a_level_with_only_zeros(data, family, level, named):
    data.loc[data.g == level, "y"] = 0
    with pytest.warns(d.IdentificationWarning) as caught:
        results = d.glm("y ~ x + C(g)", data, family).fit(scale=1.0)
    rest = smf.glm("y ~ x + C(g)", data[data.g != level], family=family).fit(scale=1.0, tol=1e-13)
    assert named in str(caught[0].message)
    assert named in words(results)
    assert results.converged
    assert results.n_iter < 60
    assert_allclose(
        [results.params["x"], results.bse["x"]], [rest.params["x"], rest.bse["x"]], rtol=1e-6
    )
    assert np.isnan(results.bse["C(g)[T.2]"])
    assert results.fittedvalues[data.g == level].max() < 1e-10
    assert results.df_model == 3


@pytest.mark.parametrize("link", [links.Logit(), links.Probit(), links.CLogLog(), links.Cauchy()])
def test_complete_separation(data, link):
    with (
        pytest.warns(ConvergenceWarning),
        pytest.warns(d.IdentificationWarning, match="'x'.*ridge"),
    ):
        results = d.glm("I(x > 0.2) ~ x", data, d.Binomial(link)).fit()
    assert not results.converged
    assert results.n_iter < 150
    assert results.bse.isna().all()


@pytest.mark.parametrize(
    ("constraints", "options"),
    [("x <= 5", {}), ("x <= 5", {"v": 0.01}), (d.Ball(8), {}), ((), {"ridge": 1e-4})],
)
def test_a_bound_or_a_ridge_cures_separation(data, constraints, options):
    assert d.glm("I(x > 0.2) ~ x + z", data, d.Binomial(), constraints).fit(**options).converged


@pytest.mark.parametrize("bound", [20, 50, 300])
def test_a_bound_holds_a_zero_level(data, bound):
    data.loc[data.g == 2, "y"] = 0
    results = d.glm("y ~ C(g) + x", data, d.Poisson(), d.Box(-bound, bound)).fit()
    assert results.params["C(g)[T.2]"] == -bound
    assert d.glm("y ~ C(g)", data, d.Poisson(), d.Isotonic("g")).fit().converged


def test_extreme_rows_alone_are_not_separation(data):
    data.loc[0, "x"] = 80
    data["hit"] = data.x + data.z > 0
    assert np.isfinite(d.glm("hit ~ x", data, d.Binomial()).fit().bse).all()


def test_an_all_zero_response(data):
    with pytest.warns(ConvergenceWarning), pytest.warns(d.IdentificationWarning):
        results = d.glm("y ~ x", data.assign(y=0), d.Poisson()).fit()
    assert results.fittedvalues.max() < 1e-10
    assert "Separation" in words(results)


@pytest.mark.parametrize("constraints", [(), d.NonNegative(["x", "twin"]), "z <= 0"])
@pytest.mark.parametrize("units", [1, 1e6])
def test_equal_columns_are_named(data, constraints, units):
    data["twin"] = data.x * units
    with pytest.warns(d.IdentificationWarning, match="of 'x', 'twin' fit"):
        results = d.glm("y ~ x + twin + z", data, d.Poisson(), constraints).fit()
    single = d.glm(
        "y ~ x + z", data, d.Poisson(), "z <= 0" if constraints == "z <= 0" else ()
    ).fit()
    assert results.bse.isna().tolist() == [False, True, True, False]
    assert_allclose(results.bse[["Intercept", "z"]], single.bse[["Intercept", "z"]], rtol=1e-7)
    assert_allclose([results.deviance, results.df_resid], [single.deviance, single.df_resid])


@pytest.mark.parametrize(
    ("constraints", "options"),
    [
        ("x = twin", {}),
        ("x = twin", {"v": 1e-3}),
        (d.NonPositive(), {}),
        (d.Ball(0.1), {}),
        ((), {"ridge": 0.1}),
    ],
)
def test_constraints_can_identify_equal_columns(data, constraints, options):
    results = d.glm("y ~ x + twin", data.assign(twin=data.x), d.Poisson(), constraints).fit(
        **options
    )
    assert results.params["x"] == pytest.approx(results.params["twin"], abs=1e-8)
    assert np.isfinite(results.bse).all()


def test_a_sum_to_zero_constraint_identifies_full_dummies(data):
    design = np.column_stack([np.ones(90), pd.get_dummies(data.g)])
    results = d.GLM(data.y, design, d.Poisson(), "x1 + x2 + x3 = 0").fit()
    expected = smf.glm("y ~ C(g, Sum)", data, family=d.Poisson()).fit()
    assert_allclose(
        [results.params[:3], results.bse[:3]], [expected.params, expected.bse], rtol=1e-6
    )


@pytest.mark.parametrize("n_slopes", [30, 400])
def test_more_columns_than_rows_with_nothing_to_help(n_slopes):
    design, y = simulate("gaussian", np.random.default_rng(1), 20, n_slopes)
    with pytest.warns(d.IdentificationWarning, match="Not identified"):
        results = d.GLM(y, design).fit()
    assert results.deviance < 1e-12
    assert results.bse.isna().all()
    assert "Not identified" in words(results)


def test_a_perfect_fit(data):
    results = d.glm("I(2 * x + 1e6) ~ x", data).fit()
    assert results.converged
    assert_allclose(results.params, [1e6, 2], rtol=1e-10)
    assert "x" in words(results)


@pytest.mark.parametrize("size", [1e-12, 1e15])
def test_the_size_of_the_response_does_not_matter(data, size):
    for family in (d.Poisson(), d.Gamma(links.Log()), d.Gaussian(links.Log())):
        usual = d.glm("I(y + 1) ~ x + z", data, family, "z >= 0.1").fit()
        scaled = d.glm("I((y + 1.0) * size) ~ x + z", data, family, "z >= 0.1").fit()
        assert_allclose(scaled.params - usual.params, [np.log(size), 0, 0], atol=1e-7)


def test_a_bound_far_from_the_data(data):
    results = d.glm("y ~ x", data, d.Poisson(), "x >= 150").fit()
    assert results.converged
    assert results.fittedvalues.sum() == pytest.approx(data.y.sum())


BOUNDED = {
    "poisson identity": (
        d.Poisson(links.Identity()),
        lambda y, eta: (cp.sum(eta) - y[y > 0] @ cp.log(eta[y > 0]), [eta >= 0]),
    ),
    "poisson sqrt": (
        d.Poisson(links.Sqrt()),
        lambda y, eta: (cp.sum_squares(eta) - 2 * y[y > 0] @ cp.log(eta[y > 0]), [eta >= 0]),
    ),
    "binomial identity": (
        d.Binomial(links.Identity()),
        lambda y, eta: (
            -cp.sum(cp.log(eta[y == 1])) - cp.sum(cp.log(1 - eta[y == 0])),
            [eta >= 0, eta <= 1],
        ),
    ),
    "binomial log": (
        d.Binomial(links.Log()),
        lambda y, eta: (-cp.sum(eta[y == 1]) - cp.sum(cp.log(1 - cp.exp(eta[y == 0]))), [eta <= 0]),
    ),
}


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("name", BOUNDED)
def test_means_on_the_boundary_agree_with_cvxpy(name, seed):
    family, write = BOUNDED[name]
    design, y = simulate(
        "logistic" if "binomial" in name else "poisson", np.random.default_rng(seed), 60, 4
    )
    if "poisson" in name:
        y = y * (design[:, 1] > -0.5)
    params = cp.Variable(5)
    loss, valid = write(y, design @ params)
    constraints = [(), "x2 >= 0.02"][seed % 2]
    problem = cp.Problem(cp.Minimize(loss / 60), valid + [params[2] >= 0.02] * (seed % 2))
    solve_quietly(problem)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        results = d.GLM(y, design, family, constraints).fit()
    constant = np.mean(special.xlogy(y, y) - y) if "poisson" in name else 0
    assert results.objective == pytest.approx(problem.solution.opt_val + constant, abs=1e-6)
    assert results.n_iter < 40
    model = d.GLM(y, design, family, constraints)
    for method in ("mm", "mm-qn"):
        assert model.fit(0.5, method=method).objective == pytest.approx(
            model.fit(0.5).objective, abs=1e-9
        )
    assert results.fittedvalues.min() >= 0
    assert np.isfinite([results.llf, results.pearson_chi2, *results.bse]).all()


def test_a_zero_level_under_the_identity_link_is_exactly_zero(data):
    data.loc[data.g == 2, "y"] = 0
    results = d.glm("y ~ C(g)", data, d.Poisson(links.Identity())).fit()
    assert_allclose(results.fittedvalues, data.groupby("g").y.transform("mean"), atol=1e-12)
    assert "30 row(s) lies on the boundary" in words(results)


def test_a_set_that_is_not_convex_is_flagged(data):
    circle = d.Projection(lambda x: x / np.linalg.norm(x))
    results = d.glm("y ~ 0 + x + z", data, d.Poisson(), circle).fit()
    angles = np.linspace(0, 2 * np.pi, 20_001)
    eta = data[["x", "z"]].to_numpy() @ np.array([np.cos(angles), np.sin(angles)])
    best = special.kl_div(data.y.to_numpy()[:, None], np.exp(eta)).mean(axis=0).min()
    assert results.objective == pytest.approx(best, abs=1e-6)
    assert "may be local" in words(results)


@pytest.mark.parametrize("v", [0.5, np.inf])
def test_a_convex_projection_need_not_be_declared(data, v):
    own = d.glm("y ~ x + z", data, d.Poisson(), d.Projection(lambda x: np.minimum(x, 0.1))).fit(v)
    known = d.glm("y ~ x + z", data, d.Poisson(), d.Box(upper=0.1)).fit(v)
    assert_allclose([own.params, own.bse], [known.params, known.bse], atol=1e-8)


def test_a_discrete_set(data):
    results = d.glm("I(2.2 * x - 0.9 * z) ~ x + z", data, constraints=d.Projection(np.round)).fit()
    assert results.params[1:].tolist() == [2, -1]


@pytest.mark.parametrize("size", [1, 1e9])
@pytest.mark.parametrize("family", [d.Poisson(), d.NegativeBinomial(alpha=0.5), d.Binomial()])
def test_a_saturated_model_with_a_zero_cell(family, size):
    data = pd.DataFrame({"cell": range(30), "hits": np.arange(30) % 7 * size, "misses": 3 * size})
    response = "hits + misses" if isinstance(family, d.Binomial) else "hits"
    with pytest.warns(d.IdentificationWarning):
        results = d.glm(f"{response} ~ C(cell)", data, family).fit()
    assert results.converged
    assert results.n_iter < 70
    assert_allclose(results.resid_response, 0, atol=1e-9 * size)


def test_what_cannot_fit_in_memory_is_refused_with_its_size():
    data = pd.DataFrame({"g": np.arange(300_000), "y": 1.0})
    with pytest.raises(d.DistregError, match=r"[\d,.]+ GB.*Euclidean"):
        d.glm("y ~ C(g)", data, constraints=d.Simplex(divergence="kl"))
    with pytest.raises(d.DistregError, match=r"300,000 x 300,000 Hessian needs [\d,.]+ GB"):
        d.glm("y ~ C(g)", dd.from_pandas(data, npartitions=2)).fit()


def test_a_zero_level_among_thousands_is_named():
    data = pd.DataFrame({"g": np.arange(10_000) // 2, "y": 1 + np.arange(10_000) % 3})
    data.loc[data.g == 77, "y"] = 0
    with pytest.warns(d.IdentificationWarning, match=r"as 'C\(g\)\[T.77\]' grow"):
        results = d.glm("y ~ C(g)", data, d.Poisson()).fit()
    assert "1 diverge" in words(results)
    assert "For one-sided intervals" in words(results)
    assert results.bse.isna().sum() == 1
    assert_allclose(results.bse["Intercept"], 3**-0.5)


@pytest.mark.parametrize("constraint", [d.Ball(0.5), d.Ball(0.5, norm=1)])
@pytest.mark.parametrize("shift", [2e3, 1e5])
def test_columns_need_not_be_centred(constraint, shift):
    for seed in range(5):
        design, y = simulate("gaussian", np.random.default_rng(seed), 60, 3)
        moved = d.GLM(y, design + np.r_[0, [shift] * 3], None, constraint).fit()
        assert_allclose(
            moved.params[1:], d.GLM(y, design, None, constraint).fit().params[1:], atol=1e-7
        )


def test_a_column_that_overflows_is_named(data):
    with pytest.raises(d.DistregError, match=r"column 2 .*Rescale"):
        d.glm("y ~ x + I(z * 1e160)", data, d.Poisson()).fit()


@pytest.mark.parametrize("n_columns", [280, 400])
@pytest.mark.parametrize("constraint", [None, d.NonNegative()])
def test_separation_is_found_among_more_columns_than_rows(n_columns, constraint):
    rng = np.random.default_rng(0)
    model = d.GLM(
        rng.integers(2, size=40), rng.normal(size=(40, n_columns)), d.Binomial(), constraint
    )
    with pytest.warns(Warning) as caught:
        results = model.fit()
    assert any("involves every row" in str(each.message) for each in caught)
    assert not results.converged
    assert np.isnan(results.optimality_gap)
