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


# Plain text

WIDTH = 80  # of a terminal
_GAP = "  "  # between columns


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
    if "l" in table.align[1:]:
        return _panel(table.header, rows, table.align)

    lines: list[str] = []
    for columns in _panels(table.header, rows):
        if lines:
            lines.append("-" * WIDTH)
        header = [table.header[k] for k in columns] if table.header else None
        body = []
        for row in rows:
            cells = [row[k] for k in columns]
            if any(cell.strip() for cell in cells):
                body.append(cells)
        lines += _panel(header, body, table.align[: len(columns)])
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


def _panels(header: list[str] | None, rows: list[list[str]]) -> list[list[int]]:
    """The columns of each panel, the labels first. Long labels and headings will wrap."""
    label_width = min(max(len(row[0]) for row in rows), 18)
    panels, used = [[0]], label_width
    for k in range(1, len(rows[0])):
        heading_width = _heading_width(header[k], 16) if header else 0
        width = len(_GAP) + max(heading_width, *(len(row[k]) for row in rows))
        if used + width > WIDTH:
            panels.append([0])
            used = label_width
        panels[-1].append(k)
        used += width
    return panels


def _heading_width(heading: str, wraps_at: int) -> int:
    """The least width of a heading. It wraps between words, unless one takes half of the line."""
    longest_word = max(map(len, heading.split()), default=0)
    return min(len(heading), max(wraps_at, min(longest_word, WIDTH // 2)))


def _panel(header: list[str] | None, rows: list[list[str]], align: str) -> list[str]:
    widths = _widths(header, rows, align)
    lines = [*_row_lines(header, widths, align), "-" * WIDTH] if header else []
    for row in rows:
        lines += _row_lines(row, widths, align)
    return lines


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


def _row_lines(row: list[str], widths: list[int], align: str) -> list[str]:
    lines = []
    if len(row[0]) > widths[0] and "l" not in align[1:]:  # a long label gets its own line
        lines = _wrap(row[0])
        row = ["", *row[1:]]
    wrapped = [
        [cell] if len(cell) <= width else _wrap(cell, width)
        for cell, width in zip(row, widths, strict=True)
    ]
    for cells in zip_longest(*wrapped, fillvalue=""):
        padded = [
            cell.ljust(width) if side == "l" else cell.rjust(width)
            for cell, width, side in zip(cells, widths, align, strict=True)
        ]
        lines.append(_GAP.join(padded))
    return lines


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


@dataclass(frozen=True)
class _Spacing:
    """In points: the width of a letter, the space between columns, and the width of the page."""

    letter: float
    gap: float
    page: float = 345  # the text of a 10-point article

    def width(self, lengths: list[int]) -> float:
        """The width of a table whose columns have so many letters."""
        return self.letter * sum(lengths) + self.gap * len(lengths)


_FOOTNOTE_SIZE = _Spacing(letter=4.3, gap=7)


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
    normal = _Spacing(letter=5, gap=12)
    if normal.width(_latex_lengths(table, wrapped=False)) <= normal.page:
        return _tabular(table, normal)
    return _tabular(table, replace(normal, gap=7), closer=True)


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
    """The letters of one cell. Text wraps down to 18 of them, or to its longest word."""
    if isinstance(cell, Number):
        parentheses = 2 if isinstance(cell, StandardError) else 0
        power_of_ten = 3 if "e" in cell else 0
        return len(cell) + parentheses + power_of_ten
    if not wrapped:
        return len(cell)
    longest_word = max(map(len, cell.split()), default=0)
    return max(min(len(cell), 18), longest_word)


def _pieces(table: TableContent) -> Iterator[TableContent]:
    """The table in pieces that fit a page: the columns of one panel, and at most 40 rows."""
    for columns in _latex_panels(table):
        header = [table.header[k] for k in columns] if table.header else None
        align = "".join(table.align[k] for k in columns)
        rows = [list(map(row.__getitem__, columns)) for row in table.rows]
        for start in range(0, len(rows), 40):
            yield replace(table, rows=rows[start : start + 40], header=header, align=align)


def _latex_panels(table: TableContent) -> list[list[int]]:
    """The columns of each panel, the labels first. Only a table of numbers is split."""
    lengths, can_split = _latex_lengths(table, wrapped=True), "l" not in table.align[1:]
    panels = [[0]]
    for k in range(1, len(lengths)):
        width = _FOOTNOTE_SIZE.width([lengths[j] for j in (*panels[-1], k)])
        if can_split and len(panels[-1]) > 1 and width > _FOOTNOTE_SIZE.page:
            panels.append([0])
        panels[-1].append(k)
    return panels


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
        has_errors = any(isinstance(cell, StandardError) for cell in row)
        rows.append([f"{rows[-1][0]} (std err)", *row[1:]] if has_errors else row)
    return rows
