"""Terms that a test of fit cannot be sure of, but whose omission would bias an effect.

A regression fitted in one group is averaged over the other. An omitted regressor z, net of the
others, biases that average by b d: its coefficient times its mean in the other group. So a term
with t = 2, which a search by fit leaves out, can be worth a standard error of the effect, and a
term that is balanced between the groups does no harm whatever its t.

Adding z raises the effect's variance by the share rho = d^2 var(b) / var(effect), and moves it
by t sqrt(rho) standard errors. If each term enters when t^2 > c, and none is really there, the
expected rise in squared error is

    sum(rho) E[t^2 1(t^2 > c)] = sum(rho) P(chi-square with 3 degrees of freedom > c).

The threshold c is set so that this equals BUDGET. So where the groups are close, such terms enter
freely (undersmoothing), and where they are far apart, only on strong evidence. The choice is
made again in every replicate, because intervals that ignore it are far too narrow.
"""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from stmediation.arrays import Array, Columns, held, mean, std, weighted_gram
from stmediation.data.design import Block, Design
from stmediation.data.variables import Variable
from stmediation.regression.basis import NULL, RIDGE, Basis
from stmediation.regression.forms import Forms, product
from stmediation.regression.glm import Fitted, Regression, fit_coefficients, mean_and_slope
from stmediation.regression.newton import EXACT, QUICK, solver

BUDGET = 0.1  # of the effect's variance, which is 5% of its standard error
_LEAST_MOVE = 0.15  # standard errors; a bias this small costs a 95% interval a quarter of a point
_LEAST_RHO = (_LEAST_MOVE / 3) ** 2  # below this, a term needs a t at which the search finds it
_MAX_PRODUCTS = 100  # the most imbalanced ones are examined
_MAX_TERMS = 8  # those that move an effect most are tested in every replicate
_MAX_LEVERAGE = 0.5  # a test that rests on one row is no test
_TURNED_ENTRIES = 1_000_000  # a matrix of fewer is worth keeping a second time, in the tests' terms
_SAFE_STEP = 3  # in log odds


@dataclass(frozen=True)
class Subsample:
    """Rows of one group, or an even subsample that stands for them all."""

    columns: Columns
    y: Array
    weights: Array  # they add up to the whole group's weight
    squares: Array  # and these to its sum of squared weights

    def variance_of_mean(self, variance: float) -> float:
        return float(variance * self.squares.sum() / self.weights.sum() ** 2)


def candidates(
    forms: Mapping[int, Forms],
    own: Subsample,
    other: Subsample,
    splined: Container[int] = (),
    products: int = _MAX_PRODUCTS,
) -> list[Block]:
    """Each variable's bends, and the products whose means differ most between the groups."""
    factors = [factor for each in forms.values() for factor in each.factors]
    if not factors:
        return []
    design, index = Design(tuple(factors)), np.array([factor.inputs[0] for factor in factors])
    here, there = design.matrix(own.columns), design.matrix(other.columns)
    center, scale = mean(here, own.weights), [std(x, own.weights) for x in here.T]

    def moments(matrix: Array, weights: Array) -> Array:
        matrix = (matrix - center) / scale
        return np.asarray((matrix.T * weights) @ matrix / weights.sum())

    left, right = np.nonzero(index[:, None] < index)
    gaps = np.abs(moments(there, other.weights) - moments(here, own.weights))[left, right]
    pairs = np.argsort(-gaps, kind="stable")[:products]
    bends = [bend for i, each in forms.items() for bend in each.bends(rough=i in splined)]
    return bends + [product(factors[left[k]], factors[right[k]]) for k in pairs]


