"""Bounds on the effects under a confounder that was not observed."""

import numbers
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import optimize
from threadpoolctl import threadpool_limits

from stmediation.arrays import Array
from stmediation.effects import benchmarks
from stmediation.effects.estimator import Fit
from stmediation.effects.keys import DIRECT, INDIRECT, MAIN, TOTAL, labels
from stmediation.effects.sensitivity import Scales
from stmediation.errors import MediationError, check_choice
from stmediation.inference.intervals import USUAL, Inference
from stmediation.inference.pooling import Pooled
from stmediation.report.notes import bootstrap_notes, estimand
from stmediation.report.tables.cells import fixed, scaled_to
from stmediation.report.tables.report import Printable, Report, Table
from stmediation.results.analysis import Analysis
from stmediation.structural.outcome_models import Learner

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ALPHA = 0.05


class _Unset(float):
    """The default share, which gives way to a benchmark as one that was passed does not."""


DEFAULT_SHARE = _Unset(0.03)


@dataclass(frozen=True)
class Confounder:
    """The arguments of :meth:`MediationResult.sensitivity`."""

    outcome_r2: float
    mediator_r2: float | None
    treatment_r2: float | None
    rho: float
    benchmark: Any

    def __post_init__(self) -> None:
        if self.mediator_r2 is not None and self.treatment_r2 is not None:
            raise MediationError(
                "A confounder is of the mediators or of the treatment. Pass mediator_r2 or "
                "treatment_r2, and call sensitivity() again for the other."
            )
        _check_share("outcome_r2", self.outcome_r2, 0)
        _check_share(self.side, self.r2, 0)
        _check_share("rho", self.rho, -1)
        if self.r2 == 1:
            raise MediationError(f"At {self.side}=1 the bias has no bound. Pass a share below 1.")

    @property
    def of_treatment(self) -> bool:
        """Whether it confounds the treatment, and not the mediators."""
        return self.treatment_r2 is not None

    @property
    def side(self) -> str:
        return "mediator_r2" if self.treatment_r2 is None else "treatment_r2"

    @property
    def r2(self) -> float:
        return next(
            x for x in (self.treatment_r2, self.mediator_r2, self.outcome_r2) if x is not None
        )

    @property
    def names(self) -> list[Any]:
        """Those of the benchmarks."""
        return [] if self.benchmark is None else list(np.ravel(self.benchmark).tolist())

    @property
    def from_benchmark(self) -> bool:
        unset = (
            isinstance(self.outcome_r2, _Unset) and self.mediator_r2 is self.treatment_r2 is None
        )
        return bool(self.names) and unset


