"""A regression's coefficients: which there are, and how they make the linear predictors.

    predictor k = offset_k + sum over the indices r of loading_rk index_r,
    index r     = sum over its parts of the term's columns times their coefficients.

A mean has one index and one predictor. A law on classes has one predictor for each class.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stmediation.arrays import Array, Columns, row_blocks, take
from stmediation.data.design import Absorbed
from stmediation.regression.absorb import Absorber, largest_first
from stmediation.regression.penalised.expansion import Expansion, consecutive_spans
from stmediation.regression.penalised.responses import Indices, Response
from stmediation.regression.penalised.terms import CONSTANT, Term


@dataclass(frozen=True, eq=False)
class Part:
    """One term's coefficients in some indices. Unless they are free, they share a variance."""

    term: Term
    indices: Indices
    balancing: bool = False  # if so, it is as much needed in a remote index as in the first

    @cached_property
    def free(self) -> bool:
        """Whether it has no penalty."""
        return self.term is CONSTANT or (self.term.linear and not self.indices.remoteness)

    @cached_property
    def order(self) -> int:
        """Its steps away from the linear model. Each step makes it less likely to be there."""
        return 0 if self.balancing else max(self.term.order + self.indices.remoteness, 0)

    @cached_property
    def certain(self) -> bool:
        """Whether it is never screened out: the groups' averages or the linear model have it."""
        of_averages = self.balancing or self.term.order < 0
        return of_averages or (self.order == 0 and not self.indices.remoteness)

    @cached_property
    def is_labels(self) -> bool:
        """Whether it is the main effect of some labels, which the groups share."""
        is_alone = self.term.order == 0 and len(self.term.factors) == 1
        return is_alone and not self.term.linear and not self.indices.remoteness

    @cached_property
    def size(self) -> int:
        """The number of its coefficients."""
        return self.term.width * len(self.indices.which)


class Model:
    """The `size` coefficients of some parts, which those of the `absorbed` levels follow.

    Coefficient j multiplies the column `column[j]`, of `width` columns, in the index `index[j]`.
    `spans` has each part's coefficients. The absorbed levels move the first index alone.

    The levels of a `thin` fixed effect have too few rows for coefficients of their own. Instead
    every column is taken less its mean in the level, and those means are added as columns (Mundlak,
    1978; Wooldridge, 2019). Their coefficients come last, and `twins` has, for each of them, the
    coefficient of the column that was averaged.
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
        self.parts = parts
        self.response = response
        self.absorbed = largest_first(absorbed)
        self.expansion = Expansion(list(dict.fromkeys(part.term for part in parts)))
        self.spans = consecutive_spans({part: part.size for part in parts})

        part_columns, part_indices = [], []
        for part in parts:
            part_columns.append(self.expansion.spans[part.term].repeat(len(part.indices.which)))
            part_indices.append(np.tile(part.indices.which, part.term.width))
        self.column = np.concatenate(part_columns)
        self.index = np.concatenate(part_indices)
        self.width = self.expansion.width

        self.twins = np.empty(0, np.intp)
        self._level_means: dict[int, Array] = {}  # what each thin level adds: (width, levels)
        if thin:
            self._add_means(thin, columns, weights)
        self.size = len(self.column)

    def _add_means(self, thin: Sequence[Absorbed], columns: Columns, weights: Array) -> None:
        fixed = [block for block in self.absorbed if block.fixed]
        absorber = Absorber([*thin, *fixed], columns)
        sums = np.zeros((self.width, absorber.matrix.shape[1]))
        # Each block's sums cover all the levels, so the blocks are long ones.
        for rows in row_blocks(len(weights), len(columns)):
            weighted = self.expansion(take(columns, rows)) * weights[rows]
            sums += weighted @ absorber.matrix[rows]
        # The constant, and any trait of a whole level, is its own mean and stays as it is.
        levels = {block.inputs[0] for block in thin}
        traits = [term for term in self.expansion.spans if levels.issuperset(term.inputs)]
        for term in traits:
            sums[self.expansion.spans[term]] = 0
        tables = absorber.tables(absorber.solver(weights)(sums.T))

        # A level's mean of a column has a coefficient wherever the column itself matters most.
        for part in self.parts:
            in_first_indices = part.indices is self.response.groups[0]
            of_treatment = part.term.order < 0 and not part.indices.treatment_only
            if part.term not in traits and (in_first_indices or of_treatment):
                self.twins = np.append(self.twins, self.spans[part])

        averaged, position = np.unique(self.column[self.twins], return_inverse=True)
        for block in thin:
            means = tables[block.inputs[0]].T
            self._level_means[block.inputs[0]] = np.vstack([-means, means[averaged]])
        self.column = np.append(self.column, self.width + position)
        self.index = np.append(self.index, self.index[self.twins])
        self.width += len(averaged)

    def columns_of(self, parts: Sequence[Part]) -> Array:
        """Return the columns that some parts use, in order."""
        return np.unique(np.concatenate([self.column[self.spans[part]] for part in parts]))

    def matrix(self, columns: Columns) -> Array:
        """Return its columns at some rows: (width, rows)."""
        matrix = self.expansion(columns)
        if self._level_means:
            matrix = np.pad(matrix, ((0, self.width - len(matrix)), (0, 0)))
        for i, table in self._level_means.items():
            matrix += table.take(columns[i].astype(np.intp), axis=1)
        return matrix

    def slopes(self, coef: Array) -> Array:
        """Return what each column adds to each predictor: (predictors, width)."""
        by_index = np.zeros((len(self.response.loadings), self.width))
        by_index[self.index, self.column] = coef[: self.size]
        return np.asarray(self.response.loadings.T @ by_index)

    def level_tables(self, slopes: Array) -> dict[int, Array]:
        """Return, for each thin fixed effect, what its means add: (predictors, levels)."""
        return {i: slopes @ table for i, table in self._level_means.items()}

    def completed(self, eta: Array, coef: Array, offset: Array, columns: Columns) -> Array:
        """Return the predictors (predictors, rows), from the columns' part `eta`, which it alters.

        It adds the offset and the absorbed levels, and rules out the classes that cannot occur.
        """
        eta += offset
        start = self.size
        for block in self.absorbed:
            effects = coef[start:].take(columns[block.inputs[0]].astype(np.intp))
            eta += self.response.loadings[0, :, None] * effects
            start += block.levels
        return self.response.restrict(eta, columns)

    def leverage(self, columns: Columns) -> Array:
        """Return roughly how unusual each row is: the sum of its factors' standardised squares."""
        count = len(columns[0])
        blocks = [take(columns, rows) for rows in row_blocks(count, self.expansion.height)]
        totals = sum((self.expansion.values(block) ** 2).sum(axis=1) for block in blocks)
        scales = count / (totals + 1e-12)
        return np.concatenate([scales @ self.expansion.values(block) ** 2 for block in blocks])