@dataclass(frozen=True)
class Tests:
    """The doubtful terms, and what is needed to test them under any weights."""

    terms: tuple[Block, ...]
    gradients: Array  # (2, basis + terms) of the indirect and the direct effect, in their errors
    dispersions: Array  # (terms,) the variance of each score over its information
    threshold: float  # c

    @classmethod
    def design(
        cls, fit: Fitted, terms: Sequence[Block], own: Subsample, other: Subsample, adjusting: Basis
    ) -> "Tests":
        """Set the tests of `terms` against `fit`. `adjusting` spans its covariates' terms.

        The other group's rows stand for the moved units, so that the model depends on neither
        the transport nor the population.
        """
        extra, p = Design(tuple(terms)), fit.basis.rank
        here, there = (
            np.hstack([fit.basis.coordinates(rows.columns), extra.matrix(rows.columns)])
            for rows in (own, other)
        )
        fitted, slope = mean_and_slope(fit.family, here[:, :p] @ fit.coef)
        residual, weights = own.y / fit.scale - fitted, own.weights * slope
        inverse = np.linalg.pinv((here[:, :p].T * weights) @ here[:, :p], NULL, hermitian=True)

        # The direct effect is the other group's mean outcome less its mean prediction. The
        # indirect is that prediction less the own group's, reweighted to the same covariates.
        direct = mean(
            there * mean_and_slope(fit.family, there[:, :p] @ fit.coef)[1][:, None], other.weights
        )
        covariates = adjusting.coordinates(own.columns)
        wanted = mean(adjusting.coordinates(other.columns), other.weights)
        balancing = own.weights * (covariates @ wanted) / own.weights.sum()
        indirect = direct - (balancing * slope) @ here
        indirect[p:] *= [not set(term.inputs) <= set(adjusting.design.inputs) for term in terms]
        gradients = np.array([indirect, direct])
        mediated = fitted - covariates @ mean(covariates * fitted[:, None], own.weights)
        between, noise = (mean(x**2, own.weights) for x in (mediated, residual))
        variances = (own.squares * residual**2) @ (here[:, :p] @ inverse @ gradients[:, :p].T) ** 2
        variances[0] += own.variance_of_mean(between) + other.variance_of_mean(between)
        variances[1] += other.variance_of_mean(noise)
        gradients /= np.sqrt(np.where(variances > 0, variances, np.inf))[:, None]

        loadings = inverse @ (here[:, :p].T * weights) @ here[:, p:]
        net = here[:, p:] - here[:, :p] @ loadings
        information = weights @ net**2
        usable = information > 100 * NULL * (weights @ here[:, p:] ** 2)
        usable &= (weights[:, None] * net**2).max(axis=0) < _MAX_LEVERAGE * information
        information = np.where(usable, information, np.inf)
        # The robust variance is too small where a few rows carry a term, and the classical one
        # where the noise is uneven, so the larger is taken.
        classical = slope * noise / mean(slope, own.weights)
        dispersions = np.max([(own.squares * v) @ net**2 for v in (residual**2, classical)], axis=0)
        dispersions /= information
        imbalance = ((gradients[:, p:] - gradients[:, :p] @ loadings) ** 2).max(axis=0)
        rho = imbalance * dispersions / information
        moves = imbalance * ((own.weights * residual) @ net / information) ** 2
        relevant = np.flatnonzero(rho > _LEAST_RHO)
        threshold = special.chdtri(3, BUDGET / max(rho[relevant].sum(), BUDGET))
        # A resample adds about one to each t squared.
        kept = relevant[np.argsort(-(moves + rho)[relevant], kind="stable")[:_MAX_TERMS]]
        return cls(
            tuple(terms[k] for k in kept),
            gradients[:, [*range(p), *(p + kept)]],
            dispersions[kept],
            float(threshold),
        )

    def passed(self, information: Array, score: Array, share: float = 1.0) -> list[int]:
        """The terms that enter, the best fitting first, each tested net of those before it.

        `share` is that of the rows that a subsample has, whose moves are larger by its root.
        """
        p = len(score) - len(self.terms)
        table = np.vstack([information, score, self.gradients])
        table = table[p:, p:] - table[p:, :p] @ solver(table[:p, :p])(table[:p, p:])
        floor, chosen = 1e-6 * information.diagonal()[p:], list[int]()  # spanned, up to rounding
        while True:
            left = table.diagonal()
            coef = table[-3] / np.where(left > floor, left, np.inf)
            t_squared = coef * table[-3] / self.dispersions
            t_squared *= np.abs(table[-2:] * coef).max(axis=0) > _LEAST_MOVE / share**0.5
            k = int(t_squared.argmax())
            if t_squared[k] <= self.threshold:
                return chosen
            chosen.append(k)
            table = table - np.outer(table[:, k], table[k] / table[k, k])


