"""The outcome, as the last node of the DAG.

`OutcomeEquation` holds what is tuned once, and `OutcomeNode` is its fit under some weights. The
node answers on the outcome's own scale, whatever the coding or the exposure that its models use.

Its mean is the outcome model. With two values that is its whole law. Any other number gets the law
that a mediator with its values would, with the terms and the link of the outcome model. Averages
need only the mean, so that law is not tuned until something asks for it.

An outcome of several labels is a set of binary *events*, each a node of its own. Ordered labels
have the events y >= k, and P(y = k) is the difference of two neighbours. That is distribution
regression (Chernozhukov, Fernández-Val and Melly, 2013), which includes the ordered logit and
probit. Other labels have the events y == k, with one multinomial logit between them, or under
least squares a linear probability model each.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import groupby

import numpy as np

from stmediation.arrays import Array, Columns, concatenated, distinct, take
from stmediation.data import sharing
from stmediation.data.sample import Group, Sample
from stmediation.data.treatment import Level
from stmediation.data.variables import Outcome, Variable
from stmediation.regression.classes import Probabilities
from stmediation.regression.forms import form_of
from stmediation.structural.nodes import (
    Node,
    NodeEquation,
    Ranks,
    cell_weights,
    fitted_rows,
    node_data,
)
from stmediation.structural.outcome_models import (
    LabelProbability,
    MultinomialOutcome,
    OutcomeModel,
    Predict,
    multinomials,
    prepare_outcomes,
)
from stmediation.structural.worlds import Counterfactuals, World
from stmediation.transport.auto import Auto
from stmediation.transport.constraints import prepare_constrained
from stmediation.transport.coupling import LabelLaw
from stmediation.transport.law import Law
from stmediation.transport.ties import Ties, Units


def _with_outcome(group: Group, low: float) -> Group:
    """The same rows in the same order, with the outcome as a last column."""
    first, cell = distinct([1.0 * group.cell, group.y], len(group.y))
    columns = [*take(group.columns, group.cell[first]), group.y[first] + low]
    return replace(group, columns=columns, cell=cell, position=np.arange(len(cell)))


@dataclass(frozen=True)
class _TwoValues(Probabilities):
    """The probabilities of an outcome's two values, from the model of its mean."""

    predict: Predict
    low: float  # the prediction at which the higher value never occurs
    step: float

    def evaluate(self, columns: Columns) -> tuple[Array, None]:
        high = (self.predict(columns) - self.low) / self.step
        high = high.clip(1e-9, 1 - 1e-9)  # least squares can put it beyond 0 or 1
        return np.column_stack([1 - high, high]), None


class OutcomeLaw:
    """The outcome's law beyond its mean. Each part of it is worked out on first use.

    It is `curved` if it may have terms that were not written, and has its mean on the `link`.
    """

    def __init__(self, sample: Sample, link: str, *, curved: bool) -> None:
        self._sample, self._link, self.curved = sample, link, curved
        self._low, self.index = sample.graph.outcome.low, len(sample.graph.variables)
        self._ties: dict[Level, Ties] = {}

    @cached_property
    def variable(self) -> Variable:
        """The outcome, described as any other variable is."""
        sample = self._sample
        return Variable.of_numbers(sample.graph.outcome.name, sample.everyone.y + self._low)

    @cached_property
    def is_tied(self) -> bool:
        """Whether it is discrete, so that a quantile must be one of its observed values."""
        y = self._sample.everyone.y
        return self.variable.integer or len(np.unique(y)) <= len(y) / 2

    @cached_property
    def _rows(self) -> list[Group]:
        return [_with_outcome(group, self._low) for group in fitted_rows(self._sample)]

    @cached_property
    def _equation(self) -> NodeEquation:
        graph = self._sample.graph
        extended = replace(graph, variables=(*graph.variables, self.variable))
        sample = replace(self._sample, graph=extended)
        form = form_of(sample, graph.outcome_matrix, curved=self.curved)
        data = node_data(sample, self.index, graph.outcome_matrix, form, self._rows)
        models = prepare_constrained(Auto(), [replace(each, link=self._link) for each in data])
        return NodeEquation(self._sample, models)

    @property
    def forms(self) -> dict[Level, str]:
        """For each model that is fitted, its form in words."""
        levels = sharing.modelled(self._sample)
        if self.variable.pair:
            return dict.fromkeys(levels, "its outcome model")
        return dict(zip(levels, self._equation.models.forms, strict=True))

    def fit(self, weights: Array) -> dict[Level, Law]:
        """Each level's law, under these weights of the sample's rows."""
        return self._equation.fit(cell_weights(self._sample, self._rows, weights))

    def units(self, level: Level, weights: Array) -> Units:
        """A group's units, with the outcome as their last column."""
        if level not in self._ties:
            group = _with_outcome(self._sample.groups[level], self._low)
            self._ties[level] = Ties(level, group, self._sample)
        return Units(self._ties[level], weights[self._sample.rows[level]])


