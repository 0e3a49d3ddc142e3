"""Effects by period since adoption, with placebos and their joint test."""

from collections.abc import Iterator
from itertools import cycle, product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.data.sample import Sample
from stmediation.effects.estimator import Fit
from stmediation.effects.keys import BARE, DIRECT, INDIRECT, MAIN, by_block
from stmediation.effects.placebos import adoption_of, free_placebos, period_masks, since_adoption
from stmediation.report.tables import SummaryTable, count, fixed, pvalue, side_by_side
from stmediation.report.words import block_in_words
from stmediation.results.axes import Axis, column_in_words, period_in_words
from stmediation.results.contrasts import hotelling_test
from stmediation.results.estimates import Estimates
from stmediation.results.grouping import Subgroups

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FEW_CLUSTERS = 10  # in a period: fewer would leave a joint test almost no degrees of freedom


def _clusters_behind(fit: Fit, rows: Array) -> int:
    """The clusters of some rows, or those that are untreated at their times if these are fewer."""
    sample, adoption = fit.sample, adoption_of(fit)
    assert sample.clusters is not None
    time = adoption.time
    controls = ~adoption.treated & np.isin(time, np.unique(time[rows]))
    return min(len(np.unique(sample.clusters[each])) for each in (rows, controls))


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
        periods, sample = self._axes[Axis.PERIODS], fit.sample
        self.nobs = pd.Series(period_masks(fit, list(periods)).sum(axis=1), periods)
        since = since_adoption(fit)
        beyond = {"earlier": (periods[0], since.min()), "later": (periods[-1], since.max())}
        self._pooled = {end: words for words, (end, last) in beyond.items() if end != last}

        # From here on an array has an entry for each period of each subgroup in turn.
        masks = fit.estimator.functional.subgroups
        assert masks is not None
        self._clusters = np.array([_clusters_behind(fit, mask) for mask in masks])
        if ((self._clusters > 0) & (self._clusters < _FEW_CLUSTERS)).any():
            self._notes.append(
                f"A period that rests on fewer than {_FEW_CLUSTERS} clusters has their number "
                "beside it, and is not in the test of the placebos. To pool the ends, pass window=."
            )
        self._testable = self._testable_placebos(sample, masks)

    def _testable_placebos(self, sample: Sample, masks: Array) -> Array:
        """The placebos that have enough clusters and are free to vary, the latest first.

        Those with few clusters must not count as what frees the others, so they are put first.
        """
        periods = np.resize(self._axes[Axis.PERIODS], len(masks))
        has_enough = self._clusters >= _FEW_CLUSTERS
        order = np.lexsort((-periods, has_enough))
        placebos = order[periods[order] < 0]
        if not (self._inference.replicates and has_enough[placebos].any()):
            return placebos[:0]
        return np.asarray(placebos[free_placebos(sample, masks[placebos]) & has_enough[placebos]])

    def _joint_test(self) -> tuple[Any, Array]:
        """The test of the placebos, and the periods that are in it.

        Its power falls away as the constraints near d, the degrees of freedom. If they are over
        d / 2, it keeps up to d / 4: those of the latest periods, where a trend has gone furthest.
        """
        # Of a split, two parts hold all that its other rows do.
        bare = [key.in_block(BARE) for key in self._keys]
        keys = np.flatnonzero([key in (INDIRECT, DIRECT) or INDIRECT not in bare for key in bare])
        # The fit's own method comes first, and has the keys for each subgroup and period in turn.
        positions = (self._testable[:, None] * len(self._keys) + keys).ravel()
        periods = np.resize(self._axes[Axis.PERIODS], len(self._clusters))[self._testable]
        periods, inference = periods.repeat(len(keys)), self._inference
        varies = inference.bse[positions] > 0
        positions, periods = positions[varies], periods[varies]
        if not len(positions):
            return hotelling_test(inference, positions, 0), periods

        clusters = self._clusters[self._testable].max()
        df = min(clusters - 1, inference.replicates - 1, inference.df[positions].max())
        with_later = (periods[:, None] <= periods).sum(axis=1)
        most = len(positions) if len(positions) <= df / 2 else df / 4
        tested = (with_later <= most) | (periods == periods[0])
        return hotelling_test(inference, positions[tested], df), periods[tested]

    @property
    def pretrend(self) -> Any:
        """The joint test that the placebos' indirect and direct effects are zero.

        It is a statsmodels ``ContrastResults``, with ``statistic`` and ``pvalue``. Those are NaN
        without replicates, or if no placebo that has ten clusters is free to differ from zero.
        """
        return self._joint_test()[0]

    def _clusters_by_period(self) -> Iterator[Array]:
        """For each subgroup or method in turn, the clusters behind each of its periods."""
        return cycle(self._clusters.reshape(-1, len(self._axes[Axis.PERIODS])))

    def _columns_by_period(self) -> Iterator[tuple[str, Array]]:
        """For each subgroup or method: its name, and its estimates' positions (keys, periods)."""
        other_axes = dict(self._axes)
        del other_axes[Axis.PERIODS]
        along = self._along(Axis.PERIODS).to_numpy()
        blocks = along.reshape(-1, len(self._keys), along.shape[1])
        for column, positions in zip(product(*other_axes.values()), blocks, strict=True):
            yield column_in_words(other_axes, column), positions

    def _tables(self, alpha: float, method: str | None) -> Iterator[SummaryTable]:
        point, errors = self._shown(self._inference.under(method)[0])
        periods = self._axes[Axis.PERIODS]
        shown = [k for k, key in enumerate(self._keys) if not key.is_share]
        columns = zip(self._columns_by_period(), self._clusters_by_period(), strict=False)
        for (name, positions), clusters in columns:
            names = [
                period_in_words(
                    period, self._pooled.get(period, ""), own if own < _FEW_CLUSTERS else None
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
            freedom = count(int(test.df_num)), count(int(test.df_denom))
            row = [
                f"period {first}" if first == last else f"periods {first} to {last}",
                fixed(test.statistic),
                *freedom,
                pvalue(test.pvalue),
            ]
            header = ["", "F", "df", "df of errors", "p-value"]
            yield SummaryTable(header, [row], title="Joint test of the placebos")

    def _notes_on_tables(self, alpha: float, method: str | None) -> list[str]:
        return []  # the tables have no shares, and no test of a single estimate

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

        frame, periods = self.summary_frame(alpha, method), self._axes[Axis.PERIODS]
        blocks, panels = by_block({key: k for k, key in enumerate(self._keys)}), {}
        columns = zip(self._columns_by_period(), self._clusters_by_period(), strict=False)
        few = {}
        for ((name, positions), clusters), (block, rows) in product(columns, blocks.items()):
            title = ": ".join(filter(None, [*block_in_words(block), name]))
            drawn = MAIN[::-1] if INDIRECT in rows else rows
            panels[title] = {
                str(key): frame.iloc[positions[rows[key]]].set_axis(periods) for key in drawn
            }
            few[title] = periods[(clusters > 0) & (clusters < _FEW_CLUSTERS)].tolist()
        return plot_periods(self.endog_names, panels, few, self._pooled, alpha, ax, self._scale)
