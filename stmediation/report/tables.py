"""Summaries: formatted numbers, statsmodels' tables with their text escaped, and their layouts."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from stmediation.arrays import Array
from stmediation.report import formats
from stmediation.report.formats import Number, StandardError, TableContent

# Numbers

ROUNDING = 1e-10  # a number this small beside those that it came from is a rounding error


def one_line(text: Any) -> str:
    """Text without line breaks or control characters."""
    if isinstance(text, Number):
        return text
    return "".join(c if c.isprintable() else " " for c in str(text))


def fixed(value: float, decimals: int = 3) -> Number:
    """A number with so many decimals. NaN is left blank."""
    if math.isnan(value):
        return Number("")
    return Number(f"{value:z.{decimals}f}" if abs(value) < 1e9 else f"{value:.2e}")


def pvalue(value: float, least: float = 0.0) -> Number:
    """A p-value. It is a bound if it is the `least` that the draws can give, or rounds to zero."""
    if value <= max(least * (1 + 1e-9), 0.0005):
        thousandths = max(math.ceil(1000 * least - 1e-9), 1)
        return Number(f"<{thousandths / 1000:.3f}")
    return fixed(value)


def count(value: int) -> Number:
    """A whole number."""
    return Number(value)


def scaled_to(values: Any, *, one_notation: bool = False) -> Callable[[float], Number]:
    """A format with the decimals that suit these values, whatever their magnitude.

    A value that would print as zero gets an exponent, unless all must have `one_notation`.
    """
    sizes = np.abs(np.asarray(values, dtype=float))
    largest = float(sizes[np.isfinite(sizes)].max(initial=0)) or 1.0
    power = math.floor(math.log10(largest))
    decimals = 6 if power == -3 else min(4, max(4 - power, 0))

    def formatted(value: float) -> Number:
        if not math.isfinite(value):
            return fixed(value, decimals)
        if abs(value) <= ROUNDING * largest:
            return fixed(0.0, decimals)
        if not -3 <= power < 8:
            return Number(f"{value:.3e}")
        if abs(value) < 0.5 * 10**-decimals and not one_notation:
            return Number(f"{value:.1e}")
        return fixed(value, decimals)

    return formatted


# Tables and summaries


class EscapedTable(SimpleTable):  # type: ignore[misc]
    """A statsmodels table whose text stays text in LaTeX, HTML and CSV."""

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        content = _content(self)
        return formats.as_latex([content], []) if center else formats.as_tabular(content)

    def as_html(self, **options: Any) -> str:
        return formats.as_html([_content(self)], [])

    def as_csv(self, **options: Any) -> str:
        return formats.as_csv([_content(self)], [])


class SummaryTable(EscapedTable):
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
    def of_pairs(
        cls, left: Mapping[str, Any], right: Mapping[str, Any], title: str
    ) -> "SummaryTable":
        """A table with two columns of names, each with their values."""
        on_left = [(f"{name}:", value) for name, value in left.items()]
        on_right = [(f"{name}:", value) for name, value in right.items()]
        rows = [[*a, *b] for a, b in zip_longest(on_left, on_right, fillvalue=("", ""))]
        return cls(None, rows, title=title, align="lrlr", pairs=True)

    def as_text(self, **options: Any) -> str:
        return formats.as_text([_content(self)], [])


def _content(table: SimpleTable) -> TableContent:
    """The cells of any statsmodels table as it is now, with whatever the user has done to it."""
    is_ours, width = isinstance(table, SummaryTable), max(map(len, table))
    rows = []
    for row in table:
        cells = [_cell(cell, is_ours) for cell in row]
        rows.append(cells + [""] * (width - len(cells)))

    marked_by_us = table[0] is getattr(table, "header_row", None)
    marked_by_statsmodels = all(cell.datatype in ("header", "empty") for cell in table[0])
    header = rows.pop(0) if len(rows) > 1 and (marked_by_us or marked_by_statsmodels) else None
    align = (getattr(table, "align", "") or "l").ljust(width, "r")[:width]
    pairs = getattr(table, "pairs", False) and width == 4
    return TableContent(rows, align, header, one_line(table.title or ""), pairs)


def _cell(cell: Any, is_ours: bool) -> str:
    """A cell's text. Ours are marked if they are numbers; any other is one if it looks like one."""
    if isinstance(cell.data, str) and is_ours:
        return one_line(cell.data)
    shown = one_line(cell.data if isinstance(cell.data, str) else cell.format(0, "txt")).strip()
    return Number(shown) if re.fullmatch(r"-?\d+\.?\d*(e[+-]\d+)?", shown) else shown


