"""Stepwise choice of the curves and interactions that the data support.

A *slot* is one variable's curve or one pair's interaction, and holds a ladder of ever more flexible
forms. A form with df coefficients scores its likelihood ratio less a cost like AIC's:

    (n - p) log(RSS before / RSS after) - 2.5 df.

The slot enters with its best form if that passes log n + 2 log(slots like it), as in the extended
BIC of Chen and Chen (2008), so noise rarely does. A mediator's law, which is used where its group
has rows, pays half the log n.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np

from stmediation.arrays import TINY, Array, Columns, mean, take
from stmediation.data.design import Block, Design
from stmediation.data.variables import Variable
from stmediation.regression.absorb import Absorber, Solve
from stmediation.regression.basis import NULL
from stmediation.regression.curves import Asinh
from stmediation.regression.forms import Forms

_COST_PER_COEFFICIENT = 2.5  # above AIC's 2, as the best of a ladder is taken
_MAX_LEVERAGE = 0.8  # past this one row sets a coefficient, and a third of resamples lack it
_ROWS_PER_COEFFICIENT, _MAX_ADDED = 8, 200
# These bound the time. Benchmarks are no more accurate with more.
_SWEEPS, _TRIED_PER_SWEEP, _RUNGS_WITHOUT_GAIN = 8, 3, 4
_REVIEW_WORK = 2e9  # rows times columns squared, summed over the slots

Slot = tuple[int, ...]
Response = tuple[Array, Array]  # values, and their weights
Net = tuple[Array, Array, Array]


def _whitening(gram: Array, norms: Array) -> Array:
    """What makes orthonormal the remains of columns that began with these squared norms."""
    scale = 1 / np.sqrt(np.where(norms > 0, norms, np.inf))
    values, vectors = np.linalg.eigh(gram * np.outer(scale, scale))
    kept = values > 100 * NULL
    return np.asarray(vectors[:, kept] / np.sqrt(values[kept]) * scale[:, None])


def _square_sums(matrix: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->j", matrix, matrix))


class _Projection:
    """One response's weighted least-squares residual on a design.

    Rows of the design beyond the response's are those where the model must also predict.
    `within` takes out any absorbed levels, and `size` is the sample's size less their number.
    """

    def __init__(self, matrix: Array, response: Response, size: float, within: Solve) -> None:
        (y, weights), self._size, self._within = response, size, within
        n, self._roots = len(y), np.sqrt(weights)[:, None]
        self.root, weights = self._roots[:n, 0], weights[:n]
        centered = matrix - mean(matrix[:n], weights)
        centered[:, np.ptp(matrix[:n], axis=0) == 0] = 0
        net = within(centered) * self._roots
        whitening = _whitening(net[:n].T @ net[:n], weights @ centered[:n] ** 2)
        self._basis = np.vstack([self._roots.T / np.sqrt(weights.sum()), whitening.T @ net.T]).T
        y = np.pad(y - mean(y, weights), (0, len(matrix) - n))
        y = within(y[:, None])[:n, 0] * self.root
        self.residual = y - self._basis[:n] @ (y @ self._basis[:n])
        self._floor = 1e-14 * float(y @ y) + TINY  # an exact fit leaves this much rounding

    def net(self, matrix: Array) -> Net:
        """Weighted columns, their coordinates in the design, and what whitens the rest of them."""
        n, weighted = len(self.residual), self._within(matrix) * self._roots
        own, inside = weighted[:n], self._basis[:n].T @ weighted[:n]
        gram = own.T @ own
        norms = gram.diagonal() if self._within is np.asarray else self.root**2 @ matrix[:n] ** 2
        return weighted, inside, _whitening(gram - inside.T @ inside, norms)

    def _added(self, net: Net) -> Array:
        """Orthonormal columns for what they add to the design."""
        weighted, inside, whitening = net
        return np.asarray((whitening.T @ weighted.T - (inside @ whitening).T @ self._basis.T).T)

    def add(self, matrix: Array) -> None:
        added, n = self._added(self.net(matrix)), len(self.residual)
        self._basis = np.vstack([self._basis.T, added.T]).T
        self.residual = self.residual - added[:n] @ (self.residual @ added[:n])

    def bound(self, net: Net) -> float:
        """What `score` cannot exceed, at a fraction of its cost."""
        found = self.residual @ net[0][: len(self.residual)] @ net[2]
        before, df = self.residual @ self.residual + self._floor, len(found)
        ratio = before / max(before - found @ found, self._floor)
        return float(max(self._size - df, 0) * np.log(ratio) - _COST_PER_COEFFICIENT * df)

    def score(self, net: Net) -> float:
        """The likelihood-ratio statistic for adding these columns, less their cost."""
        added, n = self._added(net), len(self.residual)
        df, leverage = added.shape[1], _square_sums(added.T)
        left = (self.residual - added[:n] @ (self.residual @ added[:n])) ** 2
        before, after = self.residual @ self.residual + self._floor, left.sum() + self._floor
        # Columns that live where the noise is large gain more by chance, by about this factor.
        noise = leverage[:n] @ left / max(df, 1) / (after / n)
        free = max(self._size - self._basis.shape[1] - df, 0)
        gain = float(free * np.log(before / after) / max(noise, 1))
        if len(added) > n and leverage[:n].max() > _MAX_LEVERAGE:
            return -np.inf
        # Leverage sums to df in the model's own rows, and to the variance added in any others.
        return float(gain - _COST_PER_COEFFICIENT * df - max(leverage[n:].sum() - df, 0))


class Selector:
    """Chooses terms in the variables of `design`, net of its absorbed levels, for any response.

    The weights must add up to the effective sample size. `scales` are for the skewed variables.
    With rows `elsewhere`, at which the model must predict too, the search is more cautious, and a
    response's weights go on over those rows, to the same total again.
    """

    def __init__(
        self,
        design: Design,
        columns: Columns,
        weights: Array,
        variables: Sequence[Variable],
        *,
        scales: Mapping[int, Asinh | None] | None = None,
        elsewhere: Columns | None = None,
        effort: float = 1.0,
    ) -> None:
        rows = np.flatnonzero(weights > 0)
        most = (
            design.affordable(effort) if elsewhere is None else len(rows)
        )  # which are a subsample already
        at, self._weights = design.subsample(take(columns, rows), weights[rows], most)
        self._rows, self._factors = rows[at], self._weights / weights[rows[at]]
        self._columns = take(columns, self._rows)
        self._size, self._cautious = float(self._weights.sum()), elsewhere is not None
        self._every, cautious = self._columns, self._cautious
        if elsewhere is not None:
            self._every = [np.append(*pair) for pair in zip(self._columns, elsewhere, strict=True)]
        self.forms = {
            i: Forms(i, variables[i], x, self._weights, (scales or {}).get(i), cautious=cautious)
            for i in design.inputs
            if not variables[i].absorbed and np.ptp(x := self._columns[i]) > 0
        }
        self._absorber = Absorber(design.absorbed, self._every) if design.absorbed else None

    def _within(self, response: Response) -> tuple[float, Solve]:
        if self._absorber is None:
            return self._size, np.asarray
        own = response[1] * (np.arange(len(response[1])) < len(response[0]))
        return self._size - self._absorber.degrees(own), self._absorber.within(own)

    def _screen(self, fits: Sequence[_Projection], lines_entered: bool) -> dict[Slot, float]:
        """A rough chi-square for each slot, less its expectation."""
        scores: dict[Slot, float] = {}
        features = np.column_stack([p.features for p in self.forms.values()])
        starts = np.cumsum([0, *(p.features.shape[1] for p in self.forms.values())])[:-1]
        squares = features**2
        for fit in fits:
            e = fit.residual * fit.root
            for i, forms in self.forms.items():
                if forms.curved or not lines_entered:
                    sums, noise = np.bincount(forms.bins, e), np.bincount(forms.bins, e * e)
                    binned = (sums**2 / (noise + TINY)).sum() - np.count_nonzero(noise)
                    scores[i,] = scores.get((i,), 0) + binned
            pairs = ((features.T * e) @ features) ** 2 / ((squares.T * e**2) @ squares + TINY)
            best = np.maximum.reduceat(np.maximum.reduceat(pairs, starts), starts, axis=1)
            for (a, i), (b, j) in combinations(enumerate(self.forms), 2):
                scores[i, j] = scores.get((i, j), 0) + best[a, b] - 1
        return scores

    def _best(
        self, slot: Slot, fits: Sequence[_Projection], entry: float, room: float, lines: bool
    ) -> tuple[Block, ...]:
        """The best form of a slot, which may be none."""
        best: tuple[Block, ...] = ()
        top, misses = 0.0, 0
        first, *second = (self.forms[i] for i in slot)
        for blocks in first.surfaces(*second) if second else first.curves(lines):
            design = Design(blocks)
            if design.width > room or misses == _RUNGS_WITHOUT_GAIN:
                break
            matrix = design.matrix(self._every)
            nets = [(fit, fit.net(matrix)) for fit in fits]
            hopeful = sum(fit.bound(net) for fit, net in nets) > top
            score = sum(fit.score(net) for fit, net in nets) if hopeful else -np.inf
            # A form that spans no more than an earlier one must not win by rounding error.
            if score > top + 1e-6:
                best, top, misses = blocks, score, 0
            else:
                misses += 1
        return best if top > entry else ()

    def select(self, base: Design, responses: Sequence[Response]) -> Design:
        """Add terms to `base`, which has each input's straight line or else nothing."""
        if not self.forms:
            return base
        responses = [
            (y[self._rows], np.append(w[self._rows] * self._factors, w[len(y) :]))
            for y, w in responses
        ]
        lines, prepared = bool(base.width), [(each, *self._within(each)) for each in responses]
        chosen: dict[Slot, tuple[Block, ...]] = {}

        def design(without: Slot = ()) -> Design:
            return base.plus(b for slot in chosen if slot != without for b in chosen[slot])

        def project(design: Design) -> list[_Projection]:
            matrix = design.matrix(self._every)
            return [_Projection(matrix, *each) for each in prepared]

        def by_chance(slot: Slot) -> float:
            """About what the best of the slots like this one gains by chance."""
            return float(2 * np.log(len(self.forms) ** len(slot) / len(slot)))

        def choose(slot: Slot, fits: list[_Projection]) -> tuple[Block, ...]:
            entry = np.log(max(self._size, 2)) * (1 if self._cautious else 0.5) + by_chance(slot)
            room = min(self._size / _ROWS_PER_COEFFICIENT, _MAX_ADDED) - (
                design(slot).width - base.width
            )
            return self._best(slot, fits, entry, room, lines)

        def enter(slot: Slot) -> bool:
            if blocks := choose(slot, fits):
                chosen[slot], matrix = (
                    chosen.get(slot, ()) + blocks,
                    Design(blocks).matrix(self._every),
                )
                for fit in fits:
                    fit.add(matrix)
            return bool(blocks)

        fits = project(base)
        for _ in range(_SWEEPS):
            scores, entered = self._screen(fits, lines), False
            for size in (1, 2):
                open_slots = [slot for slot in scores if len(slot) == size and slot not in chosen]
                for slot in sorted(open_slots, key=lambda s: -scores[s])[:_TRIED_PER_SWEEP]:
                    entered |= scores[slot] > by_chance(slot) and enter(slot)
            if not entered:
                break
        # Slots that entered early were judged against noise that later ones have since removed.
        # A narrow design can afford to choose each again. In a wide one the first may only grow.
        if len(self._weights) * design().width ** 2 * len(chosen) > _REVIEW_WORK:
            for slot in list(chosen)[: 2 * _TRIED_PER_SWEEP]:
                enter(slot)
        elif len(chosen) > 1:
            for slot in list(chosen):
                chosen[slot] = choose(slot, project(design(slot)))
        return design()
