"""Class probabilities by a multinomial logit, with the solver that suits its size."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from stmediation.arrays import Array, Columns
from stmediation.data.design import Design
from stmediation.regression.absorb import with_means
from stmediation.regression.basis import expand
from stmediation.regression.loglinear import ManyClasses, curves
from stmediation.regression.penalised.effort import FOR_A_LAW
from stmediation.regression.penalised.observations import Observations
from stmediation.regression.penalised.regression import Penalised
from stmediation.regression.penalised.responses import Frequencies
from stmediation.regression.penalised.surface import Surface
from stmediation.regression.penalised.terms import Form

# Classes times columns of the linear model. The time of Newton's method grows with their square.
_MOST_FOR_NEWTON = 300
_NEVER = 1e-15  # a probability this small is that of a class which is ruled out


class Probabilities(Protocol):
    """Fitted class probabilities. A class that the fit never saw has probability zero."""

    def evaluate(self, columns: Columns) -> tuple[Array, Array | None]:
        """Probabilities at some distinct points, and each row's point (None: its own)."""

    def __call__(self, columns: Columns) -> Array:
        """The probabilities, (rows, classes)."""


class Classifier(Protocol):
    """Classes on fixed rows: `full` is the fit to the weights given, and `fit` refits it."""

    design: Design  # the linear model, with the other terms that matter

    @property
    def full(self) -> Probabilities: ...

    def fit(self, weights: Array) -> Probabilities: ...


@dataclass(frozen=True)
class Logit:
    surface: Surface

    def evaluate(self, columns: Columns) -> tuple[Array, Array | None]:
        shares, at = self.surface.evaluate(columns)
        return np.where(shares < _NEVER, 0, shares).T, at

    def __call__(self, columns: Columns) -> Array:
        return expand(*self.evaluate(columns))


class FewClasses:
    """The penalised regression, with one index for each class. Two classes need only one."""

    def __init__(
        self,
        form: Form,
        codes: Array,
        classes: int,
        data: Observations,
        allowed: Callable[[Columns], Array] | None = None,
    ) -> None:
        response = Frequencies.of_labels(classes, allowed)
        ruling = form.design.inputs if allowed else ()
        self._codes, self._regression = (
            codes,
            Penalised(form, response, codes, data, ruling=ruling, effort=FOR_A_LAW),
        )
        self.full = Logit(self._regression.full)
        self.design = form.design.plus(self._regression.terms)

    def fit(self, weights: Array) -> Logit:
        return Logit(self._regression.fit(self._codes, weights))


def too_many(design: Design, classes: int) -> bool:
    """Whether these classes are beyond Newton's method, which absorbs levels in one index only."""
    absorbs = any(not block.thin for block in design.absorbed)
    return classes > 2 and (absorbs or (design.width + 1) * classes > _MOST_FOR_NEWTON)


def many_classes(design: Design, codes: Array, classes: int, data: Observations) -> ManyClasses:
    """Iterative scaling, with a small spline in each number unless the terms were written."""
    columns, weights = data.columns, data.weights
    if not design.written:
        design = design.plus(curves(design, columns, weights, weights.sum() / classes))
    design = with_means(design, columns, weights)
    return ManyClasses(design, columns, codes, classes, weights, data.variables)


def classifier(design: Design, codes: Array, classes: int, data: Observations) -> Classifier:
    if too_many(design, classes):
        return many_classes(design, codes, classes, data)
    return FewClasses(Form(design), codes, classes, data)
