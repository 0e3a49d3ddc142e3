"""The weighted least-squares regression of the units' effects d on some regressors X:

    b = (X'WX)^-1 X'W d.

Its slopes are indices of moderated mediation (Hayes, 2015), with no linear model behind d.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from stmediation.arrays import TINY, Array
from stmediation.data.frame import Frame
from stmediation.data.needs import Need
from stmediation.data.treatment import Level
from stmediation.effects.estimator import Fit
from stmediation.effects.functional import Contrasts
from stmediation.effects.keys import Key, Kind, Values
from stmediation.effects.replicates import statistic_of_measure, suited_to
from stmediation.errors import EstimationError, MediationError
from stmediation.estimands.analysis import Analysis
from stmediation.estimands.base import Answer, OfUnitEffects
from stmediation.estimands.split import contrasts_of_effect
from stmediation.estimands.subgroups import (
    counted_rows,
    notes_on_moderators,
    refitted,
    resampler_for,
    subgroup_masks,
    warnings_of_subgroups,
)
from stmediation.formula.names import Expression, Names
from stmediation.formula.syntax import split_outside
from stmediation.inference.resampler import Resampler
from stmediation.questions_data.subgroups import AskedTerms
from stmediation.report.notes import bootstrap_notes, estimand
from stmediation.warning import in_full, warn_now


@dataclass(frozen=True, eq=False)
class Projection(OfUnitEffects):
    """The regression of the units' values of one effect on the right side of a formula."""

    terms: str
    effect: str
    scope: Mapping[str, Any]  # the caller's values that the terms use

    method = "project"
    needs = (Need.MODERATION_BY_TERMS,)

    def estimate(self, analysis: Analysis, resampler: Resampler) -> Answer:
        sample = analysis.fit.sample
        self.check(analysis.fit)
        contrasts_of_effect(analysis.fit, self, self.effect)  # an unknown effect is refused first
        terms = AskedTerms(analysis.dataset, self.terms, self.scope)
        population = np.zeros(sample.nobs, dtype=bool)
        for level in analysis.fit.groups:
            population[sample.rows[level]] = True
        regressors, names = terms.regressors(population)

        fit = refitted(analysis.dataset, analysis.fit, terms.moderators(counted_rows(analysis.fit)))
        resampler = suited_to(resampler_for(fit, resampler), fit, subgroup_masks(fit.sample))
        warnings = list(warnings_of_subgroups(fit))
        warn_now(*warnings)  # before the long work, so that the user can stop it

        before, after = (pd.Index(each.everyone.position) for each in (sample, fit.sample))
        regressors = regressors[before.get_indexer(after)]  # new covariates may reorder tied rows
        contrasts = contrasts_of_effect(fit, self, self.effect)
        regression = EffectRegression(contrasts, regressors, names)
        point = regression.of(fit)
        inference = resampler.infer(statistic_of_measure(fit, regression.of), "project()")

        lacking = int((population & ~terms.complete).sum())
        notes = [
            estimand(fit, "unit by unit, for"),
            "The slopes are indices of moderated mediation.",
            *notes_on_moderators(fit, terms.following),
            *([f"{lacking:,} units with a missing value are left out."] if lacking else []),
            *bootstrap_notes(resampler, inference),
            *in_full(warnings),
        ]
        # A slope has the outcome's unit over its term's. The terms repeat for each treated level.
        largest = np.resize(np.abs(regressors).max(axis=0), len(point))
        magnitudes = analysis.outline.outcome_std / np.where(largest > 0, largest, 1)
        title = f"The units' {self.effect} effects, regressed on {self.terms}"
        return Answer(inference, list(point), notes, title=title, magnitudes=magnitudes)


def scope_of_terms(frame: Frame, terms: Any, callers: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return those of the caller's values that the terms use. A whole formula is refused."""
    if not isinstance(terms, str) or len(split_outside(terms, "~")) > 1:
        raise MediationError(f"project takes terms alone, such as 'age + C(sex)'; got {terms!r}.")
    return Expression(terms, Names(frame.columns, len(frame), callers)).scope


@dataclass(frozen=True)
class EffectRegression:
    """The coefficients b in any fit. `contrasts` has each group's d, for each arm."""

    contrasts: Mapping[Level, Contrasts]
    regressors: Array  # (rows of the sample, terms), all zero in a row that lacks any
    names: Sequence[str]

    def of(self, fit: Fit) -> Values:
        """The coefficients under one fit."""
        matrices, effects, weights = [], [], []
        for level, counted in fit.counted().items():
            moved = fit.groups[level]
            found = self.contrasts[level].evaluate(partial(fit.model.expected, moved))
            # Which of a cell's rows gets which counterfactual is arbitrary, so they are averaged.
            cell = moved.units.group.cell[moved.units.rows]
            mass = np.bincount(cell, moved.weights)[cell]
            effects.append(
                [np.bincount(cell, moved.weights * d)[cell] / mass for d in found.values()]
            )
            matrices.append(self.regressors[fit.sample.rows[level]][moved.units.rows])
            weights.append(counted)

        root = np.sqrt(np.concatenate(weights))[:, None]
        scales = np.abs(self.regressors).max(axis=0) + TINY  # so that units do not set the rank
        matrix = np.vstack(matrices) / scales * root
        coef, _, rank, _ = np.linalg.lstsq(matrix, np.hstack(effects).T * root, rcond=1e-10)
        if rank < len(self.names):
            raise EstimationError(
                "the terms of project() are collinear among the units",
                "Drop one, or merge rare labels.",
            )
        return {
            Key(Kind.TERM, name, effect.arm): value
            for effect, column in zip(found, coef.T / scales, strict=True)
            for name, value in zip(self.names, column, strict=True)
        }
