"""The Gini coefficient of an outcome with negative values."""

import numpy as np
import pytest

import stmediation as stm
from tests.data.cases import firms, fitted
from tests.helpers import same, warns


def by_definition(y):
    """The mean absolute difference over twice the mean."""
    return np.abs(y - y[:, None]).mean() / (2 * y.mean())


def test_a_few_losses_count_as_in_the_definition():
    data = firms().assign(y=lambda d: np.exp(d.y / 9).mask(d.index < 4, -0.5))
    found = fitted(data).distribution("gini")
    control, _, treated = (found.outcomes[world].to_numpy() for world in found.outcomes)
    assert control.min() < 0
    same(found.params.loc["total", "gini"], by_definition(treated) - by_definition(control))


def test_large_losses_are_doubted_and_a_centred_outcome_is_refused():
    data = firms()
    with warns(stm.SpecificationWarning, ["y"], match=r"\d%"):
        fitted(data).distribution("gini")
    with pytest.raises(stm.MediationError, match="cancel all of the positive ones"):
        fitted(data.assign(y=data.y - data.y.mean())).distribution("gini")
