"""Transport by a linear regression: the Gaussian map, and the shift of a structural equation."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stmediation.arrays import TINY, Array, Columns, std
from stmediation.data.variables import Variable
from stmediation.regression.glm import Fitted, Regression
from stmediation.transport.laws.base import Law, LawModel, NodeData, NodeMethod
from stmediation.transport.laws.freedom import Freedom
from stmediation.transport.laws.table import Distributions
from stmediation.transport.ties import Units


@dataclass(frozen=True)
class LinearLaw(Law):
    """x = location + scale * error. A unit's rank is its error, whose law is that of the residuals."""

    location: Fitted
    scales: Array  # one, or by the `treatment` one for each group
    treatment: int | None
    data: NodeData
    weights: Array  # of its cells

    def _scale(self, columns: Columns) -> Array:
        return self.scales[0 if self.treatment is None else columns[self.treatment].astype(np.intp)]

    def _error(self, x: Array, columns: Columns) -> Array:
        return np.asarray((x - self.location(columns)) / self._scale(columns))

    @cached_property
    def _errors(self) -> Distributions:
        values, codes = np.unique(self._error(self.data.x, self.data.columns), return_inverse=True)
        return Distributions(values, np.bincount(codes, self.weights)[None], flat=1.0)

    def mean(self, columns: Columns) -> Array:
        return self.location(columns)

    def cdf(self, x: Array, columns: Columns) -> Array:
        return self._errors.interval(self._error(x, columns))[1]

    def quantile(self, rank: Array, columns: Columns) -> Array:
        return self.move(self._errors.quantile(rank), columns)

    def rank(self, units: Units, node: int) -> Array:
        return units.by_unit(self._error(units.points[node], units.points))

    def move(self, rank: Array, columns: Columns) -> Array:
        return np.asarray(self.location(columns) + self._scale(columns) * rank)


class _Equation:
    form = "linear equation"

    def __init__(self, data: NodeData, *, scaled: bool) -> None:
        self._data, self._x, self._columns, self._scaled = data, data.x, data.columns, scaled
        self._regression = Regression(data.basis(), "ols", data.x, data.weights)
        # An exact fit leaves rounding error, which must not be stretched to the target's spread.
        self._floor = 1e-6 * std(data.x, data.weights)
        # A dose has no groups, each with its own spread.
        dose = data.switch is not None and not (data.variables[data.switch].integer)
        self._switch, self._freedom = None if dose else data.switch, Freedom(data)
        self._group = (
            0 * data.codes if self._switch is None else data.columns[self._switch].astype(int)
        )

    def fit(self, weights: Array) -> LinearLaw:
        basis = self._regression.basis
        basis.check_spread(basis.gram(basis.pool(weights)))
        location = self._regression.fit(self._x, weights)
        if not self._scaled:
            return LinearLaw(location, np.ones(1), None, self._data, weights)
        residual, weights = self._x - location(self._columns), weights * self._freedom.usable
        squares = np.bincount(self._group, weights * (residual / self._freedom.own) ** 2)
        scales = np.sqrt(squares / (np.bincount(self._group, weights) + TINY))
        return LinearLaw(
            location, np.maximum(scales, self._floor), self._switch, self._data, weights
        )


class _LinearMethod(NodeMethod):
    serves_what = "numbers"
    keeps_integers = False

    def serves(self, variable: Variable) -> bool:
        return variable.kind == "numeric"


@dataclass(frozen=True)
class Gaussian(_LinearMethod):
    """The affine map between two conditional normal laws with constant variances."""

    name = "gaussian"

    def prepare(self, data: NodeData) -> LawModel:
        return _Equation(data, scaled=True)


@dataclass(frozen=True)
class Shift(_LinearMethod):
    """A structural equation: the conditional mean moves and the unit keeps its residual."""

    name = "shift"

    def prepare(self, data: NodeData) -> LawModel:
        return _Equation(data, scaled=False)
