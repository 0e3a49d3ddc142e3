"""Which scheme resamples a fit: from the arguments of ``fit``, the sample, and any variants.

Replicate weights, strata and two-way clusters each have their own scheme. Otherwise it is the
bootstrap of rows or clusters: damped if those cut the levels of a fixed effect, and approximated by
a cheaper scheme if the sample is large.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from stmediation.arrays import Array, distinct
from stmediation.data import columns as cols
from stmediation.data.frame import Frame
from stmediation.data.sample import FEW_CLUSTERS, Sample, lies_within, strata_cut_clusters
from stmediation.errors import MediationError, check_choice, check_count
from stmediation.formula.syntax import labels_of, split_outside
from stmediation.identification.dataset import Dataset
from stmediation.inference.crossed_clusters import (
    DampedBootstrap,
    TwoWayBootstrap,
    cancelling_terms,
    damping_for,
)
from stmediation.inference.few_clusters import most_df
from stmediation.inference.resampler import Resampler, warning_of_ties
from stmediation.inference.schemes import (
    MAX_REPLICATES,
    MOST_LEFT_OUT,
    Bootstrap,
    Jackknife,
    LinearisedBootstrap,
    Scheme,
    Subsamples,
)
from stmediation.inference.surveys import (
    LONELY_CHOICES,
    RaoWuBootstrap,
    StratifiedJackknife,
    read_replicates,
    read_strata,
)
from stmediation.warning import warn

USUAL_REPLICATES = 1000  # they give a standard error to about 2%
_BOOTSTRAPS = ("auto", "full", "fast")
_LARGE = 50_000  # rows: from here a full bootstrap takes minutes
_FEWEST_CLUSTERS = 110  # in a subsample: its variance is then within a few percent of linear


@dataclass(frozen=True)
class SamplingDesign:
    """The arguments of :meth:`Mediation.fit` that say how the sample was drawn."""

    n_boot: int
    cluster: Any
    strata: Any
    replicates: Any
    bootstrap: str
    lonely_psu: str

    def __post_init__(self) -> None:
        check_count("n_boot", self.n_boot, 0, MAX_REPLICATES)
        check_choice("bootstrap", self.bootstrap, (*_BOOTSTRAPS, "jackknife"))
        check_choice("lonely_psu", self.lonely_psu, LONELY_CHOICES)
        is_given = {
            "cluster": self.cluster is not None,
            "strata": self.strata is not None,
            "n_boot": self.n_boot != USUAL_REPLICATES,
            "bootstrap": self.bootstrap != "auto",
            "lonely_psu": self.lonely_psu != "fail",
        }
        if self.replicates is not None and any(is_given.values()):
            needless = " and ".join(f"{name}=" for name, given in is_given.items() if given)
            raise MediationError(
                "Replicate weights hold the whole design, and take the bootstrap's place. Leave "
                f"out {needless}."
            )
        if self.bootstrap == "jackknife" and (is_given["n_boot"] or not is_given["cluster"]):
            raise MediationError(
                "The jackknife has one replicate for each cluster. Pass cluster=, and no n_boot=."
            )
        if is_given["lonely_psu"] and not is_given["strata"]:
            raise MediationError(
                "lonely_psu is for strata that have one cluster. Pass strata=, or leave it out."
            )

    def applied(self, dataset: Dataset) -> Dataset:
        """The dataset with its clusters and strata, and without the rows that lack them."""
        dimensions = _design_columns(dataset.frame, self.cluster, "cluster")
        stratifiers = _design_columns(dataset.frame, self.strata, "strata")
        if not dimensions and not stratifiers:
            return dataset
        self._check_together(len(dimensions), len(stratifiers))

        cluster = dimensions[0] if dimensions else None
        second = dimensions[1] if len(dimensions) == 2 else None
        strata = stratifiers[0] if stratifiers else None
        if cluster is not None and strata is not None:
            _check_strata_keep_levels(dataset, cluster, strata)
            cluster = _combinations([strata, cluster], str(cluster.name))  # codes may repeat
        return dataset.with_design(cluster=cluster, second=second, strata=strata)

    def _check_together(self, dimensions: int, stratifiers: int) -> None:
        """Refuse what does not go with so many columns of clusters and of strata."""
        two_way = dimensions == 2
        if dimensions > 2:
            raise MediationError(f"cluster takes one column or two; got {dimensions}.")
        if stratifiers > 1:
            raise MediationError("strata takes one column. Write a^b for the combinations of two.")
        # Each of its three variances needs two draws.
        if two_way and (self.bootstrap == "jackknife" or 0 < self.n_boot < 6):
            raise MediationError("Two-way clusters need the bootstrap, with n_boot=6 or far more.")
        if two_way and stratifiers:
            raise MediationError(
                "Two-way clusters do not lie within strata. Pass one or the other."
            )
        if self.bootstrap == "fast" and (two_way or stratifiers):
            raise MediationError(
                "Strata and two-way clusters have no fast bootstrap. Leave out bootstrap=."
            )

    def scheme(self, dataset: Dataset, seed: int) -> Scheme:
        """The scheme for a dataset that this design was applied to. It may warn of a jackknife."""
        scheme = self._scheme(dataset, seed)
        warning = warning_of_ties(dataset.sample, scheme.count) if scheme.leaves_out else None
        if warning and self.replicates is not None:  # a survey's user has no other replicates
            return scheme.smoothed()
        if warning:
            warn(warning)
        return scheme

    def _scheme(self, dataset: Dataset, seed: int) -> Scheme:
        sample, given, count = dataset.sample, dataset.selection, int(self.n_boot)
        if self.replicates is not None:
            return read_replicates(self.replicates, dataset)
        needs_clusters = count > 0 if sample.sharing.imputed else given.cluster is not None
        if needs_clusters:
            _check_each_group_has_clusters(sample)
        if self.bootstrap == "jackknife":
            return self._jackknife(dataset, seed)
        if given.strata is not None:
            return RaoWuBootstrap(count, seed, read_strata(dataset, self.lonely_psu))
        if given.second is not None and sample.clusters is not None:
            second = dataset.align(given.second)[0]
            _check_each_group_has_clusters(sample.with_clusters(second, str(given.second.name)))
            cells = distinct([sample.clusters, second], sample.nobs)[1]
            names = f"{sample.cluster_name} and {given.second.name}"
            df = min(most_df(sample, each) for each in (sample.clusters, second))
            codes = sample.clusters, second, cells
            return TwoWayBootstrap(count, seed, codes, names, df, cancelling_terms(sample, codes))
        if (damping := damping_for(sample)) < 1:
            return DampedBootstrap(count, seed, damping)
        scheme = _bootstrap_for(sample, self.bootstrap, count, seed)
        if sample.sharing.imputed and count:
            treated = _count_clusters(sample, sample.rows[sample.pair.treated])
            if treated <= FEW_CLUSTERS or not scheme.description.shortcut:
                scheme = Bootstrap(count, seed)
            return replace(scheme, treated_df=treated - 1)
        return scheme

    def _jackknife(self, dataset: Dataset, seed: int) -> Scheme:
        scheme: Scheme
        if dataset.selection.strata is None:
            scheme = Jackknife(_count_clusters(dataset.sample), seed)
        else:
            strata = read_strata(dataset, self.lonely_psu)
            scheme = StratifiedJackknife(len(strata.varying), strata)
        if scheme.count > MOST_LEFT_OUT:
            raise MediationError(
                f"The jackknife is for up to {MOST_LEFT_OUT} clusters; got {scheme.count:,}. Use "
                "the bootstrap."
            )
        return scheme


def _design_columns(frame: Frame, given: Any, argument: str) -> list[pd.Series]:
    """The columns that ``cluster=`` or ``strata=`` stands for.

    Text is read as the formula's fixed effects are: a + b is two columns, and a^b is one with the
    combinations of both. A column that has the whole text as its name comes first.
    """
    if given is None:
        return []
    if isinstance(given, str):
        terms = [given] if given in frame else split_outside(given, "+")
        return [_term(frame, term) for term in terms]
    is_list = isinstance(given, list | tuple) and 0 < len(given) != len(frame)
    if not (is_list and all(isinstance(x, str) or np.ndim(x) for x in given)):
        return [frame.vector(given, argument)]
    return [_term(frame, x) if isinstance(x, str) else frame.vector(x, argument) for x in given]


def _term(frame: Frame, text: str) -> pd.Series:
    """The column of this name, or the combinations that a^b or a:b stands for."""
    if text in frame:
        return frame[text]
    names = []
    for part in split_outside(text, "^"):
        for factor in split_outside(part, ":"):
            inside = labels_of(factor)  # of C(...)
            names.append((inside[0] if inside else factor).strip("`"))
    columns = [frame[name] for name in names]
    return columns[0] if len(columns) == 1 else _combinations(columns, "^".join(names))


def _combinations(columns: list[pd.Series], name: str) -> pd.Series:
    """A code for each combination of the columns' values. It is missing where any of them is."""
    codes = distinct((cols.factorize(column)[0] for column in columns), len(columns[0]))[1]
    missing = np.any([cols.is_missing(column) for column in columns], axis=0)
    return pd.Series(np.where(missing, np.nan, codes), name=name)


