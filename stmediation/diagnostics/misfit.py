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
from functools import cache, partial

import numpy as np
import pandas as pd

from stmediation.arrays import Array, cluster_sums, mean, take, thin
from stmediation.data.design import Design
from stmediation.data.sample import Level, Sample
from stmediation.effects.estimands import MAIN
from stmediation.effects.estimator import Fit
from stmediation.effects.identification import determines
from stmediation.effects.outcome import Learner
from stmediation.regression.basis import Basis
from stmediation.regression.glm import mean_and_slope
from stmediation.regression.penalised.terms import Form, Term, candidates
from stmediation.transport.worlds import Counterfactuals

_SCREENED_ROWS = 5000
_PRODUCTS = 5  # the most imbalanced; each one more makes the check noisier
_WIDEST = 4  # columns of a product with labels, for the same reason
_SURE = 0.01  # no fitted probability is trusted to be nearer to 0 or 1


@dataclass
class _Sums:
    """Each row's share of each effect's checks, and of their noise."""

    outcome: Array
    outcome_noise: Array  # what it would be if every residual had its usual size
    effect_noise: Array
    transport_noise: Array


def _doubtful(sample: Sample) -> list[Term]:
    """Each number's first bends, and the products that go most with the treatment."""
    cells, rows = thin(len(sample.everyone.counts), _SCREENED_ROWS), sample.everyone
    columns, weights = take(rows.columns, cells), rows.mass[cells]
    design = Design.of([*sample.predictors, *sample.dose], sample.variables)
    terms = candidates(Form(design), columns, weights, sample.variables)
    terms = [term for term in terms if term.order == 1 and term.width <= _WIDEST]
    treatment = (
        columns[sample.switch] if sample.continuous else sample.in_group(sample.treated)[cells]
    )
    contrast = weights * (treatment - mean(treatment, weights))

    def imbalance(term: Term) -> float:
        return float(np.abs(contrast @ term.matrix(columns)).max())

    products = sorted((term for term in terms if len(term.factors) > 1), key=imbalance)
    return [term for term in terms if len(term.factors) == 1] + products[-_PRODUCTS:]


class _Model:
    """One group's outcome model, with the terms that it is checked on."""

    def __init__(self, fit: Fit, doubtful: list[Term], g: Level) -> None:
        sample, model = fit.sample, fit.estimator.outcomes[g]
        self.group, self.rows = group, _ = sample.fitted_on(g)
        self.glm = None if isinstance(model, Learner) else model
        design = sample.completed(fit.overlap.design.plus(doubtful))
        design = design.plus(self.glm.design.blocks if self.glm else ())
        given = design.within([*sample.covariates, sample.switch, *sample.fixed])
        # In a difference in differences the treatment is itself a product of the covariates.
        if sample.shared and determines(sample, given.within([*sample.covariates, *sample.fixed])):
            given = sample.linear(sample.covariates)
        self.terms, self.covariates = (
            Basis(each, group.columns, group.mass, sample.variables) for each in (design, given)
        )
        if self.glm:
            self._fitted = Basis(self.glm.design, group.columns, group.mass, sample.variables)
            slopes = mean_and_slope(self.glm.family, self.glm.index(group.columns))[1]
            self._information = group.mass * slopes
        self.residual = group.y - model.predicted
        self.std = np.sqrt(mean(self.residual**2, group.weights))
        if sample.outcome.levels is not None:
            p = np.clip(model.predicted / sample.outcome.step, _SURE, 1 - _SURE)
            self.std = sample.outcome.step * np.sqrt(p * (1 - p))

    def absorbed(self, weights: Array) -> Array:
        """The part of these weights that the fit has already made orthogonal to its residuals."""
        if self.glm is None:
            return np.zeros(len(weights))
        coef = self._fitted.least_squares(weights, self._information)
        return self._fitted.predict(self.group.columns, coef)


