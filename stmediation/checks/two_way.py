"""A Hausman test of two-way fixed effects against the imputation estimator.

Unit and period effects that are fitted to all the rows use treated rows as controls. That is valid
if the effect is the same in every unit and period, and may otherwise give the wrong sign.
Imputation fits them to the untreated rows alone, and is valid either way (Borusyak, Jaravel and
Spiess, 2024). It needs no order of the periods.

Both estimates of the effect on the treated rows are weighted sums of the outcomes, so their gap is
one too, c'y. If the two-way model holds, c'y = c'e for its residuals e, with the clustered variance

    sum over the clusters j of (c_j'e_j)^2.

Where the model fails, the terms c_j'e_j have a nonzero mean in each cohort. They are centred by
cohort, since that mean would inflate the variance and hide the gap.

The formula does not say which variables are the unit and the period. So the check first looks for
them among the fit's categorical variables.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import special

from stmediation.arrays import MARGIN, NULL_SD, TINY, Array, distinct, mean, std, take
from stmediation.data import sharing
from stmediation.data.model_matrix import ModelMatrix
from stmediation.data.periods import distinct_places, may_be_swapped
from stmediation.data.sample import Sample, lies_within
from stmediation.data.table import MAX_SHARE_IN_TREATED_CELLS, share_in_treated_cells
from stmediation.data.treatment import Pair
from stmediation.data.variables import Variable
from stmediation.effects.estimator import Fit
from stmediation.errors import MediationError, listing
from stmediation.identification.staggered.timing import NEVER, cohorts, switched_off, times_of
from stmediation.regression.families import mean_and_slope
from stmediation.regression.glm import Basis, Glm
from stmediation.regression.rank import estimable
from stmediation.structural.outcome_models import is_learner
from stmediation.structural.worlds import World
from stmediation.transport.ties import Ties, Units
from stmediation.warning import MATTERS, Finding, SpecificationWarning

_TEST_LEVEL = 0.001  # over all the tests: how often a valid fit may be refused
_NEGLIGIBLE = 0.05  # of the effect: a smaller gap is ignored, though it may be significant
_SKEWED = 1.0  # skewness beyond which a mediator's effects may well be additive in logs

_FEW_REPEALS = 0.1  # share of the switching units that leave treatment; by chance, half would


def check_two_way(fit: Fit) -> Iterator[Finding]:
    """An error if a two-way fit clearly differs from imputation, and a warning if it might."""
    sample = fit.sample
    is_plain = not sample.sharing.imputed and sample.sharing.slopes != "shared"
    if not (is_plain and sample.graph.fixed and sample.both_observed):
        return
    for pair in sample.treatment.pairs:
        compared = _compared(sample, pair)
        panel = _find_panel(sample, compared, sample.in_group(pair.treated)[compared])
        if panel is None or not (targets := _imputable(sample, pair, compared)).any():
            continue
        name = sample.treatment.name
        for variable, own, imputed in _HausmanTests(fit, pair, panel, targets).differences():
            yield MediationError(
                f"Two-way fixed effects are biased here, because the effect of {name!r} differs "
                f"with {panel.unit_name!r} or {panel.period_name!r}. In the treated rows they give "
                f"an effect on {variable} of {own:.3g}, and imputation from the untreated rows "
                f"gives {imputed:.3g}. {_remedies(fit, pair, panel)}"
            )
            return
        if panel.is_staggered:
            yield SpecificationWarning(
                f"Units of {panel.unit_name!r} adopt {name!r} at {len(panel.dates):,} different "
                "times. Two-way fixed effects are then biased if effects change over time, "
                "though here no bias is clear.",
                _remedies(fit, pair, panel),
                variables=[name, panel.unit_name, panel.period_name],
            )
            return


def _compared(sample: Sample, pair: Pair) -> Array:
    """Return which cells are at either level of a pair."""
    return np.asarray(sample.in_group(pair.control) | sample.in_group(pair.treated))


def _imputable(sample: Sample, pair: Pair, among: Array) -> Array:
    """Return which treated cells the untreated ones can impute, if only these cells are kept."""
    graph, untreated = sample.graph, sample.in_group(pair.control) & among
    if not untreated.any():
        return untreated
    design = ModelMatrix.of(graph.background, graph.variables)
    can = estimable(design, sample.everyone.columns, graph.variables, untreated)
    return np.asarray(can & sample.in_group(pair.treated) & among)


# Finding the unit and the period


@dataclass(frozen=True)
class Panel:
    """Some of a sample's cells, with one choice of unit and period. Each array is (cells,)."""

    unit_name: str
    period_name: str
    unit: Array
    time: Array  # the period's position
    treated: Array
    is_ordered: bool  # whether the periods' labels gave that order
    are_fixed: bool  # whether the unit and the period are both fixed effects
    from_repeal: Array  # whether its unit has by then switched off
    dummies: tuple[str, ...] = ()  # the covariates that stand for the periods, if no column does

    @property
    def repeals(self) -> float:
        """Among the units seen both treated and untreated, the share that leave the treatment.

        The first two to leave are all but ignored, since among a few units they would be a large
        share.
        """
        switching = np.intersect1d(self.unit[self.treated], self.unit[~self.treated])
        repealing = len(np.unique(self.unit[self.from_repeal]))
        return max(repealing - 2, repealing / 100) / max(len(switching), 1)

    @property
    def dates(self) -> Array:
        """The times at which any unit adopts."""
        return np.unique(cohorts(self.unit, self.time, self.treated)[self.treated])

    @property
    def is_staggered(self) -> bool:
        """Whether nearly all units stay treated, and some adopt later than others."""
        cohort = cohorts(self.unit, self.time, self.treated)
        waiting = (self.time < cohort) & (cohort != NEVER) & (self.time >= self.dates[0])
        return self.repeals < _FEW_REPEALS and bool(waiting.any())


