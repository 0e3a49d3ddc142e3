"""Confidence statements about many estimates at once.

`SupT` covers a whole curve, such as the effects on every quantile. `ShareBounds` turns the
intervals of all the units' effects into one for the share of them above a threshold.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy import sparse, special

from stmediation.arrays import TINY, Array
from stmediation.inference.intervals import Inference

_SIMULATED = 9999  # draws: they give a band's critical value to within 1%
# Of the units at the threshold, 2.5% stray beyond each end of a 95% band on average, and in some
# samples more. So each end is moved out by this share of the width. With no effect at all, that
# takes the coverage from 87% to 97%.
_STRAYS = 0.1
_ANGLES = np.linspace(0, np.pi / 2, 19)  # steps of 5 degrees miss an end by 0.1% of its distance


@dataclass(frozen=True)
class SupT:
    """The simultaneous band and the tests of a curve of estimates, by its largest t statistic.

    With s the standard errors, a band is the estimate plus or minus c s, where c is a quantile of

        max |draw - estimate| / s

    (Montiel Olea and Plagborg-Møller, 2019). Where a scheme's replicates do not vary as the
    estimate does, the draws are simulated from the multivariate t law with the scheme's covariance.
    An estimate that no draw moves, such as a quantile at a point mass, is exact.

    The draws deviate from the estimates (k,) by `scores @ loadings`. Simulated draws are kept as
    that product because it is far smaller. Without scores, the loadings (draws, k) are the
    deviations themselves.
    """

    point: Array
    loadings: Array
    scores: Array | None = None
    magnitude: float = 0.0  # of the numbers that these are differences of, which sets rounding

    @classmethod
    def of(cls, every: Inference, positions: Array) -> Self:
        """The curve of the estimates at these positions."""
        inference = every.of(partial(np.take, indices=positions, axis=-1), every.shares[positions])
        deviations = inference.deviations()
        if inference.draws_vary_as_estimates or len(deviations) < 2:
            return cls(inference.point, deviations)
        loadings = _root_of_covariance(inference, deviations)
        rng, df = np.random.default_rng(0), inference.df.min()
        scores = rng.standard_normal((_SIMULATED, len(loadings)))
        if np.isfinite(df):
            scores /= np.sqrt(rng.chisquare(df, (_SIMULATED, 1)) / df)
        return cls(inference.point, loadings, scores)

    @property
    def draws(self) -> int:
        """The number of draws."""
        return len(self.loadings if self.scores is None else self.scores)

    @cached_property
    def _errors(self) -> Array:
        """The standard errors, (k,)."""
        if self.scores is None:
            return np.asarray(self.loadings.std(axis=0, ddof=1))
        return np.asarray(np.linalg.norm(self.loadings, axis=0))

    @cached_property
    def _rounding(self) -> float:
        """The size up to which a number is a rounding error."""
        size = np.abs(self.point).max() + np.abs(self.loadings).max(initial=0)
        return float(1e-12 * max(size, self.magnitude) or np.finfo(float).tiny)

    def _largest_t_of_draws(self) -> Array:
        """max |draw - estimate| / s for each draw, (draws,)."""
        scaled = self.loadings / np.where(self._errors > self._rounding, self._errors, np.inf)
        if self.scores is None:
            return np.asarray(np.abs(scaled).max(axis=1))
        batches = np.array_split(self.scores, 100)  # which stay in the processor's cache
        return np.concatenate([np.abs(batch @ scaled).max(axis=1) for batch in batches])

    def band(self, alpha: float) -> Array:
        """The lower and upper ends of the band that covers all the estimates at once, (k, 2)."""
        if self.draws < 2:
            return np.full((len(self.point), 2), np.nan)
        # This definition of a quantile covers exactly for a pivot, however few the draws.
        critical = np.quantile(self._largest_t_of_draws(), 1 - alpha, method="weibull")
        return np.asarray(self.point[:, None] + np.outer(critical * self._errors, [-1, 1]))

    def test_zero(self) -> tuple[float, float]:
        """The statistic and the p-value for the hypothesis that all the estimates are zero."""
        if self.draws < 2:
            return np.nan, np.nan
        sizes, varies = np.abs(self.point), self._errors > self._rounding
        if (sizes[~varies] > self._rounding).any():
            statistic = np.inf
        else:
            statistic = float(np.max(sizes[varies] / self._errors[varies], initial=0))
        as_extreme = int((self._largest_t_of_draws() >= statistic).sum())
        return statistic, (1 + as_extreme) / (1 + self.draws)

    def test_constant(self) -> tuple[float, float]:
        """The same for the hypothesis that they are all equal."""
        if len(self.point) < 2:
            return np.nan, np.nan
        centred = self.loadings - self.loadings.mean(axis=1, keepdims=True)
        magnitude = np.abs(self.point).max() + np.abs(self.loadings).max(initial=0)
        return SupT(self.point - self.point.mean(), centred, self.scores, magnitude).test_zero()


def _root_of_covariance(inference: Inference, deviations: Array) -> Array:
    """A matrix L, (rank, k), whose L'L is the covariance, less any negative part.

    The covariance is taken in a basis of the deviations, which is small if the replicates are few.
    """
    basis = np.linalg.qr(deviations.T)[0]
    coordinates = inference.of(partial(_in_basis, basis), np.zeros(basis.shape[1], bool))
    variances, directions = np.linalg.eigh(np.nan_to_num(coordinates.covariance()))
    kept = variances > 1e-14 * variances.max()
    root = (directions[:, kept] * np.sqrt(variances[kept])).T @ basis.T
    return np.asarray(root * deviations.any(axis=0))  # the basis blurs an exact zero


def _in_basis(basis: Array, values: Array) -> Array:
    return np.asarray(values @ basis)


@dataclass(frozen=True)
class ShareBounds:
    """Bounds on the share of the units whose effect is above a threshold.

    The share jumps where many units' effects are at the threshold, as they are at zero if a
    mediator is idle. Their estimates then fall on either side by chance, and the replicates' shares
    do not show how far the true one may be. So the interval is also made to run

        from the share of the units that are surely above, to that of those that may be.

    With S(z) the share that is above when every unit's effect is moved by z of its own errors, and
    s(z) the error of that share from the sampling of units, the ends for the critical value c are

        min and max of    S(z1) + z2 s(z1)    over    z1^2 + z2^2 = c^2.

    Where S is linear in z, that is the usual interval for the sum of two independent errors.
    `shares` and `errors` are S and s at the increasing `scores` z.
    """

    scores: Array
    shares: Array
    errors: Array

    def ends(self, alpha: float) -> tuple[float, float]:
        """The least and the greatest share. With fewer than two replicates they are NaN."""
        if len(self.scores) < 2:
            return np.nan, np.nan

        def on_the_arc(critical: float) -> Array:
            z1, z2 = critical * np.cos(_ANGLES), critical * np.sin(_ANGLES)
            share, error = (np.interp(z1, self.scores, y) for y in (self.shares, self.errors))
            return np.asarray(share + z2 * error)

        critical = special.ndtri(1 - alpha / 2)
        lower, upper = on_the_arc(-critical).min(), on_the_arc(critical).max()
        strays = _STRAYS * (upper - lower)
        return float(lower - strays), float(upper + strays)


def widened(
    ends: Array, point: Array, bounds: Sequence[Sequence[ShareBounds]], alpha: float
) -> Array:
    """Intervals (estimates, 2), widened to hold their bounds and their estimates.

    `bounds` has those of each imputed frame, whose ends are averaged.
    """
    of_bounds = np.mean([[each.ends(alpha) for each in frame] for frame in bounds], axis=0)
    lower = np.min([ends[:, 0], of_bounds[:, 0], point], axis=0)
    upper = np.max([ends[:, 1], of_bounds[:, 1], point], axis=0)
    return np.column_stack([lower, upper]).clip(0, 1)


def share_bounds(
    times_above: Array, weights: Array, replicate_weights: Iterable[Array], draws: int, scale: float
) -> list[ShareBounds]:
    """Each estimate's bounds, from how many of the `draws` put each unit above the threshold.

    `times_above` is (estimates, units). `weights` are the units' in the sample, and
    `replicate_weights` theirs in each draw. `scale` is the resampler's `deviation_scale`.

    A unit's j-th lowest of B draws is above the threshold if B + 1 - j or more of them are. That
    draw stands for the normal score of j / (B + 1).
    """
    estimates, units = times_above.shape
    bins = draws - times_above + (draws + 1) * np.arange(estimates)[:, None]
    entries = np.ones(bins.size), (bins.ravel(), np.tile(np.arange(units), estimates))
    in_bin = sparse.csr_array(entries, shape=(estimates * (draws + 1), units))

    def shares(weights: Array) -> Array:
        by_times_below = (in_bin @ weights).reshape(estimates, draws + 1)
        return np.asarray(by_times_below.cumsum(axis=1)[:, :-1] / (weights.sum() + TINY))

    in_sample = shares(weights)
    variances = np.zeros_like(in_sample)
    for each in replicate_weights:
        variances += (shares(each) - in_sample) ** 2 / draws
    errors = scale * np.sqrt(variances)
    scores = special.ndtri(np.arange(1, draws + 1) / (draws + 1))
    return [ShareBounds(scores, *each) for each in zip(in_sample, errors, strict=True)]
