"""From a `Sample` to the two inputs of a penalised regression: its `Form` and its `Observations`.

The form says which terms the regression may take, and whether it pools the treatment groups. By
default it pools them, and shrinks their differences toward zero. The observations are the rows or
their cells, with weights that add up to Kish's effective sample size, so that the prior is weighed
against the information that the rows really have.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from stmediation.data import sharing
from stmediation.data.model_matrix import ModelMatrix, TreatmentInteraction
from stmediation.data.sample import Group, Sample, evidence_clusters
from stmediation.regression.observations import Observations
from stmediation.regression.terms import Form, Term


def pools(sample: Sample, model_matrix: ModelMatrix) -> bool:
    """Return whether an "auto" model is fitted to all the groups together.

    A variable with hundreds of labels is absorbed, and has no columns to interact with the
    treatment. With one, each group is fitted separately, unless fixed effects or ``slopes`` forbid
    that.
    """
    if sample.sharing.together:
        return True
    return sample.sharing.slopes != "separate" and not model_matrix.absorbed


def form_of(sample: Sample, model_matrix: ModelMatrix, *, curved: bool = True) -> Form:
    """Return the form of an "auto" model: these terms, and if `curved`, any curves and products.

    The groups' slopes differ without shrinkage if the terms are fixed, or under
    ``slopes="separate"``.
    """
    curved = curved and not model_matrix.written
    if not pools(sample, model_matrix):
        used_at = cells_of(sample.everyone, sample) if sample.sharing.imputed else None
        return Form(model_matrix, None, curved, used_at=used_at)

    slopes = sample.sharing.slopes
    if curved and slopes != "separate":
        # The regression adds the products with the treatment itself, and shrinks them.
        shared = ModelMatrix(
            tuple(
                block
                for block in model_matrix.blocks
                if not isinstance(block, TreatmentInteraction)
            )
        )
        model_matrix = sharing.completed(sharing.with_sharing(sample, slopes="shared"), shared)
    elif not sample.sharing.together:
        model_matrix = sharing.completed(
            sharing.with_sharing(sample, inseparable=True), model_matrix
        )
    treatment = sample.treatment.index
    form = Form(model_matrix, treatment, curved, differing=slopes != "shared")
    if not sample.sharing.self_selected:
        return form
    derived = [each.index for each in sample.graph.derived if treatment in each.sources]
    return replace(form, mean_only=frozenset([treatment, *derived]))


def balanced(form: Form, terms: Callable[[], tuple[Term, ...]], sample: Sample) -> Form:
    """Return the form with the balancing `terms`, if it is curved and its groups' slopes differ."""
    has_groups = form.treatment is not None and len(sample.groups) > 1
    if has_groups and form.curved and form.differing:
        return replace(form, balancing=terms())
    return form


def cells_of(rows: Group, sample: Sample) -> Observations:
    """Return one observation for each cell of these rows."""
    weights = rows.weights * rows.kish
    variables = sample.graph.variables
    clusters = evidence_clusters(rows, sample)
    return Observations.of_cells(rows.columns, variables, rows.cell, weights, clusters)


def rows_of(rows: Group, sample: Sample) -> Observations:
    """Return one observation for each row."""
    columns = rows.by_row()
    own_cell = np.arange(len(rows.cell))
    weights = rows.weights * rows.kish
    clusters = evidence_clusters(rows, sample)
    return Observations.of_cells(columns, sample.graph.variables, own_cell, weights, clusters)