class EscapedSummary(Summary):  # type: ignore[misc]
    """A statsmodels summary whose text stays text in LaTeX, HTML and CSV."""

    def _parts(self) -> tuple[list[TableContent], list[str]]:
        """Its tables and its notes."""
        contents = [_content(table) for table in self.tables if len(table)]
        return contents, (self.extra_txt or "").splitlines()

    def as_latex(self) -> str:
        """LaTeX, which needs the booktabs package."""
        return formats.as_latex(*self._parts())

    def as_html(self) -> str:
        """HTML tables."""
        return formats.as_html(*self._parts())

    def as_csv(self) -> str:
        """Comma-separated values, with the same number of fields on every line."""
        return formats.as_csv(*self._parts())


class Report(EscapedSummary):
    """Tables with numbered notes."""

    def __init__(self, tables: Iterable[SummaryTable], notes: Iterable[str]) -> None:
        super().__init__()
        self.tables = list(tables)
        self.extra_txt = "\n".join(f"[{k}] {one_line(note)}" for k, note in enumerate(notes, 1))

    def as_text(self) -> str:
        """Plain text, in 80 columns."""
        return formats.as_text(*self._parts())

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


class EscapedSummary2(summary2.Summary):  # type: ignore[misc]
    """What ``summary2()`` gives, whose tables are frames. Its plain text is statsmodels' own."""

    def _parts(self) -> tuple[list[TableContent], list[str]]:
        contents: list[TableContent] = []
        for frame, settings in zip(self.tables, self.settings, strict=True):
            table = SimpleTable(
                frame.map(partial(_formatted, settings["float_format"])).to_numpy().tolist(),
                headers=list(map(str, frame.columns)) if settings["header"] else None,
                stubs=list(map(str, frame.index)) if settings["index"] else None,
                title="" if contents else self.title or "",
            )
            contents.append(_content(table))
        return contents, list(self.extra_txt)

    def as_html(self) -> str:
        return formats.as_html(*self._parts())

    def as_latex(self, label: str = "") -> str:
        tables = formats.as_latex(*self._parts())
        return f"\\label{{{label}}}\n{tables}" if label else tables


def _formatted(float_format: str, value: Any) -> str:
    return float_format % value if isinstance(value, float) else str(value)


# The two layouts of estimates


def _row_formats(
    values: pd.DataFrame, shares: Array | None, *, one_notation: bool = False
) -> list[Callable[[float], Number]]:
    """Each row's format: one for the effects, which have one unit, and one for the `shares`."""
    shares = np.zeros(len(values), dtype=bool) if shares is None else shares
    of_effects = scaled_to(values[~shares], one_notation=one_notation)
    of_shares = scaled_to([1, *values[shares].to_numpy().ravel()], one_notation=one_notation)
    return [of_shares if is_share else of_effects for is_share in shares]


def name_of_statistic(frame: pd.DataFrame) -> str:
    """What an estimate over its error is called in this summary frame: "z" or "t"."""
    return "z" if math.isinf(frame.attrs["df"]) else "t"


def inference_table(
    frame: pd.DataFrame, alpha: float, title: str = "", shares: Array | None = None
) -> SummaryTable:
    """A summary frame as statsmodels prints coefficients. Without errors, the estimates alone."""
    errors = frame.std_err if shares is None else frame.std_err.mask(shares)
    row_formats = _row_formats(frame[["estimate"]].assign(error=errors), shares)
    statistic = name_of_statistic(frame)
    header = ["", "coef", "std err", statistic, "p-value", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    rows = []
    for label, number, row in zip(frame.index, row_formats, frame.to_numpy(), strict=True):
        estimate, error, z, p, lower, upper = row
        tests = fixed(z), pvalue(p, frame.attrs["least_pvalue"])
        rows.append([label, number(estimate), number(error), *tests, number(lower), number(upper)])
    width = len(header) if frame.std_err.notna().any() else 2
    return SummaryTable(header[:width], [row[:width] for row in rows], title=title)


def side_by_side(
    params: pd.DataFrame,
    bse: pd.DataFrame,
    *,
    shares: Array | None = None,
    by_cell: bool = False,
    by_row: bool = False,
) -> list[list[str]]:
    """Rows of estimates, with a row of standard errors beneath each that has any.

    Where the units differ, each row or each cell can have its own number of decimals.
    """
    rows, by_kind = [], _row_formats(params, shares, one_notation=True)
    for k, (estimates, errors) in enumerate(zip(params.to_numpy(), bse.to_numpy(), strict=True)):
        of_row = scaled_to(estimates, one_notation=True) if by_row else by_kind[k]
        above, beneath = [str(params.index[k])], [""]
        for estimate, error in zip(estimates, errors, strict=True):
            number = scaled_to([estimate, error]) if by_cell else of_row
            above.append(number(estimate))
            beneath.append(StandardError(number(error)))
        rows.append(above)
        if not np.isnan(errors).all():
            rows.append(beneath)
    return rows
