"""Detecting a panel's unit and period among the categorical variables of a fit."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from stmediation.arrays import Array
from stmediation.data.periods import distinct_places, may_be_swapped
from stmediation.data.sample import Sample, lies_within
from stmediation.data.table import MAX_SHARE_IN_TREATED_CELLS, share_in_treated_cells
from stmediation.data.variables import Variable
from stmediation.identification.staggered.timing import NEVER, cohorts, switched_off, times_of

_FEW_REPEALS = 0.1  # share of the switching units that leave treatment; by chance, half would


@dataclass(frozen=True)
class Panel:
    """Some of a sample's cells, read as a panel. Each array has an entry for each of those."""

    unit_name: str
    period_name: str
    unit: Array
    time: Array  # the period's position
    treated: Array
    is_ordered: bool  # whether the periods' labels gave that order
    are_fixed: bool  # whether the unit and the period are both fixed effects
    from_repeal: Array  # whether its unit has by then switched off
    dummies: tuple[str, ...] = ()  # the covariates that stand for the periods, if no column does

    @property
    def repeals(self) -> float:
        """The share that switch off, of the units that are seen both treated and untreated.

        The first two are not counted, since among a few units they would be a large share.
        """
        switching = np.intersect1d(self.unit[self.treated], self.unit[~self.treated])
        repealing = len(np.unique(self.unit[self.from_repeal]))
        return max(repealing - 2, repealing / 100) / max(len(switching), 1)

    @property
    def dates(self) -> Array:
        """The times at which any unit adopts."""
        return np.unique(cohorts(self.unit, self.time, self.treated)[self.treated])

    @property
    def is_staggered(self) -> bool:
        """Whether nearly all units keep the treatment, and some adopt it when others have it."""
        cohort = cohorts(self.unit, self.time, self.treated)
        waiting = (self.time < cohort) & (cohort != NEVER) & (self.time >= self.dates[0])
        return self.repeals < _FEW_REPEALS and bool(waiting.any())


def find_panel(sample: Sample, cells: Array, treated: Array) -> Panel | None:
    """Return the choice of unit and period that is most like a panel, if there is one.

    Any two fixed effects that nearly determine the treatment will do. A covariate may take the
    place of one only if adoption then looks staggered.
    """
    panels = [
        panel
        for panel in _readings(sample, cells, treated)
        if panel.are_fixed or (panel.is_ordered and panel.is_staggered and panel.time.max() > 1)
    ]

    def unlikeness(panel: Panel) -> tuple[bool, bool, float]:
        comes_and_goes = panel.repeals >= _FEW_REPEALS  # then the periods are the fewer
        tie_break = panel.time.max() if comes_and_goes else panel.repeals
        return comes_and_goes, not panel.is_ordered, tie_break

    return min(panels, key=unlikeness, default=None)


def _readings(sample: Sample, cells: Array, treated: Array) -> Iterator[Panel]:
    variables, counts = sample.graph.variables, sample.everyone.counts[cells]
    labelled = [
        (variables[i], sample.everyone.columns[i][cells].astype(np.intp))
        for i in sample.graph.background
        if variables[i].levels
    ]
    for first, second in combinations([*labelled, *_set_of_dummies(sample, cells)], 2):
        are_fixed = [first[0].fixed, second[0].fixed]
        if not any(are_fixed):
            continue
        of_rows = (x.repeat(counts) for x in (first[1], second[1], treated))
        if share_in_treated_cells(*of_rows) > MAX_SHARE_IN_TREATED_CELLS:
            continue

        for (units, unit), (periods, codes) in ((first, second), (second, first)):
            for name, period, places in _periods(periods, codes):
                if units.members or lies_within(unit, period) or lies_within(period, unit):
                    continue
                if places is None and may_be_swapped(units.levels, range(period.max() + 1)):
                    continue
                time = times_of(unit, period, treated, places)
                repeal = cohorts(unit, time, switched_off(unit, time, treated))
                yield Panel(
                    unit_name=units.name,
                    period_name=name,
                    unit=unit,
                    time=time,
                    treated=treated,
                    is_ordered=places is not None,
                    are_fixed=all(are_fixed),
                    from_repeal=time >= repeal,
                    dummies=tuple(member.name for member in periods.members),
                )


def _set_of_dummies(sample: Sample, cells: Array) -> Iterator[tuple[Variable, Array]]:
    """Yield the largest set of covariates that exclude each other, as one variable with its codes.

    If they are dummies of years, those are in the order written, after the one that is left out.
    """
    variables, columns = sample.graph.variables, sample.everyone.columns
    is_on = {i: columns[i][cells] == 1 for i in sample.graph.covariates if variables[i].pair}
    sets = []
    for start in range(len(is_on)):
        members, codes = list[Variable](), np.zeros(cells.sum(), dtype=np.intp)
        for i in list(is_on)[start:]:
            if is_on[i].any() and not codes[is_on[i]].any():
                members.append(variables[i])
                codes[is_on[i]] = len(members)
        sets.append((members, codes))
    members, codes = max(sets, key=lambda each: len(each[0]), default=([], np.empty(0)))
    if len(members) > 1:
        steps = tuple(range(len(members) + 1))
        yield Variable("period", "nominal", None, steps, steps, members=tuple(members)), codes


def _periods(variable: Variable, codes: Array) -> Iterator[tuple[str, Array, Array | None]]:
    """Yield each column that a variable crosses, as region^year does two, as a possible period.

    That is its name, the cells' codes in the user's order, and those codes' places if known.
    """
    labels = [variable.levels[code] for code in variable.shown]
    codes = np.argsort(variable.shown)[codes]
    names = variable.name.split("^")
    if not isinstance(labels[0], tuple) or len(names) != len(labels[0]):
        yield variable.name, codes, distinct_places(labels)
        return
    for name, parts in zip(names, zip(*labels, strict=True), strict=True):
        code_of = {part: code for code, part in enumerate(dict.fromkeys(parts))}
        own = np.array([code_of[part] for part in parts])[codes]
        yield name, own, distinct_places(list(code_of))
