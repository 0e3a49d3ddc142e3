"""How a result appears in other packages' tables: maketables.ETable and statsmodels' summary_col.

Both print a standard error under each estimate. So their stars are from that standard error, and
not from the percentile interval, which may disagree with it.
"""

import re
import sys
from functools import partial
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import pandas as pd

from stmediation.effects.estimands import MAIN, SHARE, by_prefix, is_label
from stmediation.report.tables.cells import fixed
from stmediation.results.estimates import Estimates

# maketables puts text into LaTeX as it is, and we cannot know the format that it will be asked for.
_WORDS = {">=": "at least", "<=": "at most", ">": "over", "<": "under", "&": "and", "%": "percent"}
_WORDS |= {"#": "no.", "$": "dollars", "^": "by", ":": "by", "~": "on", "|": "or"}
# Two functions must be answered apart from everyone else, for whom these names keep their meaning.
# summary_col has no hook, and takes its stars from `pvalues`. maketables takes anything that has
# these names for a regression, and then never looks for its own hooks.
_STATSMODELS = {"params", "bse", "tvalues", "pvalues", "conf_int", "model"}
_SUMMARY_COL = "statsmodels.iolib.summary2", "summary_params"
_MAKETABLES = "maketables.extractors", "StatsmodelsExtractor.can_handle"


def in_words(text: Any) -> str:
    """Text with no character that is special to LaTeX, or to a formula."""
    text = re.sub(r"(?<!\w)[CI]\(([^()]*)\)", r"\1", str(text))
    text = re.sub(r"\^(?=\d)|\*\*", " to the ", text)
    text = re.sub("|".join(map(re.escape, _WORDS)), lambda match: f" {_WORDS[match[0]]} ", text)
    return " ".join(text.translate(str.maketrans("[]{}_\\`", "()()   ")).split())


class Publishable(Estimates):
    """Estimates that know the model that they are from."""

    endog_names: str

    def _facts(self) -> dict[str, Any]:
        """The rows under the estimates."""
        raise NotImplementedError

    def _with_stars(self, order: tuple[str, ...]) -> pd.DataFrame:
        """Each level's effects in this order, then its mediators, whose number may vary."""
        levels = by_prefix(self._sample, {label: label for label in self._labels})
        labels = [
            each[k]
            for each in levels.values()
            for k in (*order, *(k for k in each if k not in (*MAIN, SHARE)))
        ]
        return self.summary_frame(method="normal").loc[labels]

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        frame = self._with_stars(("total", "direct", "indirect"))
        frame.index = pd.Index(
            [
                _row(prefix, k)
                for prefix, each in by_prefix(self._sample, dict.fromkeys(frame.index)).items()
                for k in each
            ]
        )
        return frame.set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1)

    @property
    def __maketables_var_labels__(self) -> dict[str, str]:
        names = {label: f"{label.title()} effect" for label in MAIN}
        rows = self.__maketables_coef_table__.index
        return names | {
            row: row.removeprefix("indirect ") for row in rows if row.startswith("indirect via")
        }

    @property
    def __maketables_depvar__(self) -> str:
        return in_words(self.endog_names)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return [*self._shares(), *self._facts()]

    def __maketables_stat__(self, key: str) -> Any:
        facts = self._facts()
        value = (self._shares() | facts | {"se_type": facts["Std. errors"]}).get(key)
        return in_words(value) if isinstance(value, str) else value

    def _shares(self) -> dict[str, str]:
        shares = {k: x for k, x in self.params.items() if is_label(k, SHARE)}
        return {
            _row(k.removesuffix(SHARE), "share mediated").capitalize(): fixed(x) or "-"
            for k, x in shares.items()
        }

    @property
    def default_model_infos(self) -> dict[str, Any]:
        """The rows that statsmodels' ``summary_col`` puts under the estimates."""
        return {name: partial(_constant, value) for name, value in self._facts().items()}

    if not TYPE_CHECKING:

        def __getattribute__(self, name):
            asking = _place(sys._getframe(1)) if name in _STATSMODELS else None
            if asking == _SUMMARY_COL:
                return self._for_summary_col()[name]
            if asking == _MAKETABLES:
                raise AttributeError(name)
            return super().__getattribute__(name)

    def _for_summary_col(self) -> dict[str, Any]:
        frame = self._with_stars((*MAIN, SHARE))
        columns = {"params": "estimate", "bse": "std_err", "tvalues": "z", "pvalues": "pvalue"}
        return {name: frame[column] for name, column in columns.items()} | {
            "conf_int": lambda alpha: self.conf_int(alpha, "normal").loc[frame.index],
            "model": SimpleNamespace(exog_names=list(frame.index)),
        }


def _place(frame: Any) -> tuple[str, str]:
    return frame.f_globals.get("__name__"), frame.f_code.co_qualname.partition(".<")[0]


def _row(prefix: str, label: str) -> str:
    label = re.sub(r"^indirect\[(.*)\]$", r"indirect via \1", label)
    return in_words(f"{prefix[:-2]}, {label}" if prefix else label)


def _constant(value: Any, _: object) -> str:
    return f"{value:,}" if isinstance(value, int) else in_words(value)
