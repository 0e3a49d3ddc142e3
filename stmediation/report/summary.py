"""The summary of a fit: its header, and the tables of its mediators and models.

`facts` has the few entries of that header which a table of several fits prints under each.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np

from stmediation.checks.first_stage import Strength
from stmediation.data.needs import Need
from stmediation.data.sample import Sample
from stmediation.data.treatment import as_written
from stmediation.data.variables import Variable
from stmediation.effects.estimator import Fit
from stmediation.identification.checks import level_counts
from stmediation.identification.dataset import Dataset
from stmediation.inference.few_clusters import range_in_words
from stmediation.inference.intervals import METHODS, Inference
from stmediation.inference.resampler import Resampler
from stmediation.report.notes import notes_of_fit, raw_gap
from stmediation.report.tables import Report, SummaryTable, count, fixed, scaled_to
from stmediation.structural.nodes import Sequential
from stmediation.transport import Forest, Gaussian, Kernel, QuantReg, Shift
from stmediation.transport.options import method_for

Facts: TypeAlias = dict[str, Any]  # by name, in the order in which they are shown


@dataclass(frozen=True)
class FitInWords:
    """The parts of a fit's summary other than the estimates, for one method of intervals.

    They hold no rows, so they outlast ``remove_data``.
    """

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
            _header(dataset, fit, resampler, inference, method),
            [*_first_stages(fit, resampler), _mediators(fit), *_fixed_effects(fit), *_forms(fit)],
            notes_of_fit(dataset, fit, resampler, inference, method),
            fit.identification.assumptions,
        )

    def summary(self, estimates: SummaryTable, notes: Sequence[str]) -> Report:
        """The summary around this table of estimates, with these further notes."""
        # A finding on the design may be among the further notes too.
        every_note = dict.fromkeys([*self.notes, *notes, self.assumptions])
        return Report([self.header, estimates, *self.models], list(every_note))


# The header


def _header(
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
    run = used if inference.bootstrap else inference  # with few clusters, the method chooses
    scheme = run.scheme or resampler.scheme
    figures["Replicates"] = count(scheme.count)
    if used.replicates:
        settings["Intervals"] = _intervals(used, how)
        if scheme.description.shortcut:
            settings["Bootstrap"] = scheme.description.shortcut
        figures["Failed replicates"] = count(run.failures.total())
    if scheme.count and not scheme.needs_all:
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


def facts(dataset: Dataset, fit: Fit, resampler: Resampler) -> Facts:
    """The facts of a fit that a table of several models prints under its column."""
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
        **_instruments(fit, resampler),
        "Weights": "none" if weights is None else weights.name,
        "Clustered by": _design(resampler)[0].get("Clustered by", "none"),
        "Std. errors": resampler.description.name if resampler.scheme.count else "none",
    }


def _instruments(fit: Fit, resampler: Resampler) -> Facts:
    """What is instrumented, and each first stage's F. A fit without instruments has no entry."""
    sample, stages = fit.sample, fit.identification.first_stages
    names = [sample.graph.variables[stage.of.index].name for stage in stages]
    statistics = [fixed(Strength.of(stage, sample, resampler).F, 1) for stage in stages]
    found = {"Instrumented": ", ".join(names), "First-stage F": ", ".join(statistics)}
    return found if stages else {}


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
    """The covariates' terms, or their number if the list would not fit in a table's cell."""
    spec = dataset.spec
    terms = [spec.decode(":".join(term)) for term in spec.formula.covariates]
    listed = ", ".join(terms) or "none"
    return listed if len(listed) <= 30 else f"{len(terms)} terms"


def _population(fit: Fit) -> str:
    return "all" if len(fit.groups) == len(fit.sample.groups) else fit.estimator.population_name


def _outcome_model(fit: Fit) -> str:
    model, option = fit.estimator.outcome_models[fit.sample.pair.control], fit.options.outcome
    if option == "auto":
        return f"{model.surrogate.family} (auto)"
    return option if isinstance(option, str) else type(option).__name__


# The tables of the models


def _first_stages(fit: Fit, resampler: Resampler) -> Iterator[SummaryTable]:
    """The table of the first stages, if there are any."""
    rows = []
    for stage in fit.identification.first_stages:
        name = fit.sample.graph.variables[stage.of.index].name
        found = Strength.of(stage, fit.sample, resampler)
        figures = [count(found.df), fixed(found.F, 1), fixed(found.partial_r2, 4)]
        rows.append([name, stage.of.text, *figures])
    if rows:
        header = ["first stage of", "instruments", "df", "F", "partial R2"]
        yield SummaryTable(header, rows, align="llrrr")


def _mediators(fit: Fit) -> SummaryTable:
    """The table of each mediator's kind, parents and transport."""
    sample, graph, rows = fit.sample, fit.sample.graph, []
    for node, variable in enumerate(graph.mediators):
        parents = [sample.treatment.name, *(graph.variables[i].name for i in graph.parents[node])]
        transport = method_for(fit.options.transport, sample, node)
        rows.append([variable.name, _kind(variable), ", ".join(parents), transport.name])
    return SummaryTable(["mediator", "kind", "parents", "transport"], rows, align="llll")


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
    """The table of each model's selected terms, with one row where the groups agree."""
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
    """Each variable whose model selects its terms, with the selected form in each group."""
    sample, transport = fit.sample, fit.estimator.equations.mediators
    if isinstance(transport, Sequential):
        for node, equation in enumerate(transport.equations):
            method = method_for(fit.options.transport, sample, node)
            if not isinstance(method, Gaussian | Shift | Kernel | QuantReg | Forest):  # fixed forms
                yield sample.graph.variables[node].name, equation.models.forms
    if fit.options.outcome == "auto":
        # Unordered labels have one model between them.
        for each in fit.events.values() if sample.graph.outcome.ordered else [fit]:
            models = each.estimator.outcome_models.values()
            forms = [model.surrogate.form for model in models]
            yield each.sample.graph.outcome.name, forms
