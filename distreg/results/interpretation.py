"""The part of Results that gives effects in the user's own terms."""

from typing import Any

import numpy as np
import pandas as pd

from distreg.arrays import Indices
from distreg.constraints.base import flag
from distreg.errors import DistregError, suggest
from distreg.inference import effects
from distreg.inference.fitted import Fitted
from distreg.inference.inverse import inverse_predict
from distreg.inference.margins import Choices, marginal_effects
from distreg.inference.matrix_terms import find_matrix, matrices, names_matrix
from distreg.inference.turning import turning_point
from distreg.report import plots
from distreg.report.methods import check_ratios, choose, for_contrasts
from distreg.report.response_plot import plot_response
from distreg.report.smooth_plots import plot_smooths, plot_term
from distreg.results.marginal_effects import MarginalEffects
from distreg.results.uncertainty import Uncertainty

_MOST_PLOTTED = 100
_SCALES = ("link", "response")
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
        variable : str or list of str, optional
            By default all variables, one after the other. A ``te()`` term alone gives its surface
            on a grid, against one point.
        at : array_like or dict, optional
            The values; by default every level, or 50 values over the fitted range. A dict by
            variable may also set those that it interacts with, which by default take every level,
            or their least, middle and greatest value.
        reference : value or dict, optional
            By default the reference level, or the least fitted value. A dict gives it by variable.
            "min" and "max" are the lowest and the highest point of each curve, and "median" that
            of the data. A level of the same name comes first.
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
            level's total exposure, trials or rows, times their weights), ``status`` ("reference",
            "held", "tied to" an earlier value, "diverges" or "not identified"), and each variable
            that this one interacts with. ``attrs["reference"]`` gives the reference as text,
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

    def turning_point(
        self, variable: Any, kind: str = "min", *, at: Any = None, alpha: float = 0.05
    ) -> pd.Series:
        """Find where the curve of a variable's `effects` is lowest or highest, within its range.

        The interval spans the values that a test does not reject as that point. For a parabola
        that clearly bends it is Fieller's. For a smooth it comes from curves drawn, with a fixed
        seed, from the covariance of its band. It reaches an end of the range if the curve may turn
        there or beyond, and takes in a stretch that is flat.

        Parameters
        ----------
        variable : str
            A number, a date, or a factor whose levels have an order.
        kind : {"min", "max"}, default "min"
            The lowest or the highest point, on the link's scale.
        at : dict, optional
            One value of each variable that this one interacts with, as in ``{"sex": "female"}``.
        alpha : float, default 0.05
            One less the confidence level.

        Returns
        -------
        pandas.Series
            ``estimate``, ``lower`` and ``upper``. Of a flat stretch, the estimate is the start.
        """
        return turning_point(self._fit, variable, kind, at, alpha)

    def inverse_predict(
        self,
        variable: Any,
        mean: Any,
        data: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        alpha: float = 0.05,
        conf_method: str | None = None,
    ) -> pd.DataFrame:
        """Find the value of a variable at which a monotone curve reaches a mean, as for an ED50.

        The interval holds the values at which the band of the mean takes in `mean`. For a straight
        line it is Fieller's.

        Parameters
        ----------
        variable : str
            A number, a date, or a factor of those. Between a factor's levels the mean is
            interpolated in a straight line, and the limits are levels.
        mean : float or array_like
            The means to reach; for `Binomial`, probabilities.
        data : frame, dict or Series, optional
            One row of the other variables, if the model has any. A computed one, such as
            ``date.dt.day_of_year``, may be set by the name that `effects` gives it.
        offset, exposure : str or float, optional
            As for `predict`. With no exposure here or in `data`, `mean` is a rate per unit.
        alpha, conf_method
            As for `effects`.

        Returns
        -------
        pandas.DataFrame
            Columns ``estimate``, ``lower`` and ``upper``, with a row for each mean. A value beyond
            the fitted range is infinite, or for dates NaT. If the whole interval lies beyond an
            end, its nearer limit is that end.
        """
        method = for_contrasts(self._fit, conf_method, automatic=True)
        shifts = {"offset": offset, "exposure": exposure}
        return inverse_predict(self._fit, variable, mean, data, shifts, alpha, method)

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Any = None,
        dummy: bool = False,
        count: bool = False,
        *,
        conf_method: str | None = None,
    ) -> MarginalEffects:
        """Give marginal effects on the mean.

        Where each variable is one column, these are statsmodels' derivatives by column. Otherwise
        they are by variable, through splines and interactions: a derivative for a number, and the
        difference from the reference level for a factor or a 0/1 variable. The rows keep their
        offsets and exposures, and count by their frequency weights and binomial trials.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero"}, default "overall"
            The average of the rows' effects, or the effect with each number at that value.
        method : {"dydx", "eyex", "dyex", "eydx"}, default "dydx"
            A derivative, or with an "e" that of or by the logarithm: an elasticity.
        atexog : dict or array_like, optional
            Values at which some variables are held, whatever `at` says, as in ``{"age": 40}``. The
            keys are names, or positions in ``params``. An array is one row of the design.
        dummy : bool, default False
            Whether a 0/1 column gives the difference between 1 and 0 in place of a derivative.
        count : bool, default False
            Whether a number that holds only 0, 1, 2, ... gives half the difference between one
            more and one less, in place of a derivative.
        conf_method : {"clr", "wald"}, optional
            As for `effects`. "clr" is applied to the effects' linear approximation. A "dydx"
            that involves one term keeps any sign that the constraints give it.

        Returns
        -------
        MarginalEffects
        """
        chosen = for_contrasts(self._fit, conf_method, automatic=True)
        choices = Choices(atexog, flag(dummy, "dummy"), flag(count, "count"))
        found = marginal_effects(self._fit, at, method, choices, chosen)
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
        scale: str = "link",
    ) -> Any:
        """Draw the coefficients, or the `effects` of one variable, with 95% intervals.

        A note under the plot says what it leaves out.

        Parameters
        ----------
        term : str, optional
            A variable or its term. A ``te()`` term is drawn as contours where there are data, and
            a matrix term as a heat map. By default the model's matrix term; or in a new figure its
            smooths; or else the coefficients: all but the intercept, or the largest 100.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure. A title that it has is kept.
        reference, exponentiate, at, conf_method
            As for `effects`. With no `reference`, a curve is drawn against a value where the data
            are dense, as a rule their median, and a factor under sum coding about its mean. Each
            group's curve covers that group's own data.
        scale : {"link", "response"}, default "link"
            "response" draws the mean, for a unit of exposure, over the observed points. The other
            variables take their values in `at`, or else their median or commonest level.

        Returns
        -------
        matplotlib.figure.Figure
        """
        fit, layout = self._fit, self._fit.specification.layout
        ratios = check_ratios(fit, exponentiate)
        if not isinstance(scale, str) or scale not in _SCALES:
            raise DistregError(f"There is no scale={scale!r}. {suggest(scale, _SCALES)}")
        is_variable = term is not None and not names_matrix(fit, term)
        if scale == "response" and (ratios or reference is not None or not is_variable):
            raise DistregError(
                "scale='response' draws the mean along a variable. Name one, and leave out "
                "reference= and exponentiate=."
            )
        if is_variable:
            method = for_contrasts(fit, conf_method, automatic=True)
            if scale == "response":
                return plot_response(fit, term, at, method, ax)
            return plot_term(fit, term, at, reference, method, ax, ratios=ratios)
        if reference is not None or at is not None:
            raise DistregError("reference= and at= are values of a variable. Name it first.")
        if matrices(fit):
            return self._plot_matrix(term, ax)
        if layout.in_smooths.any() and ax is None and not layout.labels:
            return plot_smooths(fit, for_contrasts(fit, conf_method, automatic=True), ratios=ratios)
        shown, notes = _coefficients_to_draw(fit)
        method = choose(fit, conf_method, automatic=True)
        limits = self._coefficients.limits(0.05, method, shown)
        values = np.column_stack([fit.params[shown], limits])
        table = pd.DataFrame(values, layout.names[shown], _NUMBERS)
        marks = fit.held[shown], fit.identification.undetermined[shown]
        return plots.coefficients(
            table, *marks, plots.caption(method.name), notes, ax, ratios=ratios
        )

    def _plot_matrix(self, term: Any, ax: Any) -> Any:
        fit, notes = self._fit, []
        title, matrix = find_matrix(fit, next(iter(matrices(fit))) if term is None else term)
        columns = matrices(fit)[title][0]
        if term is None and (others := np.setdiff1d(fit.specification.layout.slopes, columns)).size:
            notes.append(f"{len(others):,} other coefficient(s) are not drawn. See summary().")
        open_ = fit.identification.undetermined[columns].reshape(matrix.shape)
        return plots.heat_map(np.where(open_, np.nan, matrix), title, notes, ax)


def _coefficients_to_draw(fit: Fitted) -> tuple[Indices, list[str]]:
    """Choose the coefficients of a plot, and word what it leaves out."""
    layout, notes = fit.specification.layout, []
    slopes = layout.slopes[~layout.in_smooths[layout.slopes]]
    shown = slopes if len(slopes) else layout.intercepts
    if len(shown) == 0:
        raise DistregError("The model has no coefficient to draw. Use fixed_effects.")
    if smooths := [term.name for term in layout.terms if term.kind == "smooth"]:
        notes.append(f"Not drawn: {plots.some_names(smooths)}. See smooths, or name one in plot().")
    if len(shown) > _MOST_PLOTTED:
        sizes = np.where(fit.identification.undetermined, 0.0, np.abs(fit.projected))[shown]
        largest = np.argsort(-sizes, kind="stable")[
            : min(np.count_nonzero(sizes), _MOST_PLOTTED) or _MOST_PLOTTED
        ]
        notes.append(
            f"The largest {len(largest)} of {len(shown):,} coefficients. For the other "
            f"{len(shown) - len(largest):,} see conf_int(), or name a variable in plot()."
        )
        shown = np.sort(shown[largest])
    return shown, notes
