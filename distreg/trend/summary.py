"""The tables of a trend, as text, for its summary and its report."""

import numpy as np

from distreg.results.summary import _coefficients, figure
from distreg.results.tables import Report, Table
from distreg.trend.view import View
from distreg.trend.wording import digits_for, limit_names, number, p_value

_MOST_PLATEAUS = 25


def overview(view: View) -> list[tuple[str, str]]:
    """Give the facts of the fit, in two runs of equal length."""
    results, findings, likelihood = view.results, view.findings, view.fit.specification.likelihood
    return [
        ("Dep. Variable:", view.fit.specification.dataset.response_name),
        ("Time:", str(view.times.name)),
        ("Model Family:", likelihood.name),
        ("Link Function:", likelihood.link_name),
        ("Direction:", "rising" if findings.increasing else "falling"),
        ("Converged:", str(results.converged)),
        ("Trend test:", number(findings.statistic, 4)),
        ("Trend p-value:", p_value(findings.pvalue).removeprefix("= ")),
        ("No. Observations:", str(results.nobs)),
        ("No. Times:", str(findings.n_times)),
        ("No. Plateaus:", str(len(findings.starts))),
        ("Deviance:", figure(results.deviance) or "n/a"),
        ("Log-Likelihood:", figure(results.llf) or "n/a"),
        ("BIC:", figure(results.bic) or "n/a"),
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


def summarize(view: View, alpha: float, title: str | None, conf_method: str) -> Report:
    """Build the summary."""
    facts = overview(view)
    pairs = zip(facts[: len(facts) // 2], facts[len(facts) // 2 :], strict=True)
    rows = [[*left, " " + right[0], right[1]] for left, right in pairs]
    plateaus, omitted = plateau_table(view, alpha)
    tables = [
        Table(rows, "lrlr", title="Isotonic Trend" if title is None else str(title)),
        plateaus,
    ]
    limits = view.results._limits(alpha, conf_method, view.covariates)
    if len(view.covariates):
        tables.append(_coefficients(view.results, view.covariates, limits, alpha))
    warnings = [message for message, _ in view.fit.warnings()]
    return Report(tables, [view.finding(alpha), *warnings, *omitted, *view.notes()])
