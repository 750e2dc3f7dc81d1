"""Convex fits against cvxpy, over families, combinations of sets, weights and column scales."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import CONVEX_FAMILIES, reference_fit, simulate
from set_table import CONVEX_SETS, SIZE

import distreg

N_SLOPES = 9


def random_case(seed):
    """Give a family, data, and one to three overlapping sets, which may contradict each other."""
    rng = np.random.default_rng(seed)
    family = list(CONVEX_FAMILIES)[seed % len(CONVEX_FAMILIES)]
    design, y = simulate(family, rng, n_slopes=N_SLOPES)
    names = [list(CONVEX_SETS)[seed % len(CONVEX_SETS)]]
    names += list(rng.choice(list(CONVEX_SETS), rng.integers(3)))
    constraints, sets = [], []
    for name in names:
        columns = list(1 + rng.permutation(N_SLOPES)[:SIZE])
        constraints.append(replace(CONVEX_SETS[name].constraint, on=columns))
        sets.append((columns, CONVEX_SETS[name].conditions))
    return family, design, y, constraints, sets, rng


def worst_violation(sets, params):
    return max(
        np.max(condition.violation())
        for columns, conditions in sets
        for condition in conditions(cp.Variable(len(columns), value=np.asarray(params)[columns]))
    )


def feasible_case(seed):
    while True:
        case = random_case(seed)
        if reference_fit(*case[:3], case[4], np.inf) is not None:
            return case
        seed += 1000 * len(CONVEX_FAMILIES) * len(CONVEX_SETS)


@pytest.mark.parametrize("seed", range(65))
def test_objective_agrees(seed):
    family, design, y, constraints, sets, rng = feasible_case(seed)
    weights, ridge = rng.uniform(0.5, 2, len(y)), rng.choice([0, 0, 0.05])
    model = distreg.GLM(y, design, CONVEX_FAMILIES[family][0], constraints, var_weights=weights)
    mixed = rng.choice([0.3, 40.0, np.inf], len(sets))
    for v in (10 ** rng.uniform(-2, 4), mixed, np.inf):
        results = model.fit(v, ridge=ridge)
        expected = reference_fit(family, design, y, sets, v, ridge=ridge, weights=weights)[1]
        assert results.converged
        assert results.n_iter < 20
        assert results.objective == pytest.approx(expected, abs=1e-6)
        assert worst_violation(sets, results.projected_params) < 1e-9
    assert worst_violation(sets, results.params) < 1e-9


@pytest.mark.parametrize("seed", range(40))
def test_infeasibility_agrees(seed):
    family, design, y, constraints, sets, _ = random_case(seed + 500)
    model = distreg.GLM(y, design, CONVEX_FAMILIES[family][0], constraints)
    for v in (np.inf, 10.0):
        if reference_fit(family, design, y, sets, np.inf) is None:
            with pytest.raises(distreg.InfeasibleError):
                model.fit(v)
        else:
            assert model.fit(v).converged


@pytest.mark.parametrize("seed", range(20))
def test_linear_sets_are_exact_in_any_units(seed):
    rng = np.random.default_rng(seed)
    family = list(CONVEX_FAMILIES)[seed % len(CONVEX_FAMILIES)]
    design, y = simulate(family, rng)
    units = np.r_[1, rng.permutation(np.logspace(-6, 6, SIZE))]
    rows = rng.normal(size=(3, SIZE))
    constraints = [
        distreg.Box(-0.15 / units[1:], 0.3 / units[1:]),
        distreg.Linear(rows * units[1:], [-np.inf, -0.1, 0], [0.05, 0.1, 0]),
    ]
    results = distreg.GLM(y, design * units, CONVEX_FAMILIES[family][0], constraints).fit()

    def conditions(x):
        return [
            x >= -0.15,
            x <= 0.3,
            rows[0] @ x <= 0.05,
            cp.abs(rows[1] @ x) <= 0.1,
            rows[2] @ x == 0,
        ]

    sets = [(list(range(1, SIZE + 1)), conditions)]
    params, objective = reference_fit(family, design, y, sets, np.inf)
    assert results.objective == pytest.approx(objective, abs=1e-7)
    assert_allclose(results.params * units, params, atol=1e-4)
    assert worst_violation(sets, results.params * units) < 1e-12


@pytest.mark.parametrize("v", [1.0, 1e3, np.inf])
@pytest.mark.parametrize("name", CONVEX_SETS)
def test_every_set_holds_with_wild_column_scales(name, v):
    """The set stays in the coefficients' own units, which span twelve orders of magnitude.

    cvxpy's answer is then only roughly feasible, so it is projected and serves as a bound.
    """
    rng = np.random.default_rng(list(CONVEX_SETS).index(name))
    design, y = simulate("gaussian", rng)
    units = np.r_[1, rng.permutation(np.logspace(-6, 6, SIZE))]
    design, row = design * units, CONVEX_SETS[name]
    sets = [(list(range(1, SIZE + 1)), row.conditions)]
    results = distreg.GLM(y, design, constraints=row.constraint).fit(v)

    def objective(params):
        nearest = row.constraint.project(params[1:])
        if np.isinf(v):
            params = np.r_[params[0], nearest]
        penalty = 0 if np.isinf(v) else v / 2 * np.sum((params[1:] - nearest) ** 2)
        return np.mean((y - design @ params) ** 2) / 2 + penalty

    rivals = [
        reference_fit("gaussian", design, y, sets, v, units=scaling)
        for scaling in (units, np.maximum(units, 1), np.ones(len(units)))
    ]
    best = min(objective(rival[0]) for rival in rivals if rival is not None)
    assert results.converged
    assert results.objective == pytest.approx(objective(results.params.to_numpy()), rel=1e-7)
    assert results.objective <= best + 1e-6 * max(best, 1)
    assert worst_violation(sets, results.projected_params) < 1e-9


def test_an_order_through_a_tiny_column_still_binds_its_neighbours():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(200, 3))
    y = design @ [2.0, 0.0, 1.0]
    params = distreg.GLM(y, design * [1e6, 1e-6, 1e6], constraints=distreg.Isotonic()).fit().params
    pooled = np.linalg.lstsq(design[:, [0]] + design[:, [2]], y, rcond=None)[0][0]
    assert_allclose(params * 1e6, pooled, rtol=1e-9)


@pytest.mark.parametrize("seed", range(13))
def test_the_three_methods_agree_and_mm_never_rises(seed):
    family, design, y, constraints, _, rng = feasible_case(seed)
    model = distreg.GLM(y, design, CONVEX_FAMILIES[family][0], constraints)
    v = 10 ** rng.uniform(-1, 0.5)
    exact, plain, fast = (model.fit(v, method=method) for method in ("auto", "mm", "mm-qn"))
    for results in (plain, fast):
        assert results.converged
        assert results.objective == pytest.approx(exact.objective, abs=1e-10)
        assert_allclose(results.params, exact.params, atol=1e-6)
        assert_allclose(results.bse, exact.bse, atol=1e-6)
        assert np.all(np.diff(results.objective_history) <= 0)
    assert fast.n_iter < plain.n_iter


@pytest.mark.parametrize("method", ["mm", "mm-qn"])
@pytest.mark.parametrize("seed", range(6))
def test_mm_reaches_the_constrained_fit_too(seed, method):
    family, design, y, constraints, sets, _ = feasible_case(seed + 20)
    model = distreg.GLM(y, design, CONVEX_FAMILIES[family][0], constraints)
    results, exact = model.fit(method=method), model.fit()
    assert results.converged
    assert_allclose(results.params, exact.params, atol=1e-5)
    assert results.df_resid == pytest.approx(exact.df_resid, abs=1e-3)
    assert worst_violation(sets, results.params) < 1e-9
    assert np.all(np.diff(results.objective_history) <= 0)


def test_one_mm_step_is_the_papers():
    rng = np.random.default_rng(3)
    design, y = simulate("poisson", rng)
    design, start, v = design[:, 1:], rng.normal(scale=0.1, size=SIZE), 2.0
    mean = np.exp(design @ start)
    gradient = v * np.minimum(start, 0) - design.T @ (y - mean) / len(y)
    hessian = v * np.eye(SIZE) + design.T @ (design * mean[:, None]) / len(y)
    model = distreg.GLM(y, design, distreg.Poisson(), distreg.NonNegative())
    with pytest.warns(Warning, match="limit of 1 "):
        results = model.fit(v, method="mm", start_params=start, maxiter=1)
    assert_allclose(results.params, start - np.linalg.solve(hessian, gradient), atol=1e-12)


@pytest.mark.parametrize("v", [1e-3, 1.0, 1e4, 1e8, 1e14])
def test_iterations_do_not_grow_with_v(v):
    rng = np.random.default_rng(5)
    level = np.repeat(np.arange(100), 5)
    data = {"level": level, "x": rng.normal(size=500)}
    data["y"] = rng.poisson(np.exp(1 + level / 100 + 0.2 * data["x"]))
    model = distreg.glm("y ~ C(level) + x", data, distreg.Poisson(), distreg.Isotonic("level"))
    results = model.fit(v)
    assert results.converged
    assert results.n_iter <= 10
    assert results.objective <= model.fit().objective + 1e-14


WIDE = {
    "ridge alone": ([], []),
    "signs": ([distreg.NonNegative()], [lambda x: [x >= 0]]),
    "lasso": ([distreg.Ball(2.0, norm=1)], [lambda x: [cp.norm1(x) <= 2]]),
    "ball": ([distreg.Ball(0.3)], [lambda x: [cp.norm2(x) <= 0.3]]),
    "simplex": ([distreg.Simplex()], [lambda x: [x >= 0, cp.sum(x) == 1]]),
    "order": ([distreg.Isotonic()], [lambda x: [cp.diff(x) >= 0]]),
    "box and plane": (
        [distreg.Box(-0.01, 0.02), distreg.Hyperplane(1, 0.5)],
        [lambda x: [x >= -0.01, x <= 0.02], lambda x: [cp.sum(x) == 0.5]],
    ),
}


@pytest.mark.parametrize("v", [5.0, np.inf])
@pytest.mark.parametrize("name", WIDE)
def test_more_columns_than_rows(name, v):
    design, y = simulate("poisson", np.random.default_rng(2), n_rows=40, n_slopes=320)
    constraints, conditions = WIDE[name]
    sets = [(list(range(1, 321)), each) for each in conditions]
    ridge = 0.0 if name in ("lasso", "ball", "simplex", "order") else 0.5
    results = distreg.GLM(y, design, distreg.Poisson(), constraints).fit(v, ridge=ridge)
    params, objective = reference_fit("poisson", design, y, sets, v, ridge=ridge)
    assert results.converged
    assert results.objective == pytest.approx(objective, abs=1e-7)
    assert_allclose(results.params, params, atol=2e-4)
    assert 0 < results.df_model < 40
    assert np.isfinite(results.bse).all()
    if sets:
        assert worst_violation(sets, results.projected_params) < 1e-9
