"""The rows on which a treated law is fitted."""

from dataclasses import dataclass

import numpy as np

from stmediation.arrays import TINY, Array, Columns
from stmediation.data.adoption import Adoption


@dataclass(frozen=True)
class Strata:
    """The weighted rows of the sample, in the strata between which effects may differ freely.

    A stratum is a cohort in one period, or one subgroup of that. The rows before adoption are in
    strata too, where the same steps give placebos.
    """

    adoption: Adoption
    weights: Array

    @property
    def of_row(self) -> Array:
        """Each row's stratum."""
        return self.adoption.stratum

    def of(self, columns: Columns) -> Array:
        """Return the stratum of each of these rows."""
        return np.asarray(self.of_row.take(self.adoption.rows_of(columns)))

    def centred(self, values: Array, by: Array | None = None) -> Array:
        """Return the rows' values less the mean in their stratum, or in their code of `by`."""
        codes = self.of_row if by is None else by
        means = np.bincount(codes, self.weights * values) / (
            np.bincount(codes, self.weights) + TINY
        )
        return np.asarray(values - means.take(codes))


def effective_rows(code: Array, weights: Array) -> Array:
    """Return Kish's effective number of rows with each code."""
    return np.asarray(np.bincount(code, weights) ** 2 / (np.bincount(code, weights**2) + TINY))


def variances_by(values: Array, code: Array, weights: Array) -> tuple[Array, Array]:
    """Return the unbiased variance of the values with each code, and its degrees of freedom."""
    mass = np.bincount(code, weights) + TINY
    deviations = values - (np.bincount(code, weights * values) / mass)[code]
    size = effective_rows(code, weights)
    freedom = np.where(size > 1 + 1e-6, size - 1, 0)
    mean_square = np.bincount(code, weights * deviations**2) / mass
    return np.where(freedom > 0, mean_square * size, 0) / (freedom + TINY), freedom
