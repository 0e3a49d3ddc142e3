"""What the data rule out: values that a moved unit must not be given.

A smooth law gives a little probability to impossible values, such as an occupation for someone out
of work. Three kinds of constraint are found from the data, in each group.

**The support.** The largest value that a group happens to have is no bound: a unit with larger
parents belongs beyond it. An end of the range is taken for a floor or a cap only if rows pile up on
it, as on a top code, or if the density stops abruptly there and the fitted law expects many rows
beyond. Short of that, a number that is never negative stays so, and a share stays under 1 or 100.

**Structural zeros**, between classes and each parent or covariate (Bishop, Fienberg and Holland,
1975). An empty cell of their table is taken for one if it expects many rows under independence: a
cell that expects m rows is empty by chance with probability exp(-m).

**A number's constraints given its parents**, whatever method moves it. A *gate* fixes its value, as
being out of work fixes hours at zero. A *range* bounds it at one value of a parent, as part-time
work does. And a parent may be its *bound*, as experience is for tenure. The method's law is fitted
to the rows that no gate fixes, and then

    Q(u | parents) = the gate's value if one applies, and else the method's Q, clipped.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from stmediation.arrays import (
    NULL_SD,
    SUBSAMPLE_ROWS,
    Array,
    Columns,
    draw_by_weight,
    midpoints,
    take,
)
from stmediation.data.model_matrix import ModelMatrix
from stmediation.regression.classes import Probabilities, many_classes
from stmediation.regression.terms import FEW_ROWS, Step
from stmediation.transport.law import GroupModels, Law, NodeData, NodeMethod, NumericLaw

# The support --------------------------------------------------------------------------------------

_PILED = 3  # an end is a pile if it has this many times the median value's rows
# Values are ruled out if none occurs where this many rows are expected: exp(-6) is 1 in 400.
_MISSING_ROWS = 6
_NATURAL_CAPS = (1, 100)  # of a share, and of a percentage


def natural_ends(data: NodeData) -> tuple[float, float]:
    """Return the floor and the cap that the values' signs and sizes suggest, or infinities."""
    if data.values[0] < 0:
        return -np.inf, np.inf
    return 0.0, min([cap for cap in _NATURAL_CAPS if data.values[-1] <= cap], default=np.inf)


def _is_abrupt(values: Array, frequencies: Array) -> bool:
    """Return whether the density stops abruptly at the first of these ordered values.

    It does if the first ten rows span no more than the next thirty. At an edge they span about a
    third as much. In a tail they span more, by half if it is normal.
    """
    first, tenth, fortieth = values.take(
        frequencies.cumsum().searchsorted([1, 10, 40]), mode="clip"
    )
    return bool(abs(tenth - first) <= abs(fortieth - tenth))


def _rows_beyond(data: NodeData, law: NumericLaw) -> Array:
    """Return how many of these rows the law expects below their least value, and above the last."""
    cells, counts = draw_by_weight(data.count, SUBSAMPLE_ROWS)
    ends = data.values[[0, -1], None].repeat(len(cells), axis=1)
    below, at_or_below = law.interval(ends, take(data.columns, cells))
    return np.array([counts @ below[0], counts @ (1 - at_or_below[1])])


def real_ends(
    data: NodeData, otherwise: tuple[float, float], unbounded: NumericLaw | None = None
) -> tuple[float, float]:
    """Return the sample's minimum and maximum where they are true bounds, and else `otherwise`.

    Without the `unbounded` law of these rows, only a pile of rows shows a bound.
    """
    values, frequencies = data.values, data.frequencies
    is_bound = frequencies[[0, -1]] >= _PILED * np.median(frequencies)
    abrupt = np.array(
        [_is_abrupt(values[::direction], frequencies[::direction]) for direction in (1, -1)]
    )
    if unbounded is not None and (abrupt & ~is_bound).any():
        is_bound |= abrupt & (_rows_beyond(data, unbounded) >= _MISSING_ROWS)
    low, high = np.where(is_bound, values[[0, -1]], otherwise)
    return float(low), float(high)


def _grid_step(values: Array) -> float:
    """Return the least gap between the values if all gaps are multiples of it, and else zero."""
    gaps = np.diff(values)
    if not len(gaps):
        return 0.0
    multiples = gaps / gaps.min()
    on_grid = np.abs(multiples - np.rint(multiples)) < 100 * NULL_SD * multiples
    return float(gaps.min()) if on_grid.all() else 0.0


