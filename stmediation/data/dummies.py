"""Recognising 0/1 mediators that exclude each other, and so are one variable of labels."""

import re
from collections.abc import Mapping

import numpy as np

from stmediation.arrays import Array
from stmediation.data.variables import Variable

NONE = "none of them"
# Coincidences that independent flags would have had. Chance gives none with probability e^-this.
_SET, _MEMBER = 5.0, 3.0


def as_flags(variable: Variable, values: Array) -> Array | None:
    """Where a variable is 1, if its values are 0 and 1."""
    if variable.pair == (0, 1):
        return np.asarray(values == 1)
    if len(variable.levels) == 2 and set(variable.levels) == {0, 1}:
        return np.asarray(values == variable.levels.index(1))
    return None


def _stem(name: str) -> str:
    """What the columns of one encoded variable have in common: occ of occ3, or of occ_sales."""
    return re.split(r"[\d_.\[= ]", name.removeprefix("_"), maxsplit=1)[0] or name


def find_sets(flags: Mapping[str, Array], names: Mapping[str, str]) -> list[list[str]]:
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
