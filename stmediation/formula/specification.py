"""The formula and the DAG together, parsed against the names of a frame's columns."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from typing import Self

from stmediation.errors import MediationError
from stmediation.formula.dag_parser import parse_dag
from stmediation.formula.names import Names
from stmediation.formula.syntax import ALIAS, aliases, extract
from stmediation.formula.terms import Term, factors_of
from stmediation.formula.treatment import parse_formula


class Specification:
    """The model as it was written. Columns appear as aliases, whose `names` are kept here."""

    def __init__(self, formula: str, dag: str | Sequence[str], names: Names) -> None:
        self.formula = parse_formula(formula, names)
        self.dag = parse_dag(dag, self.formula, names)
        self.scope = names.scope
        computed = {**self.formula.computed, self.formula.treatment_alias: self.formula.treatment}
        used = aliases(
            self.formula.outcome,
            self.formula.treatment,
            *self.formula.covariate_aliases,
            *self.formula.fixed_aliases,
            *computed,
            *computed.values(),
            *self.dag.parents,
            *self.dag.definitions,
            *self.dag.used,
        )
        self.names = {alias: names.column(alias) for alias in used}
        self._typed = {alias: names.quote(alias) for alias in used}
        for alias, code in computed.items():
            self.names[alias] = self.decode(code)
            self._typed[alias] = names.quote(code)

    @property
    def conditioned_on(self) -> list[str]:
        """The columns, computed or not, that the terms use and that no world changes."""
        formula, dag = self.formula, self.dag
        changing = {*dag.parents, *dag.definitions}
        for members in dag.sets.values():
            changing.update(members)
        if formula.has_dose:
            changing.add(formula.treatment_alias)
        in_dag = [alias for alias in dag.used if alias not in changing]
        return aliases(*formula.covariate_aliases, *in_dag)

    @property
    def predictor_codes(self) -> list[str]:
        """The expressions that a new row needs: mediators, covariates, fixed effects and dose."""
        mediators: list[str] = []
        for node in self.dag.parents:
            mediators += self.dag.sets.get(node, [node])
        columns = [*mediators, *self.conditioned_on, *self.formula.fixed_aliases]
        codes = [self.formula.code_of(alias) for alias in columns]
        if self.formula.has_dose:
            codes.append(self.formula.treatment)
        return list(dict.fromkeys(codes))

    @property
    def predictors(self) -> list[str]:
        """The names of the frame's columns in those expressions."""
        return [self.names[alias] for alias in aliases(*self.predictor_codes)]

    def decode(self, code: str) -> str:
        """Return the code with the columns' names in place of their aliases."""
        return ALIAS.sub(lambda alias: self.names[alias[0]], code)

    def _as_typed(self, code: str) -> str:
        return ALIAS.sub(lambda alias: self._typed[alias[0]], code)

    def _copy(self) -> Self:
        other = copy(self)
        other.names = dict(self.names)
        other._typed = dict(self._typed)
        return other

    def _new_alias(self, name: str, typed: str) -> str:
        number = 1 + max(int(alias[2:-1]) for alias in self.names)
        alias = f"_v{number}_"
        self.names[alias] = name
        self._typed[alias] = typed
        return alias

    def with_computed_columns(self, needs_frame: Callable[[str], bool]) -> Self:
        """Return the same model, with the parts of terms that need the user's frame as columns.

        Such a part, as ``x.shift()`` or ``date.dt.month``, is computed before any row is dropped.
        In the DAG it must be made of covariates, since all else is evaluated again in each world.
        """
        spec = self._copy()
        computed = dict(self.formula.computed)
        constant = set(self.conditioned_on)

        def alias_for(code: str) -> str | None:
            alias_of = {known: alias for alias, known in computed.items()}
            allowed = code in alias_of or set(aliases(code)) <= constant - computed.keys()
            if not allowed or not needs_frame(code):
                return None
            alias = alias_of.get(code) or spec._new_alias(self.decode(code), self._as_typed(code))
            computed[alias] = code
            return alias

        def rewritten(terms: Sequence[Term]) -> tuple[Term, ...]:
            new = {factor: extract(factor, alias_for) for factor in factors_of(terms)}
            return tuple(tuple(map(new.__getitem__, term)) for term in terms)

        covariates = rewritten(self.formula.covariates)
        changing = {*self.dag.parents, *self.dag.definitions, *self.formula.treatment_columns}
        clash = changing.intersection(aliases(*factors_of(covariates)))
        if clash:
            raise MediationError(
                f"{self.names[min(clash)]!r} is in a covariate, but the treatment changes it. Only "
                "a plain lag of it may be one: add the covariate to the data as a column."
            )
        constant -= changing  # of which the DAG may have just the lags that the formula has
        dag = self.dag
        spec.dag = replace(
            dag,
            terms={child: rewritten(own) for child, own in dag.terms.items()},
            treatment_terms={child: rewritten(own) for child, own in dag.treatment_terms.items()},
            outcome_terms=dag.outcome_terms and rewritten(dag.outcome_terms),
            definitions={name: extract(code, alias_for) for name, code in dag.definitions.items()},
        )
        spec.formula = replace(self.formula, covariates=covariates, computed=computed)
        return spec

    def merging(self, members: Sequence[str]) -> tuple[Self, str] | None:
        """Return the model with these mediators as one, and its alias; None if that is a cycle."""
        shown = [self.names[member] for member in members]
        if len(shown) > 3:
            shown = [shown[0], "...", shown[-1]]
        merged = self._copy()
        alias = merged._new_alias(" + ".join(shown), self._as_typed(" + ".join(members)))
        dag = self.dag.merging(members, alias)
        if dag is None:
            return None
        merged.dag = dag
        return merged, alias

    def line_with_edges(self, parents: Sequence[int], child: int) -> str:
        """Return the DAG's line for one mediator, with others added to its parents."""
        nodes = list(self.dag.parents)
        alias = nodes[child]
        spellings = {"nominal": f"C({alias})", "ordinal": f"ordered({alias})"}
        left = spellings.get(self.dag.kinds.get(alias, ""), alias)
        products = [term for term in self.dag.treatment_terms.get(alias, ()) if len(term) > 1]
        written = [":".join(term) for term in (*self.dag.terms.get(alias, ()), *products)]
        added = [nodes[parent] for parent in parents]
        return self._as_typed(f"{left} ~ {' + '.join([*written, *added])}")
