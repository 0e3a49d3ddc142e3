"""The structural model: for each mediator and the outcome, an equation

    node = Q_treatment(rank | its parents, the covariates),    with independent uniform ranks.

`Equations` chooses each one's terms and penalties once, on the whole sample. Fitting it under any
weights of the rows gives a `StructuralModel`, from which every effect is computed. The units whose
counterfactuals it predicts need not be the rows that fitted it, nor have their weights.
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

_ROWS_AT_ONCE = 3000  # with more rows, the overhead of a call is negligible beside its arithmetic


class Mediators(Protocol):
    """The mediators' part of a fitted model."""

    @property
    def nodes(self) -> Sequence[Node]:
        """Each mediator's law. Joint transport has none."""

    def place(self, units: Units) -> MovedGroup:
        """Return some units of one group, ready to be transported to any level of the treatment."""


@dataclass(frozen=True)
class StructuralModel:
    """The fitted laws of the mediators, and the fitted outcome."""

    mediators: Mediators
    outcome: OutcomeNode

    # The share of a unit's draws in which its counterfactual labels ignore its observed ones.
    labels_afresh: ClassVar[float] = 0.0

    def own_noise(self, rng: np.random.Generator) -> Array:
        """Return a draw of the error in each imputed row's outcome: (labels, imputed rows).

        It widens the intervals of single units. By default no row is imputed.
        """
        return np.zeros((1, 0))

    def expected(self, units: Counterfactuals, world: World) -> Array:
        """Each unit's expected outcome in this world, or its probability of the world's label."""
        return self.outcome.expected(units, world)

    def expected_in(
        self, units: Counterfactuals, worlds: Sequence[World]
    ) -> Iterator[tuple[World, Array]]:
        """Yield each of several worlds, in any order, with its units' `expected` outcomes.

        With few units, the worlds are stacked so that one prediction serves many of them.
        """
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
    """Return the outcome's equation, tuned as the ``outcome`` argument asks."""
    with step(sample.graph.outcome.name):
        return OutcomeEquation.tune(sample, option)


@dataclass(frozen=True)
class Equations:
    """Every node's equation, with its terms and penalties chosen."""

    mediators: Sequential | Joint
    outcome: OutcomeEquation

    def fit(self, weights: Array) -> StructuralModel:
        """Return the model fitted under these weights of the sample's rows."""
        return StructuralModel(self.mediators.fit(weights), self.outcome.fit(weights))

    def fit_for_every_unit(self, weights: Array) -> StructuralModel:
        """Return a fit that can also predict for the units to which these weights give zero.

        Single units' intervals need that. By default any fit can.
        """
        return self.fit(weights)
