"""Average effects within subgroups."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from stmediation.arrays import Array
from stmediation.data.frame import get_vector
from stmediation.data.labels import SHARE
from stmediation.effects.estimator import Subgroups
from stmediation.errors import MediationError, listing, warn
from stmediation.inference.intervals import Inference
from stmediation.report.tables.cells import count, fixed
from stmediation.report.tables.layouts import inference_table
from stmediation.report.tables.report import Printable, Report, Table
from stmediation.results.analysis import Analysis
from stmediation.results.frames import bootstrap_frame, product_index
from stmediation.results.summary import estimand

MAX_SUBGROUPS = 50
_FEW_UNITS = 10


class SubgroupEffects(Printable):
    """Effects by subgroup, from :meth:`MediationResult.by`.

    The models are those of the whole sample, so subgroups differ only through their mediators
    and covariates. The resamples are those of the fit.

    Attributes
    ----------
    nobs : Series
        The units averaged over in each subgroup.
    """

    def __init__(self, analysis: Analysis, column: Any) -> None:
        series = get_vector(analysis.study.spec.frame, column, "column")
        self._analysis, self._name = analysis, str(series.name)
        codes, levels = analysis.study.align(series)
        counted = np.concatenate([codes[move.source][move.kept] for move in analysis.moves])
        self._missing = int((counted < 0).sum())
        present, sizes = np.unique(counted[counted >= 0], return_counts=True)
        self._levels = [levels[code] for code in present]
        self._check(sizes)
        self.nobs = pd.Series(sizes, index=pd.Index(self._levels, name=self._name))
        number = np.full(len(levels) + 1, len(present))
        number[present] = np.arange(len(present))
        subgroups = Subgroups((number[codes[0]], number[codes[1]]), len(present))
        estimator = replace(analysis.estimator, subgroups=subgroups)
        point, bootstrap = estimator(analysis.sample.full).values, analysis.bootstrap
        replicator = estimator.replicator(analysis.sample.full)
        self._inference = Inference(
            point,
            bootstrap.replicates(replicator, len(point), "the subgroups").values,
            np.tile(pd.Index(analysis.labels) == SHARE, len(present)),
            partial(bootstrap.jackknife, replicator, len(point)),
        )

    def _check(self, sizes: Array) -> None:
        if not 0 < len(sizes) <= MAX_SUBGROUPS:
            raise MediationError(
                f"{self._name!r} has {len(sizes):,} values among the population's units; by() "
                f"takes from 1 to {MAX_SUBGROUPS}. Group them, for instance with pd.cut."
            )
        if small := [v for v, size in zip(self._levels, sizes, strict=True) if size < _FEW_UNITS]:
            warn(
                f"Fewer than {_FEW_UNITS} units have {self._name} = {listing(small)}, so their "
                "intervals and the test of equality are unreliable. Merge small subgroups."
            )

    def _across(self, values: Array) -> pd.DataFrame:
        table = values.reshape(len(self._levels), -1).T
        return pd.DataFrame(table, index=self._analysis.labels, columns=self.nobs.index, copy=True)

    @property
    def params(self) -> pd.DataFrame:
        """The estimates, with the labels down and the subgroups across."""
        return self._across(self._inference.point)

    @property
    def bse(self) -> pd.DataFrame:
        """Their standard errors."""
        return self._across(self._inference.bse)

    @property
    def equality(self) -> pd.DataFrame:
        """For each effect, a Wald test that it is the same in all subgroups: chi2, df, pvalue."""
        size, labels = len(self._levels), self._analysis.labels
        rows = [
            _wald(
                self._inference.point[k :: len(labels)], self._inference.draws[:, k :: len(labels)]
            )
            if size > 1
            else (np.nan, 0, np.nan)
            for k in range(len(labels) - 1)
        ]
        return pd.DataFrame(rows, index=labels[:-1], columns=["chi2", "df", "pvalue"])

    def summary_frame(self, alpha: float = 0.05, method: str = "percentile") -> pd.DataFrame:
        """As :meth:`MediationResult.summary_frame`, indexed by subgroup and label."""
        index = product_index(self._name, self._levels, self._analysis.labels)
        return bootstrap_frame(self._inference, index, alpha, method)

    def conf_int(self, alpha: float = 0.05, method: str = "percentile") -> pd.DataFrame:
        """As :meth:`MediationResult.conf_int`, indexed by subgroup and label."""
        return self.summary_frame(alpha, method)[["lower", "upper"]]

    def summary(self, alpha: float = 0.05, method: str = "percentile") -> Report:
        """A statsmodels Summary: a table for each subgroup, then the tests of equality."""
        frame, width = self.summary_frame(alpha, method), len(self._analysis.labels)
        tables = [
            inference_table(
                frame.iloc[k * width : (k + 1) * width].droplevel(0),
                alpha,
                f"{self._name} = {level} ({size:,} units)",
            )
            for k, (level, size) in enumerate(self.nobs.items())
        ]
        if len(tests := self.equality.dropna()):
            rows = [
                [label, fixed(x), count(df), fixed(p)] for label, x, df, p in tests.itertuples()
            ]
            title = f"Wald tests of equal effects across {self._name}"
            tables.append(Table(["", "chi2", "df", "p-value"], rows, title=title))
        notes = [
            estimand(self._analysis),
            "The models are those of the whole sample, so subgroups differ only through their "
            "mediators and covariates. To let the models differ, fit each subgroup on its own.",
        ]
        if self._missing:
            notes.append(f"{self._missing:,} units with no value of {self._name} are left out.")
        return Report(tables, notes)


def _wald(point: Array, draws: Array) -> tuple[float, int, float]:
    draws = draws[np.isfinite(draws).all(axis=1)]
    if len(draws) <= len(point):
        return np.nan, len(point) - 1, np.nan
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(np.diff(draws).T)))
    varies = values > 1e-14 * draws.var(axis=0).max()
    if not varies.any():  # the models give every subgroup the same effect
        return 0.0, 0, 1.0
    statistic = float(((np.diff(point) @ vectors[:, varies]) ** 2 / values[varies]).sum())
    pvalue = max(float(special.chdtrc(varies.sum(), statistic)), float(np.finfo(float).tiny))
    return statistic, int(varies.sum()), pvalue
