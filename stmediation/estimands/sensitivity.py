"""Bounds on the effects under a confounder that was not observed. The proof is in the manual.

An effect is, to first order, a weighted mean of the outcome: the mean of alpha y, where alpha is
its Riesz representer in the outcome model's terms. With nu^2 the mean of alpha^2, sigma^2 the
outcome's residual variance, and the *scale* S = sigma nu,

    |bias| <= |rho| S sqrt(outcome_r2 r2 / (1 - r2))

(Cinelli and Hazlett, 2020; Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis, 2022). The *shares*
outcome_r2 and r2 are the confounder's partial R squared with the outcome, and with the mediators or
the treatment. The user states them, or names observed covariates as a *benchmark* for them.

This module estimates S and the benchmarks' shares. `results.sensitivity` makes the bounds.
"""

import numbers
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import permutations
from typing import Any, Self

import numpy as np
from scipy import linalg

from stmediation.arrays import TINY, Array, Columns, mean
from stmediation.data import sharing
from stmediation.data.model_matrix import ModelMatrix
from stmediation.data.needs import Need
from stmediation.data.sample import Group, Sample
from stmediation.data.treatment import Level
from stmediation.effects.estimator import Estimator, Fit, Split
from stmediation.effects.keys import DIRECT, INDIRECT, MAIN, TOTAL, Estimate, Key, Values, over_arms
from stmediation.effects.replicates import statistic_of
from stmediation.errors import MediationError, check_between, listing, suggestion
from stmediation.estimands.analysis import Analysis
from stmediation.estimands.base import Answer, Estimand
from stmediation.formula.names import Expression, Names
from stmediation.formula.specification import Specification
from stmediation.formula.syntax import aliases, inside_labels
from stmediation.formula.terms import Term, parse_terms
from stmediation.identification.dataset import Dataset
from stmediation.inference.intervals import Inference
from stmediation.inference.resampler import Resampler
from stmediation.regression.absorb import as_columns
from stmediation.regression.families import mean_and_slope
from stmediation.regression.glm import Basis
from stmediation.report.notes import bootstrap_notes, definition

DEFAULT_SHARE = 0.03  # a modest confounder, for a call that names no strength
_RANK_TOLERANCE = 1e-7  # of singular values, for columns that are scaled to a range of one


# What follows a factor in a regressor's name: a level or a number in brackets, or Poly's degree.
_SUFFIX = r"(\[((?!\]:).)*\]|\.[A-Z][a-z]+|\^\d+)?"


