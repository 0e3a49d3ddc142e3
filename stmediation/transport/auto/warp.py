"""Scales for mediators on which the parents act by multiplying."""

from dataclasses import dataclass

import numpy as np

from stmediation.arrays import TINY, Array, mean, quantiles
from stmediation.regression.curves import Asinh
from stmediation.transport.laws.base import NodeData

_OFFSETS = (4, 2, 1, 0.5, 0.25, 0.12, 0.06, 0.03, 0.01, 0.003, 0.001)  # of the origin, in medians
_EVIDENCE = 10  # of deviance, for a scale's two constants: chance gives that once in 150
_LONG_TAILS = 0.7  # of the normal scores explained; an uneven spread alone seldom goes below it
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


def best_warp(data: NodeData) -> Warp:
    """The warp with the highest normal likelihood, as Box and Cox (1964) choose a power.

    The origin is set from the data's own range, so the choice does not depend on units.
    """
    few = data.few()
    x, weights, basis = few.x, few.weights, few.basis()
    median = quantiles(x, weights, np.array([0.5]))[0]
    sign = 1 if mean((x - mean(x, weights)) ** 3, weights) > 0 else -1
    edge = data.values[0] if sign > 0 else data.values[-1]
    reach = median - edge or mean(x, weights) - edge

    def deviance(warp: Warp) -> float:
        y = warp(x)
        residual = y - basis.predict(few.columns, basis.least_squares(y, weights))
        jacobian = mean(warp.log_slope(y), weights)
        return float(weights.sum() * (np.log(mean(residual**2, weights) + TINY) - 2 * jacobian))

    best = Warp()
    rivals: list[Warp] = [min((Log(sign, edge - reach * k) for k in _OFFSETS), key=deviance)]
    scale = None if data.discrete else Asinh.if_skewed(data.index, x, weights, _LONG_TAILS)
    if scale and x.min() < scale.origin < x.max():
        rivals.append(TwoSided(scale))
    for rival in rivals:
        if deviance(rival) < deviance(best) - _EVIDENCE:
            best = rival
    return best
