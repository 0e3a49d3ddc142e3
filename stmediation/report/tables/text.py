"""Tables as plain text, in 80 columns."""

import textwrap
from itertools import zip_longest

from stmediation.report.tables.cells import Grid, Number, StandardError

WIDTH = 80
_GAP = 2
_NARROWEST = 12


def wrap(text: str, width: int = WIDTH, indent: str = "") -> list[str]:
    return textwrap.wrap(text, width, subsequent_indent=indent, break_on_hyphens=False) or [""]


def _pair(name: str, value: str, width: int) -> list[str]:
    if len(name) + len(value) < width:
        return [name + value.rjust(width - len(name))]
    return wrap(f"{name} {value}", indent="  ")


def _pair_lines(grid: Grid) -> list[str]:
    half, lines = WIDTH // 2 - 2, []
    for row in grid.rows:
        pairs = row[:2], row[2:]
        if all(len(name) + len(value) < half for name, value in pairs):
            lines.append("    ".join(_pair(name, value, half)[0] for name, value in pairs))
        else:
            lines += [line for name, value in pairs if name for line in _pair(name, value, WIDTH)]
    return lines


def _shown(cell: str, beneath: bool) -> str:
    """Where there are standard errors, estimates leave room for the closing parenthesis."""
    if isinstance(cell, StandardError) and cell:
        return f"({cell})"
    return f"{cell} " if beneath and isinstance(cell, Number) else cell


def _panel(header: list[str] | None, rows: list[list[str]], align: str) -> list[str]:
    every = [header, *rows] if header else rows
    widths = [max(len(row[k]) for row in every) for k in range(len(align))]
    least = [
        min(widths[k], _NARROWEST if side == "l" else max(_NARROWEST, *(len(r[k]) for r in rows)))
        for k, side in enumerate(align)
    ]
    room = WIDTH - _GAP * (len(align) - 1)
    while sum(widths) > room and (wide := [k for k, w in enumerate(widths) if w > least[k]]):
        widths[max(wide, key=widths.__getitem__)] -= 1
    spare = max(room - sum(widths), 0)
    for k in range(len(widths)):
        widths[k] += spare // len(widths) + (k < spare % len(widths))

    def lines(row: list[str]) -> list[str]:
        out = []
        if len(row[0]) > widths[0] and "l" not in align[1:]:  # a long label stays in one piece
            out, row = wrap(row[0]), ["", *row[1:]]
        parts = [[c] if len(c) <= w else wrap(c, w) for c, w in zip(row, widths, strict=True)]
        for cells in zip_longest(*parts, fillvalue=""):
            placed = zip(cells, widths, align, strict=True)
            out.append(
                (" " * _GAP).join(c.ljust(w) if s == "l" else c.rjust(w) for c, w, s in placed)
            )
        return out

    top = [*lines(header), "-" * WIDTH] if header else []
    return top + [line for row in rows for line in lines(row)]


def _column_lines(grid: Grid) -> list[str]:
    """Columns of numbers that do not fit go on in a panel below."""
    beneath = any(isinstance(cell, StandardError) for row in grid.rows for cell in row)
    rows = [[_shown(cell, beneath) for cell in row] for row in grid.rows]
    if "l" in grid.align[1:]:
        return _panel(grid.header, rows, grid.align)
    label = min(max(len(row[0]) for row in rows), 18)
    panels, used = [[0]], label
    for k in range(1, len(grid.align)):
        name = min(len(grid.header[k]), 16) if grid.header else 0
        width = _GAP + max(name, *(len(row[k]) for row in rows))
        if used + width > WIDTH:
            panels.append([0])
            used = label
        panels[-1].append(k)
        used += width
    lines: list[str] = []
    for kept in panels:
        lines += ["-" * WIDTH] if lines else []
        header = [grid.header[k] for k in kept] if grid.header else None
        body = [cells for row in rows if any(map(str.strip, cells := [row[k] for k in kept]))]
        lines += _panel(header, body, grid.align[: len(kept)])
    return lines


def as_text(grids: list[Grid], notes: list[str]) -> str:
    rule, lines = "=" * WIDTH, list[str]()
    for grid in grids:
        if grid.title:
            lines += [""] * bool(lines) + [line.center(WIDTH) for line in wrap(grid.title)]
        lines += [rule] * (lines[-1:] != [rule])
        lines += [*(_pair_lines(grid) if grid.pairs else _column_lines(grid)), rule]
    if notes:
        lines += ["", "Notes:"]
        lines += [line for note in notes for line in wrap(note, indent="    ")]
    return "\n".join(line.rstrip() for line in lines)
