"""What a node method provides: a conditional law for each group, refitted from weights.

With the distribution function F and the quantile function Q of each group, a unit moves by

    x* = Q_other(F_own(x | its own parents) | its transported parents).

A `NodeMethod` holds the user's settings. It is tuned once on `NodeData`, which gives `GroupModels`.
Those are fitted under each replicate's weights, which gives each group's `Law`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Protocol

import numpy as np
from scipy import special

from stmediation.arrays import Array, Columns
from stmediation.data.design import Design
from stmediation.data.variables import Variable
from stmediation.regression.absorb import with_means
from stmediation.regression.glm import Basis
from stmediation.regression.observations import Observations
from stmediation.regression.terms import Form
from stmediation.transport.ties import Units


class Law(ABC):
    """One variable's law given its parents, which are among the `columns`.

    `mean`, `cdf` and `quantile` describe it. `rank` and `move` are the two halves of a transport:
    a unit is ranked in its own group's law, and moved to that rank in another.
    """

    @abstractmethod
    def cdf(self, x: Array, columns: Columns) -> Array:
        """Return each row's probability of a value at or below its x."""

    @abstractmethod
    def quantile(self, rank: Array, columns: Columns) -> Array:
        """Return each row's least value at which `cdf` reaches its rank."""

    def mean(self, columns: Columns) -> Array:
        """Return each row's expected value: the integral of Q, by the Gauss-Hermite rule."""
        scores, weights = np.polynomial.hermite_e.hermegauss(40)
        rows = len(columns[0])
        ranks = special.ndtr(scores)
        values = np.array([self.quantile(np.full(rows, rank), columns) for rank in ranks])
        return np.asarray(weights @ values / weights.sum())

    @abstractmethod
    def rank(self, units: Units, node: int) -> Any:
        """Return where each unit stands at its own parents, in whatever form `move` takes."""

    def move(self, rank: Any, columns: Columns) -> Array:
        """Return the value of each unit that has this rank, at the parents in `columns`."""
        return self.quantile(rank, columns)


class NumericLaw(Law):
    """A law whose ranks are probabilities. Tied units share out those that their value spans."""

    @abstractmethod
    def interval(self, x: Array, columns: Columns) -> tuple[Array, Array]:
        """Return each row's probability below its x, and at or below it.

        If the two can never differ, they are the very same array.
        """

    def cdf(self, x: Array, columns: Columns) -> Array:
        return self.interval(x, columns)[1]

    def rank(self, units: Units, node: int) -> Array:
        low, high = self.interval(units.points[node], units.points)
        if low is high:
            return units.by_unit(low)
        return np.asarray(units.by_unit(low) + units.fractions(node) * units.by_unit(high - low))


class LawModel(Protocol):
    """A law with its tuning settled."""

    form: str  # what was chosen, in words

    def fit(self, weights: Array) -> Law:
        """Return the law under these weights of the group's cells."""


class GroupModels(Protocol):
    """The laws of one mediator in all the groups, with their tuning settled."""

    forms: list[str]  # what was chosen for each group, in words

    def fit(self, weights: Sequence[Array]) -> Sequence[Law]:
        """Return each group's law, under these weights of each group's cells."""


class Apart:
    """The models of groups that share nothing."""

    def __init__(self, models: Sequence[LawModel]) -> None:
        self._models = models
        self.forms = [model.form for model in models]

    def fit(self, weights: Sequence[Array]) -> list[Law]:
        return [model.fit(own) for model, own in zip(self._models, weights, strict=True)]


