"""A penalised regression, in which the groups share what the data cannot tell apart.

    link(mean) = constant + treatment + slopes + absorbed levels          free
               + labels + curves + products of pairs                      shrunk
               + treatment * (slopes + labels + curves + products)        shrunk

The coefficients of each shrunk term have a normal prior, whose spread `tuning` sets from the data.
The fit is the posterior mode, so it is smooth in the weights.

Shrinking biases the fit, and a resample has the same bias as the sample. So a replicate is shrunk
toward a draw from the prior in place of zero. Its variance is then the posterior's: that of the
sampling plus the expected squared bias (Wahba, 1983; Marra and Wood, 2012).
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stmediation.arrays import Array, std
from stmediation.data.design import Design
from stmediation.regression.penalised.effort import FOR_AN_OUTCOME, Effort
from stmediation.regression.penalised.grid import Grid
from stmediation.regression.penalised.model import Part
from stmediation.regression.penalised.observations import Observations
from stmediation.regression.penalised.pooled import Levels, Pooled
from stmediation.regression.penalised.responses import Mean, Response
from stmediation.regression.penalised.solver import Points, Problem
from stmediation.regression.penalised.surface import Shortcuts, Surface
from stmediation.regression.penalised.targeting import undersmoothing
from stmediation.regression.penalised.terms import Form, Term, candidates, level_terms
from stmediation.regression.penalised.tuning import Tuning

_HIGHEST_ORDER = 4  # a term beyond it has a prior chance of 3%
_CLEAR = np.log(10)  # a Bayes factor that Jeffreys calls strong
_EXACTLY = 1e-7  # the squared length of the estimate's last step, in standard errors, per row
_NEARLY = 0.03  # what a replicate may leave, as a share of its first step's
_FEW_COEFFICIENTS = 30


def _parts(form: Form, response: Response, data: Observations, effort: Effort) -> list[Part]:
    where = data.columns, data.weights, data.variables
    terms, parts = candidates(form, *where, by_group=effort.by_group), list[Part]()
    for k, indices in enumerate(response.groups):
        own = terms if k == 0 else [*terms, *level_terms(form.design, *where)]
        parts += [Part(t, indices) for t in own if t.order < 0 or not indices.treatment_only]
        if not indices.treatment_only:
            parts += [Part(term, indices, balancing=True) for term in form.balancing]
    return [part for part in parts if part.order <= _HIGHEST_ORDER]


class Penalised:
    """A regression on fixed observations: `full` is the fit to the data given, and `fit` refits it.

    `absorbing` gives even the thinnest levels their own coefficients, which only least squares can
    bear. `ruling` is any other variables that the response looks at.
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
        self._data, self._y, self._design = data, y, form.design
        thin = [block for block in form.design.absorbed if block.thin and not absorbing]
        levels = Levels([block for block in form.design.absorbed if block not in thin], thin)
        inputs, parts = (
            (*form.design.inputs, *ruling, *(i for t in form.balancing for i in t.inputs)),
            _parts(form, response, data, effort),
        )

        rows = _tuning_rows(form.design, data, effort.points)
        few = data if len(rows) == len(y) else data.take(rows)
        tuning = Tuning(parts, response, levels, y[rows], few, inputs, data.weights.sum(), effort)
        growth = data.weights.sum() / few.weights.sum()  # of a faint part's degrees of freedom
        factor = undersmoothing(data.weights.sum())
        targeted = {
            part: replace(each, penalty=each.penalty / factor, freedom=each.freedom * factor)
            for part, each in tuning.shrinkage.items()
            if part.targeted
        }
        self.shrinkage = {
            part: each
            for part, each in (tuning.shrinkage | targeted).items()
            if (part.certain and not part.indices.remoteness)
            or each.freedom * growth > effort.negligible
        }

        parts = [part for part in parts if part.free or part in self.shrinkage]
        used = {i for part in parts for i in part.term.inputs}
        inputs = tuple(sorted({*used, *ruling, *(b.inputs[0] for b in form.design.absorbed)}))
        self._pooled = pooled = Pooled(parts, response, levels, data, inputs)
        penalties = {part: each.penalty for part, each in self.shrinkage.items()}
        problem = pooled.problem(y, data.weights, penalties)
        coef = pooled.start(tuning.pooled, tuning.coef)
        inverse = problem.information(coef).inverse(problem.penalty)
        self._tolerance = _EXACTLY * data.weights.sum()
        coef = problem.solve(coef, tolerance=self._tolerance, inverse=inverse)
        # Refits start from this curvature. Least squares takes one exact step if that is as quick.
        exact = response.quadratic and (levels.absorbed or pooled.model.size <= _FEW_COEFFICIENTS)
        self._penalty, self._inverse = problem.penalty, None if exact else inverse

        # A written term may be undefined between the values that occur.
        grid = None if form.design.written else Grid.over(inputs, data.columns, data.variables)
        nodes = Points(pooled.model, grid.columns) if grid else None
        tied = inputs if len(pooled.mass) < data.weights.sum() / 4 else None
        self.full = Surface(pooled.model, coef, problem.offset, Shortcuts(grid, nodes, tied))

        # The prior's draws go to the coefficients by their size, and with their sign. So they do
        # not depend on the order or the coding of the variables.
        spreads = pooled.by_coefficient({p: each.spread for p, each in self.shrinkage.items()}, 0.0)
        shrunk = np.flatnonzero(spreads)
        self._shrunk = shrunk[np.argsort(-np.abs(coef[shrunk]), kind="stable")]
        self._spreads = np.copysign(spreads, coef[: len(spreads)])[self._shrunk]

    def fit(self, y: Array, weights: Array, *, replicate: bool = True) -> Surface:
        """The fit under the same penalties and other weights, scaled to the same total."""
        pooled, own = self._pooled, self._data.weights
        weights = weights * (own.sum() / weights.sum())
        if (np.abs(weights - own) <= 1e-12 * own).all() and np.array_equal(y, self._y):
            return self.full
        centre = np.zeros(pooled.model.size)
        if replicate and len(self._shrunk):
            centre[self._shrunk] = self._spreads * self._data.noise(weights, len(self._shrunk))
        points, tally, mass = pooled.drawn(y, weights)
        problem = Problem(points, tally, mass, self.full.offset, self._penalty, centre)
        start, inverse = self.full.coef, self._inverse
        coef = problem.solve(start, tolerance=self._tolerance, share=_NEARLY, inverse=inverse)
        return replace(self.full, coef=coef)

    def at_observations(self, surface: Surface, rows: Array | slice = slice(None)) -> Array:
        """A fit's means at the observations, or at some, which is quicker than calling it."""
        pooled = self._pooled
        if len(point := pooled.point[rows]) < pooled.points.count / 2:
            return surface.at(pooled.points.take(point))
        return np.asarray(surface.at(pooled.points)[point])

    @property
    def found(self) -> list[Part]:
        """The parts beyond the linear model for which there is clear evidence, the surest first."""
        likely = [
            p for p, each in self.shrinkage.items() if each.chance > 0.5 and each.evidence > _CLEAR
        ]
        likely = [
            part
            for part in likely
            if (part.order or part.indices.remoteness) and not part.balancing
        ]
        return sorted(likely, key=lambda part: -self.shrinkage[part].evidence)

    @property
    def terms(self) -> list[Term]:
        return list(dict.fromkeys(part.term for part in self.found))

    def moved(self) -> list[str]:
        """For each named index, such as the spread, the variables that were found to move it."""
        found: dict[str, dict[str, None]] = {}
        for part in (part for part in self.found if part.indices.name):
            names = (self._data.variables[i].name for i in part.term.inputs)
            found.setdefault(part.indices.name, {}).update(dict.fromkeys(names))
        return [f"{index} by {', '.join(names)}" for index, names in found.items()]

    def describe(self, model: str) -> str:
        """The model in words, with what it found."""
        terms = [part.term for part in self.found if not part.indices.name]
        return "; ".join(
            [self._design.plus(terms).describe(model, self._data.variables), *self.moved()]
        )


def least_squares(form: Form, y: Array, data: Observations) -> Penalised:
    return Penalised(form, Mean("ols", std(y, data.weights)), y, data, absorbing=True)


def _tuning_rows(design: Design, data: Observations, most: int) -> Array:
    """All the observations at an even subsample of the points."""
    if len(data.weights) <= most:
        return np.arange(len(data.weights))
    columns, point = design.distinct(data.columns)
    chosen = design.subsample(columns, np.ones(len(columns[0])), most)[0]
    return np.flatnonzero(np.isin(point, chosen))
