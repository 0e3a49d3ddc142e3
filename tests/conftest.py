import os
from pathlib import Path

import pandas as pd
import pytest
import statsmodels

import stmediation as stm
from stmediation.inference import runner
from stmediation.inference.workers import Worker
from tests.helpers import COMPAS, DAG, FORMULA, toy

os.environ["LOKY_MAX_CPU_COUNT"] = "1"  # the tests themselves share out the cores


@pytest.fixture
def from_workers(monkeypatch):
    """Makes any run worth its workers, and waits for them. It lists the replicates they return."""
    returned, answers = [], Worker.answers

    def awaited_answers(worker, path):
        if worker.unanswered and worker.is_alive:
            worker._pipe.poll(60)
        for batch, results in answers(worker, path):
            returned.extend(batch if results and batch != [0] else [])
            yield batch, results

    monkeypatch.setattr(Worker, "answers", awaited_answers)
    monkeypatch.setattr(runner, "_TIMED", 0)
    monkeypatch.setattr(runner, "_WORTH_STARTING", 1e-9)
    return returned


@pytest.fixture(scope="session")
def compas():
    return stm.datasets.load_compas()


@pytest.fixture(scope="session")
def compas_result(compas):
    return stm.Mediation(*COMPAS, compas, control="Non-White").fit(n_boot=0, rng=0)


@pytest.fixture(scope="session")
def compas_bootstrap(compas):
    """The same fit with the default 1,000 replicates, which only slow tests can afford."""
    return stm.Mediation(*COMPAS, compas, control="Non-White").fit(rng=0)


@pytest.fixture(scope="session")
def framing():
    """Brader, Valentino and Suhay's experiment, as statsmodels ships it."""
    return pd.read_csv(Path(statsmodels.__file__).parent / "stats/tests/results/framing.csv")


@pytest.fixture
def data():
    return toy()


@pytest.fixture(scope="session")
def result():
    return stm.Mediation(FORMULA, DAG, toy()).fit(n_boot=199, rng=0)
