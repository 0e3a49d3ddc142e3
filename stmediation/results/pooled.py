"""The fits to several imputed frames, as one."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.effects.estimands import SHARE, is_label
from stmediation.errors import MediationError, warn
from stmediation.inference.intervals import Inference
from stmediation.inference.pooling import Pooled
from stmediation.report.notes import estimand
from stmediation.report.tables.cells import fixed
from stmediation.report.tables.report import Table
from stmediation.results.foreign import Publishable
from stmediation.results.result import MediationResult


class PooledResult(Publishable):
    """Effects over several imputations, from :func:`pool`. Its intervals and tests use the t law.

    Attributes
    ----------
    df : Series
        Each effect's degrees of freedom, after Barnard and Rubin.
    missing_information : Series
        The share of the information on each effect that the missing values took.
    nobs : int
        The rows of one frame.
    """

    def __init__(self, first: MediationResult, inference: Pooled, notes: list[str]) -> None:
        super().__init__(first._sample, inference, list(first.params.index), notes=notes)
        self.df, self.missing_information = map(
            self._shaped, (inference.df, inference.missing_information)
        )
        self.model, self.nobs, self.endog_names = first.model, first.nobs, first.endog_names
        self._shown = first._facts() | {"Std. errors": f"{len(inference.parts)} imputations"}

    def _facts(self) -> dict[str, Any]:
        return self._shown

    def _title(self, key: Any) -> str:
        return f"Effects on {self.endog_names}, pooled over imputations"

    def _tables(self, alpha: float, method: str) -> Iterator[Table]:
        yield from super()._tables(alpha, method)
        rows = [[k, fixed(self.df[k], 1), fixed(self.missing_information[k])] for k in self._labels]
        yield Table(["", "df", "missing information"], rows)


def pool(results: Iterable[MediationResult]) -> PooledResult:
    """Combine the fits to several imputed frames by Rubin's rules.

    Parameters
    ----------
    results : list of MediationResult
        Fits of one model, with one design. They may differ in their data and their resamples.

    Returns
    -------
    PooledResult
    """
    fits = list(results) if isinstance(results, Iterable) else [results]
    if len(fits) < 2 or not all(isinstance(each, MediationResult) for each in fits):
        raise MediationError(
            "pool takes a list of two or more results of fit(), one for each imputed frame."
        )
    first, described = fits[0], [_described(each) for each in fits]
    for k, each in enumerate(described):
        if name := next((name for name in each if each[name] != described[0][name]), None):
            raise MediationError(
                f"Fits can be pooled only if they differ in nothing but their data, but {name} is "
                f"{described[0][name]} in the first and {each[name]} in number {k + 1}. Fit them "
                "all alike."
            )
    if any(each._inference.replicates < 2 for each in fits):
        raise MediationError(
            "Rubin's rules need each fit's standard errors. Fit with n_boot=200 or more."
        )
    if len(sizes := sorted({each.nobs for each in fits})) > 1:
        warn(
            f"The fits have from {sizes[0]:,} to {sizes[-1]:,} rows, but Rubin's rules are for "
            "imputations of one sample. Impute every column that the model uses."
        )
    params = pd.concat([each.params for each in fits], axis=1).mean(axis=1)
    parts = [_with_linear_shares(each._inference, params) for each in fits]
    resampler = first._resampler
    complete = min(resampler.scheme.df, resampler.size - 1)
    notes = [
        estimand(first._fit),
        f"{len(fits)} fits are pooled by Rubin's rules. Intervals and tests use the t law.",
        *first._notes,
    ]
    return PooledResult(first, Pooled.pooling(parts, complete), notes)


def _described(result: MediationResult) -> dict[str, str]:
    """All that must agree, as text."""
    options, spec, sample = result._fit.options, result._dataset.spec, result._sample
    weights = result._dataset.selection.weights
    each = {name: repr(value) for name, value in vars(options).items()}
    if hasattr(options.outcome, "get_params"):  # a learner's repr is cut short
        each["outcome"] += repr(options.outcome.get_params())
    terms = {
        spec.names[k]: [spec.decode(":".join(t)) for t in v] for k, v in spec.dag.terms.items() if v
    }
    lines = [
        *map(spec.decode, spec.dag.definitions.values()),
        [spec.decode(":".join(t)) for t in spec.dag.outcome_terms or ()],
    ]
    each |= {"formula": "".join(options.formula.split()), "dag": f"{terms} {lines}"}
    each |= {"control": str(sample.control), "treated": str([k for _, k in sample.pairs.values()])}
    each["weights"] = repr(None if weights is None else weights.name)
    scheme = result._resampler.scheme
    drawn = result._resampler.units
    each["the design"] = drawn if scheme.plain else scheme.describe(drawn)
    return each | {"the list of effects": str(list(result.params.index))}


def _with_linear_shares(inference: Inference, pooled: pd.Series) -> Inference:
    """Each share as its linearisation about the pooled effects, so that it pools to their ratio."""
    matrix, constant = np.eye(len(pooled)), np.zeros(len(pooled))
    for k, label in enumerate(pooled.index):
        if is_label(label, SHARE):
            indirect, total = (
                pooled.index.get_loc(label.removesuffix(SHARE) + x) for x in ("indirect", "total")
            )
            with np.errstate(all="ignore"):
                constant[k] = pooled.to_numpy()[indirect] / pooled.to_numpy()[total]
                matrix[k] = (matrix[indirect] - constant[k] * matrix[total]) / pooled.to_numpy()[
                    total
                ]

    return inference.of(partial(_affine, matrix, constant, inference.ratios), inference.ratios)


def _affine(matrix: Array, constant: Array, unused: Array, values: Array) -> Array:
    return np.asarray(np.where(unused, 0, values) @ matrix.T + constant)
