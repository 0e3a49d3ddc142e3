"""The summary of a fit, and its tables."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

from stmediation.data.treatment import as_written
from stmediation.data.variables import Variable
from stmediation.effects.estimator import Fit
from stmediation.identification.checks import level_counts
from stmediation.identification.dataset import Dataset
from stmediation.inference.intervals import Inference
from stmediation.inference.resampler import Resampler
from stmediation.report.header import header
from stmediation.report.notes import notes_of_fit
from stmediation.report.tables import Report, SummaryTable, count
from stmediation.structural.nodes import Sequential
from stmediation.transport import Forest, Gaussian, Kernel, QuantReg, Shift
from stmediation.transport.options import method_for


@dataclass(frozen=True)
class FitInWords:
    """All that a fit's summary says besides the estimates, under one method of making intervals."""

    header: SummaryTable
    models: list[SummaryTable]
    notes: list[str]
    assumptions: str

    @classmethod
    def of(
        cls,
        dataset: Dataset,
        fit: Fit,
        resampler: Resampler,
        inference: Inference,
        method: str | None,
    ) -> Self:
        return cls(
            header(dataset, fit, resampler, inference, method),
            [_mediators(fit), *_fixed_effects(fit), *_forms(fit)],
            notes_of_fit(dataset, fit, resampler, inference, method),
            fit.identification.assumptions,
        )

    def summary(self, estimates: SummaryTable, notes: Sequence[str]) -> Report:
        """The summary around this table of estimates, with these further notes."""
        # A finding on the design may be among the further notes too.
        every_note = dict.fromkeys([*self.notes, *notes, self.assumptions])
        return Report([self.header, estimates, *self.models], list(every_note))


def _kind(variable: Variable) -> str:
    if variable.members:
        return f"set of {len(variable.members)} dummies"
    if variable.kind == "ordinal":
        return f"{len(variable.levels)} ordered labels"
    if variable.kind == "nominal":
        return f"{len(variable.levels)} labels"
    if variable.pair:
        return "binary"
    return "whole numbers" if variable.integer else "numbers"


def _mediators(fit: Fit) -> SummaryTable:
    """The table of each mediator's kind, parents and transport."""
    sample, graph, rows = fit.sample, fit.sample.graph, []
    for node, variable in enumerate(graph.mediators):
        parents = [sample.treatment.name, *(graph.variables[i].name for i in graph.parents[node])]
        transport = method_for(fit.options.transport, sample, node)
        rows.append([variable.name, _kind(variable), ", ".join(parents), transport.name])
    return SummaryTable(["mediator", "kind", "parents", "transport"], rows, align="llll")


def _fixed_effects(fit: Fit) -> Iterator[SummaryTable]:
    """The table of the fixed effects' levels, if there are any."""
    sample, rows = fit.sample, []
    variables = sample.graph.fixed_effects.values()
    for variable, counts in zip(variables, level_counts(sample), strict=True):
        rows.append([variable.name, count(len(variable.levels)), *map(count, counts)])
    varying = "with both groups" if len(sample.groups) == 2 else "where it varies"
    if rows:
        yield SummaryTable(["fixed effect", "levels", "singletons", varying, "rows in those"], rows)


def _forms(fit: Fit) -> Iterator[SummaryTable]:
    """The table of the forms that the data showed, with one row where the groups agree."""
    groups = fit.sample.groups
    every_group = fit.identification.fitted_rows_in_words(fit.sample)
    rows: list[list[Any]] = []
    for name, forms in _forms_by_group(fit):
        if len(set(forms)) == 1:
            rows.append([name, every_group, forms[0]])
            continue
        for k, (group, form) in enumerate(zip(groups, forms, strict=True)):
            rows.append([name if k == 0 else "", as_written(group), form])
    if rows:
        yield SummaryTable(["model of", "group", "form chosen"], rows, align="lll")


def _forms_by_group(fit: Fit) -> Iterator[tuple[str, list[str]]]:
    """Each variable whose model adapts to the data, with that model's form in each group."""
    sample, transport = fit.sample, fit.estimator.equations.mediators
    if isinstance(transport, Sequential):
        for node, equation in enumerate(transport.equations):
            method = method_for(fit.options.transport, sample, node)
            if not isinstance(method, Gaussian | Shift | Kernel | QuantReg | Forest):  # of one form
                yield sample.graph.variables[node].name, equation.models.forms
    if fit.options.outcome == "auto":
        # Unordered labels have one model between them.
        for each in fit.events.values() if sample.graph.outcome.ordered else [fit]:
            models = each.estimator.outcome_models.values()
            forms = [model.surrogate.form for model in models]
            yield each.sample.graph.outcome.name, forms
