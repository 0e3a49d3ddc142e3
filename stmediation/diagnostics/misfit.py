"""Whether the models are right where the split depends on them.

The effects are differences of three means of an outcome model mu, each over a world of the
population's units. Each mean can be checked against real rows, by the two terms that a doubly
robust estimator would add to it:

    outcome:    the mean of y - mu in mu's own group, reweighted to look like that world;
    transport:  the mean of mu in the group whose mediators the world has, reweighted to its
                covariates, less the mean of mu in the world.

The weights are the least-squares ones that match the world's means of many terms (Riesz
regression; Chernozhukov, Newey and Singh, 2022).
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from stmediation.arrays import Array, Columns, cluster_sums, mean, take
from stmediation.effects.outcome import Glm
from stmediation.regression.basis import Basis
from stmediation.regression.flexible import cautious_selector, rows_of
from stmediation.regression.glm import mean_and_slope
from stmediation.regression.targeting import candidates
from stmediation.results.analysis import Analysis

EFFECTS = ["indirect", "direct", "total"]
_SIGNS = np.array([[-1, 0, -1], [1, -1, 0], [0, 1, 1]])  # of the start, crossed and end worlds
_SCREENED_ROWS = 5000
_PRODUCTS = 5  # the most imbalanced; each one more makes the check noisier
_SURE = 0.01  # no fitted probability is trusted to be nearer to 0 or 1
_BLOCK = 50_000  # units whose terms are held at once


@dataclass
class _Sums:
    """One group's share of each effect's checks, and of their noise, row by row."""

    outcome: Array
    outcome_noise: Array  # what it would be if every residual had its usual size
    effect_noise: Array
    transport_noise: Array


class _Model:
    """One group's outcome model, with the terms that it is checked on."""

    def __init__(self, analysis: Analysis, g: int) -> None:
        sample, model = analysis.sample, analysis.estimator.outcomes[g]
        self.group = group = sample.groups[g]
        own, other = (rows_of(sample.groups[k], _SCREENED_ROWS) for k in (g, 1 - g))
        forms = cautious_selector(sample, sample.predictors, own, other).forms
        doubtful = candidates(forms, own, other, products=_PRODUCTS)
        self.glm = model.full if isinstance(model, Glm) else None
        design = analysis.overlap.given_all.basis.design.plus(doubtful)
        design = design.plus(self.glm.design.blocks if self.glm else ())
        self.terms, self.covariates = (
            Basis(each, group.columns, group.full.weight, sample.variables)
            for each in (design, design.within(sample.covariates))
        )
        self.residual = group.y - model.predicted
        self.spread = np.sqrt(mean(self.residual**2, group.row_weight))
        if sample.outcome.levels is not None:
            p = np.clip(model.predicted / sample.outcome.step, _SURE, 1 - _SURE)
            self.spread = sample.outcome.step * np.sqrt(p * (1 - p))

    def absorbed(self, weights: Array) -> Array:
        """The part of these weights that the fit has already made orthogonal to its residuals."""
        if self.glm is None:
            return np.zeros(len(weights))
        columns, basis = self.group.columns, self.glm.basis
        slope = mean_and_slope(self.glm.family, basis.predict(columns, self.glm.coef))[1]
        matrix = self.glm.design.matrix(columns)
        matrix = np.column_stack([np.ones(len(matrix)), matrix - matrix.mean(axis=0)])
        matrix /= np.abs(matrix).max(axis=0) + 1e-300
        weighted = matrix.T * (self.group.full.weight * slope)
        return np.asarray(
            matrix @ np.linalg.lstsq(weighted @ matrix, weighted @ weights, rcond=1e-10)[0]
        )


def _matching(basis: Basis, own: Array, columns: Columns, weights: Array) -> Array:
    """Weights of the basis's cells, relative to their `own`, that give them the units' means."""
    blocks = (slice(start, start + _BLOCK) for start in range(0, len(weights), _BLOCK))
    totals = sum(weights[b] @ basis.coordinates(take(columns, b)) for b in blocks)
    return basis.predict(basis.columns, totals / own.sum())


def misfit_table(analysis: Analysis) -> pd.DataFrame:
    """By effect: what correcting each kind of model would add to it, with standard errors."""
    sample, models = analysis.sample, [_Model(analysis, g) for g in (0, 1)]
    sums = [_Sums(*np.zeros((4, len(group.cell), 3))) for group in sample.groups]
    kept = sum(move.units.weight @ move.kept for move in analysis.moves)
    transport = np.zeros(3)
    for move in analysis.moves:
        r, journey = move.fit.oriented(move.source, move.journey)
        worlds = (r, r, journey.own), (r, 1 - r, journey.moved), (1 - r, 1 - r, journey.moved)
        counted = move.units.weight * move.kept / kept
        everyone = move.units.weight * counted.sum() / move.units.weight.sum()
        for (g, j, columns), signs in zip(worlds, -_SIGNS if r else _SIGNS, strict=True):
            model, group = models[g], sample.groups[g]
            weights = _matching(model.terms, group.full.weight, columns, counted)
            absorbed, errors = model.absorbed(weights), group.row_weight * model.residual
            sums[g].outcome += np.outer((weights - absorbed)[group.cell] * errors, signs)
            usual = group.row_weight * model.spread
            sums[g].outcome_noise += np.outer((weights - absorbed)[group.cell] * usual, signs)
            noise = absorbed if model.glm else weights
            sums[g].effect_noise += np.outer(noise[group.cell] * errors, signs)

            # Trimming has no counterpart among real rows, so the transport is checked on all units.
            mu, basis, real = analysis.fit.outcomes[g], models[j].covariates, sample.groups[j]
            weights, values = (
                _matching(basis, real.full.weight, columns, everyone),
                mu(real.columns),
            )
            unexplained = values - basis.predict(
                real.columns, basis.least_squares(values, real.full.weight)
            )
            noise = np.outer((weights * unexplained)[real.cell] * real.row_weight, signs)
            sums[j].effect_noise += noise
            if j != move.source:
                transport += signs * (
                    (weights * real.full.weight) @ values - everyone @ mu(columns)
                )
                sums[j].transport_noise += noise

    clusters = analysis.clusters
    if clusters is None and any(group.copies for group in sample.groups):
        clusters = sample.gather(
            sample.groups[0].cell, sample.groups[1].cell + len(sample.groups[0].weight)
        )

    def error(name: str) -> Array:
        rows = sample.gather(*(getattr(each, name) for each in sums))
        return np.asarray(np.linalg.norm(cluster_sums(rows - rows.mean(axis=0), clusters), axis=0))

    table = {
        "estimate": analysis.point[:3],
        "std_err": error("effect_noise"),
        "outcome": sum(each.outcome.sum(axis=0) for each in sums),
        # The first is too small where few rows carry the check, the second where noise is uneven.
        "outcome_std_err": np.maximum(
            error("outcome"), np.sqrt(sum((each.outcome_noise**2).sum(axis=0) for each in sums))
        ),
        "transport": transport,
        "transport_std_err": error("transport_noise"),
    }
    return pd.DataFrame(table, index=EFFECTS)
