"""The normalising flow, against known truth and fairadapt's errors. It needs the flow extra."""

import importlib.util
import pickle

import numpy as np
import pytest

import stmediation as stm
from benchmarks import problems
from tests.helpers import COMPAS, DAG, FORMULA, MAIN, ignoring, point, prose, same, toy


def needs_the_extra(test):
    missing = importlib.util.find_spec("zuko") is None
    return pytest.mark.slow(pytest.mark.skipif(missing, reason="needs the flow extra")(test))


def test_without_the_extra_the_error_says_what_to_install(data, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(stm.MediationError, match=r"'flow' extra.*pip install torch zuko"):
        point(data, transport="flow")


@needs_the_extra
@pytest.mark.parametrize(
    ("name", "fairadapt"), [("gaussian", 0.76), ("curved", 0.37), ("counts", 0.35), ("mixed", 0.58)]
)
def test_its_unit_error_is_below_fairadapts(name, fairadapt):
    case = getattr(problems, name)(2000, 0)
    with ignoring(stm.OverlapWarning):
        result = case.model(transport="flow").fit(n_boot=0)
    assert case.error(result.counterfactuals) < fairadapt


@needs_the_extra
def test_on_compas_it_agrees_with_the_default_and_keeps_whole_numbers_and_labels(
    compas, compas_result
):
    result = point(compas, *COMPAS, transport="flow")
    assert result.params.indirect == pytest.approx(compas_result.params.indirect, abs=0.01)
    moved, target = result.counterfactuals, compas[compas.race == "White"]
    assert (moved.dtypes == compas[moved.columns].dtypes).all()
    assert (moved.priors == 0).mean() == pytest.approx((target.priors == 0).mean(), abs=0.02)
    assert (moved.charge != compas.charge[moved.index]).mean() < 0.1
    assert "flow, trained for" in prose(result)


@needs_the_extra
@ignoring(stm.OverlapWarning)
def test_it_is_seeded_leaves_torch_alone_and_has_the_defaults_errors(capsys):
    import torch

    state, data = torch.get_rng_state(), toy(600)
    result = stm.Mediation(FORMULA, DAG, data, transport="flow").fit(n_boot=0, rng=0, progress=True)
    assert "k, step 10" in capsys.readouterr().err
    assert torch.equal(state, torch.get_rng_state())
    same(point(data[::-1], transport="flow").params, result.params)
    same(pickle.loads(pickle.dumps(result)).transform(data).m, result.transform(data).m)
    assert (
        point(data, transport=stm.transport.Flow(seed=1)).params.indirect != result.params.indirect
    )
    errors = result.compare("auto", n_boot=30).bse.loc[MAIN]
    np.testing.assert_allclose(errors.transport, errors.auto, rtol=0.15)
