"""How much the rows of one cohort and period differ in their effects.

A treated row's mediator, less its imputed mean and its stratum's mean effect, is

    r = e + h,

where e is the error of the imputation and h is the row's own part of the effect. The transport
gives every row h = 0, or a stretch of e. But the variance of e can be seen in the units that are
still untreated, so whatever r has beyond it is the variance of h. With k = Var(h) / Var(r), and h
independent of e, the best linear prediction of e and its error are

    e = (1 - k) r + sqrt(k Var(e)) z,    z ~ N(0, 1).

That is to say that the row's ranks in the two worlds correlate by sqrt(1 - k).
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from stmediation.arrays import GOLDEN, NULL_VARIANCE, TINY, Array, Columns
from stmediation.data.sample import Sample
from stmediation.data.treatment import Level
from stmediation.identification.staggered.timing import Adoption
from stmediation.identification.staggered.treated_laws import (
    CohortPeriods,
    effective_rows,
    variances_by,
)
from stmediation.structural.dependence import OWN_EFFECT, DrawnUnits, perturbed_ranks
from stmediation.structural.nodes import Node
from stmediation.transport.law import NumericLaw
from stmediation.transport.linear import LinearLaw


def _pooled(variances: Array, df: Array, prior: float = 0.0) -> float:
    """Return the mean of some variances by their df. A `prior` value counts for one."""
    return float((df @ variances + prior) / (df.sum() + (prior > 0) + TINY))


def _shrunk(variances: Array, df: Array, centre: float) -> Array:
    """Return some variances, drawn toward a centre as far as their scatter is sampling error.

    An estimate with f degrees of freedom has the variance 2 centre^2 / f. The variance between
    the true values is estimated by the method of moments, as in a random-effects meta-analysis.
    """
    by_chance = 2 * centre**2
    excess = df @ (variances - centre) ** 2 - by_chance * df.clip(max=1).sum()
    between = max(excess, 0) / (df.sum() + TINY)
    reliability = between * df / (between * df + by_chance + TINY)
    return np.asarray(centre + reliability * (variances - centre))


def _unit_of_row(sample: Sample, adoption: Adoption) -> Array:
    return sample.everyone.by_row()[adoption.unit].astype(np.intp)


def _less_units_mean(values: Array, unit: Array, weights: Array) -> Array:
    """Return the values less their unit's mean under these weights."""
    means = np.bincount(unit, weights * values) / (np.bincount(unit, weights) + TINY)
    return np.asarray(values - means[unit])


def imputation_variances(
    sample: Sample, adoption: Adoption, residuals: Array, weights: Array
) -> Array:
    """Return Var(e) in each stratum of treated rows, from the untreated rows' `residuals`.

    The units that are still untreated in the stratum's period are imputed from the periods before
    its cohort adopted, as the cohort is. So their errors have the same serial correlation. Their
    variance is then scaled by how much noisier the cohort was than they were, in those periods.
    """
    unit = _unit_of_row(sample, adoption)
    untreated = weights * ~adoption.treated
    strata, a_row = np.unique(adoption.stratum[adoption.treated], return_index=True)
    cohorts, cohort = np.unique(adoption.cohort[adoption.treated][a_row], return_inverse=True)
    time = adoption.time[adoption.treated][a_row]
    adopts_in = np.empty(unit.max() + 1)
    adopts_in[unit] = adoption.cohort

    variances, df = np.zeros((2, len(strata)))
    noisiness, noisiness_df = np.zeros((2, len(cohorts)))
    for k, start in enumerate(cohorts):
        before = untreated * (adoption.time < start)
        was_seen = np.bincount(unit, before) > 0
        errors = _less_units_mean(residuals, unit, before)
        in_period, period_df = variances_by(errors, adoption.time, untreated * was_seen[unit])
        variances[cohort == k] = in_period[time[cohort == k]]
        df[cohort == k] = period_df[time[cohort == k]]

        within, unit_df = variances_by(residuals, unit, before)
        own, later = unit_df * (adopts_in == start), unit_df * (adopts_in > start)
        if _pooled(within, later) > 0:
            noisiness[k] = _pooled(within, own) / _pooled(within, later)
            noisiness_df[k] = own.sum() * later.sum() / (own.sum() + later.sum())

    # With no two units to compare, the error is taken as the difference of two independent rows.
    of_two_rows = 2 * _pooled(*variances_by(residuals, unit, untreated))
    variances = _shrunk(variances, df, _pooled(variances, df, prior=of_two_rows))
    by_stratum = np.zeros(adoption.stratum.max() + 1)
    by_stratum[strata] = variances * _shrunk(noisiness, noisiness_df, 1.0)[cohort]
    return by_stratum


