"""Staggered adoption, identified by imputation (Borusyak, Jaravel and Spiess, 2024).

Only the untreated rows fit the models, with an effect for each unit and each period. Those impute
what each treated row would have been without the treatment. So the population is the treated rows,
and nothing can be asked that needs a model of the treated outcome.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stmediation.arrays import Array, distinct
from stmediation.data.model_matrix import ModelMatrix
from stmediation.data.needs import LINEAR_VARIANT, Need, Restriction
from stmediation.data.sample import Sample, group_sizes
from stmediation.data.table import VariableTable, add_covariates, add_fixed_effects
from stmediation.data.treatment import Assignment
from stmediation.data.variables import Variable
from stmediation.errors import LackingError, MediationError, listing
from stmediation.formula.specification import Formula
from stmediation.formula.syntax import aliases
from stmediation.identification.base import Identification
from stmediation.identification.checks import check_groups, check_ranges_overlap, warn_of_absorbed
from stmediation.identification.groups import Groups
from stmediation.identification.staggered.imputation import (
    ImputationEquations,
    Imputing,
)
from stmediation.identification.staggered.timing import (
    NEVER,
    Adoption,
    Indicator,
    Timing,
    UnitTraits,
)
from stmediation.regression.rank import estimable, unimputed_share
from stmediation.structural.model import Equations, tune_outcome
from stmediation.transport.auto import Auto
from stmediation.transport.coupling import Coupling
from stmediation.transport.linear import Gaussian, Shift
from stmediation.transport.options import Option
from stmediation.warning import DroppedRowsWarning, share_matters, silence, warn

if TYPE_CHECKING:
    from stmediation.identification.dataset import Dataset

_NO_TREATED_MODEL = "It needs a model of the treated outcome, and only the untreated one is fitted."

_RESTRICTION = Restriction(
    "staggered()",
    {
        Need.TREATED_OUTCOME_MODEL: _NO_TREATED_MODEL,
        Need.COMPARABLE_GROUPS: (
            "It sets the groups against each other, and here they differ in their units and "
            "periods. Check the design with event_study()."
        ),
        Need.OTHER_CONTRASTS: "There is only the one to make.",
        Need.NEW_ROWS: (
            "A row is imputed from its own unit's past, and its cohort. Add it to the data."
        ),
        Need.MODERATION_BY_TERMS: (
            "The effects are not modelled on other columns. Use by(), which lets them differ."
        ),
        Need.SUBGROUPS_AFTER_TREATMENT: (
            "It picks rows for their noise, which imputation would take for an effect. Use a "
            "column that the treatment does not change."
        ),
        Need.DIRECT_PATH: "It is the row 'direct' of params.",
        Need.EXPECTED_DIRECT_EFFECTS: (
            "Each row's holds the noise of its own outcome. Ask for an indirect effect."
        ),
        Need.POOLED_REGRESSIONS: f"Its two-way regressions would be biased. {LINEAR_VARIANT}",
        Need.CLASSICAL_METHODS: LINEAR_VARIANT,
        Need.LEARNER: (
            "It cannot carry a unit's own effect into later periods. Use outcome='auto'."
        ),
        Need.ANY_POPULATION: (
            "Only the treated rows have an effect that can be imputed. Leave it out."
        ),
        Need.ANY_REFERENCE: f"{_NO_TREATED_MODEL} Leave it out.",
        Need.ANY_SLOPES: "Every slope is that of the untreated rows. Leave it out.",
        Need.ANY_TRANSPORT: (
            "Only 'auto', 'shift', 'gaussian' and 'coupling' can carry a unit's own effect forward."
        ),
        Need.TRIMMING: "Rows are compared with their own past, not with like rows. Leave it out.",
    },
)


class Staggered(Groups):
    """Parallel trends, for a treatment written as ``staggered(indicator)``.

    `adoption` has the timing of the sample's rows, once `prepared` has been called.
    """

    restrictions = (_RESTRICTION,)
    population, reference = "treated", "control"
    adoption: Adoption

    # Reading the frame

    def required(self, dataset: "Dataset") -> list[pd.Series]:
        """Return the unit, the period and the indicator's columns. A date may be blank."""
        self._indicator = Indicator(dataset.spec, dataset.expressions)
        self.notes_on_columns = [
            f"A blank {dataset.spec.names[alias]} is taken to mean that the unit never adopts."
            for alias in self._indicator.undated
        ]
        return self._indicator.required

    def assignment(self, dataset: "Dataset", rows: Array) -> Assignment:
        """Return the two groups, with the treated one marked as imputed: its rows fit no model."""
        selection = dataset.selection
        assignment = self._indicator.assignment(rows, selection.control, selection.treated)
        return replace(assignment, imputed=assignment.levels[1:])

    def has_amounts(self, formula: Formula) -> bool:
        # A date of adoption such as 9999 is only compared with the period, and means never.
        is_dated = formula.fixed[1][0] in aliases(formula.treatment)
        return not is_dated and super().has_amounts(formula)

    def unidentified(
        self, dataset: "Dataset", assignment: Assignment, rows: Array, kept: Array
    ) -> dict[str, Array]:
        """Read the timing, and return the treated rows that cannot be imputed."""
        self._timing = Timing.read(self._indicator, assignment)
        table = VariableTable(
            dataset.spec, dataset.expressions, rows[kept], assignment.of_rows(kept)
        )
        with dataset.missing.explaining_errors():
            reasons = _not_imputable(table)
        self._dropped = {reason: int(mask.sum()) for reason, mask in reasons.items()}
        return reasons

    def prepared(self, sample: Sample) -> Sample:
        """Return the sample with each row as a cell of its own, numbered by a new variable.

        Imputation is the regression in which each treated observation has its own treatment effect.
        The treated laws look that up by the variable, and the untreated laws do not use it.
        """
        unit, period = sample.graph.fixed[:2]
        variables = [*sample.graph.variables, Variable("observation", "numeric")]
        # A period keeps an effect of its own in every model, however few the units.
        variables[period] = replace(variables[period], has_small_levels=False)

        groups = {}
        for level, group in sample.groups.items():
            observations = np.arange(sample.nobs, dtype=float)[sample.rows[level]]
            columns = [*group.by_row(), observations]
            groups[level] = replace(group, columns=columns, cell=np.arange(len(observations)))

        timing, positions = self._timing, sample.everyone.position
        del self._timing, self._indicator  # which hold the whole frame, and would go to each worker
        self.adoption = Adoption(
            unit=unit,
            observation=len(variables) - 1,
            time=timing.time[positions],
            cohort=timing.cohort[positions],
            adopts=timing.cohort[positions] != NEVER,
            since=None if timing.since is None else timing.since[positions],
            treated=sample.imputed_rows,
            subgroup=np.zeros(sample.nobs, dtype=np.int64),
        )
        graph = replace(sample.graph, variables=tuple(variables))
        apart = replace(sample.sharing, inseparable=False)
        return self._with_unit_traits(Sample.of(graph, sample.treatment, apart, groups))

    def _with_unit_traits(self, sample: Sample) -> Sample:
        """Return the sample with Mundlak terms for its nonlinear models, if units have few rows."""
        unit = self.adoption.unit
        if not sample.graph.variables[unit].has_small_levels:
            return sample
        traits = UnitTraits(self.adoption, sample.everyone.columns[unit])
        return replace(sample, graph=replace(sample.graph, link_terms=(traits,)))

    def warn_of_dropped(self, sample: Sample) -> None:
        if not self._dropped:
            return
        counts = ", ".join(f"{rows:,} {reason}" for reason, rows in self._dropped.items())
        lost = sum(self._dropped.values())
        share = lost / (lost + int(self.adoption.treated.sum()))
        warn(
            DroppedRowsWarning(
                f"Treated rows that cannot be imputed are dropped: {counts}. The effects are "
                "those of the other treated rows.",
                "To keep these, add earlier periods or later adopters.",
                variables=[sample.treatment.name],
                minor=not share_matters(share, group_sizes(sample)),
                rows=lost,
                share=share,
            )
        )

    def implied_clusters(self, sample: Sample) -> int:
        return self.adoption.unit

    # Checking the options, and tuning the models

    def check(self, sample: Sample, population: str, reference: str | None, follows: bool) -> None:
        """The treatment is known to vary, since only rows that can be imputed were kept."""
        check_ranges_overlap(sample)
        warn_of_absorbed(
            sample, "Leave it out, or write its product with the period to give it its own trend."
        )
        if_constant = (
            "Under staggered() that effect must be seen among the untreated rows: leave it out."
        )
        check_groups(sample, [sample.pair.control], follows=follows, if_constant=if_constant)
        _check_slopes(sample)

    def mediators(self, sample: Sample, transport: Option) -> Imputing:
        self.check_transport(sample, transport)
        return Imputing(sample, self.adoption, transport)

    def check_transport(self, sample: Sample, transport: Option) -> None:
        for method in transport.values() if isinstance(transport, dict) else [transport]:
            if not isinstance(method, Auto | Coupling | Shift | Gaussian):
                self.offer(sample).require("This transport", Need.ANY_TRANSPORT)

    def equations(self, sample: Sample, transport: Option, outcome: object) -> Equations:
        """Add the outcome's equation with no mediator, from which the total effect is imputed."""
        mediators, equation = self.mediators(sample, transport), tune_outcome(sample, outcome)
        with silence():  # its terms are among those of the equation above, which has warned
            untreated = tune_outcome(_without_mediators(sample), outcome)
        return ImputationEquations(mediators, equation, untreated, sample, self.adoption)

    # Subgroups

    def treatment_columns(self, formula: Formula) -> set[str]:
        return set()  # the indicator may be made from the cohort, which is pre-treatment

    def is_set_by_treatment(self, sample: Sample, codes: Array) -> bool:
        """Return whether some subgroup has units that switch only once they are treated."""
        unit, treated = sample.everyone.columns[self.adoption.unit], self.adoption.treated

        def entered(rows: Array) -> set[int]:
            """The subgroups of the units that change subgroup within these rows."""
            first, _ = distinct([unit[rows], codes[rows]], int(rows.sum()))
            own_unit = unit[rows][first].astype(np.intp)
            return set(codes[rows][first][np.bincount(own_unit)[own_unit] > 1].tolist())

        reported = set(codes[treated & (codes >= 0)].tolist())
        return bool((entered(np.ones_like(treated)) - entered(~treated)) & reported)

    def by_subgroup(self, sample: Sample, subgroup: Array) -> tuple[Identification, Sample]:
        """Split each cohort and period by subgroup, so that the effects differ freely."""
        study = copy(self)
        study.adoption = replace(self.adoption, subgroup=subgroup + 1)
        return study, study._with_unit_traits(sample)

    def event_time(self, sample: Sample) -> Adoption:
        """It needs units that adopt as a whole, and periods that have an order."""
        unit, period = (sample.graph.variables[index] for index in sample.graph.fixed[:2])
        if self.adoption.in_part:
            raise MediationError(
                f"Some levels of {unit.name!r} have treated and untreated rows in one period, so a "
                "row's time since adoption is unknown. For event_study(), make the first fixed "
                "effect the unit that adopts as a whole."
            )
        if self.adoption.since is None:
            raise MediationError(
                f"event_study() needs the order of {period.name!r}, which labels such as "
                f"{listing(period.levels[:2])} do not give. Make it numbers, dates or an ordered "
                "Categorical."
            )
        return self.adoption

    # The summaries' text

    def treatment_in_words(self, sample: Sample) -> str:
        return f"staggered({sample.treatment.name})"

    def population_in_words(self, sample: Sample, population: str) -> str:
        return "the treated rows"

    def fitted_rows_in_words(self, sample: Sample) -> str:
        return "untreated"

    def figures(self, sample: Sample) -> dict[str, int]:
        return {"Adoption dates": len(np.unique(self.adoption.cohort[self.adoption.treated]))}

    def notes_on_models(self, sample: Sample) -> Iterator[str]:
        yield (
            "The models are fitted to the untreated rows, and impute each treated row's untreated "
            "mediators and outcome. Effects may differ freely by cohort and period. The total uses "
            "no mediator, and the direct effect is what the indirect one leaves of it."
        )

    notes_on_subgroups = (
        "The subgroups share the untreated trends, and the treatment's effects are their own.",
    )
    notes_on_units = (
        "A row's direct and total effects hold its own outcome, and so its noise. Their intervals "
        "allow for that, but their std dev is too large, and they have no share.",
    )
    why_clustered = "are what adopts"
    on_ranks = (
        "Rows differ in their effects as far as a mediator's spread shows. Beyond that they keep "
        "their ranks between the worlds, which no data can confirm."
    )
    assumptions = (
        "The effects are causal only if untreated trends are parallel and nothing is anticipated, "
        "for which event_study() has placebos. The split needs that of the mediators too, that "
        "nothing beyond the fixed effects and the covariates drives both a mediator and the "
        "outcome, and that the DAG is right."
    )