@dataclass(frozen=True, eq=False)
class Confounder(Estimand):
    """The arguments of :meth:`MediationResult.sensitivity`: a confounder's assumed strength."""

    given_outcome_r2: float | None
    mediator_r2: float | None
    treatment_r2: float | None
    rho: float
    benchmark: Any
    kd: Any
    ky: Any

    method = "sensitivity"
    aspect = None
    needs = (
        Need.TREATED_OUTCOME_MODEL,
        Need.SELECTION_ON_OBSERVABLES,
        Need.OUTCOME_WITHOUT_OFFSET,
        Need.ONE_MEAN,
    )

    def __post_init__(self) -> None:
        if self.mediator_r2 is not None and self.treatment_r2 is not None:
            raise MediationError(
                "A confounder is of the mediators or of the treatment. Pass mediator_r2 or "
                "treatment_r2, and call sensitivity() again for the other."
            )
        _check_share("outcome_r2", self.outcome_r2, 0)
        _check_share(self.r2_name, self.r2, 0)
        _check_share("rho", self.rho, -1)
        if self.r2 == 1:
            raise MediationError(
                f"At {self.r2_name}=1 the bias has no bound. Pass a share below 1."
            )
        if self.multiples != [(1, 1)] and not self.benchmarks:
            raise MediationError("kd and ky are multiples of a benchmark. Pass benchmark= too.")

    @property
    def outcome_r2(self) -> float:
        return DEFAULT_SHARE if self.given_outcome_r2 is None else self.given_outcome_r2

    @property
    def of_treatment(self) -> bool:
        """Whether it confounds the treatment, and not the mediators."""
        return self.treatment_r2 is not None

    @property
    def r2_name(self) -> str:
        """The name of the argument that gives r2."""
        return "treatment_r2" if self.of_treatment else "mediator_r2"

    @property
    def r2(self) -> float:
        """The partial R squared with the mediators or the treatment; by default, outcome_r2."""
        given = self.treatment_r2 if self.of_treatment else self.mediator_r2
        return self.outcome_r2 if given is None else given

    @property
    def _no_share(self) -> bool:
        no_other_share = self.mediator_r2 is None and self.treatment_r2 is None
        return self.given_outcome_r2 is None and no_other_share

    @property
    def by_default(self) -> bool:
        """Whether neither a share nor a benchmark was passed."""
        return self._no_share and not self.benchmarks

    @property
    def from_benchmark(self) -> bool:
        """Whether the strongest benchmark gives the bounds, because no share was passed."""
        return self._no_share and bool(self.benchmarks)

    @cached_property
    def benchmarks(self) -> dict[str, list[Any]]:
        """Each benchmark's covariates, by its name."""
        if self.benchmark is None:
            return {}
        if isinstance(self.benchmark, Mapping):
            return {str(name): _covariates(each) for name, each in self.benchmark.items()}
        groups = [_covariates(each) for each in _listed(self.benchmark)]
        return {" + ".join(map(str, group)): group for group in groups}

    @cached_property
    def multiples(self) -> list[tuple[float, float]]:
        """The pairs (kd, ky): how many times stronger than a benchmark the confounder is."""
        kd = _listed(self.kd)
        ky = kd if self.ky is None else _listed(self.ky)
        for name, values in (("kd", kd), ("ky", ky)):
            for value in values or [values]:
                check_between(name, value)
        if len(kd) != len(ky) and 1 not in (len(kd), len(ky)):
            raise MediationError(
                f"kd has {len(kd)} values and ky has {len(ky)}. Give as many of each, or one."
            )
        pairs = zip(*np.broadcast_arrays(np.array(kd, float), np.array(ky, float)), strict=True)
        return list(pairs)

    def after(self, earlier: Estimand) -> Self:
        if earlier.questions:
            raise MediationError(
                f"sensitivity() cannot follow {earlier.questions[0].method}(). Its bounds are for "
                "one model's average effects: call it on the result of fit()."
            )
        return replace(self, of=earlier)

    def estimate(self, analysis: Analysis, resampler: Resampler) -> Answer:
        """The main effects and then their scales S, with joint replicates.

        The answer's `details` have each benchmark's outcome_r2 and r2, (main effects, 2).
        """
        self.check(analysis.fit)
        variables = _benchmark_variables(analysis, self)  # checked before the long work
        scales, inference = _scales(analysis, self.of_treatment)
        keys = [key.in_arm(arm) for arm in analysis.fit.views for key in MAIN]
        shares = _benchmark_shares(analysis.fit, scales, variables, self)
        return Answer(inference, keys, list(_notes(analysis, self)), details=shares)


def _listed(given: Any) -> list[Any]:
    """The entries of a list, or else a list of the one value."""
    if isinstance(given, np.ndarray):
        given = given.tolist()
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _covariates(benchmark: Any) -> list[Any]:
    names = sorted(benchmark, key=str) if isinstance(benchmark, set) else _listed(benchmark)
    if not names or any(isinstance(name, Iterable) and not isinstance(name, str) for name in names):
        raise MediationError(
            f"A benchmark is a covariate, or a list of one or more; got {benchmark!r}. Write, for "
            "instance, benchmark=['age', ['educ', 'exper']]."
        )
    return names


def _check_share(name: str, value: Any, least: int) -> None:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and least <= value <= 1):
        raise MediationError(f"{name} must be a number from {least} to 1; got {value!r}.")


