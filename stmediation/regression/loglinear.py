"""A multinomial logit for many classes, or many levels, fitted by iterative scaling.

    P(k | row)  proportional to  exp(x'b[k]) times, for each variable of labels, t[its level, k].

Newton's method would need the square of all those coefficients. Here each table t in turn is
scaled so that its fitted counts meet the observed ones (Darroch and Ratcliff, 1972), and then each
class's b takes a Newton step of its own. Every level holds one more row, spread over the classes
as the whole group is, so a rare level is shrunk toward the others.
"""

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse

from stmediation.arrays import Array, Columns, distinct, mean, midpoints, std, take
from stmediation.data.design import Absorbed, Block, Design, Indicators, Linear
from stmediation.data.variables import Variables
from stmediation.errors import MediationError
from stmediation.regression.basis import Basis, expand
from stmediation.regression.curves import Product, Spline

MAX_ENTRIES = 200_000_000  # of a table of probabilities, which is then 0.8 GB
_PRIOR_ROWS = 1.0
_RIDGE = 1.0  # a standard normal prior on standardised slopes, which only a rare class feels
_SETTLED, _SETTLED_AGAIN = 1e-3, 1e-2  # a sweep's mean squared step in standard errors; in a refit
_WORTH_POOLING = 500_000  # entries
_MAX_SWEEPS = 40
_ROWS_FOR_A_CURVE, _ROWS_FOR_MORE = 50, 1000  # in the average class
_ROWS_FOR_A_CELL = 5  # of the average class, in the average combination
_MOST_MULTIPLIED = 4
_BLOCK = 2**17  # entries worked on at once, so that they stay in the processor's cache
_ABSENT = -40.0  # the log odds of a class with no rows; far lower would be denormal, and slow


class Crossed(Block):
    """A table for every combination of some variables' values. Others count as the nearest."""

    width = 0

    def __init__(self, values: dict[int, Array]) -> None:
        self.inputs, self._edges = tuple(values), [midpoints(each) for each in values.values()]
        self.levels = math.prod(map(len, values.values()))

    def codes(self, columns: Columns) -> Array:
        code = np.zeros(len(columns[0]), dtype=np.intp)
        for i, edges in zip(self.inputs, self._edges, strict=True):
            code = code * (len(edges) + 1) + edges.searchsorted(columns[i])
        return code

    def matrix(self, columns: Columns) -> Array:
        return np.empty((len(columns[0]), 0))

    def describe(self, variables: Variables) -> str:
        return ":".join(variables[i].name for i in self.inputs)


def curves(base: Design, columns: Columns, weights: Array, per_class: float) -> list[Block]:
    """A spline in each number, and with rows to spare more knots and the products of a few.

    Where the variables have few combinations, each gets its own shares instead.
    """
    numbers = [b.inputs[0] for b in base.blocks if isinstance(b, Linear)]
    rich, splines = per_class > _ROWS_FOR_MORE, list[Block]()
    for i in numbers if per_class > _ROWS_FOR_A_CURVE else ():
        splines += filter(None, [Spline.inside(i, columns[i], weights, 3 if rich else 2)])
    values = {i: np.unique(columns[i]) for i in base.inputs}
    if len(values) > 1 and math.prod(map(len, values.values())) * _ROWS_FOR_A_CELL < per_class:
        return [*splines, Crossed(values)]
    lines = [Linear(i, mean(columns[i], weights), std(columns[i], weights)) for i in numbers]
    pairs = combinations(lines, 2) if rich and len(lines) <= _MOST_MULTIPLIED else ()
    return [*splines, *(Product(*pair) for pair in pairs)]


def _codes(block: Block, columns: Columns) -> Array:
    return (
        block.codes(columns)
        if isinstance(block, Crossed)
        else columns[block.inputs[0]].astype(np.intp)
    )


@dataclass(frozen=True)
class LogLinear:
    """Fitted class probabilities, in single precision."""

    design: Design
    basis: Basis  # of the regressors that are not labels
    coef: Array  # b: (rank, classes)
    tables: dict[Block, Array]  # log t
    present: Array

    def odds(self, x: Array, columns: Columns) -> Array:
        """The probabilities of rows at which the basis is x."""
        coef, out = self.coef.astype(np.float32), np.empty((len(x), len(self.present)), np.float32)
        tables = [(t.astype(np.float32), _codes(i, columns)) for i, t in self.tables.items()]
        for rows in _blocks(out):
            eta = x[rows] @ coef
            for table, codes in tables:
                eta += table.take(codes[rows], axis=0)
            np.exp(eta.clip(_ABSENT, -_ABSENT, out=eta), out=eta)
            eta *= self.present
            np.divide(eta, _totals(eta)[:, None], out=out[rows])
        return out

    def evaluate(self, columns: Columns) -> tuple[Array, Array | None]:
        """Probabilities at some distinct points, and each row's point (None: its own)."""
        at = None
        if len(columns[0]) * len(self.present) > _WORTH_POOLING:
            columns, at = self.design.distinct(columns)
            _check_size(len(columns[0]), len(self.present))
        return self.odds(self.basis.coordinates(columns).astype(np.float32), columns), at

    def __call__(self, columns: Columns) -> Array:
        return expand(*self.evaluate(columns)).astype(float)


def _totals(odds: Array) -> Array:
    return np.asarray(odds @ np.ones(odds.shape[1], np.float32))