class LawSupport:
    """The values that a mediator can take in one group, for a law estimated as continuous.

    `ends` are the floor and the cap, by default the observed range. If most values are tied,
    results are rounded to observed values. Where those are sparse, any point of their grid will do,
    such as any whole number.
    """

    def __init__(self, data: NodeData, ends: tuple[float, float] | None = None) -> None:
        self._values = values = data.values
        self._integer = data.variable.integer
        self.discrete = data.discrete
        self._floor, self._cap = ends or (float(values[0]), float(values[-1]))
        self._cuts = midpoints(values)
        self._step = _grid_step(values) if self.discrete and ends else 0.0
        self._is_rare = data.frequencies < FEW_ROWS
        self._is_rare[[0, -1]] = True

    def bounds(self, x: Array) -> tuple[Array, Array]:
        """Return the ends of the interval that rounds to each x: infinite at a floor or a cap."""
        if not self.discrete:
            return x, x
        values = self._values
        half_gaps = np.diff(values)[[0, -1]] / 2 if len(values) > 1 else np.zeros(2)
        cuts = np.concatenate([[values[0] - half_gaps[0]], self._cuts, [values[-1] + half_gaps[1]]])
        low, high = cuts[values.searchsorted(x)], cuts[values.searchsorted(x, "right")]
        is_outside = (x < values[0]) | (x > values[-1])
        on_grid = self._is_rare[self._cuts.searchsorted(x)] if self._step else is_outside
        low = np.where(on_grid, x - self._step / 2, low)
        high = np.where(on_grid, x + self._step / 2, high)
        return np.where(x <= self._floor, -np.inf, low), np.where(x >= self._cap, np.inf, high)

    def round(self, x: Array) -> Array:
        """Return the nearest value to each x that the mediator can take."""
        x = np.clip(x, self._floor, self._cap)
        if not self.discrete:
            return np.rint(x) if self._integer else x
        position = self._cuts.searchsorted(x)
        nearest = self._values.take(position)
        if self._step:
            on_grid = nearest + self._step * np.rint((x - nearest) / self._step)
            return np.where(self._is_rare[position], on_grid.clip(self._floor, self._cap), nearest)
        is_outside = (x < self._values[0]) | (x > self._values[-1])
        return np.where(is_outside, np.rint(x) if self._integer else x, nearest)


# Structural zeros ---------------------------------------------------------------------------------

_EXPECTED = 4  # rows that one empty cell must expect: exp(-4) is about 1 in 50
# Rows expected in all of a level's empty cells, or seen just inside an end. Sampling error gives
# that once in many hundreds.
_MANY = 10
_WINDOW = 100  # rows on each side of an edge, at least: a class with a tenth of them has _MANY
_MOST_JUMPING = 20  # classes: with more, each has too little probability to need a step term
_FEW_VALUES = 6  # a number with no more may be a code, whose order means nothing


@dataclass(frozen=True)
class StructuralZeros:
    """A rule that says which classes can occur in each interval of the variable `index`."""

    index: int
    edges: Array  # between the intervals; a value on an edge is in the lower one
    allowed: Array  # (intervals, classes)

    def at(self, z: Array) -> Array:
        """Return which classes can occur at these values of the variable: (rows, classes)."""
        return self.allowed.take(self.edges.searchsorted(z), axis=0)


def sharp_ends(z: Array, classes: Array, count: Array, size: int) -> Array:
    """Return the least and the greatest z that each of `size` classes can have: (size, 2).

    Each cell has a z, a class and a `count` of rows. A class is truncated if it has many rows just
    inside its end, and none among as many rows beyond. If its density only tails off, that end is
    infinite.
    """
    values, value_of_cell = np.unique(z, return_inverse=True)
    # These cumulative counts have the rows below each value, and then all the rows.
    all_below = np.append(0, np.bincount(value_of_cell, count).cumsum())
    total = all_below[-1]
    window = max(_WINDOW, total / 20)

    ends = np.tile([-np.inf, np.inf], (size, 1))
    for k in np.flatnonzero(np.bincount(classes, count) >= _MANY).tolist():
        members = classes == k
        own_counts = np.bincount(value_of_cell[members], count[members], len(values))
        own_below = np.append(0, own_counts.cumsum())
        lowest, highest = np.flatnonzero(own_counts)[[0, -1]]

        # Count its own rows in a window just inside each end, no wider than the rows beyond.
        start = all_below[lowest]
        inside_low = np.interp(start + min(start, window), all_below, own_below)
        if inside_low >= _MANY:
            ends[k, 0] = values[lowest]
        stop = all_below[highest + 1]
        inside_high = own_below[-1] - np.interp(
            stop - min(total - stop, window), all_below, own_below
        )
        if inside_high >= _MANY:
            ends[k, 1] = values[highest]
    return ends


