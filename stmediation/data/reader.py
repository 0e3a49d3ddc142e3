"""Reading a specification's variables, and from them the causal graph with its model matrices.

Variables are numbered in this order: mediators, covariates, fixed effects, the treatment, derived
variables, and any exposure, which is a count's time or population at risk. The outcome and the
sampling weights are read apart, since they are regressors of no equation.

Where the groups have their own slopes, every term is already interacted with the treatment. So a
written interaction, as in ``y ~ a * m``, needs columns of its own only under shared slopes, or with
a fixed effect.
"""

import re
from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from stmediation.arrays import Array, Columns, ranked
from stmediation.data import columns as cols
from stmediation.data.columns import (
    as_numbers,
    check_covariate_is_no_identifier,
    factorize,
    holds_numbers,
    is_missing,
    read_variable,
)
from stmediation.data.expressions import Expressions
from stmediation.data.labels import (
    check_case,
    is_categorical,
    is_no_answer,
    is_partly_labelled,
    masking_advice,
    order_is_lost,
    reads_as_number,
    value_labels_cause,
    warn_of_no_answers,
)
from stmediation.data.missing import AsIs, check_column
from stmediation.data.model_matrix import ModelMatrix
from stmediation.data.sample import Graph, lies_within
from stmediation.data.table import (
    VariableTable,
    add_covariates,
    add_derived,
    add_fixed_effects,
    add_mediators,
)
from stmediation.data.variables import Outcome, Variable
from stmediation.errors import LackingError, MediationError, listing
from stmediation.formula.specification import OUTCOME
from stmediation.formula.syntax import ALIAS, aliases, inside_labels, role_columns
from stmediation.formula.terms import Term, declared_kind, factors_of, undeclared


def read_variables(
    table: VariableTable, moves_as_number: Callable[[str], bool], exposure: pd.Series | None
) -> None:
    """Fill an empty table with all the variables of its specification."""
    add_mediators(table, moves_as_number)
    sparse_covariates = add_covariates(table)
    add_fixed_effects(table, sparse_covariates)
    table.index[table.spec.formula.treatment_alias] = _add_treatment(table)
    add_derived(table)
    if exposure is not None:
        table.exposure = _add_exposure(table, exposure)
        table.log_exposure = _add_log_exposure(table, table.exposure)


def read_graph(table: VariableTable, outcome: Outcome, *, shared: bool) -> Graph:
    """Return the graph of a filled table. `shared` says whether the groups share their slopes."""
    dag = table.spec.dag
    # The mediators' laws condition on the log exposure. The outcome has it as an offset instead.
    log_exposure = ModelMatrix.of(table.log_exposure, table.variables)
    parents = []
    mediator_matrices = []
    for alias, own_parents in dag.parents.items():
        parents.append(tuple(table.index[parent] for parent in own_parents))
        model_matrix = _model_matrix(table, alias, dag.terms.get(alias, ()), shared)
        mediator_matrices.append(model_matrix.plus(log_exposure.blocks))

    main_effects = [(alias,) for alias in (*dag.parents, *dag.definitions)]
    has_line = dag.outcome_terms is not None
    return Graph(
        variables=tuple(table.variables),
        parents=tuple(parents),
        covariates=(*table.covariates, *table.log_exposure),
        fixed=table.fixed,
        derived=table.derived,
        mediator_matrices=tuple(mediator_matrices),
        outcome=replace(outcome, has_line=has_line, exposure=table.exposure),
        outcome_matrix=_model_matrix(table, OUTCOME, dag.outcome_terms or main_effects, shared),
    )


