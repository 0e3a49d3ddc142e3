"""The clusters that a sample is resampled by: the user's, or those that a fixed effect implies."""

import numpy as np

from stmediation.arrays import Array
from stmediation.data.sample import Sample
from stmediation.errors import MediationError

FEW_CLUSTERS = 30  # where tests begin to over-reject (Cameron, Gelbach and Miller, 2008)


def lies_within(inner: Array, outer: Array) -> bool:
    """Whether the rows that share a code in `inner` all share one in `outer`."""
    outer_of_code = np.empty(inner.max() + 1, dtype=outer.dtype)
    outer_of_code[inner] = outer
    return bool((outer_of_code[inner] == outer).all())


def levels_as_clusters(sample: Sample, index: int) -> tuple[Array, str]:
    """Each row's level of a fixed effect, numbered as cluster= would, and that effect's name."""
    rows, variable = sample.everyone, sample.graph.variables[index]
    level_of_row = rows.columns[index].astype(np.intp)[rows.cell]
    return np.argsort(variable.shown)[level_of_row], variable.name


def strata_cut_clusters(name: str, strata: str) -> MediationError:
    """The refusal of strata that would break up the levels of a fixed effect."""
    return MediationError(
        f"The small levels of the fixed effect {name!r} are resampled whole, but some have rows in "
        f"several strata of {strata!r}. Cutting them there would make the standard errors too "
        "small. Leave out strata=, or give each level one stratum. If the design's clusters are "
        f"those pieces, pass cluster='{name}^{strata}'."
    )
