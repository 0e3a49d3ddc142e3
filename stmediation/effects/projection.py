"""The weighted least-squares regression of the units' effects d on some regressors X:

    b = (X'WX)^-1 X'W d.

Its slopes are indices of moderated mediation (Hayes, 2015), with no linear model behind d.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from stmediation.arrays import TINY, Array
from stmediation.data.treatment import Level
from stmediation.effects.estimator import Estimator, Fit
from stmediation.effects.functional import Contrasts
from stmediation.effects.keys import Estimate, Key, Kind, Values
from stmediation.errors import EstimationError


@dataclass(frozen=True)
class Projection:
    """`contrasts` has, for each group, the one effect of each arm that is projected."""

    estimator: Estimator
    contrasts: Mapping[Level, Contrasts]
    regressors: Array  # (rows of the sample, terms), all zero in a row that lacks any
    names: Sequence[str]

    def of(self, fit: Fit) -> Values:
        """The coefficients under one fit."""
        matrices, effects, weights = [], [], []
        for level, counted in fit.counted().items():
            moved = fit.groups[level]
            found = self.contrasts[level].evaluate(partial(fit.model.expected, moved))
            # Which of a cell's rows gets which counterfactual is arbitrary, so they are averaged.
            cell = moved.units.group.cell[moved.units.rows]
            mass = np.bincount(cell, moved.weights)[cell]
            effects.append(
                [np.bincount(cell, moved.weights * d)[cell] / mass for d in found.values()]
            )
            matrices.append(self.regressors[fit.sample.rows[level]][moved.units.rows])
            weights.append(counted)

        root = np.sqrt(np.concatenate(weights))[:, None]
        scales = np.abs(self.regressors).max(axis=0) + TINY  # so that units do not set the rank
        matrix = np.vstack(matrices) / scales * root
        coef, _, rank, _ = np.linalg.lstsq(matrix, np.hstack(effects).T * root, rcond=1e-10)
        if rank < len(self.names):
            raise EstimationError(
                "the terms of project() are collinear among the units",
                "Drop one, or merge rare labels.",
            )
        return {
            Key(Kind.TERM, name, effect.arm): value
            for effect, column in zip(found, coef.T / scales, strict=True)
            for name, value in zip(self.names, column, strict=True)
        }

    def __call__(self, weights: Array) -> Estimate:
        return Estimate(self.of(Fit(self.estimator, weights)))
