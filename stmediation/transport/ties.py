"""The units that move, and how their ties are broken.

Units with the same value of a mediator share an interval of ranks, the jump in F. This is the
distributional transform, with a deterministic number in place of the uniform one:

    rank = P(X < x) + fraction * P(X = x).

The tied units are laid along the interval in a set order, each as wide as its weight, and a unit's
*fraction* is where its middle falls. To get the order, the units are sorted by their parents, and
the k-th is keyed by k times an irrational number, modulo one. Such a Kronecker sequence spreads
every run of neighbours evenly over the interval (Weyl, 1916), and a different irrational for each
node keeps the nodes' fractions independent.

`Ties` does the sorting, once for each group. `Units` are its rows under one replicate's weights.
"""

import math
from collections.abc import Sequence
from copy import copy
from functools import cache, cached_property, lru_cache

import numpy as np

from stmediation.arrays import GOLDEN, MARGIN, Array, Columns, Recurring, ranked, take
from stmediation.data.sample import Group, Sample, constant_within_clusters
from stmediation.data.treatment import Level

# A number's multiples cluster if, for a small q, q times it is within _NEAR / q of a whole number.
_NEAR, _DENOMINATORS = 0.15, np.arange(1, 41)
_MOST_COPIES = 20  # of a row: no bootstrap draws it more often
# With so many rows, moving a row's copies as one adds about 0.5% to a standard error, and saves a
# sixth of a replicate's time.
_MANY_UNITS = 1000
_MOST_PARENTS = 10  # that units are sorted by: more would leave each too few bits of the key
# A new row's fraction cycles at least this often per standard deviation of a variable. That is
# faster than any fitted curve varies, so the fraction is as good as independent of the row.
_CYCLES = 30


@cache
def irrational(node: int) -> float:
    """Return a node's own irrational number, between 0 and 1.

    It is the fractional part of a prime's square root, passing over those near a simple ratio.
    """
    roots: list[float] = []
    number = 1
    while len(roots) <= node:
        number += 1
        is_prime = all(number % divisor for divisor in range(2, math.isqrt(number) + 1))
        multiples = _DENOMINATORS * math.sqrt(number)
        distances = _DENOMINATORS * np.abs(multiples - np.rint(multiples))
        if is_prime and distances.min() > _NEAR:
            roots.append(math.sqrt(number))
    return roots[node] % 1


@lru_cache(maxsize=32)
def _kronecker_order(node: int, bits: int) -> tuple[Array, Array]:
    """Return the numbers below 2^bits in the order of their keys, and each one's position in it."""
    order = np.argsort((np.arange(2**bits) + 0.5) * irrational(node) % 1)
    return order, _positions(order)


