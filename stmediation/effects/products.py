"""A subsample's replicate of effects that are products, of a mediator's shift a and its slope b.

A subsample that moves those by da and db moves the effect by

    a db + b da + da db.

The scheme multiplies that by its scale c < 1, which is right for the first two terms. The third
needs c^2. It matters where a and b are both near zero: with 5% of the rows, it would more than
double the error of a null mediator. So it is multiplied by c here, before the scheme does so again.

Write t(M, Y) for the effects under the mediators' laws M and the outcome's model Y, and mark a fit
to the subsample with a prime. For any model and any effect, `with_products` measures

    da db = t(M', Y') - t(M', Y) - t(M, Y') + t(M, Y),

at some cost. For the default model's mean effects, `DampedOutcome` does the same at no cost. It
moves the outcome's coefficients only the share c of the way to the subsample's, and makes up the
rest from the effects' gradient g in them, which is computed once on the whole sample:

    t(M', Y + c (Y' - Y)) + (1 - c) g (Y' - Y).
"""

from collections.abc import Mapping
from functools import partial
from typing import Self

import numpy as np

from stmediation.arrays import Array
from stmediation.data.treatment import Level
from stmediation.effects.estimator import Fit
from stmediation.effects.keys import Estimate, Values
from stmediation.regression.surface import Surface
from stmediation.structural.model import Equations
from stmediation.structural.worlds import Counterfactuals, World


def with_products(reference: Fit, weights: Array) -> tuple[Estimate, Values]:
    """Return the effects on a subsample, and the term da db in each.

    The `reference` has the whole sample's model, and the units on which its laws M are evaluated.
    """
    sub = Fit(reference.estimator, weights)
    laws_alone = sub.with_outcome(reference.model.outcome)
    outcome_alone = reference.with_outcome(sub.model.outcome)
    fits = sub, laws_alone, outcome_alone, reference
    both, laws, outcome, neither = (fit.estimate.values for fit in fits)
    products = {key: both[key] - laws[key] - outcome[key] + neither[key] for key in both}
    return sub.estimate, products


class DampedOutcome:
    """The corrected effects as a function of a subsample's weights, for the `scale` c.

    `surfaces` has each level's fit to the whole sample, which levels may share.
    """

    def __init__(self, fit: Fit, surfaces: Mapping[Level, Surface], scale: float) -> None:
        self._estimator, self._scale = fit.estimator, scale
        # The first level that has a fit stands for it.
        first_with = {id(each): level for level, each in reversed(list(surfaces.items()))}
        self._owner = {level: first_with[id(each)] for level, each in surfaces.items()}
        self._surfaces = {level: surfaces[level] for level in first_with.values()}
        self._gradients = {
            owner: fit.summed_over_units(partial(self._gradient, owner)) for owner in self._surfaces
        }

    @classmethod
    def of(cls, fit: Fit, scale: float) -> Self | None:
        """Return it, if the effects are plain averages of penalised regressions' predictions."""
        functional, outcome = fit.estimator.functional, fit.model.outcome
        worlds = [world for contrasts in functional.parts.values() for world in contrasts.visited]
        if functional.statistics is not None or functional.scale is not None:
            return None
        if outcome.events or any(world.redrawn for world in worlds):
            return None
        if type(fit.estimator.equations) is not Equations:  # a design adds steps of its own
            return None
        surfaces = {
            level: each for level, each in outcome.fits.items() if isinstance(each, Surface)
        }
        return cls(fit, surfaces, scale) if len(surfaces) == len(outcome.fits) else None

    def _gradient(self, owner: Level, units: Counterfactuals, shares: Array, world: World) -> Array:
        """Return a world's mean's derivative in one fit's parameters: (..., parameters)."""
        surface = self._surfaces[owner]
        if self._owner[world.outcome] != owner:
            return np.zeros((*shares.shape[:-1], len(surface.parameters)))
        columns = self._estimator.sample.at(world.outcome, units.walk(world))
        return surface.gradient(columns, shares)

    def __call__(self, weights: Array) -> Estimate:
        sub = Fit(self._estimator, weights)
        changes, damped = {}, {}
        for owner, whole in self._surfaces.items():
            refitted = sub.model.outcome.fits[owner]
            assert isinstance(refitted, Surface)
            changes[owner] = refitted.parameters - whole.parameters
            damped[owner] = whole.with_parameters(whole.parameters + self._scale * changes[owner])

        means = {level: damped[owner] for level, owner in self._owner.items()}
        values = dict(sub.with_means(means).estimate.values)
        for owner, by_key in self._gradients.items():
            for key, gradient in by_key.items():
                values[key] = values[key] + (1 - self._scale) * (gradient @ changes[owner])
        return Estimate(values)
