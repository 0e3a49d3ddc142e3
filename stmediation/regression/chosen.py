"""A classifier, and a least-squares fit, with the terms that the data support."""

import math
from itertools import combinations

import numpy as np

from stmediation.arrays import Array, Columns, mean, std, take
from stmediation.data.design import Block, Design, Linear
from stmediation.data.variables import Variables
from stmediation.regression.absorb import Means, with_means
from stmediation.regression.basis import Basis
from stmediation.regression.classes import Classifier, FewClasses
from stmediation.regression.curves import Spline
from stmediation.regression.forms import product
from stmediation.regression.glm import LEAST_VARIANCE, Fitted, Regression
from stmediation.regression.loglinear import Crossed, ManyClasses
from stmediation.regression.selection import Selector

# Coefficients. The time of Newton's method is the rows times their square.
_ALWAYS_NEWTON, _NEVER_NEWTON, _NEWTON_WORK = 60, 400, 1e8
_CLASSES_TESTED = 3  # the commonest
_ROWS_FOR_A_CURVE, _ROWS_FOR_MORE = 50, 1000  # in the average class of many
_ROWS_FOR_A_CELL = 5  # of the average class, in the average combination
_MOST_MULTIPLIED = 4


def _too_many(design: Design, classes: int, rows: int) -> bool:
    size = (design.width + 1) * classes
    return size > _NEVER_NEWTON or (size > _ALWAYS_NEWTON and rows * size**2 > _NEWTON_WORK)


def _curves(base: Design, columns: Columns, weights: Array, per_class: float) -> list[Block]:
    """A spline in each number, and with rows to spare more knots and the products of a few.

    Where the variables have few combinations, each gets its own shares instead.
    """
    numbers = [b.inputs[0] for b in base.blocks if isinstance(b, Linear)]
    rich, curves = per_class > _ROWS_FOR_MORE, list[Block]()
    for i in numbers if per_class > _ROWS_FOR_A_CURVE else ():
        curves += filter(None, [Spline.inside(i, columns[i], weights, 3 if rich else 2, None)])
    lines = [Linear(i, mean(columns[i], weights), std(columns[i], weights)) for i in numbers]
    pairs = list(combinations(lines, 2)) if rich and len(lines) <= _MOST_MULTIPLIED else []
    values = {i: np.unique(columns[i]) for i in base.inputs}
    if len(values) > 1 and math.prod(map(len, values.values())) * _ROWS_FOR_A_CELL < per_class:
        return [*curves, Crossed(values)]
    return curves + [product(*pair) for pair in pairs]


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
        if terms.absorbed or _too_many(terms, classes, len(codes)):
            return ManyClasses(terms, columns, codes, classes, weights, variables)
    basis = Basis(design, columns, weights, variables, means=True)
    return FewClasses(basis, codes, classes, weights)


def select_classifier(
    base: Design,
    columns: Columns,
    codes: Array,
    classes: int,
    weights: Array,
    variables: Variables,
    effort: float = 1.0,
) -> Classifier:
    """A classifier with the terms that score tests against the linear one support.

    With many coefficients a search would be slow, so each number simply gets a small spline.
    """
    mass = np.bincount(codes, weights, classes)
    tested = np.argsort(-mass, kind="stable")[: min(np.count_nonzero(mass) - 1, _CLASSES_TESTED)]
    data = columns, codes, classes, weights, variables
    if base.written or not base.width or not len(tested):
        return fit_classifier(base, *data)
    if classes > 2 and _too_many(base, classes, len(codes)):
        return fit_classifier(
            base.plus(_curves(base, columns, weights, mass.sum() / classes)), *data
        )
    rows, drawn = base.subsample(columns, weights, base.affordable(effort))
    if len(rows) < len(codes):  # a large sample takes the terms that a subsample chose
        few = select_classifier(
            base, take(columns, rows), codes[rows], classes, drawn, variables, effort
        )
        added = [
            b for b in few.full.design.blocks if b not in base.blocks and not isinstance(b, Means)
        ]
        return fit_classifier(base.plus(added), *data)
    linear = fit_classifier(base, *data)
    fitted, responses = linear.full(columns), []
    for k in tested:
        variance = np.maximum(fitted[:, k] * (1 - fitted[:, k]), LEAST_VARIANCE)
        responses.append((((codes == k) - fitted[:, k]) / variance, weights * variance))
    design = Selector(base, columns, weights, variables, effort=effort).select(base, responses)
    return linear if design.width == base.width else fit_classifier(design, *data)


def select_regression(
    base: Design, columns: Columns, y: Array, weights: Array, variables: Variables
) -> Fitted:
    design = Selector(base, columns, weights, variables).select(base, [(y, weights)])
    return Regression(Basis(design, columns, weights, variables), "ols", y, weights).full
