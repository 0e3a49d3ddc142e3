"""Recognising two-valued mediators that exclude each other, and so are one variable of labels.

Independent flags that are on in a and b of n rows would coincide in ab / n of them on average.
Where that is c, they never do with a probability of about exp(-c).
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stmediation.arrays import Array
from stmediation.data.variables import Variable

_COINCIDENCES = 5.0  # expected of a set: so 1 in 150 sets of independent flags passes for one


def find_sets(found: Mapping[str, tuple[Variable, Array]]) -> list[dict[str, Variable]]:
    """Return each set among these variables as its members by key, with their `flag` filled in.

    Only variables with the same two values can be in one. Of 0 and 1 the second is on. Of others,
    such as yes and no or 1 and 2, the rarer is tried first.
    """
    by_coding: dict[frozenset[Any], list[str]] = {}
    for key, (variable, _) in found.items():
        values = variable.pair or variable.levels
        if len(values) == 2:
            by_coding.setdefault(frozenset(values), []).append(key)

    sets = []
    for coding, keys in by_coding.items():
        choices = [1] if coding == {0, 1} else list(coding)
        readings = [_read_as_flags(found, keys, on) for on in choices]
        readings.sort(key=lambda reading: sum(flag.count for flag in reading))
        taken: set[str] = set()
        for reading in readings:
            free = [flag for flag in reading if flag.key not in taken]
            for candidate in _exclusive_groups(free):
                members = _proven(candidate)
                if members:
                    taken |= members
                    sets.append({flag.key: flag.variable for flag in free if flag.key in members})
    return sets


@dataclass(frozen=True)
class _Flag:
    """A two-valued variable, with one of its values taken as on."""

    key: str
    variable: Variable
    is_on: Array
    count: int

    @property
    def stem(self) -> str:
        """What the dummies of one variable have in common: occ of occ3, or of occ_sales."""
        name = self.variable.name
        return re.split(r"[\d_.\[= ]", name.removeprefix("_"), maxsplit=1)[0] or name


def _read_as_flags(
    found: Mapping[str, tuple[Variable, Array]], keys: list[str], on: Any
) -> list[_Flag]:
    flags = []
    for key in keys:
        variable, values = found[key]
        stored = variable.pair or (0.0, 1.0)
        position = (variable.pair or variable.levels).index(on)
        variable = replace(variable, flag=(stored[1 - position], stored[position]))
        is_on = values == stored[position]
        flags.append(_Flag(key, variable, is_on, int(is_on.sum())))
    return flags


def _exclusive_groups(flags: list[_Flag]) -> list[list[_Flag]]:
    """Return the flags in groups within which none coincide.

    The commonest go first. Each joins a group that shares its stem, or else the largest it can.
    """
    groups: list[list[_Flag]] = []
    covered: list[Array] = []  # for each group, the rows in which one of its flags is on
    for flag in sorted(flags, key=lambda flag: -flag.count):
        suitability = {}
        for k, group in enumerate(groups):
            if not (covered[k] & flag.is_on).any():
                suitability[k] = (group[0].stem == flag.stem, covered[k].sum())
        if suitability:
            best = max(suitability, key=suitability.__getitem__)
            groups[best].append(flag)
            covered[best] |= flag.is_on
        else:
            groups.append([flag])
            covered.append(flag.is_on.copy())
    return groups


def _proven(group: list[_Flag]) -> set[str]:
    """Return the keys of those flags of a group that chance would not have kept apart."""
    rows = len(group[0].is_on)
    covered = sum(flag.count for flag in group)
    stems = [flag.stem for flag in group]
    members = []
    for flag in group:
        expected = flag.count * (covered - flag.count) / (rows - flag.count)
        # Chance keeps 1 in 20 apart at 3. A flag too rare for that may still belong by its name.
        if expected >= 3 or covered == rows or stems.count(flag.stem) > 1:
            members.append(flag)
    counts = np.array([flag.count for flag in members], dtype=float)
    expected_in_all = (counts.sum() ** 2 - counts @ counts) / 2 / rows
    return {flag.key for flag in members} if expected_in_all >= _COINCIDENCES else set()


def merge(name: str, members: list[Variable], flags: list[Array]) -> tuple[Variable, Array]:
    """Return the variable of labels and its values.

    Its base is the rows with no flag, or else the first member.
    """
    codes = np.arange(1, len(flags) + 1) @ np.array(flags)
    levels = [member.name for member in members]
    if codes.min() == 0:
        levels.insert(0, "none of them")
    else:
        codes -= 1
    return Variable.of_labels(name, codes, levels, members=tuple(members), mediator=True)
