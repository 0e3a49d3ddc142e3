"""Whether each group has the rows and the variation that its models need."""

from collections.abc import Container

import numpy as np

from stmediation.arrays import Array
from stmediation.data.design import Design, Indicators, check_size, independent
from stmediation.data.sample import Sample
from stmediation.data.treatment import Dose, Level
from stmediation.errors import LackingError, MediationError, listing, warn


def check_dose(sample: Sample, population: str) -> None:
    """Refuse the options that need groups, if the treatment is a dose."""
    if not isinstance(sample.treatment, Dose):
        return
    if population == "treated":
        raise MediationError(
            "A continuous treatment has no treated group, and its effects are averaged over "
            "all units. Leave out population=, and see by() for subgroups."
        )
    if sample.sharing.slopes == "separate":
        raise MediationError(
            "A continuous treatment has no groups to fit separately. Leave out slopes=, or "
            "write the dose's products in the DAG, as in 'y ~ dose * m'."
        )


def check_groups(sample: Sample, references: Container[Level], *, follows: bool) -> None:
    """The outcome model of a group among the `references` must predict at the other's values.

    `follows` says whether a mediator follows its parents in every world.
    """
    designs = [*sample.graph.designs, sample.graph.outcome_design]
    needed = 1 + max(_coefficients(design, sample) for design in designs)
    for level, group in sample.groups.items():
        rows = len(group.cell)
        sizes = f"{sample.treatment.describe(level)} has {rows:,} rows for models of {needed:,} coefficients"
        check_size(len(group.counts), needed, f"The design of {sample.treatment.describe(level)}")
        if rows < max(needed + 3, 5):
            raise LackingError(
                f"A group is too small: {sizes}. Get more rows, or use fewer mediators, "
                "covariates and levels."
                + " Or leave it out of treated=, or merge it with another."
                * sample.pair.named
            )
        if rows < max(3 * needed, 15):
            warn(f"A group is small: {sizes}. Its fits and intervals are fragile; simplify them.")
    found = [
        _check_variation(sample, level, level in references, follows) for level in sample.groups
    ]
    if any(found):
        warn(" ".join(problem for problems in found for problem in problems))


def _coefficients(design: Design, sample: Sample) -> int:
    """Those of one group. A full set of indicators has a column more than it has coefficients."""
    own = [
        b
        for b in design.blocks
        if not {sample.treatment.index, *sample.graph.fixed} & set(b.inputs)
    ]
    return sum(block.width - isinstance(block, Indicators) for block in own)


def _constant(sample: Sample, level: Level, i: int, *, moved: bool) -> list[str]:
    """What to say of a variable that is constant in one group."""
    variable, x, other = (
        sample.graph.variables[i],
        sample.groups[level].columns[i][0],
        sample.pair.other(level),
    )
    value = variable.levels[int(x)] if variable.levels else x
    problem = (
        f"{variable.name!r} is constant at {listing([value])} in {sample.treatment.describe(level)}"
    )
    varies = np.ptp(sample.group(other).columns[i]) > 0
    if i >= len(sample.graph.parents):
        if varies and sample.sharing.together:
            return [f"{problem}, so the groups do not overlap there, and share its effect."]
        return [f"{problem}, so that group's models cannot adjust for it; consider leaving it out."]
    if moved:
        role = sample.pair.role(other)
        remedy = (
            f"Use reference={role!r}, which takes it from the {role} group, where it varies."
            if varies
            else "It is constant in the other group too: leave it out."
            if sample.both_observed
            else "Leave it out."
        )
        raise LackingError(
            f"The mediator {problem}, so its effect on the outcome there is unknown. {remedy}"
        )
    return []  # as with one-sided take-up: that group's model is used at this value alone


def _check_variation(sample: Sample, level: Level, moved: bool, follows: bool) -> list[str]:
    columns, where = sample.groups[level].columns, sample.treatment.describe(level)
    problems: list[str] = []
    regressors: list[Array] = []
    owners: list[int] = []
    for i in (
        i
        for i in (*sample.graph.predictors, *sample.treatment.varying)
        if i in sample.graph.outcome_design.inputs
    ):
        variable, x = sample.graph.variables[i], columns[i]
        if np.ptp(x) == 0:
            problems += _constant(sample, level, i, moved=moved)
        elif variable.absorbed:
            continue
        elif variable.levels:
            present = np.unique(x).astype(int)
            regressors += [x == code for code in present[1:]]
            owners += [i] * (len(present) - 1)
            absent = [v for code, v in enumerate(variable.levels) if code not in present]
            if absent and moved:
                problems.append(
                    f"{variable.name!r} has no row with the level {listing(absent)} in {where}, "
                    "whose models treat it as an average level; consider merging rare levels."
                )
        else:
            regressors.append(x)
            owners.append(i)
    if involved := _collinear(regressors, owners):
        problem = (
            f"{listing(sample.graph.variables[i].name for i in involved)} are collinear in {where}"
        )
        mediators = [sample.graph.variables[i] for i in involved if i < len(sample.graph.parents)]
        # Labels may nest, as an occupation does in being at work, however that is coded.
        labels = any(sample.graph.variables[i].levels for i in involved)
        if moved and any(not (v.levels or (v.pair and labels)) for v in mediators):
            raise MediationError(
                f"{problem}, so their effects cannot be told apart. Drop one, or if it is computed "
                "from the others, define it in the DAG with :=, as in 'exper := age - educ - 6'."
            )
        if len(mediators) < 2:
            problems.append(f"{problem}, so they share one effect there; consider dropping one.")
        elif moved and not follows:
            problems.append(
                f"{problem}, so only the sum of their rows has a meaning. Report it with "
                "combine(), or give the DAG their edge and use attribution='paths'."
            )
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
