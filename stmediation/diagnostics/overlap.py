"""Overlap: whether each model is used where its group has data (the paper's assumption A0).

Every model of the other group is used at a unit's covariates. The reference group's outcome model
is used at the other group's mediators, and, for the split by mediator, at mixtures of the two.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from stmediation.arrays import Array, Columns, mean, quantiles, take, thin
from stmediation.data.sample import Sample
from stmediation.data.treatment import Level
from stmediation.effects.attribution import Decomposition
from stmediation.effects.estimator import Fit
from stmediation.effects.trimming import Overlap
from stmediation.structural.population import MovedGroup
from stmediation.transport.joint.embedding import Embedding

POOR_OVERLAP = 0.10  # the share of units that draws a warning
_REFERENCES = 5000
QUERIES = 1000  # they give a share to within 1.6 points
_MIXTURES = 5
_INSIDE = 0.99  # the support is the neighbourhoods that hold this share of the group's own rows
# A group's rows are scarce where their density is this many times below the other group's.
SCARCE = 50
SCARCE_COVARIATES = 19  # lower, as all its models are at stake; it is what trim=0.05 leaves out


@dataclass(frozen=True)
class Extrapolation:
    """How far from a group's rows its models are used, for an even subsample of units."""

    level: Level
    inputs: Sequence[int]
    columns: Columns
    weights: Array
    own: Array  # distances from the group's rows to the nearest different row
    moved: Array  # distances from the units to the group's nearest row
    radius: float
    by_chance: float  # the share of the group's own rows that are outside the radius
    is_scarce: Array

    @property
    def is_outside(self) -> Array:
        return self.moved > self.radius

    @property
    def outside(self) -> float:
        """The estimated share outside the support, which is the paper's eta."""
        return max(float(mean(self.is_outside, self.weights)) - self.by_chance, 0.0)

    @property
    def scarce(self) -> float:
        return float(mean(self.is_scarce, self.weights))

    @property
    def share(self) -> float:
        return max(self.outside, self.scarce)

    def among(self, kept: Array) -> "Extrapolation":
        return replace(self, weights=self.weights * kept)


class Support:
    """The neighbourhoods of a group's rows, in some of the variables."""

    def __init__(self, sample: Sample, level: Level, inputs: Sequence[int]) -> None:
        self._sample, self._level, self._inputs = sample, level, inputs
        self._embedding, group = Embedding(sample, inputs), sample.group(level)
        rows = thin(len(group.cell), _REFERENCES)
        points = self._points(take(group.columns, group.cell[rows]))
        # Copies of a row, as in a panel, are not its neighbours: the support would shrink to dots.
        self._tree, probes = KDTree(np.unique(points, axis=0)), thin(len(points), QUERIES)
        self._own = np.nan_to_num(self._tree.query(points[probes], k=2)[0][:, 1], posinf=0)
        weights = group.weights[rows[probes]]
        self._radius = quantiles(self._own, weights, np.array([_INSIDE]))[0] * (1 + 1e-9) + 1e-9
        self._by_chance = float(mean(self._own > self._radius, weights))

    def _points(self, columns: Columns) -> Array:
        """Hundreds of labels have no coordinates, and the tree needs at least one."""
        points = self._embedding(columns)
        return points if points.size else np.zeros((len(points), 1))

    def at(self, columns: Columns, weights: Array, is_scarce: Array) -> Extrapolation:
        # A value between two whole numbers is not outside a support of whole numbers.
        pairs = zip(columns, self._sample.graph.variables, strict=True)
        moved = self._tree.query(self._points([np.rint(x) if v.integer else x for x, v in pairs]))
        found = self._own, moved[0], self._radius, self._by_chance, is_scarce
        return Extrapolation(self._level, self._inputs, columns, weights, *found)


def of_groups(fit: Fit) -> Overlap:
    assert isinstance(fit.overlap, Overlap)
    return fit.overlap


class OverlapCheck:
    """Where the models are used for an even subsample of one group's `kept` units."""

    def __init__(
        self, fit: Fit, moved: MovedGroup, worlds: Decomposition, kept: Any = True
    ) -> None:
        sample, overlap, own = fit.sample, of_groups(fit), moved.level
        units = np.flatnonzero(np.broadcast_to(kept, len(moved.weights)))
        self._units = units = units[thin(len(units), QUERIES)]
        self._moved, self._between, reference = moved, worlds.between, worlds.crossed.outcome
        columns, weights = take(moved.walk(worlds.crossed), units), moved.weights[units]
        self.score = overlap.score(moved, worlds)[units]  # what trim= is set against
        self._support = Support(sample, reference, sample.graph.predictors)
        scarce = overlap.scarcity(worlds.reference, worlds.other, columns) > SCARCE
        self.crossed, self.covariates = self._support.at(columns, weights, scarce), None
        if sample.graph.covariates:
            other = sample.pair.other(own)
            scarce = overlap.scarcity(other, own, columns, covariates=True) > SCARCE_COVARIATES
            self.covariates = Support(sample, other, sample.graph.covariates).at(
                columns, weights, scarce
            )

    @classmethod
    def of(cls, fit: Fit, level: Level, kept: Any = True) -> "OverlapCheck":
        return cls(fit, fit.groups[level], fit.estimator.split[level], kept)

    @property
    def main(self) -> list[Extrapolation]:
        """Those that the indirect, direct and total effects rest on."""
        return [each for each in (self.covariates, self.crossed) if each]

    def mixtures(self) -> Iterator[Extrapolation]:
        """A few of the worlds in which only some mediators have moved."""
        weights = self.crossed.weights
        for k in thin(len(self._between), _MIXTURES):
            columns = take(self._moved.walk(self._between[k]), self._units)
            yield self._support.at(columns, weights, weights < 0)


def propensities(fit: Fit, level: Level) -> Array:
    """Each cell's estimated probability of being treated."""
    return of_groups(fit).probability(
        *fit.sample.pair.levels[::-1], fit.sample.groups[level].columns
    )


def overlap_table(fit: Fit) -> pd.DataFrame:
    rows = {}
    for level in dict.fromkeys([*fit.sample.pair.levels, *fit.groups]):
        p = propensities(fit, level)
        rows[level] = {"propensity_min": p.min(), "propensity_max": p.max()}
    for level, moved in fit.groups.items():
        check, worlds = OverlapCheck.of(fit, level), fit.estimator.split[level]
        found, given = check.crossed, check.covariates
        own = of_groups(fit).probability(worlds.reference, worlds.other, moved.walk(worlds.crossed))
        rows[level] |= {
            "own_probability_min": own.min(),
            "distance_own": found.own.mean(),
            "distance_moved": mean(found.moved, found.weights),
            "distance_moved_max": found.moved.max(),
            "eta": found.outside,
            "scarce": found.scarce,
            "covariates_eta": given.outside if given else 0.0,
            "covariates_scarce": given.scarce if given else 0.0,
            "mixtures_eta": max((each.outside for each in check.mixtures()), default=0.0),
        }
    rows = rows if len(fit.sample.groups) == 2 else {k: rows[k] for k in fit.groups}
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name=fit.sample.treatment.name))
