"""The models of the outcome's mean in each group g:

    mu_g(mediators, covariates) = E[y | treatment = g, mediators, covariates].

Each is an `OutcomeModel`, which is all that other modules know of it. It is a `NamedOutcome` if the
user named a family or wrote its terms, a `LearnerOutcome` for a forest or a scikit-learn estimator,
and else a `PenalisedOutcome`. Unordered labels have a `LabelProbability` each.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, Self, TypeAlias

import numpy as np
from scipy import special

from stmediation.arrays import MARGIN, NULL_VARIANCE, Array, Columns, mean, std, take
from stmediation.data import sharing
from stmediation.data.model_matrix import Absorbed, Block, Indicators, Lookup, ModelMatrix
from stmediation.data.sample import Group, Sample, group_sizes
from stmediation.data.treatment import Level, listed_levels
from stmediation.data.variables import MOST_INDICATORS, Variables
from stmediation.errors import EstimationError, GraveRemark, MediationError, listing
from stmediation.regression.absorb import as_columns
from stmediation.regression.balancing import balancing_terms
from stmediation.regression.families import FAMILIES, Frequencies, Mean
from stmediation.regression.forms import balanced, form_of, pools, rows_of
from stmediation.regression.glm import Basis, Glm, GlmFit, singular_design
from stmediation.regression.learners import FittedLearner, check_learner, default_forest, folds
from stmediation.regression.observations import Observations
from stmediation.regression.penalised import Penalised
from stmediation.regression.surface import Surface
from stmediation.regression.terms import Form, Spline
from stmediation.warning import SparseDataWarning, share_matters, warn

OUTCOMES = ("auto", "ols", "logit", "probit", "poisson", "spline", "forest")
# A direction in which a fit has less than this share of the intercept's information is separated.
_SEPARATED = 1e-5
# Complete separation: a standardised coefficient this large, and every residual this small.
_HUGE, _CERTAIN = 4, 0.02

# From some rows' variables to each row's mean outcome.
Predict: TypeAlias = Callable[[Columns], Array]


class OutcomeModel(ABC):
    """A model of the outcome's mean in one group, with its tuning settled."""

    full: Predict  # the fit to the whole sample: per unit of exposure, and less the `origin`
    predicted: Array  # the mean of `Group.y` in each row that it was fitted on
    origin: float  # what must be added to a prediction to put it on the outcome's own scale
    learner: FittedLearner | None = None  # the fit, if it is not a regression
    is_penalised = False

    # The outcome's law beyond its mean takes this link, and may add curves or not.
    law_link = "ols"
    law_is_curved = True

    @abstractmethod
    def fit(self, weights: Array) -> tuple[Predict, tuple[str, ...]]:
        """Return the fit under these weights of the sample's rows, and any remarks on it."""

    @property
    @abstractmethod
    def surrogate(self) -> "OutcomeRegression":
        """The regression that replicates and sensitivity analyses use: itself, if it is one."""

    @property
    def source(self) -> "OutcomeModel":
        """The model to refit, which several groups may share."""
        return self

    def corrected(self, columns: Columns) -> Array:
        """Return the prediction of `full`, less its estimated bias. Only a learner has one."""
        return self.full(columns)


class OutcomeRegression(OutcomeModel):
    """An outcome model with a linear predictor, so that prediction = scale * mean(index)."""

    family: str
    scale: float
    model_matrix: (
        ModelMatrix  # its terms. Those of a penalised model are the ones with strong evidence.
    )
    form: str  # the same in words

    @abstractmethod
    def index(self, columns: Columns) -> Array:
        """Return each row's linear predictor."""

    @property
    def surrogate(self) -> Self:
        return self

    @property
    def index_origin(self) -> float:
        """What must be added to `index` for the linear predictor of the outcome as it was given."""
        if self.family == "poisson":
            return float(np.log(self.scale))
        return self.origin if self.family == "ols" else 0.0

    def reported_terms(self, given: ModelMatrix) -> tuple[ModelMatrix, ModelMatrix | None]:
        """Return the terms whose coefficients are reported, and all its terms if it has more.

        A penalised model is reported by its projection on the terms that were `given`.
        """
        return given, self.model_matrix

    def absorbed_effects(self, columns: Columns, weights: Array) -> Array | float:
        """Return the centred part of `index` that a report of the coefficients must leave out."""
        return 0.0


