"""Class probabilities by a multinomial logit, with the solver that suits its size.

    P(class k | x)  proportional to  exp(index_k(x)).

With few classes it is the penalised regression. With many it is fitted by iterative scaling.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import Protocol

import numpy as np
from scipy import sparse

from stmediation.arrays import (
    BLOCK_ENTRIES,
    MARGIN,
    Array,
    Columns,
    distinct,
    expand,
    row_blocks,
    take,
)
from stmediation.data.model_matrix import (
    MAX_ENTRIES,
    Absorbed,
    Block,
    Indicators,
    Linear,
    ModelMatrix,
)
from stmediation.data.variables import Variables
from stmediation.errors import MediationError
from stmediation.regression.absorb import with_means
from stmediation.regression.families import RULED_OUT, Frequencies
from stmediation.regression.glm import Basis
from stmediation.regression.newton import ROUGH
from stmediation.regression.observations import Observations
from stmediation.regression.penalised import Penalised
from stmediation.regression.prior import FOR_A_LAW
from stmediation.regression.surface import Surface
from stmediation.regression.terms import (
    FEW_ROWS,
    CrossClassification,
    Form,
    Product,
    Spline,
    standardised,
)


class Probabilities(ABC):
    """Fitted class probabilities. A class that the fit never saw has probability zero."""

    @abstractmethod
    def evaluate(self, columns: Columns) -> tuple[Array, Array | None]:
        """Return the probabilities (points, classes), and each row's point (None: its own)."""

    def __call__(self, columns: Columns) -> Array:
        """Return the probabilities: (rows, classes)."""
        return np.asarray(expand(*self.evaluate(columns)), dtype=float)


# Many classes
# ------------
#     P(k | row)  proportional to  exp(x'b[k]) times, for each variable of labels, t[its level, k].
#
# Newton's method would need the square of all those coefficients. Here each table t in turn is
# scaled so that its fitted counts meet the observed ones (Darroch and Ratcliff, 1972), and then
# each class's b takes a Newton step of its own.
#
# The priors are each worth one row. Every level holds one more row, spread over the classes as the
# whole group is, so a rare level is shrunk toward the others. The standardised slopes are standard
# normal, which matters only for a rare class.

_SETTLED = 1e-3  # a sweep's mean squared step in standard errors, at which the estimate stops
_MOST_SWEEPS = 40  # what still moves after so many is a probability that tends to zero
# The rows in the average class that are needed for curves, and for more knots and products.
_ROWS_FOR_CURVES, _ROWS_FOR_PRODUCTS = 50, 1000
_MOST_MULTIPLIED = 4  # numbers: their six products already double the columns


def _curves_for_classes(
    base: ModelMatrix, columns: Columns, weights: Array, per_class: float
) -> list[Block]:
    """Return the blocks to add to a linear model matrix, with so many rows in the average class.

    They are a spline in each number, and with rows to spare more knots and the products of a few
    numbers. Where the variables have few combinations, each gets its own shares instead.
    """
    numbers = [block.inputs[0] for block in base.blocks if isinstance(block, Linear)]
    rich = per_class > _ROWS_FOR_PRODUCTS
    blocks: list[Block] = []
    if per_class > _ROWS_FOR_CURVES:
        splines = [Spline.inside(i, columns[i], weights, 3 if rich else 2) for i in numbers]
        blocks += [spline for spline in splines if spline is not None]

    values = {i: np.unique(columns[i]) for i in base.inputs}
    cells = math.prod(len(each) for each in values.values())
    if (len(values) > 1 or numbers) and cells * FEW_ROWS < per_class:
        blocks.append(CrossClassification(values))
    elif rich and len(numbers) <= _MOST_MULTIPLIED:
        lines = [standardised(i, columns, weights) for i in numbers]
        blocks += [Product(left, right) for left, right in combinations(lines, 2)]
    return blocks


def _levels(block: Block, columns: Columns) -> Array:
    """Return each row's level in a block's table."""
    if isinstance(block, CrossClassification):
        return block.codes(columns)
    return columns[block.inputs[0]].astype(np.intp)