def event_samples(sample: Sample) -> list[Sample]:
    """Return a sample for each event, with that as its outcome. A number has no events."""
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


@dataclass(frozen=True)
class OutcomeEquation:
    """Each level's outcome model with its tuning settled, and the law that goes with them.

    An outcome of several labels has an equation for each of its `events`, by name, and its `models`
    and `law` are those of the first. `multinomials` has each level's joint model of them, if any.
    """

    sample: Sample
    models: Mapping[Level, OutcomeModel]
    law: OutcomeLaw
    events: Mapping[str, "OutcomeEquation"] = field(default_factory=dict)
    multinomials: Mapping[Level, MultinomialOutcome] = field(default_factory=dict)

    @classmethod
    def tune(cls, sample: Sample, option: object) -> "OutcomeEquation":
        """The equation that the ``outcome`` argument asks for."""
        outcome = sample.graph.outcome
        if not outcome.labels:
            return cls._of_models(sample, prepare_outcomes(option, sample))

        joint = {} if outcome.ordered or option == "ols" else multinomials(sample, option)
        events = {}
        for code, event in enumerate(event_samples(sample)):
            of_label = {level: LabelProbability(each, level, code) for level, each in joint.items()}
            models = of_label or prepare_outcomes(option, event)
            events[event.graph.outcome.name] = cls._of_models(event, models)
        first = next(iter(events.values()))
        return cls(sample, first.models, first.law, events, joint)

    @classmethod
    def _of_models(cls, sample: Sample, models: Mapping[Level, OutcomeModel]) -> "OutcomeEquation":
        model = models[sample.pair.control]
        return cls(sample, models, OutcomeLaw(sample, model.law_link, curved=model.law_is_curved))

    def fit(self, weights: Array) -> "OutcomeNode":
        """The node under these weights of the sample's rows."""
        return OutcomeNode(self, weights)


