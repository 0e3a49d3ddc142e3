"""Whether a policy sends units to where the outcome model has no data."""

from collections.abc import Iterator

import numpy as np

from stmediation.arrays import Array, mean, take, thin
from stmediation.diagnostics.overlap import POOR_OVERLAP, QUERIES, Support
from stmediation.effects.estimator import Fit
from stmediation.errors import listing
from stmediation.structural.worlds import World


def beyond_the_data(fit: Fit, world: World, natural: World) -> Iterator[str]:
    """The warning, if there is one. A unit is beyond a mediator's range, or far from every row."""
    if world == natural:
        return
    sample, group = fit.sample, fit.sample.group(world.outcome)
    support, nodes = Support(sample, world.outcome, sample.graph.predictors), sample.graph.nodes
    weights = np.concatenate(list(fit.counted().values()))
    units = np.flatnonzero(weights)

    def shares(each: World) -> tuple[float, Array]:
        walked = [moved.walk(each) for moved in fit.groups.values()]
        columns, few = (
            [np.concatenate(x) for x in zip(*walked, strict=True)],
            units[thin(len(units), QUERIES)],
        )
        out = np.array(
            [
                _unseen(columns[j], group.columns[j], bool(sample.graph.variables[j].levels))
                for j in nodes
            ]
        )
        far = support.at(take(columns, few), weights[few], weights[few] < 0).outside
        return max(float(mean(out.max(axis=0), weights)), far), out @ weights / weights.sum()

    (share, by_node), (usual, _) = shares(world), shares(natural)
    if share > usual + POOR_OVERLAP:
        named = [sample.graph.variables[j].name for j in nodes if by_node[j] > share / 4]
        where = f"values of {listing(named)}" if named else "combinations of values"
        yield (
            f"The policy sends an estimated {share:.0%} of the units beyond the data, to {where} "
            f"at which {sample.treatment.describe(world.outcome)} has no rows. There the models extrapolate. "
            "Use a milder policy, or one that depends on the unit."
        )


def _unseen(x: Array, seen: Array, labels: bool) -> Array:
    return ~np.isin(x, seen) if labels else np.asarray((x < seen.min()) | (x > seen.max()))
