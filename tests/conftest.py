from pathlib import Path

import pandas as pd
import pytest
import statsmodels

import stmediation as stm
from tests.helpers import COMPAS, DAG, FORMULA, toy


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
