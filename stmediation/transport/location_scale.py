"""The law of a continuous number: a location plus a scale times a residual,

    warp(x) = m(parents) + s(parents) e,    e ~ G(. | parents).

m is fitted by least squares, weighted by 1 / s^2. s is a gamma regression of the absolute residuals
with a log link (Harvey, 1976). G is the residuals' empirical law, tilted by powers of their normal
score where the parents or the treatment change its shape.

**The warp** is the identity, unless the parents act by multiplying. It is chosen by the likelihood
of x itself, as in Box and Cox (1964). Per row, minus that log-likelihood is

    entropy(e) + mean of log s - mean of log warp'(x).

**Quantile mapping** restores features at fixed values of x, such as a minimum wage or bunching
under a threshold, which a location and a scale smear out. Let F be a group's observed marginal
distribution, and H the one that the model implies. If they clearly differ, the model is taken to be
that of a latent number z, and

    warp(x) = F^-1(H(z)).

That map is increasing, so it keeps every unit's rank.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from stmediation.arrays import (
    GOLDEN,
    MARGIN,
    SUBSAMPLE_ROWS,
    TINY,
    Array,
    Columns,
    Recurring,
    mean,
    mid_ranks,
    midpoints,
    quantiles,
    std,
    systematic_sample,
    take,
)
from stmediation.data.model_matrix import Linear, ModelMatrix
from stmediation.regression.families import MAX_EXPONENT, Frequencies, Indices, Mean, capped_exp
from stmediation.regression.penalised import Penalised
from stmediation.regression.prior import FOR_A_LOCATION, FOR_A_SCALE, FOR_A_SHAPE
from stmediation.regression.surface import Surface
from stmediation.regression.terms import Asinh, Product, standardised
from stmediation.searching import interpolated
from stmediation.transport.constraints import LawSupport, natural_ends, real_ends
from stmediation.transport.empirical import Distributions
from stmediation.transport.law import NodeData, NumericLaw
from stmediation.transport.tilted import BinnedLaw, bin_count, bin_cuts, completed_basis

# Warps --------------------------------------------------------------------------------------------

# How far beyond the data a logarithm's origin may be, in distances from that end to the median.
_OFFSETS = (4, 2, 1, 0.5, 0.25, 0.12, 0.06, 0.03, 0.01, 0.003, 0.001)
_LEAST_GAIN = 10  # in deviance, for a warp's two parameters: P(chi2(2) > 10) is 1 in 150
# Tails are long if x explains less than this share of its normal scores' variance.
# Heteroskedasticity alone seldom goes below it.
_LONG_TAILS = 0.7
_SPACINGS = 1000  # which resolve a density to a thousandth of the mean residual, and no finer


class Warp:
    """An increasing map. This one is the identity."""

    name = ""

    def __call__(self, x: Array) -> Array:
        return x

    def inverse(self, y: Array) -> Array:
        """Return the x at which it takes the values y."""
        return y

    def log_slope(self, y: Array) -> Array:
        """Return the log of its derivative where it takes the values y."""
        return np.zeros(len(y))


@dataclass(frozen=True)
class LogWarp(Warp):
    """sign * log(sign * (x - origin)), for one long tail."""

    sign: int
    origin: float
    name = "log"

    def __call__(self, x: Array) -> Array:
        return np.asarray(self.sign * np.log(np.maximum(self.sign * (x - self.origin), TINY)))

    def inverse(self, y: Array) -> Array:
        return np.asarray(self.origin + self.sign * capped_exp(self.sign * y))

    def log_slope(self, y: Array) -> Array:
        return -self.sign * y


@dataclass(frozen=True)
class AsinhWarp(Warp):
    """asinh((x - origin) / unit), for two long tails, as wealth has with debt."""

    scale: Asinh
    name = "asinh"

    def __call__(self, x: Array) -> Array:
        return self.scale.of(x)

    def inverse(self, y: Array) -> Array:
        in_units = np.sinh(y.clip(-MAX_EXPONENT, MAX_EXPONENT))
        return np.asarray(self.scale.origin + self.scale.unit * in_units)

    def log_slope(self, y: Array) -> Array:
        return np.asarray(-np.log(self.scale.unit * np.cosh(y)))


def _entropy(residuals: Array, weights: Array) -> float:
    """Return their entropy, from overlapping spacings of their quantiles (Vasicek, 1976)."""
    half_width = 1 / np.sqrt(weights.sum())
    middles = (np.arange(_SPACINGS) + 0.5) / _SPACINGS
    levels = np.array([middles - half_width, middles + half_width]).clip(0, 1)
    low, high = quantiles(residuals, weights, levels)
    resolution = np.abs(residuals).mean() / _SPACINGS + TINY  # keeps a tie's density finite
    return float(np.log((high - low + resolution) / (levels[1] - levels[0])).mean())


def _deviance(warp: Warp, y: Array, residuals: Array, log_scale: Array, weights: Array) -> float:
    """Return minus twice the log-likelihood of rows with y = warp(x), these e and this log s."""
    log_jacobian = mean(warp.log_slope(y) - log_scale, weights)
    return float(2 * weights.sum() * (_entropy(residuals, weights) - log_jacobian))


def _quadratic(data: NodeData) -> ModelMatrix:
    """Return the linear terms, with each number's square and its product with the treatment."""
    model_matrix = data.form.model_matrix
    treatment = data.form.treatment
    indices = [block.inputs[0] for block in model_matrix.blocks if isinstance(block, Linear)]
    indices = [i for i in indices if not data.variables[i].basis_of]
    numbers = {i: standardised(i, data.columns, data.weights) for i in indices}
    products = [Product(number, number) for number in numbers.values()]
    if treatment is not None:
        products += [Product(Linear(treatment), x) for i, x in numbers.items() if i != treatment]
    return model_matrix.plus(products)


