"""The package's warnings: their kinds, when one is due, and how each is raised once and briefly.

A trouble is worth a warning if it could move an effect by half a standard error. A default model is
refused instead when a check leaves no doubt that it is wrong.
"""

import math
import sys
import textwrap
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any, Self, TypeAlias

from stmediation.errors import MediationError, listing


class MediationWarning(UserWarning):
    """A result that could be computed but should be doubted. It is the base of every kind.

    A call raises each kind once, in under 400 characters. The subclasses' figures are those of the
    first finding, and are None where it has no such figure.

    Attributes
    ----------
    variables : tuple of str
        The variables that it is about.
    findings : tuple of str
        Everything of this kind that the call found, each in full.

    Examples
    --------
    >>> import warnings
    >>> import stmediation as stm
    >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
    >>> data[["x1", "x2"]] = data[["x1", "x2"]].astype(str)
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", stm.MediationWarning)
    ...     model = stm.Mediation("y ~ a", "x1; x2", data)
    >>> [(each.category.__name__, each.message.variables) for each in caught]
    [('CodingWarning', ('x1', 'x2'))]
    """

    def __init__(
        self,
        problem: str = "",
        remedy: str = "",
        *,
        variables: Iterable[object] = (),
        names: Iterable[object] = (),
        minor: bool = False,
        **figures: Any,
    ) -> None:
        self.variables = tuple(dict.fromkeys(map(str, variables)))
        self._names = tuple(map(str, names))  # other words of the user's that may be abbreviated
        self._problem, self._remedy, self._figures = str(problem), remedy, figures
        self._minor = minor  # then it is only noted in the summary
        self.findings: tuple[str, ...] = (f"{problem} {remedy}".strip(),)
        vars(self).update(figures)
        super().__init__(_brief(self._problem, remedy, self.variables + self._names))

    def _with(self, sentence: str) -> Self:
        """The same finding, with a sentence at its end."""
        remedy = f"{self._remedy} {sentence}"
        return type(self)(
            self._problem,
            remedy,
            variables=self.variables,
            names=self._names,
            minor=self._minor,
            **self._figures,
        )


class CodingWarning(MediationWarning):
    """A column may not be read as it was meant: as numbers, as labels, or in its labels' order.

    It may hold numbers as text, value labels, several spellings of a label, or an identifier.
    """


class MissingCodeWarning(MediationWarning):
    """A value such as "Refused", or an age of 99, may stand for no answer, but is taken as real.

    One that stands far from all the other values, such as 9999999, is refused instead.

    Attributes
    ----------
    codes : tuple
        The values in doubt.
    """

    codes: tuple[Any, ...] | None = None


class DroppedRowsWarning(MediationWarning):
    """So many rows are left out that the effects may be those of another population.

    Attributes
    ----------
    rows : int
        How many are left out.
    share : float
        Their share of the rows that they were among.
    """

    rows: int | None = None
    share: float | None = None


class SpecificationWarning(MediationWarning):
    """Something that was asked for is left out or replaced, or does not suit these data.

    It may be a term, a definition, a transport, a method to compare, or a statistic.
    """


class SparseDataWarning(MediationWarning):
    """A group or a subgroup has too few rows, or too little variation, for its models.

    Attributes
    ----------
    rows : int
        The size of a group or subgroup that is small.
    share : float
        The share of a group's rows with a value that another lacks, or at which it is separated.
    """

    rows: int | None = None
    share: float | None = None


class OverlapWarning(MediationWarning):
    """A model is used where it has few rows or none, so the effects rest on its form.

    Attributes
    ----------
    share : float
        The share of the units that are there.
    """

    share: float | None = None


class _MisfitWarning(MediationWarning):
    effect: str | None = None
    estimate: float | None = None
    corrected: float | None = None
    std_err: float | None = None


class OutcomeModelWarning(_MisfitWarning):
    """The outcome's model misses the data by enough to move an effect.

    Attributes
    ----------
    effect : str
        The effect that it moves most, or the statistic that it misses most.
    estimate, corrected : float
        That figure as the model gives it, and as the data suggest.
    std_err : float
        Its approximate standard error.
    """


class TransportWarning(_MisfitWarning):
    """The moved units' mediators are not distributed as their target's, or the DAG lacks an edge.

    Attributes
    ----------
    effect : str
        The effect that this moves most.
    estimate, corrected : float
        That effect as it is reported, and about what it would be without the fault.
    std_err : float
        Its approximate standard error.
    share : float
        How far a joint transport misses the shares of a mediator's labels.
    """

    share: float | None = None


