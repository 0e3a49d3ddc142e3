"""The mediator DAG: from lines of formulas to nodes in topological order."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise, product

import networkx as nx

from stmediation.errors import MediationError, warn
from stmediation.formula.names import QUOTED, Names, split_outside
from stmediation.formula.terms import ALIAS, Term, aliases, declared_kind, parse_terms
from stmediation.formula.treatment import Formula, own_columns

MAX_NODES = 200
_DEFINITION = re.compile(r"(`[^`]+`|[^\W\d][\w.]*)\s*:=\s*(\S.*)", re.DOTALL)
_ARROW = re.compile(r"(-+>|=>|→|<-+|←)")


@dataclass(frozen=True)
class Dag:
    """The parsed DAG. Columns appear as their aliases."""

    parents: dict[str, tuple[str, ...]]  # the mediator parents, keyed in topological order
    terms: dict[str, tuple[Term, ...]]  # each written right side, less the treatment
    kinds: dict[str, str]  # the kinds declared with C() or ordered()
    outcome_terms: tuple[Term, ...] | None
    definitions: dict[str, str]  # the expression of each derived variable, after those it uses
    vouched: dict[str, str]  # kinds on the outcome's line: they settle text, but leave numbers so
    sets: dict[str, tuple[str, ...]] = field(default_factory=dict)  # the dummies merged in a node

    @property
    def used(self) -> list[str]:
        """Every column in its terms and definitions."""
        lines = [*self.terms.values(), self.outcome_terms or ()]
        return aliases(
            *(f for terms in lines for term in terms for f in term), *self.definitions.values()
        )

    def chains(self, nodes: Sequence[str]) -> bool:
        """Whether each of these nodes is a parent of all the later ones."""
        return all(set(nodes[:k]) <= set(self.parents[node]) for k, node in enumerate(nodes))

    def merging(self, members: Sequence[str], alias: str) -> "Dag | None":
        """With these nodes as one, which has all their edges. None if that would close a cycle."""
        graph, renamed = nx.DiGraph(), dict.fromkeys(members, alias)
        for child, parents in self.parents.items():
            graph.add_node(child := renamed.get(child, child))
            graph.add_edges_from(
                (p, child) for p in (renamed.get(p, p) for p in parents) if p != child
            )
        if not nx.is_directed_acyclic_graph(graph):
            return None
        inside = set(members)
        for name, code in self.definitions.items():
            inside |= {name} if inside & set(aliases(code)) else set()

        def whole(terms: tuple[Term, ...]) -> tuple[Term, ...]:
            """The set in place of its members, where they are all written."""
            bare = {(member,) for member in members}
            return (*(t for t in terms if t not in bare), (alias,)) if bare <= set(terms) else terms

        own = (t for m in members for t in self.terms.get(m, ()) if not inside & set(aliases(*t)))
        terms = {name: whole(each) for name, each in self.terms.items() if name not in members}
        return replace(
            self,
            parents=_in_order(graph),
            terms=terms | {alias: tuple(dict.fromkeys(own))},
            sets=self.sets | {alias: tuple(members)},
        )


def _in_order(graph: nx.DiGraph) -> dict[str, tuple[str, ...]]:
    """Each node's parents, in topological order with ties broken by first mention."""
    mention = {alias: i for i, alias in enumerate(graph)}
    order = list(nx.lexicographical_topological_sort(graph, key=mention.get))
    return {alias: tuple(sorted(graph.predecessors(alias), key=order.index)) for alias in order}


def parse_dag(dag: str | Sequence[str], formula: Formula, names: Names) -> Dag:
    """Read the DAG and check it against the roles that the formula gives."""
    reader, lines = _Reader(formula, names), _lines(dag)
    # A derived variable may be used on a line above its definition.
    defined = [match for line in lines if (match := _DEFINITION.fullmatch(line))]
    derived = {match[0]: (names.define(match[1].strip("`")), match[2]) for match in defined}
    for line in lines:
        if line in derived:
            reader.define(line, *derived[line])
        else:
            reader.read(line)
    return reader.finish()


