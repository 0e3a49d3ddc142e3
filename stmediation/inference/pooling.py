"""Rubin's (1987) rules for estimates from several imputed frames.

With m estimates of covariance B, and W the mean of their own covariances, the variance is
W + (1 + 1 / m) B. The degrees of freedom are Barnard and Rubin's (1999).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from stmediation.arrays import TINY, Array
from stmediation.effects.keys import Key, share_of, share_positions
from stmediation.errors import MediationError
from stmediation.inference.intervals import Inference, is_usual


@dataclass(frozen=True)
class Pooled(Inference):
    parts: Sequence[Inference] = field(default_factory=list)
    complete: float = np.inf  # the degrees of freedom with no missing data

    @classmethod
    def pooling(cls, parts: Sequence[Inference], complete: float) -> "Pooled":
        point = np.mean([each.point for each in parts], axis=0)
        return cls(
            point, np.empty((0, len(point))), parts[0].ratios, parts=parts, complete=complete
        )

    def of(self, function: Callable[[Array], Array], ratios: Array) -> Inference:
        return self.pooling([each.of(function, ratios) for each in self.parts], self.complete)

    def summed(self, positions: Sequence[Array]) -> Inference:
        return self.pooling([each.summed(positions) for each in self.parts], self.complete)

    def under(self, method: str) -> tuple[Inference, str]:
        if self.parts[0].chosen(method) == "jackknife":
            method = "jackknife"
            parts = [each.under(method)[0] for each in self.parts]
            return self.pooling(parts, float(np.min(parts[0].df))), "normal"
        if not is_usual(method) and method != "normal":
            raise MediationError(
                f"Rubin's rules give t intervals, not {method!r} ones. Leave out method=."
            )
        return self, "normal"

    @property
    def replicates(self) -> int:
        return sum(each.replicates for each in self.parts)

    @property
    def _draws_vary_as_estimates(self) -> bool:
        return False

    def _between(self, which: Any = slice(None)) -> Array:
        points = np.array([each.point[which] for each in self.parts])
        return np.asarray(np.atleast_2d(np.cov(points.T)) * (1 + 1 / len(points)))

    def covariance(self, which: Any = slice(None)) -> Array:
        within = np.mean([each.covariance(which) for each in self.parts], axis=0)
        return np.asarray(within + self._between(which))

    @cached_property
    def bse(self) -> Array:
        within = np.mean([each.bse**2 for each in self.parts], axis=0)
        return np.asarray(np.sqrt(within + self._between().diagonal()))

    @property
    def _due_to_missing(self) -> Array:
        return np.asarray(self._between().diagonal() / (self.bse**2 + TINY))

    @property
    def df(self) -> Array:
        share, nu = self._due_to_missing, self.complete
        observed = (nu + 1) / (nu + 3) * nu * (1 - share)
        return np.asarray(1 / (share**2 / (len(self.parts) - 1) + 1 / (observed + TINY)))

    @property
    def missing_information(self) -> Array:
        share = self._due_to_missing
        return np.asarray(share + (1 - share) * 2 / (self.df + 3))


def pooled_effects(parts: Sequence[Inference], keys: Sequence[Key], complete: float) -> Pooled:
    """Effects with these keys, pooled. A share pools to the ratio of the pooled effects."""
    point = np.mean([part.point for part in parts], axis=0)
    linearised = partial(_with_linear_shares, keys, point)
    return Pooled.pooling([_keeping_errors(part, linearised) for part in parts], complete)


def _keeping_errors(part: Inference, function: Callable[[Array], Array]) -> Inference:
    return replace(part.of(function, part.ratios), analytic=part.analytic)


def _with_linear_shares(keys: Sequence[Key], pooled: Array, values: Array) -> Array:
    """The values, with each share r = i / t as r0 + (i - r0 t) / t0, about the `pooled` effects."""
    values, step = values.copy(), len(keys)
    for share, indirect, total in share_positions(keys):
        ratio = share_of(pooled[indirect::step], pooled[total::step])
        excess = values[..., indirect::step] - ratio * values[..., total::step]
        values[..., share::step] = ratio + share_of(excess, pooled[total::step])
    return values
