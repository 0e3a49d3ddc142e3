"""Blocks of regressors for curvature and interaction."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline, PPoly

from stmediation.arrays import Array, Columns, mean, normal_scores, quantiles, std
from stmediation.data.design import Block, Linear
from stmediation.data.variables import Variable

# The share of its normal scores' variance that a variable explains is 0.95 if it is uniform, 0.82
# if exponential and 0.58 if log-normal. Below this share it counts as skewed.
_SKEWED = 0.9
_ORIGINS = np.array([0, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 1])  # as quantiles
_TAIL_ROWS = 12  # a resample keeps fewer than three of so many once in two thousand
_UNITS = (1, 0.3, 0.1, 0.03, 0.01)  # in mean distances from the median


@dataclass(frozen=True)
class Asinh:
    """asinh((x - origin) / unit): a logarithm that is defined at zero and below it."""

    origin: float
    unit: float

    @classmethod
    def if_skewed(cls, x: Array, weights: Array, below: float = _SKEWED) -> Self | None:
        """The one that makes x most nearly normal, if x is skewed and that is a clear gain.

        Its origin and unit come from x itself, so the choice does not depend on x's units.
        """
        scores = normal_scores(x, weights)
        scores = (scores - mean(scores, weights)) / std(scores, weights)

        def misfit(values: Array) -> float:
            return float(1 - (mean(values * scores, weights) / std(values, weights)) ** 2)

        if misfit(x) < 1 - below:
            return None
        origins = quantiles(x, weights, _ORIGINS)
        distance = mean(np.abs(x - origins[len(origins) // 2]), weights)
        options = [cls(o, unit * distance) for o in np.unique(origins) for unit in _UNITS]
        best = min(options, key=lambda option: misfit(option.of(x)))
        return best if misfit(best.of(x)) < misfit(x) / 2 else None

    def of(self, x: Array) -> Array:
        return np.asarray(np.arcsinh((x - self.origin) / self.unit))


@dataclass(frozen=True)
class Step(Block):
    """The indicator that a number is above a cut."""

    inputs: tuple[int]
    cut: float
    width = 1

    def matrix(self, columns: Columns) -> Array:
        return (columns[self.inputs[0]] > self.cut)[:, None].astype(float)

    def names(self, variables: Sequence[Variable]) -> list[str]:
        return [self.describe(variables)]

    def describe(self, variables: Sequence[Variable]) -> str:
        return f"I({variables[self.inputs[0]].name} > {self.cut:.10g})"


def _knot_scores(count: int, outer: float) -> Array:
    """Inner knots that are even in normal scores, within the outer ones.

    They reach a quarter further than even quantiles would, because curves bend most in the tails.
    """
    reach = min(
        1.25 * special.ndtri(count / (count + 1)), outer * (1 - 2 / (count + 1)) if count > 1 else 0
    )
    return np.linspace(-reach, reach, count)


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
    def on(cls, index: int, x: Array, weights: Array, width: int) -> Self | None:
        """A spline with up to `width` inner knots, if x has the values to carry any."""
        inner = quantiles(x, weights, special.ndtr(_knot_scores(width, np.inf)))
        knots = np.unique([x.min(), *inner, x.max()])
        return cls(index, knots) if len(knots) > 2 else None

    @classmethod
    def inside(cls, index: int, x: Array, weights: Array, width: int) -> Self | None:
        """The same with its outer knots inside the data, so that many rows set each tail."""
        outer = -special.ndtri(min(_TAIL_ROWS / weights.sum(), 0.1))
        scores = np.array([-outer, *_knot_scores(width, outer), outer])
        knots = np.unique(quantiles(x, weights, special.ndtr(scores)))
        return cls(index, knots) if len(knots) > 2 else None

    def _evaluate(self, pieces: Array, columns: Columns) -> Array:
        curve = PPoly.construct_fast(pieces, self._breaks)
        return np.asarray(curve(columns[self.inputs[0]]))

    def matrix(self, columns: Columns) -> Array:
        return self._evaluate(self._pieces, columns)

    def dot(self, columns: Columns, coef: Array) -> Any:
        return self._evaluate(self._pieces @ coef, columns)

    def names(self, variables: Sequence[Variable]) -> list[str]:
        return [f"{variables[self.inputs[0]].name}[{k + 1}]" for k in range(self.width)]

    def describe(self, variables: Sequence[Variable]) -> str:
        return f"spline({variables[self.inputs[0]].name})"


class Product(Block):
    """One number times another."""

    def __init__(self, left: Linear, right: Linear) -> None:
        self._left, self._right = left, right
        self.inputs, self.width = (*left.inputs, *right.inputs), 1

    def matrix(self, columns: Columns) -> Array:
        return np.asarray(self._left.matrix(columns) * self._right.matrix(columns))

    def names(self, variables: Sequence[Variable]) -> list[str]:
        return [self.describe(variables)]

    def describe(self, variables: Sequence[Variable]) -> str:
        return ":".join(variables[i].name for i in self.inputs)
