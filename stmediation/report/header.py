"""The facts of a fit: over its summary, and under its column in a table of several."""

from typing import Any

import numpy as np

from stmediation.arrays import mean
from stmediation.data.dataset import Dataset
from stmediation.data.sample import Sample
from stmediation.effects.estimator import Fit
from stmediation.inference.intervals import METHODS, Inference
from stmediation.inference.large import Subsamples
from stmediation.inference.resampler import Resampler
from stmediation.inference.surveys import Given, RaoWu, StratifiedJackknife
from stmediation.inference.two_way import TwoWay
from stmediation.regression.identification import level_counts
from stmediation.report.tables.cells import count, fixed, scaled_to
from stmediation.report.tables.report import Table
from stmediation.structural.outcome_models import Learner

Facts = list[tuple[str, Any]]


_SHORT = 30  # letters that fit in a table's cell


def facts(dataset: Dataset, fit: Fit, resampler: Resampler) -> dict[str, Any]:
    """What a table of several models says under each."""
    sample, spec, scheme = fit.sample, dataset.spec, resampler.scheme
    covariates = ", ".join(spec.decode(":".join(term)) for term in spec.formula.covariates)
    errors = "bootstrap"
    if isinstance(scheme, Given):
        errors = f"{scheme.option.method} replicates"
    elif scheme.leaves_out:
        errors = "jackknife"
    elif isinstance(scheme, RaoWu):
        errors = "stratified bootstrap"
    clusters = (
        scheme.names
        if isinstance(scheme, TwoWay)
        else sample.cluster_name * (resampler.draw is not None)
    )
    weights = dataset.selection.weights
    return {
        "N": sample.nobs,
        "Population": _population(fit),
        "Outcome model": _outcome_model(fit),
        "Covariates": covariates
        if 0 < len(covariates) <= _SHORT
        else f"{len(spec.formula.covariates)} terms"
        if covariates
        else "none",
        "Fixed effects": ", ".join(
            variable.name for variable in fit.sample.graph.fixed_effects.values()
        )
        or "none",
        "Weights": "none" if weights is None else weights.name,
        "Clustered by": clusters or "none",
        "Std. errors": errors if scheme.count else "none",
    }


def header(
    dataset: Dataset, fit: Fit, resampler: Resampler, inference: Inference, method: str
) -> Table:
    sample, options, n_boot = fit.sample, fit.options, resampler.scheme.count
    left: Facts = [
        ("Outcome", sample.graph.outcome.name),
        ("Treatment", sample.treatment.name),
        ("Control", sample.pair.control),
        (
            "Treated",
            f"{len(sample.treatment.pairs)} levels"
            if len(sample.treatment.pairs) > 1
            else sample.pair.treated,
        ),
        ("Outcome model", _outcome_model(fit)),
        ("Population", _population(fit)),
        ("Attribution", options.attribution),
    ]
    right: Facts = [
        ("No. observations", count(sample.nobs)),
        ("Rows dropped", count(len(dataset.frame) - sample.nobs)),
    ]
    if sample.both_observed:
        names = {
            k: f"Rows of {k}" if sample.pair.named else f"{sample.pair.role(k).title()} rows"
            for k in sample.pair.levels
        }
        names |= {k: f"Rows of {k}" for k in sample.groups if k not in names}
        right += [(name, count(len(sample.groups[k].cell))) for k, name in names.items()]
    if (gap := raw_gap(sample)) is not None:
        right.append(("Raw gap", scaled_to([gap])(gap)))
    right.append(("Replicates", count(n_boot)))
    _add_design(left, right, resampler, inference, method)
    if sample.graph.fixed:
        right.append(("Identifying rows", count(min(rows for *_, rows in level_counts(sample)))))
    if options.reference:
        left.append(("Reference", options.reference))
    if options.trim:
        left.append(("Trim", scaled_to([1])(options.trim)))
        right.append(("Units trimmed", count(fit.trimmed)))
    if dataset.selection.weights is not None:
        left.append(("Weights", dataset.selection.weights.name))
        right.append(("Effective size", fixed(sample.weights.sum() * sample.everyone.kish, 0)))
    return Table.of_pairs(left, right, "Sequential Transport Mediation Results")


def _add_design(
    left: Facts, right: Facts, resampler: Resampler, inference: Inference, method: str
) -> None:
    sample, scheme, (used, how) = resampler.sample, resampler.scheme, inference.under(method)
    if used.replicates:
        law = f"t({used.df[0]:g})" * bool(np.isfinite(used.df[0]))
        name = "" if law and how == "normal" else METHODS[how]
        name = "jackknife" if used.scheme and used.scheme.leaves_out else name
        left.append(("Intervals", ", ".join(filter(None, [name, law]))))
        left += [("Bootstrap", each) for each in cheaper_scheme(resampler)]
        right.append(("Failed replicates", count(inference.failures.total())))
    if isinstance(scheme, Given):
        left.append(("Replicate weights", scheme.option.method))
        return
    right += [("Seed", count(resampler.seed))] * bool(scheme.count and not scheme.whole)
    if isinstance(scheme, RaoWu | StratifiedJackknife):
        left.append(("Strata", scheme.strata.name))
        right.append(("No. strata", count(len(scheme.strata.sizes))))
    if isinstance(scheme, TwoWay):
        left.append(("Clustered by", scheme.names))
        right.append(("No. clusters", " and ".join(str(x.max() + 1) for x in scheme.codes[:2])))
    elif sample.clusters is not None:
        left.append(("Clustered by", sample.cluster_name))
        right.append(("No. clusters", count(resampler.size)))


def _population(fit: Fit) -> str:
    return "all" if len(fit.groups) == len(fit.sample.groups) else fit.options.population


def raw_gap(sample: Sample) -> float | None:
    """The treated group's mean outcome less the control's, if just two groups are compared."""
    if sample.pair.named or not sample.both_observed:
        return None
    control, treated = (sample.groups[level] for level in sample.pair.levels)
    return float(mean(treated.y, treated.weights) - mean(control.y, control.weights))


def cheaper_scheme(resampler: Resampler) -> list[str]:
    """The name of a cheaper scheme, if one was used."""
    scheme = resampler.scheme
    cheaper = scheme.runs < scheme.count or (isinstance(scheme, Subsamples) and scheme.count)
    return [type(scheme).__name__.lower()] if cheaper else []


def _outcome_model(fit: Fit) -> str:
    model, option = fit.estimator.outcome_models[fit.sample.pair.control], fit.options.outcome
    if not isinstance(model, Learner) and option == "auto":
        return f"{model.family} (auto)"
    return option if isinstance(option, str) else type(option).__name__
