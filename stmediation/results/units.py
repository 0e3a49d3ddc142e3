"""The tables with one row a unit, in the user's index, labels and dtypes."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.data.columns import decode
from stmediation.data.sample import Level
from stmediation.effects.estimator import Fit
from stmediation.effects.new_units import NewRows
from stmediation.errors import MediationError, check_choice
from stmediation.transport.laws.coupling import Coupling
from stmediation.transport.options import method_for
from stmediation.transport.sequential import Ranks
from stmediation.transport.together import determined
from stmediation.transport.worlds import Counterfactuals, World


def by_level(fit: Fit, table: Callable[[Fit], pd.DataFrame]) -> pd.DataFrame:
    """A table of each pair. With several, the treated level is an outer index."""
    if not fit.sample.several:
        return table(fit)
    tables = {view.sample.treated: table(view) for view in fit.views.values()}
    return pd.concat(tables, names=[fit.sample.treatment])


def by_unit(
    groups: Iterable[Counterfactuals | NewRows],
    index: pd.Index,
    columns: Callable[[Counterfactuals], Mapping[Any, Array]],
) -> pd.DataFrame:
    """Each group's columns, with the units as the frame with this index has them."""
    parts = [
        pd.DataFrame(each.table(columns), each.moved.units.group.position)
        if isinstance(each, NewRows)
        else pd.DataFrame(dict(columns(each)), each.units.group.position)
        for each in groups
    ]
    table = pd.concat(parts).sort_index()
    return table.set_axis(index.take(table.index.to_numpy()))


def mediators(
    fit: Fit,
    groups: Iterable[Counterfactuals | NewRows],
    index: pd.Index,
    world: Callable[[Level], World] | None = None,
) -> pd.DataFrame:
    """In the world given for each group's units, or else in the other group's."""
    sample = fit.sample

    def walked(moved: Counterfactuals) -> dict[Any, Array]:
        level = moved.units.level
        return dict(
            enumerate(moved.walk(world(level)) if world else moved.under(sample.other(level)))
        )

    table = by_unit(groups, index, walked)
    columns = {}
    position = {sample.variables[d.index].name: d.index for d in sample.derived if not d.shown}
    for j, variable in enumerate(sample.mediators):
        integers = method_for(fit.options.transport, sample, j).keeps_integers
        for each in variable.members or (variable,):
            values = table[position.get(each.name, j)].to_numpy()
            columns[each.name] = decode(values, each, keep_dtype=integers or bool(variable.members))
    for i in (each.index for each in sample.derived if each.shown):
        columns[sample.variables[i].name] = decode(table[i].to_numpy(), sample.variables[i])
    return pd.DataFrame(columns).set_axis(table.index)


def label_probabilities(fit: Fit, mediator: str, index: pd.Index) -> pd.DataFrame:
    sample = fit.sample
    nodes = {name: j for j, variable in enumerate(sample.mediators) for name in variable.names}
    check_choice("mediator", mediator, nodes)
    variable = sample.variables[j := nodes[mediator]]
    if not isinstance(method := method_for(fit.options.transport, sample, j), Coupling):
        raise MediationError(
            f"{mediator!r} is moved by {method.name!r}, which gives no probabilities. Move a "
            "mediator of labels by 'coupling' or 'simplex'."
        )
    if determined(sample, [j]):
        raise MediationError(f"The fixed effects determine {mediator!r}, so it keeps its labels.")
    values = np.array(variable.pair or variable.shown, dtype=float)

    def probabilities(moved: Counterfactuals) -> dict[Any, Array]:
        assert isinstance(moved, Ranks)
        law: Any = moved.laws[j][other := sample.other(moved.units.level)]
        table = law.destinations(moved.ranks[j], sample.at(other, moved.under(other)))
        if variable.members:
            k = variable.names.index(mediator)
            member, p = variable.members[k], table[:, variable.member_codes[k]]
            return dict(zip(decode(np.array(member.flag), member), (1 - p, p), strict=True))
        return dict(
            zip(decode(values, variable), table.T[list(variable.shown or (0, 1))], strict=True)
        )

    return by_unit(fit.population.values(), index, probabilities)
