"""Effects by period since adoption, with placebos and their joint test."""

from collections.abc import Iterator
from itertools import cycle, product
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.effects.keys import BARE, DIRECT, INDIRECT, MAIN, block_in_words, by_block
from stmediation.estimands.base import Answer, Aspect
from stmediation.estimands.event_study import FEW_IN_A_PERIOD, ByPeriod, PeriodSupport
from stmediation.report.tables import SummaryTable, count, fixed, pvalue, side_by_side
from stmediation.results.axes import column_in_words, period_in_words
from stmediation.results.estimates import Estimates, Origin, TablesAndNotes
from stmediation.results.hypotheses import hotelling_test

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.stats.contrast import ContrastResults


class EventStudy(Estimates, shows=ByPeriod):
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

    def __init__(self, origin: Origin, answer: Answer) -> None:
        super().__init__(origin, answer)
        self._support: PeriodSupport = answer.details
        self.nobs = self._support.nobs

    def _joint_test(self) -> tuple["ContrastResults", Array]:
        """The test of the placebos, and the periods that are in it.

        Its power falls away as the constraints near d, the degrees of freedom. If they are over
        d / 2, it keeps up to d / 4: those of the latest periods, where a trend has gone furthest.
        """
        # The indirect and the direct effect stand for all the rows of the usual split.
        bare = [key.in_block(BARE) for key in self._keys]
        keys = np.flatnonzero([key in (INDIRECT, DIRECT) or INDIRECT not in bare for key in bare])
        # The fit's own method comes first, and has the keys for each subgroup and period in turn.
        positions = (self._support.testable[:, None] * len(self._keys) + keys).ravel()
        periods = np.resize(self._axes[Aspect.PERIODS], len(self._support.clusters))[
            self._support.testable
        ]
        periods, inference = periods.repeat(len(keys)), self._inference
        varies = inference.bse[positions] > 0
        positions, periods = positions[varies], periods[varies]
        if not len(positions):
            return hotelling_test(inference, positions, 0), periods

        clusters = self._support.clusters[self._support.testable].max()
        df = min(clusters - 1, inference.replicates - 1, inference.df[positions].max())
        with_later = (periods[:, None] <= periods).sum(axis=1)
        most = len(positions) if len(positions) <= df / 2 else df / 4
        tested = (with_later <= most) | (periods == periods[0])
        return hotelling_test(inference, positions[tested], df), periods[tested]

    @property
    def pretrend(self) -> "ContrastResults":
        """The joint test that the placebos' indirect and direct effects are zero.

        It is a statsmodels ``ContrastResults``, with ``statistic`` and ``pvalue``. Those are NaN
        without replicates, or if no placebo that has ten clusters is free to differ from zero.
        """
        return self._joint_test()[0]

    def _clusters_by_period(self) -> Iterator[Array]:
        """For each subgroup or method in turn, the clusters behind each of its periods."""
        return cycle(self._support.clusters.reshape(-1, len(self._axes[Aspect.PERIODS])))

    def _columns_by_period(self) -> Iterator[tuple[str, Array]]:
        """For each subgroup or method: its name, and its estimates' positions (keys, periods)."""
        other_axes = dict(self._axes)
        del other_axes[Aspect.PERIODS]
        along = self._along(Aspect.PERIODS).to_numpy()
        blocks = along.reshape(-1, len(self._keys), along.shape[1])
        for column, positions in zip(product(*other_axes.values()), blocks, strict=True):
            yield column_in_words(other_axes, column), positions

    def _tables_and_notes(self, alpha: float, method: str | None) -> TablesAndNotes:
        return list(self._tables(method)), []  # they have no share or single test to remark on

    def _tables(self, method: str | None) -> Iterator[SummaryTable]:
        point, errors = self._shown(self._inference.under(method)[0])
        periods = self._axes[Aspect.PERIODS]
        shown = [k for k, key in enumerate(self._keys) if not key.is_share]
        columns = zip(self._columns_by_period(), self._clusters_by_period(), strict=False)
        for (name, positions), clusters in columns:
            names = [
                period_in_words(
                    period,
                    self._support.pooled.get(period, ""),
                    own if own < FEW_IN_A_PERIOD else None,
                )
                for period, own in zip(periods, clusters.tolist(), strict=True)
            ]
            params = pd.DataFrame(point[positions[shown].T], names)
            bse = pd.DataFrame(errors[positions[shown].T], names)
            title = f"Effects on {self.endog_names} by period since adoption"
            title += f", as {self._scale}" if self._scale else ""
            header = ["period", *self._labels[shown]]
            yield SummaryTable(
                header, side_by_side(params, bse), title=f"{title}: {name}" if name else title
            )

        test, tested = self._joint_test()
        if np.isfinite(test.pvalue):
            first, last = tested.min(), tested.max()
            degrees = count(int(test.df_num)), count(int(test.df_denom))
            row = [
                f"period {first}" if first == last else f"periods {first} to {last}",
                fixed(test.statistic),
                *degrees,
                pvalue(test.pvalue),
            ]
            header = ["", "F", "df", "df of errors", "p-value"]
            yield SummaryTable(header, [row], title="Joint test of the placebos")

    def plot(
        self, *, ax: "Axes | None" = None, alpha: float = 0.05, method: str | None = None
    ) -> "Figure":
        """Draw the total, direct and indirect effects by period.

        Placebos have open markers, and periods that rest on under ten clusters are shaded.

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
        from stmediation.report.plots.effects import plot_periods  # matplotlib loads on first use

        frame, periods = self.summary_frame(alpha, method), self._axes[Aspect.PERIODS]
        blocks, panels = by_block({key: k for k, key in enumerate(self._keys)}), {}
        columns = zip(self._columns_by_period(), self._clusters_by_period(), strict=False)
        few = {}
        for ((name, positions), clusters), (block, rows) in product(columns, blocks.items()):
            title = ": ".join(filter(None, [*block_in_words(block), name]))
            drawn = MAIN[::-1] if INDIRECT in rows else rows
            panels[title] = {
                str(key): frame.iloc[positions[rows[key]]].set_axis(periods) for key in drawn
            }
            few[title] = periods[(clusters > 0) & (clusters < FEW_IN_A_PERIOD)].tolist()
        return plot_periods(
            self.endog_names, panels, few, self._support.pooled, alpha, ax, self._scale
        )
