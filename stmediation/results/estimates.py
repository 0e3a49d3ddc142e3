"""Labelled estimates with their replicates: what the result and its methods' returns all are."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.data.sample import Sample
from stmediation.effects.estimands import SHARE, by_prefix, is_label, prefixed
from stmediation.inference.intervals import USUAL, Inference
from stmediation.report.notes import disagreement
from stmediation.report.tables.layouts import inference_table
from stmediation.report.tables.report import Printable, Report, Table
from stmediation.results import contrasts
from stmediation.results.combine import combined_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Estimates(Printable):
    """Effects by label, with standard errors, intervals and tests.

    Where there are several columns of them, such as subgroups or methods, ``params`` and its like
    have the labels down and those across, and the other tables are indexed by both.
    """

    _not_drawn: tuple[str, ...] = ()

    def __init__(
        self,
        sample: Sample,
        inference: Inference,
        labels: Sequence[str],
        across: pd.Index | None = None,
        notes: Iterable[str] = (),
    ) -> None:
        self._sample, self._inference, self._notes = sample, inference, list(notes)
        self._labels, self._across = pd.Index(labels), across
        self._effects = pd.Index([k for k in labels if not is_label(k, SHARE)])
        self._index = self._labels if across is None else product_index(across, labels)

    def _shaped(self, values: Array) -> Any:
        if self._across is None:
            return pd.Series(values, self._labels, copy=True)
        table = values.reshape(len(self._across), -1).T
        return pd.DataFrame(table, self._labels, self._across, copy=True)

    @property
    def params(self) -> Any:
        """The estimates."""
        return self._shaped(self._inference.point)

    @property
    def bse(self) -> Any:
        """Their standard errors."""
        return self._shaped(self._inference.bse)

    @property
    def tvalues(self) -> Any:
        """Estimates over standard errors. The share, a ratio, has none."""
        return self._shaped(self._inference.z)

    @property
    def pvalues(self) -> Any:
        """The least alpha at which each default interval leaves out zero."""
        return self._shaped(self._inference.pvalues(USUAL))

    def conf_int(self, alpha: float = 0.05, method: str = USUAL) -> pd.DataFrame:
        """Confidence intervals, in the columns ``lower`` and ``upper``.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        method : {"percentile", "bc", "bca", "basic", "normal", "jackknife"}
            How they are made from the draws. The first use of "bca" or "jackknife" runs a
            jackknife. With replicate weights or two-way clusters the default is a t interval.
        """
        return self.summary_frame(alpha, method)[["lower", "upper"]]

    def summary_frame(self, alpha: float = 0.05, method: str = USUAL) -> pd.DataFrame:
        """The summary's numbers: estimate, std_err, z, pvalue, lower and upper.

        The arguments are those of :meth:`conf_int`, and the p-values follow the method.
        """
        return self._inference.frame(self._index, alpha, method)

    @property
    def draws(self) -> pd.DataFrame:
        """The replicates that succeeded, indexed by their number."""
        kept = np.flatnonzero(np.isfinite(self._inference.draws).any(axis=1))
        return pd.DataFrame(self._inference.draws[kept], index=kept, columns=self._index)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates."""
        return pd.DataFrame(self._inference.covariance(), self._index, self._index)

    def t_test(self, r_matrix: Any) -> Any:
        """Test linear hypotheses on the effects, with the normal law or the design's t law.

        Parameters
        ----------
        r_matrix : str, array or tuple
            As in statsmodels: text such as ``"indirect[age] = indirect[priors]"``, a matrix
            with one column a label, or a pair of such a matrix and the values under the null.
            Across columns a label is written as ``"Female: indirect"``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return contrasts.t_test(r_matrix, self._names, self._inference)

    def wald_test(self, r_matrix: Any) -> Any:
        """Test linear hypotheses jointly, as in ``"indirect[age] = 0, indirect[priors] = 0"``.

        The argument is that of :meth:`t_test`. A hypothesis that the others imply does not count
        in the degrees of freedom.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return contrasts.wald_test(r_matrix, self._names, self._inference)

    @property
    def _names(self) -> list[str]:
        return [
            k if self._across is None else f"{', '.join(map(str, k[:-1]))}: {k[-1]}"
            for k in self._index
        ]

    def combine(self, groups: Mapping[str, Any]) -> "Estimates":
        """The effects, with some mediators' rows summed into one row for each group of them.

        Parameters
        ----------
        groups : dict
            For each new name, a list of mediators or a pattern, as in
            ``{"schooling": ["educ", "gpa"], "occupation": "occ*"}``.
        """
        size = len(self._labels)
        places = by_prefix(self._sample, {label: k for k, label in enumerate(self._labels)})
        sums = prefixed({prefix: combined_labels(each, groups) for prefix, each in places.items()})
        starts = range(0, len(self._index), size)
        inference = self._inference.summed([np.add(at, k) for k in starts for at in sums.values()])
        combined = Estimates(self._sample, inference, list(sums), self._across)
        combined._notes = [
            f"{label} is the sum of {', '.join(self._labels[at])}."
            for label, at in sums.items()
            if [label] != list(self._labels[at])
        ]
        return combined

    def _columns(self, alpha: float, method: str) -> dict[Any, pd.DataFrame]:
        """The summary frame of each column."""
        frame, size = self.summary_frame(alpha, method), len(self._labels)
        return {
            key: frame.iloc[k * size : (k + 1) * size].set_axis(self._labels)
            for k, key in enumerate([""] if self._across is None else self._across)
        }

    def _tables(self, alpha: float, method: str) -> Iterator[Table]:
        for key, frame in self._columns(alpha, method).items():
            yield inference_table(frame, alpha, self._title(key))

    def _title(self, key: Any) -> str:
        return str(key)

    def summary(self, alpha: float = 0.05, method: str = USUAL) -> Report:
        """A statsmodels Summary, with ``as_text``, ``as_latex``, ``as_html`` and ``as_csv``.

        The arguments are those of :meth:`conf_int`.
        """
        tables, frame = list(self._tables(alpha, method)), self._inference.tests(method)
        return Report(tables, [*self._notes, *disagreement(frame.set_axis(self._names))])

    def plot(
        self, *, ax: "Axes | None" = None, alpha: float = 0.05, method: str = USUAL
    ) -> "Figure":
        """Draw the estimates with their intervals, in `ax` if it is given.

        Those of a continuous treatment at several values are drawn against the dose.
        """
        from stmediation.report.plots import curves, effects  # matplotlib loads on first use

        sample, columns = self._sample, self._columns(alpha, method)
        frames = {}
        for key, frame in columns.items():
            for prefix, rows in by_prefix(sample, dict(frame.iterrows())).items():  # type: ignore[arg-type]
                name = prefix + self._title(key) if len(columns) > 1 else prefix[:-2]
                frames[name] = pd.DataFrame(rows).T.drop(list(self._not_drawn))
        doses = sample.continuous and len(frames) == len(sample.pairs) > 1
        if doses and "indirect" in next(iter(frames.values())).index:
            return curves.plot_doses(sample, list(frames.values()), alpha, ax)
        return effects.plot_effects(sample, frames, alpha, ax)


def product_index(keys: pd.Index, labels: Sequence[str]) -> pd.MultiIndex:
    """Every label under every key. Levels stay in this order, so that look-ups need no sorting."""
    key, label = np.indices([len(keys), len(labels)]).reshape(2, -1)
    each = [pd.factorize(keys.get_level_values(k)) for k in range(keys.nlevels)]
    levels, codes = [*(list(x) for _, x in each), list(labels)], [*(x[key] for x, _ in each), label]
    return pd.MultiIndex(levels, [x.tolist() for x in codes], names=[*keys.names, "effect"])
