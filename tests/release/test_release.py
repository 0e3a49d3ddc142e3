"""What the latest release's manual shows still works. pin.json was recorded from 0.3.0."""

import json
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from tests.release import record

PIN = json.loads((Path(__file__).parent / "pin.json").read_text(encoding="utf-8"))
NOW_REFUSED = ["MediationWarning"]  # it averaged a code for no answer: see the changelog


@pytest.fixture(scope="module")
def objects():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the few replicates
        return record.documented_objects()


@pytest.mark.parametrize("way", PIN["names"])
def test_every_name_is_kept_with_its_arguments_in_their_places(objects, way):
    for name, text in PIN["names"][way].items():
        assert name in record.public_names(objects[way])
        then, now = text.split(", ") if text else [], record.arguments(objects[way], name)
        positional = [each for each in then if "POSITIONAL" in each]
        assert now[: len(positional)] == positional, name
        assert set(then) <= set(now), name


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::stmediation.MediationWarning")
@pytest.mark.parametrize("name", [name for name in PIN["examples"] if name not in NOW_REFUSED])
def test_every_example_still_runs(name, tmp_path, monkeypatch):
    if name == "Flow":
        pytest.importorskip("zuko")
    monkeypatch.chdir(tmp_path)
    variables = {}
    for statement in PIN["examples"][name]:
        exec(statement, variables)
    plt.close("all")
    assert len(variables) > 1
