"""What holds in the data by construction must hold in the counterfactuals."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import stmediation as stm
from tests.helpers import MAIN, ignoring, point, prose, same, warns

N = 3000


@pytest.fixture(scope="module")
def workers():
    rng, a = np.random.default_rng(0), np.arange(N) % 2
    data = pd.DataFrame({"a": a, "age": rng.uniform(40, 70, N), "exper": rng.poisson(8 + 2 * a)})
    data["retired"] = (data.age > 60) & (rng.random(N) < 0.4 + 0.2 * a)
    data["part"], data["eligible"] = rng.random((2, N)) < 0.3 + 0.25 * a
    hours = np.where(data.part, rng.uniform(5, 34, N), 35 + rng.exponential(5 + 2 * a))
    data["hours"], data["tenure"] = hours * ~data.retired, np.minimum(rng.poisson(6, N), data.exper)
    data["joins"], data["claims"] = (
        data.eligible & (rng.random(N) < 0.6),
        data.eligible * rng.poisson(2, N),
    )
    k = np.where(
        a, rng.choice(4, N, p=[0.1, 0.2, 0.3, 0.4]), rng.choice(4, N, p=[0.4, 0.3, 0.2, 0.1])
    )
    data = data.assign(k=k, job=np.where(data.eligible, np.array(list("pqrs"))[k], "none"))
    data = data.join(pd.get_dummies(k, prefix="k").astype(int))
    return data.assign(y=data.hours / 20 + k**2 / 3 + data.tenure / 5 + rng.normal(size=N))


@pytest.mark.parametrize("method", ["auto", "kernel", "quantreg"])
@pytest.mark.parametrize(
    ("dag", "holds"),
    [
        (
            "hours ~ retired + part",
            "(retired == (hours == 0)) & (retired | (part == (hours < 35)))",
        ),
        ("tenure ~ exper", "tenure <= exper"),
        ("claims ~ eligible", "eligible | (claims == 0)"),
    ],
)
def test_numbers_stay_within_what_their_parents_allow(workers, dag, holds, method):
    binary = dict.fromkeys(["retired", "part", "eligible"], "auto")
    transport = {dag.split()[0]: method} | {k: v for k, v in binary.items() if k in dag}
    moved = point(workers, dag=dag, transport=transport, population="all").counterfactuals
    assert moved.eval(holds).all()
    child = dag.split()[0]  # and they still have the other group's mean, to a standard error
    assert (
        abs(moved[child][workers.a == 0].mean() - workers[child][workers.a == 1].mean())
        < workers[child].std() / 38
    )


@pytest.mark.parametrize(
    "coding", [{True: 1, False: 0}, {True: "yes", False: "no"}, {True: 7.5, False: -1.0}]
)
def test_labels_stay_within_what_their_parents_allow_however_coded(workers, coding):
    data, dag = (
        workers.assign(eligible=workers.eligible.map(coding)),
        "joins + job ~ eligible; retired ~ age",
    )
    moved = point(data, dag=dag, attribution="paths", population="all").counterfactuals
    eligible = moved.eligible == coding[True]
    assert (eligible == (moved.job != "none")).all()
    assert not (moved.joins & ~eligible).any()
    assert moved.age[moved.retired].min() > 60


def test_nested_labels_warn_that_their_own_rows_need_paths(workers):
    with warns(stm.SparseDataWarning, ["eligible", "job"]):
        point(workers, dag="job ~ eligible")


@pytest.mark.parametrize("dag", ["k_1 + k_2 + k_3", "k_0; k_1; k_2; k_3"])
@pytest.mark.parametrize("attribution", ["sequential", "paths", "shapley"])
def test_a_dummy_set_moves_as_its_labels_and_has_oaxacas_rows(workers, dag, attribution):
    result = point(workers, dag=f"{dag}; exper", outcome="ols", attribution=attribution)
    labels = point(workers, dag="C(k); exper", outcome="ols", attribution=attribution)
    moved, control = result.counterfactuals, workers[workers.a == 0]
    assert (moved[["k_1", "k_2", "k_3"]] @ [1, 2, 3]).equals(labels.counterfactuals.k)
    assert moved.filter(like="k_").sum(axis=1).max() == 1
    same(result.combine({"k": "k_*"}).params, labels.params)
    slopes = smf.ols("y ~ k_1 + k_2 + k_3 + exper", control).fit().params
    for name in ("k_1", "k_2", "k_3"):
        same(
            result.params[f"indirect[{name}]"], slopes[name] * (moved[name] - control[name]).mean()
        )
    assert "exclude each other, and move as one" in prose(result)


def test_a_dummy_set_serves_terms_new_rows_and_the_baselines(workers):
    result = point(workers, dag="k_1 + k_2 + k_3 ~ exper; y ~ k_1 + k_2 + k_3 * exper")
    assert "k_3:exper" in result.outcome_models[0].params
    assert result.label_probabilities("k_3")[1].mean() == pytest.approx(0.4, abs=0.03)
    sem, full = (
        result.compare("linear_sem").params.linear_sem,
        smf.ols("y ~ a + k_1 + k_2 + k_3 + exper", workers).fit(),
    )
    same(sem["indirect[k_2]"], full.params.k_2 * workers.groupby("a").k_2.mean().diff()[1], 1e-7)
    with pytest.raises(stm.MediationError, match="at most one of 'k_1', 'k_2', 'k_3'"):
        result.transform(workers.assign(k_1=1))


@pytest.mark.parametrize("coding", [("no", "yes"), (2, 1), (1, 2)])
def test_a_dummy_set_is_found_however_it_is_coded(workers, coding):
    names, recode = ["k_1", "k_2", "k_3"], dict(enumerate(coding)).get
    plain = point(workers, dag="; ".join(names))
    coded = point(workers.assign(**workers[names].map(recode)), dag="; ".join(names))
    same(coded.params, plain.params)
    assert (coded.counterfactuals == plain.counterfactuals.map(recode)).all(axis=None)
    same(coded.intervene({"k_2": coding[1]}).params, plain.intervene({"k_2": 1}).params)


def test_rare_flags_that_never_coincide_are_no_set(workers):
    data = workers.assign(
        twin=1 * (workers.index % 100 < 2), veteran=1 * (workers.index % 100 > 97)
    )
    assert "exclude each other" not in prose(point(data, dag="twin; veteran"))


def test_a_mediator_that_is_fixed_within_clusters_stays_so():
    rng, person = np.random.default_rng(0), np.arange(4000) // 8
    a = person % 2
    data = pd.DataFrame(
        {"a": a, "person": person, "age": np.arange(4000) % 8 + rng.integers(9, size=500)[person]}
    )
    data["educ"] = rng.binomial(8, 0.4 + 0.1 * (np.arange(500) % 2))[person]
    data["field"] = np.where(
        rng.random(500) < 0.3 + 0.3 * (np.arange(500) % 2), "law", rng.choice(["art", "maths"], 500)
    )[person]
    data["y"] = data.educ + rng.normal(size=4000)
    result = stm.Mediation("y ~ a | age", "field ~ educ", data).fit(
        n_boot=20, cluster="person", rng=0
    )
    for moved in (result.counterfactuals, result.transform(data)):
        assert (moved.groupby(data.person).nunique() == 1).all(axis=None)
    assert result.params["indirect"] == pytest.approx(
        data.groupby("a").educ.mean().diff()[1], abs=0.06
    )
    assert len(result.draws) == 20


@pytest.mark.parametrize("population", ["control", "all"])
def test_one_sided_take_up_gets_advice_that_works(workers, population):
    data = workers.assign(took=workers.a * workers.part, y=lambda d: d.y + 2 * d.a * d.part)
    with pytest.raises(
        stm.MediationError, match=r"constant at 0 in the control.*reference='treated'"
    ):
        point(data, dag="took", population=population)
    params = point(data, dag="took", population=population, reference="treated").params
    treated = data[data.a == 1]
    slope = smf.ols("y ~ took", treated).fit().params.took
    assert params["indirect"] == pytest.approx(slope * treated.took.mean(), abs=0.005)


def test_a_derived_variable_is_recomputed_in_every_world(workers):
    data = workers.assign(gap=workers.age - workers.exper - 6)
    dag = "y ~ exper + I(gap**2); gap := age - exper - 6; hours ~ half; half := gap / 2"
    with ignoring(stm.OutcomeModelWarning):
        result = point(data, "y ~ a | age", dag)
    moved, control = result.counterfactuals, data[data.a == 0]
    same(moved.gap, control.age - moved.exper - 6)
    same(moved.half, moved.gap / 2)
    assert [*result.params.index[3:-1]] == ["indirect[exper]", "indirect[hours]"]
    mu = smf.ols("y ~ exper + I(gap**2) + age", control).fit().predict
    same(result.unit_effects["indirect[exper]"], mu(control.assign(**moved)) - mu(control), 1e-7)
    assert result.transform(data.drop(columns="gap")).columns.equals(moved.columns)


def test_definitions_are_checked_and_suggested(workers):
    data = workers.assign(gap=workers.age - workers.exper - 6)
    with pytest.raises(stm.MediationError, match=r"collinear.*:="):
        point(data, "y ~ a | age", "gap ~ exper")
    with warns(stm.SpecificationWarning, ["gap"], match="3,000 of"):
        point(data, "y ~ a | age", "gap := age - exper - 5")
    for dag, cause in {
        "z := exper * a": "not of the treatment",
        "z := exper; z := hours": "defined twice",
        "z := w + exper; w := z": "cycle",
        "age := exper": "is a covariate",
        "z := exper - exper.mean()": "depends on other rows",
        "2 := exper": "name := expression",
    }.items():
        with pytest.raises(stm.MediationError, match=cause):
            point(data, "y ~ a | age", dag)


def test_hundreds_of_labels_have_the_true_effect_and_keep_their_hierarchy():
    rng, n = np.random.default_rng(0), 30_000
    a, pay, shares = np.arange(n) % 2, rng.normal(size=600), rng.lognormal(size=600)
    laws = [each / each.sum() for each in (shares * np.exp(-0.4 * pay), shares * np.exp(0.4 * pay))]
    job = np.where(a, *(rng.choice(600, n, p=law) for law in laws[::-1]))
    data = pd.DataFrame(
        {"a": a, "job": job, "major": job // 50, "y": pay[job] + 0.3 * a + rng.normal(size=n)}
    )
    result = point(data, dag="C(major); C(job) ~ major", attribution="paths")
    assert (result.counterfactuals.job // 50 == result.counterfactuals.major).all()
    indirect = (laws[1] - laws[0]) @ pay
    # The standard errors are near 0.018.
    np.testing.assert_allclose(result.params[MAIN], [indirect, 0.3, indirect + 0.3], atol=0.05)
    within = data[["a", "y"]] - data.groupby("job")[["a", "y"]].transform("mean")
    same(
        result.compare("linear_sem").params.linear_sem["direct"],
        within.a @ within.y / (within.a @ within.a),
        1e-6,
    )


def test_combine_sums_the_rows_and_their_replicates(result):
    combined, parts = result.combine({"both": ["k", "g"]}), ["indirect[k]", "indirect[g]"]
    assert [*combined.params.index[3:]] == ["indirect[m]", "indirect[both]", "share_mediated"]
    same(combined.params["indirect[both]"], result.params[parts].sum())
    same(combined.bse["indirect[both]"], result.draws[parts].sum(axis=1).std())
    assert "indirect[both] is the sum of indirect[k], indirect[g]" in prose(combined)
    compared = result.compare(n_boot=0)
    same(
        compared.combine({"all": "*"}).params.loc["indirect[all]"], compared.params.loc["indirect"]
    )
    for groups, cause in (
        ({"x": "z*"}, "names no mediator"),
        ({"x": "k", "y": ["k"]}, "in an earlier group"),
        ({"m": "k"}, "already a mediator's row"),
        (["k"], "takes a dict"),
    ):
        with pytest.raises(stm.MediationError, match=cause):
            result.combine(groups)
