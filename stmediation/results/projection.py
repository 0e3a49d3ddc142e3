"""`project`: from the user's terms to the regression of the units' effects on them."""

from typing import Any

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.data.asked_terms import AskedTerms
from stmediation.effects.projection import Projection
from stmediation.effects.replicates import statistic_of_measure, suited_to
from stmediation.report.notes import bootstrap_notes, estimand
from stmediation.results.analysis import Analysis, Question
from stmediation.results.combine import contrasts_of_effect
from stmediation.results.estimates import Estimates
from stmediation.results.moderation import (
    counted_rows,
    notes_on_moderators,
    refitted,
    resampler_for,
    subgroup_masks,
    warnings_of_subgroups,
)
from stmediation.warning import in_full, warn_now


class Projected(Estimates):
    """The regression of the units' effects on some terms, from :meth:`MediationResult.project`."""

    def __init__(self, *arguments: Any, ranges: Array) -> None:
        self._ranges = ranges  # the largest absolute value of each term
        super().__init__(*arguments)

    @property
    def _sizes(self) -> Array:
        ranges = np.resize(self._ranges, len(self._keys))  # they repeat for each treated level
        return np.asarray(self._outline.outcome_std / np.where(ranges > 0, ranges, 1))

    def _title(self, column: tuple[object, ...]) -> str:
        assert self._question.projection is not None
        terms, effect = self._question.projection
        return f"The units' {effect} effects, regressed on {terms}"


def project(analysis: Analysis, question: Question) -> Projected:
    """The answer to a question that has a projection."""
    assert question.projection is not None
    (text, effect), sample = question.projection, analysis.fit.sample
    contrasts_of_effect(analysis.fit, question.groupings, effect)  # any refusal comes first
    terms = AskedTerms(analysis.dataset, text, question.scopes[0])
    population = np.zeros(sample.nobs, dtype=bool)
    for level in analysis.fit.groups:
        population[sample.rows[level]] = True
    regressors, names = terms.regressors(population)

    fit = refitted(analysis.dataset, analysis.fit, terms.moderators(counted_rows(analysis.fit)))
    resampler = resampler_for(fit, analysis.resamples(question.n_boot))
    resampler = suited_to(resampler, fit, subgroup_masks(fit.sample))
    warnings = list(warnings_of_subgroups(fit))
    warn_now(*warnings)  # before the long work, so that the user can stop it

    before, after = (pd.Index(each.everyone.position) for each in (sample, fit.sample))
    regressors = regressors[before.get_indexer(after)]  # new covariates may reorder tied rows
    contrasts = contrasts_of_effect(fit, question.groupings, effect)
    projection = Projection(fit.estimator, contrasts, regressors, names)
    point = projection.of(fit)
    inference = resampler.infer(statistic_of_measure(fit, projection.of), "project()")

    lacking = int((population & ~terms.complete).sum())
    notes = [
        estimand(fit, "unit by unit, for"),
        "The slopes are indices of moderated mediation.",
        *notes_on_moderators(fit, terms.following),
        *([f"{lacking:,} units with a missing value are left out."] if lacking else []),
        *bootstrap_notes(resampler, inference),
        *in_full(warnings),
    ]
    ranges = np.abs(regressors).max(axis=0)
    return Projected(analysis, question, inference, list(point), {}, notes, ranges=ranges)
