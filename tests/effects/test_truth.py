"""Units' effects and the split by path, against a curved model whose every world is known."""

import numpy as np
import pandas as pd
import pytest

from tests.helpers import point

N = 20_000


@pytest.fixture(scope="module")
def model():
    """The data, and the mediators when each follows the law of the group that is given for it."""
    rng = np.random.default_rng(0)
    a, e = rng.integers(2, size=N), rng.standard_normal((3, N))

    def world(first, second):
        x1 = 0.5 * first + (1 - 0.2 * first) * e[0]
        return pd.DataFrame({"x1": x1, "x2": 0.4 * x1**2 + second * (0.3 - 0.3 * x1) + e[1]})

    return world(a, a).assign(a=a, y=lambda d: mu(a, d) + 0.5 * e[2]), world


def mu(group, x):
    return 0.3 * x.x1 + x.x2 * (1 + 0.5 * x.x1) + group * (0.5 + 0.4 * x.x1)


def close(estimate, truth):
    """The error is a small part of the effects' own spread, and none of it is in their mean."""
    miss = estimate - truth[estimate.index]
    assert miss.abs().mean() < 0.2 * truth.std()  # squares would see only the farthest tails
    assert abs(miss.mean()) < 0.06  # three standard errors of the largest effect


@pytest.mark.parametrize(("population", "own"), [("control", 0), ("treated", 1)])
def test_unit_effects_are_the_true_ones(model, population, own):
    data, world = model
    units = point(data, dag="x2 ~ x1", population=population).unit_effects
    before, after = world(0, 0), world(1, 1)
    crossed = before if own else after
    close(units.indirect, mu(own, after) - mu(own, before))
    close(units.direct, mu(1, crossed) - mu(0, crossed))


def test_each_attribution_passes_through_its_own_true_world(model):
    data, world = model
    start, end = mu(0, world(0, 0)), mu(0, world(1, 1))
    middles = {
        "paths": mu(0, world(1, 0)),  # x2 follows its parent, under the control law
        "sequential": mu(0, world(0, 0).assign(x1=world(1, 1).x1)),  # x2 keeps its value
    }
    assert (middles["paths"] - middles["sequential"]).abs().mean() > 0.15  # far enough to tell
    for attribution, middle in middles.items():
        units = point(data, dag="x2 ~ x1", attribution=attribution).unit_effects
        close(units["indirect[x1]"], middle - start)
        close(units["indirect[x2]"], end - middle)