def _lines(dag: str | Sequence[str]) -> list[str]:
    parts = [dag] if isinstance(dag, str) else dag
    if not isinstance(parts, list | tuple) or not all(isinstance(p, str) for p in parts):
        raise MediationError(
            "The DAG must be a string such as 'priors ~ age; charge ~ age', or a list of "
            f"such formulas; got {type(dag).__name__}."
        )
    text = "\n".join("\n".join(parts).splitlines())
    text = re.sub(rf"({QUOTED})|#.*", lambda match: match[1] or "", text)
    # A line goes on after a trailing operator, or when the next one starts with a plus.
    text = re.sub(r"([+~*:])\s*\n|\n\s*(\+)", r" \1\2 ", text)
    return [line for row in split_outside(text, "\n") for line in split_outside(row, ";") if line]


def _refuse_arrows(line: str) -> None:
    if not _ARROW.search(re.sub(rf"{QUOTED}|\(.*\)|\{{.*\}}", "", line)):
        return
    parts = [part.strip() for part in _ARROW.split(line)]
    rewritten = [
        f"{left} ~ {right}" if arrow[0] in "<←" else f"{right} ~ {left}"
        for (left, right), arrow in zip(pairwise(parts[::2]), parts[1::2], strict=True)
    ]
    raise MediationError(
        f"The DAG is written as 'child ~ parents', without arrows. In place of {line!r} write "
        f"{'; '.join(rewritten)!r}."
    )


