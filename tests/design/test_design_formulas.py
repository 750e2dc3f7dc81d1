"""Designs equal formulaic's own on clean data."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from numpy.testing import assert_allclose

from distreg.design.build import from_formula


def frame(n, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "y": rng.normal(size=n),
            "x": rng.normal(size=n),
            "z": rng.uniform(1, 2, n),
            "k": rng.integers(1, 5, n),
            "g": rng.choice(list("abcd"), n).astype(object),
            "h": pd.Categorical(rng.choice(list("uvw"), n), list("wuv")),
            "b": rng.random(n) < 0.5,
            "my col": rng.normal(size=n),
        }
    )


RIGHT_SIDES = [
    "1",
    "x + z + b",
    "0 + x",
    "g + h + C(k) + C(b)",
    "0 + g + h",
    "g*h*x",
    "g:h",
    "0 + g:h:C(k)",
    "x:g + z",
    "g/x",
    "2.5:x + 3:g",
    "C(g, contr.sum) * C(k, contr.helmert)",
    "C(g, contr.poly) + C(k, contr.diff) + C(h, contr.SAS)",
    "C(g, Treatment('c')) + C(k, contr.treatment(base=3))",
    "C(g, levels=['d', 'b', 'a', 'c'])",
    "C(h, {'first': [1, -1, 0], 'second': [0, 1, -1]})",
    "np.log(z) + I(x**2) + {x * z} + I(k > 2) + C(k // 2)",
    "center(x) + scale(z) + standardize(k) + scale(center(x)**2)",
    "poly(x, 3) + poly(z, 2, raw=True)",
    "bs(x, df=6) + bs(z, knots=[1.3, 1.5], degree=2)",
    "bs(x, df=5, include_intercept=True) + bs(z, df=3, degree=0)",
    "0 + bs(x, df=5, include_intercept=True):g",
    "bs(x, df=4):h + poly(z, 2):poly(x, 2)",
    "cr(x, df=4) + cc(z, df=3) + cr(z, df=3, constraints='center')",
    "`my col` + np.exp(`my col`) + Q('my col'):x",
    "hashed(k, levels=2)",
    ".",
    ". - g - `my col`",
]


@pytest.mark.parametrize("n", [150, 9000])
@pytest.mark.parametrize("right", RIGHT_SIDES)
def test_names_and_numbers_are_formulaics(right, n):
    data = frame(n)
    expected = model_matrix(f"y ~ {right}", data, context={}).rhs
    built = from_formula(f"y ~ {right}", data)
    assert list(built.layout.names) == list(expected.columns)
    assert_allclose(built.rows.design.toarray(), expected.to_numpy(float), atol=1e-12)
    spans = [(term.start, term.stop) for term in built.layout.terms]
    assert spans == [(s.start, s.stop) for s in expected.model_spec.term_slices.values()]

    encoder = pickle.loads(pickle.dumps(built.encoder))
    new = encoder.encode(data.iloc[[7, 3]].drop(columns="y"))
    assert_allclose(new.design.toarray(), expected.to_numpy(float)[[7, 3]], atol=1e-12)


def test_every_pair_of_terms_is_coded_as_formulaic_codes_it():
    data = frame(60)
    names = ["g", "h", "C(b)", "x"]
    terms = [":".join(c) for k in (1, 2, 3) for c in itertools.combinations(names, k)]
    for start, pair in itertools.product("01", itertools.combinations(terms, 2)):
        right = " + ".join([start, *pair])
        expected = model_matrix(right, data, context={}, output="numpy").model_spec.column_names
        assert tuple(from_formula(f"y ~ {right}", data).layout.names) == expected
