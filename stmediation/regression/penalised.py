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

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from stmediation.arrays import Array, std
from stmediation.data.model_matrix import ModelMatrix
from stmediation.regression.families import Mean, Response
from stmediation.regression.local_effects import (
    CELL_DRAWS,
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
)
from stmediation.regression.observations import Observations
from stmediation.regression.prior import FOR_AN_OUTCOME, Budget, Shrinkage, Tuning
from stmediation.regression.screening import Candidates
from stmediation.regression.surface import IntegerGrid, Surface
from stmediation.regression.terms import Form, Term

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
            self._add_jumps(form, response_inputs)
            self._add_cells(form, response_inputs)

        in_clusters = self._levels.absorbed or data.by_cluster is not None
        self._relative_tolerance = _TOLERANCE_IN_CLUSTERS if in_clusters else _REPLICATE_TOLERANCE
        self._shrunk, self._prior_sds = self._prior(self._coef)
        self.full = self._surface()
        if self._cell_prior:
            self.full = self._with_cells(self.full, self._whole_problem())

    def _whole_problem(self) -> PenalisedLoss:
        """Return the whole sample's loss. It is not kept, since its counts by class are large."""
        penalties = {part: shrinkage.penalty for part, shrinkage in self.shrinkage.items()}
        return self._collapsed.problem(self._y, self._data.weights, penalties)

    def _fit_whole_sample(self, other_inputs: Sequence[int]) -> None:
        """Fit the present parts, at points that tell the `other_inputs` apart too."""
        data, levels = self._data, self._levels
        terms = ModelMatrix((*(part.term for part in self._parts), *levels.absorbed, *levels.small))
        self._inputs = sorted({*terms.inputs, *other_inputs})
        collapsed = CollapsedData(self._parts, self._response, levels, data, self._inputs)
        start = collapsed.start_from(self._collapsed, self._coef)
        self._collapsed = collapsed
        problem = self._whole_problem()
        self._offset, self._penalty = problem.offset, problem.penalty
        inverse = problem.inverse_curvature(start)
        self._coef = problem.solve(start, tolerance=self._tolerance, inverse=inverse)

        # Refits start from this curvature. Least squares takes one exact step if that is as quick.
        is_quick = levels.absorbed or collapsed.model.size <= _FEW_COEFFICIENTS
        self._inverse = None if self._response.quadratic and is_quick else inverse

    def _predictors(self) -> Array:
        """Return the present fit's linear predictors: (predictors, points)."""
        return self._collapsed.points.all_predictors(self._coef, self._offset)

    def _add_jumps(self, form: Form, response_inputs: Sequence[int]) -> None:
        """Add the steps and the values' own effects that the residuals show, and fit again."""
        indices = self._response.groups[0]
        earlier: list[Jump] = []
        for _ in range(_SEARCHES):
            found = jumps(form, *self._scores(indices.which), self._data, earlier)
            if not found:
                return
            earlier += found
            for jump in found:
                part = ModelPart(jump.term, indices)
                self._parts = [*self._parts, part]
                self.shrinkage[part] = Shrinkage(
                    jump.penalty, jump.prior_sd, 1.0, part.size, jump.log_bayes_factor
                )
            self._fit_whole_sample(response_inputs)

    def _scores(self, which: Array) -> tuple[Array, Array]:
        """Return each observation's score in some indices, and its information in them."""
        eta, point = self._predictors(), self._collapsed.point
        scores = self._response.residuals(eta, self._y, point, which)
        return scores, self._response.variances(eta, which)[:, point]

    def _add_cells(self, form: Form, response_inputs: Sequence[int]) -> None:
        """Give the cells of the discrete variables their own effects, if the residuals show any."""
        values = discrete_inputs(form, self._data)
        if not values:
            return
        cells = OccupiedCells(values, self._data.columns)
        self._cell_prior = CellPrior.tune(
            cells, self._response, form, self._y, self._means(), self._collapsed.point, self._data
        )
        if self._cell_prior and not set(cells.inputs) <= set(self._inputs):
            self._fit_whole_sample([*response_inputs, *cells.inputs])

    def _means(self) -> Array:
        """Return the present fit's means: (points,), or (classes, points)."""
        terms_alone = Surface(self._collapsed.model, self._coef, self._offset, None, (), tied=False)
        return terms_alone.at(self._collapsed.points)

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
        return Surface(model, self._coef, self._offset, grid, inputs, mostly_tied)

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
        problem = PenalisedLoss(points, sufficient, mass, self._offset, self._penalty, centre)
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
        model = self._collapsed.model
        entries = self._collapsed.points.count * (model.width + model.response.loadings.shape[1])
        if entries < _MANY_ENTRIES or self._inverse is None:
            return False
        largest_sum = np.abs(self._coef[: model.size]).sum() + np.abs(self._offset).max()
        rounding = np.finfo(np.float32).eps * largest_sum
        return bool(rounding < _HARMLESS_ROUNDING * self._whole_problem().noise(self._coef))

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
