"""A penalised regression, in which the groups share what the data cannot tell apart.

    link(mean) = constant + treatment + slopes + absorbed levels          free
               + labels + curves + products of pairs                      shrunk
               + treatment * (slopes + labels + curves + products)        shrunk
               + steps + values' and cells' own effects                   shrunk, where they show

The coefficients of each shrunk term have a normal prior, whose spread `tuning` sets from the data.
The fit is the posterior mode, so it is smooth in the weights.

Shrinking biases the fit, and a resample has the same bias as the sample. So a replicate is shrunk
toward a draw from the prior in place of zero. Its variance is then the posterior's: that of the
sampling plus the expected squared bias (Wahba, 1983; Marra and Wood, 2012).
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stmediation.arrays import SUBSAMPLE_ROWS, Array, std
from stmediation.data.design import Design
from stmediation.regression.penalised.cells import DRAWS, CellPrior, Cells, discrete_inputs
from stmediation.regression.penalised.effort import FOR_AN_OUTCOME, Effort
from stmediation.regression.penalised.grid import Grid
from stmediation.regression.penalised.jumps import Jump, jumps
from stmediation.regression.penalised.model import Part
from stmediation.regression.penalised.observations import Observations
from stmediation.regression.penalised.pooled import Levels, Pooled
from stmediation.regression.penalised.responses import Mean, Response
from stmediation.regression.penalised.solver import Points, Problem
from stmediation.regression.penalised.surface import Shortcuts, Surface
from stmediation.regression.penalised.terms import Form, Term, candidates, level_terms
from stmediation.regression.penalised.tuning import Shrinkage, Tuning

# A term beyond the fourth order has a prior chance of 3%, which only a large sample can overcome.
_HIGHEST_ORDER, _HIGHEST_IF_LARGE = 4, 6
_STRONG_EVIDENCE = np.log(10)  # the Bayes factor that Jeffreys calls strong
_TOLERANCE = 1e-7  # the estimate's last decrement, per row: a step of 3e-4 of the noise's spread
_REPLICATE_SHARE = 0.03  # of its first decrement, which a replicate may leave untaken
# The same with clusters or absorbed levels. A replicate then moves some coefficients so far that
# they make up its first decrement, and the curvature that it borrows is no longer close.
_SHARE_IN_CLUSTERS = 1e-4
_FEW_COEFFICIENTS = 30  # for so few, a new curvature costs no more than a few steps
_SEARCHES = 3  # for jumps. Each finds one in every number, and few numbers have more thresholds.


def _candidate_parts(form: Form, response: Response, data: Observations) -> list[Part]:
    """Return each term of the form in each group of indices that it may move."""
    rows = form.used_at or data
    terms = candidates(form, rows.columns, rows.weights, data.variables)
    parts = []
    for k, indices in enumerate(response.groups):
        own = list(terms)
        if k > 0:  # absorbed levels move the first index alone, so the others need columns
            own += level_terms(form.design, data.columns, data.weights, data.variables)
        if indices.treatment_only:
            parts += [Part(term, indices) for term in own if term.order < 0]
        else:
            parts += [Part(term, indices) for term in own]
            parts += [Part(term, indices, balancing=True) for term in form.balancing]
    highest = _HIGHEST_IF_LARGE if data.weights.sum() > SUBSAMPLE_ROWS else _HIGHEST_ORDER
    return [part for part in parts if part.order <= highest]


def _tuning_rows(design: Design, data: Observations, most: int) -> Array:
    """Return all the observations at a subsample of the design's distinct points."""
    if len(data.weights) <= most:
        return np.arange(len(data.weights))
    points, point = design.distinct(data.columns)
    chosen, _ = design.subsample(points, np.ones(len(points[0])), most)
    return np.flatnonzero(np.isin(point, chosen))


def _worth_keeping(
    tuned: dict[Part, Shrinkage], rows: float, tuning_rows: float, effort: Effort
) -> dict[Part, Shrinkage]:
    """Return the shrinkage of the parts that are kept."""
    growth = rows / tuning_rows  # a faint part's degrees of freedom grow as the rows do
    kept = {}
    for part, shrinkage in tuned.items():
        needed = part.certain and not part.indices.remoteness
        if needed or shrinkage.freedom * growth > effort.negligible:
            kept[part] = shrinkage
    return kept


def _agree(weights: Array, others: Array) -> bool:
    """Return whether two sets of weights differ by rounding alone. The first usually tells."""
    if abs(weights[0] - others[0]) > 1e-12 * others[0]:
        return False
    return bool((np.abs(weights - others) <= 1e-12 * others).all())


