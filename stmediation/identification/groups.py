"""A categorical treatment that is as good as random given the covariates.

Each level has a group of rows, and each treated level is compared with the control. Taking the
wrong level as the control reverses every effect, so the default is refused where it would be a
guess.
"""

import numbers
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.data import columns as cols
from stmediation.data.columns import factorize, finite
from stmediation.data.labels import (
    check_case,
    control_is_second,
    has_declared_order,
    is_no_answer,
    is_partly_labelled,
    masking_advice,
    order_is_lost,
    reads_as_number,
    value_labels_cause,
    value_labels_message,
    warn_of_no_answers,
)
from stmediation.data.treatment import Assignment, as_list, find_level, group_of, is_list, pairs_of
from stmediation.errors import CodingError, LackingError, MediationError, listing
from stmediation.formula.specification import Formula
from stmediation.formula.syntax import ALIAS
from stmediation.identification.base import Identification
from stmediation.warning import CodingWarning, warn

if TYPE_CHECKING:
    from stmediation.identification.dataset import Dataset


MAX_ARMS = 100  # with the control. It is twice the states of the USA, and enough for a megastudy.


class Groups(Identification):
    """Selection on observables, for a treatment with two levels or more."""

    def assignment(self, dataset: "Dataset", rows: Array) -> Assignment:
        code, selection = dataset.spec.formula.treatment, dataset.selection
        series = dataset.expressions.values(code, rows)
        return read_groups(series, dataset.spec.decode(code), selection.control, selection.treated)

    def at_other_levels(self, dataset: "Dataset") -> Array:
        """There are such rows only if both ``control`` and ``treated`` are named."""
        code, selection = dataset.spec.formula.treatment, dataset.selection
        at_other = np.zeros(len(dataset.frame), dtype=bool)
        if selection.control is None or selection.treated is None:
            return at_other
        missing = [cols.is_missing(column) for column in dataset.expressions.required([code])]
        rows = np.flatnonzero(~np.any([at_other, *missing], axis=0))
        with suppress(MediationError):  # `assignment` raises it, if the complete rows have it too
            codes, levels = cols.factorize(dataset.expressions.values(code, rows))
            wanted = [selection.control, *as_list(selection.treated)[:MAX_ARMS]]
            compared = [find_level(each, levels, "level", code) for each in wanted]
            at_other[rows] = ~np.isin(codes, compared)
        return at_other

    def has_amounts(self, formula: Formula) -> bool:
        return not ALIAS.fullmatch(formula.treatment)  # an expression, such as I(income > 100)


def read_groups(series: pd.Series, name: str, control: Any, treated: Any) -> Assignment:
    """Return the assignment of complete rows to the arms that `control` and `treated` name."""
    levels = factorize(series)[1]
    _check_levels(levels, name)
    if control is None or treated is None:
        _check_not_continuous(series, levels, name, control)
    wanted = as_list(treated)
    arm_count = len(levels) if treated is None else len(wanted) + 1
    if arm_count > MAX_ARMS:
        raise MediationError(
            f"The treatment {name!r} has {arm_count:,} levels to compare, such as "
            f"{listing(levels[:3])}, and the limit is {MAX_ARMS}. Check that it is not an "
            "identifier. Merge levels, or name a few with control= and treated=."
        )

    arms = [levels[find_level(each, levels, "treated", name)] for each in wanted]
    if control is None:
        control = _default_control(levels, arms, name)
        if treated is None:
            _check_default_control(series, name, levels)
    else:
        control = levels[find_level(control, levels, "control", name)]
    if treated is None:
        arms = [level for level in levels if level != control]
        warn_of_no_answers(name, arms)
    pairs = pairs_of(control, arms, named=is_list(treated) or len(arms) > 1)
    return Assignment((control, *arms), pairs, group_of(series, (control, *arms)))


def _check_levels(levels: list[Any], name: str) -> None:
    """Refuse infinite levels, labels that differ only in case, and a single level."""
    if all(isinstance(level, numbers.Real) for level in levels):
        finite(np.array(levels, dtype=float), name)
    else:
        check_case(name, levels)
    if len(levels) < 2:
        raise LackingError(
            f"The treatment {name!r} has one level, {listing(levels)}, in the complete rows. "
            "Two groups are needed: check the filter, and which rows have missing values."
        )


def _check_not_continuous(series: pd.Series, levels: list[Any], name: str, control: Any) -> None:
    """Refuse what looks like a dose: over ten numbers, or fractions with no control named."""
    has_many = len(levels) > 10
    numeric_levels = [level for level in levels if isinstance(level, numbers.Real)]
    if len(numeric_levels) > 10 and is_partly_labelled(series, levels):
        raise MediationError(
            f"{value_labels_message(name, levels)} Then write continuous({name}). Or name the "
            "levels to compare with control= and treated=."
        )
    if len(numeric_levels) < len(levels) or len(levels) == 2:
        return
    if has_many or (control is None and any(level % 1 for level in levels)):
        span = max(levels) - min(levels)
        shift = "" if span > 1 else f", shift={span / 10:.1g}"  # the default of 1 is too far
        raise MediationError(
            f"The treatment {name!r} looks continuous: it has {len(levels):,} values from "
            f"{min(levels):g} to {max(levels):g}. Write continuous({name}{shift}), make two "
            f"groups, as in I({name} >= {levels[len(levels) // 2]:.12g}), or name values with "
            "control= and treated=."
        )


def _default_control(levels: list[Any], arms: list[Any], name: str) -> Any:
    """Return the first of two levels, or the only one that is not among the treated arms."""
    others = [level for level in levels if level not in arms]
    if len(others) == 1 or len(levels) == 2:
        control = (others or levels)[0]
        warn_of_no_answers(name, [control])
        return control
    message = (
        f"The treatment {name!r} has {len(levels):,} levels: {listing(levels)}. Name the two to "
        "compare with control= and treated=, or only the control to compare all the others with it."
    )
    marks = [level for level in levels if is_no_answer(level)]
    if marks:
        message += (
            f" If {listing(marks)} marks missing values, write {masking_advice(name, marks)}."
        )
    raise MediationError(message)


def _check_default_control(series: pd.Series, name: str, levels: list[Any]) -> None:
    """Refuse, or warn of, a first level that may not be the control, as "case" before "control"."""
    first, second = levels
    if order_is_lost(series, levels):
        raise MediationError(
            f"{value_labels_cause(name, levels)} So it is not known which was the lower. Name the "
            f"control, with control={first!r} or control={second!r}."
        )
    are_numbers = all(map(reads_as_number, levels))  # then their order is not alphabetical
    if are_numbers or not control_is_second(first, second):
        return
    problem = (
        f"The treatment {name!r} has {first!r} as its first level, which makes that the control "
        f"and the effects {second!r} minus {first!r}."
    )
    remedy = f"Pass control={second!r}, or control={first!r} if that is meant."
    if not has_declared_order(series):
        raise CodingError(f"{problem} {remedy}")
    warn(CodingWarning(problem, remedy, variables=[name]))
