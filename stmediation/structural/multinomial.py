"""The multinomial logit of an outcome whose labels have no order:

    P(label k | treatment, mediators, covariates)  proportional to  exp(index_k).

Under "auto" each index has the terms of the penalised regression. Else it has just those given.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from stmediation.arrays import MARGIN, Array, Columns
from stmediation.data import sharing
from stmediation.data.design import Absorbed, Block, Design, Indicators
from stmediation.data.sample import Sample
from stmediation.data.treatment import Level
from stmediation.data.variables import MOST_INDICATORS, Variables
from stmediation.regression.penalised.forms import pools, rows_of
from stmediation.regression.penalised.regression import Penalised
from stmediation.regression.penalised.responses import Frequencies
from stmediation.regression.penalised.surface import Surface
from stmediation.regression.penalised.terms import Form
from stmediation.structural.flexible import Flexible, Predict, outcome_form
from stmediation.structural.outcome_models import with_splines


def _in_every_index(block: Block, variables: Variables) -> Block:
    """Absorbed levels would move one label alone. So they are indicators, or enter by means."""
    if not isinstance(block, Absorbed) or block.thin:
        return block
    (index,) = block.inputs
    if block.levels <= MOST_INDICATORS:
        return Indicators(index, block.levels)
    return Absorbed(index, replace(variables[index], thin=True))


class Multinomial:
    """The model of all the groups, or of one `level` alone. `full` is its fit to the sample."""

    def __init__(self, sample: Sample, option: object, level: Level | None) -> None:
        self.sample = sample
        group, self._rows = sample.everyone, slice(None)
        if level is not None:
            group, self._rows = sharing.fitted_on(sample, level)
        self._codes, self._kish = group.y.astype(np.intp), group.kish

        design, data = (
            sharing.for_a_link(sample, sample.graph.outcome_design),
            rows_of(group, sample),
        )
        if option == "spline":
            design = with_splines(sample, level, design)
        form = Form(design, curved=False)
        if _is_flexible(sample, option):
            form = outcome_form(sample, design, data, level)
        blocks = [_in_every_index(block, sample.graph.variables) for block in form.design.blocks]
        form = replace(form, design=Design(tuple(blocks)))

        response = Frequencies.of_labels(len(sample.graph.outcome.labels))
        self._regression = Penalised(form, response, self._codes, data)
        self.full = self._regression.full
        self.design = design.plus(self._regression.terms)
        self.form = self._regression.describe("multinomial logit")

    def fit(self, weights: Array) -> Surface:
        """Return the fit under these weights of the sample's rows."""
        return self._regression.fit(self._codes, weights[self._rows] * self._kish)


def _is_flexible(sample: Sample, option: object) -> bool:
    return option == "auto" and not sample.graph.outcome.has_line


def multinomials(sample: Sample, option: object) -> dict[Level, Multinomial]:
    """Return each level's model, which may be one that they all share."""
    if _is_flexible(sample, option) and pools(sample, sample.graph.outcome_design):
        shared = Multinomial(sample, option, None)
        return sharing.by_level(sample, lambda _: shared)
    return sharing.by_level(sample, partial(Multinomial, sample, option))


def _of_label(surface: Surface, code: int, columns: Columns) -> Array:
    return np.asarray(surface(columns)[:, code])


class OneAgainstTheRest(Flexible):
    """One label's probability in a level's model, as the binary model that the checks look at."""

    def __init__(self, model: Multinomial, level: Level, code: int) -> None:
        self._model, self._code = model, code
        self.family, self.scale, self.source = "logit", 1.0, self
        self.design, self.form = model.design, model.form
        self.full = partial(_of_label, model.full, code)
        group, _ = sharing.fitted_on(model.sample, level)
        self.predicted = self.full(group.columns)[group.cell]

    def index(self, columns: Columns) -> Array:
        return np.asarray(special.logit(self.full(columns).clip(MARGIN, 1 - MARGIN)))

    def fit(self, weights: Array) -> tuple[Predict, tuple[str, ...]]:
        return partial(_of_label, self._model.fit(weights), self._code), ()