def _fitted_rows(sample: Sample, level: Level | None) -> tuple[Group, slice]:
    """Return the rows of one level's model, or of all the levels', and their positions."""
    return (sample.everyone, slice(None)) if level is None else sharing.fitted_on(sample, level)


def _separation(where: str) -> EstimationError:
    """Return the error for a binary outcome that is predicted perfectly."""
    return EstimationError(
        f"complete separation of {where}",
        "The mediators and covariates predict it perfectly, so a logit or probit has no "
        "finite fit. Look for a column that restates the outcome, or use outcome='ols'.",
    )


# Named models
# ------------


class NamedOutcome(OutcomeRegression):
    """A generalised linear model with just the terms given, in one group or shared by all."""

    full: GlmFit

    def __init__(
        self, sample: Sample, level: Level, model_matrix: ModelMatrix, family: str, *, splines: bool
    ) -> None:
        if splines:
            model_matrix = _with_splines(sample, level, model_matrix)
        self.family = self.law_link = family
        self.law_is_curved = splines
        self._sample = sample
        self._level = level
        self._variables = sample.graph.variables
        self._binary = family in ("logit", "probit")
        self._group, self._rows = sharing.fitted_on(sample, level)
        group = self._group
        outcome = sample.graph.outcome

        # `Group.y` is the outcome less its `low` value. A Poisson model needs that put back.
        shift = outcome.low if family == "poisson" else 0.0
        self.origin = outcome.low - shift
        # A count with an exposure has the likelihood of its rate, weighted by that exposure.
        self._exposure = outcome.at_risk(group.columns)[group.cell]
        self._y = (group.y + shift) / self._exposure
        y, mass = group.pool_mean(self._y, group.weights * self._exposure)
        self.model_matrix = model_matrix.plus(_other_groups_effects(sample, level, model_matrix))
        self._basis = Basis(
            self.model_matrix, group.columns, mass, self._variables, means=self._binary
        )
        scale = outcome.step if self._binary else 1.0
        self._regression = Glm(self._basis, family, y, mass, scale=scale)

        self.full = self._regression.full
        if family != "ols":
            self._check_separation(self.full, y, mass)
            self._warn_of_partial_separation(y, mass)
        self.scale = self.full.scale
        self.form = self.model_matrix.describe(family, self._variables)
        self.predicted = self.full(group.columns)[group.cell] * self._exposure - shift

    @property
    def _where(self) -> str:
        """The outcome and the group that it models, in words."""
        name = repr(self._sample.graph.outcome.name)
        if self._sample.sharing.together:
            return name
        return f"{name} in {self._sample.treatment.describe(self._level)}"

    def index(self, columns: Columns) -> Array:
        return self._basis.predict(columns, self.full.coef)

    def reported_terms(self, given: ModelMatrix) -> tuple[ModelMatrix, None]:
        return self._basis.terms, None

    def absorbed_effects(self, columns: Columns, weights: Array) -> Array | float:
        # Shrunk levels are not removed by a projection within them, so they are taken off first.
        if self._basis.absorber is None:
            return 0.0
        effects = self._basis.absorber.at(columns) @ self.full.coef[self._basis.rank :]
        return np.asarray(effects - mean(effects, weights))

    def fit(self, weights: Array) -> tuple[Predict, tuple[str, ...]]:
        y, mass = self._group.pool_mean(self._y, weights[self._rows] * self._exposure)
        remarks = self._check_rank(mass, weights)
        fitted = self._regression.fit(y, mass)
        self._check_separation(fitted, y, mass)
        return fitted, remarks

    def _check_rank(self, mass: Array, weights: Array) -> tuple[str, ...]:
        """Refuse a resample that has lost a numeric mediator. Return remarks on lost labels."""
        gram = self._basis.gram(self._basis.pool(mass))
        self._basis.check_spread(gram)
        lost = self._basis.lost(gram, NULL_VARIANCE)
        mediators = [self._variables[i] for i in lost if i < len(self._sample.graph.parents)]
        numeric = [variable for variable in mediators if not variable.levels]
        if numeric:
            raise singular_design(numeric)
        remarks: list[str] = []
        for i in lost:
            remarks += self._absent_levels(i, weights)
        return tuple(remarks)

    def _absent_levels(self, index: int, weights: Array) -> Iterator[str]:
        """Yield a remark for each level of a variable that a resample has in the other group alone.

        A level that is gone from both groups is never used.
        """
        sample = self._sample
        variable = self._variables[index]
        if sample.sharing.together or not (variable.levels or variable.pair):
            return

        def drawn_values(level: Level) -> set[float]:
            group = sample.groups[level]
            drawn = group.pool(weights[sample.rows[level]]) > 0
            return set(group.columns[index][drawn])

        absent = drawn_values(sample.pair.other(self._level)) - drawn_values(self._level)
        other = sample.groups[sample.pair.other(self._level)]
        for value in sorted(absent & set(self._group.columns[index])):
            label = variable.levels[int(value)] if variable.levels else value
            remark = (
                f"a rare level was absent from a group ({listed_levels([label])} of "
                f"{variable.name!r}), and taken as an average level"
            )
            share = mean(other.columns[index] == value, other.mass)
            yield GraveRemark(remark) if share_matters(share, group_sizes(sample)) else remark

    def _check_separation(self, fitted: GlmFit, y: Array, mass: Array) -> None:
        """Refuse a logit or a probit that predicts every cell's outcome with certainty."""
        if not self._binary or np.abs(fitted.coef).max() < _HUGE:
            return
        drawn = mass > 0
        observed = y[drawn] / fitted.scale
        probability = fitted(self._basis.columns)[drawn] / fitted.scale
        all_or_none = np.isin(observed.round(9), (0, 1)).all()
        if all_or_none and np.abs(observed - probability).max() < _CERTAIN:
            raise _separation(self._where)

    def _warn_of_partial_separation(self, y: Array, mass: Array) -> None:
        y, mass = self._basis.pool_mean(y / self.full.scale, mass)
        eta = self._basis.regressors @ self.full.coef
        _, curvature = FAMILIES[self.family].slopes(eta, y)
        lost = self._basis.lost(self._basis.gram(mass * curvature), _SEPARATED)
        if lost:
            names = [self._variables[i].name for i in lost]
            share = mass[curvature < _SEPARATED * curvature.max()].sum() / mass.sum()
            warn(
                SparseDataWarning(
                    f"Separation: at some values of {listing(names, 4)} there is no variation in "
                    f"{self._where}, so its fitted mean is at a bound in {share:.1%} of the rows.",
                    "Merge rare levels.",
                    variables=names,
                    share=float(share),
                )
            )


