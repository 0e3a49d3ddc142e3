"""The notes under a summary."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from stmediation.arrays import mean
from stmediation.data.needs import Need
from stmediation.data.sample import Sample
from stmediation.data.treatment import as_written
from stmediation.effects.estimator import Fit
from stmediation.effects.keys import MAIN, SHARE, Block, Key, labels
from stmediation.identification.dataset import Dataset
from stmediation.inference.intervals import Inference
from stmediation.inference.resampler import Resampler, commonest_causes
from stmediation.transport import Simplex
from stmediation.transport.options import method_for


def notes_of_fit(
    dataset: Dataset, fit: Fit, resampler: Resampler, inference: Inference, method: str | None
) -> list[str]:
    """The notes under a fit's summary, on its data, its models and its replicates."""
    return [
        definition(fit),
        *_conditioning_notes(dataset, fit),
        *_variable_notes(dataset, fit),
        *_shrinkage_notes(fit),
        *_transport_notes(fit),
        *_design_notes(dataset, resampler, method),
        *_replicate_notes(resampler, inference),
        *_learner_notes(fit, inference),
    ]


def population(fit: Fit) -> str:
    """The units that the effects are averaged over, in words."""
    return fit.identification.population_in_words(fit.sample, fit.estimator.population_name)


def treated_levels(sample: Sample) -> str:
    """The treated levels, as text."""
    return ", ".join(as_written(pair.treated) for pair in sample.treatment.pairs)


def definition(fit: Fit, over: str = "averaged over", *, with_reference: bool = True) -> str:
    """The sentence that defines the effects: the contrast, its scale and the population."""
    sample, outcome = fit.sample, fit.sample.graph.outcome
    scale = f"in units of {outcome.name}"
    ratios = fit.estimator.functional.scale
    if outcome.levels and (outcome.is_probability or (ratios and outcome.is_event)):
        low, high = map(as_written, outcome.levels)
        scale = f"in the probability that {outcome.name} is {high} and not {low}"
    elif outcome.labels:
        scale = f"in the probability of each label of {outcome.name}"
    elif outcome.exposure is not None:
        scale += f" at each unit's own {sample.graph.variables[outcome.exposure].name}"
    against = f"{'over' if ratios else 'minus'} {as_written(sample.pair.control)}"
    contrast = f"{sample.treatment.name} = {treated_levels(sample)} {against}"
    sentence = f"Effects are {contrast}, {scale}, {over} {population(fit)}."
    if ratios:
        sentence = f"Effects are {ratios}: {contrast}, {scale}, {over} {population(fit)} first."
    if fit.options.reference and with_reference and Need.ANY_REFERENCE in fit.offer:
        reference = fit.options.reference
        sentence += f" The {reference} group's outcome model carries the indirect effect."
    return " ".join([sentence, *instrumented(fit)])


def instrumented(fit: Fit) -> Iterator[str]:
    """A sentence on each variable that has instruments."""
    for stage in fit.identification.first_stages:
        name = fit.sample.graph.variables[stage.of.index].name
        yield f"They take {name} as instrumented by {stage.of.text}."


def _conditioning_notes(dataset: Dataset, fit: Fit) -> Iterator[str]:
    spec = dataset.spec
    terms = [spec.decode(":".join(term)) for term in spec.formula.covariates]
    terms += [spec.decode("^".join(each)) for each in spec.formula.fixed]
    if terms:
        of_raw_gap = "" if raw_gap(fit) is None else " The raw gap does not."
        yield f"Every model conditions on {', '.join(terms)}.{of_raw_gap}"
    yield from fit.identification.notes_on_models(fit.sample)


def _variable_notes(dataset: Dataset, fit: Fit) -> Iterator[str]:
    spec = dataset.spec
    outcome = fit.sample.graph.outcome
    if outcome.labels:
        yield (
            "Over the labels each effect adds up to zero. For the effect on a mean score, make the "
            f"scores the outcome, as in data[{outcome.name!r}]"
            f".map({{{outcome.labels[0]!r}: 0, ...}}).astype(float)."
        )
    for variable in fit.sample.graph.mediators:
        if variable.members:
            base = variable.levels[variable.shown[0]]
            yield (
                f"{', '.join(variable.names)} exclude each other, and move as one variable. Their "
                f"rows are against the base, {base}; their sum needs no base."
            )
    for alias, code in spec.dag.definitions.items():
        definition = spec.decode(code[2:-1])  # without the I() around it
        yield f"{spec.names[alias]} is {definition} in every world."
    yield from fit.identification.notes_on_columns
    dropped = [f"{rows:,} {reason}" for reason, rows in dataset.left_out.items() if rows]
    if dropped:
        yield f"Rows dropped: {', '.join(dropped)}."


def _shrinkage_notes(fit: Fit) -> Iterator[str]:
    if fit.estimator.outcome_models[fit.sample.pair.control].is_penalised:
        note = (
            "The default models are penalised regressions. Each form names the terms with strong "
            "evidence; fainter curves, products and differences between groups are kept, shrunk."
        )
        if fit.sample.clusters is not None:
            note += " The penalties allow for clusters, so cluster= can move the estimates."
        yield note


