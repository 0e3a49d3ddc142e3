"""An estimand: what is asked of a fitted model, as a frozen value.

Every effect is a contrast of counterfactual worlds w,

    effect = sum over w of c(w) g(T(the outcomes in w, over some of the population)).

Each estimand decides one *aspect* of that: the coefficients c, the scale g, the statistic T, the
part of the population, or the methods that estimate it. It takes the others from the estimand that
it wraps. So ``result.paths().by("sex")`` estimates

    BySubgroup("sex", of=PathEffects(of=NaturalEffects())).
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from enum import IntEnum, auto
from functools import cached_property
from typing import Any, ClassVar, Self, TypeAlias, TypeVar

import cloudpickle
import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.data.needs import Need
from stmediation.effects.estimator import Fit
from stmediation.effects.functional import ByGroup, Functional, Scale, parts_of
from stmediation.effects.keys import Key
from stmediation.effects.replicates import statistic_of_fit, suited_to
from stmediation.errors import MediationError
from stmediation.estimands.analysis import Analysis
from stmediation.estimands.equality import as_text
from stmediation.identification.dataset import Dataset
from stmediation.inference.intervals import Inference
from stmediation.inference.resampler import Resampler
from stmediation.report.notes import bootstrap_notes, definition
from stmediation.warning import MediationWarning, in_full, warn_now

Step = TypeVar("Step", bound="Estimand")
UnitTable: TypeAlias = pd.DataFrame | dict[str, pd.DataFrame]  # one, or one for each world


class Aspect(IntEnum):
    """What an estimand decides. They are applied in this order, whatever that of the calls."""

    SCALE = auto()
    WORLDS = auto()
    STATISTICS = auto()
    PERIODS = auto()
    SUBGROUPS = auto()
    METHODS = auto()


@dataclass(frozen=True)
class Answer:
    """An estimand's estimates with their replicates, and all that their tables need.

    `inference` has an estimate for each of the `keys`, in each column in turn. The columns are the
    combinations of the `axes`, such as subgroups by quantiles.
    """

    inference: Inference
    keys: list[Key]
    notes: list[str]
    axes: Mapping[Aspect, pd.Index] = field(default_factory=dict)
    scale: Scale | None = None  # if the estimates are the logs of ratios
    heading: str = ""  # stands before the title of every table, even that of one column
    title: str = ""
    shows_shares: bool = True  # whether a table of several models has the share mediated
    magnitudes: Array | None = None  # of the estimates, if they do not have the outcome's unit
    subgroup_sizes: pd.Series | None = None
    unit_tables: Mapping[str, UnitTable] = field(default_factory=dict)  # by the attribute's name
    details: Any = None  # whatever else the estimand's own class of result shows


@dataclass(frozen=True)
class Plan:
    """What is settled before the replicates of an estimand are run on one analysis."""

    estimand: "Estimand"
    analysis: Analysis
    resampler: Resampler
    model: Fit  # the analysis's fit, or that refitted with subgroups
    warnings: Sequence[MediationWarning] = ()

    @cached_property
    def fit(self) -> Fit:
        """The model, set to estimate the estimand."""
        return self.estimand.asked_of(self.model)

    @cached_property
    def suited(self) -> Resampler:
        """The resampler, with the corrections that those estimates need."""
        return suited_to(self.resampler, self.fit)

    @cached_property
    def all_warnings(self) -> list[MediationWarning]:
        """The `warnings` about the model, and then those of each step about its estimates."""
        steps = self.estimand.steps
        return [*self.warnings, *(warning for step in steps for warning in step.warnings(self))]


@dataclass(frozen=True, eq=False)
class Estimand:
    """The arguments of one method of a result, and the estimand `of` that result.

    A subclass is a frozen dataclass, with ``eq=False``, whose fields are those arguments. One that
    has new worlds needs only a `method` and `contrasts`.
    """

    of: "Estimand | None" = field(default=None, kw_only=True)

    method: ClassVar[str]  # of the result, as messages name it
    aspect: ClassVar[Aspect | None] = Aspect.WORLDS
    needs: ClassVar[tuple[Need, ...]] = ()
    # The aspects that no other step of its chain may decide, with the reason or the remedy.
    excludes: ClassVar[Mapping[Aspect, str]] = {
        Aspect.WORLDS: "Each sets the mediators in its own way."
    }
    if_repeated: ClassVar[str] = ""  # the remedy for calling it twice, if it has a better one
    is_question: ClassVar[bool] = True  # whether it calls for estimates that fit() did not make
    precedence: ClassVar[int] = 0  # the last question with the highest lays out the tables
    shows_shares: ClassVar[bool] = True

    # What an estimand says of itself

    def check(self, fit: Fit) -> None:
        """Refuse a fit that cannot answer it. Each variant in a comparison is checked too."""
        fit.offer.require(f"{self.method}()", *self.needs)

    def contrasts(self, view: Fit) -> ByGroup:
        """For one pair of levels, the coefficients c(w) in each group of the population."""
        return view.estimator.split

    def warnings(self, plan: Plan) -> Iterable[MediationWarning]:
        """The warnings about its estimates, which come before the replicates are run."""
        return ()

    def definition(self, fit: Fit) -> Iterable[str]:
        """The first notes under the tables: what is contrasted, and over whom."""
        return [definition_of_effects(fit)]

    def notes(self, plan: Plan) -> Iterable[str]:
        """The notes on how to read its rows or columns."""
        return ()

    def assumptions(self) -> Iterable[str]:
        """The last notes: what it assumes beyond the natural effects."""
        return ()

    @property
    def heading(self) -> str:
        """Its words before every table's title, such as "threefold decomposition"."""
        return ""

    def describe(self, plan: Plan, answer: Answer) -> Answer:
        """Add its title and its tables of units. This is asked only of the step that is `shown`."""
        return answer

    # What a wrapper may change

    def read(self, analysis: Analysis) -> Self:
        """The same, with any arguments that name columns read from this analysis's frame."""
        return self if self.of is None else replace(self, of=self.of.read(analysis))

    def refit(self, dataset: Dataset, fit: Fit) -> Fit:
        """A dataset's fit again, if the estimand needs other terms in the models."""
        return fit

    def prepare(self, plan: Plan) -> Plan:
        """The plan, with any other model or resamples that the estimand needs."""
        return plan

    def with_population(self, fit: Fit) -> Fit:
        """The fit, with any other rows that the estimand averages over."""
        return fit

    def applied(self, functional: Functional, fit: Fit) -> Functional:
        """The functional, with the estimand's scale, statistics or parts of the population."""
        return functional

    def labelled(self, plan: Plan, answer: Answer) -> Answer:
        """The answer, with the axis of any columns that the estimand adds."""
        return answer

    def run(self, plan: Plan) -> Answer:
        """Run the replicates. This is asked only of the outermost of the `steps`."""
        warn_now(*plan.all_warnings)  # before the long work, so that the user can stop it
        inference = plan.suited.infer(statistic_of_fit(plan.fit), f"{plan.estimand.method}()")
        notes = list(bootstrap_notes(plan.suited, inference))
        return Answer(inference, list(plan.fit.estimate.values), notes)

    # The chain

    @property
    def chain(self) -> list["Estimand"]:
        """This estimand and all that it wraps, in the order of the calls."""
        return [self] if self.of is None else [*self.of.chain, self]

    @property
    def questions(self) -> list["Estimand"]:
        """The same, less those that need no new estimates."""
        return [step for step in self.chain if step.is_question]

    @property
    def steps(self) -> list["Estimand"]:
        """The last in the chain to decide each aspect, in the aspects' order."""
        last = {step.aspect: step for step in self.chain if step.aspect is not None}
        return [last[aspect] for aspect in sorted(last)]

    @property
    def worlds(self) -> "Estimand":
        """The step that gives the contrasts."""
        return next(step for step in self.steps if step.aspect is Aspect.WORLDS)

    @property
    def shown(self) -> "Estimand":
        """The step that lays out the tables."""
        latest_first = reversed(self.questions)
        return max(latest_first, key=lambda step: step.precedence, default=self.chain[0])

    def every(self, kind: type[Step]) -> list[Step]:
        """The estimands of one class in the chain."""
        return [step for step in self.chain if isinstance(step, kind)]

    def after(self, earlier: "Estimand") -> Self:
        """This estimand around an earlier one. A chain that has no meaning is refused."""
        for step in earlier.questions:
            step.check_follower(self)
        self.check_follows(earlier)
        return replace(self, of=earlier)

    def check_follower(self, later: "Estimand") -> None:
        """Refuse any later step, if these estimates cannot be taken further."""

    def check_follows(self, earlier: "Estimand") -> None:
        """Refuse an earlier step that excludes this one's aspect, or whose aspect it excludes."""
        for step in reversed(earlier.steps):
            if step.is_question and (reason := self._excluding(step) or step._excluding(self)):
                remedy = self.if_repeated if type(step) is type(self) else ""
                raise MediationError(
                    f"{self.method}() cannot follow {step.method}(). {remedy or reason}"
                )

    def _excluding(self, other: "Estimand") -> str | None:
        return None if other.aspect is None else self.excludes.get(other.aspect)

    # Estimation

    def asked_of(self, fit: Fit) -> Fit:
        """A fitted model, set to estimate this estimand."""
        for step in self.questions:
            step.check(fit)
        for step in self.steps:
            fit = step.with_population(fit)
        arms = {arm: self.worlds.contrasts(view) for arm, view in fit.views.items()}
        functional = Functional(parts_of(arms, fit.sample.graph.outcome.labels))
        for step in self.steps:
            functional = step.applied(functional, fit)
        return fit.asking(functional)

    def estimate(self, analysis: Analysis, resampler: Resampler) -> Answer:
        """Its estimates in one analysis, with their replicates and notes."""
        steps, plan = self.steps, Plan(self, analysis, resampler, analysis.fit)
        for step in steps:
            plan = step.prepare(plan)
        answer = steps[-1].run(plan)
        for step in reversed(steps):  # the outermost axis comes first
            answer = step.labelled(plan, answer)

        notes = [
            *self.worlds.definition(plan.fit),
            *(note for step in steps for note in step.notes(plan)),
            *answer.notes,
            *in_full(plan.all_warnings),
            *self.worlds.assumptions(),
        ]
        words = ", ".join(step.heading for step in reversed(steps) if step.heading)
        answer = replace(
            answer,
            notes=notes,
            scale=plan.fit.estimator.functional.scale,
            heading=f"{words.capitalize()} for {analysis.outline.outcome}" if words else "",
            shows_shares=all(step.shows_shares for step in steps),
        )
        return self.shown.describe(plan, answer)

    # As a value

    def arguments(self) -> dict[str, Any]:
        """By name, the arguments that tell it from another call of the same method."""
        return {each.name: getattr(self, each.name) for each in fields(self) if each.name != "of"}

    def in_text(self) -> dict[str, str]:
        """The methods of its chain and their arguments as text, under the words for each."""
        calls: dict[str, list[str]] = {}
        for step in self.chain:
            for name, value in step.arguments().items():
                words = f"the argument {name!r} of {step.method}()"
                calls.setdefault(words, []).append(as_text(value))
        methods = {"the chain of methods": str([step.method for step in self.questions])}
        return methods | {words: " and then ".join(texts) for words, texts in calls.items()}

    def __eq__(self, other: object) -> bool:
        """Arguments may be arrays or functions, so they are compared by their contents."""
        return isinstance(other, Estimand) and self.in_text() == other.in_text()

    def __getstate__(self) -> bytes:
        """It may hold the user's lambdas, which only cloudpickle can store."""
        return bytes(cloudpickle.dumps(vars(self)))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))


