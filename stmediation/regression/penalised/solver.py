"""The objective of a penalised regression, with its score and curvature, for Newton's method:

    loss(coef) + sum of penalty (coef - centre)^2 / 2.

A coefficient multiplies one column x in one index r. Its score is the sum over the points of x
times the score in r. The curvature between two is the sum of x x' times the information between
their indices.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from typing import Self

import numpy as np

from stmediation.arrays import (
    SUBSAMPLE_ROWS,
    Array,
    Columns,
    draw_by_weight,
    row_blocks,
    take,
    weighted_gram,
)
from stmediation.regression.absorb import Absorber
from stmediation.regression.newton import Information, Inverse, minimise
from stmediation.regression.penalised.cells import Cells
from stmediation.regression.penalised.model import Model

_MOST_STORED = 12_000_000  # entries, or 100 MB. A larger matrix is built anew for each pass.
_PATIENCE = 12  # steps of a replicate: it seldom needs more, and a new curvature costs as many


class Points:
    """A model at `count` distinct rows. A *tally* has the response at each of them.

    They are some `rows` of the `source`, or all of them. It is not copied, since it may be large.
    """

    def __init__(self, model: Model, source: Columns, rows: Array | None = None) -> None:
        self.model = model
        self._source, self._rows = source, rows
        self.count = len(source[0] if rows is None else rows)
        self.absorber = Absorber(model.absorbed, self.columns()) if model.absorbed else None

        self._cell: dict[Cells, Array] = {}
        self.level_penalty = np.empty(0)
        if self.absorber:
            quadratic = model.response.quadratic
            self.level_penalty = self.absorber.prior if quadratic else self.absorber.link_penalty

        self._stored: Array | None = None  # the model's matrix (width, points)
        if self.count * model.width <= _MOST_STORED:
            self._source, self._rows = self.columns(), None  # so few are quicker to copy once
            stored = np.empty((model.width, self.count))
            for block, _, matrix in self._blocks():
                stored[:, block] = matrix
            self._stored = stored

    def columns(self, points: Array | slice = slice(None)) -> Columns:
        """Return the variables at the points, or at some of them."""
        return take(self._source, points if self._rows is None else self._rows[points])

    def cell(self, cells: Cells) -> Array:
        """Return which of these cells each point is in."""
        if cells not in self._cell:
            self._cell[cells] = cells(self.columns())
        return self._cell[cells]

    def take(self, rows: Array) -> Self:
        """Return the same model at some of these points."""
        if self._stored is None:  # their own matrix may be small enough to store
            return type(self)(self.model, self.columns(rows))
        points = copy(self)
        points._source = self.columns(rows)
        points.count = len(rows)
        points._cell = {cells: cell.take(rows) for cells, cell in self._cell.items()}
        if self.absorber:
            points.absorber = Absorber(self.model.absorbed, points._source)
        points._stored = self._stored.take(rows, axis=1)
        return points

    def _blocks(self) -> Iterator[tuple[slice, Columns, Array]]:
        """Yield each block's slice of the points, its variables and its matrix (width, points)."""
        for rows in row_blocks(self.count, self.model.width):
            columns = self.columns(rows)
            matrix = self.model.matrix(columns) if self._stored is None else self._stored[:, rows]
            yield rows, columns, matrix

    def predictors(self, coef: Array, offset: Array) -> Iterator[tuple[slice, Array, Array]]:
        """Yield each block's slice, its matrix and its linear predictors (predictors, points)."""
        slopes = self.model.slopes(coef)
        for rows, columns, matrix in self._blocks():
            yield rows, matrix, self.model.completed(slopes @ matrix, coef, offset, columns)

    def loss_and_score(self, coef: Array, offset: Array, tally: Array) -> tuple[float, Array]:
        """Return the loss, and minus its derivative in each coefficient and then each level."""
        model = self.model
        loadings = model.response.loadings
        loss = 0.0
        sums = np.zeros((loadings.shape[1], model.width))
        first_index_scores = []
        for rows, matrix, eta in self.predictors(coef, offset):
            block_loss, scores = model.response.loss_and_score(eta, tally[:, rows])
            loss += block_loss
            sums += scores @ matrix.T
            if self.absorber:
                first_index_scores.append(loadings[0] @ scores)

        score = (loadings @ sums)[model.index, model.column]
        if self.absorber:
            score = np.append(score, self.absorber.transposed @ np.concatenate(first_index_scores))
        return loss, score

    def information(self, coef: Array, offset: Array, mass: Array) -> Information:
        """Return the curvature of the loss, when each point has this `mass`.

        With many points it is estimated from a sample that favours the unusual ones. But least
        squares needs it exactly, to finish in one step, and each absorbed level needs its own rows.
        """
        if self.count <= SUBSAMPLE_ROWS or self.absorber or self.model.response.quadratic:
            return self._exact_information(coef, offset, mass)
        importance = mass * self.model.leverage(self.columns())
        rows, stands_for = draw_by_weight(importance, SUBSAMPLE_ROWS)
        sampled = Points(self.model, self.columns(rows))
        return sampled._exact_information(coef, offset, mass[rows] * stands_for / importance[rows])

    def _gram(self, coef: Array, offset: Array, mass: Array) -> Array:
        """Return the curvature (width, width) of a model that has one index, which is X'WX."""
        gram = np.zeros((self.model.width, self.model.width))
        for rows, matrix, eta in self.predictors(coef, offset):
            weights = self.model.response.variances(eta)[0] * mass[rows]
            gram += weighted_gram(matrix.T, weights)
        return gram

    def _exact_information(self, coef: Array, offset: Array, mass: Array) -> Information:
        model = self.model
        if len(model.response.loadings) == 1 and not self.absorber:
            return Information(self._gram(coef, offset, mass)[np.ix_(model.column, model.column)])

        # The coefficients are listed index by index, so that each index has a span of them.
        order = np.argsort(model.index, kind="stable")
        index = model.index[order]
        column = model.column[order]
        starts = index.searchsorted(np.arange(index[-1] + 2))

        upper = np.zeros((model.size, model.size))  # the blocks on and above the diagonal
        with_levels = np.zeros((len(self.level_penalty), model.size))
        level_weights = np.empty(self.count)
        for rows, matrix, eta in self.predictors(coef, offset):
            x = matrix.take(column, axis=0)
            for r, per_row in enumerate(model.response.curvatures(eta)):
                start, end = starts[r], starts[r + 1]
                curvature = per_row * mass[rows]  # between index r and each index from r on
                later = curvature if len(curvature) == 1 else curvature[index[start:] - r]
                weighted = x[start:] * later
                upper[start:end, start:] += x[start:end] @ weighted.T
                if self.absorber and r == 0:  # the levels move the first index alone
                    level_weights[rows] = curvature[0]
                    with_levels += self.absorber.sums(weighted.T, rows)

        original = np.argsort(order)
        total = np.where(index[:, None] > index, upper.T, upper)[np.ix_(original, original)]
        if self.absorber is None:
            return Information(total)
        with_levels = with_levels[:, original]
        level_penalty = self.absorber.identifying(level_weights, self.level_penalty)
        levels_inverse = self.absorber.solver(level_weights, level_penalty)
        follow = levels_inverse(with_levels)
        return Information(total - with_levels.T @ follow, follow, levels_inverse)


