"""A penalised regression, in which the groups share what the data cannot tell apart.

    link(mean) = constant + treatment + slopes + absorbed levels          free
               + labels + curves + products of pairs                      shrunk
               + treatment * (slopes + labels + curves + products)        shrunk
               + steps + values' and cells' own effects                   shrunk, where they show

The coefficients of each shrunk term have a normal prior, whose sd is tuned as `prior` says. The fit
is the posterior mode, so it is smooth in the weights.

Shrinking biases the fit, and a resample has the same bias as the sample. So a replicate is shrunk
toward a draw from the prior in place of zero. Its variance is then the posterior's: that of the
sampling plus the expected squared bias (Wahba, 1983; Marra and Wood, 2012).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from stmediation.arrays import (
    MANY_ROWS,
    MOST_KEPT,
    Array,
    Columns,
    Recurring,
    distinct,
    expand,
    row_blocks,
    std,
    take,
    whole_steps,
)
from stmediation.data.model_matrix import ModelMatrix
from stmediation.regression.absorb import indicators
from stmediation.regression.families import Mean, Response
from stmediation.regression.local_effects import (
    CELL_DRAWS,
    CellEffects,
    CellPrior,
    Jump,
    OccupiedCells,
    discrete_inputs,
    jumps,
)
from stmediation.regression.newton import Inverse
from stmediation.regression.objective import (
    CollapsedData,
    LevelEffects,
    ModelPart,
    PenalisedLoss,
    PenalisedMatrix,
    PenalisedModel,
)
from stmediation.regression.observations import Observations
from stmediation.regression.prior import FOR_AN_OUTCOME, Budget, Shrinkage, Tuning
from stmediation.regression.screening import Candidates
from stmediation.regression.terms import Form, Memo, Term

# Prediction
# ----------

_MOST_NODES = 16_384  # every replicate predicts at all of them, whichever it needs
_BLOCKS_AT_ONCE = 4  # so few are predicted whole, which lets the memo serve the next world


@dataclass(frozen=True, eq=False)
class _GridAxis:
    """One variable of a grid. A step along it is `stride` nodes."""

    index: int
    least: float
    size: int
    stride: int

    def __call__(self, columns: Columns) -> Array | None:
        """What each row's value adds to its node's number, or None if any is off the axis."""
        steps = whole_steps(columns[self.index], self.least)
        if steps is None or steps.view(np.uintp).max() >= self.size:  # a negative one is then huge
            return None
        return steps * self.stride


class IntegerGrid:
    """A model at every combination of some whole numbers, so that a prediction is a look-up.

    That saves a third of the time of a fit to discrete variables. `axes` has each variable's least
    value and its number of values, and `nodes` is the model's matrix at the combinations.
    """

    def __init__(
        self, model: PenalisedModel, axes: dict[int, tuple[float, int]], variables: int
    ) -> None:
        sizes = [size for _, size in axes.values()]
        count = math.prod(sizes)
        steps = np.indices(sizes).reshape(len(sizes), count)
        columns = [np.zeros(count)] * variables
        self._axes = []
        for k, (i, (least, size)) in enumerate(axes.items()):
            columns[i] = least + steps[k]
            self._axes.append(_GridAxis(i, least, size, stride=math.prod(sizes[k + 1 :])))
        self.nodes = PenalisedMatrix(model, columns)

    @classmethod
    def over(cls, model: PenalisedModel, inputs: Sequence[int], data: Observations) -> Self | None:
        """Return the grid over the data's ranges, or None if there is none small enough to pay."""
        if not all(data.variables[i].integer for i in inputs):
            return None
        axes = {i: (data.columns[i].min(), int(np.ptp(data.columns[i])) + 1) for i in inputs}
        # A mean is predicted in several worlds, and a law of classes at one set of moved units.
        is_law = model.response.loadings.shape[1] > 2
        predictions = len(data.weights) // 2 if is_law else 2 * len(data.weights)
        if math.prod(size for _, size in axes.values()) > min(_MOST_NODES, predictions):
            return None
        return cls(model, axes, len(data.columns))

    def find(self, columns: Columns, memo: Memo) -> Array | None:
        """Return each row's node (rows,), or None if some row is off the grid."""
        node = np.zeros(len(columns[0]), dtype=np.intp)
        for axis in self._axes:
            along = memo.call(axis, (axis.index,), columns)
            if along is None:
                return None
            node += along
        return node


