"""The variables of a sample: how each is read from a frame, or computed from earlier ones."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from stmediation.arrays import Array, Columns, distinct, ranked
from stmediation.data import columns as cols
from stmediation.data import dummies
from stmediation.data.conditioning import Net
from stmediation.data.design import Block, Design, Linear, Lookup
from stmediation.data.expressions import check_row_by_row, expression
from stmediation.data.frame import Frame
from stmediation.data.graph import Derived
from stmediation.data.levels import Assignment
from stmediation.data.variables import MOST_INDICATORS, Variable
from stmediation.data.written import Written
from stmediation.errors import MediationError, listing, warn
from stmediation.formula.specification import Specification
from stmediation.formula.terms import Term, aliases, declared_kind

# From a frame, some of its rows and the earlier variables, the values of one variable or more.
Source: TypeAlias = Callable[[Frame, Array, Columns], Sequence[Array]]

_THIN = 30  # rows in the average level: with fewer, a logit's slopes are biased by over 3%
_SETTLING = 4  # earlier variables, which are enough to tell two levels apart
_POWER = 1e7  # a cubic in smaller numbers is no trouble
_ROWS_PER_LEVEL = 3  # in each group, for a covariate to have its own effects there


class Reader:
    """Variables are numbered as they are added: mediators, covariates, fixed effects, the
    treatment, and derived variables.

    `apart` says, by a column's name, whether the user asked for it to move as a number.
    """

    def __init__(
        self,
        spec: Specification,
        frame: Frame,
        rows: Array,
        treatment: Assignment,
        apart: Callable[[str], bool],
    ) -> None:
        self.spec, self._frame, self._rows, self._treatment = spec, frame, rows, treatment
        self.variables: list[Variable] = []
        self.columns: Columns = []
        self.index: dict[str, int] = {}  # by alias
        self._sources: list[Source] = []
        self.derived: list[Derived] = []
        self._written: list[Written] = []  # the covariates' terms
        self._add_mediators(apart)
        self.covariates, shared, slopes = self._add_covariates()
        self.fixed = tuple(map(self._add_fixed, dict.fromkeys([*spec.formula.fixed, *shared])))
        self.fixed += slopes
        lacking = any(map(self._lacks, self.covariates))
        self.inseparable = bool(self.fixed or spec.formula.continuous or lacking)
        self.treatment_index = self._add_treatment()
        self._add_derived()

    def _add_treatment(self) -> int:
        code, each = self.spec.formula.treatment, self._treatment
        name, size = self.spec.decode(code), len(each.levels)
        if each.dose is not None:
            variable = Variable.of_numbers(name, each.dose)
            # It is no longer a whole number, or one of two values, once it is shifted.
            variable = replace(variable, integer=False, pair=None)
            return self._add(variable, each.dose, partial(_column, self.spec, code, variable), code)
        variable = Variable(name, "nominal", None, each.levels, tuple(range(size)))
        variable = variable if size > 2 else Variable.of_numbers(name, each.group)
        return self._add(variable, 1.0 * each.group, _zeros)

    def encode(self, frame: Frame, rows: Array) -> Columns:
        """The variables in some complete rows of another frame."""
        for block in self._written:
            block.check_row_by_row("for new rows")
        for code in self.spec.formula.computed.values():
            check_row_by_row(code, self.spec, self._frame, self._rows)
        columns: Columns = []
        for source in self._sources:
            columns += source(frame, rows, columns)
        return columns

    def _add(
        self, variable: Variable, values: Array, source: Source | None, alias: str = ""
    ) -> int:
        self.index[alias] = len(self.variables)
        self.variables.append(variable)
        self.columns.append(values)
        self._sources += [source] if source else []
        return self.index[alias]

    def _read(self, code: str, kind: str | None, *, mediator: bool) -> tuple[Variable, Array]:
        series = expression(code, self.spec, self._frame, self._rows)
        return self._settled(
            *cols.read_variable(series, self.spec.decode(code), kind, mediator=mediator)
        )

    def _settled(self, variable: Variable, values: Array) -> tuple[Variable, Array]:
        """With labels of equal frequency coded by what their rows hold, and not by their names."""
        if variable.kind != "nominal":
            return variable, values
        counts = np.bincount(codes := values.astype(np.intp))
        if (np.diff(counts) != 0).all():
            return variable, values
        treated = self._treatment.group if self._treatment.dose is None else self._treatment.dose
        sums = [np.bincount(codes, ranked(x)[0]) for x in (treated, *self.columns[:_SETTLING])]
        order = np.lexsort((*sums[::-1], -counts))
        code_of, levels = np.argsort(order), tuple(variable.levels[k] for k in order)
        shown = tuple(code_of[list(variable.shown)].tolist())
        return replace(variable, levels=levels, shown=shown), code_of[codes].astype(float)

    def _add_mediators(self, apart: Callable[[str], bool]) -> None:
        spec = self.spec
        kinds = {
            alias: kind
            for alias, kind in spec.dag.vouched.items()
            if alias in spec.dag.parents and not cols.holds_numbers(self._frame[spec.names[alias]])
        } | spec.dag.kinds
        read = {
            alias: self._read(alias, kinds.get(alias), mediator=True) for alias in spec.dag.parents
        }
        for found in list(dummies.candidates(read, spec.names)):
            members, flags = list(found), [read[a][1] == v.flag[1] for a, v in found.items()]
            complete = bool(np.any(flags, axis=0).all())
            # Linear maps keep their averages right, and a full chain of edges keeps them apart.
            separable = any(apart(spec.names[a]) for a in members) or spec.dag.chains(members)
            if (complete or not separable) and (merged := self.spec.merging(members)):
                self.spec, alias = merged
                read[alias] = dummies.merge(self.spec.names[alias], list(found.values()), flags)
        for alias in self.spec.dag.parents:
            variable, values = read[alias]
            source = partial(_column, self.spec, alias, variable)
            self._add(
                variable, values, partial(_set, variable) if variable.members else source, alias
            )

    def _add_covariates(self) -> tuple[tuple[int, ...], list[tuple[str, ...]], tuple[int, ...]]:
        """The covariates, the labels that must be fixed effects, and any slopes in their levels."""
        spec, terms = self.spec, self.spec.formula.covariates
        factors = [factor for term in terms for factor in term]
        computed = aliases(*(factor for factor in factors if not declared_kind(factor)))
        kinds = dict(d for d in map(declared_kind, factors) if d and d[0] not in computed)
        in_dag = [alias for alias in spec.dag.used if alias in spec.formula.given]
        for alias in dict.fromkeys(
            [*spec.formula.covariate_aliases, *spec.formula.computed, *in_dag]
        ):
            code = spec.formula.computed.get(alias, alias)
            variable, values = self._read(code, kinds.get(alias), mediator=False)
            self._add(variable, values, partial(_column, spec, code, variable), alias)
        labels = {
            term: alias
            for term in terms
            for alias in aliases(*term)[:1]
            if (term == (alias,) or (len(term) == 1 and declared_kind(term[0])))
            and self.variables[self.index[alias]].levels
        }
        shared = {term for term, alias in labels.items() if self._too_sparse(self.index[alias])}
        if shared and not spec.formula.fixed:  # then C(unit) + C(year) is the two-way model
            shared |= {term for term in labels if declared_kind(term[0])}
        taken: list[Term] = [(alias,) for term, alias in labels.items() if term in shared]
        slopes = [term for term in terms if self._by_level(term, [*spec.formula.fixed, *taken])]
        terms = tuple(term for term in terms if term not in shared and term not in slopes)
        bare = [self._bare(term) for term in terms]
        covariates = list(dict.fromkeys(index for index in bare if index is not None))
        covariates = self._conditioned(covariates)
        if written := [term for term, index in zip(terms, bare, strict=True) if index is None]:
            covariates += self._add_terms(written, covariates)
        trends = self._add_terms(slopes, covariates) if slopes else []
        for i in trends:
            self.variables[i] = replace(self.variables[i], fixed=True)
        return tuple(covariates), taken, tuple(trends)

    def _by_level(self, term: Term, fixed: Sequence[tuple[str, ...]]) -> bool:
        """Whether a term is a product with a fixed effect's levels, as C(state):year is."""
        named = [(declared_kind(factor) or [factor])[0] for factor in term]
        return len(term) > 1 and any(
            (alias,) in fixed and (alias != factor or self.variables[self.index[alias]].levels)
            for alias, factor in zip(named, term, strict=True)
        )

    def _groups(self) -> list[Array]:
        return [self._treatment.group == k for k in range(len(self._treatment.levels))]

    def _lacks(self, index: int) -> bool:
        """Whether one group never has one of a dummy's two values."""
        x, groups = self.columns[index], self._groups()
        return bool(self.variables[index].pair) and any(np.ptp(x[rows]) == 0 for rows in groups)

    def _too_sparse(self, index: int) -> bool:
        """Whether a covariate's levels cannot have their own effects in each group."""
        variable, codes = self.variables[index], self.columns[index].astype(np.intp)
        if variable.name in (self.spec.names[a] for each in self.spec.formula.fixed for a in each):
            return False
        size = len(variable.levels)
        counts = np.array([np.bincount(codes[rows], minlength=size) for rows in self._groups()])
        lacking = (counts == 0).any(axis=0)
        if lacking.any():
            warn(
                f"The groups do not overlap in {variable.name!r}: one has no row with the level "
                f"{listing((variable.levels[k] for k in variable.shown if lacking[k]), 4)}, where "
                f"{lacking[codes].mean():.1%} of the rows are. So its levels are taken as fixed "
                "effects, which the groups share. To say so, write it after a second bar."
            )
        return bool(lacking.any() or size > max(counts.sum(axis=1).min() / _ROWS_PER_LEVEL, 10))

    def _add_terms(self, terms: Sequence[Term], bare: Sequence[int]) -> list[int]:
        """Covariates never move, so their terms are evaluated once and kept as variables."""
        block = Written(terms, self.index, self.variables, self.columns, self.spec.scope)
        self._written.append(block)
        entered = Design.of([i for i in bare if i in block.inputs], self.variables)
        return self._add_columns(block.net(entered, self.columns))

    def _add_columns(self, block: Block) -> list[int]:
        self._sources.append(partial(_computed, block))
        columns = zip(block.names(self.variables), block.matrix(self.columns).T, strict=True)
        return [self._add(Variable.of_numbers(name, x), x.copy(), None) for name, x in columns]

    def _conditioned(self, covariates: list[int]) -> list[int]:
        """Whole numbers are exact, so one that others all but span, as year³, can be saved."""
        whole = [
            i for i in covariates if self.variables[i].integer and not self.variables[i].levels
        ]
        large = [i for i in whole if np.abs(self.columns[i]).max() > _POWER]
        for i in sorted(large, key=lambda i: np.abs(self.columns[i]).max()):
            smaller = [
                j for j in whole if np.abs(self.columns[j]).max() < np.abs(self.columns[i]).max()
            ]
            net = Net(Linear(i), Design.of(smaller, self.variables), self.columns)
            if net.netted.any():
                covariates[covariates.index(i)] = self._add_columns(net)[0]
        return covariates

    def _add_derived(self) -> None:
        spec, mediators = self.spec, range(len(self.spec.dag.parents))
        sources_of: dict[int, frozenset[int]] = {}

        def add(alias: str, block: Block, variable: Variable | None) -> None:
            values = block.matrix(self.columns)[:, 0]
            described = variable or Variable.of_numbers(spec.names[alias], values)
            index = self._add(described, values, partial(_computed, block), alias)
            sources = frozenset(j for i in block.inputs for j in sources_of.get(i, [i]))
            last = max((i for i in sources if i in mediators), default=-1)
            sources_of[index] = sources
            self.derived.append(Derived(index, block, sources, last, shown=variable is None))

        for alias, members in spec.dag.sets.items():
            whole = self.variables[self.index[alias]]
            for each, member, code in zip(members, whole.members, whole.member_codes, strict=True):
                table = np.where(np.arange(len(whole.levels)) == code, *member.flag[::-1])
                add(each, Lookup(self.index[alias], table), member)
        for alias, text in spec.dag.definitions.items():
            try:
                add(alias, self._moving([(f"I(1.0 * {text})",)]), None)
            except MediationError as error:
                ours, typed = spec.decode(f"I(1.0 * {text})"), spec.decode(text[2:-1])
                raise MediationError(str(error).replace(ours, typed)) from None
            self._check_definition(alias, text)

    def _check_definition(self, alias: str, code: str) -> None:
        name, defined = self.spec.names[alias], self.columns[-1]
        if name not in self._frame:
            return
        series = self._frame[name].take(self._rows)
        given = pd.to_numeric(series, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        # A file often holds such a column in single precision.
        differs = ~np.isclose(given, defined, rtol=1e-5, atol=1e-6 * np.abs(defined).max())
        if (differs := differs & ~cols.is_missing(series)).any():
            k = int(differs.argmax())
            warn(
                f"The column {name!r} disagrees with its definition, "
                f"{self.spec.decode(code[2:-1])}, in {differs.sum():,} of {len(given):,} rows: one "
                f"has {series.iloc[k]} where that gives {defined[k]:g}. The definition is used; "
                "correct it, or give it another name."
            )

    def _add_fixed(self, parts: tuple[str, ...]) -> int:
        """The combinations that occur of one column or more."""
        codes = [self.spec.formula.computed.get(alias, alias) for alias in parts]
        each = [cols.factorize(expression(c, self.spec, self._frame, self._rows)) for c in codes]
        first, values = distinct((x for x, _ in each), len(self._rows))
        levels = _joined([[labels[k] for k in x[first]] for x, labels in each])
        name = "^".join(map(self.spec.decode, codes))
        variable, values = self._settled(*Variable.of_labels(name, values, levels))
        variable = replace(variable, fixed=True, thin=len(values) < _THIN * len(levels))
        return self._add(variable, values, partial(_combinations, self.spec, codes, variable))

    def _bare(self, term: Term) -> int | None:
        """The variable, if the term is just that: its name, or C() around labels."""
        if len(term) > 1:
            return None
        if declared := declared_kind(term[0]):
            index = self.index[declared[0]]
            size = len(self.variables[index].levels)
            # No table would show the contrasts of hundreds of levels.
            return index if size > MOST_INDICATORS * ("," in term[0]) else None
        return self.index.get(term[0])

    def _moving(self, terms: Sequence[Term]) -> Written:
        block = Written(terms, self.index, self.variables, self.columns, self.spec.scope)
        block.check_row_by_row("at a counterfactual")
        return block

    def design(self, terms: Sequence[Term]) -> Design:
        """These terms with the covariates."""
        shared = {self.variables[i].name for i in self.fixed}
        bare = {term: self._bare(term) for term in terms}
        bare = {t: i for t, i in bare.items() if i is None or self.variables[i].name not in shared}
        entered = {*self.covariates, *(index for index in bare.values() if index is not None)}
        if None not in bare.values():
            return Design.of(sorted(entered), self.variables)
        terms = [t for t, i in bare.items() if i is None or not self.variables[i].absorbed]
        others, written = sorted(entered - {bare[term] for term in terms}), self._moving(terms)
        given = Design.of([i for i in others if i in written.inputs], self.variables)
        block = written.net(given, self.columns)
        return Design((block,)).plus(Design.of(others, self.variables).blocks)


def _column(
    spec: Specification, code: str, variable: Variable, frame: Frame, rows: Array, _: Columns
) -> list[Array]:
    return [cols.encode(expression(code, spec, frame, rows), variable)]


def _computed(block: Block, _: Frame, __: Array, columns: Columns) -> list[Array]:
    return list(block.matrix(columns).T)


def _zeros(_: object, rows: Array, __: Columns) -> list[Array]:
    return [np.zeros(len(rows))]


def _set(variable: Variable, frame: Frame, rows: Array, _: Columns) -> list[Array]:
    flags = np.array(
        [cols.encode(frame[m.name].take(rows), m) == m.flag[1] for m in variable.members]
    )
    complete = len(variable.members) == len(variable.levels)
    if (wrong := (flags.sum(axis=0) > 1) | (flags.sum(axis=0) < complete)).any():
        raise MediationError(
            f"In the fit {'exactly' if complete else 'at most'} one of {listing(variable.names)} "
            f"is on, but not so in {wrong.sum():,} of the new rows. Correct or drop those rows."
        )
    codes = np.array(variable.member_codes, dtype=float)[flags.argmax(axis=0)]
    return [np.where(flags.any(axis=0), codes, variable.shown[0])]


def _combinations(
    spec: Specification,
    codes: Sequence[str],
    variable: Variable,
    frame: Frame,
    rows: Array,
    _: Columns,
) -> list[Array]:
    each = [cols.factorize(expression(code, spec, frame, rows)) for code in codes]
    labels = _joined([[levels[k] for k in x] for x, levels in each])
    return [cols.encode(pd.Series(labels, dtype=object), variable)]


def _joined(labels: list[list[Any]]) -> list[Any]:
    return labels[0] if len(labels) == 1 else list(zip(*labels, strict=True))
