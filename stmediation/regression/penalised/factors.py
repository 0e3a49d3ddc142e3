"""The functions of one variable from which the terms of a regression are multiplied.

Each is centred, and a block of them has a total variance of about one. So the prior spread of its
coefficients is also that of the function they make, whatever the variable's units.

A number's smooth functions are cosines of its rank u, damped by their frequency k,

    cos(pi k u) / k,

which with normal coefficients is the Karhunen-Loeve expansion of a Brownian motion in u.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, Self

import numpy as np
from scipy import special

from stmediation.arrays import (
    MARGIN,
    Array,
    Columns,
    mean,
    mid_ranks,
    midpoints,
    quantiles,
    std,
    whole_steps,
)
from stmediation.data.design import Block
from stmediation.regression.curves import Asinh

_KNOTS = 64  # a tenth of a standard deviation apart, where straight pieces miss a square by 0.002
_MOST_INTEGERS = 5000  # at which a whole number's functions are kept: a year's hours are fewer
_STRAIGHT_BEYOND = 2.5  # standard deviations: the few rows further out must not set a square
# The cosines' frequencies. Broad curves are common and fine detail is rare, so each band has its
# own variance.
_BROAD, _FINE = np.arange(1, 5), np.arange(5, 13)


class Factor(Protocol):
    """Some functions of the variables."""

    @property
    def inputs(self) -> tuple[int, ...]:
        """The variables that it looks at."""

    @property
    def width(self) -> int:
        """The number of its functions."""

    def __call__(self, columns: Columns) -> Array:
        """Return their values: (width, rows)."""


@dataclass(frozen=True, eq=False)
class Tabulated:
    """Functions that are straight between the knots and flat beyond. Labels have no knots."""

    index: int
    knots: Array | None
    table: Array  # (functions, knots or labels)

    @property
    def inputs(self) -> tuple[int, ...]:
        return (self.index,)

    @property
    def width(self) -> int:
        return len(self.table)

    def __call__(self, columns: Columns) -> Array:
        x = columns[self.index]
        if self.knots is None:
            return self.table.take(x.astype(np.intp), axis=1)
        steps = None if self._at_integers is None else whole_steps(x, self.knots[0])
        if self._at_integers is not None and steps is not None:
            return self._at_integers.take(steps, axis=1, mode="clip")
        return self._interpolated(x)

    @cached_property
    def _at_integers(self) -> Array | None:
        """The values at every whole number from the first knot to the last, if the knots are so."""
        assert self.knots is not None
        if (self.knots % 1).any() or np.ptp(self.knots) > _MOST_INTEGERS:
            return None
        return self._interpolated(np.arange(self.knots[0], self.knots[-1] + 1))

    def _interpolated(self, x: Array) -> Array:
        assert self.knots is not None
        # Counting the knots passed is, for so few, thrice as quick as a search.
        passed = (x >= self.knots[1:, None]).view(np.uint8)
        left_knot = np.add.reduce(passed, axis=0, dtype=np.uint8).astype(np.intp)
        values: Array = self.table.take(left_knot, axis=1)
        distance = np.maximum(x - self.knots.take(left_knot), 0)
        rise = self._slopes.take(left_knot, axis=1)
        rise *= distance
        values += rise
        return values

    @cached_property
    def _slopes(self) -> Array:
        """The slope to the right of each knot, which is zero at the last."""
        assert self.knots is not None
        return np.pad(np.diff(self.table) / np.diff(self.knots), ((0, 0), (0, 1)))


@dataclass(frozen=True, eq=False)
class Stepped:
    """Indicators of stretches of a number, each less its share of the rows."""

    index: int
    edges: Array  # between the stretches
    table: Array  # (functions, stretches)

    @classmethod
    def above(cls, index: int, threshold: float, share: float) -> Self:
        """Return the indicator of being above a threshold, as this share of the rows is."""
        return cls(index, np.array([threshold]), np.array([[-share, 1 - share]]))

    @classmethod
    def at_values(cls, index: int, values: Array, chosen: Array, mass: Array) -> Self:
        """Return the indicators of the `chosen` among some values, which have this `mass`.

        Any other number counts as the nearest of the values.
        """
        cuts = np.concatenate([[-np.inf], midpoints(values), [np.inf]])
        edges = np.unique([cuts[chosen], cuts[chosen + 1]])
        indicators = np.eye(len(edges) + 1)[edges.searchsorted(values[chosen])]
        return cls(index, edges, indicators - (mass[chosen] / mass.sum())[:, None])

    @property
    def inputs(self) -> tuple[int, ...]:
        return (self.index,)

    @property
    def width(self) -> int:
        return len(self.table)

    def __call__(self, columns: Columns) -> Array:
        return self.table.take(self.edges.searchsorted(columns[self.index]), axis=1)


@dataclass(frozen=True, eq=False)
class Standardised:
    """A block's own regressors, each with mean zero and variance one."""

    block: Block
    centre: Array  # (width, 1)
    scale: Array  # (width, 1)

    @classmethod
    def of(cls, block: Block, columns: Columns, weights: Array) -> Self:
        """Return the block, standardised on these rows."""
        matrix = block.matrix(columns)
        scale = np.array([std(x, weights) for x in matrix.T])
        return cls(block, mean(matrix, weights)[:, None], scale[:, None])

    @property
    def inputs(self) -> tuple[int, ...]:
        return self.block.inputs

    @property
    def width(self) -> int:
        return self.block.width

    def __call__(self, columns: Columns) -> Array:
        return np.asarray((self.block.matrix(columns).T - self.centre) / self.scale)


