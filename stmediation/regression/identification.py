"""Whether the rows identify the effects.

The treatment must vary once the covariates and the fixed effects are held. Under staggered adoption
the untreated rows must determine each treated row's prediction.
"""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from stmediation.arrays import NULL_SPREAD, Array, Columns, distinct, mean, take
from stmediation.data.design import Design
from stmediation.data.sample import Sample
from stmediation.data.variables import Variables
from stmediation.errors import LackingError, MediationError, listing
from stmediation.regression.absorb import spans, within
from stmediation.regression.basis import Basis
from stmediation.warning.kinds import SpecificationWarning
from stmediation.warning.raising import warn

# Of a prediction from coefficients of size one. Rounding and the ridge leave a hundredth of this.
# An undetermined row comes so near once in 10,000 trials, so never in all of them.
_REPRODUCED, _TRIALS = 1e-4, 3
_RARE_LABELS = 0.1  # of the treated rows: labels that fewer have are taken as average ones


def estimable(design: Design, columns: Columns, variables: Variables, fitted: Array) -> Array:
    """Return which rows have a prediction that the `fitted` ones determine: a test of rank.

    With X the regressors of the fitted rows, x'b is estimable if x lies in the row space of X.
    Least squares of Xb on X then gives back x'b, whatever b is. If x does not, it fails for almost
    every b. So a few b are tried. That needs no decomposition of X, however many levels it has.
    """
    own = take(columns, fitted)
    ones = np.ones(fitted.sum())
    basis = Basis(design, own, ones, variables)
    spreads = np.concatenate(
        [[], *(np.ptp(each.matrix(columns), axis=0) for each in design.blocks)]
    )
    rng = np.random.default_rng(0)

    reproduced = np.ones(len(fitted), dtype=bool)
    for _ in range(_TRIALS):
        slopes = rng.normal(size=design.width) / np.where(spreads > 0, spreads, np.inf)
        error = design.dot(columns, 0.0, slopes)
        for block in design.absorbed:
            error += rng.normal(size=block.levels)[columns[block.inputs[0]].astype(np.intp)]
        for _ in range(2):  # a second fit takes out what the ridge left, where few rows link levels
            error -= basis.predict(columns, basis.least_squares(error[fitted], ones))
            if np.abs(error[fitted]).max() < _REPRODUCED**2:
                break
        reproduced &= np.abs(error) < _REPRODUCED
    return np.asarray(reproduced | fitted)


def unimputed_share(sample: Sample, indices: Sequence[int]) -> float:
    """Return the share of the treated rows that cannot be imputed if these variables are added."""
    graph, rows = sample.graph, sample.everyone
    assert sample.adoption is not None
    treated = sample.adoption.treated
    design = Design.of(dict.fromkeys([*graph.background, *indices]), graph.variables)
    lost = ~estimable(design, rows.columns, graph.variables, ~treated)
    return float(mean(lost[treated], rows.weights[treated]))


def check_slopes(sample: Sample) -> None:
    """Refuse, under staggered adoption, a mediator whose slope the untreated rows do not show."""
    graph = sample.graph
    # Hundreds of labels are shrunk, and need no rows of their own.
    nodes = [i for i in graph.nodes if i in graph.outcome_design.inputs]
    nodes = [i for i in nodes if not graph.variables[i].shrunk]
    if not sample.adoption or not unimputed_share(sample, nodes):
        return
    for node in nodes:
        variable = graph.variables[node]
        if unimputed_share(sample, [node]) > (_RARE_LABELS if variable.levels else 0):
            raise LackingError(
                f"The untreated rows do not show how the mediator {variable.name!r} affects the "
                "outcome: it changes so only with adoption, once the fixed effects and the "
                "covariates are held. Leave it out of the DAG"
                + (", or merge its labels." if variable.levels else ".")
            )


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
    # Rows under staggered adoption have passed the test of rank, which asks more.
    if not sample.adoption and determines(sample, Design.of(graph.background, graph.variables)):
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
