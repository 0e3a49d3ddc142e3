"""Row weights are floats, and a replicate is nothing but other weights."""

import numpy as np
import pytest

import stmediation as stm
from stmediation.inference.schemes import Bootstrap
from tests.helpers import FORMULA, ignoring, point, same


# A replicate keeps the whole sample's tuning, so these are the cases that have none: a law's form
# is given, and joint transport has one mediator, whose scale then does not matter.
@pytest.mark.parametrize(
    ("transport", "dag", "tolerance"),
    [
        ("gaussian", "k ~ m", 1e-8),
        ("shift", "k ~ m", 1e-8),
        ("auto", "k", 1e-8),
        ("kernel", "k", 1e-8),
        ("quantreg", "k", 1e-8),
        ("forest", "k", 1e-8),
        ("coupling", "g", 0.01),  # a label's code follows its count, which moves a unit or two
        ("ot", "m", 1e-8),
        ("gaussian_ot", "m", 1e-8),
    ],
)
def test_a_replicate_is_the_estimate_on_the_resampled_rows(data, transport, dag, tolerance):
    options = {"transport": transport, "weights": "w", "outcome": "ols"}
    with ignoring(stm.OverlapWarning):  # a resample has fewer distinct rows
        result = stm.Mediation(FORMULA, dag, data, **options).fit(n_boot=3, rng=0)
        positions = result._sample.everyone.position
        for replicate, draw in result.draws.iterrows():
            rows = positions.repeat(Bootstrap(3, 0).factors(replicate, len(data)).astype(int))
            same(draw, point(data.iloc[rows], dag=dag, **options).params, tolerance)
    assert result.draws.indirect.std() > 0


def test_fractional_factors_are_not_truncated(data):
    options = {"dag": "k ~ m", "transport": "shift", "outcome": "ols"}
    fit = point(data, **options)._fit
    factors = np.random.default_rng(0).uniform(0.05, 0.95, len(data))
    values = fit.estimator(factors[fit.sample.everyone.position]).values
    same(list(values.values()), point(data, weights=factors, **options).params)


def test_weights_are_no_part_of_a_cell(data):
    sample = point(data, dag="k; g", weights="w")._sample
    assert len(sample.everyone.counts) == len(data[["a", "k", "g"]].drop_duplicates())


@pytest.mark.parametrize("bug", [ValueError, IndexError, ZeroDivisionError])
def test_a_bug_in_a_replicate_surfaces(data, monkeypatch, bug):
    def broken(self, weights):
        raise bug("ours")

    monkeypatch.setattr("stmediation.effects.estimator.Estimator.__call__", broken)
    with pytest.raises(bug, match="ours"):
        stm.Mediation(FORMULA, "m", data).fit(n_boot=2)
