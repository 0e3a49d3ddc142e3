"""Effects within subgroups, and tests that they are equal."""

from typing import Any

import numpy as np
import pandas as pd

from stmediation.estimands.base import Answer, Aspect
from stmediation.estimands.subgroups import BySubgroup
from stmediation.inference.intervals import Inference
from stmediation.report.tables import SummaryTable, count, fixed, pvalue
from stmediation.results.axes import in_words
from stmediation.results.estimates import Estimates, Origin, TablesAndNotes
from stmediation.results.hypotheses import wald


class SubgroupEffects(Estimates, shows=BySubgroup):
    """Effects by subgroup, from :meth:`MediationResult.by`.

    The models are refitted so that each subgroup has its own effects. The resamples are those of
    the fit.

    Attributes
    ----------
    nobs : Series
        The units averaged over in each subgroup.

    Examples
    --------
    >>> import stmediation as stm
    >>> data = stm.datasets.load_compas()
    >>> result = stm.Mediation("recid ~ race | sex", "age", data).fit(n_boot=0)
    >>> result.by("sex").nobs.to_dict()
    {'Female': 828, 'Male': 3932}
    """

    def __init__(self, origin: Origin, answer: Answer) -> None:
        super().__init__(origin, answer)
        self.nobs = answer.subgroup_sizes

    @property
    def equality(self) -> pd.DataFrame:
        """For each effect, a Wald test that it is the same in all subgroups: chi2, df, pvalue."""
        along = self._effects_along(Aspect.SUBGROUPS)
        rows = [_test_of_equality(self._inference.at(positions)) for positions in along.to_numpy()]
        return pd.DataFrame(rows, index=along.index, columns=["chi2", "df", "pvalue"])

    def _title(self, column: tuple[Any, ...]) -> str:
        subgroup = dict(zip(self._axes, column, strict=True))[Aspect.SUBGROUPS]
        return f"{super()._title(column)} ({self.nobs.to_dict()[subgroup]:,} units)"

    def _tables_and_notes(self, alpha: float, method: str | None) -> TablesAndNotes:
        tables, notes = super()._tables_and_notes(alpha, method)
        is_exact = self._is_exact[self._effects_along(Aspect.SUBGROUPS).to_numpy()].all(axis=1)
        tests = self.equality[~is_exact].dropna()
        if len(tests):
            rows = [
                [in_words(effect), fixed(chi2), count(df), pvalue(p)]
                for effect, chi2, df, p in tests.itertuples()
            ]
            names = ", ".join(map(str, self.nobs.index.names))
            law = " (by the adjusted F law)" if np.isfinite(self._inference.df).any() else ""
            title = f"Wald tests of equal effects across {names}{law}"
            tables.append(SummaryTable(["", "chi2", "df", "p-value"], rows, title=title))
        return tables, notes


def _test_of_equality(estimates: Inference) -> tuple[float, int, float]:
    """The chi-square, its degrees of freedom and its p-value, from the neighbours' differences."""
    df = len(estimates.point) - 1
    too_few = estimates.replicates <= len(estimates.point)  # for a covariance of full rank
    if not df or too_few or np.isnan(estimates.covariance()).any():
        return np.nan, df, np.nan
    differences = estimates.of(np.diff, estimates.shares[1:])
    return wald(differences, 0, np.full(df, estimates.bse.max() or 1))
