"""Cheaper replicates for a large sample, where an estimate is all but linear in the weights."""

import math
from dataclasses import dataclass

import numpy as np

from stmediation.arrays import Array
from stmediation.data.sample import Sample
from stmediation.inference.schemes import Bootstrap, stream

KINDS = ("auto", "full", "fast")
LARGE = 50_000  # rows: from here a full bootstrap takes minutes
# What a subsample must hold for its estimate to vary as the whole sample's does, only more.
_ROWS, _GROUP_ROWS, _ROWS_PER_COEFFICIENT, _CLUSTERS, _GROUP_CLUSTERS = 10_000, 2000, 50, 110, 30
_MOST_LINEARISED = 220  # clusters: with more, half of them make a subsample
_SPARE_RUNS = 50


@dataclass(frozen=True)
class Subsamples(Bootstrap):
    """Each replicate draws m of the n rows or clusters afresh, without replacement.

    Its estimate has (n - m) / m times the variance of the whole sample's (Politis and Romano, 1994;
    Shao and Wu, 1989), and is drawn in by the root of that. The subsamples' common bias is removed.
    """

    share: float

    def factors(self, replicate: int, size: int) -> Array:
        factors, drawn = np.zeros(size), math.ceil(self.share * size)
        factors[stream(self.seed, replicate).choice(size, drawn, replace=False, shuffle=False)] = 1
        return factors

    def finish(self, values: Array, point: Array, size: int) -> Array:
        drawn, finite = math.ceil(self.share * size), np.isfinite(values)
        centre = np.where(finite, values, 0).sum(axis=0) / np.maximum(finite.sum(axis=0), 1)
        return np.asarray(point + (values - centre) * math.sqrt(drawn / (size - drawn)))

    def describe(self, drawn: str) -> str:
        return f"rescaled subsamples, each of {self.share:.1%} of the {drawn}"


@dataclass(frozen=True)
class Linearised(Bootstrap):
    """For few clusters. The first replicates are run, and regressed on their clusters' factors.

    The others are that regression's predictions, each with one of its residuals.
    """

    clusters: int

    @property
    def runs(self) -> int:
        return min(self.count, 2 * self.clusters + _SPARE_RUNS)

    def finish(self, values: Array, point: Array, size: int) -> Array:
        factors = np.array([self.factors(k, size) for k in range(self.count)])  # of constant sum
        out = np.vstack([values, np.full((self.count - self.runs, len(point)), np.nan)])
        for column in out.T if self.count > self.runs else ():
            ran = np.flatnonzero(np.isfinite(column))
            if len(ran) > 2 * size:
                fitted = factors @ np.linalg.lstsq(factors[ran], column[ran], rcond=None)[0]
                # The slopes' own errors already hold size / free of the residual variance.
                free = len(ran) - size
                residuals = (column - fitted)[ran] * math.sqrt((1 - size / free) * len(ran) / free)
                column[self.runs :] = fitted[self.runs :] + np.resize(
                    residuals, self.count - self.runs
                )
        return out

    def describe(self, drawn: str) -> str:
        return f"resamples of {drawn}, linearised after the first {self.runs:,}"


def choose_scheme(sample: Sample, kind: str, count: int, seed: int) -> Bootstrap:
    """The full bootstrap, unless a cheaper scheme is wanted and would give the same answer."""
    full, clusters = Bootstrap(count, seed), sample.clusters
    if kind == "full" or (kind == "auto" and sample.nobs < LARGE):
        return full
    if clusters is not None and clusters.max() < _MOST_LINEARISED:
        return Linearised(count, seed, int(clusters.max()) + 1)
    sizes = [group.weights.sum() * group.kish for group in sample.groups.values()]
    levels = sum(block.levels for block in sample.graph.outcome_design.absorbed if not block.thin)
    rows = max(_ROWS, _ROWS_PER_COEFFICIENT * (sample.graph.outcome_design.width + levels))
    share = max(rows / sample.nobs, _GROUP_ROWS / min(sizes))
    if clusters is not None:
        least = min(len(np.unique(clusters[own])) for own in sample.rows.values())
        share = max(share, _CLUSTERS / (clusters.max() + 1), _GROUP_CLUSTERS / least)
    return Subsamples(count, seed, share) if share <= 0.5 and _keeps_levels(sample) else full


def _keeps_levels(sample: Sample) -> bool:
    """Whether drawing whole clusters leaves the small levels of every fixed effect whole."""
    rows = sample.everyone
    for i in (i for i in sample.graph.fixed if sample.graph.variables[i].thin):
        if rows.clusters is None:
            return False
        level = rows.columns[i].astype(np.intp)[rows.cell]
        cluster = np.empty(level.max() + 1, dtype=np.intp)
        cluster[level] = rows.clusters
        if (cluster[level] != rows.clusters).any():
            return False
    return True
