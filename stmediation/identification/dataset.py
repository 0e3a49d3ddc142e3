"""The user's frame, read once into a `Sample` under the identification that the formula names.

1. Select the rows: those that are complete, have weight, and identify an effect.
2. Read the variables and the outcome in those rows, and check their coding.
3. Build the sample, add the identification's own terms, and complete the model matrices.
4. Attach the clusters, whether named or implied.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from stmediation.arrays import Array, Columns, distinct
from stmediation.data import columns as cols
from stmediation.data import sharing
from stmediation.data.expressions import Expressions
from stmediation.data.frame import Frame
from stmediation.data.labels import warn_of_no_answers_in
from stmediation.data.missing import AsIs, MissingValues
from stmediation.data.needs import Offer
from stmediation.data.reader import (
    check_codes,
    check_identifiers,
    is_zero,
    read_graph,
    read_outcome,
    read_variables,
    read_weights,
)
from stmediation.data.sample import (
    Sample,
    Sharing,
    levels_as_clusters,
    lies_within,
    pool_groups,
    strata_cut_clusters,
)
from stmediation.data.table import VariableTable
from stmediation.data.treatment import Assignment
from stmediation.errors import MediationError
from stmediation.formula.specification import Specification
from stmediation.formula.syntax import aliases
from stmediation.formula.terms import declared_kind
from stmediation.identification.base import Identification
from stmediation.identification.dose import ContinuousDose
from stmediation.identification.groups import Groups
from stmediation.identification.instruments.study import Instruments
from stmediation.identification.staggered.study import Staggered

_IDENTIFICATIONS: dict[str, type[Identification]] = {  # by the formula's marker
    "": Groups,
    "continuous": ContinuousDose,
    "staggered": Staggered,
}


@dataclass(frozen=True)
class Selection:
    """The arguments that select and weight the rows. Each series is aligned with the frame."""

    control: Any
    treated: Any
    missing: str
    weights: pd.Series | None
    moves_as_number: Callable[[str], bool]  # if so, a 0/1 column joins no set of dummies
    slopes: str | None  # "shared" or "separate", if the user chose
    as_is: AsIs  # the columns whose values are taken at face value
    exposure: pd.Series | None = None
    cluster: pd.Series | None = None
    second: pd.Series | None = None  # the other dimension of two-way clusters
    strata: pd.Series | None = None
    among: Array | None = None  # the positions of the only rows that may be used

    @property
    def design_columns(self) -> list[pd.Series]:
        """The columns of the sampling design that were given: the clusters and the strata."""
        return [x for x in (self.cluster, self.second, self.strata) if x is not None]


class Dataset:
    """The user's frame, the sample that was read from it, and the map between their rows.

    `evaluated` has the positions of the complete rows with weight, at any level of the treatment.
    `left_out` has the number of rows that were dropped for each reason.
    """

    def __init__(self, spec: Specification, frame: Frame, selection: Selection) -> None:
        self.as_written = spec
        self.frame = frame
        self.selection = selection
        self.expressions = Expressions(spec, frame)
        for alias in aliases(spec.formula.outcome, spec.formula.treatment):
            self.expressions.column(alias)  # so that any messages about these come first
        self.spec = spec.with_computed_columns(self.expressions.needs_frame)
        self.identification = _IDENTIFICATIONS[spec.formula.marker]()
        if spec.instruments:
            self.identification = Instruments(self.identification, spec)
        self.sample = self._read_sample(*self._select_rows())
        self.sample = self._clustered()

    def _select_rows(self) -> tuple[Array, Array, Assignment]:
        """Return the positions of the sample's rows, their weights, and their treatments."""
        formula, selection = self.spec.formula, self.selection
        required = [
            *self.expressions.required([formula.outcome]),
            *self.identification.required(self),
            *self.expressions.required(self.spec.predictor_codes),
        ]
        zero_weight = np.zeros(len(self.frame), dtype=bool)
        if selection.weights is not None:
            required.append(selection.weights)
            zero_weight = is_zero(selection.weights)
        if selection.exposure is not None:
            required.append(selection.exposure)
        self.missing = MissingValues(
            [*required, *selection.design_columns],
            selection.missing,
            self.spec.predictors,
            unwanted=lambda: zero_weight | self.identification.at_other_levels(self),
        )

        self.evaluated = self.missing.complete[~zero_weight[self.missing.complete]]
        with self.missing.explaining_errors():
            weights = np.ones(len(self.evaluated))
            if selection.weights is not None:
                weights = read_weights(selection.weights.take(self.evaluated))
            assignment = self.identification.assignment(self, self.evaluated)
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
        unidentified = self.identification.unidentified(self, assignment, self.evaluated, keep)
        self.left_out |= {reason: int(rows.sum()) for reason, rows in unidentified.items()}
        if unidentified:
            keep[keep] = ~np.any(list(unidentified.values()), axis=0)
        weights = weights[keep] / weights[keep].max()  # first, so that their sum cannot overflow
        return self.evaluated[keep], weights / weights.mean(), assignment.of_rows(keep)

    def _read_sample(self, rows: Array, weights: Array, assignment: Assignment) -> Sample:
        """Return the sample of the selected rows, without its clusters."""
        spec, selection = self.as_written, self.selection
        slopes = selection.slopes or self.identification.slopes
        self._table = table = VariableTable(self.spec, self.expressions, rows, assignment)
        read_variables(table, selection.moves_as_number, selection.exposure)
        self.identification.read(table)
        self.spec = table.spec  # with any dummies merged
        formula = self.spec.formula
        code, declared = declared_kind(formula.outcome) or (formula.outcome, None)
        series = self.expressions.values(code, rows)
        is_amount = series.name in selection.as_is or selection.exposure is not None
        with self.missing.explaining_errors():
            outcome, y = read_outcome(series, spec.decode(code), declared, as_is=is_amount)
        vectors = [selection.weights, selection.exposure]
        in_treatment = self.identification.has_amounts(formula)
        check_codes(table, vectors, selection.as_is, in_treatment=in_treatment)
        check_identifiers(table, y, selection.as_is)

        sample = Sample.of(
            read_graph(table, outcome, shared=slopes == "shared"),
            assignment.treatment(spec.decode(formula.treatment), table.treatment_index),
            Sharing(table.inseparable, slopes, assignment.imputed),
            pool_groups(assignment.levels, assignment.group, table.columns, y, weights, rows),
        )
        table.columns = []  # the sample has them now
        return sharing.with_completed_matrices(self.identification.prepared(sample))

    def warn_of_dropped_rows(self) -> None:
        """Warn if many rows are incomplete, or have effects that are not identified."""
        self.missing.warn_if_many()
        self.identification.warn_of_dropped(self.sample)

    @property
    def offer(self) -> Offer:
        """What this study can answer."""
        return self.identification.offer(self.sample)

    # Clusters and strata

    def with_design(self, **vectors: Any) -> "Dataset":
        """Return the dataset under these clusters or strata.

        The frame is read again only if they have missing values, since rows must then be dropped.
        """
        selection = replace(self.selection, **vectors)
        for vector in selection.design_columns:
            warn_of_no_answers_in(vector.take(self.sample.everyone.position))
        if any(self.align(vector)[0].min() < 0 for vector in selection.design_columns):
            return Dataset(self.as_written, self.frame, selection)
        dataset = copy(self)
        dataset.selection = selection
        dataset.sample = dataset._clustered()
        return dataset

    @property
    def implied_clusters(self) -> tuple[Array, str] | None:
        """Each row's cluster and the clusters' name, if the identification implies any."""
        index = self.identification.implied_clusters(self.sample)
        return None if index is None else levels_as_clusters(self.sample, index)

    def _clustered(self) -> Sample:
        """Return the sample with the clusters that are given, or else with any that are implied."""
        cluster, strata = self.selection.cluster, self.selection.strata
        if cluster is not None:
            return self.sample.with_clusters(self.align(cluster)[0], str(cluster.name))
        if (implied := self.implied_clusters) is None:
            return self.sample
        codes, name = implied
        if strata is not None:
            stratum_of_row = self.align(strata)[0]
            if not lies_within(codes, stratum_of_row):
                raise strata_cut_clusters(name, str(strata.name))
            codes = distinct([stratum_of_row, codes], len(codes))[1]
        return self.sample.with_clusters(codes, name)

    # Other columns, and other frames

    def branch(self) -> "Dataset":
        """Return a copy, whose reading of more columns does not add them to this one's pickle."""
        dataset = copy(self)
        dataset.frame = copy(self.frame)
        return dataset

    def align(self, series: pd.Series) -> tuple[Array, list[Any]]:
        """Return a column's codes in the sample's rows, with -1 if missing, and its levels."""
        in_sample = series.take(self.sample.everyone.position)
        present = ~cols.is_missing(in_sample)
        present_codes, levels = cols.factorize(in_sample[present])
        codes = np.full(len(in_sample), -1)
        codes[present] = present_codes
        return codes, levels

    def complete_new_rows(self, frame: Frame, others: Sequence[str] = ()) -> Array:
        """Return the positions of another frame's rows that have every predictor.

        `others` has the code of any more expressions that they must have.
        """
        required = Expressions(self.spec, frame).required([*self.spec.predictor_codes, *others])
        return MissingValues(required, self.selection.missing, self.spec.predictors).complete

    def encode(self, frame: Frame, rows: Array) -> Columns:
        """Return the sample's variables in some complete rows of another frame."""
        return self._table.encode(Expressions(self.spec, frame), rows)
