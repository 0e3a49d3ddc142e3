"""The law of a smooth number: a location plus a scale times a residual,

    warp(x) = m(parents) + s(parents) e,    e ~ G(. | parents).

m is fitted by least squares, weighted by 1 / s^2. s is a gamma regression of the absolute residuals
with a log link (Harvey, 1976). G is the residuals' empirical law, tilted by powers of their normal
score where the parents or the treatment change its shape.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from stmediation.arrays import GOLDEN, Array, Columns, mean, mid_ranks, std
from stmediation.data.design import Design
from stmediation.regression.penalised.effort import FOR_A_LAW, FOR_A_SCALE, FOR_A_SHAPE
from stmediation.regression.penalised.regression import Penalised
from stmediation.regression.penalised.responses import Frequencies, Indices, Mean
from stmediation.regression.penalised.surface import Surface
from stmediation.transport.auto import bins
from stmediation.transport.auto.bins import BinnedLaw
from stmediation.transport.auto.warp import Warp, best_warp
from stmediation.transport.laws.base import NodeData, NumericLaw, Together
from stmediation.transport.laws.table import Distributions, Support

_PRECISION = (1 / 8, 4)  # bounds on typical s / s, so that a misjudged s cannot take over the fit
_LEAST_SCALE = 0.01  # of the typical s
_SHAPE_BINS = (8, 16)  # between these, 1.5 times the cube root of the rows


@dataclass(frozen=True)
class _Shape:
    """The law of a residual's rank among all the residuals."""

    edges: Array  # the ranks at which the bins start, and the last ends
    binned: BinnedLaw

    def cdf(self, ranks: Array, columns: Columns) -> Array:
        places = np.interp(ranks, self.edges, np.arange(len(self.edges)))
        return self.binned.ranks(places, columns)

    def quantile(self, levels: Array, columns: Columns) -> Array:
        places = self.binned.places(levels, columns)
        return np.asarray(np.interp(places, np.arange(len(self.edges)), self.edges))


@dataclass(frozen=True)
class _Spread:
    """A fitted scale, kept within the range that the data showed. It may be a share of the mean."""

    range: tuple[float, float]
    relative: bool

    def __call__(self, fitted: Array, location: Array) -> Array:
        return np.asarray(fitted.clip(*self.range) * (location if self.relative else 1))


@dataclass(frozen=True)
class LocationScaleLaw(NumericLaw):
    warp: Warp
    support: Support
    location: Surface
    scale: Surface
    spread: _Spread
    residuals: Distributions
    shape: _Shape | None

    def _at(self, columns: Columns) -> tuple[Array, Array]:
        location = self.location(columns)
        return location, self.spread(self.scale(columns), location)

    def interval(self, x: Array, columns: Columns) -> tuple[Array, Array]:
        location, scale = self._at(columns)
        ends = np.array(self.support.bounds(x) if self.support.discrete else [x])
        ranks = self.residuals.interval((self.warp(ends) - location) / scale)[0]
        if self.shape:
            ranks = self.shape.cdf(ranks, columns)
        if not self.support.discrete:
            return (only := ranks[0]), only
        low, high = np.where(np.isinf(ends), ends > 0, ranks)
        return low, high

    def quantile(self, rank: Array, columns: Columns) -> Array:
        location, scale = self._at(columns)
        if self.shape:
            rank = self.shape.quantile(rank, columns)
        residual = self.residuals.quantile(rank)
        return self.support.round(self.warp.inverse(location + scale * residual))


def _jitter(data: NodeData, warp: Warp) -> Array:
    """Spreads tied values evenly over the gaps around them.

    G would otherwise be all lumps, and a shift of less than half a gap would be rounded away.
    """
    if not data.discrete:
        return np.zeros(len(data.x))
    gaps = np.gradient(warp(data.values))[data.codes]
    gaps = np.minimum(gaps, 2 * np.median(gaps))  # a tail's are wide only for lack of rows
    return np.asarray(gaps * (np.arange(len(gaps)) * GOLDEN % 1 - 0.5))


