"""What can be said of the units' own effects, which depend on the coupling of the worlds.

That coupling is a correlation of each unit's ranks, which no data can tell. Here are the share of
the units whose effect is above a threshold, its bounds under any coupling, the correlation down to
which most units' sign is sure, and one unit's waterfall.
"""

import math
import numbers
import statistics
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stmediation.arrays import Array, mean, take
from stmediation.data.columns import decode
from stmediation.data.model_matrix import ModelMatrix
from stmediation.data.needs import Need
from stmediation.data.sample import Group
from stmediation.data.treatment import Level, as_written
from stmediation.data.variables import Variable
from stmediation.effects.estimator import Fit
from stmediation.effects.functional import Contrast, Contrasts
from stmediation.effects.keys import DIRECT, Key, Kind, by_arm, labels
from stmediation.errors import MediationError, listing, suggestion
from stmediation.estimands.analysis import Analysis
from stmediation.estimands.base import Answer, OfUnitEffects
from stmediation.estimands.split import NaturalEffects, contrasts_of_effect
from stmediation.estimands.unit_draws import UnitDraws
from stmediation.estimands.unit_replicates import ShareStatistic, infer_shares
from stmediation.inference.bands import ShareBounds, widened
from stmediation.inference.resampler import Resampler
from stmediation.regression.glm import Basis
from stmediation.report.notes import bootstrap_notes, population
from stmediation.report.tables import fixed
from stmediation.structural.dependence import DrawnUnits, Noise, place
from stmediation.structural.worlds import LawUnder, MovedGroup, World
from stmediation.transport.ties import Ties

# Quasi-random draws of the ranks in each estimate, which leave about 1% of one draw's spread.
PASSES = 128
SURELY_ABOVE = (
    "A share's interval runs from the units that are surely above the value to those that may be. "
    "It is wide if many have an effect near that value, or none at all where it is zero. Then ask "
    "for the share above a value that matters."
)


@dataclass(frozen=True, eq=False)
class ShareAbove(OfUnitEffects):
    """The share of the units whose value of one effect is above a threshold."""

    rank_correlation: Any
    effect: str
    above: float

    method = "share"

    def __post_init__(self) -> None:
        is_number = isinstance(self.above, numbers.Real) and not isinstance(self.above, bool)
        if not is_number or math.isnan(self.above):
            raise MediationError(f"above must be a number; got {self.above!r}.")

    def estimate(self, analysis: Analysis, resampler: Resampler) -> Answer:
        """Its `details` are the `ShareLimits`."""
        fit = analysis.fit
        correlations = read_correlations(fit, self.rank_correlation)
        draws = UnitDraws(fit, contrasts_of_effect(fit, self, self.effect), correlations)
        if (kind := draws.keys[0].kind) in (Kind.DIRECT, Kind.TOTAL):
            fit.offer.require(f"The share with a {kind} effect", Need.EXPECTED_DIRECT_EFFECTS)
        shares = ShareStatistic.of([draws], float(self.above), PASSES, resampler)
        inference, bands = infer_shares(resampler, shares, "share()")

        keys = [Key(Kind.SHARE_OF_UNITS, arm=key.arm) for key in draws.keys]
        ends = [
            share_bounds(draws, key, shares.threshold, value)
            for key, value in zip(draws.keys, inference.point, strict=True)
        ]
        bounds = pd.DataFrame(ends, labels(keys), ["lower", "upper"])
        notes = [
            f"It is a share of {population(fit)}. {describe_correlations(fit, correlations)}",
            *(
                f"Whatever the worlds' dependence, {key} is from {fixed(lower)} to {fixed(upper)}."
                for key, (lower, upper) in zip(keys, ends, strict=True)
            ),
            *([SURELY_ABOVE] if inference.replicates else []),
            *bootstrap_notes(resampler, inference),
        ]
        outcome = fit.sample.graph.outcome.name
        return Answer(
            inference,
            keys,
            notes,
            title=f"Share of units whose {self.effect} effect on {outcome} is above {self.above:g}",
            magnitudes=np.ones(len(keys)),
            details=ShareLimits(bounds if fit.sample.pair.named else bounds.iloc[0], [bands]),
        )


@dataclass(frozen=True)
class ShareLimits:
    """A share's `bounds` under any coupling, and the `bands` that its intervals must cover."""

    bounds: Any  # a series, or with several treated levels a frame
    bands: list[list[ShareBounds]]  # for each imputed frame, those of its estimates


