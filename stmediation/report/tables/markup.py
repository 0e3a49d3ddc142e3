"""Tables as HTML and CSV, with the users' text escaped for each.

statsmodels lays out the HTML. Its CSV would leave the escaping out.
"""

import csv
import html
import io

from statsmodels.iolib.table import SimpleTable

from stmediation.report.tables.cells import Grid, Number, StandardError


def _html(text: str) -> str:
    text = f"({text})" if text and isinstance(text, StandardError) else text
    # A notebook typesets what lies between two dollar signs, unless a tag comes between them.
    return html.escape(text).replace("$", "<span>$</span>")


def as_html(grids: list[Grid], notes: list[str]) -> str:
    """The tables, and a paragraph for each note."""
    tables = []
    for grid in grids:
        rows = [list(map(_html, row)) for row in grid.rows]
        header = list(map(_html, grid.header)) if grid.header else None
        tables.append(SimpleTable(rows, header, title=_html(grid.title)).as_html())
    return "\n".join(tables + [f"<p>{_html(note)}</p>" for note in notes])


def _csv(cell: str) -> str:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    formula = not isinstance(cell, Number) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if formula else cell


def as_csv(grids: list[Grid], notes: list[str]) -> str:
    """The tables and then the notes, with an empty row between them. All rows are of one length."""
    blocks = [_csv_rows(grid) for grid in grids]
    if notes:
        blocks.append([[note] for note in notes])
    rows = blocks[0]
    for block in blocks[1:]:
        rows += [[], *block]

    width, text = max(map(len, rows)), io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in rows:
        writer.writerow([_csv(cell) for cell in row] + [""] * (width - len(row)))
    return text.getvalue()


def _csv_rows(grid: Grid) -> list[list[str]]:
    rows = [[grid.title]] if grid.title else []
    if grid.header:
        rows.append(grid.header)
    for row in grid.rows:
        # A spreadsheet reads parentheses as a minus sign, so rows of errors are named instead.
        has_errors = any(isinstance(cell, StandardError) for cell in row)
        rows.append([f"{rows[-1][0]} (std err)", *row[1:]] if has_errors else row)
    return rows
