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
