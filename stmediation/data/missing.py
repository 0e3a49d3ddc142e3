"""Which rows are complete, and what to say of the others."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.data import columns as cols
from stmediation.errors import CodingError, LackingError, MediationError, listing
from stmediation.warning import DroppedRowsWarning, warn

_MANY = 0.1  # of the rows: beyond this, the complete ones may well be another population


class Missing:
    """The missing values of some columns.

    `complete` has the positions of the rows with none, and `lost` is the number of the others.
    That number leaves out the rows that `unwanted` marks, which would be dropped anyway. Advice to
    recode a column is given only for the `predictors`.
    """

    def __init__(
        self,
        series: Sequence[pd.Series],
        option: str,
        predictors: Sequence[str],
        unwanted: Callable[[], Array] | None = None,
    ) -> None:
        self._predictors = predictors
        self._series = {str(column.name): column for column in series}
        incomplete = np.zeros(len(series[0]), dtype=bool)
        masks: dict[str, Array] = {}
        for column in series:
            mask = cols.is_missing(column)
            if mask.any():
                masks[str(column.name)] = mask | masks.get(str(column.name), False)
                incomplete |= mask
        self.complete = np.flatnonzero(~incomplete)

        self._wanted = ~unwanted() if masks and unwanted else np.ones_like(incomplete)
        self._masks = {}
        for name, mask in masks.items():
            if mask[self._wanted].any():
                self._masks[name] = mask[self._wanted]
        self._rows = int(self._wanted.sum())
        self.lost = int((incomplete & self._wanted).sum())
        self.counts = ", ".join(f"{mask.sum():,} in {name!r}" for name, mask in self._masks.items())

        if self.lost and option == "raise":
            raise MediationError(
                f"The data has missing values: {self.counts}. Fill them, or pass missing='drop'."
            )
        if self.lost and self.lost == self._rows:
            raise MediationError(
                f"No row is complete. Missing values: {self.counts}. Fill or leave out those "
                f"columns. {self._advice()}"
            )

    def _subgroup(self, mask: Array) -> str:
        """Return a clause that says where a column is missing, if at some levels of another."""
        for name, series in self._series.items():
            if name in self._masks:
                continue
            codes, levels = cols.factorize(series[self._wanted])
            if len(levels) > 10:  # too many to be the indicator of a subgroup
                continue
            shares = np.bincount(codes, mask) / np.bincount(codes)
            always_missing = shares == 1
            elsewhere = mask[~always_missing[codes]].sum()
            if always_missing.any() and elsewhere < _MANY * mask.sum():
                where = listing(levels[k] for k in np.flatnonzero(always_missing))
                return f" (it is missing wherever {name!r} is {where})"
        return ""

    def _advice(self) -> str:
        """Return what to do about the column that is missing most often."""
        name = max(self._masks, key=lambda name: self._masks[name].sum())
        if name not in self._predictors:
            return f"Check that the rows with {name!r} are like those without it."
        return (
            f"If {name!r} is defined only for a subgroup{self._subgroup(self._masks[name])}, code "
            "it for the others as 0 or 'none', and make the subgroup's indicator its parent."
        )

    def warn_if_many(self) -> None:
        """Warn if a large share of the rows was dropped."""
        if self.lost > _MANY * self._rows:
            share = self.lost / self._rows
            most_first = sorted(self._masks, key=lambda name: -self._masks[name].sum())
            counts = [f"{self._masks[name].sum():,} in {name!r}" for name in most_first[:3]]
            if len(most_first) > 3:
                counts.append(f"and fewer in {len(most_first) - 3:,} more")
            warn(
                DroppedRowsWarning(
                    f"{self.lost:,} of {self._rows:,} rows ({share:.0%}) are dropped for missing "
                    f"values: {', '.join(counts)}. The effects are those of the rest.",
                    self._advice(),
                    variables=most_first,
                    rows=self.lost,
                    share=share,
                )
            )

    @contextmanager
    def explaining_errors(self) -> Iterator[None]:
        """Add the dropped rows, as a possible cause, to an error about those that are left."""
        try:
            yield
        except MediationError as error:
            negligible = 0 if isinstance(error, LackingError) else _MANY * self._rows
            if self.lost <= negligible or isinstance(error, CodingError):
                raise
            raise MediationError(
                f"{error} This may be because {self.lost:,} rows were dropped for missing values: "
                f"{self.counts}. {self._advice()}"
            ) from None
