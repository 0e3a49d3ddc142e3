"""The codings of labels, with the names and the matrices that they have in patsy.

A coding is a matrix with a row for each level. Beside a constant, k levels need k - 1 columns.
Without one they need k, which span the constant too.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from stmediation.arrays import Array
from stmediation.errors import listing


class Coding(NamedTuple):
    """A matrix, (levels, columns), and what each column adds to the name of its factor."""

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
class Treatment:
    """Each level against a reference level, by default the first."""

    reference: Any = None

    def code_without_intercept(self, levels: list[Any]) -> Coding:
        base = 0 if self.reference is None else _position(self.reference, levels)
        others = levels[:base] + levels[base + 1 :]
        return Coding(np.delete(np.eye(len(levels)), base, axis=1), _suffixes("T.", others))

    def code_with_intercept(self, levels: list[Any]) -> Coding:
        return Coding(np.eye(len(levels)), _suffixes("", levels))


@dataclass(frozen=True)
class Sum:
    """Each level against the mean of all. One is left out, by default the last."""

    omit: Any = None

    def code_without_intercept(self, levels: list[Any]) -> Coding:
        omitted = len(levels) - 1 if self.omit is None else _position(self.omit, levels)
        matrix = np.delete(np.eye(len(levels)), omitted, axis=1)
        matrix[omitted] = -1
        return Coding(matrix, _suffixes("S.", levels[:omitted] + levels[omitted + 1 :]))

    def code_with_intercept(self, levels: list[Any]) -> Coding:
        return _with_constant(self.code_without_intercept(levels), "[mean]")


class Helmert:
    """Each level against those before it: column j has j at the level j, and -1 before."""

    def code_without_intercept(self, levels: list[Any]) -> Coding:
        level, j = np.arange(len(levels))[:, None], np.arange(1, len(levels))
        return Coding(1.0 * j * (level == j) - (level < j), _suffixes("H.", levels[1:]))

    def code_with_intercept(self, levels: list[Any]) -> Coding:
        return _with_constant(self.code_without_intercept(levels), "[H.intercept]")


class Diff:
    """The step from each level to the next: column j is the centred indicator of level >= j."""

    def code_without_intercept(self, levels: list[Any]) -> Coding:
        steps = np.arange(len(levels))[:, None] >= np.arange(1, len(levels))
        return Coding(steps - steps.mean(axis=0), _suffixes("D.", levels[:-1]))

    def code_with_intercept(self, levels: list[Any]) -> Coding:
        matrix = _with_constant(self.code_without_intercept(levels), "").matrix
        return Coding(matrix, _suffixes("D.", levels))


@dataclass(frozen=True)
class Poly:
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


CONTRASTS = {each.__name__: each for each in (Treatment, Sum, Helmert, Diff, Poly)}


def coding_of(contrast: Any, levels: list[Any], *, full: bool) -> Coding:
    """Return the coding under the second argument of C(). A `full` one spans the constant.

    That may be a contrast of ours, patsy's or formulaic's, or its class; a matrix; or a dict of
    a matrix's columns.
    """
    contrast = Treatment if contrast is None else contrast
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
