"""Other methods beside the fit's own, on the same rows and resamples.

A method is a classical baseline, another transport, or a variant of the model's arguments.
"""

from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.baselines.doubly_robust import DoublyRobust
from stmediation.baselines.oaxaca import Oaxaca
from stmediation.baselines.sem import LinearSem
from stmediation.checks.first_stage import check_first_stages
from stmediation.data.needs import Need
from stmediation.effects.estimator import Estimator, Fit
from stmediation.effects.keys import Estimate, Key, by_block, over_arms
from stmediation.effects.options import Options
from stmediation.effects.replicates import statistic_of_baseline, statistic_of_fit
from stmediation.errors import MediationError, check_choice
from stmediation.estimands.analysis import Analysis, read_dataset
from stmediation.estimands.base import Answer, Aspect, Estimand, Plan
from stmediation.formula.names import Names, Scope
from stmediation.formula.specification import Specification
from stmediation.identification.dataset import Dataset
from stmediation.inference.intervals import Inference
from stmediation.inference.resampler import Resampler, commonest_causes
from stmediation.inference.sampling import shared_resampler
from stmediation.progress import steps
from stmediation.report.notes import seeded
from stmediation.report.summary import Facts, facts
from stmediation.transport.options import METHODS, Option, check_methods
from stmediation.warning import DroppedRowsWarning, SpecificationWarning, silence, warn, warn_now

BASELINES: dict[str, Callable[[Estimator], Any]] = {
    "linear_sem": LinearSem,
    "oaxaca": Oaxaca,
    "doubly_robust": DoublyRobust,
}


@dataclass(frozen=True, eq=False)
class ByMethod(Estimand):
    """The same effects by the fit's own method, and by each of these methods and variants."""

    methods: tuple[Any, ...]
    variants: Mapping[str, Any]
    scope: Mapping[str, Any]  # the caller's values that the variants' formulas use

    method = "compare"
    aspect = Aspect.METHODS
    excludes: ClassVar = {Aspect.METHODS: "Name all the methods in one call."}
    precedence = 1

    def run(self, plan: Plan) -> Answer:
        fit, resampler = plan.fit, plan.suited
        others = self._usable_methods(plan)
        warn_now(*plan.all_warnings)  # before the long work, so that the user can stop it

        # If nothing else is asked, the fit's own column has been resampled already.
        own = plan.analysis.inference.first(resampler.scheme.count)
        if len(plan.estimand.questions) > 1 or own.replicates < resampler.scheme.count:
            own = resampler.infer(statistic_of_fit(fit), f"{plan.estimand.method}()")
        return _side_by_side(fit, own, others, resampler)

    def _usable_methods(self, plan: Plan) -> dict[str, "ComparedMethod"]:
        """By name, each method and variant, set to estimate the rest of the estimand.

        One that cannot is left out with a warning. If none can, the first refusal is raised.
        """
        methods: dict[str, ComparedMethod] = {}
        refusals: dict[str, MediationError] = {}
        for name, prepare in self._preparations(plan).items():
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

    def _preparations(self, plan: Plan) -> dict[str, Callable[[], "ComparedMethod"]]:
        """By name, a function that prepares each method. A name that is unknown is refused here."""
        fit, known = plan.model, _known_variants(plan.analysis)
        methods = _listed(self.methods)
        variants = {name: known[name] for name in methods if _is_among(name, known)}
        variants |= self.variants
        named = _named(fit.estimator, [each for each in methods if not _is_among(each, known)])
        if not named and not variants and known:
            variants = known
        elif not named and not variants:
            usual = ["linear_sem", "oaxaca"] if fit.sample.both_observed else ["linear_sem"]
            named = dict.fromkeys(usual)

        preparations: dict[str, Callable[[], ComparedMethod]] = {}
        for name, option in named.items():
            if option is None:
                preparations[name] = partial(_baseline, name, plan)
            else:
                preparations[name] = partial(_transport, name, option, plan)
        for name, changes in variants.items():
            if name in ("transport", *named):
                raise MediationError(f"The comparison has a column {name!r}. Rename the variant.")
            preparations[name] = partial(_variant, name, changes, self.scope, plan)
        return preparations

    def facts(
        self, analysis: Analysis, resampler: Resampler, names: Sequence[str]
    ) -> dict[str, Facts]:
        """What a table of several models says under each of these columns."""
        changes = {**_known_variants(analysis), **self.variants}
        with silence():  # compare() has given their warnings
            variants = {
                name: _fit_variant(analysis, changes[name], self.scope)
                for name in names
                if name in changes
            }
        resampler = shared_resampler(
            resampler, {name: fit.sample for name, (_, fit) in variants.items()}
        )
        own_design = resampler.sample is analysis.resampler.sample

        found = {}
        for name in names:
            dataset, fit = variants.get(name, (analysis.dataset, analysis.fit))
            outcome = fit.sample.graph.outcome.name
            found[name] = {"Outcome": outcome, **facts(dataset, fit, resampler)}
            if name not in variants and name in BASELINES:
                is_robust = name == "doubly_robust"
                found[name]["Outcome model"] = "its own" if is_robust else "ols"
                if is_robust and own_design and resampler.default_scheme.matches_sandwich:
                    found[name]["Std. errors"] = "analytic"
        return found


