"""The formula and the DAG together, parsed against the names of a frame's columns."""

from collections.abc import Sequence
from copy import copy
from typing import Self

from stmediation.formula.dag import parse_dag
from stmediation.formula.names import Names
from stmediation.formula.terms import ALIAS, aliases
from stmediation.formula.treatment import parse_formula


class Specification:
    """Columns appear as their aliases. A row must have a value in each of `columns`, and a new row
    in each of `predictors`: the mediators, the covariates and the fixed effects."""

    def __init__(self, formula: str, dag: str | Sequence[str], names: Names) -> None:
        self.formula = parse_formula(formula, names)
        self.dag = parse_dag(dag, self.formula, names)
        self.scope = names.scope
        predictors = [*self.dag.parents, *self.formula.given]
        predictors += aliases(self.formula.treatment) * self.formula.continuous
        read = aliases(self.formula.outcome, self.formula.treatment, *predictors)
        used = [*read, *self.dag.definitions, *self.formula.computed]
        self.names = {alias: names.column(alias) for alias in used}
        self.names |= {alias: self.decode(code) for alias, code in self.formula.computed.items()}
        self._typed = {alias: names.quote(alias) for alias in used}
        filled = self.formula.filled - set(self.dag.used)
        self.columns, self.predictors = (
            [self.names[a] for a in each if a not in filled] for each in (read, predictors)
        )

    def merging(self, members: Sequence[str]) -> tuple[Self, str] | None:
        """With these mediators as one, and its alias. None if the DAG does not allow that."""
        alias, merged = f"_v{1 + max(int(a[2:-1]) for a in self.names)}_", copy(self)
        if (dag := self.dag.merging(members, alias)) is None:
            return None
        shown = [self.names[member] for member in members]
        shown = shown if len(shown) <= 3 else [shown[0], "...", shown[-1]]
        merged.dag, merged.names = dag, self.names | {alias: " + ".join(shown)}
        merged._typed = self._typed | {alias: " + ".join(self._typed[m] for m in members)}
        return merged, alias

    def decode(self, code: str) -> str:
        return ALIAS.sub(lambda match: self.names[match[0]], code)

    def line_with_edges(self, parents: Sequence[int], child: int) -> str:
        """The DAG's line for one mediator, with others added to its parents."""
        nodes = list(self.dag.parents)
        new, alias = [nodes[parent] for parent in parents], nodes[child]
        spellings = {"nominal": "C({})", "ordinal": "ordered({})"}
        left = spellings.get(self.dag.kinds.get(alias, ""), "{}").format(alias)
        terms = [":".join(term) for term in self.dag.terms.get(alias, ())]
        line = f"{left} ~ {' + '.join([*terms, *new])}"
        return ALIAS.sub(lambda match: self._typed.get(match[0], match[0]), line)
