"""Stepwise choice of the curves and interactions that the data support.

A *slot* is one variable's curve or one pair's interaction, and holds a ladder of ever more
flexible forms. A slot enters at a cost like BIC's, so that noise rarely does; its form is then
chosen at a cost like AIC's, which aims at prediction.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import special

from stmediation.arrays import Array, Columns, mean, mid_ranks, spread, take, thin
from stmediation.regression.basis import NULL, Basis
from stmediation.regression.classes import Classifier
from stmediation.regression.curves import Product, Spline
from stmediation.regression.glm import Fitted, Regression
from stmediation.spec.design import Block, Design, Indicators, Linear
from stmediation.spec.sample import Variable

MAX_ROWS = 40_000  # forms are chosen on at most so many rows, and then fitted on all
_COST_PER_COEFFICIENT = 2.5
_CURVE_WIDTHS = (1, 2, 3, 4, 6, 8, 11, 15, 20, 28)
_SURFACE_WIDTHS = ((0, 0), (1, 0), (0, 1), (1, 1), (3, 0), (0, 3), (2, 2), (3, 3), (5, 5), (7, 7))
_TRIED_PER_SWEEP = 3

Slot = tuple[int, ...]
Response = tuple[Array, Array]  # values, and their weights


def _orthonormal(matrix: Array, norms: Array) -> Array:
    """An orthonormal basis for what is left of columns that began with these squared norms."""
    scale = 1 / np.sqrt(np.where(norms > 0, norms, np.inf))
    values, vectors = np.linalg.eigh((matrix.T @ matrix) * np.outer(scale, scale))
    kept = values > 100 * NULL
    basis: Array = matrix @ (vectors[:, kept] / np.sqrt(values[kept]) * scale[:, None])
    return basis


def _square_sums(matrix: Array) -> Array:
    sums: Array = np.einsum("ij,ij->j", matrix, matrix)
    return sums


class _Projection:
    """One response's weighted least-squares residual on a design."""

    def __init__(self, matrix: Array, response: Response, size: float) -> None:
        y, weights = response
        self.root, self._size = np.sqrt(weights), size
        centered = (matrix - mean(matrix, weights)) * self.root[:, None]
        centered[:, np.ptp(matrix, axis=0) == 0] = 0
        one = self.root / np.sqrt(weights.sum())
        self._basis = np.column_stack([one, _orthonormal(centered, _square_sums(centered))])
        y = (y - mean(y, weights)) * self.root
        self.residual = y - self._basis @ (y @ self._basis)
        self._floor = 1e-14 * float(y @ y) + 1e-300

    def gain(self, matrix: Array) -> tuple[float, int]:
        """The likelihood-ratio statistic for adding these columns, and its degrees of freedom."""
        matrix = matrix * self.root[:, None]
        added = _orthonormal(matrix - self._basis @ (self._basis.T @ matrix), _square_sums(matrix))
        df = added.shape[1]
        left = (self.residual - added @ (self.residual @ added)) ** 2
        before, after = self.residual @ self.residual + self._floor, left.sum() + self._floor
        # Columns that live where the noise is large gain more by chance, by about this factor.
        noise = _square_sums(added.T) @ left / max(df, 1) / (after / len(left))
        free = max(self._size - self._basis.shape[1] - df, 0)
        return float(free * np.log(before / after) / max(noise, 1)), df


@dataclass(frozen=True)
class _Profile:
    """Cheap summaries of one variable, to screen the slots with."""

    line: Block
    bins: Array
    features: Array
    curved: bool
    ordered: tuple[Array, Array]  # the values in order, and their weights


