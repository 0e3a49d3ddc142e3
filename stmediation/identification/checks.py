"""Whether a sample has the overlap, the rows and the rank that identify the effects.

`Identification.check` calls these before any model is tuned. A defect that leaves an effect
unidentified is refused, and one that only makes it fragile gets a warning.
"""

from collections.abc import Container, Iterator, Sequence
from itertools import product

import numpy as np

from stmediation.arrays import Array, distinct, mean
from stmediation.data.model_matrix import Indicators, ModelMatrix, check_size, independent
from stmediation.data.sample import Sample, group_sizes
from stmediation.data.treatment import Level, listed_levels
from stmediation.errors import LackingError, MediationError, listing
from stmediation.regression.rank import determined, determines
from stmediation.warning import SparseDataWarning, SpecificationWarning, share_matters, warn

# Overlap


def check_ranges_overlap(sample: Sample) -> None:
    """Refuse a numeric covariate on which two compared groups have ranges that do not meet."""
    numeric = [i for i in sample.graph.covariates if not sample.graph.variables[i].levels]
    for i, pair in product(numeric, sample.treatment.pairs):
        values = [sample.group(level).columns[i] for level in pair.levels]
        lower, upper = sorted(values, key=np.min)
        if lower.max() < upper.min():
            reason = f"one group has it up to {lower.max():g} and the other from {upper.min():g}"
            raise _not_identified(sample, [i], reason)


def check_treatment_varies(sample: Sample) -> None:
    """Refuse a treatment that the covariates and the fixed effects determine."""
    graph = sample.graph
    if graph.background and determines(sample, ModelMatrix.of(graph.background, graph.variables)):
        for i in graph.background:
            if determines(sample, ModelMatrix.of([i], graph.variables)):
                two_groups = len(sample.groups) == 2
                lacking = "rows of both groups" if two_groups else "any variation in it"
                raise _not_identified(sample, [i], f"no level of it has {lacking}")
        raise _not_identified(sample, graph.background, "it is a sum of their effects")


def _not_identified(sample: Sample, inputs: Sequence[int], reason: str) -> MediationError:
    """Return the error for a treatment that these variables determine."""
    return MediationError(
        f"The treatment {sample.treatment.name!r} is determined by "
        f"{listing(sample.graph.variables[i].name for i in inputs)}: {reason}. With no overlap its "
        "effect is not identified. Leave that out of the formula; if the treatment was assigned "
        "to whole groups, pass them as cluster=."
    )


# Fixed effects


def warn_of_absorbed(sample: Sample, remedy: str) -> None:
    """Warn of the mediators and the covariates that are collinear with the fixed effects.

    `remedy` is the advice for such a covariate.
    """
    graph = sample.graph
    # An exposure is a covariate of the mediators alone, and may well be constant within levels.
    offset_only = set(graph.covariates) - set(graph.outcome_matrix.inputs)
    absorbed = determined(sample, [i for i in graph.predictors if i not in offset_only])
    mediators = [graph.variables[i].name for i in absorbed if i < len(graph.parents)]
    covariates = [graph.variables[i].name for i in absorbed if i >= len(graph.parents)]
    names = listing(variable.name for variable in graph.fixed_effects.values())
    if mediators:
        warn(
            SpecificationWarning(
                f"The fixed effects of {names} determine the mediator {listing(mediators, 4)}, so "
                "the treatment cannot move it, and it mediates nothing.",
                "Take it out of the DAG.",
                variables=mediators,
            )
        )
    if covariates:
        warn(
            SpecificationWarning(
                f"The fixed effects of {names} absorb the covariate {listing(covariates, 4)}.",
                remedy,
                variables=covariates,
            )
        )


def level_counts(sample: Sample) -> Iterator[tuple[int, int, int]]:
    """Yield (singletons, identifying levels, identifying rows) for each fixed effect.

    A singleton is a level with one row. A level identifies the effect if the treatment varies
    within it.
    """
    cells = sample.everyone
    _, treatment = distinct(sample.regressors().values(), len(cells.counts))
    for i in sample.graph.fixed_effects:
        level = cells.columns[i].astype(np.intp)
        rows = np.bincount(level, cells.counts)
        first_of_pair, _ = distinct([level, treatment], len(level))
        varies = np.bincount(level[first_of_pair]) > 1
        yield int((rows == 1).sum()), int(varies.sum()), int(rows[varies].sum())


