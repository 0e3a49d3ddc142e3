"""The structural model under staggered adoption. The mediators take two stages (Gardner, 2022).

1. Each mediator's untreated law is fitted to the untreated rows, with unit and period effects.
2. Its treated law is that one, changed just enough to match each cohort in each period.

A treated row is ranked in the second, and given that rank in the first.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stmediation.arrays import TINY, Array
from stmediation.data import sharing
from stmediation.data.model_matrix import ModelMatrix
from stmediation.data.sample import Sample
from stmediation.identification.staggered.heterogeneity import ImputedNode, imputation_variances
from stmediation.identification.staggered.timing import Adoption
from stmediation.identification.staggered.treated_laws import (
    CohortPeriods,
    CurvedEquation,
    RakedNumber,
    can_shift,
    class_tops,
    raked_labels,
    shifted,
)
from stmediation.regression.identification import determined
from stmediation.regression.penalised.forms import form_of
from stmediation.regression.terms import Term
from stmediation.structural.model import Equations, StructuralModel
from stmediation.structural.nodes import Nodes, Sequential, node_data
from stmediation.structural.outcome import OutcomeEquation, OutcomeNode
from stmediation.structural.worlds import Counterfactuals, World
from stmediation.transport.auto import Auto
from stmediation.transport.coupling import LabelLaw
from stmediation.transport.law import (
    GroupModels,
    Law,
    LawModel,
    NodeData,
    NumericLaw,
    SeparateModels,
)
from stmediation.transport.linear import Gaussian, LinearLaw, Shift
from stmediation.transport.options import Option, method_for

# Of a row's weight. It is too little to move any estimate that other rows inform, and far above
# the ridge that settles the fixed effects.
_TRACE = 1e-4


def without_mediators(sample: Sample) -> Sample:
    """Return the sample with the covariates and fixed effects as the outcome's only terms.

    They are taken as written, so that the default model too gives the imputation estimator.
    """
    graph = sample.graph
    # An exposure is a covariate of the mediators' laws alone.
    given = [i for i in graph.background if i in graph.outcome_matrix.inputs]
    outcome = replace(graph.outcome, has_line=True)
    graph = replace(graph, outcome=outcome, outcome_matrix=ModelMatrix.of(given, graph.variables))
    return replace(sample, graph=graph)


def _with_traces(sample: Sample, weights: Array) -> Array:
    """Return the weights, with a trace left of each row that they drop."""
    return np.maximum(weights, _TRACE * sample.weights)


def _imputable(sample: Sample, weights: Array) -> Array:
    """Return weights under which every treated row can be imputed.

    A resample may lose all the untreated rows of some period or label. Its effect then rests on the
    traces of the sample's rows, so the replicate is of the same population as the estimate.
    """
    untreated, treated = (sample.rows[level] for level in sample.pair.levels)
    for i in sample.graph.background:
        size = len(sample.graph.variables[i].levels)
        if not size:
            continue
        level = sample.everyone.columns[i].astype(np.intp)
        mass = np.bincount(level[untreated], weights[untreated], size)
        if weights[treated] @ (mass[level[treated]] == 0):
            return _with_traces(sample, weights)
    return weights


def _observed(sample: Sample, rows: Array) -> Array:
    """Return these rows' outcomes as (1, rows), or the indicator of each of their labels."""
    outcome, y = sample.graph.outcome, sample.everyone.y.take(rows)
    if outcome.labels:
        return np.asarray(1.0 * np.equal.outer(np.arange(len(outcome.labels)), y))
    return np.asarray(y + outcome.low)[None]


class ImputationErrors:
    """How far a treated row's untreated outcome may be from its imputed mean.

    With T untreated rows in a unit, a residual has 1 - 1/T times the noise's variance. The error
    of an imputed row has 1 + 1/T times it, since the unit's effect is estimated. It has more if
    the noise is serially correlated, as the errors of the units that are still untreated show.
    """

    def __init__(self, sample: Sample, adoption: Adoption, outcome: OutcomeNode) -> None:
        untreated, treated = (sample.groups[level] for level in sample.pair.levels)
        observed = _observed(sample, adoption.rows_of(untreated.columns))
        residuals = observed - outcome.means_of_labels(sample.pair.control, untreated.columns)
        unit = untreated.columns[adoption.unit].astype(np.intp)
        rows = np.bincount(unit)
        several = rows[unit] > 1
        self._noise = residuals[:, several] / np.sqrt(1 - 1 / rows[unit[several]])
        if_independent = 1 + 1 / rows[treated.columns[adoption.unit].astype(np.intp)]

        of_untreated, of_treated = (sample.rows[level] for level in sample.pair.levels)
        every_row, seen = np.zeros(sample.nobs), []
        for of_label, noise in zip(residuals, self._noise, strict=True):
            every_row[of_untreated] = of_label
            variances = imputation_variances(sample, adoption, every_row, sample.weights)
            seen.append(variances[adoption.stratum[of_treated]] / (noise.var() + TINY))
        self._scale = np.sqrt(np.maximum(seen, if_independent))  # (labels, treated rows)

    def draw(self, rng: np.random.Generator) -> Array:
        """Return one error for each label, or just the outcome, and each treated row."""
        return np.asarray(rng.choice(self._noise, self._scale.shape[1], axis=1) * self._scale)


