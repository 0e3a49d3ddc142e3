"""What results are made from: a fitted analysis, and the question that is put to it.

Every method of a result adds to its question, and puts that to the same analysis again. So methods
chain in any order, and the fits to several imputed frames are each asked the same.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import cloudpickle

from stmediation.effects.estimator import Fit
from stmediation.effects.scales import Scale
from stmediation.errors import NO_DATA, UnavailableError, check_count
from stmediation.identification.dataset import Dataset
from stmediation.inference.intervals import Inference
from stmediation.inference.resampler import Resampler
from stmediation.inference.schemes import MAX_REPLICATES
from stmediation.report.outline import Outline


@dataclass(frozen=True)
class Methods:
    """The arguments of ``compare``. `scope` has the caller's values that the variants use."""

    methods: tuple[Any, ...]
    variants: Mapping[str, Any]
    scope: Mapping[str, Any]


@dataclass(frozen=True)
class Question:
    """The arguments of the methods that led to some estimates, as the user gave them.

    With none it is the fit's own split of the mean. `asked` has the names of those methods that
    call for new estimates, in order. The last of them decides how the answer is shown.
    """

    asked: tuple[str, ...] = ()
    policy: tuple[Any, Any, Any] | None = None  # for both worlds, the control one, the treated one
    paths: tuple[Any, ...] | None = None
    at: Any = None  # the mediators' values in a four-way split
    statistics: tuple[Any, ...] | None = None
    scale: Scale | None = None
    subgroups: tuple[Any, ...] = ()  # each call's columns
    periods: tuple[int, ...] = ()  # since adoption, if the effects are by period
    methods: Methods | None = None
    projection: tuple[str, str] | None = None  # the terms, and the effect
    scopes: tuple[Mapping[str, Any], ...] = ()  # the caller's values, for each call's expressions
    share: tuple[Any, str, Any] | None = None  # the rank correlation, the effect, the threshold
    groupings: tuple[Any, ...] = ()  # of the mediators' rows, from each call of ``combine``
    n_boot: int | None = None

    def without_data(self) -> "Question":
        """The same without the arguments that may hold columns. No table reads those."""
        return replace(self, policy=None, subgroups=(), methods=None, scopes=())

    def __getstate__(self) -> bytes:
        """It may hold the user's lambdas, which only cloudpickle can send to a worker."""
        return bytes(cloudpickle.dumps(vars(self)))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))


@dataclass(frozen=True)
class Analysis(ABC):
    """One model, fitted to one frame. `inference` and `warnings` are those of its own effects.

    `notes` has the findings on the data and the design that no warning told in full.
    """

    model: Any  # the user's `Mediation`
    dataset: Dataset
    fit: Fit
    resampler: Resampler
    inference: Inference
    warnings: list[str]
    notes: list[str]
    known: dict[Any, Any] = field(default_factory=dict, init=False)  # long work, kept for reuse

    @cached_property
    def outline(self) -> Outline:
        return Outline.of(self.fit)

    @property
    def seed(self) -> int:
        return self.resampler.seed

    def branch(self) -> Self:
        """The same, for a question whose other columns are to stay out of this one's pickle."""
        analysis = copy(self)
        vars(analysis)["dataset"] = self.dataset.branch()
        return analysis

    def resamples(self, n_boot: int | None) -> Resampler:
        """The fit's resamples, or so many. The first ones are always the same."""
        if n_boot is None:
            return self.resampler
        check_count("n_boot", n_boot, 0, MAX_REPLICATES)
        return self.resampler.times(int(n_boot))

    @abstractmethod
    def answer(self, question: Question) -> Any:
        """The estimates that a question asks for."""

    @abstractmethod
    def comparing(self, treated: Any, control: Any) -> "Analysis":
        """The same analysis, for two of its levels as the user names them."""


class WithoutData:
    """What ``remove_data`` leaves of an analysis and its model. All else is refused."""

    def __init__(self, analysis: Analysis) -> None:
        self.outline, self.seed = analysis.outline, analysis.seed
        self.endog_names, self.exog_names = analysis.model.endog_names, analysis.model.exog_names

    @property
    def model(self) -> Self:
        return self

    def __getattr__(self, name: str) -> Any:
        raise UnavailableError(NO_DATA)
