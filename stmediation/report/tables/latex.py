"""Tables as LaTeX that fits an article's page, with the users' text escaped. It needs booktabs."""

import re
from collections.abc import Iterator
from dataclasses import replace

from stmediation.report.tables.cells import Grid, Number, StandardError

_LATEX = str.maketrans(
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
# In points: the text of a 10-point article, a letter at each size, and the space between columns.
_PAGE, _NORMAL, _SMALL, _USUAL_GAP, _GAP = 345, 5.0, 4.3, 12, 7
_NARROWEST, _MOST_ROWS = 18, 40  # letters in a column of text that wraps; rows in one tabular


def _latex(cell: str) -> str:
    if isinstance(cell, Number):
        number = re.sub(r"e([+-]\d+)", lambda m: rf"\times10^{{{int(m[1])}}}", cell)
        number = f"${number}$" if number != cell or cell.startswith(("-", "<")) else number
        return f"({number})" if cell and isinstance(cell, StandardError) else number
    text = re.sub(r"-(?=-)", "-{}", cell.translate(_LATEX))
    # After the \\ that ends a row, a bracket or a star would be read as its argument.
    return re.sub(r"^\s*[\[*]", lambda m: "{}" + m[0], text)


def _lengths(grid: Grid, *, wrapped: bool) -> list[int]:
    """The letters in each column, at its widest or with its text and its heading wrapped."""

    def length(cell: str) -> int:
        if isinstance(cell, Number):
            return len(cell) + 2 * isinstance(cell, StandardError) + 3 * ("e" in cell)
        return (
            max(min(len(cell), _NARROWEST), *map(len, ["", *cell.split()]))
            if wrapped
            else len(cell)
        )

    header = grid.header or [""] * len(grid.align)
    names = [["", *name.split()] if wrapped else [name] for name in header]
    return [
        max(map(length, [*each, *(row[k] for row in grid.rows)])) for k, each in enumerate(names)
    ]


def _columns(grid: Grid, letter: float, gap: float) -> list[str]:
    """If the table is too wide, the columns that can wrap share the room that is left."""
    most, least = _lengths(grid, wrapped=False), _lengths(grid, wrapped=True)
    room = (_PAGE - gap * len(most)) / letter
    if sum(most) <= room or most == least:
        return list(grid.align)
    share = max(room - sum(least), 0) / (sum(most) - sum(least))
    return [
        side if a == b else rf"p{{{(a + share * (b - a)) * letter / _PAGE:.3f}\linewidth}}"
        for side, a, b in zip(grid.align, least, most, strict=True)
    ]


def tabular(grid: Grid, *, small: bool = False) -> str:
    """A `small` one is for as_latex. Any other that is too wide sets its columns closer itself."""
    lengths = _lengths(grid, wrapped=False)
    close = not small and _NORMAL * sum(lengths) + _USUAL_GAP * len(lengths) > _PAGE
    columns = _columns(grid, _SMALL if small else _NORMAL, _GAP if small or close else _USUAL_GAP)
    spec = "@{}" + "@{~~}".join(columns) + "@{}" if close else "".join(columns)

    def cell(text: str, side: str, column: str) -> str:
        if column == side or not text:
            return _latex(text)
        # Not \raggedright, which would take over the end of the row.
        ragged = r"\rightskip" if side == "l" else r"\parfillskip0pt\leftskip"
        return rf"{ragged}0pt plus1fil\relax\hspace{{0pt}}{_latex(text)}"

    def line(row: list[str]) -> str:
        return " & ".join(map(cell, row, grid.align, columns)) + r" \\"

    header = [line(grid.header), r"\midrule"] if grid.header else []
    body = [r"\toprule", *header, *map(line, grid.rows), r"\bottomrule"]
    return "\n".join([rf"\begin{{tabular}}{{{spec}}}", *body, r"\end{tabular}"])


def _pieces(grid: Grid) -> Iterator[Grid]:
    """Columns that do not fit go on below, and a long table may break between pages."""
    panels, widths = [[0]], [_SMALL * length + _GAP for length in _lengths(grid, wrapped=True)]
    for k in range(1, len(widths)):
        full = panels[-1][1:] and sum(widths[j] for j in (*panels[-1], k)) > _PAGE
        panels += [[0]] * bool(full and "l" not in grid.align[1:])
        panels[-1].append(k)
    for kept in panels:
        header, align = (
            grid.header and [grid.header[k] for k in kept],
            "".join(grid.align[k] for k in kept),
        )
        for start in range(0, len(grid.rows), _MOST_ROWS):
            rows = [[row[k] for k in kept] for row in grid.rows[start : start + _MOST_ROWS]]
            yield replace(grid, rows=rows, header=header, align=align)


def as_latex(grids: list[Grid], notes: list[str]) -> str:
    parts = []
    for grid in grids:
        title = (
            rf"\textbf{{{_latex(grid.title)}}}\par\nopagebreak\smallskip" + "\n"
            if grid.title
            else ""
        )
        parts.append(
            title + "\n\\par\\smallskip\n".join(tabular(each, small=True) for each in _pieces(grid))
        )
    start = rf"\begin{{center}}\footnotesize\setlength{{\tabcolsep}}{{{_GAP / 2}pt}}"
    lines = [start, "\n\\par\\medskip\n".join(parts), r"\end{center}"]
    lines += [rf"{{\footnotesize\noindent\raggedright {_latex(note)}\par}}" for note in notes]
    return "\n".join(lines)
