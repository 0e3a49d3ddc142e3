"""The bootstrap of clusters that cut the levels of a fixed effect into a few pieces each.

A level shows an effect only if a resample draws two of its pieces, so the replicates vary more than
the estimate does: kappa times as much, which is 1.9 for pairs. Infinitesimal changes of the weights
have the opposite fault. They find only the share rho of the variance, a half for pairs, since
fitting a level shrinks its residuals. Between the two lies a damping d at which the replicates

    estimate + (t_r - estimate) / d,    with t_r from the factors 1 + d (f_r - 1),

vary as the estimate does. The f_r are the bootstrap's counts. Whatever the fixed effects do not
touch is linear in the weights, and keeps the bootstrap's variance under any d.

The `working_model` gives the variance that each d finds if the pieces are independent. A shock that
a cluster's pieces share adds s times that variance. Of that, infinitesimal changes find the share
rho^2, and the bootstrap about sqrt(rho): for pairs, 0.66. So the variance is right at the fraction

    theta = (1 - rho + s (1 - rho^2)) / (kappa - rho + s (sqrt(rho) - rho^2))

of the way from rho to kappa.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stmediation.arrays import NULL_VARIANCE, TINY, Array, distinct
from stmediation.data.clusters import FEW_CLUSTERS
from stmediation.data.sample import Sample
from stmediation.inference.few_clusters import FEW_EFFECTIVE
from stmediation.inference.schemes import Bootstrap, Description
from stmediation.inference.working_model import WorkingModel, linked_columns
from stmediation.regression.absorb import Absorber

_MOST_PIECES = 15  # of a level: with more, the bootstrap's variance is right to within a tenth
_TOLERATED = 1.1  # kappa: an error that is too large by under 5% is left as it is
_DAMPINGS = np.array([0.01, 0.5, 0.7, 0.8, 0.9, 0.95, 1])  # the variance rises fastest near one
_CLUSTERS_DRAWN = 10_000  # in all the trial resamples, which then give kappa to about 2%


@dataclass(frozen=True)
class Damped(Bootstrap):
    """The bootstrap, with each count drawn toward one, and each deviation scaled back up."""

    damping: float

    def factors(self, replicate: int, size: int) -> Array:
        return np.asarray(1 + self.damping * (super().factors(replicate, size) - 1))

    def finish(self, values: Array, point: Array, size: int) -> Array:
        return np.asarray(point + (values - point) / self.damping)

    @property
    def description(self) -> Description:
        note = (
            "Resampling cuts the levels of a fixed effect, which would make the errors too large. "
            f"So each resample's weights go only {self.damping:.0%} of the way from the sample's."
        )
        return Description("bootstrap", notes=(note,) if self.count else ())


def damping_for(sample: Sample) -> float:
    """The d that suits a sample's clusters, or its rows. It is 1 if they need none."""
    if sample.sharing.imputed or not sample.graph.fixed:  # adoption resamples its units whole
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
    # Less would magnify whatever is not smooth in the weights, such as the sharing out of ties.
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
    fixed = [block for block in sample.graph.outcome_design.absorbed if block.fixed]
    within = Absorber(fixed, sample.everyone.by_row()).within(weights)
    effects = [1.0]
    for pair in linked_columns(sample):
        x, y = within(np.column_stack(pair)).T
        scores = weights * x * (y - x * (weights * x @ y) / (weights @ x**2 + TINY))
        by_piece = (np.bincount(pieces, scores) ** 2).sum()
        if by_piece > NULL_VARIANCE:  # or else the levels leave nothing of x or of y
            effects.append((np.bincount(clusters, scores) ** 2).sum() / by_piece)
    return max(effects)
