"""The model as it was written: the formula and the DAG, parsed against a frame's columns.

The formula is ``outcome ~ treatment | covariates | fixed effects``, and gives each column its role.
The DAG has lines ``child ~ parents`` and ``name := expression``, which are checked against those
roles.
"""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from itertools import pairwise, product
from typing import TYPE_CHECKING, Self

import pandas as pd

from stmediation.errors import MediationError
from stmediation.formula.instruments import parse_instruments, refuse_fixests_instruments
from stmediation.formula.names import Names
from stmediation.formula.syntax import (
    ALIAS,
    QUOTED,
    aliases,
    arguments_of,
    extract,
    labels_of,
    role_columns,
    split_outside,
    substituted,
)
from stmediation.formula.terms import (
    Term,
    declared_kind,
    declared_kinds,
    evaluate,
    factors_of,
    parse_terms,
    undeclared,
)

if TYPE_CHECKING:
    import networkx as nx


class Specification:
    """The model as it was written. Columns appear as aliases, whose `names` are kept here."""

    def __init__(
        self,
        formula: str,
        dag: str | Sequence[str],
        names: Names,
        instruments: Mapping[str, str] | None = None,
    ) -> None:
        self.formula = parse_formula(formula, names)
        self.dag = parse_dag(dag, self.formula, names)
        parsed = parse_instruments(instruments or {}, self.formula, self.dag, names)
        self.instruments = {
            alias: _terms_with_computed_labels(terms, self.formula.computed, names)
            for alias, terms in parsed.items()
        }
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
            *self.instrument_factors,
        )
        self.names = {alias: names.column(alias) for alias in used}
        self._typed = {alias: names.quote(alias) for alias in used}
        for alias, code in computed.items():
            self.names[alias] = self.decode(code)
            self._typed[alias] = names.quote(code)

    @property
    def instrument_factors(self) -> list[str]:
        """Every factor of the instruments' terms, but for the treatment."""
        factors = factors_of([term for terms in self.instruments.values() for term in terms])
        return [factor for factor in factors if factor != self.formula.treatment_alias]

    @property
    def conditioned_on(self) -> list[str]:
        """The columns, computed or not, that the terms use and that are the same in every world."""
        formula, dag = self.formula, self.dag
        changing = {*dag.parents, *dag.definitions}
        for members in dag.sets.values():
            changing.update(members)
        if formula.has_dose:
            changing.add(formula.treatment_alias)
        in_dag = [alias for alias in dag.used if alias not in changing]
        return aliases(*formula.covariate_aliases, *in_dag, *self.instrument_factors)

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
        spec.instruments = {alias: rewritten(terms) for alias, terms in self.instruments.items()}
        changing = {*self.dag.parents, *self.dag.definitions, *self.formula.treatment_columns}
        clash = changing.intersection(aliases(*factors_of(covariates)))
        if clash:
            raise MediationError(
                f"{self.names[min(clash)]!r} is in a covariate, but the treatment changes it. Only "
                "a plain lag of it may be one: add the covariate to the data as a column."
            )
        constant -= changing  # the DAG may use only those lags of these that the formula has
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
        """Return the model with these mediators merged, and their alias; None if that is cyclic."""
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

    def _with_kind(self, alias: str) -> str:
        """Return a mediator as the left of a line has it."""
        spellings = {"nominal": f"C({alias})", "ordinal": f"ordered({alias})"}
        return spellings.get(self.dag.kinds.get(alias, ""), alias)

    def plain_dag(self) -> str:
        """Return the DAG with the same edges, and with no written term or derived variable."""
        lines = [
            f"{self._with_kind(alias)} ~ {' + '.join(parents)}".removesuffix(" ~ ")
            for alias, parents in self.dag.parents.items()
        ]
        return self._as_typed("; ".join(lines))

    def line_with_edges(self, parents: Sequence[int], child: int) -> str:
        """Return the DAG's line for one mediator, with others added to its parents."""
        nodes = list(self.dag.parents)
        alias = nodes[child]
        left = self._with_kind(alias)
        products = [term for term in self.dag.treatment_terms.get(alias, ()) if len(term) > 1]
        written = [":".join(term) for term in (*self.dag.terms.get(alias, ()), *products)]
        added = [nodes[parent] for parent in parents]
        return self._as_typed(f"{left} ~ {' + '.join([*written, *added])}")


# The formula

_SHAPES = (
    "'outcome ~ treatment', 'outcome ~ treatment | covariate + covariate' or, with fixed "
    "effects, 'outcome ~ treatment | covariates | firm + year'"
)


