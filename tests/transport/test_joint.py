"""Joint transport, against POT, closed forms and the raw gap."""

import numpy as np
import ot
import pytest

import stmediation as stm
from benchmarks import problems
from stmediation.transport import OT, GaussianOT, Sinkhorn
from tests.helpers import COMPAS, ignoring, point, same, warns


def test_exact_transport_is_pots_plan_on_standardised_mediators():
    data = problems.null(150, 0).data
    source, target = (data.loc[data.a == g, ["m1", "m2"]].to_numpy() for g in (0, 1))
    scale = np.sqrt((source.var(axis=0) + target.var(axis=0)) / 2)
    plan = ot.emd([], [], ot.dist(source / scale, target / scale))
    same(point(data, dag="m1; m2", transport="ot").counterfactuals, len(source) * plan @ target)


@pytest.mark.parametrize(("method", "tolerance"), [("ot", 0.005), ("sinkhorn", 0.015)])
def test_on_compas_the_total_is_the_raw_gap_and_twins_share_a_destination(
    compas, method, tolerance
):
    result = point(compas, *COMPAS, transport=method, outcome="logit")
    assert abs(result.params["total"] + 0.086399) < tolerance
    twins = result.counterfactuals.groupby([compas.age, compas.priors, compas.charge])
    assert twins.nunique().max().max() == 1


@pytest.mark.parametrize("method", ["ot", "sinkhorn", "gaussian_ot"])
def test_units_do_not_matter(data, method):
    rescaled = data.assign(m=1e5 * data.m + 7)
    same(point(rescaled, transport=method).params, point(data, transport=method).params, 1e-6)


def test_the_gaussian_map_gives_the_targets_mean_and_covariance(data):
    moved = point(data, dag="m; c", transport="gaussian_ot").counterfactuals
    target = data.loc[data.a == 1, ["m", "c"]]
    same(moved.mean(), target.mean())
    same(moved.cov(ddof=0), target.cov(ddof=0))


def test_the_entropic_gaussian_map_agrees_with_sinkhorn():
    data = stm.datasets.simulate_gaussian(2500, 2500, rng=0).data
    with ignoring(stm.OverlapWarning):
        closed, iterated, exact = (
            point(data, dag="x1; x2", transport=method).counterfactuals
            for method in (GaussianOT(reg=2), Sinkhorn(reg=2), GaussianOT())
        )
    # Sampling error is of the order of 2500^(-1/2) = 0.02; the penalty's own effect is far more.
    assert (closed - iterated).std().max() < 0.05
    assert (exact - iterated).std().min() > 0.3


@pytest.mark.parametrize(
    ("method", "formula", "message"),
    [
        (OT(max_iter=5), "y ~ a", "did not reach its optimum.*max_iter"),
        (Sinkhorn(reg=1e-5, max_iter=50), "y ~ a", "did not meet the marginals.*reg"),
        (OT(max_memory=1e-4), "y ~ a", "GB of memory.*sequential transport"),
        ("gaussian_ot", "y ~ a | c", "covariates.*sequential transport"),
    ],
)
def test_a_plan_that_cannot_be_had_is_refused(data, method, formula, message):
    with pytest.raises(stm.MediationError, match=message):
        point(data, formula, transport=method)


def test_missed_label_shares_are_warned_of(data):
    with warns(stm.TransportWarning, ["g"], share=pytest.approx(0.14, abs=0.01)):
        point(data, dag="g", transport="ot")
