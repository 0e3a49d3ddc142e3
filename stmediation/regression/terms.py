"""The terms of a regression, and the columns that they make.

Splines, steps and products are blocks that can be added to any model matrix. The penalised
regression builds its own terms, each a product of *factors*, which are functions of one variable.
`candidates` lists the terms that a `Form` allows, and an `Expansion` evaluates many of them at
once.
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, product
from operator import is_
from typing import Any, Protocol, Self, TypeVar

import numpy as np
from numpy.typing import DTypeLike
from scipy import special

from stmediation.arrays import (
    MARGIN,
    Array,
    Columns,
    mean,
    mid_ranks,
    midpoints,
    normal_scores,
    quantiles,
    std,
    whole_steps,
)
from stmediation.data.model_matrix import Absorbed, Block, Indicators, Linear, ModelMatrix
from stmediation.data.variables import MOST_INDICATORS, Variable, Variables
from stmediation.regression.observations import Observations
from stmediation.searching import Intervals, edges_passed

# Blocks for curvature and interaction
# ------------------------------------

# The fewest rows that make a cell, a bin or a tie count: the usual rule for a chi-square table.
FEW_ROWS = 5
_TAIL_ROWS = 12  # beyond a knot: only one resample in two thousand has under three of them
# The scales that are tried. Origins are quantiles, and units are mean distances from the median.
_ORIGINS, _UNITS = (0, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 1), (1, 0.3, 0.1, 0.03, 0.01)


@dataclass(frozen=True)
class Asinh:
    """asinh((x - origin) / unit): a logarithm that is defined at zero and below it."""

    origin: float
    unit: float

    @classmethod
    def if_skewed(cls, x: Array, weights: Array, below: float = 0.9) -> Self | None:
        """Return the scale that makes a skewed x most nearly normal, or None.

        x is skewed if its squared correlation with its normal scores is `below` the value given.
        That is 0.95 if x is uniform, 0.82 if exponential and 0.58 if log-normal. The scale must
        halve the shortfall from one. Its origin and unit come from x, so the choice is free of x's
        units.
        """
        scores = normal_scores(x, weights)
        scores = (scores - mean(scores, weights)) / std(scores, weights)

        def misfit(values: Array) -> float:
            correlation = mean(values * scores, weights) / std(values, weights)
            return float(1 - correlation**2)

        if misfit(x) < 1 - below:
            return None
        origins = np.unique(quantiles(x, weights, np.array(_ORIGINS)))
        median = quantiles(x, weights, np.array(0.5))
        distance = mean(np.abs(x - median), weights)
        scales = [cls(origin, unit * distance) for origin, unit in product(origins, _UNITS)]
        best = min(scales, key=lambda scale: misfit(scale.of(x)))
        return best if misfit(best.of(x)) < misfit(x) / 2 else None

    def of(self, x: Array) -> Array:
        """Return x on this scale."""
        return np.asarray(np.arcsinh((x - self.origin) / self.unit))


def standardised(index: int, columns: Columns, weights: Array) -> Linear:
    """Return the block of one number, with mean zero and variance one on these rows."""
    return Linear(index, mean(columns[index], weights), std(columns[index], weights))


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


def _inner_knot_scores(count: int, outer: float) -> Array:
    """Return the evenly spaced normal scores of `count` knots, between -`outer` and `outer`.

    They reach a quarter further than even quantiles would, because curves bend most in the tails.
    """
    if count == 1:
        return np.zeros(1)
    wanted = 1.25 * special.ndtri(count / (count + 1))
    limit = outer * (1 - 2 / (count + 1))
    reach = min(wanted, limit)
    return np.linspace(-reach, reach, count)


class Spline(Block):
    """What a natural cubic spline adds to a straight line. It is linear beyond the outer knots.

    It has one function for each inner knot, which is one there and zero at every other knot.
    """

    def __init__(self, index: int, knots: Array) -> None:
        self.inputs = (index,)
        self.width = len(knots) - 2
        from scipy.interpolate import CubicSpline  # which is slow to import

        inside = CubicSpline(knots, np.eye(len(knots))[:, 1:-1], bc_type="natural")

        # One straight piece is added at each end. A piece's coefficients run from the cube down.
        length = knots[-1] - knots[0]
        below = np.zeros((4, 1, self.width))
        below[2] = inside(knots[0], 1)
        below[3] = -length * below[2]
        above = np.zeros((4, 1, self.width))
        above[2] = inside(knots[-1], 1)
        self._pieces = np.concatenate([below, inside.c, above], axis=1)
        self._breaks = np.concatenate([[knots[0] - length], knots, [knots[-1] + length]])

    @classmethod
    def on(cls, index: int, x: Array, weights: Array, width: int) -> Self | None:
        """Return a spline with up to `width` inner knots, or None if x has too few values."""
        inner = quantiles(x, weights, special.ndtr(_inner_knot_scores(width, np.inf)))
        knots = np.unique([x.min(), *inner, x.max()])
        return cls(index, knots) if len(knots) > 2 else None

    @classmethod
    def inside(cls, index: int, x: Array, weights: Array, width: int) -> Self | None:
        """Return a spline whose outer knots are inside the data, so many rows fit each tail."""
        outer = -special.ndtri(min(_TAIL_ROWS / weights.sum(), 0.1))
        scores = np.array([-outer, *_inner_knot_scores(width, outer), outer])
        knots = np.unique(quantiles(x, weights, special.ndtr(scores)))
        return cls(index, knots) if len(knots) > 2 else None

    def _evaluate(self, pieces: Array, columns: Columns) -> Array:
        from scipy.interpolate import PPoly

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

    width = 1

    def __init__(self, left: Linear, right: Linear) -> None:
        self.inputs = (*left.inputs, *right.inputs)
        self._left = left
        self._right = right

    def matrix(self, columns: Columns) -> Array:
        return np.asarray(self._left.matrix(columns) * self._right.matrix(columns))

    def names(self, variables: Sequence[Variable]) -> list[str]:
        return [self.describe(variables)]

    def describe(self, variables: Sequence[Variable]) -> str:
        return ":".join(variables[i].name for i in self.inputs)


class CrossClassification(Block):
    """Every combination of some variables' `values`, as the `levels` of one variable.

    Any other value counts as the nearest one. The block has no columns: a model gives it a table.
    """

    width = 0

    def __init__(self, values: dict[int, Array]) -> None:
        self.inputs = tuple(values)
        self.levels = math.prod(len(each) for each in values.values())
        self._intervals = [Intervals(midpoints(each)) for each in values.values()]

    def codes(self, columns: Columns) -> Array:
        """Return the number of each row's combination."""
        codes = np.zeros(len(columns[0]), dtype=np.intp)
        for i, intervals in zip(self.inputs, self._intervals, strict=True):
            codes = codes * (len(intervals.edges) + 1) + intervals(columns[i])
        return codes

    def matrix(self, columns: Columns) -> Array:
        return np.empty((len(columns[0]), 0))

    def describe(self, variables: Variables) -> str:
        return ":".join(variables[i].name for i in self.inputs)


