"""A first stage: the least-squares regression of an instrumented variable d,

    d = (its parents, the covariates, the fixed effects) gamma + (its instruments) pi + v.

The residual v is the *control function*. The parents of a mediator include the treatment, and the
control functions of any instrumented ancestors.

With moderators, each product of d and a moderator is instrumented too, by the instruments' products
with the moderators (Wooldridge, 2010, section 6.2). The stage then has several responses.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from stmediation.arrays import NULL_SD, Array, Columns, mean, std
from stmediation.data.model_matrix import Block, Indicators, Linear, ModelMatrix
from stmediation.data.moderators import reported_subgroups
from stmediation.data.sample import Sample
from stmediation.data.variables import Variable, Variables
from stmediation.regression.absorb import within
from stmediation.regression.glm import Basis


@dataclass(frozen=True)
class Instrumented:
    """The treatment or a mediator, and the variables that are its instruments.

    A mediator's instruments may include the treatment's products with the variables `by_treatment`.
    """

    index: int
    instruments: tuple[int, ...]
    by_treatment: tuple[int, ...]
    text: str  # the instruments, as they were written
    columns: frozenset[str]  # the aliases of the frame's columns that they are made of

    @property
    def variables(self) -> tuple[int, ...]:
        """All that its instruments are made of, but for the treatment."""
        return tuple(dict.fromkeys([*self.instruments, *self.by_treatment]))

    def products(self, sample: Sample) -> list[Block]:
        """Return the block of the products with the treatment, if it has any."""
        if not self.by_treatment:
            return []
        factors = [sample.treatment.index], self.by_treatment
        return [Products(*(spelt_out(each, sample.graph.variables) for each in factors))]

    def regressors(self, sample: Sample) -> ModelMatrix:
        """Return the instruments' columns."""
        return spelt_out(self.instruments, sample.graph.variables).plus(self.products(sample))


class Products(Block):
    """Every product of a regressor of one model matrix and a regressor of another."""

    def __init__(self, left: ModelMatrix, right: ModelMatrix) -> None:
        self.inputs = left.plus(right.blocks).inputs
        self.width = left.width * right.width
        self._left = left
        self._right = right

    def matrix(self, columns: Columns) -> Array:
        left, right = self._left.matrix(columns), self._right.matrix(columns)
        return np.asarray((left[:, :, None] * right[:, None, :]).reshape(len(left), -1))

    def names(self, variables: Variables) -> list[str]:
        left, right = (names_of(each, variables) for each in (self._left, self._right))
        return [f"{first}:{second}" for first in left for second in right]

    def describe(self, variables: Variables) -> str:
        return ":".join(variables[i].name for i in self.inputs)


class SomeColumns(Block):
    """Some of another block's columns."""

    def __init__(self, block: Block, is_kept: Array) -> None:
        self.inputs = block.inputs
        self.width = int(is_kept.sum())
        self._block = block
        self._is_kept = is_kept

    def matrix(self, columns: Columns) -> Array:
        return np.asarray(self._block.matrix(columns)[:, self._is_kept])

    def names(self, variables: Variables) -> list[str]:
        return list(compress(self._block.names(variables), self._is_kept))


def names_of(model_matrix: ModelMatrix, variables: Variables) -> list[str]:
    """Return the name of each of a model matrix's columns."""
    return [name for block in model_matrix.blocks for name in block.names(variables)]


def spelt_out(indices: Sequence[int], variables: Sequence[Variable]) -> ModelMatrix:
    """Return these variables' main effects, with a column for every label and none absorbed."""
    levels = [len(variables[i].levels) for i in indices]
    pairs = zip(indices, levels, strict=True)
    return ModelMatrix(tuple(Indicators(i, count) if count else Linear(i) for i, count in pairs))


