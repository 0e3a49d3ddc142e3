"""Cross-fitted estimates of the three average effects from their efficient influence function.

Write mu for the outcome regression in group g, and eta for its mean given the covariates when the
mediators are those of group j. Let e be a group's probability given the covariates, and r given
the mediators too. The mean of eta over group s is estimated by the sum, over the size of s, of

    1(g) [e_s / e_g] [r_j e_g / (r_g e_j)] (y - mu) + 1(j) [e_s / e_j] (mu - eta) + 1(s) eta

(Tchetgen Tchetgen and Shpitser, 2012). Where j is g, the mediators drop out.
"""

from collections.abc import Callable, Hashable, Sequence

import numpy as np

from stmediation.arrays import Array, kish_scale, sum_variance, take
from stmediation.data.design import Design
from stmediation.data.sample import Level
from stmediation.effects.estimands import MAIN, SHARE, Estimate, with_share
from stmediation.effects.estimator import TransportEstimator
from stmediation.effects.outcome import Predict
from stmediation.errors import EstimationError, warn
from stmediation.regression.basis import Basis
from stmediation.regression.chosen import select_classifier
from stmediation.regression.classes import SHRINKAGE
from stmediation.regression.folds import folds
from stmediation.regression.glm import Regression
from stmediation.regression.selection import Selector

MAX_RATIO = 100.0  # of densities: a row that stands for more rows than this sets the estimate alone
_WARN_SHARE, _REFUSE_SHARE = 0.05, 0.5  # of the units, where no weight under the cap can reach
_LARGE, _EFFORT = 20_000, 7  # rows; and the rows searched, in times those for a mediator's law


