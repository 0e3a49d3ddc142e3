"""What a policy can do to a mediator, beyond setting it or making it a function of others."""

from dataclasses import dataclass
from typing import Any

__all__ = ["Held", "LawOf", "Target"]


@dataclass(frozen=True)
class LawOf:
    """The mediator follows a treatment level's law, given its parents in that world.

    The treatment still moves it through those parents, so the gap that is left is no direct effect.
    For a draw given the covariates alone, see :meth:`stmediation.MediationResult.interventional`.

    Parameters
    ----------
    level
        A level of the treatment, as the data have it.

    Examples
    --------
    >>> import stmediation as stm
    >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
    >>> model = stm.Mediation("y ~ a", "x1", data, outcome="ols", transport="shift")
    >>> result = model.fit(n_boot=0)
    >>> equalised = result.intervene({"x1": stm.policy.LawOf(0)})
    >>> equalised.params[["gap", "change[gap]"]].round(2).tolist()
    [2.22, -1.01]
    """

    level: Any


@dataclass(frozen=True, eq=False)
class Target:
    """The mediator is transported onto a distribution.

    Numbers and ordered labels keep their order in the population. Of unordered labels the fewest
    change.

    Parameters
    ----------
    distribution
        A frozen ``scipy.stats`` distribution, an array of values, or a dict of shares by label.

    Examples
    --------
    >>> import stmediation as stm
    >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
    >>> model = stm.Mediation("y ~ a", "x1", data, outcome="ols", transport="shift")
    >>> result = model.fit(n_boot=0)
    >>> moved = result.intervene({"x1": stm.policy.Target([-1.0, 1.0])})
    >>> moved.counterfactuals["control"]["x1"].value_counts().sort_index().to_dict()
    {-1.0: 125, 1.0: 125}
    """

    distribution: Any


@dataclass(frozen=True)
class Held:
    """The mediator stays at the unit's value in the other world.

    If it is held in both worlds, it has its value in the control one.

    Examples
    --------
    >>> import stmediation as stm
    >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
    >>> model = stm.Mediation("y ~ a", "x1", data, outcome="ols", transport="shift")
    >>> result = model.fit(n_boot=0)
    >>> worlds = result.intervene(treated={"x1": stm.policy.Held()}).counterfactuals
    >>> worlds["treated"].equals(worlds["control"])
    True
    """
