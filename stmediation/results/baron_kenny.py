"""The classical analysis: Baron and Kenny's (1986) regressions, Sobel's tests, and path effects.

The effect along a path is the product of its edges' slopes. For two slopes a and b, Sobel's (1982)
variance of it is

    b^2 var(a) + a^2 var(b),

and the same delta method serves longer paths and their sums.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.baselines.sem import LinearisedEquation, LinearSem, named_columns
from stmediation.data.model_matrix import ModelMatrix
from stmediation.data.sample import Sample
from stmediation.effects.estimator import Fit
from stmediation.effects.keys import INDIRECT, Key, Kind, labels, mediator_keys
from stmediation.effects.paths import all_paths, path_label
from stmediation.errors import MediationError, check_between
from stmediation.identification.dataset import Dataset
from stmediation.inference.intervals import Inference
from stmediation.inference.resampler import Resampler
from stmediation.inference.sandwich import FEW_CLUSTERS_NOTE, Sandwich
from stmediation.report.other_tables import ETableColumn, for_maketables, numbered
from stmediation.report.summary import Facts, facts
from stmediation.report.tables import (
    Printable,
    Report,
    SummaryTable,
    count,
    fixed,
    inference_table,
    side_by_side,
)
from stmediation.results.regression_results import ReportedRegression
from stmediation.results.regressions import RegressionRows, least_squares_on


class BaronKenny(Printable):
    """The linear analysis of the same rows, from :meth:`MediationResult.baron_kenny`.

    Attributes
    ----------
    steps : dict
        The :ref:`regressions <reported>`, keyed by formula: the outcome on the treatment, each
        mediator (or each of its indicators) on its parents, then the outcome on the treatment and
        all the mediators.
    sobel : DataFrame
        Delta-method tests of the indirect effect and of each mediator's part, with 95% intervals.
    paths : DataFrame
        The same for each path through the DAG, indexed as in ``"race -> age -> recid"``.

    References
    ----------
    Baron and Kenny (1986); Sobel (1982).

    Examples
    --------
    >>> import stmediation as stm
    >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
    >>> model = stm.Mediation("y ~ a", "x1", data, outcome="ols", transport="shift")
    >>> result = model.fit(n_boot=0)
    >>> result.baron_kenny().paths["estimate"].round(2).to_dict()
    {'a -> x1 -> y': 0.67}
    """

    def __init__(
        self,
        steps: dict[str, ReportedRegression],
        sobel: pd.DataFrame,
        paths: pd.DataFrame,
        notes: list[str],
        facts: Facts,
    ) -> None:
        """`sobel` and `paths` have each effect's estimate, error and degrees of freedom."""
        self.steps = steps
        self.sobel = _summary_frame(sobel, 0.05)
        self.paths = _summary_frame(paths, 0.05)
        self._tests = {"Sobel tests": sobel, "Paths": paths}
        self._notes = notes
        self._facts = facts

    def summary(self, alpha: float = 0.05) -> Report:
        """A statsmodels Summary: the regressions side by side, the Sobel tests and the paths.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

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
        >>> [table.title for table in result.baron_kenny().summary().tables]
        ['Baron-Kenny Regressions', 'Sobel tests', 'Paths']
        """
        check_between("alpha", alpha, 0, 1)
        tables = [self._table_of_steps()]
        for title, tests in self._tests.items():
            tables.append(inference_table(_summary_frame(tests, alpha), alpha, title))
        return Report(tables, self._notes)

    def _table_of_steps(self) -> SummaryTable:
        steps = list(self.steps.values())
        names: list[str] = []
        for step in reversed(steps):  # the last has every term, in the DAG's order
            names += list(step.params.index)
        intercept, *slopes = dict.fromkeys(names)
        params = pd.concat([step.params for step in steps], axis=1).reindex([*slopes, intercept])
        bse = pd.concat([step.bse for step in steps], axis=1).reindex(params.index)

        rows = side_by_side(params, bse, by_cell=True)
        rows.append(["R-squared", *(fixed(step.rsquared) for step in steps)])
        rows.append(["N", *(count(int(step.nobs)) for step in steps)])
        header = ["", *(step.model.endog_names for step in steps)]
        return SummaryTable(header, rows, title="Baron-Kenny Regressions")

    def to_list(self) -> list[ETableColumn]:
        """A column of a table for each regression. ``maketables.ETable`` calls this.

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
        >>> [column.outcome for column in result.baron_kenny().to_list()]
        ['y', 'x1', 'y']
        """
        columns = []
        for step in self.steps.values():
            parts: list[Any] = [step.params, step.bse, step.tvalues, step.pvalues, step.conf_int()]
            names = numbered(map(for_maketables, step.params.index))
            frame = pd.concat(parts, axis=1).set_axis(names)
            found = {**self._facts, "r2": step.rsquared}
            columns.append(ETableColumn(frame, step.model.endog_names, "", found, {}))
        return columns


