"""The HTML report of many trends. Its small figures are plain SVG, since there may be thousands."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np

from distreg.arrays import Floats
from distreg.inference.intervals import critical_value
from distreg.report.trend import figures
from distreg.report.trend.headline import Story
from distreg.report.trend.markup import document, folded, paragraph
from distreg.report.trend.subject import amount, is_relative
from distreg.report.trend.view import View, shared_subject
from distreg.report.trend.wording import count, listed, number, p_cell

_WIDTH, _HEIGHT, _MOST_POINTS = 480, 200, 120
_STYLE = """
.multiples { display: grid; grid-template-columns: repeat(auto-fill, minmax(8.5em, 1fr));
  gap: .8em; }
.multiples a { color: inherit; text-decoration: none; font-size: .85em; break-inside: avoid; }
svg { display: block; width: 100%; aspect-ratio: 12 / 5; }
.data { stroke: #666; stroke-width: 4; stroke-linecap: round; opacity: .6; }
.band { fill: #cfe0f3; } .trend { fill: none; stroke: #0b5394; stroke-width: 3; }
figure { display: grid; grid-template-columns: auto 1fr; gap: 0 .5em; max-width: 30em; margin: 0; }
figure div { display: flex; justify-content: space-between; color: #555; font-size: .8em; }
figure .y { flex-direction: column; text-align: right; } figure .x { grid-column: 2; }
figure svg { border: solid #bbb; border-width: 0 0 1px 1px; }
section { break-inside: avoid; } h3 { margin: 1.6em 0 .2em; }
#overview mark { display: block; background: none; color: #b45309; font-size: .85em; }
#overview small { color: #555; } a { color: #0b5394; }
@media screen and (max-width: 34em) {
  #overview small { display: block; } #overview tr > :nth-child(5) { display: none; }
}
#overview td, #overview th { text-align: right; } #overview tr > :first-child { text-align: left; }
#overview button { all: unset; cursor: pointer; font-weight: 600; }
#overview button:focus-visible { outline: 2px solid #0b5394; }
[aria-sort=ascending] button::after { content: " \\25B2"; }
[aria-sort=descending] button::after { content: " \\25BC"; }
"""
_SORTING = """<script>
const heads = document.querySelectorAll("#overview thead th");
heads.forEach((head, column) => head.addEventListener("click", () => {
  const body = document.querySelector("#overview tbody");
  const sign = head.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  const key = row => parseFloat(row.cells[column].dataset.key);
  const order = (a, b) => isNaN(key(a)) - isNaN(key(b)) || sign * (key(a) - key(b));
  heads.forEach(each => each.removeAttribute("aria-sort"));
  head.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  body.append(...[...body.rows].sort(order));
}));
</script>"""


def named(group: Any) -> str:
    """Write the label of a group, or its several labels."""
    return ", ".join(map(str, group)) if isinstance(group, tuple) else str(group)


def _points(x: Floats, y: Floats) -> list[str]:
    return [f"{a},{b}" for a, b in zip(x.astype(int).tolist(), y.astype(int).tolist(), strict=True)]


@dataclass(frozen=True, eq=False)
class Entry:
    """What the page shows of one group.

    `cells` are those of its row, each a number to sort by and some HTML. `ends` are its first and
    last time, and `smooth` says that the `drawing` is a line, not steps.
    """

    name: str
    cells: Sequence[tuple[float, str]]
    finding: str
    warnings: Sequence[str]
    notes: Sequence[str]
    ends: Sequence[str]
    drawing: figures.Drawing
    smooth: bool


def _sketch(drawn: figures.Drawing, key: int, *, smooth: bool) -> tuple[str, Floats]:
    """Draw a trend as a symbol, and give the values at its top and bottom."""
    low, high = drawn.span
    if 0 < low < high / 10:
        low = 0.0
    first, width = drawn.edges[0], np.ptp(drawn.edges)

    def scaled(x: Floats, y: Floats) -> list[str]:
        height = (high - np.clip(y, low, high)) / (high - low)
        return _points(4 + (x - first) / width * (_WIDTH - 8), 4 + height * (_HEIGHT - 8))

    def line(y: Floats) -> list[str]:
        stepped = np.repeat(drawn.edges, 2)[1:], np.repeat(y, 2)[:-1]
        return scaled(drawn.edges, y) if smooth else scaled(*stepped)

    parts = []
    if not np.isnan([drawn.lower, drawn.upper]).any():
        outline = " ".join(line(drawn.lower) + line(drawn.upper)[::-1])
        parts.append(f'<polygon class="band" points="{outline}"/>')
    dots = "".join(f"M{point}h0" for point in scaled(drawn.places, drawn.values))
    parts.append(f'<path class="data" d="{dots}"/>')
    parts.append(f'<polyline class="trend" points="{" ".join(line(drawn.level))}"/>')
    symbol = f'<symbol id="s{key}" viewBox="0 0 {_WIDTH} {_HEIGHT}">{"".join(parts)}</symbol>'
    return symbol, np.array([high, low])


def _use(key: int) -> str:
    return f'<svg role="img" aria-label="data, trend and band"><use href="#s{key}"/></svg>'


def _cells(story: Story) -> list[tuple[float, str]]:
    table, per = story.table, story.subject.per
    assert table is not None
    change, _, limits = amount(table, story.findings, per, story.alpha, signed=True).partition(" (")
    change += f" <small>({limits.removeprefix(f'{100 * (1 - story.alpha):g}% interval ')}</small>"
    if turn := story.findings.turn:
        mark = f"turned {'up' if turn.valley else 'down'} near {story.periods.name(turn.position)}"
        change += f"<mark>{escape(mark)}</mark>"
    pvalues = story.findings.pvalue, story.pvalue
    cells = [(value, number(value)) for value in per * table[:2, 0]]
    cells.append((table[3 if is_relative(story.findings) else 2, 0], change))
    return cells + [(each, escape(p_cell(each))) for each in pvalues]


def _row(name: str, key: int, cells: Sequence[tuple[float, str]]) -> str:
    rest = "".join(f'<td data-key="{min(at, 1e308):.6g}">{text}</td>' for at, text in cells)
    return f'<tr><th data-key="{key}"><a href="#g{key}">{name}</a></th>{rest}</tr>'


def _section(name: str, key: int, entry: Entry, span: Floats) -> str:
    heights = "".join(f"<span>{number(each)}</span>" for each in span)
    times = "".join(f"<span>{escape(each)}</span>" for each in entry.ends)
    parts = [
        f'<section id="g{key}"><h3>{name}</h3>',
        paragraph(entry.finding),
        *(paragraph(message, "warning") for message in entry.warnings),
        f'<figure><div class="y">{heights}</div>{_use(key)}<div class="x">{times}</div></figure>',
        folded("What was assumed", [paragraph(" ".join(entry.notes), "aside")]),
        "</section>",
    ]
    return "".join(parts)


def _finding(stories: list[Story], n_failed: int) -> str:
    directions = [None if story.legs else story.direction for story in stories]
    moves = [
        f"{verb} in {directions.count(way):,}"
        for way, verb in ((None, "changed direction"), (1, "rose"), (-1, "fell"))
        if way in directions
    ]
    subject, total = str(stories[0].subject), count(len(stories), "group")
    text = f"There is no clear evidence of a trend in {subject} in any of {total}."
    if moves:
        text = f"T{subject[1:]} {listed(moves)} of {total}."
        if rest := directions.count(0):
            text += f" In the other {rest:,} there is no clear evidence of a trend."
    return f"{text} {count(n_failed, 'more group')} could not be fitted." if n_failed else text


def render(
    views: Mapping[Any, View],
    adjusted: Mapping[Any, float],
    failed: Mapping[Any, str],
    by: str,
    title: str | None,
    alpha: float,
) -> str:
    """Give the whole page."""
    critical_value(alpha)
    subject = shared_subject(views.values())
    stories, entries = [], []
    for group, own in views.items():
        view = own.among(len(views), alpha).quoted_as(subject)
        stories.append(story := view.story(alpha, adjusted[group]))
        drawn = figures.Drawing.of(view, view.places, alpha, _MOST_POINTS, _MOST_POINTS)
        ends = [view.periods.name(at) for at in (0, -1)]
        told = story.finding, view.warnings(), view.notes()
        smooth = view.findings.smooth and not story.legs
        entries.append(Entry(named(group), _cells(story), *told, ends, drawn, smooth))
    heads = (by, "start", "end", f"change ({100 * (1 - alpha):g}% interval)", "p-value", "adjusted")
    remark = (
        "The start and the end are means over about a tenth of the times. The findings go by "
        "the p-values adjusted for the number of groups, by Holm's method; each interval is "
        "for its own group."
    )
    title = f"Trends in {subject.name} by {by}" if title is None else title
    return assemble(title, _finding(stories, len(failed)), heads, remark, entries, failed)


def assemble(
    title: str,
    finding: str,
    heads: Sequence[str],
    remark: str,
    entries: Sequence[Entry],
    failed: Mapping[Any, str],
) -> str:
    """Lay out the page of any kind of trend. `remark` explains the overview under its `heads`."""
    symbols, rows, multiples, sections = [], [], [], []
    for key, entry in enumerate(entries):
        name = escape(entry.name)
        symbol, span = _sketch(entry.drawing, key, smooth=entry.smooth)
        symbols.append(symbol)
        rows.append(_row(name, key, entry.cells))
        multiples.append(f'<a href="#g{key}">{name}{_use(key)}</a>')
        sections.append(_section(name, key, entry, span))
    head = "".join(f"<th><button>{escape(each)}</button></th>" for each in heads)
    n_warned = sum(bool(entry.warnings) for entry in entries)
    warnings = [f"{named(group)} was not fitted. {why}" for group, why in failed.items()]
    if n_warned:
        warnings.insert(0, f"See the warnings in the sections of {count(n_warned, 'group')}.")
    body = [
        paragraph(finding, "finding"),
        *(paragraph(warning, "warning") for warning in warnings),
        "<h2>Overview</h2>",
        paragraph(f"{remark} Choose a heading to sort by it.", "aside"),
        f'<div class="table"><table id="overview"><thead><tr>{head}</tr></thead>',
        f"<tbody>{''.join(rows)}</tbody></table></div>",
        "<h2>At a glance</h2>",
        paragraph("The data, the trend and its pointwise band. Each has its own scale.", "aside"),
        f'<svg style="display: none">{"".join(symbols)}</svg>',
        f'<div class="multiples">{"".join(multiples)}</div>',
        "<h2>Each group</h2>",
        *sections,
        _SORTING,
    ]
    return document(title, body, _STYLE)
