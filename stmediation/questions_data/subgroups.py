"""The columns and terms that `by` and `project` ask about, as regressors and as moderators.

Only a pre-treatment column may be conditioned on. A column is taken to be one unless it is made
from the treatment, a mediator or the outcome.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from stmediation import spelling
from stmediation.arrays import Array, distinct
from stmediation.data import columns as cols
from stmediation.data.columns import read_variable
from stmediation.data.expressions import Expressions, as_operand
from stmediation.data.missing import check_column
from stmediation.data.model_matrix import check_size
from stmediation.data.moderators import Moderator
from stmediation.data.needs import Need
from stmediation.data.sample import Sample, lies_within
from stmediation.data.variables import Variable
from stmediation.errors import MediationError, listing
from stmediation.formula import syntax
from stmediation.formula.names import Expression, Names
from stmediation.formula.syntax import aliases, inside_labels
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

# Whether a column precedes the treatment

_FEW_VALUES = 10  # as on a rating scale, each of whose values may well be given a name
_NOISY_SUBGROUP = "A subgroup by a mediator or the outcome"


def follows_treatment(dataset: Dataset, name: str, sources: Sequence[str], codes: Array) -> bool:
    """Return whether a column is post-treatment: made from something that the treatment changes.

    `sources` has the names of the frame's columns that it is known to be made of. `codes` numbers
    its values in the sample's rows, with -1 for a missing one.
    """
    sample = dataset.sample
    if _among(sources, _changing_columns(dataset)) or _is_of_outcome(dataset, name, sources):
        if _among(sources, [sample.treatment.name]) != list(sources):
            dataset.offer.require(_NOISY_SUBGROUP, Need.SUBGROUPS_AFTER_TREATMENT)
        return True
    if dataset.identification.is_set_by_treatment(sample, codes):
        return True
    if sources and _among(sources, dataset.spec.predictors) == list(sources):
        return False  # the formula says that they come before
    present = codes >= 0
    for variable, values in _changing_variables(sample):
        if _is_recoding(name, codes[present], variable, values[present]):
            if variable.name != sample.treatment.name:
                dataset.offer.require(_NOISY_SUBGROUP, Need.SUBGROUPS_AFTER_TREATMENT)
            return True
    return False


def _among(names: Sequence[str], columns: Sequence[str]) -> list[str]:
    return [name for name in names if spelling.matching(name, columns)]


def _changing(sample: Sample) -> list[int]:
    """Return the indices of the treatment, the mediators, and all that is derived from them."""
    sources = {*sample.graph.nodes, sample.treatment.index}
    derived = [each.index for each in sample.graph.derived if each.sources & sources]
    return [*sorted(sources), *derived]


def _changing_columns(dataset: Dataset) -> list[str]:
    """Return the names of the frame's columns from which post-treatment variables are read."""
    spec, sample = dataset.spec, dataset.sample
    names = [name for i in _changing(sample) for name in sample.graph.variables[i].names]
    of_treatment = dataset.identification.treatment_columns(spec.formula)
    return names + [spec.names[alias] for alias in of_treatment]


def _changing_variables(sample: Sample) -> Iterator[tuple[Variable, Array]]:
    """Yield each post-treatment variable and the outcome, with its value in every row."""
    rows = sample.everyone
    for i in _changing(sample):
        yield sample.graph.variables[i], rows.columns[i][rows.cell]
    yield Variable(sample.graph.outcome.name, "numeric"), rows.y


def _is_of_outcome(dataset: Dataset, name: str, sources: Sequence[str]) -> bool:
    """Return whether the outcome is among the sources. Refuse a part of it, such as a baseline."""
    spec = dataset.spec
    parts = [spec.names[alias] for alias in spec.formula.outcome_columns - {*spec.formula.given}]
    used = _among(sources, parts)
    if 0 < len(used) < len(parts):
        raise MediationError(
            f"{name!r} uses {listing(used)}, which is a part of the outcome, so the treatment may "
            "change it. If it comes before the treatment, add it to the covariates."
        )
    return bool(used)


def _is_recoding(name: str, codes: Array, variable: Variable, values: Array) -> bool:
    """Return whether the codes relabel a variable's values, or cut a numeric one into intervals."""
    first, value = distinct([values], len(values))
    count = len(np.unique(codes))
    if count < 2 or not lies_within(value, codes):
        return False
    if variable.kind != "nominal":
        steps = np.diff(codes[first])
        is_monotone = (steps >= 0).all() or (steps <= 0).all()
        # If nearly every value has a code of its own, any column would pass for intervals.
        is_coarse = count <= max(len(first) / 2, _FEW_VALUES)
        return bool(is_monotone or (is_coarse and np.count_nonzero(steps) == count - 1))
    if count < len(first):  # sectors are made from occupations, but regions come before schools
        raise MediationError(
            f"Each label of {variable.name!r} has one value of {name!r}. If that comes before the "
            "treatment, add it to the covariates. If it is made from those labels, write it as "
            f'an expression, such as "{variable.name}.isin([...])".'
        )
    return True


# The terms of a projection

_MOST_TERMS = 200  # each is a row of the summary


def check_asked_codes(dataset: Dataset, expression: Expression, names: Iterable[str]) -> None:
    """Check for missing-value codes in those of a question's columns that the fit did not use."""
    positions = dataset.sample.everyone.position
    for name in dict.fromkeys(names):
        if name not in dataset.selection.as_is and name not in dataset.spec.names.values():
            check_column(dataset.frame[name].take(positions), expression.code, is_in_frame=True)


class AskedTerms:
    """The right side of a projection's formula, evaluated in a dataset's sample.

    Its expressions and columns are read as the formula's covariates are. `complete` marks the rows
    in which it has a value. `following` names its post-treatment columns.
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
        """Return a factor in which only contrasts and fitted transforms are left to evaluate."""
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
        """Return the regressors, zero outside the complete `rows` of a mask, and their names."""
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
        """Return each term's pre-treatment factors. `counted` marks the rows averaged over."""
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
