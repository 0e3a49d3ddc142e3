"""The transport estimator: from a resample's weights to unit and average effects."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from stmediation.arrays import Array, Columns
from stmediation.data.labels import Estimate, Estimator, stack_effects, with_share
from stmediation.data.sample import Draw
from stmediation.effects.attribution import Rule
from stmediation.effects.outcome import Learner, OutcomeModel, Predict
from stmediation.effects.trimming import Overlap, Trim
from stmediation.errors import EstimationError
from stmediation.transport.ties import Ties, Units
from stmediation.transport.walk import FittedTransport, Journey, Transport


@dataclass(frozen=True)
class Fit:
    """The transport and the outcome models under one set of weights."""

    transport: FittedTransport
    outcomes: Sequence[Predict]
    rule: Rule
    reference: int | None  # whose outcome model carries the indirect effect; None: the unit's own
    overlap: Overlap | None
    threshold: float
    remarks: tuple[str, ...]

    def oriented(self, group: int, journey: Journey) -> tuple[int, Journey]:
        """The reference group of these units, and their journey starting from its world."""
        if self.reference in (None, group):
            return group, journey
        return 1 - group, journey.reversed()

    def effects(self, group: int, journey: Journey, reduce: Callable[[Array], Array]) -> Array:
        """The effects of a group's units, one row a label, after a linear `reduce` over units."""
        reference, journey = self.oriented(group, journey)

        def value(columns: Columns) -> Array:
            return reduce(self.outcomes[reference](columns))

        own, moved = value(journey.own), value(journey.moved)
        other = reduce(self.outcomes[1 - reference](journey.moved))
        effects = stack_effects(moved - own, other - moved, self.rule(journey, value, own, moved))
        return -effects if reference else effects

    def kept(self, group: int, journey: Journey) -> Array:
        """Which units count in the averages."""
        if self.overlap is None:
            return np.ones(len(journey.moved[0]), dtype=bool)
        reference, journey = self.oriented(group, journey)
        return self.overlap.score(group, reference, journey.moved) >= self.threshold


def averages(totals: Array, weight: Array) -> Array:
    """Weighted totals of the effects as averages. An empty subgroup has NaN."""
    held = weight > 0
    if not np.any(held):
        raise EstimationError("no unit is left to average over", "Lower trim=.")
    return np.where(held, with_share(totals / np.where(held, weight, 1)), np.nan)


@dataclass(frozen=True)
class TransportEstimator:
    transport: Transport
    outcomes: Sequence[OutcomeModel]
    rule: Rule
    ties: dict[int, Ties]  # for each group whose units move
    reference: int | None
    trim: Trim | None
    subgroups: "Subgroups | None" = None

    def fit(self, draw: Draw) -> Fit:
        (control, first), (treated, second) = (
            model.fit(weights) for model, weights in zip(self.outcomes, draw, strict=True)
        )
        return Fit(
            self.transport.fit(draw),
            (control, treated),
            self.rule,
            self.reference,
            self.trim.fit(draw) if self.trim else None,
            self.trim.threshold if self.trim else 0.0,
            first or second,
        )

    def __call__(self, draw: Draw) -> Estimate:
        """The average effects; with subgroups, those of each in turn."""
        fit = self.fit(draw)
        return Estimate(self._averages(fit, draw).T.ravel(), fit.remarks)

    def _averages(self, fit: Fit, draw: Draw) -> Array:
        totals, weight = np.zeros(()), np.zeros(())
        for group, ties in self.ties.items():
            units = Units(ties, draw[group])
            journey = fit.transport.move(group, units)
            w = units.weight * fit.kept(group, journey) if self.trim else units.weight
            add_up = self.subgroups.adder(group, units, w) if self.subgroups else w.dot
            totals = totals + fit.effects(group, journey, add_up)
            weight = weight + add_up(np.ones(len(w)))
        return averages(totals, weight)

    def replicator(self, full: Draw) -> Estimator:
        """What to run on each resample: this estimator, unless its outcome models are learners."""
        learners = [model for model in self.outcomes if isinstance(model, Learner)]
        if not learners:
            return self
        fit, stand_in = self.fit(full), replace(self, outcomes=[m.stand_in for m in learners])
        point, corrected, approximate = (
            self._averages(replace(fit, outcomes=outcomes), full)
            for outcomes in (
                fit.outcomes,
                [model.corrected for model in learners],
                [model.stand_in.full for model in learners],
            )
        )
        return BiasAware(stand_in, point - approximate, point - corrected)


@dataclass(frozen=True)
class BiasAware:
    """A learner's replicates: its estimate, plus the stand-in's change, plus or minus its bias.

    The sign is a coin toss. So the standard error is the root mean squared error, and the
    percentile interval is the bias-aware one of Armstrong and Kolesár (2020).
    """

    stand_in: TransportEstimator
    offset: Array
    bias: Array

    def __call__(self, draw: Draw) -> Estimate:
        values, remarks = self.stand_in(draw)
        # The toss is a checksum of the resample, so that it is the same wherever that is used.
        toss = (zlib.crc32(draw[0].count.tobytes()) ^ zlib.crc32(draw[1].count.tobytes())) % 2
        effects = values.reshape(self.bias.T.shape).T + self.offset + (2 * toss - 1) * self.bias
        held = ~np.isnan(effects[0])
        return Estimate(averages(np.where(held, effects[:-1], 0), 1.0 * held).T.ravel(), remarks)


@dataclass(frozen=True)
class Subgroups:
    codes: tuple[Array, Array]  # for each group's rows; `size` for a row in none
    size: int

    def adder(self, group: int, units: Units, weight: Array) -> Callable[[Array], Array]:
        codes = np.repeat(self.codes[group], units.weights.rows)
        return lambda values: np.bincount(codes, weight * values, self.size + 1)[:-1]
