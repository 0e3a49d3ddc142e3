"""The DAG's missing edges: robust score tests of one mediator in another's regression.

Under the DAG a mediator's residual, given its parents and the covariates, has mean zero whatever
the earlier mediators are. Each group's residual is tested against an earlier mediator's normal
score and its square, or its indicators, net of both mediators' parents.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import linalg, special

from stmediation.arrays import Array, Columns, cluster_sums, kish_scale, normal_scores, take
from stmediation.data import sharing
from stmediation.data.model_matrix import ModelMatrix
from stmediation.data.sample import Graph, Sample
from stmediation.data.treatment import Level
from stmediation.effects.estimator import Fit
from stmediation.effects.keys import Values
from stmediation.formula.specification import Specification
from stmediation.regression.absorb import within
from stmediation.regression.classes import classifier
from stmediation.regression.glm import Basis
from stmediation.regression.observations import Observations
from stmediation.regression.penalised import least_squares
from stmediation.regression.terms import Form

LEVEL = 0.05  # of Holm's procedure over all the pairs
_MAX_ROWS = 20_000  # of a group: an edge that so many cannot show moves no effect
_MAX_LABELS = 4  # the commonest are tested, since rare ones add degrees of freedom and no power
_MAX_CLASSES = 10  # for a multinomial logit. With more, each label gets a linear model.
_ROUNDING = 1e-7  # what an exact fit leaves


class _MediatorRegression:
    """One mediator's regression on its parents and the covariates, in some rows of one group.

    `features` are its columns when it is tested as a later mediator's parent. Its own residuals
    have a column for each tested label, or one for a number, and each has its working variance.
    """

    def __init__(self, sample: Sample, node: int, columns: Columns, weights: Array) -> None:
        graph, x = sample.graph, columns[node]
        self._data = Observations(columns, weights, graph.variables, weights**2)
        inputs = [*graph.parents[node], *graph.covariates, *graph.mediator_matrices[node].inputs]
        constant = {sample.treatment.index} - set(sample.treatment.varying)
        design = ModelMatrix.of(
            [i for i in dict.fromkeys(inputs) if i not in constant], graph.variables
        )
        self._within = within(design, columns, weights)
        self.parents = ModelMatrix.of(graph.parents[node], graph.variables).matrix(columns)

        is_labels = graph.variables[node].kind == "nominal" or len(np.unique(x)) == 2
        basis = self._fit_labels(x, design) if is_labels else self._fit_number(x, design)
        self._regressors = basis.coordinates(columns)

    def _basis(self, design: ModelMatrix) -> Basis:
        return Basis(design, self._data.columns, self._data.weights, self._data.variables)

    def _fitted(self, basis: Basis, y: Array) -> Array:
        return basis.predict(self._data.columns, basis.least_squares(y, self._data.weights))

    def _fit_labels(self, x: Array, design: ModelMatrix) -> Basis:
        """Model the commonest labels' indicators. Returns the basis of that model's terms."""
        values, codes = np.unique(x, return_inverse=True)
        by_count = np.argsort(-np.bincount(codes), kind="stable")
        tested = by_count[: min(len(values) - 1, _MAX_LABELS)]
        self.features = np.equal.outer(codes, tested).astype(float)
        if design.absorbed or len(values) > _MAX_CLASSES:
            basis, indicators = self._basis(design), self.features.T
            probabilities = np.reshape(
                [self._fitted(basis, y) for y in indicators], indicators.shape
            ).T
            self._variances = np.ones(probabilities.shape)
        else:
            model = classifier(design, codes, len(values), self._data)
            basis, probabilities = (
                self._basis(model.model_matrix),
                model.full(self._data.columns)[:, tested],
            )
            self._variances = probabilities * (1 - probabilities)
        self._residuals = self.features - probabilities
        self._residuals[np.abs(self._residuals) <= _ROUNDING] = 0
        return basis

    def _fit_number(self, x: Array, design: ModelMatrix) -> Basis:
        """Model a number's mean, with any curves found. Returns the basis of those terms."""
        scores = normal_scores(x, self._data.weights)
        self.features = np.column_stack([scores, scores**2])
        basis = self._basis(design.plus(least_squares(Form(design), x, self._data).terms))
        self._residuals, self._variances = (
            (x - self._fitted(basis, x))[:, None],
            np.ones((len(x), 1)),
        )
        if not np.abs(self._residuals).max() > _ROUNDING * np.ptp(x) > 0:
            self._residuals[:] = 0
        return basis

    def scores(self, earlier: "_MediatorRegression") -> Array:
        """Columns (rows, tests) with mean zero if the earlier mediator is no parent of this one."""
        weights, features = self._data.weights, self._within(earlier.features)
        known = self._within(np.column_stack([self._regressors, earlier.parents]))
        known = np.where(np.abs(known) > _ROUNDING, known, 0)
        scores = [np.empty((len(weights), 0))]
        for residual, variance in zip(self._residuals.T, self._variances.T, strict=True):
            root = np.sqrt(weights * variance)[:, None]
            net = features - known @ np.linalg.lstsq(known * root, features * root, rcond=None)[0]
            varies = np.abs(net).max(axis=0) > _ROUNDING
            scores.append(net[:, varies] * (weights * residual)[:, None])
        return np.hstack(scores)


