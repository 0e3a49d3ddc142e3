"""Model matrices: blocks of regressors that can be evaluated at any values of the variables.

A counterfactual changes the treatment and the mediators, so a `ModelMatrix` holds no numbers. It
holds a `Block` for each term, which computes its columns from whatever values it is given. A block
is a variable's main effect, an interaction with the treatment, or terms written in a formula.

Some terms are nearly collinear, as the powers of a calendar year are. `Residualised` and
`WithinLevels` span the same functions as the block that they wrap, and lose less to rounding.
"""

import math
from collections.abc import Collection, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import linalg

from stmediation.arrays import GOLDEN, Array, Columns, distinct, draw_by_weight, evenly_spaced, take
from stmediation.data.columns import finite
from stmediation.data.expressions import as_operand, depends_on_other_rows, other_rows_error
from stmediation.data.variables import MOST_INDICATORS, Variable
from stmediation.errors import EstimationError, MediationError, listing
from stmediation.formula import syntax
from stmediation.formula.functions import MAX_TERM_COLUMNS, columns_of
from stmediation.formula.names import Scope
from stmediation.formula.syntax import labels_of
from stmediation.formula.terms import FittedTerms, Term, evaluate, factors_of, undeclared
from stmediation.warning import SpecificationWarning, warn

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
    """The columns of one term: `width` regressors, computed from the variables `inputs`."""

    inputs: tuple[int, ...]
    width: int
    written = False  # whether the user wrote it, which fixes the model's functional form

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


# Blocks of one variable, and its interaction with the treatment


class Linear(Block):
    """A numeric variable as it is, or centred and scaled."""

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
    """A categorical variable that is absorbed, and so has no columns: see `regression.absorb`."""

    width = 0

    def __init__(self, index: int, variable: Variable) -> None:
        self.inputs = (index,)
        self.levels = len(variable.levels)
        self.fixed = variable.fixed
        self.has_small_levels = variable.has_small_levels
        self.prior = float(variable.shrunk)  # each level's ridge penalty, in pseudo-rows

    def matrix(self, columns: Columns) -> Array:
        return np.empty((len(columns[0]), 0))

    def names(self, variables: Sequence[Variable]) -> list[str]:
        return []


class Lookup(Block):
    """A score for each level of a categorical variable."""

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


def main_effect(index: int, variable: Variable) -> Block:
    """Return a variable's main effect: a linear term, indicators, or absorbed levels."""
    if variable.kind == "numeric":
        return Linear(index)
    if variable.absorbed:
        return Absorbed(index, variable)
    return Indicators(index, len(variable.levels))


# The model matrix


