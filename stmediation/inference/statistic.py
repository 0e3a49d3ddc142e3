"""What the resampler replicates, and its correction on subsamples for effects that are products.

`effects.products` explains that correction: the term da db of a subsample's error must be
multiplied by the scheme's scale c.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from stmediation.arrays import Array
from stmediation.inference.intervals import EffectLayout
from stmediation.inference.runner import Evaluation, WeightFunction

# From a subsample's weights to its values, and to the term da db in each.
ProductFunction: TypeAlias = Callable[[Array], tuple[Evaluation, Array]]

PILOT = 20  # replicates: they give a ratio of variances to within a factor of two
# Shares of an effect's variance that its products make up. The first is 4% of a standard error.
# From the second, as for a null mediator, noise in measuring them would itself be more than that.
_NEGLIGIBLE, _DOMINANT = 0.08, 1 / 3


@dataclass(frozen=True)
class WeightedStatistic:
    """Some estimates as a function of the rows' weights: all that the resampler knows of them.

    If `function` is a cheaper surrogate of the estimator, `offset` is the estimates less the
    surrogate's, and `bias` is the estimator's estimated bias.

    Effects that are products can be corrected in three ways, of which the first on offer is taken:

    - `for_subsamples` takes the scale c, and returns a corrected function that is no slower.
    - `with_products` takes the weights of the rows to measure the products against.
    - A function that `uses_every_row` is no slower under the weights of `_under_damped_weights`.
    """

    function: WeightFunction
    point: Array  # the estimates, (k,)
    layout: EffectLayout
    offset: Array | None = None
    bias: Array | None = None
    for_subsamples: Callable[[float], WeightFunction | None] | None = None
    with_products: Callable[[Array], ProductFunction] | None = None
    uses_every_row: bool = False

    @property
    def is_share(self) -> Array:
        """Marks the estimates that have no unit, (k,)."""
        return np.resize(self.layout.is_share, len(self.point))

    def using(self, function: WeightFunction) -> "WeightedStatistic":
        """A copy with this function, which no longer holds the fit that its corrections need."""
        return replace(self, function=function, for_subsamples=None, with_products=None)

    def corrected_function(
        self,
        scale: float,
        sample_weights: Array,
        a_subsample: Array,
        pilot: Callable[[WeightFunction, int], Array],
    ) -> WeightFunction:
        """The function for subsamples of this scale. `pilot` runs one, of some width, on a few.

        A correction that costs time, or blurs the pairing with other methods, is left out if the
        products are negligible in the pilot. If they are dominant, they are measured against the
        whole sample, and otherwise against `a_subsample`'s weights.
        """
        if self.for_subsamples and (corrected := self.for_subsamples(scale)):
            return corrected
        if self.with_products:
            with_products = self.with_products(a_subsample)
            share = self._share_of_products(with_products, scale, pilot)
            if share > _DOMINANT:
                with_products = self.with_products(sample_weights)
            corrected = partial(_with_products_rescaled, with_products, scale)
        elif self.uses_every_row:
            corrected = partial(
                _under_damped_weights, self.function, self.point, sample_weights, scale
            )
            implied = partial(_implied_products, self.function, corrected, scale)
            share = self._share_of_products(implied, scale, pilot)
        else:
            return self.function
        return corrected if share > _NEGLIGIBLE else self.function

    def _share_of_products(
        self,
        with_products: ProductFunction,
        scale: float,
        pilot: Callable[[WeightFunction, int], Array],
    ) -> float:
        """The largest share of an effect's variance that the correction would take off."""
        both = pilot(partial(_side_by_side, with_products), 2 * len(self.point))
        both = both.reshape(len(both), 2, -1)[..., ~self.is_share]
        of_values, of_products = np.ma.masked_invalid(both).var(axis=0)
        return float(np.ma.filled((1 - scale**2) * of_products / of_values, 0).max(initial=0))


def _side_by_side(with_products: ProductFunction, weights: Array) -> Evaluation:
    (values, remarks), products = with_products(weights)
    return np.concatenate([values, products]), remarks


def _with_products_rescaled(
    with_products: ProductFunction, scale: float, weights: Array
) -> Evaluation:
    (values, remarks), products = with_products(weights)
    return values - (1 - scale) * products, remarks


def _under_damped_weights(
    function: WeightFunction, point: Array, sample_weights: Array, scale: float, weights: Array
) -> Evaluation:
    """Move the weights only the share c of the way from the sample's to the subsample's.

    That is the rescaling of Rao and Wu (1988), and it scales da db by c^2. The change is divided by
    c, which the scheme then undoes.
    """
    subsample = weights * (sample_weights.sum() / weights.sum())
    values, remarks = function(sample_weights + scale * (subsample - sample_weights))
    return point + (values - point) / scale, remarks


def _implied_products(
    plain: WeightFunction, corrected: WeightFunction, scale: float, weights: Array
) -> tuple[Evaluation, Array]:
    (values, remarks), (corrected_values, _) = plain(weights), corrected(weights)
    return (values, remarks), (values - corrected_values) / (1 - scale)