@dataclass(frozen=True, eq=False)
class OfUnitEffects(Estimand):
    """A summary of the units' natural effects, such as their regression on some terms.

    It is no contrast of worlds. So it has its own `estimate`, and nothing can wrap it.
    """

    aspect = None

    def check_follower(self, later: Estimand) -> None:
        raise MediationError(
            f"{later.method}() cannot follow {self.method}(), whose estimates are not effects in "
            "worlds. Call it on the result of fit()."
        )


def definition_of_effects(fit: Fit, *, with_reference: bool = True) -> str:
    """The sentence that says which levels are contrasted, in which statistic and over whom."""
    of_means = fit.estimator.functional.statistics is None
    over = "averaged over" if of_means else "on each statistic of its distribution over"
    return definition(fit, over, with_reference=with_reference)


def within(masks: Array, functional: Functional) -> Functional:
    """A functional within each of some sets of rows (sets, rows), crossed with any that it has."""
    if functional.subgroups is not None:
        masks = np.vstack([mask & functional.subgroups for mask in masks])
    return replace(functional, subgroups=masks)


def check_follows_dag(fit: Fit, method: str) -> None:
    """Refuse a joint transport, which moves all the mediators at once."""
    if fit.options.joint:
        raise MediationError(
            f"{method}() follows the DAG, which {fit.options.transport.name!r} transport ignores. "
            "Fit with a sequential one, such as transport='auto'."
        )
