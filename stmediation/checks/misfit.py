"""Whether the models are right where the split depends on them.

The effects are differences of three means of an outcome model mu, each over a world of the
population's units. Each mean can be checked against real rows, by the two terms that a doubly
robust estimator would add to it:

    outcome:    the mean of y - mu in mu's own group, reweighted to look like that world;
    transport:  the mean of mu in the group whose mediators the world has, reweighted to its
                covariates, less the mean of mu in the world.

The weights are the least-squares ones that match the world's means of many terms (Riesz
regression; Chernozhukov, Newey and Singh, 2022).

Two plainer checks show where a model fails. Balance is the distance from the moved units' mediators
to the target group's. Reproduction draws new values from the fitted laws, at the rows' own
treatment and covariates, which should be distributed as the real ones are.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cache, cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from stmediation.arrays import GOLDEN, TINY, Array, Columns, evenly_spaced, mean, quantiles, take
from stmediation.checks.dag import estimates_with_edges, flagged_edges, pairs_without_edge
from stmediation.checks.first_look import NEAR
from stmediation.checks.overlap import distance, group_propensity, weighted_shares
from stmediation.checks.representers import FactoredRegression, MissedTerms, joined, without_repeats
from stmediation.data import sharing
from stmediation.data.model_matrix import ModelMatrix
from stmediation.data.sample import Group, Sample, evidence_clusters, group_sizes
from stmediation.data.treatment import OBSERVED, Level, as_written
from stmediation.effects.distribution import Statistics
from stmediation.effects.estimator import Fit
from stmediation.effects.keys import DIRECT, INDIRECT, MAIN, Key, labels, mediator_keys
from stmediation.effects.propensity import GroupPropensity
from stmediation.errors import MediationError
from stmediation.formula.specification import Specification
from stmediation.inference.sandwich import clustered_covariance
from stmediation.regression.families import mean_and_slope
from stmediation.regression.glm import Basis
from stmediation.regression.rank import determines
from stmediation.structural.worlds import MovedGroup, World, as_population
from stmediation.threads import side_by_side
from stmediation.transport import Auto, Coupling, Kernel, QuantReg
from stmediation.transport.options import asked_for
from stmediation.transport.ties import irrational
from stmediation.warning import (
    MATTERS,
    Finding,
    OutcomeModelWarning,
    TransportWarning,
    is_known_to_be_wrong,
    share_matters,
)

_PROBABILITY_FLOOR = 0.01  # no fitted probability is trusted to be nearer to 0 or 1

Signs: TypeAlias = Mapping[Key, float]  # a world's coefficient in each effect


def _unmoved(sample: Sample) -> list[int]:
    """The variables that no transport changes."""
    return [*sample.graph.background, sample.treatment.index]


def _compared_terms(sample: Sample, propensity: ModelMatrix, missed: MissedTerms) -> ModelMatrix:
    """The terms of the propensity score, and those that a model may have missed."""
    of_propensity = joined(propensity.blocks, _unmoved(sample))
    of_misfit = joined(missed.of(sample.treatment), _unmoved(sample))
    return sharing.completed(sample, of_propensity.plus(of_misfit.blocks))


class _OutcomeResiduals:
    """One level's outcome model: its residuals, and the bases of their Riesz representers.

    `std` is each row's residual standard deviation under the model. `mass` is each distinct row's
    weight, times any exposure. `covariates` is the regression by which the transport is checked.
    The representers are balanced on the `compared` terms and on the model's own.
    """

    def __init__(self, fit: Fit, compared: ModelMatrix, level: Level) -> None:
        sample, model = fit.sample, fit.estimator.outcome_models[level]
        self.group, self.rows = group, _ = sharing.fitted_on(sample, level)
        self.mass = group.mass * sample.graph.outcome.at_risk(group.columns)
        self._variables = sample.graph.variables
        self.glm = None if model.learner else model.surrogate
        self._own = joined(self.glm.model_matrix.blocks if self.glm else (), _unmoved(sample))
        self._balanced = without_repeats(compared.plus(self._own.blocks), self._variables)
        given = self._balanced.within(_unmoved(sample))
        # In a difference in differences the treatment is itself a product of the covariates.
        background = given.within(sample.graph.background)
        self.groups_overlap = not (sample.sharing.together and determines(sample, background))
        if not self.groups_overlap:
            given = sharing.linear_matrix(sample, sample.graph.covariates)
        self.covariates = self._regression(given, group.mass)
        self.residual = group.y - model.predicted
        self.std = np.sqrt(mean(self.residual**2, group.weights))
        if sample.graph.outcome.levels is not None:
            p = np.clip(
                model.predicted / sample.graph.outcome.step,
                _PROBABILITY_FLOOR,
                1 - _PROBABILITY_FLOOR,
            )
            self.std = sample.graph.outcome.step * np.sqrt(p * (1 - p))

    def _regression(self, design: ModelMatrix, mass: Array) -> FactoredRegression:
        """A regression on the model's rows. A wide one takes much memory, so it is not kept."""
        return FactoredRegression(design, self.group, mass, self._variables)

    def representers(
        self, worlds: Sequence[tuple[Columns, Array]]
    ) -> tuple[list[Array], list[Array]]:
        """For each world's columns and weights, the rows' factors that match its terms' means.

        It also returns their projections on the model's own terms. By the score equations the
        residuals are orthogonal to those, so they can show no misfit.
        """

        def balancing() -> list[Array]:
            terms = self._regression(self._balanced, self.mass)
            return [terms.representer(columns, weights) for columns, weights in worlds]

        steps: list[Callable[[], Any]] = [balancing, self._on_own_terms]
        factors, own = side_by_side(steps)
        if own is None:
            return factors, [np.zeros_like(each) for each in factors]
        return factors, [own.predict(own.coefficients(each)) for each in factors]

    def _on_own_terms(self) -> FactoredRegression | None:
        if self.glm is None:
            return None
        slopes = mean_and_slope(self.glm.family, self.glm.index(self.group.columns))[1]
        return self._regression(self._own, self.mass * slopes)