def propose_warp(data: NodeData) -> Warp:
    """Return the warp that is clearly the likeliest in a quick fit, or else the identity.

    m and log s are quadratic, and e may have any one law. So a curved mean, skewed noise or
    heteroskedasticity is alone no reason for a warp. The origin is set from the data's own range,
    so the choice does not depend on units.
    """
    cells, _ = data.model_matrix.subsample(data.columns, data.weights, SUBSAMPLE_ROWS)
    subsample = data.take(cells)
    x = subsample.x
    weights = subsample.weights
    fitted = subsample.basis(_quadratic(data)).smoother(weights)

    def rough_deviance(warp: Warp) -> float:
        y = warp(x)
        residual = y - fitted(y)
        # Adding the mean size keeps a residual of zero from swaying the fit. It also about halves
        # the slopes, so they are doubled.
        size = np.abs(residual)
        log_scale = 2 * fitted(np.log(size + mean(size, weights) + TINY))
        return _deviance(warp, y, residual * np.exp(-log_scale), log_scale, weights)

    # A logarithm has its origin beyond the end that is opposite the long tail.
    centre = mean(x, weights)
    sign = 1 if mean((x - centre) ** 3, weights) > 0 else -1
    short_end = data.values[0] if sign > 0 else data.values[-1]
    median = quantiles(x, weights, np.array([0.5]))[0]
    reach = (median - short_end) or (centre - short_end)
    logarithms = [LogWarp(sign, short_end - reach * offset) for offset in _OFFSETS]
    rivals: list[Warp] = [min(logarithms, key=rough_deviance)]

    scale = None if data.discrete else Asinh.if_skewed(x, weights, _LONG_TAILS)
    if scale and x.min() < scale.origin < x.max():
        rivals.append(AsinhWarp(scale))

    best = Warp()
    for rival in rivals:
        if rough_deviance(rival) < rough_deviance(best) - _LEAST_GAIN:
            best = rival
    return best


# Quantile mapping ---------------------------------------------------------------------------------

