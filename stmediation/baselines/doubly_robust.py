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
from stmediation.data.sample import Sample, group_sizes
from stmediation.data.treatment import Level
from stmediation.data.variables import Variable
from stmediation.effects.estimator import Estimator
from stmediation.effects.influence import MeanOfScores
from stmediation.effects.keys import MAIN
from stmediation.errors import EstimationError
from stmediation.regression.folds import folds
from stmediation.regression.penalised.forms import rows_of
from stmediation.regression.penalised.regression import Penalised
from stmediation.regression.penalised.responses import Mean
from stmediation.regression.penalised.surface import Surface
from stmediation.regression.penalised.terms import Form
from stmediation.warning import OverlapWarning, share_matters, warn

MAX_RATIO = 100.0  # of densities: a row that stands for more rows than this sets the estimate alone
_WARN_SHARE, _REFUSE_SHARE = 0.05, 0.5  # of the units, where no weight under the cap can reach


class _Nuisances:
    """The penalised regressions, each fitted on the rows that are not held `out`.

    Their penalties are set once, on all the rows, and only their coefficients differ by fold.
    `member` marks each group's rows.
    """

    def __init__(self, sample: Sample) -> None:
        self._sample, self._regressions = sample, dict[Hashable, Penalised]()
        self.member = {
            level: sample.in_group(level)[sample.everyone.cell] for level in sample.groups
        }
        # The treatment is 0 or 1 here, whatever further levels were left out.
        self._treated, index = 1.0 * self.member[sample.pair.treated], sample.treatment.index
        rows = rows_of(sample.everyone, sample)
        self.columns, variables = list(rows.columns), list(rows.variables)
        self.columns[index] = self._treated
        variables[index] = Variable.of_numbers(sample.treatment.name, self._treated)
        self._data = replace(rows, columns=self.columns, variables=variables)

    def at(self, level: Level, columns: Columns) -> Columns:
        """The columns with the treatment at this level."""
        columns, treated = list(columns), level == self._sample.pair.treated
        columns[self._sample.treatment.index] = np.full(len(columns[0]), float(treated))
        return columns

    def _by_group(self, inputs: Sequence[int]) -> Form:
        index = self._sample.treatment.index
        return Form(Design.of([*inputs, index], self._data.variables), index)

    def _fit(self, name: Hashable, form: Form, y: Array, out: Array, *, binary: bool) -> Surface:
        if name not in self._regressions:
            response = Mean("logit", y.max()) if binary else Mean("ols", std(y, self._data.weights))
            self._regressions[name] = Penalised(form, response, y, self._data)
        return self._regressions[name].fit(y, self._data.weights * ~out, replicate=False)

    def propensity(self, inputs: tuple[int, ...], out: Array) -> Surface:
        """The probability of being treated, given these variables."""
        form = Form(Design.of(inputs, self._data.variables))
        return self._fit(("propensity", inputs), form, self._treated, out, binary=True)

    def outcome(self, inputs: tuple[int, ...], out: Array) -> Surface:
        """The outcome's mean, given the treatment and these variables."""
        y, binary = self._sample.everyone.y, self._sample.graph.outcome.levels is not None
        return self._fit(("outcome", inputs), self._by_group(inputs), y, out, binary=binary)

    def mean_of_mu(self, level: Level, mu: Array, out: Array) -> Surface:
        """eta: the mean of one level's outcome regression, given the treatment and covariates."""
        form = self._by_group(self._sample.graph.covariates)
        return self._fit(("eta", level), form, mu, out, binary=False)


