"""The classical splits that give the interaction of the treatment and the mediators its own rows.

Write Y(a, b) for the mean outcome under the treatment a, with the mediators as they are under b,
and Y(a, m) for that with the mediators fixed at m. The control is 0 and the treated level 1.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import pandas as pd

from stmediation.data.needs import Need
from stmediation.data.sample import Sample
from stmediation.data.treatment import Level
from stmediation.effects.attribution import Decomposition
from stmediation.effects.estimator import Fit
from stmediation.effects.functional import ByGroup, Contrasts, summed
from stmediation.effects.keys import INDIRECT, TOTAL, Key, Kind
from stmediation.errors import MediationError, listing
from stmediation.estimands.base import (
    Aspect,
    Estimand,
    Plan,
    check_follows_dag,
    definition_of_effects,
)
from stmediation.estimands.interventional import InterventionalEffects
from stmediation.estimands.policy import PolicyContrasts, PolicyEffects, read_rules
from stmediation.structural.worlds import LawUnder, ValueUnder, World
from stmediation.warning import MediationWarning


@dataclass(frozen=True, eq=False)
class Threefold(Estimand):
    """The split of Winsborough and Dickinson (1971), from the control's point of view:

        endowments   = Y(0, 1) - Y(0, 0),
        coefficients = Y(1, 0) - Y(0, 0),
        interaction  = Y(1, 1) - Y(1, 0) - Y(0, 1) + Y(0, 0).

    The endowments are shared among the mediators as an indirect effect is.
    """

    method = "threefold"
    needs = (Need.TREATED_OUTCOME_MODEL,)

    @property
    def heading(self) -> str:
        return "threefold decomposition"

    def contrasts(self, view: Fit) -> ByGroup:
        pair = view.sample.pair
        twofold = Decomposition(view.sample, pair, pair.control, view.options.attribution)
        y00, y01, y11 = twofold.start, twofold.crossed, twofold.end
        y10 = World(y00.mediators, pair.treated)
        contrasts = {
            Key(Kind.ENDOWMENTS): twofold.by_key[INDIRECT],
            Key(Kind.COEFFICIENTS): {y10: 1, y00: -1},
            Key(Kind.INTERACTION): {y11: 1, y10: -1, y01: -1, y00: 1},
            TOTAL: twofold.by_key[TOTAL],
        }
        for key, contrast in twofold.by_key.items():
            if key.mediator is not None:
                contrasts[Key(Kind.ENDOWMENTS, key.mediator)] = contrast
        return dict.fromkeys(view.estimator.split, Contrasts(contrasts, twofold.shown))

    def definition(self, fit: Fit) -> Iterator[str]:
        yield definition_of_effects(fit, with_reference=False)

    def notes(self, plan: Plan) -> Iterator[str]:
        yield (
            "endowments is the effect of the treated level's mediators in the control's outcome "
            "model, and coefficients that of its outcome model at the control's mediators. "
            "interaction is what the two give together beyond that."
        )


@dataclass(frozen=True, eq=False)
class FourWay(Estimand):
    """VanderWeele's (2014) split, with the mediators in `at` fixed at its values m:

        controlled_direct     = Y(1, m) - Y(0, m),
        reference_interaction = Y(1, 0) - Y(0, 0) - controlled_direct,
        mediated_interaction  = Y(1, 1) - Y(1, 0) - pure_indirect,
        pure_indirect         = Y(0, 1) - Y(0, 0).

    A mediator that `at` does not name follows the outcome's treatment, and its own parents.
    """

    at: Any

    method = "four_way"
    needs = (Need.TREATED_OUTCOME_MODEL,)
    excludes: ClassVar = {
        **Estimand.excludes,
        Aspect.SCALE: "The four parts are differences. Divide them by a mean for excess risks.",
    }

    @property
    def heading(self) -> str:
        return "four-way decomposition"

    def contrasts(self, view: Fit) -> ByGroup:
        pair, nodes, free = view.sample.pair, view.sample.graph.nodes, self._free(view.sample)
        y0m, y1m = PolicyContrasts(view.sample, self.at, None, None).worlds.values()
        if free:
            check_follows_dag(view, "With only some mediators in at, four_way")

        def world(treatment: Level, mediators: Level) -> World:
            if treatment == mediators or not free:
                return World.of(mediators, len(nodes), outcome=treatment)
            settings = [LawUnder(treatment) if j in free else ValueUnder(mediators) for j in nodes]
            return World(tuple(settings), treatment)

        y00, y01 = (world(pair.control, level) for level in pair.levels)
        y10, y11 = (world(pair.treated, level) for level in pair.levels)
        contrasts = {
            Key(Kind.CONTROLLED_DIRECT): summed((y1m, 1), (y0m, -1)),
            Key(Kind.REFERENCE_INTERACTION): summed((y10, 1), (y00, -1), (y1m, -1), (y0m, 1)),
            Key(Kind.MEDIATED_INTERACTION): summed((y11, 1), (y10, -1), (y01, -1), (y00, 1)),
            Key(Kind.PURE_INDIRECT): summed((y01, 1), (y00, -1)),
            TOTAL: summed((y11, 1), (y00, -1)),
        }
        shown = {"control": y00, "crossed": y01, "treated": y11}
        return dict.fromkeys(view.estimator.split, Contrasts(contrasts, shown))

    def _free(self, sample: Sample) -> list[int]:
        """The mediators that `at` does not name."""
        if not isinstance(self.at, Mapping) or not self.at:
            raise MediationError(
                "at must be a dict of the values to fix the mediators at, such as {'educ': 12}; "
                f"got {self.at!r}. The mediators are {listing(sample.graph.node_by_name, 10)}."
            )
        rules = read_rules(sample, self.at, "at")
        if not all(pd.api.types.is_scalar(rule) for _, rule in rules.values()):
            raise MediationError(
                f"at must give each mediator one value; got {self.at!r}. Call four_way() once for "
                "each value, or intervene() for a rule."
            )
        return [node for node in sample.graph.nodes if node not in rules]

    def warnings(self, plan: Plan) -> Iterable[MediationWarning]:
        return PolicyEffects(self.at).warnings(plan)

    def definition(self, fit: Fit) -> Iterator[str]:
        yield definition_of_effects(fit, with_reference=False)

    def notes(self, plan: Plan) -> Iterator[str]:
        sample = plan.fit.sample
        rules = PolicyContrasts(sample, self.at, None, None).in_words[sample.pair.control]
        yield f"In the controlled direct effect {'; '.join(rules)}."
        if free := [sample.graph.variables[node].name for node in self._free(sample)]:
            note = (
                f"Effects through {listing(free)} alone count as direct, since at does not "
                "name them. The other three parts then rest on units keeping their ranks."
            )
            if InterventionalEffects.is_offered_by(plan.fit):
                note += " For a split that does not, see interventional()."
            yield note
