"""The names of the columns of estimates, which are the combinations of some axes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from stmediation.data.treatment import as_written
from stmediation.estimands.base import Aspect


def product_index(indices: Sequence[pd.Index]) -> pd.Index:
    """Every combination of their entries. Levels keep their order, so look-ups need no sorting."""
    if len(indices) == 1:
        return indices[0]
    positions = np.indices([len(index) for index in indices]).reshape(len(indices), -1)
    levels, codes, names = [], [], []
    for index, position in zip(indices, positions, strict=True):
        for k, name in enumerate(index.names):
            code, values = pd.factorize(index.get_level_values(k))
            levels.append(list(values))
            codes.append(code[position].tolist())
            names.append(name)
    return pd.MultiIndex(levels, codes, names=names)


def as_label(entry: Any) -> str:
    """An entry of such an index as a hypothesis names it, with each value as it is held."""
    if not isinstance(entry, tuple):
        return str(entry)
    return f"{', '.join(map(str, entry[:-1]))}: {entry[-1]}"


def period_in_words(period: int, pooled: str = "", clusters: int | None = None) -> str:
    """An event study's period, as in "-5 or earlier (placebo, 3 clusters)"."""
    marks = ["placebo"] if period < 0 else []
    if clusters is not None:
        marks.append("1 cluster" if clusters == 1 else f"{clusters} clusters")
    name = f"{period} or {pooled}" if pooled else str(period)
    return f"{name} ({', '.join(marks)})" if marks else name


def in_words(entry: Any) -> str:
    """An entry of such an index that ends in a label, as in "Female, q90: indirect"."""
    if not isinstance(entry, tuple):
        return str(entry)
    return f"{', '.join(map(as_written, entry[:-1]))}: {entry[-1]}"


def column_in_words(axes: Mapping[Aspect, pd.Index], column: tuple[Any, ...]) -> str:
    """A column that has this entry on each axis, as in "sex = Female, q90"."""
    parts = []
    for (axis, index), entry in zip(axes.items(), column, strict=True):
        if axis is Aspect.SUBGROUPS:
            values = entry if index.nlevels > 1 else [entry]
            for name, value in zip(index.names, values, strict=True):
                parts.append(f"{name} = {as_written(value)}")
        elif axis is Aspect.PERIODS:
            parts.append(f"period {period_in_words(entry)}")
        else:
            parts.append(str(entry))
    return ", ".join(parts)
