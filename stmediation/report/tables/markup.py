"""Tables as LaTeX, HTML and CSV, with the users' text escaped for each.

statsmodels lays out the HTML. Its LaTeX and CSV would undo the escaping, or leave it out.
"""

import csv
import html
import io
import re

from statsmodels.iolib.table import SimpleTable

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
_LONG_CELL = 45


def _latex(cell: str) -> str:
    if isinstance(cell, Number):
        number = re.sub(r"e([+-]\d+)", lambda m: rf"\times10^{{{int(m[1])}}}", cell)
        number = f"${number}$" if number != cell or cell.startswith("-") else number
        return f"({number})" if cell and isinstance(cell, StandardError) else number
    text = re.sub(r"-(?=-)", "-{}", cell.translate(_LATEX))
    # After the \\ that ends a row, a bracket or a star would be read as its argument.
    return re.sub(r"^\s*[\[*]", lambda m: "{}" + m[0], text)


def latex_tabular(grid: Grid) -> str:
    def line(row: list[str]) -> str:
        return " & ".join(map(_latex, row)) + r" \\"

    columns = "".join(
        r"p{0.35\linewidth}" if any(len(row[k]) > _LONG_CELL for row in grid.rows) else side
        for k, side in enumerate(grid.align)
    )
    header = [line(grid.header), r"\midrule"] if grid.header else []
    body = [r"\toprule", *header, *map(line, grid.rows), r"\bottomrule"]
    return "\n".join([rf"\begin{{tabular}}{{{columns}}}", *body, r"\end{tabular}"])


def as_latex(grids: list[Grid], notes: list[str]) -> str:
    parts = []
    for grid in grids:
        title = rf"\textbf{{{_latex(grid.title)}}}\par\smallskip" + "\n" if grid.title else ""
        parts.append(title + latex_tabular(grid))
    lines = [r"\begin{center}", "\n\\par\\medskip\n".join(parts), r"\end{center}"]
    lines += [rf"{{\footnotesize\noindent {_latex(note)}\par}}" for note in notes]
    return "\n".join(lines)


def _html(text: str) -> str:
    text = f"({text})" if text and isinstance(text, StandardError) else text
    # A notebook typesets what lies between two dollar signs, unless a tag comes between them.
    return html.escape(text).replace("$", "<span>$</span>")


def as_html(grids: list[Grid], notes: list[str]) -> str:
    tables = []
    for grid in grids:
        rows = [[_html(cell) for cell in row] for row in grid.rows]
        header = grid.header and [_html(name) for name in grid.header]
        tables.append(SimpleTable(rows, header, title=_html(grid.title)).as_html())
    return "\n".join(tables + [f"<p>{_html(note)}</p>" for note in notes])


def _csv(cell: str) -> str:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    formula = not isinstance(cell, Number) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if formula else cell


def as_csv(grids: list[Grid], notes: list[str]) -> str:
    rows: list[list[str]] = []
    for grid in grids:
        rows += [[]] * bool(rows) + [[grid.title]] * bool(grid.title)
        rows += [grid.header] if grid.header else []
        for row in grid.rows:
            # A spreadsheet reads parentheses as a minus sign, so these rows are named instead.
            errors = any(isinstance(cell, StandardError) for cell in row)
            rows.append([f"{rows[-1][0]} (std err)", *row[1:]] if errors else row)
    rows += [[]] * bool(notes) + [[note] for note in notes]
    width, out = max(map(len, rows)), io.StringIO()
    padded = ([*map(_csv, row), *[""] * (width - len(row))] for row in rows)
    csv.writer(out, lineterminator="\n").writerows(padded)
    return out.getvalue()
