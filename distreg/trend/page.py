"""The HTML report of a trend: one file, with no script and nothing to fetch."""

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from html import escape
from typing import Any

import numpy as np

from distreg.errors import import_extra
from distreg.likelihood.links import LogitLink, LogLink
from distreg.results.intervals import critical_value
from distreg.results.tables import Table
from distreg.trend import figures
from distreg.trend.fit import TrendFit
from distreg.trend.summary import overview, plateau_table
from distreg.trend.view import View
from distreg.trend.wording import count, digits_for, limit_names, number, p_value

_MOST_JUMPS = 15
_MOST_COVARIATES = 100
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 50em;
  margin: 2.5em auto; padding: 0 1.2em; overflow-wrap: break-word; }
h1 { font-size: 1.7em; line-height: 1.2; margin: 0 0 .7em; }
h2 { font-size: 1.15em; margin: 1.9em 0 .4em; padding-bottom: .2em; border-bottom: 1px solid #ccc; }
.finding, .warning { padding: .6em 1em; border-left: 4px solid #0b5394; background: #eef4fb; }
.finding { font-size: 1.15em; }
.warning { border-color: #b45309; background: #fdf3e3; }
.aside { color: #555; font-size: .9em; }
img { display: block; width: 100%; margin: 1em 0 .4em; }
.table { overflow-x: auto; }
table { width: 100%; border-collapse: collapse; font-size: .9em;
  font-variant-numeric: tabular-nums; }
th, td { padding: .22em .6em; border-bottom: 1px solid #e4e4e4; font-weight: normal; }
td { white-space: nowrap; }
tr:first-child th { font-weight: 600; border-bottom-color: #777; }
dl { display: grid; grid-template-columns: auto 1fr auto 1fr; gap: .1em 1em; font-size: .9em; }
dt { color: #555; } dd { margin: 0; overflow-wrap: anywhere; }
@page { margin: 18mm; }
@media print {
  body { margin: 0; padding: 0; max-width: none; font-size: 10pt; }
  h2, .aside:has(+ .table) { break-after: avoid; }
  img, tr, dl, .finding, .warning { break-inside: avoid; }
  .table { overflow: visible; }
}
"""


def _paragraph(text: str, kind: str = "") -> str:
    return f'<p class="{kind}">{escape(text)}</p>' if kind else f"<p>{escape(text)}</p>"


def _table(table: Table) -> str:
    return f'<div class="table">{table.as_html()}</div>'


def _image(draw: Callable[[Any], Any], height: float, description: str) -> str:
    """Draw on a figure of its own, and embed it as an image, in which no markup can act."""
    style = import_extra("matplotlib.style", "plot")
    # The browser draws the text, so any script that it has a font for comes out right.
    settings = {"svg.fonttype": "none", "svg.hashsalt": "distreg", "font.size": 9.5}
    with style.context(["default", settings]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = import_extra("matplotlib.figure", "plot").Figure(
            (8.0, height), layout="constrained"
        )
        draw(figure)
        figure.savefig(buffer := io.BytesIO(), format="svg", metadata={"Date": None})
    content = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/svg+xml;base64,{content}">'


def _trend(view: View, alpha: float) -> list[str]:
    def draw(figure: Any) -> None:
        ax = figure.subplots()
        ax.spines[["top", "right"]].set_visible(False)
        figures.trend(view, alpha, ax)

    return [
        _image(draw, 3.9, f"The data and the fitted trend of {view.subject}, with its band"),
        *(_paragraph(note, "aside") for note in view.shown_at()),
    ]


def _changepoints(view: View) -> list[str]:
    findings, digits = view.findings, digits_for(view.findings.means) + 1
    if len(findings.starts) == 1:
        return [_paragraph("The fit has no jump.")]
    shown, total = view.best_supported(_MOST_JUMPS), len(findings.starts) - 1
    jumps = view.changepoints().iloc[shown]
    columns = {"time": view.written(findings.starts[1:][shown])}
    remarks = ["Each time is the first of the new level."]
    if findings.ranges is None:
        remarks.append(
            "A smooth change is fitted by steps too, so a single step is no evidence of an event."
        )
    else:
        ends = zip(*(view.written(each) for each in findings.ranges[shown].T), strict=True)
        columns["95% interval"] = [f"{first} to {last}" for first, last in ends]
    n_labels = len(columns)
    for name in ("before", "after"):
        columns[name] = [number(value, digits) for value in jumps[name]]
    columns["difference"] = ["+" * (value > 0) + number(value) for value in jumps.difference]
    if findings.means.min() >= 0:
        columns["ratio"] = [number(value, 4).replace("inf", "from zero") for value in jumps.ratio]
    if len(shown) < total:
        remarks.append(
            f"Of {total:,} steps, the {len(shown)} that are largest for their standard errors are "
            "listed."
        )
    aligns = "l" * n_labels + "r" * (len(columns) - n_labels)
    table = Table(list(zip(*columns.values(), strict=True)), aligns, list(columns))
    return [_paragraph(" ".join(remarks), "aside"), _table(table)]


def _covariates(view: View, alpha: float) -> list[str]:
    shown, fit = view.covariates[:_MOST_COVARIATES], view.fit
    link = fit.specification.likelihood.unit.link
    values = np.column_stack([fit.params[shown], view.results._limits(alpha, "wald", shown)])
    values[fit.identification.undetermined[shown]] = np.nan
    name, meaning = "effect", "adds to the mean"
    if isinstance(link, LogLink | LogitLink):
        with np.errstate(over="ignore"):
            values = np.exp(values)
        name = "ratio"
        meaning = f"multiplies the {'mean' if isinstance(link, LogLink) else 'odds'} by"
    elif fit.specification.likelihood.link_name != "Identity":
        meaning = "adds on the scale of the link"
    labels = fit.specification.layout.names_of(shown)
    rows = [
        [
            str(label),
            *(number(value, 4) for value in numbers),
            p_value(view.results._p[column]).removeprefix("= "),
        ]
        for column, label, numbers in zip(shown, labels, values, strict=True)
    ]
    remark = f"What one more unit, or a level in place of the reference level, {meaning}."
    if len(shown) < len(view.covariates):
        remark += f" Of {len(view.covariates):,}, the first {len(shown)} are listed."
    header = ["", name, *limit_names(alpha), "p-value"]
    return [_paragraph(remark, "aside"), _table(Table(rows, "lrrrr", header))]


def _residuals(view: View, fit: TrendFit | None) -> list[str]:
    if fit is None:
        return [_paragraph("This model was loaded from a file, which holds no data.")]
    if not (fit.plateaus.residuals.any() and fit.noise.dispersion > 0):
        return [_paragraph("The trend passes through the mean of every time.")]
    found = figures.residual_correlations(fit)
    excess = found - fit.noise.autocorrelations(len(found))
    parts = [
        _image(
            lambda figure: figures.diagnostics(fit, view.times, figure),
            4.6,
            "The residuals over time, their autocorrelations, and their quantiles",
        )
    ]
    lag = int(excess.argmax())
    if excess[lag] > max(0.2, 4 * np.sqrt(view.findings.inflation / view.findings.n_times)):
        parts.append(
            _paragraph(
                f"Residuals {count(lag, 'time')} apart are more alike than was assumed "
                f"(correlation {found[lag]:.2f}). A season or another covariate may be missing.",
                "warning",
            )
        )
    return parts


def _method(view: View) -> list[str]:
    specification, findings = view.fit.specification, view.findings
    likelihood, move = specification.likelihood, "fall" if findings.increasing else "rise"
    if findings.jumps is not None:
        move += f" and have at most {count(findings.jumps, 'jump')}"
    facts = overview(view)
    half = len(facts) // 2
    pairs = [fact for pair in zip(facts[:half], facts[half:], strict=True) for fact in pair]
    listing = "".join(
        f"<dt>{escape(name[:-1])}</dt><dd>{escape(text)}</dd>" for name, text in pairs
    )
    sentences = [
        f"The trend is the best fit to {view.results.nobs:,} rows at {findings.n_times:,} times "
        f"among all that never {move}, in the generalized linear model "
        f"{specification.formula} with the {likelihood.name} family and the "
        f"{likelihood.link_name.lower()} link. Such a fit is a step function. Its first and last "
        "levels tend to overshoot where they rest on few times.",
        "The band holds for each time on its own, not for the whole curve at once. It is a "
        "likelihood-ratio interval for each level, widened because the data chose the steps. The "
        "test compares the trend with a flat series by their likelihood ratio. It is one-sided, "
        "and says nothing of a change in the other direction.",
        " ".join(view.notes()),
    ]
    return [*map(_paragraph, sentences), f"<dl>{listing}</dl>"]


def _section(heading: str, parts: Sequence[str]) -> str:
    return "\n".join([f"<h2>{heading}</h2>", *parts]) if parts else ""


def render(view: View, title: str | None, alpha: float) -> str:
    """Give the whole page."""
    critical_value(alpha)
    heading = escape(f"Trend in {view.subject}" if title is None else str(title))
    plateaus, omitted = plateau_table(view, alpha)
    body = [
        f"<h1>{heading}</h1>",
        _paragraph(view.finding(alpha), "finding"),
        *(_paragraph(message, "warning") for message, _ in view.fit.warnings()),
        *_trend(view, alpha),
        _section("Changepoints", _changepoints(view)),
        _section("Levels", [*(_paragraph(note, "aside") for note in omitted), _table(plateaus)]),
        _section("Covariates", _covariates(view, alpha) if len(view.covariates) else []),
        _section("Residual diagnostics", _residuals(view, view.with_rows)),
        _section("Method", _method(view)),
    ]
    head = [
        '<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{heading}</title>",
        f"<style>{_STYLE}</style>",
    ]
    lines = ["<!DOCTYPE html>", '<html lang="en">', "<head>", *head, "</head>", "<body>", *body]
    return "\n".join([*filter(None, lines), "</body>", "</html>", ""])
