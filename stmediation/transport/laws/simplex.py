"""The paper's transport of labels: fitted probabilities move on the simplex, then are rounded."""

from dataclasses import dataclass

import numpy as np

from stmediation.arrays import TINY, Array, Columns, distinct, mean, take
from stmediation.data.variables import MOST_INDICATORS, Variable
from stmediation.errors import check_between, check_choice, check_count
from stmediation.transport.laws.base import LawModel, NodeData
from stmediation.transport.laws.coupling import Coupling, LabelLaw, LabelRank, Labels
from stmediation.transport.laws.kernel import Neighbours
from stmediation.transport.plans import allocate, project, solve_plan


def _compress(points: Array, weights: Array, most: int) -> tuple[Array, Array]:
    """At most `most` centres and each point's centre, by halving the widest cluster in turn."""
    first, cluster = distinct(points.T, len(points))
    if len(first) <= most:
        return points[first], cluster
    members, widths = [np.arange(len(points))], [np.ptp(points, axis=0)]
    while len(members) < most:
        k = int(np.argmax([width.max() for width in widths]))
        rows, along = members.pop(k), int(widths.pop(k).argmax())
        x = points[rows, along]
        upper = x >= (x.min() + x.max()) / 2
        if upper.all():
            upper = x > x.min()
        members += [rows[upper], rows[~upper]]
        widths += [np.ptp(points[part], axis=0) for part in members[-2:]]
    for k, rows in enumerate(members):
        cluster[rows] = k
    return np.array([mean(points[rows], weights[rows] + TINY) for rows in members]), cluster


@dataclass(frozen=True)
class SimplexLaw(LabelLaw):
    options: "Simplex"
    neighbours: Neighbours
    weights: Array  # (cells,)
    centres: Array  # (centres, labels) the group's fitted probability vectors
    centre: Array  # (cells,) the one that stands for each cell

    def _mass_around(self, columns: Columns) -> Array:
        out = np.empty((len(columns[0]), len(self.centres)))
        members = np.eye(len(self.centres))[self.centre]
        for block, rows, row in self.neighbours.blocks(columns, self.weights):
            out[rows] = (block @ members)[row]
        return np.asarray(out / out.sum(axis=1, keepdims=True))

    def destinations(self, rank: LabelRank, columns: Columns) -> Array:
        """Algorithm 3: one plan for each unit, weighted around its two sets of parents."""
        source, inputs = rank.law, self.neighbours.design.inputs
        assert isinstance(source, SimplexLaw)
        own = rank.units.columns
        first, pair = distinct((c[i] for c in (own, columns) for i in inputs), len(own[0]))
        here, there = source._mass_around(take(own, first)), self._mass_around(take(columns, first))
        moved = np.empty((len(first), len(self.values)))
        for k, (point, a, b) in enumerate(
            zip(rank.table[rank.at[first]], here, there, strict=True)
        ):
            nearest = int(((source.centres - point) ** 2).sum(axis=1).argmin())
            a[nearest] = max(a[nearest], 1e-4)
            a_held, b_held = a > 1e-6, b > 1e-6
            plan = solve_plan(
                source.centres[a_held],
                self.centres[b_held],
                a[a_held],
                b[b_held],
                reg=self.options.reg,
                max_iter=100_000,
            )
            moved[k] = project(plan, self.centres[b_held])[a_held[:nearest].sum()]
        return moved[pair]

    def move(self, rank: LabelRank, columns: Columns) -> Array:
        if rank.law is self:  # within one group there is nothing to transport but the parents
            return super().move(rank, columns)
        moved, weight = self.destinations(rank, columns), rank.units.weights
        if self.options.rounding == "argmax":
            return np.asarray(self.values[moved.argmax(axis=1)])
        if not rank.units.together:
            passed = moved.cumsum(axis=1)[:, :-1] < rank.fraction[:, None]
            return np.asarray(self.values[passed.sum(axis=1)])
        shares = mean(self.probabilities(columns), weight)
        first, point = distinct(moved.T, len(moved))
        mass = np.bincount(point, weight)
        split = allocate(moved[first], mass, shares).cumsum(axis=1)
        # Units with one vector share out its labels in order of their fractions.
        order = np.lexsort((rank.fraction, point))
        place = np.empty(len(order))
        place[order] = weight[order].cumsum() - weight[order] / 2
        place = (place - (mass.cumsum() - mass)[point]) / mass[point]
        return np.asarray(self.values[(split[point, :-1] < place[:, None]).sum(axis=1)])


class _SimplexModel:
    def __init__(self, data: NodeData, options: "Simplex") -> None:
        self._labels = Labels([data])
        self.form = self._labels.forms[0]
        self._options, self._columns = options, data.columns
        self._neighbours = Neighbours(data, options.bandwidth, np.arange(len(data.x)))

    def fit(self, weights: Array) -> SimplexLaw:
        (law,) = self._labels.fit([weights])
        fitted = law.probabilities(self._columns)
        centres, centre = _compress(fitted, weights, self._options.n_points)
        return SimplexLaw(
            law.values, law.probabilities, self._options, self._neighbours, weights, centres, centre
        )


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
        return _SimplexModel(data, self)
