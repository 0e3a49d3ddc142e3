"""The prior of a penalised regression, and its tuning by empirical Bayes.

A part's coefficients are independent N(0, tau^2), where tau, the *prior sd*, is in standard
deviations of the noise. Its penalty is then

    design effect * one row's information / tau^2.

`Tuning` sets the penalties once, on the whole sample:

1. Fit the linear model alone.
2. If the other parts exceed the `Budget`, keep those whose score tests at that fit are largest.
3. Measure how much more each part's score varies than the likelihood says, as it does with
   clusters, uneven weights or heteroskedasticity. That is its design effect (Rao and Scott, 1981).
4. In turn, fit the coefficients and update each part's tau from its `Posterior`.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from stmediation.arrays import (
    GRAM_ROWS,
    NULL_VARIANCE,
    SUBSAMPLE_ROWS,
    TINY,
    Array,
    Columns,
    row_blocks,
    weighted_gram,
)
from stmediation.data.model_matrix import ModelMatrix
from stmediation.errors import EstimationError
from stmediation.regression.families import Response
from stmediation.regression.newton import ROUGH, Information
from stmediation.regression.objective import CollapsedData, LevelEffects, ModelPart, PenalisedLoss
from stmediation.regression.observations import Observations
from stmediation.regression.screening import Candidates, ScoreTests

# Budgets
# -------

_MANY = 40_000  # points, of which a hundred lie beyond three standard deviations and show the tails


@dataclass(frozen=True)
class Budget:
    """How large a regression may grow. An outcome's gets more than an auxiliary one."""

    coefficients: int  # beyond the linear model's. The time of a fit grows with their square.
    negligible: float  # a part whose edf is smaller is left out
    inclusion: float = 0.5  # the prior probability of a term of order one, if the groups overlap
    points: int = SUBSAMPLE_ROWS  # the most on which the penalties are tuned
    labels_prior: float = math.inf  # the most rows that the prior of a variable's labels is worth
    most_growth: float = math.inf  # of an edf, from those points to the whole sample


# A term that the outcome's model lacks biases the effects directly, so its inclusion probability
# is high. Labels are hardly shrunk, since their biases add up while their noise cancels. A hundred
# of them have a prior of one row each, as those that are absorbed do.
FOR_AN_OUTCOME = Budget(
    coefficients=250, negligible=0.05, inclusion=0.85, points=_MANY, labels_prior=100
)
# A term that a mediator's law lacks is missing under both treatments, and mostly cancels.
FOR_A_LAW = Budget(coefficients=150, negligible=0.1)
# A mean has one index, and can afford more points than a law of many classes.
FOR_A_LOCATION = Budget(coefficients=150, negligible=0.1, points=_MANY)
# A scale matters only through its ratio between the two treatments.
FOR_A_SCALE = Budget(coefficients=40, negligible=0.3, points=_MANY)
# The odds make only one more regressor, so they need be only roughly right.
FOR_ODDS = Budget(coefficients=40, negligible=0.5)
# If no term is kept, the residuals' shape need not be refitted, so faint ones are dropped.
# Beyond a million rows, a term with no evidence would grow enough to be kept, at the price of a
# table of all the rows by all the bins.
FOR_A_SHAPE = Budget(coefficients=40, negligible=0.8, points=_MANY, most_growth=1e6 / _MANY)


# The posterior of tau
# --------------------
# Given the other blocks of coefficients, let s be the eigenvalues of a block's information, and q
# its score along them. The marginal likelihood of tau is then (Tipping and Faul, 2003)
#
#     log L(tau) = sum of [q^2 tau^2 / (1 + tau^2 s) - log(1 + tau^2 s)] / 2.
#
# Its maximum would jump to zero and back as rows change. So tau gets a spike-and-slab prior: it is
# half-Cauchy with some *inclusion* probability, and else zero. The tau that is used is the one
# whose effective degrees of freedom, edf = sum of tau^2 s / (1 + tau^2 s), equal their posterior
# mean.

