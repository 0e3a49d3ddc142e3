"""The default inference for effects that rest on few clusters.

The bootstrap's intervals are too narrow there: the variance is estimated from a few cluster totals,
and fitting has shrunk each of them. So the default is a jackknife, with its bias and its degrees of
freedom taken from a working model. Each treated level in each subgroup has its own adjustment,
since one may rest on three clusters and another on thirty.

The working model regresses the outcome on the treatment and the fixed effects, with independent
errors of one variance. Its estimate is a weighted sum of the outcomes, c'y. The *representer* c
depends only on which clusters are treated, how large they are, and where the treatment varies.

With g_j the sum of c^2 over cluster j, the effective number of clusters is

    (sum_j g_j)^2 / sum_j g_j^2        (Carter, Schnepel and Steigerwald, 2017).

A jackknife's replicates have the representers c_r and the multipliers m_r. With d_r the deviation
of c_r from their centre, and M_rs = sqrt(m_r m_s) d_r'd_s, its variance is too large by the factor

    trace(M) / c'c,    and has    trace(M)^2 / trace(M^2)

degrees of freedom by Satterthwaite's rule (Bell and McCaffrey, 2002; Hansen, 2025). With equal
clusters in two equal arms, that gives the exact t interval on the clusters' means.

A quantile at a point mass of the outcome often stays there whichever cluster is left out, and the
jackknife then finds no variance. Such quantiles keep the bootstrap, with the same degrees of
freedom.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stmediation.arrays import NULL_VARIANCE, Array, distinct, take
from stmediation.data.sample import FEW_CLUSTERS, Sample
from stmediation.data.treatment import Level, Pair, Treatment
from stmediation.inference.schemes import (
    MOST_WITH_TIES,
    Bootstrap,
    FixedReplicates,
    Jackknife,
    Scheme,
    SchemeDescription,
)
from stmediation.inference.surveys import RaoWuBootstrap, StratifiedJackknife
from stmediation.regression.absorb import Absorber

# Effective clusters. With fewer, the normal law's 95% interval covers under 93.5% of the t law.
FEW_EFFECTIVE = 20
# Effective clusters, or degrees of freedom, under strata. Their bootstrap already has a t law.
_FEW_IN_STRATA = 10
_INFLUENTIAL = 0.1  # of an effect's variance: a cluster with this share is left out alone
_HEAP = 0.02  # of the rows: leaving out a cluster moves a quantile's rank by about half as much
# The share of an untreated row's weight that every replicate keeps, so that no period is emptied.
_TRACE = 1e-4
_UNIDENTIFIED = 1e-4  # of a contrast, where X does not vary: the levels' ridge leaves far less
_LEAST_SEEN = 0.5  # of the variance: a jackknife that sees less has missed the cluster that matters


class JackknifeAdjustment(NamedTuple):
    """The `scale` of a jackknife's standard error, and its degrees of freedom.

    The scale is NaN if the effect rests on one cluster, so that its error cannot be estimated.
    `irrelevant` marks the replicates that leave out no cluster that the effect depends on.
    """

    scale: float
    df: float
    irrelevant: Array


class WorkingModel:
    """The least-squares model of one pair of levels' effect in a `subgroup` of the rows.

    Rows that agree on all the variables that it uses form a cell, and a representer has an entry
    for each cell.
    """

    def __init__(self, sample: Sample, clusters: Array, pair: Pair, subgroup: Array) -> None:
        rows, treatment = sample.everyone, sample.treatment.comparing(*pair.levels)
        absorbed = [block for block in sample.graph.outcome_matrix.absorbed if block.fixed]
        used = [treatment.index, *(block.inputs[0] for block in absorbed)]
        values = [rows.columns[index][rows.cell] for index in used]
        first, cell = distinct([clusters, 1 * subgroup, *values], sample.nobs)
        columns = take(rows.columns, rows.cell[first])

        self._cluster, self._subgroup = clusters[first], subgroup[first]
        self._weights = np.bincount(cell, rows.weights)
        self._sd_of_mean = np.sqrt(np.bincount(cell, rows.weights**2)) / self._weights
        self._absorber = Absorber(absorbed, columns) if absorbed else None
        self._treated = sample.imputed_rows[first] if sample.sharing.imputed else None
        self._matrix, self._contrast = self._regressors(treatment, columns[treatment.index])
        self._representer = self._representer_under(np.ones(clusters.max() + 1))

    def _regressors(self, treatment: Treatment, values: Array) -> tuple[Array, Array]:
        """X, with columns of length one, and the effect as a contrast of their coefficients.

        The subgroup and the other rows each have their own constant and effect of the treatment.
        """
        own = np.column_stack(list(treatment.regressors(values).values()))
        centred = own - np.average(own, axis=0, weights=self._weights)
        inside = self._subgroup[:, None]
        matrix = np.hstack([inside * centred, ~inside * centred, inside, ~inside])
        contrast = np.zeros(matrix.shape[1])
        contrast[: own.shape[1]] = 1 if treatment.varying else treatment.step
        lengths = np.sqrt(self._weights @ matrix**2)
        lengths[lengths == 0] = 1
        return matrix / lengths, contrast / lengths

    @property
    def is_identified(self) -> bool:
        """Whether the subgroup's own rows identify the effect."""
        return bool(np.isfinite(self._representer).all())

    def shares(self, size: int = 0) -> Array:
        """Each cluster's share of the estimate's variance, for at least `size` clusters."""
        variances = np.bincount(self._cluster, self._representer**2, size)
        return np.asarray(variances / variances.sum())

    @property
    def effective_clusters(self) -> float:
        """The number of equal clusters that would estimate the variance as precisely."""
        return float(1 / (self.shares() ** 2).sum())

    def adjustment(self, jackknife: FixedReplicates, size: int) -> JackknifeAdjustment:
        """The bias correction and the degrees of freedom of a jackknife of `size` clusters."""
        replicates = range(jackknife.count)
        left_out = np.array(
            [self._representer_under(jackknife.factors(r, size)) for r in replicates]
        )
        changes = ((left_out - self._representer) ** 2).sum(axis=1)
        irrelevant = changes < NULL_VARIANCE * (self._representer @ self._representer)
        left_out -= self._representer if jackknife.about_estimate else left_out.mean(axis=0)
        roots = np.sqrt(jackknife.multipliers)
        gram = left_out @ left_out.T * np.outer(roots, roots)
        excess = gram.trace() / (self._representer @ self._representer)
        if np.isnan(excess) or excess < _LEAST_SEEN:
            return JackknifeAdjustment(np.nan, jackknife.df, irrelevant)
        df = gram.trace() ** 2 / (gram**2).sum()
        return JackknifeAdjustment(float(excess**-0.5), min(float(df), jackknife.df), irrelevant)

    def inflation(self, changes: Sequence[Array]) -> float:
        """The replicates' variance under these changes of the clusters' factors, over the true one.

        It would be one if the estimate were linear in the factors.
        """
        found = if_linear = 0.0
        for change in changes:
            deviations = self._representer_under(1 + change) - self._representer
            if np.isfinite(deviations).all():
                found += deviations @ deviations
                if_linear += ((change[self._cluster] * self._representer) ** 2).sum()
        return found / if_linear if if_linear else np.nan

    def _representer_under(self, factors: Array) -> Array:
        """The representer of the cells' standardised errors, under factors on the clusters.

        It is NaN if the clusters that are left do not identify the effect.
        """
        weights = self._weights * factors[self._cluster]
        of_means = self._regression(weights) if self._treated is None else self._imputation(weights)
        return np.asarray(of_means * self._sd_of_mean)

    def _regression(self, weights: Array) -> Array:
        """The representer W X (X'WX)^-1 contrast of least squares, within the fixed effects."""
        x = self._absorber.within(weights)(self._matrix) if self._absorber else self._matrix
        variances, directions = np.linalg.eigh(x.T @ (x * weights[:, None]))
        varies, along = variances > NULL_VARIANCE, self._contrast @ directions
        if np.linalg.norm(along[~varies]) > _UNIDENTIFIED * np.linalg.norm(along):
            return np.full(len(weights), np.nan)
        solution = directions[:, varies] @ (along[varies] / variances[varies])
        return np.asarray(weights * (x @ solution))

    def _imputation(self, weights: Array) -> Array:
        """The representer of the mean residual from fixed effects fitted to the untreated rows.

        The mean is over the subgroup's treated rows. A placebo has none, and takes all its rows.
        """
        assert self._absorber is not None and self._treated is not None
        averaged = self._subgroup & self._treated
        of_mean = weights * (averaged if averaged.any() else self._subgroup)
        if not of_mean.any():
            return np.full(len(weights), np.nan)
        of_mean = of_mean / of_mean.sum()
        untreated = np.maximum(weights, _TRACE * self._weights) * ~self._treated
        absorber = self._absorber
        levels = absorber.solver(untreated)(absorber.transposed @ of_mean[:, None])
        return np.asarray(of_mean - untreated * (absorber.matrix @ levels)[:, 0])


