"""What a formula may call: contrasts, and formulaic's transforms with patsy's meanings.

A contrast codes a categorical factor by a matrix with a row for each level. Beside an intercept, k
levels need k - 1 columns. Without one they need k, which span the intercept too. The matrices and
the columns' names are patsy's.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, stateful_transform

from stmediation.arrays import Array
from stmediation.errors import listing

# Contrasts


class Coding(NamedTuple):
    """A contrast matrix, (levels, columns), and the suffix of each column's name."""

    matrix: Array
    column_suffixes: Sequence[str]


def _suffixes(prefix: str, levels: Iterable[Any]) -> list[str]:
    return [f"[{prefix}{level}]" for level in levels]


def _position(given: Any, levels: list[Any]) -> int:
    """Return the position of a level that is given by its label, or else by that position."""
    if given in levels:
        return levels.index(given)
    if isinstance(given, Integral) and -len(levels) <= int(given) < len(levels):
        return int(given) % len(levels)
    raise ValueError(f"{given!r} is not among the levels {listing(levels)}")


def _with_constant(coding: Coding, suffix: str) -> Coding:
    ones = np.ones(len(coding.matrix))
    return Coding(np.column_stack([ones, coding.matrix]), [suffix, *coding.column_suffixes])


@dataclass(frozen=True)
class TreatmentContrast:
    """Each level against a reference level, by default the first."""

    reference: Any = None

    def code_without_intercept(self, levels: list[Any]) -> Coding:
        base = 0 if self.reference is None else _position(self.reference, levels)
        others = levels[:base] + levels[base + 1 :]
        return Coding(np.delete(np.eye(len(levels)), base, axis=1), _suffixes("T.", others))

    def code_with_intercept(self, levels: list[Any]) -> Coding:
        return Coding(np.eye(len(levels)), _suffixes("", levels))


@dataclass(frozen=True)
class SumContrast:
    """Each level against the mean of all. One is left out, by default the last."""

    omit: Any = None

    def code_without_intercept(self, levels: list[Any]) -> Coding:
        omitted = len(levels) - 1 if self.omit is None else _position(self.omit, levels)
        matrix = np.delete(np.eye(len(levels)), omitted, axis=1)
        matrix[omitted] = -1
        return Coding(matrix, _suffixes("S.", levels[:omitted] + levels[omitted + 1 :]))

    def code_with_intercept(self, levels: list[Any]) -> Coding:
        return _with_constant(self.code_without_intercept(levels), "[mean]")


class HelmertContrast:
    """Each level against those before it: column j has j at the level j, and -1 before."""

    def code_without_intercept(self, levels: list[Any]) -> Coding:
        level, j = np.arange(len(levels))[:, None], np.arange(1, len(levels))
        return Coding(1.0 * j * (level == j) - (level < j), _suffixes("H.", levels[1:]))

    def code_with_intercept(self, levels: list[Any]) -> Coding:
        return _with_constant(self.code_without_intercept(levels), "[H.intercept]")


class DiffContrast:
    """The step from each level to the next: column j is the centred indicator of level >= j."""

    def code_without_intercept(self, levels: list[Any]) -> Coding:
        steps = np.arange(len(levels))[:, None] >= np.arange(1, len(levels))
        return Coding(steps - steps.mean(axis=0), _suffixes("D.", levels[:-1]))

    def code_with_intercept(self, levels: list[Any]) -> Coding:
        matrix = _with_constant(self.code_without_intercept(levels), "").matrix
        return Coding(matrix, _suffixes("D.", levels))


@dataclass(frozen=True)
class PolyContrast:
    """Orthonormal polynomials in the levels' scores, which by default are equally spaced."""

    scores: Any = None

    def code_without_intercept(self, levels: list[Any]) -> Coding:
        size = len(levels)
        scores = np.asarray(range(size) if self.scores is None else self.scores, dtype=float)
        if scores.shape != (size,):
            raise ValueError(f"Poly has {scores.size} scores for {size} levels")
        q, r = np.linalg.qr(np.vander(scores - scores.mean(), increasing=True))
        names = [".Linear", ".Quadratic", ".Cubic", *(f"^{k}" for k in range(4, size))]
        return Coding((q * np.sign(r.diagonal()))[:, 1:], names[: size - 1])

    def code_with_intercept(self, levels: list[Any]) -> Coding:
        return _with_constant(self.code_without_intercept(levels), ".Constant")


CONTRASTS = {
    "Treatment": TreatmentContrast,
    "Sum": SumContrast,
    "Helmert": HelmertContrast,
    "Diff": DiffContrast,
    "Poly": PolyContrast,
}


def coding_of(contrast: Any, levels: list[Any], *, full: bool) -> Coding:
    """Return the coding under the second argument of C(). A `full` one spans the intercept.

    That argument may be a contrast of ours, patsy's or formulaic's, or its class; a matrix; or a
    dict of a matrix's columns.
    """
    contrast = TreatmentContrast if contrast is None else contrast
    contrast = contrast() if callable(contrast) else contrast
    if hasattr(contrast, "code_with_intercept"):
        code = contrast.code_with_intercept if full else contrast.code_without_intercept
        contrast = code(levels)
    elif hasattr(contrast, "get_coding_matrix"):
        contrast = dict(contrast.get_coding_matrix(levels, reduced_rank=not full))

    if hasattr(contrast, "column_suffixes"):
        matrix, suffixes = np.asarray(contrast.matrix, dtype=float), contrast.column_suffixes
    elif isinstance(contrast, Mapping):
        matrix, suffixes = np.array([*contrast.values()], dtype=float).T, _suffixes("", contrast)
    else:
        matrix = np.asarray(contrast, dtype=float)
        suffixes = _suffixes("custom", range(np.atleast_2d(matrix).shape[1]))
    if matrix.shape != (len(levels), len(suffixes)):
        raise ValueError(f"the contrast needs a row for each of the levels {listing(levels)}")
    return Coding(matrix, suffixes)


# Functions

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
    """Return te(), the tensor product: every product of one column from each basis."""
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
    """The result of C(): values marked as categorical, with any contrast and order of levels."""

    data: Any
    contrasts: Any = None
    levels: Any = None


def _labels(data: Any, contrast: Any = None, levels: Any = None, contrasts: Any = None) -> Marked:
    """Return C(data). Its second argument has one name in patsy, and another in formulaic."""
    return Marked(data, contrasts if contrast is None else contrast, levels)


FUNCTIONS: dict[str, Any] = {
    **{name: f for name, f in TRANSFORMS.items() if name not in ("lag", "hashed", "Q")},
    # A B-spline is extrapolated past its knots, where transported values may land.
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
