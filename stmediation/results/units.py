"""The tables with one row a unit, in the user's index, labels and dtypes."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from stmediation.data.columns import decode
from stmediation.errors import MediationError, check_choice
from stmediation.results.analysis import Analysis, Move, in_frame_order
from stmediation.transport.laws.coupling import Coupling, LabelLaw
from stmediation.transport.walk import Walk


def counterfactuals(analysis: Analysis, moves: Sequence[Move], index: pd.Index) -> pd.DataFrame:
    order, rows = in_frame_order(moves, index)
    columns = {}
    for j, variable in enumerate(analysis.sample.mediators):
        values = np.concatenate([move.journey.moved[j] for move in moves])[order]
        whole = analysis.settings.choice.methods[j].keeps_integers
        columns[variable.name] = decode(values, variable, keep_dtype=whole)
    return pd.DataFrame(columns).set_axis(rows)


def unit_effects(analysis: Analysis, moves: Sequence[Move], index: pd.Index) -> pd.DataFrame:
    order, rows = in_frame_order(moves, index)
    effects = np.concatenate([move.effects for move in moves], axis=1)
    return pd.DataFrame(effects.T[order], index=rows, columns=analysis.labels[:-1])


def trimmed(analysis: Analysis) -> pd.Series:
    order, rows = in_frame_order(analysis.moves, analysis.study.spec.frame.index)
    kept = np.concatenate([move.kept for move in analysis.moves])
    return pd.Series(~kept[order], index=rows, name="trimmed")


def label_probabilities(analysis: Analysis, mediator: str) -> pd.DataFrame:
    names = [variable.name for variable in analysis.sample.mediators]
    check_choice("mediator", mediator, names)
    j = names.index(mediator)
    variable, method = analysis.sample.variables[j], analysis.settings.choice.methods[j]
    if not isinstance(method, Coupling):
        raise MediationError(
            f"{mediator!r} is moved by {method.name!r}, which gives no probabilities. Move a "
            "mediator of labels by 'coupling' or 'simplex'."
        )
    parts, shown = [], list(variable.shown or (0, 1))
    for walk in (move.journey for move in analysis.moves):
        assert isinstance(walk, Walk)
        law = walk.other_laws[j]
        assert isinstance(law, LabelLaw)
        parts.append(law.destinations(walk.ranks[j], walk.moved))
        labels = decode(law.values[shown], variable).tolist()
    order, rows = in_frame_order(analysis.moves, analysis.study.spec.frame.index)
    return pd.DataFrame(np.concatenate(parts)[order][:, shown], index=rows, columns=labels)