def possible_values(values: Array, rows: Array) -> Array:
    """Return which values each group can have, from its `rows` at each: (groups, values).

    Ruled out are those beyond a point at which the group is truncated, and those inside its range
    that it lacks though many rows are expected. A density that only tails off may go on.
    """
    group, position = np.nonzero(rows)
    low, high = sharp_ends(values[position], group, rows[group, position], len(rows)).T
    is_beyond = (values < low[:, None]) | (values > high[:, None])

    expected = np.outer(rows.sum(axis=1), rows.sum(axis=0) / rows.sum())
    below = rows.cumsum(axis=1)
    is_inside = (below > 0) & (below < below[:, -1:])
    return np.asarray(~(is_beyond | (is_inside & (rows == 0) & (expected >= _MISSING_ROWS))))


def few_values(data: NodeData, index: int) -> Array | None:
    """Return a parent's distinct values if they are labels or few, and else None."""
    levels = data.variables[index].levels
    if levels:
        return np.arange(len(levels), dtype=float)
    z = data.columns[index]
    values = np.unique(z)
    return values if len(values) <= _FEW_VALUES else None


def _zeros_from_table(
    data: NodeData, index: int, values: Array, classes: Array, size: int
) -> StructuralZeros:
    """Return the rule of a parent with these few values, from its table against the classes."""
    cells = values.searchsorted(data.columns[index]) * size + classes
    observed = np.bincount(cells, data.count, len(values) * size).reshape(-1, size)
    expected = np.outer(observed.sum(axis=1), observed.sum(axis=0) / observed.sum())
    missing = np.where(observed == 0, expected, 0)
    level_misses_many = missing.sum(axis=1, keepdims=True) >= _MANY
    forbidden = (missing >= _EXPECTED) | (level_misses_many & (missing > 0))
    return StructuralZeros(index, midpoints(values), ~forbidden)


def _zeros_from_ends(data: NodeData, index: int, classes: Array, size: int) -> StructuralZeros:
    """Return the rule of a parent with many values, from where each class is truncated on it."""
    low, high = sharp_ends(data.columns[index], classes, data.count, size).T
    just_below = low.copy()
    np.nextafter(low, -np.inf, out=just_below, where=np.isfinite(low))
    ends = np.append(just_below, high)
    edges = np.unique(ends[np.isfinite(ends)])
    top_of_stretch = np.append(edges, np.inf)[:, None]
    return StructuralZeros(index, edges, (top_of_stretch > just_below) & (top_of_stretch <= high))


def find_structural_zeros(data: NodeData, classes: Array, size: int) -> list[StructuralZeros]:
    """Return the rule of each parent or covariate that forbids some of the cells' `classes`."""
    rules = []
    for i in data.model_matrix.inputs:
        if data.variables[i].fixed:
            continue
        values = few_values(data, i)
        if values is None:
            rules.append(_zeros_from_ends(data, i, classes, size))
        else:
            rules.append(_zeros_from_table(data, i, values, classes, size))
    return [rule for rule in rules if not rule.allowed.all()]


@dataclass(frozen=True)
class AllowedClasses:
    """The classes that each group's rules leave possible."""

    treatment: int | None  # which tells the groups apart, if there are several
    rules: dict[float, list[StructuralZeros]]  # by the treatment's value, or under the key 0
    size: int  # the number of classes

    def __call__(self, columns: Columns) -> Array:
        """Return which classes can occur: (classes, rows).

        Parents that never occur together may forbid every class. The later rule is then ignored.
        """
        allowed = np.ones((self.size, len(columns[0])), dtype=bool)
        for code, rules in self.rules.items():
            exempt = False if self.treatment is None else columns[self.treatment] != code
            for rule in rules:
                narrower = allowed & (rule.at(columns[rule.index]).T | exempt)
                allowed = np.where(narrower.any(axis=0), narrower, allowed)
        return allowed


