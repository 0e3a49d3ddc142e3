"""Scripts written against release 0.2.0 keep working. Expected values are that release's own."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.release import record_0_2 as record

RELEASE = json.loads((Path(__file__).parent / "0.2.0.json").read_text(encoding="utf-8"))
NO_DEFAULT = "<class 'inspect._empty'>"
EXACT = 1e-6  # room for another solver of the same equations
# The replicates of these fits stop iterating early. Their errors and intervals may drift by this
# share of a standard error.
ITERATIVE, DRIFT = ("logit", "probit", "poisson", "paths attribution", "two fixed effects"), 0.01


@pytest.fixture(scope="module")
def objects():
    return record.public_objects()


def check_added_arguments(then, now, name):
    """A new argument must be optional, and must not take an old one's position."""
    last_positional = sum(kind.startswith("POSITIONAL") for _, kind, _ in then)
    for position, argument in enumerate(now):
        if argument in then:
            continue
        _, kind, default = argument
        assert kind.startswith("VAR") or default != NO_DEFAULT, (name, argument)
        if kind.startswith("POSITIONAL"):
            assert position >= last_positional, (name, argument)
            assert all(old != "VAR_POSITIONAL" for _, old, _ in then), (name, argument)


@pytest.mark.parametrize("owner", RELEASE["interface"])
def test_every_public_name_argument_and_default_is_kept(objects, owner):
    for name, then in RELEASE["interface"][owner].items():
        now = record.describe_member(objects[owner], name)
        for key, items in then.items():
            kept = [item for item in now[key] if item in items]
            assert kept == items, name
        if "arguments" in then:
            check_added_arguments(then["arguments"], now["arguments"], name)


# by() now refits the models, which corrected it. tests/results/test_subgroups.py has its numbers.
@pytest.mark.parametrize("name", [name for name in RELEASE["tables"] if not name.endswith("/ by")])
def test_the_numbers_of_named_models_are_kept(name, monkeypatch):
    # That release took its ends too far in. Under its rule, the same draws give the same ends.
    monkeypatch.setattr("stmediation.inference.percentiles._RANK_RULE", "linear")
    rows = RELEASE["tables"][name]
    then = pd.DataFrame(list(rows.values()), list(rows), record.COLUMNS, dtype=float)

    now = record.table(name)

    assert list(now.index) == list(then.index)
    if name == "whole population / intervene":
        # That release met a Target in each group apart. Here the groups' mediators are alike in
        # the control world, so the correction is within the noise of their ranks.
        np.testing.assert_allclose(now.estimate, then.estimate, atol=0.01 * then.std_err.min())
        return
    np.testing.assert_allclose(now.estimate, then.estimate, rtol=EXACT, atol=EXACT)
    if name == "two-way clusters":
        return  # that release floored each variance apart, so its covariance did not add up
    is_iterative = name.partition(" / ")[0] in ITERATIVE
    # That release counted the replicate weights for their degrees of freedom, and not their rank.
    is_replicated = name.partition(" / ")[0] == "replicate weights"
    for column in ("std_err",) if is_replicated else ("std_err", "lower", "upper"):
        assert now[column].isna().equals(then[column].isna()), column
        drift = (now[column] - then[column]).abs()
        allowed = EXACT * (1 + then[column].abs())
        if is_iterative:
            allowed += DRIFT * then.std_err
        too_far = drift > allowed
        assert not too_far.any(), (column, drift[too_far])