def _other_groups_effects(sample: Sample, level: Level, model_matrix: ModelMatrix) -> list[Block]:
    """Return, for each mediator with hundreds of labels, their effects in the other group.

    A label that is rare in this group is then shrunk toward its effect there, and not toward the
    average. Such labels are just those that the moved units take.
    """
    shrunk = [block.inputs[0] for block in model_matrix.absorbed if block.prior]
    if not shrunk or len(sharing.modelled(sample)) == 1:
        return []
    other = sample.groups[sample.pair.other(level)]
    basis = Basis(model_matrix, other.columns, other.mass, sample.graph.variables)
    assert basis.absorber is not None
    coef = basis.least_squares(*other.pool_mean(other.y, other.weights))
    effects = basis.absorber.tables(coef[basis.rank :])
    return [Lookup(i, effects[i]) for i in shrunk]


def _with_splines(sample: Sample, level: Level, model_matrix: ModelMatrix) -> ModelMatrix:
    """Return the outcome's model matrix with a spline in each number, on this level's rows."""
    group, _ = sharing.fitted_on(sample, level)
    knots = max(1, round(0.75 * len(group.cell) ** 0.2))  # the usual rate: three for 1,000 rows
    may_bend = (*sample.graph.predictors, *sample.treatment.varying)
    numeric = [
        i for i in model_matrix.inputs if i in may_bend and not sample.graph.variables[i].levels
    ]
    splines = [Spline.on(i, group.columns[i], group.mass, knots) for i in numeric]
    return sharing.completed(
        sample, model_matrix.plus(each for each in splines if each is not None)
    )


