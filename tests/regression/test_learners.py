"""scikit-learn estimators as outcome models, against the GLMs and known truth."""

from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn import ensemble
from sklearn.compose import TransformedTargetRegressor
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LassoCV, LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeRegressor

import stmediation as stm
from stmediation.regression.learners import folds
from tests.helpers import COMPAS, point, prose, same, warns


@pytest.mark.slow
def test_the_default_forest_does_not_underfit_compas_as_a_shallow_one_does(compas):
    assert abs(point(compas, *COMPAS, outcome="forest").params["indirect"] + 0.09) < 0.008
    shallow = ensemble.RandomForestRegressor(max_features=1, max_depth=3)
    with warns(stm.OutcomeModelWarning, ["recid"], effect="indirect") as caught:
        assert abs(point(compas, *COMPAS, outcome=shallow).params["indirect"] + 0.056) < 0.008
    assert -0.06 < caught[0].estimate <= -0.05 and -0.1 < caught[0].corrected <= -0.09


LINEAR = {
    "pipeline": make_pipeline(StandardScaler(), LinearRegression()),
    "voting": ensemble.VotingRegressor([("a", LinearRegression()), ("b", Ridge(1e-9))]),
    "search": GridSearchCV(make_pipeline(Ridge()), {"ridge__alpha": [1e-9]}),
    "wrapper": TransformedTargetRegressor(LinearRegression(), transformer=StandardScaler()),
}


@pytest.mark.parametrize("name", LINEAR)
def test_the_weights_reach_a_linear_model_however_it_is_wrapped(data, name):
    result = point(data, weights="w", outcome=LINEAR[name])
    same(result.params, point(data, weights="w", outcome="ols").params, 1e-7)
    assert not hasattr(LINEAR[name], "n_features_in_")  # it was cloned


def test_the_weights_follow_metadata_routing(data):
    with sklearn.config_context(enable_metadata_routing=True):
        routed = make_pipeline(LinearRegression().set_fit_request(sample_weight=True))
        result = point(data, weights="w", outcome=routed)
        unset = LinearRegression().set_fit_request(sample_weight=None)
        with pytest.raises(stm.MediationError, match="set_fit_request"):
            point(data, weights="w", outcome=make_pipeline(unset))
    same(result.params, point(data, weights="w", outcome="ols").params, 1e-7)


@pytest.mark.parametrize("weights", [None, "w"])
def test_stacks_are_taken(data, weights):
    for formula, stack, glm in (
        ("y ~ a", ensemble.StackingRegressor([("line", Ridge())]), "ols"),
        ("b ~ a", ensemble.StackingClassifier([("line", LogisticRegression())]), "logit"),
    ):
        ours, theirs = (point(data, formula, "m", outcome=o, weights=weights) for o in (stack, glm))
        # The final model only rescales the first one's predictions.
        assert (
            abs(ours.params - theirs.params)["indirect"] < ours.diagnostics().misfit.std_err.max()
        )


def test_a_classifier_gives_probabilities(data):
    learner = LogisticRegression(C=1e9, tol=1e-9, max_iter=1000)
    ours, theirs = (point(data, "b ~ a", outcome=outcome) for outcome in (learner, "logit"))
    same(ours.params, theirs.params, 1e-4)


def test_an_estimator_that_validates_itself_does_not_see_sorted_rows(data):
    data["k"] = 1 * (data.m > 1)
    lasso, ols = (point(data, dag="k", outcome=o).params["indirect"] for o in (LassoCV(), "ols"))
    assert lasso == pytest.approx(ols, rel=0.1)  # with t near 10 there is little to shrink


def test_no_row_is_ever_repeated_so_none_leaks_across_folds(data):
    class Watcher(LinearRegression):
        repeats: ClassVar = []

        def fit(self, X, y):
            self.repeats.append(len(y) - len(np.unique(y)))
            return super().fit(X, y)

    stm.Mediation("y ~ a", "m", data, outcome=Watcher()).fit(n_boot=10)
    assert Watcher.repeats == [0] * 12  # in each group, once on all rows and once for each fold


