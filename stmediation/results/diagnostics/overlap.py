"""Overlap: whether the counterfactuals lie where the units' own group has data.

A unit's indirect effect evaluates its own group's outcome model at its counterfactual, so
beyond that group's support the effect is an extrapolation (the paper's assumption A0).
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from stmediation.arrays import Array, mean, quantiles, take, thin
from stmediation.results.analysis import Analysis, Move
from stmediation.transport.embedding import Embedding

_REFERENCES = 5000
_QUERIES = 1000
_INSIDE = 0.99  # the support is the neighbourhoods that hold this share of the group's own rows
SCARCE = 50  # own rows are scarce where their density is this many times below the other group's


@dataclass(frozen=True)
class Reach:
    """How far some units' counterfactuals are from their own group."""

    own: Array  # distances from the group's rows to the nearest different row
    moved: Array  # distances from the counterfactuals to the group's nearest row
    weight: Array  # of the counterfactuals
    radius: float
    eta: float  # the estimated share outside the support
    scarce: float  # the share where the group's rows are scarce


def reach(analysis: Analysis, move: Move, units: Array) -> Reach:
    """Measure an even subsample of these units against an even subsample of their group."""
    sample, group = analysis.sample, move.units.group
    embedding = Embedding(sample, sample.predictors)
    cells = group.cell[thin(len(group.cell), _REFERENCES)]
    points = embedding(take(group.columns, cells))
    # Copies of a row, as in a panel, are not its neighbours: they would shrink the support to dots.
    tree, probes = KDTree(np.unique(points, axis=0)), thin(len(points), _QUERIES)
    own = tree.query(points[probes], k=2)[0][:, 1]
    radius = float(quantiles(own, group.weight[cells[probes]], np.array([_INSIDE]))[0])
    units = units[thin(len(units), _QUERIES)]
    columns, weight = take(move.journey.moved, units), move.units.weight[units]
    # A value between two whole numbers is not outside a support of whole numbers.
    rounded = [np.rint(x) if v.whole else x for x, v in zip(columns, sample.variables, strict=True)]
    moved = tree.query(embedding(rounded))[0]
    edge = radius * (1 + 1e-9) + 1e-9
    eta = max(mean(moved > edge, weight) - mean(own > edge, group.weight[cells[probes]]), 0.0)
    probability = analysis.propensity.whole(columns)[:, move.source]
    odds = group.full.weight.sum() / sample.groups[1 - move.source].full.weight.sum()
    scarce = mean(probability * SCARCE < odds * (1 - probability), weight)
    return Reach(own, moved, weight, radius, float(eta), float(scarce))


def propensities(analysis: Analysis, group: int) -> Array:
    """Each cell's estimated probability of being treated."""
    return analysis.propensity.whole(analysis.sample.groups[group].columns)[:, 1]


def overlap_table(analysis: Analysis) -> pd.DataFrame:
    rows = []
    for g in (0, 1):
        p = propensities(analysis, g)
        rows.append({"propensity_min": p.min(), "propensity_max": p.max()})
    for move in analysis.moves:
        found = reach(analysis, move, np.arange(len(move.kept)))
        rows[move.source] |= {
            "own_probability_min": analysis.propensity.whole(move.journey.moved)[
                :, move.source
            ].min(),
            "distance_own": found.own.mean(),
            "distance_moved": mean(found.moved, found.weight),
            "distance_moved_max": found.moved.max(),
            "eta": found.eta,
            "scarce": found.scarce,
        }
    index = pd.Index(list(analysis.sample.levels), name=analysis.sample.treatment)
    return pd.DataFrame(rows, index=index)
