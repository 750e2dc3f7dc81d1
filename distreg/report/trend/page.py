"""The HTML report of a trend: one file, with no script and nothing to fetch."""

import base64
import re
from collections.abc import Callable
from functools import partial
from html import escape
from typing import Any

import numpy as np

from distreg.design.formulas.calendar import MONTHS, WEEKDAYS
from distreg.errors import import_extra
from distreg.inference.intervals import WALD
from distreg.report.plots import unboxed
from distreg.report.tables import Table
from distreg.report.trend import figures
from distreg.report.trend.markup import document, folded, paragraph
from distreg.report.trend.subject import has_percent, percents
from distreg.report.trend.summary import overview, plateau_table
from distreg.report.trend.view import View
from distreg.report.trend.wording import (
    count,
    digits_for,
    limit_names,
    number,
    p_cell,
    with_sign,
)
from distreg.trend.fit import TrendFit

_MOST_JUMPS = 15
_MOST_COVARIATES = 100
_LARGEST_TWICE = 400_000


def _table(table: Table) -> str:
    return f'<div class="table">{table.as_html()}</div>'


def _svg(draw: Callable[[Any], Any], size: tuple[float, float]) -> str:
    """Draw on a figure of its own, and give it as an image, in which no markup can act."""
    import_extra("matplotlib", "plot")
    from distreg.report.trend.svg import drawn

    return f"data:image/svg+xml;base64,{base64.b64encode(drawn(draw, size).encode()).decode()}"


def _image(
    draw: Callable[[Any], Any], height: float, description: str, *, phone: bool = False
) -> str:
    """Embed a figure; for a `phone` a narrow one too, whose text would otherwise be too small."""
    image = f'<img alt="{escape(description)}" src="{_svg(draw, (8.0, height))}">'
    if not phone or len(image) > _LARGEST_TWICE:
        return image
    narrow = f'<source media="screen and (max-width: 34em)" srcset="{_svg(draw, (4.0, height))}">'
    return f"<picture>{narrow}{image}</picture>"


def _trend(view: View, alpha: float) -> list[str]:
    def draw(figure: Any) -> None:
        figures.trend(view, alpha, unboxed(figure.subplots()))

    return [
        _image(draw, 3.9, f"The data and the fitted trend of {view.subject.title}", phone=True),
        *(paragraph(note, "aside") for note in view.shown_at()),
    ]


def _change(view: View, alpha: float) -> list[str]:
    if view.findings.ends is None:
        return []
    size, table, per = view.findings.ends.size, view.change(alpha), view.subject.per
    spans = (view.periods.span(run[0], run[-1]) for run in view.findings.ends.runs(len(view.times)))
    digits = digits_for(table[:2, 0])
    rows = [
        [span, *(number(per * x, digits) for x in row)]
        for span, row in zip(spans, table, strict=False)
    ]
    rows.append(["difference", *map(with_sign, per * table[2])])
    if has_percent(table, view.findings):
        rows.append(["change", *percents(table[3])])
    remark = f"The means of the data over the first and the last {count(size, 'time')}"
    remark = remark if size > 1 else "The data at the first and the last time"
    remark += f", without {' and '.join(view.outlier_names)}" if view.findings.outliers else ""
    remark += f", {view.subject.adjustment}." if view.subject.adjustment else "."
    header = ["", "estimate", *limit_names(alpha)]
    return ["<h2>The change</h2>", paragraph(remark, "aside"), _table(Table(rows, "lrrr", header))]


def _changepoints(view: View) -> list[str]:
    findings, digits = view.findings, digits_for(view.findings.means) + 1
    if findings.smooth:
        return []
    if len(findings.starts) == 1:
        return [paragraph("The fit has no jump.")]
    shown, total = view.best_supported(_MOST_JUMPS), len(findings.starts) - 1
    jumps, per = view.changepoints().iloc[shown], view.subject.per
    columns = {"time": view.written(findings.starts[1:][shown])}
    remarks = ["Each time is the first of the new level."]
    if not findings.events:
        remarks.append(
            "A smooth change is fitted by steps too, and none of these stands out from one."
        )
    if findings.ranges is not None:
        ends = zip(*(view.written(each) for each in findings.ranges[shown].T), strict=True)
        columns["95% interval"] = [f"{first} to {last}" for first, last in ends]
    aligns = "l" * len(columns)
    for name in ("before", "after"):
        columns[name] = [number(per * value, digits) for value in jumps[name]]
    columns["difference"] = [*map(with_sign, per * jumps.difference)]
    if findings.means.min() >= 0 and findings.asked.relative:
        columns["ratio"] = [number(value, 4).replace("inf", "from zero") for value in jumps.ratio]
    if len(shown) < total:
        remarks.append(
            f"Of {total:,} steps, the {len(shown)} that are largest for their standard errors are "
            "listed."
        )
    return [paragraph(" ".join(remarks), "aside"), _table(Table.of(columns, aligns))]


