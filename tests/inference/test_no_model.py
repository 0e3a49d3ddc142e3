"""The resampler works on any function of the weights, and knows no model."""

import re
from pathlib import Path

import numpy as np
import pytest

import stmediation as stm
from stmediation.inference.intervals import EffectLayout
from stmediation.inference.resampler import Resampler
from stmediation.inference.schemes import Bootstrap
from stmediation.inference.statistic import WeightedStatistic
from tests.helpers import FORMULA, toy


@pytest.fixture
def resampler():
    sample = stm.Mediation(FORMULA, "m", toy(400))._dataset.sample
    return Resampler.of(sample, Bootstrap(1000, 0), 0, n_jobs=1, progress=False)


def mean_of(values, **corrections):
    def function(weights):
        return np.array([np.average(values, weights=weights)]), ()

    layout = EffectLayout(arms=[None], is_share=[False], quotients=[])
    return WeightedStatistic(function, np.array([values.mean()]), layout, **corrections)


def test_inference_imports_no_model():
    for path in (Path(stm.__file__).parent / "inference").glob("*.py"):
        text = path.read_text(encoding="utf-8")
        assert not re.search(r"stmediation\.(transport|structural|effects)", text), path


@pytest.mark.parametrize("bias", [0.0, 0.1])
def test_a_means_error_is_its_root_mean_squared_error(resampler, bias):
    values = np.random.default_rng(0).normal(size=resampler.sample.nobs)
    inference = resampler.infer(mean_of(values, bias=np.array([bias])), "the mean")
    expected = np.sqrt(values.var() / len(values) + bias**2)
    assert inference.bse[0] == pytest.approx(expected, rel=0.07)  # 1,000 draws err by 2.2%