@dataclass(frozen=True)
class NodeData:
    """One mediator in one group's cells: what a method tunes its law on."""

    index: int  # of the mediator
    design: Design  # in the parents and covariates
    form: Form  # the same for a penalised regression, which may span the groups
    observations: Observations  # the cells
    count: Array  # the rows in each cell
    treatment: int | None = None  # its index, if these are the cells of all the groups
    link: str = "ols"  # on which the design's terms give the mean

    @property
    def columns(self) -> Columns:
        """Every variable's value in each cell."""
        return self.observations.columns

    @property
    def weights(self) -> Array:
        """The cells' weights, which add up to the effective sample size."""
        return self.observations.weights

    @property
    def variables(self) -> Sequence[Variable]:
        return self.observations.variables

    @property
    def grouping(self) -> int | None:
        """The treatment, if the form has it and it is not a dose."""
        treatment = self.form.treatment
        return treatment if treatment is not None and self.variables[treatment].integer else None

    @property
    def free_form(self) -> Form:
        """The form with each variable once, for all that a written line does not describe."""
        design = Design.of(self.form.design.inputs, self.variables)
        return replace(self.form, design=design, curved=True, balancing=())

    @property
    def x(self) -> Array:
        """The mediator's value in each cell."""
        return self.columns[self.index]

    @property
    def variable(self) -> Variable:
        return self.variables[self.index]

    @cached_property
    def _unique(self) -> tuple[Array, Array]:
        return np.unique(self.x, return_inverse=True)

    @property
    def values(self) -> Array:
        """The distinct values, in order."""
        return self._unique[0]

    @property
    def codes(self) -> Array:
        """The position of each cell's value among the `values`."""
        return self._unique[1]

    @cached_property
    def frequencies(self) -> Array:
        """The number of rows that have each of the `values`."""
        return np.bincount(self.codes, self.count)

    @property
    def discrete(self) -> bool:
        """Whether most values are tied, so that results should be values that occur."""
        return self.variable.kind != "numeric" or len(self.values) <= self.count.sum() / 2

    def with_means(self) -> "NodeData":
        """Return it with thin fixed effects as means, for a law fitted to only some of the cells.

        Most levels would have one such cell or none, and no effect could be learnt for them.
        """
        design = with_means(self.design, self.columns, self.weights)
        form = replace(self.form, design=with_means(self.form.design, self.columns, self.weights))
        return replace(self, design=design, form=form)

    def take(self, cells: Array) -> "NodeData":
        """Return it with only some of its cells."""
        return replace(self, observations=self.observations.take(cells), count=self.count[cells])

    def basis(self, design: Design | None = None) -> Basis:
        """Return the basis of a design on these cells. By default it is of the node's own."""
        return Basis(design or self.design, self.columns, self.weights, self.variables)


class NodeMethod(ABC):
    """A way to transport one mediator."""

    name: ClassVar[str]
    serves_what: ClassVar[str] = "numbers and ordered labels"
    keeps_integers: ClassVar[bool] = True  # and its other values possible
    takes_fixed_effects: ClassVar[bool] = True

    def serves(self, variable: Variable) -> bool:
        """Return whether it can move this kind of variable."""
        return variable.kind != "nominal"

    @abstractmethod
    def prepare(self, data: NodeData) -> LawModel:
        """Return the model with its tuning settled on one group's data."""

    def prepare_groups(self, groups: Sequence[NodeData]) -> GroupModels:
        """Return the models with their tuning settled on these groups' data."""
        return Apart([self.prepare(data) for data in groups])


class Together:
    """Several groups' cells as one `data`. The largest is first, whichever is the control."""

    def __init__(self, groups: Sequence[NodeData]) -> None:
        self._order = sorted(range(len(groups)), key=lambda k: -groups[k].count.sum())
        observations = Observations.joined([groups[k].observations for k in self._order])
        count = self.join([data.count for data in groups])
        self.data = replace(groups[0], observations=observations, count=count)

    def join(self, values: Sequence[Array]) -> Array:
        """Return one array for each group as one for the cells of `data`."""
        return np.concatenate([values[k] for k in self._order])


class _OneGroup:
    """The models of a single group, as its one `LawModel`."""

    def __init__(self, models: GroupModels) -> None:
        self._models = models
        self.form = models.forms[0]

    def fit(self, weights: Array) -> Law:
        return self._models.fit([weights])[0]


class PoolingMethod(NodeMethod):
    """A method that fits the groups together, wherever their form has the treatment."""

    @abstractmethod
    def prepare_together(self, groups: Sequence[NodeData]) -> GroupModels:
        """Return one model of all these groups, with its tuning settled."""

    def prepare(self, data: NodeData) -> LawModel:
        return _OneGroup(self.prepare_together([data]))

    def prepare_groups(self, groups: Sequence[NodeData]) -> GroupModels:
        if groups[0].form.treatment is None:
            return super().prepare_groups(groups)
        return self.prepare_together(groups)
