"""Effects on any statistic, with the outcome as the last node of the DAG.

A unit keeps its rank u in its own group's law of the outcome, so in a world with the mediators x
and the outcome law of group g it has the outcome

    y = Q_g(u | x, covariates).

The value of a world is a statistic of these over the population, and an effect is the usual
contrast of worlds. Where the two groups have different references, each decomposition is made for
the whole population, and they are averaged by the groups' sizes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from stmediation.arrays import Array, Columns, distinct, mean, take
from stmediation.data.sample import Group, Level
from stmediation.data.variables import Variable
from stmediation.effects.bias import replicator
from stmediation.effects.estimands import Estimate, Values, with_share
from stmediation.effects.estimator import Fit, TransportEstimator
from stmediation.effects.flexible import Predict
from stmediation.effects.outcome import Glm
from stmediation.effects.statistics import Statistics
from stmediation.transport.auto.choice import Auto
from stmediation.transport.laws.base import Law
from stmediation.transport.laws.coupling import LabelLaw
from stmediation.transport.limits import prepare_limited
from stmediation.transport.sequential import node_data
from stmediation.transport.ties import Ties, Units
from stmediation.transport.worlds import Counterfactuals, World

_SURE = 1e-9  # least squares can put a probability beyond 0 or 1


def _with_outcome(group: Group, low: float) -> Group:
    """The same rows in the same order, in cells that also agree on the outcome."""
    first, cell = distinct([1.0 * group.cell, group.y], len(group.y))
    columns = [*take(group.columns, group.cell[first]), group.y[first] + low]
    return replace(group, columns=columns, cell=cell, position=np.arange(len(cell)))


@dataclass(frozen=True)
class _Chances:
    """The probabilities of an outcome's two values, from the model of its mean."""

    predict: Predict
    origin: float
    step: float

    def __call__(self, columns: Columns) -> Array:
        high = ((self.predict(columns) - self.origin) / self.step).clip(_SURE, 1 - _SURE)
        return np.column_stack([1 - high, high])

    def evaluate(self, columns: Columns) -> tuple[Array, None]:
        return self(columns), None


class OutcomeLaw:
    """The outcome's conditional law in each group, with the terms and the link of its model.

    With two values the model's mean is the whole law. Any other outcome gets the law that a
    mediator with its values would.
    """

    def __init__(self, like: TransportEstimator) -> None:
        self._sample = sample = like.sample
        self._node, low = len(sample.variables), sample.outcome.low
        self._variable = Variable.of_numbers(sample.outcome.name, sample.everyone.y + low)
        self._ties = {k: Ties(k, _with_outcome(sample.groups[k], low), sample) for k in like.ties}
        model = like.outcomes[sample.control]
        self.curved = not isinstance(model, Glm) or like.options.outcome == "spline"
        link = model.family if isinstance(model, Glm) else "ols"
        self._origin = low * (link == "poisson")
        self.forms, self.full = ["its outcome model"] * len(sample.modelled), dict[Level, Law]()
        if self._variable.pair:
            return
        self._rows = [_with_outcome(sample.fitted_on(level)[0], low) for level in sample.modelled]
        extended = replace(sample, variables=(*sample.variables, self._variable))
        groups = node_data(
            extended, self._node, sample.outcome_design, self._rows, pooled=True, curved=self.curved
        )
        self._models = prepare_limited(Auto(), [replace(data, link=link) for data in groups])
        self.forms, self.full = self._models.forms, self._laws(sample.weights)

    def _laws(self, weights: Array) -> dict[Level, Law]:
        sample, masses = self._sample, []
        for level, rows in zip(sample.modelled, self._rows, strict=True):
            masses.append(np.bincount(rows.cell, weights[sample.fitted_on(level)[1]]) * rows.kish)
        laws = dict(zip(sample.modelled, self._models.fit(masses), strict=True))
        return sample.by_level(laws.__getitem__)

    def fit(
        self, fit: Fit, weights: Array
    ) -> Callable[[Counterfactuals], Callable[[World], Array]]:
        """What gives a group's units their outcomes in any world."""
        if not (pair := self._variable.pair):
            return partial(self._outcomes, self._laws(weights), weights)
        laws: dict[Level, Law] = {
            level: LabelLaw(np.array(pair), _Chances(predict, self._origin, pair[1] - pair[0]))
            for level, predict in fit.outcomes.items()
        }
        return partial(self._outcomes, laws, weights)

    def _outcomes(
        self, laws: dict[Level, Law], weights: Array, moved: Counterfactuals
    ) -> Callable[[World], Array]:
        sample, own = self._sample, moved.units.level
        units = Units(self._ties[own], weights[sample.rows[own]])
        rank, y = laws[own].rank(units, self._node), units.columns[-1]

        def outcome(world: World) -> Array:
            columns, still = moved.walk(world), np.full(len(y), world.outcome == own)
            for node in range(len(sample.parents)):
                still &= columns[node] == units.columns[node]
            if still.all():
                return y
            at = [*sample.at(world.outcome, columns), y]
            return np.where(still, y, laws[world.outcome].quantile(rank, at))

        return outcome


class DistributionEstimator:
    """Its values have one entry for each statistic. That of the mean is the fit's own effect."""

    def __init__(self, fit: Fit, statistics: Statistics) -> None:
        like = fit.estimator
        self.sample, self.law, self.statistics = like.sample, OutcomeLaw(like), statistics
        self._is_mean = statistics.are(mean)
        # A learner is not refitted, so its replicates are those of its stand-in, with its bias.
        self._stand_in = replicator(fit) if self._is_mean.any() else like
        biases = getattr(self._stand_in, "bias", {})
        self.bias = {label: bias * self._is_mean for label, bias in biases.items()}
        # Identical rows share out their destinations evenly along the outcome, in any order.
        groups = {k: like.sample.groups[k] for k in like.ties}
        ties = {
            k: Ties(k, replace(group, position=np.arange(len(group.cell))), like.sample)
            for k, group in groups.items()
        }
        self._like = replace(like, ties=ties)

    def walk(self, weights: Array) -> tuple[Fit, dict[Level, Callable[[World], Array]]]:
        fit = Fit(self._like, weights)
        outcomes = self.law.fit(fit, weights)
        return fit, {level: outcomes(moved) for level, moved in fit.population.items()}

    def __call__(self, weights: Array) -> Estimate:
        fit, outcomes = self.walk(weights)
        counted = fit.counted()
        mass, known = np.concatenate(list(counted.values())), dict[World, Array]()

        def value(world: World) -> Array:
            if world not in known:
                y = np.concatenate([outcome(world) for outcome in outcomes.values()])
                known[world] = self.statistics(y[mass > 0], mass[mass > 0])
            return known[world]

        fit.check_anyone_left()
        totals: Values = {}
        for level, estimand in self._like.estimands.items():
            for label, effect in estimand.evaluate(value).items():
                totals[label] = totals.get(label, 0.0) + effect * counted[level].sum() / mass.sum()
        if self._is_mean.any():
            means = (self._stand_in(weights) if self.bias else fit.estimate).values
            totals = {k: np.where(self._is_mean, means[k], each) for k, each in totals.items()}
        return Estimate(with_share(totals))
