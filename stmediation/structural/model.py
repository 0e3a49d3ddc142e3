"""The structural model: for each mediator and the outcome, an equation

    node = Q_treatment(rank | its parents, the covariates),    with independent uniform ranks.

`Equations` settles each one's form once, on the whole sample. Under any weights of the rows it then
gives a `StructuralModel`, which every effect asks its questions of. The units that are taken
through that model need not be the rows that fitted it, nor have their weights.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from stmediation.arrays import Array, concatenated
from stmediation.data.sample import Sample
from stmediation.progress import step
from stmediation.structural.joint import Joint
from stmediation.structural.nodes import Node, Sequential
from stmediation.structural.outcome import OutcomeEquation, OutcomeNode
from stmediation.structural.worlds import Counterfactuals, MovedGroup, World
from stmediation.transport.ties import Units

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

    labels_afresh: ClassVar[float] = 0.0  # the share of a unit's draws that ignore its own labels

    def own_noise(self, rng: np.random.Generator) -> Array:
        """A draw of the noise in the imputed rows' own outcomes: (labels, rows). Here none is."""
        return np.zeros((1, 0))

    def expected(self, units: Counterfactuals, world: World) -> Array:
        """Each unit's expected outcome in this world, or its probability of the world's label."""
        return self.outcome.expected(units, world)

    def expected_in(
        self, units: Counterfactuals, worlds: Sequence[World]
    ) -> Iterator[tuple[World, Array]]:
        """The same for several worlds. With few units, one prediction serves many of them."""
        at_once = _ROWS_AT_ONCE // len(units.weights)
        if at_once < 3 or self.outcome.events:
            yield from ((world, self.expected(units, world)) for world in worlds)
            return
        for level in dict.fromkeys(world.outcome for world in worlds):
            own = [world for world in worlds if world.outcome == level]
            for start in range(0, len(own), at_once):
                stack = own[start : start + at_once]
                means = self.outcome.mean(level, concatenated([units.walk(each) for each in stack]))
                yield from zip(stack, means.reshape(len(stack), -1), strict=True)


def tune_outcome(sample: Sample, option: object) -> OutcomeEquation:
    """The outcome's equation that the ``outcome`` argument asks for."""
    with step(sample.graph.outcome.name):
        return OutcomeEquation.tune(sample, option)


@dataclass(frozen=True)
class Equations:
    """Every node's equation, with its tuning settled."""

    mediators: Sequential | Joint
    outcome: OutcomeEquation

    def fit(self, weights: Array) -> StructuralModel:
        """The model under these weights of the sample's rows."""
        return StructuralModel(self.mediators.fit(weights), self.outcome.fit(weights))

    def fit_for_every_unit(self, weights: Array) -> StructuralModel:
        """The same, but able to move the units too that these weights leave out."""
        return self.fit(weights)
