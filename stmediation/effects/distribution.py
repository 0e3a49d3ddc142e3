"""Effects on any statistic, with the outcome as the last node of the DAG.

A unit keeps its rank u in its own group's law of the outcome, so in a world with the mediators x
and the outcome law of group g it has the outcome

    y = Q_g(u | x, covariates).

The value of a world is a statistic of these over the population, and an effect is the usual
contrast of worlds. Where the two groups have different references, each decomposition is made for
the whole population, and they are averaged by the groups' sizes.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from stmediation.arrays import Array, distinct, take
from stmediation.data.sample import Group, Level
from stmediation.data.variables import Variable
from stmediation.effects.estimands import Estimate, Values, with_share
from stmediation.effects.estimator import Fit, TransportEstimator
from stmediation.effects.statistics import Statistics
from stmediation.regression.forms import bent_in_the_dose
from stmediation.transport.auto.choice import Auto
from stmediation.transport.laws.base import Law, NodeData
from stmediation.transport.laws.coupling import Coupling
from stmediation.transport.limits import prepare_limited
from stmediation.transport.ties import Ties, Units
from stmediation.transport.worlds import Counterfactuals, World


def _with_outcome(group: Group, low: float) -> Group:
    """The same rows in the same order, in cells that also agree on the outcome."""
    first, cell = distinct([1.0 * group.cell, group.y], len(group.y))
    columns = [*take(group.columns, group.cell[first]), group.y[first] + low]
    return replace(group, columns=columns, cell=cell, position=np.arange(len(cell)))


class OutcomeLaw:
    """The outcome's conditional law in each group, with its form settled."""

    def __init__(self, like: TransportEstimator) -> None:
        self._sample = sample = like.sample
        self._node, low = len(sample.variables), sample.outcome.low
        variable = Variable.of_numbers(sample.outcome.name, sample.everyone.y + low)
        self._rows = sample.by_level(lambda level: _with_outcome(sample.fitted_on(level)[0], low))
        levels = sample.modelled
        data = [
            NodeData(
                self._node,
                bent_in_the_dose(sample.outcome_design, sample, curves=True),
                rows.columns,
                rows.counts,
                np.bincount(rows.cell, rows.weights) * rows.kish,
                (*sample.variables, variable),
                sample.switch,
                last=True,
            )
            for rows in map(self._rows.__getitem__, levels)
        ]
        models = Coupling().prepare_groups(data) if variable.pair else prepare_limited(Auto(), data)
        self.models = sample.by_level(dict(zip(levels, models, strict=True)).__getitem__)
        self._ties = {k: Ties(k, _with_outcome(sample.groups[k], low), sample) for k in like.ties}

    def fit(self, weights: Array) -> Callable[[Counterfactuals], Callable[[World], Array]]:
        """What gives a group's units their outcomes in any world."""

        def law(level: Level) -> Law:
            rows, own = self._rows[level], weights[self._sample.fitted_on(level)[1]]
            return self.models[level].fit(np.bincount(rows.cell, own) * rows.kish)

        return partial(self._outcomes, self._sample.by_level(law), weights)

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
    """Its values have one entry for each statistic."""

    def __init__(self, like: TransportEstimator, statistics: Statistics) -> None:
        self.law, self._statistics = OutcomeLaw(like), statistics
        # Identical rows share out their destinations evenly along the outcome, in any order.
        groups = {k: like.sample.groups[k] for k in like.ties}
        ties = {
            k: Ties(k, replace(group, position=np.arange(len(group.cell))), like.sample)
            for k, group in groups.items()
        }
        self._like = replace(like, ties=ties)

    def walk(self, weights: Array) -> tuple[Fit, dict[Level, Callable[[World], Array]]]:
        fit, outcomes = Fit(self._like, weights), self.law.fit(weights)
        return fit, {level: outcomes(moved) for level, moved in fit.population.items()}

    def __call__(self, weights: Array) -> Estimate:
        fit, outcomes = self.walk(weights)
        counted = fit.counted()
        mass, known = np.concatenate(list(counted.values())), dict[World, Array]()

        def value(world: World) -> Array:
            if world not in known:
                y = np.concatenate([outcome(world) for outcome in outcomes.values()])
                known[world] = self._statistics(y[mass > 0], mass[mass > 0])
            return known[world]

        fit.check_anyone_left()
        totals: Values = {}
        for level, estimand in self._like.estimands.items():
            for label, effect in estimand.evaluate(value).items():
                totals[label] = totals.get(label, 0.0) + effect * counted[level].sum() / mass.sum()
        return Estimate(with_share(totals))
