"""The objective of a penalised regression, with its score and curvature, for Newton's method:

    loss(coef) + sum of penalty (coef - centre)^2 / 2.

The loss is minus the log-likelihood at the linear predictors

    predictor k = offset_k + sum over the indices r of loading_rk index_r,
    index r     = sum over its parts of the term's columns times their coefficients.

A mean has one index and one predictor. A multinomial logit has one predictor for each class.

A coefficient multiplies one column x in one index r. Its score is the sum over the points of x
times the score in r. The curvature between two coefficients is the sum of x x' times the
information between their indices.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np

from stmediation.arrays import (
    BLOCK_ENTRIES,
    GRAM_ROWS,
    MANY_ROWS,
    SUBSAMPLE_ROWS,
    Array,
    Columns,
    distinct,
    draw_by_weight,
    row_blocks,
    rows_with_weight,
    take,
    weighted_gram,
)
from stmediation.data.model_matrix import Absorbed
from stmediation.regression.absorb import Absorber, largest_first
from stmediation.regression.families import Indices, Response
from stmediation.regression.label_curvature import has_many_labels, label_curvature
from stmediation.regression.local_effects import OccupiedCells
from stmediation.regression.newton import Information, Inverse, minimise
from stmediation.regression.observations import Observations
from stmediation.regression.terms import CONSTANT, Expansion, Term, consecutive_spans

# The coefficients
# ----------------


@dataclass(frozen=True, eq=False)
class ModelPart:
    """One term's coefficients in some indices. If penalised, they share a prior variance."""

    term: Term
    indices: Indices
    balancing: bool = False  # a balancing term has the order zero in every index

    @cached_property
    def free(self) -> bool:
        """Whether it has no penalty."""
        return self.term is CONSTANT or (self.term.linear and not self.indices.prior_order)

    @cached_property
    def order(self) -> int:
        """Its steps away from the linear model. Each lowers its prior inclusion probability."""
        return 0 if self.balancing else max(self.term.order + self.indices.prior_order, 0)

    @cached_property
    def certain(self) -> bool:
        """Whether it is never screened out: it is in the linear model, or sets a group's mean."""
        of_averages = self.balancing or self.term.order < 0
        return of_averages or (self.order == 0 and not self.indices.prior_order)

    @cached_property
    def is_labels(self) -> bool:
        """Whether it is the main effect of some labels, which the groups share."""
        is_alone = self.term.order == 0 and len(self.term.factors) == 1
        return is_alone and not self.term.linear and not self.indices.prior_order

    @cached_property
    def size(self) -> int:
        """The number of its coefficients."""
        return self.term.width * len(self.indices.which)


