"""The inverse-propensity covariate that makes an outcome model doubly robust.

A group g's model is averaged over the other groups' values of some variables z. Its bias there is
the mean of its own residuals, weighted by the odds of not being in it,

    (1 - P(g | z)) / P(g | z).

With those odds as a regressor that mean goes to zero, however the other terms are shrunk (Bang and
Robins, 2005).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stmediation.arrays import MOST_KEPT, NULL_SD, Array, Columns, Recurring, evenly_spaced, mean
from stmediation.data.model_matrix import ModelMatrix
from stmediation.regression.families import Frequencies
from stmediation.regression.fitted_odds import record_odds
from stmediation.regression.observations import Observations
from stmediation.regression.penalised import Penalised
from stmediation.regression.prior import FOR_ODDS
from stmediation.regression.surface import Surface
from stmediation.regression.terms import Form, Memo, Term, constant_in_a_group, each_group

_MOST_ODDS = 10  # the cap on the odds, relative to the marginal odds, as in weight truncation
_ROWS_A_LABEL = 100  # that the propensity is fitted on, if there are so many
_MILD = 0.5  # of a usual term's prior sd: it corrects only what the other terms leave
# Rows times divergence. Below it, a typical omitted term biases a mean by under half its error.
_BALANCED = 30
_FARTHEST = 20  # of the odds' own standard deviations. Trainees are 8 from survey controls.


def _relative_odds(probability: Array, usual: Array) -> Array:
    """Return the odds against a group, over those at its `usual` probability, softly capped."""
    numerator = (1 - probability) * usual
    denominator = probability * (1 - usual)
    return np.asarray(numerator / (denominator + numerator / _MOST_ODDS))


@dataclass(frozen=True, eq=False)
class BalancingOdds:
    """A factor: the odds against each row's own group, centred and scaled within that group."""

    inputs: tuple[int, ...]  # the treatment, then z
    propensity: Surface  # P(g | z)
    usual: Array  # (groups,) P(g)
    centre: Array  # (groups,)
    scale: Array  # (groups,)
    width = 1

    @cached_property
    def _memo(self) -> Memo:
        return Memo()

    def __call__(self, columns: Columns) -> Array:
        # The odds are of the covariates alone in a mediator's law, and so the same in every world.
        if (
            isinstance(columns, Recurring)
            and columns.source.count <= MOST_KEPT
            and columns.unchanged(self.inputs)
        ):
            return columns.select(columns.source.once(self, self._values))
        return self._values(columns)

    def _propensities(self, columns: Columns) -> tuple[Array, Array | None]:
        return self.propensity.evaluate(list(columns))

    def _values(self, columns: Columns) -> Array:
        treatment, *given = self.inputs
        group = columns[treatment].astype(np.intp)
        probabilities, point = self._memo.call(self._propensities, given, columns)
        if point is None:
            point = np.arange(len(group))
        own = probabilities.take(group * probabilities.shape[1] + point)
        odds = _relative_odds(own, self.usual.take(group))
        return np.asarray((odds - self.centre.take(group)) * self.scale.take(group))[None]


def balancing_terms(treatment: int, given: Sequence[int], data: Observations) -> tuple[Term, ...]:
    """Return a term for each group, in the variables `given`, or none if the groups are balanced.

    Where the others are far from a group, its odds rest on a few rows, and a fit to them is mostly
    noise. So the term is scaled down, which narrows its prior, by a power of their chi-square
    divergence: the gap in the odds' mean between the others and the group. That halves it at a
    divergence of one, as between normal groups whose means are 0.8 standard deviations apart.

    Where a covariate separates a group, its odds hardly vary. Its rows then say nothing of the term
    at the others' odds, so the term is zero.
    """
    given = [i for i in given if data.variables[i].shrunk or not data.variables[i].absorbed]
    lacking = constant_in_a_group(given, treatment, data.columns, data.variables)
    given = [i for i in given if i not in lacking]  # no weights can balance those
    if not given:
        return ()
    total_weight = data.weights.sum()
    labels = max(len(data.variables[i].levels) for i in given)
    data = data.take(evenly_spaced(len(data.weights), max(FOR_ODDS.points, _ROWS_A_LABEL * labels)))
    groups = each_group(treatment, data.variables)
    codes = data.columns[treatment].astype(np.intp)
    usual = np.bincount(codes, data.weights, len(groups)) / data.weights.sum()
    if not usual.all():  # the subsample missed a group of a few rows
        return ()

    form = Form(ModelMatrix.of(given, data.variables), shrinks_bases=True)
    response = Frequencies.of_labels(len(groups))
    regression = Penalised(form, response, codes, data, budget=FOR_ODDS)
    record_odds(given, regression)
    propensity = regression.full
    odds_by_group = _relative_odds(propensity(data.columns), usual).T

    centre, scale, divergence = np.zeros((3, len(groups)))
    for g, odds in enumerate(odds_by_group):
        in_group = data.weights * (codes == g)
        in_others = data.weights * (codes != g)
        centre[g] = mean(odds, in_group)
        divergence[g] = mean(odds, in_others) - centre[g]
        sd = max(np.sqrt(mean((odds - centre[g]) ** 2, in_group)), NULL_SD)
        scale[g] = _MILD / sd / (1 + divergence[g] ** 4)
        if divergence[g] > _FARTHEST * sd:
            scale[g] = 0
    if divergence.max() * total_weight < _BALANCED:
        return ()

    factor = BalancingOdds((treatment, *given), propensity, usual, centre, scale)
    term = Term((factor,), "odds", order=0)
    return tuple(group.times(term, order=0) for group in groups)
