"""The effects of policies and along paths, with the units' mediators in those worlds."""

from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from stmediation.arrays import Array, Columns
from stmediation.effects.estimator import Fit
from stmediation.effects.functional import parts_of
from stmediation.results import units
from stmediation.results.analysis import Question
from stmediation.results.asking import contrasts_of
from stmediation.results.estimates import Estimates
from stmediation.results.grouping import Subgroups
from stmediation.structural.population import together


def _mediators(view: Fit, question: Question, world_name: str, index: pd.Index) -> pd.DataFrame:
    """The population's mediators in one of the worlds that the question shows, for one pair."""
    contrasts = contrasts_of(view, question)

    def parts() -> Iterator[tuple[Array, Columns]]:
        for levels in parts_of({None: contrasts}):
            groups = [view.groups[level] for level in levels]
            world = contrasts[levels[0]].shown[world_name]
            positions = np.concatenate([group.units.group.position for group in groups])
            yield positions, view.sample.at(world.outcome, together(groups).walk(world))

    return units.in_world(view, parts(), index)


class Intervention(Estimates):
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

    def _describe(self, fit: Fit, subgroups: Subgroups | None) -> None:
        question, index = self._question, self._analyses[0].dataset.frame.index
        self.counterfactuals = {
            "control": _mediators(next(iter(fit.views.values())), question, "control", index),
            "treated": units.by_arm(fit, lambda view: _mediators(view, question, "treated", index)),
        }

    def _pooled_with(self, others: Sequence[Self]) -> Estimates:
        pooled: Any = super()._pooled_with(others)
        pooled.counterfactuals = {
            world: units.by_imputation([each.counterfactuals[world] for each in (self, *others)])
            for world in self.counterfactuals
        }
        return pooled  # type: ignore[no-any-return]

    def _title(self, column: tuple[Any, ...]) -> str:
        what = "Mean of" if self._question.statistics is None else "Distribution of"
        title = f"{what} {self.endog_names} under the policy"
        return f"{title}: {super()._title(column)}" if column else title


class Paths(Estimates):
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

    def _describe(self, fit: Fit, subgroups: Subgroups | None) -> None:
        question, index = self._question, self._analyses[0].dataset.frame.index
        self.counterfactuals = units.by_arm(
            fit, lambda view: _mediators(view, question, "together", index)
        )

    def _pooled_with(self, others: Sequence[Self]) -> Estimates:
        pooled: Any = super()._pooled_with(others)
        pooled.counterfactuals = units.by_imputation([e.counterfactuals for e in (self, *others)])
        return pooled  # type: ignore[no-any-return]

    def _title(self, column: tuple[Any, ...]) -> str:
        title = f"Effects on {self.endog_names} along each path"
        return f"{title}: {super()._title(column)}" if column else title
