"""The figures and the HTML reports of joinpoint trends."""

from collections.abc import Mapping
from dataclasses import replace
from html import escape
from typing import Any

import numpy as np

from distreg.arrays import Floats
from distreg.report.curve_drawing import time_axis
from distreg.report.plots import axes, panels, plain, ratio_axis, unboxed
from distreg.report.trend.figures import INK, TINT, Drawing, draw_dots
from distreg.report.trend.groups_page import Entry, assemble, named
from distreg.report.trend.joinpoints import Account, direction
from distreg.report.trend.markup import document, folded, paragraph
from distreg.report.trend.page import _image, _table
from distreg.report.trend.wording import count, listed
from distreg.trend.timeline import Timeline

# Positive data that span more than this factor are drawn on the log scale.
_WIDE, _MARK = 20, "#b45309"


def _drawing(account: Account, places: Floats, alpha: float) -> Drawing:
    per = account.subject.per
    values, (level, lower, upper) = per * account.fit.observed, per * account.fit.band(alpha)
    top = 1.5 * max(values.max(), level.max())
    lower, upper = np.maximum(lower, level.min() / 10), np.minimum(upper, top)
    span = min(values.min(), lower.min()), max(values.max(), upper.max())
    span = span if np.ptp(span) > 1e-6 * top else (0.0, top)
    return Drawing(places, values, 1.0, places, level, lower, upper, span)


def _draw(account: Account, alpha: float, ax: Any) -> None:
    every, fit = time_axis(ax, Timeline(account.all_times).dates), account.fit
    drawn = _drawing(account, every[account.positions], alpha)
    places, joins, level = drawn.places, fit.line.joins, f"{100 * (1 - alpha):g}%"
    draw_dots(
        ax, places, drawn.values, "data, adjusted for seasons" if account.method.cycles else "data"
    )
    ax.plot(places, drawn.level, color=INK, linewidth=1.8, label="trend")
    look = {"color": TINT, "lw": 0, "zorder": 0, "label": f"{level} pointwise band"}
    ax.fill_between(places, drawn.lower, drawn.upper, **look)
    if len(joins):
        reach = abs(places[fit.join_limits(alpha)] - places[joins])
        look = {"color": _MARK, "mfc": "white", "ms": 5, "lw": 1.2, "zorder": 3}
        label = f"join, with {level} interval"
        ax.errorbar(places[joins], drawn.level[joins], xerr=reach, fmt="o", label=label, **look)
    wild = [account.subject.per * each.value for each in account.outliers]
    if wild:
        label = "left out of the fit" if account.left_out else "far off the rest"
        at = every[[each.position for each in account.outliers]]
        ax.plot(at, wild, "x", color=_MARK, ms=7, mew=1.5, label=label)
    if (values := np.r_[drawn.values, wild]).max() > _WIDE * values.min() > 0:
        ax.set_yscale("log")
        ratio_axis(ax.yaxis)


def figure(account: Account, alpha: float, ax: Any) -> Any:
    """Draw the data, the trend with its band, and the joins."""
    _draw(account, alpha, ax := axes(ax, (8.0, 4.2)))
    scale = ["(log scale)"] if ax.get_yscale() == "log" else []
    ax.set_ylabel("\n".join([*map(plain, account.subject.lines), *scale]))
    look = {"frameon": False, "fontsize": "small", "columnspacing": 1.2}
    wide = ax.figure.bbox.width > 6 * ax.figure.dpi
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=(3 if account.outliers else 4) if wide else 1,
        **look,
    )
    return ax.figure


