"""Balance: how near each mediator's distribution comes to the target group's."""

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.results.analysis import Analysis


def target_weights(analysis: Analysis) -> dict[int, Array]:
    """For each group that moves, weights that give the other group's cells its covariates."""
    sample, out = analysis.sample, {}
    model = analysis.overlap.given_covariates
    for source in analysis.settings.sources:
        target = sample.groups[1 - source]
        out[source] = target.full.weight
        if model:
            p = model(target.columns)
            out[source] = target.full.weight * p[:, source] / np.maximum(p[:, 1 - source], 1e-6)
    return out


def distance(
    x: Array, weights: Array, target: Array, target_weights: Array, *, labels: bool
) -> float:
    """Total variation between labels, and the Kolmogorov-Smirnov distance between the ordered."""
    codes = np.unique(np.concatenate([x, target]), return_inverse=True)[1]
    signed = np.concatenate([weights / weights.sum(), -target_weights / target_weights.sum()])
    gaps = np.bincount(codes, signed)
    return float(np.abs(gaps).sum() / 2 if labels else np.abs(gaps.cumsum()).max())


def balance_table(analysis: Analysis) -> pd.DataFrame:
    sample, weights, rows = analysis.sample, target_weights(analysis), []
    for j, variable in enumerate(sample.mediators):
        labels = variable.kind == "nominal"
        found = [
            [
                distance(
                    columns[j],
                    move.units.weight,
                    sample.groups[1 - move.source].columns[j],
                    weights[move.source],
                    labels=labels,
                )
                for columns in (move.journey.own, move.journey.moved)
            ]
            for move in analysis.moves
        ]
        rows.append(["TV" if labels else "KS", *np.max(found, axis=0)])
    index = [variable.name for variable in sample.mediators]
    return pd.DataFrame(rows, index=index, columns=["metric", "before", "after"])