def _model_matrix(
    table: VariableTable, child: str, terms: Sequence[Term], shared: bool
) -> ModelMatrix:
    """Return the model matrix of an equation with these terms and the covariates."""
    variables = table.variables
    fixed_names = {variables[i].name for i in table.fixed}
    bare: dict[Term, int] = {}
    kept: list[Term] = []
    for term in terms:
        index = table.bare_variable(term)
        if index is not None and variables[index].name in fixed_names:
            continue
        kept.append(term)
        is_expression = term[0] in table.spec.formula.computed and index not in table.covariates
        if index is not None and not is_expression:
            bare[term] = index
    entered = {*table.covariates, *bare.values()}
    if products := _products_to_add(table, child, fixed_names, shared=shared):
        kept += products
        entered.add(table.treatment_index)
    if all(term in bare for term in kept):
        return ModelMatrix.of(sorted(entered), variables)

    # Main effects are built with the other terms, since they decide how interactions are coded.
    written = [term for term in kept if term not in bare or not variables[bare[term]].absorbed]
    others = sorted(entered - {bare[term] for term in written if term in bare})
    block = table.written(written, others)
    block.check_row_by_row("at a counterfactual")
    given = ModelMatrix.of([i for i in others if i in block.inputs], variables)
    net = block.net(given, table.columns)
    return ModelMatrix((net,)).plus(ModelMatrix.of(others, variables).blocks)


def _add_treatment(table: VariableTable) -> int:
    """Add the dose, or else each row's position among the levels, and return its index."""
    code = table.spec.formula.treatment
    name = table.spec.decode(code)
    assignment = table.assignment
    if assignment.dose is not None:
        # Once it is shifted it need not be whole, or one of two values.
        variable = Variable(name, "numeric", assignment.precision, integer=False)
        return table.add_column(code, variable, assignment.dose)
    size = len(assignment.levels)
    if size > 2:
        variable = Variable(name, "nominal", None, assignment.levels, tuple(range(size)))
    else:
        variable = Variable.of_numbers(name, assignment.group)
    return table.add(variable, assignment.group.astype(float), _as_control)


def _as_control(_: Expressions, rows: Array, __: Columns) -> list[Array]:
    """Return a placeholder for the treatment of new rows, which each world then sets."""
    return [np.zeros(len(rows))]


# Written interactions with the treatment


def _products_to_add(
    table: VariableTable, child: str, fixed_effects: Container[str], *, shared: bool
) -> list[Term]:
    """Return the interactions with the treatment on one line that its model would otherwise lack.

    `fixed_effects` has the names of those variables.
    """
    spec = table.spec
    of_treatment = {*spec.formula.treatment_columns, spec.formula.treatment_alias}
    products = []
    for term in spec.dag.treatment_terms.get(child, ()):
        own = [f for f in term if of_treatment.issuperset(role_columns(f, lags=True))]
        others = [factor for factor in term if factor not in own]
        for factor in own:
            if not _is_constant_in_groups(table, factor):
                raise _not_the_treatment(table, factor)
        if not others or table.assignment.imputed:  # then the treated rows are not fitted
            continue
        alias = undeclared(others[0])
        is_fixed = len(others) == 1 and spec.names.get(alias) in fixed_effects
        if is_fixed:
            _check_fixed_effect(table, term, alias)
        if shared or is_fixed:
            products.append((*dict.fromkeys(_in_levels(table, factor) for factor in own), *others))
    return products


def _is_constant_in_groups(table: VariableTable, factor: str) -> bool:
    """Return whether a factor is constant at each level, as educ is not under I(educ >= 16)."""
    formula, assignment = table.spec.formula, table.assignment
    code = inside_labels(factor)
    if assignment.dose is not None:
        return False
    if code == formula.treatment_alias:
        return True
    code = code.replace(formula.treatment_alias, formula.treatment)
    try:
        values = table.expressions.values(code, table.rows)
    except MediationError:  # as for a spline, or for a lag that some rows lack
        return False
    return lies_within(assignment.group, cols.factorize(values)[0])


def _not_the_treatment(table: VariableTable, factor: str) -> MediationError:
    spec = table.spec
    return MediationError(
        f"{spec.decode(factor)!r} in the DAG is made of the treatment's own column, but is not the "
        "treatment. Leave it out, since the treatment is a parent on every line, or write the "
        f"treatment as the formula has it: {spec.decode(spec.formula.treatment)}. For a lag of it, "
        "make that a covariate."
    )


