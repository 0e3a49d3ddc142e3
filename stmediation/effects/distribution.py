"""Effects on any statistic of the outcome's distribution.

A unit keeps its rank u in its own group's conditional law of the outcome. So in a world with the
mediators x and the outcome law of level g, it has the outcome

    y = Q_g(u | x, covariates).

The value of a world is a statistic of these outcomes over the whole population. That holds even for
a contrast that belongs to one group, since a quantile cannot be averaged over groups.

The outcome model estimates the mean better than that conditional law does. So the outcomes are
calibrated to the model's mean: those that have changed get one common shift in the normal scores of
their ranks.

In a world that redraws some mediators, a unit has an outcome at each point of a quadrature, and
each has a share of its weight.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from scipy import special

from stmediation.arrays import MARGIN, NULL_SD, Array, Columns, mean, midpoints, quantiles
from stmediation.data.treatment import Level
from stmediation.errors import EstimationError, MediationError
from stmediation.formula.names import Scope
from stmediation.regression.terms import FEW_ROWS
from stmediation.structural.model import StructuralModel
from stmediation.structural.redrawing import copies_in, one_draw
from stmediation.structural.worlds import MovedGroup, World, as_population, split_by_group

StatisticFunction: TypeAlias = Callable[[Array, Array], Any]  # of sorted values and their weights


_LONGEST_STEP = 3.0  # in normal scores: a mean that needs more is beyond the outcome's range


# The counterfactual outcomes


class CounterfactualOutcomes:
    """The outcomes that the population's units would have, as a function of the world.

    `units` has each group's units, with the observed outcome as their last column.
    """

    def __init__(
        self, model: StructuralModel, groups: Mapping[Level, MovedGroup], weights: Array
    ) -> None:
        self._node = node = model.outcome
        self._mediators = model.mediators.nodes
        self._groups = list(groups.values())
        self._population = as_population(self._groups)
        self.units = {level: node.equation.law.units(level, weights) for level in groups}
        self._ranks = {level: node.ranks(units) for level, units in self.units.items()}
        self._observed = np.concatenate([units.columns[-1] for units in self.units.values()])
        self._own_means = np.concatenate(
            [node.mean(group.level, group.observed) for group in self._groups]
        )

    def __call__(self, world: World, weights: Array) -> Array:
        """Each unit's outcome in a world, group after group, in the shape of the `weights`.

        Those are (units,) or (subgroups, units). The mean is calibrated within each subgroup.
        """
        columns = one_draw(self._mediators, self._population, world)
        return self._outcomes(world.outcome, [columns], weights)

    def statistics(self, world: World, weights: Array, statistics: "Statistics") -> Array:
        """The statistics of the outcomes in a world: (statistics,), or (subgroups, statistics)."""
        copies = copies_in(self._mediators, self._population, world)
        weights = np.concatenate([weights * each.shares[0] for each in copies], axis=-1)
        outcomes = self._outcomes(world.outcome, [each.columns for each in copies], weights)
        return statistics_of(outcomes, weights, statistics)

    def _outcomes(self, level: Level, copies: Sequence[Columns], weights: Array) -> Array:
        """The calibrated outcomes of some copies of the population, one copy after another."""
        parts = [
            self._of_group(group, level, own)
            for columns in copies
            for group, own in split_by_group(self._groups, columns)
        ]
        outcomes, changed = (np.concatenate(each) for each in zip(*parts, strict=True))
        calibrated = np.tile(outcomes, (*weights.shape[:-1], 1))
        if not changed.any():
            return calibrated

        expected = np.concatenate(
            [self._observed + self._node.mean(level, each) - self._own_means for each in copies]
        )
        is_tied = self._node.equation.law.is_tied
        for own, own_weights in zip(np.atleast_2d(calibrated), np.atleast_2d(weights), strict=True):
            counted = own_weights > 0
            if (changed & counted).any():
                target = mean(expected, own_weights)
                own[counted] = _calibrated(
                    outcomes[counted], own_weights[counted], changed[counted], target, is_tied
                )
        return calibrated

    def _of_group(self, group: MovedGroup, level: Level, columns: Columns) -> tuple[Array, Array]:
        """One group's outcomes before calibration, and a mask of the units that have changed.

        A unit whose treatment and mediators are as observed keeps its observed outcome.
        """
        observed = self.units[group.level].columns[-1]
        unchanged = np.full(len(observed), level == group.level)
        for node in group.graph.nodes:
            unchanged &= columns[node] == group.observed[node]
        if unchanged.all():
            return observed, ~unchanged
        moved = self._ranks[group.level].move(level, [*columns, observed])
        return np.where(unchanged, observed, moved), ~unchanged


def _calibrated(
    outcomes: Array, weights: Array, free: Array, target: float, is_tied: bool
) -> Array:
    """Return the outcomes calibrated to the `target` mean, by a common shift of the `free` ones.

    The shift is in the normal scores of their ranks. So it is additive for a normal outcome and
    multiplicative for a log-normal one, and zeros, heaps and top codes stay where they are. If the
    outcome `is_tied`, each result is one of the values given.
    """
    from scipy.optimize import brentq  # which is slow to import

    order = np.argsort(outcomes, kind="stable")
    values, shares, free = outcomes[order], weights[order] / weights.sum(), free[order]
    scores = special.ndtri((shares.cumsum() - shares / 2).clip(MARGIN, 1 - MARGIN))
    free_scores, free_shares = scores[free], shares[free]
    wanted = target - shares[~free] @ values[~free]

    def excess(step: float) -> float:
        return float(free_shares @ np.interp(free_scores + step, scores, values) - wanted)

    if abs(excess(0)) <= NULL_SD * np.ptp(values):
        return outcomes
    step = -np.sign(excess(0)) * _LONGEST_STEP
    if excess(0) * excess(step) < 0:
        step = brentq(excess, 0, step, xtol=MARGIN)

    stepped = free_scores + step
    nearest = values[midpoints(scores).searchsorted(stepped)]
    # Nothing is interpolated beside a point mass: there may be a gap, as below a minimum wage.
    is_atom = values.searchsorted(values, "right") - values.searchsorted(values) >= FEW_ROWS
    beside_an_atom = np.interp(stepped, scores, is_atom) > 0
    calibrated = outcomes.copy()
    calibrated[order[free]] = np.where(
        is_tied | beside_an_atom, nearest, np.interp(stepped, scores, values)
    )
    return calibrated


# Their statistics


@dataclass
class Statistics:
    """Statistics of a weighted distribution, which are evaluated together on one sort.

    `names` lists them in order. Each is a quantile, a difference of two quantiles, or a function.
    """

    names: list[str] = field(default_factory=list)
    levels: dict[str, float] = field(default_factory=dict)  # of the quantiles
    gaps: dict[str, tuple[float, float]] = field(default_factory=dict)  # their two levels
    functions: Scope = field(default_factory=Scope)  # a Scope, so that lambdas can be pickled

    @property
    def has_quantiles(self) -> bool:
        """Whether any of them is a quantile, or a gap between two."""
        return bool(self.levels or self.gaps)

    def are(self, function: StatisticFunction) -> Array:
        """Return a mask of the statistics that are this function, (statistics,)."""
        return np.array([self.functions.get(name) is function for name in self.names])

    def __call__(self, values: Array, weights: Array) -> Array:
        """Return each statistic of these weighted values, in the order of `names`."""
        order = np.argsort(values)
        values, weights = values[order], weights[order]
        levels = list(self.levels.values())
        for pair in self.gaps.values():
            levels += pair
        quantile = dict(zip(levels, quantiles(values, weights, np.array(levels)), strict=True))

        found = {}
        for name, function in self.functions.items():
            found[name] = _call(name, function, values, weights)
        for name, level in self.levels.items():
            found[name] = quantile[level]
        for name, (upper, lower) in self.gaps.items():
            found[name] = quantile[upper] - quantile[lower]
        return np.array([found[name] for name in self.names])


def _call(name: str, function: StatisticFunction, values: Array, weights: Array) -> float:
    """Return a statistic's value, once it is checked to be one finite number."""
    try:
        value = np.asarray(function(values.copy(), weights.copy()), dtype=float)
    except EstimationError:
        raise
    except Exception as error:
        raise MediationError(
            f"The statistic {name!r} failed: {error}. It must take an array of values and one of "
            "weights, and return a number."
        ) from error
    if value.size != 1 or not np.isfinite(value).all():
        got = f"{value.item()}" if value.size == 1 else f"{value.size:,} values"
        raise MediationError(
            f"The statistic {name!r} gave {got}. It must return one finite number."
        )
    return float(value.item())


def statistics_of(outcomes: Array, weights: Array, statistics: Statistics) -> Array:
    """The outcomes' statistics: (statistics,), or (subgroups, statistics) for 2-D arguments."""
    if weights.ndim == 2:
        by_subgroup = zip(outcomes, weights, strict=True)
        return np.array([statistics_of(*each, statistics) for each in by_subgroup])
    counted = weights > 0
    if not counted.any():
        return np.full(len(statistics.names), np.nan)
    return statistics(outcomes[counted], weights[counted])
