"""The table of a sample's variables, and how each predictor is read into it.

Mediators come in topological order, with each set of mutually exclusive dummies merged into one
nominal variable. Covariates are the same in every world, so their terms are evaluated once, and
each regressor becomes a variable. A fixed effect is the combinations that occur of one column or
more. Derived variables are functions of others, and are computed again in each world.

With each variable the table keeps the way to compute it from new rows.
"""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from stmediation.arrays import Array, Columns, distinct, ranked
from stmediation.data import columns as cols
from stmediation.data.columns import read_variable
from stmediation.data.expressions import Expressions, taken_as_numbers
from stmediation.data.labels import is_categorical, is_real, reads_as_number, warn_of_no_answers
from stmediation.data.model_matrix import (
    Block,
    Linear,
    Lookup,
    ModelMatrix,
    Residualised,
    WrittenTerms,
)
from stmediation.data.sample import Derived, lies_within
from stmediation.data.treatment import Assignment, listed_levels
from stmediation.data.variables import MOST_INDICATORS, Variable
from stmediation.errors import MediationError, listing
from stmediation.formula.specification import Specification
from stmediation.formula.syntax import ALIAS, aliases, used_as_numbers
from stmediation.formula.terms import (
    BooleanFactor,
    CategoricalFactor,
    NumericFactor,
    Term,
    declared_kind,
    declared_kinds,
    factors_of,
    undeclared,
)
from stmediation.warning import OverlapWarning, SpecificationWarning, share_matters, warn

# Computes variables for new rows, from their frame, their positions and the earlier variables.
Source: TypeAlias = Callable[[Expressions, Array, Columns], Sequence[Array]]


