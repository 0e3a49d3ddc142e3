"""Bounds on the share of units whose effect is above a threshold t, under any dependence.

If an effect is A - B, and only the laws F and G of A and B are known, then (Makarov, 1981)

    max over x of [G(x - t) - F(x)]  <=  P(A - B > t)  <=  1 - max over x of [F(x) - G((x - t)-)].

A unit's covariates are the same in both worlds. So any function of them may first be taken off
A and B, which narrows the bounds (Fan and Park, 2010).
"""

import numpy as np

from stmediation.arrays import Array
from stmediation.data.design import Design
from stmediation.effects.estimator import Fit
from stmediation.effects.functional import Contrast
from stmediation.regression.glm import Basis
from stmediation.structural.population import MovedGroup
from stmediation.structural.worlds import LawOf, World


def makarov(first: Array, second: Array, weights: Array, threshold: float) -> tuple[float, float]:
    """The least and the greatest share with first - second above the threshold, in any pairing."""
    values, codes = np.unique(np.append(first, second + threshold), return_inverse=True)
    shares = weights / weights.sum()
    of_first = np.bincount(codes[: len(first)], shares, len(values))
    of_second = np.bincount(codes[len(first) :], shares, len(values))
    excess = of_second.cumsum() - of_first.cumsum()
    return max(excess.max(), 0.0), min(1 + (excess - of_second).min(), 1.0)


def _is_observable(world: World) -> bool:
    """Whether all its mediators follow one level, so that the data identify their joint law."""
    return len(set(world.mediators)) == 1 and isinstance(world.mediators[0], LawOf)


def is_identified(contrast: Contrast) -> bool:
    """Whether all its worlds have the same mediators, as those of a direct effect do."""
    return len({world.mediators for world in contrast}) == 1


def bounds(
    fit: Fit, moved: MovedGroup, contrast: Contrast, weights: Array, threshold: float
) -> tuple[float, float]:
    """The bounds for one group's units. They are 0 and 1 if a world mixes two levels' mediators."""
    terms = {
        world: coefficient for world, coefficient in contrast.items() if abs(coefficient) > 1e-9
    }
    if len(terms) != 2 or not all(map(_is_observable, terms)):
        return 0.0, 1.0
    minus, plus = sorted(terms, key=terms.__getitem__)
    first, second = fit.model.expected(moved, plus), fit.model.expected(moved, minus)

    graph = fit.sample.graph
    design = Design.of(graph.background, graph.variables)
    basis = Basis(design, moved.observed, weights, graph.variables)
    common = basis.predict(moved.observed, basis.least_squares((first + second) / 2, weights))
    plain = makarov(first, second, weights, threshold)
    if not graph.background:
        return plain
    adjusted = makarov(first - common, second - common, weights, threshold)
    return max(plain[0], adjusted[0]), min(plain[1], adjusted[1])
