"""Summing the rows of some mediators into one."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any

from stmediation.effects.keys import Key, Kind
from stmediation.errors import MediationError, listing, suggestion


def mediators_of(keys: Sequence[Key]) -> list[str]:
    """The names of the mediators that have rows among these keys."""
    return list(dict.fromkeys(key.mediator for key in keys if key.mediator is not None))


def combined_keys(keys: Sequence[Key], groups: Any) -> dict[Key, list[int]]:
    """Each new key, with the positions of the old ones that it sums. It stands at the first."""
    if not isinstance(groups, Mapping) or not groups:
        raise MediationError(
            "combine takes a dict of names or patterns by group, such as "
            f"{{'schooling': ['educ', 'gpa'], 'occupation': 'occ*'}}; got {groups!r}."
        )
    if not (mediators := mediators_of(keys)):
        raise MediationError(
            "combine() sums the mediators' rows, and these estimates have none. For the joint "
            "effect along some paths, name them in paths()."
        )

    group_of: dict[str | None, str] = {}
    for group, wanted in groups.items():
        for name in _members(group, wanted, mediators):
            if group_of.setdefault(name, str(group)) != str(group):
                raise MediationError(
                    f"{name!r} is in {group!r} and in an earlier group, so the rows would not add "
                    "up. Put each mediator in one group."
                )
    for group in group_of.values():
        if group in mediators and group not in group_of:
            taken = Key(Kind.INDIRECT, group)
            raise MediationError(f"{taken} is already a mediator's row. Rename that group.")

    sums: dict[Key, list[int]] = {}
    for position, key in enumerate(keys):
        new = replace(key, of=group_of[key.mediator]) if key.mediator in group_of else key
        sums.setdefault(new, []).append(position)
    return sums


def _members(group: Any, wanted: Any, mediators: list[str]) -> list[str]:
    """The mediators that one name, one pattern or a list of these stands for."""
    is_list = isinstance(wanted, Sequence | set) or hasattr(wanted, "tolist")
    patterns = list(wanted) if is_list and not isinstance(wanted, str) else [wanted]
    members = []
    for pattern in map(str, patterns or [""]):
        if pattern in mediators:  # a name such as x[1] is no pattern
            members.append(pattern)
        elif matches := [name for name in mediators if fnmatchcase(name, pattern)]:
            members += matches
        else:
            raise MediationError(
                f"{pattern!r} in the group {group!r} names no mediator."
                f"{suggestion(pattern, mediators)} The mediators are {listing(mediators, 12)}."
            )
    return members