class Baseline:
    """A classical estimator, run on each pair of levels. `bse` has any analytic errors."""

    def __init__(self, name: str, fit: Fit) -> None:
        self._arms = {arm: BASELINES[name](view.estimator) for arm, view in fit.views.items()}
        self.description = next(iter(self._arms.values())).description
        errors: list[Any] = [getattr(each, "bse", None) for each in self._arms.values()]
        self.bse = None if errors[0] is None else np.concatenate(errors)

    def __call__(self, weights: Array) -> Estimate:
        return Estimate(over_arms({arm: each(weights).values for arm, each in self._arms.items()}))


@dataclass(frozen=True)
class ComparedMethod:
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
        if own_design and resampler.default_scheme.matches_sandwich:
            inference = replace(inference, analytic=self.estimator.bse)
        return list(point), inference


def _listed(methods: Sequence[Any]) -> Sequence[Any]:
    """The methods, whether they were given one by one or in a list."""
    return methods[0] if len(methods) == 1 and type(methods[0]) in (list, tuple) else methods


def _is_among(method: Any, names: Container[str]) -> bool:
    return isinstance(method, str) and method in names


def _named(estimator: Estimator, methods: Sequence[Any]) -> dict[str, Option | None]:
    """By its column's name, each method's transport, or None for a baseline."""
    named: dict[str, Option | None] = {}
    for method in methods:
        if isinstance(method, str):
            check_choice("method", method, [*BASELINES, *METHODS])
            if method in BASELINES:
                named[method] = None
                continue
        option = replace(estimator.options, transport=method).transport
        if isinstance(option, dict):
            base = ", ".join(f"{key}: {value.name}" for key, value in option.items()) or "auto"
        else:
            base = option.name
        name, copies = base, 1
        while named.setdefault(name, option) != option:
            copies += 1
            name = f"{base} ({copies})"
    return named


def _asked(plan: Plan, fit: Fit) -> Fit:
    """Another method's fit, set to estimate the plan's estimand."""
    fit = plan.estimand.asked_of(fit)
    _ = fit.estimate  # any refusal comes now, before the long work
    return fit


def _baseline(name: str, plan: Plan) -> ComparedMethod:
    fit = plan.model
    fit.offer.require("A classical method", Need.CLASSICAL_METHODS)
    chained = [step.method for step in plan.estimand.questions if not isinstance(step, ByMethod)]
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
    return ComparedMethod(baseline, [f"{name} is {baseline.description}{untrimmed}"])


