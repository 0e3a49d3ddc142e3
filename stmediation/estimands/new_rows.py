"""The counterfactuals and the effects of rows that were not in the fit.

New rows are coded as the fit's were, checked against the range of its data, and transported by the
fitted laws. A row's result does not depend on the other new rows, except that a cluster's rows move
together on a mediator that is constant within clusters.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from stmediation.arrays import Array, Columns, distinct, midpoints, std
from stmediation.data import columns as cols
from stmediation.data.expressions import Expressions
from stmediation.data.frame import Frame
from stmediation.data.missing import far_codes
from stmediation.data.needs import Need
from stmediation.data.sample import Group, Sample, constant_within_clusters, pool_groups
from stmediation.data.treatment import Level, group_of
from stmediation.effects.estimator import Fit
from stmediation.errors import MediationError, listing
from stmediation.identification.dataset import Dataset
from stmediation.structural.worlds import MovedGroup
from stmediation.transport.coupling import Coupling
from stmediation.transport.options import method_for
from stmediation.transport.ties import NewUnits, Ties
from stmediation.warning import OverlapWarning, gathering, warn

UnitColumns: TypeAlias = Callable[[MovedGroup], Mapping[Any, Array]]  # a table of any units

# In standard deviations. A new value this near to one in the fit is that value, up to rounding.
_SAME_VALUE = 1e-4


# Reading new rows


@gathering()
def read_new(
    dataset: Dataset, new: Any, population: Sequence[Level]
) -> tuple[pd.Index, dict[Level, Group]]:
    """Return the index of new rows, and those of them that are in each group of the population.

    Rows that come without a treatment are all taken to be of the population's one group.
    """
    spec, sample = dataset.spec, dataset.sample
    dataset.offer.require("A new row", Need.NEW_ROWS)
    frame = Frame(new)
    has_treatment = any(spec.names[alias] in frame for alias in spec.formula.treatment_columns)
    if len(sample.groups) > 1 and (has_treatment or len(population) > 1):
        rows = dataset.complete_new_rows(frame, [spec.formula.treatment])
        group = _groups(dataset, frame, rows, population)
    else:
        rows = dataset.complete_new_rows(frame)
        group = np.zeros(len(rows))
    in_population = group >= 0
    if not in_population.any():
        raise MediationError(
            f"No new row is in {' or '.join(map(sample.treatment.describe, population))}, whose "
            "effects this result holds. Fit with population='all' to move both groups."
        )

    rows = rows[in_population]
    columns = dataset.encode(frame, rows)
    _check_range(dataset, columns)
    no_outcome, equal_weights = np.zeros(len(rows)), np.ones(len(rows))
    groups = pool_groups(population, group[in_population], columns, no_outcome, equal_weights, rows)
    for level, own in groups.items():  # a row's ranks are taken under its own treatment
        columns = dataset.identification.prepared_rows(sample, sample.at(level, own.columns))
        groups[level] = replace(own, columns=columns)
    if sample.clusters is not None and sample.cluster_name in frame:
        clusters = _clusters(frame[sample.cluster_name])
        for level, own in groups.items():
            groups[level] = replace(own, clusters=clusters[own.position])
    return frame.index, groups


def _groups(dataset: Dataset, frame: Frame, rows: Array, population: Sequence[Level]) -> Array:
    """Return which of the population's groups each row is in, or -1."""
    code = dataset.spec.formula.treatment
    dataset.expressions.check_row_by_row(code, dataset.evaluated)
    seen = cols.factorize(dataset.expressions.values(code, dataset.evaluated))[1]
    series = Expressions(dataset.spec, frame).values(code, rows)
    level_of_row = cols.codes_among(series, seen, dataset.sample.treatment.name)
    group_of_level = group_of(pd.Series(seen, dtype=object), population)
    return np.asarray(group_of_level[level_of_row])


def _clusters(series: pd.Series) -> Array:
    """Return each row's cluster. A row that lacks one is a cluster of its own."""
    codes = cols.factorize(series)[0]
    unused_codes = codes.max() + 1 + np.arange(len(codes))
    return np.where(codes < 0, unused_codes, codes)


def _check_range(dataset: Dataset, columns: Columns) -> None:
    """Warn of extrapolation: values beyond the fit's range by over a quarter of that range.

    Refuse those that the fit would have refused as missing-value codes.
    """
    sample, as_is = dataset.sample, dataset.selection.as_is
    for i in (*sample.graph.predictors, *sample.treatment.varying):
        variable = sample.graph.variables[i]
        if variable.levels:
            continue
        low = sample.everyone.columns[i].min()
        high = sample.everyone.columns[i].max()
        margin = (high - low) / 4
        far = columns[i][(columns[i] < low - margin) | (columns[i] > high + margin)]
        if len(far) and variable.name in dataset.frame and variable.name not in as_is:
            codes = far_codes(np.concatenate([sample.everyone.columns[i], columns[i]]))
            if codes := np.intersect1d(codes, far).tolist():
                raise MediationError(
                    f"{variable.name!r} ran from {low:g} to {high:g} in the fit, but the new rows "
                    f"have {codes[0]:.10g}. If that is a code for no answer, replace it with NaN. "
                    f"If it is real, fit with as_is=[{variable.name!r}]."
                )
        if len(far):
            furthest = far[np.abs(far - low).argmax()]
            warn(
                OverlapWarning(
                    f"{variable.name!r} ran from {low:g} to {high:g} in the fit, but the new rows "
                    f"reach {furthest:g}.",
                    "Their results are extrapolated: check their units and codes.",
                    variables=[variable.name],
                    share=len(far) / len(columns[i]),
                )
            )


