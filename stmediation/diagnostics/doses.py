"""Overlap for a continuous treatment: the doses that units are given, and the mediators at them."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from stmediation.arrays import Array, mean, take, thin
from stmediation.data.treatment import OBSERVED
from stmediation.diagnostics.overlap import POOR_OVERLAP, QUERIES, Support
from stmediation.effects.doses import DoseOverlap
from stmediation.effects.estimator import Fit

RARE = 0.01  # of like units with a dose so far out: with fewer, the models are all but extrapolated


def tails(fit: Fit) -> Array:
    """For each unit, the smaller tail at either dose that it is given."""
    assert isinstance(fit.overlap, DoseOverlap)
    return fit.overlap.score(fit.groups[OBSERVED], fit.estimator.split[OBSERVED])


def _shares(fit: Fit) -> tuple[float, float]:
    """Of the units that count: those given a rare dose, and those crossed to beyond the data."""
    sample, moved = fit.sample, fit.groups[OBSERVED]
    crossed, weights = fit.estimator.split[OBSERVED].crossed, moved.weights
    units = np.flatnonzero(fit.kept[OBSERVED])
    few = units[thin(len(units), QUERIES)]
    columns = take(sample.at(crossed.outcome, moved.walk(crossed)), few)
    support = Support(sample, OBSERVED, (*sample.graph.predictors, *sample.treatment.varying))
    outside = support.at(columns, weights[few], weights[few] < 0).outside
    return float(mean(tails(fit)[units] < RARE, weights[units])), outside


def dose_table(fit: Fit) -> pd.DataFrame:
    index = pd.Index([str(fit.sample.pair.treated)], name=fit.sample.treatment.name)
    return pd.DataFrame([_shares(fit)], index, ["rare_dose", "eta"])


def dose_warnings(fit: Fit) -> Iterator[str]:
    rare, outside = _shares(fit)
    if rare > POOR_OVERLAP:
        yield (
            f"Poor overlap: an estimated {rare:.0%} of the units get a dose that "
            "next to none with their covariates have. There the models extrapolate. Compare doses "
            f"nearer the middle, use a smaller shift, or leave those units out with trim={RARE:g}."
        )
    elif outside > POOR_OVERLAP:
        yield (
            f"Poor overlap: an estimated {outside:.0%} of the units are moved to "
            "mediators that no row with the other dose has. There the split rests on the form of "
            "the outcome model. Compare closer doses."
        )
