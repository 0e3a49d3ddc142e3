"""A policy's effects: the population's outcome in each level's world, with and without it.

A mediator that the policy does not name keeps its rank, and follows its parents. So the means are
those of Robins's (1986) g-formula, computed unit by unit.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from stmediation import policy, spelling
from stmediation.arrays import quantiles
from stmediation.data.levels import find_level
from stmediation.data.sample import Sample
from stmediation.data.treatment import Level
from stmediation.data.variables import Variable
from stmediation.effects.functional import Contrasts
from stmediation.effects.keys import Key, Kind
from stmediation.effects.settings import Constant, Function, Onto, ValueIn, Without, encode
from stmediation.errors import MediationError, listing, suggestion
from stmediation.structural.nodes import constant_within_clusters
from stmediation.structural.worlds import LawOf, Setting, World

Rules: TypeAlias = dict[
    int, tuple[str, Any]
]  # by node: the name that it was given under, and its rule


class Policy(Contrasts):
    """`worlds` has each level's world under the policy, and `natural` without it.

    `said` has each level's rules in words.
    """

    def __init__(self, sample: Sample, both: Any, control: Any, treated: Any) -> None:
        pair, size = sample.pair, len(sample.graph.nodes)
        rules = _rules_by_level(sample, both, {pair.control: control, pair.treated: treated})
        self.said = {
            level: [_words(sample, name, rule) for name, rule in own.values()]
            for level, own in rules.items()
        }
        self.worlds = _worlds(sample, rules)
        self.natural = {level: World.of(level, size, outcome=level) for level in pair.levels}

        (low, high), (was_low, was_high) = self.worlds.values(), self.natural.values()
        contrasts = {
            Key(Kind.CONTROL): _sum((low, 1)),
            Key(Kind.TREATED): _sum((high, 1)),
            Key(Kind.GAP): _sum((high, 1), (low, -1)),
            Key(Kind.CHANGE, Kind.CONTROL): _sum((low, 1), (was_low, -1)),
            Key(Kind.CHANGE, Kind.TREATED): _sum((high, 1), (was_high, -1)),
            Key(Kind.CHANGE, Kind.GAP): _sum((high, 1), (was_high, -1), (low, -1), (was_low, 1)),
        }
        super().__init__(contrasts, {"control": low, "treated": high})


def _rules_by_level(sample: Sample, both: Any, alone: Mapping[Level, Any]) -> dict[Level, Rules]:
    """The rules of each level's world: those for `both`, and those for it `alone`."""
    common, rules = _by_node(sample, both, "policy"), {}
    for level, given in alone.items():
        argument = sample.pair.role(level)
        own = _by_node(sample, given, argument)
        if twice := common.keys() & own.keys():
            raise MediationError(
                f"{own[min(twice)][0]!r} is in policy= and in {argument}=. The first is for both "
                "worlds: name it once for each."
            )
        rules[level] = common | own
    return rules


def _worlds(sample: Sample, rules: Mapping[Level, Rules]) -> dict[Level, World]:
    """Each level's world under its rules."""
    settings: dict[Level, list[Setting]] = {level: [] for level in rules}
    for node in sample.graph.nodes:
        holding = [
            level
            for level, own in rules.items()
            if node in own and isinstance(own[node][1], policy.Held)
        ]
        held = holding[-1:]  # held in both worlds, it has its value in the control one
        for level in rules:
            if level not in held:
                settings[level].append(_setting(sample, level, node, rules[level].get(node)))
        for level in held:
            settings[level].append(ValueIn(tuple(settings[sample.pair.other(level)])))
    return {level: World(tuple(own), level) for level, own in settings.items()}


def _words(sample: Sample, name: str, rule: Any) -> str:
    if isinstance(rule, policy.LawOf):
        return f"{name} follows the law of {sample.treatment.name} = {rule.level}"
    if isinstance(rule, policy.Held):
        return f"{name} is held"
    if isinstance(rule, policy.Target):
        return f"{name} is moved onto the target"
    return f"{name} is set " + ("by a function" if callable(rule) else f"to {rule}")


def _sum(*terms: tuple[World, int]) -> dict[World, float]:
    return {world: sum(c for each, c in terms if each == world) for world, _ in terms}


