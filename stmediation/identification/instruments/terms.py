"""Where the control functions enter, and the sample that has them.

The treatment's enters every mediator and the outcome. A mediator's enters its descendants and the
outcome, and its own law has its instruments as parents.

If the two share one instrument, no equation can have both. The mediator's then takes the place of
the treatment's, and its own law has the treatment's in place of the instrument (Dippel, Ferrara and
Heblich, 2020).

A control function is one linear term, which no model shrinks, bends or multiplies by another
variable. Like a fixed effect it is marked as `fixed`, and it is the same in every world.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from stmediation.arrays import Array, Columns, take
from stmediation.data import sharing
from stmediation.data.model_matrix import Block, Indicators, Linear, ModelMatrix
from stmediation.data.sample import Graph, Sample
from stmediation.data.variables import Variable, Variables
from stmediation.identification.instruments.first_stage import (
    FirstStage,
    Instrumented,
    Products,
    SomeColumns,
    names_of,
    new_directions,
    spelt_out,
)


class ControlFunction(Block):
    """A first stage's residual, as a regressor."""

    width = 1

    def __init__(self, index: int) -> None:
        self.inputs = (index,)

    def matrix(self, columns: Columns) -> Array:
        return columns[self.inputs[0]][:, None]

    def names(self, variables: Variables) -> list[str]:
        return [self.describe(variables)]


class UnshrunkLabels(Block):
    """The indicators of all a variable's labels but the commonest, which no model shrinks.

    The default models shrink the effects of labels, and the first stage does not. Beside a control
    function, whatever is shrunk away would act as an instrument.
    """

    def __init__(self, labels: Indicators) -> None:
        self.inputs = labels.inputs
        self.width = labels.width - 1
        self._labels = labels

    def matrix(self, columns: Columns) -> Array:
        return self._labels.matrix(columns)[:, 1:]

    def names(self, variables: Variables) -> list[str]:
        return self._labels.names(variables)[1:]

    def named(self, columns: Columns, variables: Variables) -> dict[str, Array]:
        return {}  # the model matrix has the labels' own block too

    def describe(self, variables: Variables) -> str:
        return f"C({variables[self.inputs[0]].name}) unshrunk"


def control_functions_in(model_matrix: ModelMatrix) -> list[int]:
    """Return the variables of an equation's control functions."""
    return [block.inputs[0] for block in model_matrix.blocks if isinstance(block, ControlFunction)]


def without_control_functions(model_matrix: ModelMatrix) -> ModelMatrix:
    """Return an equation's model matrix less the terms that its control functions brought."""
    added = ControlFunction | UnshrunkLabels
    return ModelMatrix(tuple(each for each in model_matrix.blocks if not isinstance(each, added)))


def equations_of(graph: Graph) -> list[ModelMatrix]:
    """Return the model matrix of each mediator, and then the outcome's."""
    return [*graph.mediator_matrices, graph.outcome_matrix]


def structural_terms(sample: Sample, model_matrix: ModelMatrix) -> ModelMatrix:
    """Return an equation's regressors but for its control functions, as if groups were pooled."""
    own = _with_treatment(sample, without_control_functions(model_matrix))
    missing = [i for i in sample.graph.fixed if i not in own.inputs]
    return own.plus(ModelMatrix.of(missing, sample.graph.variables).blocks)


def _with_treatment(sample: Sample, model_matrix: ModelMatrix) -> ModelMatrix:
    """Return a model matrix with the treatment's main effect, unless it has the treatment."""
    index = sample.treatment.index
    if index in model_matrix.inputs:
        return model_matrix
    return model_matrix.plus(ModelMatrix.of([index], sample.graph.variables).blocks)


@dataclass(frozen=True)
class Roles:
    """What is instrumented: the `treatment`, some `mediators` in the DAG's order, or both."""

    treatment: Instrumented | None
    mediators: tuple[Instrumented, ...]

    @property
    def instrumented(self) -> list[Instrumented]:
        """The treatment, if it is instrumented, and then the mediators."""
        return [self.treatment, *self.mediators] if self.treatment else list(self.mediators)

    @property
    def with_own_instruments(self) -> list[Instrumented]:
        """The mediators that do not share the treatment's one instrument."""
        return [each for each in self.mediators if not self.shares_instrument(each)]

    def shares_instrument(self, mediator: Instrumented) -> bool:
        """Return whether a mediator has the same one instrument as the treatment."""
        if self.treatment is None or len(mediator.columns) > 1 or mediator.by_treatment:
            return False
        return mediator.instruments == self.treatment.instruments

    def controlled_in(self, graph: Graph, node: int | None) -> list[Instrumented]:
        """Return those whose control functions enter a mediator's law, or for None the outcome."""
        earlier = graph.nodes if node is None else graph.ancestors(node)
        mediators = [each for each in self.mediators if each.index in earlier]
        if self.treatment is None or any(map(self.shares_instrument, mediators)):
            return mediators
        return [self.treatment, *mediators]


