"""The values that a formula takes from the code that called us, and nothing else of theirs."""

import ast
import re
import sys
from collections import ChainMap
from collections.abc import Mapping, Sized
from copy import copy
from types import ModuleType
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

_ATTRIBUTE_OR_ITEM = re.compile(r"""\.(\w+)|\[\s*(-?\d+|'[^'\\]*'|"[^"\\]*")\s*\]""")
_TAKEN_WHOLE = (ModuleType, type, np.ndarray, np.generic, list, tuple, str, int, float)


class _Parts:
    """Stands for an object of which only some attributes or items are used, as in self.power."""

    def __getitem__(self, key: Any) -> Any:
        return vars(self)[repr(key)]


class Scope(dict[str, Any]):
    """The caller's values by name. They pickle by value, so that lambdas reach workers."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _load_scope, (cloudpickle.dumps(dict(self)),)

    def take(self, name: str, value: Any, rest: str, rows: int) -> bool:
        """Keep the part of a value that the text after its name, `rest`, reaches.

        Returns False, and keeps nothing, if that part could be a column of so many `rows`.
        """
        keys, part = _follow(value, rest)
        if _could_be_column(part, rows):
            return False
        *owners, own_key = name, *keys
        holder: dict[str, Any] = self
        for key in owners:
            owner = holder.setdefault(key, _Parts())
            if not isinstance(owner, _Parts):
                return True  # another term uses the whole object
            holder = vars(owner)
        holder[own_key] = copy(part) if isinstance(part, list | dict | np.ndarray) else part
        return True


def callers_scope() -> Mapping[str, Any]:
    """Return the variables of the code that called the function which calls this."""
    caller = sys._getframe(2)
    return ChainMap(dict(caller.f_locals), caller.f_globals)


def _follow(value: Any, text: str) -> tuple[list[str], Any]:
    """Return the attributes and items that the text begins with, and what they lead to."""
    keys = []
    while not isinstance(value, (*_TAKEN_WHOLE, pd.Series, pd.DataFrame)):
        step = _ATTRIBUTE_OR_ITEM.match(text)
        if step is None:
            break
        attribute, item = step.groups()
        try:
            value = getattr(value, attribute) if attribute else value[ast.literal_eval(item)]
        except (AttributeError, LookupError, TypeError, SyntaxError):
            break  # evaluating the term will say what is wrong
        keys.append(attribute or repr(ast.literal_eval(item)))
        text = text[step.end() :]
    return keys, value


def _could_be_column(value: Any, rows: int) -> bool:
    if isinstance(value, pd.Series | pd.DataFrame):
        return True
    if isinstance(value, str | type) or not isinstance(value, Sized):
        return False
    return getattr(value, "ndim", 1) > 0 and len(value) == rows


def _load_scope(payload: bytes) -> Scope:
    return Scope(cloudpickle.loads(payload))
