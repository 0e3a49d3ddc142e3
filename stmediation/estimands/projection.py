"""The weighted least-squares regression of the units' effects d on some regressors X:

    b = (X'WX)^-1 X'W d.

Its slopes are indices of moderated mediation (Hayes, 2015), with no linear model behind d. The
models are first refitted with the pre-treatment terms of X as moderators, as for subgroups.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from stmediation.arrays import TINY, Array
from stmediation.data import columns as cols
from stmediation.data.columns import read_variable
from stmediation.data.expressions import Expressions, as_operand
from stmediation.data.frame import Frame
from stmediation.data.model_matrix import check_size
from stmediation.data.moderators import Moderator
from stmediation.data.needs import Need
from stmediation.data.treatment import Level
from stmediation.effects.estimator import Fit
from stmediation.effects.functional import Contrasts
from stmediation.effects.keys import Key, Kind, Values
from stmediation.effects.replicates import statistic_of_measure, suited_to
from stmediation.errors import EstimationError, MediationError, listing
from stmediation.estimands.analysis import Analysis
from stmediation.estimands.base import Answer, OfUnitEffects
from stmediation.estimands.post_treatment import follows_treatment
from stmediation.estimands.split import contrasts_of_effect
from stmediation.estimands.subgroups import (
    check_asked_codes,
    counted_rows,
    notes_on_moderators,
    refitted,
    resampler_for,
    subgroup_masks,
    warnings_of_subgroups,
)
from stmediation.formula import syntax
from stmediation.formula.names import Expression, Names
from stmediation.formula.syntax import aliases, inside_labels, split_outside
from stmediation.formula.terms import (
    INTERCEPT,
    FittedTerms,
    Term,
    declared_kinds,
    expand,
    factors_of,
    undeclared,
)
from stmediation.identification.dataset import Dataset
from stmediation.inference.resampler import Resampler
from stmediation.progress import steps
from stmediation.report.notes import bootstrap_notes, definition
from stmediation.warning import in_full, warn_now

_MOST_TERMS = 200  # each is a row of the summary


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
        terms = ProjectionTerms(analysis.dataset, self.terms, self.scope)
        population = np.zeros(sample.nobs, dtype=bool)
        for level in analysis.fit.groups:
            population[sample.rows[level]] = True
        regressors, names = terms.regressors(population)

        moderators = terms.moderators(counted_rows(analysis.fit))
        with steps(len(sample.graph.nodes) + 1, "the models", resampler.progress):
            fit = refitted(analysis.dataset, analysis.fit, moderators)
        resampler = suited_to(resampler_for(fit, resampler), fit, subgroup_masks(fit.sample))
        warnings = list(warnings_of_subgroups(fit))
        warn_now(*warnings)  # before the long work, so that the user can stop it

        before, after = (pd.Index(each.everyone.position) for each in (sample, fit.sample))
        regressors = regressors[before.get_indexer(after)]  # new covariates may reorder tied rows
        contrasts = contrasts_of_effect(fit, self, self.effect)
        coefficients = partial(_coefficients, contrasts, regressors, names)
        point = coefficients(fit)
        inference = resampler.infer(statistic_of_measure(fit, coefficients), "project()")

        lacking = int((population & ~terms.complete).sum())
        notes = [
            definition(fit, "unit by unit, for"),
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


def _coefficients(
    contrasts: Mapping[Level, Contrasts], regressors: Array, names: Sequence[str], fit: Fit
) -> Values:
    """The coefficients b under one fit. `contrasts` gives each group's d, for each arm.

    `regressors` is X, (rows of the sample, terms). A row with a missing term is all zero.
    """
    matrices, effects, weights = [], [], []
    for level, counted in fit.counted().items():
        moved = fit.groups[level]
        found = contrasts[level].evaluate(partial(fit.model.expected, moved))
        # Which of a cell's rows gets which counterfactual is arbitrary, so they are averaged.
        cell = moved.units.group.cell[moved.units.rows]
        mass = np.bincount(cell, moved.weights)[cell]
        effects.append([np.bincount(cell, moved.weights * d)[cell] / mass for d in found.values()])
        matrices.append(regressors[fit.sample.rows[level]][moved.units.rows])
        weights.append(counted)

    root = np.sqrt(np.concatenate(weights))[:, None]
    scales = np.abs(regressors).max(axis=0) + TINY  # so that the rank is scale-free
    matrix = np.vstack(matrices) / scales * root
    coef, _, rank, _ = np.linalg.lstsq(matrix, np.hstack(effects).T * root, rcond=1e-10)
    if rank < len(names):
        raise EstimationError(
            "the terms of project() are collinear among the units",
            "Drop one, or merge rare labels.",
        )
    return {
        Key(Kind.TERM, name, effect.arm): value
        for effect, column in zip(found, coef.T / scales, strict=True)
        for name, value in zip(names, column, strict=True)
    }


# The regressors, from the user's terms


def scope_of_terms(frame: Frame, terms: Any, callers: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return those of the caller's values that the terms use. A whole formula is refused."""
    if not isinstance(terms, str) or len(split_outside(terms, "~")) > 1:
        raise MediationError(f"project takes terms alone, such as 'age + C(sex)'; got {terms!r}.")
    return Expression(terms, Names(frame.columns, len(frame), callers)).scope