# Factors
# -------
# Each is centred, and its functions have a total variance of about one. So the prior sd of their
# coefficients is also that of the function they make, whatever the variable's units.
#
# A number's smooth functions are cosines of its rank u, damped by their frequency k,
#
#     cos(pi k u) / k,
#
# which with normal coefficients is the Karhunen-Loeve expansion of a Brownian motion in u.

_KNOTS = 64  # a tenth of a standard deviation apart, where straight pieces miss a square by 0.002
_MOST_INTEGERS = 5000  # at which a factor is tabulated: enough for hours worked in a year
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
class TabulatedFactor:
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
        left_knot = edges_passed(self.knots[1:], x, "right")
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
        slopes = np.zeros(self.table.shape)
        slopes[:, :-1] = np.diff(self.table) / np.diff(self.knots)
        return slopes


@dataclass(frozen=True, eq=False)
class StepFactor:
    """Indicators of stretches of a number, each less its share of the rows."""

    index: int
    stretches: Intervals
    table: Array  # (functions, stretches)

    @classmethod
    def above(cls, index: int, threshold: float, share: float) -> Self:
        """Return the indicator of being above a threshold, as this share of the rows is."""
        return cls(index, Intervals(np.array([threshold])), np.array([[-share, 1 - share]]))

    @classmethod
    def at_values(cls, index: int, values: Array, chosen: Array, mass: Array) -> Self:
        """Return the indicators of the `chosen` among some values, which have this `mass`.

        Any other number counts as the nearest of the values.
        """
        cuts = np.concatenate([[-np.inf], midpoints(values), [np.inf]])
        edges = np.unique([cuts[chosen], cuts[chosen + 1]])
        indicators = np.eye(len(edges) + 1)[edges.searchsorted(values[chosen])]
        return cls(index, Intervals(edges), indicators - (mass[chosen] / mass.sum())[:, None])

    @property
    def inputs(self) -> tuple[int, ...]:
        return (self.index,)

    @property
    def width(self) -> int:
        return len(self.table)

    def __call__(self, columns: Columns) -> Array:
        return self.table.take(self.stretches(columns[self.index]), axis=1)


