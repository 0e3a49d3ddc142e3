"""What a design of study says about the effects, and all that the rest of the package asks of it.

An identification reads the treatment, and says which rows fit each model, what each equation
conditions on, who the population is, which clusters are implied, and what cannot be answered. The
methods here are those of a study in which all the rows fit the models, and in which the treatment
is as good as random given the covariates. A kind of study overrides those in which it differs.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, ClassVar

import pandas as pd

from stmediation.arrays import Array
from stmediation.data.needs import Need, Offer, Restriction
from stmediation.data.sample import FEW_CLUSTERS, Sample
from stmediation.data.treatment import Assignment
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
from stmediation.transport.joint import JointMethod
from stmediation.transport.options import Option

if TYPE_CHECKING:
    from stmediation.identification.dataset import Dataset


class Identification(ABC):
    """A `Dataset` makes one, and calls its first methods in turn while it reads the frame."""

    restrictions: ClassVar[tuple[Restriction, ...]] = ()  # on what can be asked
    population: ClassVar[str] = "control"  # by default
    reference: ClassVar[str | None] = None  # by default, each unit's own group

    # Reading the rows

    def required(self, dataset: "Dataset") -> list[pd.Series]:
        """Return the columns without which a row has no treatment."""
        return dataset.expressions.required([dataset.spec.formula.treatment])

    @abstractmethod
    def assignment(self, dataset: "Dataset", rows: Array) -> Assignment:
        """Return the treatment of these complete rows, and the pairs of levels to compare."""

    @abstractmethod
    def at_other_levels(self, dataset: "Dataset") -> Array:
        """Return which rows of the frame have a level of the treatment that is not compared."""

    @abstractmethod
    def has_amounts(self, formula: Formula) -> bool:
        """Return whether the size of the numbers in the treatment's columns counts."""

    def unidentified(
        self, dataset: "Dataset", assignment: Assignment, rows: Array, kept: Array
    ) -> dict[str, Array]:
        """Return, under each reason in words, which of the `kept` rows must be dropped."""
        return {}

    def prepared(self, sample: Sample) -> Sample:
        """Return the sample with whatever else its equations condition on."""
        return sample

    def warn_of_dropped(self, sample: Sample) -> None:  # noqa: B027, since most drop none
        """Warn of the rows that were not identified."""

    def implied_clusters(self, sample: Sample) -> int | None:
        """Return the fixed effect whose levels are resampled whole, if no clusters are named.

        It is the first that has many small levels, which resampling the rows would break up.
        """
        for index, variable in sample.graph.fixed_effects.items():
            if variable.has_small_levels and len(variable.levels) >= FEW_CLUSTERS:
                return index
        return None

    # The models

    def check(self, sample: Sample, population: str, reference: str | None, follows: bool) -> None:
        """Refuse a sample that cannot identify the effects, and warn of one that barely does.

        `follows` says whether a mediator follows its parents in every world.
        """
        check_ranges_overlap(sample)
        check_treatment_varies(sample)
        warn_of_absorbed(
            sample, "Only its product with the treatment is fitted; leave it out to drop that too."
        )
        # A dose has one group, whose model serves whichever side is the reference.
        references = sample.treatment.population(reference or population) or list(sample.groups)
        check_groups(sample, references, follows=follows)

    def check_transport(self, sample: Sample, transport: Option) -> None:  # noqa: B027
        """Refuse a method of transport that does not suit the design. Most take any."""

    def mediators(self, sample: Sample, transport: Option) -> Sequential | Joint:
        """Return the mediators' equations that the ``transport`` argument asks for."""
        if isinstance(transport, JointMethod):
            return Joint(sample, transport)
        return Sequential(sample, transport)

    def equations(self, sample: Sample, transport: Option, outcome: object) -> Equations:
        """Return every node's equation, tuned as these two arguments ask."""
        return Equations(self.mediators(sample, transport), tune_outcome(sample, outcome))

    # Subgroups

    def treatment_columns(self, formula: Formula) -> set[str]:
        """Return the aliases of the columns that count as the treatment, and so as no covariate."""
        return formula.treatment_columns

    def is_set_by_treatment(self, sample: Sample, codes: Array) -> bool:
        """Return whether the design shows that the treatment changes these rows' subgroups."""
        return False

    def by_subgroup(
        self, sample: Sample, subgroup: Array
    ) -> tuple["Identification", Sample] | None:
        """Return the study with effects by subgroup, if that takes more than new terms.

        `subgroup` has each row's, or -1.
        """
        return None

    # In words

    def treatment_in_words(self, sample: Sample) -> str:
        """Return the treatment, as a summary's header names it."""
        return sample.treatment.name

    def population_in_words(self, sample: Sample, population: str) -> str:
        """Return the units that the effects are averaged over."""
        first, *others = sample.treatment.population(population)
        if not others:
            return sample.treatment.describe(first, "units")
        return "all units" if population == "all" else "the units of all the treated levels"

    def fitted_rows_in_words(self, sample: Sample) -> str:
        """Return the rows of a model that the groups share."""
        return "both" if len(sample.groups) == 2 else "all"

    def figures(self, sample: Sample) -> dict[str, int]:
        """Return the counts that a summary's header shows of the design."""
        if not sample.graph.fixed:
            return {}
        return {"Identifying rows": min(rows for *_, rows in level_counts(sample))}

    def notes_on_models(self, sample: Sample) -> Iterator[str]:
        """Yield the notes on which rows identify the effects."""
        if sample.graph.fixed:
            names = ", ".join(variable.name for variable in sample.graph.fixed_effects.values())
            note = (
                f"The groups share the fixed effects of {names}. The effect is identified in the "
                "levels where the treatment varies, and carried to the others."
            )
            if Need.CLASSICAL_METHODS in self.offer(sample):
                note += " For the usual within regression, see compare('linear_sem')."
            yield note

    notes_on_columns: Sequence[str] = ()  # on how they were read
    notes_on_subgroups: ClassVar[Sequence[str]] = ()
    notes_on_units: ClassVar[Sequence[str]] = ()
    why_clustered: ClassVar[str] = "are small"  # the implied clusters
    on_ranks: ClassVar[str] = (
        "Units keep their ranks between the worlds, which no data can confirm."
    )
    assumptions: ClassVar[str] = (
        "The effects are causal only if, given the covariates, nothing unobserved drives two of "
        "the treatment, the mediators and the outcome, the DAG is right, and the groups overlap. "
        "Otherwise they describe the gap between the groups."
    )

    def offer(self, sample: Sample) -> Offer:
        """Return what can be asked of this study."""
        return Offer.of(self.restrictions, sample.graph.outcome)
