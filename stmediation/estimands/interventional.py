"""Randomised interventional effects (VanderWeele, Vansteelandt and Robins, 2014).

G(b) is a draw of the named mediators M from their joint law under the level b, given the covariates
c alone. In Y(a, G(b)) all else follows the level a. With L for the other mediators, if they come
before M,

    E Y(a, G(b)) = E over c of the sum over l and m of  mu_a(l, m, c) P_a(l | c) P_b(m | c).

A unit's own value of M under b has the law of G(b). But it was made from the unit's ranks in M's
ancestors, and so is not independent of them. So the unit keeps that value as its draw, and the
unnamed ancestors, which are the confounders, are drawn again at new ranks. If there are none, the
effects are the natural ones through M.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, Self

from stmediation.checks.positivity import share_ruled_out
from stmediation.data.needs import Need
from stmediation.data.sample import Graph, Sample, group_sizes
from stmediation.data.treatment import Level
from stmediation.effects.estimator import Fit
from stmediation.effects.functional import ByGroup, Contrasts
from stmediation.effects.keys import DIRECT, INDIRECT, TOTAL
from stmediation.errors import MediationError, listing
from stmediation.estimands.base import Estimand, Plan, check_follows_dag
from stmediation.estimands.policy import read_rules
from stmediation.estimands.subgroups import BySubgroup
from stmediation.policy import Held
from stmediation.structural.worlds import (
    LawUnder,
    ValueUnder,
    World,
)
from stmediation.warning import OverlapWarning, share_matters

_RULED_OUT = 0.05  # of the units: fewer may be the far tails of a law that is fitted to few rows


@dataclass(frozen=True, eq=False)
class InterventionalEffects(Estimand):
    """The split of the effect by a joint draw of these mediators."""

    mediators: tuple[str, ...]

    method = "interventional"
    needs = (Need.TREATED_OUTCOME_MODEL, Need.SELECTION_ON_OBSERVABLES)
    if_repeated = "Name all the mediators in one call."

    @classmethod
    def of_names(cls, given: Any) -> Self:
        """The estimand for one name or a list of them, whose order does not matter."""
        is_list = isinstance(given, Iterable) and not isinstance(given, str | dict)
        names = list(given) if is_list else [given]
        if not names or not all(isinstance(name, str) for name in names):
            raise MediationError(
                "mediators must be a mediator's name, or a list of names such as ['educ', 'job']; "
                f"got {given!r}."
            )
        return cls(tuple(sorted(set(map(str, names)))))

    @classmethod
    def is_offered_by(cls, fit: Fit) -> bool:
        """Whether the fit has these effects, so that a note may point to them."""
        try:
            cls(mediators=()).check(fit)
        except MediationError:
            return False
        return True

    @property
    def heading(self) -> str:
        return "interventional effects"

    def _named(self, sample: Sample) -> list[int]:
        """The nodes that are drawn. A dummy stands for its whole set."""
        return sorted(read_rules(sample, dict.fromkeys(self.mediators, Held()), "interventional()"))

    def check(self, fit: Fit) -> None:
        try:
            super().check(fit)
        except MediationError as refusal:
            remedy = "For the effect through some of the mediators, use paths()."
            raise MediationError(f"{refusal} {remedy}") from None
        check_follows_dag(fit, self.method)
        if fit.options.trim:
            raise MediationError(
                "interventional() does not go with trim=, which picks units by their own "
                "mediators, while a draw is given the covariates alone. Leave out trim=, and drop "
                "any rows by their covariates before fitting."
            )

    def prepare(self, plan: Plan) -> Plan:
        """Refuse subgroups by a mediator or the outcome. The treatment's own groups are fine."""
        dataset = plan.analysis.dataset
        for step in plan.estimand.every(BySubgroup):
            for column in step.subgroups.columns:
                is_treatment = column.sources == [dataset.sample.treatment.name]
                if column.follows_treatment(dataset) and not is_treatment:
                    raise MediationError(
                        f"interventional() has no effects by {column.name!r}, which the treatment "
                        "changes, since a draw is given the covariates alone. Take subgroups by a "
                        "column that precedes the treatment."
                    )
        return plan

    def contrasts(self, view: Fit) -> ByGroup:
        sample = view.sample
        of_reference = cache(partial(_decomposition, sample, self._named(sample)))
        return {level: of_reference(own.reference) for level, own in view.estimator.split.items()}

    def warnings(self, plan: Plan) -> Iterator[OverlapWarning]:
        """The warning of draws that the confounders rule out, in the world that has the most."""
        fit, sample = plan.fit, plan.fit.sample
        nodes = self._named(sample)
        confounders = _confounders(sample.graph, nodes)
        if not confounders:
            return

        shares = {}
        for contrasts in fit.estimator.functional.parts.values():
            for world in dict.fromkeys(each.unlabelled for each in contrasts.visited):
                # Whatever is as impossible with the confounders drawn too is the fit's own overlap.
                settings = list(world.mediators)
                for node in confounders:
                    settings[node] = settings[nodes[0]]
                together = share_ruled_out(fit, World(tuple(settings), world.outcome), nodes)
                shares[world] = share_ruled_out(fit, world, nodes) - together

        world, share = max(shares.items(), key=lambda item: item[1])
        if share > _RULED_OUT:
            named, others = _names(sample, nodes), _names(sample, confounders)
            yield OverlapWarning(
                f"Poor overlap: drawing {listing(named)} apart from {listing(others)} gives "
                f"{share:.0%} of the units values that never occur together in "
                f"{sample.treatment.describe(world.outcome)}. There the models extrapolate.",
                f"Draw them together, with interventional({[*others, *named]}).",
                variables=[*named, *others],
                minor=not share_matters(share, group_sizes(sample)),
                share=share,
            )

    def notes(self, plan: Plan) -> Iterator[str]:
        sample = plan.fit.sample
        nodes = self._named(sample)
        named = ", ".join(_names(sample, nodes))
        others = ", ".join(_names(sample, [j for j in sample.graph.nodes if j not in nodes]))
        yield (
            f"The effects are interventional, with a random draw of {named} given the covariates "
            "alone. In indirect the treatment changes only the law of that draw, and in direct it "
            "changes all but that."
        )
        if others:
            yield f"Effects through {others} count as direct, unless they pass through {named}."
        if _confounders(sample.graph, nodes):
            yield "total is the sum of the two, and need not be the fit's total effect."

    def assumptions(self) -> Iterator[str]:
        yield (
            "The effects are causal only if, given the covariates, the treatment is unconfounded, "
            "and given their parents too, nothing unobserved drives both the drawn mediators and "
            "the outcome. Units need not keep their ranks."
        )


