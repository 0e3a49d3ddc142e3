"""Mediators that do not vary within a cluster, or within the levels of the fixed effects."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stmediation.arrays import Array, Columns, take
from stmediation.data.design import Design
from stmediation.data.sample import Sample
from stmediation.regression.absorb import spans, within
from stmediation.transport.laws.base import Law
from stmediation.transport.ties import Units


def determined(sample: Sample, indices: Sequence[int]) -> list[int]:
    """Those of these variables that the fixed effects determine."""
    if not sample.fixed:
        return []
    rows = sample.everyone
    transform = within(Design.of(sample.fixed, sample.variables), rows.columns, rows.mass)
    values = {i: sample.variables[i].as_number(rows.columns[i]) for i in indices}
    return [i for i, x in values.items() if spans(transform, x, rows.mass)]


def fixed_within_clusters(sample: Sample, node: int) -> bool:
    rows = sample.everyone
    if rows.clusters is None or rows.clusters.max() + 1 == len(rows.clusters):
        return False
    x, of_cluster = rows.columns[node][rows.cell], np.empty(rows.clusters.max() + 1)
    of_cluster[rows.clusters] = x
    return bool((of_cluster[rows.clusters] == x).all())


@dataclass(frozen=True)
class ByCluster:
    """One row of each cluster moves, with the weight of them all, and the others follow it."""

    law: Any

    def rank(self, units: Units, node: int) -> tuple[Any, Array, Array]:
        leaders, where, follows = units.leaders
        return self.law.rank(leaders, node), where, follows

    def quantile(self, rank: tuple[Any, Array, Array], columns: Columns) -> Array:
        return np.asarray(self.law.quantile(rank[0], take(columns, rank[1]))[rank[2]])

    def destinations(self, rank: tuple[Any, Array, Array], columns: Columns) -> Array:
        return np.asarray(self.law.destinations(rank[0], take(columns, rank[1]))[rank[2]])


class Unmoved:
    """The model and the law of a mediator that the fixed effects determine."""

    form = "none: the fixed effects determine it"

    def fit(self, weights: Array) -> Law:
        return self

    def rank(self, units: Units, node: int) -> Array:
        return units.columns[node]

    def quantile(self, rank: Array, columns: Columns) -> Array:
        return rank
