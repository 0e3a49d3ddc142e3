"""Turning a sample into one under staggered adoption, and the rows that cannot be in it."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from stmediation.arrays import Array, Columns
from stmediation.data.adoption import Adoption
from stmediation.data.covariates import add_covariates
from stmediation.data.design import Design
from stmediation.data.fixed_effects import add_fixed_effects
from stmediation.data.sample import Sample, Sharing
from stmediation.data.table import Table
from stmediation.data.timing import NEVER, Timing
from stmediation.data.variables import Variable, Variables
from stmediation.errors import LackingError
from stmediation.warning.raising import silence

# Which rows' predictions from a design are determined by the rows that a mask marks.
RankTest: TypeAlias = Callable[[Design, Columns, Variables, Array], Array]


def with_adoption(sample: Sample, timing: Timing) -> Sample:
    """Return the sample with its timing, and with the untreated rows as the only ones fitted."""
    unit, period = sample.graph.fixed[:2]
    variables = list(sample.graph.variables)
    # A period keeps an effect of its own in every model, however few the units.
    variables[period] = replace(variables[period], thin=False)
    variables.append(Variable("row", "numeric"))

    groups = {}
    for level, group in sample.groups.items():
        rows = np.arange(sample.nobs, dtype=float)[sample.rows[level]]
        columns = [*group.by_row(), rows]
        groups[level] = replace(group, columns=columns, cell=np.arange(len(rows)))

    positions = sample.everyone.position
    time, cohort = timing.time[positions], timing.cohort[positions]
    treated = sample.in_group(sample.pair.treated)[sample.everyone.cell]
    adoption = Adoption(
        unit=unit,
        row=len(variables) - 1,
        time=time,
        cohort=cohort,
        adopts=cohort != NEVER,
        since=None if timing.since is None else timing.since[positions],
        treated=treated,
        subgroup=np.zeros_like(time),
    )
    graph = replace(sample.graph, variables=tuple(variables))
    apart = Sample.of(graph, sample.treatment, Sharing(False, sample.sharing.slopes), groups)
    return replace(apart, adoption=adoption)


def not_imputable(table: Table, estimable: RankTest) -> dict[str, Array]:
    """Return, under the reason in words, a mask of the rows that cannot be imputed.

    A row can be if the untreated rows determine its sum of the fixed effects, the trends and the
    covariates' terms (Borusyak, Jaravel and Spiess, 2024). The `table` is an empty one of the rows.
    """
    terms = _terms(table)
    untreated = table.assignment.group == 0

    def imputable(count: int) -> Array:
        """Which rows could be imputed from so many of the terms."""
        indices = [index for _, own in terms[:count] for index in own]
        design = Design.of(indices, table.variables)
        return estimable(design, table.columns, table.variables, untreated)

    lost = ~imputable(len(terms)) if untreated.any() else ~untreated
    nothing_left = (lost | untreated).all()

    # Each lost row is put down to the first term with which it fails.
    reasons = {}
    for position, (name, indices) in enumerate(terms):
        if not lost.any():
            break
        if table.variables[indices[0]].levels:
            level = table.columns[indices[0]].astype(np.intp)
            lacking = lost & (np.bincount(level, untreated)[level] == 0)
            reasons[_in_levels(name, position, len(np.unique(level[lacking])))] = lacking
            lost = lost & ~lacking
        if position > 0 and lost.any():
            failing = lost & ~imputable(position + 1)
            reasons[f"for which the untreated rows do not determine the effect of {name}"] = failing
            lost = lost & ~failing
    reasons = {reason: mask for reason, mask in reasons.items() if mask.any()}

    if nothing_left:
        counts = ", ".join(f"{mask.sum():,} {reason}" for reason, mask in reasons.items())
        raise LackingError(
            f"No treated row can be imputed: there are {counts}. Add periods before adoption and "
            "units that adopt later or never, or leave out a term that only treated rows inform."
        )
    return reasons


def _terms(table: Table) -> list[tuple[str, tuple[int, ...]]]:
    """Fill the table, and return the name and the variables of each term, the unit's first."""
    with silence():  # the rows that are kept will be read again
        covariates = add_covariates(table)
        fixed = add_fixed_effects(table, covariates.as_fixed_effects)
    terms: list[tuple[str, tuple[int, ...]]] = [
        (table.variables[i].name, (i,)) for i in (*fixed, *covariates.indices)
    ]
    if covariates.trends:
        terms.append(("their trend", covariates.trends))
    return terms


def _in_levels(name: str, position: int, count: int) -> str:
    """Return the reason of the rows in so many levels of a term that have no untreated row."""
    noun = ("always-treated unit", "period", "level")[min(position, 2)] + "s" * int(count > 1)
    return f"in {count:,} {noun} of {name}" + (" with no untreated row" if position else "")
