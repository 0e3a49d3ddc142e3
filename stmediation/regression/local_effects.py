"""Effects that no smooth term can fit: at a threshold, at single values, and in single cells.

They are looked for in the residuals of the penalised regression, and added with a normal prior. Its
variance grows from zero with the evidence, so that no single row changes the fit by much.
"""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from stmediation.arrays import MARGIN, TINY, Array, Columns, midpoints, ranked
from stmediation.data.model_matrix import Indicators, Linear
from stmediation.data.variables import MOST_INDICATORS
from stmediation.regression.families import Response
from stmediation.regression.observations import Observations
from stmediation.regression.terms import (
    FEW_ROWS,
    CrossClassification,
    Form,
    StepFactor,
    Term,
    each_group,
)

# The intraclass correlation
# --------------------------
# Take a set of m independent units, which are rows or clusters. Let U be the sum of their residuals
# and V the sum of their squares. If any two of them have the correlation rho, then
#
#     E[U^2 - V] = rho (m - 1) E[V].
#
# A weighted sum of that equation over the sets gives rho. It compares different units alone, so
# neither heteroskedasticity nor copies of a unit within a cluster are mistaken for it.

# Standard errors that are taken off the estimate. So chance alone seldom gives the sets effects of
# their own, and those grow from zero as the evidence does, with no jump at a threshold.
_CAUTION = 2.0


@dataclass(frozen=True)
class Intraclass:
    """The `correlation`, and the `z` statistic of the test that it is zero."""

    correlation: float
    z: float


def intraclass(sums: Array, squares: Array, units: Array, weights: Array) -> Intraclass:
    """Return the estimate from each set's U, V and m, and its weight. All broadcast together."""
    partners = np.maximum(units - 1, 0)
    excess = np.sum(weights * (sums**2 - squares) * (partners > MARGIN))
    excess_if_perfect = np.sum(weights * squares * partners)
    error = np.sqrt(2 * np.sum((weights * squares) ** 2 * partners / (partners + 1)))
    correlation = (excess - _CAUTION * error) / (excess_if_perfect + TINY)
    return Intraclass(float(np.clip(correlation, 0, 1 - MARGIN)), float(excess / (error + TINY)))


# Jumps
# -----
# A pension starts at 65, zero hours are no small number of hours, and those who round their age
# differ from the others. So the residuals are searched along each number, for
#
# - a *step*, at the cut where the residuals just above differ most from those just below;
# - *an effect for each common value*, if the residuals at one value are correlated.

# The shares of the rows that are compared on each side of a cut. The curves fit anything wider.
_WINDOWS = (0.005, 0.02, 0.08)
_LEAST_ROWS = 20  # on each side, for their mean to be about normal
# The squared z of a clear step is this, plus twice the log of the number of windows that fit in the
# rows. By chance the best cut along a number then passes it about once in a hundred.
_CLEAR_STEP = 13
_JUMP_OVER_RESIDUAL = 2  # the fitted curves absorb about half of a jump
_COMMON = 0.002  # of the rows: a rarer value's own effect moves no average
_MOST_VALUE_EFFECTS = 300  # for one number's values, in all the indices


@dataclass(frozen=True)
class Jump:
    """A term that the residuals call for, with its prior sd and its penalty."""

    term: Term
    prior_sd: float
    penalty: float
    log_bayes_factor: float  # approximated by z^2 / 2