def _find_panel(sample: Sample, cells: Array, treated: Array) -> Panel | None:
    """Return the choice of unit and period that is most like a panel, if there is one.

    Any two fixed effects that nearly determine the treatment will do. A covariate may take the
    place of one only if adoption then looks staggered.
    """
    panels = [
        panel
        for panel in _candidate_panels(sample, cells, treated)
        if panel.are_fixed or (panel.is_ordered and panel.is_staggered and panel.time.max() > 1)
    ]

    def preference(panel: Panel) -> tuple[bool, bool, float]:
        comes_and_goes = panel.repeals >= _FEW_REPEALS  # then the period has the fewer levels
        tie_break = panel.time.max() if comes_and_goes else panel.repeals
        return comes_and_goes, not panel.is_ordered, tie_break

    return min(panels, key=preference, default=None)


def _candidate_panels(sample: Sample, cells: Array, treated: Array) -> Iterator[Panel]:
    """Yield each pair of categorical variables that could be the unit and the period."""
    variables, counts = sample.graph.variables, sample.everyone.counts[cells]
    labelled = [
        (variables[i], sample.everyone.columns[i][cells].astype(np.intp))
        for i in sample.graph.background
        if variables[i].levels
    ]
    for first, second in combinations([*labelled, *_set_of_dummies(sample, cells)], 2):
        are_fixed = [first[0].fixed, second[0].fixed]
        if not any(are_fixed):
            continue
        of_rows = (x.repeat(counts) for x in (first[1], second[1], treated))
        if share_in_treated_cells(*of_rows) > MAX_SHARE_IN_TREATED_CELLS:
            continue

        for (units, unit), (periods, codes) in ((first, second), (second, first)):
            for name, period, places in _periods(periods, codes):
                if units.members or lies_within(unit, period) or lies_within(period, unit):
                    continue
                if places is None and may_be_swapped(units.levels, range(period.max() + 1)):
                    continue
                time = times_of(unit, period, treated, places)
                repeal = cohorts(unit, time, switched_off(unit, time, treated))
                yield Panel(
                    unit_name=units.name,
                    period_name=name,
                    unit=unit,
                    time=time,
                    treated=treated,
                    is_ordered=places is not None,
                    are_fixed=all(are_fixed),
                    from_repeal=time >= repeal,
                    dummies=tuple(member.name for member in periods.members),
                )


