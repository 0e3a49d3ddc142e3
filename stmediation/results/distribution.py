"""Effects along the whole distribution of the outcome."""

from collections.abc import Iterator
from itertools import product
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from stmediation.effects.keys import INDIRECT, by_arm
from stmediation.errors import MediationError
from stmediation.estimands.base import Aspect
from stmediation.estimands.distribution import OnDistribution, rough_jackknife
from stmediation.inference.bands import SupT
from stmediation.report.tables import SummaryTable, fixed, pvalue, side_by_side
from stmediation.results.axes import column_in_words, in_words
from stmediation.results.estimates import Estimates, TablesAndNotes
from stmediation.warning import gathering, warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Distribution(Estimates, shows=OnDistribution):
    """Effects on statistics of the outcome, from :meth:`MediationResult.distribution`.

    The usual labels are down, and the statistics across.

    Examples
    --------
    >>> import stmediation as stm
    >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
    >>> model = stm.Mediation("y ~ a", "x1", data, outcome="ols", transport="shift")
    >>> result = model.fit(n_boot=0)
    >>> quartiles = result.distribution(0.25, 0.75)
    >>> quartiles.params.shape
    (5, 2)
    >>> quartiles.outcomes.columns.tolist()
    ['control', 'crossed', 'treated']
    """

    @property
    def outcomes(self) -> pd.DataFrame:
        """Each unit's outcome in the ``control`` world, the ``crossed`` and the ``treated`` one."""
        return cast(pd.DataFrame, self._unit_table("outcomes"))

    @property
    def _levels(self) -> pd.Series:
        """The quantiles' levels by name, in increasing order."""
        return cast(pd.Series, self._answer.details)

    @gathering()
    def summary_frame(self, alpha: float = 0.05, method: str | None = None) -> pd.DataFrame:
        """The summary's numbers. Its intervals are for one statistic at a time.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        method : str
            How the intervals are made, as in :meth:`MediationResult.conf_int`.

        Returns
        -------
        DataFrame
            A row for each statistic and label, with the estimate, its error, test and interval.

        Examples
        --------
        >>> import stmediation as stm
        >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
        >>> model = stm.Mediation("y ~ a", "x1", data, outcome="ols", transport="shift")
        >>> result = model.fit(n_boot=0)
        >>> result.distribution(0.5).summary_frame().index[0]
        ('q50', 'indirect')
        """
        if self._inference.chosen(method) == "jackknife" and len(self._levels):
            warn(rough_jackknife())
        return super().summary_frame(alpha, method)

    @property
    def _quantiles(self) -> pd.DataFrame:
        """For each effect, where its quantiles are among the estimates, in increasing order."""
        curves = self._effects_along(Aspect.STATISTICS)[self._levels.index]
        return curves if len(self._levels) else curves.iloc[:0]

    def conf_int(
        self, alpha: float = 0.05, method: str | None = None, *, uniform: bool = False
    ) -> pd.DataFrame:
        """Confidence intervals, in the columns ``lower`` and ``upper``.

        Parameters
        ----------
        alpha, method
            As in :meth:`MediationResult.conf_int`.
        uniform : bool
            Widen each effect's intervals to a band that covers at all the quantiles at once.
            Other statistics, and the share, keep their own intervals.

        Returns
        -------
        DataFrame
            A row for each statistic and label.

        References
        ----------
        Montiel Olea and Plagborg-Møller (2019).

        Examples
        --------
        >>> import stmediation as stm
        >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
        >>> model = stm.Mediation("y ~ a", "x1", data, outcome="ols", transport="shift")
        >>> result = model.fit(n_boot=30, interval="normal", rng=0)
        >>> quartiles = result.distribution(0.25, 0.5, 0.75)
        >>> band, pointwise = quartiles.conf_int(uniform=True), quartiles.conf_int()
        >>> bool((band.lower <= pointwise.lower).all())
        True
        """
        frame = super().conf_int(alpha, method)
        if not uniform:
            return frame
        if not len(self._levels):
            raise MediationError("A uniform band is over quantiles. Ask distribution() for some.")
        inference, ends = self._inference.under(method)[0], frame.to_numpy(copy=True)
        for positions in self._quantiles.to_numpy():
            lower, upper = SupT.of(inference, positions).band(alpha).T
            ends[positions, 0] = np.minimum(ends[positions, 0], lower)
            ends[positions, 1] = np.maximum(ends[positions, 1], upper)
        return pd.DataFrame(ends, frame.index, frame.columns)

    @property
    def tests(self) -> pd.DataFrame:
        """For each effect, the sup-t tests that it is zero, and constant, across the quantiles."""
        return self._tests().drop(columns="draws")

    def _tests(self) -> pd.DataFrame:
        """Return the sup-t tests, with the number of bootstrap draws behind each."""
        rows = []
        for positions in self._quantiles.to_numpy():
            curve = SupT.of(self._inference, positions)
            rows.append([*curve.test_zero(), *curve.test_constant(), curve.draws])
        columns = ["zero_t", "zero_pvalue", "constant_t", "constant_pvalue", "draws"]
        return pd.DataFrame(rows, self._quantiles.index, columns, dtype=float)

    def _tables_and_notes(self, alpha: float, method: str | None) -> TablesAndNotes:
        return list(self._tables(method)), []  # they have no share or single test to remark on

    def _tables(self, method: str | None) -> Iterator[SummaryTable]:
        yield from self._tables_of_effects(method)
        rows = []
        is_exact = self._is_exact[self._quantiles.to_numpy(dtype=np.intp)].all(axis=1)
        for label, *tests, draws in self._tests()[~is_exact].dropna(subset="zero_t").itertuples():
            zero_t, zero_p, constant_t, constant_p = tests
            least = 1 / (draws + 1)
            zero = [fixed(zero_t), pvalue(zero_p, least)]
            constant = [fixed(constant_t), pvalue(constant_p, least)]
            rows.append([in_words(label), *zero, *constant])
        if rows:
            header = ["", "zero: sup t", "p-value", "constant: sup t", "p-value"]
            yield SummaryTable(header, rows, title="Tests across the quantiles")

    def _tables_of_effects(self, method: str | None) -> Iterator[SummaryTable]:
        """For each subgroup or method, a table with the statistics down and the effects across."""
        used = self._inference.under(method)[0]
        along = self._effects_along(Aspect.STATISTICS)
        other_axes = dict(self._axes)
        del other_axes[Aspect.STATISTICS]
        effects = [str(key) for key in self._keys if not key.is_share]
        blocks = along.to_numpy().reshape(-1, len(effects), along.shape[1])
        mixed_units = len(self._levels) < along.shape[1]
        for column, positions in zip(product(*other_axes.values()), blocks, strict=True):
            params = pd.DataFrame(used.point[positions.T], along.columns)
            bse = pd.DataFrame(used.bse[positions.T], along.columns)
            title = f"Effects on the distribution of {self.endog_names}"
            if other_axes:
                title += f": {column_in_words(other_axes, column)}"
            yield SummaryTable(
                ["", *effects], side_by_side(params, bse, by_row=mixed_units), title=title
            )

    def plot(
        self, *, ax: "Axes | None" = None, alpha: float = 0.05, method: str | None = None
    ) -> "Figure":
        """Draw the main effects against the quantile with uniform bands, and the mediators' parts.

        In `ax`, the main effects alone. With fewer than two quantiles, or with subgroups, methods,
        a policy or paths, each estimate's interval.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.
        alpha : float
            One minus the confidence level.
        method : str
            How the intervals are made, as in :meth:`MediationResult.conf_int`.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import matplotlib.pyplot as plt
        >>> import stmediation as stm
        >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
        >>> model = stm.Mediation("y ~ a", "x1", data, outcome="ols", transport="shift")
        >>> result = model.fit(n_boot=0)
        >>> figure = result.distribution(0.25, 0.5, 0.75).plot()
        >>> figure.axes[0].get_xlabel()
        'Quantile'
        >>> plt.close(figure)
        """
        is_split = INDIRECT.in_arm(self._keys[0].arm) in self._keys
        if len(self._levels) < 2 or len(self._axes) > 1 or not is_split:
            return super().plot(ax=ax, alpha=alpha, method=method)
        from stmediation.report.plots.effects import plot_curves  # matplotlib loads on first use

        estimates = self.summary_frame(alpha, method)[["estimate"]]
        frame = estimates.join(self.conf_int(alpha, method, uniform=True))
        keys = [key for key in self._keys if not key.is_share]
        curves = {
            key: frame.iloc[at].set_axis(self._levels.to_numpy())
            for key, at in zip(keys, self._quantiles.to_numpy(), strict=True)
        }
        axis_label = "Quantile"
        if frame.lower.notna().any():
            axis_label += f" (shaded: {100 * (1 - alpha):g}% uniform bands)"
        return plot_curves(self._outline, by_arm(curves), axis_label, ax)