# Transporting them


@dataclass(frozen=True)
class NewRows:
    """One group's new rows, placed in the fitted model.

    A new row that equals some of the fit's rows, its exact *matches*, takes their results. Matches
    that are tied on a mediator were sent to different values. The new row then gets the mean of
    their effects, and the counterfactual of the most typical one.
    """

    moved: MovedGroup
    fitted: MovedGroup
    match: Array  # for each new unit, that typical unit of the fit, or -1

    @classmethod
    def of(cls, fit: Fit, level: Level, group: Group) -> "NewRows":
        """These rows of one group, placed in the fit's model."""
        sample, fitted = fit.sample, fit.groups[level]
        if _has_ties(fit):
            group = replace(group, columns=_snapped(sample, group.columns))
        _check_binary(fit, group)
        stds = [std(x, sample.everyone.mass) for x in sample.everyone.columns]
        units = NewUnits(Ties(level, group, sample), group.weights, stds)
        moved = fit.model.mediators.place(units)
        match = _matches(fit, fitted, group)
        by_cluster = any(constant_within_clusters(sample, node) for node in sample.graph.nodes)
        if by_cluster and group.clusters is not None:  # then a cluster's rows must agree
            match[:] = -1
        return cls(moved, fitted, match)

    def table(self, columns: UnitColumns, *, averaged: bool) -> dict[Any, Array]:
        """The new rows' table, from a function that gives the `columns` of any units.

        A matched row has its matches' mean if the table is `averaged`, and else the typical match's
        values.
        """
        own = dict(columns(self.moved))
        if (self.match < 0).all():
            return own
        of_fit = dict(columns(self.fitted))
        if averaged:
            group = self.fitted.units.group
            for name, values in of_fit.items():
                cell_means, _ = group.pool_mean(values, self.fitted.weights)
                of_fit[name] = cell_means[group.cell]
        return {name: np.where(self.match < 0, own[name], of_fit[name][self.match]) for name in own}


def _has_ties(fit: Fit) -> bool:
    """Whether the fit splits the ties of some mediator, so that its map is discontinuous."""
    sample = fit.sample
    for node in sample.graph.nodes:
        is_tied = len(np.unique(sample.everyone.columns[node])) < sample.nobs
        if is_tied and method_for(fit.options.transport, sample, node).keeps_integers:
            return True
    return False


def _snapped(sample: Sample, columns: Columns) -> Columns:
    """Return the columns, with any value that all but equals one of the fit's replaced by it."""
    snapped = []
    for new, old in zip(columns, sample.everyone.columns, strict=True):
        values = np.unique(old)
        nearest = values[midpoints(values).searchsorted(new)]
        is_same = np.abs(new - nearest) < _SAME_VALUE * std(old, sample.everyone.mass)
        snapped.append(np.where(is_same, nearest, new))
    for derived in sample.graph.derived:
        derived.compute(snapped)
    return snapped


def _check_binary(fit: Fit, group: Group) -> None:
    """Refuse a third value of a mediator that was binary in the fit."""
    for node, variable in enumerate(fit.sample.graph.mediators):
        method = method_for(fit.options.transport, fit.sample, node)
        if variable.pair is None or not isinstance(method, Coupling):
            continue
        unseen = np.setdiff1d(group.columns[node], variable.pair)
        if len(unseen):
            raise MediationError(
                f"{variable.name!r} has the value {listing(unseen)} in the new rows, but the fit "
                f"saw only {listing(variable.pair)}. Recode or drop those rows."
            )


def _matches(fit: Fit, fitted: MovedGroup, new: Group) -> Array:
    """For each new row, the most typical of the fit's units that equal it, or -1."""
    sample, old = fit.sample, fitted.units.group
    inputs = (*sample.graph.predictors, *sample.graph.fixed, *sample.treatment.varying)
    for stage in fit.identification.first_stages:
        inputs = (*inputs, *stage.of.variables)
    if sample.graph.outcome.exposure is not None:
        inputs = (*inputs, sample.graph.outcome.exposure)
    both = [np.append(old.columns[i], new.columns[i]) for i in inputs]
    first, number = distinct(both, len(both[0]))
    old_cells = len(old.counts)
    first_equal = first[number[old_cells:]][new.cell]  # among the old cells and then the new
    typical = _most_typical(fit, fitted)[np.minimum(first_equal, old_cells - 1)]
    return np.where(first_equal < old_cells, typical, -1)


def _most_typical(fit: Fit, fitted: MovedGroup) -> Array:
    """For each cell of a group, the unit whose counterfactual is nearest to the cell's mean."""
    graph, group = fit.sample.graph, fitted.units.group
    moved = fitted.under(fit.sample.pair.other(fitted.level))[: len(graph.nodes)]
    distance = np.zeros(len(fitted.weights))
    for x, variable in zip(moved, graph.mediators, strict=True):
        if variable.kind == "nominal":  # the share of the cell that has another label
            alike = distinct([group.cell, x], len(x))[1]
            distance += 1 - np.bincount(alike)[alike] / group.counts[group.cell]
        else:
            cell_means = group.pool_mean(x, fitted.weights)[0]
            distance += ((x - cell_means[group.cell]) / std(x, fitted.weights)) ** 2
    order = np.lexsort((*moved, distance.round(9), group.cell))
    first_of_each_cell = group.counts.cumsum() - group.counts
    return np.asarray(order[first_of_each_cell])
