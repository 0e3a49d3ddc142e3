"""The cells that a printed table leaves blank, because they would mislead.

A share mediated divides by the total effect. If the total may be zero, the share has no bounded
interval, and its replicates have no finite variance. An effect that is zero by
construction has only rounding error in its estimate and its standard error, so their ratio is
arbitrary. The result's own attributes keep all these numbers.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.effects.keys import TOTAL, Key
from stmediation.inference.intervals import Inference

_TESTS, _INTERVAL = ["z", "pvalue"], ["lower", "upper"]


@dataclass(frozen=True)
class PrintedFrame:
    """A summary frame with NaN in the blank cells, and a mask of the rows for each reason."""

    frame: pd.DataFrame
    exact: Array  # it is the same in every replicate, up to rounding
    unbounded: Array  # a share whose total may be zero
    erratic: Array  # a share whose standard error rests on a few extreme replicates

    @property
    def notes(self) -> list[str]:
        """The notes that say why cells are blank."""
        notes = self.notes_on_shares
        if self.exact.any():
            notes.append("An estimate has no test if it is the same in every replicate.")
        return notes

    @property
    def notes_on_shares(self) -> list[str]:
        """The notes on blank shares, which are all that a table without tests needs."""
        notes = []
        if self.unbounded.any():
            notes.append("A share has no error, test or interval if its total may be zero.")
        if self.erratic.any():
            notes.append(
                "A share has no error if that would rest on a few replicates with a total near "
                "zero."
            )
        return notes


def without_rounding(frame: pd.DataFrame, resolution: Array) -> pd.DataFrame:
    """A summary frame with rounding errors set to zero, and no test where the error is zero.

    `resolution` has the size of each row's rounding error.
    """
    shown = frame.copy()
    for column in ("estimate", "std_err", *_INTERVAL):
        shown[column] = frame[column].mask(frame[column].abs() <= resolution, 0.0)
    shown.loc[shown.std_err == 0, _TESTS] = np.nan
    return shown


def legible(
    frame: pd.DataFrame,
    inference: Inference,
    method: str,
    keys: Sequence[Key],
    resolution: Array,
    null: float,
) -> PrintedFrame:
    """The summary frame as it is printed. It repeats the `keys` for each column of estimates.

    `inference` and `method` made its intervals. `null` is the value of no effect: 0, or 1 for
    ratios.
    """
    shown = without_rounding(frame, resolution)
    shares, totals = _shares_and_totals(keys, len(frame))
    total = shown.iloc[totals]

    unbounded, erratic = np.zeros((2, len(frame)), dtype=bool)
    unbounded[shares] = (total.lower <= null) & (null <= total.upper)
    if inference.scheme is not None and inference.scheme.percentiles:
        erratic[shares] = [_has_heavy_tails(inference.draws[:, k]) for k in shares]
    erratic &= ~unbounded & (shown.std_err > 0).to_numpy()

    shown.loc[unbounded, ["std_err", *_TESTS, *_INTERVAL]] = np.nan
    shown.loc[erratic, ["std_err", *_INTERVAL] if method == "normal" else ["std_err"]] = np.nan
    of_zero_total = shares[np.abs(total.estimate.to_numpy() - null) <= resolution[totals]]
    shown.loc[np.isin(np.arange(len(frame)), of_zero_total), "estimate"] = np.nan
    return PrintedFrame(shown, (shown.std_err == 0).to_numpy(), unbounded, erratic)


def _shares_and_totals(keys: Sequence[Key], rows: int) -> tuple[Array, Array]:
    """The row of each share, and that of the total that it divides by."""
    position = {key: k for k, key in enumerate(keys)}
    shares: list[int] = []
    totals: list[int] = []
    for key, k in position.items():
        total = position.get(TOTAL.in_block(key.block))
        if key.is_share and total is not None:
            shares += range(k, rows, len(keys))
            totals += range(total, rows, len(keys))
    return np.array(shares, dtype=np.intp), np.array(totals, dtype=np.intp)


def _has_heavy_tails(draws: Array) -> bool:
    """Whether the standard deviation is over twice what the central 95% of the draws imply."""
    draws = draws[np.isfinite(draws)]
    if len(draws) < 2:
        return False
    lower, upper = np.quantile(draws, [0.025, 0.975])
    if_normal = (upper - lower) / (2 * 1.96)
    return bool(draws.std() > 2 * if_normal)