class VariableTable:
    """Variables, numbered as they are added, with their roles and their values in the `rows`."""

    def __init__(
        self, spec: Specification, expressions: Expressions, rows: Array, assignment: Assignment
    ) -> None:
        self.spec = spec
        self.expressions = expressions
        self.rows = rows
        self.assignment = assignment
        self.variables: list[Variable] = []
        self.columns: Columns = []
        self.index: dict[str, int] = {}  # by alias
        self.booleans: set[str] = set()  # the aliases of the boolean derived variables
        self.covariate_terms: list[WrittenTerms] = []
        self._sources: list[Source] = []

        # The variables of each role, by index.
        self.covariates: tuple[int, ...] = ()  # which enter each group's own models
        self.fixed_effects: tuple[int, ...] = ()
        self.trends: tuple[int, ...] = ()  # the slopes within a fixed effect's levels
        self.derived: tuple[Derived, ...] = ()
        self.exposure: int | None = None
        self.log_exposure: tuple[int, ...] = ()  # empty unless the mediators' laws need it
        self.poor_overlap = False  # whether a group lacks covariate values common in another

        self._in_arithmetic: set[str] = set()
        self._as_numbers: set[str] = set()
        for code in (*factors_of(spec.formula.covariates), *spec.dag.codes):
            self._in_arithmetic.update(used_as_numbers(code, spec.scope))
            self._as_numbers.update(taken_as_numbers(code))

    @property
    def treatment_index(self) -> int:
        """The index of the treatment's variable."""
        return self.index[self.spec.formula.treatment_alias]

    @property
    def fixed(self) -> tuple[int, ...]:
        """The variables whose coefficients the groups always share."""
        return (*self.fixed_effects, *self.trends)

    @property
    def inseparable(self) -> bool:
        """Whether no group can be fitted alone.

        That is so under fixed effects or a dose, or if the groups overlap poorly in a covariate.
        """
        return bool(self.fixed or self.spec.formula.has_dose or self.poor_overlap)

    def add(
        self, variable: Variable, values: Array, source: Source | None, alias: str | None = None
    ) -> int:
        """Add a variable and return its index. `source` is None if an earlier one computes it."""
        index = len(self.variables)
        self.variables.append(variable)
        self.columns.append(values)
        if source is not None:
            self._sources.append(source)
        if alias is not None:
            self.index[alias] = index
        return index

    def add_column(self, alias: str, variable: Variable, values: Array) -> int:
        """Add a variable that is a column of the frame or an expression, and return its index."""
        source = partial(_from_expression, self.spec.formula.code_of(alias), variable)
        return self.add(variable, values, source, alias)

    def add_block(self, block: Block) -> list[int]:
        """Add each of a block's regressors as a variable, and return their indices."""
        self._sources.append(partial(from_block, block))
        names = block.names(self.variables)
        matrix = block.matrix(self.columns)
        indices = []
        for name, values in zip(names, matrix.T, strict=True):
            indices.append(self.add(Variable.of_numbers(name, values), values.copy(), None))
        return indices

    def read(self, alias: str, declared: str | None, *, mediator: bool) -> tuple[Variable, Array]:
        """Return the description and the values of a column, which is not yet added."""
        code = self.spec.formula.code_of(alias)
        series = self.expressions.values(code, self.rows)
        if not declared and not ALIAS.fullmatch(code) and types.infer_dtype(series) == "string":
            declared = "nominal"  # text that the user computed is meant as text, even if digits
        is_compared = alias in self._as_numbers and _are_numbers_with_no_order(series)
        variable, values = read_variable(
            series,
            self.spec.decode(code),
            declared,
            mediator=mediator,
            in_arithmetic=is_compared or alias in self._in_arithmetic,
        )
        return self.with_ties_broken(variable, values)

    def with_ties_broken(self, variable: Variable, values: Array) -> tuple[Variable, Array]:
        """Return a nominal variable with equally frequent levels in an order free of spelling.

        They are ordered by their rows' rank sums in the treatment and in the first variables.
        """
        if variable.kind != "nominal":
            return variable, values
        codes = values.astype(np.intp)
        counts = np.bincount(codes)
        if (np.diff(counts) != 0).all():
            return variable, values

        assignment = self.assignment
        treatment = assignment.group if assignment.dose is None else assignment.dose
        tie_breakers = [treatment, *self.columns[:4]]  # enough to tell any two levels apart
        rank_sums = [np.bincount(codes, ranked(x)[0]) for x in tie_breakers]
        order = np.lexsort((*reversed(rank_sums), -counts))
        new_code = np.argsort(order)
        levels = tuple(variable.levels[k] for k in order)
        shown = tuple(new_code[list(variable.shown)].tolist())
        return replace(variable, levels=levels, shown=shown), new_code[codes].astype(float)

    def bare_variable(self, term: Term) -> int | None:
        """Return a variable's index if the term is just its main effect, x or C(x)."""
        if len(term) > 1:
            return None
        declared = declared_kind(term[0])
        if declared is None:
            return self.index.get(term[0])
        index = self.index[declared[0]]
        levels = len(self.variables[index].levels)
        has_contrast = "," in term[0]
        # No table would show the contrasts of hundreds of levels.
        is_bare = levels > MOST_INDICATORS if has_contrast else levels > 0
        return index if is_bare else None

    def written(self, terms: Sequence[Term], beside: Sequence[int] = ()) -> WrittenTerms:
        """Return some terms as a block, for a model that also has the main effects `beside`."""
        scope = self.spec.scope
        return WrittenTerms(
            terms, self.index, self.variables, self.columns, scope, beside, self.booleans
        )

    def encode(self, expressions: Expressions, rows: Array) -> Columns:
        """Return the variables in some complete rows of another frame."""
        for block in self.covariate_terms:
            block.check_row_by_row("for new rows")
        for code in self.spec.predictor_codes:
            self.expressions.check_row_by_row(code, self.rows)
        columns: Columns = []
        for source in self._sources:
            columns += source(expressions, rows, columns)
        return columns


def _are_numbers_with_no_order(series: pd.Series) -> bool:
    """Return whether categories are numbers that a term could not compare as they are held."""
    if not is_categorical(series):
        return False
    levels = cols.factorize(series)[1]
    is_comparable = series.cat.ordered and all(map(is_real, levels))
    return all(map(reads_as_number, levels)) and not is_comparable


def _from_expression(
    code: str, variable: Variable, expressions: Expressions, rows: Array, _: Columns
) -> list[Array]:
    return [cols.encode(expressions.values(code, rows), variable)]


def from_block(block: Block, _: Expressions, __: Array, columns: Columns) -> list[Array]:
    """Return a block's regressors. With the block bound, this is a `Source`."""
    return list(block.matrix(columns).T)


# Mediators


