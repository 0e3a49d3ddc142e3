"""Effects within subgroups.

A column that precedes the treatment is a *moderator*: the models are refitted with it, so that each
subgroup has its own effect of the treatment and its own slopes on the mediators. A column that
follows the treatment cannot be a covariate, and only says which units are averaged.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from stmediation.arrays import NULL_SD, Array, distinct, mean
from stmediation.checks.first_stage import check_subgroups_first_stages
from stmediation.data import columns as cols
from stmediation.data.expressions import Expressions
from stmediation.data.frame import Frame
from stmediation.data.labels import warn_of_no_answers_in
from stmediation.data.missing import check_column
from stmediation.data.model_matrix import Linear, ModelMatrix, check_size
from stmediation.data.moderators import Moderator, reported_subgroups, with_moderators
from stmediation.data.sample import Sample
from stmediation.data.sharing import FEWEST_ROWS, ModeratorInteraction, has_slopes, varying_rows
from stmediation.data.treatment import Level, listed_levels
from stmediation.data.variables import MOST_INDICATORS
from stmediation.effects.estimator import Estimator, Fit
from stmediation.effects.functional import Functional
from stmediation.errors import MediationError, listing
from stmediation.estimands.analysis import Analysis
from stmediation.estimands.base import Answer, Aspect, Estimand, Plan, within
from stmediation.estimands.post_treatment import (
    follows_treatment,
)
from stmediation.formula.names import Expression, Names, Scope
from stmediation.formula.syntax import inside_labels, split_outside
from stmediation.formula.terms import undeclared
from stmediation.identification.dataset import Dataset
from stmediation.inference.resampler import Resampler
from stmediation.inference.schemes import Subsamples
from stmediation.progress import steps
from stmediation.regression.glm import Basis
from stmediation.regression.rank import unimputed_share
from stmediation.warning import MediationWarning, SparseDataWarning, share_matters

MAX_SUBGROUPS = 50  # each is a table in the summary
_MOST_PRODUCTS = 500  # in one group's equation: a fit's time grows with their square
_FEW_ROWS = 10  # in a subgroup: with so few, one resample in 100 draws a quarter as many or fewer
_ROWS_IN_A_SUBSAMPLE = 200  # of each subgroup and group: their slopes are then all but linear
_MERGE = "Merge that subgroup with another, or leave it out by making its value missing."


@dataclass(frozen=True, eq=False)
class BySubgroup(Estimand):
    """The same effects in each subgroup, crossed with those of any earlier call."""

    column: Any
    scope: Mapping[str, Any]  # the caller's values that its expressions use
    found: "Subgroups | None" = None  # once it is read from a frame

    method = "by"
    aspect = Aspect.SUBGROUPS
    excludes: ClassVar = {}
    precedence = 1

    @property
    def subgroups(self) -> "Subgroups":
        assert self.found is not None
        return self.found

    def arguments(self) -> dict[str, Any]:
        """Columns are told apart by name, since an imputed one differs between the frames."""
        return {"column": self.found.name if self.found else self.column, "scope": self.scope}

    def read(self, analysis: Analysis) -> Self:
        estimand, dataset = super().read(analysis), analysis.dataset
        earlier = estimand.every(BySubgroup)[:-1]
        columns = list(earlier[-1].subgroups.columns) if earlier else []
        for each in _each_column(dataset.frame, self.column):
            columns.append(_read_column(dataset, each, self.scope))
        names = [column.name for column in columns]
        if earlier and len(set(names)) < len(names):
            raise MediationError(f"by() was given {listing(names)}. Name each column once.")
        return replace(estimand, found=Subgroups.of(columns, dataset, analysis.fit))

    def refit(self, dataset: Dataset, fit: Fit) -> Fit:
        return self.subgroups.refit(dataset, fit)

    def prepare(self, plan: Plan) -> Plan:
        with steps(len(plan.model.sample.graph.nodes) + 1, "the models", plan.resampler.progress):
            model = self.refit(plan.analysis.dataset, plan.model)
        resampler = resampler_for(model, plan.resampler)
        warnings = [*self.subgroups.counted_in(model).warnings()] or [*warnings_of_subgroups(model)]
        warnings += check_subgroups_first_stages(model, resampler)
        return replace(plan, model=model, resampler=resampler, warnings=warnings)

    def applied(self, functional: Functional, fit: Fit) -> Functional:
        return within(self.subgroups.masks(fit), functional)

    def labelled(self, plan: Plan, answer: Answer) -> Answer:
        sizes = self.subgroups.counted_in(plan.model).nobs
        axes = {**answer.axes, Aspect.SUBGROUPS: sizes.index}
        return replace(answer, axes=axes, subgroup_sizes=sizes)

    def notes(self, plan: Plan) -> Iterator[str]:
        subgroups, dataset = self.subgroups.counted_in(plan.model), plan.analysis.dataset
        if subgroups.left_out:
            yield f"{subgroups.left_out:,} units with no value of {subgroups.name} are left out."
        following = [each.name for each in subgroups.columns if each.follows_treatment(dataset)]
        yield from notes_on_moderators(plan.fit, following)

    def describe(self, plan: Plan, answer: Answer) -> Answer:
        inference, count = answer.inference, len(self.subgroups.nobs)
        if 0 < inference.replicates <= count or inference.df.min() < count - 1:
            note = "The design has too few replicates or clusters to test so many subgroups."
            return replace(answer, notes=[*answer.notes, note])
        return answer


# From the user's columns to subgroups of the rows


@dataclass(frozen=True)
class _GroupingColumn:
    """A value for each row of the frame. `sources` names the frame's columns that it is made of."""

    values: pd.Series
    sources: list[str]

    @property
    def name(self) -> str:
        return str(self.values.name)

    def follows_treatment(self, dataset: Dataset) -> bool:
        return follows_treatment(dataset, self.name, self.sources, dataset.align(self.values)[0])


