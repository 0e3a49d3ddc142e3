"""The structural model under staggered adoption, which imputes the treated rows' untreated values.

The mediators take two stages (Gardner, 2022):

1. Each mediator's untreated law is fitted to the untreated rows, with unit and period effects.
2. Its treated law is that one, changed just enough to match each stratum: a cohort in one period.

A treated row is ranked in the treated law, and moved to that rank in the untreated one. Its
untreated outcome is imputed as in Borusyak, Jaravel and Spiess (2024): see `ImputationModel`.

That is all that average effects need. The intervals of single rows must also allow for effects that
differ within a stratum. A treated row's mediator, less its imputed mean and its stratum's mean
effect, is

    r = e + h,

where e is the imputation error and h is the row's deviation from the mean effect. The transport
takes h to be zero, or a multiple of e. But Var(e) can be estimated from the units that are not yet
treated, and the rest of Var(r) is then Var(h). With k = Var(h) / Var(r), and h independent of e, a
draw of e is its best linear prediction plus that prediction's error:

    e = (1 - k) r + sqrt(k Var(e)) z,    z ~ N(0, 1).

So the row's ranks in the two worlds have the correlation sqrt(1 - k). `ImputedNode` makes such
draws.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from stmediation.arrays import GOLDEN, NULL_VARIANCE, TINY, Array, Columns
from stmediation.data import sharing
from stmediation.data.sample import Sample
from stmediation.data.treatment import Level
from stmediation.identification.staggered.timing import Adoption
from stmediation.identification.staggered.treated_laws import (
    CohortPeriods,
    RakedNumber,
    can_shift,
    class_tops,
    curved_model,
    effective_rows,
    raked_labels,
    shifted,
    variances_by,
)
from stmediation.regression.forms import form_of
from stmediation.regression.rank import determined
from stmediation.regression.terms import Term
from stmediation.structural.dependence import OWN_EFFECT, DrawnUnits, perturbed_ranks
from stmediation.structural.model import Equations, StructuralModel
from stmediation.structural.nodes import Node, Nodes, Sequential, node_data
from stmediation.structural.outcome import OutcomeEquation, OutcomeNode
from stmediation.structural.worlds import Counterfactuals, World
from stmediation.transport.auto import Auto
from stmediation.transport.coupling import LabelLaw
from stmediation.transport.law import (
    GroupModels,
    Law,
    NodeData,
    NumericLaw,
    SeparateModels,
)
from stmediation.transport.linear import Gaussian, LinearLaw, Shift
from stmediation.transport.options import Option, method_for

# The model


class Imputing(Sequential):
    """The mediators' two stages. Its `equations` are the first, and `fit` adds the second."""

    def __init__(self, sample: Sample, adoption: Adoption, option: Option) -> None:
        self._adoption, self._option = adoption, option
        self._every_row: list[NodeData] = []
        for node, model_matrix in enumerate(sample.graph.mediator_matrices):
            form = form_of(sample, model_matrix)
            self._every_row += node_data(sample, node, model_matrix, form, [sample.everyone])
        self._tops = [class_tops(data) for data in self._every_row]
        super().__init__(sample, option)

    def _tune(
        self, node: int, option: Option, balancing: Callable[[], tuple[Term, ...]]
    ) -> GroupModels:
        """Return the tuned model of a mediator's untreated law."""
        sample, model_matrix = self._sample, self._sample.graph.mediator_matrices[node]
        method = method_for(option, sample, node)
        if determined(sample, [node]):
            return super()._tune(node, option, balancing)

        untreated = node_data(sample, node, model_matrix, form_of(sample, model_matrix), self._rows)
        if isinstance(method, Shift | Gaussian):
            return Shift().prepare_groups(untreated)
        if isinstance(method, Auto) and can_shift(self._every_row[node]):
            curved = curved_model(untreated[0], self._every_row[node], self._adoption)
            return SeparateModels([curved])
        return self._tune_terms(node, sharing.for_a_link(sample, model_matrix), option, balancing)

    def _treated(self, node: int, untreated: Law, strata: CohortPeriods) -> Law:
        """Return a mediator's treated law, which is its untreated one shifted or raked."""
        data = self._every_row[node]
        if isinstance(untreated, LinearLaw):
            scaled = not isinstance(method_for(self._option, self._sample, node), Shift)
            return shifted(untreated, data, strata, scaled=scaled)
        if isinstance(untreated, LabelLaw):
            return raked_labels(untreated, data, strata)
        if isinstance(untreated, NumericLaw):
            return RakedNumber(untreated, data, strata, self._tops[node])
        return untreated  # the fixed effects determine it

    def fit(self, weights: Array) -> Nodes:
        control, treated = self._sample.pair.levels
        strata, nodes = CohortPeriods(self._adoption, weights), []
        for node in super().fit(weights).nodes:
            untreated = node.laws[control]
            laws = {control: untreated, treated: self._treated(node.index, untreated, strata)}
            nodes.append(ImputedNode(node.sample, node.index, laws, node.by_cluster, strata=strata))
        return Nodes(nodes)


