"""Where rows depend on each other, each shortcut gives the right number or is refused."""

import inspect
import pickle
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats
from toy_likelihoods import RHO, Breslow, Pairs
from verdicts import forced

import distreg as d
from distreg.solvers import plan


def simulate(n_rows=240, n_levels=4):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n_rows, 4)), columns=list("abcx"))
    data["g"], data["firm"] = rng.permutation(n_rows) % n_levels, np.arange(n_rows) // 8
    eta = 0.6 * data.a - 0.4 * data.b + np.tanh(data.x) + 0.3 * (data.g % 4 == 1)
    shared = np.repeat(rng.normal(size=n_rows // 2), 2)
    data["y"] = eta + np.sqrt(RHO) * shared + np.sqrt(1 - RHO) * rng.normal(size=n_rows)
    data["time"] = rng.exponential(np.exp(-eta))
    return data


DATA = simulate()
BY_FIRM = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}


def whitened(data):
    """Give the map to independent errors, from the dense covariance."""
    return np.kron(np.eye(len(data) // 2), np.linalg.inv(np.linalg.cholesky([[1, RHO], [RHO, 1]])))


def twins(terms, constraints=(), data=DATA):
    """Give a model of pairs, and the ordinary one of its whitened rows."""
    model, whiten = d.glm(f"y ~ {terms}", data, Pairs(), constraints), whitened(data)
    return model, sm.OLS(whiten @ data.y, whiten @ model.exog)


def cox(columns, constraints=(), data=DATA):
    return d.GLM(data.time, columns, Breslow(), constraints), sm.PHReg(data.time, columns)


def test_errors_beside_a_factor_of_250_levels():
    data = simulate(1500, 250)
    model, twin = twins("a + b + C(g)", data=data)
    results, expected = model.fit(), twin.fit()
    assert_allclose(results.params, expected.params, atol=1e-8)
    assert_allclose(results.bse, expected.bse / np.sqrt(expected.scale), rtol=1e-7)
    expected = twin.fit(cov_type="cluster", cov_kwds={"groups": data.firm})
    assert_allclose(model.fit(**BY_FIRM).bse, expected.bse, rtol=1e-7)


@pytest.mark.filterwarnings("ignore:.*Intercept")
def test_cox_errors_beside_a_factor_of_250_levels():
    data = simulate(1000, 250)
    model = d.glm("time ~ a + b + C(g)", data, Breslow())
    results, twin = model.fit(), sm.PHReg(data.time, model.exog[:, 1:])
    params = results.params.to_numpy()[1:]
    assert np.abs(twin.score(params)).max() < 1e-6
    assert_allclose(results.bse[1:], np.sqrt(np.diag(np.linalg.inv(-twin.hessian(params)))), 1e-7)
    assert results.llf == pytest.approx(twin.loglike(params))
    assert results.llnull == pytest.approx(twin.loglike(0 * params))


@pytest.mark.parametrize("unit", [1.0, 1e15])
@pytest.mark.parametrize(
    ("constraint", "rows"),
    [(d.NonNegative(), np.eye(4)), (d.Isotonic(), np.diff(np.eye(4), axis=0))],
)
def test_signs_and_orders(constraint, rows, unit):
    model, twin = cox(DATA[list("abcx")], constraint, DATA.assign(time=DATA.time * unit))
    expected = optimize.minimize(
        lambda b: -twin.loglike(b) / 240,
        np.zeros(4),
        jac=lambda b: -twin.score(b) / 240,
        constraints=optimize.LinearConstraint(rows, 0),
        tol=1e-14,
    )
    for method in ("auto", "mm-qn"):
        results = model.fit(method=method)
        assert results.converged
        assert_allclose(results.params, expected.x, atol=1e-6)


def test_an_ordered_factor():
    model, twin = twins("C(g) + a", d.Isotonic("g"))
    steps = np.eye(5)
    steps[1:4, 1:4] = np.tri(3)
    lower = [-np.inf, 0, 0, 0, -np.inf]
    found = optimize.lsq_linear(twin.exog @ steps, twin.endog, (lower, np.inf), "bvls")
    assert_allclose(model.fit().params, steps @ found.x, atol=1e-9)


def test_jumps_are_placed_by_the_whitened_rows():
    model, twin = twins("C(g) - 1", d.Fused(1, on="g"), simulate(240, 40))
    sides = (np.arange(40)[:, None] < [[gap, 40]] for gap in range(1, 40))
    least = min(sm.OLS(twin.endog, twin.exog @ each).fit().ssr for each in sides)
    assert model.fit(certify=True).deviance == pytest.approx(least)


@pytest.mark.parametrize("route", ["dense", "matrix-free"])
def test_a_column_far_from_zero_is_centred(route):
    model, twin = twins("a + b", d.Ball(10, on="b"), DATA.assign(a=DATA.a + 1e6))
    with forced(route):
        results = model.fit()
    assert results.converged
    assert_allclose(results.params, twin.fit().params, rtol=1e-7)


@pytest.mark.parametrize("terms", ["s(x) + C(g)", "C(g) + C(g):x"])
def test_a_smooth_or_slopes_beside_250_levels(terms):
    data = simulate(1500, 250)
    results = d.glm(f"y ~ {terms} + a", data, Pairs()).fit()
    design, ridge = whitened(data) @ results.model.exog, results._fit.problem.loss.ridge * 2 * 1500
    covariance = np.linalg.inv(design.T @ design + np.diag(ridge))
    assert_allclose(results.params, covariance @ (design.T @ (whitened(data) @ data.y)), atol=1e-7)
    # Allowing for the choice of a smooth's weight costs less than leaving it unpenalised.
    least, most = (np.diag(each) ** 0.5 for each in (covariance, np.linalg.inv(design.T @ design)))
    at = results.params.index.get_loc("a")
    assert least[at] - 1e-9 < results.bse["a"] < most[at] + 1e-9


def test_subsets_are_proved_best():
    results = cox(DATA[list("abcx")], d.Sparse(2))[0].fit(certify=True)
    fits = {pair: cox(DATA[list(pair)])[1].fit() for pair in combinations("abcx", 2)}
    best = max(fits, key=lambda pair: fits[pair].llf)
    assert_allclose(results.params[list(best)], fits[best].params, atol=1e-7)
    assert results.optimality_gap == 0


def test_a_rank():
    results = cox(DATA[list("abcx")], d.Rank(1, shape=(2, 2)))[0].fit()
    twin = cox(DATA[list("abcx")])[1]
    found = [
        optimize.minimize(lambda u: -twin.loglike(np.outer(u[:2], u[2:]).ravel()), start).fun
        for start in np.random.default_rng(0).normal(size=(2, 4)) / 3
    ]
    assert results.llf == pytest.approx(-min(found), abs=1e-6)


def test_a_smooth_has_the_weight_and_errors_of_the_whitened_rows():
    results = d.glm("y ~ a + b + s(x)", DATA, Pairs()).fit()
    design, ridge = whitened(DATA) @ results.model.exog, results._fit.problem.loss.ridge * 2 * 240
    response = whitened(DATA) @ DATA.y

    def fitted(factor):
        hessian = design.T @ design + factor * np.diag(ridge)
        params = np.linalg.solve(hessian, design.T @ response)
        spread = np.linalg.slogdet(hessian)[1] - np.count_nonzero(ridge) * np.log(factor)
        return spread - response @ design @ params, params

    assert_allclose(results.params, fitted(1.0)[1], atol=1e-8)
    assert fitted(1.0)[0] < min(fitted(0.9)[0], fitted(1.1)[0])


@pytest.mark.filterwarnings("ignore:.*Intercept")
def test_a_monotone_hazard():
    data = DATA.assign(time=DATA.time * np.exp(-3 * (DATA.x > 0) + DATA.x))
    results = d.glm("time ~ a + b + s(x)", data, Breslow(), d.Isotonic("x")).fit()
    design, ridge = results.model.exog[:, 1:], results._fit.problem.loss.ridge[1:]
    shape, twin = results._fit.penalties[0], sm.PHReg(data.time, design)
    polyhedron = shape.region.polyhedron
    rows = polyhedron.rows @ np.eye(len(ridge))[shape.columns - 1]
    expected = optimize.minimize(
        lambda b: ridge @ b**2 - twin.loglike(b) / 240,
        0 * ridge,
        jac=lambda b: 2 * ridge * b - twin.score(b) / 240,
        constraints=optimize.LinearConstraint(rows, polyhedron.lower, polyhedron.upper),
        tol=1e-15,
        options={"maxiter": 500},
    )
    assert results.converged and results.constraint_table.active.all()
    assert_allclose(design @ results.params[1:], design @ expected.x, atol=1e-4)


def test_folds_keep_pairs_whole():
    model, twin = twins("a + b")
    folds = [
        (np.flatnonzero(DATA.firm % 2 != k), np.flatnonzero(DATA.firm % 2 == k)) for k in (0, 1)
    ]
    expected = [
        np.mean(
            (twin.endog - twin.exog @ np.linalg.lstsq(twin.exog[a], twin.endog[a], None)[0])[b] ** 2
        )
        for a, b in folds
    ]
    assert_allclose(model.cross_validate(ridge=[0], cv=folds).fold_deviances.iloc[0], expected)
    # With a pair for each fold, no choice is left to chance.
    model, twin = twins("a + b", data=DATA[:20])
    errors = []
    for kept in np.arange(20) // 2 != np.arange(10)[:, None]:
        params = np.linalg.lstsq(twin.exog[kept], twin.endog[kept], None)[0]
        errors.append((twin.endog - twin.exog @ params)[~kept] ** 2)
    assert_allclose(model.cross_validate(ridge=[0], cv=10).table.deviance, np.mean(errors))


def test_a_split_keeps_pairs_whole():
    results = twins("a + b + c + x", d.Sparse(2))[0].fit_split(k=[1, 3])
    rest = DATA.loc[results.predict(which="linear").index]
    assert len(rest) == 120 and (rest.index[::2] + 1 == rest.index[1::2]).all()
    assert_allclose(results.params.drop("c"), twins("a + b + x", data=rest)[1].fit().params)


def test_the_bootstrap_draws_pairs():
    model, twin = twins("1")
    expected = twin.fit(cov_type="cluster", cov_kwds={"groups": DATA.index // 2}).bse[0]
    assert expected > 1.1 * stats.sem(DATA.y)
    assert model.fit().bootstrap(400).bse.iloc[0] == pytest.approx(expected, rel=0.08)


def test_no_pilot_fit_splits_the_rows(monkeypatch):
    for name in ("PILOT_ROWS", "PILOT_ROWS_A_COLUMN", "PILOT_COLUMNS"):
        monkeypatch.setattr(plan, name, 100 if name == "PILOT_ROWS" else 0)
    for family, taken in ((Breslow(), False), (d.Gamma(d.links.Log()), True)):
        problem = d.GLM(DATA.time, DATA[["a", "b"]], family).fit()._fit.problem
        assert plan.takes_pilot(problem) == taken


PAIRS, COX = twins("a + b + c", d.Sparse(2))[0], cox(DATA[list("abc")], d.Sparse(2))[0]
HAC = {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}}
REFUSED = [
    (lambda: PAIRS.fit(cov_type="HC0"), "no independent rows.*Use cov_type='cluster'"),
    (lambda: PAIRS.fit(cov_type="HC3"), "no independent rows.*Use cov_type='cluster'"),
    (lambda: PAIRS.fit(**HAC), "no independent rows.*Use cov_type='cluster'"),
    (lambda: PAIRS.fit(cov_type="cluster", cov_kwds={"groups": "g"}), "not in the same cluster"),
    (lambda: PAIRS.cross_validate(k=[1, 2], cv=2, groups="g"), "not in the same fold"),
    (lambda: PAIRS.cross_validate(k=[1], cv=[([0, 1, 2], [3])]), "rows 2 and 3 depend"),
    (lambda: PAIRS.fit().bootstrap(5, kind="parametric"), "no distribution"),
    (lambda: PAIRS.fit(scale="X2").bse, "no Pearson residuals"),
    (lambda: COX.fit(cov_type="HC1"), "no score for each row"),
    (lambda: COX.fit(cov_type="cluster", cov_kwds={"groups": DATA.g}), "no score for each row"),
    (lambda: COX.cross_validate(k=[1, 2]), "no independent rows or groups"),
    (lambda: d.glm("y ~ a | g", DATA, Pairs()), "Pairs likelihood has no"),
    (lambda: d.isotonic_trend(DATA, "y", "firm", Pairs()), "Pairs likelihood has no"),
    (lambda: COX.fit_split(), "no independent rows or groups"),
    (lambda: COX.fit().bootstrap(5), "no independent rows or groups"),
]


@pytest.mark.parametrize(("call", "message"), REFUSED)
def test_refusals(call, message):
    with pytest.raises(d.DistregError, match=message):
        call()


def test_partitions_are_refused():
    frame = pytest.importorskip("dask.dataframe").from_pandas(DATA, npartitions=3)
    with pytest.raises(d.DistregError, match="no sum over rows, needs all rows in one process"):
        d.glm("y ~ a", frame, Pairs())


ARGUMENTS = {
    "bootstrap": [(3,)],
    "conf_int": [(), (0.05, "profile")],
    "effects": [("g",), ("x",)],
    "plot": [(), ("g",), ("x",)],
    "path": [([0.0, 1.0],)],
    "predict": [(), (DATA[:4],)],
    "get_prediction": [(), (DATA[:4],)],
    "cross_validate": [([0.0, 1.0],)],
    "matrix": [("a",)],
    "turning_point": [("x",)],
    "inverse_predict": [("x", 0.0, {"a": 0.0, "g": 0})],
    "save": [("never written",)],
    **{name: [("a = 0",)] for name in ("t_test", "f_test", "wald_test")},
}
# These need a mean, residuals or a saved form; and the last two another model.
NEED_MORE = {
    *("bregman_divergences", "fittedvalues", "mu", "predict", "get_prediction", "get_margeff"),
    *("resid", "resid_deviance", "resid_pearson", "resid_response", "resid_working"),
    *("get_influence", "inverse_predict", "save", "matrix", "fit_split"),
}


@pytest.mark.filterwarnings("ignore:.*Intercept", "ignore:The test of C.g. is NaN")
@pytest.mark.parametrize(
    ("formula", "family", "also"),
    [
        ("y ~ a + C(g) + x", Pairs(), set()),
        ("y ~ a + C(g) + s(x)", Pairs(), {"conf_int"}),
        ("time ~ a + C(g) + x", Breslow(), {"bootstrap", "cross_validate"}),
    ],
)
def test_every_public_name_works_or_is_refused(formula, family, also):
    results, refused = d.glm(formula, DATA, family, d.Isotonic("g")).fit(), set()
    of_model = ARGUMENTS | {"predict": [(results.params,)], "from_formula": [(formula, DATA)]}
    for owner, arguments in ((results, ARGUMENTS), (results.model, of_model)):
        for name in (each for each in dir(owner) if not each.startswith("_")):
            for given in arguments.get(name, [()]):
                try:
                    found = getattr(owner, name)
                    str(found(*given) if inspect.ismethod(found) else found)
                except d.DistregError:
                    refused.add(name)
                plt.close("all")
    assert refused == NEED_MORE | also
    assert_allclose(pickle.loads(pickle.dumps(results)).bse, results.bse)
