"""The "auto" outcome model: the penalised regression, by least squares or as a logit."""

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Self, TypeAlias

import numpy as np

from stmediation.arrays import Array, Columns, std
from stmediation.data import sharing
from stmediation.data.design import Design
from stmediation.data.sample import Sample
from stmediation.data.treatment import Level
from stmediation.errors import EstimationError
from stmediation.regression.penalised.balancing import balancing_terms
from stmediation.regression.penalised.forms import balanced, form_of, pools, rows_of
from stmediation.regression.penalised.regression import Penalised
from stmediation.regression.penalised.responses import Mean

Predict: TypeAlias = Callable[[Columns], Array]


def separation(where: str) -> EstimationError:
    return EstimationError(
        f"complete separation of {where}",
        "The mediators and covariates predict it perfectly, so a logit or probit has no "
        "finite fit. Look for a column that restates the outcome, or use outcome='ols'.",
    )


class Flexible:
    """The model of all the groups, or of one `level` alone.

    `design` is the linear model with the other terms that were found, for the diagnostics to work
    in. `predicted` has the fitted mean of each row.
    """

    def __init__(
        self, sample: Sample, design: Design, family: str, level: Level | None = None
    ) -> None:
        self.family, self.source = family, self
        group, self._rows = (
            (sample.everyone, slice(None)) if level is None else sharing.fitted_on(sample, level)
        )
        self._y, self._kish, self._own = group.y, group.kish, slice(None)
        self.scale = sample.graph.outcome.step if family == "logit" else 1.0
        response = Mean(family, self.scale if family == "logit" else std(group.y, group.weights))
        form, data = form_of(sample, design), rows_of(group, sample)
        form = balanced(
            form,
            partial(
                balancing_terms,
                sample.treatment.index,
                design.within(sample.graph.predictors).inputs,
                data,
            ),
            sample,
        )
        self._regression = Penalised(form, response, group.y, data, absorbing=family == "ols")
        self.full, self._weights = self._regression.full, data.weights
        self.predicted = self._regression.at_observations(self.full)
        self.design = design.plus(self._regression.terms)
        self.form = self._regression.describe(family)
        if family == "logit" and np.abs(group.y - self.predicted).max() < self.scale / 2:
            raise separation(repr(sample.graph.outcome.name))

    def of_rows(self, rows: slice) -> Self:
        """The same model, as that of one group. Its `source` is still the one to refit."""
        view = copy(self)
        view.predicted, view._own = self.predicted[rows], rows
        return view

    def with_outcomes(self, y: Array) -> Predict:
        """The same model, fitted with these outcomes in place of its own group's."""
        outcomes = self._y.copy()
        outcomes[self._own] = y.clip(0, self.scale) if self.family == "logit" else y
        return self._regression.fit(outcomes, self._weights)

    def index(self, columns: Columns) -> Array:
        """The linear predictor."""
        return self.full(columns) if self.family == "ols" else self.full.predictors(columns)[0]

    def fit(self, weights: Array) -> tuple[Predict, tuple[str, ...]]:
        return self._regression.fit(self._y, weights[self._rows] * self._kish), ()


def flexible_models(sample: Sample, design: Design, family: str) -> dict[Level, Flexible]:
    """By level, its model."""
    if not pools(sample, design):
        return sharing.by_level(sample, lambda level: Flexible(sample, design, family, level))
    model = Flexible(sample, design, family)
    return sharing.by_level(
        sample, lambda level: model.of_rows(sharing.fitted_on(sample, level)[1])
    )
