"""Blocks of regressors for curvature and interaction."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline, PPoly

from stmediation.arrays import Array, Columns, mean, normal_scores, quantiles, std
from stmediation.data.design import Block, Design
from stmediation.data.variables import Variable

# The share of its normal scores' variance that a variable explains is 0.95 if it is uniform, 0.82
# if exponential and 0.58 if log-normal. Below this share it counts as skewed.
_SKEWED = 0.9
_ORIGINS = np.array([0, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 1])  # as quantiles
_TAIL_ROWS = 12  # a resample keeps fewer than three of so many once in two thousand
_UNITS = (1, 0.3, 0.1, 0.03, 0.01)  # in mean distances from the median


@dataclass(frozen=True)
class Asinh(Block):
    """asinh((x - origin) / unit): a logarithm that is defined at zero and below it."""

    inputs: tuple[int]
    origin: float
    unit: float
    width = 1

    @classmethod
    def if_skewed(cls, index: int, x: Array, weights: Array, below: float = _SKEWED) -> Self | None:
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
        options = [cls((index,), o, unit * distance) for o in np.unique(origins) for unit in _UNITS]
        best = min(options, key=lambda option: misfit(option.of(x)))
        return best if misfit(best.of(x)) < misfit(x) / 2 else None

    def of(self, x: Array) -> Array:
        return np.asarray(np.arcsinh((x - self.origin) / self.unit))

    def matrix(self, columns: Columns) -> Array:
        return self.of(columns[self.inputs[0]])[:, None]

    def names(self, variables: Sequence[Variable]) -> list[str]:
        shifted = f"{variables[self.inputs[0]].name} {'+-'[int(self.origin >= 0)]}"
        return [f"asinh(({shifted} {abs(self.origin):.6g}) / {self.unit:.6g})"]

    def describe(self, variables: Sequence[Variable]) -> str:
        return f"asinh({variables[self.inputs[0]].name})"


class Levels(Block):
    """The indicators of some of a variable's labels."""

    def __init__(self, index: int, codes: Array) -> None:
        self.inputs, self.width, self._codes = (index,), len(codes), codes

    def matrix(self, columns: Columns) -> Array:
        return np.equal.outer(columns[self.inputs[0]], self._codes).astype(float)

    def dot(self, columns: Columns, coef: Array) -> Any:
        by_code = np.zeros((self._codes.max() + 2, *coef.shape[1:]))  # the last is for any later
        by_code[self._codes] = coef
        return by_code.take(columns[self.inputs[0]].astype(np.intp), axis=0, mode="clip")

    def names(self, variables: Sequence[Variable]) -> list[str]:
        variable = variables[self.inputs[0]]
        return [f"{variable.name}[{variable.levels[code]}]" for code in self._codes]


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
    """What a natural cubic spline adds to a straight line. It is linear beyond the data.

    With a `scale`, the spline and its knots are in that function of the variable.
    """

    def __init__(self, index: int, knots: Array, scale: Asinh | None = None) -> None:
        self.inputs, self.width, self._scale = (index,), len(knots) - 2, scale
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
    def inside(
        cls, index: int, x: Array, weights: Array, width: int, scale: Asinh | None
    ) -> Self | None:
        """The same with its outer knots inside the data, so that many rows set each tail."""
        outer = -special.ndtri(min(_TAIL_ROWS / weights.sum(), 0.1))
        scores = np.array([-outer, *_knot_scores(width, outer), outer])
        knots = np.unique(quantiles(x, weights, special.ndtr(scores)))
        return cls(index, scale.of(knots) if scale else knots, scale) if len(knots) > 2 else None

    def _evaluate(self, pieces: Array, columns: Columns) -> Array:
        x = columns[self.inputs[0]]
        curve = PPoly.construct_fast(pieces, self._breaks)
        return np.asarray(curve(self._scale.of(x) if self._scale else x))

    def matrix(self, columns: Columns) -> Array:
        return self._evaluate(self._pieces, columns)

    def dot(self, columns: Columns, coef: Array) -> Any:
        return self._evaluate(self._pieces @ coef, columns)

    def _argument(self, variables: Sequence[Variable]) -> str:
        return self._scale.describe(variables) if self._scale else variables[self.inputs[0]].name

    def names(self, variables: Sequence[Variable]) -> list[str]:
        return [f"{self._argument(variables)}[{k + 1}]" for k in range(self.width)]

    def describe(self, variables: Sequence[Variable]) -> str:
        return f"spline({self._argument(variables)})"


class Product(Block):
    """Each regressor of one design times each of another."""

    def __init__(self, left: Design, right: Design) -> None:
        self._left, self._right = left, right
        self.inputs, self.width = left.plus(right.blocks).inputs, left.width * right.width

    def matrix(self, columns: Columns) -> Array:
        left, right = self._left.matrix(columns), self._right.matrix(columns)
        return np.asarray((left.T[:, None, :] * right.T).reshape(-1, len(left)).T)

    def dot(self, columns: Columns, coef: Array) -> Any:
        if coef.ndim > 1:
            return super().dot(columns, coef)
        slopes = self._left.dot(columns, 0.0, coef.reshape(self._left.width, -1))
        return np.einsum("ij,ij->i", slopes, self._right.matrix(columns))

    def names(self, variables: Sequence[Variable]) -> list[str]:
        left, right = (
            [name for block in side.blocks for name in block.names(variables)]
            for side in (self._left, self._right)
        )
        return [f"{a}^2" if a == b else f"{a}:{b}" for a in left for b in right]

    def describe(self, variables: Sequence[Variable]) -> str:
        left, right = (side.blocks[-1].describe(variables) for side in (self._left, self._right))
        return f"{left}^2" if left == right else f"{left}:{right}"
