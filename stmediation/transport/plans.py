"""Optimal plans between two weighted clouds of points.

A plan P between the points x, with the masses a, and the points y, with the masses b, solves

    minimise  sum of P_ij |x_i - y_j|^2 + r sum of P_ij log P_ij,    with the marginals a and b,

where the entropic penalty r is `reg` (Peyré and Cuturi, 2019). Exact plans come from POT, and
entropic ones from `sinkhorn`. Both are checked, since a solver that stops early returns a wrong
plan. A plan gives a map by the barycentric projection,

    T(x_i) = sum over j of P_ij y_j  /  sum over j of P_ij.
"""

import numpy as np

from stmediation.arrays import Array, mean
from stmediation.errors import EstimationError
from stmediation.process import quiet
from stmediation.transport.sinkhorn import entropic_plan

_MARGINAL_ERROR = 1e-4  # of the mass: far above a converged plan's, and too little to show
_ROUNDING = 1e-15  # the error in a squared distance between probability vectors


def solve_plan(
    source: Array, target: Array, a: Array, b: Array, *, reg: float | None, max_iter: int
) -> Array:
    """Return the plan (sources, targets), which sums to one. With no `reg` it is the exact one.

    `source` and `target` are (points, dimensions), and have the positive masses `a` and `b`.
    """
    from scipy.spatial.distance import cdist  # which is slow to import

    a = a / a.sum()
    b = b / b.sum()

    def feasible(plan: Array) -> bool:
        sent = plan.sum(axis=1)
        missed = np.abs(sent - a).sum() + np.abs(plan.sum(axis=0) - b).sum()
        return bool(missed < _MARGINAL_ERROR and sent.all())

    plan: Array
    if reg is None:
        import ot

        cost = cdist(source, target, "sqeuclidean")
        with quiet(), np.errstate(all="ignore"):
            # The marginals are checked here, and the dual solution is not used.
            plan, log = ot.emd(
                a, b, cost, max_iter, log=True, center_dual=False, check_marginals=False
            )
        optimal = log["result_code"] == 1
        if optimal and feasible(plan):
            return plan
        raise EstimationError(
            "exact optimal transport did not reach its optimum",
            f"Raise max_iter (now {max_iter:,}), or use sequential transport.",
        )

    # Shifting a cloud leaves the plan as it is, and centred clouds need fewer iterations.
    cost = cdist(source - mean(source, a), target - mean(target, b), "sqeuclidean")
    plan = entropic_plan(cost, a, b, reg, max_iter)
    if feasible(plan):
        return plan
    raise EstimationError(
        "Sinkhorn's iterations did not meet the marginals",
        f"Raise reg (now {reg:g}) or max_iter (now {max_iter:,}), or use exact transport.",
    )


def monotone_orders(source: Array, target: Array) -> tuple[Array, Array] | None:
    """Return an order of each cloud in which the exact plan is monotone, or None if none is found.

    It is monotone, whatever the masses, if no step from one source to the next points against a
    step from one target to the next: the costs then have Monge's property (Hoffman, 1963). That
    always holds on a line. The orders tried are those along the clouds' principal axis.
    """
    centred = np.vstack([source - source.mean(axis=0), target - target.mean(axis=0)])
    axis = np.linalg.eigh(centred.T @ centred).eigenvectors[:, -1]
    source_order = np.argsort(source @ axis)
    target_order = np.argsort(target @ axis)
    products = np.diff(source[source_order], axis=0) @ np.diff(target[target_order], axis=0).T
    return (source_order, target_order) if (products > -_ROUNDING).all() else None


def project(plan: Array, target: Array) -> Array:
    """Return the barycentric projection: each source's mean destination (sources, dimensions)."""
    return np.asarray(plan @ target / plan.sum(axis=1, keepdims=True))


def nearest_point(source: Array, points: Array) -> Array:
    """Return the position of the source point that is nearest to each of the points."""
    from scipy.spatial import KDTree  # which is slow to import

    return np.asarray(KDTree(source).query(points)[1])


def allocate(points: Array, mass: Array, shares: Array) -> Array:
    """Send probability vectors to the simplex's vertices in these shares (the paper's Algorithm 4).

    Returns each point's distribution over the vertices (points, labels). All but a few go wholly
    to one.
    """
    vertices = np.eye(len(shares))[shares > 0]
    plan = solve_plan(points, vertices, mass, shares[shares > 0], reg=None, max_iter=10**8)
    return project(plan, vertices)
