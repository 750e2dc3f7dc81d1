"""A model's attributes and data in the shape that statsmodels has them, which others read."""

import copy
import html
from typing import Any

import numpy as np
import pandas as pd

from distreg.arrays import Floats
from distreg.constraints.base import Constraint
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
        self._specification.dataset.encoder.refuse_absorbed("A design matrix")
        rows = self._specification.dataset.encoder.encode(data)
        values = np.where(rows.complete[:, None], rows.design.toarray(), np.nan)
        return None, values if rows.offset is None else np.column_stack([values, rows.offset])


_LEFT_OUT = {
    "fit_constrained": "Pass constraints='x1 = x2' or the like to glm or GLM, and call fit().",
    "fit_regularized": "For a ridge use fit(ridge=...). For the lasso pass "
    "constraints=Ball(radius, norm=1), and for the best k predictors constraints=Sparse(k).",
}


class _LeftOutError(DistregError, AttributeError):
    """A name of statsmodels' that has no place here."""


class ModelAttributes:
    """The part of GLM that describes the model."""

    _specification: Specification

    def __getattr__(self, name: str) -> Any:
        if name in _LEFT_OUT:
            raise _LeftOutError(f"distreg has no {name}. {_LEFT_OUT[name]}")
        raise AttributeError(f"'GLM' object has no attribute {name!r}")

    @property
    def family(self) -> Any:
        """The model's own copy of the family. `Results.family` holds what a fit estimates of it."""
        likelihood = self._specification.likelihood
        if not (likelihood.estimates and likelihood.parameter_name):
            return likelihood.family
        family = copy.copy(likelihood.family)
        setattr(family, likelihood.parameter_name, "estimate")
        return family

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        """The constraints, in the order given."""
        return self._specification.constraints

    @property
    def formula(self) -> str | None:
        """The formula, or None for a model made from arrays."""
        return self._specification.formula

    @property
    def exog_names(self) -> list[str]:
        """The names of the coefficients."""
        return self._specification.layout.names.tolist()

    @property
    def endog_names(self) -> str:
        """The name of the response."""
        return self._specification.dataset.response_name

    @property
    def exog(self) -> Floats:
        """The design of the complete rows, as a new dense array."""
        return np.array(self._specification.dataset.rows.in_memory("exog").design.toarray())

    @property
    def endog(self) -> Floats:
        """The response of the complete rows: proportions for binomial counts, or class numbers."""
        return self._specification.dataset.rows.in_memory("endog").response.copy()

    @property
    def offset(self) -> Floats | None:
        """The complete rows' offset plus the log of their exposure; None if there is neither."""
        offset = self._specification.dataset.rows.in_memory("offset").offset
        return None if offset is None else offset.copy()

    @property
    def data(self) -> ModelData:
        """The fitted rows as ``data.frame``, and what packages built on statsmodels look for."""
        return ModelData(self._specification)

    def predict(self, params: Any, exog: Any = None) -> Floats:
        """Give the means under any coefficients. To predict from a fit, use `Results.predict`.

        Parameters
        ----------
        params : array_like
            The coefficients.
        exog : array_like, optional
            Rows of the design; by default the fitted ones. If the model has an offset or an
            exposure, one more column holds the offset plus the log of the exposure.

        Returns
        -------
        numpy.ndarray
        """
        specification = self._specification
        likelihood, size = specification.likelihood, specification.layout.size
        specification.dataset.encoder.refuse_absorbed("model.predict")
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
                "exog must have a column for each coefficient, and a last one for any offset plus "
                "the log of any exposure. For a frame use model.fit().predict(data)."
            )
        return likelihood.mean(values[:, :size] @ params + values[:, size:].sum(axis=1))

    def _description(self) -> dict[str, str]:
        specification, likelihood = self._specification, self._specification.likelihood
        return {
            "model": self.formula or f"{self.endog_names} on an array",
            "family": f"{likelihood.name}, {likelihood.link_name} link",
            "size": f"{specification.totals.n_rows:,} rows, "
            f"{len(specification.layout.names):,} coefficients",
            "constraints": ", ".join(map(repr, self.constraints)) or "none",
        }

    def __repr__(self) -> str:
        model, family, size, constraints = self._description().values()
        return f"<GLM: {model}; {family}; {size}; constraints: {constraints}>"

    def _repr_html_(self) -> str:
        rows = (
            f"<tr><th>{name}</th><td style='text-align: left'>{html.escape(text)}</td></tr>"
            for name, text in self._description().items()
        )
        return f"<table><caption>GLM</caption>{''.join(rows)}</table>"
