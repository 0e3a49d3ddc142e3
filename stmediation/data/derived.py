"""Reading the variables that are functions of others, and are computed again in each world."""

from functools import partial

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.data import columns as cols
from stmediation.data.design import Block, Lookup
from stmediation.data.graph import Derived
from stmediation.data.table import Table, from_block
from stmediation.data.variables import Variable
from stmediation.errors import MediationError
from stmediation.formula.factors import Boolean, Labels, Numbers
from stmediation.warning import SpecificationWarning, warn


def add_derived(table: Table) -> tuple[Derived, ...]:
    """Add the members of each set of dummies, then the DAG's definitions, and return them all."""
    spec = table.spec
    derived: dict[int, Derived] = {}

    def add(alias: str, block: Block, member: Variable | None) -> Array:
        values = block.matrix(table.columns)[:, 0]
        variable = member or Variable.of_numbers(spec.names[alias], values)
        index = table.add(variable, values, partial(from_block, block), alias)
        sources: set[int] = set()
        for i in block.inputs:
            sources |= derived[i].sources if i in derived else {i}
        last_mediator = max((i for i in sources if i < len(spec.dag.parents)), default=-1)
        derived[index] = Derived(index, block, frozenset(sources), last_mediator, member is None)
        return values

    for set_alias, aliases in spec.dag.sets.items():
        index = table.index[set_alias]
        labels = table.variables[index]
        for alias, member, label in zip(aliases, labels.members, labels.member_codes, strict=True):
            off, on = member.flag
            by_label = np.where(np.arange(len(labels.levels)) == label, on, off)
            add(alias, Lookup(index, by_label), member)

    for alias, code in spec.dag.definitions.items():
        typed = spec.decode(code.removeprefix("I(").removesuffix(")"))
        try:
            block = table.written([(code,)])
            block.check_row_by_row("at a counterfactual")
        except MediationError as error:
            raise MediationError(str(error).replace(spec.decode(code), typed)) from None
        factor = block.factors[code]
        if isinstance(factor, Labels) or (isinstance(factor, Numbers) and factor.size > 1):
            raise MediationError(
                f"{spec.names[alias]!r} is defined as {typed}, which is not one number for each "
                "row. Write that as a term, on the lines that need it."
            )
        if isinstance(factor, Boolean):
            table.booleans.add(alias)
        values = add(alias, block, None)
        _warn_if_column_disagrees(table, spec.names[alias], typed, values)
    return tuple(derived.values())


def _warn_if_column_disagrees(table: Table, name: str, definition: str, defined: Array) -> None:
    """Warn if the frame has a column of a derived variable's name, with other values."""
    frame = table.expressions.frame
    if name not in frame:
        return
    series = frame[name].take(table.rows)
    given = pd.to_numeric(series, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    # A file often holds such a column in single precision.
    agrees = np.isclose(given, defined, rtol=1e-5, atol=1e-6 * np.abs(defined).max())
    differs = ~agrees & ~cols.is_missing(series)
    if differs.any():
        row = int(differs.argmax())
        warn(
            SpecificationWarning(
                f"The column {name!r} disagrees with its definition, {definition}, in "
                f"{differs.sum():,} of {len(given):,} rows: one has {series.iloc[row]} where that "
                f"gives {defined[row]:g}. The definition is used.",
                "If both are meant, give it another name.",
                variables=[name],
            )
        )
