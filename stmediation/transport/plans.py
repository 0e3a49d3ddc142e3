"""Transport plans between two weighted sets of points (Peyré and Cuturi, 2019).

    minimise  sum of P_ij |x_i - y_j|^2 + reg * sum of P_ij log P_ij,    with the marginals a and b.

They come from POT, and are checked: where it fails it only warns, and returns a wrong plan.
"""

import numpy as np

from stmediation.arrays import Array
from stmediation.errors import EstimationError
from stmediation.process import quiet

_MARGINAL_ERROR = 1e-4  # of the mass: far above a converged plan's, and too little to show


def solve_plan(
    source: Array, target: Array, a: Array, b: Array, *, reg: float | None, max_iter: int
) -> Array:
    """Return the plan (sources, targets), which sums to one. With no `reg` it is the exact one.

    `source` and `target` are (points, dimensions), and have the positive masses `a` and `b`.
    """
    import ot

    a = a / a.sum()
    b = b / b.sum()
    from scipy.spatial.distance import cdist  # which is slow to import

    cost = cdist(source, target, "sqeuclidean")

    def feasible(plan: Array) -> bool:
        missed = np.abs(plan.sum(axis=1) - a).sum() + np.abs(plan.sum(axis=0) - b).sum()
        return bool(missed < _MARGINAL_ERROR and plan.sum(axis=1).all())

    plan: Array
    with quiet(), np.errstate(all="ignore"):
        if reg is None:
            plan, log = ot.emd(a, b, cost, numItermax=max_iter, log=True)
            optimal = log["result_code"] == 1
            if optimal and feasible(plan):
                return plan
            raise EstimationError(
                "exact optimal transport did not reach its optimum",
                f"Raise max_iter (now {max_iter:,}), or use sequential transport.",
            )
        # Constants by row and column leave the plan as it is, and put off underflow.
        cost -= cost.min(axis=1, keepdims=True)
        cost -= cost.min(axis=0)
        for method in ("sinkhorn", "sinkhorn_stabilized"):
            plan = ot.sinkhorn(a, b, cost, reg, method, numItermax=max_iter, stopThr=1e-7)
            if feasible(plan):
                return plan
    raise EstimationError(
        "Sinkhorn's iterations did not meet the marginals",
        f"Raise reg (now {reg:g}) or max_iter (now {max_iter:,}), or use exact transport.",
    )


def project(plan: Array, target: Array) -> Array:
    """Return the barycentric projection: each source's mean destination (sources, dimensions)."""
    return np.asarray(plan @ target / plan.sum(axis=1, keepdims=True))


def allocate(points: Array, mass: Array, shares: Array) -> Array:
    """Send probability vectors to the simplex's vertices in these shares (the paper's Algorithm 4).

    Returns each point's distribution over the vertices (points, labels). All but a few go wholly
    to one.
    """
    vertices = np.eye(len(shares))[shares > 0]
    plan = solve_plan(points, vertices, mass, shares[shares > 0], reg=None, max_iter=10**8)
    return project(plan, vertices)
