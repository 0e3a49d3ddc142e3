"""The tables with one row a unit, in the user's index, labels and dtypes."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.data.columns import decode
from stmediation.effects.estimator import Fit
from stmediation.errors import MediationError, check_choice
from stmediation.transport.laws.coupling import Coupling, LabelLaw
from stmediation.transport.options import method_for
from stmediation.transport.sequential import Ranks
from stmediation.transport.worlds import Counterfactuals


def by_unit(
    groups: Iterable[Counterfactuals],
    index: pd.Index,
    columns: Callable[[Counterfactuals], Mapping[Any, Array]],
) -> pd.DataFrame:
    """Each group's columns, with the units as the frame with this index has them."""
    parts = [pd.DataFrame(dict(columns(moved)), moved.units.group.position) for moved in groups]
    table = pd.concat(parts).sort_index()
    return table.set_axis(index.take(table.index.to_numpy()))


def counterfactuals(fit: Fit, groups: Iterable[Counterfactuals], index: pd.Index) -> pd.DataFrame:
    sample = fit.sample
    table = by_unit(groups, index, lambda m: dict(enumerate(m.under(sample.other(m.units.level)))))
    columns = {}
    for j, variable in enumerate(sample.mediators):
        integers = method_for(fit.options.transport, variable).keeps_integers
        columns[variable.name] = decode(table[j].to_numpy(), variable, keep_dtype=integers)
    return pd.DataFrame(columns).set_axis(table.index)


def label_probabilities(fit: Fit, mediator: str, index: pd.Index) -> pd.DataFrame:
    names = [variable.name for variable in fit.sample.mediators]
    check_choice("mediator", mediator, names)
    variable = fit.sample.variables[j := names.index(mediator)]
    if not isinstance(method := method_for(fit.options.transport, variable), Coupling):
        raise MediationError(
            f"{mediator!r} is moved by {method.name!r}, which gives no probabilities. Move a "
            "mediator of labels by 'coupling' or 'simplex'."
        )

    def probabilities(moved: Counterfactuals) -> dict[Any, Array]:
        assert isinstance(moved, Ranks)
        law = moved.laws[j][other := fit.sample.other(moved.units.level)]
        assert isinstance(law, LabelLaw)
        shown, table = (
            list(variable.shown or (0, 1)),
            law.destinations(moved.ranks[j], moved.under(other)),
        )
        return dict(
            zip(decode(law.values[shown], variable), np.take(table.T, shown, 0), strict=True)
        )

    return by_unit(fit.population.values(), index, probabilities)