def _in_levels(table: VariableTable, factor: str) -> str:
    """Return a factor that is constant in each group, as a function of the treatment's variable."""
    treatment = table.spec.formula.treatment_alias
    if len(table.assignment.levels) == 2 or ALIAS.fullmatch(inside_labels(factor)):
        return treatment
    if aliases(factor) != [treatment]:
        raise _not_the_treatment(table, factor)
    return factor  # which picks some of several levels, as I(arm == "high") does


def _check_fixed_effect(table: VariableTable, term: Term, alias: str) -> None:
    """Refuse an interaction with a fixed effect, unless it is a covariate with full overlap."""
    name = table.spec.names[alias]
    if alias in table.index:
        values = table.columns[table.index[alias]]
        if all(set(values[mask]) == set(values) for mask in table.assignment.masks):
            return
    raise MediationError(
        f"The DAG has {table.spec.decode(':'.join(term))!r}, but {name!r} is a fixed effect, which "
        f"the groups share. Leave out that product, and call by({name!r}) on the result for the "
        "effects at each level, or at coarser ones if some lack a group."
    )


# The outcome and the weights

MAX_OUTCOME_LABELS = 30  # each has a model, and a block of the summary
_ROWS_A_LABEL = 5  # on average: with fewer it is an identifier, or free text


def read_outcome(
    series: pd.Series, name: str, declared: str | None, *, as_is: bool
) -> tuple[Outcome, Array]:
    """Return the description of a complete outcome, and its values as floats.

    `declared` is the kind that C() or ordered() gives it. Two numbers that are one apart, such as 1
    and 2, are the codes of a binary event, unless they are to be taken `as_is`.
    """
    levels = factorize(series)[1] if declared or is_categorical(series) else []
    if declared and len(levels) > 2:
        return _several_labels(series, name, declared)
    if declared:
        return _read_labels(series, name)
    is_labelled_binary = len(levels) == 2 and is_partly_labelled(series, levels)  # as 0 and "Yes"
    y = None if is_labelled_binary else as_numbers(series, name)
    if y is None:
        return _read_labels(series, name)

    low, high = float(y.min()), float(y.max())
    if low == high:
        raise _constant_error(name, series.iloc[0])
    if ((y != low) & (y != high)).any():
        return Outcome(name), y
    values = series.iloc[int(y.argmin())], series.iloc[int(y.argmax())]
    origin = 0.0 if high - low == 1 and not as_is else low
    return Outcome(name, values, step=high - low, low=origin, as_is=as_is), y - low


def _read_labels(series: pd.Series, name: str) -> tuple[Outcome, Array]:
    codes, levels = factorize(series)
    check_case(name, levels)
    if len(levels) > 2:
        marks = [level for level in levels if is_no_answer(level)]
        if marks:
            raise MediationError(
                f"The outcome {name!r} has {len(levels):,} labels: {listing(levels)}. If "
                f"{listing(marks)} marks missing values, write {masking_advice(name, marks)}. If "
                f"it is a label like the others, write C({name})."
            )
        is_ordered = is_categorical(series) and series.cat.ordered
        return _several_labels(series, name, "ordinal" if is_ordered else "nominal")
    if len(levels) == 1:
        raise _constant_error(name, levels[0])
    warn_of_no_answers(name, levels)
    if order_is_lost(series, levels):
        raise MediationError(
            f"{value_labels_cause(name, levels)} So it is not known which was the higher. Make the "
            f"event the outcome, as in I({name} == {levels[1]!r}) or I({name} == {levels[0]!r})."
        )
    return Outcome(name, (levels[0], levels[1])), codes.astype(float)


