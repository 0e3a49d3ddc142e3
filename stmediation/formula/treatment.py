"""The treatment formula: ``outcome ~ treatment | covariates``."""

from dataclasses import dataclass

from stmediation.errors import MediationError
from stmediation.formula.names import Names, split_outside
from stmediation.formula.terms import Term, aliases, declared_kind, parse_terms


@dataclass(frozen=True)
class Formula:
    """The parsed formula. Columns appear as their aliases."""

    outcome: str
    treatment: str
    covariates: tuple[Term, ...]

    @property
    def covariate_aliases(self) -> list[str]:
        return aliases(*(factor for term in self.covariates for factor in term))


def parse_formula(text: str, names: Names) -> Formula:
    """Read the formula and check that no column has two roles."""
    shape = "'outcome ~ treatment' or 'outcome ~ treatment | covariate + covariate'"
    if not isinstance(text, str):
        raise MediationError(f"The formula must be a string, {shape}; got {type(text).__name__}.")
    sides = split_outside(names.encode(text), "~")
    right = split_outside(sides[-1], "|")
    if len(sides) != 2 or len(right) > 2 or not all([*sides, *right]):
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
    covariates = parse_terms(right[1], names.quote) if right[1:] else []
    formula = Formula(
        outcome[0][0], declared[0] if declared else treatment[0][0], tuple(covariates)
    )
    _check_roles(formula, names)
    return formula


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
    covariates = set(formula.covariate_aliases)
    # A change score may condition on its baseline, so only a whole outcome clashes.
    clashes = {
        "the outcome and the treatment": outcome & treatment,
        "the treatment and a covariate": treatment & covariates,
        "the outcome and a covariate": outcome if outcome <= covariates else set(),
    }
    for roles, both in clashes.items():
        if both:
            raise MediationError(
                f"{names.column(min(both))!r} is both {roles}. Give each column one role."
            )