class PenalisedModel:
    """The `size` coefficients of some parts, followed by those of the `absorbed` levels.

    Coefficient j multiplies the column `column[j]`, of `width` columns, in the index `index[j]`.
    `spans` has each part's coefficients. The absorbed levels enter the first index alone.

    A fixed effect with `small` levels has too few rows in each for a coefficient. Instead every
    column is centred within the level, and the level's means are added as columns (Mundlak, 1978;
    Wooldridge, 2019). Their coefficients come last. For each of them, `mundlak_terms` has the
    position of the coefficient whose column was averaged.
    """

    def __init__(
        self,
        parts: Sequence[ModelPart],
        response: Response,
        absorbed: Sequence[Absorbed],
        small: Sequence[Absorbed],
        columns: Columns,
        weights: Array,
    ) -> None:
        self.parts = parts
        self.response = response
        self.absorbed = largest_first(absorbed)
        self.expansion = Expansion(list(dict.fromkeys(part.term for part in parts)))
        self.spans = consecutive_spans({part: part.size for part in parts})

        part_columns, part_indices = [], []
        for part in parts:
            part_columns.append(self.expansion.spans[part.term].repeat(len(part.indices.which)))
            part_indices.append(np.tile(part.indices.which, part.term.width))
        self.column = np.concatenate(part_columns)
        self.index = np.concatenate(part_indices)
        self.width = self.expansion.width

        self.mundlak_terms = np.empty(0, np.intp)
        self._level_means: dict[int, Array] = {}  # of the terms' columns: (levels, columns)
        self._averaged = np.empty(0, np.intp)  # the columns whose means are added
        if small:
            self._add_mundlak_terms(small, columns, weights)
        self.size = len(self.column)
        self._entry = self.index * self.width + self.column  # in a table (indices, width)

    def _add_mundlak_terms(
        self, small: Sequence[Absorbed], columns: Columns, weights: Array
    ) -> None:
        fixed = [block for block in self.absorbed if block.fixed]
        absorber = Absorber([*small, *fixed], columns)
        sums = np.zeros((absorber.matrix.shape[1], self.width))
        for rows in row_blocks(len(weights), self.width, least=GRAM_ROWS):
            weighted = self.expansion(take(columns, rows)) * weights[rows]
            absorber.add_sums(sums, weighted.T, rows)
        # The constant, and any trait of a whole level, is its own mean and stays as it is.
        levels = {block.inputs[0] for block in small}
        traits = [term for term in self.expansion.spans if levels.issuperset(term.inputs)]
        for term in traits:
            sums[:, self.expansion.spans[term]] = 0
        tables = absorber.tables(absorber.solver(weights)(sums))

        # A column has a Mundlak term in the first indices, and the treatment in the others too.
        for part in self.parts:
            in_first_indices = part.indices is self.response.groups[0]
            of_treatment = part.term.order < 0 and not part.indices.treatment_only
            if part.term not in traits and (in_first_indices or of_treatment):
                self.mundlak_terms = np.append(self.mundlak_terms, self.spans[part])

        averaged, position = np.unique(self.column[self.mundlak_terms], return_inverse=True)
        self._averaged = averaged
        for block in small:  # a level's means lie together, since levels are looked up at random
            self._level_means[block.inputs[0]] = np.ascontiguousarray(tables[block.inputs[0]])
        self.column = np.append(self.column, self.width + position)
        self.index = np.append(self.index, self.index[self.mundlak_terms])
        self.width += len(averaged)

    def columns_of(self, parts: Sequence[ModelPart]) -> Array:
        """Return the columns that some parts use, in order."""
        return np.unique(np.concatenate([self.column[self.spans[part]] for part in parts]))

    def matrix(self, columns: Columns, precision: type[np.floating[Any]] = np.float64) -> Array:
        """Return its columns at some rows: (width, rows)."""
        matrix = self.expansion(columns, precision=precision)
        if not self._level_means:
            return matrix
        first, *others = (
            table.take(columns[i].astype(np.intp), axis=0) for i, table in self._level_means.items()
        )
        means = np.ascontiguousarray(sum(others, first).T, precision)
        matrix -= means
        return np.concatenate([matrix, means[self._averaged]])

    def slopes(self, coef: Array) -> Array:
        """Return what each column adds to each predictor: (predictors, width)."""
        loadings = self.response.loadings
        table = np.bincount(self._entry, coef[: self.size], len(loadings) * self.width)
        by_index = table.reshape(-1, self.width)
        return by_index if loadings.size == 1 else loadings.T.dot(by_index)

    def scores(self, by_predictor: Array) -> Array:
        """Return the derivative in each coefficient, from those in the `slopes`."""
        loadings = self.response.loadings
        by_index = by_predictor if loadings.size == 1 else loadings.dot(by_predictor)
        return np.asarray(by_index.take(self._entry))

    def level_tables(self, slopes: Array) -> dict[int, Array]:
        """Return what each fixed effect's Mundlak terms add: (predictors, levels)."""
        of_means = -slopes[:, : self.expansion.width]
        of_means[:, self._averaged] += slopes[:, self.expansion.width :]
        return {i: of_means @ table.T for i, table in self._level_means.items()}

    def completed(self, eta: Array, coef: Array, offset: Array, columns: Columns) -> Array:
        """Return the predictors (predictors, rows), from the columns' part `eta`, which it alters.

        It adds the offset and the absorbed levels, and rules out the classes that cannot occur.
        """
        if len(eta) == 1:  # one row is as quick in double precision, in which nothing overflows
            eta = eta.astype(float, copy=False)
        eta += offset.astype(eta.dtype, copy=False)
        start = self.size
        for block in self.absorbed:
            effects = coef[start:].take(columns[block.inputs[0]].astype(np.intp))
            eta += np.multiply(self.response.loadings[0, :, None], effects, dtype=eta.dtype)
            start += block.levels
        return self.response.restrict(eta, columns)

    def leverage(self, columns: Columns) -> Array:
        """Return roughly how unusual each row is: the sum of its factors' standardised squares."""
        count = len(columns[0])
        blocks = [take(columns, rows) for rows in row_blocks(count, self.expansion.height)]
        totals = sum((self.expansion.values(block) ** 2).sum(axis=1) for block in blocks)
        scales = count / (totals + 1e-12)
        return np.concatenate([scales @ self.expansion.values(block) ** 2 for block in blocks])


