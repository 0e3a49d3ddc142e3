"""Bounds on the effects under a confounder that was not observed.

With S an effect's scale from `estimands.sensitivity`, the bounds are

    estimate +/- |rho| S sqrt(outcome_r2 r2 / (1 - r2)).

The robustness value is the share r = outcome_r2 = r2 at which a bound is zero (Cinelli and Hazlett,
2020). With f = estimate / (rho S), it solves r^2 / (1 - r) = f^2.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.data.sample import Sample
from stmediation.data.treatment import as_written
from stmediation.effects.keys import DIRECT, INDIRECT, TOTAL, labels
from stmediation.errors import check_choice
from stmediation.estimands.analysis import Analysis
from stmediation.estimands.base import Answer
from stmediation.estimands.sensitivity import Confounder
from stmediation.inference.intervals import Inference
from stmediation.inference.pooling import PooledInference
from stmediation.process import one_blas_thread
from stmediation.report.other_tables import ETableColumn
from stmediation.report.summary import Facts, facts
from stmediation.report.tables import Printable, Report, SummaryTable, fixed, scaled_to

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Sensitivity(Printable):
    """What a confounder could do to the effects, from :meth:`MediationResult.sensitivity`.

    Attributes
    ----------
    shares : DataFrame
        By effect, the two shares at which it is bounded.
    bounds : DataFrame
        By effect: the ``estimate``, its ``lower`` and ``upper`` bounds, and with sampling error
        ``ci_lower`` and ``ci_upper``, which are the outer ends of their 95% intervals.
    benchmarks : DataFrame
        By benchmark and effect: the shares of a confounder as strong, and its bounds.

    References
    ----------
    Cinelli and Hazlett (2020).

    Examples
    --------
    >>> import stmediation as stm
    >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
    >>> model = stm.Mediation("y ~ a", "x1", data, outcome="ols", transport="shift")
    >>> result = model.fit(n_boot=0)
    >>> round(float(result.sensitivity().robustness_value["indirect"]), 2)
    0.47
    """

    def __init__(
        self, sample: Sample, confounder: Confounder, answer: Answer, facts: Facts
    ) -> None:
        """`answer` is the confounder's estimate, in one analysis or pooled."""
        self._sample, self._confounder, self._facts = sample, confounder, facts
        self._inference, self._keys, self._notes = answer.inference, answer.keys, answer.notes
        benchmark_shares: dict[str, Array] = answer.details
        self._labels = pd.Index(labels(self._keys))
        self._point, self._scales = np.split(answer.inference.point, 2)

        self._strongest = None
        shares = np.tile([confounder.outcome_r2, confounder.r2], (len(self._keys), 1))
        if confounder.from_benchmark:
            bias = {name: self._bias_factor(*x.T).max() for name, x in benchmark_shares.items()}
            self._strongest = max(bias, key=bias.__getitem__)
            shares = benchmark_shares[self._strongest]
        self.shares = self._table_of_shares(shares)
        self.bounds = self._table_of_bounds(shares)

        self.benchmarks = pd.DataFrame()
        if benchmark_shares:
            tables = {
                name: self._table_of_shares(each).join(self._table_of_bounds(each))
                for name, each in benchmark_shares.items()
            }
            self.benchmarks = pd.concat(tables, names=["covariate", "effect"])

    def _bias_factor(self, outcome_r2: Any, r2: Any) -> Any:
        """The largest bias at these shares, as a multiple of S."""
        return abs(self._confounder.rho) * np.sqrt(outcome_r2 * r2 / (1 - r2))

    def _moved(self, factors: Any) -> Inference:
        """Return each effect plus a multiple of its bias scale S."""
        size = len(self._labels)
        return self._inference.of(
            lambda x: x[..., :size] + factors * x[..., size:], np.zeros(size, bool)
        )

    def _table_of_shares(self, shares: Array) -> pd.DataFrame:
        columns = ["outcome_r2", self._confounder.r2_name]
        return pd.DataFrame(shares, self._labels, columns, dtype=float)

    def _table_of_bounds(self, shares: Array) -> pd.DataFrame:
        factors = self._bias_factor(*shares.T)
        lower, upper = self._moved(-factors), self._moved(factors)
        columns = {
            "estimate": self._point,
            "lower": lower.point,
            "upper": upper.point,
            "ci_lower": lower.conf_int(0.05, None)[:, 0],
            "ci_upper": upper.conf_int(0.05, None)[:, 1],
        }
        return pd.DataFrame(columns, self._labels)

    @cached_property
    def robustness_value(self) -> pd.Series:
        """The equal share that would bring each effect to zero. It is 1 if none could."""
        with np.errstate(all="ignore"):
            inverse_f_squared = (self._scales * self._confounder.rho / self._point) ** 2
        share = 2 / (1 + np.sqrt(1 + 4 * inverse_f_squared))
        return pd.Series(np.where(self._point == 0, 0, share), self._labels)

    @cached_property
    def robustness_value_ci(self) -> pd.Series:
        """The equal share at which each bound's 95% interval would reach zero."""
        shares = [self._share_that_reaches_zero(k) for k in range(len(self._labels))]
        return pd.Series(shares, self._labels, dtype=float)

    def _share_that_reaches_zero(self, k: int) -> float:
        sign = np.sign(self._point[k])

        def distance_from_zero(share: float) -> float:
            bound = self._moved(-sign * self._bias_factor(share, share))
            return float(np.min(sign * bound.conf_int(0.05, None)[k]))

        unconfounded = distance_from_zero(0)
        if np.isnan(unconfounded):  # there are no replicates
            return np.nan
        if unconfounded <= 0:
            return 0.0
        of_estimate = float(self.robustness_value.iloc[k])
        most = min(of_estimate, 1 - 1e-9)
        if distance_from_zero(most) >= 0:
            return of_estimate
        from scipy import optimize  # which is slow to import

        return float(optimize.brentq(distance_from_zero, 0, most, xtol=1e-8))

    def summary(self) -> Report:
        """The bounds and the robustness values. The last notes are sentences for a paper.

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
        >>> result.sensitivity().summary().tables[0].title
        'Sensitivity to a confounder of the mediators and y'
        """
        number, ends = scaled_to(self.bounds), ["lower", "upper", "[0.025", "0.975]"]
        rows = []
        for label, *bounds in self.bounds.itertuples():
            values = self.robustness_value[label], self.robustness_value_ci[label]
            rows.append([label, *map(number, bounds), *map(fixed, values)])
        outcome = self._sample.graph.outcome.name
        title = f"Sensitivity to a confounder of {self._cause} and {outcome}"
        tables = [SummaryTable(["", "coef", *ends, "RV", "RV, 95%"], rows, title=title)]

        rows = []
        for (name, label), outcome_r2, r2, _, *bounds in self.benchmarks.itertuples():
            if label in self._movable:
                shares = fixed(outcome_r2), fixed(r2)
                rows.append([f"{name}: {label}", *shares, *map(number, bounds)])
        if rows:
            header = ["", "outcome_r2", self._confounder.r2_name, *ends]
            tables.append(
                SummaryTable(header, rows, title="A confounder as strong as each covariate")
            )
        return Report(tables, [*self._notes, *self._sentences()])

    def to_list(self) -> list[ETableColumn]:
        """The estimates and each bound, as columns of a table. ``maketables.ETable`` calls this.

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
        >>> [column.heading for column in result.sensitivity().to_list()]
        ['estimate', 'lower bound', 'upper bound']
        """
        factors, outcome = self._bias_factor(*self.shares.to_numpy().T), self._sample.graph.outcome
        columns = []
        for heading, sign in (("estimate", 0), ("lower bound", -1), ("upper bound", 1)):
            frame = self._moved(sign * factors).frame(self._labels, 0.05, "normal")
            columns.append(
                ETableColumn.of_effects(frame, self._keys, outcome.name, heading, self._facts)
            )
        return columns

    @property
    def _cause(self) -> str:
        """What the confounder drives beside the outcome, in words."""
        return self._sample.treatment.name if self._confounder.of_treatment else "the mediators"

    @property
    def _movable(self) -> pd.Index:
        """The labels of the effects that the confounder can bias."""
        return self._labels[self._scales > 0]

    def _sentences(self) -> Iterator[str]:
        treatment = self._sample.treatment
        for pair in treatment.pairs:
            for key in (DIRECT, TOTAL) if self._confounder.of_treatment else (INDIRECT,):
                label, effect = str(key.in_arm(pair.arm)), f"the {key} effect"
                if pair.arm is not None:
                    effect += f" of {treatment.name} = {as_written(pair.arm)}"
                yield f"{self._on_robustness(label, effect)} {self._on_bounds(label)}"

    def _on_robustness(self, label: str, effect: str) -> str:
        estimate = scaled_to(self.bounds)(self.bounds.estimate[label])
        text = (
            f"To bring {effect} of {estimate} to zero, an unobserved confounder would have to "
            f"explain at least {self.robustness_value[label]:.1%} of the residual variance of both "
            f"{self._cause} and {self._sample.graph.outcome.name}."
        )
        of_interval = self.robustness_value_ci[label]
        if np.isnan(of_interval):
            return text
        if of_interval == 0:
            return f"{text} Its 95% interval holds zero even without one."
        return f"{text} At {of_interval:.1%} its 95% interval would reach zero."

    def _on_bounds(self, label: str) -> str:
        number, bounds = scaled_to(self.bounds), self.bounds.T[label]
        outcome_r2, r2 = self.shares.loc[label]
        outcome = self._sample.graph.outcome.name
        explains = f"explains {r2:.1%} for {self._cause} and {outcome_r2:.1%} for {outcome}"
        subject = f"One that {explains}"
        if self._strongest:
            subject = f"One as strong as {self._strongest}, which {explains},"
        between = f"between {number(bounds.lower)} and {number(bounds.upper)}"
        if np.isfinite(bounds.ci_lower):
            between += f" (95% interval: {number(bounds.ci_lower)} to {number(bounds.ci_upper)})"
        return f"{subject} would leave the effect {between}."

    def plot(self, effect: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """Draw contours of the bound that is nearer to zero, with the benchmarks marked.

        Parameters
        ----------
        effect : str, optional
            Its label. By default the first that the confounder can move.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure

        References
        ----------
        Cinelli and Hazlett (2020).

        Examples
        --------
        >>> import matplotlib.pyplot as plt
        >>> import stmediation as stm
        >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
        >>> model = stm.Mediation("y ~ a", "x1", data, outcome="ols", transport="shift")
        >>> result = model.fit(n_boot=0)
        >>> figure = result.sensitivity().plot("indirect")
        >>> figure.axes[0].get_title()
        'The bound on indirect that is nearer to zero'
        >>> plt.close(figure)
        """
        from stmediation.report.plots.effects import plot_contours  # matplotlib loads on first use

        effect = effect or self._movable[0]
        check_choice("effect", effect, self._movable)
        marks = {}
        if len(self.benchmarks):
            marks = {
                f"as strong as {name}": tuple(row.iloc[:2])
                for name, row in self.benchmarks.xs(effect, level=1).iterrows()
            }
        if not self._confounder.from_benchmark:
            marks["the shares assumed"] = tuple(self.shares.loc[effect])
        k = self._labels.get_loc(effect)
        point = self._point[k]
        scale = self._scales[k] * np.sign(point)
        return plot_contours(
            lambda outcome_r2, r2: point - scale * self._bias_factor(outcome_r2, r2),
            marks,
            self.robustness_value[effect],
            (effect, self._sample.graph.outcome.name, self._cause),
            ax,
        )


def sensitivity(analyses: Sequence[Analysis], confounder: Confounder) -> Sensitivity:
    """The bounds for one analysis, or for several imputations pooled."""
    with one_blas_thread():
        answers = [confounder.estimate(each, each.resampler) for each in analyses]
    first, inference, notes = analyses[0], answers[0].inference, answers[0].notes
    of_fit = facts(first.dataset, first.fit, first.resampler)
    if len(analyses) > 1:
        of_fit["Std. errors"] = f"{len(analyses)} imputations"
        inferences = [each.inference for each in answers]
        inference = PooledInference.pooling(inferences, first.resampler.complete_df)
        notes.append(f"{len(analyses)} fits are pooled by Rubin's rules.")

    mean_shares = {}
    for name in answers[0].details:
        mean_shares[name] = np.mean([each.details[name] for each in answers], axis=0)
        if mean_shares[name][:, 0].max() == 1:
            notes.append(
                f"A confounder as strong as {name} would explain more than all that is left of the "
                "outcome, so its outcome_r2 is taken as 1."
            )
    answer = Answer(inference, answers[0].keys, notes, details=mean_shares)
    return Sensitivity(first.fit.sample, confounder, answer, of_fit)
