"""The default transport: for each mediator, the law that predicts held-out rows best."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from stmediation.arrays import Array, mid_ranks, take, thin
from stmediation.data.variables import Variable
from stmediation.errors import EstimationError
from stmediation.transport.auto.atoms import Atoms, find_atoms
from stmediation.transport.auto.brackets import Brackets
from stmediation.transport.auto.counts import Counts
from stmediation.transport.auto.location_scale import LocationScale
from stmediation.transport.auto.tilt import Tilt
from stmediation.transport.auto.warp import Warp, best_warp
from stmediation.transport.laws.base import LawModel, NodeData, NodeMethod, NumericModel
from stmediation.transport.laws.table import Marginal

Menu = dict[str, Callable[[NodeData], NumericModel]]

_MOST_COUNT_VALUES = 300
# A law is kept unless a later one is clearly better. The loss does not see the tilt's good tails.
_TIED_FIRST = ("marginal", "atoms", "tilt", "counts", "smooth", "warped")
_SMOOTH_FIRST = ("marginal", "atoms", "smooth", "warped", "tilt", "counts")
_LEVELS = (0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 0.95)
_FOLDS = 3
_BRACKET_ROWS = 300  # for each regressor, which is about twenty for each coefficient
_TRIAL_EFFORT = 0.5  # of a search's rows, for telling the kinds of law apart
_EVIDENCE = 0.75  # standard errors for each candidate: the more there are, the more win by chance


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
        return self.prepare_groups([data])[0]

    def prepare_groups(self, groups: Sequence[NodeData]) -> Sequence[LawModel]:
        # A bounded search would leave out terms that so many rows can see.
        if all(_heaped_and_large(data) for data in groups):
            return [Brackets(data) for data in groups]
        return _choose(groups, [_candidates(data, find_atoms(data)) for data in groups])


def _heaped_and_large(data: NodeData) -> bool:
    tied = data.discrete and data.heaped
    large = (
        len(data.x) > data.design.affordable()
        and data.weights.sum() > _BRACKET_ROWS * data.design.width
    )
    return bool((tied or data.last) and large and data.switch is None and len(data.values) > 1)


def _without_atoms(data: NodeData) -> NumericModel:
    return _choose([data], [_candidates(data, np.empty(0))])[0]


def _candidates(data: NodeData, atoms: Array) -> Menu:
    """The laws that could suit this mediator in this group."""
    if not data.design.blocks or len(data.values) == 1 or data.count.sum() < data.design.width + 3:
        return {"marginal": Marginal}
    few = data.discrete and len(data.values) <= _MOST_COUNT_VALUES
    # Of the laws for heavy ties, only the tilt's shift agrees with the means within the levels.
    if data.switch is not None and few and data.heaped:
        return {"tilt": Tilt}
    # Smoothing along the treatment, in a law that the groups share, would shrink its effect.
    frequencies: Menu = {"counts": Counts} if data.switch is None else {}
    menu: Menu = {}
    if len(atoms):
        menu["atoms"] = partial(Atoms, atoms=atoms, prepare_rest=_without_atoms)
        tied = len(data.values) - len(atoms) <= data.count[~np.isin(data.x, atoms)].sum() / 2
        return menu | frequencies if few and tied else menu
    if few:
        menu |= {"tilt": Tilt, **frequencies}
    if len(data.values) > 4 or not few:
        menu["smooth"] = partial(LocationScale, warp=Warp())
        # Written terms describe the mediator itself, not its logarithm.
        if not data.design.written and (warp := best_warp(data)).name:
            menu["warped"] = partial(LocationScale, warp=warp)
    return menu


def _choose(groups: Sequence[NodeData], menus: Sequence[Menu]) -> list[NumericModel]:
    """One kind of law for all the groups if they allow it: its errors then cancel in the map."""
    pairs = list(zip(groups, menus, strict=True))
    if len({frozenset(menu) - {"warped"} for menu in menus}) > 1:
        return [_choose([data], [menu])[0] for data, menu in pairs]
    heavy = any(data.heaped for data in groups)
    offered = {name for menu in menus for name in menu}
    names = [name for name in (_TIED_FIRST if heavy else _SMOOTH_FIRST) if name in offered]
    if len(names) == 1:
        return [menu[names[0]](data) for data, menu in pairs]
    trials = [data.few(_TRIAL_EFFORT) for data in groups]
    models, losses = [], []
    for trial, menu in zip(trials, menus, strict=True):
        models.append({name: build(trial) for name, build in menu.items()})
        loss = {name: _held_out_loss(model, trial) for name, model in models[-1].items()}
        losses.append([loss[name if name in menu else "smooth"] for name in names])
    # An outcome's quantiles are the estimates themselves, so no smooth law has a head start.
    evidence = 0.0 if groups[0].last and not heavy else _EVIDENCE
    best = names[_clearly_least(np.hstack(losses), evidence)]
    chosen = []
    for (data, menu), trial, tried in zip(pairs, trials, models, strict=True):
        name = best if best in menu else "smooth"
        chosen.append(tried[name] if trial is data else menu[name](data))
    return chosen


def _clearly_least(losses: Array, evidence: float) -> int:
    """The first row of losses, unless a later one is clearly lower."""
    best = 0
    for k in range(1, len(losses)):
        gain = losses[best] - losses[k]
        chance = evidence * len(losses) * gain.std() / np.sqrt(len(gain))
        if gain.mean() > chance:
            best = k
    return best


def _held_out_loss(model: NumericModel, data: NodeData) -> Array:
    """The weighted pinball loss of rows left out in turn, on the scale of the marginal ranks."""
    rows = np.repeat(np.arange(len(data.x)), data.count)
    rows = rows[np.argsort(data.x[rows], kind="stable")]
    ranks = mid_ranks(data.values, np.bincount(data.codes, data.weights))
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
