"""The model's arguments: all of its configuration, in one value."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from stmediation.data.needs import Need
from stmediation.data.sample import Sample
from stmediation.effects.attribution import ATTRIBUTIONS
from stmediation.errors import MediationError, check_between, check_choice
from stmediation.formula.instruments import instruments_as_text
from stmediation.identification.base import Identification
from stmediation.structural.outcome import event_samples
from stmediation.structural.outcome_models import OUTCOMES, check_labels, check_outcome, is_learner
from stmediation.transport.joint import JointMethod
from stmediation.transport.linear import Gaussian, Shift
from stmediation.transport.options import check_methods, parse_transport


@dataclass(frozen=True)
class Options:
    """As :class:`Mediation` takes them, checked as far as can be done without the data."""

    formula: str
    dag: str | Sequence[str]
    control: Any
    treated: Any
    weights: Any
    population: str | None
    transport: Any  # a name, an object or a dict; `parse_transport` replaces the names
    outcome: Any
    reference: str | None
    attribution: str
    trim: float | None
    missing: str
    slopes: str | None
    exposure: Any
    as_is: str | Sequence[str] = ()
    instruments: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if self.population is not None:
            check_choice("population", self.population, ("control", "treated", "all"))
        check_choice("attribution", self.attribution, ATTRIBUTIONS)
        check_choice("missing", self.missing, ("drop", "raise"))
        if self.slopes is not None:
            check_choice("slopes", self.slopes, ("shared", "separate"))
        if self.reference is not None:
            check_choice("reference", self.reference, ("control", "treated"))
        if isinstance(self.outcome, str) or not hasattr(self.outcome, "fit"):
            check_choice("outcome", self.outcome, OUTCOMES)
        if self.exposure is not None and self.outcome != "poisson":
            raise MediationError(
                f"exposure= is for counts, and needs outcome='poisson'; got {self.outcome!r}. For "
                "another model make the rate the outcome, with the exposure as weights=."
            )
        trim = self.trim
        if trim is not None and (isinstance(trim, bool) or not np.isscalar(trim) or trim != 0):
            check_between("trim", trim, 0, 1)
        object.__setattr__(self, "transport", parse_transport(self.transport))
        object.__setattr__(self, "instruments", instruments_as_text(self.instruments))
        if self.attribution == "paths" and self.joint:
            raise MediationError(
                f"attribution='paths' follows the DAG, which {self.transport.name!r} transport "
                "ignores. Use attribution='sequential' or 'shapley' with it."
            )

    def population_under(self, identification: Identification) -> str:
        """The population that the user named, or else the identification's default."""
        return self.population or identification.population

    @property
    def joint(self) -> bool:
        """Whether the transport moves all the mediators at once, and not one by one."""
        return isinstance(self.transport, JointMethod)

    def apart(self, name: str) -> bool:
        """Whether a column has a linear transport. A dummy that has one is moved on its own."""
        method = self.transport.get(name) if isinstance(self.transport, dict) else self.transport
        return isinstance(method, Gaussian | Shift)

    def settled(self, identification: Identification, sample: Sample) -> Self:
        """A copy with the identification's defaults filled in. Unsupported options are refused."""
        offer = identification.offer(sample)
        if self.population not in (None, identification.population):
            offer.require("population=", Need.ANY_POPULATION)
        if self.reference not in (None, identification.reference):
            offer.require(f"reference={self.reference!r}", Need.ANY_REFERENCE)
        if self.slopes:
            offer.require("slopes=", Need.ANY_SLOPES)
        if self.trim:
            offer.require("trim=", Need.TRIMMING)
        return replace(
            self,
            population=self.population_under(identification),
            reference=self.reference or identification.reference,
        )

    def check(self, identification: Identification, sample: Sample) -> None:
        """Refuse, or warn of, whatever does not suit this sample."""
        population = self.population_under(identification)
        identification.check(sample, population, self.reference, self.attribution == "paths")
        identification.check_transport(sample, self.transport)
        check_methods(self.transport, sample)
        if is_learner(self.outcome):
            identification.offer(sample).require("A learner", Need.LEARNER, Need.ONE_MEAN)
        elif self.outcome == "poisson":
            identification.offer(sample).require("outcome='poisson'", Need.COUNTS)
        check_labels(self.outcome, sample)
        for each in event_samples(sample) or [sample]:
            check_outcome(self.outcome, each)
