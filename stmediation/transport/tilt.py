"""The law of counts as one distribution, tilted exponentially to each conditional mean.

This is Rathouz and Gao's semiparametric GLM. It holds the Poisson, negative binomial and binomial
laws, and learns the shape from all the rows at once, which a kernel cannot do in the tails.
"""

import numpy as np

from stmediation.arrays import Array, mean, spread
from stmediation.regression.glm import Regression
from stmediation.transport.counts import CountLaw
from stmediation.transport.law import NodeData
from stmediation.transport.smoother import bins_along
from stmediation.transport.table import Table

_BINS = 48
_TOLERANCE = 1e-3  # on the bins' means, in standard deviations


class Tilt:
    """The means come from a Poisson regression, and are binned."""

    def __init__(self, data: NodeData) -> None:
        self._values, self._codes, self._columns = data.values, data.codes, data.columns
        self._steps = (data.values - data.values[0]) / spread(data.x, data.weights)
        self._y = y = self._steps[data.codes]
        self._mean = Regression(data.basis(), "poisson", y, data.weights)
        if not data.design.written:
            fitted = np.maximum(self._mean.whole(data.columns), 1e-3)
            response = np.log(fitted) + y / fitted, data.weights * fitted
            design = data.selector.select(data.design, [response])
            if design.width > data.design.width:
                self._mean = Regression(data.basis(design), "poisson", y, data.weights)
        self._bins = bins_along(self._mean.whole(data.columns), data, _BINS)
        self._start = np.zeros(self._bins.size), np.bincount(data.codes, data.weights)
        self._start = self._solve(data.weights)[1]

    def fit(self, weights: Array) -> CountLaw:
        return self._solve(weights)[0]

    def _solve(self, weights: Array) -> tuple[CountLaw, tuple[Array, Array]]:
        """Newton steps for the tilts alternate with raking to the marginal distribution."""
        regression, steps = self._mean.fit(self._y, weights), self._steps
        index = regression(self._columns)
        binning = self._bins.following(index)
        bins, by_value = binning.bins(self._columns, index), np.bincount(self._codes, weights)
        nudged = weights + 1e-9  # a bin with no row drawn still needs a mean
        by_bin = np.bincount(bins, nudged, binning.size) + 1e-300
        target = np.bincount(bins, nudged * index, binning.size) / by_bin
        low, high = steps[by_value > 0][[0, -1]]
        margin = 0.01 * min(mean(steps, by_value) - low, high - mean(steps, by_value))
        target = np.clip(target, low + margin, high - margin)
        tilt, base = self._start
        base, powers = base * (by_value > 0), np.stack([np.ones(len(steps)), steps, steps**2], 1)
        for _ in range(50):
            factors = np.exp(
                np.multiply.outer(tilt, steps) - np.maximum(tilt * steps[-1], 0)[:, None]
            )
            base = by_value / ((by_bin / (factors @ base + 1e-300)) @ factors + 1e-300)
            mass = factors * base + 1e-300
            total, first, second = (mass @ powers).T
            gap = target - first / total
            gap -= mean(gap, by_bin)  # raking sets the overall mean
            if np.abs(gap).max() < _TOLERANCE:
                break
            variance = np.maximum(second / total - (first / total) ** 2, 1e-12)
            limit = 0.5 / np.sqrt(variance + 0.25)
            tilt = tilt + np.clip(gap / variance, -limit, limit)
        return CountLaw(regression, binning, Table(self._values, mass, 1.0)), (tilt, base)
