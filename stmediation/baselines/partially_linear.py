"""The doubly robust comparison under fixed effects: Robinson's (1988) residual on residual.

A level that holds one group alone has no odds of treatment to weight by. So the effect is taken as
constant, and estimated as

    sum of w (a - E[a | z]) (y - E[y | z])  /  sum of w (a - E[a | z])^2,

which is right if either regression is. Both have every term that is found to matter for one of them
(Belloni, Chernozhukov and Hansen, 2014). With z the covariates and the fixed effects this is the
total effect, and with the mediators too the direct one.
"""

from collections.abc import Sequence

import numpy as np

from stmediation.arrays import NULL_VARIANCE, Array
from stmediation.data.clusters import lies_within
from stmediation.data.design import Design
from stmediation.data.sample import Sample
from stmediation.effects.influence import errors_with_share
from stmediation.effects.keys import DIRECT, INDIRECT, TOTAL, Estimate, with_share
from stmediation.errors import EstimationError, MediationError
from stmediation.regression.absorb import degrees_of_levels
from stmediation.regression.basis import Basis
from stmediation.regression.identification import determines
from stmediation.regression.penalised.forms import cells_of, rows_of
from stmediation.regression.penalised.regression import least_squares
from stmediation.regression.penalised.terms import Form

_LEAST_LEFT = 0.1  # below it the estimate rests on the errors of the treatment's model


class PartiallyLinear:
    """The terms are chosen once, and refitted under any weights. `bse` has analytic errors."""

    description = (
        "here the partially linear estimator, which allows fixed effects and doses but takes each "
        "effect as constant. Its errors are from its influence function, and it has no split by "
        "mediator."
    )

    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        self._bases = {
            TOTAL: self._basis(sample.graph.covariates),
            DIRECT: self._basis(sample.graph.predictors),
        }
        _, total, before = self._effect(self._bases[TOTAL], sample.weights)
        _, direct, left = self._effect(self._bases[DIRECT], sample.weights)
        if left < _LEAST_LEFT * before:
            raise MediationError(
                f"The mediators leave only {left / before:.1%} of the treatment's variation, too "
                "little for the doubly robust estimator to find a direct effect. Compare with "
                "'linear_sem'."
            )
        influence = {INDIRECT: total - direct, DIRECT: direct, TOTAL: total}
        errors = errors_with_share(self(sample.weights).values, influence, sample.clusters)
        self.bse = errors * np.sqrt(self._correction())

    def __call__(self, weights: Array) -> Estimate:
        total, direct = (self._effect(basis, weights)[0] for basis in self._bases.values())
        return Estimate(with_share({INDIRECT: total - direct, DIRECT: direct, TOTAL: total}))

    def _correction(self) -> float:
        """The factor on the variance for the absorbed levels that clusters cut, as in fixest."""
        sample, columns = self._sample, self._sample.everyone.by_row()
        blocks = self._bases[TOTAL].design.absorbed
        informative, degrees = degrees_of_levels(blocks, columns)
        left = rows = informative.sum() - 1
        for block, own in zip(blocks, degrees, strict=True):
            levels = columns[block.inputs[0]].astype(np.intp)
            if sample.clusters is None or not lies_within(levels, sample.clusters):
                left = left - own
        return float(rows / left) if left > 0 else np.nan

    def _basis(self, inputs: Sequence[int]) -> Basis:
        """These variables and the fixed effects, with every term that matters for a or for y."""
        sample, rows, index = self._sample, self._sample.everyone, self._sample.treatment.index
        variables, (treatment,) = sample.graph.variables, sample.regressors().values()
        linear = Design.of([*inputs, *sample.graph.fixed], variables)

        form = Form(linear.plus(Design.of([index], variables).blocks), index, differing=False)
        for_y = least_squares(form, rows.y, rows_of(rows, sample)).terms
        design = linear.plus(term for term in for_y if index not in term.inputs)
        for_a = least_squares(Form(linear), treatment, cells_of(rows, sample)).terms
        # In a difference in differences the treatment is itself a product of the covariates.
        if not determines(sample, design.plus(for_a)):
            design = design.plus(for_a)
        return Basis(design, rows.columns, rows.mass * rows.kish, variables)

    def _effect(self, basis: Basis, weights: Array) -> tuple[float, Array, float]:
        """The effect given a basis, each row's influence on it, and the sum of a's squares."""
        sample, rows = self._sample, self._sample.everyone

        def residuals(values: Array) -> Array:
            coef = basis.least_squares(*rows.pool_mean(values, weights))
            return np.asarray(values - basis.predict(rows.columns, coef)[rows.cell])

        (treatment,) = sample.regressors().values()
        a, y = residuals(treatment[rows.cell]), residuals(rows.y)
        squares, step = float(weights @ a**2), sample.treatment.step[0]
        if squares < NULL_VARIANCE * (weights @ (treatment[rows.cell] - treatment.mean()) ** 2):
            raise EstimationError("the other variables determine the treatment")
        slope = weights @ (a * y) / squares
        return step * slope, step * weights * a * (y - slope * a) / squares, squares
