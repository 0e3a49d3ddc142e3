"""One fit of a model: the state that results, comparisons, diagnostics and plots all read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.data.dataset import Study
from stmediation.data.labels import GROUPS, POPULATIONS, Estimator, effect_labels
from stmediation.data.sample import Group
from stmediation.effects.estimator import Fit, TransportEstimator, averages
from stmediation.effects.trimming import Overlap, Trim
from stmediation.errors import MediationError
from stmediation.inference.bootstrap import Bootstrap
from stmediation.transport.options import Choice
from stmediation.transport.ties import Ties, Units
from stmediation.transport.walk import Journey


@dataclass(frozen=True)
class Settings:
    """The model's options, settled against its sample."""

    population: str
    choice: Choice
    outcome: Any
    attribution: str
    trim: float | None
    reference: str | None

    @property
    def reference_group(self) -> int | None:
        return None if self.reference is None else GROUPS.index(self.reference)

    @property
    def sources(self) -> tuple[int, ...]:
        """The groups whose units move."""
        return POPULATIONS[self.population]

    @property
    def uses_learner(self) -> bool:
        return not isinstance(self.outcome, str) or self.outcome == "forest"

    @property
    def outcome_name(self) -> str:
        return self.outcome if isinstance(self.outcome, str) else type(self.outcome).__name__


def check_attribution(attribution: str, choice: Choice) -> None:
    if attribution == "paths" and choice.joint:
        raise MediationError(
            f"attribution='paths' follows the DAG, which {choice.methods[0].name!r} transport "
            "ignores. Use attribution='sequential' or 'shapley' with it."
        )


@dataclass(frozen=True)
class Move:
    """The rows of one group, each moved to the other."""

    source: int
    units: Units
    journey: Journey
    fit: Fit

    @classmethod
    def of(cls, source: int, ties: Ties, fit: Fit) -> "Move":
        units = Units(ties, ties.group.full)
        return cls(source, units, fit.transport.move(source, units), fit)

    @cached_property
    def effects(self) -> Array:
        """One row a label, without the share."""
        return self.fit.effects(self.source, self.journey, lambda values: values)

    @cached_property
    def kept(self) -> Array:
        return self.fit.kept(self.source, self.journey)


def in_frame_order(moves: Sequence[Move], index: pd.Index) -> tuple[Array, pd.Index]:
    """The order that puts the moves' units, end to end, as the frame has them; and their index."""
    position = np.concatenate([move.units.group.position for move in moves])
    order = np.argsort(position)
    return order, index.take(position[order])


class Analysis:
    """The point estimates, with the models and the moves behind them."""

    def __init__(
        self,
        study: Study,
        settings: Settings,
        estimator: TransportEstimator,
        bootstrap: Bootstrap,
        cluster_name: str | None,
    ) -> None:
        self.study, self.sample, self.settings = study, study.sample, settings
        self.estimator, self.bootstrap, self.cluster_name = estimator, bootstrap, cluster_name
        self.labels = effect_labels(self.sample)
        self.fit = estimator.fit(self.sample.full)
        self.moves = [Move.of(g, ties, self.fit) for g, ties in estimator.ties.items()]
        weights = [move.units.weight * move.kept for move in self.moves]
        totals = [move.effects @ w for move, w in zip(self.moves, weights, strict=True)]
        self.point = averages(np.sum(totals, axis=0), np.concatenate(weights).sum())

    @property
    def clusters(self) -> Array | None:
        """Each row's cluster, in the order of `Sample.gather`."""
        return self.bootstrap.resampler.clusters

    @property
    def trimmed(self) -> int:
        return sum(int((~move.kept).sum()) for move in self.moves)

    @cached_property
    def overlap(self) -> Overlap:
        return self.fit.overlap or Trim(self.sample, 0).fit(self.sample.full)

    @cached_property
    def replicator(self) -> Estimator:
        return self.estimator.replicator(self.sample.full)

    def move_new(self, groups: Mapping[int, Group]) -> list[Move]:
        return [Move.of(g, Ties(group, self.sample), self.fit) for g, group in groups.items()]

    def group_name(self, group: int) -> str:
        return f"{self.sample.treatment} = {self.sample.levels[group]}"