def _several_labels(series: pd.Series, name: str, kind: str) -> tuple[Outcome, Array]:
    levels = factorize(series)[1]
    if len(levels) > min(MAX_OUTCOME_LABELS, len(series) / _ROWS_A_LABEL):
        raise MediationError(
            f"The outcome {name!r} has {len(levels):,} labels in {len(series):,} rows, such as "
            f"{listing(levels[:3])}. The limit is {MAX_OUTCOME_LABELS}, with {_ROWS_A_LABEL} rows "
            "each. Check that it is not an identifier. Merge rare labels, or give them scores."
        )
    variable, codes = read_variable(series, name, kind, mediator=False, in_arithmetic=False)
    labels = tuple(variable.levels[code] for code in variable.shown)
    in_shown_order = np.argsort(variable.shown)[codes.astype(np.intp)]
    return Outcome(name, labels=labels, ordered=kind == "ordinal"), in_shown_order.astype(float)


def _constant_error(name: str, value: Any) -> LackingError:
    return LackingError(
        f"The outcome {name!r} is constant at {listing([value])}, so there is no gap to split. "
        "Check the column and the rows kept."
    )


def is_zero(weights: pd.Series) -> Array:
    """Return which weights are zero, even if others are missing or are not numbers."""
    if holds_numbers(weights):
        return np.asarray(weights.to_numpy(dtype=float, na_value=np.nan) == 0)
    codes, levels = factorize(weights)
    level_is_zero = [reads_as_number(level) and float(level) == 0 for level in levels]
    return np.asarray(np.array([*level_is_zero, False])[codes])


def read_weights(series: pd.Series) -> Array:
    """Return the weights, as floats, of the complete rows whose weight is not zero."""
    name = str(series.name)
    if len(series) == 0:
        raise MediationError(f"The weights {name!r} are all zero. Give some rows weight.")
    weights = as_numbers(series, name)
    if weights is None:
        raise MediationError(
            f"The weights {name!r} must be numbers, but hold {listing(factorize(series)[1], 3)}. "
            "Replace those with the numbers that they stand for."
        )
    if (weights < 0).any():
        raise MediationError(
            f"The weights {name!r} are negative in {(weights < 0).sum():,} rows, down to "
            f"{weights.min():g}. If that codes a missing weight, replace it with NaN."
        )
    return weights


# The exposure

_AS_A_RATE = "Make the rate the outcome, as in I(count / exposure), and leave out exposure=."


def _add_exposure(table: VariableTable, exposure: pd.Series) -> int:
    """Add the exposure as a variable that is the same in every world, and return its index."""
    name, values = str(exposure.name), _positive(exposure.take(table.rows))
    return table.add(Variable.of_numbers(name, values), values, partial(_of_new_rows, name))


def _add_log_exposure(table: VariableTable, exposure: int) -> tuple[int, ...]:
    """Add the log exposure as a covariate of the mediators' laws, and return its index, if any.

    The count's mean is the exposure times a rate that depends on the mediators. So each unit must
    be transported among units of its own exposure. On the log scale the unit of measurement does
    not matter. Nothing is added if the exposure is constant, or is already a covariate on any
    scale.
    """
    name, values = table.variables[exposure].name, table.columns[exposure]
    ranks, count = ranked(values)

    def is_the_exposure(index: int) -> bool:
        is_number = not table.variables[index].levels
        return is_number and np.array_equal(ranked(table.columns[index])[0], ranks)

    if count == 1 or any(map(is_the_exposure, table.covariates)):
        return ()
    changing = list(range(len(table.spec.dag.parents)))  # the mediators, and any dose
    if table.spec.formula.has_dose:
        changing.append(table.treatment_index)
    for index in filter(is_the_exposure, changing):
        raise MediationError(
            f"The exposure {name!r} is held as observed, so it cannot also be "
            f"{table.variables[index].name!r}, which the worlds change. {_AS_A_RATE}"
        )
    by_group = [values[mask] for mask in table.assignment.masks]
    lowest_top, highest_bottom = min(map(np.max, by_group)), max(map(np.min, by_group))
    if lowest_top < highest_bottom:
        raise MediationError(
            f"The groups have no exposure in common: one has {name!r} up to {lowest_top:g}, and "
            f"another from {highest_bottom:g}. So its part in their mediators cannot be told from "
            f"the treatment's. {_AS_A_RATE}"
        )
    logarithm = np.log(values)
    variable = Variable.of_numbers(f"log({name})", logarithm)
    return (table.add(variable, logarithm, partial(_logarithm, exposure)),)


