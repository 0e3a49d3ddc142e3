"""The values that a formula takes from the code that called us, and nothing else of theirs."""

import ast
import re
from collections.abc import Sized
from copy import copy
from types import ModuleType
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

_STEP = re.compile(r"""\.(\w+)|\[\s*(-?\d+|'[^'\\]*'|"[^"\\]*")\s*\]""")
_WHOLE = (ModuleType, type, np.ndarray, np.generic, list, tuple, str, int, float)


class _Parts:
    """Stands for an object of which only some attributes or items are used, as in self.power."""

    def __getitem__(self, key: Any) -> Any:
        return vars(self)[repr(key)]


class Scope(dict[str, Any]):
    """They pickle by value, so that lambdas reach workers."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _load_scope, (cloudpickle.dumps(dict(self)),)

    def take(self, name: str, value: Any, rest: str, rows: int) -> bool:
        """Keep what `rest` reaches of the value, unless that could be a column of so many rows."""
        path = [name]
        while (step := _STEP.match(rest)) and not isinstance(
            value, (*_WHOLE, pd.Series, pd.DataFrame)
        ):
            try:
                key = step[1] or ast.literal_eval(step[2])
                value = getattr(value, key) if step[1] else value[key]
            except (AttributeError, LookupError, TypeError, SyntaxError):
                break  # evaluating the term will say what is wrong
            path.append(key if step[1] else repr(key))
            rest = rest[step.end() :]
        sized = isinstance(value, Sized) and not isinstance(value, str | type)
        if isinstance(value, pd.Series | pd.DataFrame) or (
            sized and getattr(value, "ndim", 1) > 0 and len(value) == rows
        ):
            return False
        holder: dict[str, Any] = self
        for key in path[:-1]:
            if not isinstance(holder.setdefault(key, _Parts()), _Parts):
                return True  # another term uses the whole object
            holder = vars(holder[key])
        holder[path[-1]] = copy(value) if isinstance(value, list | dict | np.ndarray) else value
        return True


def _load_scope(payload: bytes) -> Scope:
    return Scope(cloudpickle.loads(payload))