def _without_mediators(sample: Sample) -> Sample:
    """Return the sample with the covariates and fixed effects as the outcome's only terms.

    No curves are added to them, so that the default model too gives the imputation estimator.
    """
    graph = sample.graph
    # An exposure is a covariate of the mediators' laws alone.
    given = [i for i in graph.background if i in graph.outcome_matrix.inputs]
    outcome = replace(graph.outcome, has_line=True)
    graph = replace(graph, outcome=outcome, outcome_matrix=ModelMatrix.of(given, graph.variables))
    return replace(sample, graph=graph)


# What the untreated rows identify


def _not_imputable(table: VariableTable) -> dict[str, Array]:
    """Return a mask of the rows that cannot be imputed, for each reason in words.

    A row can be imputed if its linear predictor, in the fixed effects, the trends and the
    covariates, is estimable from the untreated rows (Borusyak, Jaravel and Spiess, 2024). The
    `table` has the rows, but no variables yet.
    """
    terms = _terms(table)
    untreated = table.assignment.group == 0

    def imputable(count: int) -> Array:
        """Which rows could be imputed if the model had only its first `count` terms."""
        indices = [index for _, own in terms[:count] for index in own]
        model_matrix = ModelMatrix.of(indices, table.variables)
        return estimable(model_matrix, table.columns, table.variables, untreated)

    lost = ~imputable(len(terms)) if untreated.any() else ~untreated
    nothing_left = (lost | untreated).all()

    # Each lost row is attributed to the first term that makes it inestimable.
    reasons = {}
    for position, (name, indices) in enumerate(terms):
        if not lost.any():
            break
        if table.variables[indices[0]].levels:
            level = table.columns[indices[0]].astype(np.intp)
            lacking = lost & (np.bincount(level, untreated)[level] == 0)
            reasons[_in_levels(name, position, len(np.unique(level[lacking])))] = lacking
            lost = lost & ~lacking
        if position > 0 and lost.any():
            failing = lost & ~imputable(position + 1)
            reasons[f"for which the untreated rows do not determine the effect of {name}"] = failing
            lost = lost & ~failing
    reasons = {reason: mask for reason, mask in reasons.items() if mask.any()}

    if nothing_left:
        counts = ", ".join(f"{mask.sum():,} {reason}" for reason, mask in reasons.items())
        raise LackingError(
            f"No treated row can be imputed: there are {counts}. Add periods before adoption and "
            "units that adopt later or never, or leave out a term that only treated rows inform."
        )
    return reasons


