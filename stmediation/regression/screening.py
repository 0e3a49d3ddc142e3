"""The parts that a penalised regression may take, and the choice among them if they are too many.

A column x that the linear model lacks has the score U = sum of w x residual. Over its variance V,
U^2 is Rao's (1948) statistic. Parts are kept in the order of the evidence that it gives, until
their coefficients fill a budget.

A hundred variables have forty thousand products. So none is built as a term until it is kept. For
the columns x of all the variables, and any column t of the treatment, the products t x_j x_k have

    U = X' diag(t w residual) X,    V = (X^2)' diag(t^2 variance) X^2,

which takes two matrix products.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from stmediation.arrays import SUBSAMPLE_ROWS, TINY, Array, Columns
from stmediation.regression.families import Indices, Response
from stmediation.regression.objective import ModelPart
from stmediation.regression.observations import Observations
from stmediation.regression.terms import (
    Factor,
    Form,
    Products,
    Term,
    level_terms,
    multiply,
    terms_and_products,
)

# The score tests
# ---------------


# In standard deviations of a chi-square. Short of it, a part keeps little of its fit.
_SIGNIFICANT = 3


class ScoreTests:
    """Rao's statistics at a fit. The arrays are (indices, points).

    The `scores` have the variances `expected` under the likelihood. Parts are ranked with those or
    with the scores' `squares`, whichever is more, so that no outlier makes a term look promising.
    """

    def __init__(self, columns: Columns, scores: Array, expected: Array, squares: Array) -> None:
        self._columns = columns
        self._scores = scores
        self._expected = expected
        self._variances = np.maximum(expected, squares)
        self._values: dict[Factor, Array] = {}
        self._of_terms: dict[Term, Array] = {}

    def _matrix(self, term: Term) -> Array:
        """Return a term's columns: (width, points)."""
        for factor in term.factors:
            if factor not in self._values:
                self._values[factor] = factor(self._columns)
        return multiply([self._values[factor] for factor in term.factors], self._scores.shape[1])

    def _by_index(self, term: Term, variances: Array) -> Array:
        """Return the sum of its columns' statistics in each index."""
        matrix = self._matrix(term)
        statistics = (matrix @ self._scores.T) ** 2 / (matrix**2 @ variances.T + TINY)
        return np.asarray(statistics.sum(axis=0))

    def of_part(self, part: ModelPart) -> float:
        """Return the sum of the statistics of a part's coefficients."""
        if part.term not in self._of_terms:
            self._of_terms[part.term] = self._by_index(part.term, self._variances)
        return float(self._of_terms[part.term][part.indices.which].sum())

    def is_significant(self, part: ModelPart) -> bool:
        """Return whether a part of many coefficients has a larger chi-square than chance gives."""
        chi_square = self._by_index(part.term, self._expected)[part.indices.which].sum()
        return bool(chi_square > part.size + _SIGNIFICANT * np.sqrt(2 * part.size))

    def of_products(self, products: Products, chosen: Array, indices: Indices) -> Array:
        """Return the same sum for each of the `chosen` products, in these indices."""
        statistics = np.zeros(len(chosen))
        for k, multiplier in enumerate(products.multipliers):
            is_own = products.multiplier[chosen] == k
            if is_own.any():
                left, row = np.unique(products.left[chosen[is_own]], return_inverse=True)
                right, column = np.unique(products.right[chosen[is_own]], return_inverse=True)
                table = self._of_pairs(
                    multiplier,
                    [products.margins[j] for j in left],
                    [products.margins[j] for j in right],
                    indices,
                )
                statistics[is_own] = table[row, column]
        return statistics

    def _of_pairs(
        self, multiplier: Term, left: Sequence[Term], right: Sequence[Term], indices: Indices
    ) -> Array:
        """Return the sums (left, right) for the multiplier times each pair of these terms."""
        first = np.vstack([self._matrix(term) for term in left])
        second = np.vstack([self._matrix(term) for term in right])
        first_squared, second_squared = first**2, second**2

        by_column = np.zeros((len(first), len(second)))
        for t in self._matrix(multiplier):
            for r in indices.which:
                scores = (first * (t * self._scores[r])) @ second.T
                variances = (first_squared * (t**2 * self._variances[r])) @ second_squared.T
                by_column += scores**2 / (variances + TINY)
        by_left = np.add.reduceat(by_column, _first_columns(left), axis=0)
        return np.add.reduceat(by_left, _first_columns(right), axis=1)


def _first_columns(terms: Sequence[Term]) -> Array:
    """Return where each term's columns start, if they are laid side by side."""
    return np.cumsum([0, *(term.width for term in terms[:-1])])


def _merits(statistics: Array, sizes: Array, orders: Array) -> Array:
    """Return parts' approximate log odds of inclusion at the best tau, adjusted for their sizes."""
    ratio = statistics / sizes
    gain = sizes * (ratio - 1 - np.log(ratio + TINY)) / 2
    # A score below its expectation counts against it, so that no two parts tie.
    log_bayes_factor = np.where(ratio > 1, gain, ratio - 1)
    log_odds = log_bayes_factor - orders * np.log(2)  # each order halves the odds
    return np.asarray(np.where(log_odds > 0, log_odds / sizes, log_odds * sizes))


