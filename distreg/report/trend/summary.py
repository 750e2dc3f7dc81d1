"""The tables of a trend, as text, for its summary and its report."""

from typing import Any

import numpy as np

from distreg.inference.intervals import Method
from distreg.report.summary import (
    coefficient_table,
    facts,
    figure,
    overview_table,
    parameter_table,
    read_names,
)
from distreg.report.tables import Report, Table
from distreg.report.trend.view import View
from distreg.report.trend.wording import digits_for, limit_names, number, p_cell

_MOST_PLATEAUS, _CURVE_POINTS = 25, 11


def overview(view: View) -> list[tuple[str, str]]:
    """Give the facts of the fit, in two runs of equal length."""
    fit, findings = view.fit, view.findings
    return [
        *facts(fit, ["Dep. Variable"]),
        ("Time:", str(view.times.name)),
        *facts(fit, ["Model Family", "Link Function"]),
        ("Direction:", "rising" if findings.increasing else "falling"),
        *facts(fit, ["Converged"]),
        ("Trend test:", number(findings.statistic, 4)),
        ("Trend p-value:", p_cell(findings.pvalue)),
        *([("Reversal p-value:", p_cell(findings.reversal.pvalue))] if findings.reversal else []),
        *facts(fit, ["No. Observations"]),
        ("No. Times:", str(findings.n_times)),
        ("Curve edf:", f"{fit.smooths[0][2]:.2f}")
        if findings.smooth
        else ("No. Plateaus:", str(len(findings.starts))),
        *([("No. Outliers:", str(len(findings.outliers)))] if findings.reversal else []),
        *facts(fit, ["Deviance", "Log-Likelihood", "BIC"]),
        ("Dispersion:", figure(findings.dispersion) or "n/a"),
        ("Autocorrelation:", figure(findings.autocorrelation)),
    ]


def plateau_table(view: View, alpha: float, per: float = 1.0) -> tuple[Table, list[str]]:
    """Tabulate the plateaus, of very many the longest; and say if any are left out."""
    findings, digits = view.findings, digits_for(view.findings.means) + 1
    sizes, starts, values = findings.sizes, findings.starts, [findings.means, *view.limits(alpha)]
    shown = np.sort(np.argsort(-sizes, kind="stable")[:_MOST_PLATEAUS])
    omitted = [f"Of {len(sizes):,} plateaus, the {len(shown)} longest are listed."]
    columns = {"from": view.written(starts[shown]), "to": view.written((starts + sizes - 1)[shown])}
    columns["times"] = [f"{size:,}" for size in sizes[shown]]
    if findings.smooth:
        shown = np.unique(np.linspace(0, len(sizes) - 1, _CURVE_POINTS).round().astype(int))
        columns, omitted = {"time": view.written(shown)}, []
    for name, own in zip(["level", *limit_names(alpha)], values, strict=True):
        columns[name] = [number(per * value, digits) for value in own[shown]]
    table = Table.of(columns, "l" if findings.smooth else "ll")
    return table, omitted if len(shown) < len(sizes) else []


def summarize(
    view: View, method: Method, alpha: float, title: str | None, xname: Any, yname: str | None
) -> Report:
    """Build the summary."""
    plateaus, omitted = plateau_table(view, alpha)
    if view.subject.adjustment:
        omitted.insert(0, f"The levels are {view.subject.adjustment}.")
    heading = "Isotonic Trend" if title is None else str(title)
    tables = [overview_table(overview(view), heading, yname), plateaus]
    if len(shown := view.covariates):
        names = read_names(xname, view.fit.specification.layout.names_of(shown))
        tables.append(coefficient_table(view.coefficients, shown, names, method, alpha))
    tables += parameter_table(view.fit)
    return Report(tables, [view.story(alpha).finding, *view.warnings(), *omitted, *view.notes()])