def add_mediators(table: VariableTable, moves_as_number: Callable[[str], bool]) -> None:
    """Add the mediators in topological order, merging each set of dummies into one node.

    `moves_as_number` says, by a column's name, whether the user gave it a linear transport.
    """
    spec = table.spec
    found = {}
    for alias in spec.dag.parents:
        declared = spec.dag.kinds.get(alias)
        if declared is None and not cols.holds_numbers(table.expressions.column(alias)):
            declared = spec.dag.outcome_kinds.get(alias)
        found[alias] = table.read(alias, declared, mediator=True)

    for members in _find_dummy_sets(found):
        aliases = list(members)
        flags = [found[alias][1] == member.flag[1] for alias, member in members.items()]
        has_base = bool(np.any(flags, axis=0).all())
        # No merging is needed under linear maps, which keep the dummies' means right, or with an
        # edge between every pair, which keeps them mutually exclusive.
        linear = any(moves_as_number(spec.names[alias]) for alias in aliases)
        if not has_base and (linear or spec.dag.joins_every_pair(aliases)):
            continue
        merged = table.spec.merging(aliases)
        if merged is not None:
            table.spec, alias = merged
            found[alias] = _merge_dummies(table.spec.names[alias], list(members.values()), flags)

    for alias in table.spec.dag.parents:
        variable, values = found[alias]
        if variable.members:
            table.add(variable, values, partial(_from_dummies, variable), alias)
        else:
            table.add_column(alias, variable, values)


def _from_dummies(
    variable: Variable, expressions: Expressions, rows: Array, _: Columns
) -> list[Array]:
    """Return the labels of a set of dummies in new rows."""
    flags = np.empty((len(variable.members), len(rows)), dtype=bool)
    for k, member in enumerate(variable.members):
        flags[k] = cols.encode(expressions.frame[member.name].take(rows), member) == member.flag[1]
    has_base = len(variable.members) == len(variable.levels)
    count = flags.sum(axis=0)
    wrong = count != 1 if has_base else count > 1
    if wrong.any():
        raise MediationError(
            f"In the fit {'exactly' if has_base else 'at most'} one of {listing(variable.names)} "
            f"is on, but not so in {wrong.sum():,} of the new rows. Correct or drop those rows."
        )
    codes = np.array(variable.member_codes, dtype=float)[flags.argmax(axis=0)]
    return [np.where(count > 0, codes, variable.shown[0])]


# Sets of dummies among the mediators

_COINCIDENCES = 5.0  # expected under independence: then none occurs once in 150 times


def _find_dummy_sets(found: Mapping[str, tuple[Variable, Array]]) -> list[dict[str, Variable]]:
    """Return each set of mutually exclusive dummies: its members by key, with `flag` filled in.

    Independent dummies that are on in a and b of n rows would coincide in c = ab / n rows on
    average, and in none with a probability of about exp(-c). So dummies that never coincide, though
    c is large, are the levels of one variable.

    Only variables with the same two values can be in a set. Of 0 and 1, the second is on. Of
    others, such as yes and no or 1 and 2, the rarer is tried first.
    """
    by_coding: dict[frozenset[Any], list[str]] = {}
    for key, (variable, _) in found.items():
        values = variable.pair or variable.levels
        if len(values) == 2:
            by_coding.setdefault(frozenset(values), []).append(key)

    sets = []
    for coding, keys in by_coding.items():
        choices = [1] if coding == {0, 1} else list(coding)
        readings = [_read_as_flags(found, keys, on) for on in choices]
        readings.sort(key=lambda reading: sum(flag.count for flag in reading))
        taken: set[str] = set()
        for reading in readings:
            free = [flag for flag in reading if flag.key not in taken]
            for candidate in _exclusive_groups(free):
                members = _significantly_exclusive(candidate)
                if members:
                    taken |= members
                    sets.append({flag.key: flag.variable for flag in free if flag.key in members})
    return sets


@dataclass(frozen=True)
class _Flag:
    """A binary variable, with one of its values taken as on."""

    key: str
    variable: Variable
    is_on: Array
    count: int

    @property
    def stem(self) -> str:
        """The prefix that the dummies of one variable share: occ, of occ3 or of occ_sales."""
        name = self.variable.name
        return re.split(r"[\d_.\[= ]", name.removeprefix("_"), maxsplit=1)[0] or name