class Penalised:
    """A regression on fixed observations: `full` is the fit to the data given, and `fit` refits it.

    `absorbing` gives even the thinnest levels their own coefficients, which only least squares can
    bear. `ruling` is any other variables that the response looks at. `shrinkage` has what was
    settled for each penalised part of the model.
    """

    def __init__(
        self,
        form: Form,
        response: Response,
        y: Array,
        data: Observations,
        *,
        absorbing: bool = False,
        ruling: Sequence[int] = (),
        effort: Effort = FOR_AN_OUTCOME,
    ) -> None:
        self._data = data
        self._y = y
        self._response = response
        self._design = design = form.design
        self._total_weight = total_weight = data.weights.sum()
        self._tolerance = _TOLERANCE * total_weight
        thin = [block for block in design.absorbed if block.thin and not absorbing]
        self._levels = Levels([block for block in design.absorbed if block not in thin], thin)

        # Set the penalties, on a subsample if the sample is large.
        parts = _candidate_parts(form, response, data)
        inputs = [*design.inputs, *ruling, *Design(form.balancing).inputs]
        rows = _tuning_rows(design, data, effort.points)
        subsample = data if len(rows) == len(y) else data.take(rows)
        tuning = Tuning(
            parts, response, self._levels, y[rows], subsample, inputs, total_weight, effort
        )
        self.shrinkage = _worth_keeping(
            tuning.shrinkage, total_weight, subsample.weights.sum(), effort
        )

        # Fit the parts that are left to the whole sample, and add what its residuals then show.
        self._parts = [part for part in parts if part.free or part in self.shrinkage]
        self._pooled, self._coef = tuning.pooled, tuning.coef
        self._cell_prior: CellPrior | None = None
        self._fit_whole_sample(ruling)
        if form.curved and not tuning.is_exact:
            self._add_jumps(form, ruling)
            self._add_cells(form, ruling)

        in_clusters = self._levels.absorbed or data.by_cluster is not None
        self._share = _SHARE_IN_CLUSTERS if in_clusters else _REPLICATE_SHARE
        self._shrunk, self._prior_spreads = self._prior(self._coef)
        problem = self._problem
        surface = Surface(self._pooled.model, self._coef, problem.offset, self._shortcuts())
        self.full = self._with_cells(surface, problem, None)

    def _fit_whole_sample(self, other_inputs: Sequence[int]) -> None:
        """Fit the present parts, at points that tell the `other_inputs` apart too."""
        data, levels = self._data, self._levels
        terms = Design((*(part.term for part in self._parts), *levels.absorbed, *levels.thin))
        self._inputs = sorted({*terms.inputs, *other_inputs})
        pooled = Pooled(self._parts, self._response, levels, data, self._inputs)
        start = pooled.start_from(self._pooled, self._coef)
        penalties = {part: shrinkage.penalty for part, shrinkage in self.shrinkage.items()}
        self._pooled = pooled
        self._problem = pooled.problem(self._y, data.weights, penalties)
        inverse = self._problem.inverse_curvature(start)
        self._coef = self._problem.solve(start, tolerance=self._tolerance, inverse=inverse)

        # Refits start from this curvature. Least squares takes one exact step if that is as quick.
        is_quick = levels.absorbed or pooled.model.size <= _FEW_COEFFICIENTS
        self._inverse = None if self._response.quadratic and is_quick else inverse

    def _predictors(self) -> Array:
        """Return the present fit's linear predictors: (predictors, points)."""
        blocks = self._pooled.points.predictors(self._coef, self._problem.offset)
        return np.hstack([eta for _, _, eta in blocks])

    def _add_jumps(self, form: Form, ruling: Sequence[int]) -> None:
        """Add the steps and the values' own effects that the residuals show, and fit again."""
        response, indices = self._response, self._response.groups[0]
        earlier: list[Jump] = []
        for _ in range(_SEARCHES):
            eta, point = self._predictors(), self._pooled.point
            scores = response.residuals(eta, self._y, point, indices.which)
            information = response.variances(eta)[indices.which][:, point]
            found = jumps(form, scores, information, self._data, earlier)
            if not found:
                return
            earlier += found
            for jump in found:
                part = Part(jump.term, indices)
                self._parts = [*self._parts, part]
                self.shrinkage[part] = Shrinkage(
                    jump.penalty, jump.spread, 1.0, part.size, jump.evidence
                )
            self._fit_whole_sample(ruling)

    def _add_cells(self, form: Form, ruling: Sequence[int]) -> None:
        """Give the cells of the discrete variables their own effects, if the residuals show any."""
        values = discrete_inputs(form, self._data)
        if not values:
            return
        cells = Cells(values, self._data.columns)
        fitted = self._response.mean(self._predictors())
        self._cell_prior = CellPrior.tune(
            cells, self._response, form, self._y, fitted, self._pooled.point, self._data
        )
        if self._cell_prior and not set(cells.inputs) <= set(self._inputs):
            self._fit_whole_sample([*ruling, *cells.inputs])

    def _with_cells(self, surface: Surface, problem: Problem, weights: Array | None) -> Surface:
        """Return the terms' fit with any cells' effects. The `weights` are a replicate's."""
        prior = self._cell_prior
        if prior is None:
            return surface
        noise = None
        if weights is not None:
            noise = self._data.noise(weights, len(self._shrunk) + DRAWS)[-DRAWS:]
        points = problem.points
        effects = prior.fit(
            points.cell(prior.cells), surface.at(points), problem.tally, problem.mass, noise
        )
        return replace(surface, cell_effects=effects)

    def _shortcuts(self) -> Shortcuts:
        data, inputs = self._data, self._inputs
        # A written term may be undefined between the values that occur.
        grid = None
        if not self._design.written:
            # A mean is predicted in several worlds, and a law at one set of moved units.
            is_law = self._pooled.model.response.loadings.shape[1] > 2
            uses = len(data.weights) // 2 if is_law else 2 * len(data.weights)
            grid = Grid.over(inputs, data.columns, data.variables, most=uses)
        nodes = Points(self._pooled.model, grid.columns) if grid else None
        mostly_tied = self._pooled.points.count < data.weights.sum() / 4
        return Shortcuts(grid, nodes, inputs, mostly_tied)

    def _prior(self, coef: Array) -> tuple[Array, Array]:
        """Return the shrunk coefficients, largest first, and their priors' spreads, signed alike.

        The prior's draws go to the coefficients in that order. So they do not depend on the order
        or the coding of the variables.
        """
        by_part = {part: shrinkage.spread for part, shrinkage in self.shrinkage.items()}
        spreads = self._pooled.by_coefficient(by_part, 0.0)
        shrunk = np.flatnonzero(spreads)
        shrunk = shrunk[np.argsort(-np.abs(coef[shrunk]), kind="stable")]
        return shrunk, np.copysign(spreads[shrunk], coef[shrunk])

    def fit(self, y: Array, weights: Array, *, replicate: bool = True) -> Surface:
        """Return the fit under the same penalties and other weights, scaled to the same total.

        A `replicate` is shrunk toward a draw from the prior, which the weights determine.
        """
        own_weights = self._data.weights
        weights = weights * (self._total_weight / weights.sum())
        if _agree(weights, own_weights) and np.array_equal(y, self._y):
            return self.full

        centre = np.zeros(self._pooled.model.size)
        if replicate and len(self._shrunk):
            noise = self._data.noise(weights, len(self._shrunk))
            centre[self._shrunk] = self._prior_spreads * noise
        points, tally, mass = self._pooled.resampled(y, weights)
        problem = Problem(points, tally, mass, self.full.offset, self._problem.penalty, centre)
        coef = problem.solve(
            self.full.coef, tolerance=self._tolerance, share=self._share, inverse=self._inverse
        )
        surface = replace(self.full, coef=coef, cell_effects=None)
        return self._with_cells(surface, problem, weights if replicate else None)

    @property
    def is_constant(self) -> bool:
        """Whether nothing was kept beyond the free terms."""
        return not self.shrinkage and self._cell_prior is None

    def at_observations(self, surface: Surface, rows: Array | slice = slice(None)) -> Array:
        """Return a fitted mean at each observation, or at some. It is quicker than calling it."""
        points = self._pooled.points
        point = self._pooled.point[rows]
        if len(point) < points.count / 2:
            return surface.at(points.take(point))
        return np.asarray(surface.at(points)[point])

    @property
    def found(self) -> list[Part]:
        """The parts beyond the linear model that have strong evidence, the surest first."""
        found = []
        for part, shrinkage in self.shrinkage.items():
            beyond_the_line = (part.order or part.indices.remoteness) and not part.balancing
            if beyond_the_line and shrinkage.chance > 0.5 and shrinkage.evidence > _STRONG_EVIDENCE:
                found.append(part)
        return sorted(found, key=lambda part: -self.shrinkage[part].evidence)

    @property
    def terms(self) -> list[Term]:
        """The distinct terms of the parts that were `found`."""
        return list(dict.fromkeys(part.term for part in self.found))

    def moved(self) -> list[str]:
        """Return a phrase for each named index, such as "spread by age", saying what moves it."""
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
        of_the_mean = self._design.plus(terms).describe(model, self._data.variables)
        of_cells = ["each cell's own effect"] if self._cell_prior else []
        return "; ".join([of_the_mean, *self.moved(), *of_cells])


def least_squares(
    form: Form, y: Array, data: Observations, effort: Effort = FOR_AN_OUTCOME
) -> Penalised:
    """Return the penalised least-squares regression of y, with every level absorbed."""
    response = Mean("ols", std(y, data.weights))
    return Penalised(form, response, y, data, absorbing=True, effort=effort)
