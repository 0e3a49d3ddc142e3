"""The effects of policies and along paths, with the units' mediators in those worlds."""

from typing import cast

import pandas as pd

from stmediation.estimands.paths import PathEffects
from stmediation.estimands.policy import PolicyEffects
from stmediation.results.estimates import Estimates


class Intervention(Estimates, shows=PolicyEffects):
    """Outcomes under a policy, from :meth:`MediationResult.intervene`.

    The labels are ``control``, ``treated`` and their ``gap``, then ``change[control]``,
    ``change[treated]`` and ``change[gap]`` against no policy.

    Attributes
    ----------
    counterfactuals : dict of DataFrame
        The population's mediators under the policy, in the ``"control"`` and ``"treated"`` worlds.

    Examples
    --------
    >>> import stmediation as stm
    >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
    >>> model = stm.Mediation("y ~ a", "x1", data, outcome="ols", transport="shift")
    >>> result = model.fit(n_boot=0)
    >>> capped = result.intervene({"x1": lambda frame: frame["x1"].clip(upper=1)})
    >>> float(capped.counterfactuals["treated"]["x1"].max())
    1.0
    """

    @property
    def counterfactuals(self) -> dict[str, pd.DataFrame]:
        """The mediators under the policy, by world."""
        return cast(dict[str, pd.DataFrame], self._unit_table("counterfactuals"))


class Paths(Estimates, shows=PathEffects):
    """Effects along paths, from :meth:`MediationResult.paths`.

    Attributes
    ----------
    counterfactuals : DataFrame
        The mediators as the outcome sees them when the change runs along all these paths.

    Examples
    --------
    >>> import stmediation as stm
    >>> data = stm.datasets.load_compas()
    >>> result = stm.Mediation("recid ~ race", "priors ~ age", data).fit(n_boot=0)
    >>> result.paths().params.index[:3].tolist()
    ['race -> age -> recid', 'race -> age -> priors -> recid', 'race -> priors -> recid']
    """

    @property
    def counterfactuals(self) -> pd.DataFrame:
        """The mediators as the outcome sees them along these paths."""
        return cast(pd.DataFrame, self._unit_table("counterfactuals"))
