"""The curvature of a multinomial logit that has one index for each of many labels.

Between the coefficient of a column x for the label r, and that of a column z for s, it is

    sum over the points of  w x z (p_r if r is s, and else 0)  -  w (x p_r) (z p_s).

The first sum is a small matrix for each label, and the second is one Gram matrix. So nothing is
computed for each pair of labels, which with a hundred of them is ten times as slow.
"""

import numpy as np

from stmediation.arrays import GRAM_ROWS, Array, row_blocks, weighted_gram

_MANY_LABELS = 8  # with fewer, going through the pairs of labels is as quick


def has_many_labels(loadings: Array) -> bool:
    """Return whether these loadings (indices, predictors) give many labels an index each."""
    return len(loadings) >= _MANY_LABELS and np.array_equal(loadings, np.eye(len(loadings)))


def label_curvature(
    matrix: Array, probabilities: Array, mass: Array, column: Array, label: Array
) -> Array:
    """Return the curvature (coefficients, coefficients) at some points, which have this `mass`.

    Coefficient j multiplies the row `column[j]` of the `matrix` (width, points), for the label
    `label[j]`. The `probabilities` are (labels, points).
    """
    curvature = np.zeros((len(column), len(column)))
    for r, probability in enumerate(probabilities):
        own = np.flatnonzero(label == r)
        curvature[np.ix_(own, own)] = weighted_gram(matrix[column[own]].T, mass * probability)
    for rows in row_blocks(len(mass), len(column), least=GRAM_ROWS):
        expected = matrix[column, rows] * probabilities[label, rows]
        curvature -= weighted_gram(expected.T, mass[rows])
    return curvature
