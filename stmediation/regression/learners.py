"""scikit-learn estimators as outcome models: checking them, and fitting them repeatably."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from stmediation.arrays import Array, Columns
from stmediation.data.design import Design
from stmediation.data.sample import Sample
from stmediation.errors import MediationError
from stmediation.process import seeding
from stmediation.regression.learner_weights import weight_keyword


def default_forest(rows: int) -> Any:
    """Return the unfitted forest that outcome="forest" stands for, in a group of so many rows.

    Every variable is tried at each split: trying one in three, as the paper does, under-fits.
    """
    from sklearn.ensemble import RandomForestRegressor

    leaf_rows = max(3, round(rows ** (1 / 3) / 2))
    return RandomForestRegressor(100, min_samples_leaf=leaf_rows, max_features=1.0, random_state=0)


def _offers(estimator: Any, method: str) -> bool:
    """Return whether an estimator will have this method once it is fitted."""
    # A stack with the default final model hides its methods until then.
    default_stack = getattr(estimator, "final_estimator", False) is None
    return hasattr(type(estimator) if default_stack else estimator, method)


def check_learner(estimator: Any, sample: Sample) -> None:
    """Refuse an estimator that cannot model this sample's outcome."""
    from sklearn.base import is_classifier

    name = type(estimator).__name__
    has_methods = _offers(estimator, "predict") and _offers(estimator, "get_params")
    if isinstance(estimator, type) or not has_methods:
        raise MediationError(
            f"outcome={estimator!r} is not a scikit-learn estimator. Pass an instance with fit, "
            "predict and get_params, such as RandomForestRegressor()."
        )
    if is_classifier(estimator):
        if sample.graph.outcome.levels is None:
            raise MediationError(
                f"{name} is a classifier, but {sample.graph.outcome.name!r} has more than two "
                "values. Pass a regressor."
            )
        if not _offers(estimator, "predict_proba"):
            raise MediationError(
                f"{name} gives no probabilities, which effects are made of. Pass a classifier "
                "with predict_proba, or a regressor."
            )
    if sample.weighted:
        _weight_argument(estimator)


def _weight_argument(estimator: Any) -> str:
    """Return the argument of `fit` for the weights, or refuse if they would not reach the model."""
    from sklearn import get_config

    keyword = weight_keyword(estimator)
    if keyword is not None:
        return keyword
    routing = ""
    if get_config()["enable_metadata_routing"]:
        routing = " Under routing each model must ask for it: set_fit_request(sample_weight=True)."
    raise MediationError(
        f"{type(estimator).__name__} takes no sample_weight, or does not bring it to every model "
        "inside it, so it cannot use the weights. Pass an estimator that does, or leave out "
        f"weights=.{routing}"
    )


@contextmanager
def _seeded() -> Iterator[None]:
    """Seed NumPy's global generator for a while. scikit-learn uses it wherever it has no seed."""
    with seeding:
        state = np.random.get_state()  # noqa: NPY002
        np.random.seed(0)  # noqa: NPY002
        try:
            yield
        finally:
            np.random.set_state(state)  # noqa: NPY002


@dataclass(frozen=True)
class FittedLearner:
    """A fitted clone of the user's estimator, which returns each row's mean when called."""

    estimator: Any
    design: Design
    sample: Sample

    @classmethod
    def fit(
        cls,
        estimator: Any,
        design: Design,
        sample: Sample,
        columns: Columns,
        y: Array,
        weights: Array,
    ) -> "FittedLearner":
        """Return a clone of the estimator, fitted to these rows with a fixed seed."""
        from sklearn.base import clone, is_classifier
        from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

        seeds = {
            name: 0
            for name, value in estimator.get_params().items()
            if name.endswith("random_state") and value is None
        }
        fitted = cls(clone(estimator).set_params(**seeds), design, sample)

        # Our rows are sorted, and an estimator that validates itself takes its folds in order.
        order = np.random.default_rng(0).permutation(len(y))
        if isinstance(estimator, RandomForestRegressor | RandomForestClassifier):
            order.sort()  # they draw their own rows, so shuffling would only change their seed
        options = {}
        if sample.weighted:
            options[_weight_argument(estimator)] = weights[order] / weights.mean()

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
        """Return the regressors (rows, features) of a reported regression, with no constant."""
        named = self.design.named(columns, self.sample.graph.variables)
        return np.column_stack(list(named.values()))

    def __call__(self, columns: Columns) -> Array:
        from sklearn.base import is_classifier

        points, point = self.design.distinct(columns)
        matrix = self.features(points)
        if is_classifier(self.estimator):
            probability = self.estimator.predict_proba(matrix) @ self.estimator.classes_
            values = probability * self.sample.graph.outcome.step
        else:
            values = np.ravel(self.estimator.predict(matrix)) - self.sample.graph.outcome.low
        return np.asarray(values, dtype=float)[point]