# Beyond these ends a block is as good as absent, or unpenalised, in any sample that fits in memory.
_TAU_GRID = np.geomspace(1e-4, 1e3, 36)
TYPICAL_PRIOR_SD = 0.35  # the slab's scale: a term then has an eighth of the noise's variance
_PRIOR_TERMS = 10.0  # the weight, in terms, of the beta prior on an inclusion probability


@dataclass(frozen=True)
class Posterior:
    """A summary of the posterior of each block's tau. Every array is (blocks,).

    Uncertainty about tau adds to the variance of the coefficients. Replicates allow for it by
    drawing the prior's mean with the variance tau^2 + `added_variance`.
    """

    prior_sd: Array  # tau
    inclusion: Array  # the probability that tau is not zero
    edf: Array  # the posterior mean
    log_bayes_factor: Array  # against tau = 0
    added_variance: Array


def usual_inclusion(orders: Array, per_order: float) -> Array:
    """Return the prior inclusion probability of terms of these orders. It is one at order zero."""
    return np.asarray(per_order ** np.maximum(orders, 0))


def learnt_inclusion(
    usual: Array, orders: Array, inclusions: Array, candidates: Mapping[int, int]
) -> Array:
    """Return the `usual` probabilities, updated by the share of each order that is included.

    `candidates` counts the terms of each order. This corrects for multiplicity (Scott and Berger,
    2010): among hundreds of products, one needs more evidence than among three.
    """
    same_order = orders[:, None] == orders
    found = same_order @ inclusions
    tried = np.array([candidates[order] for order in orders.tolist()])
    learnt = (found + _PRIOR_TERMS * usual) / (tried + _PRIOR_TERMS)
    return np.where(orders > 0, learnt, 1.0)


def information_and_score(
    coef: Array, covariance: Array, blocks: Sequence[Array], precisions: Array
) -> tuple[Array, Array]:
    """Return s and q, each (blocks, widest) and padded with zeros.

    They are read off the posterior mean and covariance under priors with these `precisions`.
    `blocks` has the positions of each block's coefficients.
    """
    widths = np.array([len(block) for block in blocks])
    information, score = np.zeros((2, len(blocks), widths.max()))
    for width in np.unique(widths):  # blocks of one width are decomposed in one call
        members = np.flatnonzero(widths == width)
        positions = np.array([blocks[k] for k in members.tolist()])
        own_covariances = covariance[positions[:, :, None], positions[:, None, :]]
        variances, directions = np.linalg.eigh(own_covariances)
        information[members, :width] = 1 / variances - precisions[members, None]
        score[members, :width] = np.einsum("bij,bi->bj", directions, coef[positions]) / variances
    return np.maximum(information, 0), score


def joint_log_bayes_factor(coef: Array, covariance: Array, blocks: Sequence[Array]) -> Array:
    """Return log L(1) for each block, from a posterior in which every tau is one."""
    information, score = information_and_score(coef, covariance, blocks, np.ones(len(blocks)))
    return np.asarray((score**2 / (1 + information) - np.log1p(information)).sum(axis=1) / 2)


def _prior_sd_at(wanted: Array, edf: Array) -> Array:
    """Return the tau at which each block's `edf` (grid, blocks) reaches its wanted value."""
    log_wanted = np.log(wanted + TINY)
    log_edf = np.log(edf + TINY)
    blocks = np.arange(len(wanted))
    above = (log_edf < log_wanted).sum(axis=0).clip(1, len(_TAU_GRID) - 1)
    low = log_edf[above - 1, blocks]
    high = log_edf[above, blocks]
    share = ((log_wanted - low) / np.maximum(high - low, 1e-12)).clip(0, 1)
    return np.asarray(_TAU_GRID[above - 1] * (_TAU_GRID[1] / _TAU_GRID[0]) ** share)


