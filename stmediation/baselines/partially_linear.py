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
        (total, before), (direct, left) = map(
            self._effect, (sample.graph.covariates, sample.graph.predictors)
        )
        if left < _LEAST_LEFT * before:
            raise MediationError(
                f"The mediators leave only {left / before:.1%} of the treatment's variation, too "
                "little for the doubly robust estimator to find a direct effect. Compare with "
                "'linear_sem'."
            )
        scores = {INDIRECT: total - direct, DIRECT: direct, TOTAL: total}
        super().__init__(scores, np.ones(sample.nobs), sample.weights, sample.clusters)

    def _effect(self, inputs: Sequence[int]) -> tuple[Array, float]:
        """Each row's score for the effect given these variables, and what is left of a's variance."""
        sample, rows = self._sample, self._sample.everyone
        base, mass = (
            Design.of([*inputs, *sample.graph.fixed], sample.graph.variables),
            rows.mass * rows.kish,
        )
        (treated,), y = sample.regressors().values(), rows.pool_mean(rows.y, rows.weights)[0]
        data, with_treatment = (
            cells_of(rows, sample),
            Design.of([sample.treatment.index], sample.graph.variables),
        )
        form = Form(base.plus(with_treatment.blocks), sample.treatment.index, differing=False)
        found = least_squares(form, rows.y, rows_of(rows, sample)).terms
        for_y = base.plus(term for term in found if sample.treatment.index not in term.inputs)
        for_a = base.plus(least_squares(Form(base), treated, data).terms)
        both = for_y.plus(for_a.blocks)
        # In a difference in differences the treatment is itself a product of the covariates.
        basis = Basis(
            for_y if determines(sample, both) else both, rows.columns, mass, sample.graph.variables
        )
        a, e = (
            own - basis.predict(rows.columns, basis.least_squares(means, mass))[rows.cell]
            for own, means in ((treated[rows.cell], treated), (rows.y, y))
        )
        left = float(rows.weights @ a**2)
        slope = rows.weights @ (a * e) / left
        influence = a * (e - slope * a) * rows.weights.sum() / left
        return sample.treatment.step[0] * (slope + influence), left