@dataclass(frozen=True)
class ImputedNode(Node):
    """A mediator under staggered adoption, whose treated law was fitted in these `strata`.

    Its methods take some treated rows, by their numbers in the sample.
    """

    strata: CohortPeriods = field(kw_only=True)

    def without_own_effects(self, ranks: Any, units: DrawnUnits, columns: Columns) -> Any:
        rows, law = self.strata.adoption.rows_of(columns), self.laws[units.level]
        fresh = units.noise.uniform(self.index, OWN_EFFECT, units.rows)
        if isinstance(law, LinearLaw):
            return self._untreated_errors(ranks, rows, special.ndtri(fresh))
        if isinstance(law, NumericLaw):
            return perturbed_ranks(ranks, fresh, self._correlations[self.strata.of_row[rows]])
        return ranks  # the fixed effects determine it

    def _untreated_errors(self, errors: Array, rows: Array, scores: Array) -> Array:
        """Under a linear law: e, from the transport's `errors` and the normal `scores` z."""
        stratum, (noise, own_share) = self.strata.of_row[rows], self._variances_of_errors
        size = effective_rows(self.strata.of_row, self.strata.weights)
        # The mean effect of n rows errs by their mean e. Resamples miss 1 / n of its variance.
        missed = (1 - own_share) / size.clip(min=1) ** 2
        spread = np.sqrt(noise * (own_share + missed))
        r = errors + self._shrinkage_of_spread[rows]
        return np.asarray((1 - own_share[stratum]) * r + spread[stratum] * scores)

    @cached_property
    def _observed(self) -> tuple[Array, Columns]:
        columns = self.sample.everyone.by_row()
        return columns[self.index], columns

    @cached_property
    def _residuals(self) -> dict[Level, Array]:
        x, columns = self._observed
        return {level: x - self.mean(level, columns) for level in self.sample.pair.levels}

    @cached_property
    def _shrinkage_of_spread(self) -> Array:
        """What the transport took off each row's r, in the strata that the treatment spreads out.

        That spread is here put down to h. A stratum that the treatment draws together keeps the
        transport's map, since no independent h can do that.
        """
        control, treated = self.sample.pair.levels
        r = self.strata.centred(self._residuals[control])
        taken_off = r - self._residuals[treated]
        spreads_out = np.bincount(self.strata.of_row, self.strata.weights * r * taken_off) > 0
        return np.asarray(taken_off * spreads_out[self.strata.of_row])

    @cached_property
    def _variances_of_errors(self) -> tuple[Array, Array]:
        control, treated = self.sample.pair.levels
        r = self._residuals[treated] + self._shrinkage_of_spread
        return self._split(self._residuals[control], r)

    @cached_property
    def _correlations(self) -> Array:
        """The same model holds for the rows' normal scores in the untreated law."""
        (x, columns), control = self._observed, self.sample.pair.control
        law = self.laws[control]
        assert isinstance(law, NumericLaw)
        low, high = law.interval(x, self.sample.at(control, columns))
        place_in_tie = (np.arange(len(x)) + 0.5) * GOLDEN % 1
        beyond_all = 0.5 / len(x)
        scores = special.ndtri((low + place_in_tie * (high - low)).clip(beyond_all, 1 - beyond_all))

        # Such a law may have no effect for each unit. That is then part of a rank, but not of r.
        strata = self.strata
        untreated = strata.weights * ~strata.adoption.treated
        r = _less_units_mean(scores, _unit_of_row(self.sample, strata.adoption), untreated)
        _, own_share = self._split(scores, r)
        of_r, of_scores = (variances_by(v, strata.of_row, strata.weights)[0] for v in (r, scores))
        return np.asarray(np.sqrt((1 - own_share * of_r / (of_scores + TINY)).clip(min=0)))

    def _split(self, residuals: Array, r: Array) -> tuple[Array, Array]:
        """Each stratum's Var(e) and k, from the untreated rows' residuals and the treated's r."""
        strata = self.strata
        noise = imputation_variances(self.sample, strata.adoption, residuals, strata.weights)
        variances, df = variances_by(r, strata.of_row, strata.weights * strata.adoption.treated)
        ratios = variances / np.maximum(noise, NULL_VARIANCE * variances + TINY)
        ratios = _shrunk(ratios, df, _pooled(ratios, df, prior=1.0))
        return noise, 1 - 1 / ratios.clip(min=1)
