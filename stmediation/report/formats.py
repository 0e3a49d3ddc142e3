"""A table as plain text, LaTeX, HTML and CSV, with the user's names escaped for each.

statsmodels' `SimpleTable` sets the text and the HTML. But it escapes nothing in HTML or CSV and
little in LaTeX, and it neither wraps a cell nor splits a table that is wider than the page.
"""

import csv
import html
import io
import re
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Self

from statsmodels.iolib.table import SimpleTable


class Number(str):
    """A cell that holds a formatted number. Any other cell is text, and is escaped."""


class StandardError(Number):
    """A number that is shown in parentheses, beneath its estimate."""


@dataclass(frozen=True)
class TableContent:
    """What a table prints: its rows of cells. `align` has an l or an r for each column."""

    rows: list[list[str]]
    align: str
    header: list[str] | None = None
    title: str = ""
    pairs: bool = False  # two names with their values on each row

    @property
    def is_numeric(self) -> bool:
        """Whether every column but the labels holds numbers."""
        return "l" not in self.align[1:]

    def with_columns(self, columns: list[int]) -> Self:
        """The same table with only these columns."""
        return replace(
            self,
            rows=[[row[k] for k in columns] for row in self.rows],
            align="".join(self.align[k] for k in columns),
            header=[self.header[k] for k in columns] if self.header else None,
        )


@dataclass(frozen=True)
class _Spacing:
    """The width of a letter, the space that goes with each column, and the width of the page."""

    letter: float
    gap: float
    page: float

    def width(self, lengths: list[int]) -> float:
        """The width of a table whose columns have so many letters."""
        return self.letter * sum(lengths) + self.gap * len(lengths)


_WRAPPED = 18  # letters to which a long label may be wrapped, to keep a table in one panel


def _panels(table: TableContent, lengths: list[int], spacing: _Spacing) -> list[TableContent]:
    """A table of numbers in panels that fit the page, each with the labels. Others stay whole."""
    panels = [[0]]
    for k in range(1, len(lengths)):
        width = spacing.width([lengths[j] for j in (*panels[-1], k)])
        if table.is_numeric and len(panels[-1]) > 1 and width > spacing.page:
            panels.append([0])
        panels[-1].append(k)
    return [table.with_columns(columns) for columns in panels]


# Plain text

WIDTH = 80  # of a terminal
_GAP = "  "  # between columns
_TERMINAL = _Spacing(letter=1, gap=len(_GAP), page=WIDTH + len(_GAP))  # the last column has no gap


def as_text(tables: list[TableContent], notes: list[str]) -> str:
    """The tables between rules, and then the notes."""
    rule = "=" * WIDTH
    lines: list[str] = []
    for table in tables:
        if table.title:
            if lines:
                lines.append("")
            lines += [line.center(WIDTH) for line in _wrap(table.title)]
        if lines[-1:] != [rule]:
            lines.append(rule)
        lines += _pair_lines(table) if table.pairs else _column_lines(table)
        lines.append(rule)
    if notes:
        lines += ["", "Notes:"]
    for note in notes:
        lines += _wrap(note, indent="    ")
    return "\n".join(line.rstrip() for line in lines)


def _wrap(text: str, width: int = WIDTH, indent: str = "") -> list[str]:
    """The text as one line or more, of which all but the first are indented."""
    return textwrap.wrap(text, width, subsequent_indent=indent, break_on_hyphens=False) or [""]


def _pair_lines(table: TableContent) -> list[str]:
    """Two names with their values on each line, or one if they are too long for that."""
    half, lines = WIDTH // 2 - 2, []
    for row in table.rows:
        pairs = row[:2], row[2:]
        if all(len(name) + len(value) < half for name, value in pairs):
            lines.append("    ".join(_pair(name, value, half)[0] for name, value in pairs))
            continue
        for name, value in pairs:
            if name:
                lines += _pair(name, value, WIDTH)
    return lines


def _pair(name: str, value: str, width: int) -> list[str]:
    if len(name) + len(value) < width:
        return [name + value.rjust(width - len(name))]
    return _wrap(f"{name} {value}", indent="  ")


def _column_lines(table: TableContent) -> list[str]:
    """The lines of a table. Columns of numbers that do not fit go on in a panel below."""
    has_errors = any(map(_has_errors, table.rows))
    rows = [_with_parentheses(row) if has_errors else row for row in table.rows]
    lines: list[str] = []
    for panel in _panels(replace(table, rows=rows), _narrowest(table.header, rows), _TERMINAL):
        if lines:
            lines.append("-" * WIDTH)
        lines += _panel_lines(panel)
    return lines


def _has_errors(row: list[str]) -> bool:
    return any(isinstance(cell, StandardError) for cell in row)


def _with_parentheses(row: list[str]) -> list[str]:
    """The row with its errors in parentheses, and room for the closing one after other numbers."""
    cells = []
    for cell in row:
        if isinstance(cell, StandardError) and cell:
            cells.append(f"({cell})")
        else:
            cells.append(f"{cell} " if isinstance(cell, Number) else cell)
    return cells


