"""What the groups' models share: the rows that each is fitted to, and its interactions.

A named model, such as "ols", is fitted in each treatment group alone. Under fixed effects, a dose
or shared slopes it is one pooled model of all the rows, with the treatment as a regressor. A group
whose outcomes are imputed fits no model at all. These functions hide the difference.

Moderators add interactions, so that the effects may differ freely with them. With w the moderators'
regressors, x those of an equation's mediators, and a the treatment, the terms are

    w + x + w:x + a:w + a:x + a:w:x.

No model penalises them. A dose, or groups that share their slopes, go without the last two. Where
each group is fitted alone, the first three give it all six.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd

from stmediation.arrays import Array, Columns
from stmediation.data.model_matrix import (
    Block,
    Indicators,
    Linear,
    ModelMatrix,
    TreatmentInteraction,
)
from stmediation.data.sample import Group, Sample
from stmediation.data.treatment import Level
from stmediation.data.variables import Variable

# The rows of each model

Model = TypeVar("Model")


def fitted_on(sample: Sample, level: Level) -> tuple[Group, slice]:
    """The rows that a level's models are fitted to, and where they are in the sample."""
    if sample.sharing.together:
        return sample.everyone, slice(None)
    return sample.groups[level], sample.rows[level]


def own_rows(sample: Sample, level: Level) -> slice:
    """Where a level's own rows are, among those that its models are fitted to."""
    return sample.rows[sample.treatment.group_of(level)] if sample.sharing.together else slice(None)


def fitted_groups(sample: Sample, level: Level) -> list[Level]:
    """The groups whose rows a level's models are fitted to."""
    return list(sample.groups) if sample.sharing.together else [level]


def modelled(sample: Sample) -> list[Level]:
    """One level for each distinct model: the first alone, if the model is pooled."""
    return sample.fitted[:1] if sample.sharing.together else sample.fitted


def by_level(sample: Sample, build: Callable[[Level], Model]) -> dict[Level, Model]:
    """A model for each level. One that the groups share is built once."""
    if sample.sharing.together:
        return dict.fromkeys(sample.treatment.levels, build(modelled(sample)[0]))
    return {level: build(level) for level in modelled(sample)}


def with_sharing(sample: Sample, **changes: bool | str | None) -> Sample:
    """The same sample, for a model that has its own rule for what the groups share."""
    return replace(sample, sharing=replace(sample.sharing, **changes))  # type: ignore[arg-type]


# The terms of each model


def completed(sample: Sample, model_matrix: ModelMatrix) -> ModelMatrix:
    """A model matrix as it is fitted: with the terms that pooling and any moderators call for."""
    model_matrix = _with_pooled_terms(sample, without_products(model_matrix))
    return model_matrix.plus(block for block in products(sample, model_matrix) if block.width)


def with_completed_matrices(sample: Sample) -> Sample:
    """The same sample, with every equation's model matrix `completed`."""
    graph = replace(
        sample.graph,
        mediator_matrices=tuple(completed(sample, each) for each in sample.graph.mediator_matrices),
        outcome_matrix=completed(sample, sample.graph.outcome_matrix),
    )
    return replace(sample, graph=graph)


def _with_pooled_terms(sample: Sample, model_matrix: ModelMatrix) -> ModelMatrix:
    """A model matrix with the terms that it needs if the groups are pooled.

    Those are the fixed effects, the treatment, and its interaction with each regressor that varies
    in both groups. So the groups share only the coefficients of the variables that are `fixed`.
    """
    if not sample.sharing.together:  # a group that is fitted alone has its own fixed effects
        missing = [i for i in sample.graph.fixed if i not in model_matrix.inputs]
        return (
            model_matrix.plus(ModelMatrix.of(missing, sample.graph.variables).blocks)
            if missing
            else model_matrix
        )
    variables, common = sample.graph.variables, [sample.treatment.index, *sample.graph.fixed]

    if sample.treatment.varying or sample.sharing.slopes == "shared":  # no interactions
        missing = [i for i in common if i not in model_matrix.inputs]
        return model_matrix.plus(ModelMatrix.of(missing, variables).blocks)

    own = [b for b in model_matrix.blocks if b.written or not set(common) & set(b.inputs)]
    differing = [b for b in own if b.width and (b.written or not variables[b.inputs[0]].fixed)]
    by_group = [each for block in differing for each in _interactions(sample, block)]
    return ModelMatrix((*own, *by_group)).plus(ModelMatrix.of(common, variables).blocks)


def for_a_link(sample: Sample, model_matrix: ModelMatrix) -> ModelMatrix:
    """A completed model matrix for a GLM such as a logit, which cannot absorb small levels."""
    return model_matrix.plus(sample.graph.link_terms) if sample.graph.link_terms else model_matrix


