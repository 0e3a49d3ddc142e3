"""The forms in which a variable can enter a regression, from the simplest up."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from stmediation.arrays import Array, mean, mid_ranks, quantiles, std
from stmediation.data.design import Block, Design, Linear
from stmediation.data.sample import Sample
from stmediation.data.variables import Variable
from stmediation.regression.curves import Asinh, Levels, Product, Spline, Step

# Inner knots of a curve, and of each side of a surface. Each step adds about a third.
_CURVE_KNOTS = (1, 2, 3, 4, 6, 8, 11, 15, 20, 28)
_SURFACE_KNOTS = ((0, 0), (1, 0), (0, 1), (1, 1), (3, 0), (0, 3), (2, 2), (3, 3), (5, 5), (7, 7))
_COMMON_LABELS = 4  # interactions are screened by the commonest labels alone
_SCREENING_BINS = 8
_JUMP_LEVELS = np.arange(1, 10) / 10
_ROWS_FOR_A_SLOPE = 20  # a label with fewer gets no terms of its own in a cautious search
_ROWS_FOR_A_TERM = 100  # that enters untested


class Forms:
    """One variable's forms on some rows, and cheap summaries of it to screen them with."""

    def __init__(
        self,
        index: int,
        variable: Variable,
        x: Array,
        weights: Array,
        scale: Asinh | None,
        *,
        cautious: bool,
    ) -> None:
        self._index, self._scale, self._cautious, self.curved = index, scale, cautious, False
        self.line: Block
        if variable.kind != "numeric":
            self.bins = x.astype(np.intp)
            sizes = np.bincount(self.bins, weights, len(variable.levels))
            common = np.argsort(-sizes[: self.bins.max() + 1])[:_COMMON_LABELS]
            least = _ROWS_FOR_A_SLOPE if cautious else 0
            self.line = Levels(index, np.flatnonzero(sizes >= least))
            features = np.equal.outer(self.bins, common).astype(float)
            common = common[sizes[common] >= least][: 1 if len(sizes) == 2 else None]
            self.factors: list[Block] = [Levels(index, code) for code in common[:, None]]
        else:
            ranks = mid_ranks(x, weights)
            self.bins = (ranks * _SCREENING_BINS).astype(np.intp)
            scores = special.ndtri(ranks.clip(1e-9, 1 - 1e-9))
            self.line = Linear(index, float(mean(x, weights)), std(x, weights))
            self.curved = bool(((x > x.min()) & (x < x.max())).any())
            features = np.column_stack([scores, np.abs(scores)][: 1 + self.curved])
            self._scale = scale if self.curved else None
            self.factors = [self._scale or self.line]
        self.features, order = features - mean(features, weights), np.argsort(x)
        self._sorted = x[order], weights[order]
        self._splines: dict[int, Spline | None] = {}

    def _smooth(self, knots: int) -> tuple[Block, ...]:
        """The line, on its scale, with a spline of so many knots if it can carry one."""
        line = self._scale or self.line
        if knots == 0:
            return (line,) if line.width else ()
        if self.curved and knots not in self._splines:
            where = self._index, *self._sorted, knots
            self._splines[knots] = (
                Spline.inside(*where, self._scale) if self._cautious else Spline.on(*where)
            )
        spline = self._splines.get(knots)
        return (line, spline) if spline else ()

    def curves(self, line_entered: bool) -> Iterator[tuple[Block, ...]]:
        """What may be added for this variable alone."""
        first = () if line_entered else (self.line,)
        if first:
            yield first
        if self.curved:
            yield (*first, product(self.line, self.line))
            for knots in (0, *_CURVE_KNOTS):
                if added := [block for block in self._smooth(knots) if block is not self.line]:
                    yield (*first, *added)

    def surfaces(self, other: "Forms") -> Iterator[tuple[Block, ...]]:
        """What may be added for this variable's interaction with another."""
        if (self._scale or other._scale) and self.line.width and other.line.width:
            yield (product(self.line, other.line),)
        for own_knots, other_knots in _SURFACE_KNOTS:
            left, right = self._smooth(own_knots), other._smooth(other_knots)
            if left and right:
                yield (Product(Design(left), Design(right)),)

    def bends(self, *, rough: bool) -> list[Block]:
        """Single regressors for the first signs of a curve, and if it is `rough` for its jumps.

        A point mass at the least value, such as no earnings, may always have its own level.
        """
        if not self.curved:
            return []
        x, weights = self._sorted
        cuts = np.unique(quantiles(x, weights, _JUMP_LEVELS))
        steps = [
            Step((self._index,), cut) for cut in cuts if (rough or cut == x[0]) and cut < x[-1]
        ]
        square = product(self.factors[0], self.factors[0])
        return [*([self._scale] if self._scale else []), square, *steps]


def product(left: Block, right: Block) -> Product:
    return Product(Design((left,)), Design((right,)))


def _tame(index: int, x: Array, weights: Array) -> Block:
    """The variable on a scale on which its square is not set by a few rows."""
    return Asinh.if_skewed(index, x, weights) or Linear(index, mean(x, weights), std(x, weights))


def bent_in_the_dose(design: Design, sample: Sample, *, curves: bool = False) -> Design:
    """With a curve in a continuous treatment, and its product with each mediator in the design.

    The effects hinge on these terms, so one that is too mild for a search to find can still bias
    them by most of a standard error. `curves` adds each mediator's square too.
    """
    if not sample.continuous or design.written:
        return design
    rows, (dose,) = sample.everyone, sample.dose
    moving = [
        i for i in design.inputs if i < len(sample.parents) and not sample.variables[i].levels
    ]
    lines = {i: _tame(i, rows.columns[i], rows.mass) for i in (dose, *moving)}
    spline = Spline.on(dose, rows.columns[dose], rows.mass, 2)
    terms = [*filter(None, [spline]), *(product(lines[dose], lines[i]) for i in moving)]
    terms += [
        product(lines[i], lines[i]) for i in moving if curves and not sample.variables[i].pair
    ]
    return design.plus(terms[: int(rows.mass.sum() * rows.kish / _ROWS_FOR_A_TERM)])
