"""The summary of a fit, and its tables."""

from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from stmediation.data.dataset import Dataset
from stmediation.data.variables import Variable
from stmediation.effects.estimator import Fit
from stmediation.inference.intervals import Inference
from stmediation.inference.resampler import Resampler
from stmediation.regression.identification import level_counts
from stmediation.report.header import header
from stmediation.report.notes import notes_of_fit
from stmediation.report.tables.cells import count
from stmediation.report.tables.layouts import inference_table
from stmediation.report.tables.report import Report, Table
from stmediation.structural.outcome_models import Learner
from stmediation.structural.sequential import Sequential
from stmediation.transport import Auto, Coupling, Flow
from stmediation.transport.options import method_for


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
        header(dataset, fit, resampler, inference, method),
        inference_table(frame, alpha, ratios=inference.ratios),
        _nodes(fit),
        *_fixed_effects(fit),
        *_chosen(fit),
    ]
    return Report(tables, notes_of_fit(dataset, fit, resampler, inference, frame, warnings, method))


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
            ", ".join([sample.treatment.name, *(sample.graph.variables[p].name for p in parents)]),
            method_for(fit.options.transport, sample, node).name,
        ]
        for node, (variable, parents) in enumerate(
            zip(sample.graph.mediators, sample.graph.parents, strict=True)
        )
    ]
    return Table(["mediator", "kind", "parents", "transport"], rows, align="llll")


def _fixed_effects(fit: Fit) -> Iterator[Table]:
    sample = fit.sample
    rows = [
        [variable.name, *map(count, (len(variable.levels), *counts))]
        for variable, counts in zip(
            fit.sample.graph.fixed_effects.values(), level_counts(sample), strict=True
        )
    ]
    varying = "with both groups" if len(sample.groups) == 2 else "where it varies"
    if rows:
        yield Table(["fixed effect", "levels", "singletons", varying, "rows in those"], rows)


def _chosen(fit: Fit) -> Iterator[Table]:
    """The forms that the data showed, with one row for the two groups where they agree."""
    sample, transport = fit.sample, fit.estimator.equations.mediators
    forms: list[tuple[str, list[str]]] = []
    if isinstance(transport, Sequential):
        for node, equation in enumerate(transport.equations):
            if isinstance(method_for(fit.options.transport, sample, node), Auto | Coupling | Flow):
                forms.append((sample.graph.variables[node].name, equation.models.forms))
    if fit.options.outcome == "auto":
        outcomes = fit.estimator.outcome_models.values()
        forms.append(
            (sample.graph.outcome.name, [m.form for m in outcomes if not isinstance(m, Learner)])
        )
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
