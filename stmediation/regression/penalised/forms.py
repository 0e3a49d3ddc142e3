"""From a sample and one of its designs to what the regression needs."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from stmediation.arrays import take
from stmediation.data import sharing
from stmediation.data.design import Design, Switched
from stmediation.data.groups import Group
from stmediation.data.sample import Sample
from stmediation.regression.penalised.observations import Observations
from stmediation.regression.penalised.terms import Form, Term


def pools(sample: Sample, design: Design) -> bool:
    """Whether an "auto" model is fitted to all the groups together.

    Hundreds of labels have no columns that could differ by group, so with those each group is
    fitted alone, unless it cannot be.
    """
    return sample.sharing.together or not (sample.sharing.slopes == "separate" or design.absorbed)


def form_of(sample: Sample, design: Design, *, curved: bool = True) -> Form:
    """The form of an "auto" model with the variables of this design, or with just its terms.

    Slopes differ freely between the groups if the terms are fixed, or if that was asked for.
    """
    curved = curved and not design.written
    if not pools(sample, design):
        return Form(design, None, curved)
    if curved and sample.sharing.slopes != "separate":
        design = Design(tuple(block for block in design.blocks if not isinstance(block, Switched)))
        design = sharing.completed(sharing.with_sharing(sample, slopes="shared"), design)
    elif not sample.sharing.together:
        design = sharing.completed(sharing.with_sharing(sample, inseparable=True), design)
    return Form(design, sample.treatment.index, curved, differing=sample.sharing.slopes != "shared")


def balanced(form: Form, terms: Callable[[], tuple[Term, ...]], sample: Sample) -> Form:
    """With these balancing terms, if the form lets the groups differ."""
    has_groups = form.treatment is not None and len(sample.groups) > 1
    wanted = has_groups and form.curved and form.differing
    return replace(form, balancing=terms()) if wanted else form


def cells_of(rows: Group, sample: Sample) -> Observations:
    """One observation for each cell."""
    weights = rows.weights * rows.kish
    return Observations.of_cells(
        rows.columns, sample.graph.variables, rows.cell, weights, rows.clusters
    )


def rows_of(rows: Group, sample: Sample) -> Observations:
    """One for each row. Copies of a unit are a cluster, or their noise would pass for a curve."""
    clusters = rows.cell if rows.clusters is None and rows.copies else rows.clusters
    columns, each = take(rows.columns, rows.cell), np.arange(len(rows.cell))
    return Observations.of_cells(
        columns, sample.graph.variables, each, rows.weights * rows.kish, clusters
    )
