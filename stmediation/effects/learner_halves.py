"""The models that a unit's draws are centred on, if the outcome model is a learner.

A learner's errors cancel in an average, but not in one unit's effect, where they are far larger
than the sampling error of the GLM that stands in for it. Either of the two may be the nearer to
the truth, so half of the draws are centred on the GLM, and half on the learner.

The learner's own error is had by fitting it again to random halves of the sample. A fit to a half
differs from the fit to the whole by about as much as that differs from its expectation.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from stmediation.arrays import Array, take
from stmediation.data import sharing
from stmediation.data.sample import Group
from stmediation.data.treatment import Level
from stmediation.effects.estimator import Fit
from stmediation.errors import MediationError
from stmediation.regression.learners import FittedLearner
from stmediation.structural.model import StructuralModel
from stmediation.structural.outcome_models import OutcomeModel

_SPLITS = 4  # each gives two halves, and together they cost as much as the learner's cross-fitting


def _halves(group: Group) -> Iterator[Array]:
    """Yield masks (rows,) of random halves of a group, in which clusters are kept whole."""
    rng, rows = np.random.default_rng(0), len(group.y)
    clusters = np.arange(rows) if group.clusters is None else group.clusters
    # Drawn at their first rows, so that the clusters' codes cannot set the halves.
    _, first_row, cluster = np.unique(clusters, return_index=True, return_inverse=True)
    for _ in range(_SPLITS):
        numbers = rng.random(rows)[first_row]
        half = (numbers < np.median(numbers))[cluster]
        yield from (half, ~half)


def _on_halves(learner: FittedLearner, group: Group) -> list[FittedLearner]:
    """Return the learner's fit to each half. One that is too small for it keeps the whole's."""
    columns, fits = group.by_row(), []
    for half in _halves(group):
        fits.append(learner)
        training = take(columns, half), group.y[half], group.weights[half]
        with suppress(MediationError):
            if half.any():
                fits[-1] = learner.fit(learner.estimator, learner.design, learner.sample, *training)
    return fits


def learners_fits(fit: Fit) -> list[StructuralModel]:
    """Return the fit's model, and the same with its learners fitted to each half of their rows."""
    fits: dict[Level, list[FittedLearner]] = {}
    done: dict[OutcomeModel, list[FittedLearner]] = {}  # levels may share one learner
    for level, model in fit.estimator.outcome_models.items():
        assert model.learner
        if model not in done:
            done[model] = _on_halves(model.learner, sharing.fitted_on(fit.sample, level)[0])
        fits[level] = done[model]
    by_half = [dict(zip(fits, means, strict=True)) for means in zip(*fits.values(), strict=True)]
    return [fit.model, *(fit.with_means(means).model for means in by_half)]
