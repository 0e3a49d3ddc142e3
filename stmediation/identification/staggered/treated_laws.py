"""A mediator's treated law: its untreated one, changed just enough to match each stratum.

A stratum is a cohort in one period. Effects may differ freely between the strata.

A number is shifted. With m fitted to the untreated rows,

    untreated:  x = m(parents, covariates) + unit's effect + period's effect + e,
    treated:    x = the same + the row's effect.

A treated row keeps its e, and so its rank in its stratum. Each stratum's e have the mean zero, so
its untreated mean is the one that Borusyak, Jaravel and Spiess (2024) impute. If the treatment may
also change the variance, each cohort's untreated variance in each period is imputed too, as

    variance = cohort's factor * period's factor,

and the residuals are rescaled to it.

Labels, and numbers with a point mass at an end, are raked. With p the untreated law of the classes,

    P(class k | parents, treated)  proportional to  p(k | parents) factor(stratum, k).

The factors give each stratum the shares that it was seen to have. Raking finds them, and is maximum
likelihood for this model (Deming and Stephan, 1940).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from stmediation.arrays import GOLDEN, MARGIN, TINY, Array, Columns, quantiles, ranked, take
from stmediation.identification.staggered.timing import Adoption
from stmediation.regression.classes import Probabilities
from stmediation.regression.penalised import Penalised, least_squares
from stmediation.regression.prior import FOR_A_LAW
from stmediation.transport.constraints import natural_ends, real_ends
from stmediation.transport.coupling import LabelLaw
from stmediation.transport.law import LawModel, NodeData, NumericLaw
from stmediation.transport.linear import LinearLaw
from stmediation.transport.tilted import bin_cuts, heaps

# The strata


@dataclass(frozen=True)
class CohortPeriods:
    """The sample's rows under some weights, in the strata between which effects may differ.

    A stratum is a cohort in one period, or one subgroup of that. The rows before adoption are in
    strata too, where the same steps give the placebo estimates.
    """

    adoption: Adoption
    weights: Array

    @property
    def of_row(self) -> Array:
        """Each row's stratum."""
        return self.adoption.stratum

    def of(self, columns: Columns) -> Array:
        """Return the stratum of each of these rows."""
        return np.asarray(self.of_row.take(self.adoption.rows_of(columns)))

    def centred(self, values: Array, by: Array | None = None) -> Array:
        """Return the rows' values less the mean in their stratum, or in their code of `by`."""
        codes = self.of_row if by is None else by
        means = np.bincount(codes, self.weights * values) / (
            np.bincount(codes, self.weights) + TINY
        )
        return np.asarray(values - means.take(codes))


def effective_rows(code: Array, weights: Array) -> Array:
    """Return Kish's effective number of rows with each code."""
    return np.asarray(np.bincount(code, weights) ** 2 / (np.bincount(code, weights**2) + TINY))


def variances_by(values: Array, code: Array, weights: Array) -> tuple[Array, Array]:
    """Return the unbiased variance of the values with each code, and its degrees of freedom."""
    mass = np.bincount(code, weights) + TINY
    deviations = values - (np.bincount(code, weights * values) / mass)[code]
    size = effective_rows(code, weights)
    df = np.where(size > 1 + 1e-6, size - 1, 0)
    mean_square = np.bincount(code, weights * deviations**2) / mass
    return np.where(df > 0, mean_square * size, 0) / (df + TINY), df


# Shifting a number


def can_shift(data: NodeData) -> bool:
    """Return whether a mediator is a number with no point mass at either end of its range.

    A shift would carry such a mass, as of zero earnings, beyond the range.
    """
    return not (data.variable.levels or heaps(data.frequencies)[[0, -1]].any())


def curved_model(untreated: NodeData, every_row: NodeData, adoption: Adoption) -> LawModel:
    """Return the default untreated model: m is the penalised regression, with the levels absorbed.

    The number is not transformed, since trends are parallel on one scale only.
    """
    ends = real_ends(every_row, natural_ends(every_row))
    rounding = _Rounding(every_row, adoption, ends)
    regression = least_squares(untreated.form, untreated.x, untreated.observations, FOR_A_LAW)
    fit = partial(_fit_curved, regression, untreated, rounding)
    return LawModel(regression.describe("mean"), fit)


def _fit_curved(
    regression: Penalised, data: NodeData, rounding: "_Rounding", weights: Array
) -> LinearLaw:
    location = regression.fit(data.x, weights)
    return _RoundedLaw(location, np.ones(1), None, data, weights, rounding)


@dataclass(frozen=True)
class _Rounding:
    """Mean-preserving rounding to the mediator's support.

    A number that is the fraction f of the way between two values goes to the upper one in the share
    f of the rows. Rounding to the nearest would lose any effect of less than half a gap.
    """

    every_row: NodeData
    adoption: Adoption
    ends: tuple[float, float]  # its floor and its cap, which may be infinite

    def __call__(self, x: Array, columns: Columns) -> Array:
        data, values = self.every_row, self.every_row.values
        uniform = (self.adoption.rows_of(columns) + 0.5) * GOLDEN % 1
        x = x.clip(*self.ends)
        rounded = np.floor(x + uniform) if data.variable.integer else x
        if not data.discrete:
            return rounded
        place = np.interp(x, values, np.arange(len(values)))
        among_values = values.take((place + uniform).astype(np.intp))
        return np.where((x < values[0]) | (x > values[-1]), rounded, among_values)