class _InfluenceTerms:
    """Each row's additive term in an estimate, for the indirect and the direct effect."""

    def __init__(self, rows: int) -> None:
        self._terms = {key: np.zeros(rows) for key in (INDIRECT, DIRECT)}

    def add(self, rows: slice, terms: Array, signs: Signs) -> None:
        """Add the terms of one world, which has these signs in the effects."""
        for key, own in self._terms.items():
            if signs[key]:
                own[rows] += signs[key] * terms

    def by_effect(self, statistic: Callable[[Array], Any]) -> Array:
        """A statistic of the rows' terms in each effect, the total last."""
        indirect, direct = self._terms.values()
        return np.array([statistic(indirect), statistic(direct), statistic(indirect + direct)])

    def errors(self, clusters: Array | None) -> Array:
        """The standard error of each effect's sum."""
        covariance = clustered_covariance(np.array(list(self._terms.values())).T, clusters)
        return np.sqrt([*covariance.diagonal(), max(covariance.sum(), 0)])


class _GroupInWorld(NamedTuple):
    """One group of the population in one world."""

    moved: MovedGroup
    world: World
    mediators_of: Level  # the level whose law the world's mediators follow
    shares: Array  # each unit's share of the population's weight
    signs: Signs


def _groups_in_worlds(fit: Fit) -> Iterator[_GroupInWorld]:
    """Each group in the three worlds of its split: the start, the crossed world and the end."""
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
            yield _GroupInWorld(moved, world, mediators_of, shares, signs)


