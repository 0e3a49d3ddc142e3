"""The treatment formula: ``outcome ~ treatment | covariates | fixed effects``."""

import math
import re
from dataclasses import dataclass, replace

import pandas as pd

from stmediation.errors import MediationError
from stmediation.formula.brackets import QUOTED, arguments_of, labels_of, split_outside
from stmediation.formula.names import Names
from stmediation.formula.syntax import ALIAS, aliases, role_columns
from stmediation.formula.terms import (
    Term,
    declared_kind,
    evaluate,
    factors_of,
    parse_terms,
    undeclared,
)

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
    fixed: tuple[tuple[str, ...], ...]  # each is the combinations of these columns
    computed: dict[str, str]  # by an alias of its own, each expression that is read as a column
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
        """The frame's columns that the models condition on. One that is only lagged is not."""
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
        """The columns that the treatment is made of, but for a staggered one's unit and period."""
        columns = set(role_columns(self.treatment, lags=True))
        return columns - set(self.fixed_aliases) if self.marker == "staggered" else columns


def parse_formula(text: str, names: Names) -> Formula:
    """Return the parsed formula, once it is checked that no column has two roles."""
    if not isinstance(text, str):
        raise MediationError(f"The formula must be a string, {_SHAPES}; got {type(text).__name__}.")
    # The fixed effects stay as text for now, because ^ is no power there.
    parts = split_outside(text, "|")
    sides = split_outside(names.encode(" | ".join(parts[:2])), "~")
    right = split_outside(sides[-1], "|")
    if len(sides) != 2 or len(parts) > 3 or not all([*sides, *right, *parts]):
        raise MediationError(f"Cannot read the formula {text!r}. Write {_SHAPES}.")
    outcome = _outcome(sides[0], text, names)
    treatment = _treatment(sides[0], [*right, *parts[2:]], text, names)

    computed: dict[str, str] = {}
    covariates: list[Term] = []
    if len(right) > 1:
        for term in parse_terms(right[1], names.quote):
            covariates.append(tuple(_with_computed_labels(f, computed, names) for f in term))
    fixed = _fixed_effects(parts[2], computed, names) if len(parts) == 3 else ()
    formula = Formula(outcome, treatment, tuple(covariates), fixed, computed)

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
    """Return the factor with any expression inside C() or ordered() as a computed column."""
    arguments = labels_of(factor)
    if not arguments:
        return factor
    function = factor.partition("(")[0]
    arguments[0] = _as_column(arguments[0], computed, names)
    return f"{function}({', '.join(arguments)})"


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