def _by_node(sample: Sample, rules: Any, argument: str) -> Rules:
    """Each rule, with the name that it was given under."""
    if rules is not None and not isinstance(rules, Mapping):
        raise MediationError(
            f"{argument} must be a dict by mediator, such as {{'educ': 16}}; got {rules!r}."
        )
    nodes = {
        n: j
        for j, v in enumerate(sample.graph.mediators)
        for n in dict.fromkeys([*v.names, v.name])
    }
    found: Rules = {}
    for key, rule in (rules or {}).items():
        if len(at := spelling.matching(key, nodes)) != 1:
            derived = key in [
                sample.graph.variables[each.index].name for each in sample.graph.derived
            ]
            raise MediationError(
                f"{argument} names {key!r}, which is not a mediator."
                + (
                    " It is derived: set what it is computed from."
                    if derived
                    else suggestion(key, nodes)
                )
                + f" The mediators are {listing(nodes, 10)}."
            )
        name = list(nodes)[at[0]]
        for member in sample.graph.variables[nodes[name]].members:
            if member.name == name and np.isscalar(rule):  # whatever its coding, as 0 or 1
                rule = int(encode(pd.Series([rule]), member, "The policy")[0] == member.flag[1])
        found[nodes[name]] = _one_of(found.get(nodes[name]), (name, rule))
    return found


def _one_of(first: tuple[str, Any] | None, second: tuple[str, Any]) -> tuple[str, Any]:
    """The rule for a set of dummies, from those for two: beside a one, a zero says nothing more."""
    if first is None or (
        isinstance(second[1], policy.Held | policy.LawOf) and first[1] == second[1]
    ):
        return second
    rules = sorted((first, second), key=lambda rule: np.isscalar(rule[1]) and rule[1] == 1)
    if all(np.isscalar(rule) for _, rule in rules) and [rule for _, rule in rules] == [0, 1]:
        return rules[1]
    raise MediationError(
        f"{first[0]!r} and {second[0]!r} are one set of dummies, so they take one rule. Turn one "
        "on, or name the set as the summary does and give it a label."
    )


def _setting(sample: Sample, level: Level, node: int, given: tuple[str, Any] | None) -> Setting:
    if given is None or isinstance(given[1], policy.Held):
        return LawOf(level)
    (name, rule), variable = given, sample.graph.variables[node]
    if isinstance(rule, type) and rule in (policy.Held, policy.LawOf, policy.Target):
        raise MediationError(
            f"Pass an instance for {name!r}, stm.policy.{rule.__name__}(...), not the class."
        )
    if isinstance(rule, policy.LawOf):
        levels = sample.treatment.levels
        return LawOf(levels[find_level(rule.level, levels, "LawOf's level", sample.treatment.name)])
    if name != variable.name:
        return _dummy(variable, level, name, rule)
    if isinstance(rule, policy.Target):
        return _target(rule.distribution, variable, level, constant_within_clusters(sample, node))
    if callable(rule) and not hasattr(rule, "ppf"):
        return Function(rule, level, sample, node)
    if np.ndim(rule) or isinstance(rule, Mapping) or hasattr(rule, "ppf"):
        raise MediationError(
            f"The rule for {name!r} is a distribution. Put it in stm.policy.Target()."
        )
    return Constant(float(encode(pd.Series([rule]), variable, "The policy")[0]))


def _dummy(variable: Variable, level: Level, name: str, rule: Any) -> Setting:
    code, base = variable.member_codes[variable.names.index(name)], variable.shown[0]
    if np.isscalar(rule) and (rule == 1 or (rule == 0 and code != base)):
        return Constant(float(code)) if rule == 1 else Without(level, code, base)
    raise MediationError(
        f"{name!r} is one of a set of dummies, which must stay exclusive. Turn it on, or give the "
        f"rule for {variable.name!r}, whose labels are {listing(variable.levels, 10)}."
    )


def _target(target: Any, variable: Variable, level: Level, by_cluster: bool) -> Setting:
    name = variable.name
    if inverse := getattr(target, "ppf", None) or getattr(target, "icdf", None):
        if variable.levels:
            raise MediationError(f"{name!r} holds labels. Give Target() a dict of their shares.")
        encode(pd.Series(inverse(np.linspace(0.001, 0.999, 99))), variable, "The Target")
        return Onto(level, by_cluster, inverse)
    if isinstance(target, pd.Series) and target.name in ("proportion", "count"):  # value_counts()
        target = target.to_dict()
    if not isinstance(target, Mapping) and (np.ndim(target) != 1 or not len(target)):
        raise MediationError(
            f"The Target for {name!r} must be a scipy.stats distribution, an array of values or a "
            f"dict of shares; got {target!r}."
        )
    values, shares = encode(pd.Series(list(target)), variable, "The Target"), np.ones(len(target))
    if isinstance(target, Mapping):
        shares = pd.to_numeric(pd.Series(list(target.values())), errors="coerce").to_numpy(
            dtype=float
        )
        if not ((shares >= 0).all() and abs(shares.sum() - 1) < 0.011):  # they may be rounded
            raise MediationError(
                f"The shares for {name!r} must be from 0 to 1 and add up to 1; got "
                f"{listing(target.values())}."
            )
    if variable.kind != "nominal":
        return Onto(level, by_cluster, partial(quantiles, values[shares > 0], shares[shares > 0]))
    mass = np.bincount(values.astype(np.intp), shares, len(variable.levels))
    return Onto(level, by_cluster, shares=mass / mass.sum())