class TargetedRegression:
    """A regression whose every fit adds the doubtful terms that pass their tests."""

    def __init__(
        self,
        base: Regression,
        tests: Tests,
        y: Array,
        weights: Array,
        variables: Sequence[Variable],
    ) -> None:
        self._base, self._tests, columns = base.full, tests, base.basis.columns
        self._basis = Basis(base.basis.design.plus(tests.terms), columns, weights, variables)
        extra = np.eye(self._basis.design.width)[:, base.basis.design.width :]
        each = (
            self._basis.rotation(base.basis),
            self._basis.express(np.zeros(extra.shape[1]), extra),
        )
        self._to_basis = np.hstack(each)
        self._total, self._score = weights.sum(), np.zeros(self._to_basis.shape[1])
        self._matrix = self._basis.matrix
        if len(self._matrix) * len(self._score) < _TURNED_ENTRIES:
            self._matrix = np.asfortranarray(self._matrix @ self._to_basis)
        eta = self._basis.matrix @ (self._to_basis[:, : base.basis.rank] @ base.full.coef)
        self._fitted_mean, self._slope = mean_and_slope(base.family, eta)
        chosen, coef, self._score = self._solve(y, weights, EXACT * weights.sum())
        self.full = self._fitted(chosen, coef)
        self._weights = weights

    def fit(self, y: Array, weights: Array) -> Fitted:
        if np.array_equal(weights, self._weights):
            return self.full
        return self._fitted(*self._solve(y, weights, QUICK)[:2])

    def _solve(self, y: Array, weights: Array, tolerance: float) -> tuple[list[int], Array, Array]:
        """The terms that enter; the coefficients of the base's basis, then of them; the scores.

        The tests are taken at the whole sample's fit, net of the base's own scores (Neyman, 1959).
        """
        base = self._base
        y, weights = self._basis.pool_mean(y / base.scale, weights)
        matrix, y, weights = self._matrix[rows := held(weights)], y[rows], weights[rows]
        information, total = weighted_gram(matrix, weights * self._slope[rows]), weights.sum()
        score = (weights * (y - self._fitted_mean[rows])) @ matrix
        turn = self._to_basis if self._matrix is self._basis.matrix else None
        if turn is not None:
            information, score = turn.T @ information @ turn, score @ turn
        information.flat[:: len(information) + 1] += RIDGE * total
        # In a subsample each t should still vary about the whole sample's, as in a resample.
        share = total / self._total if total <= 0.55 * self._total else 1.0
        drift = (share**0.5 - share) * self._score
        chosen = sorted(self._tests.passed(information, score + drift, share))
        used = self._used(chosen)
        inverse = solver(information.take(used, 0).take(used, 1))
        start = np.append(base.coef, np.zeros(len(chosen)))
        step = inverse(score[used])
        if base.family == "ols":
            return chosen, start + step, score
        matrix = matrix[:, used] if turn is None else matrix @ turn[:, used]
        # The first step is free, unless it is long enough to overshoot.
        start = start + step if np.abs(matrix @ step).max() < _SAFE_STEP else start
        coef = fit_coefficients(base.family, matrix, y, weights, start, tolerance, 0, inverse)
        return chosen, coef, score

    def _used(self, chosen: list[int]) -> list[int]:
        p = self._base.basis.rank
        return [*range(p), *(p + k for k in chosen)]

    def _fitted(self, chosen: list[int], coef: Array) -> Fitted:
        if not chosen:
            return replace(self._base, coef=coef)
        design = self._base.design.plus(self._tests.terms[k] for k in chosen)
        coef = self._to_basis[:, self._used(chosen)] @ coef
        return replace(self._base, basis=self._basis, coef=coef, used=design)