def _notes(analysis: Analysis, confounder: Confounder) -> Iterator[str]:
    fit = analysis.fit
    yield definition(fit)
    if confounder.of_treatment:
        yield (
            "The confounder does not drive the mediators, so it leaves the indirect effect as "
            "it is. Its shares are given the covariates, and for the direct effect the "
            "mediators too."
        )
    if confounder.by_default:
        yield (
            f"The shares of {confounder.outcome_r2:.0%} are only a default. Pass your own, or "
            "benchmark= to take them from a covariate."
        )
    yield "RV is the robustness value: the equal share that would bring an effect to zero."
    if abs(confounder.rho) != 1:
        yield f"Every bias is scaled by rho = {abs(confounder.rho):g}."
    model = fit.estimator.outcome_models[fit.sample.pair.control]
    if model.learner:
        yield "The size of the bias is that in the default outcome model, not in the learner."
    elif model.surrogate.family != "ols":
        yield f"For a {model.surrogate.family} model the bounds hold to first order."
    yield from bootstrap_notes(analysis.resampler, analysis.inference)


# The scale S


class LinearisedModel:
    """An outcome model, linearised in its coefficients. A learner's surrogate is used for it.

    `group` has the rows that it was fitted on, and `rows` says which of the sample's they are.
    """

    def __init__(self, estimator: Estimator, level: Level) -> None:
        sample, model = estimator.sample, estimator.outcome_models[level]
        self.sample = sample
        self.group, self.rows = sharing.fitted_on(sample, level)
        self._level = level
        self._glm = model.surrogate
        self.design = self._glm.model_matrix
        self.residual = self.group.y - self._glm.predicted

        covariates = sample.graph.covariates
        not_mediators = [*covariates, sample.treatment.index, *sample.graph.fixed]
        linear = sharing.linear_matrix(sample, covariates)
        self.without_mediators = self.design.within(not_mediators).plus(linear.blocks)

        # A probit's score weights a residual by slope over variance, which is 1 for other links.
        slope = self._slope(self.group.columns)
        self._score_weight: Array | float = 1.0
        if self._glm.family == "probit":
            probability = self._glm.full(self.group.columns) / self._glm.scale
            self._score_weight = slope / (probability * (1 - probability) + TINY)
        self._information = slope * self._score_weight

    def basis(self, design: ModelMatrix, *, means: bool = False) -> Basis:
        """The basis of a model matrix, on this model's rows."""
        group = self.group
        return Basis(design, group.columns, group.mass, self.sample.graph.variables, means=means)

    @property
    def _is_binary(self) -> bool:
        return self._glm.family in ("logit", "probit")

    @cached_property
    def all_terms(self) -> Basis:
        """The basis of all its terms."""
        return self.basis(self.design, means=self._is_binary)

    @cached_property
    def common_terms(self) -> Basis:
        """The same basis, without the mediator-by-treatment products of a pooled model."""
        sample = self.sample
        if len(sharing.fitted_groups(sample, self._level)) == 1:
            return self.all_terms
        blocks = []
        for block in self.design.blocks:
            has_mediator = any(index in sample.graph.nodes for index in block.inputs)
            if not (has_mediator and sample.treatment.index in block.inputs):
                blocks.append(block)
        return self.basis(ModelMatrix(tuple(blocks)), means=self._is_binary)

    @cached_property
    def adjusting_terms(self) -> Basis:
        """The basis of the terms that no mediator enters."""
        return self.basis(self.without_mediators)

    def _slope(self, columns: Columns) -> Array:
        """The derivative of the mean in the linear predictor, at each row."""
        if self._glm.family == "ols":
            return np.ones(len(columns[0]))
        return mean_and_slope(self._glm.family, self._glm.index(columns))[1]

    def representer(self, basis: Basis, mass: Array, columns: Columns, weights: Array) -> Array:
        """The Riesz representer, at each cell, of the weighted sum of predictions at these rows."""
        factors = basis.balancing(mass * self._information, columns, weights * self._slope(columns))
        return np.asarray(factors * self._score_weight)

    def residuals(self, basis: Basis, y: Array, weights: Array) -> Array:
        """The least-squares residuals of some values on a basis, (rows,)."""
        coef = basis.least_squares(*self.group.pool_mean(y, weights))
        return np.asarray(y - basis.predict(self.group.columns, coef)[self.group.cell])


