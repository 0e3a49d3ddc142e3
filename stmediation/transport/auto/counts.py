"""The law of a mediator with few values: their frequencies, smoothed along the parents."""

from dataclasses import dataclass

from stmediation.arrays import Array, Columns, held, normal_scores, take
from stmediation.regression.glm import Fitted, Regression
from stmediation.transport.auto.smoother import Smoother, choose_smoother
from stmediation.transport.laws.base import NodeData, NumericLaw
from stmediation.transport.laws.table import Distributions, Marginal


@dataclass(frozen=True)
class CountLaw(NumericLaw):
    index: Fitted | None
    smoother: Smoother
    table: Distributions

    def _bins(self, columns: Columns) -> Array:
        return self.smoother.bins(columns, self.index(columns) if self.index else None)

    def interval(self, x: Array, columns: Columns) -> tuple[Array, Array]:
        return self.table.interval(x, self._bins(columns))

    def quantile(self, rank: Array, columns: Columns) -> Array:
        return self.table.quantile(rank, self._bins(columns))


class Counts:
    """Several parents are first reduced to an index: the regression of the normal scores."""

    def __init__(self, data: NodeData) -> None:
        self._values, self._codes, self._columns = data.values, data.codes, data.columns
        self._marginal = Marginal(data)
        self._scores = normal_scores(data.x, data.weights)
        design, index = data.design, None
        if len(design.inputs) > 1 or design.written:
            if not design.written:
                design = data.selector.select(design, [(self._scores, data.weights)])
            self._index = Regression(data.basis(design), "ols", self._scores, data.weights)
            index = self._index.full(data.columns)
        self._smoother = choose_smoother(data.x, data, index, parents=not design.written)
        self.form = self._marginal.form
        if self._smoother:
            self.form = f"frequencies smoothed along {self._smoother.describe(data.variables)}"
        if self._smoother and self._smoother.parent is not None:
            self._bins = self._smoother.bins(data.columns)

    def fit(self, weights: Array) -> NumericLaw:
        smoother, index, cells = self._smoother, None, held(weights)
        if smoother is None:
            return self._marginal.fit(weights)
        if smoother.parent is None:
            index = self._index.fit(self._scores, weights)
            own = index(take(self._columns, cells))
            smoother = smoother.following(own)
            bins = smoother.bins(self._columns, own)
        else:
            bins = self._bins[cells]
        tally = smoother.tally(bins, self._codes[cells], weights[cells], len(self._values))
        return CountLaw(index, smoother, Distributions(self._values, smoother.smooth(tally), 1.0))
