"""Each cell's own effect, by which a regression on discrete variables tends to the cells' means.

A cell is a combination of the treatment and of every variable that has few values. The terms leave
out products of three variables, and much else that a large sample can show. If the residuals in a
cell have the correlation rho, its fitted mean moves toward the observed one by the share

    m rho / (1 + (m - 1) rho),

for m independent units. That is the best linear prediction of a random effect (Fay and Herriot,
1979), and for classes the posterior mean under a Dirichlet prior. It tends to one as m grows.

A row is ranked in a law that it helped to fit. So an effect must rest on several rows: else each
would find its own class likely, and be moved out of a rare one far too often.

A large sample of discrete variables alone has little to gain from smoothing, and a fault of the
terms that is too faint to detect is as large as its errors. So there rho is given a floor.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from stmediation.arrays import MARGIN, TINY, Array, Columns, midpoints
from stmediation.data.variables import MOST_INDICATORS
from stmediation.regression.absorb import indicators
from stmediation.regression.curves import FEW_ROWS
from stmediation.regression.penalised.intraclass import intraclass
from stmediation.regression.penalised.observations import Observations
from stmediation.regression.penalised.responses import Response
from stmediation.regression.penalised.terms import Form

_MOST_COMBINATIONS = 2**62  # which a 64-bit integer can number
DRAWS = 256  # from the prior, which the cells share: an effect's variance is then right to 9%
_LARGE_SAMPLE = 20_000  # rows, from which the floor rises
_FLOOR = 1 / 30  # which it tends to. A cell of thirty rows then goes half way to its own mean.
_FULL_CELL = 30  # rows, of which no one is then over 3%


def discrete_inputs(form: Form, data: Observations) -> dict[int, Array]:
    """Return the distinct values of each of the form's variables that makes the cells."""
    values = {}
    combinations = 1
    for i in form.design.inputs:
        variable = data.variables[i]
        if variable.fixed or (i == form.treatment and not form.differing):
            continue
        own = np.unique(data.columns[i])
        is_discrete = bool(variable.levels) or len(own) <= MOST_INDICATORS
        if is_discrete and len(own) > 1 and combinations * len(own) < _MOST_COMBINATIONS:
            values[i] = own
            combinations *= len(own)
    return values


class Cells:
    """The `count` combinations of some variables' `values` that occur in these columns."""

    def __init__(self, values: dict[int, Array], columns: Columns) -> None:
        self.inputs: Sequence[int] = list(values)
        self._edges = [midpoints(own) for own in values.values()]
        self._seen = np.unique(self._combination(columns))
        self.count = len(self._seen)

    def _combination(self, columns: Columns) -> Array:
        number = np.zeros(len(columns[0]), dtype=np.int64)
        for i, edges in zip(self.inputs, self._edges, strict=True):
            number = number * (len(edges) + 1) + edges.searchsorted(columns[i])
        return number

    def __call__(self, columns: Columns) -> Array:
        """Return the cell of each row's nearest values, or `count` if the fit had no such row."""
        number = self._combination(columns)
        cell = self._seen.searchsorted(number)
        return np.where(self._seen.take(cell, mode="clip") == number, cell, self.count)


@dataclass(frozen=True)
class CellEffects:
    """What each cell adds to the linear predictors. The last column is for unseen cells."""

    cells: Cells
    table: Array  # (predictors, cells + 1)


@dataclass(frozen=True)
class CellPrior:
    """How far the cells' effects are shrunk. Its arrays have the cells last."""

    cells: Cells
    response: Response
    group: Array  # each cell's treatment
    prior_mass: Array  # the weight of rows at the fitted mean that each cell is given
    has_effect: Array  # (predictors, cells) whether enough rows are there for one
    spread: Array  # (predictors, cells) of the prior, on the scale of the mean
    draw: Array  # (predictors, cells) which of a replicate's draws each effect takes

    @classmethod
    def tune(
        cls,
        cells: Cells,
        response: Response,
        form: Form,
        y: Array,
        fitted: Array,
        point: Array,
        data: Observations,
    ) -> Self | None:
        """Return the prior, or None if the cells have no effects beyond the `fitted` means.

        Those are (predictors, points), and `point` is each observation's.
        """
        cell = cells(data.columns)
        mass = np.bincount(cell, data.weights)
        squared_mass = data.squared_sums(np.ones(len(cell)), cell)
        units = mass**2 / squared_mass
        sums, squares, counted = response.cell_residuals(y, fitted, point, cell, data)
        rows = counted * units / mass
        # With these weights the statistic is Pearson's, but that a rare class counts for less.
        weights = (rows >= FEW_ROWS) / (counted + 1)
        correlation = intraclass(sums, squares, units, weights).correlation
        if set(cells.inputs) == set(form.design.inputs):
            correlation = max(correlation, _FLOOR * (1 - _LARGE_SAMPLE / mass.sum()))
        if not correlation:
            return None

        treatment = form.treatment
        group = np.zeros(cells.count, dtype=np.intp)
        if (
            treatment is not None
            and treatment in cells.inputs
            and data.variables[treatment].integer
        ):
            group[cell] = data.columns[treatment]
        prior_mass = mass / units * (1 - correlation) / correlation
        # A full cell that stands on its own rows alone gives each class its share, however rare.
        shrinkage = prior_mass / (mass + prior_mass)
        needed = np.where(units >= _FULL_CELL, FEW_ROWS * shrinkage**2, FEW_ROWS)
        has_effect = rows >= needed
        # Draws go to the effects by their size and sign, so that no coding of a variable matters.
        spread = np.copysign(np.sqrt(correlation * squares / squared_mass), sums)
        by_size = np.argsort(-np.abs(sums), axis=None, kind="stable").argsort()
        draw = by_size.reshape(sums.shape) % DRAWS
        return cls(cells, response, group, prior_mass, has_effect, spread, draw)

    def fit(
        self, cell: Array, fitted: Array, tally: Array, mass: Array, noise: Array | None
    ) -> CellEffects:
        """Return the effects beyond the means that were `fitted` at some points in these cells.

        In a replicate they are shrunk toward a draw from the prior, which the `noise` gives.
        """
        by_cell = indicators([cell], [self.cells.count])
        cell_mass = np.maximum(mass @ by_cell, 0)
        expected = (np.atleast_2d(fitted) * mass) @ by_cell
        residuals = self.response.totals(tally) @ by_cell - expected
        if noise is not None:
            residuals += self.prior_mass * self.spread * noise[self.draw]
        effects = self.has_effect * residuals / (cell_mass + self.prior_mass)

        # The terms have met each group's mean already, and the effects must leave it so.
        kept = self.has_effect * cell_mass / (cell_mass + self.prior_mass)
        by_group = indicators([self.group], [self.group.max() + 1])
        surplus = (effects * cell_mass) @ by_group / ((kept * cell_mass) @ by_group + TINY)
        effects -= kept * surplus[:, self.group]

        drawn = cell_mass > MARGIN
        means = expected[:, drawn] / cell_mass[drawn]
        table = np.zeros((len(effects), self.cells.count + 1))
        link = self.response.link
        table[:, np.flatnonzero(drawn)] = link(means + effects[:, drawn]) - link(means)
        return CellEffects(self.cells, table)
