"""Standard errors by linearisation: from each row's influence on an estimate.

To first order a coefficient's error is the sum over the rows of psi_i = H^-1 x_i u_i, where H is
the information, x_i the row's regressors net of any absorbed levels, and u_i its weighted score.
With n rows, G clusters and K coefficients, the clustered variance is

    (n - 1) / (n - K) * G / (G - 1) * sum over the clusters of (their sum of psi)^2.

That is Liang and Zeger's (1986). Without clusters each row is one. Under a survey's design the sum
of psi has the design's variance (Binder, 1983). K counts the absorbed levels that the clusters cut,
as fixest's `ssc` does: fitting a level shrinks each of its residuals, but one that lies within a
cluster only moves them within that cluster's sum. A row that is alone in its level has no residual,
and is not counted.

With few clusters that variance can be far too small, and is itself uncertain. Suppose independent
errors of one variance. Let c be a coefficient's representer, c_g its part in the cluster g, M the
map from outcomes to residuals, and A_gh = c_g' M c_h. The sum of squares above then finds the share

    trace(A) / c'c    of the variance, and has    trace(A)^2 / trace(A^2)

degrees of freedom by Satterthwaite's rule (Bell and McCaffrey, 2002).
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from stmediation.arrays import Array, Columns, cluster_sums, mean, take
from stmediation.data.model_matrix import Absorbed, independent
from stmediation.data.sample import FEW_CLUSTERS
from stmediation.inference.resampler import Resampler
from stmediation.regression.absorb import Absorber, degrees_of_levels, indicators

# If the sandwich finds this share of the variance, its error is short by under 5%, and is left as
# other packages have it.
_ENOUGH_FOUND = 0.9
_LEAST_FOUND = 0.1  # with less, the coefficient rests on one cluster, whose error cannot be seen
FEW_CLUSTERS_NOTE = (
    "The clusters are few, so each t law has Satterthwaite's degrees of freedom, and an error that "
    "would be over 5% too small is corrected for its bias."
)


def clustered_covariance(
    influence: Array, clusters: Array | None, units: int | None = None
) -> Array:
    """The covariance (k, k) of the sums of psi (rows, k), with the factor G / (G - 1).

    `units` is G, by default the number of clusters, or of rows if there are none.
    """
    sums = cluster_sums(influence - influence.mean(axis=0), clusters)
    units = len(sums) if units is None else units
    return np.asarray(sums.T @ sums * (units / (units - 1) if units > 1 else np.nan))


def standard_errors(influence: Array, clusters: Array | None) -> Array:
    """The standard error of each column's sum, for influence values (rows, k)."""
    return np.asarray(np.sqrt(clustered_covariance(influence, clusters).diagonal()))


class LevelDegrees:
    """The degrees of freedom that the levels of some absorbed `blocks` take from a regression.

    `is_nested` says, from the rows' codes, whether each level of a block lies within a cluster.
    """

    def __init__(
        self, blocks: Sequence[Absorbed], columns: Columns, is_nested: Callable[[Array], bool]
    ) -> None:
        self.informative, degrees = degrees_of_levels(blocks, columns)  # rows not alone in a level
        self.rows = int(self.informative.sum())
        self.lost = len(self.informative) - self.rows + sum(degrees)
        self._cut = 0.0
        for block, own in zip(blocks, degrees, strict=True):
            if not is_nested(columns[block.inputs[0]].astype(np.intp)):
                self._cut += own

    def correction(self, coefficients: int) -> float:
        """(n - 1) / (n - K), where K counts the coefficients and the levels that clusters cut."""
        left = self.rows - coefficients - self._cut
        return (self.rows - 1) / left if left > 0 else np.nan