def posterior_of_blocks(information: Array, score: Array, inclusion: Array) -> Posterior:
    """Return each block's posterior, from its s, its q and its prior inclusion probability."""
    # On the grid of tau, these are (grid, blocks, directions), and their sums (grid, blocks).
    variance = _TAU_GRID[:, None, None] ** 2
    signal = variance * information
    kept = signal / (1 + signal)  # the share of the unshrunk estimate
    edf = kept.sum(axis=2)
    log_likelihood = (variance * score**2 / (1 + signal) - np.log1p(signal)).sum(axis=2) / 2

    # Bayes's rule. The likelihoods are divided by their peak, so that none overflows.
    ratio = _TAU_GRID / TYPICAL_PRIOR_SD
    half_cauchy = ratio / (1 + ratio**2)  # as a density of log tau
    half_cauchy /= half_cauchy.sum()
    log_peak = log_likelihood.max(axis=0).clip(min=0)
    if_present = half_cauchy[:, None] * np.exp(log_likelihood - log_peak)
    if_absent = np.exp(-log_peak)
    marginal = inclusion * if_present.sum(axis=0) + (1 - inclusion) * if_absent
    probability = inclusion * if_present / marginal  # of each tau; the rest is that of zero
    log_bayes_factor = log_peak + np.log(if_present.sum(axis=0) + TINY)

    mean_edf = (probability * edf).sum(axis=0)
    # The data say nothing of a block that the others span, so it keeps its starting prior sd.
    spanned = edf[-1] <= 0
    prior_sd = np.where(spanned, TYPICAL_PRIOR_SD * np.sqrt(inclusion), _prior_sd_at(mean_edf, edf))

    # The variance that tau's posterior adds to the fit is divided by the variance that the fit
    # gains from each unit of variance in the prior's mean.
    mean_kept = np.einsum("gb,gbj->bj", probability, kept)
    mean_square_kept = np.einsum("gb,gbj->bj", probability, kept**2)
    variance_of_kept = (mean_square_kept - mean_kept**2).clip(min=0)
    added = (variance_of_kept * score**2 / (information + TINY)).sum(axis=1)
    gain = (information / (1 + prior_sd[:, None] ** 2 * information) ** 2).sum(axis=1)
    added_variance = added / (gain + 1e-12)
    return Posterior(prior_sd, probability.sum(axis=0), mean_edf, log_bayes_factor, added_variance)


# Scores and design effects
# -------------------------
# A column x that the linear model lacks has the score U = sum of w x residual. Terms are screened
# by it. Its sandwich variance, over the one that the likelihood gives it, is the design effect.

_LEAST_OVERLAP = 0.1  # so that strong evidence can include a term, however far apart the groups


class ScoreResiduals:
    """The observations' scores at a fit, and the variance that the likelihood gives them.

    `scores` is (indices, observations), for a weight of one. `information` is (indices, points).
    """

    def __init__(
        self,
        collapsed: CollapsedData,
        problem: PenalisedLoss,
        coef: Array,
        y: Array,
        data: Observations,
    ) -> None:
        response = collapsed.model.response
        self._point = collapsed.point
        self._data = data
        self._dispersed = response.dispersed
        eta = problem.predictors(coef)
        self.scores = response.residuals(eta, y, collapsed.point, slice(None))
        self.information = response.variances(eta) * collapsed.mass

    def dispersion(self, edf: float) -> float:
        """Return Pearson's estimate of the dispersion, after fitting so many coefficients."""
        if not self._dispersed:
            return 1.0
        weights = self._data.weights
        pearson = weights @ self.scores[0] ** 2 / (self.information[0].sum() + TINY)
        rows = weights.sum()
        residual_df = max(rows - edf, rows / 10)  # weights can leave fewer than none
        return float(pearson * rows / residual_df)

    def by_point(self, values: Array) -> Array:
        """Return the sums (indices, points) of some values (indices, observations)."""
        return np.array([np.bincount(self._point, row) for row in values])

    def tests(self, columns: Columns) -> ScoreTests:
        """Return the tests for screening, at points that have these columns."""
        weights = self._data.weights
        scores = self.by_point(self.scores * weights)
        squares = self.by_point(self.scores**2 * weights)
        return ScoreTests(columns, scores, self.information * self.dispersion(0), squares)

    def sandwich_variances(self, matrix: Array, index: int) -> Array:
        """Return the variance of each column's score in one index. `matrix` is (width, points)."""
        data = self._data
        scores = self.scores[index]
        if data.by_cluster is None:
            squares = np.bincount(self._point, data.squares * scores**2)
            return _sums_of_squares(matrix, squares)
        at_point = sparse.csr_array((scores, (np.arange(len(scores)), self._point)))
        shares = data.by_cluster.sum(axis=0) / data.weights.sum()
        present = np.flatnonzero(shares)  # a subsample may have few of the clusters
        cluster_scores = (data.by_cluster.T @ at_point).tocsr()[present] @ matrix.T
        centred = cluster_scores - np.outer(shares[present], cluster_scores.sum(axis=0))
        return np.asarray((centred**2).sum(axis=0))


