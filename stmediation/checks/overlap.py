"""Overlap, or positivity: whether each model is used where it has data (the paper's assumption A0).

The other group's models are used at a unit's covariates. The reference group's outcome model is
used at the other group's mediators and, for the split by mediator, at mixtures of the two. A policy
or a dose takes units elsewhere again. Each such use is an `Extrapolation`, measured in two ways:

    outside:  the share of the units whose nearest row of the group is far away (the paper's eta);
    scarce:   the share at which the propensity score says that the group has few rows.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np
import pandas as pd

from stmediation.arrays import Array, Columns, distinct, evenly_spaced, mean, quantiles, take
from stmediation.checks.first_look import NEAR
from stmediation.checks.neighbours import Neighbours
from stmediation.data.sample import Sample, group_sizes
from stmediation.data.treatment import OBSERVED, Level, Shifted, as_written
from stmediation.data.variables import Variable
from stmediation.effects.attribution import Decomposition
from stmediation.effects.estimator import Fit
from stmediation.effects.propensity import DosePropensity, GroupPropensity
from stmediation.errors import EstimationError, listing
from stmediation.structural.worlds import MovedGroup, World, as_population
from stmediation.transport.joint import Embedding
from stmediation.transport.ties import Ties, Units
from stmediation.warning import OverlapWarning, share_matters

_POOR_OVERLAP = 0.10  # of the units: a smaller share may be the noise of its own estimate
_SUPPORT_ROWS = 5000  # rows of a group, beyond which its support hardly grows
_QUERIES = 1000  # units that are looked at, which give a share to within 1.6 points
_MIXTURES = 5  # worlds: each costs a search for neighbours
_INSIDE = 0.99  # the support is the neighbourhoods that hold this share of the group's own rows
# A group's rows are scarce where their density is this many times below the other group's.
SCARCE = 50
SCARCE_COVARIATES = 19  # stricter, since all the group's models extrapolate; as for trim=0.05
_ROUGH_ODDS = 0.5  # of those odds, at a first look: a score with fewer terms is less extreme


def check_overlap(
    fit: Fit, supports: "Supports", rough: GroupPropensity | None
) -> Iterator[OverlapWarning]:
    """The findings of poor overlap for one pair of levels. A `rough` score gives a first look."""
    if fit.sample.both_observed:
        return _check_groups(fit, supports, rough)
    return _check_dose(fit, supports)


@dataclass(frozen=True)
class Extrapolation:
    """How far from a group's rows its models are used, for an even subsample of units."""

    level: Level  # the group whose models are used
    inputs: Sequence[int]  # the variables in which distances are measured
    columns: Columns  # the units' values
    weights: Array
    own: Array  # distances from the group's rows to the nearest different row
    moved: Array  # distances from the units to the group's nearest row
    radius: float  # of the support's neighbourhoods
    by_chance: float  # the share of the group's own rows that are outside the radius
    is_scarce: Array  # whether the propensity score says that the group has few rows there

    @property
    def is_outside(self) -> Array:
        """Whether each unit is further than the radius from all of the group's rows."""
        return self.moved > self.radius

    @property
    def outside(self) -> float:
        """The estimated share outside the support, which is the paper's eta."""
        return max(float(mean(self.is_outside, self.weights)) - self.by_chance, 0.0)

    @property
    def scarce(self) -> float:
        """The share of the units at values where the group's rows are scarce."""
        return float(mean(self.is_scarce, self.weights))

    @property
    def share(self) -> float:
        """The share for which overlap is poor, by the worse of the two measures."""
        return max(self.outside, self.scarce)

    def among(self, kept: Array) -> "Extrapolation":
        """The same for only the units that are `kept`."""
        return replace(self, weights=self.weights * kept)