# The 1% critical value of sqrt(n) max|F - H|, with a fitted mean and variance (Lilliefors, 1967).
_LILLIEFORS = 1.03
_KNOTS = 400  # each has a quarter of a percent of the rows
_END_ROWS = 10  # beyond the last knot, where the map is a shift: single rows should not bend it


@dataclass(frozen=True)
class _EmpiricalCdf:
    """Some weighted values in increasing order, with the share of the weight at or below each."""

    values: Array
    shares: Array

    @classmethod
    def of(cls, values: Array, weights: Array) -> Self:
        order = np.argsort(values)
        cumulative = weights[order].cumsum()
        return cls(values[order], cumulative / cumulative[-1])

    def cdf(self, x: Array) -> Array:
        return np.append(0, self.shares)[self.values.searchsorted(x, "right")]

    def quantile(self, ranks: Array) -> Array:
        return self.values.take(self.shares.searchsorted(ranks), mode="clip")


def _mapping_weight(observed: _EmpiricalCdf, modelled: _EmpiricalCdf, rows: float) -> float:
    """Return the weight of F in the mixture of F and H that is mapped onto.

    It is zero while their Kolmogorov-Smirnov distance is not significant in this many effective
    rows, and then rises quickly toward one.
    """
    gap = np.abs(observed.cdf(observed.values) - modelled.cdf(observed.values)).max()
    return float(1 - (_LILLIEFORS / max(np.sqrt(rows) * gap, _LILLIEFORS)) ** 4)


@dataclass(frozen=True)
class _QuantileMap:
    """The map from z to warp(x): linear between the knots, and a shift beyond them."""

    latent: Array
    actual: Array

    @classmethod
    def between(
        cls, observed: _EmpiricalCdf, modelled: _EmpiricalCdf, share: float, rows: float
    ) -> Self:
        """Return the map from H to the mixture that has this `share` of F."""
        end = min(_END_ROWS / rows, 1 / 4)
        ranks = np.linspace(end, 1 - end, _KNOTS)
        values = np.append(observed.values, modelled.values)
        weights = [np.diff(each.shares, prepend=0) for each in (observed, modelled)]
        mixture = np.append(share * weights[0], (1 - share) * weights[1])
        return cls(modelled.quantile(ranks), quantiles(values, mixture, ranks))

    def __call__(self, z: Array) -> Array:
        return _interpolate(z, self.latent, self.actual)

    def inverse(self, x: Array) -> Array:
        """Return the latent number at which it takes each value."""
        return _interpolate(x, self.actual, self.latent)


def _interpolate(x: Array, knots: Array, values: Array) -> Array:
    """Interpolate linearly between the knots, and extrapolate with a slope of one."""
    return np.asarray(interpolated(x, knots, values) + x - x.clip(knots[0], knots[-1]))


# The law, and its regressions ---------------------------------------------------------------------

_PRECISION = (1 / 8, 4)  # bounds on typical s / s, so that a misjudged s cannot take over the fit
_SCALE_REACH = 2  # a moved unit's s may pass the sample's range of s by this factor
_MODELLED_ROWS = (2000, 100_000)  # bounds on the draws that give H: twice the group's rows
_LEAST_SCALE = 0.01  # of the typical s: residuals are divided by it, and must stay finite
_SHAPE_BINS = (8, 16)  # in a small sample, and a usual one. Four powers need at least the first.


@dataclass(frozen=True)
class _ResidualShape:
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
class _ScaleLimits:
    """Bounds on the fitted s. If it is `relative`, the regression gives s / m."""

    lowest: float
    highest: float
    relative: bool

    def __call__(self, fitted: Array, location: Array) -> Array:
        scale = fitted.clip(self.lowest, self.highest)
        return np.asarray(scale * location if self.relative else scale)