@dataclass(frozen=True)
class ImputationModel(StructuralModel):
    """The fitted model. `untreated` is the outcome's fit with no mediator in it.

    That imputes each row's untreated outcome y0, as in Borusyak, Jaravel and Spiess (2024). The
    `outcome` model mu, which has the mediators, says only how far they move it. With m0 a row's
    untreated mediators, its untreated outcome at any others m is

        y0 + mu(m) - mu(m0).

    Its treated outcome is the one observed. So the total effect, y - y0, owes nothing to the
    mediators that were named.
    """

    untreated: OutcomeNode
    sample: Sample
    adoption: Adoption

    # A number's variance shows how far the rows' effects differ, but a label's cannot. So in a
    # quarter of a row's draws its untreated label is drawn independently of its observed one. A 95%
    # interval then covers any label whose untreated probability is 0.025 / 0.25 = 0.1 or more.
    labels_afresh = 0.25

    def expected(self, units: Counterfactuals, world: World) -> Array:
        label = world.label or 0
        if world.outcome == self.sample.pair.treated:
            return np.asarray(_observed(self.sample, self.adoption.rows_of(units.observed))[label])
        modelled = super().expected(units, world)
        return np.asarray(modelled + self._offsets(units)[label])

    def expected_in(
        self, units: Counterfactuals, worlds: Sequence[World]
    ) -> Iterator[tuple[World, Array]]:
        return ((world, self.expected(units, world)) for world in worlds)

    def _offsets(self, units: Counterfactuals) -> Array:
        """y0 - mu(m0), for the outcome or for each of its labels: (labels, units)."""
        key = self.untreated, self.outcome
        if key not in units.known:
            control = self.sample.pair.control
            imputed = self.untreated.means_of_labels(control, units.observed)
            modelled = self.outcome.means_of_labels(control, units.under(control))
            units.known[key] = imputed - modelled
        return units.known[key]

    def own_noise(self, rng: np.random.Generator) -> Array:
        return self._errors.draw(rng)

    @cached_property
    def _errors(self) -> "ImputationErrors":
        return ImputationErrors(self.sample, self.adoption, self.untreated)


@dataclass(frozen=True)
class ImputationEquations(Equations):
    """The equations, with one more: `untreated` is the outcome's with no mediator in it."""

    untreated: OutcomeEquation
    sample: Sample
    adoption: Adoption

    def fit(self, weights: Array) -> ImputationModel:
        weights = _imputable(self.sample, weights)
        mediators, outcome = self.mediators.fit(weights), self.outcome.fit(weights)
        untreated = self.untreated.fit(_with_traces(self.sample, weights))
        return ImputationModel(mediators, outcome, untreated, self.sample, self.adoption)

    def fit_for_every_unit(self, weights: Array) -> ImputationModel:
        return self.fit(_with_traces(self.sample, weights))


def _observed(sample: Sample, rows: Array) -> Array:
    """Return these rows' outcomes as (1, rows), or the indicator of each of their labels."""
    outcome, y = sample.graph.outcome, sample.everyone.y.take(rows)
    if outcome.labels:
        return np.asarray(1.0 * np.equal.outer(np.arange(len(outcome.labels)), y))
    return np.asarray(y + outcome.low)[None]


# Resamples that lose a level's untreated rows


# The share of its weight that a dropped row keeps. It is too little to move any estimate that other
# rows inform, and far above the ridge penalty that identifies the fixed effects.
_TRACE = 1e-4


def _imputable(sample: Sample, weights: Array) -> Array:
    """Return weights under which every treated row can be imputed.

    A resample may lose all the untreated rows of some period or label. Every dropped row then keeps
    a trace of its weight, which identifies that level's effect. So the replicate has the same
    population as the estimate.
    """
    untreated, treated = (sample.rows[level] for level in sample.pair.levels)
    for i in sample.graph.background:
        size = len(sample.graph.variables[i].levels)
        if not size:
            continue
        level = sample.everyone.columns[i].astype(np.intp)
        mass = np.bincount(level[untreated], weights[untreated], size)
        if weights[treated] @ (mass[level[treated]] == 0):
            return _with_traces(sample, weights)
    return weights


def _with_traces(sample: Sample, weights: Array) -> Array:
    """Return the weights, with each raised to at least a trace of the row's sampling weight."""
    return np.maximum(weights, _TRACE * sample.weights)


