"""The summary of a fit: its header, its tables and its notes."""

from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from stmediation.arrays import kish_scale
from stmediation.data.sample import Variable
from stmediation.effects.outcome import Glm
from stmediation.inference.bootstrap import tally
from stmediation.inference.intervals import METHODS
from stmediation.inference.runner import Replicates
from stmediation.report.tables.cells import count, fixed, scaled_to
from stmediation.report.tables.layouts import inference_table
from stmediation.report.tables.report import Report, Table
from stmediation.results.analysis import Analysis
from stmediation.transport import Auto, Coupling
from stmediation.transport.walk import Sequential

_CAUSAL = (
    "The effects are causal only if, given the covariates, nothing unobserved drives two of the "
    "treatment, the mediators and the outcome, the DAG is right, and the groups overlap. "
    "Otherwise they describe the gap between the groups."
)


def summarise(
    analysis: Analysis,
    frame: pd.DataFrame,
    replicates: Replicates,
    doubts: Sequence[str],
    alpha: float,
    method: str,
) -> Report:
    tables = [
        _header(analysis, replicates, method),
        inference_table(frame, alpha),
        _nodes(analysis),
        *_chosen(analysis),
    ]
    notes = [
        estimand(analysis),
        *_sample_notes(analysis),
        *_bootstrap_notes(analysis, replicates),
        *_share_notes(frame),
        *doubts,
        _CAUSAL,
    ]
    return Report(tables, notes)


def estimand(analysis: Analysis) -> str:
    """A sentence on what the effects measure."""
    sample, population = analysis.sample, analysis.settings.population
    outcome = sample.outcome
    scale = f"in units of {outcome.name}"
    if outcome.levels is not None and outcome.step == 1:
        low, high = outcome.levels
        scale = f"in the probability that {outcome.name} is {high} and not {low}"
    units = "all units" if population == "all" else f"the {population} units"
    contrast = f"{analysis.group_name(1)} minus {sample.levels[0]}"
    sentence = f"Effects are {contrast}, {scale}, averaged over {units}."
    if reference := analysis.settings.reference:
        sentence += f" The {reference} group's outcome model carries the indirect effect."
    return sentence


def _header(analysis: Analysis, replicates: Replicates, method: str) -> Table:
    sample, settings, spec = analysis.sample, analysis.settings, analysis.study.spec
    left: list[tuple[str, Any]] = [
        ("Outcome", sample.outcome.name),
        ("Treatment", sample.treatment),
        ("Control", sample.levels[0]),
        ("Treated", sample.levels[1]),
        ("Outcome model", _outcome_model(analysis)),
        ("Population", settings.population),
        ("Attribution", settings.attribution),
    ]
    right: list[tuple[str, Any]] = [
        ("No. observations", count(sample.nobs)),
        ("Rows dropped", count(len(spec.frame) - sample.nobs)),
        ("Control rows", count(len(sample.groups[0].cell))),
        ("Treated rows", count(len(sample.groups[1].cell))),
        ("Raw gap", scaled_to([sample.raw_gap])(sample.raw_gap)),
        ("Replicates", count(analysis.bootstrap.n_boot)),
    ]
    if analysis.bootstrap.n_boot:
        left.append(("Intervals", METHODS[method]))
        right.append(("Failed replicates", count(replicates.failures.total())))
        right.append(("Seed", count(analysis.bootstrap.resampler.seed)))
    if analysis.cluster_name is not None:
        left.append(("Clustered by", analysis.cluster_name))
        right.append(("No. clusters", count(analysis.bootstrap.resampler.size)))
    if settings.reference:
        left.append(("Reference", settings.reference))
    if settings.trim:
        left.append(("Trim", scaled_to([1])(settings.trim)))
        right.append(("Units trimmed", count(analysis.trimmed)))
    if spec.weights is not None:
        weights = sample.gather(*(group.row_weight for group in sample.groups))
        left.append(("Weights", spec.weights.name))
        right.append(("Effective size", fixed(weights.sum() * kish_scale(weights), 0)))
    return Table.of_pairs(left, right, "Sequential Transport Mediation Results")


