"""What a question may need of a study, and the refusal of one that the study cannot answer."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import Enum, auto

from stmediation.data.variables import Outcome
from stmediation.errors import MediationError


class Need(Enum):
    """A requirement of an estimand or of an option. Most studies meet them all."""

    TREATED_OUTCOME_MODEL = auto()
    COMPARABLE_GROUPS = auto()  # groups that overlap in their covariates
    OTHER_CONTRASTS = auto()  # contrasts of other pairs of levels
    NEW_ROWS = auto()
    MODERATION_BY_TERMS = auto()  # a model of how the effects vary with any terms
    SUBGROUPS_AFTER_TREATMENT = auto()
    DIRECT_PATH = auto()  # the direct effect as one of the path-specific effects
    EXPECTED_DIRECT_EFFECTS = auto()  # of each unit, free of the noise in its own outcome
    POOLED_REGRESSIONS = auto()  # of all the rows, with the treatment as a regressor
    CLASSICAL_METHODS = auto()
    ONE_MEAN = auto()  # a mean of the outcome, which a categorical one lacks
    OUTCOME_WITHOUT_OFFSET = auto()
    OUTCOME_LAW = auto()  # the outcome's whole distribution in a world
    SELECTION_ON_OBSERVABLES = auto()  # a model that has no confounder
    COUNTS = auto()
    LEARNER = auto()
    ANY_POPULATION = auto()
    ANY_REFERENCE = auto()
    ANY_SLOPES = auto()
    ANY_TRANSPORT = auto()
    TRIMMING = auto()


@dataclass(frozen=True)
class Restriction:
    """A feature of a study, as the user would name it, and why it rules out each of some needs."""

    feature: str
    reasons: Mapping[Need, str]


LINEAR_VARIANT = "For the linear version of this model, call compare() with no argument."
_EXPOSURE = Restriction(
    "exposure=",
    {
        Need.CLASSICAL_METHODS: f"It would ignore the exposure. {LINEAR_VARIANT}",
        Need.OUTCOME_WITHOUT_OFFSET: (
            "Make the rate the outcome, as in I(count / exposure), with the exposure as weights=."
        ),
    },
)
_LABELS = Restriction(
    "an outcome of several labels",
    {
        Need.CLASSICAL_METHODS: LINEAR_VARIANT,
        Need.COUNTS: "Labels are not counts. Use outcome='auto'.",
        Need.ONE_MEAN: (
            "Make one label the outcome, as in I(y == 'high'), or give the labels scores."
        ),
    },
)


@dataclass(frozen=True)
class Offer:
    """What a study can answer: all but what these restrictions rule out."""

    restrictions: tuple[Restriction, ...]

    @classmethod
    def of(cls, of_design: Iterable[Restriction], outcome: Outcome) -> "Offer":
        """The offer under a study design's restrictions, and those that come with this outcome."""
        restrictions = list(of_design)
        if outcome.exposure is not None:
            restrictions.append(_EXPOSURE)
        if outcome.labels:
            restrictions.append(_LABELS)
        return cls(tuple(restrictions))

    def __contains__(self, need: Need) -> bool:
        return all(need not in each.reasons for each in self.restrictions)

    def require(self, what: str, *needs: Need) -> None:
        """Refuse `what`, as the user would name it, if one of its needs is not met."""
        for restriction in self.restrictions:
            for need in needs:
                if reason := restriction.reasons.get(need):
                    raise MediationError(f"{what} does not go with {restriction.feature}. {reason}")