# Single rows' intervals


@dataclass(frozen=True)
class ImputedNode(Node):
    """A mediator whose treated law was fitted in these `strata`, with the model r = e + h above.

    It differs from any other node only in the draws for single rows' intervals.
    """

    strata: CohortPeriods = field(kw_only=True)

    def without_own_effects(self, ranks: Any, units: DrawnUnits, columns: Columns) -> Any:
        """Return a draw of the treated rows' ranks in the untreated law, with h taken out."""
        rows, law = self.strata.adoption.rows_of(columns), self.laws[units.level]
        fresh = units.noise.uniform(self.index, OWN_EFFECT, units.rows)
        if isinstance(law, LinearLaw):
            return self._untreated_errors(ranks, rows, special.ndtri(fresh))
        if isinstance(law, NumericLaw):
            return perturbed_ranks(ranks, fresh, self._correlations[self.strata.of_row[rows]])
        return ranks  # the fixed effects determine it

    def _untreated_errors(self, errors: Array, rows: Array, scores: Array) -> Array:
        """Return a draw of e under a linear law, from the transported `errors` and `scores` z."""
        stratum, (noise, k) = self.strata.of_row[rows], self._variances_of_errors
        size = effective_rows(self.strata.of_row, self.strata.weights)
        # The mean effect of n rows is off by their mean e. The bootstrap misses the share 1 / n of
        # that mean's variance, which is added here.
        missed = (1 - k) / size.clip(min=1) ** 2
        sd = np.sqrt(noise * (k + missed))
        r = errors + self._rescaling[rows]
        return np.asarray((1 - k[stratum]) * r + sd[stratum] * scores)

    @cached_property
    def _observed(self) -> tuple[Array, Columns]:
        columns = self.sample.everyone.by_row()
        return columns[self.index], columns

    @cached_property
    def _residuals(self) -> dict[Level, Array]:
        x, columns = self._observed
        return {level: x - self.mean(level, columns) for level in self.sample.pair.levels}

    @cached_property
    def _rescaling(self) -> Array:
        """What rescaling took off each row's r, in the strata whose variance the treatment raises.

        It is added back, since that extra variance is here attributed to h. Where the treatment
        lowers the variance, which no independent h can do, the transport's rescaling stands.
        """
        control, treated = self.sample.pair.levels
        r = self.strata.centred(self._residuals[control])
        removed = r - self._residuals[treated]
        variance_rises = np.bincount(self.strata.of_row, self.strata.weights * r * removed) > 0
        return np.asarray(removed * variance_rises[self.strata.of_row])

    @cached_property
    def _variances_of_errors(self) -> tuple[Array, Array]:
        """Each stratum's Var(e) and k, under a linear law."""
        control, treated = self.sample.pair.levels
        r = self._residuals[treated] + self._rescaling
        return self._split(self._residuals[control], r)

    @cached_property
    def _correlations(self) -> Array:
        """Each stratum's correlation between the two worlds' ranks, under a nonlinear law.

        The model r = e + h is applied to the rows' normal scores in the untreated law.
        """
        (x, columns), control = self._observed, self.sample.pair.control
        law = self.laws[control]
        assert isinstance(law, NumericLaw)
        low, high = law.interval(x, self.sample.at(control, columns))
        place_in_tie = (np.arange(len(x)) + 0.5) * GOLDEN % 1
        beyond_all = 0.5 / len(x)
        scores = special.ndtri((low + place_in_tie * (high - low)).clip(beyond_all, 1 - beyond_all))

        # Such a law may lack unit effects. They are then in the scores, and must be kept out of r.
        strata = self.strata
        untreated = strata.weights * ~strata.adoption.treated
        r = _less_units_mean(scores, _unit_of_row(self.sample, strata.adoption), untreated)
        _, k = self._split(scores, r)
        of_r, of_scores = (variances_by(v, strata.of_row, strata.weights)[0] for v in (r, scores))
        return np.asarray(np.sqrt((1 - k * of_r / (of_scores + TINY)).clip(min=0)))

    def _split(self, residuals: Array, r: Array) -> tuple[Array, Array]:
        """Return each stratum's Var(e) and k, from the untreated `residuals` and the treated r."""
        strata = self.strata
        noise = imputation_variances(self.sample, strata.adoption, residuals, strata.weights)
        variances, df = variances_by(r, strata.of_row, strata.weights * strata.adoption.treated)
        ratios = variances / np.maximum(noise, NULL_VARIANCE * variances + TINY)
        ratios = _shrunk(ratios, df, _pooled(ratios, df, prior=1.0))
        return noise, 1 - 1 / ratios.clip(min=1)