class BiasScales:
    """S for each main effect, as a function of the weights. The outcome models are not refitted."""

    def __init__(self, estimator: Estimator, *, of_treatment: bool) -> None:
        self._estimator = estimator
        self.of_treatment = of_treatment
        pairs = estimator.sample.treatment.pairs
        self._splits = {pair.arm: estimator.comparing(*pair.levels).split for pair in pairs}
        self.models = sharing.by_level(estimator.sample, partial(LinearisedModel, estimator))

    def __call__(self, weights: Array) -> Estimate:
        fit = Fit(self._estimator, weights)
        scales = {arm: self._of_pair(fit, split, weights) for arm, split in self._splits.items()}
        return Estimate(over_arms(scales))

    def _of_pair(self, fit: Fit, split: Split, weights: Array) -> Values:
        if self.of_treatment:
            direct = self._across_groups(fit, split, DIRECT, weights)
            total = self._across_groups(fit, split, TOTAL, weights)
            return {INDIRECT: 0.0, DIRECT: direct, TOTAL: total}
        scale = self._within_groups(fit, split, weights)
        return {INDIRECT: scale, DIRECT: scale, TOTAL: 0.0}

    def _representers(self, fit: Fit, split: Split, key: Key, weights: Array) -> dict[Level, Array]:
        """For each outcome model, the Riesz representer alpha of one effect at its rows."""
        counted = fit.counted()
        population = sum(each.sum() for each in counted.values())
        alphas: dict[Level, Array] = {}
        for level, units in fit.groups.items():
            shares = counted[level] / population
            for world, sign in split[level].by_key[key].items():
                model = self.models[world.outcome]
                mass = model.group.pool(weights[model.rows])
                if key == TOTAL:  # which holds no mediator fixed
                    columns = fit.sample.at(world.outcome, units.observed)
                    by_cell = model.adjusting_terms.balancing(mass, columns, shares)
                else:
                    columns = fit.sample.at(world.outcome, units.walk(world))
                    basis = model.common_terms if key == INDIRECT else model.all_terms
                    by_cell = model.representer(basis, mass, columns, shares)
                by_row = sign * by_cell[model.group.cell]
                alphas[world.outcome] = alphas.get(world.outcome, 0.0) + by_row
        return alphas

    def _across_groups(self, fit: Fit, split: Split, key: Key, weights: Array) -> float:
        """S for a confounder of the treatment. Its shares refer to both groups' rows together."""
        alpha, residual = np.zeros((2, len(weights)))
        for level, own_alpha in self._representers(fit, split, key, weights).items():
            model = self.models[level]
            alpha[model.rows] += own_alpha
            if key == TOTAL:
                basis, y = model.adjusting_terms, model.group.y
                residual[model.rows] = model.residuals(basis, y, weights[model.rows])
            else:
                residual[model.rows] = model.residual
        return float(np.sqrt((weights @ alpha**2) * (weights @ residual**2)))

    def _within_groups(self, fit: Fit, split: Split, weights: Array) -> float:
        """S for a confounder of the mediators, summed over the reference levels' models."""
        scale = 0.0
        for level, alpha in self._representers(fit, split, INDIRECT, weights).items():
            model = self.models[level]
            own_weights = weights[model.rows]
            # The confounder is unrelated to the covariates.
            net_alpha = model.residuals(model.adjusting_terms, alpha, own_weights)
            squares = own_weights * net_alpha**2
            # From a shared model's rows, nu^2 is rescaled to this group's covariance of the terms.
            in_group = sharing.own_rows(fit.sample, level)
            noise = (own_weights * model.residual**2)[in_group].sum()
            scale += squares.sum() * np.sqrt(noise / (squares[in_group].sum() + TINY))
        return float(scale)