def _within_levels(
    fit: Fit,
    to: Level,
    basis: Basis,
    moved: Counterfactuals,
    new: Array,
    real: Array,
    weights: Array,
) -> Array:
    """Each row's share of the transport's check, where the groups share their models.

    Once moved, units should not differ from the other group's in their own levels. That holds
    however the effect varies between levels, as a comparison with a fitted effect would not.
    """
    sample, rows, level = fit.sample, fit.sample.everyone, moved.units.level
    values = real[rows.cell]
    values[sample.rows[level]] = new
    there, here = (
        basis.balancing(rows.mass, sample.at(k, moved.units.columns), weights) for k in (to, level)
    )
    coef = basis.least_squares(*rows.pool_mean(values, rows.weights))
    pull = (there - here)[rows.cell] * rows.weights
    residual = values - basis.predict(rows.columns, coef)[rows.cell]
    return np.asarray(pull * residual + pull @ values / len(pull))


def misfit_table(fit: Fit) -> pd.DataFrame:
    """By effect: what correcting each kind of model would add to it, with standard errors."""
    sample, build = fit.sample, cache(partial(_Model, fit, _doubtful(fit.sample)))
    models = {k: build(sample.modelled[0] if sample.shared else k) for k in sample.pair}
    sums = _Sums(*np.zeros((4, sample.nobs, len(MAIN))))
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
            g, columns = world.outcome, sample.at(world.outcome, moved.walk(world))
            there = sample.at(j, moved.units.columns)
            signs = np.array([worlds.contrasts[label].get(world, 0) for label in MAIN])
            model, group, rows = models[g], models[g].group, models[g].rows
            weights = model.terms.balancing(group.mass, columns, counted)
            absorbed, errors = model.absorbed(weights), group.weights * model.residual
            sums.outcome[rows] += np.outer((weights - absorbed)[group.cell] * errors, signs)
            usual = group.weights * model.std
            sums.outcome_noise[rows] += np.outer((weights - absorbed)[group.cell] * usual, signs)
            noise = absorbed if model.glm else weights
            sums.effect_noise[rows] += np.outer(noise[group.cell] * errors, signs)

            # Trimming has no counterpart among real rows, so the transport is checked on all units.
            mu, basis, real = fit.outcomes[g], models[j].covariates, models[j].group
            weights, values = (
                basis.balancing(real.mass, there, everyone),
                mu(sample.at(g, real.columns)),
            )
            coef = basis.least_squares(values, real.mass)
            unexplained = values - basis.predict(real.columns, coef)
            explained = basis.predict(there, coef)  # varies with the covariates
            sums.effect_noise[sample.rows[level]] += np.outer(
                everyone * (explained - mean(explained, moved.units.weights)), signs
            )
            noise = np.outer((weights * unexplained)[real.cell] * real.weights, signs)
            sums.effect_noise[models[j].rows] += noise
            if sample.continuous:  # no rows have the new doses, to set the moved units against
                transport[:] = np.nan
            elif j != level and sample.shared:
                errors = _within_levels(fit, j, basis, moved, mu(columns), values, everyone)
                transport += signs * errors.sum()
                sums.transport_noise += np.outer(errors, signs)
            elif j != level:
                transport += signs * ((weights * real.mass) @ values - everyone @ mu(columns))
                sums.transport_noise[models[j].rows] += noise

    clusters = sample.clusters
    if clusters is None and any(group.copies for group in sample.groups.values()):
        clusters = sample.everyone.cell

    def error(rows: Array) -> Array:
        return np.asarray(np.linalg.norm(cluster_sums(rows - rows.mean(axis=0), clusters), axis=0))

    table = {
        "estimate": [fit.estimate.values[label] for label in MAIN],
        "std_err": error(sums.effect_noise),
        "outcome": sums.outcome.sum(axis=0),
        # The first is too small where few rows carry the check, the second where noise is uneven.
        "outcome_std_err": np.maximum(
            error(sums.outcome), np.linalg.norm(sums.outcome_noise, axis=0)
        ),
        "transport": transport,
        "transport_std_err": error(sums.transport_noise) + 0 * transport,
    }
    return pd.DataFrame(table, index=list(MAIN))
