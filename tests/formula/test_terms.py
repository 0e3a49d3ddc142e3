"""Written terms. The reference is patsy."""

import numpy as np
import patsy
import pytest

import stmediation as stm
from tests.helpers import ignoring, point, same, warns


def indirect_by_patsy(terms, data, result):
    design, control = patsy.dmatrix(terms, data), data[data.a == 0]
    own, moved = (
        patsy.build_design_matrices([design.design_info], rows)[0]
        for rows in (control, control.assign(**result.counterfactuals))
    )
    return np.asarray(moved - own) @ np.linalg.lstsq(own, control.y, rcond=1e-10)[0]


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("Q('m') + k * g", None),
        ("m + k + C(g, Treatment('red'))", None),
        ("m + k + C(g, Treatment(reference='green')):m", None),
        ("center(m) + I(center(m) ** 2) + k + g", None),
        ("standardize(m):standardize(k) + g", None),
        ("bs(m, df=5) + k + g", None),
        ("cr(m, df=4) + k + g", None),
        ("m + I(m^2) + k + factor(g)", "m + I(m**2) + k + C(g)"),
        ("m + log(k + 1) + g", "m + np.log(k + 1) + g"),
    ],
)
def test_terms_match_patsy_at_transported_values(data, ours, theirs):
    with ignoring(stm.OutcomeModelWarning):
        result = point(data, dag=f"k ~ m; g ~ m; y ~ {ours}")
    same(result.unit_effects.indirect, indirect_by_patsy(theirs or ours, data, result), 1e-6)


def test_splines_extend_beyond_their_knots(data):
    # A cubic spline holds a cubic exactly, so its extension is that cubic.
    data["y"] = data.m**3 + data.a
    result = point(data, dag="y ~ bs(m, df=5)", transport="shift")
    far = data[data.a == 0].assign(m=lambda x: x.m + 5)
    with warns(stm.OverlapWarning, ["m"]):
        expected = result.transform(far).m ** 3 - far.m**3
        np.testing.assert_allclose(result.predict(far).indirect, expected, rtol=1e-6)


def test_int8_does_not_overflow_under_a_power(data):
    data["age"] = (40 + 8 * data.m).round()
    dag = "k ~ age + I(age**2); y ~ I(age**2) + k"
    narrow = data.astype({"age": "int8", "k": "int8"})
    same(point(narrow, "I(age**2) ~ a", "k").params, point(data, "I(age**2) ~ a", "k").params)
    same(point(narrow, dag=dag).params, point(data, dag=dag).params)


def test_covariate_terms_equal_columns_made_by_hand(data):
    made = data.assign(square=data.c**2)
    same(point(data, "y ~ a | c + I(c^2)").params, point(made, "y ~ a | c + square").params)


@pytest.mark.slow
def test_the_callers_functions_work_in_workers(data, from_workers):
    power = 2

    def bend(x):
        return np.abs(x) ** power

    model = stm.Mediation("y ~ a", "y ~ m + bend(m)", data)
    expected = stm.Mediation("y ~ a", "y ~ m + I(m**2)", data).fit(n_boot=12, rng=0).draws
    same(model.fit(n_boot=12, rng=0, n_jobs=2).draws, expected)
    assert from_workers


@pytest.mark.parametrize("dag", ["k ~ outside", "k ~ np.exp(outside)", "k ~ I(m * outside)"])
def test_a_missing_column_is_not_taken_from_the_callers_scope(data, dag):
    outside = data.c.to_numpy()  # noqa: F841
    with pytest.raises(stm.MediationError, match=r"'outside'.*not a column"):
        stm.Mediation("y ~ a", dag, data)


def test_cell_values_are_never_evaluated(data, tmp_path):
    marker = tmp_path / "evaluated"
    hostile = data.assign(
        g=data.g.replace({"red": f"open({str(marker)!r}, 'w')", "blue": "') + (1/0"})
    )
    dag = "k ~ m; g ~ m; y ~ m * g + k"
    result = point(hostile, dag=dag)
    result.baron_kenny().summary().as_text()
    same(result.params, point(data, dag=dag).params, 1e-7)
    assert not marker.exists()