@dataclass(frozen=True)
class Surface:
    """A model with its coefficients. Calling it returns the means: (rows,), or (rows, classes)."""

    model: PenalisedModel
    coef: Array
    offset: Array  # (predictors, 1)
    grid: IntegerGrid | None
    inputs: Sequence[int]  # the model's variables
    tied: bool  # whether many rows agree on them all
    cell_effects: CellEffects | None = None
    rough: bool = False  # whether it predicts in single precision, as a replicate's law may

    @cached_property
    def _memo(self) -> Memo:
        return Memo()

    @cached_property
    def _slopes(self) -> Array:
        return self.model.slopes(self.coef)

    @cached_property
    def _arranged_slopes(self) -> Array:
        expansion = self.model.expansion
        return expansion.arranged(self._slopes[-1, : expansion.width])

    @cached_property
    def _level_tables(self) -> dict[int, Array]:
        return self.model.level_tables(self._slopes)

    def predictors(self, columns: Columns) -> Array:
        """Return the linear predictors: (predictors, rows)."""
        blocks = row_blocks(len(columns[0]), self.model.expansion.height)
        if len(blocks) <= _BLOCKS_AT_ONCE:
            return self._block_predictors(columns, self._memo)
        return np.hstack([self._block_predictors(take(columns, rows), None) for rows in blocks])

    def _block_predictors(self, columns: Columns, memo: Memo | None) -> Array:
        expansion = self.model.expansion
        if len(self._slopes) == 1:
            eta = expansion.dot(self._arranged_slopes, columns, memo)[None]
        elif len(self.model.response.loadings) == 1:  # two labels, of which the first is the base
            eta = np.zeros((2, len(columns[0])))
            eta[1] = expansion.dot(self._arranged_slopes, columns, memo)
        else:
            precision = np.float32 if self.rough else np.float64
            slopes = self._slopes[:, : expansion.width].astype(precision)
            eta = slopes @ expansion(columns, memo, precision)
        for i, table in self._level_tables.items():
            eta += table.astype(eta.dtype, copy=False).take(columns[i].astype(np.intp), axis=1)
        if self.cell_effects:
            cells = self.cell_effects.cells
            cell = cells(columns) if memo is None else memo.call(cells, cells.inputs, columns)
            eta += self.cell_effects.table.take(cell, axis=1)
        return self.model.completed(eta, self.coef, self.offset, columns)

    def at(self, points: PenalisedMatrix) -> Array:
        """Return the means at points of the same model: (points,), or (classes, points)."""
        blocks = []
        for rows, _, eta in points.predictors(self.coef, self.offset):
            if self.cell_effects:
                cell = points.cell(self.cell_effects.cells)[rows]
                eta += self.cell_effects.table.take(cell, axis=1)
            blocks.append(self.model.response.mean(eta))
        return blocks[0] if len(blocks) == 1 else np.hstack(blocks)

    def _at_kept(self, points: PenalisedMatrix) -> Array:
        """Return the same at points that every replicate uses, in the precision that it allows."""
        return self.at(points.in_single_precision if self.rough else points)

    @cached_property
    def _on_grid(self) -> Array:
        assert self.grid is not None
        return self._at_kept(self.grid.nodes)

    def evaluate(self, columns: Columns) -> tuple[Array, Array | None]:
        """Return the means at some points, shaped as by `at`, and each row's point.

        The second is None if each row is its own point. But rows that recur in every replicate have
        their points found, and their matrix built, only once. Else the points are the grid's nodes
        if the rows are on it, or the distinct rows if many are tied.
        """
        if isinstance(columns, Recurring) and columns.stands_for_source(self.inputs):
            if self.grid and (node := columns.source.once(self.grid, self._nodes)) is not None:
                return self._on_grid, columns.select(node)
            if columns.source.count * self.model.width <= MOST_KEPT:
                points, point = columns.source.once(self.model, self._points_of)
                return self._at_kept(points), columns.select(point)
        if (node := self._nodes(columns)) is not None:
            return self._on_grid, node
        if self.tied and len(columns[0]) > MANY_ROWS:
            columns, point = self._distinct(columns)
            return self.model.response.mean(self.predictors(columns)), point
        return self.model.response.mean(self.predictors(columns)), None

    def _nodes(self, columns: Columns) -> Array | None:
        return self.grid.find(columns, self._memo) if self.grid else None

    def _points_of(self, columns: Columns) -> tuple[PenalisedMatrix, Array]:
        points, point = self._distinct(columns)
        return PenalisedMatrix(self.model, points), point

    def _distinct(self, columns: Columns) -> tuple[Columns, Array]:
        """Return the distinct rows of the model's variables, and which of them each row is."""
        first, point = distinct((columns[i] for i in self.inputs), len(columns[0]))
        return take(columns, first), point

    @cached_property
    def parameters(self) -> Array:
        """The coefficients, and then any cells' effects."""
        return np.append(self.coef, self.cell_effects.table) if self.cell_effects else self.coef

    def with_parameters(self, parameters: Array) -> Self:
        """Return the same model with other `parameters`."""
        coef, of_cells = np.split(parameters, [len(self.coef)])
        effects = self.cell_effects
        if effects:
            effects = replace(effects, table=of_cells.reshape(effects.table.shape))
        return replace(self, coef=coef, cell_effects=effects)

    def gradient(self, columns: Columns, weights: Array) -> Array:
        """Return the derivative of a weighted sum of the rows' means in each of the `parameters`.

        `weights` is (rows,) or (sums, rows). The model must have one predictor.
        """
        model, response = self.model, self.model.response
        assert isinstance(response, Mean)
        slopes = np.atleast_2d(weights) * response.mean_slope(self.predictors(columns))
        of_columns = np.zeros((len(slopes), model.width))
        for rows in row_blocks(len(columns[0]), model.width):
            of_columns += slopes[:, rows] @ model.matrix(take(columns, rows)).T

        codes = [columns[block.inputs[0]] for block in model.absorbed]
        sizes = [block.levels for block in model.absorbed]
        if self.cell_effects:
            codes.append(self.cell_effects.cells(columns))
            sizes.append(self.cell_effects.table.size)
        gradient = of_columns[:, model.column]
        if codes:
            gradient = np.hstack([gradient, slopes @ indicators(codes, sizes)])
        return gradient.reshape(*weights.shape[:-1], -1)

    def __call__(self, columns: Columns) -> Array:
        means, point = self.evaluate(columns)
        return expand(means.T, point)


