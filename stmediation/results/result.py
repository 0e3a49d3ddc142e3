"""The result of a fit."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from stmediation.data.new_rows import read_new
from stmediation.effects.estimator import Fit
from stmediation.effects.keys import Key
from stmediation.effects.new_rows import NewRows
from stmediation.inference.intervals import USUAL
from stmediation.report.notes import estimand
from stmediation.report.summary import summarise
from stmediation.report.tables.report import Report
from stmediation.results import units
from stmediation.results.analysis import Analysis
from stmediation.results.baron_kenny import BaronKenny, baron_kenny
from stmediation.results.combine import combined_keys
from stmediation.results.diagnostics import Diagnostics, diagnose
from stmediation.results.estimates import Estimates
from stmediation.results.pooled import PooledResult
from stmediation.results.regressions import outcome_models

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class MediationResult(Estimates):
    """The effects that :meth:`Mediation.fit` estimated.

    Effects are treated minus control, on the outcome's scale. Their labels are ``indirect``,
    ``direct``, ``total``, ``indirect[<mediator>]`` for each mediator, and ``share_mediated``.
    With several treated levels each label starts with its level, as in ``"college: indirect"``, and
    the tables of units have the level as an outer index. With ``n_boot=0`` whatever needs the
    bootstrap is NaN.

    Attributes
    ----------
    nobs : int
        The rows used, in both groups.
    endog_names : str
        The outcome.
    """

    @property
    def _analysis(self) -> Analysis:
        return self._analyses[0]

    @property
    def _fit(self) -> Fit:
        return self._analysis.fit

    @property
    def _frame_index(self) -> pd.Index:
        return self._analysis.dataset.frame.index

    @property
    def seed(self) -> int:
        """Pass it as ``rng`` to get the same draws again."""
        return self._analysis.resampler.seed

    def summary(self, alpha: float = 0.05, method: str = USUAL) -> Report:
        """A statsmodels Summary, with ``as_text``, ``as_latex``, ``as_html`` and ``as_csv``.

        The arguments are those of :meth:`conf_int`.
        """
        analysis, method = self._analysis, self._inference.chosen(method)
        parts = analysis.dataset, analysis.fit, analysis.resampler, self._inference
        return summarise(*parts, self.summary_frame(alpha, method), self._notes, alpha, method)

    def _pooled_with(self, others: Sequence[Self]) -> Estimates:
        pooled = super()._pooled_with(others)
        notes = [estimand(self._fit), *pooled._notes]
        result = PooledResult(
            self._analysis, self._question, pooled._inference, self._keys, {}, notes
        )
        result._analyses = pooled._analyses
        return result

    def _sums(self, keys: list[Key]) -> dict[Key, list[int]]:
        """Which of these effects each row adds up, after any calls of ``combine``."""
        sums = {key: [k] for k, key in enumerate(keys)}
        for groups in self._question.groupings:
            earlier = list(sums.values())
            merged = combined_keys(list(sums), groups)
            sums = {key: [k for row in rows for k in earlier[row]] for key, rows in merged.items()}
        return sums

    def _new(self, fit: Fit, new: Any) -> tuple[list[NewRows], pd.Index]:
        index, groups = read_new(self._analysis.dataset, new, list(fit.groups))
        return [NewRows.of(fit, level, group) for level, group in groups.items()], index

    @property
    def counterfactuals(self) -> pd.DataFrame:
        """The transported mediators of the population's units, in the data's index and dtypes."""
        groups, index = self._fit.groups.values(), self._frame_index
        return units.by_arm(self._fit, lambda fit: units.transported(fit, groups, index))

    @property
    def unit_effects(self) -> pd.DataFrame:
        """The effects of the population's units, trimmed or not, without the share."""
        groups, index = self._fit.groups.values(), self._frame_index
        return units.by_arm(self._fit, lambda fit: units.effects(fit, groups, index, self._sums))

    @property
    def trimmed(self) -> pd.Series:
        """Whether ``trim`` left each of the population's units out of the averages."""
        groups, kept = self._fit.groups.values(), self._fit.kept
        table = units.by_unit(groups, self._frame_index, lambda g: {"trimmed": ~kept[g.level]})
        return table["trimmed"]

    def label_probabilities(self, mediator: str) -> pd.DataFrame:
        """Each unit's transported probability vector over a mediator's labels, before rounding."""
        index = self._frame_index
        return units.by_arm(self._fit, lambda fit: units.label_probabilities(fit, mediator, index))

    def transform(self, new: Any) -> pd.DataFrame:
        """The counterfactuals of new rows, which need no outcome.

        Rows outside the population, and incomplete rows, are left out. Without a treatment
        column all the rows are taken to be of the population's group. A row's result depends
        on its own values alone, so identical rows get one result.
        """
        return units.by_arm(self._fit, lambda fit: units.transported(fit, *self._new(fit, new)))

    def predict(self, new: Any) -> pd.DataFrame:
        """The unit effects of new rows, which are read as :meth:`transform` reads them."""
        return units.by_arm(
            self._fit, lambda fit: units.effects(fit, *self._new(fit, new), self._sums)
        )

    @cached_property
    def outcome_models(self) -> dict[Any, Any]:
        """By treatment level: statsmodels results for a GLM, else the fitted estimator.

        A continuous treatment has one model, under its name.
        """
        return outcome_models(self._analysis.dataset, self._fit, self._analysis.resampler)

    def baron_kenny(self) -> BaronKenny:
        """The classical regressions, with Sobel tests and the effect along each path."""
        return baron_kenny(self._analysis.dataset, self._fit, self._analysis.resampler)

    def diagnostics(self) -> Diagnostics:
        """Check overlap, balance after transport, the DAG and the outcome models."""
        return diagnose(self._fit, self._analysis.dataset.spec, self._analysis.warnings)

    def plot(
        self,
        kind: str = "effects",
        *,
        ax: "Axes | None" = None,
        pair: Sequence[str] | None = None,
        alpha: float = 0.05,
        method: str = USUAL,
    ) -> "Figure":
        """Draw the result.

        Parameters
        ----------
        kind : {"effects", "units", "transport", "dag", "overlap"}
            What to draw.
        ax : matplotlib.axes.Axes, optional
            Where to draw a plot that has one panel.
        pair : two str, optional
            For "transport": two numeric mediators, to draw each unit's move in their plane.
        alpha, method
            For "effects": the intervals, as in :meth:`conf_int`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if kind == "effects" and pair is None:
            return super().plot(ax=ax, alpha=alpha, method=method)
        from stmediation.report.plots.kinds import plot  # matplotlib loads on first use

        return plot(self._fit, kind, ax, pair)
