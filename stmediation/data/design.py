"""Designs: blocks of regressors that can be evaluated at any values of the variables."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import linalg

from stmediation.arrays import Array, Columns, distinct, take
from stmediation.data.variables import Variable

_COLLINEAR = 1e-5  # of a column's length: above single precision, in which files often hold sums


class Block:
    """Regressors computed from the variables numbered `inputs`."""

    inputs: tuple[int, ...]
    width: int
    written = False  # by the user, which fixes the form of a model

    def matrix(self, columns: Columns) -> Array:
        """The regressors, (n, width)."""
        raise NotImplementedError

    def dot(self, columns: Columns, coef: Array) -> Any:
        """The regressors times coefficients of shape (width,) or (width, k)."""
        return self.matrix(columns) @ coef

    def names(self, variables: Sequence[Variable]) -> list[str]:
        """The name of each regressor."""
        raise NotImplementedError

    def named(self, columns: Columns, variables: Sequence[Variable]) -> dict[str, Array]:
        """The regressors as a reported regression has them."""
        return dict(zip(self.names(variables), self.matrix(columns).T, strict=True))

    def describe(self, variables: Sequence[Variable]) -> str:
        """The whole block in a word, for the summary."""
        return variables[self.inputs[0]].name


class Linear(Block):
    """A number as it is, or centred and scaled."""

    def __init__(self, index: int, center: float = 0.0, scale: float = 1.0) -> None:
        self.inputs, self.width = (index,), 1
        self._center, self._scale = center, scale

    def values(self, columns: Columns) -> Array:
        x = columns[self.inputs[0]]
        return x if (self._center, self._scale) == (0, 1) else (x - self._center) / self._scale

    def matrix(self, columns: Columns) -> Array:
        return self.values(columns)[:, None]

    def dot(self, columns: Columns, coef: Array) -> Any:
        return np.multiply.outer(self.values(columns), coef[0])

    def names(self, variables: Sequence[Variable]) -> list[str]:
        name = self.describe(variables)
        return [name if (self._center, self._scale) == (0, 1) else f"standardize({name})"]


class Indicators(Block):
    """One indicator for every level, so that no fit depends on a base level."""

    def __init__(self, index: int, levels: int) -> None:
        self.inputs, self.width = (index,), levels

    def matrix(self, columns: Columns) -> Array:
        return np.equal.outer(columns[self.inputs[0]], np.arange(self.width)).astype(float)

    def dot(self, columns: Columns, coef: Array) -> Any:
        return coef.take(columns[self.inputs[0]].astype(np.intp), axis=0)

    def named(self, columns: Columns, variables: Sequence[Variable]) -> dict[str, Array]:
        variable, codes = variables[self.inputs[0]], columns[self.inputs[0]]
        return {
            f"{variable.name}[T.{variable.levels[code]}]": (codes == code).astype(float)
            for code in variable.shown[1:]
        }


def plain(index: int, variable: Variable) -> Block:
    """A variable entered once: a number as it is, labels as indicators."""
    return Linear(index) if variable.kind == "numeric" else Indicators(index, len(variable.levels))


@dataclass(frozen=True)
class Design:
    """Blocks side by side. The intercept is implied."""

    blocks: tuple[Block, ...] = ()

    @classmethod
    def of(cls, indices: Iterable[int], variables: Sequence[Variable]) -> Self:
        return cls(tuple(plain(i, variables[i]) for i in indices))

    def plus(self, blocks: Iterable[Block]) -> Self:
        return type(self)((*self.blocks, *blocks))

    def within(self, inputs: Iterable[int]) -> Self:
        """The blocks that use these variables alone."""
        allowed = set(inputs)
        return type(self)(tuple(b for b in self.blocks if allowed.issuperset(b.inputs)))

    @cached_property
    def inputs(self) -> tuple[int, ...]:
        return tuple(dict.fromkeys(i for block in self.blocks for i in block.inputs))

    @cached_property
    def spans(self) -> tuple[slice, ...]:
        """The columns of each block."""
        ends = np.cumsum([block.width for block in self.blocks], dtype=int).tolist()
        return tuple(slice(end - b.width, end) for end, b in zip(ends, self.blocks, strict=True))

    @property
    def width(self) -> int:
        return sum(block.width for block in self.blocks)

    @property
    def written(self) -> bool:
        """Whether the user fixed this form."""
        return any(block.written for block in self.blocks)

    def matrix(self, columns: Columns) -> Array:
        out = np.empty((len(columns[0]), self.width), order="F")
        for block, span in zip(self.blocks, self.spans, strict=True):
            out[:, span] = block.matrix(columns)
        return out

    def dot(self, columns: Columns, intercept: Any, coef: Array) -> Array:
        """The linear predictor, without building the whole matrix."""
        out = np.full((len(columns[0]), *coef.shape[1:]), intercept)
        for block, span in zip(self.blocks, self.spans, strict=True):
            out += block.dot(columns, coef[span])
        return out

    def named(self, columns: Columns, variables: Sequence[Variable]) -> dict[str, Array]:
        return {k: v for block in self.blocks for k, v in block.named(columns, variables).items()}

    def describe(self, model: str, variables: Sequence[Variable]) -> str:
        """A model on this design in words: its terms beyond each variable entered once."""
        terms = [
            b.describe(variables) for b in self.blocks if not isinstance(b, Linear | Indicators)
        ]
        terms = [term for term in dict.fromkeys(terms) if f"spline({term})" not in terms]
        return (
            f"{model} with {', '.join(terms)}"
            if terms
            else f"{model}, linear"
            if self.blocks
            else model
        )

    def distinct(self, columns: Columns) -> tuple[Columns, Array]:
        """The rows that differ in this design's inputs, and which of them each row is."""
        first, row = distinct((columns[i] for i in self.inputs), len(columns[0]))
        return take(columns, first), row


def independent(matrix: Array) -> Array:
    """Mark the columns that the intercept and the columns before them do not span.

    The diagonal of R in a QR decomposition is each column's distance from those before it. Full
    pivoting would drop whichever columns it liked, so a spanned one is deleted in place, as in R.
    """
    varies = np.ptp(matrix, axis=0) > 0
    centered, kept = (matrix - matrix.mean(axis=0))[:, varies], np.flatnonzero(varies)
    r: Any = np.linalg.qr(centered / np.linalg.norm(centered, axis=0), mode="r")
    while len(spanned := np.flatnonzero(np.abs(r.diagonal()) < _COLLINEAR)):
        r = linalg.qr_delete(np.eye(len(r)), r, spanned[0], which="col")[1]
        kept = np.delete(kept, spanned[0])
    return np.isin(np.arange(len(varies)), kept[: len(r)])
