"""A continuous treatment, or dose, that is as good as random given the covariates.

The levels compared are fixed doses, or each unit's own dose and a shift of it. All the rows are one
group, and each model has the dose as a regressor.
"""

import numbers
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.data.columns import as_numbers, factorize, precision
from stmediation.data.sample import Sample
from stmediation.data.treatment import (
    OBSERVED,
    Assignment,
    Pair,
    Shifted,
    as_list,
    is_list,
    pairs_of,
)
from stmediation.errors import LackingError, MediationError, listing
from stmediation.identification.base import Identification

if TYPE_CHECKING:
    from stmediation.identification.dataset import Dataset


MAX_DOSES = 250  # a smooth curve takes about 100


class ContinuousDose(Identification):
    """Selection on observables, for a treatment written as ``continuous(dose)``."""

    def assignment(self, dataset: "Dataset", rows: Array) -> Assignment:
        formula, selection = dataset.spec.formula, dataset.selection
        series = dataset.expressions.values(formula.treatment, rows)
        name = dataset.spec.decode(formula.treatment)
        return _read_doses(series, name, formula.shift, selection.control, selection.treated)

    def check(self, sample: Sample, population: str, reference: str | None, follows: bool) -> None:
        """Also refuse the options that presuppose a treated group."""
        if population == "treated":
            raise MediationError(
                "A continuous treatment has no treated group, and its effects are averaged over "
                "all units. Leave out population=, and see by() for subgroups."
            )
        if sample.sharing.slopes == "separate":
            raise MediationError(
                "A continuous treatment has no groups to fit separately. Leave out slopes=, or "
                "write the dose's products in the DAG, as in 'y ~ dose * m'."
            )
        super().check(sample, population, reference, follows)


def _read_doses(
    series: pd.Series, name: str, shift: float | None, control: Any, treated: Any
) -> Assignment:
    """Return each row's dose, and the fixed doses or the shift to compare."""
    dose = as_numbers(series, name)
    if dose is None:
        raise MediationError(
            f"continuous({name}) needs numbers, but it has {listing(factorize(series)[1], 3)}. "
            "Leave out continuous(), and name the control with control=, to compare its levels."
        )
    if np.ptp(dose) == 0:
        raise LackingError(
            f"The treatment {name!r} is constant at {dose[0]:g}. Check the rows kept."
        )
    dtype = precision(series.dtype)
    if control is None and treated is None:
        pairs = _shifted_pair(dose, name, 1 if shift is None else shift)
    elif control is None or treated is None or shift is not None:
        raise MediationError(
            f"continuous({name}) takes either a shift, or the values to compare in both control= "
            "and treated=. Give one or the other."
        )
    else:
        pairs = _pairs_of_doses(dose.astype(dtype), name, control, treated)
    return Assignment((OBSERVED,), pairs, np.zeros(len(dose), dtype=np.intp), dose, dtype)


def _shifted_pair(dose: Array, name: str, shift: float) -> tuple[Pair, ...]:
    """Return the comparison of each unit's own dose with that dose plus the shift."""
    if abs(shift) > np.ptp(dose):
        raise MediationError(
            f"A shift of {shift:g} takes every unit outside the range of {name!r}, "
            f"{dose.min():g} to {dose.max():g}. Write a smaller one, as in "
            f"continuous({name}, shift={dose.std():.1g})."
        )
    return pairs_of(OBSERVED, [Shifted(shift)], named=False)


def _pairs_of_doses(dose: Array, name: str, control: Any, treated: Any) -> tuple[Pair, ...]:
    """Return the comparison of each `treated` dose with the `control`. All must be in range."""
    low, high = dose.min(), dose.max()
    wanted = as_list(treated)
    if len(wanted) > MAX_DOSES:
        raise MediationError(
            f"treated= has {len(wanted):,} doses of {name!r}, and the limit is {MAX_DOSES}. Give "
            f"the few to compare, or a grid between {low:g} and {high:g} from np.linspace, "
            "without the control."
        )
    values = []
    for given in (control, *wanted):
        value = given.item() if isinstance(given, np.generic) else given
        if isinstance(given, np.float32):
            value = float(str(given))  # 0.1, and not 0.10000000149
        is_number = isinstance(value, numbers.Real)
        if not is_number or not low <= dose.dtype.type(value) <= high:
            problem = "outside the range" if is_number else "not a number, as are the values"
            raise MediationError(
                f"{value!r} is {problem} of the treatment {name!r}. Give control= and treated= "
                f"numbers from {low:g} to {high:g}."
            )
        # A grid from np.linspace has values such as 0.30000000000000004, and the tables print them.
        values.append(float(f"{value:.12g}") if isinstance(value, float) else value)
    return pairs_of(values[0], values[1:], named=is_list(treated))