class EmpiricalSupport:
    """An estimate of a group's support in some variables: a ball around each of its rows.

    The radius is the distance within which 99% of the rows have a nearest neighbour.
    """

    def __init__(self, sample: Sample, level: Level, embedding: Embedding) -> None:
        self._sample, self._level, self._embedding = sample, level, embedding
        self._inputs, group = embedding.model_matrix.inputs, sample.group(level)
        rows = evenly_spaced(len(group.cell), _SUPPORT_ROWS)
        # Copies of a row, as in a panel, are not its neighbours: the support would shrink to dots.
        points, point = self._distinct_points(take(group.columns, group.cell[rows]))
        self._neighbours = Neighbours(points)

        probes = evenly_spaced(len(rows), _QUERIES)
        weights = group.weights[rows[probes]]
        probed, of_probe = np.unique(point[probes], return_inverse=True)
        self._own = self._neighbours.to_nearest_other(probed)[of_probe]
        radius = quantiles(self._own, weights, np.array([_INSIDE]))[0]
        self._radius = radius * (1 + 1e-9) + 1e-9  # so that rounding puts no row outside
        self._by_chance = float(mean(self._own > self._radius, weights))

    def _distinct_points(self, columns: Columns) -> tuple[Array, Array]:
        """The distinct coordinates of some rows, and which of them each row has."""
        blocks = self._embedding.model_matrix.blocks
        placed = [block.inputs[0] for block in blocks if block.width]  # not hundreds of labels
        first, point = distinct((columns[i] for i in placed), len(columns[0]))
        return self._embedding(take(columns, first)), point

    def at(self, columns: Columns, weights: Array) -> Extrapolation:
        """How far these weighted units are from the group's rows. None is taken to be scarce."""
        # A value between two whole numbers is not outside a support of whole numbers.
        pairs = zip(columns, self._sample.graph.variables, strict=True)
        rounded = [np.rint(x) if variable.integer else x for x, variable in pairs]
        points, point = self._distinct_points(rounded)
        return Extrapolation(
            level=self._level,
            inputs=self._inputs,
            columns=columns,
            weights=weights,
            own=self._own,
            moved=self._neighbours.to_nearest(points)[point],
            radius=self._radius,
            by_chance=self._by_chance,
            is_scarce=np.zeros(len(weights), dtype=bool),
        )


class Supports:
    """The supports of a sample's groups. Each is made once, however many pairs of levels use it."""

    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        self._embedding = cache(partial(Embedding, sample))
        self._known: dict[tuple[Level, tuple[int, ...]], EmpiricalSupport] = {}

    def of(self, level: Level, inputs: tuple[int, ...]) -> EmpiricalSupport:
        """The support of one level's rows, in these variables."""
        if (level, inputs) not in self._known:
            embedding = self._embedding(inputs)
            self._known[level, inputs] = EmpiricalSupport(self._sample, level, embedding)
        return self._known[level, inputs]


def _probes(counted: Array) -> Array:
    """The positions of an even subsample of the units that count."""
    positions = np.flatnonzero(counted)
    return np.asarray(positions[evenly_spaced(len(positions), _QUERIES)])


def _is_unseen(variable: Variable, x: Array, seen: Array) -> Array:
    """Whether each value is a label that is not `seen`, or a number beyond their range."""
    if variable.levels:
        return ~np.isin(x, seen)
    return np.asarray((x < seen.min()) | (x > seen.max()))


def _poor_overlap(
    sample: Sample, share: float, problem: str, remedy: str, variables: Sequence[str]
) -> OverlapWarning:
    """The warning for this share of the units. It is minor if sampling error is far larger."""
    labels = [label for variable in sample.graph.variables for label in variable.levels]
    return OverlapWarning(
        problem,
        remedy,
        variables=variables,
        names=[sample.treatment.name, *sample.groups, *labels],
        minor=not share_matters(share, group_sizes(sample)),
        share=float(share),
    )


def weighted_shares(
    x: Array, weights: Array, other_x: Array, other_weights: Array, *, labels: bool
) -> tuple[Array, Array]:
    """The values of either of two weighted samples, and each sample's shares: (2, values).

    A share is that of a label, or else that at or below the value.
    """
    values, codes = np.unique(np.concatenate([x, other_x]), return_inverse=True)
    own = np.bincount(codes[: len(x)], weights / weights.sum(), len(values))
    other = np.bincount(codes[len(x) :], other_weights / other_weights.sum(), len(values))
    shares = np.array([own, other])
    return values, shares if labels else shares.cumsum(axis=1)


def distance(
    x: Array, weights: Array, other_x: Array, other_weights: Array, *, labels: bool
) -> float:
    """The total variation distance for `labels`, and else the Kolmogorov-Smirnov distance."""
    own, other = weighted_shares(x, weights, other_x, other_weights, labels=labels)[1]
    return float(np.abs(own - other).sum() / 2 if labels else np.abs(own - other).max())


# Two groups, or several


def group_propensity(fit: Fit) -> GroupPropensity:
    """The fitted propensity score of a treatment with groups."""
    assert isinstance(fit.propensity, GroupPropensity)
    return fit.propensity


