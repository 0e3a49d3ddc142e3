"""Which rows each replicate holds. A resample is only a vector of counts."""

import numbers
import secrets
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stmediation.arrays import Array
from stmediation.errors import MediationError

JACKKNIFE_GROUPS = 200


def seed_from(rng: Any) -> int:
    """One whole number that gives the same resamples again when passed as `rng`."""
    if rng is None:
        return secrets.randbits(32)
    if isinstance(rng, numbers.Integral) and not isinstance(rng, bool) and int(rng) >= 0:
        return int(rng)
    if isinstance(rng, np.random.RandomState):
        return int(rng.randint(2**63, dtype=np.uint64))
    if isinstance(rng, np.random.Generator | np.random.SeedSequence | np.random.BitGenerator):
        return int(np.random.default_rng(rng).integers(2**63))
    raise MediationError(
        f"rng must be a whole number from 0 up, a NumPy Generator, or None; got {rng!r}."
    )


@dataclass(frozen=True)
class Resampler:
    """Draws rows, or whole clusters, from both groups together."""

    size: int  # how many rows or clusters there are to draw from
    drawn_as: Array | None  # the one that each row goes with, if not itself
    seed: int
    clustered: bool = False

    @classmethod
    def of(cls, rows: int, clusters: Array | None, seed: int) -> "Resampler":
        size = rows if clusters is None else int(clusters.max()) + 1
        return cls(size, clusters, seed, clusters is not None)

    @property
    def clusters(self) -> Array | None:
        """Each row's cluster, numbered from zero."""
        return self.drawn_as if self.clustered else None

    def among(self, rows: Array) -> "Resampler":
        """The same resamples, as these rows have them."""
        return replace(self, drawn_as=rows if self.drawn_as is None else self.drawn_as[rows])

    def _by_row(self, counts: Array) -> Array:
        return counts if self.drawn_as is None else counts[self.drawn_as]

    def bootstrap(self, replicate: int) -> Array:
        """Each replicate has its own stream, so it does not matter who runs it, or when."""
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(replicate,)))
        drawn = rng.integers(self.size, size=self.size)
        return self._by_row(np.bincount(drawn, minlength=self.size))

    @property
    def jackknife_groups(self) -> int:
        return min(self.size, JACKKNIFE_GROUPS)

    def jackknife(self, left_out: int) -> Array:
        """All but one of the random groups of rows or clusters."""
        group = np.random.default_rng(self.seed).permutation(self.size) % self.jackknife_groups
        return self._by_row((group != left_out).astype(np.intp))