@dataclass(frozen=True, eq=False)
class BlockFactor:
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
class LinearFactor:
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


def line(index: int, x: Array, weights: Array) -> LinearFactor:
    """Return one number, standardised on these rows."""
    return LinearFactor((index,), np.array([[mean(x, weights)]]), np.array([[std(x, weights)]]))


def contrasts(index: int, codes: Array, weights: Array, levels: int) -> TabulatedFactor:
    """Return centred indicators of all the labels, with no reference. Two labels need only one."""
    shares = np.bincount(codes.astype(np.intp), weights, levels) / weights.sum()
    table = np.eye(levels) - shares[:, None]
    return TabulatedFactor(index, None, table[:1] * np.sqrt(2) if levels == 2 else table)


class CurveFactors:
    """The factors of one number. Any that it has too few values for has the width zero.

    `tame` is the number itself, or its asinh if it is skewed, and is how it enters products. The
    others are orthogonal to its linear term: `logarithm` is what the asinh adds, `bend` is a square
    with linear tails, and `broad` and `fine` are the cosines. If `tamed`, the asinh is the linear
    term, and `logarithm` is what the raw number adds to it.
    """

    def __init__(self, index: int, x: Array, weights: Array, *, tamed: bool = False) -> None:
        self._index = index
        order = np.argsort(x)  # the knots, and each row's nearest, are then quick to find
        x, weights = x[order], weights[order]
        self._knots = knots = _knots(x, weights)
        nearest_knot = np.rint(np.interp(x, knots, np.arange(len(knots)))).astype(np.intp)
        self._shares = np.bincount(nearest_knot, weights) / weights.sum()
        straight = self._standardised(knots)

        scale = Asinh.if_skewed(knots, self._shares) if len(knots) > 2 else None
        tame = self._standardised(scale.of(knots)) if scale else straight
        self._line, other_scale = (tame, straight) if tamed else (straight, tame)
        ranks = mid_ranks(knots, self._shares)
        self.tame = TabulatedFactor(index, knots, tame[None])
        self.logarithm = self._beyond_the_line(other_scale[None])
        self.bend = self._beyond_the_line(special.huber(_STRAIGHT_BEYOND, tame)[None])
        self.broad = self._beyond_the_line(_cosines(_BROAD, ranks))
        self.fine = self._beyond_the_line(_cosines(_FINE[len(knots) > _FINE], ranks))

    def _standardised(self, values: Array) -> Array:
        return np.asarray((values - mean(values, self._shares)) / std(values, self._shares))

    def _beyond_the_line(self, functions: Array) -> TabulatedFactor:
        """Return the principal components of some functions (functions, knots), net of the line.

        Their variances add up to one.
        """
        centred = functions - (functions @ self._shares)[:, None]
        slopes = centred @ (self._shares * self._line)
        residuals = centred - np.outer(slopes, self._line)
        variances, directions = np.linalg.eigh((residuals * self._shares) @ residuals.T)
        kept = variances > MARGIN
        components = directions[:, kept].T @ residuals / np.sqrt(variances[kept].sum())
        return TabulatedFactor(self._index, self._knots, components)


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


# Terms
# -----
# A term's *order* counts the steps by which it departs from the linear model: a square is one, and
# so is a product with another variable. A slope that differs by the treatment is no step, since
# that is the usual model of a decomposition. The constant and the treatment have the order -1.


