"""Combinations that the data rule out, such as an occupation while out of work.

A smooth law gives them a little probability, and a moved unit could then land on one. So they are
found in each group, between a mediator and each of its parents and covariates, and kept out.

An empty cell is taken for a structural zero (Bishop, Fienberg and Holland, 1975) if it would
expect many rows were the two unrelated: chance empties one that expects m with probability exp(-m).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stmediation.arrays import Array, Columns, expand, midpoints, take
from stmediation.data.design import Design
from stmediation.regression.classes import Probabilities, many_classes
from stmediation.regression.terms import Step
from stmediation.transport.laws.base import NodeData

_EXPECTED = 4  # rows in one empty cell: chance empties it once in 50
_MANY = 10  # rows in all of a level's empty cells, or just inside an edge: once in many hundreds
_WINDOW = 100  # rows on each side of an edge, at least: a class with a tenth of them has _MANY
_MOST_JUMPING = 20  # classes: with more, each loses too little beyond its edge to need a term
_FEW_VALUES = 6  # a number with no more may be a code, whose order means nothing


@dataclass(frozen=True)
class Rule:
    """Which classes can occur in each stretch of the variable `index`."""

    index: int
    edges: Array  # between the stretches; a value on an edge is in the lower one
    allowed: Array  # (stretches, classes)

    def at(self, z: Array) -> Array:
        """Return which classes can occur at these values of the variable: (rows, classes)."""
        return self.allowed.take(self.edges.searchsorted(z), axis=0)


def sharp_ends(z: Array, classes: Array, count: Array, size: int) -> Array:
    """Return the least and the greatest z that each of `size` classes can have: (size, 2).

    Each cell has a z, a class and a `count` of rows. A class that only fades away has next to no
    rows at its end. One that is cut off has many there, and none among as many rows beyond. An end
    that is not sharp is infinite.
    """
    values, value_of_cell = np.unique(z, return_inverse=True)
    # These cumulative counts have the rows below each value, and then all the rows.
    all_below = np.append(0, np.bincount(value_of_cell, count).cumsum())
    total = all_below[-1]
    window = max(_WINDOW, total / 20)

    ends = np.tile([-np.inf, np.inf], (size, 1))
    for k in np.flatnonzero(np.bincount(classes, count) >= _MANY).tolist():
        members = classes == k
        own_counts = np.bincount(value_of_cell[members], count[members], len(values))
        own_below = np.append(0, own_counts.cumsum())
        lowest, highest = np.flatnonzero(own_counts)[[0, -1]]

        # Count its own rows in a window just inside each end, no wider than the rows beyond.
        start = all_below[lowest]
        inside_low = np.interp(start + min(start, window), all_below, own_below)
        if inside_low >= _MANY:
            ends[k, 0] = values[lowest]
        stop = all_below[highest + 1]
        inside_high = own_below[-1] - np.interp(
            stop - min(total - stop, window), all_below, own_below
        )
        if inside_high >= _MANY:
            ends[k, 1] = values[highest]
    return ends


def few_values(data: NodeData, index: int) -> Array | None:
    """Return a parent's distinct values if they are labels or few, and else None."""
    levels = data.variables[index].levels
    if levels:
        return np.arange(len(levels), dtype=float)
    z = data.columns[index]
    values = np.unique(z)
    return values if len(values) <= _FEW_VALUES else None


def _rule_of_cells(data: NodeData, index: int, values: Array, classes: Array, size: int) -> Rule:
    """Return the rule of a parent with these few values, from its table against the classes."""
    cells = values.searchsorted(data.columns[index]) * size + classes
    observed = np.bincount(cells, data.count, len(values) * size).reshape(-1, size)
    expected = np.outer(observed.sum(axis=1), observed.sum(axis=0) / observed.sum())
    missing = np.where(observed == 0, expected, 0)
    level_misses_many = missing.sum(axis=1, keepdims=True) >= _MANY
    forbidden = (missing >= _EXPECTED) | (level_misses_many & (missing > 0))
    return Rule(index, midpoints(values), ~forbidden)


def _rule_of_ends(data: NodeData, index: int, classes: Array, size: int) -> Rule:
    """Return the rule of a parent with many values, from where each class stops short along it."""
    low, high = sharp_ends(data.columns[index], classes, data.count, size).T
    just_below = low.copy()
    np.nextafter(low, -np.inf, out=just_below, where=np.isfinite(low))
    ends = np.append(just_below, high)
    edges = np.unique(ends[np.isfinite(ends)])
    top_of_stretch = np.append(edges, np.inf)[:, None]
    return Rule(index, edges, (top_of_stretch > just_below) & (top_of_stretch <= high))


