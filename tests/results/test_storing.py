"""What a pickle holds, and what is left after remove_data()."""

import copy
import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from maketables import ETable
from statsmodels.iolib.summary2 import summary_col

import stmediation as stm
from tests.advice.following import follow
from tests.helpers import point, same, toy

LINEAR = {"outcome": "ols", "transport": "shift"}
pytestmark = pytest.mark.filterwarnings("ignore::stmediation.BootstrapWarning")  # few replicates


def patients(n=400):
    """Toy data with names, of which the first letters are a column of their own."""
    data = toy(n).assign(name=[f"Patient {i:05}" for i in range(n)])
    return data.assign(ward=np.where(data.index % 2, "Ward of lilies", "Ward of roses"))


def reopened(value):
    return pickle.loads(pickle.dumps(value))


@pytest.mark.parametrize("container", [pd.DataFrame, pl.from_pandas])
def test_a_pickle_has_no_column_that_its_own_analysis_did_not_use(container):
    model = stm.Mediation("y ~ a", "m", container(patients()), **LINEAR)
    result = model.fit(n_boot=0)
    by_ward, clustered = result.by("ward"), model.fit(n_boot=0, cluster="name")

    assert b"Ward of roses" in pickle.dumps(by_ward) and b"Patient 0" in pickle.dumps(clustered)
    assert b"Patient 0" not in pickle.dumps(by_ward)
    for each in (model, result, result.units(), result.sensitivity(), result.compare()):
        assert b"Patient 0" not in pickle.dumps(each)
        assert b"Ward of roses" not in pickle.dumps(each)


def test_a_reopened_result_answers_from_the_columns_that_it_has():
    data = patients()
    result = point(data, "y ~ a | site", "m", **LINEAR)
    by_ward = result.by("ward")

    same(reopened(result).by("SITE").params, result.by("site").params)
    same(reopened(by_ward).paths().params, by_ward.paths().params)
    same(copy.deepcopy(result).by("ward").params, by_ward.params)
    same(reopened(result).by(data.ward).params, by_ward.params)
    follow(
        lambda: reopened(result).by("ward"),
        {
            "Make the model again": lambda: point(data, "y ~ a | site", "m").by("ward"),
            "before you pickle": lambda: reopened(result.by("ward")).summary(),
        },
    )


def survey(n):
    data = toy(n).set_axis([f"Patient {i:05}" for i in range(n)])
    data["psu"], data["stratum"], data["wave"] = np.arange(n) % 40, np.arange(n) % 4, data.k % 5
    data["unit"], data["year"] = np.divmod(np.arange(n), 4)
    data["post"] = data.year >= 1 + data.unit % 4
    for k in range(4):
        data[f"rep{k}"] = (data.stratum != k) * 4 / 3
    return data


def fitted(n, formula="y ~ a | c", seed=0, **design):
    data = survey(n)
    data["m"] += seed * np.sin(np.arange(n)) / 10
    model = stm.Mediation(formula, "k ~ m", data, **LINEAR)
    return model.fit(**({} if "replicates" in design else {"n_boot": 6, "rng": 0}), **design)


ESTIMATES = {
    "rows": fitted,
    "few clusters": lambda n: fitted(n, cluster="stratum"),
    "two-way clusters": lambda n: fitted(n, cluster=["psu", "wave"]),
    "strata": lambda n: fitted(n, strata="stratum", cluster="psu"),
    "replicate weights": lambda n: fitted(n, replicates=stm.ReplicateWeights("rep*", "jk1")),
    "jackknife": lambda n: fitted(n, cluster="stratum", interval="jackknife"),
    "bca": lambda n: fitted(n, cluster="stratum", interval="bca"),
    "by": lambda n: fitted(n).by(survey(n).site),
    "compare": lambda n: fitted(n).compare("oaxaca", other={"weights": survey(n).w}),
    "distribution": lambda n: fitted(n).distribution(0.3, 0.7),
    "intervene": lambda n: fitted(n).intervene({"m": stm.policy.Target(survey(n).m)}),
    "paths": lambda n: fitted(n).paths(),
    "project": lambda n: fitted(n).project("c"),
    "share": lambda n: fitted(n).units().share(above=0.1),
    "events": lambda n: fitted(n, "y ~ staggered(post) | 1 | unit + year").event_study(),
    "pool": lambda n: stm.pool([fitted(n, seed=seed) for seed in (0, 1)]),
    "one column": lambda n: fitted(n).by("site")["north"],
}


def shown(estimates):
    """All that is promised to stay, as text."""
    figure = estimates.plot()
    plt.close(figure)
    return [
        str(estimates.summary()),
        estimates.summary(alpha=0.2, method="normal").as_latex(),
        estimates.draws.to_csv(),
        estimates.cov_params().to_csv(),
        str(summary_col(list(estimates))),
        ETable([estimates]).make(type="tex"),
        figure.axes[0].get_xlabel(),
        str(estimates.nobs),
    ]


@pytest.mark.parametrize("make", ESTIMATES.values(), ids=ESTIMATES)
def test_without_its_data_a_result_shows_the_same_and_does_not_grow_with_the_rows(make):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", stm.MediationWarning)
        small, large = make(240), make(1200)
        before = shown(small)
        small.remove_data()
        large.remove_data()
        assert shown(reopened(small)) == before

    assert b"Patient" not in pickle.dumps(small)
    assert len(pickle.dumps(large)) - len(pickle.dumps(small)) < 960  # a byte for each new row


@pytest.mark.parametrize(
    "ask",
    [
        lambda r: r.by("site"),
        lambda r: r.compare(),
        lambda r: r.contrast(1),
        lambda r: r.project("c"),
        lambda r: r.sensitivity(),
        lambda r: r.units(),
        lambda r: r.counterfactuals,
        lambda r: r.outcome_models,
        lambda r: r.predict(toy(5)),
        lambda r: r.baron_kenny(),
        lambda r: r.plot("units"),
        lambda r: r.summary(method="bca"),
        lambda r: stm.pool([r, fitted(240, seed=1)]),
    ],
)
def test_what_needs_the_rows_is_refused_once_they_are_removed(ask):
    result, kept = fitted(240), fitted(240)
    _ = result.outcome_models
    result.remove_data()
    follow(lambda: ask(result), {"before you remove them": lambda: ask(kept)})
    plt.close("all")


def test_removing_the_data_of_one_result_leaves_those_of_the_others():
    result = fitted(240)
    combined, paths = result.combine({"both": ["m", "k"]}), result.paths()
    result.remove_data()
    result.remove_data()
    paths.remove_data()

    assert len(combined.unit_effects) == (survey(240).a == 0).sum()
    assert str(result.combine({"both": ["m", "k"]}).summary()) == str(combined.summary())
    assert result.seed == 0 and result.t_test("direct = indirect").pvalue > 0
    with pytest.raises(stm.MediationError, match="remove_data"):
        _ = paths.counterfactuals
