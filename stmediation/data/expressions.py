"""The value of an expression in some rows of a frame."""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from stmediation.arrays import Array, thin
from stmediation.data import columns as cols
from stmediation.data.frame import Frame
from stmediation.errors import MediationError
from stmediation.formula.specification import Specification
from stmediation.formula.terms import ALIAS, aliases, evaluate

_NUMERIC = ("integer", "floating", "mixed-integer-float", "decimal")


def expression(code: str, spec: Specification, frame: Frame, rows: Array) -> pd.Series:
    given = {a: frame[spec.names[a]].take(rows) for a in aliases(code)}
    if code in given:
        return given[code]
    data = {}
    for alias, series in given.items():
        # Whole numbers become float64, so that int8 cannot overflow under a power.
        widen = pd.api.types.infer_dtype(series) in _NUMERIC
        data[alias] = series.to_numpy(dtype=float) if widen else series.array
    try:
        value = evaluate(code, pd.DataFrame(data), spec.scope, spec.decode)
    except MediationError:
        for alias, series in given.items() if "." not in code else ():
            cols.as_numbers(series, spec.names[alias])  # names the cause, if it is text
        raise
    if value.isna().any():
        cols.finite(np.where(value.isna(), np.nan, 0), spec.decode(code))
    return value


def probes(keys: Iterable[Array]) -> list[Array]:
    """Sets of rows on which a mean, a rank or an extreme of any of these comes out otherwise."""
    orders = [np.argsort(key, kind="stable") for key in keys]
    return [order[at] for order in orders for at in (thin(len(order) // 2 + 1, 50), [-1], [0])]


def differs(compute: Callable[[Array], Array], whole: Array, rows: Array) -> Array:
    """For each column of `whole`, whether it comes out otherwise on these rows alone."""
    try:
        again, expected = compute(rows), whole[rows]
    except MediationError:
        return np.ones(whole.shape[1], dtype=bool)
    if whole.dtype == object:
        return np.asarray((again != expected).any(axis=0))
    return np.asarray(
        ~(np.abs(again - expected) <= 1e-8 * np.ptp(whole, axis=0) + 1e-14 * np.abs(expected)).all(
            axis=0
        )
    )


def check_row_by_row(code: str, spec: Specification, frame: Frame, rows: Array) -> None:
    """Refuse new rows an expression that would fall elsewhere among them, as x > x.median()."""

    def compute(at: Array) -> Array:
        return np.asarray(expression(code, spec, frame, rows[at]).to_numpy(dtype=object)[:, None])

    if not ALIAS.fullmatch(code):
        keys = (cols.factorize(frame[spec.names[a]].take(rows))[0] for a in aliases(code))
        whole = compute(np.arange(len(rows)))
        if any(differs(compute, whole, at).any() for at in probes(keys)):
            raise across_rows(spec.decode(code), "for new rows")


def across_rows(term: str, where: str) -> MediationError:
    return MediationError(
        f"The term {term!r} depends on other rows, so it has no value {where}. Use center(), "
        "standardize() or a fixed number in place of a mean, an extreme, a rank or a shift."
    )