def _check_strata_keep_levels(dataset: Dataset, cluster: pd.Series, strata: pd.Series) -> None:
    """Refuse strata that cut a fixed effect's levels. Other cluster codes may recur in strata."""
    implied = dataset.implied_clusters
    if implied is None:
        return
    cluster_of_row, stratum_of_row = dataset.align(cluster)[0], dataset.align(strata)[0]
    known = (cluster_of_row >= 0) & (stratum_of_row >= 0)
    levels, name = implied[0][known], implied[1]
    if not known.any() or not lies_within(levels, cluster_of_row[known]):
        return
    if not lies_within(levels, stratum_of_row[known]):
        raise strata_cut_clusters(name, str(strata.name))


def _count_clusters(sample: Sample, rows: slice = slice(None)) -> int:
    assert sample.clusters is not None
    return len(np.unique(sample.clusters[rows]))


def _check_each_group_has_clusters(sample: Sample) -> None:
    """Refuse a sample in which a group lies in one cluster."""
    for level in sample.groups:
        if _count_clusters(sample, sample.rows[level]) < 2:
            remedy = (
                "Pass n_boot=0 for the estimate alone."
                if sample.sharing.imputed
                else "Cluster at a finer level."
            )
            raise MediationError(
                f"All of {sample.treatment.describe(level)} is in one cluster of "
                f"{sample.cluster_name!r}, so its sampling error cannot be estimated. {remedy}"
            )


