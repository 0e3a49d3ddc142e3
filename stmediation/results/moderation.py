"""Refitting a model with the columns that `by` or `project` asks about, if the rows can bear it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from stmediation.arrays import NULL_SPREAD, Array, mean
from stmediation.data.design import Design, Linear, check_size
from stmediation.data.moderators import OTHER, Moderator, with_moderators
from stmediation.data.products import FEWEST_ROWS, Products, has_slopes, varying_rows
from stmediation.data.sample import Sample
from stmediation.data.treatment import Level, listed_levels
from stmediation.data.variables import MOST_INDICATORS
from stmediation.effects.estimator import Estimator, Fit
from stmediation.errors import MediationError, listing
from stmediation.identification.dataset import Dataset
from stmediation.inference.resampler import Resampler
from stmediation.inference.schemes import Bootstrap, Subsamples
from stmediation.regression.glm import Basis
from stmediation.regression.identification import unimputed_share
from stmediation.warning import MediationWarning, SparseDataWarning, share_matters

_MOST_PRODUCTS = 500  # in one group's equation: a fit's time grows with their square
_FEW_ROWS = 10  # in a subgroup: a resample of so few has a quarter of them or less once in 100
_ROWS_IN_A_SUBSAMPLE = 200  # of each subgroup and group: their slopes are then all but linear
_MERGE = "Merge that subgroup with another, or leave it out by making its value missing."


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

    Under staggered adoption the treatment's effects also differ by each row's `subgroup`.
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

    again = Fit(Estimator.tune(sample, identification, fit.options))
    is_contrast = fit.sample.treatment != sample.treatment
    return again.comparing(*fit.sample.pair.levels) if is_contrast else again


def _names(sample: Sample) -> str:
    return listing(sample.graph.variables[i].name for i in sample.graph.moderators)


def _subgroups(sample: Sample) -> Iterator[tuple[int, int, str]]:
    """Yield each subgroup that is reported: its moderator's index, its code, and words for it."""
    for i in sample.graph.moderators:
        variable = sample.graph.variables[i]
        for code, label in enumerate(variable.levels):
            if label is not OTHER:
                yield i, code, f"{variable.name} is {listed_levels([label])}"


def _needed(sample: Sample, fit: Fit) -> list[Level]:
    """Return the groups that the effects rest on: those compared, and the population's."""
    compared = [level for pair in sample.treatment.pairs for level in pair.levels]
    wanted = {*map(sample.treatment.group_of, compared), *fit.groups}
    return [level for level in sample.groups if level in wanted]


def _rows_in(sample: Sample, level: Level, index: int, code: int) -> Array:
    """Return which of a group's rows are in a subgroup."""
    group = sample.groups[level]
    return np.asarray((group.columns[index] == code)[group.cell])


def _parts(sample: Sample, fit: Fit) -> Iterator[tuple[str, Level, Array]]:
    """Yield each subgroup in words, each group that it needs, and which of those rows it has."""
    for index, code, where in _subgroups(sample):
        for level in _needed(sample, fit):
            yield where, level, _rows_in(sample, level, index, code)


def _slopes(sample: Sample) -> int:
    """Return the number of the outcome's slopes on numbers that each subgroup has to itself."""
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
    """Refuse a number as a moderator of labels that are absorbed, and so can have no slopes."""
    many = [variable.name for variable in sample.graph.mediators if variable.absorbed]
    numbers = [each.variable.name for each in moderators if not each.variable.levels]
    if many and numbers:
        raise MediationError(
            f"The labels of {listing(many)} are too many for each to have a slope in "
            f"{listing(numbers)}. Cut that into a few groups, as in pd.qcut(x, 4), or merge "
            f"the labels into {MOST_INDICATORS} or fewer."
        )


def _check_size(sample: Sample) -> None:
    design = sample.graph.outcome_design
    width = next(block.width for block in design.blocks if isinstance(block, Products))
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
    for where, level, rows in _parts(sample, fit):
        if rows.sum() < fewest:
            has = {0: "no rows", 1: "one row"}.get(rows.sum(), f"{rows.sum()} rows")
            raise MediationError(
                f"Where {where}, {sample.treatment.describe(level)} has {has}, and effects of its "
                f"own need {fewest}. {_MERGE}"
            )


