"""The warning of poor overlap: where it is poor, and the remedies that were tried and work."""

from collections.abc import Iterator

import numpy as np

from stmediation.arrays import Array, mean, quantiles
from stmediation.data.sample import Sample
from stmediation.data.treatment import Level
from stmediation.data.variables import Variable
from stmediation.diagnostics.balance import distance
from stmediation.diagnostics.overlap import POOR_OVERLAP, Extrapolation, OverlapCheck
from stmediation.effects.attribution import Decomposition
from stmediation.effects.estimator import Fit
from stmediation.errors import EstimationError
from stmediation.transport.ties import Ties, Units

_CLEARED = 0.75 * POOR_OVERLAP  # a remedy must do better, because the next fit looks at other units
_TRIMS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)  # round, to be typed
_LEAST_KEPT = 0.02  # of the units: 20 of those that are looked at, too few to tell a share


def overlap_warnings(fit: Fit) -> Iterator[str]:
    """The warning of poor overlap for the main effects, or else for the mediators' own rows."""
    checks = [OverlapCheck.of(fit, level, kept) for level, kept in fit.kept.items() if kept.any()]
    levels = [level for level, kept in fit.kept.items() if kept.any()]
    problems = [
        _problem(fit.sample, level, check, use)
        for level, check in zip(levels, checks, strict=True)
        for use in check.main
        if use.share > POOR_OVERLAP
    ]
    if problems:
        remedies = ", or ".join([*_other_options(fit), *_trim(checks)]) or (
            "fewer or coarser variables, or only the rows where both groups occur; no trim= or "
            "other population= avoids it"
        )
        yield f"Poor overlap: {' Also, '.join(problems)} Use {remedies}."
        return

    mixtures = [use for check in checks for use in check.mixtures()]
    worst = max(mixtures, key=lambda use: use.outside, default=None)
    if worst is not None and worst.outside > POOR_OVERLAP:
        yield (
            f"Poor overlap by mediator: when only some mediators have moved, an estimated "
            f"{worst.outside:.0%} of the units are at values where "
            f"{fit.sample.treatment.describe(worst.level)} has no rows, typically "
            f"{_where(fit.sample, worst)}. The mediators' own rows rest on the form of the outcome "
            "model; their sum does not, so report that."
        )


def _problem(sample: Sample, level: Level, check: OverlapCheck, use: Extrapolation) -> str:
    """One use of a model beyond its rows, in words."""
    what, consequence = "have covariates", "all its models extrapolate, and so does the total"
    if use is check.crossed:
        what = "are moved to values" if use.level == level else "have values"
        consequence = "the split rests on the form of its outcome model"
    describe = sample.treatment.describe
    return (
        f"an estimated {use.share:.0%} of {describe(level, 'units')} {what} at which "
        f"{describe(use.level)} has few or no rows, typically {_where(sample, use)}. "
        f"There {consequence}."
    )


def _where(sample: Sample, use: Extrapolation) -> str:
    """Up to three variables that set the unsupported units apart, each at a typical value."""
    group, variables = sample.groups[use.level], sample.graph.variables
    weights = use.weights * (use.is_scarce if use.scarce > use.outside else use.is_outside)
    gaps = {}
    for i in use.inputs:
        labels = variables[i].kind == "nominal"
        gaps[i] = distance(use.columns[i], weights, group.columns[i], group.mass, labels=labels)
    widest = sorted(gaps, key=lambda i: -gaps[i])[:3]
    clear = [i for i in widest if gaps[i] >= gaps[widest[0]] / 2]
    return ", ".join(_typical(variables[i], use.columns[i], weights) for i in clear)


def _typical(variable: Variable, x: Array, weights: Array) -> str:
    """A variable's commonest label or its median, in words."""
    if variable.levels:
        return f"{variable.name} = {variable.levels[np.bincount(x.astype(int), weights).argmax()]}"
    median = quantiles(x, weights, np.array([0.5]))[0]
    shown = f"{median:.3g}" if abs(median) < 100 else f"{median:.0f}"
    return f"{variable.name} {'=' if variable.pair else 'near'} {shown}"


def _other_options(fit: Fit) -> Iterator[str]:
    """The nearest choice of population and reference that keeps every unit, if there is one."""
    sample, pair = fit.sample, fit.sample.pair
    if len(sample.groups) > 2:
        return
    for level in sorted(sample.groups, key=lambda level: level not in fit.groups):
        given = fit.options.reference
        usual = sample.treatment.population(given)[0] if given else level
        for reference in (usual, pair.other(usual)):
            changes = []
            if list(fit.groups) != [level]:
                changes.append(f"population={pair.role(level)!r}")
            if reference != usual:
                changes.append(f"reference={pair.role(reference)!r}")
            if changes and _overlaps(fit, level, reference):
                yield f"{' with '.join(changes)}, which avoids it"
                return


def _overlaps(fit: Fit, level: Level, reference: Level) -> bool:
    """Whether one group could be moved, under this reference, with little to warn of."""
    sample, group = fit.sample, fit.sample.groups[level]
    if any(np.ptp(sample.groups[reference].columns[node]) == 0 for node in sample.graph.nodes):
        return False  # that reference would be refused
    try:
        moved = fit.groups.get(level)
        if moved is None:
            moved = fit.model.mediators.place(Units(Ties(level, group, sample), group.weights))
        worlds = Decomposition(sample, sample.pair, reference, "sequential")
        return all(use.share <= _CLEARED for use in OverlapCheck(fit, moved, worlds).main)
    except EstimationError:
        return False


def _trim(checks: list[OverlapCheck]) -> Iterator[str]:
    """The lightest trimming that leaves little to warn of, if there is one."""
    for trim in _TRIMS:
        kept = [mean(check.score >= trim, check.crossed.weights) for check in checks]
        if min(kept) < _LEAST_KEPT:
            return
        left = [use.among(check.score >= trim).share for check in checks for use in check.main]
        if max(left) <= _CLEARED:
            yield f"trim={trim:g}, which leaves out about {1 - np.mean(kept):.0%} of the units"
            return
