"""Rubin's (1987) rules for estimates from several imputed frames.

With B the covariance between the m estimates, and W the mean of their own covariances, the variance
is

    T = W + (1 + 1 / m) B.

The degrees of freedom are Barnard and Rubin's (1999).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from stmediation.arrays import TINY, Array
from stmediation.errors import MediationError
from stmediation.inference.intervals import EffectLayout, Inference, share_of


@dataclass(frozen=True)
class PooledInference(Inference):
    """The mean of the estimates of several `parts`. It has no draws of its own."""

    parts: Sequence[Inference] = field(default_factory=list)
    complete_df: float = np.inf  # the degrees of freedom if no data were missing

    @classmethod
    def pooling(cls, parts: Sequence[Inference], complete_df: float) -> "PooledInference":
        """The pooled estimates of these imputations."""
        point = np.mean([each.point for each in parts], axis=0)
        no_draws = np.empty((0, len(point)))
        return cls(point, no_draws, parts[0].shares, parts=parts, complete_df=complete_df)

    def of(self, function: Callable[[Array], Array], shares: Array) -> Inference:
        return self.pooling([each.of(function, shares) for each in self.parts], self.complete_df)

    def summed(self, positions: Sequence[Array]) -> Inference:
        return self.pooling([each.summed(positions) for each in self.parts], self.complete_df)

    def without_rounding(self, resolution: Array) -> Inference:
        parts = [each.without_rounding(resolution) for each in self.parts]
        return self.pooling(parts, self.complete_df)

    def without_data(self) -> Inference:
        return self.pooling([each.without_data() for each in self.parts], self.complete_df)

    def reconciled(self) -> Inference:
        return self.pooling([each.reconciled() for each in self.parts], self.complete_df)

    def under(self, method: str | None) -> tuple[Inference, str]:
        if self.parts[0].chosen(method) == "jackknife":
            parts = [each.under("jackknife")[0] for each in self.parts]
            return self.pooling(parts, float(np.min(parts[0].df))), "normal"
        if method not in (None, "normal"):
            raise MediationError(
                f"Rubin's rules give t intervals, not {method!r} ones. Leave out method=."
            )
        return self, "normal"

    @property
    def replicates(self) -> int:
        return sum(each.replicates for each in self.parts)

    @property
    def draws_vary_as_estimates(self) -> bool:
        return False

    def deviations(self) -> Array:
        within = [each.deviations() for each in self.parts]
        if min(map(len, within)) < 2:
            return self.draws
        return np.vstack([*within, self._root_of_between])

    @cached_property
    def _root_of_between(self) -> Array:
        """The matrix X, (m, k), whose X'X is (1 + 1 / m) B."""
        m = len(self.parts)
        deviations = np.array([each.point for each in self.parts]) - self.point
        return np.asarray(deviations * np.sqrt((1 + 1 / m) / (m - 1)))

    @property
    def _between_variances(self) -> Array:
        return np.asarray((self._root_of_between**2).sum(axis=0))

    def covariance(self, which: Any = slice(None)) -> Array:
        within = sum(each.covariance(which) for each in self.parts) / len(self.parts)
        root = self._root_of_between[:, which]
        return np.asarray(within + root.T @ root)

    @cached_property
    def bse(self) -> Array:
        within = np.mean([each.bse**2 for each in self.parts], axis=0)
        return np.asarray(np.sqrt(within + self._between_variances))

    @property
    def _share_between(self) -> Array:
        """The share of each variance that is due to the missing data."""
        return np.asarray(self._between_variances / (self.bse**2 + TINY))

    @property
    def df(self) -> Array:
        share, complete = self._share_between, np.full(len(self.point), self.complete_df)
        for each in self.parts:  # with few clusters an estimate has fewer than the design
            complete = complete if each.own_df is None else np.minimum(complete, each.own_df)
        observed = (complete + 1) / (complete + 3) * complete * (1 - share)
        return np.asarray(1 / (share**2 / (len(self.parts) - 1) + 1 / (observed + TINY)))

    @property
    def missing_information(self) -> Array:
        """Rubin's fraction of missing information, (k,)."""
        share = self._share_between
        return np.asarray(share + (1 - share) * 2 / (self.df + 3))


def pooled_effects(
    parts: Sequence[Inference], layout: EffectLayout, complete_df: float
) -> PooledInference:
    """The imputations' effects, pooled. A share pools to the ratio of the pooled effects."""
    point = np.mean([part.point for part in parts], axis=0)
    linearise = partial(_with_linear_shares, layout, point)
    linearised = [replace(x.of(linearise, x.shares), analytic=x.analytic) for x in parts]
    return PooledInference.pooling(linearised, complete_df)


def _with_linear_shares(layout: EffectLayout, pooled: Array, values: Array) -> Array:
    """The values, with each share r = i / t as r0 + (i - r0 t) / t0, about the `pooled` effects."""
    values = values.copy()
    for share, indirect, total in layout.quotient_slices():
        ratio = share_of(pooled[indirect], pooled[total])
        excess = values[..., indirect] - ratio * values[..., total]
        values[..., share] = ratio + share_of(excess, pooled[total])
    return values
