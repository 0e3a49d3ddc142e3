"""Fits leave the process as they found it, also when they run in threads."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
from sklearn.tree import ExtraTreeRegressor
from threadpoolctl import threadpool_info, threadpool_limits

import stmediation as stm
from stmediation.process import one_blas_thread, quiet
from tests.helpers import ignoring, point, same, toy


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def test_fits_in_threads_leave_no_filter_that_ignores_warnings():
    model = stm.Mediation("y ~ a", "m", toy(), outcome="ols", transport="shift")
    with warnings.catch_warnings():
        warnings.resetwarnings()
        with ThreadPoolExecutor(2) as pool:
            for _ in range(4):  # the fit that starts first ends first
                list(pool.map(lambda n_boot: model.fit(n_boot=n_boot, rng=0), [25, 60]))
        assert "ignore" not in [action for action, *_ in warnings.filters]


def test_a_quiet_block_does_not_silence_another_thread():
    with quiet(), ThreadPoolExecutor(1) as pool:
        warnings.warn("ignored", stacklevel=1)  # or it would be an error, as all are in the tests
        elsewhere = pool.submit(warnings.warn, "heard")
    with pytest.raises(UserWarning, match="heard"):
        elsewhere.result()


def test_blas_gets_its_threads_back_after_two_blocks_that_overlap():
    entered, may_leave = threading.Event(), threading.Event()

    def second_block():
        with one_blas_thread():
            entered.set()
            may_leave.wait(10)

    with threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as pool:
        before = blas_threads()
        with one_blas_thread():
            assert blas_threads() == {1}
            second = pool.submit(second_block)
            entered.wait(10)
        may_leave.set()
        second.result()
        assert blas_threads() == before


def test_a_learner_with_no_seed_gives_in_threads_what_it_gives_alone():
    def effects(_):
        return point(toy(), "y ~ a | c", "m", outcome=ExtraTreeRegressor(max_depth=4)).params

    with ignoring(stm.OutcomeModelWarning), ThreadPoolExecutor(3) as pool:
        alone = effects(0)
        for in_a_thread in pool.map(effects, range(3)):
            same(in_a_thread, alone)
