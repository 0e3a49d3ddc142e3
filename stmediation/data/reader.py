"""Reading the causal graph: each variable in turn, and then the terms of each equation.

Variables are numbered in this order: mediators, covariates, fixed effects, the treatment, derived
variables, and any exposure.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from stmediation.arrays import Array, Columns
from stmediation.data.covariates import add_covariates
from stmediation.data.derived import add_derived
from stmediation.data.design import Design
from stmediation.data.exposure import add_exposure, add_log_exposure
from stmediation.data.expressions import Expressions
from stmediation.data.fixed_effects import add_fixed_effects
from stmediation.data.graph import Graph
from stmediation.data.mediators import add_mediators
from stmediation.data.table import Table
from stmediation.data.treatment_terms import products_to_add
from stmediation.data.variables import Outcome, Variable
from stmediation.formula.dag import OUTCOME
from stmediation.formula.terms import Term


class Reader:
    """Fills an empty table with all the variables of its specification."""

    def __init__(
        self, table: Table, moves_as_number: Callable[[str], bool], exposure: pd.Series | None
    ) -> None:
        self._table = table
        add_mediators(table, moves_as_number)
        covariates = add_covariates(table)
        self._covariates = covariates.indices
        self._lacking = covariates.lacking

        indices = add_fixed_effects(table, covariates.as_fixed_effects)
        self._fixed = (*indices, *covariates.trends)

        self.treatment_index = _add_treatment(table)
        table.index[table.spec.formula.treatment_alias] = self.treatment_index
        self._derived = add_derived(table)

        self._exposure = None
        self._of_laws: tuple[int, ...] = ()  # covariates that the outcome has as an offset instead
        if exposure is not None:
            self._exposure = add_exposure(table, exposure)
            changing = list(range(len(table.spec.dag.parents)))
            if table.spec.formula.has_dose:
                changing.append(self.treatment_index)
            self._of_laws = add_log_exposure(table, self._exposure, self._covariates, changing)

    @property
    def inseparable(self) -> bool:
        """Whether no group can be fitted alone.

        That is so under fixed effects or a dose, or if one needs another's rows for a covariate.
        """
        return bool(self._fixed or self._table.spec.formula.has_dose or self._lacking)

    def graph(self, outcome: Outcome, *, shared: bool) -> Graph:
        """Return the graph of what was read and this outcome, given whether slopes are `shared`."""
        table = self._table
        dag = table.spec.dag
        parents = []
        designs = []
        for alias, own_parents in dag.parents.items():
            parents.append(tuple(table.index[parent] for parent in own_parents))
            design = self._design(alias, dag.terms.get(alias, ()), shared)
            designs.append(design.plus(Design.of(self._of_laws, table.variables).blocks))
        each_once = [(alias,) for alias in (*dag.parents, *dag.definitions)]
        has_line = dag.outcome_terms is not None
        return Graph(
            variables=tuple(table.variables),
            parents=tuple(parents),
            covariates=(*self._covariates, *self._of_laws),
            fixed=self._fixed,
            derived=self._derived,
            designs=tuple(designs),
            outcome=replace(outcome, has_line=has_line, exposure=self._exposure),
            outcome_design=self._design(OUTCOME, dag.outcome_terms or each_once, shared),
        )

    def _design(self, child: str, terms: Sequence[Term], shared: bool) -> Design:
        """Return the design of an equation with these terms and the covariates."""
        table, variables = self._table, self._table.variables
        fixed_names = {variables[i].name for i in self._fixed}
        bare: dict[Term, int] = {}
        kept: list[Term] = []
        for term in terms:
            index = table.bare_variable(term)
            if index is not None and variables[index].name in fixed_names:
                continue
            kept.append(term)
            is_expression = term[0] in table.spec.formula.computed and index not in self._covariates
            if index is not None and not is_expression:
                bare[term] = index
        entered = {*self._covariates, *bare.values()}
        if products := products_to_add(table, child, fixed_names, shared=shared):
            kept += products
            entered.add(self.treatment_index)
        if all(term in bare for term in kept):
            return Design.of(sorted(entered), variables)

        # Bare terms are built with the others, since they decide how a product's labels are coded.
        written = [term for term in kept if term not in bare or not variables[bare[term]].absorbed]
        others = sorted(entered - {bare[term] for term in written if term in bare})
        block = table.written(written, others)
        block.check_row_by_row("at a counterfactual")
        given = Design.of([i for i in others if i in block.inputs], variables)
        net = block.net(given, table.columns)
        return Design((net,)).plus(Design.of(others, variables).blocks)


def _add_treatment(table: Table) -> int:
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
    """Return the treatment of new rows, which is set afterwards for each world."""
    return [np.zeros(len(rows))]
