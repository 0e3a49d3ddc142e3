"""The default transport, which picks a family of laws from a mediator's values.

    no parents, or one value        the empirical law                    `empirical`
    a number without point masses   a location, a scale and a residual   `location_scale`
    ordered labels, point masses    exponentially tilted frequencies     `tilted`

Unordered labels and binary variables never come here: `options` gives them the coupling.

Tilted frequencies know a value only by its bin, and in a long tail the bins are wide. If a skewed
parent determines the value there, a small move across a bin's edge would take a unit far from where
it belongs. So the two families are spliced: rows whose linear prediction falls in such a bin have
the location-scale law.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from stmediation.arrays import Array, Columns, midpoints
from stmediation.data.variables import Variable
from stmediation.regression.glm import Basis
from stmediation.transport.empirical import empirical_model
from stmediation.transport.law import (
    GroupModels,
    LawModel,
    NodeData,
    NodeMethod,
    NumericLaw,
    SeparateModels,
)
from stmediation.transport.location_scale import LocationScaleModel
from stmediation.transport.tilted import TiltedModel, heaps


@dataclass(frozen=True)
class Auto(NodeMethod):
    """The default: a law that suits the mediator's values, which the groups partly share.

    Smooth numbers get a conditional location and scale, with a residual law whose shape may vary.
    Ordered labels, and numbers with heaps or point masses, get their own frequencies, tilted by
    the parents. Other labels, and numbers with two values, are moved as by :class:`Coupling`.

    References
    ----------
    Rathouz and Gao (2009) for the tilted frequencies.

    Examples
    --------
    >>> import stmediation as stm
    >>> data = stm.datasets.load_compas()
    >>> model = stm.Mediation("recid ~ race", "priors", data, transport=stm.transport.Auto())
    >>> model.fit(n_boot=0).counterfactuals["priors"].dtype  # counts stay whole
    dtype('int64')
    """

    name = "auto"

    def serves(self, variable: Variable) -> bool:
        return True

    def prepare(self, data: NodeData) -> LawModel:
        return LawModel.of_one_group(self._prepare_pooled([data]))

    def prepare_groups(self, groups: Sequence[NodeData]) -> GroupModels:
        if groups[0].form.treatment is None:  # no term could tell the groups apart
            return super().prepare_groups(groups)
        return self._prepare_pooled(groups)

    def _prepare_pooled(self, groups: Sequence[NodeData]) -> GroupModels:
        constant = np.ptp(np.concatenate([data.values for data in groups])) == 0
        has_parents = bool(groups[0].model_matrix.blocks)
        if constant or not has_parents:  # then either family is the empirical law
            return SeparateModels([empirical_model(data) for data in groups])
        heaped = any(heaps(data.frequencies).any() for data in groups)
        if groups[0].variable.levels:
            return TiltedModel(groups)
        if not heaped:
            return LocationScaleModel(groups)
        tilted = TiltedModel(groups)
        coarse = CoarseBins.find(tilted.data, tilted.bin_of_value)
        return tilted if coarse is None else SplicedModel(groups, tilted, coarse)


@dataclass(frozen=True)
class CoarseBins:
    """The bins that are too wide for how well the parents predict the value.

    Calling it returns a mask of the rows whose linear prediction is in one of them.
    """

    basis: Basis
    coef: Array
    edges: Array  # between all the bins
    is_coarse: Array  # (bins,)

    @classmethod
    def find(cls, data: NodeData, bin_of_value: Array) -> Self | None:
        """Return the bins in which the values vary more than their residuals do, if any."""
        basis = data.basis(data.form.model_matrix)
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
    """The location-scale law for rows in coarse bins, and the tilted law for the others."""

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


class SplicedModel:
    """Both families for one mediator, each pooled over these groups."""

    def __init__(self, groups: Sequence[NodeData], tilted: TiltedModel, coarse: CoarseBins) -> None:
        self._tilted = tilted
        # In the coarse bins a line is known to fit.
        self._smooth = LocationScaleModel(groups, plain=True)
        self._coarse = coarse
        self.forms = [f"{form}; location and scale in the tail" for form in tilted.forms]

    def fit(self, weights: Sequence[Array]) -> list[SplicedLaw]:
        """Return each group's law, under these weights of each group's cells."""
        pairs = zip(self._tilted.fit(weights), self._smooth.fit(weights), strict=True)
        return [SplicedLaw(tilted, smooth, self._coarse) for tilted, smooth in pairs]
