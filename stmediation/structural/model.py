"""The structural model: for each mediator and the outcome, an equation

    node = Q_treatment(rank | its parents, the covariates),    with independent uniform ranks.

`Equations` chooses each one's terms and penalties once, on the whole sample. Fitting it under any
weights of the rows gives a `StructuralModel`, from which every effect is computed. The units whose
counterfactuals it predicts need not be the rows that fitted it, nor have their weights.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from stmediation.arrays import Array, Columns, take
from stmediation.data.sample import Sample
from stmediation.progress import step
from stmediation.structural.joint import Joint
from stmediation.structural.nodes import Node, Sequential
from stmediation.structural.outcome import OutcomeEquation, OutcomeNode
from stmediation.structural.redrawing import expected_over_draws
from stmediation.structural.worlds import Counterfactuals, MovedGroup, World
from stmediation.transport.ties import Units

_ROWS_AT_ONCE = 700  # with more rows, the overhead of a call is small beside its arithmetic
_FEW_ROWS = 50  # predicting so many costs about as much as picking some rows out
_MOSTLY_CHANGED = 0.6  # of the units: picking out a larger share would cost more than it saves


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
        if world.redrawn:
            return dict(self.expected_in(units, [world]))[world]
        return self.outcome.expected(units, world)

    def expected_in(
        self, units: Counterfactuals, worlds: Sequence[World]
    ) -> Iterator[tuple[World, Array]]:
        """Yield each of several worlds, in any order, with its units' `expected` outcomes.

        Most units are often the same as in the world before. Only the others are predicted, and
        if they are few, those of several worlds are predicted together. The worlds must all redraw
        the same nodes, if any.
        """
        if worlds[0].redrawn:
            yield from expected_over_draws(self.mediators.nodes, self.outcome, units, worlds)
            return
        if self.outcome.events:
            yield from ((world, self.expected(units, world)) for world in worlds)
            return
        expected = np.empty(0)
        for batch in _batches(_changes(units, worlds)):
            means = self.outcome.means([(each.world.outcome, each.columns) for each in batch])
            for change, own_means in zip(batch, means, strict=True):
                expected = change.applied(expected, own_means)
                yield change.world, expected


class _Change(NamedTuple):
    """A world, and the `rows` in which it differs from the one before, or None for all.

    `columns` has those rows alone, unless picking them out would cost more than it saves.
    """

    world: World
    rows: Array | None
    columns: Columns

    def applied(self, before: Array, means: Array) -> Array:
        """Return every unit's expected outcome, from the `means` at the columns.

        An unchanged unit keeps its own to the last digit, so an effect that is zero is exactly so.
        """
        if self.rows is None:
            return means
        expected = before.copy()
        expected[self.rows] = means if len(means) == len(self.rows) else means.take(self.rows)
        return expected


def _changes(units: Counterfactuals, worlds: Sequence[World]) -> Iterator[_Change]:
    count, before = len(units.weights), units.observed
    for k, world in enumerate(worlds):
        columns = units.walk(world)
        if k == 0 or world.outcome != worlds[k - 1].outcome:
            yield _Change(world, None, columns)
        else:
            differs = np.zeros(count, dtype=bool)
            for node in units.graph.nodes:
                if columns[node] is not before[node]:
                    differs |= columns[node] != before[node]
            (rows,) = differs.nonzero()
            is_worth_picking = 0 < len(rows) < _MOSTLY_CHANGED * count - _FEW_ROWS
            yield _Change(world, rows, take(columns, rows) if is_worth_picking else columns)
        before = columns


def _batches(changes: Iterator[_Change]) -> Iterator[list[_Change]]:
    """Yield the changes in order, in lists that have enough rows for one prediction."""
    batch, rows = [], 0
    for change in changes:
        batch.append(change)
        rows += len(change.columns[0])
        if rows >= _ROWS_AT_ONCE:
            yield batch
            batch, rows = [], 0
    if batch:
        yield batch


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
