"""Reading rows that were not in the fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from stmediation.arrays import Array, Columns
from stmediation.data import columns as cols
from stmediation.data.dataset import Dataset
from stmediation.data.expressions import check_row_by_row, expression
from stmediation.data.frame import Frame
from stmediation.data.groups import Group, pool_groups
from stmediation.data.levels import group_of
from stmediation.data.sample import Sample
from stmediation.data.treatment import Level
from stmediation.errors import MediationError, warn
from stmediation.formula.terms import aliases

_FAR = 0.25  # of a variable's range: a sample like the fit's seldom goes so far beyond it


def read_new(
    dataset: Dataset, new: Any, population: Sequence[Level]
) -> tuple[pd.Index, dict[Level, Group]]:
    """The index of new rows, and those of them that belong to each group of the population."""
    spec, sample, frame = dataset.spec, dataset.sample, Frame(new)
    deciding = [spec.names[alias] for alias in aliases(spec.formula.treatment)]
    grouped = len(population) > 1 or any(name in frame for name in deciding)
    grouped &= len(sample.groups) > 1
    rows = dataset.complete_new_rows(frame, deciding if grouped else [])
    group = _groups(dataset, frame, rows, population) if grouped else np.zeros(len(rows))
    if (group < 0).all():
        raise MediationError(
            f"No new row is in {' or '.join(map(sample.treatment.describe, population))}, whose "
            "effects this result holds. Fit with population='all' to move both groups."
        )
    rows, group = rows[group >= 0], group[group >= 0]
    _warn_if_far(sample, columns := dataset.encode(frame, rows))
    groups = pool_groups(population, group, columns, np.zeros(len(rows)), np.ones(len(rows)), rows)
    if sample.clusters is not None and sample.cluster_name in frame:
        codes = cols.factorize(frame[sample.cluster_name])[0]
        codes = np.where(codes < 0, codes.max() + 1 + np.arange(len(codes)), codes)
        groups = {k: replace(each, clusters=codes[each.position]) for k, each in groups.items()}
    return frame.index, groups


def _groups(dataset: Dataset, frame: Frame, rows: Array, population: Sequence[Level]) -> Array:
    """Which of the population's groups each row is in, or -1."""
    spec, code = dataset.spec, dataset.spec.formula.treatment
    check_row_by_row(code, spec, dataset.frame, dataset.evaluated)
    seen = cols.factorize(expression(code, spec, dataset.frame, dataset.evaluated))[1]
    levels = cols.codes_among(
        expression(code, spec, frame, rows), seen, dataset.sample.treatment.name
    )
    return group_of(pd.Series(seen, dtype=object), population)[levels]


def _warn_if_far(sample: Sample, columns: Columns) -> None:
    for i in (i for i in sample.graph.predictors if not sample.graph.variables[i].levels):
        x, fitted = columns[i], sample.everyone.columns[i]
        low, high, margin = fitted.min(), fitted.max(), _FAR * np.ptp(fitted)
        if len(far := x[(x < low - margin) | (x > high + margin)]):
            warn(
                f"{sample.graph.variables[i].name!r} ran from {low:g} to {high:g} in the fit, but the "
                f"new rows reach {max(far, key=lambda v: abs(v - low)):g}. Their results are "
                "extrapolated; check the column's units and codes."
            )
