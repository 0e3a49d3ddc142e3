"""Least squares on the indicators D of many levels, which are never built as dense columns.

Everything rests on solving

    (D'WD + penalty) t = b.

The variable with the most levels has a diagonal block, and is eliminated exactly. What is left is
factored if it is small, as years are beside firms, and solved by conjugate gradients if not, as
for firms beside workers. Other regressors then follow by the Frisch-Waugh-Lovell theorem.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from stmediation.arrays import NULL_SD, NULL_VARIANCE, Array, Columns, mean
from stmediation.data.model_matrix import Absorbed, Block, Indicators, ModelMatrix
from stmediation.data.variables import MOST_INDICATORS, Variable
from stmediation.errors import EstimationError
from stmediation.regression.newton import Information, Inverse, cholesky_inverse

# A linear map that is applied to each column of a matrix.
Transform: TypeAlias = Callable[[Array], Array]

# The precision of a prior with an sd of ten on a link's scale. It matters only under
# separation, as by a level whose outcomes are all alike, and then keeps the coefficient finite.
WEAK_PENALTY = 0.01
# A Poisson fit has no bias from small levels, so this only keeps an all-zero level finite.
_POISSON_PENALTY = 1e-8
_MOST_FACTORED = 1500  # levels: a Cholesky factor of that size takes some hundredths of a second
_DENSE_ENTRIES = 4  # per row: as many as in a panel with a quarter of its cells filled
_MOST_ITERATIONS = 20_000  # of conjugate gradients: only levels linked in long chains need more


def indicators(codes: Sequence[Array], sizes: Sequence[int]) -> Any:
    """Return D, a sparse matrix (rows, levels) with the levels of each variable in turn."""
    first_columns = np.cumsum([0, *sizes[:-1]])
    positions = np.column_stack(codes).astype(np.intp) + first_columns
    row_starts = np.arange(len(positions) + 1) * len(sizes)
    entries = np.ones(positions.size), positions.ravel(), row_starts
    return sparse.csr_array(entries, (len(positions), sum(sizes)))


def largest_first(blocks: Sequence[Absorbed]) -> list[Absorbed]:
    """Return absorbed blocks in the order that their levels' coefficients have."""
    return sorted(blocks, key=lambda block: -block.levels)


class Absorber:
    """The absorbed blocks of a model matrix, on some rows.

    `matrix` is D (rows, levels). `prior` (levels,) is each level's ridge penalty in least squares,
    which is a number of pseudo-rows at zero. It is zero for a fixed effect.
    """

    def __init__(self, blocks: Sequence[Absorbed], columns: Columns) -> None:
        self.blocks = largest_first(blocks)
        self._sizes = [block.levels for block in self.blocks]
        self.prior = np.repeat([block.prior for block in self.blocks], self._sizes)
        self.matrix = self.at(columns)
        self.transposed = self.matrix.T
        self._levels = self.matrix.indices.reshape(-1, len(blocks)).T.astype(np.intp)

    @property
    def link_penalty(self) -> Array:
        """The levels' penalty in a logit, where a row's information is at most a quarter."""
        return np.asarray(self.prior / 4 + WEAK_PENALTY)

    @property
    def poisson_penalty(self) -> Array:
        """The same for the Poisson model, whose levels may have means far below the average."""
        return np.asarray(self.prior / 4 + _POISSON_PENALTY)

    def at(self, columns: Columns) -> Any:
        """Return D for any other rows."""
        return indicators([columns[block.inputs[0]] for block in self.blocks], self._sizes)

    def add_sums(self, totals: Array, values: Array, rows: slice) -> None:
        """Add to each level's `totals` (levels, k) the values (rows, k) that some rows have.

        Only those rows' levels are touched, so a block takes no longer if the levels are many.
        """
        if rows == slice(None):
            totals += self.transposed @ values
            return
        for levels in self._levels[:, rows]:
            present, codes = np.unique(levels, return_inverse=True)
            totals[present] += indicators([codes], [len(present)]).T @ values

    def tables(self, coef: Array) -> dict[int, Array]:
        """Return, for each variable, its own levels' part of `coef` (levels, ...)."""
        parts = np.split(coef, np.cumsum(self._sizes[:-1]))
        return {block.inputs[0]: part for block, part in zip(self.blocks, parts, strict=True)}

    def identifying(self, weights: Array, penalty: Array) -> Array:
        """Return the penalty plus a tiny ridge, which identifies the levels of several variables.

        Without it a constant could move from one variable's levels to another's. A level with no
        rows gets the coefficient zero.
        """
        return np.asarray(penalty + NULL_VARIANCE * (self.transposed @ weights + weights.mean()))

    def solver(self, weights: Array, penalty: Array | None = None) -> Inverse:
        """Return the inverse of D'WD + penalty, which applies to a matrix (levels, k).

        The penalty is by default the prior.
        """
        if penalty is None:
            penalty = self.identifying(weights, self.prior)
        size = self._sizes[0]
        reciprocal = 1 / (np.bincount(self._levels[0], weights, size) + penalty[:size])[:, None]
        if len(self.blocks) == 1:
            return partial(np.multiply, reciprocal)

        cross, gram = self._cross_products(weights, penalty)
        solve_others: Inverse
        if gram.shape[0] <= _MOST_FACTORED:
            schur = gram - cross.T @ (cross * reciprocal)
            solve_others = cholesky_inverse(schur.toarray() if sparse.issparse(schur) else schur)
        else:
            solve_others = partial(_conjugate_gradients, gram, cross, reciprocal[:, 0])

        def solve(right: Array) -> Array:
            others = solve_others(right[size:] - cross.T @ (reciprocal * right[:size]))
            largest = reciprocal * (right[:size] - cross @ others)
            return np.vstack([largest, others])

        return solve

    def _cross_products(self, weights: Array, penalty: Array) -> tuple[Any, Any]:
        """Return two blocks of D'WD + penalty: the largest variable by the others, and those alone.

        They are dense if that takes few entries a row, since sparse matrices are slow to set up.
        """
        size, levels = self._sizes[0], len(penalty)
        others = levels - size
        if others <= _MOST_FACTORED and levels * others <= _DENSE_ENTRIES * len(weights):
            entries = self._levels[:, None] * others + (self._levels[1:] - size)
            repeated = np.broadcast_to(weights, entries.shape)
            table = np.bincount(entries.ravel(), repeated.ravel(), levels * others)
            table = table.reshape(levels, others)
            return table[:size], table[size:] + np.diag(penalty[size:])
        table = (self.transposed @ (self._others * weights[:, None])).tocsr()
        return table[:size], table[size:] + sparse.diags_array(penalty[size:])

    @cached_property
    def _others(self) -> Any:
        return self.matrix[:, self._sizes[0] :]

    def projector(self, weights: Array) -> Transform:
        """Return the map from a matrix (rows, k) to its coefficients on D (levels, k)."""
        solve = self.solver(weights)
        return lambda matrix: solve(self.transposed @ (matrix * weights[:, None]))

    def within(self, weights: Array) -> Transform:
        """Return the within transformation: from a matrix (rows, k) to its residuals on D."""
        project = self.projector(weights)
        return lambda matrix: matrix - self.matrix @ project(matrix)

    def degrees(self, weights: Array) -> int:
        """Return the degrees of freedom beyond a constant, if the levels are all connected."""
        return int(np.count_nonzero(self.matrix.T @ weights)) - len(self.blocks)


