"""From the arguments of ``fit`` to the design's rows and its scheme."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stmediation.arrays import distinct
from stmediation.data import columns as cols
from stmediation.data.clusters import FEW_CLUSTERS
from stmediation.data.dataset import Dataset
from stmediation.data.sample import Sample
from stmediation.errors import MediationError, check_choice, check_count, warn
from stmediation.inference.large import KINDS, choose_scheme
from stmediation.inference.resampler import doubt_of_jackknife
from stmediation.inference.schemes import MAX_REPLICATES, MOST_LEFT_OUT, Jackknife, Scheme
from stmediation.inference.surveys import RaoWu, StratifiedJackknife, read_replicates, read_strata
from stmediation.inference.two_way import TwoWay

USUAL_REPLICATES = 1000
_TWO_WAY_DRAWS = 6  # two for each of its three variances


@dataclass(frozen=True)
class SamplingDesign:
    """As :meth:`Mediation.fit` takes them."""

    n_boot: int
    cluster: Any
    strata: Any
    replicates: Any
    bootstrap: str

    def __post_init__(self) -> None:
        check_count("n_boot", self.n_boot, 0, MAX_REPLICATES)
        check_choice("bootstrap", self.bootstrap, (*KINDS, "jackknife"))
        others = {
            "cluster": self.cluster is not None,
            "strata": self.strata is not None,
            "n_boot": self.n_boot != USUAL_REPLICATES,
            "bootstrap": self.bootstrap != "auto",
        }
        if self.replicates is not None and any(others.values()):
            raise MediationError(
                "Replicate weights hold the whole design, and take the bootstrap's place. Leave "
                f"out {' and '.join(f'{name}=' for name, given in others.items() if given)}."
            )

        if self.bootstrap == "jackknife" and (others["n_boot"] or not others["cluster"]):
            raise MediationError(
                "The jackknife has one replicate for each cluster. Pass cluster=, and no n_boot=."
            )

    def applied(self, dataset: Dataset) -> Dataset:
        """The dataset with its clusters and strata, and without the rows that lack them."""
        frame = dataset.frame
        dimensions = [] if self.cluster is None else frame.vectors(self.cluster, "cluster")
        if len(dimensions) > 2:
            raise MediationError(f"cluster takes one column or two; got {len(dimensions)}.")
        cluster, second = [*dimensions, None, None][:2]
        strata, *more = [None] if self.strata is None else frame.vectors(self.strata, "strata")
        if more:
            raise MediationError(
                "strata takes one column. Combine them, with groupby(...).ngroup()."
            )
        if second is not None and (
            self.bootstrap == "jackknife" or 0 < self.n_boot < _TWO_WAY_DRAWS
        ):
            raise MediationError(
                f"Two-way clusters need the bootstrap, with n_boot={_TWO_WAY_DRAWS} or far more."
            )
        if strata is not None and second is not None:
            raise MediationError(
                "Two-way clusters do not lie within strata. Pass one or the other."
            )
        if self.bootstrap == "fast" and (strata is not None or second is not None):
            raise MediationError(
                "Strata and two-way clusters have no fast bootstrap. Leave out bootstrap=."
            )
        if strata is not None and cluster is not None:
            cluster = _nested(cluster, strata)
        if cluster is None and strata is None:
            return dataset
        return dataset.designed(cluster=cluster, second=second, strata=strata)

    def scheme(self, dataset: Dataset, seed: int) -> Scheme:
        sample, given, count = dataset.sample, dataset.selection, int(self.n_boot)
        if self.replicates is not None:
            scheme = read_replicates(self.replicates, dataset)
            if scheme.leaves_out and (doubt := doubt_of_jackknife(sample, scheme.count)):
                warn(doubt)
            return scheme
        if given.cluster is not None:
            _check_clusters(sample)
        if self.bootstrap == "jackknife":
            return _jackknife(dataset, seed)
        if given.strata is not None:
            return RaoWu(count, seed, read_strata(dataset))
        if given.second is not None and sample.clusters is not None:
            second = dataset.align(given.second)[0]
            _check_clusters(sample.with_clusters(second, str(given.second.name)))
            codes = sample.clusters, second, distinct([sample.clusters, second], sample.nobs)[1]
            return TwoWay(count, seed, codes, f"{sample.cluster_name} and {given.second.name}")
        if (
            sample.clusters is not None
            and (text := few_clusters(sample))
            and given.cluster is not None
        ):
            warn(text)
        return choose_scheme(sample, self.bootstrap, count, seed)


def _jackknife(dataset: Dataset, seed: int) -> Scheme:
    size = len(np.unique(np.asarray(dataset.sample.clusters)))
    strata = None if dataset.selection.strata is None else read_strata(dataset)
    if (units := len(strata.of_slot) if strata else size) > MOST_LEFT_OUT:
        raise MediationError(
            f"The jackknife is for up to {MOST_LEFT_OUT} clusters; got {units:,}. Use the "
            "bootstrap."
        )
    if doubt := doubt_of_jackknife(dataset.sample, units):
        warn(doubt)
    return StratifiedJackknife(units, seed, strata) if strata else Jackknife(units, seed)


def _nested(cluster: pd.Series, strata: pd.Series) -> pd.Series:
    """Clusters' codes may repeat across strata."""
    codes = distinct((cols.factorize(x)[0] for x in (strata, cluster)), len(cluster))[1]
    return pd.Series(np.where(cols.is_missing(cluster), np.nan, codes), name=cluster.name)


def _clusters_by_group(sample: Sample) -> dict[Any, int]:
    assert sample.clusters is not None
    return {k: len(np.unique(sample.clusters[sample.rows[k]])) for k in sample.groups}


def _check_clusters(sample: Sample) -> None:
    for level, count in _clusters_by_group(sample).items():
        if count < 2:
            raise MediationError(
                f"All of {sample.treatment.describe(level)} is in one cluster of {sample.cluster_name!r}, so "
                "its sampling error cannot be estimated. Cluster at a finer level."
            )


def few_clusters(sample: Sample) -> str | None:
    """What to say if the clusters, or those of one group, are too few for the bootstrap."""
    counts, total = _clusters_by_group(sample), len(np.unique(np.asarray(sample.clusters)))
    least = min(counts, key=counts.__getitem__)
    if total >= FEW_CLUSTERS and counts[least] >= FEW_CLUSTERS / 3:
        return None
    return (
        f"There are few clusters: {sample.cluster_name!r} has {total:,}, and {counts[least]:,} "
        f"hold rows of {sample.treatment.describe(least)}. The bootstrap's intervals are likely too narrow: "
        "use conf_int(method='jackknife'), or for every table and test fit(bootstrap='jackknife')."
    )
