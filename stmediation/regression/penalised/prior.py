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
    """For each block: its spread tau, the chance that it is there, and its degrees of freedom.

    Not knowing tau adds to the variance of the coefficients. Drawing the prior's mean with the
    variance tau^2 + `doubt` puts that into the replicates too.
    """

    spread: Array
    chance: Array
    freedom: Array
    evidence: Array  # the log of its Bayes factor against being absent
    doubt: Array


def usual_chance(orders: Array, per_order: float) -> Array:
    """The prior chance that terms of these orders are there. One of order zero always is."""
    return np.asarray(per_order ** np.maximum(orders, 0))


def learnt_chance(
    usual: Array, orders: Array, chances: Array, candidates: Mapping[int, int]
) -> Array:
    """The `usual` chances, moved toward the share of each order's `candidates` that are there.

    So among hundreds of products, one needs more evidence than among three (Scott and Berger,
    2010), and a truth that is linear in some variables is more readily taken so in the rest.
    """
    found = (orders[:, None] == orders) @ chances
    tried = np.array([candidates[order] for order in orders.tolist()])
    return np.where(orders > 0, (found + _PRIOR_TERMS * usual) / (tried + _PRIOR_TERMS), 1.0)


def evidence(
    coef: Array, covariance: Array, blocks: Sequence[Array], precisions: Array
) -> tuple[Array, Array]:
    """s and q (blocks, widest), from the posterior under the present priors. Zeros pad them."""
    widths = np.array([len(block) for block in blocks])
    information, score = np.zeros((2, len(blocks), widths.max()))
    for width in np.unique(widths):
        same = np.flatnonzero(widths == width)
        at = np.array([blocks[k] for k in same.tolist()])
        variances, directions = np.linalg.eigh(covariance[at[:, :, None], at[:, None, :]])
        information[same, :width] = 1 / variances - precisions[same, None]
        score[same, :width] = np.einsum("bij,bi->bj", directions, coef[at]) / variances
    return np.maximum(information, 0), score


def joint_evidence(coef: Array, covariance: Array, blocks: Sequence[Array]) -> Array:
    """The log Bayes factor of each block, whose coefficients have the prior variance one."""
    information, score = evidence(coef, covariance, blocks, np.ones(len(blocks)))
    return np.asarray((score**2 / (1 + information) - np.log1p(information)).sum(axis=1) / 2)


def _log_spread_at(wanted: Array, curves: Array) -> Array:
    """Where each rising curve (grid, blocks) reaches its wanted value."""
    blocks = np.arange(len(wanted))
    above = (curves < wanted).sum(axis=0).clip(1, len(GRID) - 1)
    low, high = curves[above - 1, blocks], curves[above, blocks]
    share = ((wanted - low) / np.maximum(high - low, 1e-12)).clip(0, 1)
    return np.asarray(np.log(GRID[above - 1]) + share * np.log(GRID[1] / GRID[0]))


def posterior(information: Array, score: Array, chance: Array) -> Belief:
    """The belief in each block, from its s, its q and its prior chance."""
    signal = GRID[:, None, None] ** 2 * information
    fit = GRID[:, None, None] ** 2 * score**2 / (1 + signal)
    log_likelihood = (fit - np.log1p(signal)).sum(axis=2) / 2
    kept = signal / (1 + signal)  # the share of the unshrunk estimate, in each direction
    freedom = kept.sum(axis=2)

    ratio = GRID / TYPICAL_SPREAD
    half_cauchy = ratio / (1 + ratio**2)  # as a density of log tau
    top = log_likelihood.max(axis=0).clip(min=0)
    if_there = (half_cauchy / half_cauchy.sum())[:, None] * np.exp(log_likelihood - top)
    there = chance * if_there
    total = there.sum(axis=0) + (1 - chance) * np.exp(-top)
    there /= total
    expected = (there * freedom).sum(axis=0)

    log_spread = _log_spread_at(np.log(expected + TINY), np.log(freedom + TINY))
    # A block that the others span has no say in the fit, and may keep its typical spread.
    spread = np.where(freedom[-1] > 0, np.exp(log_spread), TYPICAL_SPREAD * np.sqrt(chance))

    mean_kept, mean_square = (np.einsum("gb,gbj->bj", there, x) for x in (kept, kept**2))
    added = ((mean_square - mean_kept**2).clip(min=0) * score**2 / (information + TINY)).sum(axis=1)
    passed_on = (information / (1 + spread[:, None] ** 2 * information) ** 2).sum(axis=1)
    log_factor = top + np.log(if_there.sum(axis=0) + TINY)
    return Belief(spread, there.sum(axis=0), expected, log_factor, added / (passed_on + 1e-12))
