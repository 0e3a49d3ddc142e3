"""The law of labels, and the coupling of two such laws that changes the fewest labels.

Let p be the unit's own law and q the target's. For a unit with the label k,

    P(it keeps k) = min(1, q[k] / p[k]),
    P(it takes j | it leaves k)  is proportional to  max(q[j] - p[j], 0).

This is the maximal coupling, the optimal transport for a cost of one for any change (Lindvall,
1992). The unit's fraction of its tie (see `ties`) serves as the uniform random number.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stmediation.arrays import MARGIN, TINY, Array, Columns
from stmediation.data.variables import Variable
from stmediation.regression.classes import Classifier, FewClasses, Probabilities, Shares, too_many
from stmediation.transport.constraints import RestrictedClassifier, allowed_classes
from stmediation.transport.law import GroupModels, Law, LawModel, NodeData, NodeMethod
from stmediation.transport.ties import Units


def _select(fraction: Array, probability: Array, weight: Array, exact_shares: bool) -> Array:
    """Return a mask that selects each unit with its `probability`, by its uniform `fraction`.

    With `exact_shares` the selected weight also equals its expectation, by Pareto sampling (Rosén,
    1997): units are taken in order of the odds ratio of fraction to probability. Without it each
    unit is selected independently.
    """
    if not exact_shares:
        return fraction < probability
    odds_ratio = fraction * (1 - probability) / (probability * (1 - fraction) + TINY)
    order = np.argsort(odds_ratio)
    middles = weight[order].cumsum() - weight[order] / 2
    selected = np.empty(len(order), dtype=bool)
    selected[order] = middles < (weight @ probability) * (1 + MARGIN)
    return (selected & (probability > 0)) | (probability >= 1)


def _rescaled(fraction: Array, probability: Array) -> Array:
    """Return the fractions of units that were not selected, made uniform on (0, 1) again."""
    rescaled = (fraction - probability) / np.maximum(1 - probability, TINY)
    return np.asarray(np.clip(rescaled, MARGIN, 1 - MARGIN))


def _assign_labels(
    excess: Array, fraction: Array, weight: Array, label: Array, exact_shares: bool
) -> Array:
    """Return the movers' new labels, in proportion to the target's `excess` (movers, labels).

    The labels are filled in turn, each from the movers that are still waiting. `excess`,
    `fraction` and `label` are overwritten.
    """
    # P(label k | none before k) is the excess at k, over the excess at k and all later labels.
    probabilities = np.ascontiguousarray(excess.T)
    remaining = np.zeros(len(fraction))
    for row in probabilities[::-1]:
        remaining += row
        row[:] = row / (remaining + TINY)

    waiting = np.arange(len(fraction))
    placed = np.zeros(len(fraction), dtype=bool)
    for k, row in enumerate(probabilities):
        eligible = waiting[row.take(waiting) > 0]
        probability = row.take(eligible).astype(float)
        is_selected = _select(fraction[eligible], probability, weight[eligible], exact_shares)
        selected = eligible[is_selected]
        label[selected] = k
        placed[selected] = True
        fraction[eligible] = _rescaled(fraction[eligible], probability)
        waiting = waiting[~placed[waiting]]
    return label


def relabel(
    label: Array,
    fraction: Array,
    weight: Array,
    own: tuple[Array, Array],
    target: tuple[Array, Array],
    *,
    exact_shares: bool,
) -> Array:
    """Return each unit's new label under the maximal coupling.

    `own` and `target` are each a table of probabilities (points, labels), with each unit's point.
    See `_select` for `fraction` and `exact_shares`.
    """
    p, own_point = own
    q, target_point = target
    labels = p.shape[1]
    own_probability = p.take(own_point * labels + label).astype(float)
    target_probability = q.take(target_point * labels + label)
    keep = target_probability / np.maximum(own_probability, TINY)

    at_risk = np.flatnonzero(keep < 1)
    leaves = np.zeros(len(label), dtype=bool)
    for k in np.flatnonzero(np.bincount(label[at_risk])).tolist():
        units = at_risk[label[at_risk] == k]
        leaves[units] = ~_select(fraction[units], keep[units], weight[units], exact_shares)

    movers = np.flatnonzero(leaves)
    new_label = label.copy()
    if labels == 2:
        new_label[movers] = 1 - label[movers]
    elif len(movers):
        excess = np.maximum(q[target_point[movers]] - p[own_point[movers]], 0)
        rescaled = _rescaled(fraction[movers], keep[movers])
        new_label[movers] = _assign_labels(
            excess, rescaled, weight[movers], label[movers], exact_shares
        )
    return new_label


@dataclass(frozen=True)
class LabelRank:
    """Some units' labels, with their probabilities under their own law."""

    law: "LabelLaw"
    units: Units
    label: Array  # (units,)
    fraction: Array  # (units,) uniform among the units with that label
    table: Array  # (points, labels) the law at some distinct parents
    point: Array  # (units,) each unit's point