def with_instruments_as_parents(sample: Sample, roles: Roles) -> Sample:
    """Return the sample in which each instrumented mediator's law has its own instruments.

    They become covariates that only those laws use, so overlap and balance are judged given them.
    """
    graph = sample.graph
    matrices, covariates = list(graph.mediator_matrices), list(graph.covariates)
    for each in roles.with_own_instruments:
        parents = ModelMatrix.of(each.instruments, graph.variables)
        matrices[each.index] = matrices[each.index].plus(parents.blocks)
        covariates += [i for i in each.instruments if i not in covariates]
        if each.by_treatment:
            # The treatment's main effect goes in first, or its products would pass for it.
            matrices[each.index] = _with_treatment(sample, matrices[each.index])
            matrices[each.index] = matrices[each.index].plus(each.products(sample))
            # The groups are pooled, so that they still share the control function's slope.
            sample = sharing.with_sharing(sample, inseparable=True)
    graph = replace(graph, mediator_matrices=tuple(matrices), covariates=tuple(covariates))
    return replace(sample, graph=graph)


def with_instruments_by_moderators(sample: Sample, roles: Roles) -> Sample:
    """Return the sample in which the instruments' slopes in those laws differ with moderators."""
    graph = sample.graph
    matrices = list(graph.mediator_matrices)
    moderators = spelt_out(graph.moderators, graph.variables)
    for each in roles.with_own_instruments:
        if each.instruments:
            products = Products(spelt_out(each.instruments, graph.variables), moderators)
            matrices[each.index] = matrices[each.index].plus([products])
    return replace(sample, graph=replace(graph, mediator_matrices=tuple(matrices)))


def with_variables(sample: Sample, variables: Sequence[Variable], columns: Columns) -> Sample:
    """Return the sample with more variables, which have these values in each of its cells."""
    everyone, groups = sample.everyone, {}
    for level, group in sample.groups.items():
        first_cell = everyone.cell[sample.rows[level]][0]
        own = take(columns, slice(first_cell, first_cell + len(group.counts)))
        groups[level] = replace(group, columns=[*group.columns, *own])
    return replace(
        sample,
        graph=replace(sample.graph, variables=(*sample.graph.variables, *variables)),
        groups=groups,
        everyone=replace(everyone, columns=[*everyone.columns, *columns]),
    )


def first_stage_of(
    sample: Sample, roles: Roles, of: Instrumented, earlier: Sequence[FirstStage]
) -> FirstStage:
    """Return a variable's first stage. Its control functions are to be the next variables."""
    graph, variables = sample.graph, sample.graph.variables
    instruments = {i for each in roles.instrumented for i in each.instruments}
    background = [i for i in graph.background if i not in instruments]
    parents: list[int] = []
    controlled: list[Instrumented] = []
    if of is not roles.treatment:
        parents = [sample.treatment.index, *graph.parents[of.index]]
        controlled = roles.controlled_in(graph, of.index)
    if roles.shares_instrument(of):  # then the instrument itself spans the treatment's residual
        controlled = [each for each in controlled if each is not roles.treatment]

    responses = ModelMatrix((Linear(of.index),))
    included = ModelMatrix.of([*parents, *background], variables)
    excluded = of.regressors(sample)
    if graph.moderators:
        moderators = spelt_out(graph.moderators, variables)
        by_moderators = [Products(spelt_out(parents, variables), moderators)] if parents else []
        included = included.plus([*moderators.blocks, *by_moderators])
        excluded = excluded.plus([Products(excluded, moderators)])
        excluded.check_size(len(sample.everyone.counts))
        responses = _with_products(sample, responses, moderators, included.plus(excluded.blocks))
    included = included.plus(_control_functions(earlier, controlled))
    control_functions = range(len(variables), len(variables) + responses.width)
    return FirstStage(of, responses, included, excluded, tuple(control_functions))


def _with_products(
    sample: Sample, response: ModelMatrix, moderators: ModelMatrix, regressors: ModelMatrix
) -> ModelMatrix:
    """Return a response and its products with the moderators, less any with no new residual."""
    products = Products(response, moderators)
    matrix = response.plus([products]).matrix(sample.everyone.columns)
    return response.plus([SomeColumns(products, new_directions(matrix, regressors, sample)[1:])])


def _control_functions(stages: Sequence[FirstStage], of: Collection[Instrumented]) -> list[Block]:
    return [ControlFunction(i) for each in stages if each.of in of for i in each.control_functions]


def with_residuals(sample: Sample, stage: FirstStage) -> Sample:
    """Return the sample with a first stage's residuals as its next variables."""
    variables = [
        Variable(f"residual({name})", "numeric", integer=False, fixed=True)
        for name in names_of(stage.responses, sample.graph.variables)
    ]
    return with_variables(sample, variables, stage.residuals(sample, sample.everyone.columns))


def with_control_functions(sample: Sample, roles: Roles, stages: Sequence[FirstStage]) -> Sample:
    """Return the sample with these stages' residuals in its equations, in place of any others."""
    graph, matrices = sample.graph, []
    for node, model_matrix in zip([*graph.nodes, None], equations_of(graph), strict=True):
        own = without_control_functions(sharing.without_products(model_matrix))
        if added := _control_functions(stages, roles.controlled_in(graph, node)):
            labels = [each for each in own.blocks if isinstance(each, Indicators)]
            added += [UnshrunkLabels(each) for each in labels if _is_shrunk(sample, each)]
        matrices.append(own.plus(added))
    graph = replace(graph, mediator_matrices=tuple(matrices[:-1]), outcome_matrix=matrices[-1])
    return replace(sample, graph=graph)


def _is_shrunk(sample: Sample, labels: Indicators) -> bool:
    """Return whether the default models would shrink some labels. Two have a slope between them."""
    return labels.width > 2 and labels.inputs != (sample.treatment.index,)
