"""Resampling schemes. A scheme gives each replicate's weights, and a rule for the variance.

A replicate multiplies each sampling unit's weight by a factor, and the units are the rows or the
clusters. With t_r the estimate in replicate r of R, the variance is

    sum_r (t_r - mean t)^2 / (R - 1)     for a bootstrap (Efron and Tibshirani, 1993),
    sum_r m_r (t_r - centre)^2           for a fixed set of replicates with the multipliers m_r,

such as a jackknife or a survey's replicate weights (Wolter, 2007). No scheme knows a model.
"""

import math
import numbers
import secrets
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from stmediation.arrays import NULL_VARIANCE, Array
from stmediation.errors import MediationError

MAX_REPLICATES = 1_000_000  # more would change no printed digit
MOST_LEFT_OUT = 200  # a longer jackknife costs as much as a bootstrap, and is no better
# Ties in a mediator are broken anew in each replicate, and a long jackknife magnifies that noise.
# Up to this many replicates its standard errors stay within a quarter of the bootstrap's.
MOST_WITH_TIES = 60
# Of an effect's variance, by a line in the clusters' counts. So much residual, estimated from 150
# replicates, moves a standard error by about 4%.
_MOST_UNEXPLAINED = 1 / 3


@dataclass(frozen=True)
class SchemeDescription:
    """What summaries and tables say of a scheme."""

    name: str  # of its standard errors, as in "stratified bootstrap"
    settings: dict[str, str] = field(default_factory=dict)  # such as the column of the strata
    sizes: dict[str, int | str] = field(default_factory=dict)  # such as their number
    notes: tuple[str, ...] = ()
    shortcut: str = ""  # its name, if it approximates the full bootstrap


class Scheme(ABC):
    """A way to reweight the sample `count` times.

    A new scheme needs only `factors`. It overrides `finish` if its replicates must be rescaled or
    predicted, and `covariance` if its variance is not the bootstrap's.
    """

    count: int
    matches_sandwich: ClassVar[bool] = True  # whether the usual sandwich has the same errors
    percentiles: ClassVar[bool] = True  # whether the replicates vary as the estimate does
    needs_all: ClassVar[bool] = False  # whether the variance needs every one of the replicates
    by_row: ClassVar[bool] = False  # whether its units are the rows, even if there are clusters
    subsamples: ClassVar[bool] = False  # whether a replicate holds only a small part of the units

    @abstractmethod
    def factors(self, replicate: int, size: int) -> Array:
        """The factor on each sampling unit's weight, (size,). It depends only on the arguments."""

    @property
    def runs(self) -> int:
        """The number of replicates that the estimator is run on."""
        return self.count

    def finish(self, values: Array, point: Array, size: int) -> Array:
        """All the replicates (count, estimates), from the values of those that were run."""
        return values

    def can_finish(self, values: Array, size: int) -> bool:
        """Whether the replicates that were run tell enough of the others. Else all must be run."""
        return True

    def scale(self, size: int) -> float:
        """What `finish` multiplies a replicate's deviation by."""
        return 1.0

    def keeps_whole(self, levels: Array, rows: Array) -> bool:
        """For a scheme `by_row`: whether it weights alike the `rows` that share a level."""
        return False

    def reconciled(self, draws: Array) -> Array:
        """The draws (count, estimates), adjusted if their covariance would not be a valid one."""
        return draws

    def covariance(self, draws: Array, which: Array, point: Array) -> Array:
        """The covariance of the estimates, from the draws of the replicates numbered `which`."""
        deviations = draws - draws.mean(axis=0)
        return np.asarray(deviations.T @ deviations / (len(draws) - 1))

    @property
    def variance_multiplier(self) -> float:
        """The variance of an estimate, over the mean squared deviation of its replicates."""
        return 1.0

    @property
    def df(self) -> float:
        """The degrees of freedom of the variance."""
        return math.inf

    @property
    def leaves_out(self) -> bool:
        """Whether it is a jackknife."""
        return False

    def without_data(self) -> "Scheme":
        """A copy without its row-level arrays. It still gives variances, but no new replicates."""
        return self

    def smoothed(self) -> "Scheme":
        """The scheme for estimates that are not smooth in the weights. Only a survey's changes."""
        return self

    def leaving_out(self, size: int, seed: int) -> "Scheme":
        """The jackknife that follows the same sampling design, for `size` units."""
        return Jackknife(min(size, MOST_LEFT_OUT), seed)

    @property
    def why_no_jackknife(self) -> str:
        """Why that jackknife would not give this scheme's variance, or "" if it would."""
        return ""

    def describe(self, units: str) -> str:
        """The replicates in words. `units` names what is drawn, such as "rows"."""
        return f"resamples of {units}"

    @property
    def description(self) -> SchemeDescription:
        """What summaries and tables say of it."""
        return SchemeDescription("bootstrap")


