"""Least squares on the indicators D of many levels, which are never built as dense columns.

Everything rests on solving (D'WD + prior) t = b. The variable with the most levels has a diagonal
block, and is eliminated exactly. What is left is factored if it is small, as years are beside
firms, and solved by conjugate gradients if not, as for firms beside workers. Other regressors then
follow by the Frisch-Waugh-Lovell theorem.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, cg

from stmediation.arrays import Array, Columns, mean
from stmediation.data.design import Absorbed, Block, Design, Indicators
from stmediation.data.variables import MOST_INDICATORS, Variable
from stmediation.errors import EstimationError

Solve: TypeAlias = Callable[[Array], Array]

_SETTLE = 1e-10  # of a level's weight: it only shares a constant out among the variables
_MOST_FACTORED = 1500  # levels: a Cholesky factor of that size takes some hundredths of a second
_TOLERANCE, _MOST_STEPS = 1e-10, 20_000
_SPANNED = 1e-6  # of a variable's spread: what is left of one that the levels determine


def indicators(codes: Sequence[Array], sizes: Sequence[int]) -> Any:
    """D, as a sparse matrix with the levels of each variable in turn."""
    at = np.column_stack(codes).astype(np.intp) + np.cumsum([0, *sizes[:-1]])
    rows = np.arange(len(at) + 1) * len(sizes)
    return sparse.csr_array((np.ones(at.size), at.ravel(), rows), (len(at), sum(sizes)))


class Absorber:
    """The absorbed blocks of a design, on some rows."""

    def __init__(self, blocks: Sequence[Absorbed], columns: Columns) -> None:
        self.blocks = sorted(blocks, key=lambda block: -block.levels)
        self._sizes = [block.levels for block in self.blocks]
        self.prior = np.repeat([block.prior for block in self.blocks], self._sizes)
        self.matrix = self.at(columns)
        self._first, self._rest = self.matrix[:, : self._sizes[0]], self.matrix[:, self._sizes[0] :]

    def at(self, columns: Columns) -> Any:
        """D for any rows."""
        return indicators([columns[block.inputs[0]] for block in self.blocks], self._sizes)

    def tables(self, coef: Array) -> dict[int, Array]:
        """By variable, the coefficients of its levels."""
        parts = np.split(coef, np.cumsum(self._sizes[:-1]))
        return {block.inputs[0]: part for block, part in zip(self.blocks, parts, strict=True)}

    def settled(self, weights: Array, prior: Array) -> Array:
        """The prior, with just enough added to centre the levels. One with no rows gets zero."""
        return np.asarray(prior + _SETTLE * (self.matrix.T @ weights + weights.mean()))

    def solver(self, weights: Array, extra: Array | None = None) -> Solve:
        """The inverse of D'WD plus a diagonal, by default the prior, as a function of a matrix."""
        extra = self.settled(weights, self.prior) if extra is None else extra
        size = self._sizes[0]
        inverse = 1 / (self._first.T @ weights + extra[:size])[:, None]
        if len(self.blocks) == 1:
            return lambda right: inverse * right
        weighted = self._rest * weights[:, None]
        cross = (self._first.T @ weighted).tocsr()
        own = self._rest.T @ weighted + sparse.diags_array(extra[size:])
        reduced: Solve = partial(_iterate, own, cross, inverse[:, 0])
        if own.shape[0] <= _MOST_FACTORED:
            schur = (own - cross.T @ (cross * inverse)).toarray()
            reduced = partial(linalg.cho_solve, linalg.cho_factor(schur))

        def solve(right: Array) -> Array:
            rest = reduced(right[size:] - cross.T @ (inverse * right[:size]))
            return np.vstack([inverse * (right[:size] - cross @ rest), rest])

        return solve

    def projector(self, weights: Array) -> Solve:
        """What gives the levels' coefficients for each column of a matrix."""
        solve = self.solver(weights)
        return lambda matrix: solve(self.matrix.T @ (matrix * weights[:, None]))

    def within(self, weights: Array) -> Solve:
        """What takes the levels' part out of each column of a matrix."""
        project = self.projector(weights)
        return lambda matrix: matrix - self.matrix @ project(matrix)

    def degrees(self, weights: Array) -> int:
        """The coefficients beyond a constant, if the variables' levels are all connected."""
        return int(np.count_nonzero(self.matrix.T @ weights)) - len(self.blocks)


