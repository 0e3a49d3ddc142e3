"""The clusters that a sample is resampled by."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from stmediation.arrays import Array, distinct
from stmediation.data.sample import Sample

FEW_CLUSTERS = 30  # where tests begin to over-reject (Cameron, Gelbach and Miller, 2008)

# From a column of the frame, its codes in the sample's rows and its levels.
Align: TypeAlias = Callable[[pd.Series], tuple[Array, list[Any]]]


def clustered(
    sample: Sample, cluster: pd.Series | None, strata: pd.Series | None, align: Align
) -> Sample:
    """The sample with the clusters given, or else with a fixed effect's small levels as clusters."""
    if cluster is not None:
        return sample.with_clusters(align(cluster)[0], str(cluster.name))
    rows = sample.everyone
    for i, variable in sample.graph.fixed_effects.items():
        if variable.thin and len(variable.levels) >= FEW_CLUSTERS:
            number = np.argsort(variable.shown)
            codes = number[rows.columns[i].astype(np.intp)][rows.cell]
            if strata is not None:
                codes = distinct([align(strata)[0], codes], len(codes))[1]
            return sample.with_clusters(codes, variable.name)
    return sample
