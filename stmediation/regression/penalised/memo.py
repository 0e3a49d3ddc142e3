"""Results that are kept for as long as the same columns keep coming back.

The worlds of one estimate share most of their columns: each mediator is either as observed or as
transported, and the covariates never change. So what was worked out for one world serves the next.
"""

from collections.abc import Callable, Sequence
from operator import is_
from typing import Any, TypeVar

from stmediation.arrays import Columns

Result = TypeVar("Result")


class Memo:
    """Each function's two latest results, with the arrays that they were worked out from.

    Arrays are compared by identity, so neither they nor the results may be altered.
    """

    def __init__(self) -> None:
        self._recent: dict[object, list[tuple[Columns, Any]]] = {}

    def call(
        self, function: Callable[[Columns], Result], inputs: Sequence[int], columns: Columns
    ) -> Result:
        """Return `function(columns)`, which must depend on the variables in `inputs` alone."""
        arguments = [columns[i] for i in inputs]
        recent = self._recent.get(function, [])
        result: Result
        for earlier, result in recent:
            if all(map(is_, earlier, arguments)):
                return result
        result = function(columns)
        self._recent[function] = [(arguments, result), *recent[:1]]
        return result

    def __reduce__(self) -> tuple[type["Memo"], tuple[()]]:
        return Memo, ()  # a copy's arrays would be other objects, so it starts empty
