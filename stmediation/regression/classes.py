"""Class probabilities by a multinomial logit, with the solver that suits its size.

    P(class k | x)  proportional to  exp(index_k(x)).

With few classes it is the penalised regression. With many it is fitted by iterative scaling.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from stmediation.arrays import Array, Columns, expand
from stmediation.data.design import Design
from stmediation.regression.absorb import with_means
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
        """Return the probabilities (points, classes), and each row's point (None: its own)."""

    def __call__(self, columns: Columns) -> Array:
        """Return the probabilities: (rows, classes)."""


class Classifier(Protocol):
    """A model of classes on fixed rows."""

    design: Design  # the linear model, with the other terms that matter

    @property
    def full(self) -> Probabilities:
        """The fit to the weights that it was made with."""

    def fit(self, weights: Array) -> Probabilities:
        """Return the fit under other weights of the same rows."""


@dataclass(frozen=True)
class Logit:
    """The probabilities of a penalised regression, with exact zeros for what is ruled out."""

    surface: Surface

    def evaluate(self, columns: Columns) -> tuple[Array, Array | None]:
        shares, point = self.surface.evaluate(columns)
        return np.where(shares < _NEVER, 0, shares).T, point

    def __call__(self, columns: Columns) -> Array:
        return expand(*self.evaluate(columns))


class FewClasses:
    """The penalised regression as a classifier. `allowed` is as for `Frequencies`."""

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
        self._codes = codes
        self._regression = Penalised(form, response, codes, data, ruling=ruling, effort=FOR_A_LAW)
        self.full = Logit(self._regression.full)
        self.design = form.design.plus(self._regression.terms)

    def fit(self, weights: Array) -> Logit:
        return Logit(self._regression.fit(self._codes, weights))


def too_many(design: Design, classes: int) -> bool:
    """Return whether these classes are beyond Newton's method, whose levels move only one index."""
    absorbs = any(not block.thin for block in design.absorbed)
    coefficients = (design.width + 1) * classes
    return classes > 2 and (absorbs or coefficients > _MOST_FOR_NEWTON)


def many_classes(design: Design, codes: Array, classes: int, data: Observations) -> ManyClasses:
    """Return the fit by iterative scaling, with small splines unless the terms were written."""
    if not design.written:
        per_class = data.weights.sum() / classes
        design = design.plus(curves(design, data.columns, data.weights, per_class))
    design = with_means(design, data.columns, data.weights)
    return ManyClasses(design, data.columns, codes, classes, data.weights, data.variables)


def classifier(design: Design, codes: Array, classes: int, data: Observations) -> Classifier:
    """Return a multinomial logit of the observations' `codes`, which are below `classes`."""
    if too_many(design, classes):
        return many_classes(design, codes, classes, data)
    return FewClasses(Form(design), codes, classes, data)
