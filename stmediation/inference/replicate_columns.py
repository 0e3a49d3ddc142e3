"""Reading a survey's replicate weights from the frame."""

import re
from collections.abc import Iterable
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import pandas as pd

from stmediation.arrays import TINY, Array
from stmediation.data import columns as cols
from stmediation.errors import MediationError, listing
from stmediation.identification.dataset import Dataset
from stmediation.inference import replicate_patterns
from stmediation.inference.surveys import ReplicateWeights, SurveyReplicates
from stmediation.warning import DesignWarning, warn


def read_replicates(option: Any, dataset: Dataset) -> SurveyReplicates:
    """The scheme of these replicate weights, on the sample's rows. Doubts are warned of."""
    if not isinstance(option, ReplicateWeights):
        raise MediationError(
            "replicates must be stm.ReplicateWeights(columns, method); got "
            f"{type(option).__name__}."
        )
    names, notes = _replicate_names(option, dataset)
    factors = np.array([_in_sample(dataset.frame[name], dataset) for name in names])
    factors /= _main_weights(dataset)

    negative = int((factors < 0).sum())
    if negative:
        _check_little_is_negative(factors, names, dataset.sample.weights)
        notes.append(f"{negative:,} negative replicate weights are taken as zero.")
    df = _rank(factors) - 1 if option.df is None else option.df
    factors = factors.clip(min=0)
    factors /= factors.mean() or 1
    _check_factors(factors, names, option, dataset)
    if df <= 0:
        raise MediationError(
            f"The replicate weights {listing(names, 3)} are all the same, so they show no sampling "
            "error. Check the columns."
        )

    scheme = SurveyReplicates(len(names), option, factors, _rscales(option, names, dataset), df)
    doubts = list(replicate_patterns.doubts(scheme, names, dataset.sample.weights))
    warn(*doubts)
    return replace(scheme, notes=(*notes, *(doubt.findings[0] for doubt in doubts)))


def _replicate_names(option: ReplicateWeights, dataset: Dataset) -> tuple[list[str], list[str]]:
    """The replicates' columns, and notes on any others that a pattern matched."""
    columns, main = dataset.frame.columns, dataset.selection.weights
    if isinstance(option.columns, str):
        matched = [name for name in columns if fnmatchcase(name, option.columns)]
        matched = [name for name in matched if main is None or name != main.name]
        others = _not_replicates(matched, option.method, dataset)
        others |= _outside_the_series(option.columns, [x for x in matched if x not in others])
    elif isinstance(option.columns, Iterable):
        matched = [str(name) for name in option.columns]
        others = _not_replicates(matched, option.method, dataset)
        for name, reason in others.items():
            raise MediationError(
                f"{name!r} is listed among the replicate weights, but it {reason}. Leave it out."
            )
    else:
        raise MediationError(
            "The columns of ReplicateWeights must be a list of names, or a pattern such as "
            f"'repwt*'; got {option.columns!r}."
        )

    names = [name for name in dict.fromkeys(matched) if name not in others]
    if len(names) < 2:
        raise MediationError(
            f"{option.columns!r} names {len(names)} of the data's columns, and replicate weights "
            f"are many. The columns are {listing(columns, 12)}."
        )
    notes = [
        f"{name!r} is not taken as a replicate weight, because it {reason}."
        for name, reason in others.items()
    ]
    return names, notes


def _series_of(names: list[str]) -> dict[str, list[str]]:
    """The series among these names: two or more that differ only in their numbers."""
    by_stem: dict[str, list[str]] = {}
    for name in names:
        by_stem.setdefault(re.sub(r"\d+", "#", name), []).append(name)
    return {stem: members for stem, members in by_stem.items() if len(members) > 1}


def _not_replicates(names: list[str], method: str, dataset: Dataset) -> dict[str, str]:
    """The flags and the copies of the main weight among these columns, each with its reason.

    A true replicate can equal the main weight, so a column's name must stand out too: it has no
    number, or the number 0.
    """
    numbered = {name for members in _series_of(names).values() for name in members}
    # Balanced replicates come in multiples of four, which tells whether they are numbered from 0.
    starts_at_zero = method in ("sdr", "brr", "fay") and len(numbered) % 4 == 0
    found = {}
    for name in names if numbered else []:
        is_zeroth = re.fullmatch(r"\D*0+", name) is not None and not starts_at_zero
        if name in numbered and not is_zeroth:
            continue
        column = dataset.frame[name].take(dataset.sample.everyone.position)
        if name not in numbered and column.nunique() <= 2 and _is_flag(column):
            found[name] = "is a flag"
        elif cols.holds_numbers(column):
            factors = column.to_numpy(dtype=float, na_value=np.nan) / _main_weights(dataset)
            if np.allclose(factors, factors[0], rtol=1e-5, atol=0):
                found[name] = "is the main weight"
    return found


