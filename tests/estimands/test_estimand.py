"""An estimand is a value, and a new one needs only its contrasts to work with all the others."""

import pickle
from dataclasses import dataclass

import pytest

import stmediation as stm
from stmediation.effects.functional import Contrasts
from stmediation.effects.keys import Key, Kind
from stmediation.estimands.base import Estimand
from stmediation.estimands.policy import PolicyEffects
from stmediation.estimands.ratios import Ratios
from stmediation.estimands.split import NaturalEffects
from stmediation.structural.worlds import ValueUnder, World
from tests.helpers import same, toy


@dataclass(frozen=True, eq=False)
class Alone(Estimand):
    """The effect if one mediator alone takes its treated value."""

    mediator: str

    method = "alone"

    def contrasts(self, view):
        graph, (control, treated) = view.sample.graph, view.sample.pair.levels
        node = graph.node_by_name[self.mediator]
        settings = tuple(ValueUnder(treated if j == node else control) for j in graph.nodes)
        moved, kept = World(settings, control), World.of(control, len(settings), outcome=control)
        effects = Contrasts({Key(Kind.INDIRECT, self.mediator): {moved: 1, kept: -1}})
        return dict.fromkeys(view.groups, effects)


def alone(estimates, mediator):
    return estimates._ask(Alone(mediator), None)


@pytest.fixture(scope="module")
def result():
    model = stm.Mediation("y ~ a | c", "m; k", toy(), outcome="ols", transport="shift")
    return model.fit(n_boot=0)


@pytest.mark.parametrize(
    "wrap",
    [lambda x: x, lambda x: x.by("site"), lambda x: x.compare("gaussian")],
    ids=["alone", "by", "compare"],
)
def test_a_new_estimand_chains_in_either_order(result, wrap):
    # The first mediator's part of the sequential split is its effect alone, by definition.
    expected = wrap(result).params.loc[["indirect[m]"]]
    same(wrap(alone(result, "m")).params, expected)
    same(alone(wrap(result), "m").params, expected)


def test_a_new_estimand_is_refused_beside_other_worlds(result):
    with pytest.raises(stm.MediationError, match=r"alone\(\) cannot follow paths\(\)"):
        alone(result.paths(), "m")
    with pytest.raises(stm.MediationError, match=r"paths\(\) cannot follow alone\(\)"):
        alone(result, "m").paths()


def test_estimands_are_equal_if_their_chains_and_arguments_are():
    def shifted(by, odds=False):
        policy = PolicyEffects({"m": lambda rows: rows["m"] + by}).after(NaturalEffects())
        return Ratios(odds).after(policy)

    assert shifted(1) == shifted(1)
    assert shifted(1) != shifted(2)
    assert shifted(1) != shifted(1, odds=True)
    assert pickle.loads(pickle.dumps(Alone("m"))) == Alone("m")