# The default model
# -----------------


def _penalised_form(
    sample: Sample, model_matrix: ModelMatrix, data: Observations, level: Level | None
) -> Form:
    """Return the form of the default model, with its balancing terms.

    `data` has all the rows, or those of one `level`. If a group is fitted alone only because a
    mediator has hundreds of labels, it keeps its own balancing term, which corrects the bias from
    shrinking those labels.
    """
    predictors = model_matrix.within(sample.graph.predictors).inputs
    balancing = partial(balancing_terms, sample.treatment.index, predictors)
    form = form_of(sample, model_matrix)
    is_shrunk = any(block.prior for block in model_matrix.absorbed)
    if (
        form.treatment is None
        and is_shrunk
        and not (sample.sharing.slopes or sample.sharing.imputed)
    ):
        terms = balancing(rows_of(sample.everyone, sample))
        own = sample.treatment.levels.index(level)
        return replace(form, balancing=terms[own : own + 1])
    return balanced(form, partial(balancing, data), sample)


class PenalisedOutcome(OutcomeRegression):
    """The penalised regression, by least squares or as a logit, with each group's balancing term.

    It is the model of all the groups, or of one `level` alone.
    """

    is_penalised = True

    def __init__(
        self, sample: Sample, model_matrix: ModelMatrix, family: str, level: Level | None = None
    ) -> None:
        self.family = family
        self.origin = sample.graph.outcome.low
        self._source = self
        self.scale = sample.graph.outcome.step if family == "logit" else 1.0
        group, self._rows = _fitted_rows(sample, level)
        self._y = group.y
        self._kish = group.kish
        self._own_rows = slice(None)

        data = rows_of(group, sample)
        form = _penalised_form(sample, model_matrix, data, level)
        unit = self.scale if family == "logit" else std(group.y, group.weights)
        response = Mean(family, unit)
        self._weights = data.weights
        self._regression = Penalised(form, response, group.y, data, absorbing=family == "ols")

        self.full = self._regression.full
        self.predicted = self._regression.at_observations(self._regression.full)
        self.model_matrix = model_matrix.plus(self._regression.terms)
        self.form = self._regression.describe(family)
        if family == "logit" and np.abs(group.y - self.predicted).max() < self.scale / 2:
            raise _separation(repr(sample.graph.outcome.name))

    @property
    def source(self) -> OutcomeModel:
        return self._source

    def of_rows(self, rows: slice) -> Self:
        """Return a view of this shared model, for the group that has these rows."""
        view = copy(self)
        view.predicted = self.predicted[rows]
        view._own_rows = rows
        return view

    def with_outcomes(self, y: Array) -> Predict:
        """Return its fit with y in place of its own group's outcomes."""
        outcomes = self._y.copy()
        outcomes[self._own_rows] = y.clip(0, self.scale) if self.family == "logit" else y
        return self._regression.fit(outcomes, self._weights)

    def index(self, columns: Columns) -> Array:
        surface = self._regression.full
        return surface(columns) if self.family == "ols" else surface.predictors(columns)[0]

    def fit(self, weights: Array) -> tuple[Predict, tuple[str, ...]]:
        return self._regression.fit(self._y, weights[self._rows] * self._kish), ()