def _row_sums(table: Array) -> Array:
    """Return the sum of each row, by a product: that is several times as quick as `sum`."""
    return np.asarray(table @ np.ones(table.shape[1], np.float32))


def _summing_matrix(codes: Array, levels: int) -> sparse.csc_array:
    """Return the matrix (levels, rows) that sums by level. Its `data` is each row's weight."""
    starts = np.arange(len(codes) + 1, dtype=np.int32)
    ones = np.ones(len(codes), np.float32)
    return sparse.csc_array((ones, codes.astype(np.int32), starts), (levels, len(codes)))


def _check_size(rows: int, classes: int) -> None:
    if rows * classes > MAX_ENTRIES:
        raise MediationError(
            f"A mediator with {classes:,} labels has {rows:,} distinct rows or levels of parents "
            f"and covariates, and the limit on their product is {MAX_ENTRIES:,}. Merge rare "
            "labels, or round its continuous parents and covariates."
        )


@dataclass(frozen=True)
class LogLinearFit(Probabilities):
    """Fitted class probabilities, in single precision. Calling it returns (rows, classes)."""

    model_matrix: ModelMatrix
    basis: Basis  # of the regressors that are not labels
    coef: Array  # b: (rank, classes)
    tables: dict[Block, Array]  # log t: (levels, classes)
    present: Array  # (classes,) whether each had any weight

    def probabilities(self, x: Array, columns: Columns) -> Array:
        """Return the probabilities (rows, classes) of rows at which the basis is x."""
        coef = self.coef.astype(np.float32)
        tables = [table.astype(np.float32) for table in self.tables.values()]
        levels = [_levels(block, columns) for block in self.tables]
        probabilities = np.empty((len(x), len(self.present)), np.float32)
        for rows in row_blocks(*probabilities.shape):
            eta = x[rows] @ coef
            for table, level in zip(tables, levels, strict=True):
                eta += table.take(level[rows], axis=0)
            eta.clip(RULED_OUT, -RULED_OUT, out=eta)
            odds = np.exp(eta, out=eta)
            odds *= self.present
            np.divide(odds, _row_sums(odds)[:, None], out=probabilities[rows])
        return probabilities

    def evaluate(self, columns: Columns) -> tuple[Array, Array | None]:
        """Return the probabilities (points, classes), and each row's point (None: its own)."""
        point = None
        if len(columns[0]) * len(self.present) > BLOCK_ENTRIES:
            columns, point = self.model_matrix.distinct(columns)
            _check_size(len(columns[0]), len(self.present))
        x = self.basis.coordinates(columns).astype(np.float32)
        return self.probabilities(x, columns), point


