"""The terms that a regression may have, and the columns that they make.

A term is a product of factors. Its *order* counts the steps by which it departs from the linear
model: a bend is one, and so is a product with another variable. A slope that differs by the
treatment is no step: that is the usual model of a decomposition. The constant and the
treatment's own term have the order -1.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, combinations, product

import numpy as np

from stmediation.arrays import Array, Columns
from stmediation.data.design import Absorbed, Block, Design, Indicators, Linear
from stmediation.data.variables import MOST_INDICATORS, Variables
from stmediation.regression.penalised.factors import (
    Curves,
    Factor,
    Standardised,
    Tabulated,
    contrasts,
    line,
)
from stmediation.regression.penalised.observations import Observations


@dataclass(frozen=True)
class Form:
    """What a regression may depend on.

    `design` has each variable once, or the terms that the user wrote, and any absorbed levels.
    Only a `curved` form has terms beyond those. With `differing`, each term may also differ by the
    `treatment`, which is one of the design's variables. For the `balancing` terms, see that module.
    `used_at` is the rows whose values the curves must span, if not just those that are fitted.
    In a `tamed` form a skewed number's linear term is on a scale without the long tail, which a log
    link would carry to an absurd size.
    """

    design: Design
    treatment: int | None = None
    curved: bool = True
    differing: bool = True
    balancing: tuple["Term", ...] = ()
    used_at: Observations | None = None
    tamed: bool = False


@dataclass(frozen=True, eq=False)
class Term(Block):
    """Each function of each factor times each of the others'. With none it is the constant."""

    factors: tuple[Factor, ...]
    name: str
    order: int
    linear: bool = False  # whether it is a slope of the linear model, which is not penalised

    @cached_property
    def inputs(self) -> tuple[int, ...]:  # type: ignore[override]
        return tuple(dict.fromkeys(chain.from_iterable(factor.inputs for factor in self.factors)))

    @cached_property
    def width(self) -> int:  # type: ignore[override]
        return math.prod(factor.width for factor in self.factors)

    def times(self, other: "Term", order: int) -> "Term":
        """Return its product with another term, which has this order."""
        return Term(self.factors + other.factors, f"{self.name}:{other.name}", order)

    def matrix(self, columns: Columns) -> Array:
        return multiply([factor(columns) for factor in self.factors], len(columns[0])).T

    def names(self, variables: Variables) -> list[str]:
        return [f"{self.name}[{k + 1}]" for k in range(self.width)]

    def describe(self, variables: Variables) -> str:
        return self.name


CONSTANT = Term((), "Intercept", order=-1, linear=True)


def multiply(factors: Sequence[Array], rows: int) -> Array:
    """Return a term's columns (width, rows), from the values of its factors."""
    if not factors:
        return np.ones((1, rows))
    matrix = factors[0]
    for values in factors[1:]:
        matrix = (matrix[:, None, :] * values).reshape(-1, rows)
    return matrix


@dataclass(frozen=True)
class _Entry:
    """How one variable enters a model."""

    alone: list[Term]  # its linear term, and then any curves
    plain: Term | None = None  # how it enters products with others, if it does
    bent: Term | None = None  # its square, which may enter them too


def _entry(
    block: Block, columns: Columns, weights: Array, variables: Variables, form: Form
) -> _Entry:
    """Return the terms that one block of a design gives rise to."""
    name = block.describe(variables)
    index = block.inputs[0]
    variable = variables[index]
    is_labels = isinstance(block, Indicators) and not variable.fixed
    if is_labels and (variable.kind == "nominal" or not form.curved):
        factor = contrasts(index, columns[index], weights, block.width)
        labels = Term((factor,), name, order=0, linear=block.width == 2)
        return _Entry([labels], labels)
    if not isinstance(block, Linear | Indicators) or variable.fixed:
        as_given = Term((Standardised.of(block, columns, weights),), name, order=0, linear=True)
        return _Entry([as_given])

    # Ordered labels are taken as their positions, whose curves can give each its own effect.
    curves = Curves(index, columns[index], weights, tamed=form.tamed)
    slope = curves.tame if form.tamed else line(index, columns[index], weights)
    straight = Term((slope,), name, order=0, linear=True)
    curve_name = f"curve({name})"
    logarithm = Term((curves.logarithm,), curve_name, order=1)
    bend = Term((curves.bend,), curve_name, order=1)
    broad = Term((curves.broad,), curve_name, order=2)
    fine = Term((curves.fine,), curve_name, order=4)
    alone = [straight, logarithm, bend, broad, fine]
    return _Entry(alone, Term((curves.tame,), name, order=0), bend)


