"""Other methods beside the fit's own, on the same rows and resamples."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from stmediation.arrays import Array
from stmediation.baselines.doubly_robust import DoublyRobust
from stmediation.baselines.oaxaca import Oaxaca
from stmediation.baselines.sem import LinearSem
from stmediation.data.needs import Need
from stmediation.data.sample import Sample
from stmediation.effects.estimator import Estimator, Fit
from stmediation.effects.keys import Estimate, Key, by_block, over_arms
from stmediation.effects.replicates import statistic_of_baseline, statistic_of_fit
from stmediation.errors import MediationError, check_choice
from stmediation.inference.intervals import Inference
from stmediation.inference.resampler import Resampler, commonest_causes
from stmediation.inference.sampling import shared_resampler
from stmediation.report.header import Facts, facts
from stmediation.report.notes import seeded
from stmediation.results.analysis import Analysis, Methods, Question
from stmediation.results.asking import set_to
from stmediation.results.grouping import Subgroups
from stmediation.transport.options import METHODS, Option, check_methods
from stmediation.warning import DroppedRowsWarning, SpecificationWarning, silence, warn

BASELINES: dict[str, Callable[[Estimator], Any]] = {
    "linear_sem": LinearSem,
    "oaxaca": Oaxaca,
    "doubly_robust": DoublyRobust,
}


def _linear_variant(sample: Sample) -> dict[str, Any]:
    """What compare() sets beside a fit by default, where the classical methods do not apply."""
    family = "ols" if sample.graph.outcome.exposure is None else "poisson"
    return {"linear": {"outcome": family, "transport": "shift"}}


class Baseline:
    """A classical estimator of each pair of levels, as one. It may have its own errors, `bse`."""

    def __init__(self, name: str, fit: Fit) -> None:
        self._arms = {arm: BASELINES[name](view.estimator) for arm, view in fit.views.items()}
        self.description = next(iter(self._arms.values())).description
        errors: list[Any] = [getattr(each, "bse", None) for each in self._arms.values()]
        self.bse = None if errors[0] is None else np.concatenate(errors)

    def __call__(self, weights: Array) -> Estimate:
        return Estimate(over_arms({arm: each(weights).values for arm, each in self._arms.items()}))


@dataclass(frozen=True)
class Method:
    """One column of a comparison, ready to run, and the notes that say what it is."""

    estimator: Fit | Baseline
    notes: list[str]

    def infer(
        self, resampler: Resampler, name: str, *, own_design: bool
    ) -> tuple[list[Key], Inference]:
        """Its keys, and its estimates with their replicates.

        A baseline's analytic errors hold only if the resamples are of the fit's `own_design`.
        """
        if isinstance(self.estimator, Fit):
            fit, point = self.estimator, self.estimator.estimate.values
            return list(point), resampler.among(fit.sample).infer(statistic_of_fit(fit), name)
        point = self.estimator(resampler.sample.weights).values
        inference = resampler.infer(statistic_of_baseline(self.estimator, point), name)
        if own_design and resampler.default_scheme.plain:
            inference = replace(inference, analytic=self.estimator.bse)
        return list(point), inference


def _named(like: Estimator, methods: Sequence[Any]) -> dict[str, Option | None]:
    """By its column's name, each method's transport, or None for a baseline."""
    if len(methods) == 1 and type(methods[0]) in (list, tuple):
        methods = methods[0]
    named: dict[str, Option | None] = {}
    for method in methods:
        if isinstance(method, str):
            check_choice("method", method, [*BASELINES, *METHODS])
            if method in BASELINES:
                named[method] = None
                continue
        option = replace(like.options, transport=method).transport
        if isinstance(option, dict):
            base = ", ".join(f"{key}: {value.name}" for key, value in option.items()) or "auto"
        else:
            base = option.name
        name, copies = base, 1
        while named.setdefault(name, option) != option:
            copies += 1
            name = f"{base} ({copies})"
    return named


def _baseline(name: str, fit: Fit, question: Question) -> Method:
    fit.offer.require("A classical method", Need.CLASSICAL_METHODS)
    chained = [method for method in question.asked if method != "compare"]
    if chained:
        raise MediationError(
            f"{name!r} gives only the split of the whole population's mean, so it cannot go with "
            f"{chained[0]}(). In place of the classical methods, which are compare()'s default, "
            "name transports or variants, as in "
            "compare(linear=dict(outcome='ols', transport='shift'))."
        )
    baseline = Baseline(name, fit)
    baseline(fit.sample.weights)  # any refusal comes now, before the long work
    untrimmed = f" Trimming is not applied to {name}." if fit.trimmed else ""
    return Method(baseline, [f"{name} is {baseline.description}{untrimmed}"])


def _transport(name: str, option: Option, fit: Fit, ask: Callable[[Fit], Fit]) -> Method:
    check_methods(option, fit.sample)
    estimator = replace(fit.estimator, options=replace(fit.options, transport=option))
    methods = dict.fromkeys(option.values() if isinstance(option, dict) else [option])
    configured = [repr(method) for method in methods if method != type(method)()]
    notes = [f"{name} uses {', '.join(configured)}."] if configured else []
    return Method(ask(Fit(estimator.with_transport(option))), notes)


def _variant(
    name: str,
    given: Methods,
    analysis: Analysis,
    subgroups: Subgroups | None,
    ask: Callable[[Fit], Fit],
) -> Method:
    changes = given.variants[name]
    dataset, variant = analysis.model._variant(analysis, given.scope, changes)
    notes = list(_variant_notes(name, changes, variant, analysis.fit))
    return Method(ask(subgroups.refit(dataset, variant) if subgroups else variant), notes)


def _variant_notes(name: str, changes: Mapping[str, Any], variant: Fit, fit: Fit) -> Iterator[str]:
    if list(variant.views) != list(fit.views):
        raise MediationError(
            f"The variant {name!r} has other treated levels than the fit, so their labels do "
            "not line up. Fit it on its own."
        )
    if variant.sample.nobs < fit.sample.nobs:
        lost = fit.sample.nobs - variant.sample.nobs
        share = lost / fit.sample.nobs
        fewer_rows = DroppedRowsWarning(
            f"{name} can use only {variant.sample.nobs:,} of the fit's {fit.sample.nobs:,} rows, "
            "so its difference is partly one of samples.",
            "Drop the others before fitting.",
            rows=lost,
            share=share,
        )
        warn(fewer_rows)
        yield from fewer_rows.findings
    given = [
        "other weights"
        if argument == "weights" and not isinstance(value, str | None)
        else f"{argument}={value!r}"
        for argument, value in changes.items()
    ]
    yield f"{name} is the model with {', '.join(given) or 'no change'}."


def other_methods(
    analysis: Analysis, fit: Fit, question: Question, subgroups: Subgroups | None
) -> dict[str, Method]:
    """By name, each method and variant that the question compares, set to the rest of it.

    `fit` is the analysis's own, refitted for any subgroups.

    One that cannot serve is left out with a warning. If none can, the first refusal is raised.
    """
    if question.methods is None:
        return {}
    methods: dict[str, Method] = {}
    refusals: dict[str, MediationError] = {}
    for name, prepare in _preparations(analysis, fit, question, subgroups).items():
        try:
            methods[name] = prepare()
        except MediationError as refusal:
            refusals[name] = refusal
    if not methods:
        raise next(iter(refusals.values()))

    last = list(methods.values())[-1]
    for name, reason in refusals.items():
        left_out = SpecificationWarning(f"{name} is left out of the comparison.", str(reason))
        warn(left_out)
        last.notes.extend(left_out.findings)
    return methods


def _preparations(
    analysis: Analysis, fit: Fit, question: Question, subgroups: Subgroups | None
) -> dict[str, Callable[[], Method]]:
    """By name, a function that prepares each method. A name that is unknown is refused here."""
    given = question.methods
    assert given is not None
    named = _named(fit.estimator, given.methods)
    if not named and not given.variants and Need.CLASSICAL_METHODS not in fit.offer:
        given = replace(given, variants=_linear_variant(fit.sample))
    elif not named and not given.variants:
        usual = ["linear_sem", "oaxaca"] if fit.sample.both_observed else ["linear_sem"]
        named = dict.fromkeys(usual)

    def ask(other: Fit) -> Fit:
        other = set_to(other, question, subgroups)
        _ = other.estimate  # any refusal comes now, before the long work
        return other

    preparations: dict[str, Callable[[], Method]] = {}
    for name, option in named.items():
        if option is None:
            preparations[name] = partial(_baseline, name, fit, question)
        else:
            preparations[name] = partial(_transport, name, option, fit, ask)
    for name in given.variants:
        if name in ("transport", *named):
            raise MediationError(f"The comparison has a column {name!r}. Rename the variant.")
        preparations[name] = partial(_variant, name, given, analysis, subgroups, ask)
    return preparations


def side_by_side(
    fit: Fit, own: Inference, others: Mapping[str, Method], resampler: Resampler
) -> tuple[Inference, list[Key], list[str]]:
    """The fit's estimates and then each method's, the keys that any of them has, and the notes."""
    fits = {name: x.estimator for name, x in others.items() if isinstance(x.estimator, Fit)}
    shared = shared_resampler(resampler, {name: each.sample for name, each in fits.items()})
    own_design = shared is resampler

    same_rows = all(each.sample.nobs == fit.sample.nobs for each in fits.values())
    notes = [f"All methods use the same {fit.sample.nobs:,} rows."] if same_rows else []
    if shared.scheme.count:
        notes.append(
            f"Standard errors are from the same {shared.in_words}{seeded(shared)} for each "
            "method. Differences are paired."
        )
        notes += shared.description.notes
    if not own_design:
        own = shared.infer(statistic_of_fit(fit), "transport")
        notes.append(
            f"The fit's own {resampler.scheme.describe(resampler.units)} would break up the levels "
            "of a variant's fixed effect. So the errors of transport here are not the fit's."
        )

    columns = [(list(fit.estimate.values), own)]
    for name, method in others.items():
        keys, inference = method.infer(shared, name, own_design=own_design)
        columns.append((keys, inference))
        notes += method.notes
        if inference.failures:
            causes = commonest_causes(inference.failures)
            notes.append(f"Failed replicates of {name} are left out. Causes: {causes}.")

    every_key = _every_key([keys for keys, _ in columns])
    parts = [(inference, _positions(every_key, keys, inference)) for keys, inference in columns]
    return Inference.joined(parts), every_key, notes


def facts_by_method(
    analysis: Analysis, question: Question, names: Sequence[str]
) -> dict[str, Facts]:
    """What a table of several models says under each of these columns of a comparison."""
    given = question.methods
    assert given is not None
    changes = given.variants or _linear_variant(analysis.fit.sample)
    with silence():  # compare() has given them
        variants = {
            name: analysis.model._variant(analysis, given.scope, changes[name])
            for name in names
            if name in changes
        }
    samples = {name: fit.sample for name, (_, fit) in variants.items()}
    resampler = shared_resampler(analysis.resamples(question.n_boot), samples)

    found = {}
    for name in names:
        dataset, fit = variants.get(name, (analysis.dataset, analysis.fit))
        found[name] = {"Outcome": fit.sample.graph.outcome.name, **facts(dataset, fit, resampler)}
        if name not in variants and name in BASELINES:
            is_robust = name == "doubly_robust"
            found[name]["Outcome model"] = "its own" if is_robust else "ols"
            if (
                is_robust
                and resampler.default_scheme.plain
                and resampler.sample is analysis.resampler.sample
            ):
                found[name]["Std. errors"] = "analytic"
    return found


def _every_key(key_lists: Sequence[Sequence[Key]]) -> list[Key]:
    """The keys in any of the lists, level by level, with each level's share last."""
    seen: dict[Key, Key] = {}
    for keys in key_lists:
        seen |= {key: key for key in keys}
    every = []
    for of_level in by_block(seen).values():
        every += sorted(of_level.values(), key=lambda key: key.is_share)
    return every


def _positions(wanted: Sequence[Key], keys: Sequence[Key], inference: Inference) -> Array:
    """Where the wanted keys are in each of a method's columns, or -1 for those that it lacks."""
    position = {key: k for k, key in enumerate(keys)}
    within = np.array([position.get(key, -1) for key in wanted])
    starts = np.arange(0, len(inference.point), len(keys))[:, None]
    return np.where(within < 0, -1, starts + within).ravel()
