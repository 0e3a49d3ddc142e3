"""The one place where a frame becomes a sample."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from stmediation.arrays import Array, Columns
from stmediation.data import columns as cols
from stmediation.data import roles, sharing
from stmediation.data.clusters import clustered
from stmediation.data.expressions import expression
from stmediation.data.frame import Frame
from stmediation.data.graph import Graph
from stmediation.data.groups import pool_groups
from stmediation.data.levels import Assignment, read_doses, read_groups
from stmediation.data.missing import Missing
from stmediation.data.reader import Reader
from stmediation.data.sample import Sample, Sharing
from stmediation.errors import MediationError
from stmediation.formula.specification import Specification


@dataclass(frozen=True)
class Selection:
    """What decides which rows count, and for how much. The vectors line up with the frame."""

    control: Any
    treated: Any
    missing: str
    weights: pd.Series | None
    apart: Callable[[str], bool]  # whether a 0/1 column is to move as a number, not in a set
    slopes: str | None  # whether the groups share them, which decides the designs
    cluster: pd.Series | None = None
    second: pd.Series | None = None  # the other dimension of two-way clusters
    strata: pd.Series | None = None
    among: Array | None = None  # the positions of the only rows that may be used

    @property
    def design(self) -> list[pd.Series]:
        return [x for x in (self.cluster, self.second, self.strata) if x is not None]


class Dataset:
    """The user's frame, the sample that was read from it, and the way between the two."""

    def __init__(self, spec: Specification, frame: Frame, selection: Selection) -> None:
        self._written = spec  # before any dummies are merged
        self.spec, self.frame, self.selection = spec, frame, selection
        used = [frame[name] for name in spec.columns]
        used += [vector for vector in (selection.weights, *selection.design) if vector is not None]
        self.missing = Missing(used, selection.missing, spec.predictors)
        with self.missing.blamed():
            rows, weights, treatment = self._select_rows()
        self._reader = reader = Reader(spec, frame, rows, treatment, selection.apart)
        self.spec = spec = reader.spec
        code, dag = spec.formula.outcome, spec.dag
        series = expression(code, spec, frame, rows)
        with self.missing.blamed():
            outcome, y = roles.read_outcome(series, spec.decode(code))
        everything = tuple((alias,) for alias in (*dag.parents, *dag.definitions))
        graph = Graph(
            variables=tuple(reader.variables),
            parents=tuple(tuple(reader.index[a] for a in own) for own in dag.parents.values()),
            covariates=reader.covariates,
            fixed=reader.fixed,
            derived=tuple(reader.derived),
            designs=tuple(reader.design(dag.terms.get(alias, ())) for alias in dag.parents),
            outcome=replace(outcome, has_line=dag.outcome_terms is not None),
            outcome_design=reader.design(dag.outcome_terms or everything),
        )
        sample = Sample.of(
            graph,
            treatment.treatment(spec.decode(spec.formula.treatment), reader.treatment_index),
            Sharing(reader.inseparable, selection.slopes),
            pool_groups(treatment.levels, treatment.group, reader.columns, y, weights, rows),
        )
        reader.columns = []  # the sample has them now
        graph = replace(
            graph,
            designs=tuple(sharing.completed(sample, design) for design in graph.designs),
            outcome_design=sharing.completed(sample, graph.outcome_design),
        )
        self.sample = replace(sample, graph=graph)
        self.sample = self._clustered()

    def designed(self, **vectors: Any) -> "Dataset":
        """The same with clusters or strata. The frame is read again only if some are missing."""
        dataset = copy(self)
        dataset.selection = given = replace(self.selection, **vectors)
        if any(self.align(vector)[0].min() < 0 for vector in given.design):
            return Dataset(self._written, self.frame, given)
        dataset.sample = dataset._clustered()
        return dataset

    def _clustered(self) -> Sample:
        return clustered(self.sample, self.selection.cluster, self.selection.strata, self.align)

    def _select_rows(self) -> tuple[Array, Array, Assignment]:
        spec, given, code = self.spec, self.selection, self.spec.formula.treatment
        rows = self.missing.complete
        weights = np.ones(len(rows))
        if given.weights is not None:
            weights = roles.read_weights(given.weights.take(rows))
        zero = int((weights == 0).sum())
        self.evaluated, weights = rows[weights > 0], weights[weights > 0]
        series, name = expression(code, spec, self.frame, self.evaluated), spec.decode(code)
        if spec.formula.continuous:
            found = read_doses(series, name, spec.formula.shift, given.control, given.treated)
        else:
            found = read_groups(series, name, given.control, given.treated)
        keep = found.group >= 0
        self.left_out = {
            f"with missing values ({self.missing.counts})": self.missing.lost,
            f"at other levels of {name}": int((~keep).sum()),
            "with zero weight": zero,
        }
        if given.among is not None:
            keep &= np.isin(self.evaluated, given.among)
            if len(np.unique(found.group[keep])) < len(found.levels):
                raise MediationError(
                    "A variant must have all its groups among the fit's rows. Fit it on its own."
                )
        weights = weights[keep] / weights[keep].max()
        dose = None if found.dose is None else found.dose[keep]
        found = replace(found, group=found.group[keep], dose=dose)
        return self.evaluated[keep], weights / weights.mean(), found

    def align(self, series: pd.Series) -> tuple[Array, list[Any]]:
        """A column of the frame as codes for the sample's rows (-1 if missing), and its levels."""
        kept = series.take(self.sample.everyone.position)
        present, codes = ~cols.is_missing(kept), np.full(len(kept), -1)
        codes[present], levels = cols.factorize(kept[present])
        return codes, levels

    def complete_new_rows(self, frame: Frame, others: Sequence[str] = ()) -> Array:
        """The rows of another frame that have every mediator, covariate and other column named."""
        names = [*self.spec.predictors, *others]
        return Missing([frame[name] for name in names], self.selection.missing, names).complete

    def encode(self, frame: Frame, rows: Array) -> Columns:
        """The sample's variables in some complete rows of another frame."""
        return self._reader.encode(frame, rows)