def _blocks(table: Array, width: int = 0) -> list[slice]:
    size = max(_BLOCK // max(table.shape[1], width), 1)
    return [slice(start, start + size) for start in range(0, len(table), size)]


def _check_size(rows: int, classes: int) -> None:
    if rows * classes > MAX_ENTRIES:
        raise MediationError(
            f"A mediator with {classes:,} labels has {rows:,} distinct rows or levels of parents "
            f"and covariates, and the limit on their product is {MAX_ENTRIES:,}. Merge rare "
            "labels, or round its continuous parents and covariates."
        )


class ManyClasses:
    """Classes on fixed rows: `full` is the fit to the weights given, and `fit` refits it."""

    def __init__(
        self,
        design: Design,
        columns: Columns,
        codes: Array,
        classes: int,
        weights: Array,
        variables: Variables,
    ) -> None:
        labels = [b for b in design.blocks if isinstance(b, Indicators | Absorbed | Crossed)]
        sizes = {b: b.width if isinstance(b, Indicators) else b.levels for b in labels}
        (self._points, self._point), self._codes = design.distinct(columns), codes
        _check_size(max([len(self._points[0]), *sizes.values()]), classes)
        rest = Design(tuple(b for b in design.blocks if b not in labels))
        basis = Basis(rest, self._points, np.bincount(self._point, weights), variables)
        self._x = basis.coordinates(self._points).astype(np.float32)
        coef, mass = np.zeros((basis.rank, classes)), np.bincount(codes, weights, classes)
        coef[0] = np.log(mass / mass.max() + np.exp(_ABSENT))
        tables: dict[Block, Array] = {i: np.zeros((size, classes)) for i, size in sizes.items()}
        self.full = LogLinear(design, basis, coef, tables, mass > 0)
        self.full, self._weights = self._solve(weights, _SETTLED), weights
        self.design = design

    def fit(self, weights: Array) -> LogLinear:
        return (
            self.full
            if np.array_equal(weights, self._weights)
            else self._solve(weights, _SETTLED_AGAIN)
        )

    def _solve(self, weights: Array, settled: float) -> LogLinear:
        start, size, cells = self.full, len(self.full.present), np.flatnonzero(weights != 0)
        weights, classes = weights[cells], self._codes[cells]
        held, point = distinct([self._point[cells].astype(float)], len(cells))
        held = self._point[cells[held]]
        points, x = take(self._points, held), self._x[held]
        total, mass = np.bincount(point, weights), np.bincount(classes, weights, size)
        tables, coef = {i: table.copy() for i, table in start.tables.items()}, start.coef.copy()
        fitted = LogLinear(start.design, start.basis, coef, tables, mass > 0)
        odds, prior = fitted.odds(x, points), _PRIOR_ROWS * (mass + 1e-9) / mass.sum()
        codes, seen, sums = {i: _codes(i, points) for i in tables}, {}, {}
        for i, table in tables.items():
            counts = np.bincount(codes[i][point] * size + classes, weights, table.size)
            seen[i], sums[i] = counts.reshape(table.shape) + prior, _sums(codes[i], len(table))
        by_class = _sums(classes, size)
        by_class.data = weights
        moments, enough = (
            by_class @ x[point],
            settled * (coef.size + sum((s >= 1).sum() for s in seen.values())),
        )
        for _ in range(_MAX_SWEEPS):
            moved = 0.0
            for i, table in tables.items():
                sums[i].data[:] = total / _totals(odds)
                factor = seen[i] / (sums[i] @ odds + prior * np.exp(table))
                table += (step := np.log(factor))
                moved += (seen[i] * step**2).sum()
                factor = factor.astype(np.float32)
                for rows in _blocks(odds):
                    odds[rows] *= factor.take(codes[i][rows], axis=0)
            step, length = _newton_step(x, odds, total, moments, coef)
            coef += step
            if moved + length < enough:
                break
            for rows in _blocks(odds):
                block = odds[rows] * np.exp((x[rows] @ step.astype(np.float32)).clip(-20, 20))
                odds[rows] = np.maximum(block / _totals(block)[:, None], np.exp(_ABSENT))
        return fitted


def _sums(codes: Array, levels: int) -> sparse.csc_array:
    """The matrix that sums rows by level, each times its entry in the matrix's `data`."""
    ends, ones = np.arange(len(codes) + 1, dtype=np.int32), np.ones(len(codes), np.float32)
    return sparse.csc_array((ones, codes.astype(np.int32), ends), (levels, len(codes)))


def _newton_step(
    x: Array, odds: Array, total: Array, moments: Array, coef: Array
) -> tuple[Array, float]:
    """A step in each class's coefficients, with the rows' totals held, and its squared length."""
    left, right = np.triu_indices(len(coef))
    sums, scale = np.zeros((len(left), odds.shape[1])), (total / _totals(odds)).astype(np.float32)
    for rows in _blocks(odds, len(left)):
        across = np.ascontiguousarray(x[rows].T)
        sums += ((across * scale[rows])[left] * across[right]) @ odds[rows]
    information = np.empty((odds.shape[1], len(coef), len(coef)))
    information[:, left, right] = information[:, right, left] = sums.T
    ridge = np.append(0, np.full(len(coef) - 1, _RIDGE))
    gradient = moments - information[:, 0] - ridge * coef.T
    step = np.linalg.solve(information + np.diag(ridge + 1e-6), gradient[..., None])[..., 0]
    # From far below its counts a class would overshoot, as the exponential does its tangent.
    short = step / np.maximum(np.linalg.norm(step, axis=1, keepdims=True), 1)
    return short.T, float((gradient * step).sum())
