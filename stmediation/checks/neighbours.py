"""Distances to the nearest of some points, by the quicker of two exact searches.

A k-d tree prunes only if the points far outnumber 2^dimension (Friedman, Bentley and Finkel, 1977).
Otherwise every distance is compared, which takes one product of matrices, since

    |x - p|^2 = |x|^2 + (|p|^2 - 2 x'p),

and the first term is the same for all the points p.
"""

import numpy as np

from stmediation.arrays import Array, row_blocks

_POINTS_A_CORNER = 16  # times 2^dimension: where the two searches were found to take equally long


class Neighbours:
    """A search among distinct `points`, which are (points, dimensions)."""

    def __init__(self, points: Array) -> None:
        self._points, self._tree = points, None
        count, dimension = points.shape
        if count > _POINTS_A_CORNER * 2**dimension:
            from scipy.spatial import KDTree  # which is slow to import

            self._tree = KDTree(points, balanced_tree=False)

    def to_nearest(self, queries: Array) -> Array:
        """Return each query's distance to the nearest point."""
        if self._tree is not None:
            return np.asarray(self._tree.query(queries)[0])
        return self._by_comparing_all(queries, None)

    def to_nearest_other(self, positions: Array) -> Array:
        """Return some of the points' distances to the nearest other, or 0 if there is none."""
        if self._tree is not None:
            return np.asarray(self._tree.query(self._points[positions], k=2)[0][:, 1])
        return self._by_comparing_all(self._points[positions], positions)

    def _by_comparing_all(self, queries: Array, excluded: Array | None) -> Array:
        """Return the distances, where each query may have one point that is `excluded`."""
        points = self._points
        of_points = np.vstack([-2 * points.T, (points**2).sum(axis=1)])
        of_queries = np.column_stack([queries, np.ones(len(queries))])
        nearest = np.empty(len(queries), dtype=np.intp)
        for rows in row_blocks(len(queries), len(points)):
            brackets = of_queries[rows] @ of_points
            if excluded is not None:
                brackets[np.arange(len(brackets)), excluded[rows]] = np.inf
            nearest[rows] = brackets.argmin(axis=1)
        # The identity loses digits to cancellation, so the distance itself is computed afresh.
        return np.asarray(np.linalg.norm(queries - points[nearest], axis=1))
