"""The law of a smooth number: a location plus a scale times a residual,

    warp(x) = m(parents) + s(parents) e,    e ~ G(. | parents).

m is fitted by least squares, weighted by 1 / s^2. s is a gamma regression of the absolute residuals
with a log link (Harvey, 1976). G is the residuals' empirical law, tilted by powers of their normal
score where the parents or the treatment change its shape. What that misses at fixed values of x is
left to `marginal_map`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from stmediation.arrays import (
    GOLDEN,
    MARGIN,
    Array,
    Columns,
    mean,
    mid_ranks,
    midpoints,
    std,
    systematic_sample,
    take,
)
from stmediation.data.design import Design
from stmediation.regression.families import Frequencies, Indices, Mean
from stmediation.regression.penalised.regression import Penalised, Surface
from stmediation.regression.prior import FOR_A_LOCATION, FOR_A_SCALE, FOR_A_SHAPE
from stmediation.transport.auto import bins
from stmediation.transport.auto.bins import BinnedLaw
from stmediation.transport.auto.marginal_map import MarginalMap, Sorted, trust
from stmediation.transport.auto.warp import EVIDENCE, Warp, best_warp, deviance
from stmediation.transport.laws.base import NodeData, NumericLaw, Together
from stmediation.transport.laws.support import Support, natural_ends, real_ends
from stmediation.transport.laws.table import Distributions

_PRECISION = (1 / 8, 4)  # bounds on typical s / s, so that a misjudged s cannot take over the fit
_SCALE_REACH = 2  # a moved unit's s may be so many times beyond those of all the rows
_MODELLED_ROWS = (2000, 100_000)  # that stand for a group's law: twice its own, within these
_LEAST_SCALE = 0.01  # of the typical s: residuals are divided by it, and must stay finite
_SHAPE_BINS = (8, 16)  # in a small sample, and a usual one. Four powers need at least the first.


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
    """How s follows from its regression: near the range that the data showed, perhaps times m."""

    lowest: float
    highest: float
    relative: bool

    def __call__(self, fitted: Array, location: Array) -> Array:
        scale = fitted.clip(self.lowest, self.highest)
        return np.asarray(scale * location if self.relative else scale)


@dataclass(frozen=True)
class _Latent:
    """The fitted law of m + s e. It has no `shape` if nothing was found to change G."""

    location: Surface
    scale: Surface
    scale_rule: _ScaleRule
    residuals: Distributions
    shape: _Shape | None

    def _location_and_scale(self, columns: Columns) -> tuple[Array, Array]:
        location = self.location(columns)
        return location, self.scale_rule(self.scale(columns), location)

    def cdf(self, z: Array, columns: Columns) -> Array:
        """Return the ranks of some values, in their shape (..., rows)."""
        location, scale = self._location_and_scale(columns)
        ranks, _ = self.residuals.interval((z - location) / scale)
        return self.shape.cdf(ranks, columns) if self.shape else ranks

    def quantile(self, rank: Array, columns: Columns) -> Array:
        """Return each row's value at its rank."""
        location, scale = self._location_and_scale(columns)
        if self.shape:
            rank = self.shape.quantile(rank, columns)
        return np.asarray(location + scale * self.residuals.quantile(rank))


@dataclass(frozen=True)
class LocationScaleLaw(NumericLaw):
    """One group's fitted law. `maps` has the marginal map of each `treatment` that needs one."""

    warp: Warp
    support: Support
    latent: _Latent
    treatment: int | None
    maps: Mapping[int, MarginalMap]

    def _mapped(self, values: Array, columns: Columns, *, inverse: bool) -> Array:
        """Return the values (..., rows), each through its own group's map or back."""
        for group, forward in self.maps.items():
            own = self.treatment is None or columns[self.treatment] == group
            if np.any(own):
                values = np.where(own, (forward.inverse if inverse else forward)(values), values)
        return values

    def interval(self, x: Array, columns: Columns) -> tuple[Array, Array]:
        # A tied value spans the stretch of the line that rounds to it.
        ends = np.array(self.support.bounds(x) if self.support.discrete else [x])
        is_open = np.isinf(ends)
        warped = self.warp(np.where(is_open, x, ends))
        ranks = self.latent.cdf(self._mapped(warped, columns, inverse=True), columns)
        if not self.support.discrete:
            rank = ranks[0]
            return rank, rank
        low, high = np.where(is_open, ends > 0, ranks)
        return low, high

    def quantile(self, rank: Array, columns: Columns) -> Array:
        warped = self._mapped(self.latent.quantile(rank, columns), columns, inverse=False)
        return self.support.round(self.warp.inverse(warped))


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