@dataclass(frozen=True)
class _LatentLaw:
    """The fitted law of m + s e. It has no `shape` if nothing was found to change G."""

    location: Surface
    scale: Surface
    scale_limits: _ScaleLimits
    residuals: Distributions
    shape: _ResidualShape | None

    def _location_and_scale(self, columns: Columns) -> tuple[Array, Array]:
        location = self.location(columns)
        return location, self.scale_limits(self.scale(columns), location)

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
    """One group's fitted law. `maps` has the quantile map of each `treatment` that needs one."""

    warp: Warp
    support: LawSupport
    latent: _LatentLaw
    treatment: int | None
    maps: Mapping[int, _QuantileMap]

    def _mapped(self, values: Array, columns: Columns, *, inverse: bool) -> Array:
        """Return the values (..., rows), each through its own group's map or back."""
        for group, forward in self.maps.items():
            own = self.treatment is None or columns[self.treatment] == group
            if np.any(own):
                values = np.where(own, (forward.inverse if inverse else forward)(values), values)
        return values

    def interval(self, x: Array, columns: Columns) -> tuple[Array, Array]:
        # A tied value spans the interval that rounds to it.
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

    G would otherwise be discrete, and a move of less than half a gap would be rounded away.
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
        self.scale_limits = _ScaleLimits(lowest, scale.max() * _SCALE_REACH, self._relative)
        self._tuned_scale = self.scale_limits(scale, location)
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
        return _deviance(self.warp, self.y, self.tuned_residuals, log_scale, self._data.weights)

    def describe(self) -> list[str]:
        """Return a phrase for m, and any for s."""
        model = f"mean of the {self.warp.name}" if self.warp.name else "mean"
        return [self._location.describe(model), *self._scale.moved()]

    def fit(self, weights: Array, drawn: Array) -> tuple[Surface, Surface, Array]:
        """Return m and s under these weights, and the e of the `drawn` cells: those with weight."""
        location = self._location.fit(self.y, weights * self._precision)
        fitted = self._location.at_observations(location, drawn)

        deviations = np.ones(len(weights))  # any value will do for a cell with no weight
        deviations[drawn] = self._deviations(fitted, drawn)
        scale = self._scale.fit(deviations, weights)
        fitted_scale = self.scale_limits(self._scale.at_observations(scale, drawn), fitted)
        return location, scale, (self.y[drawn] + self.jitter[drawn] - fitted) / fitted_scale


def _on_the_best_scale(data: NodeData) -> _LocationAndScale:
    """Return m and s for the number itself, unless a warp is clearly likelier.

    `propose_warp` only proposes one. In its quick fit, a warp may only make up for a poor m or s.
    """
    unwarped = _LocationAndScale(data, Warp())
    # Terms that the user chose describe the number itself, not its logarithm.
    warp = propose_warp(data) if data.form.curved else Warp()
    if not warp.name:
        return unwarped
    warped = _LocationAndScale(data, warp)
    return warped if warped.deviance() < unwarped.deviance() - _LEAST_GAIN else unwarped


