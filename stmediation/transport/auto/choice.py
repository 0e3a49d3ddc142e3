"""The default transport: which of two families of laws a mediator's values call for."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stmediation.data.variables import Variable
from stmediation.transport.auto.location_scale import LocationScale
from stmediation.transport.auto.spliced import CoarseBins, Spliced
from stmediation.transport.auto.tilted import TiltedFrequencies, heaps
from stmediation.transport.laws.base import Apart, GroupModels, NodeData, PoolingMethod
from stmediation.transport.laws.table import Marginal


@dataclass(frozen=True)
class Auto(PoolingMethod):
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

    def prepare_together(self, groups: Sequence[NodeData]) -> GroupModels:
        constant = np.ptp(np.concatenate([data.values for data in groups])) == 0
        has_parents = bool(groups[0].design.blocks)
        if constant or not has_parents:  # then either family is the empirical law
            return Apart([Marginal(data) for data in groups])
        heaped = any(heaps(data.frequencies).any() for data in groups)
        if groups[0].variable.levels:
            return TiltedFrequencies(groups)
        if not heaped:
            return LocationScale(groups)
        tilted = TiltedFrequencies(groups)
        coarse = CoarseBins.find(tilted.data, tilted.bin_of_value)
        return tilted if coarse is None else Spliced(groups, tilted, coarse)
