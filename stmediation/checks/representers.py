"""The terms on which the checks of misfit balance their rows, and least squares on those terms.

A Riesz representer is a factor on each row's weight, under which the rows have the same totals of
some terms as another set of units. Every fit needs a dozen, so the work that they share is done
once: the search among the terms, each term's values, and the factoring of the normal equations.
"""

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from stmediation.arrays import (
    GRAM_ROWS,
    Array,
    Columns,
    distinct,
    evenly_spaced,
    mean,
    row_blocks,
    take,
    weighted_gram,
)
from stmediation.data.model_matrix import (
    Block,
    Indicators,
    Linear,
    ModelMatrix,
    TreatmentInteraction,
)
from stmediation.data.sample import Group, Sample
from stmediation.data.treatment import Treatment
from stmediation.data.variables import Variables
from stmediation.regression.glm import Basis
from stmediation.regression.newton import Inverse, cholesky_inverse
from stmediation.regression.terms import Expansion, Form, Memo, Term, terms_and_products

_SCREENED_ROWS = 5000  # enough to rank the products by their imbalance
_PRODUCTS = 5  # the most imbalanced; each one more makes the check noisier
_WIDEST = 4  # columns of a product with labels, for the same reason
_MOST_HELD = 100_000_000  # entries of a regression's matrix: 800 MB
_TIED = 4  # units in the average cell, from which finding the distinct ones pays


class MissedTerms:
    """The terms that a model may have missed, for any pair of a sample's levels.

    They are each number's first nonlinear terms, and the products that differ most by treatment.
    """

    def __init__(self, sample: Sample) -> None:
        graph, rows = sample.graph, sample.everyone
        cells = evenly_spaced(len(rows.counts), _SCREENED_ROWS)
        self._columns, self._weights = take(rows.columns, cells), rows.mass[cells]
        design = ModelMatrix.of([*graph.predictors, *sample.treatment.varying], graph.variables)
        terms, products = terms_and_products(
            Form(design), self._columns, self._weights, graph.variables
        )
        self._curves = [term for term in terms if term.order == 1 and term.width <= _WIDEST]
        is_simple = (products.orders == 1) & (products.widths <= _WIDEST)
        self._products = [products.term(k) for k in np.flatnonzero(is_simple).tolist()]

    def of(self, treatment: Treatment) -> list[Term]:
        """Return the terms for the treatment's first pair of levels."""
        if len(self._products) <= _PRODUCTS:
            return self._curves + self._products
        ranking = np.argsort(self._imbalances(treatment), kind="stable")
        return self._curves + [self._products[k] for k in ranking[-_PRODUCTS:]]

    def _imbalances(self, treatment: Treatment) -> Array:
        """Return each product's largest covariance with the treatment, over its columns.

        With the factors' values F and the centred treatment t, those are entries of F diag(t) F'.
        """
        regressors = treatment.regressors(self._columns[treatment.index])
        step = treatment.step @ list(regressors.values())
        contrast = self._weights * (step - mean(step, self._weights))

        factors = list(dict.fromkeys(each for term in self._products for each in term.factors))
        values = np.vstack([factor(self._columns) for factor in factors])
        by_factor = np.abs((values * contrast) @ values.T)
        starts = np.cumsum([0, *(factor.width for factor in factors[:-1])])
        for axis in (0, 1):
            by_factor = np.maximum.reduceat(by_factor, starts, axis)

        position = {factor: k for k, factor in enumerate(factors)}
        left, right = ([position[term.factors[side]] for term in self._products] for side in (0, 1))
        return np.asarray(by_factor[left, right])


class _JoinedTerms(Block):
    """Some terms of one regression as a single block, which looks each variable up only once."""

    def __init__(self, terms: Sequence[Term]) -> None:
        self._terms = ModelMatrix(tuple(terms))
        self._expansion, self._memo = Expansion(terms), Memo()
        self.inputs, self.width = self._terms.inputs, self._terms.width

    def matrix(self, columns: Columns) -> Array:
        blocks = row_blocks(len(columns[0]), self.width)
        if (
            len(blocks) == 1
        ):  # the worlds share the covariates' values, which are few enough to keep
            return self._expansion(columns, self._memo).T
        matrix = np.empty((len(columns[0]), self.width), order="F")
        for rows in blocks:
            matrix[rows] = self._expansion(take(columns, rows)).T
        return matrix

    def names(self, variables: Variables) -> list[str]:
        return [name for term in self._terms.blocks for name in term.names(variables)]