def _iterate(own: Any, cross: Any, inverse: Array, right: Array) -> Array:
    schur = LinearOperator(own.shape, lambda x: own @ x - cross.T @ (inverse * (cross @ x)))
    scale, out = sparse.diags_array(1 / own.diagonal()), np.empty(right.shape)
    # A column that the first variable explains leaves only rounding error to solve for.
    floor = _TOLERANCE * np.sqrt(own.diagonal().sum())
    for k, column in enumerate(right.T):
        out[:, k], failed = cg(
            schur, column, rtol=_TOLERANCE, atol=floor, maxiter=_MOST_STEPS, M=scale
        )
        if failed:
            raise EstimationError(
                "the fixed effects did not converge",
                "Few rows link their levels: keep the largest connected set, or use fewer of them.",
            )
    return out


def within(design: Design, columns: Columns, weights: Array) -> Solve:
    """The within transformation for a design. If it absorbs nothing, that changes nothing."""
    return Absorber(design.absorbed, columns).within(weights) if design.absorbed else np.asarray


def spans(transform: Solve, x: Array, weights: Array) -> bool:
    """Whether a within transformation leaves nothing of x."""
    x = (x - mean(x, weights)) / (np.ptp(x) or 1)
    return bool(np.linalg.norm(transform(x[:, None])) <= _SPANNED * np.linalg.norm(x))


class Regressors:
    """Dense columns X, then D. It multiplies as a matrix does."""

    __array_ufunc__ = None  # so that an array on its left leaves the product to this class

    def __init__(self, dense: Array, absorber: Absorber) -> None:
        self.dense, self.absorber, self._width = dense, absorber, dense.shape[1]
        self.shape = len(dense), self._width + len(absorber.prior)

    def __matmul__(self, coef: Array) -> Any:
        return self.dense @ coef[: self._width] + self.absorber.matrix @ coef[self._width :]

    def __rmatmul__(self, values: Array) -> Array:
        return np.append(values @ self.dense, self.absorber.matrix.T @ values)

    def solver(self, weights: Array, ridge: Array) -> Solve:
        """The inverse of the weighted Gram matrix plus a diagonal `ridge`, for a vector."""
        width, levels = self._width, self.absorber.matrix
        extra = self.absorber.settled(weights, ridge[width:])
        solve = self.absorber.solver(weights, extra)
        means = solve(levels.T @ (self.dense * weights[:, None]))
        net = self.dense - levels @ means
        schur = (net.T * weights) @ net + (means.T * extra) @ means + np.diag(ridge[:width])

        def inverse(right: Array) -> Array:
            slopes = np.linalg.solve(schur, right[:width] - right[width:] @ means)
            return np.append(slopes, solve(right[width:, None])[:, 0] - means @ slopes)

        return inverse


class Means(Block):
    """Other regressors' means within the levels of fixed effects."""

    def __init__(self, tables: dict[int, Array], of: Design) -> None:
        self.inputs, self.width, self._tables, self._of = tuple(tables), of.width, tables, of

    def matrix(self, columns: Columns) -> Any:
        return sum(t[columns[i].astype(np.intp)] for i, t in self._tables.items())

    def dot(self, columns: Columns, coef: Array) -> Any:
        return sum((t @ coef)[columns[i].astype(np.intp)] for i, t in self._tables.items())

    def describe(self, variables: Sequence[Variable]) -> str:
        return f"means by {variables[self.inputs[0]].name}"

    def names(self, variables: Sequence[Variable]) -> list[str]:
        return [f"mean({name})" for b in self._of.blocks if b.width for name in b.names(variables)]


def with_means(design: Design, columns: Columns, weights: Array, *, every: bool = False) -> Design:
    """The design with its thin fixed effects, or `every` one, replaced by the regressors' means.

    A level with a few rows cannot have a coefficient of its own in a logit: the slopes would be
    biased. The means hold what the level shares with the regressors (Mundlak, 1978; Wooldridge,
    2019). In least squares they would give exactly the slopes of the fixed effects.
    """
    fixed = [block for block in design.absorbed if block.fixed]
    replaced = [block for block in fixed if block.thin or every]
    # Hundreds of labels have no dense columns to take the means of.
    if not replaced or (len(fixed) < len(design.absorbed) and not every):
        return design
    absorber, matrix = Absorber(fixed, columns), design.matrix(columns)
    tables = absorber.tables(absorber.projector(weights)(matrix - mean(matrix, weights)))
    means = Means({block.inputs[0]: tables[block.inputs[0]] for block in replaced}, design)
    return Design((*(block for block in design.blocks if block not in replaced), means))


def as_columns(design: Design, columns: Columns, weights: Array) -> Design:
    """The design for a method that cannot absorb: indicators, or means for many fixed effects."""
    spelt = {
        block: Indicators(block.inputs[0], block.levels)
        for block in design.absorbed
        if not block.fixed or (block.levels <= MOST_INDICATORS and not block.thin)
    }
    design = Design(tuple(spelt.get(block, block) for block in design.blocks))  # type: ignore[call-overload]
    design.check_size(len(weights))
    return with_means(design, columns, weights, every=True)