class _Reader:
    def __init__(self, formula: Formula, names: Names) -> None:
        self.formula, self.names = formula, names
        self.treatment = set(aliases(formula.treatment))
        self.covariates = set(formula.given)
        # One model spans all the values of a continuous treatment, so its terms may be written.
        self.dose = self.treatment & {formula.treatment} if formula.continuous else set()
        # Every model has the fixed effects already.
        self.implied = {each[0] for each in formula.fixed} - set(formula.covariate_aliases)
        self.outcome = set(aliases(formula.outcome)) - self.covariates
        self.graph = nx.DiGraph()  # holds its nodes in order of first mention
        self.terms: dict[str, tuple[Term, ...]] = {}
        self.written: dict[str, str] = {}
        self.kinds: dict[str, str] = {}
        self.kinds_as_parent: dict[str, str] = {}
        self.kinds_in_outcome: dict[str, str] = {}
        self.definitions: dict[str, str] = {}

    def define(self, line: str, alias: str, text: str) -> None:
        if self._child((alias,), line) == "outcome":
            raise MediationError(
                f"{line!r} defines the outcome. Write that in the formula, in I()."
            )
        code = self.names.encode(f"I({text})")
        used = aliases(*(factor for term in parse_terms(code, self.names.quote) for factor in term))
        if wrong := ((self.treatment - self.dose) | self.outcome).intersection(used):
            raise MediationError(
                f"{line!r} uses {self.names.column(min(wrong))!r}. A derived variable is a "
                "function of mediators and covariates, not of the treatment or the outcome. Only "
                "a continuous() treatment may be in one."
            )
        self._add([alias], [each for each in used if each not in self.covariates | self.dose], line)
        self.definitions[alias] = code

    def read(self, line: str) -> None:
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
        terms = self._right_side(sides[1], line) if sides[1:] else ()
        used = set(aliases(*(factor for term in terms for factor in term)))
        parents = [
            alias for alias in aliases(*sides[1:]) if alias in used - self.covariates - self.dose
        ]
        self._add(children, parents, line)
        self.terms.update(dict.fromkeys(children, terms))
        declared = dict(filter(None, (declared_kind(factor) for term in terms for factor in term)))
        (self.kinds_in_outcome if children == ["outcome"] else self.kinds_as_parent).update(
            declared
        )

    def _add(self, children: list[str], parents: list[str], line: str) -> None:
        self.graph.add_nodes_from([c for c in children if c != "outcome"] + parents)
        if len(self.graph) > MAX_NODES:
            raise MediationError(
                f"The DAG has more than {MAX_NODES} mediators, which is the limit. Combine "
                "related mediators into indices."
            )
        for child in children:
            if child in self.written:
                name = "The outcome" if child == "outcome" else repr(self.names.column(child))
                raise MediationError(
                    f"{name} is defined twice, in {self.written[child]!r} and {line!r}. "
                    "Put all its parents on one line."
                )
            self.written[child] = line
            if child != "outcome":
                self.graph.add_edges_from((parent, child) for parent in parents)

    def _child(self, term: Term, line: str) -> str:
        declared = declared_kind(term[0])
        alias = declared[0] if declared else term[0]
        if term == (self.formula.outcome,) or (len(term) == 1 and {alias} == self.outcome):
            return "outcome"
        used = set(aliases(*term))
        for role, members, remedy in (
            ("the treatment", self.treatment, "Nothing in the DAG causes it: remove the line."),
            ("a covariate", self.covariates, "To move it, take it out of the formula."),
            ("part of the outcome", self.outcome, "Write the outcome as the formula has it."),
        ):
            if used & members:
                raise MediationError(
                    f"{self.names.column(min(used & members))!r} is {role}, so it cannot be on "
                    f"the left of {line!r}. {remedy}"
                )
        if len(term) > 1 or not ALIAS.fullmatch(alias):
            raise MediationError(
                f"The left of {line!r} must be a column, C(column) or ordered(column). To move "
                "a transformed mediator, add it to the data as a column."
            )
        if declared:
            self.kinds[alias] = declared[1]
        return alias

    def _right_side(self, code: str, line: str) -> tuple[Term, ...]:
        terms, treatment = [], self.treatment - self.dose
        for term in parse_terms(code, self.names.quote):
            # Models are fitted in each group, where a function of the treatment is constant.
            kept = tuple(f for f in term if not set(aliases(f)) <= treatment)
            cause = self.formula.treatment
            if others := [
                f
                for f in term
                if f not in (*kept, cause, f"C({cause})") and cause not in self.treatment
            ]:
                warn(
                    f"{self.names.quote(others[0])!r} in {line!r} is left out, because it is made "
                    "of the treatment's own column. To use what varies within the groups, copy "
                    "that column under another name, and give the copy a role."
                )
            kept = tuple(own_columns(factor, self.formula, self.names) for factor in kept)
            self.covariates |= self.formula.computed.keys()
            used = set(aliases(*kept))
            if len(kept) == 1 and (declared_kind(kept[0]) or kept)[0] in self.implied:
                continue
            if used & self.outcome:
                raise MediationError(
                    f"The outcome {self.names.column(min(used & self.outcome))!r} is a parent "
                    f"in {line!r}. It comes after every mediator: remove it from the right."
                )
            if used & treatment:
                raise MediationError(
                    f"A term of {line!r} mixes the treatment with another column. Every model "
                    "is fitted in each group, so leave the treatment out."
                )
            if kept:
                terms.append(kept)
        doses = [term for term in terms if self.dose & set(aliases(*term))]
        implied = doses if doses == [tuple(self.dose)] else []
        return tuple(term for term in dict.fromkeys(terms) if term not in implied)

    def finish(self) -> Dag:
        if not self.graph.nodes - self.definitions.keys():
            raise MediationError("The DAG names no mediator. Name at least one, as in 'age'.")
        if not nx.is_directed_acyclic_graph(self.graph):
            cycle = [self.names.column(parent) for parent, _ in nx.find_cycle(self.graph)]
            raise MediationError(
                f"The DAG has a cycle: {' -> '.join([*cycle, cycle[0]])}. Remove one of these "
                "edges, or give each wave of a repeated measure its own column."
            )
        order = _in_order(self.graph)
        for name in self.definitions:  # its children depend on whatever it is computed from
            self.graph.add_edges_from(product(self.graph.pred[name], self.graph.succ[name]))
            self.graph.remove_node(name)
        parents = _in_order(self.graph)
        definitions = {name: self.definitions[name] for name in order if name in self.definitions}
        # A column with no line of its own takes the kind that it is given as a parent.
        implied = {a: kind for a, kind in self.kinds_as_parent.items() if a not in self.written}
        outcome_terms = self.terms.pop("outcome", None)
        if outcome_terms is not None and not outcome_terms:
            raise MediationError(
                f"The outcome's line {self.written['outcome']!r} names no mediator. Give its "
                "terms, or remove the line."
            )
        kinds = {a: kind for a, kind in {**implied, **self.kinds}.items() if a in parents}
        return Dag(parents, self.terms, kinds, outcome_terms, definitions, self.kinds_in_outcome)