@dataclass(frozen=True)
class ModelMatrix:
    """An equation's regressors, as blocks side by side. The intercept is implied."""

    blocks: tuple[Block, ...] = ()

    @classmethod
    def of(cls, indices: Iterable[int], variables: Sequence[Variable]) -> Self:
        """Return the model matrix with the main effect of each of these variables."""
        return cls(tuple(main_effect(i, variables[i]) for i in indices))

    def plus(self, blocks: Iterable[Block]) -> Self:
        """Return the model matrix with more blocks."""
        return type(self)((*self.blocks, *blocks))

    def within(self, inputs: Iterable[int]) -> Self:
        """Return the model matrix of those blocks that use these variables alone."""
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
        """Whether the user wrote any of its terms, which fixes its functional form."""
        return any(block.written for block in self.blocks)

    def check_size(self, rows: int) -> None:
        """Refuse a matrix that would be too large with so many rows."""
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
        """Return a `model` with these regressors in words: its terms beyond the main effects."""
        usual = Linear | Indicators | Absorbed | TreatmentInteraction
        names = [b.describe(variables) for b in self.blocks if not isinstance(b, usual)]
        terms = [name for name in dict.fromkeys(names) if f"spline({name})" not in names]
        if terms:
            return f"{model} with {', '.join(terms)}"
        return f"{model}, linear" if self.blocks else model

    def subsample(self, columns: Columns, weights: Array, most: int) -> tuple[Array, Array]:
        """Return at most `most` rows, drawn in proportion to their weights, and their new weights.

        Those add up to the old total, or to `most` if that is less. A fixed effect's small levels
        are instead drawn whole, and their rows keep their own weights.
        """
        if len(weights) <= most:
            return np.arange(len(weights)), weights
        small = [block for block in self.absorbed if block.has_small_levels]
        if not small:
            rows, drawn = draw_by_weight(weights, most)
            return rows, drawn * min(most / weights.sum(), 1)
        finest = max(small, key=lambda block: block.levels)
        shuffled_levels = columns[finest.inputs[0]] * GOLDEN % 1
        last = np.partition(shuffled_levels, most)[most]  # so that only these few are sorted
        drawn = np.flatnonzero(shuffled_levels <= last)
        rows = np.sort(drawn[np.argsort(shuffled_levels[drawn], kind="stable")[:most]])
        return rows, weights[rows]

    def affordable(self) -> int:
        """Return the number of rows on which a regression on this matrix takes a bounded time.

        The cost of a row is the square of the width. The budget is that of 4,000 rows of thirty
        columns, but a wider matrix still gets 4,000 rows.
        """
        work_per_row = max(self.width, 1) ** 2
        return max(4000 * 30**2 // work_per_row, 4000)

    def distinct(self, columns: Columns) -> tuple[Columns, Array]:
        """Return the distinct rows of this matrix's inputs, and each row's position among them."""
        first, row = distinct((columns[i] for i in self.inputs), len(columns[0]))
        return take(columns, first), row


def independent(matrix: Array, floors: Array | None = None) -> Array:
    """Return which columns are linearly independent of the intercept and the columns before them.

    The diagonal of R in a QR decomposition is each column's distance from the span of those before
    it. Full pivoting would drop arbitrary columns, so an aliased one is deleted in place, as in R.
    `floors` has the distance that counts as zero for each column. By default it is 1e-5 of the
    centred column's norm: above single precision, in which files often hold sums.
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


# Near collinearity

_ROUNDING = 1e-13  # of a computed column's norm: some hundreds of rounding errors


class Residualised(Block):
    """Those of a block's columns that are not collinear with the `given` matrix or each other.

    A column is replaced by its residual on those before it if the residual's norm is below the
    share `nearly` of its own centred norm, where a regression would lose it to rounding. `kept` has
    the columns' positions in the block, and `is_residual` says which of them were replaced.
    """

    def __init__(
        self, block: Block, given: ModelMatrix, columns: Columns, nearly: float = 1e-4
    ) -> None:
        self._block = block
        self._model_matrix = given.plus([block])
        self.inputs = self._model_matrix.inputs
        self.written = block.written

        matrix = self._model_matrix.matrix(columns)
        floors = _ROUNDING * np.linalg.norm(matrix, axis=0)
        self._independent = np.flatnonzero(independent(matrix, floors))
        is_own = self._independent >= given.width
        self.kept = self._independent[is_own] - given.width
        self.width = len(self.kept)

        # With X = QR, the residual of column j on those before it is Q_j R_jj = X R⁻¹ e_j R_jj.
        matrix = matrix[:, self._independent]
        self._centre = matrix.mean(axis=0)
        r: Any = np.linalg.qr(matrix - self._centre, mode="r")
        is_nearly_spanned = np.abs(r.diagonal()) < nearly * np.linalg.norm(r, axis=0)
        self.is_residual = is_nearly_spanned[is_own]
        if self.is_residual.any():
            diagonal = np.diag(r.diagonal())[:, is_nearly_spanned & is_own]
            self._to_residuals = linalg.solve_triangular(r, diagonal)

    def matrix(self, columns: Columns) -> Array:
        if not self.is_residual.any():
            return self._block.matrix(columns)[:, self.kept]
        matrix = self._model_matrix.matrix(columns)[:, self._independent]
        own = matrix[:, -self.width :].copy()
        own[:, self.is_residual] = (matrix - self._centre) @ self._to_residuals
        return own

    def names(self, variables: Sequence[Variable]) -> list[str]:
        written = self._block.names(variables)
        names = []
        for position, is_residual in zip(self.kept, self.is_residual, strict=True):
            name = written[position]
            names.append(f"{name} (net of earlier terms)" if is_residual else name)
        return names

    def describe(self, variables: Sequence[Variable]) -> str:
        return self._block.describe(variables)


class WithinLevels(Block):
    """A block's columns less their means in each level of a fixed effect.

    So a state's trend in calendar years, or in seconds since 1970, is not collinear with its dummy.
    """

    def __init__(self, block: Block, index: int, columns: Columns) -> None:
        self._block = block
        self._index = index
        self.inputs = tuple(dict.fromkeys([*block.inputs, index]))
        self.width = block.width
        self.written = block.written

        self._levels, level = np.unique(columns[index], return_inverse=True)
        matrix = block.matrix(columns)
        # The minimum is subtracted first, which is exact however far from zero the values are.
        self._least = pd.DataFrame(matrix).groupby(level).min().to_numpy()
        self._means = pd.DataFrame(matrix - self._least[level]).groupby(level).mean().to_numpy()

    def matrix(self, columns: Columns) -> Array:
        level = self._levels[:-1].searchsorted(columns[self._index])
        return np.asarray(self._block.matrix(columns) - self._least[level] - self._means[level])

    def names(self, variables: Sequence[Variable]) -> list[str]:
        return self._block.names(variables)

    def describe(self, variables: Sequence[Variable]) -> str:
        return self._block.describe(variables)


# Terms written in a formula


class WrittenTerms(Block):
    """Terms of a formula, with their state, such as knots and means, fitted to the rows given.

    Interactions are coded for a model that also has the main effects of the variables `beside`. The
    aliases `booleans` are comparisons that are held as numbers.
    """

    written = True

    def __init__(
        self,
        terms: Sequence[Term],
        index: Mapping[str, int],
        variables: Sequence[Variable],
        columns: Columns,
        scope: Scope,
        beside: Container[int] = (),
        booleans: Collection[str] = (),
    ) -> None:
        factors = factors_of(terms)
        used = syntax.aliases(*factors)
        self.inputs = tuple(index[alias] for alias in used)
        self._variables = {alias: variables[index[alias]] for alias in used}
        self._spelt_out = syntax.aliases(*filter(syntax.makes_text, factors))
        self._code_of = {alias: [f for f in factors if alias in f] for alias in used}
        self._scope = scope

        frame = self._frame(columns)
        for term in terms:
            self._check_width(term, frame)
        names = {alias: variable.name for alias, variable in self._variables.items()}
        margins = [(f,) for f in factors if self._spans(f, index, beside)]
        self._terms = FittedTerms(
            terms, frame, scope, names, beside=[(), *margins], booleans=booleans
        )
        self.factors = self._terms.factors
        self.width = len(self._terms.names)
        matrix = self._terms(frame)
        for name, column in zip(self._terms.names, matrix.T, strict=True):
            if np.isnan(column).any() and any(map(syntax.expects_missing, factors)):  # as a lag is
                raise other_rows_error(name, "at a counterfactual")
            finite(column, name)

        # A term such as x - x.mean() would be centred again in each world, undoing the transport.
        self._needs_other_rows: str | None = None
        if not all(syntax.is_elementwise(factor, scope) for factor in factors):
            inputs = [columns[i] for i in self.inputs]
            depends = depends_on_other_rows(
                lambda rows: self._terms(self._frame(take(columns, rows))), matrix, inputs
            )
            if depends.any():
                self._needs_other_rows = self._terms.names[int(depends.argmax())]

    @property
    def term_widths(self) -> Array:
        """For each column, the number of columns that its own term has."""
        widths = np.zeros(self.width, dtype=np.intp)
        for positions in self._terms.columns.values():
            widths[positions] = len(positions)
        return widths

    def _spans(self, factor: str, index: Mapping[str, int], beside: Container[int]) -> bool:
        """Return whether a factor is one of the variables `beside`, or C() around one."""
        alias = undeclared(factor)
        if alias not in self._variables or index[alias] not in beside:
            return False
        variable = self._variables[alias]
        return not variable.shrunk and (factor == alias or bool(variable.levels))

    def _frame(self, columns: Columns) -> pd.DataFrame:
        """Return its inputs by alias, as the terms see them."""
        data = {}
        for i, (alias, variable) in zip(self.inputs, self._variables.items(), strict=True):
            values = as_operand(columns[i], variable, self._code_of[alias])
            has_digits = alias in self._spelt_out and variable.integer and values.dtype == float
            if has_digits and np.array_equal(values, np.rint(values)):
                values = values.astype(np.int64)
            data[alias] = values
        return pd.DataFrame(data)

    def _decode(self, code: str) -> str:
        return syntax.ALIAS.sub(lambda alias: self._variables[alias[0]].name, code)

    def _check_width(self, term: Term, frame: pd.DataFrame) -> None:
        """Refuse a term with more columns than could be fitted, before it is built."""
        width = math.prod(self._width_of(factor, frame) for factor in term)
        text = repr(self._decode(":".join(term)))
        if width > min(max(len(frame) / 2, MOST_INDICATORS), MAX_TERM_COLUMNS):
            raise MediationError(
                f"The term {text} has {width:,} columns for {len(frame):,} rows. The limit is "
                f"{MAX_TERM_COLUMNS:,}, and half the rows. Give splines a smaller df, merge "
                "levels, or, if it is a covariate, write it after a second bar, where a^b absorbs "
                "the combinations of a and b."
            )
        check_size(len(frame), 2 * width, f"Building the term {text}")

    def _width_of(self, factor: str, frame: pd.DataFrame) -> int:
        """Return the number of a factor's columns: its levels, or the size of its basis."""
        arguments = labels_of(factor)
        if arguments:
            labels = evaluate(arguments[0], frame, self._scope, self._decode)
            return int(pd.Series(labels).nunique()) if np.ndim(labels) == 1 else 1
        if factor in self._variables:
            return len(self._variables[factor].levels) or 1
        if not syntax.builds_regressors(factor):
            return 1
        some_rows = frame.take(evenly_spaced(len(frame), MAX_TERM_COLUMNS))
        try:
            return len(columns_of(evaluate(factor, some_rows, self._scope, self._decode)))
        except (ValueError, TypeError):  # the rows are too few, or building it will say why
            return 1

    def check_row_by_row(self, where: str) -> None:
        """Refuse a term that depends on other rows, since it has no value `where` it is needed."""
        if self._needs_other_rows:
            raise other_rows_error(self._needs_other_rows, where)

    def net(self, given: ModelMatrix, columns: Columns, within: int | None = None) -> Residualised:
        """Return the terms less what the `given` matrix spans, and warn of any aliased term.

        `within` is the index of a variable whose levels every model has as fixed effects.
        """
        if within is None:
            net = Residualised(self, given, columns)
        else:
            blocks = tuple(WithinLevels(block, within, columns) for block in given.blocks)
            # Trends must be far from collinear, since the other fixed effects span their sums.
            net = Residualised(
                WithinLevels(self, within, columns), ModelMatrix(blocks), columns, nearly=0.01
            )
        spanned = []
        for term, positions in self._terms.columns.items():
            if not np.isin(positions, net.kept).any():
                spanned.append(term)
        if spanned:
            warn(
                SpecificationWarning(
                    f"The term {listing(spanned, 4)} is left out, because it is constant, or the "
                    "terms before it already span it.",
                    "Take it out of the model.",
                    variables=spanned,
                )
            )
        return net

    def matrix(self, columns: Columns) -> Array:
        matrix = self._terms(self._frame(columns))
        defined = np.isfinite(matrix).all(axis=0)
        if not defined.all():
            raise EstimationError(
                f"{self._terms.names[int(defined.argmin())]!r} is undefined at some new or "
                "transported values",
                "Use a term that is defined there. If a linear transport took a mediator beyond "
                "its range, use one that stays in range ('auto').",
            )
        return matrix

    def names(self, variables: Sequence[Variable]) -> list[str]:
        return list(self._terms.names)

    def describe(self, variables: Sequence[Variable]) -> str:
        return "the terms written"