class Selector:
    """Chooses terms in the variables numbered `inputs`, for any response on these rows.

    The weights must add up to the effective sample size.
    """

    def __init__(
        self, inputs: Sequence[int], columns: Columns, weights: Array, variables: Sequence[Variable]
    ) -> None:
        rows = np.flatnonzero(weights > 0)
        self._rows = rows[thin(len(rows), MAX_ROWS)]
        self._columns, self._weights = take(columns, self._rows), weights[self._rows]
        self._size = float(self._weights.sum())
        self._profiles = {
            i: self._profile(i, variables[i]) for i in inputs if np.ptp(self._columns[i]) > 0
        }
        self._splines: dict[tuple[int, int], Spline | None] = {}

    def _profile(self, index: int, variable: Variable) -> _Profile:
        x, weights = self._columns[index], self._weights
        if variable.kind != "numbers":
            bins = x.astype(np.intp)
            common = np.argsort(-np.bincount(bins, weights))[: min(len(variable.levels), 4)]
            line: Block = Indicators(index, len(variable.levels))
            features, curved = np.equal.outer(bins, common).astype(float), False
        else:
            ranks = mid_ranks(x, weights)
            bins, scores = (ranks * 8).astype(np.intp), special.ndtri(ranks.clip(1e-9, 1 - 1e-9))
            line = Linear(index, float(mean(x, weights)), spread(x, weights))
            curved = bool(((x > x.min()) & (x < x.max())).any())
            features = np.column_stack([scores, np.abs(scores)][: 1 + curved])
        features, order = features - mean(features, weights), np.argsort(x)
        return _Profile(line, bins, features, curved, (x[order], weights[order]))

    def _smooth(self, index: int, width: int) -> Design | None:
        """A variable's line with a spline of this width, if it can carry one."""
        profile = self._profiles[index]
        if width == 0:
            return Design((profile.line,))
        if profile.curved and (index, width) not in self._splines:
            self._splines[index, width] = Spline.on(index, *profile.ordered, width)
        spline = self._splines.get((index, width))
        return Design((profile.line, spline)) if spline else None

    def _ladder(self, slot: Slot, lines_entered: bool) -> Iterator[tuple[Block, ...]]:
        if len(slot) == 2:
            for widths in _SURFACE_WIDTHS:
                left, right = map(self._smooth, slot, widths)
                if left and right:
                    yield (Product(left, right),)
            return
        line = Design((self._profiles[slot[0]].line,))
        first = () if lines_entered else line.blocks
        if first:
            yield first
        if self._profiles[slot[0]].curved:
            yield (*first, Product(line, line))
            for width in _CURVE_WIDTHS:
                if smooth := self._smooth(slot[0], width):
                    yield (*first, smooth.blocks[1])

    def _screen(self, fits: Sequence[_Projection], lines_entered: bool) -> dict[Slot, float]:
        """A rough chi-square for each slot, less its expectation."""
        scores: dict[Slot, float] = {}
        features = np.column_stack([p.features for p in self._profiles.values()])
        starts = np.cumsum([0, *(p.features.shape[1] for p in self._profiles.values())])[:-1]
        squares = features**2
        for fit in fits:
            e = fit.residual * fit.root
            for i, profile in self._profiles.items():
                if profile.curved or not lines_entered:
                    sums, noise = np.bincount(profile.bins, e), np.bincount(profile.bins, e * e)
                    binned = (sums**2 / (noise + 1e-300)).sum() - np.count_nonzero(noise)
                    scores[i,] = scores.get((i,), 0) + binned
            pairs = ((features.T * e) @ features) ** 2 / ((squares.T * e**2) @ squares + 1e-300)
            best = np.maximum.reduceat(np.maximum.reduceat(pairs, starts), starts, axis=1)
            for (a, i), (b, j) in combinations(enumerate(self._profiles), 2):
                scores[i, j] = scores.get((i, j), 0) + best[a, b] - 1
        return scores

    def _best(
        self, slot: Slot, fits: Sequence[_Projection], entry: float, room: float, lines: bool
    ) -> tuple[Block, ...]:
        """The best form of a slot, which may be none."""
        best: tuple[Block, ...] = ()
        top, misses = 0.0, 0
        for blocks in self._ladder(slot, lines):
            design = Design(blocks)
            if design.width > room or misses == 4:
                break
            matrix = design.matrix(self._columns)
            gains = [fit.gain(matrix) for fit in fits]
            score = sum(gain - _COST_PER_COEFFICIENT * df for gain, df in gains)
            # A form that spans no more than an earlier one must not win by rounding error.
            if score > top + 1e-6:
                best, top, misses = blocks, score, 0
            else:
                misses += 1
        return best if top > entry else ()

    def select(self, base: Design, responses: Sequence[Response]) -> Design:
        """Add terms to `base`, which has each input's straight line or else nothing."""
        if not self._profiles:
            return base
        responses = [(y[self._rows], weights[self._rows]) for y, weights in responses]
        lines = bool(base.blocks)
        chosen: dict[Slot, tuple[Block, ...]] = {}

        def design(without: Slot = ()) -> Design:
            return base.plus(b for slot in chosen if slot != without for b in chosen[slot])

        def project(design: Design) -> list[_Projection]:
            matrix = design.matrix(self._columns)
            return [_Projection(matrix, response, self._size) for response in responses]

        def luck(slot: Slot) -> float:
            """About what the best of the slots like this one gains by chance."""
            return float(2 * np.log(len(self._profiles) ** len(slot) / len(slot)))

        def choose(slot: Slot, fits: list[_Projection]) -> tuple[Block, ...]:
            entry = np.log(max(self._size, 2)) / 2 + luck(slot)
            room = min(self._size / 8, 200) - (design(slot).width - base.width)
            return self._best(slot, fits, entry, room, lines)

        fits = project(base)
        for _ in range(8):
            scores, before = self._screen(fits, lines), len(chosen)
            for size in (1, 2):
                open_slots = [slot for slot in scores if len(slot) == size and slot not in chosen]
                for slot in sorted(open_slots, key=lambda s: -scores[s])[:_TRIED_PER_SWEEP]:
                    if scores[slot] > luck(slot) and (blocks := choose(slot, fits)):
                        chosen[slot] = blocks
                        fits = project(design())
            if len(chosen) == before:
                break
        # Slots that entered early were judged against noise that later ones have since removed.
        for slot in list(chosen) if len(chosen) > 1 else ():
            chosen[slot] = choose(slot, project(design(slot)))
        return design()


def select_classifier(
    base: Design,
    columns: Columns,
    codes: Array,
    classes: int,
    weights: Array,
    variables: Sequence[Variable],
) -> Classifier:
    """A classifier with the terms that score tests against the linear one support."""
    linear = Classifier(Basis(base, columns, weights, variables), codes, classes, weights)
    mass = np.bincount(codes, weights, classes)
    tested = np.argsort(-mass, kind="stable")[: min(np.count_nonzero(mass) - 1, 3)]
    if base.written or not base.blocks or not len(tested):
        return linear
    fitted = linear.whole(columns)
    responses = []
    for k in tested:
        variance = np.maximum(fitted[:, k] * (1 - fitted[:, k]), 1e-3)
        responses.append((((codes == k) - fitted[:, k]) / variance, weights * variance))
    design = Selector(base.inputs, columns, weights, variables).select(base, responses)
    if design.width == base.width:
        return linear
    return Classifier(Basis(design, columns, weights, variables), codes, classes, weights)


def select_regression(
    base: Design, columns: Columns, y: Array, weights: Array, variables: Sequence[Variable]
) -> Fitted:
    """A least-squares fit with the terms that the data support."""
    design = Selector(base.inputs, columns, weights, variables).select(base, [(y, weights)])
    return Regression(Basis(design, columns, weights, variables), "ols", y, weights).whole
