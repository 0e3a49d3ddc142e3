"""What users assume cannot matter, on specifications drawn at random from fixed seeds."""

import warnings

import numpy as np
import polars as pl
import pyarrow as pa
import pytest

import stmediation as stm
from tests.helpers import same, toy

FORMULAS = [
    "y ~ a",
    "b ~ a",
    "y ~ a | c + site",
    "b ~ a | c",
    "y ~ a | c | firm",
    "b ~ a | 1 | firm",
]
DAGS = ["k ~ m; g ~ m", "g; k", "k ~ g; m ~ k", "red + green ~ k", "m; z := m * k"]


@pytest.fixture(scope="module", params=range(12))
def seed(request):
    return request.param


@pytest.fixture(scope="module")
def case(seed):
    """Data, a function from a frame to its estimates, and the data's own estimates."""
    rng = np.random.default_rng(seed)
    data = toy(int(rng.integers(250, 500)), seed)
    data = data.assign(
        firm=data.index // 6, red=1 * (data.g == "red"), green=1 * (data.g == "green")
    )
    formula, dag = FORMULAS[seed % 6], DAGS[seed % 5]
    drawn = {
        "population": rng.choice(["control", "treated", "all"]),
        "attribution": rng.choice(["sequential", "paths", "shapley"]),
        "weights": [None, "w"][rng.integers(2)],
    }

    def estimates(frame, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", stm.MediationWarning)  # the models may be poor
            return stm.Mediation(formula, dag, frame, **(drawn | options)).fit(n_boot=0).params[:-1]

    return data, estimates, estimates(data)


def test_the_order_of_rows_and_columns_and_the_library(case, seed):
    data, estimates, expected = case
    shuffled = data.sample(frac=1, random_state=seed).sample(frac=1, axis=1, random_state=seed)
    library = [pl.from_pandas, pa.Table.from_pandas, lambda d: d.to_dict("list")][seed % 3]
    same(estimates(library(shuffled)), expected)


def test_the_names_of_labels(case):
    data, estimates, expected = case
    renamed = data.assign(
        g=data.g.map({"blue": "z", "green": "a", "red": "m"}),
        site=data.site.map({"north": "up", "south": "down"}),
        firm="f" + (data.firm * 7 % 101).astype(str),
    )
    same(estimates(renamed), expected)


def test_units_of_measurement(case):
    data, estimates, expected = case
    scaled = data.assign(m=data.m * 1e6, c=data.c / 1e4 + 3, k=data.k * 12, w=data.w * 1000)
    same(estimates(scaled), expected, 1e-6)


def test_a_weight_of_two_is_a_repeated_row(case, seed):
    """With the forms given: a search sees more evidence in more rows. Ties may fall otherwise."""
    data, estimates, _ = case
    times, options = (
        np.random.default_rng(seed).integers(1, 3, len(data)),
        {"outcome": "ols", "transport": "shift"},
    )
    weighted = estimates(data, weights=times, **options)
    repeated = estimates(data.loc[data.index.repeat(times)], weights=None, **options)
    same(weighted, repeated, 0.01 if weighted.index.str.contains(r"\[(?:g|red)\]").any() else 1e-7)