def read_correlations(fit: Fit, given: Any) -> list[float]:
    """Each node's rank correlation, from one number or a dict by mediator."""
    graph, values = fit.sample.graph, given.values() if isinstance(given, Mapping) else [given]
    for value in values:
        if (
            isinstance(value, bool)
            or not isinstance(value, numbers.Real)
            or not abs(float(value)) <= 1
        ):
            raise MediationError(
                "rank_correlation must be a number from -1 to 1, or a dict of those by mediator; "
                f"got {value!r}."
            )
    correlations = [1.0 if isinstance(given, Mapping) else float(given)] * len(graph.nodes)
    for name in given if isinstance(given, Mapping) else ():
        if name not in graph.node_by_name:
            raise MediationError(
                f"rank_correlation names {name!r}, which is not a mediator."
                f"{suggestion(name, graph.node_by_name)} The mediators are "
                f"{listing(graph.node_by_name, 10)}."
            )
        correlations[graph.node_by_name[name]] = float(given[name])
    if fit.options.joint and min(correlations) < 1:
        raise MediationError(
            f"{fit.options.transport.name!r} transport has no ranks, so they cannot be correlated. "
            "Leave out rank_correlation, or fit with a sequential transport such as 'auto'."
        )
    return correlations


def describe_correlations(fit: Fit, correlations: Sequence[float]) -> str:
    """What is assumed of the ranks, as a sentence."""
    if fit.options.joint:
        return "Joint transport has no ranks, so the intervals hold sampling error alone."
    if min(correlations) == 1:
        return fit.identification.on_ranks
    if len(set(correlations)) == 1:
        return f"Units' ranks correlate by {correlations[0]:g} between the worlds."
    pairs = zip(fit.sample.graph.mediators, correlations, strict=True)
    each = ", ".join(f"{rho:g} in {variable.name}" for variable, rho in pairs)
    return f"Units' ranks correlate between the worlds by {each}."


# Bounds under any coupling


def share_bounds(draws: UnitDraws, key: Key, threshold: float, share: float) -> Array:
    """The least and the greatest that one effect's share could be, under any dependence.

    They are widened to hold the `share` itself, which simulation error could put outside them.
    """
    if all(_is_identified(each.by_key[key]) for each in draws.contrasts.values()):
        return np.array([share, share])
    fit, ends, sizes = draws.fit, [], []
    for level, weights in fit.counted().items():
        if weights.any():
            contrast = draws.contrasts[level].by_key[key]
            ends.append(_group_bounds(fit, fit.groups[level], contrast, weights, threshold))
            sizes.append(weights.sum())
    lower, upper = mean(np.array(ends), np.array(sizes))
    return np.array([min(lower, share), max(upper, share)])


def makarov(first: Array, second: Array, weights: Array, threshold: float) -> tuple[float, float]:
    """The least and the greatest share with first - second above the threshold t, in any pairing.

    If only the laws F and G of A and B are known, then (Makarov, 1981)

        max_x [G(x - t) - F(x)]  <=  P(A - B > t)  <=  1 - max_x [F(x) - G((x - t)-)].
    """
    values, codes = np.unique(np.append(first, second + threshold), return_inverse=True)
    shares = weights / weights.sum()
    of_first = np.bincount(codes[: len(first)], shares, len(values))
    of_second = np.bincount(codes[len(first) :], shares, len(values))
    excess = of_second.cumsum() - of_first.cumsum()
    return max(excess.max(), 0.0), min(1 + (excess - of_second).min(), 1.0)


def _is_observable(world: World) -> bool:
    """Whether all its mediators follow one level, so that the data identify their joint law."""
    return len(set(world.mediators)) == 1 and isinstance(world.mediators[0], LawUnder)


def _is_identified(contrast: Contrast) -> bool:
    """Whether all its worlds have the same mediators, as those of a direct effect do."""
    return len({world.mediators for world in contrast}) == 1


def _group_bounds(
    fit: Fit, moved: MovedGroup, contrast: Contrast, weights: Array, threshold: float
) -> tuple[float, float]:
    """The bounds for one group's units. They are 0 and 1 if a world mixes two levels' mediators.

    A unit's covariates are the same in both worlds. So any function of them may first be taken off
    both outcomes, which narrows the bounds (Fan and Park, 2010).
    """
    terms = {
        world: coefficient for world, coefficient in contrast.items() if abs(coefficient) > 1e-9
    }
    if len(terms) != 2 or not all(map(_is_observable, terms)):
        return 0.0, 1.0
    minus, plus = sorted(terms, key=terms.__getitem__)
    first, second = fit.model.expected(moved, plus), fit.model.expected(moved, minus)

    graph = fit.sample.graph
    design = ModelMatrix.of(graph.background, graph.variables)
    basis = Basis(design, moved.observed, weights, graph.variables)
    common = basis.predict(moved.observed, basis.least_squares((first + second) / 2, weights))
    plain = makarov(first, second, weights, threshold)
    if not graph.background:
        return plain
    adjusted = makarov(first - common, second - common, weights, threshold)
    return max(plain[0], adjusted[0]), min(plain[1], adjusted[1])


