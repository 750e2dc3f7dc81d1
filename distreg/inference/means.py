"""The mean along one variable, with the others held at some values."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from distreg.arrays import Floats
from distreg.design.encoders.formula import FormulaEncoder
from distreg.design.encoders.variables import Variable, design_at
from distreg.design.tables.table import Table
from distreg.inference.curves import is_smoothed, undetermined_rows, wald_errors
from distreg.inference.fitted import Fitted
from distreg.inference.intervals import Contrasts, Method, reference_df


@dataclass(frozen=True, eq=False)
class MeanCurve:
    """The whole linear predictor along a variable, with an `offset`.

    The other variables take the values in `setting`, or else those in the one `row` of data.
    """

    fit: Fitted
    variable: Variable
    offset: float
    setting: Mapping[Variable, Any]
    row: Table | None = None

    def rows(self, values: pd.Index) -> sparse.csr_array:
        """Give the design at some values."""
        encoder, row = self.fit.specification.dataset.encoder, self.row
        assert isinstance(encoder, FormulaEncoder)
        settings = {v: pd.Index([at]).repeat(len(values)) for v, at in self.setting.items()}
        if row is not None:
            names = [name for name in encoder.scope.columns if name in row]
            row = row.take(np.zeros(len(values), dtype=np.intp), names)
            row.index = pd.RangeIndex(len(values))
        settings[self.variable] = values
        return sparse.csr_array(design_at(encoder, settings, encoder.terms, row).tosparse())

    def heights(self, values: pd.Index) -> Floats:
        """Give the linear predictor at some values."""
        return self.rows(values) @ self.fit.params + self.offset

    def method(self, wanted: Method) -> Method:
        """Give the method that its band takes."""
        return wanted.for_curves if is_smoothed(self.fit, self.variable) else wanted

    def band(self, values: pd.Index, alpha: float, method: Method) -> tuple[Floats, Floats, Any]:
        """Give the linear predictor, a row of its limits, and why the fit leaves any of it open."""
        fit, rows = self.fit, self.rows(values)
        heights, errors = rows @ fit.params + self.offset, wald_errors(fit, rows)
        status = undetermined_rows(fit, rows, errors)
        contrasts = Contrasts(fit, self.method(method), heights, errors, rows, reference_df(fit))
        limits = contrasts.limits(alpha)
        limits[status != ""] = np.nan
        return heights, limits, status
