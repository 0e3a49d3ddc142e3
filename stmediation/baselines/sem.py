"""The linear structural equation model, fitted to both groups together by least squares.

Its variables are the treatment, each mediator's columns (labels as indicators) and the outcome.
With their coefficients in a matrix G (child, parent), the effect along any set of edges is the
(outcome, treatment) entry of the inverse of I - G, once G is cut down to those edges.
"""

from collections.abc import Sequence
from itertools import pairwise

import networkx as nx
import numpy as np

from stmediation.arrays import Array, Columns, mean, std, sum_variance
from stmediation.data.design import Design
from stmediation.data.sample import Sample
from stmediation.effects.estimands import Estimate, decomposed
from stmediation.effects.estimator import TransportEstimator
from stmediation.errors import MediationError
from stmediation.regression.basis import RIDGE

MAX_PATHS = 5000


def named_columns(sample: Sample, indices: Sequence[int], columns: Columns) -> dict[str, Array]:
    return Design.of(indices, sample.variables).named(columns, sample.variables)


class LinearSem:
    """Nodes are numbered: 0 for the treatment, then the mediators, then the outcome."""

    description = (
        "the linear SEM, or Baron-Kenny, decomposition: least squares on both groups together, "
        "with each variable entered once."
    )

    def __init__(self, like: TransportEstimator) -> None:
        self.sample = sample = like.sample
        self._by_first_step = like.options.attribution == "paths"
        d = len(sample.parents)
        widths = [1, *(max(len(v.levels) - 1, v.kind == "numeric") for v in sample.mediators), 1]
        self._node = np.repeat(np.arange(d + 2), widths)  # of each of the model's variables
        self.parents = [
            [],
            *([0, *(p + 1 for p in own)] for own in sample.parents),
            [*range(d + 1)],
        ]
        y, weights = sample.everyone.pool_mean(sample.everyone.y, sample.weights)
        raw = self._raw(y)
        self._center, self._scale = (
            mean(raw, weights),
            np.array([std(x, weights) for x in raw.T]),
        )
        self._center[-1] = 0
        self._cells = (raw - self._center) / self._scale
        self._y, fixed = len(self._node) - 1, np.arange(len(self._node), raw.shape[1])
        self._equations = [
            (
                np.flatnonzero(self._node == k),
                np.append(np.flatnonzero(np.isin(self._node, own)), fixed),
            )
            for k, own in enumerate(self.parents)
            if own
        ]

    def _raw(self, y: Array) -> Array:
        """The model's variables, then the covariates and the constant, in each cell."""
        columns, treated = self.sample.everyone.columns, self.sample.in_group(self.sample.treated)
        mediators = named_columns(self.sample, range(len(self.sample.parents)), columns)
        covariates = named_columns(self.sample, self.sample.covariates, columns)
        return np.column_stack(
            [treated, *mediators.values(), y, *covariates.values(), np.ones(len(y))]
        )

    @staticmethod
    def _inverse(gram: Array, inputs: Array) -> Array:
        block = gram[inputs[:, None], inputs]
        ridge = RIDGE * gram[-1, -1] * np.eye(len(inputs))
        return np.linalg.inv(block + ridge)

    def coefficients(self, weights: Array) -> Array:
        """Every equation's coefficients on the standardised columns, (child, regressor)."""
        y, weights = self.sample.everyone.pool_mean(self.sample.everyone.y, weights)
        y = (y - self._center[self._y]) / self._scale[self._y]
        gram = (self._cells.T * weights) @ self._cells
        gram[:, self._y] = (weights * y) @ self._cells
        coef = np.zeros((len(self._node), len(gram)))
        for outputs, inputs in self._equations:
            coef[outputs[:, None], inputs] = (
                self._inverse(gram, inputs) @ gram[inputs[:, None], outputs]
            ).T
        return coef

    def _totals(self, edges: Array) -> Array:
        return np.linalg.inv(np.eye(len(edges)) - edges)

    @property
    def _unit(self) -> float:
        return float(self._scale[self._y] / self._scale[0])

    def __call__(self, weights: Array) -> Estimate:
        edges = self.coefficients(weights)[:, : len(self._node)]
        totals = self._totals(edges)
        through = totals[-1] * edges[:, 0] if self._by_first_step else edges[-1] * totals[:, 0]
        parts = np.bincount(self._node, through)[1:-1] * self._unit
        return Estimate(decomposed(self.sample, edges[-1, 0] * self._unit, list(parts)))

    def paths(self) -> list[list[int]]:
        """Every path from the treatment to the outcome through a mediator."""
        ways = [1]
        for own in self.parents[1:]:
            ways.append(sum(ways[p] for p in own))
        if ways[-1] - 1 > MAX_PATHS:
            raise MediationError(
                f"The DAG has {ways[-1] - 1:,} paths, and the limit for listing them is "
                f"{MAX_PATHS:,}. Use compare('linear_sem'), which sums them by mediator."
            )
        graph = nx.DiGraph((p, k) for k, own in enumerate(self.parents) for p in own)
        return sorted(
            (path for path in nx.all_simple_paths(graph, 0, len(ways) - 1) if len(path) > 2),
            key=lambda path: (path[1], len(path), path),
        )

    def along(self, path: Sequence[int]) -> Array:
        """The edges of one path, (child node, parent node)."""
        edges = np.zeros((len(self.parents),) * 2, dtype=bool)
        for parent, child in pairwise(path):
            edges[child, parent] = True
        return edges

    def through(self, nodes: Sequence[int]) -> Array:
        """The edges of the paths that are credited to these mediators' nodes."""
        edges = np.ones((len(self.parents),) * 2, dtype=bool)
        others = [k for k in range(len(edges)) if k not in nodes]
        if self._by_first_step:
            edges[others, 0] = False
        else:
            edges[-1, others] = False
        return edges

    def delta_method(self, edge_sets: Sequence[Array]) -> Array:
        """The effect along each set of edges and its standard error, (sets, 2).

        Errors are classical, or a sandwich over all equations with weights or clusters.
        """
        rows, clusters, size = self.sample.everyone, self.sample.clusters, len(self._node)
        coef, data = self.coefficients(rows.weights), self._cells[rows.cell]
        data[:, self._y] = (rows.y - self._center[self._y]) / self._scale[self._y]
        gram, residuals = (data.T * rows.weights) @ data, data[:, :size] - data @ coef.T
        products, n = residuals.T @ residuals, len(data)
        inverses = [self._inverse(gram, inputs) for _, inputs in self._equations]
        out = []
        for edges in edge_sets:
            mask = edges[self._node[:, None], self._node]
            totals = self._totals(coef[:, :size] * mask)
            gradient = np.zeros_like(coef)
            gradient[:, :size] = np.outer(totals[-1], totals[:, 0]) * mask
            variance, influence = 0.0, np.zeros(n)
            robust = self.sample.weighted or clusters is not None
            for (outputs, inputs), inverse in zip(self._equations, inverses, strict=True):
                slope = gradient[outputs[:, None], inputs]
                if not slope.any():
                    continue
                if robust:
                    each = (data[:, inputs] @ (inverse @ slope.T) * residuals[:, outputs]).sum(
                        axis=1
                    )
                    influence += rows.weights * each * np.sqrt((n - 1) / (n - len(inputs)))
                else:
                    noise = products[outputs[:, None], outputs] / (n - len(inputs))
                    variance += (slope @ inverse @ slope.T * noise).sum()
            if robust:
                variance = sum_variance(influence[:, None], clusters)[0]
            out.append([totals[-1, 0], np.sqrt(variance)])
        return np.asarray(np.array(out) * self._unit)
