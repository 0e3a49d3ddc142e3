"""Effects along the whole distribution of the outcome."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from stmediation.effects.estimator import Fit
from stmediation.effects.keys import INDIRECT, by_arm
from stmediation.errors import MediationError, warn
from stmediation.inference import bands
from stmediation.inference.intervals import USUAL
from stmediation.report.tables.cells import fixed, pvalue
from stmediation.report.tables.layouts import side_by_side
from stmediation.report.tables.report import Table
from stmediation.results import units
from stmediation.results.asking import Subgroups, contrasts_of
from stmediation.results.estimates import Estimates
from stmediation.results.labelled import Axis, column_in_words, in_words

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

ROUGH_JACKKNIFE = (
    "A jackknife's errors are unreliable for quantiles, which do not change smoothly with the "
    "weights. Use the bootstrap, or other replicate weights."
)


class Distribution(Estimates):
    """Effects on statistics of the outcome, from :meth:`MediationResult.distribution`.

    The usual labels are down, and the statistics across.

    Attributes
    ----------
    outcomes : DataFrame
        Each unit's outcome in the ``control`` world, the ``crossed`` one and the ``treated`` one.
    """

    def _describe(self, fit: Fit, subgroups: Subgroups | None) -> None:
        statistics = fit.estimator.functional.statistics
        assert statistics is not None
        self._levels = pd.Series(statistics.levels, dtype=float).sort_values()  # of the quantiles
        self.outcomes = units.by_arm(fit, lambda view: self._outcomes(fit, view))

    def _outcomes(self, fit: Fit, view: Fit) -> pd.DataFrame:
        """Each unit's outcome in the worlds that its own group's contrasts show, for one pair."""
        tables, start = [], 0
        for level, contrasts in contrasts_of(view, self._question).items():
            positions = fit.sample.groups[level].position
            own, start = slice(start, start + len(positions)), start + len(positions)
            columns = {name: fit.outcomes(world)[own] for name, world in contrasts.shown.items()}
            tables.append(pd.DataFrame(columns, positions))
        return units.in_frame_order(pd.concat(tables), self._analyses[0].dataset.frame.index)

    def _pooled_with(self, others: Sequence[Self]) -> Estimates:
        pooled: Any = super()._pooled_with(others)
        pooled.outcomes = units.by_imputation([each.outcomes for each in (self, *others)])
        return pooled  # type: ignore[no-any-return]

    def summary_frame(self, alpha: float = 0.05, method: str = USUAL) -> pd.DataFrame:
        """The summary's numbers, as in :meth:`MediationResult.summary_frame`."""
        if self._inference.chosen(method) == "jackknife" and len(self._levels):
            warn(ROUGH_JACKKNIFE)
        return super().summary_frame(alpha, method)

    @property
    def _curves(self) -> pd.DataFrame:
        """For each effect, where its quantiles are among the estimates, in increasing order."""
        curves = self._effects_along(Axis.STATISTICS)[self._levels.index]
        return curves if len(self._levels) else curves.iloc[:0]

    def conf_int(
        self, alpha: float = 0.05, method: str = USUAL, *, uniform: bool = False
    ) -> pd.DataFrame:
        """Confidence intervals, in the columns ``lower`` and ``upper``.

        Parameters
        ----------
        alpha, method
            As in :meth:`MediationResult.conf_int`.
        uniform : bool
            Widen each effect's intervals to a band that covers at all the quantiles at once.
            Other statistics, and the share, keep their own intervals.
        """
        frame, used = super().conf_int(alpha, method), self._inference.under(method)[0]
        point, draws = used.point, used.sampled() if uniform else used.draws
        if uniform and not len(self._levels):
            raise MediationError("A uniform band is over quantiles. Ask distribution() for some.")
        ends = frame.to_numpy(copy=True)
        for at in self._curves.to_numpy() if uniform else ():
            lower, upper = bands.band(point[at], draws[:, at], alpha).T
            ends[at] = np.column_stack(
                [np.minimum(lower, ends[at, 0]), np.maximum(upper, ends[at, 1])]
            )
        return pd.DataFrame(ends, frame.index, frame.columns)

    @property
    def tests(self) -> pd.DataFrame:
        """For each effect, the sup-t tests that it is zero, and constant, across the quantiles."""
        point, draws = self._inference.point, self._inference.sampled()
        rows = [
            [*bands.all_zero(point[at], draws[:, at]), *bands.all_equal(point[at], draws[:, at])]
            for at in self._curves.to_numpy()
        ]
        columns = ["zero_t", "zero_pvalue", "constant_t", "constant_pvalue"]
        return pd.DataFrame(rows, self._curves.index, columns, dtype=float)

    def _tables(self, alpha: float, method: str) -> Iterator[Table]:
        used, along = self._inference.under(method)[0], self._effects_along(Axis.STATISTICS)
        others = dict(self._axes)
        del others[Axis.STATISTICS]
        effects = [str(key) for key in self._keys if not key.is_ratio]
        blocks = along.to_numpy().reshape(-1, len(effects), along.shape[1])
        for column, positions in zip(product(*others.values()), blocks, strict=True):
            params = pd.DataFrame(used.point[positions.T], along.columns)
            bse = pd.DataFrame(used.bse[positions.T], along.columns)
            rows = side_by_side(params, bse, by_row=len(self._levels) < len(params))
            title = f"Effects on the distribution of {self.endog_names}"
            title += f": {column_in_words(others, column)}" if others else ""
            yield Table(["", *effects], rows, title=title)
        if len(tests := self.tests.dropna(how="all")):
            header = ["", "zero: sup t", "p-value", "constant: sup t", "p-value"]
            least = 1 / (len(self._inference.sampled()) + 1)
            rows = [
                [in_words(label), fixed(a), pvalue(p, least), fixed(b), pvalue(q, least)]
                for label, a, p, b, q in tests.itertuples()
            ]
            yield Table(header, rows, title="Tests across the quantiles")

    def plot(
        self, *, ax: "Axes | None" = None, alpha: float = 0.05, method: str = USUAL
    ) -> "Figure":
        """Draw the main effects against the quantile with uniform bands, and the mediators' parts.

        In `ax`, the main effects alone. With fewer than two quantiles, or with subgroups, methods,
        a policy or paths, each estimate's interval.
        """
        is_split = INDIRECT.in_arm(self._keys[0].arm) in self._keys
        if len(self._levels) < 2 or len(self._axes) > 1 or not is_split:
            return super().plot(ax=ax, alpha=alpha, method=method)
        from stmediation.report.plots.curves import plot_curves  # matplotlib loads on first use

        frame = self.summary_frame(alpha, method)[["estimate"]].join(
            self.conf_int(alpha, method, uniform=True)
        )
        keys = [key for key in self._keys if not key.is_ratio]
        curves = {
            key: frame.iloc[at].set_axis(self._levels.to_numpy())
            for key, at in zip(keys, self._curves.to_numpy(), strict=True)
        }
        bands = f", with {100 * (1 - alpha):g}% uniform bands" * bool(frame.lower.notna().any())
        return plot_curves(self._sample, by_arm(curves), f"Quantile{bands}", ax)
