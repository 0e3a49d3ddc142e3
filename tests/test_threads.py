"""Steps that run side by side, against the same steps one after another."""

import threading
import time
from functools import partial

import pytest

import stmediation as stm
from benchmarks import surveys
from stmediation.threads import on_cores, side_by_side
from stmediation.warning import holding_back, warn

ROWS = 100_000


def slow_step(number, fails=False):
    """The earlier a step, the later it ends."""
    time.sleep(0.02 * (3 - number))
    warn(stm.SparseDataWarning(f"Step {number}.", "None.", variables=[]))
    if fails:
        raise stm.MediationError(f"step {number} failed")
    return number, threading.get_ident()


@pytest.mark.parametrize(
    ("cores", "rows", "in_threads"), [(3, ROWS, True), (1, ROWS, False), (3, 500, False)]
)
def test_results_and_warnings_come_in_the_steps_order(cores, rows, in_threads):
    found = []
    with holding_back(found), on_cores(cores, rows):
        numbers, idents = zip(*side_by_side([partial(slow_step, k) for k in range(3)]), strict=True)
    assert numbers == (0, 1, 2)
    assert [str(each)[:6] for each in found] == ["Step 0", "Step 1", "Step 2"]
    assert (threading.get_ident() not in idents) == in_threads


def test_the_first_steps_error_is_raised_and_later_warnings_are_not():
    found, steps = [], [partial(slow_step, k, fails=k > 0) for k in range(3)]
    with holding_back(found), on_cores(3, ROWS), pytest.raises(stm.MediationError, match="step 1"):
        side_by_side(steps)
    assert len(found) == 2


@pytest.mark.slow
def test_a_large_estimate_is_the_same_on_any_number_of_cores():
    job = surveys.census(30_000)
    one, two = (job.fit(n_boot=0, n_jobs=cores) for cores in (1, 2))
    assert str(one) == str(two)
    assert one.unit_effects.equals(two.unit_effects)
