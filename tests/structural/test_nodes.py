"""A node answers mean, cdf and quantile, whatever its law."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from tests.helpers import point

N = 6000


def simulated():
    rng = np.random.default_rng(0)
    a, x = np.arange(N) % 2, rng.normal(size=N)
    index = 0.5 * a + 0.4 * x
    data = {
        "a": a,
        "x": x,
        "number": index + rng.normal(size=N),
        "count": rng.poisson(np.exp(index)),
        "flag": 1 * (rng.random(N) < special.expit(index)),
    }
    return pd.DataFrame(data).assign(y=lambda d: d.number + rng.normal(size=N))


@pytest.mark.parametrize(
    ("name", "transport", "law"),
    [
        ("number", "auto", stats.norm),
        ("number", "shift", stats.norm),
        ("count", "auto", lambda index: stats.poisson(np.exp(index))),
        ("flag", "auto", lambda index: stats.bernoulli(special.expit(index))),
    ],
)
def test_a_mediators_node_has_its_true_law(name, transport, law):
    """The tolerances are about three standard errors of a fit to 3,000 rows a group."""
    fit = point(simulated(), "y ~ a | x", name, transport=transport)._fit
    (node,), columns = fit.model.mediators.nodes, fit.groups[0].observed
    truth, zeros = law(0.5 + 0.4 * columns[1]), np.zeros(N // 2)

    assert np.abs(node.mean(1, columns) - truth.mean()).mean() < 0.07
    assert np.abs(node.cdf(1, zeros, columns) - truth.cdf(0)).mean() < 0.03
    assert np.abs(node.quantile(1, zeros + 0.7, columns) - truth.ppf(0.7)).mean() < 0.12


def test_the_outcomes_node_has_its_true_law():
    fit = point(simulated(), "y ~ a", "number")._fit
    node, columns, zeros = fit.model.outcome, fit.groups[0].observed, np.zeros(N // 2)
    truth = stats.norm(columns[0])

    assert np.abs(node.mean(0, columns) - truth.mean()).mean() < 0.07
    assert np.abs(node.cdf(0, zeros, columns) - truth.cdf(0)).mean() < 0.03
    assert np.abs(node.quantile(0, zeros + 0.7, columns) - truth.ppf(0.7)).mean() < 0.12