def _each_column(frame: Frame, argument: Any) -> Iterator[Any]:
    """Yield each name, expression or array in an argument. As in a formula, a^b is two columns."""
    for each in frame.listed(argument):
        parts = split_outside(each, "^") if isinstance(each, str) and each not in frame else []
        names = [_column_named(frame, part) for part in parts]
        yield from names if len(names) > 1 and all(names) else [each]


def _column_named(frame: Frame, text: str) -> str | None:
    """Return the column that some text stands for, with or without backticks, Q() or C()."""
    if text in frame:
        return text
    with suppress(MediationError):
        expression = Expression(text, Names(frame.columns, len(frame), {}))
        return expression.names.get(undeclared(expression.code))
    return None


def _expression(frame: Frame, text: str, scope: Mapping[str, Any]) -> Expression:
    inside = inside_labels(text)  # of any C(), since every value is taken as a label
    return Expression(f"I({inside})", Names(frame.columns, len(frame), scope))


def _is_expression(frame: Frame, given: Any) -> bool:
    return isinstance(given, str) and given not in frame and not given.isidentifier()


def scope_of_columns(frame: Frame, argument: Any, callers: Mapping[str, Any]) -> Scope:
    """Return those of the caller's values that an argument's expressions use."""
    scope = Scope()
    for given in _each_column(frame, argument):
        if _is_expression(frame, given):
            scope.update(_expression(frame, given, callers).scope)
    return scope


def _read_column(dataset: Dataset, given: Any, scope: Mapping[str, Any]) -> _GroupingColumn:
    """Return a column, an array, or an expression, which is missing wherever its inputs are."""
    frame = dataset.frame
    if not _is_expression(frame, given):
        values = frame.vector(given, "column")
        warn_of_no_answers_in(values)
        return _GroupingColumn(values, [str(values.name)] if values.name in frame else [])
    expression = _expression(frame, given, scope)
    if not expression.names:
        raise MediationError(f"{given!r} uses no column of the data. Write, say, 'age > 40'.")
    if re.search("[<>]|cut", expression.code):  # a code would join the highest or the lowest band
        check_asked_codes(dataset, expression, expression.columns_in(expression.code))
    expressions = Expressions(expression, frame)
    missing = [cols.is_missing(column) for column in expressions.required([expression.code])]
    rows = np.flatnonzero(~np.any([np.zeros(len(frame)), *missing], axis=0))
    values = expressions.values(expression.code, rows).set_axis(rows)
    if len(rows) < len(frame):  # as labels, whole numbers and booleans stay what they are
        values = values.astype("category").reindex(range(len(frame)))
    return _GroupingColumn(values.rename(given.strip()), expression.columns_in(expression.code))


