"""Other methods beside the fit's own, on the same rows and resamples."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stmediation.arrays import Array
from stmediation.baselines.oaxaca import Oaxaca
from stmediation.baselines.robust import OfOnePair
from stmediation.baselines.sem import LinearSem
from stmediation.effects.estimator import Estimator, Fit
from stmediation.effects.keys import Estimate, Key, by_arm, over_arms
from stmediation.effects.learner_bias import replicator
from stmediation.errors import MediationError, check_choice, warn
from stmediation.inference.intervals import Inference
from stmediation.inference.resampler import Resampler, tally
from stmediation.report.notes import seeded
from stmediation.results.analysis import Analysis, Question
from stmediation.results.asking import Subgroups, asked
from stmediation.transport.options import METHODS, Option, check_methods

BASELINES: dict[str, Callable[[Estimator], Any]] = {
    "linear_sem": LinearSem,
    "oaxaca": Oaxaca,
    "doubly_robust": OfOnePair,
}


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

    def infer(self, resampler: Resampler, name: str) -> tuple[list[Key], Inference]:
        """Its keys, and its estimates with their replicates."""
        if isinstance(self.estimator, Fit):
            fit, point = self.estimator, self.estimator.estimate.values
            return list(point), resampler.among(fit.sample).infer(replicator(fit), point, name)
        point = self.estimator(resampler.sample.weights).values
        analytic = self.estimator.bse if resampler.scheme.plain else None
        return list(point), replace(resampler.infer(self.estimator, point, name), analytic=analytic)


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
        check_methods(option, like.sample)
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
    if others := [method for method in question.asked if method != "compare"]:
        raise MediationError(
            f"{name!r} gives only the split of the whole population's mean, so it cannot go with "
            f"{others[0]}(). Compare transports or variants, as in "
            "compare(linear=dict(outcome='ols', transport='shift'))."
        )
    baseline = Baseline(name, fit)
    untrimmed = f" Trimming is not applied to {name}." if fit.trimmed else ""
    return Method(baseline, [f"{name} is {baseline.description}{untrimmed}"])


def _transport(name: str, option: Option, fit: Fit) -> tuple[Fit, list[str]]:
    estimator = replace(fit.estimator, options=replace(fit.options, transport=option))
    methods = dict.fromkeys(option.values() if isinstance(option, dict) else [option])
    configured = [repr(method) for method in methods if method != type(method)()]
    notes = [f"{name} uses {', '.join(configured)}."] if configured else []
    return Fit(estimator.with_transport(option)), notes


def _variant_notes(name: str, changes: Mapping[str, Any], variant: Fit, fit: Fit) -> Iterator[str]:
    if list(variant.views) != list(fit.views):
        raise MediationError(
            f"The variant {name!r} has other treated levels than the fit, so their labels do "
            "not line up. Fit it on its own."
        )
    if variant.sample.nobs < fit.sample.nobs:
        fewer_rows = (
            f"{name} can use only {variant.sample.nobs:,} of the fit's {fit.sample.nobs:,} rows, "
            "so its difference is partly one of samples. Drop the others before fitting."
        )
        warn(fewer_rows)
        yield fewer_rows
    given = [
        "other weights"
        if argument == "weights" and not isinstance(value, str | None)
        else f"{argument}={value!r}"
        for argument, value in changes.items()
    ]
    yield f"{name} is the model with {', '.join(given) or 'no change'}."


def other_methods(
    analysis: Analysis, question: Question, subgroups: Subgroups | None
) -> dict[str, Method]:
    """By name, each method and variant that the question compares, set to the rest of it."""
    if (given := question.methods) is None:
        return {}
    fit = analysis.fit
    named = _named(fit.estimator, given.methods)
    if not named and not given.variants:
        usual = ["linear_sem", "oaxaca"] if fit.sample.both_observed else ["linear_sem"]
        named = dict.fromkeys(usual)
    if taken := [name for name in given.variants if name in ("transport", *named)]:
        raise MediationError(f"The comparison has a column {taken[0]!r}. Rename the variant.")

    methods = {}
    for name, option in named.items():
        if option is None:
            methods[name] = _baseline(name, fit, question)
        else:
            other, notes = _transport(name, option, fit)
            methods[name] = Method(asked(other, question, subgroups), notes)
    for name, changes in given.variants.items():
        other = analysis.model._variant(analysis, given.scope, changes)
        notes = list(_variant_notes(name, changes, other, fit))
        methods[name] = Method(asked(other, question, subgroups), notes)
    return methods


def side_by_side(
    fit: Fit, own: Inference, others: Mapping[str, Method], resampler: Resampler
) -> tuple[Inference, list[Key], list[str]]:
    """The fit's estimates and then each method's, the keys that any of them has, and the notes."""
    notes = [f"All methods use the same {fit.sample.nobs:,} rows."]
    if resampler.scheme.count:
        notes.append(
            f"Standard errors are from the same {resampler.drawn}{seeded(resampler)} for each "
            "method. Differences are paired."
        )
    columns = [(list(fit.estimate.values), own)]
    for name, method in others.items():
        keys, inference = method.infer(resampler, name)
        columns.append((keys, inference))
        notes += method.notes
        if failures := inference.failures:
            notes.append(f"Failed replicates of {name} are left out. Causes: {tally(failures)}.")

    arms = by_arm({key: key for keys, _ in columns for key in keys})
    every = [key for arm in arms.values() for key in sorted(arm.values(), key=_is_ratio)]
    parts = [(inference, _positions(every, keys, inference)) for keys, inference in columns]
    return Inference.joined(parts), every, notes


def _is_ratio(key: Key) -> bool:
    return key.is_ratio


def _positions(wanted: Sequence[Key], keys: Sequence[Key], inference: Inference) -> Array:
    """Where the wanted keys are in each of a method's columns, or -1 for those that it lacks."""
    position = {key: k for k, key in enumerate(keys)}
    within = np.array([position.get(key, -1) for key in wanted])
    starts = np.arange(0, len(inference.point), len(keys))[:, None]
    return np.where(within < 0, -1, starts + within).ravel()