def stream(seed: int, replicate: int) -> np.random.Generator:
    """A replicate's own random numbers, so that the draws do not depend on the workers' order."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(replicate,)))


@dataclass(frozen=True)
class Bootstrap(Scheme):
    """Draws n of the n units with replacement, from all the groups together.

    If the precision rests on a number of treated clusters, `treated_df` is one less than that.
    """

    count: int
    seed: int
    treated_df: float = field(default=math.inf, kw_only=True)

    @property
    def df(self) -> float:
        return self.treated_df

    def factors(self, replicate: int, size: int) -> Array:
        drawn = stream(self.seed, replicate).integers(size, size=size)
        return np.bincount(drawn, minlength=size).astype(float)


class FixedReplicates(Scheme):
    """A fixed set of replicates, each with a multiplier on its squared deviation."""

    matches_sandwich = False
    percentiles = False
    needs_all = True

    @property
    @abstractmethod
    def multipliers(self) -> Array:
        """The multiplier of each replicate, (count,)."""

    @property
    def about_estimate(self) -> bool:
        """Whether deviations are from the estimate, and not from the replicates' mean."""
        return False

    @property
    def variance_multiplier(self) -> float:
        return float(self.multipliers.sum())

    def covariance(self, draws: Array, which: Array, point: Array) -> Array:
        multipliers = self.multipliers[which]
        # A jackknife needs every replicate: one that fails has left out the most influential unit.
        if not multipliers.any() or (self.leaves_out and len(which) < self.count):
            return np.full((len(point), len(point)), np.nan)
        centre = point if self.about_estimate else draws[multipliers > 0].mean(axis=0)
        deviations = draws - centre
        for_failures = self.variance_multiplier / multipliers.sum()  # 1 if no replicate failed
        return np.asarray((deviations.T * multipliers) @ deviations * for_failures)


@dataclass(frozen=True)
class Jackknife(FixedReplicates):
    """The delete-a-group jackknife: leaves out each of `count` random sets of units in turn."""

    count: int
    seed: int

    def factors(self, replicate: int, size: int) -> Array:
        set_of_unit = np.random.default_rng(self.seed).permutation(size) % self.count
        return np.asarray(set_of_unit != replicate, dtype=float)

    @property
    def multipliers(self) -> Array:
        return np.full(self.count, (self.count - 1) / self.count)

    @property
    def df(self) -> float:
        return self.count - 1

    @property
    def leaves_out(self) -> bool:
        return True

    def describe(self, units: str) -> str:
        return f"jackknife replicates of {units}"

    @property
    def description(self) -> SchemeDescription:
        return SchemeDescription("jackknife")


# Cheaper bootstraps for a large sample, where an estimate is nearly linear in the weights


