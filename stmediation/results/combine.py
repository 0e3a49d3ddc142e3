"""Summing the rows of some mediators into one."""

from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any

from stmediation.errors import MediationError, listing, suggestion


def combined_labels(labels: Mapping[str, int], groups: Any) -> dict[str, list[int]]:
    """Each new label, with the positions of the old ones that it sums. It stands at the first."""
    if not isinstance(groups, Mapping) or not groups:
        raise MediationError(
            "combine takes a dict of names or patterns by group, such as "
            f"{{'schooling': ['educ', 'gpa'], 'occupation': 'occ*'}}; got {groups!r}."
        )
    mediators = [k[len("indirect[") : -1] for k in labels if k.startswith("indirect[")]
    group_of: dict[str, str] = {}
    for group, wanted in groups.items():
        for name in _members(group, wanted, mediators):
            if (
                group_of.setdefault(f"indirect[{name}]", f"indirect[{group}]")
                != f"indirect[{group}]"
            ):
                raise MediationError(
                    f"{name!r} is in {group!r} and in an earlier group, so the rows would not add "
                    "up. Put each mediator in one group."
                )
    if taken := [k for k in group_of.values() if k in labels and k not in group_of]:
        raise MediationError(f"{taken[0]} is already a mediator's row. Rename that group.")
    sums: dict[str, list[int]] = {}
    for label, position in labels.items():
        sums.setdefault(group_of.get(label, label), []).append(position)
    return sums


def _members(group: Any, wanted: Any, mediators: list[str]) -> list[str]:
    listed = isinstance(wanted, Sequence | set) or hasattr(wanted, "tolist")
    patterns, found = [wanted] if isinstance(wanted, str) or not listed else list(wanted), []
    for pattern in map(str, patterns or [""]):
        matched = [m for m in mediators if fnmatchcase(m, pattern)]
        found += (matched := [pattern] if pattern in mediators else matched)
        if not matched:
            raise MediationError(
                f"{pattern!r} in the group {group!r} names no mediator."
                f"{suggestion(pattern, mediators)} The mediators are {listing(mediators, 12)}."
            )
    return found
