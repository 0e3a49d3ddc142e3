"""The result of a fit."""

import sys
from collections import ChainMap
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd
from threadpoolctl import threadpool_limits

from stmediation.data.dataset import Dataset
from stmediation.data.levels import find_level
from stmediation.data.new_rows import read_new
from stmediation.data.sample import OBSERVED
from stmediation.diagnostics.warnings import warnings_of
from stmediation.effects.bias import replicator
from stmediation.effects.estimator import Fit
from stmediation.effects.new_units import NewRows
from stmediation.errors import MediationError, check_count, warn
from stmediation.inference.intervals import USUAL, Inference
from stmediation.inference.resampler import Resampler
from stmediation.inference.schemes import MAX_REPLICATES
from stmediation.report.header import facts
from stmediation.report.summary import summarise
from stmediation.report.tables.report import Report
from stmediation.results import comparison, units, what_if
from stmediation.results.baron_kenny import BaronKenny, baron_kenny
from stmediation.results.diagnostics import Diagnostics, diagnose
from stmediation.results.distribution import Distribution, distribution
from stmediation.results.foreign import Publishable
from stmediation.results.regressions import outcome_models
from stmediation.results.sensitivity import DEFAULT_SHARE, Confounder, Runs, Sensitivity
from stmediation.results.subgroups import SubgroupEffects, by_subgroup
from stmediation.transport.worlds import Counterfactuals

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class MediationResult(Publishable):
    """The effects that :meth:`Mediation.fit` estimated.

    Effects are treated minus control, on the outcome's scale. Their labels are ``indirect``,
    ``direct``, ``total``, ``indirect[<mediator>]`` for each mediator, and ``share_mediated``.
    With several treated levels each label starts with its level, as in ``"college: indirect"``, and
    the tables of units have the level as an outer index. With ``n_boot=0`` whatever needs the
    bootstrap is NaN.

    Attributes
    ----------
    model : Mediation
        The model that was fitted.
    nobs : int
        The rows used, in both groups.
    endog_names : str
        The outcome.
    seed : int
        Pass it as ``rng`` to get the same draws again.
    """

    def __init__(
        self,
        model: Any,
        dataset: Dataset,
        fit: Fit,
        resampler: Resampler,
        inference: Inference,
        warnings: Sequence[str],
    ) -> None:
        super().__init__(fit.sample, inference, list(fit.estimate.values), notes=warnings)
        self.model, self._dataset, self._fit, self._resampler = model, dataset, fit, resampler
        self.nobs, self.endog_names = fit.sample.nobs, fit.sample.outcome.name
        self.seed, self._sensitivity = resampler.seed, Runs(fit, resampler, inference)

    def summary(self, alpha: float = 0.05, method: str = USUAL) -> Report:
        """A statsmodels Summary, with ``as_text``, ``as_latex``, ``as_html`` and ``as_csv``.

        The arguments are those of :meth:`conf_int`.
        """
        parts = self._dataset, self._fit, self._resampler, self._inference
        method = self._inference.chosen(method)
        return summarise(*parts, self.summary_frame(alpha, method), self._notes, alpha, method)

    def _facts(self) -> dict[str, Any]:
        return facts(self._dataset, self._fit, self._resampler)

    @property
    def _population(self) -> tuple[list[Counterfactuals], pd.Index]:
        return list(self._fit.population.values()), self._dataset.frame.index

    def _new(self, fit: Fit, new: Any) -> tuple[list[NewRows], pd.Index]:
        index, groups = read_new(self._dataset, new, list(self._fit.population))
        return [NewRows.of(fit, level, group) for level, group in groups.items()], index

    @property
    def counterfactuals(self) -> pd.DataFrame:
        """The transported mediators of the population's units, in the data's index and dtypes."""
        return units.by_level(self._fit, lambda fit: units.mediators(fit, *self._population))

    @property
    def unit_effects(self) -> pd.DataFrame:
        """The effects of the population's units, trimmed or not, without the share."""
        return units.by_level(self._fit, lambda f: units.by_unit(*self._population, f.unit_effects))

    @property
    def trimmed(self) -> pd.Series:
        """Whether ``trim`` left each of the population's units out of the averages."""
        kept = self._fit.kept
        return units.by_unit(*self._population, lambda m: {"trimmed": ~kept[m.units.level]}).trimmed

    def label_probabilities(self, mediator: str) -> pd.DataFrame:
        """Each unit's transported probability vector over a mediator's labels, before rounding."""
        index = self._dataset.frame.index
        return units.by_level(self._fit, lambda f: units.label_probabilities(f, mediator, index))

    def transform(self, new: Any) -> pd.DataFrame:
        """The counterfactuals of new rows, which need no outcome.

        Rows outside the population, and incomplete rows, are left out. Without a treatment
        column all the rows are taken to be of the population's group. A row's result depends
        on its own values alone, so identical rows get one result.
        """
        return units.by_level(self._fit, lambda fit: units.mediators(fit, *self._new(fit, new)))

    def predict(self, new: Any) -> pd.DataFrame:
        """The unit effects of new rows, which are read as :meth:`transform` reads them."""
        return units.by_level(
            self._fit, lambda f: units.by_unit(*self._new(f, new), f.unit_effects)
        )

    @cached_property
    def outcome_models(self) -> dict[Any, Any]:
        """By treatment level: statsmodels results for a GLM, else the fitted estimator.

        A continuous treatment has one model, under its name.
        """
        return outcome_models(self._dataset, self._fit, self._resampler)

    def contrast(self, treated: Any, control: Any = None) -> "MediationResult":
        """The result for any two of the fitted levels, on the same population and resamples.

        Parameters
        ----------
        treated, control
            Levels of the treatment. By default the control is the fit's.
        """
        sample, inference = self._fit.sample, self._inference
        levels = sample.all_levels[sample.continuous and OBSERVED not in sample.pair :]
        low, high = (
            levels[find_level(wanted, levels, name, sample.treatment)]
            for name, wanted in (
                ("control", levels[0] if control is None else control),
                ("treated", treated),
            )
        )
        if low == high:
            raise MediationError(f"control and treated are both {low!r}. Name two levels.")
        fit, dataset = self._fit.comparing(low, high), self._dataset.comparing(low, high)
        notes = warnings_of(fit, dataset.spec)
        if prefixes := [k for k, pair in sample.pairs.items() if pair == (low, high)]:
            at = self._labels.get_indexer(pd.Index([prefixes[0] + k for k in fit.estimate.values]))
            inference = inference.at(at)
        else:
            for note in notes:
                warn(note)
            inference = self._resampler.infer(replicator(fit), fit.estimate.values, "the contrast")
        return MediationResult(self.model, dataset, fit, self._resampler, inference, notes)

    def by(self, column: Any) -> SubgroupEffects:
        """Average the effects within subgroups, and test whether they differ.

        Parameters
        ----------
        column : str, array or list of str
            The subgroup of each row of the data. Several columns give their combinations.

        Returns
        -------
        SubgroupEffects
        """
        return by_subgroup(self._dataset, self._fit, self._resampler, column)

    def compare(
        self, *methods: Any, n_boot: int | None = None, **variants: Any
    ) -> comparison.Comparison:
        """Set other decompositions beside this one, on the same rows and resamples.

        Parameters
        ----------
        *methods : str, object or dict
            "linear_sem", "oaxaca", "doubly_robust", or anything that ``transport=`` takes.
            With no method or variant, the first two.
        n_boot : int, optional
            The number of replicates. By default that of the fit.
        **variants : dict
            Variants of the model, each a dict of the arguments that differ, as in
            ``linear=dict(outcome="ols")``.

        Returns
        -------
        Comparison
        """
        fit, resampler = self._fit, self._resamples(n_boot)
        own = self._inference.first(resampler.scheme.count)
        named = comparison.name_methods(fit.estimator, methods)
        usual = ["linear_sem", "oaxaca"][: 2 - fit.sample.continuous]
        named = named if named or variants else dict.fromkeys(usual)
        comparison.check_variants(variants, ["transport", *named])
        caller = sys._getframe(1)
        scope = ChainMap(dict(caller.f_locals), caller.f_globals)
        fits = {k: (v, self.model._variant(self._dataset, scope, v)) for k, v in variants.items()}
        if len(own.draws) < resampler.scheme.count:
            own = resampler.infer(replicator(fit), fit.estimate.values, "transport")
        return comparison.compare(fit, own, resampler, named, fits)

    def _resamples(self, n_boot: int | None) -> Resampler:
        if n_boot is None:
            return self._resampler
        check_count("n_boot", n_boot, 0, MAX_REPLICATES)
        return self._resampler.times(int(n_boot))

    def distribution(self, *statistics: Any, n_boot: int | None = None) -> Distribution:
        """Split the gap in quantiles, or in any statistic of the outcome's distribution.

        Parameters
        ----------
        *statistics : float, str or function
            A number between 0 and 1 for a quantile, a gap such as ``"q90-q10"``, "mean", "var",
            "sd", "gini", or a function of values and weights. By default the nine deciles.
        n_boot : int, optional
            The number of replicates. By default that of the fit, whose resamples they use.

        Returns
        -------
        Distribution
        """
        with threadpool_limits(1, "blas"):
            return distribution(
                self._fit, self._resamples(n_boot), self._dataset.frame.index, statistics
            )

    def intervene(
        self,
        policy: Mapping[str, Any] | None = None,
        *,
        control: Mapping[str, Any] | None = None,
        treated: Mapping[str, Any] | None = None,
        n_boot: int | None = None,
    ) -> what_if.Intervention:
        """The groups' mean outcomes, and their gap, under a policy that sets some mediators.

        Parameters
        ----------
        policy : dict, optional
            By mediator, for both groups' worlds: a value; a function of a frame with the
            mediator's natural value, its ancestors and the covariates; or an object from
            :mod:`stmediation.policy`. Descendants keep their ranks and follow.
        control, treated : dict, optional
            The same for one world.
        n_boot : int, optional
            The number of replicates. By default that of the fit, whose resamples they use.

        Returns
        -------
        Intervention
        """
        parts = self._fit, self._resamples(n_boot), self._dataset.frame.index
        return what_if.intervene(*parts, policy, control, treated)

    def paths(self, *paths: Any, n_boot: int | None = None) -> what_if.Paths:
        """The effect along each path through the DAG, or along a chosen set of them.

        Parameters
        ----------
        *paths : str
            Such as ``"race -> age -> priors -> recid"``; the two ends may be left out. By default
            every path through a mediator.
        n_boot : int, optional
            The number of replicates. By default that of the fit, whose resamples they use.

        Returns
        -------
        Paths
        """
        return what_if.paths(self._fit, self._resamples(n_boot), self._dataset.frame.index, paths)

    def sensitivity(
        self,
        outcome_r2: float = DEFAULT_SHARE,
        mediator_r2: float | None = None,
        treatment_r2: float | None = None,
        *,
        rho: float = 1.0,
        benchmark: Any = None,
    ) -> Sensitivity:
        """Bound the effects under an unobserved confounder of a given strength.

        Parameters
        ----------
        outcome_r2 : float
            The share of the outcome's residual variance that it explains.
        mediator_r2 : float, optional
            Its share of the mediators' residual variance. By default as much.
        treatment_r2 : float, optional
            In place of that, its share of the treatment's.
        rho : float
            How well its effects on the two line up. 1 is the worst case.
        benchmark : str or list of str, optional
            Covariates for it to be as strong as. Unless shares are passed too, the strongest of
            them gives the bounds.

        Returns
        -------
        Sensitivity
        """
        confounder = Confounder(outcome_r2, mediator_r2, treatment_r2, rho, benchmark)
        with threadpool_limits(1, "blas"):
            return self._sensitivity(confounder)

    def baron_kenny(self) -> BaronKenny:
        """The classical regressions, with Sobel tests and the effect along each path."""
        return baron_kenny(self._dataset, self._fit, self._resampler)

    def diagnostics(self) -> Diagnostics:
        """Check overlap, balance after transport, the DAG and the outcome models."""
        return diagnose(self._fit, self._dataset.spec, self._notes)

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