def _penalised_models(
    sample: Sample, model_matrix: ModelMatrix, family: str
) -> dict[Level, PenalisedOutcome]:
    """Return each level's model: its own, or its view of the one that all the levels share."""
    if not pools(sample, model_matrix):
        return sharing.by_level(sample, partial(PenalisedOutcome, sample, model_matrix, family))
    shared = PenalisedOutcome(sample, model_matrix, family)

    def view(level: Level) -> PenalisedOutcome:
        _, rows = sharing.fitted_on(sample, level)
        return shared.of_rows(rows)

    return sharing.by_level(sample, view)


# Learners
# --------


class LearnerOutcome(OutcomeModel):
    """A scikit-learn estimator, fitted once, and the GLM that is its surrogate in replicates.

    Refitting a learner is slow, and does not show its bias. So its error is measured against

        corrected(x) = glm(x) + gain * (learner(x) - projection(x)).

    The projection is the GLM fitted to the learner's cross-fitted predictions, so the bracket is
    what the learner finds beyond the GLM. The gain is its slope on the outcome, between 0 and 1.
    This is the one-step estimator of Chernozhukov and others (2018), with the Riesz representer
    taken in the GLM's terms. To first order it varies between samples as the GLM does.
    """

    def __init__(
        self, estimator: Any, sample: Sample, level: Level, surrogate: PenalisedOutcome
    ) -> None:
        self._surrogate = surrogate
        self.origin = sample.graph.outcome.low
        group, _ = sharing.fitted_on(sample, level)
        if isinstance(estimator, str):
            estimator = default_forest(len(group.cell))
        model_matrix = as_columns(sample.graph.outcome_matrix, group.columns, group.mass)
        columns = group.by_row()
        y = group.y
        weights = group.weights
        self.full = self.learner = FittedLearner.fit(
            estimator, model_matrix, sample, columns, y, weights
        )

        # Each row is predicted without its fold. The folds of a binary outcome are stratified.
        self.predicted = surrogate.predicted.copy()
        strata = (y > 0) & (sample.graph.outcome.levels is not None)
        for held_out in folds(strata, group.clusters):
            training = take(columns, ~held_out), y[~held_out], weights[~held_out]
            with suppress(MediationError):  # a fold too small for the learner keeps the GLM's
                fitted = FittedLearner.fit(estimator, model_matrix, sample, *training)
                self.predicted[held_out] = fitted(take(columns, held_out))

        self._projection = surrogate.with_outcomes(self.predicted)
        beyond = self.predicted - self._projection(columns)
        covariance = (weights * beyond) @ (y - surrogate.predicted)
        variance = (weights * beyond) @ beyond
        self._gain = float(np.clip(covariance / (variance or 1), 0, 1))

    @property
    def surrogate(self) -> OutcomeRegression:
        return self._surrogate

    def corrected(self, columns: Columns) -> Array:
        beyond = self.full(columns) - self._projection(columns)
        return np.asarray(self.surrogate.full(columns) + self._gain * beyond)

    def fit(self, weights: Array) -> tuple[Predict, tuple[str, ...]]:
        """Return the learner as it is, with no remarks: it is never refitted."""
        return self.full, ()


def _surrogates(sample: Sample) -> dict[Level, PenalisedOutcome]:
    """Return each level's surrogate for a learner.

    It is a logit for two values, unless they are separated, which is no fault in a learner.
    """
    model_matrix = sharing.linear_matrix(sample, sample.graph.outcome_matrix.inputs)
    varies = all(np.ptp(group.y) > 0 for group in sample.groups.values())
    if sample.graph.outcome.levels is not None and varies:
        with suppress(EstimationError):
            return _penalised_models(sample, model_matrix, "logit")
    return _penalised_models(sample, model_matrix, "ols")