class DoublyRobust(MeanOfScores):
    """Each row's score is worked out from regressions on the other folds."""

    description = (
        "cross-fitted, has errors from its influence function, and has no split by mediator."
    )

    def __init__(self, like: Estimator, sample: Sample) -> None:
        self._sample = sample
        self._references = {level: each.reference for level, each in like.split.items()}
        self._nuisances = _Nuisances(sample)
        self._terms, self._unreached = np.zeros((sample.nobs, len(MAIN))), np.zeros(sample.nobs)
        self._capped = np.zeros(sample.nobs, dtype=bool)
        member = self._nuisances.member
        for held_out in folds(member[sample.pair.treated], sample.clusters):
            self._add_fold(held_out)
        self._counted = np.any([member[level] for level in self._references], axis=0)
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
        remedy = "Keep only the rows where both groups occur."
        if share > _WARN_SHARE:
            warn(
                OverlapWarning(
                    f"The doubly robust weights fall short: {problem}. For them it is not robust, "
                    "and its errors are too small.",
                    remedy,
                    share=float(share),
                )
            )
        elif self._capped.any() and share_matters(share, group_sizes(self._sample)):
            warn(
                OverlapWarning(
                    f"The doubly robust weights of {self._capped.sum():,} rows were capped at "
                    f"{MAX_RATIO:g}, so for {share:.1%} of the units it leans on its "
                    "outcome model.",
                    remedy,
                    share=float(share),
                )
            )
        elif self._capped.any():
            self.description += (
                f" The weights of {self._capped.sum():,} rows were capped at {MAX_RATIO:g}."
            )

    def _add_fold(self, out: Array) -> None:
        """Work out the scores of the rows that are held `out`."""
        fold = _Fold(self._nuisances, self._sample, out)
        for population, reference in self._references.items():
            other = self._sample.pair.other(reference)
            start = fold.score_of_own_world(reference, population)
            crossed = fold.score_of_crossed_world(reference, other, population)
            end = fold.score_of_own_world(other, population)
            effects = np.column_stack([crossed - start, end - crossed, end - start])
            self._terms[out] += self._sample.pair.sign(reference) * effects
            self._unreached[out] += fold.unreached(reference, other, population)
        self._capped[out] = fold.capped


class _Fold:
    """The regressions on all but some rows, evaluated at those rows. The letters are as above."""

    def __init__(self, nuisances: _Nuisances, sample: Sample, out: Array) -> None:
        self._nuisances, self._sample, self._out = nuisances, sample, out
        training = {level: rows & ~out for level, rows in nuisances.member.items()}
        if min(rows.sum() for rows in training.values()) < 3:
            raise EstimationError(
                "a fold of the doubly robust estimator has too few rows of one group",
                "It needs several rows, and clusters, in each group.",
            )
        self._size = {level: sample.weights[rows].sum() for level, rows in training.items()}
        self._member = {level: rows[out] for level, rows in nuisances.member.items()}
        self._y, self._columns = sample.everyone.y[out], take(nuisances.columns, out)
        self._e = self._densities(sample.graph.covariates)
        self._r = self._densities(sample.graph.predictors)
        self._on_covariates = nuisances.outcome(sample.graph.covariates, out)
        self._mu = nuisances.outcome(sample.graph.predictors, out)
        self.capped = np.zeros(len(self._y), dtype=bool)

    def _densities(self, inputs: tuple[int, ...]) -> dict[Level, Array]:
        """Each group's density of these variables, up to a factor that they share."""
        control, treated = self._sample.pair.levels
        chance = self._nuisances.propensity(inputs, self._out)(self._columns).clip(1e-12, 1 - 1e-12)
        return {control: (1 - chance) / self._size[control], treated: chance / self._size[treated]}

    def _ratio(self, g: Level, j: Level, s: Level) -> Array:
        """The density of j's mediators at the covariates of s, over that of group g."""
        return np.asarray(self._e[s] / self._e[j] * self._r[j] / self._r[g])

    def _weights(self, g: Level, j: Level, s: Level) -> Array:
        """What makes the rows of group g stand for j's mediators at the covariates of s."""
        ratio = self._member[g] * self._ratio(g, j, s)
        self.capped |= ratio > MAX_RATIO
        return np.asarray(ratio.clip(max=MAX_RATIO) * self._size[s] / self._size[g])

    def score_of_own_world(self, g: Level, s: Level) -> Array:
        """Each row's score for the mean of group s in the world where all follows level g."""
        expected = self._on_covariates(self._nuisances.at(g, self._columns))
        return np.asarray(
            self._weights(g, g, s) * (self._y - expected) + self._member[s] * expected
        )

    def score_of_crossed_world(self, g: Level, j: Level, s: Level) -> Array:
        """The same in the world with the outcome regression of g and the mediators of j."""
        nuisances = self._nuisances
        everyones_mu = self._mu(nuisances.at(g, nuisances.columns))
        eta = nuisances.mean_of_mu(g, everyones_mu, self._out)(nuisances.at(j, self._columns))
        mu = everyones_mu[self._out]
        return np.asarray(
            self._weights(g, j, s) * (self._y - mu)
            + self._weights(j, j, s) * (mu - eta)
            + self._member[s] * eta
        )

    def unreached(self, g: Level, j: Level, s: Level) -> Array:
        """Each row's weight among the units that no weight under the cap can stand for."""
        by_mediators = self._weights(j, j, s) * (self._ratio(g, j, s) > MAX_RATIO)
        odds = self._e[s] / self._e[self._sample.pair.other(s)]
        return np.asarray(np.maximum(by_mediators, self._member[s] * (odds > MAX_RATIO)))