def baron_kenny(dataset: Dataset, fit: Fit, resampler: Resampler) -> BaronKenny:
    """The classical analysis of a fit's rows, with the errors of its design."""
    sample = fit.sample
    for variable in sample.graph.mediators:
        if variable.shrunk:
            raise MediationError(
                f"{variable.name!r} has {len(variable.levels):,} labels, and each would be a "
                "regression. Use compare('linear_sem'), which gives the same effects."
            )
    paths = all_paths(sample)
    absorbed = ModelMatrix.of(sample.graph.background, sample.graph.variables).absorbed
    sandwich = Sandwich(resampler, np.arange(sample.nobs), absorbed, sample.weights)
    sobel_tests, path_tests = [], []
    for arm, view in fit.views.items():
        sem = LinearSem(view.estimator)
        keys = [key.in_arm(arm) for key in (INDIRECT, *mediator_keys(sample.graph))]
        edges = [sem.through(sem.rows), *(sem.through([row]) for row in sem.rows)]
        sobel_tests.append(_delta_method(sem, edges, keys, sandwich))

        keys = [Key(Kind.PATH, path_label(sample, path), arm) for path in paths]
        edges = [sem.along(path) for path in paths]
        path_tests.append(_delta_method(sem, edges, keys, sandwich))

    of_fit = facts(dataset, fit, resampler)
    shown = ("N", "Treatment", "Fixed effects", "Weights", "Clustered by")
    return BaronKenny(
        steps=dict(_regressions(dataset, resampler)),
        sobel=pd.concat(sobel_tests),
        paths=pd.concat(path_tests),
        notes=list(_notes(sample, sandwich)),
        facts={name: of_fit[name] for name in shown},
    )


def _summary_frame(tests: pd.DataFrame, alpha: float) -> pd.DataFrame:
    inference = Inference.of_errors(*tests.to_numpy().T)
    return inference.frame(tests.index, alpha, "normal")


def _delta_method(
    sem: LinearSem, edges: list[Array], keys: list[Key], sandwich: Sandwich
) -> pd.DataFrame:
    """The effect along each set of edges, with its standard error and degrees of freedom."""
    effects, equations = sem.linearised(edges)
    if sandwich.is_classical:
        variances = np.sum([_classical_variances(each, sandwich) for each in equations], axis=0)
        df = np.full(len(effects), np.inf)
    else:
        variances, df = _sandwich_variances(equations, sandwich, sem.sample.weights)
    columns = {"estimate": effects, "std_err": np.sqrt(variances), "df": df}
    return pd.DataFrame(columns, pd.Index(labels(keys)))


def _classical_variances(equation: LinearisedEquation, sandwich: Sandwich) -> Array:
    """One equation's term in each effect's delta-method variance, (effects,).

    For a gradient G, the residuals' covariance S and the regressors X, it is tr(G (X'X)^-1 G' S).
    """
    residuals, gradients = equation.residuals, equation.gradients
    covariance = residuals.T @ residuals / sandwich.residual_df(len(equation.inputs))
    return np.asarray((gradients @ equation.inverse * (covariance @ gradients)).sum(axis=(1, 2)))


