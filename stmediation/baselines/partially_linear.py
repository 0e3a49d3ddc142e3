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

from stmediation.arrays import Array
from stmediation.data.design import Design
from stmediation.data.sample import Sample
from stmediation.effects.influence import MeanOfScores
from stmediation.effects.keys import DIRECT, INDIRECT, TOTAL
from stmediation.errors import MediationError
from stmediation.regression.basis import Basis
from stmediation.regression.identification import determines
from stmediation.regression.penalised.forms import cells_of, rows_of
from stmediation.regression.penalised.regression import least_squares
from stmediation.regression.penalised.terms import Form

_LEAST_LEFT = 0.1  # below it the estimate rests on the errors of the treatment's model


class PartiallyLinear(MeanOfScores):
    """Each row's score is the estimate plus its influence on it."""

    description = (
        "here the partially linear estimator, which allows fixed effects and doses but takes each "
        "effect as constant. Its errors are from its influence function, and it has no split by "
        "mediator."
    )

    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        total, before = self._effect(sample.graph.covariates)
        direct, left = self._effect(sample.graph.predictors)
        if left < _LEAST_LEFT * before:
            raise MediationError(
                f"The mediators leave only {left / before:.1%} of the treatment's variation, too "
                "little for the doubly robust estimator to find a direct effect. Compare with "
                "'linear_sem'."
            )
        scores = {INDIRECT: total - direct, DIRECT: direct, TOTAL: total}
        super().__init__(scores, np.ones(sample.nobs), sample.weights, sample.clusters)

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

    def _effect(self, inputs: Sequence[int]) -> tuple[Array, float]:
        """Each row's score for the effect given these variables, and the sum of a's squares."""
        sample, rows, basis = self._sample, self._sample.everyone, self._basis(inputs)

        def residuals(values: Array) -> Array:
            coef = basis.least_squares(*rows.pool_mean(values, rows.weights))
            return np.asarray(values - basis.predict(rows.columns, coef)[rows.cell])

        (treatment,) = sample.regressors().values()
        a, y = residuals(treatment[rows.cell]), residuals(rows.y)
        squares = float(rows.weights @ a**2)
        slope = rows.weights @ (a * y) / squares
        influence = a * (y - slope * a) * rows.weights.sum() / squares
        return sample.treatment.step[0] * (slope + influence), squares
