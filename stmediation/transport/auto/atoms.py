"""Point masses, such as zero earnings: a logit for landing on each, and a law for the rest."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stmediation.arrays import Array, Columns
from stmediation.errors import listing
from stmediation.regression.classes import Probabilities
from stmediation.transport.laws.base import NodeData, NumericLaw, NumericModel
from stmediation.transport.structure import RuledClassifier

_MOST_ATOMS = 5


def find_atoms(data: NodeData) -> Array:
    """The values that are far more frequent than their neighbours."""
    counts = data.frequencies
    padded = np.pad(counts, 1)
    # Where most values are tied, a few rows more than the neighbours have may be chance.
    usual = 3 * np.maximum(padded[:-2], padded[2:]) + 10 * data.discrete
    found = np.flatnonzero((counts >= max(5, 0.01 * counts.sum())) & (counts > usual))
    found = found[np.argsort(-counts[found], kind="stable")[:_MOST_ATOMS]]
    atoms: Array = data.values[np.sort(found)]
    return atoms if len(counts) - len(found) >= 5 else atoms[:0]


@dataclass(frozen=True)
class AtomLaw(NumericLaw):
    atoms: Array
    shares: Probabilities  # of each atom, then of the rest
    rest: NumericLaw
    ends: tuple[float, float]  # the range of the rest

    def _rest_interval(self, x: Array, columns: Columns) -> tuple[Array, Array]:
        beyond = (x < self.ends[0]) | (x > self.ends[1])
        if beyond.all():
            return (x > self.ends[1]) * 1.0, (x > self.ends[1]) * 1.0
        low, high = self.rest.interval(x, columns)
        return np.where(beyond, x > self.ends[1], low), np.where(beyond, x > self.ends[1], high)

    def interval(self, x: Array, columns: Columns) -> tuple[Array, Array]:
        shares = self.shares(columns)
        low, high = (shares[:, -1] * end for end in self._rest_interval(x, columns))
        for atom, share in zip(self.atoms, shares.T, strict=False):
            low, high = low + share * (x > atom), high + share * (x >= atom)
        return low, high

    def quantile(self, rank: Array, columns: Columns) -> Array:
        shares = self.shares(columns)
        rank = np.clip(rank, 1e-10, 1 - 1e-10)
        landed, earlier, passed = np.full(len(rank), np.nan), 0.0, 0.0
        for atom, share in zip(self.atoms, shares.T, strict=False):
            below = self._rest_interval(np.full(len(rank), atom), columns)[0]
            start = earlier + shares[:, -1] * below
            landed[(start <= rank) & (rank < start + share)] = atom
            earlier, passed = earlier + share, passed + share * (rank >= start + share)
        within = np.clip((rank - passed) / np.maximum(shares[:, -1], 1e-12), 0, 1)
        return np.where(np.isnan(landed), self.rest.quantile(within, columns), landed)


class Atoms:
    """`prepare_rest` gives the model of the values that are not atoms."""

    def __init__(
        self, data: NodeData, atoms: Array, prepare_rest: Callable[[NodeData], NumericModel]
    ) -> None:
        self._atoms, data = atoms, data.with_means()
        self._rows = rows = np.flatnonzero(~np.isin(data.x, atoms))
        codes = atoms.searchsorted(data.x)
        codes[rows] = len(atoms)
        self._shares = RuledClassifier(data, codes, len(atoms) + 1)
        rest = data.take(rows)
        self._rest, self._ends = prepare_rest(rest), (rest.values[0], rest.values[-1])
        self._rest_weights = rest.weights
        masses = (
            listing(data.variable.levels[int(a)] for a in atoms)
            if data.variable.levels
            else ", ".join(f"{a:g}" for a in atoms)
        )
        self.form = f"point mass at {masses}; elsewhere {self._rest.form}"

    def fit(self, weights: Array) -> AtomLaw:
        rest = weights[self._rows]
        # With none of the rest drawn, its share is zero and any law will do for it.
        law = self._rest.fit(rest if rest.any() else self._rest_weights)
        return AtomLaw(self._atoms, self._shares.fit(weights), law, self._ends)