class OutcomeNode:
    """The fitted outcome. Its mean and its law are each fitted on first use.

    `events` has a node for each event of an outcome of several labels. `means` may be given in
    place of the fits of the equation's models. `remarks` says what was odd about the fits so far.
    """

    def __init__(
        self,
        equation: OutcomeEquation,
        weights: Array,
        means: Mapping[Level, Predict] | None = None,
    ) -> None:
        self.equation, self.weights, self._given = equation, weights, means
        self.events = {name: event.fit(weights) for name, event in equation.events.items()}
        self.remarks: tuple[str, ...] = ()
        self._latest: tuple[Counterfactuals, World, Array] | None = None

    def expected(self, units: Counterfactuals, world: World) -> Array:
        """Each unit's expected outcome in this world, or its probability of the world's label."""
        if world.label is None or not self.events:
            # As a plain list, the observed world is predicted in the same way as any other. So a
            # unit that does not move has an effect of exactly zero.
            return self.mean(world.outcome, list(units.walk(world)))
        # A world's labels are asked for in turn, so one prediction serves them all.
        shared = world.unlabelled
        if self._latest is None or self._latest[:2] != (units, shared):
            columns = list(units.walk(shared))
            self._latest = units, shared, self.means_of_labels(shared.outcome, columns)
        return np.asarray(self._latest[2][world.label])

    @cached_property
    def fits(self) -> Mapping[Level, Predict]:
        """Each level's fit of the mean. Levels that share a model have the same object."""
        if self._given is not None:
            return self._given
        refit = cache(lambda source: source.fit(self.weights))  # once, if the groups share it
        fits = {level: refit(model.source) for level, model in self.equation.models.items()}
        self.remarks = tuple(dict.fromkeys(text for _, texts in fits.values() for text in texts))
        return {level: predict for level, (predict, _) in fits.items()}

    @cached_property
    def _multinomials(self) -> Mapping[Level, Predict]:
        refit = cache(lambda model: model.fit(self.weights))  # once, if the groups share it
        return {level: refit(model) for level, model in self.equation.multinomials.items()}

    def mean(self, level: Level, columns: Columns) -> Array:
        """The expected outcome under this level."""
        if self.events:
            raise NotImplementedError("Labels have no mean: only one label, or one event, has.")
        return self._mean_at(level, self.equation.sample.at(level, columns))

    def means(self, cases: Sequence[tuple[Level, Columns]]) -> list[Array]:
        """The same for several levels and their rows. Neighbours that share a fit share a call."""
        means: list[Array] = []
        for _, sharing_a_fit in groupby(cases, lambda case: id(self.fits[case[0]])):
            levels, parts = zip(*sharing_a_fit, strict=True)
            parts_at_levels = list(map(self.equation.sample.at, levels, parts))
            stacked, start = self._mean_at(levels[0], concatenated(parts_at_levels)), 0
            for part in parts:
                means.append(stacked[start : start + len(part[0])])
                start += len(part[0])
        return means

    def _mean_at(self, level: Level, columns: Columns) -> Array:
        """The mean under this level's fit, at columns that have their treatment set."""
        outcome = self.equation.sample.graph.outcome
        predicted = self.fits[level](columns)
        if outcome.exposure is not None:  # the model is of the rate
            predicted = predicted * outcome.at_risk(columns)
        origin = self.equation.models[level].origin
        return predicted + origin if origin else predicted

    def means_of_labels(self, level: Level, columns: Columns) -> Array:
        """Each label's probability under this level: (labels, rows). A number's mean is one row."""
        sample = self.equation.sample
        if not self.events:
            return self.mean(level, columns)[None]
        if level in self._multinomials:
            return np.asarray(self._multinomials[level](sample.at(level, columns)).T)

        of_events = np.array([event.mean(level, columns) for event in self.events.values()])
        remarks = [remark for event in self.events.values() for remark in event.remarks]
        self.remarks = tuple(dict.fromkeys(remarks))
        if not sample.graph.outcome.ordered:
            return of_events
        at_least = np.pad(of_events, ((1, 1), (0, 0)), constant_values=((1, 0), (0, 0)))
        return np.asarray(at_least[:-1] - at_least[1:])

    def cdf(self, level: Level, y: Array, columns: Columns) -> Array:
        """The probability of y or less under this level."""
        return self._node.cdf(level, y, [*columns, y])

    def quantile(self, level: Level, rank: Array, columns: Columns) -> Array:
        """The outcome that has this probability at or below it under this level."""
        return self._node.quantile(level, rank, [*columns, np.zeros(len(rank))])

    def ranks(self, units: Units) -> Ranks:
        """The ranks in the outcome's law of some units from `OutcomeLaw.units`."""
        return Ranks(self._node, units)

    @cached_property
    def _node(self) -> Node:
        equation, law = self.equation, self.equation.law
        if law.variable.pair is None:
            return Node(equation.sample, law.index, law.fit(self.weights))
        low, high = law.variable.pair
        laws = {}
        for level, predict in self.fits.items():
            probabilities = _TwoValues(predict, low - equation.models[level].origin, high - low)
            laws[level] = LabelLaw(np.array([low, high]), probabilities)
        return Node(equation.sample, law.index, laws)
