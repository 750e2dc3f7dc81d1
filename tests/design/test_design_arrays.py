"""Designs from arrays and tables of numbers."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
from numpy.testing import assert_array_equal
from scipy import sparse

from distreg.design.build import from_arrays
from distreg.design.matrices.blocks import SparseDesign
from distreg.errors import DistregError

Y = np.array([1.0, 0, 2, 5])
X = np.array([[0.0, 2, 1], [3, 2, 0], [0, 2, 4], [1, 2, 0]])
FRAME = pd.DataFrame(X, columns=["a", "two", "b"], index=list("pqrs"))
STORAGES = {
    "array": np.asarray,
    "float32": lambda x: x.astype(np.float32),
    "lists": np.ndarray.tolist,
    "masked": np.ma.masked_invalid,
    "csc": sparse.csc_matrix,
    "coo": sparse.coo_array,
    "pandas": pd.DataFrame,
    "nullable": lambda x: pd.DataFrame(x).convert_dtypes(),
    "pandas sparse": lambda x: pd.DataFrame(x).astype(pd.SparseDtype(float, 0)),
    "polars": lambda x: pl.DataFrame(x, orient="row"),
    "pyarrow": lambda x: pa.table(list(x.T), names=list("abc")),
}


@pytest.mark.parametrize("storage", STORAGES)
def test_every_storage_with_a_gap(storage):
    exog = STORAGES[storage](np.vstack([X, [1, 7, np.nan]]))
    built = from_arrays([*Y, 1], exog)
    assert (built.n_dropped, list(built.layout.intercepts)) == (1, [1])
    assert_array_equal(built.rows.design.toarray(), X)
    assert isinstance(built.rows.design, SparseDesign) == (
        storage in ("csc", "coo", "pandas sparse")
    )
    new = built.encoder.encode(exog)
    assert_array_equal(new.design.toarray(), np.vstack([X, np.zeros(3)]))
    assert_array_equal(new.complete, [1, 1, 1, 1, 0])


@pytest.mark.parametrize("exog", [X, X[:, [0, 2]], X[:, 0], FRAME, FRAME["a"]])
def test_names_are_statsmodels(exog):
    built, model = from_arrays(Y, exog), sm.OLS(Y, exog)
    assert (list(built.layout.names), built.response_name) == (model.exog_names, model.endog_names)


def test_only_the_first_constant_is_the_intercept():
    nearly = np.ones(1000)
    nearly[501] = 2
    exog = np.c_[np.zeros(1000), nearly, np.ones(1000), np.ones(1000)]
    assert list(from_arrays(nearly, exog).layout.names) == ["x1", "x2", "const", "x3"]


def test_float64_is_not_copied():
    assert np.shares_memory(from_arrays(Y, X).rows.design.values, X)
    cube = np.ones((4, 2, 3))
    built = from_arrays(Y, cube)
    assert np.shares_memory(built.rows.design.values, cube)
    assert (built.layout.terms[0].shape, built.layout.names[-1]) == ((2, 3), "x[1,2]")
    assert built.encoder.encode(cube[0]).design.shape == (1, 6)


def test_huge_finite_rows_are_not_taken_for_infinite():
    assert from_arrays([1, 2], np.full((2, 3), 1e308)).n_dropped == 0


def test_an_untidy_sparse_matrix_is_left_alone():
    untidy = sparse.csr_array(([1.0, 2, 3], [1, 0, 1], [0, 3, 3]), shape=(2, 2))
    assert_array_equal(from_arrays([1, 2], untidy).rows.design.gram_diagonal(np.ones(2)), [4, 16])
    assert_array_equal(untidy.indices, [1, 0, 1])


def test_two_columns_are_successes_and_failures():
    built = from_arrays(pd.DataFrame({"s": Y, "f": 5 - Y}, index=FRAME.index), X)
    assert built.response_name == "s + f"
    assert_array_equal(built.rows.response, Y / 5)
    assert list(built.rows.index) == list("pqrs")


def test_new_frames_are_matched_by_name():
    encoder = from_arrays(Y, FRAME).encoder
    assert_array_equal(encoder.encode(FRAME[["b", "two", "a"]].assign(c="text")).design.values, X)
    assert_array_equal(encoder.encode(X[1]).design.values, X[[1]])
    assert_array_equal(encoder.encode(FRAME.loc["q"]).design.values, X[[1]])
    with pytest.raises(DistregError, match="no column 'two'"):
        encoder.encode(FRAME[["a", "b"]])
    with pytest.raises(DistregError, match=r"shape \(2,\).*shape \(3,\)"):
        encoder.encode(X[:, :2])


@pytest.mark.parametrize(
    ("endog", "exog", "message"),
    [
        (Y[:3], X, "'y' has 3 rows, but the data have 4"),
        (Y, FRAME.replace(4, np.inf), "'b' is infinite in row r"),
        (Y, sparse.csr_array(np.where(X == 4, np.inf, X)), r"exog\[:, 2\]' is infinite in row 2"),
        (Y, FRAME.assign(a=["1", "2", "n/a", "3"]), "'a' must hold numbers.*'n/a'"),
        (Y, FRAME.assign(a=pd.Categorical([1, 2, 3, 1])), "'a' is categorical"),
        (Y, FRAME.set_axis(list("aab"), axis=1), "several columns named 'a'"),
        (pd.Series(Y), FRAME, "index of 'y' differs"),
        (Y * np.nan, X, "No rows are left"),
        (Y, X[:, :0], "no columns"),
        (Y, [[1, 2], [1], [1], [1]], "one shape"),
        (X, X, "3 columns"),
        ("y ~ a", FRAME, "use glm"),
    ],
)
def test_bad_arrays_are_named(endog, exog, message):
    with pytest.raises(DistregError, match=message):
        from_arrays(endog, exog)
