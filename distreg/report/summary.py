"""The summary of a fit: its statistics, coefficients, constraints and caveats."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from distreg.arrays import Indices
from distreg.constraints.base import flag
from distreg.constraints.chosen import CHOSEN_NOTE
from distreg.design.layout import Term
from distreg.errors import DistregError
from distreg.inference.fit import Fit
from distreg.inference.intervals import choose, reference_df
from distreg.report.caveats import error_notes, interval_notes
from distreg.report.tables import FramedReport, Report, Table
from distreg.results.uncertainty import Uncertainty, named
from distreg.solvers.plan import LARGE_FACTOR

# Up to this many coefficients are all listed.
_LIST_ALL = 100
_MOST_ROWS = 500


def figure(value: float, decimals: int = 4) -> str:
    """Write a number in fixed point where that shows its leading digits, and NaN as nothing."""
    if np.isnan(value):
        return ""
    if value == 0 or 10 ** (2 - decimals) <= abs(value) < 1e11:
        return f"{value + 0.0:.{decimals}f}"
    return f"{value:.{decimals}f}" if np.isinf(value) else f"{value:.{decimals - 1}g}"


def _count(value: float) -> str:
    return f"{value:.2f}".removesuffix(".00") if np.isfinite(value) else "n/a"


def facts(results: Uncertainty, labels: Sequence[str]) -> list[tuple[str, str]]:
    """Write some facts of a fit, by their labels. Only those asked for are computed."""
    fit = results._fit
    specification, options = fit.specification, fit.options

    def weight() -> str:
        weights = np.unique(fit.status.v)
        return "mixed" if len(weights) > 1 else f"{weights.max(initial=0):g}"

    writers: dict[str, Callable[[], object]] = {
        "Dep. Variable": lambda: specification.dataset.response_name,
        "Model Family": lambda: specification.likelihood.name,
        "Link Function": lambda: specification.likelihood.link_name,
        "Method": lambda: options.settings.method,
        "Penalty weight v": weight,
        "Constraints": lambda: len(specification.constraints) or "none",
        "Ridge": lambda: f"{options.ridge:g}",
        "No. Iterations": lambda: results.n_iter,
        "Converged": lambda: results.converged,
        "Covariance Type": lambda: options.cov_type,
        "Reference Law": lambda: f"t({_count(reference_df(fit))})" if options.use_t else "normal",
        "No. Observations": lambda: results.nobs,
        "Df Residuals": lambda: _count(results.df_resid),
        "Df Model": lambda: _count(results.df_model),
        "Scale": lambda: figure(results.scale),
        "Log-Likelihood": lambda: figure(results.llf),
        "Deviance": lambda: figure(results.deviance),
        "Pearson chi2": lambda: figure(results.pearson_chi2),
        "AIC": lambda: figure(results.aic),
        "BIC": lambda: figure(results.bic),
    }
    return [(f"{label}:", str(writers[label]()) or "n/a") for label in labels]


def overview_table(pairs: Sequence[tuple[str, str]], title: str, yname: Any = None) -> Table:
    """Set an even number of facts in two columns. The first is the response, or `yname`."""
    pairs = pairs if yname is None else [(pairs[0][0], str(yname)), *pairs[1:]]
    halves = zip(pairs[: len(pairs) // 2], pairs[len(pairs) // 2 :], strict=True)
    return Table([[*left, *right] for left, right in halves], "lrlr", title=title)


def _overview(results: Uncertainty, method: str) -> list[tuple[str, str]]:
    weight = "Penalty weight v" if results._fit.specification.constraints else "Constraints"
    left = (
        *("Dep. Variable", "Model Family", "Link Function", "Method", weight, "Ridge"),
        *("No. Iterations", "Converged", "Covariance Type"),
    )
    right = (
        *("No. Observations", "Df Residuals", "Df Model", "Scale", "Log-Likelihood", "Deviance"),
        *("Pearson chi2", "AIC", "BIC", "Reference Law"),
    )
    shown = {"clr": "CLR", "wald": "Wald", "profile": "profile"}[method]
    return [*facts(results, left), ("Intervals:", shown), *facts(results, right)]


def read_names(xname: Any, names: pd.Index) -> pd.Index:
    """Give the user's names for some coefficients, or else their own."""
    if xname is None:
        return names
    if isinstance(xname, str) or not np.iterable(xname) or len(given := list(xname)) != len(names):
        raise DistregError(f"xname must list {len(names):,} name(s), one for each coefficient.")
    return pd.Index([str(name) for name in given])


