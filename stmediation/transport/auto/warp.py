"""Scales for mediators on which the parents act by multiplying.

A warp is chosen by the likelihood of x itself, as in Box and Cox (1964), under the model

    warp(x) = m(parents) + s(parents) e.

Per row, minus that log-likelihood is entropy(e) + mean of log s - mean of log warp'(x).
"""

from dataclasses import dataclass

import numpy as np

from stmediation.arrays import SUBSAMPLE_ROWS, TINY, Array, mean, quantiles
from stmediation.data.design import Design, Linear
from stmediation.regression.families import MAX_EXPONENT, capped_exp
from stmediation.regression.terms import Asinh, Product, standardised
from stmediation.transport.laws.base import NodeData

# How far beyond the data a logarithm's origin may be, in distances from that end to the median.
_OFFSETS = (4, 2, 1, 0.5, 0.25, 0.12, 0.06, 0.03, 0.01, 0.003, 0.001)
EVIDENCE = 10  # of deviance, for a scale's two constants: chance gives that once in 150
_LONG_TAILS = 0.7  # of the normal scores explained; an uneven spread alone seldom goes below it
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
class Log(Warp):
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
class TwoSided(Warp):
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


def deviance(warp: Warp, y: Array, residuals: Array, log_scale: Array, weights: Array) -> float:
    """Return minus twice the log-likelihood of rows with y = warp(x), these e and this log s."""
    log_jacobian = mean(warp.log_slope(y) - log_scale, weights)
    return float(2 * weights.sum() * (_entropy(residuals, weights) - log_jacobian))


def _quadratic(data: NodeData) -> Design:
    """Return the linear design, with each number's square and its product with the treatment."""
    design = data.form.design
    treatment = data.form.treatment
    indices = [block.inputs[0] for block in design.blocks if isinstance(block, Linear)]
    numbers = {i: standardised(i, data.columns, data.weights) for i in indices}
    products = [Product(number, number) for number in numbers.values()]
    if treatment is not None:
        products += [Product(Linear(treatment), x) for i, x in numbers.items() if i != treatment]
    return design.plus(products)


def best_warp(data: NodeData) -> Warp:
    """Return the warp that is clearly the likeliest, or else the identity.

    m and log s are quadratic, and e may have any one law. So a curve, or noise that is skewed or
    fans out, is alone no reason for a warp. The origin is set from the data's own range, so the
    choice does not depend on units.
    """
    cells, _ = data.design.subsample(data.columns, data.weights, SUBSAMPLE_ROWS)
    subsample = data.take(cells)
    x = subsample.x
    weights = subsample.weights
    basis = subsample.basis(_quadratic(data))

    def fitted(y: Array) -> Array:
        return basis.predict(subsample.columns, basis.least_squares(y, weights))

    def rough_deviance(warp: Warp) -> float:
        y = warp(x)
        residual = y - fitted(y)
        # Adding the mean size keeps a residual of zero from swaying the fit. It also about halves
        # the slopes, so they are doubled.
        size = np.abs(residual)
        log_scale = 2 * fitted(np.log(size + mean(size, weights) + TINY))
        return deviance(warp, y, residual * np.exp(-log_scale), log_scale, weights)

    # A logarithm has its origin beyond the end that is opposite the long tail.
    centre = mean(x, weights)
    sign = 1 if mean((x - centre) ** 3, weights) > 0 else -1
    short_end = data.values[0] if sign > 0 else data.values[-1]
    median = quantiles(x, weights, np.array([0.5]))[0]
    reach = (median - short_end) or (centre - short_end)
    logarithms = [Log(sign, short_end - reach * offset) for offset in _OFFSETS]
    rivals: list[Warp] = [min(logarithms, key=rough_deviance)]

    scale = None if data.discrete else Asinh.if_skewed(x, weights, _LONG_TAILS)
    if scale and x.min() < scale.origin < x.max():
        rivals.append(TwoSided(scale))

    best = Warp()
    for rival in rivals:
        if rough_deviance(rival) < rough_deviance(best) - EVIDENCE:
            best = rival
    return best
