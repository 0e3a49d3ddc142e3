"""Labels: the coupling of a unit's two conditional distributions that changes the fewest.

Let p be the unit's own law and q the target's. A unit with label k keeps it with probability
min(1, q[k] / p[k]), and otherwise takes j with probability proportional to max(q[j] - p[j], 0).
This is the maximal coupling, the optimal transport for a cost of one for any change (Lindvall,
1992). The unit's fraction of its tie stands in for the random draw.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stmediation.arrays import TINY, Array, Columns
from stmediation.data.variables import Variable
from stmediation.regression.classes import Classifier, FewClasses, Probabilities, too_many
from stmediation.transport.laws.base import (
    Apart,
    GroupModels,
    Law,
    NodeData,
    PoolingMethod,
    Together,
)
from stmediation.transport.structure import RuledAfterwards, allowed_classes
from stmediation.transport.ties import Units

_HAIR = 1e-9  # keeps a place that is exactly on a line from turning on rounding error


def _pick(place: Array, chance: Array, weight: Array, together: bool) -> Array:
    """Pick the units whose place is below their chance, but as much weight as is expected.

    They are taken in order of the odds of the one against the other (Pareto sampling; Rosén,
    1997), so the few that make up the difference are those nearest to the line. Units that are
    not `together` make up nothing for each other.
    """
    if not together:
        return place < chance
    order = np.argsort(place * (1 - chance) / (chance * (1 - place) + TINY))
    ordered, picked = weight[order], np.empty(len(order), dtype=bool)
    picked[order] = ordered.cumsum() - ordered / 2 < (weight @ chance) * (1 + _HAIR)
    return (picked & (chance > 0)) | (chance >= 1)


def _beyond(place: Array, chance: Array) -> Array:
    """The places of the units that were not picked, spread from 0 to 1 again."""
    return np.asarray(np.clip((place - chance) / np.maximum(1 - chance, TINY), _HAIR, 1 - _HAIR))


def _fill(excess: Array, place: Array, weight: Array, label: Array, together: bool) -> Array:
    """The movers' new labels. They fill each in turn, in proportion to the target's excess."""
    chances, waiting = np.ascontiguousarray(excess.T), np.arange(len(place))
    left = np.zeros(len(place))
    for row in chances[::-1]:  # each label's share of itself and the later ones
        left += row
        row[:] = row / (left + TINY)
    for k, row in enumerate(chances):
        able = waiting[row.take(waiting) > 0]
        chance = row.take(able).astype(float)
        picked = _pick(place[able], chance, weight[able], together)
        label[able[picked]], place[able] = k, np.where(picked, -1, _beyond(place[able], chance))
        waiting = waiting[place[waiting] >= 0]
    return label


def relabel(
    label: Array,
    place: Array,
    weight: Array,
    own: tuple[Array, Array],
    target: tuple[Array, Array],
    *,
    together: bool,
) -> Array:
    """The new labels. Each law is a table of probabilities, with each unit's row in it."""
    (p, here), (q, there), size = own, target, own[0].shape[1]
    stay = q.take(there * size + label) / np.maximum(
        p.take(here * size + label).astype(float), TINY
    )
    squeezed, leaving = (stay < 1).nonzero()[0], np.zeros(len(stay), dtype=bool)
    for k in np.bincount(label[squeezed]).nonzero()[0].tolist():
        rows = squeezed[label[squeezed] == k]
        leaving[rows] = ~_pick(place[rows], stay[rows], weight[rows], together)
    label, moving = label.copy(), leaving.nonzero()[0]
    if size == 2:
        label[moving] ^= 1
    elif len(moving):
        excess = np.maximum(q[there[moving]] - p[here[moving]], 0)
        place = _beyond(place[moving], stay[moving])
        label[moving] = _fill(excess, place, weight[moving], label[moving], together)
    return label


@dataclass(frozen=True)
class LabelRank:
    """Where units stand in a law of labels."""

    law: "LabelLaw"
    units: Units
    label: Array  # (units,)
    fraction: Array  # (units,) the place among the units with that label
    table: Array  # (points, labels) the law at some distinct parents
    at: Array  # (units,) each unit's point