def _is_flag(column: pd.Series) -> bool:
    """Whether a column of one or two values holds labels, or nothing but 0 and 1."""
    return not cols.holds_numbers(column) or bool(column.dropna().astype(float).isin([0, 1]).all())


def _outside_the_series(pattern: str, names: list[str]) -> dict[str, str]:
    """The names that a pattern matched beside one numbered series, each with its reason."""
    series = list(_series_of(names).values())
    if len(series) > 1:
        raise MediationError(
            f"{pattern!r} matches several series of columns, which start with "
            f"{listing(members[0] for members in series)}. Narrow the pattern to one of them, as "
            "in 'repwt[0-9]*', or list the columns."
        )
    if not series:
        return {}
    strays = [name for name in names if name not in series[0]]
    if strays:
        warn(
            DesignWarning(
                f"{pattern!r} also matches {listing(strays, 4)}, which is not numbered as "
                f"{series[0][0]!r} is, and so is left out.",
                "To take it as a replicate, list the columns.",
                variables=strays,
            )
        )
    return dict.fromkeys(strays, "is not numbered as the others are")


def _in_sample(column: pd.Series, dataset: Dataset) -> Array:
    """A column of weights as numbers, in the sample's rows."""
    name, column = str(column.name), column.take(dataset.sample.everyone.position)
    missing = int(cols.is_missing(column).sum())
    values = None if missing else cols.as_numbers(column, name)
    if values is None:
        problem = f"is missing in {missing:,} rows of the fit" if missing else "holds text"
        raise MediationError(f"The replicate weight {name!r} {problem}. Give each row a number.")
    return values


def _main_weights(dataset: Dataset) -> Array:
    """The sample's weights, on the scale that they have in the frame."""
    column = dataset.selection.weights
    return np.ones(dataset.sample.nobs) if column is None else _in_sample(column, dataset)


def _rank(factors: Array) -> int:
    """The numerical rank, to the relative tolerance of 1e-5 that R's survey takes."""
    squared_singular_values = np.linalg.eigvalsh(factors @ factors.T)
    return int((squared_singular_values > 1e-10 * squared_singular_values.max()).sum())


def _check_little_is_negative(factors: Array, names: list[str], weights: Array) -> None:
    """The ACS has a few negative weights. Over 2% of a replicate could not be taken as zero."""
    negative_share = np.maximum(-factors, 0) @ weights / (np.abs(factors) @ weights + TINY)
    if negative_share.max() > 0.02:
        raise MediationError(
            f"The replicate weight {names[negative_share.argmax()]!r} has "
            f"{negative_share.max():.0%} of its mass negative, which is too much to take as zero. "
            "Check that it is a weight, and its codes for missing values."
        )


def _check_factors(
    factors: Array, names: list[str], option: ReplicateWeights, dataset: Dataset
) -> None:
    """Refuse factors that do not average one in each row, or that wipe out a group."""
    allowed = 0.15  # calibration moves a row's average by less
    if option.method in ("bootstrap", "jk2", "other"):  # not balanced, so chance moves it too
        allowed += 1.5 * factors.std(axis=0).mean() / np.sqrt(len(factors))
    if np.abs(factors.mean(axis=0) - 1).mean() > allowed:
        raise MediationError(
            "The replicate weights do not average to the rows' weights. Pass the full-sample "
            "weight as weights= to Mediation, and if the replicates are factors, multiply them by "
            "it."
        )
    sample = dataset.sample
    for level, rows in sample.rows.items():
        has_group = factors[:, rows].any(axis=1)
        if not has_group.all():
            raise MediationError(
                f"The replicate weight {names[has_group.argmin()]!r} is zero in all of "
                f"{sample.treatment.describe(level)}, which lies in too few clusters for its "
                "sampling error to be estimated. Compare a wider group."
            )


def _rscales(option: ReplicateWeights, names: list[str], dataset: Dataset) -> Array:
    """Each replicate's own multiplier, (replicates,)."""
    if option.rscales is not None:
        given = np.array(option.rscales, dtype=float)
        if given.size not in (1, len(names)):
            raise MediationError(
                f"rscales has {given.size:,} values, and there are {len(names):,} replicate "
                "weights. Give one for each, or one for all."
            )
        return np.full(len(names), given)
    if option.method != "jkn":
        return np.ones(len(names))

    # The whole frame is read, since a subpopulation may lack some of a stratum's clusters.
    columns = [pd.to_numeric(dataset.frame[name], errors="coerce") for name in names]
    weights = np.array([column.to_numpy(dtype=float, na_value=np.nan) for column in columns])
    found = replicate_patterns.jackknife_rscales(weights[:, weights.sum(axis=0) > 0])
    if found is None:
        raise MediationError(
            "method='jkn' needs rscales=, because these weights do not show the size of each "
            "replicate's stratum. Pass (n - 1) / n for each replicate, where its stratum has n "
            "clusters, or the coefficients in the survey's guide."
        )
    return found
