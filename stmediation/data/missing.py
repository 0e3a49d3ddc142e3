"""Which rows are complete, and what to say of the others."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.data import columns as cols
from stmediation.errors import LackingError, MediationError, listing, warn

_MANY = 0.1  # of the rows
_FEW_LEVELS = 10


class Missing:
    """The missing values of some columns. `complete` is the positions of the rows with none.

    Only the `predictors` are ever to be recoded.
    """

    def __init__(self, series: Sequence[pd.Series], option: str, predictors: Sequence[str]) -> None:
        self._predictors = predictors
        self._series = {str(column.name): column for column in series}
        masks = {name: cols.is_missing(column) for name, column in self._series.items()}
        self._masks = {name: mask for name, mask in masks.items() if mask.any()}
        self.complete = np.flatnonzero(~np.logical_or.reduce(list(masks.values())))
        self.lost, self._rows = len(series[0]) - len(self.complete), len(series[0])
        self.counts = ", ".join(f"{mask.sum():,} in {name!r}" for name, mask in self._masks.items())
        if self.lost and option == "raise":
            raise MediationError(
                f"The data has missing values: {self.counts}. Fill them, or pass missing='drop'."
            )
        if not len(self.complete):
            raise MediationError(
                f"No row is complete. Missing values: {self.counts}. Fill or leave out those "
                f"columns. {self._advice()}"
            )

    def _subgroup(self, mask: Array) -> str:
        """Where a column is missing, if that is just at some levels of another."""
        for name, series in self._series.items():
            codes, levels = cols.factorize(series)
            if name not in self._masks and len(levels) <= _FEW_LEVELS:
                shares = np.bincount(codes, mask) / np.bincount(codes)
                if (shares == 1).any() and mask[shares[codes] < 1].sum() < mask.sum() / 10:
                    where = listing(levels[k] for k in np.flatnonzero(shares == 1))
                    return f", as it seems to be, since it is missing wherever {name!r} is {where}"
        return ""

    def _advice(self) -> str:
        name = max(self._masks, key=lambda name: self._masks[name].sum())
        if name not in self._predictors:
            return f"Check that the rows with {name!r} are like those without it."
        return (
            f"If {name!r} is defined only for a subgroup{self._subgroup(self._masks[name])}, code "
            "it for the others as 0, or as a label such as 'none', and make the subgroup's "
            "indicator its parent in the DAG."
        )

    def warn_if_many(self) -> None:
        if self.lost > _MANY * self._rows:
            warn(
                f"{self.lost:,} of {self._rows:,} rows ({self.lost / self._rows:.0%}) are dropped "
                f"for missing values: {self.counts}. The effects are those of the rest. "
                + self._advice()
            )

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Add the lost rows to an error about those that are left."""
        try:
            yield
        except MediationError as error:
            if self.lost <= (0 if isinstance(error, LackingError) else _MANY * self._rows):
                raise
            raise MediationError(
                f"{error} This may be because {self.lost:,} rows were dropped for missing values: "
                f"{self.counts}. {self._advice()}"
            ) from None
