"""statsmodels' Summary and tables, made to treat names as text in every format."""

import csv
import html
import io
import textwrap
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import pandas as pd
from statsmodels.iolib import summary2
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
}
_CELL_STYLES = {
    "l": "text-align: left; padding: 0.1em 0.6em",
    "r": "text-align: right; padding: 0.1em 0.6em",
}


def _latex(text: str) -> str:
    return text.translate(str.maketrans(_LATEX))


def _one_line(text: str) -> str:
    return text if text.isprintable() else repr(text)[1:-1]


def _width(text: str) -> int:
    """Count a terminal's columns: two for a wide character, and none for an accent on another."""
    if text.isascii():
        return len(text)
    spacing = (character for character in text if not unicodedata.combining(character))
    return sum(1 + (unicodedata.east_asian_width(character) in "WF") for character in spacing)


def _padded(cell: str, width: int, align: str) -> str:
    padding = " " * (width - _width(cell))
    return cell + padding if align == "l" else padding + cell


class Table(SimpleTable):
    """Rows of text, the first cell of each being its label.

    `aligns` has an "l" or an "r" for each column.
    """

    def __init__(
        self,
        rows: Sequence[Sequence[str]],
        aligns: str,
        header: Sequence[str] | None = None,
        title: str = "",
    ) -> None:
        self._rows = [[_one_line(cell) for cell in row] for row in rows]
        self._aligns, self._header = aligns, header
        body = self._rows or [[""] * len(aligns)]
        super().__init__(
            [row[1:] for row in body],
            headers=header and list(header[1:]),
            stubs=[row[0] for row in body],
            title=_one_line(title),
        )

    @classmethod
    def of(cls, columns: Mapping[str, Iterable[str]], aligns: str = "l", title: str = "") -> Self:
        """Make a table from its columns by heading. Those beyond `aligns` are set to the right."""
        rows = list(zip(*columns.values(), strict=True))
        return cls(rows, aligns.ljust(len(columns), "r"), list(columns), title)

    def natural_width(self) -> int:
        """Give the width of the text form with columns two spaces apart."""
        return sum(self._widths()) + 2 * (len(self._aligns) - 1)

    def _all_rows(self) -> list[Sequence[str]]:
        return [self._header, *self._rows] if self._header else [*self._rows]

    def _widths(self) -> list[int]:
        return [max(map(_width, column)) for column in zip(*self._all_rows(), strict=True)]

    def as_text(self, width: int = 0, **_: Any) -> str:
        widths, width = self._widths(), max(width, self.natural_width())
        stretchy = [index for index, align in enumerate(self._aligns) if align == "r"] or [0]
        for extra in range(width - self.natural_width()):
            widths[stretchy[extra % len(stretchy)]] += 1
        lines = [
            "  ".join(map(_padded, row, widths, self._aligns)).rstrip() for row in self._all_rows()
        ]
        if self._header:
            lines.insert(1, "-" * width)
        heading = [self.title.center(width).rstrip()] if self.title else []
        return "\n".join([*heading, "=" * width, *lines, "=" * width])

    def as_html(self, **_: Any) -> str:
        def line(row: Sequence[str], tags: Sequence[str]) -> str:
            cells = (
                f'<{tag} style="{_CELL_STYLES[align]}">{html.escape(cell)}</{tag}>'
                for cell, align, tag in zip(row, self._aligns, tags, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        size = len(self._aligns)
        # Without a header the columns are pairs of a label and its value.
        body = ["th", *["td"] * (size - 1)] if self._header else (["th", "td"] * size)[:size]
        parts = ['<table class="simpletable" style="margin-bottom: 1em">']
        parts += [f"<caption>{html.escape(self.title)}</caption>"] if self.title else []
        parts += [line(self._header, ["th"] * size)] if self._header else []
        return "\n".join([*parts, *(line(row, body) for row in self._rows), "</table>"])

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        lines = [" & ".join(map(_latex, row)) + r" \\" for row in self._all_rows()]
        if self._header:
            lines.insert(1, r"\midrule")
        lines = [rf"\begin{{tabular}}{{{self._aligns}}}", r"\toprule", *lines, r"\bottomrule"]
        lines = [*([rf"\textbf{{{_latex(self.title)}}}\par"] if self.title else []), *lines]
        body = "\n".join([*lines, r"\end{tabular}"])
        return f"\\begin{{center}}\n{body}\n\\end{{center}}" if center else body

    def as_csv(self, **_: Any) -> str:
        buffer = io.StringIO()
        rows = [[_not_a_formula(cell) for cell in row] for row in self._all_rows()]
        csv.writer(buffer, lineterminator="\n").writerows(rows)
        return buffer.getvalue()


def _not_a_formula(cell: str) -> str:
    """Stop a spreadsheet from running a name that starts like a formula."""
    try:
        float(cell)
    except ValueError:
        return "'" + cell if cell.startswith(("=", "+", "-", "@")) else cell
    return cell


def _adopted(table: SimpleTable) -> Table:
    rows = [[str(cell.data).strip() for cell in row] for row in table]
    header = rows.pop(0) if len(table) and table[0].datatype == "header" else None
    width = max(map(len, rows), default=len(header or "x"))
    return Table(rows, "l" + "r" * (width - 1), header, table.title or "")


class Report(Summary):
    """A statsmodels Summary of some tables and notes."""

    def __init__(self, tables: list[Table], notes: list[str]) -> None:
        super().__init__()
        self.tables = tables
        self.extra_txt = "\n".join(map(_one_line, notes)) or None

    def _tables(self) -> list[Table]:
        """Give the tables, with any that statsmodels' methods have added in our own form."""
        return [each if isinstance(each, Table) else _adopted(each) for each in self.tables]

    def _notes(self) -> list[str]:
        return self.extra_txt.splitlines() if self.extra_txt else []

    def as_text(self) -> str:
        width = max(78, *(table.natural_width() for table in self._tables()))
        # Each table's closing rule is the next one's opening rule.
        tables = [table.as_text(width).rsplit("\n", 1)[0] for table in self._tables()]
        notes = [
            textwrap.fill(note, width, break_on_hyphens=False, break_long_words=False)
            for note in self._notes()
        ]
        return "\n".join([*tables, "=" * width, *notes])

    def as_html(self) -> str:
        notes = [f"<p>{html.escape(note)}</p>" for note in self._notes()]
        # These classes stop a notebook from reading dollar signs in names as mathematics.
        opening = '<div class="tex2jax_ignore mathjax_ignore">'
        return "\n".join(
            [opening, *(table.as_html() for table in self._tables()), *notes, "</div>"]
        )

    def as_latex(self) -> str:
        tables = [table.as_latex_tabular() for table in self._tables()]
        return "\n\n".join([*tables, *map(_latex, self._notes())])

    def as_csv(self) -> str:
        notes = [Table([[note, ""] for note in self._notes()], "ll")] if self.extra_txt else []
        return "\n".join(table.as_csv() for table in [*self._tables(), *notes])


class FramedReport(summary2.Summary):
    """A `Report` as statsmodels' second kind of summary, with its tables as DataFrames too."""

    def __init__(self, report: Report, coefficients: pd.DataFrame) -> None:
        super().__init__()
        self._report = report
        self.add_df(pd.DataFrame(report.tables[0]._rows), index=False, header=False)
        self.add_df(coefficients)
        self.title, self.extra_txt = report.tables[0].title, report._notes()

    def add_title(self, title: str | None = None, results: Any = None) -> None:
        self.title = self._report.tables[0].title = _one_line(str(title or ""))

    def _shown(self) -> Report:
        """Give the report with whatever notes and tables have been added since."""
        added = [
            Table(
                [[str(label), *map(str, row)] for label, *row in table.itertuples()],
                "l" + "r" * table.shape[1],
                ["", *map(str, table.columns)],
            )
            for table in self.tables[2:]
        ]
        return Report([*self._report.tables, *added], self.extra_txt)

    def as_text(self) -> str:
        return self._shown().as_text()

    def as_html(self) -> str:
        return self._shown().as_html()

    def as_latex(self, label: str = "") -> str:
        return self._shown().as_latex()
