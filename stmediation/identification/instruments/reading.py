"""Reading the instruments' terms into variables, which are the same in every world."""

from collections.abc import Sequence
from functools import cache, partial

from stmediation.data.model_matrix import ModelMatrix, check_size
from stmediation.data.table import VariableTable
from stmediation.errors import MediationError, listing
from stmediation.formula.syntax import aliases
from stmediation.formula.terms import Term, declared_kind, factors_of
from stmediation.identification.instruments.first_stage import Instrumented, spelt_out
from stmediation.identification.instruments.terms import Roles


def read_roles(table: VariableTable) -> Roles:
    """Add the instruments to a table that has every other variable, and return what each moves."""
    spec, found = table.spec, {}
    treatment_alias = spec.formula.treatment_alias
    variables_of = cache(partial(_add_instruments, table))  # two keys may have the same instruments
    for alias, terms in spec.instruments.items():
        if alias != treatment_alias:
            _check_mediator(table, alias)
        text = spec.decode(" + ".join(map(":".join, terms)))
        alone = [term for term in terms if treatment_alias not in term]
        products = [term for term in terms if treatment_alias in term]
        multiplied = [tuple(f for f in term if f != treatment_alias) for term in products]
        instruments = variables_of(tuple(sorted(alone)))
        by_treatment = variables_of(tuple(sorted(multiplied)))
        width = spelt_out([*instruments, *by_treatment], table.variables).width
        check_size(len(table.rows), width, f"The first stage of {spec.names[alias]!r}")
        columns = {*aliases(*factors_of(terms))} - {*spec.formula.given}
        found[alias] = Instrumented(
            table.index[alias], instruments, by_treatment, text, frozenset(columns)
        )
    treatment = found.pop(treatment_alias, None)
    return Roles(treatment, tuple(sorted(found.values(), key=lambda each: each.index)))


def _check_mediator(table: VariableTable, alias: str) -> None:
    """Refuse a mediator that can have no linear first stage."""
    spec, name = table.spec, table.spec.names[alias]
    if alias not in spec.dag.parents:
        raise MediationError(
            f"{name!r} is one of a set of dummies, which move as one variable, so it cannot have "
            "instruments of its own. Keep it alone in the DAG."
        )
    if len(table.variables[table.index[alias]].levels) > 2:
        raise MediationError(
            f"An instrumented mediator must be a number or have two values, but {name!r} has the "
            f"labels {listing(table.variables[table.index[alias]].levels)}. Give them scores, or "
            "merge them into two."
        )
    for parent in spec.dag.parents[alias]:
        if table.variables[table.index[parent]].absorbed:
            raise MediationError(
                f"{spec.names[parent]!r} has too many labels to be a parent of the instrumented "
                f"mediator {name!r}. Merge its labels."
            )


def _add_instruments(table: VariableTable, terms: Sequence[Term]) -> tuple[int, ...]:
    """Return the variables of some terms, after adding any that are not columns already."""
    indices, written = [], []
    for term in terms:
        index = table.bare_variable(term)
        declared = declared_kind(term[0]) if len(term) == 1 else None
        if index is None and declared:  # the labels of a column that was read as numbers
            alias, as_numbers = declared[0], table.index[declared[0]]
            index = table.add_column(alias, *table.read(alias, "nominal", mediator=False))
            table.index[alias] = as_numbers
        if index is None:
            written.append(term)
        else:
            indices.append(index)
    if written:
        beside = [*table.covariates, *indices]
        block = table.written(written, beside)
        table.covariate_terms.append(block)
        given = ModelMatrix.of([i for i in indices if i in block.inputs], table.variables)
        indices += table.add_block(block.net(given, table.columns))
    return tuple(indices)
