"""The keys that identify effects, and the dicts of effects that they index.

A `Key` says what an effect measures, for which treated level (its *arm*) and for which label of a
categorical outcome. The keys of one arm and one label form a *block*. A key becomes text only in a
table, and that text is never parsed.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from stmediation.arrays import Array
from stmediation.data.sample import Graph, Sample
from stmediation.data.treatment import Level, as_written
from stmediation.errors import EstimationError
from stmediation.inference.intervals import share_of

Value = TypeVar("Value")


class Kind(StrEnum):
    """What an effect measures. Each value is its label."""

    INDIRECT = "indirect"
    DIRECT = "direct"
    TOTAL = "total"
    SHARE = "share_mediated"
    PROPORTION = "proportion"  # the share mediated for ratios, where it is not indirect / total
    # threefold, with INTERACTION
    ENDOWMENTS = "endowments"
    COEFFICIENTS = "coefficients"
    # four-way
    CONTROLLED_DIRECT = "controlled_direct"
    REFERENCE_INTERACTION = "reference_interaction"
    MEDIATED_INTERACTION = "mediated_interaction"
    PURE_INDIRECT = "pure_indirect"
    # under a policy
    CONTROL = "control"
    TREATED = "treated"
    GAP = "gap"
    CHANGE = "change"
    # along paths
    PATH = "path"
    TOGETHER = "together"
    INTERACTION = "interaction"
    # of the units' own effects
    TERM = "term"
    SHARE_OF_UNITS = "share"


@dataclass(frozen=True, slots=True)
class Key:
    """One effect's identity. `of` is its mediator, path, term or quantity.

    `arm` is the treated level, if the tables name it. `label` is that of a categorical outcome.
    """

    kind: Kind
    of: str | None = None
    arm: Level | None = None
    label: str | None = None

    def __str__(self) -> str:
        if self.of is None:
            name = Kind.SHARE.value if self.is_share else self.kind.value
        elif self.kind in (Kind.PATH, Kind.TERM):
            name = self.of
        else:
            name = f"{self.kind}[{self.of}]"
        return ": ".join([*block_words(self.block), name])

    @property
    def block(self) -> "Block":
        """Its arm and its label."""
        return self.arm, self.label

    def in_block(self, block: "Block") -> "Key":
        """The same effect, of this treated level and this label."""
        return self if block == self.block else Key(self.kind, self.of, *block)

    @property
    def mediator(self) -> str | None:
        """The mediator whose part of the indirect effect, or of the endowments, this is."""
        return self.of if self.kind in (Kind.INDIRECT, Kind.ENDOWMENTS) else None

    @property
    def is_share(self) -> bool:
        """Whether it is a share mediated, which has no unit and no normal-theory test."""
        return self.kind in (Kind.SHARE, Kind.PROPORTION)

    def in_arm(self, arm: Level | None) -> "Key":
        """The same effect, of this treated level."""
        return self if arm is None and self.arm is None else replace(self, arm=arm)


INDIRECT, DIRECT, TOTAL = MAIN = Key(Kind.INDIRECT), Key(Kind.DIRECT), Key(Kind.TOTAL)
SHARE, PROPORTION = Key(Kind.SHARE), Key(Kind.PROPORTION)

Block: TypeAlias = tuple[Level | None, str | None]
BARE: Block = None, None  # the only block, with two groups and a numeric outcome

Values: TypeAlias = dict[Key, Any]  # a number, or an array over subgroups and statistics


class Estimate(NamedTuple):
    """Some effects, and any remarks on a fit that did not fail, such as slow convergence."""

    values: Values
    remarks: tuple[str, ...] = ()


# Row weights in, effects out. The point estimate is the call with the sampling weights.
Statistic: TypeAlias = Callable[[Array], Estimate]


# The natural effects and the share mediated


def mediator_keys(graph: Graph) -> list[Key]:
    """The key of each mediator's part. A set of dummies has one for each of them."""
    return [Key(Kind.INDIRECT, name) for name in graph.node_by_name]


def decomposed(graph: Graph, direct: float, parts: Sequence[float]) -> Values:
    """The natural effects, from the direct effect and each mediator's indirect effect."""
    main = {INDIRECT: sum(parts), DIRECT: direct, TOTAL: sum(parts) + direct}
    return with_share(main | dict(zip(mediator_keys(graph), parts, strict=True)))


def _has_a_number(value: Any) -> bool:
    return math.isfinite(value) if isinstance(value, float) else bool(np.isfinite(value).any())


def with_share(effects: Values) -> Values:
    """The effects, with indirect / total added to each block that has both."""
    if not all(key.is_share or _has_a_number(value) for key, value in effects.items()):
        raise EstimationError(
            "an effect is not finite", "Look for extreme values, or use a simpler outcome model."
        )
    blocks = by_block(effects)
    for own in blocks.values():
        if INDIRECT in own and TOTAL in own and PROPORTION not in own:
            own[SHARE] = share_of(own[INDIRECT], own[TOTAL])
    return over_blocks(blocks)


def share_positions(keys: Sequence[Key]) -> list[tuple[int, int, int]]:
    """For each share mediated, the positions of itself, its numerator and its denominator."""
    position = {key: k for k, key in enumerate(keys)}
    return [
        (k, position[INDIRECT.in_block(key.block)], position[TOTAL.in_block(key.block)])
        for key, k in position.items()
        if key.kind is Kind.SHARE
    ]


# Arms and blocks


def blocks_of(sample: Sample) -> list[Block]:
    """The blocks of a sample's effects, in order."""
    outcome_labels: list[str | None] = [str(label) for label in sample.graph.outcome.labels]
    outcome_labels = outcome_labels or [None]
    return [(pair.arm, label) for pair in sample.treatment.pairs for label in outcome_labels]


def over_arms(parts: Mapping[Level | None, Mapping[Key, Value]]) -> dict[Key, Value]:
    """One dict of effects, from a dict for each treated level."""
    return {key.in_arm(arm): value for arm, part in parts.items() for key, value in part.items()}


def by_arm(keyed: Mapping[Key, Value]) -> dict[Level | None, dict[Key, Value]]:
    """A dict of effects for each treated level: the inverse of `over_arms`."""
    parts: dict[Level | None, dict[Key, Value]] = {}
    for key, value in keyed.items():
        parts.setdefault(key.arm, {})[key.in_arm(None)] = value
    return parts


def over_blocks(blocks: Mapping[Block, Mapping[Key, Value]]) -> dict[Key, Value]:
    """One dict of effects, from a dict for each block."""
    return {key.in_block(block): x for block, own in blocks.items() for key, x in own.items()}


def by_block(keyed: Mapping[Key, Value]) -> dict[Block, dict[Key, Value]]:
    """A dict of effects for each block: the inverse of `over_blocks`."""
    blocks: dict[Block, dict[Key, Value]] = {}
    for key, value in keyed.items():
        blocks.setdefault(key.block, {})[key.in_block(BARE)] = value
    return blocks


# Keys as text


def labels(keys: Iterable[Key]) -> list[str]:
    """The keys as text."""
    return [str(key) for key in keys]


def block_words(block: Block) -> list[str]:
    """The prefixes of a block's labels: its arm and its outcome label, where it has them."""
    return [str(word) for word in block if word is not None]


def block_in_words(block: Block) -> list[str]:
    """The same prefixes for display, with each level as the user wrote it."""
    return [as_written(word) for word in block if word is not None]


def key_in_words(key: Key) -> str:
    """The effect's label, with its level as the user wrote it."""
    return ": ".join([*block_in_words(key.block), str(key.in_block(BARE))])
