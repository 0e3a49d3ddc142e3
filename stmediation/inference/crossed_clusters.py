"""Bootstraps for clusters that cross a second grouping of the rows.

If the errors are also correlated within that grouping, as with firms and years, both are resampled:
`TwoWayBootstrap`. If it is a fixed effect whose levels the clusters cut, the resamples are damped:
`DampedBootstrap`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from stmediation.arrays import NULL_VARIANCE, TINY, Array, distinct, mean, std
from stmediation.data.sample import FEW_CLUSTERS, Sample, lies_within
from stmediation.inference.few_clusters import FEW_EFFECTIVE, WorkingModel
from stmediation.inference.schemes import Bootstrap, Scheme, SchemeDescription
from stmediation.regression.absorb import Absorber

# A column is balanced if its cluster totals have under this share of their variance by chance.
_BALANCED = 0.8
_DRAWS_FOR_A_CONTROL = 10  # the customary least for each slope of a regression
_MOST_PIECES = 15  # of a level: with more, the bootstrap's variance is right to within a tenth
_TOLERATED = 1.1  # kappa: an error that is too large by under 5% is left as it is
_DAMPINGS = np.array([0.01, 0.5, 0.7, 0.8, 0.9, 0.95, 1])  # the variance rises fastest near one
_CLUSTERS_DRAWN = 10_000  # in all the trial resamples, which then give kappa to about 2%


@dataclass(frozen=True, eq=False)
class TwoWayBootstrap(Scheme):
    """The replicates resample the first dimension, the second, and their cells, in turn.

    With V1 and V2 the covariances from resampling each dimension, and V12 that from resampling
    their cells, the covariance is

        V = V1 + V2 - V12

    (Cameron, Gelbach and Miller, 2011). One resample of both at once would count V12 three times.

    A treatment may be balanced within each firm, so that the firms' own effects cancel from the
    estimate. Resampling years or cells upsets that balance. V2 and V12 then both hold those
    effects, and their difference is mostly noise. With x the treatment, and f a firm's mean
    outcome, the terms

        (x - the firm's mean of x) f

    add up to zero in every sample, so taking any multiple of them off an estimate leaves its
    variance as it is. Their sums under each replicate's weights are control variates, and the
    replicates are taken net of them.

    V can still be negative in some directions, and Cameron, Gelbach and Miller raise those to zero.
    We raise V wherever it is below (V1 + V2) / 2. That floor is no bound on the truth. It can be
    too large if the rows of a cluster offset each other in some other way.
    """

    count: int
    seed: int
    codes: tuple[Array, Array, Array]  # each row's cluster in those three
    names: str
    most_df: float = np.inf  # if the effect rests on a few of one dimension's clusters
    cancelling: Array | None = None  # the control variates' terms, (rows, terms), weighted
    matches_sandwich = False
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
        """What scales the deviations into roots of V1, V2 and V12. Empty with too few draws."""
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
        """The draws, with those of the cells shrunk in each direction where V12 > (V1 + V2) / 2.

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
    def description(self) -> SchemeDescription:
        first, second, _ = self.sizes
        sizes: dict[str, int | str] = {"No. clusters": f"{first} and {second}"}
        return SchemeDescription("bootstrap", {"Clustered by": self.names}, sizes)


def cancelling_terms(sample: Sample, codes: tuple[Array, Array, Array]) -> Array | None:
    """The control variates' terms (rows, terms), for each cause balanced in a dimension."""
    weights, terms = sample.weights, []
    *dimensions, cells = codes
    for cause, response in _causes_and_responses(sample):
        if_independent = (np.bincount(cells, weights * cause) ** 2).sum()
        for clusters in dimensions:
            totals, mass = np.bincount(clusters, weights * cause), np.bincount(clusters, weights)
            if (totals**2).sum() < _BALANCED * if_independent:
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


@dataclass(frozen=True)
class DampedBootstrap(Bootstrap):
    """The bootstrap of clusters that cut the levels of a fixed effect into a few pieces each.

    A level of a fixed effect informs a slope only if a resample draws two of its pieces, so the
    replicates vary more than the estimate does: kappa times as much, which is 1.9 for pairs.
    Infinitesimal changes of the weights have the opposite fault. They find only the share rho of
    the variance, a half for pairs, since fitting a level shrinks its residuals. Between the two
    lies a damping d at which the replicates

        estimate + (t_r - estimate) / d,    with t_r from the factors 1 + d (f_r - 1),

    vary as the estimate does. The f_r are the bootstrap's counts. Whatever the fixed effects do not
    touch is linear in the weights, and keeps the bootstrap's variance under any d.
    """

    damping: float

    def factors(self, replicate: int, size: int) -> Array:
        return np.asarray(1 + self.damping * (super().factors(replicate, size) - 1))

    def finish(self, values: Array, point: Array, size: int) -> Array:
        return np.asarray(point + (values - point) / self.damping)

    @property
    def description(self) -> SchemeDescription:
        note = (
            "Resampling cuts the levels of a fixed effect, which would make the errors too large. "
            f"So each resample's weights go only {self.damping:.0%} of the way from the sample's."
        )
        return SchemeDescription("bootstrap", notes=(note,) if self.count else ())


def damping_for(sample: Sample) -> float:
    """The damping d for a sample's clusters, or its rows. It is 1 if they need none.

    The `WorkingModel` gives the variance that each d finds if the pieces are independent. A shock
    that a cluster's pieces share adds s times that variance. Of that, infinitesimal changes find
    the share rho^2, and the bootstrap about sqrt(rho): for pairs, 0.66. So the variance is right at
    the fraction

        theta = (1 - rho + s (1 - rho^2)) / (kappa - rho + s (sqrt(rho) - rho^2))

    of the way from rho to kappa.
    """
    # Where rows are imputed, the units that they are imputed from are resampled whole.
    if sample.sharing.imputed or not sample.graph.fixed:
        return 1.0
    clusters = np.arange(sample.nobs) if sample.clusters is None else sample.clusters
    size, cut = int(clusters.max()) + 1, list(_cut_levels(sample, clusters))
    if not cut or size <= FEW_CLUSTERS:  # few clusters have the adjusted jackknife
        return 1.0
    model = WorkingModel(sample, clusters, sample.pair, np.ones(sample.nobs, dtype=bool))
    if not model.is_identified or model.effective_clusters < FEW_EFFECTIVE:
        return 1.0

    trials = Bootstrap(max(_CLUSTERS_DRAWN // size, 3), seed=0)
    changes = [trials.factors(replicate, size) - 1 for replicate in range(trials.count)]
    kappa = model.inflation(changes)
    if not kappa > _TOLERATED:
        return 1.0
    found = [model.inflation([d * each for each in changes]) for d in _DAMPINGS[:-1]] + [kappa]
    rho = min(found[0], 1)
    pieces = distinct([clusters, *cut], sample.nobs)[1]
    shared = max(_design_effect(sample, clusters, pieces) - 1, 0) / rho
    theta = (1 - rho + shared * (1 - rho**2)) / (kappa - rho + shared * (rho**0.5 - rho**2))
    damping = np.interp(rho + theta * (kappa - rho), np.maximum.accumulate(found), _DAMPINGS)
    # Less would magnify whatever is not smooth in the weights, such as the breaking of ties.
    return float(max(damping.round(2), 0.5))


def _cut_levels(sample: Sample, clusters: Array) -> Iterator[Array]:
    """Each row's level of each fixed effect that has levels in a few clusters each."""
    rows = sample.everyone
    for index in sample.graph.fixed_effects:
        levels = rows.columns[index].astype(np.intp)[rows.cell]
        pieces = np.bincount(levels[distinct([levels, clusters], sample.nobs)[0]])
        if ((pieces > 1) & (pieces <= _MOST_PIECES)).any():
            yield levels


def _design_effect(sample: Sample, clusters: Array, pieces: Array) -> float:
    """The most by which clustering raises a slope's variance above that of separate pieces."""
    weights = sample.weights
    fixed = [block for block in sample.graph.outcome_matrix.absorbed if block.fixed]
    within = Absorber(fixed, sample.everyone.by_row()).within(weights)
    effects = [1.0]
    for pair in _causes_and_responses(sample):
        x, y = within(np.column_stack(pair)).T
        scores = weights * x * (y - x * (weights * x @ y) / (weights @ x**2 + TINY))
        by_piece = (np.bincount(pieces, scores) ** 2).sum()
        if by_piece > NULL_VARIANCE:  # or else the levels leave nothing of x or of y
            effects.append((np.bincount(clusters, scores) ** 2).sum() / by_piece)
    return max(effects)


def _causes_and_responses(sample: Sample) -> Iterator[tuple[Array, Array]]:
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
