"""Parsing terms, and evaluating them as regressors. Every expression of a user's comes here.

Factors are coded as in patsy and in R. A factor is numeric, or categorical: text, booleans, a
Categorical, or whatever is in C(). A categorical factor spans the intercept and its contrasts. So a
term spans the product of its numeric factors with the contrasts of each subset of its categorical
ones, and it gets columns for those of these margins that no lower-order term has.
"""

import math
import re
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from itertools import combinations
from types import SimpleNamespace
from typing import Any, TypeAlias

import formulaic
import numpy as np
import pandas as pd
from formulaic.utils.cast import as_columns
from formulaic.utils.stateful_transforms import stateful_eval

from stmediation.arrays import Array
from stmediation.errors import MediationError, listing
from stmediation.formula.functions import (
    FUNCTIONS,
    MAX_TERM_COLUMNS,
    Coding,
    Marked,
    coding_of,
    columns_of,
)
from stmediation.formula.names import Scope
from stmediation.formula.syntax import (
    ALIAS,
    aliases,
    outline,
    with_calls_renamed,
    with_distinct_calls,
)

# Parsing and evaluating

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


# Coding factors as regressors


class NumericFactor:
    """A numeric factor of one column, or of several, as a spline has. `size` is how many."""

    def __init__(self, value: Any) -> None:
        columns = as_columns(value)
        keys = [key for key in columns if str(key)[:2] != "__"] if isinstance(columns, dict) else []
        self._suffixes = [f"[{key}]" for key in keys] or [""]
        self.size = len(self._suffixes)
        # The columns of cr() add up to one, so beside an intercept the last is aliased.
        self.spans_constant = self.size > 1 and np.allclose(sum(columns_of(value)), 1, 0, 1e-9)

    def suffixes(self, *, full: bool) -> list[str]:
        """Return what each column adds to the factor's name."""
        return self._suffixes if full else self._suffixes[:-1]

    def columns(self, value: Any, *, full: bool) -> Array:
        """Return the columns for these values, (rows, columns)."""
        matrix = np.column_stack(columns_of(value)).astype(float, copy=False)
        return matrix if full else matrix[:, :-1]


class CategoricalFactor:
    """A categorical factor, with the levels that it had in the sample. `size` is how many."""

    spans_constant = True

    def __init__(self, marked: Marked) -> None:
        self._contrast = marked.contrasts
        levels = marked.levels
        self._levels = list(pd.Categorical(marked.data).categories if levels is None else levels)
        self.size = len(self._levels)
        self._codings: dict[bool, Coding] = {}

    def _coding(self, full: bool) -> Coding:
        if full not in self._codings:
            self._codings[full] = coding_of(self._contrast, self._levels, full=full)
        return self._codings[full]

    def suffixes(self, *, full: bool) -> list[str]:
        """Return what each column adds to the factor's name."""
        return list(self._coding(full).column_suffixes)

    def columns(self, value: Any, *, full: bool) -> Array:
        """Return the columns for these values, (rows, columns). A missing label gives NaN."""
        codes, found = pd.factorize(pd.Series(unmarked(value)))
        position = {level: k for k, level in enumerate(self._levels)}
        unseen = [level for level in found if level not in position]
        if unseen:
            raise ValueError(f"{listing(unseen)} is not among the levels {listing(self._levels)}")
        matrix = self._coding(full).matrix[[position[level] for level in found]]
        return np.vstack([matrix, np.full(matrix.shape[1], np.nan)])[codes]  # code -1 is missing


class BooleanFactor:
    """A factor with the levels False and True. A linear transport may give values in between."""

    spans_constant = True
    size = 2

    def suffixes(self, *, full: bool) -> list[str]:
        """Return what each column adds to the factor's name. Alone, True adds nothing."""
        return ["[False]", "[True]"] if full else [""]

    def columns(self, value: Any, *, full: bool) -> Array:
        """Return the columns for these values, (rows, columns)."""
        true = pd.Series(value).to_numpy(dtype=float, na_value=np.nan)
        return np.column_stack([1 - true, true] if full else [true])


AnyFactor = NumericFactor | CategoricalFactor | BooleanFactor


def unmarked(value: Any) -> Any:
    """Return the x of C(x), and any other value as it is."""
    return unmarked(value.data) if isinstance(value, Marked) else value


def factor_of(value: Any) -> AnyFactor:
    """Return the factor that has these values in the sample."""
    if isinstance(value, Marked):
        return CategoricalFactor(Marked(unmarked(value), value.contrasts, value.levels))
    if isinstance(value, dict) or np.ndim(value) != 1:
        return NumericFactor(value)
    held = pd.api.types.infer_dtype(value)
    if held == "boolean":
        return BooleanFactor()
    return (
        CategoricalFactor(Marked(value))
        if held in ("string", "categorical")
        else NumericFactor(value)
    )


def new_margins(
    term: tuple[str, ...], labels: Container[str], spanned: set[frozenset[str]]
) -> list[dict[str, bool]]:
    """Return the margins of a term that are not yet `spanned`, and add them to that set.

    A margin is a product of factors. It says of each whether it is coded at full rank, as a numeric
    one always is, or by contrasts.
    """
    numbers = {factor: True for factor in term if factor not in labels}
    own_labels = [factor for factor in term if factor in labels]
    products = []
    for size in range(len(own_labels) + 1):
        for subset in combinations(own_labels, size):
            product = numbers | dict.fromkeys(subset, False)
            if frozenset(product) not in spanned:
                spanned.add(frozenset(product))
                products.append(product)
    while _merge_a_pair(products):
        pass
    return [{factor: each[factor] for factor in term if factor in each} for each in products]


def _merge_a_pair(products: list[dict[str, bool]]) -> bool:
    """Rewrite x + x:contrasts(g) as x:g at full rank, and return whether there was such a pair."""
    for smaller, larger in combinations(products, 2):
        if len(larger) == len(smaller) + 1 and smaller.items() <= larger.items():
            (extra,) = larger.keys() - smaller.keys()
            larger[extra] = True
            products.remove(smaller)
            return True
    return False


class FittedTerms:
    """Terms with their state (knots, means, levels) fitted to the sample.

    Categorical factors are coded for a model that also has the terms `beside`, by default an
    intercept. Those are not among the regressors. The factors `booleans` are coded as boolean even
    where they are held as numbers. `names` has the name of each regressor, and `columns` the
    positions of each term's.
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
        self.factors: dict[str, AnyFactor] = {}
        for code in dict.fromkeys(factors_of(terms)):
            with self._evaluating(code):
                value = _value(code, data, scope, self._state)
                self.factors[code] = BooleanFactor() if code in booleans else factor_of(value)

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
