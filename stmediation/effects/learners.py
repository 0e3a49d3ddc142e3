"""scikit-learn estimators as outcome models."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stmediation.arrays import Array, Columns
from stmediation.errors import MediationError
from stmediation.spec.design import Design
from stmediation.spec.sample import Sample, Weights


def default_forest(rows: int) -> Any:
    """Every variable is tried at each split: trying one of three under-fits, as in the paper."""
    from sklearn.ensemble import RandomForestRegressor

    leaf = max(3, round(rows ** (1 / 3) / 2))
    return RandomForestRegressor(100, min_samples_leaf=leaf, max_features=1.0, random_state=0)


def _weight_keyword(estimator: Any) -> str | None:
    from sklearn.pipeline import Pipeline
    from sklearn.utils.validation import has_fit_parameter

    if isinstance(estimator, Pipeline):
        name, last = estimator.steps[-1]
        inner = _weight_keyword(last)
        return inner and f"{name}__{inner}"
    if hasattr(estimator, "param_grid") or hasattr(estimator, "param_distributions"):
        return _weight_keyword(estimator.estimator)  # a search passes its arguments on
    return "sample_weight" if has_fit_parameter(estimator, "sample_weight") else None


def check_learner(estimator: Any, sample: Sample) -> None:
    from sklearn.base import clone, is_classifier

    name = type(estimator).__name__
    if isinstance(estimator, type) or not all(
        hasattr(estimator, a) for a in ("predict", "get_params")
    ):
        raise MediationError(
            f"outcome={estimator!r} is not a scikit-learn estimator. Pass an instance with fit, "
            "predict and get_params, such as RandomForestRegressor()."
        )
    if is_classifier(estimator):
        if sample.outcome.levels is None:
            raise MediationError(
                f"{name} is a classifier, but {sample.outcome.name!r} has more than two values. "
                "Pass a regressor."
            )
        if not hasattr(clone(estimator), "predict_proba"):
            raise MediationError(
                f"{name} gives no probabilities, which effects are made of. Pass a classifier "
                "with predict_proba, or a regressor."
            )
    if sample.weighted and _weight_keyword(estimator) is None:
        raise MediationError(
            f"{name} takes no sample_weight, so it cannot use the weights. Pass an estimator "
            "that does, or leave out weights=."
        )


def features(design: Design, columns: Columns, sample: Sample) -> Array:
    """The regressors of a reported regression, without the constant."""
    return np.column_stack(list(design.named(columns, sample.variables).values()))


@dataclass(frozen=True)
class FittedLearner:
    estimator: Any
    learner: "Learner"

    def __call__(self, columns: Columns) -> Array:
        points, point = self.learner.design.distinct(columns)
        sample = self.learner.sample
        matrix = features(self.learner.design, points, sample)
        if self.learner.classifies:
            values = self.estimator.predict_proba(matrix) @ self.estimator.classes_
            values = values * sample.outcome.step
        else:
            values = np.ravel(self.estimator.predict(matrix))
        return np.asarray(values, dtype=float)[point]


class Learner:
    """A clone of the estimator for each fit, seeded so that point estimates never vary."""

    def __init__(self, estimator: Any, sample: Sample, g: int, design: Design) -> None:
        from sklearn.base import clone, is_classifier

        group = sample.groups[g]
        self.sample, self.design, self.classifies = sample, design, is_classifier(estimator)
        seeds = [
            k for k, v in estimator.get_params().items() if v is None and k.endswith("random_state")
        ]
        self._estimator = clone(estimator).set_params(**dict.fromkeys(seeds, 0))
        self._keyword, self._order = _weight_keyword(estimator), group.canonical
        self._matrix = features(design, group.columns, sample)[group.cell[self._order]]
        self._y, self._weight = group.y[self._order], group.row_weight[self._order]
        if self.classifies:
            self._y = (self._y > 0).astype(int)

    def fit(self, weights: Weights) -> tuple[FittedLearner, tuple[str, ...]]:
        from sklearn.base import clone

        drawn, options = weights.rows[self._order], {}
        rows = np.repeat(np.arange(len(drawn)), drawn)
        if self._keyword and (self.sample.weighted or drawn.max() > 1):
            rows = drawn.nonzero()[0]
            weight = drawn[rows] * self._weight[rows]
            options[self._keyword] = weight * (drawn.sum() / weight.sum())
        fitted = clone(self._estimator).fit(self._matrix[rows], self._y[rows], **options)
        return FittedLearner(fitted, self), ()
