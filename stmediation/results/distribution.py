"""Effects along the whole distribution of the outcome."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.diagnostics.reproduction import reproduction_warnings
from stmediation.effects.distribution import DistributionEstimator
from stmediation.effects.estimands import by_prefix
from stmediation.effects.estimator import Fit
from stmediation.effects.statistics import Statistics
from stmediation.errors import MediationError, warn
from stmediation.inference import bands
from stmediation.inference.intervals import USUAL, Inference
from stmediation.inference.resampler import Resampler
from stmediation.report.notes import bootstrap_notes, estimand
from stmediation.report.tables.cells import fixed, pvalue
from stmediation.report.tables.layouts import side_by_side
from stmediation.report.tables.report import Table
from stmediation.results.estimates import Estimates
from stmediation.results.units import by_level, by_unit
from stmediation.transport.worlds import Counterfactuals

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ROUGH = (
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

    def __init__(
        self,
        fit: Fit,
        inference: Inference,
        statistics: Statistics,
        outcomes: pd.DataFrame,
        notes: Sequence[str],
    ) -> None:
        across = pd.Index(statistics.names, name="statistic")
        super().__init__(fit.sample, inference, list(fit.estimate.values), across, notes)
        self.outcomes, self._levels = (
            outcomes,
            pd.Series(statistics.levels, dtype=float).sort_values(),
        )

    def summary_frame(self, alpha: float = 0.05, method: str = USUAL) -> pd.DataFrame:
        """The summary's numbers, as in :meth:`MediationResult.summary_frame`."""
        if self._inference.chosen(method) == "jackknife" and len(self._levels):
            warn(_ROUGH)
        return super().summary_frame(alpha, method)

    def _curves(self) -> Iterator[tuple[str, Array]]:
        """Each effect, and where its quantiles are among the estimates."""
        for label in self._effects if len(self._levels) else ():
            yield label, self._index.get_indexer(pd.Index([(q, label) for q in self._levels.index]))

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
        for _, at in self._curves() if uniform else ():
            lower, upper = bands.band(point[at], draws[:, at], alpha).T
            ends[at] = np.column_stack(
                [np.minimum(lower, ends[at, 0]), np.maximum(upper, ends[at, 1])]
            )
        return pd.DataFrame(ends, frame.index, frame.columns)

    @property
    def tests(self) -> pd.DataFrame:
        """For each effect, the sup-t tests that it is zero, and constant, across the quantiles."""
        point, draws = self._inference.point, self._inference.sampled()
        rows = {
            label: [
                x
                for test in (bands.all_zero, bands.all_equal)
                for x in test(point[at], draws[:, at])
            ]
            for label, at in self._curves()
        }
        columns = ["zero_t", "zero_pvalue", "constant_t", "constant_pvalue"]
        return pd.DataFrame(list(rows.values()), list(rows), columns, dtype=float)

    def _tables(self, alpha: float, method: str) -> Iterator[Table]:
        errors = self._shaped(self._inference.under(method)[0].bse)
        params, bse = (each.loc[self._effects].T for each in (self.params, errors))
        title = f"Effects on the distribution of {self._sample.outcome.name}"
        rows = side_by_side(params, bse, by_row=len(self._levels) < len(params))
        yield Table(["", *params], rows, title=title)
        if len(tests := self.tests.dropna(how="all")):
            header = ["", "zero: sup t", "p-value", "constant: sup t", "p-value"]
            least = 1 / (len(self._inference.sampled()) + 1)
            rows = [
                [label, fixed(a), pvalue(p, least), fixed(b), pvalue(q, least)]
                for label, a, p, b, q in tests.itertuples()
            ]
            yield Table(header, rows, title="Tests across the quantiles")

    def plot(
        self, *, ax: "Axes | None" = None, alpha: float = 0.05, method: str = USUAL
    ) -> "Figure":
        """Draw the main effects against the quantile with uniform bands, and the mediators' parts.

        In `ax`, the main effects alone. With fewer than two quantiles, each estimate's interval.
        """
        if len(self._levels) < 2:
            return super().plot(ax=ax, alpha=alpha, method=method)
        from stmediation.report.plots.curves import plot_curves  # matplotlib loads on first use

        frame = self.summary_frame(alpha, method)[["estimate"]].join(
            self.conf_int(alpha, method, uniform=True)
        )
        curves = {
            label: frame.iloc[at].set_axis(self._levels.to_numpy()) for label, at in self._curves()
        }
        bands = f", with {100 * (1 - alpha):g}% uniform bands" * bool(frame.lower.notna().any())
        return plot_curves(self._sample, by_prefix(self._sample, curves), f"Quantile{bands}", ax)


def distribution(
    fit: Fit, resampler: Resampler, index: pd.Index, given: Sequence[Any]
) -> Distribution:
    sample, statistics = fit.sample, Statistics(given, fit.sample)
    if statistics.levels and resampler.scheme.leaves_out:
        warn(_ROUGH)
    estimator = DistributionEstimator(fit, statistics)
    for warning in (warnings := list(reproduction_warnings(estimator))):
        warn(warning)
    inference = resampler.infer(estimator, estimator(sample.weights).values, "the distribution")
    outcomes = estimator.walk(sample.weights)

    def worlds(view: Fit, moved: Counterfactuals) -> dict[str, Array]:
        level = moved.units.level
        each, outcome = view.estimator.decompositions[level], outcomes[1][level]
        ends = {view.sample.role(world.outcome): world for world in (each.start, each.end)}
        named = {"control": ends["control"], "crossed": each.crossed, "treated": ends["treated"]}
        return {name: outcome(world) for name, world in named.items()}

    forms = dict(zip(estimator.law.forms, sample.modelled, strict=True))
    notes = [
        estimand(fit, "on each statistic of its distribution over"),
        f"The law of {sample.outcome.name}: "
        + "; ".join(
            f"{form} ({sample.treatment} = {k})" if len(forms) > 1 else form
            for form, k in forms.items()
        )
        + ".",
        *bootstrap_notes(resampler, inference),
        *warnings,
    ]
    table = by_level(fit, lambda v: by_unit(fit.population.values(), index, partial(worlds, v)))
    return Distribution(fit, inference, statistics, table, notes)
