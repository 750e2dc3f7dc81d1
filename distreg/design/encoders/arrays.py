"""Designs given as arrays or tables of numbers, with no formula."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse

from distreg.arrays import Mask, Matrix, to_dense
from distreg.design.encoders.base import Builder, Encoder
from distreg.design.layout import Layout, Term
from distreg.design.matrices.base import DenseDesign, Design
from distreg.design.matrices.blocks import SparseDesign
from distreg.design.memory import require_dense
from distreg.design.packing import pack
from distreg.design.tables.outcomes import refuse_infinite
from distreg.design.tables.table import (
    Table,
    as_column,
    as_numbers,
    is_dask,
    is_frame,
    unusable_rows,
)
from distreg.errors import DistregError, list_names

_MATRIX_NAME = "x"


@dataclass(frozen=True, eq=False)
class Exog:
    """The predictors as a dense or CSR matrix of float64.

    Attributes
    ----------
    names
        The columns' names, if they came with any.
    shape
        The shape of each row, if the array had three axes.
    """

    values: Matrix
    table: Table
    names: list[str] | None = None
    shape: tuple[int, int] | None = None

    @classmethod
    def of(cls, exog: Any, wanted: list[str] | None = None) -> "Exog":
        """Read any kind of array or table; of a table, only the columns `wanted`."""
        if is_dask(exog):
            raise DistregError("Dask data need a formula: use glm(formula, dask_frame).")
        if isinstance(exog, pd.Series):
            exog = exog.to_frame("x1" if exog.name is None else exog.name)
        if is_frame(exog) or (isinstance(exog, dict) and not sparse.issparse(exog)):
            return cls._of_table(exog, wanted)
        if sparse.issparse(exog):
            values = exog.reshape(-1, 1) if exog.ndim == 1 else exog
            values = sparse.csr_array(values, dtype=float)
            if not values.has_canonical_format:
                values = values.copy()  # SciPy would otherwise tidy the caller's matrix in place
                values.sum_duplicates()
            return cls(values, Table({"exog": values}))
        column = as_column(exog, "exog")
        if not 1 <= column.ndim <= 3:
            raise DistregError(f"exog must have one, two or three axes, not {column.ndim}.")
        width = int(np.prod(column.shape[1:]))
        require_dense(len(column), width)
        values = as_numbers(column, "exog").reshape(len(column), width)
        shape = column.shape[1:] if column.ndim == 3 else None
        return cls(values, Table({"exog": values}), shape=shape)

    @classmethod
    def _of_table(cls, frame: Any, wanted: list[str] | None) -> "Exog":
        table = Table(frame)
        names = table.names if wanted is None else wanted
        if len(set(names)) < len(names):
            twice = pd.Index(names)[pd.Index(names).duplicated()]
            raise DistregError(f"exog has several columns named {list_names(twice)}. Rename them.")
        if isinstance(frame, pd.DataFrame) and names == table.names and names:
            dtypes = set(frame.dtypes)
            if all(isinstance(dtype, pd.SparseDtype) and dtype.fill_value == 0 for dtype in dtypes):
                return cls(sparse.csr_array(frame.sparse.to_coo(), dtype=float), table, names)
            if all(isinstance(dtype, np.dtype) and dtype.kind in "fiub" for dtype in dtypes):
                require_dense(len(table), len(names))
                return cls(frame.to_numpy(float), table, names)
        require_dense(len(table), len(names))
        values = np.empty((len(table), len(names)), order="F")
        for position, name in enumerate(names):
            if table[name].ndim != 1:
                raise DistregError(f"{name!r} has several columns. Use a formula for such terms.")
            if isinstance(table[name], pd.Categorical):
                raise DistregError(f"{name!r} is categorical. Use a formula, or dummy columns.")
            values[:, position] = as_numbers(table[name], name)
        return cls(values, table, names)

    def describe(self, rows: Mask, test: Any) -> str:
        """Name the first column in which `test` holds for the first of some rows."""
        row = to_dense(self.values[[int(rows.argmax())]])[0]
        position = int(test(row).argmax())
        return f"exog[:, {position}]" if self.names is None else self.names[position]

    def design(self, usable: Mask, rows: Mask | None = None) -> Design:
        """Give the design of `rows`, with zeros in those that are not usable."""
        values = self.values
        if rows is not None and not rows.all():
            values, usable = values[np.flatnonzero(rows)], usable[rows]
        if not sparse.issparse(values):
            return DenseDesign(values if usable.all() else np.where(usable[:, None], values, 0.0))
        if not usable.all():
            values = values.copy()
            values.data[~np.repeat(usable, np.diff(values.indptr))] = 0
        return SparseDesign(values)

    def new_rows(self, wanted: Mask) -> tuple[Design, Mask, tuple[()]]:
        """Give the design of all rows, the wanted ones that have no gap, and no absorbed factor."""
        missing, infinite = unusable_rows(self.values)
        complete = wanted & ~missing
        self.refuse_infinite(infinite & complete)
        return self.design(complete), complete, ()

    def refuse_infinite(self, rows: Mask) -> None:
        """Raise a DistregError that names the column, if any of these infinite rows is marked."""
        if rows.any():
            refuse_infinite(rows, self.table.index, self.describe(rows, np.isinf))

    def layout(self, counted: Mask) -> Layout:
        """Name the columns as statsmodels does, and find the intercept."""
        width = self.values.shape[1]
        if self.shape is not None:
            names = [f"{_MATRIX_NAME}[{i},{j}]" for i, j in np.ndindex(self.shape)]
            term = Term(_MATRIX_NAME, "matrix", 0, width, (_MATRIX_NAME,), shape=self.shape)
            return Layout(pd.Index(names), (term,))
        constant = self._first_constant(np.flatnonzero(counted))
        names = self.names or [f"x{k}" for k in range(1, width + (constant is None))]
        if self.names is None and constant is not None:
            names.insert(constant, "const")
        terms = (
            Term(name, "intercept" if k == constant else "numeric", k, k + 1, (name,))
            for k, name in enumerate(names)
        )
        return Layout(pd.Index(names), tuple(terms))

    def _first_constant(self, rows: Any) -> int | None:
        # A few rows rule out nearly every column, which spares a pass over the rest.
        probe = to_dense(self.values[rows[:: max(len(rows) // 8, 1)]])
        for k in np.flatnonzero((probe == probe[0]).all(axis=0) & (probe[0] != 0)):
            column = to_dense(self.values[:, k : k + 1])[:, 0]
            if (column[rows] == probe[0, k]).all():
                return int(k)
        return None


@dataclass(frozen=True, eq=False)
class ArrayEncoder(Encoder):
    """Checks new arrays against the fitted columns. Tables are matched by name if those had any.

    With `adds_intercept`, the last column is one of ones, which new data may leave out.
    """

    NOT_SAVED: ClassVar = ("adds_intercept",)

    names: list[str]
    named: bool
    shape: tuple[int, int] | None
    shifts: dict[str, str | None]
    adds_intercept: bool = False

    def to_state(self) -> dict[str, Any]:
        encoder = pack(self, (ArrayEncoder,))
        return {"encoder": encoder, "needs": [], "adds_intercept": self.adds_intercept}

    def _read(self, data: Any) -> tuple[Table, Builder]:
        width = len(self.names)
        by_name = self.named and (is_frame(data) or isinstance(data, dict | pd.Series))
        if self.adds_intercept and (by_name or np.shape(data)[-1:] != (width,)):
            exog = replace(self, names=self.names[:-1], adds_intercept=False)._exog(data)
            exog = replace(exog, values=with_ones(exog.values))
        else:
            exog = self._exog(data)
        return exog.table, exog.new_rows

    def _exog(self, data: Any) -> Exog:
        width = len(self.names)
        if isinstance(data, pd.Series) and width > 1:
            data = data.to_frame().T
        elif isinstance(data, list | tuple | np.ndarray):
            one_row = self.shape or ((width,) if width > 1 else ())
            data = np.asarray(data)[None] if np.shape(data) == one_row else data
        exog = Exog.of(data, self.names if self.named else None)
        if exog.values.shape[1] != width or exog.shape not in (None, self.shape):
            raise DistregError(
                f"Each new row has shape {exog.shape or exog.values.shape[1:]}, but the model was "
                f"fitted to rows of shape {self.shape or (width,)}. Give the same columns, "
                "including any constant."
            )
        return exog


def with_ones(values: Matrix) -> Matrix:
    """Append a column of ones."""
    ones = np.ones((values.shape[0], 1))
    if sparse.issparse(values):
        return sparse.csr_array(sparse.hstack([values, ones], format="csr"))
    return np.hstack([values, ones])
