"""Reading rows that were not in the fit, and checking them against the range of its data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from stmediation.arrays import Array, Columns
from stmediation.data import columns as cols
from stmediation.data.expressions import Expressions
from stmediation.data.frame import Frame
from stmediation.data.missing import far_codes
from stmediation.data.needs import Need
from stmediation.data.sample import Group, pool_groups
from stmediation.data.treatment import Level, group_of
from stmediation.errors import MediationError
from stmediation.identification.dataset import Dataset
from stmediation.warning import OverlapWarning, gathering, warn


@gathering()
def read_new(
    dataset: Dataset, new: Any, population: Sequence[Level]
) -> tuple[pd.Index, dict[Level, Group]]:
    """Return the index of new rows, and those of them that are in each group of the population.

    Rows that come without a treatment are all taken to be of the population's one group.
    """
    spec, sample = dataset.spec, dataset.sample
    dataset.offer.require("A new row", Need.NEW_ROWS)
    frame = Frame(new)
    has_treatment = any(spec.names[alias] in frame for alias in spec.formula.treatment_columns)
    if len(sample.groups) > 1 and (has_treatment or len(population) > 1):
        rows = dataset.complete_new_rows(frame, [spec.formula.treatment])
        group = _groups(dataset, frame, rows, population)
    else:
        rows = dataset.complete_new_rows(frame)
        group = np.zeros(len(rows))
    in_population = group >= 0
    if not in_population.any():
        raise MediationError(
            f"No new row is in {' or '.join(map(sample.treatment.describe, population))}, whose "
            "effects this result holds. Fit with population='all' to move both groups."
        )

    rows = rows[in_population]
    columns = dataset.encode(frame, rows)
    _check_range(dataset, columns)
    no_outcome, equal_weights = np.zeros(len(rows)), np.ones(len(rows))
    groups = pool_groups(population, group[in_population], columns, no_outcome, equal_weights, rows)
    for level, own in groups.items():  # a row's ranks are taken under its own treatment
        groups[level] = replace(own, columns=sample.at(level, own.columns))
    if sample.clusters is not None and sample.cluster_name in frame:
        clusters = _clusters(frame[sample.cluster_name])
        for level, own in groups.items():
            groups[level] = replace(own, clusters=clusters[own.position])
    return frame.index, groups


def _clusters(series: pd.Series) -> Array:
    """Return each row's cluster. A row that lacks one is a cluster of its own."""
    codes = cols.factorize(series)[0]
    unused_codes = codes.max() + 1 + np.arange(len(codes))
    return np.where(codes < 0, unused_codes, codes)


def _groups(dataset: Dataset, frame: Frame, rows: Array, population: Sequence[Level]) -> Array:
    """Return which of the population's groups each row is in, or -1."""
    code = dataset.spec.formula.treatment
    dataset.expressions.check_row_by_row(code, dataset.evaluated)
    seen = cols.factorize(dataset.expressions.values(code, dataset.evaluated))[1]
    series = Expressions(dataset.spec, frame).values(code, rows)
    level_of_row = cols.codes_among(series, seen, dataset.sample.treatment.name)
    group_of_level = group_of(pd.Series(seen, dtype=object), population)
    return np.asarray(group_of_level[level_of_row])


def _check_range(dataset: Dataset, columns: Columns) -> None:
    """Warn of extrapolation: values beyond the fit's range by over a quarter of that range.

    Refuse those that the fit would have refused as missing-value codes.
    """
    sample, as_is = dataset.sample, dataset.selection.as_is
    for i in (*sample.graph.predictors, *sample.treatment.varying):
        variable = sample.graph.variables[i]
        if variable.levels:
            continue
        low = sample.everyone.columns[i].min()
        high = sample.everyone.columns[i].max()
        margin = (high - low) / 4
        far = columns[i][(columns[i] < low - margin) | (columns[i] > high + margin)]
        if len(far) and variable.name in dataset.frame and variable.name not in as_is:
            codes = far_codes(np.concatenate([sample.everyone.columns[i], columns[i]]))
            if codes := np.intersect1d(codes, far).tolist():
                raise MediationError(
                    f"{variable.name!r} ran from {low:g} to {high:g} in the fit, but the new rows "
                    f"have {codes[0]:.10g}. If that is a code for no answer, replace it with NaN. "
                    f"If it is real, fit with as_is=[{variable.name!r}]."
                )
        if len(far):
            furthest = far[np.abs(far - low).argmax()]
            warn(
                OverlapWarning(
                    f"{variable.name!r} ran from {low:g} to {high:g} in the fit, but the new rows "
                    f"reach {furthest:g}.",
                    "Their results are extrapolated: check their units and codes.",
                    variables=[variable.name],
                    share=len(far) / len(columns[i]),
                )
            )