class LocationScaleModel:
    """The model of one mediator, pooled over these groups. If `plain`, no warp or map is tried."""

    def __init__(self, groups: Sequence[NodeData], *, plain: bool = False) -> None:
        self._data = data = NodeData.stacked(groups)
        self._moments = _LocationAndScale(data, Warp()) if plain else _on_the_best_scale(data)
        self._cells = Recurring.of(data.columns)
        self._tune_shape(self._moments.tuned_residuals)

        latent = self._latent(data.weights)
        self._mapping_weights = self._tune_maps(latent) if data.form.curved and not plain else {}
        unbounded = LawSupport(data, (-np.inf, np.inf))
        self._supports = _supports(self._law(latent, data.weights, unbounded), data, groups)

        phrases = [*self._moments.describe(), *self._shape.moved()]
        if self._mapping_weights:
            phrases.append("quantile mapping")
        self.forms = ["; ".join(phrases)] * len(groups)

    def _tune_shape(self, residuals: Array) -> None:
        """Set up the regression for G, on bins of the residuals' ranks."""
        data = self._data
        count = bin_count(data, *_SHAPE_BINS)
        self._edges = np.concatenate([[0], bin_cuts(count, data.weights.sum()), [1]])

        scores = special.ndtri(midpoints(self._edges))
        powers = np.array([scores, scores**3, scores**2, scores**4])
        statistics = completed_basis(powers, np.diff(self._edges))
        skew = Indices(np.array([0, 1]), prior_order=2, name="shape")
        tails = Indices(np.array([2, 3]), prior_order=2, name="shape")  # or two humps
        rest = Indices(
            np.arange(4, len(statistics)), prior_order=3, treatment_only=True, name="shape"
        )
        response = Frequencies(statistics, [skew, tails, rest])

        form = data.free_form
        without_absorbed = ModelMatrix(
            tuple(block for block in form.model_matrix.blocks if block.width)
        )
        form = replace(form, model_matrix=without_absorbed)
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

    def _marginals(
        self, latent: _LatentLaw, weights: Array, group: int
    ) -> tuple[_EmpiricalCdf, _EmpiricalCdf]:
        """Return a group's F under these weights, and the H that the model implies.

        H is simulated from a systematic sample of its rows, ordered by m, at quasi-random ranks.
        """
        cells = self._cells_by_group[group]
        own_weights = np.maximum(weights[cells], 0)
        size = int(np.clip(2 * self._data.weights[cells].sum(), *_MODELLED_ROWS))
        columns = take(self._cells, cells[systematic_sample(own_weights, size)])
        modelled = latent.quantile((np.arange(size) + 0.5) * GOLDEN % 1, columns)
        observed = self._moments.y[cells] + self._moments.jitter[cells]
        return _EmpiricalCdf.of(observed, own_weights), _EmpiricalCdf.of(modelled, np.ones(size))

    def _tune_maps(self, latent: _LatentLaw) -> dict[int, float]:
        """Return the weight of the quantile map in each group that needs one."""
        weights = self._data.weights
        found = {
            group: _mapping_weight(*self._marginals(latent, weights, group), weights[cells].sum())
            for group, cells in self._cells_by_group.items()
        }
        return {group: share for group, share in found.items() if share > 0}

    def _latent(self, weights: Array) -> _LatentLaw:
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
            shape = _ResidualShape(self._edges, BinnedLaw(self._shape.fit(binned, weights)))
        return _LatentLaw(location, scale, self._moments.scale_limits, residuals, shape)

    def _law(self, latent: _LatentLaw, weights: Array, support: LawSupport) -> LocationScaleLaw:
        maps = {}
        for group, share in self._mapping_weights.items():
            cells = self._cells_by_group[group]
            if weights[cells].sum() > 0:
                marginals = self._marginals(latent, weights, group)
                maps[group] = _QuantileMap.between(
                    *marginals, share, self._data.weights[cells].sum()
                )
        return LocationScaleLaw(self._moments.warp, support, latent, self._data.grouping, maps)

    def fit(self, weights: Sequence[Array]) -> list[LocationScaleLaw]:
        """Return each group's law, under these weights of each group's cells."""
        joined = self._data.stack(weights)
        law = self._law(self._latent(joined), joined, self._supports[0])
        return [replace(law, support=support) for support in self._supports]


def _supports(
    unbounded: LocationScaleLaw, data: NodeData, groups: Sequence[NodeData]
) -> list[LawSupport]:
    """Return each group's support, within the bounds that it, or all the `data`, shows.

    A warp's inverse grows exponentially, so at unusual parents it could give one unit a thousand
    times the largest value. It may pass the range of all the rows only by that range's own width.
    """
    floor, cap = natural_ends(data)
    if unbounded.warp.name:
        least, greatest = data.values[0], data.values[-1]
        floor, cap = max(floor, 2 * least - greatest), min(cap, 2 * greatest - least)
    shared = real_ends(data, (floor, cap), unbounded)
    return [LawSupport(group, real_ends(group, shared, unbounded)) for group in groups]
