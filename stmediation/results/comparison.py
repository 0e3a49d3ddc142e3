"""Other decompositions beside the transport estimate."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.baselines.doubly_robust import DoublyRobust
from stmediation.baselines.oaxaca import Oaxaca
from stmediation.baselines.sem import LinearSem
from stmediation.data.labels import SHARE, Estimator
from stmediation.effects.estimator import TransportEstimator
from stmediation.errors import MediationError, check_choice, warn
from stmediation.inference.bootstrap import tally
from stmediation.inference.intervals import Inference
from stmediation.inference.runner import Replicates
from stmediation.report.tables.layouts import inference_table, side_by_side
from stmediation.report.tables.report import Printable, Report, Table
from stmediation.results.analysis import Analysis, check_attribution
from stmediation.results.frames import bootstrap_frame, normal_frame, product_index
from stmediation.results.summary import estimand
from stmediation.transport.options import METHODS, Choice, choose_methods, parse_transport

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BASELINES = {
    "linear_sem": "linear_sem is the linear SEM, or Baron-Kenny, decomposition: least squares on "
    "both groups together, with each variable entered once.",
    "oaxaca": "oaxaca is the twofold Oaxaca-Blinder decomposition, with the coefficients of the "
    "reference group.",
    "doubly_robust": "doubly_robust is cross-fitted, has analytic standard errors, and has no "
    "split by mediator.",
}


def _plan(analysis: Analysis, methods: Sequence[Any]) -> dict[str, Choice | None]:
    """Check and name every method before any is run. A baseline has no choice of transport."""
    plan: dict[str, Choice | None] = {}
    if len(methods) == 1 and isinstance(methods[0], list | tuple):
        methods = methods[0]
    for method in methods:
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
        return Oaxaca(sample, settings.sources, settings.reference_group)
    return DoublyRobust(sample, settings.sources, settings.reference_group, analysis.clusters)


def _check_variants(variants: Mapping[str, Any], plan: Mapping[str, Any]) -> None:
    for name, changes in variants.items():
        if not isinstance(changes, Mapping):
            raise MediationError(
                f"The variant {name!r} must be a dict of the model's arguments, as in "
                f"compare(linear=dict(outcome='ols')); got {changes!r}."
            )
        if name == "transport" or name in plan:
            raise MediationError(f"The comparison has a column {name!r}. Rename the variant.")
        if "data" in changes:
            raise MediationError(
                f"The variant {name!r} cannot have other data, because it shares the fit's "
                "resamples. Put all the columns in one frame."
            )


class Comparison(Printable):
    """Decompositions side by side, from :meth:`MediationResult.compare`.

    Tables have the labels down, and ``"transport"`` then each method and variant across. A second
    setting of one transport is numbered, as in ``"kernel (2)"``.
    """

    def __init__(
        self,
        analysis: Analysis,
        draws: Array,
        methods: Sequence[Any],
        variants: Mapping[str, Any],
        vary: Callable[[Mapping[str, Any]], Analysis],
        n_boot: int | None,
    ) -> None:
        self._analysis, self._plan = analysis, _plan(analysis, methods)
        if not (self._plan or variants):
            self._plan = _plan(analysis, ["linear_sem", "oaxaca"])
        self._n_boot = len(draws) if n_boot is None else int(n_boot)
        _check_variants(variants, self._plan)
        self._changes = {name: dict(changes) for name, changes in variants.items()}
        self._variants = {name: vary(changes) for name, changes in variants.items()}
        for note in self._lost_rows():
            warn(note)
        every = [label for a in (analysis, *self._variants.values()) for label in a.labels[:-1]]
        self._labels = pd.Index([*dict.fromkeys(every), SHARE])

        estimators = {name: _estimator(analysis, name, c) for name, c in self._plan.items()}
        runs = {name: (analysis, estimator) for name, estimator in estimators.items()}
        runs |= {name: (variant, variant.estimator) for name, variant in self._variants.items()}
        points = {name: run(a.sample.full).values for name, (a, run) in runs.items()}
        if self._n_boot > len(draws):
            draws = self._replicates(analysis, analysis.estimator, "transport").values
        self._inferences = {
            "transport": self._aligned(analysis, analysis.point, draws[: self._n_boot])
        }
        self._failures = {}
        for name, (each, estimator) in runs.items():
            replicates = self._replicates(each, estimator, name)
            self._inferences[name] = self._aligned(each, points[name], replicates.values)
            self._failures[name] = replicates.failures
        self._analytic = {
            name: pd.Series(e.bse, analysis.labels).reindex(self._labels).to_numpy()
            for name, e in estimators.items()
            if isinstance(e, DoublyRobust)
        }

    def _replicates(self, analysis: Analysis, estimator: Estimator, name: str) -> Replicates:
        if isinstance(estimator, TransportEstimator) and self._n_boot:
            estimator = estimator.replicator(analysis.sample.full)
        bootstrap = replace(analysis.bootstrap, n_boot=self._n_boot)
        return bootstrap.replicates(estimator, len(analysis.labels), name)

    def _aligned(self, analysis: Analysis, point: Array, draws: Array) -> Inference:
        """A mediator that a model lacks is NaN in it."""
        table = pd.DataFrame(np.vstack([point, draws]), columns=analysis.labels)
        values = table.reindex(columns=self._labels).to_numpy()
        return Inference(values[0], values[1:], self._labels == SHARE)

    def _lost_rows(self) -> Iterator[str]:
        rows = self._analysis.sample.nobs
        for name, variant in self._variants.items():
            if variant.sample.nobs < rows:
                yield (
                    f"{name} can use only {variant.sample.nobs:,} of the fit's {rows:,} rows, so "
                    "its difference is partly one of samples. Drop the others before fitting."
                )

    def _across(self, columns: dict[str, Array]) -> pd.DataFrame:
        return pd.DataFrame(columns, index=self._labels, copy=True)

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
        index = product_index("method", list(self._inferences)[1:], list(self._labels))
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
        yield from self._lost_rows()
        for name, changes in self._changes.items():
            given = [
                f"other {key}"
                if key == "weights" and not isinstance(value, str | None)
                else f"{key}={value!r}"
                for key, value in changes.items()
            ]
            yield f"{name} is the model with {', '.join(given) or 'no change'}."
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
        from stmediation.report.plots.effects import plot_effects  # matplotlib loads on first use

        index = self._labels
        frames = {
            name: normal_frame(each.point, self._analytic[name], index, alpha)
            if name in self._analytic
            else bootstrap_frame(each, index, alpha, "percentile")
            for name, each in self._inferences.items()
        }
        return plot_effects(self._analysis, frames, alpha, ax)