class LocationScale:
    def __init__(self, groups: Sequence[NodeData]) -> None:
        self._together, self._supports = Together(groups), [Support(data) for data in groups]
        self._data = data = self._together.data
        # Terms that the user chose describe the number itself, not its logarithm.
        self._warp = best_warp(data) if data.form.curved else Warp()
        self._y, self._jitter = self._warp(data.x), _jitter(data, self._warp)
        self._floor = 1e-9 * std(self._y, data.weights)
        self._relative, self._precision = data.link == "poisson", np.ones(len(data.x))

        residuals = self._tune_location_and_scale()
        if any(part.term.order >= 0 for part in self._scale.found) and data.link == "ols":
            scale = self._scale.at_observations(self._scale.full)
            typical = np.exp(mean(np.log(scale), data.weights))
            self._precision = np.clip(typical / scale, *_PRECISION) ** 2
            self._precision /= mean(self._precision, data.weights)
            residuals = self._tune_location_and_scale()
        self._tune_shape(residuals)

        model = f"mean of the {self._warp.name}" if self._warp.name else "mean"
        parts = [self._location.describe(model), *self._scale.moved(), *self._shape.moved()]
        self.forms = ["; ".join(parts)] * len(groups)

    def _deviations(self, location: Array, cells: Array | slice = slice(None)) -> Array:
        deviations = np.abs(self._y[cells] - location) + self._floor
        return np.asarray(deviations / location if self._relative else deviations)

    def _residuals(
        self, location: Array, scale: Surface, cells: Array | slice = slice(None)
    ) -> Array:
        spread = self._spread(self._scale.at_observations(scale, cells), location)
        return np.asarray((self._y[cells] + self._jitter[cells] - location) / spread)

    def _tune_location_and_scale(self) -> Array:
        data, observations = self._data, self._data.observations
        unit = {"ols": std(self._y, data.weights), "poisson": mean(self._y, data.weights)}
        response = Mean(data.link, unit.get(data.link, 1.0))
        weighted = observations.weighted_by(self._precision)
        self._location = Penalised(data.form, response, self._y, weighted, effort=FOR_A_LAW)
        location = self._location.at_observations(self._location.full)

        deviations = self._deviations(location)
        usual = mean(deviations, data.weights)
        response = Mean("gamma", usual, Indices(np.array([0]), remoteness=1, name="spread"))
        self._scale = Penalised(
            data.free_form, response, deviations, observations, effort=FOR_A_SCALE
        )
        scale = self._scale.at_observations(self._scale.full)
        limits = max(scale.min(), _LEAST_SCALE * usual), scale.max()
        self._spread = _Spread(limits, self._relative)
        return self._residuals(location, self._scale.full)

    def _tune_shape(self, residuals: Array) -> None:
        data = self._data
        count = int(np.clip(1.5 * data.weights.sum() ** (1 / 3), *_SHAPE_BINS))
        self._edges = np.concatenate([[0], bins.levels(count, data.weights.sum()), [1]])
        shares, middles = np.diff(self._edges), (self._edges[1:] + self._edges[:-1]) / 2
        powers = special.ndtri(middles) ** np.array([[1], [3], [2], [4]])
        statistics = bins.completed(powers, shares)
        groups = [
            Indices(np.array([0, 1]), remoteness=2, name="shape"),  # the skew
            Indices(np.array([2, 3]), remoteness=2, name="shape"),  # the tails, or two humps
            Indices(np.arange(4, len(statistics)), remoteness=3, treatment_only=True, name="shape"),
        ]
        columned = Design(tuple(block for block in data.free_form.design.blocks if block.width))
        self._shape = Penalised(
            replace(data.free_form, design=columned),
            Frequencies(statistics, groups),
            self._bins(mid_ranks(residuals, data.weights)),
            data.observations,
            effort=FOR_A_SHAPE,
        )

    def _bins(self, ranks: Array) -> Array:
        return self._edges[1:-1].searchsorted(ranks)

    def fit(self, weights: Sequence[Array]) -> list[LocationScaleLaw]:
        joined = self._together.join(weights)
        location = self._location.fit(self._y, joined * self._precision)
        drawn, deviations = np.flatnonzero(joined), np.ones(len(joined))
        fitted = self._location.at_observations(location, drawn)
        deviations[drawn] = self._deviations(fitted, drawn)
        scale = self._scale.fit(deviations, joined)

        values, codes = np.unique(self._residuals(fitted, scale, drawn), return_inverse=True)
        mass = np.bincount(codes, joined[drawn])
        table, shape = Distributions(values, mass[None], 0.0), None
        if self._shape.shrinkage:
            binned = np.zeros(len(joined), dtype=np.intp)
            binned[drawn] = self._bins(mid_ranks(values, mass))[codes]
            shape = _Shape(self._edges, BinnedLaw(self._shape.fit(binned, joined)))
        return [
            LocationScaleLaw(self._warp, support, location, scale, self._spread, table, shape)
            for support in self._supports
        ]
