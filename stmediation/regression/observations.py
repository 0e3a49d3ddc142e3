"""The rows that a regression is fitted to, with their weights and clusters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from stmediation.arrays import Array, Columns, concatenated, take
from stmediation.data.variables import Variables

_BUCKETS = 512  # of the sketch: the variance that it gives an effect is then right to within 6%


@dataclass(frozen=True)
class Observations:
    """An observation is a row of the sample, or a cell of rows that agree."""

    columns: Columns
    weights: Array  # they add up to the effective number of rows
    variables: Variables
    squares: Array  # each observation's sum of its rows' squared weights
    by_cluster: Any = None  # its weight in each cluster: sparse (observations, clusters)

    @classmethod
    def of_cells(
        cls,
        columns: Columns,
        variables: Variables,
        cell: Array,
        weights: Array,
        clusters: Array | None,
    ) -> Self:
        """Return the cells that have these `columns`, from each row's cell, weight and cluster."""
        by_cluster = None if clusters is None else sparse.csr_array((weights, (cell, clusters)))
        mass = np.bincount(cell, weights)
        squares = np.bincount(cell, weights**2)
        return cls(columns, mass, variables, squares, by_cluster)

    @classmethod
    def joined(cls, parts: Sequence["Observations"]) -> "Observations":
        """Return several sets of observations, one after another. They may share clusters."""
        if len(parts) == 1:
            return parts[0]
        columns = concatenated([part.columns for part in parts])
        weights = np.concatenate([part.weights for part in parts])
        squares = np.concatenate([part.squares for part in parts])
        by_cluster = None
        if parts[0].by_cluster is not None:
            clusters = max(part.by_cluster.shape[1] for part in parts)
            tables = [part.by_cluster.copy() for part in parts]
            for table in tables:
                table.resize(table.shape[0], clusters)
            by_cluster = sparse.vstack(tables, format="csr")
        return cls(columns, weights, parts[0].variables, squares, by_cluster)

    def take(self, rows: Array) -> Self:
        """Return some of the observations."""
        return replace(
            self,
            columns=take(self.columns, rows),
            weights=self.weights[rows],
            squares=self.squares[rows],
            by_cluster=None if self.by_cluster is None else self.by_cluster[rows],
        )

    def weighted_by(self, factors: Array) -> Self:
        """Return the observations with each one's weight multiplied by its factor."""
        by_cluster = self.by_cluster
        if by_cluster is not None:
            by_cluster = (by_cluster * factors[:, None]).tocsr()
        weights = self.weights * factors
        squares = self.squares * factors**2
        return replace(self, weights=weights, squares=squares, by_cluster=by_cluster)

    def squared_sums(self, values: Array, codes: Array) -> Array:
        """Return, for each code, the sum over its independent units of their weighted sums squared.

        A unit is a row, or a cluster's rows with one code. Each observation has a value and a code.
        """
        if self.by_cluster is None:
            return np.bincount(codes, self.squares * values**2)
        by_code = sparse.csr_array((values, (codes, np.arange(len(codes)))))
        return np.asarray(((by_code @ self.by_cluster) ** 2).sum(axis=1))

    @cached_property
    def _loadings(self) -> Array:
        """Each observation's loading in the sketch: a random sign over its weight's sd."""
        count = len(self.weights)
        variance = self.squares if self.by_cluster is None else (self.by_cluster**2).sum(axis=1)
        signs = np.random.default_rng(0).choice([-1, 1], count)
        return np.asarray(signs / np.sqrt(variance * count))

    def normals(self, weights: Array, count: int) -> Array:
        """Return `count` standard normal draws that are determined by a resample's weights.

        Each is a sum, with random signs, of the changes in the weights. So it is zero for the
        sample itself, and over bootstrap resamples it is standard normal and unrelated to the data.
        Under any other scheme its variance is scaled as an estimate's is, so the scheme's own
        variance formula is right for it too.
        """
        # The observations are dealt into the buckets in turn.
        count_of_rounds = -(-len(weights) // _BUCKETS)
        dealt = np.zeros(count_of_rounds * _BUCKETS)
        changes = np.subtract(weights, self.weights, out=dealt[: len(weights)])
        changes *= self._loadings
        sums = dealt.reshape(count_of_rounds, _BUCKETS).sum(axis=0)[: len(weights)]
        power_of_two = 2 ** count.bit_length()  # so that only a few tables are ever cached
        return np.asarray(_random_signs(power_of_two)[:count, : len(sums)] @ sums)


@cache
def _random_signs(rows: int) -> Array:
    """Return fixed signs (rows, buckets), which spread the buckets' sums over many variables."""
    return np.random.default_rng(1).choice([-1.0, 1.0], (rows, _BUCKETS))
