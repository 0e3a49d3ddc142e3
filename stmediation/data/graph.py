"""The causal graph: the variables, their roles, and the terms of each node's equation."""

from dataclasses import dataclass

from stmediation.arrays import Array, Columns
from stmediation.data.design import Block, Design
from stmediation.data.variables import Outcome, Variable


@dataclass(frozen=True)
class Derived:
    """A variable that is a function of others. Its `sources` are those that are not derived."""

    index: int
    block: Block
    sources: frozenset[int]
    last_mediator: int  # among its sources, or -1
    shown: bool  # in the counterfactuals, as one that the user defined

    def compute(self, columns: Columns) -> None:
        """Bring its own column up to date."""
        columns[self.index] = self.block.matrix(columns)[:, 0]


@dataclass(frozen=True)
class Graph:
    """Variables are numbered with the mediators first, in topological order."""

    variables: tuple[Variable, ...]
    parents: tuple[tuple[int, ...], ...]  # for each mediator, the mediators that cause it
    covariates: tuple[int, ...]
    fixed: tuple[int, ...]  # the fixed effects, then any slopes in their levels
    derived: tuple[Derived, ...]  # in an order in which they can be computed
    designs: tuple[Design, ...]  # of each mediator's law
    outcome: Outcome
    outcome_design: Design
    link_terms: tuple[Block, ...] = ()  # what stands in for small levels, in a model with a link
    moderators: tuple[int, ...] = ()  # the variables with which effects are to differ freely
    slopes_by_group: bool = True  # whether the slopes at each value of those differ by group

    @property
    def nodes(self) -> range:
        """The mediators' indices."""
        return range(len(self.parents))

    @property
    def mediators(self) -> tuple[Variable, ...]:
        """The mediators' descriptions."""
        return self.variables[: len(self.parents)]

    @property
    def predictors(self) -> tuple[int, ...]:
        """The indices of the mediators and the covariates."""
        return (*self.nodes, *self.covariates)

    @property
    def background(self) -> tuple[int, ...]:
        """The indices of all that every model conditions on, and no world changes."""
        return (*self.covariates, *self.fixed)

    @property
    def fixed_effects(self) -> dict[int, Variable]:
        """By index, the fixed effects that have levels."""
        return {i: self.variables[i] for i in self.fixed if self.variables[i].levels}

    @property
    def node_by_name(self) -> dict[str, int]:
        """The node of each of the user's columns. A set of dummies is one node with many names."""
        return {name: node for node in self.nodes for name in self.variables[node].names}

    def assign(self, columns: Columns, node: int, values: Array) -> None:
        """Set a mediator in these columns, and the derived variables that were waiting for it."""
        columns[node] = values
        for derived in self.derived:
            if derived.last_mediator == node:
                derived.compute(columns)
