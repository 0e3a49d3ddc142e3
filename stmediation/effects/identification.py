"""Whether the treatment varies once the covariates and the fixed effects are held."""

from collections.abc import Iterator

import numpy as np

from stmediation.data.design import Design
from stmediation.data.sample import Sample
from stmediation.errors import MediationError, listing, warn
from stmediation.regression.basis import Basis
from stmediation.transport.together import determined

_NOTHING = 1e-6  # of the treatment's step from 0 to 1


def determines(sample: Sample, design: Design) -> bool:
    """Whether the treatment equals its least-squares fit on these terms."""
    rows, treated = sample.everyone, sample.in_group(sample.treated).astype(float)
    basis = Basis(design, rows.columns, rows.mass, sample.variables)
    fitted = basis.predict(rows.columns, basis.least_squares(treated, rows.mass))
    return bool((np.abs(treated - fitted) <= _NOTHING).all())


def level_counts(sample: Sample) -> Iterator[tuple[int, int, int]]:
    """For each fixed effect: the levels with one row, those with both groups, and their rows."""
    for i in sample.dimensions:
        size, groups = len(sample.variables[i].levels), sample.groups.values()
        rows = np.array([np.bincount(g.columns[i].astype(np.intp), g.counts, size) for g in groups])
        both = rows.all(axis=0)
        yield int((rows.sum(axis=0) == 1).sum()), int(both.sum()), int(rows[:, both].sum())


def check_identified(sample: Sample) -> None:
    if not (inputs := (*sample.covariates, *sample.fixed)):
        return
    for i in sample.covariates:
        first, second = sorted(
            (g.columns[i].min(), g.columns[i].max()) for g in sample.groups.values()
        )
        if not sample.variables[i].levels and first[1] < second[0]:
            raise _determined(
                sample,
                (i,),
                f"one group has it up to {first[1]:g} and the other from {second[0]:g}",
            )
    if determines(sample, Design.of(inputs, sample.variables)):
        if alone := [i for i in inputs if determines(sample, Design.of([i], sample.variables))]:
            raise _determined(sample, (alone[0],), "no level of it has rows of both groups")
        raise _determined(sample, inputs, "it is a sum of their effects")
    if sample.fixed:
        _warn_of_absorbed(sample)


def _determined(sample: Sample, inputs: tuple[int, ...], reason: str) -> MediationError:
    return MediationError(
        f"The treatment {sample.treatment!r} is determined by "
        f"{listing(sample.variables[i].name for i in inputs)}: {reason}. With no overlap its "
        "effect is not identified. Leave that out of the formula; if the treatment was assigned "
        "to whole groups, pass them as cluster=."
    )


def _warn_of_absorbed(sample: Sample) -> None:
    spanned, size = determined(sample, sample.predictors), len(sample.parents)
    names = listing(sample.variables[i].name for i in sample.dimensions)
    if mediators := [sample.variables[i].name for i in spanned if i < size]:
        warn(
            f"The fixed effects of {names} determine the mediator {listing(mediators)}, so the "
            "treatment cannot move it, and it mediates nothing. Take it out of the DAG."
        )
    if covariates := [sample.variables[i].name for i in spanned if i >= size]:
        warn(
            f"The fixed effects of {names} absorb the covariate {listing(covariates)}. Only its "
            "product with the treatment is fitted; leave it out to drop that too."
        )