@dataclass(frozen=True)
class Form:
    """What a penalised regression may depend on."""

    model_matrix: (
        ModelMatrix  # each variable once, or the terms that the user wrote, and any absorbed levels
    )
    treatment: int | None = (
        None  # which of the model matrix's variables it is, if the groups are pooled
    )
    curved: bool = True  # whether curves and products may be added to the model matrix
    differing: bool = True  # whether each term may be multiplied by the treatment
    balancing: tuple["Term", ...] = ()  # see the module of that name
    used_at: Observations | None = None  # rows that the curves must span, if not the fitted ones
    # Whether a skewed number's linear term is on its asinh scale. Under a log link, a long tail
    # would otherwise give absurd predictions.
    tamed: bool = False
    # Whether the columns of a large basis are screened and shrunk, as curves are. A logit of the
    # treatment with hundreds of free slopes would be mostly noise, and slow to converge.
    shrinks_bases: bool = False
    mean_only: frozenset[int] = frozenset()  # variables that move a law's mean, and nothing else


@dataclass(frozen=True, eq=False)
class Term(Block):
    """The tensor product of some factors. With no factor it is the constant."""

    factors: tuple[Factor, ...]
    name: str
    order: int
    linear: bool = False  # whether it is a slope of the linear model, which is not penalised

    @cached_property
    def inputs(self) -> tuple[int, ...]:  # type: ignore[override]
        return tuple(dict.fromkeys(chain.from_iterable(factor.inputs for factor in self.factors)))

    @cached_property
    def width(self) -> int:  # type: ignore[override]
        return math.prod(factor.width for factor in self.factors)

    def times(self, other: "Term", order: int) -> "Term":
        """Return its product with another term, which has this order."""
        return Term(self.factors + other.factors, f"{self.name}:{other.name}", order)

    def matrix(self, columns: Columns) -> Array:
        return multiply([factor(columns) for factor in self.factors], len(columns[0])).T

    def names(self, variables: Variables) -> list[str]:
        return [f"{self.name}[{k + 1}]" for k in range(self.width)]

    def describe(self, variables: Variables) -> str:
        return self.name


CONSTANT = Term((), "Intercept", order=-1, linear=True)


def multiply(factors: Sequence[Array], rows: int) -> Array:
    """Return a term's columns (width, rows), from the values of its factors."""
    if not factors:
        return np.ones((1, rows))
    matrix = factors[0]
    for values in factors[1:]:
        matrix = (matrix[:, None, :] * values).reshape(-1, rows)
    return matrix


@dataclass(frozen=True)
class _VariableTerms:
    """How one variable enters a model."""

    alone: list[Term]  # its linear term, and then any curves
    plain: Term | None = None  # how it enters products with others, if it does
    bent: Term | None = None  # its square, which may enter them too


def _variable_terms(
    block: Block, columns: Columns, weights: Array, variables: Variables, form: Form
) -> _VariableTerms:
    """Return the terms that one block of a model matrix gives rise to."""
    name = block.describe(variables)
    index = block.inputs[0]
    variable = variables[index]
    is_labels = isinstance(block, Indicators) and not variable.fixed
    if is_labels and (variable.kind == "nominal" or not form.curved):
        factor = contrasts(index, columns[index], weights, block.width)
        labels = Term((factor,), name, order=0, linear=block.width == 2)
        return _VariableTerms([labels], labels)
    if not isinstance(block, Linear | Indicators) or variable.fixed:
        as_given = Term((BlockFactor.of(block, columns, weights),), name, order=0, linear=True)
        return _VariableTerms([as_given])
    if variable.basis_of:
        column = line(index, columns[index], weights)
        is_shrunk = form.shrinks_bases
        return _VariableTerms([Term((column,), name, order=int(is_shrunk), linear=not is_shrunk)])

    # Ordered labels are taken as their positions, whose curves can give each its own effect.
    curves = CurveFactors(index, columns[index], weights, tamed=form.tamed)
    slope = curves.tame if form.tamed else line(index, columns[index], weights)
    straight = Term((slope,), name, order=0, linear=True)
    curve_name = f"curve({name})"
    logarithm = Term((curves.logarithm,), curve_name, order=1)
    bend = Term((curves.bend,), curve_name, order=1)
    broad = Term((curves.broad,), curve_name, order=2)
    fine = Term((curves.fine,), curve_name, order=4)
    alone = [straight, logarithm, bend, broad, fine]
    return _VariableTerms(alone, Term((curves.tame,), name, order=0), bend)