def _read_as_flags(
    found: Mapping[str, tuple[Variable, Array]], keys: list[str], on: Any
) -> list[_Flag]:
    flags = []
    for key in keys:
        variable, values = found[key]
        stored = variable.pair or (0.0, 1.0)
        position = (variable.pair or variable.levels).index(on)
        variable = replace(variable, flag=(stored[1 - position], stored[position]))
        is_on = values == stored[position]
        flags.append(_Flag(key, variable, is_on, int(is_on.sum())))
    return flags


def _exclusive_groups(flags: list[_Flag]) -> list[list[_Flag]]:
    """Return the dummies in groups, within each of which they are mutually exclusive.

    The commonest go first. Each joins a group that shares its stem, or else the largest it can.
    """
    groups: list[list[_Flag]] = []
    covered: list[Array] = []  # for each group, the rows in which one of its flags is on
    for flag in sorted(flags, key=lambda flag: -flag.count):
        suitability = {}
        for k, group in enumerate(groups):
            if not (covered[k] & flag.is_on).any():
                suitability[k] = (group[0].stem == flag.stem, covered[k].sum())
        if suitability:
            best = max(suitability, key=suitability.__getitem__)
            groups[best].append(flag)
            covered[best] |= flag.is_on
        else:
            groups.append([flag])
            covered.append(flag.is_on.copy())
    return groups


def _significantly_exclusive(group: list[_Flag]) -> set[str]:
    """Return the keys of those dummies whose exclusiveness is unlikely under independence."""
    rows = len(group[0].is_on)
    covered = sum(flag.count for flag in group)
    stems = [flag.stem for flag in group]
    members = []
    for flag in group:
        expected = flag.count * (covered - flag.count) / (rows - flag.count)
        # exp(-3) is a 5% test. A dummy too rare to pass it may still belong by its name.
        if expected >= 3 or covered == rows or stems.count(flag.stem) > 1:
            members.append(flag)
    counts = np.array([flag.count for flag in members], dtype=float)
    expected_in_all = (counts.sum() ** 2 - counts @ counts) / 2 / rows
    return {flag.key for flag in members} if expected_in_all >= _COINCIDENCES else set()


def _merge_dummies(
    name: str, members: list[Variable], flags: list[Array]
) -> tuple[Variable, Array]:
    """Return the nominal variable that some dummies stand for, and its codes.

    Its base level is the rows in which no dummy is on, or else the first member.
    """
    codes = np.arange(1, len(flags) + 1) @ np.array(flags)
    levels = [member.name for member in members]
    if codes.min() == 0:
        levels.insert(0, "none of them")
    else:
        codes -= 1
    return Variable.of_labels(name, codes, levels, members=tuple(members), mediator=True)


# Covariates

_FEW_LEVELS = 10  # up to so many levels can always have their own coefficients in each group
_ROWS_A_LEVEL = 3  # the rows a level, in the smallest group, that more levels need for that
# A term with more columns is already a flexible surface. Curves of each column, and products of
# each two, would add nothing but minutes of search. The variables that it is made of get them.
_LARGE_BASIS = 100


def add_covariates(table: VariableTable) -> list[str]:
    """Add the covariates' columns, and then the regressors made of them.

    Return the aliases of the categorical covariates that are too sparse to have their own
    coefficients in each group, and must be fixed effects.
    """
    _add_columns(table)
    terms = table.spec.formula.covariates
    sparse = _sparse_labels(table)
    fixed_effects = [each[0] for each in table.spec.formula.fixed if len(each) == 1]
    fixed_effects += sparse.values()

    bare: list[int] = []
    written: list[Term] = []
    trends: dict[str, list[Term]] = {}  # by the fixed effect
    for term in terms:
        if term in sparse:
            continue
        fixed_effect = _fixed_effect_in(table, term, fixed_effects)
        index = table.bare_variable(term)
        if fixed_effect is not None:
            trends.setdefault(fixed_effect, []).append(term)
        elif index is None:
            written.append(term)
        elif index not in bare:
            bare.append(index)

    indices = _well_conditioned(table, bare)
    if written:
        indices += _add_terms(table, written, indices)
    trend_indices: list[int] = []
    for alias, own in trends.items():
        trend_indices += _add_terms(table, own, indices, within=table.index[alias])
    for i in trend_indices:
        table.variables[i] = replace(table.variables[i], fixed=True)
    table.covariates, table.trends = tuple(indices), tuple(trend_indices)
    table.poor_overlap = any(_lacks_overlap(table, i) for i in indices)
    return list(sparse.values())


