"""Clustering in two dimensions, such as firms and years.

With V1 and V2 the covariances from resampling each dimension, and V12 that from resampling their
cells, the covariance is

    V = V1 + V2 - V12

(Cameron, Gelbach and Miller, 2011). One resample of both at once would count V12 three times.

A treatment may be balanced within each firm, so that the firms' own effects cancel from the
estimate. Resampling years or cells upsets that balance. V2 and V12 then both hold those effects,
and their difference is mostly noise. With x the treatment, and f a firm's mean outcome, the terms

    (x - the firm's mean of x) f

add up to zero in every sample, so taking any multiple of them off an estimate leaves its variance
as it is. Their sums under each replicate's weights are control variates, and the replicates are
taken net of them.

V can still be negative in some directions, and Cameron, Gelbach and Miller raise those to zero. We
raise V wherever it is below (V1 + V2) / 2. That floor is no bound on the truth. It can be too large
if the rows of a cluster offset each other in some other way.
"""

from dataclasses import dataclass, replace

import numpy as np

from stmediation.arrays import TINY, Array
from stmediation.data.clusters import lies_within
from stmediation.data.sample import Sample
from stmediation.inference.schemes import Bootstrap, Description, Scheme
from stmediation.inference.working_model import linked_columns

# Of the variance that its clusters' totals would have by chance. Below it, a column is balanced.
_BALANCED = 0.8
_DRAWS_FOR_A_CONTROL = 10  # the customary least for each slope of a regression