class _LocationAndScale:
    """The regressions for m and s, on the scale of one `warp`.

    `y` is each cell's warped value, and `tuned_residuals` is its e in the fit to the whole sample.
    """

    def __init__(self, data: NodeData, warp: Warp) -> None:
        self._data = data
        self.warp = warp
        self.y = warp(data.x)
        self.jitter = _jitter(data, warp)
        self._least_deviation = MARGIN * std(self.y, data.weights)
        self._relative = data.link == "poisson"  # s is then a share of m

        self._precision = np.ones(len(data.x))
        self._tune()
        parents_move_the_scale = any(part.term.order >= 0 for part in self._scale.found)
        if parents_move_the_scale and data.link == "ols":
            self._precision = self._fitted_precision()
            self._tune()

    def _tune(self) -> None:
        data = self._data
        units = {"ols": std(self.y, data.weights), "poisson": mean(self.y, data.weights)}
        response = Mean(data.link, units.get(data.link, 1.0))
        weighted = data.observations.weighted_by(self._precision)
        form = replace(data.form, tamed=bool(self.warp.name))
        self._location = Penalised(form, response, self.y, weighted, budget=FOR_A_LOCATION)
        self.tuned_location = location = self._location.at_observations(self._location.full)

        deviations = self._deviations(location)
        typical = mean(deviations, data.weights)
        response = Mean("gamma", typical, Indices(np.array([0]), prior_order=1, name="spread"))
        form = replace(data.free_form, tamed=True)
        self._scale = Penalised(form, response, deviations, data.observations, budget=FOR_A_SCALE)
        scale = self._scale.at_observations(self._scale.full)
        lowest = max(scale.min() / _SCALE_REACH, _LEAST_SCALE * typical)
        self.scale_rule = _ScaleRule(lowest, scale.max() * _SCALE_REACH, self._relative)
        self._tuned_scale = self.scale_rule(scale, location)
        self.tuned_residuals = (self.y + self.jitter - location) / self._tuned_scale

    def _fitted_precision(self) -> Array:
        """Return each cell's 1 / s^2, bounded and with a mean of one."""
        weights = self._data.weights
        typical = np.exp(mean(np.log(self._tuned_scale), weights))
        precision = np.clip(typical / self._tuned_scale, *_PRECISION) ** 2
        return np.asarray(precision / mean(precision, weights))

    def _deviations(self, location: Array, cells: Array | slice = slice(None)) -> Array:
        """Return what s is fitted to: the absolute residuals of some cells with this `location`."""
        deviations = np.abs(self.y[cells] - location) + self._least_deviation
        return np.asarray(deviations / location if self._relative else deviations)

    def deviance(self) -> float:
        """Return minus twice the log-likelihood of the mediator itself."""
        log_scale = np.log(self._tuned_scale)
        return deviance(self.warp, self.y, self.tuned_residuals, log_scale, self._data.weights)

    def describe(self) -> list[str]:
        """Return a phrase for m, and any for s."""
        model = f"mean of the {self.warp.name}" if self.warp.name else "mean"
        return [self._location.describe(model), *self._scale.moved()]

    def fit(self, weights: Array, drawn: Array) -> tuple[Surface, Surface, Array]:
        """Return m and s under these weights, and the e of the `drawn` cells, which have any."""
        location = self._location.fit(self.y, weights * self._precision)
        fitted = self._location.at_observations(location, drawn)

        deviations = np.ones(len(weights))  # any value will do for a cell with no weight
        deviations[drawn] = self._deviations(fitted, drawn)
        scale = self._scale.fit(deviations, weights)
        spread = self.scale_rule(self._scale.at_observations(scale, drawn), fitted)
        return location, scale, (self.y[drawn] + self.jitter[drawn] - fitted) / spread


def _on_the_best_scale(data: NodeData) -> _LocationAndScale:
    """Return m and s for the number itself, unless a warp is clearly likelier.

    `best_warp` only proposes one. Its rough m and s let a warp stand in for what they miss.
    """
    unwarped = _LocationAndScale(data, Warp())
    # Terms that the user chose describe the number itself, not its logarithm.
    warp = best_warp(data) if data.form.curved else Warp()
    if not warp.name:
        return unwarped
    warped = _LocationAndScale(data, warp)
    return warped if warped.deviance() < unwarped.deviance() - EVIDENCE else unwarped


