"""The one place where a frame becomes a sample."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from stmediation.arrays import Array, Columns
from stmediation.data import columns as cols
from stmediation.data import doubts, roles, sharing
from stmediation.data.checks import group_sizes
from stmediation.data.clusters import clustered
from stmediation.data.expressions import Expressions
from stmediation.data.frame import Frame
from stmediation.data.groups import pool_groups
from stmediation.data.levels import Assignment, at_other_levels, read_doses, read_groups
from stmediation.data.missing import Missing
from stmediation.data.missing_codes import warn_of_no_answers_in
from stmediation.data.needs import Offer
from stmediation.data.reader import Reader
from stmediation.data.refusals import offer_of
from stmediation.data.sample import Sample, Sharing
from stmediation.data.staggered import RankTest, not_imputable, with_adoption
from stmediation.data.table import Table
from stmediation.data.timing import Indicator, Timing
from stmediation.errors import MediationError
from stmediation.formula.specification import Specification
from stmediation.formula.syntax import aliases
from stmediation.formula.terms import declared_kind
from stmediation.warning.kinds import DroppedRowsWarning
from stmediation.warning.raising import warn
from stmediation.warning.thresholds import share_matters


@dataclass(frozen=True)
class Selection:
    """What decides which rows count, and for how much. The vectors line up with the frame."""

    control: Any
    treated: Any
    missing: str
    weights: pd.Series | None
    moves_as_number: Callable[[str], bool]  # whether a 0/1 column is to stay out of any set
    slopes: str | None  # whether the groups share them, which decides the designs
    as_is: doubts.AsIs
    estimable: RankTest  # which treated rows the untreated ones can impute
    exposure: pd.Series | None = None
    cluster: pd.Series | None = None
    second: pd.Series | None = None  # the other dimension of two-way clusters
    strata: pd.Series | None = None
    among: Array | None = None  # the positions of the only rows that may be used

    @property
    def design(self) -> list[pd.Series]:
        """The clusters and the strata, as far as they are given."""
        return [x for x in (self.cluster, self.second, self.strata) if x is not None]


class Dataset:
    """The user's frame, the sample that was read from it, and the way between the two.

    `evaluated` has the positions of the complete rows with weight, at any level of the treatment.
    `left_out` has the number of rows that were dropped for each reason. `blank_dates` names the
    columns in which a blank was taken to mean that a unit never adopts.
    """

    def __init__(self, spec: Specification, frame: Frame, selection: Selection) -> None:
        self._as_written = spec
        self.frame = frame
        self.selection = selection
        self.expressions = Expressions(spec, frame)
        for alias in aliases(spec.formula.outcome, spec.formula.treatment):
            self.expressions.column(alias)  # so that any messages about these come first
        self.spec = spec.with_computed_columns(self.expressions.needs_frame)
        rows, weights, assignment = self._select_rows()

        self._table = table = Table(self.spec, self.expressions, rows, assignment)
        reader = Reader(table, selection.moves_as_number, selection.exposure)
        self.spec = table.spec  # with any dummies merged
        formula = self.spec.formula
        code, declared = declared_kind(formula.outcome) or (formula.outcome, None)
        series = self.expressions.values(code, rows)
        is_amount = series.name in selection.as_is or selection.exposure is not None
        with self.missing.explaining_errors():
            outcome, y = roles.read_outcome(series, spec.decode(code), declared, as_is=is_amount)
        doubts.check_codes(table, [selection.weights, selection.exposure], selection.as_is)
        doubts.check_identifiers(table, y, selection.as_is)

        sample = Sample.of(
            reader.graph(outcome, shared=selection.slopes == "shared"),
            assignment.treatment(spec.decode(formula.treatment), reader.treatment_index),
            Sharing(reader.inseparable, selection.slopes),
            pool_groups(assignment.levels, assignment.group, table.columns, y, weights, rows),
        )
        table.columns = []  # the sample has them now
        if formula.staggered:
            sample = with_adoption(sample, self._timing)
        graph = replace(
            sample.graph,
            designs=tuple(sharing.completed(sample, design) for design in sample.graph.designs),
            outcome_design=sharing.completed(sample, sample.graph.outcome_design),
        )
        self.sample = replace(sample, graph=graph)
        self.sample = self._clustered()

    @property
    def offer(self) -> Offer:
        """What this study can answer."""
        return offer_of(self.sample)

    def branch(self) -> "Dataset":
        """Return the same, for work whose other columns are to stay out of this one's pickle."""
        dataset = copy(self)
        dataset.frame = copy(self.frame)
        return dataset

    def designed(self, **vectors: Any) -> "Dataset":
        """Return the same with clusters or strata. It is read again only if some are missing."""
        selection = replace(self.selection, **vectors)
        for vector in selection.design:
            warn_of_no_answers_in(vector.take(self.sample.everyone.position))
        if any(self.align(vector)[0].min() < 0 for vector in selection.design):
            return Dataset(self._as_written, self.frame, selection)
        dataset = copy(self)
        dataset.selection = selection
        dataset.sample = dataset._clustered()
        return dataset

    def _clustered(self) -> Sample:
        return clustered(self.sample, self.selection.cluster, self.selection.strata, self.align)

    def _select_rows(self) -> tuple[Array, Array, Assignment]:
        """Return the positions of the sample's rows, their weights, and their treatments."""
        formula, selection = self.spec.formula, self.selection
        indicator = Indicator(self.spec, self.expressions) if formula.staggered else None
        required = [
            *self.expressions.required([formula.outcome]),
            *(indicator.required if indicator else self.expressions.required([formula.treatment])),
            *self.expressions.required(self.spec.predictor_codes),
        ]
        zero_weight = np.zeros(len(self.frame), dtype=bool)
        if selection.weights is not None:
            required.append(selection.weights)
            zero_weight = roles.is_zero(selection.weights)
        if selection.exposure is not None:
            required.append(selection.exposure)
        self.missing = Missing(
            [*required, *selection.design],
            selection.missing,
            self.spec.predictors,
            unwanted=lambda: zero_weight | self._at_other_levels(),
        )

        self.evaluated = self.missing.complete[~zero_weight[self.missing.complete]]
        with self.missing.explaining_errors():
            weights = np.ones(len(self.evaluated))
            if selection.weights is not None:
                weights = roles.read_weights(selection.weights.take(self.evaluated))
            assignment = self._read_treatment(self.evaluated, indicator)
        keep = assignment.group >= 0
        name = self.spec.decode(formula.treatment)
        other_levels = len(self.frame) - self.missing.lost - zero_weight.sum() - keep.sum()
        self.left_out = {
            f"with missing values ({self.missing.counts})": self.missing.lost,
            f"at other levels of {name}": int(other_levels),
            "with zero weight": int(zero_weight.sum()),
        }

        if selection.among is not None:
            keep &= np.isin(self.evaluated, selection.among)
            if len(np.unique(assignment.group[keep])) < len(assignment.levels):
                raise MediationError(
                    "A variant must have all its groups among the fit's rows. Fit it on its own."
                )
        self._not_imputed: dict[str, int] = {}
        self.blank_dates = []
        if indicator:
            self._timing = Timing.read(indicator, assignment)
            self.blank_dates = [self.spec.names[alias] for alias in indicator.undated]
            keep[keep] = self._imputable(self.evaluated[keep], assignment.of_rows(keep))
        weights = weights[keep] / weights[keep].max()  # first, so that their sum cannot overflow
        return self.evaluated[keep], weights / weights.mean(), assignment.of_rows(keep)

    def _imputable(self, rows: Array, assignment: Assignment) -> Array:
        """Return which of these rows can be used under staggered adoption, and count the rest."""
        usable = np.ones(len(rows), dtype=bool)
        table = Table(self.spec, self.expressions, rows, assignment)
        with self.missing.explaining_errors():
            reasons = not_imputable(table, self.selection.estimable)
        for reason, dropped in reasons.items():
            self._not_imputed[reason] = int(dropped.sum())
            usable &= ~dropped
        self.left_out |= self._not_imputed
        return usable

    def warn_of_dropped_rows(self) -> None:
        """Warn if many rows are incomplete, or cannot be imputed."""
        self.missing.warn_if_many()
        if self._not_imputed:
            counts = ", ".join(f"{rows:,} {reason}" for reason, rows in self._not_imputed.items())
            lost = sum(self._not_imputed.values())
            share = lost / (lost + len(self.sample.groups[self.sample.pair.treated].cell))
            warn(
                DroppedRowsWarning(
                    f"Treated rows that cannot be imputed are dropped: {counts}. The effects are "
                    "those of the other treated rows.",
                    "To keep these, add earlier periods or later adopters.",
                    variables=[self.sample.treatment.name],
                    minor=not share_matters(share, group_sizes(self.sample)),
                    rows=lost,
                    share=share,
                )
            )

    def _read_treatment(self, rows: Array, indicator: Indicator | None) -> Assignment:
        formula, selection = self.spec.formula, self.selection
        if indicator:
            return indicator.assignment(rows, selection.control, selection.treated)
        series = self.expressions.values(formula.treatment, rows)
        name = self.spec.decode(formula.treatment)
        if formula.continuous:
            return read_doses(series, name, formula.shift, selection.control, selection.treated)
        return read_groups(series, name, selection.control, selection.treated)

    def _at_other_levels(self) -> Array:
        """Return which rows of the frame have a level of the treatment that is not compared."""
        formula, selection = self.spec.formula, self.selection
        at_other = np.zeros(len(self.frame), dtype=bool)
        if formula.continuous or selection.control is None or selection.treated is None:
            return at_other
        missing = [cols.is_missing(x) for x in self.expressions.required([formula.treatment])]
        rows = np.flatnonzero(~np.any([at_other, *missing], axis=0))
        try:
            series = self.expressions.values(formula.treatment, rows)
            at_other[rows] = at_other_levels(series, selection.control, selection.treated)
        except MediationError:  # which is raised again if it holds for the complete rows
            return at_other
        return at_other

    def align(self, series: pd.Series) -> tuple[Array, list[Any]]:
        """Return a column's codes in the sample's rows, with -1 if missing, and its levels."""
        in_sample = series.take(self.sample.everyone.position)
        present = ~cols.is_missing(in_sample)
        present_codes, levels = cols.factorize(in_sample[present])
        codes = np.full(len(in_sample), -1)
        codes[present] = present_codes
        return codes, levels

    def complete_new_rows(self, frame: Frame, others: Sequence[str] = ()) -> Array:
        """Return the rows of another frame that have every predictor, and the `others` in code."""
        required = Expressions(self.spec, frame).required([*self.spec.predictor_codes, *others])
        return Missing(required, self.selection.missing, self.spec.predictors).complete

    def encode(self, frame: Frame, rows: Array) -> Columns:
        """Return the sample's variables in some complete rows of another frame."""
        return self._table.encode(Expressions(self.spec, frame), rows)
