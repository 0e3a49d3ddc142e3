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
_MOST_KEPT = 1_000_000  # entries of a model's matrix at recurring columns: 8 MB for each model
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
        """Return each row's node (rows,), or None if some row is off the grid.

        Rows that recur in every replicate are found once, which saves a twentieth of its time.
        """
        if not isinstance(columns, Recurring):
            return self._nodes_of(columns, memo)
        if self not in columns.known:
            columns.known[self] = self._nodes_of(columns, memo)
        node: Array | None = columns.known[self]
        return node

    def _nodes_of(self, columns: Columns, memo: Memo) -> Array | None:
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

    @cached_property
    def _memo(self) -> Memo:
        return Memo()

    @cached_property
    def _slopes(self) -> Array:
        return self.model.slopes(self.coef)

    @cached_property
    def _arranged_slopes(self) -> Array:
        expansion = self.model.expansion
        return expansion.arranged(self._slopes[0, : expansion.width])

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
        else:
            eta = self._slopes[:, : expansion.width] @ expansion(columns, memo)
        for i, table in self._level_tables.items():
            eta += table.take(columns[i].astype(np.intp), axis=1)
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

    @cached_property
    def _on_grid(self) -> Array:
        assert self.grid is not None
        return self.at(self.grid.nodes)

    def evaluate(self, columns: Columns) -> tuple[Array, Array | None]:
        """Return the means at some points, shaped as by `at`, and each row's point.

        The second is None if each row is its own point. The points are the grid's nodes if the rows
        are on it. Else they are the distinct rows, if many are tied or if every replicate predicts
        at them, in which case their matrix is kept. Either saves a tenth of a fit's time.
        """
        point = self.grid.find(columns, self._memo) if self.grid else None
        if point is not None:
            return self._on_grid, point
        count = len(columns[0])
        if isinstance(columns, Recurring) and count * self.model.width <= _MOST_KEPT:
            if self.model not in columns.known:
                points, point = self._distinct(columns)
                columns.known[self.model] = PenalisedMatrix(self.model, points), point
            matrix, point = columns.known[self.model]
            return self.at(matrix), point
        if self.tied and count > MANY_ROWS:
            columns, point = self._distinct(columns)
        return self.model.response.mean(self.predictors(columns)), point

    def _distinct(self, columns: Columns) -> tuple[Columns, Array]:
        """Return the distinct rows of the model's variables, and which of them each row is."""
        first, point = distinct((columns[i] for i in self.inputs), len(columns[0]))
        return take(columns, first), point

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
        self.full = self._with_cells(self._surface(), self._problem, None)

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
        self, surface: Surface, problem: PenalisedLoss, weights: Array | None
    ) -> Surface:
        """Return the terms' fit with any cells' effects. The `weights` are a replicate's."""
        prior = self._cell_prior
        if prior is None:
            return surface
        normals = None
        if weights is not None:
            normals = self._data.normals(weights, len(self._shrunk) + CELL_DRAWS)[-CELL_DRAWS:]
        points = problem.points
        effects = prior.fit(
            points.cell(prior.cells), surface.at(points), problem.sufficient, problem.mass, normals
        )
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
        if _agree(weights, own_weights) and np.array_equal(y, self._y):
            return self.full

        centre = np.zeros(self._collapsed.model.size)
        if replicate and len(self._shrunk):
            normals = self._data.normals(weights, len(self._shrunk))
            centre[self._shrunk] = self._prior_sds * normals
        points, sufficient, mass = self._collapsed.resampled(y, weights)
        problem = PenalisedLoss(
            points, sufficient, mass, self.full.offset, self._problem.penalty, centre
        )
        coef = problem.solve(
            self.full.coef,
            tolerance=self._tolerance,
            relative_tolerance=self._relative_tolerance,
            inverse=self._inverse,
        )
        surface = replace(self.full, coef=coef, cell_effects=None)
        return self._with_cells(surface, problem, weights if replicate else None)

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
