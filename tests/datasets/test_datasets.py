"""The data, against ProPublica's counts and the paper's parameters."""

import numpy as np

import stmediation as stm


def test_compas_is_the_whole_file_and_nothing_identifying(compas):
    assert compas.race.value_counts().to_dict() == {"Non-White": 4760, "White": 2454}
    assert compas.groupby("race").recid.mean().diff()["White"].round(6) == -0.086399
    assert compas.ethnicity.nunique() == 6
    assert compas.nunique().max() < 70


def test_the_gaussian_simulation_has_the_papers_laws_and_effects():
    made = stm.datasets.simulate_gaussian(100_000, 100_000, rng=0)
    # The standard errors are below 0.01.
    np.testing.assert_allclose(made.effects, [1, 3, 4], atol=0.03)
    for g, r in enumerate([0.7, -0.5]):
        for x in (made.data[made.data.a == g], made.counterfactuals[made.data.a != g]):
            np.testing.assert_allclose([x.x1.mean(), x.x1.corr(x.x2)], [2 * g - 1, r], atol=0.01)


def test_the_mixed_simulations_counterfactuals_have_the_other_groups_law():
    made = stm.datasets.simulate_mixed(100_000, 100_000, rng=0)
    moved, treated = made.counterfactuals[made.data.a == 0], made.data[made.data.a == 1]
    shares = [x.x3.value_counts(normalize=True).sort_index() for x in (moved, treated)]
    np.testing.assert_allclose(*shares, atol=0.007)  # three standard errors
    assert abs(made.data.groupby("a").y.mean().diff()[1] - made.effects["total"]) < 0.007
