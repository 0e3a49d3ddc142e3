"""Policies and paths: other worlds, under the fit's models and on its resamples."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from stmediation.data.sample import Level, Sample
from stmediation.diagnostics.reach import beyond_the_data
from stmediation.effects.bias import replicator
from stmediation.effects.estimands import Estimand, is_label
from stmediation.effects.estimator import Fit
from stmediation.effects.paths import PathEffects, read_paths
from stmediation.effects.policies import Policy
from stmediation.errors import MediationError, warn
from stmediation.inference.intervals import Inference
from stmediation.inference.resampler import Resampler
from stmediation.report.notes import bootstrap_notes, estimand, population, treated_levels
from stmediation.results import units
from stmediation.results.estimates import Estimates


class Intervention(Estimates):
    """Mean outcomes under a policy, from :meth:`MediationResult.intervene`.

    The labels are ``control``, ``treated`` and their ``gap``, then ``change[control]``,
    ``change[treated]`` and ``change[gap]`` against no policy.

    Attributes
    ----------
    counterfactuals : dict of DataFrame
        The population's mediators under the policy, in the ``"control"`` and ``"treated"`` worlds.
    """

    counterfactuals: dict[str, pd.DataFrame]
    # They are levels, beside which the changes would be too small to see.
    _not_drawn = ("control", "treated")

    def _title(self, key: Any) -> str:
        return f"Mean of {self._sample.outcome.name} under the policy"


class Paths(Estimates):
    """Effects along paths, from :meth:`MediationResult.paths`.

    Attributes
    ----------
    counterfactuals : DataFrame
        The mediators as the outcome sees them when the change runs along all these paths.
    """

    counterfactuals: pd.DataFrame

    def _title(self, key: Any) -> str:
        return f"Effects on {self._sample.outcome.name} along each path"


def _run(
    fit: Fit, resampler: Resampler, estimands: Mapping[Level, Estimand], title: str
) -> tuple[Inference, list[str]]:
    fit = fit.of(estimands)
    return resampler.infer(replicator(fit), fit.estimate.values, title), list(fit.estimate.values)


def _check_dag(fit: Fit, method: str) -> None:
    if fit.options.joint:
        raise MediationError(
            f"{method}() follows the DAG, which {fit.options.transport.name!r} transport ignores. "
            "Fit with a sequential one, such as transport='auto'."
        )


def intervene(
    fit: Fit, resampler: Resampler, index: pd.Index, both: Any, control: Any, treated: Any
) -> Intervention:
    _check_dag(fit, "intervene")
    sample = fit.sample
    plans = {k: Policy(view, both, control, treated) for k, view in sample.views.items()}
    worlds = {(each.worlds[k], each.natural[k]) for each in plans.values() for k in each.worlds}
    warnings = sorted(text for pair in worlds for text in beyond_the_data(fit, *pair))
    for warning in warnings:
        warn(warning)
    estimands = dict.fromkeys(fit.population, Estimand.joined(plans))
    inference, labels = _run(fit, resampler, estimands, "the policy")
    # Only a Poisson model has the origin of an outcome with two values.
    origin = sample.outcome.low * (fit.options.outcome != "poisson")
    means = np.array([is_label(k, "control") or is_label(k, "treated") for k in labels])
    shifted = inference.of(partial(np.add, origin * means), inference.ratios)
    notes = [
        f"Means are over {population(fit)}, in the worlds of {sample.treatment} = {sample.control} "
        f"(control) and {treated_levels(sample)} (treated). Changes are against no policy.",
        *_described(sample, next(iter(plans.values()))),
        *bootstrap_notes(resampler, inference),
        *warnings,
        "The means are causal only if, given its parents and the covariates, nothing unobserved "
        "drives both a mediator that is set and the outcome or a later mediator.",
    ]
    result = Intervention(sample, shifted, labels, notes=notes)
    set_by = {k: world for plan in plans.values() for k, world in plan.worlds.items()}

    def mediators(view: Fit, level: Level) -> pd.DataFrame:
        return units.mediators(view, fit.population.values(), index, lambda _: set_by[level])

    result.counterfactuals = {
        "control": mediators(fit, sample.control),
        "treated": units.by_level(fit, lambda view: mediators(view, view.sample.treated)),
    }
    return result


def _described(sample: Sample, plan: Policy) -> Iterator[str]:
    texts = {level: "; ".join(said) for level, said in plan.said.items()}
    for level, text in texts.items():
        if text and len(set(texts.values())) == 1:
            yield f"In both worlds {text}."
            return
        yield f"In the {sample.role(level)} world {text or 'nothing is set'}."


def paths(fit: Fit, resampler: Resampler, index: pd.Index, given: Sequence[Any]) -> Paths:
    _check_dag(fit, "paths")
    sample, chosen = fit.sample, read_paths(fit.sample, given)

    def effects(view: Fit) -> dict[Level, PathEffects]:
        return {
            k: PathEffects(view.sample, x, chosen) for k, x in view.estimator.decompositions.items()
        }

    def together(view: Fit) -> pd.DataFrame:
        each = effects(view)
        return units.mediators(view, fit.population.values(), index, lambda k: each[k].together)

    each = {prefix: effects(view) for prefix, view in fit.views.items()}
    joined = {k: Estimand.joined({p: x[k] for p, x in each.items()}) for k in fit.population}
    inference, labels = _run(fit, resampler, joined, "the paths")
    notes = [
        estimand(fit),
        "together is the effect along all these paths at once, and need not be their sum."
        if chosen
        else "interaction is what the paths give together beyond their sum. With it they add up to "
        "indirect.",
        *bootstrap_notes(resampler, inference),
        "Where a mediator passes a change along one edge and not another, the effect is identified "
        "only because units keep their ranks.",
    ]
    result = Paths(sample, inference, labels, notes=notes)
    result.counterfactuals = units.by_level(fit, together)
    return result
