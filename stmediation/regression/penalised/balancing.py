"""The term that makes a group's fit right on average where the other groups are.

A group's model is averaged over the others' values of some variables z. Its error there is the
mean of its own residuals, weighted by the odds of not being in it, given z. With those odds as a
regressor that mean goes to zero, however the other terms are shrunk (Bang and Robins, 2005).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stmediation.arrays import Array, Columns, mean, std, thin
from stmediation.data.design import Design
from stmediation.regression.penalised.effort import FOR_ODDS
from stmediation.regression.penalised.observations import Observations
from stmediation.regression.penalised.regression import Penalised
from stmediation.regression.penalised.responses import Frequencies
from stmediation.regression.penalised.surface import Surface
from stmediation.regression.penalised.terms import Form, Term, each_group

_MOST_ODDS = 10  # times their usual size: rows that would stand for more are too few to rely on
_FAR = 1.0  # a distance: that of normal groups whose means are 0.8 standard deviations apart
_MILD = 0.5  # of a usual term's spread: it has only to mend what the other terms leave
# Rows times distance. Below it, a term of the usual spread biases a mean by under half its error.
_BALANCED = 30
_ALIKE = 1e-6  # odds that vary less than this differ by rounding error alone


def _against(shares: Array, usual: Array) -> Array:
    """The odds against some shares, over those against the usual ones, and softly capped."""
    odds = (1 - shares) * usual
    return np.asarray(odds / (shares * (1 - usual) + odds / _MOST_ODDS))


@dataclass(frozen=True, eq=False)
class Odds:
    """A factor: the odds against each row's own group, centred and scaled within that group."""

    inputs: tuple[int, ...]  # the treatment, then z
    shares: Surface
    usual: Array  # by group, as are the next two
    centre: Array
    scale: Array
    width = 1

    def __call__(self, columns: Columns) -> Array:
        group = columns[self.inputs[0]].astype(np.intp)
        shares, at = self.shares.evaluate(columns)
        own = shares[group, np.arange(len(group)) if at is None else at]
        odds = _against(own, self.usual[group])
        return np.asarray((odds - self.centre[group]) * self.scale[group])[None]


def balancing_terms(treatment: int, given: Sequence[int], data: Observations) -> tuple[Term, ...]:
    """One for each group, of order zero.

    Where the others are far from a group, its odds rest on a few rows, and a fit to them is mostly
    noise. So the term is scaled down, which narrows its prior, by a power of that distance: the
    gap in the odds' mean between the others and the group (the chi-square divergence).
    """
    given = [i for i in given if not data.variables[i].absorbed]
    if not given:
        return ()
    rows = data.weights.sum()
    data = data.take(thin(len(data.weights), FOR_ODDS.points))
    groups = each_group(treatment, data.variables)
    codes, weights = data.columns[treatment].astype(np.intp), data.weights
    usual = np.bincount(codes, weights, len(groups)) / weights.sum()
    if not usual.all():  # a group of a few rows in a large sample
        return ()
    form, response = Form(Design.of(given, data.variables)), Frequencies.of_labels(len(groups))
    shares = Penalised(form, response, codes, data, effort=FOR_ODDS).full

    centre, scale, distances = np.zeros((3, len(groups)))
    for k, odds in enumerate(_against(shares(data.columns), usual).T):
        own, others = weights * (codes == k), weights * (codes != k)
        centre[k] = mean(odds, own)
        distances[k] = mean(odds, others) - centre[k]
        scale[k] = _MILD / max(std(odds, own), _ALIKE) / (1 + (distances[k] / _FAR) ** 4)
    if distances.max() * rows < _BALANCED:
        return ()
    term = Term((Odds((treatment, *given), shares, usual, centre, scale),), "odds", order=0)
    return tuple(group.times(term, order=0) for group in groups)
