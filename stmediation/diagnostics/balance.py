"""Balance: how near each mediator's distribution comes to the target group's."""

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.data.sample import Level
from stmediation.diagnostics.overlap import of_groups
from stmediation.effects.estimator import Fit
from stmediation.regression.basis import Basis


def target(fit: Fit, level: Level, node: int) -> tuple[Array, Array]:
    """A mediator's values, with weights that give the other group's law at this one's covariates.

    Under fixed effects they are those of a regression, and some are negative.
    """
    sample, other = fit.sample, fit.sample.other(level)
    rows, own = sample.fitted_on(other)[0], sample.groups[level]
    factors: Array | float = 1.0
    if sample.shared:
        basis = Basis(sample.linear(sample.covariates), rows.columns, rows.mass, sample.variables)
        factors = basis.balancing(rows.mass, sample.at(other, own.columns), own.mass)
    elif sample.covariates:
        p = of_groups(fit).probability(level, other, rows.columns, covariates=True)
        factors = p / np.maximum(1 - p, 1e-6)
    return rows.columns[node], rows.mass * factors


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
    wanted = target(fit, level, node)
    labels = fit.sample.variables[node].kind == "nominal"
    values = (moved.under(side)[node] for side in (level, other))
    return [distance(x, moved.units.weights, *wanted, labels=labels) for x in values]


def balance_table(fit: Fit) -> pd.DataFrame:
    sample, rows = fit.sample, []
    mediators = () if sample.continuous else sample.mediators  # no group has the new doses
    for j, variable in enumerate(mediators):
        worst = np.max([distances(fit, level, j) for level in fit.population], axis=0)
        rows.append(["TV" if variable.kind == "nominal" else "KS", *worst])
    index = [variable.name for variable in mediators]
    return pd.DataFrame(rows, index=index, columns=["metric", "before", "after"])
