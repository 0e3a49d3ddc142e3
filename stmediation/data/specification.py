"""What the user asked for: the parsed formula and DAG, beside the frame that they name."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.data import columns as cols
from stmediation.data.frame import as_frame, get_column, get_vector
from stmediation.errors import MediationError
from stmediation.formula.dag import parse_dag
from stmediation.formula.names import Names
from stmediation.formula.terms import ALIAS, aliases, evaluate
from stmediation.formula.treatment import parse_formula

_NUMERIC = ("integer", "floating", "mixed-integer-float", "decimal")


class Specification:
    """The parsed formula and DAG, with the frame and the options that say which rows count."""

    def __init__(
        self,
        formula: str,
        dag: str | Sequence[str],
        data: Any,
        caller: Mapping[str, Any],
        *,
        levels: tuple[Any, Any] = (None, None),
        weights: Any = None,
        missing: str = "drop",
    ) -> None:
        self.frame = as_frame(data)
        names = Names(list(self.frame.columns), len(self.frame), caller)
        self.formula = parse_formula(formula, names)
        self.dag = parse_dag(dag, self.formula, names)
        self.scope, self.levels, self.missing = names.scope, levels, missing
        self.weights = None if weights is None else get_vector(self.frame, weights, "weights")
        self.weights_column = weights if isinstance(weights, str) else None
        self.predictors = [*self.dag.parents, *self.formula.covariate_aliases]
        used = aliases(self.formula.outcome, self.formula.treatment, *self.predictors)
        self.names = {alias: names.column(alias) for alias in used}
        self._typed = {alias: names.quote(alias) for alias in used}

    def decode(self, code: str) -> str:
        return ALIAS.sub(lambda match: self.names[match[0]], code)

    def line_with_edges(self, parents: Sequence[int], child: int) -> str:
        """The DAG's line for one mediator, with others added to its parents."""
        new, alias = [self.predictors[parent] for parent in parents], self.predictors[child]
        kind = {"nominal": "C({})", "ordinal": "ordered({})"}.get(
            self.dag.kinds.get(alias, ""), "{}"
        )
        terms = [":".join(term) for term in self.dag.terms.get(alias, ())]
        line = f"{kind.format(alias)} ~ {' + '.join([*terms, *new])}"
        return ALIAS.sub(lambda match: self._typed.get(match[0], match[0]), line)

    def complete_rows(self, series: Sequence[pd.Series]) -> Array:
        """The positions of the rows with no missing value in any of these columns."""
        masks = [(str(column.name), cols.is_missing(column)) for column in series]
        keep = np.flatnonzero(~np.logical_or.reduce([mask for _, mask in masks]))
        counts = ", ".join(f"{mask.sum():,} in {name!r}" for name, mask in masks if mask.any())
        if counts and self.missing == "raise":
            raise MediationError(
                f"The data has missing values: {counts}. Fill them, or pass missing='drop'."
            )
        if not len(keep):
            raise MediationError(
                f"No row is complete. Missing values: {counts}. Fill or leave out those columns."
            )
        return keep

    def complete_new_rows(self, frame: pd.DataFrame, others: Sequence[str] = ()) -> Array:
        """The rows of another frame that have every mediator, covariate and other column named."""
        names = [*(self.names[alias] for alias in self.predictors), *others]
        return self.complete_rows([get_column(frame, name) for name in names])

    def expression(self, code: str, frame: pd.DataFrame, rows: Array) -> pd.Series:
        """The treatment or the outcome in these rows."""
        given = {a: get_column(frame, self.names[a]).take(rows) for a in aliases(code)}
        if code in given:
            return given[code]
        data = {}
        for alias, series in given.items():
            # Whole numbers become float64, so that int8 cannot overflow under a power.
            widen = pd.api.types.infer_dtype(series) in _NUMERIC
            data[alias] = series.to_numpy(dtype=float) if widen else series.array
        try:
            value = evaluate(code, pd.DataFrame(data), self.scope, self.decode)
        except MediationError:
            for alias, series in given.items():
                cols.as_numbers(series, self.names[alias])  # names the cause, if it is text
            raise
        if value.isna().any():
            cols.finite(np.where(value.isna(), np.nan, 0), self.decode(code))
        return value