class DoublyRobust:
    """On a resample it reweights the rows' terms, and leaves the nuisance fits as they are."""

    description = (
        "cross-fitted, has errors from its influence function, and has no split by mediator."
    )

    def __init__(self, like: TransportEstimator) -> None:
        self._sample = sample = like.sample
        self._references = {k: each.start.outcome for k, each in like.decompositions.items()}
        cell = sample.everyone.cell
        self._columns, self._y = take(sample.everyone.columns, cell), sample.everyone.y
        self._in = {level: sample.in_group(level)[cell] for level in sample.groups}
        self._terms, self._unreached = np.zeros((sample.nobs, 3)), np.zeros(sample.nobs)
        self._kept: dict[Hashable, Callable[[Array, Array], Predict]] = {}
        self._capped = np.zeros(sample.nobs, dtype=bool)
        for held_out in folds(self._in[sample.treated], sample.clusters):
            self._add_fold(held_out)
        self._counted = np.any([self._in[level] for level in self._references], axis=0)
        self._check_weights()
        point, shares = (
            self(sample.weights).values,
            sample.weights / (sample.weights @ self._counted),
        )
        influence = {
            k: shares * (term - self._counted * point[k])
            for k, term in zip(MAIN, self._terms.T, strict=True)
        }
        with np.errstate(all="ignore"):
            influence[SHARE] = (influence["indirect"] - point[SHARE] * influence["total"]) / point[
                "total"
            ]
        variances = sum_variance(np.column_stack(list(influence.values())), sample.clusters)
        self.bse = np.sqrt(variances)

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

    def _model(
        self, y: Array, inputs: Sequence[int], rows: Array, mask: Array, *, binary: bool
    ) -> Callable[[Array, Array], Predict]:
        """A regression with its terms chosen on `mask`, to refit on any part of `rows`."""
        variables, everyone = self._sample.variables, self._sample.everyone
        design, columns = Design.of(inputs, variables), take(self._columns, mask)
        weights = everyone.weights[mask] * kish_scale(everyone.weights[mask])
        few, drawn = design.subsample(columns, weights, design.affordable(_EFFORT))
        columns, target = take(columns, few), y[mask][few]
        if binary:
            codes = (target > 0).astype(np.intp)
            design = select_classifier(
                design, columns, codes, 2, drawn, variables, _EFFORT
            ).full.design
        else:
            selector = Selector(design, columns, drawn, variables, effort=_EFFORT)
            design = selector.select(design, [(target, drawn)])
        cells = np.flatnonzero(everyone.pool(1.0 * rows))

        def pooled(y: Array, mask: Array) -> list[Array]:
            weights = everyone.weights * mask * kish_scale(everyone.weights[mask])
            return [x[cells] for x in everyone.pool_mean(y, weights)]

        start = pooled(y, rows)
        basis = Basis(design, take(everyone.columns, cells), start[1], variables)
        family, scale = ("logit", y.max()) if binary else ("ols", 1.0)
        regression = Regression(basis, family, *start, scale=scale, ridge=SHRINKAGE / 2 * binary)
        return lambda y, mask: regression.fit(*pooled(y, mask))

    def _regress(
        self, name: Hashable, y: Array, inputs: Sequence[int], rows: Array, out: Array, binary: bool
    ) -> Array:
        """Each row's prediction from the `rows` that are not held `out`.

        In a large sample the first fold's terms serve them all, and only the coefficients differ.
        """
        mask, everyone, large = rows & ~out, self._sample.everyone, self._sample.nobs > _LARGE
        if not large or name not in self._kept:
            self._kept[name] = self._model(y, inputs, rows if large else mask, mask, binary=binary)
        return self._kept[name](y, mask)(everyone.columns)[everyone.cell]

    def _add_fold(self, out: Array) -> None:
        sample, training = self._sample, {level: ~out & rows for level, rows in self._in.items()}
        if min(mask.sum() for mask in training.values()) < 3:
            raise EstimationError(
                "a fold of the doubly robust estimator has too few rows of one group",
                "It needs several rows, and clusters, in each group.",
            )
        y, binary = self._y[out], sample.outcome.levels is not None
        member = {level: rows[out] for level, rows in self._in.items()}
        size = {level: sample.weights[mask].sum() for level, mask in training.items()}

        def densities(inputs: Sequence[int]) -> dict[Level, Array]:
            """Each group's, up to a factor that they share."""
            p = self._regress(
                inputs, 1.0 * self._in[sample.treated], inputs, out | ~out, out, True
            )[out]
            p = p.clip(1e-12, 1 - 1e-12)
            return {
                sample.control: (1 - p) / size[sample.control],
                sample.treated: p / size[sample.treated],
            }

        e, r = densities(sample.covariates), densities(sample.predictors)

        def ratio(g: Level, j: Level, s: Level) -> Array:
            """The density of j's mediators at the covariates of s, over that of group g."""
            return np.asarray(e[s] / e[j] * r[j] / r[g])

        def weights(g: Level, j: Level, s: Level) -> Array:
            self._capped[out] |= member[g] & (ratio(g, j, s) > MAX_RATIO)
            return np.asarray(member[g] * ratio(g, j, s).clip(max=MAX_RATIO) * size[s] / size[g])

        means = {
            k: self._regress(("mean", k), self._y, sample.covariates, rows, out, binary)[out]
            for k, rows in self._in.items()
        }
        for s, g in self._references.items():
            j = sample.other(g)
            mu = self._regress(("mu", g), self._y, sample.predictors, self._in[g], out, binary)
            eta = self._regress(("eta", g), mu, sample.covariates, self._in[j], out, False)[out]
            start, end = (weights(k, k, s) * (y - means[k]) + member[s] * means[k] for k in (g, j))
            crossed = (
                weights(g, j, s) * (y - mu[out])
                + weights(j, j, s) * (mu[out] - eta)
                + member[s] * eta
            )
            effects = np.column_stack([crossed - start, end - crossed, end - start])
            self._terms[out] += effects if g == sample.control else -effects
            self._unreached[out] += np.maximum(
                weights(j, j, s) * (ratio(g, j, s) > MAX_RATIO),
                member[s] * (e[s] / e[sample.other(s)] > MAX_RATIO),
            )

    def __call__(self, weights: Array) -> Estimate:
        """It has no split by mediator."""
        effects = weights @ self._terms / (weights @ self._counted)
        return Estimate(with_share(dict(zip(MAIN, effects, strict=True))))
