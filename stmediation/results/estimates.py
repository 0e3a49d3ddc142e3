"""Labelled estimates with their replicates: their tables, tests and plot, and further questions.

Each question wraps the estimand of these estimates in another, and asks that of the same analyses.
So the methods chain in any order, and the fits to several imputed frames are each asked the same.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress, product
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, NoReturn, Self, TypeAlias, cast

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.data.sample import Sample
from stmediation.effects.functional import Scale
from stmediation.effects.keys import INDIRECT, Key, Kind, block_in_words, by_block, labels
from stmediation.effects.replicates import layout_of
from stmediation.errors import NO_DATA, MediationError, UnavailableError, listing
from stmediation.estimands.analysis import Analysis
from stmediation.estimands.base import Answer, Aspect, Estimand, UnitTable
from stmediation.estimands.comparison import ByMethod, scope_of_variants
from stmediation.estimands.distribution import OnDistribution
from stmediation.estimands.event_study import ByPeriod, periods_of
from stmediation.estimands.interactions import FourWay, Threefold
from stmediation.estimands.interventional import InterventionalEffects
from stmediation.estimands.paths import PathEffects
from stmediation.estimands.policy import PolicyEffects
from stmediation.estimands.projection import Projection, scope_of_terms
from stmediation.estimands.ratios import Ratios
from stmediation.estimands.sensitivity import Confounder
from stmediation.estimands.split import Combined, NaturalEffects, mediators_of
from stmediation.estimands.subgroups import BySubgroup, scope_of_columns
from stmediation.estimands.unit_tables import by_imputation
from stmediation.formula.names import callers_scope
from stmediation.inference.intervals import Inference, exponentiated, exponentiated_frame, slopes
from stmediation.inference.pooling import PooledInference, pooled_effects
from stmediation.inference.runner import local_cores
from stmediation.process import one_blas_thread
from stmediation.report import other_tables
from stmediation.report.legible import PrintedFrame, legible, without_rounding
from stmediation.report.notes import disagreement
from stmediation.report.outline import Outline
from stmediation.report.summary import Facts, facts
from stmediation.report.tables import (
    Printable,
    Report,
    SummaryTable,
    fixed,
    inference_table,
    name_of_statistic,
)
from stmediation.results.axes import as_label, column_in_words, in_words, product_index
from stmediation.results.hypotheses import Hypotheses
from stmediation.results.sensitivity import Sensitivity, sensitivity
from stmediation.threads import on_cores
from stmediation.warning import gathering, silence

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.stats.contrast import ContrastResults

    from stmediation import Mediation
    from stmediation.results.comparison import Comparison
    from stmediation.results.distribution import Distribution
    from stmediation.results.event_study import EventStudy
    from stmediation.results.subgroups import SubgroupEffects
    from stmediation.results.worlds import Intervention, Paths

ByLabel: TypeAlias = pd.Series | pd.DataFrame  # a frame, if the estimates have several columns
TablesAndNotes: TypeAlias = tuple[list[SummaryTable], list[str]]

# What describes the units or the models of one fit, and so belongs to its own result alone.
_OF_ONE_FIT = (
    "baron_kenny",
    "counterfactuals",
    "diagnostics",
    "label_probabilities",
    "outcome_models",
    "predict",
    "transform",
    "trimmed",
    "unit_effects",
    "units",
)
# The attributes that hold a row for each unit.
_OF_UNITS = ("counterfactuals", "outcome_models", "outcomes")


class UnknownColumnError(MediationError, KeyError):
    """A column that some estimates do not have."""

    __str__ = MediationError.__str__  # a KeyError would put the message in quotes


class _ModelWithoutData:
    """What ``remove_data`` leaves of a model: its names. All else is refused."""

    def __init__(self, endog_names: str, exog_names: list[str]) -> None:
        self.endog_names, self.exog_names = endog_names, exog_names

    def __getattr__(self, name: str) -> NoReturn:
        raise UnavailableError(NO_DATA)


@dataclass(frozen=True)
class Origin:
    """The model, the analyses and the estimand behind some estimates. Later methods reuse them."""

    model: "Mediation | _ModelWithoutData"  # only for the user to get back
    analyses: tuple[Analysis, ...]  # one for each imputed frame, and none after remove_data()
    estimand: Estimand
    outline: Outline
    seed: int
    n_boot: int | None = None  # if it is not the fit's

    def estimates(self) -> "Estimates":
        """The estimand's estimates in each analysis, pooled if there are several."""
        first, *others = map(self._estimates_in, self.analyses)
        return first._pooled_with(others) if others else first

    def _estimates_in(self, analysis: Analysis) -> "Estimates":
        resampler = analysis.resamples(self.n_boot)
        cores = local_cores(resampler.n_jobs)
        with one_blas_thread(), on_cores(cores, resampler.sample.nobs):
            estimand = self.estimand.read(analysis)
            last = (estimand.questions or estimand.chain[:1])[-1]
            answer = last.estimate(analysis, resampler)
        origin = replace(self, analyses=(analysis,), estimand=estimand, outline=analysis.outline)
        estimates = _CLASS_SHOWING.get(type(estimand.shown), Estimates)(origin, answer)
        if mediators_of(answer.keys):
            for step in estimand.every(Combined):
                estimates._answer = step.summed(estimates._answer)
        return estimates


_CLASS_SHOWING: dict[type[Estimand], type["Estimates"]] = {}


