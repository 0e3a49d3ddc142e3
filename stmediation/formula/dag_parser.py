"""Reading the DAG's lines, and checking them against the roles that the formula gives."""

import re
from collections.abc import Sequence
from itertools import pairwise, product

from stmediation.errors import MediationError
from stmediation.formula.brackets import QUOTED, split_outside
from stmediation.formula.dag import OUTCOME, Dag, parents_in_order
from stmediation.formula.names import Names
from stmediation.formula.syntax import ALIAS, aliases, role_columns, substituted
from stmediation.formula.terms import Term, declared_kinds, factors_of, parse_terms, undeclared
from stmediation.formula.treatment import Formula

MAX_NODES = 200  # each has a row in every table, and a law to fit in every resample
_DEFINITION = re.compile(r"(?P<name>`[^`]+`|[^\W\d][\w.]*)\s*:=\s*(?P<text>\S.*)", re.DOTALL)
_ARROW = re.compile(r"(-+>|=>|→|<-+|←)")


def parse_dag(dag: str | Sequence[str], formula: Formula, names: Names) -> Dag:
    """Return the DAG that a string, or a list of lines, describes."""
    lines = _lines(dag)
    parser = _Parser(formula, names)
    # A derived variable may be used on a line above its definition, so all are named first.
    definitions = {}
    for line in lines:
        definition = _DEFINITION.fullmatch(line)
        if definition:
            definitions[line] = names.define(definition["name"].strip("`")), definition["text"]
    for line in lines:
        if line in definitions:
            parser.read_definition(line, *definitions[line])
        else:
            parser.read_equation(line)
    return parser.finish()


def _lines(dag: str | Sequence[str]) -> list[str]:
    """Return the DAG's lines, without comments or empty ones."""
    parts = [dag] if isinstance(dag, str) else dag
    if not isinstance(parts, list | tuple) or not all(isinstance(p, str) for p in parts):
        raise MediationError(
            "The DAG must be a string such as 'priors ~ age; charge ~ age', or a list of "
            f"such formulas; got {type(dag).__name__}."
        )
    text = "\n".join("\n".join(parts).splitlines())  # with one kind of line break
    text = re.sub(rf"({QUOTED})|#.*", lambda match: match[1] or "", text)
    # A line goes on after a trailing operator, or when the next one starts with a plus.
    text = re.sub(r"([+~*:])\s*\n|\n\s*(\+)", r" \1\2 ", text)
    lines: list[str] = []
    for row in split_outside(text, "\n"):
        lines += filter(None, split_outside(row, ";"))
    return lines


def _refuse_arrows(line: str) -> None:
    outside_calls = re.sub(rf"{QUOTED}|\(.*\)|\{{.*\}}", "", line)
    if not _ARROW.search(outside_calls):
        return
    parts = [part.strip() for part in _ARROW.split(line)]
    nodes, arrows = parts[::2], parts[1::2]
    rewritten = []
    for (left, right), arrow in zip(pairwise(nodes), arrows, strict=True):
        rewritten.append(f"{left} ~ {right}" if arrow[0] in "<←" else f"{right} ~ {left}")
    raise MediationError(
        f"The DAG is written as 'child ~ parents', without arrows. In place of {line!r} write "
        f"{'; '.join(rewritten)!r}."
    )


