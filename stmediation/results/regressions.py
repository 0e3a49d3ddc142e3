"""The outcome models of a fit, as ``outcome_models`` holds them."""

from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from stmediation.arrays import Array, Columns, mean
from stmediation.data import sharing
from stmediation.data.treatment import OBSERVED, Level
from stmediation.effects.estimator import Fit
from stmediation.identification.dataset import Dataset
from stmediation.inference.resampler import Resampler
from stmediation.results.reported import ReportedRegression
from stmediation.results.reporter import Coefficients, Equation, Reporter
from stmediation.structural.flexible import Flexible
from stmediation.structural.outcome_models import Glm


def outcome_models(dataset: Dataset, fit: Fit, resampler: Resampler) -> dict[Level, Any]:
    """Each group's model: a regression as it is reported, and a learner as it is."""
    if fit.sample.graph.outcome.labels:
        return _by_event(dataset, fit, resampler)
    sample = fit.sample
    reported: dict[Level, Any] = {}
    for level in filter(fit.estimator.outcome_models.__contains__, sample.groups):
        model = fit.estimator.outcome_models[level]
        key = sample.treatment.name if level == OBSERVED else level
        if isinstance(model, Glm | Flexible):
            reported[key] = _regression(dataset, resampler, level, model)
        else:
            reported[key] = model.full.estimator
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
    dataset: Dataset, resampler: Resampler, level: Level, model: Glm | Flexible
) -> ReportedRegression:
    """A named or a penalised model, on the rows that it was fitted to."""
    sample, outcome, family = dataset.sample, dataset.sample.graph.outcome, model.family
    reporter = Reporter(dataset, resampler, sharing.fitted_groups(sample, level))
    y, weights = reporter.y, reporter.weights
    if family in ("logit", "probit"):
        y = (y - outcome.low) / outcome.step
    # Least squares was fitted about an origin, and a Poisson model in a unit of its own.
    origin = {"ols": outcome.low, "poisson": np.log(model.scale)}.get(family, 0.0)
    index = _Index(model, origin)
    line = index(reporter.columns)

    if isinstance(model, Flexible):
        design, curves = sample.graph.outcome_design, model.design
    else:
        basis = model.full.basis
        design, curves = basis.terms, None
        if basis.absorber:  # shrunk levels are not removed by a projection within them
            of_levels = basis.absorber.at(reporter.columns) @ model.full.coef[basis.rank :]
            line = line - (of_levels - mean(of_levels, weights))
    equation = Equation(dataset, outcome.name, family, design, level, index, curves)
    return ReportedRegression(Coefficients(reporter, equation, y, line))


@dataclass(frozen=True)
class _Index:
    """A model's linear predictor, plus a constant `origin`."""

    model: Glm | Flexible
    origin: float

    def __call__(self, columns: Columns) -> Array:
        return self.model.index(columns) + self.origin
