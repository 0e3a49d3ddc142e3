"""Effects by period since adoption, with placebos and their joint test."""

from collections.abc import Iterator
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.effects.estimator import Fit
from stmediation.effects.keys import BARE, DIRECT, INDIRECT, MAIN, by_block
from stmediation.effects.placebos import period_masks
from stmediation.errors import listing
from stmediation.inference.intervals import USUAL
from stmediation.report.tables.cells import count, fixed, pvalue
from stmediation.report.tables.layouts import side_by_side
from stmediation.report.tables.report import Table
from stmediation.report.words import block_in_words
from stmediation.results.axes import Axis, column_in_words, period_in_words
from stmediation.results.contrasts import hotelling_test
from stmediation.results.estimates import Estimates
from stmediation.results.grouping import Subgroups

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FEW_CLUSTERS = 10  # in a period: fewer would leave a joint test almost no degrees of freedom


class EventStudy(Estimates):
    """Effects by period since adoption, from :meth:`MediationResult.event_study`.

    The usual labels are down, and the periods across. Period 0 is the first treated one. Negative
    periods are placebos: the same estimates for the untreated rows of units that adopt later.

    Attributes
    ----------
    nobs : Series
        The rows in each period.

    References
    ----------
    Borusyak, Jaravel and Spiess (2024); Gardner (2022).

    Examples
    --------
    >>> import numpy as np
    >>> import stmediation as stm
    >>> unit, year = np.divmod(np.arange(600), 4)
    >>> post = year >= 2 + unit % 3  # a third of the units never adopt
    >>> m, noise = np.random.default_rng(0).normal(size=(2, 600))
    >>> data = {"unit": unit, "year": year, "post": post, "m": m, "y": post + m + noise}
    >>> model = stm.Mediation("y ~ staggered(post) | 1 | unit + year", "m", data)
    >>> study = model.fit(n_boot=0).event_study()
    >>> study.nobs.to_dict()
    {-3: 50, -2: 100, -1: 100, 0: 100, 1: 50}
    """

    def _describe(self, fit: Fit, subgroups: Subgroups | None) -> None:
        periods, clusters = self._axes[Axis.PERIODS], self._analyses[0].fit.sample.clusters
        assert clusters is not None
        masks = period_masks(fit.sample, list(periods))
        self.nobs = pd.Series(masks.sum(axis=1), periods)
        self._clusters = pd.Series([len(np.unique(clusters[mask])) for mask in masks], periods)
        few = periods[(self._clusters < _FEW_CLUSTERS) & (periods < 0)]
        if len(few) and self._inference.replicates:
            self._notes.append(
                f"Fewer than {_FEW_CLUSTERS} clusters are seen in the periods {listing(few, 12)}. "
                "The test of the placebos leaves them out."
            )

    @property
    def _tested_periods(self) -> pd.Index:
        """The placebos in the joint test. The earliest is left out, since they add up to zero."""
        clusters = self._clusters
        return clusters.index[(clusters.index < 0) & (clusters >= _FEW_CLUSTERS)][1:]

    def _tested_positions(self) -> Array:
        """Where the tested placebos are. Of a split, two parts hold all that its other rows do."""
        bare = [key.in_block(BARE) for key in self._keys]
        tested = [key in (INDIRECT, DIRECT) or INDIRECT not in bare for key in bare]
        along = self._along(Axis.PERIODS)[self._tested_periods].to_numpy(dtype=np.intp)
        along = along[np.resize(tested, len(along))]
        methods = len(self._axes.get(Axis.METHODS, [None]))
        return np.asarray(along[: len(along) // methods].ravel())  # of the fit's own method

    @property
    def pretrend(self) -> Any:
        """The joint test that the placebos' indirect and direct effects are zero.

        It is a statsmodels ``ContrastResults``, with ``statistic`` and ``pvalue``. Those are NaN
        without replicates, or if under two periods before adoption have ten clusters.
        """
        freedom = self._clusters[self._tested_periods].max() - 1
        return hotelling_test(self._inference, self._tested_positions(), freedom)

    def _columns_by_period(self) -> Iterator[tuple[str, Array]]:
        """For each subgroup or method: its name, and its estimates' positions (keys, periods)."""
        other_axes = dict(self._axes)
        del other_axes[Axis.PERIODS]
        along = self._along(Axis.PERIODS).to_numpy()
        blocks = along.reshape(-1, len(self._keys), along.shape[1])
        for column, positions in zip(product(*other_axes.values()), blocks, strict=True):
            yield column_in_words(other_axes, column), positions

    def _tables(self, alpha: float, method: str) -> Iterator[Table]:
        point, errors = self._shown(self._inference.under(method)[0])
        periods = self._axes[Axis.PERIODS]
        shown = [k for k, key in enumerate(self._keys) if not key.is_share]
        names = [period_in_words(period) for period in periods]
        for name, positions in self._columns_by_period():
            params = pd.DataFrame(point[positions[shown].T], names)
            bse = pd.DataFrame(errors[positions[shown].T], names)
            title = f"Effects on {self.endog_names} by period since adoption"
            title += f", as {self._scale}" if self._scale else ""
            header = ["period", *self._labels[shown]]
            yield Table(
                header, side_by_side(params, bse), title=f"{title}: {name}" if name else title
            )

        test = self.pretrend
        if np.isfinite(test.pvalue):
            first, last = self._tested_periods[[0, -1]]
            freedom = count(int(test.df_num)), count(int(test.df_denom))
            row = [
                f"period {first}" if first == last else f"periods {first} to {last}",
                fixed(test.statistic),
                *freedom,
                pvalue(test.pvalue),
            ]
            header = ["", "F", "df", "df of errors", "p-value"]
            yield Table(header, [row], title="Joint test of the placebos")

    def _notes_on_tables(self, alpha: float, method: str) -> list[str]:
        return []  # the tables have no shares, and no test of a single estimate

    def plot(
        self, *, ax: "Axes | None" = None, alpha: float = 0.05, method: str = USUAL
    ) -> "Figure":
        """Draw the total, direct and indirect effects by period. Placebos have open markers.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw, if there are no subgroups or methods, which get a panel each.
        alpha, method
            The intervals, as in :meth:`MediationResult.conf_int`.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import matplotlib.pyplot as plt
        >>> import numpy as np
        >>> import stmediation as stm
        >>> unit, year = np.divmod(np.arange(600), 4)
        >>> post = year >= 2 + unit % 3  # a third of the units never adopt
        >>> m, noise = np.random.default_rng(0).normal(size=(2, 600))
        >>> data = {"unit": unit, "year": year, "post": post, "m": m, "y": post + m + noise}
        >>> model = stm.Mediation("y ~ staggered(post) | 1 | unit + year", "m", data)
        >>> study = model.fit(n_boot=0).event_study()
        >>> figure = study.plot()
        >>> figure.axes[0].get_xlabel()
        'Periods since adoption (open markers are placebos)'
        >>> plt.close(figure)
        """
        from stmediation.report.plots.periods import plot_periods  # matplotlib loads on first use

        frame, periods = self.summary_frame(alpha, method), self._axes[Axis.PERIODS]
        blocks, panels = by_block({key: k for k, key in enumerate(self._keys)}), {}
        for (name, positions), (block, rows) in product(self._columns_by_period(), blocks.items()):
            title = ": ".join(filter(None, [*block_in_words(block), name]))
            drawn = MAIN[::-1] if INDIRECT in rows else rows
            panels[title] = {
                str(key): frame.iloc[positions[rows[key]]].set_axis(periods) for key in drawn
            }
        return plot_periods(self.endog_names, panels, alpha, ax, self._scale)
