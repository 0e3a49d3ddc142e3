"""The DAG's missing edges: robust score tests of one mediator in another's regression.

Under the DAG a mediator's residual, given its parents and the covariates, has mean zero whatever
the earlier mediators are. Each group's residual is tested against an earlier mediator's normal
score and its square, or its indicators, net of both mediators' parents.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import linalg, special

from stmediation.arrays import Array, cluster_sums, kish_scale, normal_scores, take
from stmediation.data.design import Design
from stmediation.data.sample import Sample
from stmediation.formula.specification import Specification
from stmediation.regression.absorb import within
from stmediation.regression.basis import Basis
from stmediation.regression.classes import classifier
from stmediation.regression.penalised.observations import Observations
from stmediation.regression.penalised.regression import least_squares
from stmediation.regression.penalised.terms import Form

LEVEL = 0.05
_MAX_ROWS = 20_000
_MAX_LABELS, _MAX_CLASSES = 4, 10  # the commonest are tested; with more classes, each alone
_COLUMNS = ["first", "second", "chi2", "df", "pvalue"]


class _Node:
    """One mediator in some rows of one group."""

    def __init__(self, sample: Sample, j: int, columns: list[Array], weights: Array) -> None:
        variables, x = sample.graph.variables, columns[j]
        self._weights, data = weights, Observations(columns, weights, variables, weights**2)
        inputs = dict.fromkeys(
            [*sample.graph.parents[j], *sample.graph.covariates, *sample.graph.designs[j].inputs]
        )
        constant = {sample.treatment.index} - set(sample.treatment.varying)
        design = Design.of([i for i in inputs if i not in constant], variables)
        self._within = within(design, columns, weights)
        self._parents = Design.of(sample.graph.parents[j], variables).matrix(columns)
        values, codes = np.unique(x, return_inverse=True)
        if variables[j].kind == "nominal" or len(values) == 2:
            common = np.argsort(-np.bincount(codes), kind="stable")[
                : min(len(values) - 1, _MAX_LABELS)
            ]
            self._features = np.equal.outer(codes, common).astype(float)
            if design.absorbed or len(values) > _MAX_CLASSES:  # linear probability models
                basis, labels = Basis(design, columns, weights, variables), self._features.T
                fits = [basis.predict(columns, basis.least_squares(y, weights)) for y in labels]
                p = np.reshape(fits, labels.shape).T
                self._variances = np.ones(p.shape)
            else:
                model = classifier(design, codes, len(values), data)
                basis, p = (
                    Basis(model.design, columns, weights, variables),
                    model.full(columns)[:, common],
                )
                self._variances = p * (1 - p)
            self._residuals = self._features - p
            self._residuals *= np.abs(self._residuals) > 1e-7
        else:
            scores = normal_scores(x, weights)
            self._features = np.column_stack([scores, scores**2])
            found = least_squares(Form(design), x, data).terms
            basis = Basis(design.plus(found), columns, weights, variables)
            fitted = basis.predict(columns, basis.least_squares(x, weights))
            self._residuals, self._variances = (x - fitted)[:, None], np.ones((len(x), 1))
            self._residuals *= np.abs(self._residuals).max() > 1e-7 * np.ptp(x) > 0
        self._regressors = basis.coordinates(columns)

    def scores(self, earlier: "_Node") -> Iterator[Array]:
        """Columns with mean zero if the earlier mediator is no parent of this one."""
        known = self._within(np.column_stack([self._regressors, earlier._parents]))
        known, features = known * (np.abs(known) > 1e-7), self._within(earlier._features)
        for residual, variance in zip(self._residuals.T, self._variances.T, strict=True):
            root = np.sqrt(self._weights * variance)[:, None]
            coef = np.linalg.lstsq(known * root, features * root, rcond=None)[0]
            new = features - known @ coef
            yield new[:, np.abs(new).max(axis=0) > 1e-7] * (self._weights * residual)[:, None]


def _test(parts: list[Array], clusters: Array | None) -> tuple[float, int, float]:
    """A chi-square for the groups' scores, which share no row but may share clusters."""
    scores = linalg.block_diag(*parts)
    scores = scores[:, scores.any(axis=0)]
    if not scores.size:
        return 0.0, 0, 1.0
    sums = cluster_sums(scores / np.abs(scores).max(axis=0), clusters)
    coef, _, df, _ = np.linalg.lstsq(sums, np.ones(len(sums)), rcond=1e-8)
    statistic = float((sums @ coef).sum())
    return statistic, int(df), float(special.chdtrc(df, statistic))


def dag_table(sample: Sample, spec: Specification) -> pd.DataFrame:
    from statsmodels.stats.multitest import multipletests

    data, size = sample.everyone, len(sample.graph.parents)
    pairs = [(i, j) for j in range(size) for i in range(j) if i not in sample.graph.parents[j]]
    kept = [np.arange(sample.nobs)[rows] for rows in sample.rows.values()]
    design = sample.graph.outcome_design
    most = min(design.affordable(), _MAX_ROWS)
    kept = [
        r[design.subsample(take(data.columns, data.cell[r]), np.ones(len(r)), most)[0]]
        for r in kept
    ]
    clusters = None if sample.clusters is None else sample.clusters[np.concatenate(kept)]
    groups = []
    for rows in kept:
        columns, weights = take(data.columns, data.cell[rows]), data.weights[rows]
        weights = weights * kish_scale(weights)
        groups.append({j: _Node(sample, j, columns, weights) for j in set().union(*pairs)})
    tests = []
    for i, j in pairs:
        parts = [
            np.hstack([np.empty((len(r), 0)), *n[j].scores(n[i])])
            for n, r in zip(groups, kept, strict=True)
        ]
        tests.append(
            [
                sample.graph.variables[i].name,
                sample.graph.variables[j].name,
                *_test(parts, clusters),
            ]
        )
    table = pd.DataFrame(tests, columns=_COLUMNS).astype(
        {"chi2": float, "df": int, "pvalue": float}
    )
    table["pvalue_holm"] = multipletests(table.pvalue, method="holm")[1] if pairs else np.empty(0)
    table["flagged"] = table.pvalue_holm < LEVEL
    table["line"] = [spec.line_with_edges([i], j) for i, j in pairs]
    return table.sort_values(["pvalue", "chi2"], ascending=[True, False], ignore_index=True)
