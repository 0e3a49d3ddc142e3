"""The classical analysis: Baron and Kenny's regressions, Sobel's tests, and path effects."""

from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from stmediation.arrays import Array
from stmediation.baselines.sem import LinearSem, named_columns
from stmediation.data.dataset import Dataset
from stmediation.data.design import Design
from stmediation.data.sample import Sample
from stmediation.effects.estimator import Fit
from stmediation.effects.keys import INDIRECT, Key, Kind, labels, mediator_keys
from stmediation.effects.paths import all_paths, path_label
from stmediation.errors import MediationError, check_between
from stmediation.inference.intervals import Inference
from stmediation.inference.resampler import Resampler
from stmediation.inference.schemes import Scheme
from stmediation.report.tables.cells import count, fixed
from stmediation.report.tables.layouts import inference_table, side_by_side
from stmediation.report.tables.report import Printable, Report, Table
from stmediation.results.regressions import Reporter


class BaronKenny(Printable):
    """The linear analysis of the same rows, from :meth:`MediationResult.baron_kenny`.

    Attributes
    ----------
    steps : dict of statsmodels results
        Keyed by formula: the outcome on the treatment, each mediator (or each of its
        indicators) on its parents, then the outcome on the treatment and all the mediators.
    sobel : DataFrame
        Delta-method tests of the indirect effect and of each mediator's part, with 95% intervals.
    paths : DataFrame
        The same for each path through the DAG, indexed as in ``"race -> age -> recid"``.
    """

    def __init__(
        self,
        steps: dict[str, Any],
        sobel: pd.DataFrame,
        paths: pd.DataFrame,
        notes: list[str],
        scheme: Scheme,
    ) -> None:
        self._scheme = scheme
        self.steps, self.sobel, self.paths, self._notes = steps, sobel, paths, notes

    def summary(self, alpha: float = 0.05) -> Report:
        """A statsmodels Summary: the regressions side by side, the Sobel tests and the paths.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        """
        check_between("alpha", alpha, 0, 1)
        fits = list(self.steps.values())
        terms = list(dict.fromkeys(name for fit in fits[::-1] for name in fit.params.index))
        terms = [*terms[1:], terms[0]]  # the intercept goes last
        params, bse = (
            pd.concat([getattr(fit, what) for fit in fits], axis=1).reindex(terms)
            for what in ("params", "bse")
        )
        rows = side_by_side(params, bse, by_cell=True)
        rows.append(["R-squared", *(fixed(fit.rsquared) for fit in fits)])
        rows.append(["N", *(count(int(fit.nobs)) for fit in fits)])
        header = ["", *(fit.model.endog_names for fit in fits)]
        tables = [Table(header, rows, title="Baron-Kenny Regressions")]
        for title, frame in (("Sobel tests", self.sobel), ("Paths", self.paths)):
            tests = Inference.of_errors(
                frame.estimate.to_numpy(), frame.std_err.to_numpy(), self._scheme
            )
            tables.append(inference_table(tests.frame(frame.index, alpha, "normal"), alpha, title))
        return Report(tables, self._notes)


def baron_kenny(dataset: Dataset, fit: Fit, resampler: Resampler) -> BaronKenny:
    if many := [variable for variable in fit.sample.graph.mediators if variable.shrunk]:
        raise MediationError(
            f"{many[0].name!r} has {len(many[0].levels):,} labels, and each would be a regression. "
            "Use compare('linear_sem'), which gives the same effects."
        )
    sample, paths = fit.sample, all_paths(fit.sample)
    sobel, along = [], []
    for arm, view in fit.views.items():
        sem = LinearSem(view.estimator)
        edges = [sem.through(sem.rows), *(sem.through([row]) for row in sem.rows)]
        keys = [key.in_arm(arm) for key in (INDIRECT, *mediator_keys(sample.graph))]
        sobel.append(_tests(sem, edges, keys, resampler))
        keys = [Key(Kind.PATH, path_label(sample, path), arm) for path in paths]
        along.append(_tests(sem, [sem.along(path) for path in paths], keys, resampler))
    steps = dict(_regressions(dataset, resampler))
    return BaronKenny(
        steps, pd.concat(sobel), pd.concat(along), list(_notes(sample, resampler)), resampler.scheme
    )


def _tests(
    sem: LinearSem, edges: list[Array], keys: list[Key], resampler: Resampler
) -> pd.DataFrame:
    index = pd.Index(labels(keys))
    design = None if resampler.scheme.plain else resampler.covariance_of_sums
    effects, errors = sem.delta_method(edges, design).T
    return Inference.of_errors(effects, errors, resampler.scheme).frame(index, 0.05, "normal")


def _regressions(dataset: Dataset, resampler: Resampler) -> Iterator[tuple[str, Any]]:
    sample, rows = dataset.sample, Reporter(dataset, resampler, list(dataset.sample.groups))
    fixed = [variable.name for variable in sample.graph.fixed_effects.values()]

    def step(name: str, y: Array, mediators: Sequence[int]) -> tuple[str, Any]:
        inputs = [*mediators, *sample.graph.covariates]
        right = " + ".join(
            [sample.treatment.name, *(sample.graph.variables[i].name for i in inputs)]
        )
        regressors = rows.treatment | named_columns(
            sample, [*inputs, *sample.graph.fixed], rows.columns
        )
        right += f" | {' + '.join(fixed)}" * bool(fixed)
        absorbing = Design.of([*inputs, *sample.graph.fixed], sample.graph.variables)
        return f"{name} ~ {right}", rows.absorb(name, y, regressors, absorbing)

    yield step(sample.graph.outcome.name, rows.y, ())
    for j, parents in enumerate(sample.graph.parents):
        for name, x in named_columns(sample, [j], rows.columns).items():
            yield step(name, x, parents)
    yield step(sample.graph.outcome.name, rows.y, sample.graph.nodes)


def _notes(sample: Sample, resampler: Resampler) -> Iterator[str]:
    kind = "robust to heteroskedasticity" if sample.weighted else "classical"
    if sample.clusters is not None:
        kind = f"clustered by {sample.cluster_name}"
    if not resampler.scheme.plain:
        kind = f"linearised, from {resampler.scheme.describe(resampler.units)}"
    yield (
        f"Standard errors, in parentheses, are {kind}. Those of products of coefficients "
        "come from the delta method."
    )
    if sample.treatment.varying and not sample.pair.named:
        yield f"The tests and paths are for a change of {sample.treatment.step[0]:g} in {sample.treatment.name}."
    if sample.graph.fixed:
        names = ", ".join(variable.name for variable in sample.graph.fixed_effects.values())
        yield f"Every regression absorbs the fixed effects of {names}; R-squared is within them."
    binary = [v.name for v in sample.graph.mediators if v.pair or v.levels]
    binary += [sample.graph.outcome.name] * (sample.graph.outcome.levels is not None)
    if binary:
        yield f"A linear probability model is used for {', '.join(binary)}."
    if any(len(v.levels) > 2 for v in sample.graph.mediators):
        yield "A mediator of labels is a block of indicators; its effects sum over the block."
    if any(d.written for d in (*sample.graph.designs, sample.graph.outcome_design)):
        yield "Each variable enters once and linearly, whatever terms the DAG gives it."
