"""The linear structural equation model, fitted to all the rows together by least squares.

Its variables are the treatment, each mediator's columns (labels as indicators) and the outcome.
With their coefficients in a matrix G (child, parent), the effect along any set of edges is the
(outcome, treatment) entry of the inverse of I - G, once G is cut down to those edges.
Fixed effects are absorbed in every equation, and the mediators' rows are then Gelbach's (2016).
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from stmediation.arrays import Array, Columns, mean, std, take
from stmediation.data.design import Design
from stmediation.data.sample import Sample
from stmediation.effects.estimator import Estimator
from stmediation.effects.influence import standard_errors
from stmediation.effects.keys import Estimate, decomposed
from stmediation.effects.paths import node_parents
from stmediation.regression.absorb import Absorber, indicators
from stmediation.regression.basis import RIDGE


def named_columns(sample: Sample, indices: Sequence[int], columns: Columns) -> dict[str, Array]:
    return Design.of(indices, sample.graph.variables).named(columns, sample.graph.variables)


class LinearSem:
    """Nodes are numbered: 0 for the treatment, then the mediators, then the outcome."""

    description = (
        "the linear SEM, or Baron-Kenny, decomposition: least squares on all the rows together, "
        "with each variable entered once."
    )

    def __init__(self, like: Estimator) -> None:
        self.sample = sample = like.sample
        self._by_first_step = like.options.attribution == "paths"
        d = len(sample.graph.parents)
        self._step = sample.treatment.step
        widths = [
            len(self._step),
            *(max(len(v.levels) - 1, v.kind == "numeric") for v in sample.graph.mediators),
            1,
        ]
        self._node = np.repeat(np.arange(d + 2), widths)  # of each of the model's variables
        self.parents = node_parents(sample)
        y, weights = sample.everyone.pool_mean(sample.everyone.y, sample.weights)
        self._cells, self._center, self._scale = self._standardised(y, weights)
        self._y, fixed = len(self._node) - 1, np.arange(len(self._node), len(self._scale))
        absorbed = Design.of(sample.graph.background, sample.graph.variables).absorbed
        self._absorber = Absorber(absorbed, sample.everyone.columns) if absorbed else None
        self.rows: list[Array] = []  # for each of the mediators' labels, its variables
        for k, variable in enumerate(sample.graph.mediators, 1):
            own = np.flatnonzero(self._node == k)
            base = [own[:0]] * (len(variable.members) == len(own) + 1)
            self.rows += [*base, *own[:, None]] if variable.members else [own]
        self._equations = [
            (
                np.flatnonzero(self._node == k),
                np.append(np.flatnonzero(np.isin(self._node, own)), fixed),
            )
            for k, own in enumerate(self.parents)
            if own
        ]

    def _standardised(self, y: Array, weights: Array) -> tuple[Any, Array, Array]:
        """The model's variables, the covariates and the constant in each cell; centres; scales.

        A mediator with hundreds of labels is left as it is, so that the matrix can be sparse.
        """
        sample, columns = self.sample, self.sample.everyone.columns
        blocks: list[Any] = [np.column_stack(list(sample.regressors().values()))]
        for i in (*sample.graph.nodes, None, *sample.graph.background):
            if i is None:
                blocks.append(y[:, None])
            elif (variable := sample.graph.variables[i]).shrunk:
                blocks.append(
                    indicators([columns[i]], [len(variable.levels)])[:, variable.shown[1:]]
                )
            elif named := named_columns(sample, [i], columns):
                blocks.append(np.column_stack(list(named.values())))
        centres, scales = [], []
        for k, block in enumerate(blocks):
            dense = isinstance(block, np.ndarray)
            centres.append(mean(block, weights) if dense else np.zeros(block.shape[1]))
            scales.append(
                np.array([std(x, weights) for x in block.T]) if dense else centres[-1] + 1
            )
            blocks[k] = (block - centres[-1]) / scales[-1] if dense else block
        blocks.append(np.ones((len(y), 1)))
        wide = any(variable.shrunk for variable in sample.graph.mediators)
        cells = sparse.hstack(blocks, format="csr") if wide else np.hstack(blocks)
        return cells, np.hstack([*centres, 0]), np.hstack([*scales, 1])

    @staticmethod
    def _inverse(gram: Array, inputs: Array, total: float) -> Array:
        return np.linalg.inv(gram[inputs[:, None], inputs] + RIDGE * total * np.eye(len(inputs)))

    def coefficients(self, weights: Array) -> Array:
        """Every equation's coefficients on the standardised columns, (child, regressor)."""
        y, weights = self.sample.everyone.pool_mean(self.sample.everyone.y, weights)
        y, weighted = (
            (y - self._center[self._y]) / self._scale[self._y],
            self._cells * weights[:, None],
        )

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

    def delta_method(
        self, edge_sets: Sequence[Array], design: Callable[[Array], Array] | None = None
    ) -> Array:
        """The effect along each set of edges and its standard error, (sets, 2).

        Errors are classical, or a sandwich over all equations with weights or clusters.
        `design` gives the covariance of sums under any other design.
        """
        rows, clusters, size = self.sample.everyone, self.sample.clusters, len(self._node)
        coef, data = self.coefficients(rows.weights), self._cells[rows.cell]
        data[:, self._y] = (rows.y - self._center[self._y]) / self._scale[self._y]
        absorbed = 0
        if self._absorber:
            absorber = Absorber(self._absorber.blocks, take(rows.columns, rows.cell))
            data = absorber.within(rows.weights)(data)
            # As in fixest, levels that are resampled with their clusters cost no freedom.
            absorbed = absorber.degrees(rows.weights) * (clusters is None)
        gram, residuals = (data.T * rows.weights) @ data, data[:, :size] - data @ coef.T
        products, n = residuals.T @ residuals, len(data)
        inverses = [self._inverse(gram, inputs, n) for _, inputs in self._equations]
        out, influences, robust = [], [], self.sample.weighted or clusters is not None or design
        for mask in edge_sets:
            totals = self._totals(coef[:, :size] * mask)
            gradient = np.zeros_like(coef)
            gradient[:, :size] = np.outer(totals[-1], totals @ self._change) * mask
            variance, influence = 0.0, np.zeros(n)
            for (outputs, inputs), inverse in zip(self._equations, inverses, strict=True):
                slope = gradient[outputs[:, None], inputs]
                if not slope.any():
                    continue
                if robust:
                    each = (data[:, inputs] @ (inverse @ slope.T) * residuals[:, outputs]).sum(
                        axis=1
                    )
                    influence += (
                        rows.weights * each * np.sqrt((n - 1) / (n - absorbed - len(inputs)))
                    )
                else:
                    noise = products[outputs[:, None], outputs] / (n - absorbed - len(inputs))
                    variance += (slope @ inverse @ slope.T * noise).sum()
            influences.append(influence)
            out.append([totals[-1] @ self._change, variance])
        effects, variances = np.transpose(out)
        if robust:
            each = np.column_stack(influences)
            variances = design(each).diagonal() if design else standard_errors(each, clusters) ** 2
        return np.column_stack([effects, np.sqrt(variances)])
