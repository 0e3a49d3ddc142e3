"""Blocks of regressors for curvature and interaction."""

from typing import Any

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline, PPoly

from stmediation.arrays import Array, Columns, quantiles
from stmediation.spec.design import Block, Design


class Spline(Block):
    """What a natural cubic spline adds to a straight line. It is linear beyond the data."""

    def __init__(self, index: int, knots: Array) -> None:
        self.inputs, self.width = (index,), len(knots) - 2
        # One function for each inner knot, one there and zero at every other knot.
        inside = CubicSpline(knots, np.eye(len(knots))[:, 1:-1], bc_type="natural")
        reach = knots[-1] - knots[0]
        below, above = np.zeros((2, 4, 1, self.width))
        below[2], above[2] = inside(knots[0], 1), inside(knots[-1], 1)
        below[3] = -reach * below[2]
        self._pieces = np.concatenate([below, inside.c, above], axis=1)
        self._breaks = np.concatenate([[knots[0] - reach], knots, [knots[-1] + reach]])

    @classmethod
    def on(cls, index: int, x: Array, weights: Array, width: int) -> "Spline | None":
        """A spline with up to `width` inner knots, if x has the values to carry any.

        Knots are even in normal scores, which gives the tails more than even quantiles would.
        """
        reach = 1.25 * special.ndtri(width / (width + 1))
        inner = quantiles(x, weights, special.ndtr(np.linspace(-reach, reach, width)))
        knots = np.unique([x.min(), *inner, x.max()])
        return cls(index, knots) if len(knots) > 2 else None

    def _evaluate(self, pieces: Array, columns: Columns) -> Array:
        values: Array = PPoly.construct_fast(pieces, self._breaks)(columns[self.inputs[0]])
        return values

    def matrix(self, columns: Columns) -> Array:
        return self._evaluate(self._pieces, columns)

    def dot(self, columns: Columns, coef: Array) -> Any:
        return self._evaluate(self._pieces @ coef, columns)


class Product(Block):
    """Each regressor of one design times each of another."""

    def __init__(self, left: Design, right: Design) -> None:
        self._left, self._right = left, right
        self.inputs, self.width = left.plus(right.blocks).inputs, left.width * right.width

    def matrix(self, columns: Columns) -> Array:
        left, right = self._left.matrix(columns), self._right.matrix(columns)
        product: Array = (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)
        return product

    def dot(self, columns: Columns, coef: Array) -> Any:
        if coef.ndim > 1:
            return super().dot(columns, coef)
        slopes = self._left.dot(columns, 0.0, coef.reshape(self._left.width, -1))
        return np.einsum("ij,ij->i", slopes, self._right.matrix(columns))