class LocationScale:
    """The law of one mediator, tuned on these groups together. A `plain` one has no warp or map."""

    def __init__(self, groups: Sequence[NodeData], *, plain: bool = False) -> None:
        self._together = Together(groups)
        self._data = data = self._together.data
        self._moments = _LocationAndScale(data, Warp()) if plain else _on_the_best_scale(data)
        self._tune_shape(self._moments.tuned_residuals)

        latent = self._latent(data.weights)
        self._trust = self._tune_maps(latent) if data.form.curved and not plain else {}
        unbounded = Support(data, (-np.inf, np.inf))
        self._supports = _supports(self._law(latent, data.weights, unbounded), data, groups)

        phrases = [*self._moments.describe(), *self._shape.moved()]
        if self._trust:
            phrases.append("quantile mapping")
        self.forms = ["; ".join(phrases)] * len(groups)

    def _tune_shape(self, residuals: Array) -> None:
        """Set up the regression for G, on bins of the residuals' ranks."""
        data = self._data
        count = bins.count(data, *_SHAPE_BINS)
        self._edges = np.concatenate([[0], bins.levels(count, data.weights.sum()), [1]])

        scores = special.ndtri(midpoints(self._edges))
        powers = np.array([scores, scores**3, scores**2, scores**4])
        statistics = bins.completed(powers, np.diff(self._edges))
        skew = Indices(np.array([0, 1]), prior_order=2, name="shape")
        tails = Indices(np.array([2, 3]), prior_order=2, name="shape")  # or two humps
        rest = Indices(
            np.arange(4, len(statistics)), prior_order=3, treatment_only=True, name="shape"
        )
        response = Frequencies(statistics, [skew, tails, rest])

        form = data.free_form
        without_absorbed = Design(tuple(block for block in form.design.blocks if block.width))
        form = replace(form, design=without_absorbed)
        codes = self._bin_of(mid_ranks(residuals, data.weights))
        self._shape = Penalised(form, response, codes, data.observations, budget=FOR_A_SHAPE)

    def _bin_of(self, ranks: Array) -> Array:
        return self._edges[1:-1].searchsorted(ranks)

    @cached_property
    def _cells_by_group(self) -> dict[int, Array]:
        """Each group's cells, in the order of their locations."""
        data = self._data
        order = np.argsort(self._moments.tuned_location, kind="stable")
        if data.grouping is None:
            return {0: order}
        group = data.columns[data.grouping][order].astype(np.intp)
        return {code: order[group == code] for code in np.unique(group).tolist()}

    def _marginals(self, latent: _Latent, weights: Array, group: int) -> tuple[Sorted, Sorted]:
        """Return a group's warped values under these weights, and those that the law gives it.

        Its rows are drawn evenly along their locations, and given ranks that are spread evenly.
        """
        cells = self._cells_by_group[group]
        own_weights = np.maximum(weights[cells], 0)
        size = int(np.clip(2 * self._data.weights[cells].sum(), *_MODELLED_ROWS))
        columns = take(self._data.columns, cells[systematic_sample(own_weights, size)])
        modelled = latent.quantile((np.arange(size) + 0.5) * GOLDEN % 1, columns)
        observed = self._moments.y[cells] + self._moments.jitter[cells]
        return Sorted.of(observed, own_weights), Sorted.of(modelled, np.ones(size))

    def _tune_maps(self, latent: _Latent) -> dict[int, float]:
        """Return the trust in the map of each group that needs one."""
        weights = self._data.weights
        found = {
            group: trust(*self._marginals(latent, weights, group), weights[cells].sum())
            for group, cells in self._cells_by_group.items()
        }
        return {group: share for group, share in found.items() if share > 0}

    def _latent(self, weights: Array) -> _Latent:
        """Return the law of m + s e under these weights of all the cells."""
        drawn = np.flatnonzero(weights)
        location, scale, errors = self._moments.fit(weights, drawn)
        values, codes = np.unique(errors, return_inverse=True)
        mass = np.bincount(codes, weights[drawn])
        residuals = Distributions(values, mass[None], flat=0.0)
        shape = None
        if not self._shape.is_constant:
            binned = np.zeros(len(weights), dtype=np.intp)
            binned[drawn] = self._bin_of(mid_ranks(values, mass))[codes]
            shape = _Shape(self._edges, BinnedLaw(self._shape.fit(binned, weights)))
        return _Latent(location, scale, self._moments.scale_rule, residuals, shape)

    def _law(self, latent: _Latent, weights: Array, support: Support) -> LocationScaleLaw:
        maps = {}
        for group, share in self._trust.items():
            cells = self._cells_by_group[group]
            if weights[cells].sum() > 0:
                marginals = self._marginals(latent, weights, group)
                maps[group] = MarginalMap.between(
                    *marginals, share, self._data.weights[cells].sum()
                )
        return LocationScaleLaw(self._moments.warp, support, latent, self._data.grouping, maps)

    def fit(self, weights: Sequence[Array]) -> list[LocationScaleLaw]:
        """Return each group's law, under these weights of each group's cells."""
        joined = self._together.join(weights)
        law = self._law(self._latent(joined), joined, self._supports[0])
        return [replace(law, support=support) for support in self._supports]


def _supports(
    unbounded: LocationScaleLaw, data: NodeData, groups: Sequence[NodeData]
) -> list[Support]:
    """Return each group's support, within the bounds that it, or all the `data`, shows.

    A warp's inverse grows exponentially, so at unusual parents it could give one unit a thousand
    times the largest value. It may pass the range of all the rows only by that range's own width.
    """
    floor, cap = natural_ends(data)
    if unbounded.warp.name:
        least, greatest = data.values[0], data.values[-1]
        floor, cap = max(floor, 2 * least - greatest), min(cap, 2 * greatest - least)
    shared = real_ends(data, (floor, cap), unbounded)
    return [Support(group, real_ends(group, shared, unbounded)) for group in groups]
