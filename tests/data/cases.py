"""Frames and shorthands for the tests of reading. The models are linear, to be quick and exact."""

import io
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import stmediation as stm
from tests.helpers import ignoring

LINEAR = {"outcome": "ols", "transport": "shift"}


def firms(seed=0):
    """Forty firms over ten years, sorted by year. `hours` is whole, with over 100 values."""
    rng = np.random.default_rng(seed)
    year, firm = np.divmod(np.arange(400), 40)
    a, x = rng.integers(2, size=400), rng.normal(size=400)
    m = 0.5 * a + rng.normal(size=400)
    hours = np.rint(200 + 20 * a + 60 * rng.normal(size=400)).clip(0).astype("int32")
    y = a + m + x + hours / 100 + 3 * rng.normal(size=40)[firm] + rng.normal(size=400)
    columns = {"firm": firm, "year": 2000 + year, "a": a, "x": x, "m": m, "hours": hours, "y": y}
    return pd.DataFrame(columns).assign(g=rng.choice(["p", "q", "r"], 400))


def through_stata(data, labels=None, **options):
    file = io.BytesIO()
    data.to_stata(file, write_index=False, value_labels=labels)
    file.seek(0)
    return pd.read_stata(file, **options)


def estimate(model, n_boot=0, **options):
    """A model's fit without its diagnostics, which take most of the time and read nothing."""
    with mock.patch("stmediation.checks.findings.check_pairs", return_value=[]):
        return model.fit(n_boot=n_boot, **options)


def fitted(data, formula="y ~ a", dag="m", **options):
    """The point estimates. Any warning about the reading is an error, unless it is of lost rows."""
    with ignoring(stm.DroppedRowsWarning):
        return estimate(stm.Mediation(formula, dag, data, **LINEAR | options))


def effects(data, formula="y ~ a", dag="m", **options):
    return fitted(data, formula, dag, **options).params


def warnings_on_reading(data, formula="y ~ a", dag="m", **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        stm.Mediation(formula, dag, data, **options)
    return " ".join(str(each.message) for each in caught)


def refusal(data, formula="y ~ a", dag="m", **options):
    with pytest.raises(stm.MediationError) as error:
        stm.Mediation(formula, dag, data, **options)
    return str(error.value)


def follow_advice(message, data):
    """A copy of the frame after the line of code that a message gives."""
    line = message[message.index("data[") : message.index("]))") + 3]
    names = {"data": data.copy()}
    exec(line, names)
    return names["data"]
