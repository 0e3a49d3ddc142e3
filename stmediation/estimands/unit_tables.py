"""The tables with one row a unit, in the user's index, labels and dtypes."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.data.columns import decode
from stmediation.data.treatment import Level
from stmediation.effects.estimator import Fit
from stmediation.effects.functional import ByGroup, Contrasts, parts_of
from stmediation.errors import MediationError, check_choice
from stmediation.estimands.base import UnitTable
from stmediation.estimands.new_rows import NewRows
from stmediation.regression.rank import determined
from stmediation.structural.nodes import RankedGroup
from stmediation.structural.worlds import MovedGroup, as_population
from stmediation.transport.coupling import Coupling
from stmediation.transport.options import method_for


def table_by_arm(fit: Fit, table: Callable[[Fit], pd.DataFrame]) -> pd.DataFrame:
    """The table of each pair. If the labels name the treated level, it is an outer index."""
    tables = {arm: table(view) for arm, view in fit.views.items()}
    return tables[None] if None in tables else pd.concat(tables, names=[fit.sample.treatment.name])


def by_imputation(tables: Sequence[Any]) -> UnitTable:
    """The tables of several imputed frames, with their number as an outer index."""
    if isinstance(tables[0], dict):
        by_world = {world: [each[world] for each in tables] for world in tables[0]}
        return {world: _stacked(own) for world, own in by_world.items()}
    return _stacked(tables)


def _stacked(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(dict(enumerate(tables)), names=["imputation"])


def in_frame_order(table: pd.DataFrame, index: pd.Index) -> pd.DataFrame:
    """A table that is indexed by position in the user's frame, in that frame's order and index."""
    table = table.sort_index()
    return table.set_axis(index.take(table.index.to_numpy()))


def by_unit(
    groups: Iterable[MovedGroup | NewRows],
    index: pd.Index,
    columns: Callable[[MovedGroup], Mapping[Any, Array]],
    *,
    averaged: bool = False,
) -> pd.DataFrame:
    """The table of these `columns` of each group's units. For `averaged`, see `NewRows.table`."""
    parts = [
        pd.DataFrame(group.table(columns, averaged=averaged), group.moved.units.group.position)
        if isinstance(group, NewRows)
        else pd.DataFrame(dict(columns(group)), group.units.group.position)
        for group in groups
    ]
    return in_frame_order(pd.concat(parts), index)


def effects_by_unit(
    fit: Fit,
    groups: Iterable[MovedGroup | NewRows],
    index: pd.Index,
    contrasts: Mapping[Level, Contrasts],
) -> pd.DataFrame:
    """Each unit's effects, under its group's contrasts."""

    def columns(group: MovedGroup) -> dict[str, Array]:
        found = contrasts[group.level].evaluate(partial(fit.model.expected, group))
        return {str(key): values for key, values in found.items()}

    return by_unit(groups, index, columns, averaged=True)


def transported(fit: Fit, groups: Iterable[MovedGroup | NewRows], index: pd.Index) -> pd.DataFrame:
    """Each unit's mediators in the world of the level that its own is compared with."""

    def columns(group: MovedGroup) -> dict[int, Array]:
        other = fit.sample.pair.other(group.level)
        return dict(enumerate(fit.sample.at(other, group.under(other))))

    return decoded(fit, by_unit(groups, index, columns))


def decoded(fit: Fit, table: pd.DataFrame) -> pd.DataFrame:
    """From a table of all the variables by index, the mediators as the user's frame has them."""
    graph, columns = fit.sample.graph, {}
    dummies = {graph.variables[d.index].name: d.index for d in graph.derived if not d.shown}
    for node, variable in enumerate(graph.mediators):
        keep_dtype = method_for(fit.options.transport, fit.sample, node).keeps_integers
        for member in variable.members or (variable,):
            values = table[dummies.get(member.name, node)].to_numpy()
            columns[member.name] = decode(
                values, member, keep_dtype=keep_dtype or bool(variable.members)
            )
    for derived in graph.derived:
        if derived.shown:
            variable = graph.variables[derived.index]
            columns[variable.name] = decode(table[derived.index].to_numpy(), variable)
    return pd.DataFrame(columns).set_axis(table.index)


def label_probabilities(fit: Fit, mediator: str, index: pd.Index) -> pd.DataFrame:
    """Each unit's probabilities of a mediator's labels, once it has moved."""
    sample = fit.sample
    check_choice("mediator", mediator, sample.graph.node_by_name)
    node = sample.graph.node_by_name[mediator]
    variable, method = sample.graph.variables[node], method_for(fit.options.transport, sample, node)
    if not isinstance(method, Coupling):
        raise MediationError(
            f"{mediator!r} is moved by {method.name!r}, which gives no probabilities. Move a "
            "mediator of labels by 'coupling' or 'simplex'."
        )
    if determined(sample, [node]):
        raise MediationError(f"The fixed effects determine {mediator!r}, so it keeps its labels.")

    def probabilities(group: MovedGroup) -> dict[Any, Array]:
        assert isinstance(group, RankedGroup)
        other = sample.pair.other(group.level)
        table = group.ranks[node].destinations(other, group.under(other))
        if variable.members:
            k = variable.names.index(mediator)
            member, on = variable.members[k], table[:, variable.member_codes[k]]
            return dict(zip(decode(np.array(member.flag), member), (1 - on, on), strict=True))
        labels = decode(np.array(variable.pair or variable.shown, dtype=float), variable)
        return dict(zip(labels, table.T[list(variable.shown or (0, 1))], strict=True))

    return by_unit(fit.groups.values(), index, probabilities)


def mediators_in(view: Fit, contrasts: ByGroup, world_name: str, index: pd.Index) -> pd.DataFrame:
    """The population's mediators in one of the worlds that some contrasts show, for one pair."""
    tables = []
    for levels in parts_of({None: contrasts}):
        groups = [view.groups[level] for level in levels]
        world = contrasts[levels[0]].shown[world_name]
        positions = np.concatenate([group.units.group.position for group in groups])
        columns = view.sample.at(world.outcome, as_population(groups).walk(world))
        tables.append(pd.DataFrame(dict(enumerate(columns)), positions))
    return decoded(view, in_frame_order(pd.concat(tables), index))
