"""The "auto" outcome model: the penalised regression, by least squares or as a logit.

link(E[y | treatment, mediators, covariates]) = the terms of `regression.penalised.regression`
                                                + each group's balancing term.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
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
from stmediation.regression.penalised.observations import Observations
from stmediation.regression.penalised.regression import Penalised
from stmediation.regression.penalised.responses import Mean
from stmediation.regression.penalised.terms import Form

# From some rows' variables to each row's mean outcome.
Predict: TypeAlias = Callable[[Columns], Array]


def separation(where: str) -> EstimationError:
    """Return the error for a binary outcome that is predicted perfectly."""
    return EstimationError(
        f"complete separation of {where}",
        "The mediators and covariates predict it perfectly, so a logit or probit has no "
        "finite fit. Look for a column that restates the outcome, or use outcome='ols'.",
    )


def outcome_form(sample: Sample, design: Design, data: Observations, level: Level | None) -> Form:
    """Return the form of an "auto" outcome model on these rows, with its balancing terms.

    They are all the rows, or those of one `level`. A group that is fitted alone only because a
    mediator has hundreds of labels keeps its own term, which undoes the shrinking of those labels.
    """
    predictors = design.within(sample.graph.predictors).inputs
    balancing = partial(balancing_terms, sample.treatment.index, predictors)
    form = form_of(sample, design)
    is_shrunk = any(block.prior for block in design.absorbed)
    if (
        form.treatment is None
        and is_shrunk
        and not (sample.sharing.slopes or sample.sharing.imputed)
    ):
        terms = balancing(rows_of(sample.everyone, sample))
        own = sample.treatment.levels.index(level)
        return replace(form, balancing=terms[own : own + 1])
    return balanced(form, partial(balancing, data), sample)


class Flexible:
    """The model of all the groups, or of one `level` alone.

    `full` is the fit to the whole sample, and `predicted` its mean for each row. `design` is the
    linear model with the other terms that were found, for the diagnostics to work in, and `form`
    is the same in words. `source` is the model to refit, which several groups may share.
    """

    def __init__(
        self, sample: Sample, design: Design, family: str, level: Level | None = None
    ) -> None:
        self.family = family
        self.source = self
        self.scale = sample.graph.outcome.step if family == "logit" else 1.0
        if level is None:
            group, self._rows = sample.everyone, slice(None)
        else:
            group, self._rows = sharing.fitted_on(sample, level)
        self._y = group.y
        self._kish = group.kish
        self._own_rows = slice(None)

        data = rows_of(group, sample)
        form = outcome_form(sample, design, data, level)
        unit = self.scale if family == "logit" else std(group.y, group.weights)
        response = Mean(family, unit)
        self._weights = data.weights
        self._regression = Penalised(form, response, group.y, data, absorbing=family == "ols")

        self.full: Predict = self._regression.full
        self.predicted = self._regression.at_observations(self._regression.full)
        self.design = design.plus(self._regression.terms)
        self.form = self._regression.describe(family)
        if family == "logit" and np.abs(group.y - self.predicted).max() < self.scale / 2:
            raise separation(repr(sample.graph.outcome.name))

    def of_rows(self, rows: slice) -> Self:
        """Return the same model, as that of the group which has these rows."""
        view = copy(self)
        view.predicted = self.predicted[rows]
        view._own_rows = rows
        return view

    def with_outcomes(self, y: Array) -> Predict:
        """Return the same model, fitted with these outcomes in place of its own group's."""
        outcomes = self._y.copy()
        outcomes[self._own_rows] = y.clip(0, self.scale) if self.family == "logit" else y
        return self._regression.fit(outcomes, self._weights)

    def index(self, columns: Columns) -> Array:
        """Return each row's linear predictor."""
        surface = self._regression.full
        return surface(columns) if self.family == "ols" else surface.predictors(columns)[0]

    def fit(self, weights: Array) -> tuple[Predict, tuple[str, ...]]:
        """Return the fit under these weights of the sample's rows. It never has remarks."""
        return self._regression.fit(self._y, weights[self._rows] * self._kish), ()


def flexible_models(sample: Sample, design: Design, family: str) -> dict[Level, Flexible]:
    """Return each level's model: its own, or its view of the one that all the levels share."""
    if not pools(sample, design):
        return sharing.by_level(sample, partial(Flexible, sample, design, family))
    shared = Flexible(sample, design, family)

    def view(level: Level) -> Flexible:
        _, rows = sharing.fitted_on(sample, level)
        return shared.of_rows(rows)

    return sharing.by_level(sample, view)