def _matrix_of(collapsed: CollapsedData, *wanted: Array) -> list[Array]:
    """Return each `wanted` set of a model's columns (width, points), built a block at a time."""
    model, points = collapsed.model, collapsed.points
    matrices = [np.empty((len(columns), points.count)) for columns in wanted]
    for rows in row_blocks(points.count, model.width, least=GRAM_ROWS):
        block = model.matrix(points.columns(rows))
        for matrix, columns in zip(matrices, wanted, strict=True):
            matrix[:, rows] = block[columns]
    return matrices


def _partial_out(matrix: Array, given: Array, mass: Array, ridge: float) -> None:
    """Turn the columns (width, points) into their residuals on the `given` ones, in place."""
    inverse = Information(weighted_gram(given.T, mass)).inverse(np.full(len(given), ridge))
    slopes = inverse((given * mass) @ matrix.T).T
    for rows in row_blocks(len(mass), len(matrix), least=GRAM_ROWS):
        matrix[:, rows] -= slopes @ given[:, rows]


def _sums_of_squares(matrix: Array, weights: Array) -> Array:
    """Return the weighted sum of each row's squares, without holding the squares."""
    return np.asarray(np.einsum("jp,jp,p->j", matrix, matrix, weights))


def overlap(linear: CollapsedData) -> float:
    """Return 1 - R^2 of the treatment on the other unpenalised columns.

    The further apart the groups are, the further a term is extrapolated, and the more a needless
    one costs. So the prior inclusion probability is multiplied by this, once for each order.
    """
    model = linear.model
    free = [part for part in model.parts if part.free]
    of_treatment = [part for part in free if part.term.order < 0 and part.term.factors]
    if not of_treatment:
        return 1.0
    treatment_columns = model.columns_of(of_treatment[:1])
    other_columns = np.setdiff1d(model.columns_of(free), treatment_columns)

    treatment, others = _matrix_of(linear, treatment_columns, other_columns)
    total = _sums_of_squares(treatment, linear.mass).sum()
    _partial_out(treatment, others, linear.mass, NULL_VARIANCE * linear.mass.sum())
    return float(max(_sums_of_squares(treatment, linear.mass).sum() / total, _LEAST_OVERLAP))


def design_effects(
    parts: Sequence[ModelPart],
    collapsed: CollapsedData,
    residuals: ScoreResiduals,
    dispersion: float,
) -> Array:
    """Return each part's design effect, which is at least one."""
    model = collapsed.model

    # The free columns and the levels are fitted anyway, so only what they leave has a score.
    used = model.columns_of(parts)
    matrix, free = _matrix_of(collapsed, used, model.columns_of([p for p in model.parts if p.free]))
    if collapsed.points.absorber:
        within = collapsed.points.absorber.within(collapsed.mass)
        matrix, free = within(matrix.T).T, within(free.T).T
    _partial_out(matrix, free, collapsed.mass, collapsed.least_penalty)

    shrunk = np.concatenate([model.spans[part] for part in parts])
    likelihood, sandwich = np.zeros((2, model.size))
    for index in np.unique(model.index[shrunk]):
        own = shrunk[model.index[shrunk] == index]
        rows = used.searchsorted(model.column[own])
        columns = matrix if np.array_equal(rows, np.arange(len(used))) else matrix[rows]
        likelihood[own] = dispersion * _sums_of_squares(columns, residuals.information[index])
        sandwich[own] = residuals.sandwich_variances(columns, index)

    spans = [model.spans[part] for part in parts]
    ratios = [sandwich[span].sum() / (likelihood[span].sum() + TINY) for span in spans]
    return np.asarray(np.maximum(ratios, 1))