def _narrowest(header: list[str] | None, rows: list[list[str]]) -> list[int]:
    """The width that each column of numbers needs, once long labels and headings have wrapped."""
    widths = [min(max(len(row[0]) for row in rows), _WRAPPED)]
    for k in range(1, len(rows[0])):
        heading_width = _heading_width(header[k], 16) if header else 0
        widths.append(max(heading_width, *(len(row[k]) for row in rows)))
    return widths


def _heading_width(heading: str, wraps_at: int) -> int:
    """The least width of a heading. It wraps between words, unless one takes half of the line."""
    longest_word = max(map(len, heading.split()), default=0)
    return min(len(heading), max(wraps_at, min(longest_word, WIDTH // 2)))


def _panel_lines(panel: TableContent) -> list[str]:
    """One panel as statsmodels sets it. A label that is too long gets its own line."""
    rows = [row for row in panel.rows if "".join(row).strip()]
    widths = _widths(panel.header, rows, panel.align)

    def lines_of(row: list[str]) -> list[str]:
        if len(row[0]) > widths[0] and panel.is_numeric:
            return [*_wrap(row[0]), *lines_of(["", *row[1:]])]
        wrapped = [
            [cell] if len(cell) <= width else _wrap(cell, width)
            for cell, width in zip(row, widths, strict=True)
        ]
        cells = list(zip_longest(*wrapped, fillvalue=""))
        table = SimpleTable(cells, colwidths=widths, data_aligns=panel.align, colsep=_GAP)
        return [line.as_string("txt") for line in table]

    lines = [*lines_of(panel.header), "-" * WIDTH] if panel.header else []
    return lines + [line for row in rows for line in lines_of(row)]


def _widths(header: list[str] | None, rows: list[list[str]], align: str) -> list[int]:
    """Widths that fill the line. Text wraps down to 12 letters, and a number never does."""
    widths, least = [], []
    for k, side in enumerate(align):
        in_body = max((len(row[k]) for row in rows), default=0)
        widths.append(max(in_body, len(header[k]) if header else 0))
        of_heading = _heading_width(header[k], 12) if header else 0
        least.append(min(widths[k], 12 if side == "l" else max(12, in_body, of_heading)))

    room = WIDTH - len(_GAP) * (len(align) - 1)
    while sum(widths) > room and widths != least:
        can_shrink = [k for k, width in enumerate(widths) if width > least[k]]
        widths[max(can_shrink, key=widths.__getitem__)] -= 1
    for_each, left_over = divmod(max(room - sum(widths), 0), len(widths))
    return [width + for_each + (k < left_over) for k, width in enumerate(widths)]


# LaTeX

_LATEX_ESCAPES = str.maketrans(
    {
        **{symbol: "\\" + symbol for symbol in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
    }
)


# In points. The page is the text of a 10-point article.
_FOOTNOTE_SIZE = _Spacing(letter=4.3, gap=7, page=345)
_NORMAL_SIZE = _Spacing(letter=5, gap=12, page=345)


def as_latex(tables: list[TableContent], notes: list[str]) -> str:
    """The tables, centred in a small font, and then the notes. It needs booktabs."""
    blocks = []
    for table in tables:
        pieces = [_tabular(piece, _FOOTNOTE_SIZE) for piece in _pieces(table)]
        block = "\n\\par\\smallskip\n".join(pieces)
        if table.title:
            title = _latex_cell(table.title)
            block = rf"\textbf{{{title}}}\par\nopagebreak\smallskip" + "\n" + block
        blocks.append(block)
    start = rf"\begin{{center}}\footnotesize\setlength{{\tabcolsep}}{{{_FOOTNOTE_SIZE.gap / 2}pt}}"
    lines = [start, "\n\\par\\medskip\n".join(blocks), r"\end{center}"]
    lines += [rf"{{\footnotesize\noindent\raggedright {_latex_cell(note)}\par}}" for note in notes]
    return "\n".join(lines)


def as_tabular(table: TableContent) -> str:
    """One bare tabular in the normal font. If it is too wide, it sets its columns closer."""
    if _NORMAL_SIZE.width(_latex_lengths(table, wrapped=False)) <= _NORMAL_SIZE.page:
        return _tabular(table, _NORMAL_SIZE)
    return _tabular(table, replace(_NORMAL_SIZE, gap=_FOOTNOTE_SIZE.gap), closer=True)


def escape_latex(text: str) -> str:
    """Return the LaTeX that prints this text as it stands."""
    return re.sub(r"-(?=-)", "-{}", text.translate(_LATEX_ESCAPES))  # or two would make a dash


def _latex_cell(cell: str) -> str:
    if isinstance(cell, Number):
        number = re.sub(r"e([+-]\d+)", lambda match: rf"\times10^{{{int(match[1])}}}", cell)
        if number != cell or cell.startswith(("-", "<")):
            number = f"${number}$"
        return f"({number})" if cell and isinstance(cell, StandardError) else number
    # After the \\ that ends a row, a bracket or a star would be read as its argument.
    return re.sub(r"^\s*[\[*]", lambda match: "{}" + match[0], escape_latex(cell))


def _tabular(table: TableContent, spacing: _Spacing, *, closer: bool = False) -> str:
    columns = _column_types(table, spacing)
    preamble = "@{}" + "@{~~}".join(columns) + "@{}" if closer else "".join(columns)
    lines = [rf"\begin{{tabular}}{{{preamble}}}", r"\toprule"]
    if table.header:
        lines += [_latex_row(table.header, table.align, columns), r"\midrule"]
    lines += [_latex_row(row, table.align, columns) for row in table.rows]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])


def _latex_row(row: list[str], align: str, columns: list[str]) -> str:
    cells = []
    for cell, side, column in zip(row, align, columns, strict=True):
        text = _latex_cell(cell)
        if cell and column != side:  # it wraps; \raggedright would take over the end of the row
            ragged = r"\rightskip" if side == "l" else r"\parfillskip0pt\leftskip"
            text = rf"{ragged}0pt plus1fil\relax\hspace{{0pt}}{text}"
        cells.append(text)
    return " & ".join(cells) + r" \\"


def _column_types(table: TableContent, spacing: _Spacing) -> list[str]:
    """Each column's l, r or p. In a wide table, those that can wrap share the room that is left."""
    most, least = _latex_lengths(table, wrapped=False), _latex_lengths(table, wrapped=True)
    room = (spacing.page - spacing.gap * len(most)) / spacing.letter
    if sum(most) <= room or most == least:
        return list(table.align)
    share = max(room - sum(least), 0) / (sum(most) - sum(least))
    types = []
    for side, narrowest, widest in zip(table.align, least, most, strict=True):
        letters = narrowest + share * (widest - narrowest)
        paragraph = rf"p{{{letters * spacing.letter / spacing.page:.3f}\linewidth}}"
        types.append(side if narrowest == widest else paragraph)
    return types


def _latex_lengths(table: TableContent, *, wrapped: bool) -> list[int]:
    """The letters in each column, at its widest or with its text and its heading wrapped."""
    lengths = []
    for k, heading in enumerate(table.header or [""] * len(table.align)):
        cells = heading.split() if wrapped else [heading]
        cells += [row[k] for row in table.rows]
        lengths.append(max((_latex_length(cell, wrapped) for cell in cells), default=0))
    return lengths


def _latex_length(cell: str, wrapped: bool) -> int:
    """The letters of one cell. Text wraps down to `_WRAPPED` of them, or to its longest word."""
    if isinstance(cell, Number):
        parentheses = 2 if isinstance(cell, StandardError) else 0
        power_of_ten = 3 if "e" in cell else 0
        return len(cell) + parentheses + power_of_ten
    if not wrapped:
        return len(cell)
    longest_word = max(map(len, cell.split()), default=0)
    return max(min(len(cell), _WRAPPED), longest_word)


def _pieces(table: TableContent) -> Iterator[TableContent]:
    """The table in pieces that fit a page: the columns of one panel, and at most 40 rows."""
    for panel in _panels(table, _latex_lengths(table, wrapped=True), _FOOTNOTE_SIZE):
        for start in range(0, len(panel.rows), 40):
            yield replace(panel, rows=panel.rows[start : start + 40])


# HTML and CSV


def _html_cell(text: str) -> str:
    text = f"({text})" if text and isinstance(text, StandardError) else text
    # A notebook typesets what lies between two dollar signs, unless a tag comes between them.
    return html.escape(text).replace("$", "<span>$</span>")


def as_html(tables: list[TableContent], notes: list[str]) -> str:
    """The tables, and a paragraph for each note."""
    blocks = []
    for table in tables:
        rows = [list(map(_html_cell, row)) for row in table.rows]
        header = list(map(_html_cell, table.header)) if table.header else None
        blocks.append(SimpleTable(rows, header, title=_html_cell(table.title)).as_html())
    return "\n".join(blocks + [f"<p>{_html_cell(note)}</p>" for note in notes])


def _csv_cell(cell: str) -> str:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    formula = not isinstance(cell, Number) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if formula else cell


def as_csv(tables: list[TableContent], notes: list[str]) -> str:
    """The tables and then the notes, with an empty row between them. All rows are of one length."""
    blocks = [_csv_rows(table) for table in tables]
    if notes:
        blocks.append([[note] for note in notes])
    rows = blocks[0]
    for block in blocks[1:]:
        rows += [[], *block]

    width, text = max(map(len, rows)), io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in rows:
        writer.writerow([_csv_cell(cell) for cell in row] + [""] * (width - len(row)))
    return text.getvalue()


def _csv_rows(table: TableContent) -> list[list[str]]:
    rows = [[table.title]] if table.title else []
    if table.header:
        rows.append(table.header)
    for row in table.rows:
        # A spreadsheet reads parentheses as a minus sign, so rows of errors are named instead.
        rows.append([f"{rows[-1][0]} (std err)", *row[1:]] if _has_errors(row) else row)
    return rows
