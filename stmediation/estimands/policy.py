"""A policy's effects: the population's outcome in each level's world, with and without it.

A mediator that the policy does not name keeps its rank, and follows its parents. So the means are
those of Robins's (1986) g-formula, computed unit by unit.

The user gives a *rule* for a mediator, which is read into its *setting* in a world. A setting may
start from the unit's natural value: the one that the world's law gives it, at its parents there.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from stmediation import policy, spelling
from stmediation.arrays import GOLDEN, Array, Columns, distinct, mid_ranks, quantiles
from stmediation.checks.overlap import check_policy
from stmediation.data import columns as cols
from stmediation.data.expressions import as_operand
from stmediation.data.needs import Need
from stmediation.data.sample import Sample, constant_within_clusters
from stmediation.data.treatment import Level, as_written, find_level
from stmediation.data.variables import Variable
from stmediation.effects.estimator import Fit
from stmediation.effects.functional import ByGroup, Contrasts, summed
from stmediation.effects.keys import Key, Kind
from stmediation.errors import MediationError, listing, suggestion
from stmediation.estimands.base import Answer, Estimand, Plan, check_follows_dag
from stmediation.estimands.unit_tables import mediators_in, table_by_arm
from stmediation.formula.names import Scope
from stmediation.report.notes import instrumented, population, treated_levels
from stmediation.structural.worlds import Counterfactuals, LawUnder, Setting, World
from stmediation.transport.coupling import relabel
from stmediation.warning import OverlapWarning

Rule: TypeAlias = tuple[str, Any]  # the name that it was given under, and what was given
Rules: TypeAlias = dict[int, Rule]  # by node


@dataclass(frozen=True, eq=False)
class PolicyEffects(Estimand):
    """The rules for both worlds, and those for the control or the treated one alone."""

    policy: Any
    control: Any = None
    treated: Any = None

    method = "intervene"
    needs = (Need.TREATED_OUTCOME_MODEL,)
    if_repeated = "Give the whole policy in one call."
    precedence = 1

    def _in(self, sample: Sample) -> "PolicyContrasts":
        return PolicyContrasts(sample, self.policy, self.control, self.treated)

    def contrasts(self, view: Fit) -> ByGroup:
        check_follows_dag(view, self.method)
        return dict.fromkeys(view.estimator.split, self._in(view.sample))

    def warnings(self, plan: Plan) -> list[OverlapWarning]:
        """The warnings of values that the policy sets beyond the data, the most common first."""
        worlds = {}  # by level, since the control's are the same for every treated level
        for view in plan.fit.views.values():
            contrasts = self._in(view.sample)
            for level, world in contrasts.worlds.items():
                worlds[level] = world, contrasts.natural[level]
        found = [each for pair in worlds.values() for each in check_policy(plan.fit, *pair)]
        return sorted(found, key=lambda each: -(each.share or 0))

    def definition(self, fit: Fit) -> Iterator[str]:
        sample, base = fit.sample, as_written(fit.sample.pair.control)
        of_means = fit.estimator.functional.statistics is None
        yield (
            f"{'Means' if of_means else 'Statistics'} are over {population(fit)}, in the worlds of "
            f"{sample.treatment.name} = {base} (control) and {treated_levels(sample)} "
            "(treated). Changes are against no policy."
        )
        for sentence in instrumented(fit):
            yield f"{sentence} That first stage's residual counts as one more covariate."
        control, treated = ("; ".join(rules) for rules in self._in(sample).in_words.values())
        if control and control == treated:
            yield f"In both worlds {control}."
        else:
            yield f"In the control world {control or 'nothing is set'}."
            yield f"In the treated world {treated or 'nothing is set'}."

    def assumptions(self) -> Iterator[str]:
        yield (
            "The means are causal only if, given its parents and the covariates, nothing "
            "unobserved drives both a mediator that is set and the outcome or a later mediator."
        )

    def describe(self, plan: Plan, answer: Answer) -> Answer:
        fit, index = plan.fit, plan.analysis.dataset.frame.index

        def mediators(view: Fit, world_name: str) -> pd.DataFrame:
            return mediators_in(view, self.contrasts(view), world_name, index)

        counterfactuals = {
            "control": mediators(next(iter(fit.views.values())), "control"),
            "treated": table_by_arm(fit, lambda view: mediators(view, "treated")),
        }
        what = "Mean of" if fit.estimator.functional.statistics is None else "Distribution of"
        title = f"{what} {fit.sample.graph.outcome.name} under the policy"
        return replace(answer, title=title, unit_tables={"counterfactuals": counterfactuals})


class PolicyContrasts(Contrasts):
    """`worlds` has each level's world under the policy, and `natural` without it.

    `in_words` has each level's rules, for the notes.
    """

    def __init__(self, sample: Sample, both: Any, control: Any, treated: Any) -> None:
        pair, size = sample.pair, len(sample.graph.nodes)
        rules = _rules_by_level(sample, both, {pair.control: control, pair.treated: treated})
        self.in_words = {
            level: [_words(sample, name, rule) for name, rule in own.values()]
            for level, own in rules.items()
        }
        self.worlds = _worlds(sample, rules)
        self.natural = {level: World.of(level, size, outcome=level) for level in pair.levels}

        (low, high), (was_low, was_high) = self.worlds.values(), self.natural.values()
        contrasts = {
            Key(Kind.CONTROL): summed((low, 1)),
            Key(Kind.TREATED): summed((high, 1)),
            Key(Kind.GAP): summed((high, 1), (low, -1)),
            Key(Kind.CHANGE, Kind.CONTROL): summed((low, 1), (was_low, -1)),
            Key(Kind.CHANGE, Kind.TREATED): summed((high, 1), (was_high, -1)),
            Key(Kind.CHANGE, Kind.GAP): summed((high, 1), (was_high, -1), (low, -1), (was_low, 1)),
        }
        super().__init__(contrasts, {"control": low, "treated": high})


def _rules_by_level(sample: Sample, both: Any, alone: Mapping[Level, Any]) -> dict[Level, Rules]:
    """The rules of each level's world: those for `both`, and those for it `alone`."""
    common, rules = read_rules(sample, both, "policy"), {}
    for level, given in alone.items():
        argument = sample.pair.role(level)
        own = read_rules(sample, given, argument)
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
                settings[level].append(setting_of(sample, level, node, rules[level].get(node)))
        for level in held:
            settings[level].append(ValueIn(tuple(settings[sample.pair.other(level)])))
    return {level: World(tuple(own), level) for level, own in settings.items()}


