"""A regression's coefficients: which there are, and how they make the linear predictors."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from stmediation.arrays import Array, Columns, take
from stmediation.data.design import Absorbed
from stmediation.regression.absorb import Absorber
from stmediation.regression.penalised.expansion import Expansion
from stmediation.regression.penalised.responses import Indices, Response
from stmediation.regression.penalised.terms import CONSTANT, Term

_CHUNK = 8192  # rows worked on at once, which bounds the memory


def chunks(rows: int) -> Iterator[slice]:
    if rows <= _CHUNK:
        return iter([slice(None)])
    return (slice(start, start + _CHUNK) for start in range(0, rows, _CHUNK))


@dataclass(frozen=True, eq=False)
class Part:
    """One term's coefficients in some indices. Unless they are free, they share a variance."""

    term: Term
    indices: Indices
    balancing: bool = False  # if so, it is as much needed in a remote index as in the first

    @cached_property
    def free(self) -> bool:
        return self.term is CONSTANT or (self.term.linear and not self.indices.remoteness)

    @cached_property
    def order(self) -> int:
        return 0 if self.balancing else max(self.term.order + self.indices.remoteness, 0)

    @cached_property
    def targeted(self) -> bool:
        """Whether the groups' averages rest on it: see `targeting`."""
        return self.balancing or self.term.order < 0

    @cached_property
    def certain(self) -> bool:
        """Whether it is targeted or of the linear model, and so always examined."""
        return self.targeted or (self.order == 0 and not self.indices.remoteness)

    @cached_property
    def size(self) -> int:
        return self.term.width * len(self.indices.which)


class Model:
    """Its coefficients are those of the `parts`, then of the `absorbed` levels.

    Those levels move the first index alone. The levels of a `thin` fixed effect have too few rows
    for coefficients of their own. Instead every column is taken less its mean in the level, and
    those means are added as columns (Mundlak, 1978; Wooldridge, 2019).
    """

    def __init__(
        self,
        parts: Sequence[Part],
        response: Response,
        absorbed: Sequence[Absorbed],
        thin: Sequence[Absorbed],
        columns: Columns,
        weights: Array,
    ) -> None:
        self.parts, self.response, self.absorbed = parts, response, absorbed
        self._expansion = expansion = Expansion(list(dict.fromkeys(part.term for part in parts)))
        ends = np.cumsum([part.size for part in parts])
        self.spans = {p: np.arange(end - p.size, end) for p, end in zip(parts, ends, strict=True)}
        # Each coefficient multiplies one column, in one index.
        self.column = np.concatenate(
            [expansion.spans[p.term].repeat(len(p.indices.which)) for p in parts]
        )
        self.index = np.concatenate([p.indices.which for p in parts for _ in range(p.term.width)])
        self.width, self._means = expansion.width, dict[int, Array]()
        self.twins = np.empty(0, np.intp)  # for each coefficient of a mean, that of its column
        if thin:
            self._add_means(thin, columns, weights)
        self.size = len(self.column)

    def _add_means(self, thin: Sequence[Absorbed], columns: Columns, weights: Array) -> None:
        absorber = Absorber([*thin, *(block for block in self.absorbed if block.fixed)], columns)
        sums = np.zeros((absorber.matrix.shape[1], self.width))
        for rows in chunks(len(weights)):
            matrix = self._expansion(take(columns, rows))
            sums += absorber.matrix[rows].T @ (matrix * weights[rows]).T
        sums[:, self._expansion.spans[CONSTANT]] = 0
        tables = absorber.tables(absorber.solver(weights)(sums))

        # A level's mean of a column has a coefficient wherever the column itself matters most.
        first = self.response.groups[0]
        main = [
            part
            for part in self.parts
            if part.indices is first or (part.term.order < 0 and not part.indices.treatment_only)
        ]
        main = [part for part in main if part.term is not CONSTANT]
        self.twins = copied = np.concatenate(
            [np.empty(0, np.intp), *(self.spans[part] for part in main)]
        )
        averaged, position = np.unique(self.column[copied], return_inverse=True)
        for block in thin:
            table = tables[block.inputs[0]].T
            self._means[block.inputs[0]] = np.vstack([-table, table[averaged]])
        self.column = np.append(self.column, self.width + position)
        self.index = np.append(self.index, self.index[copied])
        self.width += len(averaged)

    def matrix(self, columns: Columns) -> Array:
        """(width, rows)"""
        matrix = self._expansion(columns)
        if self._means:
            matrix = np.pad(matrix, ((0, self.width - len(matrix)), (0, 0)))
        for i, table in self._means.items():
            matrix += table.take(columns[i].astype(np.intp), axis=1)
        return matrix

    def times(self, slopes: Array, columns: Columns, memo: dict[Any, Any]) -> Array:
        """`slopes @ matrix(columns)`, by the quickest way."""
        if len(slopes) > 1 or self._means:
            return np.asarray(slopes @ self.matrix(columns))
        return self._expansion.dot(slopes[0], columns, memo)[None]

    def leverage(self, columns: Columns) -> Array:
        """Roughly, how unusual each row is: the sum of its factors' squares, each of mean one."""
        blocks = [take(columns, rows) for rows in chunks(len(columns[0]))]
        totals = sum((self._expansion.values(block) ** 2).sum(axis=1) for block in blocks)
        scales = len(columns[0]) / (totals + 1e-12)
        return np.concatenate([scales @ self._expansion.values(block) ** 2 for block in blocks])

    def slopes(self, coef: Array) -> Array:
        """What each column adds to each predictor: (predictors, width)."""
        by_index = np.zeros((len(self.response.loadings), self.width))
        by_index[self.index, self.column] = coef[: self.size]
        return np.asarray(self.response.loadings.T @ by_index)

    def level_effects(self, coef: Array, columns: Columns) -> Array:
        """What the absorbed levels add to each predictor: (predictors, rows)."""
        total, start = np.zeros(len(columns[0])), self.size
        for block in sorted(self.absorbed, key=lambda block: -block.levels):  # as in an Absorber
            total += coef[start:].take(columns[block.inputs[0]].astype(np.intp))
            start += block.levels
        return np.outer(self.response.loadings[0], total)