def joined(blocks: Iterable[Block], given: Iterable[int]) -> ModelMatrix:
    """Return the same columns, with the terms among these blocks joined for speed.

    They must come from one regression. Those in the variables `given` alone are kept apart from the
    others, so that `ModelMatrix.within` can still select them.
    """
    allowed = set(given)
    others, of_given, of_any = list[Block](), list[Term](), list[Term]()
    for block in blocks:
        if isinstance(block, Term):
            (of_given if allowed.issuperset(block.inputs) else of_any).append(block)
        else:
            others.append(block)
    for terms in (of_given, of_any):
        others += [_JoinedTerms(terms)] if len(terms) > 1 else terms
    return ModelMatrix(tuple(others))


def without_repeats(design: ModelMatrix, variables: Variables) -> ModelMatrix:
    """Return the model matrix with each main effect, and its interactions, only once."""
    blocks: dict[object, Block] = {}
    for block in design.blocks:
        is_usual = isinstance(block, Linear | Indicators | TreatmentInteraction)
        blocks.setdefault((block.inputs, *block.names(variables)) if is_usual else block, block)
    return ModelMatrix(tuple(blocks.values()))


class FactoredRegression:
    """Least squares on a model matrix in a group's cells, which have this `mass`, for many uses.

    A matrix that is too large to hold is built again for each use. Its basis then comes from some
    of the cells, and only conditions the normal equations, which are those of all of them.
    """

    def __init__(
        self, design: ModelMatrix, group: Group, mass: Array, variables: Variables
    ) -> None:
        self._columns, self._mass = group.columns, mass
        self._is_tied = len(group.cell) > _TIED * len(mass)
        self._is_held = len(mass) * design.width <= _MOST_HELD or bool(design.absorbed)
        self._inverse: Inverse
        if self._is_held:
            self._basis = basis = Basis(design, group.columns, group.mass, variables)
            self._inverse = partial(np.multiply, 1 / mass.sum())  # if it is orthonormal
            if basis.absorber or not np.array_equal(mass, group.mass):
                self._inverse = basis.inverse(basis.pool(mass))
            return

        cells = evenly_spaced(len(mass), _MOST_HELD // (4 * design.width))
        self._basis = basis = Basis(design, take(group.columns, cells), mass[cells], variables)
        gram = np.zeros((basis.rank, basis.rank))
        for rows in self._blocks(group.columns):
            gram += weighted_gram(basis.coordinates(take(group.columns, rows)), mass[rows])
        self._inverse = cholesky_inverse(gram)

    def _blocks(self, columns: Columns) -> list[slice]:
        return row_blocks(len(columns[0]), self._basis.terms.width, least=GRAM_ROWS)

    def coefficients(self, y: Array) -> Array:
        """Return the coefficients of y, which has a value for each cell."""
        if self._is_held:
            return self._inverse(self._basis.pool(self._mass * y) @ self._basis.regressors)
        return self._inverse(self._basis.totals(self._columns, self._mass * y))

    def predict(self, coef: Array, columns: Columns | None = None) -> Array:
        """Return the fitted values at some columns, or by default at the cells."""
        columns = self._columns if columns is None else columns
        if columns is self._basis.columns:
            return self._basis.predict(columns, coef)
        blocks = [self._basis.predict(take(columns, rows), coef) for rows in self._blocks(columns)]
        return np.concatenate(blocks)

    def representer(self, columns: Columns, weights: Array) -> Array:
        """Return each cell's factor, under which the cells have the totals of these units."""
        if self._is_tied:
            first, point = distinct((columns[i] for i in self._basis.terms.inputs), len(weights))
            columns, weights = take(columns, first), np.bincount(point, weights)
        return self.predict(self._inverse(self._basis.totals(columns, weights)))
