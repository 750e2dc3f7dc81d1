"""A model's data in the shape that statsmodels has them, which other packages read."""

from typing import Any

import numpy as np
import pandas as pd

from distreg.arrays import Floats
from distreg.design.sample import Sample
from distreg.errors import DistregError
from distreg.fitting.specification import Specification


class ModelData:
    """What ``model.data`` is in statsmodels, as far as summary_col and marginaleffects need it."""

    def __init__(self, specification: Specification) -> None:
        self._specification = specification

    @property
    def param_names(self) -> list[str]:
        """The names of the coefficients."""
        return self._specification.layout.names.tolist()

    xnames = param_names

    @property
    def frame(self) -> pd.DataFrame:
        """The rows that were fitted, with text as Categoricals."""
        dataset = self._specification.dataset
        dataset.rows.in_memory("The model's frame")
        if self._specification.formula is None or not dataset.source or not dataset.source.table:
            raise DistregError(
                "Only a formula model that was not pickled has its frame. Fit again."
            )
        table, rows = dataset.source.table, np.flatnonzero(dataset.source.complete)
        columns = {name: table[name] for name in table.names}
        frame = pd.DataFrame({name: own[rows] for name, own in columns.items() if own.ndim == 1})
        return frame.astype(
            {name: "category" for name in frame if pd.api.types.is_string_dtype(frame[name])}
        )

    def design_info(self, data: Any) -> tuple[None, Floats]:
        """Give no response, and the design of new rows with any offset as one more column."""
        rows = self._specification.dataset.encoder.encode(data)
        values = np.where(rows.complete[:, None], rows.design.toarray(), np.nan)
        return None, values if rows.offset is None else np.column_stack([values, rows.offset])


def predict_with(specification: Specification, params: Any, exog: Any) -> Floats:
    """Give the means of the fitted rows, or of a design as `design_info` gives it."""
    likelihood, size = specification.likelihood, specification.layout.size
    params = np.asarray(params, dtype=float)
    if specification.dataset.response_levels is not None or params.shape != (size,):
        raise DistregError(
            f"model.predict takes {size:,} coefficient(s), of a response that is not classes. "
            "For new data use model.fit().predict(data)."
        )
    if exog is None:
        sample: Sample = specification.dataset.rows.in_memory("model.predict")
        return likelihood.mean(sample.linear_predictor(params))
    values = np.atleast_2d(np.asarray(exog, dtype=float))
    if values.shape[1] != size + bool(specification.dataset.encoder.shifts):
        raise DistregError(
            "exog must have a column for each coefficient, and a last one for any offset plus the "
            "log of any exposure. For a frame use model.fit().predict(data)."
        )
    return likelihood.mean(values[:, :size] @ params + values[:, size:].sum(axis=1))
