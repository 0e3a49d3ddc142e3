"""Reading the mediators, with each set of dummies as one variable of labels."""

from collections.abc import Callable
from functools import partial

import numpy as np

from stmediation.arrays import Array, Columns
from stmediation.data import columns as cols
from stmediation.data import dummies
from stmediation.data.expressions import Expressions
from stmediation.data.table import Table
from stmediation.data.variables import Variable
from stmediation.errors import MediationError, listing


def add_mediators(table: Table, moves_as_number: Callable[[str], bool]) -> None:
    """Add the mediators in topological order. The table's DAG gains the sets that are found.

    `moves_as_number` says, by a column's name, whether the user gave it a linear transport.
    """
    spec = table.spec
    found = {}
    for alias in spec.dag.parents:
        declared = spec.dag.kinds.get(alias)
        if declared is None and not cols.holds_numbers(table.expressions.column(alias)):
            declared = spec.dag.outcome_kinds.get(alias)
        found[alias] = table.read(alias, declared, mediator=True)

    for members in dummies.find_sets(found):
        aliases = list(members)
        flags = [found[alias][1] == member.flag[1] for alias, member in members.items()]
        has_base = bool(np.any(flags, axis=0).all())
        # Linear maps keep the dummies' averages right, and edges between all keep them exclusive.
        linear = any(moves_as_number(spec.names[alias]) for alias in aliases)
        if not has_base and (linear or spec.dag.joins_every_pair(aliases)):
            continue
        merged = table.spec.merging(aliases)
        if merged is not None:
            table.spec, alias = merged
            found[alias] = dummies.merge(table.spec.names[alias], list(members.values()), flags)

    for alias in table.spec.dag.parents:
        variable, values = found[alias]
        if variable.members:
            table.add(variable, values, partial(_from_dummies, variable), alias)
        else:
            table.add_column(alias, variable, values)


def _from_dummies(
    variable: Variable, expressions: Expressions, rows: Array, _: Columns
) -> list[Array]:
    """Return the labels of a set of dummies in new rows."""
    flags = np.empty((len(variable.members), len(rows)), dtype=bool)
    for k, member in enumerate(variable.members):
        flags[k] = cols.encode(expressions.frame[member.name].take(rows), member) == member.flag[1]
    has_base = len(variable.members) == len(variable.levels)
    count = flags.sum(axis=0)
    wrong = count != 1 if has_base else count > 1
    if wrong.any():
        raise MediationError(
            f"In the fit {'exactly' if has_base else 'at most'} one of {listing(variable.names)} "
            f"is on, but not so in {wrong.sum():,} of the new rows. Correct or drop those rows."
        )
    codes = np.array(variable.member_codes, dtype=float)[flags.argmax(axis=0)]
    return [np.where(count > 0, codes, variable.shown[0])]
