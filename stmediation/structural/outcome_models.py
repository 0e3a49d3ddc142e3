"""The outcome model of each group."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np

from stmediation.arrays import Array, Columns, take
from stmediation.data import sharing
from stmediation.data.design import Block, Design, Lookup
from stmediation.data.sample import Sample
from stmediation.data.treatment import Level
from stmediation.errors import EstimationError, MediationError, listing, warn
from stmediation.regression.absorb import as_columns
from stmediation.regression.basis import Basis
from stmediation.regression.curves import Spline
from stmediation.regression.folds import folds
from stmediation.regression.glm import FAMILIES, Fitted, Regression
from stmediation.regression.learners import FittedLearner, check_learner, default_forest
from stmediation.structural.flexible import Flexible, Predict, flexible_models, separation

OUTCOMES = ("auto", "ols", "logit", "probit", "poisson", "spline", "forest")
# Eigenvalues, over the intercept's: below these a design is singular, and a logit separated.
_SINGULAR, _SEPARATED = 1e-11, 1e-5
# Only a standardised coefficient this huge can put every probability this near to its outcome.
_HUGE, _CERTAIN = 4, 0.02


class Glm:
    """A generalised linear model with just the terms of `design`, in one group or shared by all."""

    def __init__(self, sample: Sample, level: Level, design: Design, family: str) -> None:
        self._sample, self._level, self.source = sample, level, self
        self._group, self._rows = group, _ = sharing.fitted_on(sample, level)
        self.family, self._variables = family, sample.graph.variables
        self._where = repr(
            sample.graph.outcome.name
        ) + f" in {sample.treatment.describe(level)}" * (not sample.sharing.together)
        self._mediators, self._binary = len(sample.graph.parents), family in ("logit", "probit")
        # Only a Poisson fit changes with the outcome's origin, and no effect with that of mu.
        self._y = group.y + (low := sample.graph.outcome.low * (family == "poisson"))
        y, mass = group.pool_mean(self._y, group.weights)
        design = design.plus(_scores(sample, level, design))
        self._basis = Basis(design, group.columns, mass, sample.graph.variables, means=self._binary)
        scale = sample.graph.outcome.step if self._binary else 1.0
        self._regression = Regression(self._basis, family, y, mass, scale=scale)
        if family != "ols":
            self._check_separation(self._regression.full, y, mass)
            self._warn_of_partial_separation(y, mass)
        self.full, self.design = self._regression.full, design
        self.scale, self.form = self.full.scale, design.describe(family, sample.graph.variables)
        self.predicted = self.full(group.columns)[group.cell] - low  # for each row

    def index(self, columns: Columns) -> Array:
        """The linear predictor."""
        return self._basis.predict(columns, self.full.coef)

    def fit(self, weights: Array) -> tuple[Predict, tuple[str, ...]]:
        y, mass = self._group.pool_mean(self._y, weights[self._rows])
        remarks = self._check_rank(mass, weights)
        fitted = self._regression.fit(y, mass)
        self._check_separation(fitted, y, mass)
        return fitted, remarks

    def _check_rank(self, mass: Array, weights: Array) -> tuple[str, ...]:
        gram = self._basis.gram(self._basis.pool(mass))
        self._basis.check_spread(gram)
        lost = self._basis.lost(gram, _SINGULAR)
        if numeric := [i for i in lost if i < self._mediators and not self._variables[i].levels]:
            names = listing(self._variables[i].name for i in numeric)
            raise EstimationError(f"a singular design, with too little variation in {names}")
        return tuple(remark for i in lost for remark in self._levels_gone(i, weights))

    def _levels_gone(self, i: int, weights: Array) -> Iterator[str]:
        """The levels that a resample has in the other group alone. One gone from both is unused."""
        sample, variable = self._sample, self._variables[i]
        if not sample.sharing.together and (variable.levels or variable.pair):
            own, other = (
                set(sample.groups[k].columns[i][sample.groups[k].pool(weights[sample.rows[k]]) > 0])
                for k in (self._level, sample.pair.other(self._level))
            )
            for x in sorted((other - own) & set(self._group.columns[i])):
                level = variable.levels[int(x)] if variable.levels else x
                yield (
                    f"a rare level was absent from a group ({listing([level])} of "
                    f"{variable.name!r}), and taken as an average level"
                )

    def _check_separation(self, fitted: Fitted, y: Array, mass: Array) -> None:
        if not self._binary or np.abs(fitted.coef).max() < _HUGE:
            return
        held = mass > 0
        y, p = y[held] / fitted.scale, fitted(self._basis.columns)[held] / fitted.scale
        if np.abs(y - p).max() < _CERTAIN and np.isin(y.round(9), (0, 1)).all():
            raise separation(self._where)

    def _warn_of_partial_separation(self, y: Array, mass: Array) -> None:
        y, total = self._basis.pool_mean(y / self._regression.full.scale, mass)
        eta = self._basis.regressors @ self._regression.full.coef
        information = self._basis.gram(total * FAMILIES[self.family].slopes(eta, y)[1])
        if lost := self._basis.lost(information, _SEPARATED):
            warn(
                f"Separation: at some values of {listing(self._variables[i].name for i in lost)} "
                f"there is no variation in {self._where}, so its fitted mean there is at a bound. "
                "Merge rare levels, or use outcome='ols'."
            )


def _scores(sample: Sample, level: Level, design: Design) -> list[Block]:
    """For each mediator with hundreds of labels, their effects in the other group.

    A label that is rare in this group is then shrunk toward its effect there, and not toward the
    average. Such labels are just those that the moved units take.
    """
    shrunk = [block.inputs[0] for block in design.absorbed if block.prior]
    if not shrunk or sample.sharing.together:
        return []
    other = sample.groups[sample.pair.other(level)]
    basis = Basis(design, other.columns, other.mass, sample.graph.variables)
    assert basis.absorber is not None
    coef = basis.least_squares(*other.pool_mean(other.y, other.weights))
    return [Lookup(i, basis.absorber.tables(coef[basis.rank :])[i]) for i in shrunk]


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
        group = sharing.fitted_on(sample, level)[0]
        estimator = default_forest(len(group.cell)) if isinstance(estimator, str) else estimator
        design = as_columns(sample.graph.outcome_design, group.columns, group.mass)
        columns, y, weights = take(group.columns, group.cell), group.y, group.weights
        self.full = FittedLearner.fit(estimator, design, sample, columns, y, weights)
        self.stand_in, self.source = stand_in, self
        self.predicted = self.stand_in.predicted.copy()  # for each row, without its fold
        for out in folds((y > 0) & (sample.graph.outcome.levels is not None), group.clusters):
            training = take(columns, ~out), y[~out], weights[~out]
            with suppress(MediationError):  # a fold too small for the learner keeps the GLM's
                fitted = FittedLearner.fit(estimator, design, sample, *training)
                self.predicted[out] = fitted(take(columns, out))
        self._projection = stand_in.with_outcomes(self.predicted)
        beyond = self.predicted - self._projection(columns)
        residual, weighted = y - self.stand_in.predicted, weights * beyond
        self._gain = float(np.clip(weighted @ residual / (weighted @ beyond or 1), 0, 1))

    def corrected(self, columns: Columns) -> Array:
        beyond = self.full(columns) - self._projection(columns)
        return np.asarray(self.stand_in.full(columns) + self._gain * beyond)

    def fit(self, weights: Array) -> tuple[Predict, tuple[str, ...]]:
        return self.full, ()


def _stand_ins(sample: Sample) -> dict[Level, Flexible]:
    """A logit for two values, unless they are separated, which is no fault in a learner."""
    design = sharing.linear_design(sample, sample.graph.outcome_design.inputs)
    varies = all(np.ptp(group.y) > 0 for group in sample.groups.values())
    if sample.graph.outcome.levels is not None and varies:
        with suppress(EstimationError):
            return flexible_models(sample, design, "logit")
    return flexible_models(sample, design, "ols")


OutcomeModel: TypeAlias = Glm | Flexible | Learner


def check_outcome(option: Any, sample: Sample) -> None:
    """Refuse a model that does not suit this outcome."""
    if sample.sharing.slopes == "shared" and (not isinstance(option, str) or option == "forest"):
        raise MediationError(
            "A forest or another learner has no slopes for the groups to share. Leave out "
            "slopes='shared', or use outcome='auto'."
        )
    if not isinstance(option, str):
        check_learner(option, sample)
        return
    name, binary = sample.graph.outcome.name, sample.graph.outcome.levels is not None
    low, high = (f(sample.everyone.y) + sample.graph.outcome.low for f in (np.min, np.max))
    bounded = option in ("logit", "probit") and not binary and (low < 0 or high > 1)
    if bounded or (option == "poisson" and low < 0):
        needs = "two values, or shares from 0 to 1" if bounded else "no negative values"
        raise MediationError(
            f"outcome={option!r} needs an outcome with {needs}, but {name!r} runs from {low:g} "
            f"to {high:g}. Use outcome='ols' or 'spline'."
        )
    for level, group in sample.groups.items():
        if np.ptp(group.y) == 0:
            problem = f"The outcome {name!r} is constant in {sample.treatment.describe(level)}"
            if option in ("logit", "probit", "poisson") or (
                option in ("auto", "spline") and binary
            ):
                raise MediationError(
                    f"{problem}: complete separation, so outcome={option!r} has no finite fit. "
                    "Check that it does not restate the treatment, or use outcome='ols'."
                )
            warn(f"{problem}, so no mediator has an effect there. Check that this is so.")


def prepare_outcomes(option: Any, sample: Sample) -> Mapping[Level, OutcomeModel]:
    """By level, its model."""
    design, family = (
        sample.graph.outcome_design,
        "ols" if sample.graph.outcome.levels is None else "logit",
    )
    if option == "auto" and not sample.graph.outcome.has_line:
        return flexible_models(sample, design, family)
    if not isinstance(option, str) or option == "forest":
        stand_ins = _stand_ins(sample)
        return sharing.by_level(
            sample, lambda level: Learner(option, sample, level, stand_ins[level])
        )
    if option == "spline":
        return sharing.by_level(
            sample, lambda level: Glm(sample, level, _splined(sample, level), family)
        )
    family = family if option == "auto" else option
    return sharing.by_level(sample, lambda level: Glm(sample, level, design, family))


def _splined(sample: Sample, level: Level) -> Design:
    group, design = sharing.fitted_on(sample, level)[0], sample.graph.outcome_design
    knots = max(1, round(0.75 * len(group.cell) ** 0.2))  # the usual rate: three for 1,000 rows
    numeric = [
        i
        for i in design.inputs
        if i in (*sample.graph.predictors, *sample.treatment.varying)
        and not sample.graph.variables[i].levels
    ]
    splines = [Spline.on(i, group.columns[i], group.mass, knots) for i in numeric]
    return sharing.completed(sample, design.plus(filter(None, splines)))
