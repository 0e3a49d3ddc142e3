"""The effects that every estimator reports, in one order."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from stmediation.arrays import Array
from stmediation.data.sample import Draw, Sample
from stmediation.errors import EstimationError

SHARE = "share_mediated"
GROUPS = ("control", "treated")
POPULATIONS = {"control": (0,), "treated": (1,), "all": (0, 1)}  # the groups whose units move


class Estimate(NamedTuple):
    values: Array
    remarks: tuple[str, ...] = ()  # what was odd about the fit, though it did not fail


Estimator: TypeAlias = Callable[[Draw], Estimate]


def effect_labels(sample: Sample) -> list[str]:
    parts = [f"indirect[{variable.name}]" for variable in sample.mediators]
    return ["indirect", "direct", "total", *parts, SHARE]


def stack_effects(indirect: Array, direct: Array, parts: Sequence[Array]) -> Array:
    """The effects in the order of the labels, without the share."""
    return np.array([indirect, direct, indirect + direct, *parts])


def with_share(effects: Array) -> Array:
    """Average effects with the share mediated added. It is undefined where the total is zero."""
    if not np.isfinite(effects).all():
        raise EstimationError(
            "an effect is not finite", "Look for extreme values, or use a simpler outcome model."
        )
    return np.concatenate([effects, effects[:1] / np.where(effects[2] == 0, np.nan, effects[2])])
