"""Clustering in two dimensions, such as firms and years."""

from dataclasses import dataclass

import numpy as np

from stmediation.arrays import Array
from stmediation.inference.schemes import Bootstrap, Scheme


@dataclass(frozen=True, eq=False)
class TwoWay(Scheme):
    """Replicates resample the first dimension, the second, and their cells, in turn.

    The variance is V1 + V2 - V12 (Cameron, Gelbach and Miller, 2011), but no less than V1 or V2
    (MacKinnon, Nielsen and Webb, 2024). One resample of both at once would count V12 three times.
    """

    count: int
    seed: int
    codes: tuple[Array, Array, Array]  # each row's cluster in the three
    names: str
    plain, percentiles = False, False

    @property
    def df(self) -> float:
        return min(int(codes.max()) for codes in self.codes)

    def factors(self, replicate: int, size: int) -> Array:
        codes = self.codes[replicate % 3]
        clusters = int(codes.max()) + 1
        factors = Bootstrap(self.count, self.seed).factors(replicate, clusters)
        return np.asarray(factors[codes])

    def covariance(self, draws: Array, which: Array, point: Array) -> Array:
        parts = [draws[which % 3 == k] for k in range(3)]
        if min(map(len, parts)) < 2:
            return np.full((len(point),) * 2, np.nan)
        first, second, cells = (
            np.atleast_2d(np.cov(part.T)) * (1 + 1 / codes.max())
            for part, codes in zip(parts, self.codes, strict=True)
        )
        both = first + second - cells
        np.fill_diagonal(both, np.max([x.diagonal() for x in (both, first, second)], axis=0))
        return np.asarray(both)

    def describe(self, drawn: str) -> str:
        return f"resamples for two-way clusters of {self.names}"
