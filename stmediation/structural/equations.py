"""A node's equation: its laws with their tuning settled, ready to be fitted under any weights."""

from collections.abc import Sequence
from dataclasses import dataclass

from stmediation.arrays import Array
from stmediation.data import sharing
from stmediation.data.design import Design
from stmediation.data.groups import Group
from stmediation.data.sample import Sample
from stmediation.data.treatment import Level
from stmediation.regression.penalised.forms import cells_of
from stmediation.regression.terms import Form
from stmediation.transport.laws.base import GroupModels, Law, NodeData


def node_data(
    sample: Sample, node: int, design: Design, form: Form, groups: Sequence[Group]
) -> list[NodeData]:
    """What a method needs to tune this node on each of these sets of rows."""
    treatment = sample.treatment.index if sample.sharing.together else None
    return [
        NodeData(node, design, form, cells_of(group, sample), group.counts, treatment)
        for group in groups
    ]


def fitted_rows(sample: Sample) -> list[Group]:
    """The rows of each model that is fitted."""
    return [sharing.fitted_on(sample, level)[0] for level in sharing.modelled(sample)]


def cell_weights(sample: Sample, groups: Sequence[Group], weights: Array) -> list[Array]:
    """From weights of the sample's rows, those of each model's cells, as effective rows."""
    spans = [sharing.fitted_on(sample, level)[1] for level in sharing.modelled(sample)]
    pairs = zip(groups, spans, strict=True)
    return [group.pool(weights[span]) * group.kish for group, span in pairs]


@dataclass(frozen=True)
class Equation:
    """`models` has one law for each model that is fitted, which may serve several levels."""

    sample: Sample
    models: GroupModels

    def fit(self, weights: Sequence[Array]) -> dict[Level, Law]:
        """Each level's law, under these weights of each model's cells."""
        laws = dict(zip(sharing.modelled(self.sample), self.models.fit(weights), strict=True))
        return sharing.by_level(self.sample, laws.__getitem__)
