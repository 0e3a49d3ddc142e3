"""Reading the covariates. They never move, so their terms are evaluated once, as variables."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from stmediation.arrays import Array
from stmediation.data.conditioning import Net
from stmediation.data.design import Design, Linear
from stmediation.data.fixed_effects import make_a_panel
from stmediation.data.table import Table
from stmediation.data.treatment import listed_levels
from stmediation.formula.syntax import aliases
from stmediation.formula.terms import Term, declared_kind, declared_kinds, factors_of, undeclared
from stmediation.warning import OverlapWarning, share_matters, warn

_FEW_LEVELS = 10  # so many can always have their own effects in each group
_ROWS_A_LEVEL = 3  # that more of them need for it, in the smallest group


@dataclass(frozen=True)
class Covariates:
    """What the terms after the first bar became."""

    indices: tuple[int, ...]  # of the variables that enter each group's models
    as_fixed_effects: tuple[str, ...]  # the aliases of labels too sparse for that
    trends: tuple[int, ...]  # the indices of the slopes within a fixed effect's levels
    lacking: bool  # whether a group lacks values of them that many of another's rows have


def add_covariates(table: Table) -> Covariates:
    """Add the columns that the models condition on, and then the regressors made of them."""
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
    lacking = any(_lacks_much(table, i) for i in indices)
    return Covariates(tuple(indices), tuple(sparse.values()), tuple(trend_indices), lacking)


def _add_columns(table: Table) -> None:
    """Add each column that the terms use. C(x) makes labels of it unless another term has x."""
    factors = factors_of(table.spec.formula.covariates)
    kinds = declared_kinds(factors)
    for alias in aliases(*(factor for factor in factors if not declared_kind(factor))):
        kinds.pop(alias, None)
    for alias in table.spec.conditioned_on:
        variable, values = table.read(alias, kinds.get(alias), mediator=False)
        table.add_column(alias, variable, values)


def _sparse_labels(table: Table) -> dict[Term, str]:
    """Return the terms of labels that must be fixed effects, each with its column's alias.

    Those have too many levels for the rows. Or a group lacks many of their rows' levels, and they
    look like a panel's units or periods: they have over ten, or make a panel with another such.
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
    lacking = [term for term, index in indices.items() if _lacks_much(table, index)]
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
            _warn_of_lacking_levels(table, index, is_fixed=term in sparse)
    return {term: alias for term, alias in labels.items() if term in sparse}


def _lacking_values(table: Table, index: int) -> tuple[Array, float, bool]:
    """Return a mask of the labels, or of a binary number's two values, that some group lacks.

    Also return the largest share of a group's rows that have one, and whether that matters.
    """
    variable = table.variables[index]
    values = table.columns[index]
    codes = (values == variable.pair[1] if variable.pair else values).astype(np.intp)
    size = len(variable.pair or variable.levels)
    counts = np.array([np.bincount(codes[mask], minlength=size) for mask in table.assignment.masks])
    lacking = (counts == 0).any(axis=0)
    share = float(np.max(counts[:, lacking].sum(axis=1) / counts.sum(axis=1)))
    return lacking, share, share_matters(share, counts.sum(axis=1))


def _lacks_much(table: Table, index: int) -> bool:
    """Return whether enough rows have a value that another group lacks to move an effect."""
    variable = table.variables[index]
    return bool(variable.levels or variable.pair) and _lacking_values(table, index)[2]


def _warn_of_lacking_levels(table: Table, index: int, *, is_fixed: bool) -> None:
    variable = table.variables[index]
    lacking, share, matters = _lacking_values(table, index)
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


def _fixed_effect_in(table: Table, term: Term, fixed_effects: Sequence[str]) -> str | None:
    """Return the fixed effect whose levels a product has, as C(state):year has the states'."""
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
    table: Table, terms: Sequence[Term], covariates: Sequence[int], within: int | None = None
) -> list[int]:
    """Add the regressors that some terms add to the covariates, and return their indices."""
    block = table.written(terms, covariates if within is None else ())
    table.covariate_terms.append(block)
    given = Design.of([i for i in covariates if i in block.inputs], table.variables)
    return table.add_block(block.net(given, table.columns, within))


def _well_conditioned(table: Table, covariates: list[int]) -> list[int]:
    """Return the covariates with a residual for any that others all but span, as they do year³.

    Only whole numbers are exact enough for that. Below ten million a cubic is no trouble.
    """
    sizes = {}
    for i in covariates:
        if table.variables[i].integer and not table.variables[i].levels:
            sizes[i] = np.abs(table.columns[i]).max()
    replaced = {}
    for i in sorted(sizes, key=sizes.__getitem__):
        if sizes[i] > 1e7:
            smaller = [j for j in sizes if sizes[j] < sizes[i]]
            net = Net(Linear(i), Design.of(smaller, table.variables), table.columns)
            if net.is_residual.any():
                replaced[i] = table.add_block(net)[0]
    return [replaced.get(i, i) for i in covariates]
