"""statsmodels' table and summary, with renderers that escape text and keep to 80 columns."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from itertools import zip_longest
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from stmediation.report.tables import latex, markup, text
from stmediation.report.tables.cells import Grid, Number, one_line


class EscapedTable(SimpleTable):  # type: ignore[misc]
    """A statsmodels table whose text stays text in LaTeX, HTML and CSV."""

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        grid = grid_of(self)
        return latex.as_latex([grid], []) if center else latex.tabular(grid)

    def as_html(self, **options: Any) -> str:
        return markup.as_html([grid_of(self)], [])

    def as_csv(self, **options: Any) -> str:
        return markup.as_csv([grid_of(self)], [])


class Table(EscapedTable):
    """One of our own tables. By default the first column holds labels, and the others numbers."""

    def __init__(
        self,
        header: Sequence[Any] | None,
        rows: Iterable[Sequence[Any]],
        *,
        title: str = "",
        align: str = "",
        pairs: bool = False,
    ) -> None:
        every_row = [header, *rows] if header else rows
        super().__init__([list(map(one_line, row)) for row in every_row], title=one_line(title))
        self.header_row = self[0] if header else None
        self.align = align
        self.pairs = pairs

    @classmethod
    def of_pairs(cls, left: Mapping[str, Any], right: Mapping[str, Any], title: str) -> "Table":
        """A table with two columns of names, each with their values."""
        on_left = [(f"{name}:", value) for name, value in left.items()]
        on_right = [(f"{name}:", value) for name, value in right.items()]
        rows = [[*a, *b] for a, b in zip_longest(on_left, on_right, fillvalue=("", ""))]
        return cls(None, rows, title=title, align="lrlr", pairs=True)

    def as_text(self, **options: Any) -> str:
        return text.as_text([grid_of(self)], [])


def grid_of(table: SimpleTable) -> Grid:
    """The cells of any statsmodels table as it is now, with whatever the user has done to it."""
    is_ours, width = isinstance(table, Table), max(map(len, table))
    rows = []
    for row in table:
        cells = [_cell(cell, is_ours) for cell in row]
        rows.append(cells + [""] * (width - len(cells)))

    marked_by_us = table[0] is getattr(table, "header_row", None)
    marked_by_statsmodels = all(cell.datatype in ("header", "empty") for cell in table[0])
    header = rows.pop(0) if len(rows) > 1 and (marked_by_us or marked_by_statsmodels) else None
    align = (getattr(table, "align", "") or "l").ljust(width, "r")[:width]
    pairs = getattr(table, "pairs", False) and width == 4
    return Grid(rows, align, header, one_line(table.title or ""), pairs)


def _cell(cell: Any, is_ours: bool) -> str:
    """Our own cells say whether they are numbers. Those of statsmodels and users only look so."""
    if isinstance(cell.data, str) and is_ours:
        return one_line(cell.data)
    shown = one_line(cell.data if isinstance(cell.data, str) else cell.format(0, "txt")).strip()
    return Number(shown) if re.fullmatch(r"-?\d+\.?\d*(e[+-]\d+)?", shown) else shown


class EscapedSummary(Summary):  # type: ignore[misc]
    """A statsmodels summary whose text stays text in LaTeX, HTML and CSV."""

    def _parts(self) -> tuple[list[Grid], list[str]]:
        """Its tables and its notes."""
        grids = [grid_of(table) for table in self.tables if len(table)]
        return grids, (self.extra_txt or "").splitlines()

    def as_latex(self) -> str:
        """LaTeX, which needs the booktabs package."""
        return latex.as_latex(*self._parts())

    def as_html(self) -> str:
        """HTML tables."""
        return markup.as_html(*self._parts())

    def as_csv(self) -> str:
        """Comma-separated values, with the same number of fields on every line."""
        return markup.as_csv(*self._parts())


class Report(EscapedSummary):
    """Tables with numbered notes."""

    def __init__(self, tables: Iterable[Table], notes: Iterable[str]) -> None:
        super().__init__()
        self.tables = list(tables)
        self.extra_txt = "\n".join(f"[{k}] {one_line(note)}" for k, note in enumerate(notes, 1))

    def as_text(self) -> str:
        """Plain text, in 80 columns."""
        return text.as_text(*self._parts())

    def __repr__(self) -> str:
        return self.as_text()


class Printable(ABC):
    """Prints as its summary, in a terminal and in a notebook."""

    @abstractmethod
    def summary(self) -> Report: ...

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
