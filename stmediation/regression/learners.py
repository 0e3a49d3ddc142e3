"""scikit-learn estimators as outcome models: checking them, and fitting them repeatably."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from stmediation.arrays import Array, Columns
from stmediation.data.design import Design
from stmediation.data.sample import Sample
from stmediation.errors import MediationError


def default_forest(rows: int) -> Any:
    """Every variable is tried at each split: trying one of three under-fits, as in the paper."""
    from sklearn.ensemble import RandomForestRegressor

    leaf = max(3, round(rows ** (1 / 3) / 2))
    return RandomForestRegressor(100, min_samples_leaf=leaf, max_features=1.0, random_state=0)


def _weight_keyword(estimator: Any) -> str | None:
    """The argument of `fit` that takes the weights to the model inside, if there is one."""
    from sklearn import get_config
    from sklearn.pipeline import Pipeline

    arguments = inspect.signature(estimator.fit).parameters
    passes_on = any(argument.kind is argument.VAR_KEYWORD for argument in arguments.values())
    if "sample_weight" in arguments or (passes_on and get_config()["enable_metadata_routing"]):
        return "sample_weight"
    if isinstance(estimator, Pipeline):
        name, last = estimator.steps[-1]
        inner = _weight_keyword(last)
        return inner and f"{name}__{inner}"
    if not passes_on:
        return None
    for name in ("estimator", "regressor"):  # a search, or another wrapper of one model
        if getattr(estimator, name, None) is not None:
            return _weight_keyword(getattr(estimator, name))
    members = [member for _, member in getattr(estimator, "estimators", []) if member != "drop"]
    return "sample_weight" if all(_weight_keyword(m) == "sample_weight" for m in members) else None


def _offers(estimator: Any, method: str) -> bool:
    """A stack with the default final model hides its methods until it is fitted."""
    default_stack = getattr(estimator, "final_estimator", False) is None
    return hasattr(type(estimator) if default_stack else estimator, method)


def check_learner(estimator: Any, sample: Sample) -> None:
    from sklearn.base import is_classifier

    name = type(estimator).__name__
    if isinstance(estimator, type) or not all(
        _offers(estimator, method) for method in ("predict", "get_params")
    ):
        raise MediationError(
            f"outcome={estimator!r} is not a scikit-learn estimator. Pass an instance with fit, "
            "predict and get_params, such as RandomForestRegressor()."
        )
    if is_classifier(estimator):
        if sample.graph.outcome.levels is None:
            raise MediationError(
                f"{name} is a classifier, but {sample.graph.outcome.name!r} has more than two values. "
                "Pass a regressor."
            )
        if not _offers(estimator, "predict_proba"):
            raise MediationError(
                f"{name} gives no probabilities, which effects are made of. Pass a classifier "
                "with predict_proba, or a regressor."
            )
    if sample.weighted and _weight_keyword(estimator) is None:
        raise MediationError(
            f"{name} takes no sample_weight, so it cannot use the weights. Pass an estimator "
            "that does, or leave out weights=."
        )


@contextmanager
def _seeded() -> Iterator[None]:
    """Whatever scikit-learn is given no seed for, shuffled folds too, draws on NumPy's own."""
    state = np.random.get_state()  # noqa: NPY002
    np.random.seed(0)  # noqa: NPY002
    try:
        yield
    finally:
        np.random.set_state(state)  # noqa: NPY002


@dataclass(frozen=True)
class FittedLearner:
    """A fitted clone of the user's estimator, as a function of the variables."""

    estimator: Any
    design: Design
    sample: Sample

    @classmethod
    def fit(
        cls, estimator: Any, design: Design, sample: Sample, columns: Columns, y: Array, w: Array
    ) -> "FittedLearner":
        from sklearn.base import clone, is_classifier
        from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

        parameters = estimator.get_params().items()
        unseeded = [key for key, v in parameters if v is None and key.endswith("random_state")]
        fitted = cls(clone(estimator).set_params(**dict.fromkeys(unseeded, 0)), design, sample)
        # Our rows are sorted, and an estimator that validates itself takes its folds in order.
        order = np.random.default_rng(0).permutation(len(y))
        if isinstance(estimator, RandomForestRegressor | RandomForestClassifier):
            order.sort()  # they draw their own rows, so shuffling would only change their seed
        options = {str(_weight_keyword(estimator)): w[order] / w.mean()} if sample.weighted else {}
        target = (y > 0).astype(int) if is_classifier(estimator) else y + sample.graph.outcome.low
        features = fitted.features(columns)
        try:
            with _seeded():
                fitted.estimator.fit(features[order], target[order], **options)
        except MemoryError:
            raise
        except Exception as error:
            raise MediationError(
                f"The outcome model {type(estimator).__name__} could not be fitted to {len(y):,} "
                f"rows of one group: {str(error).strip()} Check its settings, or use "
                "outcome='auto'."
            ) from error
        return fitted

    def features(self, columns: Columns) -> Array:
        """The regressors of a reported regression, without the constant."""
        return np.column_stack(
            list(self.design.named(columns, self.sample.graph.variables).values())
        )

    def __call__(self, columns: Columns) -> Array:
        from sklearn.base import is_classifier

        points, point = self.design.distinct(columns)
        matrix = self.features(points)
        if is_classifier(self.estimator):
            values = self.estimator.predict_proba(matrix) @ self.estimator.classes_
            values = values * self.sample.graph.outcome.step
        else:
            values = np.ravel(self.estimator.predict(matrix)) - self.sample.graph.outcome.low
        return np.asarray(values, dtype=float)[point]
