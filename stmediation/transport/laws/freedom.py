"""How far fixed effects shrink a residual.

In a level of n rows, a residual has the share

    sqrt(1 - 1 / n)

of its error's spread. Left so, a group that is in smaller firms would seem to vary less.
"""

import numpy as np

from stmediation.arrays import Array
from stmediation.transport.laws.base import NodeData


def residual_shares(data: NodeData) -> tuple[Array, Array]:
    """Return that share for each cell, and a mask of the cells whose residuals are usable.

    A row alone in its level has no residual at all, so it says nothing of the errors.
    """
    shares = np.ones(len(data.x))
    usable = np.ones(len(data.x), dtype=bool)
    for block in data.design.absorbed:
        if block.fixed:
            level = data.columns[block.inputs[0]].astype(np.intp)
            rows = np.bincount(level, data.count)[level]
            shares *= np.where(rows > 1, np.sqrt(1 - 1 / rows), 1)
            usable &= rows > 1
    return shares, usable if usable.any() else np.ones_like(usable)
