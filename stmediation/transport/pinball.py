"""Linear quantile regressions at many levels at once, by iteratively reweighted least squares.

At the level u, the coefficients minimise the pinball loss (Koenker and Bassett, 1978),

    sum of w_i rho(y_i - x_i'b),    rho(r) = u r if r > 0, and (u - 1) r otherwise.

That is least squares with the weights rho(r) / r^2, which each iteration takes from the last
one's residuals. The iterates are those of statsmodels' `QuantReg`, and a test holds them to it.
That fits one level at a time, which makes a replicate several times as slow.
"""

from collections.abc import Callable

import numpy as np

from stmediation.arrays import Array, weighted_gram

# These suit a standardised y and regressors.
_LEAST_RESIDUAL = 1e-6  # which bounds the weight of a row that the fit passes through
_TOLERANCE = 1e-4  # a level is done when no coefficient changes by more
_MAX_ITER = 200  # on tied data the iterates may cycle near the solution

_NULL_EIGENVALUE = 1e-13  # of X'X, as a share of the largest: what rounding leaves of zero
_MOST_PRODUCTS = 2**23  # entries that are kept: 64 MB


def _gram_matrices(matrix: Array) -> Callable[[Array], Array]:
    """Return the function from weights (levels, rows) to each level's X'WX (levels, width, width).

    With each row's products of two columns at hand, one multiplication serves all the levels.
    """
    rows, width = matrix.shape
    first, second = np.triu_indices(width)
    if rows * len(first) > _MOST_PRODUCTS:
        return lambda weights: np.array([weighted_gram(matrix, each) for each in weights])
    products = matrix[:, first] * matrix[:, second]
    position = np.empty((width, width), dtype=np.intp)
    position[first, second] = position[second, first] = np.arange(len(first))
    return lambda weights: (weights @ products).take(position, axis=1)


def quantile_regressions(matrix: Array, y: Array, weights: Array, levels: Array) -> Array:
    """Return the coefficients (width, levels). If the columns are collinear, the shortest such."""
    # The pinball loss is homogeneous, so scaling a row weights it.
    drawn = weights > 0
    factor = weights[drawn] / weights[drawn].mean()
    matrix = matrix[drawn] * factor[:, None]
    y = y[drawn] * factor

    # A resample may lose a level of a parent, so the fits are in the space that the rows span.
    eigenvalues, eigenvectors = np.linalg.eigh(matrix.T @ matrix)
    span = eigenvectors[:, eigenvalues > _NULL_EIGENVALUE * eigenvalues[-1]]
    spanned = matrix @ span
    gram_matrices = _gram_matrices(np.column_stack([spanned, y]))
    regressors = np.ascontiguousarray(spanned.T)

    coef = np.full((len(levels), span.shape[1]), np.nan)
    active = np.arange(len(levels))  # the levels that are not done
    odds = ((1 - levels) / levels)[:, None]
    working_weights = np.ones((len(levels), len(y)))
    for _ in range(_MAX_ITER):
        gram = gram_matrices(working_weights)  # X'WX, with X'Wy as a last column
        new = np.linalg.solve(gram[:, :-1, :-1], gram[:, :-1, -1:])[:, :, 0]
        is_done = np.abs((new - coef[active]) @ span.T).max(axis=1) <= _TOLERANCE
        coef[active] = new
        active = active[~is_done]
        if not len(active):
            break
        working_weights = _working_weights(y, coef[active] @ regressors, odds[active])
    return np.asarray(span @ coef.T)


def _working_weights(y: Array, fitted: Array, odds: Array) -> Array:
    """Return rho(r) / (u r^2) for each level and row. `odds` is (1 - u) / u.

    That is 1 / r for a positive residual, and -odds / r for a negative one. It is worked out in
    place of `fitted`, since new arrays would take as long as the arithmetic.
    """
    residuals = np.subtract(y, fitted, out=fitted)
    with np.errstate(divide="ignore"):
        inverses = np.divide(1, residuals, out=residuals)
    inverses.clip(-1 / _LEAST_RESIDUAL, 1 / _LEAST_RESIDUAL, out=inverses)
    return np.asarray(np.maximum(inverses, -odds * inverses, out=inverses))