def _best_within(budget: int, merits: Array, sizes: Array) -> Array:
    """Return a mask of the parts that are taken, best first, for as long as any fits the budget."""
    kept = np.zeros(len(sizes), dtype=bool)
    smallest = sizes.min(initial=budget)
    for k in np.argsort(-merits, kind="stable"):
        if budget < smallest:
            break
        if sizes[k] <= budget:
            kept[k] = True
            budget -= sizes[k]
    return kept


# The candidates
# --------------

# A term beyond the fourth order has a prior probability of 3%, which needs a large sample.
_HIGHEST_ORDER, _HIGHEST_IF_LARGE = 4, 6
# With more arms, their own frequencies in every bin of a law are hundreds of coefficients. They
# would take most of the time, so they are tuned only if the arms are seen to differ in that way.
_MANY_ARMS = 20


def _is_tested_first(part: ModelPart) -> bool:
    return part.indices.treatment_only and part.term.width > _MANY_ARMS


@dataclass(frozen=True)
class _ProductParts:
    """The products that one group of indices may take. Each array has an entry for each."""

    indices: Indices
    numbers: Array  # among the `Products`
    sizes: Array
    orders: Array


class Candidates:
    """Each term of a form, in each group of indices that it may move.

    `parts` has all but the products of two variables, and `certain` those that need no test.
    `by_order` counts the penalised parts of each order, with the products.
    """

    def __init__(self, form: Form, response: Response, data: Observations) -> None:
        rows = form.used_at or data
        terms, self._products = terms_and_products(form, rows.columns, rows.weights, data.variables)
        highest = _HIGHEST_IF_LARGE if data.weights.sum() > SUBSAMPLE_ROWS else _HIGHEST_ORDER

        parts = []
        self._of_products = []
        for k, indices in enumerate(response.groups):
            own = list(terms)
            if k > 0:  # absorbed levels move the first index alone, so the others need columns
                own += level_terms(form.model_matrix, data.columns, data.weights, data.variables)
                own = [term for term in own if form.mean_only.isdisjoint(term.inputs)]
            if indices.treatment_only:
                parts += [ModelPart(term, indices) for term in own if term.order < 0]
                continue
            parts += [ModelPart(term, indices) for term in own]
            parts += [ModelPart(term, indices, balancing=True) for term in form.balancing]

            orders = self._products.orders + indices.prior_order
            numbers = np.flatnonzero(orders <= highest)
            sizes = self._products.widths[numbers] * len(indices.which)
            self._of_products.append(_ProductParts(indices, numbers, sizes, orders[numbers]))
        self.parts = [part for part in parts if part.order <= highest]
        self.certain = [part for part in self.parts if part.certain and not _is_tested_first(part)]

        self.by_order = Counter(part.order for part in self.parts if not part.free)
        for each in self._of_products:
            self.by_order.update(dict(enumerate(np.bincount(each.orders).tolist())))

    def screened(self, tests: ScoreTests, budget: int) -> list[ModelPart]:
        """Return the certain parts, and the most promising others up to `budget` coefficients."""
        optional = [part for part in self.parts if not part.certain]
        sizes = np.concatenate(
            [[part.size for part in optional], *(each.sizes for each in self._of_products)]
        )
        if sizes.sum() <= budget:
            kept = np.ones(len(sizes), dtype=bool)
        else:
            kept = _best_within(budget, self._merits(optional, tests, budget), sizes)

        lengths = [len(optional), *(len(each.numbers) for each in self._of_products)]
        of_optional, *of_products = np.split(kept, np.cumsum(lengths[:-1]))
        left_out = {optional[k] for k in np.flatnonzero(~of_optional)}
        for part in filter(_is_tested_first, self.parts):
            if not tests.is_significant(part):
                left_out.add(part)
        parts = [part for part in self.parts if part not in left_out]
        term = cache(self._products.term)  # so that the groups of indices share its columns
        for each, is_kept in zip(self._of_products, of_products, strict=True):
            parts += [ModelPart(term(k), each.indices) for k in each.numbers[is_kept].tolist()]
        return parts

    def _merits(self, optional: Sequence[ModelPart], tests: ScoreTests, budget: int) -> Array:
        """Return the merits of these parts, and then of the products.

        Any that is larger than the whole budget cannot be kept, so it is not tested.
        """
        statistics = np.array([tests.of_part(p) if p.size <= budget else 0.0 for p in optional])
        sizes = np.array([part.size for part in optional])
        merits = [_merits(statistics, sizes, np.array([part.order for part in optional]))]
        for each in self._of_products:
            affordable = each.sizes <= budget
            statistics = np.zeros(len(affordable))
            statistics[affordable] = tests.of_products(
                self._products, each.numbers[affordable], each.indices
            )
            merits.append(_merits(statistics, each.sizes, each.orders))
        return np.concatenate(merits)
