"""Whether the models are right where the split depends on them.

The effects are differences of three means of an outcome model mu, each over a world of the
population's units. Each mean can be checked against real rows, by the two terms that a doubly
robust estimator would add to it:

    outcome:    the mean of y - mu in mu's own group, reweighted to look like that world;
    transport:  the mean of mu in the group whose mediators the world has, reweighted to its
                covariates, less the mean of mu in the world.

The weights are the least-squares ones that match the world's means of many terms (Riesz
regression; Chernozhukov, Newey and Singh, 2022).
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from stmediation.arrays import TINY, Array, Columns, mean, quantiles, take, thin
from stmediation.data import sharing
from stmediation.data.design import Design
from stmediation.data.repeats import evidence_clusters
from stmediation.data.sample import Sample
from stmediation.data.treatment import Level
from stmediation.diagnostics.reproduction import redrawn_mediators
from stmediation.effects.estimator import Fit
from stmediation.effects.influence import standard_errors
from stmediation.effects.keys import DIRECT, INDIRECT, MAIN, Key, labels
from stmediation.regression.basis import Basis
from stmediation.regression.glm import mean_and_slope
from stmediation.regression.identification import determines
from stmediation.regression.penalised.terms import Form, Term, candidates
from stmediation.structural.outcome_models import Learner
from stmediation.structural.population import MovedGroup, together
from stmediation.structural.worlds import World

_SCREENED_ROWS = 5000  # enough to rank the products by their imbalance
_PRODUCTS = 5  # the most imbalanced; each one more makes the check noisier
_WIDEST = 4  # columns of a product with labels, for the same reason
_SURE = 0.01  # no fitted probability is trusted to be nearer to 0 or 1

Signs: TypeAlias = Mapping[Key, float]  # a world's coefficient in each effect


def _doubtful(sample: Sample) -> list[Term]:
    """Each number's first bends, and the products that go most with the treatment."""
    cells, rows = thin(len(sample.everyone.counts), _SCREENED_ROWS), sample.everyone
    columns, weights = take(rows.columns, cells), rows.mass[cells]
    design = Design.of(
        [*sample.graph.predictors, *sample.treatment.varying], sample.graph.variables
    )
    terms = candidates(Form(design), columns, weights, sample.graph.variables)
    terms = [term for term in terms if term.order == 1 and term.width <= _WIDEST]
    treatment = (sample.treatment.step @ list(sample.regressors().values()))[cells]
    contrast = weights * (treatment - mean(treatment, weights))

    def imbalance(term: Term) -> float:
        return float(np.abs(contrast @ term.matrix(columns)).max())

    products = sorted((term for term in terms if len(term.factors) > 1), key=imbalance)
    return [term for term in terms if len(term.factors) == 1] + products[-_PRODUCTS:]


class _Model:
    """One level's outcome model, with a basis of the `covariates` that its transport is checked on.

    `std` is the usual size of each row's `residual`. `mass` is each cell's, times any exposure.
    """

    def __init__(self, fit: Fit, doubtful: Sequence[Term], level: Level) -> None:
        sample, model = fit.sample, fit.estimator.outcome_models[level]
        self.group, self.rows = group, _ = sharing.fitted_on(sample, level)
        self.mass = group.mass * sample.graph.outcome.at_risk(group.columns)
        self.glm = None if isinstance(model, Learner) else model
        design = sharing.completed(sample, fit.overlap.design.plus(doubtful))
        design = design.plus(self.glm.design.blocks if self.glm else ())
        given = design.within(
            [*sample.graph.covariates, sample.treatment.index, *sample.graph.fixed]
        )
        # In a difference in differences the treatment is itself a product of the covariates.
        if sample.sharing.together and determines(sample, given.within(sample.graph.background)):
            given = sharing.linear_design(sample, sample.graph.covariates)
        self._checked, self._variables = design, sample.graph.variables
        self.covariates = self._basis(given)
        self.residual = group.y - model.predicted
        self.std = np.sqrt(mean(self.residual**2, group.weights))
        if sample.graph.outcome.levels is not None:
            p = np.clip(model.predicted / sample.graph.outcome.step, _SURE, 1 - _SURE)
            self.std = sample.graph.outcome.step * np.sqrt(p * (1 - p))

    def _basis(self, design: Design) -> Basis:
        """A wide one is large, so it is built where it is used and then let go."""
        return Basis(design, self.group.columns, self.group.mass, self._variables)

    def balancing(self, worlds: Iterable[tuple[Columns, Array]]) -> list[Array]:
        """The cells' factors that match each world's terms, from its columns and weights."""
        terms = self._basis(self._checked)
        return [terms.balancing(self.mass, columns, weights) for columns, weights in worlds]

    def absorbed(self, factors: Sequence[Array]) -> list[Array]:
        """The part of each that the fit has already made orthogonal to its residuals."""
        if self.glm is None:
            return [np.zeros_like(each) for each in factors]
        fitted, columns = self._basis(self.glm.design), self.group.columns
        information = self.mass * mean_and_slope(self.glm.family, self.glm.index(columns))[1]
        return [fitted.predict(columns, fitted.least_squares(x, information)) for x in factors]


