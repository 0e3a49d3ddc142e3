"""Overlap for a continuous treatment: the doses that units are given, and the mediators at them."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from stmediation.arrays import mean, take, thin
from stmediation.data.treatment import OBSERVED, Shifted
from stmediation.diagnostics.overlap import POOR_OVERLAP, QUERIES, Support, poor_overlap
from stmediation.diagnostics.remedies import CLEARED, trimming
from stmediation.effects.doses import DoseOverlap
from stmediation.effects.estimator import Fit
from stmediation.warning.kinds import OverlapWarning

RARE = 0.01  # of like units with a dose so far out: with fewer, the models are all but extrapolated
_FRACTIONS = (
    0.5,
    0.2,
    0.1,
    0.05,
    0.02,
    0.01,
    0.005,
    0.002,
    0.001,
)  # of the shift that was given
_CENTRAL_DOSES = "Compare doses that most units could have, or a small shift of each one's own."


def _shares(fit: Fit) -> tuple[float, float]:
    """The shares of the units that get a rare dose, and whose crossed world is beyond the data."""
    assert isinstance(fit.overlap, DoseOverlap)
    sample, moved, worlds = fit.sample, fit.groups[OBSERVED], fit.estimator.split[OBSERVED]
    counted = np.flatnonzero(fit.kept[OBSERVED])
    is_rare = fit.overlap.score(moved, worlds)[counted] < RARE

    probes = counted[thin(len(counted), QUERIES)]
    crossed = sample.at(worlds.crossed.outcome, moved.walk(worlds.crossed))
    support = Support(sample, OBSERVED, (*sample.graph.predictors, sample.treatment.index))
    outside = support.at(take(crossed, probes), moved.weights[probes]).outside
    return float(mean(is_rare, moved.weights[counted])), outside


def dose_table(fit: Fit) -> pd.DataFrame:
    """Those two shares, as a row of the overlap table."""
    index = pd.Index([str(fit.sample.pair.treated)], name=fit.sample.treatment.name)
    return pd.DataFrame([_shares(fit)], index, ["rare_dose", "eta"])


def _smaller_shift(fit: Fit) -> Iterator[str]:
    """If the dose is shifted, the largest round shift that gives few units a rare one."""
    assert isinstance(fit.overlap, DoseOverlap)
    level, moved = fit.sample.pair.treated, fit.groups[OBSERVED]
    if not isinstance(level, Shifted):
        return
    for fraction in _FRACTIONS:
        shift = float(f"{fraction * level.by:.1g}")
        is_rare = fit.overlap.tail(Shifted(shift), moved.observed) < RARE
        if mean(is_rare, moved.weights) <= CLEARED:
            yield f"shift={shift:g} in continuous()"
            return


def dose_warnings(fit: Fit) -> Iterator[OverlapWarning]:
    """The warning of poor overlap, if either share is large."""
    rare, outside = _shares(fit)
    sample, dose = fit.sample, fit.sample.treatment.name
    if rare > POOR_OVERLAP:
        problem = (
            f"Poor overlap: an estimated {rare:.0%} of the units get a dose of {dose!r} that "
            "next to none with their covariates have. There the models extrapolate."
        )
        remedies = [*_smaller_shift(fit), *trimming(fit, RARE)]
        remedy = f"Use {', or '.join(remedies)}." if remedies else _CENTRAL_DOSES
        yield poor_overlap(sample, rare, problem, remedy, [dose])
    elif outside > POOR_OVERLAP:
        problem = (
            f"Poor overlap: an estimated {outside:.0%} of the units are moved to mediators that "
            f"no row with the other dose of {dose!r} has. There the split rests on the form of "
            "the outcome model."
        )
        yield poor_overlap(sample, outside, problem, "Compare closer doses.", [dose])