def _scales(analysis: Analysis, of_treatment: bool) -> tuple[BiasScales, Inference]:
    """The scales, and the joint inference for the main effects and them.

    Neither depends on the shares, so both are cached in the analysis.
    """
    if (BiasScales, of_treatment) not in analysis.cache:
        fit = analysis.fit
        scales = BiasScales(fit.estimator, of_treatment=of_treatment)
        point = scales(fit.sample.weights).values
        of_scales = analysis.resampler.infer(statistic_of(scales, point), "the sensitivity")
        main_effects = np.array([list(fit.estimate.values).index(key) for key in point])
        parts = [(analysis.inference, main_effects), (of_scales, np.arange(len(point)))]
        analysis.cache[BiasScales, of_treatment] = scales, Inference.joined(parts)
    found: tuple[BiasScales, Inference] = analysis.cache[BiasScales, of_treatment]
    return found


# The shares that a benchmark implies


@dataclass(frozen=True)
class BenchmarkStrength:
    """What some observed covariates explain, as a benchmark for a confounder.

    Let d be their partial R squared with the mediators or the treatment, and y that with the
    outcome. A confounder that explains kd and ky times as much has the shares

        r2 = kd d / (1 - d),
        outcome_r2 = (sqrt(ky) + sqrt(c))^2 / (1 - c) * y / (1 - y),  with  c = r2 d / (1 - kd d)

    (Cinelli and Hazlett, 2020, section 4.4). Even at kd = ky = 1 these exceed d and y, since the
    confounder is taken to be unrelated to the covariates. For several mediators d is the most that
    the covariates explain of any combination of them.
    """

    d: float
    outcome_odds: float  # y / (1 - y)

    def shares(self, kd: float, ky: float, name: str) -> tuple[float, float]:
        """outcome_r2 and r2, for a confounder so many times as strong as the benchmark `name`."""
        d = self.d
        if kd * d >= 1 - d:
            most = (1 - d) / d
            raise MediationError(
                f"{name!r} explains {d:.0%} of what the other covariates leave, so no confounder "
                f"can be {most:.3g} or more times as strong. Choose a weaker benchmark, or a "
                f"smaller kd than {kd:g}."
            )
        r2 = kd * d / (1 - d)
        induced = r2 * d / (1 - kd * d)
        outcome_r2 = (np.sqrt(ky) + np.sqrt(induced)) ** 2 / (1 - induced) * self.outcome_odds
        return float(np.clip(outcome_r2, 0, 1)), r2


def _benchmark_shares(
    fit: Fit, scales: BiasScales, variables: dict[str, set[int]], confounder: Confounder
) -> dict[str, Array]:
    """For each multiple of each benchmark, the confounder's two shares, (main effects, 2)."""
    found = {}
    for name, indices in variables.items():
        strengths = _strengths(fit, scales, indices)
        for kd, ky in confounder.multiples:
            shares = [strength.shares(kd, ky, name) for strength in strengths]
            found[_name_of_multiple(name, kd, ky)] = np.array(shares)
    return found


def _name_of_multiple(name: str, kd: float, ky: float) -> str:
    """A benchmark's name at these multiples, as in "age", "2x age" or "2/3x age"."""
    if kd == ky:
        return name if kd == 1 else f"{kd:g}x {name}"
    return f"{kd:g}/{ky:g}x {name}"


