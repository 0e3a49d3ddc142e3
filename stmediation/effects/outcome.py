"""The outcome model of each group."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np

from stmediation.arrays import Array, Columns, take
from stmediation.data.design import Design
from stmediation.data.sample import Sample, Weights
from stmediation.errors import (
    EstimationError,
    MediationError,
    MediationWarning,
    check_choice,
    listing,
    warn,
)
from stmediation.regression.basis import Basis
from stmediation.regression.curves import Spline
from stmediation.regression.flexible import flexible_regression
from stmediation.regression.folds import folds
from stmediation.regression.glm import FAMILIES, Fitted, Regression
from stmediation.regression.learners import FittedLearner, check_learner, default_forest

OUTCOMES = ("auto", "ols", "logit", "probit", "poisson", "spline", "forest")
LEVEL_GONE = "a rare level was absent from a group, and taken as an average level"

Predict: TypeAlias = Callable[[Columns], Array]


class Glm:
    """A generalised linear model in one group. A `flexible` one chooses terms beyond `design`."""

    def __init__(
        self, sample: Sample, g: int, design: Design, family: str, *, flexible: bool = False
    ) -> None:
        group = sample.groups[g]
        self.family, self._variables = family, sample.variables
        self._where = f"{sample.outcome.name!r} in {sample.describe(g)}"
        self._mediators = len(sample.parents)
        self._binary = family in ("logit", "probit")
        self.basis = Basis(design, group.columns, group.full.weight, sample.variables)
        self._regression = Regression(
            self.basis,
            family,
            group.full.y,
            group.full.weight,
            scale=sample.outcome.step if self._binary else 1.0,
        )
        if family != "ols":
            self._check_separation(self._regression.full, group.full)
            self._warn_of_partial_separation(group.full)
        self._chosen = flexible_regression(self._regression, sample, g) if flexible else None
        self.full = (self._chosen or self._regression).full
        self.predicted = self.full(group.columns)[group.cell]  # for each row

    def fit(self, weights: Weights) -> tuple[Predict, tuple[str, ...]]:
        remarks = self._check_rank(weights)
        if self._chosen:
            return self._chosen.fit(weights.y, weights.weight), remarks
        fitted = self._regression.fit(weights.y, weights.weight)
        self._check_separation(fitted, weights)
        return fitted, remarks

    def _lost_directions(self, gram: Array, floor: float) -> list[int]:
        values, vectors = np.linalg.eigh(gram)
        lost = values < floor * gram[0, 0]
        return self.basis.involved(vectors[:, lost]) if lost.any() else []

    def _check_rank(self, weights: Weights) -> tuple[str, ...]:
        lost = self._lost_directions(self.basis.gram(self.basis.pool(weights.weight)), 1e-11)
        if numeric := [i for i in lost if i < self._mediators and not self._variables[i].levels]:
            names = listing(self._variables[i].name for i in numeric)
            raise EstimationError(f"a singular design, with too little variation in {names}")
        return (LEVEL_GONE,) if lost else ()

    def _check_separation(self, fitted: Fitted, weights: Weights) -> None:
        # Only huge coefficients can put every fitted probability at 0 or 1.
        if not self._binary or np.abs(fitted.coef).max() < 4:
            return
        held = weights.count > 0
        y, p = weights.y[held] / fitted.scale, fitted(self.basis.columns)[held] / fitted.scale
        if np.abs(y - p).max() < 0.02 and np.isin(y.round(9), (0, 1)).all():
            raise EstimationError(
                f"complete separation of {self._where}",
                "The mediators and covariates predict it perfectly, so a logit or probit has no "
                "finite fit. Look for a column that restates the outcome, or use outcome='ols'.",
            )

    def _warn_of_partial_separation(self, weights: Weights) -> None:
        y, total = self.basis.pool_mean(weights.y / self._regression.full.scale, weights.weight)
        eta = self.basis.matrix @ self._regression.full.coef
        information = self.basis.gram(total * FAMILIES[self.family].slopes(eta, y)[1])
        if lost := self._lost_directions(information, 1e-5):
            warn(
                f"Separation: at some values of {listing(self._variables[i].name for i in lost)} "
                f"there is no variation in {self._where}, so its fitted mean there is at a bound. "
                "Merge rare levels, or use outcome='ols'."
            )


class Learner:
    """A scikit-learn estimator, fitted once, and the GLM that stands in for it in replicates.

    Refitting a learner is slow, and does not show its bias. So its error is measured against

        corrected(x) = glm(x) + gain * (learner(x) - projection(x)).

    The projection is the GLM fitted to the learner's cross-fitted predictions, so the bracket is
    what the learner finds beyond the GLM. The gain is its slope on the outcome, between 0 and 1.
    This is the one-step estimator of Chernozhukov and others (2018), with the Riesz representer
    taken in the GLM's terms. To first order it varies between samples as the GLM does.
    """

    def __init__(
        self, estimator: Any, sample: Sample, g: int, design: Design, clusters: Array | None
    ) -> None:
        group = sample.groups[g]
        order, full = group.canonical, group.full
        rows = take(group.columns, group.cell[order]), group.y[order], group.row_weight[order]
        self.full = FittedLearner.fit(estimator, design, sample, *rows)
        self.stand_in = _stand_in(sample, g, Design.of(design.inputs, sample.variables))
        glm, binary = self.stand_in.full, sample.outcome.levels is not None
        self.predicted = self.stand_in.predicted.copy()  # for each row, without its fold
        strata = (rows[1] > 0) & binary
        for out in folds(strata, None if clusters is None else clusters[order]):
            training = take(rows[0], ~out), rows[1][~out], rows[2][~out]
            with suppress(MediationError):  # a fold too small for the learner keeps the GLM's
                fitted = FittedLearner.fit(estimator, design, sample, *training)
                self.predicted[order[out]] = fitted(take(rows[0], out))
        means = np.bincount(group.cell, self.predicted) / full.count
        means = means if glm.family == "ols" else means.clip(0, glm.scale)
        basis = Basis(glm.design, group.columns, full.weight, sample.variables)
        self._projection = Regression(basis, glm.family, means, full.weight, scale=glm.scale).full
        beyond = self.predicted - self._projection(group.columns)[group.cell]
        residual, weighted = group.y - self.stand_in.predicted, group.row_weight * beyond
        self._gain = float(np.clip(weighted @ residual / (weighted @ beyond or 1), 0, 1))

    def corrected(self, columns: Columns) -> Array:
        beyond = self.full(columns) - self._projection(columns)
        return np.asarray(self.stand_in.full(columns) + self._gain * beyond)

    def fit(self, weights: Weights) -> tuple[Predict, tuple[str, ...]]:
        return self.full, ()


def _stand_in(sample: Sample, g: int, design: Design) -> Glm:
    """A logit for two values, unless they are separated, which is no fault in a learner."""
    if sample.outcome.levels is not None and np.ptp(sample.groups[g].y) > 0:
        with warnings.catch_warnings(), suppress(EstimationError):
            warnings.simplefilter("ignore", MediationWarning)
            return Glm(sample, g, design, "logit", flexible=True)
    return Glm(sample, g, design, "ols", flexible=True)


OutcomeModel: TypeAlias = Glm | Learner


def check_outcome_option(option: Any) -> None:
    if isinstance(option, str) or not hasattr(option, "fit"):
        check_choice("outcome", option, OUTCOMES)


def settle_outcome(option: Any, sample: Sample, *, written: bool) -> Any:
    """The model that `option` means for this outcome, once it is checked to suit it."""
    name, binary = sample.outcome.name, sample.outcome.levels is not None
    low, high = (f([f(group.y) for group in sample.groups]) for f in (np.min, np.max))
    if not isinstance(option, str):
        check_learner(option, sample)
        return option
    if option == "auto" and written:
        option = "logit" if binary else "ols"
    bounded = option in ("logit", "probit") and not binary and (low < 0 or high > 1)
    if bounded or (option == "poisson" and low < 0):
        needs = "two values, or shares from 0 to 1" if bounded else "no negative values"
        raise MediationError(
            f"outcome={option!r} needs an outcome with {needs}, but {name!r} runs from {low:g} "
            f"to {high:g}. Use outcome='ols' or 'spline'."
        )
    for g, group in enumerate(sample.groups):
        if np.ptp(group.y) == 0:
            problem = f"The outcome {name!r} is constant in {sample.describe(g)}"
            if option in ("logit", "probit", "poisson") or (
                option in ("auto", "spline") and binary
            ):
                raise MediationError(
                    f"{problem}: complete separation, so outcome={option!r} has no finite fit. "
                    "Check that it does not restate the treatment, or use outcome='ols'."
                )
            warn(f"{problem}, so no mediator has an effect there. Check that this is so.")
    return option


def prepare_outcome(
    option: Any, sample: Sample, g: int, design: Design, clusters: Array | None
) -> OutcomeModel:
    """The model of one group. `clusters` are its rows', and only keep a learner's folds apart."""
    family = "ols" if sample.outcome.levels is None else "logit"
    if not isinstance(option, str):
        return Learner(option, sample, g, design, clusters)
    if option == "forest":
        return Learner(default_forest(len(sample.groups[g].cell)), sample, g, design, clusters)
    if option == "auto":
        return Glm(sample, g, design, family, flexible=True)
    if option != "spline":
        return Glm(sample, g, design, option)
    group = sample.groups[g]
    width = max(1, round(0.75 * len(group.cell) ** 0.2))
    numeric = [
        i for i in design.inputs if i in sample.predictors and not sample.variables[i].levels
    ]
    splines = [Spline.on(i, group.columns[i], group.full.weight, width) for i in numeric]
    return Glm(sample, g, design.plus(filter(None, splines)), family)
