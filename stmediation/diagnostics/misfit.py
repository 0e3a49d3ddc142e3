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

from stmediation.arrays import TINY, Array, Columns, cluster_sums, mean, take
from stmediation.data.sample import Level
from stmediation.effects.estimands import MAIN
from stmediation.effects.estimator import Fit
from stmediation.effects.outcome import Glm
from stmediation.regression.basis import Basis
from stmediation.regression.flexible import cautious_selector, subsample
from stmediation.regression.glm import mean_and_slope
from stmediation.regression.targeting import candidates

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

    def __init__(self, fit: Fit, g: Level) -> None:
        sample, model = fit.sample, fit.estimator.outcomes[g]
        self.group = group = sample.groups[g]
        own, other = (subsample(sample.groups[k], _SCREENED_ROWS) for k in (g, sample.other(g)))
        forms = cautious_selector(sample, sample.predictors, own, other).forms
        doubtful = candidates(forms, own, other, products=_PRODUCTS)
        self.glm = model.full if isinstance(model, Glm) else None
        design = fit.overlap.given_all.basis.design.plus(doubtful)
        design = design.plus(self.glm.design.blocks if self.glm else ())
        self.terms, self.covariates = (
            Basis(each, group.columns, group.mass, sample.variables)
            for each in (design, design.within(sample.covariates))
        )
        self.residual = group.y - model.predicted
        self.std = np.sqrt(mean(self.residual**2, group.weights))
        if sample.outcome.levels is not None:
            p = np.clip(model.predicted / sample.outcome.step, _SURE, 1 - _SURE)
            self.std = sample.outcome.step * np.sqrt(p * (1 - p))

    def absorbed(self, weights: Array) -> Array:
        """The part of these weights that the fit has already made orthogonal to its residuals."""
        if self.glm is None:
            return np.zeros(len(weights))
        columns, basis = self.group.columns, self.glm.basis
        slope = mean_and_slope(self.glm.family, basis.predict(columns, self.glm.coef))[1]
        matrix = self.glm.design.matrix(columns)
        matrix = np.column_stack([np.ones(len(matrix)), matrix - matrix.mean(axis=0)])
        matrix /= np.abs(matrix).max(axis=0) + TINY
        weighted = matrix.T * (self.group.mass * slope)
        return np.asarray(
            matrix @ np.linalg.lstsq(weighted @ matrix, weighted @ weights, rcond=1e-10)[0]
        )


def _matching(basis: Basis, own: Array, columns: Columns, weights: Array) -> Array:
    """Weights of the basis's cells, relative to their `own`, that give them the units' means."""
    blocks = (slice(start, start + _BLOCK) for start in range(0, len(weights), _BLOCK))
    totals = sum(weights[b] @ basis.coordinates(take(columns, b)) for b in blocks)
    return basis.predict(basis.columns, totals / own.sum())


def misfit_table(fit: Fit) -> pd.DataFrame:
    """By effect: what correcting each kind of model would add to it, with standard errors."""
    sample, models = fit.sample, {level: _Model(fit, level) for level in fit.sample.groups}
    sums = {k: _Sums(*np.zeros((4, len(g.cell), len(MAIN)))) for k, g in sample.groups.items()}
    kept = sum(moved.units.weights @ fit.kept[k] for k, moved in fit.population.items())
    transport = np.zeros(len(MAIN))
    for level, moved in fit.population.items():
        worlds, counted = (
            fit.estimator.decompositions[level],
            moved.units.weights * fit.kept[level] / kept,
        )
        everyone = moved.units.weights * counted.sum() / moved.units.weights.sum()
        own, other = worlds.start.outcome, worlds.end.outcome
        # Each world has the outcome model of a group g, and the mediators of a group j.
        for world, j in ((worlds.start, own), (worlds.crossed, other), (worlds.end, other)):
            g, columns = world.outcome, moved.walk(world)
            signs = np.array([worlds.contrasts[label].get(world, 0) for label in MAIN])
            model, group = models[g], sample.groups[g]
            weights = _matching(model.terms, group.mass, columns, counted)
            absorbed, errors = model.absorbed(weights), group.weights * model.residual
            sums[g].outcome += np.outer((weights - absorbed)[group.cell] * errors, signs)
            usual = group.weights * model.std
            sums[g].outcome_noise += np.outer((weights - absorbed)[group.cell] * usual, signs)
            noise = absorbed if model.glm else weights
            sums[g].effect_noise += np.outer(noise[group.cell] * errors, signs)

            # Trimming has no counterpart among real rows, so the transport is checked on all units.
            mu, basis, real = fit.outcomes[g], models[j].covariates, sample.groups[j]
            weights, values = (
                _matching(basis, real.mass, columns, everyone),
                mu(real.columns),
            )
            unexplained = values - basis.predict(
                real.columns, basis.least_squares(values, real.mass)
            )
            noise = np.outer((weights * unexplained)[real.cell] * real.weights, signs)
            sums[j].effect_noise += noise
            if j != level:
                transport += signs * ((weights * real.mass) @ values - everyone @ mu(columns))
                sums[j].transport_noise += noise

    clusters = sample.clusters
    if clusters is None and any(group.copies for group in sample.groups.values()):
        clusters = sample.everyone.cell

    def error(name: str) -> Array:
        rows = sample.join({level: getattr(each, name) for level, each in sums.items()})
        return np.asarray(np.linalg.norm(cluster_sums(rows - rows.mean(axis=0), clusters), axis=0))

    table = {
        "estimate": [fit.estimate.values[label] for label in MAIN],
        "std_err": error("effect_noise"),
        "outcome": sum(each.outcome.sum(axis=0) for each in sums.values()),
        # The first is too small where few rows carry the check, the second where noise is uneven.
        "outcome_std_err": np.maximum(
            error("outcome"),
            np.sqrt(sum((each.outcome_noise**2).sum(axis=0) for each in sums.values())),
        ),
        "transport": transport,
        "transport_std_err": error("transport_noise"),
    }
    return pd.DataFrame(table, index=list(MAIN))
