"""The summary of a fit: its header, its tables and its notes."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from stmediation.data.dataset import Dataset
from stmediation.data.sample import Sample
from stmediation.data.variables import Variable
from stmediation.effects.estimands import MAIN
from stmediation.effects.estimator import Fit
from stmediation.effects.identification import level_counts
from stmediation.effects.outcome import Glm
from stmediation.inference.designs import few_clusters
from stmediation.inference.intervals import METHODS, Inference
from stmediation.inference.large import Subsamples
from stmediation.inference.resampler import Resampler, tally
from stmediation.inference.surveys import Given, RaoWu
from stmediation.inference.two_way import TwoWay
from stmediation.report.tables.cells import count, fixed, scaled_to
from stmediation.report.tables.layouts import inference_table
from stmediation.report.tables.report import Report, Table
from stmediation.transport import Auto, Coupling, Flow, Simplex
from stmediation.transport.options import method_for
from stmediation.transport.sequential import Sequential

Facts = list[tuple[str, Any]]

_CAUSAL = (
    "The effects are causal only if, given the covariates, nothing unobserved drives two of the "
    "treatment, the mediators and the outcome, the DAG is right, and the groups overlap. "
    "Otherwise they describe the gap between the groups."
)


def summarise(
    dataset: Dataset,
    fit: Fit,
    resampler: Resampler,
    inference: Inference,
    frame: pd.DataFrame,
    warnings: Sequence[str],
    alpha: float,
    method: str,
) -> Report:
    tables = [
        _header(dataset, fit, resampler, inference, method),
        inference_table(frame, alpha, df=inference.under(method)[0].df),
        _nodes(fit),
        *_fixed_effects(fit),
        *_chosen(fit),
    ]
    notes = [
        estimand(fit),
        *_sample_notes(dataset, fit),
        *_design_notes(dataset, resampler, method),
        *_bootstrap_notes(resampler, inference),
        *_learner_notes(fit, inference),
        *(text for prefix in fit.sample.pairs for text in _share_notes(frame, prefix)),
        *warnings,
        _CAUSAL,
    ]
    return Report(tables, notes)


def population(fit: Fit) -> str:
    first, *others = fit.population
    if not others:
        return fit.sample.describe(first, "units")
    return "all units" if fit.options.population == "all" else "the units of all the treated levels"


def treated_levels(sample: Sample) -> str:
    return ", ".join(str(treated) for _, treated in sample.pairs.values())


def estimand(fit: Fit, over: str = "averaged over") -> str:
    """A sentence on what the effects measure."""
    sample, outcome = fit.sample, fit.sample.outcome
    scale = f"in units of {outcome.name}"
    if outcome.levels is not None and outcome.step == 1:
        low, high = outcome.levels
        scale = f"in the probability that {outcome.name} is {high} and not {low}"
    contrast = f"{sample.treatment} = {treated_levels(sample)} minus {sample.control}"
    sentence = f"Effects are {contrast}, {scale}, {over} {population(fit)}."
    if reference := fit.options.reference:
        sentence += f" The {reference} group's outcome model carries the indirect effect."
    return sentence


def _header(
    dataset: Dataset, fit: Fit, resampler: Resampler, inference: Inference, method: str
) -> Table:
    sample, options, n_boot = fit.sample, fit.options, resampler.scheme.count
    left: Facts = [
        ("Outcome", sample.outcome.name),
        ("Treatment", sample.treatment),
        ("Control", sample.control),
        ("Treated", f"{len(sample.pairs)} levels" if len(sample.pairs) > 1 else sample.treated),
        ("Outcome model", _outcome_model(fit)),
        ("Population", "all" if sample.continuous else options.population),
        ("Attribution", options.attribution),
    ]
    right: Facts = [
        ("No. observations", count(sample.nobs)),
        ("Rows dropped", count(len(dataset.frame) - sample.nobs)),
    ]
    if not sample.continuous:
        names = {
            k: f"Rows of {k}" if sample.several else f"{sample.role(k).title()} rows"
            for k in sample.pair
        }
        names |= {k: f"Rows of {k}" for k in sample.groups if k not in names}
        right += [(name, count(len(sample.groups[k].cell))) for k, name in names.items()]
    if _has_gap(sample):
        right.append(("Raw gap", scaled_to([sample.raw_gap])(sample.raw_gap)))
    right.append(("Replicates", count(n_boot)))
    _add_design(left, right, resampler, inference, method)
    if sample.fixed:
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
        name = "" if law and how == "normal" and method != "jackknife" else METHODS[method]
        left.append(("Intervals", ", ".join(filter(None, [name, law]))))
        left += [("Bootstrap", each) for each in _scheme(resampler)]
        right.append(("Failed replicates", count(inference.failures.total())))
    if isinstance(scheme, Given):
        left.append(("Replicate weights", scheme.option.method))
        return
    right += [("Seed", count(resampler.seed))] * bool(scheme.count)
    if isinstance(scheme, RaoWu):
        left.append(("Strata", scheme.strata.name))
        right.append(("No. strata", count(len(scheme.strata.sizes))))
    if isinstance(scheme, TwoWay):
        left.append(("Clustered by", scheme.names))
        right.append(("No. clusters", " and ".join(str(x.max() + 1) for x in scheme.codes[:2])))
    elif sample.clusters is not None:
        left.append(("Clustered by", sample.cluster_name))
        right.append(("No. clusters", count(resampler.size)))


def _has_gap(sample: Sample) -> bool:
    return not (sample.continuous or sample.several)


def _scheme(resampler: Resampler) -> list[str]:
    """The name of a cheaper scheme, if one was used."""
    scheme = resampler.scheme
    cheaper = scheme.runs < scheme.count or (isinstance(scheme, Subsamples) and scheme.count)
    return [type(scheme).__name__.lower()] if cheaper else []


def _kind(variable: Variable) -> str:
    if variable.members:
        return f"set of {len(variable.members)} dummies"
    if variable.kind == "numeric":
        return "binary" if variable.pair else "whole numbers" if variable.integer else "numbers"
    return f"{len(variable.levels)} {'ordered ' * (variable.kind == 'ordinal')}labels"


def _nodes(fit: Fit) -> Table:
    sample = fit.sample
    rows = [
        [
            variable.name,
            _kind(variable),
            ", ".join([sample.treatment, *(sample.variables[p].name for p in parents)]),
            method_for(fit.options.transport, sample, node).name,
        ]
        for node, (variable, parents) in enumerate(
            zip(sample.mediators, sample.parents, strict=True)
        )
    ]
    return Table(["mediator", "kind", "parents", "transport"], rows, align="llll")


def _fixed_effects(fit: Fit) -> Iterator[Table]:
    sample = fit.sample
    rows = [
        [variable.name, *map(count, (len(variable.levels), *counts))]
        for variable, counts in zip(_fixed(fit), level_counts(sample), strict=True)
    ]
    varying = "with both groups" if len(sample.groups) == 2 else "where it varies"
    if rows:
        yield Table(["fixed effect", "levels", "singletons", varying, "rows in those"], rows)


def _fixed(fit: Fit) -> list[Variable]:
    return [fit.sample.variables[i] for i in fit.sample.dimensions]


def _outcome_model(fit: Fit) -> str:
    model, option = fit.estimator.outcomes[fit.sample.control], fit.options.outcome
    if isinstance(model, Glm) and option == "auto":
        return f"{model.family} (auto)"
    return option if isinstance(option, str) else type(option).__name__


def _chosen(fit: Fit) -> Iterator[Table]:
    """The forms that the data chose, with one row for the two groups where they agree."""
    sample, transport = fit.sample, fit.estimator.transport
    forms: list[tuple[str, list[str]]] = []
    if isinstance(transport, Sequential):
        for node, models in enumerate(transport.models):
            if isinstance(method_for(fit.options.transport, sample, node), Auto | Coupling | Flow):
                forms.append(
                    (sample.variables[node].name, [model.form for model in models.values()])
                )
    if fit.options.outcome == "auto":
        glms = [model for model in fit.estimator.outcomes.values() if isinstance(model, Glm)]
        texts = [glm.full.design.describe(glm.family, sample.variables) for glm in glms]
        forms.append((sample.outcome.name, texts))
    rows: list[list[Any]] = []
    for name, texts in forms:
        if len(set(texts)) == 1:
            rows.append([name, "both" if len(sample.groups) == 2 else "all", texts[0]])
        else:
            rows += [
                [name * (k == 0), *each]
                for k, each in enumerate(zip(sample.groups, texts, strict=True))
            ]
    if rows:
        yield Table(["model of", "group", "form chosen"], rows, align="lll")


def _sample_notes(dataset: Dataset, fit: Fit) -> Iterator[str]:
    spec, reasons = dataset.spec, dataset.left_out
    fixed = [spec.decode("^".join(each)) for each in spec.formula.fixed]
    if terms := [*(spec.decode(":".join(term)) for term in spec.formula.covariates), *fixed]:
        raw = " The raw gap does not." * _has_gap(fit.sample)
        yield f"Every model conditions on {', '.join(terms)}.{raw}"
    sample = fit.sample
    if sample.fixed:
        yield (
            f"The groups share the fixed effects of {', '.join(v.name for v in _fixed(fit))}. The "
            "effect is identified in the levels where the treatment varies, and carried to the "
            "others. For the usual within regression, see compare('linear_sem')."
        )
    for variable in (variable for variable in sample.mediators if variable.members):
        yield (
            f"{', '.join(variable.names)} exclude each other, and move as one variable. Their rows "
            f"are against the base, {variable.levels[variable.shown[0]]}; their sum needs no base."
        )
    for alias, code in spec.dag.definitions.items():
        yield f"{spec.names[alias]} is {spec.decode(code[2:-1])} in every world."
    if any(reasons.values()):
        yield f"Rows dropped: {', '.join(f'{n:,} {why}' for why, n in reasons.items() if n)}."
    methods = (method_for(fit.options.transport, sample, j) for j in range(len(sample.parents)))
    if moved := [
        v.name for v, m in zip(sample.mediators, methods, strict=True) if isinstance(m, Simplex)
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
    return "" if isinstance(resampler.scheme, Given) else f" (seed {resampler.seed})"


def bootstrap_notes(resampler: Resampler, inference: Inference) -> Iterator[str]:
    """For a table that has no header to say how its errors were made."""
    if resampler.scheme.count:
        yield f"Standard errors are from the fit's {resampler.drawn}{seeded(resampler)}."
    if inference.failures:
        yield f"Failed replicates are left out. Causes: {tally(inference.failures)}."


def _bootstrap_notes(resampler: Resampler, inference: Inference) -> Iterator[str]:
    if _scheme(resampler):
        yield (
            f"To save time the replicates are {resampler.drawn}. For the ordinary bootstrap, "
            "pass bootstrap='full' to fit."
        )
    if inference.failures:
        yield f"Failed replicates are left out. Causes: {tally(inference.failures)}."
    for remark, times in inference.remarks.items():
        yield f"In {times:,} replicates {remark}."


def _learner_notes(fit: Fit, inference: Inference) -> Iterator[str]:
    if len(inference.draws) and not isinstance(fit.estimator.outcomes[fit.sample.control], Glm):
        yield (
            "The learner is not refitted in the replicates. The standard errors and intervals add "
            "its bias, estimated by cross-fitting, to the sampling error of the default model."
        )


def _share_notes(frame: pd.DataFrame, prefix: str) -> Iterator[str]:
    reasons, frame = [], frame.loc[[prefix + label for label in MAIN]].set_axis(MAIN)
    if frame.lower["total"] <= 0 <= frame.upper["total"]:
        reasons.append("the interval of the total holds zero")
    if frame.estimate["indirect"] * frame.estimate["direct"] < 0:
        reasons.append("the indirect and direct effects have opposite signs")
    if frame.estimate["total"] == 0:
        reasons = ["the total is zero"]
    if reasons:
        yield f"Do not read {prefix}share_mediated as a proportion: {' and '.join(reasons)}."