@dataclass(frozen=True)
class LabelLaw(Law):
    """Its `cdf` and `quantile` take the labels in the order of their codes. `move` needs none."""

    values: Array  # the number that stands for each label
    probabilities: Probabilities

    def mean(self, columns: Columns) -> Array:
        return np.asarray(self.probabilities(columns) @ self.values)

    def cdf(self, x: Array, columns: Columns) -> Array:
        return np.asarray((self.probabilities(columns) * (self.values <= x[:, None])).sum(axis=1))

    def quantile(self, rank: Array, columns: Columns) -> Array:
        below = self.probabilities(columns).cumsum(axis=1)[:, :-1]
        return np.asarray(self.values[(below < rank[:, None]).sum(axis=1)])

    def rank(self, units: Units, node: int) -> LabelRank:
        columns = units.points
        table, at = self.probabilities.evaluate(columns)
        label = np.minimum(self.values.searchsorted(columns[node]), len(self.values) - 1)
        at = units.cell if at is None else units.by_unit(at)
        return LabelRank(self, units, units.by_unit(label), units.fractions(node), table, at)

    def move(self, rank: LabelRank, columns: Columns) -> Array:
        table, at = self.probabilities.evaluate(columns)
        at = np.arange(len(table)) if at is None else at
        laws, units = ((rank.table, rank.at), (table, at)), rank.units
        return self.values.take(
            relabel(rank.label, rank.fraction, units.weights, *laws, together=units.together)
        )

    def destinations(self, rank: LabelRank, columns: Columns) -> Array:
        """Each unit's probabilities of the labels that it may be given."""
        own, other = rank.table[rank.at].astype(float), self.probabilities(columns)
        held = np.arange(len(own)), rank.label
        stay = np.minimum(other[held] / np.maximum(own[held], TINY), 1)
        out: Array = np.maximum(other - own, 0)
        out *= ((1 - stay) / np.maximum(out.sum(axis=1), TINY))[:, None]
        out[held] = stay
        return out


def _values(variable: Variable) -> Array:
    return np.array(variable.pair or range(len(variable.levels)), dtype=float)


class Labels:
    """One multinomial logit for these groups, which obeys their rules."""

    def __init__(self, groups: Sequence[NodeData]) -> None:
        self._together = Together(groups)
        data, self._values = self._together.data, _values(groups[0].variable)
        classes, size = [self._values.searchsorted(each.x) for each in groups], len(self._values)
        codes = self._together.join(classes)
        self._classifier: Classifier
        if too_many(data.design, size):
            self._classifier = RuledAfterwards(data, codes, size)
        else:
            allowed = allowed_classes(groups, classes, size)
            self._classifier = FewClasses(data.form, codes, size, data.observations, allowed)
        model, design = "logit" if size == 2 else "multinomial logit", self._classifier.design
        form = design.describe(model, data.variables) if data.design.blocks else "shares"
        self.forms = [form] * len(groups)

    def fit(self, weights: Sequence[Array]) -> list[LabelLaw]:
        probabilities = self._classifier.fit(self._together.join(weights))
        return [LabelLaw(self._values, probabilities)] * len(weights)


@dataclass(frozen=True)
class Coupling(PoolingMethod):
    """Optimal transport between a unit's two conditional distributions of labels.

    One is its own group's at its own parents, and the other the target group's at its
    transported parents. A unit keeps its label whenever the target leaves room for it.
    """

    name = "coupling"
    serves_what = "labels, and numbers with two values"

    def serves(self, variable: Variable) -> bool:
        return variable.kind != "numeric" or variable.pair is not None

    def prepare_together(self, groups: Sequence[NodeData]) -> GroupModels:
        design, size = groups[0].design, len(_values(groups[0].variable))
        # With no parents there is nothing to share, and the solver for many labels cannot pool.
        if len(groups) > 1 and (not design.blocks or too_many(design, size)):
            return Apart([self.prepare(data) for data in groups])
        return Labels(groups)