class Products:
    """The products of two variables or of their squares, alone and times the treatment.

    They may be hundreds of thousands, so they are held as arrays with an entry for each. The
    product k is `multipliers[multiplier[k]] * margins[left[k]] * margins[right[k]]`, where the
    first multiplier is the constant. The `shared` variables have no product with each other, or
    with the treatment.
    """

    def __init__(
        self, entries: Sequence[_VariableTerms], treatments: Sequence[Term], shared: set[int]
    ) -> None:
        self.multipliers = [CONSTANT, *treatments]
        self.margins: list[Term] = []
        owners = []
        for k, entry in enumerate(entries):
            own = [term for term in (entry.plain, entry.bent) if term and term.width]
            self.margins += own
            owners += [k] * len(own)

        is_shared = np.array([term.inputs[0] in shared for term in self.margins], dtype=bool)
        is_pair = np.less.outer(owners, owners)
        alone = is_pair & ~np.logical_and.outer(is_shared, is_shared)
        differing = is_pair & ~np.logical_or.outer(is_shared, is_shared)
        self.multiplier, self.left, self.right = np.nonzero([alone, *[differing] * len(treatments)])

        orders = np.array([term.order for term in self.margins], dtype=np.intp)
        widths = np.array([term.width for term in self.margins], dtype=np.intp)
        multiplier_widths = np.array([term.width for term in self.multipliers])
        self.orders = orders[self.left] + orders[self.right] + 1 + (self.multiplier > 0)
        self.widths = widths[self.left] * widths[self.right] * multiplier_widths[self.multiplier]

    def term(self, k: int) -> Term:
        """Return one of the products as a term."""
        order = int(self.orders[k])
        multiplier, left, right = (
            int(each[k]) for each in (self.multiplier, self.left, self.right)
        )
        pair = self.margins[left].times(self.margins[right], order)
        return self.multipliers[multiplier].times(pair, order) if multiplier else pair


def each_group(treatment: int, variables: Variables) -> list[Term]:
    """Return the indicator of each level of the treatment."""
    variable = variables[treatment]
    identity = np.eye(len(variable.levels) or 2)
    factors = [TabulatedFactor(treatment, None, row[None]) for row in identity]
    return [Term((factor,), variable.name, order=0) for factor in factors]


def _differences(terms: Sequence[Term], treatment: Term, variables: Variables) -> list[Term]:
    """Return each term's product with the treatment, one order higher unless it is a slope.

    A column of a large basis is no slope, but a small piece of a surface.
    """
    of_slopes, of_others = [], []
    for term in terms:
        if term.linear and not variables[term.inputs[0]].basis_of:
            of_slopes.append(treatment.times(term, order=0))
        else:
            of_others.append(treatment.times(term, term.order + 1))
    return of_slopes + of_others


def _has_fixed_effect(term: Term, variables: Variables) -> bool:
    return any(variables[i].fixed for i in term.inputs)


def constant_in_a_group(
    inputs: Sequence[int], treatment: int | None, columns: Columns, variables: Variables
) -> set[int]:
    """Return the binary variables that are constant within some group.

    The product of such a variable with the treatment is not identified. And the product of two of
    them may be the treatment itself, as it is in a difference in differences.
    """
    if treatment is None or not (variables[treatment].levels or variables[treatment].pair):
        return set()
    in_group = [columns[treatment] == code for code in np.unique(columns[treatment])]
    two_valued = [i for i in inputs if variables[i].pair or len(variables[i].levels) == 2]
    return {i for i in two_valued if any(np.ptp(columns[i][rows]) == 0 for rows in in_group)}


def _with_sources(model_matrix: ModelMatrix, variables: Variables) -> ModelMatrix:
    """Return the model matrix with the variables that any large basis in it is made of.

    An effect that changes smoothly along one of them is spread too thinly over the basis's columns
    to be seen there. So is the treatment's dependence on it.
    """
    sources = {j for i in model_matrix.inputs for j in variables[i].basis_of}
    lacking = [j for j in sorted(sources - {*model_matrix.inputs}) if not variables[j].absorbed]
    return model_matrix.plus(ModelMatrix.of(lacking, variables).blocks)


def candidates(form: Form, columns: Columns, weights: Array, variables: Variables) -> list[Term]:
    """Return every term of the form that varies on these rows, with the constant first."""
    terms, products = terms_and_products(form, columns, weights, variables)
    return terms + [products.term(k) for k in range(len(products.orders))]


