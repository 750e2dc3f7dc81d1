"""The one class that every fit returns."""

from typing import Any, Protocol

import numpy as np
import pandas as pd

from distreg.arrays import Floats
from distreg.design.packing import Unstorable, pack
from distreg.design.sample import Sample
from distreg.errors import DistregError
from distreg.fitting.specification import Specification
from distreg.inference.fit import Fit
from distreg.inference.fitted import Fitted
from distreg.io import archive
from distreg.io.record import fit_to_state
from distreg.likelihood.base import Likelihood
from distreg.results.compatibility import Compatibility
from distreg.results.estimates import label_rows, valid_mean
from distreg.results.hypotheses import Hypotheses
from distreg.results.interpretation import Interpretation
from distreg.results.prediction import Predictions, new_data
from distreg.results.resampling import Resampling
from distreg.results.summaries import Summaries
from distreg.selection.path import Path, trace
from distreg.selection.tuning import given_settings


class Model(Protocol):
    """What Results needs from the model that made it."""

    def _like(self, specification: Specification) -> Any: ...


class _StatsmodelsLike(type):
    """The marginaleffects package knows a model of statsmodels' kind by how its class prints."""

    def __repr__(cls) -> str:
        return f"<class '{cls.__module__}.{cls.__qualname__}', with statsmodels' interface>"


class Results(
    Summaries,
    Interpretation,
    Hypotheses,
    Predictions,
    Compatibility,
    Resampling,
    metaclass=_StatsmodelsLike,
):
    """A fitted constrained GLM, in the vocabulary of statsmodels and labelled with pandas.

    Attributes
    ----------
    model : GLM
        The model that was fitted.
    """

    # The name under which a saved file knows this class.
    _kind = "glm"

    def __init__(self, model: Model, fit: Fitted) -> None:
        self.model: Any = model
        self._fit = fit

    def predict(
        self,
        data: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
        exog: Any = None,
    ) -> pd.Series:
        """Predict for new rows, or for the fitted ones.

        Parameters
        ----------
        data : frame, dict or array, optional
            New rows, in the form that the model was given. By default the fitted rows.
        offset, exposure : str or array_like, optional
            For the new rows. If the model took one from a column, that column of `data` is used;
            if it was given an array, one must be passed.
        which : {"mean", "linear"}, default "mean"
            The mean, or the linear predictor with its offset.
        exog : optional
            statsmodels' name for `data`.

        Returns
        -------
        pandas.Series
            One value for each row; NaN where an input is missing. For `Multinomial`, a DataFrame
            with a column for each class.
        """
        if which not in ("mean", "linear"):
            raise DistregError(f"which must be 'mean' or 'linear', not {which!r}.")
        if (data := new_data(data, exog)) is None:
            if offset is not None or exposure is not None:
                raise DistregError("An offset or exposure applies to new rows. Pass data as well.")
            if which == "mean":
                return self.fittedvalues.copy()
            return self._by_row(_linear_predictor)
        specification = self._fit.specification
        rows = specification.dataset.encoder.encode(data, offset=offset, exposure=exposure)
        eta = specification.likelihood.linear(rows.design, self._fit.params)
        if rows.absorbed and self._fit.absorbed:
            eta = eta + self._fit.absorbed.of_rows(rows)
        eta = (
            eta.T + np.where(rows.complete, 0.0 if rows.offset is None else rows.offset, np.nan)
        ).T
        if which == "mean":
            terms = specification.likelihood.linear(rows.design, np.abs(self._fit.params))
            eta = valid_mean(self._fit, eta, terms)
        return label_rows(eta, rows.index, specification.dataset.response_levels)

    def path(
        self,
        v: Any = None,
        *,
        k: Any = None,
        rank: Any = None,
        jumps: Any = None,
        ridge: Any = None,
    ) -> "Path[Results]":
        """Refit over a sequence of values of one setting, each fit starting from the last.

        Parameters
        ----------
        v : sequence, optional
            Penalty weights; an item may hold one weight for each constraint. With no argument at
            all, 30 weights run from nearly free to infinity.
        k, rank, jumps : sequence of int, optional
            Values for the one constraint that has this argument.
        ridge : sequence of float, optional
            Ridge weights.

        Returns
        -------
        Path
        """
        return trace(self._fit.live(), given_settings(locals()), self._sibling)

    def _sibling(self, fit: Fit) -> "Results":
        return Results(self.model._like(fit.specification), fit)

    def save(self, path: Any) -> None:
        """Write what `summary` and `predict` need, and no training rows, for `distreg.load`.

        The file holds no pickle, and later releases will open it. An existing file is replaced
        only once the new one is complete.

        Parameters
        ----------
        path : str or os.PathLike
            The file, which by convention ends in ``.distreg``.
        """
        archive.write(path, self._content())

    def _content(self) -> dict[str, Any]:
        try:
            return {
                "kind": self._kind,
                "fit": fit_to_state(self._fit),
                "extras": pack(self._extras()),
            }
        except Unstorable as error:
            raise DistregError(str(error)) from None

    def _extras(self) -> dict[str, Any]:
        """Give the plain values that a subclass saves beside the fit."""
        return {}

    def __repr__(self) -> str:
        specification, status = self._fit.specification, self._fit.status
        return (
            f"<{type(self).__name__}: {specification.likelihood.name} fit of "
            f"{specification.dataset.response_name}, {self.nobs:,} rows, "
            f"{len(self._fit.params):,} coefficients, {status.active.sum()} of "
            f"{len(status.active)} constraints active, deviance {self.deviance:.6g}"
            f"{'' if self.converged else ', NOT converged'}>"
        )

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _linear_predictor(sample: Sample, likelihood: Likelihood, params: Floats) -> Floats:
    return likelihood.predictor(sample, params)
