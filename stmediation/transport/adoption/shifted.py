"""A number under staggered adoption. With m fitted to the untreated rows,

    untreated:  x = m(parents, covariates) + unit's effect + period's effect + e,
    treated:    x = the same + the row's effect.

A treated row keeps its e, and so its rank in its stratum. Each stratum's e have the mean zero, so
its untreated mean is the one that Borusyak, Jaravel and Spiess (2024) impute. If the treatment may
also change the spread, each cohort's untreated variance in each period is imputed too, as

    variance = cohort's factor * period's factor,

and the rows are drawn in or out to meet it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from stmediation.arrays import GOLDEN, TINY, Array, Columns, ranked
from stmediation.data.adoption import Adoption
from stmediation.regression.penalised.effort import FOR_A_LAW
from stmediation.regression.penalised.regression import least_squares
from stmediation.transport.adoption.strata import Strata, variances_by
from stmediation.transport.auto.tilted import heaps
from stmediation.transport.laws.base import NodeData
from stmediation.transport.laws.linear import LinearLaw
from stmediation.transport.laws.support import natural_ends, real_ends

_PRIOR_FREEDOM = 10  # a variance with fewer degrees of freedom is off by half, and mostly borrowed
_SWEEPS = 20  # over the two sets of factors: they then change by far less than their errors


def can_shift(data: NodeData) -> bool:
    """Return whether a mediator is a number with no heap at an end, which a shift would pass."""
    return not (data.variable.levels or heaps(data.frequencies)[[0, -1]].any())


@dataclass(frozen=True)
class _Rounding:
    """Brings a number among those that the mediator has, without changing its mean.

    A number between two values goes to the upper one for a share of the rows, which is how far
    it is along the gap. Plain rounding would lose any effect of less than half a gap.
    """

    every_row: NodeData
    adoption: Adoption
    ends: tuple[float, float]  # its floor and its cap, which may be infinite

    def __call__(self, x: Array, columns: Columns) -> Array:
        data, values = self.every_row, self.every_row.values
        evenly_spread = (self.adoption.rows_of(columns) + 0.5) * GOLDEN % 1
        x = x.clip(*self.ends)
        rounded = np.floor(x + evenly_spread) if data.variable.integer else x
        if not data.discrete:
            return rounded
        place = np.interp(x, values, np.arange(len(values)))
        among_values = values.take((place + evenly_spread).astype(np.intp))
        return np.where((x < values[0]) | (x > values[-1]), rounded, among_values)


@dataclass(frozen=True)
class _RoundedLaw(LinearLaw):
    rounding: _Rounding

    def move(self, rank: Array, columns: Columns) -> Array:
        return self.rounding(super().move(rank, columns), columns)


class CurvedEquation:
    """The default untreated law: m is the penalised regression, with every level absorbed.

    The number keeps the scale that the user gave it, since trends are parallel on one scale only.
    """

    def __init__(self, data: NodeData, every_row: NodeData, adoption: Adoption) -> None:
        self._data = data
        ends = real_ends(every_row, natural_ends(every_row))
        self._rounding = _Rounding(every_row, adoption, ends)
        self._regression = least_squares(data.form, data.x, data.observations, FOR_A_LAW)
        self.form = self._regression.describe("mean")

    def fit(self, weights: Array) -> LinearLaw:
        location = self._regression.fit(self._data.x, weights)
        return _RoundedLaw(location, np.ones(1), None, self._data, weights, self._rounding)


@dataclass(frozen=True)
class _WithEffects:
    """The treated location: the untreated one, plus each row's effect."""

    untreated: Callable[[Columns], Array]
    effects: Array
    adoption: Adoption

    def __call__(self, columns: Columns) -> Array:
        return np.asarray(
            self.untreated(columns) + self.effects.take(self.adoption.rows_of(columns))
        )


def shifted(untreated: LinearLaw, data: NodeData, strata: Strata, *, scaled: bool) -> LinearLaw:
    """Return the treated law, from the `data` of every row. A `scaled` one has its own spread."""
    adoption, columns = strata.adoption, data.columns
    residuals = data.x - untreated.location(columns)
    errors = strata.centred(residuals)
    if scaled:
        # The units' effects count in the spread. Without them the treated rows would seem to have
        # more, only because those effects were fitted to the untreated rows.
        as_one_unit = list(columns)
        as_one_unit[adoption.unit] = np.zeros(len(errors))
        unit_effects = data.x - residuals - untreated.location(as_one_unit)
        deviations = strata.centred(unit_effects + errors, by=adoption.cohort_period)
        errors += strata.centred(deviations * (_untreated_spreads(deviations, strata) - 1))

    location = _WithEffects(untreated.location, residuals - errors, adoption)
    treated_weights = strata.weights * adoption.treated
    return replace(untreated, location=location, data=data, weights=treated_weights)


def _imputed(variances: Array, freedom: Array, cohort: Array, time: Array) -> Array:
    """Return each cell's product of a cohort's factor and a period's, fitted by likelihood."""
    of_period = np.ones(time.max() + 1)
    for _ in range(_SWEEPS):
        sums = np.bincount(cohort, freedom * variances / of_period[time])
        of_cohort = (sums / (np.bincount(cohort, freedom) + TINY))[cohort]
        informative = freedom * (of_cohort > 0)
        sums = np.bincount(time, informative * variances / (of_cohort + TINY))
        of_period = (sums + _PRIOR_FREEDOM) / (np.bincount(time, informative) + _PRIOR_FREEDOM)
    return np.asarray(of_cohort * of_period[time])


def _untreated_spreads(deviations: Array, strata: Strata) -> Array:
    """Return, for each row, its cohort's untreated spread in its period, over the one observed."""
    adoption, cell = strata.adoption, strata.adoption.cohort_period
    a_row = np.empty(cell.max() + 1, dtype=np.intp)
    a_row[cell] = np.arange(len(cell))
    treated = 1 * adoption.treated[a_row]
    variances, freedom = variances_by(deviations, cell, strata.weights)
    cohort, time = ranked(adoption.cohort[a_row])[0], adoption.time[a_row]
    imputed = _imputed(variances, freedom * (1 - treated), cohort, time)

    # A cell with few rows borrows from the usual change in all the treated cells, or the untreated.
    freedom = freedom * (imputed > 0)
    ratios = variances / (imputed + TINY) * (imputed > 0)
    usual = np.bincount(treated, freedom * variances) / (
        np.bincount(treated, freedom * imputed) + TINY
    )
    ratios = (freedom * ratios + _PRIOR_FREEDOM * usual[treated]) / (freedom + _PRIOR_FREEDOM)
    return np.asarray(np.where(freedom * ratios > 0, ratios, 1) ** -0.5).take(cell)
