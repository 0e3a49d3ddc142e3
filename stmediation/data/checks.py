"""Whether each group has the rows and the variation that its models need."""

from collections.abc import Container

import numpy as np

from stmediation.arrays import Array
from stmediation.data.design import Design, independent
from stmediation.data.sample import Level, Sample
from stmediation.errors import MediationError, listing, warn

MAX_DESIGN_ENTRIES = 200_000_000


def check_groups(sample: Sample, references: Container[Level]) -> None:
    """The outcome model of a group among the `references` must predict at the other's values."""
    designs = [*sample.designs, sample.outcome_design]
    needed = 1 + max(design.width - _redundant(design, sample) for design in designs)
    for level, group in sample.groups.items():
        rows = len(group.cell)
        sizes = f"{sample.describe(level)} has {rows:,} rows for models of {needed:,} coefficients"
        if len(group.counts) * needed > MAX_DESIGN_ENTRIES:
            raise MediationError(
                f"A design is too large: {sizes}, and the limit on their product is "
                f"{MAX_DESIGN_ENTRIES:,}. Merge levels, or fit a subsample."
            )
        if rows < max(needed + 3, 5):
            raise MediationError(
                f"A group is too small: {sizes}. Get more rows, or use fewer mediators, "
                "covariates and levels."
            )
        if rows < max(3 * needed, 15):
            warn(f"A group is small: {sizes}. Its fits and intervals are fragile; simplify them.")
    found = [_check_variation(sample, level, moved=level in references) for level in sample.groups]
    if any(found):
        warn(" ".join(problem for problems in found for problem in problems))


def _redundant(design: Design, sample: Sample) -> int:
    """A full set of indicators has one column more than it has coefficients."""
    plain = [] if design.written else design.inputs
    return sum(sample.variables[i].kind != "numeric" for i in plain)


def _check_variation(sample: Sample, level: Level, *, moved: bool) -> list[str]:
    columns, where = sample.groups[level].columns, sample.describe(level)
    problems: list[str] = []
    regressors: list[Array] = []
    owners: list[int] = []
    for i in (i for i in sample.predictors if i in sample.outcome_design.inputs):
        variable, x = sample.variables[i], columns[i]
        if np.ptp(x) == 0:
            value = variable.levels[int(x[0])] if variable.levels else x[0]
            problem = f"{variable.name!r} is constant at {listing([value])} in {where}"
            if moved and i < len(sample.parents):
                raise MediationError(
                    f"The mediator {problem}, so its effect on the outcome there is unknown. "
                    "Leave it out, or set population= or reference= to a group in which it varies."
                )
            problems.append(
                f"{problem}, so that group's models cannot adjust for it; consider leaving it out."
            )
        elif variable.levels:
            present = np.unique(x).astype(int)
            regressors += [x == code for code in present[1:]]
            owners += [i] * (len(present) - 1)
            if absent := [v for code, v in enumerate(variable.levels) if code not in present]:
                problems.append(
                    f"{variable.name!r} has no row with the level {listing(absent)} in {where}, "
                    "whose models treat it as an average level; consider merging rare levels."
                )
        else:
            regressors.append(x)
            owners.append(i)
    if involved := _collinear(regressors, owners):
        problem = f"{listing(sample.variables[i].name for i in involved)} are collinear in {where}"
        if moved and any(
            i < len(sample.parents) and not sample.variables[i].levels for i in involved
        ):
            raise MediationError(f"{problem}, so their effects cannot be told apart. Drop one.")
        problems.append(f"{problem}, so they share one effect there; consider dropping one.")
    return problems


def _collinear(regressors: list[Array], owners: list[int]) -> list[int]:
    """The variables that take part in an exact linear relation."""
    if not regressors:
        return []
    matrix = np.column_stack(regressors).astype(float)
    keep = independent(matrix)
    if keep.all():
        return []
    correlation = np.corrcoef(matrix.T)
    loads = np.linalg.solve(correlation[np.ix_(keep, keep)], correlation[np.ix_(keep, ~keep)])
    involved = ~keep
    involved[keep] = np.abs(loads).max(axis=1) > 1e-4
    return sorted(set(np.array(owners)[involved].tolist()))
