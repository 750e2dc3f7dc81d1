"""The parts of an HTML report that is one file, with nothing to fetch. All text is escaped."""

from collections.abc import Sequence
from html import escape

from distreg.files import replacing

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 48em;
  margin: 2em auto; padding: 0 1em; overflow-wrap: break-word; }
h1 { font-size: 1.6em; line-height: 1.2; margin: 0 0 .7em; }
h2 { font-size: 1.15em; margin: 1.7em 0 .4em; padding-bottom: .2em; border-bottom: 1px solid #ccc; }
.finding, .warning { padding: .6em 1em; border-left: 4px solid #0b5394; background: #eef4fb; }
.finding { font-size: 1.15em; }
.warning { border-color: #b45309; background: #fdf3e3; }
.aside { color: #555; font-size: .9em; }
img { display: block; width: 100%; margin: 1em 0 .4em; }
details { margin: .5em 0; } summary { cursor: pointer; color: #0b5394; padding: .2em 0; }
.table { overflow-x: auto; }
table { width: 100%; border-collapse: collapse; font-size: .9em;
  font-variant-numeric: tabular-nums; }
th, td { padding: .22em .6em; border-bottom: 1px solid #e4e4e4; font-weight: normal; }
td { white-space: nowrap; }
table > :first-child tr:first-child th { font-weight: 600; border-bottom-color: #777; }
dl { display: grid; grid-template-columns: auto 1fr auto 1fr; gap: .1em 1em; font-size: .9em; }
dt { color: #555; } dd { margin: 0; overflow-wrap: anywhere; }
@media (max-width: 34em) {
  body { margin: 1em auto; }
  h1 { font-size: 1.3em; } .finding { font-size: 1.05em; }
  table { font-size: .8em; } th, td { padding: .22em .3em !important; }
  dl { grid-template-columns: auto 1fr; }
}
@page { margin: 18mm; }
@media print {
  body { margin: 0; padding: 0; max-width: none; font-size: 10pt; }
  h2, h3, summary, .aside:has(+ .table), tr:first-child { break-after: avoid; }
  img, tr, dl, .finding, .warning { break-inside: avoid; }
  .table { overflow: visible; }
  details::details-content { content-visibility: visible; }
  summary { list-style: none; color: inherit; font-weight: 600; }
}
"""


def paragraph(text: str, kind: str = "") -> str:
    """Write a paragraph of a class."""
    return f'<p class="{kind}">{escape(text)}</p>' if kind else f"<p>{escape(text)}</p>"


def folded(heading: str, parts: Sequence[str]) -> str:
    """Hide some parts under a heading, until that is chosen or the page is printed."""
    return f"<details><summary>{heading}</summary>{''.join(parts)}</details>" if parts else ""


def document(title: object, body: Sequence[str], style: str = "") -> str:
    """Give a whole page under a title."""
    heading = escape(str(title))
    head = [
        '<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{heading}</title>",
        f"<style>{_STYLE}{style}</style>",
    ]
    lines = ["<!DOCTYPE html>", '<html lang="en">', "<head>", *head, "</head>", "<body>"]
    return "\n".join([*lines, f"<h1>{heading}</h1>", *filter(None, body), "</body>", "</html>", ""])


def write(path: object, page: str) -> None:
    """Write a page in place of any file that is there."""
    with replacing(path) as file:
        file.write(page.encode(errors="xmlcharrefreplace"))
