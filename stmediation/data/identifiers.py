"""Whole numbers that name a unit or a place, and so should get no slope."""

import re

import numpy as np

from stmediation.arrays import Array
from stmediation.data.variables import LONGEST_SCALE
from stmediation.errors import MediationError, listing
from stmediation.warning import CodingWarning, warn

_UNITS = (
    "firm|company|plant|bank|store|person|worker|student|patient|subject|household|school|hospital"
    "|state|county|country|city|village|district|region|province|municipality|tract|industry"
    "|sector|occupation|cluster|psu|panel|site"
)
_SUFFIXED = re.compile(r"(?i:(^|[\W_])(id|identifier|idcode))$|[a-z]I[dD]$")
_FIPS = re.compile(r"(?i)fips?$")
_CODED = re.compile(  # in lower case
    rf"(.*[\W_])?(id|code|fips?|zip|zipcode|gvkey|permno|naics\d?|sic\d?|isco\d*)|id[\W_].*"
    rf"|({_UNITS}|hh|fam|sch|dist|case|unit|group|[pcf])[\W_]?(id|code|fips?|icp|no|nr|number)"
    rf"|{_UNITS}|nr|pidp|[cf]code"
)


def warn_if_mediator_is_identifier(name: str, values: Array) -> None:
    """Warn of a mediator that is named as an identifier, or that numbers the rows."""
    if len(values) < 30 or not np.array_equal(values, np.rint(values)):  # too few rows to tell
        return
    is_named = bool(_SUFFIXED.search(name))
    may_number_rows = len(values) - 1 <= np.ptp(values) < 2 * len(values)
    if not (is_named or may_number_rows):
        return
    count = len(np.unique(values))
    if (is_named and count > LONGEST_SCALE) or (may_number_rows and count == len(values)):
        warn(
            CodingWarning(
                f"The mediator {name!r} looks like an identifier: it has whole numbers such as "
                f"{listing(values[:3].astype(int))}.",
                "If it is one, take it out of the DAG.",
                variables=[name],
            )
        )


def check_covariate_is_no_identifier(name: str, values: Array, outcome: Array | None) -> None:
    """Refuse or doubt a covariate of whole numbers that a user of fixest means as fixed effects.

    It is judged by its name, and by how the `outcome` varies over it, if that is given. A name such
    as firm_id is enough to refuse it. One such as region, or the outcome, is enough only to warn.
    """
    is_plainly_named = bool(_SUFFIXED.search(name) or _FIPS.search(name))
    is_named = is_plainly_named or bool(_CODED.fullmatch(name.lower()))
    if name.lower() == "school" and values.max() <= LONGEST_SCALE:  # it may be years of school
        is_named = False
    is_arbitrary = outcome is not None and _order_is_arbitrary(values, outcome)
    if not (is_named or is_arbitrary):
        return
    problem = (
        f"The covariate {name!r} looks like an identifier, but its {len(np.unique(values)):,} "
        "values get one slope, as a number."
    )
    remedy = (
        f"Fixed effects follow a second bar, as in 'y ~ a | 1 | {name}'. If it is an amount, "
        f"write I({name})."
    )
    if is_plainly_named or (is_named and is_arbitrary):
        raise MediationError(f"{problem} {remedy}")
    warn(CodingWarning(problem, remedy, variables=[name]))


def _order_is_arbitrary(values: Array, outcome: Array) -> bool:
    """Return whether the mean outcome differs by value, and as much between neighbours as any.

    Over an amount it changes smoothly. Over identifiers it does not, and von Neumann's ratio, of
    the mean squared step to the variance, is near 2 where a smooth trend gives near 0.
    """
    low, high = values.min(), values.max()
    is_year = low > 1800 and high < 2100  # which may have shocks, and still be meant as a trend
    if is_year or high - low >= len(values) / 2:
        return False
    codes = (values - low).astype(np.intp)
    counts = np.bincount(codes)
    occurs = counts > 0
    if occurs.sum() < LONGEST_SCALE or occurs.mean() < 0.8:  # identifiers are counted off
        return False

    means = np.bincount(codes, outcome) / np.maximum(counts, 1)
    within_variance = ((outcome - means[codes]) ** 2).sum() / (len(codes) - occurs.sum())
    means, counts = means[occurs], counts[occurs]
    steps = np.diff(means) ** 2
    steps_by_chance = within_variance * (1 / counts[1:] + 1 / counts[:-1])
    # By chance one step in twelve is above three times its expectation.
    differs = np.mean(steps > 3 * steps_by_chance) > 1 / 2
    return bool(differs and steps.mean() > means.var())