def _folded(fit: Fit) -> list[Term]:
    """Give the large factors that no constraint speaks of."""
    layout = fit.specification.layout
    constrained = np.zeros(layout.size, dtype=bool)
    for each in fit.penalties:
        constrained[each.columns] = True
    large = (term for term in layout.terms if term.stop - term.start > LARGE_FACTOR)
    factors = (term for term in large if term.kind in ("factor", "interaction"))
    return [term for term in factors if not constrained[term.columns].any()]


def _large_factors(fit: Fit) -> list[Table]:
    rows, found = [], fit.identification
    for term in _folded(fit):
        own = term.columns
        effects = fit.params[own][~found.undetermined[own]]
        if term.effects is not None and not found.undetermined[own].all():
            effects = term.effects.matrix @ np.where(
                found.undetermined[own], np.nan, fit.params[own]
            )
            effects = effects[~np.isnan(effects)]
        counts = (
            (found.diverging[own].sum(), "diverge"),
            (found.aliased[own].sum(), "not identified"),
        )
        spread = figure(effects.std(ddof=1)) if len(effects) > 1 else ""
        status = ", ".join(f"{count:,} {words}" for count, words in counts if count)
        rows.append([term.name, f"{len(own):,}", spread, status or "see params"])
    header = ["Large factor", "coefficients", "std dev of effects", "status"]
    return [Table(rows, "lrrl", header)] if rows else []


def _listed(fit: Fit) -> tuple[Indices, list[str]]:
    """Choose the coefficients to list, and say what is left out."""
    layout, values = fit.specification.layout, fit.projected
    # The tables of smooths and of large factors stand for their coefficients.
    plain = ~layout.in_smooths
    for term in _folded(fit):
        plain[term.columns] = False
    if plain.sum() <= _LIST_ALL:
        return np.flatnonzero(plain), []
    listed = plain & (values != 0)
    n_zero, n_repeats = np.count_nonzero((plain & ~listed)[layout.slopes]), 0
    for term in layout.terms:
        if term.kind == "steps":
            repeats = term.columns[1:][np.diff(values[term.columns]) == 0]
            n_repeats += int(listed[repeats].sum())
            listed[repeats] = False
    listed[layout.intercepts] = True
    rank = np.abs(values)
    for term in layout.terms:
        # Scalar covariates beside a large term are what a reader looks for first.
        if term.kind == "intercept" or (term.stop - term.start <= 20 and len(layout.terms) <= 50):
            rank[term.columns] = np.inf
    candidates = np.flatnonzero(listed)
    kept = np.sort(candidates[np.argsort(-rank[candidates], kind="stable")[:_MOST_ROWS]])
    zero = "zero" if fit.projected is fit.params else "zero once projected onto the constraints"
    omitted = [
        f"{count:,} {reason}"
        for count, reason in (
            (n_zero, f"that are {zero}"),
            (n_repeats, "steps equal to the one before"),
            (len(candidates) - len(kept), "smaller ones"),
        )
        if count
    ]
    if not omitted:
        return kept, []
    return kept, [f"Of {len(values):,} coefficients, not listed: {'; '.join(omitted)}. See params."]


def _marks(fit: Fit, listed: Indices) -> list[str]:
    found = fit.identification
    moved = np.abs(fit.params - fit.projected) > 1e-12 * np.abs(fit.params)
    selected = not fit.problem.convex or CHOSEN_NOTE in fit.notes
    dropped = fit.held & (fit.params == 0) & selected
    conditions = [found.diverging, found.aliased, dropped, fit.held, moved]
    labels = ["diverges", "not identified", "held at zero", "held at bound", "penalised"]
    return np.select([condition[listed] for condition in conditions], labels, "").tolist()


