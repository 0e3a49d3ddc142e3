"""The products with the treatment that a line of the DAG has, as in ``y ~ a * m``.

Where the groups have their own slopes, every term is already multiplied by the treatment. So a
written product needs columns of its own only under shared slopes, or with a fixed effect.
"""

from collections.abc import Container

from stmediation.data import columns as cols
from stmediation.data.clusters import lies_within
from stmediation.data.table import Table
from stmediation.errors import MediationError
from stmediation.formula.brackets import inside_labels
from stmediation.formula.syntax import ALIAS, aliases, role_columns
from stmediation.formula.terms import Term, undeclared


def products_to_add(
    table: Table, child: str, fixed_effects: Container[str], *, shared: bool
) -> list[Term]:
    """Return the products on one line that its model would lack. Fixed effects go by name."""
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


def _is_constant_in_groups(table: Table, factor: str) -> bool:
    """Return whether a factor is a function of the level, as educ is not under I(educ >= 16)."""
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


def _not_the_treatment(table: Table, factor: str) -> MediationError:
    spec = table.spec
    return MediationError(
        f"{spec.decode(factor)!r} in the DAG is made of the treatment's own column, but is not the "
        "treatment. Leave it out, since the treatment is a parent on every line, or write the "
        f"treatment as the formula has it: {spec.decode(spec.formula.treatment)}. For a lag of it, "
        "make that a covariate."
    )


def _in_levels(table: Table, factor: str) -> str:
    """Return a factor that is constant in each group, as a function of the treatment's variable."""
    treatment = table.spec.formula.treatment_alias
    if len(table.assignment.levels) == 2 or ALIAS.fullmatch(inside_labels(factor)):
        return treatment
    if aliases(factor) != [treatment]:
        raise _not_the_treatment(table, factor)
    return factor  # which picks some of several levels, as I(arm == "high") does


def _check_fixed_effect(table: Table, term: Term, alias: str) -> None:
    """Refuse a product with a fixed effect, but for a covariate whose levels all groups have."""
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