def check_asked_codes(dataset: Dataset, expression: Expression, names: Iterable[str]) -> None:
    """Check for missing-value codes in those of a question's columns that the fit did not use."""
    positions = dataset.sample.everyone.position
    for name in dict.fromkeys(names):
        if name not in dataset.selection.as_is and name not in dataset.spec.names.values():
            check_column(dataset.frame[name].take(positions), expression.code, is_in_frame=True)


def _combinations(dataset: Dataset, columns: Sequence[_GroupingColumn]) -> tuple[Array, pd.Index]:
    """Return each row's position among the combinations that occur, or -1, and their labels."""
    aligned = [dataset.align(column.values) for column in columns]
    complete = np.all([codes >= 0 for codes, _ in aligned], axis=0)
    first, number = distinct((codes[complete] for codes, _ in aligned), int(complete.sum()))
    combination = np.full(len(complete), -1)
    combination[complete] = number

    values = [[levels[k] for k in codes[complete][first]] for codes, levels in aligned]
    names = [column.name for column in columns]
    if len(columns) == 1:
        return combination, pd.Index(values[0], name=names[0])
    return combination, pd.MultiIndex.from_arrays(values, names=names)


@dataclass(frozen=True)
class Subgroups:
    """`of_row` has the subgroup of each row of the frame, or -1. `nobs` has each one's units."""

    columns: Sequence[_GroupingColumn]
    of_row: Array
    nobs: pd.Series
    left_out: int  # the population's units that are in none

    @classmethod
    def of(cls, columns: Sequence[_GroupingColumn], dataset: Dataset, fit: Fit) -> Self:
        """The combinations of the columns that occur among the units that are averaged over."""
        frame, names = dataset.frame, [column.name for column in columns]

        combination, labels = _combinations(dataset, columns)
        of_unit = combination[counted_rows(fit)]
        present, sizes = np.unique(of_unit[of_unit >= 0], return_counts=True)
        if not 0 < len(present) <= MAX_SUBGROUPS:
            raise MediationError(
                f"{', '.join(names)!r} has {len(present):,} values among the population's units; "
                f"by() takes from 1 to {MAX_SUBGROUPS}. Group them, for instance with pd.cut."
            )
        of_row = np.full(len(frame), -1)
        of_row[fit.sample.everyone.position] = pd.Index(present).get_indexer(pd.Index(combination))
        index = labels[present]
        if isinstance(index, pd.MultiIndex):
            index = index.remove_unused_levels()
        return cls(columns, of_row, pd.Series(sizes, index), int((of_unit < 0).sum()))

    @property
    def name(self) -> str:
        """The columns, in words."""
        return ", ".join(map(str, self.nobs.index.names))

    def refit(self, dataset: Dataset, fit: Fit) -> Fit:
        """A dataset's fit again, with the columns that precede the treatment as moderators."""
        preceding = [column for column in self.columns if not column.follows_treatment(dataset)]
        subgroup = self.of_row[dataset.sample.everyone.position]
        moderators = []
        if preceding:
            codes, labels = _combinations(dataset, preceding)
            name = ", ".join(column.name for column in preceding)
            counted = counted_rows(fit) & (subgroup >= 0)
            moderators.append(Moderator.of_labels(name, codes, labels.tolist(), counted))
        return refitted(dataset, fit, moderators, subgroup)

    def counted_in(self, fit: Fit) -> Self:
        """The same subgroups, counted again among the units that another fit does not trim."""
        of_unit = self.of_row[fit.sample.everyone.position][counted_rows(fit)]
        left_out, *sizes = np.bincount(of_unit + 1, minlength=len(self.nobs) + 1).tolist()
        return replace(self, nobs=pd.Series(sizes, self.nobs.index), left_out=left_out)

    def masks(self, fit: Fit) -> Array:
        """Which rows of a fit's sample are in each: (subgroups, rows)."""
        own = self.of_row[fit.sample.everyone.position]
        return np.asarray(np.arange(len(self.nobs))[:, None] == own)

    def warnings(self) -> Iterator[MediationWarning]:
        """The warning of subgroups that have few units."""
        if len(small := self.nobs.index[self.nobs < _FEW_ROWS]):
            yield SparseDataWarning(
                f"Fewer than {_FEW_ROWS} units have {self.name} = {listed_levels(small)}, so "
                "their intervals and the test of equality are unreliable.",
                "Merge small subgroups.",
                variables=self.nobs.index.names,
                rows=int(self.nobs.min()),
            )


