"""An effect is a contrast of worlds. Here are the contrasts, and their labels."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from stmediation.arrays import Array
from stmediation.data.sample import Sample
from stmediation.errors import EstimationError
from stmediation.transport.worlds import World

MAIN, SHARE = ("indirect", "direct", "total"), "share_mediated"

T = TypeVar("T")
Contrast: TypeAlias = Mapping[World, float]  # the coefficient of each world
Values: TypeAlias = dict[str, Any]  # by label: a number, or one for each subgroup


class Estimate(NamedTuple):
    values: Values
    remarks: tuple[str, ...] = ()  # what was odd about the fit, though it did not fail


# Row weights in, labelled values out. The point estimate is the call with the sampling weights.
Estimator: TypeAlias = Callable[[Array], Estimate]


class Estimand:
    """Labelled contrasts. Each world is visited once, however many of them it is in."""

    def __init__(self, contrasts: Mapping[str, Contrast]) -> None:
        self.contrasts = contrasts
        self._terms: dict[World, list[tuple[str, float]]] = {}
        for label, contrast in contrasts.items():
            for world, coefficient in contrast.items():
                self._terms.setdefault(world, []).append((label, coefficient))

    @staticmethod
    def joined(parts: Mapping[str, "Estimand"]) -> "Estimand":
        """Several, with a prefix on the labels of each."""
        return Estimand(prefixed({prefix: each.contrasts for prefix, each in parts.items()}))

    def evaluate(self, value: Callable[[World], Any]) -> Values:
        """The effects, given the value of any world: a statistic, or each unit's outcome."""
        effects: Values = dict.fromkeys(self.contrasts, 0.0)
        for world, terms in self._terms.items():
            found = value(world)
            for label, coefficient in terms:
                effects[label] = effects[label] + coefficient * found
        return effects


def prefixed(parts: Mapping[str, Mapping[str, T]]) -> dict[str, T]:
    return {prefix + k: value for prefix, each in parts.items() for k, value in each.items()}


def by_prefix(sample: Sample, labelled: Mapping[str, T]) -> dict[str, dict[str, T]]:
    """What `prefixed` joined, apart again."""
    parts: dict[str, dict[str, T]] = {prefix: {} for prefix in sample.pairs}
    for label, value in labelled.items():
        prefix = max((each for each in parts if label.startswith(each)), key=len)
        parts[prefix][label.removeprefix(prefix)] = value
    return parts


def is_label(label: object, name: str) -> bool:
    """Whether a label is this one, of any treated level."""
    return label == name or str(label).endswith(f": {name}")


class Several:
    """An estimator for each pair of levels, as one."""

    def __init__(self, parts: Mapping[str, Estimator]) -> None:
        self._parts = parts
        errors: list[Any] = [getattr(each, "bse", None) for each in parts.values()]
        self.bse = None if errors[0] is None else np.concatenate(errors)

    def __call__(self, weights: Array) -> Estimate:
        return Estimate(prefixed({k: each(weights).values for k, each in self._parts.items()}))


def mediator_labels(sample: Sample) -> list[str]:
    return [f"indirect[{name}]" for variable in sample.mediators for name in variable.names]


def decomposed(sample: Sample, direct: float, parts: Sequence[float]) -> Values:
    """The usual labels, from the direct effect and each mediator's part."""
    main = {"indirect": sum(parts), "direct": direct, "total": sum(parts) + direct}
    return with_share(main | dict(zip(mediator_labels(sample), parts, strict=True)))


def with_share(effects: Values) -> Values:
    """With the share mediated, if they have one. It is undefined where the total is zero."""
    if not all(np.isfinite(value).any() for value in effects.values()):
        raise EstimationError(
            "an effect is not finite", "Look for extreme values, or use a simpler outcome model."
        )
    out: Values = {}
    share: Values = {}  # it follows the other labels of its treated level
    for label, value in effects.items():
        prefix = label.removesuffix("indirect")
        if is_label(label, "indirect") and (total := effects.get(prefix + "total")) is not None:
            out, share = out | share, {prefix + SHARE: value / np.where(total == 0, np.nan, total)}
        out[label] = value
    return out | share
