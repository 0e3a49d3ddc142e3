"""Which of a sample's variables come from a column, or from a term of the formula."""

import re
from itertools import permutations
from typing import Any

from stmediation.data.dataset import Dataset
from stmediation.errors import MediationError, listing, suggestion
from stmediation.formula.specification import Specification
from stmediation.formula.syntax import aliases
from stmediation.formula.terms import Term


def variables_from(dataset: Dataset, name: Any) -> set[int]:
    """The indices of a covariate's variable, and of the regressors that were computed from it.

    `name` is a column, a term as it was written, or one of a term's regressors.
    """
    spec, graph = dataset.spec, dataset.sample.graph
    names = {index: graph.variables[index].name for index in graph.covariates}
    columns = {spec.names[alias]: alias for alias in spec.names}
    wanted = _without_marks(name, list(columns))

    found = {index for index, each in names.items() if each == wanted}
    for index, each in names.items():
        # A column is itself, however much its name looks like a term.
        terms = [(columns[each],)] if each in columns else _terms_that_give(each, spec)
        if any(_is_or_uses(term, wanted, spec) for term in terms):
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


def _without_marks(name: Any, columns: list[str]) -> str:
    """The name without any C() or backticks around it, unless a column has them in its name."""
    text = str(name)
    if text not in columns:
        text = re.sub(r"^C\(([^(),]*)\)$", r"\1", text)
    return text if text in columns else text.replace("`", "")


def _columns_of(terms: tuple[Term, ...], spec: Specification) -> list[str]:
    """The aliases of the columns and of the computed columns that these terms use."""
    direct = aliases(*(":".join(term) for term in terms))
    behind = [spec.formula.computed[alias] for alias in direct if alias in spec.formula.computed]
    return aliases(*direct, *behind)


def _is_or_uses(term: Term, wanted: str, spec: Specification) -> bool:
    """Whether `wanted` is this term as written, or a column that it uses."""
    if any(spec.names[alias] == wanted for alias in _columns_of((term,), spec)):
        return True
    is_column = wanted in spec.names.values()
    return not is_column and _normal(spec.decode(":".join(term))) == _normal(wanted)


def _normal(code: str) -> str:
    return "".join(code.split()).replace("^", "**")


def _terms_that_give(regressor: str, spec: Specification) -> list[Term]:
    """The covariates' terms that can have a regressor of this name, such as "age:sex[T.male]"."""
    regressor = regressor.removesuffix(" (net of earlier terms)")
    found = []
    for term in spec.formula.covariates:
        # The name is the factors joined by colons, each with any level or number in brackets.
        factors = [re.escape(spec.decode(factor)) + r"(\[((?!\]:).)*\])?" for factor in term]
        if any(re.fullmatch(":".join(order), regressor) for order in permutations(factors)):
            found.append(term)
    return found
