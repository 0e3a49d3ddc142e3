"""The terms that let a model's effects differ freely with some moderators.

With w the moderators' regressors, x those of an equation's mediators, and a the treatment, they are

    w + x + w:x + a:w + a:x + a:w:x.

No model shrinks them. A dose, or groups that share their slopes, go without the last two. Where
each group is fitted alone, the first three give it all six.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from stmediation.arrays import Array, Columns
from stmediation.data.design import Block, Design, Indicators, Linear, TreatmentInteraction
from stmediation.data.groups import Group
from stmediation.data.sample import Sample
from stmediation.data.variables import Variable

# A slope must rest on so many rows. A resample loses them all once in 150 times.
FEWEST_ROWS = 5


class Regressors:
    """A column of ones, and then a design's regressors less their `centres`."""

    def __init__(self, design: Design, centres: Array) -> None:
        self.design = design
        self._centres = centres

    def __call__(self, columns: Columns) -> Array:
        centred = self.design.matrix(columns) - self._centres
        return np.column_stack([np.ones(len(centred)), centred])

    def names(self, variables: Sequence[Variable]) -> list[str]:
        return ["1", *(name for block in self.design.blocks for name in block.names(variables))]


class Products(Block):
    """Some products of two sets of regressors. `pairs` (2, width) has the factors' positions."""

    def __init__(self, first: Regressors, second: Regressors, pairs: Array) -> None:
        self.inputs = first.design.plus(second.design.blocks).inputs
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
        names = [variables[i].name for i in self._first.design.inputs]
        return f"slopes by {' and '.join(names)}"


def without_products(design: Design) -> Design:
    """Return the design less any terms of this module."""
    return Design(tuple(b for b in design.blocks if not isinstance(b, Products)))


def products(sample: Sample, design: Design) -> list[Block]:
    """Return the terms for the equation that has this design."""
    graph = sample.graph
    if not graph.moderators:
        return []
    cells = sample.everyone.columns
    moderating = _spelt_out(sample)
    moderators = Regressors(moderating, _means_of_numbers(moderating, cells))
    mediators = Design(tuple(block for block in design.blocks if has_slopes(sample, block)))
    slopes = Regressors(mediators, np.median(mediators.matrix(cells), axis=0))

    fitted = [sample.groups[level] for level in sample.fitted]
    estimable = np.array([_estimable(sample, group, moderators, slopes) for group in fitted])
    wanted = estimable.any(axis=0) & ~_redundant(estimable, moderators, slopes)
    shared = Products(moderators, slopes, np.argwhere(wanted).T)
    if not sample.sharing.together:
        return [shared]
    if sample.treatment.varying:
        return [shared, _dose_products(sample, moderating)]

    in_both = estimable[0] & estimable[1:]  # the control and each treated group
    if not graph.slopes_by_group:
        in_both[:, :, 1:] = False
    groups = Design.of([sample.treatment.index], graph.variables)
    code, column = np.nonzero(in_both[:, wanted])
    first_treated = 1 + groups.width - len(in_both)  # after the ones, and any control's indicator
    pairs = np.array([first_treated + code, 1 + column])
    return [shared, Products(_centred(groups, cells), _centred(Design((shared,)), cells), pairs)]


def _centred(design: Design, columns: Columns) -> Regressors:
    """Return a design's regressors less their means, for a product with the treatment.

    The treatment then keeps its average effect, whichever group is the control.
    """
    return Regressors(design, design.matrix(columns).mean(axis=0))


def has_slopes(sample: Sample, block: Block) -> bool:
    """Return whether a block has columns that change with the mediators."""
    graph = sample.graph
    moving = {*graph.nodes, *(each.index for each in graph.derived if each.last_mediator >= 0)}
    is_main = not isinstance(block, TreatmentInteraction)
    return is_main and block.width > 0 and not moving.isdisjoint(block.inputs)


def _spelt_out(sample: Sample) -> Design:
    """Return the moderators with a column for each label, however many there are."""
    blocks: list[Block] = []
    for i in sample.graph.moderators:
        levels = len(sample.graph.variables[i].levels)
        blocks.append(Indicators(i, levels) if levels else Linear(i))
    return Design(tuple(blocks))


def _means_of_numbers(design: Design, columns: Columns) -> Array:
    """Return each number's mean. An indicator gets zero, so its products stay in its own rows."""
    centres = np.zeros(design.width)
    for block, span in zip(design.blocks, design.spans, strict=True):
        if isinstance(block, Linear):
            centres[span] = block.values(columns).mean()
    return centres


def _dose_products(sample: Sample, moderating: Design) -> Products:
    """Return the dose times each of the moderators' regressors, but for a base label's."""
    cells = sample.everyone.columns
    dose = Design((Linear(sample.treatment.index),))
    wanted = np.ones(1 + moderating.width, dtype=bool)
    wanted[[0, *_first_labels(moderating)]] = False
    positions = np.flatnonzero(wanted)
    pairs = np.array([positions, np.ones_like(positions)])
    return Products(_centred(moderating, cells), _centred(dose, cells), pairs)


def _first_labels(design: Design) -> list[int]:
    """Return where each set of indicators starts, among the `Regressors` of a design."""
    blocks = zip(design.blocks, design.spans, strict=True)
    return [1 + span.start for block, span in blocks if isinstance(block, Indicators)]


def _estimable(sample: Sample, group: Group, moderators: Regressors, slopes: Regressors) -> Array:
    """Return which products a group has the rows for: (moderators' regressors, slopes')."""
    x = slopes.design.matrix(group.columns)

    def in_subgroups(subgroup: Array, size: int) -> Array:
        has_rows = np.bincount(subgroup, minlength=size) > 0
        has_slope = varying_rows(sample, group, x, subgroup, size) >= FEWEST_ROWS
        return np.column_stack([has_rows, has_slope])

    in_all_rows = in_subgroups(np.zeros(len(x), np.intp), 1)
    rows = [in_all_rows]
    for block in moderators.design.blocks:
        if isinstance(block, Indicators):
            rows.append(in_subgroups(group.columns[block.inputs[0]].astype(np.intp), block.width))
        else:
            rows.append(in_all_rows)
    return np.vstack(rows)


def _redundant(estimable: Array, moderators: Regressors, slopes: Regressors) -> Array:
    """Return which products the others span: the intercept, and those of a base label.

    For each slope, the base subgroup is the largest of those in which most groups can estimate it.
    A subgroup that cannot then has the base's slope.
    """
    groups = estimable.sum(axis=0)
    redundant = np.zeros(groups.shape, dtype=bool)
    redundant[0, 0] = True
    redundant[:, _first_labels(slopes.design)] = True
    for block, span in zip(moderators.design.blocks, moderators.design.spans, strict=True):
        if isinstance(block, Indicators):
            base = groups[1:][span].argmax(axis=0)  # labels are coded from the commonest down
            redundant[1 + span.start + base, np.arange(len(base))] = True
    return redundant


def varying_rows(sample: Sample, group: Group, x: Array, subgroup: Array, size: int) -> Array:
    """Return the rows on which each regressor's slope would rest in each subgroup: (size, k).

    `x` (cells, k) and `subgroup` are of the group's cells. The count is of the rows above the least
    value or of those below the greatest, whichever are fewer. For an indicator it is the rarer
    value's. If the group alone fits the units' effects, only units within which x varies count.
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