def _words(sample: Sample, name: str, rule: Any) -> str:
    """One mediator's rule, for a note."""
    if isinstance(rule, policy.LawOf):
        return f"{name} follows the law of {sample.treatment.name} = {as_written(rule.level)}"
    if isinstance(rule, policy.Held):
        return f"{name} is held"
    if isinstance(rule, policy.Target):
        return f"{name} is moved onto the target"
    return (
        f"{name} is set by a function" if callable(rule) else f"{name} is set to {as_written(rule)}"
    )


# From the user's rules to settings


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
    """Merge the rules for two dummies of one set. Setting one to 1 implies that the other is 0."""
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
        return LawUnder(level)
    (name, rule), variable = given, sample.graph.variables[node]
    if isinstance(rule, type) and rule in (policy.Held, policy.LawOf, policy.Target):
        raise MediationError(
            f"Pass an instance for {name!r}, stm.policy.{rule.__name__}(...), not the class."
        )
    if isinstance(rule, policy.LawOf):
        levels = list(sample.treatment.levels)
        return LawUnder(
            levels[find_level(rule.level, levels, "LawOf's level", sample.treatment.name)]
        )
    if name != variable.name:
        return _dummy(variable, level, name, rule)
    if isinstance(rule, policy.Target):
        return _target(rule.distribution, variable, level, constant_within_clusters(sample, node))
    if callable(rule) and not hasattr(rule, "ppf"):
        return UserFunction(rule, level, sample, node)
    if np.ndim(rule) or isinstance(rule, Mapping) or hasattr(rule, "ppf"):
        raise MediationError(
            f"The rule for {name!r} is a distribution. Put it in stm.policy.Target()."
        )
    return FixedValue(float(encode(pd.Series([rule]), variable, "The policy")[0]))


def _dummy(variable: Variable, level: Level, name: str, rule: Any) -> Setting:
    """The setting that turns one of a set of dummies on, or off."""
    code, base = variable.member_codes[variable.names.index(name)], variable.shown[0]
    if np.isscalar(rule) and rule == 1:
        return FixedValue(float(code))
    if np.isscalar(rule) and rule == 0 and code != base:
        return WithoutLabel(level, code, base)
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
        return OntoTarget(level, by_cluster, quantile_function)

    values, shares = _values_and_shares(target, variable)
    if variable.kind != "nominal":
        return OntoTarget(
            level, by_cluster, partial(quantiles, values[shares > 0], shares[shares > 0])
        )
    mass = np.bincount(values.astype(np.intp), shares, len(variable.levels))
    return OntoTarget(level, by_cluster, shares=mass / mass.sum())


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


