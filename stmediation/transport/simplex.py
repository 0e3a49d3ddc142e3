"""The paper's transport of labels: fitted probabilities move on the simplex, then are rounded.

A multinomial logit gives each row a vector of probabilities. For each unit, its own group's vectors
are weighted by a kernel around its parents, and the other group's around its transported parents.
With P the optimal plan between those two clouds, its vector p_i goes to

    sum over j of P_ij q_j  /  sum over j of P_ij.

That is the paper's Algorithm 3. A label is then the vector's largest entry, or is allocated by
Algorithm 4 "within the corresponding conditional target distribution" (its section 4.4). The map is
defined for each pair of own parents z0 and transported parents z1 (section 4.2), so among the units
with such a pair, the label k must get the share

    pi_k(z1) = P(label k | parents z1, the other group).

Those units all have one vector, and the only allocation of one vector divides it in these shares.
So the vectors decide only the argmax. To let them decide between units with different z0 would tie
the labels to z0, and through it to each other, as the DAG rules out. The paper does not say which
units of a pair get which label. Here their fractions do (see `ties`).
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from stmediation.arrays import TINY, Array, Columns, cluster_sums, distinct, take
from stmediation.data.variables import MOST_INDICATORS, Variable
from stmediation.errors import check_between, check_choice, check_count
from stmediation.transport.coupling import Coupling, LabelLaw, LabelModel, LabelRank, relabel
from stmediation.transport.kernel import KernelWeights
from stmediation.transport.law import LawModel, NodeData
from stmediation.transport.plans import monotone_orders, nearest_point, project, solve_plan

# Shares of a cloud's mass. Centres with next to none only slow a plan, but the unit's own must be
# in it.
_NEGLIGIBLE_MASS, _LEAST_OWN_MASS = 1e-6, 1e-4


def _merged(points: Array, weights: Array, most: int) -> tuple[Array, Array]:
    """Return at most `most` centres (centres, labels), and the centre of each point.

    They are the means of clusters, which are made by halving the widest one in turn.
    """
    first, cluster = distinct(points.T, len(points))
    if len(first) <= most:
        return points[first], cluster

    coordinates = np.ascontiguousarray(points.T)
    members = [np.arange(len(points))]
    widths = np.zeros((most, len(coordinates)))  # of each cluster, along each label's axis
    widths[0] = np.ptp(coordinates, axis=1)
    for new in range(1, most):
        widest, axis = divmod(int(widths.argmax()), len(coordinates))
        rows = members[widest]
        x = coordinates[axis].take(rows)
        lowest = x.min()
        # The two ends may be so close that their middle rounds to the lower.
        upper = (x >= (lowest + x.max()) / 2) & (x > lowest)
        members[widest] = rows[~upper]
        members.append(rows[upper])
        for half in (widest, new):
            inside = coordinates.take(members[half], axis=1)
            widths[half] = inside.max(axis=1) - inside.min(axis=1)

    for k, rows in enumerate(members):
        cluster[rows] = k
    mass = weights + TINY
    shares = mass / np.bincount(cluster, mass)[cluster]
    return cluster_sums(points * shares[:, None], cluster), cluster


def _projected_in_order(own: Array, source_mass: Array, target_mass: Array, target: Array) -> Array:
    """Return where each `own` centre goes under a monotone plan: (plans, labels).

    The masses are (plans, centres), in the order of the plan. Each centre spans an interval of
    ranks, and two centres exchange as much mass as their intervals have in common.
    """
    plans = np.arange(len(own))
    top = source_mass.cumsum(axis=1)[plans, own, None]
    bottom = top - source_mass[plans, own, None]
    target_top = target_mass.cumsum(axis=1)
    common = np.minimum(top, target_top) - np.maximum(bottom, target_top - target_mass)
    return project(np.maximum(common, 0), target)


def _without_negligible(mass: Array) -> Array:
    """Return each row's shares of the mass (rows, centres), with the negligible ones set to 0."""
    kept = mass * (mass > _NEGLIGIBLE_MASS)
    return np.asarray(kept / kept.sum(axis=1, keepdims=True))