def _transport_notes(fit: Fit) -> Iterator[str]:
    by_simplex = [
        variable.name
        for node, variable in enumerate(fit.sample.graph.mediators)
        if isinstance(method_for(fit.options.transport, fit.sample, node), Simplex)
    ]
    if by_simplex:
        yield (
            f"The simplex gives {', '.join(by_simplex)} from a unit's parents alone, and ignores "
            "its own label. So it changes many labels even between identical groups. 'coupling' "
            "changes the fewest."
        )
    if fit.options.joint:
        yield "Joint transport moves all the mediators at once, and ignores their parents."


def _design_notes(dataset: Dataset, resampler: Resampler, method: str | None) -> Iterator[str]:
    sample, description = resampler.sample, resampler.scheme.description
    if resampler.draws_clusters and dataset.selection.cluster is None:
        reason = dataset.identification.why_clustered
        yield f"The levels of {sample.cluster_name} {reason}, so they are resampled as clusters."
    if method == "jackknife":
        yield f"Standard errors are from leaving out each cluster of {sample.cluster_name} in turn."
    elif warning := resampler.warning_of_few_clusters(method):
        yield from warning.findings
    elif not resampler.default_scheme.matches_sandwich and resampler.scheme.count:
        yield f"Standard errors are from {resampler.in_words}."
        description = resampler.description
    yield from description.notes


def seeded(resampler: Resampler) -> str:
    """The seed in parentheses, or "" if the replicates are not random."""
    return "" if resampler.default_scheme.needs_all else f" (seed {resampler.seed})"


def bootstrap_notes(resampler: Resampler, inference: Inference) -> Iterator[str]:
    """The notes on the source of the standard errors, for a table without a header."""
    if inference.own_df is None:
        resampler = resampler.unadjusted
    if resampler.scheme.count:
        yield f"Standard errors are from the fit's {resampler.in_words}{seeded(resampler)}."
        yield from resampler.description.notes
    yield from _failure_notes(inference)


def _failure_notes(inference: Inference) -> Iterator[str]:
    is_adjusted_jackknife = inference.bootstrap and inference.scheme and inference.scheme.leaves_out
    if inference.failures and is_adjusted_jackknife:
        causes = commonest_causes(inference.failures)
        yield f"An effect has no error if a replicate that would move it failed. Causes: {causes}."
    elif inference.failures:
        yield f"Failed replicates are left out. Causes: {commonest_causes(inference.failures)}."


def _replicate_notes(resampler: Resampler, inference: Inference) -> Iterator[str]:
    if resampler.description.shortcut:
        yield (
            f"To save time the replicates are {resampler.in_words}. For the ordinary bootstrap, "
            "pass bootstrap='full' to fit."
        )
    yield from _failure_notes(inference)
    for remark, times in inference.remarks.items():
        yield f"In {times:,} replicates {remark}."


def _learner_notes(fit: Fit, inference: Inference) -> Iterator[str]:
    model = fit.estimator.outcome_models[fit.sample.pair.control]
    if len(inference.draws) and model.learner:
        yield (
            "The learner is not refitted in the replicates. The standard errors and intervals add "
            "its bias, estimated by cross-fitting, to the sampling error of the default model."
        )


def disagreement(tests: pd.DataFrame, statistic: str = "z") -> Iterator[str]:
    """A note if a p-value from the draws and that from z or t differ in their stars."""
    tests, thresholds = tests.dropna(), (0.01, 0.05, 0.1)
    by_draws = np.searchsorted(thresholds, tests.pvalue, "right")
    differing = tests[by_draws != np.searchsorted(thresholds, tests.by_z, "right")]
    if len(differing):
        z, pvalue, by_z = differing.iloc[0]
        yield (
            f"For {differing.index[0]}, {statistic} = {z:.2f} would give p = {by_z:.3f}, not "
            f"{pvalue:.3f}. The p-values and intervals come from the draws, which need not be "
            f"normal, and {statistic} from their standard deviation alone. To make them agree, "
            "pass interval='normal' to fit."
        )


def notes_on_shares(frame: pd.DataFrame, keys: Sequence[Key]) -> Iterator[str]:
    """A note on each share mediated in a summary frame that cannot be read as a proportion."""
    for block in dict.fromkeys(key.block for key in keys):
        yield from _share_notes(frame, block)


def _share_notes(frame: pd.DataFrame, block: Block) -> Iterator[str]:
    main = frame.loc[labels(key.in_block(block) for key in MAIN)].set_axis(labels(MAIN))
    reasons = []
    if main.lower["total"] <= 0 <= main.upper["total"]:
        reasons.append("the interval of the total holds zero")
    if main.estimate["indirect"] * main.estimate["direct"] < 0:
        reasons.append("the indirect and direct effects have opposite signs")
    if main.estimate["total"] == 0:
        reasons = ["the total is zero"]
    if reasons:
        yield f"Do not read {SHARE.in_block(block)} as a proportion: {' and '.join(reasons)}."


def raw_gap(fit: Fit) -> float | None:
    """The unadjusted difference in mean outcomes, treated less control, for two plain groups."""
    sample, is_classical = fit.sample, Need.CLASSICAL_METHODS in fit.offer
    if sample.pair.named or not sample.both_observed or not is_classical:
        return None
    control, treated = (sample.groups[level] for level in sample.pair.levels)
    return float(mean(treated.y, treated.weights) - mean(control.y, control.weights))
