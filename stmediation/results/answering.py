"""Answering a question: set the fit to it, run the replicates, and wrap them for the user."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from stmediation.checks.findings import check_pairs
from stmediation.data.levels import find_level
from stmediation.data.needs import Need
from stmediation.effects.estimator import Fit
from stmediation.effects.replicates import statistic_of_fit, suited_to
from stmediation.errors import MediationError
from stmediation.process import one_blas_thread
from stmediation.report.notes import bootstrap_notes
from stmediation.results import explaining
from stmediation.results.analysis import Analysis, Question
from stmediation.results.asking import set_to, warnings_of_question
from stmediation.results.axes import Axis
from stmediation.results.combine import mediators_of
from stmediation.results.comparison import Comparison
from stmediation.results.distribution import Distribution, rough_jackknife
from stmediation.results.estimates import Estimates
from stmediation.results.event_study import EventStudy
from stmediation.results.grouping import Subgroups
from stmediation.results.methods import other_methods, side_by_side
from stmediation.results.moderation import (
    resampler_for,
    warnings_of_subgroups,
)
from stmediation.results.projection import project
from stmediation.results.result import MediationResult
from stmediation.results.share import answer_share
from stmediation.results.subgroups import SubgroupEffects
from stmediation.results.worlds import Intervention, Paths
from stmediation.warning import MediationWarning, in_full, warn_now, warnings_or_raise

_SHOWN_AS: dict[str, type[Estimates]] = {
    "by": SubgroupEffects,
    "compare": Comparison,
    "distribution": Distribution,
    "intervene": Intervention,
    "paths": Paths,
}
# What is worked out from the split of the mean, and can only be contrasted, pooled and tested.
_FINAL: dict[str, Callable[[Analysis, Question], Estimates]] = {
    "project": project,
    "share": answer_share,
}


class Study(Analysis):
    """The analysis that `Mediation.fit` makes."""

    def answer(self, question: Question) -> Any:
        if question.asked and question.asked[0] in _FINAL:
            first, *later = question.asked
            if first == "project":
                self.fit.offer.require("project()", Need.MODERATION_BY_TERMS)
            if later:
                raise MediationError(
                    f"{later[0]}() cannot follow {first}(), whose estimates are not effects in "
                    "worlds. Call it on the result of fit()."
                )
            with one_blas_thread():
                return _FINAL[first](self, question)

        bare = replace(question, groupings=())
        if question.asked:
            with one_blas_thread():
                estimates = self._estimate(bare)
        else:
            keys = list(self.fit.estimate.values)
            notes = [*self.notes, *self.warnings]
            estimates = MediationResult(self, bare, self.inference, keys, {}, notes)
        for groups in question.groupings if mediators_of(estimates._keys) else ():
            estimates = estimates.combine(groups)
        return estimates

    def _estimate(self, question: Question) -> Estimates:
        resampler, fit, subgroups = self.resamples(question.n_boot), self.fit, None
        warnings: list[MediationWarning] = []
        if question.subgroups:
            subgroups = Subgroups.read(self.dataset, fit, question)
            fit = subgroups.refit(self.dataset, fit)
            subgroups = subgroups.counted_in(fit)
            resampler = resampler_for(fit, resampler)
            warnings += [*subgroups.warnings()] or [*warnings_of_subgroups(fit)]
        model, fit = fit, set_to(fit, question, subgroups)
        resampler = suited_to(resampler, fit)
        others = other_methods(self, model, question, subgroups)  # checked before the long work

        warnings += warnings_of_question(fit, question)
        statistics = fit.estimator.functional.statistics
        if statistics and statistics.levels and resampler.scheme.leaves_out:
            warnings.append(rough_jackknife())
        warn_now(*warnings)  # before the long work, so that the user can stop it

        keys, axes = list(fit.estimate.values), _axes(fit, question, subgroups)
        inference = self.inference.first(resampler.scheme.count)
        if question.asked != ("compare",) or inference.replicates < resampler.scheme.count:
            inference = resampler.infer(statistic_of_fit(fit), _title(question))
        notes = list(explaining.meaning(fit, question))
        if subgroups:
            notes += subgroups.notes(self.dataset, fit)
        if others:
            inference, keys, of_methods = side_by_side(fit, inference, others, resampler)
            axes = {Axis.METHODS: pd.Index(["transport", *others], name="method")} | axes
            notes += of_methods
        else:
            notes += bootstrap_notes(resampler, inference)
        notes += [*in_full(warnings), *explaining.assumptions(question)]

        estimates = _shown_as(question)(self, question, inference, keys, axes, notes)
        estimates._subgroup_sizes = dict(subgroups.nobs.items()) if subgroups else {}
        estimates._describe(fit, subgroups)
        return estimates

    def comparing(self, treated: Any, control: Any) -> Analysis:
        self.fit.offer.require("contrast()", Need.OTHER_CONTRASTS)
        treatment = self.fit.sample.treatment
        levels = treatment.comparable
        control = levels[0] if control is None else control
        control = levels[find_level(control, levels, "control", treatment.name)]
        treated = levels[find_level(treated, levels, "treated", treatment.name)]
        if control == treated:
            raise MediationError(f"control and treated are both {control!r}. Name two levels.")

        fit = self.fit.comparing(control, treated)
        warnings = warnings_or_raise(check_pairs(fit, self.dataset.spec))
        resampler = suited_to(self.resampler, fit)
        arms = [pair.arm for pair in treatment.pairs if pair.levels == (control, treated)]
        if arms:  # the pair has been estimated already
            positions = [k for k, key in enumerate(self.fit.estimate.values) if key.arm == arms[0]]
            inference = self.inference.at(np.array(positions))
        else:
            warn_now(*warnings)
            inference = resampler.infer(statistic_of_fit(fit), "the contrast")
        checks = in_full(warnings)
        return replace(self, fit=fit, resampler=resampler, inference=inference, warnings=checks)


def _shown_as(question: Question) -> type[Estimates]:
    """The class of the last method that has one. Estimates by period always have theirs."""
    if question.periods:
        return EventStudy
    classes = [_SHOWN_AS[method] for method in question.asked if method in _SHOWN_AS]
    return classes[-1] if classes else Estimates


def _axes(fit: Fit, question: Question, subgroups: Subgroups | None) -> dict[Axis, pd.Index]:
    axes, statistics = {}, fit.estimator.functional.statistics
    if subgroups is not None:
        axes[Axis.SUBGROUPS] = subgroups.nobs.index
    if question.periods:
        axes[Axis.PERIODS] = pd.Index(question.periods, name="period")
    if statistics is not None:
        axes[Axis.STATISTICS] = pd.Index(statistics.names, name="statistic")
    return axes


def _title(question: Question) -> str:
    """The name of its replicates, in a progress bar or a warning."""
    return f"{question.asked[-1]}()"
