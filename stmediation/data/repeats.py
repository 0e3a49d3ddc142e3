"""Rows that may be one unit seen again, as in a panel whose clusters were not named.

If the rows that share a value of some number always share their treatment too, no data can tell
that value's effect from one unit's noise. Such rows are then a cluster when a regression judges the
evidence for its curves. That measures their correlation, and so does nothing if they have none.
Values that both groups have, such as hours or ages, are never taken so.
"""

import numpy as np

from stmediation.arrays import Array, distinct, ranked
from stmediation.data.groups import Group
from stmediation.data.sample import Sample

_LARGEST_UNIT = 0.05  # of the rows: a value that more have is a heap, such as zero


def _repeating_values(sample: Sample, index: int) -> tuple[Array, float]:
    """Return the values that several rows have under one treatment alone, and those rows' share."""
    cells = sample.everyone
    x = cells.columns[index]
    codes, count = ranked(x)
    if count == sample.nobs:
        return np.empty(0), 0.0
    rows = np.bincount(codes, cells.counts)
    first_of_pair, _ = distinct([x, cells.columns[sample.treatment.index]], len(x))
    treatments = np.bincount(codes[first_of_pair], minlength=count)
    repeats = (treatments == 1) & (rows > 1) & (rows <= _LARGEST_UNIT * sample.nobs)
    return np.unique(x[repeats[codes]]), float(rows[repeats].sum() / sample.nobs)


def evidence_clusters(group: Group, sample: Sample) -> Array | None:
    """Return each row's cluster: the user's, or else its unit if most rows repeat one."""
    if group.clusters is not None:
        return group.clusters
    for index in sample.graph.predictors:
        if sample.graph.variables[index].levels or sample.graph.variables[index].pair:
            continue
        values, share = _repeating_values(sample, index)
        if share > 1 / 2:
            x = group.columns[index][group.cell]
            unit = values.searchsorted(x)
            is_repeat = values.take(unit, mode="clip") == x
            return np.where(is_repeat, unit, len(values) + np.arange(len(x)))
    return None