def _score_test(parts: list[Array], clusters: Array | None) -> tuple[float, int, float]:
    """The robust score statistic, its degrees of freedom and its p-value, from each group's scores.

    With S the scores summed by cluster, the statistic is 1'S (S'S)^-1 S'1: the fitted sum of a
    regression of ones on S. The groups may share clusters.
    """
    scores = linalg.block_diag(*parts)
    scores = scores[:, scores.any(axis=0)]
    if not scores.size:
        return 0.0, 0, 1.0
    sums = cluster_sums(scores / np.abs(scores).max(axis=0), clusters)
    coef, _, df, _ = np.linalg.lstsq(sums, np.ones(len(sums)), rcond=1e-8)
    statistic = float((sums @ coef).sum())
    return statistic, int(df), float(special.chdtrc(df, statistic))


def _tested_rows(sample: Sample, level: Level) -> Array:
    """All of a group's rows, or as many as can be tested quickly."""
    design, everyone = sample.graph.outcome_matrix, sample.everyone
    rows = np.arange(sample.nobs)[sample.rows[level]]
    columns = take(everyone.columns, everyone.cell[rows])
    most = min(design.affordable(), _MAX_ROWS)
    return np.asarray(rows[design.subsample(columns, np.ones(len(rows)), most)[0]])


def pairs_without_edge(graph: Graph) -> list[tuple[int, int]]:
    """The pairs (earlier, later) of mediators in which the first is no parent of the second."""
    return [(i, j) for j in graph.nodes for i in range(j) if i not in graph.parents[j]]


def dag_table(sample: Sample, spec: Specification) -> pd.DataFrame:
    """A test for each pair of mediators with no edge, the strongest first."""
    from statsmodels.stats.multitest import multipletests

    graph, everyone = sample.graph, sample.everyone
    pairs = pairs_without_edge(graph)
    tested = [_tested_rows(sample, level) for level in sample.rows]
    clusters = None if sample.clusters is None else sample.clusters[np.concatenate(tested)]
    groups = []
    for rows in tested:
        columns, weights = take(everyone.columns, everyone.cell[rows]), everyone.weights[rows]
        weights = weights * kish_scale(weights)
        groups.append(
            {j: _MediatorRegression(sample, j, columns, weights) for j in set().union(*pairs)}
        )

    tests = []
    for i, j in pairs:
        scores = [nodes[j].scores(nodes[i]) for nodes in groups]
        tests.append(
            [graph.variables[i].name, graph.variables[j].name, *_score_test(scores, clusters)]
        )
    table = pd.DataFrame(tests, columns=["first", "second", "chi2", "df", "pvalue"])
    table = table.astype({"chi2": float, "df": int, "pvalue": float})
    table["pvalue_holm"] = multipletests(table.pvalue, method="holm")[1] if pairs else np.empty(0)
    table["flagged"] = table.pvalue_holm < LEVEL
    table["line"] = [spec.line_with_edges([i], j) for i, j in pairs]
    return table.sort_values(["pvalue", "chi2"], ascending=[True, False], ignore_index=True)


def flagged_edges(fit: Fit, spec: Specification) -> tuple[list[tuple[int, int]], str]:
    """The edges (parent, child) that the DAG's tests call for, and the lines that add them."""
    table = dag_table(fit.sample, spec)
    flagged = table[table.flagged]
    node = {variable.name: j for j, variable in enumerate(fit.sample.graph.mediators)}
    edges = [(node[first], node[second]) for first, second in flagged[["first", "second"]].values]
    new_parents: dict[int, list[int]] = {}
    for parent, child in edges:
        new_parents.setdefault(child, []).append(parent)
    lines = [spec.line_with_edges(new_parents[child], child) for child in sorted(new_parents)]
    return edges, "; ".join(lines)


def estimates_with_edges(fit: Fit, edges: list[tuple[int, int]]) -> Values:
    """The estimates from a separate fit of the mediators along the DAG with these edges added."""
    sample, designs = fit.sample, list(fit.sample.graph.mediator_matrices)
    parents = [list(own) for own in sample.graph.parents]
    for parent, child in edges:
        parents[child].append(parent)
        designs[child] = sharing.completed(
            sample, designs[child].plus(ModelMatrix.of([parent], sample.graph.variables).blocks)
        )
    ordered = tuple(tuple(sorted(own)) for own in parents)
    sample = replace(
        sample, graph=replace(sample.graph, parents=ordered, mediator_matrices=tuple(designs))
    )
    return fit.estimator.with_transport(fit.options.transport, sample)(sample.weights).values