@dataclass(frozen=True)
class Formula:
    """The parsed formula. Columns appear as their aliases."""

    outcome: str
    treatment: str
    covariates: tuple[Term, ...]
    fixed: tuple[tuple[str, ...], ...]  # for each fixed effect, the columns that it crosses
    computed: dict[str, str]  # by alias, each expression that is evaluated once, as a column
    marker: str = ""  # the function around the treatment, which names the kind of study
    shift: float | None = None  # of the dose, if one is written
    treatment_alias: str = ""  # stands for it in the DAG's terms, even if it is an expression

    @property
    def has_dose(self) -> bool:
        """Whether the treatment is a number, which the DAG's terms may use."""
        return self.marker == "continuous"

    def code_of(self, alias: str) -> str:
        """Return the expression that an alias stands for. A column's is the alias itself."""
        return self.computed.get(alias, alias)

    @property
    def covariate_aliases(self) -> list[str]:
        """The columns, computed or not, in the covariates' terms."""
        return aliases(*factors_of(self.covariates))

    @property
    def fixed_aliases(self) -> list[str]:
        """The columns, computed or not, in the fixed effects."""
        return aliases(*factors_of(self.fixed))

    @property
    def given(self) -> list[str]:
        """The frame's columns that the models condition on, but for those that are only lagged."""
        found: list[str] = []
        for code in (*factors_of(self.covariates), *self.fixed_aliases):
            for alias in role_columns(code, lags=False):
                found += role_columns(self.code_of(alias), lags=False)
        return aliases(*found)

    @property
    def outcome_columns(self) -> set[str]:
        """The columns that the outcome is made of."""
        return set(role_columns(self.outcome, lags=True))

    @property
    def treatment_columns(self) -> set[str]:
        """The columns that the treatment is made of, less any that its marker takes as indices."""
        columns = set(role_columns(self.treatment, lags=True))
        return columns - set(self.fixed_aliases) if self.marker == "staggered" else columns


def parse_formula(text: str, names: Names) -> Formula:
    """Return the parsed formula, once it is checked that no column has two roles."""
    if not isinstance(text, str):
        raise MediationError(f"The formula must be a string, {_SHAPES}; got {type(text).__name__}.")
    # The fixed effects stay as text for now, because ^ is no power there.
    parts = split_outside(text, "|")
    refuse_fixests_instruments(parts, text)
    sides = split_outside(names.encode(" | ".join(parts[:2])), "~")
    right = split_outside(sides[-1], "|")
    if len(sides) != 2 or len(parts) > 3 or not all([*sides, *right, *parts]):
        raise MediationError(f"Cannot read the formula {text!r}. Write {_SHAPES}.")
    outcome = _outcome(sides[0], text, names)
    treatment = _treatment(sides[0], [*right, *parts[2:]], text, names)

    computed: dict[str, str] = {}
    written = parse_terms(right[1], names.quote) if len(right) > 1 else []
    covariates = _terms_with_computed_labels(written, computed, names)
    fixed = _fixed_effects(parts[2], computed, names) if len(parts) == 3 else ()
    formula = Formula(outcome, treatment, covariates, fixed, computed)

    arguments = arguments_of(treatment, "continuous")
    if arguments:
        dose, *options = arguments
        shift = _shift(options, text, names) if options else None
        formula = replace(formula, treatment=dose, marker="continuous", shift=shift)
    arguments = arguments_of(treatment, "staggered")
    if arguments:
        _check_staggered(arguments, fixed, text)
        formula = replace(formula, treatment=undeclared(arguments[0]), marker="staggered")
    _check_roles(formula, names)
    return replace(formula, treatment_alias=_as_column(formula.treatment, {}, names))


def _check_staggered(arguments: list[str], fixed: tuple[tuple[str, ...], ...], text: str) -> None:
    if len(arguments) > 1 or len(fixed) < 2 or len(fixed[1]) > 1:
        raise MediationError(
            f"Cannot read the adoption in {text!r}. staggered() takes the indicator of the treated "
            "rows. After the second bar come the unit, then one column for the period, then any "
            "other fixed effects: 'y ~ staggered(post) | 1 | state + year', with any covariates in "
            "place of the 1."
        )


def _outcome(code: str, text: str, names: Names) -> str:
    """Return the one factor on the left of the formula."""
    factors = factors_of(parse_terms(code, names.quote))
    if len(factors) != 1:
        raise MediationError(
            f"The formula {text!r} must have one outcome. Fit a model for each, or put "
            "arithmetic inside I()."
        )
    return factors[0]


def _treatment(left: str, right: list[str], text: str, names: Names) -> str:
    """Return the one factor before the first bar, without any C() around it."""
    terms = parse_terms(right[0], names.quote)
    others = [term for term in terms[1:] if set(aliases(*term)).isdisjoint(aliases(*terms[0]))]
    if others:
        raise MediationError(
            _covariate_or_mediator(text, left, [terms[0], *others], right[1:], names)
        )
    factors = factors_of(terms)
    if len(factors) != 1:
        raise MediationError(
            f"The formula {text!r} must have one treatment. Write {_SHAPES}. Its products and "
            "powers go in the DAG."
        )
    if declared_kind(factors[0]) and "," in factors[0]:
        raise MediationError(
            f"The treatment in {text!r} takes no contrast. Choose its base level with control=."
        )
    return undeclared(factors[0])