class GroupOverlap:
    """The overlap for one group of the population, from an even subsample of its `kept` units.

    `crossed` is for the reference group's outcome model, at the units' mediators in the crossed
    world. `covariates` is for the other group's models, at the units' covariates.
    """

    def __init__(
        self,
        fit: Fit,
        moved: MovedGroup,
        worlds: Decomposition,
        supports: Supports,
        kept: Array | bool = True,
    ) -> None:
        self._fit, self._moved, self._worlds = fit, moved, worlds
        self._probes = probes = _probes(np.broadcast_to(kept, len(moved.weights)))
        sample, graph = fit.sample, fit.sample.graph

        self._support = supports.of(worlds.reference, graph.predictors)
        self._columns, self._weights = (
            take(moved.walk(worlds.crossed), probes),
            moved.weights[probes],
        )
        self._far_when_crossed = self._support.at(self._columns, self._weights)
        self._far_covariates = None
        if graph.covariates:
            support = supports.of(sample.pair.other(moved.level), graph.covariates)
            self._far_covariates = support.at(self._columns, self._weights)

    @classmethod
    def of(
        cls, fit: Fit, level: Level, supports: Supports | None = None, kept: Array | bool = True
    ) -> "GroupOverlap":
        """The overlap for this group, as the fit moves it."""
        supports = supports or Supports(fit.sample)
        return cls(fit, fit.groups[level], fit.estimator.split[level], supports, kept)

    def _judged_by(self, propensity: GroupPropensity, leeway: float = 1) -> list[Extrapolation]:
        """The main extrapolations, with the thresholds of scarcity multiplied by `leeway`."""
        worlds, uses = self._worlds, []
        if use := self._far_covariates:
            odds = propensity.scarcity(use.level, self._moved.level, self._columns, covariates=True)
            uses.append(replace(use, is_scarce=odds > leeway * SCARCE_COVARIATES))
        odds = propensity.scarcity(worlds.reference, worlds.other, self._columns)
        return [*uses, replace(self._far_when_crossed, is_scarce=odds > leeway * SCARCE)]

    def is_clearly_good(self, rough: GroupPropensity) -> bool:
        """Whether no main extrapolation is poor, nor nearly so by a rough propensity score."""
        uses = self._judged_by(rough, _ROUGH_ODDS)
        return all(
            use.outside <= _POOR_OVERLAP and use.scarce <= NEAR * _POOR_OVERLAP for use in uses
        )

    @cached_property
    def main(self) -> list[Extrapolation]:
        """The extrapolations that the indirect, direct and total effects rest on."""
        return self._judged_by(group_propensity(self._fit))

    @property
    def crossed(self) -> Extrapolation:
        return self.main[-1]

    @property
    def covariates(self) -> Extrapolation | None:
        return self.main[0] if self._far_covariates else None

    @cached_property
    def score(self) -> Array:
        """The propensity that trim= is compared with."""
        scores = group_propensity(self._fit).score(self._moved, self._worlds)
        return np.asarray(scores[self._probes])

    def mixtures(self) -> Iterator[Extrapolation]:
        """The extrapolations in a few of the worlds in which only some mediators have moved."""
        between = self._worlds.between
        for k in evenly_spaced(len(between), _MIXTURES):
            columns = take(self._moved.walk(between[k]), self._probes)
            yield self._support.at(columns, self._weights)


def propensities(fit: Fit, level: Level) -> Array:
    """The propensity score at each of a group's distinct rows."""
    pair, columns = fit.sample.pair, fit.sample.groups[level].columns
    return group_propensity(fit).probability(pair.treated, pair.control, columns)


def overlap_table(fit: Fit) -> pd.DataFrame:
    """A row for each group that is moved, and with two groups for the other too."""
    sample, supports, rows = fit.sample, Supports(fit.sample), {}
    for level in sample.pair.levels if len(sample.groups) == 2 else fit.groups:
        propensity = propensities(fit, level)
        rows[level] = {"propensity_min": propensity.min(), "propensity_max": propensity.max()}

    for level, moved in fit.groups.items():
        check, worlds = GroupOverlap.of(fit, level, supports), fit.estimator.split[level]
        crossed, covariates = check.crossed, check.covariates
        columns = moved.walk(worlds.crossed)
        of_reference = group_propensity(fit).probability(worlds.reference, worlds.other, columns)
        rows[level] |= {
            "own_probability_min": of_reference.min(),
            "distance_own": crossed.own.mean(),
            "distance_moved": mean(crossed.moved, crossed.weights),
            "distance_moved_max": crossed.moved.max(),
            "eta": crossed.outside,
            "scarce": crossed.scarce,
            "covariates_eta": covariates.outside if covariates else 0.0,
            "covariates_scarce": covariates.scarce if covariates else 0.0,
            "mixtures_eta": max((each.outside for each in check.mixtures()), default=0.0),
        }
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name=sample.treatment.name))