@dataclass(frozen=True, eq=False)
class TwoWay(Scheme):
    """Its replicates resample the first dimension, the second, and their cells, in turn."""

    count: int
    seed: int
    codes: tuple[Array, Array, Array]  # each row's cluster in those three
    names: str
    most_df: float = np.inf  # if the effect rests on a few of one dimension's clusters
    cancelling: Array | None = None  # such terms, (rows, terms), with the weights in them
    plain = False
    percentiles = False
    by_row = True

    @property
    def sizes(self) -> list[int]:
        """The number of clusters in the first dimension, in the second, and of cells."""
        return [int(codes.max()) + 1 for codes in self.codes]

    def factors(self, replicate: int, size: int) -> Array:
        codes = self.codes[replicate % 3]
        by_cluster = Bootstrap(self.count, self.seed).factors(replicate, int(codes.max()) + 1)
        return np.asarray(by_cluster[codes])

    def without_data(self) -> Scheme:
        first, second, both = (codes.max(keepdims=True) for codes in self.codes)  # for `sizes`
        return replace(self, codes=(first, second, both), cancelling=None)

    def keeps_whole(self, levels: Array, rows: Array) -> bool:
        return any(lies_within(levels, codes[rows]) for codes in self.codes)

    def finish(self, values: Array, point: Array, size: int) -> Array:
        if self.cancelling is None or self.count < _DRAWS_FOR_A_CONTROL:
            return values
        terms = self.cancelling[:, : self.count // _DRAWS_FOR_A_CONTROL]
        controls = np.array([self.factors(r, size) @ terms for r in range(self.count)])
        turns = np.eye(3)[np.arange(self.count) % 3]
        regressors = np.hstack([controls, turns])

        net = values.copy()
        for column in net.T:
            ran = np.isfinite(column)
            slopes, _, rank, _ = np.linalg.lstsq(regressors[ran], column[ran], rcond=None)
            if ran.sum() > 2 * rank and np.ptp(column[ran]) > 0:
                residuals = column[ran] - regressors[ran] @ slopes
                for_slopes = np.sqrt((ran.sum() - 3) / (ran.sum() - rank))
                column[ran] = turns[ran] @ slopes[-3:] + residuals * for_slopes
        return net

    def _scalings(self, which: Array) -> list[float]:
        """What turns each turn's deviations into a root of V1, V2 or V12. Empty if too few."""
        replicates = np.bincount(which % 3, minlength=3)
        if replicates.min() < 2:
            return []
        clusters = np.array(self.sizes)
        return list(np.sqrt(clusters / (clusters - 1) / (replicates - 1)))

    def _roots(self, draws: Array, which: Array) -> list[Array]:
        """Three matrices X, each (its replicates, estimates), whose X'X are V1, V2 and V12."""
        roots = []
        for turn, scaling in enumerate(self._scalings(which)):
            own = draws[which % 3 == turn]
            roots.append((own - own.mean(axis=0)) * scaling)
        return roots

    def covariance(self, draws: Array, which: Array, point: Array) -> Array:
        roots = self._roots(draws, which)
        if not roots:
            return np.full((len(point), len(point)), np.nan)
        first, second, cells = (root.T @ root for root in roots)
        covariance = first + second - cells
        # Draws that were reconciled together meet the floor already. A contrast of others may not.
        floor = (first + second).diagonal() / 2
        np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), floor))
        return np.asarray(covariance)

    def reconciled(self, draws: Array) -> Array:
        """The draws, with the cells' drawn in along each direction where V12 > (V1 + V2) / 2.

        The map is linear, so effects that added up still do, and so do their covariances.
        """
        which = np.flatnonzero(np.isfinite(draws).any(axis=1))
        complete = np.isfinite(draws[which]).all(axis=0)
        roots = self._roots(draws[np.ix_(which, complete)], which)
        if not roots or not complete.any():
            return draws
        first, second, cells = roots
        stacked = np.vstack([cells, first / np.sqrt(2), second / np.sqrt(2)])

        # In an orthonormal basis V12 + (V1 + V2) / 2 is the identity, and V12 is a share of it.
        basis = _orthonormal_basis(stacked)
        of_cells = basis[: len(cells)]
        shares, directions = np.linalg.eigh(of_cells.T @ of_cells)
        shares = shares.clip(TINY, 1)
        shrinkage = np.sqrt(np.minimum((1 - shares) / shares, 1))
        change = (of_cells @ directions * (shrinkage - 1)) @ (basis @ directions).T @ stacked

        reconciled = draws.copy()
        reconciled[np.ix_(which[which % 3 == 2], complete)] += change / self._scalings(which)[2]
        return reconciled

    @property
    def df(self) -> float:
        return min(min(self.sizes) - 1, self.most_df)

    @property
    def why_no_jackknife(self) -> str:
        return "The jackknife does not follow two-way clusters."

    def describe(self, units: str) -> str:
        return f"resamples for two-way clusters of {self.names}"

    @property
    def description(self) -> Description:
        first, second, _ = self.sizes
        sizes: dict[str, int | str] = {"No. clusters": f"{first} and {second}"}
        return Description("bootstrap", {"Clustered by": self.names}, sizes)


def cancelling_terms(sample: Sample, codes: tuple[Array, Array, Array]) -> Array | None:
    """The terms (rows, terms) of each cause that is balanced in a dimension, if there is any."""
    weights, terms = sample.weights, []
    *dimensions, cells = codes
    for cause, response in linked_columns(sample):
        by_chance = (np.bincount(cells, weights * cause) ** 2).sum()
        for clusters in dimensions:
            totals, mass = np.bincount(clusters, weights * cause), np.bincount(clusters, weights)
            if (totals**2).sum() < _BALANCED * by_chance:
                means = np.bincount(clusters, weights * response) / mass
                terms.append(weights * (cause - (totals / mass)[clusters]) * means[clusters])
    return np.column_stack(terms) if terms else None


def _orthonormal_basis(matrix: Array) -> Array:
    """A basis (rows, rank) of the columns, whatever their units, leaving out rounding errors."""
    lengths = np.linalg.norm(matrix, axis=0)
    varies = lengths > 1e-9 * np.median(lengths)
    if not varies.any():
        return matrix[:, varies]
    vectors, values, _ = np.linalg.svd(matrix[:, varies] / lengths[varies], full_matrices=False)
    return np.asarray(vectors[:, values > 1e-7])
