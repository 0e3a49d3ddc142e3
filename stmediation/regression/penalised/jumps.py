"""Where a regression is not smooth in a number: at a threshold, or at single values.

A pension starts at 65, zero hours are no small number of hours, and those who round their age
differ from the others. No curve follows that. So the fit's residuals are searched along each
number, and what they show becomes one more shrunk term:

- a *step*, at the cut where the residuals just above differ most from those just below;
- *an effect for each common value*, if the residuals at one value are correlated.

The spread of either's prior grows from zero with its evidence, so no one row brings in much.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from stmediation.arrays import TINY, Array, midpoints, ranked
from stmediation.data.design import Indicators, Linear
from stmediation.data.variables import MOST_INDICATORS
from stmediation.regression.curves import FEW_ROWS
from stmediation.regression.penalised.factors import Stepped
from stmediation.regression.penalised.intraclass import intraclass
from stmediation.regression.penalised.observations import Observations
from stmediation.regression.penalised.terms import Form, Term, each_group

# The shares of the rows that are compared on each side of a cut. Curves leave nothing wider.
_WINDOWS = (0.005, 0.02, 0.08)
_LEAST_ROWS = 20  # on each side, for their mean to be about normal
# The squared z of a clear step is this, plus twice the log of the number of windows that fit in the
# rows. By chance the best cut along a number then passes it about once in a hundred.
_CLEAR_STEP = 13
_HIDDEN = 2  # a jump is about so many times what the curves have left of it in the residuals
_COMMON = 0.002  # of the rows: a rarer value's own effect moves no average
_MOST_COEFFICIENTS = 300  # for one number's values, in all the indices


@dataclass(frozen=True)
class Jump:
    """A term that the residuals call for, with the spread of its prior and its penalty."""

    term: Term
    spread: float
    penalty: float
    evidence: float  # roughly the log of its Bayes factor


class _Along:
    """The residuals of a fit along one number, summed at each of its distinct `values`.

    `scores` and `information` are (indices, observations), for a weight of one.
    """

    def __init__(self, index: int, scores: Array, information: Array, data: Observations) -> None:
        self._index = index
        self._name = data.variables[index].name
        self._scores = scores
        self._data = data
        x = data.columns[index]
        self._codes, count = ranked(x)
        self.values = np.empty(count)
        self.values[self._codes] = x
        self._mass = np.bincount(self._codes, data.weights)
        self._sums = self._by_value(scores * data.weights)
        self._information = self._by_value(information * data.weights)

    def _by_value(self, values: Array) -> Array:
        return np.array([np.bincount(self._codes, row) for row in values])

    def _jump(self, factor: Stepped, name: str, spread: float, noise: float, z: float) -> Jump:
        """Return the term of a factor. `noise` is its scores' variance over their information."""
        return Jump(Term((factor,), name, order=1), spread, noise / spread**2, z**2 / 2)

    def own_effects(self) -> Jump | None:
        """Return an effect for each common value, if the residuals show any."""
        mass = self._mass
        commonest = np.argsort(-mass, kind="stable")
        commonest = commonest[: min(MOST_INDICATORS, _MOST_COEFFICIENTS // len(self._scores))]
        common = np.sort(commonest[mass[commonest] >= max(FEW_ROWS, _COMMON * mass.sum())])
        if not len(common):
            return None

        squared_sums = self._data.squared_sums
        squares = np.array([squared_sums(row, self._codes)[common] for row in self._scores])
        units = mass[common] ** 2 / squared_sums(np.ones(len(self._codes)), self._codes)[common]
        found = intraclass(self._sums[:, common], squares, units, 1 / mass[common])
        if not found.correlation:
            return None

        information = self._information[:, common]
        unit_variance = np.sum(squares * units) / np.sum(information**2)
        spread = _HIDDEN * np.sqrt(found.correlation * unit_variance)
        noise = (1 - found.correlation) * squares.sum() / information.sum()
        factor = Stepped.at_values(self._index, self.values, common, mass)
        return self._jump(factor, f"values({self._name})", spread, noise, found.z)

    def step(self) -> Jump | None:
        """Return the step that the residuals show most clearly, if it is clear."""
        rows = self._mass.sum()
        sizes = {max(share * rows, _LEAST_ROWS) for share in _WINDOWS}
        squares = self._by_value(self._scores**2 * self._data.squares)
        # A window's own squares may be small by chance, so its usual ones are a floor.
        usual = squares.sum(axis=1, keepdims=True) / (self._information.sum(axis=1)[:, None] + TINY)
        totals = [
            np.pad(each.cumsum(axis=1), ((0, 0), (1, 0)))
            for each in (self._sums, self._information, squares)
        ]
        clear = {size: _CLEAR_STEP + 2 * np.log(max(rows / size, 1)) for size in sizes}
        best = {size: self._best_cut(size, totals, usual) for size in sizes}
        size = max(sizes, key=lambda size: best[size][0] - clear[size])
        _, index, start, cut, stop = best[size]
        if not cut:
            return None

        # The best cut is judged again with the clusters, which a running sum cannot allow for.
        sums, information = (
            np.diff(total[index, [start, cut, stop]]) + TINY for total in totals[:2]
        )
        gap = sums[1] / information[1] - sums[0] / information[0]
        side = np.searchsorted([start, cut, stop], self._codes, side="right")
        by_side = self._data.squared_sums(self._scores[index], side)[1:3]
        by_side = np.maximum(by_side, usual[index] * information)
        z = abs(gap) / np.sqrt(np.sum(by_side / information / information) + TINY)
        if not z**2 > clear[size]:
            return None

        spread = _HIDDEN * abs(gap) * np.sqrt(1 - clear[size] / z**2)
        threshold = float(midpoints(self.values)[cut - 1])
        factor = Stepped.above(self._index, threshold, self._mass[cut:].sum() / rows)
        name = f"I({self._name} > {threshold:.4g})"
        return self._jump(factor, name, spread, by_side.sum() / information.sum(), z)

    def _best_cut(
        self, size: float, totals: list[Array], usual: Array
    ) -> tuple[float, int, int, int, int]:
        """Return the largest z^2 between windows of so many rows, its index and three positions.

        Those are the values at which the lower window starts, the upper starts, and that ends.
        """
        below = np.append(0, self._mass.cumsum())
        cut = np.flatnonzero((below >= _LEAST_ROWS) & (below <= below[-1] - _LEAST_ROWS))
        if not len(cut):
            return 0.0, 0, 0, 0, 0
        start = np.maximum(below.searchsorted(below[cut] - size, side="right") - 1, 0)
        stop = np.minimum(below.searchsorted(below[cut] + size), len(below) - 1)

        means, variances = [], []
        for first, last in ((start, cut), (cut, stop)):
            sums, information, squares = (total[:, last] - total[:, first] for total in totals)
            information = np.maximum(information, 1e-12)  # a class may be ruled out there
            means.append(sums / information)
            variances.append(np.maximum(squares, usual * information) / information**2)
        z_squared = (means[1] - means[0]) ** 2 / (variances[0] + variances[1] + TINY)
        index, k = np.unravel_index(z_squared.argmax(), z_squared.shape)
        return float(z_squared[index, k]), int(index), int(start[k]), int(cut[k]), int(stop[k])


def _searched(form: Form, data: Observations) -> Iterator[tuple[Term | None, Array | slice]]:
    """Yield all the rows, and then each group's indicator and rows if the groups may differ."""
    yield None, slice(None)
    treatment = form.treatment
    if treatment is not None and form.differing and data.variables[treatment].integer:
        for code, indicator in enumerate(each_group(treatment, data.variables)):
            rows = np.flatnonzero(data.columns[treatment] == code)
            if len(rows):
                yield indicator, rows


def jumps(
    form: Form, scores: Array, information: Array, data: Observations, earlier: Sequence[Jump]
) -> list[Jump]:
    """Return, for each number or ordered variable, the clearest jump in a fit's residuals, if any.

    It may be one that the groups share, or one group's own. `scores` and `information` are
    (indices, observations), for a weight of one. A number whose values have their own effects
    among the `earlier` jumps is not searched again.
    """
    settled = {jump.term.inputs[-1] for jump in earlier if jump.term.width > 1}
    ordered = []
    for block in form.design.blocks:
        variable = data.variables[block.inputs[0]]
        has_order = isinstance(block, Linear | Indicators) and variable.kind != "nominal"
        if (
            has_order
            and not variable.fixed
            and not variable.pair
            and block.inputs[0] not in settled
        ):
            ordered.append(block.inputs[0])

    found: dict[int, list[Jump]] = {}
    for indicator, rows in _searched(form, data) if ordered else ():
        own = data if isinstance(rows, slice) else data.take(rows)
        for index in ordered:
            along = _Along(index, scores[:, rows], information[:, rows], own)
            for jump in filter(None, (along.step(), along.own_effects())):
                term = indicator.times(jump.term, order=1) if indicator else jump.term
                found.setdefault(index, []).append(replace(jump, term=term))
    return [max(each, key=lambda jump: jump.evidence) for each in found.values()]
