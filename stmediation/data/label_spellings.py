"""Labels that differ only in spaces, Unicode form or letter case."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from stmediation import spelling
from stmediation.data.text import PLAIN_NUMBER
from stmediation.errors import MediationError, listing
from stmediation.warning import CodingWarning, warn


def merge_spellings(series: pd.Series) -> pd.Series:
    """Return the column with all the spellings of each label as one, and warn of any merged."""
    if series.dtype.kind in "biufcmM":  # numbers, dates and durations
        return series
    try:
        codes, found = pd.factorize(series)
    except (TypeError, NotImplementedError):
        return series  # it is refused if it is used as labels
    labels = found.tolist()
    if not any(isinstance(label, str) for label in labels):
        return series
    variants = _variants(labels)
    if not variants:
        return series

    counts = np.bincount(codes[codes >= 0])

    def preference(code: int) -> tuple[bool, int, str]:
        """Put tidy spellings first, and among them the commonest."""
        label = labels[code]
        return label != spelling.tidy(label), -counts[code], str(label)

    new_code = np.arange(len(labels))
    merges = []
    for same in variants:
        kept, *others = sorted(same, key=preference)
        new_code[others] = kept
        key = spelling.key(labels[kept])
        if key and not PLAIN_NUMBER.fullmatch(key):
            merges.append(f"{listing(labels[k] for k in others)} into {labels[kept]!r}")
    if merges:
        more = f"; and {len(merges) - 4:,} more" if len(merges) > 4 else ""
        warn(
            CodingWarning(
                f"{series.name!r} has labels that differ only in spaces, encoding or letter case, "
                f"which are merged: {'; '.join(sorted(merges)[:4])}{more}.",
                "Rename any that differ.",
                variables=[series.name],
            )
        )

    # Each row copies the first that has its new label, which keeps the dtype whatever it is.
    first_row = np.unique(codes, return_index=True)[1][-len(labels) :]
    source_row = np.where(codes < 0, np.arange(len(codes)), first_row[new_code][codes])
    return series.take(source_row).reset_index(drop=True)


def _variants(labels: Sequence[Any]) -> list[list[int]]:
    """Return the positions of each set of two or more labels that are one."""
    by_key = defaultdict(list)
    for position, label in enumerate(labels):
        by_key[spelling.key(label)].append(position)
    sets = []
    for alike in by_key.values():
        if len(alike) > 1 and spelling.ambiguous(labels[k] for k in alike):
            by_case = defaultdict(list)
            for position in alike:
                by_case[spelling.tidy(labels[position])].append(position)
            sets += list(by_case.values())
        else:
            sets.append(alike)
    return [positions for positions in sets if len(positions) > 1]


def check_case(name: str, labels: Sequence[object], *, declared: bool = False) -> None:
    """Refuse codes that differ only in letter case, or just warn if C() has `declared` them."""
    seen: dict[str, object] = {}
    for label in labels:
        key = spelling.key(label)
        if key in seen:
            problem = (
                f"{name!r} has labels that differ only in letter case, "
                f"{listing([seen[key], label])}, and may be one label or two."
            )
            remedy = "Merge them with .str.lower(), or rename one."
            if not declared:
                raise MediationError(f"{problem} {remedy}")
            warn(CodingWarning(problem, remedy, variables=[name]))
            return
        seen[key] = label