def terms_and_products(
    form: Form, columns: Columns, weights: Array, variables: Variables
) -> tuple[list[Term], Products]:
    """Return the same terms, with the products of two variables apart."""
    of_treatment: list[_VariableTerms] = []
    of_others: list[_VariableTerms] = []
    model_matrix = _with_sources(form.model_matrix, variables) if form.curved else form.model_matrix
    for block in model_matrix.blocks:
        if block.width and any(np.ptp(columns[i]) > 0 for i in block.inputs):
            entries = of_treatment if block.inputs == (form.treatment,) else of_others
            entries.append(_variable_terms(block, columns, weights, variables, form))

    shared = constant_in_a_group(model_matrix.inputs, form.treatment, columns, variables)
    terms: list[Term] = []
    for entry in of_others:
        terms += entry.alone
    if not form.curved:
        terms = [replace(term, linear=True) for term in terms if term.order == 0]

    multipliers = []
    for treatment in of_treatment:
        if form.curved and form.differing and treatment.plain:
            may_differ = [term for term in terms if not _has_fixed_effect(term, variables)]
            may_differ = [term for term in may_differ if shared.isdisjoint(term.inputs)]
            may_differ += _absorbed_moderators(model_matrix, columns, weights, variables)
            terms += _differences(may_differ, treatment.plain, variables)
            multipliers.append(treatment.plain)
        main_effect, *dose_curves = treatment.alone
        terms.append(replace(main_effect, order=-1, linear=True))
        if form.curved:
            terms += dose_curves
    products = Products(of_others if form.curved else [], multipliers, shared)
    return [CONSTANT, *(term for term in terms if term.width)], products


def _labels_term(block: Absorbed, columns: Columns, weights: Array, variables: Variables) -> Term:
    (index,) = block.inputs
    factor = contrasts(index, columns[index], weights, block.levels)
    return Term((factor,), variables[index].name, order=0)


def _absorbed_moderators(
    model_matrix: ModelMatrix, columns: Columns, weights: Array, variables: Variables
) -> list[Term]:
    """Return a term for each fixed effect with which the treatment's effect may differ."""
    return [
        _labels_term(block, columns, weights, variables)
        for block in model_matrix.absorbed
        if variables[block.inputs[0]].is_moderator and block.levels <= MOST_INDICATORS
    ]


def level_terms(
    model_matrix: ModelMatrix, columns: Columns, weights: Array, variables: Variables
) -> list[Term]:
    """Return a term of labels for each absorbed variable that has few enough levels for columns."""
    return [
        _labels_term(block, columns, weights, variables)
        for block in model_matrix.absorbed
        if block.levels <= MOST_INDICATORS and not block.has_small_levels
    ]


# Evaluation
# ----------

Key = TypeVar("Key")
Result = TypeVar("Result")


class Memo:
    """A cache of each function's two latest results.

    The worlds of one estimate share most of their columns: each mediator is either as observed or
    as transported, and the covariates never change. So a factor evaluated for one world serves the
    next, which saves a tenth of the time of a fit to continuous variables. Arrays are compared by
    identity, so neither they nor the results may be altered.
    """

    def __init__(self) -> None:
        self._recent: dict[Hashable, list[tuple[Columns, Any]]] = {}

    def call(
        self, function: Callable[[Columns], Result], inputs: Sequence[int], columns: Columns
    ) -> Result:
        """Return `function(columns)`, which must depend on the variables in `inputs` alone."""
        arguments = [columns[i] for i in inputs]
        recent = self._recent.get(function, [])
        result: Result
        for earlier, result in recent:
            if all(map(is_, earlier, arguments)):
                return result
        result = function(columns)
        self._recent[function] = [(arguments, result), *recent[:1]]
        return result

    def __reduce__(self) -> tuple[type["Memo"], tuple[()]]:
        return Memo, ()  # a copy's arrays would be other objects, so it starts empty


def consecutive_spans(sizes: Mapping[Key, int], start: int = 0) -> dict[Key, Array]:
    """Return the positions that each key takes, if keys of these sizes are laid end to end."""
    spans = {}
    for key, size in sizes.items():
        spans[key] = np.arange(start, start + size)
        start += size
    return spans


def _by_look_up(terms: Sequence[Term]) -> list[list[Factor]]:
    """Return the terms' distinct factors, in sets that one look-up of a variable can serve."""
    sets: dict[object, list[Factor]] = {}
    for term in terms:
        for factor in term.factors:
            key: object = LinearFactor if isinstance(factor, LinearFactor) else factor
            if isinstance(factor, TabulatedFactor):
                key = factor.index, factor.knots is None
            members = sets.setdefault(key, [])
            if factor not in members:
                members.append(factor)
    return list(sets.values())


