"""The result of a fit."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from stmediation.checks.first_stage import first_stage_table
from stmediation.data.needs import Need
from stmediation.effects.estimator import Fit
from stmediation.errors import MediationError
from stmediation.estimands.analysis import Analysis
from stmediation.estimands.new_rows import NewRows, read_new
from stmediation.estimands.split import NaturalEffects, unit_contrasts
from stmediation.estimands.unit_tables import (
    by_unit,
    effects_by_unit,
    label_probabilities,
    table_by_arm,
    transported,
)
from stmediation.inference.intervals import METHODS
from stmediation.process import one_blas_thread
from stmediation.report.notes import definition, disagreement, notes_on_shares
from stmediation.report.summary import FitInWords
from stmediation.report.tables import Report, inference_table, name_of_statistic
from stmediation.results.baron_kenny import BaronKenny, baron_kenny
from stmediation.results.diagnostics import Diagnostics, diagnose
from stmediation.results.estimates import Estimates, Origin
from stmediation.results.pooling import PooledResult
from stmediation.results.regression_results import outcome_models
from stmediation.results.unit_effects import UnitEffects
from stmediation.structural.worlds import MovedGroup
from stmediation.warning import silence

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from stmediation import Mediation


class MediationResult(Estimates, shows=NaturalEffects):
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

    Examples
    --------
    >>> import stmediation as stm
    >>> data = stm.datasets.load_compas()
    >>> result = stm.Mediation("recid ~ race", "priors ~ age", data).fit(n_boot=0)
    >>> result.params.index.tolist()
    ['indirect', 'direct', 'total', 'indirect[age]', 'indirect[priors]', 'share_mediated']
    >>> result.nobs
    7214
    """

    _words_kept: dict[str | None, FitInWords]  # by the method of making intervals

    @classmethod
    def _of_fit(cls, model: "Mediation", analysis: Analysis) -> Self:
        """The natural effects, which the analysis has estimated already."""
        effects, resampler = NaturalEffects(), analysis.resampler
        origin = Origin(model, (analysis,), effects, analysis.outline, resampler.seed)
        return cls(origin, effects.estimate(analysis, resampler))

    @property
    def _fit(self) -> Fit:
        return self._analysis.fit

    @property
    def _frame_index(self) -> pd.Index:
        return self._analysis.dataset.frame.index

    @property
    def seed(self) -> int:
        """Pass it as ``rng`` to get the same draws again."""
        return self._origin.seed

    @property
    def first_stage(self) -> pd.DataFrame:
        """A row for each key of ``instruments``, and none without them.

        ``F`` tests the key's ``df`` instruments in its first stage, and is robust as the fit's
        errors are. ``partial_r2`` is the share that they explain of what the other regressors
        leave. A single numeric instrument has its ``coef`` and ``std_err`` too.
        """
        return self._first_stage.copy()

    @cached_property
    def _first_stage(self) -> pd.DataFrame:
        return first_stage_table(self._fit, self._analysis.resampler)

    def summary(self, alpha: float = 0.05, method: str | None = None) -> Report:
        """The fit's settings, its effects and its models, with notes on what they mean.

        A share whose total may be zero is printed without an error or an interval, and an estimate
        that no replicate moves without a test. :meth:`summary_frame` has all the numbers.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        method : str
            How the intervals are made, as in :meth:`MediationResult.conf_int`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints as text, and has ``as_text``, ``as_latex``, ``as_html`` and ``as_csv``.

        Examples
        --------
        >>> import stmediation as stm
        >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
        >>> model = stm.Mediation("y ~ a", "x1", data, outcome="ols", transport="shift")
        >>> result = model.fit(n_boot=0)
        >>> result.summary().tables[0].title
        'Sequential Transport Mediation Results'
        >>> "toprule" in result.summary().as_latex()
        True
        """
        method = self._inference.chosen(method)
        shown = self._legible(alpha, method)
        tests = self._inference.tests(method).set_axis(shown.frame.index)
        notes = [
            *disagreement(tests[~shown.exact], name_of_statistic(shown.frame)),
            *notes_on_shares(shown.frame, self._keys),
            *shown.notes,
            *self._answer.notes,
        ]
        estimates = inference_table(shown.frame, alpha, shares=self._inference.shares)
        return self._in_words(method).summary(estimates, notes)

    def _in_words(self, method: str | None) -> FitInWords:
        if not self._origin.analyses:
            return self._words_kept[method]
        analysis = self._analysis
        return FitInWords.of(
            analysis.dataset, analysis.fit, analysis.resampler, self._inference, method
        )

    def _keep_descriptions(self) -> None:
        _ = self._first_stage
        self._words_kept = {}
        for method in [None, *METHODS]:
            with suppress(MediationError), silence():  # not every method can be had
                self._words_kept[method] = self._in_words(method)
        super()._keep_descriptions()

    def _pooled_with(self, others: Sequence[Self]) -> Estimates:
        pooled = super()._pooled_with(others)
        notes = [definition(self._fit), *pooled._answer.notes]
        for key in self._first_stage.index:
            least = min(each._first_stage.F[key] for each in (self, *others))
            notes.append(f"The first stage of {key} has an F of {least:.1f} or more in each fit.")
        title = f"Effects on {self.endog_names}, pooled over imputations"
        return PooledResult(pooled._origin, replace(pooled._answer, notes=notes, title=title))

    def _effects(
        self, fit: Fit, groups: Iterable[MovedGroup | NewRows], index: pd.Index
    ) -> pd.DataFrame:
        return effects_by_unit(fit, groups, index, unit_contrasts(fit, self._origin.estimand))

    def _new(self, fit: Fit, new: Any) -> tuple[list[NewRows], pd.Index]:
        index, groups = read_new(self._analysis.dataset, new, list(fit.groups))
        return [NewRows.of(fit, level, group) for level, group in groups.items()], index

    @property
    def counterfactuals(self) -> pd.DataFrame:
        """The transported mediators of the population's units, in the data's index and dtypes."""
        groups, index = self._fit.groups.values(), self._frame_index
        return table_by_arm(self._fit, lambda fit: transported(fit, groups, index))

    @property
    def unit_effects(self) -> pd.DataFrame:
        """The effects of the population's units, trimmed or not, without the share."""
        groups, index = self._fit.groups.values(), self._frame_index
        return table_by_arm(self._fit, lambda fit: self._effects(fit, groups, index))

    @property
    def trimmed(self) -> pd.Series:
        """Whether ``trim`` left each of the population's units out of the averages."""
        groups, kept = self._fit.groups.values(), self._fit.kept
        table = by_unit(groups, self._frame_index, lambda g: {"trimmed": ~kept[g.level]})
        return table["trimmed"]

    def units(
        self, rank_correlation: Any = 1.0, *, new: Any = None, n_boot: int | None = None
    ) -> UnitEffects:
        """Each unit's effects, with how sure they are.

        Parameters
        ----------
        rank_correlation : float or dict
            The correlation of a unit's normal scores in two worlds, for all the mediators or by
            name. At 1 it keeps its ranks. No data can tell it, and the average indirect,
            direct and total effects do not depend on it.
        new : DataFrame, optional
            Rows to take in place of the population's, read as :meth:`transform` reads them.
        n_boot : int, optional
            The number of replicates. By default that of the fit, whose resamples they use.

        Returns
        -------
        UnitEffects
            A row of effects for each unit, with errors and intervals.

        References
        ----------
        Fernandes Machado, Voitsitska, Charpentier and Gallic (2026).

        Examples
        --------
        >>> import stmediation as stm
        >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
        >>> model = stm.Mediation("y ~ a", "x1", data, outcome="ols", transport="shift")
        >>> result = model.fit(n_boot=0)
        >>> result.units(rank_correlation=0.8).params.shape
        (250, 4)
        """
        with one_blas_thread():
            origin = replace(self._origin, analyses=self._analyses, n_boot=n_boot)
            return UnitEffects(origin, rank_correlation, new)

    @property
    def _usual_units(self) -> UnitEffects:
        """``units()``, cached so that the replicates are run once for all the plots of units."""
        cache, key = self._analysis.cache, (UnitEffects, repr(self._origin.estimand))
        if key not in cache:
            cache[key] = self.units()
        units: UnitEffects = cache[key]
        return units

    def label_probabilities(self, mediator: str) -> pd.DataFrame:
        """Each unit's transported probability vector over a mediator's labels, before rounding.

        Parameters
        ----------
        mediator : str
            A mediator of labels.

        Returns
        -------
        DataFrame
            A row for each unit of the population, and a column for each label.

        Examples
        --------
        >>> import stmediation as stm
        >>> data = stm.datasets.load_compas()
        >>> result = stm.Mediation("recid ~ race", "charge", data).fit(n_boot=0)
        >>> result.label_probabilities("charge").columns.tolist()
        ['F', 'M']
        """
        index = self._frame_index
        return table_by_arm(self._fit, lambda fit: label_probabilities(fit, mediator, index))

    def transform(self, new: Any) -> pd.DataFrame:
        """The counterfactuals of new rows, which need no outcome.

        Rows outside the population, and incomplete rows, are left out. Without a treatment
        column all the rows are taken to be of the population's group. A row's result depends
        on its own values alone, so identical rows get one result.

        Parameters
        ----------
        new : DataFrame
            Rows with the mediators and the covariates, under the names that the data have.

        Returns
        -------
        DataFrame
            The transported mediators, in the index of `new`.

        Examples
        --------
        >>> import stmediation as stm
        >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
        >>> model = stm.Mediation("y ~ a", "x1", data, outcome="ols", transport="shift")
        >>> result = model.fit(n_boot=0)
        >>> result.transform({"x1": [0.0, 1.0]})["x1"].round(2).tolist()
        [0.36, 1.36]
        """
        return table_by_arm(self._fit, lambda fit: transported(fit, *self._new(fit, new)))

    def predict(self, new: Any) -> pd.DataFrame:
        """The unit effects of new rows, which are read as :meth:`transform` reads them.

        Parameters
        ----------
        new : DataFrame
            Rows with the mediators and the covariates, under the names that the data have.

        Returns
        -------
        DataFrame
            The columns of ``unit_effects``, in the index of `new`.

        Examples
        --------
        >>> import stmediation as stm
        >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
        >>> model = stm.Mediation("y ~ a", "x1", data, outcome="ols", transport="shift")
        >>> result = model.fit(n_boot=0)
        >>> result.predict({"x1": [0.0]}).iloc[0].round(2).to_dict()
        {'indirect': 0.33, 'direct': 3.3, 'total': 3.63, 'indirect[x1]': 0.33}
        """
        return table_by_arm(self._fit, lambda fit: self._effects(fit, *self._new(fit, new)))

    @cached_property
    def outcome_models(self) -> dict[Any, Any]:
        """By treatment level: a :ref:`regression <reported>`, or the fitted learner.

        A continuous treatment has one model, under its name.
        """
        return outcome_models(self._analysis.dataset, self._fit, self._analysis.resampler)

    def baron_kenny(self) -> BaronKenny:
        """The classical regressions, with Sobel tests and the effect along each path.

        Returns
        -------
        BaronKenny
            The regressions and the tests, on the fit's rows and with its design.

        References
        ----------
        Baron and Kenny (1986); Sobel (1982).

        Examples
        --------
        >>> import stmediation as stm
        >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
        >>> model = stm.Mediation("y ~ a", "x1", data, outcome="ols", transport="shift")
        >>> result = model.fit(n_boot=0)
        >>> list(result.baron_kenny().steps)
        ['y ~ a', 'x1 ~ a', 'y ~ a + x1']
        """
        needs = Need.POOLED_REGRESSIONS, Need.OUTCOME_WITHOUT_OFFSET, Need.ONE_MEAN
        self._fit.offer.require("baron_kenny()", *needs)
        return baron_kenny(self._analysis.dataset, self._fit, self._analysis.resampler)

    def diagnostics(self) -> Diagnostics:
        """Check overlap, balance after transport, the DAG and the outcome models.

        Returns
        -------
        Diagnostics
            A table for each check. Print it to see them all.

        Examples
        --------
        >>> import stmediation as stm
        >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
        >>> model = stm.Mediation("y ~ a", "x1", data, outcome="ols", transport="shift")
        >>> result = model.fit(n_boot=0)
        >>> balance = result.diagnostics().balance
        >>> bool(balance.after["x1"] < balance.before["x1"])
        True
        """
        self._fit.offer.require(
            "diagnostics()", Need.COMPARABLE_GROUPS, Need.SELECTION_ON_OBSERVABLES
        )
        return diagnose(self._fit, self._analysis.dataset.spec, self._analysis.warnings)

    def plot(
        self,
        kind: str = "effects",
        *,
        ax: "Axes | None" = None,
        pair: Sequence[str] | None = None,
        unit: Any = None,
        alpha: float = 0.05,
        method: str | None = None,
    ) -> "Figure":
        """Draw the result.

        Parameters
        ----------
        kind : {"effects", "units", "unit", "transport", "dag", "overlap"}
            What to draw.
        ax : matplotlib.axes.Axes, optional
            Where to draw a plot that has one panel.
        pair : two str, optional
            For "transport": two numeric mediators, to draw each unit's move in their plane.
        unit : optional
            For "unit": its label in the data's index.
        alpha, method
            For "effects": the intervals, as in :meth:`conf_int`. "unit" takes `alpha` too.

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
        >>> figure = result.plot("effects")
        >>> [label.get_text() for label in figure.axes[0].get_yticklabels()]
        ['indirect', 'via x1', 'direct', 'total']
        >>> plt.close(figure)
        """
        if (kind == "unit") != (unit is not None):
            raise MediationError(
                "kind='unit' and unit= go together, as in plot('unit', unit=label), where the "
                "label is one of unit_effects.index."
            )
        if kind == "effects" and pair is None:
            return super().plot(ax=ax, alpha=alpha, method=method)
        if kind == "overlap":
            self._fit.offer.require("plot('overlap')", Need.COMPARABLE_GROUPS)
        elif kind in ("dag", "unit", "units"):
            self._fit.offer.require(f"plot({kind!r})", Need.ONE_MEAN)
        if kind == "unit" and pair is None:
            return self._usual_units.plot(unit=unit, ax=ax, alpha=alpha)
        from stmediation.report.plots.fit import plot  # matplotlib loads on first use

        return plot(self._fit, kind, ax, pair)