class Sandwich:
    """The errors of regressions on some `rows` of a resampler's sample, within absorbed `blocks`.

    `weights` are the rows' weights in the information. `counted` are the blocks whose levels were
    each given a coefficient, by default all.
    """

    def __init__(
        self,
        resampler: Resampler,
        rows: Array,
        blocks: Sequence[Absorbed],
        weights: Array,
        counted: Sequence[Absorbed] | None = None,
    ) -> None:
        sample = resampler.sample
        self._resampler = resampler
        self._rows = rows
        self._weights = weights
        self._clusters = None
        if sample.clusters is not None:
            self._clusters = np.unique(sample.clusters[rows], return_inverse=True)[1]
        self.follows_design = not resampler.scheme.matches_sandwich
        self.is_clustered = self._clusters is not None and not self.follows_design
        self.is_classical = not (sample.weighted or self.is_clustered or self.follows_design)

        columns: Columns = take(sample.everyone.columns, sample.everyone.cell[rows])
        self.absorber = Absorber(blocks, columns) if blocks else None
        counted = blocks if counted is None else counted
        self._levels = LevelDegrees(counted, columns, partial(resampler.keeps_whole, rows=rows))
        self.absorbed = self._levels.lost

    @property
    def kind(self) -> str:
        """The name that statsmodels has for these errors, or "design"."""
        if self.follows_design:
            return "design"
        if self.is_clustered:
            return "cluster"
        return "nonrobust" if self.is_classical else "HC1"

    @property
    def in_words(self) -> str:
        """What the standard errors are."""
        resampler = self._resampler
        if self.follows_design:
            return f"linearised, from {resampler.scheme.describe(resampler.units)}"
        if self.is_clustered:
            return f"clustered by {resampler.sample.cluster_name}"
        return "classical" if self.is_classical else "robust to heteroskedasticity"

    def net(self, matrix: Array, weights: Array) -> Array:
        """Some columns (rows, k) net of the absorbed levels, about their means as in areg."""
        if self.absorber is None:
            return matrix
        centre = mean(matrix, weights)
        return np.asarray(self.absorber.within(weights)(matrix - centre) + centre)

    def residual_df(self, coefficients: int) -> float:
        """The number of rows, less that of the coefficients and of all the absorbed levels."""
        return float(len(self._rows) - coefficients - self.absorbed)

    def denominator_df(self, coefficients: int) -> float:
        """The denominator degrees of freedom of an F test: with clusters, their number less one."""
        if self._clusters is None:
            return self.residual_df(coefficients)
        return float(self._clusters.max())

    def correction(self, coefficients: int) -> float:
        """(n - 1) / (n - K), for so many coefficients beside the absorbed levels."""
        return self._levels.correction(coefficients)

    def covariance_of_sums(self, influence: Array) -> Array:
        """The covariance (k, k) of the sums of psi (rows, k), without that correction."""
        resampler = self._resampler
        if self.follows_design:
            in_sample = np.zeros((resampler.sample.nobs, influence.shape[1]))
            in_sample[self._rows] = influence
            return resampler.covariance_of_sums(in_sample)
        units = self._levels.rows
        if self._clusters is not None:
            units = len(np.unique(self._clusters[self._levels.informative]))
        return clustered_covariance(influence, self._clusters, units)

    def adjustments(self, regressors: Array, representers: Array) -> tuple[Array, Array]:
        """For each of k estimates, the factor on its standard error and its degrees of freedom.

        The `regressors` are net of the levels. An estimate is the weighted sum of the outcomes
        times its column of the `representers`, (rows, k). Both results are (k,).
        """
        count, most_df = representers.shape[1], self._resampler.scheme.df
        clusters = self._few_clusters
        if clusters is None:
            return np.ones(count), np.full(count, most_df if self.follows_design else np.inf)

        size, weights = int(clusters.max()) + 1, self._weights
        centred = (regressors - mean(regressors, weights))[:, independent(regressors)]
        orthonormal = np.linalg.qr(centred * np.sqrt(weights)[:, None])[0]
        correction = self.correction(regressors.shape[1]) * size / max(size - 1, 1)
        found, df = np.empty((2, count))
        for k, representer in enumerate(representers.T):
            gram = self._gram(clusters, representer, orthonormal)
            with np.errstate(all="ignore"):  # an estimate may be zero by construction
                found[k] = correction * gram.trace() / (weights @ representer**2)
                df[k] = gram.trace() ** 2 / (gram**2).sum()
        found[found >= _ENOUGH_FOUND] = 1
        found[found < _LEAST_FOUND] = np.nan
        return found**-0.5, np.fmin(df, min(size - 1, most_df))

    @property
    def has_few_clusters(self) -> bool:
        """Whether the errors are adjusted for them."""
        return self._few_clusters is not None

    @cached_property
    def _few_clusters(self) -> Array | None:
        """Each row's cluster if they are few, or its jackknife set if a few are influential."""
        resampler = self._resampler
        if self._clusters is None or not resampler.draws_clusters:
            return None
        if self.is_clustered and self._clusters.max() + 1 <= FEW_CLUSTERS:
            return self._clusters
        jackknife = resampler.few.jackknife
        if jackknife is None:
            return None
        factors = [jackknife.factors(r, resampler.n_units) for r in range(jackknife.count)]
        left_out_by = np.argmin(factors, axis=0)
        assert resampler.unit_of_row is not None
        return np.unique(left_out_by[resampler.unit_of_row[self._rows]], return_inverse=True)[1]

    def _gram(self, clusters: Array, representer: Array, orthonormal: Array) -> Array:
        """A, (clusters, clusters): the products of the c_g, less those of their fitted parts."""
        weights = self._weights
        parts = indicators([clusters], [int(clusters.max()) + 1]) * (weights * representer)[:, None]
        gram = np.diag(np.bincount(clusters, weights * representer**2))
        on_regressors = cluster_sums(
            orthonormal * (np.sqrt(weights) * representer)[:, None], clusters
        )
        gram -= on_regressors @ on_regressors.T
        if self.absorber is None:
            on_constant = parts.sum(axis=0)
            return np.asarray(gram - np.outer(on_constant, on_constant) / weights.sum())
        on_levels = (self.absorber.transposed @ parts).toarray()
        return np.asarray(gram - on_levels.T @ self.absorber.solver(weights)(on_levels))