class _ResidualsByValue:
    """The residuals of a fit along one number, summed at each of its distinct `values`.

    `scores` and `information` are (indices, observations), for a weight of one.
    """

    def __init__(self, index: int, scores: Array, information: Array, data: Observations) -> None:
        self._index = index
        self._name = data.variables[index].name
        self._scores = scores
        self._data = data
        x = data.columns[index]
        self._codes, count = ranked(x)
        self.values = np.empty(count)
        self.values[self._codes] = x
        self._mass = np.bincount(self._codes, data.weights)
        self._sums = self._by_value(scores * data.weights)
        self._information = self._by_value(information * data.weights)

    def _by_value(self, values: Array) -> Array:
        return np.array([np.bincount(self._codes, row) for row in values])

    def _jump(
        self, factor: StepFactor, name: str, prior_sd: float, dispersion: float, z: float
    ) -> Jump:
        """Return a factor's term. `dispersion` is its scores' variance over their information."""
        return Jump(Term((factor,), name, order=1), prior_sd, dispersion / prior_sd**2, z**2 / 2)

    def own_effects(self) -> Jump | None:
        """Return an effect for each common value, if the residuals show any."""
        mass = self._mass
        commonest = np.argsort(-mass, kind="stable")
        commonest = commonest[: min(MOST_INDICATORS, _MOST_VALUE_EFFECTS // len(self._scores))]
        common = np.sort(commonest[mass[commonest] >= max(FEW_ROWS, _COMMON * mass.sum())])
        if not len(common):
            return None

        squared_sums = self._data.squared_sums
        squares = np.array([squared_sums(row, self._codes)[common] for row in self._scores])
        units = mass[common] ** 2 / squared_sums(np.ones(len(self._codes)), self._codes)[common]
        found = intraclass(self._sums[:, common], squares, units, 1 / mass[common])
        if not found.correlation:
            return None

        information = self._information[:, common]
        unit_variance = np.sum(squares * units) / np.sum(information**2)
        prior_sd = _JUMP_OVER_RESIDUAL * np.sqrt(found.correlation * unit_variance)
        dispersion = (1 - found.correlation) * squares.sum() / information.sum()
        factor = StepFactor.at_values(self._index, self.values, common, mass)
        return self._jump(factor, f"values({self._name})", prior_sd, dispersion, found.z)

    def step(self) -> Jump | None:
        """Return the step that the residuals show most clearly, if it is clear."""
        rows = self._mass.sum()
        sizes = {max(share * rows, _LEAST_ROWS) for share in _WINDOWS}
        squares = self._by_value(self._scores**2 * self._data.squares)
        # A window's variance may be small by chance, so the average dispersion is its floor.
        usual = squares.sum(axis=1, keepdims=True) / (self._information.sum(axis=1)[:, None] + TINY)
        totals = [
            np.pad(each.cumsum(axis=1), ((0, 0), (1, 0)))
            for each in (self._sums, self._information, squares)
        ]
        clear = {size: _CLEAR_STEP + 2 * np.log(max(rows / size, 1)) for size in sizes}
        best = {size: self._best_cut(size, totals, usual) for size in sizes}
        size = max(sizes, key=lambda size: best[size][0] - clear[size])
        _, index, start, cut, stop = best[size]
        if not cut:
            return None

        # The best cut is tested again with a cluster-robust variance, which running sums lack.
        sums, information = (
            np.diff(total[index, [start, cut, stop]]) + TINY for total in totals[:2]
        )
        gap = sums[1] / information[1] - sums[0] / information[0]
        side = np.searchsorted([start, cut, stop], self._codes, side="right")
        by_side = self._data.squared_sums(self._scores[index], side)[1:3]
        by_side = np.maximum(by_side, usual[index] * information)
        z = abs(gap) / np.sqrt(np.sum(by_side / information / information) + TINY)
        if not z**2 > clear[size]:
            return None

        prior_sd = _JUMP_OVER_RESIDUAL * abs(gap) * np.sqrt(1 - clear[size] / z**2)
        threshold = float(midpoints(self.values)[cut - 1])
        factor = StepFactor.above(self._index, threshold, self._mass[cut:].sum() / rows)
        name = f"I({self._name} > {threshold:.4g})"
        return self._jump(factor, name, prior_sd, by_side.sum() / information.sum(), z)

    def _best_cut(
        self, size: float, totals: list[Array], usual: Array
    ) -> tuple[float, int, int, int, int]:
        """Return the largest z^2 between two adjacent windows of `size` rows, and where it is.

        That is the index whose scores show it, and three positions among the values: the start of
        the lower window, the cut between the two, and the end of the upper one.
        """
        below = np.append(0, self._mass.cumsum())
        cut = np.flatnonzero((below >= _LEAST_ROWS) & (below <= below[-1] - _LEAST_ROWS))
        if not len(cut):
            return 0.0, 0, 0, 0, 0
        start = np.maximum(below.searchsorted(below[cut] - size, side="right") - 1, 0)
        stop = np.minimum(below.searchsorted(below[cut] + size), len(below) - 1)

        means, variances = [], []
        for first, last in ((start, cut), (cut, stop)):
            sums, information, squares = (total[:, last] - total[:, first] for total in totals)
            information = np.maximum(information, 1e-12)  # a class may be ruled out there
            means.append(sums / information)
            variances.append(np.maximum(squares, usual * information) / information**2)
        z_squared = (means[1] - means[0]) ** 2 / (variances[0] + variances[1] + TINY)
        index, k = np.unravel_index(z_squared.argmax(), z_squared.shape)
        return float(z_squared[index, k]), int(index), int(start[k]), int(cut[k]), int(stop[k])


def _searched(form: Form, data: Observations) -> Iterator[tuple[Term | None, Array | slice]]:
    """Yield all the rows, and then each group's indicator and rows if the groups may differ."""
    yield None, slice(None)
    treatment = form.treatment
    if treatment is not None and form.differing and data.variables[treatment].integer:
        for code, indicator in enumerate(each_group(treatment, data.variables)):
            rows = np.flatnonzero(data.columns[treatment] == code)
            if len(rows):
                yield indicator, rows


def jumps(
    form: Form, scores: Array, information: Array, data: Observations, earlier: Sequence[Jump]
) -> list[Jump]:
    """Return, for each number or ordered variable, the clearest jump in a fit's residuals, if any.

    It may be one that the groups share, or one group's own. `scores` and `information` are
    (indices, observations), for a weight of one. A number whose values have their own effects
    among the `earlier` jumps is not searched again.
    """
    settled = {jump.term.inputs[-1] for jump in earlier if jump.term.width > 1}
    ordered = []
    for block in form.model_matrix.blocks:
        variable = data.variables[block.inputs[0]]
        has_order = isinstance(block, Linear | Indicators) and variable.kind != "nominal"
        if (
            has_order
            and not variable.fixed
            and not variable.pair
            and block.inputs[0] not in settled
        ):
            ordered.append(block.inputs[0])

    found: dict[int, list[Jump]] = {}
    for indicator, rows in _searched(form, data) if ordered else ():
        own = data if isinstance(rows, slice) else data.take(rows)
        for index in ordered:
            along = _ResidualsByValue(index, scores[:, rows], information[:, rows], own)
            for jump in filter(None, (along.step(), along.own_effects())):
                term = indicator.times(jump.term, order=1) if indicator else jump.term
                found.setdefault(index, []).append(replace(jump, term=term))
    return [max(each, key=lambda jump: jump.log_bayes_factor) for each in found.values()]


# Cells
# -----
# A cell is a combination of the treatment and of every variable that has few values. The terms
# leave out products of three variables, and much else that a large sample can show. If a cell's
# residuals have the correlation rho, its fitted mean moves toward the observed one by the share
#
#     m rho / (1 + (m - 1) rho),
#
# for m independent units. That is the best linear prediction of a random effect (Fay and Herriot,
# 1979), and for classes the posterior mean under a Dirichlet prior. It tends to one as m grows.
#
# A row is ranked in a law that it helped to fit. So an effect must rest on several rows: else each
# would find its own class likely, and be moved out of a rare one far too often.
#
# In a large sample of discrete variables alone, smoothing gains little, and a misspecification too
# faint to detect is as large as the standard errors. So there rho is given a floor.

_MOST_COMBINATIONS = 2**62  # which a 64-bit integer can number
CELL_DRAWS = 256  # from the prior, which the cells share: an effect's variance is then right to 9%
# The floor on the intraclass correlation tends to this as the sample grows. A cell of thirty rows
# then goes half way to its own mean.
_CORRELATION_FLOOR = 1 / 30
_LARGE_SAMPLE = 20_000  # rows, from which that floor rises above zero
_FULL_CELL = 30  # rows: no single one is then much over 3% of the cell


def discrete_inputs(form: Form, data: Observations) -> dict[int, Array]:
    """Return the distinct values of each of the form's variables that makes the cells."""
    values = {}
    combinations = 1
    for i in form.model_matrix.inputs:
        variable = data.variables[i]
        if variable.fixed or (i == form.treatment and not form.differing):
            continue
        own = np.unique(data.columns[i])
        is_discrete = bool(variable.levels) or len(own) <= MOST_INDICATORS
        if is_discrete and len(own) > 1 and combinations * len(own) < _MOST_COMBINATIONS:
            values[i] = own
            combinations *= len(own)
    return values


class OccupiedCells:
    """The `count` combinations of some variables' `values` that occur in these columns."""

    def __init__(self, values: dict[int, Array], columns: Columns) -> None:
        self._all = CrossClassification(values)
        self.inputs = self._all.inputs
        self._seen = np.unique(self._all.codes(columns))
        self.count = len(self._seen)

    def only(self, kept: Array) -> Self:
        """Return the same cells, with all but those `kept` counted as unseen."""
        cells = copy(self)
        cells._seen = self._seen[kept]
        cells.count = len(kept)
        return cells

    def __call__(self, columns: Columns) -> Array:
        """Return the cell of each row's nearest values, or `count` if the fit had no such row."""
        number = self._all.codes(columns)
        cell = self._seen.searchsorted(number)
        return np.where(self._seen.take(cell, mode="clip") == number, cell, self.count)


@dataclass(frozen=True)
class CellEffects:
    """What each cell adds to the linear predictors. The last column is for unseen cells."""

    cells: OccupiedCells
    table: Array  # (predictors, cells + 1)


@dataclass(frozen=True)
class CellPrior:
    """The prior of the cells' random effects. Its arrays have the cells last."""

    cells: OccupiedCells
    response: Response
    group: Array  # each cell's treatment
    prior_mass: Array  # the prior's weight in each cell, as pseudo-rows at the fitted mean
    has_effect: Array  # (predictors, cells) whether enough rows are there for one
    prior_sd: Array  # (predictors, cells) on the scale of the mean
    draw: Array  # (predictors, cells) which of a replicate's draws each effect takes

    @classmethod
    def tune(
        cls,
        cells: OccupiedCells,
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
        if set(cells.inputs) == set(form.model_matrix.inputs):
            correlation = max(correlation, _CORRELATION_FLOOR * (1 - _LARGE_SAMPLE / mass.sum()))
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
        # A large cell that is hardly shrunk gives each class its observed share, however rare.
        shrinkage = prior_mass / (mass + prior_mass)
        needed = np.where(units >= _FULL_CELL, FEW_ROWS * shrinkage**2, FEW_ROWS)
        has_effect = rows >= needed
        # Draws go to the effects by their size and sign, so that no coding of a variable matters.
        prior_sd = np.copysign(np.sqrt(correlation * squares / squared_mass), sums)
        by_size = np.argsort(-np.abs(sums), axis=None, kind="stable").argsort()
        draw = by_size.reshape(sums.shape) % CELL_DRAWS
        # Most cells are often too small for any effect, and replicates need not visit those.
        kept = np.union1d(np.flatnonzero(has_effect.any(axis=0)), [0])
        of_cells = (each[..., kept] for each in (group, prior_mass, has_effect, prior_sd, draw))
        return cls(cells.only(kept), response, *of_cells)

    def fit(
        self, cell: Array, fitted: Array, sufficient: Array, mass: Array, normals: Array | None
    ) -> CellEffects:
        """Return the cells' effects, given each point's `cell` and its `fitted` means.

        A replicate is shrunk toward a draw from the prior, which is made from its standard
        `normals`.
        """
        table = np.zeros((len(self.has_effect), self.cells.count + 1))
        # A resample may leave most cells empty, and those get no effect.
        cell_mass = np.bincount(cell, mass, self.cells.count)
        drawn = np.flatnonzero(cell_mass > MARGIN)
        cell_mass, prior_mass = cell_mass.take(drawn), self.prior_mass.take(drawn)
        has_effect = self.has_effect.take(drawn, axis=1)

        def by_cell(values: Array) -> Array:
            sums = [np.bincount(cell, row, self.cells.count) for row in values]
            return np.take(sums, drawn, axis=1)

        expected = by_cell(np.atleast_2d(fitted) * mass)
        residuals = by_cell(self.response.totals(sufficient)) - expected
        if normals is not None:
            draws = self.prior_sd.take(drawn, axis=1) * normals.take(self.draw.take(drawn, axis=1))
            residuals = residuals + prior_mass * draws
        effects = has_effect * residuals / (cell_mass + prior_mass)

        # The terms already reproduce each group's mean, so the effects are centred within groups.
        kept = has_effect * (cell_mass / (cell_mass + prior_mass))
        in_group = 1.0 * (self.group.take(drawn) == np.arange(self.group.max() + 1)[:, None])
        mass_by_group = (in_group * cell_mass).T
        surplus = effects @ mass_by_group / (kept @ mass_by_group + TINY)
        effects -= kept * (surplus @ in_group)

        means = expected / cell_mass
        table[:, drawn] = self.response.link(means + effects) - self.response.link(means)
        return CellEffects(self.cells, table)
