"""The summary of a fit: its statistics, coefficients, constraints and caveats."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from distreg.arrays import Floats, Indices
from distreg.design.layout import Term
from distreg.errors import DistregError
from distreg.inference.fitted import Fitted
from distreg.inference.intervals import Method, reference_df
from distreg.report.caveats import error_notes, interval_notes
from distreg.report.coefficients import Coefficients
from distreg.report.notes import alerts, dropped_rows, large_factors, words
from distreg.report.tables import Report, Table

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


def statistic(value: float) -> str:
    """Write a test statistic or a p-value to three decimals, and NaN as nothing."""
    return "" if np.isnan(value) else f"{value:.3f}" if abs(value) < 1e5 else f"{value:.3g}"


def limit_columns(limits: Floats, alpha: float) -> dict[str, Iterable[str]]:
    """Write rows of confidence limits as two columns, headed as statsmodels heads them."""
    lower, upper = limits.T
    return {f"[{alpha / 2:g}": map(figure, lower), f"{1 - alpha / 2:g}]": map(figure, upper)}


def _count(value: float) -> str:
    return f"{value:.2f}".removesuffix(".00") if np.isfinite(value) else "n/a"


def facts(fit: Fitted, labels: Sequence[str]) -> list[tuple[str, str]]:
    """Write some facts of a fit, by their labels. Only those asked for are computed."""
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
        "No. Iterations": lambda: fit.n_iter,
        "Converged": lambda: fit.failure is None,
        "Covariance Type": lambda: options.cov_type,
        "Reference Law": lambda: f"t({_count(reference_df(fit))})" if options.use_t else "normal",
        "No. Observations": lambda: specification.totals.n_rows,
        "Df Residuals": lambda: _count(fit.statistics.df_resid),
        "Df Model": lambda: _count(fit.df_model),
        "Scale": lambda: figure(fit.statistics.scale),
        "Log-Likelihood": lambda: figure(fit.statistics.llf),
        "Deviance": lambda: figure(fit.deviance),
        "Pearson chi2": lambda: figure(fit.statistics.pearson_chi2),
        "AIC": lambda: figure(fit.aic),
        "BIC": lambda: figure(fit.bic),
    }
    return [(f"{label}:", str(writers[label]()) or "n/a") for label in labels]


def overview_table(pairs: Sequence[tuple[str, str]], title: str, yname: Any = None) -> Table:
    """Set an even number of facts in two columns. The first is the response, or `yname`."""
    pairs = pairs if yname is None else [(pairs[0][0], str(yname)), *pairs[1:]]
    halves = zip(pairs[: len(pairs) // 2], pairs[len(pairs) // 2 :], strict=True)
    return Table([[*left, *right] for left, right in halves], "lrlr", title=title)


def _overview(fit: Fitted, method: str) -> list[tuple[str, str]]:
    weight = "Penalty weight v" if fit.specification.constraints else "Constraints"
    left = (
        *("Dep. Variable", "Model Family", "Link Function", "Method", weight, "Ridge"),
        *("No. Iterations", "Converged", "Covariance Type"),
    )
    right = (
        *("No. Observations", "Df Residuals", "Df Model", "Scale", "Log-Likelihood", "Deviance"),
        *("Pearson chi2", "AIC", "BIC", "Reference Law"),
    )
    shown = {"clr": "CLR", "wald": "Wald", "profile": "profile"}[method]
    return [*facts(fit, left), ("Intervals:", shown), *facts(fit, right)]


def read_names(xname: Any, names: pd.Index) -> pd.Index:
    """Give the user's names for some coefficients, or else their own."""
    if xname is None:
        return names
    if isinstance(xname, str) or not np.iterable(xname) or len(given := list(xname)) != len(names):
        raise DistregError(f"xname must list {len(names):,} name(s), one for each coefficient.")
    return pd.Index([str(name) for name in given])


def _folded(fit: Fitted) -> list[Term]:
    """Give the large factors that no constraint speaks of."""
    layout = fit.specification.layout
    constrained = np.zeros(layout.size, dtype=bool)
    for columns in fit.constrained:
        constrained[columns] = True
    return [term for term in large_factors(layout) if not constrained[term.columns].any()]


def _large_factors(fit: Fitted) -> list[Table]:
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
            ((found.aliased & ~found.diverging)[own].sum(), "not identified"),
        )
        spread = figure(effects.std(ddof=1)) if len(effects) > 1 else ""
        status = ", ".join(f"{count:,} {words}" for count, words in counts if count)
        rows.append([term.name, f"{len(own):,}", spread, status or "see params"])
    header = ["Large factor", "coefficients", "std dev of effects", "status"]
    return [Table(rows, "lrrl", header)] if rows else []


