"""What each device of the default models buys: its problems' errors without it, over those with it.

python -m benchmarks.devices
python -m benchmarks.devices steps cells
python -m benchmarks.devices --intervals

Every variant sees the same samples. A suite's figure is the geometric mean over its problems, and
the problem that loses most is named. With --intervals it is the coverage without the devices that
only widen the intervals. The switches reach into the package, and so must follow its changes.
"""

import argparse
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any
from unittest.mock import patch

import joblib
import numpy as np
import pandas as pd
from scipy import stats

import stmediation as stm
from benchmarks.bent import BENT
from benchmarks.coverage import LINEAR
from benchmarks.irregular import IRREGULAR, repeats
from benchmarks.populations import REAL
from benchmarks.problems import OTHER_SHAPES, REFERENCE, Case
from benchmarks.small_samples import study
from stmediation.regression import prior
from stmediation.regression.penalised import Penalised
from stmediation.regression.prior import FOR_AN_OUTCOME
from stmediation.transport.location_scale import Warp

FIRST_SEED = 400_000
LAWS = "transport"
_POSTERIOR = prior.posterior_of_blocks
_SHRINKING_LABELS = replace(FOR_AN_OUTCOME, labels_prior=math.inf)


def _returning(value: Any) -> Callable[..., Any]:
    return lambda *_, **__: value


def _untamed(value: Any, **changes: Any) -> Any:
    changes.pop("tamed", None)
    return replace(value, **changes)


def _without_doubt(*arguments: Any) -> prior.Posterior:
    belief = _POSTERIOR(*arguments)
    return replace(belief, added_variance=0 * belief.added_variance)


# For each device, what to put in place of some of the package's names.
SWITCHES: dict[str, dict[str, Any]] = {
    "odds": {"regression.balancing._BALANCED": math.inf},
    "design effects": {"regression.prior.design_effects": lambda parts, *_: np.ones(len(parts))},
    "overlap": {"regression.prior.overlap": _returning(1.0)},
    "learnt chances": {"regression.prior.learnt_inclusion": lambda usual, *_: usual},
    "free labels": {
        "structural.outcome_models.Penalised": partial(Penalised, budget=_SHRINKING_LABELS)
    },
    "steps": {"regression.local_effects._ResidualsByValue.step": _returning(None)},
    "values": {"regression.local_effects._ResidualsByValue.own_effects": _returning(None)},
    "cells": {"regression.penalised.discrete_inputs": _returning({})},
    "repeated units": {"regression.forms.evidence_clusters": lambda rows, _: rows.clusters},
    "warp": {f"{LAWS}.location_scale.propose_warp": _returning(Warp())},
    "precision": {f"{LAWS}.location_scale._PRECISION": (1, 1)},
    "tamed scale": {f"{LAWS}.location_scale.replace": _untamed},
    "shape": {"regression.penalised.Penalised.is_constant": True},
    "splicing": {f"{LAWS}.auto.CoarseBins.find": _returning(None)},
    "jitter": {f"{LAWS}.location_scale._jitter": lambda data, _: np.zeros(len(data.x))},
    "quantile mapping": {f"{LAWS}.location_scale._mapping_weight": _returning(0.0)},
}
INTERVAL_SWITCHES: dict[str, dict[str, Any]] = {
    "prior draws": {
        "regression.observations.Observations.normals": lambda _, weights, count: np.zeros(count)
    },
    "uncertain spreads": {"regression.prior.posterior_of_blocks": _without_doubt},
}


# Each suite's problems, the rows of a sample, and the number of samples.
SUITES = {
    "real, 500": (REAL, 500, 30),
    "real, 3,000": (REAL, 3000, 15),
    "simulated": ((*LINEAR, *BENT), 500, 12),
    "irregular": ((*IRREGULAR, repeats), 3000, 8),
    "units": ((*REFERENCE, *OTHER_SHAPES), 2000, 3),
}


@contextmanager
def without(device: str | None) -> Iterator[None]:
    """Switch a device off, if one is named. The checks are skipped too, to save time."""
    switches = {"checks.findings.check_pairs": _returning([])}
    if device is not None:
        switches |= (SWITCHES | INTERVAL_SWITCHES)[device]
    with ExitStack() as stack, warnings.catch_warnings():
        warnings.simplefilter("ignore", stm.MediationWarning)
        for name, replacement in switches.items():
            stack.enter_context(patch(f"stmediation.{name}", replacement))
        yield


def _error(case: Case, suite: str) -> float:
    """The error of the units' counterfactuals, or else of the indirect effect."""
    result = case.model().fit(n_boot=0, cluster=case.cluster)
    if suite == "units":
        return case.error(result.counterfactuals)
    return float((result.params - case.effects)["indirect"])


def errors(device: str | None) -> pd.Series:
    """By suite and problem, the root mean squared error without a device."""
    found = {}
    with without(device):
        for suite, (problems, n, samples) in SUITES.items():
            for problem in problems:
                seeds = range(FIRST_SEED, FIRST_SEED + samples)
                each = [_error(problem(n, seed), suite) for seed in seeds]
                found[suite, problem.__name__] = np.sqrt(np.mean(np.square(each)))
    return pd.Series(found)


def coverage(device: str | None) -> pd.Series:
    """The coverage of the indirect effect on each real population, without a device."""
    with without(device):
        rows = [study(problem, 500, 60, 20, robust=False) for problem in REAL]
    return pd.DataFrame(rows)[["coverage", "median error"]].agg(["mean", "min"]).stack()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("devices", nargs="*", default=list(SWITCHES))
    parser.add_argument("--intervals", action="store_true")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    parallel = joblib.Parallel(options.jobs, return_as="generator")
    if options.intervals:
        devices = [None, *INTERVAL_SWITCHES]
        rows = parallel(joblib.delayed(coverage)(device) for device in devices)
        print(pd.DataFrame(list(rows), devices).to_string(float_format="%.3f"))
        return

    found = parallel(joblib.delayed(errors)(device) for device in [None, *options.devices])
    with_all = next(found)
    print(f"{'':18}{'  '.join(SUITES)}  the largest")
    for device, without_it in zip(options.devices, found, strict=True):
        ratios = without_it / with_all
        means = [f"{stats.gmean(ratios[suite]):{len(suite)}.3f}" for suite in SUITES]
        largest = [f"{name} ({suite}) {x:.2f}" for (suite, name), x in ratios.nlargest(3).items()]
        print(f"{device:18}{'  '.join(means)}  {'; '.join(largest)}", flush=True)


if __name__ == "__main__":
    main()
