"""Whether the treatment varies once the covariates and the fixed effects are held."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from stmediation.arrays import distinct
from stmediation.data.design import Design
from stmediation.data.sample import Sample
from stmediation.errors import MediationError, listing, warn
from stmediation.regression.basis import Basis
from stmediation.transport.together import determined

_NOTHING = 1e-6  # of the treatment's range


def determines(sample: Sample, design: Design) -> bool:
    """Whether the treatment, or one of its levels, equals its least-squares fit on these terms."""
    rows = sample.everyone
    basis = Basis(design, rows.columns, rows.mass, sample.variables)
    return any(
        np.allclose(
            basis.predict(rows.columns, basis.least_squares(a, rows.mass)),
            a,
            0,
            _NOTHING * np.ptp(a),
        )
        for a in sample.regressors().values()
    )


def level_counts(sample: Sample) -> Iterator[tuple[int, int, int]]:
    """For each fixed effect: its singletons, the levels where the treatment varies, their rows."""
    cells = sample.everyone
    treatment = distinct(sample.regressors().values(), len(cells.counts))[1]
    for i in sample.dimensions:
        level = cells.columns[i].astype(np.intp)
        rows, first = np.bincount(level, cells.counts), distinct([level, treatment], len(level))[0]
        varies = np.bincount(level[first]) > 1
        yield int((rows == 1).sum()), int(varies.sum()), int(rows[varies].sum())


def check_identified(sample: Sample) -> None:
    if not (inputs := (*sample.covariates, *sample.fixed)):
        return
    for i, pair in product(sample.covariates, sample.pairs.values()):
        values = (sample.group(level).columns[i] for level in pair)
        first, second = sorted((x.min(), x.max()) for x in values)
        if not sample.variables[i].levels and first[1] < second[0]:
            raise _determined(
                sample,
                (i,),
                f"one group has it up to {first[1]:g} and the other from {second[0]:g}",
            )
    if determines(sample, Design.of(inputs, sample.variables)):
        if alone := [i for i in inputs if determines(sample, Design.of([i], sample.variables))]:
            lacking = "rows of both groups" if len(sample.groups) == 2 else "any variation in it"
            raise _determined(sample, (alone[0],), f"no level of it has {lacking}")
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
    names = listing(variable.name for variable in sample.fixed_effects)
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