def _terms(table: VariableTable) -> list[tuple[str, tuple[int, ...]]]:
    """Fill the table, and return the name and the variables of each term, the unit's first."""
    with silence():  # the rows that are kept will be read again
        sparse_covariates = add_covariates(table)
        add_fixed_effects(table, sparse_covariates)
    terms: list[tuple[str, tuple[int, ...]]] = [
        (table.variables[i].name, (i,)) for i in (*table.fixed_effects, *table.covariates)
    ]
    if table.trends:
        terms.append(("their trend", table.trends))
    return terms


def _in_levels(name: str, position: int, count: int) -> str:
    """Return the reason for dropping `count` levels of a term, which have no untreated row.

    The term at `position` 0 is the unit, and that at 1 is the period.
    """
    noun = ("always-treated unit", "period", "level")[min(position, 2)] + "s" * int(count > 1)
    return f"in {count:,} {noun} of {name}" + (" with no untreated row" if position else "")


# A mediator's labels that no untreated row has are given the average label's effect, if at most
# this share of the treated rows have them.
_RARE_LABELS = 0.1


def _check_slopes(sample: Sample) -> None:
    """Refuse a mediator whose slope in the outcome model the untreated rows do not identify."""
    graph = sample.graph
    # A mediator with hundreds of labels has a ridge penalty, which identifies every label.
    nodes = [i for i in graph.nodes if i in graph.outcome_matrix.inputs]
    nodes = [i for i in nodes if not graph.variables[i].shrunk]
    if not unimputed_share(sample, nodes):
        return
    for node in nodes:
        variable = graph.variables[node]
        if unimputed_share(sample, [node]) > (_RARE_LABELS if variable.levels else 0):
            raise LackingError(
                f"The untreated rows do not show how the mediator {variable.name!r} affects the "
                "outcome: it changes so only with adoption, once the fixed effects and the "
                "covariates are held. Leave it out of the DAG"
                + (", or merge its labels." if variable.levels else ".")
            )
