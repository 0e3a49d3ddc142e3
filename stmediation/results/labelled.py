"""Labelled estimates with their replicates: their tables, intervals, tests and plot."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.effects.keys import INDIRECT, Key, Kind, by_block, labels
from stmediation.effects.scales import Scale
from stmediation.inference.intervals import Inference, exponentiated, exponentiated_frame, slopes
from stmediation.inference.pooling import PooledInference
from stmediation.report.legible import Legible, legible
from stmediation.report.notes import disagreement
from stmediation.report.outline import Outline
from stmediation.report.tables import (
    Printable,
    Report,
    SummaryTable,
    fixed,
    inference_table,
    name_of_statistic,
)
from stmediation.report.words import block_in_words
from stmediation.results import contrasts
from stmediation.results.axes import Axis, as_label, column_in_words, in_words, product_index
from stmediation.warning import gathering, silence

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Labelled(Printable):
    """`inference` has the estimate of every key, for each combination of the `axes` in turn."""

    def __init__(
        self,
        outline: Outline,
        inference: Inference,
        keys: Sequence[Key],
        axes: Mapping[Axis, pd.Index],
        notes: Iterable[str],
        scale: Scale | None = None,
    ) -> None:
        self._outline, self._inference, self._notes = outline, inference, list(notes)
        self._keys, self._axes = list(keys), axes
        self._scale = scale
        self._inference = inference.without_rounding(self._resolution)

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

    def _along(self, axis: Axis) -> pd.DataFrame:
        """Where each estimate is among them all, with this axis across and all else down."""
        shape = [*map(len, self._axes.values()), len(self._keys)]
        positions = np.arange(np.prod(shape)).reshape(shape)
        positions = np.moveaxis(positions, list(self._axes).index(axis), -1)
        down = self._with_labels(index for each, index in self._axes.items() if each != axis)
        return pd.DataFrame(positions.reshape(len(down), -1), down, self._axes[axis])

    def _effects_along(self, axis: Axis) -> pd.DataFrame:
        """The same without the shares."""
        positions = self._along(axis)
        is_share = self._inference.shares[positions.to_numpy()[:, 0]]
        return pd.DataFrame(positions[~is_share])

    def _shaped(self, values: Array) -> Any:
        if (across := self._across) is None:
            return pd.Series(values, self._labels, copy=True)
        return pd.DataFrame(values.reshape(len(across), -1).T, self._labels, across, copy=True)

    @property
    def params(self) -> Any:
        """The estimates."""
        return self._shaped(exponentiated(self._inference.point, self._logged))

    @property
    def bse(self) -> Any:
        """Their standard errors."""
        return self._shaped(self._shown(self._inference)[1])

    @property
    def tvalues(self) -> Any:
        """Estimates over standard errors, on the log scale for ratios.

        A share has none, and nor has an estimate that is the same in every replicate.
        """
        return self._shaped(self._inference.z)

    @property
    def pvalues(self) -> Any:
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

    def _hypotheses(self, r_matrix: Any, cov_p: Any) -> contrasts.Hypotheses:
        logged = bool(self._scale)
        return contrasts.Hypotheses(r_matrix, self._names, self._inference, cov_p, logged=logged)

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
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
    ) -> Any:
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

    @property
    def _sizes(self) -> Array:
        """For each estimate, the magnitude of the numbers that it is computed from."""
        inference = self._inference
        has_no_unit = inference.shares | self._logged
        own = np.where(has_no_unit | ~np.isfinite(inference.point), 0, np.abs(inference.point))
        largest = own.reshape(-1, len(self._keys)).max(axis=1).repeat(len(self._keys))
        if Axis.STATISTICS not in self._axes:  # a statistic need not have the outcome's unit
            largest = np.maximum(largest, self._outline.outcome_std)
        return np.where(has_no_unit, 1.0, largest)

    @property
    def _resolution(self) -> Array:
        """For each estimate, the size of its rounding error."""
        return self._outline.rounding * self._sizes

    @property
    def _is_exact(self) -> Array:
        """Which of the estimates no replicate moves."""
        return np.asarray(self._inference.bse <= self._resolution)

    def _legible(self, alpha: float, method: str | None) -> Legible:
        """The summary frame as it is printed."""
        frame = self.summary_frame(alpha, method)
        with silence():  # the frame has given any
            used, how = self._inference.under(method)
        return legible(frame, used, how, self._keys, self._resolution, null=1 if self._scale else 0)

    def _columns(self, frame: pd.DataFrame) -> dict[tuple[Any, ...], pd.DataFrame]:
        """Each column's part of a summary frame, by its entry on each axis."""
        size = len(self._keys)
        return {
            column: frame.iloc[k * size : (k + 1) * size].set_axis(self._labels)
            for k, column in enumerate(product(*self._axes.values()))
        }

    @property
    def _heading(self) -> str:
        """What stands before every table's title."""
        return ""

    def _title(self, column: tuple[Any, ...]) -> str:
        """The title of one column's table."""
        return column_in_words(self._axes, column)

    def _tables(self, alpha: float, method: str | None) -> Iterator[SummaryTable]:
        shares = self._inference.shares[: len(self._keys)]
        for column, frame in self._columns(self._legible(alpha, method).frame).items():
            title = ": ".join(filter(None, [self._heading, self._title(column)]))
            yield inference_table(frame, alpha, title, shares)

    def _notes_on_tables(self, alpha: float, method: str | None) -> list[str]:
        """The notes on cells that are blank, or that seem to disagree."""
        shown = self._legible(alpha, method)
        tests = self._inference.tests(method).set_axis(list(map(in_words, self._index)))
        return [*disagreement(tests[~shown.exact], name_of_statistic(shown.frame)), *shown.notes]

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
        tables, inference = list(self._tables(alpha, method)), self._inference
        if isinstance(inference, PooledInference):
            names = map(in_words, self._index)
            figures = zip(names, inference.df, inference.missing_information, strict=True)
            rows = [[name, fixed(df, 1), fixed(missing)] for name, df, missing in figures]
            tables.append(SummaryTable(["", "df", "missing information"], rows))
        with silence():  # the tables have given any
            return Report(tables, [*self._notes, *self._notes_on_tables(alpha, method)])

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