# Each group's size and rank


def check_groups(
    sample: Sample, references: Container[Level], *, follows: bool, if_constant: str = ""
) -> None:
    """Refuse, or warn of, a group with too few rows, or with constant or collinear regressors.

    The outcome model of a group among the `references` must predict at another group's mediators,
    so its slopes must be identified. `follows` says whether each mediator responds to its parents
    in every world. `if_constant` replaces the usual remedy for a mediator that is constant in such
    a group.
    """
    model_matrices = [*sample.graph.mediator_matrices, sample.graph.outcome_matrix]
    coefficients = max(_coefficients(model_matrix, sample) for model_matrix in model_matrices)
    for level in sample.fitted:
        _check_rows(sample, level, coefficients)
    for level in sample.fitted:
        warn(*_variation_problems(sample, level, level in references, follows, if_constant))


def _coefficients(model_matrix: ModelMatrix, sample: Sample) -> int:
    """Return the number of coefficients that are specific to one group, with its intercept."""
    shared = {sample.treatment.index, *sample.graph.fixed}
    count = 1
    for block in model_matrix.blocks:
        if shared.isdisjoint(block.inputs):
            count += block.width - 1 if isinstance(block, Indicators) else block.width
    return count


def _check_rows(sample: Sample, level: Level, coefficients: int) -> None:
    """Refuse a group with under three residual df, and warn of under three rows a coefficient."""
    group = sample.groups[level]
    name = sample.treatment.describe(level)
    check_size(len(group.counts), coefficients, f"The design of {name}")
    rows = len(group.cell)
    sizes = f"{name} has {rows:,} rows for models of {coefficients:,} coefficients"
    if rows < max(coefficients + 3, 5):
        remedy = "Get more rows, or use fewer mediators, covariates and levels."
        if sample.pair.named:
            remedy += " Or leave it out of treated=, or merge it with another."
        raise LackingError(f"A group is too small: {sizes}. {remedy}")
    if rows < max(3 * coefficients, 15):
        warn(
            SparseDataWarning(
                f"A group is small: {sizes}, so its fits and intervals are fragile.",
                "Use fewer mediators, covariates or levels.",
                variables=[sample.treatment.name],
                rows=rows,
            )
        )


def _variation_problems(
    sample: Sample, level: Level, is_reference: bool, follows: bool, if_constant: str
) -> list[SparseDataWarning]:
    """Return the warnings of the outcome's regressors that are constant or collinear in a group."""
    graph = sample.graph
    problems: list[SparseDataWarning] = []
    regressors: list[Array] = []
    owners: list[int] = []  # the variable of each regressor
    for i in (*graph.predictors, *sample.treatment.varying):
        if i not in graph.outcome_matrix.inputs:
            continue
        variable, values = graph.variables[i], sample.groups[level].columns[i]
        if np.ptp(values) == 0:
            problems += _constant_problems(sample, level, i, is_reference, if_constant)
        elif variable.absorbed:
            continue
        elif variable.levels:
            present = np.unique(values).astype(int)
            regressors += [values == code for code in present[1:]]
            owners += [i] * (len(present) - 1)
            if is_reference and i in graph.nodes and len(present) < len(variable.levels):
                problems.append(_absent_levels(sample, level, i, present))
        else:
            regressors.append(values)
            owners.append(i)
    collinear = _collinear(regressors, owners)
    if collinear:
        problems += _collinear_problems(sample, level, collinear, is_reference, follows)
    return problems


