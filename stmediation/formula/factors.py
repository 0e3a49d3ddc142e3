"""From the values of factors to the regressors of their products, as in patsy and in R.

A factor is numbers, or labels: text, booleans, a Categorical, or whatever is in C(). Labels span a
constant and their contrasts. So a term spans the product of its numbers with the contrasts of each
subset of its labels, and it gets columns for those of these margins that no smaller term has.
"""

from collections.abc import Container
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from formulaic.utils.cast import as_columns

from stmediation.arrays import Array
from stmediation.errors import listing
from stmediation.formula.contrasts import Coding, coding_of
from stmediation.formula.functions import Marked, columns_of


class Numbers:
    """One column of numbers, or several, as a spline has. `size` is how many."""

    def __init__(self, value: Any) -> None:
        columns = as_columns(value)
        keys = [key for key in columns if str(key)[:2] != "__"] if isinstance(columns, dict) else []
        self._suffixes = [f"[{key}]" for key in keys] or [""]
        self.size = len(self._suffixes)
        # So it is with cr(), whose last column then follows from the others and a constant.
        self.spans_constant = self.size > 1 and np.allclose(sum(columns_of(value)), 1, 0, 1e-9)

    def suffixes(self, *, full: bool) -> list[str]:
        """Return what each column adds to the factor's name."""
        return self._suffixes if full else self._suffixes[:-1]

    def columns(self, value: Any, *, full: bool) -> Array:
        """Return the columns for these values, (rows, columns)."""
        matrix = np.column_stack(columns_of(value)).astype(float, copy=False)
        return matrix if full else matrix[:, :-1]


class Labels:
    """Labels, with the levels that they had in the sample. `size` is how many."""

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


class Boolean:
    """The labels False and True. A linear transport may move a value to anywhere between."""

    spans_constant = True
    size = 2

    def suffixes(self, *, full: bool) -> list[str]:
        """Return what each column adds to the factor's name. Alone, True adds nothing."""
        return ["[False]", "[True]"] if full else [""]

    def columns(self, value: Any, *, full: bool) -> Array:
        """Return the columns for these values, (rows, columns)."""
        true = pd.Series(value).to_numpy(dtype=float, na_value=np.nan)
        return np.column_stack([1 - true, true] if full else [true])


Factor = Numbers | Labels | Boolean


def unmarked(value: Any) -> Any:
    """Return the x of C(x), and any other value as it is."""
    return unmarked(value.data) if isinstance(value, Marked) else value


def factor_of(value: Any) -> Factor:
    """Return the factor that has these values in the sample."""
    if isinstance(value, Marked):
        return Labels(Marked(unmarked(value), value.contrasts, value.levels))
    if isinstance(value, dict) or np.ndim(value) != 1:
        return Numbers(value)
    held = pd.api.types.infer_dtype(value)
    if held == "boolean":
        return Boolean()
    return Labels(Marked(value)) if held in ("string", "categorical") else Numbers(value)


def new_margins(
    term: tuple[str, ...], labels: Container[str], spanned: set[frozenset[str]]
) -> list[dict[str, bool]]:
    """Return the products that a term adds to those `spanned`, and add them there.

    A product says of each of its factors whether it is coded in full, as numbers always are.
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
    """Write x + x:contrasts(g) as x:g with g in full, and return whether there was such a pair."""
    for smaller, larger in combinations(products, 2):
        if len(larger) == len(smaller) + 1 and smaller.items() <= larger.items():
            (extra,) = larger.keys() - smaller.keys()
            larger[extra] = True
            products.remove(smaller)
            return True
    return False