@dataclass(frozen=True, eq=False)
class _GroupedJackknife(Jackknife):
    """Leaves out each of the given sets of clusters in turn."""

    set_of_unit: Array

    def factors(self, replicate: int, size: int) -> Array:
        return np.asarray(self.set_of_unit != replicate, dtype=float)


@dataclass(frozen=True, eq=False)
class FewClusters:
    """Whether some effects in a `sample` rest on few clusters, and the jackknife to use if so.

    `clusters` has each row's cluster, out of `size`, or is None if rows are resampled. `subgroups`
    are masks (subgroups, rows), if the effects are by subgroup or by period. `kept` is a jackknife
    to use in any case, so that these effects stay paired with earlier ones. `of_quantiles` says
    that some effects are on quantiles. Everything is computed on first use.
    """

    sample: Sample
    bootstrap: Scheme
    clusters: Array | None
    size: int
    subgroups: Array | None = None
    kept: FixedReplicates | None = None
    of_quantiles: bool = False

    @cached_property
    def on_heaps(self) -> bool:
        """Whether the effects are on the quantiles of an outcome with a point mass."""
        if not self.of_quantiles:
            return False
        ties = np.unique(self.sample.everyone.y, return_counts=True)[1].max() - 1
        return bool(ties > _HEAP * self.sample.nobs)

    @cached_property
    def _models(self) -> dict[Level | None, list[WorkingModel]]:
        """By arm, the working model of each subgroup.

        A subgroup whose own rows do not identify the effect takes the whole sample's model.
        """
        sample, clusters = self.sample, self.clusters
        assert clusters is not None
        models = {}
        for pair in sample.treatment.pairs:
            whole = WorkingModel(sample, clusters, pair, np.ones(sample.nobs, dtype=bool))
            models[pair.arm] = [whole]
            if self.subgroups is not None:
                own = (WorkingModel(sample, clusters, pair, mask) for mask in self.subgroups)
                models[pair.arm] = [each if each.is_identified else whole for each in own]
        return models

    @property
    def _every_model(self) -> list[WorkingModel]:
        return [model for of_arm in self._models.values() for model in of_arm]

    @cached_property
    def effective(self) -> float:
        """The least effective number of clusters behind any of the effects."""
        return min(model.effective_clusters for model in self._every_model)

    @cached_property
    def jackknife(self) -> FixedReplicates | None:
        """The jackknife that takes the bootstrap's place, or None if the clusters are enough."""
        if self.kept:
            return self.kept
        if self.clusters is None or not self.bootstrap.percentiles:
            return None
        if isinstance(self.bootstrap, RaoWuBootstrap):
            strata = self.bootstrap.strata
            if strata.is_lonely.any() or min(self.effective, strata.df) >= _FEW_IN_STRATA:
                return None
            if len(strata.varying) <= MOST_WITH_TIES:
                return StratifiedJackknife(len(strata.varying), strata)
        elif self.size > FEW_CLUSTERS and self.effective >= FEW_EFFECTIVE:
            return None
        return self._grouped_jackknife()

    def _grouped_jackknife(self) -> FixedReplicates:
        """The jackknife of single clusters, or of sets in which the most influential are alone."""
        count = MOST_WITH_TIES
        if self.size <= count:
            return _GroupedJackknife(self.size, 0, np.arange(self.size))
        shares = np.max([model.shares(self.size) for model in self._every_model], axis=0)
        shares = shares.round(9)  # so that rounding errors break no tie
        rank = np.argsort(np.argsort(-shares, kind="stable"))
        alone = min(int((shares >= _INFLUENTIAL).sum()), count // 2)
        dealt = alone + (rank - alone) % (count - alone)
        return _GroupedJackknife(count, 0, np.where(rank < alone, rank, dealt))

    @cached_property
    def _adjustments(self) -> dict[Level | None, list[JackknifeAdjustment]]:
        assert self.jackknife is not None
        return {
            arm: [model.adjustment(self.jackknife, self.size) for model in models]
            for arm, models in self._models.items()
        }

    def adjustments(self, arms: Sequence[Level | None], columns: int) -> tuple[Array, Array, Array]:
        """The fields of `JackknifeAdjustment`, as arrays with the estimates along the last axis.

        There is an effect for each of the `arms`, in each of the `columns`: the subgroups times the
        statistics.
        """
        by_effect = []
        for arm in arms:
            own = self._adjustments.get(arm, self._every_adjustment)
            if arm not in self._adjustments or columns < len(own):
                own = [_least_certain(own)]
            by_effect.append([each for each in own for _ in range(columns // len(own))])
        flattened = [of_effect[k] for k in range(columns) for of_effect in by_effect]
        scales, df, irrelevant = (np.array(field).T for field in zip(*flattened, strict=True))
        return scales, df, irrelevant

    @property
    def _every_adjustment(self) -> list[JackknifeAdjustment]:
        return [each for of_arm in self._adjustments.values() for each in of_arm]

    @property
    def least_df(self) -> float:
        """The least degrees of freedom of any of the effects."""
        return min(each.df for each in self._every_adjustment)

    @property
    def has_lone_cluster(self) -> bool:
        """Whether some effect rests on a single cluster."""
        return any(np.isnan(each.scale) for each in self._every_adjustment)

    @property
    def description(self) -> SchemeDescription:
        """What summaries and tables say of the jackknife."""
        assert self.jackknife is not None
        every = self._every_adjustment
        df = [each.df for each in every if not np.isnan(each.scale)]
        remedy = "the jackknife takes the bootstrap's place, adjusted for its bias"
        if self.on_heaps:
            remedy = "each interval is the percentile one joined with a t interval"
        notes = []
        if df:
            notes.append(
                f"{'Some' if len(every) > 1 else 'The'} effects rest on few clusters: their "
                f"effective number is {self.effective:.3g}. So {remedy}. The t law has "
                f"Satterthwaite's degrees of freedom, {range_in_words(np.array(df))}."
            )
        if self.has_lone_cluster:
            notes.append(
                "An effect has no error, test or interval if a single cluster is all of its "
                "treated side, or most of its comparison."
            )
        own = self.bootstrap.description
        name = own.name if self.on_heaps else "adjusted jackknife"
        return SchemeDescription(name, own.settings, own.sizes, tuple(notes))


def _least_certain(adjustments: list[JackknifeAdjustment]) -> JackknifeAdjustment:
    """The adjustment of an estimate that draws on all of these arms or subgroups."""
    weakest = min(adjustments, key=lambda each: 0 if np.isnan(each.scale) else each.df)
    irrelevant = np.all([each.irrelevant for each in adjustments], axis=0)
    return weakest._replace(irrelevant=irrelevant)


def most_df(sample: Sample, clusters: Array) -> float:
    """The degrees of freedom that one dimension of two-way clusters allows.

    They are limited only if the treatment's effect rests on under half of its clusters.
    """
    few = FewClusters(sample, Bootstrap(0, 0), clusters, int(clusters.max()) + 1)
    if few.effective >= min(few.size / 2, FEW_EFFECTIVE):
        return np.inf
    return few.least_df


def range_in_words(df: Array) -> str:
    """Some degrees of freedom, as in "4" or "2.1 to 8"."""
    least, most = (f"{round(float(each), 1):g}" for each in (df.min(), df.max()))
    return least if least == most else f"{least} to {most}"
