"""A multinomial logit for many classes, or many levels, fitted by iterative scaling.

    P(k | row)  proportional to  exp(x'b[k]) times, for each variable of labels, t[its level, k].

Newton's method would need the square of all those coefficients. Here each table t in turn is
scaled so that its fitted counts meet the observed ones (Darroch and Ratcliff, 1972), and then each
class's b takes a Newton step of its own. Every level holds one more row, spread over the classes
as the whole group is, so a rare level is shrunk toward the others.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from stmediation.arrays import Array, Columns
from stmediation.data.design import Absorbed, Design, Indicators
from stmediation.data.variables import Variables
from stmediation.errors import MediationError
from stmediation.regression.basis import Basis

MAX_ENTRIES = 200_000_000  # of a table of probabilities, which is then 0.8 GB
_PRIOR_ROWS = 1.0
_RIDGE = 1.0  # a standard normal prior on standardised slopes, which only a rare class feels
_SETTLED = 1e-3  # mean squared step of a sweep, in standard errors
_MAX_SWEEPS = 40
_BLOCK = 2**17  # entries worked on at once, so that they stay in the processor's cache
_ABSENT = -60.0  # the log odds of a class with no rows; far lower would be denormal, and slow


@dataclass(frozen=True)
class LogLinear:
    """Fitted class probabilities, in single precision."""

    design: Design
    basis: Basis  # of the regressors that are not labels
    coef: Array  # b: (rank, classes)
    tables: dict[int, Array]  # log t, by variable
    present: Array

    def probabilities(self, columns: Columns) -> Array:
        x, coef = self.basis.coordinates(columns).astype(np.float32), self.coef.astype(np.float32)
        tables = [
            (t.astype(np.float32), columns[i].astype(np.intp)) for i, t in self.tables.items()
        ]
        out = np.empty((len(x), len(self.present)), np.float32)
        for rows in _blocks(out):
            eta = x[rows] @ coef
            for table, codes in tables:
                eta += table.take(codes[rows], axis=0)
            eta -= eta.max(axis=1, keepdims=True)
            np.exp(np.maximum(eta, _ABSENT, out=eta), out=eta)
            eta *= self.present
            np.divide(eta, eta.sum(axis=1, keepdims=True), out=out[rows])
        return out

    def evaluate(self, columns: Columns) -> tuple[Array, Array | None]:
        """Probabilities at some distinct points, and each row's point."""
        points, at = self.design.distinct(columns)
        _check_size(len(points[0]), len(self.present))
        return self.probabilities(points), at

    def __call__(self, columns: Columns) -> Array:
        table, at = self.evaluate(columns)
        return np.asarray(table[at], dtype=float)


def _blocks(table: Array) -> list[slice]:
    size = max(_BLOCK // table.shape[1], 1)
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
        labels = [b for b in design.blocks if isinstance(b, Indicators | Absorbed)]
        sizes = {b.inputs[0]: len(variables[b.inputs[0]].levels) for b in labels}
        (self._points, self._point), self._codes = design.distinct(columns), codes
        _check_size(max([len(self._points[0]), *sizes.values()]), classes)
        rest = Design(tuple(b for b in design.blocks if b not in labels))
        basis = Basis(rest, self._points, np.bincount(self._point, weights), variables)
        self._x = basis.coordinates(self._points)
        coef, mass = np.zeros((basis.rank, classes)), np.bincount(codes, weights, classes)
        coef[0] = np.log(mass / mass.max() + np.exp(_ABSENT))
        tables = {i: np.zeros((size, classes)) for i, size in sizes.items()}
        self.full = LogLinear(design, basis, coef, tables, mass > 0)
        self.full = self.fit(weights)

    def fit(self, weights: Array) -> LogLinear:
        start, classes = self.full, len(self.full.present)
        held = np.flatnonzero(np.bincount(self._point, weights, len(self._x)))
        shape, x = (len(self._x), classes), self._x[held]
        counts = sparse.csr_array((weights, (self._point, self._codes)), shape)[held]
        points, total, mass = (
            [c[held] for c in self._points],
            counts.sum(axis=1),
            counts.sum(axis=0),
        )
        tables, coef = {i: table.copy() for i, table in start.tables.items()}, start.coef.copy()
        fitted = LogLinear(start.design, start.basis, coef, tables, mass > 0)
        odds, prior = fitted.probabilities(points), _PRIOR_ROWS * (mass + 1e-9) / mass.sum()
        codes = {i: points[i].astype(np.intp) for i in tables}
        seen = {
            i: (_sums(codes[i], len(t), 1 + 0 * total) @ counts).toarray()
            for i, t in tables.items()
        }
        moments, size = (counts.T @ x).T, coef.size + sum(map(np.count_nonzero, seen.values()))
        for _ in range(_MAX_SWEEPS):
            moved = 0.0
            for i, table in tables.items():
                scale = (total / odds.sum(axis=1)).astype(np.float32)
                expected = _sums(codes[i], len(table), scale) @ odds + prior * np.exp(table)
                factor = (seen[i] + prior) / expected
                table += np.log(factor)
                moved += ((seen[i] + prior) * np.log(factor) ** 2).sum()
                for rows in _blocks(odds):
                    odds[rows] *= factor.astype(np.float32).take(codes[i][rows], axis=0)
            moved += _newton_step(x, odds, total, moments, coef)
            if moved < _SETTLED * size:
                break
            odds = fitted.probabilities(points)
        return fitted


def _sums(codes: Array, levels: int, scale: Array) -> sparse.csc_array:
    """The matrix that sums rows by level, each times its scale."""
    return sparse.csc_array((scale, codes, np.arange(len(codes) + 1)), (levels, len(codes)))


def _newton_step(x: Array, odds: Array, total: Array, moments: Array, coef: Array) -> float:
    """Move each class's coefficients, with the rows' totals held. Returns the squared length."""
    left, right = np.triu_indices(len(coef))
    sums, x = np.zeros((len(left), odds.shape[1])), x.astype(np.float32)
    for rows in _blocks(odds):
        scale = (total[rows] / odds[rows].sum(axis=1)).astype(np.float32)
        sums += (x[rows][:, left] * x[rows][:, right] * scale[:, None]).T @ odds[rows]
    information = np.empty((odds.shape[1], len(coef), len(coef)))
    information[:, left, right] = information[:, right, left] = sums.T
    ridge = np.append(1e-6, np.full(len(coef) - 1, _RIDGE))
    gradient = moments.T - information[:, 0] - ridge * coef.T * (ridge == _RIDGE)
    step = np.linalg.solve(information + np.diag(ridge), gradient[..., None])[..., 0]
    # From far below its counts a class would overshoot, as the exponential does its tangent.
    coef += (step / np.maximum(np.linalg.norm(step, axis=1, keepdims=True), 1)).T
    return float((gradient * step).sum())
