"""Weight schemes. A replicate is only a factor on each row's sampling weight."""

import math
import numbers
import secrets
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from stmediation.arrays import Array
from stmediation.errors import MediationError

MAX_REPLICATES = 1_000_000
MOST_LEFT_OUT = 200  # runs of a jackknife: more rows or clusters go in so many random groups


class Scheme(ABC):
    """It weights *draws*: the rows, or the clusters if there are any."""

    count: int  # of replicates
    plain: ClassVar[bool] = True  # whether the sandwich over those draws gives the same errors
    percentiles: ClassVar[bool] = True  # whether the replicates vary as the estimate does
    whole: ClassVar[bool] = False  # whether only all the replicates together give the variance

    @property
    def df(self) -> float:
        """The degrees of freedom of its variance."""
        return math.inf

    @abstractmethod
    def factors(self, replicate: int, size: int) -> Array:
        """The factor of each of `size` draws. It depends on nothing but the arguments."""

    def variance_factor(self, replicates: int) -> float:
        """What turns so many replicates' sum of squares about their mean into a variance."""
        return 1 / (replicates - 1)

    @property
    def leaves_out(self) -> bool:
        """Whether it is a jackknife."""
        return False

    def centre(self, draws: Array, point: Array) -> Array:
        return np.asarray(draws.mean(axis=0))

    def covariance(self, draws: Array, which: Array, point: Array) -> Array:
        """That of the estimates, from the replicates with these numbers."""
        gaps = draws - self.centre(draws, point)
        return np.asarray(gaps.T @ gaps * self.variance_factor(len(draws)))

    def leaving_out(self, size: int, seed: int) -> "Scheme":
        """The jackknife of the same design."""
        return Jackknife(min(size, MOST_LEFT_OUT), seed)

    @property
    def runs(self) -> int:
        """How many of the replicates the estimator is run on."""
        return self.count

    def finish(self, values: Array, point: Array, size: int) -> Array:
        """All the replicates, from the values (runs, estimates) of those that were run."""
        return values

    def describe(self, drawn: str) -> str:
        return f"resamples of {drawn}"


def stream(seed: int, replicate: int) -> np.random.Generator:
    """Each replicate has its own, so it does not matter who runs it, or when."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(replicate,)))


@dataclass(frozen=True)
class Bootstrap(Scheme):
    """Efron's bootstrap, from both groups together."""

    count: int
    seed: int

    def factors(self, replicate: int, size: int) -> Array:
        drawn = stream(self.seed, replicate).integers(size, size=size)
        return np.bincount(drawn, minlength=size).astype(float)


@dataclass(frozen=True)
class Jackknife(Scheme):
    """Leaves out each of `count` random groups in turn."""

    count: int
    seed: int
    plain, percentiles, whole = False, False, True

    @property
    def df(self) -> float:
        return self.count - 1

    def factors(self, replicate: int, size: int) -> Array:
        group = np.random.default_rng(self.seed).permutation(size) % self.count
        return np.asarray(group != replicate, dtype=float)

    def variance_factor(self, replicates: int) -> float:
        return (self.count - 1) / replicates

    @property
    def leaves_out(self) -> bool:
        return True

    def describe(self, drawn: str) -> str:
        return f"jackknife replicates of {drawn}"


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
