"""From the arguments of `by` to subgroups of the rows, and to a fit in which they may differ."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from stmediation.arrays import Array, distinct
from stmediation.data import columns as cols
from stmediation.data.asked_terms import check_asked_codes
from stmediation.data.expressions import Expressions
from stmediation.data.frame import Frame
from stmediation.data.missing_codes import warn_of_no_answers_in
from stmediation.data.moderators import Moderator
from stmediation.data.precedence import follows_treatment
from stmediation.data.treatment import listed_levels
from stmediation.effects.estimator import Fit
from stmediation.errors import MediationError, listing
from stmediation.formula.brackets import inside_labels, split_outside
from stmediation.formula.expression import Expression
from stmediation.formula.names import Names
from stmediation.formula.scope import Scope
from stmediation.formula.terms import undeclared
from stmediation.identification.dataset import Dataset
from stmediation.results.analysis import Question
from stmediation.results.moderation import counted_rows, notes_on_moderators, refitted
from stmediation.warning import MediationWarning, SparseDataWarning

MAX_SUBGROUPS = 50  # each is a table in the summary
_FEW_UNITS = 10  # in a subgroup: a resample of so few has a quarter of them or less once in 100


@dataclass(frozen=True)
class _Column:
    """A value for each row of the frame. `sources` names the frame's columns that it is made of."""

    values: pd.Series
    sources: list[str]

    @property
    def name(self) -> str:
        return str(self.values.name)

    def follows_treatment(self, dataset: Dataset) -> bool:
        return follows_treatment(dataset, self.name, self.sources, dataset.align(self.values)[0])


def _each_column(frame: Frame, argument: Any) -> Iterator[Any]:
    """Yield each name, expression or array in an argument. As in a formula, a^b is two columns."""
    for each in frame.listed(argument):
        parts = split_outside(each, "^") if isinstance(each, str) and each not in frame else []
        names = [_column_named(frame, part) for part in parts]
        yield from names if len(names) > 1 and all(names) else [each]


def _column_named(frame: Frame, text: str) -> str | None:
    """Return the column that some text stands for, with or without backticks, Q() or C()."""
    if text in frame:
        return text
    with suppress(MediationError):
        expression = Expression(text, Names(frame.columns, len(frame), {}))
        return expression.names.get(undeclared(expression.code))
    return None


def _expression(frame: Frame, text: str, scope: Mapping[str, Any]) -> Expression:
    inside = inside_labels(text)  # of any C(), since every value is taken as a label
    return Expression(f"I({inside})", Names(frame.columns, len(frame), scope))


def _is_expression(frame: Frame, given: Any) -> bool:
    return isinstance(given, str) and given not in frame and not given.isidentifier()


def scope_of_columns(frame: Frame, argument: Any, callers: Mapping[str, Any]) -> Scope:
    """Return those of the caller's values that an argument's expressions use."""
    scope = Scope()
    for given in _each_column(frame, argument):
        if _is_expression(frame, given):
            scope.update(_expression(frame, given, callers).scope)
    return scope


def _read(dataset: Dataset, given: Any, scope: Mapping[str, Any]) -> _Column:
    """Return a column, an array, or an expression, which is missing wherever its inputs are."""
    frame = dataset.frame
    if not _is_expression(frame, given):
        values = frame.vector(given, "column")
        warn_of_no_answers_in(values)
        return _Column(values, [str(values.name)] if values.name in frame else [])
    expression = _expression(frame, given, scope)
    if not expression.names:
        raise MediationError(f"{given!r} uses no column of the data. Write, say, 'age > 40'.")
    if re.search("[<>]|cut", expression.code):  # a code would join the highest or the lowest band
        check_asked_codes(dataset, expression, expression.columns_in(expression.code))
    expressions = Expressions(expression, frame)
    missing = [cols.is_missing(column) for column in expressions.required([expression.code])]
    rows = np.flatnonzero(~np.any([np.zeros(len(frame)), *missing], axis=0))
    values = expressions.values(expression.code, rows).set_axis(rows)
    if len(rows) < len(frame):  # as labels, whole numbers and booleans stay what they are
        values = values.astype("category").reindex(range(len(frame)))
    return _Column(values.rename(given.strip()), expression.columns_in(expression.code))


