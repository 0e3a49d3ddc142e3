"""How estimates appear in other packages' tables: maketables.ETable and statsmodels' summary_col.

summary_col reads the plain attributes that a statsmodels result has. ETable would do the same, and
lose our labels and facts. But it first expands whatever has a `to_list` method, and the `Column`
objects that ours gives have its plug-in attributes and no others.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from stmediation.effects.keys import DIRECT, INDIRECT, MAIN, TOTAL, Key, by_arm, over_arms
from stmediation.report.tables.cells import fixed

# maketables puts text into LaTeX as it is, and we cannot know the format that it will be asked for.
_WORDS = {
    ">=": "at least",
    "<=": "at most",
    ">": "over",
    "<": "under",
    "&": "and",
    "%": "percent",
    "#": "no.",
    "$": "dollars",
    "^": "by",
    ":": "by",
    "~": "on",
    "|": "or",
}


def safe_words(text: Any) -> str:
    """The text, with no character that is special to LaTeX or to a formula."""
    text = str(text).replace(" -> ", " to ")
    text = re.sub(r"(?<!\w)[CI]\(([^()]*)\)", r"\1", text)  # C(x) and I(x) become x
    text = re.sub(r"\^(?=\d)|\*\*", " to the ", text)
    symbols = "|".join(map(re.escape, _WORDS))
    text = re.sub(symbols, lambda match: f" {_WORDS[match[0]]} ", text)
    text = text.translate(str.maketrans("[]{}_\\`", "()()   "))
    return " ".join(text.split())


def _row_name(key: Key) -> str:
    effect = key.in_arm(None)
    name = str(effect) if key.mediator is None else f"indirect via {key.mediator}"
    return safe_words(name if key.arm is None else f"{key.arm}, {name}")


@dataclass(frozen=True)
class Column:
    """One column of an ETable. `frame` is a summary frame, with a row for each of the `keys`."""

    frame: pd.DataFrame
    keys: Sequence[Key]
    heading: str
    facts: Mapping[str, Any]

    @property
    def _rows(self) -> dict[Key, int]:
        """Each level's main effects come first, since the number of its mediators may vary."""
        arms = by_arm({key: k for k, key in enumerate(self.keys) if not key.is_ratio})
        for arm, rows in arms.items():
            arms[arm] = {key: rows[key] for key in (TOTAL, DIRECT, INDIRECT) if key in rows} | rows
        return over_arms(arms)

    @property
    def _shares(self) -> dict[str, str]:
        estimates = zip(self.keys, self.frame.estimate, strict=True)
        return {
            _row_name(key).capitalize(): fixed(x) or "-" for key, x in estimates if key.is_ratio
        }

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        table = self.frame.iloc[list(self._rows.values())]
        table = table.set_axis([_row_name(key) for key in self._rows])
        return table.set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1)

    @property
    def __maketables_var_labels__(self) -> dict[str, str]:
        names = {_row_name(key): f"{key} effect".capitalize() for key in MAIN}
        for key in self.keys:
            if key.mediator is not None and key.arm is None:
                names[_row_name(key)] = safe_words(f"via {key.mediator}")
        return names

    @property
    def __maketables_depvar__(self) -> str:
        return safe_words(self.heading)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return [*self._shares, *self.facts]

    def __maketables_stat__(self, name: str) -> Any:
        statistics = {**self._shares, **self.facts, "se_type": self.facts["Std. errors"]}
        value = statistics.get(name)
        return safe_words(value) if isinstance(value, str) else value


def model_infos(facts: Mapping[str, Any]) -> dict[str, Callable[[object], str]]:
    """The facts as summary_col takes them: each is a function of the result."""
    return {name: partial(_as_text, value) for name, value in facts.items()}


def _as_text(value: Any, _: object) -> str:
    return f"{value:,}" if isinstance(value, int) else safe_words(value)
