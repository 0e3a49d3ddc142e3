"""A classifier, and a least-squares fit, with the terms that the data support."""

import numpy as np

from stmediation.arrays import Array, Columns
from stmediation.data.design import Design, Linear
from stmediation.data.variables import Variables
from stmediation.regression.absorb import with_means
from stmediation.regression.basis import Basis
from stmediation.regression.classes import Classifier, FewClasses
from stmediation.regression.curves import Spline
from stmediation.regression.glm import LEAST_VARIANCE, Fitted, Regression
from stmediation.regression.loglinear import ManyClasses
from stmediation.regression.selection import Selector

_MOST_FOR_NEWTON = 400  # coefficients: its time grows with their square
_CLASSES_TESTED = 3  # the commonest
_ROWS_FOR_A_CURVE = 50  # in the average class of many


def fit_classifier(
    design: Design,
    columns: Columns,
    codes: Array,
    classes: int,
    weights: Array,
    variables: Variables,
) -> Classifier:
    """The classifier of the kind that suits this many coefficients."""
    if np.count_nonzero(np.bincount(codes, weights)) != 2:
        terms = with_means(design, columns, weights)
        if terms.absorbed or (terms.width + 1) * classes > _MOST_FOR_NEWTON:
            return ManyClasses(terms, columns, codes, classes, weights, variables)
    basis = Basis(design, columns, weights, variables, means=True)
    return FewClasses(basis, codes, classes, weights)


def select_classifier(
    base: Design, columns: Columns, codes: Array, classes: int, weights: Array, variables: Variables
) -> Classifier:
    """A classifier with the terms that score tests against the linear one support.

    With many classes the commonest speak for too few rows, so each number gets a small spline.
    """
    mass = np.bincount(codes, weights, classes)
    tested = np.argsort(-mass, kind="stable")[: min(np.count_nonzero(mass) - 1, _CLASSES_TESTED)]
    data = columns, codes, classes, weights, variables
    if base.written or not base.width or not len(tested):
        return fit_classifier(base, *data)
    if classes > 10 and (base.width + 1) * classes > _MOST_FOR_NEWTON / 2:
        numbers = [b.inputs[0] for b in base.blocks if isinstance(b, Linear)]
        numbers *= bool(mass.sum() > _ROWS_FOR_A_CURVE * classes)
        splines = [Spline.inside(i, columns[i], weights, 2, None) for i in numbers]
        return fit_classifier(base.plus(filter(None, splines)), *data)
    linear = fit_classifier(base, *data)
    fitted, responses = linear.full(columns), []
    for k in tested:
        variance = np.maximum(fitted[:, k] * (1 - fitted[:, k]), LEAST_VARIANCE)
        responses.append((((codes == k) - fitted[:, k]) / variance, weights * variance))
    design = Selector(base, columns, weights, variables).select(base, responses)
    return linear if design.width == base.width else fit_classifier(design, *data)


def select_regression(
    base: Design, columns: Columns, y: Array, weights: Array, variables: Variables
) -> Fitted:
    design = Selector(base, columns, weights, variables).select(base, [(y, weights)])
    return Regression(Basis(design, columns, weights, variables), "ols", y, weights).full