@dataclass(frozen=True)
class LabelLaw(Law):
    """A law of labels. `cdf` and `quantile` order them by their codes; `move` needs no order."""

    values: Array  # the number that stands for each label
    probabilities: Probabilities

    def mean(self, columns: Columns) -> Array:
        return np.asarray(self.probabilities(columns) @ self.values)

    def cdf(self, x: Array, columns: Columns) -> Array:
        at_or_below = self.values <= x[:, None]
        return np.asarray((self.probabilities(columns) * at_or_below).sum(axis=1))

    def quantile(self, rank: Array, columns: Columns) -> Array:
        return self._value_at(self.probabilities(columns), rank)

    def _value_at(self, probabilities: Array, rank: Array) -> Array:
        """Return each row's value at its rank, under its probabilities (rows, labels)."""
        passed = probabilities.cumsum(axis=1)[:, :-1] < rank[:, None]
        return np.asarray(self.values[passed.sum(axis=1)])

    def rank(self, units: Units, node: int) -> LabelRank:
        table, point = self.probabilities.evaluate(units.points)
        label = np.minimum(self.values.searchsorted(units.points[node]), len(self.values) - 1)
        point = units.cell if point is None else units.by_unit(point)
        return LabelRank(self, units, units.by_unit(label), units.fractions(node), table, point)

    def move(self, rank: LabelRank, columns: Columns) -> Array:
        table, point = self.probabilities.evaluate(columns)
        own = rank.table, rank.point
        target = table, np.arange(len(table)) if point is None else point
        units = rank.units
        label = relabel(
            rank.label, rank.fraction, units.weights, own, target, exact_shares=units.exact_shares
        )
        return self.values.take(label)

    def destinations(self, rank: LabelRank, columns: Columns) -> Array:
        """Return each unit's probability of being given each label: (units, labels)."""
        own = rank.table[rank.point].astype(float)
        target = self.probabilities(columns)
        own_label = np.arange(len(own)), rank.label
        keep = np.minimum(target[own_label] / np.maximum(own[own_label], TINY), 1)
        excess = np.maximum(target - own, 0)
        probabilities: Array = excess * ((1 - keep) / np.maximum(excess.sum(axis=1), TINY))[:, None]
        probabilities[own_label] = keep
        return probabilities


def _values(variable: Variable) -> Array:
    """Return the number that stands for each label."""
    return np.array(variable.pair or range(len(variable.levels)), dtype=float)


class LabelModel:
    """One multinomial logit for these groups, which respects their structural zeros."""

    def __init__(self, groups: Sequence[NodeData]) -> None:
        self._data = data = NodeData.stacked(groups)
        self._values = _values(data.variable)
        size = len(self._values)
        codes_by_group = [self._values.searchsorted(group.x) for group in groups]
        codes = self._data.stack(codes_by_group)

        self._classifier: Classifier
        if not data.model_matrix.blocks and len(groups) == 1:
            self._classifier = Shares(codes, size, data.weights)
        elif too_many(data.model_matrix, size):
            self._classifier = RestrictedClassifier(data, codes, size)
        else:
            allowed = allowed_classes(groups, codes_by_group, size)
            self._classifier = FewClasses(data.form, codes, size, data.observations, allowed)

        form = "shares"
        if data.model_matrix.blocks:
            model = "logit" if size == 2 else "multinomial logit"
            form = self._classifier.model_matrix.describe(model, data.variables)
        self.forms = [form] * len(groups)

    def fit(self, weights: Sequence[Array]) -> list[LabelLaw]:
        """Return each group's law, under these weights of each group's cells."""
        probabilities = self._classifier.fit(self._data.stack(weights))
        return [LabelLaw(self._values, probabilities)] * len(weights)


@dataclass(frozen=True)
class Coupling(NodeMethod):
    """Optimal transport between a unit's two conditional distributions of labels.

    One is its own group's at its own parents, and the other the target group's at its
    transported parents. A unit keeps its label whenever the target leaves room for it.

    References
    ----------
    Lindvall (1992).

    Examples
    --------
    >>> import stmediation as stm
    >>> data = stm.datasets.load_compas()
    >>> transport = stm.transport.Coupling()
    >>> model = stm.Mediation("recid ~ race", "charge", data, transport=transport)
    >>> sorted(model.fit(n_boot=0).counterfactuals["charge"].unique())
    ['F', 'M']
    """

    name = "coupling"
    serves_what = "labels, and numbers with two values"

    def serves(self, variable: Variable) -> bool:
        return variable.kind != "numeric" or variable.pair is not None

    def prepare(self, data: NodeData) -> LawModel:
        return LawModel.of_one_group(LabelModel([data]))

    def prepare_groups(self, groups: Sequence[NodeData]) -> GroupModels:
        data = groups[0]
        # With no parents there is nothing to share, and the solver for many labels cannot pool.
        cannot_pool = not data.model_matrix.blocks or too_many(
            data.model_matrix, len(_values(data.variable))
        )
        if data.form.treatment is None or (len(groups) > 1 and cannot_pool):
            return super().prepare_groups(groups)
        return LabelModel(groups)
