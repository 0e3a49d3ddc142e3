"""The default transport: for each mediator and group, the law that predicts held-out rows best."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stmediation.arrays import Array, take, thin
from stmediation.errors import EstimationError
from stmediation.regression.selection import Selector
from stmediation.spec.sample import Variable
from stmediation.transport.atoms import Atoms, find_atoms
from stmediation.transport.counts import Counts
from stmediation.transport.law import LawModel, NodeData, NodeMethod, NumericModel
from stmediation.transport.location_scale import LocationScale
from stmediation.transport.table import Marginal
from stmediation.transport.tilt import Tilt
from stmediation.transport.warp import Warp, best_warp

_MOST_COUNT_VALUES = 300
_HEAVY_TIE = 0.1
_LEVELS = (0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 0.95)
_FOLDS = 3
_EVIDENCE = 2.0  # in standard errors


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
    selector = Selector(data.design.inputs, data.columns, data.weights, data.variables)
    few = data.discrete and len(data.values) <= _MOST_COUNT_VALUES
    if atoms is not None and len(atoms):
        hurdle = Atoms(data, atoms, _numeric)
        tied = len(data.values) - len(atoms) <= data.count[~np.isin(data.x, atoms)].sum() / 2
        return _best([hurdle, Counts(data, selector)], data) if few and tied else hurdle
    tabled: list[NumericModel] = [Tilt(data, selector), Counts(data, selector)] if few else []
    smooth: list[NumericModel] = []
    if len(data.values) > 4 or not few:
        smooth.append(LocationScale(data, Warp(), selector))
        # Written terms describe the mediator itself, not its logarithm.
        if not data.design.written and (warp := best_warp(data, data.basis())).sign:
            smooth.append(LocationScale(data, warp, selector))
    # Light ties are only the rounding of a smooth law.
    heavy = data.frequencies.max() > _HEAVY_TIE * data.frequencies.sum()
    return _best(tabled + smooth if heavy else smooth + tabled, data)


def _best(models: Sequence[NumericModel], data: NodeData) -> NumericModel:
    """The first model, unless a later one is clearly better."""
    if len(models) == 1:
        return models[0]
    rows = np.repeat(np.arange(len(data.x)), data.count)
    rows = rows[np.argsort(data.x[rows], kind="stable")]
    best, least = models[0], _held_out_loss(models[0], rows, data)
    for model in models[1:]:
        loss = _held_out_loss(model, rows, data)
        gain = least - loss
        if gain.mean() > _EVIDENCE * gain.std() / np.sqrt(len(gain)):
            best, least = model, loss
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
