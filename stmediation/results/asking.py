"""From a question in the user's terms to the functional that a fit evaluates."""

from collections.abc import Iterator

import numpy as np

from stmediation.checks.misfit import check_outcome_law
from stmediation.checks.overlap import check_policy
from stmediation.data.needs import Need
from stmediation.effects.estimator import Fit
from stmediation.effects.functional import ByGroup, Functional, parts_of
from stmediation.effects.interactions import FourWay, Threefold
from stmediation.effects.paths import PathEffects, check_listable, read_paths
from stmediation.effects.placebos import period_masks, with_placebos
from stmediation.effects.policies import Policy
from stmediation.effects.statistics import Statistics
from stmediation.errors import MediationError
from stmediation.results.analysis import Question
from stmediation.results.grouping import Subgroups
from stmediation.warning import MediationWarning, warnings_or_raise

_NEEDS = {
    "distribution": (Need.TREATED_OUTCOME_MODEL, Need.OUTCOME_WITHOUT_OFFSET, Need.ONE_MEAN),
    **dict.fromkeys(["four_way", "intervene", "threefold"], (Need.TREATED_OUTCOME_MODEL,)),
}


def _check_dag(fit: Fit, method: str) -> None:
    if fit.options.joint:
        raise MediationError(
            f"{method}() follows the DAG, which {fit.options.transport.name!r} transport ignores. "
            "Fit with a sequential one, such as transport='auto'."
        )


def contrasts_of(view: Fit, question: Question) -> ByGroup:
    """What the question asks of each group of the population, for one pair of levels."""
    sample, split = view.sample, view.estimator.split
    if question.policy is not None:
        _check_dag(view, "intervene")
        return dict.fromkeys(split, Policy(sample, *question.policy))
    if question.paths is not None:
        _check_dag(view, "paths")
        chosen = read_paths(sample, question.paths)
        if any(len(path) == 2 for path in chosen):
            view.offer.require("The direct path", Need.DIRECT_PATH)
        effects = {whole: PathEffects(sample, whole, chosen) for whole in set(split.values())}
        return {level: effects[whole] for level, whole in split.items()}
    if "threefold" in question.asked:
        return dict.fromkeys(split, Threefold(sample, view.options.attribution))
    if "four_way" in question.asked:
        four_way = FourWay(sample, question.at)
        if four_way.following:
            _check_dag(view, "With only some mediators in at, four_way")
        return dict.fromkeys(split, four_way)
    return split


def set_to(fit: Fit, question: Question, subgroups: Subgroups | None) -> Fit:
    """The same fitted model, set to estimate what the question asks."""
    if question.paths == ():
        check_listable(fit.sample)
    masks = None if subgroups is None else subgroups.masks(fit)
    for method in question.asked:  # here, since a variant may have what the fit does not
        fit.offer.require(f"{method}()", *_NEEDS.get(method, ()))
    if question.scale:
        question.scale.check(fit.sample)
    if question.periods:
        in_period = period_masks(fit, question.periods)
        masks = in_period if masks is None else np.vstack([mask & in_period for mask in masks])
        fit = with_placebos(fit)
    arms = {arm: contrasts_of(view, question) for arm, view in fit.views.items()}
    given = question.statistics
    statistics = None if given is None else Statistics(given, fit.sample)
    parts = parts_of(arms, fit.sample.graph.outcome.labels)
    return fit.asking(Functional(parts, masks, statistics, question.scale))


def warnings_of_question(fit: Fit, question: Question) -> Iterator[MediationWarning]:
    """The warnings of a policy that leaves the data, and of a statistic that the model misses."""
    rules = question.policy if question.at is None else (question.at, None, None)
    if rules is not None:
        policies = [Policy(view.sample, *rules) for view in fit.views.values()]
        worlds = {  # the control's are the same for every treated level
            level: (world, policy.natural[level])
            for policy in policies
            for level, world in policy.worlds.items()
        }
        found = [each for pair in worlds.values() for each in check_policy(fit, *pair)]
        yield from sorted(found, key=lambda each: -(each.share or 0))
    if (statistics := fit.estimator.functional.statistics) is not None:
        yield from warnings_or_raise(check_outcome_law(fit, statistics))