def _constant_problems(
    sample: Sample, level: Level, index: int, is_reference: bool, if_constant: str
) -> list[SparseDataWarning]:
    """Return any warning of a variable that is constant in one group.

    A mediator that is constant in a reference group is refused, since its slope is needed there.
    """
    variable = sample.graph.variables[index]
    value = sample.groups[level].columns[index][0]
    shown = listed_levels([variable.levels[int(value)] if variable.levels else value])
    problem = f"{variable.name!r} is constant at {shown} in {sample.treatment.describe(level)}"
    other = sample.pair.other(level)
    varies_in_other = np.ptp(sample.group(other).columns[index]) > 0

    if index not in sample.graph.nodes:
        if varies_in_other and sample.sharing.together:
            problem += ", so the groups do not overlap there, and share its effect."
            remedy = "Check the effects on the rows with that value alone."
        else:
            problem += ", so that group's models cannot adjust for it."
            remedy = "Consider leaving it out."
        return [_lacking_values(sample, index, np.array([value]), problem, remedy)]
    if not is_reference:
        return []  # as with one-sided take-up: that group's model is used at this value alone

    if if_constant:
        remedy = if_constant
    elif varies_in_other:
        role = sample.pair.role(other)
        remedy = f"Use reference={role!r}, which takes it from the {role} group, where it varies."
    elif sample.both_observed:
        remedy = "It is constant in the other group too: leave it out."
    else:
        remedy = "Leave it out."
    raise LackingError(
        f"The mediator {problem}, so its effect on the outcome there is unknown. {remedy}"
    )


def _absent_levels(sample: Sample, level: Level, index: int, present: Array) -> SparseDataWarning:
    """Return the warning of a reference group that lacks some of a mediator's levels."""
    variable = sample.graph.variables[index]
    absent = [label for code, label in enumerate(variable.levels) if code not in present]
    problem = (
        f"{variable.name!r} has no row with the level {listed_levels(absent)} in "
        f"{sample.treatment.describe(level)}, whose models treat it as an average level."
    )
    return _lacking_values(sample, index, present, problem, "Merge rare levels.")


def _lacking_values(
    sample: Sample, index: int, present: Array, problem: str, remedy: str
) -> SparseDataWarning:
    """Return the warning of a group that has only the `present` values of a variable.

    It is minor if, in every group, few rows have any other value.
    """
    share = max(
        float(mean(~np.isin(group.columns[index], present), group.mass))
        for group in sample.groups.values()
    )
    return SparseDataWarning(
        f"{problem} That concerns {share:.1%} of another group's rows." if share else problem,
        remedy,
        variables=[sample.graph.variables[index].name],
        names=[sample.treatment.name, *sample.groups, *sample.graph.variables[index].levels],
        minor=share > 0 and not share_matters(share, group_sizes(sample)),
        share=share,
    )


def _collinear(regressors: list[Array], owners: list[int]) -> list[int]:
    """Return the variables whose regressors take part in an exact linear relation."""
    if not regressors:
        return []
    matrix = np.array(regressors, dtype=float).T
    correlation = np.atleast_2d(np.corrcoef(matrix.T))
    # The least eigenvalue bounds each column's squared distance from the rest, and needs no QR.
    if np.isfinite(correlation).all() and np.linalg.eigvalsh(correlation)[0] > 1e-8:
        return []
    kept = independent(matrix)
    if kept.all():
        return []
    # Each spanned column is regressed on the kept ones, all standardised.
    slopes = np.linalg.solve(correlation[np.ix_(kept, kept)], correlation[np.ix_(kept, ~kept)])
    involved = ~kept
    involved[kept] = np.abs(slopes).max(axis=1) > 1e-4
    return sorted(set(np.array(owners)[involved].tolist()))


def _collinear_problems(
    sample: Sample, level: Level, indices: list[int], is_reference: bool, follows: bool
) -> list[SparseDataWarning]:
    """Return any warning of variables that are collinear in one group.

    A mediator among them is refused in a reference group, unless it is categorical.
    """
    variables = [sample.graph.variables[i] for i in indices]
    mediators = [sample.graph.variables[i] for i in indices if i in sample.graph.nodes]
    names = [variable.name for variable in variables]
    problem = f"{listing(names)} are collinear in {sample.treatment.describe(level)}"

    # Categories may be nested, as occupation is in employment, even if that is coded as 0 and 1.
    has_labels = any(variable.levels for variable in variables)
    only_nested = all(each.levels or (each.pair and has_labels) for each in mediators)
    if is_reference and not only_nested:
        raise MediationError(
            f"{problem}, so their effects cannot be told apart. Drop one, or if it is computed "
            "from the others, define it in the DAG with :=, as in 'exper := age - educ - 6'."
        )
    if len(mediators) < 2:
        problem += ", so they share one effect there."
        return [SparseDataWarning(problem, "Consider dropping one.", variables=names)]
    if is_reference and not follows:
        problem += ", so only the sum of their rows has a meaning."
        return [SparseDataWarning(problem, "Report it with combine().", variables=names)]
    return []