class _Sums:
    """Each row's term in the `indirect` and the `direct` effect of some quantity."""

    def __init__(self, rows: int) -> None:
        self._terms = {key: np.zeros(rows) for key in (INDIRECT, DIRECT)}

    def add(self, rows: slice, terms: Array, signs: Signs) -> None:
        """Add the terms of one world, which has these signs in the effects."""
        for key, own in self._terms.items():
            own[rows] += signs[key] * terms

    def by_effect(self, statistic: Callable[[Array], Any]) -> Array:
        """A statistic of the rows' terms in each effect, the total last."""
        indirect, direct = self._terms.values()
        return np.array([statistic(indirect), statistic(direct), statistic(indirect + direct)])

    def errors(self, clusters: Array | None) -> Array:
        """The standard error of each effect's sum."""
        return self.by_effect(lambda terms: standard_errors(terms[:, None], clusters)[0])


class _Case(NamedTuple):
    """One group of the population in one world."""

    moved: MovedGroup
    world: World
    mediators_of: Level
    shares: Array  # its units', of the population
    signs: Signs


def _cases(fit: Fit) -> Iterator[_Case]:
    counted = fit.counted()
    size = sum(weights.sum() for weights in counted.values())
    for level, moved in fit.groups.items():
        worlds, shares = fit.estimator.split[level], counted[level] / size
        for world, mediators_of in (
            (worlds.start, worlds.reference),
            (worlds.crossed, worlds.other),
            (worlds.end, worlds.other),
        ):
            signs = {key: worlds.by_key[key].get(world, 0) for key in MAIN}
            yield _Case(moved, world, mediators_of, shares, signs)


