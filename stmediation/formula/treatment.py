"""The treatment formula: ``outcome ~ treatment | covariates | fixed effects``."""

import math
import re
from dataclasses import dataclass, replace

from stmediation.errors import MediationError
from stmediation.formula.functions import FUNCTIONS
from stmediation.formula.names import QUOTED, Names, arguments_of, labels_of, split_outside
from stmediation.formula.terms import ALIAS, Term, aliases, declared_kind, parse_terms

# A use of a column that copes with its missing values, as in x.fillna(0) + x.isna().
_FILLED = re.compile(
    rf"{ALIAS.pattern}(?=\.(fillna|(is|not)(na|null))\()"
    rf"|(isnan|nan_to_num|(is|not)(na|null))\({ALIAS.pattern}"
)
_ACCESSOR = re.compile(rf"\.(dt|str|cat)\b|{_FILLED.pattern}")


@dataclass(frozen=True)
class Formula:
    """The parsed formula. Columns appear as their aliases."""

    outcome: str
    treatment: str
    covariates: tuple[Term, ...]
    fixed: tuple[tuple[str, ...], ...]  # each is the combinations of these columns
    computed: dict[str, str]  # by an alias of its own, each expression that is read as a column
    continuous: bool = False  # whether the treatment is a dose
    shift: float | None = None  # of the dose, if one is written

    @property
    def covariate_aliases(self) -> list[str]:
        """The columns that the covariates' terms use as they are."""
        used = aliases(*(factor for term in self.covariates for factor in term))
        return [alias for alias in used if alias not in self.computed]

    @property
    def filled(self) -> set[str]:
        """The columns that may have missing values, since every term in them fills those."""
        codes = [
            *self.covariate_aliases,
            *self.computed.values(),
            *sum(self.fixed, ()),
            self.outcome,
        ]
        return set(self.given) - set(aliases(_FILLED.sub("", " ".join(codes))))

    @property
    def given(self) -> list[str]:
        """Every column that the models condition on."""
        fixed = [alias for each in self.fixed for alias in each if alias not in self.computed]
        return aliases(*self.covariate_aliases, *self.computed.values(), *fixed)


def parse_formula(text: str, names: Names) -> Formula:
    """Read the formula and check that no column has two roles."""
    shape = (
        "'outcome ~ treatment', 'outcome ~ treatment | covariate + covariate' or, with fixed "
        "effects, 'outcome ~ treatment | covariates | firm + year'"
    )
    if not isinstance(text, str):
        raise MediationError(f"The formula must be a string, {shape}; got {type(text).__name__}.")
    parts = split_outside(text, "|")
    sides = split_outside(names.encode(" | ".join(parts[:2])), "~")
    right = split_outside(sides[-1], "|")
    if len(sides) != 2 or len(parts) > 3 or not all([*sides, *right, *parts]):
        raise MediationError(f"Cannot read the formula {text!r}. Write {shape}.")
    outcome, treatment = parse_terms(sides[0], names.quote), parse_terms(right[0], names.quote)
    if len(outcome) != 1 or len(outcome[0]) != 1:
        raise MediationError(
            f"The formula {text!r} must have one outcome. Fit a model for each, or put "
            "arithmetic inside I()."
        )
    if len(treatment) > 1:
        raise MediationError(_both_rewrites(text, sides[0], treatment, right[1:], names))
    if not treatment or len(treatment[0]) != 1:
        raise MediationError(f"The formula {text!r} must have one treatment. Write {shape}.")
    declared = declared_kind(treatment[0][0])
    if declared and "," in treatment[0][0]:
        raise MediationError(
            f"The treatment in {text!r} takes no contrast. Choose its base level with control=."
        )
    computed: dict[str, str] = {}
    covariates = tuple(
        tuple(_read_first(factor, computed, names) for factor in term)
        for term in (parse_terms(right[1], names.quote) if right[1:] else ())
    )
    fixed = _fixed_effects(parts[2], computed, names) if parts[2:] else ()
    cause = declared[0] if declared else treatment[0][0]
    formula = Formula(outcome[0][0], cause, covariates, fixed, computed)
    if "continuous" not in names.scope and (given := arguments_of(cause, "continuous")):
        shift = _shift(given[1:], text, names) if given[1:] else None
        formula = replace(formula, treatment=given[0], continuous=True, shift=shift)
    _check_roles(formula, names)
    return formula