def _strengths(fit: Fit, scales: BiasScales, indices: set[int]) -> list[BenchmarkStrength]:
    """The strength of some variables for each main effect, in the regression that bounds it."""
    strengths = []
    for view in fit.views.values():
        if scales.of_treatment:
            levels = list(view.sample.pair.levels)
            regressions = [DIRECT, DIRECT, TOTAL]
        else:
            levels = [split.reference for split in view.estimator.split.values()]
            regressions = [INDIRECT, INDIRECT, INDIRECT]
        models = list(dict.fromkeys(scales.models[level] for level in levels))
        found = {key: _strength(view.sample, models, indices, key) for key in set(regressions)}
        strengths += [found[key] for key in regressions]
    return strengths


def _strength(
    sample: Sample, models: list[LinearisedModel], dropped: set[int], key: Key
) -> BenchmarkStrength:
    """The strength of the variables `dropped`, in the regression of one effect.

    For the indirect effect it is on the mediators, and for the others on the treatment.
    """
    graph = sample.graph
    # A variable that is derived from them would bring them back into the smaller model.
    derived = {each.index for each in graph.derived if each.sources & dropped}
    kept = set(range(len(graph.variables))) - dropped - derived
    held_fixed = graph.covariates if key == TOTAL else graph.predictors
    held_fixed = tuple(index for index in held_fixed if index in kept)

    with_them = without_them = 0.0
    for model in models:
        design = model.without_mediators if key == TOTAL else model.design
        smaller = design.within(kept).plus(sharing.linear_matrix(sample, held_fixed).blocks)
        with_them += _residual_sum_of_squares(model, design)
        without_them += _residual_sum_of_squares(model, smaller)

    if key == INDIRECT:
        d = max(_share_of_mediators(model, dropped, kept) for model in models)
    else:
        d = _share_of_treatment(sample, held_fixed, dropped)
    return BenchmarkStrength(d, without_them / with_them - 1)


def _residual_sum_of_squares(model: LinearisedModel, design: ModelMatrix) -> float:
    group = model.group
    return float(group.weights @ model.residuals(model.basis(design), group.y, group.weights) ** 2)


def _share_of_mediators(model: LinearisedModel, dropped: set[int], kept: set[int]) -> float:
    """d for the mediators: their squared canonical correlation with the `dropped` variables."""
    sample, group = model.sample, model.group
    mediators = _matrix(sample, group, list(sample.graph.nodes))
    covariates = _matrix(sample, group, sorted(dropped))
    others = model.basis(model.without_mediators.within(kept))
    return _squared_canonical_correlation(mediators, covariates, others, group.mass)


def _share_of_treatment(sample: Sample, held_fixed: tuple[int, ...], dropped: set[int]) -> float:
    """d for the treatment: its partial R squared with the `dropped` variables."""
    everyone, variables = sample.everyone, sample.graph.variables
    treatment = np.column_stack(list(sample.regressors().values()))
    covariates = _matrix(sample, everyone, sorted(dropped))
    design = ModelMatrix.of([*held_fixed, *sample.graph.fixed], variables)
    others = Basis(design, everyone.columns, everyone.mass, variables)
    return _squared_canonical_correlation(treatment, covariates, others, everyone.mass)


def _matrix(sample: Sample, group: Group, indices: list[int]) -> Array:
    """Some variables as regressors, (the group's cells, columns)."""
    design = ModelMatrix.of(indices, sample.graph.variables)
    return as_columns(design, group.columns, group.mass).matrix(group.columns)


def _squared_canonical_correlation(left: Array, right: Array, given: Basis, mass: Array) -> float:
    """The largest squared correlation between combinations of two matrices, net of a basis."""
    cosines = _net_space(left, given, mass).T @ _net_space(right, given, mass)
    return float(np.max(np.linalg.svd(cosines, compute_uv=False), initial=0) ** 2)


