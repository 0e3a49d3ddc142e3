"""The two layouts of estimates: a row of inference for each, or methods side by side."""

import math
from collections.abc import Callable

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.effects.estimands import SHARE, is_label
from stmediation.report.tables.cells import Number, StandardError, fixed, pvalue, scaled_to
from stmediation.report.tables.report import Table


def _formats(values: pd.DataFrame) -> Callable[[object], Callable[[float], Number]]:
    """One format for the effects, which share a unit, and one for the share, which has none."""
    ratios = _shares(values.index)
    effects, share = scaled_to(values[~ratios]), scaled_to([1, *values[ratios].to_numpy().ravel()])
    return lambda label: share if is_label(label, SHARE) else effects


def _shares(index: pd.Index) -> Array:
    return np.array([is_label(label, SHARE) for label in index], dtype=bool)


def inference_table(frame: pd.DataFrame, alpha: float, title: str = "") -> Table:
    """A summary frame as statsmodels prints coefficients. Without errors, the estimates alone."""
    formats = _formats(frame[["estimate"]].assign(error=frame.std_err.mask(_shares(frame.index))))
    header = [
        "",
        "coef",
        "std err",
        "z" if math.isinf(frame.attrs["df"]) else "t",
        "p-value",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
    ]
    rows = []
    for label, (estimate, error, z, p, lower, upper) in zip(
        frame.index, frame.to_numpy(), strict=True
    ):
        number = formats(label)
        tests = fixed(z), pvalue(p, frame.attrs["least_pvalue"])
        rows.append([label, number(estimate), number(error), *tests, number(lower), number(upper)])
    width = len(header) if frame.std_err.notna().any() else 2
    return Table(header[:width], [row[:width] for row in rows], title=title)


def side_by_side(
    params: pd.DataFrame, bse: pd.DataFrame, *, by_cell: bool = False, by_row: bool = False
) -> list[list[str]]:
    """Rows of estimates with standard errors beneath. The options are for mixed units."""
    formats, rows = _formats(params), []
    for label, estimates, errors in zip(
        params.index, params.to_numpy(), bse.to_numpy(), strict=True
    ):
        pairs = list(zip(estimates, errors, strict=True))
        shared = scaled_to(estimates) if by_row else formats(label)
        numbers = [scaled_to(pair) if by_cell else shared for pair in pairs]
        rows.append([str(label), *(f(x) for f, x in zip(numbers, estimates, strict=True))])
        if not all(map(math.isnan, errors)):
            rows.append(["", *(StandardError(f(x)) for f, x in zip(numbers, errors, strict=True))])
    return rows
