"""A report that prints as text, renders in notebooks and converts to other formats."""

import csv
import io
from collections.abc import Iterator
from dataclasses import dataclass, replace
from html import escape
from math import ceil
from textwrap import fill
from typing import Any

from ctexpectile._optional import require
from ctexpectile._report.latex import PAGE_WIDTH, tabular, type_size
from ctexpectile._report.rows import Row, in_printed_order, labels_of

# Columns at which prose is wrapped: Black's line length, which fits most consoles.
_WIDTH = 88
# A wider table sets more models side by side, but wraps in a narrow console.
_TABLE_WIDTH = 120
# A spreadsheet runs a cell that starts with one of these as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")

UNTESTED = "test with ThresholdTest"  # a remark for the analyst, and not for a paper


@dataclass(frozen=True)
class Table:
    """Formatted cells. The first column names the rows, and a last one remarks."""

    title: str
    header: list[str]
    rows: list[list[str]]
    has_column_per_model: bool = False  # and so may be cut into parts

    @property
    def _cells(self) -> list[list[str]]:
        """The header and the rows, without their remarks."""
        return [[self.title, *self.header], *(row[:-1] for row in self.rows)]

    @property
    def _widths(self) -> list[int]:
        return [max(map(len, column)) for column in zip(*self._cells, strict=True)]

    def parts(self, width: int) -> Iterator["Table"]:
        """Yield the table, in as many parts as a page of so many characters needs."""
        if not self.has_column_per_model:
            yield self
            return
        of_names, *of_models = self._widths
        count = len(self.header)
        n_across = max((width - of_names) // (2 + max(of_models)), 1)
        n_across = ceil(count / ceil(count / n_across))
        for first in range(0, count, n_across):
            own = slice(first, first + n_across)
            rows = [[name, *cells[own], ""] for name, *cells, _ in self.rows]
            filled = [row for row in rows if any(row[1:])]
            yield replace(self, header=self.header[own], rows=filled)

    def text(self) -> str:
        lines = [[self.title, *self.header, ""], *self.rows]
        widths = self._widths
        return "\n".join(
            "  ".join(
                [name.ljust(widths[0]), *map(str.rjust, cells, widths[1:]), remark]
            ).rstrip()
            for name, *cells, remark in lines
        )

    def html(self) -> str:
        def line(tag: str, cells: list[str]) -> str:
            sides = ["left", *["right"] * len(self.header), "left"]
            return "".join(
                f'<{tag} style="text-align: {side}">{escape(cell)}</{tag}>'
                for cell, side in zip(cells, sides, strict=True)
            )

        head = line("th", [self.title, *self.header, ""])
        body = "".join(f"<tr>{line('td', row)}</tr>" for row in self.rows)
        return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"

    @property
    def width(self) -> int:
        return sum(self._widths) + 2 * len(self.header)

    def latex(self, size: str) -> str:
        remarks = [row[-1].replace(UNTESTED, "") for row in self.rows]
        return tabular(self._cells, remarks, size)


def _in_parts(tables: list[Table], width: int) -> list[Table]:
    return [part for table in tables for part in table.parts(width)]


@dataclass(frozen=True, repr=False)
class Summary:
    """What ``summary()`` returns: a finding, tables of estimates, and notes.

    Print it, or display it in a notebook. The printed tables are rounded, and leave out
    rows that a reader would not report. ``to_frame`` and ``to_csv`` have every row.

    Attributes
    ----------
    title : str
        The kind of model, and the names of y and x.
    finding : str
        What the data say, in a sentence or two. It is empty for a test or a comparison.
    facts : list of str
        How the numbers were made: the data, the search and the standard errors.
    notes : list of str
        What a reader must know about the numbers, with the most important first.
    """

    title: str
    facts: list[str]
    tables: list[Table]
    notes: list[str]
    records: list[dict[str, Any]]
    index: list[str]
    unabridged: list[Table] | None = None  # if `tables` leaves something out
    finding: str = ""  # what the data say, in a sentence or two

    def __repr__(self) -> str:
        facts = [fill(fact, _WIDTH) for fact in self.facts]
        notes = [
            fill(f"- {note}", _WIDTH, subsequent_indent="  ") for note in self.notes
        ]
        head = [[self.title, *facts]]
        if self.finding:
            head = [[self.title, fill(self.finding, _WIDTH)], facts]
        tables = [[table.text()] for table in _in_parts(self.tables, _TABLE_WIDTH)]
        parts = [*head, *tables, notes]
        return "\n\n".join("\n".join(part) for part in parts if part)

    def _repr_html_(self) -> str:
        facts = "<br>".join(map(escape, self.facts))
        tables = "".join(table.html() for table in _in_parts(self.tables, _TABLE_WIDTH))
        notes = "".join(f"<li>{escape(note)}</li>" for note in self.notes)
        finding = f"<p>{escape(self.finding)}</p>" if self.finding else ""
        # The classes stop MathJax from reading dollar signs as mathematics.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p><strong>{escape(self.title)}</strong></p>{finding}<p>{facts}</p>{tables}"
            f"<ul>{notes}</ul></div>"
        )

    def to_frame(self) -> Any:
        """Return the table, unrounded, as a pandas ``DataFrame``.

        A regressor's table is indexed by the parameter, after any tau, percentile or
        group. Its columns are ``estimate``, ``std_error``, ``lower``, ``upper`` and
        ``p_value``, with ratios and percent changes if those were asked for.
        """
        pandas = require("pandas", "to_frame()", "datasets")
        return pandas.DataFrame(self.records).set_index(self.index)

    def to_latex(self) -> str:
        """Return the printed tables, rounded, as ``tabular`` environments for booktabs.

        Names are escaped, every group is included, and a row's remark becomes a note
        below its table. Wide tables are set in smaller type, or cut into parts. The
        facts above the tables and the notes below are left out.
        """
        tables = _in_parts(self.unabridged or self.tables, PAGE_WIDTH)
        size = type_size(max(table.width for table in tables))
        return "\n\n\\bigskip\n".join(table.latex(size) for table in tables) + "\n"

    def to_csv(self) -> str:
        """Return the rows of ``to_frame()`` as CSV text.

        A name that a spreadsheet would run as a formula gets a leading apostrophe.
        """

        def cell(value: Any) -> Any:
            if isinstance(value, str):
                return f"'{value}" if value.startswith(_FORMULA_STARTS) else value
            return "" if value != value else value

        keys = [*self.index, *(key for record in self.records for key in record)]
        columns, text = list(dict.fromkeys(keys)), io.StringIO()
        rows = [[record.get(key, "") for key in columns] for record in self.records]
        writer = csv.writer(text, lineterminator="\n")
        writer.writerows(map(cell, row) for row in [columns, *rows])
        return text.getvalue()


def side_by_side(title: str, models: dict[str, list[Row]], digits: int | None) -> Table:
    """Return a table with a column for each model, and an interval in each cell."""
    columns = [
        {row.label: row.cell(digits) for row in in_printed_order(rows)}
        for rows in models.values()
    ]
    rows = [
        [label, *(cells.get(label, "") for cells in columns), ""]
        for label in labels_of(models.values())
    ]
    return Table(title, list(models), rows, has_column_per_model=True)
