"""From the arguments of ``fit`` to the design's columns and its resampling scheme."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from stmediation.arrays import distinct
from stmediation.data import columns as cols
from stmediation.data.clusters import (
    FEW_CLUSTERS,
    lies_within,
    strata_cut_clusters,
)
from stmediation.data.frame import Frame
from stmediation.data.sample import Sample
from stmediation.errors import MediationError, check_choice, check_count
from stmediation.formula.brackets import labels_of, split_outside
from stmediation.identification.dataset import Dataset
from stmediation.inference.cut_levels import Damped, damping_for
from stmediation.inference.few_clusters import most_df
from stmediation.inference.large import KINDS, choose_scheme
from stmediation.inference.replicate_columns import read_replicates
from stmediation.inference.resampler import doubt_of_jackknife
from stmediation.inference.schemes import (
    MAX_REPLICATES,
    MOST_LEFT_OUT,
    Bootstrap,
    Jackknife,
    Scheme,
)
from stmediation.inference.strata import LONELY_CHOICES, RaoWu, StratifiedJackknife, read_strata
from stmediation.inference.two_way import TwoWay, cancelling_terms
from stmediation.warning import warn

USUAL_REPLICATES = 1000  # they give a standard error to about 2%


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
        check_choice("bootstrap", self.bootstrap, (*KINDS, "jackknife"))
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
        return dataset.designed(cluster=cluster, second=second, strata=strata)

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
        """The scheme for a dataset that this design was applied to. Doubts are warned of."""
        scheme = self._scheme(dataset, seed)
        doubt = doubt_of_jackknife(dataset.sample, scheme.count) if scheme.leaves_out else None
        if doubt and self.replicates is not None:  # a survey's user has no other replicates
            return scheme.smoothed()
        if doubt:
            warn(doubt)
        return scheme

    def _scheme(self, dataset: Dataset, seed: int) -> Scheme:
        sample, given, count = dataset.sample, dataset.selection, int(self.n_boot)
        if self.replicates is not None:
            return read_replicates(self.replicates, dataset)
        needs_clusters = count > 0 if sample.sharing.imputed else given.cluster is not None
        if needs_clusters:
            check_each_group_has_clusters(sample)
        if self.bootstrap == "jackknife":
            return self._jackknife(dataset, seed)
        if given.strata is not None:
            return RaoWu(count, seed, read_strata(dataset, self.lonely_psu))
        if given.second is not None and sample.clusters is not None:
            second = dataset.align(given.second)[0]
            check_each_group_has_clusters(sample.with_clusters(second, str(given.second.name)))
            cells = distinct([sample.clusters, second], sample.nobs)[1]
            names = f"{sample.cluster_name} and {given.second.name}"
            df = min(most_df(sample, each) for each in (sample.clusters, second))
            codes = sample.clusters, second, cells
            return TwoWay(count, seed, codes, names, df, cancelling_terms(sample, codes))
        if (damping := damping_for(sample)) < 1:
            return Damped(count, seed, damping)
        scheme = choose_scheme(sample, self.bootstrap, count, seed)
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
    """A code that recurs in another stratum is another cluster, unless it is a fixed effect's."""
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


def check_each_group_has_clusters(sample: Sample) -> None:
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