# Refitting with moderators, which project() does too


def counted_rows(fit: Fit) -> Array:
    """Return which of the sample's rows are averaged over."""
    counted = np.zeros(fit.sample.nobs, dtype=bool)
    for level, kept in fit.kept.items():
        counted[fit.sample.rows[level]] = kept
    return counted


def refitted(
    dataset: Dataset, fit: Fit, moderators: Sequence[Moderator], subgroup: Array | None = None
) -> Fit:
    """Return a dataset's fit, made again with these moderators.

    `subgroup` has each row's code, for an identification that estimates effects by subgroup itself.
    """
    sample = dataset.sample
    moderators = [each for each in moderators if np.ptp(each.values) > 0]
    identification = dataset.identification
    if subgroup is not None and (study := identification.by_subgroup(sample, subgroup)):
        identification, sample = study
    elif not moderators:
        return fit
    if moderators:
        _check_transport(fit, moderators)
        _check_many_labels(sample, moderators)
        sample = with_moderators(sample, moderators)
        _check_size(sample)
        compared = replace(sample, treatment=fit.sample.treatment)
        if not sample.sharing.imputed:
            _check_rows(compared, fit)
            _check_ranges(compared, fit)
            _check_identified(compared)
            for problem in _unknown_slopes(compared, fit):
                raise MediationError(f"{problem}, so its effect there is unknown. {_MERGE}")
        elif unimputed_share(sample, sample.graph.moderators):
            raise MediationError(
                f"With {_names(sample)} as a covariate, the untreated rows cannot impute some "
                f"subgroup. {_MERGE}"
            )
        identification, sample = identification.moderated(sample)

    again = Fit(Estimator.tune(sample, identification, fit.options))
    is_contrast = fit.sample.treatment != sample.treatment
    return again.comparing(*fit.sample.pair.levels) if is_contrast else again


def _names(sample: Sample) -> str:
    return listing(sample.graph.variables[i].name for i in sample.graph.moderators)


def _groups_used(sample: Sample, fit: Fit) -> list[Level]:
    """Return the groups that the effects rest on: those compared, and the population's."""
    compared = [level for pair in sample.treatment.pairs for level in pair.levels]
    wanted = {*map(sample.treatment.group_of, compared), *fit.groups}
    return [level for level in sample.groups if level in wanted]


def _rows_in(sample: Sample, level: Level, index: int, code: int) -> Array:
    """Return which of a group's rows are in a subgroup."""
    group = sample.groups[level]
    return np.asarray((group.columns[index] == code)[group.cell])


def _subgroups_by_group(sample: Sample, fit: Fit) -> Iterator[tuple[str, Level, Array]]:
    """Yield each subgroup in words, with each treatment group and their common rows."""
    for index, code, where in reported_subgroups(sample):
        for level in _groups_used(sample, fit):
            yield where, level, _rows_in(sample, level, index, code)


def _slopes(sample: Sample) -> int:
    """Return the number of numeric mediators, on each of which a subgroup has its own slope."""
    variables = sample.graph.variables
    return sum(not variables[node].levels for node in sample.graph.nodes)


def _check_transport(fit: Fit, moderators: Sequence[Moderator]) -> None:
    if fit.options.joint:
        raise MediationError(
            f"Joint transport ({fit.options.transport.name!r}) cannot condition on "
            f"{listing(each.variable.name for each in moderators)}, so it would move units out of "
            "their subgroups. Use transport='auto', or fit each subgroup's rows on their own."
        )


