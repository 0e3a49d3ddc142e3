"""Cross-fitted estimates of the three average effects from their efficient influence function.

For units of group s, with o the other group, write mu for the outcome regression in s, e for the
probability of a group given the covariates, and r for it given the mediators too. The mean of mu
at o's mediators is estimated by the sum, over the size of s, of

    1(s) [e_s r_o / (e_o r_s) (y - mu) + eta] + 1(o) e_s / e_o (mu - eta),

where eta is the regression of mu on the covariates in o (Tchetgen Tchetgen and Shpitser, 2012).
"""

from collections.abc import Callable, Sequence

import numpy as np

from stmediation.arrays import Array, Columns, kish_scale, mean, sum_variance, take
from stmediation.errors import EstimationError, warn
from stmediation.regression.selection import select_classifier, select_regression
from stmediation.spec.design import Design
from stmediation.spec.labels import Estimate, with_share
from stmediation.spec.sample import Draw, Sample

FOLDS = 5
MAX_RATIO = 100.0


class DoublyRobust:
    """On a resample it reweights the rows' terms, and leaves the nuisance fits as they are."""

    def __init__(self, sample: Sample, sources: Sequence[int], clusters: Array | None) -> None:
        self._sample, self._rows = sample, sample.by_row()
        rows, self._capped = self._rows, 0
        fold = (np.arange(sample.nobs) if clusters is None else clusters) % FOLDS
        self._terms = np.zeros((sample.nobs, 3))
        for k in np.unique(fold):
            self._terms[fold == k] = self._fold_terms(fold != k, sources)
        self._counted = np.isin(rows.treated, sources)
        if self._capped:
            warn(
                f"The doubly robust weights of {self._capped:,} rows were capped at "
                f"{MAX_RATIO:g}: the groups overlap little, so it leans on its outcome model. "
                "See result.diagnostics()."
            )
        effects = self._average(rows.weight)
        influence = self._terms - np.outer(self._counted, effects)
        influence *= (rows.weight / (rows.weight @ self._counted))[:, None]
        with np.errstate(all="ignore"):
            share = (influence[:, 0] - effects[0] / effects[2] * influence[:, 2]) / effects[2]
        self.bse = self._labelled(
            np.sqrt(sum_variance(np.column_stack([influence, share]), clusters))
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
        fitted = select_classifier(design, columns, codes, 2, weights, variables).whole
        return lambda at: fitted(at)[:, 1] * y.max()

    def _cap(self, ratio: Array, used: Array) -> Array:
        self._capped += int((ratio[used] > MAX_RATIO).sum())
        return np.minimum(ratio, MAX_RATIO)

    def _fold_terms(self, train: Array, sources: Sequence[int]) -> Array:
        rows, sample = self._rows, self._sample
        if min((rows.treated[train] == g).sum() for g in (0, 1)) < 3:
            raise EstimationError(
                "a fold of the doubly robust estimator has too few rows of one group",
                "It needs several rows, and clusters, in each group.",
            )
        test, y = take(rows.columns, ~train), rows.y[~train]
        binary = sample.outcome.levels is not None

        def odds(inputs: Sequence[int]) -> Array:
            """Of being treated, over those odds in the whole of the training rows."""
            p = self._regress(rows.treated, inputs, train, binary=True)(test).clip(1e-12, 1 - 1e-12)
            capped: Array = p / (1 - p) / overall
            return capped

        share = mean(rows.treated[train], rows.weight[train])
        overall = share / (1 - share)
        by_covariates, by_all = odds(sample.covariates), odds(sample.predictors)
        out = np.zeros((len(y), 3))
        for source in sources:
            sign = -1 if source else 1
            own, others = rows.treated[~train] == source, train & (rows.treated != source)
            mu = self._regress(rows.y, sample.predictors, train & ~others, binary=binary)(
                rows.columns
            )
            eta = self._regress(mu, sample.covariates, others, binary=False)(test)
            level = self._regress(rows.y, sample.covariates, others, binary=binary)(test)
            to_own = self._cap(by_covariates**-sign, ~own) * overall**-sign
            to_other = self._cap((by_all / by_covariates) ** sign, own)
            mu = mu[~train]
            crossed = np.where(own, to_other * (y - mu) + eta, to_own * (mu - eta))
            switched = np.where(own, level, to_own * (y - level))
            out += sign * np.column_stack(
                [crossed - own * y, switched - crossed, switched - own * y]
            )
        return out

    def _average(self, weights: Array) -> Array:
        effects: Array = weights @ self._terms / (weights @ self._counted)
        return effects

    def _labelled(self, values: Array) -> Array:
        """It has no split by mediator."""
        return np.insert(values, 3, np.full(len(self._sample.parents), np.nan))

    def __call__(self, draw: Draw) -> Estimate:
        weights = self._sample.gather(draw[0].rows, draw[1].rows) * self._rows.weight
        return Estimate(self._labelled(with_share(self._average(weights))))