# The loss and its derivatives
# ----------------------------

_MOST_STORED = 12_000_000  # entries, or 100 MB. A larger matrix is built anew for each pass.
_MOST_STORED_FOR_REPLICATES = 100_000_000  # 400 MB in single precision, which workers share
_WIDE = 64  # columns: BLAS is slower on a narrower matrix if that is stored point by point
_ROUNDING = {np.float64: 1e-12, np.float32: 1e-6}  # relative, of a loss that is summed over rows
_PATIENCE = 12  # steps of a replicate: it seldom needs more, and a new curvature costs as many


class PenalisedMatrix:
    """A model's matrix at `count` points, which are some `rows` of the `source` or all of them.

    It is stored if it is small, and else built in blocks at each pass. The source is not copied,
    since it may be large.
    """

    def __init__(
        self,
        model: PenalisedModel,
        source: Columns,
        rows: Array | None = None,
        precision: type[np.floating[Any]] = np.float64,
    ) -> None:
        self.model, self.precision = model, precision
        self._source, self._rows = source, rows
        self.count = len(source[0] if rows is None else rows)
        self.absorber = Absorber(model.absorbed, self.columns()) if model.absorbed else None

        self._cell: dict[OccupiedCells, Array] = {}
        self.level_penalty = np.empty(0)
        if self.absorber:
            quadratic = model.response.quadratic
            self.level_penalty = self.absorber.prior if quadratic else self.absorber.link_penalty

        self._stored: Array | None = None  # the model's matrix (width, points)
        if self.count * model.width <= _MOST_STORED:
            self._store(np.empty((model.width, self.count), precision))

    def _store(self, stored: Array) -> None:
        """Fill in and keep the matrix, with a copy of the variables at the points."""
        self._source, self._rows = self.columns(), None
        for block, _, matrix in self._blocks():
            stored[:, block] = matrix
        self._stored = stored

    @cached_property
    def in_single_precision(self) -> Self:
        """The same points, whose passes take half the time and are right to seven digits.

        A wide matrix is stored point by point, so that a resample's points are quick to copy.
        """
        points = copy(self)
        points.precision = np.float32
        width = self.model.width
        if self.count * width <= _MOST_STORED_FOR_REPLICATES:
            order: Literal["C", "F"] = "F" if width > _WIDE else "C"
            points._store(np.empty((width, self.count), np.float32, order))
        return points

    def columns(self, points: Array | slice = slice(None)) -> Columns:
        """Return the variables at the points, or at some of them."""
        return take(self._source, points if self._rows is None else self._rows[points])

    def cell(self, cells: OccupiedCells) -> Array:
        """Return which of these cells each point is in."""
        if cells not in self._cell:
            self._cell[cells] = cells(self.columns())
        return self._cell[cells]

    def take(self, rows: Array) -> Self:
        """Return the same model at some of these points."""
        if self._stored is None:  # their own matrix may be small enough to store
            return type(self)(self.model, self.columns(rows), precision=self.precision)
        points = copy(self)
        points._source = self.columns(rows)
        points.count = len(rows)
        points._cell = {cells: cell.take(rows) for cells, cell in self._cell.items()}
        if self.absorber:
            points.absorber = Absorber(self.model.absorbed, points._source)
        if self._stored.flags.c_contiguous:
            points._stored = self._stored.take(rows, axis=1)
        else:
            points._stored = self._stored.T.take(rows, axis=0).T
        return points

    def _blocks(self) -> Iterable[tuple[slice, Columns, Array]]:
        """Return each block's slice of the points, its variables and its matrix (width, points)."""
        if self._stored is not None and self._stored.size <= BLOCK_ENTRIES:
            return [(slice(None), self._source, self._stored)]
        return map(self._block, row_blocks(self.count, self.model.width, least=GRAM_ROWS))

    def _block(self, rows: slice) -> tuple[slice, Columns, Array]:
        columns = self.columns(rows)
        if self._stored is None:
            return rows, columns, self.model.matrix(columns, self.precision)
        return rows, columns, self._stored[:, rows]

    def predictors(self, coef: Array, offset: Array) -> Iterator[tuple[slice, Array, Array]]:
        """Yield each block's slice, its matrix and its linear predictors (predictors, points)."""
        slopes = self.model.slopes(coef).astype(self.precision, copy=False)
        for rows, columns, matrix in self._blocks():
            yield rows, matrix, self.model.completed(slopes @ matrix, coef, offset, columns)

    def all_predictors(self, coef: Array, offset: Array) -> Array:
        """Return the linear predictors of all the blocks: (predictors, points)."""
        predictors = np.empty((len(offset), self.count))
        for rows, _, eta in self.predictors(coef, offset):
            predictors[:, rows] = eta
        return predictors

    def loss_and_score(self, coef: Array, offset: Array, sufficient: Array) -> tuple[float, Array]:
        """Return the loss, and minus its derivative in each coefficient and then each level."""
        model = self.model
        loadings = model.response.loadings
        loss = 0.0
        sums = np.zeros((loadings.shape[1], model.width))
        first_index_scores = []
        for rows, matrix, eta in self.predictors(coef, offset):
            block_loss, scores = model.response.loss_and_score(eta, sufficient[:, rows])
            loss += block_loss
            sums += scores.astype(self.precision, copy=False) @ matrix.T
            if self.absorber:
                first_index_scores.append(loadings[0].astype(scores.dtype) @ scores)

        score = model.scores(sums)
        if self.absorber:
            score = np.append(score, self.absorber.transposed @ np.concatenate(first_index_scores))
        return loss, score

    def information(self, coef: Array, offset: Array, mass: Array) -> Information:
        """Return the curvature of the loss, when each point has the weight `mass`.

        With many points it is estimated by importance sampling, in proportion to weight times
        leverage. It is exact for least squares, which then finishes in one step, and with absorbed
        levels, each of which needs its own rows.
        """
        if self.count <= SUBSAMPLE_ROWS or self.absorber or self.model.response.quadratic:
            return self._exact_information(coef, offset, mass)
        importance = mass * self.model.leverage(self.columns())
        rows, stands_for = draw_by_weight(importance, SUBSAMPLE_ROWS)
        sampled = PenalisedMatrix(self.model, self.columns(rows))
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
        if has_many_labels(model.response.loadings) and not self.absorber:
            total = np.zeros((model.size, model.size))
            for rows, matrix, eta in self.predictors(coef, offset):
                shares = model.response.mean(eta)
                total += label_curvature(matrix, shares, mass[rows], model.column, model.index)
            return Information(total)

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
                    self.absorber.add_sums(with_levels, weighted.T, rows)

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
class PenalisedLoss:
    """One penalised fit, as an objective for Newton's method."""

    points: PenalisedMatrix
    sufficient: Array
    mass: Array  # (points,)
    offset: Array  # (predictors, 1)
    penalty: Array  # (coefficients,)
    centre: Array | float = 0.0  # what the coefficients, and then the levels, are shrunk toward

    refresh_ratio = 0.7  # a new curvature costs as much as a dozen steps

    @property
    def _whole_penalty(self) -> Array:
        if self.points.absorber is None:
            return self.penalty
        return np.concatenate([self.penalty, self.points.level_penalty])

    def value_and_score(self, coef: Array) -> tuple[float, Array]:
        loss, score = self.points.loss_and_score(coef, self.offset, self.sufficient)
        gap = coef - self.centre
        pull = self._whole_penalty * gap
        return loss + float(pull.dot(gap)) / 2, score - pull

    def predictors(self, coef: Array) -> Array:
        """Return the linear predictors at these coefficients: (predictors, points)."""
        return self.points.all_predictors(coef, self.offset)

    def noise(self, coef: Array) -> float:
        """Return the sd of a row's score, as far as the points show it: ties hide some of it."""
        response = self.points.model.response
        squares = 0.0
        for rows, _, eta in self.points.predictors(coef, self.offset):
            _, scores = response.loss_and_score(eta, self.sufficient[:, rows])
            squares += np.vdot(scores, scores)
        return float(np.sqrt(squares / self.mass.sum()))

    def information(self, coef: Array) -> Information:
        """Return the curvature of the loss alone."""
        return self.points.information(coef, self.offset, self.mass)

    def inverse_curvature(self, coef: Array) -> Inverse:
        return self.information(coef).inverse(self.penalty)

    def solve(
        self,
        start: Array,
        *,
        tolerance: float,
        relative_tolerance: float = 0.0,
        inverse: Inverse | None = None,
    ) -> Array:
        """Return the coefficients at the minimum. The arguments are those of `minimise`.

        With no `relative_tolerance`, least squares takes one step. So any `inverse` that it is
        given must be that of this very loss.
        """
        borrowed_curvature = inverse is not None and relative_tolerance > 0
        if self.points.model.response.quadratic and not borrowed_curvature:
            tolerance = np.inf  # the first step is exact
        patience = _PATIENCE if borrowed_curvature else 0
        return minimise(
            self,
            start,
            tolerance=tolerance,
            relative_tolerance=relative_tolerance,
            inverse=inverse,
            patience=patience,
            rounding=_ROUNDING[self.points.precision],
        )


