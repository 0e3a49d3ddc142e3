"""The warning of poor overlap: where it is poor, and the remedies that were tried and work."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from stmediation.arrays import mean, quantiles
from stmediation.data.labels import GROUPS
from stmediation.diagnostics.balance import distance
from stmediation.diagnostics.overlap import Reach, Reaches
from stmediation.errors import EstimationError
from stmediation.results.analysis import Analysis, Move
from stmediation.transport.ties import Ties

POOR_OVERLAP = 0.10  # the share of units that draws a warning
_CLEARED = 0.075  # a remedy must do better, because the next fit looks at other units
_TRIMS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
_LEAST_KEPT = 0.02
_NAMED = 3


def overlap_warnings(analysis: Analysis) -> Iterator[str]:
    sample, moves = analysis.sample, [move for move in analysis.moves if move.kept.any()]
    found = [Reaches(analysis, move, trimmed=True) for move in moves]
    problems = []
    for move, reaches in zip(moves, found, strict=True):
        for reach in (reach for reach in reaches.main if reach.share > POOR_OVERLAP):
            what, rests = "have covariates", "all its models extrapolate, and so does the total"
            if reach is reaches.crossed:
                what = "are moved to values" if reach.group == move.source else "have values"
                rests = "the split rests on the form of its outcome model"
            problems.append(
                f"an estimated {reach.share:.0%} of the {GROUPS[move.source]} units {what} at "
                f"which {sample.describe(reach.group)} has few or no rows, typically "
                f"{_where(analysis, reach)}. There {rests}."
            )
    if problems:
        remedies = ", or ".join([*_other_options(analysis), *_trim(found)]) or (
            "fewer or coarser variables, or only the rows where both groups occur; no trim= or "
            "other population= avoids it"
        )
        yield f"Poor overlap: {' Also, '.join(problems)} Use {remedies}."
        return
    mixtures = [reach for reaches in found for reach in reaches.mixtures()]
    if mixtures and (worst := max(mixtures, key=lambda reach: reach.eta)).eta > POOR_OVERLAP:
        yield (
            f"Poor overlap by mediator: when only some mediators have moved, an estimated "
            f"{worst.eta:.0%} of the units are at values where {sample.describe(worst.group)} has "
            f"no rows, typically {_where(analysis, worst)}. The mediators' own rows rest on the "
            "form of the outcome model; their sum does not, so report that."
        )


def _where(analysis: Analysis, reach: Reach) -> str:
    """The variables that set the unsupported units apart from the group, at a typical value."""
    sample, group = analysis.sample, analysis.sample.groups[reach.group]
    weight = reach.weight * (reach.is_scarce if reach.scarce > reach.eta else reach.is_outside)
    gaps = {
        i: distance(
            reach.columns[i],
            weight,
            group.columns[i],
            group.full.weight,
            labels=sample.variables[i].kind == "nominal",
        )
        for i in reach.inputs
    }
    named = []
    for i in sorted(gaps, key=lambda i: -gaps[i])[:_NAMED]:
        variable, x = sample.variables[i], reach.columns[i]
        if gaps[i] < max(gaps.values()) / 2:
            break
        if variable.levels:
            named.append(
                f"{variable.name} = {variable.levels[np.bincount(x.astype(int), weight).argmax()]}"
            )
        else:
            median = quantiles(x, weight, np.array([0.5]))[0]
            shown = f"{median:.3g}" if abs(median) < 100 else f"{median:.0f}"
            named.append(f"{variable.name} {'=' if variable.pair else 'near'} {shown}")
    return ", ".join(named)


def _other_options(analysis: Analysis) -> Iterator[str]:
    """The nearest choice of population and reference that keeps every unit, if there is one."""
    sources, reference = analysis.settings.sources, analysis.fit.reference
    moves = {move.source: move for move in analysis.moves}
    options = [(s, r) for s in (0, 1) for r in (s if reference is None else reference, 0, 1)]
    for source, r in sorted(dict.fromkeys(options), key=lambda option: option[0] not in sources):
        changes = [f"population={GROUPS[source]!r}"] * (sources != (source,))
        changes += [f"reference={GROUPS[r]!r}"] * (
            r != (source if reference is None else reference)
        )
        constant = any(
            np.ptp(x) == 0
            for x in analysis.sample.groups[r].columns[: len(analysis.sample.parents)]
        )
        if not changes or constant:
            continue
        with suppress(EstimationError):
            if source not in moves:
                ties = Ties(analysis.sample.groups[source], analysis.sample)
                moves[source] = Move.of(source, ties, analysis.fit)
            move = replace(moves[source], fit=replace(analysis.fit, reference=r))
            if all(reach.share <= _CLEARED for reach in Reaches(analysis, move).main):
                yield f"{' with '.join(changes)}, which avoids it"
                return


def _trim(found: list[Reaches]) -> Iterator[str]:
    """The lightest trimming that leaves little to warn of, if there is one."""
    for trim in _TRIMS:
        kept = [reaches.score >= trim for reaches in found]
        shares = [mean(k, reaches.crossed.weight) for k, reaches in zip(kept, found, strict=True)]
        if min(shares) < _LEAST_KEPT:
            return
        if all(
            reach.among(k).share <= _CLEARED
            for k, reaches in zip(kept, found, strict=True)
            for reach in reaches.main
        ):
            yield f"trim={trim:g}, which leaves out about {1 - np.mean(shares):.0%} of the units"
            return
