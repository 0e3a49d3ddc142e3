"""The models of the outcome's mean in each group g:

    mu_g(mediators, covariates) = E[y | treatment = g, mediators, covariates].

It is a `Glm` if the user named a family or wrote its terms, a `Learner` for a forest or a
scikit-learn estimator, and else `Flexible`. Each has `full`, the fit to the whole sample, and
`predicted`, a mean for each of its rows. Its `fit` returns a replicate's fit, with any remarks.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np

from stmediation.arrays import NULL_VARIANCE, Array, Columns, mean, take
from stmediation.data import sharing
from stmediation.data.design import Block, Design, Lookup
from stmediation.data.sample import Sample, group_sizes
from stmediation.data.treatment import Level, listed_levels
from stmediation.errors import EstimationError, GraveRemark, MediationError, listing
from stmediation.regression.absorb import as_columns
from stmediation.regression.basis import Basis, singular_design
from stmediation.regression.curves import Spline
from stmediation.regression.folds import folds
from stmediation.regression.glm import FAMILIES, Fitted, Regression
from stmediation.regression.learners import FittedLearner, check_learner, default_forest
from stmediation.structural.flexible import Flexible, Predict, flexible_models, separation
from stmediation.warning import SparseDataWarning, share_matters, warn

OUTCOMES = ("auto", "ols", "logit", "probit", "poisson", "spline", "forest")
# A direction in which a fit has less than this share of the intercept's information is separated.
_SEPARATED = 1e-5
# Only a standardised coefficient this huge can put every probability this near to its outcome.
_HUGE, _CERTAIN = 4, 0.02


class Glm:
    """A generalised linear model with just the terms of `design`, in one group or shared by all."""

    def __init__(self, sample: Sample, level: Level, design: Design, family: str) -> None:
        self.family = family
        self.source = self
        self._sample = sample
        self._level = level
        self._variables = sample.graph.variables
        self._binary = family in ("logit", "probit")
        self._group, self._rows = sharing.fitted_on(sample, level)
        group = self._group
        outcome = sample.graph.outcome

        # Only a Poisson fit changes with the outcome's origin, and no effect with that of mu.
        origin = outcome.low if family == "poisson" else 0.0
        # A count with an exposure has the likelihood of its rate, weighted by that exposure.
        self._exposure = outcome.at_risk(group.columns)[group.cell]
        self._y = (group.y + origin) / self._exposure
        y, mass = group.pool_mean(self._y, group.weights * self._exposure)
        self.design = design.plus(_other_groups_effects(sample, level, design))
        self._basis = Basis(self.design, group.columns, mass, self._variables, means=self._binary)
        scale = outcome.step if self._binary else 1.0
        self._regression = Regression(self._basis, family, y, mass, scale=scale)

        self.full = self._regression.full
        if family != "ols":
            self._check_separation(self.full, y, mass)
            self._warn_of_partial_separation(y, mass)
        self.scale = self.full.scale
        self.form = self.design.describe(family, self._variables)
        self.predicted = self.full(group.columns)[group.cell] * self._exposure - origin

    @property
    def _where(self) -> str:
        """The outcome and the group that it models, in words."""
        name = repr(self._sample.graph.outcome.name)
        if self._sample.sharing.together:
            return name
        return f"{name} in {self._sample.treatment.describe(self._level)}"

    def index(self, columns: Columns) -> Array:
        """Return each row's linear predictor."""
        return self._basis.predict(columns, self.full.coef)

    def fit(self, weights: Array) -> tuple[Predict, tuple[str, ...]]:
        """Return the fit under these weights of the sample's rows, and what was odd about it."""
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

    def _check_separation(self, fitted: Fitted, y: Array, mass: Array) -> None:
        """Refuse a logit or a probit that predicts every cell's outcome with certainty."""
        if not self._binary or np.abs(fitted.coef).max() < _HUGE:
            return
        drawn = mass > 0
        observed = y[drawn] / fitted.scale
        probability = fitted(self._basis.columns)[drawn] / fitted.scale
        all_or_none = np.isin(observed.round(9), (0, 1)).all()
        if all_or_none and np.abs(observed - probability).max() < _CERTAIN:
            raise separation(self._where)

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


def _other_groups_effects(sample: Sample, level: Level, design: Design) -> list[Block]:
    """Return, for each mediator with hundreds of labels, their effects in the other group.

    A label that is rare in this group is then shrunk toward its effect there, and not toward the
    average. Such labels are just those that the moved units take.
    """
    shrunk = [block.inputs[0] for block in design.absorbed if block.prior]
    if not shrunk or len(sharing.modelled(sample)) == 1:
        return []
    other = sample.groups[sample.pair.other(level)]
    basis = Basis(design, other.columns, other.mass, sample.graph.variables)
    assert basis.absorber is not None
    coef = basis.least_squares(*other.pool_mean(other.y, other.weights))
    effects = basis.absorber.tables(coef[basis.rank :])
    return [Lookup(i, effects[i]) for i in shrunk]


