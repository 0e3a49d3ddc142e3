"""The interface of a conditional law, and of a method that estimates one.

With each group's conditional distribution function F and quantile function Q, a unit moves by

    x* = Q_other(F_own(x | its own parents) | its transported parents).

A law is estimated in two steps, so that a bootstrap replicate repeats only the second:

    method.prepare(data)  ->  LawModel    tunes the terms and penalties, once
    model.fit(weights)    ->  Law         estimates the rest, under each replicate's weights

A method that pools the groups overrides `prepare_groups`, and returns `GroupModels`. The data are
held as cells: sets of rows that agree on every variable but the outcome.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Protocol, Self

import numpy as np
from scipy import special

from stmediation.arrays import Array, Columns, ranked
from stmediation.data.model_matrix import ModelMatrix
from stmediation.data.variables import Variable
from stmediation.regression.absorb import with_means
from stmediation.regression.glm import Basis
from stmediation.regression.observations import Observations
from stmediation.regression.terms import Form
from stmediation.transport.ties import Units

# Fitted laws --------------------------------------------------------------------------------------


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
        """Return each unit's rank given its own parents, in whatever form `move` takes."""

    def move(self, rank: Any, columns: Columns) -> Array:
        """Return the value of each unit that has this rank, at the parents in `columns`."""
        return self.quantile(rank, columns)


class NumericLaw(Law):
    """A law whose ranks are probabilities. Tied units are spread over their jump in F."""

    @abstractmethod
    def interval(self, x: Array, columns: Columns) -> tuple[Array, Array]:
        """Return P(X < x) and P(X <= x) for each row.

        A continuous law may return the same array twice, which skips the breaking of ties.
        """

    def cdf(self, x: Array, columns: Columns) -> Array:
        return self.interval(x, columns)[1]

    def rank(self, units: Units, node: int) -> Array:
        low, high = self.interval(units.points[node], units.points)
        if low is high:
            return units.by_unit(low)
        return np.asarray(units.by_unit(low) + units.fractions(node) * units.by_unit(high - low))


class PointwiseLaw(NumericLaw):
    """A law that works out a whole distribution at each distinct row for which it is asked.

    That is most of its time, so it ranks the units alone, and not the cells that a resample omits.
    """

    def rank(self, units: Units, node: int) -> Array:
        low, high = self.interval(units.columns[node], units.columns)
        return np.asarray(low + units.fractions(node) * (high - low))


@dataclass
class Unmoved(Law):
    """The law of a mediator that the fixed effects determine: every unit keeps its value."""

    node: int

    def fit(self, weights: Array) -> Law:
        """Return the same law, since there is nothing to estimate."""
        return self

    def cdf(self, x: Array, columns: Columns) -> Array:
        return 1.0 * (columns[self.node] <= x)

    def quantile(self, rank: Array, columns: Columns) -> Array:
        return columns[self.node]

    def rank(self, units: Units, node: int) -> Array:
        return units.columns[node]

    def move(self, rank: Array, columns: Columns) -> Array:
        return rank


def group_codes(treatment: int | None, columns: Columns) -> Array | int:
    """Return each row's group from the column `treatment`, or 0 if a law serves one group."""
    return 0 if treatment is None else columns[treatment].astype(np.intp)


# The data of one node -----------------------------------------------------------------------------


