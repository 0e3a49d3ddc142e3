"""What `pool` takes for imputations of one sample, and for one model."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import stmediation as stm
from stmediation.policy import Target
from tests.data.cases import estimate
from tests.helpers import ignoring, same, toy, warns


def imputed(seed):
    data = toy(200)
    data.loc[::5, "m"] += 0.5 * np.random.default_rng(seed).normal(size=40)
    return data


def fit(data, formula="y ~ a", outcome="ols", n_boot=10):
    model = stm.Mediation(formula, "m", data, outcome=outcome, transport="shift")
    return estimate(model, n_boot, rng=0)


def test_a_frame_that_comes_twice_is_doubted():
    with warns(stm.PoolingWarning, match="1 and 3"):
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
    with warns(stm.PoolingWarning, match="direct"):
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


def shifted(by):
    return lambda rows: rows["m"] + by


def power(exponent):
    return lambda y, weights: np.average(np.abs(y) ** exponent, weights=weights)


def above(result, cut):
    return result.project("I(c > cut)")


QUESTIONS = {  # each is asked with the argument 1, and with 2
    "a constant": lambda r, k: r.intervene({"m": k}),
    "a function": lambda r, k: r.intervene(treated={"m": shifted(k / 10)}),
    "a target's values": lambda r, k: r.intervene({"m": Target(pd.Series([0, 0.5 * k]))}),
    "a target's law": lambda r, k: r.intervene({"m": Target(stats.norm(k / 10))}),
    "a four-way split": lambda r, k: r.four_way({"m": k / 2}),
    "a statistic": lambda r, k: r.distribution(power(k)),
    "a projection's effect": lambda r, k: r.project("c", ["direct", "total"][k - 1]),
    "a projection's constant": lambda r, k: above(r, k / 10),
    "a share": lambda r, k: r.units().share(above=k / 10),
    "a variant": lambda r, k: r.compare(other={"population": ["treated", "all"][k - 1]}),
    "a subgroup": lambda r, k: r.by(f"c > {k / 10}"),
    "a scale": lambda r, k: r.intervene({"m": 0}) if k == 1 else r.paths(),
}


@pytest.fixture(scope="module")
def fits():
    return [fit(imputed(seed), "y ~ a | c", n_boot=3) for seed in (0, 1)]


@pytest.mark.parametrize("ask", QUESTIONS.values(), ids=QUESTIONS)
def test_only_answers_to_one_question_are_pooled(fits, ask):
    with ignoring(stm.OverlapWarning):  # some policies leave the data
        first, second, other = ask(fits[0], 1), ask(fits[1], 1), ask(fits[1], 2)
    assert stm.pool([first, second]).params.shape == first.params.shape
    with pytest.raises(stm.MediationError, match="differ in nothing but their data"):
        stm.pool([first, other])


def test_a_lambda_that_is_typed_twice_asks_one_question(fits):
    first = fits[0].intervene(treated={"m": lambda rows: rows["m"] + 0.1})
    second = fits[1].intervene(treated={"m": lambda rows: rows["m"] + 0.1})
    same(stm.pool([first, second]).params, (first.params + second.params) / 2)  # Rubin's rule


def test_sums_of_different_mediators_under_one_name_are_not_pooled():
    first, second = (
        estimate(stm.Mediation("y ~ a", "m; k; c", imputed(seed), outcome="ols"), 2, rng=0)
        for seed in (0, 1)
    )
    with pytest.raises(stm.MediationError, match=r"'groups' of combine\(\)"):
        stm.pool(
            [
                first.combine({"most": ["m", "k"], "rest": "c"}),
                second.combine({"most": "m", "rest": ["k", "c"]}),
            ]
        )


def test_formulas_with_different_constants_are_not_pooled():
    fits = []
    for seed, cut in enumerate([0.0, 0.5]):  # noqa: B007, since the formula reads it
        model = stm.Mediation("y ~ I(c > cut)", "m", imputed(seed), outcome="ols")
        fits.append(estimate(model, 2, rng=0))
    with pytest.raises(stm.MediationError, match=r"cut=0\.5"):
        stm.pool(fits)