def _transport(name: str, option: Option, plan: Plan) -> ComparedMethod:
    fit = plan.model
    check_methods(option, fit.sample)
    estimator = replace(fit.estimator, options=replace(fit.options, transport=option))
    methods = dict.fromkeys(option.values() if isinstance(option, dict) else [option])
    configured = [repr(method) for method in methods if method != type(method)()]
    notes = [f"{name} uses {', '.join(configured)}."] if configured else []
    with steps(len(fit.sample.graph.nodes), name, plan.resampler.progress):
        other = Fit(estimator.with_transport(option))
    return ComparedMethod(_asked(plan, other), notes)


# Variants of the model


def _known_variants(analysis: Analysis) -> dict[str, Any]:
    """By name, what stands in for the classical methods, if they do not apply to this study."""
    dataset = analysis.dataset
    if Need.CLASSICAL_METHODS in dataset.offer:
        return {}
    return dataset.identification.variants(dataset)


def scope_of_variants(
    analysis: Analysis, variants: Mapping[str, Any], callers: Mapping[str, Any]
) -> Scope:
    """Check some variants' arguments, and return the caller's values that their terms use."""
    frame, scope = analysis.dataset.frame, Scope()
    known = {**callers, **analysis.dataset.spec.scope}
    for name, changes in variants.items():
        _check_variant(name, changes, analysis.options)
        options = replace(analysis.options, **changes)
        names = Names(frame.columns, len(frame), known)
        scope.update(Specification(options.formula, options.dag, names, options.instruments).scope)
    return scope


def _check_variant(name: str, changes: Any, options: Options) -> None:
    if not isinstance(changes, Mapping):
        raise MediationError(
            f"The variant {name!r} must be a dict of the model's arguments, as in "
            f"compare(linear=dict(outcome='ols')); got {changes!r}."
        )
    if "data" in changes:
        raise MediationError(
            f"The variant {name!r} cannot have other data, because it shares the fit's "
            "resamples. Put all the columns in one frame."
        )
    for argument in changes:
        check_choice("argument", argument, vars(options))


def _fit_variant(
    analysis: Analysis, changes: Mapping[str, Any], scope: Mapping[str, Any]
) -> tuple[Dataset, Fit]:
    """The model with other arguments, read and fitted on the analysis's rows and clusters."""
    options = replace(analysis.options, **changes)
    dataset = read_dataset(
        options,
        analysis.dataset.frame,
        {**scope, **analysis.dataset.spec.scope},
        cluster=analysis.dataset.selection.cluster,
        among=analysis.fit.sample.everyone.position,
    )
    with steps(len(dataset.sample.graph.nodes) + 1, "the models", analysis.resampler.progress):
        fit = Fit(Estimator.tune(dataset.sample, dataset.identification, options))
    pair = analysis.fit.sample.pair
    if pair.named or {"formula", "control", "treated"} & changes.keys():
        return dataset, fit
    return dataset, fit.comparing(*pair.levels)  # the analysis may contrast two of its levels


def _variant(
    name: str, changes: Mapping[str, Any], scope: Mapping[str, Any], plan: Plan
) -> ComparedMethod:
    dataset, variant = _fit_variant(plan.analysis, changes, scope)
    notes = list(_variant_notes(name, changes, variant, plan.analysis.fit))
    if changes.get("instruments"):  # else the fit has warned of them
        for weak in check_first_stages(variant, plan.resampler):
            warn(weak)
            notes += weak.findings
    for step in plan.estimand.steps:
        variant = step.refit(dataset, variant)
    return ComparedMethod(_asked(plan, variant), notes)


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


# Their estimates, side by side


def _side_by_side(
    fit: Fit, own: Inference, others: Mapping[str, ComparedMethod], resampler: Resampler
) -> Answer:
    """The fit's estimates and then each method's, under the keys that any of them has."""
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
    axes = {Aspect.METHODS: pd.Index(["transport", *others], name="method")}
    return Answer(Inference.joined(parts), every_key, notes, axes)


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
