"""The part of Results that gives effects in the user's own terms."""

from typing import Any

import numpy as np
import pandas as pd

from distreg.constraints.base import flag
from distreg.errors import DistregError
from distreg.inference import effects
from distreg.inference.margins import marginal_effects
from distreg.inference.matrix_terms import find_matrix, matrices, names_matrix
from distreg.report import plots
from distreg.report.methods import check_ratios, choose, for_contrasts
from distreg.report.term_plot import plot_effects, plot_smooths
from distreg.results.marginal_effects import MarginalEffects
from distreg.results.uncertainty import Uncertainty

_MOST_PLOTTED = 40
_NUMBERS = ["estimate", "lower", "upper"]


class Interpretation(Uncertainty):
    """The part of Results that tabulates and draws effects."""

    def effects(
        self,
        variable: Any = None,
        *,
        at: Any = None,
        reference: Any = None,
        exponentiate: bool = False,
        alpha: float = 0.05,
        conf_method: str | None = None,
    ) -> pd.DataFrame:
        """Give how the linear predictor differs from that at a reference value of a variable.

        The effect runs through every term that uses the variable. With `exponentiate`, these are
        the relative risks of a dose-response curve, or the relativities of a tariff.

        Parameters
        ----------
        variable : str, optional
            By default all variables, one after the other. A ``te()`` term gives its surface on a
            grid, against one point.
        at : array_like or dict, optional
            The values; by default every level, or 50 values over the fitted range. A dict by
            variable may also set those that it interacts with, which by default take every level,
            or their least, middle and greatest value.
        reference : value or dict, optional
            By default the reference level, or the least fitted value. A dict gives it by variable.
        exponentiate : bool, default False
            Whether to give ratios, under the log, logit or complementary log-log link.
        alpha : float, default 0.05
            One less the confidence level.
        conf_method : {"clr", "wald"}, optional
            By default the fit's, or else "clr" wherever there is an inequality and it applies.
            A smooth has Wald's band, which allows for the smoothing and is cut to its shape.

        Returns
        -------
        pandas.DataFrame
            Columns ``variable``, ``value``, ``estimate``, ``lower``, ``upper``, ``exposure`` (a
            level's total exposure, or else its rows), ``status`` ("reference", "held", or "tied
            to" an earlier value), and each variable that this one interacts with.
            ``attrs["method"]`` names the method, and ``attrs["fallback"]`` says why if it is not
            the one wanted.
        """
        fit, ratios = self._fit, check_ratios(self._fit, exponentiate)
        method = for_contrasts(fit, conf_method, automatic=True)
        table = effects.effects(fit, variable, at, reference, alpha, method)
        if ratios:
            with np.errstate(over="ignore"):
                table[_NUMBERS] = np.exp(table[_NUMBERS])
        return table

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        *,
        dummy: bool = False,
        conf_method: str | None = None,
    ) -> MarginalEffects:
        """Give marginal effects on the mean.

        Where each variable is one column, these are statsmodels' derivatives by column. Otherwise
        they are by variable, through splines and interactions: a derivative for a number, and the
        difference from the reference level for a factor or a 0/1 variable. The rows keep their
        offsets and exposures, and count by their frequency weights.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero"}, default "overall"
            The average of the rows' effects, or the effect with each number at that value.
        method : {"dydx", "eyex", "dyex", "eydx"}, default "dydx"
            A derivative, or with an "e" that of or by the logarithm: an elasticity.
        dummy : bool, default False
            Whether a 0/1 column gives the difference between 1 and 0 in place of a derivative.
        conf_method : {"clr", "wald"}, optional
            As for `effects`. "clr" is applied to the effects' linear approximation.

        Returns
        -------
        MarginalEffects
        """
        chosen = for_contrasts(self._fit, conf_method, automatic=True)
        found = marginal_effects(self._fit, at, method, flag(dummy, "dummy"), chosen)
        return MarginalEffects(*found, at, method)

    def plot(
        self,
        term: Any = None,
        *,
        ax: Any = None,
        reference: Any = None,
        exponentiate: bool = False,
        at: Any = None,
        conf_method: str | None = None,
    ) -> Any:
        """Draw the coefficients, or the `effects` of one variable, with 95% intervals.

        Parameters
        ----------
        term : str, optional
            A variable or its term. A ``te()`` term is drawn as contours, and a matrix term as a
            heat map. By default the model's matrix term; or in a new figure its smooths; or else
            the coefficients: all but the intercept, or of very many the largest.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure. A title that it has is kept.
        reference, exponentiate, at, conf_method
            As for `effects`. With no `reference`, a factor under sum coding is drawn about its
            mean.

        Returns
        -------
        matplotlib.figure.Figure
        """
        fit, layout = self._fit, self._fit.specification.layout
        ratios = check_ratios(fit, exponentiate)
        if term is not None and not names_matrix(fit, term):
            method = for_contrasts(fit, conf_method, automatic=True)
            return plot_effects(fit, term, at, reference, method, ax, ratios=ratios)
        if reference is not None or at is not None:
            raise DistregError("reference= and at= are values of a variable. Name it first.")
        if matrices(fit):
            title, matrix = find_matrix(fit, next(iter(matrices(fit))) if term is None else term)
            return plots.heat_map(matrix, title, ax)
        if layout.in_smooths.any() and ax is None and not layout.labels:
            return plot_smooths(fit, for_contrasts(fit, conf_method, automatic=True), ratios=ratios)
        slopes = layout.slopes[~layout.in_smooths[layout.slopes]]
        shown = slopes if len(slopes) else layout.intercepts
        if len(shown) == 0:
            raise DistregError("The model has no coefficient to draw. Use fixed_effects.")
        if len(shown) > _MOST_PLOTTED:
            largest = shown[np.argsort(-np.abs(fit.projected[shown]))[:_MOST_PLOTTED]]
            shown = np.sort(largest[fit.projected[largest] != 0])
        method = choose(fit, conf_method, automatic=True)
        limits = self._coefficients.limits(0.05, method, shown)
        values = np.column_stack([fit.params[shown], limits])
        table = pd.DataFrame(values, layout.names[shown], _NUMBERS)
        marks = fit.held[shown], fit.identification.undetermined[shown]
        return plots.coefficients(table, *marks, plots.caption(method.name), ax, ratios=ratios)