# Tuning
# ------

_ROUNDS, _UPDATES = 2, 4  # fits, and updates of tau after each: more hardly change the effects
_USUAL_POINTS = 20_000  # beyond so many, the budget of coefficients grows in proportion
_LEAST_INFORMATION = 1e-6  # in a row, even of a class that its parents determine
_LEAST_DISPERSION = 1e-8  # of the variance at the first fit, so that an exact fit can be divided by


@dataclass(frozen=True)
class Shrinkage:
    """The tuned prior of one part."""

    penalty: float
    prior_sd: float  # on the scale of the coefficients, with the added variance
    inclusion: float  # its posterior inclusion probability
    edf: float
    log_bayes_factor: float


@dataclass(frozen=True)
class _QuadraticLoss:
    """The loss near a fit, so that other penalties need no pass over the rows.

    The free coefficients are eliminated, since their penalties never change. Under the penalties P
    the shrunk ones solve (information + P) coef = target.
    """

    information: Array
    target: Array
    dispersion: float  # at that fit


class Tuning:
    """The four steps in the module's docstring, which end in each penalised part's `shrinkage`.

    `coef` is the latest fit of the model in `collapsed`, which has the `parts` that were
    screened in. `data` may be a subsample, of a sample
    whose weights add up to `whole_weight`. In the methods, `prior_sd` and `inclusion` have one
    value for each penalised part.
    """

    def __init__(
        self,
        candidates: Candidates,
        response: Response,
        levels: LevelEffects,
        y: Array,
        data: Observations,
        inputs: Sequence[int],
        whole_weight: float,
        budget: Budget,
    ) -> None:
        self._y = y
        self._data = data
        self._candidates = candidates.by_order
        self._treatment: set[int] = set()
        for part in candidates.parts:
            if part.term.order < 0:
                self._treatment.update(part.term.inputs)

        used = ModelMatrix(tuple(part.term for part in candidates.parts)).inputs
        inputs = list(dict.fromkeys([*inputs, *used]))  # which adds a large basis's sources

        # Step 1, in which each penalty is one row's worth.
        linear = CollapsedData(candidates.certain, response, levels, data, inputs)
        mild = {part: 1.0 for part in linear.model.parts if not part.free}
        problem = linear.problem(y, data.weights, mild)
        linear_coef = problem.solve(linear.zeros(), tolerance=ROUGH)
        residuals = ScoreResiduals(linear, problem, linear_coef, y, data)

        # Step 2.
        most_coefficients = int(budget.coefficients * max(linear.points.count / _USUAL_POINTS, 1))
        parts = candidates.screened(residuals.tests(linear.points.columns()), most_coefficients)
        self.parts = parts
        self.collapsed = CollapsedData(parts, response, levels, data, inputs)
        self.coef = self.collapsed.start_from(linear, linear_coef)
        self.shrinkage: dict[ModelPart, Shrinkage] = {}
        self._parts = [part for part in parts if not part.free]
        # The shrunk coefficients, with their Mundlak terms, and each part's positions among them.
        is_shrunk = self.collapsed.by_coefficient(dict.fromkeys(self._parts, 1.0), 0.0) > 0
        self._shrunk, self._free = np.flatnonzero(is_shrunk), np.flatnonzero(~is_shrunk)
        position = is_shrunk.cumsum() - 1
        self._spans = [position[self.collapsed.model.spans[part]] for part in self._parts]

        absorber = self.collapsed.points.absorber
        self._absorbed_df = absorber.degrees(self.collapsed.mass) if absorber else 0
        self._first_dispersion = residuals.dispersion(self._absorbed_df + linear.model.size)
        self.is_exact = not self._first_dispersion > 1e-24  # residuals of 1e-12 are rounding error
        if not self._parts or self.is_exact:
            return

        # Step 3.
        self._design_effects = design_effects(
            self._parts, self.collapsed, residuals, self._first_dispersion
        )
        by_index = residuals.information.sum(axis=1) / data.weights.sum()
        per_row = [by_index[part.indices.which].mean() for part in self._parts]
        self._row_information = np.maximum(per_row, _LEAST_INFORMATION)
        # Clusters that were thinned for tuning hold more rows, and no more information.
        growth = 1.0 if data.by_cluster is None else whole_weight / data.weights.sum()

        # Step 4.
        self._information: Information | None = None
        self._settle(
            budget.inclusion * overlap(linear), 1 + (self._design_effects - 1) * growth, budget
        )

    def _penalties(self, prior_sd: Array) -> Array:
        return np.asarray(self._design_effects * self._row_information / prior_sd**2)

    def _by_part(self, values: Array) -> dict[ModelPart, float]:
        return dict(zip(self._parts, values, strict=True))

    def _by_coefficient(self, values: Array) -> Array:
        """Return for each shrunk coefficient the value of its part."""
        return np.asarray(self.collapsed.by_coefficient(self._by_part(values), 0.0)[self._shrunk])

    def _settle(
        self, inclusion_per_order: float, whole_design_effects: Array, budget: Budget
    ) -> None:
        """Fill in `shrinkage`, for a whole sample that has these design effects."""
        orders = np.array([part.order for part in self._parts])
        usual = usual_inclusion(orders, inclusion_per_order)
        inclusion = usual
        prior_sd = TYPICAL_PRIOR_SD * np.sqrt(inclusion)
        for _ in range(_ROUNDS):
            quadratic = self._fit(prior_sd)
            for _ in range(_UPDATES):
                posterior = self._posterior_of_parts(quadratic, prior_sd, inclusion)
                inclusion = learnt_inclusion(usual, orders, posterior.inclusion, self._candidates)
                # The update is damped, or correlated parts would all leave or all enter at once.
                prior_sd = np.sqrt(prior_sd * posterior.prior_sd)

        prior_rows = 1 / prior_sd**2
        for k, part in enumerate(self._parts):
            if part.is_labels:
                prior_rows[k] = min(prior_rows[k], budget.labels_prior / part.term.width)
        penalties = whole_design_effects * self._row_information * prior_rows
        prior_sds = np.sqrt(
            (prior_sd**2 + posterior.added_variance) * quadratic.dispersion / self._row_information
        )
        log_bayes_factor = self._log_bayes_factors(quadratic, prior_sd, posterior)
        for k, part in enumerate(self._parts):
            self.shrinkage[part] = Shrinkage(
                penalties[k],
                prior_sds[k],
                posterior.inclusion[k],
                posterior.edf[k],
                log_bayes_factor[k],
            )

    def _fit(self, prior_sd: Array) -> _QuadraticLoss:
        """Move `coef` to the fit under these prior sds, and return the loss near it."""
        model = self.collapsed.model
        penalties = self._by_part(self._penalties(prior_sd))
        problem = self.collapsed.problem(self._y, self._data.weights, penalties)
        if self._information is None:
            self._information = problem.information(self.coef)
        inverse = self._information.inverse(problem.penalty)
        self.coef = problem.solve(self.coef, tolerance=ROUGH, inverse=inverse)
        if not model.response.quadratic:  # else it is the same at any coefficients
            self._information = problem.information(self.coef)

        # With the free coefficients first, the Cholesky factor shows what they take from the rest.
        order = np.append(self._free, self._shrunk)
        information = self._information.matrix.take(order, axis=0).take(order, axis=1)
        penalty = problem.penalty[order]
        factor = _cholesky(information, penalty)
        free = len(self._free)
        between = factor[:free, free:]
        net_information = information[free:, free:] - between.T @ between
        coef = self.coef[self._shrunk]
        target = net_information @ coef + penalty[free:] * coef

        dispersion = 1.0
        if model.response.dispersed:
            variances = (lapack.dtrtri(factor)[0] ** 2).sum(axis=1)
            edf = self._absorbed_df + model.size - variances @ penalty
            residuals = ScoreResiduals(self.collapsed, problem, self.coef, self._y, self._data)
            dispersion = residuals.dispersion(edf)
        return _QuadraticLoss(
            net_information, target, max(dispersion, _LEAST_DISPERSION * self._first_dispersion)
        )

    def _posterior_of_coefficients(
        self, quadratic: _QuadraticLoss, prior_sd: Array
    ) -> tuple[Array, Array, Array]:
        """Return the shrunk coefficients' penalties under these prior sds, mean and covariance."""
        penalty = self._by_coefficient(self._penalties(prior_sd))
        factor = _cholesky(quadratic.information, penalty + self.collapsed.least_penalty)
        upper = lapack.dpotri(factor, overwrite_c=True)[0]
        covariance = upper + upper.T
        np.fill_diagonal(covariance, upper.diagonal())
        return penalty, covariance @ quadratic.target, covariance

    def _posterior_of_parts(
        self, quadratic: _QuadraticLoss, prior_sd: Array, inclusion: Array
    ) -> Posterior:
        """Return the posterior of each part's tau, given these prior sds for the others."""
        _, coef, covariance = self._posterior_of_coefficients(quadratic, prior_sd)
        information, score = information_and_score(
            coef, covariance, self._spans, self._penalties(prior_sd)
        )
        # Both go into units of the noise, and are discounted by the design effect.
        design_effect = self._design_effects[:, None]
        per_row = self._row_information[:, None]
        information = information / (design_effect * per_row)
        score = score / (design_effect * np.sqrt(per_row * quadratic.dispersion))
        return posterior_of_blocks(information, score, inclusion)

    def _log_bayes_factors(
        self, quadratic: _QuadraticLoss, prior_sd: Array, posterior: Posterior
    ) -> Array:
        """Return each part's log Bayes factor.

        Terms in the same variables are nearly collinear, so that none may have strong evidence
        alone. Their joint Bayes factor is credited to the one that is least shrunk.
        """
        alike: dict[object, list[int]] = {}
        for k, part in enumerate(self._parts):
            if part.order and not part.balancing:
                variables = frozenset(part.term.inputs) - self._treatment
                alike.setdefault((variables, id(part.indices)), []).append(k)
        log_bayes_factor = posterior.log_bayes_factor.copy()
        if not alike:
            return log_bayes_factor

        share_kept = posterior.edf / [part.size for part in self._parts]
        spans, least_shrunk = [], []
        for members in alike.values():
            spans.append(np.concatenate([self._spans[k] for k in members]))
            least_shrunk.append(members[share_kept[members].argmax()])

        # The coefficients go into units of their prior sds.
        penalty, coef, covariance = self._posterior_of_coefficients(quadratic, prior_sd)
        design_effect = self._by_coefficient(self._design_effects)
        coef = coef * np.sqrt(penalty / (quadratic.dispersion * design_effect))
        covariance = covariance * np.sqrt(np.outer(penalty, penalty))
        joint = joint_log_bayes_factor(coef, covariance, spans)
        log_bayes_factor[least_shrunk] = np.maximum(log_bayes_factor[least_shrunk], joint)
        return log_bayes_factor


def _cholesky(information: Array, penalty: Array) -> Array:
    """Return the upper Cholesky factor of the information plus a diagonal penalty."""
    curvature = information.copy()
    np.fill_diagonal(curvature, information.diagonal() + penalty)
    # Its transpose is the same matrix, in the order in which LAPACK needs no copy.
    factor, failed = lapack.dpotrf(curvature.T, overwrite_a=True)
    if failed:
        raise EstimationError("a regression is singular", "Look for extreme values.")
    return np.asarray(factor)