# Where overlap is poor between groups, and the remedies that work

# A remedy is tested before it is advised, with a margin, since the refit samples other units.
_CLEARED = 0.75 * _POOR_OVERLAP
_TRIMS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)  # round, to be typed
_LEAST_KEPT = 0.02  # of the units: 20 of those that are looked at, too few to tell a share
_NO_OPTION = "No trim= or population= avoids it: use fewer or coarser variables."


def _check_groups(
    fit: Fit, supports: Supports, rough: GroupPropensity | None
) -> Iterator[OverlapWarning]:
    """Poor overlap for the main effects, or else for the mediators' own effects."""
    sample = fit.sample
    checks = {
        level: GroupOverlap.of(fit, level, supports, kept)
        for level, kept in fit.kept.items()
        if kept.any()
    }
    poor = []
    if rough is None or not all(check.is_clearly_good(rough) for check in checks.values()):
        uses = [(level, use) for level, check in checks.items() for use in check.main]
        poor = [(level, use) for level, use in uses if use.share > _POOR_OVERLAP]
    if poor:
        remedies = [*_other_options(fit, supports), *_lightest_trim(fit, list(checks.values()))]
        remedy = f"Use {remedies[0]}." if remedies else _NO_OPTION
        for level, use in sorted(poor, key=lambda each: -each[1].share):
            where = _where_unsupported(sample, use)
            problem = _in_words(sample, level, use, where, crossed=use is checks[level].crossed)
            yield _poor_overlap(sample, use.share, problem, remedy, list(where))
        for other in remedies[1:]:
            yield OverlapWarning(f"Another remedy for poor overlap is {other}.", minor=True)
        return

    mixtures = [use for check in checks.values() for use in check.mixtures()]
    worst = max(mixtures, key=lambda use: use.outside, default=None)
    if worst is not None and worst.outside > _POOR_OVERLAP:
        where = _where_unsupported(sample, worst)
        problem = (
            f"Poor overlap by mediator: when only some mediators have moved, an estimated "
            f"{worst.outside:.0%} of the units are at values where "
            f"{sample.treatment.describe(worst.level)} has no rows, typically "
            f"{', '.join(where.values())}. The mediators' own rows rest on the form of the outcome "
            "model."
        )
        remedy = "Report their sum, which does not."
        yield _poor_overlap(sample, worst.outside, problem, remedy, list(where))


def _in_words(
    sample: Sample, level: Level, use: Extrapolation, where: dict[str, str], *, crossed: bool
) -> str:
    """Which units a model extrapolates for, and where."""
    what, consequence = "have covariates", "all its models extrapolate"
    if crossed:
        what = "are moved to values" if use.level == level else "have values"
        consequence = "its outcome model extrapolates"
    describe = sample.treatment.describe
    return (
        f"Poor overlap: an estimated {use.share:.0%} of {describe(level, 'units')} {what} at "
        f"which {describe(use.level)} has few or no rows, typically {', '.join(where.values())}. "
        f"There {consequence}."
    )


def _where_unsupported(sample: Sample, use: Extrapolation) -> dict[str, str]:
    """By name, up to three variables that set the unsupported units apart, at typical values."""
    group, variables = sample.groups[use.level], sample.graph.variables
    weights = use.weights * (use.is_scarce if use.scarce > use.outside else use.is_outside)
    gaps = {}
    for i in use.inputs:
        labels = variables[i].kind == "nominal"
        gaps[i] = distance(use.columns[i], weights, group.columns[i], group.mass, labels=labels)
    widest = sorted(gaps, key=lambda i: -gaps[i])[:3]
    clear = [i for i in widest if gaps[i] >= gaps[widest[0]] / 2]
    return {variables[i].name: _typical(variables[i], use.columns[i], weights) for i in clear}


