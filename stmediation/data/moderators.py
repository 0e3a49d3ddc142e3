"""Adding moderators to a sample: the variables with which a question lets the effects differ."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Self

import numpy as np

from stmediation.arrays import Array, Columns, distinct
from stmediation.data import sharing
from stmediation.data.model_matrix import Block, ModelMatrix
from stmediation.data.sample import Derived, Group, Sample, lies_within
from stmediation.data.treatment import listed_levels
from stmediation.data.variables import Variable

# The label of the rows that are in no subgroup that is reported. They stay in the models, with
# terms of their own, so the sample and its resamples are still those of the fit.
OTHER = None


@dataclass(frozen=True)
class Moderator:
    """A variable, and its value in each of a sample's rows."""

    variable: Variable
    values: Array

    @classmethod
    def of_numbers(cls, name: str, values: Array) -> Self:
        """Return the moderator that has these numbers."""
        return cls(Variable.of_numbers(name, values), values)

    @classmethod
    def of_labels(cls, name: str, codes: Array, labels: Sequence[Any], counted: Array) -> Self:
        """Return a categorical moderator. `codes` has each row's position in `labels`, or -1.

        `counted` marks the rows that are averaged over. A label that none of them has is `OTHER`.
        """
        merged = np.where(np.isin(codes, codes[counted]), codes, -1)
        first, number = distinct([merged], len(codes))
        # Ties in frequency are broken by the sample's order, so that spelling changes nothing.
        order = np.argsort(first)
        levels = [OTHER if code < 0 else labels[code] for code in merged[first[order]]]
        return cls(*Variable.of_labels(name, np.argsort(order)[number], levels))

    def is_same_as(self, variable: Variable, values: Array) -> bool:
        """Return whether a variable with these values spans the same regressors."""
        if self.variable.levels:
            own, other = (distinct([x], len(x))[1] for x in (self.values, values))
            return lies_within(own, other) and lies_within(other, own) and _is_labels(variable)
        return not variable.levels and np.array_equal(self.values, values)


def _is_labels(variable: Variable) -> bool:
    return bool(variable.levels or variable.pair)


class LabelsBySubgroup(Block):
    """The code of each combination of a mediator's level and a subgroup.

    A mediator with hundreds of levels is absorbed, and has no columns to interact with a subgroup's
    indicator. So the combinations are absorbed too, as one more `variable`.
    """

    width = 1

    def __init__(self, mediator: int, moderator: int, variables: Sequence[Variable]) -> None:
        self.inputs = (mediator, moderator)
        labels, subgroups = variables[mediator], variables[moderator]
        self._subgroups = len(subgroups.levels)
        codes = tuple(range(len(labels.levels) * self._subgroups))
        name = f"{labels.name}:{subgroups.name}"
        self.variable = Variable(name, "nominal", None, codes, codes, shrunk=True)

    def matrix(self, columns: Columns) -> Array:
        label, subgroup = (columns[i] for i in self.inputs)
        return np.asarray(label * self._subgroups + subgroup)[:, None]


def with_moderators(sample: Sample, moderators: Sequence[Moderator]) -> Sample:
    """Return the sample with these as covariates, and their interactions in every equation."""
    graph, rows = sample.graph, sample.everyone
    first = len(graph.variables)
    indices = tuple(range(first, first + len(moderators)))
    variables = (*graph.variables, *(each.variable for each in moderators))
    known = [(graph.variables[i], rows.columns[i][rows.cell]) for i in graph.covariates]
    added = [
        index
        for index, each in zip(indices, moderators, strict=True)
        if not any(each.is_same_as(*covariate) for covariate in known)
    ]

    columns = [*rows.by_row(), *(each.values for each in moderators)]
    crossed = []
    for node, i in product(graph.nodes, indices):
        if variables[node].absorbed and variables[i].levels:
            block = LabelsBySubgroup(node, i, variables)
            crossed.append(Derived(len(variables), block, frozenset(block.inputs), node, False))
            variables = (*variables, block.variable)
            columns.append(block.matrix(columns)[:, 0])

    groups = {}
    for level, group in sample.groups.items():
        groups[level] = _with_columns(group, [x[sample.rows[level]] for x in columns[first:]])
    graph = replace(
        graph,
        variables=variables,
        derived=(*graph.derived, *crossed),
        covariates=(*graph.covariates, *added),
        moderators=indices,
        slopes_by_group=sample.sharing.slopes != "shared",
    )
    extended = Sample.of(graph, sample.treatment, sample.sharing, groups)
    extended = replace(extended, cluster_name=sample.cluster_name)

    def completed(model_matrix: ModelMatrix) -> ModelMatrix:
        by_subgroup = [each.index for each in crossed if each.last_mediator in model_matrix.inputs]
        more = ModelMatrix.of([*added, *by_subgroup], variables)
        return sharing.completed(extended, model_matrix.plus(more.blocks))

    mediator_matrices = tuple(map(completed, graph.mediator_matrices))
    graph = replace(
        graph, mediator_matrices=mediator_matrices, outcome_matrix=completed(graph.outcome_matrix)
    )
    return replace(extended, graph=graph)


def reported_subgroups(sample: Sample) -> Iterator[tuple[int, int, str]]:
    """Yield each subgroup that is reported: its moderator's index, its code, and words for it."""
    for i in sample.graph.moderators:
        variable = sample.graph.variables[i]
        for code, label in enumerate(variable.levels):
            if label is not OTHER:
                yield i, code, f"{variable.name} is {listed_levels([label])}"


def _with_columns(group: Group, columns: Sequence[Array]) -> Group:
    """Return the same rows with more columns, which split its cells. Only tied rows move."""
    first, cell = distinct([group.cell, *columns], len(group.cell))
    order = np.argsort(cell, kind="stable")
    return replace(
        group,
        columns=[x[first] for x in (*group.by_row(), *columns)],
        cell=cell[order],
        y=group.y[order],
        weights=group.weights[order],
        position=group.position[order],
        clusters=None if group.clusters is None else group.clusters[order],
    )
