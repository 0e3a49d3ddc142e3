"""The warning of poor overlap: where it is poor, and the remedies that were tried and work."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from stmediation.arrays import mean, quantiles
from stmediation.data.sample import Sample
from stmediation.diagnostics.balance import distance
from stmediation.diagnostics.overlap import POOR_OVERLAP, Extrapolation, OverlapCheck
from stmediation.effects.attribution import Decomposition
from stmediation.effects.estimator import Fit
from stmediation.errors import EstimationError
from stmediation.transport.ties import Ties, Units

_CLEARED = 0.075  # a remedy must do better, because the next fit looks at other units
_TRIMS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
_LEAST_KEPT = 0.02
_NAMED = 3


def overlap_warnings(fit: Fit) -> Iterator[str]:
    sample, problems = fit.sample, []
    checks = {k: OverlapCheck.of(fit, k, kept) for k, kept in fit.kept.items() if kept.any()}
    for level, check in checks.items():
        for found in (found for found in check.main if found.share > POOR_OVERLAP):
            what, rests = "have covariates", "all its models extrapolate, and so does the total"
            if found is check.crossed:
                what = "are moved to values" if found.level == level else "have values"
                rests = "the split rests on the form of its outcome model"
            problems.append(
                f"an estimated {found.share:.0%} of {sample.treatment.describe(level, 'units')} {what} at "
                f"which {sample.treatment.describe(found.level)} has few or no rows, typically "
                f"{_where(sample, found)}. There {rests}."
            )
    if problems:
        remedies = ", or ".join([*_other_options(fit), *_trim(list(checks.values()))]) or (
            "fewer or coarser variables, or only the rows where both groups occur; no trim= or "
            "other population= avoids it"
        )
        yield f"Poor overlap: {' Also, '.join(problems)} Use {remedies}."
        return
    mixtures = [found for check in checks.values() for found in check.mixtures()]
    if (
        mixtures
        and (worst := max(mixtures, key=lambda found: found.outside)).outside > POOR_OVERLAP
    ):
        yield (
            f"Poor overlap by mediator: when only some mediators have moved, an estimated "
            f"{worst.outside:.0%} of the units are at values where "
            f"{sample.treatment.describe(worst.level)} has no rows, typically {_where(sample, worst)}. "
            "The mediators' own rows rest on the form of the outcome model; their sum does not, "
            "so report that."
        )


def _where(sample: Sample, found: Extrapolation) -> str:
    """The variables that set the unsupported units apart from the group, at a typical value."""
    group = sample.groups[found.level]
    weight = found.weights * (found.is_scarce if found.scarce > found.outside else found.is_outside)
    gaps = {
        i: distance(
            found.columns[i],
            weight,
            group.columns[i],
            group.mass,
            labels=sample.graph.variables[i].kind == "nominal",
        )
        for i in found.inputs
    }
    named = []
    for i in sorted(gaps, key=lambda i: -gaps[i])[:_NAMED]:
        variable, x = sample.graph.variables[i], found.columns[i]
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


def _other_options(fit: Fit) -> Iterator[str]:
    """The nearest choice of population and reference that keeps every unit, if there is one."""
    sample, population, given = fit.sample, fit.groups, fit.options.reference
    if len(sample.groups) > 2:
        return
    for level in sorted(sample.groups, key=lambda level: level not in population):
        usual = sample.treatment.population(given)[0] if given else level
        for reference in (usual, sample.pair.other(usual)):
            changes = [f"population={sample.pair.role(level)!r}"] * (list(population) != [level])
            changes += [f"reference={sample.pair.role(reference)!r}"] * (reference != usual)
            mediators = sample.groups[reference].columns[: len(sample.graph.parents)]
            if not changes or any(np.ptp(x) == 0 for x in mediators):
                continue
            with suppress(EstimationError):
                group = sample.groups[level]
                moved = population.get(level) or fit.model.mediators.place(
                    Units(Ties(level, group, sample), group.weights)
                )
                check = OverlapCheck(
                    fit, moved, Decomposition(sample, sample.pair, reference, "sequential")
                )
                if all(found.share <= _CLEARED for found in check.main):
                    yield f"{' with '.join(changes)}, which avoids it"
                    return


def _trim(checks: list[OverlapCheck]) -> Iterator[str]:
    """The lightest trimming that leaves little to warn of, if there is one."""
    for trim in _TRIMS:
        kept = [check.score >= trim for check in checks]
        shares = [mean(k, check.crossed.weights) for k, check in zip(kept, checks, strict=True)]
        if min(shares) < _LEAST_KEPT:
            return
        if all(
            found.among(k).share <= _CLEARED
            for k, check in zip(kept, checks, strict=True)
            for found in check.main
        ):
            yield f"trim={trim:g}, which leaves out about {1 - np.mean(shares):.0%} of the units"
            return