@dataclass(frozen=True)
class Problem:
    """One penalised fit, as an objective for Newton's method."""

    points: Points
    tally: Array
    mass: Array  # (points,)
    offset: Array  # (predictors, 1)
    penalty: Array  # (coefficients,)
    centre: Array | float = 0.0  # what the coefficients are shrunk toward

    slow_fall = 0.7  # a new curvature costs as much as a dozen steps

    def value_and_score(self, coef: Array) -> tuple[float, Array]:
        loss, score = self.points.loss_and_score(coef, self.offset, self.tally)
        gap = coef.copy()
        gap[: len(self.penalty)] -= self.centre
        pull = np.concatenate([self.penalty, self.points.level_penalty]) * gap
        return float(loss + pull @ gap / 2), score - pull

    def information(self, coef: Array) -> Information:
        """Return the curvature of the loss alone."""
        return self.points.information(coef, self.offset, self.mass)

    def inverse_curvature(self, coef: Array) -> Inverse:
        return self.information(coef).inverse(self.penalty)

    def solve(
        self, start: Array, *, tolerance: float, share: float = 0.0, inverse: Inverse | None = None
    ) -> Array:
        """Return the coefficients at the minimum. The arguments are those of `minimise`.

        Without a `share`, an `inverse` given to least squares must be that of this very problem.
        """
        borrowed_curvature = inverse is not None and share > 0
        if self.points.model.response.quadratic and not borrowed_curvature:
            tolerance = np.inf  # the first step is exact
        patience = _PATIENCE if borrowed_curvature else 0
        return minimise(
            self, start, tolerance=tolerance, share=share, inverse=inverse, patience=patience
        )
