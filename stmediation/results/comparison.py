"""Other decompositions beside the transport estimate."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from stmediation.baselines.oaxaca import Oaxaca
from stmediation.baselines.robust import OfOnePair
from stmediation.baselines.sem import LinearSem
from stmediation.effects.bias import replicator
from stmediation.effects.estimands import SHARE, Several, by_prefix, is_label
from stmediation.effects.estimator import Fit, TransportEstimator
from stmediation.errors import MediationError, check_choice, warn
from stmediation.inference.intervals import USUAL, Inference
from stmediation.inference.resampler import Resampler, tally
from stmediation.report.notes import estimand, seeded
from stmediation.report.tables.layouts import inference_table, side_by_side
from stmediation.report.tables.report import Table
from stmediation.results.estimates import Estimates
from stmediation.transport.options import METHODS, check_methods, prepare_transport

BASELINES: dict[str, Callable[[TransportEstimator], Any]] = {
    "linear_sem": LinearSem,
    "oaxaca": Oaxaca,
    "doubly_robust": OfOnePair,
}


class Comparison(Estimates):
    """Decompositions side by side, from :meth:`MediationResult.compare`.

    Across are ``"transport"``, then each method and variant. A second setting of one transport is
    numbered, as in ``"kernel (2)"``. "doubly_robust" has analytic errors and normal intervals.
    """

    @property
    def differences(self) -> pd.DataFrame:
        """Each method minus transport, by method and label, with paired 95% intervals.

        The columns are those of :meth:`summary_frame`.
        """
        return self._differences(0.05, USUAL)

    def _differences(self, alpha: float, method: str) -> pd.DataFrame:
        others = np.arange(len(self._labels), len(self._index))
        own = others % len(self._labels)
        gaps = self._inference.of(
            lambda x: x[..., others] - x[..., own], self._inference.ratios[own]
        )
        return gaps.frame(self._index[others], alpha, method)

    def _tables(self, alpha: float, method: str) -> Iterator[Table]:
        params, gaps = self.params, self._differences(alpha, method)
        used = self._inference.under(method)[0]
        title = f"Decompositions of {self._sample.outcome.name}"
        yield Table(["", *params], side_by_side(params, self._shaped(used.bse)), title=title)
        if used.replicates:
            gaps = gaps[[is_label(k, "indirect") or is_label(k, "direct") for _, k in gaps.index]]
            gaps.index = pd.Index([f"{name}: {label}" for name, label in gaps.index])
            yield inference_table(gaps, alpha, "Each method minus transport")


def name_methods(like: TransportEstimator, methods: Sequence[Any]) -> dict[str, Any]:
    """Check every method before any is run. By name: its options, or None for a baseline."""
    named: dict[str, Any] = {}
    for method in methods[0] if [type(m) for m in methods] in ([list], [tuple]) else methods:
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


def check_variants(variants: Mapping[str, Any], taken: Sequence[str]) -> None:
    for name, changes in variants.items():
        if not isinstance(changes, Mapping):
            raise MediationError(
                f"The variant {name!r} must be a dict of the model's arguments, as in "
                f"compare(linear=dict(outcome='ols')); got {changes!r}."
            )
        if name in taken:
            raise MediationError(f"The comparison has a column {name!r}. Rename the variant.")
        if "data" in changes:
            raise MediationError(
                f"The variant {name!r} cannot have other data, because it shares the fit's "
                "resamples. Put all the columns in one frame."
            )


def compare(
    fit: Fit,
    own: Inference,
    resampler: Resampler,
    methods: Mapping[str, Any],
    variants: Mapping[str, tuple[Mapping[str, Any], Fit]],
) -> Comparison:
    """Run each method, and each variant with its changes, on the resamples that gave `own`."""
    like, sample, notes = fit.estimator, fit.sample, list[str]()
    runs: dict[str, Any] = {}
    for name, option in methods.items():
        if option is None:
            pairs = {k: BASELINES[name](view.estimator) for k, view in fit.views.items()}
            runs[name] = Several(pairs)
            notes.append(f"{name} is {next(iter(pairs.values())).description}")
            if fit.trimmed:
                notes[-1] += f" Trimming is not applied to {name}."
        else:
            runs[name] = Fit(replace(like, transport=prepare_transport(option, sample)))
            each = option.values() if isinstance(option, dict) else [option]
            if given := [repr(m) for m in dict.fromkeys(each) if m != type(m)()]:
                notes.append(f"{name} uses {', '.join(given)}.")
    for name, (changes, variant) in variants.items():
        runs[name] = variant
        if variant.sample.pairs.keys() != sample.pairs.keys():
            raise MediationError(
                f"The variant {name!r} has other treated levels than the fit, so their labels do "
                "not line up. Fit it on its own."
            )
        if variant.sample.nobs < sample.nobs:
            notes.append(
                f"{name} can use only {variant.sample.nobs:,} of the fit's {sample.nobs:,} rows, "
                "so its difference is partly one of samples. Drop the others before fitting."
            )
            warn(notes[-1])
        given = [
            f"other {k}" if k == "weights" and not isinstance(v, str | None) else f"{k}={v!r}"
            for k, v in changes.items()
        ]
        notes.append(f"{name} is the model with {', '.join(given) or 'no change'}.")
    columns = {"transport": (list(fit.estimate.values), own)}
    for name, run in runs.items():
        point = (run.estimate if isinstance(run, Fit) else run(sample.weights)).values
        if isinstance(run, Fit):
            inference = resampler.among(run.sample).infer(replicator(run), point, name)
        else:
            inference = replace(
                resampler.infer(run, point, name),
                analytic=run.bse if resampler.scheme.plain else None,
            )
        columns[name] = list(point), inference
        if inference.failures:
            notes.append(
                f"Failed replicates of {name} are left out. Causes: {tally(inference.failures)}."
            )
    every = by_prefix(sample, {k: k for own, _ in columns.values() for k in own})
    labels = [each[k] for each in every.values() for k in sorted(each, key=SHARE.__eq__)]
    opening = [f"{estimand(fit)} All methods use the same {sample.nobs:,} rows."]
    if resampler.scheme.count:
        opening.append(
            f"Standard errors in parentheses, from the same {resampler.drawn}{seeded(resampler)} "
            "for each method. Differences are paired."
        )
    parts = [(each, pd.Index(own).get_indexer(pd.Index(labels))) for own, each in columns.values()]
    across = pd.Index(list(columns), name="method")
    return Comparison(sample, Inference.joined(parts), labels, across, [*opening, *notes])
