"""The paper's simulations. A unit's two worlds are built from the same noise."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from stmediation.arrays import Array
from stmediation.errors import check_between, check_count


@dataclass(frozen=True)
class Simulation:
    """Simulated data with its truth.

    Attributes
    ----------
    formula, dag : str
        The specification under which the data were made.
    data : DataFrame
        The mediators, the treatment ``a`` and the outcome ``y``. Control units come first.
    counterfactuals : DataFrame
        Each unit's mediators had it been in the other group.
    effects : Series
        The indirect, direct and total effects, averaged over this sample's control units.

    Examples
    --------
    >>> import stmediation as stm
    >>> simulation = stm.datasets.simulate_gaussian(rng=0)
    >>> simulation.data.shape, simulation.counterfactuals.shape
    ((500, 4), (500, 2))
    """

    formula: str
    dag: str
    data: pd.DataFrame
    counterfactuals: pd.DataFrame
    effects: pd.Series


def _treatment(n_control: int, n_treated: int) -> Array:
    check_count("n_control", n_control, 1)
    check_count("n_treated", n_treated, 1)
    return np.repeat([0, 1], [n_control, n_treated])


def _correlated(noise: Array, centre: float, scale: float, r: float) -> pd.DataFrame:
    """Return two normal mediators with the correlation r, from independent standard noise."""
    second = r * noise[0] + np.sqrt(1 - r**2) * noise[1]
    return pd.DataFrame({"x1": centre + scale * noise[0], "x2": centre + scale * second})


def _assemble(
    dag: str,
    a: Array,
    worlds: list[pd.DataFrame],
    expected: Callable[[int, pd.DataFrame], Any],
    observe: Callable[[Array], Array],
) -> Simulation:
    """Return the simulation in which each unit has these two `worlds` of mediators.

    `expected(a, mediators)` is the outcome's mean, and `observe` draws outcomes with given means.
    """
    observed = pd.concat([worlds[0][a == 0], worlds[1][a == 1]])
    counterfactual = pd.concat([worlds[1][a == 0], worlds[0][a == 1]])
    y = observe(np.where(a, expected(1, observed), expected(0, observed)))

    # y_ab is the control units' mean of Y(a, M(b)).
    y_00 = expected(0, worlds[0][a == 0]).mean()
    y_01 = expected(0, worlds[1][a == 0]).mean()
    y_11 = expected(1, worlds[1][a == 0]).mean()
    effects = pd.Series({"indirect": y_01 - y_00, "direct": y_11 - y_01, "total": y_11 - y_00})
    return Simulation("y ~ a", dag, observed.assign(a=a, y=y), counterfactual, effects)


def simulate_gaussian(
    n_control: int = 250, n_treated: int = 250, *, distance: float = 1.0, rng: Any = None
) -> Simulation:
    """Two standard normal mediators whose correlation changes from 0.7 to -0.5 with treatment.

    The outcome is ``2 x1 - 1.5 x2 + 3 a`` plus standard normal noise, so the population's
    indirect effect is `distance` and its direct effect is 3.

    Parameters
    ----------
    n_control, n_treated : int
        The sizes of the groups.
    distance : float
        Both mediators have mean ``-distance`` under control and ``distance`` under treatment.
    rng : int or numpy.random.Generator, optional
        The source of randomness.

    Returns
    -------
    Simulation
        The data, with their true counterfactuals and effects.

    References
    ----------
    Fernandes Machado, Voitsitska, Charpentier and Gallic (2026).

    Examples
    --------
    >>> import stmediation as stm
    >>> simulation = stm.datasets.simulate_gaussian(rng=0)
    >>> simulation.dag, float(simulation.effects["direct"].round(6))
    ('x2 ~ x1', 3.0)
    """
    check_between("distance", distance, -np.inf)
    a, generator = _treatment(n_control, n_treated), np.random.default_rng(rng)
    noise = generator.standard_normal((2, len(a)))
    return _assemble(
        "x2 ~ x1",
        a,
        [_correlated(noise, -distance, 1, 0.7), _correlated(noise, distance, 1, -0.5)],
        lambda g, x: 2 * x.x1 - 1.5 * x.x2 + 3 * g,
        generator.normal,
    )


def simulate_mixed(n_control: int = 400, n_treated: int = 200, *, rng: Any = None) -> Simulation:
    """Two normal mediators, a third with labels A, B and C below them, and a binary outcome.

    Labels have no order, so the counterfactual ``x3`` is one valid coupling among many: compare
    its distribution with an estimate's, not its rows.

    Parameters
    ----------
    n_control, n_treated : int
        The sizes of the groups.
    rng : int or numpy.random.Generator, optional
        The source of randomness.

    Returns
    -------
    Simulation
        The data, with their true counterfactuals and effects.

    References
    ----------
    Fernandes Machado, Voitsitska, Charpentier and Gallic (2026).

    Examples
    --------
    >>> import stmediation as stm
    >>> simulation = stm.datasets.simulate_mixed(rng=0)
    >>> simulation.dag, simulation.data.shape
    ('x2 ~ x1; x3 ~ x1 + x2', (600, 5))
    """
    a, generator = _treatment(n_control, n_treated), np.random.default_rng(rng)
    noise, gumbel_noise = generator.standard_normal((2, len(a))), generator.gumbel(size=(3, len(a)))
    worlds = [_correlated(noise, -1, 1.2, 0.5), _correlated(noise, 1.5, 0.9, -0.4)]
    for g, x in enumerate(worlds):
        utility = gumbel_noise.copy()
        utility[0] += (0.5 + 0.2 * g + 0.3 * x.x1 - 0.4 * x.x2).to_numpy()
        utility[1] += (-0.3 - 0.1 * g - 0.2 * x.x1 + 0.5 * x.x2).to_numpy()
        x["x3"] = np.array(["A", "B", "C"])[utility.argmax(axis=0)]

    def expected(g: int, x: pd.DataFrame) -> Any:
        if g:
            label = x.x3.map({"A": 0.1, "B": -0.1, "C": 0.0})
            return special.expit(label - 0.2 * x.x1 + 0.8 * x.x2)
        return special.expit(x.x3.map({"A": -0.2, "B": 0.0, "C": -0.5}) + 0.6 * (x.x1 - x.x2))

    return _assemble(
        "x2 ~ x1; x3 ~ x1 + x2", a, worlds, expected, lambda p: generator.binomial(1, p)
    )