@dataclass(frozen=True)
class Subsamples(Bootstrap):
    """Each replicate draws this `share` of the units afresh, without replacement.

    An estimate from m of the n units has (n - m) / m times the variance of the whole sample's (Shao
    and Wu, 1989; Politis and Romano, 1994). So a subsample's estimate t_r gives the replicate

        estimate + c (t_r - mean t),    with the scale    c = sqrt(m / (n - m)).
    """

    share: float
    subsamples = True

    def factors(self, replicate: int, size: int) -> Array:
        rng = stream(self.seed, replicate)
        drawn = rng.choice(size, math.ceil(self.share * size), replace=False, shuffle=False)
        factors = np.zeros(size)
        factors[drawn] = 1
        return factors

    def scale(self, size: int) -> float:
        drawn = math.ceil(self.share * size)
        return math.sqrt(drawn / (size - drawn))

    def finish(self, values: Array, point: Array, size: int) -> Array:
        finite = np.isfinite(values)
        # Centring on their own mean removes the bias that small samples have in common.
        centre = np.where(finite, values, 0).sum(axis=0) / np.maximum(finite.sum(axis=0), 1)
        return np.asarray(point + (values - centre) * self.scale(size))

    def describe(self, units: str) -> str:
        return f"rescaled subsamples, each of {self.share:.1%} of the {units}"

    @property
    def description(self) -> SchemeDescription:
        return SchemeDescription("bootstrap", shortcut="subsamples" if self.count else "")


@dataclass(frozen=True)
class LinearisedBootstrap(Bootstrap):
    """The bootstrap of clusters that are too few to subsample, predicted from its first replicates.

    Those are run, and regressed on how often they drew each cluster. Each later replicate is that
    regression's prediction plus one of its residuals. But the effect of a null mediator is a
    product of two errors, and so all residual. Its long tails need every replicate to be run.
    """

    clusters: int

    @property
    def runs(self) -> int:
        return min(self.count, 2 * self.clusters + 50)  # two for each slope, and some to fail

    def can_finish(self, values: Array, size: int) -> bool:
        ran = np.flatnonzero(np.isfinite(values).all(axis=1))
        if self.runs == self.count:
            return True
        if len(ran) <= 2 * size:
            return False
        factors = np.array([self.factors(replicate, size) for replicate in ran.tolist()])
        deviations = values[ran] - values[ran].mean(axis=0)
        residuals = deviations - factors @ np.linalg.lstsq(factors, deviations, rcond=None)[0]
        unexplained = (residuals**2).sum(axis=0) / (len(ran) - size)
        variance = deviations.var(axis=0, ddof=1)
        is_rounding = variance <= NULL_VARIANCE * variance.max()
        return bool(((unexplained <= _MOST_UNEXPLAINED * variance) | is_rounding).all())

    def finish(self, values: Array, point: Array, size: int) -> Array:
        if len(values) == self.count:
            return values
        # The factors have a constant sum, so the regression needs no intercept.
        factors = np.array([self.factors(replicate, size) for replicate in range(self.count)])
        predicted = [self._predicted(column, factors) for column in values.T]
        return np.vstack([values, np.column_stack(predicted)])

    def _predicted(self, values: Array, factors: Array) -> Array:
        """One estimate in the replicates that were not run. NaN if too many of the runs failed."""
        ran = np.flatnonzero(np.isfinite(values))
        clusters, wanted = factors.shape[1], self.count - self.runs
        if len(ran) <= 2 * clusters:
            return np.full(wanted, np.nan)
        slopes = np.linalg.lstsq(factors[ran], values[ran], rcond=None)[0]
        fitted = factors @ slopes
        df = len(ran) - clusters
        # The slopes' own errors already hold the share clusters / df of the residual variance.
        scaling = math.sqrt((1 - clusters / df) * len(ran) / df)
        residuals = (values[ran] - fitted[ran]) * scaling
        return np.asarray(fitted[self.runs :] + np.resize(residuals, wanted))

    def describe(self, units: str) -> str:
        return f"resamples of {units}, linearised after the first {self.runs:,} if nearly linear"

    @property
    def description(self) -> SchemeDescription:
        return SchemeDescription(
            "bootstrap", shortcut="linearised" if self.runs < self.count else ""
        )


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