def _add_columns(table: VariableTable) -> None:
    """Add each column that the terms use. C(x) makes it nominal, unless another term has x."""
    factors = factors_of(table.spec.formula.covariates)
    kinds = declared_kinds(factors)
    for alias in aliases(*(factor for factor in factors if not declared_kind(factor))):
        kinds.pop(alias, None)
    for alias in table.spec.conditioned_on:
        variable, values = table.read(alias, kinds.get(alias), mediator=False)
        table.add_column(alias, variable, values)


def _sparse_labels(table: VariableTable) -> dict[Term, str]:
    """Return the categorical terms that must be fixed effects, each with its column's alias.

    Either they have too many levels for the rows, or the groups overlap poorly in them and they
    look like a panel's units or periods: they have over ten levels, or make a panel with another
    such.
    """
    formula = table.spec.formula
    labels: dict[Term, str] = {}
    for term in formula.covariates:
        alias = undeclared(term[0])
        if len(term) == 1 and alias in table.index and table.variables[table.index[alias]].levels:
            labels[term] = alias
    indices = {
        term: table.index[alias]
        for term, alias in labels.items()
        if alias not in formula.fixed_aliases
    }
    lacking = [term for term, index in indices.items() if _lacks_overlap(table, index)]
    smallest_group = min(mask.sum() for mask in table.assignment.masks)

    def in_a_panel(term: Term, others: Iterable[Term]) -> bool:
        return any(make_a_panel(table, indices[term], indices[other]) for other in others)

    sparse = set()
    for term, index in indices.items():
        levels = len(table.variables[index].levels)
        is_too_many = levels > max(smallest_group / _ROWS_A_LEVEL, _FEW_LEVELS)
        is_lacking = term in lacking and (levels > _FEW_LEVELS or in_a_panel(term, lacking))
        if is_too_many or is_lacking:
            sparse.add(term)
    if not formula.fixed:  # then C(unit) + C(year) is the two-way model
        sparse |= {term for term in labels if declared_kind(term[0]) and in_a_panel(term, sparse)}
    if not table.assignment.imputed:  # or else a row with an unseen level is dropped
        for term, index in indices.items():
            _warn_of_poor_overlap(table, index, is_fixed=term in sparse)
    return {term: alias for term, alias in labels.items() if term in sparse}


def _values_without_overlap(table: VariableTable, index: int) -> tuple[Array, float, bool]:
    """Return a mask of the levels, or of a binary variable's two values, that some group lacks.

    Also return the largest share of a group's rows at those values, and whether that share is large
    enough to move an effect.
    """
    variable = table.variables[index]
    values = table.columns[index]
    codes = (values == variable.pair[1] if variable.pair else values).astype(np.intp)
    size = len(variable.pair or variable.levels)
    counts = np.array([np.bincount(codes[mask], minlength=size) for mask in table.assignment.masks])
    lacking = (counts == 0).any(axis=0)
    share = float(np.max(counts[:, lacking].sum(axis=1) / counts.sum(axis=1)))
    return lacking, share, share_matters(share, counts.sum(axis=1))


def _lacks_overlap(table: VariableTable, index: int) -> bool:
    """Return whether enough rows have a value that another group lacks to move an effect."""
    variable = table.variables[index]
    return bool(variable.levels or variable.pair) and _values_without_overlap(table, index)[2]


def _warn_of_poor_overlap(table: VariableTable, index: int, *, is_fixed: bool) -> None:
    variable = table.variables[index]
    lacking, share, matters = _values_without_overlap(table, index)
    if not lacking.any():
        return
    levels = [variable.levels[code] for code in variable.shown if lacking[code]]
    consequence, remedy = "Their effects are extrapolated.", "Drop those rows, or merge levels."
    if is_fixed:
        consequence = "Its levels are taken as fixed effects, which the groups share."
        remedy = "Drop those rows. If it is a panel's unit or period, write it after a second bar."
    warn(
        OverlapWarning(
            f"The groups do not overlap in {variable.name!r}: one has no row with the level "
            f"{listed_levels(levels)}, where {share:.1%} of another's rows are. {consequence}",
            remedy,
            variables=[variable.name],
            minor=not matters,
            share=share,
        )
    )


