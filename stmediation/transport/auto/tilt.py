"""The law of counts as one distribution, tilted exponentially to each conditional mean:

    P(v | parents)  proportional to  f(v) exp(theta v),

with theta such that the mean is that of a Poisson regression. This is the semiparametric GLM of
Rathouz and Gao (2009). It holds the Poisson, negative binomial and binomial laws, and learns f from
all the rows at once, which a kernel cannot do in the tails. The means are binned, one theta a bin.
"""

from dataclasses import replace

import numpy as np

from stmediation.arrays import TINY, Array, held, mean, midpoints, std, take
from stmediation.data.design import Design
from stmediation.regression.basis import NULL
from stmediation.regression.classes import Multinomial, softmax
from stmediation.regression.glm import LEAST_VARIANCE, Regression, expit
from stmediation.regression.newton import QUICK, minimise
from stmediation.transport.auto.counts import CountLaw
from stmediation.transport.auto.smoother import binned
from stmediation.transport.laws.base import NodeData
from stmediation.transport.laws.table import Distributions

_BINS = (16, 48)  # with more, the binning's error is far below the ties'
_EMPTY_BIN = 0.02  # rows added to every bin, so that one with none drawn still has a law
_CEILING = 0.05  # of the rows at the greatest value, which then bounds a scale
_GRID, _STEEPEST = 1000, 8  # means under 2% apart, and tilts of up to sinh(8) a standard deviation


class Tilt:
    def __init__(self, data: NodeData) -> None:
        self._values, self._codes, self._columns = data.values, data.codes, data.columns
        self._steps = (data.values - data.values[0]) / std(data.x, data.weights)
        self._y = y = self._steps[data.codes]
        self._shared, family = data.switch is not None, "poisson"
        # The shared law's link also says how the effect carries over to other levels.
        if self._shared and data.frequencies[-1] > _CEILING * data.count.sum():
            family = "logit"

        def regression(design: Design) -> Regression:
            basis = data.basis(design, means=family == "logit")
            return Regression(basis, family, y, data.weights, scale=self._steps[-1])

        self._mean = regression(data.design)
        if not data.design.written:
            fitted = np.maximum(self._mean.full(data.columns), LEAST_VARIANCE)
            response = np.log(fitted) + y / fitted, data.weights * fitted
            if family == "logit":
                variance = np.maximum(fitted * (1 - fitted / self._steps[-1]), LEAST_VARIANCE)
                response = (y - fitted) / variance, data.weights * variance
            design = data.selector.select(data.design, [response])
            if design.width > data.design.width:
                self._mean = regression(design)
        self.form = self._mean.full.design.describe("tilted frequencies", data.variables)
        most = int(np.clip(4 * data.weights.sum() ** (1 / 3), *_BINS))
        self._bins = binned(None, self._mean.full(data.columns), data, most)[0]
        self._start = np.zeros((2, self._bins.size))
        self._start = self._solve(data.weights)[1]

    def fit(self, weights: Array) -> CountLaw:
        return self._solve(weights)[0]

    def _solve(self, weights: Array) -> tuple[CountLaw, Array]:
        regression = self._mean.fit(self._y, weights)
        by_value, cells = np.bincount(self._codes, weights), held(weights)
        index, weights = regression(take(self._columns, cells)), weights[cells]
        binning = self._bins.following(index)
        bins = binning.bins(self._columns, index)
        sizes, sums = (np.bincount(bins, w, binning.size) for w in (weights, weights * index))
        # A bin with no row drawn takes a mean between its neighbours'.
        drawn = sizes.nonzero()[0]
        means = np.interp(np.arange(len(sizes)), drawn, sums[drawn] / sizes[drawn])
        mass, coef = _tilted(self._steps, by_value, sizes + _EMPTY_BIN, means, self._start)
        if self._shared:
            edges, mass = _fine(self._steps, mass[sizes.argmax()])
            binning = replace(binning, edges=edges)
        return CountLaw(regression, binning, Distributions(self._values, mass, 1.0)), coef


def _fine(steps: Array, mass: Array) -> tuple[Array, Array]:
    """The tilts of one distribution to a fine grid of means, and the edges between those.

    Where the groups share a law, the treatment moves a mean by less than a bin of the fit's.
    """
    logs, slopes = np.log(mass + TINY), np.sinh(np.linspace(-_STEEPEST, _STEEPEST, _GRID // 4))
    reached = softmax(logs + np.outer(slopes, steps)) @ steps
    wanted = steps[-1] * expit(np.linspace(-_STEEPEST, _STEEPEST, _GRID))  # closest near the ends
    table = softmax(logs + np.outer(np.interp(wanted, reached, slopes), steps))
    return midpoints(table @ steps), table


def _tilted(
    steps: Array, by_value: Array, sizes: Array, means: Array, start: Array
) -> tuple[Array, Array]:
    """Each bin's distribution and coefficients, such that together they give back the marginal one.

    By Bayes' rule, P(bin | v) is then a multinomial logit with the slopes theta. Its likelihood
    sees only the bins' sizes and means, so any table of counts with those gives the same fit. A
    penalty of one row on the slopes copes with means that no tilt can reach.
    """
    shares, centred = sizes / sizes.sum(), steps - mean(steps, by_value)
    slopes = (means - shares @ means) / max(mean(centred**2, by_value), NULL)
    counts = np.outer(by_value, shares) * (1 + np.outer(centred, slopes))  # has just those means
    matrix, ridge = np.column_stack([np.ones(len(steps)), centred]), np.outer([1e-6, 1], shares)
    offset = np.log(shares) * np.array([[1], [0]])
    coef = minimise(Multinomial(counts), matrix, start + offset, ridge, QUICK / 100)
    return ((softmax(matrix @ coef) + TINY) * by_value[:, None]).T, coef - offset