def _set_of_dummies(sample: Sample, cells: Array) -> Iterator[tuple[Variable, Array]]:
    """Yield the largest set of covariates that exclude each other, as one variable with its codes.

    If they are dummies of years, those are in the order written, after the one that is left out.
    """
    variables, columns = sample.graph.variables, sample.everyone.columns
    is_on = {i: columns[i][cells] == 1 for i in sample.graph.covariates if variables[i].pair}
    sets = []
    for start in range(len(is_on)):
        members, codes = list[Variable](), np.zeros(cells.sum(), dtype=np.intp)
        for i in list(is_on)[start:]:
            if is_on[i].any() and not codes[is_on[i]].any():
                members.append(variables[i])
                codes[is_on[i]] = len(members)
        sets.append((members, codes))
    members, codes = max(sets, key=lambda each: len(each[0]), default=([], np.empty(0)))
    if len(members) > 1:
        steps = tuple(range(len(members) + 1))
        yield Variable("period", "nominal", None, steps, steps, members=tuple(members)), codes


def _periods(variable: Variable, codes: Array) -> Iterator[tuple[str, Array, Array | None]]:
    """Yield each possible period in a variable: itself, or each factor of one like region^year.

    Each comes as its name, the cells' codes in the user's order, and the codes' places in time if
    known.
    """
    labels = [variable.levels[code] for code in variable.shown]
    codes = np.argsort(variable.shown)[codes]
    names = variable.name.split("^")
    if not isinstance(labels[0], tuple) or len(names) != len(labels[0]):
        yield variable.name, codes, distinct_places(labels)
        return
    for name, parts in zip(names, zip(*labels, strict=True), strict=True):
        code_of = {part: code for code, part in enumerate(dict.fromkeys(parts))}
        own = np.array([code_of[part] for part in parts])[codes]
        yield name, own, distinct_places(list(code_of))


# The two estimates, and the error of their gap


@dataclass(frozen=True)
class _HausmanGap:
    """The two-way and the imputed estimates of one effect.

    `error` and `df` are the standard error of their gap and its degrees of freedom. `own_error` is
    the standard error of the two-way estimate.
    """

    two_way: float
    imputed: float
    error: float
    df: float
    own_error: float

    def is_clear(self, two_way: float, tests: int) -> bool:
        """Whether this estimate's gap to imputation is both material and significant.

        The test's level is divided among so many `tests`, by Bonferroni's rule.
        """
        critical = self.error * special.stdtrit(self.df, 1 - _TEST_LEVEL / tests / 2)
        negligible = max(_NEGLIGIBLE * abs(self.imputed), MATTERS * self.own_error)
        return bool(abs(two_way - self.imputed) > max(critical, negligible))


class _TwoWayAndImputation:
    """The two estimators of one pair's effect, on the `targets`: the cells that can be imputed.

    `weights` are the cells' sampling weights, or the working weights of a model with a link.
    """

    def __init__(
        self, sample: Sample, pair: Pair, panel: Panel, targets: Array, weights: Array
    ) -> None:
        graph, cells = sample.graph, sample.everyone.columns
        self._weights, self._shares = weights, weights * targets / (weights @ targets)
        self._clusters, self._cohorts = _clusters(sample, panel, pair)
        at_targets, shares = take(cells, targets), self._shares[targets]

        # As in the fit's own models, the effect may differ with the covariates.
        design = sharing.linear_matrix(sample, graph.background)
        self._basis = Basis(design, cells, weights, graph.variables)
        control, treated = (
            self._basis.balancing(weights, sample.at(level, at_targets), shares)
            for level in pair.levels
        )
        self._of_two_way = weights * (treated - control)

        untreated = sample.in_group(pair.control)
        design = ModelMatrix.of(graph.background, graph.variables)
        basis = Basis(design, take(cells, untreated), weights[untreated], graph.variables)
        factors = basis.balancing(weights[untreated], at_targets, shares)
        self._of_imputation = self._shares.copy()
        self._of_imputation[untreated] = -weights[untreated] * factors

    def gap(self, y: Array) -> _HausmanGap:
        """Return the two estimates of the effect on y, which has a value for each cell."""
        y, basis = y - mean(y, self._weights), self._basis
        residuals = y - basis.predict(basis.columns, basis.least_squares(y, self._weights))
        error, df = self._error(self._of_two_way - self._of_imputation, residuals)
        own_error, _ = self._error(self._of_two_way, residuals)
        rounding = NULL_SD * std(y, self._weights)
        return _HausmanGap(
            self._of_two_way @ y, self._of_imputation @ y, error + rounding, df, own_error
        )

    def _error(self, representer: Array, residuals: Array) -> tuple[float, float]:
        """Return the standard error of c'y, and its degrees of freedom by Satterthwaite's rule."""
        terms = np.bincount(self._clusters, representer * residuals)
        size = np.bincount(self._cohorts)[self._cohorts]
        df = np.maximum(size - 1, 1)
        centres = np.bincount(self._cohorts, terms)[self._cohorts] / size * (size > 1)
        variance = ((terms - centres) ** 2 * size / df).sum()

        parts = np.bincount(self._clusters, representer**2) + TINY
        parts /= parts.sum()
        return float(np.sqrt(variance)), float(1 / (parts**2 * size / df).sum())


