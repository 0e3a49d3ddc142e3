"""The mediators' DAG, once it is parsed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from stmediation.formula.syntax import aliases
from stmediation.formula.terms import Term, factors_of

if TYPE_CHECKING:
    import networkx as nx  # which is slow to import, so each function that needs it does so

OUTCOME = "outcome"  # stands for it on the left of a line, where others have an alias


@dataclass(frozen=True)
class Dag:
    """The parsed DAG. Columns appear as their aliases."""

    parents: dict[str, tuple[str, ...]]  # the mediator parents, keyed in topological order
    terms: dict[str, tuple[Term, ...]]  # each written right side, less the treatment
    kinds: dict[str, str]  # the kinds declared with C() or ordered()
    outcome_terms: tuple[Term, ...] | None
    definitions: dict[str, str]  # the expression of each derived variable, after those it uses
    outcome_kinds: dict[str, str]  # those declared on the outcome's line, which bind text alone
    treatment_terms: dict[str, tuple[Term, ...]]  # each line's terms that had the treatment, whole
    sets: dict[str, tuple[str, ...]] = field(default_factory=dict)  # the dummies merged in a node

    @property
    def codes(self) -> list[str]:
        """Every factor of its terms, and every definition."""
        factors: list[str] = []
        for terms in (*self.terms.values(), self.outcome_terms or ()):
            factors += factors_of(terms)
        return [*factors, *self.definitions.values()]

    @property
    def used(self) -> list[str]:
        """Every column in its terms and definitions."""
        return aliases(*self.codes)

    def joins_every_pair(self, nodes: Sequence[str]) -> bool:
        """Return whether each of these nodes is a parent of all the later ones."""
        return all(set(nodes[:k]) <= set(self.parents[node]) for k, node in enumerate(nodes))

    def merging(self, members: Sequence[str], alias: str) -> "Dag | None":
        """Return the DAG with these nodes as one, or None if that would close a cycle."""
        import networkx as nx

        graph = self._graph_after(renaming=dict.fromkeys(members, alias))
        if not nx.is_directed_acyclic_graph(graph):
            return None

        terms = {}
        for child, own in self.terms.items():
            if child not in members:
                terms[child] = _with_set(own, members, alias)
        terms[alias] = self._outside_terms(members, self.terms)
        products = self.treatment_terms | {
            alias: self._outside_terms(members, self.treatment_terms)
        }
        sets = self.sets | {alias: tuple(members)}
        parents = parents_in_order(graph)
        return replace(self, parents=parents, terms=terms, treatment_terms=products, sets=sets)

    def _graph_after(self, renaming: Mapping[str, str]) -> "nx.DiGraph":
        """Return the graph once nodes are renamed, without the edges from a node to itself."""
        import networkx as nx

        graph = nx.DiGraph()
        for child, parents in self.parents.items():
            target = renaming.get(child, child)
            graph.add_node(target)
            for parent in parents:
                source = renaming.get(parent, parent)
                if source != target:
                    graph.add_edge(source, target)
        return graph

    def _outside_terms(
        self, members: Sequence[str], lines: Mapping[str, tuple[Term, ...]]
    ) -> tuple[Term, ...]:
        """Return those of the members' terms that depend on no member."""
        inside = set(members)
        for derived, code in self.definitions.items():
            if inside.intersection(aliases(code)):
                inside.add(derived)
        terms: list[Term] = []
        for member in members:
            terms += [t for t in lines.get(member, ()) if inside.isdisjoint(aliases(*t))]
        return tuple(dict.fromkeys(terms))


def _with_set(terms: tuple[Term, ...], members: Sequence[str], alias: str) -> tuple[Term, ...]:
    """Return the terms with a set of dummies in place of its members, if they are all there."""
    bare_members = {(member,) for member in members}
    if not bare_members <= set(terms):
        return terms
    others = [term for term in terms if term not in bare_members]
    return (*others, (alias,))


def parents_in_order(graph: "nx.DiGraph") -> dict[str, tuple[str, ...]]:
    """Return each node's parents, in topological order with ties broken by first mention."""
    import networkx as nx

    mention = {alias: k for k, alias in enumerate(graph)}
    order = list(nx.lexicographical_topological_sort(graph, key=mention.get))
    return {alias: tuple(sorted(graph.predecessors(alias), key=order.index)) for alias in order}