class Learner:
    """A scikit-learn estimator, fitted once, and the GLM that stands in for it in replicates.

    Refitting a learner is slow, and does not show its bias. So its error is measured against

        corrected(x) = glm(x) + gain * (learner(x) - projection(x)).

    The projection is the GLM fitted to the learner's cross-fitted predictions, so the bracket is
    what the learner finds beyond the GLM. The gain is its slope on the outcome, between 0 and 1.
    This is the one-step estimator of Chernozhukov and others (2018), with the Riesz representer
    taken in the GLM's terms. To first order it varies between samples as the GLM does.
    """

    def __init__(self, estimator: Any, sample: Sample, level: Level, stand_in: Flexible) -> None:
        self.stand_in = stand_in
        self.source = self
        group, _ = sharing.fitted_on(sample, level)
        if isinstance(estimator, str):
            estimator = default_forest(len(group.cell))
        design = as_columns(sample.graph.outcome_design, group.columns, group.mass)
        columns = group.by_row()
        y = group.y
        weights = group.weights
        self.full = FittedLearner.fit(estimator, design, sample, columns, y, weights)

        # Each row is predicted without its fold. The folds of a binary outcome are stratified.
        self.predicted = stand_in.predicted.copy()
        strata = (y > 0) & (sample.graph.outcome.levels is not None)
        for held_out in folds(strata, group.clusters):
            training = take(columns, ~held_out), y[~held_out], weights[~held_out]
            with suppress(MediationError):  # a fold too small for the learner keeps the GLM's
                fitted = FittedLearner.fit(estimator, design, sample, *training)
                self.predicted[held_out] = fitted(take(columns, held_out))

        self._projection = stand_in.with_outcomes(self.predicted)
        beyond = self.predicted - self._projection(columns)
        covariance = (weights * beyond) @ (y - stand_in.predicted)
        variance = (weights * beyond) @ beyond
        self._gain = float(np.clip(covariance / (variance or 1), 0, 1))

    def corrected(self, columns: Columns) -> Array:
        """Return each row's corrected mean."""
        beyond = self.full(columns) - self._projection(columns)
        return np.asarray(self.stand_in.full(columns) + self._gain * beyond)

    def fit(self, weights: Array) -> tuple[Predict, tuple[str, ...]]:
        """Return the learner as it is, with no remarks: it is never refitted."""
        return self.full, ()


def _stand_ins(sample: Sample) -> dict[Level, Flexible]:
    """Return each level's GLM for a learner.

    It is a logit for two values, unless they are separated, which is no fault in a learner.
    """
    design = sharing.linear_design(sample, sample.graph.outcome_design.inputs)
    varies = all(np.ptp(group.y) > 0 for group in sample.groups.values())
    if sample.graph.outcome.levels is not None and varies:
        with suppress(EstimationError):
            return flexible_models(sample, design, "logit")
    return flexible_models(sample, design, "ols")


OutcomeModel: TypeAlias = Glm | Flexible | Learner


def is_learner(option: Any) -> bool:
    """Return whether an ``outcome`` argument names a forest, or is an estimator."""
    return not isinstance(option, str) or option == "forest"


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
        stand_ins = _stand_ins(sample)
        return sharing.by_level(
            sample, lambda level: Learner(option, sample, level, stand_ins[level])
        )

    family = option
    if option in ("auto", "spline"):
        family = "ols" if sample.graph.outcome.levels is None else "logit"
    design = sample.graph.outcome_design
    if family in ("logit", "probit"):
        design = sharing.for_a_link(sample, design)
    if option == "auto" and not sample.graph.outcome.has_line:
        return flexible_models(sample, design, family)

    def glm(level: Level) -> Glm:
        terms = with_splines(sample, level, design) if option == "spline" else design
        return Glm(sample, level, terms, family)

    return sharing.by_level(sample, glm)


def with_splines(sample: Sample, level: Level, design: Design) -> Design:
    """Return the outcome's design with a spline in each number, on this level's rows."""
    group, _ = sharing.fitted_on(sample, level)
    knots = max(1, round(0.75 * len(group.cell) ** 0.2))  # the usual rate: three for 1,000 rows
    may_bend = (*sample.graph.predictors, *sample.treatment.varying)
    numeric = [i for i in design.inputs if i in may_bend and not sample.graph.variables[i].levels]
    splines = [Spline.on(i, group.columns[i], group.mass, knots) for i in numeric]
    return sharing.completed(sample, design.plus(each for each in splines if each is not None))
