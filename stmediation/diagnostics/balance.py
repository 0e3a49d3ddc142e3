"""Balance: how near each mediator's distribution comes to the target group's."""

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.data.sample import Level
from stmediation.effects.estimator import Fit


def target_weights(fit: Fit, level: Level) -> Array:
    """Weights that give the other group's cells this group's covariates."""
    target = fit.sample.groups[fit.sample.other(level)]
    if not fit.sample.covariates:
        return target.mass
    p = fit.overlap.probability(level, target.columns, covariates=True)
    return np.asarray(target.mass * p / np.maximum(1 - p, 1e-6))


def distance(
    x: Array, weights: Array, target: Array, target_weights: Array, *, labels: bool
) -> float:
    """Total variation between labels, and the Kolmogorov-Smirnov distance between the ordered."""
    codes = np.unique(np.concatenate([x, target]), return_inverse=True)[1]
    signed = np.concatenate([weights / weights.sum(), -target_weights / target_weights.sum()])
    gaps = np.bincount(codes, signed)
    return float(np.abs(gaps).sum() / 2 if labels else np.abs(gaps.cumsum()).max())


def distances(fit: Fit, level: Level, node: int) -> list[float]:
    """From a group's values of a mediator to the other group's, before and after transport."""
    moved, other = fit.population[level], fit.sample.other(level)
    target = fit.sample.groups[other].columns[node], target_weights(fit, level)
    labels = fit.sample.variables[node].kind == "nominal"
    values = (moved.under(side)[node] for side in (level, other))
    return [distance(x, moved.units.weights, *target, labels=labels) for x in values]


def balance_table(fit: Fit) -> pd.DataFrame:
    sample, rows = fit.sample, []
    for j, variable in enumerate(sample.mediators):
        worst = np.max([distances(fit, level, j) for level in fit.population], axis=0)
        rows.append(["TV" if variable.kind == "nominal" else "KS", *worst])
    index = [variable.name for variable in sample.mediators]
    return pd.DataFrame(rows, index=index, columns=["metric", "before", "after"])