def _check_share(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not (
        isinstance(value, numbers.Real) and least <= float(value) <= 1
    ):
        raise MediationError(f"{name} must be a number from {least} to 1; got {value!r}.")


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
        By covariate and effect: the shares of a confounder as strong, and its bounds.
    """

    def __init__(
        self,
        fit: Fit,
        confounder: Confounder,
        inference: Inference,
        strengths: dict[Any, Array],
        notes: Sequence[str],
    ) -> None:
        """`inference` has the effects, then their scales. A strength is (effects, 2)."""
        self._sample, self._confounder, self._inference = fit.sample, confounder, inference
        self._labels = pd.Index(labels(key.in_arm(arm) for arm in fit.views for key in MAIN))
        self._point, self._scales = np.split(inference.point, 2)
        self._notes, self._strongest = notes, None
        shares = np.tile([confounder.outcome_r2, confounder.r2], (len(self._labels), 1))
        if confounder.from_benchmark:
            self._strongest = max(strengths, key=lambda k: self._factor(*strengths[k].T).max())
            shares = strengths[self._strongest]
        self.shares, self.bounds = self._shares(shares), self._bounds(shares)
        tables = {k: self._shares(x).join(self._bounds(x)) for k, x in strengths.items()}
        self.benchmarks = (
            pd.concat(tables, names=["covariate", "effect"]) if tables else pd.DataFrame()
        )

    def _factor(self, outcome_r2: Any, r2: Any) -> Any:
        return abs(self._confounder.rho) * np.sqrt(outcome_r2 * r2 / (1 - r2))

    def _shares(self, shares: Array) -> pd.DataFrame:
        return pd.DataFrame(
            shares, self._labels, ["outcome_r2", self._confounder.side], dtype=float
        )

    def _moved(self, factors: Any) -> Inference:
        """Each effect plus so many times its scale."""
        size = len(self._labels)
        return self._inference.of(
            lambda x: x[..., :size] + factors * x[..., size:], np.zeros(size, bool)
        )

    def _bounds(self, shares: Array) -> pd.DataFrame:
        low, high = (self._moved(sign * self._factor(*shares.T)) for sign in (-1, 1))
        ends = low.conf_int(_ALPHA, USUAL)[:, 0], high.conf_int(_ALPHA, USUAL)[:, 1]
        columns = ["estimate", "lower", "upper", "ci_lower", "ci_upper"]
        return pd.DataFrame(
            np.column_stack([self._point, low.point, high.point, *ends]), self._labels, columns
        )

    @cached_property
    def robustness_value(self) -> pd.Series:
        """The equal share that would bring each effect to zero. It is 1 if none could."""
        with np.errstate(all="ignore"):
            ratio = (self._scales * self._confounder.rho / self._point) ** 2
        return pd.Series(
            np.where(self._point == 0, 0, 2 / (1 + np.sqrt(1 + 4 * ratio))), self._labels
        )

    @cached_property
    def robustness_value_ci(self) -> pd.Series:
        """The equal share at which each bound's 95% interval would reach zero."""

        def margin(share: float, k: int) -> float:
            sign = np.sign(self._point[k])
            ends = self._moved(-sign * self._factor(share, share)).conf_int(_ALPHA, USUAL)[k]
            return float(np.min(sign * ends))

        def root(k: int) -> float:
            most = min(self.robustness_value.iloc[k], 1 - 1e-9)
            if not margin(0, k) > 0:
                return 0 * margin(0, k) ** 2  # NaN without replicates
            return float(
                self.robustness_value.iloc[k]
                if margin(most, k) >= 0
                else optimize.brentq(margin, 0, most, (k,), 1e-8)
            )

        return pd.Series([root(k) for k in range(len(self._labels))], self._labels, dtype=float)

    def summary(self) -> Report:
        """A statsmodels Summary. Its last notes are sentences for a paper."""
        number, side = scaled_to(self.bounds), self._confounder.side
        ends = ["lower", "upper", "[0.025", "0.975]"]
        values = zip(self.robustness_value, self.robustness_value_ci, strict=True)
        rows = [
            [label, *map(number, row), *map(fixed, value)]
            for (label, *row), value in zip(self.bounds.itertuples(), values, strict=True)
        ]
        title = (
            f"Sensitivity to a confounder of {self._cause} and {self._sample.graph.outcome.name}"
        )
        tables = [Table(["", "coef", *ends, "RV", "RV, 95%"], rows, title=title)]
        if len(self.benchmarks):
            rows = [
                [f"{name}: {label}", fixed(a), fixed(b), *map(number, row)]
                for (name, label), a, b, _, *row in self.benchmarks.itertuples()
                if label in self._movable
            ]
            title = "A confounder as strong as each covariate"
            tables.append(Table(["", "outcome_r2", side, *ends], rows, title=title))
        return Report(tables, [*self._notes, *self._sentences()])

    @property
    def _cause(self) -> str:
        return (
            "the mediators"
            if self._confounder.treatment_r2 is None
            else self._sample.treatment.name
        )

    @property
    def _movable(self) -> pd.Index:
        return self._labels[self._scales > 0]

    def _sentences(self) -> Iterator[str]:
        outcome, number = self._sample.graph.outcome.name, scaled_to(self.bounds)
        treatment = self._sample.treatment
        for pair in treatment.pairs:
            for key in (DIRECT, TOTAL) if self._confounder.of_treatment else (INDIRECT,):
                label = str(key.in_arm(pair.arm))
                row, effect = self.bounds.T[label], f"the {key} effect"
                if pair.arm is not None:
                    effect += f" of {treatment.name} = {pair.arm}"
                value, doubt = self.robustness_value[label], self.robustness_value_ci[label]
                text = (
                    f"To bring {effect} of {number(row.estimate)} to zero, an unobserved "
                    f"confounder would have to explain at least {value:.1%} of the residual "
                    f"variance of both {self._cause} and {outcome}."
                )
                if not np.isnan(doubt):
                    text += (
                        f" At {doubt:.1%} its 95% interval would reach zero."
                        if doubt
                        else " Its 95% interval holds zero even without one."
                    )
                first, second = self.shares.loc[label]
                text += (
                    " One "
                    f"{f'as strong as {self._strongest}, which' if self._strongest else 'that'} "
                    f"explains {second:.1%} for {self._cause} and {first:.1%} for "
                    f"{outcome}{',' * bool(self._strongest)} would leave the effect between "
                    f"{number(row.lower)} and {number(row.upper)}"
                )
                interval = f" (95% interval: {number(row.ci_lower)} to {number(row.ci_upper)})"
                yield f"{text}{interval * bool(np.isfinite(row.ci_lower))}."

    def plot(self, effect: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """Draw contours of the bound that is nearer to zero, with the benchmarks marked.

        Parameters
        ----------
        effect : str, optional
            Its label. By default the first that the confounder can move.
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        """
        from stmediation.report.plots.contours import plot_contours  # matplotlib loads on first use

        check_choice("effect", effect := effect or self._movable[0], self._movable)
        k, marks = self._labels.get_loc(effect), {}
        if len(self.benchmarks):
            marks = {
                f"as strong as {name}": tuple(row.iloc[:2])
                for name, row in self.benchmarks.xs(effect, level=1).iterrows()
            }
        if not self._confounder.from_benchmark:
            marks["the shares given"] = tuple(self.shares.loc[effect])
        point, scale = self._point[k], self._scales[k] * np.sign(self._point[k])
        return plot_contours(
            lambda outcome_r2, r2: point - scale * self._factor(outcome_r2, r2),
            marks,
            self.robustness_value[effect],
            (effect, self._sample.graph.outcome.name, self._cause),
            ax,
        )


def sensitivity(analyses: Sequence[Analysis], confounder: Confounder) -> Sensitivity:
    """The bounds for one analysis, or for several imputations pooled."""
    first = analyses[0]
    for name in confounder.names:
        benchmarks.variables_of(first.fit.sample, name)  # refused before the long work

    inferences, strengths = [], []
    with threadpool_limits(1, "blas"):
        for analysis in analyses:
            scales, inference = _scales(analysis, confounder.of_treatment)
            inferences.append(inference)
            strengths.append([_strength(analysis.fit, scales, name) for name in confounder.names])

    inference, notes = inferences[0], list(_notes(first, confounder))
    if len(analyses) > 1:
        inference = Pooled.pooling(inferences, first.resampler.complete_df)
        notes.append(f"{len(analyses)} fits are pooled by Rubin's rules.")
    by_name = dict(zip(confounder.names, np.mean(strengths, axis=0), strict=True))
    return Sensitivity(first.fit, confounder, inference, by_name, notes)


def _scales(analysis: Analysis, of_treatment: bool) -> tuple[Scales, Inference]:
    """The main effects and then their scales, with replicates. They serve any shares, so are kept."""
    if (Scales, of_treatment) not in analysis.known:
        fit, scales = analysis.fit, Scales(analysis.fit.estimator, of_treatment=of_treatment)
        point = scales(fit.sample.weights).values
        own = analysis.resampler.infer(scales, point, "the sensitivity")
        effects = np.array([list(fit.estimate.values).index(key) for key in point])
        both = Inference.joined([(analysis.inference, effects), (own, np.arange(len(point)))])
        analysis.known[Scales, of_treatment] = scales, both
    found: tuple[Scales, Inference] = analysis.known[Scales, of_treatment]
    return found


def _strength(fit: Fit, scales: Scales, name: Any) -> Array:
    """For each main effect, the two shares of a confounder as strong as this covariate."""
    rows = []
    for view in fit.views.values():
        levels = [split.reference for split in view.estimator.split.values()]
        measured_on = [INDIRECT, INDIRECT, INDIRECT]
        if scales.of_treatment:
            levels, measured_on = list(view.sample.pair.levels), [DIRECT, DIRECT, TOTAL]
        models = list(dict.fromkeys(scales.terms[level] for level in levels))
        found = {key: benchmarks.shares(view.sample, models, name, key) for key in set(measured_on)}
        rows += [found[key] for key in measured_on]
    return np.array(rows)


def _notes(analysis: Analysis, confounder: Confounder) -> Iterator[str]:
    fit = analysis.fit
    yield estimand(fit)
    if confounder.of_treatment:
        yield (
            "The confounder does not drive the mediators, so it leaves the indirect effect as "
            "it is. Its shares are given the covariates, and for the direct effect the "
            "mediators too."
        )
    yield "RV is the robustness value: the equal share that would bring an effect to zero."
    if abs(confounder.rho) != 1:
        yield f"Every bias is scaled by rho = {abs(confounder.rho):g}."
    model = fit.estimator.outcome_models[fit.sample.pair.control]
    if isinstance(model, Learner):
        yield "The size of the bias is that in the default outcome model, not in the learner."
    elif model.family != "ols":
        yield f"For a {model.family} model the bounds hold to first order."
    yield from bootstrap_notes(analysis.resampler, analysis.inference)