def allowed_classes(
    groups: Sequence[NodeData], classes: Sequence[Array], size: int
) -> AllowedClasses | None:
    """Return the rules of some groups, whose cells have these classes, or else None."""
    treatment = groups[0].form.treatment if len(groups) > 1 else None
    by_group = {}
    for data, own_classes in zip(groups, classes, strict=True):
        rules = find_structural_zeros(data, own_classes, size)
        seen = np.bincount(own_classes, minlength=size) > 0
        if treatment is not None and not seen.all():  # a group never takes a class that it lacks
            rules.insert(0, StructuralZeros(treatment, np.empty(0), seen[None]))
        code = 0.0 if treatment is None else data.columns[treatment][0]
        by_group[code] = rules
    return AllowedClasses(treatment, by_group, size) if any(by_group.values()) else None


@dataclass(frozen=True)
class RestrictedProbabilities(Probabilities):
    """Class probabilities, renormalised over the classes that the rules allow."""

    free: Probabilities
    allowed: AllowedClasses

    def evaluate(self, columns: Columns) -> tuple[Array, Array | None]:
        table, point = self.free.evaluate(columns)
        if point is not None:
            row_at_point = np.zeros(len(table), np.intp)  # a point with no row is never looked up
            row_at_point[point] = np.arange(len(point))
            columns = take(columns, row_at_point)
        allowed = self.allowed(columns).T
        remaining = np.einsum("ij,ij->i", table, allowed)
        nothing_left = remaining == 0  # the rules are then ignored
        allowed[nothing_left] = True
        remaining[nothing_left] = 1
        table *= allowed
        table /= remaining[:, None]
        return table, point


def _with_jumps(data: NodeData, rules: Sequence[StructuralZeros]) -> ModelMatrix:
    """Return the model matrix with a step at each edge of a number where these rules change."""
    model_matrix = data.model_matrix
    for rule in rules:
        variable = data.variables[rule.index]
        if not (variable.levels or variable.pair):
            changes = np.diff(rule.allowed, axis=0).any(axis=1)
            model_matrix = model_matrix.plus(
                Step((rule.index,), cut) for cut in rule.edges[changes]
            )
    return model_matrix


class RestrictedClassifier:
    """A classifier of many classes, with the structural zeros imposed after the fit.

    Its solver cannot impose them, so the model matrix gets a step wherever a class is truncated.
    """

    def __init__(self, data: NodeData, classes: Array, size: int) -> None:
        self._allowed = allowed_classes([data], [classes], size)
        model_matrix = data.model_matrix
        if self._allowed and not model_matrix.written and size <= _MOST_JUMPING:
            model_matrix = _with_jumps(data, self._allowed.rules[0])
        self._free = many_classes(model_matrix, classes, size, data.observations)
        self.model_matrix = self._free.model_matrix
        self.full = self.fit(data.weights)

    def fit(self, weights: Array) -> Probabilities:
        """Return the probabilities under these weights of the cells."""
        free = self._free.fit(weights)
        return RestrictedProbabilities(free, self._allowed) if self._allowed else free


# A number's constraints given its parents ---------------------------------------------------------

_GATED_VALUES = 3  # a gate makes its value common, so only the commonest are tried


@dataclass(frozen=True)
class _Gate:
    """A value that a parent can force. Class 1 of the `rule` is that value, and 0 any other."""

    value: float
    rule: StructuralZeros

    def is_open(self, columns: Columns) -> Array:
        """Return a mask of the rows that may have another value."""
        return self.rule.at(columns[self.rule.index])[:, 0]


def _within_range(parent: int, edges: Array, ends: Array, x: Array, columns: Columns) -> Array:
    """Clip x to the `ends` (intervals, 2) that it has between these `edges` of a parent."""
    low, high = ends[edges.searchsorted(columns[parent])].T
    return np.asarray(np.clip(x, low, high))


def _at_most(parent: int, x: Array, columns: Columns) -> Array:
    return np.asarray(np.minimum(x, columns[parent]))


def _at_least(parent: int, x: Array, columns: Columns) -> Array:
    return np.asarray(np.maximum(x, columns[parent]))


