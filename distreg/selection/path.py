"""A sequence of fits over one setting."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from distreg.constraints.sparse import SparseSet
from distreg.constraints.tunable import Tunable
from distreg.errors import DistregError, suggest, warn
from distreg.inference.fit import Fit
from distreg.report import plots
from distreg.report.notes import alerts, issue_warnings
from distreg.selection.tuning import default_grid, follow, labels_of, tunable, values_of, vary

R = TypeVar("R")

_CRITERIA = ("aic", "bic", "ebic")


class Path(Generic[R]):
    """Fits of one model over a sequence of values of one setting, made by `Results.path`.

    ``path[i]`` is the Results for the i-th value, and ``len(path)`` their number.
    """

    def __init__(
        self, setting: Tunable, values: Sequence[Any], fits: Sequence[Fit], wrap: Callable[[Fit], R]
    ) -> None:
        self._setting, self._index = setting, labels_of(setting.name, values)
        self._fits, self._results = list(fits), [wrap(each) for each in fits]

    def __len__(self) -> int:
        return len(self._results)

    def __getitem__(self, position: int) -> R:
        return self._results[position]

    def __iter__(self) -> Iterator[R]:
        return iter(self._results)

    @cached_property
    def params(self) -> pd.DataFrame:
        """The coefficients, with a row for each value."""
        names = self._fits[0].specification.layout.names
        return pd.DataFrame(np.vstack([fit.params for fit in self._fits]), self._index, names)

    @cached_property
    def scale(self) -> float:
        """The one dispersion under which `table` compares the fits.

        If it is estimated, it is that of the most flexible fit that spends at most half of the
        observations, as for Mallows's Cp and the quasi-AIC.
        """
        return self._reference.statistics.scale

    @cached_property
    def _reference(self) -> Fit:
        half = self._fits[0].specification.totals.n_obs / 2

        def merit(fit: Fit) -> tuple[bool, bool, float]:
            used = fit.statistics.n_effective
            return fit.statistics.scale > 0, used <= half, used if used <= half else -used

        return max(self._fits, key=merit)

    def _llf(self, fit: Fit) -> float:
        """Give a log-likelihood that differs between fits by their deviances over one scale."""
        likelihood, reference = fit.specification.likelihood, self._reference
        estimated = likelihood.estimates_scale(fit.options.scale)
        # The normal likelihood is maximised over its variance, so its values compare as they are.
        # So do those of a family whose own parameter is estimated, and whose deviances do not.
        if (estimated and likelihood.profiles_scale) or likelihood.estimates or not self.scale > 0:
            return fit.statistics.llf
        if fit.options.scale is None and not estimated and not np.isnan(fit.statistics.llf):
            return fit.statistics.llf
        base = np.nan_to_num(reference.statistics.llf, nan=-reference.deviance / (2 * self.scale))
        return float(base + (reference.deviance - fit.deviance) / (2 * self.scale))

    @cached_property
    def table(self) -> pd.DataFrame:
        """For each value: the objective, the distance from the sets, and the fit statistics.

        ``distance`` is the root of the sum of the squared distances, and ``df`` the effective
        number of parameters. ``bic`` also charges for the places of changes and jumps.
        ``ebic`` is the extended BIC: ``bic + 2 log(comb(p, k))`` where k of p
        coefficients or groups were chosen, and otherwise ``bic``. ``llf`` and the criteria use one
        `scale` for all fits, so they may differ from those of each fit alone.
        """
        rows = []
        for fit in self._fits:
            llf, df = self._llf(fit), fit.n_estimated
            bic = -2 * llf + fit.bic_penalty
            rows.append(
                {
                    "objective": float(fit.solution.history[-1]),
                    "distance": float(np.linalg.norm(fit.status.distances)),
                    "deviance": fit.deviance,
                    "llf": llf,
                    "df": df,
                    "aic": -2 * llf + 2 * df,
                    "bic": bic,
                    "ebic": bic + 2 * _log_n_supports(fit),
                    "n_iter": fit.solution.n_iter,
                    "converged": fit.failure is None,
                }
            )
        return pd.DataFrame(rows, index=self._index)

    def best(self, criterion: str = "bic") -> R:
        """Choose the fit with the lowest information criterion.

        Parameters
        ----------
        criterion : {"bic", "aic", "ebic"}, default "bic"
            With about as many columns as rows, or more, only "ebic" resists overfitting.

        Returns
        -------
        Results
        """
        if criterion not in _CRITERIA:
            raise DistregError(
                f"There is no criterion {criterion!r}. {suggest(criterion, _CRITERIA)}"
            )
        scores = self.table[criterion].to_numpy()
        if np.isnan(scores).all():
            raise DistregError(
                f"No fit has a {criterion}, as none leaves residuals for a dispersion. Pass scale=."
            )
        best = int(np.nanargmin(scores))
        fit = self._fits[best]
        n_used, n_obs = fit.statistics.n_effective, fit.specification.totals.n_obs
        if self._setting.saturates and n_used > max(n_obs / 2, self.table["df"].min()):
            warn(
                f"The best fit by {criterion} has {n_used:.0f} parameters for {n_obs:g} "
                "observations, and with so many the criterion rewards overfitting. Shorten the "
                "path, or use cross_validate."
            )
        return self[best]

    def plot(self, ax: Any = None) -> Any:
        """Draw each coefficient but the intercept against the setting, where it is determined.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        layout = self._fits[0].specification.layout
        params = self.params.mask(np.array([fit.identification.undetermined for fit in self._fits]))
        params = params.iloc[:, layout.slopes] if len(layout.slopes) else params
        return plots.path(params, ax, logarithmic=self._setting.logarithmic)

    def __repr__(self) -> str:
        return (
            f"Path over {self._index.name}, {len(self)} fit(s)\n{self.table.to_string(max_rows=60)}"
        )

    def _repr_html_(self) -> str:
        return self.table.to_html()


def trace(fit: Fit, given: Mapping[str, Any], wrap: Callable[[Fit], R]) -> Path[R]:
    """Fit each value of the one setting given, starting each fit from the one before."""
    if len(given) > 1:
        raise DistregError(
            f"A path varies one setting, not {' and '.join(given)}. For a grid of several use "
            "model.cross_validate."
        )
    ((name, values),) = (given or default_grid(fit)).items()
    values = values_of(name, values)
    variants = [vary(fit.specification, fit.options, name, value) for value in values]
    fits = []
    for each in follow(variants, fit):
        # Now, while the linear predictor of the fit's last pass is still at hand.
        alerts(each)
        fits.append(each)
    issue_warnings(*fits)
    return Path(tunable(fit.specification, name), values, fits, wrap)


def _log_n_supports(fit: Fit) -> float:
    """Give the log of the number of supports as large as the fit's, to choose among."""
    total = 0.0
    for penalty in fit.problem.penalties:
        if isinstance(region := penalty.region, SparseSet):
            n_used = region.n_used(fit.projected[penalty.columns])
            total += math.log(math.comb(region.n_groups, n_used))
    return total