def _sandwich_variances(
    equations: list[LinearisedEquation], sandwich: Sandwich, weights: Array
) -> tuple[Array, Array]:
    """Each effect's robust variance, and the least degrees of freedom among its equations.

    A row's influence on an effect is summed over the equations, which allows for their covariance.
    """
    count = len(equations[0].gradients)
    influence, least_df = np.zeros((len(weights), count)), np.full(count, np.inf)
    for data, inputs, residuals, inverse, gradients in equations:
        regressors, affected = data[:, inputs], np.flatnonzero(gradients.any(axis=(1, 2)))
        for residual, gradient in zip(residuals.T, gradients[affected].swapaxes(0, 1), strict=True):
            uses = gradient.any(axis=1)
            representers = regressors @ (inverse @ gradient[uses].T)
            factors, df = sandwich.adjustments(regressors, representers)
            factors *= np.sqrt(sandwich.correction(len(inputs)))
            influence[:, affected[uses]] += representers * (weights * residual)[:, None] * factors
            least_df[affected[uses]] = np.minimum(least_df[affected[uses]], df)
    variances = np.full(count, np.nan)
    known = np.isfinite(influence).all(axis=0)
    variances[known] = sandwich.covariance_of_sums(influence[:, known]).diagonal()
    return variances, least_df


def _regressions(
    dataset: Dataset, resampler: Resampler
) -> Iterator[tuple[str, ReportedRegression]]:
    """Each step's formula, and its regression."""
    sample, graph = dataset.sample, dataset.sample.graph
    data = RegressionRows(dataset, resampler, list(sample.groups))
    fixed_effects = " + ".join(variable.name for variable in graph.fixed_effects.values())

    def step(name: str, y: Array, mediators: Sequence[int]) -> tuple[str, ReportedRegression]:
        shown = [*mediators, *graph.covariates]
        terms = [sample.treatment.name, *(graph.variables[i].name for i in shown)]
        formula = f"{name} ~ {' + '.join(terms)}"
        if fixed_effects:
            formula += f" | {fixed_effects}"
        design = ModelMatrix.of([*shown, *graph.fixed], graph.variables)
        return formula, ReportedRegression(least_squares_on(data, name, y, design))

    yield step(graph.outcome.name, data.y, ())
    for node, parents in enumerate(graph.parents):
        for name, values in named_columns(sample, [node], data.columns).items():
            yield step(name, values, parents)
    yield step(graph.outcome.name, data.y, graph.nodes)


def _notes(sample: Sample, sandwich: Sandwich) -> Iterator[str]:
    graph, treatment = sample.graph, sample.treatment
    yield (
        f"Standard errors, in parentheses, are {sandwich.in_words}. Those of "
        "products of coefficients come from the delta method."
    )
    if sandwich.has_few_clusters:
        yield FEW_CLUSTERS_NOTE
    if treatment.varying and not sample.pair.named:
        yield f"The tests and paths are for a change of {treatment.step[0]:g} in {treatment.name}."
    if graph.fixed:
        names = ", ".join(variable.name for variable in graph.fixed_effects.values())
        yield f"Every regression absorbs the fixed effects of {names}; R-squared is within them."

    binary = [variable.name for variable in graph.mediators if variable.pair or variable.levels]
    if graph.outcome.levels is not None:
        binary.append(graph.outcome.name)
    if binary:
        yield f"A linear probability model is used for {', '.join(binary)}."
    if any(len(variable.levels) > 2 for variable in graph.mediators):
        yield "A mediator of labels is a block of indicators; its effects sum over the block."
    if any(design.written for design in (*graph.mediator_matrices, graph.outcome_matrix)):
        yield "Each variable enters once and linearly, whatever terms the DAG gives it."
