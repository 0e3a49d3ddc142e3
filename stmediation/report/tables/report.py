"""statsmodels' table and summary, with renderers that escape text and keep to 80 columns."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from itertools import zip_longest
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from stmediation.report.tables import latex, markup, text
from stmediation.report.tables.cells import Grid, Number, one_line

_NUMBER = re.compile(r"-?\d+\.?\d*(e[+-]\d+)?")


class Table(SimpleTable):  # type: ignore[misc]
    """By default the first column holds labels, and the others numbers."""

    def __init__(
        self,
        header: Sequence[Any] | None,
        rows: Iterable[Sequence[Any]],
        *,
        title: str = "",
        align: str = "",
        pairs: bool = False,
    ) -> None:
        body = [[one_line(cell) for cell in row] for row in rows]
        names = [one_line(name) for name in header] if header else None
        super().__init__([names, *body] if names else body, title=one_line(title))
        self.header_row, self.align, self.pairs = self[0] if names else None, align, pairs

    @classmethod
    def of_pairs(
        cls, left: Sequence[tuple[str, Any]], right: Sequence[tuple[str, Any]], title: str
    ) -> "Table":
        """Two columns of names with their values."""
        sides = ([(f"{name}:", value) for name, value in side] for side in (left, right))
        rows = [[*a, *b] for a, b in zip_longest(*sides, fillvalue=("", ""))]
        return cls(None, rows, title=title, align="lrlr", pairs=True)

    def as_text(self, **options: Any) -> str:
        return text.as_text([grid_of(self)], [])

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        return latex.as_latex([grid_of(self)], []) if center else latex.tabular(grid_of(self))

    def as_html(self, **options: Any) -> str:
        return markup.as_html([grid_of(self)], [])

    def as_csv(self, **options: Any) -> str:
        return markup.as_csv([grid_of(self)], [])


def grid_of(table: SimpleTable) -> Grid:
    """Any of statsmodels' tables as it is now, with whatever the user has done to it."""
    rows = [[_cell(cell, isinstance(table, Table)) for cell in row] for row in table]
    width = max(map(len, rows))
    rows = [[*row, *[""] * (width - len(row))] for row in rows]
    first = table[0]
    headed = first is getattr(table, "header_row", None) or all(
        c.datatype in ("header", "empty") for c in first
    )
    header, rows = (rows[0], rows[1:]) if headed and rows[1:] else (None, rows)
    align = (getattr(table, "align", "") or "l").ljust(width, "r")[:width]
    pairs = getattr(table, "pairs", False) and width == 4
    return Grid(rows, align, header, one_line(table.title or ""), pairs)


def _cell(cell: Any, ours: bool) -> str:
    """Our own cells say whether they are numbers. Those of statsmodels and users only look so."""
    if isinstance(cell.data, str) and ours:
        return one_line(cell.data)
    shown = one_line(cell.data if isinstance(cell.data, str) else cell.format(0, "txt")).strip()
    return Number(shown) if _NUMBER.fullmatch(shown) else shown


class Report(Summary):  # type: ignore[misc]
    """Tables with numbered notes."""

    def __init__(self, tables: Iterable[Table], notes: Iterable[str]) -> None:
        super().__init__()
        self.tables = list(tables)
        self.extra_txt = "\n".join(f"[{k}] {one_line(n)}" for k, n in enumerate(notes, 1))

    def _parts(self) -> tuple[list[Grid], list[str]]:
        return [grid_of(table) for table in self.tables if len(table)], (
            self.extra_txt or ""
        ).splitlines()

    def as_text(self) -> str:
        """Plain text, in 80 columns."""
        return text.as_text(*self._parts())

    def as_latex(self) -> str:
        """LaTeX, which needs the booktabs package."""
        return latex.as_latex(*self._parts())

    def as_html(self) -> str:
        """HTML tables."""
        return markup.as_html(*self._parts())

    def as_csv(self) -> str:
        """Comma-separated values, with the same number of fields on every line."""
        return markup.as_csv(*self._parts())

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
