"""A sequence of fits over one setting."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from distreg.constraints.sparse import SparseSet
from distreg.errors import DistregError, suggest, warn
from distreg.inference.fit import Fit, report
from distreg.report import plots
from distreg.results.estimates import Estimates
from distreg.selection.tuning import follow, labels_of, vary

R = TypeVar("R", bound=Estimates)

_CRITERIA = ("aic", "bic", "ebic")


class Path(Generic[R]):
    """Fits of one model over a sequence of values of one setting, made by `Results.path`.

    ``path[i]`` is the Results for the i-th value, and ``len(path)`` their number.
    """

    def __init__(self, name: str, values: Sequence[Any], results: Sequence[R]) -> None:
        self._index = labels_of(name, values)
        self._results = list(results)

    def __len__(self) -> int:
        return len(self._results)

    def __getitem__(self, position: int) -> R:
        return self._results[position]

    def __iter__(self) -> Iterator[R]:
        return iter(self._results)

    @cached_property
    def params(self) -> pd.DataFrame:
        """The coefficients, with a row for each value."""
        fits = [results._fit for results in self]
        names = fits[0].specification.layout.names
        return pd.DataFrame(np.vstack([fit.params for fit in fits]), self._index, names)

    @cached_property
    def scale(self) -> float:
        """The one dispersion under which `table` compares the fits.

        If it is estimated, it is that of the most flexible fit that spends at most half of the
        observations, as for Mallows's Cp and the quasi-AIC.
        """
        return self._reference.statistics.scale

    @cached_property
    def _reference(self) -> Fit:
        fits = [results._fit for results in self]
        half = fits[0].specification.totals.n_obs / 2

        def merit(fit: Fit) -> tuple[bool, bool, float]:
            used = fit.statistics.n_effective
            return fit.statistics.scale > 0, used <= half, used if used <= half else -used

        return max(fits, key=merit)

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
        number of parameters. ``ebic`` is the extended BIC: ``bic + 2 log(comb(p, k))`` where k of p
        coefficients or groups were chosen, and otherwise ``bic``. ``llf`` and the criteria use one
        `scale` for all fits, so they may differ from those of each fit alone.
        """
        rows = []
        for results in self:
            fit = results._fit
            llf, df = self._llf(fit), fit.n_estimated
            bic = -2 * llf + float(np.log(fit.specification.totals.n_obs)) * df
            rows.append(
                {
                    "objective": results.objective,
                    "distance": float(np.linalg.norm(results.distances)),
                    "deviance": results.deviance,
                    "llf": llf,
                    "df": df,
                    "aic": -2 * llf + 2 * df,
                    "bic": bic,
                    "ebic": bic + 2 * _log_n_supports(fit),
                    "n_iter": results.n_iter,
                    "converged": results.converged,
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
        best = self[int(np.nanargmin(scores))]
        fit = best._fit
        n_used, n_obs = fit.statistics.n_effective, fit.specification.totals.n_obs
        if self._index.name in ("k", "rank") and n_used > max(n_obs / 2, self.table["df"].min()):
            warn(
                f"The best fit by {criterion} has {n_used:.0f} parameters for {n_obs:g} "
                "observations, and with so many the criterion rewards overfitting. Shorten the "
                "path, or use cross_validate."
            )
        return best

    def plot(self, ax: Any = None) -> Any:
        """Draw each coefficient but the intercept against the setting.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        layout = self[0]._fit.specification.layout
        return plots.path(
            self.params.iloc[:, layout.slopes] if len(layout.slopes) else self.params, ax
        )

    def __repr__(self) -> str:
        return (
            f"Path over {self._index.name}, {len(self)} fit(s)\n{self.table.to_string(max_rows=60)}"
        )

    def _repr_html_(self) -> str:
        return self.table.to_html()


def trace(fit: Fit, name: str, values: Sequence[Any], wrap: Callable[[Fit], R]) -> Path[R]:
    """Fit each value of a setting, starting each fit from the one before."""
    variants = [vary(fit.specification, fit.options, name, value) for value in values]
    fits = []
    for each in follow(variants, fit):
        # Now, while the linear predictor of the fit's last pass is still at hand.
        each.warnings()
        fits.append(each)
    report(*fits)
    return Path(name, values, [wrap(each) for each in fits])


def _log_n_supports(fit: Fit) -> float:
    """Give the log of the number of supports as large as the fit's, to choose among."""
    total = 0.0
    for penalty in fit.problem.penalties:
        if isinstance(region := penalty.region, SparseSet):
            n_used = region.n_used(fit.projected[penalty.columns])
            total += math.log(math.comb(region.n_groups, n_used))
    return total