class DesignWarning(MediationWarning):
    """The standard errors may be wrong for this design, however many replicates are run.

    A method that was named may not suit few clusters, or an effect may rest on one. Replicate
    weights may belie their method, or a jackknife be of something that is not smooth.

    Attributes
    ----------
    clusters : int
        Their number, if they are few.
    ratio : float
        The standard errors over the right ones, if replicate weights show it.
    """

    clusters: int | None = None
    ratio: float | None = None


class BootstrapWarning(MediationWarning):
    """The replicates are too few for the interval, or many of them failed or lost a level.

    Attributes
    ----------
    replicates : int
        How many there are.
    affected : int
        How many of them failed, or lost the level.
    """

    replicates: int | None = None
    affected: int | None = None


class PoolingWarning(MediationWarning):
    """The fits given to :func:`pool` do not look like those of imputations of one sample."""


# When a warning is due

MATTERS = 0.5  # standard errors of an effect: a bias so large takes a 95% interval down to 92%
# In standard deviations, by convention a medium difference: few whole effects are so large.
_EXTRAPOLATION_ERROR = 0.5


def share_matters(share: float, sizes: Iterable[int]) -> bool:
    """Whether extrapolating for this share of the units could bias an effect by `MATTERS` errors.

    If their outcomes are off by d standard deviations, a share s moves an effect by s d of them.
    The gap between groups of n0 and n1 rows has a standard error of about sqrt(1/n0 + 1/n1) of
    them. So the share matters if

        s d > sqrt(1/n0 + 1/n1) / 2.

    Of several `sizes` the two largest give the most precise gap. One, as of a dose, is halved.
    """
    largest = sorted(map(float, sizes))[-2:]
    if len(largest) == 1:
        largest = [largest[0] / 2] * 2
    error = math.sqrt(sum(1 / max(size, 1) for size in largest))
    return bool(share * _EXTRAPOLATION_ERROR > MATTERS * error)


def is_known_to_be_wrong(bias: float, noise: float, std_err: float, size: float) -> bool:
    """Whether an estimated bias leaves no doubt, so that a default model is refused.

    `noise` is the standard error of the bias, and `std_err` that of the effect. `size` is the
    largest of the effects that are reported with it.
    """
    outside_its_interval = abs(bias) > 2 * std_err
    significant = abs(bias) > 4 * noise  # under one normal check in 10,000 is so far out
    material = abs(bias) > 0.05 * size  # or no model would pass in a census
    return bool(outside_its_interval and significant and material)


# Raising each kind once in a call, at the user's own line

_PASSED_THROUGH = ("stmediation", "functools", "contextlib")  # frames that are not the user's


# What a check returns. An error among them condemns a default, and has not been raised yet.
Finding: TypeAlias = MediationWarning | MediationError


def warnings_or_raise(findings: Iterable[Finding]) -> list[MediationWarning]:
    """Raise the first of these findings that is an error, or else return them all."""
    found = []
    for finding in findings:
        if isinstance(finding, MediationError):
            raise finding
        found.append(finding)
    return found


class PendingWarnings:
    """The warnings that one call holds back. `notes` has the findings that none told in full."""

    def __init__(self) -> None:
        self.notes: list[str] = []
        self._waiting: dict[type, dict[str, MediationWarning]] = {}
        self._raised: set[type] = set()

    def add(self, finding: MediationWarning) -> None:
        """Hold a finding back, or only note it if it is minor or its kind has been raised."""
        if finding._minor or type(finding) in self._raised:
            self.notes += finding.findings
        else:
            self._waiting.setdefault(type(finding), {}).setdefault(finding.findings[0], finding)

    def release(self) -> None:
        """Raise one warning for each kind that has been found so far."""
        waiting, self._waiting = self._waiting, {}
        self._raised.update(waiting)
        for of_kind in waiting.values():
            warning = _merged(list(of_kind.values()))
            self.notes += [text for text in warning.findings if text not in str(warning)]
            warnings.warn(warning, stacklevel=_users_level())


# A variable of the context and not of the module, so that threads keep their findings apart.
_current: ContextVar[PendingWarnings | None] = ContextVar("pending", default=None)