@dataclass(frozen=True)
class _RoundedLaw(LinearLaw):
    """A linear law whose transported values are rounded to the mediator's support."""

    rounding: _Rounding

    def move(self, rank: Array, columns: Columns) -> Array:
        return self.rounding(super().move(rank, columns), columns)


def shifted(
    untreated: LinearLaw, data: NodeData, strata: CohortPeriods, *, scaled: bool
) -> LinearLaw:
    """Return a number's treated law, from the `data` of every row.

    Each stratum has its own mean, and if the law is `scaled`, its own variance too.
    """
    adoption, columns = strata.adoption, data.columns
    residuals = data.x - untreated.location(columns)
    errors = strata.centred(residuals)
    if scaled:
        # The variances include the unit effects. Net of those, the treated rows would seem to vary
        # more, only because the effects were fitted to the untreated rows.
        as_one_unit = list(columns)
        as_one_unit[adoption.unit] = np.zeros(len(errors))
        unit_effects = data.x - residuals - untreated.location(as_one_unit)
        deviations = strata.centred(unit_effects + errors, by=adoption.cohort_period)
        errors += strata.centred(deviations * (_sd_ratios(deviations, strata) - 1))

    location = partial(_treated_location, untreated.location, residuals - errors, adoption)
    treated_weights = strata.weights * adoption.treated
    return replace(untreated, location=location, data=data, weights=treated_weights)


def _treated_location(
    untreated: Callable[[Columns], Array], effects: Array, adoption: Adoption, columns: Columns
) -> Array:
    """Return the untreated location, plus each row's effect."""
    return np.asarray(untreated(columns) + effects.take(adoption.rows_of(columns)))


_PRIOR_DF = 10  # with fewer df a variance has a relative error near a half, and is mostly shrunk

_SWEEPS = 20  # over the two sets of factors: they then change by far less than their errors


def _sd_ratios(deviations: Array, strata: CohortPeriods) -> Array:
    """Return, for each row's cohort and period, the imputed untreated sd over the observed sd."""
    adoption, cell = strata.adoption, strata.adoption.cohort_period
    a_row = np.empty(cell.max() + 1, dtype=np.intp)
    a_row[cell] = np.arange(len(cell))
    treated = 1 * adoption.treated[a_row]
    variances, df = variances_by(deviations, cell, strata.weights)
    cohort, time = ranked(adoption.cohort[a_row])[0], adoption.time[a_row]
    imputed = _imputed_variances(variances, df * (1 - treated), cohort, time)

    # Each cell's ratio is shrunk toward the pooled one of the treated cells, or of the untreated.
    df = df * (imputed > 0)
    ratios = variances / (imputed + TINY) * (imputed > 0)
    usual = np.bincount(treated, df * variances) / (np.bincount(treated, df * imputed) + TINY)
    ratios = (df * ratios + _PRIOR_DF * usual[treated]) / (df + _PRIOR_DF)
    return np.asarray(np.where(df * ratios > 0, ratios, 1) ** -0.5).take(cell)


def _imputed_variances(variances: Array, df: Array, cohort: Array, time: Array) -> Array:
    """Return each cell's untreated variance, as a cohort's factor times a period's.

    The factors maximise the likelihood of the `variances`, by turns. A period's is shrunk toward
    one.
    """
    of_period = np.ones(time.max() + 1)
    for _ in range(_SWEEPS):
        sums = np.bincount(cohort, df * variances / of_period[time])
        of_cohort = (sums / (np.bincount(cohort, df) + TINY))[cohort]
        informative = df * (of_cohort > 0)
        sums = np.bincount(time, informative * variances / (of_cohort + TINY))
        of_period = (sums + _PRIOR_DF) / (np.bincount(time, informative) + _PRIOR_DF)
    return np.asarray(of_cohort * of_period[time])


# Raking


_UNSEEN = 1e-6  # the untreated probability of a class that only treated rows are seen in

_CLASSES = 12  # the most into which a number is cut

_MOST_SWEEPS = 100  # of raking

_TOLERANCE = 1e-4  # raking stops once every fitted share is so near the observed one


def raked_labels(untreated: LabelLaw, data: NodeData, strata: CohortPeriods) -> LabelLaw:
    """Return the treated law of some labels, from the `data` of every row."""
    rows = _adopters(strata)
    classes = untreated.values.searchsorted(data.x[rows])
    factors = _rake(untreated.probabilities(take(data.columns, rows)), classes, rows, strata)
    return LabelLaw(untreated.values, _RakedProbabilities(untreated.probabilities, factors, strata))


