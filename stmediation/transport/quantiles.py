"""Quantile preservation on a grid of fitted quantiles (Plečko and Meinshausen, 2020).

Q(u | parents) is fitted at some levels u_1 < ... < u_K, by linear quantile regression (Koenker and
Bassett, 1978) or by a quantile regression forest (Meinshausen, 2006). Between them it is linear in
the normal score z of u:

    Q(u) = Q(u_k) + (Q(u_k+1) - Q(u_k)) (z - z_k) / (z_k+1 - z_k).
"""

import importlib.util
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from stmediation.arrays import Array, Columns, mean, std, systematic_sample
from stmediation.data.model_matrix import ModelMatrix
from stmediation.errors import MediationError, check_count
from stmediation.regression.absorb import as_columns
from stmediation.regression.glm import GlmFit
from stmediation.transport.constraints import LawSupport
from stmediation.transport.empirical import empirical_model
from stmediation.transport.law import LawModel, NodeData, NodeMethod, PointwiseLaw
from stmediation.transport.pinball import quantile_regressions


def _grid(size: int) -> Array:
    """Return the evenly spaced normal scores of `size` levels from 1% to 99%."""
    return np.linspace(special.ndtri(0.01), special.ndtri(0.99), size)


@dataclass(frozen=True)
class GridLaw(PointwiseLaw):
    """A law that interpolates its quantiles on a grid, and extrapolates the outermost pieces."""

    predict: Callable[[Columns], Array]  # it returns the quantiles (rows, levels)
    scores: Array  # (levels,)
    support: LawSupport

    def _quantiles(self, columns: Columns) -> Array:
        return np.sort(self.predict(columns), axis=1)  # rearranged, in case they cross

    def _cdf(self, x: Array, quantiles: Array, passed: Array) -> Array:
        """Return F(x) for each row, where `passed` counts the row's quantiles that are below x."""
        rows = np.arange(len(x))
        piece = np.clip(passed - 1, 0, len(self.scores) - 2)
        low = quantiles[rows, piece]
        high = quantiles[rows, piece + 1]
        with np.errstate(divide="ignore", invalid="ignore"):  # a flat piece, or an infinite x
            share = np.nan_to_num((x - low) / (high - low), nan=0.0, posinf=1e3, neginf=-1e3)
        score = self.scores[piece] + share * (self.scores[1] - self.scores[0])
        return np.asarray(special.ndtr(score))

    def interval(self, x: Array, columns: Columns) -> tuple[Array, Array]:
        quantiles = self._quantiles(columns)
        low, high = self.support.bounds(x)
        below = self._cdf(low, quantiles, (quantiles < low[:, None]).sum(axis=1))
        at_or_below = self._cdf(high, quantiles, (quantiles <= high[:, None]).sum(axis=1))
        return below, at_or_below

    def quantile(self, rank: Array, columns: Columns) -> Array:
        quantiles = self._quantiles(columns)
        score = special.ndtri(np.clip(rank, 1e-6, 1 - 1e-6))  # twice as far out as the grid goes
        position = (score - self.scores[0]) / (self.scores[1] - self.scores[0])
        piece = np.clip(position.astype(np.intp), 0, len(self.scores) - 2)
        rows = np.arange(len(rank))
        low = quantiles[rows, piece]
        high = quantiles[rows, piece + 1]
        return self.support.round(low + (position - piece) * (high - low))


class _QuantileRegressions:
    """A linear quantile regression at each of `size` levels, of the standardised mediator."""

    def __init__(self, data: NodeData, size: int) -> None:
        self._basis = data.basis(as_columns(data.model_matrix, data.columns, data.weights))
        self._matrix = self._basis.coordinates(data.columns)
        self._support = LawSupport(data)
        self._scores = _grid(size)
        self._centre = mean(data.x, data.weights)
        self._scale = std(data.x, data.weights)
        self._y = (data.x - self._centre) / self._scale

    def fit(self, weights: Array) -> GridLaw:
        levels = special.ndtr(self._scores)
        coef = quantile_regressions(self._matrix, self._y, weights, levels) * self._scale
        coef[0] += self._centre
        return GridLaw(GlmFit(self._basis, coef), self._scores, self._support)


@dataclass(frozen=True)
class QuantReg(NodeMethod):
    """Quantile preservation by linear quantile regression on the node's terms.

    Parameters
    ----------
    n_quantiles : int
        How many regressions are fitted, at levels from 1% to 99%.

    References
    ----------
    Plečko and Meinshausen (2020); Koenker and Bassett (1978).

    Examples
    --------
    >>> import stmediation as stm
    >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
    >>> transport = stm.transport.QuantReg(n_quantiles=9)
    >>> model = stm.Mediation("y ~ a", "x1", data, transport=transport, outcome="ols")
    >>> model.fit(n_boot=0).counterfactuals.shape
    (250, 1)
    """

    n_quantiles: int = 15
    name = "quantreg"

    def __post_init__(self) -> None:
        check_count("n_quantiles", self.n_quantiles, 2)

    def prepare(self, data: NodeData) -> LawModel:
        if not data.model_matrix.blocks:
            return empirical_model(data)
        return LawModel("quantile regression", _QuantileRegressions(data, self.n_quantiles).fit)