def _clusters(sample: Sample, panel: Panel, pair: Pair) -> tuple[Array, Array]:
    """Return each cell's cluster, and each cluster's cohort: its number of treated periods.

    The clusters are the fit's if the units are nested in those, and otherwise the units. Cells at
    other levels of the treatment have little weight, and form one more cluster.
    """
    compared, rows = _compared(sample, pair), sample.everyone
    own = panel.unit
    if rows.clusters is not None:
        of_cell = rows.clusters[rows.counts.cumsum() - 1][compared]
        own = of_cell if lies_within(panel.unit, of_cell) else own
    codes = np.full(len(compared), -1)
    codes[compared] = own
    clusters = distinct([codes], len(codes))[1]

    of_treated = clusters[compared][panel.treated]
    periods = distinct([of_treated, panel.time[panel.treated]], len(of_treated))[0]
    return clusters, np.bincount(of_treated[periods], minlength=clusters.max() + 1)


# The tests of one fit, and the advice if one fails


class _HausmanTests:
    """The Hausman tests for one pair of levels, on the outcome and on the mediators."""

    def __init__(self, fit: Fit, pair: Pair, panel: Panel, targets: Array) -> None:
        self._fit, self._pair, self._panel, self._targets = fit, pair, panel, targets
        sample = fit.sample
        self._linear = _TwoWayAndImputation(sample, pair, panel, targets, sample.everyone.mass)
        self._mediators = _linear_mediators(sample) if panel.is_staggered else []
        self._tests = len(fit.events) + len(self._mediators)

    def differences(self) -> Iterator[tuple[str, float, float]]:
        """Yield each variable that fails the test, with the fit's effect and the imputed one.

        The fit may be right where the plain regression is not, through the mediators' products with
        the treatment or through a link. So the fit's own estimate must differ too, and under a link
        the gap must be clear on both scales.
        """
        sample = self._fit.sample
        for event in self._fit.events.values():
            name, rows = event.sample.graph.outcome.name, event.sample.everyone
            family = _link(event.sample, self._fit.options.outcome)
            if family == "poisson":  # whose effects in levels differ with each unit's size
                if gap := self._clear_on_link(event.sample, family):
                    yield f"the log of the mean of {name!r}", gap.two_way, gap.imputed
                continue
            gap = self._linear.gap(rows.pool_mean(rows.y, rows.weights)[0])
            if not gap.is_clear(gap.two_way, self._tests):
                continue
            own = self._fitted_effect(event, None)
            if gap.is_clear(own, self._tests) and (
                not family or self._clear_on_link(event.sample, family)
            ):
                yield repr(name), own, gap.imputed

        for node in self._mediators:
            gap = self._linear.gap(sample.everyone.columns[node])
            if gap.is_clear(gap.two_way, self._tests):
                own = self._fitted_effect(self._fit, node)
                if gap.is_clear(own, self._tests):
                    yield f"the mediator {sample.graph.variables[node].name!r}", own, gap.imputed

    def _clear_on_link(self, sample: Sample, family: str) -> _HausmanGap | None:
        response, weights = _working_response(sample, family)
        gap = _TwoWayAndImputation(sample, self._pair, self._panel, self._targets, weights).gap(
            response
        )
        return gap if gap.is_clear(gap.two_way, self._tests) else None

    def _fitted_effect(self, fit: Fit, node: int | None) -> float:
        """Return the fit's mean effect on the targets: on a mediator, or else on the outcome."""
        sample, level = self._fit.sample, self._pair.treated
        ties = Ties(level, sample.groups[level], sample)
        moved = fit.model.mediators.place(Units(ties, sample.weights[sample.rows[level]]))
        values = []
        for each in self._pair.levels:
            world = World.of(each, len(sample.graph.nodes), outcome=each)
            if node is None:
                values.append(fit.model.expected(moved, world))
            else:
                values.append(moved.walk(world)[node])
        is_target = self._targets[sample.everyone.cell][sample.rows[level]][moved.units.rows]
        return float(mean(values[1] - values[0], moved.weights * is_target))


