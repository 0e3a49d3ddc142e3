"""Moving rows that were not in the fit, so that no row's result depends on those beside it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from stmediation.arrays import Array, distinct, std
from stmediation.data.groups import Group
from stmediation.data.treatment import Level
from stmediation.effects.estimator import Fit
from stmediation.errors import MediationError, listing
from stmediation.structural.nodes import constant_within_clusters
from stmediation.structural.population import MovedGroup
from stmediation.transport.laws.coupling import Coupling
from stmediation.transport.options import method_for
from stmediation.transport.ties import NewUnits, Ties

Table = Callable[[MovedGroup], Mapping[Any, Array]]


@dataclass(frozen=True)
class NewRows:
    """A new row that equals some of the fit's gets the results of the most typical of those."""

    moved: MovedGroup
    fitted: MovedGroup
    twin: Array  # for each new unit, that unit of the fit, or -1

    @classmethod
    def of(cls, fit: Fit, level: Level, group: Group) -> "NewRows":
        _check_binary(fit, group)
        sample, fitted = fit.sample, fit.groups[level]
        units = NewUnits(Ties(level, group, sample), group.weights)
        twin = _twins(fit, fitted, group)
        together = (constant_within_clusters(sample, node) for node in sample.graph.nodes)
        if group.clusters is not None and any(together):  # then a cluster's rows must agree
            twin[:] = -1
        return cls(fit.model.mediators.place(units, fitted), fitted, twin)

    def table(self, columns: Table) -> dict[Any, Array]:
        own = dict(columns(self.moved))
        if (self.twin < 0).all():
            return own
        return {
            k: np.where(self.twin < 0, own[k], x[self.twin])
            for k, x in columns(self.fitted).items()
        }


def _twins(fit: Fit, fitted: MovedGroup, new: Group) -> Array:
    sample, units, own = fit.sample, fitted.units, fitted.units.group
    moved, distance = fitted.under(sample.pair.other(units.level)), np.zeros(len(units.rows))
    for x, variable in zip(moved, sample.graph.mediators, strict=False):
        if variable.kind == "nominal":  # the share of the cell that has another label
            pair = distinct([own.cell, x], len(x))[1]
            distance += 1 - np.bincount(pair)[pair] / own.counts[own.cell]
        else:
            means = own.pool_mean(x, units.weights)[0]
            distance += ((x - means[own.cell]) / std(x, units.weights)) ** 2
    order = np.lexsort((*moved[: len(sample.graph.parents)], distance.round(9), own.cell))
    typical, cells = order[own.counts.cumsum() - own.counts], len(own.counts)
    both = [
        np.append(own.columns[i], new.columns[i])
        for i in (*sample.graph.predictors, *sample.graph.fixed, *sample.treatment.varying)
    ]
    first, number = distinct(both, len(both[0]))
    cell = first[number[cells:]][new.cell]
    return np.where(cell < cells, typical[np.minimum(cell, cells - 1)], -1)


def _check_binary(fit: Fit, group: Group) -> None:
    for node, variable in enumerate(fit.sample.graph.mediators):
        coupled = isinstance(method_for(fit.options.transport, fit.sample, node), Coupling)
        if (
            coupled
            and variable.pair
            and len(unseen := np.setdiff1d(group.columns[node], variable.pair))
        ):
            raise MediationError(
                f"{variable.name!r} has the value {listing(unseen)} in the new rows, but the fit "
                f"saw only {listing(variable.pair)}. Recode or drop those rows."
            )