def _absorbed(fit: Fitted) -> list[Table]:
    terms = fit.specification.dataset.encoder.absorbed
    rows = [
        [each.term.name, f"{np.isfinite(effects).sum():,}", f"{np.isnan(effects).sum():,}"]
        for each, effects in zip(terms, fit.absorbed.effects if fit.absorbed else (), strict=True)
    ]
    return [Table(rows, "lrr", ["Absorbed factor", "levels", "levels left out"])] if rows else []


def _listed(fit: Fitted) -> tuple[Indices, list[str]]:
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
    reasons = f"that are {zero}", "steps equal to the one before", "smaller ones"
    counts = n_zero, n_repeats, len(candidates) - len(kept)
    omitted = [f"{count:,} {why}" for count, why in zip(counts, reasons, strict=True) if count]
    if not omitted:
        return kept, []
    return kept, [f"Of {len(values):,} coefficients, not listed: {'; '.join(omitted)}. See params."]


def coefficient_table(
    coefficients: Coefficients, listed: Indices, names: pd.Index, method: Method, alpha: float
) -> Table:
    """Tabulate some coefficients, with intervals and p-values by one method."""
    fit, letter = coefficients.fit, "t" if coefficients.fit.options.use_t else "z"
    limits, marks = coefficients.limits(alpha, method, listed), coefficients.marks(listed)
    pvalues = coefficients.contrasts(method, listed).pvalues()
    columns: dict[str, Iterable[str]] = {
        "": map(str, names),
        "coef": map(figure, fit.params[listed]),
        "std err": map(figure, coefficients.wald_errors[listed]),
        letter: map(statistic, coefficients.tvalues[listed]),
        "p-value" if method.name == "clr" else f"P>|{letter}|": map(statistic, pvalues),
        **limit_columns(limits, alpha),
    }
    return Table.of(columns | {"status": marks}, "lrrrrrrl") if any(marks) else Table.of(columns)


def _constraints(fit: Fitted) -> list[Table]:
    status = fit.status
    states = np.where(status.v == 0, "ignored", np.where(status.active, "active", "inactive"))
    columns = {
        "Constraint": [each if len(each) <= 60 else each[:57] + "..." for each in status.labels],
        "v": [f"{each:g}" for each in status.v],
        "distance": [f"{each:.3g}" for each in status.distances],
        "multiplier": [f"{each:.3g}" for each in status.multipliers],
        "status": states.tolist(),
    }
    return [Table.of(columns, "lrrrl")] if status.labels else []


def _smooths(fit: Fitted) -> list[Table]:
    if not fit.smooths:
        return []
    names, _, edfs, weights, flat = zip(*fit.smooths, strict=True)
    columns = {
        "Smooth": list(names),
        "edf": [f"{edf:.2f}" for edf in edfs],
        "weight": [", ".join(f"{each:.3g}" for each in own) for own in weights],
        "p-value": [statistic(pvalue) for pvalue in flat],
    }
    for heading, pvalues in zip(
        ("p linear", "p shape"), np.transpose(fit.shape_pvalues), strict=True
    ):
        if not np.isnan(pvalues).all():
            columns[heading] = [statistic(pvalue) for pvalue in pvalues]
    return [Table.of(columns, "l" + "r" * (len(columns) - 1))]


def parameter_table(fit: Fitted) -> list[Table]:
    """Tabulate the family's own parameter, if it has one."""
    likelihood = fit.specification.likelihood
    if (name := likelihood.parameter_name) is None:
        return []
    value = likelihood.parameter
    if fit.parameter_limits is None:
        row = [name, figure(value), f'fixed; to estimate it, pass {name}="estimate"']
        return [Table([row], "lrl", ["Family parameter", "value", "status"])]
    row = [name, *map(figure, (value, *fit.parameter_limits)), "estimated"]
    return [Table([row], "lrrrl", ["Family parameter", "value", "[0.025", "0.975]", "status"])]


def summarize(
    coefficients: Coefficients, method: Method, alpha: float, title: Any, xname: Any, yname: Any
) -> Report:
    """Build the summary of a fit, with intervals and p-values by one method."""
    fit, layout = coefficients.fit, coefficients.fit.specification.layout
    listed, omissions = _listed(fit)
    names = layout.names_of(listed) if xname is None else read_names(xname, layout.names)[listed]
    heading = "Constrained GLM Results" if title is None else str(title)
    tables = [overview_table(_overview(fit, method.name), heading, yname)]
    if len(listed) or not (fit.smooths or _folded(fit) or fit.absorbed):
        tables.append(coefficient_table(coefficients, listed, names, method, alpha))
    for further in (_smooths, _large_factors, _absorbed, _constraints, parameter_table):
        tables += further(fit)
    notes = [message for message, _ in alerts(fit)] + omissions + dropped_rows(fit)
    notes += interval_notes(fit, method) + error_notes(fit, method)
    return Report(tables, [*notes, *map(words, fit.notes)])