@dataclass(frozen=True, eq=False)
class Lines:
    """Several numbers, each standardised. One factor of them all is quicker than one for each."""

    inputs: tuple[int, ...]
    centre: Array  # (width, 1)
    scale: Array  # (width, 1)

    @property
    def width(self) -> int:
        return len(self.inputs)

    def __call__(self, columns: Columns) -> Array:
        values = np.array([columns[i] for i in self.inputs])
        values -= self.centre
        values /= self.scale
        return values


def line(index: int, x: Array, weights: Array) -> Lines:
    """Return one number, standardised on these rows."""
    return Lines((index,), np.array([[mean(x, weights)]]), np.array([[std(x, weights)]]))


def contrasts(index: int, codes: Array, weights: Array, levels: int) -> Tabulated:
    """Return each label's indicator less its share, so that no label is a base. Two need one."""
    shares = np.bincount(codes.astype(np.intp), weights, levels) / weights.sum()
    table = np.eye(levels) - shares[:, None]
    return Tabulated(index, None, table[:1] * np.sqrt(2) if levels == 2 else table)


class Curves:
    """The functions of one number. Those that its values cannot carry have no width.

    `tame` is the number on a scale without a long tail, which is how it enters products. The
    others are net of its straight line: `logarithm` is what that scale adds, `bend` is a square,
    and `broad` and `fine` are the cosines. If it is `tamed`, that scale and the line change places.
    """

    def __init__(self, index: int, x: Array, weights: Array, *, tamed: bool = False) -> None:
        self._index = index
        self._knots = knots = _knots(x, weights)
        nearest_knot = np.rint(np.interp(x, knots, np.arange(len(knots)))).astype(np.intp)
        self._shares = np.bincount(nearest_knot, weights) / weights.sum()
        straight = self._standardised(knots)

        scale = Asinh.if_skewed(knots, self._shares) if len(knots) > 2 else None
        tame = self._standardised(scale.of(knots)) if scale else straight
        self._line, other_scale = (tame, straight) if tamed else (straight, tame)
        ranks = mid_ranks(knots, self._shares)
        self.tame = Tabulated(index, knots, tame[None])
        self.logarithm = self._beyond_the_line(other_scale[None])
        self.bend = self._beyond_the_line(special.huber(_STRAIGHT_BEYOND, tame)[None])
        self.broad = self._beyond_the_line(_cosines(_BROAD, ranks))
        self.fine = self._beyond_the_line(_cosines(_FINE[len(knots) > _FINE], ranks))

    def _standardised(self, values: Array) -> Array:
        return np.asarray((values - mean(values, self._shares)) / std(values, self._shares))

    def _beyond_the_line(self, functions: Array) -> Tabulated:
        """Return the principal components of some functions (functions, knots), net of the line.

        Their variances add up to one.
        """
        centred = functions - (functions @ self._shares)[:, None]
        slopes = centred @ (self._shares * self._line)
        residuals = centred - np.outer(slopes, self._line)
        variances, directions = np.linalg.eigh((residuals * self._shares) @ residuals.T)
        kept = variances > MARGIN
        components = directions[:, kept].T @ residuals / np.sqrt(variances[kept].sum())
        return Tabulated(self._index, self._knots, components)


def _cosines(frequencies: Array, ranks: Array) -> Array:
    """Return the damped cosines: (frequencies, ranks)."""
    return np.asarray(np.cos(np.pi * np.outer(frequencies, ranks)) / frequencies[:, None])


def _knots(x: Array, weights: Array) -> Array:
    """Return every value of x if they are few, and else some that are even in normal scores."""
    values = np.unique(x)
    if len(values) <= _KNOTS:
        return values
    reach = -special.ndtri(1 / len(x))
    levels = special.ndtr(np.linspace(-reach, reach, _KNOTS - 2))
    return np.unique([values[0], *quantiles(x, weights, levels), values[-1]])