def _combinations(dataset: Dataset, columns: Sequence[_Column]) -> tuple[Array, pd.Index]:
    """Return each row's position among the combinations that occur, or -1, and their labels."""
    aligned = [dataset.align(column.values) for column in columns]
    complete = np.all([codes >= 0 for codes, _ in aligned], axis=0)
    first, number = distinct((codes[complete] for codes, _ in aligned), int(complete.sum()))
    combination = np.full(len(complete), -1)
    combination[complete] = number

    values = [[levels[k] for k in codes[complete][first]] for codes, levels in aligned]
    names = [column.name for column in columns]
    if len(columns) == 1:
        return combination, pd.Index(values[0], name=names[0])
    return combination, pd.MultiIndex.from_arrays(values, names=names)


@dataclass(frozen=True)
class Subgroups:
    """`of_row` has the subgroup of each row of the frame, or -1. `nobs` has each one's units."""

    columns: Sequence[_Column]
    of_row: Array
    nobs: pd.Series
    left_out: int  # the population's units that are in none

    @classmethod
    def read(cls, dataset: Dataset, fit: Fit, question: Question) -> Self:
        """The combinations of the columns that occur among the units that are averaged over."""
        frame, arguments = dataset.frame, question.subgroups
        columns = [
            _read(dataset, each, scope)
            for argument, scope in zip(arguments, question.scopes, strict=True)
            for each in _each_column(frame, argument)
        ]
        names = [column.name for column in columns]
        if len(arguments) > 1 and len(set(names)) < len(names):
            raise MediationError(f"by() was given {listing(names)}. Name each column once.")

        combination, labels = _combinations(dataset, columns)
        of_unit = combination[counted_rows(fit)]
        present, sizes = np.unique(of_unit[of_unit >= 0], return_counts=True)
        if not 0 < len(present) <= MAX_SUBGROUPS:
            raise MediationError(
                f"{', '.join(names)!r} has {len(present):,} values among the population's units; "
                f"by() takes from 1 to {MAX_SUBGROUPS}. Group them, for instance with pd.cut."
            )
        of_row = np.full(len(frame), -1)
        of_row[fit.sample.everyone.position] = pd.Index(present).get_indexer(pd.Index(combination))
        index = labels[present]
        if isinstance(index, pd.MultiIndex):
            index = index.remove_unused_levels()
        return cls(columns, of_row, pd.Series(sizes, index), int((of_unit < 0).sum()))

    @property
    def name(self) -> str:
        """The columns, in words."""
        return ", ".join(map(str, self.nobs.index.names))

    def refit(self, dataset: Dataset, fit: Fit) -> Fit:
        """A dataset's fit again, with the columns that precede the treatment as moderators."""
        preceding = [column for column in self.columns if not column.follows_treatment(dataset)]
        subgroup = self.of_row[dataset.sample.everyone.position]
        moderators = []
        if preceding:
            codes, labels = _combinations(dataset, preceding)
            name = ", ".join(column.name for column in preceding)
            counted = counted_rows(fit) & (subgroup >= 0)
            moderators.append(Moderator.of_labels(name, codes, labels.tolist(), counted))
        return refitted(dataset, fit, moderators, subgroup)

    def counted_in(self, fit: Fit) -> Self:
        """The same subgroups, with the units that another fit's trimming leaves."""
        of_unit = self.of_row[fit.sample.everyone.position][counted_rows(fit)]
        left_out, *sizes = np.bincount(of_unit + 1, minlength=len(self.nobs) + 1).tolist()
        return replace(self, nobs=pd.Series(sizes, self.nobs.index), left_out=left_out)

    def masks(self, fit: Fit) -> Array:
        """Which rows of a fit's sample are in each: (subgroups, rows)."""
        own = self.of_row[fit.sample.everyone.position]
        return np.asarray(np.arange(len(self.nobs))[:, None] == own)

    def warnings(self) -> Iterator[MediationWarning]:
        """The warning of subgroups that have few units."""
        if len(small := self.nobs.index[self.nobs < _FEW_UNITS]):
            yield SparseDataWarning(
                f"Fewer than {_FEW_UNITS} units have {self.name} = {listed_levels(small)}, so "
                "their intervals and the test of equality are unreliable.",
                "Merge small subgroups.",
                variables=self.nobs.index.names,
                rows=int(self.nobs.min()),
            )

    def notes(self, dataset: Dataset, fit: Fit) -> Iterator[str]:
        """The notes on who is left out, and on how the subgroups can differ in a refitted model."""
        if self.left_out:
            yield f"{self.left_out:,} units with no value of {self.name} are left out."
        following = [column.name for column in self.columns if column.follows_treatment(dataset)]
        yield from notes_on_moderators(fit, following)
