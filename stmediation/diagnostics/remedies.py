"""The warning of poor overlap: where it is poor, and the remedies that were tried and work."""

from collections.abc import Iterator

import numpy as np

from stmediation.arrays import Array, mean, quantiles
from stmediation.data.sample import Sample
from stmediation.data.treatment import Level, as_written
from stmediation.data.variables import Variable
from stmediation.diagnostics.balance import distance
from stmediation.diagnostics.overlap import POOR_OVERLAP, Extrapolation, OverlapCheck, poor_overlap
from stmediation.effects.attribution import Decomposition
from stmediation.effects.estimator import Fit
from stmediation.errors import EstimationError
from stmediation.transport.ties import Ties, Units
from stmediation.warning.kinds import OverlapWarning

CLEARED = 0.75 * POOR_OVERLAP  # a remedy must do better, because the next fit looks at other units
_TRIMS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)  # round, to be typed
_LEAST_KEPT = 0.02  # of the units: 20 of those that are looked at, too few to tell a share
_NO_OPTION = "No trim= or population= avoids it: use fewer or coarser variables."


def overlap_warnings(fit: Fit) -> Iterator[OverlapWarning]:
    """The findings of poor overlap for the main effects, or else for the mediators' own rows."""
    sample = fit.sample
    checks = {
        level: OverlapCheck.of(fit, level, kept) for level, kept in fit.kept.items() if kept.any()
    }
    uses = [(level, use) for level, check in checks.items() for use in check.main]
    poor = [(level, use) for level, use in uses if use.share > POOR_OVERLAP]
    if poor:
        remedies = [*_other_options(fit), *_trim(fit, list(checks.values()))]
        remedy = f"Use {remedies[0]}." if remedies else _NO_OPTION
        for level, use in sorted(poor, key=lambda each: -each[1].share):
            where = _where(sample, use)
            problem = _problem(sample, level, use, where, crossed=use is checks[level].crossed)
            yield poor_overlap(sample, use.share, problem, remedy, list(where))
        for other in remedies[1:]:
            yield OverlapWarning(f"Another remedy for poor overlap is {other}.", minor=True)
        return

    mixtures = [use for check in checks.values() for use in check.mixtures()]
    worst = max(mixtures, key=lambda use: use.outside, default=None)
    if worst is not None and worst.outside > POOR_OVERLAP:
        where = _where(sample, worst)
        problem = (
            f"Poor overlap by mediator: when only some mediators have moved, an estimated "
            f"{worst.outside:.0%} of the units are at values where "
            f"{sample.treatment.describe(worst.level)} has no rows, typically "
            f"{', '.join(where.values())}. The mediators' own rows rest on the form of the outcome "
            "model."
        )
        remedy = "Report their sum, which does not."
        yield poor_overlap(sample, worst.outside, problem, remedy, list(where))


def _problem(
    sample: Sample, level: Level, use: Extrapolation, where: dict[str, str], *, crossed: bool
) -> str:
    """One use of a model beyond its rows, in words."""
    what, consequence = "have covariates", "all its models extrapolate"
    if crossed:
        what = "are moved to values" if use.level == level else "have values"
        consequence = "its outcome model extrapolates"
    describe = sample.treatment.describe
    return (
        f"Poor overlap: an estimated {use.share:.0%} of {describe(level, 'units')} {what} at "
        f"which {describe(use.level)} has few or no rows, typically {', '.join(where.values())}. "
        f"There {consequence}."
    )


def _where(sample: Sample, use: Extrapolation) -> dict[str, str]:
    """By name, up to three variables that set the unsupported units apart, at typical values."""
    group, variables = sample.groups[use.level], sample.graph.variables
    weights = use.weights * (use.is_scarce if use.scarce > use.outside else use.is_outside)
    gaps = {}
    for i in use.inputs:
        labels = variables[i].kind == "nominal"
        gaps[i] = distance(use.columns[i], weights, group.columns[i], group.mass, labels=labels)
    widest = sorted(gaps, key=lambda i: -gaps[i])[:3]
    clear = [i for i in widest if gaps[i] >= gaps[widest[0]] / 2]
    return {variables[i].name: _typical(variables[i], use.columns[i], weights) for i in clear}


def _typical(variable: Variable, x: Array, weights: Array) -> str:
    """A variable's commonest label or its median, in words."""
    if variable.levels:
        commonest = variable.levels[np.bincount(x.astype(int), weights).argmax()]
        return f"{variable.name} = {as_written(commonest)}"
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
        return all(use.share <= CLEARED for use in OverlapCheck(fit, moved, worlds).main)
    except EstimationError:
        return False


def _trim(fit: Fit, checks: list[OverlapCheck]) -> Iterator[str]:
    """The lightest trimming that leaves little to warn of, if there is one."""
    for trim in _TRIMS:
        if min(mean(check.score >= trim, check.crossed.weights) for check in checks) < _LEAST_KEPT:
            return
        left = [use.among(check.score >= trim).share for check in checks for use in check.main]
        if max(left) <= CLEARED:
            yield from trimming(fit, trim)
            return


def trimming(fit: Fit, trim: float) -> Iterator[str]:
    """This trimming as a remedy, unless it would leave next to no unit."""
    kept = fit.share_kept_by(trim)
    if kept >= _LEAST_KEPT:
        yield f"trim={trim:g}, which leaves out about {1 - kept:.0%} of the units"
