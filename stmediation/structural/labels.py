"""An outcome of several labels, each of which has a probability.

Ordered labels have the *events* y >= k, each with a binary outcome's model, and P(y = k) is the
difference of two neighbours. That is distribution regression (Chernozhukov, Fernández-Val and
Melly, 2013), which holds the ordered logit and probit. Other labels have the events y == k. Those
have one multinomial logit, or under least squares a linear probability model each.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from stmediation.arrays import Array, Columns
from stmediation.data.groups import Group
from stmediation.data.sample import Sample
from stmediation.data.treatment import Level
from stmediation.data.variables import Outcome
from stmediation.errors import MediationError
from stmediation.structural.multinomial import Multinomial, OneAgainstTheRest, multinomials
from stmediation.structural.outcome import OutcomeEquation, OutcomeLaw, OutcomeNode
from stmediation.structural.worlds import Counterfactuals, World


def event_samples(sample: Sample) -> list[Sample]:
    """Return the sample once for each event, with that as its outcome."""
    outcome, samples = sample.graph.outcome, []
    sign, happens = (">=", np.greater_equal) if outcome.ordered else ("==", np.equal)

    def with_event(group: Group, code: int) -> Group:
        return replace(group, y=1.0 * happens(group.y, code))

    for code, label in list(enumerate(outcome.labels))[int(outcome.ordered) :]:
        event = Outcome(f"{outcome.name} {sign} {label}", (False, True), has_line=outcome.has_line)
        groups = {level: with_event(group, code) for level, group in sample.groups.items()}
        graph, everyone = replace(sample.graph, outcome=event), with_event(sample.everyone, code)
        samples.append(replace(sample, graph=graph, groups=groups, everyone=everyone))
    return samples


def check_labels(option: object, sample: Sample) -> None:
    """Refuse what the multinomial logit of unordered labels cannot be or have."""
    outcome = sample.graph.outcome
    if not outcome.labels or outcome.ordered or option == "ols":
        return
    if option == "probit":
        raise MediationError(
            f"outcome='probit' is for ordered labels, and those of {outcome.name!r} have no order. "
            "Make it an ordered Categorical, or use outcome='logit' for a multinomial logit."
        )
    if many := [block for block in sample.graph.outcome_design.absorbed if not block.fixed]:
        raise MediationError(
            f"{sample.graph.variables[many[0].inputs[0]].name!r} has too many labels for a "
            f"multinomial logit of {outcome.name!r}. Merge them, or use outcome='ols'."
        )


@dataclass(frozen=True)
class LabelsEquation(OutcomeEquation):
    """`events` has each one's equation, by its name. The inherited fields are those of the first.

    `joint` has each level's multinomial logit, if the events are views of one.
    """

    events: Mapping[str, OutcomeEquation]
    joint: Mapping[Level, Multinomial]

    @classmethod
    def tune(cls, sample: Sample, option: object) -> "LabelsEquation":
        apart = sample.graph.outcome.ordered or option == "ols"
        joint, events = {} if apart else multinomials(sample, option), {}
        for code, each in enumerate(event_samples(sample)):
            if apart:
                equation = OutcomeEquation.tune(each, option)
            else:
                views = {level: OneAgainstTheRest(x, level, code) for level, x in joint.items()}
                equation = OutcomeEquation(
                    each, views, OutcomeLaw(each, "logit", curved=False), 0.0
                )
            events[each.graph.outcome.name] = equation
        first = next(iter(events.values()))
        return cls(sample, first.models, first.law, first.origin, events, joint)

    def fit(self, weights: Array) -> "LabelsNode":
        return LabelsNode(self, weights)


class LabelsNode(OutcomeNode):
    """It has no mean but the labels' `probabilities`. `events` has each event's own node."""

    def __init__(self, equation: LabelsEquation, weights: Array) -> None:
        super().__init__(equation, weights)
        self.events = {name: each.fit(weights) for name, each in equation.events.items()}
        refit = cache(lambda model: model.fit(weights))  # once, if the groups share it
        self._joint = {level: refit(model) for level, model in equation.joint.items()}
        self._latest: tuple[Counterfactuals, World, Array] | None = None

    def mean(self, level: Level, columns: Columns) -> Array:
        raise NotImplementedError("Labels have no mean: only one label, or one event, has.")

    def probabilities(self, units: Counterfactuals, world: World) -> Array:
        """Return each label's probability in a world: (labels, units). The latest are kept."""
        if self._latest is None or self._latest[:2] != (units, world):
            self._latest = units, world, self.means_of_labels(world.outcome, units.walk(world))
        return self._latest[2]

    def means_of_labels(self, level: Level, columns: Columns) -> Array:
        """Return each label's probability under this level: (labels, rows)."""
        if level in self._joint:
            return np.asarray(self._joint[level](self.equation.sample.at(level, columns)).T)
        of_events = np.array([node.mean(level, columns) for node in self.events.values()])
        remarks = [remark for node in self.events.values() for remark in node.remarks]
        self.remarks = tuple(dict.fromkeys(remarks))
        if not self.equation.sample.graph.outcome.ordered:
            return of_events
        at_least = np.pad(of_events, ((1, 1), (0, 0)), constant_values=((1, 0), (0, 0)))
        return np.asarray(at_least[:-1] - at_least[1:])
