"""The variables that a benchmark of the sensitivity analysis names: a column's, or a term's."""

import re
from contextlib import suppress
from itertools import permutations
from typing import Any

from stmediation.errors import MediationError, listing, suggestion
from stmediation.formula.names import Expression, Names
from stmediation.formula.specification import Specification
from stmediation.formula.syntax import aliases, inside_labels
from stmediation.formula.terms import Term, parse_terms
from stmediation.identification.dataset import Dataset

# What follows a factor in a regressor's name: a level or a number in brackets, or Poly's degree.
_SUFFIX = r"(\[((?!\]:).)*\]|\.[A-Z][a-z]+|\^\d+)?"


def variables_from(dataset: Dataset, name: Any) -> set[int]:
    """The indices of a covariate's variable, and of the regressors that were computed from it.

    `name` is a column, a term as it was written, or one of a term's regressors.
    """
    spec, graph = dataset.spec, dataset.sample.graph
    names = {index: graph.variables[index].name for index in graph.covariates}
    columns = {spec.names[alias]: alias for alias in spec.names}
    wanted = str(name)
    factors = {wanted} if wanted in columns else _factors_of(wanted, dataset)
    if len(factors) == 1 and factors <= columns.keys():
        (wanted,) = factors

    found = {index for index, each in names.items() if each in (wanted, wanted.replace("`", ""))}
    for index, each in names.items():
        # A column is itself, however much its name looks like a term.
        terms = [(columns[each],)] if each in columns else _terms_that_give(each, spec)
        if any(_is_or_uses(term, factors, spec) for term in terms):
            found.add(index)
    if not found:
        choices = [spec.names[alias] for alias in _columns_of(spec.formula.covariates, spec)]
        remedy = f"Choose from {listing(choices, 10)}" if names else "Add one after a bar"
        raise MediationError(
            f"The benchmark {name!r} is not a covariate.{suggestion(name, choices)} {remedy}."
        )
    # The column itself is kept too where only its terms are covariates, for the DAG to use.
    others = range(len(graph.parents), len(graph.variables))
    return found | {index for index in others if graph.variables[index].name == wanted}


def _factors_of(text: str, dataset: Dataset) -> set[str]:
    """The factors of the term that the text is, as results show them. Of C(x) that is x."""
    frame = dataset.frame
    with suppress(MediationError):  # a regressor's name is no term
        expression = Expression(text, Names(frame.columns, len(frame), dataset.spec.scope))
        terms = parse_terms(expression.code, expression.decode)
        if len(terms) == 1:
            return {expression.decode(inside_labels(factor)) for factor in terms[0]}
    return set()


def _columns_of(terms: tuple[Term, ...], spec: Specification) -> list[str]:
    """The aliases of the columns and of the computed columns that these terms use."""
    direct = aliases(*(":".join(term) for term in terms))
    behind = [spec.formula.computed[alias] for alias in direct if alias in spec.formula.computed]
    return aliases(*direct, *behind)


def _is_or_uses(term: Term, factors: set[str], spec: Specification) -> bool:
    """Whether the term has just these factors, or the only one is a column that it uses."""
    if any({spec.names[alias]} == factors for alias in _columns_of((term,), spec)):
        return True
    return {spec.decode(inside_labels(factor)) for factor in term} == factors


def _terms_that_give(regressor: str, spec: Specification) -> list[Term]:
    """The covariates' terms that can have a regressor of this name, such as "age:sex[T.male]"."""
    regressor = regressor.removesuffix(" (net of earlier terms)")
    found = []
    for term in spec.formula.covariates:
        factors = [re.escape(spec.decode(factor)) + _SUFFIX for factor in term]
        if any(re.fullmatch(":".join(order), regressor) for order in permutations(factors)):
            found.append(term)
    return found
