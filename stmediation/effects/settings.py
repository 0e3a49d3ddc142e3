"""The ways in which a policy sets a mediator. Each starts from the unit's *natural* value: the one
that its world's law gives it, at its parents in that world."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stmediation.arrays import GOLDEN, Array, Columns, distinct, mid_ranks
from stmediation.data import columns as cols
from stmediation.data import operands
from stmediation.data.sample import Sample
from stmediation.data.treatment import Level
from stmediation.data.variables import Variable
from stmediation.errors import MediationError, listing, suggestion
from stmediation.formula.scope import Scope
from stmediation.structural.worlds import Counterfactuals, Setting, World
from stmediation.transport.laws.coupling import relabel


def encode(values: pd.Series, variable: Variable, source: str) -> Array:
    """What a policy gives a mediator, as its codes or numbers."""
    name, what = variable.name, f"{source} for {variable.name!r}"
    if (missing := cols.is_missing(values)).any():
        raise MediationError(f"{what} has {missing.sum():,} missing values. Give every unit one.")
    if variable.levels:
        codes, found = cols.factorize(values)
        known = {level: code for code, level in enumerate(variable.levels)}
        if unknown := [level for level in found if level not in known]:
            raise MediationError(
                f"{what} has the label {listing(unknown)}, which the data do not."
                f"{suggestion(unknown[0], map(str, known))} Choose from {listing(known, 10)}."
            )
        return np.asarray(np.array([known[level] for level in found], dtype=float)[codes])
    if (numbers := cols.as_numbers(values, name)) is None:
        raise MediationError(
            f"{what} has {listing(values.unique(), 3)}, but it holds numbers. Give numbers."
        )
    numbers = cols.as_held(numbers, values.dtype, variable)
    if variable.pair and not np.isin(numbers, variable.pair).all():
        raise MediationError(
            f"{what} has {listing(np.setdiff1d(numbers, variable.pair), 3)}, but it takes only "
            f"{listing(variable.pair)}. For a mix of them, give Target() a dict of shares."
        )
    return numbers


@dataclass(frozen=True)
class Constant:
    value: float

    def values(self, units: Counterfactuals, node: int, columns: Columns) -> Array:
        return np.full(len(columns[node]), self.value)


@dataclass(frozen=True)
class Without:
    """One label of a set of dummies is closed, and its units go to the base."""

    level: Level
    label: int
    base: int

    def values(self, units: Counterfactuals, node: int, columns: Columns) -> Array:
        natural = units.follow(self.level, node, columns)
        return np.where(natural == self.label, self.base, natural)


@dataclass(frozen=True)
class ValueIn:
    """The mediator's value under another world's settings, of which its own is the last."""

    settings: tuple[Setting, ...]

    def values(self, units: Counterfactuals, node: int, columns: Columns) -> Array:
        if self not in units.known:
            units.known[self] = units.walk(World(self.settings, None))[node]
        return np.asarray(units.known[self])


class Function:
    """The user's function of a frame with the mediator, its ancestors and the covariates."""

    def __init__(
        self, function: Callable[[pd.DataFrame], Any], level: Level, sample: Sample, node: int
    ) -> None:
        import networkx as nx  # which is slow to import

        self._function, self._level, self._sample = Scope(function=function), level, sample
        graph = nx.DiGraph(
            (p, child) for child, own in enumerate(sample.graph.parents) for p in own
        )
        graph.add_node(node)
        hidden = set(sample.graph.nodes) - nx.ancestors(graph, node) - {node}
        for each in sample.graph.derived:
            hidden |= {each.index} if hidden & set(each.block.inputs) else set()
        self._shown = [
            i
            for i in range(len(sample.graph.variables))
            if i not in (*hidden, sample.treatment.index)
        ]

    def values(self, units: Counterfactuals, node: int, columns: Columns) -> Array:
        columns, variables = list(columns), self._sample.graph.variables
        self._sample.graph.assign(columns, node, units.follow(self._level, node, columns))
        columns = self._sample.at(self._level, columns)
        frame = pd.DataFrame(
            {variables[i].name: operands.of_variable(columns[i], variables[i]) for i in self._shown}
        )
        what, names = f"The function for {variables[node].name!r}", list(frame)
        try:
            given = self._function["function"](frame)
        except Exception as error:
            raise MediationError(
                f"{what} failed: {error!r}. It gets a frame with the mediator, its ancestors and "
                f"the covariates: {listing(names, 12)}."
            ) from error
        if np.shape(given) != (len(columns[node]),):
            raise MediationError(
                f"{what} must return one value for each of the frame's rows; got shape "
                f"{np.shape(given)}. To give all units one value, pass the value itself."
            )
        values = given.sort_index() if isinstance(given, pd.Series) else pd.Series(given)
        return encode(values, variables[node], "The function's result")


@dataclass(frozen=True, eq=False)
class Onto:
    """The natural values' marginal law is transported to a target's.

    That has the quantile function `quantile`, or for unordered labels the `shares`.
    """

    level: Level
    by_cluster: bool  # whether a cluster's rows must stay together
    quantile: Callable[[Array], Array] | None = None
    shares: Array | None = None

    def values(self, units: Counterfactuals, node: int, columns: Columns) -> Array:
        natural = units.follow(self.level, node, columns)
        clusters = units.clusters if self.by_cluster else None
        number = np.arange(len(natural)) if clusters is None else clusters
        place = (0.5 + number) * GOLDEN % 1  # which spreads the units of any tie evenly over it
        if self.quantile:
            order = distinct([natural, place], len(natural))[1]
            return np.asarray(self.quantile(mid_ranks(order, units.weights)), dtype=float)
        assert self.shares is not None
        label = natural.astype(np.intp)
        own, at = np.bincount(label, units.weights, len(self.shares)), np.zeros(len(label), np.intp)
        laws = ((own / own.sum())[None], at), (self.shares[None], at)
        return relabel(label, place, units.weights, *laws, together=clusters is None).astype(float)
