"""The notes that say what a question's estimates are."""

from collections.abc import Iterator

from stmediation.data.treatment import as_written
from stmediation.effects.estimator import Fit
from stmediation.effects.interactions import FourWay
from stmediation.effects.policies import Policy
from stmediation.effects.scales import Scale
from stmediation.errors import listing
from stmediation.report.notes import estimand, population, treated_levels
from stmediation.results.analysis import Question


def meaning(fit: Fit, question: Question) -> Iterator[str]:
    """The notes on what is estimated, and over whom."""
    of_means = question.statistics is None
    if question.policy is not None:
        yield from _policy(fit, Policy(fit.sample, *question.policy), of_means)
    else:
        over = "averaged over" if of_means else "on each statistic of its distribution over"
        yield estimand(
            fit, over, with_reference={"threefold", "four_way"}.isdisjoint(question.asked)
        )

    if question.scale:
        yield from _ratios(fit, question)
    if "threefold" in question.asked:
        yield (
            "endowments is the effect of the treated level's mediators in the control's outcome "
            "model, and coefficients that of its outcome model at the control's mediators. "
            "interaction is what the two give together beyond that."
        )
    if "four_way" in question.asked:
        yield from _four_way(FourWay(fit.sample, question.at))

    if question.paths:
        yield "together is the effect along all these paths at once, and need not be their sum."
    elif question.paths is not None:
        yield (
            "interaction is what the paths give together beyond their sum. With it they add up to "
            "indirect."
        )
    if not of_means:
        yield _outcome_law(fit)
    if question.periods:
        yield (
            "Period 0 is the first treated one. Negative periods are placebos, from the adopters' "
            "untreated rows. Those rows are also fitted, so a cohort's placebos add up to about "
            "zero, and understate any difference in trends."
        )


def _ratios(fit: Fit, question: Question) -> Iterator[str]:
    quantity = "odds" if question.scale is Scale.ODDS else "means"
    yield (
        f"Rows that add up as differences multiply as {question.scale}. Tests are against 1, and "
        "tests and normal intervals are on the log scale. A share is a part of the difference in "
        f"{quantity}."
    )
    if len(fit.estimator.functional.parts) > 1:
        yield (
            "Each group is its own reference, so the parts are geometric means of two splits. Fit "
            "with reference='treated' for the usual natural effects."
        )


def _four_way(split: FourWay) -> Iterator[str]:
    yield f"In the controlled direct effect {'; '.join(next(iter(split.fixed.said.values())))}."
    if split.following:
        yield (
            f"Effects through {listing(split.following)} alone count as direct, since at does not "
            "name them. The other three parts then rest on units keeping their ranks."
        )


def _policy(fit: Fit, policy: Policy, of_means: bool) -> Iterator[str]:
    sample, base = fit.sample, as_written(fit.sample.pair.control)
    yield (
        f"{'Means' if of_means else 'Statistics'} are over {population(fit)}, in the worlds of "
        f"{sample.treatment.name} = {base} (control) and {treated_levels(sample)} "
        "(treated). Changes are against no policy."
    )
    control, treated = ("; ".join(rules) for rules in policy.said.values())
    if control and control == treated:
        yield f"In both worlds {control}."
    else:
        yield f"In the control world {control or 'nothing is set'}."
        yield f"In the treated world {treated or 'nothing is set'}."


def _outcome_law(fit: Fit) -> str:
    sample, forms = fit.sample, fit.model.outcome.equation.law.forms
    words = list(set(forms.values()))
    if len(words) > 1:
        name = sample.treatment.name
        words = [f"{form} ({name} = {as_written(level)})" for level, form in forms.items()]
    return f"The law of {sample.graph.outcome.name}: {'; '.join(words)}."


def assumptions(question: Question) -> Iterator[str]:
    """The note on what a policy's or a path's effects assume beyond the fit's own."""
    if question.policy is not None:
        yield (
            "The means are causal only if, given its parents and the covariates, nothing "
            "unobserved drives both a mediator that is set and the outcome or a later mediator."
        )
    if question.paths is not None:
        yield (
            "Where a mediator passes a change along one edge and not another, the effect is "
            "identified only because units keep their ranks."
        )