def _linear_mediators(sample: Sample) -> list[int]:
    """Return the mediators whose laws are near to linear: no labels, counts or skewed amounts."""
    found, rows = [], sample.everyone
    for node, variable in enumerate(sample.graph.mediators):
        x = rows.columns[node]
        if variable.levels or variable.pair or (variable.integer and x.min() == 0):
            continue
        if abs(mean(((x - mean(x, rows.mass)) / std(x, rows.mass)) ** 3, rows.mass)) < _SKEWED:
            found.append(node)
    return found


def _link(sample: Sample, option: object) -> str | None:
    """Return the family of the outcome's model, if it has a link."""
    if option in ("logit", "probit", "poisson"):
        return str(option)
    return "logit" if option != "ols" and sample.graph.outcome.levels is not None else None


def _working_response(sample: Sample, family: str) -> tuple[Array, Array]:
    """Return the working response and weights of the two-way model with a link.

    On that scale the model is linear, to first order (McCullagh and Nelder, 1989).
    """
    graph, rows = sample.graph, sample.everyone
    exposure = graph.outcome.at_risk(rows.columns)[rows.cell]
    y = rows.y + graph.outcome.low if family == "poisson" else rows.y / graph.outcome.step
    y, mass = rows.pool_mean(y / exposure, rows.weights * exposure)
    given = [i for i in graph.background if i in graph.outcome_matrix.inputs]
    design = sharing.linear_matrix(sample, given)
    basis = Basis(design, rows.columns, mass, graph.variables, means=family != "poisson")
    fitted = Glm(basis, family, y, mass).full

    index = basis.predict(rows.columns, fitted.coef)
    mu, slope = mean_and_slope(family, index)
    variance = mu if family == "poisson" else mu * (1 - mu)
    slope, variance = slope + MARGIN, variance + MARGIN
    weights = mass * slope**2 / variance
    return index + (y / fitted.scale - mu) / slope, weights / weights.mean()


def _remedies(fit: Fit, pair: Pair, panel: Panel) -> str:
    """Return the advice: to use staggered() where it applies, or the textbook regression."""
    sample = fit.sample
    textbook = "For the textbook regression, pass slopes='shared'"
    textbook += " with outcome='auto'." if is_learner(fit.options.outcome) else "."

    fixed = [variable.name for variable in sample.graph.fixed_effects.values()]
    effects = " + ".join(dict.fromkeys([panel.unit_name, panel.period_name, *fixed]))
    call = f"staggered({sample.treatment.name}), with '{effects}' after the second bar"
    if panel.dummies:
        call += f" (period is the column that {listing(panel.dummies, 2)} stand for)"
    if len(sample.groups) > 2:
        call += f" and treated={pair.treated!r}"
    if not panel.from_repeal.any():
        return f"Write {call}. {textbook}"

    kept = _compared(sample, pair)
    kept[kept] = ~panel.from_repeal
    if not _imputable(sample, pair, kept).any():
        return textbook
    return (
        f"If {panel.period_name!r} is time, drop each unit's rows from its repeal on, and write "
        f"{call}. {textbook}"
    )
