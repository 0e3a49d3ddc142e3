"""scikit-learn estimators as outcome models: their checks, weights, seeds and folds."""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from stmediation.arrays import Array, Columns
from stmediation.data.model_matrix import ModelMatrix
from stmediation.data.sample import Sample
from stmediation.errors import MediationError
from stmediation.process import quiet, seeding

# Checking and fitting
# --------------------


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
    model_matrix: ModelMatrix
    sample: Sample

    @classmethod
    def fit(
        cls,
        estimator: Any,
        model_matrix: ModelMatrix,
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
        fitted = cls(clone(estimator).set_params(**seeds), model_matrix, sample)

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
        named = self.model_matrix.named(columns, self.sample.graph.variables)
        return np.column_stack(list(named.values()))

    def __call__(self, columns: Columns) -> Array:
        from sklearn.base import is_classifier

        points, point = self.model_matrix.distinct(columns)
        matrix = self.features(points)
        if is_classifier(self.estimator):
            probability = self.estimator.predict_proba(matrix) @ self.estimator.classes_
            values = probability * self.sample.graph.outcome.step
        else:
            values = np.ravel(self.estimator.predict(matrix)) - self.sample.graph.outcome.low
        return np.asarray(values, dtype=float)[point]


# Sampling weights
# ----------------
# Under metadata routing scikit-learn is content if any one step takes the weights, such as a
# scaler. Without it, a calibrated classifier keeps them for its calibration if its model cannot
# take them. So we follow them down to the models that predict.

_WEIGHT = "sample_weight"


def weight_keyword(estimator: Any) -> str | None:
    """Return the argument of `fit` that takes the weights to all its models, or else None."""
    from sklearn import get_config
    from sklearn.pipeline import Pipeline

    is_routed = get_config()["enable_metadata_routing"]
    if isinstance(estimator, Pipeline):
        name, final_step = estimator.steps[-1]
        inner = _keyword_inside(final_step, is_routed)
        return inner if is_routed or inner is None else f"{name}__{inner}"
    if not hasattr(estimator, "fit"):  # such as "passthrough"
        return None

    arguments = inspect.signature(estimator.fit).parameters
    passes_on = any(argument.kind is argument.VAR_KEYWORD for argument in arguments.values())
    if _WEIGHT not in arguments and not passes_on:
        return None
    if _WEIGHT in arguments and not _hands_on_weights(estimator, is_routed):
        return _WEIGHT

    keywords = {_keyword_inside(model, is_routed) for model in _models_inside(estimator)}
    if getattr(estimator, "final_estimator", None) is not None:  # a stack's, which is not routed
        keywords.add(weight_keyword(estimator.final_estimator))
    if not keywords:  # a subclass may hand its arguments to its parent, and anything else drop them
        return _WEIGHT if _inherits_weights(estimator) else None
    if _WEIGHT in arguments or hasattr(estimator, "estimators"):  # these hand on no other name
        keywords.add(_WEIGHT)
    return keywords.pop() if len(keywords) == 1 else None


def _keyword_inside(model: Any, is_routed: bool) -> str | None:
    """The same for a model inside another. Routing gives it only what it has asked for."""
    from sklearn.utils.metadata_routing import get_routing_for_object

    if model is None:  # scikit-learn's default, which takes weights or says that it cannot
        return _WEIGHT
    try:
        if is_routed and not get_routing_for_object(model).consumes("fit", [_WEIGHT]):
            return None
    except NotImplementedError:  # it has no routing
        return None
    return weight_keyword(model)


def _hands_on_weights(estimator: Any, is_routed: bool) -> bool:
    """Whether an estimator that names the weights leaves their use to the models inside it."""
    from sklearn import calibration, ensemble, linear_model

    kinds = [calibration.CalibratedClassifierCV, linear_model.RANSACRegressor]
    if is_routed:  # otherwise bagging draws its rows by the weights, or says that it cannot
        kinds += [ensemble.BaggingClassifier, ensemble.BaggingRegressor]
    is_committee = isinstance(getattr(estimator, "estimators", None), list)
    return is_committee or isinstance(estimator, tuple(kinds))


def _models_inside(estimator: Any) -> Iterator[Any]:
    """Yield the models that a wrapper, a committee or a search fits."""
    from sklearn.base import clone

    settings = estimator.get_params(deep=False)
    for name, value in settings.items():
        is_model = hasattr(value, "fit") and hasattr(value, "predict")
        if name in ("estimator", "regressor") or (is_model and name != "final_estimator"):
            yield value
    yield from (member for _, member in settings.get("estimators", []) if member != "drop")

    grids = settings.get("param_grid") or settings.get("param_distributions") or []
    for grid in [grids] if isinstance(grids, Mapping) else grids:
        for name, candidates in grid.items():  # a search may swap one model for another
            for candidate in candidates if isinstance(candidates, list | tuple) else []:
                if hasattr(candidate, "predict"):
                    yield clone(settings["estimator"]).set_params(**{name: candidate})


def _inherits_weights(estimator: Any) -> bool:
    fits = [base.fit for base in type(estimator).__mro__ if hasattr(base, "fit")]
    return any(_WEIGHT in inspect.signature(fit).parameters for fit in fits)


# Cross-fitting
# -------------

_FOLDS = 5  # the usual choice in cross-fitting (Chernozhukov and others, 2018)


def folds(strata: Array, clusters: Array | None) -> list[Array]:
    """Return a mask (rows,) of the rows held out in each fold.

    Strata are spread evenly over the folds, and clusters are kept whole.
    """
    from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold

    rows = len(strata)
    _, stratum_sizes = np.unique(strata, return_counts=True)
    count = int(min(_FOLDS, stratum_sizes.max()))
    with quiet():  # scikit-learn warns of a stratum with fewer rows than folds
        if clusters is None:
            splitter = StratifiedKFold(count, shuffle=True, random_state=0)
            splits = list(splitter.split(strata, strata))
        else:
            # Numbered at random from their first rows, so that their codes cannot set the folds.
            _, first_row, cluster = np.unique(clusters, return_index=True, return_inverse=True)
            numbers = np.random.default_rng(0).permutation(rows)[first_row]
            splits = list(StratifiedGroupKFold(count).split(strata, strata, numbers[cluster]))
    return [np.isin(np.arange(rows), held_out) for _, held_out in splits if len(held_out)]