# The regression
# --------------

_STRONG_EVIDENCE = np.log(10)  # the Bayes factor that Jeffreys calls strong
_TOLERANCE = 1e-7  # the estimate's last decrement, per row: a step of 3e-4 of the noise's sd
_REPLICATE_TOLERANCE = 0.03  # a replicate stops at this share of its first Newton decrement
# The same with clusters or absorbed levels. A few coefficients then move so far that they dominate
# the first decrement, and the whole sample's curvature is no longer close to the replicate's.
_TOLERANCE_IN_CLUSTERS = 1e-4
_FEW_COEFFICIENTS = 30  # for so few, a new curvature costs no more than a few steps
_MANY_ENTRIES = 100_000  # in a pass over the points: fewer fit in the processor's cache anyway
_HARMLESS_ROUNDING = 1e-4  # of the noise's sd: a hundredth of a mean's error in 10,000 rows
_SEARCHES = 3  # for jumps. Each finds one in every number, and few numbers have more thresholds.


def _tuning_rows(model_matrix: ModelMatrix, data: Observations, most: int) -> Array:
    """Return all the observations at a subsample of the model matrix's distinct points."""
    if len(data.weights) <= most:
        return np.arange(len(data.weights))
    points, point = model_matrix.distinct(data.columns)
    chosen, _ = model_matrix.subsample(points, np.ones(len(points[0])), most)
    return np.flatnonzero(np.isin(point, chosen))


def _worth_keeping(
    tuned: dict[ModelPart, Shrinkage], rows: float, tuning_rows: float, budget: Budget
) -> dict[ModelPart, Shrinkage]:
    """Return the shrinkage of the parts that are kept."""
    growth = min(rows / tuning_rows, budget.most_growth)  # a faint part's edf grows as the rows do
    kept = {}
    for part, shrinkage in tuned.items():
        needed = part.certain and not part.indices.prior_order
        if needed or shrinkage.edf * growth > budget.negligible:
            kept[part] = shrinkage
    return kept


