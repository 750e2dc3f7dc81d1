"""The properties that every set in the table must have."""

import pickle
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import solve_quietly
from set_table import SETS, SIZE

import distreg
from distreg.constraints.base import bind

every_set = pytest.mark.parametrize("row", SETS.values(), ids=SETS)


def points(count=8):
    rng = np.random.default_rng(1)
    return rng.normal(size=(count, SIZE)) * np.geomspace(0.05, 5, count)[:, None]


def region_of(row):
    layout = distreg.GLM(np.zeros(SIZE), np.eye(SIZE))._specification.layout
    return bind(row.constraint, layout)[1]


def slow_projection(row, point):
    if row.slow_projection:
        return row.slow_projection(point)
    candidates = []
    for conditions in row.pieces or [row.conditions]:
        x = cp.Variable(SIZE)
        solve_quietly(cp.Problem(cp.Minimize(cp.sum_squares(x - point)), conditions(x)))
        candidates.append(x.value)
    return min(candidates, key=lambda candidate: np.linalg.norm(candidate - point))


def violation(row, point):
    if row.slow_projection:
        return np.abs(row.slow_projection(point) - point).max()
    x = cp.Variable(SIZE, value=point)
    return min(
        max(np.max(condition.violation()) for condition in conditions(x))
        for conditions in row.pieces or [row.conditions]
    )


@every_set
def test_projection_is_feasible(row):
    assert max(violation(row, row.constraint.project(point)) for point in points()) < 1e-12


@every_set
def test_projection_is_idempotent(row):
    for point in points():
        once = row.constraint.project(point)
        assert_allclose(row.constraint.project(once), once, atol=1e-12)


@every_set
def test_projection_equals_a_slow_one(row):
    for point in points(3 if row.pieces else 8):
        fast, slow = row.constraint.project(point), slow_projection(row, point)
        assert np.linalg.norm(fast - point) <= np.linalg.norm(slow - point) + 1e-9
        assert_allclose(fast, slow, atol=1e-4)


@every_set
def test_derivative_equals_finite_differences(row):
    region, step = region_of(row), 1e-7
    for point in points():
        columns = [
            region.project(point + step * unit) - region.project(point - step * unit)
            for unit in np.eye(SIZE)
        ]
        assert_allclose(region.jacobian(point).toarray(), np.array(columns).T / step / 2, atol=1e-6)


@every_set
def test_projection_leaves_its_argument_alone(row):
    point = points()[-1]
    before = point.copy()
    assert region_of(row).project(point) is not point
    assert np.array_equal(point, before)


@every_set
def test_convexity_is_declared_rightly(row):
    assert region_of(row).convex == (row.conditions is not None)


@every_set
def test_repr_names_the_set_and_survives_pickling(row):
    assert repr(row.constraint).startswith(type(row.constraint).__name__ + "(")
    if not isinstance(row.constraint, distreg.Projection):
        assert repr(pickle.loads(pickle.dumps(row.constraint))) == repr(row.constraint)


def test_every_exported_set_is_in_the_table():
    exported = {getattr(distreg, name) for name in distreg.__all__}
    kinds = {
        kind for kind in exported if isinstance(kind, type) and issubclass(kind, distreg.Constraint)
    }
    assert kinds - {distreg.Constraint} == {type(row.constraint) for row in SETS.values()}


@every_set
def test_a_divergence_is_used_or_refused(row):
    metric = np.diag(np.arange(1.0, SIZE + 1) ** 2)
    y, X = points()[-1], np.eye(SIZE)
    constraint = replace(row.constraint, divergence=distreg.Mahalanobis(metric))
    if not (region_of(row).convex and region_of(row).polyhedron):
        with pytest.raises(distreg.DistregError, match="only under the Euclidean distance"):
            distreg.GLM(y, X, constraints=constraint)
        return
    params, nearest = cp.Variable(SIZE), cp.Variable(SIZE)
    objective = cp.sum_squares(params - y) / SIZE + cp.quad_form(params - nearest, metric)
    solve_quietly(cp.Problem(cp.Minimize(objective), row.conditions(nearest)))
    assert_allclose(
        distreg.GLM(y, X, constraints=constraint).fit(v=1).params, params.value, atol=1e-5
    )