def encode(values: pd.Series, variable: Variable, source: str) -> Array:
    """What a policy gives a mediator, as its codes or numbers."""
    name, what = variable.name, f"{source} for {variable.name!r}"
    if (missing := cols.is_missing(values)).any():
        raise MediationError(f"{what} has {missing.sum():,} missing values. Give every unit one.")
    if variable.levels:
        codes, found = cols.factorize(values)
        known = {level: code for code, level in enumerate(variable.levels)}
        if unknown := [level for level in found if level not in known]:
            raise MediationError(
                f"{what} has the label {listing(unknown)}, which the data do not."
                f"{suggestion(unknown[0], map(str, known))} Choose from {listing(known, 10)}."
            )
        return np.asarray(np.array([known[level] for level in found], dtype=float)[codes])
    if (numbers := cols.as_numbers(values, name)) is None:
        raise MediationError(
            f"{what} has {listing(values.unique(), 3)}, but it holds numbers. Give numbers."
        )
    numbers = cols.as_held(numbers, values.dtype, variable)
    if variable.pair and not np.isin(numbers, variable.pair).all():
        raise MediationError(
            f"{what} has {listing(np.setdiff1d(numbers, variable.pair), 3)}, but it takes only "
            f"{listing(variable.pair)}. For a mix of them, give Target() a dict of shares."
        )
    return numbers


# The settings


@dataclass(frozen=True)
class FixedValue:
    """Every unit has the same value."""

    value: float

    def values(self, units: Counterfactuals, node: int, columns: Columns) -> Array:
        return np.full(len(columns[node]), self.value)


@dataclass(frozen=True)
class WithoutLabel:
    """One label of a set of dummies is ruled out, and its units take the base label."""

    level: Level
    label: int
    base: int

    def values(self, units: Counterfactuals, node: int, columns: Columns) -> Array:
        natural = units.follow(self.level, node, columns)
        return np.where(natural == self.label, self.base, natural)


@dataclass(frozen=True)
class ValueIn:
    """The mediator's value under another world's settings, of which its own is the last."""

    settings: tuple[Setting, ...]

    def values(self, units: Counterfactuals, node: int, columns: Columns) -> Array:
        if self not in units.known:
            units.known[self] = units.walk(World(self.settings, None))[node]
        return np.asarray(units.known[self])


class UserFunction:
    """The user's function of a frame with the mediator, its ancestors and the covariates."""

    def __init__(
        self, function: Callable[[pd.DataFrame], Any], level: Level, sample: Sample, node: int
    ) -> None:
        self._function, self._level, self._sample = Scope(function=function), level, sample
        hidden = set(sample.graph.nodes) - sample.graph.ancestors(node) - {node}
        for each in sample.graph.derived:
            hidden |= {each.index} if hidden & set(each.block.inputs) else set()
        self._shown = [
            i
            for i in range(len(sample.graph.variables))
            if i not in (*hidden, sample.treatment.index)
        ]

    def values(self, units: Counterfactuals, node: int, columns: Columns) -> Array:
        columns, variables = list(columns), self._sample.graph.variables
        self._sample.graph.assign(columns, node, units.follow(self._level, node, columns))
        columns = self._sample.at(self._level, columns)
        frame = pd.DataFrame(
            {variables[i].name: as_operand(columns[i], variables[i]) for i in self._shown}
        )
        what, names = f"The function for {variables[node].name!r}", list(frame)
        try:
            given = self._function["function"](frame)
        except Exception as error:
            raise MediationError(
                f"{what} failed: {error!r}. It gets a frame with the mediator, its ancestors and "
                f"the covariates: {listing(names, 12)}."
            ) from error
        if np.shape(given) != (len(columns[node]),):
            raise MediationError(
                f"{what} must return one value for each of the frame's rows; got shape "
                f"{np.shape(given)}. To give all units one value, pass the value itself."
            )
        values = given.sort_index() if isinstance(given, pd.Series) else pd.Series(given)
        return encode(values, variables[node], "The function's result")


@dataclass(frozen=True, eq=False)
class OntoTarget:
    """The natural values' marginal law is transported to a target's.

    That has the quantile function `quantile`, or for unordered labels the `shares`.
    """

    level: Level
    by_cluster: bool  # whether a cluster's rows must stay together
    quantile: Callable[[Array], Array] | None = None
    shares: Array | None = None

    def values(self, units: Counterfactuals, node: int, columns: Columns) -> Array:
        natural = units.follow(self.level, node, columns)
        clusters = units.clusters if self.by_cluster else None
        number = np.arange(len(natural)) if clusters is None else clusters
        place = (0.5 + number) * GOLDEN % 1  # which spreads the units of any tie evenly over it
        if self.quantile:
            order = distinct([natural, place], len(natural))[1]
            return np.asarray(self.quantile(mid_ranks(order, units.weights)), dtype=float)
        assert self.shares is not None
        label = natural.astype(np.intp)
        own, at = np.bincount(label, units.weights, len(self.shares)), np.zeros(len(label), np.intp)
        laws = ((own / own.sum())[None], at), (self.shares[None], at)
        return relabel(label, place, units.weights, *laws, exact_shares=clusters is None).astype(
            float
        )
