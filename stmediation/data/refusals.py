"""What does not go with staggered adoption, an exposure or an outcome of labels, and why."""

from collections.abc import Iterator

from stmediation.data.sample import Sample
from stmediation.errors import MediationError

_NO_TREATED_MODEL = "It needs a model of the treated outcome, and only the untreated one is fitted."
_NO_TARGET = (
    "It sets the groups against each other, and here they differ in their units and periods. "
    "Check the design with event_study()."
)
_OWN_NOISE = "Each row's holds the noise of its own outcome. Ask for an indirect effect."
_AS_A_RATE = "Make the rate the outcome, as in I(count / exposure), with the exposure as weights=."
_ONE_LABEL = "Make one label the outcome, as in I(y == 'high'), or give the labels scores."
_LINEAR_VARIANT = "For the linear version of this model, call compare() with no argument."

_STAGGERED = {
    "population=": "Only the treated rows have an effect that can be imputed. Leave it out.",
    "reference='treated'": f"{_NO_TREATED_MODEL} Leave it out.",
    "slopes=": "Every slope is that of the untreated rows. Leave it out.",
    "trim=": "Rows are compared with their own past, not with like rows. Leave it out.",
    "A learner": "It cannot carry a unit's own effect into later periods. Use outcome='auto'.",
    "This transport": (
        "Only 'auto', 'shift', 'gaussian' and 'coupling' can carry a unit's own effect forward."
    ),
    "A classical method": _LINEAR_VARIANT,
    "A new row": "A row is imputed from its own unit's past, and its cohort. Add it to the data.",
    "A subgroup by a mediator or the outcome": (
        "It picks rows for their noise, which imputation would take for an effect. Use a column "
        "that the treatment does not change."
    ),
    "The direct path": "It is the row 'direct' of params.",
    "The share with a direct effect": _OWN_NOISE,
    "The share with a total effect": _OWN_NOISE,
    "baron_kenny()": f"Its two-way regressions would be biased. {_LINEAR_VARIANT}",
    "contrast()": "There is only the one to make.",
    "diagnostics()": _NO_TARGET,
    "plot('overlap')": _NO_TARGET,
    "project()": "The effects are not modelled on other columns. Use by(), which lets them differ.",
    **dict.fromkeys(
        ["distribution()", "four_way()", "intervene()", "sensitivity()", "threefold()"],
        _NO_TREATED_MODEL,
    ),
}
_EXPOSURE = {
    "A classical method": f"It would ignore the exposure. {_LINEAR_VARIANT}",
    **dict.fromkeys(["baron_kenny()", "distribution()", "sensitivity()"], _AS_A_RATE),
}
_LABELS = {
    "A classical method": _LINEAR_VARIANT,
    "outcome='poisson'": "Labels are not counts. Use outcome='auto'.",
    **dict.fromkeys(["A learner", "baron_kenny()", "distribution()", "sensitivity()"], _ONE_LABEL),
    **dict.fromkeys(["plot('dag')", "plot('unit')", "plot('units')"], _ONE_LABEL),
}


def _features(sample: Sample) -> Iterator[tuple[str, dict[str, str]]]:
    if sample.adoption:
        yield "staggered()", _STAGGERED
    if sample.graph.outcome.exposure is not None:
        yield "exposure=", _EXPOSURE
    if sample.graph.outcome.labels:
        yield "an outcome of several labels", _LABELS


def allows(sample: Sample, what: str) -> bool:
    """Return whether a method or an option, named as in the tables above, suits this sample."""
    return all(what not in reasons for _, reasons in _features(sample))


def check_allowed(sample: Sample, what: str) -> None:
    """Refuse a method or an option that does not."""
    for feature, reasons in _features(sample):
        if what in reasons:
            raise MediationError(f"{what} does not go with {feature}. {reasons[what]}")
