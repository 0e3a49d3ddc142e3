"""The diagnostics that are cheap and grave enough for every fit to warn of."""

from collections.abc import Iterator

import numpy as np

from stmediation.results.analysis import Analysis, Move
from stmediation.results.diagnostics.balance import distance
from stmediation.results.diagnostics.overlap import SCARCE, reach

POOR_OVERLAP = 0.10
_MISSED_SHARES = 0.05


def _overlap(analysis: Analysis, move: Move) -> Iterator[str]:
    if not move.kept.any():
        return
    found = reach(analysis, move, np.flatnonzero(move.kept))
    if max(found.eta, found.scarce) > POOR_OVERLAP:
        yield (
            f"Poor overlap: an estimated {found.eta:.0%} of the counterfactuals of "
            f"{analysis.sample.describe(move.source)} lie outside its support, and "
            f"{found.scarce:.0%} where its rows are over {SCARCE} times as scarce as the other "
            "group's. There the split rests on the form of the outcome model. See "
            "result.diagnostics(), and consider trim=."
        )


def _joint_labels(analysis: Analysis, move: Move) -> Iterator[str]:
    """Joint transport gives identical rows one label, which on coarse data misses the shares."""
    target = analysis.sample.groups[1 - move.source]
    for j, variable in enumerate(analysis.sample.mediators):
        if variable.levels:
            moved = move.journey.moved[j], move.units.weight
            missed = distance(*moved, target.columns[j], target.full.weight, labels=True)
            if missed > _MISSED_SHARES:
                yield (
                    f"Joint transport misses the target's shares of {variable.name!r} by "
                    f"{missed:.0%}, because identical rows share a destination. Use "
                    "transport='auto', which splits ties."
                )


def doubts(analysis: Analysis) -> list[str]:
    checks = [_overlap, _joint_labels] if analysis.settings.choice.joint else [_overlap]
    return [doubt for move in analysis.moves for check in checks for doubt in check(analysis, move)]
