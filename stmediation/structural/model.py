"""The structural model: for each mediator and the outcome, an equation

    node = Q_treatment(rank | its parents, the covariates),    with independent uniform ranks.

`Equations` settles each one's form once, on the whole sample. Under any weights of the rows it then
gives a `StructuralModel`, which every effect asks its questions of. The units that are taken
through that model need not be the rows that fitted it, nor have their weights.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from stmediation.arrays import Array, concatenated
from stmediation.data.sample import Sample
from stmediation.progress import step
from stmediation.structural.imputation import Imputing, imputable, with_traces, without_mediators
from stmediation.structural.joint import Joint
from stmediation.structural.labels import LabelsEquation, LabelsNode
from stmediation.structural.nodes import Node
from stmediation.structural.outcome import OutcomeEquation, OutcomeNode
from stmediation.structural.population import MovedGroup
from stmediation.structural.sequential import Sequential
from stmediation.structural.worlds import Counterfactuals, World
from stmediation.transport.joint.methods import JointMethod
from stmediation.transport.options import Option
from stmediation.transport.ties import Units
from stmediation.warning.raising import silence

_ROWS_AT_ONCE = 3000  # beyond so many, a prediction's time is its arithmetic and not Python's


class Mediators(Protocol):
    """The mediators' part of a fitted model."""

    @property
    def nodes(self) -> Sequence[Node]:
        """Each mediator's law. Joint transport has none."""

    def place(self, units: Units) -> MovedGroup:
        """Some units of one group, ready to move."""


@dataclass(frozen=True)
class StructuralModel:
    """Every node, fitted."""

    mediators: Mediators
    outcome: OutcomeNode

    def expected(self, units: Counterfactuals, world: World) -> Array:
        """Each unit's expected outcome in this world, or its probability of the world's label."""
        if isinstance(self.outcome, LabelsNode) and world.label is not None:
            return np.asarray(self.outcome.probabilities(units, world.unlabelled)[world.label])
        return self.outcome.mean(world.outcome, units.walk(world))

    def expected_in(
        self, units: Counterfactuals, worlds: Sequence[World]
    ) -> Iterator[tuple[World, Array]]:
        """The same for several worlds. With few units, one prediction serves many of them."""
        at_once = _ROWS_AT_ONCE // len(units.weights)
        if at_once < 3 or isinstance(self.outcome, LabelsNode):
            yield from ((world, self.expected(units, world)) for world in worlds)
            return
        for level in dict.fromkeys(world.outcome for world in worlds):
            own = [world for world in worlds if world.outcome == level]
            for start in range(0, len(own), at_once):
                stack = own[start : start + at_once]
                means = self.outcome.mean(level, concatenated([units.walk(each) for each in stack]))
                yield from zip(stack, means.reshape(len(stack), -1), strict=True)


@dataclass(frozen=True)
class ImputationModel(StructuralModel):
    """The model under staggered adoption. `untreated` is the outcome's fit with no mediator in it.

    That imputes each row's untreated outcome y0, as in Borusyak, Jaravel and Spiess (2024). The
    `outcome` model mu, which has the mediators, says only how far they move it. With m0 a row's
    untreated mediators, its untreated outcome at any others m is

        y0 + mu(m) - mu(m0).

    So the total effect, y - y0, owes nothing to the mediators that were named.
    """

    untreated: OutcomeNode

    def expected(self, units: Counterfactuals, world: World) -> Array:
        modelled = super().expected(units, world)
        if world.outcome == self.untreated.equation.sample.pair.treated:
            return modelled  # which is the outcome that was observed
        return np.asarray(modelled + self._offsets(units)[world.label or 0])

    def expected_in(
        self, units: Counterfactuals, worlds: Sequence[World]
    ) -> Iterator[tuple[World, Array]]:
        return ((world, self.expected(units, world)) for world in worlds)

    def _offsets(self, units: Counterfactuals) -> Array:
        """y0 - mu(m0), for the outcome or for each of its labels: (labels, units)."""
        key = self.untreated, self.outcome
        if key not in units.known:
            control = self.untreated.equation.sample.pair.control
            imputed = self.untreated.means_of_labels(control, units.observed)
            modelled = self.outcome.means_of_labels(control, units.under(control))
            units.known[key] = imputed - modelled
        return units.known[key]


def tune_mediators(sample: Sample, transport: Option) -> Sequential | Joint:
    """The mediators' equations that the ``transport`` argument asks for."""
    if sample.adoption:
        return Imputing(sample, transport)
    if isinstance(transport, JointMethod):
        return Joint(sample, transport)
    return Sequential(sample, transport)


@dataclass(frozen=True)
class Equations:
    """Every node's equation, with its tuning settled.

    Under staggered adoption, `untreated` is the outcome's equation with no mediator in it.
    """

    mediators: Sequential | Joint
    outcome: OutcomeEquation
    untreated: OutcomeEquation | None = None

    @classmethod
    def tune(cls, sample: Sample, transport: Option, outcome: object) -> "Equations":
        """The equations that these two arguments ask for."""
        mediators = tune_mediators(sample, transport)
        kind = LabelsEquation if sample.graph.outcome.labels else OutcomeEquation
        with step(sample.graph.outcome.name):
            equation = kind.tune(sample, outcome)
            if not sample.adoption:
                return cls(mediators, equation)
            with silence():  # its terms are among those of the equation above, which has warned
                return cls(mediators, equation, kind.tune(without_mediators(sample), outcome))

    def fit(self, weights: Array) -> StructuralModel:
        """The model under these weights of the sample's rows."""
        sample = self.outcome.sample
        weights = imputable(sample, weights)
        mediators, outcome = self.mediators.fit(weights), self.outcome.fit(weights)
        if self.untreated is None:
            return StructuralModel(mediators, outcome)
        return ImputationModel(mediators, outcome, self.untreated.fit(with_traces(sample, weights)))
