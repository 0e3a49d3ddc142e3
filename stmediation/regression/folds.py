"""Folds for cross-fitting."""

import warnings

import numpy as np

from stmediation.arrays import Array

FOLDS = 5


def folds(strata: Array, clusters: Array | None) -> list[Array]:
    """The rows held out in each fold, with strata spread evenly and clusters kept whole."""
    from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold

    count, rows = int(min(FOLDS, np.unique(strata, return_counts=True)[1].max())), len(strata)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of a stratum with fewer rows than folds
        if clusters is None:
            splits = list(
                StratifiedKFold(count, shuffle=True, random_state=0).split(strata, strata)
            )
        else:
            # Numbered at random from their first rows, so that their codes cannot set the folds.
            first, codes = np.unique(clusters, return_index=True, return_inverse=True)[1:]
            groups = np.random.default_rng(0).permutation(rows)[first][codes]
            splits = list(StratifiedGroupKFold(count).split(strata, strata, groups))
    return [np.isin(np.arange(rows), held_out) for _, held_out in splits if len(held_out)]