def _logarithm(index: int, _: Expressions, __: Array, columns: Columns) -> list[Array]:
    return [np.log(columns[index])]


def _positive(series: pd.Series) -> Array:
    name = str(series.name)
    values = None if is_missing(series).any() else as_numbers(series, name)
    if values is None:
        raise MediationError(f"The exposure {name!r} must be a number in every row.")
    if (values <= 0).any():
        raise MediationError(
            f"The exposure {name!r} must be positive, but is not in {(values <= 0).sum():,} rows, "
            f"down to {values.min():g}. Drop the rows that were never at risk. Pass the exposure "
            "itself, not its logarithm."
        )
    return values


def _of_new_rows(name: str, expressions: Expressions, rows: Array, _: Columns) -> list[Array]:
    if name not in expressions.frame:
        raise MediationError(
            f"The new rows need their exposure, in a column {name!r}. For rates, divide their "
            "effects by it."
        )
    return [_positive(expressions.frame[name].take(rows))]


# Numbers that may be codes or identifiers


def check_codes(
    table: VariableTable, vectors: Sequence[pd.Series | None], as_is: AsIs, *, in_treatment: bool
) -> None:
    """Refuse or warn of missing-value codes, such as 9999999, in the numeric columns.

    `vectors` has the weights and the exposure, where they are given. `in_treatment` says whether
    the treatment is numeric too, so that its columns are checked.
    """
    spec, formula = table.spec, table.spec.formula
    every_term = [formula.outcome, formula.treatment, *formula.computed.values()]
    every_term += [*factors_of(formula.covariates), *spec.dag.codes]
    used: list[str] = []
    for code in _taken_as_amounts(table, in_treatment):
        used += role_columns(code, lags=True)

    columns = [(vector, "") for vector in vectors if vector is not None]
    for alias in dict.fromkeys(used):
        terms = " ".join(term for term in every_term if alias in aliases(term))
        columns.append((table.expressions.column(alias), terms))
    for column, terms in columns:
        if column.name not in as_is:
            check_column(column.take(table.rows), terms, column.name in table.expressions.frame)


def _taken_as_amounts(table: VariableTable, in_treatment: bool) -> Iterator[str]:
    """Yield the code of each variable that uses its columns as quantities, and not as labels."""
    spec, formula = table.spec, table.spec.formula
    if not declared_kind(formula.outcome):
        yield formula.outcome
    if in_treatment:
        yield formula.treatment
    for alias in (*spec.dag.parents, *spec.conditioned_on):
        code = formula.code_of(alias)
        is_banded = re.search("[<>]|cut", code)
        if is_banded or table.variables[table.index[alias]].kind != "nominal":
            yield code


def check_identifiers(table: VariableTable, outcome: Array, as_is: AsIs) -> None:
    """Check that no integer covariate that enters only linearly is an identifier."""
    formula = table.spec.formula
    factors = factors_of(formula.covariates)
    for alias in formula.covariate_aliases:
        uses = [factor for factor in factors if alias in aliases(factor)]
        is_plain = set(uses) == {alias} and (alias,) in formula.covariates
        if not is_plain or alias in formula.computed or alias in formula.fixed_aliases:
            continue
        index = table.index[alias]
        variable, values = table.variables[index], table.columns[index]
        is_whole = variable.kind == "numeric" and variable.integer and not variable.pair
        if is_whole and variable.name not in as_is:
            # A user who wrote fixed effects knows their syntax, so only the name is judged.
            judged_by = None if formula.fixed else outcome
            check_covariate_is_no_identifier(variable.name, values, judged_by)