def _check_many_labels(sample: Sample, moderators: Sequence[Moderator]) -> None:
    """Refuse a numeric moderator if a mediator's labels are absorbed, and so have no slopes."""
    many = [variable.name for variable in sample.graph.mediators if variable.absorbed]
    numbers = [each.variable.name for each in moderators if not each.variable.levels]
    if many and numbers:
        raise MediationError(
            f"The labels of {listing(many)} are too many for each to have a slope in "
            f"{listing(numbers)}. Cut that into a few groups, as in pd.qcut(x, 4), or merge "
            f"the labels into {MOST_INDICATORS} or fewer."
        )


def _check_size(sample: Sample) -> None:
    design = sample.graph.outcome_matrix
    width = next(block.width for block in design.blocks if isinstance(block, ModeratorInteraction))
    if width > _MOST_PRODUCTS:
        raise MediationError(
            f"To let the mediators' slopes differ with {_names(sample)} takes {width:,} terms, and "
            f"the limit is {_MOST_PRODUCTS}. Merge subgroups or the mediators' labels, or fit each "
            "subgroup's rows on their own."
        )
    check_size(len(sample.everyone.counts), design.width, f"The design with {_names(sample)}")


def _check_rows(sample: Sample, fit: Fit) -> None:
    """Refuse a subgroup in which some group has too few rows for its own intercept and slopes."""
    fewest = FEWEST_ROWS + _slopes(sample)
    for where, level, rows in _subgroups_by_group(sample, fit):
        if rows.sum() < fewest:
            has = {0: "no rows", 1: "one row"}.get(rows.sum(), f"{rows.sum()} rows")
            raise MediationError(
                f"Where {where}, {sample.treatment.describe(level)} has {has}, and effects of its "
                f"own need {fewest}. {_MERGE}"
            )


def _check_ranges(sample: Sample, fit: Fit) -> None:
    """Refuse a numeric moderator on which the treatment groups have no common support."""
    for i in sample.graph.moderators:
        variable = sample.graph.variables[i]
        by_group = [sample.groups[level].columns[i] for level in _groups_used(sample, fit)]
        if not variable.levels and max(map(np.min, by_group)) >= min(map(np.max, by_group)):
            raise MediationError(
                f"The groups share no range of {variable.name!r}, so how the effects vary with it "
                "is not identified. Leave it out."
            )


def _check_identified(sample: Sample) -> None:
    """Refuse a moderator whose product with the treatment the other covariates determine."""
    graph, cells = sample.graph, sample.everyone
    factors = {
        f"Where {where}": cells.columns[i] == code for i, code, where in reported_subgroups(sample)
    }
    for i in graph.moderators:
        if not graph.variables[i].levels:
            factors[f"Along {graph.variables[i].name}"] = cells.columns[i] - cells.columns[i].mean()
    compared = {level for pair in sample.treatment.pairs for level in pair.levels}
    treatments = [1.0 * sample.in_group(level) for level in sample.groups if level in compared]
    if sample.treatment.varying:
        treatments = list(sample.regressors().values())

    given = ModelMatrix.of(dict.fromkeys([*graph.background, *graph.moderators]), graph.variables)
    basis = Basis(given, cells.columns, cells.mass, graph.variables)
    for where, factor in factors.items():
        for treatment in treatments:
            product = treatment * factor
            fitted = basis.predict(cells.columns, basis.least_squares(product, cells.mass))
            if np.abs(product - fitted).max() <= NULL_SD * np.ptp(product):
                remedy = _MERGE if factor.dtype == bool else "Leave out that term."
                raise MediationError(
                    f"{where}, {sample.treatment.name!r} does not vary once the covariates and "
                    f"the fixed effects are held, so its effect is not identified. {remedy}"
                )


