"""The classical splits that give the interaction of the treatment and the mediators its own rows.

Write Y(a, b) for the mean outcome under the treatment a, with the mediators as they are under b,
and Y(a, m) for that with the mediators fixed at m. The control is 0 and the treated level 1.
"""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from stmediation.data.sample import Sample
from stmediation.data.treatment import Level
from stmediation.effects.attribution import Decomposition
from stmediation.effects.functional import Contrasts, summed
from stmediation.effects.keys import INDIRECT, TOTAL, Key, Kind
from stmediation.effects.policies import Policy
from stmediation.effects.rules import read_rules
from stmediation.errors import MediationError, listing
from stmediation.structural.worlds import LawOf, ValueUnder, World


class Threefold(Contrasts):
    """The split of Winsborough and Dickinson (1971), from the control's point of view:

        endowments   = Y(0, 1) - Y(0, 0),
        coefficients = Y(1, 0) - Y(0, 0),
        interaction  = Y(1, 1) - Y(1, 0) - Y(0, 1) + Y(0, 0).

    The endowments are shared among the mediators as an indirect effect is.
    """

    def __init__(self, sample: Sample, attribution: str) -> None:
        pair = sample.pair
        twofold = Decomposition(sample, pair, pair.control, attribution)
        start, crossed, end = twofold.start, twofold.crossed, twofold.end
        rewarded = World(start.mediators, pair.treated)
        contrasts = {
            Key(Kind.ENDOWMENTS): twofold.by_key[INDIRECT],
            Key(Kind.COEFFICIENTS): {rewarded: 1, start: -1},
            Key(Kind.INTERACTION): {end: 1, rewarded: -1, crossed: -1, start: 1},
            TOTAL: twofold.by_key[TOTAL],
        }
        for key, contrast in twofold.by_key.items():
            if key.mediator is not None:
                contrasts[Key(Kind.ENDOWMENTS, key.mediator)] = contrast
        super().__init__(contrasts, twofold.shown)


class FourWay(Contrasts):
    """VanderWeele's (2014) split, with the mediators in `at` fixed at its values m:

        controlled_direct     = Y(1, m) - Y(0, m),
        reference_interaction = Y(1, 0) - Y(0, 0) - controlled_direct,
        mediated_interaction  = Y(1, 1) - Y(1, 0) - pure_indirect,
        pure_indirect         = Y(0, 1) - Y(0, 0).

    A mediator that `at` does not name follows the outcome's treatment, and its own parents.
    """

    def __init__(self, sample: Sample, at: Any) -> None:
        pair, graph = sample.pair, sample.graph
        named = _named_nodes(sample, at)
        self.fixed = Policy(sample, at, None, None)
        low, high = self.fixed.worlds.values()
        self.following = [graph.variables[node].name for node in graph.nodes if node not in named]

        def world(treatment: Level, mediators: Level) -> World:
            if treatment == mediators or not self.following:
                return World.of(mediators, len(graph.nodes), outcome=treatment)
            settings = [
                ValueUnder(mediators) if j in named else LawOf(treatment) for j in graph.nodes
            ]
            return World(tuple(settings), treatment)

        start, crossed = (world(pair.control, level) for level in pair.levels)
        direct, end = (world(pair.treated, level) for level in pair.levels)
        contrasts = {
            Key(Kind.CONTROLLED_DIRECT): summed((high, 1), (low, -1)),
            Key(Kind.REFERENCE_INTERACTION): summed((direct, 1), (start, -1), (high, -1), (low, 1)),
            Key(Kind.MEDIATED_INTERACTION): summed(
                (end, 1), (direct, -1), (crossed, -1), (start, 1)
            ),
            Key(Kind.PURE_INDIRECT): summed((crossed, 1), (start, -1)),
            TOTAL: summed((end, 1), (start, -1)),
        }
        super().__init__(contrasts, {"control": start, "crossed": crossed, "treated": end})


def _named_nodes(sample: Sample, at: Any) -> set[int]:
    if not isinstance(at, Mapping) or not at:
        raise MediationError(
            "at must be a dict of the values to fix the mediators at, such as {'educ': 12}; got "
            f"{at!r}. The mediators are {listing(sample.graph.node_by_name, 10)}."
        )
    rules = read_rules(sample, at, "at")
    if not all(pd.api.types.is_scalar(rule) for _, rule in rules.values()):
        raise MediationError(
            f"at must give each mediator one value; got {at!r}. Call four_way() once for each "
            "value, or intervene() for a rule."
        )
    return set(rules)
