"""What a node method provides: a conditional law for each group, refitted from weights."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Protocol

import numpy as np

from stmediation.arrays import Array, Columns, take
from stmediation.data.design import Design
from stmediation.data.variables import Variable
from stmediation.regression.absorb import with_means
from stmediation.regression.basis import Basis
from stmediation.regression.selection import Selector
from stmediation.transport.ties import Units

_HEAVY_TIE = 0.1  # of the rows at one value; lighter ties are only the rounding of a smooth law


class Law(Protocol):
    """One mediator's law given its parents, in one group."""

    def rank(self, units: Units, node: int) -> Any:
        """Where each unit stands in this law, at its own parents."""

    def quantile(self, rank: Any, columns: Columns) -> Array:
        """The values that stand at those ranks, at the parents in `columns`."""


class LawModel(Protocol):
    """A law with its tuning settled."""

    form: str  # what was chosen, in words

    def fit(self, weights: Array) -> Law:
        """The law under these weights of the group's cells."""


class NumericLaw(ABC):
    """A law whose ranks are probabilities."""

    @abstractmethod
    def interval(self, x: Array, columns: Columns) -> tuple[Array, Array]:
        """The probability below x, and at or below it. One object twice if they never differ."""

    @abstractmethod
    def quantile(self, rank: Array, columns: Columns) -> Array: ...

    def rank(self, units: Units, node: int) -> Array:
        columns = units.points
        low, high = self.interval(columns[node], columns)
        if low is high:
            return units.by_unit(low)
        return np.asarray(units.by_unit(low) + units.fractions(node) * units.by_unit(high - low))


class NumericModel(Protocol):
    form: str

    def fit(self, weights: Array) -> NumericLaw: ...


@dataclass(frozen=True)
class NodeData:
    """One mediator in one group's cells: what a method tunes its law on."""

    index: int
    design: Design  # in the parents and covariates
    columns: Columns
    count: Array  # the rows in each cell
    weights: Array  # of each cell; they add up to the effective sample size
    variables: Sequence[Variable]
    switch: int | None = None  # the treatment, if these are the cells of both groups
    last: bool = False  # whether it is the outcome, whose whole law is then what is estimated

    @property
    def x(self) -> Array:
        return self.columns[self.index]

    @property
    def variable(self) -> Variable:
        return self.variables[self.index]

    @cached_property
    def _unique(self) -> tuple[Array, Array]:
        return np.unique(self.x, return_inverse=True)

    @property
    def values(self) -> Array:
        """The distinct values, in order."""
        return self._unique[0]

    @property
    def codes(self) -> Array:
        """Which of them each cell has."""
        return self._unique[1]

    @cached_property
    def frequencies(self) -> Array:
        """How many rows have each of them."""
        return np.bincount(self.codes, self.count)

    @property
    def discrete(self) -> bool:
        """Whether most values are tied, so that results should be values that occur."""
        return self.variable.kind != "numeric" or len(self.values) <= self.count.sum() / 2

    @property
    def heaped(self) -> bool:
        return bool(self.frequencies.max() > _HEAVY_TIE * self.count.sum())

    def with_means(self) -> "NodeData":
        """With thin fixed effects as means, for a law that is fitted to only some of these cells.

        Most levels would have one such cell or none, and no effect could be learnt for them.
        """
        return replace(self, design=with_means(self.design, self.columns, self.weights))

    @cached_property
    def selector(self) -> Selector:
        return Selector(self.design, self.columns, self.weights, self.variables)

    def few(self, effort: float = 1.0) -> "NodeData":
        """A subsample on which to choose forms. A small sample is its own."""
        cells, weights = self.design.subsample(
            self.columns, self.weights, self.design.affordable(effort)
        )
        if len(cells) == len(self.x):
            return self
        count = np.clip(np.rint(weights).astype(np.intp), 1, self.count[cells])
        return replace(self, columns=take(self.columns, cells), count=count, weights=weights)

    def take(self, cells: Array) -> "NodeData":
        columns = take(self.columns, cells)
        return replace(self, columns=columns, count=self.count[cells], weights=self.weights[cells])

    def basis(self, design: Design | None = None, *, means: bool = False) -> Basis:
        design = design or self.design
        return Basis(design, self.columns, self.weights, self.variables, means=means)


class NodeMethod(ABC):
    """A way to transport one mediator."""

    name: ClassVar[str]
    serves_what: ClassVar[str] = "numbers and ordered labels"
    keeps_integers: ClassVar[bool] = True  # and its other values possible
    takes_fixed_effects: ClassVar[bool] = True

    def serves(self, variable: Variable) -> bool:
        return variable.kind != "nominal"

    @abstractmethod
    def prepare(self, data: NodeData) -> LawModel:
        """Settle the tuning on one group's data."""

    def prepare_groups(self, groups: Sequence[NodeData]) -> Sequence[LawModel]:
        """Settle it for each group. A method may let the groups share some choices."""
        return [self.prepare(data) for data in groups]
