"""A record of the propensity scores that tuning fits for its balancing terms.

They are fitted deep within each node's model, and the checks can use them again. So they are
gathered as warnings are, without being handed up through every model.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple, TypeAlias

from stmediation.regression.penalised import Penalised
from stmediation.regression.surface import Surface
from stmediation.regression.terms import Term


class Odds(NamedTuple):
    """The groups' probabilities given some variables, with the nonlinear terms that were found."""

    probabilities: Surface
    terms: Sequence[Term]


FittedOdds: TypeAlias = dict[frozenset[int], Odds]  # by the variables that are given

_gathered: ContextVar[FittedOdds | None] = ContextVar("odds", default=None)


@contextmanager
def gathering_odds() -> Iterator[FittedOdds]:
    """Yield a dict, which receives each propensity score that is fitted in this block."""
    gathered: FittedOdds = {}
    token = _gathered.set(gathered)
    try:
        yield gathered
    finally:
        _gathered.reset(token)


def record_odds(given: Sequence[int], regression: Penalised) -> None:
    """Keep this regression of the groups on the variables `given`, if any are being gathered."""
    if (gathered := _gathered.get()) is not None:
        gathered[frozenset(given)] = Odds(regression.full, regression.terms)