def _typical(variable: Variable, x: Array, weights: Array) -> str:
    """A variable's commonest label or its median, in words."""
    if variable.levels:
        commonest = variable.levels[np.bincount(x.astype(int), weights).argmax()]
        return f"{variable.name} = {as_written(commonest)}"
    median = quantiles(x, weights, np.array([0.5]))[0]
    shown = f"{median:.3g}" if abs(median) < 100 else f"{median:.0f}"
    return f"{variable.name} {'=' if variable.pair else 'near'} {shown}"


def _other_options(fit: Fit, supports: Supports) -> Iterator[str]:
    """The nearest choice of population and reference that keeps every unit, if there is one."""
    sample, pair = fit.sample, fit.sample.pair
    if len(sample.groups) > 2:
        return
    for level in sorted(sample.groups, key=lambda level: level not in fit.groups):
        given = fit.options.reference
        usual = sample.treatment.population(given)[0] if given else level
        for reference in (usual, pair.other(usual)):
            changes = []
            if list(fit.groups) != [level]:
                changes.append(f"population={pair.role(level)!r}")
            if reference != usual:
                changes.append(f"reference={pair.role(reference)!r}")
            if changes and _would_overlap(fit, level, reference, supports):
                yield f"{' with '.join(changes)}, which avoids it"
                return


def _would_overlap(fit: Fit, level: Level, reference: Level, supports: Supports) -> bool:
    """Whether one group could be moved, under this reference, with little to warn of."""
    sample, group = fit.sample, fit.sample.groups[level]
    if any(np.ptp(sample.groups[reference].columns[node]) == 0 for node in sample.graph.nodes):
        return False  # that reference would be refused
    try:
        moved = fit.groups.get(level)
        if moved is None:
            moved = fit.model.mediators.place(Units(Ties(level, group, sample), group.weights))
        worlds = Decomposition(sample, sample.pair, reference, "sequential")
        check = GroupOverlap(fit, moved, worlds, supports)
        return all(use.share <= _CLEARED for use in check.main)
    except EstimationError:
        return False


def _lightest_trim(fit: Fit, checks: list[GroupOverlap]) -> Iterator[str]:
    """The lightest trimming that leaves little to warn of, if there is one."""
    for trim in _TRIMS:
        if min(mean(check.score >= trim, check.crossed.weights) for check in checks) < _LEAST_KEPT:
            return
        left = [use.among(check.score >= trim).share for check in checks for use in check.main]
        if max(left) <= _CLEARED:
            yield from _trim_as_remedy(fit, trim)
            return


def _trim_as_remedy(fit: Fit, trim: float) -> Iterator[str]:
    """The advice to trim at this value, unless it would leave next to no unit."""
    kept = fit.share_kept_by(trim)
    if kept >= _LEAST_KEPT:
        yield f"trim={trim:g}, which leaves out about {1 - kept:.0%} of the units"


# A dose

RARE = 0.01  # a dose with a smaller tail probability, given the covariates, is an extrapolation
_FRACTIONS = (0.5, 0.2, 0.1, 0.05, 0.02, 0.01, 0.005, 0.002, 0.001)  # of the shift that was given
_CENTRAL_DOSES = "Compare doses that most units could have, or a small shift of each one's own."


def _dose_shares(fit: Fit, supports: Supports) -> tuple[float, float]:
    """The shares of the units that get a rare dose, and whose crossed world is beyond the data."""
    assert isinstance(fit.propensity, DosePropensity)
    sample, moved, worlds = fit.sample, fit.groups[OBSERVED], fit.estimator.split[OBSERVED]
    counted = np.flatnonzero(fit.kept[OBSERVED])
    is_rare = fit.propensity.score(moved, worlds)[counted] < RARE

    probes = _probes(fit.kept[OBSERVED])
    crossed = sample.at(worlds.crossed.outcome, moved.walk(worlds.crossed))
    support = supports.of(OBSERVED, (*sample.graph.predictors, sample.treatment.index))
    outside = support.at(take(crossed, probes), moved.weights[probes]).outside
    return float(mean(is_rare, moved.weights[counted])), outside


def dose_table(fit: Fit) -> pd.DataFrame:
    """A dose's row of the overlap table: the shares with a rare dose, and outside the support."""
    index = pd.Index([str(fit.sample.pair.treated)], name=fit.sample.treatment.name)
    return pd.DataFrame([_dose_shares(fit, Supports(fit.sample))], index, ["rare_dose", "eta"])


