"""Reading a policy's rules: from what the user gave for a mediator to its setting in a world."""

from collections.abc import Mapping
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from stmediation import policy, spelling
from stmediation.arrays import Array, quantiles
from stmediation.data.levels import find_level
from stmediation.data.sample import Sample
from stmediation.data.treatment import Level
from stmediation.data.variables import Variable
from stmediation.effects.settings import Constant, Function, Onto, Without, encode
from stmediation.errors import MediationError, listing, suggestion
from stmediation.structural.nodes import constant_within_clusters
from stmediation.structural.worlds import LawOf, Setting

Rule: TypeAlias = tuple[str, Any]  # the name that it was given under, and what was given
Rules: TypeAlias = dict[int, Rule]  # by node


def read_rules(sample: Sample, given: Any, argument: str) -> Rules:
    """The rule for each mediator that one argument of ``intervene`` names."""
    if given is not None and not isinstance(given, Mapping):
        raise MediationError(
            f"{argument} must be a dict by mediator, such as {{'educ': 16}}; got {given!r}."
        )
    graph, rules = sample.graph, Rules()
    # A set of dummies goes by the name of any of them, or by its own.
    nodes = graph.node_by_name | {graph.variables[node].name: node for node in graph.nodes}
    for key, rule in (given or {}).items():
        matches = spelling.matching(key, nodes)
        if len(matches) != 1:
            derived = key in [graph.variables[each.index].name for each in graph.derived]
            hint = (
                " It is derived: set what it is computed from."
                if derived
                else suggestion(key, nodes)
            )
            raise MediationError(
                f"{argument} names {key!r}, which is not a mediator.{hint} The mediators are "
                f"{listing(nodes, 10)}."
            )
        name = list(nodes)[matches[0]]
        node = nodes[name]
        for member in graph.variables[node].members:
            if member.name == name and np.isscalar(rule):  # whatever its coding, as 0 or 1
                rule = int(encode(pd.Series([rule]), member, "The policy")[0] == member.flag[1])
        rules[node] = _one_of(rules[node], (name, rule)) if node in rules else (name, rule)
    return rules


def _one_of(first: Rule, second: Rule) -> Rule:
    """The rule for a set of dummies, from those for two. Beside a one, a zero says nothing more."""
    if isinstance(second[1], policy.Held | policy.LawOf) and first[1] == second[1]:
        return second
    if np.isscalar(first[1]) and np.isscalar(second[1]) and {first[1], second[1]} == {0, 1}:
        return first if first[1] == 1 else second
    raise MediationError(
        f"{first[0]!r} and {second[0]!r} are one set of dummies, so they take one rule. Turn one "
        "on, or name the set as the summary does and give it a label."
    )


def setting_of(sample: Sample, level: Level, node: int, given: Rule | None) -> Setting:
    """How a rule sets a mediator in this level's world. With none it follows that level's law."""
    if given is None or isinstance(given[1], policy.Held):
        return LawOf(level)
    (name, rule), variable = given, sample.graph.variables[node]
    if isinstance(rule, type) and rule in (policy.Held, policy.LawOf, policy.Target):
        raise MediationError(
            f"Pass an instance for {name!r}, stm.policy.{rule.__name__}(...), not the class."
        )
    if isinstance(rule, policy.LawOf):
        levels = list(sample.treatment.levels)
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
    """The setting that turns one of a set of dummies on, or off."""
    code, base = variable.member_codes[variable.names.index(name)], variable.shown[0]
    if np.isscalar(rule) and rule == 1:
        return Constant(float(code))
    if np.isscalar(rule) and rule == 0 and code != base:
        return Without(level, code, base)
    raise MediationError(
        f"{name!r} is one of a set of dummies, which must stay exclusive. Turn it on, or give the "
        f"rule for {variable.name!r}, whose labels are {listing(variable.levels, 10)}."
    )


def _target(target: Any, variable: Variable, level: Level, by_cluster: bool) -> Setting:
    """The setting that transports a mediator onto a distribution."""
    quantile_function = getattr(target, "ppf", None) or getattr(target, "icdf", None)
    if quantile_function:
        if variable.levels:
            raise MediationError(
                f"{variable.name!r} holds labels. Give Target() a dict of their shares."
            )
        some_values = quantile_function(np.linspace(0.001, 0.999, 99))
        encode(pd.Series(some_values), variable, "The Target")  # which refuses impossible ones
        return Onto(level, by_cluster, quantile_function)

    values, shares = _values_and_shares(target, variable)
    if variable.kind != "nominal":
        return Onto(level, by_cluster, partial(quantiles, values[shares > 0], shares[shares > 0]))
    mass = np.bincount(values.astype(np.intp), shares, len(variable.levels))
    return Onto(level, by_cluster, shares=mass / mass.sum())


def _values_and_shares(target: Any, variable: Variable) -> tuple[Array, Array]:
    """A discrete distribution, from an array of values or a dict of their shares."""
    if isinstance(target, pd.Series) and target.name in ("proportion", "count"):  # value_counts()
        target = target.to_dict()
    if not isinstance(target, Mapping) and (np.ndim(target) != 1 or not len(target)):
        raise MediationError(
            f"The Target for {variable.name!r} must be a scipy.stats distribution, an array of "
            f"values or a dict of shares; got {target!r}."
        )
    values = encode(pd.Series(list(target)), variable, "The Target")
    if not isinstance(target, Mapping):
        return values, np.ones(len(values))

    given = pd.Series(list(target.values()))
    shares = pd.to_numeric(given, errors="coerce").to_numpy(dtype=float)
    if not ((shares >= 0).all() and abs(shares.sum() - 1) < 0.011):  # they may be rounded
        raise MediationError(
            f"The shares for {variable.name!r} must be from 0 to 1 and add up to 1; got "
            f"{listing(target.values())}."
        )
    return values, shares
