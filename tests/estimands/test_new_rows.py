"""New rows: each stands alone, and none is misread."""

import numpy as np
import pandas as pd
import pytest

import stmediation as stm
from tests.helpers import point, same, toy, warns


@pytest.mark.parametrize("method", ["auto", "kernel", "simplex", "ot"])
@pytest.mark.parametrize("dag", ["k ~ m; g ~ m", "g ~ k"])
def test_a_rows_result_does_not_depend_on_its_batch(data, dag, method):
    result = point(data, dag=dag, transport=method)
    new = pd.concat([data.head(20), toy(40, 1)], ignore_index=True).assign(a=0)
    together, effects = result.transform(new), result.predict(new)
    for row in range(0, 60, 7):
        alone = new.iloc[[row]].reset_index(drop=True)
        assert result.transform(alone).iloc[0].tolist() == pytest.approx(
            together.iloc[row].tolist()
        )
        same(result.predict(alone).iloc[0], effects.iloc[row])


def test_new_rows_that_differ_still_take_the_other_groups_law():
    result, new = point(toy(4000)), toy(20_000, 1)
    moved, target = result.transform(new), new[new.a == 1]
    assert moved.k.mean() == pytest.approx(target.k.mean(), abs=0.15)  # three standard errors
    assert (moved.g == "red").mean() == pytest.approx((target.g == "red").mean(), abs=0.035)


@pytest.mark.parametrize("method", ["auto", "kernel", "quantreg"])
@pytest.mark.parametrize("side", [-1, 1])
def test_a_value_beyond_the_range_moves_as_the_last_one_inside_does(data, method, side):
    result, control = point(data, dag="m", transport=method), data[data.a == 0]
    last = (side * control.m).idxmax()
    with warns(stm.OverlapWarning, ["m"], share=1, match=rf" {10 * side}\b"):
        moved = result.transform(pd.DataFrame({"m": [10.0 * side]})).m[0]
    same(moved - 10 * side, result.counterfactuals.m[last] - control.m[last], 0.02)


def test_an_unseen_value_of_a_binary_mediator_is_refused(data):
    with pytest.raises(stm.MediationError, match=r"'b' has the value 0.5 in the new rows"):
        point(data, dag="b").predict(pd.DataFrame({"b": np.array([0, 0.5])}))


def test_new_rows_of_one_tie_get_its_mean_effect():
    """Two in seven of the controls without m gain it, and each of those gains 1: 0.2 in all."""
    rng = np.random.default_rng(0)
    a = np.arange(2000) % 2
    m = 1 * (np.arange(2000) // 2 % 10 < 3 + 2 * a)
    result = point(pd.DataFrame({"a": a, "m": m, "y": m + 0.01 * rng.normal(size=2000)}), dag="m")
    same(result.predict({"m": [0, 1]}).indirect, [2 / 7, 0], 0.01)


def test_a_heap_keeps_its_effects_under_rounding_error(data):
    result = point(data, dag="k; b")
    nudged = data.assign(k=data.k + 1e-7, b=data.b - 1e-7)
    same(result.predict(nudged), result.predict(data))
