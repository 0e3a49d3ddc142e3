"""The ``instruments`` argument, parsed and checked against the roles that columns already have."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

from stmediation.errors import MediationError, listing, suggestion
from stmediation.formula.names import Names
from stmediation.formula.syntax import arguments_of, role_columns, split_outside
from stmediation.formula.terms import Term, factors_of, parse_terms, undeclared

if TYPE_CHECKING:
    from stmediation.formula.specification import Dag, Formula

# The instruments' terms, by the alias of the treatment or the mediator that they move.
InstrumentTerms: TypeAlias = dict[str, tuple[Term, ...]]

_SHAPE = "a dict by the treatment or a mediator, such as {'educ': 'distance + tuition'}"


def instruments_as_text(given: Any) -> dict[str, str] | None:
    """Return the argument with each key's instruments as one formula, or None if it names none."""
    if given is None:
        return None
    if not isinstance(given, Mapping):
        raise MediationError(f"instruments must be {_SHAPE}; got {given!r}.")
    texts = {}
    for key, value in given.items():
        parts = list(value) if isinstance(value, list | tuple) else [value]
        if not parts or not all(isinstance(part, str) and part.strip() for part in parts):
            got = repr(value) if isinstance(value, str | list | tuple) else type(value).__name__
            raise MediationError(
                f"instruments must be {_SHAPE}, whose values name columns; got {got} for {key!r}."
            )
        terms = split_outside(" + ".join(parts), "+")
        texts[str(key)] = " + ".join(terms)
    return texts or None


def parse_instruments(
    given: Mapping[str, str], formula: "Formula", dag: "Dag", names: Names
) -> InstrumentTerms:
    """Return each key's terms, once it is checked that none has another role."""
    parsed: InstrumentTerms = {}
    for key, text in given.items():
        alias = _instrumented(key, formula, dag, names)
        if alias in parsed:
            raise MediationError(f"instruments names {key!r} twice. Join its instruments with +.")
        code = names.encode(text)
        has_sides = any(len(split_outside(code, separator)) > 1 for separator in "~|")
        terms = [] if has_sides else parse_terms(code, names.quote)
        if not terms:
            raise MediationError(
                f"Cannot read the instruments of {key!r}, {text!r}. Write only the excluded "
                "instruments, joined by +. The first stage has the covariates already."
            )
        is_mediator = alias != formula.treatment_alias
        if is_mediator:
            terms = _with_treatment_alias(terms, formula)
        for term in terms:
            others = tuple(factor for factor in term if factor != formula.treatment_alias)
            is_product = is_mediator and 0 < len(others) < len(term)
            if not is_product:
                _check_is_no_covariate(term, formula, names)
            _check_precedes_treatment(others if is_product else term, formula, dag, names)
        parsed[alias] = tuple(terms)
    return parsed


def _instrumented(key: str, formula: "Formula", dag: "Dag", names: Names) -> str:
    """Return the alias of the treatment or the mediator that a key names."""
    treatment = names.quote(formula.treatment)
    aliases = {names.column(alias): alias for alias in dag.parents}
    choices = [treatment, *aliases]
    aliases |= {names.quote(alias): alias for alias in dag.parents}
    if key in aliases:
        return aliases[key]

    # A treatment that is an expression of one column also goes by that column's name.
    columns = [names.column(alias) for alias in formula.treatment_columns]
    spellings = [treatment, f"{formula.marker}({treatment})"]
    if [key] == columns or _without_spaces(key) in map(_without_spaces, spellings):
        return formula.treatment_alias
    raise MediationError(
        f"instruments names {key!r}, which is neither the treatment nor a mediator."
        f"{suggestion(key, choices)} Each key is what its instruments move: choose from "
        f"{listing(choices, 10)}."
    )


def _without_spaces(text: str) -> str:
    return "".join(text.split())


def _with_treatment_alias(terms: list[Term], formula: "Formula") -> list[Term]:
    """Return a mediator's terms with the treatment as one column, and without its main effect.

    That is a parent already, and comes along with a product that is written as ``z * a``.
    """
    alias = formula.treatment_alias
    terms = [tuple(alias if undeclared(f) == formula.treatment else f for f in t) for t in terms]
    has_product = any(alias in term and len(term) > 1 for term in terms)
    return [term for term in terms if not (has_product and term == (alias,))]


def _check_is_no_covariate(term: Term, formula: "Formula", names: Names) -> None:
    """Refuse a covariate. A function of some, as a threshold or a product, may be an instrument."""
    if _columns_of(term) in map(_columns_of, [*formula.covariates, *formula.fixed]):
        raise MediationError(
            f"{names.quote(':'.join(term))!r} is both an instrument and a covariate or fixed "
            "effect. An instrument is left out of the outcome's model: take it out of the formula."
        )


def _check_precedes_treatment(term: Term, formula: "Formula", dag: "Dag", names: Names) -> None:
    """Refuse a term that is made of the treatment or of what follows it, unless that is lagged."""
    text = names.quote(":".join(term))
    used = {alias for factor in factors_of([term]) for alias in role_columns(factor, lags=False)}
    in_dag = "Take it out of the DAG: what it instruments has it as a parent already."
    another = "An instrument must come before the treatment: choose another."
    for role, columns, remedy in (
        ("a mediator", {*dag.parents, *dag.definitions}, in_dag),
        ("the treatment", {*formula.treatment_columns, formula.treatment_alias}, another),
        ("the outcome", formula.outcome_columns - {*formula.given}, another),
    ):
        if clash := used & columns:
            raise MediationError(
                f"{names.column(min(clash))!r} is {role}, so {text!r} cannot be an instrument. "
                f"{remedy}"
            )


def _columns_of(term: Term) -> set[str]:
    return set(map(undeclared, term))


def refuse_fixests_instruments(parts: list[str], text: str) -> None:
    """Refuse fixest's ``| d ~ z`` or linearmodels' ``+ [d ~ z]``, and name the argument.

    `parts` has the pieces of the formula between its bars.
    """
    if len(split_outside(parts[0], "~")) < 2:
        return
    terms = split_outside(split_outside(parts[0], "~")[-1], "+")
    for part in (*parts[1:], *terms):
        in_brackets = re.fullmatch(r"\[(.*)\]", part)
        inside = in_brackets[1] if in_brackets else ", ".join(arguments_of(part, "")) or part
        sides = split_outside(inside, "~")
        if len(sides) == 2 and all(sides):
            instruments = dict.fromkeys(split_outside(sides[0], "+"), sides[1])
            raise MediationError(
                f"The formula {text!r} has an instrument. Leave {part!r} out of it, and pass "
                f"instruments={instruments!r}. What is instrumented must be the treatment, as in "
                "'y ~ d | covariates', or a mediator in the DAG."
            )
