"""Other decompositions beside the transport estimate."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.baselines.doubly_robust import DoublyRobust
from stmediation.baselines.oaxaca import Oaxaca
from stmediation.baselines.sem import LinearSem
from stmediation.errors import check_choice
from stmediation.inference.bootstrap import tally
from stmediation.inference.intervals import Inference
from stmediation.results.analysis import Analysis, check_attribution
from stmediation.results.frames import bootstrap_frame, normal_frame, product_index
from stmediation.results.summary import estimand
from stmediation.results.tables.layouts import inference_table, side_by_side
from stmediation.results.tables.report import Printable, Report, Table
from stmediation.spec.labels import SHARE, Estimator
from stmediation.transport.options import METHODS, Choice, choose_methods, parse_transport

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BASELINES = {
    "linear_sem": "linear_sem is the linear SEM, or Baron-Kenny, decomposition: least squares on "
    "both groups together, with each variable entered once.",
    "oaxaca": "oaxaca is the twofold Oaxaca-Blinder decomposition, with the coefficients of the "
    "population's group.",
    "doubly_robust": "doubly_robust is cross-fitted, has analytic standard errors, and has no "
    "split by mediator.",
}


def _plan(analysis: Analysis, methods: Sequence[Any]) -> dict[str, Choice | None]:
    """Check and name every method before any is run. A baseline has no choice of transport."""
    plan: dict[str, Choice | None] = {}
    if len(methods) == 1 and isinstance(methods[0], list | tuple):
        methods = methods[0]
    for method in methods or ("linear_sem", "oaxaca"):
        if isinstance(method, str):
            check_choice("method", method, [*BASELINES, *METHODS])
            if method in BASELINES:
                plan[method] = None
                continue
        option = parse_transport(method)
        choice = choose_methods(option, analysis.sample)
        check_attribution(analysis.settings.attribution, choice)
        if isinstance(option, dict):
            name = ", ".join(f"{key}: {value.name}" for key, value in option.items()) or "auto"
        else:
            name = option.name
        base, copies = name, 1
        while plan.setdefault(name, choice) != choice:
            copies += 1
            name = f"{base} ({copies})"
    return plan


def _estimator(analysis: Analysis, name: str, choice: Choice | None) -> Estimator:
    sample, settings = analysis.sample, analysis.settings
    if choice is not None:
        transport = choice.prepare(sample, analysis.study.node_designs)
        return replace(analysis.estimator, transport=transport)
    if name == "linear_sem":
        return LinearSem(sample, paths=settings.attribution == "paths")
    if name == "oaxaca":
        return Oaxaca(sample, settings.sources)
    return DoublyRobust(sample, settings.sources, analysis.clusters)


class Comparison(Printable):
    """Decompositions side by side, from :meth:`MediationResult.compare`.

    Tables have the labels down, and ``"transport"`` then each method across. A second setting
    of one transport is numbered, as in ``"kernel (2)"``.
    """

    def __init__(
        self, analysis: Analysis, draws: Array, methods: Sequence[Any], n_boot: int | None
    ) -> None:
        self._analysis, self._plan = analysis, _plan(analysis, methods)
        self._n_boot = len(draws) if n_boot is None else int(n_boot)
        bootstrap, width = replace(analysis.bootstrap, n_boot=self._n_boot), len(analysis.labels)
        ratios = pd.Index(analysis.labels) == SHARE

        estimators = {name: _estimator(analysis, name, c) for name, c in self._plan.items()}
        points = {name: run(analysis.sample.full).values for name, run in estimators.items()}
        if self._n_boot > len(draws):
            draws = bootstrap.replicates(analysis.estimator, width, "transport").values
        own = Inference(analysis.point, draws[: self._n_boot], ratios)
        self._inferences, self._failures = {"transport": own}, {}
        for name, estimator in estimators.items():
            replicates = bootstrap.replicates(estimator, width, name)
            self._inferences[name] = Inference(points[name], replicates.values, ratios)
            self._failures[name] = replicates.failures
        self._analytic = {n: e.bse for n, e in estimators.items() if isinstance(e, DoublyRobust)}

    def _across(self, columns: dict[str, Array]) -> pd.DataFrame:
        return pd.DataFrame(columns, index=self._analysis.labels, copy=True)

    @property
    def params(self) -> pd.DataFrame:
        """The estimates."""
        return self._across({name: each.point for name, each in self._inferences.items()})

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors: analytic for "doubly_robust", else from the bootstrap."""
        return self._across({n: each.bse for n, each in self._inferences.items()} | self._analytic)

    @property
    def differences(self) -> pd.DataFrame:
        """Each method minus transport, by method and label, with paired 95% percentile intervals.

        The columns are those of :meth:`MediationResult.summary_frame`.
        """
        return self._differences(0.05)

    def _differences(self, alpha: float) -> pd.DataFrame:
        own, *others = self._inferences.values()
        gaps = Inference(
            np.concatenate([other.point - own.point for other in others]),
            np.hstack([other.draws - own.draws for other in others]),
            np.tile(own.ratios, len(others)),
        )
        index = product_index("method", list(self._plan), self._analysis.labels)
        return bootstrap_frame(gaps, index, alpha, "percentile")

    def summary(self, alpha: float = 0.05) -> Report:
        """A statsmodels Summary: estimates with standard errors beneath, then the differences.

        Parameters
        ----------
        alpha : float
            One minus the confidence level of the differences' intervals.
        """
        params, gaps = self.params, self._differences(alpha)
        title = f"Decompositions of {self._analysis.sample.outcome.name}"
        tables = [Table(["", *params], side_by_side(params, self.bse), title=title)]
        if self._n_boot:
            gaps = gaps[gaps.index.get_level_values("effect").isin(["indirect", "direct"])]
            gaps.index = pd.Index([f"{name}: {label}" for name, label in gaps.index])
            tables.append(inference_table(gaps, alpha, "Each method minus transport"))
        return Report(tables, self._notes())

    def _notes(self) -> Iterator[str]:
        analysis = self._analysis
        yield f"{estimand(analysis)} All methods use the same {analysis.sample.nobs:,} rows."
        if self._n_boot:
            drawn = f"clusters of {analysis.cluster_name}" if analysis.cluster_name else "rows"
            yield (
                f"Standard errors in parentheses, from the same {self._n_boot:,} resamples of "
                f"{drawn} (seed {analysis.bootstrap.resampler.seed}) for each method. "
                "Differences have paired percentile intervals."
            )
        baselines = [name for name, choice in self._plan.items() if choice is None]
        yield from (BASELINES[name] for name in baselines)
        if baselines and analysis.trimmed:
            yield f"Trimming is not applied to {' or '.join(baselines)}."
        for name, choice in self._plan.items():
            if choice and (
                given := [repr(m) for m in dict.fromkeys(choice.methods) if m != type(m)()]
            ):
                yield f"{name} uses {', '.join(given)}."
        for name, failures in self._failures.items():
            if failures:
                yield f"Failed replicates of {name} are left out. Causes: {tally(failures)}."

    def plot(self, *, ax: "Axes | None" = None, alpha: float = 0.05) -> "Figure":
        """Draw each method's estimates and intervals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from stmediation.results.plots.effects import plot_effects  # matplotlib loads on first use

        index = pd.Index(self._analysis.labels)
        frames = {
            name: normal_frame(each.point, self._analytic[name], index, alpha)
            if name in self._analytic
            else bootstrap_frame(each, index, alpha, "percentile")
            for name, each in self._inferences.items()
        }
        return plot_effects(self._analysis, frames, alpha, ax)