class Estimates(Printable):
    """Effects by label, with standard errors, intervals and tests.

    Where there are several columns of them, such as subgroups or methods, ``params`` and its like
    have the labels down and those across, and the other tables are indexed by both.

    The methods chain, as in ``result.by("sex").distribution(0.1, 0.9)``. Those that refit use the
    fit's own resamples.

    Examples
    --------
    >>> import stmediation as stm
    >>> data = stm.datasets.load_compas()
    >>> result = stm.Mediation("recid ~ race | sex", "age", data).fit(n_boot=0)
    >>> estimates = result.by("sex")
    >>> estimates.params.columns.tolist()
    ['Female', 'Male']
    >>> estimates["Female"].params.index.tolist()
    ['indirect', 'direct', 'total', 'indirect[age]', 'share_mediated']
    """

    def __init_subclass__(cls, shows: type[Estimand] | None = None) -> None:
        """A subclass names the estimand that it `shows`, with tables or attributes of its own."""
        if shows is not None:
            _CLASS_SHOWING[shows] = cls

    def __init__(self, origin: Origin, answer: Answer) -> None:
        self._origin, self._answer = origin, answer
        self._answer = replace(answer, inference=self._inference.without_rounding(self._resolution))
        self.endog_names = origin.outline.outcome
        self.nobs: Any = origin.outline.nobs  # a series, in estimates by subgroup or by period
        self._column = ""  # in words, if these are one column of other estimates
        self._facts_kept: dict[tuple[Any, ...], Facts] = {}  # by column, if they are known already

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            if name in _OF_UNITS and not self._origin.analyses:
                raise UnavailableError(NO_DATA)
            if name in _OF_ONE_FIT and not hasattr(type(self), name):
                raise _not_of_one_fit(name)
            return object.__getattribute__(self, name)

    @property
    def _analyses(self) -> tuple[Analysis, ...]:
        if not self._origin.analyses:
            raise UnavailableError(NO_DATA)
        return self._origin.analyses

    @property
    def _analysis(self) -> Analysis:
        return self._analyses[0]

    @property
    def _sample(self) -> Sample:
        return self._analysis.fit.sample

    @property
    def _outline(self) -> Outline:
        return self._origin.outline

    @property
    def _inference(self) -> Inference:
        return self._answer.inference

    @property
    def _keys(self) -> list[Key]:
        return self._answer.keys

    @property
    def _axes(self) -> Mapping[Aspect, pd.Index]:
        return self._answer.axes

    @property
    def _scale(self) -> Scale | None:
        return self._answer.scale

    def _unit_table(self, name: str) -> UnitTable:
        """One of the tables with a row for each unit, which ``remove_data`` removes."""
        if not self._origin.analyses:
            raise UnavailableError(NO_DATA)
        return self._answer.unit_tables[name]

    # Where each estimate is

    @property
    def _logged(self) -> Array:
        """Which of the estimates are held as logarithms, and shown as ratios."""
        return np.asarray(~self._inference.shares & (self._scale is not None))

    def _shown(self, inference: Inference) -> tuple[Array, Array]:
        """These estimates as they are shown, and their errors under some method's `inference`."""
        point, logged = inference.point, self._logged
        return exponentiated(point, logged), inference.bse * slopes(point, logged)

    @property
    def _labels(self) -> pd.Index:
        return pd.Index(labels(self._keys))

    @property
    def _across(self) -> pd.Index | None:
        return product_index(list(self._axes.values())) if self._axes else None

    def _with_labels(self, axes: Iterable[pd.Index]) -> pd.Index:
        axes = list(axes)
        return product_index([*axes, self._labels.rename("effect")]) if axes else self._labels

    @property
    def _index(self) -> pd.Index:
        return self._with_labels(self._axes.values())

    @property
    def _names(self) -> list[str]:
        return [as_label(entry) for entry in self._index]

    def _along(self, axis: Aspect) -> pd.DataFrame:
        """The estimates' positions in the inference, with this axis across and all else down."""
        shape = [*map(len, self._axes.values()), len(self._keys)]
        positions = np.arange(np.prod(shape)).reshape(shape)
        positions = np.moveaxis(positions, list(self._axes).index(axis), -1)
        down = self._with_labels(index for each, index in self._axes.items() if each != axis)
        return pd.DataFrame(positions.reshape(len(down), -1), down, self._axes[axis])

    def _effects_along(self, axis: Aspect) -> pd.DataFrame:
        """The same without the shares."""
        positions = self._along(axis)
        is_share = self._inference.shares[positions.to_numpy()[:, 0]]
        return pd.DataFrame(positions[~is_share])

    def _shaped(self, values: Array) -> ByLabel:
        if (across := self._across) is None:
            return pd.Series(values, self._labels, copy=True)
        return pd.DataFrame(values.reshape(len(across), -1).T, self._labels, across, copy=True)

    # Estimates, intervals and tests

    @property
    def params(self) -> ByLabel:
        """The estimates."""
        return self._shaped(exponentiated(self._inference.point, self._logged))

    @property
    def bse(self) -> ByLabel:
        """Their standard errors."""
        return self._shaped(self._shown(self._inference)[1])

    @property
    def tvalues(self) -> ByLabel:
        """Estimates over standard errors, on the log scale for ratios.

        A share has none, and nor has an estimate that is the same in every replicate.
        """
        return self._shaped(self._inference.z)

    @property
    def pvalues(self) -> ByLabel:
        """The least alpha at which each default interval leaves out zero, or one for a ratio."""
        return self._shaped(self._inference.pvalues(None))

    def conf_int(self, alpha: float = 0.05, method: str | None = None) -> pd.DataFrame:
        """Confidence intervals, in the columns ``lower`` and ``upper``.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        method : {"percentile", "bc", "bca", "basic", "normal", "jackknife"}
            How they are made from the draws. The first use of "bca" or "jackknife" runs a
            jackknife. The default is "percentile", or a t interval with few clusters, two-way
            clusters or replicate weights.

        Returns
        -------
        DataFrame
            A row for each estimate.

        Examples
        --------
        >>> import stmediation as stm
        >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
        >>> model = stm.Mediation("y ~ a", "x1", data, outcome="ols", transport="shift")
        >>> result = model.fit(n_boot=30, interval="normal", rng=0)
        >>> result.conf_int(alpha=0.1).loc["total"].round(1).to_dict()
        {'lower': 2.8, 'upper': 3.6}
        """
        return self.summary_frame(alpha, method)[["lower", "upper"]]

    def summary_frame(self, alpha: float = 0.05, method: str | None = None) -> pd.DataFrame:
        """The summary's numbers, with those that its printed table leaves blank.

        The p-values follow the method.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        method : str
            How the intervals are made, as in :meth:`MediationResult.conf_int`.

        Returns
        -------
        DataFrame
            A row for each estimate, with its error, its test and its interval.

        Examples
        --------
        >>> import stmediation as stm
        >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
        >>> model = stm.Mediation("y ~ a", "x1", data, outcome="ols", transport="shift")
        >>> result = model.fit(n_boot=30, interval="normal", rng=0)
        >>> result.summary_frame().columns.tolist()
        ['estimate', 'std_err', 'z', 'pvalue', 'lower', 'upper']
        """
        return exponentiated_frame(self._inference.frame(self._index, alpha, method), self._logged)

    @property
    def draws(self) -> pd.DataFrame:
        """The replicates that succeeded, indexed by their number.

        With few clusters the default errors do not come from them, and they are run on first use.
        """
        every = self._inference.resampled.draws
        kept = np.flatnonzero(np.isfinite(every).any(axis=1))
        draws = exponentiated(every[kept], self._logged)
        return pd.DataFrame(draws, index=kept, columns=self._index)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates.

        Returns
        -------
        DataFrame
            A square table, with the labels down and across.

        Examples
        --------
        >>> import stmediation as stm
        >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
        >>> model = stm.Mediation("y ~ a", "x1", data, outcome="ols", transport="shift")
        >>> result = model.fit(n_boot=30, interval="normal", rng=0)
        >>> variance = result.cov_params().loc["total", "total"]
        >>> bool(abs(variance - result.bse["total"] ** 2) < 1e-12)
        True
        """
        scales = slopes(self._inference.point, self._logged)
        covariance = self._inference.covariance() * scales * scales[:, None]
        return pd.DataFrame(covariance, self._index, self._index)

    def _hypotheses(self, r_matrix: Any, cov_p: Any) -> Hypotheses:
        logged = bool(self._scale)
        return Hypotheses(r_matrix, self._names, self._inference, cov_p, logged=logged)

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> "ContrastResults":
        """Test linear hypotheses on the effects, with the normal law or the design's t law.

        Parameters
        ----------
        r_matrix : str, list of str, dict, array or tuple
            As in statsmodels: text such as ``"indirect[age] = indirect[priors] = 0"``, values by
            label, a matrix with one column a label, or a pair of such a matrix and the values
            under the null. Across columns a label is written as ``"Female: indirect"``. Ratios
            are tested, and reported, on the log scale.
        cov_p : array, optional
            A covariance to use in place of :meth:`cov_params`.
        use_t : bool, optional
            Whether to use the t law, on each hypothesis's own degrees of freedom. By default it
            is used if they are finite.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With the ``effect``, ``sd`` and ``pvalue`` of each hypothesis.

        Examples
        --------
        >>> import stmediation as stm
        >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
        >>> model = stm.Mediation("y ~ a", "x1", data, outcome="ols", transport="shift")
        >>> result = model.fit(n_boot=30, interval="normal", rng=0)
        >>> test = result.t_test("direct = indirect")
        >>> round(test.effect.item(), 2), bool(test.pvalue < 0.05)
        (2.58, True)
        """
        return self._hypotheses(r_matrix, cov_p).t_test(use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> "ContrastResults":
        """Test linear hypotheses jointly, as in ``"indirect[age] = 0, indirect[priors] = 0"``.

        A hypothesis that the others imply does not count in the degrees of freedom.

        Parameters
        ----------
        r_matrix : str, list of str, dict, array or tuple
            The hypotheses, as in :meth:`t_test`.
        cov_p : array, optional
            A covariance to use in place of :meth:`cov_params`.
        invcov : array, optional
            A matrix to use in place of the inverse of the hypotheses' covariance.
        use_f : bool, optional
            Whether to give the F statistic or the chi-square. By default it is F if the design's
            degrees of freedom are finite.
        df_constraints : int, optional
            The number of hypotheses. By default it is the rank of their covariance.
        scalar : bool
            Whether the statistic is a number, or an array of shape (1, 1).

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With the ``statistic`` and its ``pvalue``.

        Examples
        --------
        >>> import stmediation as stm
        >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
        >>> model = stm.Mediation("y ~ a", "x1", data, outcome="ols", transport="shift")
        >>> result = model.fit(n_boot=30, interval="normal", rng=0)
        >>> bool(result.wald_test("indirect = 0, direct = 0").pvalue < 0.05)
        True
        """
        return self._hypotheses(r_matrix, cov_p).wald_test(invcov, use_f, df_constraints, scalar)

    # The summary and the plot

    @property
    def _magnitudes(self) -> Array:
        """For each estimate, the magnitude of the numbers that it is computed from."""
        if self._answer.magnitudes is not None:
            return self._answer.magnitudes
        inference = self._inference
        has_no_unit = inference.shares | self._logged
        own = np.where(has_no_unit | ~np.isfinite(inference.point), 0, np.abs(inference.point))
        largest = own.reshape(-1, len(self._keys)).max(axis=1).repeat(len(self._keys))
        if Aspect.STATISTICS not in self._axes:  # a statistic need not have the outcome's unit
            largest = np.maximum(largest, self._outline.outcome_std)
        return np.where(has_no_unit, 1.0, largest)

    @property
    def _resolution(self) -> Array:
        """For each estimate, the size of its rounding error."""
        return self._outline.rounding * self._magnitudes

    @property
    def _is_exact(self) -> Array:
        """Which of the estimates no replicate moves."""
        return np.asarray(self._inference.bse <= self._resolution)

    def _legible(self, alpha: float, method: str | None) -> PrintedFrame:
        """The summary frame as it is printed."""
        frame = self.summary_frame(alpha, method)
        with silence():  # the frame has given any warnings
            used, how = self._inference.under(method)
        return legible(frame, used, how, self._keys, self._resolution, null=1 if self._scale else 0)

    def _columns(self, frame: pd.DataFrame) -> dict[tuple[Any, ...], pd.DataFrame]:
        """Each column's part of a summary frame, by its entry on each axis."""
        size = len(self._keys)
        return {
            column: frame.iloc[k * size : (k + 1) * size].set_axis(self._labels)
            for k, column in enumerate(product(*self._axes.values()))
        }

    def _title(self, column: tuple[Any, ...]) -> str:
        """The title of one column's table."""
        words = self._column or column_in_words(self._axes, column)
        return ": ".join(filter(None, [self._answer.title, words]))

    def _tables_and_notes(self, alpha: float, method: str | None) -> TablesAndNotes:
        """The summary's tables, and the notes on cells that are blank or that seem to disagree."""
        shown, shares = self._legible(alpha, method), self._inference.shares[: len(self._keys)]
        tables = []
        for column, frame in self._columns(shown.frame).items():
            title = ": ".join(filter(None, [self._answer.heading, self._title(column)]))
            tables.append(inference_table(frame, alpha, title, shares))

        with silence():  # the frame has given any warnings
            tests = self._inference.tests(method).set_axis(list(map(in_words, self._index)))
        disagreements = disagreement(tests[~shown.exact], name_of_statistic(shown.frame))
        return tables, [*disagreements, *shown.notes]

    @gathering()
    def summary(self, alpha: float = 0.05, method: str | None = None) -> Report:
        """The estimates in tables, with notes on what they mean.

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
        >>> result.threefold().summary().tables[0].title
        'Threefold decomposition for y'
        """
        tables, notes = self._tables_and_notes(alpha, method)
        inference = self._inference
        if isinstance(inference, PooledInference):
            names = map(in_words, self._index)
            figures = zip(names, inference.df, inference.missing_information, strict=True)
            rows = [[name, fixed(df, 1), fixed(missing)] for name, df, missing in figures]
            tables.append(SummaryTable(["", "df", "missing information"], rows))
        return Report(tables, [*self._answer.notes, *notes])

    def plot(
        self, *, ax: "Axes | None" = None, alpha: float = 0.05, method: str | None = None
    ) -> "Figure":
        """Draw the estimates with their intervals.

        Those of a continuous treatment at several values are drawn against the dose.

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
        >>> figure = result.threefold().plot()
        >>> [label.get_text() for label in figure.axes[0].get_yticklabels()]
        ['endowments', 'via x1', 'coefficients', 'interaction', 'total']
        >>> plt.close(figure)
        """
        from stmediation.report.plots import effects  # matplotlib loads on first use

        # A policy's two means are levels, beside which its changes would be too small to see.
        drawn = {
            key: k
            for k, key in enumerate(self._keys)
            if key.kind not in (Kind.CONTROL, Kind.TREATED)
        }
        columns = self._columns(self.summary_frame(alpha, method))
        blocks, frames = by_block(drawn), {}
        for column, frame in columns.items():
            for block, rows in blocks.items():
                words = block_in_words(block)
                if block[0] is not None:  # a legend of bare levels would not say of what
                    words[0] = f"{self._outline.treatment.name} = {words[0]}"
                words += [self._title(column)] if len(columns) > 1 else []
                frames[": ".join(words)] = frame.iloc[list(rows.values())].set_axis(list(rows))

        several_doses = self._outline.treatment.varying and len({arm for arm, _ in blocks}) > 1
        plain_split = INDIRECT.in_arm(self._keys[0].arm) in self._keys and not self._scale
        if several_doses and len(columns) == 1 and plain_split:
            return effects.plot_doses(self._outline, list(frames.values()), alpha, ax)
        return effects.plot_effects(self._outline, frames, alpha, ax, self._scale)

    # Columns, and other packages' tables

    def __getitem__(self, column: Any) -> "Estimates":
        """One column of ``params``, as estimates of its own. ``summary_col`` takes those."""
        across = self._across
        if across is None or column not in list(across):
            known = "no columns: look in params" if across is None else f"{listing(across, 10)}"
            raise UnknownColumnError(f"{column!r} is not a column. These estimates have {known}.")
        number, size = list(across).index(column), len(self._keys)
        entries = list(product(*self._axes.values()))[number]
        inference = self._inference.at(np.arange(number * size, (number + 1) * size))
        answer = replace(self._answer, inference=inference, axes={}, title="", unit_tables={})
        one, found = Estimates(self._origin, answer), self._facts(entries)
        one._column = column_in_words(self._axes, entries)
        one._facts_kept = {(): found}
        one.nobs = found.get("Units in subgroup", found["N"])
        return one

    def __iter__(self) -> Iterator["Estimates"]:
        """Each column as estimates of its own, as in ``summary_col(list(estimates))``."""
        across = self._across
        return iter([self] if across is None else [self[column] for column in across])

    @property
    def model(self) -> "Mediation":
        """The model that was fitted. Its ``exog_names`` are the labels of these estimates."""
        model, names = cast("Mediation", self._origin.model), labels(self._keys)
        # summary_col reads its rows' names and its heading here.
        outcome = self._facts_kept.get((), {}).get("Outcome", self.endog_names)
        heading = f"{outcome}, {self._column}" if self._column else outcome
        heading = other_tables.for_summary_col(heading)
        rows = other_tables.numbered(map(other_tables.for_summary_col, names))
        if model.exog_names == names == rows and model.endog_names == heading:
            return model
        model = copy(model)
        model.exog_names = names
        model.endog_names = heading
        vars(model)["data"] = SimpleNamespace(param_names=rows)
        return model

    @cached_property
    def _facts_by_method(self) -> dict[str, Facts]:
        (comparison,) = self._origin.estimand.every(ByMethod)
        resampler = self._analysis.resamples(self._origin.n_boot)
        return comparison.facts(self._analysis, resampler, list(self._axes[Aspect.METHODS]))

    def _facts(self, entries: tuple[Any, ...] = ()) -> Facts:
        """What a table says under the column that has these entries on the axes."""
        if self._facts_kept:
            return self._facts_kept[entries]
        analysis, entry = self._analysis, dict(zip(self._axes, entries, strict=False))
        if Aspect.METHODS in entry:
            found = dict(self._facts_by_method[entry[Aspect.METHODS]])
        else:
            found = facts(analysis.dataset, analysis.fit, analysis.resamples(self._origin.n_boot))
        if Aspect.SUBGROUPS in entry and (sizes := self._answer.subgroup_sizes) is not None:
            found["Units in subgroup"] = int(sizes.to_dict()[entry[Aspect.SUBGROUPS]])
        if self._scale:
            found["Scale"] = f"{self._scale}, tested against 1"
        if len(self._analyses) > 1:
            found["Std. errors"] = f"{len(self._analyses)} imputations"
        return found

    def to_list(self) -> list[other_tables.ETableColumn]:
        """A column of a table for each column of estimates. ``maketables.ETable`` calls this.

        It prints a standard error under each estimate, so the stars are from that error.

        Returns
        -------
        list
            One object for each column, with the attributes that maketables reads.

        Examples
        --------
        >>> import stmediation as stm
        >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
        >>> model = stm.Mediation("y ~ a", "x1", data, outcome="ols", transport="shift")
        >>> result = model.fit(n_boot=0)
        >>> [column.heading for column in result.compare("oaxaca").to_list()]
        ['transport', 'oaxaca']
        """
        columns, shown = [], without_rounding(self.summary_frame(0.05, "normal"), self._resolution)
        kept = [self._answer.shows_shares or not key.is_share for key in self._keys]
        keys = list(compress(self._keys, kept))
        for entries, frame in self._columns(shown).items():
            found = dict(self._facts(entries))
            outcome = found.pop("Outcome", self.endog_names)  # a variant may have its own
            heading = self._column or column_in_words(self._axes, entries)
            column = other_tables.ETableColumn.of_effects(
                frame[kept], keys, outcome, heading, found
            )
            columns.append(column)
        return columns

    @property
    def default_model_infos(self) -> dict[str, Any]:
        """The rows that statsmodels' ``summary_col`` puts under the estimates."""
        found = {name: value for name, value in self._facts().items() if name != "Outcome"}
        return other_tables.model_infos(found)

    # Further questions

    def _ask(self, estimand: Estimand, n_boot: int | None) -> "Estimates":
        """The estimates of an estimand around this one's, in the class that shows it."""
        origin = self._origin
        estimand = estimand.after(origin.estimand)
        analyses = tuple(analysis.branch() for analysis in self._analyses)
        n_boot = origin.n_boot if n_boot is None else n_boot
        return self._from(replace(origin, analyses=analyses, estimand=estimand, n_boot=n_boot))

    @gathering()
    def _from(self, origin: Origin) -> "Estimates":
        if self._column:
            raise MediationError(
                f"These estimates are the one column {self._column!r}. Call the method on all the "
                "columns, and pick one afterwards."
            )
        return origin.estimates()

    @gathering()
    def contrast(self, treated: Any, control: Any = None) -> Self:
        """The same effects for any two of the fitted levels, on the same population and resamples.

        Parameters
        ----------
        treated, control
            Levels of the treatment. By default the control is the fit's.

        Returns
        -------
        Estimates
            Of the same kind as these, for the one pair. Their labels name no level.

        Examples
        --------
        >>> import stmediation as stm
        >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
        >>> data["arm"] = data.index % 3
        >>> model = stm.Mediation("y ~ arm", "x1", data, control=0, outcome="ols")
        >>> result = model.fit(n_boot=0)
        >>> gap = result.params["2: total"] - result.params["1: total"]
        >>> bool(abs(result.contrast(2, 1).params["total"] - gap) < 1e-9)
        True
        """
        analyses = tuple(analysis.comparing(treated, control) for analysis in self._analyses)
        return cast(Self, self._from(replace(self._origin, analyses=analyses)))

    def by(self, column: Any, *, n_boot: int | None = None) -> "SubgroupEffects":
        """The effects within subgroups, with tests of whether they differ.

        The models are refitted with the subgroup as a covariate, which is taken to precede the
        treatment. Each subgroup has its own effects of the treatment and its own slopes on the
        mediators, and none is shrunk toward the others. By the values of a mediator, the treatment
        or the outcome, the fit's own unit effects are averaged.

        Parameters
        ----------
        column : str, array or list of str
            The subgroup of each row of the data: a column, or an expression such as
            ``"age > 40"``. Several give their combinations.
        n_boot : int, optional
            The number of replicates. By default that of the fit, whose resamples they use.

        Returns
        -------
        SubgroupEffects
            With a column for each subgroup.

        Examples
        --------
        >>> import stmediation as stm
        >>> data = stm.datasets.load_compas()
        >>> result = stm.Mediation("recid ~ race | sex", "age", data).fit(n_boot=0)
        >>> result.by("sex").params.columns.tolist()
        ['Female', 'Male']
        """
        scope = scope_of_columns(self._analysis.dataset.frame, column, callers_scope())
        return cast("SubgroupEffects", self._ask(BySubgroup(copy(column), scope), n_boot))

    def compare(self, *methods: Any, n_boot: int | None = None, **variants: Any) -> "Comparison":
        """Set other decompositions beside this one, on the same rows and resamples.

        Parameters
        ----------
        *methods : str, object or dict
            "linear_sem", "oaxaca", "doubly_robust", or anything that ``transport=`` takes.
            With no method or variant, the first two. With instruments, "2sls" and "no_instruments"
            take the place of the three, and are the default.
        n_boot : int, optional
            The number of replicates. By default that of the fit.
        **variants : dict
            Variants of the model, each a dict of the arguments that differ, as in
            ``linear=dict(outcome="ols")``.

        Returns
        -------
        Comparison
            With a column for this fit, and one for each method and variant.

        References
        ----------
        Baron and Kenny (1986) for "linear_sem"; Oaxaca (1973) and Blinder (1973) for "oaxaca".

        Examples
        --------
        >>> import stmediation as stm
        >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
        >>> model = stm.Mediation("y ~ a", "x1", data, outcome="ols", transport="shift")
        >>> result = model.fit(n_boot=0)
        >>> result.compare().params.loc["indirect"].round(2).to_dict()
        {'transport': 0.33, 'linear_sem': 0.67, 'oaxaca': 0.33}
        """
        scope = scope_of_variants(self._analysis, variants, callers_scope())
        return cast("Comparison", self._ask(ByMethod(methods, variants, scope), n_boot))

    def distribution(self, *statistics: Any, n_boot: int | None = None) -> "Distribution":
        """The effects on quantiles, or on any statistic of the outcome's distribution.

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
            With a column for each statistic.

        References
        ----------
        Fortin, Lemieux and Firpo (2011).

        Examples
        --------
        >>> import stmediation as stm
        >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
        >>> model = stm.Mediation("y ~ a", "x1", data, outcome="ols", transport="shift")
        >>> result = model.fit(n_boot=0)
        >>> result.distribution(0.5, "q90-q10", "sd").params.columns.tolist()
        ['q50', 'q90-q10', 'sd']
        """
        return cast("Distribution", self._ask(OnDistribution(statistics), n_boot))

    def event_study(
        self, *, window: tuple[int, int] | None = None, n_boot: int | None = None
    ) -> "EventStudy":
        """Under ``staggered()``, the effects in each period since adoption, with placebos.

        Parameters
        ----------
        window : (int, int), optional
            The first and the last period, as in ``(-5, 10)``. Earlier and later ones are pooled
            into those two. By default every period stands alone.
        n_boot : int, optional
            The number of replicates. By default that of the fit, whose resamples they use.

        Returns
        -------
        EventStudy
            With a column for each period.

        References
        ----------
        Borusyak, Jaravel and Spiess (2024); Gardner (2022).

        Examples
        --------
        >>> import numpy as np
        >>> import stmediation as stm
        >>> unit, year = np.divmod(np.arange(4000), 4)
        >>> post = year >= 2 + unit % 3  # a third of the units never adopt
        >>> noise = np.random.default_rng(0).normal(size=(2, 4000))
        >>> m = unit % 7 + post * (year - 1 - unit % 3) + noise[0]
        >>> data = {"unit": unit, "year": year, "post": post, "m": m, "y": m + noise[1]}
        >>> model = stm.Mediation("y ~ staggered(post) | 1 | unit + year", "m", data)
        >>> model.fit(n_boot=0).event_study().params.loc["indirect"].round().abs().to_dict()
        {-3: 0.0, -2: 0.0, -1: 0.0, 0: 1.0, 1: 2.0}
        >>> model.fit(n_boot=0).event_study(window=(-2, 0)).nobs.to_dict()
        {-2: 1000, -1: 667, 0: 1001}
        """
        periods = periods_of(self._analysis.fit, window)
        return cast("EventStudy", self._ask(ByPeriod(periods), n_boot))

    def intervene(
        self,
        policy: Mapping[str, Any] | None = None,
        *,
        control: Mapping[str, Any] | None = None,
        treated: Mapping[str, Any] | None = None,
        n_boot: int | None = None,
    ) -> "Intervention":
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
            The two means and their gap, and the change in each.

        References
        ----------
        Robins (1986); Lundberg (2024).

        Examples
        --------
        >>> import stmediation as stm
        >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
        >>> model = stm.Mediation("y ~ a", "x1", data, outcome="ols", transport="shift")
        >>> result = model.fit(n_boot=0)
        >>> controlled = result.intervene({"x1": 0})
        >>> controlled.params[["control", "treated", "gap"]].round(2).tolist()
        [0.14, 2.76, 2.62]
        """
        effects = PolicyEffects(copy(policy), copy(control), copy(treated))
        return cast("Intervention", self._ask(effects, n_boot))

    def interventional(
        self, mediators: str | Sequence[str], *, n_boot: int | None = None
    ) -> "Estimates":
        """Randomised interventional effects, which allow confounders that the treatment affects.

        G(b) is a draw of the named mediators from their joint law under the level b, given the
        covariates alone. In Y(a, G(b)) all else follows the level a, and descendants follow the
        draw. With the control as reference, ``indirect`` is Y(0, G(1)) - Y(0, G(0)) and ``direct``
        is Y(1, G(1)) - Y(0, G(1)). ``total`` is their sum, and need not be the fit's total. No unit
        need keep its rank, and the estimates do not depend on ``rng``.

        Parameters
        ----------
        mediators : str or list of str
            The mediators that are drawn together. Put the confounders in the DAG as their parents,
            and do not name them here.
        n_boot : int, optional
            The number of replicates. By default that of the fit, whose resamples they use.

        Returns
        -------
        Estimates
            With the labels ``indirect``, ``direct``, ``total`` and ``share_mediated``.

        References
        ----------
        VanderWeele, Vansteelandt and Robins (2014).

        Examples
        --------
        >>> import numpy as np
        >>> import stmediation as stm
        >>> a, e = np.arange(20_000) % 2, np.random.default_rng(0).normal(size=(3, 20_000))
        >>> data = {"a": a, "L": a + e[0]}
        >>> data["M"] = a + data["L"] + e[1]
        >>> data["y"] = 2 * a + data["L"] + data["M"] + e[2]
        >>> result = stm.Mediation("y ~ a", "M ~ L", data, outcome="ols").fit(n_boot=0)
        >>> result.interventional("M").params[["indirect", "direct"]].round(1).tolist()
        [2.0, 3.0]
        """
        return self._ask(InterventionalEffects.of_names(mediators), n_boot)

    def paths(self, *paths: Any, n_boot: int | None = None) -> "Paths":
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
            With a row for each path.

        References
        ----------
        Avin, Shpitser and Pearl (2005).

        Examples
        --------
        >>> import stmediation as stm
        >>> data = stm.datasets.load_compas()
        >>> result = stm.Mediation("recid ~ race", "priors ~ age", data).fit(n_boot=0)
        >>> result.paths("age -> priors").params.index.tolist()
        ['race -> age -> priors -> recid', 'together']
        """
        return cast("Paths", self._ask(PathEffects(paths), n_boot))

    def ratios(self, odds: bool = False, *, n_boot: int | None = None) -> "Estimates":
        """The effects as risk, rate or odds ratios, which multiply to the total.

        Each is the ratio of two worlds' mean outcomes over the population, so no outcome need be
        rare. Tests are against 1, and normal intervals are on the log scale. ``share_mediated`` is
        the proportion mediated: the share of the difference in those means, or in their odds.

        Parameters
        ----------
        odds : bool
            Divide the odds of the means, which must lie between 0 and 1.
        n_boot : int, optional
            The number of replicates. By default that of the fit, whose resamples they use.

        Returns
        -------
        Estimates
            With the same labels.

        References
        ----------
        VanderWeele and Vansteelandt (2010).

        Examples
        --------
        >>> import stmediation as stm
        >>> data = stm.datasets.load_compas()
        >>> result = stm.Mediation("recid ~ race", "age", data).fit(n_boot=0)
        >>> ratios = result.ratios().params
        >>> bool(abs(ratios["indirect"] * ratios["direct"] - ratios["total"]) < 1e-9)
        True
        """
        return self._ask(Ratios(odds), n_boot)

    def threefold(self, *, n_boot: int | None = None) -> "Estimates":
        """The threefold Oaxaca-Blinder split, for any outcome model, with the control as base.

        The rows are ``endowments``, ``coefficients``, ``interaction`` and ``total``, and then each
        mediator's part of the endowments.

        Parameters
        ----------
        n_boot : int, optional
            The number of replicates. By default that of the fit, whose resamples they use.

        Returns
        -------
        Estimates

        References
        ----------
        Jann (2008).

        Examples
        --------
        >>> import stmediation as stm
        >>> data = stm.datasets.load_compas()
        >>> result = stm.Mediation("recid ~ race", "age", data).fit(n_boot=0)
        >>> result.threefold().params.index.tolist()
        ['endowments', 'coefficients', 'interaction', 'total', 'endowments[age]']
        """
        return self._ask(Threefold(), n_boot)

    def four_way(self, at: Mapping[str, Any], *, n_boot: int | None = None) -> "Estimates":
        """The split into parts due to mediation, to interaction, to both and to neither.

        The rows are ``controlled_direct``, ``reference_interaction``, ``mediated_interaction``,
        ``pure_indirect`` and ``total``.

        Parameters
        ----------
        at : dict
            By mediator, the value at which the controlled direct effect fixes it. Mediators that
            are not named follow the treatment and their parents, and count as part of its effect.
        n_boot : int, optional
            The number of replicates. By default that of the fit, whose resamples they use.

        Returns
        -------
        Estimates

        References
        ----------
        VanderWeele (2014).

        Examples
        --------
        >>> import stmediation as stm
        >>> data = stm.datasets.load_compas()
        >>> result = stm.Mediation("recid ~ race", "priors", data).fit(n_boot=0)
        >>> parts = result.four_way({"priors": 0}).params
        >>> bool(abs(parts.iloc[:4].sum() - result.params["total"]) < 1e-9)
        True
        """
        return self._ask(FourWay(copy(at)), n_boot)

    def project(
        self, terms: str, effect: str = "indirect", *, n_boot: int | None = None
    ) -> "Estimates":
        """The weighted least-squares regression of the units' effects on some terms.

        The models are first refitted with the terms as covariates, which are taken to precede the
        treatment. Their products with the treatment and with the mediators are not shrunk. A term
        in a mediator, the treatment or the outcome is only a regressor, at its observed values.

        Parameters
        ----------
        terms : str
            Columns of the data, as on the right of a formula: ``"age + C(sex)"``. They need not
            be in the model.
        effect : str
            A column of ``unit_effects``.
        n_boot : int, optional
            The number of replicates. By default that of the fit, whose resamples they use.

        Returns
        -------
        Estimates
            With statsmodels' labels. The slopes are indices of moderated mediation.

        References
        ----------
        Hayes (2015).

        Examples
        --------
        >>> import stmediation as stm
        >>> data = stm.datasets.load_compas()
        >>> result = stm.Mediation("recid ~ race | sex", "age", data).fit(n_boot=0)
        >>> result.project("C(sex)").params.index.tolist()
        ['Intercept', 'C(sex)[T.Male]']
        """
        if self._origin.estimand.questions:
            raise _not_of_one_fit("project")
        scope = scope_of_terms(self._analysis.dataset.frame, terms, callers_scope())
        return self._ask(Projection(terms, effect, scope), n_boot)

    def sensitivity(
        self,
        outcome_r2: float | None = None,
        mediator_r2: float | None = None,
        treatment_r2: float | None = None,
        *,
        rho: float = 1.0,
        benchmark: Any = None,
        kd: float | Sequence[float] = 1.0,
        ky: float | Sequence[float] | None = None,
    ) -> Sensitivity:
        """Bound the effects under an unobserved confounder of a given strength.

        Parameters
        ----------
        outcome_r2 : float, optional
            The share of the outcome's residual variance that it explains. By default 0.03.
        mediator_r2 : float, optional
            Its share of the mediators' residual variance. By default as much.
        treatment_r2 : float, optional
            In place of that, its share of the treatment's.
        rho : float
            How well its effects on the two line up. 1 is the worst case.
        benchmark : str, list or dict, optional
            Covariates for it to be as strong as. A list within the list is one benchmark of several
            covariates together, and a dict names such groups. Unless shares are passed too, the
            strongest benchmark gives the bounds.
        kd : float or list of float
            How many times as much as each benchmark it explains of the mediators or the treatment,
            as in R's sensemakr.
        ky : float or list of float, optional
            The same for the outcome. By default `kd`.

        Returns
        -------
        Sensitivity
            The bounds, and the strength at which each effect would vanish.

        References
        ----------
        Cinelli and Hazlett (2020); Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis (2022).

        Examples
        --------
        >>> import stmediation as stm
        >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
        >>> model = stm.Mediation("y ~ a", "x1", data, outcome="ols", transport="shift")
        >>> result = model.fit(n_boot=0)
        >>> bounds = result.sensitivity(outcome_r2=0.1).bounds
        >>> bounds.loc["indirect", ["lower", "estimate", "upper"]].round(2).tolist()
        [0.27, 0.33, 0.38]
        """
        confounder = Confounder(outcome_r2, mediator_r2, treatment_r2, rho, benchmark, kd, ky)
        return sensitivity(self._analyses, confounder.after(self._origin.estimand))

    def combine(self, groups: Mapping[str, Any]) -> Self:
        """The effects, with some mediators' rows summed into one row for each group of them.

        Parameters
        ----------
        groups : dict
            For each new name, a list of mediators or a pattern, as in
            ``{"schooling": ["educ", "gpa"], "occupation": "occ*"}``.

        Returns
        -------
        Estimates
            Of the same kind as these. The errors of the sums come from the same replicates.

        Examples
        --------
        >>> import stmediation as stm
        >>> data = stm.datasets.load_compas()
        >>> result = stm.Mediation("recid ~ race", "priors ~ age", data).fit(n_boot=0)
        >>> result.combine({"history": ["age", "priors"]}).params.index.tolist()
        ['indirect', 'direct', 'total', 'indirect[history]', 'share_mediated']
        """
        estimand = Combined(copy(groups), of=self._origin.estimand)
        combined = copy(self)
        combined._answer = estimand.summed(self._answer)
        combined._origin = replace(self._origin, estimand=estimand)
        return combined

    # Imputations, and storage

    def _check_same_rows(self, others: Sequence[Self]) -> None:
        """Refuse other imputations' estimates that do not line up with these."""
        if any(each._column != self._column for each in others):
            raise MediationError(
                "These are different columns of estimates, such as subgroups. Give pool the same "
                "estimates from each imputed frame."
            )
        if any(not each._index.equals(self._index) for each in others):
            raise MediationError(
                "The imputations have different subgroups or effects, so they cannot be pooled. "
                "Merge the subgroups that some of them lack."
            )

    def _pooled_with(self, others: Sequence[Self]) -> "Estimates":
        """These estimates and those of the other imputations, by Rubin's rules."""
        self._check_same_rows(others)
        every, complete_df = [self, *others], self._analysis.resampler.complete_df
        inferences = [each._inference for each in every]
        inference = pooled_effects(inferences, layout_of(self._keys), complete_df)
        note = f"{len(every)} fits are pooled by Rubin's rules. Intervals and tests use the t law."
        unit_tables = {
            name: by_imputation([each._unit_table(name) for each in every])
            for name in self._answer.unit_tables
        }
        pooled = copy(self)
        pooled._origin = replace(self._origin, analyses=tuple(each._analysis for each in every))
        pooled._answer = replace(
            self._answer,
            inference=inference,
            notes=[*self._answer.notes, note],
            unit_tables=unit_tables,
        )
        return pooled

    def remove_data(self) -> None:
        """Remove the rows, in place, so that a pickle is small and holds nobody's values.

        The estimates, draws, intervals, tests, summaries, tables and ``plot()`` stay. Whatever
        refits or is of the units is refused from then on, and so are "bca" and "jackknife"
        intervals, unless they are the fit's default. Other results of the same model keep their
        rows. With few clusters the bootstrap is run now, for ``draws``.

        Examples
        --------
        >>> import pickle
        >>> import stmediation as stm
        >>> result = stm.Mediation("recid ~ race", "age", stm.datasets.load_compas()).fit(n_boot=0)
        >>> before = str(result.summary())
        >>> result.remove_data()
        >>> str(pickle.loads(pickle.dumps(result)).summary()) == before
        True
        """
        if not self._origin.analyses:
            return
        self._answer = replace(
            self._answer, inference=self._inference.without_data(), unit_tables={}
        )
        self._keep_descriptions()
        # The estimand goes too, since its arguments may hold columns. The answer has its titles.
        model = _ModelWithoutData(self._origin.model.endog_names, self._origin.model.exog_names)
        self._origin = replace(self._origin, model=model, analyses=(), estimand=NaturalEffects())
        for name in _OF_UNITS:
            vars(self).pop(name, None)

    def _keep_descriptions(self) -> None:
        """Work out, while there are rows, all that summaries and tables will say of the fit."""
        columns = [(), *product(*self._axes.values())]
        self._facts_kept = {entries: self._facts(entries) for entries in columns}


def _not_of_one_fit(name: str) -> UnavailableError:
    return UnavailableError(
        f"{name} describes the units or the models of one fit, and these are pooled "
        "or derived estimates. Take it from a result of fit()."
    )
