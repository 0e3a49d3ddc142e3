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

from stmediation.arrays import GOLDEN, MARGIN, Array, Columns, mean, mid_ranks, midpoints, std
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
_LEAST_SCALE = 0.01  # of the typical s: residuals are divided by it, and must stay finite
_SHAPE_BINS = (8, 16)  # four powers need at least the first, and more than the second only slow it


@dataclass(frozen=True)
class _Shape:
    """The law, given the parents, of a residual's rank among all the residuals."""

    edges: Array  # the ranks at which the bins start, and the last ends
    binned: BinnedLaw

    def cdf(self, ranks: Array, columns: Columns) -> Array:
        """Return the conditional ranks of residuals that have these overall ranks."""
        places = np.interp(ranks, self.edges, np.arange(len(self.edges)))
        return self.binned.ranks(places, columns)

    def quantile(self, ranks: Array, columns: Columns) -> Array:
        """Return the overall ranks of residuals that have these conditional ranks."""
        places = self.binned.places(ranks, columns)
        return np.asarray(np.interp(places, np.arange(len(self.edges)), self.edges))


@dataclass(frozen=True)
class _ScaleRule:
    """How s follows from its regression: within the range that the data showed, perhaps times m."""

    lowest: float
    highest: float
    relative: bool

    def __call__(self, fitted: Array, location: Array) -> Array:
        scale = fitted.clip(self.lowest, self.highest)
        return np.asarray(scale * location if self.relative else scale)


@dataclass(frozen=True)
class LocationScaleLaw(NumericLaw):
    """One group's fitted law. It has no `shape` if nothing was found to change G."""

    warp: Warp
    support: Support
    location: Surface
    scale: Surface
    scale_rule: _ScaleRule
    residuals: Distributions
    shape: _Shape | None

    def _location_and_scale(self, columns: Columns) -> tuple[Array, Array]:
        location = self.location(columns)
        return location, self.scale_rule(self.scale(columns), location)

    def interval(self, x: Array, columns: Columns) -> tuple[Array, Array]:
        location, scale = self._location_and_scale(columns)
        # A tied value spans the stretch of the line that rounds to it.
        ends = np.array(self.support.bounds(x) if self.support.discrete else [x])
        ranks, _ = self.residuals.interval((self.warp(ends) - location) / scale)
        if self.shape:
            ranks = self.shape.cdf(ranks, columns)
        if not self.support.discrete:
            rank = ranks[0]
            return rank, rank
        low, high = np.where(np.isinf(ends), ends > 0, ranks)
        return low, high

    def quantile(self, rank: Array, columns: Columns) -> Array:
        location, scale = self._location_and_scale(columns)
        if self.shape:
            rank = self.shape.quantile(rank, columns)
        residual = self.residuals.quantile(rank)
        return self.support.round(self.warp.inverse(location + scale * residual))


def _jitter(data: NodeData, warp: Warp) -> Array:
    """Return a shift for each cell, which spreads tied values evenly over the gaps around them.

    G would otherwise be all lumps, and a move of less than half a gap would be rounded away.
    """
    if not data.discrete:
        return np.zeros(len(data.x))
    gaps = np.gradient(warp(data.values))[data.codes]
    gaps = np.minimum(gaps, 2 * np.median(gaps))  # a tail's are wide only for lack of rows
    evenly_spread = np.arange(len(gaps)) * GOLDEN % 1
    return np.asarray(gaps * (evenly_spread - 0.5))