# The sign of the majority

# A grid of sqrt(1 - rho). The sd of a change in rank is proportional to it, so shares are smooth.
_RANK_DISTANCES = np.linspace(0, np.sqrt(2), 9)
_MAJORITY_REPLICATES = 40  # which give each interval's width to within a ninth
_MAJORITY_PASSES = 8  # draws of the ranks in each share, which leave a third of one draw's error


def _signed(
    contrasts: Mapping[Level, Contrasts], signs: Mapping[Key, int]
) -> dict[Level, Contrasts]:
    """The contrasts, each times its key's sign."""
    signed = {}
    for level, own in contrasts.items():
        by_key = {
            key: {world: signs[key] * coefficient for world, coefficient in contrast.items()}
            for key, contrast in own.by_key.items()
        }
        signed[level] = Contrasts(by_key)
    return signed


def majority_notes(fit: Fit, resampler: Resampler) -> Iterator[str]:
    """For each arm, the least rank correlation at which the sign of most units' effect is sure.

    At each of some correlations, the share of the units whose indirect effect has the majority's
    sign gets a 95% interval. The answer is where its lower end first falls to one half, going down
    from a correlation of one.
    """
    contrasts = contrasts_of_effect(fit, NaturalEffects(), "indirect")
    keys, nodes = list(next(iter(contrasts.values())).by_key), len(fit.sample.graph.nodes)

    def shares(signs: Mapping[Key, int], distance: Array) -> ShareStatistic:
        draws = UnitDraws(fit, _signed(contrasts, signs), [1.0] * nodes)
        correlations = (1 - distance**2).clip(min=-1).tolist()
        each = [draws.with_correlations([rho] * nodes) for rho in correlations]
        return ShareStatistic.of(each, 0, _MAJORITY_PASSES, resampler)

    positive, negative = (
        shares(dict.fromkeys(keys, s), _RANK_DISTANCES[:1]).point[0] for s in (1, -1)
    )
    signs = dict(zip(keys, np.where(positive >= negative, 1, -1).tolist(), strict=True))

    if not resampler.scheme.needs_all:
        resampler = resampler.times(min(resampler.scheme.count, _MAJORITY_REPLICATES))

    def excess(distances: Array) -> Array:
        """How far each interval's lower end is above one half: (distances, keys)."""
        inference, bands = infer_shares(resampler, shares(signs, distances), "the majority")
        ends = widened(inference.conf_int(0.05, "normal"), inference.point, [bands], 0.05)
        return ends[:, 0].reshape(len(distances), -1) - 0.5

    found = excess(_RANK_DISTANCES[:1])
    if (found > 0).any():  # else no sign is sure to begin with
        found = np.vstack([found, excess(_RANK_DISTANCES[1:])])
    for key, own in zip(keys, found.T, strict=True):
        yield _majority_in_words(key, signs[key], own)


def _majority_in_words(key: Key, sign: int, excess: Array) -> str:
    """`excess` is how far the interval's lower end is above one half, at each rank distance."""
    effect = f"{'positive' if sign > 0 else 'negative'} indirect effect"
    effect += "" if key.arm is None else f" of {as_written(key.arm)}"
    if not excess[0] > 0:
        return f"Even if units keep their ranks, it is not sure that most have a {effect}."
    if excess.min() > 0:
        return f"Most units have a {effect}, whatever their ranks' correlation."
    k = int((excess <= 0).argmax())
    distance = np.interp(0, excess[[k, k - 1]], _RANK_DISTANCES[[k, k - 1]])
    return (
        f"Most units have a {effect} as long as their ranks correlate by more than "
        f"{1 - distance**2:.2f}. Below that the majority's sign is no longer sure."
    )


# One unit's waterfall, from its own expected outcome to its counterfactual one


