"""The law of a mediator that the fixed effects determine: every unit keeps its value."""

from dataclasses import dataclass

from stmediation.arrays import Array, Columns
from stmediation.transport.laws.base import Law
from stmediation.transport.ties import Units


@dataclass
class Unmoved(Law):
    """A unit's rank is its value. The law is its own model, since there is nothing to fit."""

    node: int
    form = "none: the fixed effects determine it"

    def fit(self, weights: Array) -> Law:
        return self

    def cdf(self, x: Array, columns: Columns) -> Array:
        return 1.0 * (columns[self.node] <= x)

    def quantile(self, rank: Array, columns: Columns) -> Array:
        return columns[self.node]

    def rank(self, units: Units, node: int) -> Array:
        return units.columns[node]

    def move(self, rank: Array, columns: Columns) -> Array:
        return rank
