"""The one place where a frame becomes a sample."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from stmediation.arrays import Array, Columns
from stmediation.data import columns as cols
from stmediation.data import roles
from stmediation.data.design import Design, independent
from stmediation.data.frame import get_column
from stmediation.data.rows import complete_rows, expression
from stmediation.data.sample import Level, Sample, pool_groups
from stmediation.data.variables import Variable
from stmediation.data.written import Written
from stmediation.errors import MediationError
from stmediation.formula.specification import Specification
from stmediation.formula.terms import Term, aliases, declared_kind


@dataclass(frozen=True)
class Selection:
    """What decides which rows count, and for how much. The vectors line up with the frame."""

    control: Any
    treated: Any
    missing: str
    weights: pd.Series | None
    cluster: pd.Series | None = None
    among: Array | None = None  # the positions of the only rows that may be used


class Dataset:
    """The user's frame, the sample that was read from it, and the way between the two."""

    def __init__(self, spec: Specification, frame: pd.DataFrame, selection: Selection) -> None:
        self.spec, self.frame, self.selection = spec, frame, selection
        rows, treated, weights, levels = self._select_rows()
        self._index = {alias: i for i, alias in enumerate(spec.predictors)}
        variables, columns = self._read_variables(rows)
        covariates = self._add_covariate_terms(variables, columns)
        code = spec.formula.outcome
        outcome, y = roles.read_outcome(expression(code, spec, frame, rows), spec.decode(code))
        terms = [spec.dag.terms.get(alias, ()) for alias in spec.dag.parents]
        terms.append(spec.dag.outcome_terms or tuple((alias,) for alias in spec.dag.parents))
        *designs, last = (self._design(each, variables, covariates, columns) for each in terms)
        self.sample = Sample(
            variables=tuple(variables),
            parents=tuple(tuple(self._index[a] for a in p) for p in spec.dag.parents.values()),
            covariates=covariates,
            designs=tuple(designs),
            outcome=replace(outcome, has_line=spec.dag.outcome_terms is not None),
            outcome_design=last,
            treatment=spec.decode(spec.formula.treatment),
            groups=pool_groups(levels, treated, columns, y, weights, rows),
        )
        if selection.cluster is not None:
            self._add_clusters(selection.cluster)

    def clustered(self, cluster: pd.Series) -> "Dataset":
        """The same with clusters. The frame is read again only if some are missing."""
        dataset = copy(self)
        dataset.selection = replace(self.selection, cluster=cluster)
        if dataset._add_clusters(cluster).min() < 0:
            return Dataset(self.spec, self.frame, dataset.selection)
        return dataset

    def _add_clusters(self, cluster: pd.Series) -> Array:
        codes = self.align(cluster)[0]
        self.sample = replace(self.sample, clusters=codes, cluster_name=str(cluster.name))
        return codes

    def _select_rows(self) -> tuple[Array, Array, Array, tuple[Level, Level]]:
        spec, given, code = self.spec, self.selection, self.spec.formula.treatment
        used = [get_column(self.frame, name) for name in spec.names.values()]
        used += [vector for vector in (given.weights, given.cluster) if vector is not None]
        rows = complete_rows(used, given.missing)
        weights = np.ones(len(rows))
        if given.weights is not None:
            weights = roles.read_weights(given.weights.take(rows))
        missing, zero = len(self.frame) - len(rows), int((weights == 0).sum())
        self.evaluated, weights = rows[weights > 0], weights[weights > 0]
        treatment, name = expression(code, spec, self.frame, self.evaluated), spec.decode(code)
        levels = roles.choose_levels(treatment, name, given.control, given.treated)
        group = roles.group_of(treatment, levels)
        keep = group >= 0
        self.left_out = {
            "with missing values": missing,
            f"at other levels of {name}": int((~keep).sum()),
            "with zero weight": zero,
        }
        if given.among is not None:
            keep &= np.isin(self.evaluated, given.among)
            if len(np.unique(group[keep])) < 2:
                raise MediationError(
                    "A variant must have both its groups among the fit's rows. Fit it on its own."
                )
        weights = weights[keep] / weights[keep].max()
        return self.evaluated[keep], group[keep], weights / weights.mean(), levels

    def _read_variables(self, rows: Array) -> tuple[list[Variable], Columns]:
        spec = self.spec
        kinds = dict(spec.dag.kinds)
        factors = [factor for term in spec.formula.covariates for factor in term]
        computed = aliases(*(factor for factor in factors if not declared_kind(factor)))
        kinds.update(d for d in map(declared_kind, factors) if d and d[0] not in computed)
        variables, columns = [], []
        for alias in spec.predictors:
            name = spec.names[alias]
            variable, values = cols.read_variable(
                get_column(self.frame, name).take(rows),
                name,
                kinds.get(alias),
                mediator=alias in spec.dag.parents,
            )
            variables.append(variable)
            columns.append(values)
        return variables, columns

    def _bare(self, term: Term, variables: Sequence[Variable]) -> int | None:
        """The variable, if the term is just that: its name, or C() around labels."""
        if len(term) > 1:
            return None
        declared = declared_kind(term[0])
        if declared and "," not in term[0]:
            index = self._index[declared[0]]
            return None if variables[index].kind == "numeric" else index
        return self._index.get(term[0])

    def _add_covariate_terms(self, variables: list[Variable], columns: Columns) -> tuple[int, ...]:
        """Covariates never move, so their terms are evaluated once and kept as variables."""
        terms = self.spec.formula.covariates
        bare = [self._bare(term, variables) for term in terms]
        covariates = list(dict.fromkeys(index for index in bare if index is not None))
        self._derived = None
        if written := [term for term, index in zip(terms, bare, strict=True) if index is None]:
            block = Written(written, self._index, variables, columns, self.spec.scope)
            entered = Design.of([i for i in covariates if i in block.inputs], variables)
            matrix = entered.plus([block]).matrix(columns)
            keep = np.flatnonzero(independent(matrix)[entered.width :])
            self._derived = block, keep
            for k in keep:
                covariates.append(len(columns))
                columns.append(matrix[:, entered.width + k].copy())
                variables.append(Variable.of_numbers(block.names(variables)[k], columns[-1]))
        return tuple(covariates)

    def _design(
        self,
        terms: Sequence[Term],
        variables: Sequence[Variable],
        covariates: Sequence[int],
        columns: Columns,
    ) -> Design:
        bare = [self._bare(term, variables) for term in terms]
        if None not in bare:
            entered = sorted({*covariates, *(index for index in bare if index is not None)})
            return Design.of(entered, variables)
        block = Written(terms, self._index, variables, columns, self.spec.scope)
        return Design((block,)).plus(
            Design.of([i for i in covariates if i not in bare], variables).blocks
        )

    def align(self, series: pd.Series) -> tuple[Array, list[Any]]:
        """A column of the frame as codes for the sample's rows (-1 if missing), and its levels."""
        kept = series.take(self.sample.everyone.position)
        present, codes = ~cols.is_missing(kept), np.full(len(kept), -1)
        codes[present], levels = cols.factorize(kept[present])
        return codes, levels

    def complete_new_rows(self, frame: pd.DataFrame, others: Sequence[str] = ()) -> Array:
        """The rows of another frame that have every mediator, covariate and other column named."""
        names = [*(self.spec.names[alias] for alias in self.spec.predictors), *others]
        return complete_rows([get_column(frame, name) for name in names], self.selection.missing)

    def encode(self, frame: pd.DataFrame, rows: Array) -> Columns:
        """The sample's variables in some complete rows of another frame."""
        names = [self.spec.names[alias] for alias in self.spec.predictors]
        known = zip(names, self.sample.variables, strict=False)
        columns = [cols.encode(get_column(frame, name).take(rows), v) for name, v in known]
        if self._derived:
            block, keep = self._derived
            columns += list(block.matrix(columns).T[keep])
        return columns