# Large samples


def _bootstrap_for(sample: Sample, kind: str, count: int, seed: int) -> Bootstrap:
    """The full bootstrap, unless a cheaper scheme is wanted and would be close to it."""
    if kind == "full" or (kind == "auto" and sample.nobs < _LARGE):
        return Bootstrap(count, seed)
    if sample.clusters is not None:
        clusters = int(sample.clusters.max()) + 1
        if clusters <= 2 * _FEWEST_CLUSTERS:
            return LinearisedBootstrap(count, seed, clusters)
    share = _least_share(sample)
    if share <= 0.5 and _keeps_levels_whole(sample):
        return Subsamples(count, seed, share)
    return Bootstrap(count, seed)


def _least_share(sample: Sample) -> float:
    """The least share of the units at which a subsample's variance rescales to the sample's.

    That is 10,000 rows, 50 for each coefficient of the outcome, and an effective 2,000 in each
    group; and enough clusters, 30 of them with each group.
    """
    terms = sample.graph.outcome_matrix
    coefficients = terms.width + sum(
        block.levels for block in terms.absorbed if not block.has_small_levels
    )
    smallest_group = min(group.weights.sum() * group.kish for group in sample.groups.values())
    shares = [10_000 / sample.nobs, 50 * coefficients / sample.nobs, 2000 / smallest_group]
    if sample.clusters is not None:
        fewest = min(len(np.unique(sample.clusters[rows])) for rows in sample.rows.values())
        shares += [_FEWEST_CLUSTERS / (sample.clusters.max() + 1), 30 / fewest]
    return float(max(shares))


def _keeps_levels_whole(sample: Sample) -> bool:
    """Whether drawing whole clusters leaves the small levels of every fixed effect whole."""
    rows = sample.everyone
    for index, variable in sample.graph.fixed_effects.items():
        if not variable.has_small_levels:
            continue
        if rows.clusters is None:
            return False
        if not lies_within(rows.columns[index].astype(np.intp)[rows.cell], rows.clusters):
            return False
    return True


# Several models of the same rows


def shared_resampler(resampler: Resampler, variants: Mapping[str, Sample]) -> Resampler:
    """One resampler for a fit and its variants, so that their differences are paired.

    It is the fit's own where possible. But a variant's fixed effect may imply clusters that the fit
    does not have. Then all the models are resampled by the smallest clusters that keep those, and
    the fit's own, whole.
    """
    scheme = resampler.scheme
    if scheme.by_row or not scheme.count:
        return resampler
    broken = {name: each for name, each in variants.items() if _breaks(resampler, each)}
    if not broken:
        if (damping := _least_damping(resampler, variants)) < 1:
            return replace(resampler, scheme=DampedBootstrap(scheme.count, resampler.seed, damping))
        if scheme.subsamples and not all(map(_keeps_levels_whole, variants.values())):
            return resampler.with_full_bootstrap()
        return resampler

    variant, own = next(iter(broken.items()))
    samples = [each for each in (resampler.sample, *broken.values()) if each.clusters is not None]
    clusters = _joined_clusters(resampler.sample, samples)
    if not scheme.matches_sandwich or clusters.max() + 1 < FEW_CLUSTERS:
        raise MediationError(
            f"The variant {variant!r} must resample the levels of {own.cluster_name!r} whole, and "
            f"the fit's {resampler.in_words} do not. Pass cluster= to fit, which every variant "
            "follows, or fit the variant on its own."
        )
    name = " joined with ".join(dict.fromkeys(each.cluster_name for each in samples))
    sample = resampler.sample.with_clusters(clusters, name)
    _check_each_group_has_clusters(sample)
    scheme, size = Bootstrap(scheme.count, resampler.seed), int(clusters.max()) + 1
    joined = replace(resampler, sample=sample, scheme=scheme, n_units=size, unit_of_row=clusters)
    of_row = joined.among(resampler.few.sample).unit_of_row
    few = replace(resampler.few, bootstrap=scheme, clusters=of_row, size=size, kept=None)
    return replace(joined, few=few)


def _least_damping(resampler: Resampler, variants: Mapping[str, Sample]) -> float:
    """The least damping that any variant needs, if the fit's own bootstrap is undamped."""
    scheme, dampings = resampler.scheme, [1.0]
    if isinstance(scheme, Bootstrap) and not isinstance(scheme, DampedBootstrap):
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
    """Each row's connected component in `whole`, where rows that share any cluster are linked."""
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
