"""The outcome models of a fit, as ``outcome_models`` holds them."""

from copy import copy
from dataclasses import dataclass
from typing import Any

from stmediation.arrays import Array, Columns
from stmediation.data import sharing
from stmediation.data.treatment import OBSERVED, Level
from stmediation.effects.estimator import Fit
from stmediation.identification.dataset import Dataset
from stmediation.inference.resampler import Resampler
from stmediation.results.reported import ReportedRegression
from stmediation.results.reporter import Coefficients, Equation, Reporter
from stmediation.structural.outcome_models import OutcomeRegression


def outcome_models(dataset: Dataset, fit: Fit, resampler: Resampler) -> dict[Level, Any]:
    """Each group's model: a regression as it is reported, and a learner as it is."""
    if fit.sample.graph.outcome.labels:
        return _by_event(dataset, fit, resampler)
    sample = fit.sample
    reported: dict[Level, Any] = {}
    for level in filter(fit.estimator.outcome_models.__contains__, sample.groups):
        model = fit.estimator.outcome_models[level]
        key = sample.treatment.name if level == OBSERVED else level
        if model.learner is None:
            reported[key] = _regression(dataset, resampler, level, model.surrogate)
        else:
            reported[key] = model.learner.estimator
    return reported


def _by_event(dataset: Dataset, fit: Fit, resampler: Resampler) -> dict[Level, Any]:
    """For an outcome of several labels, each group's models by their event."""
    reported: dict[Level, Any] = {}
    for name, event in fit.events.items():
        of_event = copy(dataset)
        of_event.sample = event.sample
        for level, model in outcome_models(of_event, event, resampler).items():
            reported.setdefault(level, {})[name] = model
    return reported


def _regression(
    dataset: Dataset, resampler: Resampler, level: Level, model: OutcomeRegression
) -> ReportedRegression:
    """A named or a penalised model, on the rows that it was fitted to."""
    sample, outcome, family = dataset.sample, dataset.sample.graph.outcome, model.family
    reporter = Reporter(dataset, resampler, sharing.fitted_groups(sample, level))
    y, weights = reporter.y, reporter.weights
    if family in ("logit", "probit"):
        y = (y - outcome.low) / outcome.step
    index = _Index(model, model.index_origin)
    line = index(reporter.columns) - model.absorbed_effects(reporter.columns, weights)
    design, curves = model.reported_terms(sample.graph.outcome_matrix)
    equation = Equation(dataset, outcome.name, family, design, level, index, curves)
    return ReportedRegression(Coefficients(reporter, equation, y, line))


@dataclass(frozen=True)
class _Index:
    """A model's linear predictor, plus a constant `origin`."""

    model: OutcomeRegression
    origin: float

    def __call__(self, columns: Columns) -> Array:
        return self.model.index(columns) + self.origin