def _products(first: _Entry, second: _Entry) -> Iterator[Term]:
    """Yield the products of two variables, each of them plain or bent."""
    for left, right in product((first.plain, first.bent), (second.plain, second.bent)):
        if left is not None and right is not None:
            yield left.times(right, order=left.order + right.order + 1)


def each_group(treatment: int, variables: Variables) -> list[Term]:
    """Return the indicator of each level of the treatment."""
    variable = variables[treatment]
    identity = np.eye(len(variable.levels) or 2)
    factors = [Tabulated(treatment, None, row[None]) for row in identity]
    return [Term((factor,), variable.name, order=0) for factor in factors]


def _differences(terms: Sequence[Term], treatment: Term) -> list[Term]:
    """Return each term's product with the treatment. But for a slope's, that is one more step."""
    of_slopes = [treatment.times(term, order=0) for term in terms if term.linear]
    return of_slopes + [treatment.times(term, term.order + 1) for term in terms if not term.linear]


def _has_fixed_effect(term: Term, variables: Variables) -> bool:
    return any(variables[i].fixed for i in term.inputs)


def constant_in_a_group(
    inputs: Sequence[int], treatment: int | None, columns: Columns, variables: Variables
) -> set[int]:
    """Return the variables of two values of which some group has only one.

    No row shows how such a variable's effect differs between the groups. And the product of two of
    them may be the treatment itself, as it is in a difference in differences.
    """
    if treatment is None or not (variables[treatment].levels or variables[treatment].pair):
        return set()
    in_group = [columns[treatment] == code for code in np.unique(columns[treatment])]
    two_valued = [i for i in inputs if variables[i].pair or len(variables[i].levels) == 2]
    return {i for i in two_valued if any(np.ptp(columns[i][rows]) == 0 for rows in in_group)}


def candidates(form: Form, columns: Columns, weights: Array, variables: Variables) -> list[Term]:
    """Return every term of the form that these rows can carry, with the constant first."""
    of_treatment: list[_Entry] = []
    of_others: list[_Entry] = []
    for block in form.design.blocks:
        if block.width and any(np.ptp(columns[i]) > 0 for i in block.inputs):
            entries = of_treatment if block.inputs == (form.treatment,) else of_others
            entries.append(_entry(block, columns, weights, variables, form))

    shared = constant_in_a_group(form.design.inputs, form.treatment, columns, variables)
    terms: list[Term] = []
    for entry in of_others:
        terms += entry.alone
    if form.curved:
        for first, second in combinations(of_others, 2):
            terms += [each for each in _products(first, second) if not shared >= {*each.inputs}]
    else:
        terms = [replace(term, linear=True) for term in terms if term.order == 0]

    for treatment in of_treatment:
        if form.curved and form.differing and treatment.plain:
            may_differ = [term for term in terms if not _has_fixed_effect(term, variables)]
            may_differ = [term for term in may_differ if shared.isdisjoint(term.inputs)]
            may_differ += _absorbed_moderators(form.design, columns, weights, variables)
            terms += _differences(may_differ, treatment.plain)
        main_effect, *dose_curves = treatment.alone
        terms.append(replace(main_effect, order=-1, linear=True))
        if form.curved:
            terms += dose_curves
    return [CONSTANT, *(term for term in terms if term.width)]


def _labels_term(block: Absorbed, columns: Columns, weights: Array, variables: Variables) -> Term:
    (index,) = block.inputs
    factor = contrasts(index, columns[index], weights, block.levels)
    return Term((factor,), variables[index].name, order=0)


def _absorbed_moderators(
    design: Design, columns: Columns, weights: Array, variables: Variables
) -> list[Term]:
    """Return a term for each fixed effect with which the treatment's effect may differ."""
    return [
        _labels_term(block, columns, weights, variables)
        for block in design.absorbed
        if variables[block.inputs[0]].is_moderator and block.levels <= MOST_INDICATORS
    ]


def level_terms(
    design: Design, columns: Columns, weights: Array, variables: Variables
) -> list[Term]:
    """Return a term of labels for each absorbed variable that has few enough levels for columns."""
    return [
        _labels_term(block, columns, weights, variables)
        for block in design.absorbed
        if block.levels <= MOST_INDICATORS and not block.thin
    ]