class Imputing(Sequential):
    """Its `equations` are those of the untreated laws."""

    def __init__(self, sample: Sample, adoption: Adoption, option: Option) -> None:
        self._adoption, self._option = adoption, option
        self._every_row: list[NodeData] = []
        for node, design in enumerate(sample.graph.mediator_matrices):
            form = form_of(sample, design)
            self._every_row += node_data(sample, node, design, form, [sample.everyone])
        self._tops = [class_tops(data) for data in self._every_row]
        super().__init__(sample, option)

    def _tune(
        self, node: int, option: Option, balancing: Callable[[], tuple[Term, ...]]
    ) -> GroupModels:
        sample, design = self._sample, self._sample.graph.mediator_matrices[node]
        method = method_for(option, sample, node)
        if determined(sample, [node]):
            return super()._tune(node, option, balancing)

        untreated = node_data(sample, node, design, form_of(sample, design), self._rows)
        if isinstance(method, Shift | Gaussian):
            return Shift().prepare_groups(untreated)
        if isinstance(method, Auto) and can_shift(self._every_row[node]):
            curved = CurvedEquation(untreated[0], self._every_row[node], self._adoption)
            return SeparateModels([LawModel(curved.form, curved.fit)])
        return self._tune_design(node, sharing.for_a_link(sample, design), option, balancing)

    def _treated(self, node: int, untreated: Law, strata: CohortPeriods) -> Law:
        data = self._every_row[node]
        if isinstance(untreated, LinearLaw):
            scaled = not isinstance(method_for(self._option, self._sample, node), Shift)
            return shifted(untreated, data, strata, scaled=scaled)
        if isinstance(untreated, LabelLaw):
            return raked_labels(untreated, data, strata)
        if isinstance(untreated, NumericLaw):
            return RakedNumber(untreated, data, strata, self._tops[node])
        return untreated  # the fixed effects determine it

    def fit(self, weights: Array) -> Nodes:
        control, treated = self._sample.pair.levels
        strata, nodes = CohortPeriods(self._adoption, weights), []
        for node in super().fit(weights).nodes:
            untreated = node.laws[control]
            laws = {control: untreated, treated: self._treated(node.index, untreated, strata)}
            nodes.append(ImputedNode(node.sample, node.index, laws, node.by_cluster, strata=strata))
        return Nodes(nodes)


@dataclass(frozen=True)
class ImputationModel(StructuralModel):
    """The fitted model. `untreated` is the outcome's fit with no mediator in it.

    That imputes each row's untreated outcome y0, as in Borusyak, Jaravel and Spiess (2024). The
    `outcome` model mu, which has the mediators, says only how far they move it. With m0 a row's
    untreated mediators, its untreated outcome at any others m is

        y0 + mu(m) - mu(m0).

    Its treated outcome is the one observed. So the total effect, y - y0, owes nothing to the
    mediators that were named.
    """

    untreated: OutcomeNode
    sample: Sample
    adoption: Adoption

    # The spread of a number shows how far rows differ in their effects. That of a label cannot, so
    # in a quarter of a unit's draws it is drawn afresh. A 95% interval then holds any label that
    # the row would have had with a chance of a tenth or more.
    labels_afresh = 0.25

    def expected(self, units: Counterfactuals, world: World) -> Array:
        label = world.label or 0
        if world.outcome == self.sample.pair.treated:
            return np.asarray(_observed(self.sample, self.adoption.rows_of(units.observed))[label])
        modelled = super().expected(units, world)
        return np.asarray(modelled + self._offsets(units)[label])

    def expected_in(
        self, units: Counterfactuals, worlds: Sequence[World]
    ) -> Iterator[tuple[World, Array]]:
        return ((world, self.expected(units, world)) for world in worlds)

    def _offsets(self, units: Counterfactuals) -> Array:
        """y0 - mu(m0), for the outcome or for each of its labels: (labels, units)."""
        key = self.untreated, self.outcome
        if key not in units.known:
            control = self.sample.pair.control
            imputed = self.untreated.means_of_labels(control, units.observed)
            modelled = self.outcome.means_of_labels(control, units.under(control))
            units.known[key] = imputed - modelled
        return units.known[key]

    def own_noise(self, rng: np.random.Generator) -> Array:
        return self._errors.draw(rng)

    @cached_property
    def _errors(self) -> ImputationErrors:
        return ImputationErrors(self.sample, self.adoption, self.untreated)


@dataclass(frozen=True)
class ImputationEquations(Equations):
    """`untreated` is the outcome's equation with no mediator in it."""

    untreated: OutcomeEquation
    sample: Sample
    adoption: Adoption

    def fit(self, weights: Array) -> ImputationModel:
        weights = _imputable(self.sample, weights)
        mediators, outcome = self.mediators.fit(weights), self.outcome.fit(weights)
        untreated = self.untreated.fit(_with_traces(self.sample, weights))
        return ImputationModel(mediators, outcome, untreated, self.sample, self.adoption)

    def fit_for_every_unit(self, weights: Array) -> ImputationModel:
        return self.fit(_with_traces(self.sample, weights))
