"""Inference as labelled frames."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from stmediation.arrays import Array
from stmediation.inference.intervals import Inference

COLUMNS = ["estimate", "std_err", "z", "pvalue", "lower", "upper"]


def bootstrap_frame(
    inference: Inference, index: pd.Index, alpha: float, method: str
) -> pd.DataFrame:
    ends = inference.conf_int(alpha, method)
    inference.warn_if_few(alpha, method)
    values = [inference.point, inference.bse, inference.z, inference.pvalues(method), *ends.T]
    return pd.DataFrame(np.column_stack(values), index=index, columns=COLUMNS)


def normal_frame(estimate: Array, error: Array, index: pd.Index, alpha: float) -> pd.DataFrame:
    """For estimates with analytic standard errors."""
    with np.errstate(all="ignore"):
        z, reach = estimate / error, -special.ndtri(alpha / 2) * error
    values = [estimate, error, z, 2 * special.ndtr(-np.abs(z)), estimate - reach, estimate + reach]
    return pd.DataFrame(np.column_stack(values), index=index, columns=COLUMNS)


def product_index(name: str, keys: Sequence[Any], labels: Sequence[str]) -> pd.MultiIndex:
    """Every label under every key. Levels stay in this order, so that look-ups need no sorting."""
    codes = np.indices([len(keys), len(labels)]).reshape(2, -1).tolist()
    return pd.MultiIndex([list(keys), list(labels)], codes, names=[name, "effect"])
