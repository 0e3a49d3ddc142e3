"""Cross-fitted estimates of the three average effects from their efficient influence function.

Write mu for the outcome regression in group g, and eta for its mean given the covariates when the
mediators are those of group j. Let e be a group's probability given the covariates, and r given
the mediators too. The mean of eta over group s is estimated by the sum, over the size of s, of

    1(g) [e_s / e_g] [r_j e_g / (r_g e_j)] (y - mu) + 1(j) [e_s / e_j] (mu - eta) + 1(s) eta

(Tchetgen Tchetgen and Shpitser, 2012). Where j is g, the mediators drop out.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from stmediation.arrays import Array, Columns, std, take
from stmediation.data.design import Design
from stmediation.data.sample import Sample
from stmediation.data.treatment import Level
from stmediation.data.variables import Variable
from stmediation.effects.estimator import Estimator
from stmediation.effects.influence import MeanOfScores
from stmediation.effects.keys import MAIN
from stmediation.errors import EstimationError, warn
from stmediation.regression.folds import folds
from stmediation.regression.penalised.forms import rows_of
from stmediation.regression.penalised.observations import Observations
from stmediation.regression.penalised.regression import Penalised
from stmediation.regression.penalised.responses import Mean
from stmediation.regression.penalised.surface import Surface
from stmediation.regression.penalised.terms import Form

MAX_RATIO = 100.0  # of densities: a row that stands for more rows than this sets the estimate alone
_WARN_SHARE, _REFUSE_SHARE = 0.05, 0.5  # of the units, where no weight under the cap can reach


def _two_groups(sample: Sample) -> Observations:
    """The rows, with the treatment as 0 and 1, whatever further levels were left out."""
    data, switch = rows_of(sample.everyone, sample), sample.treatment.index
    columns, variables = list(data.columns), list(data.variables)
    columns[switch] = 1.0 * sample.in_group(sample.pair.treated)[sample.everyone.cell]
    variables[switch] = Variable.of_numbers(sample.treatment.name, columns[switch])
    return replace(data, columns=columns, variables=variables)


class DoublyRobust(MeanOfScores):
    """Each row's score is worked out from regressions on the other folds."""

    description = (
        "cross-fitted, has errors from its influence function, and has no split by mediator."
    )

    def __init__(self, like: Estimator, sample: Sample) -> None:
        self._sample = sample
        self._references = {level: each.reference for level, each in like.split.items()}
        cell = sample.everyone.cell
        self._data, self._y = _two_groups(sample), sample.everyone.y
        self._in = {level: sample.in_group(level)[cell] for level in sample.groups}
        self._terms, self._unreached = np.zeros((sample.nobs, 3)), np.zeros(sample.nobs)
        self._regressions: dict[Hashable, Penalised] = {}
        self._capped = np.zeros(sample.nobs, dtype=bool)
        for held_out in folds(self._in[sample.pair.treated], sample.clusters):
            self._add_fold(held_out)
        self._counted = np.any([self._in[level] for level in self._references], axis=0)
        self._check_weights()
        scores = dict(zip(MAIN, self._terms.T, strict=True))
        super().__init__(scores, self._counted, sample.weights, sample.clusters)

    def _check_weights(self) -> None:
        weights = self._sample.weights
        share = min(weights @ self._unreached / (weights @ self._counted), 1)
        problem = (
            f"about {share:.0%} of the units need an outcome from a group that has next to no rows "
            "like them, as when only one group can take up a mediator"
        )
        if share > _REFUSE_SHARE:
            raise EstimationError(
                f"the doubly robust weights have no meaning, because {problem}",
                "Only an outcome model can reach there: compare 'oaxaca' or 'linear_sem' instead.",
            )
        if share > _WARN_SHARE:
            warn(
                f"The doubly robust weights fall short: {problem}. For them it is not robust, and "
                "its errors are too small. See result.diagnostics()."
            )
        elif self._capped.any():
            warn(
                f"The doubly robust weights of {self._capped.sum():,} rows were capped at "
                f"{MAX_RATIO:g}: the groups overlap little, so it leans on its outcome model. "
                "See result.diagnostics()."
            )

    def _regress(
        self,
        name: Hashable,
        y: Array,
        inputs: Sequence[int],
        out: Array,
        *,
        binary: bool,
        by_group: bool = True,
    ) -> Surface:
        """The penalised regression on the rows that are not held `out`.

        Its penalties are set once, on all the rows, and only its coefficients differ by fold.
        """
        if name not in self._regressions:
            sample, design = self._sample, Design.of(inputs, self._sample.graph.variables)
            form = Form(design)
            if by_group:
                group = Design.of([sample.treatment.index], self._data.variables)
                form = Form(design.plus(group.blocks), sample.treatment.index)
            response = Mean("logit", y.max()) if binary else Mean("ols", std(y, sample.weights))
            self._regressions[name] = Penalised(form, response, y, self._data)
        return self._regressions[name].fit(y, self._data.weights * ~out, replicate=False)

    def _at(self, level: Level, columns: Columns) -> Columns:
        switch, columns = self._sample.treatment.index, list(columns)
        columns[switch] = np.full(len(columns[0]), float(level == self._sample.pair.treated))
        return columns

    def _add_fold(self, out: Array) -> None:
        sample, training = self._sample, {level: ~out & rows for level, rows in self._in.items()}
        if min(mask.sum() for mask in training.values()) < 3:
            raise EstimationError(
                "a fold of the doubly robust estimator has too few rows of one group",
                "It needs several rows, and clusters, in each group.",
            )
        y, binary = self._y[out], sample.graph.outcome.levels is not None
        held_out = take(self._data.columns, out)
        member = {level: rows[out] for level, rows in self._in.items()}
        size = {level: sample.weights[mask].sum() for level, mask in training.items()}

        def densities(inputs: Sequence[int]) -> dict[Level, Array]:
            """Each group's, up to a factor that they share."""
            treated = 1.0 * self._in[sample.pair.treated]
            p = self._regress(inputs, treated, inputs, out, binary=True, by_group=False)(held_out)
            p = p.clip(1e-12, 1 - 1e-12)
            return {
                sample.pair.control: (1 - p) / size[sample.pair.control],
                sample.pair.treated: p / size[sample.pair.treated],
            }

        e, r = densities(sample.graph.covariates), densities(sample.graph.predictors)

        def ratio(g: Level, j: Level, s: Level) -> Array:
            """The density of j's mediators at the covariates of s, over that of group g."""
            return np.asarray(e[s] / e[j] * r[j] / r[g])

        def weights(g: Level, j: Level, s: Level) -> Array:
            self._capped[out] |= member[g] & (ratio(g, j, s) > MAX_RATIO)
            return np.asarray(member[g] * ratio(g, j, s).clip(max=MAX_RATIO) * size[s] / size[g])

        on_covariates = self._regress("mean", self._y, sample.graph.covariates, out, binary=binary)
        on_all = self._regress("mu", self._y, sample.graph.predictors, out, binary=binary)
        means = {k: on_covariates(self._at(k, held_out)) for k in self._in}
        for s, g in self._references.items():
            j, mu = sample.pair.other(g), on_all(self._at(g, self._data.columns))
            eta = self._regress(("eta", g), mu, sample.graph.covariates, out, binary=False)(
                self._at(j, held_out)
            )
            start, end = (weights(k, k, s) * (y - means[k]) + member[s] * means[k] for k in (g, j))
            crossed = (
                weights(g, j, s) * (y - mu[out])
                + weights(j, j, s) * (mu[out] - eta)
                + member[s] * eta
            )
            effects = np.column_stack([crossed - start, end - crossed, end - start])
            self._terms[out] += effects if g == sample.pair.control else -effects
            self._unreached[out] += np.maximum(
                weights(j, j, s) * (ratio(g, j, s) > MAX_RATIO),
                member[s] * (e[s] / e[sample.pair.other(s)] > MAX_RATIO),
            )
