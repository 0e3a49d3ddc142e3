"""An effect is a contrast of worlds. Here are the contrasts, and their labels."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from stmediation.arrays import Array
from stmediation.data.sample import Sample
from stmediation.errors import EstimationError
from stmediation.transport.worlds import World

MAIN, SHARE = ("indirect", "direct", "total"), "share_mediated"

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

    def evaluate(self, value: Callable[[World], Any]) -> Values:
        """The effects, given the value of any world: a statistic, or each unit's outcome."""
        effects: Values = dict.fromkeys(self.contrasts, 0.0)
        for world, terms in self._terms.items():
            found = value(world)
            for label, coefficient in terms:
                effects[label] = effects[label] + coefficient * found
        return effects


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
    if not effects.keys() >= {"indirect", "total"}:
        return effects
    total = np.where(effects["total"] == 0, np.nan, effects["total"])
    return effects | {SHARE: effects["indirect"] / total}
