"""The functions that a formula may call: formulaic's, mended to mean what they do in patsy."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, stateful_transform

from stmediation.formula.contrasts import CONTRASTS

MAX_TERM_COLUMNS = 1000  # each becomes a variable, and a fit's time grows with their square
MAX_BASIS_COLUMNS = 200  # of one spline or polynomial; applied work seldom goes beyond 20


def _limited(name: str, sizes: tuple[str, ...], **defaults: Any) -> Any:
    """Return formulaic's basis of this name, made to refuse a huge size before it is built.

    `sizes` names its arguments after x, as far as they set its number of columns.
    """
    basis: Callable[..., Any] = TRANSFORMS[name]

    def limited(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
        given = dict(zip(sizes, args, strict=False)) | options
        degree = given.get("degree") or 0
        from_knots = np.size(given["knots"]) if given.get("knots") is not None else 0
        width = max(given.get("df") or 0, from_knots + degree)
        if width > MAX_BASIS_COLUMNS:
            raise ValueError(
                f"{name}() is asked for {width:,} columns, and the limit is {MAX_BASIS_COLUMNS}. "
                "Ask for fewer"
            )
        return basis(x, *args, _state=_state, **(defaults | options))

    return stateful_transform(limited)


def _tensor(*bases: Any, constraints: Any = None) -> dict[int, Any]:
    """Return te(): every product of one column from each basis. It holds no intercept."""
    margins = [columns_of(basis) for basis in bases]
    width = math.prod(map(len, margins))
    if width > MAX_TERM_COLUMNS:
        raise ValueError(
            f"te() is asked for {width:,} columns, and the limit is {MAX_TERM_COLUMNS:,}. Give "
            "its splines a smaller df"
        )
    products = map(math.prod, itertools.product(*margins))
    return dict(enumerate(products))


def columns_of(basis: Any) -> list[Any]:
    """Return the columns of a factor's value: a dict of them, a matrix, or a single one."""
    basis = getattr(basis, "__wrapped__", basis)
    if isinstance(basis, dict):
        return [column for key, column in basis.items() if not str(key).startswith("__")]
    matrix = np.asarray(basis, dtype=float)
    return list(matrix.T) if matrix.ndim == 2 else [matrix]


def _marker(name: str, *_: Any, **__: Any) -> None:
    raise ValueError(f"{name}() marks the treatment, and goes around all of it")


def _exp10(x: Any) -> Any:
    return 10.0**x


@dataclass(frozen=True)
class Marked:
    """What C() gives: values that are to be labels, with any contrast and any order of levels."""

    data: Any
    contrasts: Any = None
    levels: Any = None


def _labels(data: Any, contrast: Any = None, levels: Any = None, contrasts: Any = None) -> Marked:
    """Return C(data). Its second argument has one name in patsy, and another in formulaic."""
    return Marked(data, contrasts if contrast is None else contrast, levels)


FUNCTIONS: dict[str, Any] = {
    **{name: f for name, f in TRANSFORMS.items() if name not in ("lag", "hashed", "Q")},
    # A B-spline goes on past its knots, where transported values may land.
    "bs": _limited("bs", ("df", "knots", "degree"), extrapolation="extend"),
    **{name: _limited(name, ("df", "knots")) for name in ("cr", "cs", "cc")},
    "poly": _limited("poly", ("degree",)),
    "te": _tensor,
    "C": _labels,
    "ordered": _labels,
    **CONTRASTS,
    "continuous": partial(_marker, "continuous"),
    "staggered": partial(_marker, "staggered"),
    "exp10": _exp10,
    "sqrt": np.sqrt,
    "log1p": np.log1p,
    "pd": pd,
}

# The words of the grammar. They say how a column is to be read, so no function of the caller's
# takes their place, as one may that of log() or center().
MARKERS = {"C", "I", "ordered", "continuous", "staggered", "te", *CONTRASTS}
