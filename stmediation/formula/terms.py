"""Parsing and evaluating formula terms, through formulaic."""

import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, TypeAlias

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning
from formulaic.parser.types import Factor
from formulaic.parser.types import Term as FormulaicTerm
from formulaic.utils.stateful_transforms import stateful_eval

from stmediation.arrays import Array
from stmediation.errors import MediationError
from stmediation.formula.brackets import outline
from stmediation.formula.functions import FUNCTIONS
from stmediation.formula.scope import Scope
from stmediation.formula.syntax import ALIAS, aliases, with_distinct_calls

Term: TypeAlias = tuple[str, ...]  # the factors that are multiplied, each a Python expression
Decode: TypeAlias = Callable[[str], str]  # from code to the user's own names

INTERCEPT: Term = ("1",)
_JOINING = "Join terms with +, and put arithmetic inside I()."
_METHOD_CHAIN = re.compile(r"[\w.]*(\(_*\)|\[_*\])(\.[\w.]+(\(_*\)|\[_*\])*)+")  # in an outline


@contextmanager
def _reported(action: str, decode: Decode, advice: str) -> Iterator[None]:
    """Turn whatever the parser or the user's own code raises into a MediationError."""
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            warnings.simplefilter("ignore", SyntaxWarning)
            yield
    except MediationError:
        raise
    except Exception as error:
        without_colours = re.sub(r"\x1b\[[\d;]*m", "", str(error))
        reason = without_colours.partition("\n")[0].rstrip(".")
        raise MediationError(decode(f"Cannot {action}: {reason}. {advice}")) from None


def factors_of(terms: Iterable[Term]) -> list[str]:
    """Return the factors of all these terms, in order."""
    factors: list[str] = []
    for term in terms:
        factors += term
    return factors


def _with_whole_chains(code: str) -> str:
    """Return the code with I() around each chain of methods, which formulaic would cut short."""
    chains = list(_METHOD_CHAIN.finditer(outline(code)))
    for chain in reversed(chains):
        start, end = chain.span()
        code = f"{code[:start]}I({code[start:end]}){code[end:]}"
    return code


def expand(code: str, decode: Decode) -> list[Term]:
    """Return the terms that one side of a formula expands to, with any `INTERCEPT`."""
    if not code:
        raise MediationError("One side of a formula is empty. Name a column there.")
    terms: list[Term] = []
    with _reported(f"read {code!r}", decode, _JOINING):
        parsed = formulaic.Formula(_with_whole_chains(code), _ordering="none")
        if not isinstance(parsed, formulaic.SimpleFormula):
            raise ValueError("it has more than one part")
        for term in parsed:
            terms.append(tuple(factor.expr for factor in term.factors))
    return terms


def parse_terms(code: str, decode: Decode) -> list[Term]:
    """Return the terms of one side of a model's formula, without the intercept."""
    terms = expand(code, decode)
    has_all_indicators = any(len(term) == 1 and term[0].startswith("C(") for term in terms)
    if INTERCEPT in terms:
        terms.remove(INTERCEPT)
    elif not has_all_indicators:  # which span the intercept
        raise MediationError(
            f"{decode(code)!r} removes the intercept, which every model here keeps. "
            "Leave out the 0 or -1."
        )
    for factor in factors_of(terms):
        if not aliases(factor):
            raise MediationError(
                f"{factor!r} in {decode(code)!r} uses no column of the data. {_JOINING}"
            )
    return terms


def declared_kind(factor: str) -> tuple[str, str] | None:
    """Return, for ``C(x, ...)`` or ``ordered(x)``, the alias of x and the kind that it declares."""
    call = re.fullmatch(rf"(C|ordered)\(({ALIAS.pattern})(,.*)?\)", factor)
    if call is None:
        return None
    return call[2], "nominal" if call[1] == "C" else "ordinal"


def declared_kinds(factors: Iterable[str]) -> dict[str, str]:
    """Return, by alias, the kinds that these factors declare."""
    return dict(filter(None, map(declared_kind, factors)))


def undeclared(factor: str) -> str:
    """Return the x of ``C(x, ...)`` or ``ordered(x)``, and any other factor as it is."""
    declared = declared_kind(factor)
    return declared[0] if declared else factor


def evaluate(code: str, data: pd.DataFrame, scope: Scope, decode: Decode) -> Any:
    """Return the value of an expression, whatever its shape. The data's columns are aliases."""
    with _reported(f"evaluate {code!r}", decode, "Check it against the columns' types."):
        columns = {str(alias): data[alias] for alias in data}
        context = {**FUNCTIONS, **scope, **columns}
        value = stateful_eval(with_distinct_calls(code), context, None, None, None)
        return getattr(value, "__wrapped__", value)


class FittedTerms:
    """Terms with their state (knots, means, levels) fixed on the sample.

    `names` has the name of each regressor, and `columns` the positions of each term's. Labels are
    coded for a model with an `intercept`, or without. It is never among the regressors.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        data: pd.DataFrame,
        scope: Scope,
        names: Mapping[str, str],
        *,
        intercept: bool = True,
    ) -> None:
        self._scope = scope
        self._names = dict(names)
        self._text = " + ".join(":".join(term) for term in terms)
        self._typed = {with_distinct_calls(factor): factor for factor in factors_of(terms)}
        ones = [FormulaicTerm([Factor("1", eval_method="literal")])] if intercept else []
        self._first = len(ones)  # the column at which the regressors start
        with self._evaluating():
            formula = formulaic.SimpleFormula([*ones, *map(_formulaic_term, terms)])
            matrix: Any = formula.get_model_matrix(
                data, context={**FUNCTIONS, **scope}, output="numpy", na_action="ignore"
            )
        self._spec = matrix.model_spec
        self.names = tuple(self._decode(code) for code in self._spec.column_names[self._first :])
        self.columns: dict[str, list[int]] = {}
        for term, positions in self._spec.term_indices.items():
            if term not in ones:
                self.columns[self._decode(str(term))] = [k - self._first for k in positions]

    def _decode(self, code: str) -> str:
        for ours, typed in self._typed.items():
            code = code.replace(ours, typed)
        return ALIAS.sub(lambda alias: self._names[alias[0]], code)

    def _evaluating(self) -> AbstractContextManager[None]:
        advice = "Check the terms against the columns' types and levels."
        return _reported(f"evaluate {self._text!r}", self._decode, advice)

    def __call__(self, data: pd.DataFrame) -> Array:
        """Return the design matrix of these rows, (rows, regressors), without the intercept."""
        with self._evaluating():
            matrix = self._spec.get_model_matrix(data, context={**FUNCTIONS, **self._scope})
            return np.asarray(matrix, dtype=float)[:, self._first :]


def _formulaic_term(term: Term) -> Any:
    return FormulaicTerm([Factor(with_distinct_calls(f), eval_method="python") for f in term])