def _covariate_or_mediator(
    text: str, outcome: str, terms: list[Term], after_bars: list[str], names: Names
) -> str:
    """Return the message for ``y ~ a + z``, with the formula for each thing that it may mean."""
    treatment, *others = (":".join(term) for term in terms)
    covariates = " + ".join([*others, *(each for each in after_bars[:1] if each != "1")])
    as_covariates = " | ".join([f"{outcome} ~ {treatment}", covariates, *after_bars[1:]])
    as_mediators = " | ".join([f"{outcome} ~ {treatment}", *after_bars])
    return names.quote(
        f"In {text!r}, {' + '.join(others)} could be a covariate or a mediator. If it precedes "
        f"the treatment, write '{as_covariates}'. If the treatment changes it, write "
        f"'{as_mediators}' and put '{'; '.join(aliases(*others))}' in the DAG."
    )


def _shift(arguments: list[str], text: str, names: Names) -> float:
    """Return the shift among the further arguments of continuous()."""
    code = re.sub(r"^shift\s*=", "", ", ".join(arguments)).strip()
    try:
        shift = float(evaluate(code, pd.DataFrame(), names.scope, names.quote))
    except (TypeError, ValueError):
        shift = math.nan
    if not math.isfinite(shift) or shift == 0:
        raise MediationError(
            f"Cannot read the shift in {text!r}. Write a number that is not zero, as in "
            "continuous(educ, shift=4)."
        )
    return shift


def _as_column(code: str, computed: dict[str, str], names: Names) -> str:
    """Return the alias of an expression, which joins `computed` unless it is a column already."""
    if ALIAS.fullmatch(code):
        return code
    alias = names.define(f" {names.quote(code)}")  # the space keeps it from any column's name
    computed[alias] = code
    return alias


def _with_computed_labels(factor: str, computed: dict[str, str], names: Names) -> str:
    """Return the factor with any expression inside C() or ordered() replaced by an alias."""
    arguments = labels_of(factor)
    if not arguments:
        return factor
    function = factor.partition("(")[0]
    arguments[0] = _as_column(arguments[0], computed, names)
    return f"{function}({', '.join(arguments)})"


def _terms_with_computed_labels(
    terms: Sequence[Term], computed: dict[str, str], names: Names
) -> tuple[Term, ...]:
    return tuple(tuple(_with_computed_labels(f, computed, names) for f in term) for term in terms)


def _fixed_effects(
    text: str, computed: dict[str, str], names: Names
) -> tuple[tuple[str, ...], ...]:
    """Return, for each fixed effect, the aliases of the columns that it combines."""
    if text in ("0", "1"):
        return ()
    effects = []
    for term in split_outside(text, "+"):
        pieces: list[str] = []
        for piece in split_outside(term, "^"):
            pieces += split_outside(piece, ":")
        without_calls = re.sub(rf"{QUOTED}|\(.*\)|\.str\[.*?\]", "", term)
        has_slope = re.search(r"\w\[", without_calls)  # as in fixest's state[year]
        if has_slope or not all(pieces):
            raise MediationError(
                f"Cannot read the fixed effects {text!r}. Write columns joined by +, and a^b for "
                "the combinations of two. A slope for each level goes among the covariates."
            )
        columns = []
        for piece in pieces:
            terms = parse_terms(names.encode(piece), names.quote)
            if len(terms) != 1:
                raise MediationError(
                    f"Cannot read the fixed effect {term!r}. Combine columns with ^."
                )
            factor = _with_computed_labels(terms[0][0], computed, names)
            columns.append(_as_column(undeclared(factor), computed, names))
        effects.append(tuple(columns))
    return tuple(effects)


def _check_roles(formula: Formula, names: Names) -> None:
    outcome = formula.outcome_columns
    treatment = formula.treatment_columns
    covariates = set(formula.given)
    clashes = {
        "the outcome and the treatment": outcome & treatment,
        "the treatment and a covariate or fixed effect": treatment & covariates,
    }
    if outcome <= covariates:  # a change score may condition on its baseline alone
        clashes["the outcome and a covariate or fixed effect"] = outcome
    for roles, columns in clashes.items():
        if columns:
            raise MediationError(
                f"{names.column(min(columns))!r} is both {roles}. Give each column one role."
            )


# The DAG

OUTCOME = "outcome"  # the outcome's key on the left of a line, where mediators have aliases


@dataclass(frozen=True)
class Dag:
    """The parsed DAG. Columns appear as their aliases."""

    parents: dict[str, tuple[str, ...]]  # the mediator parents, keyed in topological order
    terms: dict[str, tuple[Term, ...]]  # each written right side, less the treatment
    kinds: dict[str, str]  # the kinds declared with C() or ordered()
    outcome_terms: tuple[Term, ...] | None
    definitions: dict[str, str]  # the expression of each derived variable, after those it uses
    outcome_kinds: dict[str, str]  # those declared on the outcome's line, for text columns only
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