def _in_one_unit(accounts: Mapping[Any, Account]) -> dict[Any, Account]:
    """Quote all groups for as much exposure as the middle one needs."""
    subjects = sorted((each.subject for each in accounts.values()), key=lambda each: each.per)
    middle = subjects[len(subjects) // 2]
    return {key: replace(a, subject=a.subject.in_units_of(middle)) for key, a in accounts.items()}


def small_multiples(accounts: Mapping[Any, Account]) -> Any:
    """Draw each group in a small panel, on its own scale."""
    n_columns = min(int(np.ceil(np.sqrt(len(accounts)))), 6)
    grid = panels(len(accounts), n_columns, (2.6, 1.7), (0.6, 0.4))
    for ax, (group, account) in zip(grid, _in_one_unit(accounts).items(), strict=True):
        _draw(account, 0.05, unboxed(ax))
        ax.set_title(plain(named(group), 30), loc="left", fontsize="medium")
        ax.set_xlabel("")
        ax.tick_params(labelsize="x-small")
    ax.figure.supylabel("\n".join(map(plain, account.subject.lines)), fontsize="medium")
    return ax.figure


def page(account: Account, title: str | None, alpha: float) -> str:
    """Give the page of one trend."""

    def draw(canvas: Any) -> None:
        figure(account, alpha, unboxed(canvas.subplots()))

    (segments, *joins), subject = account.tables(alpha), account.subject.title
    remark = (
        "The joins could lie elsewhere, and one could have been missed, so the intervals are often "
        "lopsided. That of the last segment holds for the pace at the very end, which is less sure "
        "than the segment's average."
    )
    body = [
        paragraph(account.headline(alpha), "finding"),
        *(paragraph(message, "warning") for message in account.warnings()),
        paragraph(account.support(alpha)),
        _image(draw, 3.9, f"The data and the fitted segments of {subject}", phone=True),
        *("<h2>Segments</h2>", paragraph(remark, "aside"), _table(segments)),
        *(f"<h2>Joins</h2>{_table(table)}" for table in joins),
        "<h2>Details</h2>",
        folded("Method", [paragraph(" ".join(account.notes()))]),
    ]
    return document(f"Trend in {subject}" if title is None else title, body)


def _cell(account: Account, change: Floats, unit: str) -> tuple[float, str]:
    size, lower, upper = account.figures(change)
    own = "" if account.unit[0] == unit else f" {account.unit[0]}"
    return change[0], f"{size}{own} <small>({lower} to {upper})</small>"


def groups_page(
    accounts: Mapping[Any, Account],
    failed: Mapping[Any, str],
    by: str,
    title: str | None,
    alpha: float,
) -> str:
    """Give the page of many trends."""
    accounts, entries, ways = _in_one_unit(accounts), [], []
    first = next(iter(accounts.values()))
    for group, account in accounts.items():
        fit, name, latest = account.fit, account.periods.name, account.fit.segments(alpha)[:, -1]
        since, n_joins = fit.edges[-2], len(fit.line.joins)
        cells = [(n_joins, str(n_joins)), _cell(account, account.average(alpha), first.unit[0])]
        cells += [_cell(account, latest, first.unit[0]), (fit.lines.x[since], escape(name(since)))]
        told = f"{account.headline(alpha)} {account.support(alpha)}", account.warnings()
        drawn, ends = _drawing(account, fit.lines.x, alpha), [name(0), name(-1)]
        entries.append(Entry(named(group), cells, *told, account.notes(), ends, drawn, True))
        ways.append(direction(latest))
    verbs = {1: "was rising", -1: "was falling", 0: "had no clear trend"}
    moves = [f"{verb} in {ways.count(way):,}" for way, verb in verbs.items() if way in ways]
    finding = f"At the latest time, {first.subject} {listed(moves)} of {count(len(ways), 'group')}."
    if failed:
        finding += f" {count(len(failed), 'more group')} could not be fitted."
    remark = (
        f"The changes are in percent {first.unit[0]}, with {100 * (1 - alpha):g}% intervals: on "
        "average, and in the latest segment. Each interval is for its own group, so of many groups "
        "a few will seem to move by chance."
    )
    title = f"Trends in {first.subject.name} by {by}" if title is None else title
    return assemble(
        title, finding, (by, "joins", "average", "latest", "since"), remark, entries, failed
    )
