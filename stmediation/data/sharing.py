"""Which rows each level's models are fitted to, and the terms that this calls for.

A named model, such as "ols", is fitted in each group alone. Under fixed effects, a dose or shared
slopes it is one model of all the rows, with the treatment as a regressor. A group that is imputed
fits no model at all. These functions hide the difference.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from stmediation.data.design import Block, Design, TreatmentInteraction
from stmediation.data.groups import Group
from stmediation.data.products import products, without_products
from stmediation.data.sample import Sample
from stmediation.data.treatment import Level

Model = TypeVar("Model")


def fitted_on(sample: Sample, level: Level) -> tuple[Group, slice]:
    """The rows that a level's models are fitted to, and where they are in the sample."""
    if sample.sharing.together:
        return sample.everyone, slice(None)
    return sample.groups[level], sample.rows[level]


def own_rows(sample: Sample, level: Level) -> slice:
    """Where a level's own rows are, among those that its models are fitted to."""
    return sample.rows[sample.treatment.group_of(level)] if sample.sharing.together else slice(None)


def fitted_groups(sample: Sample, level: Level) -> list[Level]:
    """The groups whose rows a level's models are fitted to."""
    return list(sample.groups) if sample.sharing.together else [level]


def modelled(sample: Sample) -> list[Level]:
    """One level for each model that is fitted."""
    return sample.fitted[:1] if sample.sharing.together else sample.fitted


def by_level(sample: Sample, build: Callable[[Level], Model]) -> dict[Level, Model]:
    """A model for each level. One that the groups share is built once."""
    if sample.sharing.together:
        return dict.fromkeys(sample.treatment.levels, build(modelled(sample)[0]))
    return {level: build(level) for level in modelled(sample)}


def with_sharing(sample: Sample, **changes: bool | str | None) -> Sample:
    """The same sample, for a model that has its own rule for what the groups share."""
    return replace(sample, sharing=replace(sample.sharing, **changes))  # type: ignore[arg-type]


def completed(sample: Sample, design: Design) -> Design:
    """A design as it is fitted: with the terms of any moderators, and any that sharing needs."""
    design = _for_the_groups(sample, without_products(design))
    return design.plus(block for block in products(sample, design) if block.width)


def _for_the_groups(sample: Sample, design: Design) -> Design:
    """If the groups share a design, it gains all that this needs.

    That is the fixed effects, the treatment, and its product with each regressor that varies in
    both groups. So all but the fixed effects may still differ between the groups.
    """
    if not sample.sharing.together:  # a group that is fitted alone has its own fixed effects
        missing = [i for i in sample.graph.fixed if i not in design.inputs]
        return design.plus(Design.of(missing, sample.graph.variables).blocks) if missing else design
    variables, common = sample.graph.variables, [sample.treatment.index, *sample.graph.fixed]

    if sample.treatment.varying or sample.sharing.slopes == "shared":  # no products are implied
        missing = [i for i in common if i not in design.inputs]
        return design.plus(Design.of(missing, variables).blocks)

    own = [b for b in design.blocks if b.written or not set(common) & set(b.inputs)]
    by_group = [each for block in own if block.width for each in _interactions(sample, block)]
    return Design((*own, *by_group)).plus(Design.of(common, variables).blocks)


def for_a_link(sample: Sample, design: Design) -> Design:
    """A completed design, for a model such as a logit, which cannot absorb thin levels."""
    return design.plus(sample.graph.link_terms) if sample.graph.link_terms else design


def _interactions(sample: Sample, block: Block) -> list[Block]:
    """For each treated group, its indicator times the columns that vary in it and the control."""
    control, *treated = (
        block.matrix(Design((block,)).distinct(group.columns)[0])
        for group in sample.groups.values()
    )
    centres, interactions = control.mean(axis=0), list[Block]()
    for code, matrix in enumerate(treated, 1):
        varying = np.flatnonzero(np.minimum(np.ptp(control, axis=0), np.ptp(matrix, axis=0)))
        if len(varying):
            interactions.append(
                TreatmentInteraction(sample.treatment.index, code, block, varying, centres[varying])
            )
    return interactions


def linear_design(sample: Sample, inputs: Iterable[int]) -> Design:
    """The completed design with each of these variables entered once."""
    return completed(sample, Design.of(inputs, sample.graph.variables))
