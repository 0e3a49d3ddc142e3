"""Folds for cross-fitting."""

import numpy as np

from stmediation.arrays import Array
from stmediation.process import quiet

_FOLDS = 5  # the usual choice in cross-fitting (Chernozhukov and others, 2018)


def folds(strata: Array, clusters: Array | None) -> list[Array]:
    """Return a mask (rows,) of the rows held out in each fold.

    Strata are spread evenly over the folds, and clusters are kept whole.
    """
    from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold

    rows = len(strata)
    _, stratum_sizes = np.unique(strata, return_counts=True)
    count = int(min(_FOLDS, stratum_sizes.max()))
    with quiet():  # scikit-learn warns of a stratum with fewer rows than folds
        if clusters is None:
            splitter = StratifiedKFold(count, shuffle=True, random_state=0)
            splits = list(splitter.split(strata, strata))
        else:
            # Numbered at random from their first rows, so that their codes cannot set the folds.
            _, first_row, cluster = np.unique(clusters, return_index=True, return_inverse=True)
            numbers = np.random.default_rng(0).permutation(rows)[first_row]
            splits = list(StratifiedGroupKFold(count).split(strata, strata, numbers[cluster]))
    return [np.isin(np.arange(rows), held_out) for _, held_out in splits if len(held_out)]
