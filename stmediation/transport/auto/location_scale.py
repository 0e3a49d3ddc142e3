"""A numeric law as a location plus a scale times a residual:

    warp(x) = m(parents) + s(parents) e,    e ~ G(. | one parent).

m is fitted by least squares, weighted by 1 / s^2. s is a gamma regression of the absolute residuals
with a log link (Harvey, 1976). G is the residuals' empirical law, or a kernel estimate where its
shape changes along a parent.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from stmediation.arrays import GOLDEN, Array, Columns, held, mean, std, take
from stmediation.data.design import Design
from stmediation.regression.glm import Fitted, Regression
from stmediation.transport.auto.smoother import Smoother, choose_smoother
from stmediation.transport.auto.warp import Warp
from stmediation.transport.laws.base import NodeData, NumericLaw
from stmediation.transport.laws.freedom import Freedom
from stmediation.transport.laws.table import Distributions, Support

_KNOTS = 96  # of a smoothed G, under a tenth of a normal score apart
_PRECISION = (1 / 8, 4)  # bounds on typical s / s, so that a misjudged s cannot take over the fit
_LEAST_SCALE = 0.01  # of the typical s


@dataclass(frozen=True)
class _Scale:
    """A fitted scale, kept within the range that the data showed."""

    fitted: Fitted
    low: float
    high: float

    def __call__(self, columns: Columns) -> Array:
        return np.clip(self.fitted(columns), self.low, self.high)


@dataclass(frozen=True)
class LocationScaleLaw(NumericLaw):
    warp: Warp
    support: Support
    location: Fitted
    scale: _Scale | None
    freedom: Freedom
    smoother: Smoother | None
    table: Distributions

    def _at(self, columns: Columns) -> tuple[Array, Array | float, Array | None]:
        bins = self.smoother.bins(columns) if self.smoother else None
        scale = self.freedom(columns) * (self.scale(columns) if self.scale else 1.0)
        return self.location(columns), scale, bins

    def interval(self, x: Array, columns: Columns) -> tuple[Array, Array]:
        location, scale, bins = self._at(columns)

        def cdf(at: Array) -> Array:
            ranks = self.table.interval((self.warp(at) - location) / scale, bins)[0]
            return np.where(np.isinf(at), at > 0, ranks) if self.support.discrete else ranks

        low, high = self.support.bounds(x)
        ranks = cdf(low)
        return ranks, ranks if low is high else cdf(high)

    def quantile(self, rank: Array, columns: Columns) -> Array:
        location, scale, bins = self._at(columns)
        residual = self.table.quantile(rank, bins)
        return self.support.round(self.warp.inverse(location + scale * residual))


def _jitter(data: NodeData, warp: Warp) -> Any:
    """Spreads tied values evenly over the gaps around them, for a law that the groups share.

    Its G would otherwise be all lumps, and a shift of less than half a gap would be rounded away.
    """
    if data.switch is None or not data.discrete or len(data.values) < 2:
        return 0.0
    gaps = np.gradient(warp(data.values))[data.codes]
    return np.asarray(gaps * (np.arange(len(gaps)) * GOLDEN % 1 - 0.5))


class LocationScale:
    """Chooses the terms of the location and the scale, then the kernel."""

    def __init__(self, data: NodeData, warp: Warp) -> None:
        # A large sample takes the terms that a subsample chose.
        self._like = None if (few := data.few()) is data else LocationScale(few, warp)
        self._warp, self._support, self._columns = warp, Support(data), data.columns
        self._y = y = warp(data.x)
        self._floor = 1e-9 * std(y, data.weights)
        self._precision: Array | float = 1.0
        self._scale: Regression | None = None
        self._freedom, self._jitter = Freedom(data), _jitter(data, warp)
        location, usable = self._choose_location(data), data.weights * self._freedom.usable
        deviation = self._deviation(self._residual(location))
        fixed = Design(tuple(block for block in data.design.absorbed if block.fixed))
        if self._like:
            design = self._like._scale.basis.design if self._like._scale else fixed
        else:
            design = data.selector.select(fixed, [(np.sqrt(deviation), usable)])
        if design.width:
            self._scale = Regression(data.basis(design, means=True), "gamma", deviation, usable)
            scale = self._scale.full(data.columns)
            typical = np.exp(mean(np.log(scale), data.weights))
            self._precision = np.clip(typical / scale, *_PRECISION) ** 2
            location = self._choose_location(data)
            deviation = self._deviation(self._residual(location))
            self._scale = Regression(self._scale.basis, "gamma", deviation, usable)
            scale = self._scale.full(data.columns)
            self._range = max(scale.min(), typical * _LEAST_SCALE), scale.max()
        residual = self._residual(location) / (np.clip(scale, *self._range) if self._scale else 1)
        cells = np.flatnonzero(usable)
        self._smoother = choose_smoother(residual[cells], data.take(cells))
        model = f"mean of the {warp.name}" if warp.name else "mean"
        self.form = self._location.full.design.describe(model, data.variables)
        if self._scale:
            names = [data.variables[i].name for i in design.inputs]
            self.form += f"; spread by {', '.join(names)}"
        if self._smoother:
            self.form += f"; shape by {self._smoother.describe(data.variables)}"
            self._bins = self._smoother.bins(data.columns)

    def _residual(self, location: Array, cells: Array | slice = slice(None)) -> Array:
        own, jitter = (x[cells] if np.ndim(x) else x for x in (self._freedom.own, self._jitter))
        return np.asarray((self._y[cells] - location) / own + jitter)

    def _deviation(self, residual: Array) -> Array:
        return np.asarray(np.abs(residual) + self._floor)

    def _choose_location(self, data: NodeData) -> Array:
        design, weights = data.design, data.weights * self._precision
        if self._like:
            design = self._like._location.basis.design
        elif not design.written:
            design = data.selector.select(design, [(self._y, weights)])
        again = hasattr(self, "_location") and self._location.basis.design == design
        basis = self._location.basis if again else data.basis(design)
        self._location: Regression = Regression(basis, "ols", self._y, weights)
        return self._location.full(data.columns)

    def fit(self, weights: Array) -> LocationScaleLaw:
        location = self._location.fit(self._y, weights * self._precision)
        weights, scale, smoother = weights * self._freedom.usable, None, self._smoother
        columns = take(self._columns, cells := held(weights))
        residual = self._residual(location(columns), cells)
        if self._scale:
            deviation = np.ones(len(weights))
            deviation[cells] = self._deviation(residual)
            scale = _Scale(self._scale.fit(deviation, weights), *self._range)
            residual /= scale(columns)
        if smoother:
            table = self._smoothed(residual, weights[cells], smoother, self._bins[cells])
        else:
            drawn = weights[cells].nonzero()[0]
            values, codes = np.unique(residual[drawn], return_inverse=True)
            table = Distributions(values, np.bincount(codes, weights[cells][drawn])[None], 0.0)
        return LocationScaleLaw(
            self._warp, self._support, location, scale, self._freedom, smoother, table
        )

    def _smoothed(
        self, residual: Array, weights: Array, smoother: Smoother, bins: Array
    ) -> Distributions:
        """Each residual shares its weight between the two knots around it."""
        size, reach = len(residual), -special.ndtri(0.5 / len(residual))
        at = (special.ndtr(np.linspace(-reach, reach, _KNOTS)) * size).astype(int)
        knots = np.unique(np.sort(residual)[at.clip(0, size - 1)])
        place = np.interp(residual, knots, np.arange(len(knots)))
        left = place.astype(np.intp)
        share = (place - left) * weights
        tally = smoother.tally(bins, left, weights - share, len(knots))
        tally[:, 1:] += smoother.tally(bins, left, share, len(knots))[:, :-1]
        return Distributions(knots, smoother.smooth(tally), 0.0)
