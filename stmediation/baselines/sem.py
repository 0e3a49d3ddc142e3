"""The linear structural equation model, fitted to all the rows together by least squares.

Its variables are the treatment, each mediator's columns (labels as indicators) and the outcome.
With their coefficients in a matrix G (child, parent), the effect along any set of edges is the
(outcome, treatment) entry of the inverse of I - G, once G is cut down to those edges.
Fixed effects are absorbed in every equation, and the mediators' rows are then Gelbach's (2016).
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from stmediation.arrays import Array, Columns, mean, std
from stmediation.data.model_matrix import ModelMatrix
from stmediation.data.sample import Sample
from stmediation.effects.estimator import Estimator
from stmediation.effects.keys import Estimate, decomposed
from stmediation.effects.paths import node_parents
from stmediation.regression.absorb import Absorber, indicators
from stmediation.regression.glm import RIDGE


def named_columns(sample: Sample, indices: Sequence[int], columns: Columns) -> dict[str, Array]:
    """By name, these variables' regressors in a linear model."""
    return ModelMatrix.of(indices, sample.graph.variables).named(columns, sample.graph.variables)


class LinearisedEquation(NamedTuple):
    """One node's regressions on the `inputs` among the columns of `data`, net of absorbed levels.

    `residuals` is (rows, responses), and `inverse` is that of the inputs' Gram matrix. `gradients`
    has the derivatives of some effects in the coefficients, (effects, responses, inputs).
    """

    data: Array
    inputs: Array
    residuals: Array
    inverse: Array
    gradients: Array


