"""The transport estimator: from a resample's weights to unit and average effects."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from stmediation.arrays import Array, Columns
from stmediation.effects.attribution import Rule
from stmediation.effects.outcome import OutcomeModel, Predict
from stmediation.effects.propensity import Propensity
from stmediation.errors import EstimationError
from stmediation.regression.classes import Probabilities
from stmediation.spec.labels import Estimate, stack_effects, with_share
from stmediation.spec.sample import Draw
from stmediation.transport.units import Ties, Units
from stmediation.transport.walk import FittedTransport, Journey, Transport


@dataclass(frozen=True)
class Trim:
    propensity: Propensity
    threshold: float


@dataclass(frozen=True)
class Fit:
    """The transport and the outcome models under one set of weights."""

    transport: FittedTransport
    outcomes: Sequence[Predict]
    rule: Rule
    propensity: Probabilities | None
    threshold: float
    remarks: tuple[str, ...]

    def effects(self, group: int, journey: Journey, reduce: Callable[[Array], Array]) -> Array:
        """The effects of a group's units, one row a label, after a linear `reduce` over units."""

        def value(columns: Columns) -> Array:
            return reduce(self.outcomes[group](columns))

        own, moved = value(journey.own), value(journey.moved)
        other = reduce(self.outcomes[1 - group](journey.moved))
        effects = stack_effects(moved - own, other - moved, self.rule(journey, value, own, moved))
        return -effects if group else effects

    def kept(self, group: int, journey: Journey) -> Array:
        """Which units count in the averages."""
        if self.propensity is None:
            return np.ones(len(journey.moved[0]), dtype=bool)
        return self.propensity(journey.moved)[:, group] >= self.threshold


def averages(totals: Array, weight: Array) -> Array:
    """Weighted totals of the effects as averages, with the share. An empty subgroup has NaN."""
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
    trim: Trim | None

    def fit(self, draw: Draw) -> Fit:
        (control, first), (treated, second) = (
            model.fit(weights) for model, weights in zip(self.outcomes, draw, strict=True)
        )
        return Fit(
            self.transport.fit(draw),
            (control, treated),
            self.rule,
            self.trim.propensity.fit(draw) if self.trim else None,
            self.trim.threshold if self.trim else 0.0,
            first or second,
        )

    def __call__(self, draw: Draw, subgroups: "Subgroups | None" = None) -> Estimate:
        """The average effects; with subgroups, those of each in turn."""
        fit, totals, weight = self.fit(draw), np.zeros(()), np.zeros(())
        for group, ties in self.ties.items():
            units = Units(ties, draw[group])
            journey = fit.transport.move(group, units)
            w = units.weight * fit.kept(group, journey) if self.trim else units.weight
            add_up = subgroups.adder(group, units, w) if subgroups else w.dot
            totals = totals + fit.effects(group, journey, add_up)
            weight = weight + add_up(np.ones(len(w)))
        return Estimate(averages(totals, weight).T.ravel(), fit.remarks)


@dataclass(frozen=True)
class Subgroups:
    codes: tuple[Array, Array]  # for each group's rows; `size` for a row in none
    size: int

    def adder(self, group: int, units: Units, weight: Array) -> Callable[[Array], Array]:
        codes = np.repeat(self.codes[group], units.weights.rows)
        return lambda values: np.bincount(codes, weight * values, self.size + 1)[:-1]