class ManyClasses:
    """Classes on fixed rows: `full` is the fit to the weights given, and `fit` refits it."""

    def __init__(
        self,
        model_matrix: ModelMatrix,
        columns: Columns,
        codes: Array,
        classes: int,
        weights: Array,
        variables: Variables,
    ) -> None:
        self.model_matrix = model_matrix
        self._codes = codes
        self._weights = weights
        self._points, self._point = model_matrix.distinct(columns)

        sizes: dict[Block, int] = {}
        for block in model_matrix.blocks:
            if isinstance(block, Indicators):
                sizes[block] = block.width
            elif isinstance(block, Absorbed | CrossClassification):
                sizes[block] = block.levels
        _check_size(max([len(self._points[0]), *sizes.values()]), classes)

        numbers = ModelMatrix(tuple(block for block in model_matrix.blocks if block not in sizes))
        basis = Basis(numbers, self._points, np.bincount(self._point, weights), variables)
        self._x = basis.coordinates(self._points).astype(np.float32)

        class_mass = np.bincount(codes, weights, classes)
        coef = np.zeros((basis.rank, classes))
        coef[0] = np.log(class_mass / class_mass.max() + np.exp(RULED_OUT))
        tables = {block: np.zeros((size, classes)) for block, size in sizes.items()}
        start = LogLinearFit(model_matrix, basis, coef, tables, class_mass > 0)
        self.full = self._solve(start, weights, _SETTLED)

    def fit(self, weights: Array) -> LogLinearFit:
        """Return the fit under other weights of the same rows."""
        if np.array_equal(weights, self._weights):
            return self.full
        return self._solve(self.full, weights, ROUGH)

    def _solve(self, start: LogLinearFit, weights: Array, tolerance: float) -> LogLinearFit:
        """Sweep from `start` until the mean squared step is under the tolerance."""
        drawn = np.flatnonzero(weights != 0)
        weights = weights[drawn]
        codes = self._codes[drawn]
        first, point = distinct([self._point[drawn].astype(float)], len(drawn))
        drawn_points = self._point[drawn[first]]
        columns = take(self._points, drawn_points)
        x = self._x[drawn_points]

        classes = len(start.present)
        point_mass = np.bincount(point, weights)
        class_mass = np.bincount(codes, weights, classes)
        prior_row = (class_mass + MARGIN) / class_mass.sum()
        by_class = _summing_matrix(codes, classes)
        by_class.data = weights
        moments = by_class @ x[point]

        margins = []
        for block, table in start.tables.items():
            level = _levels(block, columns)
            counts = np.bincount(level[point] * classes + codes, weights, table.size)
            margins.append(_LevelTable(table, level, counts.reshape(table.shape), prior_row))
        coef = start.coef.copy()
        tables = dict(zip(start.tables, (margin.table for margin in margins), strict=True))
        fitted = LogLinearFit(start.model_matrix, start.basis, coef, tables, class_mass > 0)

        # The sweeps change `coef` and the tables in place, and keep the odds in step with them.
        odds = fitted.probabilities(x, columns)
        parameters = coef.size + sum((margin.observed >= 1).sum() for margin in margins)
        for _ in range(_MOST_SWEEPS):
            scaling_length = sum(margin.scale(odds, point_mass) for margin in margins)
            step, step_length = _slopes_step(x, odds, point_mass, moments, coef)
            coef += step
            if scaling_length + step_length < tolerance * parameters:
                break
            for rows in row_blocks(*odds.shape):
                change = (x[rows] @ step.astype(np.float32)).clip(RULED_OUT / 2, -RULED_OUT / 2)
                moved = odds[rows] * np.exp(change)
                odds[rows] = np.maximum(moved / _row_sums(moved)[:, None], np.exp(RULED_OUT))
        return fitted


class _LevelTable:
    """One variable's `table` of log t, with the `observed` counts that it must meet."""

    def __init__(self, start: Array, level: Array, counts: Array, prior_row: Array) -> None:
        self.table = start.copy()
        self.observed = counts + prior_row
        self._level = level  # of each point
        self._prior_row = prior_row
        self._by_level = _summing_matrix(level, len(start))

    def scale(self, odds: Array, point_mass: Array) -> float:
        """Scale the table and the `odds` in place. Return the step's squared length."""
        self._by_level.data[:] = point_mass / _row_sums(odds)
        expected = self._by_level @ odds + self._prior_row * np.exp(self.table)
        factor = self.observed / expected
        step = np.log(factor)
        self.table += step
        factor = factor.astype(np.float32)
        for rows in row_blocks(*odds.shape):
            odds[rows] *= factor.take(self._level[rows], axis=0)
        return float((self.observed * step**2).sum())


def _slopes_step(
    x: Array, odds: Array, point_mass: Array, moments: Array, coef: Array
) -> tuple[Array, float]:
    """Return a Newton step (rank, classes) in each class's own b, and its squared length.

    `moments` (classes, rank) is the observed sum of x in each class.
    """
    rank, classes = coef.shape
    left, right = np.triu_indices(rank)
    to_counts = (point_mass / _row_sums(odds)).astype(np.float32)
    sums = np.zeros((len(left), classes))
    for rows in row_blocks(len(odds), max(classes, len(left))):
        regressors = np.ascontiguousarray(x[rows].T)
        products = (regressors * to_counts[rows])[left] * regressors[right]
        sums += products @ odds[rows]
    information = np.empty((classes, rank, rank))
    information[:, left, right] = sums.T
    information[:, right, left] = sums.T

    penalty = np.append(0, np.ones(rank - 1))
    expected_moments = information[:, 0]  # since the first regressor is one
    score = moments - expected_moments - penalty * coef.T
    curvature = information + np.diag(penalty + 1e-6)  # a class with no rows has none of its own
    step = np.linalg.solve(curvature, score[..., None])[..., 0]
    # Newton's step overshoots where a class is fitted far below its count, so its length is capped.
    shortened = step / np.maximum(np.linalg.norm(step, axis=1, keepdims=True), 1)
    return shortened.T, float((score * step).sum())