class ParentConstraints:
    """The gates, ranges and bounds of one mediator in one group. It is false if there are none.

    `free` is the cells that no gate fixes, and `data` has those cells alone.
    """

    def __init__(self, data: NodeData) -> None:
        self._gates: list[_Gate] = []
        self._ranges: list[Callable[[Array, Columns], Array]] = []
        self._bounds: list[Callable[[Array, Columns], Array]] = []
        self.free = np.arange(len(data.x))
        commonest = np.argsort(-data.frequencies, kind="stable")[:_GATED_VALUES]
        for code in commonest:
            if data.frequencies[code] >= FEW_ROWS:
                self._find_gates(data, code)

        if any(gate.rule.index == data.treatment for gate in self._gates):
            data = data.with_means()
        self.data = data.take(self.free) if self._gates else data
        for i in data.model_matrix.inputs:
            if not data.variables[i].absorbed and i != data.treatment:
                self._find_range_or_bounds(i)

    def _find_gates(self, data: NodeData, code: int) -> None:
        """Add the gates that fix the value with this code, unless they would leave no cell free."""
        has_value = (data.codes == code).astype(np.intp)
        for rule in find_structural_zeros(data, has_value, 2):
            gate = _Gate(data.values[code], rule)
            still_free = self.free[gate.is_open(data.columns)[self.free]]
            ever_shut = not rule.allowed[:, 0].all()
            if ever_shut and len(still_free):
                self._gates.append(gate)
                self.free = still_free

    def _find_range_or_bounds(self, parent: int) -> None:
        data = self.data
        x = data.x
        z = data.columns[parent]
        values = few_values(data, parent)
        if values is not None:
            ends = sharp_ends(x, values.searchsorted(z), data.count, len(values))
            if np.isfinite(ends).any():
                self._ranges.append(partial(_within_range, parent, midpoints(values), ends))
        elif not data.variable.levels and data.count @ (x == z) >= FEW_ROWS:
            # Rows on the line x = z show that it is a limit, and no accident of the ranges.
            if (x <= z).all():
                self._bounds.append(partial(_at_most, parent))
            if (x >= z).all():
                self._bounds.append(partial(_at_least, parent))

    def __bool__(self) -> bool:
        return bool(self._gates or self._ranges or self._bounds)

    def gated(self, columns: Columns) -> Array:
        """Return the value that a gate fixes for each row, or else NaN."""
        fixed = np.full(len(columns[0]), np.nan)
        for gate in self._gates:
            fixed[~gate.is_open(columns)] = gate.value
        return fixed

    def apply(self, x: Array, columns: Columns) -> Array:
        """Return each row's x, brought within what its parents allow."""
        for clip in (*self._ranges, *self._bounds):
            x = clip(x, columns)
        fixed = self.gated(columns)
        return np.where(np.isnan(fixed), x, fixed)


@dataclass(frozen=True)
class ConstrainedLaw(NumericLaw):
    """A method's `free` law, clipped. A unit whose value a gate fixes spans all the ranks."""

    free: NumericLaw
    constraints: ParentConstraints

    def interval(self, x: Array, columns: Columns) -> tuple[Array, Array]:
        low, high = self.free.interval(x, columns)
        gated = ~np.isnan(self.constraints.gated(columns))
        if not gated.any():
            return low, high
        return np.where(gated, 0, low), np.where(gated, 1, high)

    def quantile(self, rank: Array, columns: Columns) -> Array:
        return self.constraints.apply(self.free.quantile(rank, columns), columns)


class _ConstrainedModels:
    """A method's models of the free cells, with each group's constraints."""

    def __init__(self, free: GroupModels, constraints: Sequence[ParentConstraints]) -> None:
        self._free = free
        self._limits = constraints
        self.forms = [f"{form}; within what its parents allow" for form in free.forms]

    def fit(self, weights: Sequence[Array]) -> list[Law]:
        free_weights = []
        for group_weights, constraints in zip(weights, self._limits, strict=True):
            of_free = group_weights[constraints.free]
            # With none of a group's free cells drawn, any law will do for them.
            free_weights.append(of_free if of_free.any() else constraints.data.weights)

        laws: list[Law] = []
        for law, constraints in zip(self._free.fit(free_weights), self._limits, strict=True):
            assert isinstance(law, NumericLaw)
            laws.append(ConstrainedLaw(law, constraints) if constraints else law)
        return laws


def prepare_constrained(method: NodeMethod, groups: Sequence[NodeData]) -> GroupModels:
    """Return the method's models of the cells that no gate fixes, under the constraints."""
    constraints = [ParentConstraints(data) for data in groups]
    models = method.prepare_groups([each.data for each in constraints])
    return _ConstrainedModels(models, constraints) if any(constraints) else models