def _stacked(factors: Sequence[Factor]) -> Factor:
    """Return one factor that has the functions of all those in a set."""
    first = factors[0]
    if lines := [factor for factor in factors if isinstance(factor, LinearFactor)]:
        centres, scales = (
            np.vstack(x) for x in zip(*((f.centre, f.scale) for f in lines), strict=True)
        )
        return LinearFactor(tuple(each.inputs[0] for each in lines), centres, scales)
    if not isinstance(first, TabulatedFactor):
        return first
    tables = [factor.table for factor in factors if isinstance(factor, TabulatedFactor)]
    return replace(first, table=np.vstack(tables))


class Expansion:
    """The `width` columns of some terms. `spans` has each term's columns.

    Each variable is looked up once, for the *values* of all its factors, which number `height`. A
    column is one of those values times a *multiplier*, the product of its term's other factors:

        column j = multiplier m(j) * value v(j).

    Many columns share each multiplier. So a linear predictor needs no columns: it is the sum over
    the multipliers of each one times a combination of the values.
    """

    def __init__(self, terms: Sequence[Term]) -> None:
        sets = _by_look_up(terms)
        self._look_ups = [_stacked(factors) for factors in sets]
        widths: dict[Factor, int] = {}
        for factors in sets:
            widths |= {factor: factor.width for factor in factors}
        value_rows = consecutive_spans(widths, start=1)  # the value 0 is a row of ones

        # A term has at most three factors. The widest gives the value, and the others, or else
        # ones, the multiplier.
        multipliers = {(0, 0): 0}
        multiplier_of, value_of = [], []
        for term in terms:
            factors = sorted(term.factors, key=lambda factor: factor.width)
            for picked in product(*(value_rows[factor].tolist() for factor in factors)):
                first, second, value = (0, 0, 0, *picked)[-3:]
                multiplier_of.append(multipliers.setdefault((first, second), len(multipliers)))
                value_of.append(value)

        # The multipliers that are a single value go first, since they need no product.
        pairs = sorted(multipliers)
        renumbered = np.argsort([multipliers[pair] for pair in pairs])
        self._multiplier_of = renumbered[multiplier_of]
        self._value_of = np.array(value_of)
        self._first, self._second = np.array(pairs).T
        self._single = int((self._first == 0).sum())
        self.height = 1 + sum(widths.values())
        self.width = len(value_of)
        self.spans = consecutive_spans({term: term.width for term in terms})

    def values(
        self, columns: Columns, memo: Memo | None = None, precision: DTypeLike = np.float64
    ) -> Array:
        """Return the values of all the factors: (height, rows)."""
        parts = [np.ones((1, len(columns[0])))]
        for factor in self._look_ups:
            if memo is None:
                parts.append(factor(columns))
            else:
                parts.append(memo.call(factor, factor.inputs, columns))
        return np.concatenate(parts, dtype=precision)

    def _multipliers(self, values: Array) -> Array:
        multipliers: Array = values.take(self._second, axis=0)
        multipliers[self._single :] *= values.take(self._first[self._single :], axis=0)
        return multipliers

    def __call__(
        self, columns: Columns, memo: Memo | None = None, precision: DTypeLike = np.float64
    ) -> Array:
        """Return the columns: (width, rows)."""
        values = self.values(columns, memo, precision)
        matrix: Array = values.take(self._value_of, axis=0)
        if len(self._first) > 1:
            matrix *= self._multipliers(values).take(self._multiplier_of, axis=0)
        return matrix

    def arranged(self, slopes: Array) -> Array:
        """Return one slope for each column as a table (multipliers, height), for `dot`."""
        shape = len(self._first), self.height
        entry = self._multiplier_of * self.height + self._value_of
        return np.bincount(entry, slopes, shape[0] * shape[1]).reshape(shape)

    def dot(self, arranged: Array, columns: Columns, memo: Memo | None = None) -> Array:
        """Return the sum of the columns times their `arranged` slopes: (rows,)."""
        values = self.values(columns, memo)
        return np.asarray(np.einsum("ij,ij->j", arranged @ values, self._multipliers(values)))