def _net_space(matrix: Array, given: Basis, mass: Array) -> Array:
    """An orthonormal basis (cells, rank) of the columns' weighted residuals on `given`."""
    spread = np.ptp(matrix, axis=0)
    scaled = (matrix - mean(matrix, mass)) / np.where(spread, spread, 1)
    residuals = [x - given.predict(given.columns, given.least_squares(x, mass)) for x in scaled.T]
    weighted = np.column_stack(residuals) * np.sqrt(mass / mass.sum())[:, None]
    vectors, values, _ = linalg.svd(weighted, full_matrices=False)
    return np.asarray(vectors[:, values > _RANK_TOLERANCE])


# The variables that a benchmark names: a column's, or a term's


def _benchmark_variables(analysis: Analysis, confounder: Confounder) -> dict[str, set[int]]:
    """By each benchmark's name, the indices of all its variables."""
    found: dict[str, set[int]] = {}
    for name, covariates in confounder.benchmarks.items():
        found[name] = set()
        for covariate in covariates:
            found[name] |= _variables_from(analysis.dataset, covariate)
    return found


def _variables_from(dataset: Dataset, name: Any) -> set[int]:
    """The indices of a covariate's variable, and of the regressors that were computed from it.

    `name` is a column, a term as it was written, or one of a term's regressors.
    """
    spec, graph = dataset.spec, dataset.sample.graph
    names = {index: graph.variables[index].name for index in graph.covariates}
    columns = {spec.names[alias]: alias for alias in spec.names}
    wanted = str(name)
    factors = {wanted} if wanted in columns else _factors_of(wanted, dataset)
    if len(factors) == 1 and factors <= columns.keys():
        (wanted,) = factors

    found = {index for index, each in names.items() if each in (wanted, wanted.replace("`", ""))}
    for index, each in names.items():
        # A column is itself, however much its name looks like a term.
        terms = [(columns[each],)] if each in columns else _terms_that_give(each, spec)
        if any(_is_or_uses(term, factors, spec) for term in terms):
            found.add(index)
    if not found:
        choices = [spec.names[alias] for alias in _columns_of(spec.formula.covariates, spec)]
        remedy = f"Choose from {listing(choices, 10)}" if names else "Add one after a bar"
        raise MediationError(
            f"The benchmark {name!r} is not a covariate.{suggestion(name, choices)} {remedy}."
        )
    # The column itself is kept too where only its terms are covariates, for the DAG to use.
    others = range(len(graph.parents), len(graph.variables))
    return found | {index for index in others if graph.variables[index].name == wanted}


def _factors_of(text: str, dataset: Dataset) -> set[str]:
    """The factors of a term that is given as text, as results name them: x for C(x)."""
    frame = dataset.frame
    with suppress(MediationError):  # a regressor's name is no term
        expression = Expression(text, Names(frame.columns, len(frame), dataset.spec.scope))
        terms = parse_terms(expression.code, expression.decode)
        if len(terms) == 1:
            return {expression.decode(inside_labels(factor)) for factor in terms[0]}
    return set()


def _columns_of(terms: tuple[Term, ...], spec: Specification) -> list[str]:
    """The aliases of the columns and of the computed columns that these terms use."""
    direct = aliases(*(":".join(term) for term in terms))
    behind = [spec.formula.computed[alias] for alias in direct if alias in spec.formula.computed]
    return aliases(*direct, *behind)


def _is_or_uses(term: Term, factors: set[str], spec: Specification) -> bool:
    """Whether a term has exactly these factors, or uses the one column that they name."""
    if any({spec.names[alias]} == factors for alias in _columns_of((term,), spec)):
        return True
    return {spec.decode(inside_labels(factor)) for factor in term} == factors


def _terms_that_give(regressor: str, spec: Specification) -> list[Term]:
    """The covariates' terms that can have a regressor of this name, such as "age:sex[T.male]"."""
    regressor = regressor.removesuffix(" (net of earlier terms)")
    found = []
    for term in spec.formula.covariates:
        factors = [re.escape(spec.decode(factor)) + _SUFFIX for factor in term]
        if any(re.fullmatch(":".join(order), regressor) for order in permutations(factors)):
            found.append(term)
    return found
