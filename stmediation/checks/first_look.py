"""The propensity score with which the checks take a first look at a fit.

Tuning a propensity score would be over half of the checks' work. But the default models have fitted
one already, for their balancing terms: the same regression, allowed fewer coefficients. So each
check runs on that first. Only if it comes near a finding is it run again on the fit's own
propensity score, which alone decides what is said.
"""

from stmediation.data.model_matrix import ModelMatrix
from stmediation.effects.estimator import Fit
from stmediation.effects.propensity import GroupPropensity
from stmediation.regression.classes import LogitFit, too_many

NEAR = 0.7  # of a check's threshold: a statistic beyond it calls for the second look
_MOST_CELLS = 50_000  # with more, a second look at the rows costs more than the tuning does


def rough_propensity(fit: Fit) -> GroupPropensity | None:
    """The propensity score that the default models fitted, if a first look with it pays.

    It is no fair guide if it leaves out a variable, such as one that is constant in a group. Nor
    is it with so many groups that the fit's own is another kind of model.
    """
    sample, graph = fit.sample, fit.sample.graph
    if len(sample.everyone.counts) > _MOST_CELLS:
        return None
    given_all = fit.estimator.odds.get(frozenset(graph.predictors))
    given_covariates = fit.estimator.odds.get(frozenset(graph.covariates))
    if given_all is None or (graph.covariates and given_covariates is None):
        return None
    linear = ModelMatrix.of(graph.predictors, graph.variables)
    if too_many(linear, len(sample.groups)):
        return None
    return GroupPropensity(
        given_all=LogitFit(given_all.probabilities),
        given_covariates=LogitFit(given_covariates.probabilities) if given_covariates else None,
        sizes={level: float(group.weights.sum()) for level, group in sample.groups.items()},
        design=linear.plus(given_all.terms),
    )
