"""The terms that a regression may have, and the columns that they make.

A term is a product of factors. Its *order* counts the steps by which it departs from the linear
model: a bend is one, and so is a product with another variable. A slope that differs by the
treatment is no step: that is the usual model of a decomposition.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, product

import numpy as np

from stmediation.arrays import Array, Columns
from stmediation.data.design import Block, Design, Indicators, Linear
from stmediation.data.variables import MOST_INDICATORS, Variables
from stmediation.regression.penalised.factors import (
    Curves,
    Factor,
    Standardised,
    Tabulated,
    contrasts,
)


@dataclass(frozen=True)
class Form:
    """What a regression may depend on.

    `design` has each variable once, or the terms that the user wrote, and any absorbed levels.
    Only a `curved` form has terms beyond those. With `differing`, each term may also differ by the
    `treatment`, which is one of the design's variables. For the `balancing` terms, see that module.
    """

    design: Design
    treatment: int | None = None
    curved: bool = True
    differing: bool = True
    balancing: tuple["Term", ...] = ()


@dataclass(frozen=True, eq=False)
class Term(Block):
    """Each function of each factor times each of the others'. With none it is the constant."""

    factors: tuple[Factor, ...]
    name: str
    order: int
    linear: bool = False  # whether it is a slope of the linear model, which is not penalised

    @cached_property
    def inputs(self) -> tuple[int, ...]:  # type: ignore[override]
        return tuple(dict.fromkeys(i for factor in self.factors for i in factor.inputs))

    @cached_property
    def width(self) -> int:  # type: ignore[override]
        return math.prod(factor.width for factor in self.factors)

    def times(self, other: "Term", order: int) -> "Term":
        return Term(self.factors + other.factors, f"{self.name}:{other.name}", order)

    def matrix(self, columns: Columns) -> Array:
        return multiply([factor(columns) for factor in self.factors], len(columns[0])).T

    def names(self, variables: Variables) -> list[str]:
        return [f"{self.name}[{k + 1}]" for k in range(self.width)]

    def describe(self, variables: Variables) -> str:
        return self.name


CONSTANT = Term((), "Intercept", order=-1, linear=True)


def multiply(factors: Sequence[Array], rows: int) -> Array:
    """A term's columns (width, rows), from the values of its factors."""
    out = np.ones((1, rows))
    for values in factors:
        out = (out[:, None, :] * values).reshape(-1, rows)
    return out


@dataclass(frozen=True)
class _Variable:
    """How one variable enters: alone, in products with others, and bent in such products."""

    alone: list[Term]
    plain: Term | None = None
    bent: Term | None = None


def _variable(
    block: Block, columns: Columns, weights: Array, variables: Variables, curved: bool
) -> _Variable:
    name, index = block.describe(variables), block.inputs[0]
    variable, x = variables[index], columns[index]
    if isinstance(block, Indicators) and (variable.kind == "nominal" or not curved):
        factor = contrasts(index, x, weights, block.width)
        labels = Term((factor,), name, order=0, linear=block.width == 2)
        return _Variable([labels], labels)
    if not isinstance(block, Linear | Indicators) or variable.fixed:
        return _Variable([Term((Standardised.of(block, columns, weights),), name, 0, linear=True)])

    # Ordered labels are taken as their positions, whose curves can give each its own effect.
    line = Term((Standardised.of(Linear(index), columns, weights),), name, 0, linear=True)
    curves = Curves(index, x, weights)
    bend = Term((curves.bend,), f"curve({name})", order=1)
    bends = [
        Term((curves.logarithm,), bend.name, order=1),
        bend,
        Term((curves.broad,), bend.name, order=2),
        Term((curves.fine,), bend.name, order=4),
    ]
    return _Variable([line, *bends], Term((curves.tame,), name, order=0), bend)


def _products(first: _Variable, second: _Variable) -> Iterator[Term]:
    for left, right in product((first.plain, first.bent), (second.plain, second.bent)):
        if left is not None and right is not None:
            yield left.times(right, order=left.order + right.order + 1)


def each_group(treatment: int, variables: Variables) -> list[Term]:
    """The indicator of each level of the treatment."""
    variable = variables[treatment]
    rows = np.eye(len(variable.levels) or 2)[:, None, :]
    return [Term((Tabulated(treatment, None, row),), variable.name, order=0) for row in rows]


def _differences(
    terms: Sequence[Term], treatment: Term, variables: Variables, *, by_group: bool
) -> list[Term]:
    """How each term may differ by the treatment.

    A slope differs by a contrast of the groups, and so may any other term, as one more step. But a
    curve may well be there in one group and not in the next. `by_group` gives each group a copy
    instead, which is no less likely than the one that they share.
    """
    (index,) = treatment.inputs
    slopes = [treatment.times(term, order=0) for term in terms if term.linear]
    others = [term for term in terms if not term.linear]
    if not (by_group and variables[index].integer):  # a dose has no groups
        return slopes + [treatment.times(term, term.order + 1) for term in others]
    groups = each_group(index, variables)
    return slopes + [group.times(term, max(term.order, 1)) for group in groups for term in others]


def candidates(
    form: Form, columns: Columns, weights: Array, variables: Variables, *, by_group: bool = False
) -> list[Term]:
    """Every term of the form. The treatment's own has the order -1, as the constant does."""
    blocks = [
        block
        for block in form.design.blocks
        if block.width and any(np.ptp(columns[i]) > 0 for i in block.inputs)
    ]
    entered = {
        block: _variable(block, columns, weights, variables, form.curved) for block in blocks
    }
    own = [entered.pop(block) for block in blocks if block.inputs == (form.treatment,)]
    terms = [term for each in entered.values() for term in each.alone]
    if form.curved:
        terms += [term for pair in combinations(entered.values(), 2) for term in _products(*pair)]
    else:
        terms = [replace(term, linear=True) for term in terms if term.order == 0]

    for treatment in own:
        main, *bends = treatment.alone
        if form.curved and form.differing and treatment.plain:
            moving = [term for term in terms if not any(variables[i].fixed for i in term.inputs)]
            terms += _differences(moving, treatment.plain, variables, by_group=by_group)
        terms += [replace(main, order=-1, linear=True), *(bends if form.curved else ())]
    return [CONSTANT, *(term for term in terms if term.width)]


def level_terms(
    design: Design, columns: Columns, weights: Array, variables: Variables
) -> list[Term]:
    """The absorbed variables that are few enough to have columns too, as labels."""
    terms = []
    for block in design.absorbed:
        if block.levels <= MOST_INDICATORS and not block.thin:
            (index,) = block.inputs
            factor = contrasts(index, columns[index], weights, block.levels)
            terms.append(Term((factor,), variables[index].name, order=0))
    return terms