def _kind(variable: Variable) -> str:
    if variable.kind == "numeric":
        return "binary" if variable.pair else "whole numbers" if variable.integer else "numbers"
    return f"{len(variable.levels)} {'ordered ' * (variable.kind == 'ordinal')}labels"


def _nodes(analysis: Analysis) -> Table:
    sample, methods = analysis.sample, analysis.settings.choice.methods
    rows = [
        [
            variable.name,
            _kind(variable),
            ", ".join([sample.treatment, *(sample.variables[p].name for p in parents)]),
            method.name,
        ]
        for variable, parents, method in zip(sample.mediators, sample.parents, methods, strict=True)
    ]
    return Table(["mediator", "kind", "parents", "transport"], rows, align="llll")


def _outcome_model(analysis: Analysis) -> str:
    model, name = analysis.estimator.outcomes[0], analysis.settings.outcome_name
    return f"{model.family} (auto)" if isinstance(model, Glm) and name == "auto" else name


def _chosen(analysis: Analysis) -> Iterator[Table]:
    """The forms that the data chose, with one row for the two groups where they agree."""
    sample, transport = analysis.sample, analysis.estimator.transport
    forms: list[tuple[str, list[str]]] = []
    if isinstance(transport, Sequential):
        methods = analysis.settings.choice.methods
        for variable, method, models in zip(
            sample.mediators, methods, transport.models, strict=True
        ):
            if isinstance(method, Auto | Coupling):
                forms.append((variable.name, [model.form for model in models]))
    if analysis.settings.outcome_name == "auto":
        glms = [model for model in analysis.estimator.outcomes if isinstance(model, Glm)]
        texts = [glm.full.design.describe(glm.family, sample.variables) for glm in glms]
        forms.append((sample.outcome.name, texts))
    rows = []
    for name, (control, treated) in forms:
        if control == treated:
            rows.append([name, "both", control])
        else:
            rows += [[name, sample.levels[0], control], ["", sample.levels[1], treated]]
    if rows:
        yield Table(["model of", "group", "form chosen"], rows, align="lll")


def _sample_notes(analysis: Analysis) -> Iterator[str]:
    sample, spec, out = analysis.sample, analysis.study.spec, analysis.study.left_out
    if terms := [spec.decode(":".join(term)) for term in spec.formula.covariates]:
        yield f"Every model conditions on {', '.join(terms)}. The raw gap does not."
    reasons = {
        "with missing values": out.missing,
        f"at other levels of {sample.treatment}": out.other_levels,
        "with zero weight": out.zero_weight,
    }
    if any(reasons.values()):
        yield f"Rows dropped: {', '.join(f'{n:,} {why}' for why, n in reasons.items() if n)}."
    if analysis.settings.choice.joint:
        yield "Joint transport moves all the mediators at once, and ignores their parents."


def _bootstrap_notes(analysis: Analysis, replicates: Replicates) -> Iterator[str]:
    if replicates.failures:
        yield f"Failed replicates are left out. Causes: {tally(replicates.failures)}."
    for remark, times in replicates.remarks.items():
        yield f"In {times:,} replicates {remark}."
    if analysis.bootstrap.n_boot and analysis.settings.uses_learner:
        yield (
            "The learner is not refitted in the replicates. The standard errors and intervals add "
            "its bias, estimated by cross-fitting, to the sampling error of the default model."
        )


def _share_notes(frame: pd.DataFrame) -> Iterator[str]:
    reasons = []
    if frame.lower["total"] <= 0 <= frame.upper["total"]:
        reasons.append("the interval of the total holds zero")
    if frame.estimate["indirect"] * frame.estimate["direct"] < 0:
        reasons.append("the indirect and direct effects have opposite signs")
    if frame.estimate["total"] == 0:
        reasons = ["the total is zero"]
    if reasons:
        yield f"Do not read share_mediated as a proportion: {' and '.join(reasons)}."