def _interactions(sample: Sample, block: Block) -> list[Block]:
    """For each treated group, its indicator times the columns that vary in it and the control."""
    control, *treated = (
        block.matrix(ModelMatrix((block,)).distinct(group.columns)[0])
        for group in sample.groups.values()
    )
    centres, interactions = control.mean(axis=0), list[Block]()
    for code, matrix in enumerate(treated, 1):
        varying = np.flatnonzero(np.minimum(np.ptp(control, axis=0), np.ptp(matrix, axis=0)))
        if len(varying):
            interactions.append(
                TreatmentInteraction(sample.treatment.index, code, block, varying, centres[varying])
            )
    return interactions


def linear_matrix(sample: Sample, inputs: Iterable[int]) -> ModelMatrix:
    """The completed model matrix with the main effect of each of these variables."""
    return completed(sample, ModelMatrix.of(inputs, sample.graph.variables))


# Interactions with moderators

# The rows needed to estimate a slope. A resample omits them all with probability exp(-5), 1 in 150.
FEWEST_ROWS = 5


class _CentredRegressors:
    """A column of ones, and then a model matrix's columns less their `centres`."""

    def __init__(self, model_matrix: ModelMatrix, centres: Array) -> None:
        self.model_matrix = model_matrix
        self._centres = centres

    def __call__(self, columns: Columns) -> Array:
        centred = self.model_matrix.matrix(columns) - self._centres
        return np.column_stack([np.ones(len(centred)), centred])

    def names(self, variables: Sequence[Variable]) -> list[str]:
        return [
            "1",
            *(name for block in self.model_matrix.blocks for name in block.names(variables)),
        ]


class ModeratorInteraction(Block):
    """Some products of two sets of regressors. `pairs` (2, width) has the factors' positions."""

    def __init__(self, first: _CentredRegressors, second: _CentredRegressors, pairs: Array) -> None:
        self.inputs = first.model_matrix.plus(second.model_matrix.blocks).inputs
        self.width = pairs.shape[1]
        self._first = first
        self._second = second
        self._pairs = pairs

    def matrix(self, columns: Columns) -> Array:
        i, j = self._pairs
        return np.asarray(self._first(columns)[:, i] * self._second(columns)[:, j])

    def names(self, variables: Sequence[Variable]) -> list[str]:
        first, second = self._first.names(variables), self._second.names(variables)
        return [f"{first[i]}:{second[j]}" for i, j in self._pairs.T]

    def describe(self, variables: Sequence[Variable]) -> str:
        names = [variables[i].name for i in self._first.model_matrix.inputs]
        return f"slopes by {' and '.join(names)}"


def without_products(model_matrix: ModelMatrix) -> ModelMatrix:
    """Return the model matrix less any interactions with moderators."""
    return ModelMatrix(
        tuple(b for b in model_matrix.blocks if not isinstance(b, ModeratorInteraction))
    )


def products(sample: Sample, model_matrix: ModelMatrix) -> list[Block]:
    """Return the moderators' interactions for the equation that has this model matrix."""
    graph = sample.graph
    if not graph.moderators:
        return []
    cells = sample.everyone.columns
    moderating = _moderator_matrix(sample)
    moderators = _CentredRegressors(moderating, _means_of_numbers(moderating, cells))
    mediators = ModelMatrix(
        tuple(block for block in model_matrix.blocks if has_slopes(sample, block))
    )
    slopes = _CentredRegressors(mediators, np.median(mediators.matrix(cells), axis=0))

    fitted = [sample.groups[level] for level in sample.fitted]
    estimable = np.array([_estimable(sample, group, moderators, slopes) for group in fitted])
    wanted = estimable.any(axis=0) & ~_redundant(estimable, moderators, slopes)
    shared = ModeratorInteraction(moderators, slopes, np.argwhere(wanted).T)
    if not sample.sharing.together:
        return [shared]
    if sample.treatment.varying:
        return [shared, _dose_products(sample, moderating)]

    in_both = estimable[0] & estimable[1:]  # the control and each treated group
    if not graph.slopes_by_group:
        in_both[:, :, 1:] = False
    groups = ModelMatrix.of([sample.treatment.index], graph.variables)
    code, column = np.nonzero(in_both[:, wanted])
    first_treated = 1 + groups.width - len(in_both)  # after the ones, and any control's indicator
    pairs = np.array([first_treated + code, 1 + column])
    return [
        shared,
        ModeratorInteraction(
            _centred(groups, cells), _centred(ModelMatrix((shared,)), cells), pairs
        ),
    ]


def _centred(model_matrix: ModelMatrix, columns: Columns) -> _CentredRegressors:
    """Return regressors less their means, for an interaction with the treatment.

    The treatment's coefficient then stays its average effect, whichever group is the control.
    """
    return _CentredRegressors(model_matrix, model_matrix.matrix(columns).mean(axis=0))


