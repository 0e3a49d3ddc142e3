"""The terms that a question is about, as regressors and as moderators of the models."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.data import columns as cols
from stmediation.data.dataset import Dataset
from stmediation.data.design import check_size
from stmediation.data.moderators import Moderator
from stmediation.data.precedence import follows_treatment
from stmediation.errors import MediationError, listing
from stmediation.formula.expression import Expression
from stmediation.formula.names import Names
from stmediation.formula.syntax import aliases
from stmediation.formula.terms import INTERCEPT, FittedTerms, Term, expand, undeclared

_MOST_TERMS = 200  # each is a row of the summary


class AskedTerms:
    """The right side of a formula, in a dataset's sample.

    `complete` marks the rows that have all its columns. `following` names the columns that the
    treatment changes.
    """

    def __init__(self, dataset: Dataset, text: str, scope: Mapping[str, Any]) -> None:
        frame, positions = dataset.frame, dataset.sample.everyone.position
        self._text = text
        self._expression = expression = Expression(text, Names(frame.columns, len(frame), scope))
        terms = expand(expression.code, expression.decode)
        self._has_intercept = INTERCEPT in terms
        self._terms = sorted((term for term in terms if term != INTERCEPT), key=len)

        self._data = pd.DataFrame(index=range(len(positions)))
        self.complete = np.ones(len(positions), dtype=bool)
        self.following: list[str] = []
        for alias, name in expression.names.items():
            self._data[alias] = frame[name].take(positions).reset_index(drop=True)
            codes, _ = dataset.align(frame[name])
            self.complete &= codes >= 0
            if follows_treatment(dataset, name, [name], codes):
                self.following.append(name)

    def regressors(self, rows: Array) -> tuple[Array, list[str]]:
        """Return their columns, which are zero but in the complete `rows` of a mask, and names."""
        rows = rows & self.complete
        data = self._in(rows)
        self._check_columns(data)
        values, names = self._evaluated(self._terms, data, intercept=self._has_intercept)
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
        """Return what precedes the treatment in each term. `counted` marks the rows averaged."""
        preceding: dict[Term, None] = {}
        for term in self._terms:
            factors = tuple(factor for factor in term if self._precedes(factor))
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

    def _precedes(self, factor: str) -> bool:
        used = self._expression.columns_in(factor)
        return bool(used) and not set(used) & set(self.following)

    def _variables(self, terms: Sequence[Term]) -> Iterator[tuple[str, pd.Series]]:
        """Yield, in the complete rows, each term of plain labels and every other regressor."""
        data = self._in(self.complete)
        others = []
        for term in terms:
            alias = undeclared(term[0])
            is_column = len(term) == 1 and alias in data
            if is_column and (alias != term[0] or data[alias].dtype == "category"):
                yield self._expression.names[alias], data[alias].astype("category")
            else:
                others.append(term)
        if others:
            values, names = self._evaluated(others, data, intercept=True)
            yield from zip(names, map(pd.Series, values.T), strict=True)

    def _in(self, rows: Array) -> pd.DataFrame:
        """Return the columns in some rows, as numbers or as the labels that occur there."""
        data = self._data[rows].reset_index(drop=True)
        for alias, column in data.items():
            if pd.api.types.is_numeric_dtype(column):
                data[alias] = column.astype(getattr(column.dtype, "numpy_dtype", column.dtype))
            else:
                codes, labels = cols.factorize(column)
                data[alias] = pd.Categorical.from_codes(codes, pd.Index(labels))
        return data

    def _evaluated(
        self, terms: Sequence[Term], data: pd.DataFrame, *, intercept: bool
    ) -> tuple[Array, list[str]]:
        """Return the regressors of some terms, beside any intercept, and their names."""
        if not terms:
            return np.empty((len(data), 0)), []
        scope, names = self._expression.scope, self._expression.names
        fitted = FittedTerms(terms, data, scope, names, intercept=intercept)
        values = fitted(data)
        undefined = np.array(fitted.names)[~np.isfinite(values).all(axis=0)].tolist()
        if undefined:
            raise MediationError(
                f"{listing(undefined)} is not a finite number in every row of the groups. Use a "
                "term that is always defined."
            )
        return values, list(fitted.names)

    def _check_columns(self, data: pd.DataFrame) -> None:
        as_labels = {undeclared(f) for term in self._terms for f in term if f not in aliases(f)}
        for alias, name in self._expression.names.items():
            count = data[alias].nunique()
            if count < 2:
                raise MediationError(
                    f"{name!r} is constant among the population's units, so their effects cannot "
                    "vary with it. Leave it out, or if it is the treatment fit with "
                    "population='all'."
                )
            if count > _MOST_TERMS and (alias in as_labels or data[alias].dtype == "category"):
                raise MediationError(
                    f"{name!r} has {count:,} labels, and project() takes up to {_MOST_TERMS} "
                    "terms. Merge them."
                )