def _names(sample: Sample, nodes: Iterable[int]) -> list[str]:
    return [sample.graph.variables[node].name for node in nodes]


def _confounders(graph: Graph, named: list[int]) -> list[int]:
    """The ancestors of the named nodes that are not named themselves."""
    return sorted(graph.ancestors(*named) - set(named))


def _redrawn(graph: Graph, named: list[int]) -> tuple[int, ...]:
    """The nodes that need new ranks: the confounders, and the unnamed nodes that follow those."""
    redrawn = set(_confounders(graph, named))
    for node in graph.nodes:
        if node not in named and redrawn.intersection(graph.parents[node]):
            redrawn.add(node)
    return tuple(sorted(redrawn))


def _decomposition(sample: Sample, named: list[int], reference: Level) -> Contrasts:
    """The contrasts, treated minus control, when the `reference` level's outcome sees the draws."""
    graph, pair = sample.graph, sample.pair
    other, sign = pair.other(reference), pair.sign(reference)

    def world(a: Level, b: Level) -> World:
        """That of Y(a, G(b))."""
        settings = (ValueUnder(b) if node in named else LawUnder(a) for node in graph.nodes)
        return World(tuple(settings), a, redrawn=_redrawn(graph, named))

    start, crossed, end = world(reference, reference), world(reference, other), world(other, other)
    contrasts = {
        INDIRECT: {crossed: sign, start: -sign},
        DIRECT: {end: sign, crossed: -sign},
        TOTAL: {end: sign, start: -sign},
    }
    control, treated = (world(level, level) for level in pair.levels)
    return Contrasts(contrasts, {"control": control, "crossed": crossed, "treated": treated})
