"""The one place where a frame becomes a sample, and where new rows follow it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stmediation.arrays import Array, Columns, take
from stmediation.data import columns as cols
from stmediation.data import roles
from stmediation.data.design import Design, Written, independent
from stmediation.data.frame import as_frame, get_column
from stmediation.data.sample import Group, Sample, Variable
from stmediation.data.specification import Specification
from stmediation.errors import MediationError, listing
from stmediation.formula.terms import ALIAS, Term, aliases, declared_kind


@dataclass(frozen=True)
class RowCounts:
    """Why rows of the frame are not in the sample."""

    missing: int
    other_levels: int
    zero_weight: int


class Study:
    """A sample, the designs of its models, and the way back to the user's frame."""

    def __init__(
        self, spec: Specification, cluster: pd.Series | None = None, among: Array | None = None
    ) -> None:
        self.spec = spec
        rows, group, weights, levels = self._select_rows(cluster, among)
        self._index = {alias: i for i, alias in enumerate(spec.predictors)}
        variables, columns = self._read_variables(rows)
        covariates = self._add_covariate_terms(variables, columns)
        outcome, y = roles.read_outcome(
            spec.expression(spec.formula.outcome, spec.frame, rows),
            spec.decode(spec.formula.outcome),
        )
        parents = tuple(tuple(self._index[a] for a in p) for p in spec.dag.parents.values())
        self.sample = Sample(
            tuple(variables),
            parents,
            covariates,
            _pool(columns, group, weights, y, rows),
            outcome,
            spec.decode(spec.formula.treatment),
            levels,
        )
        self.node_designs = tuple(
            self._design(spec.dag.terms.get(alias, ()), columns) for alias in spec.dag.parents
        )
        every = tuple((alias,) for alias in spec.dag.parents)
        self.outcome_design = self._design(spec.dag.outcome_terms or every, columns)

    def _select_rows(
        self, cluster: pd.Series | None, among: Array | None
    ) -> tuple[Array, Array, Array, Any]:
        spec = self.spec
        used = [get_column(spec.frame, name) for name in spec.names.values()]
        rows = spec.complete_rows(used + [v for v in (spec.weights, cluster) if v is not None])
        weights = np.ones(len(rows))
        if spec.weights is not None:
            weights = roles.read_weights(spec.weights.take(rows))
        missing, zero = len(spec.frame) - len(rows), int((weights == 0).sum())
        rows, weights = rows[weights > 0], weights[weights > 0]
        self._evaluated = rows
        treatment = spec.expression(spec.formula.treatment, spec.frame, rows)
        levels = roles.choose_levels(treatment, spec.decode(spec.formula.treatment), *spec.levels)
        group = roles.group_of(treatment, levels)
        keep = group >= 0
        if among is not None:
            keep &= np.isin(rows, among)
            if len(np.unique(group[keep])) < 2:
                raise MediationError(
                    "A variant must have both its groups among the fit's rows. Fit it on its own."
                )
        self.left_out = RowCounts(missing, int((~keep).sum()), zero)
        weights = weights[keep] / weights[keep].max()
        return rows[keep], group[keep], weights / weights.mean(), levels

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
                get_column(spec.frame, name).take(rows),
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

    def _design(self, terms: Sequence[Term], columns: Columns) -> Design:
        variables, covariates = self.sample.variables, self.sample.covariates
        bare = [self._bare(term, variables) for term in terms]
        if None not in bare:
            entered = sorted({*covariates, *(index for index in bare if index is not None)})
            return Design.of(entered, variables)
        block = Written(terms, self._index, variables, columns, self.spec.scope)
        return Design((block,)).plus(
            Design.of([i for i in covariates if i not in bare], variables).blocks
        )

    def align(self, series: pd.Series) -> tuple[tuple[Array, Array], list[Any]]:
        """Codes of a column of the frame for each group's rows (-1 if missing), and its levels."""
        positions = [group.position for group in self.sample.groups]
        kept = series.take(np.concatenate(positions))
        present = ~cols.is_missing(kept)
        codes = np.full(len(kept), -1)
        codes[present], levels = cols.factorize(kept[present])
        return (codes[: len(positions[0])], codes[len(positions[0]) :]), levels

    def encode(self, frame: pd.DataFrame, rows: Array) -> Columns:
        """The sample's variables in some complete rows of another frame."""
        names = [self.spec.names[alias] for alias in self.spec.predictors]
        known = zip(names, self.sample.variables, strict=False)
        columns = [cols.encode(get_column(frame, name).take(rows), v) for name, v in known]
        if self._derived:
            block, keep = self._derived
            columns += list(block.matrix(columns).T[keep])
        return columns

    def read_new(self, new: Any, sources: Sequence[int]) -> tuple[pd.Index, dict[int, Group]]:
        """The index of new rows, and those of them that belong to each source group."""
        spec, frame = self.spec, as_frame(new)
        deciding = [spec.names[alias] for alias in aliases(spec.formula.treatment)]
        grouped = len(sources) > 1 or any(name in frame.columns for name in deciding)
        rows = spec.complete_new_rows(frame, deciding if grouped else [])
        group = self._new_groups(frame, rows) if grouped else np.full(len(rows), sources[0])
        wanted = np.isin(group, sources)
        if not wanted.any():
            raise MediationError(
                f"No new row is in {' or '.join(map(self.sample.describe, sources))}, whose "
                "effects this result holds. Fit with population='all' to move both groups."
            )
        rows, group = rows[wanted], group[wanted]
        columns, weights = self.encode(frame, rows), np.ones(len(rows))
        if spec.weights_column in frame.columns:  # they only say how ties are shared out
            given = get_column(frame, str(spec.weights_column)).take(rows)
            if not cols.is_missing(given).any() and (read := roles.read_weights(given)).all():
                weights = read
        pooled = _pool(columns, group, weights, np.zeros(len(rows)), rows)
        return frame.index, {g: pooled[g] for g in sources if len(pooled[g].cell)}

    def _new_groups(self, frame: pd.DataFrame, rows: Array) -> Array:
        spec, code = self.spec, self.spec.formula.treatment
        fitted = spec.expression(code, spec.frame, self._evaluated)
        if not ALIAS.fullmatch(code):
            # A split such as x > x.median() would fall elsewhere among the new rows.
            group = roles.group_of(fitted, self.sample.levels)
            alone = spec.expression(code, spec.frame, self._evaluated[group == 1])
            if (roles.group_of(alone, self.sample.levels) != 1).any():
                raise MediationError(
                    f"The treatment {self.sample.treatment!r} depends on other rows, so new rows "
                    "cannot be put in groups. Write it with a fixed cut-off."
                )
        treatment = spec.expression(code, frame, rows)
        seen = cols.factorize(fitted)[1]
        if unseen := [level for level in cols.factorize(treatment)[1] if level not in seen]:
            raise MediationError(
                f"The treatment {self.sample.treatment!r} has the level {listing(unseen)} in the "
                f"new rows, but the fit saw only {listing(seen)}. Recode or drop those rows."
            )
        return roles.group_of(treatment, self.sample.levels)


def _pool(
    columns: Columns, group: Array, weights: Array, y: Array, rows: Array
) -> tuple[Group, Group]:
    control, treated = (
        Group.pool(take(columns, mask), weights[mask], y[mask], rows[mask])
        for mask in (group == 0, group == 1)
    )
    return control, treated