def _covariate_name(name: str) -> str:
    """Shorten the name of a season's coefficient, and write a month or a weekday as a word."""
    if found := re.fullmatch(r"seasons\(.*\)\[(?:T\.)?(.*)\]", name):
        return f"part {found[1]} of the cycle" if found[1].isdigit() else found[1]
    if found := re.fullmatch(
        r"C\(.*\.dt\.(month|dayofweek|weekday|day_of_week)\)\[T\.(\d+)\]", name
    ):
        return MONTHS[int(found[2]) - 1] if found[1] == "month" else WEEKDAYS[int(found[2])]
    if found := re.fullmatch(r"C\((?i:month)\)\[T\.([1-9]|1[0-2])\]", name):
        return MONTHS[int(found[1]) - 1]
    return name


def _covariates(view: View, alpha: float) -> list[str]:
    shown, fit = view.covariates[:_MOST_COVARIATES], view.fit
    likelihood = fit.specification.likelihood
    values = np.column_stack([fit.params[shown], view.coefficients.limits(alpha, WALD, shown)])
    values[fit.identification.undetermined[shown]] = np.nan
    name, meaning = "effect", "adds to the mean"
    if likelihood.logarithmic or likelihood.ratio_name == "odds ratio":
        with np.errstate(over="ignore"):
            values = np.exp(values)
        name = "ratio"
        meaning = f"multiplies the {'mean' if likelihood.logarithmic else 'odds'} by"
    elif likelihood.link_name != "Identity":
        meaning = "adds on the scale of the link"
    labels = fit.specification.layout.names_of(shown)
    pvalues = view.coefficients.contrasts(WALD, shown).pvalues()
    columns = {"": [_covariate_name(str(label)) for label in labels]}
    for heading, numbers in zip([name, *limit_names(alpha)], values.T, strict=True):
        columns[heading] = [number(value, 4) for value in numbers]
    columns["p-value"] = [*map(p_cell, pvalues)]
    remark = f"What one more unit, or a level in place of the reference level, {meaning}."
    if len(shown) < len(view.covariates):
        remark += f" Of {len(view.covariates):,}, the first {len(shown)} are listed."
    return [paragraph(remark, "aside"), _table(Table.of(columns))]


def _residuals(view: View, fit: TrendFit | None) -> list[str]:
    if fit is None:
        return [paragraph("This model was loaded from a file, which holds no data.")]
    if not (fit.scatter.residuals.any() and fit.noise.dispersion > 0):
        return [paragraph("The trend passes through the mean of every time.")]
    found = figures.residual_correlations(fit)
    excess = found - fit.noise.autocorrelations(len(found))
    description = "The residuals over time, their autocorrelations, and their quantiles"
    image = _image(partial(figures.diagnostics, fit, view.times), 4.6, description)
    lag = int(excess.argmax())
    if not excess[lag] > max(0.2, 4 * np.sqrt(view.findings.inflation / view.findings.n_times)):
        return [image]
    warning = (
        f"Residuals {count(lag, 'time')} apart are more alike than was assumed "
        f"(correlation {found[lag]:.2f}). A season or another covariate may be missing."
    )
    return [image, paragraph(warning, "warning")]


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
    kind = "smooth curves" if findings.smooth else "step functions"
    sided = "It is one-sided, and says nothing of a change in the other direction."
    sentences = [
        f"The trend is the best fit to {specification.totals.n_rows:,} rows at "
        f"{findings.n_times:,} times among all {kind} that never {move}, in the generalized linear "
        f"model {specification.formula} with the {likelihood.name} family and the "
        f"{likelihood.link_name.lower()} link. Such a fit tends to overshoot at its ends, so the "
        "change is taken from the data themselves.",
        "The band holds for each time on its own, not for the whole curve at once. The test "
        "compares the trend with a flat series by their likelihood ratio, and by shuffling where "
        f"the residuals are far from normal. {'' if findings.asked.two_sided else sided}",
        "A second test compares the best monotone fit with the best that turns once. If that finds "
        "a turn, the noise is measured about the fit that turns.",
        " ".join(view.notes()),
    ]
    return [*map(paragraph, sentences), f"<dl>{listing}</dl>"]


def render(view: View, title: str | None, alpha: float) -> str:
    """Give the whole page."""
    view = view.among(1, alpha)
    story, (plateaus, omitted) = view.story(alpha), plateau_table(view, alpha, view.subject.per)
    if view.subject.adjustment:
        omitted.insert(0, f"The levels are {view.subject.adjustment}.")
    body = [
        paragraph(story.headline, "finding"),
        *(paragraph(message, "warning") for message in view.warnings()),
        paragraph(story.support),
        *_trend(view, alpha),
        *_change(view, alpha),
        "<h2>Details</h2>",
        folded("Changepoints", _changepoints(view)),
        folded("Levels", [*(paragraph(note, "aside") for note in omitted), _table(plateaus)]),
        folded("Seasons and covariates", _covariates(view, alpha) if len(view.covariates) else []),
        folded("Residual diagnostics", _residuals(view, view.with_rows)),
        folded("Method", _method(view)),
    ]
    return document(f"Trend in {view.subject.title}" if title is None else title, body)