@dataclass(frozen=True)
class NodeData:
    """One mediator in one group's cells: what a method tunes its law on."""

    index: int  # of the mediator
    model_matrix: ModelMatrix  # in the parents and covariates
    form: Form  # the terms that a penalised regression may take, which may include the treatment
    observations: Observations  # the cells
    count: Array  # the rows in each cell
    treatment: int | None = None  # its index, if these are the cells of all the groups
    link: str = "ols"  # the family in whose link the model matrix's terms are linear
    stacking: tuple[int, ...] = (0,)  # the order of the groups whose cells these are

    @staticmethod
    def stacked(groups: Sequence["NodeData"]) -> "NodeData":
        """Return several groups' cells as one data set, for a model that pools them.

        The largest group is first, so that the fit does not depend on which is the control.
        """
        order = tuple(sorted(range(len(groups)), key=lambda k: -groups[k].count.sum()))
        observations = Observations.joined([groups[k].observations for k in order])
        count = np.concatenate([groups[k].count for k in order])
        return replace(groups[0], observations=observations, count=count, stacking=order)

    def stack(self, by_group: Sequence[Array]) -> Array:
        """Return one array for these cells, from one for each of the groups that were stacked."""
        return np.concatenate([by_group[k] for k in self.stacking])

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
        """The treatment's index, if it defines groups whose laws may have their own shapes."""
        treatment = self.form.treatment
        if treatment is None or treatment in self.form.mean_only:
            return None
        return treatment if self.variables[treatment].integer else None

    @property
    def free_form(self) -> Form:
        """The form that takes any curve in each input, whatever terms the user wrote.

        Written terms describe the mean only, so the scale and the shape use this form.
        """
        inputs = [i for i in self.form.model_matrix.inputs if i not in self.form.mean_only]
        model_matrix = ModelMatrix.of(inputs, self.variables)
        return replace(self.form, model_matrix=model_matrix, curved=True, balancing=())

    @property
    def x(self) -> Array:
        """The mediator's value in each cell."""
        return self.columns[self.index]

    @property
    def variable(self) -> Variable:
        return self.variables[self.index]

    @cached_property
    def values(self) -> Array:
        """The distinct values, in order."""
        return np.unique(self.x)

    @cached_property
    def codes(self) -> Array:
        """The position of each cell's value among the `values`."""
        return ranked(self.x)[0]

    @cached_property
    def frequencies(self) -> Array:
        """The number of rows that have each of the `values`."""
        codes, _ = ranked(self.x)  # not kept, since the law of a smooth number needs none
        return np.bincount(codes, self.count)

    @property
    def discrete(self) -> bool:
        """Whether most values are tied, so that results should be values that occur."""
        return self.variable.kind != "numeric" or len(self.values) <= self.count.sum() / 2

    def with_means(self) -> "NodeData":
        """Return the data with Mundlak terms for the fixed effects that have small levels.

        This is for a law that is fitted to only some of the cells. Most levels would keep one cell
        or none, too few to estimate their own effects.
        """
        model_matrix = with_means(self.model_matrix, self.columns, self.weights)
        form = replace(
            self.form, model_matrix=with_means(self.form.model_matrix, self.columns, self.weights)
        )
        return replace(self, model_matrix=model_matrix, form=form)

    def take(self, cells: Array) -> "NodeData":
        """Return it with only some of its cells."""
        return replace(self, observations=self.observations.take(cells), count=self.count[cells])

    def basis(self, model_matrix: ModelMatrix | None = None) -> Basis:
        """Return the basis of a model matrix on these cells. By default it is of the node's own."""
        return Basis(model_matrix or self.model_matrix, self.columns, self.weights, self.variables)


# Tuned models, and the methods that make them -----------------------------------------------------


@dataclass(frozen=True)
class LawModel:
    """One group's law with its tuning settled."""

    form: str  # what was chosen, in words, for the summary
    fit: Callable[[Array], Law]  # from weights of the group's cells, of which some may be zero

    @classmethod
    def of_one_group(cls, models: "GroupModels") -> Self:
        """Return the model of the only group that these were tuned on."""
        return cls(models.forms[0], partial(_fit_one_group, models))


def _fit_one_group(models: "GroupModels", weights: Array) -> Law:
    return models.fit([weights])[0]


class GroupModels(Protocol):
    """The laws of one mediator in all the groups, with their tuning settled."""

    forms: list[str]  # what was chosen for each group, in words

    def fit(self, weights: Sequence[Array]) -> Sequence[Law]:
        """Return each group's law, under these weights of each group's cells."""


class SeparateModels:
    """The `GroupModels` of groups that share no parameter."""

    def __init__(self, models: Sequence[LawModel]) -> None:
        self._models = models
        self.forms = [model.form for model in models]

    def fit(self, weights: Sequence[Array]) -> list[Law]:
        return [model.fit(own) for model, own in zip(self._models, weights, strict=True)]


class NodeMethod(ABC):
    """A way to transport one mediator. It holds the user's settings, and no data."""

    name: ClassVar[str]  # by which transport= takes it
    serves_what: ClassVar[str] = "numbers and ordered labels"  # `serves` in words, for messages
    keeps_integers: ClassVar[bool] = True  # whether its results stay in the mediator's support
    takes_fixed_effects: ClassVar[bool] = True

    def serves(self, variable: Variable) -> bool:
        """Return whether it can move this kind of variable."""
        return variable.kind != "nominal"

    @abstractmethod
    def prepare(self, data: NodeData) -> LawModel:
        """Return the model with its tuning settled on one group's data."""

    def prepare_groups(self, groups: Sequence[NodeData]) -> GroupModels:
        """Return the tuned models of all the groups. By default each is tuned separately."""
        return SeparateModels([self.prepare(data) for data in groups])
