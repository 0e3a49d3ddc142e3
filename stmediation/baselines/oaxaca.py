"""The twofold Oaxaca-Blinder decomposition, with the coefficients of the reference group."""

from collections.abc import Sequence

import numpy as np

from stmediation.arrays import Array, mean
from stmediation.data.design import Design
from stmediation.data.labels import Estimate, stack_effects, with_share
from stmediation.data.sample import Draw, Sample
from stmediation.regression.basis import Basis


class Oaxaca:
    """Covariates stay at the moving group's means, so their own gap is in no effect.

    The mediators then move to the other group's linear prediction at those means. Without
    covariates that is its plain mean, and this is the textbook decomposition.
    """

    def __init__(self, sample: Sample, sources: Sequence[int], reference: int | None) -> None:
        self._reference = reference
        self._sources, self._mediators = sources, len(sample.parents)
        self._design = Design.of(sample.predictors, sample.variables)
        covariates = Design.of(sample.covariates, sample.variables)
        self._matrices = [self._design.matrix(group.columns) for group in sample.groups]
        self._full, self._adjusting = (
            [Basis(design, g.columns, g.full.weight, sample.variables) for g in sample.groups]
            for design in (self._design, covariates)
        )
        # Each group's covariate basis, at the cells of both groups.
        self._at = [[b.coordinates(g.columns) for g in sample.groups] for b in self._adjusting]

    def _moved_means(self, source: int, draw: Draw, own: Array) -> Array:
        other = 1 - source
        basis, weights = self._adjusting[other], draw[other].weight
        wanted = mean(self._at[other][source], draw[source].weight)
        tilt = self._at[other][other] @ basis.solve(basis.pool(weights), wanted)
        moved: Array = (weights * tilt) @ self._matrices[other]
        fixed = self._design.spans[self._mediators - 1].stop
        moved[fixed:] = own[fixed:]
        return moved

    def __call__(self, draw: Draw) -> Estimate:
        lines = [
            basis.raw(basis.least_squares(w.y, w.weight))
            for basis, w in zip(self._full, draw, strict=True)
        ]
        effects = []
        for source in self._sources:
            own = mean(self._matrices[source], draw[source].weight)
            moved = self._moved_means(source, draw, own)
            reference = source if self._reference is None else self._reference
            steps = lines[reference][1] * (moved - own) * (-1 if source else 1)
            crossed = moved if reference == source else own
            parts = [steps[span].sum() for span in self._design.spans[: self._mediators]]
            direct = lines[1][0] - lines[0][0] + (lines[1][1] - lines[0][1]) @ crossed
            effects.append(stack_effects(steps.sum(), direct, parts))
        sizes = np.array([draw[source].weight.sum() for source in self._sources])
        return Estimate(with_share(mean(np.array(effects), sizes)))
