"""Replicates that fail, or that would magnify what is not smooth; and a learner's bias in them."""

import numpy as np
import pandas as pd
import pytest
from sklearn.tree import DecisionTreeRegressor

import stmediation as stm
from tests.helpers import prose, toy, warns

LINEAR = {"outcome": "ols", "transport": "shift"}


def with_jackknife(data, count):
    """The frame with the replicate weights that leave out each of so many clusters."""
    kept = {f"rep{k}": (data.index % count != k) * count / (count - 1) for k in range(count)}
    return pd.concat([data, pd.DataFrame(kept)], axis=1)


def test_a_surveys_long_jackknife_of_ties_keeps_the_variance_of_a_smooth_effect():
    """The total is a gap in means, whose jackknife is worked out by hand."""
    data = with_jackknife(toy(630), 63)
    result = stm.Mediation("y ~ a", "k", data, **LINEAR).fit(
        replicates=stm.ReplicateWeights("rep*", "jk1")
    )
    gaps = [data[data.index % 63 != k].groupby("a").y.mean().diff()[1] for k in range(63)]
    assert result.bse.total == pytest.approx(np.std(gaps) * np.sqrt(62), rel=0.01)
    assert "combined into 64 half-samples" in prose(result)


def test_a_surveys_jackknife_gives_the_error_of_a_median():
    """A median of n normal values has the variance pi / (2 n); a sample's error errs by 15%."""
    rng, a = np.random.default_rng(0), np.arange(1180) % 2
    data = pd.DataFrame({"a": a, "m": rng.normal(size=1180), "y": rng.normal(size=1180)})
    model = stm.Mediation("y ~ a", "m", with_jackknife(data, 59), **LINEAR)
    medians = model.fit(replicates=stm.ReplicateWeights("rep*", "jk1")).distribution(0.5)
    assert medians.bse.q50["total"] == pytest.approx(np.sqrt(np.pi / 590), rel=0.4)
    assert "half-samples" in prose(medians)


def test_no_errors_rest_on_a_minority_of_the_replicates():
    """Each group has one row that keeps it from separation, and 60% of resamples lose either."""
    m = np.tile(np.r_[np.linspace(-2, -1, 20), np.linspace(1, 2, 20)], 2)
    data = pd.DataFrame({"a": np.arange(80) // 40, "m": m, "y": 1 * (m > 0)})
    data.loc[[10, 50], "y"] = 1
    model = stm.Mediation("y ~ a", "m", data, outcome="logit", transport="shift")
    with warns(stm.BootstrapWarning, replicates=300) as caught:
        result = model.fit(n_boot=300, rng=0)
    assert caught[0].affected > 300 / 2
    assert result.bse.isna().all() and result.params.notna()["indirect"]


def test_a_jackknife_that_fails_without_a_cluster_gives_no_error():
    data = toy(200).assign(state=np.arange(200) % 10)
    data["k"] = data.k.where((data.a == 1) | (data.state == 0), 0)
    model = stm.Mediation("y ~ a", "m; k", data, **LINEAR)
    with warns(stm.BootstrapWarning, replicates=10, affected=1):
        result = model.fit(cluster="state", bootstrap="jackknife")
    assert result.bse.isna().all()


@pytest.fixture(scope="module")
def stump():
    """A stump finds about half of the indirect effect, so its bias is most of its error."""
    data = toy().assign(y=lambda d: 20 + d.y, everyone="all")
    model = stm.Mediation("y ~ a", "m", data, outcome=DecisionTreeRegressor(max_depth=1))
    return model.fit(n_boot=20, rng=0)


SAME_EFFECT = {
    "by": lambda r: r.by("everyone").bse.iloc[0, 0],
    "paths": lambda r: r.paths().bse.iloc[0],
    "contrast": lambda r: r.contrast(1, 0).bse["indirect"],
    "threefold": lambda r: r.threefold().bse["endowments"],
    "mean": lambda r: r.distribution("mean").bse.iloc[0, 0],
    "project": lambda r: r.project("1").bse.iloc[0],
}


@pytest.mark.parametrize("method", SAME_EFFECT)
def test_the_same_effect_keeps_a_learners_bias_however_it_is_asked_for(stump, method):
    assert SAME_EFFECT[method](stump) == pytest.approx(stump.bse["indirect"], rel=0.05)
