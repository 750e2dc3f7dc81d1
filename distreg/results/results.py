"""The one class that every fit returns."""

from typing import Any

from distreg.design.packing import Unstorable, pack
from distreg.errors import DistregError
from distreg.inference.fit import Fit
from distreg.inference.fitted import Fitted
from distreg.io import archive
from distreg.io.record import fit_to_state
from distreg.results.compatibility import Compatibility
from distreg.results.hypotheses import Hypotheses
from distreg.results.interpretation import Interpretation
from distreg.results.prediction import Predictions
from distreg.results.summaries import Summaries
from distreg.selection.bootstrap import Bootstrap, bootstrap
from distreg.selection.path import Path, trace
from distreg.selection.tuning import given_settings


class _StatsmodelsLike(type):
    """The marginaleffects package knows a model of statsmodels' kind by how its class prints."""

    def __repr__(cls) -> str:
        return f"<class '{cls.__module__}.{cls.__qualname__}', with statsmodels' interface>"


class Results(
    Summaries, Interpretation, Hypotheses, Predictions, Compatibility, metaclass=_StatsmodelsLike
):
    """A fitted constrained GLM, in the vocabulary of statsmodels and labelled with pandas.

    Attributes
    ----------
    model : GLM
        The model that was fitted.
    """

    # The name under which a saved file knows this class.
    _kind = "glm"

    def __init__(self, model: Any, fit: Fitted) -> None:
        self.model, self._fit = model, fit

    def bootstrap(
        self, n: int = 1000, *, kind: str = "rows", seed: int | None = 0, n_jobs: int | None = None
    ) -> Bootstrap:
        """Refit, with the same constraints and options, to many draws of the data.

        Parameters
        ----------
        n : int, default 1000
            The number of refits.
        kind : {"rows", "parametric"}, default "rows"
            Resample rows, or keep them and draw responses from the fitted model. Under
            ``cov_type="cluster"`` whole clusters are resampled, and under ``"HAC"`` blocks of
            ``maxlags + 1`` rows. Rows that the family takes to depend on each other stay together.
        seed : int, default 0
            The same seed gives the same result, whatever `n_jobs` is.
        n_jobs : int, optional
            The number of processes, -1 being one for each core; by default one.

        Returns
        -------
        Bootstrap
            With ``params``, ``bse``, ``selection_frequency``, ``conf_int()`` and
            ``summary_frame()``.
        """
        return bootstrap(self._fit.live(), n, kind, seed, n_jobs)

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
        return self.model._results(fit)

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