# Few classes, and the choice between the two
# -------------------------------------------

# Classes times columns of the linear model. The time of Newton's method grows with their square.
_MOST_FOR_NEWTON = 300
_NEVER = 1e-15  # a probability this small is that of a class which is ruled out


class Classifier(Protocol):
    """A model of classes on fixed rows."""

    model_matrix: ModelMatrix  # the linear model, with the other terms that matter

    @property
    def full(self) -> Probabilities:
        """The fit to the weights that it was made with."""

    def fit(self, weights: Array) -> Probabilities:
        """Return the fit under other weights of the same rows."""


@dataclass(frozen=True)
class LogitFit(Probabilities):
    """The probabilities of a penalised regression, with exact zeros for what is ruled out."""

    surface: Surface

    def evaluate(self, columns: Columns) -> tuple[Array, Array | None]:
        shares, point = self.surface.evaluate(columns)
        return np.where(shares < _NEVER, 0, shares).T, point


class FewClasses:
    """The penalised regression as a classifier. `allowed` is as for `Frequencies`."""

    def __init__(
        self,
        form: Form,
        codes: Array,
        classes: int,
        data: Observations,
        allowed: Callable[[Columns], Array] | None = None,
    ) -> None:
        response = Frequencies.of_labels(classes, allowed)
        response_inputs = form.model_matrix.inputs if allowed else ()
        self._codes = codes
        self._regression = Penalised(
            form, response, codes, data, response_inputs=response_inputs, budget=FOR_A_LAW
        )
        self.full = LogitFit(self._regression.full)
        self.model_matrix = form.model_matrix.plus(self._regression.terms)

    def fit(self, weights: Array) -> LogitFit:
        return LogitFit(self._regression.fit(self._codes, weights))


@dataclass(frozen=True)
class _SameForAll(Probabilities):
    """Probabilities that depend on nothing."""

    shares: Array  # (1, classes)

    def evaluate(self, columns: Columns) -> tuple[Array, Array | None]:
        return self.shares, np.zeros(len(columns[0]), dtype=np.intp)


class Shares:
    """The classifier with no regressors, whose fit is each class's share of the weight."""

    model_matrix = ModelMatrix(())

    def __init__(self, codes: Array, classes: int, weights: Array) -> None:
        self._codes, self._classes = codes, classes
        self.full = self.fit(weights)

    def fit(self, weights: Array) -> Probabilities:
        mass = np.bincount(self._codes, weights, self._classes)
        return _SameForAll(mass[None] / mass.sum())


def too_many(model_matrix: ModelMatrix, classes: int) -> bool:
    """Return whether there are too many classes for the penalised regression.

    With absorbed levels that is any more than two, since its levels enter only one index.
    """
    absorbs = any(not block.has_small_levels for block in model_matrix.absorbed)
    coefficients = (model_matrix.width + 1) * classes
    return classes > 2 and (absorbs or coefficients > _MOST_FOR_NEWTON)


def many_classes(
    model_matrix: ModelMatrix, codes: Array, classes: int, data: Observations
) -> ManyClasses:
    """Return the fit by iterative scaling, with small splines unless the terms were written."""
    if not model_matrix.written:
        per_class = data.weights.sum() / classes
        model_matrix = model_matrix.plus(
            _curves_for_classes(model_matrix, data.columns, data.weights, per_class)
        )
    model_matrix = with_means(model_matrix, data.columns, data.weights)
    return ManyClasses(model_matrix, data.columns, codes, classes, data.weights, data.variables)


def classifier(
    model_matrix: ModelMatrix, codes: Array, classes: int, data: Observations
) -> Classifier:
    """Return a multinomial logit of the observations' `codes`, which are below `classes`."""
    if too_many(model_matrix, classes):
        return many_classes(model_matrix, codes, classes, data)
    return FewClasses(Form(model_matrix, shrinks_bases=True), codes, classes, data)