def _smaller_shift(fit: Fit) -> Iterator[str]:
    """If the dose is shifted, the largest round shift that gives few units a rare one."""
    assert isinstance(fit.propensity, DosePropensity)
    level, moved = fit.sample.pair.treated, fit.groups[OBSERVED]
    if not isinstance(level, Shifted):
        return
    for fraction in _FRACTIONS:
        shift = float(f"{fraction * level.by:.1g}")
        is_rare = fit.propensity.tail(Shifted(shift), moved.observed) < RARE
        if mean(is_rare, moved.weights) <= _CLEARED:
            yield f"shift={shift:g} in continuous()"
            return


def _check_dose(fit: Fit, supports: Supports) -> Iterator[OverlapWarning]:
    """Poor overlap in the doses that units are given, or else in the mediators at those doses."""
    rare, outside = _dose_shares(fit, supports)
    sample, dose = fit.sample, fit.sample.treatment.name
    if rare > _POOR_OVERLAP:
        problem = (
            f"Poor overlap: an estimated {rare:.0%} of the units get a dose of {dose!r} that "
            "next to none with their covariates have. There the models extrapolate."
        )
        remedies = [*_smaller_shift(fit), *_trim_as_remedy(fit, RARE)]
        remedy = f"Use {', or '.join(remedies)}." if remedies else _CENTRAL_DOSES
        yield _poor_overlap(sample, rare, problem, remedy, [dose])
    elif outside > _POOR_OVERLAP:
        problem = (
            f"Poor overlap: an estimated {outside:.0%} of the units are moved to mediators that "
            f"no row with the other dose of {dose!r} has. There the split rests on the form of "
            "the outcome model."
        )
        yield _poor_overlap(sample, outside, problem, "Compare closer doses.", [dose])


# A policy


def _share_beyond(fit: Fit, world: World, support: EmpiricalSupport) -> tuple[float, Array]:
    """The share of the units that are beyond the data in a world, and that for each mediator.

    A unit is beyond the data if it is outside the support, or any mediator is outside its range.
    """
    graph, rows = fit.sample.graph, fit.sample.group(world.outcome)
    columns = as_population(list(fit.groups.values())).walk(world)
    weights = np.concatenate(list(fit.counted().values()))
    unseen = np.array(
        [
            _is_unseen(variable, columns[node], rows.columns[node])
            for node, variable in enumerate(graph.mediators)
        ]
    )
    probes = _probes(weights)
    far = support.at(take(columns, probes), weights[probes]).outside
    return max(float(mean(unseen.max(axis=0), weights)), far), mean(unseen.T, weights)


def check_policy(fit: Fit, world: World, natural: World) -> Iterator[OverlapWarning]:
    """Whether a policy's world has clearly more units beyond the data than the `natural` one."""
    if world == natural:
        return
    sample = fit.sample
    support = Supports(sample).of(world.outcome, sample.graph.predictors)
    share, by_mediator = _share_beyond(fit, world, support)
    if share > _share_beyond(fit, natural, support)[0] + _POOR_OVERLAP:
        named = [sample.graph.variables[j].name for j in np.flatnonzero(by_mediator > share / 4)]
        where = f"values of {listing(named, 4)}" if named else "combinations of values"
        yield _poor_overlap(
            sample,
            share,
            f"The policy sends an estimated {share:.0%} of the units beyond the data, to {where} "
            f"at which {sample.treatment.describe(world.outcome)} has no rows. There the models "
            "extrapolate.",
            "Use a milder policy.",
            named,
        )


# Imputation from the untreated rows


def check_untreated_range(fit: Fit) -> Iterator[OverlapWarning]:
    """Whether the treatment takes a mediator where no untreated row shows its effect."""
    sample = fit.sample
    untreated, treated = (sample.groups[level] for level in sample.pair.levels)
    for node, variable in enumerate(sample.graph.mediators):
        beyond = _is_unseen(variable, treated.columns[node], untreated.columns[node])
        share = mean(beyond, treated.mass)
        if share > _POOR_OVERLAP:
            yield _poor_overlap(
                sample,
                float(share),
                f"Poor overlap: {share:.0%} of the treated rows have values of {variable.name!r} "
                "beyond those of all the untreated rows. There the split rests on the form of the "
                "outcome model.",
                "Look at the first periods of event_study().",
                [variable.name],
            )
