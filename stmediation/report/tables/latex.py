"""Tables as LaTeX that fits an article's page, with the users' text escaped. It needs booktabs."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from stmediation.report.tables.cells import Grid, Number, StandardError

_ESCAPES = str.maketrans(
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


def as_latex(grids: list[Grid], notes: list[str]) -> str:
    """The tables, centred in a small font, and then the notes."""
    tables = []
    for grid in grids:
        pieces = [_tabular(piece, _FOOTNOTE_SIZE) for piece in _pieces(grid)]
        table = "\n\\par\\smallskip\n".join(pieces)
        if grid.title:
            table = rf"\textbf{{{_escaped(grid.title)}}}\par\nopagebreak\smallskip" + "\n" + table
        tables.append(table)
    start = rf"\begin{{center}}\footnotesize\setlength{{\tabcolsep}}{{{_FOOTNOTE_SIZE.gap / 2}pt}}"
    lines = [start, "\n\\par\\medskip\n".join(tables), r"\end{center}"]
    lines += [rf"{{\footnotesize\noindent\raggedright {_escaped(note)}\par}}" for note in notes]
    return "\n".join(lines)


def tabular(grid: Grid) -> str:
    """One bare tabular in the normal font. If it is too wide, it sets its columns closer."""
    normal = _Spacing(letter=5, gap=12)
    if normal.width(_lengths(grid, wrapped=False)) <= normal.page:
        return _tabular(grid, normal)
    return _tabular(grid, replace(normal, gap=7), closer=True)


def as_text_in_latex(text: str) -> str:
    """Return the LaTeX that prints this text as it stands."""
    return re.sub(r"-(?=-)", "-{}", text.translate(_ESCAPES))  # or two would make a dash


def _escaped(cell: str) -> str:
    if isinstance(cell, Number):
        number = re.sub(r"e([+-]\d+)", lambda match: rf"\times10^{{{int(match[1])}}}", cell)
        if number != cell or cell.startswith(("-", "<")):
            number = f"${number}$"
        return f"({number})" if cell and isinstance(cell, StandardError) else number
    # After the \\ that ends a row, a bracket or a star would be read as its argument.
    return re.sub(r"^\s*[\[*]", lambda match: "{}" + match[0], as_text_in_latex(cell))


def _tabular(grid: Grid, spacing: _Spacing, *, closer: bool = False) -> str:
    columns = _column_types(grid, spacing)
    preamble = "@{}" + "@{~~}".join(columns) + "@{}" if closer else "".join(columns)
    lines = [rf"\begin{{tabular}}{{{preamble}}}", r"\toprule"]
    if grid.header:
        lines += [_line(grid.header, grid.align, columns), r"\midrule"]
    lines += [_line(row, grid.align, columns) for row in grid.rows]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])


def _line(row: list[str], align: str, columns: list[str]) -> str:
    cells = []
    for cell, side, column in zip(row, align, columns, strict=True):
        text = _escaped(cell)
        if cell and column != side:  # it wraps; \raggedright would take over the end of the row
            ragged = r"\rightskip" if side == "l" else r"\parfillskip0pt\leftskip"
            text = rf"{ragged}0pt plus1fil\relax\hspace{{0pt}}{text}"
        cells.append(text)
    return " & ".join(cells) + r" \\"


def _column_types(grid: Grid, spacing: _Spacing) -> list[str]:
    """Each column's l, r or p. In a wide table, those that can wrap share the room that is left."""
    most, least = _lengths(grid, wrapped=False), _lengths(grid, wrapped=True)
    room = (spacing.page - spacing.gap * len(most)) / spacing.letter
    if sum(most) <= room or most == least:
        return list(grid.align)
    share = max(room - sum(least), 0) / (sum(most) - sum(least))
    types = []
    for side, narrowest, widest in zip(grid.align, least, most, strict=True):
        letters = narrowest + share * (widest - narrowest)
        paragraph = rf"p{{{letters * spacing.letter / spacing.page:.3f}\linewidth}}"
        types.append(side if narrowest == widest else paragraph)
    return types


def _lengths(grid: Grid, *, wrapped: bool) -> list[int]:
    """The letters in each column, at its widest or with its text and its heading wrapped."""
    lengths = []
    for k, heading in enumerate(grid.header or [""] * len(grid.align)):
        cells = heading.split() if wrapped else [heading]
        cells += [row[k] for row in grid.rows]
        lengths.append(max((_length(cell, wrapped) for cell in cells), default=0))
    return lengths


def _length(cell: str, wrapped: bool) -> int:
    """The letters of one cell. Text wraps down to 18 of them, or to its longest word."""
    if isinstance(cell, Number):
        parentheses = 2 if isinstance(cell, StandardError) else 0
        power_of_ten = 3 if "e" in cell else 0
        return len(cell) + parentheses + power_of_ten
    if not wrapped:
        return len(cell)
    longest_word = max(map(len, cell.split()), default=0)
    return max(min(len(cell), 18), longest_word)


def _pieces(grid: Grid) -> Iterator[Grid]:
    """The table in pieces that fit a page: the columns of one panel, and at most 40 rows."""
    for columns in _panels(grid):
        header = [grid.header[k] for k in columns] if grid.header else None
        align = "".join(grid.align[k] for k in columns)
        rows = [list(map(row.__getitem__, columns)) for row in grid.rows]
        for start in range(0, len(rows), 40):
            yield replace(grid, rows=rows[start : start + 40], header=header, align=align)


def _panels(grid: Grid) -> list[list[int]]:
    """The columns of each panel, the labels first. Only a table of numbers is split."""
    lengths, can_split = _lengths(grid, wrapped=True), "l" not in grid.align[1:]
    panels = [[0]]
    for k in range(1, len(lengths)):
        width = _FOOTNOTE_SIZE.width([lengths[j] for j in (*panels[-1], k)])
        if can_split and len(panels[-1]) > 1 and width > _FOOTNOTE_SIZE.page:
            panels.append([0])
        panels[-1].append(k)
    return panels