def degrees_of_levels(blocks: Sequence[Absorbed], columns: Columns) -> tuple[Array, list[float]]:
    """Return which rows are not singletons, and the degrees of freedom that each block takes.

    A singleton is alone in a level of a fixed effect, so it has no residual. Dropping it may make
    another. A level of n rows takes n / (n + prior), and one is subtracted for the constant.
    """
    codes = [columns[block.inputs[0]].astype(np.intp) for block in blocks]
    informative = np.ones(len(columns[0]), dtype=bool)
    while True:
        sizes = [np.bincount(each, informative) for each in codes]
        alone = np.zeros_like(informative)
        for block, each, size in zip(blocks, codes, sizes, strict=True):
            if not block.prior:
                alone |= informative & (size[each] == 1)
        if not alone.any():
            break
        informative &= ~alone
    degrees = []
    for block, size in zip(blocks, sizes, strict=True):
        rows = size[size > 0]
        degrees.append(float((rows / (rows + block.prior)).sum() - 1))
    return informative, degrees


def _conjugate_gradients(gram: Any, cross: Any, reciprocal: Array, right: Array) -> Array:
    """Solve (gram - cross' diag(reciprocal) cross) t = right, for each column of `right`."""
    from scipy.sparse.linalg import LinearOperator, cg  # which is slow to import

    schur = LinearOperator(gram.shape, lambda x: gram @ x - cross.T @ (reciprocal * (cross @ x)))
    preconditioner = sparse.diags_array(1 / gram.diagonal())
    # A column that the largest variable explains leaves only rounding error to solve for.
    floor = NULL_VARIANCE * np.sqrt(gram.diagonal().sum())
    solution = np.empty(right.shape)
    for k, column in enumerate(right.T):
        solution[:, k], failed = cg(
            schur,
            column,
            rtol=NULL_VARIANCE,
            atol=floor,
            maxiter=_MOST_ITERATIONS,
            M=preconditioner,
        )
        if failed:
            raise EstimationError(
                "the fixed effects did not converge",
                "Few rows link their levels: leave out one of the fixed effects.",
            )
    return solution


def within(model_matrix: ModelMatrix, columns: Columns, weights: Array) -> Transform:
    """Return the within transformation, which is the identity if nothing is absorbed."""
    return (
        Absorber(model_matrix.absorbed, columns).within(weights)
        if model_matrix.absorbed
        else np.asarray
    )