def _fixed_effect_in(table: VariableTable, term: Term, fixed_effects: Sequence[str]) -> str | None:
    """Return the fixed effect that a term interacts with, as state in C(state):year, if any."""
    if len(term) == 1:
        return None
    for factor in term:
        alias = undeclared(factor)
        if alias in fixed_effects and (
            declared_kind(factor) or table.variables[table.index[alias]].levels
        ):
            return alias
    return None


def _add_terms(
    table: VariableTable,
    terms: Sequence[Term],
    covariates: Sequence[int],
    within: int | None = None,
) -> list[int]:
    """Add the regressors that some terms add to the covariates, and return their indices."""
    block = table.written(terms, covariates if within is None else ())
    table.covariate_terms.append(block)
    given = ModelMatrix.of([i for i in covariates if i in block.inputs], table.variables)
    net = block.net(given, table.columns, within)
    indices = table.add_block(net)
    for i, term_width in zip(indices, block.term_widths[net.kept], strict=True):
        if term_width > _LARGE_BASIS:
            table.variables[i] = replace(table.variables[i], basis_of=block.inputs)
    return indices


def _well_conditioned(table: VariableTable, covariates: list[int]) -> list[int]:
    """Return the covariates, with a residual in place of any nearly collinear one, such as year³.

    Only integers are exact enough for that. Below ten million a cubic is well enough conditioned.
    """
    sizes = {}
    for i in covariates:
        if table.variables[i].integer and not table.variables[i].levels:
            sizes[i] = np.abs(table.columns[i]).max()
    replaced = {}
    for i in sorted(sizes, key=sizes.__getitem__):
        if sizes[i] > 1e7:
            smaller = [j for j in sizes if sizes[j] < sizes[i]]
            net = Residualised(Linear(i), ModelMatrix.of(smaller, table.variables), table.columns)
            if net.is_residual.any():
                replaced[i] = table.add_block(net)[0]
    return [replaced.get(i, i) for i in covariates]


# Fixed effects

_SMALL_LEVEL_ROWS = 30  # rows in the mean level: with fewer, a logit's slope bias exceeds 3%
MAX_SHARE_IN_TREATED_CELLS = 0.5  # beyond it, rows are assigned treatment, and not units


def add_fixed_effects(table: VariableTable, from_covariates: Sequence[str]) -> None:
    """Add the formula's fixed effects, and those that these covariates become.

    The treatment's effect may differ between the levels of any but a panel's units and periods.
    """
    written = table.spec.formula.fixed
    effects = dict.fromkeys([*written, *((alias,) for alias in from_covariates)])
    indices = [_add_fixed_effect(table, aliases) for aliases in effects]
    for i in indices:
        if not any(make_a_panel(table, i, j) for j in indices):
            table.variables[i] = replace(table.variables[i], is_moderator=True)
    table.fixed_effects = tuple(indices)


def make_a_panel(table: VariableTable, first: int, second: int) -> bool:
    """Return whether two categorical variables look like the unit and the period, in any order."""
    assignment = table.assignment
    if first == second:
        return False
    if assignment.dose is not None:  # then the two must determine the dose
        both = distinct([table.columns[first], table.columns[second]], len(table.rows))[1]
        return lies_within(both, assignment.dose)
    share = share_in_treated_cells(
        table.columns[first], table.columns[second], assignment.group > 0
    )
    # Two levels are more often the sexes than a panel's periods, so no cell may then be mixed.
    are_two = min(len(table.variables[i].levels) for i in (first, second)) == 2
    return share <= (0 if are_two else MAX_SHARE_IN_TREATED_CELLS)


def share_in_treated_cells(first: Array, second: Array, treated: Array) -> float:
    """Return the share of untreated rows in cells of `first` by `second` that have a treated row.

    In a panel that is zero, unless only a part of a unit is treated.
    """
    both = distinct([first, second], len(treated))[1]
    return float((np.bincount(both, treated)[both[~treated]] > 0).mean())