class _Parser:
    """Collects the DAG line by line."""

    def __init__(self, formula: Formula, names: Names) -> None:
        self.formula = formula
        self.names = names
        self.covariates = set(formula.given)
        self.covariate_factors = set(factors_of(formula.covariates))
        self.covariate_factors.update(f"C({code})" for code in formula.computed.values())
        self.outcome = formula.outcome_columns - self.covariates
        self.treatment = {*formula.treatment_columns, formula.treatment_alias}
        # One model spans all the values of a continuous treatment, so its terms may be written.
        self.dose = {formula.treatment_alias} if formula.has_dose else set()
        # Every model has the fixed effects already.
        self.fixed_effects = {each[0] for each in formula.fixed} - set(formula.covariate_aliases)

        import networkx as nx  # which is slow to import

        self.graph = nx.DiGraph()  # holds its nodes in order of first mention
        self.line_of: dict[str, str] = {}
        self.terms: dict[str, tuple[Term, ...]] = {}
        self.treatment_terms: dict[str, tuple[Term, ...]] = {}
        self.definitions: dict[str, str] = {}
        self.kinds: dict[str, str] = {}
        self.kinds_as_parent: dict[str, str] = {}
        self.outcome_kinds: dict[str, str] = {}

    def read_definition(self, line: str, alias: str, text: str) -> None:
        """Take in a line ``name := expression``."""
        if self._child((alias,), line) == OUTCOME:
            raise MediationError(
                f"{line!r} defines the outcome. Write that in the formula, in I()."
            )
        code = self.names.encode(f"I({text})")
        code = self._with_treatment_alias(code) if self.dose else code
        used = aliases(*factors_of(parse_terms(code, self.names.quote)))
        forbidden = (self.treatment - self.dose) | self.outcome
        wrong = forbidden.intersection(used)
        if wrong:
            raise MediationError(
                f"{line!r} uses {self.names.column(min(wrong))!r}. A derived variable is a "
                "function of mediators and covariates, not of the treatment or the outcome. Only "
                "a continuous() treatment may be in one."
            )
        parents = [each for each in used if each not in self.covariates | self.dose]
        self._add([alias], parents, line)
        self.definitions[alias] = code

    def read_equation(self, line: str) -> None:
        """Take in a line ``children ~ terms``, or one that only names mediators."""
        _refuse_arrows(line)
        if ":=" in re.sub(QUOTED, "", line):
            raise MediationError(f"Cannot read the DAG line {line!r}. Write 'name := expression'.")
        sides = split_outside(self.names.encode(line), "~")
        if len(sides) > 2 or not all(sides):
            raise MediationError(
                f"Cannot read the DAG line {line!r}. Write 'child ~ parent + parent', or a "
                "name alone, and separate lines with ';'."
            )
        children = [self._child(term, line) for term in parse_terms(sides[0], self.names.quote)]
        if not children:
            raise MediationError(f"The DAG line {line!r} has no mediator on the left. Name one.")
        right = sides[1] if len(sides) == 2 else ""
        written = parse_terms(right, self.names.quote) if right else []
        written = [tuple(map(self._with_treatment_alias, term)) for term in written]
        terms = self._right_side(written, line)
        treatment_terms = tuple(term for term in written if any(map(self._is_treatment, term)))

        mediators = self._columns_in(factors_of(terms)) - self.covariates - self.dose
        parents = [alias for alias in aliases(right) if alias in mediators]
        self._add(children, parents, line)
        self.terms.update(dict.fromkeys(children, terms))
        self.treatment_terms.update(dict.fromkeys(children, treatment_terms))
        kinds = self.outcome_kinds if children == [OUTCOME] else self.kinds_as_parent
        kinds.update(declared_kinds(factors_of(terms)))

    def _columns_in(self, factors: Sequence[str]) -> set[str]:
        """Return the columns that have a role in these factors, but for the covariates' own."""
        columns: set[str] = set()
        for factor in factors:
            if factor not in self.covariate_factors:
                columns.update(role_columns(factor, lags=True))
        return columns

    def _add(self, children: list[str], parents: list[str], line: str) -> None:
        mediators = [child for child in children if child != OUTCOME]
        self.graph.add_nodes_from([*mediators, *parents])
        if len(self.graph) > MAX_NODES:
            raise MediationError(
                f"The DAG has more than {MAX_NODES} mediators, which is the limit. Combine "
                "related mediators into indices."
            )
        for child in children:
            if child in self.line_of:
                name = "The outcome" if child == OUTCOME else repr(self.names.column(child))
                raise MediationError(
                    f"{name} is defined twice, in {self.line_of[child]!r} and {line!r}. "
                    "Put all its parents on one line."
                )
            self.line_of[child] = line
            if child != OUTCOME:
                self.graph.add_edges_from((parent, child) for parent in parents)

    def _child(self, term: Term, line: str) -> str:
        """Return the alias of the mediator that a term on the left names, or `OUTCOME`."""
        alias = undeclared(term[0])
        if term == (self.formula.outcome,) or (len(term) == 1 and {alias} == self.outcome):
            return OUTCOME
        for role, columns, remedy in (
            ("the treatment", self.treatment, "Nothing in the DAG causes it: remove the line."),
            ("a covariate", self.covariates, "To move it, take it out of the formula."),
            ("part of the outcome", self.outcome, "Write the outcome as the formula has it."),
        ):
            clash = columns.intersection(aliases(*term))
            if clash:
                raise MediationError(
                    f"{self.names.column(min(clash))!r} is {role}, so it cannot be on "
                    f"the left of {line!r}. {remedy}"
                )
        if len(term) > 1 or not ALIAS.fullmatch(alias):
            raise MediationError(
                f"The left of {line!r} must be a column, C(column) or ordered(column). To move "
                "a transformed mediator, add it to the data as a column."
            )
        self.kinds.update(declared_kinds(term))
        return alias

    def _right_side(self, right: list[Term], line: str) -> tuple[Term, ...]:
        """Return the terms of a right side, without those that every model has anyway."""
        terms = []
        for written in right:
            term = tuple(factor for factor in written if not self._is_treatment(factor))
            is_fixed_effect = len(term) == 1 and undeclared(term[0]) in self.fixed_effects
            if term and not is_fixed_effect:
                self._check_parents(term, line)
                terms.append(term)
        dose_terms = [term for term in terms if self.dose.intersection(aliases(*term))]
        if dose_terms == [tuple(self.dose)]:
            terms.remove(dose_terms[0])
        return tuple(dict.fromkeys(terms))

    def _with_treatment_alias(self, factor: str) -> str:
        """Return a factor with the treatment as one column, even if it is an expression."""
        treatment, alias = self.formula.treatment, self.formula.treatment_alias
        if treatment == alias or factor in self.covariate_factors:
            return factor
        return substituted(factor, treatment, alias)

    def _is_treatment(self, factor: str) -> bool:
        """Return whether a factor is made of the treatment alone, and that is not the dose."""
        columns = self._columns_in([factor])
        return bool(columns) and columns <= self.treatment and not columns <= self.dose

    def _check_parents(self, term: Term, line: str) -> None:
        used = self._columns_in(term)
        if used & self.outcome:
            raise MediationError(
                f"The outcome {self.names.column(min(used & self.outcome))!r} is a parent "
                f"in {line!r}. It comes after every mediator: remove it from the right."
            )
        if used & (self.treatment - self.dose):
            raise MediationError(
                f"A term of {line!r} mixes the treatment with another column. Write their product "
                "with a colon, as in a:m, or leave the treatment out."
            )

    def finish(self) -> Dag:
        """Return the DAG, once it is checked as a whole."""
        import networkx as nx

        graph = self.graph
        if not graph.nodes - self.definitions.keys():
            raise MediationError("The DAG names no mediator. Name at least one, as in 'age'.")
        if not nx.is_directed_acyclic_graph(graph):
            cycle = [self.names.column(parent) for parent, _ in nx.find_cycle(graph)]
            raise MediationError(
                f"The DAG has a cycle: {' -> '.join([*cycle, cycle[0]])}. Remove one of these "
                "edges, or give each wave of a repeated measure its own column."
            )
        outcome_terms = self.terms.pop(OUTCOME, None)
        if outcome_terms == ():
            raise MediationError(
                f"The outcome's line {self.line_of[OUTCOME]!r} names no mediator. Give its "
                "terms, or remove the line."
            )

        order = parents_in_order(graph)
        definitions = {name: self.definitions[name] for name in order if name in self.definitions}
        for derived in self.definitions:  # its children depend on whatever it is computed from
            graph.add_edges_from(product(graph.pred[derived], graph.succ[derived]))
            graph.remove_node(derived)
        parents = parents_in_order(graph)

        # A column with no line of its own takes the kind that it is given as a parent.
        implied = {a: kind for a, kind in self.kinds_as_parent.items() if a not in self.line_of}
        kinds = {a: kind for a, kind in (implied | self.kinds).items() if a in parents}
        return Dag(
            parents,
            self.terms,
            kinds,
            outcome_terms,
            definitions,
            self.outcome_kinds,
            self.treatment_terms,
        )