def spans(transform: Transform, x: Array, weights: Array) -> bool:
    """Return whether a within transformation leaves nothing of x."""
    scaled = (x - mean(x, weights)) / (np.ptp(x) or 1)
    residual = transform(scaled[:, None])
    return bool(np.linalg.norm(residual) <= NULL_SD * np.linalg.norm(scaled))


class AbsorbedRegressors:
    """The dense columns X followed by D. It multiplies a vector as the matrix [X, D] would."""

    __array_ufunc__ = None  # so that an array on its left leaves the product to this class

    def __init__(self, dense: Array, absorber: Absorber) -> None:
        self.dense = dense
        self.absorber = absorber
        self.shape = len(dense), dense.shape[1] + len(absorber.prior)

    def __matmul__(self, coef: Array) -> Any:
        width = self.dense.shape[1]
        return self.dense @ coef[:width] + self.absorber.matrix @ coef[width:]

    def __rmatmul__(self, values: Array) -> Array:
        return np.append(values @ self.dense, self.absorber.transposed @ values)

    def inverse_gram(self, weights: Array, penalty: Array) -> Inverse:
        """Return the inverse of [X, D]'W[X, D] + diag(penalty), which applies to a vector."""
        width = self.dense.shape[1]
        levels = self.absorber.matrix
        level_penalty = self.absorber.identifying(weights, penalty[width:])
        levels_inverse = self.absorber.solver(weights, level_penalty)
        means = levels_inverse(self.absorber.transposed @ (self.dense * weights[:, None]))
        # As a sum of squares, the Schur complement loses no digits to cancellation.
        residuals = self.dense - levels @ means
        schur = (residuals.T * weights) @ residuals + (means.T * level_penalty) @ means
        return Information(schur, means, levels_inverse).inverse(penalty[:width])


class MundlakMeans(Block):
    """The means of another model matrix's regressors within the levels of some fixed effects."""

    def __init__(self, tables: dict[int, Array], of: ModelMatrix) -> None:
        self.inputs = tuple(tables)
        self.width = of.width
        self._tables = tables  # for each fixed effect, (levels, width)
        self._of = of

    def matrix(self, columns: Columns) -> Any:
        return sum(table[columns[i].astype(np.intp)] for i, table in self._tables.items())

    def dot(self, columns: Columns, coef: Array) -> Any:
        return sum((table @ coef)[columns[i].astype(np.intp)] for i, table in self._tables.items())

    def describe(self, variables: Sequence[Variable]) -> str:
        return f"means by {variables[self.inputs[0]].name}"

    def names(self, variables: Sequence[Variable]) -> list[str]:
        names: list[str] = []
        for block in self._of.blocks:
            if block.width:
                names += block.names(variables)
        return [f"mean({name})" for name in names]


def with_means(
    model_matrix: ModelMatrix, columns: Columns, weights: Array, *, every: bool = False
) -> ModelMatrix:
    """Add Mundlak terms for the fixed effects that have small levels, or for `every` one.

    A level with a few rows cannot have a coefficient of its own in a logit: the slopes would be
    biased. The means hold what the level shares with the regressors (Mundlak, 1978; Wooldridge,
    2019). In least squares they would give exactly the slopes of the fixed effects.
    """
    fixed = [block for block in model_matrix.absorbed if block.fixed]
    replaced = [block for block in fixed if block.has_small_levels or every]
    # Hundreds of labels have no dense columns to take the means of.
    has_many_labels = len(fixed) < len(model_matrix.absorbed)
    if not replaced or (has_many_labels and not every):
        return model_matrix

    absorber = Absorber(fixed, columns)
    matrix = model_matrix.matrix(columns)
    tables = absorber.tables(absorber.projector(weights)(matrix - mean(matrix, weights)))
    means = MundlakMeans(
        {block.inputs[0]: tables[block.inputs[0]] for block in replaced}, model_matrix
    )
    kept = [block for block in model_matrix.blocks if block not in replaced]
    return ModelMatrix((*kept, means))


def as_columns(model_matrix: ModelMatrix, columns: Columns, weights: Array) -> ModelMatrix:
    """Return the model matrix for a method that cannot absorb levels.

    Labels become indicators, as do fixed effects with a few large levels. Other fixed effects
    become Mundlak terms.
    """
    spelt_out: dict[Block, Block] = {}
    for block in model_matrix.absorbed:
        if not block.fixed or (block.levels <= MOST_INDICATORS and not block.has_small_levels):
            spelt_out[block] = Indicators(block.inputs[0], block.levels)
    model_matrix = ModelMatrix(tuple(spelt_out.get(each, each) for each in model_matrix.blocks))
    model_matrix.check_size(len(weights))
    return with_means(model_matrix, columns, weights, every=True)