def _forest_quantiles(
    forest: Any, model_matrix: ModelMatrix, levels: Array, columns: Columns
) -> Array:
    """Return a fitted forest's quantiles: (rows, levels)."""
    points, point = model_matrix.distinct(columns)
    quantiles = forest.predict(model_matrix.matrix(points), quantiles=levels.tolist())
    return np.asarray(quantiles[point])


# Each tree is grown on a resample of its own, so T trees add about 1 / T of the sampling variance
# to an effect. A bootstrap replicate grows this share of the trees, and at least so many. Twenty
# raise a standard error by a few per cent at most.
_SHARE_OF_TREES, _FEWEST_TREES = 0.2, 20


class _QuantileForest:
    """A quantile regression forest on the parents, each entered once."""

    def __init__(self, data: NodeData, options: "Forest") -> None:
        plain = ModelMatrix.of(data.model_matrix.inputs, data.variables)
        self._model_matrix = as_columns(plain, data.columns, data.weights)
        self._matrix = self._model_matrix.matrix(data.columns)
        self._x = data.x
        self._support = LawSupport(data)
        self._options = options
        self._size = int(data.count.sum())
        self._count = data.count
        self._shares = data.weights / data.weights.sum()

    def _trees(self, weights: Array) -> int:
        """Return how many trees keep the forest's own noise small beside these weights' effect.

        `departure` is the variance of the rows' factors: 0 for the estimate, 1 for a bootstrap and
        1 / G for a jackknife of G clusters. A replicate's squared deviation is proportional to it,
        so the nearer the weights are to the sample's, the more trees are needed.
        """
        factors = weights / weights.sum() / self._shares
        # A cell's factor is the mean of its rows', so its variance is theirs over their count.
        departure = ((factors - 1) ** 2).sum() / (1 / self._count).sum()
        most = self._options.n_estimators
        share = _SHARE_OF_TREES / np.clip(departure, _SHARE_OF_TREES, 1)
        return min(max(round(float(share * most)), _FEWEST_TREES), most)

    def fit(self, weights: Array) -> GridLaw:
        from quantile_forest import RandomForestQuantileRegressor

        # Its leaves ignore sample weights, so rows are repeated in proportion to theirs.
        rows = systematic_sample(weights, self._size)
        forest = RandomForestQuantileRegressor(
            n_estimators=self._trees(weights),
            min_samples_leaf=self._options.min_samples_leaf or max(5, int(self._size**0.5)),
            max_samples_leaf=None,
            random_state=0,
        ).fit(self._matrix[rows], self._x[rows])
        scores = _grid(41)  # a forest gives many quantiles for the price of one
        predict = partial(_forest_quantiles, forest, self._model_matrix, special.ndtr(scores))
        return GridLaw(predict, scores, self._support)


@dataclass(frozen=True)
class Forest(NodeMethod):
    """Quantile preservation by a quantile regression forest. It needs the ``forest`` extra.

    Parameters
    ----------
    n_estimators : int
        The number of trees. A bootstrap replicate grows a fifth as many, and at least 20.
    min_samples_leaf : int, optional
        The fewest rows in a leaf. By default the square root of the group's size.

    References
    ----------
    Plečko and Meinshausen (2020); Meinshausen (2006).

    Examples
    --------
    >>> import stmediation as stm
    >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
    >>> transport = stm.transport.Forest(n_estimators=20)
    >>> model = stm.Mediation("y ~ a", "x1", data, transport=transport, outcome="ols")
    >>> model.fit(n_boot=0).counterfactuals.shape
    (250, 1)
    """

    n_estimators: int = 100
    min_samples_leaf: int | None = None
    name = "forest"
    takes_fixed_effects = False

    def __post_init__(self) -> None:
        check_count("n_estimators", self.n_estimators, 1)
        if self.min_samples_leaf is not None:
            check_count("min_samples_leaf", self.min_samples_leaf, 1)
        if importlib.util.find_spec("quantile_forest") is None:
            raise MediationError(
                "The 'forest' transport needs quantile-forest, which is stmediation's 'forest' "
                "extra. Install it with: pip install quantile-forest"
            )

    def prepare(self, data: NodeData) -> LawModel:
        if not data.model_matrix.blocks:
            return empirical_model(data)
        return LawModel("quantile forest", _QuantileForest(data, self).fit)
