"""A fit does not depend on how the same data happen to be arranged."""

from dataclasses import replace

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import CONVEX_FAMILIES, simulate
from set_table import SETS, SIZE

import distreg as d

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=40)
seeds, families = st.integers(0, 10_000), st.sampled_from(list(CONVEX_FAMILIES))
sets, weights = st.sampled_from(list(SETS)), st.sampled_from([0.3, 20.0, np.inf])


def case(family, seed):
    rng = np.random.default_rng(seed)
    return *simulate(family, rng, 100, SIZE), CONVEX_FAMILIES[family][0], rng


def assert_same(results, expected, order=slice(None), units=1.0):
    assert_allclose(results.params.to_numpy()[order] * units, expected.params, atol=1e-6)
    assert_allclose(results.bse.to_numpy()[order] * units, expected.bse, atol=1e-5)
    for name in ("objective", "deviance", "df_resid", "llf"):
        assert_allclose(getattr(results, name), getattr(expected, name), rtol=1e-6, err_msg=name)


@seeded
@given(families, seeds, sets, weights)
def test_row_order(family, seed, name, v):
    design, y, family, rng = case(family, seed)
    rows, constraint = rng.permutation(len(y)), SETS[name].constraint
    shuffled = d.GLM(y[rows], design[rows], family, constraint).fit(v)
    assert_same(shuffled, d.GLM(y, design, family, constraint).fit(v))


@seeded
@given(families, seeds, sets, weights)
def test_column_order(family, seed, name, v):
    design, y, family, rng = case(family, seed)
    columns, constraint = rng.permutation(SIZE + 1), SETS[name].constraint
    places = np.argsort(columns)
    shuffled = d.GLM(y, design[:, columns], family, replace(constraint, on=places[1:])).fit(v)
    assert_same(shuffled, d.GLM(y, design, family, constraint).fit(v), order=places)


@seeded
@given(families, seeds, st.lists(st.floats(-6, 6), min_size=SIZE, max_size=SIZE), st.integers(0, 3))
def test_column_units(family, seed, powers, kind):
    design, y, family, rng = case(family, seed)
    units, rows = np.r_[1, 10 ** np.array(powers)], rng.normal(size=(3, SIZE))

    def constraints(units):
        return [
            d.Box(-0.1 / units[1:], 0.2 / units[1:]),
            [d.Linear(rows * units[1:], 0), d.NonNegative([1, 2])],
            d.Sparse(2),
            [d.Sparse(3), d.NonPositive()],
        ][kind]

    rescaled = d.GLM(y, design * units, family, constraints(units)).fit()
    assert_same(
        rescaled, d.GLM(y, design, family, constraints(np.ones(SIZE + 1))).fit(), units=units
    )


@seeded
@given(families, seeds, sets, weights, st.sampled_from(["freq_weights", "var_weights"]))
def test_zero_weight_rows(family, seed, name, v, kind):
    design, y, family, rng = case(family, seed)
    kept, constraint = rng.uniform(size=len(y)) < 0.8, SETS[name].constraint
    wild = np.where(kept[:, None], design, 1e4 * rng.normal(size=design.shape))
    padded = d.GLM(y, wild, family, constraint, **{kind: kept * 1.0}).fit(v)
    assert_same(padded, d.GLM(y[kept], design[kept], family, constraint).fit(v))