def _shift(arguments: list[str], text: str, names: Names) -> float:
    code = re.sub(r"^shift\s*=", "", ", ".join(arguments)).strip()
    try:
        shift = float(eval(code, {**FUNCTIONS, **names.scope}))
    except Exception:  # the user's own code may raise anything
        shift = math.nan
    if not math.isfinite(shift) or shift == 0:
        raise MediationError(
            f"Cannot read the shift in {text!r}. Write a number that is not zero, as in "
            "continuous(educ, shift=4)."
        )
    return shift


def _computed(code: str, computed: dict[str, str], names: Names) -> str:
    """The alias of an expression."""
    alias = code if ALIAS.fullmatch(code) else names.define(f" {names.quote(code)}")
    computed.update({alias: code} if alias != code else {})
    return alias


def _read_first(factor: str, computed: dict[str, str], names: Names) -> str:
    """An expression that gives labels, or needs a column's own type, is read as a column is."""
    if arguments := labels_of(factor):
        inner = ", ".join([_computed(arguments[0], computed, names), *arguments[1:]])
        return f"{factor.partition('(')[0]}({inner})"
    return _computed(factor, computed, names) if _ACCESSOR.search(factor) else factor


def own_columns(factor: str, formula: Formula, names: Names) -> str:
    """A factor of the DAG, which may take an accessor of covariates as the formula may."""
    given = _ACCESSOR.search(factor) and set(aliases(factor)) <= set(formula.given)
    return _read_first(factor, formula.computed, names) if given else factor


def _fixed_effects(
    text: str, computed: dict[str, str], names: Names
) -> tuple[tuple[str, ...], ...]:
    found = []
    for term in () if text in ("0", "1") else split_outside(text, "+"):
        pieces = [each for piece in split_outside(term, "^") for each in split_outside(piece, ":")]
        if not all(pieces) or re.search(r"\w\[", re.sub(rf"{QUOTED}|\(.*\)", "", term)):
            raise MediationError(
                f"Cannot read the fixed effects {text!r}. Write columns joined by +, and a^b for "
                "the combinations of two. A slope for each level goes among the covariates."
            )
        terms = [parse_terms(names.encode(piece), names.quote) for piece in pieces]
        if any(len(each) != 1 for each in terms):
            raise MediationError(f"Cannot read the fixed effect {term!r}. Combine columns with ^.")
        codes = [_read_first(each[0][0], computed, names) for each in terms]
        found.append(tuple(_computed((declared_kind(c) or [c])[0], computed, names) for c in codes))
    return tuple(found)


def _both_rewrites(
    text: str, outcome: str, terms: list[Term], covariates: list[str], names: Names
) -> str:
    first, *others = (":".join(term) for term in terms)
    as_covariates = f"{outcome} ~ {first} | {' + '.join([*others, *covariates])}"
    as_mediators = " | ".join([f"{outcome} ~ {first}", *covariates])
    return names.quote(
        f"In {text!r}, {' + '.join(others)} could be a covariate or a mediator. If it precedes "
        f"the treatment, write '{as_covariates}'. If the treatment changes it, write "
        f"'{as_mediators}' and put '{'; '.join(aliases(*others))}' in the DAG."
    )


def _check_roles(formula: Formula, names: Names) -> None:
    outcome, treatment = set(aliases(formula.outcome)), set(aliases(formula.treatment))
    covariates = set(formula.given)
    # A change score may condition on its baseline, so only a whole outcome clashes.
    clashes = {
        "the outcome and the treatment": outcome & treatment,
        "the treatment and a covariate or fixed effect": treatment & covariates,
        "the outcome and a covariate or fixed effect": outcome if outcome <= covariates else set(),
    }
    for roles, both in clashes.items():
        if both:
            raise MediationError(
                f"{names.column(min(both))!r} is both {roles}. Give each column one role."
            )
