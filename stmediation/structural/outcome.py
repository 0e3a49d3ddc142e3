"""The outcome, as the last node of the DAG.

Its mean is the outcome model. With two values that is its whole law. Any other outcome gets the law
that a mediator with its values would, with the terms and the link of the outcome model. Averages
need only the mean, so that law is not tuned until something asks for it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from stmediation.arrays import Array, Columns, distinct, take
from stmediation.data import sharing
from stmediation.data.groups import Group
from stmediation.data.sample import Sample
from stmediation.data.treatment import Level
from stmediation.data.variables import Variable
from stmediation.regression.penalised.forms import form_of
from stmediation.structural.equations import Equation, cell_weights, fitted_rows, node_data
from stmediation.structural.flexible import Predict
from stmediation.structural.nodes import Node, Ranks
from stmediation.structural.outcome_models import Glm, OutcomeModel, prepare_outcomes
from stmediation.transport.auto.choice import Auto
from stmediation.transport.laws.base import Law
from stmediation.transport.laws.coupling import LabelLaw
from stmediation.transport.limits import prepare_limited
from stmediation.transport.ties import Ties, Units


def _with_outcome(group: Group, low: float) -> Group:
    """The same rows in the same order, with the outcome as a last column."""
    first, cell = distinct([1.0 * group.cell, group.y], len(group.y))
    columns = [*take(group.columns, group.cell[first]), group.y[first] + low]
    return replace(group, columns=columns, cell=cell, position=np.arange(len(cell)))


@dataclass(frozen=True)
class _TwoValues:
    """The probabilities of an outcome's two values, from the model of its mean."""

    predict: Predict
    low: float  # the prediction at which the higher value never occurs
    step: float

    def __call__(self, columns: Columns) -> Array:
        high = (self.predict(columns) - self.low) / self.step
        high = high.clip(1e-9, 1 - 1e-9)  # least squares can put it beyond 0 or 1
        return np.column_stack([1 - high, high])

    def evaluate(self, columns: Columns) -> tuple[Array, None]:
        return self(columns), None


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
        """Whether its values are whole or mostly tied, so that none between them may be given."""
        y = self._sample.everyone.y
        return self.variable.integer or len(np.unique(y)) <= len(y) / 2

    @cached_property
    def _rows(self) -> list[Group]:
        return [_with_outcome(group, self._low) for group in fitted_rows(self._sample)]

    @cached_property
    def _equation(self) -> Equation:
        graph = self._sample.graph
        extended = replace(graph, variables=(*graph.variables, self.variable))
        sample = replace(self._sample, graph=extended)
        form = form_of(sample, graph.outcome_design, curved=self.curved)
        data = node_data(sample, self.index, graph.outcome_design, form, self._rows)
        models = prepare_limited(Auto(), [replace(each, link=self._link) for each in data])
        return Equation(self._sample, models)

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


@dataclass(frozen=True)
class OutcomeEquation:
    """Each level's outcome model with its tuning settled, and the law that goes with them."""

    sample: Sample
    models: Mapping[Level, OutcomeModel]
    law: OutcomeLaw
    origin: float  # what the models' predictions lack: an outcome of two values is fitted from zero

    @classmethod
    def tune(cls, sample: Sample, option: object) -> "OutcomeEquation":
        """The equation that the ``outcome`` argument asks for."""
        models = prepare_outcomes(option, sample)
        model = models[sample.pair.control]
        named = isinstance(model, Glm)
        link = model.family if isinstance(model, Glm) else "ols"
        law = OutcomeLaw(sample, link, curved=not named or option == "spline")
        return cls(sample, models, law, 0.0 if link == "poisson" else sample.graph.outcome.low)

    def fit(self, weights: Array) -> "OutcomeNode":
        """The node under these weights of the sample's rows."""
        return OutcomeNode(self, weights)


class OutcomeNode:
    """It answers as a mediator's `Node` does. Its mean and its law are each fitted on first use.

    `remarks` says what was odd about those fits. `means` may be given in place of the models'.
    """

    def __init__(
        self,
        equation: OutcomeEquation,
        weights: Array,
        means: Mapping[Level, Predict] | None = None,
    ) -> None:
        self.equation, self.weights, self._given = equation, weights, means
        self.remarks: tuple[str, ...] = ()

    @cached_property
    def _means(self) -> Mapping[Level, Predict]:
        if self._given is not None:
            return self._given
        refit = cache(lambda source: source.fit(self.weights))  # once, if the groups share it
        fits = {level: refit(model.source) for level, model in self.equation.models.items()}
        self.remarks = tuple(dict.fromkeys(text for _, texts in fits.values() for text in texts))
        return {level: predict for level, (predict, _) in fits.items()}

    def mean(self, level: Level, columns: Columns) -> Array:
        """The expected outcome under this level."""
        sample = self.equation.sample
        predicted = self._means[level](sample.at(level, columns))
        if sample.graph.outcome.exposure is not None:  # the model is of the rate
            predicted = predicted * sample.graph.outcome.at_risk(columns)
        return predicted + self.equation.origin if self.equation.origin else predicted

    def means_of_labels(self, level: Level, columns: Columns) -> Array:
        """The same as (1, rows), the shape that an outcome of labels gives with a row for each."""
        return self.mean(level, columns)[None]

    def cdf(self, level: Level, y: Array, columns: Columns) -> Array:
        """The probability of y or less under this level."""
        return self._node.cdf(level, y, [*columns, y])

    def quantile(self, level: Level, rank: Array, columns: Columns) -> Array:
        """The outcome that has this probability at or below it under this level."""
        return self._node.quantile(level, rank, [*columns, np.zeros(len(rank))])

    def ranks(self, units: Units) -> Ranks:
        """Where the units of `OutcomeLaw.units` stand in it."""
        return Ranks(self._node, units)

    @cached_property
    def _node(self) -> Node:
        equation, law = self.equation, self.equation.law
        if law.variable.pair is None:
            return Node(equation.sample, law.index, law.fit(self.weights))
        low, high = law.variable.pair
        laws = {
            level: LabelLaw(
                np.array([low, high]), _TwoValues(predict, low - equation.origin, high - low)
            )
            for level, predict in self._means.items()
        }
        return Node(equation.sample, law.index, laws)
