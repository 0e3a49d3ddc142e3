"""Whether sampling weights reach every model inside a scikit-learn estimator, and by what name.

Under metadata routing scikit-learn is content if any one step takes the weights, such as a scaler.
Without it, a calibrated classifier keeps them for its calibration if its model cannot take them.
So we follow them down to the models that predict.
"""

import inspect
from collections.abc import Iterator, Mapping
from typing import Any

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