@contextmanager
def gathering() -> Iterator[PendingWarnings]:
    """Hold warnings back until the outermost such block ends, even if it ends in an error."""
    if (findings := _current.get()) is not None:
        yield findings
        return
    findings = PendingWarnings()
    token = _current.set(findings)
    try:
        yield findings
    finally:
        _current.reset(token)
        findings.release()


class _Listed(PendingWarnings):
    """Findings that are only put in a list, as they come."""

    def __init__(self, found: list[MediationWarning]) -> None:
        super().__init__()
        self._found = found

    def add(self, finding: MediationWarning) -> None:
        self._found.append(finding)


@contextmanager
def holding_back(found: list[MediationWarning]) -> Iterator[None]:
    """Put what is found in this block in a list, for the caller to `warn` of in its own time."""
    token = _current.set(_Listed(found))
    try:
        yield
    finally:
        _current.reset(token)


def silence() -> AbstractContextManager[None]:
    """Drop what is found in this block, because the user has been told of it already."""
    return holding_back([])


def warn(*found: MediationWarning) -> None:
    """Raise these, at once or else when the call that is gathering releases them."""
    with gathering() as findings:
        for finding in found:
            findings.add(finding)


def warn_now(*found: MediationWarning) -> list[str]:
    """Raise these and all that are held back, as is due before long work.

    Returns the call's findings that no warning has told in full.
    """
    with gathering() as findings:
        warn(*found)
        findings.release()
    return list(findings.notes)


def in_full(found: Iterable[MediationWarning]) -> list[str]:
    """The findings' whole texts, for the notes under a table."""
    return [text for each in found for text in each.findings]


def _merged(found: Sequence[MediationWarning]) -> MediationWarning:
    """One warning for all the findings of a kind.

    It tells them all if there is room. Otherwise it tells the first, and names the others.
    """
    first, *others = found
    if not others:
        return first
    variables = [name for each in found for name in each.variables]
    names = [name for each in found for name in each._names]
    if all(each._remedy == first._remedy for each in others):
        problem, remedy = " ".join(each._problem for each in found), first._remedy
    else:
        problem, remedy = " ".join(in_full(found)), ""
    if len(f"{problem} {remedy}".strip()) > LONGEST:
        unnamed = [name for name in dict.fromkeys(variables) if name not in first.variables]
        about = f", about {listing(unnamed, 4)}" if unnamed else ""
        problem, remedy = first._problem, f"{first._remedy} ({len(others):,} more like it{about}.)"
    merged = type(first)(problem, remedy, variables=variables, names=names, **first._figures)
    merged.findings = tuple(in_full(found))
    return merged


def _users_level() -> int:
    """The `stacklevel` at which its caller's warning points to the user's own line."""
    level = 1
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        if frame.f_globals.get("__name__", "").partition(".")[0] not in _PASSED_THROUGH:
            break
        frame = frame.f_back
        level += 1
    return level


# Keeping a message short

LONGEST = 399  # characters: five lines of a terminal, which are still read to the end
_LONGEST_REMEDY = 280  # of a message that is cut, which leaves the problem its first clause
_NAME_WIDTHS = (40, 24, 14)  # tried in turn. The last still shows a word at each end.


def _brief(problem: str, remedy: str, names: Sequence[str]) -> str:
    """Join the problem and its remedy in at most `LONGEST` characters.

    Messages are written short, so only the user's names can make one too long. Those lose their
    middle. If that is not enough the problem loses its end, since it starts with its figure.
    """
    if len(f"{problem} {remedy}".strip()) <= LONGEST:
        return f"{problem} {remedy}".strip()
    for width in _NAME_WIDTHS:
        start, end = _abbreviated(problem, names, width), _abbreviated(remedy, names, width)
        if len(f"{start} {end}".strip()) <= LONGEST:
            return f"{start} {end}".strip()
    end = _cut(end, max(LONGEST - len(start) - 1, _LONGEST_REMEDY))
    return f"{_cut(start, LONGEST - len(end) - 1)} {end}".strip()


def _abbreviated(text: str, names: Sequence[str], width: int) -> str:
    """The text with the middle left out of each long name, since like names differ at an end."""
    tail = (width - 3) // 2
    for name in sorted(names, key=len, reverse=True):  # one name may hold another
        if len(name) > width:
            text = text.replace(name, f"{name[: width - 3 - tail]}...{name[-tail:]}")
    return text


def _cut(text: str, width: int) -> str:
    return textwrap.shorten(text, width, placeholder=" ...")