def _check_ranges(sample: Sample, fit: Fit) -> None:
    """Refuse a number that has no stretch of values in which all the groups are seen."""
    for i in sample.graph.moderators:
        variable = sample.graph.variables[i]
        by_group = [sample.groups[level].columns[i] for level in _needed(sample, fit)]
        if not variable.levels and max(map(np.min, by_group)) >= min(map(np.max, by_group)):
            raise MediationError(
                f"The groups share no range of {variable.name!r}, so how the effects vary with it "
                "is not identified. Leave it out."
            )


def _check_identified(sample: Sample) -> None:
    """Refuse a moderator whose product with the treatment the other covariates determine."""
    graph, cells = sample.graph, sample.everyone
    factors = {f"Where {where}": cells.columns[i] == code for i, code, where in _subgroups(sample)}
    for i in graph.moderators:
        if not graph.variables[i].levels:
            factors[f"Along {graph.variables[i].name}"] = cells.columns[i] - cells.columns[i].mean()
    compared = {level for pair in sample.treatment.pairs for level in pair.levels}
    treatments = [1.0 * sample.in_group(level) for level in sample.groups if level in compared]
    if sample.treatment.varying:
        treatments = list(sample.regressors().values())

    given = Design.of(dict.fromkeys([*graph.background, *graph.moderators]), graph.variables)
    basis = Basis(given, cells.columns, cells.mass, graph.variables)
    for where, factor in factors.items():
        for treatment in treatments:
            product = treatment * factor
            fitted = basis.predict(cells.columns, basis.least_squares(product, cells.mass))
            if np.abs(product - fitted).max() <= NULL_SPREAD * np.ptp(product):
                remedy = _MERGE if factor.dtype == bool else "Leave out that term."
                raise MediationError(
                    f"{where}, {sample.treatment.name!r} does not vary once the covariates and "
                    f"the fixed effects are held, so its effect is not identified. {remedy}"
                )


def _unknown_slopes(sample: Sample, fit: Fit) -> Iterator[str]:
    """Yield, in words, each slope on a number that a subgroup needs and has not the rows for.

    The slope is the reference group's. It is needed if other rows there have other values.
    """
    blocks = sample.graph.outcome_design.blocks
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
        for i, code, where in _subgroups(sample):
            for j in np.array(indices)[counts[i][code] < FEWEST_ROWS]:
                if _is_needed(sample, level, j, i, code):
                    yield (
                        f"Where {where}, the mediator {sample.graph.variables[j].name!r} hardly "
                        f"varies in {sample.treatment.describe(level)}"
                    )


def _is_needed(sample: Sample, reference: Level, mediator: int, index: int, code: int) -> bool:
    """Return whether, in a subgroup, many rows lack the reference group's usual value."""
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
    """Yield the warnings of subgroups in which a group is small, or a slope is another's."""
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
    for where, level, rows in _parts(sample, fit):
        if rows.sum() < few:
            yield SparseDataWarning(
                f"Where {where}, {sample.treatment.describe(level)} has {rows.sum()} rows, so the "
                "intervals and tests are unreliable.",
                "Merge small subgroups.",
                variables=names,
                rows=int(rows.sum()),
            )


def resampler_for(fit: Fit, resampler: Resampler) -> Resampler:
    """Return the same resamples for a refitted sample, but for subsamples that are too small."""
    if not fit.sample.graph.moderators:
        return resampler
    resampler, scheme = resampler.among(fit.sample), resampler.scheme
    if not isinstance(scheme, Subsamples):
        return resampler
    smallest = min((rows.sum() for _, _, rows in _parts(fit.sample, fit)), default=np.inf)
    share = max(scheme.share, float(_ROWS_IN_A_SUBSAMPLE / smallest))
    if share > 0.5:  # the whole bootstrap is then no slower
        whole = Bootstrap(scheme.count, resampler.seed, treated_df=scheme.df)
        return replace(resampler, scheme=whole)
    return replace(resampler, scheme=replace(scheme, share=share))


def subgroup_masks(sample: Sample) -> Array | None:
    """Return which rows each label of the moderators has, (labels, rows), if they have labels."""
    rows = sample.everyone
    masks = [(rows.columns[i] == code)[rows.cell] for i, code, _ in _subgroups(sample)]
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
