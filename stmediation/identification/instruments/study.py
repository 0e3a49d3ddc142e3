"""Instrumental variables, by control functions (Wooldridge, 2015).

An instrument z moves a confounded variable d, and nothing else. What is left of d given z is the
residual v of its first stage. If the unobserved causes u of a later variable depend on d only
through that residual,

    E[u | d, z, the covariates] = rho v,

then d is unconfounded given v. So v is one more regressor, which every world holds as observed, and
averaging over the units gives the average structural function (Blundell and Powell, 2003).
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from itertools import compress
from typing import TYPE_CHECKING, Any

from stmediation.arrays import Array, Columns
from stmediation.data import sharing
from stmediation.data.needs import LINEAR_VARIANT, Need, Offer, Restriction
from stmediation.data.sample import Sample
from stmediation.data.table import VariableTable
from stmediation.data.treatment import Assignment
from stmediation.errors import MediationError
from stmediation.formula.specification import Formula, Specification
from stmediation.identification.base import Identification
from stmediation.identification.instruments.first_stage import FirstStage, Instrumented
from stmediation.identification.instruments.reading import read_roles
from stmediation.identification.instruments.refitting import FirstStageRefits, InstrumentedEquations
from stmediation.identification.instruments.refusals import (
    check_equations,
    check_first_stage,
    check_instruments,
    check_subgroups,
)
from stmediation.identification.instruments.terms import (
    Roles,
    control_functions_in,
    first_stage_of,
    with_control_functions,
    with_instruments_as_parents,
    with_instruments_by_moderators,
    with_residuals,
    with_variables,
)
from stmediation.structural.joint import Joint
from stmediation.structural.model import Equations, tune_outcome
from stmediation.structural.nodes import Sequential
from stmediation.transport.auto import Auto
from stmediation.transport.coupling import Coupling
from stmediation.transport.joint import JointMethod
from stmediation.transport.linear import Gaussian, Shift
from stmediation.transport.options import Option, asked_for
from stmediation.transport.quantiles import QuantReg

if TYPE_CHECKING:
    from stmediation.identification.dataset import Dataset

_IGNORES_THEM = "It would ignore the instruments. For two-stage least squares, call compare()."
_ALWAYS = Restriction(
    "instruments=",
    {
        Need.CLASSICAL_METHODS: f"It would ignore the instruments. {LINEAR_VARIANT}",
        Need.POOLED_REGRESSIONS: _IGNORES_THEM,
        Need.SELECTION_ON_OBSERVABLES: (
            "It rests on a model with no confounder. Call it on a fit without instruments=, or "
            "call compare() to see what they change."
        ),
        Need.LEARNER: "It cannot keep the control function as one linear term. Use outcome='auto'.",
        Need.ANY_TRANSPORT: (
            "Only 'auto', 'shift', 'gaussian', 'quantreg' and 'coupling' can keep the control "
            "function as one linear term."
        ),
    },
)
_OF_TWO_VALUES = Restriction(
    "instruments for a variable of two values",
    {
        Need.OUTCOME_LAW: (
            "Its control function corrects only means. For the share above a value, make that "
            "the outcome, as in I(y > 10)."
        ),
    },
)
_WITH_A_LINEAR_INDEX = (Auto, Coupling, Shift, Gaussian, QuantReg)


class Instruments(Identification):
    """Control functions for the treatment, for some mediators, or for both.

    `comparison` reads the treatment, as groups or as a dose. `read` fills in the `roles`, and
    `prepared` the `first_stages`. For each variable that a world can change, `_observed` has a copy
    that stays as it was observed, which the replicates need.
    """

    roles: Roles
    _observed: dict[int, int]

    def __init__(self, comparison: Identification, spec: Specification) -> None:
        if spec.formula.marker == "staggered":
            raise MediationError(
                "instruments= does not go with staggered(), which identifies the effects by "
                "parallel trends. Leave out one of them: the fixed effects can stay."
            )
        self._comparison = comparison
        self._of_treatment = spec.formula.treatment_alias in spec.instruments
        if self._of_treatment and not spec.formula.has_dose:
            self.slopes = "shared"  # one instrument cannot tell two groups' slopes from selection

    # Reading the frame

    def at_other_levels(self, dataset: "Dataset") -> Array:
        return self._comparison.at_other_levels(dataset)

    def assignment(self, dataset: "Dataset", rows: Array) -> Assignment:
        """Also refuse an instrumented treatment of more than two levels, even if two are picked."""
        assignment = self._comparison.assignment(dataset, rows)
        if self._of_treatment and (len(assignment.levels) > 2 or assignment.group.min() < 0):
            name = dataset.spec.decode(dataset.spec.formula.treatment)
            raise MediationError(
                f"The instrumented treatment {name!r} has more than two levels. One first stage "
                "cannot tell them apart, and keeping two would select rows by what is confounded. "
                f"Write continuous({name}) if it is a number, or merge its levels into two."
            )
        return assignment

    def has_amounts(self, formula: Formula) -> bool:
        return self._comparison.has_amounts(formula)

    def read(self, table: VariableTable) -> None:
        self.roles = read_roles(table)

    def prepared(self, sample: Sample) -> Sample:
        """Return the sample with the instruments and the control functions in its equations."""
        check_instruments(sample, self.roles)
        sample = with_instruments_as_parents(sample, self.roles)
        sample = sharing.with_sharing(sample, self_selected=self.slopes == "shared")

        graph = sample.graph
        changing = [*graph.nodes, sample.treatment.index, *(each.index for each in graph.derived)]
        self._observed = {i: len(graph.variables) + k for k, i in enumerate(changing)}
        copies = [
            replace(graph.variables[i], name=f"observed({graph.variables[i].name})")
            for i in changing
        ]
        sample = with_variables(sample, copies, [sample.everyone.columns[i] for i in changing])
        sample = self._with_first_stages(sample)
        check_equations(sample, self.first_stages)
        self.assumptions = self._assumptions(sample)
        return sample

    def _with_first_stages(self, sample: Sample) -> Sample:
        """Fit each first stage in turn, and put its residuals in the equations."""
        stages: list[FirstStage] = []
        for each in self.roles.instrumented:
            stage = first_stage_of(sample, self.roles, each, stages)
            check_first_stage(sample, stage)
            sample = with_residuals(sample, stage)
            stages.append(stage)
        self.first_stages = tuple(stages)
        return with_control_functions(sample, self.roles, stages)

    def prepared_rows(self, sample: Sample, columns: Columns) -> Columns:
        columns = [*columns, *(columns[i] for i in self._observed)]
        for stage in self.first_stages:
            columns += stage.residuals(sample, columns)
        return columns

    # Checking the options, and tuning the models

    def offer(self, sample: Sample) -> Offer:
        restrictions = [_ALWAYS, _OF_TWO_VALUES] if self._has_binary_key(sample) else [_ALWAYS]
        return Offer.of(restrictions, sample.graph.outcome)

    def _has_binary_key(self, sample: Sample) -> bool:
        variables = [sample.graph.variables[each.index] for each in self.roles.instrumented]
        return any(variable.pair or variable.levels for variable in variables)

    def check(self, sample: Sample, population: str, reference: str | None, follows: bool) -> None:
        if self.slopes and sample.sharing.slopes != self.slopes:
            raise MediationError(
                "slopes='separate' does not go with an instrumented treatment, whose two levels "
                "share their slopes. Leave it out."
            )
        self._comparison.check(sample, population, reference, follows)

    def check_transport(self, sample: Sample, transport: Option) -> None:
        if isinstance(transport, JointMethod):
            self.offer(sample).require("Joint transport", Need.ANY_TRANSPORT)
        # Where the groups are pooled, "auto" would stand in for a method that cannot pool them.
        alone = sharing.with_sharing(sample, inseparable=False, slopes=None)
        for node, model_matrix in enumerate(sample.graph.mediator_matrices):
            method = asked_for(transport, alone, node)
            if control_functions_in(model_matrix) and type(method) not in _WITH_A_LINEAR_INDEX:
                name = sample.graph.variables[node].name
                what = f"The {method.name!r} transport of {name!r}"
                self.offer(sample).require(what, Need.ANY_TRANSPORT)

    def mediators(self, sample: Sample, transport: Option) -> Sequential | Joint:
        self.check_transport(sample, transport)
        return super().mediators(sample, transport)

    def equations(self, sample: Sample, transport: Option, outcome: object) -> Equations:
        """Add the first stages, which each replicate repeats."""
        mediators, equation = self.mediators(sample, transport), tune_outcome(sample, outcome)
        refits = FirstStageRefits(sample, self.first_stages, self._observed)
        return InstrumentedEquations(mediators, equation, refits)

    # Subgroups and comparisons

    def moderated(self, sample: Sample) -> tuple[Identification, Sample]:
        """Let the first stages, and the control functions' slopes, differ with the moderators."""
        study = copy(self)
        sample = study._with_first_stages(with_instruments_by_moderators(sample, self.roles))
        check_subgroups(sample, study.first_stages)
        return study, sharing.with_completed_matrices(sample)

    def by_treatment(self, sample: Sample, of: Instrumented) -> tuple["Instruments", Sample]:
        """Return the strategy and the sample with one mediator's instruments times the treatment.

        It is for the check of whether their slopes differ between the treatment's levels.
        """
        changed = replace(of, by_treatment=of.instruments)
        mediators = tuple(changed if each is of else each for each in self.roles.mediators)
        study = copy(self)
        study.roles = replace(self.roles, mediators=mediators)
        sample = study._with_first_stages(sample)
        return study, sharing.with_completed_matrices(sample)

    def variants(self, dataset: "Dataset") -> dict[str, dict[str, Any]]:
        """Return two-stage least squares, and the same model without its instruments."""
        graph = dataset.sample.graph
        linear: dict[str, Any] = {"outcome": "ols", "transport": "shift", "slopes": "shared"}
        if not any(Shift().serves(each) or each.members for each in graph.mediators):
            linear["transport"] = "auto"
        if graph.derived or any(
            m.written for m in (*graph.mediator_matrices, graph.outcome_matrix)
        ):
            linear["dag"] = dataset.as_written.plain_dag()
        if graph.outcome.exposure is not None:
            linear["outcome"] = "poisson"
        name = "2sls" if linear["outcome"] == "ols" else "linear"
        return {name: linear, "no_instruments": {"instruments": None}}

    # The summaries' text

    def notes_on_models(self, sample: Sample) -> Iterator[str]:
        yield from super().notes_on_models(sample)
        yield (
            "Each first stage is linear, and is refitted in every replicate. Its residual is a "
            "control function: one free linear term, held as observed in every world. F tests the "
            "instruments there, and is robust as the standard errors are."
        )
        if self.slopes:
            yield (
                "The two levels share their slopes, and their mediators' spreads. If the effects "
                "vary between units, they are nearest to those of the units that the instruments "
                "move."
            )
        outcome, mediators = sample.graph.outcome, sample.graph.mediators
        if outcome.levels or outcome.labels:
            yield "Each unit's probability is taken at its own residual, and then averaged."
        controlled = compress(mediators, map(control_functions_in, sample.graph.mediator_matrices))
        has_labels = outcome.levels or outcome.labels or any(x.pair or x.levels for x in controlled)
        if has_labels and self._has_binary_key(sample):
            yield (
                "The residual of a variable with two values is only an approximate control "
                "function in a logit or a probit. compare() has two-stage least squares, which "
                "needs none."
            )

    notes_on_subgroups = (
        "Any columns that the models are refitted with enter the first stages too, and the slopes "
        "of the instruments and of the control functions differ freely with them.",
    )

    def _assumptions(self, sample: Sample) -> str:
        """Return the identifying assumptions, for what is instrumented here."""
        roles, variables, treatment = self.roles, sample.graph.variables, sample.treatment.name
        shared = [each for each in roles.mediators if roles.shares_instrument(each)]
        exclusions = [
            f"{each.text} acts only through {variables[each.index].name}"
            for each in roles.instrumented
            if each not in shared
        ]
        names = " or ".join(variables[each.index].name for each in roles.instrumented)
        allowed = f"Something unobserved may then drive both {names} and what follows it"
        if shared:
            mediator = variables[shared[0].index].name
            allowed = (
                f"Nothing unobserved may drive both {treatment} and the outcome, but through "
                f"{mediator}. One thing may drive {treatment} and {mediator}, and another "
                f"{mediator} and the outcome"
            )
        return (
            "The effects are causal only if, given the covariates, the instruments are as good as "
            f"random, and {' and '.join(exclusions)} (the exclusion restriction). {allowed}, if "
            "its mean is linear in the first stage's residual. Given that residual, nothing "
            "unobserved may drive two of the treatment, the mediators and the outcome, and the DAG "
            "must be right."
        )
