"""Cross-fitted estimates of the three average effects from their efficient influence function.

Write mu for the outcome regression in group g, and eta for its mean given the covariates when the
mediators are those of group j. Let e be a group's probability given the covariates, and r given
the mediators too. The mean of eta over group s is estimated by the sum, over the size of s, of

    1(g) [e_s / e_g] [r_j e_g / (r_g e_j)] (y - mu) + 1(j) [e_s / e_j] (mu - eta) + 1(s) eta

(Tchetgen Tchetgen and Shpitser, 2012). Where j is g, the mediators drop out.
"""

from collections.abc import Callable, Sequence

import numpy as np

from stmediation.arrays import Array, Columns, kish_scale, mean, sum_variance, take
from stmediation.data.design import Design
from stmediation.data.labels import Estimate, with_share
from stmediation.data.sample import Draw, Sample
from stmediation.errors import EstimationError, warn
from stmediation.regression.folds import folds
from stmediation.regression.selection import select_classifier, select_regression

MAX_RATIO = 100.0  # of densities: a row that stands for more rows than this sets the estimate alone
_WARN_SHARE, _REFUSE_SHARE = 0.05, 0.5  # of the units, where no weight under the cap can reach


class DoublyRobust:
    """On a resample it reweights the rows' terms, and leaves the nuisance fits as they are."""

    def __init__(
        self, sample: Sample, sources: Sequence[int], reference: int | None, clusters: Array | None
    ) -> None:
        self._sample, self._rows = sample, sample.by_row()
        rows, self._capped = self._rows, np.zeros(sample.nobs, dtype=bool)
        self._terms, self._unreached = np.zeros((sample.nobs, 3)), np.zeros(sample.nobs)
        for held_out in folds(rows.treated, clusters):
            self._add_fold(held_out, sources, reference)
        self._counted = np.isin(rows.treated, sources)
        self._check_weights()
        effects = self._average(rows.weight)
        influence = self._terms - np.outer(self._counted, effects)
        influence *= (rows.weight / (rows.weight @ self._counted))[:, None]
        with np.errstate(all="ignore"):
            share = (influence[:, 0] - effects[0] / effects[2] * influence[:, 2]) / effects[2]
        self.bse = self._labelled(
            np.sqrt(sum_variance(np.column_stack([influence, share]), clusters))
        )

    def _check_weights(self) -> None:
        weights = self._rows.weight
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
        self, y: Array, inputs: Sequence[int], mask: Array, *, binary: bool
    ) -> Callable[[Columns], Array]:
        variables, weights = self._sample.variables, self._rows.weight[mask]
        design, columns = Design.of(inputs, variables), take(self._rows.columns, mask)
        weights = weights * kish_scale(weights)
        if not binary:
            return select_regression(design, columns, y[mask], weights, variables)
        codes = (y[mask] > 0).astype(np.intp)
        fitted = select_classifier(design, columns, codes, 2, weights, variables).full
        return lambda at: fitted(at)[:, 1] * y.max()

    def _add_fold(self, out: Array, sources: Sequence[int], reference: int | None) -> None:
        rows, sample = self._rows, self._sample
        training = [~out & (rows.treated == g) for g in (0, 1)]
        if min(mask.sum() for mask in training) < 3:
            raise EstimationError(
                "a fold of the doubly robust estimator has too few rows of one group",
                "It needs several rows, and clusters, in each group.",
            )
        test, y, group = take(rows.columns, out), rows.y[out], rows.treated[out]
        binary, share = (
            sample.outcome.levels is not None,
            mean(rows.treated[~out], rows.weight[~out]),
        )
        sizes = 1 - share, share

        def density_ratio(inputs: Sequence[int]) -> Array:
            """Treated over control."""
            p = self._regress(rows.treated, inputs, ~out, binary=True)(test).clip(1e-12, 1 - 1e-12)
            ratio: Array = p / (1 - p) * sizes[0] / sizes[1]
            return ratio

        covariates = density_ratio(sample.covariates)
        mediators = density_ratio(sample.predictors) / covariates

        def weights(g: int, j: int, s: int) -> Array:
            """Those that give group g's rows the mediators of j and the covariates of s."""
            ratio = covariates ** (s - g) * mediators ** (j - g)
            self._capped[out] |= (group == g) & (ratio > MAX_RATIO)
            capped: Array = (group == g) * np.minimum(ratio, MAX_RATIO) * sizes[s] / sizes[g]
            return capped

        means = [self._regress(rows.y, sample.covariates, m, binary=binary)(test) for m in training]
        for s in sources:
            g = s if reference is None else reference
            mu = self._regress(rows.y, sample.predictors, training[g], binary=binary)(rows.columns)
            eta = self._regress(mu, sample.covariates, training[1 - g], binary=False)(test)
            start, end = (
                weights(k, k, s) * (y - means[k]) + (group == s) * means[k] for k in (g, 1 - g)
            )
            crossed = weights(g, 1 - g, s) * (y - mu[out]) + (group == s) * eta
            crossed += weights(1 - g, 1 - g, s) * (mu[out] - eta)
            effects = np.column_stack([crossed - start, end - crossed, end - start])
            self._terms[out] += -effects if g else effects
            beyond = covariates ** (s - g) * mediators ** (1 - 2 * g) > MAX_RATIO
            self._unreached[out] += np.maximum(
                weights(1 - g, 1 - g, s) * beyond,
                (group == s) * (covariates ** (2 * s - 1) > MAX_RATIO),
            )

    def _average(self, weights: Array) -> Array:
        effects: Array = weights @ self._terms / (weights @ self._counted)
        return effects

    def _labelled(self, values: Array) -> Array:
        """It has no split by mediator."""
        return np.insert(values, 3, np.full(len(self._sample.parents), np.nan))

    def __call__(self, draw: Draw) -> Estimate:
        weights = self._sample.gather(draw[0].rows, draw[1].rows) * self._rows.weight
        return Estimate(self._labelled(with_share(self._average(weights))))