def find_rules(data: NodeData, classes: Array, size: int) -> list[Rule]:
    """Return the rule of each parent or covariate that forbids some of the cells' `classes`."""
    rules = []
    for i in data.design.inputs:
        if data.variables[i].fixed:
            continue
        values = few_values(data, i)
        if values is None:
            rules.append(_rule_of_ends(data, i, classes, size))
        else:
            rules.append(_rule_of_cells(data, i, values, classes, size))
    return [rule for rule in rules if not rule.allowed.all()]


@dataclass(frozen=True)
class Allowed:
    """The classes that each group's rules leave possible."""

    treatment: int | None  # which tells the groups apart, if there are several
    rules: dict[float, list[Rule]]  # by its value, or under zero
    size: int  # the number of classes

    def __call__(self, columns: Columns) -> Array:
        """Return which classes can occur: (classes, rows).

        Parents that never occur together may forbid every class. The later rule then yields.
        """
        allowed = np.ones((self.size, len(columns[0])), dtype=bool)
        for code, rules in self.rules.items():
            exempt = False if self.treatment is None else columns[self.treatment] != code
            for rule in rules:
                narrower = allowed & (rule.at(columns[rule.index]).T | exempt)
                allowed = np.where(narrower.any(axis=0), narrower, allowed)
        return allowed


def allowed_classes(
    groups: Sequence[NodeData], classes: Sequence[Array], size: int
) -> Allowed | None:
    """Return the rules of some groups, whose cells have these classes, or else None."""
    treatment = groups[0].form.treatment if len(groups) > 1 else None
    by_group = {}
    for data, own_classes in zip(groups, classes, strict=True):
        rules = find_rules(data, own_classes, size)
        seen = np.bincount(own_classes, minlength=size) > 0
        if treatment is not None and not seen.all():  # a group never takes a class that it lacks
            rules.insert(0, Rule(treatment, np.empty(0), seen[None]))
        code = 0.0 if treatment is None else data.columns[treatment][0]
        by_group[code] = rules
    return Allowed(treatment, by_group, size) if any(by_group.values()) else None


@dataclass(frozen=True)
class Ruled:
    """Class probabilities with none left for what the rules forbid."""

    free: Probabilities
    allowed: Allowed

    def evaluate(self, columns: Columns) -> tuple[Array, Array | None]:
        table, point = self.free.evaluate(columns)
        if point is not None:
            row_at_point = np.zeros(len(table), np.intp)  # a point with no row is never looked up
            row_at_point[point] = np.arange(len(point))
            columns = take(columns, row_at_point)
        allowed = self.allowed(columns).T
        remaining = np.einsum("ij,ij->i", table, allowed)
        nothing_left = remaining == 0  # the rules then yield
        allowed[nothing_left] = True
        remaining[nothing_left] = 1
        table *= allowed
        table /= remaining[:, None]
        return table, point

    def __call__(self, columns: Columns) -> Array:
        return np.asarray(expand(*self.evaluate(columns)), dtype=float)


def _with_jumps(data: NodeData, rules: Sequence[Rule]) -> Design:
    """Return the design with a step at each edge of a number where these rules change."""
    design = data.design
    for rule in rules:
        variable = data.variables[rule.index]
        if not (variable.levels or variable.pair):
            changes = np.diff(rule.allowed, axis=0).any(axis=1)
            design = design.plus(Step((rule.index,), cut) for cut in rule.edges[changes])
    return design


class RuledAfterwards:
    """A classifier of many classes, whose solver knows no rules. It jumps at each sharp edge."""

    def __init__(self, data: NodeData, classes: Array, size: int) -> None:
        self._allowed = allowed_classes([data], [classes], size)
        design = data.design
        if self._allowed and not design.written and size <= _MOST_JUMPING:
            design = _with_jumps(data, self._allowed.rules[0])
        self._free = many_classes(design, classes, size, data.observations)
        self.design = self._free.design
        self.full = self.fit(data.weights)

    def fit(self, weights: Array) -> Probabilities:
        """Return the probabilities under these weights of the cells."""
        free = self._free.fit(weights)
        return Ruled(free, self._allowed) if self._allowed else free
