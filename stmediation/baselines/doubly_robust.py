"""Doubly robust estimates of the three average effects.

Two groups have the `CrossFitted` estimator, which weights by propensity scores. Under fixed effects
or a dose there are no such weights, and the `PartiallyLinear` estimator takes its place.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from stmediation.arrays import NULL_VARIANCE, Array, Columns, std, take
from stmediation.data import sharing
from stmediation.data.model_matrix import ModelMatrix
from stmediation.data.sample import Sample, group_sizes, lies_within
from stmediation.data.treatment import Level
from stmediation.data.variables import Variable
from stmediation.effects.estimator import Estimator
from stmediation.effects.keys import (
    DIRECT,
    INDIRECT,
    MAIN,
    SHARE,
    TOTAL,
    Estimate,
    Key,
    Values,
    with_share,
)
from stmediation.errors import EstimationError, MediationError
from stmediation.inference.sandwich import LevelDegrees, standard_errors
from stmediation.regression.families import Mean
from stmediation.regression.forms import cells_of, rows_of
from stmediation.regression.glm import Basis
from stmediation.regression.learners import folds
from stmediation.regression.penalised import Penalised, least_squares
from stmediation.regression.rank import determines
from stmediation.regression.surface import Surface
from stmediation.regression.terms import Form
from stmediation.warning import OverlapWarning, share_matters, warn

MAX_RATIO = 100.0  # the cap on density ratios: a row with more weight would dominate the estimate
_WARN_SHARE, _REFUSE_SHARE = 0.05, 0.5  # of the units, whose density ratio is above the cap
_LEAST_LEFT = 0.1  # below it the estimate rests on the errors of the treatment's model


class DoublyRobust:
    """The estimator that suits the sample, on the rows of the two levels that are compared."""

    def __init__(self, like: Estimator) -> None:
        whole = sharing.with_sharing(like.sample, slopes=None)
        compared = tuple(dict.fromkeys(map(whole.treatment.group_of, whole.pair.levels)))
        if not set(like.population) <= set(compared):
            raise MediationError(
                "The doubly robust estimator averages over the two groups that it compares, "
                "and this population has others. Use population='control'."
            )
        groups = {level: whole.groups[level] for level in compared}
        treatment = replace(whole.treatment, observed=compared)
        sample = Sample.of(whole.graph, treatment, whole.sharing, groups)
        rows = np.arange(whole.nobs)
        self._rows = np.concatenate([rows[whole.rows[level]] for level in sample.rows])

        inseparable = sample.sharing.inseparable
        self._estimator = PartiallyLinear(sample) if inseparable else CrossFitted(like, sample)
        self.description, self.bse = self._estimator.description, self._estimator.bse

    def __call__(self, weights: Array) -> Estimate:
        return self._estimator(weights[self._rows])


def _errors_with_share(
    point: Values, influence: Mapping[Key, Array], clusters: Array | None
) -> Array:
    """The standard errors of the three main effects, and by the delta method of the share."""
    with np.errstate(all="ignore"):  # the total may be zero
        of_share = (influence[INDIRECT] - point[SHARE] * influence[TOTAL]) / point[TOTAL]
        return standard_errors(np.column_stack([*influence.values(), of_share]), clusters)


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
        return Form(ModelMatrix.of([*inputs, index], self._data.variables), index)

    def _fit(self, name: Hashable, form: Form, y: Array, out: Array, *, binary: bool) -> Surface:
        if name not in self._regressions:
            response = Mean("logit", y.max()) if binary else Mean("ols", std(y, self._data.weights))
            self._regressions[name] = Penalised(form, response, y, self._data)
        return self._regressions[name].fit(y, self._data.weights * ~out, replicate=False)

    def propensity(self, inputs: tuple[int, ...], out: Array) -> Surface:
        """The probability of being treated, given these variables."""
        form = Form(ModelMatrix.of(inputs, self._data.variables))
        return self._fit(("propensity", inputs), form, self._treated, out, binary=True)

    def outcome(self, inputs: tuple[int, ...], out: Array) -> Surface:
        """The outcome's mean, given the treatment and these variables."""
        y, binary = self._sample.everyone.y, self._sample.graph.outcome.levels is not None
        return self._fit(("outcome", inputs), self._by_group(inputs), y, out, binary=binary)

    def mean_of_mu(self, level: Level, mu: Array, out: Array) -> Surface:
        """eta: the mean of one level's outcome regression, given the treatment and covariates."""
        form = self._by_group(self._sample.graph.covariates)
        return self._fit(("eta", level), form, mu, out, binary=False)