# Unordered labels
# ----------------


def _in_every_index(block: Block, variables: Variables) -> Block:
    """Return an absorbed block as indicators or Mundlak terms, which can enter every index."""
    if not isinstance(block, Absorbed) or block.has_small_levels:
        return block
    (index,) = block.inputs
    if block.levels <= MOST_INDICATORS:
        return Indicators(index, block.levels)
    return Absorbed(index, replace(variables[index], has_small_levels=True))


class MultinomialOutcome:
    """The multinomial logit of unordered labels, for all the groups or for one `level` alone:

        P(label k | treatment, mediators, covariates)  proportional to  exp(index_k).

    By default each index has the terms of the penalised regression. Else it has just those given.
    `full` is the fit to the whole sample.
    """

    def __init__(self, sample: Sample, option: object, level: Level | None) -> None:
        self.sample = sample
        group, self._rows = _fitted_rows(sample, level)
        self._codes, self._kish = group.y.astype(np.intp), group.kish

        model_matrix = sharing.for_a_link(sample, sample.graph.outcome_matrix)
        data = rows_of(group, sample)
        if option == "spline":
            model_matrix = _with_splines(sample, level, model_matrix)
        form = Form(model_matrix, curved=False)
        if _is_penalised(sample, option):
            form = _penalised_form(sample, model_matrix, data, level)
        blocks = [
            _in_every_index(block, sample.graph.variables) for block in form.model_matrix.blocks
        ]
        form = replace(form, model_matrix=ModelMatrix(tuple(blocks)))

        response = Frequencies.of_labels(len(sample.graph.outcome.labels))
        self._regression = Penalised(form, response, self._codes, data)
        self.full = self._regression.full
        self.model_matrix = model_matrix.plus(self._regression.terms)
        self.form = self._regression.describe("multinomial logit")

    def fit(self, weights: Array) -> Surface:
        """Return the fit under these weights of the sample's rows."""
        surface = self._regression.fit(self._codes, weights[self._rows] * self._kish)
        return replace(surface, rough=False)  # so that the labels' effects add up to zero


def multinomials(sample: Sample, option: object) -> dict[Level, MultinomialOutcome]:
    """Return each level's model, which may be one that they all share."""
    if _is_penalised(sample, option) and pools(sample, sample.graph.outcome_matrix):
        shared = MultinomialOutcome(sample, option, None)
        return sharing.by_level(sample, lambda _: shared)
    return sharing.by_level(sample, partial(MultinomialOutcome, sample, option))


def _of_label(surface: Surface, code: int, columns: Columns) -> Array:
    return np.asarray(surface(columns)[:, code])


class LabelProbability(OutcomeRegression):
    """One label's probability in a multinomial logit, seen as a binary model for the checks."""

    family = law_link = "logit"
    scale = 1.0
    origin = 0.0
    is_penalised = True
    law_is_curved = False

    def __init__(self, model: MultinomialOutcome, level: Level, code: int) -> None:
        self._model, self._code = model, code
        self.model_matrix, self.form = model.model_matrix, model.form
        self.full = partial(_of_label, model.full, code)
        group, _ = sharing.fitted_on(model.sample, level)
        self.predicted = self.full(group.columns)[group.cell]

    def index(self, columns: Columns) -> Array:
        return np.asarray(special.logit(self.full(columns).clip(MARGIN, 1 - MARGIN)))

    def fit(self, weights: Array) -> tuple[Predict, tuple[str, ...]]:
        return partial(_of_label, self._model.fit(weights), self._code), ()


# The ``outcome`` argument
# ------------------------


def _is_penalised(sample: Sample, option: object) -> bool:
    """Return whether the model is the default one, with no terms written for it in the DAG."""
    return option == "auto" and not sample.graph.outcome.has_line


