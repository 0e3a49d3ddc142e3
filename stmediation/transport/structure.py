"""Combinations that the data rule out, such as an occupation while out of work.

A smooth law gives them a little probability, and a moved unit could then land on one. So they are
found in each group, between a mediator and each of its parents and covariates, and kept out.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stmediation.arrays import Array, Columns, midpoints, take
from stmediation.regression.classes import Probabilities, many_classes
from stmediation.regression.curves import Step
from stmediation.transport.laws.base import NodeData

# Rows that an empty cell would hold if the two were unrelated: chance empties it once in 50.
_EXPECTED = 4
# As many in all of a level's empty cells, or just inside an edge: once in many hundreds.
_MANY = 10
_WINDOW = 100  # rows on each side of an edge, or a twentieth of the group if that is more
_MOST_JUMPING = 20  # classes: with more, each loses too little beyond its edge to need a term
_FEW_VALUES = 6  # a number with no more may be a code, whose order means nothing


@dataclass(frozen=True)
class Rule:
    """Which classes can occur in each stretch of one variable."""

    index: int
    edges: Array
    allowed: Array  # (stretches, classes)

    def at(self, z: Array) -> Array:
        return self.allowed.take(self.edges.searchsorted(z), axis=0)


def sharp_ends(z: Array, classes: Array, count: Array) -> Iterator[tuple[int, float, float]]:
    """Each class that stops short along z, with the least and the greatest z that it can have.

    A class that only fades away has next to no rows at its end. One that is cut off has many there,
    and none among as many rows beyond. An end that is not sharp is infinite.
    """
    order = np.argsort(z, kind="stable")
    z, classes, count = z[order], classes[order], count[order]
    ties = np.flatnonzero(np.append(z[1:] > z[:-1], True))  # the last cell of each value
    rows, values = np.append(0, count.cumsum()[ties]), z[ties]
    tie, window = values.searchsorted(z), max(_WINDOW, rows[-1] / 20)
    for k in np.flatnonzero(np.bincount(classes, count) >= _MANY).tolist():
        own = np.append(0, np.bincount(tie[classes == k], count[classes == k], len(ties)).cumsum())
        first, last = own.searchsorted(0, "right") - 1, own.searchsorted(own[-1])
        below, above = min(rows[first], window), min(rows[-1] - rows[last], window)
        low = np.interp(rows[first] + below, rows, own) >= _MANY
        high = own[-1] - np.interp(rows[last] - above, rows, own) >= _MANY
        if low or high:
            yield k, values[first] if low else -np.inf, values[last - 1] if high else np.inf


def coded(data: NodeData, index: int) -> Array | None:
    """A parent's values, if they are labels or few."""
    if levels := data.variables[index].levels:
        return np.arange(len(levels), dtype=float)
    z = data.columns[index]
    few = len(np.unique(z[:: max(len(z) // 100, 1)])) <= _FEW_VALUES
    return values if few and len(values := np.unique(z)) <= _FEW_VALUES else None


def find_rules(data: NodeData, classes: Array, size: int) -> list[Rule]:
    """What the parents and covariates rule out for these classes of the cells."""
    rules, shares = [], np.bincount(classes, data.count, size) / data.count.sum()
    for i in (i for i in data.design.inputs if not data.variables[i].fixed):
        z = data.columns[i]
        if (values := coded(data, i)) is not None:
            cells = values.searchsorted(z) * size + classes
            seen = np.bincount(cells, data.count, len(values) * size).reshape(-1, size)
            missed = np.outer(seen.sum(axis=1), shares) * (seen == 0)
            many = missed.sum(axis=1, keepdims=True) >= _MANY
            rule = Rule(i, midpoints(values), (missed < _EXPECTED) & ~(many & (missed > 0)))
        else:
            ends = np.tile([-np.inf, np.inf], (size, 1))
            for k, low, high in sharp_ends(z, classes, data.count):
                ends[k] = np.nextafter(low, -np.inf) if low > -np.inf else low, high
            edges = np.unique(ends[np.isfinite(ends)])
            tops = np.append(edges, np.inf)[:, None]
            allowed = (tops > ends[:, 0]) & (tops <= ends[:, 1])
            rule = Rule(i, edges, allowed)
        if not rule.allowed.all():
            rules.append(rule)
    return rules


@dataclass(frozen=True)
class Allowed:
    """The classes that each group's rules leave possible."""

    treatment: int | None  # which tells the groups apart, if there are several
    rules: dict[float, list[Rule]]  # by its value

    def __call__(self, columns: Columns) -> Array:
        """(classes, rows). Parents that never occur together may forbid all: a rule then yields."""
        allowed: Any = True
        for code, rules in self.rules.items():
            others = False if self.treatment is None else columns[self.treatment] != code
            for rule in rules:
                narrower = allowed & (rule.at(columns[rule.index]).T | others)
                allowed = np.where(narrower.any(axis=0), narrower, allowed)
        return np.asarray(allowed)


def allowed_classes(
    groups: Sequence[NodeData], classes: Sequence[Array], size: int
) -> Allowed | None:
    """The rules of each group, whose cells have these classes, if there are any."""
    treatment, found = groups[0].form.treatment if len(groups) > 1 else None, {}
    for data, own in zip(groups, classes, strict=True):
        rules, seen = find_rules(data, own, size), np.bincount(own, minlength=size) > 0
        if treatment is not None and not seen.all():
            rules.insert(0, Rule(treatment, np.empty(0), seen[None]))
        found[0.0 if treatment is None else data.columns[treatment][0]] = rules
    return Allowed(treatment, found) if any(found.values()) else None


@dataclass(frozen=True)
class Ruled:
    """Class probabilities with none left for what the rules forbid."""

    free: Probabilities
    allowed: Allowed

    def evaluate(self, columns: Columns) -> tuple[Array, Array | None]:
        table, at = self.free.evaluate(columns)
        row = np.arange(len(table))
        if at is not None:  # a row at each point; a point with none is never looked up
            row = np.zeros_like(row)
            row[at] = np.arange(len(at))
        allowed = self.allowed(take(columns, row)).T
        left = np.einsum("ij,ij->i", table, allowed)
        allowed[left == 0], left[left == 0] = True, 1
        table *= allowed
        table /= left[:, None]
        return table, at

    def __call__(self, columns: Columns) -> Array:
        table, at = self.evaluate(columns)
        return np.asarray(table if at is None else table[at], dtype=float)


class RuledAfterwards:
    """A classifier of many classes, whose solver knows no rules. It jumps at each sharp edge."""

    def __init__(self, data: NodeData, classes: Array, size: int) -> None:
        self._allowed, design = allowed_classes([data], [classes], size), data.design
        jumping = self._allowed and not design.written and size <= _MOST_JUMPING
        for rule in self._allowed.rules[0] if self._allowed and jumping else ():
            variable = data.variables[rule.index]
            changes = np.diff(rule.allowed, axis=0).any(axis=1)
            if not (variable.levels or variable.pair):
                design = design.plus(Step((rule.index,), cut) for cut in rule.edges[changes])
        self._free = many_classes(design, classes, size, data.observations)
        self.design, self.full = self._free.design, self.fit(data.weights)

    def fit(self, weights: Array) -> Probabilities:
        free = self._free.fit(weights)
        return Ruled(free, self._allowed) if self._allowed else free
