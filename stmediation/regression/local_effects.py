"""Effects that no smooth term can fit: at a threshold, at single values, and in single cells.

They are looked for in the residuals of the penalised regression, and added with a normal prior. Its
variance grows from zero with the evidence, so that no single row changes the fit by much.
"""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from stmediation.arrays import MARGIN, TINY, Array, Columns, midpoints, ranked, row_blocks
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
from stmediation.searching import edges_passed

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
_ARRAYS_OF_A_CUT = 24  # about so many are in use while cuts are compared, which sets their blocks


@dataclass(frozen=True)
class Jump:
    """A term that the residuals call for, with its prior sd and its penalty."""

    term: Term
    prior_sd: float
    penalty: float
    log_bayes_factor: float  # approximated by z^2 / 2


@dataclass(frozen=True)
class _Residuals:
    """A fit's residuals in some `rows`: all of them, or the group that has this `indicator`."""

    indicator: Term | None
    rows: Array | slice
    data: Observations  # of those rows, without their columns
    scores: Array  # (indices, rows), for a weight of one
    information: Array  # likewise


class _ResidualsByValue:
    """The residuals of a fit along one number, summed at each of its distinct `values`.

    `position` has each observation's place among all the number's `values`, in any group.
    """

    def __init__(self, index: int, values: Array, position: Array, residuals: _Residuals) -> None:
        self._index = index
        self._data = data = residuals.data
        self._name = data.variables[index].name
        self._scores, self._information = residuals.scores, residuals.information
        occurs = np.zeros(len(values), dtype=bool)
        occurs[position] = True
        if occurs.all():
            self.values, self._codes = values, position
        else:
            self.values, self._codes = values[occurs], (occurs.cumsum() - 1).take(position)
        self._mass = np.bincount(self._codes, data.weights)

    def _by_value(self, values: Array) -> Array:
        sums = np.empty((len(values), len(self.values)))
        for total, row in zip(sums, values, strict=True):
            total[:] = np.bincount(self._codes, row)
        return sums

    def _jump(
        self, factor: StepFactor, name: str, prior_sd: float, dispersion: float, z: float
    ) -> Jump:
        """Return a factor's term. `dispersion` is its scores' variance over their information."""
        return Jump(Term((factor,), name, order=1), prior_sd, dispersion / prior_sd**2, z**2 / 2)

    def jumps(self) -> list[Jump]:
        """Return the step and the values' own effects, if the residuals show them."""
        return [jump for jump in (self.step(), self.own_effects()) if jump]

    def own_effects(self) -> Jump | None:
        """Return an effect for each common value, if the residuals show any."""
        mass = self._mass
        common = np.flatnonzero(mass >= max(FEW_ROWS, _COMMON * mass.sum()))
        commonest = common[np.argsort(-mass[common], kind="stable")]
        most = min(MOST_INDICATORS, _MOST_VALUE_EFFECTS // len(self._scores))
        common = np.sort(commonest[:most])
        if not len(common):
            return None

        squared_sums = self._data.squared_sums
        squares = np.array([squared_sums(row, self._codes)[common] for row in self._scores])
        units = mass[common] ** 2 / squared_sums(np.ones(len(self._codes)), self._codes)[common]
        sums = self._by_value(self._scores * self._data.weights)[:, common]
        found = intraclass(sums, squares, units, 1 / mass[common])
        if not found.correlation:
            return None

        information = self._by_value(self._information * self._data.weights)[:, common]
        unit_variance = np.sum(squares * units) / np.sum(information**2)
        prior_sd = _JUMP_OVER_RESIDUAL * np.sqrt(found.correlation * unit_variance)
        dispersion = (1 - found.correlation) * squares.sum() / information.sum()
        factor = StepFactor.at_values(self._index, self.values, common, mass)
        return self._jump(factor, f"values({self._name})", prior_sd, dispersion, found.z)

    def step(self) -> Jump | None:
        """Return the step that the residuals show most clearly, if it is clear."""
        rows = self._mass.sum()
        sizes = np.array(sorted({max(share * rows, _LEAST_ROWS) for share in _WINDOWS}))
        weights = self._data.weights
        totals = np.zeros((3, len(self._scores), len(self.values) + 1))
        self._by_value(self._scores * weights).cumsum(axis=1, out=totals[0, :, 1:])
        self._by_value(self._information * weights).cumsum(axis=1, out=totals[1, :, 1:])
        self._by_value(self._scores**2 * self._data.squares).cumsum(axis=1, out=totals[2, :, 1:])
        # A window's variance may be small by chance, so the average dispersion is its floor.
        usual = totals[2, :, -1] / (totals[1, :, -1] + TINY)

        thresholds = _CLEAR_STEP + 2 * np.log(np.maximum(rows / sizes, 1))
        z_squared, places = self._best_cuts(sizes, totals, usual)
        clearest = (z_squared - thresholds).argmax()
        clear = thresholds[clearest]
        index, start, cut, stop = places[clearest]
        if not cut:
            return None

        # The best cut is tested again with a cluster-robust variance, which running sums lack.
        sums, information = np.diff(totals[:2, index, [start, cut, stop]]) + TINY
        gap = sums[1] / information[1] - sums[0] / information[0]

        def z_under(by_side: Array) -> float:
            return float(abs(gap) / np.sqrt(np.sum(by_side / information / information) + TINY))

        least = usual[index] * information
        if not z_under(least) ** 2 > clear:  # which saves a pass over the rows
            return None
        side = np.searchsorted([start, cut, stop], self._codes, side="right")
        by_side = np.maximum(self._data.squared_sums(self._scores[index], side)[1:3], least)
        z = z_under(by_side)
        if not z**2 > clear:
            return None

        prior_sd = _JUMP_OVER_RESIDUAL * abs(gap) * np.sqrt(1 - clear / z**2)
        threshold = float(midpoints(self.values)[cut - 1])
        factor = StepFactor.above(self._index, threshold, self._mass[cut:].sum() / rows)
        name = f"I({self._name} > {threshold:.4g})"
        return self._jump(factor, name, prior_sd, by_side.sum() / information.sum(), z)

    def _best_cuts(self, sizes: Array, totals: Array, usual: Array) -> tuple[Array, Array]:
        """Return the largest z^2 between two adjacent windows of each size, and where it is.

        The place (sizes, 4) is the index whose scores show it, and three positions among the
        values: the start of the lower window, the cut between the two, and the end of the upper
        one. It is zero if there is no cut. `totals` (3, indices, values + 1) has the running sums
        of the scores, their information and their squares.
        """
        below = np.append(0, self._mass.cumsum())
        first = int(below.searchsorted(_LEAST_ROWS))
        cuts = range(first, int(below.searchsorted(below[-1] - _LEAST_ROWS, side="right")))
        single_rows = bool((self._mass == 1).all())
        largest = np.zeros(len(sizes))
        places = np.zeros((len(sizes), 4), dtype=np.intp)
        for block in row_blocks(len(cuts), _ARRAYS_OF_A_CUT * len(usual)) if cuts else ():
            cut = cuts[block]
            at_cut, below_cut = totals[..., cut.start : cut.stop], below[cut.start : cut.stop]
            for k, size in enumerate(sizes):
                start, stop = _window_ends(below, below_cut, size, single_rows=single_rows)
                lower, lower_variance = _window_mean(at_cut - totals.take(start, axis=2), usual)
                upper, upper_variance = _window_mean(totals.take(stop, axis=2) - at_cut, usual)
                z_squared = (upper - lower) ** 2 / (lower_variance + upper_variance + TINY)
                index, j = divmod(int(z_squared.argmax()), len(cut))
                if z_squared[index, j] > largest[k]:
                    largest[k] = z_squared[index, j]
                    places[k] = index, start[j], cut[j], stop[j]
        return largest, places


def _window_ends(
    below: Array, at_cuts: Array, size: float, *, single_rows: bool
) -> tuple[Array, Array]:
    """Return the positions at which the windows of `size` rows about some cuts start and stop.

    `below` has the rows below each position, and `at_cuts` those below each cut. If the values have
    `single_rows`, a position is its number of rows, and needs no search.
    """
    if single_rows:
        start = np.floor(at_cuts - size).astype(np.intp)
        stop = np.ceil(at_cuts + size).astype(np.intp)
    else:
        start = below.searchsorted(at_cuts - size, side="right") - 1
        stop = below.searchsorted(at_cuts + size)
    return np.maximum(start, 0), np.minimum(stop, len(below) - 1)


def _window_mean(totals: Array, usual: Array) -> tuple[Array, Array]:
    """Return some windows' mean residuals and their variances, each (indices, windows)."""
    sums, information, squares = totals
    information = np.maximum(information, 1e-12)  # a class may be ruled out there
    return sums / information, np.maximum(squares, usual[:, None] * information) / information**2


def _searched(
    form: Form, scores: Array, information: Array, data: Observations
) -> Iterator[_Residuals]:
    """Yield the residuals of all the rows, and then each group's if the groups may differ."""
    bare = replace(data, columns=[])
    yield _Residuals(None, slice(None), bare, scores, information)
    treatment = form.treatment
    if treatment is not None and form.differing and data.variables[treatment].integer:
        for code, indicator in enumerate(each_group(treatment, data.variables)):
            rows = np.flatnonzero(data.columns[treatment] == code)
            if len(rows):
                own = scores.take(rows, axis=1), information.take(rows, axis=1)
                yield _Residuals(indicator, rows, bare.take(rows), *own)


def _jumps_along(index: int, x: Array, searched: Sequence[_Residuals]) -> Iterator[Jump]:
    """Yield the jumps that each set of residuals shows along one number, which is sorted once."""
    position, count = ranked(x)
    values = np.empty(count)
    values[position] = x
    for residuals in searched:
        for jump in _ResidualsByValue(index, values, position[residuals.rows], residuals).jumps():
            indicator = residuals.indicator
            yield replace(jump, term=indicator.times(jump.term, order=1)) if indicator else jump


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
        is_exempt = variable.fixed or variable.pair or variable.basis_of
        if has_order and not is_exempt and block.inputs[0] not in settled:
            ordered.append(block.inputs[0])

    searched = list(_searched(form, scores, information, data)) if ordered else []
    found = [list(_jumps_along(index, data.columns[index], searched)) for index in ordered]
    return [max(each, key=lambda jump: jump.log_bayes_factor) for each in found if each]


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
        cell = edges_passed(self._seen, number)
        return np.where(self._seen.take(cell, mode="clip") == number, cell, self.count)


@dataclass(frozen=True)
class CellEffects:
    """What each cell adds to the linear predictors. The last column is for unseen cells."""

    cells: OccupiedCells
    table: Array  # (predictors, cells + 1)


def _places_by_size(sizes: Array, wanted: Array) -> Array:
    """Return each `wanted` entry's place among all the sizes, from the largest down.

    Entries that are smaller than any of those are not sorted, and get zero.
    """
    large = np.flatnonzero(sizes >= sizes.min(where=wanted, initial=np.inf))
    places = np.zeros(sizes.size, dtype=np.intp)
    places[large[np.argsort(-sizes.take(large), kind="stable")]] = np.arange(len(large))
    return places.reshape(sizes.shape)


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
        cell, whole_mass = cells(data.columns), data.weights.sum()
        mass = np.bincount(cell, data.weights)
        squared_mass = data.squared_sums(np.ones(len(cell)), cell)
        units = mass**2 / squared_mass

        # Most cells are often too small to have an effect or to show any, and are left out.
        is_large = units > FEW_ROWS - 1
        if not is_large.any():
            return None
        inside = np.flatnonzero(is_large[cell])
        cells, cell = cells.only(np.flatnonzero(is_large)), (is_large.cumsum() - 1)[cell[inside]]
        mass, squared_mass, units = mass[is_large], squared_mass[is_large], units[is_large]
        y, point, data = y[inside], point[inside], data.take(inside)

        sums, squares, counted = response.cell_residuals(y, fitted, point, cell, data)
        rows = counted * units / mass
        # With these weights the statistic is Pearson's, but that a rare class counts for less.
        weights = (rows >= FEW_ROWS) / (counted + 1)
        correlation = intraclass(sums, squares, units, weights).correlation
        if set(cells.inputs) == set(form.model_matrix.inputs):
            correlation = max(correlation, _CORRELATION_FLOOR * (1 - _LARGE_SAMPLE / whole_mass))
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
        draw = _places_by_size(np.abs(sums), has_effect) % CELL_DRAWS
        return cls(cells, response, group, prior_mass, has_effect, prior_sd, draw)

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
