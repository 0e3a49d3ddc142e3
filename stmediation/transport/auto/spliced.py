"""The law of a heaped number whose parents determine it more finely than its bins do.

Tilted frequencies know a value only by its bin, and in a long tail the bins are wide. If a skewed
parent sets the value there, a small move across an edge would take a unit far from where it
belongs. So rows whose linear prediction is in such a bin have a location and a scale instead.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from stmediation.arrays import Array, Columns, midpoints
from stmediation.regression.glm import Basis
from stmediation.transport.auto.location_scale import LocationScale
from stmediation.transport.auto.tilted import TiltedFrequencies
from stmediation.transport.laws.base import NodeData, NumericLaw


@dataclass(frozen=True)
class CoarseBins:
    """Calling it returns a mask of the rows whose linear prediction is in one of these bins."""

    basis: Basis
    coef: Array
    edges: Array  # between all the bins
    is_coarse: Array  # (bins,)

    @classmethod
    def find(cls, data: NodeData, bin_of_value: Array) -> Self | None:
        """Return the bins in which the values vary more than their residuals do, if any."""
        basis = data.basis(data.form.design)
        coef = basis.least_squares(data.x, data.weights)
        residuals = data.x - basis.predict(data.columns, coef)

        bin_of_cell = bin_of_value[data.codes]
        mass = np.bincount(bin_of_cell, data.weights)
        means = np.bincount(bin_of_cell, data.weights * data.x) / mass
        within = np.bincount(bin_of_cell, data.weights * (data.x - means[bin_of_cell]) ** 2)
        has_several_values = np.bincount(bin_of_value) > 1
        unexplained = np.bincount(bin_of_cell, data.weights * residuals**2)
        is_coarse = has_several_values & (within > unexplained)
        if not is_coarse.any():
            return None
        edges = midpoints(data.values)[np.diff(bin_of_value) > 0]
        return cls(basis, coef, edges, is_coarse)

    def __call__(self, columns: Columns) -> Array:
        predicted = self.basis.predict(columns, self.coef)
        return self.is_coarse.take(self.edges.searchsorted(predicted))


@dataclass(frozen=True)
class SplicedLaw(NumericLaw):
    """Each row has one of two laws, by its parents."""

    tilted: NumericLaw
    smooth: NumericLaw
    is_smooth: CoarseBins

    def interval(self, x: Array, columns: Columns) -> tuple[Array, Array]:
        ends = (np.array(law.interval(x, columns)) for law in (self.smooth, self.tilted))
        low, high = np.where(self.is_smooth(columns), *ends)
        return low, high

    def quantile(self, rank: Array, columns: Columns) -> Array:
        values = (law.quantile(rank, columns) for law in (self.smooth, self.tilted))
        return np.asarray(np.where(self.is_smooth(columns), *values))


class Spliced:
    """Both laws of one mediator, tuned on these groups together."""

    def __init__(
        self, groups: Sequence[NodeData], tilted: TiltedFrequencies, coarse: CoarseBins
    ) -> None:
        self._tilted = tilted
        self._smooth = LocationScale(groups, plain=True)  # in those bins a line is known to fit
        self._coarse = coarse
        self.forms = [f"{form}; location and scale in the tail" for form in tilted.forms]

    def fit(self, weights: Sequence[Array]) -> list[SplicedLaw]:
        """Return each group's law, under these weights of each group's cells."""
        pairs = zip(self._tilted.fit(weights), self._smooth.fit(weights), strict=True)
        return [SplicedLaw(tilted, smooth, self._coarse) for tilted, smooth in pairs]
