"""Whether the treatment varies once the covariates and the fixed effects are held."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from stmediation.arrays import NULL_SPREAD, distinct
from stmediation.data.design import Design
from stmediation.data.sample import Sample
from stmediation.errors import MediationError, listing
from stmediation.regression.absorb import spans, within
from stmediation.regression.basis import Basis
from stmediation.warning.kinds import SpecificationWarning
from stmediation.warning.raising import warn


def determines(sample: Sample, design: Design) -> bool:
    """Return whether the treatment, or one of its levels, equals its regression on these terms."""
    cells = sample.everyone
    basis = Basis(design, cells.columns, cells.mass, sample.graph.variables)
    for treatment in sample.regressors().values():
        fitted = basis.predict(cells.columns, basis.least_squares(treatment, cells.mass))
        if np.abs(fitted - treatment).max() <= NULL_SPREAD * np.ptp(treatment):
            return True
    return False


def determined(sample: Sample, indices: Sequence[int]) -> list[int]:
    """Return those of these variables that the fixed effects determine."""
    graph = sample.graph
    if not graph.fixed:
        return []
    cells = sample.everyone
    transform = within(Design.of(graph.fixed, graph.variables), cells.columns, cells.mass)
    values = {i: graph.variables[i].as_number(cells.columns[i]) for i in indices}
    return [i for i, x in values.items() if spans(transform, x, cells.mass)]


def level_counts(sample: Sample) -> Iterator[tuple[int, int, int]]:
    """Yield three counts for each fixed effect.

    They are its levels of one row, its levels in which the treatment varies, and the rows in those.
    """
    cells = sample.everyone
    _, treatment = distinct(sample.regressors().values(), len(cells.counts))
    for i in sample.graph.fixed_effects:
        level = cells.columns[i].astype(np.intp)
        rows = np.bincount(level, cells.counts)
        first_of_pair, _ = distinct([level, treatment], len(level))
        varies = np.bincount(level[first_of_pair]) > 1
        yield int((rows == 1).sum()), int(varies.sum()), int(rows[varies].sum())


def check_identified(sample: Sample) -> None:
    """Refuse a treatment that the covariates and the fixed effects determine."""
    graph = sample.graph
    if not graph.background:
        return
    _check_ranges_overlap(sample)
    if determines(sample, Design.of(graph.background, graph.variables)):
        for i in graph.background:
            if determines(sample, Design.of([i], graph.variables)):
                two_groups = len(sample.groups) == 2
                lacking = "rows of both groups" if two_groups else "any variation in it"
                raise _not_identified(sample, [i], f"no level of it has {lacking}")
        raise _not_identified(sample, graph.background, "it is a sum of their effects")
    if graph.fixed:
        _warn_of_absorbed(sample)


def _check_ranges_overlap(sample: Sample) -> None:
    """Refuse a numeric covariate on which two compared groups have ranges that do not meet."""
    numeric = [i for i in sample.graph.covariates if not sample.graph.variables[i].levels]
    for i, pair in product(numeric, sample.treatment.pairs):
        values = [sample.group(level).columns[i] for level in pair.levels]
        lower, upper = sorted(values, key=np.min)
        if lower.max() < upper.min():
            reason = f"one group has it up to {lower.max():g} and the other from {upper.min():g}"
            raise _not_identified(sample, [i], reason)


def _not_identified(sample: Sample, inputs: Sequence[int], reason: str) -> MediationError:
    return MediationError(
        f"The treatment {sample.treatment.name!r} is determined by "
        f"{listing(sample.graph.variables[i].name for i in inputs)}: {reason}. With no overlap its "
        "effect is not identified. Leave that out of the formula; if the treatment was assigned "
        "to whole groups, pass them as cluster=."
    )


def _warn_of_absorbed(sample: Sample) -> None:
    """Warn of the mediators and the covariates that the fixed effects determine."""
    graph = sample.graph
    # An exposure is a covariate of the laws alone, and it may well be a trait of the levels.
    offset_only = set(graph.covariates) - set(graph.outcome_design.inputs)
    absorbed = determined(sample, [i for i in graph.predictors if i not in offset_only])
    mediators = [graph.variables[i].name for i in absorbed if i < len(graph.parents)]
    covariates = [graph.variables[i].name for i in absorbed if i >= len(graph.parents)]
    names = listing(variable.name for variable in graph.fixed_effects.values())
    if mediators:
        warn(
            SpecificationWarning(
                f"The fixed effects of {names} determine the mediator {listing(mediators, 4)}, so "
                "the treatment cannot move it, and it mediates nothing.",
                "Take it out of the DAG.",
                variables=mediators,
            )
        )
    if covariates:
        remedy = "Only its product with the treatment is fitted; leave it out to drop that too."
        if sample.adoption:
            remedy = "Leave it out, or write its product with the period to give it its own trend."
        warn(
            SpecificationWarning(
                f"The fixed effects of {names} absorb the covariate {listing(covariates, 4)}.",
                remedy,
                variables=covariates,
            )
        )
