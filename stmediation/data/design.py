"""Designs: blocks of regressors that can be evaluated at any values of the variables."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import linalg

from stmediation.arrays import GOLDEN, Array, Columns, distinct, draw_by_weight, take
from stmediation.data.variables import Variable
from stmediation.errors import MediationError

_COLLINEAR = 1e-5  # of a column's length: above single precision, in which files often hold sums
_WORK, _FEWEST_ROWS = 3_600_000, 4000  # rows times columns squared: thirty columns get 4,000 rows
MAX_ENTRIES = 200_000_000  # of a dense matrix, which is then 1.6 GB


def check_size(rows: int, width: int, what: str) -> None:
    """Refuse a matrix before it is built."""
    if rows * width > MAX_ENTRIES:
        raise MediationError(
            f"{what} is too large: it has {rows:,} rows and {width:,} columns, and the limit on "
            f"their product is {MAX_ENTRIES:,}. Merge levels, write labels after a second bar as "
            "fixed effects, use the default models, or fit a subsample."
        )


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

    def names(self, variables: Sequence[Variable]) -> list[str]:
        variable = variables[self.inputs[0]]
        return [
            str(level) if variable.members else f"{variable.name}[T.{level}]"
            for level in variable.levels
        ]

    def named(self, columns: Columns, variables: Sequence[Variable]) -> dict[str, Array]:
        names, shown = self.names(variables), variables[self.inputs[0]].shown
        return {names[code]: (columns[self.inputs[0]] == code).astype(float) for code in shown[1:]}


class Absorbed(Block):
    """A coefficient for every level, which takes no column: see `regression.absorb`."""

    width = 0

    def __init__(self, index: int, variable: Variable) -> None:
        self.inputs, self.levels = (index,), len(variable.levels)
        self.fixed, self.thin = variable.fixed, variable.thin
        self.prior = float(variable.shrunk)  # rows at zero that each level is given

    def matrix(self, columns: Columns) -> Array:
        return np.empty((len(columns[0]), 0))

    def names(self, variables: Sequence[Variable]) -> list[str]:
        return []


class Lookup(Block):
    """A number for each label."""

    def __init__(self, index: int, table: Array) -> None:
        self.inputs, self.width, self._table = (index,), 1, table

    def matrix(self, columns: Columns) -> Array:
        return self._table.take(columns[self.inputs[0]].astype(np.intp))[:, None]

    def names(self, variables: Sequence[Variable]) -> list[str]:
        return [self.describe(variables)]

    def describe(self, variables: Sequence[Variable]) -> str:
        return f"score({variables[self.inputs[0]].name})"


class Switched(Block):
    """Some of a block's regressors, less their centres, in the group with this code alone."""

    def __init__(self, switch: int, code: int, block: Block, kept: Array, centres: Array) -> None:
        self.inputs, self.width = (switch, *block.inputs), len(kept)
        self._code, self._block, self._kept, self._centres = code, block, kept, centres

    def _on(self, columns: Columns) -> Array:
        return np.asarray(columns[self.inputs[0]] == self._code)

    def matrix(self, columns: Columns) -> Array:
        centred = self._block.matrix(columns)[:, self._kept] - self._centres
        return np.asarray(centred * self._on(columns)[:, None])

    def dot(self, columns: Columns, coef: Array) -> Any:
        every = np.zeros((self._block.width, *coef.shape[1:]))
        every[self._kept] = coef
        return ((self._block.dot(columns, every) - self._centres @ coef).T * self._on(columns)).T

    def _name(self, variables: Sequence[Variable]) -> str:
        switch = variables[self.inputs[0]]
        return f"{switch.name}[T.{switch.levels[self._code]}]" if switch.levels else switch.name

    def names(self, variables: Sequence[Variable]) -> list[str]:
        names = self._block.names(variables)
        return [f"{self._name(variables)}:{names[k]}" for k in self._kept]

    def named(self, columns: Columns, variables: Sequence[Variable]) -> dict[str, Array]:
        name, treated = self._name(variables), self._on(columns)
        every = {f"{name}:{k}": x for k, x in self._block.named(columns, variables).items()}
        return {k: every[k] * treated for k in self.names(variables) if k in every}


def plain(index: int, variable: Variable) -> Block:
    """A variable entered once: a number as it is, labels as indicators."""
    if variable.absorbed and variable.levels:
        return Absorbed(index, variable)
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
    def absorbed(self) -> tuple[Absorbed, ...]:
        return tuple({b.inputs: b for b in self.blocks if isinstance(b, Absorbed)}.values())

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

    def check_size(self, rows: int) -> None:
        check_size(rows, self.width, "A design")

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
        usual = Linear | Indicators | Absorbed | Switched
        terms = [b.describe(variables) for b in self.blocks if not isinstance(b, usual)]
        terms = [term for term in dict.fromkeys(terms) if f"spline({term})" not in terms]
        return (
            f"{model} with {', '.join(terms)}"
            if terms
            else f"{model}, linear"
            if self.blocks
            else model
        )

    def subsample(self, columns: Columns, weights: Array, most: int) -> tuple[Array, Array]:
        """At most `most` rows drawn by weight, and their weights, which add up to their worth.

        The levels of a thin fixed effect are drawn whole, and keep their own weights.
        """
        thinnest = [block for block in self.absorbed if block.thin]
        if len(weights) <= most:
            return np.arange(len(weights)), weights
        if not thinnest:
            rows, drawn = draw_by_weight(weights, most)
            return rows, drawn * min(most / weights.sum(), 1)
        codes = columns[max(thinnest, key=lambda block: block.levels).inputs[0]]
        rows = np.sort(np.argsort(codes * GOLDEN % 1, kind="stable")[:most])
        return rows, weights[rows]

    def affordable(self) -> int:
        """The rows on which regressions with this design take a bounded time."""
        return int(max(_WORK / max(self.width, 1) ** 2, _FEWEST_ROWS))

    def distinct(self, columns: Columns) -> tuple[Columns, Array]:
        """The rows that differ in this design's inputs, and which of them each row is."""
        first, row = distinct((columns[i] for i in self.inputs), len(columns[0]))
        return take(columns, first), row


def independent(matrix: Array, floors: Array | None = None) -> Array:
    """Mark the columns that the intercept and the columns before them do not span.

    The diagonal of R in a QR decomposition is each column's distance from those before it. Full
    pivoting would drop whichever columns it liked, so a spanned one is deleted in place, as in R.
    `floors` are the distances that count as none.
    """
    varies = np.ptp(matrix, axis=0) > 0
    centered, kept = (matrix - matrix.mean(axis=0))[:, varies], np.flatnonzero(varies)
    norms = np.linalg.norm(centered, axis=0)
    least = np.full(len(varies), _COLLINEAR)
    least[kept] = least[kept] if floors is None else floors[kept] / norms
    r: Any = np.linalg.qr(centered / norms, mode="r")
    while len(spanned := np.flatnonzero(np.abs(r.diagonal()) < least[kept[: len(r)]])):
        r = linalg.qr_delete(np.eye(len(r)), r, spanned[0], which="col")[1]
        kept = np.delete(kept, spanned[0])
    return np.isin(np.arange(len(varies)), kept[: len(r)])
