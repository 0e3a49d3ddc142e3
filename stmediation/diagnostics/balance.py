"""Balance: how near each mediator's distribution comes to the target group's."""

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.data import sharing
from stmediation.data.treatment import Level
from stmediation.diagnostics.overlap import of_groups
from stmediation.effects.estimator import Fit
from stmediation.regression.basis import Basis


def target(fit: Fit, level: Level, node: int) -> tuple[Array, Array]:
    """A mediator's values, with weights that give the other group's law at this one's covariates.

    Under fixed effects they are those of a regression, and some are negative.
    """
    sample, other = fit.sample, fit.sample.pair.other(level)
    rows, own = sharing.fitted_on(sample, other)[0], sample.groups[level]
    factors: Array | float = 1.0
    if sample.sharing.together:
        basis = Basis(
            sharing.linear_design(sample, sample.graph.covariates),
            rows.columns,
            rows.mass,
            sample.graph.variables,
        )
        factors = basis.balancing(rows.mass, sample.at(other, own.columns), own.mass)
    elif sample.graph.covariates:
        p = of_groups(fit).probability(level, other, rows.columns, covariates=True)
        factors = p / np.maximum(1 - p, 1e-6)
    return rows.columns[node], rows.mass * factors


def gaps(
    x: Array, weights: Array, target: Array, target_weights: Array, *, labels: bool
) -> tuple[Array, Array]:
    """The values that occur, and both sides' shares (2, values) at each, or at or below it."""
    values, codes = np.unique(np.concatenate([x, target]), return_inverse=True)
    own = np.bincount(codes[: len(x)], weights / weights.sum(), len(values))
    other = np.bincount(codes[len(x) :], target_weights / target_weights.sum(), len(values))
    shares = np.array([own, other])
    return values, shares if labels else shares.cumsum(axis=1)


def distance(
    x: Array, weights: Array, target: Array, target_weights: Array, *, labels: bool
) -> float:
    """Total variation between labels, and the Kolmogorov-Smirnov distance between the ordered."""
    own, other = gaps(x, weights, target, target_weights, labels=labels)[1]
    return float(np.abs(own - other).sum() / 2 if labels else np.abs(own - other).max())


def distances(fit: Fit, level: Level, node: int) -> list[float]:
    """From a group's values of a mediator to the other group's, before and after transport."""
    moved, other = fit.groups[level], fit.sample.pair.other(level)
    wanted = target(fit, level, node)
    labels = fit.sample.graph.variables[node].kind == "nominal"
    values = (moved.under(side)[node] for side in (level, other))
    return [distance(x, moved.weights, *wanted, labels=labels) for x in values]


def balance_table(fit: Fit) -> pd.DataFrame:
    sample, rows = fit.sample, []
    mediators = sample.graph.mediators if sample.both_observed else ()  # else there is no target
    for j, variable in enumerate(mediators):
        worst = np.max([distances(fit, level, j) for level in fit.groups], axis=0)
        rows.append(["TV" if variable.kind == "nominal" else "KS", *worst])
    index = [variable.name for variable in mediators]
    return pd.DataFrame(rows, index=index, columns=["metric", "before", "after"])
