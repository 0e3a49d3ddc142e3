"""Recognising two-valued mediators that exclude each other, and so are one variable of labels."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from stmediation.arrays import Array
from stmediation.data.variables import Variable

NONE = "none of them"
# Coincidences that independent flags would have had. Chance gives none with probability e^-this.
_SET, _MEMBER = 5.0, 3.0


def candidates(
    read: Mapping[str, tuple[Variable, Array]], names: Mapping[str, str]
) -> Iterator[dict[str, Variable]]:
    """The sets among these variables. Only those with the same two values can be in one.

    Of 0 and 1 the second is on. Of others, such as yes and no or 1 and 2, the rarer is tried first.
    """
    codings: dict[frozenset[Any], list[str]] = {}
    for key, (variable, _) in read.items():
        if len(values := variable.pair or variable.levels) == 2:
            codings.setdefault(frozenset(values), []).append(key)
    for coding, keys in codings.items():
        ways = [{key: _with_flag(read[key][0], on) for key in keys} for on in coding]
        flags = [{key: read[key][1] == v.flag[1] for key, v in way.items()} for way in ways]
        order = np.argsort([sum(x.sum() for x in each.values()) for each in flags]).tolist()
        for k in [list(coding).index(1)] if coding == {0, 1} else order:
            for members in _find_sets({key: flags[k][key] for key in keys}, names):
                keys = [key for key in keys if key not in members]
                yield {key: ways[k][key] for key in members}


def _with_flag(variable: Variable, on: Any) -> Variable:
    values, k = variable.pair or (0.0, 1.0), (variable.pair or variable.levels).index(on)
    return replace(variable, flag=(values[1 - k], values[k]))


def _stem(name: str) -> str:
    """What the columns of one encoded variable have in common: occ of occ3, or of occ_sales."""
    return re.split(r"[\d_.\[= ]", name.removeprefix("_"), maxsplit=1)[0] or name


def _find_sets(flags: Mapping[str, Array], names: Mapping[str, str]) -> list[list[str]]:
    """The sets among these flags, each in the order given."""
    groups: list[tuple[list[str], Array]] = []
    for key in sorted(flags, key=lambda key: -flags[key].sum()):
        free = [group for group in groups if not (group[1] & flags[key]).any()]
        if not free:
            groups.append(([key], flags[key].copy()))
            continue
        members, covered = max(
            free, key=lambda g: (_stem(names[g[0][0]]) == _stem(names[key]), g[1].sum())
        )
        members.append(key)
        covered |= flags[key]
    found = []
    for members, covered in groups:
        rows, counts = len(covered), {key: flags[key].sum() for key in members}
        stems = [_stem(names[key]) for key in members]
        # A flag too rare to prove that it belongs may still do so by its name.
        kept = [
            key
            for key, stem in zip(members, stems, strict=True)
            if covered.all()
            or stems.count(stem) > 1
            or counts[key] * (covered.sum() - counts[key]) / (rows - counts[key]) >= _MEMBER
        ]
        sizes = np.array([counts[key] for key in kept], dtype=float)
        if len(kept) > 1 and (sizes.sum() ** 2 - sizes @ sizes) / 2 / rows >= _SET:
            found.append([key for key in flags if key in kept])
    return found


def merge(name: str, members: list[Variable], flags: list[Array]) -> tuple[Variable, Array]:
    """The variable of labels. Its base is the rows with no flag, or else the first member."""
    labels = np.arange(1, len(flags) + 1) @ np.array(flags)
    labels, levels = labels - labels.min(), [NONE, *(m.name for m in members)][labels.min() :]
    return Variable.of_labels(name, labels, levels, members=tuple(members), mediator=True)
