"""The share of the units whose effect is above a threshold, and which units those are.

A unit's simulated ranks are common random numbers: they are the same in every replicate. So a unit
that is above the threshold in all the replicates is surely above it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from stmediation.arrays import Array
from stmediation.effects.keys import Estimate, Values
from stmediation.effects.unit_draws import UnitDraws

UNITS_IN_A_WORD = 32  # as bits of an integer, which a replicate's floats hold exactly


@dataclass(frozen=True)
class Shares:
    """On any replicate, each key's share under each of some `draws` of one fit."""

    draws: Sequence[UnitDraws]
    threshold: float
    point: Array  # (draws, keys), of the fit

    @classmethod
    def of(cls, draws: Sequence[UnitDraws], threshold: float, passes: int) -> Self:
        """The shares, whose estimates average over `passes` draws of the ranks."""
        weights, point = draws[0].fit.sample.weights, []
        for each in draws:
            found = [each.share_above(d, threshold, weights) for d in each.passes(passes)]
            point.append(np.mean(found, axis=0))
        return cls(draws, threshold, np.array(point))

    def by_key(self, values: Array) -> Values:
        """Values (any, keys), as each key's."""
        return dict(zip(self.draws[0].keys, values.T, strict=True))

    def replicates(self, weights: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Under each of the draws: the shares (keys,), and the units' centres and changes."""
        model = self.draws[0].refit(weights)
        for draws, point in zip(self.draws, self.point, strict=True):
            rng = draws.stream(weights)
            centre, change = draws.at_replicate(model, weights, draws.lasting_noise(rng), rng)
            # The simulation error is in both terms of the difference, and so cancels.
            after = draws.share_above(centre + change, self.threshold, weights)
            before = draws.share_above(centre, self.threshold, draws.fit.sample.weights)
            yield (point + after - before).clip(0, 1), centre, change

    def __call__(self, weights: Array) -> Estimate:
        return Estimate(self.by_key(np.array([each for each, _, _ in self.replicates(weights)])))


@dataclass(frozen=True)
class Classified:
    """On any replicate, under each of the draws: the share, then which `units` are above, as bits.

    For that the units' changes are multiplied by the scheme's `kappa`, as in `unit_draws`.
    """

    shares: Shares
    units: Array
    kappa: float

    @property
    def words(self) -> int:
        """How many numbers the bits take."""
        return -(-len(self.units) // UNITS_IN_A_WORD)

    def __call__(self, weights: Array) -> Estimate:
        draws, rows = self.shares.draws[0], []
        bits = np.zeros((len(draws.keys), self.words * UNITS_IN_A_WORD), dtype=bool)
        for shares, centre, change in self.shares.replicates(weights):
            above = draws.is_above(centre + self.kappa * change, self.shares.threshold)
            bits[:, : len(self.units)] = above[:, self.units]
            rows += [shares, np.packbits(bits, axis=1).view(np.uint32).T]
        return Estimate(self.shares.by_key(np.vstack(rows)))

    def unpacked(self, words: Array) -> Array:
        """From the words (estimates, words), which units are above (estimates, units)."""
        as_bytes = np.ascontiguousarray(words, dtype=np.uint32).view(np.uint8)
        return np.unpackbits(as_bytes, axis=1, count=len(self.units))
