"""Formulas drawn from the grammar: against formulaic, on new rows, on Dask, and after loading."""

import warnings

import dask.dataframe as dd
import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import distreg

NUMBERS = ["x", "z", "k", "`net pay`", "np.log(x)", "I(k - 3)", "I(x * z)", "{z**2}", "np.abs(z)"]
NUMBERS += ["center(x)", "scale(z)", "I(k % 4)", "np.log(`net pay`)", "center(np.sqrt(x))"]
CURVES = ["poly(x, 2)", "bs(z, df=4)", "bs(x, knots=[3], degree=2)", "bs(np.log(x), df=4)"]
CURVES += ["cr(z, knots=[-1, 0, 1], constraints='center')", "poly(k, 3)"]
LETTERS = ["g", "C(g, Treatment('q'))", "C(g, Sum)", "C(g, levels=['r', 'p', 'q'])"]
FACTORS = ["h", "C(n)", "C(h, contr.helmert)", "C(k > 9)", "C(n, contr.poly)", "C(n, contr.diff)"]
RESPONSES = ["y", "np.log(y)", "I(y - x)", "scale(y)"]


def draw_data(rng, size=240):
    data = pd.DataFrame(
        {
            "x": rng.uniform(1, 5, size),
            "z": rng.normal(size=size),
            "k": rng.integers(0, 20, size),
            "net pay": rng.lognormal(size=size),
            "g": rng.choice(list("pqr"), size),
            "h": pd.Categorical(rng.choice(["lo", "hi"], size), ["lo", "hi"]),
            "n": rng.choice([1, 2, 3], size),
            "y": rng.gamma(3, size=size),
        }
    )
    return data.set_axis(np.sort(rng.choice(9999, size, replace=False)))


def draw_formula(rng):
    def atoms():
        pools = (NUMBERS, CURVES, LETTERS, FACTORS)
        return [rng.choice(pools[at]) for at in rng.permutation(len(pools))]

    forms = ["{}", "{}", "{}:{}", "{} * {}", "{} / {}", "({} + {}):{}", "({} + {} + {})**2"]
    forms += ["{0} * {1} - {0}"]
    terms = [form.format(*atoms()) for form in rng.choice(forms, rng.integers(1, 4))]
    return f"{rng.choice(RESPONSES)} ~ {rng.choice(['', '', '0 + '])}{' + '.join(terms)}"


@pytest.mark.filterwarnings("ignore::distreg.DistregWarning")
@pytest.mark.parametrize("seed", range(60))
def test_a_random_formula(seed, tmp_path):
    rng = np.random.default_rng(seed)
    data, formula = draw_data(rng), draw_formula(rng)
    model = distreg.glm(formula, data)
    with warnings.catch_warnings(action="ignore"):
        response, expected = formulaic.model_matrix(formula, data)
    rows = model._specification.dataset.rows
    assert model.exog_names == list(expected.columns), formula
    assert_allclose(rows.design.toarray(), expected.to_numpy(float), atol=1e-9, err_msg=formula)
    assert_allclose(rows.response, response.iloc[:, 0], atol=1e-12)

    # The ridge makes the answer unique where the terms drawn overlap.
    results, few = model.fit(ridge=0.01), data.iloc[rng.integers(len(data), size=3)]
    assert_allclose(results.predict(few), results.fittedvalues[few.index], atol=1e-9)

    results.save(tmp_path / "model")
    loaded = distreg.load(tmp_path / "model")
    assert loaded.predict(data).equals(results.predict(data))
    assert_allclose(loaded.bse, results.bse, rtol=1e-9)

    if seed % 2:
        parts = distreg.glm(formula, dd.from_pandas(data, npartitions=3)).fit(ridge=0.01)
        pd.testing.assert_series_equal(parts.params, results.params, rtol=1e-7, atol=1e-9)