class ImputationErrors:
    """The law of a treated row's untreated outcome about its imputed mean.

    With T untreated rows in a unit, a residual has 1 - 1/T times the noise's variance. An
    imputation error has 1 + 1/T times it, since the unit's effect is estimated. Serial correlation
    can make it larger, which `imputation_variances` measures. A draw is a residual, rescaled to the
    larger of the two.
    """

    def __init__(self, sample: Sample, adoption: Adoption, outcome: OutcomeNode) -> None:
        untreated, treated = (sample.groups[level] for level in sample.pair.levels)
        observed = _observed(sample, adoption.rows_of(untreated.columns))
        residuals = observed - outcome.means_of_labels(sample.pair.control, untreated.columns)
        unit = untreated.columns[adoption.unit].astype(np.intp)
        rows = np.bincount(unit)
        several = rows[unit] > 1
        self._noise = residuals[:, several] / np.sqrt(1 - 1 / rows[unit[several]])
        if_independent = 1 + 1 / rows[treated.columns[adoption.unit].astype(np.intp)]

        of_untreated, of_treated = (sample.rows[level] for level in sample.pair.levels)
        every_row, seen = np.zeros(sample.nobs), []
        for of_label, noise in zip(residuals, self._noise, strict=True):
            every_row[of_untreated] = of_label
            variances = imputation_variances(sample, adoption, every_row, sample.weights)
            seen.append(variances[adoption.stratum[of_treated]] / (noise.var() + TINY))
        self._scale = np.sqrt(np.maximum(seen, if_independent))  # (labels, treated rows)

    def draw(self, rng: np.random.Generator) -> Array:
        """Return a draw of the errors: (labels, treated rows). A number counts as one label."""
        return np.asarray(rng.choice(self._noise, self._scale.shape[1], axis=1) * self._scale)


def imputation_variances(
    sample: Sample, adoption: Adoption, residuals: Array, weights: Array
) -> Array:
    """Return Var(e) in each stratum of treated rows, from the untreated rows' `residuals`.

    The units that are still untreated in the stratum's period are imputed as its cohort is, from
    the periods before the cohort adopted. So their errors reflect the same serial correlation.
    Their variance is then multiplied by the ratio of the cohort's residual variance to theirs, in
    those earlier periods.
    """
    unit = _unit_of_row(sample, adoption)
    untreated = weights * ~adoption.treated
    strata, a_row = np.unique(adoption.stratum[adoption.treated], return_index=True)
    cohorts, cohort = np.unique(adoption.cohort[adoption.treated][a_row], return_inverse=True)
    time = adoption.time[adoption.treated][a_row]
    adopts_in = np.empty(unit.max() + 1)
    adopts_in[unit] = adoption.cohort

    variances, df = np.zeros((2, len(strata)))
    variance_ratio, ratio_df = np.zeros((2, len(cohorts)))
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
            variance_ratio[k] = _pooled(within, own) / _pooled(within, later)
            ratio_df[k] = own.sum() * later.sum() / (own.sum() + later.sum())

    # With no two units to compare, the error is taken as the difference of two independent rows.
    of_two_rows = 2 * _pooled(*variances_by(residuals, unit, untreated))
    variances = _shrunk(variances, df, _pooled(variances, df, prior=of_two_rows))
    by_stratum = np.zeros(adoption.stratum.max() + 1)
    by_stratum[strata] = variances * _shrunk(variance_ratio, ratio_df, 1.0)[cohort]
    return by_stratum


def _pooled(variances: Array, df: Array, prior: float = 0.0) -> float:
    """Return the df-weighted mean of some variances. A positive `prior` value has one df."""
    return float((df @ variances + prior) / (df.sum() + (prior > 0) + TINY))


def _shrunk(variances: Array, df: Array, centre: float) -> Array:
    """Return the empirical Bayes estimates of some variances, shrunk toward the `centre`.

    An estimate with f degrees of freedom has the sampling variance 2 centre^2 / f. The variance
    between the true values is estimated by the method of moments, as in a random-effects
    meta-analysis.
    """
    sampling_variance = 2 * centre**2
    excess = df @ (variances - centre) ** 2 - sampling_variance * df.clip(max=1).sum()
    between = max(excess, 0) / (df.sum() + TINY)
    reliability = between * df / (between * df + sampling_variance + TINY)
    return np.asarray(centre + reliability * (variances - centre))


def _unit_of_row(sample: Sample, adoption: Adoption) -> Array:
    return sample.everyone.by_row()[adoption.unit].astype(np.intp)


def _less_units_mean(values: Array, unit: Array, weights: Array) -> Array:
    """Return the values less their unit's mean under these weights."""
    means = np.bincount(unit, weights * values) / (np.bincount(unit, weights) + TINY)
    return np.asarray(values - means[unit])
