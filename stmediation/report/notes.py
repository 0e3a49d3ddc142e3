"""The notes under a summary."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from stmediation.data.dataset import Dataset
from stmediation.data.sample import Sample
from stmediation.data.treatment import Level
from stmediation.effects.estimator import Fit
from stmediation.effects.keys import MAIN, SHARE, labels
from stmediation.inference.designs import few_clusters
from stmediation.inference.intervals import Inference
from stmediation.inference.resampler import Resampler, tally
from stmediation.inference.surveys import Given
from stmediation.report.header import cheaper_scheme, raw_gap
from stmediation.structural.outcome_models import Learner
from stmediation.transport import Simplex
from stmediation.transport.options import method_for

_STARS = (0.01, 0.05, 0.1)
_CAUSAL = (
    "The effects are causal only if, given the covariates, nothing unobserved drives two of the "
    "treatment, the mediators and the outcome, the DAG is right, and the groups overlap. "
    "Otherwise they describe the gap between the groups."
)


def notes_of_fit(
    dataset: Dataset,
    fit: Fit,
    resampler: Resampler,
    inference: Inference,
    frame: pd.DataFrame,
    warnings: Sequence[str],
    method: str,
) -> list[str]:
    return [
        estimand(fit),
        *_sample_notes(dataset, fit),
        *_design_notes(dataset, resampler, method),
        *_bootstrap_notes(resampler, inference),
        *_learner_notes(fit, inference),
        *disagreement(inference.tests(method).set_axis(frame.index)),
        *(text for pair in fit.sample.treatment.pairs for text in _share_notes(frame, pair.arm)),
        *warnings,
        _CAUSAL,
    ]


def population(fit: Fit) -> str:
    first, *others = fit.groups
    if not others:
        return fit.sample.treatment.describe(first, "units")
    return "all units" if fit.options.population == "all" else "the units of all the treated levels"


def treated_levels(sample: Sample) -> str:
    return ", ".join(str(pair.treated) for pair in sample.treatment.pairs)


def estimand(fit: Fit, over: str = "averaged over") -> str:
    """A sentence on what the effects measure."""
    sample, outcome = fit.sample, fit.sample.graph.outcome
    scale = f"in units of {outcome.name}"
    if outcome.levels is not None and outcome.step == 1:
        low, high = outcome.levels
        scale = f"in the probability that {outcome.name} is {high} and not {low}"
    contrast = f"{sample.treatment.name} = {treated_levels(sample)} minus {sample.pair.control}"
    sentence = f"Effects are {contrast}, {scale}, {over} {population(fit)}."
    if reference := fit.options.reference:
        sentence += f" The {reference} group's outcome model carries the indirect effect."
    return sentence


def _sample_notes(dataset: Dataset, fit: Fit) -> Iterator[str]:
    spec, reasons = dataset.spec, dataset.left_out
    fixed = [spec.decode("^".join(each)) for each in spec.formula.fixed]
    if terms := [*(spec.decode(":".join(term)) for term in spec.formula.covariates), *fixed]:
        raw = "" if raw_gap(fit.sample) is None else " The raw gap does not."
        yield f"Every model conditions on {', '.join(terms)}.{raw}"
    sample = fit.sample
    if sample.graph.fixed:
        yield (
            "The groups share the fixed effects of "
            f"{', '.join(v.name for v in fit.sample.graph.fixed_effects.values())}. The effect is identified in "
            "the levels where the treatment varies, and carried to the others. For the usual "
            "within regression, see compare('linear_sem')."
        )
    for variable in (variable for variable in sample.graph.mediators if variable.members):
        yield (
            f"{', '.join(variable.names)} exclude each other, and move as one variable. Their rows "
            f"are against the base, {variable.levels[variable.shown[0]]}; their sum needs no base."
        )
    for alias, code in spec.dag.definitions.items():
        yield f"{spec.names[alias]} is {spec.decode(code[2:-1])} in every world."
    if any(reasons.values()):
        yield f"Rows dropped: {', '.join(f'{n:,} {why}' for why, n in reasons.items() if n)}."
    methods = (method_for(fit.options.transport, sample, j) for j in sample.graph.nodes)
    if moved := [
        v.name
        for v, m in zip(sample.graph.mediators, methods, strict=True)
        if isinstance(m, Simplex)
    ]:
        yield (
            f"The simplex gives {', '.join(moved)} from a unit's parents alone, and ignores its "
            "own label. So it changes many labels even between identical groups, and ties them to "
            "the parents more tightly than the data do. 'coupling' does neither."
        )
    if fit.options.joint:
        yield "Joint transport moves all the mediators at once, and ignores their parents."


def _design_notes(dataset: Dataset, resampler: Resampler, method: str) -> Iterator[str]:
    sample, scheme = resampler.sample, resampler.scheme
    if resampler.draw is not None and dataset.selection.cluster is None:
        yield f"The levels of {sample.cluster_name} are small, so they are resampled as clusters."
    if method == "jackknife":
        yield f"Standard errors are from leaving out each cluster of {sample.cluster_name} in turn."
    elif not scheme.plain and scheme.count:
        yield f"Standard errors are from {resampler.drawn}."
    elif resampler.draw is not None and (text := few_clusters(sample)):
        yield text
    if isinstance(scheme, Given) and scheme.negative:
        yield f"{scheme.negative:,} negative replicate weights are taken as zero."


def seeded(resampler: Resampler) -> str:
    return "" if resampler.scheme.whole else f" (seed {resampler.seed})"


def _failures(inference: Inference) -> Iterator[str]:
    if inference.failures:
        yield f"Failed replicates are left out. Causes: {tally(inference.failures)}."


def bootstrap_notes(resampler: Resampler, inference: Inference) -> Iterator[str]:
    """For a table that has no header to say how its errors were made."""
    if resampler.scheme.count:
        yield f"Standard errors are from the fit's {resampler.drawn}{seeded(resampler)}."
    yield from _failures(inference)


def _bootstrap_notes(resampler: Resampler, inference: Inference) -> Iterator[str]:
    if cheaper_scheme(resampler):
        yield (
            f"To save time the replicates are {resampler.drawn}. For the ordinary bootstrap, "
            "pass bootstrap='full' to fit."
        )
    yield from _failures(inference)
    for remark, times in inference.remarks.items():
        yield f"In {times:,} replicates {remark}."


def _learner_notes(fit: Fit, inference: Inference) -> Iterator[str]:
    if len(inference.draws) and isinstance(
        fit.estimator.outcome_models[fit.sample.pair.control], Learner
    ):
        yield (
            "The learner is not refitted in the replicates. The standard errors and intervals add "
            "its bias, estimated by cross-fitting, to the sampling error of the default model."
        )


def disagreement(tests: pd.DataFrame) -> Iterator[str]:
    """Why z and the p-value beside it would earn different stars, if for any estimate they do."""
    tests = tests.dropna()
    stars = np.searchsorted(_STARS, tests[["pvalue", "by_z"]].to_numpy(), "right")
    if len(apart := tests[stars[:, 0] != stars[:, 1]]):
        z, pvalue, by_z = apart.iloc[0]
        yield (
            f"For {apart.index[0]}, z = {z:.2f} would give p = {by_z:.3f}, not {pvalue:.3f}. The "
            "p-values and intervals come from the draws, which need not be normal, and z from "
            "their standard deviation alone. To make them agree, pass interval='normal' to fit."
        )


def _share_notes(frame: pd.DataFrame, arm: Level | None) -> Iterator[str]:
    frame = frame.loc[labels(key.in_arm(arm) for key in MAIN)].set_axis(labels(MAIN))
    reasons = []
    if frame.lower["total"] <= 0 <= frame.upper["total"]:
        reasons.append("the interval of the total holds zero")
    if frame.estimate["indirect"] * frame.estimate["direct"] < 0:
        reasons.append("the indirect and direct effects have opposite signs")
    if frame.estimate["total"] == 0:
        reasons = ["the total is zero"]
    if reasons:
        yield f"Do not read {SHARE.in_arm(arm)} as a proportion: {' and '.join(reasons)}."
