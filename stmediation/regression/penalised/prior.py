"""How far each block of coefficients is shrunk.

A block's coefficients are independent N(0, tau^2). Given the other blocks, let s be the eigenvalues
of its information, and q its score along them. The marginal likelihood of tau is then

    log L(tau) = sum of [q^2 tau^2 / (1 + tau^2 s) - log(1 + tau^2 s)] / 2

(Tipping and Faul, 2003). Its maximum would jump to zero and back as rows change. So tau gets a
prior, which is zero with some chance and else half-Cauchy, and the tau that is used is the one
whose degrees of freedom, the sum of tau^2 s / (1 + tau^2 s), equal their posterior mean.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from stmediation.arrays import TINY, Array

# Spreads are in standard deviations of the noise. Beyond these ends a block is as good as absent,
# or free, in any sample that fits in memory.
GRID = np.geomspace(1e-4, 1e3, 36)
TYPICAL_SPREAD = 0.35  # of a term that is there: it explains an eighth as much as the noise does
_PRIOR_TERMS = 10.0  # the usual chance counts as so many terms, beside those that the data show


@dataclass(frozen=True)
class Belief:
    """What the data say of each block. Every array is (blocks,).

    Not knowing tau adds to the variance of the coefficients. Drawing the prior's mean with the
    variance tau^2 + `doubt` puts that into the replicates too.
    """

    spread: Array  # tau
    chance: Array  # that the block is there
    freedom: Array  # the posterior mean of its degrees of freedom
    evidence: Array  # the log of its Bayes factor against being absent
    doubt: Array


def usual_chance(orders: Array, per_order: float) -> Array:
    """Return the prior chance that terms of these orders are there. One of order zero always is."""
    return np.asarray(per_order ** np.maximum(orders, 0))


def learnt_chance(
    usual: Array, orders: Array, chances: Array, candidates: Mapping[int, int]
) -> Array:
    """Return the `usual` chances, moved toward the share found of each order's `candidates`.

    So among hundreds of products, one needs more evidence than among three (Scott and Berger,
    2010), and a truth that is linear in some variables is more readily taken so in the rest.
    """
    same_order = orders[:, None] == orders
    found = same_order @ chances
    tried = np.array([candidates[order] for order in orders.tolist()])
    learnt = (found + _PRIOR_TERMS * usual) / (tried + _PRIOR_TERMS)
    return np.where(orders > 0, learnt, 1.0)


def evidence(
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


def joint_evidence(coef: Array, covariance: Array, blocks: Sequence[Array]) -> Array:
    """Return log L(1) for each block, from a posterior in which every tau is one."""
    information, score = evidence(coef, covariance, blocks, np.ones(len(blocks)))
    return np.asarray((score**2 / (1 + information) - np.log1p(information)).sum(axis=1) / 2)


def _spread_at(wanted: Array, freedom: Array) -> Array:
    """Return the tau at which each block's `freedom` (grid, blocks) reaches its wanted value."""
    log_wanted = np.log(wanted + TINY)
    log_freedom = np.log(freedom + TINY)
    blocks = np.arange(len(wanted))
    above = (log_freedom < log_wanted).sum(axis=0).clip(1, len(GRID) - 1)
    low = log_freedom[above - 1, blocks]
    high = log_freedom[above, blocks]
    share = ((log_wanted - low) / np.maximum(high - low, 1e-12)).clip(0, 1)
    return np.asarray(GRID[above - 1] * (GRID[1] / GRID[0]) ** share)


def posterior(information: Array, score: Array, chance: Array) -> Belief:
    """Return the belief in each block, from its s, its q and its prior chance."""
    # On the grid of tau, these are (grid, blocks, directions), and their sums (grid, blocks).
    variance = GRID[:, None, None] ** 2
    signal = variance * information
    kept = signal / (1 + signal)  # the share of the unshrunk estimate
    freedom = kept.sum(axis=2)
    log_likelihood = (variance * score**2 / (1 + signal) - np.log1p(signal)).sum(axis=2) / 2

    # Bayes's rule. The likelihoods are divided by their peak, so that none overflows.
    ratio = GRID / TYPICAL_SPREAD
    half_cauchy = ratio / (1 + ratio**2)  # as a density of log tau
    half_cauchy /= half_cauchy.sum()
    log_peak = log_likelihood.max(axis=0).clip(min=0)
    if_present = half_cauchy[:, None] * np.exp(log_likelihood - log_peak)
    if_absent = np.exp(-log_peak)
    marginal = chance * if_present.sum(axis=0) + (1 - chance) * if_absent
    probability = chance * if_present / marginal  # of each tau; the rest is that of zero
    log_bayes_factor = log_peak + np.log(if_present.sum(axis=0) + TINY)

    mean_freedom = (probability * freedom).sum(axis=0)
    # A block that the others span has no say in the fit, and may keep its typical spread.
    spanned = freedom[-1] <= 0
    spread = np.where(spanned, TYPICAL_SPREAD * np.sqrt(chance), _spread_at(mean_freedom, freedom))

    # The doubt is the variance that tau's posterior adds to the fit, over what the fit gains from
    # each unit of variance in the prior's mean.
    mean_kept = np.einsum("gb,gbj->bj", probability, kept)
    mean_square_kept = np.einsum("gb,gbj->bj", probability, kept**2)
    variance_of_kept = (mean_square_kept - mean_kept**2).clip(min=0)
    added = (variance_of_kept * score**2 / (information + TINY)).sum(axis=1)
    gain = (information / (1 + spread[:, None] ** 2 * information) ** 2).sum(axis=1)
    doubt = added / (gain + 1e-12)
    return Belief(spread, probability.sum(axis=0), mean_freedom, log_bayes_factor, doubt)
