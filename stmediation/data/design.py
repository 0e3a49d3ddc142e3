"""Designs: blocks of regressors that can be evaluated at any values of the variables."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, Self

import numpy as np
from scipy import linalg

from stmediation.arrays import GOLDEN, Array, Columns, distinct, draw_by_weight, take
from stmediation.data.variables import Variable
from stmediation.errors import MediationError

MAX_ENTRIES = 200_000_000  # of a dense matrix, which is then 1.6 GB


def check_size(rows: int, width: int, what: str) -> None:
    """Refuse a matrix before it is built."""
    if rows * width > MAX_ENTRIES:
        raise MediationError(
            f"{what} is too large: it has {rows:,} rows and {width:,} columns, and the limit on "
            f"their product is {MAX_ENTRIES:,}. Merge levels, or fit a subsample. If the labels "
            "are a covariate, write them after a second bar as fixed effects."
        )


class Block:
    """Regressors computed from the variables numbered `inputs`."""

    inputs: tuple[int, ...]
    width: int
    written = False  # by the user, which fixes the form of a model

    def matrix(self, columns: Columns) -> Array:
        """Return the regressors, (rows, width)."""
        raise NotImplementedError

    def dot(self, columns: Columns, coef: Array) -> Any:
        """Return the regressors times coefficients of shape (width,) or (width, k)."""
        return self.matrix(columns) @ coef

    def names(self, variables: Sequence[Variable]) -> list[str]:
        """Return the name of each regressor."""
        raise NotImplementedError

    def named(self, columns: Columns, variables: Sequence[Variable]) -> dict[str, Array]:
        """Return the regressors by name, as a reported regression has them."""
        return dict(zip(self.names(variables), self.matrix(columns).T, strict=True))

    def describe(self, variables: Sequence[Variable]) -> str:
        """Return a name for the whole block, for the summary."""
        return variables[self.inputs[0]].name


class Linear(Block):
    """A number as it is, or centred and scaled."""

    def __init__(self, index: int, center: float = 0.0, scale: float = 1.0) -> None:
        self.inputs = (index,)
        self.width = 1
        self._center = center
        self._scale = scale
        self._as_it_is = center == 0 and scale == 1

    def values(self, columns: Columns) -> Array:
        """Return the one regressor, (rows,)."""
        x = columns[self.inputs[0]]
        return x if self._as_it_is else (x - self._center) / self._scale

    def matrix(self, columns: Columns) -> Array:
        return self.values(columns)[:, None]

    def dot(self, columns: Columns, coef: Array) -> Any:
        return np.multiply.outer(self.values(columns), coef[0])

    def names(self, variables: Sequence[Variable]) -> list[str]:
        name = self.describe(variables)
        return [name if self._as_it_is else f"standardize({name})"]


class Indicators(Block):
    """One indicator for every level, so that no fit depends on a base level."""

    def __init__(self, index: int, levels: int) -> None:
        self.inputs = (index,)
        self.width = levels

    def matrix(self, columns: Columns) -> Array:
        return np.equal.outer(columns[self.inputs[0]], np.arange(self.width)).astype(float)

    def dot(self, columns: Columns, coef: Array) -> Any:
        return coef.take(columns[self.inputs[0]].astype(np.intp), axis=0)

    def names(self, variables: Sequence[Variable]) -> list[str]:
        variable = variables[self.inputs[0]]
        if variable.members:
            return [str(level) for level in variable.levels]
        return [f"{variable.name}[T.{level}]" for level in variable.levels]

    def named(self, columns: Columns, variables: Sequence[Variable]) -> dict[str, Array]:
        names = self.names(variables)
        codes = columns[self.inputs[0]]
        all_but_base = variables[self.inputs[0]].shown[1:]
        return {names[code]: (codes == code).astype(float) for code in all_but_base}


class Absorbed(Block):
    """A coefficient for every level, which takes no column: see `regression.absorb`."""

    width = 0

    def __init__(self, index: int, variable: Variable) -> None:
        self.inputs = (index,)
        self.levels = len(variable.levels)
        self.fixed = variable.fixed
        self.thin = variable.thin
        self.prior = float(variable.shrunk)  # rows at zero that each level is given

    def matrix(self, columns: Columns) -> Array:
        return np.empty((len(columns[0]), 0))

    def names(self, variables: Sequence[Variable]) -> list[str]:
        return []


class Lookup(Block):
    """A number for each label."""

    def __init__(self, index: int, table: Array) -> None:
        self.inputs = (index,)
        self.width = 1
        self._table = table

    def matrix(self, columns: Columns) -> Array:
        return self._table.take(columns[self.inputs[0]].astype(np.intp))[:, None]

    def names(self, variables: Sequence[Variable]) -> list[str]:
        return [self.describe(variables)]

    def describe(self, variables: Sequence[Variable]) -> str:
        return f"score({variables[self.inputs[0]].name})"


class TreatmentInteraction(Block):
    """An interaction: the indicator of one level of the treatment, times some centred regressors.

    `code` is that level's, and `kept` has the regressors' positions in their `block`.
    """

    def __init__(
        self, treatment: int, code: int, block: Block, kept: Array, centres: Array
    ) -> None:
        self.inputs = (treatment, *block.inputs)
        self.width = len(kept)
        self._code = code
        self._block = block
        self._kept = kept
        self._centres = centres

    def _indicator(self, columns: Columns) -> Array:
        return np.asarray(columns[self.inputs[0]] == self._code)

    def matrix(self, columns: Columns) -> Array:
        centred = self._block.matrix(columns)[:, self._kept] - self._centres
        return np.asarray(centred * self._indicator(columns)[:, None])

    def dot(self, columns: Columns, coef: Array) -> Any:
        padded = np.zeros((self._block.width, *coef.shape[1:]))
        padded[self._kept] = coef
        in_every_row = self._block.dot(columns, padded) - self._centres @ coef
        return (in_every_row.T * self._indicator(columns)).T

    def _level_name(self, variables: Sequence[Variable]) -> str:
        treatment = variables[self.inputs[0]]
        if treatment.levels:
            return f"{treatment.name}[T.{treatment.levels[self._code]}]"
        return treatment.name

    def names(self, variables: Sequence[Variable]) -> list[str]:
        names = self._block.names(variables)
        return [f"{self._level_name(variables)}:{names[k]}" for k in self._kept]

    def named(self, columns: Columns, variables: Sequence[Variable]) -> dict[str, Array]:
        level = self._level_name(variables)
        indicator = self._indicator(columns)
        main = self._block.named(columns, variables)
        factor_of = {f"{level}:{name}": values for name, values in main.items()}
        reported = [name for name in self.names(variables) if name in factor_of]
        return {name: factor_of[name] * indicator for name in reported}


def plain(index: int, variable: Variable) -> Block:
    """Return a variable entered once: a number as it is, labels as indicators or absorbed."""
    if variable.kind == "numeric":
        return Linear(index)
    if variable.absorbed:
        return Absorbed(index, variable)
    return Indicators(index, len(variable.levels))


@dataclass(frozen=True)
class Design:
    """Blocks side by side. The intercept is implied."""

    blocks: tuple[Block, ...] = ()

    @classmethod
    def of(cls, indices: Iterable[int], variables: Sequence[Variable]) -> Self:
        """Return the design with each of these variables entered once."""
        return cls(tuple(plain(i, variables[i]) for i in indices))

    def plus(self, blocks: Iterable[Block]) -> Self:
        """Return the design with more blocks."""
        return type(self)((*self.blocks, *blocks))

    def within(self, inputs: Iterable[int]) -> Self:
        """Return the design of the blocks that use these variables alone."""
        allowed = set(inputs)
        return type(self)(tuple(b for b in self.blocks if allowed.issuperset(b.inputs)))

    @cached_property
    def inputs(self) -> tuple[int, ...]:
        """The variables that any block uses, in order of first use."""
        indices: list[int] = []
        for block in self.blocks:
            indices += block.inputs
        return tuple(dict.fromkeys(indices))

    @cached_property
    def absorbed(self) -> tuple[Absorbed, ...]:
        """The absorbed blocks, one for each such variable."""
        by_variable = {b.inputs: b for b in self.blocks if isinstance(b, Absorbed)}
        return tuple(by_variable.values())

    @cached_property
    def spans(self) -> tuple[slice, ...]:
        """The columns of each block."""
        edges = accumulate((block.width for block in self.blocks), initial=0)
        return tuple(slice(start, stop) for start, stop in pairwise(edges))

    @property
    def width(self) -> int:
        """The number of columns."""
        return sum(block.width for block in self.blocks)

    @property
    def written(self) -> bool:
        """Whether the user fixed this form."""
        return any(block.written for block in self.blocks)

    def check_size(self, rows: int) -> None:
        """Refuse a design whose matrix would be too large."""
        check_size(rows, self.width, "A design")

    def matrix(self, columns: Columns, out: Array | None = None) -> Array:
        """Return the regressors, (rows, width), written into `out` if that is given."""
        if out is None:
            out = np.empty((len(columns[0]), self.width), order="F")
        for block, span in zip(self.blocks, self.spans, strict=True):
            out[:, span] = block.matrix(columns)
        return out

    def dot(self, columns: Columns, intercept: Any, coef: Array) -> Array:
        """Return the linear predictor, without building the whole matrix."""
        out = np.full((len(columns[0]), *coef.shape[1:]), intercept)
        for block, span in zip(self.blocks, self.spans, strict=True):
            out += block.dot(columns, coef[span])
        return out

    def named(self, columns: Columns, variables: Sequence[Variable]) -> dict[str, Array]:
        """Return the regressors by name, as a reported regression has them."""
        regressors: dict[str, Array] = {}
        for block in self.blocks:
            regressors.update(block.named(columns, variables))
        return regressors

    def describe(self, model: str, variables: Sequence[Variable]) -> str:
        """Return a model on this design in words: its terms beyond each variable entered once."""
        usual = Linear | Indicators | Absorbed | TreatmentInteraction
        names = [b.describe(variables) for b in self.blocks if not isinstance(b, usual)]
        terms = [name for name in dict.fromkeys(names) if f"spline({name})" not in names]
        if terms:
            return f"{model} with {', '.join(terms)}"
        return f"{model}, linear" if self.blocks else model

    def subsample(self, columns: Columns, weights: Array, most: int) -> tuple[Array, Array]:
        """Return at most `most` rows drawn by weight, and weights that add up to their worth.

        The levels of a thin fixed effect are drawn whole, and keep their own weights.
        """
        if len(weights) <= most:
            return np.arange(len(weights)), weights
        thin = [block for block in self.absorbed if block.thin]
        if not thin:
            rows, drawn = draw_by_weight(weights, most)
            return rows, drawn * min(most / weights.sum(), 1)
        finest = max(thin, key=lambda block: block.levels)
        shuffled_levels = columns[finest.inputs[0]] * GOLDEN % 1
        rows = np.sort(np.argsort(shuffled_levels, kind="stable")[:most])
        return rows, weights[rows]

    def affordable(self) -> int:
        """Return the number of rows on which a regression with this design takes a bounded time.

        That is 4,000 from thirty columns on, and more in proportion as the work on a row is less.
        """
        work_per_row = max(self.width, 1) ** 2
        return max(4000 * 30**2 // work_per_row, 4000)

    def distinct(self, columns: Columns) -> tuple[Columns, Array]:
        """Return the rows that differ in this design's inputs, and which of them each row is."""
        first, row = distinct((columns[i] for i in self.inputs), len(columns[0]))
        return take(columns, first), row


def independent(matrix: Array, floors: Array | None = None) -> Array:
    """Return which columns are not spanned by the intercept and the columns before them.

    The diagonal of R in a QR decomposition is each column's distance from those before it. Full
    pivoting would drop whichever columns it liked, so a spanned one is deleted in place, as in R.
    `floors` has the distance that counts as none for each column. By default it is 1e-5 of the
    centred column's length: above single precision, in which files often hold sums.
    """
    width = matrix.shape[1]
    kept = np.flatnonzero(np.ptp(matrix, axis=0) > 0)
    centred = (matrix - matrix.mean(axis=0))[:, kept]
    lengths = np.linalg.norm(centred, axis=0)
    tolerance = np.full(width, 1e-5)
    if floors is not None:
        tolerance[kept] = floors[kept] / lengths

    r: Any = np.linalg.qr(centred / lengths, mode="r")
    while True:
        spanned = np.abs(r.diagonal()) < tolerance[kept[: len(r)]]
        if not spanned.any():
            return np.isin(np.arange(width), kept[: len(r)])
        first = int(spanned.argmax())
        r = linalg.qr_delete(np.eye(len(r)), r, first, which="col")[1]
        kept = np.delete(kept, first)
