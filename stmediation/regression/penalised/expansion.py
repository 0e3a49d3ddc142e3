"""The columns of many terms at once."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from stmediation.arrays import Array, Columns
from stmediation.regression.penalised.factors import Factor, Tabulated
from stmediation.regression.penalised.terms import Term


class Expansion:
    """Each variable is looked up once, for the *values* of all its factors.

    A column is one of those values times a *multiplier*, which is the product of the values of its
    term's other factors. Many columns share each multiplier, the first of which is one.
    """

    def __init__(self, terms: Sequence[Term]) -> None:
        sources: dict[object, list[Factor]] = {}
        for factor in dict.fromkeys(factor for term in terms for factor in term.factors):
            key = (factor.index, factor.knots is None) if isinstance(factor, Tabulated) else factor
            sources.setdefault(key, []).append(factor)
        self._sources = [_stacked(factors) for factors in sources.values()]

        rows, height = {}, 1  # the first row of the values is ones
        for factor in (factor for factors in sources.values() for factor in factors):
            rows[factor] = range(height, height + factor.width)
            height += factor.width

        multipliers, picks = {(0, 0): 0}, []
        for term in terms:
            widest_last = sorted(term.factors, key=lambda factor: factor.width)
            for pick in product(*(rows[factor] for factor in widest_last)):
                first, second, last = (0, 0, 0, *pick)[-3:]
                picks.append((multipliers.setdefault((first, second), len(multipliers)), last))
        self._multiplier, self._value = np.array(picks).T
        self._first, self._second = np.array(list(multipliers)).T
        self._height, self.width = height, len(picks)
        ends = np.cumsum([term.width for term in terms])
        self.spans = {t: np.arange(end - t.width, end) for t, end in zip(terms, ends, strict=True)}

    def values(self, columns: Columns, memo: dict[Any, Any] | None = None) -> Array:
        """`memo` keeps each variable's last values, for a later call with the very same column."""
        parts, memo = [np.ones((1, len(columns[0])))], {} if memo is None else memo
        for source in self._sources:
            column, values = memo.get(source, (None, None))
            if column is not columns[source.inputs[0]] or len(source.inputs) > 1:
                values = source(columns)
                memo[source] = columns[source.inputs[0]], values
            parts.append(values)
        return np.concatenate(parts)

    def _multipliers(self, values: Array) -> Array:
        out: Array = values.take(self._second, axis=0)
        out *= values.take(self._first, axis=0)
        return out

    def __call__(self, columns: Columns, memo: dict[Any, Any] | None = None) -> Array:
        """(width, rows)"""
        values = self.values(columns, memo)
        out: Array = values.take(self._value, axis=0)
        if len(self._first) > 1:
            out *= self._multipliers(values).take(self._multiplier, axis=0)
        return out

    def dot(self, coef: Array, columns: Columns, memo: dict[Any, Any]) -> Array:
        """One coefficient for each column times the columns, which are never built."""
        values, shape = self.values(columns, memo), (len(self._first), self._height)
        slopes = np.bincount(self._multiplier * shape[1] + self._value, coef, shape[0] * shape[1])
        sums = slopes.reshape(shape) @ values
        return np.asarray(np.einsum("ij,ij->j", sums, self._multipliers(values)))


def _stacked(factors: Sequence[Factor]) -> Factor:
    """Several factors of one variable as one."""
    tables = [factor.table for factor in factors if isinstance(factor, Tabulated)]
    first = factors[0]
    return replace(first, table=np.vstack(tables)) if isinstance(first, Tabulated) else first