class LinearSem:
    """The SEM of a sample. Node 0 is the treatment, then come the mediators and the outcome."""

    description = (
        "the linear SEM, or Baron-Kenny, decomposition: least squares on all the rows together, "
        "with each variable entered once."
    )

    def __init__(self, like: Estimator) -> None:
        self.sample = sample = like.sample
        self._by_first_step = like.options.attribution == "paths"
        self._step, self.parents = sample.treatment.step, node_parents(sample)

        # The model's variables are the columns of each node in turn. The exogenous ones follow.
        of_mediators = [len(v.levels) - 1 if v.levels else 1 for v in sample.graph.mediators]
        widths = [len(self._step), *of_mediators, 1]
        self._node = np.repeat(np.arange(len(widths)), widths)
        self._y = len(self._node) - 1
        y, mass = sample.everyone.pool_mean(sample.everyone.y, sample.weights)
        self._cells, self._centre, self._scale = self._standardised(y, mass)
        exogenous = np.arange(len(self._node), len(self._scale))

        absorbed = ModelMatrix.of(sample.graph.background, sample.graph.variables).absorbed
        self._absorber = Absorber(absorbed, sample.everyone.columns) if absorbed else None
        self._equations = []  # each node's own variables, and its regressors
        for node, parents in enumerate(self.parents[1:], 1):
            regressors = np.append(np.flatnonzero(np.isin(self._node, parents)), exogenous)
            self._equations.append((np.flatnonzero(self._node == node), regressors))

    @cached_property
    def rows(self) -> list[Array]:
        """For each mediator's row in a table, the model's variables that it stands for."""
        rows: list[Array] = []
        for node, variable in enumerate(self.sample.graph.mediators, 1):
            own = np.flatnonzero(self._node == node)
            if not variable.members:
                rows.append(own)
                continue
            if len(variable.members) > len(own):  # one of the dummies is the base, and has none
                rows.append(own[:0])
            rows += list(own[:, None])
        return rows

    def _block(self, index: int) -> Any:
        """One variable's columns. They are sparse for many labels, and a fixed effect has none."""
        variable, columns = self.sample.graph.variables[index], self.sample.everyone.columns
        if variable.shrunk:
            return indicators([columns[index]], [len(variable.levels)])[:, variable.shown[1:]]
        named = named_columns(self.sample, [index], columns)
        return np.column_stack([np.empty((len(columns[0]), 0)), *named.values()])

    def _standardised(self, y: Array, mass: Array) -> tuple[Any, Array, Array]:
        """The matrix (cells, variables) that ends in the constant, and its centres and scales.

        A sparse block is left as it is.
        """
        graph = self.sample.graph
        blocks = [
            np.column_stack(list(self.sample.regressors().values())),
            *map(self._block, graph.nodes),
            y[:, None],
            *map(self._block, graph.background),
        ]
        centres, scales = [], []
        for k, block in enumerate(blocks):
            centre, scale = np.zeros(block.shape[1]), np.ones(block.shape[1])
            if not sparse.issparse(block):
                centre, scale = mean(block, mass), np.array([std(x, mass) for x in block.T])
                blocks[k] = (block - centre) / scale
            centres.append(centre)
            scales.append(scale)

        blocks = [*(block for block in blocks if block.shape[1]), np.ones((len(y), 1))]
        is_sparse = any(map(sparse.issparse, blocks))
        cells = sparse.hstack(blocks, format="csr") if is_sparse else np.hstack(blocks)
        return cells, np.hstack([*centres, 0]), np.hstack([*scales, 1])

    @staticmethod
    def _inverse(gram: Array, inputs: Array, total: float) -> Array:
        return np.linalg.inv(gram[inputs[:, None], inputs] + RIDGE * total * np.eye(len(inputs)))

    def coefficients(self, weights: Array) -> Array:
        """Every equation's coefficients on the standardised columns, (child, regressor)."""
        y, weights = self.sample.everyone.pool_mean(self.sample.everyone.y, weights)
        y = (y - self._centre[self._y]) / self._scale[self._y]
        weighted = self._cells * weights[:, None]

        def products(left: Any) -> Array:
            out = left.T @ weighted
            out = out.toarray() if sparse.issparse(out) else out
            out[:, self._y] = left.T @ (weights * y)
            return np.asarray(out)

        gram = products(self._cells)
        if self._absorber:
            sums = products(self._absorber.matrix)
            gram -= sums.T @ self._absorber.solver(weights)(sums)
        coef = np.zeros((len(self._node), len(gram)))
        for outputs, inputs in self._equations:
            inverse = self._inverse(gram, inputs, weights.sum())
            coef[outputs[:, None], inputs] = (inverse @ gram[inputs[:, None], outputs]).T
        return coef

    def _totals(self, edges: Array) -> Array:
        """The effect of each variable on each other, along all the paths of these edges."""
        return np.linalg.inv(np.eye(len(edges)) - edges)

    @property
    def _change(self) -> Array:
        """The treatment's step in every standardised variable, times the outcome's scale."""
        step = np.pad(self._step, (0, len(self._node) - len(self._step)))
        return np.asarray(step * self._scale[self._y] / self._scale[: len(step)])

    def __call__(self, weights: Array) -> Estimate:
        edges = self.coefficients(weights)[:, : len(self._node)]
        totals = self._totals(edges)
        first, whole = edges @ self._change, totals @ self._change
        through = totals[-1] * first if self._by_first_step else edges[-1] * whole
        parts = [through[row].sum() for row in self.rows]
        return Estimate(decomposed(self.sample.graph, first[-1], parts))

    def along(self, path: Sequence[int]) -> Array:
        """The edges of one path, (child, parent)."""
        edges = np.zeros((len(self.parents),) * 2, dtype=bool)
        for parent, child in pairwise(path):
            edges[child, parent] = True
        return np.asarray(edges[self._node[:, None], self._node])

    def through(self, rows: Sequence[Array]) -> Array:
        """The edges of the paths that are credited to these of the mediators' `rows`."""
        edges = np.ones((len(self._node),) * 2, dtype=bool)
        others = np.setdiff1d(np.arange(len(edges)), np.concatenate(rows))
        if self._by_first_step:
            edges[others, : len(self._step)] = False
        else:
            edges[-1, others] = False
        return edges

    def linearised(self, edge_sets: Sequence[Array]) -> tuple[Array, list[LinearisedEquation]]:
        """The effect along each set of edges, and how each equation's coefficients move it."""
        rows, size = self.sample.everyone, len(self._node)
        data = self._cells[rows.cell]
        data[:, self._y] = (rows.y - self._centre[self._y]) / self._scale[self._y]
        if self._absorber:
            data = Absorber(self._absorber.blocks, rows.by_row()).within(rows.weights)(data)
        coef, gram = self.coefficients(rows.weights), (data.T * rows.weights) @ data
        residuals = data[:, :size] - data @ coef.T

        effects, gradients = np.zeros(len(edge_sets)), np.zeros((len(edge_sets), *coef.shape))
        for k, edges in enumerate(edge_sets):
            totals = self._totals(coef[:, :size] * edges)
            effects[k] = totals[-1] @ self._change
            gradients[k, :, :size] = np.outer(totals[-1], totals @ self._change) * edges
        equations = []
        for outputs, inputs in self._equations:
            own = gradients[:, outputs[:, None], inputs]
            inverse = self._inverse(gram, inputs, len(data))
            equations.append(LinearisedEquation(data, inputs, residuals[:, outputs], inverse, own))
        return effects, equations