def _agree(weights: Array, others: Array) -> bool:
    """Return whether two sets of weights differ by rounding alone."""
    if abs(weights[0] - others[0]) > 1e-12 * others[0]:  # which settles most cases quickly
        return False
    return bool((np.abs(weights - others) <= 1e-12 * others).all())


class Penalised:
    """A regression on fixed observations: `full` is the fit to the data given, and `fit` refits it.

    `absorbing` gives even the smallest levels their own coefficients, which biases no slope only in
    least squares. `response_inputs` are any variables that decide which classes are allowed.
    `shrinkage` has the tuned prior of each penalised part.
    """

    def __init__(
        self,
        form: Form,
        response: Response,
        y: Array,
        data: Observations,
        *,
        absorbing: bool = False,
        response_inputs: Sequence[int] = (),
        budget: Budget = FOR_AN_OUTCOME,
    ) -> None:
        self._data = data
        self._y = y
        self._response = response
        self._model_matrix = model_matrix = form.model_matrix
        self._total_weight = total_weight = data.weights.sum()
        self._tolerance = _TOLERANCE * total_weight
        small = [
            block for block in model_matrix.absorbed if block.has_small_levels and not absorbing
        ]
        self._levels = LevelEffects(
            [block for block in model_matrix.absorbed if block not in small], small
        )

        # Set the penalties, on a subsample if the sample is large.
        candidates = Candidates(form, response, data)
        inputs = [*model_matrix.inputs, *response_inputs, *ModelMatrix(form.balancing).inputs]
        rows = _tuning_rows(model_matrix, data, budget.points)
        subsample = data if len(rows) == len(y) else data.take(rows)
        tuning = Tuning(
            candidates, response, self._levels, y[rows], subsample, inputs, total_weight, budget
        )
        self.shrinkage = _worth_keeping(
            tuning.shrinkage, total_weight, subsample.weights.sum(), budget
        )

        # Fit the parts that are left to the whole sample, and add what its residuals then show.
        self._parts = [part for part in tuning.parts if part.free or part in self.shrinkage]
        self._collapsed, self._coef = tuning.collapsed, tuning.coef
        self._cell_prior: CellPrior | None = None
        self._fit_whole_sample(response_inputs)
        if form.curved and not tuning.is_exact:
            eta = self._add_jumps(form, response_inputs)
            self._add_cells(form, response_inputs, eta)

        in_clusters = self._levels.absorbed or data.by_cluster is not None
        self._relative_tolerance = _TOLERANCE_IN_CLUSTERS if in_clusters else _REPLICATE_TOLERANCE
        self._shrunk, self._prior_sds = self._prior(self._coef)
        self.full = self._with_cells(self._surface(), self._problem)

    def _fit_whole_sample(self, other_inputs: Sequence[int]) -> None:
        """Fit the present parts, at points that tell the `other_inputs` apart too."""
        data, levels = self._data, self._levels
        terms = ModelMatrix((*(part.term for part in self._parts), *levels.absorbed, *levels.small))
        self._inputs = sorted({*terms.inputs, *other_inputs})
        collapsed = CollapsedData(self._parts, self._response, levels, data, self._inputs)
        start = collapsed.start_from(self._collapsed, self._coef)
        penalties = {part: shrinkage.penalty for part, shrinkage in self.shrinkage.items()}
        self._collapsed = collapsed
        self._problem = collapsed.problem(self._y, data.weights, penalties)
        inverse = self._problem.inverse_curvature(start)
        self._coef = self._problem.solve(start, tolerance=self._tolerance, inverse=inverse)

        # Refits start from this curvature. Least squares takes one exact step if that is as quick.
        is_quick = levels.absorbed or collapsed.model.size <= _FEW_COEFFICIENTS
        self._inverse = None if self._response.quadratic and is_quick else inverse

    def _predictors(self) -> Array:
        """Return the present fit's linear predictors: (predictors, points)."""
        return self._problem.predictors(self._coef)

    def _add_jumps(self, form: Form, response_inputs: Sequence[int]) -> Array:
        """Add the steps and the values' own effects that the residuals show, and fit again.

        Return the linear predictors of the last fit.
        """
        response, indices = self._response, self._response.groups[0]
        earlier: list[Jump] = []
        for _ in range(_SEARCHES):
            eta, point = self._predictors(), self._collapsed.point
            scores = response.residuals(eta, self._y, point, indices.which)
            information = response.variances(eta, indices.which)[:, point]
            found = jumps(form, scores, information, self._data, earlier)
            if not found:
                return eta
            earlier += found
            for jump in found:
                part = ModelPart(jump.term, indices)
                self._parts = [*self._parts, part]
                self.shrinkage[part] = Shrinkage(
                    jump.penalty, jump.prior_sd, 1.0, part.size, jump.log_bayes_factor
                )
            self._fit_whole_sample(response_inputs)
        return self._predictors()

    def _add_cells(self, form: Form, response_inputs: Sequence[int], eta: Array) -> None:
        """Give the cells of the discrete variables their own effects, if the residuals show any."""
        values = discrete_inputs(form, self._data)
        if not values:
            return
        cells = OccupiedCells(values, self._data.columns)
        fitted = self._response.mean(eta)
        self._cell_prior = CellPrior.tune(
            cells, self._response, form, self._y, fitted, self._collapsed.point, self._data
        )
        if self._cell_prior and not set(cells.inputs) <= set(self._inputs):
            self._fit_whole_sample([*response_inputs, *cells.inputs])

    def _with_cells(
        self, surface: Surface, problem: PenalisedLoss, normals: Array | None = None
    ) -> Surface:
        """Return the terms' fit with any cells' effects. The `normals` are a replicate's."""
        prior = self._cell_prior
        if prior is None:
            return surface
        points = problem.points
        cell = points.cell(prior.cells)
        inside = np.flatnonzero(cell < prior.cells.count)
        if 0 < len(inside) < points.count / 2:
            fitted = surface.at(points.take(inside))
        else:
            fitted = surface.at(points).take(inside, axis=-1)
        sufficient, mass = problem.sufficient.take(inside, axis=1), problem.mass.take(inside)
        effects = prior.fit(cell.take(inside), fitted, sufficient, mass, normals)
        return replace(surface, cell_effects=effects)

    def _surface(self) -> Surface:
        """Return the present fit of the terms, ready to predict."""
        model, data, inputs = self._collapsed.model, self._data, self._inputs
        # A written term may be undefined between the values that occur, so it gets no grid.
        grid = None if self._model_matrix.written else IntegerGrid.over(model, inputs, data)
        mostly_tied = self._collapsed.points.count < data.weights.sum() / 4
        return Surface(model, self._coef, self._problem.offset, grid, inputs, mostly_tied)

    def _prior(self, coef: Array) -> tuple[Array, Array]:
        """Return the positions of the shrunk coefficients, largest first, and their prior sds.

        Each sd has its coefficient's sign, and the prior's draws are assigned in this order. So
        they do not depend on the order or the coding of the variables.
        """
        by_part = {part: shrinkage.prior_sd for part, shrinkage in self.shrinkage.items()}
        prior_sds = self._collapsed.by_coefficient(by_part, 0.0)
        shrunk = np.flatnonzero(prior_sds)
        shrunk = shrunk[np.argsort(-np.abs(coef[shrunk]), kind="stable")]
        return shrunk, np.copysign(prior_sds[shrunk], coef[shrunk])

    def fit(self, y: Array, weights: Array, *, replicate: bool = True) -> Surface:
        """Return the fit under the same penalties and other weights, scaled to the same total.

        A `replicate` is shrunk toward a draw from the prior, which the weights determine.
        """
        own_weights = self._data.weights
        weights = weights * (self._total_weight / weights.sum())
        is_own = _agree(weights, own_weights)
        if is_own and np.array_equal(y, self._y):
            return self.full

        centre = np.zeros(len(self._coef))
        shrunk, of_cells = len(self._shrunk), None
        if replicate and (shrunk or self._cell_prior):
            normals = self._data.normals(weights, shrunk + CELL_DRAWS * bool(self._cell_prior))
            centre[self._shrunk] = self._prior_sds * normals[:shrunk]
            of_cells = normals[shrunk:]
        rough = replicate and not is_own and self._can_be_rough
        points, sufficient, mass = self._collapsed.resampled(y, weights, rough=rough)
        problem = PenalisedLoss(
            points, sufficient, mass, self.full.offset, self._problem.penalty, centre
        )
        coef = problem.solve(
            self.full.coef,
            tolerance=self._tolerance,
            relative_tolerance=self._relative_tolerance,
            inverse=self._inverse_for_refits,
        )
        # A mean is predicted in double precision, so that effects which cancel do so exactly.
        is_law = self._response.loadings.shape[1] > 2
        surface = replace(self.full, coef=coef, cell_effects=None, rough=rough and is_law)
        return self._with_cells(surface, problem, of_cells)

    @cached_property
    def _inverse_for_refits(self) -> Inverse | None:
        """That inverse as a matrix, whose product is three times as quick as a solution."""
        if self._inverse is None or self._levels.absorbed:
            return self._inverse
        return self._inverse(np.eye(len(self._coef))).dot

    @cached_property
    def _can_be_rough(self) -> bool:
        """Whether single precision would speed up a replicate, and leave no trace in it.

        It does not suit a fit that is nearly exact, or that has huge coefficients which cancel, or
        that needs a new curvature in every replicate.
        """
        model, problem = self._collapsed.model, self._problem
        entries = problem.points.count * (model.width + model.response.loadings.shape[1])
        if entries < _MANY_ENTRIES or self._inverse is None:
            return False
        largest_sum = np.abs(self._coef[: model.size]).sum() + np.abs(problem.offset).max()
        rounding = np.finfo(np.float32).eps * largest_sum
        return bool(rounding < _HARMLESS_ROUNDING * problem.noise(self._coef))

    @property
    def is_constant(self) -> bool:
        """Whether nothing was kept beyond the free terms."""
        return not self.shrinkage and self._cell_prior is None

    def at_observations(self, surface: Surface, rows: Array | slice = slice(None)) -> Array:
        """Return a fitted mean at each observation, or at some. It is quicker than calling it."""
        points = self._collapsed.points
        point = self._collapsed.point[rows]
        if len(point) < points.count / 2:
            return surface.at(points.take(point))
        return np.asarray(surface.at(points)[point])

    @property
    def found(self) -> list[ModelPart]:
        """The parts beyond the linear model that have strong evidence, the surest first."""
        found = []
        for part, shrinkage in self.shrinkage.items():
            beyond_the_line = (part.order or part.indices.prior_order) and not part.balancing
            if (
                beyond_the_line
                and shrinkage.inclusion > 0.5
                and shrinkage.log_bayes_factor > _STRONG_EVIDENCE
            ):
                found.append(part)
        return sorted(found, key=lambda part: -self.shrinkage[part].log_bayes_factor)

    @property
    def terms(self) -> list[Term]:
        """The distinct terms of the parts that were `found`."""
        return list(dict.fromkeys(part.term for part in self.found))

    def moved(self) -> list[str]:
        """Return a phrase for each named index with its variables, such as "spread by age"."""
        inputs: dict[str, list[int]] = {}
        for part in self.found:
            if part.indices.name:
                inputs.setdefault(part.indices.name, []).extend(part.term.inputs)
        phrases = []
        for index_name, moving in inputs.items():
            names = dict.fromkeys(self._data.variables[i].name for i in moving)
            phrases.append(f"{index_name} by {', '.join(names)}")
        return phrases

    def describe(self, model: str) -> str:
        """Return the `model` in words, with what it found."""
        terms = [part.term for part in self.found if not part.indices.name]
        of_the_mean = self._model_matrix.plus(terms).describe(model, self._data.variables)
        of_cells = ["each cell's own effect"] if self._cell_prior else []
        return "; ".join([of_the_mean, *self.moved(), *of_cells])


def least_squares(
    form: Form, y: Array, data: Observations, budget: Budget = FOR_AN_OUTCOME
) -> Penalised:
    """Return the penalised least-squares regression of y, with every level absorbed."""
    response = Mean("ols", std(y, data.weights))
    return Penalised(form, response, y, data, absorbing=True, budget=budget)
