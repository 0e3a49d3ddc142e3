"""Reading rows that were not in the fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.data import columns as cols
from stmediation.data import roles
from stmediation.data.dataset import Dataset
from stmediation.data.frame import as_frame, get_column
from stmediation.data.rows import expression
from stmediation.data.sample import Group, Level, pool_groups
from stmediation.errors import MediationError, listing
from stmediation.formula.terms import ALIAS, aliases


def read_new(
    dataset: Dataset, new: Any, population: Sequence[Level]
) -> tuple[pd.Index, dict[Level, Group]]:
    """The index of new rows, and those of them that belong to each group of the population."""
    spec, sample, frame = dataset.spec, dataset.sample, as_frame(new)
    deciding = [spec.names[alias] for alias in aliases(spec.formula.treatment)]
    grouped = len(population) > 1 or any(name in frame.columns for name in deciding)
    rows = dataset.complete_new_rows(frame, deciding if grouped else [])
    group = np.zeros(len(rows))
    if grouped:
        group = roles.group_of(_treatment(dataset, frame, rows), population)
    if (group < 0).all():
        raise MediationError(
            f"No new row is in {' or '.join(map(sample.describe, population))}, whose "
            "effects this result holds. Fit with population='all' to move both groups."
        )
    rows, group = rows[group >= 0], group[group >= 0]
    weights, fitted = np.ones(len(rows)), dataset.selection.weights
    if fitted is not None and fitted.name in frame.columns:  # they only say how ties are shared out
        given = get_column(frame, str(fitted.name)).take(rows)
        if not cols.is_missing(given).any() and (read := roles.read_weights(given)).all():
            weights = read
    columns = dataset.encode(frame, rows)
    groups = pool_groups(population, group, columns, np.zeros(len(rows)), weights, rows)
    if sample.cluster_name in frame.columns and sample.clusters is not None:
        codes = cols.factorize(get_column(frame, sample.cluster_name))[0]
        codes = np.where(codes < 0, codes.max() + 1 + np.arange(len(codes)), codes)
        groups = {k: replace(each, clusters=codes[each.position]) for k, each in groups.items()}
    return frame.index, groups


def _treatment(dataset: Dataset, frame: pd.DataFrame, rows: Array) -> pd.Series:
    spec, sample, code = dataset.spec, dataset.sample, dataset.spec.formula.treatment
    if not ALIAS.fullmatch(code):
        # A split such as x > x.median() would fall elsewhere among the new rows.
        alone = expression(code, spec, dataset.frame, sample.groups[sample.treated].position)
        if (roles.group_of(alone, [sample.treated]) < 0).any():
            raise MediationError(
                f"The treatment {sample.treatment!r} depends on other rows, so new rows "
                "cannot be put in groups. Write it with a fixed cut-off."
            )
    treatment = expression(code, spec, frame, rows)
    seen = cols.factorize(expression(code, spec, dataset.frame, dataset.evaluated))[1]
    if unseen := [level for level in cols.factorize(treatment)[1] if level not in seen]:
        raise MediationError(
            f"The treatment {sample.treatment!r} has the level {listing(unseen)} in the "
            f"new rows, but the fit saw only {listing(seen)}. Recode or drop those rows."
        )
    return treatment
