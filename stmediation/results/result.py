"""The result of a fit."""

import sys
from collections import ChainMap
from collections.abc import Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.data.labels import SHARE
from stmediation.diagnostics.misfit import misfit_table
from stmediation.diagnostics.warnings import doubts
from stmediation.errors import check_count, warn
from stmediation.inference.bootstrap import MAX_REPLICATES
from stmediation.inference.intervals import Inference
from stmediation.report.tables.report import Printable, Report
from stmediation.results import units
from stmediation.results.analysis import Analysis
from stmediation.results.baron_kenny import BaronKenny
from stmediation.results.comparison import Comparison
from stmediation.results.contrasts import contrast_test
from stmediation.results.diagnostics import Diagnostics
from stmediation.results.frames import bootstrap_frame
from stmediation.results.regressions import outcome_models
from stmediation.results.subgroups import SubgroupEffects
from stmediation.results.summary import summarise

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class MediationResult(Printable):
    """The effects that :meth:`Mediation.fit` estimated.

    Effects are treated minus control, on the outcome's scale. Their labels are ``indirect``,
    ``direct``, ``total``, ``indirect[<mediator>]`` for each mediator, and ``share_mediated``.
    With ``n_boot=0`` whatever needs the bootstrap is NaN.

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

    def __init__(self, model: Any, analysis: Analysis) -> None:
        self.model, self._analysis = model, analysis
        self.nobs, self.endog_names = analysis.sample.nobs, analysis.sample.outcome.name
        self.seed = analysis.bootstrap.resampler.seed
        self._misfit = misfit_table(analysis)
        self._doubts = doubts(analysis, self._misfit)
        for doubt in self._doubts:  # before the long work, so that the user can stop it
            warn(doubt)
        bootstrap, width = analysis.bootstrap, len(analysis.labels)
        self._replicates = bootstrap.replicates(analysis.replicator, width, "the bootstrap")
        self._inference = Inference(
            analysis.point,
            self._replicates.values,
            self._index == SHARE,
            partial(bootstrap.jackknife, analysis.replicator, width),
        )

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self._analysis.labels)

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, index=self._index, copy=True)

    @property
    def params(self) -> pd.Series:
        """The average effects."""
        return self._series(self._inference.point)

    @property
    def bse(self) -> pd.Series:
        """The standard deviations of the draws."""
        return self._series(self._inference.bse)

    @property
    def tvalues(self) -> pd.Series:
        """Estimates over standard errors. The share, a ratio, has none."""
        return self._series(self._inference.z)

    @property
    def pvalues(self) -> pd.Series:
        """The least alpha at which each percentile interval leaves out zero."""
        return self._series(self._inference.pvalues("percentile"))

    @property
    def draws(self) -> pd.DataFrame:
        """The replicates that succeeded, indexed by their number."""
        kept = np.flatnonzero(self._replicates.succeeded)
        return pd.DataFrame(self._replicates.values[kept], index=kept, columns=self._index)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the draws."""
        return pd.DataFrame(self._inference.covariance(), index=self._index, columns=self._index)

    def conf_int(self, alpha: float = 0.05, method: str = "percentile") -> pd.DataFrame:
        """Confidence intervals, in the columns ``lower`` and ``upper``.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        method : {"percentile", "bc", "bca", "basic", "normal"}
            How they are made from the draws. The first use of "bca" runs a jackknife.
        """
        return self.summary_frame(alpha, method)[["lower", "upper"]]

    def summary_frame(self, alpha: float = 0.05, method: str = "percentile") -> pd.DataFrame:
        """The summary's numbers: estimate, std_err, z, pvalue, lower and upper.

        The arguments are those of :meth:`conf_int`, and the p-values follow the method.
        """
        return bootstrap_frame(self._inference, self._index, alpha, method)

    def summary(self, alpha: float = 0.05, method: str = "percentile") -> Report:
        """A statsmodels Summary, with ``as_text``, ``as_latex``, ``as_html`` and ``as_csv``.

        The arguments are those of :meth:`conf_int`.
        """
        frame = self.summary_frame(alpha, method)
        return summarise(self._analysis, frame, self._replicates, self._doubts, alpha, method)

    def t_test(self, r_matrix: Any) -> Any:
        """Test linear hypotheses on the effects, with bootstrap errors and the normal law.

        Parameters
        ----------
        r_matrix : str, array or tuple
            As in statsmodels: text such as ``"indirect[age] = indirect[priors]"``, a matrix
            with one column a label, or a pair of such a matrix and the values under the null.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return contrast_test(r_matrix, self._analysis.labels, self._inference)

    @property
    def counterfactuals(self) -> pd.DataFrame:
        """The transported mediators of the population's units, in the data's index and dtypes."""
        analysis = self._analysis
        return units.counterfactuals(analysis, analysis.moves, analysis.study.spec.frame.index)

    @property
    def unit_effects(self) -> pd.DataFrame:
        """The effects of the population's units, trimmed or not, without the share."""
        analysis = self._analysis
        return units.unit_effects(analysis, analysis.moves, analysis.study.spec.frame.index)

    @property
    def trimmed(self) -> pd.Series:
        """Whether ``trim`` left each of the population's units out of the averages."""
        return units.trimmed(self._analysis)

    def label_probabilities(self, mediator: str) -> pd.DataFrame:
        """Each unit's transported probability vector over a mediator's labels, before rounding."""
        return units.label_probabilities(self._analysis, mediator)

    def transform(self, new: Any) -> pd.DataFrame:
        """The counterfactuals of new rows, which need no outcome.

        Rows outside the population, and incomplete rows, are left out. Without a treatment
        column all the rows are taken to be of the population's group. Tied rows share out
        their tie, so a row's result depends on the rows that it comes with.
        """
        index, groups = self._analysis.study.read_new(new, self._analysis.settings.sources)
        return units.counterfactuals(self._analysis, self._analysis.move_new(groups), index)

    def predict(self, new: Any) -> pd.DataFrame:
        """The unit effects of new rows, which are read as :meth:`transform` reads them."""
        index, groups = self._analysis.study.read_new(new, self._analysis.settings.sources)
        return units.unit_effects(self._analysis, self._analysis.move_new(groups), index)

    @cached_property
    def outcome_models(self) -> dict[Any, Any]:
        """By treatment level: statsmodels results for a GLM, else the fitted estimator."""
        return outcome_models(self._analysis)

    def by(self, column: Any) -> SubgroupEffects:
        """Average the effects within subgroups, and test whether they differ.

        Parameters
        ----------
        column : str or array
            The subgroup of each row of the data.

        Returns
        -------
        SubgroupEffects
        """
        return SubgroupEffects(self._analysis, column)

    def compare(self, *methods: Any, n_boot: int | None = None, **variants: Any) -> Comparison:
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
        if n_boot is not None:
            check_count("n_boot", n_boot, 0, MAX_REPLICATES)
        caller = sys._getframe(1)
        scope = ChainMap(dict(caller.f_locals), caller.f_globals)
        vary = partial(self.model._variant, self._analysis, scope)
        return Comparison(self._analysis, self._replicates.values, methods, variants, vary, n_boot)

    def baron_kenny(self) -> BaronKenny:
        """The classical regressions, with Sobel tests and the effect along each path."""
        return BaronKenny(self._analysis)

    def diagnostics(self) -> Diagnostics:
        """Check overlap, balance after transport, the DAG and the outcome models."""
        return Diagnostics(self._analysis, self._misfit, self._doubts)

    def plot(
        self,
        kind: str = "effects",
        *,
        ax: "Axes | None" = None,
        pair: Sequence[str] | None = None,
        alpha: float = 0.05,
        method: str = "percentile",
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
        from stmediation.report.plots.kinds import plot  # matplotlib loads on first use

        frame = partial(self.summary_frame, alpha, method)
        return plot(self._analysis, kind, ax, pair, frame, alpha)