def _unknown_slopes(sample: Sample, fit: Fit) -> Iterator[str]:
    """Yield, in words, each numeric mediator whose slope a subgroup needs but cannot estimate.

    The slope is the reference group's. It is needed if other rows there have other values.
    """
    blocks = sample.graph.outcome_matrix.blocks
    indices = [b.inputs[0] for b in blocks if isinstance(b, Linear) and has_slopes(sample, b)]
    splits = [split for view in fit.views.values() for split in view.estimator.split.values()]
    references = {sample.treatment.group_of(split.reference) for split in splits}
    if not indices:
        return
    for level in filter(references.__contains__, sample.groups):
        group = sample.groups[level]
        x = np.column_stack([group.columns[j] for j in indices])
        counts = {}
        for i in sample.graph.moderators:
            if size := len(sample.graph.variables[i].levels):
                counts[i] = varying_rows(sample, group, x, group.columns[i].astype(np.intp), size)
        for i, code, where in reported_subgroups(sample):
            for j in np.array(indices)[counts[i][code] < FEWEST_ROWS]:
                if _is_needed(sample, level, j, i, code):
                    yield (
                        f"Where {where}, the mediator {sample.graph.variables[j].name!r} hardly "
                        f"varies in {sample.treatment.describe(level)}"
                    )


def _is_needed(sample: Sample, reference: Level, mediator: int, index: int, code: int) -> bool:
    """Return whether, in a subgroup, many rows differ from the reference group's median."""
    values, weights = {}, {}
    for level, group in sample.groups.items():
        rows = _rows_in(sample, level, index, code)
        if rows.any():
            values[level] = group.columns[mediator][group.cell[rows]]
            weights[level] = group.weights[rows]
    usual = np.median(values[reference])
    share = max(float(mean(values[level] != usual, weights[level])) for level in values)
    return share_matters(share, map(len, values.values()))


def warnings_of_subgroups(fit: Fit) -> Iterator[MediationWarning]:
    """Yield the warnings of subgroups with a small treatment group, or with a borrowed slope."""
    sample = fit.sample
    names = [sample.graph.variables[i].name for i in sample.graph.moderators]
    if sample.sharing.imputed:
        for problem in _unknown_slopes(sample, fit):
            yield SparseDataWarning(
                f"{problem} within units, so it has the slope of the largest subgroup.",
                "Merge small subgroups.",
                variables=names,
            )
        return
    few = max(_FEW_ROWS, 3 * (1 + _slopes(sample)))  # as the fit asks of a whole group
    for where, level, rows in _subgroups_by_group(sample, fit):
        if rows.sum() < few:
            yield SparseDataWarning(
                f"Where {where}, {sample.treatment.describe(level)} has {rows.sum()} rows, so the "
                "intervals and tests are unreliable.",
                "Merge small subgroups.",
                variables=names,
                rows=int(rows.sum()),
            )


def resampler_for(fit: Fit, resampler: Resampler) -> Resampler:
    """Return the resampler for a refitted sample, with subsamples enlarged for small subgroups."""
    if not fit.sample.graph.moderators:
        return resampler
    resampler, scheme = resampler.among(fit.sample), resampler.scheme
    if not isinstance(scheme, Subsamples):
        return resampler
    smallest = min(
        (rows.sum() for _, _, rows in _subgroups_by_group(fit.sample, fit)), default=np.inf
    )
    share = max(scheme.share, float(_ROWS_IN_A_SUBSAMPLE / smallest))
    if share > 0.5:  # the whole bootstrap is then no slower
        return resampler.with_full_bootstrap()
    return replace(resampler, scheme=replace(scheme, share=share))


def subgroup_masks(sample: Sample) -> Array | None:
    """Return which rows each label of the moderators has, (labels, rows), if they have labels."""
    rows = sample.everyone
    masks = [(rows.columns[i] == code)[rows.cell] for i, code, _ in reported_subgroups(sample)]
    return np.array(masks) if masks else None


def notes_on_moderators(fit: Fit, following: Sequence[str]) -> Iterator[str]:
    """Yield the notes on how the effects can differ. The `following` columns are in no model."""
    sample = fit.sample
    if sample.graph.moderators:
        yield (
            f"The models are refitted with {_names(sample)}, taken to precede the treatment. The "
            "treatment's effects and the mediators' slopes differ freely with it."
        )
    yield from fit.identification.notes_on_subgroups
    if following:
        yield (
            f"The units are taken at their observed {listing(following)}. Like all that is made "
            "from the treatment, a mediator or the outcome, that cannot be a covariate."
        )
