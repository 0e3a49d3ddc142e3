"""The paper's check of the outcome model: the effects, with observed outcomes for fitted ones.

Of the three worlds in a unit's effects, one is usually the world in which it was observed. For a
control unit with the mediators x, the counterfactuals x* and the outcome y, the indirect effect

    mu_0(x*) - mu_0(x)    becomes    mu_0(x*) - y

(the paper's section 6.3). So an effect changes by the mean residual of the units that are averaged
over, times the coefficient that their own world has in it.
"""

from collections import defaultdict

import pandas as pd

from stmediation.effects.estimator import Fit
from stmediation.effects.keys import MAIN, Key, labels
from stmediation.structural.worlds import World


def with_observed_outcomes(fit: Fit) -> dict[Key, float]:
    """One pair's main effects, with each unit's observed outcome in place of its fitted one.

    An effect is left out if no unit was observed in any of its worlds, as between two fixed doses.
    """
    sample, counted = fit.sample, fit.counted()
    size = sum(weights.sum() for weights in counted.values())
    changes: dict[Key, float] = defaultdict(float)
    for level, moved in fit.groups.items():
        own_world = World.of(level, len(sample.graph.nodes), outcome=level)
        contrasts = fit.estimator.split[level].by_key
        signs = {key: contrasts[key][own_world] for key in MAIN if own_world in contrasts[key]}
        if not signs:
            continue
        observed = sample.groups[level].y[moved.units.rows] + sample.graph.outcome.low
        residuals = observed - fit.model.expected(moved, own_world)
        for key, sign in signs.items():
            changes[key] += sign * float(counted[level] @ residuals / size)
    return {key: float(fit.estimate.values[key] + changes[key]) for key in MAIN if key in changes}


def observed_outcome_table(fit: Fit) -> pd.DataFrame:
    """By effect, for every pair of levels and every event: the estimate, and its checked form."""
    rows = {
        key.in_block((arm, name)): (float(event.estimate.values[key]), observed)
        for arm, view in fit.views.items()
        for name, event in view.events.items()
        for key, observed in with_observed_outcomes(event).items()
    }
    table = pd.DataFrame(list(rows.values()), labels(rows), ["estimate", "observed"], dtype=float)
    return table.assign(difference=table.observed - table.estimate)