class ProjectionTerms:
    """The right side of a projection's formula, evaluated in a dataset's sample.

    Its expressions and columns are read as the formula's covariates are. `complete` marks the rows
    with no missing term. `following` names its post-treatment columns.
    """

    def __init__(self, dataset: Dataset, text: str, scope: Mapping[str, Any]) -> None:
        frame, positions = dataset.frame, dataset.sample.everyone.position
        self._text = text
        self._expression = expression = Expression(text, Names(frame.columns, len(frame), scope))
        self._expressions = Expressions(expression, frame)
        written = expand(expression.code, expression.decode)
        self._has_intercept = INTERCEPT in written
        written = sorted((term for term in written if term != INTERCEPT), key=len)
        factors = list(dict.fromkeys(factors_of(written)))

        self.complete = np.ones(len(positions), dtype=bool)
        for column in self._expressions.required(factors):
            self.complete &= ~cols.is_missing(column.take(positions))
        if not self.complete.any():
            raise MediationError(f"The terms {text!r} have no value in any row of the sample.")
        sources = {factor: expression.columns_in(factor) for factor in factors}
        self.following = [
            name
            for name in dict.fromkeys(chain(*sources.values()))
            if follows_treatment(dataset, name, [name], dataset.align(frame[name])[0])
        ]

        self._code_of: dict[str, str] = {}  # by the alias of each computed column
        rewritten = {factor: self._with_computed_columns(factor) for factor in factors}
        self._terms = [tuple(rewritten[factor] for factor in term) for term in written]
        self._preceding = {
            rewritten[factor] for factor in factors if not set(sources[factor]) & {*self.following}
        }
        self._data = self._read(list(rewritten.values()), positions[self.complete])
        labels = set(self._data.select_dtypes("category")) - self._code_of.keys()
        amounts = [factor for factor in factors if undeclared(factor) not in labels]
        check_asked_codes(dataset, expression, chain(*(sources[factor] for factor in amounts)))

    def _with_computed_columns(self, factor: str) -> str:
        """Return a factor with its expressions replaced by the aliases of computed columns.

        Only contrasts and stateful transforms, such as splines, are then left for formulaic.
        """
        wholes = (factor, inside_labels(factor))

        def alias_for(code: str) -> str | None:
            is_whole = code in wholes and syntax.is_elementwise(code, self._expression.scope)
            if not (is_whole or self._expressions.needs_frame(code)):
                return None
            if code not in self._code_of.values():
                self._code_of[self._expression.new_alias(code)] = code
            return next(alias for alias, known in self._code_of.items() if known == code)

        return syntax.extract(factor, alias_for)

    def _read(self, factors: Sequence[str], rows: Array) -> pd.DataFrame:
        """Return the factors' columns in these rows of the frame, as numbers or as labels."""
        kinds, in_arithmetic = declared_kinds(factors), set[str]()
        for factor in factors:
            in_arithmetic.update(syntax.used_as_numbers(factor, self._expression.scope))
        data = pd.DataFrame(index=range(len(rows)))
        for alias in aliases(*factors):
            name = self._expression.names[alias]
            series = self._expressions.values(self._code_of.get(alias, alias), rows)
            is_number = alias in in_arithmetic or alias in factors
            is_text = pd.api.types.infer_dtype(series) == "string"
            kind = None if is_number else kinds.get(alias)
            kind = "nominal" if is_text and alias in self._code_of else kind
            is_labels = alias in kinds or not (alias in in_arithmetic or cols.holds_numbers(series))
            if is_labels and series.nunique() > _MOST_TERMS:
                raise MediationError(
                    f"{name!r} has {series.nunique():,} labels, and project() takes up to "
                    f"{_MOST_TERMS} terms. Merge them."
                )
            variable, values = read_variable(
                series, name, kind, mediator=False, in_arithmetic=alias in in_arithmetic
            )
            data[alias] = as_operand(values, variable, [f for f in factors if alias in f])
        return data

    def regressors(self, rows: Array) -> tuple[Array, list[str]]:
        """Return X and its columns' names. X is zero outside the complete rows of the mask."""
        rows = rows & self.complete
        data = self._in(rows)
        self._check_varying(data)
        values, names = self._evaluated(self._terms, data, [()] if self._has_intercept else [])
        if self._has_intercept:
            values, names = np.column_stack([np.ones(len(data)), values]), ["Intercept", *names]
        if not 0 < len(names) <= _MOST_TERMS:
            raise MediationError(
                f"The terms {self._text!r} must give from 1 to {_MOST_TERMS} columns; they give "
                f"{len(names):,}. Merge labels, or drop terms."
            )
        check_size(len(rows), len(names), "The projection")
        regressors = np.zeros((len(rows), len(names)))
        regressors[rows] = values
        return regressors, names

    def moderators(self, counted: Array) -> list[Moderator]:
        """Return the moderators: each term's product of pre-treatment factors.

        `counted` marks the rows that are averaged over.
        """
        preceding: dict[Term, None] = {}
        for term in self._terms:
            factors = tuple(factor for factor in term if factor in self._preceding)
            preceding |= {factors: None} if factors else {}

        moderators = []
        for name, values in self._variables(list(preceding)):
            codes = np.full(len(counted), -1)
            if values.dtype == "category" or values.nunique() == 2:
                codes[self.complete], labels = cols.factorize(values)
                moderators.append(Moderator.of_labels(name, codes, labels, counted))
            else:
                filled = np.full(len(counted), values.mean())
                filled[self.complete] = values
                moderators.append(Moderator.of_numbers(name, filled))
        # Labels give the incomplete rows terms of their own. Numbers need an indicator for that.
        if moderators and not any(each.variable.levels for each in moderators):
            codes = np.where(self.complete, 0, -1)
            name = f"having {moderators[0].variable.name}"
            moderators.append(Moderator.of_labels(name, codes, [True], counted))
        return moderators

    def _variables(self, terms: Sequence[Term]) -> Iterator[tuple[str, pd.Series]]:
        """Yield, in the complete rows, each categorical main effect and every other regressor."""
        data = self._in(self.complete)
        labels: list[Term] = []
        others = []
        for term in terms:
            alias = undeclared(term[0])
            is_column = len(term) == 1 and alias in data
            if is_column and (alias != term[0] or data[alias].dtype == "category"):
                yield self._expression.names[alias], data[alias].astype("category")
                labels += [term, (alias,)] if data[alias].dtype == "category" else [term]
            else:
                others.append(term)
        if others:
            values, names = self._evaluated(others, data, [(), *labels])
            yield from zip(names, map(pd.Series, values.T), strict=True)

    def _in(self, rows: Array) -> pd.DataFrame:
        """Return the columns in some of the complete rows, with the labels that occur there."""
        data = self._data[rows[self.complete]].reset_index(drop=True)
        for alias in data.select_dtypes("category"):
            data[alias] = data[alias].cat.remove_unused_categories()
        return data

    def _evaluated(
        self, terms: Sequence[Term], data: pd.DataFrame, beside: Sequence[Term]
    ) -> tuple[Array, list[str]]:
        """Return the regressors that some terms add to those `beside`, and their names."""
        scope, names = self._expression.scope, self._expression.names
        fitted = FittedTerms(terms, data, scope, names, beside=beside)
        values = fitted(data)
        undefined = np.array(fitted.names)[~np.isfinite(values).all(axis=0)].tolist()
        if undefined:
            raise MediationError(
                f"{listing(undefined)} is not a finite number in every row of the groups. Use a "
                "term that is always defined."
            )
        return values, list(fitted.names)

    def _check_varying(self, data: pd.DataFrame) -> None:
        for alias in data.columns[data.nunique() < 2]:
            raise MediationError(
                f"{self._expression.names[alias]!r} is constant among the population's units, so "
                "their effects cannot vary with it. Leave it out, or if it is the treatment fit "
                "with population='all'."
            )