def coefficient_table(
    results: Uncertainty, listed: Indices, names: pd.Index, method: str, alpha: float
) -> Table:
    """Tabulate some coefficients, with intervals and p-values by one method."""
    fit, errors, tvalues = results._fit, results._wald_errors, results._z
    limits, marks = results._limits(alpha, method, listed), _marks(fit, listed)
    pvalues = np.full(len(fit.params), np.nan)
    pvalues[listed] = results._contrasts(method, listed).pvalues()
    letter = "t" if fit.options.use_t else "z"
    rows = [
        [
            str(name),
            figure(fit.params[index]),
            figure(errors[index]),
            "" if np.isnan(tvalues[index]) else f"{tvalues[index]:.3{_style(tvalues[index])}}",
            "" if np.isnan(pvalues[index]) else f"{pvalues[index]:.3f}",
            figure(lower),
            figure(upper),
            mark,
        ]
        for index, name, (lower, upper), mark in zip(listed, names, limits, marks, strict=True)
    ]
    header = [
        "",
        "coef",
        "std err",
        letter,
        "p-value" if method == "clr" else f"P>|{letter}|",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
        "status",
    ]
    size = len(header) - (not any(marks))
    return Table([row[:size] for row in rows], "lrrrrrrl"[:size], header[:size])


def _style(value: float) -> str:
    return "f" if abs(value) < 1e5 else "g"


def _constraints(fit: Fit) -> Table:
    status, rows = fit.status, []
    for index, label in enumerate(status.labels):
        state = "active" if status.active[index] else "inactive"
        rows.append(
            [
                label if len(label) <= 60 else label[:57] + "...",
                f"{status.v[index]:g}",
                f"{status.distances[index]:.3g}",
                f"{status.multipliers[index]:.3g}",
                state if status.v[index] else "ignored",
            ]
        )
    return Table(rows, "lrrrl", ["Constraint", "v", "distance", "multiplier", "status"])


def _smooths(fit: Fit) -> list[Table]:
    rows = [
        [
            name,
            f"{edf:.2f}",
            ", ".join(f"{w:.3g}" for w in weights),
            "" if np.isnan(p) else f"{p:.3f}",
        ]
        for name, _, edf, weights, p in fit.smooths
    ]
    return [Table(rows, "lrrr", ["Smooth", "edf", "weight", "p-value"])] if rows else []


def parameter_table(fit: Fit) -> list[Table]:
    """Tabulate the family's own parameter, if it has one."""
    likelihood = fit.specification.likelihood
    if (name := likelihood.parameter_name) is None:
        return []
    value = likelihood.parameter
    if not likelihood.estimates:
        row = [name, figure(value), f'fixed; to estimate it, pass {name}="estimate"']
        return [Table([row], "lrl", ["Family parameter", "value", "status"])]
    row = [name, *map(figure, (value, *fit.parameter_limits)), "estimated"]
    return [Table([row], "lrrrl", ["Family parameter", "value", "[0.025", "0.975]", "status"])]


def check_ratios(fit: Fit, exponentiate: Any) -> bool:
    """Tell whether ratios are wanted, which only a link that multiplies can give."""
    likelihood = fit.specification.likelihood
    if flag(exponentiate, "exponentiate") and likelihood.ratio_name is None:
        raise DistregError(
            f"Under the {likelihood.link_name} link, the exponential of a coefficient is no "
            "ratio. Leave out exponentiate, or use a log or logit link."
        )
    return bool(exponentiate)