@dataclass(frozen=True)
class _RakedProbabilities(Probabilities):
    """The untreated probabilities, tilted by the `factors` of each row's stratum."""

    untreated: Probabilities
    factors: Array
    strata: CohortPeriods

    def evaluate(self, columns: Columns) -> tuple[Array, None]:
        factors = self.factors.take(self.strata.of(columns), axis=0)
        return _tilted(self.untreated(columns), factors), None


def class_tops(data: NodeData) -> Array:
    """Return the upper limits of the classes into which a number is cut, but for the last."""
    tops = data.values
    if len(tops) > _CLASSES:
        tops = np.unique(quantiles(data.x, data.weights, bin_cuts(_CLASSES, len(data.x))))
    return np.asarray(tops[tops < data.values[-1]])


class RakedNumber(NumericLaw):
    """A number's treated law, raked in the classes with these `tops`. `data` has every row.

    Within a class it is proportional to the untreated law, so ranks map linearly between the two.
    """

    def __init__(
        self, untreated: NumericLaw, data: NodeData, strata: CohortPeriods, tops: Array
    ) -> None:
        self._untreated, self._strata, self._tops = untreated, strata, tops
        rows = _adopters(strata)
        x, columns = data.x[rows], take(data.columns, rows)
        classes = self._classes(x, *untreated.interval(x, columns))
        self._factors = _rake(np.diff(self._untreated_edges(columns)), classes, rows, strata)

    def _classes(self, x: Array, low: Array, high: Array) -> Array:
        """Each row's class. A value that the parents fix spans all ranks, and is in the first."""
        return np.where((low == 0) & (high == 1), 0, self._tops.searchsorted(x))

    def _untreated_edges(self, columns: Columns) -> Array:
        """The untreated cdf at the classes' edges, from 0 to 1: (rows, classes + 1)."""
        tops = np.repeat(self._tops[:, None], len(columns[0]), axis=1)
        inner = self._untreated.cdf(tops, columns).T.clip(0, 1)
        return np.pad(inner, ((0, 0), (1, 1)), constant_values=(0, 1))

    def _edges(self, columns: Columns) -> tuple[Array, Array]:
        """The untreated and the treated cdf at the classes' edges."""
        untreated = self._untreated_edges(columns)
        factors = self._factors.take(self._strata.of(columns), axis=0)
        treated = _tilted(np.diff(untreated).clip(min=0), factors).cumsum(axis=1)
        return untreated, np.pad(treated, ((0, 0), (1, 0)))

    def interval(self, x: Array, columns: Columns) -> tuple[Array, Array]:
        ends = np.array(self._untreated.interval(x, columns))
        own = np.arange(len(x)), self._classes(x, *ends)
        untreated, treated = self._edges(columns)
        width = np.diff(untreated)[own]
        within = (ends - untreated[own]) / (width + TINY)
        # Where the untreated law never reaches a class, its rows are all tied.
        within = np.where(width < MARGIN, [[0], [1]], within.clip(0, 1))
        low, high = treated[own] + within * np.diff(treated)[own]
        return low, high

    def quantile(self, rank: Array, columns: Columns) -> Array:
        untreated, treated = self._edges(columns)
        own = np.arange(len(rank)), (treated[:, 1:-1] < rank[:, None]).sum(axis=1)
        within = (rank - treated[own]) / (np.diff(treated)[own] + TINY)
        untreated_rank = untreated[own] + within.clip(0, 1) * np.diff(untreated)[own]
        return self._untreated.quantile(untreated_rank, columns)


def _rake(untreated: Array, classes: Array, rows: Array, strata: CohortPeriods) -> Array:
    """Return the factors (strata, classes) under which each stratum has its observed shares.

    `untreated` has the probabilities of these `rows`, and `classes` their observed classes.
    """
    stratum, weights = strata.of_row[rows], strata.weights[rows]
    shape = strata.of_row.max() + 1, untreated.shape[1]
    shares = weights / np.bincount(stratum, weights)[stratum]
    averaging = sparse.csr_array((shares, (stratum, np.arange(len(rows)))), (shape[0], len(rows)))
    observed = averaging @ np.eye(shape[1])[classes]

    factors = np.ones(shape)
    for _ in range(_MOST_SWEEPS):
        fitted = averaging @ _tilted(untreated, factors.take(stratum, axis=0))
        if np.abs(fitted - observed).max() < _TOLERANCE:
            break
        factors *= (observed + TINY) / (fitted + TINY)
    return factors


def _tilted(untreated: Array, factors: Array) -> Array:
    """Return the treated probabilities (rows, classes), proportional to untreated * factors."""
    odds = (untreated + _UNSEEN) * factors
    return np.asarray(odds / (odds @ np.ones(odds.shape[1]))[:, None])


def _adopters(strata: CohortPeriods) -> Array:
    """Return the rows that have weight, of the units that ever adopt."""
    return np.flatnonzero(strata.adoption.adopts & (strata.weights > 0))
