"""statsmodels' second kind of summary, with the users' names escaped.

statsmodels escapes nothing in HTML, and only some characters in LaTeX. This keeps its plain text,
and renders the other formats as our own tables are rendered.
"""

from functools import partial
from typing import Any

from statsmodels.iolib import summary2
from statsmodels.iolib.table import SimpleTable

from stmediation.report.tables import latex, markup
from stmediation.report.tables.cells import Grid
from stmediation.report.tables.report import grid_of


class EscapedSummary2(summary2.Summary):  # type: ignore[misc]
    """What ``summary2()`` gives, whose tables are frames."""

    def _parts(self) -> tuple[list[Grid], list[str]]:
        grids: list[Grid] = []
        for frame, settings in zip(self.tables, self.settings, strict=True):
            table = SimpleTable(
                frame.map(partial(_formatted, settings["float_format"])).to_numpy().tolist(),
                headers=list(map(str, frame.columns)) if settings["header"] else None,
                stubs=list(map(str, frame.index)) if settings["index"] else None,
                title="" if grids else self.title or "",
            )
            grids.append(grid_of(table))
        return grids, list(self.extra_txt)

    def as_html(self) -> str:
        return markup.as_html(*self._parts())

    def as_latex(self, label: str = "") -> str:
        tables = latex.as_latex(*self._parts())
        return f"\\label{{{label}}}\n{tables}" if label else tables


def _formatted(float_format: str, value: Any) -> str:
    return float_format % value if isinstance(value, float) else str(value)
