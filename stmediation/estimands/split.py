"""The natural direct and indirect effects on the mean, and sums of the mediators' parts in them.

Their contrasts are in `effects.attribution`, since ``fit()`` itself estimates them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from itertools import chain
from typing import Any

import numpy as np

from stmediation.data.treatment import Level
from stmediation.effects.estimator import Fit
from stmediation.effects.functional import Contrasts
from stmediation.effects.keys import Key, Kind, labels
from stmediation.errors import MediationError, check_choice, listing, suggestion
from stmediation.estimands.analysis import Analysis
from stmediation.estimands.base import Answer, Estimand
from stmediation.inference.resampler import Resampler
from stmediation.structural.worlds import World


@dataclass(frozen=True, eq=False)
class NaturalEffects(Estimand):
    """What ``fit()`` estimates, and where every chain starts."""

    method = "fit"
    is_question = False

    def estimate(self, analysis: Analysis, resampler: Resampler) -> Answer:
        keys = list(analysis.fit.estimate.values)
        return Answer(analysis.inference, keys, [*analysis.notes, *analysis.warnings])


@dataclass(frozen=True, eq=False)
class Combined(Estimand):
    """The same effects, with the rows of each group of mediators summed into one."""

    groups: Mapping[str, Any]

    method = "combine"
    aspect = None
    is_question = False

    def summed(self, answer: Answer) -> Answer:
        """The sums of an answer's estimates, and of their replicates."""
        sums, positions = combined_keys(answer.keys, self.groups), []
        for start in range(0, len(answer.inference.point), len(answer.keys)):  # of each column
            positions += [np.add(rows, start) for rows in sums.values()]
        notes = list(answer.notes)
        for key, rows in sums.items():
            parts = [answer.keys[k] for k in rows]
            if parts != [key]:
                whole = "product" if answer.scale else "sum"
                notes.append(f"{key} is the {whole} of {', '.join(labels(parts))}.")
        inference = answer.inference.summed(positions)
        return replace(answer, inference=inference, keys=list(sums), notes=notes)


def mediators_of(keys: Sequence[Key]) -> list[str]:
    """The names of the mediators that have rows among these keys."""
    return list(dict.fromkeys(key.mediator for key in keys if key.mediator is not None))


def combined_keys(keys: Sequence[Key], groups: Any) -> dict[Key, list[int]]:
    """Each new key, with the positions of the rows that it sums. It takes the first's place."""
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


def _sums_in(estimand: Estimand, keys: Sequence[Key]) -> dict[Key, list[int]]:
    """The same as `combined_keys`, after all the calls of ``combine`` in an estimand's chain."""
    sums = {key: [position] for position, key in enumerate(keys)}
    for step in estimand.every(Combined):
        earlier, merged = list(sums.values()), combined_keys(list(sums), step.groups)
        sums = {key: [k for row in rows for k in earlier[row]] for key, rows in merged.items()}
    return sums


def unit_contrasts(fit: Fit, estimand: Estimand) -> dict[Level, Contrasts]:
    """For each group of the population, the contrasts of its units' effects, once combined."""
    by_group: dict[Level, Contrasts] = {}
    for levels, contrasts in fit.estimator.functional.parts.items():
        each, summed = list(contrasts.by_key.values()), dict[Key, dict[World, float]]()
        for key, rows in _sums_in(estimand, list(contrasts.by_key)).items():
            summed[key] = {}
            for world, coefficient in chain.from_iterable(each[row].items() for row in rows):
                summed[key][world] = summed[key].get(world, 0) + coefficient
        by_group |= dict.fromkeys(levels, Contrasts(summed))
    return by_group


def contrasts_of_effect(fit: Fit, estimand: Estimand, effect: str) -> dict[Level, Contrasts]:
    """The same for the one effect that has this label, in each arm."""
    by_group = {}
    for level, contrasts in unit_contrasts(fit, estimand).items():
        names = {key: str(key.in_arm(None)) for key in contrasts.by_key}
        check_choice("effect", effect, dict.fromkeys(names.values()))
        chosen = {key: each for key, each in contrasts.by_key.items() if names[key] == effect}
        by_group[level] = Contrasts(chosen)
    return by_group