class Summaries(Uncertainty):
    """The part of Results that tabulates."""

    _title = "Constrained GLM Results"

    def _more_notes(self) -> list[str]:
        """Give the sentences that a subclass adds to the summary."""
        return []

    def summary(
        self,
        alpha: float = 0.05,
        title: str | None = None,
        *,
        conf_method: str | None = None,
        xname: Any = None,
        yname: str | None = None,
    ) -> Summary:
        """Tabulate the fit, its coefficients and its constraints.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level of the intervals.
        title : str, optional
            Replaces the heading.
        conf_method : {"clr", "wald", "profile"}, optional
            The method of the intervals and p-values; see `conf_int`. By default the fit's, or else
            "clr" wherever there is an inequality and it applies. A note says why if it does not.
        xname : list of str, optional
            A name for each coefficient.
        yname : str, optional
            A name for the response.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call ``as_text``, ``as_html``, ``as_latex`` or ``as_csv``.
        """
        fit, method = self._fit, choose(self._fit, conf_method, automatic=True, quiet=True)
        (listed, omissions), layout = _listed(fit), fit.specification.layout
        names = (
            layout.names_of(listed) if xname is None else read_names(xname, layout.names)[listed]
        )
        heading = self._title if title is None else str(title)
        tables = [
            overview_table(_overview(self, method.name), heading, yname),
        ]
        if len(listed) or not (fit.smooths or _folded(fit)):
            tables.append(coefficient_table(self, listed, names, method.name, alpha))
        tables += _smooths(fit) + _large_factors(fit)
        if fit.status.labels:
            tables.append(_constraints(fit))
        tables += parameter_table(fit)
        notes = [message for message, _ in fit.warnings()] + omissions
        if n_dropped := fit.specification.dataset.n_dropped:
            notes.append(f"{n_dropped:,} row(s) with a missing value were dropped.")
        notes += interval_notes(fit, method) + error_notes(fit, method.name)
        return Report(tables, [*notes, *fit.notes, *self._more_notes()])

    def summary2(
        self,
        yname: str | None = None,
        xname: Any = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        conf_method: str | None = None,
    ) -> FramedReport:
        """Give the summary in statsmodels' second form, whose ``tables`` are DataFrames.

        Parameters
        ----------
        yname, xname, title, alpha, conf_method
            As for `summary`.

        Returns
        -------
        statsmodels.iolib.summary2.Summary
            ``tables[1]`` has the coefficients as numbers, under statsmodels' column names.
        """
        report = self.summary(alpha, title, conf_method=conf_method, xname=xname, yname=yname)
        method = choose(self._fit, conf_method, automatic=True, quiet=True)
        table, letter = self.summary_frame(alpha, conf_method=method.name), "zt"[self.use_t]
        columns = [
            "Coef.",
            "Std.Err.",
            letter,
            f"P>|{letter}|",
            f"[{alpha / 2}",
            f"{1 - alpha / 2}]",
        ]
        table = table.iloc[:, :6].set_axis(columns, axis=1).set_axis(read_names(xname, table.index))
        return FramedReport(report, table)

    def summary_frame(
        self, alpha: float = 0.05, *, conf_method: str | None = None, exponentiate: bool = False
    ) -> pd.DataFrame:
        """Give the table of coefficients as numbers, with a row for every coefficient.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level of the intervals.
        conf_method : {"clr", "wald", "profile"}, optional
            The method of the intervals and p-values; see `conf_int`. By default the fit's, or else
            "wald".
        exponentiate : bool, default False
            Whether to add ``ratio``, ``ratio_lower`` and ``ratio_upper``: rate or risk ratios
            under the log link, odds ratios under the logit, and hazard ratios under the
            complementary log-log.

        Returns
        -------
        pandas.DataFrame
            Columns ``coef``, ``std_err``, ``z``, ``pvalue``, ``ci_lower``, ``ci_upper`` and
            ``status``, which is "free" or else says why a number is NaN. ``attrs["method"]`` names
            the method.
        """
        fit, method = self._fit, choose(self._fit, conf_method, automatic=False)
        check_ratios(fit, exponentiate)
        everything = np.arange(len(fit.params))
        lower, upper = self._limits(alpha, method.name, everything).T
        pvalues = self._contrasts(method.name, everything).pvalues()
        columns = {"coef": fit.params, "std_err": self._wald_errors, "z": self._z}
        columns |= {"pvalue": pvalues, "ci_lower": lower, "ci_upper": upper}
        if exponentiate:
            with np.errstate(over="ignore"):
                ratios = np.exp([fit.params, lower, upper])
            columns |= dict(zip(("ratio", "ratio_lower", "ratio_upper"), ratios, strict=True))
        status = [mark or "free" for mark in _marks(fit, everything)]
        table = pd.DataFrame(columns, fit.specification.layout.names).assign(status=status)
        return named(table, method)