@dataclass(frozen=True)
class SimplexLaw(LabelLaw):
    """A group's law of labels, with the cloud of its fitted vectors."""

    options: "Simplex"
    kernel: KernelWeights
    points: Columns  # the group's distinct parents
    weights: Array  # (points,)

    @cached_property
    def _cloud(self) -> tuple[Array, Array]:
        """The merged vectors (centres, labels), and the centre that stands for each point."""
        return _merged(self.probabilities(self.points), self.weights, self.options.n_points)

    def _mass_around(self, columns: Columns) -> Array:
        """Return the centres' shares of the kernel weight around each row: (rows, centres)."""
        centres, centre = self._cloud
        mass = np.empty((len(columns[0]), len(centres)))
        membership = np.eye(len(centres))[centre]
        for point_weights, rows, point in self.kernel.blocks(columns, self.weights):
            mass[rows] = (point_weights @ membership)[point]
        return np.asarray(mass / mass.sum(axis=1, keepdims=True))

    def _transported(self, rank: LabelRank, columns: Columns, units: Array) -> Array:
        """Return where the vectors of these `units` go, each by its own plan: (units, labels)."""
        source_law = rank.law
        assert isinstance(source_law, SimplexLaw)
        source, _ = source_law._cloud
        target, _ = self._cloud
        own = nearest_point(source, rank.table[rank.point[units]])

        source_mass = source_law._mass_around(take(rank.units.columns, units))
        at_own = np.arange(len(units)), own
        source_mass[at_own] = np.maximum(source_mass[at_own], _LEAST_OWN_MASS)
        source_mass = _without_negligible(source_mass)
        target_mass = _without_negligible(self._mass_around(take(columns, units)))

        if self.options.reg is None and (orders := monotone_orders(source, target)):
            i, j = orders
            return _projected_in_order(
                i.argsort()[own], source_mass[:, i], target_mass[:, j], target[j]
            )

        moved: Array = target_mass @ target  # which is right if either cloud is a single point
        in_source, in_target = source_mass > 0, target_mass > 0
        for k in np.flatnonzero((in_source.sum(axis=1) > 1) & (in_target.sum(axis=1) > 1)):
            i, j = in_source[k], in_target[k]
            plan = solve_plan(
                source[i],
                target[j],
                source_mass[k, i],
                target_mass[k, j],
                reg=self.options.reg,
                max_iter=100_000,
            )
            moved[k] = project(plan, target[j])[i[: own[k]].sum()]
        return moved

    def destinations(self, rank: LabelRank, columns: Columns) -> Array:
        """Return each unit's transported vector: (units, labels)."""
        # Units that agree on both sets of parents share one plan.
        inputs = self.kernel.model_matrix.inputs
        parents = [each[i] for each in (rank.units.columns, columns) for i in inputs]
        first, plan_of_unit = distinct(parents, len(rank.label))
        return np.asarray(self._transported(rank, columns, first)[plan_of_unit])

    def move(self, rank: LabelRank, columns: Columns) -> Array:
        if rank.law is self:  # within one group there is nothing to transport but the parents
            return super().move(rank, columns)
        if self.options.rounding == "argmax":
            return np.asarray(self.values[self.destinations(rank, columns).argmax(axis=1)])

        # To deal out labels in given shares is to couple those with a law that has only one label.
        units, zeros = rank.units, np.zeros_like(rank.label)
        one_label = np.eye(1, len(self.values)), zeros
        target = self.probabilities(columns), np.arange(len(zeros))
        label = relabel(
            zeros, rank.fraction, units.weights, one_label, target, exact_shares=units.exact_shares
        )
        return self.values.take(label)


@dataclass(frozen=True)
class Simplex(Coupling):
    """The paper's transport of fitted class probabilities on the simplex.

    The moved units have the other group's shares of the labels, given their transported parents.
    A unit's own label plays no part, so many labels change even when the two groups are alike.
    :class:`Coupling` meets the same shares, and changes the fewest.

    Parameters
    ----------
    rounding : {"allocate", "argmax"}
        Allocate the labels in the target's proportions given the parents, or take each transported
        vector's largest entry, which does not meet them. The other settings shape the vectors, so
        they change ``label_probabilities`` and the argmax, but not the allocation.
    reg : float, optional
        The entropic penalty. By default transport is exact.
    bandwidth : float, optional
        Of the kernel weights around a unit's parents, as for :class:`Kernel`.
    n_points : int
        Each group's probability vectors are merged into at most so many points.

    References
    ----------
    Fernandes Machado, Voitsitska, Charpentier and Gallic (2026), Algorithms 3 and 4.

    Examples
    --------
    >>> import stmediation as stm
    >>> data = stm.datasets.load_compas()
    >>> transport = stm.transport.Simplex()
    >>> model = stm.Mediation("recid ~ race", "charge", data, transport=transport)
    >>> sorted(model.fit(n_boot=0).counterfactuals["charge"].unique())
    ['F', 'M']
    """

    rounding: str = "allocate"
    reg: float | None = None
    bandwidth: float | None = None
    n_points: int = 64
    name = "simplex"
    serves_what = f"up to {MOST_INDICATORS} labels, and numbers with two values"
    takes_fixed_effects = False

    def __post_init__(self) -> None:
        check_choice("rounding", self.rounding, ("allocate", "argmax"))
        check_count("n_points", self.n_points, 1)
        for name in ("reg", "bandwidth"):
            if getattr(self, name) is not None:
                check_between(name, getattr(self, name))

    def serves(self, variable: Variable) -> bool:
        return super().serves(variable) and not variable.absorbed

    def prepare(self, data: NodeData) -> LawModel:
        labels = LabelModel([data])
        first, point = distinct((data.columns[i] for i in data.model_matrix.inputs), len(data.x))
        kernel = KernelWeights(data, self.bandwidth, first)
        fit = partial(self._fit, labels, kernel, take(data.columns, first), point)
        return LawModel(labels.forms[0], fit)

    def _fit(
        self,
        labels: LabelModel,
        kernel: KernelWeights,
        points: Columns,
        point_of_cell: Array,
        weights: Array,
    ) -> SimplexLaw:
        (law,) = labels.fit([weights])
        point_weights = np.bincount(point_of_cell, weights)
        return SimplexLaw(law.values, law.probabilities, self, kernel, points, point_weights)