class _Checks:
    """The two checks of a fit. Making them adds up each row's influence on the `effect`."""

    def __init__(self, fit: Fit) -> None:
        self._fit, self._sample = fit, fit.sample
        build, doubtful = cache(_Model), tuple(_doubtful(fit.sample))
        self._models = {
            level: build(fit, doubtful, sharing.fitted_groups(fit.sample, level)[0])
            for level in fit.sample.pair.levels
        }
        self.effect = _Sums(fit.sample.nobs)
        self._cases = list(_cases(fit))

    def outcome(self, clusters: Array | None) -> tuple[Array, Array]:
        """By effect, the outcome model's residuals in its worlds, and their standard errors."""
        observed, usual = _Sums(self._sample.nobs), _Sums(self._sample.nobs)
        for model in dict.fromkeys(self._models.values()):
            for unchecked, signs in self._unchecked(model):
                observed.add(model.rows, unchecked * model.residual, signs)
                usual.add(model.rows, unchecked * model.std, signs)
        # The first is too small where few rows carry the check, the second where noise is uneven.
        errors = np.maximum(observed.errors(clusters), usual.by_effect(np.linalg.norm))
        return observed.by_effect(np.sum), errors

    def transport(self, clusters: Array | None) -> tuple[Array, Array]:
        """By effect, what the transport misses in its worlds, and the standard errors."""
        misses, noises = np.zeros(len(MAIN)), _Sums(self._sample.nobs)
        for moved, world, level, shares, signs in self._cases:
            # Trimming has no counterpart among real rows, so the transport is checked on all units.
            untrimmed = moved.weights * shares.sum() / moved.weights.sum()
            miss, noise = self._check_transport(moved, world, level, untrimmed, signs)
            misses += miss * np.array(list(signs.values()))
            noises.add(self._models[level].rows, noise, signs)
        return misses, noises.errors(clusters)

    def _unchecked(self, model: _Model) -> Iterator[tuple[Array, Signs]]:
        """For each of a model's worlds, its rows' weights like it, less those that the fit met."""
        cases = [case for case in self._cases if self._models[case.world.outcome] is model]
        representers = model.balancing(map(self._at_risk, cases))
        cell, weights = model.group.cell, model.group.weights
        for case, whole, met in zip(cases, representers, model.absorbed(representers), strict=True):
            passed_on = (met if model.glm else whole)[cell] * weights
            self.effect.add(model.rows, passed_on * model.residual, case.signs)
            yield (whole - met)[cell] * weights, case.signs

    def _at_risk(self, case: _Case) -> tuple[Columns, Array]:
        """The units' variables in a world, and their shares times any exposure."""
        columns = self._sample.at(case.world.outcome, case.moved.walk(case.world))
        return columns, case.shares * self._sample.graph.outcome.at_risk(columns)

    def _check_transport(
        self, moved: MovedGroup, world: World, level: Level, shares: Array, signs: Signs
    ) -> tuple[float, Array]:
        """mu at the real mediators of this `level`, less mu at those that the model gives it.

        It returns that difference, and each row's part in its noise.
        """
        sample, model = self._sample, self._models[level]
        basis, real = model.covariates, model.group
        covariates = sample.at(level, moved.observed)
        representer = basis.balancing(real.mass, covariates, shares)[real.cell] * real.weights
        mu = self._mean(world, real.columns)

        coef = basis.least_squares(mu, real.mass)
        in_world = self._mean(world, moved.walk(world))
        explained = _within(basis.predict(covariates, coef), mu, in_world)
        of_population = shares * (explained - mean(explained, shares + TINY))
        of_mediators = representer * (mu - basis.predict(real.columns, coef))[real.cell]
        self.effect.add(sample.rows[moved.level], of_population, signs)
        self.effect.add(model.rows, of_mediators, signs)

        if not sample.both_observed:  # no rows show where a dose leads, so the laws are checked
            modelled = self._mean(world, self._redrawn)
            noise = representer * (mu[real.cell] - modelled)
            return noise.sum(), noise
        if level == moved.level:
            return 0.0, np.zeros(len(real.cell))
        of_real = mu - self._at_medians(world, real.columns)
        of_moved = in_world - self._at_medians(world, moved.observed)
        if sample.sharing.together:
            noise = self._within_levels(moved, level, of_real, of_moved, shares)
            return noise.sum(), noise
        at_covariates = basis.predict(covariates, basis.least_squares(of_real, real.mass))
        miss = shares @ (_within(at_covariates, of_real, of_moved) - of_moved)
        return float(miss), of_mediators

    def _at_medians(self, world: World, columns: Columns) -> Array | float:
        """mu at these covariates and the median of each mediator, which the check leaves out.

        The covariates' own part is no concern of the transport. It would pass for a fault wherever
        the real rows cannot be reweighted to the population's covariates.
        """
        graph = self._sample.graph
        if not graph.background:
            return 0.0
        at_medians = list(columns)
        for node in graph.nodes:
            graph.assign(at_medians, node, np.full(len(columns[node]), self._medians[node]))
        return self._mean(world, at_medians)

    @cached_property
    def _medians(self) -> list[float]:
        rows, half = self._sample.everyone, np.array([0.5])
        return [quantiles(rows.columns[j], rows.mass, half)[0] for j in self._sample.graph.nodes]

    def _mean(self, world: World, columns: Columns) -> Array:
        """mu. No transport moves an exposure, so all rows are given the population's mean one."""
        at_risk = self._sample.graph.outcome.at_risk
        rates = self._fit.model.outcome.mean(world.outcome, columns) / at_risk(columns)
        units = together(list(self._fit.groups.values()))
        return np.asarray(rates * mean(at_risk(units.observed), units.weights))

    @cached_property
    def _redrawn(self) -> Columns:
        return redrawn_mediators(self._fit)

    def _within_levels(
        self, moved: MovedGroup, level: Level, mu: Array, in_world: Array, shares: Array
    ) -> Array:
        """Each row's share of the transport's check, where the groups share their models.

        Once moved, units should not differ from the other group's in their own levels. That holds
        however the effect varies between levels, as a comparison with a fitted effect would not.
        """
        sample, rows, basis = self._sample, self._sample.everyone, self._models[level].covariates
        values = mu[rows.cell]
        values[sample.rows[moved.level]] = in_world
        as_target = basis.balancing(rows.mass, sample.at(level, moved.observed), shares)
        as_moved = basis.balancing(rows.mass, sample.at(moved.level, moved.observed), shares)
        representer = (as_target - as_moved)[rows.cell] * rows.weights
        coef = basis.least_squares(*rows.pool_mean(values, rows.weights))
        residual = values - basis.predict(rows.columns, coef)[rows.cell]
        return np.asarray(representer * residual + representer @ values / len(values))


def _within(predictions: Array, real: Array, modelled: Array) -> Array:
    """A regression's predictions, kept near the range of the real values and of the model's own.

    It is not penalised, so one unit beyond its rows could otherwise outweigh all the others.
    """
    low, high = min(real.min(), modelled.min()), max(real.max(), modelled.max())
    return np.clip(predictions, low - (high - low), high + (high - low))


def misfit_table(fit: Fit) -> pd.DataFrame:
    """By effect: what correcting each kind of model would add to it, with standard errors."""
    sample, checks = fit.sample, _Checks(fit)
    clusters = evidence_clusters(sample.everyone, sample)

    outcome, outcome_errors = checks.outcome(clusters)
    transport, transport_errors = checks.transport(clusters)
    table = {
        "estimate": [fit.estimate.values[key] for key in MAIN],
        "std_err": checks.effect.errors(clusters),
        "outcome": outcome,
        "outcome_std_err": outcome_errors,
        "transport": transport,
        "transport_std_err": transport_errors,
    }
    return pd.DataFrame(table, index=labels(MAIN))
