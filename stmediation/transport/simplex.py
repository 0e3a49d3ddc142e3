"""The paper's transport of labels: fitted probabilities move on the simplex, then are rounded.

A multinomial logit gives each row a vector of probabilities. For each unit, its own group's vectors
are weighted by a kernel around its parents, and the other group's around its transported parents.
With P the optimal plan between those two clouds, its vector p_i goes to

    sum over j of P_ij q_j  /  sum over j of P_ij.

That is the paper's Algorithm 3. Its Algorithm 4 then turns the vectors into labels.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from stmediation.arrays import TINY, Array, Columns, distinct, mean, take
from stmediation.data.variables import MOST_INDICATORS, Variable
from stmediation.errors import check_between, check_choice, check_count
from stmediation.transport.coupling import Coupling, LabelLaw, LabelModel, LabelRank
from stmediation.transport.joint import allocate, project, solve_plan
from stmediation.transport.kernel import KernelWeights
from stmediation.transport.law import LawModel, NodeData
from stmediation.transport.ties import fractions_in_ties


def _merged(points: Array, weights: Array, most: int) -> tuple[Array, Array]:
    """Return at most `most` centres (centres, labels), and the centre of each point.

    They are the means of clusters, which are made by halving the widest one in turn.
    """
    first, cluster = distinct(points.T, len(points))
    if len(first) <= most:
        return points[first], cluster

    members = [np.arange(len(points))]
    widths = [np.ptp(points, axis=0)]
    while len(members) < most:
        widest = int(np.argmax([width.max() for width in widths]))
        rows = members.pop(widest)
        x = points[rows, widths.pop(widest).argmax()]
        upper = x >= (x.min() + x.max()) / 2
        if upper.all():  # the two ends are so close that their middle rounds to the lower
            upper = x > x.min()
        for half in (rows[upper], rows[~upper]):
            members.append(half)
            widths.append(np.ptp(points[half], axis=0))
    for k, rows in enumerate(members):
        cluster[rows] = k
    return np.array([mean(points[rows], weights[rows] + TINY) for rows in members]), cluster


@dataclass(frozen=True)
class SimplexLaw(LabelLaw):
    """A group's law of labels, with the cloud of its fitted vectors."""

    options: "Simplex"
    kernel: KernelWeights
    weights: Array  # (cells,)
    centres: Array  # (centres, labels) the group's fitted probability vectors
    centre: Array  # (cells,) the one that stands for each cell

    def _mass_around(self, columns: Columns) -> Array:
        """Return the centres' shares of the kernel weight around each row: (rows, centres)."""
        mass = np.empty((len(columns[0]), len(self.centres)))
        membership = np.eye(len(self.centres))[self.centre]
        for cell_weights, rows, point in self.kernel.blocks(columns, self.weights):
            mass[rows] = (cell_weights @ membership)[point]
        return np.asarray(mass / mass.sum(axis=1, keepdims=True))

    def _transported(
        self, vector: Array, source_centres: Array, source_mass: Array, target_mass: Array
    ) -> Array:
        """Return where one unit's vector goes, between clouds that have these masses."""
        own = int(((source_centres - vector) ** 2).sum(axis=1).argmin())
        # Centres with next to no mass only slow the plan, but the unit's own must be in it.
        source_mass[own] = max(source_mass[own], 1e-4)
        in_source = source_mass > 1e-6
        in_target = target_mass > 1e-6
        plan = solve_plan(
            source_centres[in_source],
            self.centres[in_target],
            source_mass[in_source],
            target_mass[in_target],
            reg=self.options.reg,
            max_iter=100_000,
        )
        return np.asarray(project(plan, self.centres[in_target])[in_source[:own].sum()])

    def destinations(self, rank: LabelRank, columns: Columns) -> Array:
        """Return each unit's transported vector: (units, labels)."""
        source = rank.law
        assert isinstance(source, SimplexLaw)
        observed = rank.units.columns
        inputs = self.kernel.model_matrix.inputs
        # Units that agree on both sets of parents share one plan.
        parents = [observed[i] for i in inputs] + [columns[i] for i in inputs]
        first, plan_of_unit = distinct(parents, len(observed[0]))
        vectors = rank.table[rank.point[first]]
        source_mass = source._mass_around(take(observed, first))
        target_mass = self._mass_around(take(columns, first))

        moved = np.empty((len(first), len(self.values)))
        for k, vector in enumerate(vectors):
            moved[k] = self._transported(vector, source.centres, source_mass[k], target_mass[k])
        return moved[plan_of_unit]

    def move(self, rank: LabelRank, columns: Columns) -> Array:
        if rank.law is self:  # within one group there is nothing to transport but the parents
            return super().move(rank, columns)
        moved = self.destinations(rank, columns)
        if self.options.rounding == "argmax":
            return np.asarray(self.values[moved.argmax(axis=1)])
        if not rank.units.exact_shares:
            return self._value_at(moved, rank.fraction)

        weights = rank.units.weights
        target_shares = mean(self.probabilities(columns), weights)
        first, vector = distinct(moved.T, len(moved))
        allocation = allocate(moved[first], np.bincount(vector, weights), target_shares)
        # Units with the same vector are given its labels in order of their fractions.
        order = np.lexsort((rank.fraction, vector))
        return self._value_at(allocation[vector], fractions_in_ties(vector, weights, order))


@dataclass(frozen=True)
class Simplex(Coupling):
    """The paper's transport of fitted class probabilities on the simplex.

    It does not look at the unit's own label, so it changes many labels even when the two groups
    are alike. :class:`Coupling` does not have that fault.

    Parameters
    ----------
    rounding : {"allocate", "argmax"}
        Turn the transported vectors into labels by the semi-discrete allocation that meets the
        target's proportions, or by their largest entry.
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
        kernel = KernelWeights(data, self.bandwidth, np.arange(len(data.x)))
        return LawModel(labels.forms[0], partial(self._fit, labels, kernel, data.columns))

    def _fit(
        self, labels: LabelModel, kernel: KernelWeights, cells: Columns, weights: Array
    ) -> SimplexLaw:
        (law,) = labels.fit([weights])
        centres, centre = _merged(law.probabilities(cells), weights, self.n_points)
        return SimplexLaw(law.values, law.probabilities, self, kernel, weights, centres, centre)
