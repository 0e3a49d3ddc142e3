"""Ratios, rates, outcomes of several labels and the four-way split, against known truth."""

import pytest

import stmediation as stm
from benchmarks import scales
from tests.helpers import ignoring


@pytest.mark.parametrize("problem", scales.PROBLEMS)
def test_effects_are_the_true_ones(problem):
    true = scales.truth(problem, 400_000)
    with ignoring(stm.OverlapWarning):
        found = scales.estimates(problem, 6000, 12, 0)
    # Twelve draws give an error to within a fifth, hence four of them and not three.
    assert ((found.params[true.index] - true).abs() < 4 * found.bse[true.index]).all()