def test_unseeded_models_and_folds_give_one_estimate_and_leave_numpys_state(data):
    tree, state = DecisionTreeRegressor(splitter="random"), np.random.get_state()[1].copy()  # noqa: NPY002
    search = GridSearchCV(tree, {"max_depth": [3, 4, 5, 6]}, cv=KFold(2, shuffle=True))
    assert len({point(data, outcome=search).params["indirect"] for _ in range(4)}) == 1
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002


def test_an_unbiased_learner_has_the_default_models_errors_in_every_table(data):
    ours, theirs = (
        stm.Mediation("y ~ a", "k ~ m", data, outcome=outcome).fit(n_boot=99, rng=0)
        for outcome in (LinearRegression(), "auto")
    )
    # The default may add a term, whose move then counts as bias.
    np.testing.assert_allclose(ours.bse[:-1], theirs.bse[:-1], rtol=0.1)
    np.testing.assert_allclose(ours.by("site").bse[:-1], theirs.by("site").bse[:-1], rtol=0.1)
    same(ours.draws.share_mediated, ours.draws.indirect / ours.draws.total)
    assert "estimated by cross-fitting" in prose(ours)


def test_the_intervals_of_a_useless_learner_still_reach_the_truth(data):
    with warns(stm.OutcomeModelWarning, ["y"], effect="indirect"):
        result = stm.Mediation("y ~ a", "k ~ m", data, outcome=DummyRegressor()).fit(
            n_boot=199, rng=0
        )
    ends, good = result.conf_int().loc["indirect"], point(data, dag="k ~ m").params["indirect"]
    assert result.params["indirect"] == 0
    assert ends.upper > good
    assert result.bse["indirect"] == pytest.approx(good, rel=0.1)


def test_a_learner_is_not_charged_for_what_only_it_can_see():
    rng = np.random.default_rng(0)
    a, e = rng.integers(2, size=2000), rng.normal(size=(3, 2000))
    data = pd.DataFrame((e + 0.6 * a).T, columns=["u", "v", "w"]).assign(a=a)
    data["y"] = 2 * data.u * data.v * data.w + rng.normal(size=2000)
    triple = FunctionTransformer(lambda x: x.prod(axis=1, keepdims=True))
    model = stm.Mediation("y ~ a", "u; v; w", data, outcome=make_pipeline(triple, Ridge(1e-9)))
    learner = model.fit(n_boot=0)._fit.estimator.outcome_models[0]
    moved = [data[name][a == 1].to_numpy() for name in "uvw"]
    truth = 2 * np.prod(moved, axis=0)
    moved.append(np.zeros(len(truth)))  # the treatment, at the control's level
    corrected, alone = (
        np.std(f(moved) - truth) for f in (learner.corrected, learner.surrogate.full)
    )
    assert corrected < alone / 3


def test_folds_are_stratified_and_keep_clusters_whole_whatever_their_codes():
    cluster = np.arange(600) // 6
    treated = 1 * (cluster % 5 == 0)
    found = folds(treated, cluster)
    assert [treated[fold].sum() for fold in found] == [24] * 5
    assert sum(len(set(cluster[fold])) for fold in found) == 100
    assert np.array_equal(found, folds(treated, (7 * cluster) % 100))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ a", {"outcome": KNeighborsRegressor(), "weights": "w"}, "takes no sample_weight"),
        ("y ~ a", {"outcome": KNeighborsRegressor(-1)}, "could not be fitted.*n_neighbors"),
        ("b ~ a", {"outcome": LinearSVC()}, "no probabilities"),
        ("y ~ a", {"outcome": LogisticRegression()}, "Pass a regressor"),
        ("y ~ a", {"outcome": LinearRegression}, "Pass an instance"),
    ],
)
def test_an_unsuitable_learner_is_refused(data, formula, options, message):
    with pytest.raises(stm.MediationError, match=message):
        point(data, formula, **options)
