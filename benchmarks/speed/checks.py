"""The time of the checks that every fit runs, as a share of the rest of the default estimate."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any
from unittest import mock

from benchmarks import surveys, wide
from benchmarks.speed.timing import Settings, warm_up
from benchmarks.surveys import Job
from stmediation import model

JOBS: dict[str, Callable[[], Job]] = {
    "wages": surveys.wages,
    "births": surveys.births,
    "schooling": surveys.schooling,
    "COMPAS": surveys.compas,
    "savings": surveys.savings,
    "union, with two-way effects": surveys.union,
    "states": surveys.states,
    "ten mediators": surveys.ten_mediators,
    "20 arms": partial(wide.arms, 20),
    "100 covariates": wide.covariates,
    "cells": surveys.cells,
    "census": surveys.census,
}
LINEAR = {"outcome": "ols", "transport": "shift"}


def estimate_and_checks(job: Job) -> tuple[float, float]:
    """The processor's seconds for a fit with no replicates: outside its checks, and in them."""
    check_fit, seconds = model.check_fit, []

    def clocked(*arguments: Any) -> Any:
        start = time.process_time()
        findings = list(check_fit(*arguments))
        seconds.append(time.process_time() - start)
        return iter(findings)

    start = time.process_time()
    with mock.patch.object(model, "check_fit", clocked):
        job.fit(n_boot=0, n_jobs=1)
    return time.process_time() - start - sum(seconds), sum(seconds)


def checks(settings: Settings) -> None:
    warm_up()
    print(f"\n{'Checks':<34}{'estimate':>10}{'checks':>18}{'those of a linear fit':>26}")
    for name, make in settings.chosen(JOBS).items():
        job = make()
        estimate, own = estimate_and_checks(job)
        of_linear = estimate_and_checks(replace(job, options=job.options | LINEAR))[1]
        shares = [f"{each:10.3f} s{each / estimate:6.0%}" for each in (own, of_linear)]
        print(f"  {name:<32}{estimate:8.3f} s{shares[0]}{shares[1]:>26}", flush=True)
