"""Shifted logarithms, for mediators on which the parents act by multiplying."""

from dataclasses import dataclass

import numpy as np

from stmediation.arrays import Array, mean, quantiles
from stmediation.regression.basis import Basis
from stmediation.transport.law import NodeData

_OFFSETS = (4, 2, 1, 0.5, 0.25, 0.12, 0.06, 0.03, 0.01, 0.003, 0.001)


@dataclass(frozen=True)
class Warp:
    """An increasing map: the log of the distance from `origin`, or the identity for sign 0."""

    sign: int = 0
    origin: float = 0.0

    def __call__(self, x: Array) -> Array:
        if not self.sign:
            return x
        warped: Array = self.sign * np.log(np.maximum(self.sign * (x - self.origin), 1e-300))
        return warped

    def inverse(self, y: Array) -> Array:
        if not self.sign:
            return y
        x: Array = self.origin + self.sign * np.exp(np.minimum(self.sign * y, 700))
        return x


def best_warp(data: NodeData, basis: Basis) -> Warp:
    """The warp with the highest normal likelihood, as Box and Cox choose a power.

    The origin is set from the data's own range, so the choice does not depend on units.
    """
    x, weights = data.x, data.weights
    median = quantiles(x, weights, np.array([0.5]))[0]
    sign = 1 if mean((x - mean(x, weights)) ** 3, weights) > 0 else -1
    edge = x.min() if sign > 0 else x.max()
    reach = median - edge or mean(x, weights) - edge

    def deviance(warp: Warp) -> float:
        y = warp(x)
        residual = y - basis.predict(data.columns, basis.least_squares(y, weights))
        jacobian = -warp.sign * mean(y, weights)
        return float(weights.sum() * (np.log(mean(residual**2, weights) + 1e-300) - 2 * jacobian))

    losses = {warp: deviance(warp) for warp in (Warp(sign, edge - reach * k) for k in _OFFSETS)}
    best = min(losses, key=losses.__getitem__)
    return best if losses[best] < deviance(Warp()) - 10 else Warp()