class CrossFitted:
    """The estimator from the efficient influence function, for two groups.

    Write mu for the outcome regression in group g, and eta for its mean given the covariates when
    the mediators are those of group j. Let e be a group's probability given the covariates, and r
    given the mediators too. The mean of eta over group s is estimated by the sum, over the size of
    s, of

        1(g) [e_s / e_g] [r_j e_g / (r_g e_j)] (y - mu) + 1(j) [e_s / e_j] (mu - eta) + 1(s) eta

    (Tchetgen Tchetgen and Shpitser, 2012). Where j is g, the mediators drop out.

    Each row's score comes from regressions on the other folds. A resample reweights the scores, and
    does not refit those regressions. `bse` has the effects' standard errors, then the share's.
    """

    description = (
        "cross-fitted, has errors from its influence function, and has no split by mediator."
    )

    def __init__(self, like: Estimator, sample: Sample) -> None:
        self._sample = sample
        self._references = {level: each.reference for level, each in like.split.items()}
        self._nuisances = _Nuisances(sample)
        self._scores, self._unreached = np.zeros((sample.nobs, len(MAIN))), np.zeros(sample.nobs)
        self._capped = np.zeros(sample.nobs, dtype=bool)
        member = self._nuisances.member
        for held_out in folds(member[sample.pair.treated], sample.clusters):
            self._add_fold(held_out)
        self._counted = np.any([member[level] for level in self._references], axis=0)
        self._check_weights()

        point, shares = (
            self(sample.weights).values,
            sample.weights / (sample.weights @ self._counted),
        )
        influence = {
            key: shares * (scores - self._counted * point[key])
            for key, scores in zip(MAIN, self._scores.T, strict=True)
        }
        self.bse = _errors_with_share(point, influence, sample.clusters)

    def __call__(self, weights: Array) -> Estimate:
        means = weights @ self._scores / (weights @ self._counted)
        return Estimate(with_share(dict(zip(MAIN, means, strict=True))))

    def _check_weights(self) -> None:
        """Refuse, warn or note, by the share of the units whose density ratio is capped."""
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
        fold = _HeldOutFold(self._nuisances, self._sample, out)
        for population, reference in self._references.items():
            other = self._sample.pair.other(reference)
            start = fold.score_of_own_world(reference, population)
            crossed = fold.score_of_crossed_world(reference, other, population)
            end = fold.score_of_own_world(other, population)
            effects = np.column_stack([crossed - start, end - crossed, end - start])
            self._scores[out] += self._sample.pair.sign(reference) * effects
            self._unreached[out] += fold.unreached(reference, other, population)
        self._capped[out] = fold.capped


class _HeldOutFold:
    """The regressions on the other folds, at one fold's rows. The letters are `CrossFitted`'s."""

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
        score = self._nuisances.propensity(inputs, self._out)(self._columns).clip(1e-12, 1 - 1e-12)
        return {control: (1 - score) / self._size[control], treated: score / self._size[treated]}

    def _ratio(self, g: Level, j: Level, s: Level) -> Array:
        """The density of j's mediators at the covariates of s, over that of group g."""
        return np.asarray(self._e[s] / self._e[j] * self._r[j] / self._r[g])

    def _weights(self, g: Level, j: Level, s: Level) -> Array:
        """The capped weights that give group g the mediators of j at the covariates of s."""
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
        """Each row's weight among the units whose density ratio is above the cap."""
        by_mediators = self._weights(j, j, s) * (self._ratio(g, j, s) > MAX_RATIO)
        odds = self._e[s] / self._e[self._sample.pair.other(s)]
        return np.asarray(np.maximum(by_mediators, self._member[s] * (odds > MAX_RATIO)))


class PartiallyLinear:
    """Robinson's (1988) regression of residuals on residuals, for fixed effects or a dose.

    A level that holds one group alone has no propensity score to weight by. So the effect is taken
    as constant, and estimated as

        sum of w (a - E[a | z]) (y - E[y | z])  /  sum of w (a - E[a | z])^2,

    which is right if either regression is. Both have every term that is found to matter for one of
    them (Belloni, Chernozhukov and Hansen, 2014). With z the covariates and the fixed effects this
    is the total effect, and with the mediators too the direct one.

    The terms are chosen once, and refitted under any weights. `bse` is as in `CrossFitted`.
    """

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
        errors = _errors_with_share(self(sample.weights).values, influence, sample.clusters)
        absorbed = self._bases[TOTAL].model_matrix.absorbed
        levels = LevelDegrees(absorbed, sample.everyone.by_row(), self._is_nested)
        self.bse = errors * np.sqrt(levels.correction(coefficients=1))

    def _is_nested(self, levels: Array) -> bool:
        clusters = self._sample.clusters
        return clusters is not None and lies_within(levels, clusters)

    def __call__(self, weights: Array) -> Estimate:
        total, direct = (self._effect(basis, weights)[0] for basis in self._bases.values())
        return Estimate(with_share({INDIRECT: total - direct, DIRECT: direct, TOTAL: total}))

    def _basis(self, inputs: Sequence[int]) -> Basis:
        """These variables and the fixed effects, with every term that matters for a or for y."""
        sample, rows, index = self._sample, self._sample.everyone, self._sample.treatment.index
        variables, (treatment,) = sample.graph.variables, sample.regressors().values()
        linear = ModelMatrix.of([*inputs, *sample.graph.fixed], variables)

        form = Form(linear.plus(ModelMatrix.of([index], variables).blocks), index, differing=False)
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
