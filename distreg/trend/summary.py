"""The tables of a trend, as text, for its summary and its report."""

from typing import Any

import numpy as np

from distreg.results.summary import (
    coefficient_table,
    facts,
    figure,
    overview_table,
    parameter_table,
    read_names,
)
from distreg.results.tables import Report, Table
from distreg.trend.view import View
from distreg.trend.wording import digits_for, limit_names, number, p_value

_MOST_PLATEAUS = 25


def overview(view: View) -> list[tuple[str, str]]:
    """Give the facts of the fit, in two runs of equal length."""
    results, findings = view.results, view.findings
    return [
        *facts(results, ["Dep. Variable"]),
        ("Time:", str(view.times.name)),
        *facts(results, ["Model Family", "Link Function"]),
        ("Direction:", "rising" if findings.increasing else "falling"),
        *facts(results, ["Converged"]),
        ("Trend test:", number(findings.statistic, 4)),
        ("Trend p-value:", p_value(findings.pvalue).removeprefix("= ")),
        *facts(results, ["No. Observations"]),
        ("No. Times:", str(findings.n_times)),
        ("No. Plateaus:", str(len(findings.starts))),
        *facts(results, ["Deviance", "Log-Likelihood", "BIC"]),
        ("Dispersion:", figure(findings.dispersion) or "n/a"),
        ("Autocorrelation:", figure(findings.autocorrelation)),
    ]


def plateau_table(view: View, alpha: float) -> tuple[Table, list[str]]:
    """Tabulate the plateaus, of very many the longest; and say if any are left out."""
    findings, digits = view.findings, digits_for(view.findings.means) + 1
    sizes, starts, (lower, upper) = findings.sizes, findings.starts, view.limits(alpha)
    shown = np.sort(np.argsort(-sizes, kind="stable")[:_MOST_PLATEAUS])
    times = view.written(np.r_[starts[shown], (starts + sizes - 1)[shown]])
    rows = [
        [
            first,
            last,
            f"{sizes[at]:,}",
            *(number(values[at], digits) for values in (findings.means, lower, upper)),
        ]
        for at, first, last in zip(shown, times, times[len(shown) :], strict=False)
    ]
    header = ["from", "to", "times", "level", *limit_names(alpha)]
    omitted = f"Of {len(sizes):,} plateaus, the {len(shown)} longest are listed."
    return Table(rows, "llrrrr", header), [omitted] * (len(shown) < len(sizes))


def summarize(
    view: View, alpha: float, title: str | None, method: str, xname: Any, yname: str | None
) -> Report:
    """Build the summary."""
    plateaus, omitted = plateau_table(view, alpha)
    heading = "Isotonic Trend" if title is None else str(title)
    tables = [overview_table(overview(view), heading, yname), plateaus]
    if len(shown := view.covariates):
        names = read_names(xname, view.fit.specification.layout.names_of(shown))
        tables.append(coefficient_table(view.results, shown, names, method, alpha))
    tables += parameter_table(view.fit)
    warnings = [message for message, _ in view.fit.warnings()]
    return Report(tables, [view.finding(alpha), *warnings, *omitted, *view.notes()])
