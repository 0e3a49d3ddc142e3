"""Average effects within subgroups."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from stmediation.arrays import Array, distinct
from stmediation.data.dataset import Dataset
from stmediation.effects.bias import replicator
from stmediation.effects.estimator import Fit
from stmediation.errors import MediationError, listing, warn
from stmediation.inference.intervals import Inference
from stmediation.inference.resampler import Resampler
from stmediation.report.notes import estimand
from stmediation.report.tables.cells import count, fixed, pvalue
from stmediation.report.tables.report import Table
from stmediation.results.contrasts import wald
from stmediation.results.estimates import Estimates

MAX_SUBGROUPS = 50
_FEW_UNITS = 10


class SubgroupEffects(Estimates):
    """Effects by subgroup, from :meth:`MediationResult.by`.

    The models are those of the whole sample, so subgroups differ only through their mediators
    and covariates. The resamples are those of the fit.

    Attributes
    ----------
    nobs : Series
        The units averaged over in each subgroup.
    """

    def __init__(self, fit: Fit, inference: Inference, nobs: pd.Series, notes: list[str]) -> None:
        super().__init__(fit.sample, inference, list(fit.estimate.values), nobs.index, notes)
        self.nobs = nobs

    @property
    def equality(self) -> pd.DataFrame:
        """For each effect, a Wald test that it is the same in all subgroups: chi2, df, pvalue."""
        labels = self._effects
        which = (self._index.get_level_values(-1) == label for label in labels)
        rows = [_equal(self._inference.at(np.flatnonzero(k))) for k in which]
        if len(self._inference.draws) <= len(self.nobs):  # too few for a covariance of full rank
            rows = [(np.nan, len(self.nobs) - 1, np.nan)] * len(rows)
        return pd.DataFrame(rows, index=labels, columns=["chi2", "df", "pvalue"])

    def _title(self, key: Any) -> str:
        pairs = zip(self.nobs.index.names, key if isinstance(key, tuple) else [key], strict=True)
        named = ", ".join(f"{name} = {value}" for name, value in pairs)
        return f"{named} ({self.nobs.to_dict()[key]:,} units)"

    def _tables(self, alpha: float, method: str) -> Iterator[Table]:
        yield from super()._tables(alpha, method)
        if len(tests := self.equality.dropna()):
            rows = [[k, fixed(x), count(df), pvalue(p)] for k, x, df, p in tests.itertuples()]
            title = (
                f"Wald tests of equal effects across {', '.join(map(str, self.nobs.index.names))}"
            )
            title += " (by the adjusted F law)" * bool(np.isfinite(self._inference.df).any())
            yield Table(["", "chi2", "df", "p-value"], rows, title=title)


def by_subgroup(dataset: Dataset, fit: Fit, resampler: Resampler, column: Any) -> SubgroupEffects:
    columns = dataset.frame.vectors(column, "column")
    (codes, levels), name = (
        _subgroups(dataset, columns),
        ", ".join(str(each.name) for each in columns),
    )
    counted = np.concatenate([codes[fit.sample.rows[k]][kept] for k, kept in fit.kept.items()])
    present, sizes = np.unique(counted[counted >= 0], return_counts=True)
    nobs = pd.Series(sizes, levels[present])
    if not 0 < len(nobs) <= MAX_SUBGROUPS:
        raise MediationError(
            f"{name!r} has {len(nobs):,} values among the population's units; by() "
            f"takes from 1 to {MAX_SUBGROUPS}. Group them, for instance with pd.cut."
        )
    if len(small := nobs.index[sizes < _FEW_UNITS]):
        warn(
            f"Fewer than {_FEW_UNITS} units have {name} = {listing(small)}, so their "
            "intervals and the test of equality are unreliable. Merge small subgroups."
        )
    fit = Fit(replace(fit.estimator, subgroups=present[:, None] == codes))
    notes = [
        estimand(fit),
        "The models are those of the whole sample, so subgroups differ only through their "
        "mediators and covariates. To let the models differ, fit each subgroup on its own.",
    ]
    if outside := [each.name for each in columns if each.name not in dataset.spec.predictors]:
        notes.append(
            f"The model does not have {listing(outside)}, so this shows differences in composition "
            "only."
        )
    if missing := int((counted < 0).sum()):
        notes.append(f"{missing:,} units with no value of {name} are left out.")
    inference = resampler.infer(replicator(fit), fit.estimate.values, "the subgroups")
    if 0 < inference.replicates <= len(nobs) or resampler.scheme.df < len(nobs) - 1:
        notes.append("The design has too few replicates or clusters to test so many subgroups.")
    return SubgroupEffects(fit, inference, nobs, notes)


def _subgroups(dataset: Dataset, columns: list[pd.Series]) -> tuple[Array, pd.Index]:
    """Each row's combination of the columns, or -1 if one is missing, and the combinations."""
    each = [dataset.align(column) for column in columns]
    first, codes = distinct((x for x, _ in each), dataset.sample.nobs)
    known = np.min([x for x, _ in each], axis=0) >= 0
    kept, names = np.flatnonzero(known[first]), [str(column.name) for column in columns]
    keys = [[levels[k] for k in x[first[kept]]] for x, levels in each]
    index = (
        pd.MultiIndex.from_arrays(keys, names=names)
        if keys[1:]
        else pd.Index(keys[0], name=names[0])
    )
    return np.where(known, kept.searchsorted(codes), -1), index


def _equal(each: Inference) -> tuple[float, int, float]:
    """The test that these estimates are equal, by the differences between neighbours."""
    size = len(each.point) - 1
    if not size or np.isnan(each.covariance()).any():
        return np.nan, size, np.nan
    return wald(each.of(np.diff, each.ratios[1:]), 0, np.full(size, each.bse.max() or 1))