@dataclass(frozen=True)
class FirstStage:
    """The regressions of some `responses` on the `included` regressors and the `excluded` ones.

    The first response is the instrumented variable itself. `control_functions` has the variable
    that holds each response's residual.
    """

    of: Instrumented
    responses: ModelMatrix
    included: ModelMatrix
    excluded: ModelMatrix
    control_functions: tuple[int, ...]

    @property
    def regressors(self) -> ModelMatrix:
        """All that the responses are regressed on."""
        return self.included.plus(self.excluded.blocks)

    def by_subgroup(self, sample: Sample) -> Iterator[tuple[str, "FirstStage"]]:
        """Yield each subgroup in words, with a stage that excludes the instruments only there."""
        variables = sample.graph.variables
        instruments = self.of.regressors(sample)

        def among(labels: Indicators, is_kept: Array) -> Block:
            return Products(instruments, ModelMatrix((SomeColumns(labels, is_kept),)))

        for index, code, where in reported_subgroups(sample):
            labels = Indicators(index, len(variables[index].levels))
            is_own = np.arange(labels.width) == code
            included = self.included.plus([among(labels, ~is_own)])
            excluded = ModelMatrix((among(labels, is_own),))
            yield where, replace(self, included=included, excluded=excluded)

    def net(self, sample: Sample) -> tuple[Array, Array]:
        """Return d (cells,) and the instruments (cells, k), net of the included regressors.

        Any instrument's column that is spanned by those, or by the others, is left out.
        """
        columns = sample.everyone.columns
        instruments = self.excluded.matrix(columns)
        instruments = instruments[:, new_directions(instruments, self.included, sample)]
        both = np.column_stack([columns[self.of.index], instruments])
        net = partialled_out(both, self.included, sample)
        return net[:, 0], net[:, 1:]

    def residuals(self, sample: Sample, columns: Columns) -> list[Array]:
        """Return each response's residual in some rows, from its regression in the sample."""
        cells = sample.everyone
        basis = Basis(self.regressors, cells.columns, cells.mass, sample.graph.variables)
        fitted_to, wanted = self.responses.matrix(cells.columns), self.responses.matrix(columns)
        residuals = []
        for in_sample, response in zip(fitted_to.T, wanted.T, strict=True):
            centre = mean(in_sample, cells.mass)  # so that a distant origin costs no digits
            coef = basis.least_squares(in_sample - centre, cells.mass)
            residuals.append(response - centre - basis.predict(columns, coef))
        return residuals


def partialled_out(matrix: Array, given: ModelMatrix, sample: Sample) -> Array:
    """Return the residuals of some columns (cells, k) on a model matrix, in the sample."""
    cells = sample.everyone
    basis = Basis(given, cells.columns, cells.mass, sample.graph.variables)
    net_of_levels = within(given, cells.columns, cells.mass)
    regressors = net_of_levels(basis.coordinates(cells.columns)[:, 1:])
    residuals = net_of_levels(matrix - mean(matrix, cells.mass))
    # The basis is orthonormal, once it is net of the levels.
    slopes = regressors.T @ (residuals * cells.mass[:, None]) / cells.mass.sum()
    return np.asarray(residuals - regressors @ slopes)


# Of a column's standard deviation: above single precision, in which files often hold sums.
SPANNED = 10 * NULL_SD


def new_directions(matrix: Array, given: ModelMatrix, sample: Sample) -> Array:
    """Return a mask of the columns that neither a model matrix nor the columns before them span."""
    mass = sample.everyone.mass
    scales = np.array([std(column, mass) for column in matrix.T])
    left = partialled_out(matrix / scales, given, sample) * np.sqrt(mass / mass.sum())[:, None]
    is_new = np.zeros(len(scales), dtype=bool)
    for k in range(len(scales)):  # Gram and Schmidt's method
        length = np.linalg.norm(left[:, k])
        if length > SPANNED:
            is_new[k] = True
            direction = left[:, k] / length
            left[:, k + 1 :] -= np.outer(direction, direction @ left[:, k + 1 :])
    return is_new