class _BiasCorrections:
    """The two corrections of a fit's effects, for its outcome models and for its transport.

    Working out both also adds up, in `effect`, each row's influence on the effects themselves.
    """

    def __init__(self, fit: Fit, compared: ModelMatrix) -> None:
        self._fit, self._sample = fit, fit.sample
        build = cache(partial(_OutcomeResiduals, fit, compared))
        self._models = {
            level: build(sharing.fitted_groups(fit.sample, level)[0])
            for level in fit.sample.pair.levels
        }
        self.effect = _InfluenceTerms(fit.sample.nobs)
        self._cases = list(_groups_in_worlds(fit))
        self._means: dict[Hashable, Array] = {}
        self._representers: dict[Hashable, Array] = {}

    def outcome(self, clusters: Array | None) -> tuple[Array, Array]:
        """By effect, the correction for the outcome models, and its standard error."""
        sandwich, model_based = (
            _InfluenceTerms(self._sample.nobs),
            _InfluenceTerms(self._sample.nobs),
        )
        for model in dict.fromkeys(self._models.values()):
            for remaining, signs in self._remaining_representers(model):
                sandwich.add(model.rows, remaining * model.residual, signs)
                model_based.add(model.rows, remaining * model.std, signs)
        # The sandwich error is too small where a few rows carry the weight, and the model-based
        # one under heteroskedasticity. So the larger is taken.
        errors = np.maximum(sandwich.errors(clusters), model_based.by_effect(np.linalg.norm))
        return sandwich.by_effect(np.sum), errors

    def transport(self, clusters: Array | None) -> tuple[Array, Array]:
        """By effect, the correction for the transport, and its standard error."""
        misses, noises = np.zeros(len(MAIN)), _InfluenceTerms(self._sample.nobs)
        for moved, world, level, shares, signs in self._cases:
            # Trimming has no counterpart among real rows, so the transport is checked on all units.
            untrimmed = moved.weights * shares.sum() / moved.weights.sum()
            miss, noise = self._check_transport(moved, world, level, untrimmed, signs)
            misses += miss * np.array(list(signs.values()))
            noises.add(self._models[level].rows, noise, signs)
        return misses, noises.errors(clusters)

    def _remaining_representers(self, model: _OutcomeResiduals) -> Iterator[tuple[Array, Signs]]:
        """For each world that uses this model, the representer's residual from its projection.

        The projection is the estimate's own dependence on the residuals, so it is added to the
        influence.
        """
        cases = [case for case in self._cases if self._models[case.world.outcome] is model]
        representers, projections = model.representers(list(map(self._at_risk, cases)))
        cell, weights = model.group.cell, model.group.weights
        for case, whole, projected in zip(cases, representers, projections, strict=True):
            in_estimate = (projected if model.glm else whole)[cell] * weights
            self.effect.add(model.rows, in_estimate * model.residual, case.signs)
            yield (whole - projected)[cell] * weights, case.signs

    def _at_risk(self, case: _GroupInWorld) -> tuple[Columns, Array]:
        """The units' variables in a world, and their shares times any exposure."""
        columns = self._sample.at(case.world.outcome, case.moved.walk(case.world))
        return columns, case.shares * self._sample.graph.outcome.at_risk(columns)

    def _check_transport(
        self, moved: MovedGroup, world: World, level: Level, shares: Array, signs: Signs
    ) -> tuple[float, Array]:
        """The mean of mu at this `level`'s real mediators, less that at the transported ones.

        It returns that difference, and each row's influence on it.
        """
        sample, model = self._sample, self._models[level]
        regression, real = model.covariates, model.group
        covariates = sample.at(level, moved.observed)
        representer = self._like_the_population(moved, level, shares)
        mu = self._at_real_rows(world, real)

        coef = regression.coefficients(mu)
        in_world = self._mean(world, moved.walk(world))
        explained = _clipped(regression.predict(coef, covariates), mu, in_world)
        of_population = shares * (explained - mean(explained, shares + TINY))
        of_mediators = representer * (mu - regression.predict(coef))[real.cell]
        self.effect.add(sample.rows[moved.level], of_population, signs)
        self.effect.add(model.rows, of_mediators, signs)

        if not sample.both_observed:  # no rows show where a dose leads, so the laws are checked
            modelled = self._mean(world, self._redrawn)
            noise = representer * (mu[real.cell] - modelled)
            return noise.sum(), noise
        # With no overlap, no row shows the mediators that a unit should have in the other group.
        if level == moved.level or not model.groups_overlap:
            return 0.0, np.zeros(len(real.cell))
        of_real = mu - self._at_medians(world, real.columns)
        of_moved = in_world - self._at_medians(world, moved.observed)
        if sample.sharing.together:
            noise = self._within_levels(moved, level, of_real, of_moved, shares)
            return noise.sum(), noise
        at_covariates = regression.predict(regression.coefficients(of_real), covariates)
        miss = shares @ (_clipped(at_covariates, of_real, of_moved) - of_moved)
        return float(miss), of_mediators

    def _like_the_population(self, moved: MovedGroup, level: Level, shares: Array) -> Array:
        """Weights for the rows of this level's model, which give them a group's covariates.

        The group's units have the same `shares` in every world, so its worlds share the result.
        """
        if (moved.level, level) not in self._representers:
            # A group outside the pair has no model of its own, and is asked for only if pooled.
            model = self._models.get(level, self._models[self._sample.pair.control])
            covariates = self._sample.at(level, moved.observed)
            factors = model.covariates.representer(covariates, shares)
            self._representers[moved.level, level] = factors[model.group.cell] * model.group.weights
        return self._representers[moved.level, level]

    def _at_real_rows(self, world: World, real: Group) -> Array:
        """mu at some real cells, which are the same in every world if the groups are pooled."""
        if (world.outcome, id(real)) not in self._means:
            self._means[world.outcome, id(real)] = self._mean(world, real.columns)
        return self._means[world.outcome, id(real)]

    def _at_medians(self, world: World, columns: Columns) -> Array | float:
        """mu at these covariates and each mediator's median, which is subtracted from mu.

        That removes the covariates' own effect. It would pass for a fault of the transport wherever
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
        """mu in a world, at the population's mean exposure, since no transport moves that."""
        means = self._fit.model.outcome.mean(world.outcome, columns)
        outcome = self._sample.graph.outcome
        if outcome.exposure is None:
            return means
        units = as_population(list(self._fit.groups.values()))
        usual_exposure = mean(outcome.at_risk(units.observed), units.weights)
        return np.asarray(means / outcome.at_risk(columns) * usual_exposure)

    @cached_property
    def _redrawn(self) -> Columns:
        return _redrawn_mediators(self._fit)

    def _within_levels(
        self, moved: MovedGroup, level: Level, mu: Array, in_world: Array, shares: Array
    ) -> Array:
        """Each row's part in the transport's correction, where the groups share their models.

        Moved units should not differ from the other group's rows with the same fixed effects. That
        holds even if the treatment's effect varies between the levels of those.
        """
        rows, regression = self._sample.everyone, self._models[level].covariates
        values = mu[rows.cell]
        values[self._sample.rows[moved.level]] = in_world
        as_target = self._like_the_population(moved, level, shares)
        as_moved = self._like_the_population(moved, moved.level, shares)
        representer = as_target - as_moved
        coef = regression.coefficients(rows.pool_mean(values, rows.weights)[0])
        residual = values - regression.predict(coef)[rows.cell]
        return np.asarray(representer * residual + representer @ values / len(values))


