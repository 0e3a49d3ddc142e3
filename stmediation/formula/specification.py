"""The formula and the DAG together, parsed against the names of a frame's columns."""

from collections.abc import Sequence

from stmediation.formula.dag import parse_dag
from stmediation.formula.names import Names
from stmediation.formula.terms import ALIAS, aliases
from stmediation.formula.treatment import parse_formula


class Specification:
    """Columns appear as their aliases. `predictors` are the mediators, then the covariates."""

    def __init__(self, formula: str, dag: str | Sequence[str], names: Names) -> None:
        self.formula = parse_formula(formula, names)
        self.dag = parse_dag(dag, self.formula, names)
        self.scope = names.scope
        self.predictors = [*self.dag.parents, *self.formula.covariate_aliases]
        used = aliases(self.formula.outcome, self.formula.treatment, *self.predictors)
        self.names = {alias: names.column(alias) for alias in used}
        self._typed = {alias: names.quote(alias) for alias in used}

    def decode(self, code: str) -> str:
        return ALIAS.sub(lambda match: self.names[match[0]], code)

    def line_with_edges(self, parents: Sequence[int], child: int) -> str:
        """The DAG's line for one mediator, with others added to its parents."""
        new, alias = [self.predictors[parent] for parent in parents], self.predictors[child]
        spellings = {"nominal": "C({})", "ordinal": "ordered({})"}
        left = spellings.get(self.dag.kinds.get(alias, ""), "{}").format(alias)
        terms = [":".join(term) for term in self.dag.terms.get(alias, ())]
        line = f"{left} ~ {' + '.join([*terms, *new])}"
        return ALIAS.sub(lambda match: self._typed.get(match[0], match[0]), line)