class LocationScale:
    """The three regressions of one mediator, for m, s and G, tuned on these groups together."""

    def __init__(self, groups: Sequence[NodeData]) -> None:
        self._together = Together(groups)
        self._supports = [Support(group) for group in groups]
        self._data = data = self._together.data
        # Terms that the user chose describe the number itself, not its logarithm.
        self._warp = best_warp(data) if data.form.curved else Warp()
        self._y = self._warp(data.x)
        self._jitter = _jitter(data, self._warp)
        self._least_deviation = MARGIN * std(self._y, data.weights)
        self._relative = data.link == "poisson"  # s is then a share of m

        self._precision = np.ones(len(data.x))
        residuals = self._tune_location_and_scale()
        parents_move_the_scale = any(part.term.order >= 0 for part in self._scale.found)
        if parents_move_the_scale and data.link == "ols":
            self._precision = self._fitted_precision()
            residuals = self._tune_location_and_scale()
        self._tune_shape(residuals)

        model = f"mean of the {self._warp.name}" if self._warp.name else "mean"
        phrases = [self._location.describe(model), *self._scale.moved(), *self._shape.moved()]
        self.forms = ["; ".join(phrases)] * len(groups)

    def _fitted_precision(self) -> Array:
        """Return each cell's 1 / s^2, bounded and with a mean of one."""
        weights = self._data.weights
        scale = self._scale.at_observations(self._scale.full)
        typical = np.exp(mean(np.log(scale), weights))
        precision = np.clip(typical / scale, *_PRECISION) ** 2
        return np.asarray(precision / mean(precision, weights))

    def _deviations(self, location: Array, cells: Array | slice = slice(None)) -> Array:
        """Return what s is fitted to: the absolute residuals of some cells with this `location`."""
        deviations = np.abs(self._y[cells] - location) + self._least_deviation
        return np.asarray(deviations / location if self._relative else deviations)

    def _residuals(
        self, location: Array, scale: Surface, cells: Array | slice = slice(None)
    ) -> Array:
        """Return e for some cells with this `location`."""
        spread = self._scale_rule(self._scale.at_observations(scale, cells), location)
        return np.asarray((self._y[cells] + self._jitter[cells] - location) / spread)

    def _tune_location_and_scale(self) -> Array:
        """Set up the regressions for m and s, and return each cell's e."""
        data = self._data
        units = {"ols": std(self._y, data.weights), "poisson": mean(self._y, data.weights)}
        response = Mean(data.link, units.get(data.link, 1.0))
        weighted = data.observations.weighted_by(self._precision)
        self._location = Penalised(data.form, response, self._y, weighted, effort=FOR_A_LAW)
        location = self._location.at_observations(self._location.full)

        deviations = self._deviations(location)
        typical = mean(deviations, data.weights)
        response = Mean("gamma", typical, Indices(np.array([0]), remoteness=1, name="spread"))
        self._scale = Penalised(
            data.free_form, response, deviations, data.observations, effort=FOR_A_SCALE
        )
        scale = self._scale.at_observations(self._scale.full)
        lowest = max(scale.min(), _LEAST_SCALE * typical)
        self._scale_rule = _ScaleRule(lowest, scale.max(), self._relative)
        return self._residuals(location, self._scale.full)

    def _tune_shape(self, residuals: Array) -> None:
        """Set up the regression for G, on bins of the residuals' ranks."""
        data = self._data
        rows = data.weights.sum()
        count = int(np.clip(1.5 * rows ** (1 / 3), *_SHAPE_BINS))  # the rate of a histogram
        self._edges = np.concatenate([[0], bins.levels(count, rows), [1]])

        scores = special.ndtri(midpoints(self._edges))
        powers = np.array([scores, scores**3, scores**2, scores**4])
        statistics = bins.completed(powers, np.diff(self._edges))
        skew = Indices(np.array([0, 1]), remoteness=2, name="shape")
        tails = Indices(np.array([2, 3]), remoteness=2, name="shape")  # or two humps
        rest = Indices(
            np.arange(4, len(statistics)), remoteness=3, treatment_only=True, name="shape"
        )
        response = Frequencies(statistics, [skew, tails, rest])

        form = data.free_form
        without_absorbed = Design(tuple(block for block in form.design.blocks if block.width))
        form = replace(form, design=without_absorbed)
        codes = self._bin_of(mid_ranks(residuals, data.weights))
        self._shape = Penalised(form, response, codes, data.observations, effort=FOR_A_SHAPE)

    def _bin_of(self, ranks: Array) -> Array:
        return self._edges[1:-1].searchsorted(ranks)

    def fit(self, weights: Sequence[Array]) -> list[LocationScaleLaw]:
        """Return each group's law, under these weights of each group's cells."""
        joined = self._together.join(weights)
        drawn = np.flatnonzero(joined)
        location = self._location.fit(self._y, joined * self._precision)
        fitted = self._location.at_observations(location, drawn)

        deviations = np.ones(len(joined))  # any value will do for a cell with no weight
        deviations[drawn] = self._deviations(fitted, drawn)
        scale = self._scale.fit(deviations, joined)

        values, codes = np.unique(self._residuals(fitted, scale, drawn), return_inverse=True)
        mass = np.bincount(codes, joined[drawn])
        residuals = Distributions(values, mass[None], flat=0.0)
        shape = None
        if self._shape.shrinkage:
            binned = np.zeros(len(joined), dtype=np.intp)
            binned[drawn] = self._bin_of(mid_ranks(values, mass))[codes]
            shape = _Shape(self._edges, BinnedLaw(self._shape.fit(binned, joined)))
        return [
            LocationScaleLaw(
                self._warp, support, location, scale, self._scale_rule, residuals, shape
            )
            for support in self._supports
        ]
