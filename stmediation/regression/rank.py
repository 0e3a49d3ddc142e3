"""Tests of rank: whether a prediction is estimable, and whether a variable is collinear.

A prediction x'b is estimable if x lies in the row space of the fitted rows' regressors. Imputation
needs that of every row that it imputes. A variable is determined by some terms if it lies in their
column space, and then has no effect of its own to estimate.

Both are tested by least squares with the fixed effects absorbed. So no matrix of their indicators
is built or decomposed, however many levels they have.
"""

from collections.abc import Sequence

import numpy as np

from stmediation.arrays import NULL_SD, Array, Columns, mean, take
from stmediation.data.model_matrix import ModelMatrix
from stmediation.data.sample import Sample
from stmediation.data.variables import Variables
from stmediation.regression.absorb import spans, within
from stmediation.regression.glm import Basis

# The error below which a prediction of order one counts as reproduced. Rounding and the ridge leave
# a hundredth of this. An inestimable row comes so near in one trial of 10,000, so never in three.
_REPRODUCED = 1e-4
_TRIALS = 3


def estimable(
    model_matrix: ModelMatrix, columns: Columns, variables: Variables, fitted: Array
) -> Array:
    """Return a mask of the rows whose predictions are estimable from the `fitted` rows.

    With X the regressors of the fitted rows, x'b is estimable if x lies in the row space of X.
    Least squares of Xb on X then gives back x'b, whatever b is. If x does not, it fails for almost
    every b. So a few random b are tried.
    """
    own = take(columns, fitted)
    ones = np.ones(fitted.sum())
    basis = Basis(model_matrix, own, ones, variables)
    ranges = np.concatenate(
        [[], *(np.ptp(each.matrix(columns), axis=0) for each in model_matrix.blocks)]
    )
    rng = np.random.default_rng(0)

    reproduced = np.ones(len(fitted), dtype=bool)
    for _ in range(_TRIALS):
        slopes = rng.normal(size=model_matrix.width) / np.where(ranges > 0, ranges, np.inf)
        error = model_matrix.dot(columns, 0.0, slopes)
        for block in model_matrix.absorbed:
            error += rng.normal(size=block.levels)[columns[block.inputs[0]].astype(np.intp)]
        for _ in range(2):  # a second fit takes out what the ridge left, where few rows link levels
            error -= basis.predict(columns, basis.least_squares(error[fitted], ones))
            if np.abs(error[fitted]).max() < _REPRODUCED**2:
                break
        reproduced &= np.abs(error) < _REPRODUCED
    return np.asarray(reproduced | fitted)


def unimputed_share(sample: Sample, indices: Sequence[int]) -> float:
    """Return the share of the imputed rows that are inestimable if these variables are added."""
    graph, rows = sample.graph, sample.everyone
    treated = sample.imputed_rows
    model_matrix = ModelMatrix.of(dict.fromkeys([*graph.background, *indices]), graph.variables)
    lost = ~estimable(model_matrix, rows.columns, graph.variables, ~treated)
    return float(mean(lost[treated], rows.weights[treated]))


def determines(sample: Sample, model_matrix: ModelMatrix) -> bool:
    """Return whether these terms predict the treatment exactly, or the indicator of one level."""
    cells = sample.everyone
    basis = Basis(model_matrix, cells.columns, cells.mass, sample.graph.variables)
    for treatment in sample.regressors().values():
        fitted = basis.predict(cells.columns, basis.least_squares(treatment, cells.mass))
        if np.abs(fitted - treatment).max() <= NULL_SD * np.ptp(treatment):
            return True
    return False


def determined(sample: Sample, indices: Sequence[int]) -> list[int]:
    """Return those of these variables that are collinear with the fixed effects."""
    graph = sample.graph
    if not graph.fixed:
        return []
    cells = sample.everyone
    transform = within(ModelMatrix.of(graph.fixed, graph.variables), cells.columns, cells.mass)
    values = {i: graph.variables[i].as_number(cells.columns[i]) for i in indices}
    return [i for i, x in values.items() if spans(transform, x, cells.mass)]