def _clipped(predictions: Array, real: Array, modelled: Array) -> Array:
    """A regression's predictions, kept near the range of the real values and of the model's own.

    It is not penalised, so one unit beyond its rows could otherwise outweigh all the others.
    """
    low, high = min(real.min(), modelled.min()), max(real.max(), modelled.max())
    return np.clip(predictions, low - (high - low), high + (high - low))


@dataclass(frozen=True)
class Misfit:
    """What correcting each kind of model would add to the effects, with standard errors.

    Each array has the indirect, the direct and the total effect.
    """

    estimate: Array
    std_err: Array
    outcome: Array
    outcome_std_err: Array
    transport: Array
    transport_std_err: Array

    def of(self, kind: str) -> tuple[Array, Array]:
        """The corrections for the "outcome" or the "transport", and their standard errors."""
        return getattr(self, kind), getattr(self, f"{kind}_std_err")


class MisfitFinder:
    """Finds the misfit of any of a fit's pairs of levels and events, which share some work."""

    def __init__(self, sample: Sample) -> None:
        self._missed = MissedTerms(sample)
        self._clusters = evidence_clusters(sample.everyone, sample)

    def __call__(self, fit: Fit, rough: GroupPropensity | None = None) -> Misfit:
        """The misfit. A `rough` propensity score serves for it, unless that nears a finding."""
        if rough and not _nears_a_finding(fit, first := self._with(fit, rough.design)):
            return first
        return self._with(fit, fit.propensity.design)

    def _with(self, fit: Fit, propensity: ModelMatrix) -> Misfit:
        checks = _BiasCorrections(fit, _compared_terms(fit.sample, propensity, self._missed))
        clusters = self._clusters
        outcome, transport = checks.outcome(clusters), checks.transport(clusters)
        estimate = np.array([fit.estimate.values[key] for key in MAIN])
        return Misfit(estimate, checks.effect.errors(clusters), *outcome, *transport)


def misfit_table(fit: Fit) -> pd.DataFrame:
    """The misfit as a table, with a row for each effect."""
    return pd.DataFrame(asdict(MisfitFinder(fit.sample)(fit)), index=labels(MAIN))