# From observations to points
# ---------------------------

# Per unit of weight. It identifies the directions that free columns and levels share, so it
# must be well above rounding error. It also shrinks a written product of a variable that lies k
# standard deviations from zero, by about k^2 times itself, so it must be no larger than that needs.
_LEAST_PENALTY = 1e-10
_MANY_OBSERVATIONS = 1_000_000  # beyond so many, positions are held in half the memory


@dataclass(frozen=True)
class LevelEffects:
    """A model matrix's variables of many levels, by how they enter the model."""

    absorbed: Sequence[Absorbed]  # with a coefficient for each level
    small: Sequence[Absorbed]  # as Mundlak terms


class CollapsedData:
    """A model on some observations, collapsed to one point for each distinct row of `inputs`.

    `point` (observations,) is each one's point, and `mass` (points,) is each point's weight.
    """

    def __init__(
        self,
        parts: Sequence[ModelPart],
        response: Response,
        levels: LevelEffects,
        data: Observations,
        inputs: Sequence[int],
    ) -> None:
        first, self.point = distinct((data.columns[i] for i in inputs), len(data.weights))
        if len(self.point) > _MANY_OBSERVATIONS:
            first, self.point = first.astype(np.int32), self.point.astype(np.int32)
        self.mass = np.bincount(self.point, data.weights)
        self.model = PenalisedModel(
            parts, response, levels.absorbed, levels.small, data.columns, data.weights
        )
        self.points = PenalisedMatrix(self.model, data.columns, first)
        self.least_penalty = response.ridge + _LEAST_PENALTY * self.mass.sum()

    def resampled(
        self, y: Array, weights: Array, *, rough: bool
    ) -> tuple[PenalisedMatrix, Array, Array]:
        """Return the points, their sufficient statistics and their weights, in a resample.

        If it is `rough`, they are in single precision.

        Points with no weight are dropped where copying the others costs less than it saves. With a
        predictor for each class, that is so even for the 63% that a bootstrap keeps.
        """
        rows = rows_with_weight(weights)
        points = self.points.in_single_precision if rough else self.points
        point, weights = self.point[rows], weights[rows]
        mass = np.bincount(point, weights, points.count)
        many_predictors = self.model.response.loadings.shape[1] > 2
        if points.count > MANY_ROWS:
            (drawn,) = (mass != 0).nonzero()
            if len(drawn) < points.count * (0.75 if many_predictors else 0.5):
                # A row at a point that is left out has no weight, so it may be counted anywhere.
                renumbered = np.zeros(points.count, dtype=np.intp)
                renumbered[drawn] = np.arange(len(drawn))
                points, point, mass = points.take(drawn), renumbered.take(point), mass.take(drawn)
        response = self.model.response
        sufficient = response.sufficient_statistics(y[rows], weights, point, points.count)
        if response.loadings.shape[1] > 1:
            sufficient = sufficient.astype(points.precision, copy=False)
        return points, sufficient, mass

    def by_coefficient(self, values: Mapping[ModelPart, float], otherwise: float) -> Array:
        """Return for each coefficient the value of its part. A Mundlak term takes its column's."""
        model = self.model
        result = np.full(model.size, otherwise)
        for part, value in values.items():
            result[model.spans[part]] = value
        result[model.size - len(model.mundlak_terms) :] = result[model.mundlak_terms]
        return result

    def problem(
        self, y: Array, weights: Array, penalties: Mapping[ModelPart, float]
    ) -> PenalisedLoss:
        """Return the penalised loss of y, under the observations' own weights."""
        response = self.model.response
        sufficient = response.sufficient_statistics(y, weights, self.point, self.points.count)
        penalty = self.by_coefficient(penalties, 0.0) + self.least_penalty
        return PenalisedLoss(
            self.points, sufficient, self.mass, response.offset(sufficient), penalty
        )

    def zeros(self) -> Array:
        """Return a zero for each coefficient and each absorbed level."""
        return np.zeros(self.model.size + len(self.points.level_penalty))

    def start_from(self, other: "CollapsedData", coef: Array) -> Array:
        """Return another model's `coef` for the parts and levels that both have, and else zeros."""
        start = self.zeros()
        start[self.model.size :] = coef[other.model.size :]
        for part in set(self.model.parts) & set(other.model.parts):
            start[self.model.spans[part]] = coef[other.model.spans[part]]
        return start
