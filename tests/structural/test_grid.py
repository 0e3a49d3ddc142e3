"""A part of the grid of kinds, roles and designs, each cell against its known truth."""

import numpy as np
import pandas as pd
import pytest

import stmediation as stm
from benchmarks import grid
from tests.helpers import point, warns

# Each kind once, and each design at least once.
CELLS = [
    ("heaped", "mediator", "large levels"),
    ("floor", "outcome", "tiny levels"),
    ("cap", "mediator", "dose"),
    ("zeros", "mediator", "dose, often none"),
    ("count", "outcome", "weights"),
    ("ordered", "mediator", "three levels"),
    ("unordered", "mediator", "large levels"),
    ("long tail", "mediator", "covariates"),
    ("spread", "outcome", "tiny levels"),
]


@pytest.mark.parametrize("cell", CELLS, ids="/".join)
def test_a_cell_is_right_to_within_sampling_error(cell):
    assert grid.verdict(*cell, n=2000)[0] == "right"


def test_a_law_that_misses_a_doses_mediators_is_warned_of():
    """The dose widens the mediator and the outcome pays for its square, which a shift misses."""
    rng, n = np.random.default_rng(0), 4000
    dose = rng.uniform(-1, 2, n)
    m = np.exp(0.4 * dose) * rng.normal(size=n)
    data = pd.DataFrame({"d": dose, "m": m, "y": m**2 + rng.normal(size=n)})
    options = {"formula": "y ~ continuous(d)", "dag": "m", "control": 0, "treated": 1}

    assert point(data, **options).params.indirect == pytest.approx(np.exp(0.8) - 1, abs=0.2)
    with warns(stm.TransportWarning, ["m"], match="m <= "):
        point(data, transport="shift", **options)
