"""Newton's method for a penalised likelihood: loss(coef) + sum(penalty (coef - centre)^2) / 2."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from typing import Self

import numpy as np

from stmediation.arrays import Array, Columns, draw_by_weight, take
from stmediation.errors import EstimationError
from stmediation.regression.absorb import Absorber, Solve
from stmediation.regression.newton import Inverse, solver
from stmediation.regression.penalised.model import Model, chunks

_MOST_STORED = 12_000_000  # entries, or 100 MB. A larger matrix is built anew for each pass.
_LEVEL_RIDGE = 0.01  # a prior with a spread of ten, for a level whose outcomes are all alike
_SLOW_FALL = 0.7  # a squared step that is over this share of the last calls for a new curvature
_MOST_CURVED = 10_000  # points: so many give the curvature to within a few per cent
_MOST_STEPS, _MOST_HALVINGS = 100, 30


@dataclass(frozen=True)
class Information:
    """The curvature of the loss, with the absorbed levels eliminated.

    `matrix` is that in the other coefficients, when the levels follow them by `-follow`.
    """

    matrix: Array
    follow: Array | None = None  # (levels, coefficients)
    levels: Solve | None = None  # the inverse of the levels' own curvature

    def inverse(self, penalty: Array) -> Inverse:
        solve, size = solver(self.matrix + np.diag(penalty)), len(penalty)
        follow, levels = self.follow, self.levels
        if follow is None or levels is None:
            return solve

        def with_levels(gradient: Array) -> Array:
            step = solve(gradient[:size] - gradient[size:] @ follow)
            return np.append(step, levels(gradient[size:, None])[:, 0] - follow @ step)

        return with_levels


class Points:
    """A model at distinct rows. A `tally` has the response at each of them."""

    def __init__(self, model: Model, columns: Columns) -> None:
        self.model, self.columns, self.count = model, columns, len(columns[0])
        self.absorber = Absorber(model.absorbed, columns) if model.absorbed else None
        self._stored = None
        if self.count * model.width <= _MOST_STORED:
            self._stored = np.hstack([matrix for _, _, matrix in self._chunks()])
        self.level_penalty = np.empty(0)
        if self.absorber and model.response.quadratic:
            self.level_penalty = self.absorber.prior
        elif self.absorber:  # a row of a logit holds at most a quarter of a unit of information
            self.level_penalty = self.absorber.prior / 4 + _LEVEL_RIDGE

    def take(self, rows: Array) -> Self:
        points = copy(self)
        points.columns, points.count = take(self.columns, rows), len(rows)
        if self.absorber:
            points.absorber = Absorber(self.model.absorbed, points.columns)
        if self._stored is not None:
            points._stored = self._stored.take(rows, axis=1)
        return points

    def _chunks(self) -> Iterator[tuple[slice, Columns, Array]]:
        for rows in chunks(self.count):
            columns = take(self.columns, rows)
            stored = self._stored
            yield rows, columns, self.model.matrix(columns) if stored is None else stored[:, rows]

    def predictors(self, coef: Array, offset: Array) -> Iterator[tuple[slice, Array, Array]]:
        """By chunks of points: where they are, their columns, and their linear predictors."""
        model, slopes = self.model, self.model.slopes(coef)
        for rows, columns, matrix in self._chunks():
            eta = slopes @ matrix + offset
            if model.absorbed:
                eta += model.level_effects(coef, columns)
            yield rows, matrix, model.response.restrict(eta, columns)

    def loss_and_score(self, coef: Array, offset: Array, tally: Array) -> tuple[float, Array]:
        model, loadings = self.model, self.model.response.loadings
        loss, sums, first = 0.0, np.zeros((loadings.shape[1], model.width)), []
        for rows, matrix, eta in self.predictors(coef, offset):
            part, score = model.response.loss_and_score(eta, tally[:, rows])
            loss += part
            sums += score @ matrix.T
            if self.absorber:
                first.append(loadings[0] @ score)
        score = (loadings @ sums)[model.index, model.column]
        if self.absorber:
            score = np.append(score, self.absorber.matrix.T @ np.concatenate(first))
        return loss, score

    def information(self, coef: Array, offset: Array, mass: Array) -> Information:
        """Of many points, it is estimated from some, unless one step with it must be exact."""
        if self.count <= _MOST_CURVED or self.absorber or self.model.response.quadratic:
            return self._information(coef, offset, mass)
        importance = mass * self.model.leverage(self.columns)
        rows, drawn = draw_by_weight(importance, _MOST_CURVED)
        few = Points(self.model, take(self.columns, rows))
        return few._information(coef, offset, mass[rows] * drawn / importance[rows])

    def _information(self, coef: Array, offset: Array, mass: Array) -> Information:
        model, absorber = self.model, self.absorber
        order = np.argsort(model.index, kind="stable")
        index, column = model.index[order], model.column[order]
        starts = index.searchsorted(np.arange(index[-1] + 2))
        total, first = np.zeros((model.size, model.size)), np.empty(self.count)
        cross = np.zeros((len(self.level_penalty), model.size))
        for rows, matrix, eta in self.predictors(coef, offset):
            x = matrix.take(column, axis=0)
            for r, curvature in enumerate(model.response.curvatures(eta)):
                start, end, curvature = starts[r], starts[r + 1], curvature * mass[rows]
                later = curvature if len(curvature) == 1 else curvature[index[start:] - r]
                weighted = x[start:] * later
                total[start:end, start:] += x[start:end] @ weighted.T
                if absorber and r == 0:
                    first[rows] = curvature[0]
                    cross += absorber.matrix[rows].T @ weighted.T
        if index[-1] > 0:  # only the blocks on and above the diagonal were filled
            back = np.argsort(order)
            total = np.where(index[:, None] > index, total.T, total)[np.ix_(back, back)]
            cross = cross[:, back]
        if absorber is None:
            return Information(total)
        levels = absorber.solver(first, absorber.settled(first, self.level_penalty))
        follow = levels(cross)
        return Information(total - cross.T @ follow, follow, levels)


@dataclass(frozen=True)
class Problem:
    """One penalised fit. `mass` is each point's weight, and `offset` adds to the predictors."""

    points: Points
    tally: Array
    mass: Array
    offset: Array
    penalty: Array
    centre: Array | float = 0.0

    def objective(self, coef: Array) -> tuple[float, Array]:
        """Its value, and minus its gradient."""
        loss, score = self.points.loss_and_score(coef, self.offset, self.tally)
        size = len(self.penalty)
        gap = np.append(coef[:size] - self.centre, coef[size:])
        pull = np.append(self.penalty, self.points.level_penalty) * gap
        return float(loss + pull @ gap / 2), score - pull

    def information(self, coef: Array) -> Information:
        return self.points.information(coef, self.offset, self.mass)

    def solve(
        self, start: Array, *, tolerance: float, share: float = 0.0, inverse: Inverse | None = None
    ) -> Array:
        """The minimum. An `inverse` of the curvature near it saves working that out.

        The last step has a squared length, in standard errors, under `tolerance`. A refit may stop
        sooner, once what is left is under a `share` of its first step.
        """
        coef, (value, gradient) = start, self.objective(start)
        if self.points.model.response.quadratic and not (inverse and share):
            inverse = inverse or self.information(coef).inverse(self.penalty)
            return np.asarray(coef + inverse(gradient))

        enough = 0.0
        last, history = np.inf, list[tuple[Array, Array]]()
        for count in range(_MOST_STEPS):
            step = _corrected(inverse, history, gradient) if inverse else gradient
            if inverse is None or gradient @ step > _SLOW_FALL * last:
                inverse, history = self.information(coef).inverse(self.penalty), []
                step = inverse(gradient)
            last = float(gradient @ step)
            if last < tolerance:
                return np.asarray(coef + step)
            if last < enough:  # a step that long is not taken unseen: a rare class could overshoot
                return coef
            if count == 0:
                enough = share * last
            for _ in range(_MOST_HALVINGS):
                lower, after = self.objective(coef + step)
                if lower <= value + 1e-12 * abs(value):  # which allows for rounding error
                    break
                step = step / 2
            if step @ (gradient - after) > 0:
                history.append((step, gradient - after))
            coef, value, gradient = coef + step, lower, after
        raise EstimationError(
            "a regression did not converge", "Look for extreme values, or simplify the model."
        )


def _corrected(inverse: Inverse, history: list[tuple[Array, Array]], gradient: Array) -> Array:
    """The step under an old curvature, corrected by how the gradient fell over the steps since.

    This is the recursion of limited-memory BFGS (Nocedal, 1980). SciPy's cannot start from a
    curvature that is given, which is what makes a few steps enough.
    """
    if not history:
        return inverse(gradient)
    *earlier, (step, fall) = history
    along = step @ gradient / (step @ fall)
    rest = _corrected(inverse, earlier, gradient - along * fall)
    return np.asarray(rest + (along - fall @ rest / (step @ fall)) * step)
