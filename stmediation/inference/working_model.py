"""How the sampling units weigh in an effect, judged by least squares on the treatment.

The working model stands in for the estimator. It regresses the outcome on the treatment and the
fixed effects, with independent errors of one variance. Its estimate is a weighted sum of the
outcomes, c'y, whose *representer* c depends on the design alone: on which clusters are treated, how
large they are, and where the treatment varies. Two things follow from it.

With g_j the sum of c^2 over cluster j, the effective number of clusters is

    (sum_j g_j)^2 / sum_j g_j^2        (Carter, Schnepel and Steigerwald, 2017).

A jackknife's replicates have the representers c_r and the multipliers m_r. With d_r the deviation
of c_r from their centre, and M_rs = sqrt(m_r m_s) d_r'd_s, its variance is too large by the factor

    trace(M) / c'c,    and has    trace(M)^2 / trace(M^2)

degrees of freedom by Satterthwaite's rule (Bell and McCaffrey, 2002; Hansen, 2025). With equal
clusters in two equal arms, that gives the exact t interval on the clusters' means.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from stmediation.arrays import NULL_VARIANCE, Array, distinct, mean, std, take
from stmediation.data.sample import Sample
from stmediation.data.treatment import Pair, Treatment
from stmediation.inference.schemes import FixedReplicates
from stmediation.regression.absorb import Absorber

# Of an untreated row's weight. A replicate keeps so much of it, in case a period has no other.
_TRACE = 1e-4
_UNIDENTIFIED = 1e-4  # of a contrast, where X does not vary: the levels' ridge leaves far less
_LEAST_SEEN = 0.5  # of the variance: a jackknife that sees less has missed the cluster that matters


class Adjustment(NamedTuple):
    """The `scale` of a jackknife's standard error, and its degrees of freedom.

    The scale is NaN if the effect rests on one cluster, so that its error cannot be estimated.
    `apart` marks the replicates that leave out nothing that the effect rests on.
    """

    scale: float
    df: float
    apart: Array


class WorkingModel:
    """The model of one pair's effect in some of a sample's rows, its `subgroup`.

    Rows that agree on all that it uses are one *cell*, and a representer has an entry for each.
    """

    def __init__(self, sample: Sample, clusters: Array, pair: Pair, subgroup: Array) -> None:
        rows, treatment = sample.everyone, sample.treatment.comparing(*pair.levels)
        absorbed = [block for block in sample.graph.outcome_design.absorbed if block.fixed]
        used = [treatment.index, *(block.inputs[0] for block in absorbed)]
        values = [rows.columns[index][rows.cell] for index in used]
        first, cell = distinct([clusters, 1 * subgroup, *values], sample.nobs)
        columns = take(rows.columns, rows.cell[first])

        self._cluster, self._subgroup = clusters[first], subgroup[first]
        self._weights = np.bincount(cell, rows.weights)
        self._spread = np.sqrt(np.bincount(cell, rows.weights**2)) / self._weights  # of its mean
        self._absorber = Absorber(absorbed, columns) if absorbed else None
        self._treated = sample.imputed_rows[first] if sample.sharing.imputed else None
        self._matrix, self._contrast = self._regressors(treatment, columns[treatment.index])
        self._representer = self._under(np.ones(clusters.max() + 1))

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
        """Whether the subgroup's own rows show the effect."""
        return bool(np.isfinite(self._representer).all())

    def shares(self, size: int = 0) -> Array:
        """Each cluster's share of the estimate's variance, for at least `size` clusters."""
        variances = np.bincount(self._cluster, self._representer**2, size)
        return np.asarray(variances / variances.sum())

    @property
    def effective_clusters(self) -> float:
        """The number of equally weighty clusters that would give as steady a variance."""
        return float(1 / (self.shares() ** 2).sum())

    def adjustment(self, jackknife: FixedReplicates, size: int) -> Adjustment:
        """What makes this jackknife of `size` clusters unbiased, and its degrees of freedom."""
        replicates = range(jackknife.count)
        left_out = np.array([self._under(jackknife.factors(r, size)) for r in replicates])
        changes = ((left_out - self._representer) ** 2).sum(axis=1)
        apart = changes < NULL_VARIANCE * (self._representer @ self._representer)
        left_out -= self._representer if jackknife.about_estimate else left_out.mean(axis=0)
        roots = np.sqrt(jackknife.multipliers)
        gram = left_out @ left_out.T * np.outer(roots, roots)
        excess = gram.trace() / (self._representer @ self._representer)
        if np.isnan(excess) or excess < _LEAST_SEEN:
            return Adjustment(np.nan, jackknife.df, apart)
        df = gram.trace() ** 2 / (gram**2).sum()
        return Adjustment(float(excess**-0.5), min(float(df), jackknife.df), apart)

    def inflation(self, changes: Sequence[Array]) -> float:
        """The variance under these changes of the clusters' factors, over what it should be.

        It would be one if each change only multiplied the clusters' parts of the estimate.
        """
        found = due = 0.0
        for change in changes:
            deviations = self._under(1 + change) - self._representer
            if np.isfinite(deviations).all():
                found += deviations @ deviations
                due += ((change[self._cluster] * self._representer) ** 2).sum()
        return found / due if due else np.nan

    def _under(self, factors: Array) -> Array:
        """The representer of the cells' standardised errors, under factors on the clusters.

        It is NaN if the clusters that are left do not identify the effect.
        """
        weights = self._weights * factors[self._cluster]
        of_means = self._regression(weights) if self._treated is None else self._imputation(weights)
        return np.asarray(of_means * self._spread)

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


def linked_columns(sample: Sample) -> Iterator[tuple[Array, Array]]:
    """The standardised cause and response, each (rows,), of the slopes that effects are made of.

    They are the outcome on the treatment, each mediator on the treatment, and the outcome on each
    mediator. A mediator of three labels or more has no one slope, and is passed over.
    """
    rows, graph = sample.everyone, sample.graph

    def standardised(x: Array) -> Array:
        return np.asarray((x - mean(x, rows.weights)) / (std(x, rows.weights) or 1))

    treatment = [standardised(x[rows.cell]) for x in sample.regressors().values()]
    numbers = [node for node in graph.nodes if len(graph.variables[node].levels) <= 2]
    mediators = [standardised(rows.columns[node][rows.cell]) for node in numbers]
    outcome = standardised(rows.y)
    for response in (outcome, *mediators):
        yield from ((cause, response) for cause in treatment)
    yield from ((cause, outcome) for cause in mediators)
