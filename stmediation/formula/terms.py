"""Parsing terms, and evaluating them. Every expression that a user writes goes through here."""

import math
import re
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from types import SimpleNamespace
from typing import Any, TypeAlias

import formulaic
import numpy as np
import pandas as pd
from formulaic.utils.stateful_transforms import stateful_eval

from stmediation.arrays import Array
from stmediation.errors import MediationError
from stmediation.formula.brackets import outline
from stmediation.formula.factors import Boolean, Factor, factor_of, new_margins, unmarked
from stmediation.formula.functions import FUNCTIONS, MAX_TERM_COLUMNS
from stmediation.formula.scope import Scope
from stmediation.formula.syntax import ALIAS, aliases, with_calls_renamed, with_distinct_calls

Term: TypeAlias = tuple[str, ...]  # the factors that are multiplied, each a Python expression
Decode: TypeAlias = Callable[[str], str]  # from code to the user's own names

INTERCEPT: Term = ("1",)
_JOINING = "Join terms with +, and put arithmetic inside I()."
_METHOD_CHAIN = re.compile(r"[\w.]*(\(_*\)|\[_*\])(\.[\w.]+(\(_*\)|\[_*\])*)+")  # in an outline


@contextmanager
def _reported(action: str, decode: Decode, advice: str) -> Iterator[None]:
    """Turn whatever the parser or the user's own code raises into a MediationError."""
    try:
        with np.errstate(all="ignore"):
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


def _value(code: str, data: pd.DataFrame, scope: Scope, state: dict[str, Any]) -> Any:
    """Return an expression's value. Transforms such as bs() fill their `state`, or else use it."""
    code = with_distinct_calls(code)
    # In scale(x / scale), the function is ours and the number is the caller's.
    hidden = {name: FUNCTIONS[name] for name in scope.keys() & FUNCTIONS.keys()}
    hidden = {name: function for name, function in hidden.items() if not callable(scope[name])}
    if hidden:
        code = with_calls_renamed(code, {name: f"_ours.{name}" for name in hidden})
    columns = {alias: data[alias] for alias in aliases(code)}
    context = {**FUNCTIONS, **scope, **columns, "_ours": SimpleNamespace(**hidden)}
    return stateful_eval(code, context, None, state, None)


def evaluate(code: str, data: pd.DataFrame, scope: Scope, decode: Decode) -> Any:
    """Return the value of an expression, whatever its shape. The data's columns are aliases."""
    with _reported(f"evaluate {code!r}", decode, "Check it against the columns' types."):
        value = unmarked(_value(code, data, scope, {}))
        return getattr(value, "__wrapped__", value)


class FittedTerms:
    """Terms with their state (knots, means, levels) fixed on the sample.

    Labels are coded for a model that has the terms `beside` too, by default an intercept. They are
    not among the regressors. The factors `booleans` are so even where they are held as numbers.

    `names` has the name of each regressor, and `columns` the positions of each term's.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        data: pd.DataFrame,
        scope: Scope,
        names: Mapping[str, str],
        *,
        beside: Iterable[Term] = ((),),
        booleans: Container[str] = (),
    ) -> None:
        self._scope = scope
        self._names = dict(names)
        self._state: dict[str, Any] = {}
        self.factors: dict[str, Factor] = {}
        for code in dict.fromkeys(factors_of(terms)):
            with self._evaluating(code):
                value = _value(code, data, scope, self._state)
                self.factors[code] = Boolean() if code in booleans else factor_of(value)

        labels = {code for code, factor in self.factors.items() if factor.spans_constant}
        spanned = set(map(frozenset, beside))
        products = {}
        for term in sorted(dict.fromkeys(terms), key=len):
            self._check_width(term)
            products[term] = new_margins(term, labels, spanned)

        self._products: list[dict[str, bool]] = []
        self.columns: dict[str, list[int]] = {}
        regressors: list[str] = []
        for term in dict.fromkeys(terms):
            first = len(regressors)
            for product in products[term]:
                self._products.append(product)
                regressors += self._names_of(product)
            self.columns[self._decode(":".join(term))] = list(range(first, len(regressors)))
        self.names = tuple(regressors)

    def _decode(self, code: str) -> str:
        return ALIAS.sub(lambda alias: self._names.get(alias[0], alias[0]), code)

    def _evaluating(self, code: str) -> AbstractContextManager[None]:
        advice = "Check the terms against the columns' types and levels."
        return _reported(f"evaluate {code!r}", self._decode, advice)

    def _check_width(self, term: Term) -> None:
        width = math.prod(self.factors[code].size for code in term)
        if width > MAX_TERM_COLUMNS:
            raise MediationError(
                f"The term {self._decode(':'.join(term))!r} has {width:,} columns, and the limit "
                f"is {MAX_TERM_COLUMNS:,}. Merge labels, or multiply fewer."
            )

    def _names_of(self, product: Mapping[str, bool]) -> list[str]:
        """Return the names of a product's columns. The first factor changes fastest."""
        names = [""]
        for code, full in product.items():
            with self._evaluating(code):
                suffixes = self.factors[code].suffixes(full=full)
            factor = self._decode(code)
            names = [f"{name}:{factor}{suffix}" for suffix in suffixes for name in names]
        return [name.removeprefix(":") for name in names]

    def __call__(self, data: pd.DataFrame) -> Array:
        """Return the regressors of these rows, (rows, regressors)."""
        values = {}
        for code in self.factors:
            with self._evaluating(code):
                values[code] = _value(code, data, self._scope, self._state)

        regressors: list[Array] = []
        for product in self._products:
            columns: list[Array] = [np.ones(len(data))]
            for code, full in product.items():
                with self._evaluating(code):
                    own = self.factors[code].columns(values[code], full=full)
                    if len(own) != len(data):
                        raise ValueError("it does not give one value for each row")
                    columns = [earlier * column for column in own.T for earlier in columns]
            regressors += columns
        return np.array(regressors).reshape(len(regressors), len(data)).T
