"""Resamples that suit several models of the same rows, so that their differences are paired."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from stmediation.arrays import Array
from stmediation.data.clusters import FEW_CLUSTERS, lies_within
from stmediation.data.sample import Sample
from stmediation.errors import MediationError
from stmediation.inference.cut_levels import Damped, damping_for
from stmediation.inference.designs import check_each_group_has_clusters
from stmediation.inference.large import keeps_levels_whole
from stmediation.inference.resampler import Resampler
from stmediation.inference.schemes import Bootstrap


def suiting(resampler: Resampler, variants: Mapping[str, Sample]) -> Resampler:
    """The fit's resampler, or another if it would break up what a variant must draw whole.

    A variant's fixed effect may imply clusters that the fit does not have. Then all the models are
    resampled by the smallest clusters that keep those, and the fit's own, whole.
    """
    scheme = resampler.scheme
    if scheme.by_row or not scheme.count:
        return resampler
    broken = {name: each for name, each in variants.items() if _breaks(resampler, each)}
    if not broken:
        if (damping := _least_damping(resampler, variants)) < 1:
            return replace(resampler, scheme=Damped(scheme.count, resampler.seed, damping))
        if scheme.subsamples and not all(map(keeps_levels_whole, variants.values())):
            whole = Bootstrap(scheme.count, resampler.seed, treated_df=scheme.df)
            return replace(resampler, scheme=whole)
        return resampler

    variant, own = next(iter(broken.items()))
    samples = [each for each in (resampler.sample, *broken.values()) if each.clusters is not None]
    clusters = _joined_clusters(resampler.sample, samples)
    if not scheme.plain or clusters.max() + 1 < FEW_CLUSTERS:
        raise MediationError(
            f"The variant {variant!r} must resample the levels of {own.cluster_name!r} whole, and "
            f"the fit's {resampler.in_words} do not. Pass cluster= to fit, which every variant "
            "follows, or fit the variant on its own."
        )
    name = " joined with ".join(dict.fromkeys(each.cluster_name for each in samples))
    sample = resampler.sample.with_clusters(clusters, name)
    check_each_group_has_clusters(sample)
    scheme, size = Bootstrap(scheme.count, resampler.seed), int(clusters.max()) + 1
    joined = replace(resampler, sample=sample, scheme=scheme, n_units=size, unit_of_row=clusters)
    of_row = joined.among(resampler.few.sample).unit_of_row
    few = replace(resampler.few, bootstrap=scheme, clusters=of_row, size=size, kept=None)
    return replace(joined, few=few)


def _least_damping(resampler: Resampler, variants: Mapping[str, Sample]) -> float:
    """What the variants need if an undamped bootstrap cuts the levels of their fixed effects."""
    scheme, dampings = resampler.scheme, [1.0]
    if isinstance(scheme, Bootstrap) and not isinstance(scheme, Damped):
        for variant in variants.values():
            unit_of_row = resampler.among(variant).unit_of_row
            assert unit_of_row is not None
            units = np.unique(unit_of_row, return_inverse=True)[1]
            dampings.append(damping_for(variant.with_clusters(units, resampler.units)))
    return min(dampings)


def _breaks(resampler: Resampler, variant: Sample) -> bool:
    """Whether the resampler draws some of a variant's clusters in pieces."""
    if variant.clusters is None:
        return False
    unit_of_row = resampler.among(variant).unit_of_row
    assert unit_of_row is not None
    return not lies_within(variant.clusters, unit_of_row)


def _joined_clusters(whole: Sample, samples: list[Sample]) -> Array:
    """For each row of `whole`, a code that it shares with all the rows that clusters link it to."""
    # The graph has a node for each cluster, then one for each position in the frame.
    clusters, positions, n_clusters = [], [], 0
    for sample in samples:
        assert sample.clusters is not None
        clusters.append(n_clusters + sample.clusters)
        positions.append(sample.everyone.position)
        n_clusters += int(sample.clusters.max()) + 1
    edges = np.concatenate(clusters), n_clusters + np.concatenate(positions)
    n_nodes = n_clusters + int(whole.everyone.position.max()) + 1
    graph = sparse.coo_matrix((np.ones(len(edges[0])), edges), shape=(n_nodes, n_nodes))
    from scipy.sparse import csgraph  # which is slow to import

    component = csgraph.connected_components(graph, directed=False)[1]
    return np.unique(component[n_clusters + whole.everyone.position], return_inverse=True)[1]
