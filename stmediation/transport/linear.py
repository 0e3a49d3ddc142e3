"""Transport by a linear regression: the Gaussian map, and the shift of a structural equation.

With each group's least-squares mean m and residual standard deviation s,

    x* = m_other(transported parents) + (s_other / s_own) (x - m_own(own parents)).

That is the optimal transport between two normal laws. The shift takes s to be the same in both.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stmediation.arrays import NULL_SD, TINY, Array, Columns, std
from stmediation.data.variables import Variable
from stmediation.regression.glm import Glm
from stmediation.transport.empirical import Distributions
from stmediation.transport.law import Law, LawModel, NodeData, NodeMethod, group_codes
from stmediation.transport.ties import Units


def _residual_sd_ratios(data: NodeData) -> tuple[Array, Array]:
    """Return sd(residual) / sd(error) for each cell, and a mask of the cells that inform s.

    A fixed effect takes one degree of freedom from its level of n rows, so

        sd(residual) / sd(error) = sqrt(1 - 1 / n).

    Uncorrected, a group that works in smaller firms would seem to vary less. A singleton's residual
    is zero, and says nothing of the errors.
    """
    ratios = np.ones(len(data.x))
    usable = np.ones(len(data.x), dtype=bool)
    for block in data.model_matrix.absorbed:
        if block.fixed:
            level = data.columns[block.inputs[0]].astype(np.intp)
            rows = np.bincount(level, data.count)[level]
            ratios *= np.where(rows > 1, np.sqrt(1 - 1 / rows), 1)
            usable &= rows > 1
    return ratios, usable if usable.any() else np.ones_like(usable)


@dataclass(frozen=True)
class LinearLaw(Law):
    """x = location + scale * error. A unit's rank is its error, which has the residuals' law."""

    location: Callable[[Columns], Array]
    scales: Array  # one for each group, or a single one if `treatment` is None
    treatment: int | None
    data: NodeData
    weights: Array  # of its cells

    def _scale(self, columns: Columns) -> Array:
        return self.scales[group_codes(self.treatment, columns)]

    def _error(self, x: Array, columns: Columns) -> Array:
        return np.asarray((x - self.location(columns)) / self._scale(columns))

    @cached_property
    def _errors(self) -> Distributions:
        values, codes = np.unique(self._error(self.data.x, self.data.columns), return_inverse=True)
        return Distributions(values, np.bincount(codes, self.weights)[None], flat=1.0)

    def mean(self, columns: Columns) -> Array:
        return self.location(columns)

    def cdf(self, x: Array, columns: Columns) -> Array:
        _, at_or_below = self._errors.interval(self._error(x, columns))
        return at_or_below

    def quantile(self, rank: Array, columns: Columns) -> Array:
        return self.move(self._errors.quantile(rank), columns)

    def rank(self, units: Units, node: int) -> Array:
        return units.by_unit(self._error(units.points[node], units.points))

    def move(self, rank: Array, columns: Columns) -> Array:
        return np.asarray(self.location(columns) + self._scale(columns) * rank)


class _LinearModel:
    """A mediator's linear regression. If it is `scaled`, each group has its own s."""

    def __init__(self, data: NodeData, *, scaled: bool) -> None:
        self._data = data
        self._scaled = scaled
        self._regression = Glm(data.basis(), "ols", data.x, data.weights)
        # An exact fit leaves rounding error, which must not be stretched to the target's s.
        self._least_scale = NULL_SD * std(data.x, data.weights)
        self._sd_ratio, self._usable = _residual_sd_ratios(data)

        self._treatment = None
        self._group = np.zeros(len(data.x), dtype=np.intp)
        if data.treatment is not None and data.variables[data.treatment].integer:  # not a dose
            self._treatment = data.treatment
            self._group = data.columns[data.treatment].astype(np.intp)

    def fit(self, weights: Array) -> LinearLaw:
        data = self._data
        basis = self._regression.basis
        basis.check_spread(basis.gram(basis.pool(weights)))
        location = self._regression.fit(data.x, weights)
        if not self._scaled:
            return LinearLaw(location, np.ones(1), None, data, weights)

        weights = weights * self._usable
        errors = (data.x - location(data.columns)) / self._sd_ratio
        squares = np.bincount(self._group, weights * errors**2)
        variances = squares / (np.bincount(self._group, weights) + TINY)
        scales = np.maximum(np.sqrt(variances), self._least_scale)
        return LinearLaw(location, scales, self._treatment, data, weights)


class _LinearMethod(NodeMethod):
    """An affine map, whose results need not lie in the mediator's support."""

    serves_what = "numbers"
    keeps_integers = False

    def serves(self, variable: Variable) -> bool:
        return variable.kind == "numeric"


@dataclass(frozen=True)
class Gaussian(_LinearMethod):
    """The affine map between two conditional normal laws with constant variances.

    Examples
    --------
    >>> import stmediation as stm
    >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
    >>> transport = stm.transport.Gaussian()
    >>> model = stm.Mediation("y ~ a", "x1", data, transport=transport, outcome="ols")
    >>> moved = model.fit(n_boot=0).counterfactuals["x1"]
    >>> bool(abs(moved.std() - data["x1"][data["a"] == 1].std()) < 0.01)
    True
    """

    name = "gaussian"

    def prepare(self, data: NodeData) -> LawModel:
        return LawModel("linear equation", _LinearModel(data, scaled=True).fit)


@dataclass(frozen=True)
class Shift(_LinearMethod):
    """A structural equation: the conditional mean moves and the unit keeps its residual.

    Examples
    --------
    >>> import stmediation as stm
    >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
    >>> transport = stm.transport.Shift()
    >>> model = stm.Mediation("y ~ a", "x1", data, transport=transport, outcome="ols")
    >>> moves = model.fit(n_boot=0).counterfactuals["x1"] - data["x1"][data["a"] == 0]
    >>> moves.round(2).unique().tolist()
    [0.36]
    """

    name = "shift"

    def prepare(self, data: NodeData) -> LawModel:
        return LawModel("linear equation", _LinearModel(data, scaled=False).fit)