def _add_fixed_effect(table: VariableTable, aliases: Sequence[str]) -> int:
    """Add the combinations of these columns as one variable, and return its index."""
    expressions = [table.spec.formula.code_of(alias) for alias in aliases]
    names = [table.spec.decode(code) for code in expressions]
    parts = [cols.factorize(table.expressions.values(code, table.rows)) for code in expressions]
    for alias, name, (_, levels) in zip(aliases, names, parts, strict=True):
        if alias not in table.index:  # a covariate's labels were checked when it was read
            warn_of_no_answers(name, levels)

    first_rows, combination = distinct((codes for codes, _ in parts), len(table.rows))
    labels = _combination_labels([(codes[first_rows], levels) for codes, levels in parts])
    variable, values = Variable.of_labels("^".join(names), combination, labels)
    variable, values = table.with_ties_broken(variable, values)
    variable = replace(
        variable, fixed=True, has_small_levels=len(values) < _SMALL_LEVEL_ROWS * len(labels)
    )
    return table.add(variable, values, partial(_from_combinations, expressions, variable))


def _combination_labels(parts: Sequence[tuple[Array, list[Any]]]) -> list[Any]:
    """Return each row's label from each column's codes and levels: a tuple, if they are several."""
    by_column = []
    for codes, levels in parts:
        by_column.append([levels[code] for code in codes])
    return by_column[0] if len(parts) == 1 else list(zip(*by_column, strict=True))


def _from_combinations(
    codes: Sequence[str], variable: Variable, expressions: Expressions, rows: Array, _: Columns
) -> list[Array]:
    parts = [cols.factorize(expressions.values(code, rows)) for code in codes]
    return [cols.encode(pd.Series(_combination_labels(parts), dtype=object), variable)]


# Derived variables


def add_derived(table: VariableTable) -> None:
    """Add the members of each set of dummies, and then the DAG's definitions."""
    spec = table.spec
    derived: dict[int, Derived] = {}

    def add(alias: str, block: Block, member: Variable | None) -> Array:
        values = block.matrix(table.columns)[:, 0]
        variable = member or Variable.of_numbers(spec.names[alias], values)
        index = table.add(variable, values, partial(from_block, block), alias)
        sources: set[int] = set()
        for i in block.inputs:
            sources |= derived[i].sources if i in derived else {i}
        last_mediator = max((i for i in sources if i < len(spec.dag.parents)), default=-1)
        derived[index] = Derived(index, block, frozenset(sources), last_mediator, member is None)
        return values

    for set_alias, dummies in spec.dag.sets.items():
        index = table.index[set_alias]
        labels = table.variables[index]
        for alias, member, label in zip(dummies, labels.members, labels.member_codes, strict=True):
            off, on = member.flag
            by_label = np.where(np.arange(len(labels.levels)) == label, on, off)
            add(alias, Lookup(index, by_label), member)

    for alias, code in spec.dag.definitions.items():
        typed = spec.decode(code.removeprefix("I(").removesuffix(")"))
        try:
            block = table.written([(code,)])
            block.check_row_by_row("at a counterfactual")
        except MediationError as error:
            raise MediationError(str(error).replace(spec.decode(code), typed)) from None
        factor = block.factors[code]
        if isinstance(factor, CategoricalFactor) or (
            isinstance(factor, NumericFactor) and factor.size > 1
        ):
            raise MediationError(
                f"{spec.names[alias]!r} is defined as {typed}, which is not one number for each "
                "row. Write that as a term, on the lines that need it."
            )
        if isinstance(factor, BooleanFactor):
            table.booleans.add(alias)
        values = add(alias, block, None)
        _warn_if_column_disagrees(table, spec.names[alias], typed, values)
    table.derived = tuple(derived.values())


def _warn_if_column_disagrees(
    table: VariableTable, name: str, definition: str, defined: Array
) -> None:
    """Warn if the frame has a column of a derived variable's name, with other values."""
    frame = table.expressions.frame
    if name not in frame:
        return
    series = frame[name].take(table.rows)
    given = pd.to_numeric(series, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    # A file often holds such a column in single precision.
    agrees = np.isclose(given, defined, rtol=1e-5, atol=1e-6 * np.abs(defined).max())
    differs = ~agrees & ~cols.is_missing(series)
    if differs.any():
        row = int(differs.argmax())
        warn(
            SpecificationWarning(
                f"The column {name!r} disagrees with its definition, {definition}, in "
                f"{differs.sum():,} of {len(given):,} rows: one has {series.iloc[row]} where that "
                f"gives {defined[row]:g}. The definition is used.",
                "If both are meant, give it another name.",
                variables=[name],
            )
        )
