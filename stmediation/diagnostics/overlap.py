"""Overlap: whether each model is used where its group has data (the paper's assumption A0).

Every model of the other group is used at a unit's covariates. The reference group's outcome model
is used at the other group's mediators, and, for the split by mediator, at mixtures of the two.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from stmediation.arrays import Array, Columns, mean, quantiles, take, thin
from stmediation.data.sample import Sample
from stmediation.data.treatment import Level
from stmediation.effects.attribution import Decomposition
from stmediation.effects.estimator import Fit
from stmediation.effects.trimming import Overlap
from stmediation.identification.checks import group_sizes
from stmediation.structural.population import MovedGroup
from stmediation.transport.joint.embedding import Embedding
from stmediation.warning.kinds import OverlapWarning
from stmediation.warning.thresholds import share_matters

POOR_OVERLAP = 0.10  # of the units: a smaller share may be the noise of its own estimate
_REFERENCES = 5000  # rows of a group, beyond which its support hardly grows
QUERIES = 1000  # they give a share to within 1.6 points
_MIXTURES = 5  # worlds: each costs a search of the tree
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
    """The neighbourhoods of a group's rows, in some of the variables.

    Their radius is the distance within which nearly all of the rows have another.
    """

    def __init__(self, sample: Sample, level: Level, inputs: Sequence[int]) -> None:
        self._sample, self._level, self._inputs = sample, level, inputs
        self._embedding, group = Embedding(sample, inputs), sample.group(level)
        rows = thin(len(group.cell), _REFERENCES)
        points = self._points(take(group.columns, group.cell[rows]))
        # Copies of a row, as in a panel, are not its neighbours: the support would shrink to dots.
        from scipy.spatial import KDTree  # which is slow to import

        self._tree = KDTree(np.unique(points, axis=0))

        probes = thin(len(points), QUERIES)
        weights = group.weights[rows[probes]]
        to_nearest_other = self._tree.query(points[probes], k=2)[0][:, 1]
        self._own = np.nan_to_num(to_nearest_other, posinf=0)  # all the rows may be one point
        radius = quantiles(self._own, weights, np.array([_INSIDE]))[0]
        self._radius = radius * (1 + 1e-9) + 1e-9  # so that rounding puts no row outside
        self._by_chance = float(mean(self._own > self._radius, weights))

    def _points(self, columns: Columns) -> Array:
        """Hundreds of labels have no coordinates, and the tree needs at least one."""
        points = self._embedding(columns)
        return points if points.size else np.zeros((len(points), 1))

    def at(self, columns: Columns, weights: Array, is_scarce: Array | None = None) -> Extrapolation:
        """How far these weighted units are from the group's rows."""
        # A value between two whole numbers is not outside a support of whole numbers.
        pairs = zip(columns, self._sample.graph.variables, strict=True)
        rounded = [np.rint(x) if variable.integer else x for x, variable in pairs]
        return Extrapolation(
            level=self._level,
            inputs=self._inputs,
            columns=columns,
            weights=weights,
            own=self._own,
            moved=self._tree.query(self._points(rounded))[0],
            radius=self._radius,
            by_chance=self._by_chance,
            is_scarce=np.zeros(len(weights), dtype=bool) if is_scarce is None else is_scarce,
        )


def of_groups(fit: Fit) -> Overlap:
    """The fitted probabilities of the groups."""
    assert isinstance(fit.overlap, Overlap)
    return fit.overlap


class OverlapCheck:
    """Where the models are used, for an even subsample of one group's `kept` units.

    `crossed` is for the reference group's outcome model, and `covariates` for the other group's
    models. `score` is what trim= is set against.
    """

    def __init__(
        self, fit: Fit, moved: MovedGroup, worlds: Decomposition, kept: Any = True
    ) -> None:
        sample, overlap = fit.sample, of_groups(fit)
        counted = np.flatnonzero(np.broadcast_to(kept, len(moved.weights)))
        self._probes = probes = counted[thin(len(counted), QUERIES)]
        self._moved, self._between = moved, worlds.between
        self.score = overlap.score(moved, worlds)[probes]

        columns, weights = take(moved.walk(worlds.crossed), probes), moved.weights[probes]
        self._support = Support(sample, worlds.reference, sample.graph.predictors)
        scarcity = overlap.scarcity(worlds.reference, worlds.other, columns)
        self.crossed = self._support.at(columns, weights, scarcity > SCARCE)

        self.covariates = None
        if sample.graph.covariates:
            other = sample.pair.other(moved.level)
            support = Support(sample, other, sample.graph.covariates)
            scarcity = overlap.scarcity(other, moved.level, columns, covariates=True)
            self.covariates = support.at(columns, weights, scarcity > SCARCE_COVARIATES)

    @classmethod
    def of(cls, fit: Fit, level: Level, kept: Any = True) -> "OverlapCheck":
        """The check of one of the population's groups."""
        return cls(fit, fit.groups[level], fit.estimator.split[level], kept)

    @property
    def main(self) -> list[Extrapolation]:
        """The uses that the indirect, direct and total effects rest on."""
        return [each for each in (self.covariates, self.crossed) if each]

    def mixtures(self) -> Iterator[Extrapolation]:
        """The uses in a few of the worlds in which only some mediators have moved."""
        for k in thin(len(self._between), _MIXTURES):
            columns = take(self._moved.walk(self._between[k]), self._probes)
            yield self._support.at(columns, self.crossed.weights)


def poor_overlap(
    sample: Sample, share: float, problem: str, remedy: str, variables: Sequence[str]
) -> OverlapWarning:
    """The warning for this share of the units. It is minor where the standard errors dwarf it."""
    minor = not share_matters(share, group_sizes(sample))
    return OverlapWarning(problem, remedy, variables=variables, minor=minor, share=float(share))


def propensities(fit: Fit, level: Level) -> Array:
    """For each cell of a group, the estimated probability of being treated."""
    pair, columns = fit.sample.pair, fit.sample.groups[level].columns
    return of_groups(fit).probability(pair.treated, pair.control, columns)


def overlap_table(fit: Fit) -> pd.DataFrame:
    """A row for each group that is moved, and with two groups for the other too."""
    sample, rows = fit.sample, {}
    for level in sample.pair.levels if len(sample.groups) == 2 else fit.groups:
        propensity = propensities(fit, level)
        rows[level] = {"propensity_min": propensity.min(), "propensity_max": propensity.max()}

    for level, moved in fit.groups.items():
        check, worlds = OverlapCheck.of(fit, level), fit.estimator.split[level]
        crossed, covariates = check.crossed, check.covariates
        columns = moved.walk(worlds.crossed)
        of_reference = of_groups(fit).probability(worlds.reference, worlds.other, columns)
        rows[level] |= {
            "own_probability_min": of_reference.min(),
            "distance_own": crossed.own.mean(),
            "distance_moved": mean(crossed.moved, crossed.weights),
            "distance_moved_max": crossed.moved.max(),
            "eta": crossed.outside,
            "scarce": crossed.scarce,
            "covariates_eta": covariates.outside if covariates else 0.0,
            "covariates_scarce": covariates.scarce if covariates else 0.0,
            "mixtures_eta": max((each.outside for each in check.mixtures()), default=0.0),
        }
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name=sample.treatment.name))
