"""The interface of an identification strategy: all that the package asks about the study's design.

An `Identification` reads the treatment, and says which rows fit the models, what each equation
conditions on, who the population is, which clusters are implied, and what cannot be asked. The
defaults are those of selection on observables: every row fits the models, and the treatment is as
good as random given the covariates.

To add a strategy, subclass `Groups` or `ContinuousDose`, which already read a treatment. Override
the hooks in which it differs, and have `Dataset` choose it. To change

    the columns that a row must have        required
    the rows that are used                  unidentified
    the variables and the equations' terms  read, prepared, prepared_rows, slopes
    what is fitted in each replicate        equations
    what is refused                         check, restrictions
    the models of subgroups                 by_subgroup, moderated
    what compare() sets beside the fit      variants
    what the summary says                   assumptions, figures, notes_on_models

The hooks stand below in the order in which they are first called. Each `Dataset` has an instance of
its own, which may keep what it learns while the rows are read. It is pickled for the workers and
with the result, so it should not keep the user's frame.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from stmediation.arrays import Array, Columns
from stmediation.data.needs import Need, Offer, Restriction
from stmediation.data.sample import FEW_CLUSTERS, Sample
from stmediation.data.table import VariableTable
from stmediation.data.treatment import Assignment
from stmediation.errors import MediationError
from stmediation.formula.specification import Formula
from stmediation.identification.checks import (
    check_groups,
    check_ranges_overlap,
    check_treatment_varies,
    level_counts,
    warn_of_absorbed,
)
from stmediation.structural.joint import Joint
from stmediation.structural.model import Equations, tune_outcome
from stmediation.structural.nodes import Sequential
from stmediation.threads import side_by_side
from stmediation.transport.joint import JointMethod
from stmediation.transport.options import Option

if TYPE_CHECKING:
    from stmediation.identification.dataset import Dataset
    from stmediation.identification.instruments.first_stage import FirstStage
    from stmediation.identification.staggered.timing import Adoption


class Identification(ABC):
    """A strategy that identifies the effects. Only `assignment` has no default."""

    restrictions: ClassVar[tuple[Restriction, ...]] = ()  # the questions that it cannot answer
    population: ClassVar[str] = "control"  # the default of population=
    reference: ClassVar[str | None] = None  # that of reference=. None is each unit's own group.
    slopes: str | None = None  # that of slopes=, if the strategy needs one
    first_stages: Sequence["FirstStage"] = ()  # of the variables that it instruments

    # 1. Reading the frame. `Dataset` calls these, and has no `sample` until `prepared` returns.

    def required(self, dataset: "Dataset") -> list[pd.Series]:
        """Return the columns in which a row must have a value, for the sake of this strategy.

        Called first, and incomplete rows are then dropped or refused. By default they are the
        treatment's. The outcome, the mediators and the covariates are always required.
        """
        return dataset.expressions.required([dataset.spec.formula.treatment])

    def at_other_levels(self, dataset: "Dataset") -> Array:
        """Return a mask of the frame's rows whose level of the treatment is not being compared.

        Called when missing values are counted, since these rows would not be used anyway. By
        default there are none.
        """
        return np.zeros(len(dataset.frame), dtype=bool)

    @abstractmethod
    def assignment(self, dataset: "Dataset", rows: Array) -> Assignment:
        """Return the treatment of these rows, and the pairs of levels to compare.

        Called once, with the positions in the frame of the complete rows that have weight.
        """

    def unidentified(
        self, dataset: "Dataset", assignment: Assignment, rows: Array, kept: Array
    ) -> dict[str, Array]:
        """Return the rows that must be dropped because their effects are not identified.

        Called next, with the same `rows` and a mask of those `kept` so far. Each key is a reason,
        as the summary prints it, and its value is a mask of the kept rows. By default none is
        dropped.
        """
        return {}

    def has_amounts(self, formula: Formula) -> bool:
        """Return whether the treatment's columns hold quantities, and not merely labels.

        Called when the columns are searched for missing-value codes such as 999, which would
        distort a quantity. By default they are searched.
        """
        return True

    def read(self, table: VariableTable) -> None:  # noqa: B027
        """Add any of the frame's columns that only this strategy uses to the table of variables.

        Called once the table has all the others. By default there are none.
        """

    def prepared(self, sample: Sample) -> Sample:
        """Return the sample with any variables and terms that this strategy adds.

        Called once the variables are read, before the products with the treatment are added to the
        model matrices. By default nothing is added.
        """
        return sample

    def prepared_rows(self, sample: Sample, columns: Columns) -> Columns:
        """Return new rows' variables, followed by any that `prepared` added.

        Called once the rows are read, and have their own treatment. By default nothing is added.
        """
        return columns

    def implied_clusters(self, sample: Sample) -> int | None:
        """Return the index of the fixed effect to cluster by, or None to resample the rows.

        It applies if the user names no clusters. By default it is the first fixed effect with many
        small levels, which resampling the rows would break up.
        """
        for index, variable in sample.graph.fixed_effects.items():
            if variable.has_small_levels and len(variable.levels) >= FEW_CLUSTERS:
                return index
        return None

    # 2. Checking the options, and tuning the models

    def offer(self, sample: Sample) -> Offer:
        """Return what can be asked of this study, which each option and estimand consults.

        By default it is all but what the `restrictions` and the kind of outcome rule out.
        """
        return Offer.of(self.restrictions, sample.graph.outcome)

    def check(self, sample: Sample, population: str, reference: str | None, follows: bool) -> None:
        """Refuse a sample that cannot identify the effects, and warn of one that barely does.

        Called once the options are known, before any model is tuned. `follows` says whether each
        mediator responds to its parents in every world, as under ``attribution="paths"``. The
        default checks overlap, that the treatment varies given the covariates, and each group's
        size and rank.
        """
        check_ranges_overlap(sample)
        check_treatment_varies(sample)
        warn_of_absorbed(
            sample, "Only its product with the treatment is fitted; leave it out to drop that too."
        )
        # A dose has one group, whose model is used whichever level is the reference.
        references = sample.treatment.population(reference or population) or list(sample.groups)
        check_groups(sample, references, follows=follows)

    def check_transport(self, sample: Sample, transport: Option) -> None:  # noqa: B027
        """Refuse a method of transport that this strategy cannot use.

        Called after `check`. By default every method is accepted.
        """

    def warn_of_dropped(self, sample: Sample) -> None:  # noqa: B027, since most drop none
        """Warn of the rows that `unidentified` dropped.

        Called once the sample has passed its checks. By default there is nothing to say.
        """

    def equations(self, sample: Sample, transport: Option, outcome: object) -> Equations:
        """Return every node's equation, tuned as ``transport`` and ``outcome`` ask.

        Called once for a fit. The result's `fit(weights)` is then called for the estimate and for
        each replicate, so a subclass of `Equations` is the place for any step that the bootstrap
        must repeat. By default there is one equation for each mediator, and one for the outcome.
        """
        steps: list[Callable[[], Any]] = [
            partial(self.mediators, sample, transport),
            partial(tune_outcome, sample, outcome),
        ]
        return Equations(*side_by_side(steps))

    def mediators(self, sample: Sample, transport: Option) -> Sequential | Joint:
        """Return the mediators' equations, tuned as ``transport`` asks.

        Called by `equations`, and alone when a fit is repeated with another transport. By default
        they are the sequential laws or the joint map that the method itself defines.
        """
        if isinstance(transport, JointMethod):
            return Joint(sample, transport)
        return Sequential(sample, transport)

    # 3. Further questions. These are called only for subgroups, periods and comparisons.

    def treatment_columns(self, formula: Formula) -> set[str]:
        """Return the aliases of the columns that count as the treatment.

        Called to decide whether a subgroup is post-treatment, as one made from these is. By default
        they are all those in the formula's treatment.
        """
        return formula.treatment_columns

    def is_set_by_treatment(self, sample: Sample, codes: Array) -> bool:
        """Return whether the study itself shows that the treatment moves rows between subgroups.

        Called for subgroups that are not made from a post-treatment column. `codes` has each row's
        subgroup, or -1. By default the study shows nothing, and the general tests decide.
        """
        return False

    def by_subgroup(
        self, sample: Sample, subgroup: Array
    ) -> tuple["Identification", Sample] | None:
        """Return the strategy and the sample under which the effects differ by subgroup.

        Called before the models are refitted for `by()`. `subgroup` has each row's, or -1. The
        default, None, means that adding interactions to the equations is enough.
        """
        return None

    def moderated(self, sample: Sample) -> tuple["Identification", Sample]:
        """Return the strategy and the sample, with whatever else the sample's moderators change.

        Called once `by()` or `project()` has added them to the equations. By default that is all.
        """
        return self, sample

    def variants(self, dataset: "Dataset") -> dict[str, dict[str, Any]]:
        """Return the changes to the model's arguments that `compare()` knows, by their names.

        They are its default where the classical methods do not apply. By default there is one, the
        linear version of the model.
        """
        family = "ols" if dataset.sample.graph.outcome.exposure is None else "poisson"
        return {"linear": {"outcome": family, "transport": "shift"}}

    def event_time(self, sample: Sample) -> "Adoption":
        """Return how long each row has been treated, or refuse a study that does not show it.

        Called by `event_study()`. By default a treatment has no dates, so it is refused.
        """
        raise MediationError(
            "event_study() needs a treatment that units adopt over time. Write the formula as "
            f"'y ~ staggered({sample.treatment.name}) | 1 | unit + period'."
        )

    # 4. The summaries' text. These change no number.

    def treatment_in_words(self, sample: Sample) -> str:
        """Return the treatment, for the header. By default it is its name."""
        return sample.treatment.name

    def population_in_words(self, sample: Sample, population: str) -> str:
        """Return the units that the effects are averaged over, as in "the control units"."""
        first, *others = sample.treatment.population(population)
        if not others:
            return sample.treatment.describe(first, "units")
        return "all units" if population == "all" else "the units of all the treated levels"

    def fitted_rows_in_words(self, sample: Sample) -> str:
        """Return the rows that fit a pooled model, for the table of the models' forms."""
        return "both" if len(sample.groups) == 2 else "all"

    def figures(self, sample: Sample) -> dict[str, int]:
        """Return the header's extra counts, by label.

        By default, with fixed effects, it has the rows in the levels within which the treatment
        varies.
        """
        if not sample.graph.fixed:
            return {}
        return {"Identifying rows": min(rows for *_, rows in level_counts(sample))}

    def notes_on_models(self, sample: Sample) -> Iterator[str]:
        """Yield the notes on which rows identify the effects. By default fixed effects get one."""
        if sample.graph.fixed:
            names = ", ".join(variable.name for variable in sample.graph.fixed_effects.values())
            note = (
                f"The groups share the fixed effects of {names}. The effect is identified in the "
                "levels where the treatment varies, and carried to the others."
            )
            if Need.CLASSICAL_METHODS in self.offer(sample):
                note += " For the usual within regression, see compare('linear_sem')."
            yield note

    notes_on_columns: Sequence[str] = ()  # how the columns were read, if that is not obvious
    notes_on_subgroups: ClassVar[Sequence[str]] = ()  # for the summary of by()
    notes_on_units: ClassVar[Sequence[str]] = ()  # for the summary of units()
    # It completes "The levels of firm ..., so they are resampled as clusters."
    why_clustered: ClassVar[str] = "are small"
    # What units' effects assume about the joint law of their potential mediators.
    on_ranks: ClassVar[str] = (
        "Units keep their ranks between the worlds, which no data can confirm."
    )
    # The identifying assumptions, as the summary states them.
    assumptions: str = (
        "The effects are causal only if, given the covariates, nothing unobserved drives two of "
        "the treatment, the mediators and the outcome, the DAG is right, and the groups overlap. "
        "Otherwise they describe the gap between the groups."
    )
