"""A model on some observations, pooled into the distinct points that it is fitted at."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stmediation.arrays import Array, distinct, held, take
from stmediation.data.design import Absorbed
from stmediation.regression.basis import RIDGE
from stmediation.regression.penalised.model import Model, Part
from stmediation.regression.penalised.observations import Observations
from stmediation.regression.penalised.responses import Response
from stmediation.regression.penalised.solver import Points, Problem


@dataclass(frozen=True)
class Levels:
    """A design's absorbed variables: those with coefficients, and those that enter by means."""

    absorbed: Sequence[Absorbed]
    thin: Sequence[Absorbed]


class Pooled:
    """A model on some observations, of which those that agree on its variables are one point."""

    def __init__(
        self,
        parts: Sequence[Part],
        response: Response,
        levels: Levels,
        data: Observations,
        inputs: Sequence[int],
    ) -> None:
        first, self.point = distinct((data.columns[i] for i in inputs), len(data.weights))
        columns, self.mass = take(data.columns, first), np.bincount(self.point, data.weights)
        self.model = Model(parts, response, levels.absorbed, levels.thin, columns, self.mass)
        self.points = Points(self.model, columns)
        # It settles only the directions that the free columns and the levels have in common.
        self.least_penalty = response.ridge + 1e3 * RIDGE * self.mass.sum()

    def tally(self, y: Array, weights: Array) -> Array:
        return self.model.response.tally(y, weights, self.point, len(self.mass))

    def drawn(self, y: Array, weights: Array) -> tuple[Points, Array, Array]:
        """The points, their tally and their mass: only those with weight, if that saves much."""
        rows = held(weights)
        points, point, weights = self.points, self.point[rows], weights[rows]
        if len(point) < 0.6 * points.count:
            kept, point = np.unique(point, return_inverse=True)
            points = points.take(kept)
        tally = self.model.response.tally(y[rows], weights, point, points.count)
        return points, tally, np.bincount(point, weights, points.count)

    def by_coefficient(self, values: dict[Part, float], otherwise: float) -> Array:
        out = np.full(self.model.size, otherwise)
        for part, value in values.items():
            out[self.model.spans[part]] = value
        out[len(out) - len(self.model.twins) :] = out[self.model.twins]
        return out

    def problem(self, y: Array, weights: Array, penalties: dict[Part, float]) -> Problem:
        tally, penalty = self.tally(y, weights), self.by_coefficient(penalties, 0.0)
        offset = self.model.response.offset(tally)
        return Problem(self.points, tally, self.mass, offset, penalty + self.least_penalty)

    def start(self, other: "Pooled | None" = None, coef: Array | None = None) -> Array:
        """Coefficients of zero, or those of another model for the parts that both have."""
        start = np.zeros(self.model.size + len(self.points.level_penalty))
        if other is not None and coef is not None:
            start[self.model.size :] = coef[other.model.size :]
            for part in set(self.model.parts) & set(other.model.parts):
                start[self.model.spans[part]] = coef[other.model.spans[part]]
        return start