def _find(draws: UnitDraws, index: pd.Index, label: Any) -> tuple[int, Level, Group]:
    """The unit with this label: its number among the units, its level, and itself as a group."""
    positions = np.flatnonzero([each == label for each in index])
    if len(positions) != 1:
        found = f"labels {len(positions):,} rows" if len(positions) else "is not"
        raise MediationError(
            f"unit={label!r} {found} in the data's index, which starts {listing(index, 3)}. Give "
            "a label that one row has."
        )
    before = 0
    for level, group in draws.groups.items():
        for row in np.flatnonzero(group.position == positions[0]):
            columns = take(group.columns, group.cell[[row]])
            return before + int(row), level, Group.of(columns, np.zeros(1), np.ones(1), positions)
        before += len(group.position)
    raise MediationError(
        f"unit={label!r} is not among the units that were moved: it is incomplete, or of another "
        "group. Choose a label from unit_effects.index, or fit with population='all'."
    )


def _value(variable: Variable, x: float) -> str:
    """A label as the user has it, or a number to three digits."""
    if variable.levels or variable.pair:
        return as_written(decode(np.array([x]), variable)[0])
    return f"{x:,.0f}" if abs(x) >= 100 else f"{x:.3g}"


def _change(variable: Variable, before: Array, after: Array) -> str:
    """What a mediator does between two worlds, from its values in many draws, in words."""
    if not (variable.levels or variable.pair):
        average = " on average" if np.ptp(after) else ""
        return f"{_value(variable, before.mean())} → {_value(variable, after.mean())}{average}"
    own = statistics.mode(before.tolist())
    others = after[after != own]
    if not len(others):
        return f"stays {_value(variable, own)}"
    likeliest = statistics.mode(others.tolist())
    probability = np.mean(after == likeliest)
    return f"{_value(variable, own)} → {_value(variable, likeliest)} ({probability:.0%} chance)"


def _in_worlds(
    draws: UnitDraws, level: Level, alone: Group, worlds: list[World]
) -> tuple[float, Array]:
    """The unit's expected outcome in the first world, and its values (worlds, variables, draws)."""
    fit = draws.fit
    units = DrawnUnits(Ties(level, alone, fit.sample), alone.weights)
    expected, variables = [], []
    for point in draws.points(PASSES):
        drawn = units.drawn(Noise(point, per_row=False), alone.weights, are_new=True)
        moved = place(fit.model, drawn, draws.correlations)
        expected.append(fit.model.expected(moved, worlds[0])[0])
        variables.append([np.ravel(moved.walk(world)) for world in worlds])
    return float(np.mean(expected)), np.moveaxis(np.array(variables), 0, -1)


def _step(fit: Fit, mediator: str, before: Array, after: Array) -> str:
    """The name of a mediator's step. A sum of several, or a dummy in a set, has no values."""
    node = fit.sample.graph.node_by_name.get(mediator)
    if node is None or fit.sample.graph.variables[node].members:
        return mediator
    return f"{mediator}: {_change(fit.sample.graph.variables[node], before[node], after[node])}"


def waterfalls_of_unit(
    draws: UnitDraws, index: pd.Index, label: Any, means: Array, replicates: Array, alpha: float
) -> dict[Level | None, pd.DataFrame]:
    """For each arm, the expected outcome at the start and after each step, with its interval.

    `means` is (cells, keys) and `replicates` (draws, cells, keys). An interval is for the change
    since the start.
    """
    number, level, alone = _find(draws, index, label)
    cell, waterfalls = draws.cell[number], {}
    for arm, columns in by_arm({key: k for k, key in enumerate(draws.keys)}).items():
        view = draws.fit.views[arm]
        pair, name = view.sample.pair, view.sample.treatment.name
        origin = pair.treated if level == pair.treated else pair.control
        shown, other = view.estimator.split[level].shown, pair.other(origin)
        worlds = [shown[pair.role(origin)], shown[pair.role(other)]]
        start, (before, after) = _in_worlds(draws, level, alone, worlds)

        steps = {
            _step(view, key.mediator, before, after): k
            for key, k in columns.items()
            if key.mediator is not None
        }
        steps[f"{name}: {as_written(origin)} → {as_written(other)}, all else"] = columns[DIRECT]
        at, sign = list(steps.values()), pair.sign(origin)
        ends = np.full((2, len(at)), np.nan)
        if len(replicates) > 1:
            totals = sign * replicates[:, cell, at].cumsum(axis=1)
            ends = np.quantile(totals, [alpha / 2, 1 - alpha / 2], axis=0, method="weibull")
        changes = np.column_stack([sign * means[cell, at].cumsum(), *ends])
        figures = start + np.vstack([[0, np.nan, np.nan], changes])
        waterfalls[arm] = pd.DataFrame(
            figures, [f"{name} = {as_written(origin)}", *steps], ["value", "lower", "upper"]
        )
    return waterfalls