def _morton_key(columns: Columns, rows: int) -> Array:
    """Return the Z-order key, which interleaves the ranks' bits and so keeps close rows close."""
    bits = min(30 // max(len(columns), 1), 16)
    scaled_ranks = []
    for column in columns:
        rank, count = ranked(column)
        scaled_ranks.append((rank << bits) // count)
    key = np.zeros(rows, dtype=np.int64)
    for bit in reversed(range(bits)):
        for scaled in scaled_ranks:
            key = 2 * key + (scaled >> bit & 1)
    return key


def _positions(order: Array) -> Array:
    """Return each item's position in an ordering: the inverse of that permutation."""
    positions = np.empty(len(order), dtype=np.intp)
    positions[order] = np.arange(len(order))
    return positions


def _sorted_by(keys: Array, limit: int, numbers: Array) -> Array:
    """Return some `numbers` in the order of their `keys`, and within a key in their own order.

    The keys are below `limit`, and the numbers are below twice their count. Sorting the keys with
    the numbers in their low bits is much quicker than an argsort.
    """
    bits = len(keys).bit_length()
    packed: Array = keys.astype(np.int32 if limit << bits < 2**31 else np.int64)
    packed <<= bits
    packed |= numbers
    packed.sort()
    packed &= 2**bits - 1
    return packed.astype(np.intp)


def fractions_in_ties(tie: Array, weights: Array, order: Array) -> Array:
    """Return each unit's fraction: the share of its tie's weight that lies before its middle.

    `order` lists the units tie by tie, as they are to be laid end to end.
    """
    laid, tie_laid = weights.take(order), tie.take(order)
    before = np.zeros(len(order) + 1)  # the weight that is laid before each unit, and in all
    laid.cumsum(out=before[1:])
    is_edge = np.ones(len(order) + 1, dtype=bool)
    np.not_equal(tie_laid[1:], tie_laid[:-1], out=is_edge[1:-1])
    (edges,) = is_edge.nonzero()
    starts, ends, sizes = before.take(edges[:-1]), before.take(edges[1:]), edges[1:] - edges[:-1]
    fractions = np.empty(len(order))
    middles = before[1:] - laid / 2
    fractions[order] = (middles - starts.repeat(sizes)) / (ends - starts).repeat(sizes)
    return fractions


class Ties:
    """A group's rows, sorted within each node's ties by their parents and never the outcome."""

    def __init__(self, level: Level, group: Group, sample: Sample) -> None:
        self.level = level
        self.group = group
        self._sample = sample
        self.cells = Recurring.of(group.columns)
        graph = sample.graph
        self._inputs = {
            node: (*sample.treatment.varying, *parents, *graph.covariates)
            for node, parents in enumerate(graph.parents)
        }
        outcome = len(graph.variables)
        self._inputs[outcome] = (*sample.treatment.varying, *graph.predictors)
        self._orders: dict[int, tuple[Array, Array]] = {}

    def order(self, node: int) -> tuple[Array, Array]:
        """Return each row's position when they are listed tie by tie, and each cell's tie."""
        if node not in self._orders:
            group = self.group
            tie, count = ranked(group.columns[node])
            parents = [group.columns[i] for i in self._inputs[node][:_MOST_PARENTS]]
            cell_position = _positions(np.lexsort((_morton_key(parents, len(tie)), tie)))
            rows = self._rows_by_cell
            rows = rows[np.argsort(cell_position[group.cell[rows]], kind="stable")]
            small_tie = tie.astype(np.min_scalar_type(count))
            self._orders[node] = _positions(rows), small_tie
        return self._orders[node]

    @cached_property
    def needs_copies(self) -> bool:
        """Whether few rows move, or a mediator moves by clusters, which may be few."""
        if len(self.group.cell) < _MANY_UNITS:
            return True
        return any(
            constant_within_clusters(self._sample, node) for node in self._sample.graph.nodes
        )

    @cached_property
    def _rows_by_cell(self) -> Array:
        """The rows, listed by cell, and within it by weight, cluster and position."""
        group = self.group
        clusters = () if group.clusters is None else (group.clusters,)
        return np.lexsort((group.position, *clusters, group.weights, group.cell))

    @cached_property
    def leader(self) -> Array:
        """For each row, its cluster's representative row, drawn quasi-randomly by weight."""
        cluster = self.group.clusters
        assert cluster is not None
        mass = np.bincount(cluster, self.group.weights)
        # Each mark stays off its cluster's ends, where rounding could pick a neighbour's row.
        share = 0.01 + 0.98 * (np.arange(len(mass)) * GOLDEN % 1)
        marks = mass.cumsum() - mass * share
        order = np.argsort(cluster, kind="stable")
        marked = self.group.weights[order].cumsum().searchsorted(marks[cluster])
        return np.asarray(order[marked])


class Units:
    """The rows of one group that have weight in a replicate.

    A row with about k times its sampling weight is k units, so that a resample breaks its ties as a
    frame with those rows repeated would. In a large group that makes no difference, and the row is
    one unit. `rows`, `weights` and `columns` have one entry for each unit. Laws are evaluated at
    the `points`, usually the group's cells, and `cell` is each unit's point.
    """

    exact_shares = True  # whether together they must meet the target's share of each label
    are_new = False  # whether they are rows that were not in the fit

    def __init__(self, ties: Ties, weights: Array) -> None:
        self._ties = ties
        self.level = ties.level
        self.group = ties.group

        (self.rows,) = (weights != 0).nonzero()
        self.weights = weights.take(self.rows)
        if ties.needs_copies:
            times_drawn = self.weights / self.group.weights.take(self.rows)
            # Fay's 1.5 and the ACS's 1.7 stay one unit, so that the ties keep their order.
            copies = np.floor(times_drawn + 0.25).clip(1, _MOST_COPIES).astype(np.intp)
            self.rows = self.rows.repeat(copies)
            self.weights = (self.weights / copies).repeat(copies)

        self._group_cell = self.group.cell.take(self.rows)
        self.columns: Columns = take(ties.cells, self._group_cell)
        if 2 * len(self.rows) < len(self.group.columns[0]):  # far fewer units than cells
            self.points = self.columns
            self.cell = np.arange(len(self.rows))
        else:
            self.points = ties.cells
            self.cell = self._group_cell

    @cached_property
    def leaders(self) -> tuple["Units", Array, Array]:
        """For a cluster-level mediator: a leader for each cluster, who moves for all its units.

        Returns the leaders, their positions among the units, and each unit's leader. A leader has
        its cluster's weight. The k-th copy of a row follows its leader's k-th copy.
        """
        leading_row = self._leading_rows()[self.rows]
        copy_number = np.arange(len(self.rows)) - self.rows.searchsorted(self.rows)
        copy_of_cluster = leading_row * _MOST_COPIES + copy_number
        _, positions, follows = np.unique(copy_of_cluster, return_index=True, return_inverse=True)
        # A replicate that cuts across the clusters may drop a leader. Its first follower leads.
        present = np.flatnonzero(leading_row == self.rows)
        positions[follows[present]] = present

        leaders = copy(self)
        leaders.rows = self.rows[positions]
        leaders.columns = take(self.columns, positions)
        leaders.cell = self.cell[positions]
        leaders._group_cell = self._group_cell[positions]
        leaders.weights = np.asarray(np.bincount(follows, self.weights))
        return leaders, positions, follows

    def _leading_rows(self) -> Array:
        return self._ties.leader

    def positions(self, node: int) -> Array:
        """Return the position of each unit's row, in the order of a node's ties and its parents."""
        row_position, _ = self._ties.order(node)
        return np.asarray(row_position.take(self.rows))

    def by_unit(self, by_cell: Array) -> Array:
        """Return each unit's value, from the values at the `points`."""
        return np.asarray(by_cell.take(self.cell, axis=0))

    def fractions(self, node: int) -> Array:
        """Return each unit's fraction of its tie on this node, between 0 and 1."""
        count = len(self.rows)
        row_position, cell_tie = self._ties.order(node)
        tie = cell_tie.take(self._group_cell)
        by_parents = _sorted_by(row_position.take(self.rows), len(row_position), np.arange(count))
        keyed, key_rank = _kronecker_order(node, count.bit_length())
        ranks_by_tie = _sorted_by(tie.take(by_parents), int(tie.max()) + 1, key_rank[:count])
        return fractions_in_ties(tie, self.weights, by_parents.take(keyed.take(ranks_by_tie)))


class NewUnits(Units):
    """Rows that were not in the fit. A row's fraction depends on no other row.

    It is the fractional part of a sum of the row's values over their standard deviations `sds`,
    each times its own high frequency. That is about uniform over the rows, and a tiny change in a
    value moves it little.
    """

    exact_shares = False
    are_new = True

    def __init__(self, ties: Ties, weights: Array, sds: Sequence[float]) -> None:
        super().__init__(ties, weights)
        self._sds = sds

    def _leading_rows(self) -> Array:
        if self.group.clusters is None:
            return np.arange(len(self.group.cell))
        _, first, cluster = np.unique(self.group.clusters, return_index=True, return_inverse=True)
        return np.asarray(first[cluster])

    def fractions(self, node: int) -> Array:
        count = len(self.columns)
        frequencies = _CYCLES * (1 + np.random.default_rng(node).random(count))
        standardised = np.array(self.columns) / np.array(self._sds)[:, None]
        cycles = (frequencies[:, None] * standardised).sum(axis=0)
        return np.asarray(((GOLDEN + cycles) % 1).clip(MARGIN, 1 - MARGIN))
