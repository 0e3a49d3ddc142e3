"""Scales for mediators on which the parents act by multiplying."""

from dataclasses import dataclass

import numpy as np

from stmediation.arrays import TINY, Array, mean, quantiles, std
from stmediation.data.design import Design, Linear
from stmediation.regression.curves import Asinh, Product
from stmediation.transport.laws.base import NodeData

_OFFSETS = (4, 2, 1, 0.5, 0.25, 0.12, 0.06, 0.03, 0.01, 0.003, 0.001)  # of the origin, in medians
_EVIDENCE = 10  # of deviance, for a scale's two constants: chance gives that once in 150
_LONG_TAILS = 0.7  # of the normal scores explained; an uneven spread alone seldom goes below it
_SPACINGS, _RESOLUTION = 1000, 1e-3  # the second, in mean residuals, keeps a tie's density finite
_MOST_CELLS = 10_000  # which are plenty to tell a scale
_MAX_EXPONENT = 700  # exp() overflows soon after


class Warp:
    """An increasing map. This one is the identity."""

    name = ""

    def __call__(self, x: Array) -> Array:
        return x

    def inverse(self, y: Array) -> Array:
        return y

    def log_slope(self, y: Array) -> Array:
        """The log of its derivative where it takes the values y."""
        return np.zeros(len(y))


@dataclass(frozen=True)
class Log(Warp):
    """sign * log(sign * (x - origin)), for one long tail."""

    sign: int
    origin: float
    name = "log"

    def __call__(self, x: Array) -> Array:
        return np.asarray(self.sign * np.log(np.maximum(self.sign * (x - self.origin), TINY)))

    def inverse(self, y: Array) -> Array:
        x: Array = self.origin + self.sign * np.exp(np.minimum(self.sign * y, _MAX_EXPONENT))
        return x

    def log_slope(self, y: Array) -> Array:
        return -self.sign * y


@dataclass(frozen=True)
class TwoSided(Warp):
    """asinh((x - origin) / unit), for two long tails, as wealth has with debt."""

    scale: Asinh
    name = "asinh"

    def __call__(self, x: Array) -> Array:
        return self.scale.of(x)

    def inverse(self, y: Array) -> Array:
        x: Array = np.sinh(y.clip(-_MAX_EXPONENT, _MAX_EXPONENT)) * self.scale.unit
        return x + self.scale.origin

    def log_slope(self, y: Array) -> Array:
        return np.asarray(-np.log(self.scale.unit * np.cosh(y)))


def _entropy(residuals: Array, weights: Array) -> float:
    """From the spacings of their quantiles (Vasicek, 1976), which overlap so that it is smooth."""
    width = 1 / np.sqrt(weights.sum())
    middles = (np.arange(_SPACINGS) + 0.5) / _SPACINGS
    levels = np.array([middles - width, middles + width]).clip(0, 1)
    low, high = quantiles(residuals, weights, levels)
    least = _RESOLUTION * np.abs(residuals).mean() + TINY
    return float(np.log((high - low + least) / (levels[1] - levels[0])).mean())


def _quadratic(data: NodeData) -> Design:
    """The linear design, with each number's square and its product with the treatment."""
    design, treatment = data.form.design, data.form.treatment
    numbers = {
        i: Linear(i, mean(data.columns[i], data.weights), std(data.columns[i], data.weights))
        for block in design.blocks
        if isinstance(block, Linear)
        for i in block.inputs
    }
    products = [Product(number, number) for number in numbers.values()]
    if treatment is not None:
        products += [Product(Linear(treatment), x) for i, x in numbers.items() if i != treatment]
    return design.plus(products)


def best_warp(data: NodeData) -> Warp:
    """The warp under which a quadratic model has the highest likelihood (Box and Cox, 1964).

    The errors may have any one law, and a scale whose logarithm has the same terms. So a curve,
    or noise that is skewed or fans out, is alone no reason for a warp.

    The origin is set from the data's own range, so the choice does not depend on units.
    """
    cells = data.design.subsample(data.columns, data.weights, _MOST_CELLS)[0]
    few = data.take(cells)
    x, weights, basis = few.x, few.weights, few.basis(_quadratic(data))
    median = quantiles(x, weights, np.array([0.5]))[0]
    sign = 1 if mean((x - mean(x, weights)) ** 3, weights) > 0 else -1
    edge = data.values[0] if sign > 0 else data.values[-1]
    reach = median - edge or mean(x, weights) - edge

    def fitted(y: Array) -> Array:
        return basis.predict(few.columns, basis.least_squares(y, weights))

    def deviance(warp: Warp) -> float:
        y = warp(x)
        residual = y - fitted(y)
        size = np.abs(residual)
        log_scale = fitted(np.log(size + mean(size, weights) + TINY))  # which no zero can sway
        log_scale = 2 * log_scale  # that offset about halves the slopes
        jacobian = mean(warp.log_slope(y) - log_scale, weights)
        entropy = _entropy(residual * np.exp(-log_scale), weights)
        return float(2 * weights.sum() * (entropy - jacobian))

    best = Warp()
    rivals: list[Warp] = [min((Log(sign, edge - reach * k) for k in _OFFSETS), key=deviance)]
    scale = None if data.discrete else Asinh.if_skewed(x, weights, _LONG_TAILS)
    if scale and x.min() < scale.origin < x.max():
        rivals.append(TwoSided(scale))
    for rival in rivals:
        if deviance(rival) < deviance(best) - _EVIDENCE:
            best = rival
    return best