def is_learner(option: Any) -> bool:
    """Return whether an ``outcome`` argument names a forest, or is an estimator."""
    return not isinstance(option, str) or option == "forest"


def check_labels(option: object, sample: Sample) -> None:
    """Refuse a probit, or a variable with hundreds of labels, for an unordered outcome."""
    outcome = sample.graph.outcome
    if not outcome.labels or outcome.ordered or option == "ols":
        return
    if option == "probit":
        raise MediationError(
            f"outcome='probit' is for ordered labels, and those of {outcome.name!r} have no order. "
            "Make it an ordered Categorical, or use outcome='logit' for a multinomial logit."
        )
    if many := [block for block in sample.graph.outcome_matrix.absorbed if not block.fixed]:
        raise MediationError(
            f"{sample.graph.variables[many[0].inputs[0]].name!r} has too many labels for a "
            f"multinomial logit of {outcome.name!r}. Merge them, or use outcome='ols'."
        )


def check_outcome(option: Any, sample: Sample) -> None:
    """Refuse an ``outcome`` argument that does not suit this sample's outcome."""
    if sample.sharing.slopes == "shared" and is_learner(option):
        raise MediationError(
            "A forest or another learner has no slopes for the groups to share. Leave out "
            "slopes='shared', or use outcome='auto'."
        )
    if isinstance(option, str):
        _check_range(option, sample)
        _check_varies(option, sample)
    else:
        check_learner(option, sample)


def _check_range(option: str, sample: Sample) -> None:
    """Refuse a link that cannot reach the outcome's values."""
    outcome = sample.graph.outcome
    low = sample.everyone.y.min() + outcome.low
    high = sample.everyone.y.max() + outcome.low
    if option in ("logit", "probit") and outcome.levels is None and (low < 0 or high > 1):
        needs = "two values, or shares from 0 to 1"
    elif option == "poisson" and low < 0:
        needs = "no negative values"
    else:
        return
    raise MediationError(
        f"outcome={option!r} needs an outcome with {needs}, but {outcome.name!r} runs from {low:g} "
        f"to {high:g}. Use outcome='ols' or 'spline'."
    )


def _check_varies(option: str, sample: Sample) -> None:
    """Warn of an outcome that is constant in a group, and refuse it under a link."""
    outcome = sample.graph.outcome
    implied_logit = option in ("auto", "spline") and outcome.levels is not None
    has_link = implied_logit or option in ("logit", "probit", "poisson")
    for level, group in sample.groups.items():
        if np.ptp(group.y) > 0:
            continue
        problem = f"The outcome {outcome.name!r} is constant in {sample.treatment.describe(level)}"
        if has_link:
            raise MediationError(
                f"{problem}: complete separation, so outcome={option!r} has no finite fit. "
                "Check that it does not restate the treatment, merge rare labels, or use "
                "outcome='ols'."
            )
        problem += ", so no mediator has an effect there."
        warn(SparseDataWarning(problem, "Check that this is so.", variables=[outcome.name]))


def prepare_outcomes(option: Any, sample: Sample) -> Mapping[Level, OutcomeModel]:
    """Return each level's model, as the ``outcome`` argument asks."""
    if is_learner(option):
        surrogates = _surrogates(sample)
        return sharing.by_level(
            sample, lambda level: LearnerOutcome(option, sample, level, surrogates[level])
        )

    family = option
    if option in ("auto", "spline"):
        family = "ols" if sample.graph.outcome.levels is None else "logit"
    model_matrix = sample.graph.outcome_matrix
    if family in ("logit", "probit"):
        model_matrix = sharing.for_a_link(sample, model_matrix)
    if _is_penalised(sample, option):
        return _penalised_models(sample, model_matrix, family)
    splines = option == "spline"
    return sharing.by_level(
        sample, lambda level: NamedOutcome(sample, level, model_matrix, family, splines=splines)
    )