def goodness_of_fit_table(fit: Fit) -> pd.DataFrame:
    """How well each group's outcome model fits its own rows."""
    sample, rows = fit.sample, []
    for level, group in sample.groups.items():
        predicted = fit.estimator.outcome_models[level].predicted[sharing.own_rows(sample, level)]
        error = mean((group.y - predicted) ** 2, group.weights)
        variance = mean((group.y - mean(group.y, group.weights)) ** 2, group.weights)
        rows.append([len(group.y), np.sqrt(error), 1 - error / variance if variance else np.nan])
    levels = [str(level) if level == OBSERVED else level for level in sample.groups]
    index = pd.Index(levels, name=sample.treatment.name)
    return pd.DataFrame(rows, index, ["nobs", "rmse", "r_squared"])


# Balance


def target_distribution(fit: Fit, level: Level, node: int) -> tuple[Array, Array]:
    """Where a group's mediator should land: the other group's values, and their weights.

    The weights match the other group's covariates to this one's. They are the propensity
    odds or, under fixed effects, those implied by a regression, of which some are negative.
    """
    sample, other = fit.sample, fit.sample.pair.other(level)
    rows, own = sharing.fitted_on(sample, other)[0], sample.groups[level]
    factors: Array | float = 1.0
    if sample.sharing.together:
        basis = Basis(
            sharing.linear_matrix(sample, sample.graph.covariates),
            rows.columns,
            rows.mass,
            sample.graph.variables,
        )
        factors = basis.balancing(rows.mass, sample.at(other, own.columns), own.mass)
    elif sample.graph.covariates:
        p = group_propensity(fit).probability(level, other, rows.columns, covariates=True)
        factors = p / np.maximum(1 - p, 1e-6)
    return rows.columns[node], rows.mass * factors


def _distances(fit: Fit, level: Level, node: int) -> list[float]:
    """From a group's values of a mediator to the other group's, before and after transport."""
    moved, other = fit.groups[level], fit.sample.pair.other(level)
    wanted = target_distribution(fit, level, node)
    labels = fit.sample.graph.variables[node].kind == "nominal"
    values = (moved.under(side)[node] for side in (level, other))
    return [distance(x, moved.weights, *wanted, labels=labels) for x in values]


def balance_table(fit: Fit) -> pd.DataFrame:
    """By mediator, the distance to its target before and after transport, in the worst group."""
    sample, rows = fit.sample, []
    mediators = sample.graph.mediators if sample.both_observed else ()  # else there is no target
    for j, variable in enumerate(mediators):
        worst = np.max([_distances(fit, level, j) for level in fit.groups], axis=0)
        rows.append(["TV" if variable.kind == "nominal" else "KS", *worst])
    index = [variable.name for variable in mediators]
    return pd.DataFrame(rows, index=index, columns=["metric", "before", "after"])


# Reproduction

# In a check's own standard errors, which are conservative, since they hold the fitted law fixed.
_CLEAR = 2.5
_MOST_ROWS, _FEWEST_DRAWN = 50_000, 10_000  # of a group, and the outcomes drawn for them
_RESAMPLES = 30  # which give an error to within an eighth


def _redrawn_mediators(fit: Fit) -> Columns:
    """The sample's rows, with mediators drawn from the laws of their own treatment.

    Their ranks are spread evenly along the treatment, which leaves less noise than random ones.
    """
    sample = fit.sample
    columns = list(sample.everyone.by_row())  # its own list, since the mediators are replaced
    place = np.argsort(columns[sample.treatment.index], kind="stable").argsort() + 0.5
    for node in fit.model.mediators.nodes:
        ranks, values = place * irrational(node.index) % 1, np.empty(sample.nobs)
        for level, rows in sample.rows.items():
            values[rows] = node.quantile(level, ranks[rows], take(columns, rows))
        sample.graph.assign(columns, node.index, values)
    return columns


def _real_and_modelled(fit: Fit) -> Iterator[tuple[int, tuple[Array, Array, Array, Array]]]:
    """For each mediator: its real values and their weights, then the model's and theirs."""
    sample, rows = fit.sample, fit.sample.everyone
    if not sample.sharing.together:  # then reweighting shows where the moved units should land
        for level, moved in fit.groups.items():
            transported = moved.under(sample.pair.other(level))
            for node in sample.graph.nodes:
                yield (
                    node,
                    (*target_distribution(fit, level, node), transported[node], moved.weights),
                )
        return
    redrawn, treatment = _redrawn_mediators(fit), rows.columns[sample.treatment.index][rows.cell]
    high = treatment > mean(treatment, rows.weights)
    for node in sample.graph.nodes:
        for weights in (rows.weights * high, rows.weights * ~high):
            yield node, (rows.columns[node][rows.cell], weights, redrawn[node], weights)


