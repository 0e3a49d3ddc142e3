"""Overlap: whether each model is used where its group has data (the paper's assumption A0).

Every model of the other group is used at a unit's covariates. The reference group's outcome model
is used at the other group's mediators, and, for the split by mediator, at mixtures of the two.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from stmediation.arrays import Array, Columns, mean, quantiles, take, thin
from stmediation.effects.attribution import stops
from stmediation.results.analysis import Analysis, Move
from stmediation.transport.joint.embedding import Embedding

_REFERENCES = 5000
_QUERIES = 1000  # they give a share to within 1.6 points
_MIXTURES = 5
_INSIDE = 0.99  # the support is the neighbourhoods that hold this share of the group's own rows
# A group's rows are scarce where their density is this many times below the other group's.
SCARCE = 50
SCARCE_COVARIATES = 19  # lower, as all its models are at stake; it is what trim=0.05 leaves out


@dataclass(frozen=True)
class Reach:
    """How far from a group's rows its models are used, for an even subsample of units."""

    group: int
    inputs: Sequence[int]
    columns: Columns
    weight: Array
    own: Array  # distances from the group's rows to the nearest different row
    moved: Array  # distances from the units to the group's nearest row
    radius: float
    by_chance: float  # the share of the group's own rows that are outside the radius
    is_scarce: Array

    @property
    def is_outside(self) -> Array:
        return self.moved > self.radius

    @property
    def eta(self) -> float:
        """The estimated share outside the support."""
        return max(float(mean(self.is_outside, self.weight)) - self.by_chance, 0.0)

    @property
    def scarce(self) -> float:
        return float(mean(self.is_scarce, self.weight))

    @property
    def share(self) -> float:
        return max(self.eta, self.scarce)

    def among(self, kept: Array) -> "Reach":
        return replace(self, weight=self.weight * kept)


class Support:
    """The neighbourhoods of a group's rows, in some of the variables."""

    def __init__(self, analysis: Analysis, g: int, inputs: Sequence[int]) -> None:
        self._sample, self._g, self._inputs = analysis.sample, g, inputs
        self._embedding, group = Embedding(analysis.sample, inputs), analysis.sample.groups[g]
        cells = group.cell[thin(len(group.cell), _REFERENCES)]
        points = self._embedding(take(group.columns, cells))
        # Copies of a row, as in a panel, are not its neighbours: the support would shrink to dots.
        self._tree, probes = KDTree(np.unique(points, axis=0)), thin(len(points), _QUERIES)
        self._own = np.nan_to_num(self._tree.query(points[probes], k=2)[0][:, 1], posinf=0)
        weights = group.weight[cells[probes]]
        self._radius = quantiles(self._own, weights, np.array([_INSIDE]))[0] * (1 + 1e-9) + 1e-9
        self._by_chance = float(mean(self._own > self._radius, weights))

    def reach(self, columns: Columns, weight: Array, is_scarce: Array) -> Reach:
        # A value between two whole numbers is not outside a support of whole numbers.
        pairs = zip(columns, self._sample.variables, strict=True)
        moved = self._tree.query(
            self._embedding([np.rint(x) if v.integer else x for x, v in pairs])
        )
        found = self._own, moved[0], self._radius, self._by_chance, is_scarce
        return Reach(self._g, self._inputs, columns, weight, *found)


class Reaches:
    """Where the models are used for an even subsample of one group's units."""

    def __init__(self, analysis: Analysis, move: Move, *, trimmed: bool = False) -> None:
        sample, overlap, other = analysis.sample, analysis.overlap, 1 - move.source
        units = np.flatnonzero(move.kept) if trimmed else np.arange(len(move.kept))
        self._units = units[thin(len(units), _QUERIES)]
        reference, self._journey = move.fit.oriented(move.source, move.journey)
        columns, weight = take(self._journey.moved, self._units), move.units.weight[self._units]
        self.score = overlap.score(move.source, reference, columns)  # what trim= is set against
        self._support = Support(analysis, reference, sample.predictors)
        scarce = overlap.scarcity(reference, columns) > SCARCE
        self.crossed, self.covariates = self._support.reach(columns, weight, scarce), None
        if sample.covariates:
            scarce = overlap.scarcity(other, columns, covariates=True) > SCARCE_COVARIATES
            support = Support(analysis, other, sample.covariates)
            self.covariates = support.reach(columns, weight, scarce)
        self._mediators, self._paths = len(sample.parents), analysis.settings.attribution == "paths"

    @property
    def main(self) -> list[Reach]:
        """Those that the indirect, direct and total effects rest on."""
        return [reach for reach in (self.covariates, self.crossed) if reach]

    def mixtures(self) -> Iterator[Reach]:
        """A few of the worlds in which only some mediators have moved."""
        wanted, weight = thin(self._mediators - 1, _MIXTURES), self.crossed.weight
        for k, columns in enumerate(stops(self._journey, self._mediators, paths=self._paths)):
            if k in wanted:
                yield self._support.reach(take(columns, self._units), weight, weight < 0)


def propensities(analysis: Analysis, group: int) -> Array:
    """Each cell's estimated probability of being treated."""
    return analysis.overlap.given_all(analysis.sample.groups[group].columns)[:, 1]


def overlap_table(analysis: Analysis) -> pd.DataFrame:
    rows = []
    for g in (0, 1):
        p = propensities(analysis, g)
        rows.append({"propensity_min": p.min(), "propensity_max": p.max()})
    for move in analysis.moves:
        reaches = Reaches(analysis, move)
        found, crossed = reaches.crossed, move.fit.oriented(move.source, move.journey)[1].moved
        rows[move.source] |= {
            "own_probability_min": analysis.overlap.given_all(crossed)[:, found.group].min(),
            "distance_own": found.own.mean(),
            "distance_moved": mean(found.moved, found.weight),
            "distance_moved_max": found.moved.max(),
            "eta": found.eta,
            "scarce": found.scarce,
            "covariates_eta": reaches.covariates.eta if reaches.covariates else 0.0,
            "covariates_scarce": reaches.covariates.scarce if reaches.covariates else 0.0,
            "mixtures_eta": max((reach.eta for reach in reaches.mixtures()), default=0.0),
        }
    index = pd.Index(list(analysis.sample.levels), name=analysis.sample.treatment)
    return pd.DataFrame(rows, index=index)
