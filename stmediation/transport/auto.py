"""The default transport: for each mediator and group, the law that predicts held-out rows best."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from stmediation.arrays import Array, take, thin
from stmediation.errors import EstimationError
from stmediation.regression.selection import MAX_ROWS
from stmediation.spec.sample import Variable
from stmediation.transport.atoms import Atoms, find_atoms
from stmediation.transport.counts import Counts
from stmediation.transport.law import LawModel, NodeData, NodeMethod, NumericModel
from stmediation.transport.location_scale import LocationScale
from stmediation.transport.table import Marginal
from stmediation.transport.tilt import Tilt
from stmediation.transport.warp import Warp, best_warp

Builder = Callable[[NodeData], NumericModel]

_MOST_COUNT_VALUES = 300
_HEAVY_TIE = 0.1
_LEVELS = (0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 0.95)
_FOLDS = 3
_EVIDENCE = 0.75  # standard errors for each candidate: the more there are, the more win by luck


@dataclass(frozen=True)
class Auto(NodeMethod):
    """The default: a law fitted to the mediator's kind, with its form chosen from the data.

    Numbers get a conditional location and scale with a kernel for what is left, or tilted or
    smoothed frequencies when they take few values. Point masses are modelled apart. Labels, and
    numbers with two values, get :class:`Coupling`.
    """

    name = "auto"

    def serves(self, variable: Variable) -> bool:
        return True

    def prepare(self, data: NodeData) -> LawModel:
        return _numeric(data, find_atoms(data))


def _numeric(data: NodeData, atoms: Array | None = None) -> NumericModel:
    if not data.design.blocks or len(data.values) == 1 or data.count.sum() < data.design.width + 3:
        return Marginal(data)
    builders = _candidates(data, atoms)
    if len(builders) == 1:
        return builders[0](data)
    trial = data if len(data.x) <= MAX_ROWS else data.take(thin(len(data.x), MAX_ROWS))
    models = [build(trial) for build in builders]
    best = _best(models, trial)
    return models[best] if trial is data else builders[best](data)


def _candidates(data: NodeData, atoms: Array | None) -> list[Builder]:
    """The laws that could suit this mediator, the likeliest first."""
    few = data.discrete and len(data.values) <= _MOST_COUNT_VALUES
    if atoms is not None and len(atoms):
        hurdle = partial(Atoms, atoms=atoms, prepare_rest=_numeric)
        tied = len(data.values) - len(atoms) <= data.count[~np.isin(data.x, atoms)].sum() / 2
        return [hurdle, Counts] if few and tied else [hurdle]
    tabled: list[Builder] = [Tilt, Counts] if few else []
    smooth: list[Builder] = []
    if len(data.values) > 4 or not few:
        smooth.append(partial(LocationScale, warp=Warp()))
        # Written terms describe the mediator itself, not its logarithm.
        if not data.design.written and (warp := best_warp(data, data.basis())).sign:
            smooth.append(partial(LocationScale, warp=warp))
    # Light ties are only the rounding of a smooth law.
    heavy = data.frequencies.max() > _HEAVY_TIE * data.frequencies.sum()
    return tabled + smooth if heavy else smooth + tabled


def _best(models: Sequence[NumericModel], data: NodeData) -> int:
    """The first model, unless a later one is clearly better."""
    rows = np.repeat(np.arange(len(data.x)), data.count)
    rows = rows[np.argsort(data.x[rows], kind="stable")]
    best, least = 0, _held_out_loss(models[0], rows, data)
    for k, model in enumerate(models[1:], 1):
        loss = _held_out_loss(model, rows, data)
        gain = least - loss
        if gain.mean() > _EVIDENCE * len(models) * gain.std() / np.sqrt(len(gain)):
            best, least = k, loss
    return best


def _held_out_loss(model: NumericModel, rows: Array, data: NodeData) -> Array:
    """The weighted pinball loss of rows left out in turn, on the scale of the marginal ranks."""
    mass = np.bincount(data.codes, data.weights)
    ranks = (mass.cumsum() - mass / 2) / mass.sum()
    unit, losses = data.weights / data.count, []
    for fold in range(_FOLDS):
        out = rows[fold::_FOLDS]
        kept = (data.count - np.bincount(out, minlength=len(unit))) * unit
        out = out[thin(len(out), 5000)]
        columns, loss = take(data.columns, np.tile(out, len(_LEVELS))), np.ones(len(out))
        try:
            levels = np.repeat(_LEVELS, len(out))
            predicted = model.fit(kept).quantile(levels, columns)
            miss = np.interp(columns[data.index], data.values, ranks)
            miss -= np.interp(predicted, data.values, ranks)
            loss = (miss * (levels - (miss < 0))).reshape(len(_LEVELS), -1).mean(axis=0)
        except (EstimationError, np.linalg.LinAlgError):
            pass  # the fold keeps the greatest loss there is
        losses.append(loss * unit[out])
    return np.concatenate(losses)