def _most_missed_mediator(fit: Fit) -> tuple[str, str]:
    """The mediator with the share that the model is furthest from, and both figures in words."""
    found = []
    for node, versions in _real_and_modelled(fit):
        variable = fit.sample.graph.variables[node]
        values, (real, modelled) = weighted_shares(*versions, labels=variable.kind == "nominal")
        k = np.abs(real - modelled).argmax()
        value = f"{values[k]:.3g}"
        if variable.levels:
            value = as_written(variable.levels[int(values[k])])
        event = f"{variable.name} {'=' if variable.kind == 'nominal' else '<='} {value}"
        text = f"{real[k]:.1%} have {event} in the data, and {modelled[k]:.1%} in the model"
        found.append((abs(real[k] - modelled[k]), variable.name, text))
    return max(found)[1:]


def _outcome_statistics(fit: Fit, statistics: Statistics, level: Level) -> Array:
    """The statistics of one group's observed outcomes, and of those drawn from its fitted law.

    The shape is (1 + resamples, 2, statistics): the sample first, and the observed first.
    """
    group, rng = fit.sample.groups[level], np.random.default_rng(0)
    rows = evenly_spaced(len(group.y), _MOST_ROWS)
    copies = -(-_FEWEST_DRAWN // len(rows))
    ranks = (np.arange(len(rows) * copies) + 0.5) * GOLDEN % 1
    columns = take(group.columns, group.cell[rows].repeat(copies))
    modelled = fit.model.outcome.quantile(level, ranks, columns)
    observed = group.y[rows] + fit.sample.graph.outcome.low

    cluster = np.arange(len(rows)) if group.clusters is None else group.clusters[rows]
    factors = [rng.exponential(size=cluster.max() + 1)[cluster] for _ in range(_RESAMPLES)]
    resamples = [group.weights[rows] * factor for factor in (1.0, *factors)]
    return np.array(
        [[statistics(observed, w), statistics(modelled, w.repeat(copies))] for w in resamples]
    )


def check_outcome_law(fit: Fit, statistics: Statistics) -> Iterator[Finding]:
    """The statistic that the outcome's fitted law reproduces worst, if the miss matters."""
    sample, law = fit.sample, fit.model.outcome.equation.law
    if law.variable.pair:  # a binary outcome's law is given by its mean
        return
    found = {level: _outcome_statistics(fit, statistics, level) for level in sample.groups}
    control, *treated = found
    # With one group there is no gap, and its own statistics are checked.
    for level in treated or [control]:
        sides = [found[level], found[control]] if treated else [found[level]]
        observed, modelled = sides[0][0] - sum(side[0] for side in sides[1:])
        error = np.sqrt(sum(side[1:, 0].var(axis=0) for side in sides))
        noise = np.sqrt(sum((side[1:, 1] - side[1:, 0]).var(axis=0) for side in sides))
        rounding = 1e-6 * np.abs(sides[0][0, 0]) + 1e-300
        allowed = np.max([MATTERS * error, _CLEAR * noise, rounding], axis=0)
        excess = np.abs(modelled - observed) / allowed
        excess[statistics.are(mean)] = 0  # the mean is calibrated to the outcome model
        if excess.max() > 1:
            k = int(excess.argmax())
            what = f"gap for {sample.treatment.name} = {as_written(level)} in " if treated else ""
            problem = (
                f"The law of {sample.graph.outcome.name!r} does not reproduce the data: the {what}"
                f"{statistics.names[k]} is {observed[k]:.3g}, and {modelled[k]:.3g} in the model."
            )
            remedy = "Use outcome='auto', with no line for the outcome in the DAG."
            if law.curved:
                remedy = "Ask for other statistics, or transform the outcome."
                miss, size = modelled[k] - observed[k], max(abs(modelled[k]), abs(observed[k]))
                is_default = fit.options.outcome == "auto" and not fit.options.slopes
                if is_default and is_known_to_be_wrong(miss, noise[k], error[k], size):
                    yield MediationError(f"{problem} {remedy} Or name a model with outcome=.")
                    return
            yield OutcomeModelWarning(
                f"{problem} Its effects may be off by as much.",
                remedy,
                variables=[sample.graph.outcome.name],
                effect=str(statistics.names[k]),
                estimate=float(modelled[k]),
                corrected=float(observed[k]),
                std_err=float(error[k]),
            )
            return


# Warnings, and refusals of a default

_MISSED_SHARES = 0.05  # of the units, given the wrong label: less may be the noise of the shares
_MOST_REFITTED = 50_000  # distinct rows, beyond which a refit takes seconds
_CLEAR_OUTCOME = 3  # standard errors: the check is a weighted sum of residuals, with long tails
_WRITE_TERMS = "Write the outcome's terms in the DAG, with curves such as bs(x, df=4)."


@dataclass(frozen=True)
class _Correction:
    """An effect's estimate before and after a bias correction, and its standard error."""

    effect: str
    estimate: float
    corrected: float
    std_err: float

    def __str__(self) -> str:
        errors = abs(self.corrected - self.estimate) / self.std_err
        return (
            f"would move {self.effect} from {self.estimate:.3g} to about {self.corrected:.3g}, "
            f"which is {errors:.1f} standard errors"
        )


def _correction(misfit: Misfit, kind: str, k: int, std_err: float) -> _Correction:
    """The correction of this kind to the k-th effect."""
    estimate, bias = float(misfit.estimate[k]), float(misfit.of(kind)[0][k])
    return _Correction(str(MAIN[k]), estimate, estimate + bias, float(std_err))


def _largest_correction(misfit: Misfit, kind: str, leeway: float = 1) -> _Correction | None:
    """The correction of this kind that is largest beside its effect's standard error.

    It must matter to the effect, and be clear of its own noise. `leeway` multiplies both limits.
    """
    corrections, noise = misfit.of(kind)
    size, clear = np.abs(corrections) / leeway, _CLEAR_OUTCOME if kind == "outcome" else _CLEAR
    # Where an effect has no sampling error, rounding error must not pass for a fault.
    floor = np.maximum(misfit.std_err, 1e-6 * np.abs(misfit.estimate).max())
    with np.errstate(all="ignore"):  # every effect may be exactly zero
        # A check far noisier than the effect rests on a few rows, and its tails are long.
        critical = clear + np.log(np.maximum(noise / floor, 1))
        matters = (size > MATTERS * floor) & (size > critical * noise)
        if not matters.any():
            return None
        k = int(np.where(matters, size / floor, 0).argmax())
    return _correction(misfit, kind, k, floor[k])


def _condemning_correction(misfit: Misfit, kind: str) -> _Correction | None:
    """The first correction of this kind that is large enough to refuse the fit, if any."""
    (corrections, noise), size = misfit.of(kind), np.abs(misfit.estimate).max()
    for k, std_err in enumerate(misfit.std_err):
        if is_known_to_be_wrong(corrections[k], noise[k], std_err, size):
            return _correction(misfit, kind, k, std_err)
    return None


def _is_large(sample: Sample) -> bool:
    """Whether a refit would take seconds. The check itself is then precise."""
    return len(sample.everyone.counts) > _MOST_REFITTED and not sample.sharing.together


def _suspects_edges(fit: Fit, misfit: Misfit, leeway: float = 1) -> bool:
    """Whether a missing edge could matter. Under "paths" it always could."""
    if fit.options.joint or not pairs_without_edge(fit.sample.graph):
        return False
    matters = (np.abs(misfit.transport) > leeway * MATTERS * misfit.std_err).any()
    return bool(matters and not _is_large(fit.sample)) or fit.options.attribution == "paths"


def _nears_a_finding(fit: Fit, misfit: Misfit) -> bool:
    """Whether the check of the outcome model or of the transport would nearly find something."""
    corrections = [_largest_correction(misfit, kind, NEAR) for kind in ("outcome", "transport")]
    return any(corrections) or _suspects_edges(fit, misfit, NEAR)


def check_outcome_model(fit: Fit, misfit: Misfit) -> Iterator[Finding]:
    """Whether the correction for the outcome models matters."""
    if not (move := _largest_correction(misfit, "outcome")):
        return
    outcome = fit.sample.graph.outcome
    is_default = fit.options.outcome == "auto" and not (outcome.has_line or fit.options.slopes)
    if is_default and (wrong := _condemning_correction(misfit, "outcome")):
        yield MediationError(
            f"The default model of {outcome.name!r} misses the data where the moved units land. "
            f"Correcting it {wrong}. {_WRITE_TERMS} Or name a model with outcome=."
        )
        return
    remedy = "Use outcome='auto'."
    if outcome.has_line:
        remedy = "Give the outcome's line more terms."
    elif outcome.exposure is not None or fit.options.outcome == "auto":
        remedy = _WRITE_TERMS
    problem = (
        f"The outcome model is poor where the moved units land. Correcting it for {outcome.name!r} "
        f"{move}."
    )
    yield OutcomeModelWarning(problem, remedy, variables=[outcome.name], **asdict(move))


def _missing_edges(fit: Fit, spec: Specification, errors: Array) -> TransportWarning | None:
    """What adding the edges that the DAG's tests flag would do, if that matters."""
    edges, lines = flagged_edges(fit, spec)
    if not edges:
        return None
    point, other = fit.estimate.values, estimates_with_edges(fit, edges)
    # A mediator's row is measured against the standard error of their sum.
    of_main = dict(zip(MAIN, errors, strict=True))
    for keys in (MAIN, mediator_keys(fit.sample.graph)):
        error = {key: of_main.get(key, of_main[INDIRECT]) or np.inf for key in keys}
        size = {key: abs(other[key] - point[key]) / error[key] for key in keys}
        key = max(size, key=size.__getitem__)
        if size[key] > MATTERS:
            move = _Correction(str(key), float(point[key]), float(other[key]), float(error[key]))
            return TransportWarning(
                "The DAG leaves out a dependence that matters.",
                f"Writing {lines!r} in it {move}.",
                variables=[fit.sample.graph.variables[j].name for edge in edges for j in edge],
                **asdict(move),
            )
    return None


def _flexible_transport(sample: Sample, name: str) -> str:
    """The argument that gives this mediator the most flexible method that can serve it."""
    node = [variable.name for variable in sample.graph.mediators].index(name)
    methods = (asked_for(each, sample, node) for each in (Kernel(), QuantReg(), Coupling()))
    method = next(each for each in methods if not isinstance(each, Auto))
    return f"transport={{{sample.graph.variables[node].names[0]!r}: {method.name!r}}}"


def check_transport(fit: Fit, spec: Specification, misfit: Misfit) -> Iterator[Finding]:
    """Whether the correction for the transport matters, and its likely cause.

    Missing edges are looked for first, if they could matter.
    """
    if _suspects_edges(fit, misfit) and (warning := _missing_edges(fit, spec, misfit.std_err)):
        yield warning
    elif move := _largest_correction(misfit, "transport"):
        sample, option = fit.sample, fit.options.transport
        name, shares = _most_missed_mediator(fit)
        if not all(isinstance(asked_for(option, sample, j), Auto) for j in sample.graph.nodes):
            remedy = "Use transport='auto'."
        elif _is_large(sample) and (lines := flagged_edges(fit, spec)[1]):
            remedy = f"The DAG leaves out a dependence: write {lines!r} in it."
        elif fit.options.slopes == "shared":
            remedy = "Leave out slopes='shared'."
        elif any(design.written for design in sample.graph.mediator_matrices):
            remedy = "Write the mediators' lines with their parents alone, or with more terms."
        else:
            flexible = _flexible_transport(sample, name)
            remedy = f"Give {name!r} more parents, or name a method, as in {flexible}."
            if wrong := _condemning_correction(misfit, "transport"):
                yield MediationError(
                    f"The default transport cannot give the moved units the other level's "
                    f"mediators: {shares}. Correcting that {wrong}. {remedy}"
                )
                return
        problem = (
            f"The moved units do not have the other level's mediators: {shares}. Correcting that "
            f"{move}."
        )
        yield TransportWarning(problem, remedy, variables=[name], **asdict(move))


def check_joint_labels(fit: Fit) -> Iterator[TransportWarning]:
    """Joint transport gives identical rows one label, which on coarse data misses the shares."""
    for j, variable in enumerate(fit.sample.graph.mediators):
        if fit.options.joint and variable.levels:
            missed = max(_distances(fit, level, j)[1] for level in fit.groups)
            if missed > _MISSED_SHARES:
                yield TransportWarning(
                    f"Joint transport misses the target's shares of {variable.name!r} by "
                    f"{missed:.0%}, because identical rows share a destination.",
                    "Use transport='auto', which splits ties.",
                    variables=[variable.name],
                    minor=not share_matters(missed, group_sizes(fit.sample)),
                    share=float(missed),
                )
