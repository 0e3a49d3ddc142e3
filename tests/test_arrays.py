"""The quicker searches and the recurring columns, against NumPy's plain ones."""

import pickle

import numpy as np
import pandas as pd
import pytest

import stmediation as stm
from stmediation.arrays import Recurring, take
from stmediation.searching import Intervals, edges_passed, interpolated
from tests.helpers import point


@pytest.mark.parametrize("edges", [5, 80, 500])
@pytest.mark.parametrize("side", ["left", "right"])
def test_edges_are_passed_as_in_a_search(edges, side):
    rng = np.random.default_rng(0)
    cuts = np.sort(rng.integers(-300, 300, edges)) / 2
    x = np.append(rng.integers(-700, 700, 2000) / 4, [-1e300, 1e300])

    assert np.array_equal(edges_passed(cuts, x, side), cuts.searchsorted(x, side))
    for each in (cuts, cuts + 0.1, np.append(-np.inf, cuts)):
        assert np.array_equal(Intervals(each)(x), each.searchsorted(x))


def test_interpolation_in_sorted_order_keeps_each_values_place():
    rng = np.random.default_rng(1)
    x, knots, values = rng.normal(size=(2, 500)), np.linspace(-2, 2, 50), rng.normal(size=50)
    assert np.array_equal(interpolated(x, knots, values), np.interp(x, knots, values))


def test_recurring_columns_know_their_rows_and_what_was_replaced():
    x, a = np.arange(10.0), np.zeros(10)
    drawn = take(take(Recurring.of([x, a]), slice(2, 9)), np.array([4, 0, 0]))
    moved = drawn.copy()
    moved[0] = moved[0] + 1
    moved = pickle.loads(pickle.dumps(take(moved, np.array([True, False, True]))))
    treated = moved.recoded(1, "treated", np.ones_like)

    assert drawn.select(x).tolist() == drawn[0].tolist() == [6, 2, 2]
    assert drawn.unchanged([0, 1])
    assert (treated.unchanged([0]), treated.unchanged([1])) == (False, True)
    assert treated.select(treated.source.columns[1]).tolist() == treated[1].tolist() == [1, 1]
    assert moved.source.columns[1].tolist() == a.tolist()


def large(n=4000):
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"a": np.arange(n) % 2, "c": rng.normal(size=n), "z": rng.normal(size=n)})
    data["b"] = 1 * (rng.random(n) < 0.4 + 0.1 * data.a)
    return data.assign(y=data.b * data.c + np.sin(2 * data.z) + data.c**2 + rng.normal(size=n))


def test_a_unit_that_does_not_move_has_an_effect_of_exactly_zero():
    data = large()
    result = point(data, "y ~ a | c + z", "b")
    stays = result.counterfactuals.b == data.b[result.counterfactuals.index]
    assert (result.unit_effects.indirect[stays] == 0).all()
    assert (result.unit_effects.indirect[~stays] != 0).all()


def test_single_precision_leaves_an_effect_that_the_model_rules_out_at_zero():
    """With shared slopes in least squares, the treatment and the mediators cannot interact."""
    model = stm.Mediation("y ~ a | c + z", "b", large(), slopes="shared")
    result = model.fit(n_boot=4, rng=0)
    assert result._analysis.fit.estimator.outcome_models[0]._regression._can_be_rough
    assert result.threefold().draws["interaction"].abs().max() < 1e-13
