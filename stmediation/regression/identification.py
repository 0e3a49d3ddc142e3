"""Whether the treatment varies once the covariates and the fixed effects are held."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from stmediation.arrays import distinct
from stmediation.data.design import Design
from stmediation.data.sample import Sample
from stmediation.errors import MediationError, listing, warn
from stmediation.regression.absorb import spans, within
from stmediation.regression.basis import Basis

_NOTHING = 1e-6  # of the treatment's range


def determines(sample: Sample, design: Design) -> bool:
    """Whether the treatment, or one of its levels, equals its least-squares fit on these terms."""
    rows = sample.everyone
    basis = Basis(design, rows.columns, rows.mass, sample.graph.variables)
    return any(
        np.allclose(
            basis.predict(rows.columns, basis.least_squares(a, rows.mass)),
            a,
            0,
            _NOTHING * np.ptp(a),
        )
        for a in sample.regressors().values()
    )


def determined(sample: Sample, indices: Sequence[int]) -> list[int]:
    """Those of these variables that the fixed effects determine."""
    graph, rows = sample.graph, sample.everyone
    if not graph.fixed:
        return []
    transform = within(Design.of(graph.fixed, graph.variables), rows.columns, rows.mass)
    values = {i: graph.variables[i].as_number(rows.columns[i]) for i in indices}
    return [i for i, x in values.items() if spans(transform, x, rows.mass)]


def level_counts(sample: Sample) -> Iterator[tuple[int, int, int]]:
    """For each fixed effect: its singletons, the levels where the treatment varies, their rows."""
    cells = sample.everyone
    treatment = distinct(sample.regressors().values(), len(cells.counts))[1]
    for i in sample.graph.fixed_effects:
        level = cells.columns[i].astype(np.intp)
        rows, first = np.bincount(level, cells.counts), distinct([level, treatment], len(level))[0]
        varies = np.bincount(level[first]) > 1
        yield int((rows == 1).sum()), int(varies.sum()), int(rows[varies].sum())


def check_identified(sample: Sample) -> None:
    if not (inputs := sample.graph.background):
        return
    for i, pair in product(sample.graph.covariates, sample.treatment.pairs):
        values = (sample.group(level).columns[i] for level in pair.levels)
        first, second = sorted((x.min(), x.max()) for x in values)
        if not sample.graph.variables[i].levels and first[1] < second[0]:
            raise _determined(
                sample,
                (i,),
                f"one group has it up to {first[1]:g} and the other from {second[0]:g}",
            )
    if determines(sample, Design.of(inputs, sample.graph.variables)):
        if alone := [
            i for i in inputs if determines(sample, Design.of([i], sample.graph.variables))
        ]:
            lacking = "rows of both groups" if len(sample.groups) == 2 else "any variation in it"
            raise _determined(sample, (alone[0],), f"no level of it has {lacking}")
        raise _determined(sample, inputs, "it is a sum of their effects")
    if sample.graph.fixed:
        _warn_of_absorbed(sample)


def _determined(sample: Sample, inputs: tuple[int, ...], reason: str) -> MediationError:
    return MediationError(
        f"The treatment {sample.treatment.name!r} is determined by "
        f"{listing(sample.graph.variables[i].name for i in inputs)}: {reason}. With no overlap its "
        "effect is not identified. Leave that out of the formula; if the treatment was assigned "
        "to whole groups, pass them as cluster=."
    )


def _warn_of_absorbed(sample: Sample) -> None:
    spanned, size = determined(sample, sample.graph.predictors), len(sample.graph.parents)
    names = listing(variable.name for variable in sample.graph.fixed_effects.values())
    if mediators := [sample.graph.variables[i].name for i in spanned if i < size]:
        warn(
            f"The fixed effects of {names} determine the mediator {listing(mediators)}, so the "
            "treatment cannot move it, and it mediates nothing. Take it out of the DAG."
        )
    if covariates := [sample.graph.variables[i].name for i in spanned if i >= size]:
        warn(
            f"The fixed effects of {names} absorb the covariate {listing(covariates)}. Only its "
            "product with the treatment is fitted; leave it out to drop that too."
        )