def has_slopes(sample: Sample, block: Block) -> bool:
    """Return whether a block has columns that change with the mediators."""
    graph = sample.graph
    moving = {*graph.nodes, *(each.index for each in graph.derived if each.last_mediator >= 0)}
    is_main = not isinstance(block, TreatmentInteraction)
    return is_main and block.width > 0 and not moving.isdisjoint(block.inputs)


def _moderator_matrix(sample: Sample) -> ModelMatrix:
    """Return the moderators' regressors, with an indicator for every level and none absorbed."""
    blocks: list[Block] = []
    for i in sample.graph.moderators:
        levels = len(sample.graph.variables[i].levels)
        blocks.append(Indicators(i, levels) if levels else Linear(i))
    return ModelMatrix(tuple(blocks))


def _means_of_numbers(model_matrix: ModelMatrix, columns: Columns) -> Array:
    """Return each numeric column's mean. Indicators get zero, so their products stay sparse."""
    centres = np.zeros(model_matrix.width)
    for block, span in zip(model_matrix.blocks, model_matrix.spans, strict=True):
        if isinstance(block, Linear):
            centres[span] = block.values(columns).mean()
    return centres


def _dose_products(sample: Sample, moderating: ModelMatrix) -> ModeratorInteraction:
    """Return the dose times each of the moderators' regressors, but for a base level's."""
    cells = sample.everyone.columns
    dose = ModelMatrix((Linear(sample.treatment.index),))
    wanted = np.ones(1 + moderating.width, dtype=bool)
    wanted[[0, *_first_labels(moderating)]] = False
    positions = np.flatnonzero(wanted)
    pairs = np.array([positions, np.ones_like(positions)])
    return ModeratorInteraction(_centred(moderating, cells), _centred(dose, cells), pairs)


def _first_labels(model_matrix: ModelMatrix) -> list[int]:
    """Return the position of each set of indicators' first column, after the column of ones."""
    blocks = zip(model_matrix.blocks, model_matrix.spans, strict=True)
    return [1 + span.start for block, span in blocks if isinstance(block, Indicators)]


def _estimable(
    sample: Sample, group: Group, moderators: _CentredRegressors, slopes: _CentredRegressors
) -> Array:
    """Return which interactions a group has enough rows for: (moderators' columns, slopes)."""
    x = slopes.model_matrix.matrix(group.columns)

    def in_subgroups(subgroup: Array, size: int) -> Array:
        has_rows = np.bincount(subgroup, minlength=size) > 0
        has_slope = varying_rows(sample, group, x, subgroup, size) >= FEWEST_ROWS
        return np.column_stack([has_rows, has_slope])

    in_all_rows = in_subgroups(np.zeros(len(x), np.intp), 1)
    rows = [in_all_rows]
    for block in moderators.model_matrix.blocks:
        if isinstance(block, Indicators):
            rows.append(in_subgroups(group.columns[block.inputs[0]].astype(np.intp), block.width))
        else:
            rows.append(in_all_rows)
    return np.vstack(rows)


def _redundant(
    estimable: Array, moderators: _CentredRegressors, slopes: _CentredRegressors
) -> Array:
    """Return which interactions are aliased: the intercept, and those of a base level.

    For each slope, the base subgroup is the largest of those in which most groups can estimate it.
    A subgroup that cannot estimate it then has the base's slope.
    """
    groups = estimable.sum(axis=0)
    redundant = np.zeros(groups.shape, dtype=bool)
    redundant[0, 0] = True
    redundant[:, _first_labels(slopes.model_matrix)] = True
    for block, span in zip(
        moderators.model_matrix.blocks, moderators.model_matrix.spans, strict=True
    ):
        if isinstance(block, Indicators):
            base = groups[1:][span].argmax(axis=0)  # labels are coded from the commonest down
            redundant[1 + span.start + base, np.arange(len(base))] = True
    return redundant


def varying_rows(sample: Sample, group: Group, x: Array, subgroup: Array, size: int) -> Array:
    """Return the number of rows that identify each regressor's slope in each subgroup: (size, k).

    `x` (cells, k) and `subgroup` are of the group's cells. The count is of the rows above the
    minimum or of those below the maximum, whichever are fewer. For an indicator that is the rarer
    value's count. If the group is fitted alone with unit fixed effects, only units within which x
    varies count.
    """
    frame = pd.DataFrame(x)
    rows = np.outer(group.counts, np.ones(x.shape[1]))
    if sample.graph.fixed and not sample.sharing.together:
        in_units = frame.groupby(group.columns[sample.graph.fixed[0]])
        rows *= (in_units.transform("min") < in_units.transform("max")).to_numpy(dtype=bool)
    in_subgroups = frame.groupby(subgroup)
    above = ((frame > in_subgroups.transform("min")) * rows).groupby(subgroup).sum()
    below = ((frame < in_subgroups.transform("max")) * rows).groupby(subgroup).sum()
    counts = np.zeros((size, x.shape[1]))
    counts[above.index] = np.minimum(above.to_numpy(), below.to_numpy())
    return counts
