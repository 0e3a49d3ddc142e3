"""What `pool` takes for imputations of one sample, and for one model."""

import numpy as np
import pytest
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import stmediation as stm
from tests.data.cases import estimate
from tests.helpers import same, toy


def imputed(seed):
    data = toy(200)
    data.loc[::5, "m"] += 0.5 * np.random.default_rng(seed).normal(size=40)
    return data


def fit(data, formula="y ~ a", outcome="ols", n_boot=10):
    model = stm.Mediation(formula, "m", data, outcome=outcome, transport="shift")
    return estimate(model, n_boot, rng=0)


def test_a_frame_that_comes_twice_is_doubted():
    with pytest.warns(stm.MediationWarning, match="Fits 1 and 3 have identical estimates"):
        stm.pool([fit(imputed(0)), fit(imputed(1)), fit(imputed(0)[::-1])])


@pytest.mark.parametrize(
    ("formula", "column"),
    [("y ~ a", "a"), ("b ~ a", "b"), ("y ~ a", "m"), ("y ~ continuous(c)", "c")],
)
def test_opposite_codings_are_refused(formula, column):
    flipped = imputed(1).assign(**{column: lambda d: 1 - d[column]})
    with pytest.raises(stm.MediationError, match=f"'{column}' is coded in opposite ways"):
        stm.pool([fit(imputed(0), formula), fit(flipped, formula)])


def test_opposite_codings_in_shuffled_rows_are_doubted():
    first, second = (imputed(seed).assign(y=lambda d: d.y + 3 * d.a) for seed in (0, 1))
    second = second.assign(a=1 - second.a).sample(frac=1, random_state=0)
    with pytest.warns(stm.MediationWarning, match="same units and codings"):
        stm.pool([fit(first), fit(second)])


def test_the_order_of_rows_and_the_dtype_of_levels_do_not_matter():
    other = imputed(1).astype({"a": float, "b": bool}).sort_values("a")
    fits = [fit(imputed(0), "b ~ a"), fit(other, "b ~ a")]
    same(
        stm.pool(fits).params.direct, np.mean([each.params.direct for each in fits])
    )  # Rubin's rule


def test_learners_are_compared_by_their_settings():
    def learner(power, seed):
        bend = FunctionTransformer(lambda x: np.abs(x) ** power)
        return make_pipeline(bend, Ridge(random_state=np.random.RandomState(seed)))

    fits = [
        fit(imputed(seed), outcome=learner(power, seed), n_boot=2)
        for seed, power in enumerate([1, 1, 2])
    ]
    same(stm.pool(fits[:2]).params.direct, (fits[0].params.direct + fits[1].params.direct) / 2)
    with pytest.raises(stm.MediationError, match=r"outcome is .* in number 3"):
        stm.pool(fits)
