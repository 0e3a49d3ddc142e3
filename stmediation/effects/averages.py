"""Effects on the mean. The value of a world is the units' average of

mu_g(their mediators in that world, their covariates),

where mu_g is the outcome's expectation under the level g that the world gives it.
"""

from typing import Any

import numpy as np

from stmediation.arrays import TINY, Array
from stmediation.effects.functional import Contrasts
from stmediation.effects.keys import Values
from stmediation.structural.model import StructuralModel
from stmediation.structural.worlds import Counterfactuals
from stmediation.transport.ties import Units


def subgroup_shares(masks: Array, units: Units) -> Array:
    """Each subgroup's share of each unit's cell: (subgroups, units), from masks of the rows.

    A cell is a set of identical rows. Which of them gets which counterfactual is arbitrary, so
    each subgroup gets its share of them all.
    """
    cell = units.group.cell[units.rows]
    in_subgroup = np.array([np.bincount(cell, units.weights * mask[units.rows]) for mask in masks])
    return np.asarray(in_subgroup[:, cell] / np.bincount(cell, units.weights)[cell])


def average_effects(
    model: StructuralModel, units: Counterfactuals, contrasts: Contrasts, weights: Array
) -> Values:
    """The effects under weights of the units, (units,) or (subgroups, units). No weight gives 0."""
    size = np.maximum(weights.sum(axis=-1), TINY)

    averages = {
        world: weights @ expected / size
        for world, expected in model.expected_in(units, contrasts.visited)
    }
    return contrasts.evaluate(averages.__getitem__)


def weighted_over_parts(effects: list[Values], sizes: list[Any]) -> Values:
    """The mean of the effects in some parts of the population. It is NaN in an empty subgroup."""
    total = np.where(sum(sizes) == 0, np.nan, sum(sizes))
    shares = [size / total for size in sizes]
    return {
        key: sum(part[key] * share for part, share in zip(effects, shares, strict=True))
        for key in effects[0]
    }
