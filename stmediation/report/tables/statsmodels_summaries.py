"""The summaries of statsmodels' own results, with the users' names escaped.

statsmodels escapes nothing in HTML or CSV, and only some characters in LaTeX. These keep its plain
text, and render the other formats as our own tables are rendered.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from statsmodels.iolib import summary2
from statsmodels.iolib.table import SimpleTable

from stmediation.report.tables import latex, markup
from stmediation.report.tables.cells import Grid
from stmediation.report.tables.report import EscapedSummary, EscapedTable, grid_of


class _EscapedSummary2(summary2.Summary):  # type: ignore[misc]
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


def _summary(make: Callable[..., Any], *args: Any, **options: Any) -> EscapedSummary:
    original, summary = make(*args, **options), EscapedSummary()
    summary.__dict__.update(vars(original))
    for table in summary.tables:
        table.__class__ = EscapedTable  # which keeps all its settings for plain text
    return summary


def _summary2(make: Callable[..., Any], *args: Any, **options: Any) -> _EscapedSummary2:
    summary = _EscapedSummary2()
    summary.__dict__.update(vars(make(*args, **options)))
    return summary


def with_escaped_summaries(result: Any) -> Any:
    """The same statsmodels result, whose ``summary`` and ``summary2`` now escape names."""
    result.summary = partial(_summary, result._results.summary)
    result.summary2 = partial(_summary2, result._results.summary2)
    return result
