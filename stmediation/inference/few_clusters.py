"""The default inference for effects that rest on few clusters.

The bootstrap's intervals are too narrow there. The variance is estimated from a few numbers, and
each of those has pulled the estimate toward itself. So the default is a jackknife, whose standard
error and degrees of freedom are adjusted as the `working_model` says. Each treated level in each
subgroup has its own, since one may rest on three clusters and another on thirty.

A quantile on a heap of equal outcomes often stays there whichever cluster is left out, and the
jackknife then sees no error. Such quantiles keep the bootstrap, with the same degrees of freedom.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stmediation.arrays import Array
from stmediation.data.clusters import FEW_CLUSTERS
from stmediation.data.sample import Sample
from stmediation.data.treatment import Level
from stmediation.effects.keys import Values
from stmediation.inference.schemes import (
    MOST_WITH_TIES,
    Bootstrap,
    Description,
    FixedReplicates,
    Jackknife,
    Scheme,
)
from stmediation.inference.strata import RaoWu, StratifiedJackknife
from stmediation.inference.working_model import Adjustment, WorkingModel

# Effective clusters. With fewer, the normal law's 95% interval covers under 93.5% of the t law.
FEW_EFFECTIVE = 20
# The same, or degrees of freedom, under strata. Their bootstrap has a t law, as is surveys' custom.
_FEW_IN_STRATA = 10
_WEIGHTY = 0.1  # of an effect's variance: a cluster that has so much is left out on its own
_HEAP = 0.02  # of the rows: leaving out a cluster moves a quantile's rank by about half as much


@dataclass(frozen=True, eq=False)
class _DealtJackknife(Jackknife):
    """Leaves out each of the given sets of clusters in turn."""

    set_of_unit: Array

    def factors(self, replicate: int, size: int) -> Array:
        return np.asarray(self.set_of_unit != replicate, dtype=float)


@dataclass(frozen=True, eq=False)
class FewClusters:
    """Whether some effects in a `sample` rest on few clusters, and if so what to do.

    `clusters` has each row's, out of `size`, or is None if the design has none. The `subgroups` are
    masks (subgroups, rows), if the effects are by subgroup or by period. A jackknife that is
    `kept` is used in any case. `of_quantiles` says that some effects are on quantiles. Nothing is
    worked out until it is needed.
    """

    sample: Sample
    bootstrap: Scheme
    clusters: Array | None
    size: int
    subgroups: Array | None = None
    kept: FixedReplicates | None = None
    of_quantiles: bool = False

    @cached_property
    def on_heaps(self) -> bool:
        """Whether the effects are on the quantiles of an outcome that has a heap."""
        if not self.of_quantiles:
            return False
        ties = np.unique(self.sample.everyone.y, return_counts=True)[1].max() - 1
        return bool(ties > _HEAP * self.sample.nobs)

    @cached_property
    def _models(self) -> dict[Level | None, list[WorkingModel]]:
        """By arm, the working model of each subgroup.

        A subgroup whose own rows do not show the effect must take it from the whole sample.
        """
        sample, clusters = self.sample, self.clusters
        assert clusters is not None
        models = {}
        for pair in sample.treatment.pairs:
            whole = WorkingModel(sample, clusters, pair, np.ones(sample.nobs, dtype=bool))
            models[pair.arm] = [whole]
            if self.subgroups is not None:
                own = (WorkingModel(sample, clusters, pair, mask) for mask in self.subgroups)
                models[pair.arm] = [each if each.is_identified else whole for each in own]
        return models

    @property
    def _every_model(self) -> list[WorkingModel]:
        return [model for of_arm in self._models.values() for model in of_arm]

    @cached_property
    def effective(self) -> float:
        """The least effective number of clusters behind any of the effects."""
        return min(model.effective_clusters for model in self._every_model)

    @cached_property
    def jackknife(self) -> FixedReplicates | None:
        """The jackknife that takes the bootstrap's place, or None if the clusters are enough."""
        if self.kept:
            return self.kept
        if self.clusters is None or not self.bootstrap.percentiles:
            return None
        if isinstance(self.bootstrap, RaoWu):
            strata = self.bootstrap.strata
            if strata.is_lonely.any() or min(self.effective, strata.df) >= _FEW_IN_STRATA:
                return None
            if len(strata.varying) <= MOST_WITH_TIES:
                return StratifiedJackknife(len(strata.varying), strata)
        elif self.size > FEW_CLUSTERS and self.effective >= FEW_EFFECTIVE:
            return None
        return self._dealt()

    def _dealt(self) -> FixedReplicates:
        """The jackknife of single clusters, or of sets of them that keep the weightiest apart."""
        count = MOST_WITH_TIES
        if self.size <= count:
            return _DealtJackknife(self.size, 0, np.arange(self.size))
        shares = np.max([model.shares(self.size) for model in self._every_model], axis=0)
        shares = shares.round(9)  # so that rounding errors break no tie
        rank = np.argsort(np.argsort(-shares, kind="stable"))
        alone = min(int((shares >= _WEIGHTY).sum()), count // 2)
        dealt = alone + (rank - alone) % (count - alone)
        return _DealtJackknife(count, 0, np.where(rank < alone, rank, dealt))

    @cached_property
    def _adjustments(self) -> dict[Level | None, list[Adjustment]]:
        assert self.jackknife is not None
        return {
            arm: [model.adjustment(self.jackknife, self.size) for model in models]
            for arm, models in self._models.items()
        }

    def adjustments(self, point: Values) -> tuple[Array, Array, Array]:
        """The fields of these estimates' adjustments, with the flattened estimates last."""
        size = np.size(next(iter(point.values())))  # the subgroups times the statistics
        by_key = []
        for key in point:
            own = self._adjustments.get(key.arm, self._every_adjustment)
            if key.arm not in self._adjustments or size < len(own):
                own = [_least_certain(own)]
            by_key.append([each for each in own for _ in range(size // len(own))])
        flattened = [of_key[k] for k in range(size) for of_key in by_key]
        scales, df, apart = (np.array(field).T for field in zip(*flattened, strict=True))
        return scales, df, apart

    @property
    def _every_adjustment(self) -> list[Adjustment]:
        return [each for of_arm in self._adjustments.values() for each in of_arm]

    @property
    def least_df(self) -> float:
        """The least degrees of freedom of any of the effects."""
        return min(each.df for each in self._every_adjustment)

    @property
    def has_lone_cluster(self) -> bool:
        """Whether some effect rests on a single cluster."""
        return any(np.isnan(each.scale) for each in self._every_adjustment)

    @property
    def description(self) -> Description:
        """What summaries and tables say of the jackknife."""
        assert self.jackknife is not None
        every = self._every_adjustment
        df = [each.df for each in every if not np.isnan(each.scale)]
        remedy = "the jackknife takes the bootstrap's place, adjusted for its bias"
        if self.on_heaps:
            remedy = "each interval is the percentile one joined with a t interval"
        notes = []
        if df:
            notes.append(
                f"{'Some' if len(every) > 1 else 'The'} effects rest on few clusters: their "
                f"effective number is {self.effective:.3g}. So {remedy}. The t law has "
                f"Satterthwaite's degrees of freedom, {range_in_words(np.array(df))}."
            )
        if self.has_lone_cluster:
            notes.append(
                "An effect has no error, test or interval if a single cluster is all of its "
                "treated side, or most of its comparison."
            )
        own = self.bootstrap.description
        name = own.name if self.on_heaps else "adjusted jackknife"
        return Description(name, own.settings, own.sizes, tuple(notes))


def _least_certain(adjustments: list[Adjustment]) -> Adjustment:
    """The adjustment of an estimate that draws on all of these arms or subgroups."""
    weakest = min(adjustments, key=lambda each: 0 if np.isnan(each.scale) else each.df)
    return weakest._replace(apart=np.all([each.apart for each in adjustments], axis=0))


def most_df(sample: Sample, clusters: Array) -> float:
    """The degrees of freedom that one dimension of two-way clusters allows.

    They are limited only if the treatment's effect rests on under half of its clusters.
    """
    few = FewClusters(sample, Bootstrap(0, 0), clusters, int(clusters.max()) + 1)
    if few.effective >= min(few.size / 2, FEW_EFFECTIVE):
        return np.inf
    return few.least_df


def range_in_words(df: Array) -> str:
    """Some degrees of freedom, as in "4" or "2.1 to 8"."""
    least, most = (f"{round(float(each), 1):g}" for each in (df.min(), df.max()))
    return least if least == most else f"{least} to {most}"
