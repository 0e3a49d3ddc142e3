"""Finding out whether a term depends on other rows, by evaluating it on a few of them alone."""

from collections.abc import Callable, Iterable

import numpy as np

from stmediation.arrays import Array, evenly_spaced
from stmediation.errors import MediationError


def depends_on_other_rows(
    compute: Callable[[Array], Array], whole: Array, inputs: Iterable[Array]
) -> Array:
    """Return, for each column of `whole`, whether it comes out otherwise on some rows alone.

    `whole` is (rows, columns), and `compute` gives the same for the rows at some positions. Those
    are chosen so that a mean, a rank or an extreme of any of the `inputs` would change.
    """
    changed = np.zeros(whole.shape[1], dtype=bool)
    for values in inputs:
        order = np.argsort(values, kind="stable")
        lower_half = order[evenly_spaced(len(order) // 2 + 1, 50)]
        for rows in (lower_half, order[-1:], order[:1]):
            try:
                changed = _differ(compute(rows), whole, rows)
            except MediationError:
                changed = np.ones(whole.shape[1], dtype=bool)
            if changed.any():
                return changed
    return changed


def _differ(again: Array, whole: Array, rows: Array) -> Array:
    """Return, for each column, whether it differs from those rows by more than rounding."""
    expected = whole[rows]
    if whole.dtype == object:
        return np.asarray((again != expected).any(axis=0))
    tolerance = 1e-8 * np.ptp(whole, axis=0) + 1e-14 * np.abs(expected)
    agrees = np.abs(again - expected) <= tolerance
    return np.asarray(~agrees.all(axis=0))


def other_rows_error(term: str, where: str) -> MediationError:
    """Return the error for a term that depends on other rows, and is needed `where` it cannot."""
    return MediationError(
        f"The term {term!r} depends on other rows, so it has no value {where}. Use center(), "
        "standardize() or a fixed number in place of a mean, an extreme or a rank. Add a lag or a "
        "group's total to the data as a column."
    )
