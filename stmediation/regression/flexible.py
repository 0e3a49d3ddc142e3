"""A GLM whose terms the data choose, for one group's outcome. It must also predict for the other.

A stepwise search finds the curves, interactions and scales that the fit clearly needs. Then
`targeting` adds the doubtful terms that would move an effect.
"""

from dataclasses import replace

import numpy as np

from stmediation.arrays import Array, take, thin
from stmediation.data.design import Design
from stmediation.data.sample import Group, Level, Sample, Shifted
from stmediation.regression.basis import NULL, Basis
from stmediation.regression.curves import Asinh, Spline
from stmediation.regression.glm import LEAST_VARIANCE, Regression, mean_and_slope
from stmediation.regression.selection import Selector
from stmediation.regression.targeting import Subsample, TargetedRegression, Tests, candidates

_OUTLINE_ROWS = 2500  # of a group: plenty to tell a variable's shape, and where the group lies
# Rows, in times those of a mediator's search, since the outcome's form matters most. The second
# step needs its rows only to name the terms, which it tests on all.
_EFFORT, _TESTS_EFFORT = 7, 3


def _subsample(group: Group, design: Design, most: int) -> Subsample:
    """An even subsample of the group's rows.

    Copies of a unit are taken as one row, or the search would mistake their noise for a curve.
    """
    cell, y, weights = group.cell, group.y, group.weights
    if group.copies:
        cell, (y, weights) = np.arange(len(group.counts)), group.pool_mean(y, weights)
    rows, drawn = design.subsample(take(group.columns, cell), weights, most)
    drawn = drawn * weights.sum() / drawn.sum()
    return Subsample(take(group.columns, cell[rows]), y[rows], drawn, drawn * weights[rows])


def subsamples(sample: Sample, level: Level, most: int) -> tuple[Subsample, Subsample]:
    """Rows that a level's model is fitted to, and others at which it must predict too."""
    own = _subsample(sample.fitted_on(level)[0], sample.outcome_design, most)
    if sample.switch is None:
        return own, _subsample(sample.groups[sample.other(level)], sample.outcome_design, most)
    columns = list(sample.at(sample.treated, own.columns))
    if not isinstance(sample.treated, Shifted):  # each row goes to the next level that is compared
        code = np.arange(len(own.y)) if sample.continuous else own.columns[sample.switch] + 1
        values = sample.all_levels[1:] if sample.continuous else range(len(sample.groups))
        columns[sample.switch] = np.array(values, dtype=float).take(code.astype(int), mode="wrap")
    return own, replace(own, columns=columns)


def cautious_selector(sample: Sample, design: Design, own: Subsample, other: Subsample) -> Selector:
    """Scales are set on both groups, so that they suit the values that moved units take."""
    kept = [(rows, thin(len(rows.y), _OUTLINE_ROWS)) for rows in (own, other)]
    weights = np.concatenate([rows.weights[at] / rows.weights[at].sum() for rows, at in kept])
    scales = {
        i: Asinh.if_skewed(i, np.concatenate([rows.columns[i][at] for rows, at in kept]), weights)
        for i in design.inputs
        if sample.variables[i].kind == "numeric" and not sample.variables[i].pair
    }
    elsewhere = take(other.columns, kept[1][1])
    effective = own.weights * own.weights.sum() / (own.weights**2).sum()
    return Selector(
        design, own.columns, effective, sample.variables, scales=scales, elsewhere=elsewhere
    )


def flexible_regression(
    linear: Regression, sample: Sample, level: Level
) -> Regression | TargetedRegression:
    """The regression of this level's outcome, grown from the linear one."""
    group, variables, base = sample.fitted_on(level)[0], sample.variables, linear.basis.design
    own, other = subsamples(sample, level, base.affordable(_EFFORT))
    y, mass = group.pool_mean(group.y, group.weights)
    selector, regression = cautious_selector(sample, base, own, other), linear
    # A logit is searched through its working response, which depends on the fit: hence twice.
    for _ in range(1 if linear.family == "ols" else 2):
        design = selector.select(base, [_working_response(regression, own, other)])
        if design.width == base.width and regression is linear:
            break
        basis = Basis(design, group.columns, mass, variables, means=linear.family != "ols")
        regression = Regression(basis, linear.family, y, mass, scale=linear.full.scale)
    if design.absorbed or sample.switch is not None:  # the second step needs one group's columns
        return regression
    splined = [block.inputs[0] for block in design.blocks if isinstance(block, Spline)]
    if len(own.y) > base.affordable(_TESTS_EFFORT):
        own, other = subsamples(sample, level, base.affordable(_TESTS_EFFORT))
    terms = candidates(selector.forms, own, other, splined)
    if not terms:
        return regression
    adjusting = Basis(design.within(sample.covariates), own.columns, own.weights, variables)
    tests = Tests.design(regression.full, terms, own, other, adjusting)
    if not tests.terms:
        return regression
    return TargetedRegression(regression, tests, y, mass, variables)


def _working_response(
    regression: Regression, own: Subsample, other: Subsample
) -> tuple[Array, Array]:
    """What one step of iteratively reweighted least squares would fit, and its weights."""
    fit, at = regression.full, thin(len(other.y), _OUTLINE_ROWS)
    eta, elsewhere = (
        fit.basis.predict(c, fit.coef) for c in (own.columns, take(other.columns, at))
    )
    fitted, slope = mean_and_slope(fit.family, eta)
    floored = np.maximum(slope, LEAST_VARIANCE)
    # Rows that are already predicted with certainty say nothing of the index's shape.
    here = own.weights * (slope**2 / floored + NULL)
    there = other.weights[at] * mean_and_slope(fit.family, elsewhere)[1]
    there *= own.weights.sum() / other.weights[at].sum()
    return eta + (own.y / fit.scale - fitted) / floored, np.append(here, there)
