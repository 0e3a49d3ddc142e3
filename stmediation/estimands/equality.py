"""A learner, or any other argument, as text that is the same for two that were built alike."""

import functools
import hashlib
import pickle
import re
from collections.abc import Mapping
from types import FunctionType, MethodType, ModuleType
from typing import Any

import cloudpickle
import pandas as pd

# These decide how a learner is run, as a seed does for the resamples, and not what it estimates.
_INCIDENTAL = ("random_state", "seed", "n_jobs", "verbose")


def as_text(value: Any, depth: int = 20) -> str:
    """Return a value in full, down to some depth. A repr is cut short, and may hold an address."""
    if depth == 0:  # an object may refer to itself
        return "..."
    if isinstance(value, pd.Series):
        value = [value.index, value.array]
    if hasattr(value, "tolist") and not isinstance(value, type):  # as an array or an index has
        value = value.tolist()
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, list | tuple):
        return f"[{', '.join(as_text(each, depth - 1) for each in value)}]"
    if isinstance(value, FunctionType):
        return f"{value.__qualname__} {_fingerprint(value)}"
    parts = _parts(value)
    if parts is None:
        return re.sub(r" at 0x[\da-fA-F]+", "", repr(value))
    items = [f"{key}={as_text(parts[key], depth - 1)}" for key in sorted(parts, key=str)]
    return f"{type(value).__name__}({', '.join(items)})"


def _fingerprint(function: FunctionType) -> str:
    """Return a digest of a function's pickle: its definition, and the values that it refers to."""
    try:
        # A function that came back from a worker pickles as a copy of its original does.
        copy = cloudpickle.loads(cloudpickle.dumps(function))
    except (pickle.PicklingError, TypeError):  # then it is the same only as itself
        return hex(id(function))
    if copy is not function:  # where it was typed is no part of its meaning
        copy.__code__ = copy.__code__.replace(co_filename="", co_firstlineno=1, co_linetable=b"")
    return hashlib.sha256(cloudpickle.dumps(copy)).hexdigest()[:8]


def _parts(value: Any) -> Mapping[Any, Any] | None:
    """Return by name the values that make up an object, or None if its repr says it all."""
    if isinstance(value, Mapping):
        return value
    if isinstance(value, type | ModuleType | str):
        return None
    if isinstance(value, functools.partial):
        return {"function": value.func, "args": value.args, "keywords": value.keywords}
    if isinstance(value, MethodType):
        return {"function": value.__func__.__qualname__, "of": value.__self__}
    if hasattr(value, "get_params"):
        settings = value.get_params()
    elif hasattr(value, "__dict__") and not callable(value):
        settings = vars(value)
    else:
        return None
    # A name with two underscores repeats a setting of an inner learner, and one that ends with an
    # underscore was fitted.
    own = [name for name in settings if "__" not in name and not name.endswith("_")]
    return {name: settings[name] for name in own if name not in _INCIDENTAL}
