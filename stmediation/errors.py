"""The package's errors, and the helpers that word its messages."""

import difflib
import math
import numbers
from collections.abc import Iterable

import numpy as np


class MediationError(ValueError):
    """Bad input. The message names the cause and the remedy."""


class LackingError(MediationError):
    """Too few rows, groups or values, for which the dropping of missing rows may be to blame."""


class CodingError(MediationError):
    """A column's coding is in doubt, so dropped rows are not blamed for it."""


class UnavailableError(MediationError, AttributeError):
    """An attribute that these estimates do not have, though others do."""


NO_DATA = "This needs the rows, which remove_data() took away. Ask for it before you remove them."


class EstimationError(MediationError):
    """A fit that failed on these weights. The bootstrap counts failures by `cause`."""

    def __init__(self, cause: str, advice: str = "") -> None:
        super().__init__(f"Cannot estimate the effects: {cause}. {advice}".strip())
        self.cause, self.advice = cause, advice

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return type(self), (self.cause, self.advice)


class GraveRemark(str):
    """A replicate's remark on something that could move an effect. Other remarks are only noted."""


def listing(values: Iterable[object], most: int = 6) -> str:
    """Return the first few values, quoted, for a message."""
    items = [value.item() if isinstance(value, np.generic) else value for value in values]
    shown = ", ".join(repr(item) for item in items[:most])
    if len(items) > most:
        return f"{shown} and {len(items) - most:,} more"
    return shown


def suggestion(word: object, options: Iterable[str]) -> str:
    """Return a sentence that offers the nearest option, or nothing when none is near."""
    folded = {option.casefold().strip(): option for option in options}
    near = difflib.get_close_matches(str(word).casefold().strip(), folded, n=1)
    return f" Did you mean {folded[near[0]]!r}?" if near else ""


def check_choice(name: str, value: object, options: Iterable[str]) -> None:
    """Refuse a value that is not one of the named options."""
    options = list(options)
    if not isinstance(value, str) or value not in options:
        raise MediationError(
            f"{name}={value!r} is not an option.{suggestion(value, options)} "
            f"Choose from {listing(options, 20)}."
        )


def check_count(name: str, value: object, least: int, most: float = math.inf) -> None:
    """Refuse anything but a whole number from `least` to `most`."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not (whole and least <= int(value) <= most):  # type: ignore[call-overload]
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise MediationError(f"{name} must be a whole number {span}; got {value!r}.")


def check_between(name: str, value: object, low: float = 0, high: float = math.inf) -> None:
    """Refuse anything but a number strictly between the bounds."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and low < float(value) < high):  # type: ignore[arg-type]
        span = f"above {low}" if high == math.inf else f"between {low} and {high}"
        raise MediationError(f"{name} must be a number {span}; got {value!r}.")
