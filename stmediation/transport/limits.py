"""What its parents rule out for a number, whatever method moves it.

A *gate* fixes its value, as being out of work does hours. A *range* bounds it at one value of a
parent, as part-time work does. And another variable may be its *bound*, as experience is tenure's.
The method's law is fitted where no gate is shut, and then

    Q(u | parents) = the gate's value if one is shut, and else the method's Q, within the limits.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from stmediation.arrays import Array, Columns, midpoints
from stmediation.regression.terms import FEW_ROWS
from stmediation.transport.laws.base import GroupModels, Law, NodeData, NodeMethod, NumericLaw
from stmediation.transport.structure import Rule, few_values, find_rules, sharp_ends

_GATED_VALUES = 3  # a gate makes its value common, so only the commonest are tried


@dataclass(frozen=True)
class _Gate:
    """A value, with the rule that allows any other (class 0) or this one (class 1)."""

    value: float
    rule: Rule

    def is_open(self, columns: Columns) -> Array:
        return self.rule.at(columns[self.rule.index])[:, 0]


@dataclass(frozen=True)
class _Range:
    """The least and the greatest value, in each stretch of a parent."""

    parent: int
    edges: Array  # between the stretches
    ends: Array  # (stretches, 2)

    def __call__(self, x: Array, columns: Columns) -> Array:
        low, high = self.ends[self.edges.searchsorted(columns[self.parent])].T
        return np.asarray(np.clip(x, low, high))


@dataclass(frozen=True)
class _Bound:
    """A parent that the value never passes."""

    parent: int
    keep_within: Callable[[Array, Array], Array]  # np.minimum for a ceiling, np.maximum for a floor

    def __call__(self, x: Array, columns: Columns) -> Array:
        return self.keep_within(x, columns[self.parent])


class Limits:
    """Those of one mediator in one group. It is false if there are none.

    `free` is the cells that no gate fixes, and `data` has those cells alone.
    """

    def __init__(self, data: NodeData) -> None:
        self._gates: list[_Gate] = []
        self._ranges: list[_Range] = []
        self._bounds: list[_Bound] = []
        self.free = np.arange(len(data.x))
        commonest = np.argsort(-data.frequencies, kind="stable")[:_GATED_VALUES]
        for code in commonest:
            if data.frequencies[code] >= FEW_ROWS:
                self._find_gates(data, code)

        if any(gate.rule.index == data.treatment for gate in self._gates):
            data = data.with_means()
        self.data = data.take(self.free) if self._gates else data
        for i in data.design.inputs:
            if not data.variables[i].absorbed and i != data.treatment:
                self._find_range_or_bounds(i)

    def _find_gates(self, data: NodeData, code: int) -> None:
        """Add the gates that fix the value with this code, unless they would leave no cell free."""
        has_value = (data.codes == code).astype(np.intp)
        for rule in find_rules(data, has_value, 2):
            gate = _Gate(data.values[code], rule)
            still_free = self.free[gate.is_open(data.columns)[self.free]]
            ever_shut = not rule.allowed[:, 0].all()
            if ever_shut and len(still_free):
                self._gates.append(gate)
                self.free = still_free

    def _find_range_or_bounds(self, parent: int) -> None:
        data = self.data
        x = data.x
        z = data.columns[parent]
        values = few_values(data, parent)
        if values is not None:
            ends = sharp_ends(x, values.searchsorted(z), data.count, len(values))
            if np.isfinite(ends).any():
                self._ranges.append(_Range(parent, midpoints(values), ends))
        elif not data.variable.levels and data.count @ (x == z) >= FEW_ROWS:
            # Rows on the line x = z show that it is a limit, and no accident of the ranges.
            if (x <= z).all():
                self._bounds.append(_Bound(parent, np.minimum))
            if (x >= z).all():
                self._bounds.append(_Bound(parent, np.maximum))

    def __bool__(self) -> bool:
        return bool(self._gates or self._ranges or self._bounds)

    def gated(self, columns: Columns) -> Array:
        """Return the value that a gate fixes for each row, or else NaN."""
        fixed = np.full(len(columns[0]), np.nan)
        for gate in self._gates:
            fixed[~gate.is_open(columns)] = gate.value
        return fixed

    def apply(self, x: Array, columns: Columns) -> Array:
        """Return each row's x, brought within what its parents allow."""
        for clip in self._ranges:
            x = clip(x, columns)
        for bound in self._bounds:
            x = bound(x, columns)
        fixed = self.gated(columns)
        return np.where(np.isnan(fixed), x, fixed)


@dataclass(frozen=True)
class LimitedLaw(NumericLaw):
    """A method's `free` law, kept within the limits. A gated unit spans all the ranks."""

    free: NumericLaw
    limits: Limits

    def interval(self, x: Array, columns: Columns) -> tuple[Array, Array]:
        low, high = self.free.interval(x, columns)
        gated = ~np.isnan(self.limits.gated(columns))
        if not gated.any():
            return low, high
        return np.where(gated, 0, low), np.where(gated, 1, high)

    def quantile(self, rank: Array, columns: Columns) -> Array:
        return self.limits.apply(self.free.quantile(rank, columns), columns)


class _LimitedModels:
    """A method's models of the free cells, with each group's limits."""

    def __init__(self, free: GroupModels, limits: Sequence[Limits]) -> None:
        self._free = free
        self._limits = limits
        self.forms = [f"{form}; within what its parents allow" for form in free.forms]

    def fit(self, weights: Sequence[Array]) -> list[Law]:
        free_weights = []
        for group_weights, limits in zip(weights, self._limits, strict=True):
            of_free = group_weights[limits.free]
            # With none of a group's free cells drawn, any law will do for them.
            free_weights.append(of_free if of_free.any() else limits.data.weights)

        laws: list[Law] = []
        for law, limits in zip(self._free.fit(free_weights), self._limits, strict=True):
            assert isinstance(law, NumericLaw)
            laws.append(LimitedLaw(law, limits) if limits else law)
        return laws


def prepare_limited(method: NodeMethod, groups: Sequence[NodeData]) -> GroupModels:
    """Return the method's models, fitted where no gate is shut and kept within the limits."""
    limits = [Limits(data) for data in groups]
    models = method.prepare_groups([each.data for each in limits])
    return _LimitedModels(models, limits) if any(limits) else models
