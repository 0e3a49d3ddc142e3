"""What its parents rule out for a number, whatever method moves it.

A *gate* fixes its value, as being out of work does hours. A *range* bounds it at one value of a
parent, as part-time work does. And another variable may bound it, as experience does tenure.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stmediation.arrays import Array, Columns, midpoints
from stmediation.transport.laws.base import GroupModels, Law, NodeData, NodeMethod, NumericLaw
from stmediation.transport.structure import Rule, coded, find_rules, sharp_ends

_GATED_VALUES = 3  # the commonest are tried
_TIES = 5  # rows at one value, or on the line x = z, that show it to be special


class Limits:
    """Those of one mediator in one group. `free` is the cells that no gate fixes."""

    def __init__(self, data: NodeData) -> None:
        self._gates: list[tuple[float, Rule]] = []
        self.free = np.arange(len(data.x))
        for code in np.argsort(-data.frequencies, kind="stable")[:_GATED_VALUES]:
            if data.frequencies[code] >= _TIES:
                for rule in find_rules(data, (data.codes == code).astype(np.intp), 2):
                    free = self.free[rule.at(data.columns[rule.index][self.free])[:, 0]]
                    if len(free) and not rule.allowed[:, 0].all():
                        self._gates.append((data.values[code], rule))
                        self.free = free
        if any(rule.index == data.switch for _, rule in self._gates):
            data = data.with_means()
        self.data = data = data.take(self.free) if self._gates else data
        self._ranges: list[tuple[int, Array, Array]] = []
        self._bounds: list[tuple[int, Any]] = []
        for i in (i for i in data.design.inputs if not data.variables[i].absorbed):
            if i != data.switch:
                self._add_parent(data, i)

    def _add_parent(self, data: NodeData, i: int) -> None:
        x, z = data.x, data.columns[i]
        if (values := coded(data, i)) is not None:
            ends = np.tile([-np.inf, np.inf], (len(values), 1))
            for k, low, high in sharp_ends(x, values.searchsorted(z), data.count):
                ends[k] = low, high
            self._ranges += [(i, midpoints(values), ends)] * bool(np.isfinite(ends).any())
        elif not data.variable.levels and data.count @ (x == z) >= _TIES:
            self._bounds += [(i, f) for f in (np.minimum, np.maximum) if (f(x, z) == x).all()]

    def __bool__(self) -> bool:
        return bool(self._gates or self._ranges or self._bounds)

    def gated(self, columns: Columns) -> Array:
        """The value that a gate fixes, or else NaN."""
        fixed = np.full(len(columns[0]), np.nan)
        for value, rule in self._gates:
            fixed[~rule.at(columns[rule.index])[:, 0]] = value
        return fixed

    def apply(self, x: Array, columns: Columns) -> Array:
        for i, edges, ends in self._ranges:
            x = np.clip(x, *ends[edges.searchsorted(columns[i])].T)
        for i, bound in self._bounds:
            x = bound(x, columns[i])
        fixed = self.gated(columns)
        return np.where(np.isnan(fixed), x, fixed)


@dataclass(frozen=True)
class LimitedLaw(NumericLaw):
    free: NumericLaw
    limits: Limits

    @property
    def meets_frequencies(self) -> bool:  # type: ignore[override]
        return self.free.meets_frequencies

    def interval(self, x: Array, columns: Columns) -> tuple[Array, Array]:
        ends, gated = self.free.interval(x, columns), ~np.isnan(self.limits.gated(columns))
        if not gated.any():
            return ends
        return np.where(gated, 0, ends[0]), np.where(gated, 1, ends[1])

    def quantile(self, rank: Array, columns: Columns) -> Array:
        return self.limits.apply(self.free.quantile(rank, columns), columns)


class _Limited:
    def __init__(self, free: GroupModels, limits: Sequence[Limits]) -> None:
        self._free, self._limits = free, limits
        self.forms = [
            f"{form}; within what its parents allow" if any(limits) else form for form in free.forms
        ]

    def fit(self, weights: Sequence[Array]) -> list[Law]:
        free = [own[each.free] for own, each in zip(weights, self._limits, strict=True)]
        # With none of a group's free cells drawn, any law will do for them.
        free = [
            w if w.any() else each.data.weights for w, each in zip(free, self._limits, strict=True)
        ]
        laws: Any = self._free.fit(free)
        return [
            LimitedLaw(law, each) if each else law
            for law, each in zip(laws, self._limits, strict=True)
        ]


def prepare_limited(method: NodeMethod, groups: Sequence[NodeData]) -> GroupModels:
    """The method's models, fitted where no gate is shut and kept within the limits."""
    limits = [Limits(data) for data in groups]
    models = method.prepare_groups([each.data for each in limits])
    return _Limited(models, limits) if any(limits) else models
