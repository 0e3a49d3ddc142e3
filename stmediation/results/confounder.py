"""The arguments of ``sensitivity``: how strong the unobserved confounder is taken to be."""

import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from stmediation.errors import MediationError, check_between

DEFAULT_SHARE = 0.03  # a modest confounder, for a call that names no strength


@dataclass(frozen=True)
class Confounder:
    """The arguments of :meth:`MediationResult.sensitivity`."""

    given_r2: float | None  # of the outcome
    mediator_r2: float | None
    treatment_r2: float | None
    rho: float
    benchmark: Any
    kd: Any
    ky: Any

    @property
    def outcome_r2(self) -> float:
        return DEFAULT_SHARE if self.given_r2 is None else self.given_r2

    def __post_init__(self) -> None:
        if self.mediator_r2 is not None and self.treatment_r2 is not None:
            raise MediationError(
                "A confounder is of the mediators or of the treatment. Pass mediator_r2 or "
                "treatment_r2, and call sensitivity() again for the other."
            )
        _check_share("outcome_r2", self.outcome_r2, 0)
        _check_share(self.side, self.r2, 0)
        _check_share("rho", self.rho, -1)
        if self.r2 == 1:
            raise MediationError(f"At {self.side}=1 the bias has no bound. Pass a share below 1.")
        if self.multiples != [(1, 1)] and not self.groups:
            raise MediationError("kd and ky are multiples of a benchmark. Pass benchmark= too.")

    @property
    def of_treatment(self) -> bool:
        """Whether it confounds the treatment, and not the mediators."""
        return self.treatment_r2 is not None

    @property
    def side(self) -> str:
        """The name of its share other than the outcome's."""
        return "treatment_r2" if self.of_treatment else "mediator_r2"

    @property
    def r2(self) -> float:
        """That share, which by default is the outcome's."""
        given = self.treatment_r2 if self.of_treatment else self.mediator_r2
        return self.outcome_r2 if given is None else given

    @property
    def _no_share(self) -> bool:
        no_other_share = self.mediator_r2 is None and self.treatment_r2 is None
        return self.given_r2 is None and no_other_share

    @property
    def by_default(self) -> bool:
        """Whether neither a share nor a benchmark was passed."""
        return self._no_share and not self.groups

    @property
    def from_benchmark(self) -> bool:
        """Whether the strongest benchmark gives the bounds, because no share was passed."""
        return self._no_share and bool(self.groups)

    @cached_property
    def groups(self) -> dict[str, list[Any]]:
        """By each benchmark's name, its covariates."""
        if self.benchmark is None:
            return {}
        if isinstance(self.benchmark, Mapping):
            return {str(name): _covariates(each) for name, each in self.benchmark.items()}
        groups = [_covariates(each) for each in _listed(self.benchmark)]
        return {" + ".join(map(str, group)): group for group in groups}

    @cached_property
    def multiples(self) -> list[tuple[float, float]]:
        """Each pair of kd and ky."""
        kd = _listed(self.kd)
        ky = kd if self.ky is None else _listed(self.ky)
        for name, values in (("kd", kd), ("ky", ky)):
            for value in values or [values]:
                check_between(name, value)
        if len(kd) != len(ky) and 1 not in (len(kd), len(ky)):
            raise MediationError(
                f"kd has {len(kd)} values and ky has {len(ky)}. Give as many of each, or one."
            )
        pairs = zip(*np.broadcast_arrays(np.array(kd, float), np.array(ky, float)), strict=True)
        return list(pairs)


def name_of_multiple(name: str, kd: float, ky: float) -> str:
    """A benchmark's name at these multiples, as in "age", "2x age" or "2/3x age"."""
    if kd == ky:
        return name if kd == 1 else f"{kd:g}x {name}"
    return f"{kd:g}/{ky:g}x {name}"


def _listed(given: Any) -> list[Any]:
    """The entries of a list, or else a list of the one value."""
    if isinstance(given, np.ndarray):
        given = given.tolist()
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _covariates(benchmark: Any) -> list[Any]:
    names = sorted(benchmark, key=str) if isinstance(benchmark, set) else _listed(benchmark)
    if not names or any(isinstance(name, Iterable) and not isinstance(name, str) for name in names):
        raise MediationError(
            f"A benchmark is a covariate, or a list of one or more; got {benchmark!r}. Write, for "
            "instance, benchmark=['age', ['educ', 'exper']]."
        )
    return names


def _check_share(name: str, value: Any, least: int) -> None:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and least <= value <= 1):
        raise MediationError(f"{name} must be a number from {least} to 1; got {value!r}.")
