"""Decompositions side by side."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from stmediation.effects.keys import Kind
from stmediation.estimands.base import Aspect
from stmediation.estimands.comparison import ByMethod
from stmediation.inference.intervals import exponentiated_frame
from stmediation.report.legible import without_rounding
from stmediation.report.tables import SummaryTable, inference_table, side_by_side
from stmediation.results.axes import in_words
from stmediation.results.estimates import Estimates, TablesAndNotes


class Comparison(Estimates, shows=ByMethod):
    """Decompositions side by side, from :meth:`MediationResult.compare`.

    Across are ``"transport"``, then each method and variant. A second setting of one transport is
    numbered, as in ``"kernel (2)"``. "doubly_robust" has analytic errors and normal intervals.

    Examples
    --------
    >>> import stmediation as stm
    >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
    >>> model = stm.Mediation("y ~ a", "x1", data, outcome="ols", transport="shift")
    >>> result = model.fit(n_boot=0)
    >>> comparison = result.compare("linear_sem", spread={"transport": "gaussian"})
    >>> comparison.params.columns.tolist()
    ['transport', 'linear_sem', 'spread']
    """

    @property
    def differences(self) -> pd.DataFrame:
        """Each method minus transport, by method and label, with paired 95% intervals.

        The columns are those of :meth:`summary_frame`. Ratios are divided, not subtracted.
        """
        return self._differences(0.05, None)

    def _differences(self, alpha: float, method: str | None) -> pd.DataFrame:
        positions = self._along(Aspect.METHODS).to_numpy()
        others = positions[:, 1:].T.ravel()
        own = np.resize(positions[:, 0], len(others))
        shares = self._inference.shares[own]
        gaps = self._inference.of(lambda x: x[..., others] - x[..., own], shares)
        gaps = gaps.without_rounding(self._resolution[others])
        return exponentiated_frame(
            gaps.frame(self._index[others], alpha, method), self._logged[own]
        )

    def _tables_and_notes(self, alpha: float, method: str | None) -> TablesAndNotes:
        shown = self._legible(alpha, method)
        return list(self._tables(shown.frame, alpha, method)), shown.notes_on_shares

    def _tables(
        self, shown: pd.DataFrame, alpha: float, method: str | None
    ) -> Iterator[SummaryTable]:
        along = self._along(Aspect.METHODS)
        positions, names = along.to_numpy(), [in_words(entry) for entry in along.index]
        params = pd.DataFrame(shown.estimate.to_numpy()[positions], names)
        bse = pd.DataFrame(shown.std_err.to_numpy()[positions], names)
        rows = side_by_side(params, bse, shares=self._inference.shares[positions[:, 0]])
        yield SummaryTable(["", *along], rows, title=f"Decompositions of {self.endog_names}")

        if self._inference.replicates:
            resolution = self._resolution[positions[:, 1:].T.ravel()]
            gaps = without_rounding(self._differences(alpha, method), resolution)
            # The other rows are parts of these, or their sum or ratio.
            is_main = [
                key.mediator is None and key.kind is not Kind.TOTAL and not key.is_share
                for key in self._keys
            ]
            gaps = gaps[np.resize(is_main, len(gaps))]
            gaps = gaps.set_axis([in_words(entry) for entry in gaps.index])
            yield inference_table(
                gaps, alpha, f"Each method {'over' if self._scale else 'minus'} transport"
            )
