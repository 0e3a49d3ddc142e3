"""How estimates appear in other packages' tables: maketables.ETable and statsmodels' summary_col.

summary_col reads the plain attributes that a statsmodels result has. ETable would do the same, and
lose our labels and facts. But it first expands whatever has a `to_list` method, and ours gives an
`ETableColumn` for each column, which has its plug-in attributes and no others.

Neither package escapes all text, and we cannot know the format that it will be asked for. So what
it would pass on as markup is put into words.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from importlib import import_module
from types import ModuleType
from typing import Any, Self

import pandas as pd

from stmediation.effects.keys import (
    BARE,
    DIRECT,
    INDIRECT,
    MAIN,
    TOTAL,
    Key,
    Kind,
    block_in_words,
    block_words,
    by_block,
    over_blocks,
)
from stmediation.report.tables import fixed, one_line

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


def _in_words(text: str, symbols: Iterable[str]) -> str:
    text = re.sub(r"\s*\^(?=\d)", " to the ", text)
    pattern = "|".join(map(re.escape, symbols))
    return re.sub(rf"\s*({pattern})\s*", lambda match: f" {_WORDS[match[1]]} ", text)


def for_summary_col(text: Any) -> str:
    """The text, with words for only those symbols that summary_col leaves as LaTeX or HTML."""
    original = one_line(text)
    text = re.sub(r"&(?=#|\w+;)", "& ", original)  # or a browser would read an entity
    text = _in_words(text, ["<=", "<", "^", "~"]).translate(str.maketrans("{}\\", "()/"))
    return original if text == original else text.replace("[ ", "[").strip()


def for_maketables(text: Any) -> str:
    """The text, with no character that is special to LaTeX or to a formula."""
    text = str(text).replace(" -> ", " to ")
    text = re.sub(r"(?<!\w)[CI]\(([^()]*)\)", r"\1", text)  # C(x) and I(x) become x
    text = _in_words(text.replace("**", " to the "), _WORDS)
    text = text.translate(str.maketrans("[]{}_\\`", "()()   "))
    return " ".join(text.split())


def numbered(names: Iterable[str]) -> list[str]:
    """The names, with a number after each that repeats an earlier one."""
    seen: Counter[str] = Counter()
    distinct = []
    for name in names:
        seen[name] += 1
        distinct.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return distinct


def model_infos(facts: Mapping[str, Any]) -> dict[str, Callable[[object], str]]:
    """The facts as summary_col takes them: each is a function of the result."""
    return {name: partial(_as_text, value) for name, value in facts.items()}


def _as_text(value: Any, _: object) -> str:
    return f"{value:,}" if isinstance(value, int) else for_summary_col(value)


class _NameInWords(str):
    """The outcome's name: it prints in words, and is equal to the name itself as a key.

    ETable prints `labels.get(name, name)` unescaped, and asks a plug-in for its labels only if the
    user gave none. So no plain string both finds the user's label and is safe without one.
    """

    name: str

    @classmethod
    def of(cls, name: str) -> Self:
        words = cls(for_maketables(name))
        words.name = name
        return words

    def __hash__(self) -> int:
        return hash(self.name)

    def __eq__(self, other: object) -> bool:
        return self.name == getattr(other, "name", other)

    def __ne__(self, other: object) -> bool:
        return not self == other


def _maketables() -> ModuleType | None:
    """The package, if it is installed. Only ETable asks for columns, so it is loaded already."""
    try:
        return import_module("maketables")
    except ImportError:
        return None


def _labelled(name: str) -> str:
    """A column's label among maketables' defaults, such as a Stata file's, or its name in words."""
    maketables = _maketables()
    defaults = maketables.MTable.DEFAULT_LABELS if maketables else {}
    return str(defaults.get(name) or for_maketables(name))


@dataclass(frozen=True)
class ETableColumn:
    """One column of an ETable, from a summary frame. Its `heading` goes under the outcome."""

    frame: pd.DataFrame  # indexed by the rows' names, which keep= and labels= refer to
    outcome: str
    heading: str
    facts: Mapping[str, Any]
    labels: Mapping[str, str]  # what some rows are shown as by default

    @classmethod
    def of_effects(
        cls,
        frame: pd.DataFrame,
        keys: Sequence[Key],
        outcome: str,
        heading: str,
        facts: Mapping[str, Any],
    ) -> Self:
        """The column of these effects. A share has no test, so it goes among the facts."""
        names = numbered(_row_name(key, block_words(key.block)) for key in keys)
        labels = {str(key): f"{key} effect".capitalize() for key in MAIN}
        shares = {}
        for key, name, estimate in zip(keys, names, frame.estimate, strict=True):
            if key.is_share:
                shares[name[0].upper() + name[1:]] = fixed(estimate) or "-"
            elif key.kind is Kind.INDIRECT and key.mediator is not None and key.block == BARE:
                labels[name] = f"via {_labelled(key.mediator)}"
            elif block_in_words(key.block) != block_words(key.block):
                labels[name] = _row_name(key, block_in_words(key.block))
        effects = frame.set_axis(names).iloc[_main_effects_first(keys)]
        return cls(effects, outcome, heading, {**shares, **facts}, labels)

    def __post_init__(self) -> None:
        if _has_headings():
            _register_headings()

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return self.frame.set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1)

    @property
    def __maketables_var_labels__(self) -> dict[str, str]:
        return dict(self.labels)

    @property
    def __maketables_depvar__(self) -> str:
        if self.heading and not _has_headings():
            return f"{_labelled(self.outcome)}, {for_maketables(self.heading)}"
        return _NameInWords.of(self.outcome)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return list(self.facts)

    def __maketables_stat__(self, name: str) -> Any:
        value = self.facts.get("Std. errors" if name == "se_type" else name)
        if name == "Treatment" and value is not None:
            return _labelled(value)
        return for_maketables(value) if isinstance(value, str) else value


def _has_headings() -> bool:
    """Whether maketables is installed, in a version with a row of headings under the outcomes."""
    maketables = _maketables()
    return maketables is not None and hasattr(maketables.ModelExtractor, "sample_split")


@cache
def _register_headings() -> None:
    """maketables takes that row from a registered extractor, and not from a plug-in attribute."""
    extractors = import_module("maketables.extractors")

    class HeadingExtractor(extractors.PluginExtractor):  # type: ignore[misc, name-defined]
        def can_handle(self, model: object) -> bool:
            return isinstance(model, ETableColumn)

        def sample_split(self, model: ETableColumn) -> str:
            return for_maketables(model.heading)

    extractors.register_extractor(HeadingExtractor())


def _row_name(key: Key, block: Sequence[str]) -> str:
    name = str(key.in_block(BARE)) if key.mediator is None else f"{key.kind} via {key.mediator}"
    return for_maketables(", ".join([*block, name]))


def _main_effects_first(keys: Sequence[Key]) -> list[int]:
    """The positions of all but the shares. Mediators come last, since their number may vary."""
    blocks = by_block({key: position for position, key in enumerate(keys) if not key.is_share})
    for block, positions in blocks.items():
        main = {key: positions[key] for key in (TOTAL, DIRECT, INDIRECT) if key in positions}
        blocks[block] = main | positions
    return list(over_blocks(blocks).values())
