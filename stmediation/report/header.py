"""The facts of a fit: over its summary, and under its column in a table of several."""

from typing import Any, TypeAlias

import numpy as np

from stmediation.arrays import mean
from stmediation.data.needs import Need
from stmediation.data.sample import Sample
from stmediation.data.treatment import as_written
from stmediation.effects.estimator import Fit
from stmediation.identification.dataset import Dataset
from stmediation.inference.few_clusters import range_in_words
from stmediation.inference.intervals import METHODS, Inference
from stmediation.inference.resampler import Resampler
from stmediation.report.tables import SummaryTable, count, fixed, scaled_to

Facts: TypeAlias = dict[str, Any]  # by name, in the order in which they are shown


def facts(dataset: Dataset, fit: Fit, resampler: Resampler) -> Facts:
    """What a table of several models says under each."""
    sample, weights = fit.sample, dataset.selection.weights
    fixed_effects = [variable.name for variable in sample.graph.fixed_effects.values()]
    return {
        "N": sample.nobs,
        "Treatment": fit.identification.treatment_in_words(sample),
        "Contrast": f"{_treated(sample)} vs {as_written(sample.pair.control)}",
        "Population": _population(fit),
        "Outcome model": _outcome_model(fit),
        "Covariates": _covariates(dataset),
        "Fixed effects": ", ".join(fixed_effects) or "none",
        "Weights": "none" if weights is None else weights.name,
        "Clustered by": _design(resampler)[0].get("Clustered by", "none"),
        "Std. errors": resampler.description.name if resampler.scheme.count else "none",
    }


def header(
    dataset: Dataset, fit: Fit, resampler: Resampler, inference: Inference, method: str | None
) -> SummaryTable:
    """The table over a summary, with the settings on the left and the figures on the right."""
    sample, options, weights = fit.sample, fit.options, dataset.selection.weights
    settings: Facts = {
        "Outcome": sample.graph.outcome.name,
        "Treatment": fit.identification.treatment_in_words(sample),
        "Control": as_written(sample.pair.control),
        "Treated": _treated(sample),
        "Outcome model": _outcome_model(fit),
        "Population": _population(fit),
        "Attribution": options.attribution,
    }
    figures: Facts = {
        "No. observations": count(sample.nobs),
        "Rows dropped": count(len(dataset.frame) - sample.nobs),
        **_group_sizes(sample),
    }
    gap = raw_gap(fit)
    if gap is not None:
        figures["Raw gap"] = scaled_to([gap])(gap)

    used, how = inference.under(method)
    run = used if inference.bootstrap else inference  # with few clusters, by the method's choice
    scheme = run.scheme or resampler.scheme
    figures["Replicates"] = count(scheme.count)
    if used.replicates:
        settings["Intervals"] = _intervals(used, how)
        if scheme.description.shortcut:
            settings["Bootstrap"] = scheme.description.shortcut
        figures["Failed replicates"] = count(run.failures.total())
    if scheme.count and not scheme.whole:
        figures["Seed"] = count(resampler.seed)
    design_settings, design_figures = _design(resampler)
    settings |= design_settings
    figures |= design_figures

    figures |= {name: count(size) for name, size in fit.identification.figures(sample).items()}
    if options.reference and Need.ANY_REFERENCE in fit.offer:
        settings["Reference"] = options.reference
    if dataset.selection.exposure is not None:
        settings["Exposure"] = dataset.selection.exposure.name
    if options.trim:
        settings["Trim"] = scaled_to([1])(options.trim)
        figures["Units trimmed"] = count(fit.trimmed)
    if weights is not None:
        settings["Weights"] = weights.name
        figures["Effective size"] = fixed(sample.weights.sum() * sample.everyone.kish, 0)
    return SummaryTable.of_pairs(settings, figures, "Sequential Transport Mediation Results")


def raw_gap(fit: Fit) -> float | None:
    """The treated group's mean outcome less the control's, if that is the classical gap."""
    sample, is_classical = fit.sample, Need.CLASSICAL_METHODS in fit.offer
    if sample.pair.named or not sample.both_observed or not is_classical:
        return None
    control, treated = (sample.groups[level] for level in sample.pair.levels)
    return float(mean(treated.y, treated.weights) - mean(control.y, control.weights))


def _design(resampler: Resampler) -> tuple[Facts, Facts]:
    """The sampling design's settings, and its figures."""
    description = resampler.scheme.description
    settings, sizes = dict(description.settings), dict(description.sizes)
    if resampler.draws_clusters:
        settings["Clustered by"] = resampler.sample.cluster_name
        sizes["No. clusters"] = resampler.n_units
    figures = {name: count(size) if isinstance(size, int) else size for name, size in sizes.items()}
    return settings, figures


def _intervals(inference: Inference, method: str) -> str:
    """How the intervals are made, as in "percentile", "t(15)" or "jackknife, t(11)"."""
    df, parts = inference.df[0], []
    if inference.own_df is not None:
        in_words = range_in_words(inference.own_df)  # a range is left to the notes
        return "adj. jackknife, t" + ("" if " to " in in_words else f"({in_words})")
    if inference.scheme and inference.scheme.leaves_out:
        parts.append("jackknife")
    elif method != "normal" or np.isinf(df):
        parts.append(METHODS[method])
    if np.isfinite(df):
        parts.append(f"t({df:g})")
    return ", ".join(parts)


def _group_sizes(sample: Sample) -> Facts:
    if not sample.both_observed:
        return {}
    sizes, pair = {}, sample.pair
    for level in dict.fromkeys([*pair.levels, *sample.groups]):
        has_role = level in pair.levels and not pair.named
        name = f"{pair.role(level).title()} rows" if has_role else f"Rows of {as_written(level)}"
        sizes[name] = count(len(sample.groups[level].cell))
    return sizes


def _treated(sample: Sample) -> str:
    levels = len(sample.treatment.pairs)
    return f"{levels} levels" if levels > 1 else as_written(sample.pair.treated)


def _covariates(dataset: Dataset) -> str:
    """Their terms, or their number if those would not fit in a table's cell."""
    spec = dataset.spec
    terms = [spec.decode(":".join(term)) for term in spec.formula.covariates]
    listed = ", ".join(terms) or "none"
    return listed if len(listed) <= 30 else f"{len(terms)} terms"


def _population(fit: Fit) -> str:
    return "all" if len(fit.groups) == len(fit.sample.groups) else fit.options.units


def _outcome_model(fit: Fit) -> str:
    model, option = fit.estimator.outcome_models[fit.sample.pair.control], fit.options.outcome
    if option == "auto":
        return f"{model.surrogate.family} (auto)"
    return option if isinstance(option, str) else type(option).__name__
